"""The default solver of deformation, and the error of load steps."""

import warnings

import firedrake as fd
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from support import ELASTIC, POISSON, YIELD, YOUNG, assert_close, box, rectangle, run, warns

import dplast as dp
from dplast.fem import parallel

STEEL = dp.Solid(ELASTIC)


def factorises(mechanics):
    return mechanics.snes.ksp.getType() == "preonly"


def disc(solver="auto"):
    """A hundred times as wide as thick, simply supported."""
    conditions = [dp.Displacement("right", y=0), dp.Pressure("top", lambda t: 1e-4 * t)]
    return dp.Mechanics(rectangle(150, 2, 50, 0.5), STEEL, "axisymmetric", conditions, 2, solver)


def cantilever(solver="auto"):
    conditions = [dp.Displacement("left", 0, 0, 0), dp.Force("right", z=-0.1)]
    return dp.Mechanics(box(30, 2, 1, (100, 5, 1)), dp.Solid(dp.Elasticity(YOUNG, 0)), "3d", conditions, 2, solver)


KIRCHHOFF = -3 * (1 - POISSON) * (5 + POISSON) * 1e-4 * 50**4 / (16 * YOUNG * 0.5**3)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("solver", ["auto", "amg", {"snes_rtol": 1e-6}, {"ksp_rtol": 1e-9}], ids=range(4))
def test_a_thin_disc(capsys, solver):
    """Only the default hands over, unless options say how the linear equations are to be solved."""
    mechanics, expected = disc(solver), solver == "auto" or "snes_rtol" in solver
    for _ in range(2):  # a new simulation starts on multigrid again
        history = run(mechanics, times=[1, 2], probes={"A": (0, 0.25)})
        assert_close(history["uy_A"], [KIRCHHOFF, 2 * KIRCHHOFF], 1e-3)
        assert (factorises(mechanics), history["cuts"].sum()) == (expected, 0)
        assert capsys.readouterr().err.count("factorised from here on") == (expected and fd.COMM_WORLD.rank == 0)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("solver", ["auto", "amg"])
def test_a_slender_beam(solver):
    history = run(mechanics := cantilever(solver), probes={"A": (100, 2.5, 0.5)})
    assert_close(history["uz_A"], -0.1 * 100**3 / (3 * YOUNG * 5 / 12), 2e-3)
    assert factorises(mechanics) == (solver == "auto")
    if solver == "amg":  # it has stalled, and taken the rotations
        assert mechanics.snes.ksp.pc.getMGCoarseSolve().getOperators()[0].getNearNullSpace().handle


@pytest.mark.parallel([1, 2])
def test_without_the_memory_it_stays_on_multigrid(monkeypatch):
    assert parallel.free_memory(fd.COMM_WORLD) > 1e6
    monkeypatch.setattr(parallel, "free_memory", lambda comm: 1e5)
    assert_close(run(mechanics := disc(), probes={"A": (0, 0.25)})["uy_A"], KIRCHHOFF, 1e-3)
    assert not factorises(mechanics)


@pytest.mark.parallel([1, 2])
def test_a_failed_linear_solve_does_not_cut_the_load():
    attempts = []
    mechanics = disc({"ksp_max_it": 5})
    mechanics.snes.setMonitor(lambda snes, iteration, norm: attempts.append(norm))
    with pytest.raises(dp.ConvergenceError, match=r"linear solver fails.*would not help.*'direct'") as stopped:
        run(mechanics, times=[0, 1])
    assert (len(set(filter(None, attempts))), stopped.value.time, len(stopped.value.history["time"])) == (1, 0, 1)


@pytest.mark.parallel([1, 2])
def test_a_chunky_part_stays_on_multigrid_with_as_few_iterations_on_a_finer_mesh():
    counts = []
    for cells in (3, 7):
        conditions = [dp.Displacement("left", 0, 0, 0), dp.Displacement("right", z=1e-3)]
        counts += [*run(mechanics := dp.Mechanics(box(*[cells] * 3), STEEL, "3d", conditions, 2))["linear_iterations"]]
        assert mechanics.snes.ksp.pc.getMGCoarseSolve().pc.getHYPREType() == "boomeramg"
    assert counts[1] < 1.5 * counts[0]


def test_the_plate_stays_on_boomeramg(reference):
    from dplast.plate import TIMES, Plate

    (simulation := Plate(solver="auto").simulation(reference)).run(TIMES, progress=False)
    assert simulation.mechanics.snes.ksp.pc.getHYPREType() == "boomeramg"


def test_prandtls_footing():
    mesh = fd.RectangleMesh(15, 9, 15, 9, quadrilateral=True)
    i, j = mesh.coordinates.dat.data_ro.T.copy()
    x = np.where(i < 5, 1 - (1 - i / 5) ** 2, 1 + 9 * np.abs((i - 5) / 10) ** 2.5)
    mesh.coordinates.dat.data[:] = np.column_stack([x, -5 * (1 - j / 9) ** 2.5])
    domain = dp.Domain(mesh, {"footing": lambda x, y: (y > -1e-9) & (x < 1 + 1e-9)})
    clay = dp.Solid(dp.Elasticity(1e4, 0.48), dp.PerfectPlasticity(3**0.5))
    conditions = [
        dp.Displacement([1, 2], x=0),
        dp.Displacement(3, y=0),
        dp.Displacement("footing", y=lambda t: -4e-4 * t),
    ]
    history = run(dp.Mechanics(domain, clay, "plane_strain", conditions, 2), times=range(1, 11))
    assert_close(history["reaction_y_footing"][-1], -(2 + np.pi), 0.01)
    assert history["linear_iterations"].sum() < 500


LEGS = 2.5e-5 * np.array([[0, 1, 2, 2, 2, 1, 0, 0, 0], [0, 0, 0, 1, 2, 2, 2, 1, 0]])
NL1 = {0: [5, 5, 5, 5, 5, 5, 3.917, 5], 62.5e3: [5, 5.862, 5.482, 6.362, 6.640, 7.322, 4.230, 5.673]}


def nl1(modulus, **stepping):
    x, y = (dp.Ramp(range(9), values) for values in LEGS)
    conditions = [dp.Displacement(*each) for each in (("left", 0), ("bottom", None, 0), ("right", x), ("top", None, y))]
    solid = dp.Solid(dp.Elasticity(250e3, 0.25), dp.LinearHardening(5, modulus))
    cell_each = rectangle(2, 1, quadrilateral=True, distribution_parameters={"partitioner_type": "simple"})
    mechanics = dp.Mechanics(cell_each, solid, "plane_strain", conditions)
    return dp.Simulation(mechanics, stepping=dp.Stepping(**stepping))


def prandtl_reuss(modulus):
    """The von Mises stress at the end of each leg, from the equations in rates."""

    def rates(time, state, strain):
        stress, flow = state[:3], state[3]
        normal = stress / max(np.linalg.norm(stress), 1e-12)
        yielding = np.sqrt(1.5) * np.linalg.norm(stress) >= flow
        plastic = yielding * max(normal @ strain, 0) / (1 + modulus / 3e5)
        return [*(2e5 * (strain - plastic * normal)), modulus * np.sqrt(2 / 3) * plastic]

    state, found = [0, 0, 0, 5], []
    for leg in np.diff(np.vstack([LEGS, np.zeros(9)])).T:
        state = solve_ivp(rates, (0, 1), state, args=(leg - leg.mean(),), rtol=1e-9, atol=1e-9, max_step=0.01).y[:, -1]
        found.append(np.sqrt(1.5) * np.linalg.norm(state[:3]))
    return np.array(found)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("modulus", NL1)
def test_nafems_nl1_from_its_eight_times(modulus):
    exact = prandtl_reuss(modulus)
    with warns(r"changes direction.*off by about \d+ %.*plastic_tolerance") as said:
        coarse = nl1(modulus).run(range(1, 9), progress=False)
    assert said is None or len(said) == 1
    error = 100 * np.abs(coarse["von_mises_max"] - exact).max() / 5
    assert 0.5 * error < coarse["plastic_error_pct"].max() < 2 * error
    with warnings.catch_warnings(action="error", category=dp.DplastWarning):
        fine = nl1(modulus, plastic_tolerance=0.005).run(range(1, 9), progress=False)
    assert fine["plastic_error_pct"].max() <= 0.5
    assert_close(fine["von_mises_max"], exact, 0.01)
    # With hardening, the table's 4.230 is itself 1 % above the exact value.
    assert_close(fine["von_mises_max"], NL1[modulus], 0.015 if modulus else 0.01)


@pytest.mark.parametrize("jump", [False, True])
def test_a_turn_of_the_stress_under_forces(jump):
    """Then the stress is exact, and the error is in the plastic strain."""
    modulus, sideways = 2e3, dp.Ramp([1, 1 if jump else 2], [0, -250])
    conditions = [dp.Displacement("left", x=0), dp.Displacement("bottom", y=0)]
    conditions += [dp.Traction("right", x=dp.Ramp([0, 0.5], [0, 260])), dp.Traction("top", y=sideways)]
    mechanics = dp.Mechanics(
        rectangle(), dp.Solid(ELASTIC, dp.LinearHardening(YIELD, modulus)), "plane_stress", conditions
    )
    y = np.linspace(0, -250, 10_001)
    q = np.sqrt(260**2 - 260 * y + y**2)
    expected = (-5 + np.trapezoid((y - 130) / q, q)) / modulus + (-250 - POISSON * 260) / YOUNG
    with warns("changes direction"):
        assert run(mechanics, times=[2], probes={"A": (1, 1)})["uy_A"][0] != pytest.approx(expected, rel=0.05)
    history = run(mechanics, times=[2], probes={"A": (1, 1)}, stepping=dp.Stepping(plastic_tolerance=0.02))
    assert_close(history["uy_A"], expected, 0.02)


def test_proportional_loading_is_not_refined():
    conditions = [
        dp.Displacement("left", x=0),
        dp.Displacement("bottom", y=0),
        dp.Traction("top", y=dp.Ramp([0, 1, 2], [0, 400, -500])),
    ]
    mechanics = dp.Mechanics(rectangle(), dp.Solid(ELASTIC, dp.LinearHardening(YIELD, 1e4)), "plane_stress", conditions)
    history = run(mechanics, times=[0, 1, 2], stepping=dp.Stepping(plastic_tolerance=1e-3))
    assert history["substeps"].tolist() == [1, 1, 1]


@pytest.mark.parallel([1, 2])
def test_refined_steps_resume_from_a_checkpoint_in_pieces(folder):
    def write(times, tolerance=0.02):
        return nl1(0, plastic_tolerance=tolerance).run(times, output=folder, resume=True, progress=False)

    write(range(1, 7))
    with pytest.raises(dp.InputError, match="other stepping"):
        write(range(1, 9), 0.01)
    whole = nl1(0, plastic_tolerance=0.02).run(range(1, 9), progress=False)
    np.testing.assert_allclose(write(range(1, 9))["von_mises_max"], whole["von_mises_max"], rtol=1e-6)
    pieces = list(folder.glob("checkpoint/*"))
    assert [piece.name for piece in pieces] == [f"step8_{rank}.npz" for rank in range(1, fd.COMM_WORLD.size)]
    with np.load(folder / "checkpoint.npz") as first:
        assert len(first["points"]) == 8 / fd.COMM_WORLD.size
    if pieces:
        fd.COMM_WORLD.barrier()
        parallel.on_root(fd.COMM_WORLD, pieces[0].unlink)
        with pytest.raises(dp.InputError, match=r"piece of a checkpoint.*step8_1"):
            write(range(1, 10))
