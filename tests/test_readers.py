"""A mesh reader takes all that a file says, or refuses it by name; and no input makes one hang or crash."""

import gzip
import random
import re
import shutil
import warnings

import meshio
import numpy as np
import pytest
from support import DATA, area, length, python, saved, warns

import dplast as dp
from dplast.mesh import read
from dplast.mesh.bodies import count_pieces
from dplast.mesh.conforming import conforming

pytestmark = pytest.mark.filterwarnings("error::dplast.DplastWarning")
FORMATS = DATA / "formats"


def parsed(path):
    """Without building Firedrake's mesh."""
    options = dict.fromkeys(("size", "order", "instances", "facets"))
    return conforming(read._parse(path, path.read_bytes(), 10**6, 10**8, options))  # noqa: SLF001


@pytest.mark.parametrize("name", ["d_exponent.bdf", "blank_z.bdf", "free_large.bdf", "default_format.xdmf"])
def test_valid_unit_squares(name):
    assert area(dp.read_mesh(FORMATS / name)) == pytest.approx(1)


@pytest.mark.parametrize("name", ["mmg_required.mesh", "mmg_tangents.mesh"])
def test_what_mmg_adds_is_passed_over(name):
    domain = dp.read_mesh(FORMATS / name)
    assert (area(domain, 1), length(domain, 7)) == pytest.approx((1 / 6, 1 / 2))


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("name", ["two_blocks.xdmf", "tree.xdmf"])
def test_grids_on_the_same_nodes_are_regions(name):
    domain = dp.read_mesh(FORMATS / name)
    assert (area(domain), area(domain, "steel"), area(domain, "weld")) == pytest.approx((3, 2, 1))


def test_a_mixed_topology_in_a_folder_with_a_colon(tmp_path):
    (folder := tmp_path / "run 12:30").mkdir()
    for suffix in ("xdmf", "h5"):
        shutil.copy(FORMATS / f"mixed_p2.{suffix}", folder)
    assert dp.read_mesh(folder / "mixed_p2.xdmf").cell_count == 1


def test_negative_and_many_tags():
    assert [name.split()[0] for name in dp.read_mesh(FORMATS / "med_families.xdmf").regions] == ["cell_tags"] * 2
    assert sum(bool(region.name) for region in parsed(FORMATS / "grains1001.vtu").regions) == 1001


def test_cells_with_nodes_of_their_own_are_joined_but_a_slit_is_not(tmp_path):
    with warns("No two of its cells share a node.*would close a slit"):
        domain = dp.read_mesh(FORMATS / "unshared_nodes.vtu")
    assert (domain.cell_count, domain.mesh.num_vertices()) == (32, 25)
    points = np.array([(0, 0), (1, 0), (1, 1), (0, 1), (1, 2), (0, 2), (0, 1)], dtype=float)
    meshio.Mesh(np.pad(points, ((0, 0), (0, 1))), [("quad", [(0, 1, 2, 3), (6, 2, 4, 5)])]).write(tmp_path / "slit.vtu")
    assert dp.read_mesh(tmp_path / "slit.vtu").mesh.num_vertices() == 7


def test_many_loose_pieces_are_pointed_out(folder):
    nodes = "".join(f"{3 * n + k + 1}, {n + (k == 1)}, {1 * (k == 2)}\n" for n in range(8) for k in range(3))
    cells = "".join(f"{n + 1}, {3 * n + 1}, {3 * n + 2}, {3 * n + 3}\n" for n in range(8))
    with warns("falls into 8 pieces"):
        dp.read_mesh(saved(folder, "loose.inp", f"*Node\n{nodes}*Element, type=CPS3\n{cells}"))


def test_abbreviated_keywords_mean_what_the_whole_ones_do():
    with warns(r"cannot honour \*EQUAT"):
        dp.read_mesh(FORMATS / "equation_abbrev.inp")
    mesh = parsed(FORMATS / "tie_tied_nset.inp")
    assert (len(np.unique(mesh.cells)), count_pieces(mesh.cells)) == (10, 1)  # of 12 nodes, two pairs are tied


def changed(name, old, new):
    text = (DATA / name).read_text()
    assert old in text
    return name.split("/")[1], text.replace(old, new, 1)


XDMF, DECK, MEDIT = "formats/default_format.xdmf", "formats/equation_abbrev.inp", "formats/mmg_required.mesh"
GMSH = "meshes/ring1-2.2-text.msh"
REFUSED = {
    r"\*ELGE at line": changed("formats/elgen_abbrev.inp", "", ""),
    r"\*SYST at line": changed("formats/system_abbrev.inp", "", ""),
    r"\*ELEMNT at line 8 is unknown": changed(DECK, "*Equat", "*Elemnt"),
    r"\*REMESH at line 8 is unknown": changed(DECK, "*Equat", "*Remesh"),
    r"\*NODES at line 9 is unknown": changed(DECK, "*Equat", "*Material, name=a\n*Nodes"),
    "parameter SHIFT": changed("formats/tie_tied_nset.inp", "tied nset", "shift"),
    "line 13 starts with '=': it repeats": changed("formats/replication.bdf", "", ""),
    "GRIDB cards": changed("formats/blank_z.bdf", "ENDDATA", "GRIDB,5\nENDDATA"),
    "node 1 twice": changed("formats/free_large.bdf", "GRID*,2", "GRID*,1"),
    "mid-side nodes or none": changed("formats/free_large.bdf", "CQUAD4,1,1,1,2,3,4", "CQUAD8,1,1,1,2,3,4,,1"),
    "section TrianglesP2": changed(MEDIT, "RequiredTriangles", "TrianglesP2"),
    "Triangles is truncated or damaged .it has more": changed(MEDIT, "1 2 3 7", "1 2 3 7 1 2 4 7"),
    "Topology with Order": changed(XDMF, "<Topology", '<Topology Order="0 1 3 2"'),
    "Geometry of type POLAR": changed(XDMF, '"XY"', '"Polar"'),
    "DataItem of type Function": changed(XDMF, "<DataItem", '<DataItem ItemType="Function"'),
    "Grid of type subset": changed(XDMF, "Uniform", "Subset"),
    "Set of type face": changed(XDMF, "</Grid>", '<Set Name="a" SetType="Face"/></Grid>'),
    "element Map": changed(XDMF, "</Grid>", "<Map/></Grid>"),
    r"several \$Nodes": changed(GMSH, "$Elements", "$Nodes\n0\n$EndNodes\n$Elements"),
    "another number of elements": changed(GMSH, "$EndElements", "999 15 2 1 1 1\n$EndElements"),
    r"\$PhysicalNames is truncated or damaged": changed(GMSH, '"inner"', "inner"),
}


@pytest.mark.parametrize("message", REFUSED, ids=range(len(REFUSED)))
def test_what_could_change_the_mesh_is_refused_by_name(tmp_path, message):
    with pytest.raises(dp.InputError, match=message):
        dp.read_mesh(saved(tmp_path, *REFUSED[message]))


def test_cylindrical_coordinates_are_refused():
    with pytest.raises(dp.InputError, match="cylindrical coordinates"):
        dp.read_mesh(FORMATS / "cylindrical.med")


def test_xdmf_sets_and_offsets(tmp_path):
    sets = "".join(
        f'<Set Name="{kind}s" SetType="{kind}"><DataItem Dimensions="{len(x.split())}">{x}</DataItem></Set>'
        for kind, x in (("Node", "0 4"), ("Cell", "0"))
    )
    name, text = changed(XDMF, "</Grid>", sets + "</Grid>")
    text = text.replace("0 1 5 4", "1 2 6 5").replace("<Topology", '<Topology BaseOffset="1"')
    domain = dp.read_mesh(saved(tmp_path, name, text))
    assert (length(domain, "Nodes"), area(domain, "Cells")) == pytest.approx((1, 1))


UNDER_A_CAP = """
import resource, sys
import dplast as dp
read = dp.read_mesh
resource.setrlimit(resource.RLIMIT_AS, (3 * 10**9, 3 * 10**9))
for path in sys.argv[1:]:
    try:
        print("cells:", read(path).cell_count)
    except dp.InputError as error:
        print(str(error).replace(path, ""))
"""


def test_limits(tmp_path):
    for number in range(31):
        (tmp_path / f"{number}.inp").write_text(f"*Include, input={number + 1}.inp\n" * 2 * (number < 30))
    (tmp_path / "deep.xdmf").write_text("<Xdmf><Domain>" + '<Grid GridType="Tree">' * 5000 + "</Grid>" * 5000)
    with (tmp_path / "vast.msh").open("wb") as file:
        file.truncate(8 * 10**9)
    (tmp_path / "zeros.vol.gz").write_bytes(gzip.compress(bytes(10**7)) * 800)
    (tmp_path / "count.msh").write_text(
        (DATA / "limits" / "big_tag.msh").read_text().replace("\n3\n", "\n3000000000\n")
    )
    expected = {
        DATA / "limits" / "big_tag.msh": "cells: 1",
        DATA / "limits" / "big_count.vtu": "more points, cells or values than it can hold",
        DATA / "limits" / "big_cells.vtu": "over the limit",
        tmp_path / "0.inp": "over 5,000 times",
        tmp_path / "deep.xdmf": "nested more than 100 deep",
        tmp_path / "vast.msh": "over the limit of 2,000 MB",
        tmp_path / "zeros.vol.gz": "unpacked, it is over the limit|needs Netgen",
        tmp_path / "count.msh": "does not have the 3,000,000,000 entries",
    }
    code, output = python("-c", UNDER_A_CAP, *expected)
    assert code == 0, output
    for pattern in expected.values():
        assert re.search(pattern, output)


WORDS = [
    b"0",
    b"-1",
    b"1e400",
    b"nan",
    b"99999999999999999999",
    b"2147483648",
    b"0.5",
    b"",
    b"x",
    b",",
    b"\n",
    b"*",
    b'"',
]


def mutated(data, generator):
    """With a few of its words, lines or bytes replaced, dropped, doubled or swapped."""
    for _ in range(generator.choice([1, 1, 2, 4])):
        unit = generator.choice([rb"[\w.+-]+|.", rb"[\w.+-]+|.", rb".*?\n|.+", rb"."])
        pieces = re.findall(unit, data, re.DOTALL) or [b""]
        at, other = (generator.randrange(len(pieces)) for _ in range(2))
        pieces[at : at + 1] = generator.choice(
            [[], [pieces[at]] * 2, [pieces[other]], [generator.choice(WORDS)], [generator.randbytes(1)]]
        )
        data = b"".join(pieces[: None if generator.random() < 0.97 else at])
    return data


def samples():
    meshes = [*DATA.glob("decks/*.inp"), *DATA.glob("meshes/ring1-*.msh"), DATA / "mixed" / "wedge2.bdf"]
    meshes += [path for path in FORMATS.iterdir() if path.suffix in (".inp", ".bdf", ".mesh", ".meshb", ".xdmf")]
    meshes += [DATA / "fenics" / "dolfinx.xdmf", DATA / "fenics" / "mvc.xdmf"]
    tables = [path for path in DATA.glob("tables/*") if path.suffix in (".csv", ".TRA", ".xlsx", ".ods")]
    return sorted([*meshes, *tables])


def read_anything(path):
    if path.parent.name != "tables":
        return parsed(path)
    if path.name.startswith(("flow", "sheets")):
        return dp.TabulatedHardening.from_csv(path)
    options = {"area": 12.5, "gauge_length": 25} if path.name.startswith("machine") else {}
    return dp.TabulatedHardening.from_tensile_test(path, **options)


@pytest.mark.parametrize("count", [12, pytest.param(400, marks=pytest.mark.long)])
def test_any_input_ends_in_a_mesh_a_table_or_an_input_error(tmp_path, count):
    outcomes = {"read": 0, "refused": 0}
    for sample in samples():
        folder = tmp_path / sample.parent.name
        if not folder.exists():
            shutil.copytree(sample.parent, folder)
        for seed in range(count):
            (path := folder / sample.name).write_bytes(
                mutated(sample.read_bytes(), random.Random(f"{sample.name} {seed}"))
            )
            try:
                with warnings.catch_warnings(action="ignore"):
                    read_anything(path)
                outcomes["read"] += 1
            except dp.InputError:
                outcomes["refused"] += 1
            except Exception as error:
                error.add_note(f"From {sample.name} with the seed {seed}.")
                raise
    assert min(outcomes.values()) > 0.1 * sum(outcomes.values())
