"""The matrix of ``div j``, with ``j = -D (grad c - c grad(ln S + psi))``, between the sites."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake import PETSc
from scipy.special import exprel
from ufl.classes import Expr

from dplast.errors import InputError, MaterialError, place
from dplast.fem import Body, DrivenLaw, Inputs, parallel
from dplast.fem.cells import worst_node
from dplast.fem.graph import Edges
from dplast.fem.kernels import matrix_assembler, pointwise
from dplast.fem.laws import also_reading
from dplast.fem.symbolic import is_fixed, lift, reads
from dplast.materials.diffusivity import Diffusivity, strain_factor, unstrained_tensor
from dplast.mesh.parts import ByRegion
from dplast.transport.potential import Drift, Potential
from dplast.transport.terms import Terms


class FluxOperator:
    """The diffusivity is evaluated at the quadrature points first, so every law shares one form.

    ``others`` are the Functions of the species that are solved for with this one.
    """

    def __init__(
        self, body: Body, inputs: Inputs, terms: Terms, potential: Potential, others: Sequence[fd.Function]
    ) -> None:
        self.body, self.potential, self._unknown = body, potential, terms.unknown
        self._name = f"The {terms.coefficient}"
        laws = ByRegion(terms.domain, terms.diffusivity, Diffusivity)
        self._size = size = body.dimension
        own = {terms.unknown: terms.concentration, **terms.extents}  # what changes within a solve
        variables = {name: ufl.variable(function) for name, function in own.items()}
        variable = variables[terms.unknown]

        def factor(law: Diffusivity) -> Expr:
            if law.strain is None or "dilatation" not in inputs.live:
                return lift(1.0)
            return strain_factor(law.strain, inputs["dilatation"], variable)

        with also_reading(variables | dict.fromkeys(terms.names, variable)):
            s = laws.select(factor)
            floor = laws.select(lambda law: lift(law.strain.floor if law.strain else 0.0))
            strict = laws.select(lambda law: lift(float(bool(law.strain and law.strain.on_floor == "error"))))
            unstrained = laws.select(lambda law: unstrained_tensor(law, size, variable, self._name, terms.unknown))
            tensor = ufl.max_value(s, floor) * unstrained
        points = body.at_points().function_space()
        self.laws = [DrivenLaw(f"the {terms.coefficient}", tensor[i, i], points) for i in range(size)]
        cracks = inputs.law("damage")
        self.opens = bool(cracks and cracks.ingress) and terms.unknown == "c"  # heat does not run along a crack
        if self.opens:
            if "damage" not in inputs.live:
                raise InputError("With Fracture(ingress=True) the species must see the crack. Use coupling=TwoWay().")
            tensor *= cracks.mobility(inputs["damage"], body.extent)
        back = inputs.get("inverse stretch")
        if "inverse stretch" in inputs.live:
            tensor = back * tensor * back  # pulled back to the undeformed body; its axes turn with the material
        entries = [tensor[i, j] for i in range(size) for j in range(size)]
        self._read = [name for name, function in own.items() if reads(tensor, [function])]
        self.nonlinear = bool(self._read) or reads(tensor, others)
        slopes = [ufl.diff(entry, variables[name]) for name in self._read for entry in entries]
        self._values = body.at_points(3 + len(entries) + len(slopes))
        self.evaluate = pointwise(ufl.as_vector([s, floor, strict, *entries, *slopes]), self._values, self._name)
        self._assembled_from: list[Any] = [None, None]
        self._conductances: np.ndarray | None = None
        self.version = self._checked = 0
        u, v = fd.TrialFunction(body.sites.space), fd.TestFunction(body.sites.space)

        def form(start: int, gradient: Expr) -> Expr:
            D = ufl.as_matrix([[self._values[start + size * i + j] for j in range(size)] for i in range(size)])
            return ufl.dot(ufl.grad(v), D * gradient) * body.weight

        self._diffusion, self._assemble = matrix_assembler(form(3, ufl.grad(u)) * body.dx)
        self.matrix = self._diffusion.duplicate() if potential.drives else self._diffusion
        self._nodal = self._diffusion.createVecLeft()
        self._c, self._activity = terms.concentration, body.at_sites()
        self._weight = body.at_sites().assign(1)  # exp(-psi)
        # The gradient of the activity at the nodes, so that these vanish in equilibrium as the flux does.
        drive = ufl.grad(self._activity) / self._weight
        self._thermal = None  # 1/T, and c times what is left of the drift along its gradient
        if potential.drives and "T" in inputs.functions:
            self._thermal = body.at_sites(2)
            drive += self._thermal[1] * ufl.grad(self._thermal[0])
        self._tangents = [
            matrix_assembler(u * form(3 + size**2 * number, drive) * body.dx) for number, _ in enumerate(self._read, 1)
        ]
        self._fixed = is_fixed(tensor) and not potential.drives
        # A solubility that is not fixed may follow a gradient of temperature.
        even = not potential.scales or all(map(is_fixed, potential.laws))
        self.symmetric = not self.nonlinear and not potential.drives and even

    @cached_property
    def edges(self) -> Edges:
        return Edges(self._diffusion)

    def update(self) -> None:
        """Bring ``matrix`` up to the current state. ``version`` counts its changes."""
        if self._fixed and self.version:
            return
        self.evaluate()
        inputs: Any = [self._values.dat.data_ro, self.potential.version * self.potential.drives]
        changed = [not np.array_equal(*pair) for pair in zip(inputs, self._assembled_from, strict=True)]
        if not parallel.anywhere(self.body.comm, changed):
            return
        if parallel.anywhere(self.body.comm, changed[0]):
            self._assemble()
            self._conductances = None
        self._assembled_from = [np.copy(inputs[0]), inputs[1]]
        if self.potential.drives:
            self._fit(self.potential.drift)
        self.version += 1

    def shift(self, added: Drift) -> None:
        """Add this to the drift of the last update."""
        self._fit(Drift(*map(np.add, self.potential.drift, added)))
        self.version += 1

    def _shares_of_rise(self, drift: Drift) -> tuple[np.ndarray, np.ndarray]:
        """What the two ends of each edge add to the rise of the potential along it, at one temperature.

        The potential is linear in 1/T, or nearly so.
        """
        edges, inverse = self.edges, self.potential.inverse
        near, far = -drift.values[edges.rows], edges.far(drift.values)
        if inverse is None:
            return near, far
        half = (edges.far(inverse) - inverse[edges.rows]) / 2
        return near - half * drift.by_inverse[edges.rows], far - half * edges.far(drift.by_inverse)

    def _fit(self, drift: Drift) -> None:
        """Scharfetter and Gummel's flux on each edge: exact in equilibrium, and monotone at any rise of psi."""
        self._drift, self._rise = drift, np.add(*self._shares_of_rise(drift))
        self._bias = 1 / exprel(-self._rise), 1 / exprel(self._rise)
        self._fitted = self.conductances * self._bias[0], self.conductances * self._bias[1]
        self.edges.fill(self.matrix, self._fitted[0], -self._fitted[1])

    def shift_tangent(self, c: np.ndarray, slope: Drift) -> PETSc.Mat:
        """What a shift with this derivative by ``c`` adds to the tangent."""
        edges, rise = self.edges, self._rise
        # The flux changes with the rise by the conductance times a weighted mean of c. The limit at no rise is a half.
        weight = np.divide(1 - self._bias[1], rise, out=np.full_like(rise, 0.5), where=np.abs(rise) > 1e-6)
        weight *= self._bias[0]
        by_rise = self.conductances * (weight * c[edges.rows] + (1 - weight) * edges.far(c))
        edges.fill(self._by_shift, *(by_rise * share for share in self._shares_of_rise(slope)))
        return self._by_shift

    @cached_property
    def _by_shift(self) -> PETSc.Mat:
        return self._diffusion.duplicate()

    @property
    def conductances(self) -> np.ndarray:
        """Of the edges, without drift. Anisotropy and obtuse angles make some negative."""
        if self._conductances is None:
            self._conductances = -self._diffusion.getValuesCSR()[2]
        return self._conductances

    @property
    def coefficients(self) -> tuple[np.ndarray, np.ndarray]:
        """``(leaving, entering)``: each edge carries ``leaving c_row - entering c_column``."""
        return self._fitted if self.potential.drives else (self.conductances, self.conductances)

    def outflow(self, c: np.ndarray) -> np.ndarray:
        """``matrix c`` edge by edge, so that rounding where c is large makes no source."""
        if not self.potential.drives:
            return self.diffused(c)
        edges, bias = self.edges, self._bias
        return edges.total(self.conductances * (bias[0] * c[edges.rows] - bias[1] * edges.far(c)))

    def diffused(self, values: np.ndarray) -> np.ndarray:
        """The outflow of any field, without drift."""
        return self.edges.total(self.conductances * (values[self.edges.rows] - self.edges.far(values)))

    def diagonal(self) -> np.ndarray:
        """Of the matrix without drift."""
        return self._diffusion.getDiagonal(self._nodal).array_r.copy()

    def tangent(self, slopes: Mapping[str, fd.Function]) -> PETSc.Mat:
        """``slopes`` are the derivatives of the extents by c."""
        total = self.matrix
        if self.nonlinear:
            self._show_activity(self._c.dat.data_ro)
        for name, (matrix, assemble) in zip(self._read, self._tangents, strict=True):
            assemble()
            if name != self._unknown:
                self._nodal.array[:] = slopes[name].dat.data_ro
                matrix.diagonalScale(R=self._nodal)
            matrix.axpy(1, total, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
            total = matrix
        return total

    def _show_activity(self, c: np.ndarray) -> None:
        """The mean drift along the gradient of 1/T has a potential too, which the activity takes in."""
        if self.potential.drives:
            (psi, by_inverse), inverse = self._drift, self.potential.inverse
            if self._thermal is not None and inverse is not None:
                mean = parallel.total(self.body.comm, by_inverse) / parallel.total(self.body.comm, len(c))
                psi = psi - mean * inverse
                self._thermal.dat.data[:] = np.column_stack([inverse, c * (by_inverse - mean)])
            self._weight.dat.data[:] = np.exp(-psi)
        self._activity.dat.data[:] = c * self._weight.dat.data_ro

    def floored(self) -> np.ndarray:
        """Whether the floor acts, at each quadrature point."""
        return self._values.dat.data_ro[:, 0] < self._values.dat.data_ro[:, 1]

    def check(self) -> None:
        """Refuse a diffusivity that is not symmetric positive definite, or a floor that the user ruled out."""
        if self._checked == self.version:
            return
        size, values = self._size, self._values.dat.data_ro
        D = values[:, 3 : 3 + size**2].reshape(-1, size, size)
        with np.errstate(all="ignore"):
            scale = np.einsum("pii->p", D)
            good = np.isfinite(scale) & (D[:, 0, 0] > 0)
            for i in range(1, size):
                good &= np.abs(D[:, i, :i] - D[:, :i, i]).max(axis=1) <= 1e-9 * scale
            if size > 1:
                good &= D[:, 0, 0] * D[:, 1, 1] > D[:, 0, 1] ** 2
            if size > 2:
                good &= np.einsum("pi,pi->p", D[:, 0], np.cross(D[:, 1], D[:, 2])) > 0
        space = self._values.function_space()
        if worst := worst_node(space, ~good, np.zeros(len(D)), D):
            _, point, tensor = worst
            raise MaterialError(
                f"{self._name} at {point} is [{', '.join(map(place, tensor))}]; it must be finite, symmetric "
                f"and positive definite. Check its law over the range of {self._unknown} and strain in the run."
            )
        if worst := worst_node(space, self.floored() & (values[:, 2] > 0), values[:, 0]):
            factor, point = worst
            raise MaterialError(
                f"Compression drives the diffusivity's strain factor to {factor:.4g} at {point}, below its floor. "
                "Bring phi_t and phi_s closer to 1, or let the floor act with on_floor='warn'."
            )
        self._checked = self.version
