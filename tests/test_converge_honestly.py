"""dp.converge from careless first meshes. An error that it states must hold, and else it must say that it has none."""

import math
import warnings

import firedrake as fd
import numpy as np
import pytest
import ufl
from scipy.optimize import brentq
from scipy.special import erfcx
from support import ELASTIC, long, long_on_two_ranks, measured

import dplast as dp
from dplast.convergence import evidence
from dplast.convergence.sampling import rule

FACES = [dp.Concentration("left", 1), dp.Concentration("right", 0)]


def diffusion(read, time=0, diffusivity=1, conditions=FACES, **options):
    def problem(domain):
        laws = diffusivity if isinstance(diffusivity, dict) else dp.Diffusivity(diffusivity)
        simulation = dp.Simulation(transport=dp.Transport(domain, laws, conditions, transient=bool(time), **options))
        return simulation, simulation.step(time)[read]

    return problem


def heated_skin(random):
    """Carslaw and Jaeger's, as is the next. The rise may be small beside the temperature."""
    time, rise, start = 10 ** random.uniform(-8, -3), 10 ** random.uniform(1, 3), random.uniform(300, 900)
    flux = rise / 2 / math.sqrt(time / math.pi)

    def problem(domain):
        simulation = dp.Simulation(temperature=dp.Heat(domain, 1, [dp.Flux("left", -flux)], capacity=1, initial=start))
        return simulation, simulation.step(time)["T_max"]

    return problem, start + rise


def uptake(random):
    time = 10 ** random.uniform(-9, -3)
    transfer = 10 ** random.uniform(-1, 1) / math.sqrt(time)
    problem = diffusion("flux_left", time, conditions=[dp.SurfaceExchange("left", transfer, 1)])
    return problem, -transfer * erfcx(transfer * math.sqrt(time))


def barrier(random):
    width = 10 ** random.uniform(-4, -1)
    start, low = random.choice([0, random.uniform(0, 0.9)]), width * 10 ** random.uniform(-1, 0.5)
    problem = diffusion("flux_right", 0, lambda *, x: ufl.conditional(abs(x - start - width / 2) < width / 2, low, 1))
    return problem, 1 / (1 - width + width / low)


def thin_source(random):
    width, at = 10 ** random.uniform(-4, -2), random.uniform(0.1, 0.9)
    source = dp.Source(lambda *, x: ufl.exp(-(((x - at) / width) ** 2) / 2) / (width * math.sqrt(2 * math.pi)))
    return diffusion("flux_right", conditions=[*FACES, source]), 1 + at


def breakthrough(random):
    time = random.uniform(0.015, 0.1)
    return diffusion("flux_right", time), 2 / math.sqrt(math.pi * time) * math.exp(-1 / 4 / time)


def implanted_layer(random):
    """What is left of a thin layer at the depth ``at``, by the first term of Fourier's series."""
    width, at = 10 ** random.uniform(-3, -1.5), random.uniform(0.1, 0.9)
    empty = [dp.Concentration(["left", "right"], 0)]
    problem = diffusion("content", 0.1, 1, empty, initial=lambda *, x: ufl.exp(-(((x - at) / width) ** 2)))
    decay = math.exp(-(math.pi**2) * (0.1 + width**2 / 4))
    return problem, width * math.sqrt(math.pi) * 4 / math.pi * math.sin(math.pi * at) * decay


def probed_tail(random):
    """A value between nodes, several decay lengths deep."""
    length, depth = 10 ** random.uniform(-2.5, -1.3), random.uniform(2, 5)
    conditions = [FACES[0], dp.Source(lambda c: -c / length**2)]

    def problem(domain):
        simulation = dp.Simulation(transport=dp.Transport(domain, dp.Diffusivity(1), conditions))
        simulation.step(0)
        return simulation, simulation.probe(depth * length)["c"]

    return problem, math.exp(-depth)


KINDS = [heated_skin, uptake, barrier, thin_source, breakthrough, implanted_layer, probed_tail]


def holds(result, exact):
    error = abs(result.value / exact - 1)
    measured(f"{len(result.table['run'])} runs, estimate {result.error:.2g}, true error", error)
    assert not result.converged or error <= 1.5 * result.error <= 0.03
    return result.converged


def converged(kind, seed):
    random = np.random.default_rng([KINDS.index(kind), seed])
    problem, exact = kind(random)
    with warnings.catch_warnings(record=True, action="always") as said:
        result = dp.converge(problem, dp.line_mesh(np.linspace(0, 1, random.integers(2, 22))), progress=False)
    assert result.converged or any("has not converged" in str(each.message) for each in said)
    return holds(result, exact)


@pytest.mark.parametrize("kind", [heated_skin, barrier, thin_source, breakthrough])
def test_a_careless_mesh(kind):
    assert converged(kind, 0)


@pytest.mark.long
def test_sixty_careless_meshes():
    count = sum(converged(kind, seed) for kind in KINDS[:6] for seed in range(10))
    measured("converged", count)
    assert count >= 50


@pytest.mark.parametrize("seed", [0, *map(long, range(1, 20))])
def test_a_probe_in_a_tail(seed):
    assert converged(probed_tail, seed)


@pytest.mark.long
def test_a_probe_whose_two_errors_cancel_on_a_halving():
    def problem(domain):
        simulation = dp.Simulation(transport=dp.Transport(domain, dp.Diffusivity(1), FACES[:1], transient=True))
        return simulation, simulation.run([1e-4], {"A": 0.04}, progress=False)["c_A"][0]

    assert holds(dp.converge(problem, dp.line_mesh(np.linspace(0, 1, 11)), progress=False), math.erfc(2))


SIDES = {"left": lambda x, y: x < 1e-9, "right": lambda x, y: x > x.max() - 1e-9, "bottom": lambda x, y: y < 1e-9}


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("spelling", ["region", long("conditional")])
def test_a_layer_that_ends_within_the_first_cells(spelling):
    regions = {"coat": lambda x, y: x < 0.3, "base": lambda x, y: x >= 0.3}
    laws = {"coat": dp.Diffusivity(0.01), "base": dp.Diffusivity(1)}
    if spelling == "conditional":
        regions, laws = None, lambda *, x: ufl.conditional(x < 0.3, 0.01, 1)
    domain = dp.Domain(fd.UnitSquareMesh(4, 4), SIDES, regions)
    assert holds(dp.converge(diffusion("flux_right", 0, laws), domain, progress=False), 1 / 30.7)


@pytest.mark.parallel([1, 2])
def test_a_boundary_that_ends_within_the_first_facets():
    def force(domain):
        conditions = [dp.Displacement("left", x=0), dp.Displacement("bottom", y=0), dp.Pressure("pad", 100)]
        simulation = dp.Simulation(dp.Mechanics(domain, dp.Solid(ELASTIC), "plane_stress", conditions))
        return simulation, simulation.step(1)["reaction_y_bottom"]

    domain = dp.Domain(fd.UnitSquareMesh(4, 4), SIDES | {"pad": lambda x, y: (y > 1 - 1e-9) & (x <= 0.4)})
    assert holds(dp.converge(force, domain, progress=False), 40)


@pytest.mark.parallel([1, 2])
@long_on_two_ranks
def test_a_narrow_load_is_resolved_on_its_boundary_alone():
    spot = dp.Flux("bottom", lambda *, x: ufl.conditional(abs(x - 0.33) < 0.002, -250, 0))
    problem = diffusion("flux_right", conditions=[spot, dp.Concentration("right", 0)])
    result = dp.converge(problem, dp.Domain(fd.UnitSquareMesh(4, 4), SIDES), max_cells=20_000, progress=False)
    assert holds(result, 1)


@pytest.mark.parametrize(("cells", "pressure"), [(4, 140), long(3, 150), long(7, 137), long(10, 200), long(2, 300)])
def test_a_count_of_yielded_points_that_agrees_by_chance(cells, pressure):
    """Hill's sphere, of radii 1 and 4."""

    def zone(domain):
        solid = dp.Solid(ELASTIC, dp.PerfectPlasticity(200))
        simulation = dp.Simulation(dp.Mechanics(domain, solid, conditions=[dp.Pressure("left", pressure)]))
        return simulation, simulation.step(1)["plastic_area_pct"]

    radius = brentq(lambda r: 400 * (math.log(r) + (1 - r**3 / 64) / 3) - pressure, 1, 4)
    sphere = dp.line_mesh(np.linspace(1, 4, cells + 1), hypothesis="spherical")
    assert holds(dp.converge(zone, sphere, progress=False), 100 * (radius**3 - 1) / 63)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("cells", [3, long(2), long(5)])
@long_on_two_ranks
def test_a_window_of_temperature_within_a_cell(cells):
    def flow(domain):
        heat = dp.Heat(domain, 1, [dp.Temperature("left", 300), dp.Temperature("right", 1300)])
        barrier = dp.Diffusivity(lambda T: ufl.conditional(abs(T - 737) < 10, 0.05, 1))
        simulation = dp.Simulation(transport=dp.Transport(domain, barrier, FACES), temperature=heat)
        return simulation, simulation.step(0)["flux_right"]

    assert holds(dp.converge(flow, dp.line_mesh(np.linspace(0, 1, cells + 1)), progress=False), 1 / 1.38)


@pytest.mark.long
def test_steps_that_their_tolerance_does_not_limit_are_still_tested():
    """A face rises by 10 K on top of a steady drop of 1,000 K."""

    def rise(domain):
        faces = [dp.Temperature("left", dp.Ramp([1, 1], [1300, 1310])), dp.Temperature("right", 300)]
        heat = dp.Heat(domain, 1, faces, capacity=1, initial=lambda x: 1300 - 1000 * x)
        simulation = dp.Simulation(temperature=heat)
        return simulation, simulation.step(1.05)["heat_flux_right"] - 1000

    with warnings.catch_warnings(action="ignore"):
        result = dp.converge(rise, dp.line_mesh(np.linspace(0, 1, 11)), progress=False)
    assert holds(result, 20 / math.sqrt(0.05 * math.pi) * math.exp(-5))


def test_changes_that_grow_are_no_convergence_however_small():
    def error(values, **options):
        return evidence.error([evidence.Run(value, True, True, **options) for value in values], 0.02)

    assert error([300.1, 300.2]) == error([300.1, 300.2, 300.4]) == math.inf
    assert error([300.4, 300.2, 300.1]) < 0.02 < error([300.4, 300.2, 300.1], resolved=False)


@pytest.mark.parametrize("dimension", [1, 2, 3])
@pytest.mark.parametrize("simplex", [True, False])
def test_the_sampling_gives_the_share_of_a_skin(dimension, simplex):
    points, weights = rule(dimension, simplex, 1)
    for axis in range(dimension):
        for depth in (1e-4, 0.3):
            share = 1 - (1 - depth) ** (dimension if simplex else 1)
            assert weights @ (points[:, axis] < depth) == pytest.approx(share, rel=0.05)


@pytest.mark.long
def test_a_prescribed_temperature_may_jump():
    def elongation(domain):
        solid = dp.Solid(dp.Elasticity(200e3, 0), expansion=dp.ThermalExpansion(1e-5, 300))
        mechanics = dp.Mechanics(domain, solid, "plane_stress", [dp.Displacement("left", x=0)])
        hot = abs(fd.SpatialCoordinate(domain.mesh)[0] - 0.33) < 0.015
        simulation = dp.Simulation(mechanics, temperature=ufl.conditional(hot, 1300, 300))
        simulation.step(0)
        return simulation, simulation.probe([1])["ux"]

    assert holds(dp.converge(elongation, dp.line_mesh(np.linspace(0, 1, 6)), progress=False), 3e-4)
