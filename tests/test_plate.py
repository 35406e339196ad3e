"""The plate against independently computed histories."""

import numpy as np
import oracle
import pytest
from support import DATA, assert_histories_agree

import dplast as dp
from dplast.plate import PROBES, TIMES, Plate, plate_mesh

pytestmark = pytest.mark.filterwarnings("ignore::dplast.DplastWarning")

HISTORIES = {
    "I-one-way": Plate(coupling="one-way"),
    "I-two-way": Plate(),
    "I-two-way-case-II-high": Plate(case="II"),
    "I-two-way-cg": Plate(formulation="cg"),
    "I-two-way-converged": Plate(passes=None),
    "I-uncoupled": Plate(coupling="uncoupled"),
    "II-one-way": Plate(model="II", coupling="one-way"),
    "II-two-way": Plate(model="II"),
    "II-two-way-case-II-high": Plate(model="II", case="II", anisotropy="high"),
    "II-two-way-cg": Plate(model="II", formulation="cg"),
    "II-uncoupled": Plate(model="II", coupling="uncoupled"),
    "elastic-two-way": Plate(solid="elastic"),
    "elastic-uncoupled": Plate(solid="elastic", coupling="uncoupled"),
}


def expected(name):
    return dp.read_history(DATA / "plate" / f"{name}.csv")


@pytest.mark.parametrize("name", HISTORIES)
def test_reference_history(reference, name):
    assert_histories_agree(HISTORIES[name].run(reference, progress=False), expected(name), 1e-4)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("solver", ["direct", {"pc_type": "gamg"}], ids=["direct", "gamg"])
def test_other_solvers(reference, solver):
    assert_histories_agree(Plate(solver=solver).run(reference, progress=False), expected("I-two-way"), 1e-4)


@pytest.mark.parallel(2)
def test_two_ranks_give_the_serial_history(reference):
    import firedrake as fd
    from support import PLATE_MESH

    alone = dp.Domain(fd.Mesh(str(PLATE_MESH), comm=fd.COMM_SELF), reference.boundaries)
    assert (reference.comm.size, alone.comm.size) == (2, 1)
    parallel, serial = (Plate().run(domain, progress=False) for domain in (reference, alone))
    assert_histories_agree(parallel, serial, 1e-5, percent=1e-9)


@pytest.mark.parametrize("model", ["I", "II"])
def test_another_mesh_and_other_parameters(model):
    domain, times = plate_mesh(1.7), [0, 0.6, 0.9, 1.0, 1.1, 1.6, 2.2]
    variant = Plate(model=model, c_ref=0.08, zeta=0.25, phi=1.6, d1=2, d2=130, theta=0.4)
    history = variant.run(domain, times, snapshots=[0], progress=False)
    lam, mu = 70e3 * 0.2 / (1.2 * 0.6), 70e3 / 2.4
    laws = {
        "I": (lambda c: (lam - 850 * c / 0.08, mu - 850 * c / 0.08), lambda k, c: 243 + 2171 / (1 - 2171 / 70e3) * k),
        "II": (lambda c: (lam, mu), lambda k, c: (1 + 0.25 * c) * 243 * (1 + k * 70e3 / 243) ** 5),
    }
    mesh = history.snapshots[0]
    columns = oracle.plate(mesh.points, mesh.cells, history["traction"], *laws[model], (2, 130), 0.4, 1.6)
    assert columns["kappa_max"][-1] > 0
    assert_histories_agree(history, columns | {"time": times}, 1e-4)


def test_the_solvers_are_boomeramg_and_vinewtonrsls(reference):
    simulation = Plate().simulation(reference)
    simulation.run(TIMES[:12], progress=False)
    for problem, kind in ((simulation.mechanics, "newtonls"), (simulation.transport, "vinewtonrsls")):
        snes = problem.snes
        assert (snes.getType(), snes.ksp.pc.getType(), snes.ksp.pc.getHYPREType()) == (kind, "hypre", "boomeramg")
        assert snes.getConvergedReason() > 0
        assert snes.getIterationNumber() > 0
        assert snes.getLinearSolveIterations() > snes.getIterationNumber()


def test_bounds_hold_at_anisotropy_500_on_a_fine_mesh():
    domain = plate_mesh(0.19)
    assert domain.cell_count > 10_000
    bounded = Plate(case="II").run(domain, progress=False)
    assert (bounded["c_min"].min(), bounded["c_max"].max(), bounded["cuts"].sum()) == (0, 1, 0)
    galerkin = Plate(case="II", formulation="cg", coupling="uncoupled").run(domain, [0], progress=False)
    assert galerkin["c_min"][0] < -1e-4
    assert galerkin["violations_pct"][0] > 5


@pytest.mark.parametrize("surface", [1e21, 1e-9])
def test_si_units_give_the_scaled_result(reference, surface):
    from support import mapped

    domain = mapped(reference, lambda x, y: (x / 1000, y / 1000))
    lam, mu, slope = 70e9 * 0.2 / (1.2 * 0.6), 70e9 / 2.4, 850e6 / (0.05 * surface)
    solid = dp.Solid(
        dp.Elasticity.from_lame(lambda c: lam - slope * c, lambda c: mu - slope * c),
        dp.LinearHardening(243e6, 2171e6 / (1 - 2171 / 70e3)),
    )
    pull = dp.Traction("right", x=dp.Ramp([0, 1.1, 2.2], [0, 133.65e6, 0]))
    mechanics = dp.Mechanics(
        domain, solid, "plane_stress", [dp.Displacement("left", x=0), dp.Displacement("bottom", y=0), pull]
    )
    diffusivity = dp.Diffusivity((50e-12, 1e-12), np.pi / 3, dp.StrainDependence(1.2, 1.2, 1e-3))
    transport = dp.Transport(domain, diffusivity, [dp.Concentration("hole", surface), dp.Concentration("top", 0)])
    probes = {name: np.divide(point, 1000) for name, point in PROBES.items()}
    history = dp.Simulation(mechanics, transport, dp.TwoWay(1)).run(TIMES, probes, progress=False)
    units = {"ux_A": 1e-3, "uy_B": 1e-3, "von_mises_max": 1e6} | dict.fromkeys(("c_min", "c_max", "c_mean"), surface)
    wanted = {name: column for name, column in expected("I-two-way").items() if name != "traction"}
    assert_histories_agree({name: history[name] / units.get(name, 1) for name in wanted}, wanted, 1e-5)


def test_the_floor_warns_once_or_stops(reference):
    with pytest.warns(dp.DplastWarning, match="floor") as caught:
        Plate().run(reference, TIMES[:10], progress=False)
    assert len(caught) == 1
    strict = dp.Diffusivity((50, 1), np.pi / 3, dp.StrainDependence(1.2, 1.2, 1e-3, on_floor="error"))
    transport = dp.Transport(reference, strict, [dp.Concentration("hole", 1), dp.Concentration("top", 0)])
    simulation = dp.Simulation(
        Plate().simulation(reference).mechanics, transport, dp.TwoWay(1), stepping=dp.Stepping(max_cuts=0)
    )
    with pytest.raises(dp.MaterialError, match="below its floor") as stopped:
        simulation.run(TIMES, progress=False)
    assert len(stopped.value.history["time"]) == np.argmax(expected("I-two-way")["floored_pct"] > 0)


def test_one_argument_swaps_the_coupling_on_the_same_objects(reference):
    first = Plate().simulation(reference)
    first.run(TIMES, progress=False)
    history = dp.Simulation(first.mechanics, first.transport, dp.OneWay()).run(TIMES, PROBES, progress=False)
    np.testing.assert_allclose(history["ux_A"], expected("I-one-way")["ux_A"], atol=1e-5)
    assert history["transport_iterations"][1:].sum() == 0
    with pytest.raises(dp.InputError, match="Another Simulation"):
        first.step(3)


def test_galerkin_overshoot_stops_with_the_quantity_the_place_and_c(reference):
    with pytest.raises(dp.MaterialError, match=r"yield stress is -\S+ at \(.*\), where c = 1\.1") as stopped:
        Plate(model="II", case="II", formulation="cg").run(reference, progress=False)
    assert stopped.value.history["c_max"][1] == pytest.approx(1.15, abs=0.005)
