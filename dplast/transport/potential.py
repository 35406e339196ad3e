"""``psi = V sigma_h / RT`` at the nodes, from the stress at the quadrature points."""

import firedrake as fd
import numpy as np
from firedrake import PETSc

from dplast.errors import MaterialError, StepFailure
from dplast.fem import Body, cells, parallel
from dplast.fem.graph import Patches
from dplast.fem.kernels import matrix_assembler, vector_assembler
from dplast.materials.species import StressDrift

_LARGEST = 300  # exp(psi) and its square must not overflow


class StressPotential:
    """An L2 projection, which is accurate where the stress is smooth, limited where it would overshoot a jump."""

    def __init__(self, body: Body, drift: StressDrift, stress: fd.Function) -> None:
        self._stress, self._comm, self._patches = stress, body.comm, Patches(body.space)
        self._factor = drift.molar_volume / (drift.gas_constant * drift.temperature)
        u, v = fd.TrialFunction(body.space), fd.TestFunction(body.space)
        self._load = vector_assembler(stress * v * body.dx)
        mass, assemble = matrix_assembler(u * v * body.dx(degree=max(body.quadrature_degree, 2)))
        assemble()
        self._solution, self._right = mass.createVecs()
        self._solver = PETSc.KSP().create(body.comm)
        self._solver.setOperators(mass)
        self._solver.setType("cg")
        self._solver.pc.setType("jacobi")
        self._solver.setTolerances(rtol=1e-12, atol=0)
        self.values = np.zeros(body.space.node_set.size)
        self._made_from = np.zeros_like(stress.dat.data_ro)

    def update(self) -> None:
        stress = self._stress.dat.data_ro
        if not parallel.anywhere(self._comm, stress != self._made_from):
            return
        if (size := abs(self._factor) * parallel.magnitude(self._comm, stress)) > _LARGEST:
            raise MaterialError(
                f"V sigma_h / RT reaches {size:.3g}, and c goes as its exponential. Check the units of StressDrift: "
                "molar_volume times a stress must be in the energy unit of gas_constant."
            )
        self._right.array[:] = self._load()
        self._solver.solve(self._right, self._solution)
        if self._solver.getConvergedReason() <= 0 and self._right.norm() != 0:
            raise StepFailure("the hydrostatic stress could not be projected onto the nodes")
        by_cell = stress[cells.cell_nodes(self._stress.function_space())]
        high = self._patches.largest(by_cell.max(axis=1), rings=3)
        low = np.negative(self._patches.largest(-by_cell.min(axis=1), rings=3))
        # A node may pass the values around it only where the stress climbs towards it over two rings of cells, as
        # at a notch root. Beside a jump, one of the two rings adds nothing.
        above, below = np.minimum(low[0] - low[1], low[1] - low[2]), np.minimum(high[1] - high[0], high[2] - high[1])
        self.values = self._factor * np.clip(self._solution.array_r, low[0] - below, high[0] + above)
        self._made_from = stress.copy()
