"""Initial stress, and swelling and expansion that differ by direction."""

import firedrake as fd
import numpy as np
import pytest
from support import ELASTIC, POISSON, YIELD, YOUNG, assert_close, bar, box, long, rectangle, run, two_layers, warns

import dplast as dp

pytestmark = pytest.mark.filterwarnings("error::dplast.DplastWarning", "ignore:This element locks")
ROLLERS = [dp.Displacement("left", x=0), dp.Displacement("bottom", y=0)]
ENDS = [*ROLLERS, dp.Displacement("top", y=0)]


def solved(mechanics, time=1, **options):
    simulation = dp.Simulation(mechanics, **options)
    simulation.step(time)
    return simulation


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("kinematics", ["small", long("finite")])
def test_a_stress_in_equilibrium_moves_nothing(kinematics):
    solid = dp.Solid(ELASTIC, initial_stress=lambda x: (0, 200 * x - 100, 30))
    mechanics = dp.Mechanics(rectangle(3, 3), solid, "plane_strain", ENDS, 2, kinematics=kinematics)
    found = solved(mechanics).quadrature_values()
    np.testing.assert_allclose(found["sigma_yy"], 200 * found["x"] - 100, atol=0.2 if kinematics == "finite" else 1e-6)
    assert np.abs(found["ux"]).max() < (1e-6 if kinematics == "finite" else 1e-12)


def test_one_that_is_not_relaxes_and_says_by_how_much():
    with warns("relaxes in the first step, by 100 %"):
        found = solved(
            dp.Mechanics(rectangle(), dp.Solid(ELASTIC, initial_stress=(0, 100, 0)), "plane_stress", ROLLERS)
        )
    assert_close([found.probe((1, 1))[name] for name in ("ux", "uy")], np.array([POISSON, -1]) * 100 / YOUNG, 1e-6)
    assert_close(found.mechanics.strain.dat.data_ro[:, 2, 2], POISSON * 100 / YOUNG, 1e-6)


def test_one_that_the_loads_balance_gets_no_warning():
    solid = dp.Solid(ELASTIC, initial_stress=np.diag([0, 100, 0]))
    assert abs(solved(bar(solid, "plane_stress", dp.Traction("top", y=100))).probe((1, 1))["uy"]) < 1e-12


def test_it_takes_part_in_yield():
    solid = dp.Solid(ELASTIC, dp.PerfectPlasticity(YIELD), initial_stress=(0, 200, 0))
    history = run(bar(solid, "plane_stress", dp.Displacement("top", y=lambda t: 1e-3 * t)))
    assert_close(history["kappa_max"], 1e-3 - (YIELD - 200) / YOUNG, 1e-6)


@pytest.mark.long
def test_it_drives_the_species():
    solid = dp.Solid(ELASTIC, initial_stress=lambda x: (0, 600 * x, 0))
    mechanics = dp.Mechanics(domain := rectangle(8, 1), solid, "plane_stress", ENDS, 2)
    drift = dp.StressDrift(2000, 300, 8314)
    transport = dp.Transport(domain, dp.Diffusivity(1), [dp.Concentration("left", 1)], drift=drift)
    assert_close(run(mechanics, transport)["c_max"], np.exp(2000 * 200 / (8314 * 300)), 1e-4)


def test_it_drives_damage():
    mechanics = dp.Mechanics(rectangle(), dp.Solid(ELASTIC, initial_stress=(0, 200, 0)), "plane_stress", ENDS)
    assert_close(run(mechanics, fracture=dp.Fracture(mechanics.domain, 2.0, 2.0))["damage_max"], 0.2 / 1.2, 1e-3)


def test_the_stress_that_one_simulation_leaves_starts_another():
    solids = {"soft": dp.Solid(ELASTIC, swelling=1e-3), "hard": dp.Solid(ELASTIC)}
    first = dp.Mechanics(domain := two_layers(), solids, "plane_stress", ROLLERS, concentration=1)
    expected = solved(first).quadrature_values()["von_mises"]
    second = dp.Mechanics(domain, dp.Solid(ELASTIC, initial_stress=first.stress), "plane_stress", ROLLERS)
    assert_close(solved(second).quadrature_values()["von_mises"], expected, 1e-4)


@pytest.mark.parametrize(
    ("stress", "message"),
    [
        (lambda x: (0, 300 * x, 0), r"beyond the yield surface at \(0\.9"),
        ((0, 0, 10), "no zz in plane stress"),
        ([[0, 1, 0], [0, 0, 0], [0, 0, 0]], "must be symmetric"),
        ([[0, 0, 1], [0, 0, 0], [1, 0, 0]], "no shear out of a 2D mesh"),
        ([[1, 0], [0, 1]], "give a 3 x 3 tensor"),
        (lambda c: (c, 0, 0), "asks for c"),
    ],
)
def test_an_impossible_initial_stress_is_refused(stress, message):
    solid = dp.Solid(ELASTIC, dp.PerfectPlasticity(YIELD), initial_stress=stress)
    with pytest.raises(dp.InputError, match=message):
        run(dp.Mechanics(rectangle(4, 1), solid, "plane_stress", ENDS))


@pytest.mark.parametrize("kinematics", ["small", long("finite")])
def test_a_free_sheet_swells_along_its_own_axes(kinematics):
    values, angle = np.array([0.01, 0.3 if kinematics == "finite" else 0.03, 0.02]), 0.4
    solid = dp.Solid(ELASTIC, swelling=dp.Swelling(tuple(values), angle=angle))
    domain = dp.Domain(rectangle().mesh, {"left": 1}, points={"origin": [(0, 0)], "corner": [(1, 0)]})
    held = [dp.Displacement("origin", 0, 0), dp.Displacement("corner", y=0)]
    simulation = solved(dp.Mechanics(domain, solid, "plane_stress", held, concentration=1, kinematics=kinematics))
    turn = np.array([[np.cos(angle), -np.sin(angle), 0], [np.sin(angle), np.cos(angle), 0], [0, 0, 1]])
    values *= np.log1p(values.sum()) / values.sum() if kinematics == "finite" else 1
    np.testing.assert_allclose(simulation.mechanics.strain.dat.data_ro[0], turn * values @ turn.T, atol=1e-7)
    assert simulation.probe((0.5, 0.5))["von_mises"] < 1e-6 * YOUNG


@pytest.mark.parametrize("hypothesis", ["plane_strain", long("3d")])
def test_a_held_block_is_stressed_by_an_expansion_that_differs_by_direction(hypothesis):
    alpha = np.array([[1, 0.5, 0], [0.5, 2, 0], [0, 0, -3]]) * 1e-5
    domain = box() if hypothesis == "3d" else rectangle()
    held = [dp.Displacement(list(domain.boundaries), *[0] * domain.dimension)]
    mechanics = dp.Mechanics(domain, dp.Solid(ELASTIC, expansion=dp.ThermalExpansion(alpha, 300)), hypothesis, held)
    solved(mechanics, temperature=400)
    expected = -100 * YOUNG / (1 + POISSON) * (alpha + POISSON / (1 - 2 * POISSON) * np.trace(alpha) * np.eye(3))
    np.testing.assert_allclose(mechanics.stress.dat.data_ro[0], expected, atol=1e-6)


def test_a_pulse_of_swelling_between_two_rows_yields_a_bar():
    solid = dp.Solid(ELASTIC, dp.PerfectPlasticity(YIELD), swelling=dp.Swelling((-1e-3, 2e-3, -1e-3)))
    mechanics = dp.Mechanics(rectangle(), solid, "plane_stress", ENDS, concentration=lambda t: fd.sin(np.pi * t))
    assert_close(run(mechanics)["kappa_max"], 2e-3 - YIELD / YOUNG, 0.01)


def test_two_principal_values_are_refused():
    with pytest.raises(dp.InputError, match="three directions"):
        dp.Mechanics(rectangle(), dp.Solid(ELASTIC, swelling=dp.Swelling((1, 2))), "plane_stress", ROLLERS)


def test_another_initial_stress_does_not_resume(folder):
    def resumed(stress, times):
        mechanics = dp.Mechanics(rectangle(), dp.Solid(ELASTIC, initial_stress=stress), "plane_stress", ENDS)
        return dp.Simulation(mechanics).run(times, output=folder, resume=times != [1], progress=False)

    resumed((0, 100, 0), [1])
    assert_close(resumed((0, 100, 0), [1, 2])["von_mises_max"], 100, 1e-9)
    for other in ((0, 90, 0), None):
        with pytest.raises(dp.InputError, match="initial stress"):
            resumed(other, [1, 2, 3])
