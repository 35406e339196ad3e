"""Laws ask for fields by name, and a field from outside the package takes part like the others."""

from functools import partial
from pathlib import Path

import ageing
import firedrake as fd
import numpy as np
import pytest
import ufl
from ageing import Ageing
from support import ELASTIC, YIELD, YOUNG, assert_histories_agree, bar, paraview_grid, rectangle, run

import dplast as dp
from dplast.fem import Field, arguments, laws

pytestmark = pytest.mark.filterwarnings("ignore::dplast.DplastWarning")
VALUES = {"c": 2.0, "kappa": 3.0, "stress": 5.0, "T": 7.0}
HARDENING, NAMED = {"usual": ("kappa", "c")}, {"named": ("c", "kappa")}


def value(law, offered=VALUES, **slot):
    with laws.reading({name: ufl.as_ufl(number) for name, number in offered.items()}):
        return float(laws.call_law("The law", law, **slot))


@pytest.mark.parametrize(
    ("law", "slot", "expected"),
    [
        (lambda x: x, {}, 2),
        (lambda conc: conc, {}, 2),
        (lambda x=9: x, {}, 2),
        (lambda x, kappa=9, T=100: x + kappa + T, {}, 111),
        (lambda *given: given[0], {}, 2),
        (partial(lambda a, x: a * x, 10), {}, 20),
        (np.negative, {}, -2),
        (lambda k, conc: 10 * k + conc, HARDENING, 32),
        (lambda x, y: 10 * x + y, HARDENING, 32),
        (lambda kappa, c=0: 10 * kappa + c, HARDENING, 32),
        (lambda plastic_strain, c: 10 * plastic_strain + c, HARDENING, 32),
        (lambda a, b, /: 10 * a + b, HARDENING, 32),
        (lambda kappa: kappa, NAMED, 3),
        (lambda kappa=9, x=100: kappa + x, NAMED, 103),
        (lambda x=9: x, NAMED, 9),
        (lambda: 4, NAMED, 4),
    ],
)
def test_released_laws_keep_their_meaning(law, slot, expected):
    assert value(law, **slot) == expected


def test_the_rule_knows_every_field():
    transport = dp.Transport(rectangle(), dp.Diffusivity(1), ENDS)
    assert (
        set(filter(str.isidentifier, pulled(dp.Solid(ELASTIC)).offers | transport.offers)) == arguments.ALWAYS_OFFERED
    )


@pytest.mark.parametrize(
    ("law", "slot", "expected"),
    [
        (lambda stress, c: 10 * stress + c, {}, 52),
        (lambda *, stress: stress, {}, 5),
        (lambda c, T: 10 * c + T, HARDENING, 27),
        (lambda c, kappa, T: 100 * c + 10 * kappa + T, HARDENING, 237),
        (lambda c: c, HARDENING, 2),
        (lambda kappa: kappa, {}, 3),
        (lambda stress: stress, NAMED, 5),
        (lambda c, kappa: 10 * c + kappa, HARDENING, 23),
        (lambda k, stress: 10 * k + stress, HARDENING, 35),
        (lambda kappa, modulus=4: modulus * kappa, HARDENING, 12),
    ],
)
def test_other_laws_get_what_they_name(law, slot, expected):
    assert value(law, **slot) == expected


@pytest.mark.parametrize(("law", "slot"), [(lambda k, T: k, HARDENING), (lambda k: k, HARDENING), (lambda c, k: k, {})])
def test_an_unknown_name_is_not_guessed(law, slot):
    with pytest.raises(dp.InputError, match="asks for k; name its arguments from: c, kappa, stress, T"):
        value(law, **slot)


def pulled(solid):
    return bar(solid, "plane_stress", dp.Displacement("top", y=lambda t: 0.01 * t))


ENDS = [dp.Concentration("left", 1), dp.Concentration("right", 0)]


def test_a_diffusivity_reads_the_stress_and_a_solid_the_traps():
    mechanics = pulled(dp.Solid(ELASTIC, lambda kappa, c, c_trapped: YIELD * (1 - c_trapped / 2)))
    held = dp.Transport(
        mechanics.domain, dp.Diffusivity(1), transient=True, initial=1, traps=[dp.OrianiTrap(0.8, 30, 10)]
    )
    assert run(mechanics, held)["reaction_y_top"][0] == pytest.approx(YIELD * (1 - 0.8 * 0.75 / 2))
    mechanics = pulled(dp.Solid(ELASTIC, dp.PerfectPlasticity(YIELD)))
    law = dp.Diffusivity(lambda stress, hydrostatic_stress: 1 + stress[1, 1] + hydrostatic_stress)
    assert run(mechanics, dp.Transport(mechanics.domain, law, ENDS))["flux_right"][0] == pytest.approx(
        1 + 4 / 3 * YIELD
    )


def test_a_law_that_cannot_have_a_field_is_refused():
    with pytest.raises(dp.InputError, match="young asks for kappa"):
        dp.Simulation(pulled(dp.Solid(dp.Elasticity(lambda c, kappa: YOUNG * (1 - kappa), 0.3))))


def aged(rate=0.3, slope=0.5, **options):
    """A uniform block. The solid reads the age through a wrapped law, and the age and c read each other."""
    law = dp.PerfectPlasticity(lambda age: YIELD * (1 - slope * age))
    mechanics = pulled(dp.Solid(ELASTIC, lambda kappa, c: law(kappa, c)))
    trap = dp.OrianiTrap(lambda age: 2 * age, 1e12, 1)  # full at any c, so that c = 1 - 2 age
    transport = dp.Transport(mechanics.domain, dp.Diffusivity(1), transient=True, initial=1, traps=[trap])
    options |= {"others": [Ageing(mechanics.domain, lambda c: rate * c)], "stepping": dp.Stepping(tolerance=None)}
    return dp.Simulation(mechanics, transport, **options)


@pytest.mark.parallel([1, 2])
def test_a_third_field_is_coupled_and_cut_back():
    assert len(Path(ageing.__file__).read_text().splitlines()) < 60
    history = aged().run([1], {"P": (0.3, 0.3)}, progress=False)
    # Backward Euler on d(age)/dt = 0.3 (1 - 2 age). The toy refuses steps of 1 and 1/2, and takes four of 1/4.
    c = 1 / (1 + 0.6 / 4) ** 4
    assert (history["substeps"][0], history["cuts"][0] >= 2) == (1 + 4, True)  # the start counts as one
    expected = {"c_P": c, "age_P": (1 - c) / 2, "age_max": (1 - c) / 2, "reaction_y_top": YIELD * (1 - (1 - c) / 4)}
    assert {name: history[name][0] for name in expected} == pytest.approx(expected, rel=1e-5)


def test_a_strategy_decides_whether_the_solid_sees_a_third_field():
    for coupling, share in ((dp.Uncoupled(), 0), (dp.OneWay(), 1)):
        row = aged(coupling=coupling).step(0.25)
        assert row["age_max"] == pytest.approx(0.075 / 1.15, rel=1e-5)
        assert row["reaction_y_top"] == pytest.approx(YIELD * (1 - share * row["age_max"] / 2), rel=1e-5)


@pytest.mark.parallel([1, 2])
def test_a_third_field_is_recorded_and_resumed(folder):
    def write(times, **changes):
        return aged(**changes).run(times, {"P": (0.3, 0.3)}, folder, resume=True, snapshots=[0.5], progress=False)

    times = [0, 0.25, 0.5, 0.75, 1]
    write(times[:3])
    for change, what in (({"rate": 0.31}, "rate"), ({"slope": 0.51}, "solid")):
        with pytest.raises(dp.InputError, match=rf"another problem \(other {what}\)"):
            write(times, **change)
    history = write(times)
    np.testing.assert_allclose(history["age_P"], (1 - 1.15 ** -np.arange(5)) / 2, atol=1e-6)
    assert_histories_agree(dp.read_history(folder), {key: history[key] for key in ("time", "age_max")}, 0)
    np.testing.assert_allclose(history.snapshots[0.5].nodal["age"], history["age_P"][2], rtol=1e-6)
    age = paraview_grid(folder, 5).GetPointData().GetArray("age").GetValue(0)
    assert age == pytest.approx(history["age_P"][4])


def test_problems_that_do_not_fit_together_are_refused():
    mechanics = pulled(dp.Solid(ELASTIC))
    toy, twin, far = (Ageing(domain, 0.01) for domain in (mechanics.domain, mechanics.domain, aged().domain))
    with pytest.raises(dp.InputError, match="use the name 'age'"):
        dp.Simulation(mechanics, others=[toy, twin])
    twin.offers = {"other": Field()}
    with pytest.raises(dp.InputError, match="use the name 'ageing'"):
        dp.Simulation(mechanics, others=[toy, twin])
    with pytest.raises(dp.InputError, match="Mechanics and Ageing are on different meshes"):
        dp.Simulation(mechanics, others=[far])
    with pytest.raises(dp.InputError, match="others must be a list of problems"):
        dp.Simulation(mechanics, others=[fd.Constant(1)])
