"""The search for the least misfit, by SciPy's trust-region method."""

from collections.abc import Iterator
from contextlib import suppress
from time import monotonic

import numpy as np
from tqdm import tqdm

from dplast.fitting.differences import Differences
from dplast.fitting.parameters import Parameters
from dplast.fitting.runs import Outcome, Runs
from dplast.fitting.uncertainty import Uncertainty
from dplast.fitting.weights import Weights

# As gains in chi-square, in which a parameter that is one standard error off costs 1.
_NEGLIGIBLE, _NEAR, _FAR = 0.02, 0.25, 4
NUMERICAL = 2e-3  # a misfit below this share of an experiment's range may be the simulations' own error
_LENIENCY = 2  # a trial keeps the best run's steps in time while their error is within this factor of what is allowed
_REACH = 0.3  # the first step changes the result by about this share of the data's range or of the misfit, at most
_DECADES = 5  # how far to look for a better value of a parameter that the data seem to leave open
_FEEBLE = 100  # a guess is far off if no parameter would matter unless it changed by this many times its size
_TRIALS, _ROUNDS = 100, 12
_JUMPS = "If it is the time of a row, interpolate between the rows; if it is a count, fit something smooth instead."


class _Finished(Exception):
    """The optimiser has no step left that is worth taking."""


class Search:
    """``best`` is the run with the least misfit so far. ``jacobian`` was taken at ``base``, which is or was that."""

    def __init__(self, runs: Runs, parameters: Parameters, weights: Weights, first: Outcome) -> None:
        self._runs, self._parameters, self._weights = runs, parameters, weights
        self._differences = Differences(runs, parameters, np.eye(len(first.point)))
        self.best = self._base = first
        self._jacobian: np.ndarray | None = None
        self.failure = ""  # of the last trial that had one
        self._began, self._iterations = monotonic(), 0

    def run(self) -> bool:
        """Whether it converges. Forward differences bring it near, and central ones confirm that or go on."""
        self._linearise(central=True)
        self._weights.begin(self._responses())
        sizes = self._parameters.sizes(self.best.point)
        if (self._decisive() > _FEEBLE * sizes).all() and sizes.all():  # a local search would wander off
            self._look_further(converged=False)
        central = False
        for _ in range(_ROUNDS):
            before = self._weights.squares(self.best.result)
            self._minimise(central)
            stalled = central and self._in_chi_square(before - self._weights.squares(self.best.result)) < _NEAR
            central = True
            self._jacobian = self._differences.at(self._base, central)
            self._parameters.learn_sizes(self._decisive())
            if self._weights.revise(self.best.result, self.uncertainty().leverages, self._responses()):
                continue
            gain = self._possible_gain()
            if self._in_chi_square(gain) >= _NEAR and not stalled:
                continue
            # Derivatives promise too much where the model is curved, or rough.
            converged = not self._matters(gain) and self._has_slopes()
            if not self._look_further(converged):
                return converged
            central = False
        return False

    def _matters(self, squares: float) -> bool:
        """Whether a sum of squares is more than noise, or the simulations' own errors, could make."""
        layout = self._runs.layout
        numerical = self._weights.squares(layout.values + NUMERICAL * layout.ranges)
        return self._in_chi_square(squares) > _FAR and squares > numerical

    def _has_slopes(self) -> bool:
        """If not, ``failure`` says why. A parameter whose effect is lost in noise has the slope zero."""
        for name, jump in zip(self._parameters.names, self._differences.jumps, strict=True):
            if self._matters(((jump / self._weights.sigma) ** 2).sum()):
                self.failure = f"The result jumps with {name}, so it has no derivative. {_JUMPS}"
                return False
        if not self._weighted.any():
            self.failure = f"The result does not change with the parameters near these values. {_JUMPS}"
            return False
        return True

    def _look_further(self, converged: bool) -> bool:
        """Whether a power of ten times a parameter is better. Far from its value, a parameter may have no effect."""
        if converged and self._weights.explains(self.best.result):
            return False
        vague = self.uncertainty().errors > self._parameters.magnitudes(self.best.point)
        chosen, start = vague | (not converged), self._parameters.start
        # The search may have run from the guess along a valley, in which several parameters are far off together.
        origins = [self.best.point, *[start] * (not np.array_equal(start, self.best.point))]
        trials = (each for origin in origins for each in self._decades(origin, chosen))
        found = min(trials, key=self._loss, default=self.best)
        better = self._matters(-self._loss(found)) if converged else self._loss(found) < 0
        if better:
            self._improve(found)
        return better

    def _loss(self, outcome: Outcome) -> float:
        """In the sum of squares, against the best."""
        if outcome.failure:
            return np.inf
        return self._weights.squares(outcome.result) - self._weights.squares(self.best.result)

    def _decades(self, origin: np.ndarray, chosen: np.ndarray) -> Iterator[Outcome]:
        """Runs with each chosen parameter at ever larger and smaller powers of ten, until they are worse."""
        parameters = self._parameters
        rays = [(index, factor) for index in np.flatnonzero(chosen).tolist() for factor in (0.1, 10.0)]
        last = dict.fromkeys(rays, 0.0 if origin is self.best.point else np.inf)
        for power in range(1, _DECADES + 1):
            points = {(index, factor): parameters.times(origin, index, factor**power) for index, factor in rays}
            rays = [ray for ray in rays if parameters.allows(points[ray])]
            outcomes = self._runs.at([points[ray] for ray in rays], {})
            yield from outcomes
            losses = dict(zip(rays, map(self._loss, outcomes), strict=True))
            rays = [ray for ray in rays if losses[ray] < np.inf and not self._matters(losses[ray] - max(last[ray], 0))]
            last |= losses

    def _responses(self) -> np.ndarray:
        assert self._jacobian is not None
        return np.abs(self._jacobian) @ self._parameters.magnitudes(self._base.point)

    def _in_chi_square(self, squares: float) -> float:
        return squares / self._weights.variance(self.best.result)

    @property
    def _weighted(self) -> np.ndarray:
        assert self._jacobian is not None
        return self._jacobian / self._weights.sigma[:, None]

    def uncertainty(self) -> Uncertainty:
        deviation = self._weights.variance(self.best.result) ** 0.5
        sizes = self._parameters.sizes(self.best.point)
        return Uncertainty(self._weighted / deviation, sizes, self._differences.accuracy)

    @property
    def has_derivatives(self) -> bool:
        return self._jacobian is not None

    def _damped(self) -> np.ndarray:
        """The Jacobian, with rows that keep steps out of the directions that the data leave open."""
        lengths = np.linalg.norm(self._weighted, axis=0)
        sizes = self._parameters.sizes(self.best.point)
        lengths = np.where(lengths > 0, lengths, 1 / np.where(sizes > 0, sizes, 1))
        return np.vstack([self._weighted, np.diag(self._differences.accuracy * lengths)])

    def _best_step(self) -> tuple[np.ndarray, np.ndarray]:
        """Gauss and Newton's, within the bounds. Also the bounds that stop it."""
        from scipy.optimize import lsq_linear  # slow to import, and most runs do without

        lengths = np.linalg.norm(matrix := self._damped(), axis=0)
        target = np.append(-self._weights.residuals(self.best.result), 0 * lengths)
        size = np.linalg.norm(target) or 1
        room = [(side - self.best.point) * lengths / size for side in (self._parameters.low, self._parameters.high)]
        solution = lsq_linear(matrix / lengths, target / size, room, method="bvls")
        return solution.x * size / lengths, solution.active_mask

    def _gain(self, outcome: Outcome, step: np.ndarray) -> float:
        """In the sum of squares, as the derivatives predict it."""
        residuals = self._weights.residuals(outcome.result)
        return float((residuals**2).sum() - ((residuals + self._weighted @ step) ** 2).sum())

    def _possible_gain(self) -> float:
        return self._gain(self.best, self._best_step()[0])

    def at_bounds(self) -> np.ndarray:
        """-1 or 1 for each parameter that the data press against its lower or upper bound, and else 0."""
        step, sides = self._best_step()
        return np.where(np.abs(step) <= 0.01 * self._parameters.sizes(self.best.point), sides, 0)

    def _linearise(self, central: bool) -> None:
        self._jacobian = self._differences.at(self.best, central)
        self._base = self.best

    def _decisive(self) -> np.ndarray:
        """The change of each parameter that moves the result by the data's range, or the misfit if that is more."""
        weights, lengths = self._weights, np.linalg.norm(self._weighted, axis=0)
        ranges = weights.squares(self._runs.layout.values + self._runs.layout.ranges)
        whole = max(ranges, weights.squares(self.best.result), weights.variance(self.best.result)) ** 0.5
        return np.divide(whole, lengths, out=np.full_like(lengths, np.inf), where=lengths > 0)

    def _units(self) -> np.ndarray:
        """The change of each parameter that the optimiser takes for 1."""
        self._parameters.learn_sizes(decisive := self._decisive())
        return np.minimum(_REACH * decisive, self._parameters.sizes(self.best.point))

    def _minimise(self, central: bool) -> None:
        from scipy.optimize import least_squares

        self._show()
        self._linearise(central or self._base is self.best)
        parameters, origin, units = self._parameters, self.best.point, self._units()
        start = np.full(len(units), len(units) ** -0.5)  # SciPy takes its norm for the first trust radius
        low, high = (start + (side - origin) / units for side in (parameters.low, parameters.high))
        called = False

        def residuals(x: np.ndarray) -> np.ndarray:
            nonlocal called
            point = np.clip(origin + units * (x - start), parameters.low, parameters.high)
            found = self._trial(point) if called else self._weights.residuals(self.best.result)
            called = True
            return np.append(found, 0 * x)

        def jacobian(x: np.ndarray) -> np.ndarray:
            if self._base is not self.best:
                self._linearise(central)
            return self._damped() * units

        with suppress(_Finished):
            least_squares(residuals, start, jacobian, (low, high), ftol=None, xtol=1e-12, gtol=None, max_nfev=_TRIALS)

    def _trial(self, point: np.ndarray) -> np.ndarray:
        """The residuals. Where they are not finite, the optimiser shortens its step."""
        if not np.isfinite(point).all():  # its step from a perfect fit
            raise _Finished
        promised = self._in_chi_square(self._gain(self._base, point - self._base.point))
        [outcome] = self._runs.at([point], self.best.record.taken, _LENIENCY)
        if outcome.failure:
            self.failure = outcome.failure
            self._runs.say(f"fit: a trial has failed, so the step is shortened. {outcome.failure.splitlines()[0]}")
        elif self._weights.squares(outcome.result) < self._weights.squares(self.best.result):
            self._improve(outcome)
        # A step may promise little only because it is short, and the optimiser lengthens those that succeed.
        if promised < _NEGLIGIBLE and (self.best is not outcome or self._in_chi_square(self._possible_gain()) < _NEAR):
            raise _Finished
        return np.nan * self._weights.sigma if outcome.failure else self._weights.residuals(outcome.result)

    def _improve(self, outcome: Outcome) -> None:
        self.best = outcome
        self._iterations += 1
        self._show()

    def _show(self) -> None:
        self._runs.say(
            f"fit: step {self._iterations}, {self._runs.count} runs, {tqdm.format_interval(monotonic() - self._began)}"
            f"  misfit {100 * self._weights.rms(self.best.result):.4g} %  {self._parameters.text(self.best.point)}"
        )
