"""Anderson's acceleration of a fixed-point iteration. Plain passes diverge under strong swelling and drift."""

import numpy as np

from dplast.fem import parallel


class Anderson:
    """Mixes a list of fields, each weighed against its own size."""

    def __init__(self, comm: parallel.Comm, depth: int = 25) -> None:
        self.comm, self.depth = comm, depth
        self._outputs: list[list[np.ndarray]] = []
        self._misfits: list[list[np.ndarray]] = []

    def following(self, given: list[np.ndarray], found: list[np.ndarray]) -> list[np.ndarray]:
        comm, tiny = self.comm, np.finfo(float).tiny
        self._outputs = [*self._outputs[-self.depth :], found]
        self._misfits = [*self._misfits[-self.depth :], [(a - b).ravel() for a, b in zip(found, given, strict=True)]]
        if len(self._outputs) == 1:
            return found
        outputs, misfits = ([*map(np.array, zip(*past, strict=True))] for past in (self._outputs, self._misfits))
        scaled = np.hstack([m / (parallel.magnitude(comm, o) or 1) for m, o in zip(misfits, outputs, strict=True)])
        changes = np.diff(scaled, axis=0)
        gram, right = comm.allreduce(changes @ changes.T), comm.allreduce(changes @ scaled[-1])
        if not np.isfinite(gram).all():
            return found
        sizes = np.sqrt(np.diag(gram)) + tiny
        weights = np.linalg.lstsq(gram / sizes / sizes[:, None], right / sizes, rcond=1e-12)[0] / sizes
        # A law must never see a value beyond those that the field's own solver has produced.
        ranges = [parallel.extremes(comm, past) for past in outputs]
        mixed = [past[-1] - np.tensordot(weights, np.diff(past, axis=0), 1) for past in outputs]
        return [np.clip(values, *limits) for values, limits in zip(mixed, ranges, strict=True)]
