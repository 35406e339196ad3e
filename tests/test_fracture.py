"""Phase-field fracture, against closed forms and published peaks."""

import firedrake as fd
import matplotlib.pyplot as plt
import notched
import numpy as np
import pytest
from scipy.integrate import cumulative_trapezoid
from scipy.special import erfc
from support import (
    SIDES,
    assert_close,
    assert_histories_agree,
    box,
    imbalance,
    long,
    long_on_two_ranks,
    mapped,
    measured,
    paraview_grid,
    rectangle,
    run,
    tangent_checker,
    warns,
)

import dplast as dp
from dplast.mechanics.degradation import Degradation
from dplast.mechanics.element import Element
from dplast.mechanics.points import MaterialPoints
from dplast.mesh.parts import ByRegion

pytestmark = pytest.mark.filterwarnings("error::dplast.DplastWarning")
E, GC, LENGTH = 1e3, 0.03, 2.0  # a unit block is too short to localise
BRITTLE = dp.Solid(dp.Elasticity(E, 0))
PEAKS = {"AT2": 9 / 16 * np.sqrt(E * GC / (3 * LENGTH)), "AT1": np.sqrt(3 * E * GC / (8 * LENGTH))}
ELEMENTS = {
    "plane_stress": lambda: (rectangle(), "plane_stress", 1),
    "plane_strain": lambda: (rectangle(), "plane_strain", 2),
    "axisymmetric": lambda: (rectangle(quadrilateral=True), "axisymmetric", 1),
    "3d": lambda: (box(1, 1, 1, hexahedral=True), "3d", 1),
}
QUICK_ELEMENTS = ["plane_stress", "plane_strain", long("axisymmetric"), long("3d")]


def ductile(strength=1.5, modulus=100, kinematic=0):
    return dp.Solid(dp.Elasticity(E, 0.3), dp.LinearHardening(strength, modulus), kinematic)


def block(element, top, solid=BRITTLE, **options):
    domain, hypothesis, degree = ELEMENTS[element]()
    rollers = [dp.Displacement("left", x=0), dp.Displacement("bottom", y=0), dp.Displacement("back", z=0)]
    return dp.Mechanics(domain, solid, hypothesis, [*rollers[: domain.dimension], top], degree, **options)


def break_(mechanics, times, toughness=GC, length=LENGTH, transport=None, probes=None, simulation=(), **options):
    fracture = dp.Fracture(mechanics.domain, toughness, length, **options)
    return run(mechanics, transport, times, probes, fracture=fracture, **dict(simulation))


def uniform_damage(model, energy, toughness=GC):
    if model == "AT2":
        return 2 * energy / (2 * energy + toughness / LENGTH)
    return np.maximum(1 - 3 * toughness / (16 * LENGTH * energy), 0)


def bar(cells=200, left=0):
    return dp.line_mesh(np.linspace(left, 1, cells + 1), {"a": (left, 0.5), "b": (0.5, 1)})


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("element", QUICK_ELEMENTS)
@pytest.mark.parametrize("model", PEAKS)
def test_a_uniform_bar_peaks_and_unloads_with_its_damage(element, model):
    critical = np.sqrt(GC / (3 * LENGTH * E)) if model == "AT2" else PEAKS["AT1"] / E
    pull = dp.Ramp([0, 2, 4], [0, 2 * critical, 0])
    history = break_(block(element, dp.Displacement("top", y=pull)), [0.5, 0.9, 1, 1.1, 2, 3], model=model)
    stress, strain = (
        history["reaction_y_top"] / (np.pi if element == "axisymmetric" else 1),
        np.array([*map(pull, history["time"])]),
    )
    damage = np.maximum.accumulate(uniform_damage(model, E * strain**2 / 2))
    np.testing.assert_allclose(history["damage_max"], damage, atol=1e-6)
    assert (history["damage_max"][1] == 0) == (model == "AT1")
    assert stress.argmax() == 2
    assert_close([stress[2], stress[-1] / strain[-1]], [PEAKS[model], (1 - damage[-1]) ** 2 * E], 1e-3)


@pytest.mark.parametrize("model", PEAKS)
def test_the_profile_beside_a_crack(model):
    domain = dp.Domain(bar().mesh, {"left": 1, "right": 2}, points={"notch": 0.5})
    mechanics = dp.Mechanics(domain, BRITTLE, "plane_strain", [dp.Displacement(["left", "right"], x=0)])
    simulation = dp.Simulation(mechanics, fracture=dp.Fracture(domain, GC, 0.05, model=model, crack="notch"))
    row, profile = simulation.step(0), simulation.profile([0.5, 1])
    x = profile["distance"] / 0.05
    np.testing.assert_allclose(
        profile["damage"], np.exp(-x) if model == "AT2" else np.maximum(1 - x / 2, 0) ** 2, atol=1e-3
    )
    assert_close([row["crack_area"], row["fracture_energy"] / GC], 1, 1e-3)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("kinematics", ["small", "finite"])
@long_on_two_ranks
def test_a_long_bar_breaks_where_it_is_weakest_with_the_energy_of_one_crack(kinematics):
    domain = dp.line_mesh(np.linspace(0, 1, 101), {"a": (0, 0.3), "weak": (0.3, 0.31), "b": (0.31, 1)})
    ends = [dp.Displacement("left", x=0), dp.Displacement("right", x=lambda t: t)]
    mechanics = dp.Mechanics(domain, BRITTLE, "plane_strain", ends, kinematics=kinematics)
    toughness = {"a": GC, "weak": 0.99 * GC, "b": GC}
    history = break_(mechanics, [0.01, 0.05], toughness, 0.05, probes={"A": 0.305}, model="AT1")
    assert (history["damage_max"][0], history["damage_A"][1] > 0.99, history["ruptured"][1]) == (0, True, 0)
    assert_close(history["fracture_energy"][1], GC * (1 + 3 * 0.01 / (8 * 0.05)), 0.01)
    assert abs(history["reaction_x_right"][1]) < 1e-3 * history["reaction_x_right"][0]


@pytest.mark.parametrize("element", QUICK_ELEMENTS)
def test_a_split_spares_compression(element):
    push = dp.Displacement("top", y=-0.01)
    spared = break_(block(element, push), [0], split="spectral")
    assert spared["damage_max"][0] < 1e-9
    assert_close(break_(block(element, push), [0])["damage_max"], uniform_damage("AT2", E * 0.01**2 / 2), 1e-4)
    domain, hypothesis, degree = ELEMENTS[element]()
    squeezed = [dp.Displacement(list(domain.boundaries), *(-0.01 * fd.SpatialCoordinate(domain.mesh)))]
    history = break_(dp.Mechanics(domain, BRITTLE, hypothesis, squeezed, degree), [0], split="volumetric")
    # Plane strain has no strain along z, and so some shear.
    shear = E * 0.01**2 / 3 if hypothesis == "plane_strain" else 0
    assert history["damage_max"][0] == pytest.approx(uniform_damage("AT2", shear), abs=1e-6)


@pytest.mark.parametrize("element", QUICK_ELEMENTS)
@pytest.mark.parametrize("split", [None, "volumetric", "spectral"])
@pytest.mark.parametrize("kinematics", ["small", "finite"])
def test_the_damaged_tangent_equals_finite_differences(element, split, kinematics):
    domain, hypothesis, degree = ELEMENTS[element]()
    random, kind = np.random.default_rng(1), Element(domain, hypothesis, degree, "auto", 1, kinematics)
    u, c, damage = fd.Function(kind.vector_space), fd.Function(kind.space), fd.Function(kind.space)
    damage.dat.data[:] = random.uniform(0, 1, damage.dat.data.shape)
    solids = ByRegion(domain, ductile(20, 100, 50), dp.Solid)
    points = MaterialPoints(kind, solids, u, c, {}, None, Degradation(kind, damage, split))
    matrix, error = tangent_checker(points)
    points.reset()
    for size in (1e-3, 0.02, 0.02):
        assert error(size * random.normal(size=u.dat.data.shape), random, 1e-8) < 1e-6
        assert matrix.isSymmetric(1e-9 * E) or not points.symmetric
        points.accept()
    assert points.values("kappa").max() > 0.01


@pytest.mark.parametrize(
    ("element", "share", "kinematics"),
    [
        ("plane_stress", 0, "small"),
        ("plane_stress", 1, "small"),
        long("axisymmetric", 0.1, "finite"),
        long("3d", 0.3, "small"),
    ],
)
def test_a_ductile_bar_and_its_energies(element, share, kinematics):
    mechanics = block(
        element, dp.Displacement("top", y=lambda t: t), ductile(kinematic=40, modulus=60), kinematics=kinematics
    )
    history = break_(mechanics, np.append([0, 0.0015], np.linspace(0.002, 0.02, 37)), plastic_work=share)
    stretch, area = np.linspace(0, 0.02, 401), np.pi if element == "axisymmetric" else 1
    strain = np.log1p(stretch) if kinematics == "finite" else stretch
    kappa = np.maximum(E * strain - 1.5, 0) / (E + 100)
    intact = E * (strain - kappa)
    damage = uniform_damage("AT2", intact**2 / (2 * E) + share * (1.5 * kappa + 50 * kappa**2))
    force = (1 - damage) ** 2 * intact * area / (1 + stretch * (kinematics == "finite"))
    assert_close(history["reaction_y_top"][1:], np.interp(history["time"], stretch, force)[1:], 2e-3)
    stored = sum(history[f"{name}_energy"][-1] for name in ("elastic", "plastic", "fracture"))
    assert_close(stored, np.trapezoid(force, stretch), 0.01)


@pytest.mark.parallel([1, 2])
def test_the_toughness_reads_species_heat_and_products_by_region():
    def embrittled(c, c_trapped, T, extent):
        return GC * T / 600 / (1 + c + c_trapped + extent)

    mechanics = block("plane_stress", dp.Displacement("top", y=0.002))
    transport = dp.Transport(
        mechanics.domain, dp.Diffusivity(1), transient=True, initial=1, traps=[dp.OrianiTrap(1, 1, 1)],
        reactions=[dp.Reaction(1, consumes=0)],
    )  # fmt: skip
    history = break_(mechanics, [0, 1.5], embrittled, transport=transport, simulation={"temperature": 300})
    assert_close(history["damage_max"], uniform_damage("AT2", E * 2e-6, GC / np.array([5, 8])), 1e-3)
    given = block("plane_stress", dp.Displacement("top", y=0.002), concentration=3)
    assert_close(
        break_(given, [0], lambda c: GC / (1 + c))["damage_max"], uniform_damage("AT2", E * 2e-6, GC / 4), 1e-4
    )


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("plastic", [False, True])
@pytest.mark.parametrize("kinematics", ["small", "finite"])
@long_on_two_ranks
def test_a_dead_load_breaks_a_bar_when_the_species_has_weakened_it(plastic, kinematics, folder):
    """One requested time, long after. A thin bar fills evenly: c = 1 - exp(-t)."""
    domain, load = bar(50), 0.8 * np.sqrt(3 * E * GC / (8 * 0.1))
    solid = dp.Solid(dp.Elasticity(E, 0), dp.LinearHardening(2, 500) if plastic else None)
    conditions = [dp.Displacement("left", x=0), dp.Traction("right", x=load)]
    mechanics = dp.Mechanics(domain, solid, "plane_stress", conditions, kinematics=kinematics)
    transport = dp.Transport(domain, dp.Diffusivity(1), [dp.Source(lambda t: np.exp(-t))], transient=True)
    x = fd.SpatialCoordinate(domain.mesh)[0]
    fracture = dp.Fracture(
        domain, lambda c: GC * (1 + 0.01 * abs(x - 0.5)) * (1 - 0.5 * c), 0.1, model="AT1", plastic_work=0
    )
    simulation = dp.Simulation(mechanics, transport, fracture=fracture)
    start = simulation.step(0)
    history = simulation.run([10, 20], {"A": 0.5}, folder, progress=False)
    assert (list(history["ruptured"]), history["damage_max"][0] > 0.99, simulation.time) == (
        [1],
        True,
        history["time"][0],
    )
    assert_close(3 * GC * (1 - 0.5 * history["c_A"]) / (16 * 0.1), start["elastic_energy"], 0.02)
    assert_close(history["c_A"], 1 - np.exp(-history["time"]), 0.005)
    assert dp.read_history(folder)["time"] == history["time"]
    with pytest.raises(dp.InputError, match=r"the body has broken.*reset"):
        simulation.step(30)


@pytest.mark.parametrize("shunted", [False, True])
def test_a_piece_that_breaks_off_ends_the_run_unless_the_load_has_another_path(shunted):
    """A bar is held at both ends, or at one, and pulled at two points. Its last fifth is weak, and is in tension."""
    vertices, strength = np.linspace(0, 1, 101), np.sqrt(3 * E * GC / (8 * 0.05))
    parts = {"a": (0, 0.7), "weak": (0.7, 1)}
    domain = dp.line_mesh(vertices, parts)
    domain = dp.Domain(domain.mesh, domain.boundaries, domain.regions, points={"pin": 0.6})
    if shunted:  # the weak side takes 0.6 of the force until it breaks, and the strong side then takes it all
        loads = [dp.Displacement("left", x=0), dp.Displacement("right", x=0)]
        loads.append(dp.Force("pin", x=lambda t: -t * strength / 0.6))
    else:
        loads = [dp.Displacement("left", x=0), dp.Force("pin", x=lambda t: 3 * t * strength)]
        loads.append(dp.Force("right", x=lambda t: t * strength))
    x = fd.SpatialCoordinate(domain.mesh)[0]
    toughness = {"a": 100 * GC, "weak": GC * (1 + 0.01 * abs(x - 0.85))}
    mechanics = dp.Mechanics(domain, BRITTLE, "plane_stress", loads)
    history = break_(mechanics, [0.9, 1.2], toughness, 0.05, model="AT1")
    assert (history["damage_max"][0], history["damage_max"][1] > 0.99) == (0, True)
    assert history["ruptured"][1] == (not shunted)
    if shunted:
        assert_close(history["reaction_x_left"][1], 1.2 * strength / 0.6, 1e-3)
    else:
        assert_close(history["time"][1], 1, 0.02)
        with warns("somewhere between t = 0.9 and 1.2"):
            break_(
                mechanics,
                [0.9, 1.2],
                toughness,
                0.05,
                model="AT1",
                simulation={"stepping": dp.Stepping(tolerance=None)},
            )


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("kinematics", ["small", "finite"])
@pytest.mark.filterwarnings("ignore:The plastic strain exceeds")
@long_on_two_ranks
def test_a_tough_bar_that_collapses_has_ruptured_then(kinematics):
    """At its yield stress without hardening; and with it, at finite strain, at Considere's load."""
    modulus = 3 * (kinematics == "finite")
    pull = dp.Traction("top", y=lambda t: t)
    history = break_(block("plane_stress", pull, ductile(modulus=modulus), kinematics=kinematics), [1, 1e4], 1e6)
    slope = 1 / (1 / E + 1 / modulus) if modulus else 0
    assert (list(history["ruptured"]), history["passes"].sum() < 500) == ([0, 1], True)
    assert_close(history["time"][1], slope / np.exp(1 - 1.5 / modulus) if modulus else 1.5, 0.002)


@pytest.mark.parametrize("kinematics", [long("small"), long("finite")])
def test_a_thin_ductile_tube_bursts(kinematics):
    """It flows at the pressure ``2/sqrt(3) sigma_y ln(b/a)``, and its plastic work soon breaks it."""
    domain = mapped(
        rectangle(4, 48, quadrilateral=True), lambda s, t: [(1 + 0.1 * s) * f(t * np.pi / 2) for f in (np.cos, np.sin)]
    )
    conditions = [dp.Displacement("bottom", y=0), dp.Displacement("top", x=0), dp.Pressure("left", lambda t: t)]
    steel = dp.Solid(dp.Elasticity(210e3, 0.3), dp.LinearHardening(600, 1000))
    mechanics = dp.Mechanics(domain, steel, "plane_strain", conditions, kinematics=kinematics)
    x, y = fd.SpatialCoordinate(domain.mesh)
    history = break_(mechanics, [50, 1e4], 0.7 * (1 + 0.2 * (x - y) ** 2), 0.08, model="AT1")
    assert (list(history["ruptured"]), history["damage_max"][0], history["damage_max"][1] > 0.99) == ([0, 1], 0, True)
    assert_close(history["time"][1], 2 / np.sqrt(3) * 600 * np.log(1.1), 0.03)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("conservative", [False, True])
@long_on_two_ranks
def test_the_environment_enters_only_a_crack_that_reaches_it(conservative):
    cracks = {
        "open": lambda x, y: (abs(y - 0.2) < 0.025) & (x < 0.8),
        "buried": lambda x, y: (abs(y - 0.8) < 0.025) & (x > 0.4),
    }
    domain = dp.Domain(rectangle(40, 40).mesh, SIDES, cracks)
    mechanics = dp.Mechanics(domain, BRITTLE, "plane_stress", [dp.Displacement(["bottom", "top"], 0, 0)])
    transport = dp.Transport(
        domain, dp.Diffusivity(1), [dp.Concentration("left", 1)], transient=True, conservative=conservative
    )
    probes = {"open": (0.7, 0.2), "beside": (0.5, 0.275), "buried": (0.7, 0.8)}
    history = break_(
        mechanics, [4e-3], length=0.05, transport=transport, probes=probes, crack=list(cracks), ingress=True
    )
    assert (history["c_open"][0] > 0.99, history["c_buried"][0] < 1e-3) == (True, True)
    far, near = erfc(np.array([0.05, 0.025]) / (2 * np.sqrt(4e-3)))  # the open zone may reach one cell further
    assert 0.98 * far < history["c_beside"][0] < near
    assert imbalance(history) < 1e-8 * history["content"][0]
    assert break_(mechanics, [4e-3], length=0.05, transport=transport, probes=probes, crack="open")["c_open"][0] < 1e-6


def coarse_square(folder, times, toughness=2.7, **options):
    domain = notched.square(*notched.band(0.1, 2.5))
    simulation = notched.pulled(domain, 0.1)
    simulation = dp.Simulation(simulation.mechanics, fracture=dp.Fracture(domain, toughness, 0.1))
    return simulation, simulation.run(times, {"A": (0.25, 0)}, folder, folder is not None, progress=False, **options)


@pytest.mark.parallel([1, 2])
@long_on_two_ranks
def test_a_notched_square_parts_stops_resumes_and_is_drawn(folder):
    times = [0.003, 0.005, 0.012, 0.013]

    def parted(history):
        return history["reaction_y_top"][-1] < 0.02 * history["reaction_y_top"].max()

    simulation, whole = coarse_square(None, times, until=parted)
    assert (list(whole["time"]), whole["damage_A"][-1] > 0.8, 0.5 < whole["crack_area"][-1] < 0.8) == (
        times[:3],
        True,
        True,
    )
    coarse_square(folder, times[:2])
    with pytest.raises(dp.InputError, match=r"another problem \(other toughness\)"):
        coarse_square(folder, times, 2.8)
    for _ in range(2):  # the second finds it over
        resumed = coarse_square(folder, times, until=parted)[1]
        assert_histories_agree(resumed, {key: whole[key] for key in ("time", "reaction_y_top", "crack_area")}, 1e-3)
    assert paraview_grid(folder, 3).GetPointData().GetArray("damage").GetRange()[1] > 0.99
    snapshot, (figure, ax) = simulation.snapshot(), plt.subplots()
    assert dp.plot.field(ax, snapshot, "damage", hide=0.95).norm.vmax == pytest.approx(0.95)
    assert np.isin(dp.plot.field(ax, snapshot, "sigma_yy", hide=0.95).get_array(), snapshot["sigma_yy"]).all()
    plt.close(figure)


def test_bad_fracture_is_refused_and_coarse_cells_are_pointed_out():
    mechanics = block("plane_stress", dp.Displacement("top", y=0.1))
    domain, transport = mechanics.domain, dp.Transport(mechanics.domain, dp.Diffusivity(1), transient=True)
    for options, message in (
        ({"model": "AT3"}, "model must be one of"),
        ({"split": "tension"}, "split must be one of"),
        ({"plastic_work": 2}, "a share, from 0 to 1"),
        ({"crack": "slit"}, "Unknown boundary 'slit'"),
        ({"length": 0}, "length must be greater than 0"),
        ({"toughness": lambda c: c - 1}, "The toughness is -1 at"),
        ({"ingress": True}, "Add a Transport"),
        ({"ingress": True, "transport": transport, "simulation": {"coupling": dp.OneWay()}}, r"TwoWay\(\)"),
    ):
        with pytest.raises(dp.InputError, match=message):
            break_(mechanics, [0], **options)
    with pytest.raises(dp.InputError, match="Fracture needs a solid"):
        dp.Simulation(transport=transport, fracture=dp.Fracture(domain, 1, 1))
    with warns("too large for the length 0.1"):
        break_(mechanics, [0], length=0.1)


@pytest.mark.long
@pytest.mark.parametrize(
    ("length", "c0", "peak", "at"),
    [
        (0.05, 0, 568.2, 0.00561),
        (0.05, 0.1, 415.9, 0.00404),
        (0.05, 0.5, 286.8, 0.0028),
        (0.05, 1, 247.7, 0.00242),
        (0.015, 0, 691.3, 0.00557),
    ],
)
def test_the_peaks_of_the_notched_square(length, c0, peak, at):
    """The values are a separate NumPy code's, with converged passes."""
    simulation = notched.pulled(notched.square(*notched.band(length, 7 if length > 0.02 else 5)), length, c0)
    times = at * np.append(np.linspace(0, 0.9, 19), np.linspace(0.905, 1.1, 40))
    history = simulation.run(times, progress=False, until=lambda h: h["crack_area"][-1] > 0.5)
    force = history["reaction_y_top"]
    measured("passes", history["passes"].sum())
    assert_close(force.max(), peak, 0.02)
    assert_close(history["time"][force.argmax()], at, 0.03)
    assert (force[-1] < 0.02 * peak, history["passes"].sum() <= 500) == (True, True)


@pytest.mark.long
def test_a_crack_in_shear_curves_down_and_its_energies_balance():
    size = 0.04 / 3
    domain = notched.square(notched.graded(size, -0.03, 0.5), notched.graded(size, -0.5, 0.06))
    conditions = [dp.Displacement("bottom", 0, 0), dp.Displacement("top", lambda t: t, 0)]
    mechanics = dp.Mechanics(domain, dp.Solid(dp.Elasticity(210e3, 0.3)), "plane_strain", conditions)
    simulation = dp.Simulation(mechanics, fracture=dp.Fracture(domain, 2.7, 0.04, split="spectral"))
    history = simulation.run(np.linspace(0, 0.024, 61), progress=False)
    x, y = (snapshot := simulation.snapshot()).points[snapshot["damage"] > 0.95].T
    rows = [x[np.abs(y - level) < 0.01] for level in (-0.1, -0.25, -0.4)]
    assert (y.max() < 0.04, max(map(np.ptp, rows)) < 0.1) == (True, True)  # one crack, and no branch
    first, second = np.diff([*map(np.mean, rows)])
    assert 0 < 1.2 * first < second  # to the right, ever more
    work = cumulative_trapezoid(history["reaction_x_top"], history["time"])
    assert_close((history["elastic_energy"] + history["fracture_energy"])[1:], work, 0.02)
