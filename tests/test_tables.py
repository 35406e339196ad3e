"""Curves from CSV as spreadsheets save it."""

import warnings

import firedrake as fd
import numpy as np
import pytest
from scipy.optimize import brentq
from support import DATA, ELASTIC, YOUNG, assert_close, bar, rectangle, run, warns

import dplast as dp
from dplast.loads.load import Load

GOOD = {
    "plain": b"0,250\n0.002,300.5\n0.02,1400\n",
    "heading": b"strain,stress\r\n0,250\r\n2E-03,300.5\r\n0.02,1.4e3",
    "german": "Fließkurve 2024;\r\n\r\nDehnung;Spannung\r\n0;250\r\n;\r\n0,002;300,5\r\n0,02;1400\r\n;\r\n".encode(
        "cp1252"
    ),
    "utf16": "ε\tσ\n0\t250\n0,002\t300,5\n0,02\t1400\n".encode("utf-16"),  # noqa: RUF001
    "utf16 unmarked": "0\t250\n0.002\t300.5\n0.02\t1400\n".encode("utf-16-be"),
    "bom": b"\xef\xbb\xbf0,250\n0.002,300.5\n0.02,1400\n",
    "quoted": b'"0","250"\n"0,002","300,5"\n"0,02","1400"\n',
    "offset": b"sep=;\n;Test 3;;\n;strain;stress;\n;0;250;\n;0.002;300.5;\n;0.02;1400;\n",
    "spaces": b"# strain stress\n  0     250\n  0.002 300.5\n  0.02  1400\n",
}
BAD = {
    "ambiguous.*thousands": b"0;950\n1;1,250\n2;1,500\n",
    "both points and commas": b"0;950\n0,5;1.250,5\n",
    "line 2 has 4 values": b"0,250\n0,002,300,5\n",
    "line 1 has 3 values": b"0,1,2\n1,2,3\n",
    "line 3 has an empty cell": b"t,p\n0,0\n1,\n2,5\n",
    "line 2 has an empty cell": b"t,p\n0,\n1,3\n2,5\n",
    "line 2 has '#N/A'": b"t,p\n0,#N/A\n1,3\n2,5\n",
    "line 3 has 'NaN'": b"t,p\n0,0\n1,NaN\n",
    "line 2 has '5%'": b"0,0\n5%,3\n",
    "line 2 has '#VALUE!'": b"t,p\n#VALUE!,0\n1,3\n2,5\n",
    "line 3 has '#NV'": b"t;p\n0;0\n#NV;3\n2;5\n",
    "second column is headed 'time'": b"t,Force over time\n0,0\n5,1\n",
    "no row holds two numbers": b"",
    "must increase": b"0,0\n2,1\n1,2\n",
}


@pytest.mark.parametrize("name", GOOD)
def test_spreadsheet_forms(tmp_path, name):
    (tmp_path / "curve.csv").write_bytes(GOOD[name])
    expected = dp.TabulatedHardening([0, 0.002, 0.02], [250, 300.5, 1400])
    assert dp.TabulatedHardening.from_csv(tmp_path / "curve.csv") == expected


@pytest.mark.parametrize("message", BAD)
def test_refusals(tmp_path, message):
    (tmp_path / "load.csv").write_bytes(BAD[message])
    with pytest.raises(dp.InputError, match=message):
        dp.Ramp.from_csv(tmp_path / "load.csv")


def test_options_settle_what_is_ambiguous(tmp_path):
    (tmp_path / "load.csv").write_text("Note;Force;Time\nstart;950;0\n;1,250;1\n")
    assert dp.Ramp.from_csv(tmp_path / "load.csv", ("time", 1), decimal=",") == dp.Ramp([0, 1], [950, 1.25])
    with pytest.raises(dp.InputError, match="headings are: 'Note', 'Force', 'Time'"):
        dp.Ramp.from_csv(tmp_path / "load.csv", ("t", "Force"))


def test_cycles_and_corners():
    cycles = dp.Ramp([0, 0.5, 1, 3], [0, 1, 2, 0]).repeat(2)
    np.testing.assert_allclose([cycles(t) for t in (-1, 2, 4, 5, 9)], [0, 1, 2, 1, 0])
    assert Load("cycles", cycles).corners() == [0, 1, 3, 4, 6]
    with pytest.raises(dp.InputError, match="ends on the value"):
        dp.Ramp([0, 1], [0, 1]).repeat(2)


HEADED = {
    "swapped": "Stress (MPa),Plastic strain\n250,0\n300.5,0.002\n1400,0.02\n",
    "per cent": "plastic strain;stress\n%;MPa\n0;250\n0,2;300,5\n2;1400\n",
    "extra": "Time,Strain,Stress,True stress,True plastic strain\n0,1,2,250,0\n1,2,3,300.5,0.002\n2,3,4,1400,0.02\n",
    "notes": "Spannung;Bemerkung;Dehnung\n250;Anfang;0\n300,5;;0,002\n1400;;0,02\n",
    "split at spaces": "plastic strain stress\n0 250\n0.002 300.5\n0.02 1400\n",
}


@pytest.mark.parametrize("name", HEADED)
def test_headings_that_leave_no_doubt(tmp_path, name):
    (tmp_path / "curve.csv").write_text(HEADED[name])
    law = dp.TabulatedHardening.from_csv(tmp_path / "curve.csv")
    np.testing.assert_allclose([law.plastic_strain, law.stress], [[0, 0.002, 0.02], [250, 300.5, 1400]])


def test_headings_of_loads_and_headings_in_doubt(tmp_path):
    (file := tmp_path / "table.csv").write_text("Force,Time (s)\n3,0\n5,1\n")
    assert dp.Ramp.from_csv(file) == dp.Ramp([0, 1], [3, 5])
    file.write_text("Time,Force,Stroke\n0,3,0\n1,5,2\n")
    with pytest.raises(dp.InputError, match="ambiguous"):
        dp.Ramp.from_csv(file)
    file.write_text("Time,Plastic strain\n1,0\n2,0.1\n")
    with pytest.raises(dp.InputError, match="must come first"):
        dp.TabulatedHardening.from_csv(file)
    file.write_text("Plastic strain,Stress (20 C),Stress (200 C)\n0,300,200\n1,500,400\n")
    with pytest.raises(dp.InputError, match="ambiguous"):
        dp.TabulatedHardening.from_csv(file)


def stretched(law, strain=0.06):
    return run(bar(dp.Solid(ELASTIC, law), "plane_stress", dp.Displacement("top", y=strain)))["reaction_y_top"][0]


@pytest.mark.parallel([1, 2])
def test_a_long_table_compiles_nothing_that_a_short_one_has_not(monkeypatch):
    assert stretched(dp.TabulatedHardening([0, 0.01, 0.02, 0.03, 0.04], [300, 310, 330, 340, 345])) == pytest.approx(
        345
    )
    monkeypatch.delattr("tsfc.driver.DualEvaluationCallable")  # which compiling an interpolation needs
    kappa = np.linspace(0, 0.3, 10_000)
    expected = brentq(lambda stress: 300 + 500 * np.sqrt(0.06 - stress / YOUNG) - stress, 300, 500)
    assert_close(stretched(dp.TabulatedHardening(kappa, 300 + 500 * np.sqrt(kappa))), expected, 1e-6)
    assert stretched(dp.TabulatedHardening.from_csv(DATA / "flow_curve_1000_rows.csv")) == pytest.approx(
        420.3, abs=0.05
    )


def test_a_table_inside_a_law_and_outside_the_solid():
    table = dp.TabulatedHardening(kappa := np.linspace(0, 1, 2000), 300 + 1000 * kappa)
    found = stretched(lambda kappa, c: table(2 * kappa + 0.01, c) / 2 + table(kappa, c) / 2)
    assert_close(found, (305 + 1500 * 0.06) / (1 + 1500 / YOUNG), 1e-7)
    x = fd.SpatialCoordinate(mesh := rectangle().mesh)[0]
    assert fd.assemble(table(2 * x, 0) * fd.dx(mesh, degree=1)) == pytest.approx((800 + 1300) / 2)


CURVES = {
    "swift": lambda kappa: 300 * (1 + kappa / 0.004) ** 0.18,
    "voce": lambda kappa: 700 - 450 * np.exp(-12 * kappa),
    "plateau": lambda kappa: np.maximum(320, 620 * kappa**0.17),
}


def specimen(law, rows=5000, compliance=0.0):
    """A noisy record with slack in the grips, a loop of unloading, spikes, a neck and a break; and where it necks."""
    kappa = np.linspace(0, 0.8, 5000) ** 2
    strain = np.expm1(kappa + law(kappa) / YOUNG)
    stress = law(kappa) / (1 + strain)
    neck = stress.argmax()
    stress[neck:] *= 1 - 20 * (strain[neck:] - strain[neck]) ** 2
    x = np.linspace(0, strain[neck] + 0.1, rows)
    y = np.interp(x, np.append(0, strain), np.append(0, stress))
    drop = np.append(np.linspace(0, 0.9, 20), np.linspace(0.9, 0, 20)) * y[at := rows // 5]
    x, y = np.insert(x, at, x[at] - drop / YOUNG), np.insert(y, at, y[at] - drop)
    x = np.concatenate([np.linspace(0, 1e-3, 30), 1e-3 + x + compliance * y, x[-1] + np.full(9, 0.01)])
    y = np.concatenate([np.zeros(30), y, np.zeros(9)])
    y[[rows // 3, rows // 2]] *= 1.3, 0.6
    random = np.random.default_rng(0)
    return x + 1e-5 * random.standard_normal(len(x)), y + 1.5 * random.standard_normal(len(y)), kappa[neck]


@pytest.mark.parametrize("young", [None, YOUNG])
@pytest.mark.parametrize("name", CURVES)
def test_a_flow_curve_from_a_tensile_test(tmp_path, name, young):
    strain, stress, neck = specimen(CURVES[name])
    table = np.column_stack([np.arange(len(strain)), stress, 100 * strain])
    heading = "Time,Tensile stress,Tensile strain (Extension)\n(s),(MPa),(%)"
    np.savetxt(tmp_path / "test.csv", table, "%.4f", ",", header=heading, comments="")
    law = dp.TabulatedHardening.from_tensile_test(tmp_path / "test.csv", young)
    kappa = np.geomspace(0.002, 0.9 * neck)
    assert_close(np.interp(kappa, law.plastic_strain, law.stress), CURVES[name](kappa), 0.01)
    assert law.stress[0] == pytest.approx(CURVES[name](0), rel=0.02)
    assert law.necking_strain == pytest.approx(neck, rel=0.1)  # the peak is flat
    assert min(np.diff(law.stress)) >= 0


def test_the_give_of_the_machine_is_taken_out():
    *record, _ = specimen(CURVES["swift"], compliance=3 / YOUNG)
    with warns("elastic slope is (4.9|5.0).*e\\+04, but young is 200000"):
        law = dp.TabulatedHardening.from_tensile_test(record, YOUNG)
    assert_close(np.interp([0.002, 0.1], law.plastic_strain, law.stress), CURVES["swift"](np.array([0.002, 0.1])), 0.01)


@pytest.mark.parallel([1, 2])
def test_a_run_says_when_it_passes_the_neck():
    law = dp.TabulatedHardening.from_tensile_test(specimen(CURVES["voce"])[:2])
    with warnings.catch_warnings(action="error", category=dp.DplastWarning):
        assert stretched(law) == pytest.approx(CURVES["voce"](0.0576), rel=0.005)
    with warns("passed the necking point"):
        stretched(law, 0.2)


def test_records_that_are_no_tensile_test(tmp_path):
    strain, stress, _ = specimen(CURVES["swift"])
    for record, young, message in [
        ((100 * strain, stress), None, "strain as a fraction"),
        ((strain, stress), 200, "one unit"),
        ((-strain, -stress), None, "positive in tension"),
        ((strain[:50], stress[:50]), YOUNG, "no plastic strain"),
        ((strain[500:], stress[500:]), None, "Pass young="),
    ]:
        with pytest.raises(dp.InputError, match=message):
            dp.TabulatedHardening.from_tensile_test(record, young)
    for heading in ("Extension (mm),Load (N)", "Plastic strain,True stress"):
        np.savetxt(tmp_path / "test.csv", np.column_stack([strain, stress]), "%.6f", ",", header=heading, comments="")
        with pytest.raises(dp.InputError, match="needs engineering strain"):
            dp.TabulatedHardening.from_tensile_test(tmp_path / "test.csv")
