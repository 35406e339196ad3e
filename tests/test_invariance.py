"""Seeded problems, each posed in two ways that must give one answer.

Rows are varied in test_rows.py and test_steps.py, first meshes in test_converge_honestly.py, and the guesses and units
of a fit in test_fit_invariance.py.
"""

import math
import warnings
from dataclasses import dataclass

import firedrake as fd
import numpy as np
import pytest
import ufl
from support import ELASTIC, SIDES, assert_close, long, mapped, measured
from test_j_integral import slit
from test_tips import EXACT, MIRRORS, PULL, SOLID, by_radius, plate, solved

import dplast as dp

SEEDS = [0, *map(long, range(1, 4))]


@dataclass(frozen=True)
class Weld:
    """Two metals that yield and creep as they are pulled and heated, while a species enters, is trapped and reacts.

    The units are factors on the numbers. ``warmer`` is added to every temperature.
    """

    seed: int
    length: float = 1
    time: float = 1
    stress: float = 1
    amount: float = 1
    warmer: float = 0
    spelling: str = ""
    serial: bool = False

    @property
    def comm(self):
        return fd.COMM_SELF if self.serial else fd.COMM_WORLD

    def _number(self, value):
        return (lambda T: value + 0 * T) if self.spelling == "constant laws" else value

    def _ramp(self, times, values):
        times = self.time * np.array(times)
        return (lambda t: np.interp(t, times, values)) if self.spelling == "functions" else dp.Ramp(times, values)

    def simulation(self):
        random, L, S, rate = np.random.default_rng(self.seed), self.length, self.stress, 1 / self.time
        weak, window, corner, pull, speed = random.uniform([0.6, 350, 0.3, 2e-3, 0.3], [0.9, 550, 0.7, 4e-3, 3])
        regions = {"weld": lambda x, y: x < L / 2, "base": lambda x, y: x > L / 2}
        domain = dp.Domain(fd.RectangleMesh(6, 2, L, L / 2, quadrilateral=True, comm=self.comm), SIDES, regions)

        def bell(T):
            return ufl.exp(-(((T - self.warmer - window) / 20) ** 2))

        def metal(strength):
            return dp.Solid(
                dp.Elasticity(self._number(200e3 * S), 0.3),
                lambda kappa, c, x: S * strength(x) * (250 + 2e4 * kappa) / (1 + 0.3 * c / self.amount),
                expansion=dp.ThermalExpansion(3e-6, 300 + self.warmer),
                creep=lambda von_mises, T: 3e-3 * rate * (von_mises / 200 / S) ** 3 * bell(T),
            )

        solid = {"weld": metal(lambda x: weak), "base": metal(lambda x: 1.1)}
        if self.spelling == "conditional":
            solid = metal(lambda x: ufl.conditional(x < L / 2, weak, 1.1))
        pulled = dp.Displacement("right", x=self._ramp([0, corner, 1], [0, pull * L, 0.7 * pull * L]))
        held = [dp.Displacement("left", x=0), dp.Displacement("bottom", y=0), pulled]
        transport = dp.Transport(
            domain,
            dp.Diffusivity(self._number(0.3 * speed * L**2 * rate)),
            [dp.Concentration("left", self._ramp([0, 0.2], [0, self.amount]))],
            transient=True,
            traps=[dp.KineticTrap(2 * self.amount, 5 * rate / self.amount, self._number(speed * rate))],
            reactions=[dp.Reaction(lambda c, T: 4 * rate * c / self.amount * bell(T), 0.5 * self.amount)],
        )
        heating = self._ramp([0, 1], [300 + self.warmer, 600 + self.warmer])
        return dp.Simulation(dp.Mechanics(domain, solid, "plane_stress", held), transport, temperature=heating)

    def outcome(self, times=(0, 0.4, 1), **options):
        """The last row, without units, and the warnings."""
        with warnings.catch_warnings(record=True, action="always") as said:
            history = self.simulation().run(self.time * np.array(times), progress=False, **options)
        content = self.amount * self.length**2
        units = {"reaction_x_right": self.stress * self.length, "content": content, "trapped_content": content}
        units |= {"flux_left": content / self.time, "kappa_max": 1, "creep_strain_max": 1, "extent_mean": 1}
        count = sum(each.category is dp.DplastWarning for each in said)
        return [history[name][-1] / unit for name, unit in units.items()], self.comm.bcast(count)


def agree(first, second, tolerance):
    """A run that warns is held to the same tolerance, and so must the other warn."""
    measured("warnings", first[1])
    assert_close(first[0], second[0], tolerance)
    assert first[1] == second[1]


@pytest.mark.long
@pytest.mark.parametrize("seed", SEEDS)
def test_units_and_the_origin_of_temperature(seed):
    random = np.random.default_rng(seed)
    other = Weld(seed, *10 ** random.uniform([-7, -6, -3, -9], [3, 9, 7, 25]), warmer=random.uniform(0, 1500))
    agree(other.outcome(), Weld(seed).outcome(), 1e-3)


@pytest.mark.long
@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("spelling", ["functions", "conditional", "constant laws"])
def test_spelling(seed, spelling):
    agree(Weld(seed, spelling=spelling).outcome(), Weld(seed).outcome(), 0.01 if spelling == "functions" else 1e-3)


@pytest.mark.long
@pytest.mark.parametrize("seed", SEEDS)
def test_rows(seed):
    agree(Weld(seed).outcome([0, 1]), Weld(seed).outcome(np.linspace(0, 1, 200)), 0.01)


@pytest.mark.long
@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parallel([1, 2])
def test_ranks_and_a_restart(seed, folder):
    Weld(seed).outcome([0, 0.4], output=folder, paraview=False)
    resumed = Weld(seed).outcome(output=folder, paraview=False, resume=True)
    agree(resumed, Weld(seed, serial=True).outcome(), 1e-4)


@pytest.mark.parametrize("seed", SEEDS)
def test_units_under_converge(seed):
    """The rise of temperature in a skin, as a share of Carslaw and Jaeger's."""

    def converged(length, time, start):
        def rise(domain):
            heat = dp.Heat(domain, length**2 / time, [dp.Flux("left", -length / time)], capacity=1, initial=start)
            simulation = dp.Simulation(temperature=heat)
            return simulation, (simulation.step(1e-4 * time)["T_max"] - start) / (0.02 / math.sqrt(math.pi))

        return dp.converge(rise, dp.line_mesh(np.linspace(0, length, 8)), progress=False)

    random = np.random.default_rng(seed)
    for result in (converged(1, 1, 1), converged(*10 ** random.uniform([-6, -6, 2], [3, 6, 3.3]))):
        assert result.converged
        assert_close(result.value, 1, 1.5 * result.error)


@pytest.mark.long
@pytest.mark.parametrize("seed", SEEDS)
def test_a_turn_and_a_mirror_image_of_a_cracked_body(seed):
    random = np.random.default_rng(seed)
    angle, moved = random.uniform(0, 2 * math.pi), random.uniform([-1e-3, 5e-4], [1e-3, 1e-3])

    def tip(matrix):
        grips = [dp.Displacement("bottom", 0, 0), dp.Displacement("top", *matrix @ moved)]
        domain = mapped(slit(), lambda x, y: matrix @ [x, y])
        row = solved(domain, dp.Solid(ELASTIC), grips, {"A": dp.CrackTip((0, 0), matrix[:, 0], 0.4)})
        return np.array([row[name] for name in ("K_A", "KI_A", "KII_A", "von_mises_max")])

    turn = np.array([[math.cos(angle), -math.sin(angle)], [math.sin(angle), math.cos(angle)]])
    upright = tip(np.eye(2))
    assert_close(tip(turn), upright, 1e-6)
    assert_close(tip(turn * [1, -1]), upright * [1, 1, -1, 1], 1e-6)


@pytest.mark.long
def test_a_quarter_of_a_cracked_body_or_a_half():
    tips = {"A": dp.CrackTip((1, 0), (1, 0), 0.9), "B": dp.CrackTip((-1, 0), (-1, 0), 0.9)}
    half = solved(plate(whole=True), SOLID, [*MIRRORS, PULL], tips)
    assert_close([half["K_A"], half["K_B"], *by_radius(plate(), SOLID, PULL, [0.9])], EXACT, 0.01)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_half_of_a_cracked_body_or_the_whole(seed):
    pull, tips = np.random.default_rng(seed).uniform(1e-4, 1e-2), {"A": dp.CrackTip((0, 0), (1, 0), 0.4)}
    grips = [dp.Displacement("top", 0, pull), dp.Displacement("bottom", 0, -pull)]
    whole = solved(slit(), SOLID, grips, tips)
    nodes = slit().mesh.coordinates.dat.data_ro
    (left, bottom), (right, top) = nodes.min(axis=0), nodes.max(axis=0)
    graded = np.append(0, np.geomspace(1e-3, 1, 20))
    names = {"ligament": lambda x, y: (y < 1e-9) & (x > -1e-9), "top": lambda x, y: y > top - 1e-9}
    upper = dp.Domain(fd.TensorRectangleMesh(np.unique([left * graded, right * graded]), top * graded), names)
    half = solved(upper, SOLID, [grips[0], dp.Displacement("ligament", y=0)], tips)
    assert bottom == pytest.approx(-top)
    assert_close([half["K_A"], half["KI_A"]], whole["K_A"], 0.01)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.filterwarnings("ignore:The initial stress is not", "error:The crack tip")
def test_the_radius_of_a_tip_beside_a_weld(seed):
    random = np.random.default_rng(seed)
    near, far, stiffness, stress = random.uniform([1.08, 1.2, 0.3, -0.5], [1.15, 1.7, 3, 2])
    domain = plate(inside=lambda x, y: (x > near) & (x < far), lines=(near, far))
    solids = {"in": dp.Solid(dp.Elasticity(stiffness * 200e3, 0.25), initial_stress=(0, stress, 0)), "out": SOLID}
    clear, *others = by_radius(domain, solids, PULL, [0.05, *random.uniform(0.1, 0.95, 4)])
    assert_close(others, clear, 0.01)
