"""Stepping, failure, and what a run gives back."""

import re

import numpy as np
import pytest
from matplotlib.figure import Figure
from support import (
    DATA,
    ELASTIC,
    POISSON,
    YIELD,
    YOUNG,
    assert_histories_agree,
    bar,
    long,
    long_on_two_ranks,
    paraview_grid,
    rectangle,
    run,
)

import dplast as dp
from dplast import plot
from dplast.plate import TIMES, Plate

pytestmark = pytest.mark.filterwarnings("ignore::dplast.DplastWarning")
HARDENING = dp.Solid(ELASTIC, dp.LinearHardening(YIELD, 1e4))


def pulled(load=lambda t: 300 * t, solid=HARDENING, **options):
    return bar(solid, "plane_stress", dp.Traction("top", y=load), **options)


def coupled(load=lambda t: 300 * t, diffusivity=2, solid=HARDENING):
    mechanics = pulled(load, solid)
    ends = [dp.Concentration("left", 1), dp.Concentration("right", 0)]
    return dp.Simulation(mechanics, dp.Transport(mechanics.domain, dp.Diffusivity(diffusivity), ends))


@pytest.mark.parallel([1, 2])
def test_a_failed_step_is_cut_and_reported_at_the_requested_time(reference):
    limited = Plate(solver={"snes_max_it": 5, "pc_type": "lu", "ksp_type": "preonly"}, coupling="uncoupled")
    history = limited.run(reference, [0, 1.1], progress=False)
    assert list(history["time"]) == [0, 1.1]
    assert history["cuts"][1] > 0
    assert history["ux_A"][1] == pytest.approx(0.08737, rel=0.02)  # CalculiX 2.20, in 15 steps


@pytest.mark.parallel([1, 2])
def test_a_failed_step_leaves_the_last_converged_state(folder):
    simulation = dp.Simulation(pulled(solid=dp.Solid(ELASTIC, dp.PerfectPlasticity(YIELD))))
    with pytest.raises(dp.ConvergenceError, match=r"collapse.*Traction on 'top' = 2(50|49\.\d)") as stopped:
        simulation.run([0, 0.5, 1], output=folder, progress=False)
    assert stopped.value.time == simulation.time == pytest.approx(YIELD / 300, abs=1e-3)
    assert list(stopped.value.history["time"]) == list(dp.read_history(folder)["time"]) == [0, 0.5]
    values = simulation.probe((1, 1))
    assert (values["sigma_yy"], values["uy"] * YOUNG) == pytest.approx([300 * simulation.time] * 2)
    assert values["kappa"] == 0


@pytest.mark.parallel([1, 2])
@long_on_two_ranks
def test_a_first_load_that_is_too_large():
    with pytest.raises(dp.ConvergenceError, match=r"83\.\d+ % of the loads at t = 0"):
        run(pulled(300, dp.Solid(ELASTIC, dp.PerfectPlasticity(YIELD))), times=[0])


@pytest.mark.parallel([1, 2])
def test_unconverged_passes_are_not_accepted(reference):
    plate = Plate().simulation(reference)
    simulation = dp.Simulation(
        plate.mechanics, plate.transport, dp.TwoWay(max_passes=1), stepping=dp.Stepping(max_cuts=1)
    )
    with pytest.raises(dp.ConvergenceError, match="did not agree after 1 passes"):
        simulation.run(TIMES, progress=False)


@pytest.mark.parallel([1, 2])
def test_a_peak_between_requested_times_is_not_skipped():
    history = run(pulled(dp.Ramp([0, 1, 2], [0, 300, 0])), times=[0, 2])
    assert history["kappa_max"][1] == pytest.approx(50 / 1e4)


@pytest.mark.parallel([1, 2])
def test_steps_by_hand_and_fields_that_follow():
    simulation = dp.Simulation(pulled())
    stress = simulation.mechanics.stress
    assert simulation.step(0.5)["von_mises_max"] == pytest.approx(150)
    assert simulation.run([0.5, 1], progress=False)["yielding_pct"].tolist() == [0, 100]
    np.testing.assert_allclose(stress.dat.data_ro[:, 1, 1], 300)
    with pytest.raises(dp.InputError, match=r"already at t = 1.*reset"):
        simulation.run([0, 1])
    simulation.reset()
    assert simulation.step(0.1)["kappa_max"] == 0


@pytest.mark.parallel([1, 2])
@long_on_two_ranks
def test_an_assigned_concentration_is_used_even_after_a_cut():
    mechanics = pulled(solid=dp.Solid(ELASTIC, dp.PerfectPlasticity(lambda c: YIELD * (1 - c))))
    mechanics.concentration.assign(0.2)
    simulation = dp.Simulation(mechanics)
    simulation.step(0.1)
    np.testing.assert_allclose(mechanics.concentration.dat.data_ro, 0.2)
    mechanics.concentration.assign(0.4)
    with pytest.raises(dp.ConvergenceError) as stopped:
        simulation.step(1)
    assert stopped.value.time == pytest.approx(0.6 * YIELD / 300, abs=1e-3)


@pytest.mark.parallel([1, 2])
def test_probes_profiles_and_arrays():
    simulation = coupled()
    history = simulation.run([0.5], {"A": (0.25, 1)}, progress=False)
    expected = {"uy_A": 150 / YOUNG, "ux_A": -POISSON * 37.5 / YOUNG, "c_A": 0.75, "c_trapped_A": 0, "von_mises_A": 150}
    expected |= {
        "sigma_h_A": 50,
        "sigma_zz_A": 0,
        "reaction_y_bottom": -150,
        "flux_right": 2,
        "flux_left": -2,
        "content": 0.5,
    }
    assert {name: history[name][0] for name in expected} == pytest.approx(expected, rel=1e-6)
    profile = simulation.profile([(0, 0), (1, 0), (1, 1)], samples=9)
    np.testing.assert_allclose(profile["c"], np.maximum(1 - profile["distance"], 0), atol=1e-8)
    assert len(simulation.profile([(0, 0), (1, 1)])["x"]) == 101
    points = simulation.quadrature_values()
    assert (len(points["x"]), points["volume"].sum()) == pytest.approx((8, 1))
    np.testing.assert_allclose(points["c"], 1 - points["x"], atol=1e-8)
    np.testing.assert_allclose(points["sigma_yy"], 150, rtol=1e-6)


@pytest.mark.parallel([1, 2])
def test_files(folder):
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkIOXML import vtkXMLGenericDataObjectReader

    history = coupled().run([0, 1 / 3, 1], {"A": (1, 1)}, folder, progress=False)
    assert_histories_agree(dp.read_history(folder), history, 0, percent=0)
    entries = re.findall(r'timestep="(.*?)" file="(.*?)"', (folder / "fields.pvd").read_text())
    assert [float(time) for time, _ in entries] == [0, 1 / 3, 1]
    reader = vtkXMLGenericDataObjectReader()
    reader.SetFileName(str(folder / entries[-1][1]))
    reader.Update()
    x, y, _ = vtk_to_numpy(reader.GetOutput().GetPoints().GetData()).T
    data = reader.GetOutput().GetPointData(), reader.GetOutput().GetCellData()
    read = {d.GetArrayName(i): vtk_to_numpy(d.GetArray(i)) for d in data for i in range(d.GetNumberOfArrays())}
    np.testing.assert_allclose(read["concentration"], 1 - x, atol=1e-8)
    np.testing.assert_allclose(read["displacement"][:, 1], (300 / YOUNG + 5e-3) * y, atol=1e-8)
    np.testing.assert_allclose([read["stress"][:, 1], read["von_mises"]], 300, rtol=1e-6)
    np.testing.assert_allclose([read["plastic_strain"][:, 1], read["kappa"]], 5e-3, rtol=1e-6)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("name", ["4.1-text", "quad9", "tet10", long("hex20")])
def test_paraview_files_keep_curved_cells(folder, name):
    from vtkmodules.vtkFiltersVerdict import vtkCellSizeFilter

    domain = dp.read_mesh(DATA / "meshes" / f"ring2-{name}.msh")
    transport = dp.Transport(domain, dp.Diffusivity(1), [dp.Concentration("inner", 1)])
    dp.Simulation(transport=transport).run([0], output=folder, progress=False)
    sizes = vtkCellSizeFilter()
    sizes.SetInputData(paraview_grid(folder, 1))
    sizes.ComputeSumOn()
    sizes.Update()
    size = sizes.GetOutput().GetFieldData().GetArray("Area" if domain.dimension == 2 else "Volume").GetValue(0)
    # VTK halves each curved edge to measure it; straight cells would be 2.6 % short.
    assert size == pytest.approx(3 * np.pi / (4 if domain.dimension == 2 else 8), rel=0.01)


@pytest.mark.parallel([1, 2])
def test_a_folder_is_never_mixed_or_silently_replaced(folder):
    def write(simulation, times=(0, 1), **options):
        return simulation.run(times, output=folder, progress=False, **options)

    write(coupled(), (0, 0.5, 1))
    (folder / "fields" / "notes.txt").touch()
    write(coupled(), (0, 0.5, 1))
    softer = dp.Solid(ELASTIC, dp.LinearHardening(lambda c: YIELD - c, 1e4))
    for other, what in (
        (coupled(lambda t: 299 * t), "loads"),
        (coupled(diffusivity=3), "diffusivity"),
        (coupled(solid=softer), "solid"),
    ):
        with pytest.raises(dp.InputError, match=rf"different run \(other {what}\).*overwrite=True"):
            write(other, (0, 0.5, 1))
    with pytest.raises(dp.InputError, match="finite number"):
        write(coupled(lambda t: np.nan if t else 0), overwrite=True)
    assert len(dp.read_history(folder)["time"]) == 3
    write(coupled(), overwrite=True)
    assert (folder / "fields" / "notes.txt").exists()
    assert not list((folder / "fields").glob("step3*"))


@pytest.mark.parallel([1, 2])
def test_foreign_files_and_unwritable_folders(folder):
    (folder / "history.csv").touch()
    with pytest.raises(dp.InputError, match="unknown origin"):
        coupled().run([0], output=folder)
    with pytest.raises(dp.DplastError, match=r"Cannot use .*Not a directory"):
        coupled().run([0], output=folder / "history.csv" / "below")


@pytest.mark.parametrize("quadrilateral", [False, True])
@pytest.mark.parallel([1, 2])
def test_plots(folder, quadrilateral):
    ends = [dp.Concentration("left", 2), dp.Concentration("right", -1)]
    simulation = dp.Simulation(transport=dp.Transport(rectangle(quadrilateral=quadrilateral), dp.Diffusivity(1), ends))
    simulation.step(0)
    figure, snapshot = Figure(), simulation.snapshot()
    left, right = figure.subplots(2)
    assert plot.field(left, snapshot, "c", mirror="x").get_clim() == (-1, 2)
    assert left.get_xlim()[0] < -1
    marks = {m.get_label(): set(m.get_offsets()[:, 0]) for m in plot.mark_out_of_bounds(left, snapshot, (0, 1))}
    assert marks == {"c < 0": {1}, "c > 1": {0}}
    assert plot.curve(right, simulation.profile([(0, 0), (1, 0)]), "x", "c").get_ydata()[50] == pytest.approx(0.5)
    plot.save(figure, folder / "new" / "c.png")
    assert (folder / "new" / "c.png").stat().st_size > 1000


def test_descriptions_and_results_print_readably():
    domain = rectangle()
    curve = dp.TabulatedHardening(np.linspace(0, 1, 500), np.linspace(250, 400, 500), factor=lambda c: 1 - c / 2)
    supports = [dp.Displacement("left", 0, 0), dp.Traction("right", x=dp.Ramp([0, 1], [0, 10]))]
    mechanics = dp.Mechanics(domain, dp.Solid(dp.Elasticity(200e3, 0.3), curve), "plane_stress", supports)
    transport = dp.Transport(domain, dp.Diffusivity(1), [dp.Concentration("left", 1)])
    simulation = dp.Simulation(mechanics, transport, temperature=lambda t: 300 + t)
    assert "not started" in repr(simulation)
    simulation.step(1)
    others = dp.Fracture(domain, 2.7, 0.1), dp.Heat(domain, 50, capacity=4, initial=300), simulation.snapshot()
    print(text := "\n".join(map(repr, [simulation, *others])))
    for part in (
        "Simulation on 8 cells, at t = 1",
        "TabulatedHardening([0, ..., 1], [250, ..., 400], factor=<a function of c>)",
        "condition: Traction('right', x=Ramp([0, 1], [0, 10]))",
        "Temperature: <a function of t>",
        "toughness: 2.7",
        "capacity: 4",
        "c: 1 to 1",
    ):
        assert part in text
    assert "0x" not in text
