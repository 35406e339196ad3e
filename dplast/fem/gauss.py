"""Firedrake's spectral element on hexahedra, made to say that its nodes are Gauss points when it is interpolated into.

The compiler then sees that another function of the space needs no interpolation, and a kernel is half the size.
"""

from typing import Any

import finat
import gem
from FIAT import ufc_simplex
from finat.element_factory import convert
from finat.point_set import GaussLegendrePointSet
from finat.ufl import FiniteElement


class GaussPoints(FiniteElement):
    def reconstruct(self, *arguments: Any, **changes: Any) -> Any:
        new = super().reconstruct(*arguments, **changes)
        return self if repr(new) == repr(self) else new


class _Line(finat.GaussLegendre):
    @property
    def dual_basis(self) -> tuple[Any, Any]:
        nodes = GaussLegendrePointSet(super().dual_basis[1].points)
        own = gem.Index(extent=len(nodes.points))
        return gem.ComponentTensor(gem.Delta(own, *nodes.indices), (own,)), nodes


@convert.register(GaussPoints)
def _convert(element: GaussPoints, **_: Any) -> tuple[Any, set[str]]:
    return finat.FlattenedDimensions(finat.TensorProductElement([_Line(ufc_simplex(1), element.degree())] * 3)), set()
