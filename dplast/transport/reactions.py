"""Immobile products. Each site's extents follow from its own ``c`` by a backward-Euler step."""

from collections.abc import Mapping, Sequence

import numpy as np
import ufl
from ufl.classes import Expr

from dplast.errors import InputError
from dplast.fem import Body, DrivenLaw, parallel
from dplast.fem.cells import evaluated, position, worst_node
from dplast.fem.kernels import blaming, pointwise
from dplast.fem.laws import call_law, reading
from dplast.fem.symbolic import lift, reads, scalar
from dplast.transport.terms import Placed, Terms

_ITERATIONS = 120  # a rate that stops dead is found by bisection


class Reactions:
    """Arrays are (site, extent). The unknowns are the ``rates``, which keep their digits in the shortest step."""

    def __init__(self, body: Body, fields: Mapping[str, Expr], terms: Terms, placed: Sequence[Placed]) -> None:
        self._body, self.functions = body, terms.extents
        count = len(terms.extents)
        self.consumes, self.initial, inside = np.zeros((3, body.sites.size, count))
        self.rates = np.zeros_like(inside)
        self.slopes = {name: body.at_sites() for name in self.functions}  # d extent / d c
        own = {name: ufl.variable(each) for name, each in {"c": terms.concentration, **self.functions}.items()}
        rates: list[Expr] = [0] * count
        for reaction, cells in placed:
            index, name = list(self.functions).index(reaction.name), f"The rate of {reaction.name!r}"
            here = np.ones(len(inside), dtype=bool) if cells is None else body.sites.of_cells(cells)
            if parallel.anywhere(body.comm, inside[here, index]):
                raise InputError(f"Two reactions in one place are called {reaction.name!r}. Give each its own name.")
            inside[here, index], self.consumes[here, index] = 1, reaction.consumes
            with blaming("A Reaction's initial extent"), reading(position(body.mesh)):
                start = call_law("A Reaction's initial extent", reaction.initial, ())
                start = evaluated(lift(start), body.sites.space)[here] if isinstance(start, Expr) else start
            self.initial[here, index] = start
            with reading(fields):
                rate = scalar(name, call_law(name, reaction.rate, (), **own | dict.fromkeys(terms.names, own["c"])))
            if cells is not None:
                flags = body.at_sites()
                flags.dat.data[:] = here
                rate = ufl.conditional(flags > 0.5, rate, 0)
            rates[index] += rate
        named = zip(self.functions, rates, strict=True)
        self.laws = [DrivenLaw(f"the rate of {name!r}", rate, body.sites.space) for name, rate in named]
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
        self._before, self._length = before, length
        self.rates = np.zeros_like(before)

    @np.errstate(all="ignore")
    def update(self) -> None:
        """Solve ``v = rate(c, before + length v)``, by Newton's method within brackets. A failure leaves NaN."""
        comm, length = self._body.comm, self._length
        search = _Search(np.nan_to_num(self.rates), self._alone, length)
        for _ in range(_ITERATIONS):
            rates, by_c, by_extent = self._at(self._before + length * search.v)
            largest = np.array([parallel.magnitude(comm, extent) for extent in self.extents.T])
            search.iterate(rates, by_c, by_extent, np.abs(self.extents) + 1e-8 * largest)
            if parallel.anywhere(comm, search.hopeless) or not parallel.anywhere(comm, search.failed):
                break
        self._explain(search.failed, np.isfinite(rates).all(axis=1))
        self.rates = np.where(search.failed[:, None], np.nan, search.v)
        self.show(self._before + length * self.rates)
        for function, column in zip(self.slopes.values(), search.by_c.T, strict=True):
            function.dat.data[:] = length * column
        self.growth = np.einsum("sii->si", by_extent)  # of a disturbance of each
        self._speeds = speeds = np.maximum(-self.growth, 0)
        self.sink = (self.consumes * self.rates).sum(axis=1)
        self.sink_slope = (self.consumes * search.by_c).sum(axis=1)
        rounding = np.abs(self.extents) * (speeds / (1 + length * speeds) + search.pinned / (length or 1))
        self.sink_size = (np.abs(self.consumes) * (np.abs(self.rates) + rounding)).sum(axis=1)

    def _explain(self, failed: np.ndarray, defined: np.ndarray) -> None:
        self.trouble = None
        if worst := worst_node(self._body.sites.space, failed, 1.0 * defined):
            finite, point = worst
            self.trouble = (
                f"The likely cause is a reaction's rate, which {'runs away' if finite else 'is not finite'} "
                f"at {point}. Check its law over all c and extents, or set Reaction(initial=)."
            )

    @np.errstate(all="ignore")
    def short_of_rest(self, wanted: np.ndarray) -> np.ndarray:
        """Just after a solve: extents on the way to those ``wanted``, but not beyond where a reaction would stop."""
        solved = self.extents
        room = 0.999 * np.abs(self.rates) / self._speeds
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


class _Search:
    """Newton's method for the rates ``v``. Those that read no other extent, ``alone``, are kept within brackets."""

    def __init__(self, v: np.ndarray, alone: np.ndarray, length: float) -> None:
        self.v, self._alone, self._length = v, alone, length
        self._low, self._high = np.full_like(v, -np.inf), np.full_like(v, np.inf)
        self._last_usable = np.zeros_like(v)
        self._folded = np.zeros(v.shape, dtype=bool)  # whether a bracket ends where the rate outruns the step

    def iterate(self, rates: np.ndarray, by_c: np.ndarray, by_extent: np.ndarray, sizes: np.ndarray) -> None:
        """From the law's values and slopes at ``v``. ``sizes`` are those of the extents."""
        v, length = self.v, self._length
        identity = np.eye(v.shape[1])
        jacobian = identity - length * by_extent
        defined = np.isfinite(rates).all(axis=1, keepdims=True)
        stable = (jacobian[:, :, 0] if v.shape[1] == 1 else np.linalg.det(jacobian)[:, None]) > 0
        usable = defined & stable
        excess = np.where(usable, v - rates, v - self._last_usable)  # where it has no value, it has gone too far
        self._folded = (defined & ~stable) | (self._folded & ~(usable & (excess * v > 0)))
        self._low = low = np.where(self._alone & (excess < 0), v, self._low)
        self._high = high = np.where(self._alone & (excess > 0), v, self._high)

        steps = _solve(np.where(stable[..., None], jacobian, identity), np.stack([-excess, by_c], axis=2))
        newton = np.where(usable, v + steps[..., 0], (v + self._last_usable) / 2)
        self._last_usable = np.where(usable, v, self._last_usable)
        done = usable & (length * np.abs(newton - v) <= 1e-8 * sizes)
        self.pinned = ~done & (length * (high - low) <= 1e-15 * sizes)  # at a jump in the law
        outside = ~done & ((newton <= low) | (newton >= high)) & np.isfinite(high - low)
        following = np.where(outside, (low + high) / 2, newton)
        self.v = np.where(self.pinned, np.where(high > 0, low, high), following)
        self.by_c = np.where(self.pinned, 0, steps[..., 1])
        self.failed = ~(done | (self.pinned & ~self._folded)).all(axis=1)
        self.hopeless = (self.pinned & self._folded) | (~usable & (excess == 0).all(axis=1, keepdims=True))


def _solve(matrices: np.ndarray, right: np.ndarray) -> np.ndarray:
    return right / matrices if matrices.shape[1] == 1 else np.linalg.solve(matrices, right)
