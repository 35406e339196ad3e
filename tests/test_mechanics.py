"""Boundary-value problems with known answers."""

import firedrake as fd
import numpy as np
import pytest
from support import (
    ELASTIC,
    POISSON,
    YIELD,
    YOUNG,
    assert_close,
    assert_order,
    bar,
    box,
    long,
    mapped,
    measured,
    rectangle,
    run,
    sector,
    two_layers,
)

import dplast as dp

SYMMETRY = [dp.Displacement("bottom", y=0), dp.Displacement("top", x=0)]
HILL = dp.Solid(dp.Elasticity(210, 0.3), dp.PerfectPlasticity(0.24))
LIMIT = 2 / np.sqrt(3) * 0.24 * np.log(2)
ELEMENTS = {"P2": (False, 2), "Q1": (True, 1), "Q2": (True, 2)}


def cylinder(hypothesis, tensor_cells, degree, **options):
    """Hill's cylinder with the pressure equal to the time, and a point on its outside."""
    n, pressure = 12 // degree, dp.Pressure("left", lambda t: t)
    if hypothesis == "axisymmetric":
        domain = mapped(rectangle(n, 2, quadrilateral=tensor_cells), lambda s, t: (100 + 100 * s, 20 * t))
        supports = [dp.Displacement(["bottom", "top"], y=0)]
    elif hypothesis == "3d":
        domain = sector(box(n, n, 1, (1, 1, 20), hexahedral=tensor_cells), 100, 200, degree=degree)
        supports = [*SYMMETRY, dp.Displacement(["back", "front"], z=0)]
    else:
        domain, supports = sector(rectangle(n, n, quadrilateral=tensor_cells), 100, 200, degree=degree), SYMMETRY
    mechanics = dp.Mechanics(domain, HILL, hypothesis, [*supports, pressure], degree, **options)
    return dp.Simulation(mechanics, stepping=dp.Stepping(max_cuts=6)), {"b": (200, 0, 0)[: domain.dimension]}


@pytest.mark.filterwarnings("ignore:The plastic strain exceeds")
@pytest.mark.parametrize(
    ("hypothesis", "element"),
    [
        *(("axisymmetric", e) for e in ELEMENTS),
        long("3d", "Q1"),
        long("3d", "P2"),
        *(long("plane_strain", e) for e in ELEMENTS),
    ],
)
def test_hills_cylinder(hypothesis, element):
    simulation, probes = cylinder(hypothesis, *ELEMENTS[element], solver="direct")
    with pytest.raises(dp.ConvergenceError, match="collapse") as stopped:
        simulation.run([0.1, 0.14, 0.18, 0.19, 0.2], probes, progress=False)
    assert_close(stopped.value.time, LIMIT, 0.01)
    # de Souza Neto, Peric and Owen, example 7.5.1
    assert_close(stopped.value.history["ux_b"][:3], [0.05779, 0.08703, 0.15378], rtol=0.02)


@pytest.mark.long
def test_boomeramg_handles_nearly_incompressible_flow_in_3d():
    """Hill's closed form for an incompressible cylinder, with the plastic front at r = 170."""
    k, mu, front = 0.24 / np.sqrt(3), 210 / (2 * 1.499), 170
    pressure = k * (2 * np.log(front / 100) + 1 - (front / 200) ** 2)
    solid = dp.Solid(dp.Elasticity(210, 0.499), HILL.hardening)

    def displacement(element, solver):
        like = cylinder("3d", *ELEMENTS[element])[0].mechanics
        mechanics = dp.Mechanics(like.domain, solid, "3d", like.conditions, like.degree, solver)
        history = run(mechanics, times=[0.1, 0.15, pressure], probes={"b": (200, 0, 0)})
        assert not history["cuts"].any()
        return history["ux_b"][-1]

    assert_close(displacement("Q1", "amg"), k * front**2 / (2 * mu * 200), 0.01)
    assert displacement("P2", "amg") == pytest.approx(displacement("P2", "direct"), rel=1e-5)


def test_a_locking_element_warns_and_overshoots():
    simulation, _ = cylinder("plane_strain", True, 1, dilatation="pointwise")
    with pytest.warns(dp.DplastWarning, match="locks"):
        assert simulation.step(1.05 * LIMIT)["plastic_zone_pct"] == 100


def test_linear_triangles_warn_outside_plane_stress():
    with pytest.warns(dp.DplastWarning, match="locks.*degree=2"):
        run(bar(HILL, "plane_strain", dp.Traction("top", y=0.01)))


@pytest.mark.parallel([1, 2])
@pytest.mark.long
def test_a_slab_agrees_with_plane_strain():
    solid, loads = dp.Solid(ELASTIC, dp.LinearHardening(YIELD, 2e3)), [dp.Traction("right", y=lambda t: 70 * t)]
    flat = dp.Mechanics(
        rectangle(8, 4, 2, 1, quadrilateral=True), solid, "plane_strain", [dp.Displacement("left", x=0, y=0), *loads]
    )
    faces = [dp.Displacement("left", x=0, y=0), dp.Displacement(["back", "front"], z=0)]
    slab = dp.Mechanics(box(8, 4, 2, (2, 1, 0.5), hexahedral=True), solid, "3d", faces + loads)
    first = run(flat, times=[0.5, 1], probes={"P": (0.3, 0.9)})
    second = run(slab, times=[0.5, 1], probes={"P": (0.3, 0.9, 0.1)})
    assert first["kappa_P"][-1] > 0
    for name in ("uy_P", "kappa_P", "sigma_xx_P", "sigma_zz_P", "sigma_xy_P", "von_mises_max"):
        assert_close(second[name], first[name], rtol=1e-5)
    assert second["reaction_y_left"][-1] == pytest.approx(-70 * 0.5, rel=1e-6)


@pytest.mark.long
def test_an_axisymmetric_solid_agrees_with_its_wedge():
    """A tube clamped at one end, so that it bends and shears, with a species that softens it."""
    solid = dp.Solid(ELASTIC, dp.LinearHardening(lambda c: YIELD * (1 - 0.3 * c), 5e3))
    pressure, surfaces = (
        dp.Pressure("left", lambda t: 170 * t),
        [dp.Concentration("left", 1), dp.Concentration("right", 0)],
    )
    section = mapped(rectangle(4, 4, quadrilateral=True), lambda s, t: (1 + s, t))
    wedge = sector(box(4, 12, 4, hexahedral=True), 1, 2, degree=1)
    flat = run(
        dp.Mechanics(section, solid, "axisymmetric", [dp.Displacement("bottom", x=0, y=0), pressure]),
        dp.Transport(section, dp.Diffusivity(1), surfaces),
        [0.5, 1],
        {"P": (1.5, 1)},
    )
    full = run(
        dp.Mechanics(wedge, solid, "3d", [*SYMMETRY, dp.Displacement("back", x=0, y=0, z=0), pressure]),
        dp.Transport(wedge, dp.Diffusivity(1), surfaces),
        [0.5, 1],
        {"P": (1.5, 0, 1)},
    )
    assert flat["plastic_zone_pct"][-1] > 30
    for name, share in (("ux_P", 1), ("c_P", 1), ("kappa_max", 1), ("content", 4), ("flux_right", 4)):
        assert_close(share * full[name][-1], flat[name][-1], 0.01)


def test_kirsch():
    """Traction on a ring of radius 100 a that is the uniform far field: the factor differs from 3 by about 1e-3."""
    errors = []
    for n in (8, 16):
        domain = mapped(
            rectangle(2 * n, n), lambda s, t: (100**s * np.cos(np.pi / 2 * t), 100**s * np.sin(np.pi / 2 * t)), 2
        )
        far = dp.Traction("right", x=fd.FacetNormal(domain.mesh)[0])
        mechanics = dp.Mechanics(domain, dp.Solid(ELASTIC), "plane_stress", [*SYMMETRY, far], degree=2)
        errors.append(abs(run(mechanics, probes={"P": (0, 1)})["sigma_xx_P"][0] / 3 - 1))
    measured("relative error", errors[1])
    assert errors[1] < min(errors[0] / 2, 0.02)


@pytest.mark.parametrize(("quadrilateral", "degree"), [(False, 1), long(False, 2), long(True, 1), long(True, 2)])
def test_manufactured_elasticity(quadrilateral, degree):
    errors = []
    for n in (16, 32):
        domain = rectangle(n, n, quadrilateral=quadrilateral)
        x, y = fd.SpatialCoordinate(domain.mesh)
        exact, c = fd.as_vector([fd.sin(2 * x) * fd.cos(y), x * fd.exp(y)]), (x + 2 * y) / 3
        strain = fd.sym(fd.grad(exact))
        stress = (2 - c) * fd.tr(strain) * fd.Identity(2) + 2 * (1 - c / 2) * strain
        force = -fd.div(stress)
        conditions = [
            dp.Displacement(["left", "bottom", "top"], x=exact[0], y=exact[1]),
            dp.Traction("right", x=stress[0, 0], y=stress[1, 0]),
            dp.BodyForce(x=force[0], y=force[1]),
        ]
        solid = dp.Solid(dp.Elasticity.from_lame(lambda c: 2 - c, lambda c: 1 - c / 2))
        mechanics = dp.Mechanics(domain, solid, "plane_strain", conditions, degree, concentration=c)
        run(mechanics, times=[0])
        errors.append(np.sqrt(fd.assemble((mechanics.displacement - exact) ** 2 * fd.dx(degree=8))))
    assert_order(errors, degree + 1, 0.15)


@pytest.mark.parallel([1, 2])
def test_regions_in_series():
    domain, pull = two_layers(), dp.Traction("right", x=300)
    solids = {
        "soft": dp.Solid(dp.Elasticity(1e5, 0), dp.LinearHardening(1000, 5e3)),
        "hard": dp.Solid(dp.Elasticity(4e5, 0)),
    }
    supports = [dp.Displacement("left", x=0), dp.Displacement("bottom", y=0)]
    history = run(dp.Mechanics(domain, solids, "plane_stress", [*supports, pull]), probes={"P": (1, 1)})
    assert history["ux_P"][0] == pytest.approx(150 / 1e5 + 150 / 4e5, rel=1e-7)


def test_regions_side_by_side_yield_each_by_its_own_law():
    solids = {"soft": dp.Solid(ELASTIC, dp.PerfectPlasticity(100)), "hard": dp.Solid(ELASTIC)}
    supports = [dp.Displacement("left", x=0), dp.Displacement("bottom", y=0), dp.Displacement("top", y=0.002)]
    history = run(dp.Mechanics(two_layers(), solids, "plane_stress", supports))
    assert history["reaction_y_top"][0] == pytest.approx((100 + YOUNG * 0.002) / 2, rel=1e-7)
    assert history["plastic_zone_pct"][0] == 50


def test_a_modulus_that_is_a_field():
    domain = rectangle(2, 32)
    young = fd.Function(fd.FunctionSpace(domain.mesh, "CG", 1)).interpolate(1 + fd.SpatialCoordinate(domain.mesh)[1])
    conditions = [dp.Displacement("bottom", y=0), dp.Displacement(["left", "right"], x=0), dp.Traction("top", y=1)]
    mechanics = dp.Mechanics(domain, dp.Solid(dp.Elasticity(young, 0)), "plane_stress", conditions)
    assert run(mechanics, probes={"P": (0.5, 1)})["uy_P"][0] == pytest.approx(np.log(2), rel=1e-3)


def test_an_imposed_displacement_does_not_yield_the_boundary_layer():
    """Put into the last row of cells alone, this displacement would be 36 times the yield strain."""
    conditions = [dp.Displacement("left", x=0), dp.Displacement("bottom", y=0)]
    conditions.append(dp.Displacement("top", y=lambda t: 0.9 * t * YIELD / YOUNG))
    solid = dp.Solid(ELASTIC, dp.PerfectPlasticity(YIELD))
    history = run(dp.Mechanics(rectangle(4, 40), solid, "plane_stress", conditions, solver="direct"))
    assert (history["newton_iterations"][0], history["kappa_max"][0]) == (1, 0)


def test_time_dependent_loads_of_position():
    domain = rectangle()
    x, _ = fd.SpatialCoordinate(domain.mesh)
    loads = [dp.BodyForce(y=lambda t: -t * x), dp.Traction("top", x=lambda t: x * x * np.sin(t))]
    mechanics = dp.Mechanics(domain, dp.Solid(ELASTIC), "plane_stress", [dp.Displacement("bottom", x=0, y=0), *loads])
    history = run(mechanics, times=[0, 2, 3])
    np.testing.assert_allclose(history["reaction_y_bottom"], [0, 1, 1.5], atol=1e-7)
    np.testing.assert_allclose(history["reaction_x_bottom"], -np.sin([0, 2, 3]) / 3, atol=1e-7)


@pytest.mark.parametrize(("hypothesis", "factor"), [("plane_stress", 1), ("plane_strain", 1 + POISSON), ("3d", 1)])
def test_free_swelling(hypothesis, factor):
    solid = dp.Solid(ELASTIC, swelling=dp.Swelling(0.01, reference=0.2))
    mechanics = bar(solid, hypothesis, dp.Traction("top", y=0), concentration=lambda t: t)
    history = run(mechanics, times=[0, 1], probes={"P": [1] * mechanics.domain.dimension})
    np.testing.assert_allclose(history["ux_P"], factor * np.array([-0.002, 0.008]), rtol=1e-6)
    assert np.abs(history["sigma_xx_P"]).max() < 1e-7 * YOUNG * 0.008
