"""Immobile products, and everything at once."""

import warnings

import numpy as np
import pytest
import ufl
from scipy.integrate import solve_ivp
from scipy.optimize import brentq
from scipy.special import erf
from support import (
    ELASTIC,
    SIDES,
    YIELD,
    YOUNG,
    assert_close,
    assert_histories_agree,
    bar,
    box,
    imbalance,
    long,
    measured,
    paraview_grid,
    rectangle,
    run,
    warns,
)

import dplast as dp

pytestmark = pytest.mark.filterwarnings("error::dplast.DplastWarning")
SURFACE = [dp.Concentration("left", 1)]


def line(count=100, **options):
    return dp.line_mesh(np.linspace(0, 1, count + 1), **options)


def closed(reactions, times, diffusivity=1, **options):
    transport = dp.Transport(
        line(2), dp.Diffusivity(diffusivity), transient=True, initial=1, reactions=reactions, **options
    )
    return run(None, transport, times)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_a_first_order_sink_under_steady_diffusion(dimension):
    domain = [line, lambda: rectangle(60, 1, 1, 0.02), lambda: box(60, 1, 1, (1, 0.02, 0.02))][dimension - 1]()
    transport = dp.Transport(domain, dp.Diffusivity(2), SURFACE, reactions=[dp.Reaction(lambda c: 6 * c, consumes=3)])
    simulation = dp.Simulation(transport=transport)
    history = simulation.run([0, 5], progress=False)
    values = simulation.profile([[end, 0.01, 0.01][:dimension] for end in (0, 1)])
    c = np.cosh(3 * (1 - values["x"])) / np.cosh(3)
    assert_close([values["c"], values["extent"] / 30], [c, c], 0.005)
    assert_close(history["consumption_rate"], 6 * np.tanh(3) * 0.02 ** (dimension - 1), 0.005)
    assert_close(-history["flux_left"], history["consumption_rate"], 1e-8)
    assert_close(history["consumed_content"][1], 5 * history["consumption_rate"][1], 1e-8)


@pytest.mark.parametrize(
    ("sites", "options"),
    [(1, {}), long(10, {"conservative": True}), long(100, {"transient": False})],
)
def test_an_oxidation_front(sites, options):
    m = brentq(lambda m: m * np.exp(m * m) * erf(m) - 1 / (sites * np.sqrt(np.pi)), 0, 2)
    m, options = m if options.get("transient", True) else (2 * sites) ** -0.5, {"transient": True} | options
    fast = dp.Reaction(lambda c, extent: 1e7 / sites * c * (1 - extent), consumes=sites)
    transport = dp.Transport(line(), dp.Diffusivity(1), SURFACE, reactions=[fast], **options)
    history = run(None, transport, (np.array([0.4, 0.8]) / (2 * m)) ** 2)
    measured("steps", history["substeps"].sum())
    assert_close(history["extent_mean"], [0.4, 0.8], 0.005)
    assert history["extent_max"].max() <= 1
    assert not options["transient"] or imbalance(history) < 1e-8 * history["content"][-1]


@pytest.mark.parametrize(
    ("rate", "extent"),
    [
        (lambda extent: 1 - extent, lambda t: 1 - np.exp(-t)),
        (lambda extent: (1 - extent) ** 2, lambda t: t / (1 + t)),
        (lambda extent: ufl.max_value(1 - extent, 0) ** (2 / 3), lambda t: 1 - np.maximum(1 - t / 3, 0) ** 3),
        (lambda extent: ufl.conditional(extent < 1, 0.5, 0), lambda t: np.minimum(t / 2, 1)),
        (lambda extent: 1 / (extent + 0.01), lambda t: np.sqrt(2 * t + 1e-4) - 0.01),
        (lambda extent: 2 * (extent + 1e-3) * (1 - extent), lambda t: 1 - 1.001 / (1 + 1e-3 * np.exp(2.002 * t))),
        (0.1, lambda t: t / 10),
    ],
)
def test_rate_laws_that_chemists_use(rate, extent):
    history = closed([dp.Reaction(rate, consumes=0.1)], [0.5, 2.5, 4, 10])
    assert_close(history["extent_max"], extent(history["time"]), 0.01)
    assert history["extent_max"][-1] <= max(1, 1.01 * extent(10)) + 1e-12
    assert_close(history["c_max"] + 0.1 * history["extent_max"], 1, 1e-8)


@pytest.mark.parallel([1, 2])
def test_products_read_each_other_and_give_species_back():
    reactions = [
        dp.Reaction(lambda c, first, second: 3 * c * c - first * (1 + second), consumes=2, name="first", initial=2),
        dp.Reaction(lambda first, second: first - 0.2 * second, consumes=0.5, name="second"),
    ]

    def rates(t, y):
        return 3 * (5 - 2 * y[0] - 0.5 * y[1]) ** 2 - y[0] * (1 + y[1]), y[0] - 0.2 * y[1]

    history = closed(reactions, times := [0.2, 1, 5])
    expected = solve_ivp(rates, (0, 5), [2, 0], "Radau", times, rtol=1e-10, atol=1e-12).y
    assert_close([history["first_mean"], history["second_mean"]], expected, 0.005)
    assert_close(history["content"], 5, 1e-8)
    history = closed([dp.Reaction(lambda extent: -extent, initial=3)], [1])
    assert_close(history["c_max"], 4 - 3 / np.e, 0.005)


@pytest.mark.parametrize("reader", ["diffusivity", "solubility", "density", "binding"])
def test_the_species_laws_read_an_extent(reader):
    """The extent grows as t, whatever c does."""
    clock, domain, S = [dp.Reaction(1, consumes=0, name="age")], line(4), 1
    if reader in ("diffusivity", "solubility"):
        D, S = ((lambda age: 1 + age), 1) if reader == "diffusivity" else (1, lambda age: 1 + age)
        gas = [dp.Sieverts("left", 1), dp.Sieverts("right", 0)]
        transport = dp.Transport(domain, dp.Diffusivity(D), gas, solubility=S, reactions=clock)
        assert_close(run(None, transport, [1, 2])["flux_right"], [2, 3], 1e-7)
    else:
        laws = (lambda age: 1e9 * age, 1) if reader == "density" else (1e9, lambda age: age)
        assert_close(closed(clock, [1, 2], traps=[dp.OrianiTrap(*laws, 1e9)])["c_max"], [1 / 2, 1 / 3], 1e-7)


@pytest.mark.long
def test_a_scale_that_is_tighter_than_its_metal_grows_by_its_own_diffusivity():
    fast = dp.Reaction(lambda c, extent: 1e5 * c * (1 - extent), consumes=100)
    tight = dp.Diffusivity(lambda extent: 1 - 0.9 * extent)
    history = run(None, dp.Transport(line(), tight, SURFACE, transient=True, reactions=[fast]), [300])
    m = brentq(lambda m: m * np.exp(m * m) * erf(m) - 1 / (100 * np.sqrt(np.pi)), 0, 2)
    assert_close(history["extent_mean"], 2 * m * np.sqrt(0.1 * 300), 0.01)


@pytest.mark.parallel([1, 2])
def test_a_reaction_and_the_solid_read_each_other():
    """A held bar. Its product swells it, and the compression slows the reaction: d extent/dt = 1 + sigma / 100."""
    swelling = [dp.Swelling(1e-3, of="extent"), dp.Swelling(5e-4, reference=1)]
    mechanics = bar(dp.Solid(ELASTIC, swelling=swelling), "plane_stress", dp.Displacement("top", y=0))
    reaction = dp.Reaction(lambda stress, kappa: 1 + stress[1, 1] / 100 + kappa)
    transport = dp.Transport(mechanics.domain, dp.Diffusivity(1), transient=True, initial=1, reactions=reaction)
    history = run(mechanics, transport, [0.5, 2], {"A": (0.3, 0.3)})
    extent = 1 - np.exp(-history["time"])
    assert_close([history["extent_A"], history["sigma_yy_A"]], [extent, -5e-4 * YOUNG * extent], 0.005)


def test_a_product_changes_stiffness_and_strength_in_its_own_region():
    domain = dp.Domain(rectangle(4, 2).mesh, SIDES, {"a": lambda x, y: x < 0.5, "b": lambda x, y: x > 0.5})
    solid = dp.Solid(
        dp.Elasticity(lambda extent: YOUNG * (1 + extent), 0),
        dp.PerfectPlasticity(lambda extent: YIELD * (1 - extent / 4)),
    )
    pull = dp.Displacement("top", y=dp.Ramp([0, 1, 2], [0, 1e-4, 1e-2]))
    mechanics = dp.Mechanics(
        domain, solid, "plane_stress", [dp.Displacement("left", x=0), dp.Displacement("bottom", y=0), pull]
    )
    transport = dp.Transport(domain, dp.Diffusivity(1), SURFACE, reactions={"b": dp.Reaction(1, consumes=0)})
    history = run(mechanics, transport, [1, 2], coupling=dp.OneWay())
    assert_close(history["reaction_y_top"], [1.5e-4 * YOUNG, 0.75 * YIELD], 1e-3)


def test_bad_reactions_are_refused():
    for arguments, message in (
        ({"name": "kappa"}, "Another quantity is called 'kappa'"),
        ({"name": "T"}, "The temperature is called 'T'"),
        ({"name": "iron oxide"}, "cannot be 'iron oxide'"),
        ({"consumes": lambda c: c}, "consumes must be a finite number"),
    ):
        with pytest.raises(dp.InputError, match=message):
            dp.Reaction(1, **arguments)
    for reactions, message in (
        ([dp.Reaction(1), dp.Reaction(2)], "Two reactions in one place are called 'extent'"),
        ([dp.Reaction(lambda u: u)], "asks for u; name its arguments from: .*extent, c"),
        ([lambda c: c], "reactions must be Reaction objects"),
    ):
        with pytest.raises(dp.InputError, match=message):
            closed(reactions, [1])
    with pytest.raises(dp.ConvergenceError, match=r"rate, which is not finite at .*Reaction\(initial=\)"):
        closed([dp.Reaction(lambda extent: 1 / extent)], [1])
    with pytest.raises(dp.ConvergenceError, match="runs away") as stopped:
        closed([dp.Reaction(lambda extent: extent**2, consumes=0, initial=1)], [0.5, 2])
    assert (stopped.value.time, len(stopped.value.history["time"])) == (pytest.approx(1, abs=0.01), 1)
    with warns("'extnt', which gets c. The field is called 'extent'"):
        closed([dp.Reaction(0.1)], [0], diffusivity=lambda extnt: 1 + extnt)


def everything(folder, times, peak=400, ratio=4, speed=2, edge=0.5, resume=True):
    domain = dp.Domain(rectangle(4, 2).mesh, SIDES, {"a": lambda x, y: x < edge, "b": lambda x, y: x > edge})
    solid = dp.Solid(
        ELASTIC, dp.LinearHardening(lambda c, T, oxide: YIELD * (1 - 0.1 * oxide - 0.01 * c - T / 4000), 2e4),
        swelling=dp.Swelling(1e-3, of="oxide"), expansion=dp.ThermalExpansion(2e-5, 300),
    )  # fmt: skip
    mechanics = dp.Mechanics(domain, solid, "plane_stress", [dp.Displacement(["left", "right"], x=0, y=0)])
    transport = dp.Transport(
        domain, dp.Diffusivity(dp.Arrhenius(10, 8e3)),
        [dp.Sieverts("left", 1), dp.Recombination("right", dp.Arrhenius(1, 5e3))], transient=True, conservative=True,
        solubility={"a": 1, "b": dp.Arrhenius(ratio, 1e3)}, drift=dp.StressDrift(5),
        traps={"a": [dp.KineticTrap(lambda kappa: 0.1 + 20 * kappa, 10, dp.Arrhenius(1e3, 2e4))]},
        reactions={"b": [dp.Reaction(lambda c, oxide: speed * c * (1 - oxide), 0.5, "oxide")]},
    )  # fmt: skip
    stepping = dp.Stepping(tolerance=1e-2)
    simulation = dp.Simulation(mechanics, transport, temperature=dp.Ramp([0, 1], [300, peak]), stepping=stepping)
    return simulation.run(times, {"A": (0.4, 0.3), "B": (0.8, 0.3)}, folder, resume, snapshots=[0.5], progress=False)


@pytest.mark.parallel([1, 2])
@pytest.mark.long
def test_everything_together_balances_and_resumes(folder):
    warnings.filterwarnings("ignore", "Plastic flow changes direction")
    times = [0, 0.25, 0.5, 1]
    whole = everything(None, times, resume=False)
    assert imbalance(whole) < 1e-8 * whole["content"][-1]
    assert (
        whole["oxide_A"][-1]
        == whole["c_trapped_B"][-1]
        == 0
        < min(whole[x][-1] for x in ("oxide_B", "c_trapped_A", "kappa_max"))
    )
    everything(folder, times[:3])
    for change, what in (
        ({"peak": 401}, "temperature"),
        ({"ratio": 5}, "solubility"),
        ({"speed": 3}, "reactions"),
        ({"edge": 0.25}, "regions"),
    ):
        with pytest.raises(dp.InputError, match=rf"another problem \(other .*{what}"):
            everything(folder, times, **change)
    resumed = everything(folder, times)
    assert_histories_agree(
        resumed,
        {key: whole[key] for key in whole if key not in ("passes", "added_by_bounds") and "reaction" not in key},
        1e-4,
    )
    assert len(resumed.snapshots[0.5].points) == 15 + 3
    data = paraview_grid(folder, 4).GetPointData()
    assert (data.GetArray("temperature").GetRange(), data.GetArray("oxide").GetRange()[0]) == ((400, 400), 0)
