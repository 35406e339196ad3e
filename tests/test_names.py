"""Names by position, total forces, and thickness."""

import firedrake as fd
import numpy as np
import pytest
from support import (
    DATA,
    ELASTIC,
    YOUNG,
    area,
    box,
    check_stretched_bar,
    held_nodes,
    length,
    python,
    rectangle,
    run,
    sector,
)

import dplast as dp

BARE = DATA / "meshes" / "no_names.msh"
SIDES = {"left": lambda x, y: x < 1e-9, "right": lambda x, y: x == x.max(), "bottom": lambda x, y: y < 1e-9}
STEEL = dp.Solid(ELASTIC)


@pytest.mark.parallel([1, 2])
def test_a_mesh_without_names():
    with pytest.raises(dp.InputError, match=r"Unknown boundary 'left'.*by position"):
        check_stretched_bar(dp.read_mesh(BARE))
    for degree in (1, 2):
        check_stretched_bar(dp.read_mesh(BARE, boundaries=SIDES), degree=degree)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("make", [rectangle, box], ids=["plane", "solid"])
@pytest.mark.parametrize("tensor", [False, True])
def test_functions_on_a_mesh_that_is_in_use(make, tensor):
    old = make(4, 4, **{"quadrilateral" if make is rectangle else "hexahedral": tensor})
    assert length(old, "top") == pytest.approx(1)
    domain = dp.Domain(
        old.mesh,
        old.boundaries | {"patch": lambda x, y, *z: (y > 0.99) & (x > 0.49)},
        {"soft": lambda x, *rest: x < 0.25},
        points={"corner": lambda *x: sum(x) < 1e-9},
    )
    assert domain.mesh is old.mesh
    assert (length(domain, "patch"), area(domain, "soft"), length(domain, "top")) == pytest.approx((0.5, 0.25, 1))
    assert len(held_nodes(domain, "patch")) == 5 ** (domain.dimension - 1)
    assert held_nodes(domain, "corner") == [(0,) * domain.dimension]


@pytest.mark.parallel([1, 2])
def test_chords_count_and_bridges_do_not():
    ring = dp.Domain(
        sector(rectangle(2, 8), 1, 2, degree=1).mesh, {"rim": lambda x, y: np.isclose(np.hypot(x, y), 2) | (y == 0)}
    )
    assert length(ring, "rim") == pytest.approx(1 + 32 * np.sin(np.pi / 32))
    for slab in (box(3, 3, 1), box(3, 3, 1, hexahedral=True), rectangle(3, 1)):
        slab = dp.Domain(slab.mesh, {"faces": lambda *x: (x[-1] == 0) | (x[-1] == 1)})
        assert length(slab, "faces") == pytest.approx(2)


@pytest.mark.parallel([1, 2])
def test_points_by_position_hold_mid_side_nodes():
    tube = sector(box(1, 4, 1), 1, 2, degree=1)
    points = {
        "rim": lambda x, y, z: np.isclose(np.hypot(x, y), 2) & (z == 0),
        "pair": lambda x, y, z: (y == 0) & (z == 0) & (x % 1 == 0),
    }
    domain = dp.Domain(tube.mesh, points=points)
    assert [len(held_nodes(domain, name, degree)) for name in points for degree in (1, 2)] == [5, 9, 2, 2]
    assert len(domain.points["rim"]) == 5


def test_a_domain_can_be_made_again_from_anothers_points():
    old = dp.read_mesh(DATA / "decks" / "tet10_bar.inp")
    new = dp.Domain(old.mesh, old.boundaries, points=old.points)
    assert all(held_nodes(new, "EDGE", degree) == held_nodes(old, "EDGE", degree) for degree in (1, 2))


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("kind", ["boundaries", "regions", "points"])
@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda x, y: x > 2000, r"selects nothing.*from \(0, 0\) to \(2, 1\)"),
        (lambda x, y: x < 1 and y < 1, "Use & and |"),
        (lambda x, y, z: x < 1, r"arrays \(x, y\)"),
        (lambda x, y: x - 2, "not True or False"),
    ],
)
def test_bad_functions(kind, function, message):
    with pytest.raises(dp.InputError, match=f"'edge'.*{message}"):
        dp.read_mesh(BARE, **{kind: {"edge": function}})


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    ("hypothesis", "thickness", "section"), [("plane_stress", 0.2, 0.4), ("axisymmetric", 1, 4 * np.pi)]
)
def test_a_total_force(hypothesis, thickness, section):
    conditions = [dp.Displacement("left", x=0), dp.Displacement("bottom", y=0), dp.Force("top", y=lambda t: 30 * t)]
    mechanics = dp.Mechanics(rectangle(width=2), STEEL, hypothesis, conditions, thickness=thickness)
    history = run(mechanics, times=[2], probes={"P": (1.3, 1)})
    found = [history[name][0] for name in ("reaction_y_bottom", "sigma_yy_P", "uy_P")]
    np.testing.assert_allclose(found, [-60, 60 / section, 60 / section / YOUNG], rtol=1e-6)


@pytest.mark.parallel([1, 2])
def test_pins_share_a_force():
    """Two pins at the top corners give the nodal forces of a uniform traction."""
    domain = dp.Domain((old := rectangle(1, 3)).mesh, old.boundaries, points={"pins": [(0, 1), (1, 1)]})
    conditions = [dp.Displacement("left", x=0), dp.Displacement("bottom", y=0), dp.Force("pins", y=fd.Constant(8))]
    history = run(dp.Mechanics(domain, STEEL, "plane_stress", conditions, thickness=0.2), probes={"P": (0.3, 0.9)})
    np.testing.assert_allclose([history["reaction_y_bottom"], history["sigma_yy_P"]], [[-8], [40]], rtol=1e-6)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("degree", [1, 2])
def test_a_force_along_an_edge_goes_by_length(degree):
    """On a graded line of nodes, as a traction on the same line would."""
    old = rectangle(4, 2)
    old.mesh.coordinates.dat.data[:, 0] **= 2
    domain = dp.Domain(old.mesh, old.boundaries, points={"line": lambda x, y: y == 1})
    conditions = [dp.Displacement("left", x=0), dp.Displacement("bottom", y=0), dp.Force("line", y=5)]
    simulation = dp.Simulation(dp.Mechanics(domain, STEEL, "plane_stress", conditions, degree, "direct"))
    simulation.step(1)
    np.testing.assert_allclose(simulation.quadrature_values()["sigma_yy"], 5)


@pytest.mark.parallel([1, 2])
def test_thickness_scales_totals_and_belongs_to_the_problem(folder):
    def history(thickness, **options):
        domain = rectangle()
        conditions = [dp.Displacement("left", x=0), dp.Displacement("bottom", y=0), dp.Traction("top", y=10)]
        mechanics = dp.Mechanics(domain, STEEL, "plane_stress", conditions, thickness=thickness)
        transport = dp.Transport(domain, dp.Diffusivity(2), [dp.Concentration("left", 1), dp.Flux("right", 1)])
        return dp.Simulation(mechanics, transport).run([1], {"P": (1, 1)}, progress=False, **options)

    found = history(0.2, output=folder)
    expected = {"reaction_y_bottom": -2, "flux_left": -0.2, "content": 0.15, "c_P": 0.5, "uy_P": 10 / YOUNG}
    np.testing.assert_allclose([found[name][0] for name in expected], list(expected.values()), rtol=1e-6)
    with pytest.raises(dp.InputError, match=r"another problem.*element"):
        history(0.3, output=folder, resume=True)


def pinned(*conditions, hypothesis="plane_stress", **options):
    domain = dp.Domain((old := rectangle()).mesh, old.boundaries, points={"pin": (1, 1)})
    x = fd.SpatialCoordinate(domain.mesh)
    conditions = [each(x) if callable(each) else each for each in conditions]
    return run(dp.Mechanics(domain, STEEL, hypothesis, [dp.Displacement("bottom", 0, 0), *conditions], **options))


REFUSED = {
    "both faces and separate nodes": lambda: pinned(dp.Force(["pin", "left"], x=1)),
    "Conflicting": lambda: pinned(dp.Displacement("top", y=0), dp.Force("pin", y=1)),
    "Conflicting conditions": lambda: pinned(dp.Force("bottom", y=1)),
    "cannot depend on position": lambda: pinned(lambda x: dp.Force("top", y=x[0])),
    "lies on the axis": lambda: pinned(dp.Force("left", y=1), hypothesis="axisymmetric"),
    "thickness is for plane": lambda: pinned(hypothesis="axisymmetric", thickness=2),
    "thickness must be greater": lambda: pinned(thickness=0),
    "or a Force": lambda: pinned(dp.Traction("pin", x=1)),
}


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("message", REFUSED, ids=range(len(REFUSED)))
def test_refusals(message):
    with pytest.raises(dp.InputError, match=message):
        REFUSED[message]()


@pytest.mark.parametrize(("name", "ranks"), [("plane2.inp", 1), ("pyramid2.msh", 2)])
def test_the_mesh_command(folder, name, ranks):
    from matplotlib.image import imread

    code, output = python(
        "-m", "dplast", "mesh", DATA / "mixed" / name, "--names", "INNER", "7", cwd=folder, ranks=ranks
    )
    assert code == 0, output
    assert [output.count(text) for text in ("warning: ", "'inner': from", "cells (curved), from")] == [1, 1, 1]
    picture = imread(folder / "results" / "mesh" / f"{name.split('.')[0]}.png")
    red, _, blue, _ = picture.reshape(-1, 4).T
    assert (red > blue + 0.3).any()  # the boundary
