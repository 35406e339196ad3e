"""Numbers that tell one species' laws and settings from another's, for the check that a resumed run is the same."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from itertools import product
from typing import Any

import firedrake as fd
import numpy as np

from dplast.fem import Fingerprint
from dplast.fem.fingerprint import ANY
from dplast.transport.species import Species
from dplast.transport.terms import placed

Trials = Sequence[Mapping[fd.Function, Any]]


def describe(species: Species, fingerprint: Fingerprint, trials: Trials, initial: Sequence[Any]) -> dict[str, Any]:
    """``initial`` has the loads that it starts from."""
    terms = species.terms
    starts = [fingerprint.load(load, fingerprint.start) for load in initial]
    return {
        terms.coefficient: [fingerprint.sampled(trial, species.flux.evaluate) for trial in trials],
        "bounds": _bounds(species, fingerprint),
        "time dependence": [terms.transient, terms.lumped, *starts],
        "traps": _traps(species, fingerprint, trials),
        "species name": terms.name,
        "decay": float(terms.decay) or None,
    } | _laws_at_sites(species, fingerprint, trials)


def _bounds(species: Species, fingerprint: Fingerprint) -> Any:
    bounds, given = species.terms.bounds, species.bounds
    if given and any(side.load.reads for side in given.varying):
        bounds = [fingerprint.load(side.load, fingerprint.start) for side in given.sides]
    elif given:
        sides = given.at(fingerprint.start)
        bounds = [fingerprint.moments(np.where(np.isfinite(side), side, -1), given.space) for side in sides]
    return ["conservative", bounds] if species.terms.conservative else bounds


def _traps(species: Species, fingerprint: Fingerprint, trials: Trials) -> list[Any]:
    if not species.traps:
        return []
    laws = [trap for trap, _ in placed(species.terms.domain, species.terms.traps)]
    found: list[Any] = [[type(trap).__name__, getattr(trap, "initial_occupancy", None)] for trap in laws]
    for number, rate in product(range(len(trials)), (0, 1)):
        found.append(fingerprint.sampled(trials[number], partial(species.traps.filled, rate)))
        if number:  # the slope of a nearly full trap is mostly rounding error
            found[-1][len(laws) :] = [ANY] * len(laws)
    return found


def _sampled(species: Species, fingerprint: Fingerprint, trials: Trials, evaluate: Callable[[], Any]) -> list[Any]:
    """At each trial. ``evaluate`` gives a Function, or an array at the sites."""

    def afresh() -> fd.Function:
        species.fields.refresh()
        if isinstance(values := evaluate(), fd.Function):
            return values
        function = fingerprint.body.at_sites()
        function.dat.data[:] = values
        return function

    return [fingerprint.sampled(trial, afresh) for trial in trials]


def _drift(species: Species, sampled: Callable[..., list[Any]]) -> list[Any] | None:
    found: list[Any] = []
    for (drift, cells), (volume, *_) in zip(species.terms.drifts, species.potential.volumes, strict=True):
        uniform = cells is None and not callable(drift.molar_volume)
        found.append(float(drift.molar_volume) if uniform else sampled(volume))
        found += [drift.temperature and float(drift.temperature), float(drift.gas_constant)]
    return found or None


def _laws_at_sites(species: Species, fingerprint: Fingerprint, trials: Trials) -> dict[str, Any]:
    terms, potential, body = species.terms, species.potential, fingerprint.body
    sampled = partial(_sampled, species, fingerprint, trials)

    def with_traps(law: Callable[[], fd.Function]) -> fd.Function:
        for each in (species, *species.partners):
            if each.traps:
                each.traps.filled(1)
        return law()

    found: dict[str, Any] = {"drift": _drift(species, sampled), "solubility": None, "reactions": None}
    found["heat of transport"] = potential.heat and sampled(potential.heat.values)
    if capacity := species.capacity:
        found["capacity"] = sampled(lambda: capacity.at(terms.concentration.dat.data_ro))
    if potential.laws:
        found["solubility"] = [moments[:1] for moments in sampled(potential.evaluate)]
    if reactions := species.reactions:
        given = fingerprint.moments(np.hstack([reactions.consumes, reactions.initial]), body.sites.space)
        rates = [moments[:: len(terms.extents) + 2] for moments in sampled(reactions.evaluate)]
        found["reactions"] = [list(terms.extents), given, rates]
    if kinetics := species.kinetics:
        kinetics.prepare(fingerprint.start)
        laws = [sampled(partial(with_traps, law)) for law in kinetics.kernels()]
        found["laws of the conditions"] = [[moments[:1] for moments in law] for law in laws]
    if species.traps and species.traps.named:
        found["trap names"] = [[name, *columns] for name, columns in species.traps.named.items()]
    return found
