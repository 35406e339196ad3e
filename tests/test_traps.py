"""Each trap's content, steps where traps hold nearly all, and the packages that users of traps bring."""

import h_transport_materials as htm
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from support import assert_close, run, warns

import dplast as dp

pytestmark = pytest.mark.filterwarnings("error::dplast.DplastWarning")


def closed(traps, domain=None):
    domain = domain or dp.line_mesh(np.linspace(0, 2, 9))
    return dp.Transport(domain, dp.Diffusivity(1), transient=True, initial=1, traps=traps)


@pytest.mark.parallel([1, 2])
def test_named_traps_have_their_own_contents():
    traps = [
        dp.KineticTrap(3, 0, 0.5, 1, name="leaking"),
        dp.KineticTrap(7, 0, 0, 0.5),
        dp.OrianiTrap(4, 6, 3, name="grain boundary"),
    ]
    history = run(None, closed(traps), [0, 2])
    c = history["c_mean"]
    assert_close(history["leaking_content"], 6 * np.exp(-0.5 * history["time"]), 2e-3)
    assert_close(history["grain boundary_content"], 8 * 2 * c / (1 + 2 * c), 1e-9)
    assert_close(history["trapped_content"] - history["leaking_content"] - history["grain boundary_content"], 7, 1e-9)
    table = history.to_pandas()
    assert (list(table.columns), table["step"].dtype.kind) == (list(history), "i")
    np.testing.assert_array_equal(table["leaking_content"], history["leaking_content"])


def test_regions_share_a_name_and_one_place_does_not():
    domain = dp.line_mesh(np.linspace(0, 3, 7), {"coat": (0, 1), "core": (1, 3)})
    few, many = (dp.KineticTrap(density, 0, 0, 1, name="voids") for density in (2, 5))
    assert_close(run(None, closed({"coat": few, "core": many}, domain), [0])["voids_content"], 12, 1e-12)
    with pytest.raises(dp.InputError, match="Two traps in one place are called 'voids'"):
        run(None, closed([few, many]))
    for name in ("trapped", "", 3):
        with pytest.raises(dp.InputError, match="name"):
            dp.OrianiTrap(1, 1, 1, name=name)


@pytest.mark.parametrize("names", [(None, "a"), ("a", None), ("a", "b"), ("a", "a")])
def test_a_run_resumes_only_with_the_same_names(names, folder):
    first, second = (dp.Simulation(transport=closed([dp.KineticTrap(3, 0, 0.5, 1, name=name)])) for name in names)
    first.run([1], output=folder, progress=False)
    if names[0] != names[1]:
        with pytest.raises(dp.InputError, match="other trap names"):
            second.run([1, 2], output=folder, resume=True)
    else:
        assert_close(second.run([1, 2], output=folder, resume=True)["a_content"], 6 * np.exp([-0.5, -1]), 2e-3)


X = np.linspace(0, 1, 41)
# Traps as (density, capture, release, occupancy); the source's course; the open face's recombination; the row's time.
CASES = {
    "a front in deep traps": ([(1e4, 10, 1e-3, 0)], lambda t: 400.0, 1e3, 6),
    "an early pulse among full traps": ([(1e4, 1, 0, 1)], lambda t: 300 * np.exp(-(((t - 0.01) / 0.004) ** 2)), 3, 2),
    "a wavy source among full traps": ([(1e4, 1, 0, 1)], lambda t: 3 * (1 + np.sin(30 * t)) * np.exp(-9 * t), 0.3, 3),
    "from a shallow trap to a deep one": ([(1e3, 1, 50, 1), (2e3, 30, 1e-2, 0)], lambda t: 0.0, 1e3, 100),
    "a long decay": ([(1e3, 1, 30, 1)], lambda t: 0.0, 1e3, 60),
}


@pytest.mark.parametrize("case", CASES)
def test_one_far_row_is_accurate_where_traps_hold_nearly_all(case):
    traps, course, coefficient, end = CASES[case]
    density, capture, release, occupancy = np.array(traps, dtype=float).T[:, :, None]
    volumes, heated = np.gradient(X) * np.where((X == 0) | (X == 1), 0.5, 1), np.clip((0.2 - X) / 0.025 + 0.5, 0, 1)

    def change(t, y):
        c, held = y[: len(X)], y[len(X) :].reshape(-1, len(X))
        flux = np.concatenate([[-coefficient * c[0] * abs(c[0])], -np.diff(c) / 0.025, [0]])
        trapping = capture * c * (density - held) - release * held
        return np.append(course(t) * heated - np.diff(flux) / volumes - trapping.sum(axis=0), trapping)

    start = np.append(0 * X, occupancy * density + 0 * X)
    y = solve_ivp(change, (0, end), start, "BDF", rtol=1e-7, atol=1e-11, first_step=1e-9).y[:, -1].reshape(-1, len(X))
    domain = dp.line_mesh(X, {"near": (0, 0.2), "far": (0.2, 1)})
    conditions = [dp.Recombination("left", coefficient), dp.Source(course, "near")]
    laws = [dp.KineticTrap(*trap, name=str(number)) for number, trap in enumerate(traps)]
    history = run(None, dp.Transport(domain, dp.Diffusivity(1), conditions, transient=True, traps=laws), [end])
    found = [history[name][0] for name in ("flux_left", "c_mean", *(f"{law.name}_content" for law in laws))]
    assert_close(found, [coefficient * y[0, 0] ** 2, *(y @ volumes)], 0.01)


def test_every_property_of_htm_keeps_its_value_in_si_units():
    temperature = 500 * htm.ureg.K
    for each in (each for each in htm.database if getattr(each, "law", None) != "henry"):
        law = dp.Arrhenius.from_htm(each)
        assert law(500) == pytest.approx(each.value(temperature).magnitude, rel=1e-7, abs=0)


def test_units_and_groups_of_htm():
    units = htm.ureg
    own = htm.ArrheniusProperty(2 * units.mol / units.cm**3, 96.48533212 * units.kJ / units.mol)
    law = dp.Arrhenius.from_htm(own)
    assert (law.prefactor, law.energy) == pytest.approx((2e6 * 6.02214076e23, 1))
    group = htm.diffusivities.filter(material="tungsten").filter(author="frauenfelder")
    law = dp.Arrhenius.from_htm(group)
    assert_close([law.prefactor, law.energy], [4.1e-7, 0.39], 0.005)  # as Frauenfelder's values are usually quoted
    with pytest.raises(dp.InputError, match="Pick one, or take their"):
        dp.Arrhenius.from_htm(htm.diffusivities)
    with pytest.raises(dp.InputError, match="takes a property"):
        dp.Arrhenius.from_htm(4.1e-7)
    with warns("Henry's law"):
        dp.Arrhenius.from_htm(next(each for each in htm.solubilities if each.law == "henry"))
