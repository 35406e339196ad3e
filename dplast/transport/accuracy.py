"""The error of a step in time, from how much the things that users read bend within it.

A quantity that changes by the share ``z`` in a step bends by ``0.21 z^2`` of itself, and the scheme's error over a
whole decay is about ``0.04 z^2`` for each factor of e. So a run's error goes as the bend, and the step's error is
taken as the square of that, as it would be for backward Euler at the same accuracy.
"""

from collections.abc import Iterator

import numpy as np

from dplast.fem import Attempt, Body, Verdict, parallel, strictest
from dplast.fem.verdict import NEGLIGIBLE, ROUNDING, VANISHED
from dplast.transport.species import PSI, Species
from dplast.transport.stages import GAMMA, Level, Step

_UNIFORM = 1e-3  # a field's differences are followed down to this share of its size


class Accuracy:
    """``c`` is measured from the ``datum``. A temperature has one, since only its changes drive anything."""

    def __init__(self, body: Body, species: Species, alone: bool) -> None:
        self.datum = 0.0
        self._alone = alone  # whether no other solver can read the species
        self._stores = species.terms.transient  # whether the species itself is transient
        self._comm, self._volumes, self._species = body.comm, body.site_volumes, species
        self._count = parallel.total(body.comm, len(self._volumes))
        self._free = np.ones(len(self._volumes))
        self._free[species.fixed] = 0
        self._named = np.zeros(1 + (species.traps.count if species.traps else 0), dtype=bool)  # these have columns
        for columns in species.traps.named.values() if species.traps else ():
            self._named[:-1][columns] = True

    def verdict(self, step: Step, attempt: Attempt) -> Verdict:
        """``step.before`` is the accepted state, with what the run has seen so far."""
        assert attempt.tolerance is not None
        comm, c, before = self._comm, step.second.c - self.datum, step.before
        size = parallel.magnitude(comm, c)
        floor = self._floor(step, size, attempt.to_turn)
        # Where c is below its floor, so is all that follows from it.
        significance = size / max(floor, size) if size else 1
        bends = {self._unknown: max(self._of_mobile(step, floor))}
        if self._species.traps:
            bends["the trapped species"] = significance * self._of_trapped(step)
            lasting = self._lasting_share(step, attempt)
            bends = {reason: lasting * bend for reason, bend in bends.items()}
        if step.second.extents is not None:
            bends["the products of reactions"] = self._of_extents(step, attempt.to_row)
        if step.second.instability and not step.damped:
            bends["growth that feeds itself"] = self._of_growth(step)
        if self._stores and (self._species.traps or self._species.terms.decay):
            bends["the content of the body or of a trap"] = self._of_contents(step, attempt, significance)
        errors = {reason: _error(bend) for reason, bend in bends.items()}
        if step.damped and not before.sudden:  # it is of first order, which is harmless once, after a jump
            errors = {reason: max(errors[reason], 0.3 * bend) for reason, bend in bends.items()}
        if not before.sudden:
            weight = significance * _nearness(step, attempt)
            errors |= {
                f"the flow {name}": _error(weight * bend) for name, bend in self._of_flows(step, attempt).items()
            }
        errors["the stress, temperature or traps that the species sees"] = _error(self._of_coefficients(step))
        terms = self._species.terms
        whose = f" ({terms.name})" if terms.name else ""
        return strictest(Verdict(error / attempt.tolerance, 4, reason + whose) for reason, error in errors.items())

    def steady_verdict(self, step: Step, attempt: Attempt) -> Verdict:
        """A steady field has no error in time, but the solvers that read it take it on a straight line."""
        assert attempt.tolerance is not None
        floor = self._floor(step, parallel.magnitude(self._comm, step.second.c - self.datum), attempt.to_turn)
        return Verdict(_error(max(self._of_mobile(step, floor))) / attempt.tolerance, 4, self._unknown)

    def is_unresolved(self, step: Step, attempt: Attempt) -> bool:
        """Whether reactions have slowed greatly within a step that was accepted only because none is shorter."""
        if attempt.tolerance is None or attempt.length > attempt.shortest:
            return False
        bends, made = step.bend(_extents).T, step.second.extents.T
        # This is all that was made, if the reaction ends within the first stage.
        early = np.abs(bends) * (bends * made < 0) * step.reach / (1 - step.reach)
        return max(map(self._of_immobile, early, np.abs(made))) > 0.5

    @property
    def _unknown(self) -> str:
        return "the temperature" if self.datum else "the mobile species"

    def _floor(self, step: Step, size: float, to_turn: float) -> float:
        """Differences in ``c`` are followed down to this."""
        comm, c = self._comm, step.second.c - self.datum
        floor = max(_UNIFORM * size, VANISHED * max(map(abs, step.before.seen[:2])))
        if parallel.magnitude(comm, step.before.c - self.datum) < 1e-3 * size:
            # A field that grows from nothing has no size yet, and is measured against the one that it is heading for.
            rate, bend = np.sign(c) * step.final_rate(_mobile), np.sign(c) * step.bend(_mobile)
            _, growth, bend = parallel.at_minimum(comm, -np.abs(c), rate, bend)
            if self._remembered(step) and bend < 0:  # it may be about to level off, as in a quench
                to_turn = min(to_turn, growth * (1 - step.reach) * step.length**2 / (-2 * bend))
            floor += max(to_turn, 0) * max(growth, 0)
        return floor

    def _remembered(self, step: Step) -> bool:
        """Whether the way to a state matters, since another solver or a reaction reads the species on that way."""
        return not self._alone or step.second.extents is not None

    def _of_mobile(self, step: Step, floor: float) -> Iterator[float]:
        """The mean against the size of c, and the rest against its differences, which are what drives a flow.

        The rest counts over all nodes, so that one does not hold up the others, and more loosely at the worst.
        It is taken as an activity, since a layer of low solubility holds little but may set the flow.
        """
        comm, c, scale = self._comm, step.second.c - self.datum, 1.0
        if np.ndim(step.second.ratio) and not self.datum:
            scale = parallel.largest(comm, step.second.ratio) / step.second.ratio
            floor *= parallel.magnitude(comm, scale * c) / (parallel.magnitude(comm, c) or 1)
            c = scale * c
        bend = scale * step.bend(_mobile) * self._free
        if jitter := max(step.first.jitter, step.second.jitter):  # an error of the mesh, which no step removes
            bend = np.sign(bend) * np.maximum(np.abs(bend) - 3 * jitter, 0)
        mean = _ratio(parallel.total(comm, bend), parallel.total(comm, self._free))
        bend = (bend - mean) * self._free
        fields = scale * (step.before.c - self.datum), c
        size = max(parallel.total(comm, np.abs(x)) / self._count for x in fields)
        spread = max(parallel.norm(comm, x - parallel.total(comm, x) / self._count) for x in fields)
        rest = _ratio(parallel.norm(comm, bend), max(spread, floor * self._count**0.5))
        yield _ratio(abs(mean), max(size, floor)) + rest
        low, high = parallel.extremes(comm, c)
        yield 0.2 * _ratio(parallel.magnitude(comm, bend), max(high - low, floor))

    def _of_immobile(self, bend: np.ndarray, sizes: np.ndarray) -> float:
        """As sums, by node and by volume: traps and products form in a front, which is sudden at every node."""
        comm, bend = self._comm, np.abs(bend)
        return max(_ratio(parallel.total(comm, w * bend), parallel.total(comm, w * sizes)) for w in (1, self._volumes))

    def _of_trapped(self, step: Step) -> float:
        sizes = np.maximum.reduce([np.abs(step.before.trapped), np.abs(step.second.trapped), _UNIFORM * step.second.c])
        return self._of_immobile(step.bend(lambda level: level.trapped) * self._free, sizes)

    def _lasting_share(self, step: Step, attempt: Attempt) -> float:
        """Where traps hold nearly all, an error in where the species lies fades, as one in a flow does.

        The mobile species then follows the traps at once, and a front of filled traps is where its content puts it.
        """
        if self._remembered(step):
            return 1
        mobile, stored = (
            parallel.dot(self._comm, self._volumes, np.abs(x)) for x in (step.second.c, step.second.stored)
        )
        return min(max(_nearness(step, attempt), _ratio(mobile, NEGLIGIBLE * stored)), 1)

    def _of_contents(self, step: Step, attempt: Attempt, significance: float) -> float:
        """The worst of the traps and of the whole. Under decay, errors add up over each factor of e.

        What grows comes from the mobile species, and has its ``significance``. A trap may empty after that has gone.
        """
        before, weights = step.before, self._volumes * self._free
        old, first, new = (_contents(self._comm, weights, level) for level in (before, step.first, step.second))
        sizes = np.maximum(np.abs(old), np.abs(new))
        peaks = np.array([before.peaks.get(f"content {index}", size) for index, size in enumerate(sizes)])
        least = NEGLIGIBLE * np.where((new < old) & self._named, np.minimum(peaks, sizes[-1]), sizes[-1])
        sizes = np.maximum(sizes, np.maximum(least, VANISHED * peaks[-1]))
        folds = self._species.terms.decay * (attempt.elapsed + step.length + attempt.to_row)
        weight = np.where(new < old, np.clip(folds, 1, -np.log(VANISHED)), significance)
        return max(map(_ratio, weight * np.abs(new - old - (first - old) / step.reach), sizes))

    def _of_extents(self, step: Step, to_row: float) -> float:
        """Against what they are heading for by the next row."""
        rates, growth = step.second.rates
        sizes = np.maximum(np.abs(step.before.extents), np.abs(step.second.extents))
        sizes += np.abs(rates) * to_row / (1 + to_row * np.abs(growth))
        sizes /= 1 + np.clip(growth * to_row, 0, 3)  # where a product speeds its own growth, so do its errors
        sizes += VANISHED * np.array([step.before.peaks.get(f"extent {i}", 0) for i in range(sizes.shape[1])])
        return max(map(self._of_immobile, step.bend(_extents).T, sizes.T))

    def _of_growth(self, step: Step) -> float:
        """As before an ignition. An error then grows with the change, however small both are beside the field."""
        observed = 0.0
        for quantity in (_mobile, _extents) if step.second.extents is not None else (_mobile,):
            start, end, bend = (x.ravel() for x in (quantity(step.before), quantity(step.second), step.bend(quantity)))
            _, change, bend = parallel.at_minimum(self._comm, -np.abs(end - start), end - start, bend)
            if abs(change) > ROUNDING * parallel.magnitude(self._comm, end):
                observed = max(observed, 3 * bend / change)
        # The number of factors of e in the step. A law's slope overstates it where diffusion or a sink holds it back.
        return min(observed, step.second.instability * step.length) ** 2

    def _of_flows(self, step: Step, attempt: Attempt) -> dict[str, float]:
        """Each is followed down to a share of its own peak, or of what passes both ways through its boundary.

        It is also followed only down to the square of that share of the largest flow, or of the mean throughput.
        """
        before, second, species = step.before, step.second, self._species
        throughput = before.moved / (attempt.elapsed + step.length) if self._stores else 0.0
        least = max(second.faint, NEGLIGIBLE**2 * max([throughput, *map(abs, second.flows.values())]))
        # An error of the stress is one of the content, which the first stage turns into a flow.
        drawn = parallel.dot(self._comm, self._volumes, np.abs(second.c * species.potential.psi))
        noise = drawn * parallel.magnitude(self._comm, species.stress_error()) / (step.reach * step.length)
        bends = {}
        for name, flow in second.flows.items():
            start = before.columns[name]
            bend = flow - start - (step.first.flows[name] - start) / step.reach
            usual = max(before.peaks.get(name, 0), second.gross[name])
            bends[name] = _ratio(max(abs(bend) - noise, 0), max(abs(flow), abs(start), NEGLIGIBLE * usual, least))
        return bends

    def _of_coefficients(self, step: Step) -> float:
        """What other solvers' fields set. The stages take these on a straight line, so the last step must tell."""
        before, new = step.before, step.second.coefficients
        if before.coefficients is None or before.slopes is None or before.sudden:
            return 0.0
        bend = new - before.coefficients - step.length * before.slopes
        bend *= step.length / (step.length + before.length)
        if self._species.potential.stressed:
            bend[:, PSI] = self._lasting(bend[:, PSI], step)
        if traps := step.second.held.shape[1]:  # by their share in what a node can hold
            densities = np.maximum(new, before.coefficients)[:, -traps:]
            lattice = max(*map(abs, before.seen[:2]), _UNIFORM * parallel.magnitude(self._comm, densities))
            bend[:, -traps:] /= densities.sum(axis=1, keepdims=True) + (lattice or 1)
        return 2 * parallel.magnitude(self._comm, bend)  # plastic flow, which sets trap densities, is only first order

    def _lasting(self, bend: np.ndarray, step: Step) -> np.ndarray:
        """The part of a bend in ``psi`` that is not noise, and that diffusion has not forgotten by the step's end."""
        species = self._species
        bend = np.maximum(np.abs(bend) - 2 * species.stress_error() * np.abs(species.potential.psi), 0)
        # Only where there is species for it to move.
        c = np.abs(step.second.c)
        bend *= np.minimum(c / (NEGLIGIBLE * parallel.magnitude(self._comm, c) or 1), 1)
        return bend / (1 + GAMMA * step.length * species.relaxation_rate(bend))


def _error(bend: float) -> float:
    # The last factor is for loose tolerances, whose steps are too long for the estimate to be trusted.
    return 0.45 * bend**2 * (1 + bend / 0.02)


def _nearness(step: Step, attempt: Attempt) -> float:
    """A flow forgets its errors within some steps, so they count less the further off the next row is."""
    if not attempt.to_row and step.second.coefficients is not None:
        return 4  # yield late in the step changes the final flow by far more than its bend shows
    return 1 if attempt.every_step else min(10 * step.length / (attempt.to_row + step.length), 1)


def peaks_after(body: Body, step: Step, attempt: Attempt) -> dict[str, float]:
    """The largest value so far of each content and extent, and of each flow at a requested time."""
    comm, peaks = body.comm, dict(step.before.peaks)
    reached = dict(step.second.flows) if attempt.to_row <= attempt.shortest else {}
    levels = (step.before, step.second) if step.before.sudden else (step.second,)
    contents = np.abs([_contents(comm, body.site_volumes, level) for level in levels]).max(axis=0)
    reached |= {f"content {index}": content for index, content in enumerate(contents.tolist())}
    if step.second.extents is not None:
        extents = np.maximum(np.abs(step.before.extents), np.abs(step.second.extents))
        reached |= {f"extent {index}": parallel.magnitude(comm, extent) for index, extent in enumerate(extents.T)}
    return peaks | {name: max(abs(value), peaks.get(name, 0)) for name, value in reached.items()}


def _contents(comm: parallel.Comm, volumes: np.ndarray, level: Level) -> np.ndarray:
    """Of each trap, and then of the whole."""
    return parallel.totals(comm, np.append(volumes @ level.held, volumes @ level.stored))


def _extents(level: Level) -> np.ndarray:
    return level.extents


def _mobile(level: Level) -> np.ndarray:
    return level.c


def _ratio(error: float, size: float) -> float:
    return error / size if size and error == error else 0.0
