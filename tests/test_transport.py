"""Steady diffusion, and its bounds."""

import firedrake as fd
import numpy as np
import oracle
import pytest
from support import assert_order, box, interval, mapped, measured, rectangle, run, two_layers

import dplast as dp

pytestmark = pytest.mark.filterwarnings("ignore:At t = .* the bounds")
ENDS = [dp.Concentration("left", 1), dp.Concentration("right", 0)]


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "tetrahedron"])
def test_manufactured_diffusion(cell):
    errors = []
    for n in (10, 20):
        domain = box(n, n, n) if cell == "tetrahedron" else rectangle(n, n, quadrilateral=cell == "quadrilateral")
        x = fd.SpatialCoordinate(domain.mesh)
        exact = 2 + fd.sin(2 * x[0] + x[1]) * fd.exp(x[domain.dimension - 1])
        if cell == "tetrahedron":
            tensor = np.array([[3, 1, 0.5], [1, 2, -0.3], [0.5, -0.3, 1]])
            law = dp.Diffusivity(tensor)
        else:
            turn = np.array([[np.cos(0.5), -np.sin(0.5)], [np.sin(0.5), np.cos(0.5)]])
            law, tensor = dp.Diffusivity((5, 1), angle=0.5), turn @ np.diag([5, 1]) @ turn.T
        flux = -fd.as_matrix(tensor) * fd.grad(exact)
        held = [name for name in domain.boundaries if name != "right"]
        conditions = [dp.Concentration(held, exact), dp.Flux("right", flux[0]), dp.Source(fd.div(flux))]
        transport = dp.Transport(domain, law, conditions)
        run(transport=transport, times=[0])
        errors.append(np.sqrt(fd.assemble((transport.concentration - exact) ** 2 * fd.dx(degree=4))))
    assert_order(errors, 2, 0.1)


def solved(domain, principal, bounds):
    conditions = [dp.Concentration("hole", 1), dp.Concentration("top", 0)]
    simulation = dp.Simulation(transport=dp.Transport(domain, dp.Diffusivity(principal, np.pi / 3), conditions, bounds))
    simulation.step(0)
    return simulation.snapshot()


@pytest.mark.parallel([1, 2])
def test_nn_is_the_minimiser(reference):
    bounded, galerkin = (solved(reference, (1, 500), bounds) for bounds in ("auto", None))
    (x, y), c = bounded.points.T, bounded["c"]
    K = oracle.diffusion_matrix(bounded.points, bounded.cells, (1, 500), np.pi / 3)
    hole = np.hypot(x, y) < 5 + 1e-6
    fixed = hole | (y > 10 - 1e-9)
    measured("difference", difference := np.abs(c - oracle.minimiser(K, fixed, hole, (0, 1))).max())
    assert difference < 1e-8
    np.testing.assert_allclose(galerkin["c"], oracle.minimiser(K, fixed, hole, (-np.inf, np.inf)), atol=1e-8)

    slope, free = (K @ c / np.diag(K))[~fixed], c[~fixed]
    assert np.abs(slope[(free > 0) & (free < 1)]).max() < 1e-9
    assert slope[free == 0].min() > -1e-9
    assert slope[free == 1].max() < 1e-9
    clipped = galerkin["c"].clip(0, 1)
    assert c @ K @ c < (1 - 1e-5) * (clipped @ K @ clipped)


def test_nn_equals_cg_where_cg_is_within_bounds(reference):
    bounded, galerkin = (solved(reference, (1, 1), bounds)["c"] for bounds in ("auto", None))
    assert 0 <= galerkin.min() < galerkin.max() <= 1
    np.testing.assert_allclose(bounded, galerkin, atol=1e-8)


@pytest.mark.parametrize(("source", "middle"), [(8, 2), (-4, 0.5), (-32, 0)])
def test_sources_and_sinks_move_the_automatic_bounds(source, middle):
    conditions = [dp.Concentration(["left", "right"], 1), dp.Source(source)]
    history = run(transport=dp.Transport(interval(40), dp.Diffusivity(1), conditions), probes={"P": 0.5})
    assert history["c_P"][0] == pytest.approx(middle, abs=1e-8)
    assert history["flux_left+right"][0] == pytest.approx(source + history["bounds_rate"][0])


def test_a_sink_against_the_bound_is_reported():
    """The obstacle problem: c reaches zero at x = sqrt(2/32), and the bound feeds the sink beyond."""
    transport = dp.Transport(interval(200), dp.Diffusivity(1), [dp.Concentration("left", 1), dp.Source(-32)])
    with pytest.warns(dp.DplastWarning, match="bounds add"):
        assert run(transport=transport)["bounds_rate"][0] == pytest.approx(32 * 0.75, rel=1e-6)


def test_a_bound_that_is_a_field():
    domain = interval(40)
    ceiling = 1 + fd.SpatialCoordinate(domain.mesh)[0] / 10
    conditions = [dp.Concentration(["left", "right"], 0), dp.Source(200)]
    history = run(transport=dp.Transport(domain, dp.Diffusivity(1), conditions, (None, ceiling)), probes={"P": 0.5})
    assert history["c_P"][0] == pytest.approx(1.05)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("contrast", [4, 1e-10])
def test_layers(contrast):
    laws = {"soft": dp.Diffusivity(1), "hard": dp.Diffusivity(contrast)}
    history = run(transport=dp.Transport(two_layers(16), laws, ENDS), probes={"P": (0.75, 0.3)})
    flux = 1 / (0.5 + 0.5 / contrast)
    assert history["flux_right"][0] == pytest.approx(flux, rel=1e-6)
    assert history["c_P"][0] == pytest.approx(0.25 * flux / contrast, rel=1e-6)


@pytest.mark.parallel([1, 2])
def test_a_boundary_of_several_markers_that_lie_on_different_ranks():
    domain = dp.Domain(rectangle(32, 1, 32, 1).mesh, {"ends": (1, 2)})
    transport = dp.Transport(domain, dp.Diffusivity(1), [dp.Concentration("ends", 1)], transient=True)
    history = run(transport=transport, times=[1e9], stepping=dp.Stepping(tolerance=None))
    assert history["c_min"][0] == pytest.approx(1, rel=1e-5)


def test_axisymmetric_without_mechanics():
    tube = mapped(rectangle(40, 2), lambda s, t: (1 + s, 3 * t))
    history = run(
        transport=dp.Transport(tube, dp.Diffusivity(2), ENDS, hypothesis="axisymmetric"), probes={"P": (1.5, 1)}
    )
    assert history["c_P"][0] == pytest.approx(1 - np.log(1.5) / np.log(2), rel=1e-3)
    assert history["flux_right"][0] == pytest.approx(2 * np.pi * 3 * 2 / np.log(2), rel=1e-3)
    assert history["content"][0] == pytest.approx(6 * np.pi * (0.75 / np.log(2) - 0.5), rel=1e-3)


def test_conditions_that_vary_in_time():
    conditions = [dp.Concentration("left", dp.Ramp([0, 2], [1, 3])), dp.Flux("right", lambda t: -t)]
    history = run(transport=dp.Transport(interval(4), dp.Diffusivity(2), conditions), times=[0, 1, 2], probes={"P": 1})
    np.testing.assert_allclose(history["c_P"], [1, 2.5, 4])


def test_a_jump_at_a_corner_warns():
    transport = dp.Transport(rectangle(), dp.Diffusivity(1), [dp.Concentration("left", 1), dp.Concentration("top", 0)])
    with pytest.warns(dp.DplastWarning, match=r"differ at \(0, 1\)"):
        assert run(transport=transport, probes={"P": (0, 1)})["c_P"][0] == 0


@pytest.mark.parametrize("eta", [0, 1e-12, 300])
def test_the_strain_factor(eta):
    domain, strain = rectangle(), 2e-3
    stretch = [
        dp.Displacement(["left", "right"], x=0),
        dp.Displacement("bottom", y=0),
        dp.Displacement("top", y=strain),
    ]
    mechanics = dp.Mechanics(domain, dp.Solid(dp.Elasticity(1, 0.3)), "plane_strain", stretch)
    law = dp.Diffusivity(3, strain=dp.StrainDependence(1.5, 1.2, 1e-3, eta_t=eta, eta_s=0))
    g = np.expm1(eta * strain) / np.expm1(eta * 1e-3) if eta else 2
    assert run(mechanics, dp.Transport(domain, law, ENDS))["flux_right"][0] == pytest.approx(3 * (1 + 0.5 * g + 0.4))


@pytest.mark.parametrize("solver", ["auto", "amg", "direct"])
def test_every_solver_takes_a_transient_step(solver):
    """Linear in time and quadratic in space, so exact at the nodes."""
    domain = rectangle(8, 8)
    x = fd.SpatialCoordinate(domain.mesh)[0]
    rising = dp.Concentration("right", lambda t: 1 + 2 * t)
    transport = dp.Transport(domain, dp.Diffusivity(1), [rising], solver=solver, transient=True, initial=x**2)
    history = run(transport=transport, times=[1], stepping=dp.Stepping(max_step=0.25, tolerance=None))
    assert history["flux_right"][0] == pytest.approx(-2, rel=1e-3)
    assert (transport.snes.ksp.pc.getType() == "hypre") == (solver == "amg")
