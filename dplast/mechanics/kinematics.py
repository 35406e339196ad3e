"""From the displacement to the modes of strain, and from the modes of stress and stiffness back to forms."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, TypeAlias

import firedrake as fd
import numpy as np
import ufl
from ufl.classes import Expr

from dplast.fem import cells, parallel
from dplast.fem.kernels import pointwise
from dplast.mechanics.element import Element, contract
from dplast.mechanics.logarithm import Stretch, exponential, product

Moduli: TypeAlias = Callable[[slice], np.ndarray]  # (mode, mode, point) at some of the points
_CHUNK = 4096  # points, whose arrays fit the processor's cache


class SmallStrain:
    """``strain`` gets the modes. Arrays of modes are (point, mode)."""

    finite = False
    inverted: np.ndarray | None = None  # where the last update has turned a cell inside out

    def __init__(self, element: Element, u: fd.Function, strain: fd.Function) -> None:
        self.element, self.u, self.strain = element, u, strain
        self._entries = list(element.gradient(u))
        self._modes = element.basis[:, *np.transpose(self._entries)]  # (mode, entry of the gradient)
        self._chunks = [slice(start, start + _CHUNK) for start in range(0, len(strain.dat.data_ro), _CHUNK)]

    @cached_property
    def _measure(self) -> Callable[[], Any]:
        return pointwise(ufl.as_vector(self.element.strain(self.u)), self.strain)

    def update(self, plastic: np.ndarray, free: np.ndarray | None = None) -> None:
        """The arguments have the modes of the accepted plastic and creep strain, and of any eigenstrain."""
        self._measure()

    def total_strain(self) -> np.ndarray:
        return self.element.tensors(self.strain.dat.data_ro)

    def _gradient(self, u: Expr) -> list[Expr]:
        return list(self.element.gradient(u).values())

    @cached_property
    def _weights(self) -> fd.Function:
        return self.element.at_points(len(self._entries))

    def weighted_strain(self, u: Expr) -> Expr:
        """How a sum of the modes changes with this change of the displacement, after ``take_weights``."""
        return contract(list(self._weights), self._gradient(u))

    def take_weights(self, modes: np.ndarray) -> None:
        self._by_gradient(modes, self._weights)

    def _by_gradient(self, modes: np.ndarray, target: fd.Function) -> None:
        """The derivative of ``modes . strain`` by the gradient."""
        self._rows(target)[:] = modes @ self._modes

    def _rows(self, function: fd.Function) -> np.ndarray:
        return function.dat.data.reshape(-1, len(self._entries))

    @cached_property
    def _piola(self) -> fd.Function:
        return self.element.at_points(len(self._entries))

    def work(self, v: Expr) -> Expr:
        """Per volume, of any stress that ``take_stress`` is given."""
        return contract(list(self._piola), self._gradient(v))

    def take_stress(self, modes: np.ndarray) -> None:
        self._by_gradient(modes, self._piola)

    def piola(self, modes: np.ndarray) -> np.ndarray:
        """The stress that works on each entry of the element's gradient, as (point, entry)."""
        self._by_gradient(modes, target := self.element.at_points(len(self._entries)))
        return self._rows(target)

    @cached_property
    def _tangent(self) -> fd.Function:
        return self.element.at_points(*[3] * 4 if self.element.dimension == 3 else [len(self._entries)] * 2)

    def stiffness(self, u: Expr, v: Expr) -> Expr:
        """Per volume, from any moduli that ``take_moduli`` is given."""
        if self.element.dimension == 3:
            i, j, k, m = ufl.indices(4)
            return self._tangent[i, j, k, m] * u[k].dx(m) * v[i].dx(j)
        return ufl.dot(ufl.as_vector(self._gradient(v)), self._tangent * ufl.as_vector(self._gradient(u)))

    def take_moduli(self, moduli: Moduli, stress: np.ndarray) -> None:
        tangent, both = (
            self._tangent.dat.data_wo.reshape(-1, len(self._entries) ** 2),
            np.kron(self._modes, self._modes),
        )
        for chunk in self._chunks:
            np.matmul(moduli(chunk).reshape(len(both), -1).T, both, out=tangent[chunk])

    def kirchhoff(self, modes: np.ndarray) -> np.ndarray:
        """(point, 3, 3)."""
        return self.element.tensors(modes)


class FiniteStrain(SmallStrain):
    """``F = Fe Fp F*``. The return map gets the trial ``Fe``'s logarithmic strain, plus the inelastic ones.

    The gradient has a block for the directions of the mesh, and one for each hoop direction. Other directions are
    always principal, so their logarithms add up. In the first block, ``undo`` is the accepted ``Fp^-1 - I``.
    """

    finite = True

    def __init__(self, element: Element, u: fd.Function, strain: fd.Function) -> None:
        super().__init__(element, u, strain)
        size, count = element.dimension, len(self._entries)
        self._blocks = [(slice(size**2), size), *((slice(at, at + 1), 1) for at in range(size**2, count))]
        self._given = element.at_points(count)
        self.undo = np.zeros((len(strain.dat.data_ro), size, size))
        self._stretches: list[list[Stretch]] = []  # by chunk and block

    @cached_property
    def _measure(self) -> Callable[[], Any]:
        return pointwise(ufl.as_vector(self._gradient(self.u)), self._given)

    @np.errstate(all="ignore")
    def update(self, plastic: np.ndarray, free: np.ndarray | None = None) -> None:
        self._measure()
        strain, first, size = self.strain.dat.data, self._modes[:, self._blocks[0][0]], self.element.dimension
        self._stretches = []
        for chunk in self._chunks:
            undo = _last(self.undo[chunk])
            if free is not None:
                undo = product(exponential(-(first.T @ free[chunk].T).reshape(size, size, -1)), undo)
            self._stretches.append(self._stretched(chunk, undo))
        inelastic = plastic if free is None else plastic + free
        volumes = np.empty(len(strain))
        for chunk, stretches in zip(self._chunks, self._stretches, strict=True):
            strain[chunk] = _flat([each.strain() for each in stretches]).T @ self._modes.T
            strain[chunk] += inelastic[chunk] @ (first @ first.T)
            volumes[chunk] = np.min([each.volume for each in stretches], axis=0)
        self.inverted = None
        if parallel.anywhere(self.element.comm, volumes <= 0):
            where = cells.node_coordinates(self.strain.function_space())
            _, self.inverted = parallel.at_minimum(self.element.comm, volumes, where)

    def _stretched(self, chunk: slice, undo: np.ndarray | None = None) -> list[Stretch]:
        gradient = self._given.dat.data_ro.reshape(-1, len(self._entries))[chunk]
        main, *hoops = (gradient[:, block].T.reshape(size, size, -1).copy() for block, size in self._blocks)
        return [Stretch(main, undo), *map(Stretch, hoops)]

    def flow(self, change: np.ndarray) -> None:
        """Accept this change of the plastic strain."""
        for chunk, [(_, step), *_] in self._each(-change):
            self.undo[chunk] = np.moveaxis(product(_last(self.undo[chunk]), exponential(step)), -1, 0)

    def _each(self, modes: np.ndarray) -> Iterator[tuple[slice, list[tuple[Stretch, np.ndarray]]]]:
        """For each chunk, each block's stretch and its part of the tensor with these modes."""
        for chunk, stretches in zip(self._chunks, self._stretches, strict=True):
            entries = self._modes.T @ modes[chunk].T
            yield (
                chunk,
                [(x, entries[at].reshape(n, n, -1)) for x, (at, n) in zip(stretches, self._blocks, strict=True)],
            )

    def _by_gradient(self, modes: np.ndarray, target: fd.Function) -> None:
        piola = self._rows(target)
        for chunk, blocks in self._each(modes):
            piola[chunk] = _flat([stretch.piola(stress) for stretch, stress in blocks]).T

    def take_moduli(self, moduli: Moduli, stress: np.ndarray) -> None:
        count = len(self._entries)
        tangent = self._tangent.dat.data_wo.reshape(-1, count, count)
        for chunk, blocks in self._each(stress):
            slopes = [  # of each mode of the strain, by the gradient
                stretch.piola(self._modes[:, at].reshape(-1, size, size, 1)).reshape(len(self._modes), size**2, -1)
                for (stretch, _), (at, size) in zip(blocks, self._blocks, strict=True)
            ]
            B = np.concatenate(slopes, axis=1)
            total = np.einsum("kmp,knp->mnp", B, np.einsum("klp,lnp->knp", moduli(chunk), B))
            for (stretch, part), (at, _) in zip(blocks, self._blocks, strict=True):
                total[at, at] += stretch.curvature(part)
            tangent[chunk] = np.moveaxis(total, -1, 0)

    def kirchhoff(self, modes: np.ndarray) -> np.ndarray:
        tensors, size = self.element.tensors(modes), self.element.dimension
        for chunk, [(stretch, stress), *_] in self._each(modes):
            tensors[chunk, :size, :size] = np.einsum("ikp,jkp->pij", stretch.piola(stress), stretch.F)
        return tensors

    def _whole(self, quantity: Callable[[Stretch], np.ndarray]) -> np.ndarray:
        """Of the whole deformation, in the directions of the mesh."""
        values = np.empty_like(self.undo)
        for chunk in self._chunks:
            values[chunk] = np.moveaxis(quantity(self._stretched(chunk)[0]), -1, 0)
        return values

    def total_strain(self) -> np.ndarray:
        tensors, size = super().total_strain(), self.element.dimension
        tensors[:, :size, :size] = self._whole(Stretch.strain)
        return tensors

    def inverse_stretch(self) -> np.ndarray:
        return self._whole(Stretch.inverse)


def _last(values: np.ndarray) -> np.ndarray:
    """With the points last."""
    return np.moveaxis(values, 0, -1).copy()


def _flat(blocks: list[np.ndarray]) -> np.ndarray:
    return np.concatenate([block.reshape(-1, block.shape[-1]) for block in blocks])
