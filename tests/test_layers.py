"""Lines, solubility by region, and surfaces in a gas."""

import warnings

import firedrake as fd
import numpy as np
import pytest
from support import (
    SIDES,
    assert_close,
    box,
    imbalance,
    long,
    long_on_two_ranks,
    measured,
    paraview_grid,
    rectangle,
    run,
    warns,
)
from vtkmodules.util.numpy_support import vtk_to_numpy

import dplast as dp

pytestmark = pytest.mark.filterwarnings("error::dplast.DplastWarning")
HALVES = {"a": lambda x, *_: x < 0.5, "b": lambda x, *_: x > 0.5}
SHAPES = {
    "line": lambda: dp.line_mesh(np.linspace(0, 1, 9)),
    "triangles": lambda: rectangle(4, 2),
    "quadrilaterals": lambda: rectangle(4, 2, quadrilateral=True),
    "tetrahedra": lambda: box(4, 1, 1),
    "hexahedra": lambda: box(4, 2, 1, hexahedral=True),
}
D = {"a": dp.Diffusivity(2), "b": dp.Diffusivity(0.5)}


def halves(domain):
    return dp.Domain(domain.mesh, domain.boundaries, HALVES)


def layers(count=100, start=0, **options):
    x = start + np.linspace(0, 1, count + 1)
    return dp.line_mesh(x, {"a": (start, start + 0.5), "b": (start + 0.5, start + 1)}, **options)


@pytest.mark.parallel([1, 2])
def test_a_line_takes_its_vertices_as_they_come():
    vertices = np.concatenate([np.linspace(1e-9, 0, 4), np.linspace(1e-9, 1e-3, 5)])
    domain = dp.line_mesh(vertices, {"oxide": (0, 3e-9), "metal": (3e-9, 1e-3 * (1 + 1e-15))})
    assert (domain.cell_count, domain.boundaries) == (8, {"left": 1, "right": 2})
    transport = dp.Transport(domain, dp.Diffusivity(1), transient=True, initial={"oxide": 2, "metal": 0})
    assert_close(run(None, transport, [0])["content"], 6e-9, 1e-12)
    for arguments, message in (
        (([1, 1],), "two different vertices"),
        (([0, np.nan],), "must be finite"),
        (([0, 1], {"a": (0, 2)}), "'a' must be .* within 0 to 1"),
        (([0, 1], {"a": (1, 0)}), "'a' must be"),
    ):
        with pytest.raises(dp.InputError, match=message):
            dp.line_mesh(*arguments)
    with pytest.raises(dp.InputError, match="The line is spherical"):
        dp.Transport(layers(hypothesis="spherical"), D, transient=True, hypothesis="axisymmetric")
    with pytest.raises(dp.InputError, match="'spherical' needs a 1D mesh"):
        run(None, dp.Transport(rectangle(), dp.Diffusivity(1), transient=True, hypothesis="spherical"))


def test_a_sphere_fills_as_crank_says():
    transport = dp.Transport(
        dp.line_mesh(np.linspace(0, 1, 101)), dp.Diffusivity(1), [dp.Concentration("right", 1)],
        transient=True, hypothesis="spherical",
    )  # fmt: skip
    history, n = run(None, transport, [0.05, 0.1, 0.3], {"centre": 0}), np.arange(1, 200)
    decay = np.exp(-np.outer(history["time"], (n * np.pi) ** 2))
    assert_close(history["content"], 4 / 3 * np.pi * (1 - 6 / np.pi**2 * decay @ n**-2.0), 0.005)
    np.testing.assert_allclose(history["c_centre"], 1 + 2 * decay @ (-1.0) ** n, atol=0.005)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("shape", [long(shape) if shape == "hexahedra" else shape for shape in SHAPES])
def test_two_layers_each_show_their_own_side(shape, folder):
    domain, S = halves(SHAPES[shape]()), {"a": 3, "b": 12}
    transport = dp.Transport(domain, D, [dp.Sieverts("left", 4), dp.Concentration("right", 6)], solubility=S)
    simulation = dp.Simulation(transport=transport)
    history = simulation.run([1], output=folder, progress=False)
    flux = (2 - 0.5) / (0.5 / 6 + 0.5 / 6)
    assert_close([-history["flux_left"], history["flux_right"]], flux, 1e-8)

    def check(x, c, side=None):
        """``side`` tells which half a point on the interface belongs to."""
        np.testing.assert_allclose(c, np.where((x if side is None else side) <= 0.5, 3, 12) * (2 - 1.5 * x), rtol=1e-8)

    middle = [0.5, 0.3, 0.6][: domain.dimension]
    assert [simulation.probe(middle, region=name)["c"] for name in S] == pytest.approx([3.75, 15])
    with warns("on an interface"):
        assert simulation.probe(middle)["c"] == pytest.approx(3.75)
    for values in (simulation.profile([[end, *middle[1:]] for end in (0, 1)]), simulation.quadrature_values()):
        check(values["x"], values["c"])
    x = (snapshot := simulation.snapshot()).points[snapshot.cells][..., 0]
    check(x, snapshot["c"][snapshot.cells], x.mean(axis=1, keepdims=True))
    grid = paraview_grid(folder, 1)
    corners = vtk_to_numpy(grid.GetCells().GetConnectivityArray()).reshape(grid.GetNumberOfCells(), -1)
    x, c = vtk_to_numpy(grid.GetPoints().GetData())[corners, 0], grid.GetPointData().GetArray("concentration")
    check(x, vtk_to_numpy(c)[corners], x.mean(axis=1, keepdims=True))


@pytest.mark.parametrize("hypothesis", [None, "axisymmetric", "spherical"])
@pytest.mark.parametrize("ratio", [1e-9, 1e9])
def test_a_barrier_on_a_wall_a_pipe_and_a_vessel(hypothesis, ratio):
    S = {"a": 1e20, "b": dp.Arrhenius(1e20 * ratio * np.e, 8.314462618 * 500)}
    gas = [dp.Sieverts("left", 1e6), dp.Sieverts("right", 0)]
    history = run(None, dp.Transport(layers(start=1, hypothesis=hypothesis), D, gas, solubility=S), temperature=500)
    r = np.array([1, 1.5, 2])
    lengths = np.diff({None: r, "axisymmetric": np.log(r) / (2 * np.pi), "spherical": -1 / (4 * np.pi * r)}[hypothesis])
    flow = 1e3 / (lengths[0] / 2e20 + lengths[1] / (0.5e20 * ratio))
    assert_close([-history["flux_left"], history["flux_right"]], flow, 1e-4)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("options", [{}, {"conservative": True}, {"lumped": False, "bounds": None}, {"solver": "amg"}])
@long_on_two_ranks
def test_the_time_lag_of_a_laminate(options):
    """Ash, Barrer and Palmer (1965). Weak traps in the second layer multiply what it holds by 3."""
    gas, traps = [dp.Sieverts("left", 1), dp.Sieverts("right", 0)], {"b": [dp.OrianiTrap(2e6, 1, 1e6)]}
    transport = dp.Transport(layers(), D, gas, transient=True, solubility={"a": 1, "b": 5}, traps=traps, **options)
    history = run(None, transport, [12])
    (r1, r2), (t1, t2) = (0.5 / 2, 0.5 / 2.5), (0.25 / 2, 3 * 0.25 / 0.5)
    lag = (t1 * (r1 / 6 + r2 / 2) + t2 * (r1 / 2 + r2 / 6)) / (r1 + r2)
    flow, activity = 1 / (r1 + r2), r2 / (r1 + r2)
    assert_close([history["flux_right"][0], history["trapped_content"][0]], [flow, 2 * 5 * activity / 4], 1e-4)
    assert imbalance(history) < 1e-8 * history["content"][0]
    times = np.append(0, np.geomspace(0.02, 12, 150))
    passed = np.trapezoid(np.nan_to_num(run(None, transport, times)["flux_right"]), times)
    assert_close(12 - passed / flow, lag, 0.005)


@pytest.mark.parametrize("conservative", [False, True])
def test_heating_moves_species_between_the_layers_of_a_closed_body(conservative):
    S = {"a": 1, "b": dp.Arrhenius(1e3, 20, "kJ/mol")}
    options = {"transient": True, "initial": {"a": 1, "b": 0}, "conservative": conservative}
    heating = dp.Ramp([20, 21, 40, 40], [300, 600, 600, 400])
    history = run(
        None, dp.Transport(layers(20), D, solubility=S, **options), [20, 39, 60], {"A": 0.1}, temperature=heating
    )
    assert_close(history["c_A"], 1 / (1 + S["b"](np.array([300, 600, 400]))), 1e-4)
    assert_close(history["content"], 0.5, 1e-8)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("conservative", [False, True])
def test_the_jump_is_sharp_under_stress_and_the_solid_sees_each_side(conservative):
    """Two strips side by side, strained alike. The stiffer has psi = 3 and the other psi = 1."""
    domain, c = halves(rectangle(4, 2)), np.array([2 * np.e, 10 * np.e**3])
    solids = {
        "a": dp.Solid(dp.Elasticity(1e3, 0), swelling=dp.Swelling(1e-9)),
        "b": dp.Solid(dp.Elasticity(lambda c: 3e3 + 0 * c, 0), swelling=dp.Swelling(1e-12)),
    }
    held = [dp.Displacement("left", x=0), dp.Displacement("bottom", y=0), dp.Displacement("top", y=1e-3)]
    mechanics = dp.Mechanics(domain, solids, "plane_stress", held, solver="direct")
    options = {"solubility": {"a": 1, "b": 5}, "drift": dp.StressDrift(3, gas_constant=1 / 300)}
    transport = dp.Transport(domain, D, [dp.Sieverts("left", 4)], conservative=conservative, **options)
    simulation = dp.Simulation(mechanics, transport, temperature=300)
    simulation.step(1)
    sides = [simulation.probe((0.5, 0.4), region=name) for name in "ab"]
    assert_close([side["c"] for side in sides], c, 1e-4)
    assert_close([sides[0]["ux"], simulation.probe((1, 0.4))["ux"]], np.cumsum([1e-9, 1e-12] * c / 2), 1e-4)
    assert_close(fd.assemble(mechanics.concentration * fd.dx), c.mean(), 1e-4)


@pytest.mark.parallel([1, 2])
def test_layers_keep_their_bounds_under_anisotropy():
    warnings.filterwarnings("ignore", "At t = .* the bounds")
    domain = dp.Domain(rectangle(12, 12).mesh, SIDES | {"spot": lambda x, y: (y == 0) & (x < 0.3)}, HALVES)
    strong, gas = dp.Diffusivity((1, 500), np.pi / 3), [dp.Sieverts("spot", 1), dp.Sieverts("top", 0)]
    for options in ({"bounds": None}, {}, {"conservative": True}, {"bounds": (0, 1.5)}):
        simulation = dp.Simulation(transport=dp.Transport(domain, strong, gas, solubility={"a": 1, "b": 40}, **options))
        row, values = simulation.step(1), simulation.quadrature_values()
        activity = values["c"] / np.where(values["x"] < 0.5, 1, 40)
        inside = activity.min() >= 0 and (activity.max() <= 1 + 1e-12 or "bounds" in options)
        assert inside == (row["violations_pct"] == 0) == (options != {"bounds": None})
        assert "conservative" not in options or row["flux_top"] == pytest.approx(-row["flux_spot"], rel=1e-8)
    assert row["c_max"] == pytest.approx(1.5, rel=1e-12)


@pytest.mark.parallel([1, 2])
def test_a_condition_at_the_end_of_an_interface_takes_its_own_side():
    faces = {
        f"top {name}": lambda x, y, s=sign: (y == 1) & (s * (x - 0.5) <= 0) for name, sign in (("a", 1), ("b", -1))
    }
    domain, S = dp.Domain(rectangle(4, 2).mesh, SIDES | faces, HALVES), {"a": 1, "b": 7}
    for condition in (dp.Concentration("top a", 2), dp.Concentration("top b", 14), dp.Recombination("top a", 1, 2)):
        history = run(None, dp.Transport(domain, D, [condition], solubility=S))
        assert_close([history["c_min"], history["c_max"]], [[2], [14]], 1e-8)
    simulation = dp.Simulation(transport=dp.Transport(domain, D, [dp.Concentration("top", 2)], solubility=S))
    with warns("spans regions of different solubility"):
        simulation.step(0)
    assert [simulation.probe((0.5, 1), region=name)["c"] for name in S] == pytest.approx([2 / 7, 2])


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("contrast", [1e-6, 1e-11])
def test_a_metal_between_two_barriers_finds_its_level(contrast):
    coats = {"a": lambda x, y: x < 0.25, "metal": lambda x, y: abs(x - 0.375) < 0.125, "b": lambda x, y: x > 0.5}
    domain, S = dp.Domain(rectangle(40, 10).mesh, SIDES, coats), {"a": contrast, "metal": 1, "b": contrast}
    gas = [dp.Sieverts("left", 1), dp.Sieverts("right", 0)]
    history = run(None, dp.Transport(domain, dp.Diffusivity(1), gas, solubility=S))
    assert_close([history["c_max"], history["flux_right"]], [[2 / 3], [contrast / 0.75]], 1e-5)


@pytest.mark.parametrize("shape", ["line", "triangles", "tetrahedra"])
@pytest.mark.parametrize("strength", [1e-9, 1, 1e6])
def test_a_recombining_face(shape, strength):
    c0, K = 1e22, strength * 1e-22
    conditions = [dp.Concentration("left", c0), dp.Recombination("right", K)]
    history = run(None, dp.Transport(SHAPES[shape](), dp.Diffusivity(1), conditions))
    assert_close(history["flux_right"], K * (2 * c0 / (1 + np.sqrt(1 + 4 * K * c0))) ** 2, 1e-7)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("K", [1e-14, 1e-3, 1e3])
def test_recombination_alone_sets_the_level(K):
    conditions = [dp.Recombination(["left", "right"], K, ambient=lambda t: t), dp.Source(2)]
    history = run(None, dp.Transport(layers(), dp.Diffusivity(1), conditions), times=[0, 30])
    assert_close(history["c_min"], np.sqrt(1 / K + np.array([0, 900])), 1e-7)


@pytest.mark.parametrize("conservative", [False, True])
def test_a_thin_foil_loses_its_gas_at_second_order(conservative):
    conditions = [dp.Recombination(["left", "right"], 1e-5)]
    transport = dp.Transport(
        layers(10), dp.Diffusivity(1), conditions, transient=True, initial=3, conservative=conservative
    )
    history = run(None, transport, [1e4, 1e5, 1e6])
    assert_close(history["content"], 3 / (1 + 6e-5 * history["time"]), 0.005)
    measured("imbalance", imbalance(history) / 3)
    assert imbalance(history) < 3e-8


def test_bad_layers_and_surfaces_are_refused():
    domain, gas = layers(4), [dp.Sieverts("left", 1)]
    x = fd.SpatialCoordinate(domain.mesh)[0]
    for conditions, options, message in (
        (gas, {}, r"Add Transport\(\.\.\., solubility=\)"),
        (gas, {"solubility": {"a": 1}}, "has no solubility"),
        (gas, {"solubility": {"a": 1, "b": 0}}, "solubility must be greater than 0"),
        (gas, {"solubility": 0.7 - x}, "The solubility is -0.3 at"),
        (gas, {"solubility": lambda c: c}, "The solubility asks for c"),
        (gas, {"solubility": {"a": 1, "b": 9}, "bounds": (0.5, 2)}, "jumps at an interface by more than the bounds"),
        (gas, {"solubility": 3, "bounds": (0, 2)}, "prescribed concentration is 3"),
        (gas, {"solubility": 1, "traps": {"c": [dp.OrianiTrap(1, 1, 1)]}}, "Unknown region 'c'"),
        ([dp.Sieverts("left", -1)], {"solubility": 1}, "absolute pressure"),
        ([*gas, dp.Recombination("left", 1)], {"solubility": 1}, "Conflicting conditions"),
        ([dp.Recombination("left", -1)], {}, "coefficient of Recombination on 'left' is negative"),
    ):
        with pytest.raises(dp.InputError, match=message):
            run(None, dp.Transport(domain, D, conditions, **options))


@pytest.mark.parametrize("contrast", [1e-20, 1e20])
@pytest.mark.parametrize("transient", [False, True])
@pytest.mark.parallel([1, 2])
def test_solubilities_that_differ_by_twenty_powers_of_ten_act_in_series(contrast, transient):
    line = dp.line_mesh(np.linspace(0, 1e-3, 21), regions={"first": (0, 5e-4), "second": (5e-4, 1e-3)})
    faces, solubility = [dp.Sieverts("left", 1), dp.Concentration("right", 0)], {"first": 1e6 * contrast, "second": 1e6}
    transport = dp.Transport(line, dp.Diffusivity(1e-9), faces, transient=transient, solubility=solubility)
    assert_close(run(None, transport, [1e4])["flux_right"], 1e-9 * 1e6 * min(contrast, 1) / 5e-4, 1e-4)
