"""Transient transport at its default settings: flows and contents within 1 %, in few steps."""

import firedrake as fd
import numpy as np
import pytest
from scipy.integrate import quad, solve_ivp
from support import ELASTIC, YIELD, YOUNG, assert_close, assert_order, bar, imbalance, interval, line, measured, run

import dplast as dp

UNIT = dp.Diffusivity(1)
MEMBRANE = [dp.Concentration("left", 1), dp.Concentration("right", 0)]
EMPTY = [dp.Concentration("left", 0), dp.Concentration("right", 0)]


def slab(conditions, cells=200, law=UNIT, **options):
    return dp.Transport(interval(cells), law, conditions, transient=True, **options)


def assert_agrees_where_notable(found, expected, rtol=0.01):
    notable = np.abs(expected) > 0.01 * np.abs(expected).max()
    assert_close(found[notable], expected[notable], rtol)


@pytest.mark.parametrize("times", [[0.05, 0.1, 0.2], [0.04, 1], np.linspace(0.01, 0.5, 50)], ids=["few", "two", "many"])
def test_permeation(times):
    history, n = run(transport=slab(MEMBRANE), times=times), np.arange(1, 100)[:, None]
    modes = np.exp(-((n * np.pi) ** 2) * np.array(times))
    assert_agrees_where_notable(history["flux_right"], 1 + 2 * ((-1) ** n * modes).sum(axis=0))
    assert_agrees_where_notable(-history["flux_left"], 1 + 2 * modes.sum(axis=0))
    assert_agrees_where_notable(history["content"], 0.5 - (4 / (n * np.pi) ** 2 * modes)[::2].sum(axis=0))
    assert history["substeps"].sum() <= 150


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(("size", "seconds"), [(1, 1), (1e21, 1e-6), (1e-9, 1e9)])
def test_outgassing(size, seconds):
    transport = slab(EMPTY, law=dp.Diffusivity(1 / seconds), initial=size)
    history = run(transport=transport, times=np.array([0.5, 0.7, 1]) * seconds)
    assert_close(history["content"][:2] / size, [5.8295e-3, 8.0979e-4], 0.01)
    measured("steps", history["substeps"].sum())
    assert history["substeps"].sum() <= 150
    assert history["c_min"].min() == 0
    assert max(imbalance(history), *np.abs(history["added_by_bounds"])) < 1e-10 * size


def test_a_small_ripple_on_a_large_concentration():
    """Fluxes follow the differences in c, however small beside c itself. The start has died away by t = 1."""
    ripple = [dp.Concentration("left", lambda t: 1 + 0.01 * np.sin(20 * t)), dp.Concentration("right", 1)]
    times, k = np.linspace(1.2, 1.5, 8), np.sqrt(20j)
    history = run(transport=slab(ripple, initial=1), times=times)
    assert_agrees_where_notable(history["flux_right"], (0.01 * k / np.sinh(k) * np.exp(20j * times)).imag)
    assert_agrees_where_notable(-history["flux_left"], (0.01 * k / np.tanh(k) * np.exp(20j * times)).imag)


def by_lines(cells, ends, mobile, trapped, density, k, p, times):
    """The outflow at x = 1 and the content of a slab with one kinetic trap, by SciPy's BDF."""
    h, inside = 1 / cells, cells - 1

    def rates(time, y):
        c, held = np.concatenate([ends[:1], y[:inside], ends[1:]]), y[inside:]
        trapping = k * c * (density - held) - p * held
        return np.concatenate([np.diff(c, 2) / h**2 - trapping[1:-1], trapping])

    start = np.concatenate([np.full(inside, mobile), np.full(cells + 1, trapped)])
    y = solve_ivp(rates, (0, times[-1]), start, "BDF", times, rtol=1e-8, atol=1e-11).y
    stored = y[inside:] + np.vstack([np.full(len(times), ends[0]), y[:inside], np.full(len(times), ends[1])])
    released = -np.array([rates(0, column)[-1] for column in y.T]) * h / 2
    return y[inside - 1] / h + released, np.trapezoid(stored, dx=h, axis=0)


@pytest.mark.parametrize(
    ("ends", "mobile", "trap", "times"),
    [
        ((1, 0), 0, (5, 10, 1, 0), np.linspace(0.1, 4, 14)),
        ((1, 0), 0, (100, 1e4, 10, 0), [1, 10, 40, 48, 52, 56, 60, 80]),
        ((0, 0), 1, (50, 10, 0.1, 0.9), [0.01, 1, 10, 100, 300, 1000]),
    ],
    ids=["weak traps", "a front breaks through", "desorption"],
)
def test_traps_against_the_method_of_lines(ends, mobile, trap, times):
    conditions = [dp.Concentration(side, value) for side, value in zip(("left", "right"), ends, strict=True)]
    history = run(transport=slab(conditions, 40, initial=mobile, traps=[dp.KineticTrap(*trap)]), times=times)
    outflow, content = by_lines(40, ends, mobile, trap[0] * trap[3], *trap[:3], times)
    assert_agrees_where_notable(history["flux_right"], outflow)
    assert_agrees_where_notable(history["content"], content)
    assert imbalance(history) < 1e-9 * content.max()


def test_implantation():
    """Deuterium in tungsten at 293 K. The value is from finite volumes under SciPy's BDF."""
    spans = [(0, 30e-9, 200), (30e-9, 3e-6, 300), (3e-6, 20e-6, 200), (20e-6, 5e-4, 100)]
    domain, kT, sites = line(np.unique(np.concatenate([np.linspace(*span) for span in spans]))), 0.0252487, 6.3e28
    D = 4.1e-7 * np.exp(-0.39 / kT)
    traps = [
        dp.KineticTrap(share * sites, D / (6 * sites * 1.1e-10**2), 1e13 * np.exp(-energy / kT), 0)
        for share, energy in ((1.3e-3, 0.87), (4e-4, 1.0))
    ]
    depth = (fd.SpatialCoordinate(domain.mesh)[0] - 4.5e-9) / 2.5e-9
    beam = 2.5e19 / (2.5e-9 * np.sqrt(2 * np.pi)) * fd.exp(-(depth**2) / 2)
    conditions = [*EMPTY, dp.Source(lambda t: beam if t < 400 else 0)]
    history = run(
        transport=dp.Transport(domain, dp.Diffusivity(D), conditions, transient=True, traps=traps), times=[400, 450]
    )
    assert_close(history["content"], [9.8949e19, 9.7029e19], 1e-3)
    measured("steps", history["substeps"][0])
    assert history["substeps"][0] <= 300


def test_second_order_with_traps_that_follow_the_deformation():
    """A closed uniform block, whose kinetic traps grow with the plastic strain."""

    def density(kappa):
        return 1 + 200 * kappa

    def rate(time, held):
        return 4 * (1 - held) * (density(0.01 * (1 + time**2) - YIELD / YOUNG) - held) - held

    exact, errors = solve_ivp(rate, (0, 0.4), [0], rtol=1e-12, atol=1e-14).y[0, -1], []
    for steps in (20, 40):
        pull = dp.Displacement("top", y=lambda t: 0.01 * (1 + t**2))
        mechanics = bar(dp.Solid(ELASTIC, dp.PerfectPlasticity(YIELD)), "plane_stress", pull)
        transport = dp.Transport(
            mechanics.domain, UNIT, transient=True, initial=1, traps=[dp.KineticTrap(density, 4, 1, 0)]
        )
        history = run(mechanics, transport, [0.4], stepping=dp.Stepping(max_step=0.4 / steps, tolerance=None))
        errors.append(abs(history["trapped_content"][0] - exact))
    assert_order(errors, 2, 0.1)


def test_yield_late_in_an_interval_is_not_smeared_over_it():
    """c stands still in a steady flow, while traps appear from t = 0.9 on and fill slowly."""
    mechanics = bar(
        dp.Solid(ELASTIC, dp.PerfectPlasticity(YIELD)),
        "plane_stress",
        dp.Displacement("top", y=lambda t: t * YIELD / YOUNG / 0.9),
    )
    trap = dp.KineticTrap(lambda kappa: 1e3 * kappa, 1, 0, 0)
    transport = dp.Transport(
        mechanics.domain, dp.Diffusivity(1e6), MEMBRANE[:1], transient=True, initial=1, traps=[trap]
    )
    exact = quad(lambda t: 1e3 * YIELD / YOUNG * (t / 0.9 - 1) * np.exp(t - 1), 0.9, 1)[0]
    assert_close(run(mechanics, transport, [1])["trapped_content"], exact, 0.01)


@pytest.mark.parametrize(
    "options", [{}, {"bounds": None}, {"traps": [dp.OrianiTrap(1, 1, 1)]}], ids=["NN", "CG", "traps"]
)
def test_long_steps_do_not_overshoot(options):
    """Undamped, a step of a few time constants would pass the final state by a fifth of the way there."""
    times = [0.003, 2, 5, 9, 100]
    for surface, initial in ((1, 0), (0, 1)):
        transport = slab([dp.Concentration("left", surface)], 50, initial=initial, **options)
        history = run(transport=transport, times=times, stepping=dp.Stepping(tolerance=None))
        assert history["substeps"].tolist() == [2, 1, 1, 1, 1]
        assert -1e-9 < history["c_min"].min() < history["c_max"].max() < 1 + 1e-9
        assert max(imbalance(history), *np.abs(history["added_by_bounds"])) < 1e-9
        assert (history["flux_left"] * (initial - surface) > -1e-9).all()


def test_a_damped_step_gives_the_flow_of_a_rising_surface():
    """c = 1 + t + x^2 / 2 but for the surface's jump at the start, whose trace is gone in so long a step."""
    transport = slab([dp.Concentration("right", lambda t: 1.5 + t)], 20, initial=-1e3)
    history = run(transport=transport, times=[1e3], stepping=dp.Stepping(tolerance=None))
    assert_close(history["flux_right"], -1, 0.01)


@pytest.mark.parametrize("solver", ["auto", "amg"])
@pytest.mark.parametrize("surface", [dp.Concentration("left", 0.7), dp.SurfaceExchange("left", 30, 0.7)])
def test_rounding_in_a_flow_that_has_died_does_not_shorten_the_steps(surface, solver):
    for initial, most in ((0.7, 20), (0, 150)):
        history = run(transport=slab([surface], 77, initial=initial, solver=solver), times=[1e3, 1e4, 1e9])
        assert_close(history["content"], 0.7, 1e-7)
        assert history["substeps"].sum() < most


def test_one_pass_a_step_does_not_leave_the_solid_a_long_step_behind():
    """A free block fills evenly, c = t, while its diffusivity makes the two read each other."""
    mechanics = bar(dp.Solid(ELASTIC, swelling=1e-3), "plane_stress", dp.Traction("top", y=0))
    law = dp.Diffusivity(lambda strain: 1 + strain[0, 0])
    transport = dp.Transport(mechanics.domain, law, [dp.Source(1)], transient=True)
    assert_close(run(mechanics, transport, [1, 2], {"P": (1, 1)}, coupling=dp.TwoWay(1))["ux_P"], [1e-3, 2e-3], 1e-5)
    lagging = run(
        mechanics, transport, [1, 2], {"P": (1, 1)}, coupling=dp.TwoWay(1), stepping=dp.Stepping(tolerance=None)
    )
    np.testing.assert_allclose(lagging["ux_P"], [0, 1e-3], atol=1e-8)
