"""What each site holds: the mobile species and that in the traps.

After a backward-Euler step of ``1/r`` from ``b``, a trap of density ``N`` holds ``(r b + k c N) / (r + k c + p)``.
A kernel gives the rates ``k`` and ``p``. An Oriani trap has ``r = 0``, and so has any trap in steady diffusion.
Decay adds to the ``p`` of a kinetic trap.
"""

from collections.abc import Callable, Mapping, Sequence
from itertools import cycle

import firedrake as fd
import numpy as np
import ufl
from ufl.classes import Expr

from dplast.errors import InputError, MaterialError
from dplast.fem import Body, DrivenLaw, parallel
from dplast.fem.cells import evaluated, worst_node
from dplast.fem.kernels import blaming, pointwise, vector_assembler
from dplast.fem.laws import also_reading, call_law, reading
from dplast.fem.recovery import AtSites
from dplast.fem.symbolic import is_function, lift, reads, scalar
from dplast.materials.species import KineticTrap, Trap, trap_rates
from dplast.transport.terms import Placed, Terms

_ITERATIONS = 100


class Traps:
    """All traps, at the sites. ``slopes`` are the extents' by c, and ``others`` the Functions of other species.

    ``held`` and ``densities`` have a column for each trap. ``capacity`` is the derivative of the ``total`` by c.
    Private arrays have a row for each trap, which is faster.
    """

    def __init__(
        self,
        body: Body,
        fields: AtSites,
        terms: Terms,
        traps: Sequence[Placed],
        slopes: Mapping[str, fd.Function],
        others: Sequence[fd.Function],
    ) -> None:
        self.body, self._fields, self.count, self._c = body, fields, len(traps), terms.concentration
        self.named = _by_name(body.comm, traps)
        self.density_laws: list[Expr] = []
        self._density_of = [self._density(*trap) for trap in traps]
        laws = [trap for trap, _ in traps]
        self._kinetic = np.array([[isinstance(law, KineticTrap)] for law in laws])
        self._decay = terms.decay * self._kinetic
        self._occupancies = np.array([[getattr(law, "initial_occupancy", None)] for law in laws], dtype=float)
        c = ufl.variable(self._c)
        extents = {name: terms.extents[name] + slope * (c - self._c) for name, slope in slopes.items()}
        self._assumed = body.at_sites()  # what the laws read as c_trapped
        total = ufl.variable(self._assumed)
        own = dict(zip(terms.field_names, cycle([c, total, c + total])))
        with reading(fields), also_reading(extents | own):
            rates = [rate for kind in zip(*(trap_rates(law, c) for law in laws), strict=True) for rate in kind]
        self.laws = [DrivenLaw("a trap's rate", ufl.as_ufl(rate), body.sites.space) for rate in rates]
        self.laws += [DrivenLaw("a trap's density", x, body.at_points().function_space()) for x in self.density_laws]
        self.reads_total = any(reads(rate, [self._assumed]) for rate in rates)
        self._nonlinear = self.reads_total or any(reads(rate, [self._c, *others]) for rate in rates)
        entries = rates + [ufl.diff(rate, by) for by in (c, total) for rate in rates if self._nonlinear]
        self._kernel = pointwise(ufl.as_vector(entries), body.at_sites(len(entries)), "A trap")
        self._ones = np.ones(self.count)  # a product with these is faster than a sum
        self._shown: fd.Function | None = None
        self._before = self._held = np.zeros((self.count, body.sites.size))
        self.total, self.capacity = np.zeros((2, body.sites.size))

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

    def symbols(self) -> tuple[Expr, Expr]:
        """The ``total`` and the ``capacity``, for other laws."""
        if self._shown is None:
            self._shown = self.body.at_sites(2)
        return self._shown[0], self._shown[1]

    def prepare(self) -> None:
        """Take the densities and the rates from the current fields."""
        self._densities = np.array([density() for density in self._density_of])
        self._evaluate_rates()

    def _evaluate_rates(self) -> None:
        """As (value or derivative, capture or release, trap, site)."""
        table = self._kernel().dat.data_ro
        self._rates = np.ascontiguousarray(table.T).reshape(1 + 2 * self._nonlinear, 2, self.count, len(table))

    def begin(self, before: np.ndarray, inverse_step: float) -> None:
        """Set what they hold before a backward-Euler step."""
        self._before, self._inverse_step = np.ascontiguousarray(before.T), inverse_step * self._kinetic
        self._kept, self._loss = self._inverse_step * self._before, self._inverse_step + self._decay
        self._combine()

    def _combine(self) -> None:
        """The terms that c does not multiply: ``k N`` and ``r + p``."""
        capture, release = self._rates[0]
        self._captured, self._leaving = capture * self._densities, self._loss + release
        self._leaves = self._leaving.min(initial=1) > 0

    def update(self) -> None:
        """What they hold at the current c."""
        self._held, self._slopes = self._solved(self._after_step) if self.reads_total else self._after_step()[:2]
        self.add_up()

    def add_up(self) -> None:
        self.total, self.capacity = self._ones @ self._held, self._ones @ self._slopes
        if self._shown is not None:
            self._shown.dat.data[:] = np.column_stack([self.total, self.capacity])

    def coefficients(self, trap: int, starting: bool) -> list[np.ndarray]:
        """``N``, ``r b``, ``k``, ``r + p`` and ``c``. When ``starting``, those that keep a given occupancy."""
        density, c, [occupancy] = self._densities[trap], self._c.dat.data_ro, self._occupancies[trap]
        if starting and not np.isnan(occupancy):
            return [density, occupancy * density, np.zeros_like(c), np.ones_like(c), c]
        return [density, self._kept[trap], self._rates[0, 0, trap], self._leaving[trap], c]

    def set(self, trap: int, held: np.ndarray, slope: np.ndarray) -> None:
        """For one that other species share. ``add_up`` must follow."""
        self._held[trap], self._slopes[trap] = held, slope

    def _after_step(self) -> list[np.ndarray]:
        """What each holds, its derivative by c and, if the rates read such fields, that by the assumed total.

        Below c = 0, which only unbounded transport reaches, the law goes on as a straight line. It has a pole there.
        """
        if self._nonlinear:
            self._evaluate_rates()
            self._combine()
        c, capture = self._c.dat.data_ro, self._rates[0, 0]
        positive = np.maximum(c, 0)
        inverse = capture * positive
        inverse += self._leaving
        if not self._leaves:
            inverse[~(inverse > 0)] = 1
        np.reciprocal(inverse, out=inverse)
        held = self._captured * c
        held += self._kept
        held *= inverse
        by_c = capture * (held if c.min(initial=0) >= 0 else held * (c >= 0))
        np.subtract(self._captured, by_c, out=by_c)
        by_c *= inverse
        by_rates = [(k * (c * self._densities - positive * held) - p * held) * inverse for k, p in self._rates[1:]]
        return [held, by_c + by_rates[0], by_rates[1]] if by_rates else [held, by_c]

    def _at_start(self) -> list[np.ndarray]:
        """The same: in equilibrium, unless an occupancy is given."""
        held, *slopes = self._after_step()
        free = np.isnan(self._occupancies)
        return [np.where(free, held, self._occupancies * self._densities), *(np.where(free, x, 0) for x in slopes)]

    @np.errstate(all="ignore")
    def _solved(self, law: Callable[[], list[np.ndarray]]) -> list[np.ndarray]:
        """What each holds, and its derivative by c, where the rates read the total. Newton's method finds that.

        Where there are several solutions, the search starts from what the traps held before. A failure leaves NaN.
        """
        total = self._before.sum(axis=0)
        low, high = np.full((2, len(total)), [[-np.inf], [np.inf]])
        for _ in range(_ITERATIONS):
            self._assumed.dat.data[:] = total
            held, by_c, by_total = law()
            value, slope = held.sum(axis=0), by_total.sum(axis=0)
            unsolved = np.abs(value - total) > 1e-14 * np.abs(value) * (1 + np.abs(slope))
            if not parallel.anywhere(self.body.comm, unsolved):
                break
            low, high = np.where(value > total, total, low), np.where(value < total, total, high)
            newton = total + (value - total) / (1 - slope)
            otherwise = np.where(np.isfinite(high - low), (low + high) / 2, value)
            total = np.where(unsolved, np.where((low < newton) & (newton < high), newton, otherwise), total)
        return [np.where(unsolved, np.nan, held), by_c / (1 - slope)]

    @property
    def held(self) -> np.ndarray:
        return self._held.T

    @property
    def densities(self) -> np.ndarray:
        return self._densities.T

    def check(self) -> None:
        bad = ~(np.isfinite(self._densities) & (self._densities >= 0)).all(axis=0)
        if worst := worst_node(self.body.sites.space, bad, self._densities.min(axis=0)):
            value, point = worst
            raise MaterialError(f"A trap density is {value:.4g} at {point}; keep it finite and not negative.")

    def filled(self, inverse_step: float) -> fd.Function:
        """What empty traps would hold, and take up, after a step."""
        self._fields.refresh()
        self.prepare()
        self.begin(np.zeros_like(self.held), inverse_step)
        self.update()
        result = self.body.at_sites(2 * self.count)
        result.dat.data[:] = np.vstack([self._held, self._slopes]).T
        return result

    def start(self) -> None:
        """What they hold at first."""
        self.prepare()
        self.check()
        self.begin(np.zeros_like(self.held), 0.0)
        self._held, self._slopes = self._solved(self._at_start) if self.reads_total else self._at_start()[:2]


def _by_name(comm: parallel.Comm, traps: Sequence[Placed]) -> dict[str, list[int]]:
    """The columns of the traps of each name, which regions may share."""
    named: dict[str, list[int]] = {}
    for index, (trap, cells) in enumerate(traps):
        if trap.name is None:
            continue
        for other in (traps[earlier].cells for earlier in named.setdefault(trap.name, [])):
            if cells is None or other is None or parallel.anywhere(comm, cells & other):
                raise InputError(f"Two traps in one place are called {trap.name!r}. Give each its own name.")
        named[trap.name].append(index)
    return named
