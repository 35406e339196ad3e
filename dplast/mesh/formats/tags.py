"""Groups from arrays that give each element a whole number."""

from collections.abc import Mapping, Sequence

import numpy as np

from dplast.mesh.raw import Part, RawMesh
from dplast.mesh.shapes import SHAPES

# What meshers call the array of groups, the most telling first, and arrays that number something else.
_USUAL = ("gmsh:physical", "name_to_read", "cellentityids", "materialids", "material", "medit:ref", "nastran:ref")
_OTHER = ("gmsh:geometrical", "vtk", "globalelementid", "pedigreeelementid", "globalcellids", "partition")
_UNMARKED = 2**31 - 1  # and above: FEniCS leaves the largest integer in a cell with no group


def add_groups(raw: RawMesh, blocks: list[tuple[str, np.ndarray]], arrays: Mapping[str, Sequence[np.ndarray]]) -> None:
    """Each array has values for each block. The one with the groups gives numbers; others, names like "grain 3"."""
    whole = {name: [np.ravel(x) for x in each] for name, each in arrays.items() if _is_tag(name, each)}
    usual = [name for word in _USUAL for name in whole if name.lower() == word]
    main = usual[0] if usual else next(iter(whole)) if len(whole) == 1 else None
    taken = {SHAPES[part.shape].dimension for part in raw.parts if part.number is not None}
    body = raw.dimension
    for name, each in whole.items():
        for (shape, rows), values in zip(blocks, each, strict=True):
            dimension, corners = SHAPES[shape][:2]
            order = np.argsort(values, kind="stable")
            tags, starts = np.unique(values[order], return_index=True)
            for tag, members in zip(map(int, tags.tolist()), np.split(order, starts[1:]), strict=False):
                # Zero is a region like any other, but on facets it is those that are in no group.
                if 0 <= tag < _UNMARKED and (tag or dimension == body):
                    part = Part(None, tag, shape, rows[members, :corners])
                    numbered = name == main and dimension not in taken
                    raw.parts.append(part if numbered else part._replace(name=f"{name} {tag}", number=None))
                    raw.highest = max(raw.highest, tag)


def _is_tag(name: str, each: Sequence[np.ndarray]) -> bool:
    if name.lower().startswith(_OTHER) or any(np.size(values) != len(values) for values in each):
        return False
    values = np.concatenate([np.ravel(values) for values in each])
    # A result can be whole too, such as a plastic strain of zero; a mesher's groups are sometimes saved as floats.
    whole = values.dtype.kind in "iu" or (name.lower() in _USUAL and not (values % 1).any())
    return whole and (name.lower() in _USUAL or len(np.unique(values)) <= 1000)
