"""The logarithmic strain ``E = ln(F'F) / 2`` and its first two derivatives. In every array, the points come last.

On the principal axes, the derivatives of a function of a tensor are the divided differences of that function
(Daleckii and Krein). Written so, they stay accurate where principal stretches are equal, as they are at the start.
"""

from functools import cached_property
from itertools import combinations_with_replacement, permutations

import numpy as np


def principal(tensor: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues of symmetric tensors, least first, and their axes as columns."""
    if len(tensor) == 1:
        return tensor[0], np.ones_like(tensor)
    if len(tensor) == 2:
        mean, half = (tensor[0, 0] + tensor[1, 1]) / 2, (tensor[0, 0] - tensor[1, 1]) / 2
        radius, angle = np.sqrt(half**2 + tensor[0, 1] ** 2), np.arctan2(tensor[0, 1], half) / 2
        cos, sin = np.cos(angle), np.sin(angle)
        return np.array([mean - radius, mean + radius]), np.array([[-sin, cos], [cos, sin]])
    values, axes = np.linalg.eigh(np.nan_to_num(np.moveaxis(tensor, -1, 0)))
    return values.T.copy(), np.moveaxis(axes, 0, -1).copy()


def turned(left: np.ndarray, tensor: np.ndarray, right: np.ndarray) -> np.ndarray:
    """``left tensor right'``, for one tensor or a stack of them."""
    return np.einsum("...ibp,jbp->...ijp", np.einsum("iap,...abp->...ibp", left, tensor), right)


def product(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """``(I + first) (I + second) - I``, which keeps the digits of a small strain."""
    return first + second + np.einsum("ikp,kjp->ijp", first, second)


def exponential(tensor: np.ndarray) -> np.ndarray:
    """``exp(tensor) - I``, of symmetric tensors."""
    values, axes = principal(tensor)
    return np.einsum("iap,jap->ijp", axes * np.expm1(values), axes)


class Stretch:
    """That of ``F (I + undo)``, with ``F = I + gradient``. Derivatives are by ``F``."""

    def __init__(self, gradient: np.ndarray, undo: np.ndarray | None = None) -> None:
        self.F = gradient + np.eye(len(gradient))[:, :, None]
        gradient = gradient if undo is None else product(gradient, undo)
        self._excess, self._axes = principal(product(gradient.swapaxes(0, 1), gradient))
        self._source = self._axes if undo is None else self._axes + np.einsum("ijp,jap->iap", undo, self._axes)
        self._squares, self._carried = 1 + self._excess, np.einsum("ijp,jap->iap", self.F, self._source)

    @property
    def volume(self) -> np.ndarray:
        """``det F``."""
        F = self.F
        if len(F) == 3:
            return np.einsum("ip,ip->p", F[0], np.cross(F[1], F[2], axis=0))
        return F[0, 0] if len(F) == 1 else F[0, 0] * F[1, 1] - F[0, 1] * F[1, 0]

    def _with(self, values: np.ndarray) -> np.ndarray:
        return np.einsum("iap,jap->ijp", self._axes * values, self._axes)

    def strain(self) -> np.ndarray:
        return self._with(np.log1p(self._excess) / 2)

    def inverse(self) -> np.ndarray:
        """Of the right stretch tensor."""
        return self._with(self._squares**-0.5)

    @cached_property
    def _first(self) -> np.ndarray:
        """The divided differences of ``ln(x) / 2`` between the squared stretches."""
        x = (self._excess[:, None] - self._excess) / self._squares
        return np.divide(np.log1p(x), x, out=np.ones_like(x), where=x != 0) / (2 * self._squares)

    def _second(self) -> np.ndarray:
        first, squares = self._first, self._squares
        second = np.empty((len(squares), *first.shape))
        for a, b, c in combinations_with_replacement(range(len(squares)), 3):
            mean, spread = (squares[a] + squares[b] + squares[c]) / 3, squares[c] - squares[a]
            series = -(4 + sum((squares[i] / mean - 1) ** 2 for i in (a, b, c))) / (16 * mean**2)
            value = np.divide(first[b, c] - first[a, b], spread, out=series, where=spread > 1e-3 * mean)
            for order in set(permutations((a, b, c))):
                second[order] = value
        return second

    def _on_axes(self, tensor: np.ndarray) -> np.ndarray:
        return turned(across := self._axes.swapaxes(0, 1), tensor, across)

    def piola(self, stress: np.ndarray) -> np.ndarray:
        """The derivative of ``stress : E`` by ``F``: the first Piola stress of a stress that works on E."""
        return turned(self._carried, 2 * self._first * self._on_axes(stress), self._source)

    def curvature(self, stress: np.ndarray) -> np.ndarray:
        """Its second derivative, with the stress held. The components of F are in one row."""
        size, stress = len(self.F), self._on_axes(stress)
        change = self._carried[:, None, :, None] * self._source[None, :, None]
        change = (change + change.swapaxes(2, 3)).reshape(size**2, *stress.shape)  # of F'F, on the axes
        weighted = np.einsum("macp,acbp->mcbp", change, 2 * stress[:, None] * self._second())
        result = np.einsum("mcbp,ncbp->mnp", weighted, change)
        second_piola = turned(self._source, 2 * self._first * stress, self._source)
        for i in range(0, size**2, size):
            result[i : i + size, i : i + size] += second_piola
        return result
