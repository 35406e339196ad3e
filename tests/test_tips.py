"""What must not change K: the radius, and how a jump is spelt. Tips that are misplaced. The signs of KI and KII."""

import math

import firedrake as fd
import numpy as np
import pytest
import ufl
from netgen import occ
from scipy.special import j0
from support import ELASTIC, POISSON, YIELD, YOUNG, assert_close, long, mapped
from test_j_integral import EDGE, FREE, PULL, slit

import dplast as dp

pytestmark = pytest.mark.filterwarnings("error::dplast.DplastWarning", "ignore:The initial stress is not")
SOLID, GRADED = dp.Solid(ELASTIC), np.append(0, np.geomspace(0.002, 39, 28))
EXACT = math.sqrt(math.pi)  # under a unit stress, for a crack of length 2 in a wide plate


def plate(whole=False, inside=None, lines=(1.05, 1.1, 1.25)):
    """Above a centre crack from -1 to 1: the right half or, if ``whole``, both. ``inside`` makes a region."""
    xs = np.unique([*(1 + GRADED), *(1 - GRADED[GRADED < 0.9]), 0, *lines])
    xs = np.unique([-xs, xs]) if whole else xs
    names = {"top": lambda x, y: y > 38.9, "left": lambda x, y: x < xs[0] + 1e-9}
    names["ligament"] = lambda x, y: (y < 1e-9) & (abs(x) > 1 - 1e-9)
    names["face"] = lambda x, y: (y < 1e-9) & (abs(x) < 1 + 1e-9)
    regions = inside and {"in": inside, "out": lambda x, y: ~inside(x, y)}
    return dp.Domain(fd.TensorRectangleMesh(xs, GRADED), names, regions)


MIRRORS = [dp.Displacement("ligament", y=0), dp.Displacement("left", x=0)]


def solved(domain, solid, conditions, tips, **options):
    mechanics = dp.Mechanics(domain, solid, "plane_strain", conditions, 2, "direct", tips=tips)
    return dp.Simulation(mechanics, **options).step(1)


def by_radius(domain, solid, top, radii=(0.04, 0.2, 0.5, 0.9), **options):
    tips = {f"R{number}": dp.CrackTip((1, 0), (1, 0), radius) for number, radius in enumerate(radii)}
    row = solved(domain, solid, [*MIRRORS, top], tips, **options)
    return [row[f"K_{name}"] for name in tips]


def band(x, y):
    return x < 1.1


@pytest.mark.parametrize("spelling", ["region", "conditional", "within cells", long("heat")])
@pytest.mark.parallel([1, 2])
def test_a_band_of_initial_stress_acts_on_the_faces_alone_at_any_radius(spelling):
    """By the weight function, K has only the stress that the faces release. A step in yy is in equilibrium."""
    options = {}
    if spelling == "region":
        domain, solid = plate(inside=band), {"in": dp.Solid(ELASTIC, initial_stress=(0, 1, 0)), "out": SOLID}
    elif spelling == "heat":
        domain, solid = plate(), dp.Solid(ELASTIC, expansion=dp.ThermalExpansion((0, 1 / YOUNG, 0), 300))
        options = {"temperature": lambda *, x: 300 - (1 - POISSON**2) * ufl.conditional(x < 1.1, 1, 0)}
    else:
        edge = 1.1 if spelling == "conditional" else 1.08
        domain, solid = plate(), dp.Solid(ELASTIC, initial_stress=lambda x: (0, ufl.conditional(x < edge, 1, 0), 0))
    assert_close(by_radius(domain, solid, dp.Displacement("top", y=0), **options), EXACT, 0.01)


@pytest.mark.parametrize("contrast", [0.01, 0.9, 100])
def test_an_inclusion_is_not_counted_with_the_tip(contrast):
    """The first radius is clear of it."""
    domain = plate(inside=lambda x, y: (x > 1.05) & (x < 1.25) & (y < 0.15))
    solids = {"in": dp.Solid(dp.Elasticity(contrast * YOUNG, POISSON)), "out": SOLID}
    clear, *others = by_radius(domain, solids, PULL)
    assert_close(others, clear, 0.01)


@pytest.mark.long
def test_nor_is_a_soft_weld_that_yields():
    domain = plate(inside=lambda x, y: (x > 1.1) & (x < 1.25))
    solids = {"in": dp.Solid(ELASTIC, dp.LinearHardening(0.5, YOUNG / 10)), "out": SOLID}
    clear, *others = by_radius(domain, solids, PULL, (0.08, 0.5, 0.9), stepping=dp.Stepping(plastic_tolerance=0.003))
    assert_close(others, clear, 0.02)


@pytest.mark.parametrize(
    ("point", "direction", "radius", "message"),
    [
        ((1, 0), (1, 0), 20, r"has another tip.* at \(-1, 0\)"),
        ((1, 0), (-1, 0), 0.9, "is reversed"),
        ((-1, 0), (1, 0), 0.9, r"is reversed.* points along \(-1, 0\)"),
        ((1, 0), (1, 0.3), 0.9, "is not along its crack"),
        ((1.5, 0), (1, 0), 0.9, r"is not at a tip. The nearest is at \(1, 0\)"),
        ((5, 0), (1, 0), 2, "is not at a tip"),
        ((0, 0), (1, 0), 0.9, "is not at a tip"),
        ((1, 3), (1, 0), 2, "is not at a tip"),
    ],
)
@pytest.mark.parallel([1, 2])
def test_a_tip_that_is_misplaced_is_refused_by_name(point, direction, radius, message):
    with pytest.raises(dp.InputError, match=f"'west' .*{message}"):
        solved(plate(whole=True), SOLID, [*MIRRORS, PULL], {"west": dp.CrackTip(point, direction, radius)})


def test_so_is_one_that_is_reversed_in_a_slit():
    with pytest.raises(dp.InputError, match="is reversed"):
        solved(slit(), SOLID, [dp.Displacement("bottom", 0, 0)], {"A": dp.CrackTip((0, 0), (-1, 0), 0.3)})


def test_a_point_and_a_direction_that_are_a_little_off_give_the_tips_k():
    tips = {"A": dp.CrackTip((1, 0.01), (1, 0.003), 0.9), "B": dp.CrackTip((0.97, -0.02), (1, -0.07), 0.9)}
    row = solved(plate(), SOLID, [*MIRRORS, PULL], tips)
    assert_close([row["K_A"], row["K_B"], row["KI_A"], row["KI_B"]], EXACT, 0.01)


def test_the_radius_may_reach_the_grip_of_a_thin_strip():
    """Far ahead of the tip, the strip is stretched between its grips. That energy is what the crack releases."""
    xs, ys = np.unique([5 - GRADED[GRADED < 5], 5 + GRADED[GRADED < 5]]), np.append(GRADED[GRADED < 0.45], 0.5)
    names = {"ligament": lambda x, y: (y < 1e-9) & (x > 5 - 1e-9), "top": lambda x, y: y > 0.5 - 1e-9}
    held = [dp.Displacement("ligament", y=0), dp.Displacement("top", 0, 1e-3)]
    tips = {"A": dp.CrackTip((5, 0), (1, 0), 0.45), "B": dp.CrackTip((5, 0), (1, 0), 3)}
    row = solved(dp.Domain(fd.TensorRectangleMesh(xs, ys), names), SOLID, held, tips)
    constrained = YOUNG * (1 - POISSON) / (1 + POISSON) / (1 - 2 * POISSON)
    exact = math.sqrt(constrained * 1e-6 / 0.5 * YOUNG / (1 - POISSON**2))
    assert_close([row["K_A"], row["K_B"], row["KI_A"]], exact, 0.01)


def test_a_blunt_notch_is_a_tip_and_has_a_direction():
    """Its J is that of a crack, if it is slender."""
    shape = occ.WorkPlane().Rectangle(1, 3).Face() - occ.WorkPlane().Rectangle(0.498, 0.002).Face()
    shape -= occ.WorkPlane().Circle(0.498, 0, 0.002).Face()
    names = {"outside": lambda x, y: y < 1e-9, "top": lambda x, y: y > 3 - 1e-9}
    domain = dp.Domain(dp.generate_mesh(shape, size=0.1).mesh, names, points={"end": [(1, 0)]})
    row = solved(domain, SOLID, [*FREE, PULL], {"A": dp.CrackTip((0.5, 0.001), (1, 0.01), 0.4)})
    assert_close(row["K_A"], EDGE, 0.01)
    with pytest.raises(dp.InputError, match="is reversed"):
        solved(domain, SOLID, [*FREE, PULL], {"A": dp.CrackTip((0.5, 0), (-1, 0), 0.4)})


@pytest.mark.parametrize("shear", [1, -1])
@pytest.mark.parallel([1, 2])
def test_a_shear_on_the_faces_gives_kii_of_its_sign_at_both_tips(shear):
    """A plane of antisymmetry. Each tip has its own axes, with the second one to the left of its direction."""
    held = [dp.Displacement("ligament", x=0), dp.Displacement("top", 0, 0), dp.Traction("face", x=shear)]
    tips = {"A": dp.CrackTip((1, 0), (1, 0), 0.9), "B": dp.CrackTip((-1, 0), (-1, 0), 0.9)}
    row = solved(plate(whole=True), SOLID, held, tips)
    assert_close([row["KII_A"], row["KII_B"]], shear * EXACT, 0.01)
    assert row["KI_A"] == row["KI_B"] == 0


@pytest.mark.parametrize(("opening", "sliding", "angle"), [(1, 0.5, 0), (0.3, -1, 2.5), (1, 0, -1)])
@pytest.mark.parallel([1, 2])
def test_williams_mixed_field_is_measured_in_a_body_that_is_turned(opening, sliding, angle):
    turn = np.array([[math.cos(angle), -math.sin(angle)], [math.sin(angle), math.cos(angle)]])
    domain = mapped(slit(), lambda x, y: turn @ [x, y])
    k, scale = 3 - 4 * POISSON, (1 + POISSON) / YOUNG / math.sqrt(2 * math.pi)
    space = fd.VectorFunctionSpace(domain.mesh, "CG", 2)
    nodes = space.cell_node_map().values_with_halo
    places = fd.Function(space).interpolate(fd.SpatialCoordinate(domain.mesh)).dat.data_ro_with_halos @ turn
    inward = places.copy()
    inward[nodes] += 1e-9 * (places[nodes].mean(axis=1, keepdims=True) - places[nodes])  # to tell the faces apart
    r, theta = np.hypot(*places.T), np.arctan2(inward[:, 1], inward[:, 0])
    cos, sin = np.cos(theta / 2), np.sin(theta / 2)
    first = (k - np.cos(theta)) * np.array([cos, sin])
    second = np.array([sin * (k + 2 + np.cos(theta)), -cos * (k - 2 + np.cos(theta))])
    u = fd.Function(space)
    u.dat.data_with_halos[:] = (turn @ (scale * r**0.5 * (opening * first + sliding * second))).T + 1e-4
    held = [dp.Displacement(["left", "right", "top", "bottom"], u[0], u[1])]
    row = solved(domain, SOLID, held, {"A": dp.CrackTip((0, 0), turn @ [1, 0.07], 0.4)})
    assert [row["KI_A"], row["KII_A"]] == pytest.approx([opening, sliding], abs=0.01)


@pytest.mark.long
def test_the_mix_of_modes_does_not_depend_on_the_radius():
    """The faces carry a shear, and a pressure that waves along them. The ligament joins two halves."""
    xs = np.unique([*(1 + GRADED), *(1 - GRADED[GRADED < 0.3]), *np.linspace(0, 0.7, 8)])
    xs = np.unique([-xs, xs])
    points = np.array([(x, side * y) for side in (1, -1) for x in xs for y in GRADED])
    numbers = np.arange(len(points)).reshape(2, len(xs), -1)
    numbers[1, abs(xs) > 1 - 1e-9, 0] = numbers[0, abs(xs) > 1 - 1e-9, 0]
    corners = numbers[:, :-1, :-1], numbers[:, 1:, :-1], numbers[:, 1:, 1:], numbers[:, :-1, 1:]
    cells = np.stack(corners, axis=-1).reshape(-1, 4)[:, [0, 1, 2, 0, 2, 3]].reshape(-1, 3)
    used, cells = np.unique(cells, return_inverse=True)
    mesh = fd.Mesh(fd.mesh.plex_from_cell_list(2, cells.reshape(-1, 3), points[used], fd.COMM_WORLD))
    domain = dp.Domain(mesh, {"faces": lambda x, y: abs(y) < 1e-9, "far": lambda x, y: (abs(x) > 39) | (abs(y) > 38)})
    shear = dp.Solid(ELASTIC, initial_stress=((0, 1, 0), (1, 0, 0), (0, 0, 0)))
    conditions = [dp.Displacement("far", 0, 0), dp.Pressure("faces", lambda *, x: 1 + 2 * ufl.cos(5 * x))]
    tips = {f"R{number}": dp.CrackTip((1, 0), (1, 0), radius) for number, radius in enumerate((0.3, 0.9, 1.8))}
    row = solved(domain, shear, conditions, tips)
    for name in tips:
        assert [row[f"KI_{name}"], row[f"KII_{name}"]] == pytest.approx([EXACT * (1 + 2 * j0(5)), EXACT], abs=0.02)


def test_a_third_ring_shows_that_the_cells_at_an_inclusion_are_coarse():
    coarse = plate(inside=lambda x, y: (x > 1.05) & (x < 1.2) & (y > 0.06) & (y < 0.15), lines=(1.05, 1.2))
    solids = {"in": dp.Solid(ELASTIC, expansion=dp.ThermalExpansion(1e-5, 300)), "out": SOLID}
    with pytest.warns(dp.DplastWarning, match="on a ring that ends short of the nearest jump"):
        by_radius(coarse, solids, dp.Traction("top", y=0), [0.9], temperature=400)


def test_a_large_free_strain_does_not_pass_for_an_unloaded_tip():
    solid = dp.Solid(ELASTIC, expansion=dp.ThermalExpansion(1e-5, 300))
    row = solved(plate(), solid, [*MIRRORS, PULL], {"A": dp.CrackTip((1, 0), (1, 0), 0.9)}, temperature=1300)
    assert_close([row["K_A"], row["KI_A"]], EXACT, 0.01)


def test_a_tip_without_load_has_no_k_and_no_warning():
    pull = dp.Traction("top", y=dp.Ramp([0, 1, 2], [0, 1, 0]))
    tips = {"A": dp.CrackTip((1, 0), (1, 0), 0.9)}
    mechanics = dp.Mechanics(plate(), SOLID, "plane_strain", [*MIRRORS, pull], 2, "direct", tips=tips)
    history = dp.Simulation(mechanics).run([0, 1, 2], progress=False)
    assert [*history["K_A"], *history["KI_A"]] == pytest.approx(2 * [0, EXACT, 0], abs=0.01)


@pytest.mark.parametrize("hypothesis", ["plane_strain", long("plane_stress")])
@pytest.mark.parametrize("warming", [long(0), 100])
def test_a_small_kii_on_coarse_cells_does_not_depend_on_the_radius(hypothesis, warming):
    """Nor does a gradient of temperature change it, whose strain is compatible and has room."""
    solid = dp.Solid(ELASTIC, expansion=dp.ThermalExpansion(1e-5, 300))
    tips = {f"R{number}": dp.CrackTip((0, 0), (1, 0), radius) for number, radius in enumerate((0.1, 0.25, 0.45))}

    def sliding(warming):
        x, y = fd.SpatialCoordinate((domain := slit()).mesh)
        free = 1e-5 * warming * (1 + POISSON * (hypothesis == "plane_strain"))
        moved = free * (x * x - y * y) / 2 + 1e-4 * y, free * x * y + 1e-3 * y
        grips = [dp.Displacement(["top", "bottom"], *moved)]
        mechanics = dp.Mechanics(domain, solid, hypothesis, grips, 2, "direct", tips=tips)
        row = dp.Simulation(mechanics, temperature=300 + warming * x).step(1)
        return [row[f"KII_{name}"] for name in tips]

    assert_close(sliding(warming), sliding(0)[-1], 0.01)


def test_a_tilted_ligament_is_pointed_out():
    held = [dp.Displacement("ligament", y=lambda *, x: 1e-6 * x), MIRRORS[1], PULL]
    with pytest.warns(dp.DplastWarning, match="has a prescribed displacement that varies"):
        solved(plate(), SOLID, held, {"A": dp.CrackTip((1, 0), (1, 0), 0.9)})


def test_ki_is_negative_where_the_faces_overlap_and_has_no_value_once_the_solid_yields():
    tips = {"A": dp.CrackTip((1, 0), (1, 0), 0.9)}
    with pytest.warns(dp.DplastWarning, match="is closed"):
        row = solved(plate(), SOLID, [*MIRRORS, dp.Traction("top", y=-1)], tips)
    assert (row["KI_A"], row["KII_A"]) == (pytest.approx(-EXACT, rel=0.01), 0)
    solid, stepping = dp.Solid(ELASTIC, dp.LinearHardening(YIELD, 2e3)), dp.Stepping(plastic_tolerance=0.01)
    row = solved(plate(), solid, [*MIRRORS, dp.Traction("top", y=30)], tips, stepping=stepping)
    assert np.isnan([row["KI_A"], row["KII_A"]]).all()
