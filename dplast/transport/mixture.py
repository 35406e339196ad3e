"""The species of a simulation, in the groups that are solved for together."""

from collections.abc import Sequence
from itertools import combinations, product

from dplast.errors import InputError
from dplast.fem import Body, Field, Inputs
from dplast.fem.arguments import note, species_fields
from dplast.loads.conditions import label
from dplast.mesh.parts import Boundary
from dplast.transport.conditions import Recombination
from dplast.transport.problem import Transport
from dplast.transport.solver import TransportSolver
from dplast.transport.terms import placed


class Mixture:
    """Species that are all transient, or all steady. One that is ``alone`` in its simulation is everyone's ``c``."""

    stage = 1

    def __init__(self, species: Sequence[Transport], alone: bool) -> None:
        self._species, self.domain = species, species[0].domain
        self.offers = {name: field for each in species for name, field in each.offers.items()}
        if alone:
            self.offers |= dict.fromkeys(species_fields("c"), Field(at_sites=True))

    def build(self, body: Body, inputs: Inputs) -> TransportSolver:
        return TransportSolver(body, inputs, self._species)


def mixtures(species: Sequence[Transport]) -> list[Mixture]:
    if len(species) > 1 and not all(each.name for each in species):
        raise InputError("Each of several species needs a name, as in Transport(..., name='D').")
    for first, second in combinations(species, 2):
        _check_pair(first, second)
        _check_recombination(first, second)
    groups = ([each for each in species if each.transient == transient] for transient in (True, False))
    return [Mixture(group, alone=len(species) == 1) for group in groups if group]


def _check_pair(first: Transport, second: Transport) -> None:
    both = f"{first.name} and {second.name}"
    if twice := sorted(first.offers.keys() & second.offers):
        raise InputError(f"Two of the species, or their reactions, use the name {twice[0]!r}. Rename one.")
    solvers_differ = first.solver != second.solver and "auto" not in (first.solver, second.solver)
    if solvers_differ and first.transient == second.transient:
        raise InputError(f"{both} are solved for together, but have different solvers. Give one of them none.")
    own, other = ({trap.name for trap, _ in placed(each.domain, each.traps)} for each in (first, second))
    for name in sorted((own & other) - {None}):
        if first.transient != second.transient:
            raise InputError(f"{both} share the trap {name!r}, so both must be transient, or both steady.")
        if first.transient and not (first.lumped and second.lumped):
            raise InputError(f"{both} share the trap {name!r}, which needs lumped storage. Leave lumped=False out.")


def _check_recombination(first: Transport, second: Transport) -> None:
    surfaces = ([law for law in each.conditions if isinstance(law, Recombination)] for each in (first, second))
    for own, other in product(*surfaces):
        if None in (own.partners, other.partners) and Boundary(first.domain, own.where).overlaps(other.where):
            note(
                f"{first.name} and {second.name} both have a {label(own)}, but form no mixed molecules there. For "
                f"isotopes, give each partners=[{first.name!r}, {second.name!r}]. If they form none, give partners=[]."
            )
