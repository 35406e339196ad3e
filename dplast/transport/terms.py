"""The arguments and the Functions of a Transport, which are all that its solver knows of it."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

from dplast.fem.petsc import SolverChoice
from dplast.loads.load import LoadValue
from dplast.materials.diffusivity import Diffusivity
from dplast.materials.species import StressDrift, Trap
from dplast.mesh.domain import Domain


@dataclass(eq=False, repr=False)
class Terms:
    domain: Domain
    diffusivity: Diffusivity | Mapping[Any, Diffusivity]
    conditions: Sequence[Any] = ()
    bounds: Any = "auto"
    solver: SolverChoice = "auto"
    _: KW_ONLY
    hypothesis: str | None = None
    transient: bool = False
    initial: LoadValue = 0.0
    traps: Sequence[Trap] = ()
    drift: StressDrift | None = None
    lumped: bool = True
    conservative: bool = False
    concentration: Any = field(init=False)
    trapped: Any = field(init=False)
