"""What a user must be told about a fit before they quote it."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.special import chdtri, ndtr

from dplast.fitting.layout import Layout
from dplast.fitting.parameters import Parameters
from dplast.fitting.search import NUMERICAL
from dplast.fitting.uncertainty import Uncertainty
from dplast.fitting.weights import CHANCE, Weights

_LARGE = 0.2  # an error, as a share of its parameter
_INFLATED = 3  # the factor by which other parameters enlarge an error, beyond which they are its cause
_USED = 4  # degrees of freedom, which the parameters and the trend of the variance are taken to use up
_CORRELATED = 0.9
_CURVED = 0.25  # as an exponential is whose error is half of its value


def undetermined(uncertainty: Uncertainty, parameters: Parameters, point: np.ndarray) -> list[list[int]]:
    """Groups of parameters that stand in for each other. One that is alone hardly affects the result."""
    strengths = np.abs(uncertainty.correlation) - np.eye(len(point))
    traded = (uncertainty.inflations > _INFLATED) & ~uncertainty.idle
    vague = uncertainty.errors > np.where(traded, _LARGE * parameters.magnitudes(point), parameters.sizes(point))
    partners = strengths >= np.minimum(strengths.max(axis=1, keepdims=True), _CORRELATED)
    _, groups = connected_components(partners & (vague & traded)[:, None], directed=False)
    return [np.flatnonzero(groups == group).tolist() for group in np.unique(groups[vague])]


def of_group(names: Sequence[str]) -> str:
    if len(names) == 1:
        return f"The data do not determine {names[0]}: it hardly changes the result. Fix it, or add an experiment."
    return (
        f"The data cannot tell {', '.join(names[:-1])} and {names[-1]} apart: a change in one is made up for by the "
        "others. Fix some of them, or add an experiment that separates them."
    )


def of_residuals(measured: Layout, weights: Weights, result: np.ndarray) -> Iterator[str]:
    """Standard errors take the residuals for independent noise of the stated size."""
    if weights.given and (variance := weights.variance(result)) > 1:
        yield f"The misfit is {variance**0.5:.3g} times sigma, so the errors have been enlarged by that factor."
    for number in weights.short:
        subject = f"Experiment {number + 1}" if measured.several else "The experiment"
        yield (
            f"{subject} is too short to show its scatter, so the errors that rest on it may be far too small or too "
            "large. Give the standard deviation of the measurements as sigma."
        )
    misfits = np.sqrt(measured.by_experiment(np.mean, (result - measured.values) ** 2))
    beyond_numerical = misfits > NUMERICAL * measured.ranges
    signals = np.where(measured.ranges > 0, result, 0)  # against data that are all zero, a result is its own residual
    parts = zip(*map(measured.split, (weights.residuals(result), signals, beyond_numerical)), strict=True)
    for number, (residuals, signal, notable) in enumerate(parts, 1):
        if not notable.any():
            continue
        where = f" of experiment {number}" * measured.several
        likeness = residuals[1:] @ residuals[:-1] / (residuals @ residuals or 1)
        if ndtr(-likeness * len(residuals) ** 0.5) < CHANCE:
            yield (
                f"Neighbouring residuals{where} are alike (correlation {likeness:.2f}), so they are not noise alone: "
                "the model lacks something, or this is a local minimum. The true errors may be "
                f"{((1 + likeness) / (1 - likeness)) ** 0.5:.1f} times those stated, or more."
            )
        elif _vary_with(residuals, signal):
            yield (
                f"The scatter{where} grows with the signal, or falls with it, which the errors do not allow for. Give "
                "the standard deviation of each measurement as sigma."
            )


def _vary_with(residuals: np.ndarray, signal: np.ndarray) -> bool:
    """Whether a variance that is exponential in the signal's ranks, or in their squares, is far the more likely.

    Ranks serve, since the zero of the signal may lie anywhere.
    """
    ordered, squares = np.sort(signal), residuals**2 / np.mean(residuals**2)
    ranks = np.searchsorted(ordered, signal) + np.searchsorted(ordered, signal, "right") - len(signal)
    for trend in (each / each.std() for each in (ranks, ranks**2 - np.mean(ranks**2)) if each.std()):
        variances = (squares * np.exp(np.outer(np.linspace(-4, 4, 81), trend))).mean(axis=1)
        if -(len(signal) - _USED) * np.log(variances.min()) > chdtri(1, CHANCE / 2):
            return True
    return False


def of_prediction(predicted: Layout, errors: np.ndarray, nonlinear: np.ndarray) -> Iterator[str]:
    """``nonlinear`` is by how much the prediction departs from a straight line within one standard error."""
    if np.isinf(errors).any():
        yield "The prediction depends on parameters that the data cannot determine, so its error is infinite."
    elif (nonlinear > _CURVED * predicted.by_experiment(np.max, errors)).any():
        yield "The prediction is far from linear within its error. That is a linear estimate, and so only a rough one."
    elif not errors.any():
        yield (
            "The prediction does not change with the parameters, so its error is zero. If it is the time of a row, "
            "interpolate between the rows; if it is the end of a run, the event may lie beyond."
        )
