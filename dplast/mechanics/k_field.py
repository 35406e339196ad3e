"""The displacement around the tip of a crack in mode I, as a prescribed value."""

import numpy as np

from dplast.errors import InputError
from dplast.fem import cells, parallel
from dplast.loads.conditions import label, loads_of
from dplast.loads.nodal import NodalValue
from dplast.materials.return_map import Properties
from dplast.mechanics.conditions import KField
from dplast.mechanics.element import Element

_UNIFORM = 0.01  # the share by which the moduli may vary along the boundary, and a free strain may change the field


class TipField:
    """On these ``nodes`` of the element's scalar space. It needs the moduli there, from ``take``."""

    def __init__(self, condition: KField, element: Element, nodes: np.ndarray) -> None:
        self.name, self._element, space = label(condition), element, element.scalar_space
        if element.dimension != 2:
            raise InputError(f"{self.name} is for the plane and for axisymmetry, not for a {element.dimension}D mesh.")
        self.loads = [NodalValue(load, space, nodes) for load in loads_of(condition).values()]
        self.components = [_Component(self, axis) for axis in range(2)]
        self._x, self._y = (cells.node_coordinates(space)[nodes] - condition.tip).T
        self._r = np.hypot(self._x, self._y)
        behind = np.abs(self._y) < 1e-9 * self._r
        self._side = np.where(behind, _sides(element, condition.tip[1])[nodes], np.sign(self._y))
        touching = np.isin(cells.cell_nodes(space), nodes).any(axis=1)
        self._points = cells.cell_nodes(element.at_points().function_space())[touching].ravel()
        self._warned = parallel.Warned(element.comm)

    def take(self, known: Properties) -> None:
        comm, bulk, shear = self._element.comm, known.bulk[self._points], known.shear[self._points]
        for values in (bulk, shear):
            least, most = parallel.extremes(comm, values)
            if least < (1 - _UNIFORM) * most:
                raise InputError(
                    f"{self.name} needs one elastic material along its boundary, and the moduli vary there."
                )
        bulk, self._shear = (parallel.total(comm, x) / parallel.total(comm, len(x)) for x in (bulk, shear))
        poisson = (3 * bulk - 2 * self._shear) / (6 * bulk + 2 * self._shear)
        self._kolosov = (3 - poisson) / (1 + poisson) if self._element.plane_stress else 3 - 4 * poisson
        self._free = parallel.magnitude(comm, known.swelling[self._points])

    def at(self, time: float, axis: int) -> np.ndarray:
        K, t_stress = (load.at(time) for load in self.loads)
        k, angle = self._kolosov, np.arctan2(np.abs(self._y), self._x)
        size = K / (2 * self._shear) * np.sqrt(self._r / (2 * np.pi)) * (k - np.cos(angle))
        if 0 < _UNIFORM * parallel.magnitude(self._element.comm, size / self._r) < self._free:
            self._warned.once(
                "free",
                f"{self.name} holds back the swelling or the thermal strain at its boundary, so the crack does not "
                "get that K. Make the strain zero there, with its reference, or measure K with a CrackTip.",
            )
        if axis == 0:
            return size * np.cos(angle / 2) + t_stress * (k + 1) / (8 * self._shear) * self._x
        return size * np.sin(angle / 2) * self._side + t_stress * (k - 3) / (8 * self._shear) * self._y


class _Component(NodalValue):
    def __init__(self, field: TipField, axis: int) -> None:
        super().__init__(field.loads[0].load, field.loads[0].space, field.loads[0].nodes)
        self.name, self._field, self._axis = field.name, field, axis

    def at(self, time: float) -> np.ndarray:
        return self._field.at(time, self._axis)


def _sides(element: Element, level: float) -> np.ndarray:
    """For each node, 1 or -1 if all its cells lie above or below the level. It is 0 if there is no slit there."""
    space = element.scalar_space
    nodes = space.cell_node_map().values_with_halo
    above = cells.positions(element.mesh, cells.reference_nodes(element.space))[..., 1].mean(axis=1) > level
    numbers = np.arange(space.node_set.size)
    return 1.0 * np.isin(numbers, nodes[above]) - np.isin(numbers, nodes[~above])
