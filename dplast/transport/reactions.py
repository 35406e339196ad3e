"""Immobile products. Each site's extents follow from its own ``c`` by a backward-Euler step."""

from collections.abc import Mapping, Sequence

import numpy as np
import ufl
from ufl.classes import Expr

from dplast.errors import InputError, place
from dplast.fem import Body, parallel
from dplast.fem.cells import evaluated, node_coordinates
from dplast.fem.kernels import blaming, pointwise
from dplast.fem.laws import call_law, reading
from dplast.fem.symbolic import lift, reads, scalar
from dplast.transport.terms import Placed, Terms

_ITERATIONS = 120  # a rate that stops dead is found by bisection


class Reactions:
    """Arrays are (site, extent). The unknowns are the ``rates``, which keep their digits in the shortest step."""

    def __init__(self, body: Body, fields: Mapping[str, Expr], terms: Terms, placed: Sequence[Placed]) -> None:
        self._body, self.functions, count = body, terms.extents, len(terms.extents)
        self.consumes, self.initial, inside = np.zeros((3, body.sites.size, count))
        self.rates, self.slopes = 0 * inside, {name: body.at_sites() for name in self.functions}  # d extent / d c
        own = {name: ufl.variable(each) for name, each in {"c": terms.concentration, **self.functions}.items()}
        rates: list[Expr] = [0] * count
        for reaction, cells in placed:
            index, name = list(self.functions).index(reaction.name), f"The rate of {reaction.name!r}"
            here = np.ones(len(inside), dtype=bool) if cells is None else body.sites.of_cells(cells)
            if parallel.anywhere(body.comm, inside[here, index]):
                raise InputError(f"Two reactions in one place are called {reaction.name!r}. Give each its own name.")
            inside[here, index], self.consumes[here, index] = 1, reaction.consumes
            with blaming("A Reaction's initial extent"):
                start = reaction.initial
                start = evaluated(lift(start), body.sites.space)[here] if isinstance(start, Expr) else start
            self.initial[here, index] = start
            with reading(fields):
                rate = scalar(name, call_law(name, reaction.rate, (), **own))
            if cells is not None:
                (flags := body.at_sites()).dat.data[:] = here
                rate = ufl.conditional(flags > 0.5, rate, 0)
            rates[index] += rate
        extents = list(self.functions.values())
        self._alone = np.array([not reads(rate, extents[:i] + extents[i + 1 :]) for i, rate in enumerate(rates)])
        entries = [entry for rate in rates for entry in (rate, *(ufl.diff(rate, each) for each in own.values()))]
        self.evaluate = pointwise(ufl.as_vector(entries), body.at_sites(len(entries)), "A reaction's rate")
        self.trouble: str | None = None  # why the last update failed

    def show(self, extents: np.ndarray) -> None:
        self.extents = extents
        for function, column in zip(self.functions.values(), extents.T, strict=True):
            function.dat.data[:] = column

    def _at(self, extents: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The rates, and their derivatives by c and by the extents. An infinite slope, as of a root, is left out."""
        self.show(extents)
        table = self.evaluate().dat.data_ro.reshape(*extents.shape, extents.shape[1] + 2)
        slopes = np.where(np.isfinite(table[..., 1:]), table[..., 1:], 0)
        return table[..., 0].copy(), slopes[..., 0], slopes[..., 1:]

    def begin(self, before: np.ndarray, length: float) -> None:
        self._before, self._length, self.rates = before, length, 0 * before

    @np.errstate(all="ignore")
    def update(self) -> None:
        """Solve ``v = rate(c, before + length v)``, by Newton's method within brackets. A failure leaves NaN."""
        comm, length, v = self._body.comm, self._length, np.nan_to_num(self.rates)
        low, high, good, identity = np.full_like(v, -np.inf), np.full_like(v, np.inf), 0 * v, np.eye(v.shape[1])
        folded = np.zeros(v.shape, dtype=bool)  # whether a bracket ends where the rate outruns the step
        for _ in range(_ITERATIONS):
            rates, by_c, by_extent = self._at(self._before + length * v)
            jacobian, defined = identity - length * by_extent, np.isfinite(rates).all(axis=1, keepdims=True)
            stable = (jacobian[:, :, 0] if v.shape[1] == 1 else np.linalg.det(jacobian)[:, None]) > 0
            jacobian, usable = np.where(stable[..., None], jacobian, identity), defined & stable
            excess = np.where(usable, v - rates, v - good)  # where it has no value, it has gone too far
            folded = (defined & ~stable) | (folded & ~(usable & (excess * v > 0)))
            steps = _solve(jacobian, np.stack([-excess, by_c], axis=2))
            low, high = np.where(self._alone & (excess < 0), v, low), np.where(self._alone & (excess > 0), v, high)
            sizes = np.abs(self.extents) + 1e-8 * np.array([parallel.magnitude(comm, x) for x in self.extents.T])
            newton, good = np.where(usable, v + steps[..., 0], (v + good) / 2), np.where(usable, v, good)
            done = usable & (length * np.abs(newton - v) <= 1e-8 * sizes)
            pinned = ~done & (length * (high - low) <= 1e-15 * sizes)
            outside = ~done & ((newton <= low) | (newton >= high)) & np.isfinite(high - low)
            v = np.where(pinned, np.where(high > 0, low, high), np.where(outside, (low + high) / 2, newton))
            failed = ~(done | (pinned & ~folded)).all(axis=1)
            hopeless = parallel.anywhere(comm, (pinned & folded) | (~usable & (excess == 0).all(axis=1, keepdims=True)))
            if hopeless or not parallel.anywhere(comm, failed):
                break
        self._explain(failed, defined[:, 0])
        self.rates, by_c = np.where(failed[:, None], np.nan, v), np.where(pinned, 0, steps[..., 1])
        self.show(self._before + length * self.rates)
        for function, column in zip(self.slopes.values(), by_c.T, strict=True):
            function.dat.data[:] = length * column
        self.growth = np.einsum("sii->si", by_extent)  # of a disturbance of each
        self._speeds = speeds = np.maximum(-self.growth, 0)
        self.sink, self.sink_slope = (self.consumes * self.rates).sum(axis=1), (self.consumes * by_c).sum(axis=1)
        rounding = np.abs(self.extents) * (speeds / (1 + length * speeds) + pinned / (length or 1))
        self.sink_size = (np.abs(self.consumes) * (np.abs(self.rates) + rounding)).sum(axis=1)

    def _explain(self, failed: np.ndarray, defined: np.ndarray) -> None:
        self.trouble = None
        if parallel.anywhere(self._body.comm, failed):
            where = node_coordinates(self._body.sites.space)
            finite, point = parallel.at_minimum(self._body.comm, 1.0 * defined[failed], where[failed])
            self.trouble = f"The likely cause is a reaction's rate, which {'runs away' if finite else 'is not finite'} "
            self.trouble += f"at {place(point)}. Check its law over all c and extents, or set Reaction(initial=)."

    @np.errstate(all="ignore")
    def short_of_rest(self, wanted: np.ndarray) -> np.ndarray:
        """Just after a solve: extents on the way to those ``wanted``, but not beyond where a reaction would stop."""
        solved, room = self.extents, 0.999 * np.abs(self.rates) / self._speeds
        change = np.sign(wanted - solved) * np.fmin(np.abs(wanted - solved), room)
        for share in (0.5, 0.5, 0):
            beyond = (np.sign(self._at(solved + change)[0]) != np.sign(change)) & (change != 0)
            if not parallel.anywhere(self._body.comm, beyond):
                break
            change[beyond] *= share
        self.show(solved)
        return solved + change

    def bound(self, extents: np.ndarray) -> np.ndarray:
        """The species in the products, at each site."""
        return (self.consumes * extents).sum(axis=1)


def _solve(matrices: np.ndarray, right: np.ndarray) -> np.ndarray:
    return right / matrices if matrices.shape[1] == 1 else np.linalg.solve(matrices, right)
