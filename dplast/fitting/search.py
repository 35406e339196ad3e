"""The search for the least misfit, by SciPy's trust-region method."""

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
NUMERICAL = 2e-3  # a misfit below this share of the peak may be the simulations' own error
_LENIENCY = 2  # a trial keeps the best run's steps in time while their error is within this factor of what is allowed
_REACH = 0.3  # the first step changes the result by about this share of its peak, at most
_TRIALS, _ROUNDS = 100, 6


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
        for count in range(_ROUNDS):
            before = self._weights.squares(self.best.result)
            self._minimise(central=count > 0)
            stalled = count > 0 and self._in_chi_square(before - self._weights.squares(self.best.result)) < _NEAR
            self._jacobian = self._differences.at(self._base, central=True)
            if self._weights.revise(self.best.result, self.uncertainty().leverages):
                continue
            gain = self._possible_gain()
            if self._in_chi_square(gain) < _NEAR:
                return True
            if stalled:  # derivatives promise too much where the model is curved, or rough
                resolved = self._weights.squares(self._runs.layout.values + NUMERICAL * self._runs.layout.peaks)
                return self._in_chi_square(gain) < _FAR or gain < resolved
        return False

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

    def _units(self) -> np.ndarray:
        """The change of each parameter that the optimiser takes for 1."""
        parameters, lengths = self._parameters, np.linalg.norm(self._weighted, axis=0)
        whole = np.linalg.norm(self._runs.layout.peaks / self._weights.sigma)
        decisive = np.divide(whole, lengths, out=np.full_like(lengths, np.inf), where=lengths > 0)
        unsized = parameters.sizes(self.best.point) == 0
        parameters.usual_sizes[unsized] = np.nan_to_num(decisive, posinf=1)[unsized]
        return np.minimum(_REACH * decisive, parameters.sizes(self.best.point))

    def _minimise(self, central: bool) -> None:
        from scipy.optimize import least_squares

        self._show()
        self._linearise(central)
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
            self.best = outcome
            self._iterations += 1
            self._show()
        if promised < _NEGLIGIBLE:
            raise _Finished
        return np.nan * self._weights.sigma if outcome.failure else self._weights.residuals(outcome.result)

    def _show(self) -> None:
        self._runs.say(
            f"fit: step {self._iterations}, {self._runs.count} runs, {tqdm.format_interval(monotonic() - self._began)}"
            f"  misfit {100 * self._weights.rms(self.best.result):.4g} %  {self._parameters.text(self.best.point)}"
        )
