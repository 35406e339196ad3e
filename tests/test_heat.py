"""Heat conduction, and what reads the solved temperature."""

import math

import firedrake as fd
import numpy as np
import pytest
import ufl
from scipy.optimize import brentq
from scipy.special import erf
from support import (
    ELASTIC,
    POISSON,
    YIELD,
    YOUNG,
    assert_close,
    assert_histories_agree,
    box,
    imbalance,
    long,
    long_on_two_ranks,
    rectangle,
    run,
    two_layers,
    warns,
)

import dplast as dp

pytestmark = pytest.mark.filterwarnings("error::dplast.DplastWarning")
R = 8.314462618


def slab(length=1.0, count=40, regions=None):
    return dp.line_mesh(np.linspace(0, length, count + 1), regions)


def conduct(heat, times=(0,), probes=None, **options):
    return run(times=times, probes=probes, temperature=heat, **options)


@pytest.mark.parallel([1, 2])
def test_nafems_t2_radiation():
    conditions = [dp.Temperature("left", 1000), dp.Flux("right", lambda T: 0.98 * 5.67e-8 * (T**4 - 300**4))]
    history = conduct(dp.Heat(slab(0.1), 55.6, conditions))
    assert_close(1000 - history["T_min"], 1000 - 927.01, 1e-4)
    assert_close([history["heat_flux_right"], -history["heat_flux_left"]], 556 * (1000 - history["T_min"]), 1e-8)


def test_nafems_t3_a_sine_at_one_end():
    ends = [dp.Temperature("left", 273), dp.Temperature("right", lambda t: 273 + 100 * math.sin(math.pi * t / 40))]
    history = conduct(dp.Heat(slab(0.1, 200), 35, ends, capacity=7200 * 440.5, initial=273), [32], {"A": [0.08]})
    assert_close(history["T_A"] - 273, 36.60, 0.003)


@pytest.mark.parallel([1, 2])
def test_nafems_t4_convection():
    conditions = [dp.Temperature("bottom", 373), dp.SurfaceExchange(["right", "top"], 750, 273)]
    history = conduct(dp.Heat(rectangle(60, 100, 0.6, 1), 52, conditions), probes={"E": (0.6, 0.2)})
    assert_close(history["T_E"] - 273, 18.254, 0.002)


def heated_wall(heat_of_transport, transient=True):
    wall = slab(5e-3, 200)
    faces = [dp.Flux("left", -1e7), dp.SurfaceExchange("right", 5e4, 400)]
    storage = {"capacity": 2.6e6, "initial": 400} if transient else {}
    heat = dp.Heat(wall, lambda T: 170 - 0.05 * T, faces, **storage)
    levels = [dp.Concentration("left", 1e22), dp.Concentration("right", 0)]
    diffusivity = dp.Diffusivity(dp.Arrhenius(4.1e-7, 37600))
    transport = dp.Transport(wall, diffusivity, levels, transient=transient, heat_of_transport=heat_of_transport)
    return dp.Simulation(transport=transport, temperature=heat)


@pytest.mark.parallel([1, 2])
@long_on_two_ranks
def test_the_heated_wall_with_the_soret_effect():
    """The values are from finite volumes under SciPy's BDF."""
    history = heated_wall(-30e3).run([0.2, 2000, 20000], progress=False)
    assert_close(history["T_max"][:2] - 400, np.array([665.14, 983.39]) - 400, 0.005)
    assert_close(history["T_min"][:2] - 400, np.array([455.03, 600]) - 400, 0.005)
    assert_close(history["content"][1:], [1.7683e19, 2.0831e19], 0.005)
    assert_close(history["flux_right"][1:], [7.238e13, 2.9336e14], 0.005)
    assert imbalance(history) < 1e-8 * history["content"][-1]
    assert_close(history["heat_supplied"], 2.6e6 * 5e-3 * (history["temperature"] - 400), 1e-11)


def test_the_steady_wall_without_it():
    row = heated_wall(None, transient=False).step(0)
    assert_close([row["content"], row["flux_right"]], [3.6349e19, 1.6348e15], 0.001)


@pytest.mark.parametrize("solved", [False, True], ids=["prescribed", "solved"])
def test_a_closed_body_settles_at_the_exponential_of_q_over_rt(solved):
    """With a heat of transport that differs between two layers."""
    domain = slab(regions={"a": (0, 0.5), "b": (0.5, 1)})
    heat = dp.Heat(domain, 1, [dp.Temperature("left", 400), dp.Temperature("right", 800)])
    heats = {"a": -3e4, "b": 1e4}
    transport = dp.Transport(domain, dp.Diffusivity(1), transient=True, initial=1, heat_of_transport=heats)
    temperature = heat if solved else lambda *, x: 400 + 400 * x
    history = run(None, transport, [100], {"A": [0], "B": [0.5 - 1e-8], "C": [1]}, temperature=temperature)
    assert_close(history["c_B"] / history["c_A"], math.exp(-3e4 / R * (1 / 600 - 1 / 400)), 1e-6)
    assert_close(history["c_C"] / history["c_B"], math.exp(1e4 / R * (1 / 800 - 1 / 600)), 1e-6)
    assert_close(history["content"], 1, 1e-9)


def test_a_heat_of_transport_that_is_a_law():
    """With Q = -a R T^2, c goes as exp(a T)."""
    transport = dp.Transport(
        slab(), dp.Diffusivity(1), [dp.Concentration("left", 1)], heat_of_transport=lambda T: -0.0045 * R * T**2
    )
    assert_close(run(None, transport, temperature=lambda *, x: 400 + 400 * x)["c_max"], math.exp(1.8), 1e-3)


@pytest.mark.parallel([1, 2])
def test_layers_that_start_apart_keep_their_heat():
    heat = dp.Heat(
        two_layers(), {"soft": 1, "hard": (5, 2)}, capacity={"soft": 1, "hard": 3}, initial={"soft": 1500, "hard": 300}
    )
    history = conduct(heat, [0, 100])
    assert (history["T_min"][0], history["T_max"][0]) == (300, 1500)
    assert_close([history["T_min"][1], history["T_max"][1], *heat.temperature.dat.data_ro], 600, 1e-6)


@pytest.mark.parametrize("units", [1, 1e-12])
@pytest.mark.parametrize("excess", [500, 0.5])
def test_a_thin_body_cools_at_newtons_rate_however_little_it_has_to_lose(excess, units):
    cooling = [dp.SurfaceExchange("right", units, 300)]
    history = conduct(dp.Heat(slab(), 1e6 * units, cooling, capacity=units, initial=300 + excess), [1])
    assert_close(history["temperature"] - 300, excess / math.e, 0.005)


def latent(T):
    """A latent heat of 600 within 5 K of 1,000 K."""
    return 1 + 600 * ufl.exp(-(((T - 1000) / 2.5) ** 2)) / (2.5 * math.pi**0.5)


def test_no_step_passes_over_a_latent_heat():
    history = conduct(dp.Heat(slab(count=2), 1, [dp.Source(1)], capacity=latent, initial=300), [2000])
    assert_close(history["temperature"], 300 + 2000 - 600, 1e-6)


@pytest.mark.long
def test_neumanns_front_of_freezing():
    def excess(rate):
        solid, liquid = 500 / erf(rate), 100 / (1 - erf(rate))
        return (solid - liquid) * math.exp(-(rate**2)) - 600 * rate * math.pi**0.5

    history = conduct(dp.Heat(slab(8, 400), 1, [dp.Temperature("left", 500)], capacity=latent, initial=1100), [1])
    assert_close(-history["heat_supplied"], 1000 / erf(brentq(excess, 0.01, 2)) / math.pi**0.5, 0.005)


def test_a_capacity_that_reads_the_time():
    history = conduct(dp.Heat(slab(count=2), 1, [dp.Source(100)], capacity=lambda t: 1 + t, initial=300), [9])
    assert_close(history["temperature"] - 300, 100 * math.log(10), 0.002)


@pytest.mark.parametrize(
    ("domain", "hypothesis", "rise"),
    [
        (lambda: slab(), "spherical", 1 / 6),
        (lambda: rectangle(40, 1, quadrilateral=True), "axisymmetric", 1 / 4),
        long(lambda: box(20, 2, 2, (1, 0.1, 0.1)), None, 1 / 2),
    ],
)
def test_a_source_in_a_sphere_a_rod_and_a_slab(domain, hypothesis, rise):
    heat = dp.Heat(domain(), 1, [dp.Temperature("right", 300), dp.Source(1)], hypothesis=hypothesis)
    assert_close(conduct(heat)["T_max"] - 300, rise, 0.004)


def film(domain, solid, *conditions):
    """In plane stress, a line is held along y and is free along x."""
    return dp.Mechanics(domain, solid, "plane_strain", [dp.Displacement("left", x=0), *conditions])


def test_a_pulse_of_heat_between_two_rows_leaves_plastic_strain():
    """The film is heated evenly by 300 K, and cooled again."""
    domain = slab(count=2)
    solid = dp.Solid(ELASTIC, dp.PerfectPlasticity(YIELD), expansion=dp.ThermalExpansion(1e-5, 300))
    heat = dp.Heat(domain, 1, [dp.Source(dp.Ramp([0, 2], [600, -600]))], capacity=1, initial=300)
    history = run(film(domain, solid), times=[2], temperature=heat)
    elastic = YIELD * (1 - POISSON) / YOUNG
    assert_close(history["kappa_max"], 2 * (3e-3 - elastic) + 2 * (3e-3 - 2 * elastic), 0.005)


@pytest.mark.parametrize("coupling", [dp.TwoWay(), dp.Uncoupled()])
def test_every_load_reads_the_solved_temperature(coupling):
    domain, law = slab(count=4), dp.Arrhenius(3, 4000)
    heat = dp.Heat(domain, 1, [dp.Temperature("left", 400), dp.Temperature("right", lambda t: 500 + 100 * t)])
    mechanics = film(domain, dp.Solid(ELASTIC), dp.Pressure("right", lambda T, t: t * T / 100))
    conditions = [dp.Concentration("left", law), dp.Flux("right", lambda T: -T / 600)]
    transport = dp.Transport(domain, dp.Diffusivity(1), conditions, bounds=(0, lambda T: T))
    history = run(mechanics, transport, [1], temperature=heat, coupling=coupling)
    assert_close(history["reaction_x_left"], 6, 1e-7)
    assert_close([history["c_min"][0], history["c_max"][0]], [law(400), law(400) + 1], 1e-9)


def test_so_does_an_initial_concentration():
    heat = dp.Heat(domain := slab(), 1, [dp.Temperature("left", 400), dp.Temperature("right", 600)])
    transport = dp.Transport(domain, dp.Diffusivity(1), transient=True, initial=lambda T: 1200 / T)
    history = run(None, transport, [0], temperature=heat)
    assert_close([history["c_min"], history["c_max"]], [[2], [3]], 1e-12)


def test_heat_and_species_that_read_each_other():
    """The species decays and heats the body, which is closed."""
    domain = slab(count=2)
    heat = dp.Heat(domain, 1, [dp.Source(lambda c, T: 100 * c * T / 300)], capacity=1, initial=300)
    transport = dp.Transport(
        domain, dp.Diffusivity(1), [dp.Source(lambda c, T: -c * T / 300)], transient=True, initial=1
    )
    history = run(None, transport, [1], temperature=heat)
    exact = 4 / (1 + 3 * math.exp(4 / 3))  # c' = -c (4 - c) / 3
    assert_close([history["c_mean"], history["temperature"] - 300], [[exact], [100 * (1 - exact)]], 0.005)
    with warns("Heat sees an undeformed, whole and empty body"):
        dp.Simulation(transport=transport, temperature=heat, coupling=dp.OneWay())


def test_a_crack_that_does_not_conduct():
    """With AT1, a bar that is stretched evenly has the damage 1 - (strain at its start / strain)^2."""
    domain = slab(count=4)
    mechanics = film(domain, dp.Solid(dp.Elasticity(1, 0)), dp.Displacement("right", x=lambda t: t))
    ends = [dp.Temperature("left", 400), dp.Temperature("right", 300)]
    heat = dp.Heat(domain, lambda damage: 1 - damage, ends)
    fracture = dp.Fracture(domain, 80 / 3, 10, model="AT1")
    history = run(mechanics, times=[1.1], temperature=heat, fracture=fracture)
    assert_close(history["heat_flux_right"], 100 / 1.1**2, 0.003)


def cooled(conductivity=1, level=1):
    domain = two_layers()
    conditions = [dp.Flux("left", lambda T: 1e-9 * (T**4 - 300**4))]
    heat = dp.Heat(domain, conductivity, conditions, capacity={"soft": lambda T: T / 500, "hard": 2}, initial=900)
    surface = [dp.Concentration("left", dp.Arrhenius(level, 4000))]
    transport = dp.Transport(domain, dp.Diffusivity(1), surface, transient=True, heat_of_transport=-2e4)
    return dp.Simulation(transport=transport, temperature=heat)


@pytest.mark.parallel([1, 2])
@long_on_two_ranks
def test_a_run_with_heat_resumes(folder):
    whole = cooled().run([0.01, 0.02], progress=False)
    cooled().run([0.01], output=folder, progress=False)
    for other in ({"conductivity": 2}, {"level": 2}):
        with pytest.raises(dp.InputError, match=r"another problem \(other (conductivity|loads)"):
            cooled(**other).run([0.01, 0.02], output=folder, resume=True)
    assert_histories_agree(cooled().run([0.01, 0.02], output=folder, resume=True, progress=False), whole, 1e-6)


def test_converge_finds_a_thermal_front():
    def heat_taken(domain):
        heat = dp.Heat(domain, 1, [dp.Temperature("left", 400)], capacity=1, initial=300)
        simulation = dp.Simulation(temperature=heat)
        return simulation, simulation.step(1e-5)["heat_supplied"]

    result = dp.converge(heat_taken, slab(count=2), progress=False)
    assert result.converged
    assert_close(result.value, 200 * (1e-5 / math.pi) ** 0.5, 2 * result.error)


HOT = [dp.Temperature("left", 400)]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda d: dp.Heat(d, 1, [dp.Temperature("left", 0)]), "give it in kelvin"),
        (lambda d: dp.Heat(d, 1, [dp.Temperature("left", lambda T: T)]), "cannot read T"),
        (lambda d: dp.Heat(d, -1, HOT), "The conductivity must be"),
        (lambda d: dp.Heat(d, 1, [dp.Flux("left", 1)]), "nothing to fix the level of T. Add a Temperature"),
        (lambda d: dp.Heat(d, 1, [dp.Concentration("left", 1)]), "Heat cannot take a Concentration"),
        (lambda d: dp.Transport(d, dp.Diffusivity(1), HOT), "Transport cannot take a Temperature"),
        (lambda d: dp.Heat(d, 1, HOT, capacity=1), "needs an initial temperature"),
        (lambda d: dp.Heat(d, 1, HOT, initial=300), "Add a capacity"),
        (lambda d: dp.Simulation(dp.Heat(d, 1, HOT)), "for Heat, temperature="),
        (lambda d: conduct(dp.Heat(d, lambda T: 1 - T / 300, HOT)), "The conductivity at .* range of T"),
        (lambda d: conduct(dp.Heat(d, 1, [*HOT, dp.Flux("right", 500)])), "The temperature is -100 at"),
        (lambda d: conduct(dp.Heat(d, 1, HOT, capacity=lambda T: 200 - T, initial=300), [1]), "capacity is -100"),
        (
            lambda d: run(None, dp.Transport(d, dp.Diffusivity(1), transient=True, heat_of_transport=1)),
            "needs the temp",
        ),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(dp.InputError, match=message):
        make(slab())


def test_a_drift_cannot_have_its_own_temperature_beside_heat():
    transport = dp.Transport(domain := slab(), dp.Diffusivity(1), transient=True, drift=dp.StressDrift(1, 400))
    with pytest.raises(dp.InputError, match="StressDrift has a temperature"):
        dp.Simulation(film(domain, dp.Solid(ELASTIC)), transport, temperature=dp.Heat(domain, 1, HOT))


def test_the_user_may_assign_a_constant_between_rows():
    level = fd.Constant(400)
    simulation = dp.Simulation(temperature=dp.Heat(slab(), 1, [dp.Temperature("left", level)]))
    simulation.step(0)
    level.assign(500)
    assert_close(simulation.step(1)["temperature"], 500, 1e-12)
