"""What dplast assumes about Firedrake below its top-level interface."""

from itertools import count
from uuid import uuid4

import firedrake as fd
import numpy as np
import pytest
from support import box, interval, mapped, rectangle

from dplast.fem import cells
from dplast.fem.gauss import GaussPoints
from dplast.fem.kernels import cellwise_assembler, matrix_assembler, pointwise, vector_assembler
from dplast.fem.symbolic import lift


def test_stored_kernels_follow_their_inputs():
    space = fd.FunctionSpace(rectangle().mesh, "CG", 1)
    f, k, v = fd.Function(space).assign(1), fd.Constant(2), fd.TestFunction(space)
    multiply, vector = pointwise(k * f, f), vector_assembler(f * v * fd.dx)
    matrix, fill = matrix_assembler(f * fd.TrialFunction(space) * v * fd.dx)
    for factor, expected in ((2, 2), (3, 6)):
        k.assign(factor)
        multiply()
        fill()
        assert (f.dat.data_ro == expected).all()
        assert vector().sum() == pytest.approx(expected)
        assert matrix.getRowSum().sum() == pytest.approx(expected)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("quadrilateral", [False, True])
def test_cell_matrices_add_up_to_firedrakes_matrix(quadrilateral):
    mesh = rectangle(3, 2, quadrilateral=quadrilateral).mesh
    space, k = fd.VectorFunctionSpace(mesh, "CG", 2), fd.Constant(2)
    u, v, f = fd.TrialFunction(space), fd.TestFunction(space), fd.Function(space)
    form = k * f[0] * u[0].dx(0) * v[1] * fd.dx(degree=2)
    (matrix, fill), (expected, fill_expected) = cellwise_assembler(form), matrix_assembler(form)
    for seed in (0, 1):
        f.dat.data[:] = np.random.default_rng(seed).normal(size=f.dat.data_ro.shape)
        k.assign(2 + seed)
        fill(), fill_expected()
        assert (matrix - expected).norm() < 1e-14 * expected.norm()


def test_lifted_numbers_leave_the_form_unchanged():
    c = fd.Function(fd.FunctionSpace(rectangle().mesh, "CG", 1)).assign(0.5)
    forms = [lift(a * (b - 0.3 * c) * fd.exp(d * c) ** 2) * fd.dx for a, b, d in ((2, 9, 3), (70, 1.5, 0.1))]
    assert forms[0].signature() == forms[1].signature()
    assert fd.assemble(forms[0]) == pytest.approx(2 * 8.85 * np.exp(3))


@pytest.mark.parametrize(
    "make",
    [lambda: interval(3), rectangle, lambda: rectangle(quadrilateral=True), box, lambda: box(hexahedral=True)],
    ids=["interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"],
)
def test_reference_nodes_are_in_firedrakes_order(make):
    mesh = make().mesh
    if mesh.geometric_dimension > 1:
        mesh = mapped(make(), lambda x, *others: (x + 0.2 * others[0] ** 2, *others), 2).mesh
    for space in (fd.VectorFunctionSpace(mesh, "CG", 2), cells.quadrature_space(mesh, 2, (mesh.geometric_dimension,))):
        expected = fd.Function(space).interpolate(fd.SpatialCoordinate(mesh)).dat.data_ro
        np.testing.assert_allclose(cells.node_coordinates(space).ravel(), expected.ravel(), atol=1e-13)


def test_nearest_points_after_a_kernel_has_been_loaded():
    fd.assemble(1 * fd.dx(domain=rectangle().mesh))
    among = np.array([(0, y, 0) for y in (-1, 0, 1) for _ in range(40)] + [(0, 0, 2)] * 9, dtype=float)
    distance, index = cells.nearest(among, np.array([[0, 0, 1.75]]))
    assert (distance[0], index[0] >= 120) == (0.25, True)


def test_a_long_compilation_is_announced_once(capsys, monkeypatch):
    monkeypatch.setattr("dplast.fem.kernels._COMPILATIONS", count(2))
    x = fd.SpatialCoordinate(mesh := interval(2).mesh)[0]
    for said in (0, 1, 0):
        cells.evaluated(x + uuid4().int / 2**128, fd.FunctionSpace(mesh, "CG", 1))  # a literal that no cache has
        assert capsys.readouterr().err.count("Compiling kernels") == said


def test_gauss_points_of_hexahedra_are_still_a_polynomial_space():
    mesh = box(hexahedral=True).mesh
    space, x = cells.quadrature_space(mesh, 4), fd.SpatialCoordinate(mesh)
    assert isinstance(space.ufl_element(), GaussPoints)
    square = pointwise(pointwise(x[0] * x[2], fd.Function(space))() ** 2, fd.Function(space))()
    assert fd.assemble(square * x[0] * fd.dx(degree=7)) == pytest.approx(1 / 12)


def test_close_pairs_after_a_kernel_has_been_loaded():
    fd.assemble(1 * fd.dx(interval(2).mesh))
    points = np.zeros((40, 3))
    points[:, 0] = np.append(np.arange(39), 7 + 1e-13)
    assert cells.close_pairs(points, 1e-9).tolist() == [[7, 39]]
