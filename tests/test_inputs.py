"""Expressions, solver options and names, as users write them."""

import csv
import shutil
import warnings

import firedrake as fd
import numpy as np
import pytest
import ufl
from support import DATA, ELASTIC, YIELD, YOUNG, bar, long, mapped, paraview_grid, rectangle, run, warns

import dplast as dp
from dplast.fem import cells

STEEL = dp.Solid(ELASTIC)
ROLLERS = [dp.Displacement("left", x=0), dp.Displacement("bottom", y=0)]


def generated(random, x, depth):
    """A random scalar of position in UFL. Most of its steps drop some of their numbers."""

    def part():
        return generated(random, x, depth - 1)

    def number():
        return round(random.uniform(0.5, 2), 3)

    if not depth:
        return number() * x[int(random.integers(2))] + number()
    steps = [
        lambda: (ufl.as_matrix([[number(), part()], [part(), number()]]) * x)[int(random.integers(2))],
        lambda: (x - ufl.as_vector([part(), number()]))[int(random.integers(2))],
        lambda: ufl.div(ufl.grad(number() + x[0] ** 2 * x[1] + part())),
        lambda: ufl.grad(part() + ufl.sin(number() * x[1]))[1],
        lambda: ufl.tr(number() * ufl.outer(x, ufl.as_vector([part(), number()]))),
        lambda: ufl.dev(ufl.as_matrix([[part(), number()], [x[0], number()]]))[1, 0] + part(),
        lambda: ufl.conditional(x[0] < 0.4, part(), number()) * ufl.exp(-x[1]),
    ]
    return steps[random.integers(len(steps))]()


@pytest.mark.parametrize("seed", range(8))
def test_generated_expressions_as_loads_and_laws(folder, seed):
    """Firedrake's own interpolation and assembly, with the numbers left in the kernel, give the expected values."""
    domain = rectangle()
    value = generated(np.random.default_rng(seed), fd.SpatialCoordinate(domain.mesh), 2)
    if seed % 2:
        solid = dp.Solid(dp.Elasticity(lambda c: YOUNG * (1 + value**2), 0))
        mechanics = dp.Mechanics(domain, solid, "plane_stress", [dp.Displacement(list(range(1, 5)), x=value, y=0)])
        (simulation := dp.Simulation(mechanics)).run([1], output=folder, progress=False)
        found = simulation.quadrature_values()
        stiffness = YOUNG * (1 + fd.Function(mechanics.kappa.function_space()).interpolate(value).dat.data_ro ** 2)
        np.testing.assert_allclose(
            mechanics.stress.dat.data_ro[:, 0, 0],
            stiffness * mechanics.strain.dat.data_ro[:, 0, 0],
            atol=1e-9 * np.abs(found["sigma_xx"]).max(),
        )
        nodal = fd.Function(space := fd.FunctionSpace(domain.mesh, "CG", 1)).interpolate(value).dat.data_ro
        outer = space.boundary_nodes("on_boundary")
        np.testing.assert_allclose(mechanics.displacement.dat.data_ro[outer, 0], nodal[outer], atol=1e-12)
    else:
        transport = dp.Transport(domain, dp.Diffusivity(1), [dp.Concentration("left", 0), dp.Source(value)], None)
        history = dp.Simulation(transport=transport).run([1], output=folder, progress=False)
        assert history["flux_left"][0] == pytest.approx(fd.assemble(value * fd.dx(domain.mesh, degree=4)), rel=1e-8)


@pytest.mark.parallel([1, 2])
def test_loads_that_simplify_or_need_a_facet(folder):
    domain = rectangle()
    x, normal = fd.SpatialCoordinate(domain.mesh), fd.FacetNormal(domain.mesh)
    loads = [
        dp.Traction("top", y=-fd.div(fd.grad(5 + x[0] ** 2)) + 7 * normal[1]),
        dp.Traction("right", x=fd.div(fd.grad(5 + x[0])) + fd.bessel_J(1, 0 * x[0] + 1e-30 * x[1])),
    ]
    simulation = dp.Simulation(dp.Mechanics(domain, STEEL, "plane_stress", ROLLERS + loads))
    history = simulation.run([1], output=folder, progress=False)
    np.testing.assert_allclose([history["reaction_y_bottom"], history["reaction_x_left"]], [[-5], [0]], atol=1e-5)


def elsewhere():
    return fd.Function(fd.FunctionSpace(rectangle(3, 3, 0.5).mesh, "CG", 1)).assign(1)


IMPOSSIBLE = {
    "another mesh": lambda mesh: elsewhere() * fd.SpatialCoordinate(mesh)[0],
    "another mesh alone": lambda mesh: elsewhere(),
    "a normal inside": lambda mesh: fd.FacetNormal(mesh)[0],
    "a test function": lambda mesh: fd.TestFunction(fd.FunctionSpace(mesh, "CG", 1)),
    "a free index": lambda mesh: fd.SpatialCoordinate(mesh)[ufl.Index()],
    "a comparison": lambda mesh: fd.SpatialCoordinate(mesh)[0] < 0.5,
    "complex": lambda mesh: 1j * fd.SpatialCoordinate(mesh)[0],
    "a rule of other points": lambda mesh: fd.Function(cells.quadrature_space(mesh, 5)),
    "too long": lambda mesh: sum(fd.sin(n * fd.SpatialCoordinate(mesh)[0]) for n in range(2, 850)),
}


def solid(domain, material=STEEL, *conditions):
    return [dp.Mechanics(domain, material, "plane_stress", [*ROLLERS, *conditions])]


def species(domain, diffusivity=1, **options):
    return [None, dp.Transport(domain, dp.Diffusivity(diffusivity), [dp.Concentration("left", 1)], **options)]


PLACES = {
    "displacement": lambda domain, value: solid(domain, STEEL, dp.Displacement("top", y=value)),
    "body force": lambda domain, value: solid(domain, STEEL, dp.BodyForce(y=value)),
    "modulus": lambda domain, value: solid(domain, dp.Solid(dp.Elasticity(value, 0.3))),
    "diffusivity": species,
    "trap": lambda domain, value: species(domain, transient=True, traps=[dp.OrianiTrap(value, 1, 1)]),
}


@pytest.mark.parametrize("place", PLACES)
@pytest.mark.parametrize("kind", [long(kind) if kind == "too long" else kind for kind in IMPOSSIBLE])
def test_an_expression_that_cannot_work_is_a_plain_error(kind, place):
    domain = rectangle()
    with pytest.raises(dp.InputError):
        run(*PLACES[place](domain, IMPOSSIBLE[kind](domain.mesh)))


def pulled(solver):
    return bar(STEEL, "plane_stress", dp.Traction("top", y=lambda t: t), solver=solver)


@pytest.mark.parallel([1, 2])
def test_options_that_petsc_never_used_are_named():
    with warns("never used these solver options of mechanics: ksp_tpye, pc_gamg_threshold\\."):
        run(pulled({"ksp_tpye": "gmres", "pc_gamg_threshold": 0.1, "ksp_rtol": 1e-9}), times=[0, 1, 2])
    with warns("options of transport: snes_maxit"):
        run(
            transport=dp.Transport(
                rectangle(), dp.Diffusivity(1), [dp.Concentration("left", 1), dp.Source(1)], solver={"snes_maxit": 5}
            )
        )
    late = {"pc_type": "bjacobi", "sub": {"pc_type": "lu"}, "-ksp_type": "gmres"}  # read only at the first solve
    with warnings.catch_warnings(action="error", category=dp.DplastWarning):
        run(mechanics := pulled(late), times=[0, 1])
    assert mechanics.snes.ksp.getType() == "gmres"


def test_a_users_smoother_wins(capfd):
    run(pulled({"pc_hypre_boomeramg_relax_type_all": "Chebyshev", "snes_view": None}))
    shown = [
        line.split()[-1] for line in capfd.readouterr().out.splitlines() if "Relax down" in line or "Relax up" in line
    ]
    assert set(shown) == {"Chebyshev"}


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    "solver",
    [
        {"pc_type": "lu", "pc_factor_mat_solver_type": "nonesuch"},
        {"ksp_rtol": "tight"},
        {"ksp_gmres_restart": -3, "ksp_type": "gmres"},
        {"pc_hypre_boomeramg_coarsen_type": "fine"},
        {"pc_type": "bjacobi", "sub_pc_type": "nonesuch"},
        {"pc_type": "python", "pc_python_type": "no.such"},
        {"ksp type": "cg"},
        {3: 4},
    ],
    ids=range(8),
)
def test_options_that_petsc_refuses(solver):
    with pytest.raises(dp.InputError, match=r"PETSc refused|Each key of solver") as refused:
        run(pulled(solver))
    assert ".c:" not in str(refused.value)


NAMES = [
    "=1+1",
    "+x",
    "-y",
    "@SUM(A1)",
    "\t=1",
    "'=1",
    "1/2",
    "1e5",
    "TRUE",
    "Mar-1",
    'a,"b"\r\nc',
    "'plain",
    "E11",
    "2nd",
]


def test_names_stay_text_in_a_spreadsheet(folder):
    columns = dict.fromkeys(NAMES, lambda simulation: 1.0)
    history = dp.Simulation(pulled("amg")).run([1], {"=P": (0, 0)}, folder, columns=columns, progress=False)
    assert list(dp.read_history(folder)) == list(history)
    with (folder / "history.csv").open(newline="") as file:
        assert next(csv.reader(file))[2 : 2 + len(NAMES)] == [f"'{name}" for name in NAMES[:10]] + NAMES[10:]


def test_an_apostrophe_in_an_earlier_format_belongs_to_the_name(folder):
    shutil.copy(DATA / "format2" / "run.json", folder)
    (folder / "history.csv").write_text("time,'=a,=b\n0,1,2\n")
    assert list(dp.read_history(folder)) == ["time", "'=a", "=b"]


@pytest.mark.parallel([1, 2])
def test_cell_means_are_weighted(folder):
    """On one quadratic cell, sigma_xx goes as the square of the distance from its middle: the mean is 1/3."""
    domain = rectangle(1, 2, height=2, quadrilateral=True)
    x, y = fd.SpatialCoordinate(domain.mesh)
    stretch = dp.Displacement("all", x=1e-3 * x * (2 * fd.conditional(y < 1, y, y - 1) - 1) ** 2, y=0)
    domain = dp.Domain(domain.mesh, points={"all": lambda x, y: True})
    mechanics = dp.Mechanics(domain, dp.Solid(dp.Elasticity(1000, 0)), "plane_stress", stretch, degree=2)
    history = dp.Simulation(mechanics).run([1], output=folder, snapshots=[1], progress=False)
    means = [
        paraview_grid(folder, 1).GetCellData().GetArray("stress").GetComponent(1, 0),
        *history.snapshots[1]["sigma_xx"],
    ]
    np.testing.assert_allclose(means, 1 / 3)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(("hypothesis", "share"), [("plane_stress", 25), long("axisymmetric", 6.25)])
def test_the_plastic_area_does_not_count_cells(hypothesis, share):
    """Half of the cells, with a quarter of the width, are the weaker ones."""
    domain = mapped(rectangle(4, 1), lambda x, y: (x**2, y))
    domain = dp.Domain(domain.mesh, domain.boundaries, {"weak": lambda x, y: x < 0.25, "rest": lambda x, y: x > 0.25})
    solids = {name: dp.Solid(ELASTIC, dp.LinearHardening(k * YIELD, 1e4)) for name, k in (("weak", 1), ("rest", 9))}
    pull = dp.Displacement("top", y=dp.Ramp([0, 1, 2], [0, 3 * YIELD / YOUNG, 2.5 * YIELD / YOUNG]))
    history = run(dp.Mechanics(domain, solids, hypothesis, [*ROLLERS, pull], degree=2), times=[1, 2])
    assert list(history)[-3:] == ["plastic_area_pct", "yielding_area_pct", "plastic_error_pct"]
    found = [history[name] for name in ("plastic_zone_pct", "plastic_area_pct", "yielding_area_pct")]
    np.testing.assert_allclose(found, [[50, 50], [share, share], [share, 0]])
