"""What happens between two rows counts in full, however brief it is. What has vanished costs no steps."""

import math

import numpy as np
import pytest
import ufl
from scipy.integrate import solve_ivp
from support import ELASTIC, YOUNG, assert_close, bar, long, long_on_two_ranks, rectangle, run, warns

import dplast as dp

pytestmark = pytest.mark.filterwarnings("error::dplast.DplastWarning")
SHAPES = {  # each has the integral 1
    "bell": lambda x: ufl.exp(-(x**2)) / math.sqrt(math.pi),
    "box": lambda x: ufl.conditional(abs(x) < 0.5, 1, 0),
}
HELD = [dp.Displacement("left", x=0), dp.Displacement("bottom", y=0), dp.Displacement("top", y=0)]


def slab(cells=4):
    return dp.line_mesh(np.linspace(0, 1, cells + 1))


def species(domain, conditions=(), diffusivity=1, **options):
    return {"transport": dp.Transport(domain, dp.Diffusivity(diffusivity), conditions, transient=True, **options)}


def reaction(rate):
    return species(slab(), reactions=[dp.Reaction(rate, consumes=0)]), "extent_mean", 1


def source(rate):
    return species(slab(), [dp.Source(rate)]), "content", 1


def release(rate):
    return species(slab(), traps=[dp.KineticTrap(1, 1e-30, rate, 1)]), "trapped_content", math.exp(-1)


def diffusion(rate):
    wave = {"initial": lambda *, x: 1 + ufl.cos(math.pi * x)}
    return species(slab(40), diffusivity=lambda T: 1e-12 + rate(T) / math.pi**2, **wave), "c_min", 1 - math.exp(-1)


def creep(rate):
    solid = dp.Solid(ELASTIC, creep=lambda von_mises, T: 1e-6 * von_mises * rate(T))
    return {"mechanics": bar(solid, "plane_stress", dp.Traction("top", y=100))}, "creep_strain_max", 1e-4


PROCESSES = [reaction, source, release, diffusion, creep]


def in_a_window(process, shape, seed, solved=False):
    """The temperature rises or falls by 1,000 K in a unit of time. The window is 0.01 to 100 K wide."""
    random = np.random.default_rng([PROCESSES.index(process), seed])
    centre, width, sign = random.uniform(700, 900), 10 ** random.uniform(-2, 2), random.choice([-1, 1])
    problems, column, exact = process(lambda T: 1000 / width * SHAPES[shape]((T - centre) / width))
    temperature = dp.Ramp([0, 1], [800 - 500 * sign, 800 + 500 * sign])
    if solved:
        [problem] = problems.values()
        temperature = dp.Heat(problem.domain, 1, [dp.Source(1000 * sign)], capacity=1, initial=800 - 500 * sign)
    for rows in (2, random.integers(3, 30)):
        history = run(times=np.linspace(0, 1, rows), temperature=temperature, **problems)
        assert_close(history[column][-1], exact, 0.01)


@pytest.mark.parametrize("process", [reaction, long(source), release, long(diffusion), creep])
@pytest.mark.parametrize("shape", [long("bell"), "box"])
@pytest.mark.parametrize("seed", [0, *map(long, range(1, 8))])
def test_a_rate_that_is_high_only_in_a_window_of_temperature(process, shape, seed):
    in_a_window(process, shape, seed, solved=seed > 4)


@pytest.mark.parallel([1, 2])
@pytest.mark.long
def test_a_window_that_a_solved_temperature_passes():
    in_a_window(reaction, "bell", 8, solved=True)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("sign", [1, -1])
def test_a_rate_that_is_switched_on_or_off(seed, sign):
    """Each stage of a step is implicit, so none sees a switch that comes before the first."""
    share = 10 ** np.random.default_rng(seed).uniform(-3, -0.1)
    switch = 800 + sign * (500 - 1000 * share)
    problems, column, _ = reaction(lambda T: ufl.conditional(sign * (T - switch) > 0, 3, 0))
    history = run(times=[0, 1], temperature=dp.Ramp([0, 1], [300, 1300]), **problems)
    assert_close(history[column][-1], 3 * share, 0.01)


@pytest.mark.parametrize("cooling", [1, 4, 30])
def test_a_rate_that_falls_steeply_after_a_hold(cooling):
    problems, column, _ = reaction(lambda T: ufl.exp((T - 1300) / 40))
    history = run(times=[0, 1 + cooling], temperature=dp.Ramp([1, 1 + cooling], [1300, 300]), **problems)
    assert_close(history[column][-1], 1 + cooling / 25, 0.01)


@pytest.mark.parametrize("strain", [1e-2, 1e-4, 1e-7])
def test_creep_under_a_ramp_however_little(strain):
    solid = dp.Solid(ELASTIC, creep=lambda von_mises: 6 * strain * (von_mises / 100) ** 5)
    mechanics = bar(solid, "plane_stress", dp.Traction("top", y=dp.Ramp([0, 1], [0, 100])))
    assert_close(run(mechanics, times=[0, 1])["creep_strain_max"][-1], strain, 0.01)


@pytest.mark.parallel([1, 2])
@long_on_two_ranks
def test_a_peak_of_steady_heat_yields_a_held_bar():
    """The gas warms while its film fails, and T = (h T_gas + 300) / (h + 1)."""
    domain = rectangle()
    faces = [dp.SurfaceExchange("left", dp.Ramp([0, 1], [1, 0]), dp.Ramp([0, 1], [300, 2100]))]
    heat = dp.Heat(domain, 1e6, [*faces, dp.SurfaceExchange("right", 1, 300)])
    solid = dp.Solid(ELASTIC, dp.PerfectPlasticity(200), expansion=dp.ThermalExpansion(1e-5, 300))
    history = run(dp.Mechanics(domain, solid, "plane_stress", HELD), None, [0, 1], {"A": (1, 1)}, temperature=heat)
    strain = 1e-5 * 1800 * (3 - 2 * math.sqrt(2))
    assert_close([history["kappa_max"][-1], history["sigma_yy_A"][-1]], [2 * strain - 3 * 200 / YOUNG, 200], 0.01)


@pytest.mark.parametrize("switch", [320, long(500), long(800)])
def test_a_flow_stress_that_drops_while_the_load_falls(switch):
    """Neither end of the interval yields, and nor does its middle."""
    solid = dp.Solid(ELASTIC, lambda kappa, T: ufl.conditional(switch > T, 300, 0.8 * peak) + 1e4 * kappa)
    peak = 200 * (1300 - switch) / 1000
    mechanics = bar(solid, "plane_stress", dp.Traction("top", y=dp.Ramp([0, 1], [200, 0])))
    history = run(mechanics, times=[0, 1], temperature=dp.Ramp([0, 1], [300, 1300]))
    assert_close(history["kappa_max"][-1], 0.2 * peak / 1e4, 0.01)


@pytest.mark.parametrize("melting", [273.15, 933.5, 1811])
@pytest.mark.parametrize("width", [1e-6, long(0.01), 1, long(10)])
@pytest.mark.parametrize("shape", SHAPES)
def test_a_latent_heat_counts_whole(melting, width, shape):
    def capacity(T):
        return 1 + 400 / width * SHAPES[shape]((T - melting) / width)

    heat = dp.Heat(slab(), 1, [dp.Source(600)], capacity=capacity, initial=melting - 100)
    assert run(times=[0, 1], temperature=heat)["temperature"][-1] == pytest.approx(melting + 100, abs=0.1)


def test_a_load_that_has_values_at_the_rows_alone_is_pointed_out():
    solid = dp.Solid(ELASTIC, lambda T: 300 - T / 10)
    mechanics = bar(solid, "plane_stress", dp.Traction("top", y={0: 0.0, 1: 100.0}.__getitem__))
    with warns("has no value between the requested times .* cannot choose its steps"):
        run(mechanics, times=[0, 1], temperature=dp.Ramp([0, 1], [900, 300]))


def test_and_is_refused_where_rates_need_it():
    with pytest.raises(dp.InputError, match=r"Source.* has no value between .* Give it as a Ramp"):
        run(times=[0, 1], **species(slab(), [dp.Source({0: 0.0, 1: 1.0}.__getitem__)]))


@pytest.mark.parametrize("end", [long(30), long(1e3), 1e4, long(1e6)])
def test_a_cooling_that_is_brief_beside_the_interval(end):
    """The excess of temperature falls as exp(-t), and the rate is its square."""
    problems, column, _ = reaction(lambda T: ((T - 300) / 500) ** 2)
    heat = dp.Heat(problems["transport"].domain, 1e6, [dp.SurfaceExchange("left", 1, 300)], capacity=1, initial=800)
    assert_close(run(times=[0, end], temperature=heat, **problems)[column][-1], 0.5, 0.01)


def test_a_reaction_that_no_step_resolves_is_pointed_out():
    with warns("a reaction is faster than the shortest step"):
        run(times=[0, 1e12], **species(slab(), initial=1, reactions=[dp.Reaction(lambda c: c)]))


@pytest.mark.parametrize("against", ["heat", "pressure"])
def test_a_curved_load_that_another_cancels_at_the_rows(against):
    """The elastic stress would be 1,200 t (1 - t), which has a peak of 300."""
    solid = dp.Solid(ELASTIC, dp.LinearHardening(250, 1e4), expansion=dp.ThermalExpansion(1e-5, 300))
    if against == "heat":
        mechanics = bar(solid, "plane_stress", dp.Displacement("top", y=lambda t: 6e-3 * t * t))
        history, modulus = run(mechanics, temperature=dp.Ramp([0, 1], [300, 900])), YOUNG + 1e4
    else:
        loads = [dp.Traction("top", y=lambda t: 1200 * t), dp.Pressure("top", lambda t: 1200 * t * t)]
        history, modulus = run(dp.Mechanics(rectangle(), solid, "plane_stress", HELD[:2] + loads), temperature=300), 1e4
    assert_close(history["kappa_max"][-1], 50 / modulus, 0.01)


@pytest.mark.parametrize("end", [-50, -100])
def test_the_equivalent_creep_strain_where_the_stress_reverses(end):
    solid = dp.Solid(ELASTIC, creep=lambda von_mises: 1e-5 * von_mises)
    mechanics = bar(solid, "plane_stress", dp.Traction("top", y=dp.Ramp([0, 1], [100, end])))
    assert_close(run(mechanics)["creep_strain_max"][-1], 1e-5 * (100**2 + end**2) / 2 / (100 - end), 0.01)


@pytest.mark.long
def test_a_creep_rate_that_has_a_peak_in_its_own_strain():
    def rate(strain, exp=ufl.exp):
        return 2e-3 * (1 + 20 * exp(-(((strain - 1e-3) / 5e-5) ** 2)))

    solid = dp.Solid(ELASTIC, creep=lambda von_mises, creep_strain: von_mises / 100 * rate(creep_strain))
    exact = solve_ivp(lambda t, y: rate(y, np.exp), [0, 1], [0], max_step=1e-3, rtol=1e-8).y[0, -1]
    assert_close(run(bar(solid, "plane_stress", dp.Traction("top", y=100)))["creep_strain_max"][-1], exact, 0.01)


@pytest.mark.parametrize("seed", [1e-3, 1e-6])
@pytest.mark.parametrize("spelling", ["source", "reaction"])
def test_growth_from_a_background(seed, spelling):
    """Logistic kinetics, written for the reactant, which is half gone at this time."""
    problems, column = species(slab(), [dp.Source(lambda c: -c * (1 - c))], initial=1 - seed), "c_mean"
    if spelling == "reaction":
        reactant = dp.Reaction(lambda extent: -extent * (1 - extent), consumes=0, initial=1 - seed)
        problems, column = species(slab(), reactions=[reactant]), "extent_mean"
    assert_close(run(times=[0, math.log(1 / seed - 1)], **problems)[column][-1], 0.5, 0.01)


@pytest.mark.parametrize("end", [1800, 3600, 1e5])
@pytest.mark.long
def test_a_torch_that_passes_early_in_a_long_interval(end):
    torch = dp.Source(lambda x, t: 1e9 * ufl.exp(-(((x - 0.01 * (t - 30)) / 3e-3) ** 2)))
    heat = dp.Heat(dp.line_mesh(np.linspace(0, 0.1, 41)), 40, [torch], capacity=4e6, initial=300)
    assert_close(run(times=[0, end], temperature=heat)["heat_supplied"][-1], 3e7 * math.sqrt(math.pi), 0.01)


def test_a_parent_that_has_gone_does_not_spoil_its_daughters_steps():
    domain, one = slab(), dp.Diffusivity(1)
    parent = dp.Transport(domain, one, transient=True, initial=1, decay=1e3, name="A")
    daughter = dp.Transport(domain, one, [dp.Source(lambda A: 1e3 * A)], transient=True, decay=1, name="B")
    assert_close(run(None, [parent, daughter], [0, 2])["B_content"][-1], math.exp(-2) / 0.999, 0.01)


def test_a_trap_that_holds_little_beside_the_others():
    traps = [dp.KineticTrap(1e-4, 1e-30, 3, 1, name="small"), dp.KineticTrap(1, 1e-30, 1e-9, 1)]
    assert_close(run(**species(slab(), initial=1, traps=traps))["small_content"][-1], 1e-4 * math.exp(-3), 0.01)


def test_the_rounding_of_a_trapped_amount_costs_no_steps():
    """Tritium decays in traps that release nothing."""

    def decayed(initial):
        trap = dp.KineticTrap(lambda *, x: 6e25 * ufl.exp(-8 * (x - 0.5) ** 2), 1e-67, 1e-58, 0.5)
        return run(times=[0, 5], **species(slab(50), diffusivity=1e-57, initial=initial, decay=1, traps=[trap]))

    empty, full = decayed(0), decayed(1e25)
    assert_close(empty["trapped_content"][1] / empty["trapped_content"][0], math.exp(-5), 0.01)
    assert empty["substeps"].sum() <= 1.5 * full["substeps"].sum()


def test_a_deep_trap_is_followed_after_the_mobile_species_has_gone():
    emptied = [dp.Concentration(["left", "right"], 0)]
    problems = species(slab(), emptied, initial=1, traps=[dp.KineticTrap(1, 1e-30, 1e-12, 1)])
    history = run(times=[0, 1e3, 4e12], **problems)
    assert_close(history["trapped_content"][-1], math.exp(-4), 0.01)


@pytest.mark.long
def test_a_species_that_has_decayed_away_costs_no_steps():
    solid = dp.Solid(ELASTIC, creep=lambda von_mises, B: 1e-5 * B * von_mises)
    mechanics = bar(solid, "plane_stress", dp.Traction("top", y=100))
    one = dp.Diffusivity(1)
    parent = dp.Transport(mechanics.domain, one, transient=True, initial=1, decay=1, name="A")
    daughter = dp.Transport(mechanics.domain, one, [dp.Source(lambda A: A)], transient=True, decay=2, name="B")
    history = run(mechanics, [parent, daughter], [0, 30, 1000])
    assert_close(history["creep_strain_max"][1:], 5e-4, 0.01)
    assert history["substeps"][2] < 30


@pytest.mark.parametrize("heat", [lambda T: 25e3 * (T / 400) ** 2, lambda c: 25e3 * (0.5 + 0.5 * c)])
@pytest.mark.long
def test_a_drift_that_is_a_law_costs_at_most_twice_a_numbers_iterations(heat):
    def loam(c):
        m, S = 1 - 1 / 1.56, ufl.min_value(ufl.max_value(c, 0.01), 0.999)
        return 3517 * S ** (-1 / m - 0.5) * (1 - (1 - S ** (1 / m)) ** m) ** 2 * (S ** (-1 / m) - 1) ** -m

    def iterations(heat):
        column, wet = dp.line_mesh(np.linspace(0, 100, 201)), [dp.Concentration("left", 0.99)]
        water = species(column, wet, loam, initial=0.4663, heat_of_transport=heat)
        return run(times=[0.02], temperature=lambda *, x: 400 - x, **water)["transport_iterations"].sum()

    assert iterations(heat) <= 2 * iterations(25e3)
