"""python meshes.py FILE SIZE REFINEMENTS [THICKNESS]: the plate as a Gmsh file, flat or solid."""

import sys

import meshio
import numpy as np
from netgen import occ

NAMES = ["left", "bottom", "right", "top", "hole", "back", "front"]


def write(path: str, size: float, refinements: int, thickness: float = 0.0) -> None:
    """Netgen is slow on very fine meshes, so it makes a coarser one and halves its cells."""
    shape = occ.WorkPlane().Rectangle(18, 10).Face() - occ.WorkPlane().Circle(0, 0, 5).Face()
    shape = shape.Extrude(thickness) if thickness else shape
    sides = shape.faces if thickness else shape.edges
    sides.name = "hole"
    for axis, low, high in [(occ.X, "left", "right"), (occ.Y, "bottom", "top"), (occ.Z, "back", "front")]:
        if thickness or axis is not occ.Z:
            sides.Min(axis).name, sides.Max(axis).name = low, high
    dimension = 3 if thickness else 2
    mesh = occ.OCCGeometry(shape, dim=dimension).GenerateMesh(maxh=size)
    for _ in range(refinements):
        mesh.Refine()
    tables = [mesh.Elements1D().NumPy(), mesh.Elements2D().NumPy(), mesh.Elements3D().NumPy()]
    facets, cells = tables[dimension - 2], tables[dimension - 1]
    numbers = np.array([0, *(NAMES.index(name) + 1 for name in mesh.GetRegionNames(codim=1))])
    tags = [numbers[facets["index"]], np.full(len(cells), 10)]
    kinds = ["line", "triangle", "tetra"][dimension - 2 : dimension]
    blocks = [(kinds[0], facets["nodes"][:, :dimension] - 1), (kinds[1], cells["nodes"][:, : dimension + 1] - 1)]
    names = {name: np.array([NAMES.index(name) + 1, dimension - 1]) for name in mesh.GetRegionNames(codim=1)}
    data = {"gmsh:physical": tags, "gmsh:geometrical": tags}
    meshio.Mesh(mesh.Coordinates(), blocks, cell_data=data, field_data=names).write(path, "gmsh22", binary=True)


if __name__ == "__main__":
    write(sys.argv[1], float(sys.argv[2]), int(sys.argv[3]), *map(float, sys.argv[4:]))
