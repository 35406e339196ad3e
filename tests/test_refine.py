"""Domain.refine keeps the body and its names."""

import math

import firedrake as fd
import numpy as np
import pytest
from netgen import occ
from notched import square
from support import (
    area,
    assert_close,
    box,
    check_stretched_bar,
    held_nodes,
    length,
    rectangle,
    sector,
    warns,
)

import dplast as dp
from dplast.fem import cells, parallel
from dplast.mesh.parts import Boundary
from dplast.mesh.selection import corners, longest_edges
from dplast.output.cutting import cut_open

pytestmark = pytest.mark.filterwarnings("error::dplast.DplastWarning")
BARS = {
    "triangles": lambda: rectangle(4, 2, 2),
    "quadrilaterals": lambda: rectangle(4, 2, 2, quadrilateral=True),
    "tetrahedra": lambda: box(4, 2, 2, (2, 1, 1)),
    "hexahedra": lambda: box(4, 2, 2, (2, 1, 1), hexahedral=True),
}


def volumes(domain):
    x = corners(domain.mesh)
    return np.abs(np.linalg.det(x[:, 1:] - x[:, :1]))


def nodes_on(domain, where, degree):
    space = fd.FunctionSpace(domain.mesh, "CG", degree)
    return parallel.joined(domain.comm, cells.node_coordinates(space)[Boundary(domain, where).nodes(space)])


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("kind", BARS)
def test_a_refined_bar_keeps_its_names_and_passes_the_patch_test(kind):
    given = BARS[kind]()
    points = {"edge": lambda x, y, *z: (x < 1e-9) & (y < 1e-9), "pin": (0.25, 0, 0)[: given.dimension]}
    coarse = dp.Domain(given.mesh, given.boundaries, {"end": lambda x, *_: x > 1.5}, points=points)
    fine = coarse.refine()
    assert fine.cell_count == 2**coarse.dimension * coarse.cell_count
    if kind in ("triangles", "tetrahedra"):
        fine = fine.refine(lambda x, y, *z: (x > 1.4) & (y < 0.1))
    else:
        with warns("refined everywhere"):
            assert coarse.refine("end").cell_count == fine.cell_count
    assert (fine.boundaries, fine.regions) == (coarse.boundaries, coarse.regions)
    assert_close([area(fine, "end"), length(fine, "bottom"), length(fine, "right")], [0.5, 2, 1], 1e-12)
    assert held_nodes(fine, "pin", 1) == [points["pin"]]
    assert len(held_nodes(fine, "edge")) == (9 if fine.dimension == 3 else 1)
    assert abs(fine.mesh.cell_set.size * fine.comm.size / fine.cell_count - 1) < 0.1
    check_stretched_bar(fine)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("kind", ["triangles", "tetrahedra"])
def test_cells_reach_a_size_near_a_point_alone_and_keep_their_shape(kind):
    coarse = BARS[kind]()
    fine = dp.Domain(coarse.mesh, points={"tip": (1, 0.5, 0.5)[: coarse.dimension]}).refine("tip", size=1e-3)
    lengths, comm = longest_edges(fine.mesh), fine.comm
    touching = (np.abs(corners(fine.mesh) - fine.points["tip"]).max(axis=2) < 1e-12).any(axis=1)
    assert 2e-4 < parallel.largest(comm, lengths[touching]) <= 1e-3
    assert fine.cell_count < 15 * 10 * coarse.cell_count  # in proportion to the ten halvings
    shapes = [parallel.smallest(comm, volumes(x) / longest_edges(x.mesh) ** x.dimension) for x in (coarse, fine)]
    assert shapes[1] > 0.25 * shapes[0]
    assert_close(fd.assemble(1 * fd.ds(fine.mesh)), 10 if fine.dimension == 3 else 6, 1e-12)  # no hanging node


@pytest.mark.parallel([1, 2])
def test_a_line_keeps_its_regions_and_its_hypothesis():
    fine = dp.line_mesh([0, 1, 2, 3], {"core": (0, 1), "shell": (1, 3)}, hypothesis="spherical").refine("core", 0.3)
    assert (fine.cell_count, fine.hypothesis, area(fine, "shell")) == (6, "spherical", pytest.approx(2))
    assert held_nodes(fine, "right") == [(3,)]


@pytest.mark.parallel([1, 2])
def test_flags_are_in_the_order_of_a_snapshot():
    coarse = rectangle(4, 4)
    simulation = dp.Simulation(transport=dp.Transport(coarse, dp.Diffusivity(1), [dp.Concentration("left", 1)]))
    simulation.step(0)
    snapshot = simulation.snapshot()
    fine = coarse.refine(snapshot.points[snapshot.cells][..., 0].max(axis=1) < 0.3, size=0.1)
    x, lengths = corners(fine.mesh).mean(axis=1)[:, 0], longest_edges(fine.mesh)
    assert (lengths[x < 0.25] <= 0.1).all()
    assert (lengths[x > 0.75] > 0.2).all()


@pytest.mark.parallel([1, 2])
def test_a_slit_stays_open():
    fine = square(*[np.linspace(-0.5, 0.5, 5)] * 2).refine(lambda x, y: abs(y) < 0.01, size=0.05)
    assert_close(fd.assemble(1 * fd.ds(fine.mesh)), 5, 1e-12)


@pytest.mark.parametrize("kind", BARS)
def test_a_curved_mesh_keeps_its_shape(kind):
    given = BARS[kind]()
    given.mesh.coordinates.dat.data[:, 0] /= 2
    coarse = sector(given, 1, 2)
    fine = coarse.refine() if kind in ("quadrilaterals", "hexahedra") else coarse.refine("left").refine("bottom")
    assert_close(area(fine), area(coarse), 1e-12)


def holed(dimension):
    if dimension == 2:
        shape = occ.WorkPlane().Rectangle(4, 4).Face() - occ.WorkPlane().Circle(2, 2, 1).Face()
        shape.edges.Nearest((2, 2.9)).name = "hole"
        return shape
    hole = occ.Cylinder((2, 2, -1), occ.Z, 1, 3)
    hole.faces.name = "hole"
    return occ.Box((0, 0, 0), (4, 4, 1)) - hole


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("dimension", [2, 3])
def test_new_nodes_lie_on_the_geometry(dimension, order):
    coarse = dp.generate_mesh(holed(dimension), size=2, order=order)
    renamed = dp.Domain(coarse.mesh, coarse.boundaries | {"all": lambda x, *_: x < 9})
    fine = renamed.refine("hole").refine("hole")
    x = nodes_on(fine, "hole", order)
    assert len(x) >= 3.5 * len(nodes_on(coarse, "hole", order))
    assert_close(np.hypot(x[:, 0] - 2, x[:, 1] - 2), 1, 1e-7)
    assert abs(area(fine) - 16 + np.pi) < 0.1 * abs(area(coarse) - 16 + np.pi)


def test_a_sphere_and_a_step_file(tmp_path):
    occ.Sphere((1, 2, 3), 1).WriteStep(str(tmp_path / "ball.step"))
    fine = dp.read_mesh(tmp_path / "ball.step", size=1).refine()
    assert_close(np.linalg.norm(nodes_on(fine, 1, 1) - (1, 2, 3), axis=1), 1, 1e-7)


def test_a_force_on_named_points_stays_on_them():
    given = rectangle(2, 2)
    coarse = dp.Domain(given.mesh, given.boundaries, points={"pair": [(1, 0.5), (1, 1)]})
    assert held_nodes(coarse.refine(), "pair") == [(1, 0.5), (1, 1)]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"where": "nowhere"}, "Unknown boundary 'nowhere'"),
        ({"where": lambda x, y: x > 5}, "selects nothing"),
        ({"where": [True, False]}, "one for each of the 8 cells"),
        ({"where": np.arange(8.0)}, "True or False"),
        ({"size": 0}, "size must be greater than 0"),
        ({"size": 1e-3, "max_cells": 1000}, "over the limit of 1,000"),
        ({"where": lambda x, y: x + y == 2, "size": 1e-14}, "as small as rounding allows"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(dp.InputError, match=message):
        rectangle().refine(**arguments)


@pytest.mark.parametrize("kind", BARS)
def test_pictures_are_cut_along_the_contour_of_damage(kind):
    domain = BARS[kind]()
    simulation = dp.Simulation(transport=dp.Transport(domain, dp.Diffusivity(1), [dp.Concentration("left", 1)]))
    simulation.step(0)
    snapshot = simulation.snapshot()
    x, y = snapshot.points.T[:2]
    snapshot.nodal["damage"] = (x + y / 3) / 3
    cut, values = cut_open(snapshot, 0.4, x, nodal=True)
    sides = cut.points[cut.cells[:, 1:]] - cut.points[cut.cells[:, :1]]
    assert_close(np.abs(np.linalg.det(sides)).sum() / math.factorial(domain.dimension), 1.2 - 1 / 6, 1e-12)
    np.testing.assert_allclose(values, cut.points[:, 0])
