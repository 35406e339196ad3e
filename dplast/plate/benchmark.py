"""The plate's geometry, parameters and problem."""

from __future__ import annotations

import importlib.util
from collections.abc import Sequence
from dataclasses import dataclass
from importlib.resources import as_file, files
from math import pi
from typing import Any

from firedrake import COMM_WORLD, Constant

import dplast as dp
from dplast import parallel
from dplast.errors import check_choice, check_number
from dplast.mesh.netgen import occ
from dplast.mesh.raw import MAX_CELLS

LENGTH, WIDTH, RADIUS = 18.0, 10.0, 5.0
YOUNG, POISSON, YIELD_STRESS, TANGENT_MODULUS, EXPONENT = 70e3, 0.2, 243.0, 2171.0, 5
LAME_SLOPE = -850.0  # of both Lame constants, for each c_ref of concentration
PEAK_TIME, END_TIME, PEAK_TRACTION = 1.1, 2.2, 133.65
TIMES = (
    0.0, 0.44, 0.49, 0.54, 0.59, 0.63, 0.68, 0.73, 0.78, 0.83, 0.88, 0.93, 0.98, 1.03, 1.08,
    1.1, 1.3, 1.5, 1.7, 1.9, 1.95, 2.0, 2.05, 2.1, 2.15, 2.2,
)  # fmt: skip
PROBES = {"A": (LENGTH, 0.0), "B": (0.0, WIDTH)}
TRACTION = dp.Ramp([0, PEAK_TIME, END_TIME], [0, PEAK_TRACTION, 0])

_CASES: dict[str, dict[str, Any]] = {
    "I": {"c_ref": 0.05, "zeta": -0.3, "phi": {"I": 1.2, "II": 1.25}},
    "II": {"c_ref": 0.0365, "zeta": -0.9, "phi": {"I": 1.75, "II": 2.0}},
}
_ANISOTROPY = {"high": 500.0, "low": 5.0, "isotropic": 1.0}


def plate_mesh(size: float | None = None, *, max_cells: int = MAX_CELLS) -> dp.Domain:
    """The quarter plate, meshed by Netgen. Cells are half the size at the hole.

    The default size gives about 500 nodes, as in the paper.
    """
    if size is None and importlib.util.find_spec("netgen") is None:
        parallel.warn(COMM_WORLD, "Netgen is not installed, so the plate uses the mesh that ships with dplast.")
        return reference_mesh()

    largest = 0.65 if size is None else size
    check_number("The mesh size", largest, above=0)

    cad = occ()
    face = cad.WorkPlane().Rectangle(LENGTH, WIDTH).Face() - cad.WorkPlane().Circle(0, 0, RADIUS).Face()
    face.name, face.edges.name = "plate", "hole"
    face.edges.Min(cad.X).name, face.edges.Max(cad.X).name = "left", "right"
    face.edges.Min(cad.Y).name, face.edges.Max(cad.Y).name = "bottom", "top"
    face.edges["hole"].maxh = largest / 2
    return dp.generate_mesh(face, size=largest, max_cells=max_cells)


def reference_mesh() -> dp.Domain:
    """The mesh of the reference histories: 534 nodes, 979 triangles."""
    with as_file(files("dplast.plate") / "plate.msh") as path:
        return dp.read_mesh(path)


@dataclass(frozen=True, kw_only=True)
class Plate:
    """One variant of the benchmark; the arguments are the flags of ``dplast plate``.

    None takes the case's value, except that ``passes=None`` iterates to convergence.
    """

    model: str = "I"
    solid: str = "elastoplastic"
    coupling: str = "two-way"
    formulation: str = "nn"
    case: str = "I"
    anisotropy: str | None = None
    passes: int | None = 1
    solver: Any = "amg"
    c_ref: float | None = None
    zeta: float | None = None
    phi: float | None = None
    d1: float | None = None
    d2: float | None = None
    theta: float = pi / 3
    floor: float = 0.01

    def __post_init__(self) -> None:
        check_choice("model", self.model, ("I", "II"))
        check_choice("solid", self.solid, ("elastoplastic", "elastic", "perfect"))
        check_choice("coupling", self.coupling, ("two-way", "one-way", "uncoupled"))
        check_choice("formulation", self.formulation, ("nn", "cg"))
        check_choice("case", self.case, _CASES)
        check_choice("anisotropy", self.anisotropy, (None, *_ANISOTROPY))
        if self.anisotropy and self.case == "I":
            raise dp.InputError("anisotropy picks a variant of Case II. Add --case II, or set --d1 and --d2.")
        for name in ("c_ref", "phi", "d1", "d2", "zeta", "theta"):
            if (value := getattr(self, name)) is not None:
                check_number(name, value, above=None if name in ("zeta", "theta") else 0)

    def _value(self, name: str) -> float:
        principal = (50.0, 1.0) if self.case == "I" else (1.0, _ANISOTROPY[self.anisotropy or "high"])
        case = _CASES[self.case]
        defaults = case | {"phi": case["phi"][self.model], "d1": principal[0], "d2": principal[1]}
        return defaults[name] if getattr(self, name) is None else getattr(self, name)

    def material(self) -> dp.Solid:
        """Model I lets c change the Lame constants; model II, the flow stress."""
        # UFL would fold a plain 0 or 1 away, and compile the shorter law anew.
        c_ref, zeta = Constant(self._value("c_ref")), Constant(self._value("zeta"))
        if self.model == "I":
            lam, mu = YOUNG * POISSON / ((1 + POISSON) * (1 - 2 * POISSON)), YOUNG / (2 * (1 + POISSON))
            elasticity: Any = dp.Elasticity.from_lame(
                lambda c: lam + LAME_SLOPE * c / c_ref, lambda c: mu + LAME_SLOPE * c / c_ref
            )
            hardening: Any = dp.LinearHardening(YIELD_STRESS, TANGENT_MODULUS / (1 - TANGENT_MODULUS / YOUNG))
        else:
            elasticity = dp.Elasticity(YOUNG, POISSON)
            hardening = dp.SwiftHardening(lambda c: (1 + zeta * c) * YIELD_STRESS, YIELD_STRESS / YOUNG, EXPONENT)
        laws = {"elastoplastic": hardening, "elastic": None, "perfect": dp.PerfectPlasticity(hardening.yield_stress)}
        return dp.Solid(elasticity, laws[self.solid])

    def simulation(self, domain: dp.Domain) -> dp.Simulation:
        """The problem on a mesh with the boundaries left, bottom, right, top and hole."""
        supports = [dp.Displacement("left", x=0), dp.Displacement("bottom", y=0), dp.Traction("right", x=TRACTION)]
        mechanics = dp.Mechanics(domain, self.material(), "plane_stress", supports, solver=self.solver)
        strain = dp.StrainDependence(self._value("phi"), self._value("phi"), reference_strain=1e-3, floor=self.floor)
        transport = dp.Transport(
            domain,
            dp.Diffusivity((self._value("d1"), self._value("d2")), self.theta, strain),
            [dp.Concentration("hole", 1), dp.Concentration("top", 0)],
            bounds="auto" if self.formulation == "nn" else None,
            solver=self.solver,
        )
        couplings = {"two-way": dp.TwoWay(self.passes), "one-way": dp.OneWay(), "uncoupled": dp.Uncoupled()}
        return dp.Simulation(mechanics, transport, couplings[self.coupling])  # type: ignore[arg-type]

    def run(self, domain: dp.Domain, times: Sequence[float] = TIMES, **options: Any) -> dp.History:
        """Run with the benchmark's probes and its ``traction`` column. ``options`` go to ``Simulation.run``."""
        columns = {"traction": lambda simulation: TRACTION(simulation.time)}
        return self.simulation(domain).run(times, PROBES, columns=columns, **options)
