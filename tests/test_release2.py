"""The two promises, for release b3ff164. The expected values are that release's own. Change nothing in this file."""

import ast
import importlib
import inspect
import json
import shutil
from operator import attrgetter

import firedrake as fd
import numpy as np
import pytest
import released2
from support import DATA, ELASTIC, YIELD, assert_histories_agree, bar, long_on_two_ranks

import dplast as dp
from dplast import cli

pytestmark = pytest.mark.filterwarnings("ignore::dplast.DplastWarning")
STORED = DATA / "release2"
INTERFACE = json.loads((STORED / "interface.json").read_text())
WORK = ("passes", "substeps", "cuts", "plastic_error_pct")
# Where the release chose its own steps, it promised 1 %. The heated block's answer does not depend on them.
TOLERANCES = dict.fromkeys(released2.PROGRAMS, 1e-2) | {"heated": 1e-6}


def test_names_import_from_where_they_were():
    for name, module in INTERFACE["modules"].items():
        assert name in dp.__all__
        assert getattr(importlib.import_module(module), name) is getattr(dp, name)


@pytest.mark.parametrize("name", INTERFACE["signatures"])
def test_signatures(name):
    """Arguments keep their place, kind and default. New ones are optional, and come after those given by position."""
    now = dict(inspect.signature(attrgetter(name)(dp)).parameters)
    places = list(now)
    for place, (argument, kind, *default) in enumerate(INTERFACE["signatures"][name]):
        found = now.pop(argument)
        assert found.kind.name == kind
        assert kind != "POSITIONAL_OR_KEYWORD" or places[place] == argument
        assert not default or found.default == ast.literal_eval(default[0])
    assert all(new.default is not new.empty for new in now.values())


def test_attributes_and_flags():
    simulation, point = released2.damaged()
    simulation.step(0.5)
    assert simulation.fracture.damage.dat.data_ro.max() >= simulation.probe(point)["damage"] > 0
    assert list(simulation.snapshot().nodal) == ["ux", "uy", "c", "c_trapped", "damage", "T"]
    simulation, point = released2.layers()
    simulation.step(0.01)
    assert simulation.transport.extents["oxide"].dat.data_ro.max() >= simulation.probe(point)["oxide"] > 0
    assert simulation.probe(0.2, region="metal")["c"] == pytest.approx(2 * simulation.probe(0.2, region="coat")["c"])
    assert cli.parser().parse_args(["plate", "--formulation", "conservative"]).formulation == "conservative"


def test_a_temperature_may_have_values_at_the_requested_times_alone():
    solid = dp.Solid(ELASTIC, dp.PerfectPlasticity(YIELD), expansion=dp.ThermalExpansion(1e-5, 300))
    mechanics = bar(solid, "plane_stress", dp.Displacement("top", y=0))
    history = dp.Simulation(mechanics, temperature={0: 300, 1: 500}.__getitem__).run([0, 1], progress=False)
    assert history["kappa_max"][1] == pytest.approx(7.5e-4)


def check(history, name):
    """The released columns are there, in their order and of their types, with the released values."""
    expected = dp.read_history(STORED / f"{name}.csv")
    assert [column for column in history if column in expected] == list(expected)
    assert all(history[column].dtype == values.dtype for column, values in expected.items())
    # What equilibrium or the balance makes zero holds only the solver's error.
    results = [column for column in expected if column not in WORK and np.nanmax(np.abs(expected[column])) > 1e-5]
    results = [column for column in results if not (name == "heated" and column == "sigma_xx_P")]
    rows = slice(None)
    if name == "delayed":  # the last row describes pieces in flight, but for these
        assert_histories_agree(history, {column: expected[column] for column in ("time", "ruptured")}, 1e-2)
        rows = slice(-1)
    found, stored = ({column: each[column][rows] for column in results} for each in (history, expected))
    assert_histories_agree(found, stored, TOLERANCES[name])


@pytest.mark.parametrize("name", released2.PROGRAMS)
def test_a_program_gives_the_released_history_and_may_replace_its_own_folder(folder, name):
    output = shutil.copytree(STORED / name, folder / name)
    released2.run(name, output, released2.TIMES[:3])
    check(released2.run(name, None), name)
    assert (output / "snapshots" / "step2.npz").exists()


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("name", released2.PROGRAMS)
@long_on_two_ranks
def test_a_released_folder_resumes(folder, name):
    if fd.COMM_WORLD.rank == 0:
        shutil.copytree(STORED / name, folder / name)
    fd.COMM_WORLD.barrier()
    stored, history = dp.read_history(STORED / name), released2.run(name, folder / name, resume=True)
    for column, values in stored.items():
        np.testing.assert_array_equal(history[column][:3], values)
    check(history, name)
    check(dp.read_history(folder / name), name)
    with np.load(STORED / name / "snapshots" / "step2.npz") as arrays:
        snapshot = history.snapshots[0.25]
        assert all((values == arrays[key]).all() for key, values in (snapshot.nodal | snapshot.cellwise).items())
    assert (folder / name / "fields.pvd").read_text().count("<DataSet") == len(released2.TIMES)
