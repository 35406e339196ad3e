"""The plate's geometry, parameters and problem."""

import importlib.util
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from importlib.resources import as_file, files
from math import inf, pi
from numbers import Real
from os import PathLike
from pathlib import Path
from typing import Any
from warnings import warn

from firedrake import COMM_WORLD, Constant

import dplast as dp
from dplast.plate.console import on_root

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
_CHOICES: dict[str, Any] = {
    "model": ("I", "II"),
    "solid": ("elastoplastic", "elastic", "perfect"),
    "formulation": ("nn", "cg", "conservative"),
}
_CHOICES |= {"coupling": ("two-way", "one-way", "uncoupled"), "case": (*_CASES,), "anisotropy": (None, *_ANISOTROPY)}
FIGURES = ("load_displacement", "concentration", "von_mises", "plastic_zone")


def _check_number(name: str, value: Any, above: float = 0) -> None:
    if isinstance(value, bool) or not isinstance(value, Real) or not above < float(value) < inf:
        raise dp.InputError(f"{name} must be a finite number{' greater than 0' * (above == 0)}, not {value!r}.")


def remove_figures(folder: str | PathLike[str]) -> None:
    """Those of an earlier run must not pass for the new one's."""
    for name in FIGURES:
        on_root(partial(Path(folder, "figures", f"{name}.png").unlink, missing_ok=True))


def plate_mesh(size: float | None = None, *, max_cells: int = 5_000_000) -> dp.Domain:
    """The quarter plate, meshed by Netgen. Cells are half the size at the hole.

    The default size gives about 500 nodes, as in the paper.
    """
    if importlib.util.find_spec("netgen") is None:
        if size is not None:
            raise dp.InputError("A mesh size needs Netgen: pip install netgen-mesher. Or give a mesh file instead.")
        if COMM_WORLD.rank == 0:
            warn("Netgen is not installed, so the plate uses the mesh that ships with dplast.", dp.DplastWarning, 2)
        return reference_mesh()
    from netgen import occ as cad

    _check_number("The mesh size", largest := 0.65 if size is None else size)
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
        for name, choices in _CHOICES.items():
            if (value := getattr(self, name)) not in choices:
                raise dp.InputError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")
        if self.anisotropy and self.case == "I":
            raise dp.InputError("anisotropy picks a variant of Case II. Add --case II, or set --d1 and --d2.")
        for name in ("c_ref", "phi", "d1", "d2", "zeta", "theta"):
            if (value := getattr(self, name)) is not None:
                _check_number(name, value, -inf if name in ("zeta", "theta") else 0)

    def value(self, name: str) -> float:
        """A numeric flag, or the case's value for it."""
        principal = (50.0, 1.0) if self.case == "I" else (1.0, _ANISOTROPY[self.anisotropy or "high"])
        case = _CASES[self.case]
        defaults = case | {"phi": case["phi"][self.model], "d1": principal[0], "d2": principal[1]}
        return defaults[name] if getattr(self, name) is None else getattr(self, name)

    def material(self) -> dp.Solid:
        """Model I lets c change the Lame constants; model II, the flow stress."""
        # UFL would fold a plain 0 or 1 away, and compile the shorter law anew.
        c_ref, zeta = Constant(self.value("c_ref")), Constant(self.value("zeta"))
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
        strain = dp.StrainDependence(self.value("phi"), self.value("phi"), reference_strain=1e-3, floor=self.floor)
        transport = dp.Transport(
            domain,
            dp.Diffusivity((self.value("d1"), self.value("d2")), self.theta, strain),
            [dp.Concentration("hole", 1), dp.Concentration("top", 0)],
            bounds=None if self.formulation == "cg" else "auto",
            conservative=self.formulation == "conservative",
            solver=self.solver,
        )
        couplings = {"two-way": dp.TwoWay(self.passes), "one-way": dp.OneWay(), "uncoupled": dp.Uncoupled()}
        steps = dp.Stepping(tolerance=None)  # the paper's
        return dp.Simulation(mechanics, transport, couplings[self.coupling], stepping=steps)  # type: ignore[arg-type]

    def run(self, domain: dp.Domain, times: Sequence[float] = TIMES, **options: Any) -> dp.History:
        """Run with the benchmark's probes and its ``traction`` column. ``options`` go to ``Simulation.run``."""
        simulation = self.simulation(domain)
        if options.get("overwrite") and options.get("output") is not None:
            remove_figures(options["output"])
        return simulation.run(times, PROBES, columns={"traction": lambda now: TRACTION(now.time or 0)}, **options)
