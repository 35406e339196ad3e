"""What the data say of the parameters, from the model's derivatives at the fit."""

import numpy as np

# A result counts as depending on a combination that the data leave open once that is this many times the error of
# the derivatives.
_DEPENDS = 10


class Uncertainty:
    """``jacobian`` is in units of each measurement's standard deviation, and has this relative ``accuracy``.

    Its columns are scaled to length 1. A combination of them that is shorter than the accuracy is ``open``.
    """

    def __init__(self, jacobian: np.ndarray, sizes: np.ndarray, accuracy: float) -> None:
        count, lengths = len(sizes), np.linalg.norm(jacobian, axis=0)
        self.idle = lengths == 0
        self._units = np.where(self.idle, np.where(sizes > 0, sizes, 1), 1 / np.where(self.idle, 1, lengths))
        self._scaled = np.vstack([jacobian * self._units, np.zeros((max(count - len(jacobian), 0), count))])
        left, singular, self._axes = np.linalg.svd(self._scaled, full_matrices=False)
        self._open, self._accuracy = singular < accuracy, accuracy
        self._spreads = 1 / np.maximum(singular, accuracy)
        self.leverages = (left[: len(jacobian), ~self._open] ** 2).sum(axis=1)  # what each point gives up to the fit
        self.errors = self.of(np.eye(count))
        scaled = self._axes.T * self._spreads
        # By how much the other parameters enlarge each one's error.
        self.inflations = np.linalg.norm(scaled, axis=1)
        self.correlation = np.clip(scaled @ scaled.T / np.outer(self.inflations, self.inflations), -1, 1)

    def of(self, gradients: np.ndarray) -> np.ndarray:
        """The standard errors of results with these derivatives, a row for each."""
        parts = (gradients * self._units) @ self._axes.T
        whole, left_open = np.linalg.norm(parts, axis=1), np.linalg.norm(parts[:, self._open], axis=1)
        errors = np.linalg.norm(parts * self._spreads, axis=1)
        return np.where(left_open > _DEPENDS * self._accuracy * whole, np.inf, errors)

    def directions(self, free: np.ndarray) -> np.ndarray:
        """As rows: the principal axes among the ``free`` parameters, and each other parameter by itself.

        Where parameters are correlated, derivatives by each would nearly cancel in a result, but their errors not.
        """
        directions = np.eye(len(free))
        if free.any():
            directions[np.ix_(free, free)] = np.linalg.svd(self._scaled[:, free], full_matrices=False)[2]
        return directions * self._units
