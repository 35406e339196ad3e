"""What each site holds: the mobile species and that in the traps."""

from collections.abc import Callable, Mapping, Sequence

import firedrake as fd
import numpy as np
import ufl
from ufl.classes import Expr

from dplast.errors import MaterialError
from dplast.fem import Body, parallel
from dplast.fem.cells import evaluated, worst_node
from dplast.fem.kernels import blaming, pointwise, vector_assembler
from dplast.fem.laws import also_reading, call_law, reading
from dplast.fem.recovery import AtSites
from dplast.fem.symbolic import RuntimeValue, is_function, lift, reads, scalar
from dplast.materials.species import Trap, initially_trapped, trapped
from dplast.transport.terms import Placed, Terms

_ITERATIONS = 100


class Traps:
    """All traps, evaluated at the sites. ``held`` has one column for each. ``slopes`` are the extents' by c."""

    def __init__(
        self, body: Body, fields: AtSites, terms: Terms, traps: Sequence[Placed], slopes: Mapping[str, fd.Function]
    ) -> None:
        self.body, self._fields, self.count, c = body, fields, len(traps), terms.concentration
        self._given = given = body.at_sites(2 * self.count)  # densities, then the accepted c_T
        self._result = body.at_sites(2 * self.count)  # c_T, then d c_T / d c
        self._inverse_step = RuntimeValue(0.0)
        self.density_laws: list[Expr] = []
        self._densities = [self._density(*trap) for trap in traps]
        variable, each = ufl.variable(c), [(index, trap) for index, (trap, _) in enumerate(traps)]
        extents = {name: terms.extents[name] + slope * (variable - c) for name, slope in slopes.items()}
        self._total = body.at_sites()  # what the laws read as c_trapped
        total = ufl.variable(self._total)
        with reading(fields), also_reading(extents | {"c_trapped": total, "c_total": variable + total}):
            laws = [trapped(trap, variable, given[i], given[self.count + i], self._inverse_step) for i, trap in each]
            self._initial = [initially_trapped(trap, variable, given[i]) for i, trap in each]
        self._evaluate = pointwise(
            ufl.as_vector([*laws, *(ufl.diff(law, variable) for law in laws)]), self._result, "A trap"
        )
        self._sums = None  # if the laws read the total: what they make of it in a step, and at the start
        if reads(sum(laws), [self._total]):
            self._sums = [
                pointwise(ufl.as_vector([sum(x), ufl.diff(sum(x), total)]), body.at_sites(2), "A trap")
                for x in (laws, self._initial)
            ]

    def update(self) -> fd.Function:
        """What they hold at the current c."""
        if not self._sums:
            return self._evaluate()
        feedback = self._find_total(self._sums[0])
        self._evaluate().dat.data[:, self.count :] /= (1 - feedback)[:, None]
        return self._result

    @np.errstate(all="ignore")
    def _find_total(self, summed: Callable[[], fd.Function]) -> np.ndarray:
        """Solve ``total = summed(total)`` by Newton's method within brackets, and return the slope of the sum.

        Where it has several solutions, the search starts from what the traps held before. A failure leaves NaN.
        """
        total = self._given.dat.data_ro[:, self.count :].sum(axis=1)
        low, high = np.full((2, len(total)), [[-np.inf], [np.inf]])
        for _ in range(_ITERATIONS):
            self._total.dat.data[:] = total
            value, slope = summed().dat.data_ro.T
            unsolved = np.abs(value - total) > 1e-14 * np.abs(value) * (1 + np.abs(slope))
            if not parallel.anywhere(self.body.comm, unsolved):
                return slope.copy()
            low, high = np.where(value > total, total, low), np.where(value < total, total, high)
            newton = total + (value - total) / (1 - slope)
            otherwise = np.where(np.isfinite(high - low), (low + high) / 2, value)
            total = np.where(unsolved, np.where((low < newton) & (newton < high), newton, otherwise), total)
        self._total.dat.data[unsolved] = np.nan
        return slope.copy()

    def symbols(self) -> tuple[Expr, Expr]:
        """The ``total`` and the ``capacity``."""
        entries = list(self._result)
        return sum(entries[: self.count]), sum(entries[self.count :])

    def _density(self, trap: Trap, cells: np.ndarray | None) -> Callable[[], np.ndarray]:
        body, name, sides = self.body, "The trap density", self.body.sites.sides
        self.density_laws.append(density := scalar(name, call_law(name, trap.density, ("kappa",))))
        inside = True if cells is None else body.sites.of_cells(cells)
        if not is_function(trap.density):
            with blaming(name):
                values = np.where(inside, evaluated(density, body.sites.space), 0)
            return lambda: values
        # A weighted mean around each node keeps the density positive and the number of traps exact.
        with blaming(name):
            integral = blaming(name)(vector_assembler(body.weighted(density, body.dx)))
        volumes = sides.total(vector_assembler(body.weighted(lift(1.0), body.dx))())
        return lambda: np.where(inside, sides.spread(sides.total(integral()) / volumes), 0)

    def prepare(self) -> None:
        """Take the densities from the current fields."""
        self._given.dat.data[:, : self.count] = np.column_stack([density() for density in self._densities])

    def begin(self, before: np.ndarray, inverse_step: float) -> None:
        """Set what they hold before a backward-Euler step."""
        self._given.dat.data[:, self.count :] = before
        self._inverse_step.assign(inverse_step)

    @property
    def densities(self) -> np.ndarray:
        return self._given.dat.data_ro[:, : self.count]

    def check(self) -> None:
        densities = self.densities
        bad = ~(np.isfinite(densities) & (densities >= 0)).all(axis=1)
        if worst := worst_node(self.body.sites.space, bad, densities.min(axis=1)):
            value, point = worst
            raise MaterialError(f"A trap density is {value:.4g} at {point}; keep it finite and not negative.")

    def filled(self, inverse_step: float) -> fd.Function:
        """What empty traps would hold, and take up, after a step."""
        self._fields.refresh()
        self.prepare()
        self.begin(np.zeros_like(self.held), inverse_step)
        return self.update()

    def initial(self) -> np.ndarray:
        self.prepare()
        self.check()
        if self._sums:
            self.begin(np.zeros_like(self.held), 0.0)
            self._find_total(self._sums[1])
        return np.column_stack([evaluated(law, self.body.sites.space) for law in self._initial])

    @property
    def held(self) -> np.ndarray:
        return self._result.dat.data_ro[:, : self.count]

    @property
    def total(self) -> np.ndarray:
        return self.held @ np.ones(self.count)

    @property
    def capacity(self) -> np.ndarray:
        """The derivative of the trapped total with respect to c."""
        return self._result.dat.data_ro[:, self.count :] @ np.ones(self.count)
