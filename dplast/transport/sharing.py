"""Traps whose sites several species compete for.

With ``F`` sites free, a species holds ``(r b + k c F) / (r + p)`` after a backward-Euler step, in the symbols of
``traps.py``. What all hold and ``F`` add up to the density, which gives ``F`` in closed form.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from dplast.errors import InputError
from dplast.fem.cells import worst_node
from dplast.transport.traps import Traps

_IRREVERSIBLE = 1e-30  # of the rate of capture: the least rate of release, so that equilibrium is defined


class _Member(NamedTuple):
    species: int
    traps: Traps
    column: int


class Sharing:
    """``traps`` has each species' by its number."""

    def __init__(self, traps: dict[int, Traps]) -> None:
        named = defaultdict[str, list[_Member]](list)
        for species, each in traps.items():
            for name, columns in each.named.items():
                named[name] += [_Member(species, each, column) for column in columns]
        self._groups = {name: group for name, group in named.items() if group[0].species != group[-1].species}
        self._traps = list({member.traps: None for group in self._groups.values() for member in group})
        self._slopes: dict[tuple[int, int], Any] = {}
        for name, group in self._groups.items():
            self._space = group[0].traps.body.sites.space
            if any(member.traps.reads_total for member in group):
                raise InputError(
                    f"Several species share the trap {name!r}, so the rates of their traps cannot read the trapped or "
                    "the total concentration. Let them read the mobile one, or name the traps apart."
                )

    def check(self) -> None:
        """After the traps have been prepared."""
        for name, group in self._groups.items():
            densities = np.array([member.traps.densities[:, member.column] for member in group])
            most = densities.max(axis=0)
            least = np.where(densities > 0, densities, most).min(axis=0)
            if worst := worst_node(self._space, least < (1 - 1e-9) * most, least, most):
                low, point, high = worst
                raise InputError(
                    f"Traps that are called {name!r} share their sites, but their densities are {low:g} and {high:g} "
                    f"at {point}. Give them one density, or name them apart."
                )

    def update(self, starting: bool = False) -> None:
        """Replace what each species would hold alone."""
        self._slopes = defaultdict(float)
        for name, group in self._groups.items():
            self._share(name, group, starting)
        for traps in self._traps:
            traps.add_up()

    def _share(self, name: str, group: Sequence[_Member], starting: bool) -> None:
        table = np.array([member.traps.coefficients(member.column, starting) for member in group])
        densities, kept, capture, leaving, c = table.transpose(1, 0, 2)
        capture *= densities > 0  # a member may lie in some regions only
        positive = np.maximum(c, 0)
        if not leaving.all():
            least = _IRREVERSIBLE * (capture * positive).sum(axis=0)
            leaving = np.where(leaving > 0, leaving, np.where(least > 0, least, 1))
        kept, affinity, density = kept / leaving, capture / leaving, densities.max(axis=0)
        unfilled = density - kept.sum(axis=0)
        if starting and (worst := worst_node(self._space, unfilled < -1e-12 * density, unfilled)):
            raise InputError(f"The initial occupancies of {name!r} add up to over 1 at {worst[1]}. Lower them.")
        competition = 1 + (affinity * positive).sum(axis=0)
        uptake = affinity * (unfilled / competition)
        held, share = kept + uptake * c, affinity * c / competition
        displacing = uptake * (c >= 0)
        for i, (species, traps, column) in enumerate(group):
            traps.set(column, held[i], uptake[i] - share[i] * displacing[i])
            for j, other in enumerate(group):
                if other.species != species:
                    self._slopes[species, other.species] -= share[i] * displacing[j]

    def slope(self, species: int, other: int) -> Any:
        """Of what one species' traps hold, by another's concentration."""
        return self._slopes[species, other]

    def limit(self, held: Sequence[np.ndarray]) -> None:
        """Scale what each species holds, as (site, trap), so that together they are within the density."""
        for group in self._groups.values():
            total = sum(held[member.species][:, member.column] for member in group)
            density = np.max([member.traps.densities[:, member.column] for member in group], axis=0)
            factor = np.divide(density, total, out=np.ones_like(density), where=(total > density) & (density > 0))
            for member in group:
                held[member.species][:, member.column] *= factor
