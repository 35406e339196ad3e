"""Creep against closed forms, from two requested times."""

import firedrake as fd
import numpy as np
import pytest
import ufl
from scipy.integrate import solve_ivp
from support import (
    ELASTIC,
    YIELD,
    YOUNG,
    assert_close,
    bar,
    box,
    long,
    long_on_two_ranks,
    rectangle,
    run,
    sector,
    tangent_checker,
    two_layers,
    warns,
)

import dplast as dp
from dplast.mechanics.element import Element
from dplast.mechanics.points import MaterialPoints
from dplast.mesh.parts import ByRegion

pytestmark = pytest.mark.filterwarnings("error::dplast.DplastWarning", "ignore:This element locks")
A, N = 1e-15, 5


def norton(von_mises):
    return A * von_mises**N


def relaxed(stress, time, n=N, factor=A):
    return (stress ** (1 - n) + (n - 1) * YOUNG * factor * time) ** (1 / (1 - n))


def held(solid, strain, hypothesis="plane_stress", **options):
    return bar(solid, hypothesis, dp.Displacement("top", y=strain), solver="direct", **options)


def stress(mechanics, times, **options):
    middle = {"A": [0.5] * mechanics.domain.dimension}
    return run(mechanics, times=times, probes=middle, **options)["sigma_yy_A"]


@pytest.mark.parametrize("hypothesis", ["plane_stress", long("axisymmetric"), long("3d")])
@pytest.mark.parametrize("time", [0.3, 1e5])
def test_a_bar_relaxes(hypothesis, time):
    found = stress(held(dp.Solid(ELASTIC, creep=norton), 1e-3, hypothesis), [0, time])
    assert_close(found, [200, relaxed(200, time)], 5e-3)


def test_a_bar_that_is_pulled_at_a_constant_rate():
    found = stress(held(dp.Solid(ELASTIC, creep=norton), lambda t: 1e-5 * t), [0, 60, 1000])[1:]
    rising = solve_ivp(lambda t, s: YOUNG * (1e-5 - norton(s)), (0, 60), [0], rtol=1e-10, atol=1e-10).y[0, -1]
    assert_close(found, [rising, (1e-5 / A) ** (1 / N)], 5e-3)


@pytest.mark.parallel([1, 2])
@long_on_two_ranks
@pytest.mark.parametrize("plane", [False, long(True)])
def test_a_tube_under_pressure(plane):
    """The sum of the stresses is the same at any angle, so four cells around the sector are enough for it."""
    a, b, r, p = 1, 2, 1.55, 50
    if plane:
        domain, supports = (
            sector(rectangle(10, 4, quadrilateral=True), a, b),
            [dp.Displacement("bottom", y=0), dp.Displacement("top", x=0)],
        )
    else:
        domain, supports = dp.line_mesh(np.linspace(a, b, 31)), []
    hypothesis = "plane_strain" if plane else "axisymmetric"
    mechanics = dp.Mechanics(
        domain, dp.Solid(ELASTIC, creep=norton), hypothesis, [*supports, dp.Pressure("left", p)], 2
    )
    history = run(mechanics, times=[4e4, 5e4], probes={"A": (r, 0)[: 1 + plane]})
    m = (b / a) ** (2 / N) - 1
    radial, hoop = p * (1 - (b / r) ** (2 / N)) / m, p * ((2 / N - 1) * (b / r) ** (2 / N) + 1) / m
    assert_close(history["sigma_xx_A"] + history["sigma_yy_A" if plane else "sigma_zz_A"], radial + hoop, 5e-3)
    if not plane:
        assert_close(history["sigma_zz_A"], hoop, 5e-3)
    assert_close(np.diff(history["ux_A"]) / 1e4, 3**0.5 / 2 * A * (3**0.5 * p / (N * m)) ** N * b**2 / r, 5e-3)


PRIMARY = {  # each makes a strain of 1e-6 stress sqrt(t)
    "strain hardening": lambda von_mises, creep_strain: (1e-6 * von_mises) ** 2 / (2 * creep_strain),
    "time hardening": lambda von_mises, t: 0.5e-6 * von_mises / ufl.sqrt(t),
}


@pytest.mark.parametrize("law", ["strain hardening", long("time hardening")])
def test_primary_creep_starts_at_an_infinite_rate(law):
    mechanics = bar(dp.Solid(ELASTIC, creep=PRIMARY[law]), "plane_stress", dp.Traction("top", y=100), solver="direct")
    history = run(mechanics, times=[0, 400], probes={"A": (0, 1)})
    assert_close([history["creep_strain_max"][-1], history["uy_A"][-1]], [2e-3, 2e-3 + 100 / YOUNG], 5e-3)


@pytest.mark.parametrize("kinematic", [long(0), 2e4])
def test_a_bar_yields_and_creeps_in_a_cycle(kinematic):
    """Against the rate equations of the bar, in steps that are far shorter."""
    ramp, H = dp.Ramp([0, 2, 6], [0, 6e-3, -6e-3]), 5e3
    solid = dp.Solid(ELASTIC, dp.LinearHardening(YIELD, H), kinematic, creep=norton)
    s = back = kappa = crept = 0.0
    expected = []
    for change in np.diff([*map(ramp, np.linspace(0, 6, 60001))]):
        creep = 1e-4 * norton(s)
        s += YOUNG * (change - creep)
        flow = max(abs(s - back) - YIELD - H * kappa, 0) / (YOUNG + H + kinematic) * np.sign(s - back)
        s, back, kappa, crept = s - YOUNG * flow, back + kinematic * flow, kappa + abs(flow), crept + abs(creep)
        expected.append((s, kappa, crept))
    history = run(held(solid, ramp), times=[2, 6], probes={"A": (0.5, 0.5)})
    found = np.transpose([history[name] for name in ("sigma_yy_A", "kappa_max", "creep_strain_max")])
    assert_close(found, [expected[19999], expected[-1]], 5e-3)


@pytest.mark.long
def test_a_hot_spell_between_two_rows_relaxes_a_bar():
    law = dp.Arrhenius(1e3, 300, "kJ/mol")
    heat = dp.Ramp([0, 400, 500, 600], [300, 300, 900, 300])
    exposure = solve_ivp(lambda t, _: law(heat(t)) * 1e15, (400, 600), [0], max_step=0.5).y[0, -1] / 1e15
    solid = dp.Solid(ELASTIC, creep=lambda von_mises, T: law(T) * von_mises**N)
    assert_close(stress(held(solid, 1e-3), [0, 1000], temperature=heat)[-1], relaxed(200, 1, factor=exposure), 5e-3)


@pytest.mark.long
def test_a_threshold_ends_the_relaxation():
    solid = dp.Solid(ELASTIC, creep=lambda von_mises: 1e-9 * ufl.max_value(von_mises - 120, 0) ** 2)
    assert_close(stress(held(solid, 1e-3), [1e2, 1e7]), 120 + relaxed(80, np.array([1e2, 1e7]), 2, 1e-9), 5e-3)


def test_one_region_creeps():
    solids = {"soft": dp.Solid(ELASTIC, creep=norton), "hard": dp.Solid(ELASTIC)}
    domain = two_layers(8)
    conditions = [dp.Displacement("left", x=0), dp.Displacement("bottom", y=0), dp.Displacement("top", y=1e-3)]
    history = run(dp.Mechanics(domain, solids, "plane_stress", conditions), times=[100])
    assert_close(history["reaction_y_top"], (200 + relaxed(200, 100)) / 2, 5e-3)


@pytest.mark.long
@pytest.mark.parametrize("hypothesis", ["plane_stress", "axisymmetric"])
def test_a_bar_under_a_dead_load_thins_at_finite_strain(hypothesis):
    """Hoff's: the stretch is (1 - n A s^n t)^(-1/n). The bar is so stiff that it has no elastic strain."""
    solid = dp.Solid(dp.Elasticity(1e7, 0.3), creep=lambda von_mises: 1e-5 * von_mises**2)
    mechanics = bar(solid, hypothesis, dp.Traction("top", y=100), 2, solver="direct", kinematics="finite")
    assert_close(run(mechanics, times=[0, 3], probes={"A": (0, 1)})["uy_A"][-1], 0.4**-0.5 - 1, 5e-3)


@pytest.mark.long
def test_creep_relieves_a_damaged_bar_and_its_energies_balance():
    """The intact material creeps, so damage only scales the stress."""
    mechanics = held(dp.Solid(ELASTIC, creep=norton), 1e-3)
    history = run(mechanics, times=[0, 10], fracture=dp.Fracture(mechanics.domain, 2.0, 2.0))
    intact = (1 - 0.2 / (0.2 + 2.0 / 2.0)) ** 2
    assert_close(history["reaction_y_top"], intact * np.array([200, relaxed(200, 10)]), 5e-3)
    assert_close(*(history["elastic_energy"] + history["plastic_energy"]), 1e-3)


@pytest.mark.parametrize("hypothesis", ["plane_stress", long("plane_strain"), long("3d")])
@pytest.mark.parametrize("kinematics", ["small", long("finite")])
def test_the_tangent_equals_finite_differences(hypothesis, kinematics):
    def law(von_mises, creep_strain):
        return 1e-2 * norton(von_mises) / ufl.sqrt(creep_strain + 1e-4)

    swelling = dp.Swelling((1e-3, -2e-3, 3e-3), angle=0.3)
    solid = dp.Solid(ELASTIC, dp.LinearHardening(YIELD, 5e3), 2e4, swelling, initial_stress=(50, 0, 0), creep=law)
    domain = box(1, 1, 1) if hypothesis == "3d" else rectangle(quadrilateral=True)
    element, random = Element(domain, hypothesis, 1, "auto", kinematics=kinematics), np.random.default_rng(0)
    u, c = fd.Function(element.vector_space), fd.Function(element.space).assign(1)
    points = MaterialPoints(element, ByRegion(domain, solid, dp.Solid), u, c, {})
    points.reset()
    points.creep.steps.weight = 1.0
    assert tangent_checker(points)[1](random.normal(0, 2e-3, u.dat.data_ro.shape), random, 1e-7) < 1e-5
    assert ((points.local.x > 0) & (points.creep.relaxation.dat.data_ro > 0.1)).any()


@pytest.mark.parallel([1, 2])
def test_a_run_resumes_and_another_law_is_refused(folder):
    def history(times, law=norton, **options):
        return dp.Simulation(held(dp.Solid(ELASTIC, creep=law), 1e-3)).run(times, progress=False, **options)

    history([1], output=folder)
    resumed, whole = history([1, 50], output=folder, resume=True), history([1, 50])
    np.testing.assert_allclose(resumed["von_mises_max"], whole["von_mises_max"], rtol=1e-7)
    with pytest.raises(dp.InputError, match="creep"):
        history([1, 50, 60], lambda von_mises: 2 * A * von_mises**N, output=folder, resume=True)


def test_bad_laws_are_named():
    with pytest.raises(dp.InputError, match="creep must be a law"):
        dp.Solid(ELASTIC, creep=1e-9)
    with pytest.raises(dp.InputError, match="needs the temperature"):
        dp.Simulation(held(dp.Solid(ELASTIC, creep=lambda von_mises, T: von_mises / T), 1e-3))
    with pytest.raises(dp.MaterialError, match="The creep rate is -"):
        run(held(dp.Solid(ELASTIC, creep=lambda von_mises: -A * von_mises**N), 1e-3))
    with warns("rate of creep changes"):
        run(held(dp.Solid(ELASTIC, creep=norton), 1e-3), stepping=dp.Stepping(tolerance=None))
