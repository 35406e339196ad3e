"""Time, drift, traps, swelling and exchange, against closed forms."""

import firedrake as fd
import numpy as np
import pytest
import ufl
from scipy.integrate import simpson, solve_ivp
from scipy.optimize import brentq
from scipy.special import erfc, erfcx
from support import (
    ELASTIC,
    POISSON,
    YIELD,
    YOUNG,
    assert_close,
    assert_order,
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

UNIT, SURFACE = dp.Diffusivity(1), dp.Concentration("left", 1)


def fixed(step):
    return dp.Stepping(max_step=step, tolerance=None)


def slab(cells=400, conditions=(SURFACE,), length=1.0, law=UNIT, **options):
    return dp.Transport(interval(cells, length), law, conditions, transient=True, **options)


def profile_error(transport, time, exact, stepping=None):
    simulation = dp.Simulation(transport=transport, stepping=stepping)
    simulation.step(time)
    snapshot = simulation.snapshot()
    return np.abs(snapshot["c"] - exact(snapshot.points[:, 0])).max()


def half_space(x):
    return erfc(x / (2 * np.sqrt(0.01)))


@pytest.mark.parallel([1, 2])
def test_slab_with_adaptive_steps():
    times = [1e-3, 0.0033, 0.01]
    history = run(transport=slab(200), times=times, probes={"P": 0.05})
    assert list(history["time"]) == times
    assert_close(history["c_P"], erfc(0.05 / (2 * np.sqrt(times))), rtol=0.01)
    np.testing.assert_allclose(history["stored"], 2 * np.sqrt(np.divide(times, np.pi)), rtol=0.01)
    np.testing.assert_allclose(history["flux_left"], -1 / np.sqrt(np.multiply(times, np.pi)), rtol=0.01)
    assert imbalance(history) < 1e-9


def test_slab_is_second_order_in_time():
    errors = [profile_error(slab(2000), 0.01, half_space, fixed(0.01 / n)) for n in (10, 20)]
    assert_order(errors, 2, 0.1)


@pytest.mark.parametrize("lumped", [True, False])
def test_slab_is_second_order_in_space(lumped):
    errors = []
    for cells in (10, 20):
        domain = interval(cells)
        wave = fd.sin(np.pi * fd.SpatialCoordinate(domain.mesh)[0])
        # Linear in time, so that the steps are exact.
        conditions = [dp.Concentration(["left", "right"], 0), dp.Source(lambda t, w=wave: (1 + np.pi**2 * t) * w)]
        transport = dp.Transport(domain, UNIT, conditions, transient=True, lumped=lumped)
        run(transport=transport, times=[0.1], stepping=fixed(0.05))
        errors.append(np.sqrt(fd.assemble((transport.concentration - 0.1 * wave) ** 2 * fd.dx(degree=4))))
    assert_order(errors, 2, 0.05)


@pytest.mark.parallel([1, 2])
def test_a_sudden_surface_concentration_stays_within_bounds():
    def first_step(**options):
        return run(transport=slab(20, **options), times=[1e-6], stepping=fixed(1e-6))

    assert first_step(lumped=False, bounds=None)["c_min"][0] < -0.2
    default = first_step()
    assert (default["c_min"][0] >= 0, default["c_max"][0], abs(default["added_by_bounds"][0]) < 1e-15) == (
        True,
        1,
        True,
    )
    with warns("bounds add"):
        bounded = first_step(lumped=False)
    assert (bounded["c_min"][0], bounded["c_max"][0]) == (0, 1)
    assert imbalance(bounded) < 1e-12 < bounded["added_by_bounds"][0]


def test_a_periodic_condition_is_not_stepped_over():
    """At whole periods the surface is back at zero. The body is so thin that it follows with a lag of L^2 / 2D."""
    surface = dp.Concentration("left", lambda t: np.sin(2 * np.pi * t))
    history = run(transport=slab(10, [surface], 0.1), times=[1], probes={"P": 0.1})
    assert history["c_P"][0] == pytest.approx((1 / np.cosh(0.1 * np.sqrt(2j * np.pi))).imag, rel=0.02)


@pytest.mark.parametrize("bounds", [None, "auto"])
def test_a_field_that_dies_away(bounds):
    decaying = slab(10, [dp.Concentration("left", 0)], initial=1, bounds=bounds)
    assert abs(run(transport=decaying, times=[1e8], stepping=fixed(1e6))["c_max"][0]) < 1e-30
    steady = dp.Transport(rectangle(8, 8), UNIT, [dp.Concentration("left", lambda t: 1 - t)], bounds)
    np.testing.assert_allclose(run(transport=steady, times=[0, 1])["c_mean"], [1, 0], atol=1e-9)


def test_surface_exchange():
    """The half-space with a surface resistance."""
    h, t = 20, 0.01

    def exact(x):
        z = x / (2 * np.sqrt(t))
        return erfc(z) - np.exp(-(z**2)) * erfcx(z + h * np.sqrt(t))

    assert profile_error(slab(200, [dp.SurfaceExchange("left", h, 1)]), t, exact) < 0.01 * exact(0)
    steady = dp.Transport(interval(4), UNIT, [SURFACE, dp.SurfaceExchange("right", 3, 0.2)])
    assert run(transport=steady)["flux_right"][0] == pytest.approx(0.8 / (1 + 1 / 3))


def test_a_diffusivity_that_depends_on_c():
    """Kirchhoff's transform: exp(4c) is linear in x."""
    law = dp.Diffusivity(lambda c: 1e-12 * ufl.exp(4 * c))
    transport = dp.Transport(interval(400), law, [SURFACE, dp.Concentration("right", 0)])
    history = run(transport=transport, times=[0], probes={"P": 0.5})
    assert history["c_P"][0] == pytest.approx(np.log((1 + np.exp(4)) / 2) / 4, rel=1e-4)
    assert history["flux_right"][0] == pytest.approx(1e-12 * np.expm1(4) / 4, rel=1e-3)


def test_a_diffusivity_that_depends_on_strain_and_plastic_strain():
    mechanics = bar(dp.Solid(ELASTIC, dp.PerfectPlasticity(YIELD)), "plane_stress", dp.Displacement("top", y=0.01))
    law = dp.Diffusivity(
        lambda c, strain, plastic_strain, kappa: 1 + 10 * strain[1, 1] + 100 * kappa - plastic_strain[0, 0]
    )
    transport = dp.Transport(mechanics.domain, law, [SURFACE, dp.Concentration("right", 0)])
    assert run(mechanics, transport)["flux_right"][0] == pytest.approx(1.1 + 100.5 * (0.01 - YIELD / YOUNG), rel=1e-6)


def hanging(cells):
    """A bar under its own weight with no lateral contraction: sigma_h = 100 y."""
    domain = rectangle(cells // 8, cells, 0.2, 1)
    conditions = [dp.Displacement("left", x=0), dp.Displacement("top", y=0), dp.BodyForce(y=-300)]
    return dp.Mechanics(domain, dp.Solid(dp.Elasticity(YOUNG, 0)), "plane_strain", conditions, degree=2)


DRIFT = dp.StressDrift(molar_volume=0.02 * 8.314462618 * 300, temperature=300)  # V sigma_h / RT = 2 y


@pytest.mark.parallel([1, 2])
def test_stress_equilibrium_in_a_closed_body():
    errors = []
    for cells in (16, 32):
        mechanics = hanging(cells)
        transport = dp.Transport(mechanics.domain, UNIT, transient=True, initial=3, drift=DRIFT)
        simulation = dp.Simulation(mechanics, transport, stepping=fixed(10))
        history = simulation.run([0, 50], progress=False)
        y = fd.SpatialCoordinate(mechanics.domain.mesh)[1]
        exact = 6 * fd.exp(2 * y) / np.expm1(2)
        errors.append(fd.errornorm(exact, transport.concentration) / fd.norm(exact))
        assert_close(history["content"], 0.6, rtol=1e-9)
        assert_close(history["c_max"][1], 6 * np.exp(2) / np.expm1(2), 0.01)
    assert_order(errors, 2, 0.1)


def test_a_surface_in_equilibrium_under_stress():
    mechanics = hanging(32)
    transport = dp.Transport(mechanics.domain, UNIT, [dp.EquilibriumConcentration(["left", "top"], 5)], drift=DRIFT)
    history = run(mechanics, transport, probes={"top": (0.1, 1), "inside": (0.2, 0.5)})
    assert history["c_top"][0] == pytest.approx(5 * np.exp(2), rel=1e-6)
    assert history["c_inside"][0] == pytest.approx(5 * np.exp(1), rel=1e-3)
    with pytest.warns(dp.DplastWarning, match="undeformed body"):
        dp.Simulation(mechanics, transport, dp.OneWay())


def time_lag(cells, *traps):
    """From the line that the permeated amount approaches."""
    transport = slab(cells, [dp.Concentration("left", 1e-7), dp.Concentration("right", 0)], traps=traps)
    times = np.linspace(0, 12, 241)
    outflow = np.nan_to_num(run(transport=transport, times=times, stepping=fixed(0.0125))["flux_right"])
    return 12 - simpson(outflow, x=times) / outflow[-1]


@pytest.mark.long
def test_permeation_time_lag():
    traps = [dp.OrianiTrap(30, 100, 1e3), dp.OrianiTrap(2, 1e3, 1e3)]
    errors = [abs(time_lag(cells, *traps) / ((1 + 3 + 2) / 6) - 1) for cells in (10, 20)]
    measured("relative error", errors[1])
    assert errors[1] < 0.01
    assert_order(errors, 2, 0.05)


def test_fast_kinetics_tend_to_equilibrium():
    def exact(x):
        return 1e-7 * erfc(x / (2 * np.sqrt(0.05 / 5)))

    surface = [dp.Concentration("left", 1e-7)]
    errors = [
        profile_error(slab(200, surface, traps=[dp.KineticTrap(2, 2 * rate, rate)]), 0.05, exact, fixed(5e-4)) / 1e-7
        for rate in (1e1, 1e2, 1e5)
    ]
    measured("error", errors[2])
    assert errors[0] > errors[1] > 0.01 > errors[2]


def test_kinetics_against_the_ordinary_differential_equation():
    transport = slab(2, [], initial=1, traps=[dp.KineticTrap(1.5, 4, 0.5, initial_occupancy=0)])
    history = run(transport=transport, times=[0.1, 0.5], probes={"P": 0.5})
    exact = solve_ivp(lambda t, s: 4 * (1 - s) * (1.5 - s) - 0.5 * s, (0, 0.5), [0], t_eval=[0.1, 0.5], rtol=1e-9).y[0]
    assert_close(history["c_trapped_P"], exact, rtol=0.01)
    np.testing.assert_allclose(history["content"], 1, rtol=1e-10)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("tolerance", [None, 1e-2])
@long_on_two_ranks
def test_new_traps_drain_the_lattice_and_nothing_is_lost(tolerance):
    domain, lattice, sites = rectangle(8, 4, 2e-3, 1e-3), 2e21, 5.1e29
    solid = dp.Solid(dp.Elasticity(207e9, 0.3), dp.LinearHardening(lambda c: 250e6 * (1 - 1e-27 * c), 2e9))
    pull = [dp.Displacement("left", x=0, y=0), dp.Displacement("right", x=lambda t: 2e-4 * t)]
    mechanics = dp.Mechanics(domain, solid, "plane_strain", pull, degree=2)
    trap = dp.OrianiTrap(lambda kappa: 1e20 + 1e27 * kappa**2, 2.8e10, sites)
    transport = dp.Transport(
        domain, dp.Diffusivity(1.27e-8), transient=True, initial=lattice, traps=[trap], drift=dp.StressDrift(2e-6, 300)
    )
    history = run(
        mechanics, transport, np.linspace(0, 1, 6), stepping=dp.Stepping(tolerance=tolerance), degrading="total"
    )
    occupancy = 2.8e10 * lattice / (sites + 2.8e10 * lattice)
    assert_close(history["content"], 2e-6 * (lattice + 1e20 * occupancy), rtol=1e-8)
    assert not history["added_by_bounds"].any()
    assert 0 < history["c_min"][-1] < history["c_mean"][-1] < 1e-4 * lattice


@pytest.mark.parametrize("degrading", ["mobile", "total"])
def test_which_concentration_degrades(degrading):
    solid = dp.Solid(ELASTIC, dp.PerfectPlasticity(lambda c: YIELD * (1 - 0.2 * c)))
    mechanics = bar(solid, "plane_stress", dp.Displacement("top", y=lambda t: 0.01 * t))
    trap = dp.OrianiTrap(lambda kappa: 100 * kappa, 30, 10)
    transport = dp.Transport(mechanics.domain, UNIT, transient=True, initial=1, traps=[trap])
    history = run(mechanics, transport, stepping=fixed(1), degrading=degrading)

    def stress(c):
        return YIELD * (1 - 0.2 * (c if degrading == "mobile" else 1))

    c = brentq(lambda c: c + 100 * (0.01 - stress(c) / YOUNG) * 3 * c / (1 + 3 * c) - 1, 0, 1)
    assert (history["c_mean"][0], history["reaction_y_top"][0]) == pytest.approx((c, stress(c)), rel=1e-5)


@pytest.mark.long
def test_swelling_sphere():
    from netgen import occ

    errors = []
    for size in (0.12, 0.06):
        face = occ.WorkPlane().Circle(0, 0, 1).Face() * occ.WorkPlane().Rectangle(2, 2).Face()
        face.edges.name = "surface"
        face.edges.Min(occ.X).name, face.edges.Min(occ.Y).name = "axis", "equator"
        domain = dp.generate_mesh(face, size=size, order=2)
        mechanics = dp.Mechanics(
            domain, dp.Solid(ELASTIC, swelling=1e-3), "axisymmetric", [dp.Displacement("equator", y=0)], 2
        )
        transport = dp.Transport(domain, dp.Diffusivity(2), [dp.Flux("surface", -0.5)], transient=True)
        probes = {"centre": (0, 0), "surface": (np.cos(0.6), np.sin(0.6))}
        history = run(mechanics, transport, [2], probes, stepping=fixed(0.25))
        exact = YOUNG * 1e-3 * 0.5 / (5 * 2 * (1 - POISSON))
        errors.append(np.abs([history["sigma_h_centre"][0] / exact - 1, history["sigma_zz_surface"][0] / exact + 1]))
        assert history["c_mean"][0] == pytest.approx(3 * 0.5 * 2, rel=1e-5)
    assert_order([error[0] for error in errors], 2, 0.3)  # unrelated meshes
    measured("relative error", errors[1].max())
    assert errors[1].max() < 0.01


def test_strong_swelling_with_drift_converges():
    """sigma_h falls linearly with c in a bar between walls, so drift multiplies D by 1 + 10 c."""
    domain, bulk = rectangle(40, 1, 1, 0.1), YOUNG / (3 * (1 - 2 * POISSON))
    walls = [dp.Displacement(["left", "right"], x=0), dp.Displacement(["bottom", "top"], y=0)]
    mechanics = dp.Mechanics(domain, dp.Solid(ELASTIC, swelling=1e-3), "plane_strain", walls, degree=2)
    shear = YOUNG / (2 + 2 * POISSON)
    # Free to slide along x, the bar has d sigma_h / dc = -12 K mu beta / (3 K + 4 mu).
    drift = dp.StressDrift(10 * (3 * bulk + 4 * shear) / (12 * bulk * shear * 1e-3), 1, 1)
    transport = dp.Transport(domain, UNIT, [SURFACE, dp.Concentration("right", 0.2)], drift=drift)
    history = run(mechanics, transport, [0], {"P": (0.5, 0.05)})
    middle = brentq(lambda c: c + 5 * c**2 - (6 + 0.4) / 2, 0, 1)
    assert history["c_P"][0] == pytest.approx(middle, rel=1e-3)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(("hypothesis", "degree"), [("plane_stress", 1), ("axisymmetric", 2), long("3d", 2)])
def test_all_terms_together(hypothesis, degree):
    """Whatever the hypothesis, the balance closes and the body ends in equilibrium with its surroundings."""
    solid = dp.Solid(ELASTIC, dp.PerfectPlasticity(YIELD), kinematic_modulus=1e4, swelling=1e-3)
    mechanics = bar(solid, hypothesis, dp.Traction("top", y=dp.Ramp([0, 1], [0, 300])), degree)
    traps = [dp.OrianiTrap(lambda kappa: 10 * kappa, 30, 10), dp.KineticTrap(0.5, 2, 2)]
    transport = dp.Transport(
        mechanics.domain, UNIT, [dp.SurfaceExchange("right", 5, 1)], (0, 2),
        transient=True, initial=0.5, traps=traps, drift=dp.StressDrift(1e-3, 1, 1),
    )  # fmt: skip
    simulation = dp.Simulation(mechanics, transport, stepping=dp.Stepping(tolerance=None))
    history = simulation.run([0, 0.5, 1, 10, 1e2, 1e3, 1e4], progress=False)
    assert history["plastic_zone_pct"][-1] == 100
    assert imbalance(history) < 1e-7 * history["stored"][-1]
    points = simulation.quadrature_values()
    assert history["c_mean"][-1] == pytest.approx(1, rel=0.01)
    held = points["volume"] @ (10 * points["kappa"] * 0.75 + 0.25)
    assert history["trapped_content"][-1] == pytest.approx(held, rel=0.01)
