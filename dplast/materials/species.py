"""What else moves or holds the species: stress-driven flux, traps and reactions."""

import keyword
import re
from dataclasses import KW_ONLY, dataclass, field

from ufl.classes import Expr

from dplast.errors import InputError, check_number
from dplast.fem.arguments import ALWAYS_OFFERED
from dplast.fem.laws import Law, checked, parameters
from dplast.fem.symbolic import Parameter, check_parameter, lift
from dplast.materials.thermal import GAS_CONSTANT

_TAKEN = "T|t|time|u?[xyz]|sigma_.*|distance|volume|points|cells|meta|temperature|concentration|trapped|displacement"


@dataclass(frozen=True)
class StressDrift:
    """A flux ``D c grad(V sigma_h) / RT`` towards tension. The default gas constant is in J/(mol K).

    ``temperature`` is for a simulation that has none of its own.
    """

    molar_volume: Parameter
    temperature: float | None = None
    gas_constant: float = GAS_CONSTANT

    def __post_init__(self) -> None:
        check_parameter("molar_volume", self.molar_volume)
        if self.temperature is not None:
            check_number("The absolute temperature", self.temperature, above=0)
        check_number("gas_constant", self.gas_constant, above=0)


@dataclass(frozen=True)
class Trap(Law):
    """A ``name`` gives it the column ``NAME_content``. The traps of one name in several species share their sites."""

    density: Parameter
    name: str | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_parameter("The trap density", self.density, least=0)
        if self.name is not None and not (isinstance(self.name, str) and self.name.strip()):
            raise InputError(f"A trap's name must be a text, such as 'vacancies', not {self.name!r}.")
        if self.name in ("trapped", "consumed"):
            raise InputError(f"Another column is called {self.name}_content. Give the trap another name.")


@dataclass(frozen=True)
class OrianiTrap(Trap):
    """Traps in local equilibrium: ``theta / (1 - theta) = equilibrium_constant c / lattice_sites``.

    ``density`` may be a function of ``kappa``. It and ``lattice_sites`` have the units of ``c``.
    """

    equilibrium_constant: Parameter = checked(least=0)
    lattice_sites: Parameter = checked(above=0)


@dataclass(frozen=True)
class KineticTrap(Trap):
    """McNabb-Foster traps: ``dc_T/dt = trapping_rate c (density - c_T) - release_rate c_T``.

    They start in equilibrium with the initial ``c`` unless ``initial_occupancy`` (0 to 1) is given.
    """

    trapping_rate: Parameter = checked(least=0)
    release_rate: Parameter = checked(least=0)
    initial_occupancy: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.initial_occupancy is not None:
            check_number("initial_occupancy", self.initial_occupancy, least=0)
            if self.initial_occupancy > 1:
                raise InputError(f"initial_occupancy must be at most 1, not {self.initial_occupancy:g}.")


@dataclass(frozen=True)
class Reaction:
    """An immobile product. Its extent grows at ``rate``, and binds ``consumes`` of species for each unit.

    ``rate`` asks for fields by name, and every law may ask for the extent by this ``name``.
    """

    rate: Parameter
    consumes: float = 1
    name: str = "extent"
    _: KW_ONLY
    initial: Parameter = 0.0

    def __post_init__(self) -> None:
        check_parameter("A Reaction's rate", self.rate)
        check_number("consumes", self.consumes)
        check_parameter("A Reaction's initial extent", self.initial)
        check_name("Reaction", self.name)


def check_name(owner: str, name: str) -> None:
    """Of a field that the user names."""
    if not isinstance(name, str) or not name.isidentifier() or keyword.iskeyword(name):
        raise InputError(f"A {owner}'s name is what laws call their argument, so it cannot be {name!r}.")
    if name in ALWAYS_OFFERED or re.fullmatch(_TAKEN, name):
        other = "The temperature" if name == "T" else "Another quantity"
        raise InputError(f"{other} is called {name!r}. Give the {owner} another name.")


def trap_rates(trap: Trap, c: Expr) -> tuple[Expr, Expr]:
    """Of capture and of release. Only their ratio has a meaning for a trap in equilibrium."""
    p = parameters(trap, c)
    if isinstance(trap, OrianiTrap):
        return p.equilibrium_constant / p.lattice_sites, lift(1.0)
    return p.trapping_rate, p.release_rate
