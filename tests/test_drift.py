"""Drift where the stress jumps, climbs steeply, or peaks."""

import firedrake as fd
import numpy as np
import pytest
import ufl
from support import SIDES, assert_close, box, imbalance, measured, rectangle, run, sector

import dplast as dp

UNIT, SURFACE = dp.Diffusivity(1), dp.Concentration("left", 1)
DOMAINS = {
    "triangles": lambda: rectangle(20, 2, 2, 0.1),
    "one cell thick": lambda: rectangle(4, 1, 2, 0.1),
    "quadrilaterals": lambda: rectangle(20, 2, 2, 0.1, quadrilateral=True),
    "tetrahedra": lambda: box(8, 2, 2, (2, 0.1, 0.1)),
}


def stiffer_beyond_one(domain, degree=1, regions=False):
    """Strained by 1e-3 along y, with sigma_h = 1/3 for x < 1 and 1 beyond."""
    x = fd.SpatialCoordinate(domain.mesh)[0]
    solid = dp.Solid(dp.Elasticity(fd.conditional(x < 1, 1e3, 3e3), 0))
    if regions:
        space = fd.FunctionSpace(domain.mesh, "DG", 0)
        halves = [fd.Function(space).interpolate(fd.conditional(side, 1, 0)) for side in (x < 1, x > 1)]
        domain = dp.Domain(fd.RelabeledMesh(domain.mesh, halves, [1, 2]), SIDES)
        solid = {1: dp.Solid(dp.Elasticity(1e3, 0)), 2: dp.Solid(dp.Elasticity(3e3, 0))}
    held = [dp.Displacement("left", x=0), dp.Displacement("bottom", y=0), dp.Displacement("top", y=1e-4)]
    held += [dp.Displacement("back", z=0)] * (domain.dimension == 3)
    return dp.Mechanics(domain, solid, "3d" if domain.dimension == 3 else "plane_stress", held, degree, "direct")


def check_two_levels(simulation, low, high):
    snapshot = simulation.snapshot()
    x, c = snapshot.points[:, 0], snapshot["c"]
    assert_close(c[np.abs(x - 1) > 1e-9], np.where(x < 1, low, high)[np.abs(x - 1) > 1e-9], 1e-4)
    assert min(low, high) * (1 - 1e-4) < c.min() < c.max() < max(low, high) * (1 + 1e-4)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("name", DOMAINS)
@pytest.mark.parametrize("strength", [3, 30, -60])
def test_equilibrium_across_a_jump_in_stress(name, strength):
    mechanics = stiffer_beyond_one(DOMAINS[name]())
    transport = dp.Transport(mechanics.domain, UNIT, [SURFACE], drift=dp.StressDrift(strength, 1, 1))
    (simulation := dp.Simulation(mechanics, transport)).step(0)
    check_two_levels(simulation, 1, np.exp(2 * strength / 3))


@pytest.mark.parametrize("conservative", [False, True])
def test_a_closed_body_of_two_regions_settles_across_the_jump(conservative):
    mechanics = stiffer_beyond_one(DOMAINS["triangles"](), degree=2, regions=True)
    law, drift = dp.Diffusivity(lambda c: 1 + c), dp.StressDrift(3, 1, 1)
    transport = dp.Transport(mechanics.domain, law, transient=True, initial=1, drift=drift, conservative=conservative)
    history = (simulation := dp.Simulation(mechanics, transport)).run([30], progress=False)
    check_two_levels(simulation, history["c_min"][0], history["c_min"][0] * np.exp(2))
    assert_close(history["content"], 0.2, 1e-9)
    assert imbalance(history) < 1e-9


@pytest.mark.parametrize("quadrilateral", [False, True])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_steep_gradient_does_not_oscillate(quadrilateral, sign):
    """psi rises by 5 across each cell. The constant flux gives the boundary layer exactly at the nodes."""
    domain = rectangle(2, 10, 0.2, 1, quadrilateral=quadrilateral)
    conditions = [dp.Displacement("left", x=0), dp.Displacement("top", y=0), dp.BodyForce(y=-3)]
    mechanics = dp.Mechanics(domain, dp.Solid(dp.Elasticity(1e3, 0)), "plane_stress", conditions, 2, "direct")
    ends = [dp.Concentration("bottom", 1), dp.Concentration("top", 2)]
    simulation = dp.Simulation(mechanics, dp.Transport(domain, UNIT, ends, None, drift=dp.StressDrift(50 * sign, 1, 1)))
    simulation.step(0)
    snapshot = simulation.snapshot()
    assert_close(snapshot["c"], 1 + np.expm1(50 * sign * snapshot.points[:, 1]) / np.expm1(50 * sign), 1e-6)


@pytest.mark.parametrize(("degree", "allowed"), [(1, 0.05), (2, 0.01)])
def test_the_peak_at_a_hole_is_not_flattened(degree, allowed):
    """Kirsch's field, held on a ring of radii 1 and 3. sigma_h peaks at 1, in a corner of the mesh."""
    domain = sector(rectangle(48, 24), 1, 3, degree=degree)
    x, y = fd.SpatialCoordinate(domain.mesh)
    r, a, k, mu = ufl.sqrt(x * x + y * y), ufl.atan2(y, x), 2.7 / 1.3, 1e3 / 2.6
    ux = (r * (k + 1) * ufl.cos(a) + 2 / r * ((1 + k) * ufl.cos(a) + ufl.cos(3 * a)) - 2 / r**3 * ufl.cos(3 * a)) / (
        8 * mu
    )
    uy = (r * (k - 3) * ufl.sin(a) + 2 / r * ((1 - k) * ufl.sin(a) + ufl.sin(3 * a)) - 2 / r**3 * ufl.sin(3 * a)) / (
        8 * mu
    )
    held = [dp.Displacement("right", ux, uy), dp.Displacement("bottom", y=0), dp.Displacement("top", x=0)]
    mechanics = dp.Mechanics(domain, dp.Solid(dp.Elasticity(1e3, 0.3)), "plane_stress", held, degree, "direct")
    transport = dp.Transport(domain, UNIT, [dp.EquilibriumConcentration("right", 1)], drift=dp.StressDrift(1, 1, 1))
    measured("error in psi", error := abs(np.log(run(mechanics, transport)["c_max"][0]) - 1))
    assert error < allowed


def test_wrong_units_are_named():
    mechanics = stiffer_beyond_one(DOMAINS["triangles"]())
    with pytest.raises(dp.MaterialError, match="Check the units of StressDrift"):
        run(
            mechanics,
            dp.Transport(mechanics.domain, UNIT, [SURFACE], drift=dp.StressDrift(1e6, 1, 1)),
            [0],
            stepping=dp.Stepping(max_cuts=2),
        )


def test_a_well_too_deep_for_the_arithmetic_is_not_passed_off_as_solved():
    mechanics = stiffer_beyond_one(DOMAINS["triangles"]())
    transport = dp.Transport(mechanics.domain, UNIT, [SURFACE], drift=dp.StressDrift(75, 1, 1))
    with pytest.raises(dp.ConvergenceError):
        run(mechanics, transport, [0], stepping=dp.Stepping(max_cuts=0))
