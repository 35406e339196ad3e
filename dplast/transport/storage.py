"""What each node holds: the mobile species and that in the traps."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import firedrake as fd
import numpy as np
import ufl

from dplast import parallel
from dplast.errors import MaterialError, place
from dplast.kernels import pointwise, vector_assembler
from dplast.materials.species import Trap, initially_trapped, trapped
from dplast.mesh.cells import evaluated, node_coordinates
from dplast.symbolic import RuntimeValue, call, is_function, lift, scalar
from dplast.transport.setting import Setting


class Traps:
    """All traps, evaluated at the nodes. ``held`` has one column for each."""

    def __init__(self, setting: Setting, traps: Sequence[Trap], c: fd.Function) -> None:
        self.setting, self._traps, self._c = setting, traps, c
        count = len(traps)
        space = fd.VectorFunctionSpace(setting.domain.mesh, "CG", 1, dim=2 * count)
        self._given = fd.Function(space)  # densities, then the accepted c_T
        self._result = fd.Function(space)  # c_T, then d c_T / d c
        self._inverse_step = RuntimeValue(0.0)
        self._densities = [self._density(trap) for trap in traps]
        variable = ufl.variable(c)
        laws = [
            trapped(trap, variable, self._given[index], self._given[count + index], self._inverse_step)
            for index, trap in enumerate(traps)
        ]
        self.update = pointwise(ufl.as_vector([*laws, *(ufl.diff(law, variable) for law in laws)]), self._result)

    def _density(self, trap: Trap) -> Callable[[], np.ndarray]:
        setting, name = self.setting, "The trap density"
        if not is_function(trap.density):
            values = evaluated(scalar(name, trap.density), setting.space)
            return lambda: values
        density = scalar(name, call(name, trap.density, setting.field("kappa")))  # type: ignore[arg-type]
        # A weighted mean around each node keeps the density positive and the number of traps exact.
        integral = vector_assembler(setting.weighted(density, setting.dx))
        volumes = vector_assembler(setting.weighted(lift(1.0), setting.dx))()
        return lambda: integral() / volumes

    def prepare(self, before: np.ndarray, inverse_step: float) -> None:
        """Take the densities from the current plastic strain."""
        densities = np.column_stack([density() for density in self._densities])
        bad = ~(np.isfinite(densities) & (densities >= 0)).all(axis=1)
        if parallel.anywhere(self.setting.comm, bad):
            where = node_coordinates(self.setting.space)
            value, point = parallel.at_minimum(self.setting.comm, densities[bad].min(axis=1), where[bad])
            raise MaterialError(f"A trap density is {value:.4g} at {place(point)}; keep it finite and not negative.")
        self._given.dat.data[:] = np.hstack([densities, before])
        self._inverse_step.assign(inverse_step)

    def initial(self) -> np.ndarray:
        self.prepare(np.zeros_like(self.held), 0.0)
        laws = [initially_trapped(trap, self._c, self._given[index]) for index, trap in enumerate(self._traps)]
        return np.column_stack([evaluated(law, self.setting.space) for law in laws])

    @property
    def held(self) -> np.ndarray:
        return self._result.dat.data_ro[:, : len(self._traps)]

    @property
    def capacity(self) -> np.ndarray:
        """The derivative of the trapped total with respect to c."""
        return self._result.dat.data_ro[:, len(self._traps) :].sum(axis=1)
