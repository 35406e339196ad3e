"""The outcome of ``converge``."""

from dataclasses import dataclass

from dplast.mesh.domain import Domain
from dplast.output.history import History
from dplast.simulation import Simulation


@dataclass(frozen=True, repr=False)
class Convergence:
    """The last run's ``value``, ``domain`` and ``simulation``. ``error`` is relative, and infinite if it is not known.

    ``table`` has a row for each run. ``message`` says why the runs have ended.
    """

    value: float
    error: float
    converged: bool
    message: str
    domain: Domain
    simulation: Simulation
    table: History

    def __repr__(self) -> str:
        lines = [self.message, "run     cells  value         change  seconds"]
        for run, cells, value, change, seconds in zip(*list(self.table.values())[:5], strict=True):
            shown = f"{100 * change:+.2f} %" if change == change else ""
            lines.append(f"{run:3} {cells:9,}  {value:<10.6g} {shown:>9} {seconds:8.1f}")
        return "\n".join(lines)
