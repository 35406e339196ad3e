"""Elastoplasticity coupled with species diffusion that stays within its bounds.

The public interface is the names below, ``dplast.plot`` and ``dplast.plate``. They are loaded on
first use, so that the command line can answer ``--help`` without starting Firedrake.
"""

import importlib
import importlib.util
import os
import sys
import warnings
from contextlib import suppress
from functools import cache
from importlib import metadata
from types import ModuleType
from typing import TYPE_CHECKING, Any

from dplast.errors import ConvergenceError, DplastError, DplastWarning, InputError, MaterialError

__version__ = "0.2.0"
_FIREDRAKE = "2026.10"

# Firedrake runs one thread on each rank, and warns unless this says so.
os.environ.setdefault("OMP_NUM_THREADS", "1")

if TYPE_CHECKING:
    from dplast._api import *  # noqa: F403

__all__ = [  # noqa: F405
    "Arrhenius", "BodyForce", "Concentration", "Convergence", "ConvergenceError", "CrackTip", "Diffusivity",
    "Displacement", "Domain", "DplastError", "DplastWarning", "Elasticity", "EquilibriumConcentration", "Fit", "Flux",
    "Force", "Fracture", "Heat", "History", "InputError", "KField", "KineticTrap", "LinearHardening", "MaterialError",
    "Mechanics", "OneWay", "OrianiTrap", "PerfectPlasticity", "Pressure", "Ramp", "Reaction", "Recombination",
    "Sieverts", "Simulation", "Snapshot", "Solid", "Source", "Stepping", "StrainDependence", "StressDrift",
    "SurfaceExchange", "Swelling", "SwiftHardening", "TabulatedHardening", "Temperature", "ThermalExpansion",
    "Traction", "Transport", "TwoWay", "Uncoupled", "VoceHardening", "converge", "fit", "generate_mesh", "line_mesh",
    "read_history", "read_mesh",
]  # fmt: skip


@cache
def _check_firedrake() -> None:
    """pip does not install Firedrake with dplast, and so does not hold it to the bound in setup.cfg."""
    with suppress(metadata.PackageNotFoundError):
        if not (found := metadata.version("firedrake")).startswith(f"{_FIREDRAKE}."):
            message = f"dplast is tested with Firedrake {_FIREDRAKE} alone, and this is {found}. Run dplast's tests."
            warnings.warn(message, DplastWarning, stacklevel=3)


def __getattr__(name: str) -> Any:
    if name not in (*__all__, "plot", "plate"):
        raise AttributeError(f"module 'dplast' has no attribute {name!r}")
    if importlib.util.find_spec("firedrake") is None:
        raise ImportError(
            "dplast needs Firedrake, which this Python cannot import.\n"
            "With conda or on Debian 12, `make setup` in a checkout of dplast builds it into .venv, and\n"
            "`scripts/setup.sh --stack-only DIR` builds it into a virtual environment of your choice.\n"
            "Otherwise, follow https://www.firedrakeproject.org/install.html and install dplast beside it."
        )
    _check_firedrake()
    if name in __all__:
        return getattr(importlib.import_module("dplast._api"), name)
    return importlib.import_module(f"dplast.{name}")


def __dir__() -> list[str]:
    return [*__all__, "plate", "plot"]


# Release 0.1.0 defined public names in these modules, so its users' imports and pickles may look there.
for _name in ("dplast.conditions", "dplast.coupling", "dplast.stepping"):
    vars(sys.modules.setdefault(_name, ModuleType(_name)))["__getattr__"] = __getattr__
