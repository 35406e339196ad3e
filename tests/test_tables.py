"""Curves from CSV as spreadsheets save it."""

import numpy as np
import pytest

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
    "second column is headed 'time'": b"Force,Time (s)\n0,0\n5,1\n",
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
