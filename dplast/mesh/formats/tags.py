"""Groups from arrays that give each element a whole number."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from dplast.mesh.raw import Part, RawMesh
from dplast.mesh.shapes import SHAPES

# What meshers call the array of groups, the most telling first, and arrays that number something else.
_USUAL = ("gmsh:physical", "name_to_read", "cellentityids", "materialids", "material", "medit:ref", "nastran:ref")
_OTHER = ("gmsh:geometrical", "vtk", "globalelementid", "pedigreeelementid", "globalcellids", "partition")
_UNMARKED = 2**31 - 1  # and above: FEniCS leaves the largest integer in a cell with no group
_FEW, _MOST = 1000, 100_000  # groups in one array


def add_groups(raw: RawMesh, blocks: list[tuple[str, np.ndarray]], arrays: Mapping[str, Sequence[np.ndarray]]) -> None:
    """Each array has values for each block. The one with the groups gives numbers; others, names like "grain 3".

    A negative tag, such as MED's for a family of cells, cannot be a number, and gives such a name too.
    """
    whole = {name: [np.ravel(x) for x in each] for name, each in arrays.items() if _is_whole(name, each)}
    counts = {name: len(np.unique(np.concatenate(each))) for name, each in whole.items()}
    cells = sum(len(rows) for _, rows in blocks)
    for name, count in counts.items():
        if count > _MOST or (count == cells > _FEW and name.lower() not in _USUAL):
            raw.notes.append(f"Its array {name!r} has {count:,} values, and is not taken for groups.")
            del whole[name]
    usual = [name for word in _USUAL for name in whole if name.lower() == word]
    likely = [name for name in whole if counts[name] <= _FEW] or list(whole)
    main = usual[0] if usual else likely[0] if len(likely) == 1 else None
    taken = {SHAPES[part.shape].dimension for part in raw.parts if part.number is not None}
    for name, each in whole.items():
        for part in _parts(blocks, each, raw.dimension):
            tag = part.number or 0
            numbered = name == main and tag >= 0 and SHAPES[part.shape].dimension not in taken
            raw.parts.append(part if numbered else part._replace(name=f"{name} {tag}", number=None))
            raw.highest = max(raw.highest, tag)


def _parts(blocks: list[tuple[str, np.ndarray]], each: list[np.ndarray], body: int) -> Iterator[Part]:
    for (shape, rows), values in zip(blocks, each, strict=True):
        dimension, corners = SHAPES[shape][:2]
        order = np.argsort(values, kind="stable")
        tags, starts = np.unique(values[order], return_index=True)
        for tag, members in zip(map(int, tags.tolist()), np.split(order, starts[1:]), strict=False):
            # Zero is a region like any other, but on facets it is those that are in no group.
            if abs(tag) < _UNMARKED and (tag or dimension == body):
                yield Part(None, tag, shape, rows[members, :corners])


def _is_whole(name: str, each: Sequence[np.ndarray]) -> bool:
    if name.lower().startswith(_OTHER) or not each or any(np.size(values) != len(values) for values in each):
        return False
    values = np.concatenate([np.ravel(values) for values in each])
    # A result can be whole too, such as a plastic strain of zero; a mesher's groups are sometimes saved as floats.
    return values.dtype.kind in "iu" or bool(
        name.lower() in _USUAL and np.isfinite(values).all() and not (values % 1).any()
    )
