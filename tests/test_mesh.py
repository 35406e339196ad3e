"""Meshes as users save them."""

import codecs
import re

import firedrake as fd
import numpy as np
import pytest
from support import DATA, PLATE_MESH, area, length, run, saved, warns

import dplast as dp

MESHES = DATA / "meshes"
GMSH = [f"{version}-{mode}" for version in ("2.2", "4.1") for mode in ("text", "binary")]
CHORDS = 8 * np.sin(np.pi / 16)  # the length of a quarter of the unit circle drawn with four chords


def check_straight_ring(domain):
    sector = 2 * np.sin(np.pi / 8)
    assert (domain.dimension, domain.cell_count) == (2, 16)
    measured = [length(domain, name) for name in ("inner", "côté extérieur", "left", "symmetry")]
    np.testing.assert_allclose(measured, [CHORDS, 2 * CHORDS, 1, 2], rtol=1e-7)
    np.testing.assert_allclose([area(domain, name) for name in ("core", "all")], [1.25 * sector, 3 * sector], rtol=1e-7)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("name", [*(f"ring1-{kind}.msh" for kind in (*GMSH, "4.1-all")), "ring1.inp"])
def test_first_order(name):
    check_straight_ring(dp.read_mesh(MESHES / name))


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("name", [*(f"ring2-{kind}.msh" for kind in (*GMSH, "quad8", "quad9")), "ring2.inp"])
def test_second_order_is_curved(name):
    domain = dp.read_mesh(MESHES / name)
    np.testing.assert_allclose([area(domain), length(domain, "inner")], [3 * np.pi / 4, np.pi / 2], rtol=1e-4)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("name", ["ring2-tet10.msh", "ring2-hex20.msh", "ring2-hex20.inp"])
def test_curved_solids(name):
    domain = dp.read_mesh(MESHES / name)
    np.testing.assert_allclose([area(domain), length(domain, "inner")], [3 * np.pi / 8, np.pi / 4], rtol=2e-4)


@pytest.mark.parallel([1, 2])
def test_lames_solution_on_a_curved_mesh():
    domain = dp.read_mesh(MESHES / "ring2-4.1-binary.msh")
    conditions = [dp.Displacement("left", x=0), dp.Displacement("bottom", y=0), dp.Pressure(1, 1)]
    solid = dp.Solid(dp.Elasticity(1000, 0.3))
    history = run(dp.Mechanics(domain, solid, "plane_stress", conditions, degree=2), probes={"P": (2**0.5, 2**0.5)})
    assert np.hypot(history["ux_P"], history["uy_P"])[0] == pytest.approx(4 / 3000, rel=0.01)  # on 16 cells
    with warns("curved.*degree=2"):
        dp.Mechanics(domain, solid, "plane_stress", conditions)


VARIANTS = {
    "windows": lambda text: text.replace("\n", "\r\n").encode(),
    "bom": lambda text: codecs.BOM_UTF8 + text.encode(),
    "utf16": lambda text: text.encode("utf-16"),
    "cp1252": lambda text: text.encode("cp1252"),
    "upper": lambda text: text.upper().encode(),
    "decomposed": lambda text: text.replace("é", "e\u0301").encode(),
    "padded": lambda text: text.replace("\n", " \n\n").strip().encode(),
}


@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.parametrize("name", ["ring1-2.2-text.msh", "ring1-4.1-text.msh", "ring1.inp"])
def test_variants_of_a_file(folder, name, variant):
    check_straight_ring(
        dp.read_mesh(saved(folder, f"mön ring {name.upper()}", VARIANTS[variant]((MESHES / name).read_text())))
    )


def test_unused_nodes_and_reversed_cells(folder):
    from dplast.plate import Plate

    text = PLATE_MESH.read_text().replace("$Nodes\n534\n", "$Nodes\n535\n900 3 3 7\n")
    text, count = re.subn(r"^(\d*[137] 2 2 6 \d+) (\d+) (\d+)", r"\1 \3 \2", text, flags=re.MULTILINE)
    assert count > 200
    history = Plate().run(dp.read_mesh(saved(folder, "plate.msh", text)), [0, 0.44], progress=False)
    expected = dp.read_history(DATA / "plate" / "I-two-way.csv")
    np.testing.assert_allclose(
        [history[k][1] for k in ("ux_A", "c_mean")], [expected[k][1] for k in ("ux_A", "c_mean")], 1e-6
    )


@pytest.mark.parallel([1, 2])
def test_abaqus_sets_and_surfaces():
    with warns(r"reference points \(1\)"):
        domain = dp.read_mesh(MESHES / "bar.inp")
    assert (set(domain.regions), set(domain.points)) == ({"Steel", "Béton armé"}, {"Pin"})
    assert set(domain.boundaries) == {"Pull", "Steel skin", "Set-1", "Bar-1.Set-1"}
    assert length(domain, "steel skin") == pytest.approx(3)
    solids = {"steel": dp.Solid(dp.Elasticity(200, 0)), "BÉTON ARMÉ": dp.Solid(dp.Elasticity(50, 0))}
    conditions = [dp.Displacement("Set-1", x=0), dp.Displacement("Pin", y=0), dp.Pressure("Pull", -1)]
    history = run(dp.Mechanics(domain, solids, "plane_stress", conditions), probes={"P": (7, 1)})
    assert history["ux_P"][0] == pytest.approx(1 / 200 + 1 / 50, rel=1e-6)


@pytest.mark.parametrize(
    ("kind", "nodes", "areas"),
    [
        ("C3D4", [(0, 0, 0), (1, 0, 0), (0, 2, 0), (0, 0, 3)], [1, 1.5, 3.5, 3]),
        ("C3D8R", [(x, y, z) for z in (0, 3) for x, y in ((0, 0), (1, 0), (1, 2), (0, 2))], [2, 2, 3, 6, 3, 6]),
    ],
)
def test_abaqus_face_numbers_and_included_files(folder, kind, nodes, areas):
    saved(folder, "nodes.inp", "".join(f"{n}, {x}, {y}, {z}\n" for n, (x, y, z) in enumerate(nodes, 1)))
    deck = f"*NODE\n*INCLUDE, INPUT=nodes.inp\n*ELEMENT, TYPE={kind}\n1, {str([*range(1, len(nodes) + 1)])[1:-1]}\n"
    deck += "".join(f"*SURFACE, NAME=F{n}\n1, S{n}\n" for n in range(1, len(areas) + 1))
    domain = dp.read_mesh(saved(folder, "one.inp", deck))
    np.testing.assert_allclose([length(domain, f"F{n}") for n in range(1, len(areas) + 1)], areas)


def rod():
    from netgen import occ

    shape = occ.Cylinder((0, 0, 0), occ.Z, r=1, h=2)
    shape.name, shape.faces.name = "rod", "side"
    shape.faces.Max(occ.Z).name = shape.faces.Min(occ.Z).name = "ends"
    return shape


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("source", ["step", "object", "vol"])
def test_netgen_and_step(folder, source):
    occ = pytest.importorskip("netgen.occ", reason="Netgen has no wheel for this platform")
    if source == "step":
        if fd.COMM_WORLD.rank == 0:
            rod().WriteStep(str(folder / "rod.STEP"))
        domain = dp.read_mesh(folder / "rod.STEP", size=0.6, order=2)
    else:
        mesh = occ.OCCGeometry(rod()).GenerateMesh(maxh=0.6)
        mesh.Curve(2) if source == "object" else mesh.SecondOrder()
        if source == "vol" and fd.COMM_WORLD.rank == 0:
            mesh.Save(str(folder / "rod.vol"))
        domain = dp.Domain(mesh) if source == "object" else dp.read_mesh(folder / "rod.vol")
    measured = [area(domain, "rod"), length(domain, "side"), length(domain, "ends")]
    np.testing.assert_allclose(measured, np.pi * np.array([2, 4, 2]), rtol=1e-3)


def test_a_firedrake_mesh_made_by_netgen_keeps_its_names():
    geometry = pytest.importorskip("netgen.geom2d", reason="Netgen has no wheel for this platform")
    domain = dp.Domain(fd.Mesh(geometry.unit_square.GenerateMesh(maxh=0.5)))
    assert "'right': from (1, 0) to (1, 1)" in domain.describe()


def test_without_netgen_the_plate_uses_the_shipped_mesh(monkeypatch):
    import sys

    from dplast.plate import plate_mesh

    monkeypatch.setitem(sys.modules, "netgen", None)
    monkeypatch.setitem(sys.modules, "netgen.occ", None)
    with pytest.warns(dp.DplastWarning, match="Netgen is not installed"):
        assert plate_mesh().cell_count == 979
    with pytest.raises(dp.InputError, match="needs Netgen"):
        plate_mesh(0.3)


@pytest.mark.parametrize("name", [*(f"ring2-{kind}.msh" for kind in GMSH), "bar.inp"])
@pytest.mark.parametrize("share", [0.1, 0.4, 0.7, 0.9])
def test_truncated_files(folder, name, share):
    data = (MESHES / name).read_bytes()
    with pytest.raises(dp.InputError, match="truncated"):
        dp.read_mesh(saved(folder, name, data[: int(share * len(data))]))


def gmsh(nodes, elements):
    lines = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat", "$Nodes", str(len(nodes))]
    lines += [f"{number} {node}" for number, node in enumerate(nodes, 1)] + [
        "$EndNodes",
        "$Elements",
        str(len(elements)),
    ]
    return "\n".join([*lines, *(f"{number} {row}" for number, row in enumerate(elements, 1)), "$EndElements"])


SQUARE, EDGE = ["0 0 0", "1 0 0", "1 1 0", "0 1 0", "2 0 0"], "1 2 1 1 1 2"
BAD = {
    "cells overlap": gmsh(SQUARE, [EDGE, "2 2 2 1 1 2 3", "2 2 2 1 2 3 4", "2 2 2 1 2 5 3"]),
    r"cell at \(1, 0\) is degenerate": gmsh(SQUARE, [EDGE, "2 2 2 1 1 2 3", "2 2 2 1 1 2 5"]),
    "degenerate: it is collapsed flat": gmsh(SQUARE, [EDGE, "3 2 2 1 1 2 2 1"]),
    "folded over": gmsh(SQUARE, [EDGE, "3 2 2 1 1 2 4 3"]),
    "SaveAll": (MESHES / "all-2.2.msh").read_text(),
    "SaveParametric": (MESHES / "parametric-2.2.msh").read_text(),
    "with Mesh.SaveParametric": (MESHES / "parametric-4.1.msh").read_text(),
    "no 2D or 3D cells": gmsh(SQUARE, [EDGE]),
    "not a side of any cell": gmsh(SQUARE, ["1 2 1 1 2 5", "2 2 2 1 1 2 3"]),
    "do not lie in a plane": gmsh(["0 0 0", "1 0 0", "0 1 1"], [EDGE, "2 2 2 1 1 2 3"]),
    "NaN": gmsh(["0 0 0", "1 0 0", "0 nan 0"], [EDGE, "2 2 2 1 1 2 3"]),
    "not a Gmsh mesh": "(0 fluent)",
}


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("message", BAD, ids=range(len(BAD)))
def test_bad_meshes(folder, message):
    with pytest.raises(dp.InputError, match=message):
        dp.read_mesh(saved(folder, "bad.msh", BAD[message]))


@pytest.mark.parallel([1, 2])
def test_missing_unknown_and_oversized(folder):
    from dplast.plate import plate_mesh

    with pytest.raises(dp.InputError, match="No such file"):
        dp.read_mesh(folder / "absent.msh")
    with pytest.raises(dp.InputError, match="format is unknown"):
        dp.read_mesh(saved(folder, "part.stl", "solid"))
    with pytest.raises(dp.InputError, match=r"979 cells, over the limit of 500"):
        dp.read_mesh(PLATE_MESH, max_cells=500)
    with pytest.raises(dp.InputError, match=r"over the limit of 5,000,000\. Use a larger mesh size"):
        plate_mesh(1e-4)
