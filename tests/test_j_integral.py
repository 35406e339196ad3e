"""J and K against the handbook of Tada, Paris and Irwin, ASTM E399, and the field that is applied."""

import math

import firedrake as fd
import numpy as np
import pytest
from netgen import occ
from notched import graded, square
from support import ELASTIC, POISSON, YIELD, YOUNG, assert_close, box, long, mapped, rectangle, run, warns

import dplast as dp

pytestmark = pytest.mark.filterwarnings("error::dplast.DplastWarning", "ignore:The initial stress is not")
SOLID, PLANE = dp.Solid(ELASTIC), YOUNG / (1 - POISSON**2)
# The handbook's formula gives 0.4752 for the round bar, which is 2 % low. CalculiX 2.20 gives 0.4847, from the change
# of the compliance with the depth of the crack, on two graded meshes of quadratic cells that agree to 0.02 %.
EDGE, CENTRE, ROUND = np.array([2.827, 1.186, 4 * 0.4847]) * math.sqrt(math.pi / 2)


def half(width=1.0, height=3.0, crack=0.5, fine=True):
    """Above a crack along y = 0 that ends at x = ``crack``."""
    outline = occ.WorkPlane().MoveTo(0, 0).LineTo(crack, 0).LineTo(width, 0).LineTo(width, height).LineTo(0, height)
    shape = outline.Close().Face()
    names = {
        "inside": lambda x, y: (y < 1e-9) & (x < crack + 1e-9),
        "outside": lambda x, y: (y < 1e-9) & (x > crack - 1e-9),
    }
    names |= {"left": lambda x, y: x < 1e-9, "top": lambda x, y: y > height - 1e-9}
    domain = dp.Domain(dp.generate_mesh(shape, size=width / 4).mesh, names, points={"end": [(width, 0)]})
    for reach in crack * 0.4 ** np.arange(5 * fine):
        domain = domain.refine(lambda x, y, reach=reach: np.hypot(x - crack, y) < reach, size=reach / 5)
    return domain


def K(domain, solid, hypothesis, conditions, direction=1, simulation=False, **options):
    tips = {"A": dp.CrackTip((0.5, 0), (direction, 0), 0.4)}
    temperature = options.pop("temperature", None)
    mechanics = dp.Mechanics(domain, solid, hypothesis, conditions, 2, "direct", tips=tips, **options)
    row = (made := dp.Simulation(mechanics, temperature=temperature)).step(1)
    return (made, row["K_A"]) if simulation else row["K_A"]


PULL, LIGAMENT = dp.Traction("top", y=1), dp.Displacement("outside", y=0)
FREE, MIRRORED = [LIGAMENT, dp.Displacement("end", x=0)], [LIGAMENT, dp.Displacement("left", x=0)]
CASES = {
    "edge": ({}, ("plane_strain", [*FREE, PULL]), EDGE),
    "centre": ({}, ("plane_stress", [*MIRRORED, PULL]), CENTRE),
    "round bar": ({}, ("axisymmetric", [dp.Displacement("inside", y=0), PULL], -1), ROUND),
    "penny": ({"width": 10, "height": 10}, ("axisymmetric", [LIGAMENT, PULL]), 2 * math.sqrt(0.5 / math.pi)),
}


@pytest.fixture(scope="module")
def strip():
    return half()


@pytest.mark.parametrize("case", ["edge", long("centre"), long("round bar"), long("penny")])
def test_the_handbook(case):
    shape, problem, exact = CASES[case]
    assert_close(K(half(**shape), SOLID, *problem), exact, 0.01)


@pytest.mark.long
@pytest.mark.parametrize("case", CASES)
def test_the_handbook_on_a_mesh_from_converge(case):
    shape, problem, exact = CASES[case]
    result = dp.converge(lambda domain: K(domain, SOLID, *problem, simulation=True), half(**shape, fine=False), 0.01)
    assert result.converged
    assert_close(result.value, exact, 0.01)


@pytest.mark.long
def test_the_compact_specimen_on_a_mesh_from_converge():
    """W = 1 and B = 0.5. The pin presses on the upper half of its hole."""
    outline = occ.WorkPlane().MoveTo(-0.25, 0).LineTo(0.5, 0).LineTo(1, 0).LineTo(1, 0.6).LineTo(-0.25, 0.6).Close()
    shape = outline.Face() - occ.WorkPlane().Circle(0, 0.275, 0.125).Face()
    names = {"outside": lambda x, y: (y < 1e-9) & (x > 0.5 - 1e-9), "hole": lambda x, y: np.hypot(x, y - 0.275) < 0.126}
    coarse = dp.Domain(dp.generate_mesh(shape, size=0.15, order=2).mesh, names, points={"end": [(1, 0)]})

    def problem(domain):
        height = fd.max_value(fd.SpatialCoordinate(domain.mesh)[1] - 0.275, 0) / 0.125
        pin = dp.Pressure("hole", height / (np.pi / 2 * 0.125 * 0.5))
        return K(domain, SOLID, "plane_strain", [*FREE, pin], simulation=True, thickness=0.5)

    assert_close(dp.converge(problem, coarse, 0.01).value, 9.659 / 0.5, 0.01)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("load", [dp.Pressure("inside", 1), dp.Force("inside", y=0.5)], ids=["pressure", "force"])
def test_a_load_on_the_faces_acts_as_a_remote_one(strip, load):
    assert_close(K(strip, SOLID, "plane_strain", [*FREE, load]), EDGE, 0.01)


@pytest.mark.long
def test_so_does_one_that_follows_them_in_a_round_bar(strip):
    conditions = [dp.Displacement("inside", y=0), dp.Pressure("outside", 1)]
    assert_close(K(strip, SOLID, "axisymmetric", conditions, -1, kinematics="finite"), ROUND, 0.01)


def test_so_does_an_initial_stress_that_they_release(strip):
    solid = dp.Solid(ELASTIC, initial_stress=(0, 1, 0))
    assert_close(K(strip, solid, "plane_strain", [*FREE, PULL]), EDGE, 0.01)


def shrinking(kind):
    """Each would stress the held strip by 1 + 2 x if it were whole. The last argument is for the simulation."""
    return {
        "initial stress": (dp.Solid(ELASTIC, initial_stress=lambda x: (0, 1 + 2 * x, 0)), {}),
        "heat": (
            dp.Solid(ELASTIC, expansion=dp.ThermalExpansion(1 / YOUNG, 300)),
            {"temperature": lambda t, x: 299 - 2 * x},
        ),
        "swelling": (
            dp.Solid(ELASTIC, swelling=dp.Swelling((0, -1 / YOUNG, 0))),
            {"concentration": lambda t, x: 1 + 2 * x},
        ),
    }[kind]


@pytest.mark.parametrize("kind", ["heat", long("initial stress"), long("swelling")])
def test_a_stress_that_varies_acts_as_the_pressure_that_it_puts_on_the_faces(strip, kind):
    (solid, options), held = shrinking(kind), [*FREE, dp.Displacement("top", y=0)]
    expected = K(strip, SOLID, "plane_stress", [*held, dp.Pressure("inside", lambda t, x: 1 + 2 * x)])
    assert_close(K(strip, solid, "plane_stress", held, **options), expected, 2e-3)


def test_a_free_body_at_a_linear_temperature_has_none(strip):
    solid, options = shrinking("heat")
    assert K(strip, solid, "plane_stress", FREE, **options) < 1e-3 * EDGE


def energy_release(solid, conditions, step=0.005):
    """From the work of a unit traction, on the same mesh with its tip moved to each side."""
    works = []
    for shift in (-step, step):
        domain = half()
        x = domain.mesh.coordinates.dat.data
        x[:, 0] += shift * np.clip(2 - np.hypot(x[:, 0] - 0.5, x[:, 1]) / 0.2, 0, 1)
        mechanics = dp.Mechanics(domain, solid, "plane_stress", conditions, 2, "direct")
        dp.Simulation(mechanics).step(1)
        u = mechanics.displacement
        works.append(fd.assemble(u[1] * fd.ds(domain.boundaries["top"]) + 0.5 * u[1] * fd.dx))
    return np.diff(works) / (2 * step)


@pytest.mark.long
def test_moduli_that_vary_and_a_body_force(strip):
    solid, conditions = (
        dp.Solid(dp.Elasticity(lambda *, x: YOUNG * fd.exp(2 * x - 1), 0.3)),
        [*FREE, PULL, dp.BodyForce(y=0.5)],
    )
    assert_close(K(strip, solid, "plane_stress", conditions) ** 2 / YOUNG, energy_release(solid, conditions), 0.01)


def slit():
    return square(*[graded(0.004, -0.01, 0.01, 0.07)] * 2)


def applied(domain, solid, K, hypothesis="plane_strain", t_stress=0, fracture=None, **options):
    field = dp.KField(["left", "right", "top", "bottom"], lambda t: K * t, t_stress=t_stress)
    tips = {"A": dp.CrackTip((0, 0), (1, 0), 0.45), "B": dp.CrackTip((0, 0), (1, 0), 0.2)}
    mechanics = dp.Mechanics(domain, solid, hypothesis, [field], 2, "direct", tips=tips, **options)
    return run(mechanics, probes={"P": (-0.3, 1e-6)}, fracture=fracture, stepping=dp.Stepping(plastic_tolerance=0.01))


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("hypothesis", ["plane_strain", long("plane_stress")])
def test_the_applied_field_is_measured(hypothesis):
    history = applied(slit(), SOLID, 100, hypothesis, t_stress=-40)
    assert_close([history["K_A"], history["K_B"]], 100, 0.01)
    assert_close(history["sigma_xx_P"], -40, 0.03)
    assert_close(history["J_A"], 100**2 / (PLANE if hypothesis == "plane_strain" else YOUNG), 0.02)


@pytest.mark.long
@pytest.mark.parametrize("kinematics", ["small", "finite"])
def test_two_rings_agree_in_small_scale_yielding(kinematics):
    history = applied(slit(), dp.Solid(ELASTIC, dp.SwiftHardening(YIELD, 1e-3, 0.2)), 80, kinematics=kinematics)
    assert history["kappa_max"] > 2e-3
    assert_close([history["K_A"], history["K_B"]], 80, 0.01)
    assert_close(history["J_A"], history["J_B"], 0.01)


@pytest.mark.long
def test_a_ring_outside_the_damage_measures_the_applied_field():
    domain = slit()
    history = applied(domain, SOLID, 900, fracture=dp.Fracture(domain, 2.7, 0.016, model="AT1"))
    assert history["damage_max"] > 0.1
    assert_close([history["K_A"], history["K_B"]], 900, 0.01)


def test_a_crack_that_is_turned_has_the_same_k():
    turn = np.array([[0.8, -0.6], [0.6, 0.8]])
    found = []
    for domain, rotation in ((slit(), np.eye(2)), (mapped(slit(), lambda x, y: turn @ [x, y]), turn)):
        conditions = [dp.Displacement("bottom", 0, 0), dp.Pressure("top", -1)]
        tips = {"A": dp.CrackTip((0, 0), 3 * rotation[:, 0], 0.4)}
        found += [run(dp.Mechanics(domain, SOLID, "plane_strain", conditions, 2, "direct", tips=tips))["K_A"]]
    assert_close(*found, 1e-6)


def test_a_value_that_means_little_gets_a_warning(strip):
    with warns("is closed"):
        K(strip, SOLID, "plane_strain", [*FREE, dp.Traction("top", y=-1)])
    with warns("larger than a third of its radius"):
        K(half(fine=False), SOLID, "plane_strain", [*FREE, PULL])
    stepped = dp.Solid(dp.Elasticity(lambda *, x: fd.conditional(x > 0.501, 5 * YOUNG, YOUNG), 0.3))
    with warns("within two cells of a jump"):
        K(strip, stepped, "plane_strain", [*FREE, PULL])


def test_what_cannot_work_is_named(strip):
    tip, clamped = dp.CrackTip((0.5, 0), (1, 0), 0.6), [dp.Displacement("left", 0, 0, 0)]
    for problem, message in [
        ((strip, SOLID, "plane_strain", FREE), "reaches a boundary across its direction"),
        ((box(), SOLID, "3d", clamped), "J in 3D"),
        ((strip, dp.Solid(ELASTIC, creep=lambda von_mises: von_mises), "plane_strain", FREE), "does not go with creep"),
    ]:
        with pytest.raises(dp.InputError, match=message):
            dp.Mechanics(*problem, tips={"A": tip})
    with pytest.raises(dp.InputError, match="no node within its radius"):
        dp.Mechanics(
            rectangle(),
            SOLID,
            "plane_strain",
            [dp.Displacement("left", 0, 0)],
            tips={"A": dp.CrackTip((5, 0), (1, 0), 1)},
        )
    with pytest.raises(dp.InputError, match="not for a 3D mesh"):
        dp.Mechanics(box(), SOLID, conditions=[dp.KField("left", 1)])
