"""At finite strain, a pressure turns and grows with its surface."""

from collections.abc import Sequence
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from dplast.fem import cells
from dplast.fem.symbolic import RuntimeValue
from dplast.loads.conditions import loads_of
from dplast.loads.nodal import NodalValue
from dplast.mechanics.conditions import Pressure
from dplast.mechanics.element import Element
from dplast.mesh.domain import Domain
from dplast.mesh.parts import Boundary


class Followers:
    """What the pressures add to their forces on the undeformed body. ``force`` and ``stiffness`` are forms."""

    def __init__(self, domain: Domain, element: Element, pressures: Sequence[Pressure], u: fd.Function) -> None:
        self._element, space, size = element, element.scalar_space, element.dimension
        boundaries = [Boundary(domain, pressure.where) for pressure in pressures]
        self.loads = [
            NodalValue(loads_of(pressure)["value"], space, boundary.nodes(space))
            for pressure, boundary in zip(pressures, boundaries, strict=True)
        ]
        self._values = [fd.Function(space) for _ in pressures]
        F, normal = ufl.Identity(size) + ufl.grad(u), fd.FacetNormal(element.mesh)
        area = ufl.cofac(F) * normal if size > 1 else normal
        if element.hoops:
            radius = ufl.max_value(fd.SpatialCoordinate(element.mesh)[0], RuntimeValue(1e-30 * element.extent))
            area *= (1 + u[0] / radius) ** element.hoops
        v, change = fd.TestFunction(element.vector_space), fd.TrialFunction(element.vector_space)

        def form(direction: Any) -> Any:
            terms = zip(self._values, boundaries, strict=True)
            return sum(
                p * ufl.dot(direction, v) * element.weight * on.measure(3 * element.degree + 1) for p, on in terms
            )

        self._thickness, slope = None, ufl.derivative(area, u, change) if size > 1 or element.hoops else 0 * change
        if element.plane_stress:
            # The thickness is known only inside the cells. For its slope, the volume is taken as constant.
            family = "DG" if element.simplex else "DQ"
            self._thickness = fd.Function(fd.FunctionSpace(element.mesh, family, 1, variant="equispaced"))
            slope = self._thickness * (slope - area * ufl.tr(ufl.inv(F) * ufl.grad(change)))
            area *= self._thickness
        self.force = form(area - normal)
        self.stiffness = 0 if isinstance(slope, ufl.classes.Zero) else form(slope)

    def set(self, time: float, fraction: float, origin: float | None) -> None:
        """A ``fraction`` of the way from the pressures at the time ``origin``, or from none."""
        for load, function in zip(self.loads, self._values, strict=True):
            before = 0 if fraction == 1 or origin is None else load.at(origin)
            function.dat.data[load.nodes] = before + fraction * (load.at(time) - before)

    def thin(self, strain: np.ndarray, points: Any) -> None:
        """Take the strain across the thickness from the quadrature ``points``."""
        assert self._thickness is not None
        space, linear = self._thickness.function_space(), self._element.space
        basis = cells.tabulate(linear, cells.reference_nodes(space)) @ cells.to_vertices(points, linear)
        self._thickness.dat.data[cells.cell_nodes(space)] = np.exp(strain[cells.cell_nodes(points)] @ basis.T)
