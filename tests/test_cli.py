"""The command line, run as users run it."""

import os
import re
import shutil
import subprocess
import sys
import sysconfig

import pytest
from support import DATA, PLATE_MESH, ROOT, assert_histories_agree, python

import dplast as dp

QUICK = ["--no-plots", "--no-paraview"]


def plate(*flags, **options):
    return python("-m", "dplast", "plate", *flags, **options)


@pytest.mark.long
def test_flags_reach_the_problem(folder):
    flags = ["--model", "II", "--c-ref", "1", "--zeta", "-0.9", "--phi", "2", "--d1", "1", "--d2", "500"]
    code, output = plate(*flags, "--mesh", PLATE_MESH, "--out", folder, *QUICK)
    assert code == 0, output
    assert "step 26/26" in output
    assert "0.05782 mm at peak" in output
    assert "unused" not in output.lower()
    assert_histories_agree(
        dp.read_history(folder), dp.read_history(DATA / "plate" / "II-two-way-case-II-high.csv"), 1e-4
    )
    code, output = plate("--mesh", PLATE_MESH, "--out", folder, *QUICK)
    assert (code, "holds a different run" in output) == (1, True)
    code, output = plate(*flags, "--mesh", PLATE_MESH, "--out", folder, "--resume", *QUICK)
    assert (code, "step " in output, "0.05782 mm at peak" in output) == (0, False, True)


@pytest.mark.long
def test_collapse(folder):
    code, output = plate("--solid", "perfect", "--coupling", "uncoupled", "--mesh", PLATE_MESH, "--out", folder, *QUICK)
    assert code == 1
    assert "collapse" in output
    assert "Traceback" not in output
    assert float(re.search(r"p = (\S+) MPa", output)[1]) == pytest.approx(122.7, abs=0.1)
    assert len(dp.read_history(folder)["time"]) == 13


@pytest.mark.parametrize("ranks", [1, 2])
def test_an_error_is_a_few_plain_lines(folder, ranks):
    code, output = plate("--c-ref", "0.01", cwd=folder, ranks=ranks)
    assert code == 1
    assert len(re.findall(r"error: .*modulus is -", output)) == 1
    assert "Traceback" not in output


def test_a_crash_on_one_rank_ends_the_run():
    script = """
import support, dplast as dp
mechanics = support.bar(dp.Solid(support.ELASTIC), "plane_stress", dp.Traction("top", y=1))
dp.Simulation(mechanics).run([0, 1], columns={"bad": lambda simulation: 1 / (simulation.domain.comm.rank - 1)})
"""
    code, output = python("-c", script, ranks=2, cwd=ROOT / "tests")
    assert (code != 0, "ZeroDivisionError" in output) == (True, True)


def test_help_and_usage_errors_do_not_start_firedrake():
    for flags, expected in ((["--help"], 0), (["--passes", "0"], 2)):
        code, output = python("-X", "importtime", "-m", "dplast", "plate", *flags)
        assert (code, "usage: dplast plate" in output, "firedrake" in output) == (expected, True, False)


def test_without_firedrake_the_error_says_how_to_get_it():
    code, output = python("-S", "-m", "dplast", "plate", cwd=ROOT)
    assert (code, "make setup" in output, "Traceback" in output) == (1, True, False)
    assert "ImportError: dplast needs Firedrake" in python("-S", "-c", "from dplast.plate import Plate", cwd=ROOT)[1]


@pytest.mark.long
def test_new_numbers_compile_nothing(folder):
    """The child counts the calls to the form compiler."""
    script = """
import collections, sys
calls = collections.Counter()
def watch(frame, event, argument):
    if event == "call" and frame.f_code.co_name in ("compile_integral", "compile_expression_dual_evaluation"):
        calls[frame.f_code.co_name] += 1
import dplast as dp
from dplast.plate import Plate, plate_mesh
def run(**changes):
    for model in ("I", "II"):
        Plate(model=model, **changes).run(plate_mesh(changes.get("d2", 2)), [0, 1.1], progress=False)
def custom(a, b):
    mechanics = Plate().simulation(plate_mesh(3)).mechanics
    solid = dp.Solid(dp.Elasticity(lambda c: a - b * c, 0.3), lambda kappa, c: (b + a * kappa) * (3 - c))
    dp.Simulation(dp.Mechanics(mechanics.domain, solid, "plane_stress", mechanics.conditions)).step(0.1)
run(), custom(7e4, 200)
sys.setprofile(watch)
run(c_ref=1, zeta=0, phi=1, d1=1, d2=3, theta=0), custom(2.5, 9e5)
print("compiled", calls["compile_integral"] + calls["compile_expression_dual_evaluation"])
import firedrake as fd, random
fd.assemble(random.random() * fd.dx(domain=fd.UnitIntervalMesh(1)))
print("counter works", calls["compile_integral"] > 0)
"""
    _, output = python("-c", script, cwd=folder)
    assert "compiled 0\ncounter works True" in output


def test_a_wheel_runs_in_an_empty_folder(folder):
    source, site, empty = folder / "source", folder / "site", folder / "empty"
    shutil.copytree(ROOT / "dplast", source / "dplast", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("setup.cfg", "pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    pip = [sys.executable, "-m", "pip", "-q"]
    subprocess.run([*pip, "wheel", "--no-deps", "--no-build-isolation", "-w", folder, source], check=True)
    subprocess.run([*pip, "install", "--no-deps", "--target", site, *folder.glob("*.whl")], check=True)
    empty.mkdir()
    # -S keeps the editable install of this checkout out of sight.
    paths = os.pathsep.join(
        [str(site), sysconfig.get_path("purelib"), *(p for p in sys.path if p.endswith("-packages"))]
    )
    code, output = python("-S", site / "bin" / "dplast", "plate", cwd=empty, PYTHONPATH=paths)
    assert code == 0, output
    assert (site / "dplast" / "plate" / "plate.msh").exists()
    assert {path.stem for path in empty.glob("results/plate/figures/*.png")} == {
        "load_displacement", "concentration", "von_mises", "plastic_zone"
    }  # fmt: skip
    assert dp.read_history(empty / "results" / "plate")["ux_A"][15] == pytest.approx(0.10246, rel=0.01)


def test_figures_of_an_earlier_run_do_not_pass_for_the_new_ones(folder):
    (folder / "figures").mkdir()
    for name in ("von_mises.png", "mine.png"):
        (folder / "figures" / name).touch()
    code, output = plate("--mesh", PLATE_MESH, "--out", folder, *QUICK)
    assert (code, "unknown origin" in output) == (1, True)
    assert plate("--mesh", PLATE_MESH, "--out", folder, "--overwrite", *QUICK)[0] == 0
    assert [path.name for path in folder.glob("figures/*")] == ["mine.png"]


def test_another_series_of_firedrake_is_pointed_out():
    script = "import dplast; dplast.metadata.version = lambda name: '2027.4.0'; dplast._check_firedrake()"
    assert "and this is 2027.4.0" in python("-c", script)[1]
