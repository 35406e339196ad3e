"""What each site holds: the mobile species and that in the traps."""

from collections.abc import Callable, Mapping, Sequence

import firedrake as fd
import numpy as np
import ufl
from ufl.classes import Expr

from dplast.errors import MaterialError
from dplast.fem import Body
from dplast.fem.cells import evaluated, worst_node
from dplast.fem.kernels import blaming, pointwise, vector_assembler
from dplast.fem.laws import also_reading, call_law, reading
from dplast.fem.recovery import AtSites
from dplast.fem.symbolic import RuntimeValue, is_function, lift, scalar
from dplast.materials.species import Trap, initially_trapped, trapped
from dplast.transport.terms import Placed, Terms


class Traps:
    """All traps, evaluated at the sites. ``held`` has one column for each. ``slopes`` are the extents' by c."""

    def __init__(
        self, body: Body, fields: AtSites, terms: Terms, traps: Sequence[Placed], slopes: Mapping[str, fd.Function]
    ) -> None:
        self.body, self._fields, self.count, c = body, fields, len(traps), terms.concentration
        self._given = given = body.at_sites(2 * self.count)  # densities, then the accepted c_T
        self._result = body.at_sites(2 * self.count)  # c_T, then d c_T / d c
        self._inverse_step = RuntimeValue(0.0)
        self.density_laws: list[Expr] = []
        self._densities = [self._density(*trap) for trap in traps]
        variable, each = ufl.variable(c), [(index, trap) for index, (trap, _) in enumerate(traps)]
        extents = {name: terms.extents[name] + slope * (variable - c) for name, slope in slopes.items()}
        with reading(fields), also_reading(extents):
            laws = [trapped(trap, variable, given[i], given[self.count + i], self._inverse_step) for i, trap in each]
            self._initial = [initially_trapped(trap, c, given[i]) for i, trap in each]
        self.update = pointwise(
            ufl.as_vector([*laws, *(ufl.diff(law, variable) for law in laws)]), self._result, "A trap"
        )

    def _density(self, trap: Trap, cells: np.ndarray | None) -> Callable[[], np.ndarray]:
        body, name, sides = self.body, "The trap density", self.body.sites.sides
        self.density_laws.append(density := scalar(name, call_law(name, trap.density, ("kappa",))))
        inside = True if cells is None else body.sites.of_cells(cells)
        if not is_function(trap.density):
            with blaming(name):
                values = np.where(inside, evaluated(density, body.sites.space), 0)
            return lambda: values
        # A weighted mean around each node keeps the density positive and the number of traps exact.
        with blaming(name):
            integral = blaming(name)(vector_assembler(body.weighted(density, body.dx)))
        volumes = sides.total(vector_assembler(body.weighted(lift(1.0), body.dx))())
        return lambda: np.where(inside, sides.spread(sides.total(integral()) / volumes), 0)

    def prepare(self) -> None:
        """Take the densities from the current fields."""
        self._given.dat.data[:, : self.count] = np.column_stack([density() for density in self._densities])

    def begin(self, before: np.ndarray, inverse_step: float) -> None:
        """Set what they hold before a backward-Euler step."""
        self._given.dat.data[:, self.count :] = before
        self._inverse_step.assign(inverse_step)

    @property
    def densities(self) -> np.ndarray:
        return self._given.dat.data_ro[:, : self.count]

    def check(self) -> None:
        densities = self.densities
        bad = ~(np.isfinite(densities) & (densities >= 0)).all(axis=1)
        if worst := worst_node(self.body.sites.space, bad, densities.min(axis=1)):
            value, point = worst
            raise MaterialError(f"A trap density is {value:.4g} at {point}; keep it finite and not negative.")

    def filled(self, inverse_step: float) -> fd.Function:
        """What empty traps would hold, and take up, after a step."""
        self._fields.refresh()
        self.prepare()
        self.begin(np.zeros_like(self.held), inverse_step)
        return self.update()

    def initial(self) -> np.ndarray:
        self.prepare()
        self.check()
        return np.column_stack([evaluated(law, self.body.sites.space) for law in self._initial])

    @property
    def held(self) -> np.ndarray:
        return self._result.dat.data_ro[:, : self.count]

    @property
    def total(self) -> np.ndarray:
        return self.held @ np.ones(self.count)

    @property
    def capacity(self) -> np.ndarray:
        """The derivative of the trapped total with respect to c."""
        return self._result.dat.data_ro[:, self.count :] @ np.ones(self.count)
