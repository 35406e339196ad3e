"""Checkpoints."""

import contextlib
import json
import os
import random
import re
import shutil
import signal
import time

import cracking
import isotopes
import kinetic
import numpy as np
import pytest
import resumable
from support import DATA, assert_histories_agree, long, python, start_python

import dplast as dp


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    return resumable.run(tmp_path_factory.mktemp("whole"))


@pytest.fixture
def stopped(folder):
    return shutil.copytree(DATA / "format1", folder / "run")


def check(folder, whole):
    assert whole["kappa_max"][2] > 0
    assert_histories_agree(dp.read_history(folder), whole, 1e-5, percent=1e-9)
    entries = re.findall(r'timestep="(.*?)" file="(.*?)"', (folder / "fields.pvd").read_text())
    assert [float(stamp) for stamp, _ in entries] == resumable.TIMES
    assert all((folder / name).exists() for _, name in entries)


def kill_session(leader):
    """mpiexec gives each rank its own process group, but they stay in its session."""
    for pid in map(int, filter(str.isdigit, os.listdir("/proc"))):
        with contextlib.suppress(ProcessLookupError):
            if os.getsid(pid) == leader:
                os.kill(pid, signal.SIGKILL)


@pytest.mark.parametrize(("before", "after"), [long(1, 2), long(2, 1)])
def test_killed_and_resumed_on_other_ranks(folder, whole, before, after):
    with start_python(resumable.__file__, folder, ranks=before) as process:
        assert any(line.startswith("step 2/") for line in process.stdout)
        time.sleep(random.Random(before).uniform(0, 0.3))
        kill_session(process.pid)
    assert json.loads((folder / "run.json").read_text())["status"] == "running"
    code, output = python(resumable.__file__, folder, ranks=after)
    assert code == 0, output
    assert "step 1/" not in output
    check(folder, whole)


def test_rows_past_the_checkpoint_are_not_doubled(folder, whole):
    resumable.run(folder, resumable.TIMES[:2])
    early = (folder / "checkpoint.npz").read_bytes()
    resumable.run(folder, resumable.TIMES[:4])
    (folder / "checkpoint.npz").write_bytes(early)
    for name, torn in (("history.csv", "5,0.2,1"), ("fields.pvd", '<DataSet timestep="0.2" fi')):
        with (folder / name).open("a") as file:
            file.write(torn)
    assert list(resumable.run(folder).snapshots) == [0.05]
    check(folder, whole)


@pytest.mark.parametrize(("name", "tolerance"), [("format1", 0.02), *((f"format{n}", 1e-5) for n in (2, 3, 4))])
def test_every_format_still_opens(folder, whole, name, tolerance):
    """Format 1's rows come from first-order steps, and so few that a flow or a count of cells depends on them.

    test_release.py compares those too, after a run at the default tolerance.
    """
    stopped = shutil.copytree(DATA / name, folder / "run")
    stored = dp.read_history(stopped)
    history = resumable.run(stopped)
    assert_histories_agree({name: history[name][:3] for name in stored}, stored, 0, percent=0)
    skipped = ("passes", "substeps", "cuts", "flux_top", "_pct") if name == "format1" else ()
    results = [column for column in stored if not column.endswith(skipped)]
    assert_histories_agree(*({name: each[name][2:] for name in results} for each in (history, whole)), tolerance)
    assert list(history) == list(whole)
    assert np.isnan(history["plastic_area_pct"]).tolist() == [name in ("format1", "format2")] * 3 + [False] * 2
    with np.load(DATA / name / "snapshots" / "step2.npz") as snapshot:
        np.testing.assert_array_equal(history.snapshots[0.05]["c"], snapshot["c"])


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"peak": 91}, "loads"),
        ({"hardening": 4.1e3}, "solid"),
        ({"cells": 3}, "mesh"),
        ({"times": [0, 0.05, 0.2]}, "times"),
    ],
)
def test_another_problem_is_refused(stopped, change, reason):
    with pytest.raises(dp.InputError, match=f"belongs to another problem.*{reason}"):
        resumable.run(stopped, **change)
    assert (stopped / "history.csv").read_bytes() == (DATA / "format1" / "history.csv").read_bytes()


@pytest.mark.parametrize("damage", [lambda b: b[:-200], lambda b: b[:9000] + b"\xff" * 8 + b[9008:], lambda b: b""])
def test_a_damaged_checkpoint_is_refused(stopped, damage):
    (stopped / "checkpoint.npz").write_bytes(damage((stopped / "checkpoint.npz").read_bytes()))
    with pytest.raises(dp.InputError, match="is damaged"):
        resumable.run(stopped)


def test_a_later_format_is_refused(stopped):
    from dplast.output import archive

    archive.save(stopped / "checkpoint.npz", "checkpoint", {"version": 99}, {})
    with pytest.raises(dp.InputError, match=r"format version 99.*Upgrade"):
        resumable.run(stopped)


def test_ctrl_c_finishes_the_row_and_can_be_resumed(folder, reference):
    from dplast.plate import TIMES, Plate

    def press(simulation):
        if simulation.time == TIMES[13] and not pressed:
            pressed.append(os.kill(os.getpid(), signal.SIGINT))
        return 0

    def run(**options):
        plate = Plate(coupling="one-way").simulation(reference)
        return plate.run(TIMES, {"A": (18, 0)}, folder, columns={"key": press}, paraview=False, **options)

    pressed = []
    with pytest.raises(KeyboardInterrupt) as interrupt:
        run()
    assert len(interrupt.value.history["time"]) == len(dp.read_history(folder)["time"]) == 14
    with pytest.raises(dp.InputError, match=r"unfinished run.*resume=True"):
        run()
    np.testing.assert_allclose(
        run(resume=True)["ux_A"], dp.read_history(DATA / "plate" / "I-one-way.csv")["ux_A"], 1e-6
    )


@pytest.mark.parametrize("stored_name", ["format3_cracking", "format4_cracking"])
def test_a_stored_run_with_layers_finite_strain_and_damage_resumes(folder, stored_name):
    stored = shutil.copytree(DATA / stored_name, folder / "run")
    whole, resumed = cracking.run(folder / "whole"), cracking.run(stored)
    assert (0 < whole["damage_P"][1] < whole["damage_P"][-1], whole["kappa_P"][1] > 0) == (True, True)
    names = ("ux_P", "c_P", "oxide_P", "damage_P", "kappa_P", "reaction_y_top", "plastic_energy", "stored")
    assert_histories_agree(resumed, {name: whole[name] for name in ("time", *names)}, 1e-3)
    np.testing.assert_array_equal(resumed["c_P"][:2], dp.read_history(DATA / stored_name)["c_P"])
    assert resumed.snapshots[0.2]["damage"].max() == pytest.approx(whole["damage_max"][1], rel=1e-3)


def test_a_stored_run_with_heat_two_species_and_creep_resumes(folder):
    resumed = isotopes.run(shutil.copytree(DATA / "format4_isotopes", folder / "run"))
    whole = isotopes.run(folder / "whole")
    assert resumed["A_c_P"][0] == dp.read_history(DATA / "format4_isotopes")["A_c_P"][0]
    names = ("time", "T_P", "A_c_P", "B_shared_content", "B_decayed", "creep_strain_P", "sigma_yy_P", "heat_supplied")
    assert_histories_agree(resumed, {name: whole[name] for name in names}, 1e-3)


def test_a_stored_run_with_rate_laws_that_ended_between_two_times_resumes(folder):
    stored = dp.read_history(DATA / "format4_kinetic")
    resumed = kinetic.run(shutil.copytree(DATA / "format4_kinetic", folder / "run"))
    whole = kinetic.run(folder / "whole")
    assert 0.15 < stored["time"][-1] < resumed["time"][-1] == 0.3
    np.testing.assert_array_equal(resumed["c_P"][: len(stored["time"])], stored["c_P"])
    for name in ("c_P", "content", "flux_left", "supplied"):
        assert resumed[name][-1] == pytest.approx(whole[name][-1], rel=1e-3)
