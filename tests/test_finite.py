"""Finite strain, against closed forms and CalculiX."""

import warnings

import firedrake as fd
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm, logm, sqrtm
from scipy.spatial.transform import Rotation
from support import (
    ELASTIC,
    POISSON,
    ROOT,
    YIELD,
    YOUNG,
    assert_close,
    assert_histories_agree,
    box,
    imbalance,
    long,
    long_on_two_ranks,
    mapped,
    measured,
    rectangle,
    run,
    sector,
    tangent_checker,
    warns,
)

import dplast as dp
from dplast.mechanics.element import Element
from dplast.mechanics.follower import Followers
from dplast.mechanics.logarithm import Stretch
from dplast.mechanics.points import MaterialPoints
from dplast.mesh.parts import ByRegion

pytestmark = pytest.mark.filterwarnings("error::dplast.DplastWarning")
# One solid's kernels serve every test: only the numbers differ.
ELEMENTS = {
    "plane_stress": lambda: (rectangle(), "plane_stress", 1),
    "plane_strain": lambda: (rectangle(), "plane_strain", 2),
    "axisymmetric": lambda: (rectangle(quadrilateral=True), "axisymmetric", 2),
    "3d": lambda: (box(1, 1, 1, hexahedral=True), "3d", 1),
    "spherical": lambda: (dp.line_mesh([0, 0.5, 1]), "spherical", 2),
}
BARS = ["plane_stress", "axisymmetric", long("3d")]


def metal(modulus=1000, kinematic=0, swelling=0, strength=YIELD):
    return dp.Solid(ELASTIC, dp.LinearHardening(strength, modulus), kinematic, swelling)


def block(element, solid, *more, **options):
    """A unit block on rollers."""
    domain, hypothesis, degree = ELEMENTS[element]()
    rollers = [dp.Displacement("left", x=0), dp.Displacement("bottom", y=0), dp.Displacement("back", z=0)]
    conditions = [*rollers[: domain.dimension], *more]
    return dp.Mechanics(domain, solid, hypothesis, conditions, degree, kinematics="finite", **options)


def corner(mechanics):
    return {"A": [1] * mechanics.domain.dimension}


@pytest.mark.parametrize("size", [1, 2, 3])
@pytest.mark.parametrize("stretches", [(1, 1, 1), (2, 2, 2), (1, 1 + 1e-9, 3), (1, 1.0004, 1.0006), (0.1, 1, 9)])
def test_the_logarithm_and_its_derivatives_at_equal_stretches_too(size, stretches):
    random = np.random.default_rng(3)
    first, second = (expm(skew - skew.T) for skew in random.normal(size=(2, size, size)))
    F, stress, change = first @ np.diag(stretches[:size]) @ second, *random.normal(size=(2, size, size))
    stress = (stress + stress.T)[:, :, None]

    def at(F):
        return Stretch((F - np.eye(size))[:, :, None])

    np.testing.assert_allclose(at(F).strain()[..., 0], logm(F.T @ F) / 2, atol=1e-11)
    np.testing.assert_allclose(at(F).inverse()[..., 0] @ sqrtm(F.T @ F), np.eye(size), atol=1e-11)
    ahead, behind = at(F + 1e-6 * change), at(F - 1e-6 * change)
    work = (stress * (ahead.strain() - behind.strain())).sum() / 2e-6
    assert (at(F).piola(stress)[..., 0] * change).sum() == pytest.approx(work, rel=1e-6)
    expected = (ahead.piola(stress) - behind.piola(stress)).ravel() / 2e-6
    np.testing.assert_allclose(
        at(F).curvature(stress)[..., 0] @ change.ravel(), expected, atol=1e-6 * np.abs(expected).max()
    )


@pytest.mark.parametrize("element", ["plane_stress", "plane_strain", "axisymmetric", long("3d"), "spherical"])
def test_the_tangent_equals_finite_differences(element):
    domain, hypothesis, degree = ELEMENTS[element]()
    random, kind = np.random.default_rng(1), Element(domain, hypothesis, degree, "auto", 1, "finite")
    u, c, followers = fd.Function(kind.vector_space), fd.Function(kind.space), None
    if element != "plane_stress":  # whose pressure has no exact slope
        (followers := Followers(domain, kind, [dp.Pressure("right", 3e3)], u)).set(0, 1, None)
    points = MaterialPoints(kind, ByRegion(domain, metal(kinematic=7e3, swelling=0.1), dp.Solid), u, c, {}, followers)
    _, error = tangent_checker(points)
    x, errors = fd.Function(kind.vector_space).interpolate(domain.mesh.coordinates).dat.data_ro, []
    points.reset()
    c.dat.data[:] = random.uniform(0, 1, c.dat.data.shape)
    rough = 0.02 * random.normal(size=x.shape) * (x > 0)
    for base in (0 * x, 0.3 * x, 0.3 * x + rough, 0.1 * x + 0.2 * x * x[..., ::-1] - rough):
        errors.append(error(base, random, 1e-7))
        points.accept()
        c.dat.data[:] += 0.3
    measured("relative error", max(errors))
    assert max(errors) < 1e-6
    assert points.values("kappa").max() > 0.05


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("element", BARS)
@long_on_two_ranks
def test_a_bar_is_stretched_to_twice_its_length_and_passes_a_quarter_of_the_flow(element):
    mechanics = block(element, metal(), dp.Displacement("top", y=lambda t: t))
    ends = [dp.Concentration("bottom", 1), dp.Concentration("top", 0)]
    history = run(
        mechanics, dp.Transport(mechanics.domain, dp.Diffusivity(3), ends), [0.1, 0.4, 0.7, 1], corner(mechanics)
    )
    stretch, area = 1 + history["time"], np.pi if element == "axisymmetric" else 1
    tau = (YIELD + 1000 * np.log(stretch)) / (1 + 1000 / YOUNG)
    volume = np.exp((1 - 2 * POISSON) * tau / YOUNG)
    assert_close(history["reaction_y_top"], tau * area / stretch, 1e-6)
    assert_close([history["sigma_yy_A"], history["von_mises_max"], 3 * history["sigma_h_A"]], tau / volume, 1e-5)
    assert_close(
        [history["kappa_A"], 1 + history["ux_A"]], [np.log(stretch) - tau / YOUNG, (volume / stretch) ** 0.5], 1e-6
    )
    assert_close(history["flux_top"], 3 * area / stretch**2, 1e-6)


def test_simple_shear_does_not_soften():
    """As it would if the plastic strain were subtracted from the whole logarithmic one."""
    domain, hypothesis, degree = ELEMENTS["plane_strain"]()
    y = fd.SpatialCoordinate(domain.mesh)[1]
    held = [dp.Displacement(list(domain.boundaries), lambda t: t * y, 0)]
    mechanics = dp.Mechanics(domain, metal(100), hypothesis, held, degree, kinematics="finite")
    history = run(mechanics, None, [1, 2, 4], corner(mechanics))
    kappa = history["time"] / np.sqrt(3)
    assert_close([history["kappa_A"], np.sqrt(3) * history["sigma_xy_A"]], [kappa, YIELD + 100 * kappa], 0.005)


def test_a_dead_load_stops_at_consideres_limit():
    mechanics = block("plane_stress", metal(), dp.Traction("top", y=lambda t: 600 * t))
    slope = 1000 / (1 + 1000 / YOUNG)  # the peak is where tau equals this
    with pytest.raises(dp.ConvergenceError, match="collapse, necking or buckling") as stopped:
        run(mechanics, times=[0.5, 0.7, 0.8])
    assert_close(600 * stopped.value.time, slope / np.exp(1 - YIELD / 1000), 0.005)


@pytest.mark.parametrize("element", ["plane_stress", "plane_strain", long("3d")])
def test_a_strained_body_turns_with_its_stress(element):
    domain, hypothesis, degree = ELEMENTS[element]()
    size, x = domain.dimension, fd.SpatialCoordinate(domain.mesh)
    strained = np.array([[1.3, 0.4, 0.1], [0, 0.8, 0], [0, 0.1, 0.962]])[:size, :size]
    strained /= np.linalg.det(strained) ** (1 / size)
    axis = np.array([0, 0, 1]) if size == 2 else np.array([1, 2, 2]) / 3
    gradient, turn = fd.Constant(0 * strained), Rotation.from_rotvec(np.pi / 2 * axis).as_matrix()
    held = [dp.Displacement(list(domain.boundaries), *fd.dot(gradient, x))]
    mechanics = dp.Mechanics(domain, metal(kinematic=5e3), hypothesis, held, degree, kinematics="finite")
    simulation, found = dp.Simulation(mechanics), []
    simulation.step(0)
    for step, share in enumerate(np.linspace(0, 1, 5), 1):
        gradient.assign(
            Rotation.from_rotvec(share * np.pi / 2 * axis).as_matrix()[:size, :size] @ strained - np.eye(size)
        )
        simulation.step(step)
        found.append([function.dat.data_ro.copy() for function in (mechanics.stress, mechanics.kappa)])
    (before, kappa), (after, later) = found[0], found[-1]
    assert kappa.min() > 0.3
    assert_close(later, kappa, 1e-6)
    np.testing.assert_allclose(after, turn @ before @ turn.T, atol=1e-4 * np.abs(before).max())


@pytest.mark.parametrize("element", [*BARS, "spherical"])
def test_free_swelling_to_four_times_the_volume(element):
    solid = (
        dp.Solid(ELASTIC, dp.LinearHardening(YIELD, 1000), 0, 1)
        if element != "spherical"
        else dp.Solid(ELASTIC, dp.LinearHardening(YIELD, 1000), swelling=1, expansion=dp.ThermalExpansion(1e-3, 300))
    )
    mechanics = block(element, solid, concentration=lambda t: t)
    history = run(mechanics, None, [0, 0.5, 1], corner(mechanics), temperature=400)
    assert_close(1 + history["ux_A"], (1 + 3 * history["time"]) ** (1 / 3) * (1.1 if solid.expansion else 1), 1e-7)
    assert (history["kappa_max"][-1], history["von_mises_max"].max() < 1e-6 * YOUNG) == (0, True)


def test_a_swollen_film_flows_both_ways():
    film = dp.line_mesh([0, 0.5, 1])
    held, charge = [dp.Displacement("left", x=0)], dp.Ramp([0, 1, 2], [0, 1, 0])
    mechanics = dp.Mechanics(
        film, metal(0, swelling=1), "plane_strain", held, concentration=charge, kinematics="finite"
    )
    history = run(mechanics, None, [0.5, 1, 1.5, 2], {"A": 1})
    assert_close(history["sigma_yy_A"], YIELD * np.array([-1, -1, 1, 1]), 0.002)
    assert_close(1 + history["ux_A"], [2.5, 4, 2.5, 1], 0.002)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("element", ["plane_stress", "plane_strain", "axisymmetric"])
@pytest.mark.long
def test_small_loads_give_the_small_strain_answer(element):
    def solve(kinematics):
        domain, hypothesis, degree = ELEMENTS[element]()
        load = dp.Ramp([0, 1, 2], [0, 1e-4, -1e-4])
        conditions = [dp.Displacement("bottom", x=0, y=0), dp.Pressure("top", load), dp.BodyForce(x=1e-5)]
        solid = metal(2e4, 1e4, strength=5e-5)
        mechanics = dp.Mechanics(domain, solid, hypothesis, conditions, degree, kinematics=kinematics)
        return run(mechanics, None, [0, 0.7, 1, 2], {"A": (0.7, 0.2)}, stepping=dp.Stepping(tolerance=None))

    warnings.filterwarnings("ignore", "Plastic flow changes direction")
    small = solve("small")
    assert small["kappa_max"][-1] > 1e-9
    assert_histories_agree(solve("finite"), {key: small[key] for key in small if key not in ("cuts", "substeps")}, 1e-5)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("element", ["plane_stress", "axisymmetric", long("3d")])
@long_on_two_ranks
def test_a_pressure_acts_on_the_deformed_surface(element):
    pressure = dp.Ramp([0, 1, 1], [0, 500, 700])
    mechanics = block(element, metal(), dp.Pressure("top", pressure))
    history = run(mechanics, None, [0.75, 0.99, 1.5], corner(mechanics))
    assert history["uy_A"][-1] < -0.3
    assert_close(history["sigma_yy_A"], [-375, -495, -700], 1e-5)


@pytest.mark.parametrize("solver", ["auto", "direct"])
@pytest.mark.long
def test_a_cantilever_curls_under_a_follower_pressure(solver):
    """The elastica, with EI = 1 and a pressure of 12 on a length of 1."""

    def bend(s, y):  # from the tip: the angle, the moment, the shear and the tension
        return [-y[1], y[2], 12 - y[3] * y[1], y[2] * y[1], np.cos(y[0]), np.sin(y[0])]

    angle, *_, along, across = solve_ivp(bend, (0, 1), np.zeros(6), rtol=1e-10, atol=1e-12).y[:, -1]
    tip = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]]) @ [along, across]
    domain, solid = rectangle(40, 1, 1, 0.004, quadrilateral=True), dp.Solid(dp.Elasticity(12 / 0.004**3, 0))
    conditions = [dp.Displacement("left", 0, 0), dp.Pressure("bottom", lambda t: 12 * t)]
    mechanics = dp.Mechanics(domain, solid, "plane_strain", conditions, 2, solver, kinematics="finite")
    history = run(mechanics, None, [1], {"A": (1, 0.002)})
    assert angle < -1.5
    np.testing.assert_allclose([1 + history["ux_A"][0], history["uy_A"][0]], tip, atol=0.005)


@pytest.mark.parametrize("quadrilateral, degree", [(True, 1), (True, 2), (False, 2)])
@pytest.mark.long
def test_a_tube_doubles_its_bore_without_locking(quadrilateral, degree):
    domain = sector(rectangle(6, 8, quadrilateral=quadrilateral), 1, 2, degree=degree)
    x, y = fd.SpatialCoordinate(domain.mesh)
    conditions = [dp.Displacement("bottom", y=0), dp.Displacement("top", x=0)]
    conditions.append(dp.Displacement("left", lambda t: t * x, lambda t: t * y))
    warnings.filterwarnings("ignore", "The equilibrium")
    mechanics = dp.Mechanics(domain, metal(0), "plane_strain", conditions, degree, kinematics="finite")
    simulation = dp.Simulation(mechanics)
    simulation.run(np.linspace(0.1, 1, 10), progress=False)
    points = simulation.quadrature_values()
    # The hoop force on a quarter is the pressure times the bore; the mean stress gives it too.
    pressure = 2 / np.sqrt(3) * YIELD * np.log(np.sqrt(7) / 2)
    virial = (points["volume"] * (points["sigma_xx"] + points["sigma_yy"])).sum()
    assert_close(virial, pressure * np.pi / 2 * 2**2, 0.01)


@pytest.mark.long
def test_an_inverted_cell_is_named_and_a_buckling_column_is_pointed_out():
    crushed = block(
        "plane_stress", dp.Solid(dp.Elasticity(1, 0)), dp.Displacement("top", y=lambda t: -1.2 * t), solver="amg"
    )
    with pytest.raises(dp.ConvergenceError, match=r"The cell at \(.*turns inside out") as stopped:
        run(crushed, times=[0.25, 1])
    assert (len(stopped.value.history["time"]), 0.25 < stopped.value.time < 1 / 1.2) == (1, True)
    domain, euler = rectangle(40, 1, 1, 0.02, quadrilateral=True), np.pi**2 * 0.02**2 / 3
    ends = [dp.Displacement("left", 0, 0), dp.Displacement("right", lambda t: -euler * t, 0)]
    column = dp.Mechanics(domain, dp.Solid(dp.Elasticity(1, 0)), "plane_strain", ends, 2, kinematics="finite")
    (simulation := dp.Simulation(column)).step(0.95)
    with warns("is not stable"):
        simulation.step(1.05)


def test_small_strain_names_the_remedy():
    domain = dp.line_mesh([0, 1], hypothesis="spherical")
    with warns("swelling strain exceeds 0.2.*kinematics='finite'"):
        run(dp.Mechanics(domain, metal(swelling=1), concentration=1))
    with pytest.raises(dp.MaterialError, match=r"The swollen volume .* must be positive"):
        run(dp.Mechanics(domain, metal(swelling=-1), concentration=1, kinematics="finite"))
    with pytest.raises(dp.InputError, match="kinematics must be one of"):
        dp.Mechanics(domain, metal(), kinematics="large")


def sheared(folder, times, kinematics="finite", **options):
    domain = rectangle(4, 4)
    conditions = [
        dp.Displacement("bottom", 0, 0),
        dp.Displacement("top", lambda t: 0.5 * t, 0),
        dp.Pressure("right", 20),
    ]
    mechanics = dp.Mechanics(
        domain, metal(kinematic=500, swelling=0.01), "plane_strain", conditions, 2, kinematics=kinematics
    )
    transport = dp.Transport(
        domain, dp.Diffusivity((1, 0.01), 0.5), [dp.Concentration("left", 1)], transient=True, initial=0.1,
        traps=[dp.OrianiTrap(lambda kappa: 0.1 + kappa, 50, 10)], drift=dp.StressDrift(1e-3, 1, 1), **options
    )  # fmt: skip
    simulation = dp.Simulation(mechanics, transport, stepping=dp.Stepping(tolerance=None, max_step=0.125))
    return simulation.run(times, {"P": (0.3, 0.8)}, folder, folder is not None, progress=False)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("conservative", [False, True])
@long_on_two_ranks
def test_species_in_a_sheared_block_balances_and_resumes(folder, conservative):
    warnings.filterwarnings("ignore", "Plastic flow changes direction|At t = .* the bounds")
    whole = sheared(None, times := [0, 0.25, 0.5], conservative=conservative)
    assert (imbalance(whole) < 1e-8 * whole["content"][-1], whole["c_min"].min() >= 0) == (True, True)
    assert not conservative or np.abs(whole["added_by_bounds"]).max() < 1e-10
    sheared(folder, times[:2], conservative=conservative)
    with pytest.raises(dp.InputError, match="other element"):
        sheared(folder, times, "small", conservative=conservative)
    compared = {key: whole[key] for key in whole if key not in ("passes", "added_by_bounds", "bounds_rate")}
    assert_histories_agree(sheared(folder, times, conservative=conservative), compared, 1e-4)


@pytest.mark.parametrize(("across", "degree"), [(4, 2), long(8, 1)])
def test_the_necking_bar_from_its_seven_times_alone(across, degree):
    """Simo's benchmark. The table is CalculiX 2.20's, on 16 by 64 quadratic cells in 140 steps."""
    force = [69860, 75813, 77253, 71191, 59460, 43035, 21866]
    radius = [6.1739, 6.0449, 5.8223, 5.2636, 4.4793, 3.4791, 2.2115]

    def shape(s, t):
        return s * 6.413 * (0.982 + 0.018 * (0.2 * t + 0.8 * t**3)), 26.667 * (0.2 * t + 0.8 * t**3)

    domain = mapped(rectangle(across, 4 * across, quadrilateral=True), shape)
    steel = dp.Solid(dp.Elasticity(206.9e3, 0.29), lambda kappa, c: 715 - 265 * fd.exp(-16.93 * kappa) + 129.24 * kappa)
    pulled = [dp.Displacement("bottom", y=0), dp.Displacement("top", y=lambda t: t)]
    mechanics = dp.Mechanics(domain, steel, "axisymmetric", pulled, degree, kinematics="finite")
    history = run(mechanics, None, range(1, 8), {"neck": (6.413 * 0.982, 0)})
    found = np.array([history["reaction_y_top"], 6.413 * 0.982 + history["ux_neck"]])
    assert_close(found[:, :5], np.array([force, radius])[:, :5], 0.01)
    assert_close(found[:, 5], [force[5], radius[5]], 0.03)
    measured("error at 7 mm", np.abs(found[:, 6] / [force[6], radius[6]] - 1).max())


@pytest.mark.long
def test_hydrogen_at_a_blunting_crack():
    """The values are CalculiX 2.20's, on this mesh refined once. Held for long, c goes as exp(V sigma_h / RT)."""
    domain, c0 = dp.read_mesh(ROOT / "demos" / "crack_tip.inp"), 2.084e12
    x, y = fd.SpatialCoordinate(domain.mesh)
    angle = fd.atan2(y, x)
    size = 89.2 * np.sqrt(1000 / (2 * np.pi)) * 1.3 / 207e3 * (x * x + y * y) ** 0.25 * (1.8 - fd.cos(angle))
    rim = [lambda t, part=part: min(t / 130, 1) * size * part(angle / 2) for part in (fd.cos, fd.sin)]
    iron = dp.Solid(dp.Elasticity(207e3, 0.3), dp.SwiftHardening(250, 250 / 207e3, 0.2))
    conditions = [dp.Displacement("ligament", y=0), dp.Displacement("outer", *rim)]
    mechanics = dp.Mechanics(domain, iron, "plane_strain", conditions, 2, kinematics="finite")
    trap = dp.OrianiTrap(lambda kappa: 10 ** (14.26 - 2.33 * fd.exp(-5.5 * kappa)), np.exp(60e6 / 8314.5 / 300), 5.1e20)
    transport = dp.Transport(
        domain, dp.Diffusivity(0.0127), [dp.EquilibriumConcentration(["crack", "outer"], c0)],
        transient=True, initial=c0, traps=[trap], drift=dp.StressDrift(2000, 300, 8314.5),
    )  # fmt: skip
    simulation = dp.Simulation(mechanics, transport)
    simulation.run([130, 1e8], progress=False)
    notch = [(0.005 * np.cos(turn), 0.005 * np.sin(turn)) for turn in np.linspace(0, np.pi / 2, 25)]
    face = simulation.profile([*notch, *((-behind, 0.005) for behind in np.linspace(1e-3, 0.05, 200))])
    tip, height = face["x"][0] + face["ux"][0], (face["y"] + face["uy"])[10:]
    assert_close(2 * np.interp(0, (tip - face["x"] - face["ux"])[10:] - height, height), 0.0448, 0.03)
    ligament = simulation.profile([(distance, 0) for distance in np.geomspace(0.005, 10, 1000)])
    ahead, stress = ligament["x"] + ligament["ux"] - tip, ligament["sigma_h"]
    assert_close(np.interp([0.2, 0.5, 1, 5], ahead, stress), [943, 776, 671, 432], 0.03)
    assert_close(stress.max(), 1202, 0.03)
    assert_close(ligament["c"].max() / c0, 2.62, 0.03)
    assert_close(ligament["c_trapped"].max() / c0, 87, 0.03)
    assert 0.03 < ahead[ligament["c"].argmax()] < 0.08
