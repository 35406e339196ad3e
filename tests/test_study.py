"""The study, on coarse meshes."""

import csv
import re

import pytest
from support import python, start_python

from dplast.plate import Plate


@pytest.mark.parametrize(("zeta", "published"), [(-0.1, 0.05367), (-0.6, 0.05545)])
def test_model_two_agrees_with_the_poster(reference, zeta, published):
    history = Plate(model="II", coupling="one-way", zeta=zeta, d1=75).run(reference, progress=False)
    assert history["ux_A"][15] == pytest.approx(published, rel=0.01)


@pytest.mark.long
def test_the_report(folder):
    command = ["-m", "dplast", "study", "--coarse", "--out", folder]
    with start_python(*command) as process:
        assert any("run 12" in line for line in process.stdout)
        process.kill()
    done = folder / "runs-coarse" / "I" / "checkpoint.npz"
    written = done.stat().st_mtime_ns
    code, output = python(*command)
    assert code == 0, output
    assert done.stat().st_mtime_ns == written
    names = re.findall(r"run +\d+ +\S+ s +(\S+)", output)
    assert len(names) == len(set(names))

    page = (folder / "index.html").read_text()
    assert page.count("<h2") == 9
    assert page.count('src="data:image/png') == page.count("src=") == len(list(folder.glob("figures/*.png")))
    assert all((folder / link).stat().st_size > 50 for link in re.findall(r'href="(data/.*?)"', page))
    assert not re.search(r"\bnan\b", re.sub(r'src=".*?"', "", page))
    with (folder / "data" / "findings.csv").open() as file:
        verdicts = {claim: verdict for claim, _, verdict in csv.reader(file)}
    # These follow from the theory on any mesh: kappa cannot fall, and elastic strain vanishes with the load.
    assert verdicts["Model I's plastic zone shrinks on unloading."] == "does not hold"
    assert next(verdict for claim, verdict in verdicts.items() if "pure-diffusion" in claim) == "holds"
    assert "collapses at p =" in page
    with (folder / "data" / "three_formulations.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if row["Diffusion"] == "conservative"]
    assert [(float(row["Least c"]), float(row["Largest gap (%)"]) < 1e-6) for row in rows] == [(0, True)] * 3


def test_another_page_is_not_replaced(folder):
    (folder / "index.html").write_text("mine")
    code, output = python("-m", "dplast", "study", "--out", folder)
    assert (code, "from other work" in output, (folder / "index.html").read_text()) == (1, True, "mine")
