"""The arguments and the Functions of a Transport, which are all that its solver knows of it."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, ClassVar, NamedTuple

import firedrake as fd
import numpy as np

from dplast.fem.arguments import species_fields
from dplast.fem.petsc import SolverChoice
from dplast.fem.sites import Sites
from dplast.fem.symbolic import Parameter
from dplast.loads.load import LoadValue
from dplast.materials.diffusivity import Diffusivity
from dplast.materials.species import Reaction, StressDrift, Trap
from dplast.mesh.domain import Domain
from dplast.mesh.parts import Region

HYPOTHESES = (None, "plane_stress", "plane_strain", "axisymmetric", "3d", "spherical")


@dataclass(eq=False, repr=False)
class Terms:
    # The words of its laws and messages, which differ for heat.
    physics: ClassVar[str] = "transport"
    unknown: ClassVar[str] = "c"
    quantity: ClassVar[str] = "concentration"
    coefficient: ClassVar[str] = "diffusivity"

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
    drift: StressDrift | Mapping[Any, StressDrift | None] | None = None
    lumped: bool = True
    conservative: bool = False
    solubility: Parameter | Mapping[Any, Parameter] | None = None
    reactions: Sequence[Reaction] | Mapping[Any, Sequence[Reaction]] = ()
    heat_of_transport: Parameter | Mapping[Any, Parameter] | None = None
    decay: float = 0.0
    name: str | None = None
    capacity: Any = field(default=None, init=False)  # of heat
    nonlinear_solver: Any = field(default=None, init=False)
    sites: Sites = field(init=False)
    concentration: Any = field(default=None, init=False)
    trapped: Any = field(init=False)
    extents: dict[str, Any] = field(init=False)

    @property
    def names(self) -> list[str]:
        """By which its own laws may ask for the unknown."""
        return [self.unknown, self.name] if self.name else [self.unknown]

    @property
    def field_names(self) -> list[str]:
        """Those, and the same for the trapped and the total concentration."""
        return [each for name in self.names for each in species_fields(name)]

    @property
    def offered_names(self) -> list[str]:
        """By which the laws of others may ask for it and for its products."""
        return [*species_fields(self.name or self.unknown), *self.extents]

    @property
    def drifts(self) -> list["Placed"]:
        return [each for each in placed(self.domain, self.drift) if each.law is not None]

    def make_functions(self, space: Any) -> None:
        """Unless they are on this space already. Another species may need one that jumps between regions."""
        if self.concentration is None or self.concentration.function_space() != space:
            self.concentration, self.trapped = (fd.Function(space, name=name) for name in ("concentration", "trapped"))
            reactions = placed(self.domain, self.reactions)
            self.extents = {law.name: fd.Function(space, name=law.name) for law, _ in reactions}


class Placed(NamedTuple):
    """A trap, a reaction or a drift, and which of this rank's cells have it. None is all."""

    law: Any
    cells: np.ndarray | None


def placed(domain: Domain, given: Any) -> list[Placed]:
    """From one law, a list of them, or a dict of either by region."""
    if not isinstance(given, Mapping):
        return [Placed(law, None) for law in (given if isinstance(given, Iterable) else [given])]
    flags = {where: Region(domain, where).flags() for where in given}
    return [Placed(law, flags[where]) for where, laws in given.items() for law, _ in placed(domain, laws)]
