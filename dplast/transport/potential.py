"""Solubility and stress: ``c`` is the activity times ``S exp(psi)``, with ``psi = V sigma_h / RT``.

A heat of transport ``Q`` adds ``Q / RT`` to the potential along the edges, which is the Soret effect.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
import ufl
from ufl.classes import Expr
from ufl.corealg.traversal import traverse_unique_terminals

from dplast.errors import InputError, MaterialError
from dplast.fem import Body, Inputs, parallel
from dplast.fem.arguments import NO_TEMPERATURE
from dplast.fem.cells import worst_node
from dplast.fem.kernels import pointwise
from dplast.fem.laws import also_reading, call_law, reading
from dplast.fem.symbolic import Parameter, reads, scalar
from dplast.materials.species import StressDrift
from dplast.materials.thermal import GAS_CONSTANT
from dplast.mesh.parts import ByRegion
from dplast.transport.swelling import SwellingStress
from dplast.transport.terms import Terms

_LARGEST = 300  # exp(psi) and its square must not overflow


class _Parameter(NamedTuple):
    """Calls for its values at the sites under the current fields, and for their derivatives by ``c``."""

    values: Callable[[], Any]
    slopes: Callable[[], Any] = lambda: 0.0
    law: Expr | None = None


class Drift(NamedTuple):
    """At the sites: a potential, and the part of its derivative by 1/T that drives no flux."""

    values: np.ndarray
    by_inverse: np.ndarray


class Potential:
    """Arrays at the sites. The unknown ``u`` has one value at a node, and ``c = ratio u``; None is a ratio of 1.

    Within a zone it ``drives`` a flux if the stress or the solubility varies. A gradient of temperature drives one
    only through a heat of transport. The drift ``follows`` c if a molar volume or that heat reads it.
    """

    def __init__(self, body: Body, fields: Mapping[str, Expr], terms: Terms, inputs: Inputs) -> None:
        self._body, self._comm, drifts = body, body.comm, terms.drifts
        self.stressed = bool(drifts) and "hydrostatic_stress" in inputs.live
        self.swelling = None
        if self.stressed and "stress slope" in inputs.live:
            self.swelling = SwellingStress(fields, total=bool(terms.traps) and inputs.law("stress slope") == "c_total")
        self._graded = False  # whether the solubility varies within a zone
        self.version = 0
        self._stress = fields["hydrostatic_stress"] if self.stressed else None
        self._T: Any = None
        self._kernel: Any = None
        self.laws: list[Expr] = []  # of the solubility, in each region
        self.drift_laws: list[Expr] = []  # of the molar volumes and the heat of transport
        self.thermal = terms.heat_of_transport is not None
        if "T" not in fields and (self.thermal or any(drift.temperature is None for drift, _ in drifts)):
            raise InputError(f"{'heat_of_transport' if self.thermal else 'StressDrift'} needs {NO_TEMPERATURE}")
        if (self.stressed or self.thermal) and "T" in fields:
            self._T = fields["T"]
        self._drifts = [drift for drift, _ in drifts]
        self._c, self._variable = terms.concentration, ufl.variable(terms.concentration)
        with reading(fields), also_reading(dict.fromkeys(terms.names, self._variable)):
            self.volumes = [self._molar_volume(terms, *drift) for drift in drifts]
            self.heat = self._parameter(terms, "heat_of_transport", terms.heat_of_transport) if self.thermal else None
        self.follows = (self.stressed or self.thermal) and any(reads(law, [self._c]) for law in self.drift_laws)
        if terms.solubility is not None:
            self._take_solubility(fields, ByRegion(terms.domain, terms.solubility, "solubility"))
        self.drives = self.stressed or self._graded or self.thermal
        self.scales = body.sites.split or self._graded
        self.psi, self.solubility = np.zeros(body.sites.size), np.ones(body.sites.size)
        self.ratio: np.ndarray | None = None
        self.uneven = False  # whether a gradient of temperature makes c/S uneven in equilibrium
        self._made_from: list[np.ndarray] = []

    def _molar_volume(self, terms: Terms, drift: StressDrift, cells: np.ndarray | None) -> _Parameter:
        """Zero outside its cells."""
        everywhere = self._parameter(terms, "molar_volume", drift.molar_volume)
        if cells is None:
            return everywhere
        inside = self._body.sites.of_cells(cells)
        values, slopes, law = everywhere
        return _Parameter(lambda: np.where(inside, values(), 0), lambda: np.where(inside, slopes(), 0), law)

    def _parameter(self, terms: Terms, name: str, given: Parameter | Mapping[Any, Parameter]) -> _Parameter:
        """A number needs no kernel."""
        by_region = ByRegion(terms.domain, given, name)
        if not any(map(callable, by_region.materials)):
            values = np.array(by_region.materials, dtype=float)[self._body.sites.of_cells(by_region.index)]
            return _Parameter(lambda: values)
        law = by_region.select(lambda value: scalar(name, call_law(name, value)))
        self.drift_laws.append(law)
        kernel = pointwise(ufl.as_vector([law, ufl.diff(law, self._variable)]), self._body.at_sites(2), name)
        return _Parameter(lambda: kernel().dat.data_ro[:, 0], lambda: kernel().dat.data_ro[:, 1], law)

    def _take_solubility(self, fields: Mapping[str, Expr], given: ByRegion) -> None:
        T: Any = fields.get("T")
        laws, own = self.laws, {} if T is None else {"T": ufl.variable(T)}

        def law(value: Any) -> Expr:
            laws.append(scalar("The solubility", call_law("The solubility", value, (), **own)))
            return laws[-1]

        with reading(fields):
            S = given.select(law)
        terminals = [each for law in laws for each in traverse_unique_terminals(law) if each is not T]
        self._graded = any(isinstance(each, fd.Function | ufl.classes.GeometricQuantity) for each in terminals)
        self._T = T if reads(S, [T]) else self._T
        by_inverse = -(T**2) * ufl.diff(S, own["T"]) / S if reads(S, [T]) else 0  # d ln S / d (1/T)
        self._kernel = pointwise(ufl.as_vector([S, by_inverse]), self._body.at_sites(2), "The solubility")

    def evaluate(self) -> fd.Function:
        """The solubility's law."""
        return self._kernel()

    def update(self) -> None:
        """From the current fields. ``version`` counts the changes."""
        nodes = self._body.sites.nodes
        law = self.evaluate() if self._kernel else None
        given = [each.dat.data_ro for each in (self._stress, self._T, law) if each is not None]
        T: Any = None if self._T is None else nodes.spread(self._T.dat.data_ro)
        per_stress: Any = self._psi_per_stress([each.values() for each in self.volumes], T) if self.stressed else None
        heat = self.heat.values() if self.heat else None
        given += [each for each in (per_stress, heat) if each is not None]
        if self.swelling:
            self.swelling.update(per_stress)
        if self.version and not (given and parallel.anywhere(self._comm, not _equal(given, self._made_from))):
            return
        self._made_from = [each.copy() for each in given]
        self.version += 1
        self.inverse = None if self._T is None else 1 / T
        self._by_inverse = np.zeros_like(self.psi)  # the derivative of `values` by 1/T
        if self._stress is not None:
            self._take_stress(per_stress * self._stress.dat.data_ro, T)
        self.values = self.psi
        if law is not None:
            self._take_values_of_solubility(law, T)
        self._heat = None if heat is None else self._checked_heat(heat / GAS_CONSTANT, T)
        self.drift = Drift(self.values, self._by_inverse - (0 if self._heat is None else self._heat))
        if self.follows:
            self._own = self._of_parameters(lambda parameter: parameter.values())
        self.reference = nodes.largest(self.psi)  # u exp(-reference) is the activity
        if self.scales:
            self.ratio = self.solubility * np.exp(self.psi - nodes.spread(self.reference))

    def _psi_per_stress(self, volumes: list[Any], T: Any) -> Any:
        return sum(
            volume / (drift.gas_constant * (drift.temperature if T is None else T))
            for drift, volume in zip(self._drifts, volumes, strict=True)
        )

    def _checked_heat(self, heat: np.ndarray, T: np.ndarray) -> np.ndarray:
        """``heat`` is Q / R."""
        if worst := worst_node(self._body.sites.space, ~(np.abs(heat) < _LARGEST * T), heat / T):
            raise self._refuse("Q / RT is {:.3g} at {}. Give heat_of_transport in J/mol.".format(*worst))
        return heat

    def _take_stress(self, psi: np.ndarray, T: Any) -> None:
        self.psi = psi
        if T is not None:
            self._by_inverse = psi * T
        size = parallel.magnitude(self._comm, self.psi)
        if not size <= _LARGEST:
            raise self._refuse(
                f"V sigma_h / RT reaches {size:.3g}, and c goes as its exponential. Check the units of "
                "StressDrift: molar_volume times a stress must be in the energy unit of gas_constant."
            )

    def _take_values_of_solubility(self, law: fd.Function, T: Any) -> None:
        self.solubility, by_inverse = law.dat.data_ro.T.copy()
        bad = ~(np.isfinite(self.solubility) & (self.solubility > 0))
        if worst := worst_node(self._body.sites.space, bad, self.solubility):
            value, point = worst
            raise self._refuse(
                f"The solubility is {value:.4g} at {point}; it must be positive and finite. Check its law, "
                "the unit of its energy, and that the temperature is in kelvin."
            )
        self.uneven = self.scales and parallel.anywhere(self._comm, by_inverse) and _varies(self._comm, T)
        if self._graded:
            self.values = self.psi + np.log(self.solubility)
            self._by_inverse = self._by_inverse + by_inverse

    def _refuse(self, message: str) -> MaterialError:
        self._made_from = []
        return MaterialError(message)

    def shift(self) -> Drift:
        """What the change of ``c`` since the last update adds to the drift."""
        now = self._of_parameters(lambda parameter: parameter.values())
        return Drift(now.values - self._own.values, now.by_inverse - self._own.by_inverse)

    def slope(self) -> Drift:
        """The drift's derivative by ``c``. An infinite one, as of a root, is left out."""
        slopes = self._of_parameters(lambda parameter: parameter.slopes())
        return Drift(*(np.where(np.isfinite(each), each, 0) for each in slopes))

    def _of_parameters(self, value: Callable[[_Parameter], Any]) -> Drift:
        """The part of the drift that is linear in the molar volumes and in the heat of transport."""
        T, psi = None if self.inverse is None else 1 / self.inverse, np.zeros_like(self.psi)
        if self._stress is not None:
            psi = self._psi_per_stress(list(map(value, self.volumes)), T) * self._stress.dat.data_ro
        return Drift(psi, psi * (0 if T is None else T) - (value(self.heat) / GAS_CONSTANT if self.heat else 0))

    def concentration(self, u: np.ndarray) -> np.ndarray:
        return u if self.ratio is None else self.ratio * self._body.sites.nodes.spread(u)

    def equilibrium(self, u: np.ndarray) -> np.ndarray:
        """The least ``u`` in equilibrium that is nowhere smaller than this."""
        weight = np.exp(-self.reference)
        return parallel.magnitude(self._comm, u * weight) / weight

    def summed(self, values: np.ndarray) -> np.ndarray:
        """Factors of ``c`` at the sites, as factors of ``u`` at the nodes."""
        return values if self.ratio is None else self._body.sites.nodes.total(self.ratio * values)

    def unknown(self, c: np.ndarray) -> np.ndarray:
        """The ``u`` that holds as much as this at each node."""
        volumes = self._body.site_volumes
        return c if self.ratio is None else self._body.sites.nodes.total(volumes * c) / self.summed(volumes)


def _equal(first: list[np.ndarray], second: list[np.ndarray]) -> bool:
    return len(first) == len(second) and all(map(np.array_equal, first, second))


def _varies(comm: parallel.Comm, values: np.ndarray) -> bool:
    low, high = parallel.extremes(comm, values)
    return high - low > 1e-12 * high
