"""The arguments and the Functions of a Transport, which are all that its solver knows of it."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, NamedTuple

import numpy as np

from dplast.fem.petsc import SolverChoice
from dplast.fem.sites import Sites
from dplast.fem.symbolic import Parameter
from dplast.loads.load import LoadValue
from dplast.materials.diffusivity import Diffusivity
from dplast.materials.species import Reaction, StressDrift, Trap
from dplast.mesh.domain import Domain
from dplast.mesh.parts import Region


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
    initial: LoadValue | Mapping[Any, LoadValue] = 0.0
    traps: Sequence[Trap] | Mapping[Any, Sequence[Trap]] = ()
    drift: StressDrift | None = None
    lumped: bool = True
    conservative: bool = False
    solubility: Parameter | Mapping[Any, Parameter] | None = None
    reactions: Sequence[Reaction] | Mapping[Any, Sequence[Reaction]] = ()
    sites: Sites = field(init=False)
    concentration: Any = field(init=False)
    trapped: Any = field(init=False)
    extents: dict[str, Any] = field(init=False)


class Placed(NamedTuple):
    """A trap or a reaction, and which of this rank's cells have it. None is all."""

    law: Any
    cells: np.ndarray | None


def placed(domain: Domain, given: Any) -> list[Placed]:
    """From one law, a list of them, or a dict of either by region."""
    if not isinstance(given, Mapping):
        return [Placed(law, None) for law in (given if isinstance(given, Iterable) else [given])]
    flags = {where: Region(domain, where).flags() for where in given}
    return [Placed(law, flags[where]) for where, laws in given.items() for law, _ in placed(domain, laws)]
