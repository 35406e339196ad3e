"""Values at the nodes, from a field at the quadrature points."""

from collections import UserDict
from collections.abc import Collection, Mapping
from copy import copy
from functools import cache

import firedrake as fd
import numpy as np
from firedrake import PETSc
from ufl.classes import Expr

from dplast.errors import StepFailure
from dplast.fem import cells, parallel
from dplast.fem.body import Body
from dplast.fem.graph import Patches
from dplast.fem.kernels import matrix_assembler, vector_assembler


class Recovery:
    """An L2 projection in each zone, which is accurate where a field is smooth, limited where it would overshoot."""

    def __init__(self, body: Body) -> None:
        sites = body.sites
        self._comm, self._sides, self._patches = body.comm, sites.sides, Patches(*sites.side_numbers(), body.comm)
        u, v, self._field = fd.TrialFunction(sites.space), fd.TestFunction(sites.space), body.at_points()
        self._load = vector_assembler(self._field * v * body.dx)
        mass, assemble = matrix_assembler(u * v * body.dx(degree=max(body.quadrature_degree, 2)))
        assemble()
        mass = self._sides.matrix(mass)
        self._solution, self._right = mass.createVecs()
        self._solver = PETSc.KSP().create(body.comm)
        self._solver.setOperators(mass)
        self._solver.setType("cg")
        self._solver.pc.setType("jacobi")
        self._solver.setTolerances(rtol=1e-12, atol=0)

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """At the sites."""
        self._field.dat.data[:] = values
        self._right.array[:] = self._sides.total(self._load())
        self._solver.solve(self._right, self._solution)
        if self._solver.getConvergedReason() <= 0 and self._right.norm() != 0:
            raise StepFailure("a field of the quadrature points could not be projected onto the nodes")
        by_cell = values[cells.cell_nodes(self._field.function_space())]
        high = self._patches.largest(by_cell.max(axis=1), rings=3)
        low = np.negative(self._patches.largest(-by_cell.min(axis=1), rings=3))
        # A node may pass the values around it only where the field climbs towards it over two rings of cells, as
        # at a notch root. Beside a jump, one of the two rings adds nothing.
        above, below = np.minimum(low[0] - low[1], low[1] - low[2]), np.minimum(high[1] - high[0], high[2] - high[1])
        return self._sides.spread(np.clip(self._solution.array_r, low[0] - below, high[0] + above))


class AtSites(UserDict):
    """A table of fields for laws that are evaluated at the sites. Those of the quadrature points are recovered."""

    def __init__(self, body: Body, fields: Mapping[str, Expr]) -> None:
        self._body, self._fields, self.data = body, fields, dict.fromkeys(fields)
        self._recovery = cache(lambda: Recovery(body))
        self.recovered: dict[str, fd.Function] = {}
        self._made_from: dict[str, np.ndarray] = {}

    def __getitem__(self, name: str) -> Expr:
        field = self._fields[name]
        if not (isinstance(field, fd.Function) and cells.is_quadrature(field.function_space())):
            return field
        if name not in self.recovered:
            self._recovery()
            self.recovered[name] = self._body.at_sites(*field.ufl_shape)
        return self.recovered[name]

    def among(self, names: Collection[str]) -> "AtSites":
        """The same table, with these fields alone."""
        view = copy(self)
        view.data = dict.fromkeys(name for name in self.data if name in names)
        return view

    def refresh(self) -> None:
        for name, function in self.recovered.items():
            values = self._fields[name].dat.data_ro
            if parallel.anywhere(self._body.comm, values != self._made_from.get(name, 0)):
                columns = values.reshape(len(values), int(np.prod(function.ufl_shape))).T
                found = np.column_stack([self._recovery()(column) for column in columns])
                if name in ("kappa", "von_mises", "creep_strain"):  # which extrapolation could make negative
                    found = np.maximum(found, 0)
                function.dat.data[:], self._made_from[name] = found.reshape(function.dat.data_ro.shape), values.copy()
