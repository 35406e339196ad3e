"""Lab files, as machines and spreadsheets save them."""

import csv
import warnings
import zipfile

import numpy as np
import pytest
from support import DATA, YOUNG, assert_close, warns

import dplast as dp
from dplast import cli
from dplast.tables.headings import read_heading

pytestmark = pytest.mark.filterwarnings("error::dplast.DplastWarning")
TABLES = DATA / "tables"
FLOW = [[0, 0.01, 0.05, 0.2], [400, 450, 550, 650]]
MACHINE = {"area": 12.5, "gauge_length": 25}


def flow_stress(kappa):
    """That of every record here."""
    return 400 + 300 * (1 - np.exp(-15 * kappa))


def check_record(law, tolerance=0.005):
    kappa = np.linspace(0.002, 0.12, 30)
    assert_close(np.interp(kappa, law.plastic_strain, law.stress), flow_stress(kappa), tolerance)


def table(law):
    return [law.plastic_strain, law.stress]


@pytest.mark.parametrize(
    "name", ["title_pct", "offset_pct", "savetxt", "spaces_pct", "unit_row_pct", "mm_per_m", "permille"]
)
def test_a_unit_comes_from_the_columns_own_heading(name):
    np.testing.assert_allclose(table(dp.TabulatedHardening.from_csv(TABLES / f"flow_{name}.csv")), FLOW)


def test_decimal_commas_between_spaces():
    law = dp.TabulatedHardening.from_csv(TABLES / "flow_space_comma.csv")
    assert table(law) == [(0, 0.01, 0.05), (400, 450.5, 550.5)]


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("tensile_title_pct.csv", {}),
        ("tensile_title_micro.csv", {}),
        ("tensile_true_suffix.csv", {}),
        ("tensile_mts_force.csv", {"area": 28.3}),
        ("tensile_results_table.csv", {}),
        ("tensile_results_table.csv", {"columns": (3, 4)}),
        ("tensile_results_table.csv", {"columns": ("Tensile strain", "load"), "area": 28.3}),
        ("tensile_results_table.csv", {"area": 28.3, "gauge_length": 50}),
        ("machine_kilonewtons.csv", MACHINE),
        ("machine_quoted.TRA", MACHINE),
        ("machine_workbook.XLSX", MACHINE),
        ("machine_workbook.XLSX", MACHINE | {"sheet": "record bar 3", "columns": (3, 1)}),
    ],
)
def test_records(name, options):
    check_record(dp.TabulatedHardening.from_tensile_test(TABLES / name, YOUNG, **options))


def test_the_stroke_stands_in_for_an_extensometer():
    check_record(
        dp.TabulatedHardening.from_tensile_test(TABLES / "machine_stroke.csv", area=12.5, gauge_length=32.5), 0.02
    )


def test_stress_is_in_newtons_over_the_unit_of_area():
    law = dp.TabulatedHardening.from_tensile_test(TABLES / "machine_kilonewtons.csv", area=12.5e-6, gauge_length=25)
    assert_close(np.interp(0.05, *table(law)), 1e6 * flow_stress(0.05), 0.005)


def specimen():
    """Engineering strain and stress."""
    kappa = np.append(np.zeros(30), np.linspace(0, 0.4, 200)[1:] ** 2)
    stress = np.append(np.linspace(0, 400, 30), flow_stress(kappa[30:]))
    strain = np.expm1(kappa + stress / YOUNG)
    return strain, stress / (1 + strain)


STRAIN, STRESS = specimen()
TIME, TRAVEL, FORCE = np.arange(len(STRAIN)), 25 * STRAIN, 12.5 * STRESS
EXPORTS = {
    "Zwick": (
        "Prüfzeit;Standardkraft;Traversenweg absolut;Dehnung\ns;N;mm;mm",
        [TIME, FORCE, 300 + 2 * TRAVEL, TRAVEL],
        MACHINE,
    ),
    "Zwick, as stress": ("Standardweg;Standardkraft\n%;MPa", [100 * STRAIN, STRESS], {}),
    "French": ("Temps (s);Charge (daN);Allongement (mm)", [TIME, FORCE / 10, TRAVEL], MACHINE),
    "French, as stress": ("Contrainte en MPa;Déformation en %", [STRESS, 100 * STRAIN], {}),
    "Shimadzu": ("bar 1\nTime;Force;Stroke;Ext.1\nsec;kgf;mm;mm", [TIME, FORCE / 9.80665, 2 * TRAVEL, TRAVEL], MACHINE),
    "pounds": ("Load (lbf);Extension (in);Strain rate (1/s)", [FORCE / 4.448222, TRAVEL, TIME], MACHINE),
    "underscores": ("time_s;force_kN;force_N;strain_mm_mm", [TIME, FORCE / 1e3, FORCE, STRAIN], {"area": 12.5}),
    "Instron": ("Tensile strain (Extension);Strain 1;Tensile stress", [2 * STRAIN, STRAIN, STRESS], {}),
    "two gauges": ("Transverse strain;Axial strain (µε);Stress", [-0.4 * STRAIN, 1e6 * STRAIN, STRESS], {}),
    "split words": ("Dehnung;Kraft K N", [STRAIN, FORCE / 1e3], {"area": 12.5}),
    "symbols": ("t [s];F [kN];dL [mm]", [TIME, FORCE / 1e3, TRAVEL], MACHINE),
    "names in two rows": ("True;True\nstrain;stress\n-;MPa", [np.log1p(STRAIN), STRESS * (1 + STRAIN)], {}),
    "no headings": ("", [TRAVEL, FORCE], MACHINE),
    "units given": ("Kanal 1;Kanal 2", [100 * STRAIN, FORCE / 1e3], {"area": 12.5, "units": ("%", "kN")}),
}


def written(folder, heading, columns, footer=""):
    rows = "".join(";".join(f"{x:.9g}".replace(".", ",") for x in row) + "\n" for row in zip(*columns, strict=True))
    (path := folder / "test.txt").write_text(f"{heading}\n{rows}{footer}", encoding="utf-16")
    return path


@pytest.mark.parametrize("name", EXPORTS)
def test_exports(tmp_path, name):
    heading, columns, options = EXPORTS[name]
    check_record(dp.TabulatedHardening.from_tensile_test(written(tmp_path, heading, columns, "End of test"), **options))


def test_arrays_of_extension_and_force():
    check_record(dp.TabulatedHardening.from_tensile_test((TRAVEL, FORCE), **MACHINE))


REFUSED = {
    "pass gauge_length= and area=.*'Weg', 'Kraft'": ("Weg;Kraft", [TRAVEL, FORCE], {}),
    "is a stress already": ("Strain;Stress", [STRAIN, STRESS], {"area": 12.5}),
    r"unit of 'Force \(V\)' is in doubt": ("Strain;Force (V)", [STRAIN, FORCE], {"area": 12.5}),
    "unit of 'Force tonnes' is in doubt": ("Strain;Force tonnes", [STRAIN, FORCE], {"area": 12.5}),
    r"unit of 'Strain x 1000' is in doubt": ("Strain x 1000;Stress", [STRAIN, STRESS], {}),
    "'Strain 1' .0. or 'Strain 2' .1.*columns=": ("Strain 1;Strain 2;Stress", [STRAIN, 1.1 * STRAIN, STRESS], {}),
    "columns=.first, second.*'A', 'B', 'C'": ("A;B;C", [TIME, STRAIN, STRESS], {}),
    "Give strain as a fraction": ("Strain;Stress", [100 * STRAIN, STRESS], {}),
    "gauge_length in the unit": ("Extension (µm);Force", [1e3 * TRAVEL, FORCE], MACHINE),
    r"elastic slope is \S+e\+07": ("Strain (%);Stress", [STRAIN, STRESS], {}),
    "has no sheets": ("Strain;Stress", [STRAIN, STRESS], {"sheet": 0}),
}


@pytest.mark.parametrize("message", REFUSED, ids=range(len(REFUSED)))
def test_doubt_is_refused(tmp_path, message):
    heading, columns, options = REFUSED[message]
    with pytest.raises(dp.InputError, match=message):
        dp.TabulatedHardening.from_tensile_test(written(tmp_path, heading, columns), **options)


@pytest.mark.parametrize("text", ["Strain;Stress", "Extensometer removed;at once", "NaN;NaN"])
def test_a_record_is_never_cut_short_at_a_line_of_text(tmp_path, text):
    lines = written(tmp_path, "Strain;Stress", [STRAIN, STRESS]).read_text("utf-16").splitlines()
    (path := tmp_path / "split.csv").write_text("\n".join([*lines[:100], text, *lines[100:]]))
    with pytest.raises(dp.InputError, match=r"line 10[12]"):
        dp.TabulatedHardening.from_tensile_test(path)


def test_what_is_implausible_is_never_silent(tmp_path):
    (path := tmp_path / "flow.csv").write_text("Plastic strain,Stress\n0,400\n1,450\n5,550\n20,650\n")
    with pytest.raises(dp.InputError, match=r"ends at 20\. Pass units="):
        dp.TabulatedHardening.from_csv(path)
    np.testing.assert_allclose(table(dp.TabulatedHardening.from_csv(path, units=("%", None))), FLOW)
    for text, message in (
        ("0,400\n0.1,450\n100,500\n", "ends at 100"),
        ("Strain (%),Stress\n0,4\n0.2,5\n", "at 0.002"),
    ):
        path.write_text(text)
        with warns(message):
            dp.TabulatedHardening.from_csv(path)
    with pytest.raises(dp.InputError, match="Give strain as a fraction"):
        dp.TabulatedHardening.from_tensile_test((STRAIN + STRESS / 2e3, STRESS))
    with warns("elastic strain of .* which no metal has"):
        dp.TabulatedHardening.from_tensile_test((STRAIN + STRESS / 8e3, STRESS))
    with warns("not the file's own 'Tensile strain"):
        dp.TabulatedHardening.from_tensile_test(TABLES / "tensile_results_table.csv", gauge_length=25)


def test_a_stress_in_two_units_needs_a_choice():
    with pytest.raises(dp.InputError, match=r"'stress/Pa' .0. or 'stress/MPa' .2.*columns="):
        dp.TabulatedHardening.from_csv(TABLES / "flow_workbook.xlsx")
    assert table(dp.TabulatedHardening.from_csv(TABLES / "flow_workbook.xlsx", (1, "stress/MPa"))) == [
        *map(tuple, FLOW)
    ]


@pytest.mark.parametrize("suffix", ["xlsx", "xls", "ods"])
def test_workbooks(suffix):
    path = TABLES / f"sheets.{suffix}"
    assert dp.Ramp.from_csv(path) == dp.Ramp([0, 1.25, 3], [0, 1.125, -2])
    with pytest.raises(dp.InputError, match=r"(?s)sheet=.*'20 °C'.*'Fließspannung \(MPa\)'.*'200 °C'"):
        dp.TabulatedHardening.from_csv(path)
    with pytest.raises(dp.InputError, match=r"no sheet 'cold'.*'Load', '20 °C', '200 °C'"):
        dp.TabulatedHardening.from_csv(path, sheet="cold")
    for sheet in ("20 °C", 1):
        np.testing.assert_allclose(table(dp.TabulatedHardening.from_csv(path, sheet=sheet)), FLOW)


@pytest.mark.parametrize(
    ("text", "scale"),
    [
        *((text, 1e-2) for text in ("Strain%", "% strain", "strain, %", "percent strain", "Strain (true, %)", "e/%")),
        *(
            (text, 1e-6)
            for text in ("microstrain", "Strain (micro)", "micro strain", "Dehnung in µm/m", "Strain [µin/in]", "µε")
        ),
        *((text, 1) for text in ("Strain (0.2 % offset)", "Microalloyed strain", "Strain (Strain 1)", "Strain [1]")),
    ],
)
def test_units_of_strain(text, scale):
    heading = read_heading(text)
    assert (heading.scale, heading.doubtful) == (pytest.approx(scale), False)


def test_limits(tmp_path):
    path = tmp_path / "table.csv"
    for text, message in (
        ("0,1\n1," + "9" * 60_000 + "x\n2,3\n", r"line 2 has '9{50,60}\.\.\.'"),
        ("0,1\n1," + "9" * 60_000 + "\n", "line 2 has"),
        ("0,1\n" * 2_000_001, "over the limit of 2,000,000 rows"),
        ('0,1\n1,"' + "9" * 2 * csv.field_size_limit(), "not a table of text"),
    ):
        path.write_text(text)
        with pytest.raises(dp.InputError, match=message):
            dp.Ramp.from_csv(path)
    for suffix, old, new in (
        ("xlsx", b'<c r="B4"', b'<c r="XFD1048576"'),
        ("ods", b"<table:table-row>", b'<table:table-row table:number-rows-repeated="900000000">'),
    ):
        with zipfile.ZipFile(TABLES / f"sheets.{suffix}") as source, zipfile.ZipFile(path, "w") as changed:
            for name in source.namelist():
                changed.writestr(name, source.read(name).replace(old, new))
        with pytest.raises(dp.InputError, match="over the limit"):
            dp.Ramp.from_csv(path)


def test_the_command_draws_a_record_and_says_what_it_took(tmp_path, capfd):
    picture, record = tmp_path / "curve.png", str(TABLES / "machine_quoted.TRA")
    assert cli.main(["curve", record, "--out", str(picture)]) == 1
    assert "--gauge-length" in capfd.readouterr().err
    assert cli.main(["curve", record, "--area", "12.5", "--gauge-length", "25", "--out", str(picture)]) == 0
    said = capfd.readouterr().out
    assert "'Extensomètre (mm)' and 'Force (N)'" in said
    assert float(said.split("slope is ")[1].split(". ")[0]) == pytest.approx(YOUNG, rel=0.02)
    assert picture.stat().st_size > 10_000
    picture.unlink()
    with warnings.catch_warnings(action="ignore"):  # a record that gives no curve is still drawn
        assert cli.main(["curve", record, "--area", "12.5", "--gauge-length", "0.025", "--out", str(picture)]) == 1
    assert picture.exists()
    assert cli.main(["curve", str(TABLES / "flow_permille.csv"), "--flow-curve", "--out", str(picture)]) == 0
