"""Bounds that neither add nor remove species."""

import shutil

import firedrake as fd
import numpy as np
import pytest
from support import (
    DATA,
    ELASTIC,
    YIELD,
    assert_close,
    assert_order,
    bar,
    box,
    imbalance,
    interval,
    long_on_two_ranks,
    mapped,
    measured,
    rectangle,
    run,
    warns,
)
from test_drift import DOMAINS, stiffer_beyond_one

import dplast as dp
from dplast.fem import Body, Cost, Field, Inputs
from dplast.plate import Plate
from dplast.transport.integrator import Integrator
from dplast.transport.limiter import Limiter

STRONG = dp.Diffusivity((1, 500), np.pi / 3)
HOLE = [dp.Concentration("hole", 1), dp.Concentration("top", 0)]


def refined(domain, times):
    mesh = fd.MeshHierarchy(domain.mesh, times)[-1] if times else domain.mesh
    return dp.Domain(mesh, domain.boundaries)


def leak(history):
    flows = np.array([history[name] for name in history if name.startswith("flux")])
    return (np.abs(flows.sum(axis=0)) / np.abs(flows).max(axis=0)).max()


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(("level", "galerkin", "limited"), [(0, 6.801, 7.141), (1, 4.788, 4.855), (2, 4.107, 4.118)])
def test_the_flow_through_the_plate(reference, level, galerkin, limited):
    """Both values are from a separate NumPy code."""
    history = run(transport=dp.Transport(refined(reference, level), STRONG, HOLE, conservative=True), times=[0])
    assert (history["c_min"][0], history["c_max"][0]) == (0, 1)
    measured("inflow less outflow", leak(history))
    assert leak(history) < 1e-8
    assert_close(history["flux_top"], limited, 2e-4)
    assert_close(history["flux_top"], galerkin, 0.1)


def test_nn_names_the_remedy(reference):
    with warns(r"bounds remove .* Transport\(conservative=True\)"):
        run(transport=dp.Transport(reference, STRONG, HOLE), times=[0])


@pytest.mark.filterwarnings("ignore::dplast.DplastWarning")
def test_the_plate_in_case_two(reference):
    history = Plate(case="II", formulation="conservative").run(reference, progress=False)
    assert (history["c_min"].min(), history["c_max"].max(), history["cuts"].sum()) == (0, 1, 0)
    assert leak(history) < 1e-8


@pytest.mark.parametrize("quadrilateral", [False, True])
def test_second_order_where_a_smooth_solution_meets_its_bound(quadrilateral):
    errors = []
    for cells in (16, 32):
        domain = rectangle(cells, cells, quadrilateral=quadrilateral)
        x, y = fd.SpatialCoordinate(domain.mesh)
        exact, turn = fd.sin(np.pi * x) * fd.sin(np.pi * y), np.array([[0.5, -(0.75**0.5)], [0.75**0.5, 0.5]])
        source = -fd.div(fd.as_matrix(turn @ np.diag([1, 20]) @ turn.T) * fd.grad(exact))
        conditions = [dp.Concentration(list(domain.boundaries), 0), dp.Source(source)]
        transport = dp.Transport(domain, dp.Diffusivity((1, 20), np.pi / 3), conditions, conservative=True)
        run(transport=transport, times=[0])
        errors.append(np.sqrt(fd.assemble((transport.concentration - exact) ** 2 * fd.dx(degree=4))))
    assert_order(errors, 2, 0.1)


CELLS = {
    "triangle": lambda: rectangle(9, 7),
    "quadrilateral": lambda: rectangle(9, 7, quadrilateral=True),
    "tetrahedron": lambda: box(6, 5, 2),
    "hexahedron": lambda: box(6, 5, 2, hexahedral=True),
}


def corner_source(name, seed=0, **options):
    """A patch of one side is wet, and the far side dry. Galerkin leaves the bounds on every one of these."""
    random = np.random.default_rng(seed)
    a, b = random.uniform(-0.05, 0.05, 2)
    domain = mapped(CELLS[name](), lambda x, y, *z: (x + a * np.sin(5 * y), y + b * np.sin(4 * x), *z))
    size, y = 10.0 ** random.integers(-9, 22), fd.SpatialCoordinate(domain.mesh)[1]
    law = dp.Diffusivity((random.uniform(100, 2000), 1, 1)[: domain.dimension], random.uniform(0.3, 1.2))
    conditions = [
        dp.Concentration("left", size * fd.conditional(abs(y - 0.5) < 0.2, 1, 0)),
        dp.Concentration("right", 0),
    ]
    return dp.Transport(domain, law, conditions, **options), size


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("name", CELLS)
def test_every_cell_type(name):
    assert run(transport=corner_source(name, bounds=None)[0], times=[0])["violations_pct"][0] > 0
    for seed in range(4):
        transport, size = corner_source(name, seed, conservative=True)
        history = run(transport=transport, times=[0])
        assert (history["c_min"][0], history["c_max"][0], leak(history) < 1e-8) == (0, size, True)
    transport, size = corner_source(name, conservative=True, transient=True)
    history = run(transport=transport, times=[1e-4, 1e-2], stepping=dp.Stepping(tolerance=1e-2))
    assert (history["c_min"].min(), history["c_max"].max()) == (0, size)
    assert np.abs(history["stored"] / history["supplied"] - 1).max() < 1e-8


def test_a_weak_source_far_from_the_front_keeps_its_species(reference):
    conditions = [HOLE[0], dp.Flux("right", -1e-3)]
    simulation = dp.Simulation(
        transport=dp.Transport(reference, dp.Diffusivity((1, 50), 1), conditions, transient=True, conservative=True)
    )
    simulation.step(0.01)
    points = simulation.quadrature_values()
    assert_close(points["volume"] @ (points["c"] * (points["x"] > 13)), 1e-3 * 10 * 0.01, 1e-3)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(("hypothesis", "degree"), [("plane_stress", 1), ("axisymmetric", 2)])
@long_on_two_ranks
def test_with_drift_traps_and_a_restart(folder, hypothesis, degree):
    def simulation():
        solid = dp.Solid(ELASTIC, dp.PerfectPlasticity(YIELD), kinematic_modulus=1e4, swelling=1e-3)
        mechanics = bar(solid, hypothesis, dp.Traction("top", y=dp.Ramp([0, 1], [0, 300])), degree)
        traps = [dp.OrianiTrap(lambda kappa: 10 * kappa, 30, 10), dp.KineticTrap(0.5, 2, 2)]
        transport = dp.Transport(
            mechanics.domain, dp.Diffusivity((0.01, 1), 1), [dp.Concentration("right", 1)],
            transient=True, traps=traps, drift=dp.StressDrift(1e-3, 1, 1), conservative=True,
        )  # fmt: skip
        return dp.Simulation(mechanics, transport, stepping=dp.Stepping(tolerance=3e-2))

    times = [0.1, 0.9, 1.2]
    simulation().run(times[:2], output=folder, progress=False)
    history, whole = (
        simulation().run(times, None, folder, True, progress=False),
        simulation().run(times, progress=False),
    )
    assert history["c_min"].min() >= 0
    assert np.abs(history["stored"] / history["supplied"] - 1).max() < 1e-8
    assert_close(history["content"], whole["content"], 1e-5)


def test_drift_fills_a_region_to_its_upper_bound_and_no_further():
    mechanics = stiffer_beyond_one(DOMAINS["triangles"]())
    options = {"transient": True, "initial": 0.7, "drift": dp.StressDrift(3, 1, 1), "conservative": True}
    transport = dp.Transport(mechanics.domain, dp.Diffusivity(1), bounds=(0, 1), **options)
    history = run(mechanics, transport, [20], {"soft": (0.3, 0), "stiff": (1.7, 0)})
    assert (history["c_max"][0] <= 1, imbalance(history) < 1e-9) == (True, True)
    assert_close(history["content"], 0.14, 1e-8)
    assert history["c_stiff"][0] == pytest.approx(1, abs=1e-3)


@pytest.mark.parallel([1, 2])
def test_a_sink_that_cannot_be_fed_stops_the_run():
    hungry = [dp.Concentration("left", 1), dp.Source(-32)]
    with pytest.raises(dp.ConvergenceError, match="a sink that takes more than reaches it"):
        run(transport=dp.Transport(interval(40), dp.Diffusivity(1), hungry, conservative=True))
    draining = dp.Transport(
        interval(40), dp.Diffusivity(1), [dp.Source(-1)], transient=True, initial=1, conservative=True
    )
    with pytest.raises(dp.ConvergenceError, match="a sink that takes more than reaches it") as stopped:
        run(transport=draining, times=[2])
    assert stopped.value.time == pytest.approx(1, abs=2e-3)


def test_combinations_that_cannot_work_are_refused():
    for options, message in (({"bounds": None}, "bounds=None"), ({"transient": True, "lumped": False}, "lumped=False")):
        with pytest.raises(dp.InputError, match=f"conservative=True.*{message}"):
            dp.Transport(interval(4), dp.Diffusivity(1), [dp.Concentration("left", 1)], conservative=True, **options)


@pytest.mark.parallel([1, 2])
def test_the_limiters_derivative_equals_finite_differences():
    body, random = Body((domain := rectangle(6, 6)).mesh), np.random.default_rng(2)
    inputs = Inputs(body, {"hydrostatic_stress": Field(at_points=True)}, ["hydrostatic_stress"])
    transport = dp.Transport(domain, STRONG, transient=True, drift=dp.StressDrift(1, 1, 1))
    integrator = Integrator(body, inputs, [transport], Cost())
    stress, flux = inputs.functions["hydrostatic_stress"].dat.data, integrator.species[0].flux
    stress[:] = random.normal(size=stress.shape)
    integrator.prepare(0)
    limiter, (direction, product) = Limiter(flux, np.arange(3)), flux.matrix.createVecs()
    c, direction.array[:] = (
        random.choice([0, 0.99], direction.local_size) + 0.01 * random.random(direction.local_size),
        random.normal(size=direction.local_size),
    )
    changes = [limiter.correction(c + step * direction.array, 0, 1) for step in (1e-9, -1e-9, 0)]
    limiter.derivative().mult(direction, product)
    assert np.abs(product.array).max() > 1
    np.testing.assert_allclose((changes[0] - changes[1]) / 2e-9, product.array, atol=1e-5 * np.abs(product.array).max())


def test_a_released_run_does_not_carry_on_as_a_conservative_one(folder, reference):
    output = shutil.copytree(DATA / "release1" / "plate", folder / "plate")
    with pytest.raises(dp.InputError, match=r"another problem \(other bounds\)"):
        Plate(formulation="conservative").run(reference, output=output, resume=True)
