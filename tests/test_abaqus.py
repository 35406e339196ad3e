"""Abaqus and CalculiX decks."""

import json
import warnings

import firedrake as fd
import numpy as np
import pytest
from support import DATA, area, assert_close, centre, check_stretched_bar, held_nodes, length, long, run, saved, warns

import dplast as dp

DECKS = DATA / "decks"
STRIP = (DECKS / "gen.inp").read_text().split("*NSET")[0]  # four unit squares; nodes 1 to 5 below, 6 to 10 above
ASSEMBLY = (DECKS / "assembly.inp").read_text()
UNTOOLED = ASSEMBLY[: ASSEMBLY.index("*Instance,name=tool")] + ASSEMBLY[ASSEMBLY.index("*Nset,nset=left") :]
OVERLAID = (DECKS / "user_elements_overlaid.inp").read_text()


@pytest.fixture
def read(folder):
    """Reads a deck's text. It must give one warning with this pattern, or none."""

    def read(text, warning=None, **options):
        with warnings.catch_warnings(record=True, action="always") as given:
            domain = dp.read_mesh(saved(folder, "deck.inp", text), **options)
        if fd.COMM_WORLD.rank == 0:
            assert len(given) == bool(warning), [str(each.message) for each in given]
            for each in given:
                with warns(warning):
                    warnings.warn(each.message, stacklevel=1)
        return domain

    return read


def check_side(domain, name, size, middle):
    np.testing.assert_allclose([length(domain, name), *centre(domain, name)], [size, *middle], atol=1e-12)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    ("name", "warning"),
    [
        ("user_elements_overlaid", None),
        ("user_elements_only", "U1 are taken as 4-node quadrilaterals"),
        ("quad_dominated", r"quadrilaterals \(1\), triangles \(2\) are split into 8 quadrilaterals"),
        ("collapsed_quads", r"node twice \(2\)"),
        ("assembly", r"Left out.*rigid R2D2 elements \(1\)"),
        ("with_spring_and_mass", r"MASS elements \(1\), SPRING1 elements \(1\)"),
        ("amplitude_left_behind", "cycle.txt', which is missing"),
    ],
)
def test_bars_as_users_bring_them(read, name, warning):
    check_stretched_bar(read((DECKS / f"{name}.inp").read_text(), warning))


@pytest.mark.parametrize(
    ("name", "sides", "warning"),
    [
        ("gen", {"TOP": (4, (2, 1))}, None),
        ("underscore", {"END": (1, (0, 0.5)), "end_": (1, (4, 0.5)), "end": (1, (0, 0.5))}, None),
        ("samename", {"A": (1, (4, 0.5)), "A (nodes)": (1, (0, 0.5))}, "given twice"),
        ("shell", {"EDGE": (4, (2, 0))}, None),
        ("q8", {"TB": (8, (2, 0.5))}, None),
        ("origin", {"LEFT": (1, (0, 0.5))}, None),
        ("kwcont", {"LEFT": (1, (0, 0.5))}, None),
        ("combine", {"C": (2, (2, 0.5))}, None),
        ("rp", {"LEFT": (1, (0, 0.5))}, "reference points.*'RP', 'ALLRP'"),
    ],
)
def test_decks_that_were_once_misread(read, name, sides, warning):
    domain = read((DECKS / f"{name}.inp").read_text(), warning)
    for side, expected in sides.items():
        check_side(domain, side, *expected)


TOP, LEFT, RIGHT, BOTTOM = (4, (2, 1)), (1, (0, 0.5)), (1, (4, 0.5)), (4, (2, 0))
RULES = {
    "short words": ("*NSE, NSE=A, GENER\n6, 10\n", TOP),
    "blanks": (" * N SET , N SET = A , gene rate \n 6 , 10 , , \n", TOP),
    "a flag on the next line": ("*NSET, NSET=A,\n** comment\nGENERATE\n6, 10, 1\n", TOP),
    "a comma before data": ("*NSET, NSET=A,\n1, 6,\n", LEFT),
    "a comma before a set's name": ("*NSET, NSET=G\n1, 6\n*NSET, NSET=A,\nG\n", LEFT),
    "a comment in the data": ("*NSET, NSET=A\n1\n** 5\n\n6\n", LEFT),
    "a set in two pieces": ("*NSET, NSET=a\n1\n*NSET, NSET=A\n6\n", LEFT),
    "a set as it then was": ("*NSET, NSET=B\n1, 6\n*NSET, NSET=A\nB\n*NSET, NSET=B\n5, 10\n", LEFT),
    "a huge range": ("*NSET, NSET=A, GENERATE\n6, 999999999\n", TOP),
    "a stride": ("*NSET, NSET=A, GENERATE\n5, 10, 5\n", RIGHT),
    "nodes of elements": ("*NSET, NSET=A, ELSET=E\n*ELSET, ELSET=E\n1\n", (3, (1 / 3, 0.5))),
    "a node defined again": ("*NODE\n10, 4.d0, .3+1\n*NSET, NSET=A\n5, 10\n", (3, (4, 1.5))),
    "output is not mesh": ("*NSET, NSET=A\n1, 6\n*NODE PRINT, NSET=A\nU\n*ELEMENT OUTPUT\nS\n*EL FILE\nS\n", LEFT),
    "input of another keyword": ("*NSET, NSET=A\n1, 6\n*AMPLITUDE, NAME=X, INPUT=absent.txt\n", LEFT),
    "a surface of nodes": ("*SURFACE, NAME=A, TYPE=NO\n5, 1.\n10, 1.\n", RIGHT),
    "a surface before its set": ("*SURFACE, NAME=A\nE, s1\n*ELSET, ELSET=E, GENERATE\n1, 4\n", BOTTOM),
    "quoted": ('*ELSET, ELSET="x, y"\n4\n*SURFACE, NAME="A"\n"X, Y", S2\n', RIGHT),
    "intersection": (
        "*SURFACE,NAME=P\nBODY\n*SURFACE,NAME=Q\nBODY,S2\n*SURFACE,NAME=A,COMBINE=INTERSECTION\nP,Q\n",
        RIGHT,
    ),
    "difference": (
        "*SURFACE,NAME=P\n1,S4\n4,S2\n*SURFACE,NAME=Q\n4,S2\n*SURFACE,NAME=A,COMBINE=DIFFERENCE\nP,Q\n",
        LEFT,
    ),
    "a set that CAE picked": ("*Nset, nset=_PickedSet4, internal\n1, 6\n*Nset, nset=A\n_PickedSet4\n", LEFT),
}


@pytest.mark.parametrize("rule", RULES)
def test_input_rules(read, rule):
    text, expected = RULES[rule]
    check_side(read(STRIP + text), "A", *expected)


def test_sets_may_come_before_their_nodes(read):
    check_side(read("*NSET, NSET=A, GENERATE\n6, 10\n" + STRIP), "A", *TOP)


def test_a_shells_edges_and_faces(read):
    domain = read(STRIP.replace("CPS4", "S4R") + "*SURFACE, NAME=A\nBODY, E3\n*SURFACE, NAME=UP\n1, SPOS\n")
    check_side(domain, "A", *TOP)
    assert area(domain, "UP") == pytest.approx(1)


def test_nodes_beyond_an_elements_own_are_ignored(read):
    """As in CalculiX. Five such lines hold as many numbers as six elements."""
    nodes = "".join(f"{n + 1 + 6 * y}, {n}, {y}\n" for y in (0, 1) for n in range(6))
    elements = "".join(f"{n}, {n}, {n + 1}, {n + 7}, {n + 6}, 1{',' * (n == 2)}\n" for n in range(1, 6))
    assert area(read(f"*NODE\n{nodes}*ELEMENT, TYPE=CPE4\n{elements}")) == pytest.approx(5)


def test_parts_keep_the_numbers_that_the_first_release_gave(read):
    text = (DECKS / "q8.inp").read_text() + "*NSET, NSET=RIGHT\n2, 3, 6\n"
    assert read(text).boundaries == {"TB": 2, "RIGHT": 4}


FACES = json.loads((DECKS / "faces.json").read_text())


@pytest.mark.filterwarnings("ignore::dplast.DplastWarning")
@pytest.mark.parametrize("kind", [long(kind) if kind in ("C3D15", "C3D6", "C3D20") else kind for kind in FACES])
def test_faces_and_node_orders_are_calculixs(folder, kind):
    """CalculiX's areas and centres of the faces of one distorted element.

    It integrates them with few points: with one alone on the sides of a C3D6, whose centres are 1 or more apart.
    """
    domain = dp.read_mesh(saved(folder, "one.inp", FACES[kind]["deck"]))
    expected = np.array(list(FACES[kind]["faces"].values()))
    sizes = np.array([length(domain, name) for name in FACES[kind]["faces"]])
    assert_close(sizes / sizes.sum(), expected[:, 0] / expected[:, 0].sum(), 0.01)
    centres = [centre(domain, name) for name in FACES[kind]["faces"]]
    np.testing.assert_allclose(centres, expected[:, 1 : 1 + domain.dimension], atol=0.05 if kind == "C3D6" else 0.02)


@pytest.mark.parallel([1, 2])
def test_a_named_edge_holds_its_mid_side_nodes():
    domain = dp.read_mesh(DECKS / "tet10_bar.inp")
    conditions = [dp.Displacement("WALL", 0, 0, 0), dp.Displacement("EDGE", z=0.01)]
    history = run(dp.Mechanics(domain, dp.Solid(dp.Elasticity(1000, 0.3)), conditions=conditions, degree=2))
    assert_close(history["reaction_z_EDGE"], 3.814019e-2, 1e-5)  # CalculiX 2.20, on the same deck
    assert len(held_nodes(domain, "ALL")) == 193


@pytest.mark.parallel([1, 2])
def test_second_order_sets_are_their_own_nodes():
    domain = dp.read_mesh(DECKS / "q8.inp")
    assert held_nodes(domain, "PINS") == held_nodes(domain, "PINS", 1) == [(0, 0), (4, 0)]
    assert held_nodes(domain, "MID") == [(4, 0.5)]
    assert [len(domain.points[name]) for name in ("PINS", "MID")] == [2, 1]
    with pytest.raises(dp.InputError, match=r"no node at \(4, 0.5\), named 'MID', except at degree=2"):
        held_nodes(domain, "MID", 1)


@pytest.mark.parallel([1, 2])
def test_first_order_sets_hold_what_they_span(read):
    domain = read(STRIP + "*NSET, NSET=MIDDLE\n3, 8\n*NSET, NSET=CELL\n2, 3, 7, 8\n*NSET, NSET=APART\n1, 3\n")
    assert held_nodes(domain, "MIDDLE") == [(2, 0), (2, 0.5), (2, 1)]
    assert held_nodes(domain, "CELL") == [(x, y) for x in (1, 1.5, 2) for y in (0, 0.5, 1)]
    assert held_nodes(domain, "APART") == [(0, 0), (2, 0)]


def test_a_boundary_does_not_hold_the_edge_that_cuts_its_corner(read):
    nodes = "".join(f"{1 + x + 3 * y}, {x}, {y}\n" for y in range(3) for x in range(3))
    cells = [row for n in (1, 2, 4, 5) for row in ((n, n + 1, n + 3), (n + 1, n + 4, n + 3))]
    elements = "".join(f"{n}, {a}, {b}, {c}\n" for n, (a, b, c) in enumerate(cells, 1))
    domain = read(f"*NODE\n{nodes}*ELEMENT, TYPE=CPS3\n{elements}*NSET, NSET=L\n1, 2, 3, 4, 7\n")
    assert all(x * y == 0 for x, y in held_nodes(domain, "L"))


@pytest.mark.parallel([1, 2])
def test_a_node_on_one_face_of_a_crack(read):
    slit = STRIP.replace("*ELEMENT", "11, 2., 1.\n*ELEMENT").replace("3, 3, 4, 9, 8", "3, 3, 4, 9, 11")
    assert held_nodes(read(slit + "*NSET, NSET=LIP\n11\n"), "LIP") == [(2, 1)]


@pytest.mark.parallel([1, 2])
def test_instances(read):
    text = UNTOOLED.replace("*End Part\n*Part,name=punch", "*Nset,nset=edge\n1,2\n*End Part\n*Part,name=punch")
    domain = read(text + "*Nset,nset=late\nAssembly.second.edge\n*Surface,name=top\nfirst.1,S3\n")
    for name, expected in {"first.edge": (0.5, 0), "second.edge": (2, 0.5), "late": (2, 0.5), "top": (0.5, 1)}.items():
        check_side(domain, name, 1, expected)
    assert area(domain, "second") == pytest.approx(1)
    with pytest.raises(dp.InputError, match="Unknown boundary 'edge'"):
        length(domain, "edge")
    one = read(text, r"cannot honour \*TIE at line", instances="SECOND")
    assert (one.cell_count, "left" in one.boundaries) == (1, False)
    check_side(one, "edge", 1, (2, 0.5))


def test_an_instance_is_moved_and_then_turned(read):
    nodes = "1,0,0,0\n2,1,0,0\n3,0,1,0\n4,0,0,1\n"
    part = f"*Part,name=p\n*Node\n{nodes}*Element,type=C3D4\n1,1,2,3,4\n*Nset,nset=tip\n2\n*End Part\n"
    domain = read(
        f"{part}*Assembly\n*Instance,name=i,part=p\n1.,0.,0.\n0.,0.,5.,1.,1.,6.,120.\n*End Instance\n*End Assembly\n"
    )
    np.testing.assert_allclose(
        domain.points["tip"], [(-5, 2, 5)], atol=1e-14
    )  # (2, 0, -5) from the axis goes to (-5, 2, 0)


def test_a_copy_with_nodes_of_its_own_and_fewer_of_them(read):
    text = (
        (DECKS / "q8.inp")
        .read_text()
        .replace("*ELEMENT,TYPE=CPS8", "*USER ELEMENT,TYPE=U2,NODES=8\n1,2\n*ELEMENT,TYPE=U2")
    )
    text += (
        "*NODE\n11,0,0\n12,4,0\n13,4,1\n14,0,1\n*ELEMENT,TYPE=CPE4,ELSET=SHOWN\n2,11,12,13,14\n*SURFACE,NAME=A\n2,S2\n"
    )
    domain = read(text)
    assert (domain.cell_count, area(domain, "B"), area(domain, "SHOWN")) == (1, pytest.approx(4), pytest.approx(4))
    check_side(domain, "A", *RIGHT)


def test_user_elements_in_three_dimensions(read):
    text = (
        FACES["C3D10"]["deck"].split("*SURFACE")[0].replace("C3D10", "U7")
        + "*User Element, type=U7, nodes=10, coord=2\n"
    )
    assert area(read(text, "10-node tetrahedra")) == pytest.approx(area(read(FACES["C3D10"]["deck"])))


COHESIVE = STRIP.replace("*ELEMENT", "11, 2., 0.\n12, 2., 1.\n*ELEMENT").replace("3, 3, 4, 9, 8", "3, 11, 4, 9, 12")
SAID = {
    r"cannot honour \*CONTACT PAIR at line 17": STRIP + "*CONTACT PAIR, INTERACTION=I\nA, B\n",
    r"\*EQUATION at line 17, \*MPC at line 20": STRIP + "*Equation\n2\n5,1,1.,10,1,-1.\n*MPC\nTIE,1,2\n",
    r"COH2D4 elements \(1\).*cut": COHESIVE + "*ELEMENT, TYPE=COH2D4\n9, 3, 8, 12, 11\n",
    r"U3 elements \(1\).*cut": COHESIVE + "*USER ELEMENT, TYPE=U3, NODES=4\n*ELEMENT, TYPE=U3\n9, 3, 8, 12, 11\n",
    r"T2D2 elements \(1\)": STRIP + "*ELEMENT, TYPE=T2D2, ELSET=T\n9, 1, 2\n*SOLID SECTION, ELSET=T\n",
    r"cannot honour \*RIGID BODY": STRIP + "*ELSET, ELSET=PIN\n4\n*RIGID BODY, REF NODE=1, ELSET=PIN\n",
    r"rigid CPS3 elements \(1\)": STRIP
    + "*NODE\n21,0,2\n22,1,2\n23,0,3\n*ELEMENT,TYPE=CPS3,ELSET=P\n9,21,22,23\n*RIGID BODY,REF NODE=21,ELSET=P\n",
    "analytical surface 'die'": STRIP + "*SURFACE, TYPE=SEGMENTS, NAME=die\nSTART, 0., 2.\nLINE, 4., 2.\n",
    r"dropped from \*NSET at line 17": STRIP + "*NSET, NSET=A\n1, 6, 77\n",
}


@pytest.mark.parametrize("warning", SAID, ids=range(len(SAID)))
def test_what_is_not_honoured_is_named(read, warning):
    assert read(SAID[warning], warning).cell_count == 4


def halves(rows, gap=0.0):
    """Two columns of cells side by side, the second with its nodes at these heights, and a tie between them."""
    text = ""
    for first, x, heights in ((0, 0, [0, 0.5, 1]), (100, 1 + gap, rows)):
        text += "*NODE\n" + "".join(
            f"{first + 2 * n + k}, {x + k - 1}, {y}\n" for n, y in enumerate(heights) for k in (1, 2)
        )
        cells = [(n, n + 1, n + 3, n + 2) for n in range(first + 1, first + 2 * len(heights) - 2, 2)]
        text += f"*ELEMENT, TYPE=CPS4, ELSET=E{first}\n" + "".join(f"{n[0]}, {str(n)[1:-1]}\n" for n in cells)
    return text + "*SURFACE, NAME=A\nE0, S2\n*SURFACE, NAME=B\nE100, S4\n*TIE, NAME=T\nB, A\n"


@pytest.mark.parametrize(("rows", "outline"), [([0, 0.5, 1], 6), ([0.5, 1], 6), ([0.5, 1, 1.5, 2], 8)])
def test_ties_of_surfaces_that_end_apart(read, rows, outline):
    assert fd.assemble(1 * fd.ds(read(halves(rows, 1e-7)).mesh)) == pytest.approx(outline, rel=1e-6)


REFUSED = {
    r"\*TIE at line \d+ joins meshes whose nodes do not match": halves([0, 0.25, 0.5, 0.75, 1]),
    "nodes do not match": halves([0, 0.5, 0.7, 1]),
    "do not match": halves([0, 0.5, 1], gap=0.05),
    "parameter GENRATE": STRIP + "*NSET, NSET=A, GENRATE\n6, 10, 1\n",
    "parameter OFFSET": STRIP.replace("ELSET=BODY", "OFFSET=100"),
    "parameter CROP": STRIP + "*SURFACE, NAME=A, CROP\nB\n0,0,0,1,1,1\n",
    r"\*NGEN at line 17 is not supported": STRIP + "*NGEN\n1, 5\n",
    r"uses a \*Parameter": STRIP.replace("10, 4., 1.", "10, <width>, 1."),
    "face S7 of a CPS4": STRIP + "*SURFACE, NAME=A\n1, S7\n",
    "uses the nset 'B'": STRIP + "*NSET, NSET=A\nB\n",
    "the element 2 of.*lacks nodes": STRIP.replace("2, 2, 3, 8, 7", "2, 2, 3"),
    "needs the file 'cells.inp'": STRIP + "*ELEMENT, TYPE=CPS4\n*INCLUDE, INPUT=cells.inp\n",
    "no element uses.*includes 'rest.inp'": STRIP.split("3, 3, 4")[0] + "*INCLUDE, INPUT=rest.inp\n",
    "include each other": STRIP + "*INCLUDE, INPUT=deck.inp\n",
    r"no \*User Element says": STRIP.replace("CPS4", "U1"),
    "only elements of type B21": STRIP.replace("CPS4", "B21"),
    "cells overlap": OVERLAID.replace("101,1,2,5,4\n102,2,3,6,5", "101,1,2,5\n102,1,5,4").replace("CPE4", "CPE3"),
    "Hanging nodes": (DECKS / "q8.inp").read_text() + "*NODE\n9,5,0\n*ELEMENT,TYPE=CPS3\n2,2,9,6\n",
}


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("message", REFUSED, ids=range(len(REFUSED)))
def test_refusals(read, message):
    with pytest.raises(dp.InputError, match=message):
        read(REFUSED[message])


def test_an_unknown_instance(read):
    with pytest.raises(dp.InputError, match=r"no instance 'third'.*'first', 'second', 'tool'"):
        read(ASSEMBLY, instances=["first", "third"])


def test_nested_files_are_looked_for_in_the_jobs_folder_first(read, folder):
    (folder / "mesh").mkdir()
    (folder / "mesh" / "All.inp").write_text(STRIP + "*INCLUDE, INPUT=a.inp\n*INCLUDE, INPUT=b.inp\n")
    for name, nodes in {"a.inp": "A\n1, 6", "mesh/a.inp": "A\n5, 10", "mesh/b.inp": "B\n5, 10"}.items():
        (folder / name).write_text(f"*NSET, NSET={nodes}")
    domain = read("*INCLUDE, INPUT=mesh\\all.INP\n")
    check_side(domain, "A", *LEFT)
    check_side(domain, "B", *RIGHT)


def test_instances_are_counted_before_they_are_made(read, monkeypatch):
    copies = "".join(f"*Instance, name=i{n}, part=p\n{5 * n}, 0\n*End Instance\n" for n in range(50))
    text = f"*Part, name=p\n{OVERLAID}*End Part\n*Assembly\n{copies}*End Assembly\n"
    assert read(text, max_cells=100).cell_count == 100
    monkeypatch.delattr("dplast.mesh.formats.abaqus.model._placed")
    with pytest.raises(dp.InputError, match="100 cells, over the limit of 99"):
        read(text, max_cells=99)
