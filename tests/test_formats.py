"""Mixed cells, and the formats that libraries read."""

import shutil
from itertools import product

import firedrake as fd
import meshio
import numpy as np
import pytest
from support import DATA, area, centre, check_stretched_bar, held_nodes, length, long, saved, warns

import dplast as dp
from dplast.mesh.shapes import SHAPES

pytestmark = pytest.mark.filterwarnings("ignore::dplast.DplastWarning")
MIXED, FENICS = DATA / "mixed", DATA / "fenics"
KINDS = {"plane": "quadrilateral", "wedge": "hexahedron", "pyramid": "tetrahedron"}
CURVED = [f"{kind}2.{suffix}" for kind in KINDS for suffix in ("msh", "inp", "med", "bdf", "vtu", "e")]


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("name", [*CURVED, "wedge2c.msh", "pyramid2c.msh"])
def test_curved_mixed_cells_keep_their_shape_and_groups(name):
    with warns("are split into"):
        domain = dp.read_mesh(MIXED / name)
    assert domain.mesh.ufl_cell().cellname == KINDS[name.split("2")[0]]
    core, inner, outer = (7, 1, 2) if name.endswith(("bdf", "vtu")) else ("core", "inner", "outer")
    found = np.array([area(domain), area(domain, core), length(domain, inner), length(domain, outer)])
    np.testing.assert_allclose(found * (domain.dimension - 1), np.pi * np.array([0.75, 0.3125, 0.5, 1]), rtol=1e-4)
    if domain.dimension == 3:
        rim = np.array(held_nodes(domain, "rim" if "rim" in domain.points else "curve 9"))
        assert len(rim) == (17 if "wedge" in name else 9)
        np.testing.assert_allclose(np.linalg.norm(rim[:, :2], axis=1), 2, rtol=1e-4)


def check_patch(domain, degree=1):
    """A linear displacement of the whole outer boundary, in which no inner face is free, gives uniform strain."""
    size = domain.dimension
    gradient = 1e-3 * np.array([[1, 2, 3], [-4, 5, 6], [7, -8, 9]])[:size, :size]
    domain = dp.Domain(domain.mesh, {"skin": lambda *x: True})
    conditions = dp.Displacement("skin", *(fd.as_matrix(gradient) * fd.SpatialCoordinate(domain.mesh)))
    solid = dp.Solid(dp.Elasticity(1000, 0.25))
    mechanics = dp.Mechanics(domain, solid, "plane_stress" if size == 2 else "3d", conditions, degree, "direct")
    dp.Simulation(mechanics).step(1)
    assert np.abs(mechanics.strain.dat.data_ro[:, :size, :size] - (gradient + gradient.T) / 2).max(initial=0) < 1e-13


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(("name", "degree"), [("plane1", 1), ("wedge1", 1), long("pyramid1", 1), long("plane2", 2)])
def test_patch(name, degree):
    domain = dp.read_mesh(MIXED / f"{name}.msh")
    named = length(domain, list(domain.boundaries))
    assert fd.assemble(1 * fd.ds(domain.mesh, degree=6)) == pytest.approx(named, rel=1e-12)  # so it has no crack
    check_patch(domain, degree)


@pytest.mark.long
def test_an_extruded_mesh_is_not_cut_through_its_layers():
    with warns(r"wedges \(44\) are split into 132 hexahedra"):
        check_stretched_bar(dp.read_mesh(DATA / "meshes" / "wedges.msh"))


CUBE = [(x, y, z) for z in (0, 1) for x, y in ((0, 0), (1, 0), (1, 1), (0, 1))]
FILLINGS = {  # of a cube whose corner 8 is its centre, as collapsed hexahedra
    "hexahedron": ["01234567"],
    "wedges": ["01224566", "02334677"],
    "pyramids": [f"{''.join(map(str, face))}8888" for face in SHAPES["hexahedron"].faces],
    "tetrahedra": [f"0{pair}{pair[1]}6666" for pair in ("12", "23", "37", "74", "45", "51")],
}


@pytest.mark.parametrize("names", [("wedges", "hexahedron"), ("pyramids", "hexahedron"), ("tetrahedra", "hexahedron")])
@pytest.mark.parametrize("seed", range(3))
def test_collapsed_hexahedra_in_any_numbering(folder, names, seed):
    """Distorted cubes in a block. The triangles of some lie against the quadrilaterals of others."""
    random = np.random.default_rng(seed)
    grid = list(product(range(7), range(5), range(5)))
    label = dict(zip(grid, random.permutation(len(grid)) + 1, strict=True))
    elements = []
    for corner in product(range(0, 6, 2), range(0, 4, 2), range(0, 4, 2)):
        nodes = [label[tuple(corner + 2 * np.array(x))] for x in CUBE] + [label[tuple(np.add(corner, 1))]]
        column = (corner[0] + corner[1]) // 2 % 2
        elements += [[nodes[int(n)] for n in row] for row in FILLINGS[names[column]]]
    inside = {x: random.uniform(-0.3, 0.3, 3) * (np.mod(x, (6, 4, 4)) > 0) for x in grid}
    text = "*NODE\n" + "".join(f"{label[x]}, {', '.join(map(str, x + inside[x]))}\n" for x in grid)
    text += "*ELEMENT, TYPE=C3D8\n" + "".join(f"{n}, {', '.join(map(str, x))}\n" for n, x in enumerate(elements, 1))
    domain = dp.read_mesh(saved(folder, "block.inp", text))
    assert domain.mesh.ufl_cell().cellname == ("hexahedron" if names[0] == "wedges" else "tetrahedron")
    assert (area(domain), fd.assemble(1 * fd.ds(domain.mesh, degree=6))) == pytest.approx((96, 128))
    check_patch(domain)


def test_a_hexahedron_with_one_edge_collapsed(folder):
    nodes = "".join(f"{n}, {x}, {y}, {z}\n" for n, (x, y, z) in enumerate(CUBE, 1))
    domain = dp.read_mesh(saved(folder, "one.inp", f"*NODE\n{nodes}*ELEMENT, TYPE=C3D8\n1, 1, 2, 3, 4, 5, 6, 6, 8\n"))
    assert area(domain) == pytest.approx(5 / 6, abs=1 / 6 + 1e-12)  # its warped face may be cut either way
    check_patch(domain)


@pytest.mark.long
def test_quarter_points_at_a_crack_tip(folder):
    """Collapsed quadratic cells around the tip, inside a ring of whole ones."""
    angles, radii = np.linspace(0, np.pi, 9), [0, 0.25, 1, 1.5, 2]
    text = "*NODE\n" + "".join(
        f"{100 * i + j + 1}, {r * np.cos(a):.15f}, {r * np.sin(a):.15f}\n"
        for i, r in enumerate(radii)
        for j, a in enumerate(angles)
    )
    text += "*ELEMENT, TYPE=CPE8\n"
    for n, (i, j) in enumerate(product((0, 2), range(0, 8, 2)), 1):
        steps = [(0, 0), (2, 0), (2, 2), (0, 2), (1, 0), (2, 1), (1, 2), (0, 1)]
        text += f"{n}, {', '.join(str(100 * (i + a) + (j + b) * bool(i + a) + 1) for a, b in steps)}\n"
    domain = dp.read_mesh(saved(folder, "tip.inp", text + "*NSET, NSET=FACE\n1, 101, 201\n"))
    assert area(domain) == pytest.approx(2 * np.pi, rel=1e-3)
    assert [x for x, _ in held_nodes(domain, "FACE")] == [0, 1 / 16, 1 / 4, 9 / 16, 1]
    check_patch(domain, 2)


def test_splitting_is_counted_before_it_is_done(monkeypatch):
    monkeypatch.delattr("dplast.mesh.split.Unsplit._centre")
    for name, count in (("wedge1.msh", 32), ("pyramid1.msh", 87)):
        with pytest.raises(dp.InputError, match=f"about {count} cells, over the limit of {count - 1}"):
            dp.read_mesh(MIXED / name, max_cells=count - 1)


def test_netgens_quadratic_pyramids_wedges_and_hexahedra():
    meshing = pytest.importorskip("netgen.meshing", reason="Netgen has no wheel for this platform")
    solids = {1 / 3: [*CUBE[:4], (0.3, 0.4, 1)], 1 / 2: [CUBE[n] for n in (0, 1, 3, 4, 5, 7)], 1: CUBE}
    for volume, corners in solids.items():
        mesh = meshing.Mesh(dim=3)
        mesh.Add(meshing.Element3D(1, [mesh.Add(meshing.MeshPoint(meshing.Pnt(*x))) for x in corners]))
        mesh.SecondOrder()
        domain = dp.Domain(mesh)
        assert (area(domain), domain.mesh.coordinates.ufl_element().degree()) == (pytest.approx(volume), 1)


def test_a_gmsh_point_and_curve_of_one_name():
    domain = dp.read_mesh(DATA / "meshes" / "same.msh")
    assert held_nodes(domain, "fix") == [(0, 0, 0), (0, 0, 0.5), (0, 0, 1), (1, 1, 1)]


def test_med_groups_of_faces_and_of_nodes():
    domain = dp.read_mesh(DATA / "meshes" / "salome.med")
    assert (set(domain.boundaries), domain.points["pin"].tolist()) == ({"left", "right", "bottom"}, [[2, 1]])
    check_stretched_bar(domain)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("name", ["dolfin", "mvc", "dolfinx"])
def test_fenics_files(name):
    domain = dp.read_mesh(FENICS / f"{name}.xdmf")
    check_stretched_bar(domain, (1, 2, 3, 4))
    assert name != "dolfinx" or area(domain, 2) == pytest.approx(1)


POINTS = np.array([(x, y, 0) for y in (0, 1) for x in (0, 0.9, 2)])
CELLS = [("quad", np.array([(0, 1, 4, 3), (1, 2, 5, 4)])), ("line", np.array([(0, 3), (2, 5), (0, 1), (1, 2), (3, 4)]))]
TAGS = [np.array([7, 8]), np.array([1, 2, 3, 3, 0])]


def test_a_facet_file_with_nodes_of_its_own(folder):
    meshio.Mesh(POINTS[:, :2], CELLS[:1], cell_data={"name_to_read": TAGS[:1]}).write(folder / "mesh.xdmf")
    for name, shift in (("mf", 0), ("other", 0.01)):
        facets = meshio.Mesh(POINTS[::-1] + shift, [("line", 5 - CELLS[1][1])], cell_data={"name_to_read": TAGS[1:]})
        facets.write(folder / f"{name}.xdmf")
    check_stretched_bar(dp.read_mesh(folder / "mesh.xdmf", facets=folder / "mf.xdmf"), (1, 2, 3, 4))
    with pytest.raises(dp.InputError, match="nodes that it does not have"):
        dp.read_mesh(folder / "mesh.xdmf", facets=folder / "other.xdmf")
    (folder / "mesh.h5").unlink()
    with pytest.raises(dp.InputError, match=r"'mesh.h5', which is missing"):
        dp.read_mesh(folder / "mesh.xdmf")


@pytest.mark.parametrize("suffix", ["mesh", "meshb", "vtu", "xdmf"])
def test_files_that_meshio_writes(folder, suffix):
    meshio.Mesh(POINTS, CELLS, cell_data={"medit:ref": TAGS}).write(folder / f"bar.{suffix}")
    domain = dp.read_mesh(folder / f"bar.{suffix}")
    check_stretched_bar(domain, (1, 2, 3, 4))
    assert area(domain, 7) == pytest.approx(0.9, rel=1e-14)


def test_medit_as_freefem_writes_it(folder):
    text = (
        "MeshVersionFormatted 1\nDimension 2\n# comment\nVertices 3\n0 0 1\n0.1 0 1\n0 1 0\nTriangles 1\n1 2 3 0\nEnd\n"
    )
    assert length(dp.read_mesh(saved(folder, "a.mesh", text)), "nodes 1") == pytest.approx(0.1, rel=1e-14)


def test_several_arrays_of_a_vtu_file(folder):
    arrays = {"grain": [np.array([2, 1])], "phase": [np.array([1, 1])], "kappa": [np.zeros(2)]}
    meshio.Mesh(POINTS, CELLS[:1], {"wall": 1 * (POINTS[:, 0] == 0)}, arrays).write(folder / "bar.vtu")
    domain = dp.read_mesh(folder / "bar.vtu")
    assert list(domain.regions) == ["grain 1", "grain 2", "phase 1"]
    assert (area(domain, "grain 2"), *centre(domain, "wall")) == pytest.approx((0.9, 0, 0.5))
    with pytest.raises(dp.InputError, match="Unknown region 1"):  # it could be either array's
        area(domain, 1)


NASTRAN = (
    "SOL 101\nCEND\nBEGIN BULK\n$ comment\ngrid,1,,0.,0.,0.\nGRID\t2\t\t2.+0\t0.\t0.\n"
    "GRID,3,,2.,1.,0.\nGRID,4,,0.,10.-1,0.\n"
    "CQUAD4         1       5       1       2       3       4     30.      0.\nPSHELL,5,1,1.\n"
)


def test_nastran_fields(folder):
    with warns(r"RBE2 cards \(1\)"):
        domain = dp.read_mesh(saved(folder, "a.bdf", NASTRAN + "RBE2,9,1,123,2,\n+,3\nENDDATA\n"))
    assert area(domain, 5) == pytest.approx(2)


def test_nastran_continuations_without_marks(folder):
    text = (MIXED / "wedge2.bdf").read_text()
    bare = "".join(
        (" " * 8 + line[8:72] if line[0] == "+" else line[:72]).rstrip() + "\n" for line in text.splitlines()
    )
    assert "\n+" in text
    assert area(dp.read_mesh(saved(folder, "a.bdf", bare))) == pytest.approx(3 * np.pi / 8, rel=1e-4)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no ENDDATA"),
        ("INCLUDE 'more.bdf'\nENDDATA", "INCLUDE cards"),
        ("CPLSTN3,2,5,1,2,3\nENDDATA", "CPLSTN3 cards"),
        ("GRID,5,7,1.,90.,0.\nENDDATA", "coordinate system"),
    ],
)
def test_what_the_nastran_reader_would_miss_is_refused(folder, text, message):
    with pytest.raises(dp.InputError, match=message):
        dp.read_mesh(saved(folder, "a.bdf", NASTRAN + text))


@pytest.mark.parametrize("name", ["plane2.med", "plane2.bdf", "plane2.vtu", "plane2.e", "wedge2.e", "dolfinx.xdmf"])
@pytest.mark.parametrize("share", [0, 0.3, 0.6, 0.9])
def test_truncated_files(folder, capfd, name, share):
    shutil.copy(FENICS / "dolfinx.h5", folder)
    data = ((FENICS if "dolfin" in name else MIXED) / name).read_bytes()
    with pytest.raises(dp.InputError, match="truncated"):
        dp.read_mesh(saved(folder, name, data[: int(share * len(data))]))
    assert capfd.readouterr().err == ""


def test_options_of_another_format_are_refused():
    with pytest.raises(dp.InputError, match="instances applies to Abaqus"):
        dp.read_mesh(MIXED / "plane1.msh", instances="a")
