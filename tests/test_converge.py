"""dp.converge from coarse, even meshes. The true error must be within twice the estimate."""

import math

import firedrake as fd
import numpy as np
import pytest
from netgen import occ
from notched import pulled, square
from support import ELASTIC, POISSON, YIELD, YOUNG, box, long, measured, rectangle, warns

import dplast as dp
from dplast.convergence import evidence
from dplast.plate import PROBES, TIMES, Plate, plate_mesh

pytestmark = pytest.mark.filterwarnings("error::dplast.DplastWarning")
ROLLERS = [dp.Displacement("left", x=0), dp.Displacement("bottom", y=0)]
EDGES = {"left": lambda x, y: x < 1e-9, "bottom": lambda x, y: y < 1e-9}


def solved(problem, time=1.0):
    simulation = dp.Simulation(**{type(problem).__name__.lower(): problem})
    return simulation, simulation.step(time)


def quarter(size, order=1, outer=None):
    """With a hole of radius 1: of a square, or of a disc with this ``outer`` radius."""
    shape = occ.WorkPlane().Rectangle(size, size).Face() - occ.WorkPlane().Circle(0, 0, 1).Face()
    shape = shape * occ.WorkPlane().Circle(0, 0, outer).Face() if outer else shape
    names = EDGES | {"hole": lambda x, y: np.hypot(x, y) < 1 + 1e-6}
    names |= {} if outer else {"top": lambda x, y: y > size - 1e-9}
    return dp.Domain(dp.generate_mesh(shape, size=size / 3, order=order).mesh, names)


def hole(degree, hypothesis="plane_stress"):
    def problem(domain):
        conditions = [*ROLLERS, dp.Traction("top", y=1)]
        simulation, _ = solved(dp.Mechanics(domain, dp.Solid(ELASTIC), hypothesis, conditions, degree))
        return simulation, simulation.probe((1, 0))["sigma_yy"]

    cavity = (27 - 15 * POISSON) / (14 - 10 * POISSON)  # Southwell and Gough's
    return problem, quarter(60, degree), 3 if hypothesis == "plane_stress" else cavity


def front(domain, time):
    def problem(domain):
        transport = dp.Transport(domain, dp.Diffusivity(1), [dp.Concentration("left", 2)], transient=True)
        simulation, row = solved(transport, time)
        return simulation, -row["flux_left"]

    return problem, domain, 2 / math.sqrt(math.pi * time)


def plastic_tube():
    """Hill's: the pressure at which the plastic zone of an incompressible tube reaches the radius 1.5."""

    def problem(domain):
        solid = dp.Solid(dp.Elasticity(YOUNG, 0.499), dp.PerfectPlasticity(YIELD))
        pressure = dp.Pressure("hole", lambda t: t * YIELD / 3**0.5 * (1 - 1.5**2 / 4 + 2 * math.log(1.5)))
        simulation, _ = solved(dp.Mechanics(domain, solid, "plane_strain", [*ROLLERS, pressure], 2))
        return simulation, simulation.probe((1, 0))["ux"]

    return problem, quarter(2.5, 2, outer=2), YIELD / 3**0.5 * 1.5**2 * 1.499 / YOUNG


def reaction_layer():
    def problem(domain):
        conditions = [dp.Concentration("left", 1), dp.Source(lambda c: -1e6 * c)]
        simulation, row = solved(dp.Transport(domain, dp.Diffusivity(1), conditions))
        return simulation, -row["flux_left"]

    return problem, dp.line_mesh([0, 0.5, 1]), 1e3


def poisson(domain, exact):
    """The value at the centre of a unit square or cube with a uniform source, from Fourier's series."""

    def problem(domain):
        conditions = [dp.Concentration(list(domain.boundaries), 0), dp.Source(1)]
        simulation, _ = solved(dp.Transport(domain, dp.Diffusivity(1), conditions))
        return simulation, simulation.probe([0.5] * domain.dimension)["c"]

    return problem, domain, exact


def half_open_side():
    """A square that is its own conjugate conducts exactly 1, although its flux is singular at four places."""

    def problem(domain):
        conditions = [dp.Concentration("in", 1), dp.Concentration("out", 0)]
        simulation, row = solved(dp.Transport(domain, dp.Diffusivity(1), conditions))
        return simulation, row["flux_out"]

    corners = {"in": lambda x, y: np.maximum(x, y) < 0.5 + 1e-9, "out": lambda x, y: np.minimum(x, y) > 0.5 - 1e-9}
    return problem, dp.Domain(rectangle(4, 4).mesh, corners), 1


def cantilever():
    """Under an end load, with Timoshenko's share for shear. The clamp changes it by under 0.1 %."""

    def problem(domain):
        conditions = [dp.Displacement("left", 0, 0), dp.Force("right", y=1)]
        simulation, _ = solved(dp.Mechanics(domain, dp.Solid(dp.Elasticity(1e3, 0)), "plane_stress", conditions))
        return simulation, simulation.probe((10, 0.5))["uy"]

    return problem, rectangle(10, 1, 10), 4 + 10 / (5 / 6 * 500)


def early_pulse():
    """The fields are smooth at the end. What has stayed of a shallow source's pulse is set early, near the surface."""

    def problem(domain):
        shape = 100 * fd.exp(-100 * fd.SpatialCoordinate(domain.mesh)[0])
        conditions = [dp.Concentration(["left", "right"], 0), dp.Source(lambda t: shape if t < 1e-3 else 0)]
        simulation, row = solved(dp.Transport(domain, dp.Diffusivity(1), conditions, transient=True), 0.2)
        return simulation, row["content"]

    k = np.pi * np.arange(1, 9, 2)
    modes = 4 * 100 / (k**2 + 1e4) * np.expm1(k**2 * 1e-3) / k**2 * np.exp(-(k**2) * 0.2)
    return problem, dp.line_mesh(np.linspace(0, 1, 5)), modes.sum()


def heated_ball():
    """The hoop stress at the surface is -E alpha (T - mean T) / (1 - nu), for a thin hot skin."""

    def problem(domain):
        solid = dp.Solid(ELASTIC, expansion=dp.ThermalExpansion(1e-5, 300))
        mechanics = dp.Mechanics(domain, solid, "spherical", [dp.Displacement("left", x=0)])
        simulation = dp.Simulation(mechanics, temperature=300 + 100 * fd.SpatialCoordinate(domain.mesh)[0] ** 97)
        simulation.step(0)
        return simulation, simulation.probe([1])["sigma_zz"]

    return problem, dp.line_mesh(np.linspace(0, 1, 4)), -YOUNG * 1e-5 * 97 / (1 - POISSON)


def plate():
    """The paper's, uncoupled, at its peak. CalculiX 2.20 gives the value on 96 and on 384 quadratic cells alike."""

    def problem(domain):
        simulation = Plate(coupling="uncoupled").simulation(domain)
        return simulation, simulation.run(TIMES[:16], PROBES)["ux_A"][-1]

    return problem, plate_mesh(4), 0.08960


CASES = {
    "hole": lambda: hole(1),
    "hole, quadratic": lambda: hole(2),
    "cavity": lambda: hole(2, "axisymmetric"),
    "front": lambda: front(dp.line_mesh([0, 1]), 1e-6),
    "front in the plane": lambda: front(rectangle(), 1e-3),
    "plastic tube": plastic_tube,
    "reaction layer": reaction_layer,
    "quadrilaterals": lambda: poisson(rectangle(quadrilateral=True), 0.0736714),
    "cube": lambda: poisson(box(), 0.0562128),
    "half open sides": half_open_side,
    "cantilever": cantilever,
    "early pulse": early_pulse,
    "heated ball": heated_ball,
    "plate": plate,
}
QUICK = ["hole", "front", "quadrilaterals", "half open sides", "early pulse"]


def check(result, exact, tolerance=0.02):
    error = abs(result.value / exact - 1)
    measured(f"{result.domain.cell_count} cells, estimate {result.error:.2g}, true error", error)
    assert result.converged
    assert error <= 2 * result.error <= 2 * tolerance


@pytest.mark.parametrize("case", [case if case in QUICK else long(case) for case in CASES])
def test_the_true_error_is_within_twice_the_estimate(case):
    problem, domain, exact = CASES[case]()
    check(result := dp.converge(problem, domain), exact)
    assert (result.table["value"][-1], result.table["cells"][0]) == (result.value, domain.cell_count)
    assert result.simulation.domain is result.domain
    assert "converged to" in repr(result)


@pytest.mark.parallel([1, 2])
def test_a_tight_tolerance_tightens_the_steps_too():
    problem, domain, exact = front(dp.line_mesh(np.linspace(0, 1, 5)), 1e-3)
    check(dp.converge(problem, domain, 0.002, progress=False), exact, 0.002)


def corner(domain):
    conditions = [dp.Displacement("bottom", 0, 0), dp.Traction("top", y=1)]
    simulation, row = solved(dp.Mechanics(domain, dp.Solid(ELASTIC), "plane_stress", conditions))
    return simulation, row["von_mises_max"]


@pytest.mark.parallel([1, 2])
def test_the_stress_at_a_sharp_tip_does_not_converge():
    with warns(r"grows without limit, as the stress at \((-?0\.00\d*|-?\d\.\d+e-0\d), "):
        result = dp.converge(corner, square(*[np.linspace(-0.5, 0.5, 5)] * 2), progress=False)
    assert (result.converged, result.error) == (False, math.inf)


def test_nor_does_that_at_the_mild_edge_of_a_clamp():
    with warns("grows without limit"):
        assert not dp.converge(corner, rectangle(4, 4), 0.1, progress=False).converged


def test_a_limit_on_the_cells_is_named_with_the_place():
    problem, domain, _ = front(dp.line_mesh([0, 1]), 1e-6)
    with warns(r"over the limit of 6.*hardest to resolve at \(0\.[0-3]"):
        result = dp.converge(problem, domain, max_cells=6, progress=False)
    assert (result.converged, result.domain.cell_count <= 6) == (False, True)


def peak_force(length, c0=0):
    def problem(domain):
        simulation = pulled(domain, length, c0)

        def parted(history):
            return history["reaction_y_top"][-1] < 0.5 * history["reaction_y_top"].max()

        return simulation, simulation.run([0, 0.02], every_step=True, until=parted)["reaction_y_top"].max()

    return problem


def test_a_crack_that_coarse_cells_hold_back_is_named():
    with warns("too large for the length"), warns("Cells that are too large hold the crack back at"):
        result = dp.converge(peak_force(0.015), square(*[np.linspace(-0.5, 0.5, 9)] * 2), max_cells=200, progress=False)
    assert not result.converged


@pytest.mark.long
@pytest.mark.parametrize(("c0", "peak"), [(0, 568.2), (0.5, 286.8)])
def test_the_notched_square(c0, peak):
    """The reference has cells of a fifth to a tenth of the length, and falls by about 1 % more in the limit."""
    check(dp.converge(peak_force(0.05, c0), square(*[np.linspace(-0.5, 0.5, 9)] * 2)), 0.99 * peak)


def test_a_polygon_that_stands_for_a_curve_gets_a_warning(reference):
    def problem(domain):
        simulation, row = solved(dp.Transport(domain, dp.Diffusivity(1), [dp.Concentration("hole", 1)]))
        return simulation, row["content"]

    with warns("known only as flat facets"):
        dp.converge(problem, reference, progress=False)
    assert dp.converge(problem, plate_mesh(3), progress=False).converged


@pytest.mark.parametrize("error", [dp.ConvergenceError("No step converges."), KeyboardInterrupt()])
def test_a_run_that_fails_leaves_those_before_it(error):
    inner, coarse, _ = poisson(rectangle(), None)

    def problem(domain):
        if domain is not coarse:
            raise error
        return inner(domain)

    with warns(f"The next run, on .* cells, (has failed. {error}|was interrupted)"):
        result = dp.converge(problem, coarse, progress=False)
    assert (result.converged, result.domain, len(result.table["run"])) == (False, coarse, 1)


def test_bad_problems_are_named():
    inner, domain, _ = poisson(rectangle(), None)
    for problem, message in [
        (lambda domain: inner(domain)[1], "must return its Simulation and a number"),
        (lambda domain: (inner(domain)[0], np.ones(2)), "one finite number"),
        (lambda domain: inner(rectangle()), "on the Domain that it is given"),
    ]:
        with pytest.raises(dp.InputError, match=message):
            dp.converge(problem, domain)


@pytest.mark.parametrize(
    ("values", "seen"),
    [([1.04, 1.02, 1.01], True), ([0.98, 0.99, 1.0], False), ([0, 0, 0], False), ([1.2, 1.0, 1.0], False)],
    ids=["first order", "not slowing", "zero", "agreement by chance"],
)
def test_what_counts_as_convergence(values, seen):
    runs = [evidence.Run(value, True, True) for value in values]
    assert (evidence.error(runs, 0.02) <= 0.02) == seen
    assert evidence.error([run._replace(everywhere=False) for run in runs], 0.02) == math.inf
    assert evidence.error([runs[1]._replace(sound=False), runs[2]], 0.02) == math.inf


def test_a_run_that_mends_a_crack_is_compared_with_the_last_sound_one():
    runs = [evidence.Run(1.01, False, True), evidence.Run(1.3, True, False), evidence.Run(1.0, True, True)]
    runs = [run._replace(cracked=True) for run in runs]
    assert evidence.error(runs[:2], 0.02) == math.inf
    assert evidence.error(runs, 0.02) == pytest.approx(math.hypot(0.01, 0.005))
