"""Fits the parameters of a model to measurements, and states their errors."""

from collections.abc import Callable, Collection, Mapping
from functools import partial
from typing import Any

import numpy as np

from dplast.errors import DplastError, check_count
from dplast.fem import parallel
from dplast.fitting import findings
from dplast.fitting.differences import Differences
from dplast.fitting.layout import Layout
from dplast.fitting.parameters import Parameters
from dplast.fitting.result import Fit, Prediction
from dplast.fitting.runs import Runs
from dplast.fitting.search import Search
from dplast.fitting.uncertainty import Uncertainty
from dplast.fitting.weights import Weights
from dplast.simulation.watch import holding_interrupts

_SO_FAR = "These are the best values so far, and their errors are provisional. To go on, pass them as the guess."


def fit(
    model: Callable[..., Any],
    measured: Any,
    guess: Mapping[str, float],
    *,
    bounds: Mapping[str, Any] | None = None,
    log: Collection[str] = (),
    sigma: Any = None,
    workers: int | None = None,
    progress: bool = True,
) -> Fit:
    """Find the values for which ``model(**values)`` is nearest to ``measured``: an array, or a list of them.

    ``bounds`` maps names to ``(low, high)``, and ``log`` names the parameters that vary by factors. ``sigma`` is the
    standard deviation of the measurements; by default each experiment's is estimated from its misfit. ``workers`` is
    how many runs are made at once. Ctrl-C gives the best values so far.
    """
    if workers is not None:
        check_count("workers", workers)
    parameters, layout = Parameters(guess, bounds, log), Layout("measured", measured)
    weights, comm = Weights(layout, sigma, len(parameters.names)), parallel.world()
    runs_of = partial(Runs, parameters=parameters, workers=workers, progress=progress)
    search, trouble = None, ""
    try:
        with holding_interrupts(comm) as check:
            runs = runs_of(model, check=check)
            search = Search(runs, parameters, weights, runs.first(parameters.start, layout))
            if not search.run():
                trouble = f"The fit has not converged. {_SO_FAR} {search.failure}".strip()
            # On steps of its own, so that the model gives just this when the user calls it.
            [last] = runs.at([search.best.point], {})
            search.best = search.best if last.failure else last
    except (KeyboardInterrupt, DplastError) as error:
        if search is None:
            raise
        trouble = f"{str(error) or 'The fit was interrupted.'} {_SO_FAR}"
    result = _result(search, parameters, layout, weights, trouble, runs_of)
    search.best.record.repeat_warnings(comm)
    for note in result.notes:
        parallel.warn(comm, note)
    return result


def _result(
    search: Search, parameters: Parameters, layout: Layout, weights: Weights, trouble: str, runs_of: Callable[..., Runs]
) -> Fit:
    best, names = search.best, np.array(parameters.names)
    values, notes = parameters.values(best.point), [trouble] * bool(trouble)
    errors, correlation = np.full(len(names), np.nan), np.full((len(names), len(names)), np.nan)
    groups, sides, predict = [], np.zeros(len(names)), None
    if search.has_derivatives:
        uncertainty, sides = search.uncertainty(), search.at_bounds()
        errors = uncertainty.errors * np.where(parameters.logarithmic, list(values.values()), 1)
        correlation = uncertainty.correlation
        groups = [names[group].tolist() for group in findings.undetermined(uncertainty, parameters, best.point)]
        predict = partial(_predict, runs_of, parameters, best.point, uncertainty, sides == 0)
    notes += map(findings.of_group, groups)
    notes += [
        f"{name} is at its {'lower' if side < 0 else 'upper'} bound, and the data would take it further. Widen the "
        "bound if that is physical. The errors are as if it were free."
        for name, side in zip(names, sides, strict=True)
        if side
    ]
    if not trouble:
        notes += findings.of_residuals(layout, weights, best.result)
    return Fit(
        values=values,
        errors=dict(zip(values, errors.tolist(), strict=True)),
        correlation=correlation,
        predicted=layout.shaped(best.result),
        rms=weights.rms(best.result),
        converged=not trouble,
        undetermined=[name for name in values if any(name in group for group in groups)],
        at_bounds=names[sides != 0].tolist(),
        notes=notes,
        _measured=layout,
        _predict=predict,
    )


def _predict(
    runs_of: Callable[..., Runs],
    parameters: Parameters,
    point: np.ndarray,
    uncertainty: Uncertainty,
    free: np.ndarray,
    function: Callable[..., Any],
) -> Prediction:
    """To first order in the errors of the parameters."""
    comm, directions = parallel.world(), uncertainty.directions(free)
    with holding_interrupts(comm) as check:
        runs = runs_of(function, check=check)
        base = runs.first(point)
        runs.say(f"predict: the value is found, and its error takes about {2 * len(point)} more runs")
        differences = Differences(runs, parameters, directions)
        slopes = differences.at(base, central=True)
    errors = uncertainty.of(np.linalg.solve(directions, slopes.T).T)
    spreads = np.nan_to_num(uncertainty.of(np.linalg.inv(directions).T), posinf=0)  # in each direction
    base.record.repeat_warnings(comm)
    for doubt in findings.of_prediction(runs.layout, errors, differences.nonlinear_part(spreads)):
        parallel.warn(comm, doubt)
    return Prediction(runs.layout.shaped(base.result), runs.layout.shaped(errors))
