"""The outcome of a fit, and what follows from it."""

from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from dplast.errors import InputError
from dplast.fitting.layout import Layout

_SHOWN = 0.9  # the least correlation that is printed


class Prediction(NamedTuple):
    """A result at the fitted values, and its standard error. Both have the shape of what the function gives."""

    value: Any
    error: Any


@dataclass(frozen=True, repr=False)
class Fit:
    """``errors`` are standard errors, and the rows of ``correlation`` are in the order of ``values``.

    ``rms`` is the misfit as a share of each experiment's peak. ``notes`` are the warnings that the fit has given.
    """

    values: dict[str, float]
    errors: dict[str, float]
    correlation: np.ndarray
    predicted: Any
    rms: float
    converged: bool
    undetermined: list[str]
    at_bounds: list[str]
    notes: list[str]
    _measured: Layout
    _predict: Callable[[Callable[..., Any]], Prediction] | None = field(default=None)

    def predict(self, function: Callable[..., Any]) -> Prediction:
        """Any other result with its standard error. ``function`` takes the parameters, as the model does."""
        if self._predict is None:
            raise InputError("This fit ended before it had errors to carry over. Fit again, with guess=result.values.")
        return self._predict(function)

    def plot(self, x: Any = None, *, xlabel: Any = None, ylabel: Any = None) -> Any:
        """A figure of each experiment beside the fit, above its residuals. ``x`` is shaped like the measurements.

        A label is one text, or a list with one for each experiment.
        """
        import matplotlib.pyplot as plt  # which takes long

        layout, count = self._measured, self._measured.count
        places = None if x is None else layout.split(layout.flat("x", x))
        figure = plt.figure(figsize=(2.5 + 4 * count, 5), layout="constrained")
        axes = figure.subplots(2, count, sharex="col", height_ratios=(3, 1), squeeze=False)
        xlabels = np.broadcast_to(xlabel or ("Measurement" if x is None else ""), count)
        ylabels = np.broadcast_to(ylabel or "", count)
        pairs = zip(layout.split(layout.values), layout.split(layout.flat("The fit", self.predicted)), strict=True)
        for number, (measured, predicted) in enumerate(pairs):
            top, bottom = axes[:, number]
            peaks = layout.split(layout.peaks)[number]
            at = places[number] if places else np.arange(len(measured))
            top.plot(at, measured, "o", color="0.35", markersize=3.5, label="Measured")
            top.plot(at, predicted, "-" if len(at) > 1 else "x", color="C3", label="Fit")
            top.set(ylabel=ylabels[number], title=f"Experiment {number + 1}" * (count > 1))
            bottom.axhline(0, color="C3", linewidth=0.8)
            bottom.plot(at, 100 * (measured - predicted) / peaks, "o", color="0.35", markersize=3.5)
            bottom.set(xlabel=xlabels[number], ylabel="Residual\n(% of peak)")
        axes[0, 0].legend(frameon=False)
        return figure

    def __repr__(self) -> str:
        names, width = list(self.values), max(map(len, self.values))
        state = "converged" if self.converged else "NOT converged"
        lines = [f"Fit, {state}, with an rms misfit of {100 * self.rms:.3g} % of the peak"]
        for name, value in self.values.items():
            error = self.errors[name]
            remarks = [f"{100 * error / abs(value):.3g} %"] if value and np.isfinite(error) else []
            remarks += ["undetermined"] * (name in self.undetermined) + ["at a bound"] * (name in self.at_bounds)
            lines.append(f"  {name:<{width}} = {value:<11.5g} ± {error:<8.2g} {', '.join(remarks)}".rstrip())
        strong = [
            f"{names[i]} with {names[j]} {self.correlation[i, j]:+.3f}"
            for i, j in combinations(range(len(names)), 2)
            if abs(self.correlation[i, j]) >= _SHOWN
        ]
        return "\n".join([*lines, *[f"Correlations: {'; '.join(strong)}"] * bool(strong), *self.notes])
