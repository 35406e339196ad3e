"""What a mesh file holds, checked and turned into a Firedrake mesh."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import combinations
from pathlib import Path
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
from firedrake.mesh import plex_from_cell_list

from dplast.errors import InputError, place
from dplast.fem import parallel
from dplast.fem.cells import nearest, node_coordinates

MAX_CELLS = 5_000_000


class Shape(NamedTuple):
    """A cell type in VTK's node order: the corners, then one node on each edge."""

    dimension: int
    corners: int
    edges: tuple[tuple[int, ...], ...] = ()
    faces: tuple[tuple[int, ...], ...] = ()  # in the order of Abaqus's S1, S2, ...


def _lists(text: str) -> tuple[tuple[int, ...], ...]:
    return tuple(tuple(map(int, word)) for word in text.split())


SHAPES = {
    "vertex": Shape(0, 1),
    "line": Shape(1, 2, _lists("01"), _lists("0 1")),
    "triangle": Shape(2, 3, _lists("01 12 20"), _lists("01 12 20")),
    "quad": Shape(2, 4, _lists("01 12 23 30"), _lists("01 12 23 30")),
    "tetra": Shape(3, 4, _lists("01 12 20 03 13 23"), _lists("012 031 132 230")),
    "hexahedron": Shape(3, 8, _lists("01 12 23 30 45 56 67 74 04 15 26 37"), _lists("0123 4765 0451 1562 2673 3740")),
    "wedge": Shape(3, 6),
    "pyramid": Shape(3, 5),
}
_SECOND_ORDER_NODES = {"triangle": (6,), "quad": (8, 9), "tetra": (10,), "hexahedron": (20, 27)}


class Part(NamedTuple):
    """A named or numbered set of cells, facets or nodes, each a row of corner nodes."""

    name: str | None
    number: int | None
    dimension: int
    rows: np.ndarray


@dataclass
class RawMesh:
    points: np.ndarray
    blocks: list[tuple[str, np.ndarray]]  # a key of SHAPES, and all nodes of each element
    parts: list[Part] = field(default_factory=list)

    @property
    def dimension(self) -> int:
        return max((SHAPES[shape].dimension for shape, rows in self.blocks if len(rows)), default=0)


@contextmanager
def as_file(data: bytes, suffix: str) -> Iterator[str]:
    """For readers that want a file, and go by its suffix."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, f"part{suffix}")
        path.write_bytes(data)
        yield str(path)


def check_cell_count(count: float, limit: int, remedy: str = "Use a larger mesh size") -> None:
    if count > limit:
        raise InputError(
            f"The mesh would have about {count:.3g} cells, over the limit of {limit:,}. {remedy}, or raise max_cells."
        )


def row_positions(rows: np.ndarray, among: np.ndarray) -> np.ndarray:
    """Where each row is in ``among``, whatever the order of its nodes; -1 if it is not there."""
    if rows.shape[1] != among.shape[1]:
        return np.full(len(rows), -1)
    keys, wanted = _keys(among), _keys(rows)
    order = np.argsort(keys)
    found = order[np.minimum(np.searchsorted(keys[order], wanted), len(keys) - 1)]
    return np.where(keys[found] == wanted, found, -1)


def _keys(rows: np.ndarray) -> np.ndarray:
    ordered = np.ascontiguousarray(np.sort(rows, axis=1), dtype=np.int32)
    return ordered.view(f"V{4 * rows.shape[1]}").ravel()


def outer_faces(shape: str, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The faces that belong to one cell only, and that cell."""
    faces = cells[:, SHAPES[shape].faces].reshape(-1, len(SHAPES[shape].faces[0]))
    _, first, count = np.unique(_keys(faces), return_index=True, return_counts=True)
    return faces[first[count == 1]], first[count == 1] // len(SHAPES[shape].faces)


def body_cells(raw: RawMesh) -> tuple[str, np.ndarray]:
    """The one kind of cell that fills the body, and each such cell once."""
    blocks = [(shape, rows) for shape, rows in raw.blocks if len(rows) and SHAPES[shape].dimension == raw.dimension]
    if raw.dimension < 2:
        raise InputError("The mesh has no 2D or 3D cells. In Gmsh, put the surface or volume in a physical group too.")
    kinds = sorted({f"{shape} ({rows.shape[1]} nodes)" for shape, rows in blocks})
    if len(kinds) > 1:
        raise InputError(f"The mesh has mixed cells: {' and '.join(kinds)}. Remesh it with one kind of cell.")
    shape, cells = blocks[0][0], np.concatenate([rows for _, rows in blocks])
    if shape not in _SECOND_ORDER_NODES or cells.shape[1] not in (SHAPES[shape].corners, *_SECOND_ORDER_NODES[shape]):
        raise InputError(
            f"Cells of type {kinds[0]} are not supported. Use triangles, quadrilaterals, tetrahedra or hexahedra "
            "of first or second order."
        )
    if cells.min() < 0 or cells.max() >= len(raw.points):
        raise InputError("A cell uses a node that the mesh does not define. The file may be truncated; save it again.")
    corners = np.sort(cells[:, : SHAPES[shape].corners], axis=1)
    for cell in corners[(np.diff(corners, axis=1) == 0).any(axis=1)][:1]:
        centre = place(raw.points[cell].mean(axis=0))
        raise InputError(f"The cell at {centre} is degenerate: it uses a node twice. Repair or remesh it.")
    # Gmsh 2.2 writes a cell once for each physical group that it is in.
    return shape, cells[np.sort(np.unique(_keys(corners), return_index=True)[1])]


def build(raw: RawMesh, comm: parallel.Comm) -> tuple[Any, dict[str, Any], dict[str, Any], dict[str, np.ndarray]]:
    """The Firedrake mesh, and the names of its boundaries, regions and points. Every rank holds ``raw``."""
    shape, cells = body_cells(raw)
    dimension, corners = raw.dimension, cells[:, : SHAPES[shape].corners]
    points = _in_own_dimension(raw.points, cells, dimension)
    used = np.unique(corners)
    vertex = np.full(len(points) + 1, -1)  # the extra entry is where an undefined node, -1, lands
    vertex[used] = np.arange(len(used))

    # DMPlex lists a hexahedron's bottom face the other way round.
    order = [0, 3, 2, 1, 4, 5, 6, 7] if shape == "hexahedron" else slice(None)
    plex = plex_from_cell_list(dimension, vertex[corners][:, order], points[used], comm)
    labels = {dimension - 1: "Face Sets", dimension: "Cell Sets"}
    for label in labels.values():
        plex.createLabel(label)
    names: dict[int, dict[str, Any]] = {dimension - 1: {}, dimension: {}}
    node_sets: dict[str, np.ndarray] = {}
    spare = max((part.number or 0 for part in raw.parts), default=0)
    with parallel.together(comm):
        for part in raw.parts:
            if part.dimension < dimension - 1:
                nodes = np.unique(part.rows)
                if part.name and len(nodes := nodes[vertex[nodes] >= 0]):
                    node_sets[part.name] = points[nodes]
                continue
            marker = part.number if part.number is not None else (spare := spare + 1)
            if part.name:
                markers = {*np.atleast_1d(names[part.dimension].get(part.name, marker)).tolist(), marker}
                names[part.dimension][part.name] = marker if len(markers) == 1 else tuple(sorted(markers))
            if comm.rank == 0:
                label = plex.getLabel(labels[part.dimension])
                for point in _plex_points(plex, part, corners, vertex, dimension):
                    label.setValue(point, marker)

    mesh = fd.Mesh(plex, comm=comm)
    if cells.shape[1] > SHAPES[shape].corners:
        mesh = _curved(mesh, SHAPES[shape], points[cells])
    return mesh, names[dimension - 1], names[dimension], node_sets


def _in_own_dimension(points: np.ndarray, cells: np.ndarray, dimension: int) -> np.ndarray:
    used = points[np.unique(cells)]
    if not np.isfinite(used).all():
        raise InputError("The mesh has a node whose coordinates are NaN or infinite. Save it again.")
    spans = np.ptp(used, axis=0)
    if spans[dimension:].max(initial=0) > 1e-9 * spans.max():
        raise InputError(
            "The mesh has only surface cells, and they do not lie in a plane z = constant. Draw a 2D part in the "
            "xy plane; for a solid, mesh its volume and put the volume in a physical group."
        )
    return points[:, :dimension]


def _plex_points(plex: Any, part: Part, corners: np.ndarray, vertex: np.ndarray, dimension: int) -> list[int]:
    if part.dimension == dimension:
        return row_positions(part.rows, corners).tolist()
    start = plex.getDepthStratum(0)[0]
    facets = range(*plex.getHeightStratum(1))
    found = []
    for row in vertex[part.rows]:
        join = plex.getFullJoin((row + start).astype(fd.PETSc.IntType)) if row.min() >= 0 else []
        if len(join) != 1 or int(join[0]) not in facets:
            raise InputError(
                f"The boundary {part.name or part.number!r} has an element that is not a side of any cell. "
                "Embed it in the body's geometry, and put every surface or volume in a physical group."
            )
        found.append(int(join[0]))
    return found


def _curved(mesh: Any, shape: Shape, nodes: np.ndarray) -> Any:
    """The mesh with quadratic geometry. Face and cell centres follow the edges, as in a serendipity element."""
    straight = nodes[:, shape.edges].mean(axis=2)
    bulge = nodes[:, shape.corners : shape.corners + len(shape.edges)] - straight
    if np.abs(bulge).max() <= 1e-12 * np.abs(nodes).max():
        return mesh
    places, shifts = [nodes[:, : shape.corners], straight], [0 * nodes[:, : shape.corners], bulge]
    centres: list[tuple[tuple[int, ...], float]] = [(face, 1 / 2) for face in shape.faces if len(face) == 4]
    if shape.corners == 2**shape.dimension:
        centres.append((tuple(range(shape.corners)), 2 / shape.corners))
    for members, share in centres:
        pairs = set(map(frozenset, combinations(members, 2)))
        edges = [index for index, edge in enumerate(shape.edges) if frozenset(edge) in pairs]
        places.append(nodes[:, members].mean(axis=1, keepdims=True))
        shifts.append(share * bulge[:, edges].sum(axis=1, keepdims=True))

    coordinates = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 2))
    flat = node_coordinates(coordinates.function_space())
    _, match = nearest(np.concatenate(places, axis=1).reshape(-1, shape.dimension), flat)
    coordinates.dat.data[:] = flat + np.concatenate(shifts, axis=1).reshape(-1, shape.dimension)[match]
    return fd.Mesh(coordinates)
