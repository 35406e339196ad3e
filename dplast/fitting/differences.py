"""Derivatives of a model by finite differences."""

from collections.abc import Callable, Iterable

import numpy as np

from dplast.errors import ConvergenceError
from dplast.fitting.lengths import ROUGH, SMOOTH, Kind, LengthSearch
from dplast.fitting.parameters import Parameters
from dplast.fitting.runs import Outcome, Runs
from dplast.fitting.stencil import Parabola, Stencil

_ROUNDING = 1e-14  # of a result
_ROUNDS = 16


class Differences:
    """Along the rows of ``directions``. The lengths that central differences find carry over to the next point.

    ``jumps`` are those that the last central differences have seen in each direction.
    """

    def __init__(self, runs: Runs, parameters: Parameters, directions: np.ndarray) -> None:
        self._runs, self._parameters, self._directions = runs, parameters, directions
        self._indices = range(len(directions))
        self._lengths: dict[int, float] = {}
        self._rough: set[int] = set()
        self._stencil: Stencil | None = None
        self._parabolas: list[Parabola] = []
        self.jumps: list[np.ndarray] = []

    @property
    def accuracy(self) -> float:
        """The relative error to expect of a central difference."""
        return (ROUGH if self._rough else SMOOTH).accuracy

    def at(self, base: Outcome, central: bool) -> np.ndarray:
        """A column for each direction. They are central anyway at the first point, and where the model is rough."""
        if self._stencil is None or self._stencil.base is not base:
            self._stencil = Stencil(self._runs, self._parameters, self._directions, base)
        stencil = self._stencil
        self._note_roughness(stencil)
        if len(self._lengths) == len(self._indices) and not (central or self._rough):
            slopes = stencil.chords(self._forward_lengths(base.point))
            if len(slopes) == len(self._indices) and not stencil.rough:
                return np.column_stack([slopes[index] for index in self._indices])
        self._search(stencil)
        return np.column_stack([parabola.slope for parabola in self._parabolas])

    def nonlinear_part(self, distances: np.ndarray) -> np.ndarray:
        """Of the change in the result over these distances."""
        curved = (np.abs(each.curvature) * far**2 / 2 for each, far in zip(self._parabolas, distances, strict=True))
        return np.sum([*curved, *np.compress(distances > 0, self.jumps, axis=0)], axis=0)

    def _forward_lengths(self, point: np.ndarray) -> dict[int, float]:
        """A parameter may have become far smaller since its length was found."""
        usual = SMOOTH.length * self._spans(self._parameters.magnitudes(point))
        return {index: min(length, usual[index]) for index, length in self._lengths.items()}

    def _spans(self, sizes: np.ndarray) -> np.ndarray:
        """In each direction, the length that changes a parameter by its size. One of no size sets no limit."""
        shares = np.abs(self._directions) / np.where(sizes > 0, sizes, np.inf)
        with np.errstate(divide="ignore"):
            return 1 / shares.max(axis=1)

    def _note_roughness(self, stencil: Stencil) -> None:
        for index in stencil.rough - self._rough:
            self._lengths.pop(index, None)
        self._rough |= stencil.rough

    def _kind(self, index: int) -> Kind:
        return ROUGH if index in self._rough else SMOOTH

    def _search(self, stencil: Stencil) -> None:
        """All directions go on together, so that their runs can be made side by side."""
        base = stencil.base
        spans, rounding = self._spans(self._parameters.sizes(base.point)), _ROUNDING * np.abs(base.result)
        searches: dict[int, LengthSearch] = {}
        norm = None
        for _ in range(_ROUNDS):
            self._note_roughness(stencil)
            for index in self._indices:
                if index not in searches or searches[index].kind is not self._kind(index):
                    searches[index] = LengthSearch(self._kind(index), spans[index], self._lengths.get(index, np.inf))
            lengths = {index: search.length for index, search in searches.items() if search.length}
            if not lengths:
                break
            found = stencil.parabolas(lengths)
            norm = norm or self._norm(found.values())
            for index in lengths:
                if index in found:
                    searches[index].judge(found[index], norm, rounding)
                else:
                    searches[index].failed()
        parabolas = [search.best for search in searches.values() if search.best]
        if len(parabolas) < len(searches):
            where = self._parameters.text(base.point)
            raise ConvergenceError(f"The model fails on both sides of {where}. {stencil.failure}")
        self._parabolas = parabolas
        self._lengths = {index: each.length for index, each in enumerate(parabolas) if spans[index] < np.inf}
        self.jumps = [search.jump for search in searches.values()]

    def _norm(self, parabolas: Iterable[Parabola]) -> Callable[[np.ndarray], float]:
        """Experiments may differ in their units, so each is measured against the most that it has changed."""
        layout = self._runs.layout
        changes = np.abs([0 * layout.values, *(each.first_difference for each in parabolas)]).max(axis=0)
        largest = layout.by_experiment(np.max, changes)
        scales = np.where(largest > 0, largest, largest.max() or 1)
        return lambda values: float(np.linalg.norm(values / scales))
