"""Bounds that conserve species: a node near a bound gives, or takes, only what it can afford.

The flux on an edge is diffusion from the higher node to the lower, which cannot break a bound, and a ``risky``
rest, from a negative conductance or from drift. The rest is scaled by ``give`` at the node that it leaves and
``take`` at the one that it enters. Both nodes see the same flux, so species is conserved.
"""

from typing import NamedTuple

import numpy as np
from firedrake import PETSc

from dplast.fem import parallel
from dplast.fem.graph import Edges
from dplast.transport.flux import FluxOperator

# A node may pass on this many times what diffusion would carry over its distance from the bound. It is large
# enough to leave a linear field alone, which makes the scheme second order.
_ALLOWANCE = 10


class _Share(NamedTuple):
    """``give`` or ``take``: the share of the demands on a node that it meets."""

    own: np.ndarray
    far: np.ndarray  # at the far end of each edge
    demand: np.ndarray


class _BetweenNodes:
    """The fluxes between sites, summed over the edges of the mesh, in terms of the unknown."""

    def __init__(self, flux: FluxOperator) -> None:
        self._flux, self.body, self._version = flux, flux.body, (0, 0)
        self._between_sites = flux.matrix.duplicate()
        self._summed = flux.body.sites.nodes.matrix(self._between_sites)
        self.edges = Edges(self._summed)

    def _sum(self, values: np.ndarray) -> np.ndarray:
        self._flux.edges.fill(self._between_sites, 0 * values, values)
        return self.body.sites.nodes.matrix(self._between_sites, self._summed).getValuesCSR()[2]

    @property
    def coefficients(self) -> tuple[np.ndarray, np.ndarray]:
        flux = self._flux
        if self._version != (version := (flux.version, flux.potential.version)):
            (leaving, entering), ratio = flux.coefficients, np.asarray(flux.potential.ratio)
            self._both = self._sum(leaving * ratio[flux.edges.rows]), self._sum(entering * flux.edges.far(ratio))
            self.conductances, self._version = np.minimum(*self._both), version
        return self._both


class Limiter:
    def __init__(self, flux: FluxOperator, fixed: np.ndarray) -> None:
        self._flux = _BetweenNodes(flux) if flux.potential.scales else flux
        self._edges, self._fixed = self._flux.edges, fixed

    def correction(self, c: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """What limiting adds to each node's outflow."""
        edges, (leaving, entering) = self._edges, self._flux.coefficients
        near, far = c[edges.rows], edges.far(c)
        safe = np.maximum(self._flux.conductances, 0)
        whole = leaving * near - entering * far
        rest = whole - safe * (near - far)
        # Where diffusion opposes drift, only the net flux is at risk. So equilibrium is never disturbed.
        self._safe = safe * (np.abs(rest) <= np.abs(whole))
        self._risky = risky = (whole - self._safe * (near - far)) * (np.sign(rest) == np.sign(whole)) * edges.proper
        self._allowance = _ALLOWANCE * edges.total(np.maximum(safe, leaving) * edges.proper)
        self._give, self._take = self._share(risky, c - low), self._share(-risky, high - c)
        own = self._give.own[edges.rows], self._take.own[edges.rows]
        self._cut = np.where(risky > 0, own[0] * self._take.far, own[1] * self._give.far) - 1
        self._cut *= risky != 0
        self.acts = parallel.anywhere(self._flux.body.comm, self._cut)
        return edges.total(self._cut * risky)

    def _share(self, fluxes: np.ndarray, room: np.ndarray) -> _Share:
        demand, afforded = self._edges.total(np.maximum(fluxes, 0)), self._allowance * np.maximum(room, 0)
        short = demand > np.maximum(afforded, 1e-150)  # which has a reciprocal
        short[self._fixed] = False
        share = np.divide(afforded, demand, out=np.ones_like(demand), where=short)
        return _Share(share, self._edges.far(share), demand)

    def derivative(self) -> PETSc.Mat:
        """Of the last correction. It reaches two edges from a node, but has entries only where the limiter acts."""
        edges, risky = self._edges, self._risky
        leaving, entering = (each - self._safe for each in self._flux.coefficients)
        cut = np.flatnonzero(self._cut)
        total = edges.sparse((cut, self._cut[cut] * leaving[cut], False), (cut, -self._cut[cut] * entering[cut], True))
        for sign, share, other in ((1, self._give, self._take), (-1, self._take, self._give)):
            # The edges whose demand this end meets only in part, and those on which the far end does.
            own = cut[(sign * risky[cut] > 0) & (share.own[edges.rows[cut]] < 1)]
            far, nodes = cut[(sign * risky[cut] < 0) & (share.far[cut] < 1)], edges.rows[own]
            by_share = edges.sparse(
                (own, risky[own] * other.far[own], False), (far, risky[far] * other.own[edges.rows[far]], True)
            )
            # share = allowance room / demand. Each edge carries its part of the first term of the derivative.
            part, weight = risky[own] / share.demand[nodes], sign * share.own[nodes] / share.demand[nodes]
            by_room = part * self._allowance[nodes] / share.demand[nodes]
            by_c = edges.sparse((own, by_room - weight * leaving[own], False), (own, weight * entering[own], True))
            product = by_share.matMult(by_c)
            total.axpy(1, product, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
            for matrix in (by_share, by_c, product):
                matrix.destroy()
        return total
