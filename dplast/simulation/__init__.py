"""Running solvers together over time."""

from dplast.simulation.simulation import Simulation

__all__ = ["Simulation"]
