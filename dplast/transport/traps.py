"""What each node holds: the mobile species and that in the traps."""

from collections.abc import Callable, Sequence

import firedrake as fd
import numpy as np
import ufl

from dplast.errors import MaterialError, place
from dplast.fem import Body, Inputs, parallel
from dplast.fem.cells import evaluated, node_coordinates
from dplast.fem.kernels import blaming, pointwise, vector_assembler
from dplast.fem.laws import call_law, reading
from dplast.fem.symbolic import RuntimeValue, is_function, lift, scalar
from dplast.materials.species import Trap, initially_trapped, trapped


class Traps:
    """All traps, evaluated at the nodes. ``held`` has one column for each."""

    def __init__(self, body: Body, inputs: Inputs, traps: Sequence[Trap], c: fd.Function) -> None:
        self.body, count = body, len(traps)
        space = fd.VectorFunctionSpace(body.mesh, "CG", 1, dim=2 * count)
        self._given = given = fd.Function(space)  # densities, then the accepted c_T
        self._result = fd.Function(space)  # c_T, then d c_T / d c
        self._inverse_step = RuntimeValue(0.0)
        self._densities = [self._density(trap) for trap in traps]
        variable = ufl.variable(c)
        # These laws are evaluated at the nodes, where a field of the quadrature points has no value.
        with reading(inputs.at_nodes()):
            laws = [trapped(t, variable, given[i], given[count + i], self._inverse_step) for i, t in enumerate(traps)]
            self._initial = [initially_trapped(trap, c, given[index]) for index, trap in enumerate(traps)]
        self.update = pointwise(
            ufl.as_vector([*laws, *(ufl.diff(law, variable) for law in laws)]), self._result, "A trap"
        )

    def _density(self, trap: Trap) -> Callable[[], np.ndarray]:
        body, name = self.body, "The trap density"
        density = scalar(name, call_law(name, trap.density, ("kappa",)))
        if not is_function(trap.density):
            with blaming(name):
                values = evaluated(density, body.space)
            return lambda: values
        # A weighted mean around each node keeps the density positive and the number of traps exact.
        with blaming(name):
            integral = blaming(name)(vector_assembler(body.weighted(density, body.dx)))
        volumes = vector_assembler(body.weighted(lift(1.0), body.dx))()
        return lambda: integral() / volumes

    def prepare(self) -> None:
        """Take the densities from the current fields."""
        self._given.dat.data[:, : len(self._densities)] = np.column_stack([density() for density in self._densities])

    def begin(self, before: np.ndarray, inverse_step: float) -> None:
        """Set what they hold before a backward-Euler step."""
        self._given.dat.data[:, len(self._densities) :] = before
        self._inverse_step.assign(inverse_step)

    @property
    def densities(self) -> np.ndarray:
        return self._given.dat.data_ro[:, : len(self._densities)]

    def check(self) -> None:
        densities = self.densities
        bad = ~(np.isfinite(densities) & (densities >= 0)).all(axis=1)
        if parallel.anywhere(self.body.comm, bad):
            where = node_coordinates(self.body.space)
            value, point = parallel.at_minimum(self.body.comm, densities[bad].min(axis=1), where[bad])
            raise MaterialError(f"A trap density is {value:.4g} at {place(point)}; keep it finite and not negative.")

    def filled(self, inverse_step: float) -> fd.Function:
        """What empty traps would hold, and take up, after a step."""
        self.prepare()
        self.begin(np.zeros_like(self.held), inverse_step)
        return self.update()

    def initial(self) -> np.ndarray:
        self.prepare()
        self.check()
        return np.column_stack([evaluated(law, self.body.space) for law in self._initial])

    @property
    def held(self) -> np.ndarray:
        return self._result.dat.data_ro[:, : len(self._densities)]

    @property
    def total(self) -> np.ndarray:
        return self.held @ np.ones(len(self._densities))

    @property
    def capacity(self) -> np.ndarray:
        """The derivative of the trapped total with respect to c."""
        return self._result.dat.data_ro[:, len(self._densities) :] @ np.ones(len(self._densities))
