"""One rule reads the arguments of laws and loads, and fluxes and sources may read the fields."""

from contextlib import nullcontext

import firedrake as fd
import numpy as np
import pytest
import ufl
from scipy.integrate import solve_ivp
from scipy.optimize import brentq
from support import (
    ELASTIC,
    YIELD,
    YOUNG,
    assert_close,
    assert_histories_agree,
    assert_order,
    bar,
    imbalance,
    long,
    rectangle,
    run,
    warns,
)

import dplast as dp

pytestmark = pytest.mark.filterwarnings("error::dplast.DplastWarning")


def slab(*conditions, cells=20, diffusivity=1, **options):
    domain = dp.line_mesh(np.linspace(0, 1, cells + 1))
    options = {"transient": True, "initial": 1} | options
    return dp.Transport(domain, dp.Diffusivity(diffusivity), conditions, **options)


def steady(*conditions, **options):
    return slab(*conditions, transient=False, initial=0, **options)


@pytest.mark.parallel([1, 2])
def test_a_source_that_reads_c():
    history = run(None, slab(dp.Source(lambda c: -0.5 * c)))
    assert_close(history["c_mean"], np.exp(-0.5), 0.005)
    assert_close(history["supplied"], history["stored"], 1e-9)


@pytest.mark.parametrize(
    "law",
    [
        dp.Flux("left", lambda c: 0.5 * c),
        dp.Flux("left", lambda c, T: T / 600 * c),
        dp.Flux("left", lambda t, c: 0.5 * c + 0 * t),
        dp.Flux("left", lambda c_total, x: (0.5 + x) * c_total),
        dp.SurfaceExchange("left", 1, lambda c: c / 2),
        dp.Recombination("left", lambda c: 0.5 / c),
    ],
    ids=range(6),
)
def test_a_linear_law_is_an_exchange(law):
    found, expected = (run(None, slab(each), temperature=300) for each in (law, dp.SurfaceExchange("left", 0.5, 0)))
    for name in ("content", "c_min", "flux_left", "supplied"):
        assert_close(found[name], expected[name], 1e-7)


def butler_volmer(c):
    return -2 * ufl.sqrt(c * (1 - c)) * ufl.sinh((2 - ufl.ln(c / (1 - c))) / 2)


def particle(initial=0.05, scale=1.0, **options):
    sphere = dp.line_mesh(np.linspace(0, 1, 81), hypothesis="spherical")
    surface = dp.Flux("right", lambda c: scale * butler_volmer(c / scale))
    return dp.Transport(sphere, dp.Diffusivity(1), [surface], transient=True, initial=scale * initial, **options)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    "options",
    [{}, {"conservative": True}, {"bounds": (0, 1)}, {"bounds": None}, {"scale": 1e25}, {"scale": 1e-12}],
    ids=str,
)
def test_a_butler_volmer_surface(options):
    """The values are from finite volumes under SciPy's BDF."""
    history, scale = run(None, particle(**options), [0.02, 0.1, 0.3], {"surface": 1}), options.get("scale", 1)
    assert_close(history["c_mean"] / scale, [0.16173, 0.43049, 0.72678], 0.005)
    assert_close(history["c_surface"] / scale, [0.37197, 0.61272, 0.79227], 0.005)
    assert_close(history["supplied"], history["stored"], 1e-9)


@pytest.mark.parametrize("initial", [0, 1])
def test_a_law_may_have_no_value_where_the_run_starts(initial):
    history = run(None, particle(initial), [0, 30])
    assert_close([history["c_min"][1], history["c_max"][1]], 1 / (1 + np.exp(-2)), 1e-4)


def test_second_order_in_time():
    def rate(c, t):
        return 2 * np.cos(3 * t) - c**2

    exact = solve_ivp(lambda t, c: rate(c, t), [0, 1], [1], rtol=1e-12, atol=0).y[0, -1]
    for conservative in (False, True):
        transport = slab(dp.Source(rate), conservative=conservative)
        runs = [run(None, transport, stepping=dp.Stepping(tolerance=None, max_step=1 / n)) for n in (32, 64)]
        assert_order([abs(history["c_mean"][0] - exact) for history in runs], 2, 0.15)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("conservative", [False, True])
def test_a_law_keeps_the_bounds_of_its_equilibrium(conservative):
    """Plain Galerkin leaves the range between the start and the law's zero, at both ends."""

    def extremes(**options):
        laws = [dp.Flux("left", lambda c: 1e4 * (c**3 - 8)), dp.Flux("top", lambda c: 1e4 * (c - 1))]
        law = dp.Diffusivity((1, 1e-3), angle=-0.5)
        history = run(None, dp.Transport(rectangle(8, 8), law, laws, transient=True, initial=1, **options), [0.01, 1])
        return history["c_min"].min(), history["c_max"].max(), history

    low, high, _ = extremes(bounds=None)
    assert low < 0.999 or high > 2.001
    with nullcontext() if conservative else warns("the bounds add"):
        low, high, history = extremes(conservative=conservative)
    assert 1 - 1e-12 <= low < high <= 2 + 1e-12
    assert imbalance(history) < 1e-8


@pytest.mark.parametrize("scale", [1e-15, 1, 1e24])
def test_a_steady_level_that_only_a_law_sets(scale):
    conditions = [dp.Source(4 * scale), dp.Flux("left", lambda c: c**2 / scale)]
    history = run(None, steady(*conditions))
    assert_close([history["c_min"][0], history["c_max"][0], history["flux_left"][0]], scale * np.array([2, 4, 4]), 1e-7)


def test_steady_decay_and_adsorption():
    history = run(None, steady(dp.Flux("left", -1), dp.Source(lambda c: -4 * c), cells=100))
    assert_close(history["c_max"], 1 / (2 * np.tanh(2)), 1e-3)
    langmuir = dp.Flux("left", lambda c: c / (1 - c) - 30)  # Newton's first step from 0 lands beyond its pole
    for bounds in ("auto", None):
        history = run(None, steady(langmuir, dp.Concentration("right", 0), bounds=bounds))
        assert_close(history["c_max"], brentq(lambda c: c / (1 - c) - 30 + c, 0, 0.9999), 1e-8)
    falling = dp.Flux("left", lambda c: c - ufl.conditional(c < 1, 4, 10))  # a jump is no pole
    assert_close(run(None, steady(falling, dp.Concentration("right", 0)))["c_max"], 5, 1e-8)


def test_a_sink_that_empties_the_body():
    history = run(None, slab(dp.Source(lambda c: -ufl.sqrt(c))), [1, 3])
    np.testing.assert_allclose(history["c_mean"], [0.25, 0], atol=2e-3)
    assert abs(history["added_by_bounds"][-1]) < 1e-6


def test_a_pulse_in_a_law_is_found():
    source = dp.Source(lambda c, t: -100 * c * (0.613 < t < 0.623))
    assert_close(run(None, slab(source))["c_mean"], np.exp(-1), 0.005)


def test_a_source_reads_traps_and_products():
    """The total decays at its own rate, wherever the species is."""
    traps = [dp.OrianiTrap(2, 30, 10), dp.KineticTrap(1, 5, 1)]
    history = run(None, slab(dp.Source(lambda c_total: -0.2 * c_total), traps=traps), [0, 1])
    assert_close(history["content"][1] / history["content"][0], np.exp(-0.2), 0.005)
    swinging = slab(dp.Source(lambda rust: -rust), reactions=[dp.Reaction(lambda c: c, 0, "rust")])
    assert_close(run(None, swinging)["c_mean"], np.cos(1), 0.005)


@pytest.mark.parallel([1, 2])
def test_a_flux_reads_the_stress():
    mechanics = bar(dp.Solid(ELASTIC), "plane_stress", dp.Traction("top", y=lambda t: 100 * t))
    entry = dp.Flux("left", lambda stress, c: c - stress[1, 1] / 50)
    assert_close(
        run(mechanics, dp.Transport(mechanics.domain, dp.Diffusivity(1), [entry]), [1, 2])["c_mean"], [2, 4], 1e-6
    )


@pytest.mark.long
def test_sources_read_damage_and_plastic_strain():
    def stretched(solid, source):
        mechanics = bar(solid, "plane_stress", dp.Displacement("top", y=lambda t: 2e-3 * t))
        return mechanics, dp.Transport(mechanics.domain, dp.Diffusivity(1), [dp.Source(source)], transient=True)

    problems = stretched(dp.Solid(ELASTIC, dp.PerfectPlasticity(200)), lambda kappa: 1e3 * kappa)
    assert_close(run(*problems)["c_mean"], 0.25, 0.005)
    # The damage is t^2 / (1 + t^2).
    problems = stretched(dp.Solid(ELASTIC), lambda damage: damage)
    assert_close(run(*problems, fracture=dp.Fracture(problems[0].domain, 1.6, 2))["c_mean"], 1 - np.pi / 4, 0.01)


def test_a_law_acts_on_its_own_side_of_an_interface():
    domain = dp.line_mesh(np.linspace(0, 1, 11), {"a": (0, 0.5), "b": (0.5, 1)})
    conditions = [dp.Concentration("left", 1), dp.Flux("right", lambda c: c**2)]
    history = run(None, dp.Transport(domain, dp.Diffusivity(1), conditions, solubility={"a": 1, "b": 4}))
    c = brentq(lambda c: 4 * (1 - c**2 / 2) - c**2 / 2 - c, 0, 4)
    assert_close(history["flux_right"], c**2, 1e-8)


def test_a_run_with_laws_resumes_and_knows_them(folder):
    def go(times, rate=0.5, start=0.3):
        conditions = [
            dp.Flux("left", lambda c, c_trapped, t: rate * (1 + t) * ufl.conditional(c > 0.5, c + c_trapped, 0))
        ]
        transport = slab(*conditions, traps=[dp.OrianiTrap(1, 1, 1)], diffusivity=lambda t: start + t)
        return dp.Simulation(transport=transport).run(times, output=folder, resume=True, progress=False)

    go([0, 0.1])
    for change in ({"rate": 0.6}, {"start": 0.4}):
        with pytest.raises(dp.InputError, match="another problem"):
            go([0, 0.1, 0.2], **change)
    resumed = go([0, 0.1, 0.2])
    folder = folder / "whole"
    assert_histories_agree(resumed, go([0, 0.1, 0.2]), 1e-7)


def test_a_trap_reads_what_it_holds():
    trap = dp.KineticTrap(1, 0, lambda c_trapped: 1 + 4 * c_trapped, 1)
    assert_close(run(None, slab(initial=0, traps=[trap]))["trapped_content"], 1 / (5 * np.e - 4), 0.005)
    crowded = dp.OrianiTrap(1, lambda c_trapped: 20 * ufl.exp(-3 * c_trapped), 1)
    held = brentq(lambda held: held / (1 - held) - 20 * np.exp(-3 * held), 0, 0.999)
    assert_close(run(None, slab(traps=[crowded]), [0, 1])["trapped_content"], held, 1e-9)


def holding(mechanics):
    """The mobile species is 1, and the trapped 0.6."""
    return dp.Transport(
        mechanics.domain, dp.Diffusivity(1), transient=True, initial=1, traps=[dp.OrianiTrap(0.8, 30, 10)]
    )


@pytest.mark.parametrize(
    ("hardening", "stress"),
    [
        (lambda kappa, c_trapped: YIELD * (1 - c_trapped / 2), 0.7 * YIELD),
        (lambda c, kappa: YIELD * (1 - c / 2), 0.5 * YIELD),
        long(lambda kappa, x: YIELD * (1 + 0 * x), YIELD),
        (lambda t: YIELD * (1 + t), 2 * YIELD),
    ],
)
def test_a_hardening_law_gets_what_it_names(hardening, stress):
    mechanics = bar(dp.Solid(ELASTIC, hardening), "plane_stress", dp.Displacement("top", y=lambda t: 0.01 * t))
    assert_close(run(mechanics, holding(mechanics))["reaction_y_top"], stress, 1e-6)


@pytest.mark.parametrize(
    ("toughness", "value"),
    [(lambda c_trapped: c_trapped, 0.6), (lambda c_total: c_total, 1.6), long(lambda kappa: 2 + kappa, 2)],
)
def test_a_toughness_gets_what_it_names(toughness, value):
    """Uniform damage under AT2."""
    mechanics = bar(dp.Solid(ELASTIC), "plane_stress", dp.Displacement("top", y=1e-3))
    history = run(mechanics, holding(mechanics), [0], fracture=dp.Fracture(mechanics.domain, toughness, 2))
    assert_close(history["damage_max"], 1 / (1 + value / (2 * YOUNG * 1e-6)), 1e-3)


def test_a_law_that_reads_the_time_is_followed():
    """Each changes for a twentieth of the run, between its two rows."""

    def pulse(t):
        return ufl.conditional(abs(t - 0.6) < 0.025, 1, 0)

    trap = dp.KineticTrap(1, 0, lambda t: 20 * pulse(t), 1)
    assert_close(run(None, slab(traps=[trap]), [0, 1])["trapped_content"][1], np.exp(-1), 0.005)
    ends = dp.Concentration("left", 1), dp.Concentration("right", 0)
    assert_close(run(None, steady(*ends, diffusivity=lambda t: 1 + t), [1, 2])["flux_right"], [2, 3], 1e-9)
    solid = dp.Solid(ELASTIC, dp.PerfectPlasticity(lambda t: YIELD - 100 * pulse(t)))
    history = run(bar(solid, "plane_stress", dp.Displacement("top", y=200 / YOUNG)), times=[0, 1])
    assert_close(history["reaction_y_top"], [200, 150], 1e-6)


def test_position():
    assert_close(run(None, slab(initial=lambda x: x), [0])["c_mean"], 0.5, 1e-12)
    product = dp.Reaction(0, initial=lambda x: 2 * x)
    assert_close(run(None, slab(reactions=[product]), [0])["extent_mean"], 1, 1e-12)
    assert_close(run(None, slab(), temperature=lambda x, t: 300 + 100 * x * t)["temperature"], 350, 1e-12)
    ends = dp.Concentration("left", 1), dp.Concentration("right", 0)
    history = run(None, steady(*ends, diffusivity=lambda *, x: 1 + x, cells=100))
    assert_close(history["flux_right"], 1 / np.log(2), 1e-4)
    pulled = bar(dp.Solid(ELASTIC), "plane_stress", dp.Traction("top", y=lambda t, x: 6 * t * x))
    assert_close(run(pulled, times=[2])["reaction_y_bottom"], -6, 1e-6)


def test_a_lone_x_keeps_its_meaning_with_a_warning():
    with warns(r"'x', which gets the time\. Write `lambda t:` for that, or `lambda \*, x:` for the position"):
        assert_close(run(None, slab(), temperature=lambda x: 300 + 100 * x)["temperature"], 400, 1e-12)
    with warns(r"'x', which gets c\. Write `lambda c:`"):
        dp.Simulation(transport=slab(diffusivity=lambda x: 1 + x))
    with warns("'conc', which gets the time. The concentration is called c"):
        dp.Simulation(transport=slab(dp.Flux("left", lambda conc: conc)))
    with warns("'c_traped', which gets c. The field is called 'c_trapped'"):
        dp.Simulation(transport=slab(diffusivity=lambda c_traped: 1 + c_traped))


def test_an_arrhenius_law_takes_a_list():
    assert_close(dp.Arrhenius(1, 4e3)([300, 400]), np.exp(-4e3 / 8.314462618 / np.array([300, 400])), 1e-14)


def pushed(load):
    return bar(dp.Solid(ELASTIC), "plane_stress", dp.Traction("top", y=load))


REFUSED = {
    "Concentration on 'left' asks for c,": lambda: (None, slab(dp.Concentration("left", lambda c: c))),
    "Flux on 'left' asks for kappa,": lambda: (None, slab(dp.Flux("left", lambda kappa: kappa))),
    "Source asks for damage,": lambda: (None, slab(dp.Source(lambda damage: damage))),
    "Source asks for y;": lambda: (None, slab(dp.Source(lambda c, y: y))),
    "Source asks for k;": lambda: (None, slab(dp.Source(lambda c, k: k))),
    "Source needs the temperature": lambda: (None, slab(dp.Source(lambda T: T))),
    "initial asks for c,": lambda: (None, slab(initial=lambda c: c)),
    "upper bound asks for c,": lambda: (None, slab(bounds=(0, lambda c: c))),
    "trap density asks for c,": lambda: (None, slab(traps=[dp.OrianiTrap(lambda c: c, 1, 1)])),
    "diffusivity asks for c_trapped,": lambda: (None, slab(diffusivity=lambda c_trapped: c_trapped)),
    "Traction on 'top' asks for c,": lambda: (pushed(lambda c: c),),
    "young asks for kappa,": lambda: (bar(dp.Solid(dp.Elasticity(lambda kappa: 1, 0)), "3d", dp.Pressure("top", 1)),),
}


@pytest.mark.parametrize("message", REFUSED)
def test_a_field_that_cannot_be_read_is_refused_at_set_up(message):
    with pytest.raises(dp.InputError, match=message):
        dp.Simulation(*REFUSED[message]())


def test_laws_that_go_wrong_say_so():
    with pytest.raises(dp.InputError, match=r"Source could not be evaluated symbolically.*ufl\.exp"):
        run(None, slab(dp.Source(lambda c: np.exp(c))))
    with pytest.raises(dp.MaterialError, match=r"SurfaceExchange on 'left' is -\S+ at"):
        run(None, slab(dp.SurfaceExchange("left", lambda c: c - 2, 0)))
    with pytest.raises(dp.ConvergenceError, match="Source, which has no value at") as stopped:
        run(None, slab(dp.Source(lambda c: 1 + ufl.sqrt(1.5 - c))), [0.1, 1], stepping=dp.Stepping(max_cuts=1))
    assert len(stopped.value.history["time"]) == 1
    with pytest.raises(dp.ConvergenceError, match=r"cause is Source\. A law has no solution"):
        run(None, steady(dp.Source(lambda c: 20 * ufl.exp(c)), dp.Concentration("left", 0)))


@pytest.mark.parallel([1, 2])
def test_options_that_skip_the_test_of_convergence():
    solid, solver = dp.Solid(ELASTIC, dp.SwiftHardening(YIELD, 0.002, 0.2)), {"snes_type": "ksponly"}
    history = run(bar(solid, "plane_stress", dp.Traction("top", y=400), solver=solver))
    assert_close(history["kappa_max"], 0.002 * (1.6**5 - 1), 1e-5)
    ends = dp.Concentration("left", 1), dp.Flux("right", lambda c: c**2)
    assert_close(run(None, steady(*ends, solver=solver))["c_min"], (5**0.5 - 1) / 2, 1e-8)


class OwnPreconditioner(fd.AssembledPC):
    pass


@pytest.mark.parametrize("name", ["firedrake.AssembledPC", f"{__name__}.OwnPreconditioner"])
def test_preconditioners_that_need_forms_are_refused(name):
    with pytest.raises(dp.InputError, match="needs a problem that is made of Firedrake forms"):
        slab(solver={"pc_type": "python", "pc_python_type": name})
