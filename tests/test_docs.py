"""The code in the README, the docs and the demos runs, and the reference matches the package."""

import inspect
import json
import re
import runpy
import shutil
from unittest import mock

import numpy as np
import pytest
from support import PLATE_MESH, ROOT, assert_close, measured, python

import dplast as dp

pytestmark = pytest.mark.filterwarnings("ignore::dplast.DplastWarning")
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name)
def test_code_runs(page):
    shutil.copy(PLATE_MESH, "part.msh")
    exec(compile("\n".join(blocks(page)), page.name, "exec"), {})


def test_links_lead_somewhere():
    for page in PAGES:
        for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            file = page.parent / target if target else page
            assert file.exists(), f"{page.name}: {target}"
            if anchor:
                headings = re.findall(r"^#+ (.*)", file.read_text(), re.MULTILINE)
                assert anchor in [re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings]


def test_the_reference_has_every_name_and_argument():
    text = (ROOT / "docs" / "reference.md").read_text()
    for name in dp.__all__:
        assert f"`{name}" in text
        if shown := re.search(rf"`{name}\((.+?)\)`", text):
            listed = re.findall(r"(?:^|, )(\w+)(?==|,|$)", shown[1])
            assert listed == list(inspect.signature(getattr(dp, name)).parameters), name


def demo(name, *arguments):
    with mock.patch("sys.argv", [name, *arguments]):
        return runpy.run_path(str(ROOT / "demos" / f"{name}.py"))


def test_the_plate_demo_is_the_benchmark(tmp_path):
    from dplast.plate import Plate

    script = demo("plate_hole")
    np.testing.assert_allclose(script["history"]["ux_A"], Plate().run(script["domain"])["ux_A"], rtol=1e-5)
    assert len(list(tmp_path.glob("results/plate/figures/*.png"))) == 4


@pytest.mark.long
def test_the_bracket_is_in_equilibrium():
    history = demo("bracket_3d")["history"]
    np.testing.assert_allclose(history["reaction_z_wall"], -history["reaction_z_bolt hole"], rtol=1e-4)
    assert history["kappa_max"][-1] > 0


@pytest.mark.long
def test_hydrogen_peaks_ahead_of_the_notch_in_equilibrium_with_the_stress():
    ligament = demo("hydrogen_notch")["ligament"]
    np.testing.assert_allclose(ligament["c"], 2e21 * np.exp(2e-6 * ligament["sigma_h"] / (8.314 * 300)), rtol=0.02)
    assert ligament["c"].argmax() > ligament["c_trapped"].argmax() == 0


@pytest.mark.long
def test_the_particles_surfaces_yield_both_ways():
    script = demo("lithium_particle")
    hoop = script["graphite"]["sigma_zz_surface"]
    assert hoop.min() < -30 < 30 < hoop.max()
    # The probe reads the middle of the last cell, which has some radial stress. Kirchhoff's stress is the flow stress,
    # and Cauchy's is less by the elastic change of volume, 2 sigma_y (1 - 2 nu) / E.
    hoop = script["silicon"]["sigma_zz_surface"] - script["silicon"]["sigma_xx_surface"]
    assert hoop.min() < -1000
    assert_close(hoop[-1], 1000 * np.exp(-2 * 1000 * 0.5 / 40e3), 1e-3)
    for history in (script["graphite"], script["silicon"]):
        assert 0 <= history["c_min"].min() < history["c_max"].max() <= 1
        np.testing.assert_allclose(history["stored"], history["supplied"], atol=1e-6 * history["stored"].max())
    # The elastic changes of volume cancel only once the moduli are uniform again.
    assert_close(script["volume"][-1], 1 + 3 * script["silicon"]["c_mean"][-1], 1e-3)
    assert script["volume"][-1] > 3.9


@pytest.mark.long
def test_fast_loading_drains_the_lattice_at_a_blunting_tip():
    script = demo("crack_blunting")
    slow, fast = (run.profile([(0.005, 0), (0.05, 0)])["c"] / 2.084e12 for run in script["runs"].values())
    assert fast.min() < 0.5 < 0.99 < slow.min() < 1.5 < slow.max()
    # No outside value is known for the transient, so its steps are refined.
    usual, line = script["runs"][130], [(x, 0) for x in np.geomspace(0.005, 1, 60)]
    before = usual.profile(line)
    finer = dp.Simulation(usual.mechanics, usual.transport, temperature=300, stepping=dp.Stepping(tolerance=3e-6))
    finer.run([130], progress=False)
    after = finer.profile(line)
    assert_close(before["c"], after["c"], 0.02)
    # The trapped species falls 200-fold across the plastic strain's gradient, so it is measured against its peak.
    measured(
        "trapped, of its peak", gap := np.abs(before["c_trapped"] - after["c_trapped"]).max() / after["c_trapped"].max()
    )
    measured("trapped, of itself", np.abs(before["c_trapped"] / after["c_trapped"] - 1).max())
    assert gap < 0.02


@pytest.mark.long
def test_a_bar_that_is_safe_in_air_fails_in_hydrogen_and_later_under_less_load(tmp_path):
    script = demo("delayed_fracture")
    hours, runs = script["hours"], script["runs"]
    assert (script["stresses"].max() < script["strength"] < 4000, list(script["broken"])) == (
        True,
        [True] * 4 + [False],
    )
    assert (np.diff(hours, prepend=0) > 0).all()
    assert script["result"].converged
    assert hours[0] < script["result"].value < hours[1]
    assert max(run["damage_max"][0] for run in runs) < 0.5 < 0.99 < min(run["damage_max"][-1] for run in runs[:4])
    assert_close(max(script["film"]) / 3600, hours[1], 0.02)  # from 40 times, as from two
    assert (tmp_path / "results" / "delayed_fracture.gif").exists()


@pytest.mark.long
def test_only_galerkin_goes_negative_in_the_concrete(capsys):
    demo("concrete_moisture")
    least = dict(re.findall(r"(\w+): least c = (\S+);", capsys.readouterr().out))
    assert float(least["CG"]) < -0.01 < float(least["NN"]) == 0
    assert 0 <= float(least["Conservative"]) < np.finfo(float).eps


@pytest.mark.long
def test_the_fit_recovers_the_traps_and_reads_a_spreadsheet(tmp_path):
    script = demo("desorption_fit")
    fit, truth = script["fit"], script["truth"]
    assert all(abs(fit.values[name] - truth[name]) < 3 * fit.errors[name] for name in truth)
    assert (fit.converged, fit.notes) == (True, [])
    rows = [f"{T:.1f};{flux:.5e}".replace(".", ",") for T, flux in zip(script["T"], script["measured"], strict=True)]
    (tmp_path / "lab.csv").write_text("\n".join(["Temperature (K);Flux", *rows]), "utf-16")
    again = demo("desorption_fit", "lab.csv")
    assert "truth" not in again
    assert all(abs(again["fit"].values[name] - fit.values[name]) < 0.3 * fit.errors[name] for name in truth)


@pytest.mark.long
def test_the_error_bar_of_the_time_to_failure_covers_that_of_the_true_steel():
    script = demo("time_to_failure")
    hours, error, bar = script["hours"], script["error"], script["mesh"].domain
    assert 0.01 * hours < error < 0.3 * hours
    assert abs(script["hours_to_failure"](bar, **script["truth"])[1] - hours) < 3 * error


@pytest.mark.long
def test_the_scale_yields_in_compression_and_is_then_pulled_apart_at_the_root():
    script = demo("oxidation")
    history = script["history"]
    assert history["sigma_yy_root"].min() < -400 < 400 < history["sigma_yy_root"][-1]
    assert history["creep_strain_max"][-1] > 1e-3
    assert history["kappa_shank"][-1] < 0.03 < history["kappa_root"][-1]
    np.testing.assert_allclose(history["stored"], history["supplied"] + history["added_by_bounds"], rtol=1e-8)


def test_the_site_builds_in_strict_mode_with_its_equations_and_demos(tmp_path):
    code, output = python("-m", "mkdocs", "build", "--site-dir", tmp_path, cwd=ROOT)
    assert code == 0, output
    theory = (tmp_path / "theory.html").read_text()
    assert "<math" in theory
    assert not re.search(r"\\[a-z]{3}|\$", theory.partition("<article")[2].partition("</article")[0])
    assert "CrackTip" in (tmp_path / "search" / "search_index.json").read_text()
    assert (tmp_path / "files" / "demos" / "plate_hole.py.html").exists()


def test_the_citation_and_a_runs_folder_have_the_version(tmp_path):
    assert f"\nversion: {dp.__version__}\n" in (ROOT / "CITATION.cff").read_text()
    transport = dp.Transport(dp.line_mesh([0, 0.5, 1]), dp.Diffusivity(1), [dp.Concentration("left", 1)])
    dp.Simulation(transport=transport).run([0], output="run")
    assert json.loads((tmp_path / "run" / "run.json").read_text())["dplast"] == dp.__version__


@pytest.mark.long
def test_the_block_keeps_more_tritium_after_each_pulse_and_its_balance_closes():
    history = demo("monoblock")["history"]
    assert (np.diff(history["content"][::4]) > 0).all()
    balance = history["supplied"] + history["added_by_bounds"] - history["decayed"]
    np.testing.assert_allclose(history["stored"], balance, atol=1e-8 * history["stored"].max())
    assert history["kappa_max"][-1] > 0


@pytest.mark.long
def test_hydrogen_lowers_the_threshold_and_plasticity_raises_the_resistance():
    script = demo("resistance_curves")
    assert (np.diff(script["thresholds"]) < 0).all()
    griffith = (210e3 * script["toughness"](0) / (1 - 0.3**2) / 1000) ** 0.5
    assert griffith < script["thresholds"][0] < script["curves"][0]["time"][-1]
