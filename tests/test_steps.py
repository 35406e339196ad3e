"""A run chooses its own steps: the answer does not depend on the rows, and steps go only where they change it."""

import io
import warnings

import firedrake as fd
import mixes
import notched
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq, minimize_scalar
from support import (
    ELASTIC,
    YIELD,
    YOUNG,
    assert_close,
    bar,
    imbalance,
    interval,
    long,
    long_on_two_ranks,
    measured,
    rectangle,
    run,
    warns,
)

import dplast as dp
from dplast.simulation import watch

pytestmark = pytest.mark.filterwarnings("error::dplast.DplastWarning")
ROLLERS = [dp.Displacement("left", x=0), dp.Displacement("bottom", y=0)]
ROOTS = np.array([brentq(lambda m: m * np.tan(m) - 5, k * np.pi + 1e-9, (k + 0.5) * np.pi - 1e-9) for k in range(60)])


def still_hot(y, time):
    """The share of its first excess of heat, in a slab that is quenched through a film at a Biot number of 5."""
    weights = 4 * np.sin(ROOTS) / (2 * ROOTS + np.sin(2 * ROOTS))
    return (weights * np.exp(-(ROOTS**2) * time)) @ np.cos(np.outer(ROOTS, y)) if time > 0 else np.ones_like(y)


def filled(domain, values):
    """A load that fills a Function with ``values(y, time)``."""
    field = fd.Function(fd.FunctionSpace(domain.mesh, "CG", 1)).interpolate(fd.SpatialCoordinate(domain.mesh)[1])
    y = field.dat.data_ro.copy()

    def load(time):
        field.dat.data[:] = values(y, time)
        return field

    return load


def quenched_fibres(y):
    """The residual stress and the plastic strain of a long free strip, as fibres of one strain, in 4,000 steps."""
    plastic, kappa = np.zeros((2, len(y)))
    for time in np.geomspace(1e-3, 10, 4000):
        elastic = -12e-6 * 500 * (still_hot(y, time) - 1) - plastic
        strain = brentq(lambda e, rest=elastic: np.clip(YOUNG * (e + rest), -300, 300).sum(), -1, 1, xtol=1e-14)
        stress = np.clip(YOUNG * (strain + elastic), -300, 300)
        flow = strain + elastic - stress / YOUNG
        plastic, kappa = plastic + flow, kappa + np.abs(flow)
    return stress, kappa


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(("driver", "end"), [("temperature", 10), long("concentration", 1e5)])
@long_on_two_ranks
def test_a_quench_between_two_rows_leaves_its_residual_stress(driver, end):
    domain = rectangle(8, 40, 5, 1, quadrilateral=True)
    laws = ELASTIC, dp.PerfectPlasticity(300)
    field = filled(domain, lambda y, time: 300 + 500 * still_hot(y, time))
    if driver == "temperature":
        solid = dp.Solid(*laws, expansion=dp.ThermalExpansion(12e-6, 800))
        mechanics, options = dp.Mechanics(domain, solid, "plane_stress", ROLLERS), {"temperature": field}
    else:
        solid = dp.Solid(*laws, swelling=dp.Swelling(12e-6, 800))
        mechanics, options = dp.Mechanics(domain, solid, "plane_stress", ROLLERS, concentration=field), {}
    history = run(mechanics, None, [0, end], {"A": (0, 0.9125)}, **options)
    stress, kappa = quenched_fibres((np.arange(40) + 0.5) / 40)
    assert_close([history["sigma_xx_A"][-1], history["kappa_A"][-1]], [stress[36], kappa[36]], 0.01)
    assert history["substeps"].sum() < 150


@pytest.mark.parametrize("share", [0.9, 1.1])
@pytest.mark.filterwarnings("ignore:The cells in the damaged zone")
def test_a_quench_between_two_rows_cracks_a_strip_that_is_too_weak_for_it(share):
    domain = rectangle(8, 40, 5, 1, quadrilateral=True)
    y = (np.arange(40) + 0.5) / 40
    peak = -minimize_scalar(lambda t: still_hot(y, t)[-1] - still_hot(y, t).mean(), bounds=(0.01, 1)).fun
    strength = YOUNG * 12e-6 * 500 * peak / share
    solid = dp.Solid(dp.Elasticity(YOUNG, 0), expansion=dp.ThermalExpansion(12e-6, 800))
    fracture = dp.Fracture(domain, strength**2 * 8 * 0.01 / (3 * YOUNG), 0.01, model="AT1")
    heat = filled(domain, lambda y, time: 300 + 500 * still_hot(y, time))
    history = run(
        dp.Mechanics(domain, solid, "plane_stress", ROLLERS), None, [0, 10], temperature=heat, fracture=fracture
    )
    assert (history["damage_max"][-1] > 0) == (share > 1)


def trough(T):
    return 1 - 0.5 * fd.exp(-(((T - 300) / 30) ** 2))


@pytest.mark.parallel([1, 2])
def test_a_trough_in_the_toughness_breaks_a_bar_under_a_dead_load():
    domain = interval(40)
    load = dp.Traction("right", x=0.8 * np.sqrt(3 * 210e3 * 5 / 8 / 0.1))
    mechanics = dp.Mechanics(domain, dp.Solid(dp.Elasticity(210e3, 0)), "plane_stress", [ROLLERS[0], load])
    fracture = dp.Fracture(domain, lambda T: 5 * trough(T), 0.1, model="AT1")
    history = run(mechanics, None, [0, 1000], fracture=fracture, temperature=dp.Ramp([0, 1000], [200, 400]))
    assert list(history["ruptured"]) == [0, 1]
    assert_close(history["time"][-1], 5 * (100 - 30 * np.sqrt(np.log(0.5 / 0.36))), 0.002)


@pytest.mark.parametrize("source", ["prescribed", "steady", "transient"])
def test_a_trough_in_the_flow_stress_is_seen_whatever_sets_the_concentration(source):
    """c rises evenly from 200 to 400 in a block under a dead load."""
    solid = dp.Solid(ELASTIC, lambda kappa, c: YIELD * trough(c) + 1e4 * kappa)
    rising = dp.Ramp([0, 1], [200, 400])
    mechanics = bar(
        solid, "plane_stress", dp.Traction("top", y=200), concentration=rising if source == "prescribed" else None
    )
    transport = None
    if source == "steady":
        transport = dp.Transport(mechanics.domain, dp.Diffusivity(1), [dp.Concentration("left", rising)])
    if source == "transient":
        transport = dp.Transport(mechanics.domain, dp.Diffusivity(1), [dp.Source(200)], transient=True, initial=200)
    assert_close(run(mechanics, transport, [0, 1])["kappa_max"][-1], (200 - YIELD / 2) / 1e4, 0.01)


def test_a_solid_that_cannot_yield_or_is_far_from_it_takes_few_steps():
    for hardening, most in ((None, 1), (dp.PerfectPlasticity(YIELD), 15)):
        solid = dp.Solid(ELASTIC, hardening, expansion=dp.ThermalExpansion(1e-6, 300))
        mechanics = bar(solid, "plane_stress", dp.Displacement("top", y=0))
        assert run(mechanics, None, [0, 1], temperature=lambda t: 300 + 100 * t**3)["substeps"][-1] <= most


def test_an_extent_that_vanishes_is_not_followed_for_ever():
    hydride = dp.Reaction(lambda hydride: -hydride, consumes=0.1, name="hydride", initial=1)
    transport = dp.Transport(interval(10), dp.Diffusivity(1), transient=True, initial=1, reactions=[hydride])
    history = run(transport=transport, times=[1, 3, 100, 1000])
    assert_close(history["hydride_mean"][:2], np.exp([-1, -3]), 0.01)
    assert history["substeps"].sum() < 80


def swelling_sphere(theta, surface, initial=0.05, **options):
    """The drift makes the diffusivity act as 1 + theta c."""
    ball = dp.line_mesh(np.linspace(0, 1, 81), hypothesis="spherical")
    mechanics = dp.Mechanics(ball, dp.Solid(dp.Elasticity(1e3, 0.25), swelling=0.01), degree=2)
    drift = dp.StressDrift(theta * 3 * 0.75 / (2 * 1e3 * 0.01), 1, gas_constant=1)
    return mechanics, dp.Transport(
        ball, dp.Diffusivity(1), [surface], transient=True, initial=initial, drift=drift, **options
    )


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    ("theta", "options", "expected"),
    [
        (10, {}, [0.06977, 0.02545, 0.01437]),
        (300, {}, [0.00352, 0.00099, 0.00052]),
        (300, {"conservative": True}, [0.00352, 0.00099, 0.00052]),
    ],
)
@long_on_two_ranks
def test_swelling_that_drives_the_flux_takes_few_passes(theta, options, expected):
    """The differences between skin and core are from SciPy, to five decimals."""
    history = run(*swelling_sphere(theta, dp.Flux("right", -0.3), **options), [0.1, 0.5, 1], {"skin": 1, "core": 0})
    assert_close(history["c_skin"] - history["c_core"], expected, 0.01)
    measured("passes", history["passes"].sum())
    assert history["passes"].sum() <= min(300, 4 * history["substeps"].sum())
    assert imbalance(history) < 1e-9


def test_trapped_species_that_swells_the_solid_takes_few_passes_too():
    """Traps that hold as much as the lattice, with twice the time and half the flux, give the same total."""
    surface, traps = dp.Flux("right", -0.15), [dp.OrianiTrap(1e6, 1, 1e6)]
    problem = swelling_sphere(300, surface, initial=0.025, traps=traps)
    history = run(*problem, [0.2], {"skin": 1, "core": 0}, degrading="total")
    assert_close(2 * (history["c_skin"] - history["c_core"]), 0.00352, 0.01)
    assert history["passes"].sum() <= 4 * history["substeps"].sum()


@pytest.mark.long
def test_swelling_holds_back_the_species_at_a_surface_in_equilibrium():
    """The surface has c = exp(-theta (c - mean)). The mean follows by the method of lines, in 200 shells."""
    theta, faces = 30, np.linspace(0, 1, 201)
    volumes = np.diff(faces**3)

    def rates(time, c):
        surface = brentq(lambda s: np.log(s) + theta * (s - volumes @ c), 1e-9, 2)
        potential = np.append(c, surface) + theta * np.append(c, surface) ** 2 / 2
        gradient = np.diff(potential) / np.append(np.full(199, 1 / 200), 1 / 400)
        return np.diff(np.append(0, 3 * faces[1:] ** 2 * gradient)) / volumes

    times = [0.02, 0.2]
    expected = volumes @ solve_ivp(rates, (0, 0.2), np.full(200, 0.05), "BDF", times, rtol=1e-6, atol=1e-9).y
    history = run(*swelling_sphere(theta, dp.EquilibriumConcentration("right", 1)), times)
    assert_close(history["c_mean"], expected, 0.01)
    measured("passes a step", history["passes"].sum() / history["substeps"].sum())
    assert history["passes"].sum() <= 7 * history["substeps"].sum()


@pytest.mark.long
def test_a_bar_that_necks_under_a_force_ruptures_at_consideres_load():
    domain = rectangle(6, 18, 1, 3, quadrilateral=True)
    y = fd.SpatialCoordinate(domain.mesh)[1]
    solid = dp.Solid(dp.Elasticity(210e3, 0.3), dp.SwiftHardening(437 * (1 - 0.01 * fd.exp(-y * y)), 0.01, 0.15))
    load = [dp.Displacement("bottom", y=0), dp.Force("top", y=lambda t: np.pi * t)]
    mechanics = dp.Mechanics(domain, solid, "axisymmetric", load, kinematics="finite")
    history = run(mechanics, None, [500, 1500], fracture=dp.Fracture(domain, 100, 0.4, model="AT1"))
    unflawed = 437 * 15**0.15 * np.exp(-0.14 - 656 / 210e3)
    assert (list(history["ruptured"]), 0.99 * unflawed < history["time"][-1] < unflawed) == ([0, 1], True)
    assert history["passes"].sum() < 200


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("hypothesis", [long("axisymmetric"), "spherical"])
@pytest.mark.parametrize("toughness", [1e6, long(300)])
@long_on_two_ranks
def test_a_vessel_under_a_pressure_ruptures_at_its_greatest_pressure(hypothesis, toughness):
    """That of a thin, rigid-plastic wall with Swift's hardening. The weaker one cracks just after it."""
    wall = dp.line_mesh(np.linspace(0.99, 1.01, 9), hypothesis=hypothesis)
    solid = dp.Solid(dp.Elasticity(2e6, 0.3), dp.SwiftHardening(400, 0.01, 0.15))
    mechanics = dp.Mechanics(wall, solid, conditions=[dp.Pressure("left", lambda t: t)], kinematics="finite")
    history = run(mechanics, None, [1, 1000], fracture=dp.Fracture(wall, toughness, 1, model="AT1"))
    factor, thinning = (2, 1.5) if hypothesis == "spherical" else (2 / np.sqrt(3), np.sqrt(3))
    kappa = 0.15 / thinning - 0.01
    assert list(history["ruptured"]) == [0, 1]
    assert_close(history["time"][-1], factor * 0.02 * 400 * (1 + 100 * kappa) ** 0.15 * np.exp(-thinning * kappa), 0.01)
    assert history["passes"].sum() < 300


@pytest.mark.parametrize("driver", ["force", "temperature"])
def test_a_quick_test_after_a_long_wait_fails_at_the_right_load(driver):
    """The flow stress is 250 at 300 K, and falls by 1 for each kelvin."""
    solid = dp.Solid(ELASTIC, lambda kappa, T: YIELD + 300 - T)
    force = dp.Ramp([1e6, 1e6 + 100], [100, 1100]) if driver == "force" else 100
    heat = dp.Ramp([1e6, 1e6 + 100], [300, 500]) if driver == "temperature" else 300
    mechanics = bar(solid, "plane_stress", dp.Traction("top", y=force))
    history = run(mechanics, None, [0, 2e6], temperature=heat, fracture=dp.Fracture(mechanics.domain, 1e6, 2))
    assert list(history["ruptured"]) == [0, 1]
    assert_close(history["time"][-1] - 1e6, 15 if driver == "force" else 75, 0.015)


def test_a_first_step_into_plastic_flow_is_refined_or_pointed_out():
    """A clamped block is pulled. Its stress starts from zero, and turns as the plastic zone spreads."""

    def kappa(times, **options):
        clamped = [dp.Displacement("bottom", 0, 0), dp.Displacement("top", lambda t: 0.004 * t, lambda t: 0.002 * t)]
        solid = dp.Solid(ELASTIC, dp.LinearHardening(YIELD, 2e3))
        simulation = dp.Simulation(dp.Mechanics(rectangle(6, 6), solid, "plane_stress", clamped), **options)
        simulation.run(times, progress=False)
        return simulation.quadrature_values()["kappa"]

    many = kappa(np.linspace(0, 1, 200))
    with warns("changes direction"):
        assert np.abs(kappa([0, 1]) - many).max() > 0.01 * many.max()
    assert np.abs(kappa([0, 1], temperature=lambda t: 300 + t) - many).max() < 0.01 * many.max()


def charged_square(surface=dp.Concentration, **options):
    """In seconds, at 1e-9 mm/s."""
    domain = notched.square(*notched.band(0.05, 5))
    grips = [dp.Displacement("bottom", 0, 0), dp.Displacement("top", y=lambda t: 1e-9 * t)]
    mechanics = dp.Mechanics(domain, dp.Solid(dp.Elasticity(210e3, 0.3)), "plane_strain", grips, degree=2)
    wet, drift = [surface(["bottom", "left", "right"], 0.5)], dp.StressDrift(2000, 300, 8314.5)
    transport = dp.Transport(domain, dp.Diffusivity(0.0127), wet, transient=True, initial=0.5, drift=drift)
    return dp.Simulation(mechanics, transport, fracture=dp.Fracture(domain, notched.embrittled, 0.05), **options)


@pytest.mark.long
@pytest.mark.parametrize("surface", [dp.Concentration, dp.EquilibriumConcentration])
def test_the_charged_square_takes_few_more_steps_than_its_rows(surface):
    times = np.linspace(0, 3.7e6, 51)
    fixed = charged_square(surface, stepping=dp.Stepping(tolerance=None)).run(times, progress=False)
    chosen = charged_square(surface).run(times, progress=False)
    alone = charged_square(surface).run(times[[0, -1]], every_step=True, progress=False)
    measured("steps", chosen["substeps"].sum())
    measured("passes over those of fixed steps", chosen["passes"].sum() / fixed["passes"].sum())
    assert (chosen["substeps"].sum() <= 150, chosen["passes"].sum() <= 2 * fixed["passes"].sum()) == (True, True)
    assert_close([each["reaction_y_top"].max() for each in (chosen, alone)], fixed["reaction_y_top"].max(), 0.005)


@pytest.mark.parallel([1, 2])
@long_on_two_ranks
def test_a_crack_on_coarse_cells_in_steady_species_runs_to_the_end():
    """The species leaves the tip of a crack that has run, which must not heal it."""
    simulation = notched.pulled(notched.square(*[np.linspace(-0.5, 0.5, 13)] * 2), 0.04, c0=0.25)
    with warns("too large for the length"):
        history = simulation.run([0, 0.008], progress=False)
    assert (history["crack_area"][-1] > 0.5, history["passes"].sum() < 1500) == (True, True)


def pulled_apart(folder=None, times=(0, 0.01), **options):
    """A uniform block, whose force peaks at 9/16 sqrt(E Gc / 3l)."""
    mechanics = bar(dp.Solid(dp.Elasticity(1e3, 0)), "plane_stress", dp.Displacement("top", y=lambda t: t))
    transport = dp.Transport(mechanics.domain, dp.Diffusivity(100), [dp.Concentration("left", 1)], transient=True)
    simulation = dp.Simulation(mechanics, transport, fracture=dp.Fracture(mechanics.domain, 0.03, 2))
    return simulation.run(times, {"A": (1, 1)}, folder, progress=False, **options)


@pytest.mark.parallel([1, 2])
def test_every_step_adds_a_row_for_each_step(folder):
    times = [0.004, 0.01]
    plain, every = pulled_apart(None, times), pulled_apart(folder, times, every_step=True, snapshots=[0.004])
    count = len(every["time"])
    assert (every["step"].tolist(), every["substeps"].tolist()) == ([*range(1, count + 1)], [1] * count)
    assert (every["time"][0], (np.diff(every["time"]) > 0).all(), list(every.snapshots)) == (0, True, [0.004])
    for name in ("c_A", "flux_left", "damage_max", "reaction_y_top"):
        assert_close(every[name][np.isin(every["time"], times)], plain[name], 0.01)
    assert (folder / "fields.pvd").read_text().count("<DataSet") == len(dp.read_history(folder)["time"]) == count


@pytest.mark.parametrize("model", ["AT1", "AT2"])
def test_every_step_finds_a_peak_from_two_times(model):
    mechanics = bar(dp.Solid(dp.Elasticity(1e3, 0)), "plane_stress", dp.Displacement("top", y=lambda t: t))
    simulation = dp.Simulation(mechanics, fracture=dp.Fracture(mechanics.domain, 0.03, 2, model=model))
    history = simulation.run([0, 0.01], every_step=True, progress=False)
    peak = np.sqrt(3 * 1e3 * 0.03 / 16) if model == "AT1" else 9 / 16 * np.sqrt(1e3 * 0.03 / 6)
    assert_close(history["reaction_y_top"].max(), peak, 0.005)
    assert len(history["time"]) < 60


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("stop", [long(0.001), long(0.004), 0.006])
def test_a_run_that_ends_between_two_times_resumes(folder, stop):
    options = {"times": [0.004, 0.01], "every_step": True, "resume": True, "snapshots": [0.004]}
    first = pulled_apart(folder, until=lambda history: history["time"][-1] >= stop, **options)
    assert stop <= first["time"][-1] < 0.01
    with pytest.raises(dp.InputError, match="not the first of those requested"):
        pulled_apart(folder, [0.0005, 0.004, 0.01], resume=True)
    resumed, whole = pulled_apart(folder, **options), pulled_apart(None, [0.004, 0.01], every_step=True)
    np.testing.assert_array_equal(resumed["time"][: len(first["time"])], first["time"])
    assert ((np.diff(resumed["time"]) > 0).all(), np.isin([0.004, 0.01], resumed["time"]).all()) == (True, True)
    assert_close([resumed["c_A"][-1], resumed["damage_max"][-1]], [whole["c_A"][-1], whole["damage_max"][-1]], 1e-3)
    assert list(resumed.snapshots) == [0.004]


def test_every_step_has_a_row_on_each_side_of_a_jump():
    mechanics = bar(dp.Solid(ELASTIC), "plane_stress", dp.Traction("top", y=dp.Ramp([0, 1, 1], [0, 100, 20])))
    history = dp.Simulation(mechanics).run([0, 2], every_step=True, progress=False)
    np.testing.assert_allclose([history["time"], history["von_mises_max"]], [[0, 1, 1, 2], [0, 100, 20, 20]], atol=1e-4)


def test_a_run_says_what_limits_its_steps(monkeypatch):
    stream, clock = io.StringIO(), iter(range(10**6))
    monkeypatch.setattr("sys.stderr", stream)
    monkeypatch.setattr(watch, "monotonic", lambda: next(clock))
    transport = dp.Transport(interval(50), dp.Diffusivity(1), [dp.Concentration("left", 1)], transient=True)
    simulation = dp.Simulation(transport=transport)
    history = simulation.run([1])
    assert next(iter(simulation.step_limits)) == "the mobile species"
    assert sum(simulation.step_limits.values()) >= history["substeps"][0] - 1  # the start is no step in time
    assert "limited by the mobile species" in stream.getvalue()
    simulation = dp.Simulation(transport=transport, stepping=dp.Stepping(max_step=0.25, tolerance=None))
    simulation.run([1], progress=False)
    assert simulation.step_limits["max_step"] >= 3


def test_a_long_step_shows_its_passes(monkeypatch):
    stream, clock = io.StringIO(), iter(range(0, 10**9, 1000))
    monkeypatch.setattr("sys.stderr", stream)
    monkeypatch.setattr(watch, "monotonic", lambda: next(clock))
    simulation = notched.pulled(notched.square(*[np.linspace(-0.5, 0.5, 13)] * 2), 0.04)
    with warnings.catch_warnings(action="ignore"):
        dp.Simulation(simulation.mechanics, fracture=simulation.fracture, stepping=dp.Stepping(tolerance=None)).run(
            [0.01]
        )
    assert " of this step" in stream.getvalue()


@pytest.mark.parametrize("seed", [2, *(long(seed) for seed in range(40) if seed != 2)])
def test_a_random_mix_gives_one_answer_from_2_rows_from_200_and_from_a_tight_run(seed):
    mix = mixes.Mix(seed, ["tube"], ["small"]) if seed < 3 else mixes.Mix(seed)
    gap, what = mix.gaps()
    measured(f"{mix}: % in {what}:", 100 * gap)
    measured("kinds of warning:", len(mix.warnings))
    assert gap <= 0.01, f"{mix}: {what}; {mix.warnings}"
