"""A prescribed temperature, and all that reads it."""

import firedrake as fd
import numpy as np
import pytest
import ufl
from scipy.integrate import quad
from support import (
    ELASTIC,
    HYPOTHESES,
    POISSON,
    YIELD,
    YOUNG,
    assert_close,
    bar,
    imbalance,
    long_on_two_ranks,
    measured,
    rectangle,
    run,
    warns,
)

import dplast as dp

pytestmark = pytest.mark.filterwarnings("error::dplast.DplastWarning")
R, KB, ALPHA = 8.314462618, 8.617333262e-5, 1.2e-5
ENDS = [dp.Concentration("left", 1), dp.Concentration("right", 0)]
EXPANDING = dp.ThermalExpansion(ALPHA, 293)


def line(count=20, start=0, end=1, **options):
    return dp.line_mesh(np.linspace(start, end, count + 1), **options)


def test_arrhenius_in_each_unit():
    expected = 2 * np.exp(-0.4 / (KB * np.array([300, 500])))
    for energy, unit in ((0.4, "eV"), (0.4 * R / KB, "J/mol"), (0.4e-3 * R / KB, "kJ/mol")):
        law = dp.Arrhenius(2, energy, unit)
        np.testing.assert_allclose(law(np.array([300, 500])), expected, rtol=1e-12)
        assert (3 * law / 4)(300) == pytest.approx(0.75 * expected[0], rel=1e-12)
        flow = run(transport=dp.Transport(line(), dp.Diffusivity(law), ENDS), temperature=500)["flux_right"]
        assert_close(flow, expected[1], 1e-9)
    for energy, unit in ((0.4, "J/mol"), (40, "J/mol"), (40e3, "kJ/mol"), (40, "eV")):
        with warns("activation energy .* is unusual"):
            dp.Arrhenius(1, energy, unit)


@pytest.mark.parallel([1, 2])
@long_on_two_ranks
def test_the_desorption_spectrum_of_tungsten():
    """The Ogorodnikova case of FESTIM's verification report. The table is from finite volumes under SciPy's BDF."""
    table = {350: 1.227, 400: 3.746, 431: 4.548, 450: 4.295, 500: 3.166, 550: 1.757, 600: 0.7233, 650: 0.2916}
    spans = [(0, 30e-9, 200), (30e-9, 3e-6, 300), (3e-6, 20e-6, 200), (20e-6, 5e-4, 100)]
    domain, sites = dp.line_mesh(np.concatenate([np.linspace(*span) for span in spans])), 6.3e28
    D, x = dp.Arrhenius(4.1e-7, 0.39, "eV"), fd.SpatialCoordinate(domain.mesh)[0]
    traps = [
        dp.KineticTrap(share * sites, D / (6 * sites * 1.1e-10**2), dp.Arrhenius(1e13, energy, "eV"), 0)
        for share, energy in ((1.3e-3, 0.87), (4e-4, 1.0))
    ]
    beam = 2.5e19 / (2.5e-9 * np.sqrt(2 * np.pi)) * fd.exp(-(((x - 4.5e-9) / 2.5e-9) ** 2) / 2)
    conditions = [dp.Concentration(["left", "right"], 0), dp.Source(lambda t: beam if t < 400 else 0)]
    transport = dp.Transport(domain, dp.Diffusivity(D), conditions, transient=True, traps=traps)
    times = [400, 450, *(450 + (T - 293) / 8 for T in table)]
    history = run(None, transport, times, temperature=dp.Ramp([450, 550], [293, 1093]))
    np.testing.assert_allclose(history["temperature"], [293, 293, *table], rtol=1e-13)
    assert_close(history["flux_left+right"][2:] / 1e18, list(table.values()), 0.01)
    np.testing.assert_allclose(history["content"][:2], [9.8949e19, 9.7029e19], rtol=1e-3)
    measured("imbalance", imbalance(history) / history["content"].max())
    assert imbalance(history) < 1e-8 * history["content"].max()


@pytest.mark.parametrize("shape", ["ramp", "wave", "jump"])
def test_outgassing_follows_the_integral_of_the_diffusivity(shape):
    temperature = {
        "ramp": dp.Ramp([0, 10], [300, 420]),
        "wave": lambda t: 350 + 60 * np.sin(t),
        "jump": lambda t: 300 if t < 3.3 else 390,
    }[shape]
    D, domain, times = dp.Arrhenius(2e4, 40, "kJ/mol"), line(200), [2, 5, 8, 10]
    initial = fd.sin(np.pi * fd.SpatialCoordinate(domain.mesh)[0])
    empty = [dp.Concentration(["left", "right"], 0)]
    transport = dp.Transport(domain, dp.Diffusivity(D), empty, transient=True, initial=initial)
    history = run(None, transport, times, temperature=temperature)
    rate = np.vectorize(lambda t: np.pi**2 * 2e4 * np.exp(-40e3 / (R * temperature(t))))
    content = 2 / np.pi * np.exp([-quad(rate, 0, t, points=[min(t, 3.3)], limit=200)[0] for t in times])
    assert content[-1] < 0.2
    assert_close([history["content"], history["flux_left+right"]], [content, rate(times) * content], 0.01)


def test_a_users_function_holds_from_the_time_that_it_is_assigned():
    domain = line(100)
    field = fd.Function(fd.FunctionSpace(domain.mesh, "CG", 1)).assign(300)
    initial = fd.sin(np.pi * fd.SpatialCoordinate(domain.mesh)[0])
    empty = [dp.Concentration(["left", "right"], 0)]
    transport = dp.Transport(domain, dp.Diffusivity(lambda T: T / 6000), empty, transient=True, initial=initial)
    simulation = dp.Simulation(transport=transport, temperature=field)
    simulation.step(1)
    field.assign(900)
    row = simulation.step(2)
    assert (row["temperature"], row["substeps"] < 30) == (900, True)
    assert_close(row["content"], 2 / np.pi * np.exp(-0.2 * np.pi**2), 0.005)


@pytest.mark.parallel([1, 2])
def test_a_gradient_of_temperature_drives_no_flux_of_its_own():
    domain, S, D = line(200), dp.Arrhenius(3, 20, "kJ/mol"), dp.Arrhenius(1, 10, "kJ/mol")
    x = fd.SpatialCoordinate(domain.mesh)[0]
    resistance = quad(lambda x: 1 / D(300 + 200 * x), 0, 1)[0]
    transport = dp.Transport(domain, dp.Diffusivity(D), [dp.Sieverts("left", 4), dp.Sieverts("right", 4)], solubility=S)
    history = run(None, transport, probes={"A": 0.25}, temperature=300 + 200 * x)
    assert (history["temperature"][0], history["T_A"][0]) == pytest.approx((400, 350))
    assert_close(history["flux_left"], 2 * (S(500) - S(300)) / resistance, 1e-4)
    # Only the part of a solubility that varies with position shows in a closed body.
    graded = dp.Arrhenius(1 + 2 * x, 20, "kJ/mol")
    transport = dp.Transport(domain, dp.Diffusivity(D), [dp.Concentration("left", 1)], solubility=graded)
    assert_close(run(None, transport, probes={"A": 1}, temperature=300 + 200 * x)["c_A"], 3, 1e-8)


def test_drift_reads_the_local_temperature():
    """Under a stress of 100 x, d ln c / dx = V sigma_h' / RT."""
    domain = line(100)
    x = fd.SpatialCoordinate(domain.mesh)[0]
    conditions = [dp.Displacement("right", x=0), dp.BodyForce(x=-100)]
    mechanics = dp.Mechanics(domain, dp.Solid(dp.Elasticity(YOUNG, 0)), "plane_stress", conditions, degree=2)
    transport = dp.Transport(domain, dp.Diffusivity(1), [dp.Concentration("left", 1)], drift=dp.StressDrift(200))
    history = run(mechanics, transport, probes={"A": 1}, temperature=300 + 300 * x)
    assert_close(history["c_A"], np.exp(200 * 100 / 3 / R * np.log(2) / 300), 1e-4)


def test_loads_read_the_temperature():
    domain, heating = line(), dp.Ramp([0, 1], [300, 500])
    surface = [dp.Concentration("left", lambda t, T: t * T), dp.SurfaceExchange("right", dp.Arrhenius(9, 8e3), 0)]
    load = [dp.Displacement("left", x=0), dp.Pressure("right", lambda T: T / 10)]
    mechanics = dp.Mechanics(domain, dp.Solid(ELASTIC), "plane_strain", load)
    for temperature, T in ((heating, 400), (fd.Constant(350), 350)):
        history = run(mechanics, dp.Transport(domain, dp.Diffusivity(1), surface), [0.5], temperature=temperature)
        assert_close(history["flux_right"], T / 2 / (1 + np.exp(8e3 / (R * T)) / 9), 1e-9)
        assert_close(history["reaction_x_left"], T / 10, 1e-9)
    with pytest.raises(dp.InputError, match="Pressure on 'right' needs the temperature"):
        dp.Simulation(mechanics)


@pytest.mark.parametrize("hypothesis", [name for name in HYPOTHESES if name != "plane_strain"])
@pytest.mark.parametrize("coupling", [dp.TwoWay(), dp.Uncoupled()])
def test_a_constrained_bar_yields_when_heated_and_is_left_in_tension(hypothesis, coupling):
    """The peak of the heating lies between two requested times."""
    solid = dp.Solid(ELASTIC, dp.PerfectPlasticity(lambda T: YIELD * (1 - (T - 293) / 1000)), expansion=EXPANDING)
    mechanics, cycle = bar(solid, hypothesis, dp.Displacement("top", y=0), 2), dp.Ramp([0, 1, 2], [293, 443, 293])
    stress = run(
        mechanics, None, [0.2, 0.9, 2], {"A": [0.5] * mechanics.domain.dimension}, temperature=cycle, coupling=coupling
    )
    expected = [-YOUNG * ALPHA * 30, -YIELD * 0.865, YOUNG * ALPHA * 150 - YIELD * 0.85]
    assert_close(stress["sigma_yy_A"], expected, 1e-6)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("hypothesis", ["axisymmetric", "spherical"])
@pytest.mark.long
def test_thermal_stress_in_a_rod_and_a_ball(hypothesis, degree):
    """Timoshenko and Goodier, for a temperature that rises by 100 r^2."""
    domain = line(200, hypothesis=hypothesis)
    mechanics = dp.Mechanics(domain, dp.Solid(ELASTIC, expansion=EXPANDING), degree=degree)
    simulation = dp.Simulation(mechanics, temperature=293 + 100 * fd.SpatialCoordinate(domain.mesh)[0] ** 2)
    simulation.step(0)
    points, scale = simulation.quadrature_values(), 100 * ALPHA * YOUNG / (1 - POISSON)
    r2 = points["x"] ** 2
    expected = [(1 - r2) / 4, (1 - 3 * r2) / 4] if hypothesis == "axisymmetric" else [0.4 * (1 - r2), 0.4 - 0.8 * r2]
    error = np.abs(np.array([points["sigma_xx"], points["sigma_zz"]]) / scale - expected).max()
    measured("error", error)
    assert error < 5e-4


@pytest.mark.parametrize("degree", [1, 2])
def test_a_hollow_ball_collapses_at_its_limit_pressure(degree):
    conditions = [dp.Displacement("left", x=lambda t: 0.05 * t)]
    solid = dp.Solid(ELASTIC, dp.PerfectPlasticity(YIELD))
    mechanics = dp.Mechanics(line(40, 1, 2), solid, "spherical", conditions, degree)
    assert_close(run(mechanics, times=[0.5, 1])["reaction_x_left"] / (4 * np.pi), 2 * YIELD * np.log(2), 1e-3)


def test_bad_temperatures_are_refused():
    domain = line()
    plain, x = dp.Transport(domain, dp.Diffusivity(1), ENDS), fd.SpatialCoordinate(domain.mesh)[0]
    for bad in (0, -20.0, dp.Ramp([0, 1], [20, -5]), 20 - 30 * x, lambda t: 300 - 400 * t):
        with pytest.raises(dp.InputError, match=r"The temperature is .*kelvin"):
            run(None, plain, temperature=bad)
    needing = [
        dp.Transport(domain, dp.Diffusivity(dp.Arrhenius(1, 1e4)), ENDS),
        dp.Transport(domain, dp.Diffusivity(1), ENDS, solubility=lambda T: T),
        dp.Transport(domain, dp.Diffusivity(1), ENDS, drift=dp.StressDrift(1)),
        dp.Transport(domain, dp.Diffusivity(1), [dp.Concentration("left", dp.Arrhenius(1, 1e4))]),
        dp.Transport(domain, dp.Diffusivity(1), ENDS, reactions=[dp.Reaction(lambda T: T)]),
    ]
    for transport in needing:
        with pytest.raises(dp.InputError, match=r"needs the temperature.*Simulation\(\.\.\., temperature=\)"):
            dp.Simulation(transport=transport)
    held = [dp.Displacement("left", x=0)]
    with pytest.raises(dp.InputError, match="ThermalExpansion needs the temperature"):
        dp.Simulation(dp.Mechanics(domain, dp.Solid(ELASTIC, expansion=EXPANDING), "plane_strain", held))
    drifting = dp.Transport(domain, dp.Diffusivity(1), ENDS, drift=dp.StressDrift(1, 300))
    with pytest.raises(dp.InputError, match="Leave the drift's out"):
        dp.Simulation(dp.Mechanics(domain, dp.Solid(ELASTIC), "plane_strain", held), drifting, temperature=400)
    with pytest.raises(dp.InputError, match="unit must be one of"):
        dp.Arrhenius(1, 1, "kcal")


def test_an_argument_that_only_looks_like_the_temperature_is_pointed_out():
    for law, temperature, remedy in (
        (lambda temp: 1 + temp, None, r"pass Simulation\(temperature=\)"),
        (lambda temp: ufl.exp(temp), 300, "The temperature is called T"),
    ):
        with warns(f"which gets c.*{remedy}"):
            dp.Simulation(transport=dp.Transport(rectangle(), dp.Diffusivity(law), ENDS), temperature=temperature)
