"""One flux, source or surface law that reads the fields. It is lumped at the sites, as storage is."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.classes import Expr

from dplast.fem import Body, DrivenLaw, parallel
from dplast.fem.arguments import check_readable
from dplast.fem.kernels import pointwise, vector_assembler
from dplast.fem.symbolic import CompiledByForm, lift
from dplast.loads.conditions import label, loads_of
from dplast.loads.load import Scope
from dplast.mesh.domain import Domain
from dplast.mesh.parts import part_of
from dplast.transport.conditions import Flux, Recombination, Source

LEVELS = 2.0 ** np.arange(-100, 111)  # concentrations to try where nothing tells their size
_HALVINGS, _BISECTIONS = 10, 40


def _outflow(condition: Any, values: Mapping[str, Any], c: Expr, partners: Sequence[Expr]) -> tuple[Any, Any]:
    """Per area or volume, and the least of the values that must not be negative."""
    if isinstance(condition, Flux | Source):
        return (1 if isinstance(condition, Flux) else -1) * values["value"], 0
    coefficient, ambient = values["coefficient"], values["ambient"]
    if isinstance(condition, Recombination):
        return coefficient * (c * sum(map(abs, partners), abs(c)) - ambient**2), ufl.min_value(coefficient, ambient)
    return coefficient * (c - ambient), coefficient


class RateLaw:
    """One condition. Its law reads the concentration from ``point``, which need not be the solver's.

    A law such as Butler and Volmer's has no value outside a range of c, which Newton's method may leave. There it goes
    on as its tangent at a point within the range, and the sites are ``outside``.

    ``variables`` are its own concentration, and then those of the other species.
    """

    def __init__(
        self, body: Body, domain: Domain, condition: Any, scope: Scope, point: fd.Function, variables: Sequence[Expr]
    ) -> None:
        self.condition, self.name = condition, label(condition)
        self._comm, self._point, (self._c, *self._others) = body.comm, point, variables
        partners = getattr(condition, "partners", None) or ()
        check_readable(self.name, partners, scope.fields)
        self._partners = [scope.fields[name] for name in partners if scope.fields[name] is not self._c]
        self._loads = {key: load.bound(scope) for key, load in loads_of(condition).items()}
        self._weights = vector_assembler(body.weighted(lift(1.0), part_of(domain, condition).measure(4)))()
        self._on = self._weights > 0
        self._inside = body.at_sites()
        self._inside.dat.data[:] = self._on
        result = body.at_sites(rows := 3 + len(self._others))
        self._compiled = CompiledByForm(lambda expression: pointwise(expression, result, self.name))
        self._values: dict[str, Any] = {}
        self.defined_at = np.full(body.sites.size, np.nan)  # the last c at which it had a value and a slope
        self._last = np.full((rows, body.sites.size), np.nan)  # those

    def prepare(self, time: float) -> None:
        values = {key: load.at(time, self._comm) for key, load in self._loads.items()}
        if any(value is not self._values.get(key) for key, value in values.items()):
            outflow, least = map(ufl.as_ufl, _outflow(self.condition, values, self._c, self._partners))
            self._values = values
            acting = ufl.conditional(self._inside > 0, outflow, 0)
            self.law = DrivenLaw(self.name, acting, self._inside.function_space())
            by_c, *by_others = (ufl.diff(outflow, each) for each in (self._c, *self._others))
            self.kernel = self._compiled(ufl.as_vector([outflow, by_c, least, *by_others]))

    def _evaluate(self, c: np.ndarray) -> np.ndarray:
        """The outflow, its slope, the least value and the slopes by the other species, as rows."""
        self._point.dat.data[:] = c
        return np.where(self._on, self.kernel().dat.data_ro.T, 0)

    def _points_within(self, c: np.ndarray) -> Iterator[np.ndarray]:
        last = self.defined_at
        yield from (last + (c - last) / 2**count for count in range(1, _HALVINGS))
        yield last
        yield from (np.full_like(c, level) for level in LEVELS[np.argsort(np.abs(np.log(LEVELS)))])

    def _short_of_pole(self, c: np.ndarray, at_c: np.ndarray) -> np.ndarray:
        """Where the way to ``c`` crosses a pole, a point before that; elsewhere NaN.

        Beyond its pole, an isotherm such as c / (1 - c) has other solutions. A law that has changed against its slope
        at both ends has crossed a pole or a jump, and bisection shows which.
        """
        near, far, at_far = self.defined_at, c, at_c
        suspect, pole = _against_slopes(near, self._last, far, at_far), np.zeros(len(c), dtype=bool)
        if parallel.anywhere(self._comm, suspect):
            at_near = self._evaluate(near)  # since the time or other fields may have changed
            size = np.abs(at_near[0]) + np.abs(at_c[0])
            for _ in range(_BISECTIONS):
                suspect &= _against_slopes(near, at_near, far, at_far)
                pole |= suspect & (np.abs(at_near[0]) > 100 * size)
                if not parallel.anywhere(self._comm, suspect & ~pole):
                    break
                at_middle = self._evaluate(middle := near + 0.47 * (far - near))  # a half may be the pole itself
                before = _against_slopes(near, at_near, middle, at_middle)
                far, at_far = np.where(before, middle, far), np.where(before, at_middle, at_far)
                near, at_near = np.where(before | pole, near, middle), np.where(before | pole, at_near, at_middle)
        return np.where(pole, (self.defined_at + near) / 2, np.nan)

    @np.errstate(all="ignore")
    def update(self, c: np.ndarray) -> None:
        outflow, slope, self.least, *by_others = at_c = self._evaluate(c)
        self.by_others = [self._weights * np.where(np.isfinite(each), each, 0) for each in by_others]
        short = self._short_of_pole(c, at_c)
        self.outside = ~np.isfinite(outflow) | np.isfinite(short)
        lacking = (self.outside | ~np.isfinite(slope)) & np.isfinite(c)
        usable = np.isfinite(c) & ~lacking
        defined_at, self._last = np.where(usable, c, self.defined_at), np.where(usable, at_c, self._last)
        for point in self._points_within(c) if parallel.anywhere(self._comm, lacking) else ():
            point = np.where(np.isfinite(short), short, point)
            value, tangent, *_ = at_point = self._evaluate(point)
            found = lacking & np.isfinite(value + tangent + point)
            outflow = np.where(found & self.outside, value + tangent * (c - point), outflow)
            slope = np.where(found, tangent, slope)
            defined_at, self._last = np.where(found, point, defined_at), np.where(found, at_point, self._last)
            lacking &= ~found
            if not parallel.anywhere(self._comm, lacking):
                break
        self.defined_at = defined_at
        self.outflow = self._weights * outflow
        self.slope = self._weights * np.where(lacking, 0, slope)


def _against_slopes(a: np.ndarray, at_a: np.ndarray, b: np.ndarray, at_b: np.ndarray) -> np.ndarray:
    """Whether a law has changed against its slope at both points, by more than rounding."""
    change = (at_b[0] - at_a[0]) * np.sign(b - a)
    notable = np.abs(change) > 1e-9 * (np.abs(at_a[0]) + np.abs(at_a[1] * a))
    return notable & (np.sign(at_a[1]) == -np.sign(change)) & (np.sign(at_b[1]) == -np.sign(change))
