"""The two promises: programs written against release 1dd8c9a keep working, and what it stored still opens.

The expected values here are that release's own. Add to this file for a new release, and change nothing in it.
"""

import ast
import importlib
import inspect
import json
import shutil
from operator import attrgetter

import firedrake as fd
import numpy as np
import pytest
import released
from support import DATA, PLATE_MESH, assert_histories_agree

import dplast as dp
from dplast import cli

pytestmark = pytest.mark.filterwarnings("ignore::dplast.DplastWarning")
STORED = DATA / "release1"
INTERFACE = json.loads((STORED / "interface.json").read_text())
WORK = ("passes", "substeps", "cuts")
# The release's steps in time were first order. Only its other results are exact to the solvers' tolerance.
TOLERANCES = {"steady": 1e-5, "prescribed": 1e-6, "assigned": 1e-6, "transient": 2e-2, "membrane": 1e-2}


@pytest.mark.parametrize(("name", "module"), INTERFACE["modules"].items())
def test_names_import_from_where_they_were(name, module):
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
        # "auto" chooses among the linear solvers, which all give the same answer.
        assert not default or found.default in (ast.literal_eval(default[0]), *["auto"] * (argument == "solver"))
    assert all(new.default is not new.empty for new in now.values())


def test_errors_and_constants():
    from dplast.plate import PEAK_TIME, PROBES, TIMES

    assert issubclass(dp.MaterialError, dp.InputError)
    assert all(issubclass(kind, dp.DplastError) for kind in (dp.InputError, dp.ConvergenceError))
    assert issubclass(dp.DplastWarning, UserWarning)
    assert (PEAK_TIME, PROBES) == (1.1, {"A": (18, 0), "B": (0, 10)})
    assert list(TIMES) == list(dp.read_history(STORED / "plate.csv")["time"])


def test_attributes():
    simulation, point = released.transient()
    mechanics, transport, domain = simulation.mechanics, simulation.transport, simulation.domain
    assert (domain.dimension, domain.cell_count, domain.regions, domain.points) == (2, 36, {}, {})
    assert (domain.boundaries["top"], domain.comm.size, domain.mesh.geometric_dimension) == (4, 1, 2)
    tensors = dict.fromkeys(("stress", "strain", "plastic_strain"), (3, 3))
    shapes = (
        {"displacement": (2,)}
        | tensors
        | dict.fromkeys(("concentration", "kappa", "von_mises", "hydrostatic_stress"), ())
    )
    functions = {name: getattr(mechanics, name) for name in shapes}
    assert {name: function.ufl_shape for name, function in functions.items()} == shapes
    assert all(isinstance(problem.snes, fd.PETSc.SNES) for problem in (mechanics, transport))
    assert simulation.time is None
    row = simulation.step(1e-3)
    assert (simulation.time, row["time"]) == (1e-3, 1e-3)
    assert functions["von_mises"].dat.data_ro.max() == row["von_mises_max"] > 0
    assert transport.concentration.dat.data_ro.max() == row["c_max"]
    total = transport.concentration.dat.data_ro + transport.trapped.dat.data_ro
    np.testing.assert_allclose(functions["concentration"].dat.data_ro, total, rtol=1e-5)

    nodal = ["ux", "uy", "c", "c_trapped"]
    cellwise = ["von_mises", "kappa", "sigma_xx", "sigma_yy", "sigma_zz", "sigma_xy", "sigma_h"]
    snapshot = simulation.snapshot()
    assert (snapshot.time, snapshot.points.shape, snapshot.cells.shape) == (1e-3, (28, 2), (36, 3))
    assert (list(snapshot.nodal), list(snapshot.cellwise)) == (nodal, cellwise)
    assert list(simulation.probe(point)) == [*nodal, *cellwise]
    assert list(simulation.profile([(0, 0), point])) == ["distance", "x", "y", *nodal, *cellwise]
    assert list(simulation.quadrature_values()) == ["x", "y", "volume", *nodal, *cellwise]


def test_a_mechanics_has_its_solver_and_fields_before_any_simulation():
    used = released.assigned()[0].mechanics
    mechanics, norms = dp.Mechanics(used.domain, used.solid, used.hypothesis, used.conditions), []
    mechanics.snes.setMonitor(lambda snes, iteration, norm: norms.append(norm))
    stress = mechanics.stress
    assert not stress.dat.data_ro.any()
    for time in (1, 0.8):
        norms.clear()
        dp.Simulation(mechanics).step(time)
        assert norms
        np.testing.assert_allclose(stress.dat.data_ro[:, 1, 1], 500 * time, rtol=1e-6)


def test_a_reused_mechanics_forgets_the_species():
    simulation, _ = released.steady()
    simulation.step(0.1)
    alone = dp.Simulation(simulation.mechanics)
    assert simulation.step(0.2)["c_max"] == 2.5
    alone.step(0.1)
    assert not simulation.mechanics.concentration.dat.data_ro.any()


def parsed(*flags):
    return vars(cli.parser().parse_args(flags))


def test_flags():
    choices = {
        "model": "I II", "solid": "elastoplastic elastic perfect", "coupling": "two-way one-way uncoupled",
        "formulation": "nn cg", "case": "I II", "solver": "amg direct",
    }  # fmt: skip
    for flag, values in choices.items():
        assert parsed("plate")[flag] == values.split()[0]
    for flag, values in (choices | {"anisotropy": "high low isotropic"}).items():
        assert [parsed("plate", f"--{flag}", value)[flag] for value in values.split()] == values.split()
    for flag in (
        "c-ref",
        "zeta",
        "phi",
        "d1",
        "d2",
        "theta",
        "floor",
        "mesh-size",
        "max-cells",
        "checkpoint-every",
        "passes",
    ):
        assert parsed("plate", f"--{flag}", "3")[flag.replace("-", "_")] == 3
    for flag in ("resume", "overwrite", "no-plots", "no-paraview"):
        assert [parsed("plate", *given)[flag.replace("-", "_")] for given in ([], [f"--{flag}"])] == [False, True]
    for flag in ("mesh", "out"):
        assert str(parsed("plate", f"--{flag}", "here")[flag]) == "here"
    defaults = {"passes": 1, "theta": np.pi / 3, "floor": 0.01, "checkpoint_every": 1}
    assert parsed("plate").items() >= defaults.items()
    assert parsed("plate", "--passes", "converged")["passes"] is None
    assert parsed("study", "--out", "here", "--coarse")["coarse"]


def check(history, name, tolerance):
    """The released columns are there, in their order and of their types, with the released values."""
    expected = dp.read_history(STORED / f"{name}.csv")
    assert [column for column in history if column in expected] == list(expected)
    assert all(history[column].dtype == values.dtype for column, values in expected.items())
    # A stress that equilibrium makes zero holds only the solver's error.
    noise = [key for key in expected if key.startswith("sigma") and np.abs(expected[key]).max() < 1e-3]
    results = {column: values for column, values in expected.items() if column not in (*WORK, *noise)}
    assert_histories_agree(history, results, tolerance)


@pytest.mark.parametrize("name", released.PROGRAMS)
def test_a_program_gives_the_released_history_and_may_replace_its_own_folder(folder, name):
    output = shutil.copytree(STORED / name, folder / name)
    released.run(name, output, released.TIMES[:3])
    check(released.run(name, None), name, TOLERANCES[name])
    files = {str(path.relative_to(output)) for path in output.rglob("*")}
    assert files >= {str(path.relative_to(STORED / name)) for path in (STORED / name).rglob("*")}


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("name", released.PROGRAMS)
def test_a_released_folder_resumes(folder, name):
    if fd.COMM_WORLD.rank == 0:
        shutil.copytree(STORED / name, folder / name)
    fd.COMM_WORLD.barrier()
    stored, history = dp.read_history(STORED / name), released.run(name, folder / name, resume=True)
    for column, values in stored.items():
        np.testing.assert_array_equal(history[column][:3], values)
    check(history, name, TOLERANCES[name])
    check(dp.read_history(folder / name), name, TOLERANCES[name])
    with np.load(STORED / name / "snapshots" / "step2.npz") as arrays:
        snapshot = history.snapshots[0.25]
        assert {*snapshot.nodal, *snapshot.cellwise} == set(arrays) - {"meta", "points", "cells"}
        assert all((values == arrays[key]).all() for key, values in (snapshot.nodal | snapshot.cellwise).items())
    assert (folder / name / "fields.pvd").read_text().count("<DataSet") == len(released.TIMES)


def test_a_released_plate_resumes_from_the_command_line(folder, monkeypatch):
    monkeypatch.setattr("sys.argv", ["dplast"])
    output = shutil.copytree(STORED / "plate", folder / "plate")
    flags = ["--mesh", str(PLATE_MESH), "--out", str(output), "--resume", "--no-plots", "--no-paraview"]
    assert cli.main(["plate", *flags]) == 0
    history = dp.read_history(output)
    assert (history["mechanics_seconds"][:12] == dp.read_history(STORED / "plate")["mechanics_seconds"]).all()
    check(history, "plate", 1e-5)
