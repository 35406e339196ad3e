"""Random mixes of the features, each run from 2 rows, from 200 rows and far more tightly.

``python mixes.py FIRST LAST`` prints how far the three differ for each of these seeds.
"""

import sys
import warnings
from itertools import combinations

import firedrake as fd
import numpy as np
import ufl
from support import rectangle

import dplast as dp

YOUNG, YIELD, LENGTH = 1e3, 2.0, 0.15
BODIES = ("bar", "tube", "sphere", "plate")
RUNS = {"2 rows": (2, 1e-4), "200 rows": (200, 1e-4), "tight": (50, 1e-6)}


def _field(x, values):
    """A load that fills a Function with ``values(x, t)``."""
    function = fd.Function(fd.FunctionSpace(ufl.domain.extract_unique_domain(x), "CG", 1)).interpolate(x)
    nodes = function.dat.data_ro.copy()

    def load(t):
        function.dat.data[:] = values(nodes, t)
        return function

    return load


class Mix:
    """A unit body over a unit of time. It is loaded at x = 1 or, if hollow, in its bore."""

    def __init__(self, seed, bodies=BODIES, kinematics=("small", "small", "finite")):
        random = np.random.default_rng(seed)

        def pick(*choices):
            return choices[random.integers(len(choices))]

        self.body, self.kinematics = pick(*bodies), pick(*kinematics)
        self.heat = pick(None, "ramp", "wave", "quench")
        self.species = pick(None, "prescribed", "steady", "transient", "transient", "transient")
        self.extra = pick(None, "Oriani trap", "kinetic trap", "reaction") if self.species == "transient" else None
        self.drift = self.species in ("steady", "transient") and pick(False, True)
        self.cracks = pick(None, None, "AT1", "AT2") if self.body != "sphere" else None
        self.plastic = not self.cracks or pick(False, True)
        self.forced = pick(False, True)
        self.history = pick("ramp", "constant", "wave", "square")
        self._shares = dict(zip(_PARAMETERS, random.random(len(_PARAMETERS)), strict=True))

    def __str__(self):
        parts = [self.body, f"{self.kinematics} strain", "plastic" if self.plastic else "elastic", self.cracks]
        parts += [
            f"{self.history} of {'force' if self.forced else 'displacement'}",
            self.heat and f"{self.heat} of heat",
        ]
        parts += [self.species and f"{self.species} species", self.extra, self.drift and "drift"]
        return ", ".join(filter(None, parts))

    def __getattr__(self, name):
        low, high = _PARAMETERS[name]
        return low * (high / low) ** self._shares[name]

    def _domain(self):
        if self.body == "plate":
            return rectangle(12, 3, 1, 0.25, quadrilateral=True)
        return dp.line_mesh(np.linspace(0, 1, 21) + (self.body != "bar"))

    def _strength(self, c, T):
        """It falls with c, and has a trough in the temperature."""
        trough = self.trough * fd.exp(-(((T - 300 - self.trough_at) / self.trough_width) ** 2))
        return (1 - trough) / (1 + self.softening * c)

    def _conditions(self):
        shape = {
            "ramp": lambda t: t,
            "constant": lambda t: 0.7,
            "wave": lambda t: np.sin(self.frequency * t),
            "square": lambda t: t * t,
        }[self.history]

        def stress(t):
            return self.load * YIELD * shape(t)

        if self.body in ("tube", "sphere"):
            if self.forced:
                return [dp.Pressure("left", lambda t: 0.8 * stress(t))]
            return [dp.Displacement("left", x=lambda t: 2 * stress(t) / YOUNG)]
        supports = [dp.Displacement("left", x=0, y=0) if self.body == "plate" else dp.Displacement("left", x=0)]
        if self.forced:
            return [*supports, dp.Traction("right", x=stress)]
        return [*supports, dp.Displacement("right", x=lambda t: 2 * stress(t) / YOUNG)]

    def _temperature(self, x):
        return {
            None: 300,
            "ramp": dp.Ramp([0, 1], [300, 300 + self.heating]),
            "wave": lambda t: 300 + self.heating * np.sin(0.7 * self.frequency * t) ** 2,
            "quench": _field(x, lambda x, t: 300 + self.heating * (1 - np.exp(-t * self.cooling * (1 + 9 * x * x)))),
        }[self.heat]

    def _surface(self, t):
        return 1 - np.exp(-self.charging * t)

    def _transport(self, domain):
        if self.species not in ("steady", "transient"):
            return None
        ends = [dp.Concentration("left", self._surface), dp.SurfaceExchange("right", self.leak, 0)]
        options = {"drift": dp.StressDrift(300 * self.attraction / YIELD, gas_constant=1)} if self.drift else {}
        options |= {
            None: {},
            "Oriani trap": {"traps": [dp.OrianiTrap(lambda kappa: self.density * (1 + 100 * kappa), 5, 1)]},
            "kinetic trap": {"traps": [dp.KineticTrap(self.density, 10 * self.rate, self.rate)]},
            "reaction": {"reactions": [dp.Reaction(lambda c, extent: self.rate * c * (1 - extent), self.density)]},
        }[self.extra]
        law = dp.Diffusivity(lambda T: self.diffusivity * fd.exp(3 - 900 / T))
        return dp.Transport(domain, law, ends, transient=self.species == "transient", **options)

    def simulation(self, tolerance):
        domain = self._domain()
        x = fd.SpatialCoordinate(domain.mesh)[0] - (self.body in ("tube", "sphere"))
        solid = dp.Solid(
            dp.Elasticity(lambda c: YOUNG * (1 - self.loosening * c / (1 + c)), 0.3),
            (lambda kappa, c, T: (YIELD + self.hardening * kappa) * self._strength(c, T)) if self.plastic else None,
            swelling=self.swelling * YIELD / YOUNG,
            expansion=dp.ThermalExpansion(self.expansion * YIELD / YOUNG / 100, 300),
        )
        hypothesis = {"tube": "axisymmetric", "sphere": "spherical"}.get(self.body, "plane_stress")
        given = _field(x, lambda x, t: self._surface(t) * (1 - 0.9 * x)) if self.species == "prescribed" else None
        mechanics = dp.Mechanics(
            domain, solid, hypothesis, self._conditions(), kinematics=self.kinematics, concentration=given
        )
        fracture = None
        if self.cracks:
            toughness = self.toughness * YIELD**2 / YOUNG * LENGTH * (8 if self.cracks == "AT1" else 20)
            fracture = dp.Fracture(
                domain,
                lambda c, T: toughness * (1 + abs(x - 0.3)) * self._strength(c, T),
                LENGTH,
                model=self.cracks,
                tolerance=10 * tolerance if tolerance >= 1e-4 else 1e-4,
            )
        return dp.Simulation(
            mechanics,
            self._transport(domain),
            stepping=dp.Stepping(tolerance=tolerance),
            temperature=self._temperature(x),
            fracture=fracture,
        )

    def outcome(self, rows, tolerance):
        """The results that must agree, and the warnings."""
        simulation = self.simulation(tolerance)
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always", dp.DplastWarning)
            history = simulation.run(np.linspace(0, 1, rows), progress=False)
        results = {"time": history["time"][-1]}
        results |= {
            name: history[name][-1] for name in ("content", "trapped_content", "consumed_content") if name in history
        }
        if not ("ruptured" in history and history["ruptured"][-1]):  # pieces in flight have no state to compare
            values = simulation.quadrature_values()
            results |= {name: values[name] for name in _FLOORS if name in values}
        messages = [str(each.message) for each in said if each.category is dp.DplastWarning]
        return results, messages, history["substeps"].sum()

    def gaps(self):
        """The largest difference between two runs, whether they warn or not, and in what."""
        outcomes = {name: self.outcome(*options) for name, options in RUNS.items()}
        self.steps = [int(steps) for _, _, steps in outcomes.values()]
        self.warnings = {message for _, messages, _ in outcomes.values() for message in messages}
        gaps = []
        for (first, (ours, *_)), (second, (theirs, *_)) in combinations(sorted(outcomes.items()), 2):
            for name in ours.keys() & theirs.keys():
                size = max(np.abs(theirs[name]).max(), _FLOORS.get(name, 1e-12))
                gaps.append((np.abs(ours[name] - theirs[name]).max() / size, f"{name}, from {first} against {second}"))
        return max(gaps)


# Each is drawn evenly in its logarithm.
_PARAMETERS = {
    "load": (0.5, 1.5), "frequency": (2, 9), "hardening": (30, 300), "toughness": (0.2, 1.5),
    "heating": (50, 300), "cooling": (0.5, 50), "expansion": (0.05, 1),
    "trough": (0.05, 0.4), "trough_at": (30, 200), "trough_width": (15, 60),
    "softening": (0.1, 2), "loosening": (0.02, 0.4), "swelling": (0.1, 3),
    "diffusivity": (0.03, 10), "charging": (1, 100), "leak": (0.01, 10), "attraction": (0.1, 2),
    "density": (0.2, 5), "rate": (0.3, 30),
}  # fmt: skip
# A field is measured against its largest value, or against this if that is smaller.
_FLOORS = {"ux": YIELD / YOUNG, "kappa": YIELD / YOUNG, "sigma_xx": YIELD, "sigma_yy": YIELD, "sigma_zz": YIELD}
_FLOORS |= {"damage": 1, "c": 1e-3, "c_trapped": 1e-3, "extent": 1e-3}

if __name__ == "__main__":
    for seed in range(int(sys.argv[1]), int(sys.argv[2]) + 1):
        gap, what = (mix := Mix(seed)).gaps()
        print(
            f"{seed}: {100 * gap:.2f} % in {what}; steps {mix.steps}; {mix}",
            *(x[:40] for x in mix.warnings),
            flush=True,
        )
