"""The arrays of one XDMF file: its coordinates, its cells and its groups."""

import math
from collections.abc import Collection
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from dplast.errors import InputError
from dplast.mesh.formats.containers import SMALLER
from dplast.mesh.formats.numbers import damaged, parsed, runs, whole
from dplast.tables.text import check_size, read_bytes

# By a type's number in a mixed topology: its names, its shape and its nodes.
_TYPES = {
    1: ("polyvertex", "vertex", 1),
    2: ("polyline", "line", 2),
    4: ("triangle", "triangle", 3),
    5: ("quadrilateral", "quad", 4),
    6: ("tetrahedron", "tetra", 4),
    7: ("pyramid", "pyramid", 5),
    8: ("wedge", "wedge", 6),
    9: ("hexahedron", "hexahedron", 8),
    34: ("edge_3", "line", 3),
    35: ("quadrilateral_9 quad_9", "quad", 9),
    36: ("triangle_6 tri_6", "triangle", 6),
    37: ("quadrilateral_8 quad_8", "quad", 8),
    38: ("tetrahedron_10 tet_10", "tetra", 10),
    39: ("pyramid_13", "pyramid", 13),
    40: ("wedge_15", "wedge", 15),
    41: ("wedge_18", "wedge", 18),
    48: ("hexahedron_20 hex_20", "hexahedron", 20),
    50: ("hexahedron_27 hex_27", "hexahedron", 27),
}
_KINDS = {"float": "f", "int": "i", "uint": "u", "char": "i", "uchar": "u"}
_ITEM = ("Name", "ItemType", "Type", "Dimensions", "Rank", "NumberType", "DataType", "Precision", "Format", "Endian")
_TOPOLOGY = ("Name", "TopologyType", "Type", "NumberOfElements", "Dimensions", "NodesPerElement", "BaseOffset")
_MOST_REFERENCES = 10  # in a chain


def unreadable(what: str) -> InputError:
    return InputError(f"it has {what}, which could change the mesh and cannot be read. Save it as plain arrays.")


def _check_attributes(element: Element, known: Collection[str]) -> None:
    for key in (key for key in element.attrib if key not in known):
        raise unreadable(f"a {element.tag} with {key}={element.attrib[key][:40]!r}")


def _integers(element: Element, key: str, default: str = "") -> list[int]:
    return whole(f"its {key}", parsed(f"its {key}", element.get(key, default))).tolist()


class Arrays:
    """``limit`` is on the bytes of all arrays together."""

    def __init__(self, root: Element, folder: Path, limit: int) -> None:
        self._root, self._folder, self._limit, self._used = root, folder, limit, 0

    def resolved(self, element: Element) -> Element:
        """What it refers to, if it is a reference."""
        for _ in range(_MOST_REFERENCES):
            if (reference := element.get("Reference")) is None:
                return element
            element = self.at((element.text or "") if reference == "XML" else reference)
        raise unreadable("references that go round in a circle")

    def at(self, path: str) -> Element:
        try:
            found = self._root.find("." + path.strip().removeprefix("/Xdmf"))
        except (SyntaxError, KeyError, TypeError):  # what ElementTree makes of a path that it does not know
            found = None
        if found is None:
            raise unreadable(f"a reference to {path.strip()[:80]!r}")
        return found

    def of(self, parent: Element, count: int = 1) -> list[np.ndarray]:
        if len(items := parent.findall("DataItem")) != count:
            raise unreadable(f"a {parent.tag} with {len(items)} arrays")
        return [self._array(self.resolved(item)) for item in items]

    def _array(self, item: Element) -> np.ndarray:
        _check_attributes(item, (*_ITEM, "Seek"))
        if (kind := item.get("ItemType", item.get("Type", "Uniform"))).lower() != "uniform":
            raise unreadable(f"a DataItem of type {kind[:40]}")
        text, form = (item.text or "").strip(), item.get("Format", "XML").upper()
        if form == "HDF":
            return self._from_hdf5(text)
        number = item.get("NumberType", item.get("DataType", "Float")).lower()
        if form not in ("XML", "BINARY") or number not in _KINDS:
            raise unreadable(f"a DataItem of {number[:40]} in the format {form[:40]}")
        shape = _integers(item, "Dimensions")
        if form == "BINARY":
            values = self._from_binary(item, number, math.prod(shape))
        else:
            values = parsed("a DataItem", text)
            values = values if number == "float" else whole("a DataItem", np.minimum(values, 2**53))
        if not 0 < len(shape) < 9 or min(shape) < 0 or max(shape) > self._limit or math.prod(shape) != len(values):
            raise damaged("a DataItem", "it has other dimensions than it states")
        return values.reshape(shape)

    def _count(self, size: int) -> None:
        self._used += size
        check_size("unpacked, it", self._used, self._limit, SMALLER)

    def _beside(self, name: str) -> Path:
        try:
            if (path := self._folder / name.replace("\\", "/")).is_file():
                return path
        except OSError:  # the name is too long
            pass
        raise InputError(f"its numbers are in {name[:200]!r}, which is missing. Put that file beside it.")

    def _from_hdf5(self, text: str) -> np.ndarray:
        import h5py

        name, _, inside = text.rpartition(":")
        try:
            with h5py.File(self._beside(name), "r") as file:
                self._count(file[inside].nbytes)
                values = np.atleast_1d(file[inside][()])
        except (OSError, KeyError, ValueError, AttributeError, RuntimeError) as error:
            raise damaged(repr(name), str(error)) from None
        if values.dtype.kind not in "fiub":
            raise unreadable(f"an array {inside!r} that does not hold numbers")
        return values

    def _from_binary(self, item: Element, number: str, count: int) -> np.ndarray:
        order = {"big": ">", "little": "<"}.get(item.get("Endian", "").lower(), "=")
        try:
            kind = np.dtype(f"{order}{_KINDS[number]}{1 if 'char' in number else int(item.get('Precision', 4))}")
            data = read_bytes(self._beside((item.text or "").strip()), self._limit, SMALLER)
            self._count(count * kind.itemsize)
            return np.frombuffer(data, kind, count, int(item.get("Seek", 0))).copy()
        except (TypeError, ValueError, OverflowError) as error:
            raise damaged("a binary DataItem", str(error)) from None

    def points(self, geometry: Element) -> np.ndarray:
        geometry = self.resolved(geometry)
        _check_attributes(geometry, ("Name", "GeometryType", "Type", "Units", "Origin"))
        kind = geometry.get("GeometryType", geometry.get("Type", "XYZ")).upper()
        if kind not in ("XY", "XYZ", "X_Y", "X_Y_Z") or parsed("its Origin", geometry.get("Origin", "")).any():
            raise unreadable(f"a Geometry of type {kind[:40]}, or with an Origin")
        size = len(kind.replace("_", ""))
        arrays = self.of(geometry, size if "_" in kind else 1)
        if "_" not in kind and arrays[0].ndim == 2 and arrays[0].shape[1] in (2, 3):
            return arrays[0].astype(float)
        if len({each.size for each in arrays}) > 1 or len(arrays) * arrays[0].size % size:
            raise damaged("its Geometry", "some nodes lack a coordinate")
        return np.column_stack([each.ravel() for each in arrays]).astype(float).reshape(-1, size)

    def cells(self, topology: Element) -> list[tuple[str, np.ndarray]]:
        topology = self.resolved(topology)
        _check_attributes(topology, _TOPOLOGY)
        kind = topology.get("TopologyType", topology.get("Type", "")).lower()
        known = [(shape, count) for names, shape, count in _TYPES.values() if kind in names.split()]
        stated = _integers(topology, "NodesPerElement") if kind.startswith("poly") else []
        if kind != "mixed" and (not known or stated not in ([], [known[0][1]])):
            raise InputError(
                f"its cells of type {kind[:40]!r} are not supported. Use triangles, tetrahedra and the like."
            )
        values, [offset, *_] = whole("its Topology", self.of(topology)[0]), [*_integers(topology, "BaseOffset"), 0]
        if kind == "mixed":
            tables = runs("its Topology", values.ravel(), slice(0, 1), _width)
            return [_mixed(table, offset) for table in tables]
        [(shape, count)] = known
        if values.size % count or (values.ndim == 2 and values.shape[1] not in (1, count)):
            raise damaged("its Topology", f"each {kind} needs {count} nodes")
        return [(shape, values.reshape(-1, count) - offset)]


def _width(number: int) -> int:
    """A vertex or a line states its number of nodes."""
    if number not in _TYPES:
        raise InputError(f"its cells of XDMF type {number} are not supported. Use triangles, tetrahedra and the like.")
    return 1 + (number <= 2) + _TYPES[number][2]


def _mixed(table: np.ndarray, offset: int) -> tuple[str, np.ndarray]:
    _, shape, count = _TYPES[table[0, 0]]
    if table[0, 0] <= 2 and (table[:, 1] != count).any():
        raise unreadable("a Polyline or a Polyvertex of many nodes")
    return shape, table[:, -count:] - offset
