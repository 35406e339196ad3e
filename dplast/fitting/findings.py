"""What a user must be told about a fit before they quote it."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.special import ndtr

from dplast.fitting.layout import Layout
from dplast.fitting.parameters import Parameters
from dplast.fitting.search import NUMERICAL
from dplast.fitting.uncertainty import Uncertainty
from dplast.fitting.weights import CHANCE, Weights

_LARGE = 0.2  # an error, as a share of its parameter
_INFLATED = 3  # the factor by which other parameters enlarge an error, beyond which they are its cause
_CORRELATED = 0.9


def undetermined(uncertainty: Uncertainty, parameters: Parameters, point: np.ndarray) -> list[list[int]]:
    """Groups of parameters that stand in for each other. One that is alone hardly affects the result."""
    strengths = np.abs(uncertainty.correlation) - np.eye(len(point))
    traded = (uncertainty.inflations > _INFLATED) & ~uncertainty.idle
    values = np.where(parameters.logarithmic, 1, np.abs(point))
    vague = uncertainty.errors > np.where(traded, _LARGE * values, parameters.sizes(point))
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
    if weights.rms(result) < NUMERICAL:
        return
    parts = zip(measured.split(weights.residuals(result)), measured.split(np.abs(result)), strict=True)
    for number, (residuals, sizes) in enumerate(parts, 1):
        where = f" of experiment {number}" * measured.several
        likeness = residuals[1:] @ residuals[:-1] / (residuals @ residuals or 1)
        if ndtr(-likeness * len(residuals) ** 0.5) < CHANCE:
            yield (
                f"Neighbouring residuals{where} are alike (correlation {likeness:.2f}), so they are not noise alone: "
                "the model lacks something, or this is a local minimum. The true errors may be "
                f"{((1 + likeness) / (1 - likeness)) ** 0.5:.1f} times those stated, or more."
            )
        elif _grow_with(residuals, sizes):
            yield (
                f"The scatter{where} grows with the signal, which the errors do not allow for. Give the standard "
                "deviation of each measurement as sigma."
            )


def _grow_with(residuals: np.ndarray, sizes: np.ndarray) -> bool:
    """Breusch and Pagan's test, on the ranks of the sizes."""
    ordered = np.sort(sizes)
    ranks = np.searchsorted(ordered, sizes) + np.searchsorted(ordered, sizes, "right") - len(sizes)
    spread = (residuals**2).mean() * np.sqrt(2 * ranks @ ranks)
    return bool(spread and ndtr(-(residuals**2) @ ranks / spread) < CHANCE)


def of_prediction(predicted: Layout, errors: np.ndarray) -> Iterator[str]:
    if np.isinf(errors).any():
        yield "The prediction depends on parameters that the data cannot determine, so its error is infinite."
    elif (errors > predicted.peaks / 2).any():
        yield "The prediction's error is over half of its value. It is a linear estimate, and so only a rough one."
    elif not errors.any():
        yield (
            "The prediction does not change with the parameters, so its error is zero. If it is the time of a row, "
            "interpolate between the rows; if it is the end of a run, the event may lie beyond."
        )
