"""Phase-field fracture: the energy per volume is ``g psi_plus + psi_minus + Gc crack_density``."""

from typing import Any

RESIDUAL = 1e-7  # of the stiffness, which keeps a broken body solvable
# crack_density = (linear d + quadratic d^2) / length + gradient length |grad d|^2
MODELS = {"AT1": (3 / 8, 0.0, 3 / 8), "AT2": (0.0, 1 / 2, 1 / 2)}


def degradation(damage: Any) -> Any:
    """``g``."""
    return (1 - damage) ** 2 + RESIDUAL
