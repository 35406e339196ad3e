"""Several species, decay, and drift that varies."""

import math

import numpy as np
import pytest
from scipy.optimize import brentq
from support import (
    ELASTIC,
    YOUNG,
    assert_close,
    assert_histories_agree,
    box,
    long,
    long_on_two_ranks,
    rectangle,
    run,
    two_layers,
    warns,
)

import dplast as dp

pytestmark = pytest.mark.filterwarnings("error::dplast.DplastWarning")
UNIT = dp.Diffusivity(1)


def slab(count=40, regions=None):
    return dp.line_mesh(np.linspace(0, 1, count + 1), regions)


def species(domain, name, conditions=(), diffusivity=1, transient=True, **options):
    return dp.Transport(domain, dp.Diffusivity(diffusivity), conditions, transient=transient, name=name, **options)


def assert_balanced(history, *names):
    for prefix in (f"{name}_" if name else "" for name in names):
        stored, supplied, added, content = (
            history[prefix + key] for key in ("stored", "supplied", "added_by_bounds", "content")
        )
        decayed = history.get(prefix + "decayed", 0)
        assert (
            np.abs(stored - supplied + decayed).max() + np.abs(added).max() < 1e-8 * (content - stored + supplied).max()
        )


@pytest.mark.parallel([1, 2])
@long_on_two_ranks
def test_one_isotope_drives_another_out_of_a_trap():
    """The values are from finite volumes under SciPy's BDF."""
    domain = slab(200)
    a = species(domain, "A", [dp.Concentration("left", 0)], traps=[dp.KineticTrap(10, 100, 1, 1, name="sites")])
    b = species(domain, "B", [dp.Concentration("left", 1)], 1.4, traps=[dp.KineticTrap(10, 140, 1, name="sites")])
    history = run(None, [a, b], [0.5, 2, 5, 10])
    assert_close(history["A_content"], [8.8375, 5.7803, 2.6767, 0.79891], 0.005)
    assert_close(history["B_content"], [2.0267, 5.3098, 8.3323, 10.154], 0.005)
    assert (history["A_sites_content"] + history["B_sites_content"] <= 10).all()
    assert_balanced(history, "A", "B")


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("law", ["flux", "partners"])
def test_mixed_recombination(law):
    def isotope(name, level, diffusivity):
        leaving = dp.Flux("right", lambda c, A, B: 2 * c * (A + B))
        leaving = leaving if law == "flux" else dp.Recombination("right", 2, partners=["A", "B"])
        return species(domain, name, [dp.Concentration("left", level), leaving], diffusivity, transient=False)

    domain = slab()
    history = run(None, [isotope("A", 2, 1), isotope("B", 1, 0.7)], probes={"end": [1]})
    found = [history[name][0] for name in ("A_c_end", "B_c_end", "A_flux_right", "B_flux_right")]
    assert_close(found, [0.68715, 0.26814, 1.31285, 0.51230], 2e-5)
    assert history["A_transport_iterations"][0] < 12


def test_isotopes_that_recombine_apart_get_a_warning():
    domain = slab()
    with warns(r"form no mixed molecules.*partners=\['A', 'B'\]"):
        dp.Simulation(transport=[species(domain, name, [dp.Recombination("right", 2)]) for name in "AB"])
    dp.Simulation(transport=[species(domain, name, [dp.Recombination("right", 2, partners=[])]) for name in "AB"])


TRAPS = [dp.KineticTrap(3, 50, 0.5, name="slow"), dp.OrianiTrap(20, 1e3, 1, name="fast")]
SETTINGS = {
    "line": (slab, {}),
    "layers": (two_layers, {"solubility": {"soft": 1, "hard": 3}, "traps": {"soft": TRAPS[:1], "hard": TRAPS}}),
    "multigrid": (lambda: rectangle(8, 8), {"solver": "amg"}),
    "conservative": (lambda: rectangle(4, 4), {"conservative": True, "diffusivity": [[1, 0.9], [0.9, 1]]}),
    "unbounded cube": (box, {"bounds": None}),
}


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("case", [long(case) if "cube" in case else case for case in SETTINGS])
def test_two_species_with_the_same_data_add_up_to_one(case):
    def charged(name, share, partners):
        faces = [dp.Concentration("left", share), dp.Recombination("right", 2, partners=partners)]
        return species(domain, name, faces, decay=0.3, **{"traps": TRAPS} | options)

    make, options = SETTINGS[case]
    domain, times, steps = make(), np.linspace(0.5, 5, 10), dp.Stepping(tolerance=None)
    one = run(None, charged(None, 1, None), times, stepping=steps)
    two = run(None, [charged("A", 0.25, ["B"]), charged("B", 0.75, ["A"])], times, stepping=steps)
    for column in ("content", "slow_content", "fast_content", "decayed", "flux_left"):
        assert_close([4 * two[f"A_{column}"], two[f"B_{column}"] / 0.75], one[column], 1e-6)


def test_oriani_traps_share_their_sites_in_equilibrium():
    """From the start, and in a steady run. A trap with another name is not shared."""
    domain = slab(2)
    for transient in (True, False):
        mixture = []
        for name, c, constant in (("H", 1, 4), ("D", 2, 6), ("Tr", 3, 8)):
            traps = [dp.OrianiTrap(5, constant, 2, name="shared"), dp.OrianiTrap(7, constant, 2, name=f"of_{name}")]
            level = [dp.Concentration("left", c)]
            mixture.append(species(domain, name, level, transient=transient, initial=c * transient, traps=traps))
        history = run(None, mixture, [0, 1])
        for name, x in (("H", 2), ("D", 6), ("Tr", 12)):
            assert_close(history[f"{name}_shared_content"], 5 * x / 21, 1e-9)
            assert_close(history[f"{name}_of_{name}_content"], 7 * x / (1 + x), 1e-9)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("traps", [[], TRAPS, [dp.KineticTrap(10, 1, 0, 1)]], ids=["none", "two", "irreversible"])
def test_a_closed_body_decays_whatever_its_traps_do_and_its_daughter_gains_that(traps):
    domain = slab(4)
    parent = species(domain, "Tr", initial=lambda x: 1 + x, traps=traps, decay=2)
    daughter = species(domain, "He", [dp.Source(lambda Tr_total: 2 * Tr_total)])
    history = run(None, [parent, daughter], [0, 0.5, 3])
    start = history["Tr_content"][0]
    assert_close(history["Tr_content"], start * np.exp(-2 * history["time"]), 0.005)
    assert_close(history["Tr_content"] + history["He_content"], start, 1e-8)
    assert_close(history["Tr_decay_rate"], 2 * history["Tr_content"], 1e-10)
    assert_balanced(history, "Tr", "He")


def test_steady_decay_with_a_dilute_trap():
    """The trap holds three times the mobile species, and all of it decays."""
    conditions, traps = [dp.Concentration("left", 1)], [dp.OrianiTrap(3e9, 1, 1e9)]
    history = run(None, dp.Transport(slab(200), UNIT, conditions, traps=traps, decay=1))
    assert_close([-history["flux_left"], history["decay_rate"]], 2 * math.tanh(2), 1e-4)


@pytest.mark.parametrize("rate", [1, 1e6])
def test_two_species_react_to_a_third(rate):
    domain = slab(4)
    sink, source = ([dp.Source(lambda A, B, sign=sign: sign * rate * A * B)] for sign in (-1, 1))
    mixture = [
        species(domain, "A", sink, initial=2),
        species(domain, "B", sink, initial=1),
        species(domain, "AB", source),
    ]
    history = run(None, mixture, [1])
    assert_close(history["AB_content"], 2 * (1 - math.exp(-rate)) / (2 - math.exp(-rate)), 0.003)
    assert_close(history["A_content"] + history["AB_content"], 2, 1e-8)
    assert history["B_c_min"] >= 0


def test_each_law_may_read_another_species():
    """A is 1 + x. Then B's flow is 1 / ln 2, C is in equilibrium with A, and E has a density of traps A."""
    domain = slab(100)

    def steady(name, left, right, *diffusivity, **options):
        ends = [dp.Concentration("left", left), dp.Concentration("right", right)]
        return species(domain, name, ends, *diffusivity, transient=False, **options)

    mixture = [steady("A", 1, 2), steady("B", 1, 0, lambda A: A), steady("C", 1, 4, solubility=lambda A: A**2)]
    mixture.append(steady("E", 1, 1, traps=[dp.OrianiTrap(lambda A: A, lambda A: 1 / A, 1)]))
    history = run(None, mixture, probes={"mid": [0.5]})
    assert_close(history["B_flux_right"], 1 / math.log(2), 1e-4)
    assert_close(history["C_c_mid"], 2.25, 1e-6)
    assert_close(history["E_trapped_content"], 1 - math.log(1.5), 1e-4)


def test_a_steady_species_beside_a_transient_one():
    domain = slab(4)
    steady = species(domain, "O", [dp.Concentration("left", lambda t: t)], transient=False)
    history = run(None, [steady, species(domain, "H", [dp.Source(lambda c, O: -O * c)], initial=1)], [1.5])  # noqa: E741
    assert_close(history["H_content"], math.exp(-(1.5**2) / 2), 0.005)


def film(domain, solid, *conditions):
    return dp.Mechanics(domain, solid, "plane_strain", [dp.Displacement("left", x=0), *conditions])


def test_the_solid_and_the_toughness_read_each_species():
    """With AT1, a bar that is stretched evenly has the damage 1 - 3 Gc / (8 l E strain^2)."""
    domain, trap = slab(4), [dp.OrianiTrap(4, 1, 2)]
    mixture = [species(domain, "H", initial=1), species(domain, "D", initial=2, traps=trap)]
    solid = dp.Solid(dp.Elasticity(lambda H, D_trapped: H + D_trapped, 0))
    fracture = dp.Fracture(domain, lambda D_total: 20 * D_total, 10, model="AT1")
    history = run(film(domain, solid, dp.Displacement("right", x=lambda t: t)), mixture, [1.1], fracture=fracture)
    assert_close(1 - history["damage_max"], 1 / 1.1**2, 0.003)


def test_one_named_species_is_also_c():
    domain = slab(4)
    solid = dp.Solid(dp.Elasticity(lambda c, Li: c + Li, 0), swelling=0.01)
    history = run(film(domain, solid, dp.Displacement("right", x=0)), species(domain, "Li", initial=2))
    assert_close(history["reaction_x_left"], 4 * 0.02, 1e-8)


def test_each_species_has_its_own_drift():
    """In a film, swelling by c gives sigma_h = -2 E coefficient c / 3, with no Poisson's ratio."""
    domain, solid = slab(4), dp.Solid(dp.Elasticity(300, 0), swelling=dp.Swelling(0.005, of="A"))
    mixture = [
        species(domain, name, [dp.EquilibriumConcentration("left", 1)], drift=dp.StressDrift(volume, 1, 1))
        for name, volume in (("A", 1), ("B", -2))
    ]
    history = run(film(domain, solid), mixture, [100])
    a = brentq(lambda c: c - math.exp(-c), 0, 1)
    assert_close([history["A_c_mean"], history["B_c_mean"]], [[a], [math.exp(2 * a)]], 1e-4)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("transient", [False, True])
def test_drift_by_region_and_a_molar_volume_that_reads_c(transient):
    """Under sigma_h = 1, the three layers settle at exp(V), with V = 0, 0.7 and 2 - c / 2."""
    domain = slab(6, {"a": (0, 0.3), "b": (0.3, 0.6), "c": (0.6, 1)})
    mechanics = film(domain, dp.Solid(dp.Elasticity(YOUNG, 0)), dp.Traction("right", x=3))
    drift = {"b": dp.StressDrift(0.7, 1, 1), "c": dp.StressDrift(lambda c: 4 - c, 2, 1)}
    transport = species(domain, None, [dp.Concentration("left", 1)], transient=transient, drift=drift)
    history = run(mechanics, transport, [100], {"A": [0.1], "B": [0.5], "C": [0.9]})
    exact = 1, math.exp(0.7), brentq(lambda c: c - math.exp(2 - c / 2), 0, 9)
    assert_close([history[f"c_{point}"][0] for point in "ABC"], exact, 1e-5)


def exchange(decay=0.1, names="AB"):
    domain = two_layers()
    faces = [dp.Concentration("left", 1), dp.Flux("right", lambda c, A_total: c * A_total)]
    first = species(domain, names[0], initial=1, traps=TRAPS, decay=decay)
    return dp.Simulation(transport=[first, species(domain, names[1], faces, traps={"hard": TRAPS})])


@pytest.mark.parallel([1, 2])
@long_on_two_ranks
def test_a_run_of_two_species_resumes(folder):
    """One of them jumps between the regions, so the other is given such Functions too."""
    whole = exchange().run([0.01, 0.02], progress=False)
    exchange().run([0.01], output=folder, progress=False)
    for other in ({"decay": 0.2}, {"names": "AC"}):
        with pytest.raises(dp.InputError, match=r"another problem \(other .*(decay|name)"):
            exchange(**other).run([0.01, 0.02], output=folder, resume=True)
    simulation = exchange()
    assert_histories_agree(simulation.run([0.01, 0.02], output=folder, resume=True, progress=False), whole, 1e-6)
    assert simulation.snapshot()["A_c"].max() == simulation.domain.comm.allreduce(
        simulation.transport[0].concentration.dat.data_ro.max(), max
    )


def test_converge_follows_each_species():
    def uptake(domain):
        fast, slow = (species(domain, name, [dp.Concentration("left", 1)], D) for name, D in (("A", 1), ("B", 1e-5)))
        simulation = dp.Simulation(transport=[fast, slow])
        return simulation, simulation.step(1)["B_content"]

    result = dp.converge(uptake, slab(2), progress=False)
    assert (result.converged, result.domain.cell_count < 400) == (True, True)
    assert_close(result.value, 2 * (1e-5 / math.pi) ** 0.5, 2 * result.error)


@pytest.mark.long
def test_fit_finds_a_rate_of_decay_and_a_conductivity():
    def model(decay, conductivity):
        domain = slab(4)
        heat = dp.Heat(domain, conductivity, [dp.Temperature("left", 300), dp.Flux("right", -100)])
        mixture = [species(domain, "A", initial=1, decay=decay), species(domain, "B", [dp.Source(lambda A: A)])]
        history = run(None, mixture, times, temperature=heat)
        return [history["B_content"], history["T_max"]]

    times = np.array([0.5, 1, 2])
    measured = [(1 - np.exp(-0.7 * times)) / 0.7, np.full(3, 350)]
    fit = dp.fit(model, measured, {"decay": 1, "conductivity": 3}, sigma=[0.002, 0.2], workers=1, progress=False)
    assert_close(list(fit.values.values()), [0.7, 2], 0.005)


def pair(domain, first=None, second=None):
    return [species(domain, "A", **first or {}), species(domain, "B", **second or {})]


def trap(density=1, capture=1, occupancy=None):
    return {"traps": [dp.KineticTrap(density, capture, 1, occupancy, name="sites")]}


STEADY = {"transient": False, "conditions": [dp.Concentration("left", 1)]}


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda d: species(d, "T"), "The temperature is called 'T'"),
        (lambda d: species(d, "H-2"), "what laws call their argument"),
        (lambda d: species(d, "A", decay=-1), "decay must be"),
        (lambda d: species(d, "A", decay=1, reactions=[dp.Reaction(1)]), "decay does not go with reactions"),
        (lambda d: species(d, "A", drift={"left half": 1}), "left half|drift must be"),
        (lambda d: run(None, [species(d, "A"), species(d, None)]), "needs a name"),
        (lambda d: run(None, [species(d, "A"), species(d, "A")]), "use the name 'A'"),
        (lambda d: run(None, pair(d, trap(1), trap(2))), "densities are 1 and 2"),
        (lambda d: run(None, pair(d, trap(occupancy=0.6), trap(occupancy=0.6))), "add up to over 1"),
        (lambda d: run(None, pair(d, trap(), trap() | STEADY)), "both must be transient"),
        (lambda d: run(None, pair(d, trap(), trap() | {"lumped": False})), "needs lumped storage"),
        (lambda d: run(None, pair(d, trap(), trap(capture=lambda c_total: c_total))), "cannot read the trapped"),
        (lambda d: run(None, pair(d, {"solver": "amg"}, {"solver": "direct"})), "different solvers"),
        (lambda d: run(None, pair(d, {"diffusivity": lambda B_total: 1 + B_total})), "asks for B_total"),
        (lambda d: run(None, pair(d, {"conditions": [dp.Recombination("left", 1, partners="C")]})), "asks for C"),
        (lambda d: run(None, pair(d), degrading="total"), "read A_total"),
        (lambda d: run(film(d, dp.Solid(ELASTIC, swelling=0.1)), pair(d)), "reads c, and there are several"),
        (
            lambda d: run(film(d, dp.Solid(ELASTIC)), pair(d), fracture=dp.Fracture(d, lambda c: c, 1)),
            "toughness reads c",
        ),
    ],
)
def test_what_cannot_work_is_refused_by_name(make, message):
    with pytest.raises(dp.InputError, match=message):
        make(slab(4))
