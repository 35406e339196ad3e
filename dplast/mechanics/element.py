"""The finite element: spaces, quadrature and the strain of a displacement."""

from collections.abc import Sequence
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.classes import Expr

from dplast.errors import InputError, check_choice, check_number
from dplast.fem import Body
from dplast.materials.return_map import mode_basis
from dplast.mesh.domain import Domain

HYPOTHESES = ("plane_stress", "plane_strain", "axisymmetric", "3d", "spherical")


class Element(Body):
    def __init__(
        self,
        domain: Domain,
        hypothesis: str | None,
        degree: int,
        dilatation: str,
        thickness: float = 1,
        kinematics: str = "small",
    ) -> None:
        if (hypothesis := domain.hypothesis_for(hypothesis)) is None and domain.dimension < 3:
            last = " or 'axisymmetric'" if domain.dimension == 2 else ", 'axisymmetric' or 'spherical'"
            raise InputError(f"A {domain.dimension}D mesh needs hypothesis='plane_stress', 'plane_strain'{last}.")
        hypothesis = "3d" if hypothesis is None else hypothesis
        check_choice("hypothesis", hypothesis, HYPOTHESES)
        check_choice("kinematics", kinematics, ("small", "finite"))
        check_choice("degree", degree, (1, 2))
        check_choice("dilatation", dilatation, ("auto", "pointwise", "projected"))
        needed = {"3d": "3D", "spherical": "1D"}.get(hypothesis, "1D or 2D")
        if str(domain.dimension) not in needed:
            raise InputError(f"hypothesis={hypothesis!r} needs a {needed} mesh, but this one is {domain.dimension}D.")
        check_number("thickness", thickness, above=0)
        if thickness != 1 and not hypothesis.startswith("plane"):
            raise InputError(f"thickness is for plane stress and plane strain. With {hypothesis!r}, leave it out.")
        super().__init__(domain.mesh, hypothesis, degree, thickness)
        self.plane_stress, self.finite = hypothesis == "plane_stress", kinematics == "finite"
        self.simplex: bool = self.mesh.ufl_cell().is_simplex
        self.basis = mode_basis(hypothesis)
        self.deviatoric = np.ones(len(self.basis))  # the share of each mode of a stress that is in its deviator
        self.deviatoric[0] = 1 / 3 if self.plane_stress else 0
        self.vector_space = fd.VectorFunctionSpace(self.mesh, "CG", self.degree)
        self.scalar_space = fd.FunctionSpace(self.mesh, "CG", self.degree)

        # Plastic flow keeps volume. Asking that at every quadrature point leaves some elements too
        # few ways to move, so they ask it only of a projection (the B-bar method).
        project = dilatation == "projected" or (dilatation == "auto" and not self.simplex)
        self.pressure_space = None
        if project and not self.plane_stress and not (self.simplex and degree == 1) and self.dimension > 1:
            linear = ("DPC" if domain.dimension == 2 else "DQ", 1)  # Firedrake has no DPC on hexahedra
            self.pressure_space = fd.FunctionSpace(self.mesh, *(("DG", 0) if degree == 1 or self.simplex else linear))

    @property
    def locks(self) -> bool:
        """Whether flow at constant volume makes this element too stiff."""
        constrained = self.dimension > 1 and not self.plane_stress and self.pressure_space is None
        return constrained and (self.degree == 1 or not self.simplex)

    def gradient(self, u: Expr) -> dict[tuple[int, int], Expr]:
        """The entries of ``grad u`` that the hypothesis has."""
        size = self.dimension
        gradient = {(i, j): u[i].dx(j) for i in range(size) for j in range(size)}
        return gradient | {(i, i): u[0] / fd.SpatialCoordinate(self.mesh)[0] for i in (2, 1)[: self.hoops]}

    def strain(self, u: Expr) -> list[Expr]:
        """The modes of ``sym grad u``."""
        gradient = self.gradient(u)
        return [sum(float(mode[ij]) * entry for ij, entry in gradient.items() if mode[ij]) for mode in self.basis]

    def tensors(self, modes: np.ndarray) -> np.ndarray:
        """(point, mode) to (point, 3, 3)."""
        return (modes @ self.basis.reshape(-1, 9)).reshape(-1, 3, 3)

    def modes(self, tensors: np.ndarray) -> np.ndarray:
        return tensors.reshape(-1, 9) @ self.basis.reshape(-1, 9).T

    def stiffness(self, bulk: np.ndarray, shear: np.ndarray) -> np.ndarray:
        """The elastic modulus of each mode, as (point, mode)."""
        mean = 18 * bulk * shear / (3 * bulk + 4 * shear) if self.plane_stress else 3 * bulk
        return np.column_stack([mean, *[2 * shear] * (len(self.basis) - 1)])

    def von_mises(self, stress: np.ndarray) -> np.ndarray:
        return np.sqrt(stress**2 @ (1.5 * self.deviatoric))

    def equivalent_strain(self, modes: np.ndarray) -> np.ndarray:
        """Of a strain that keeps the volume. In plane stress, the first mode stands for that of the thickness too."""
        return np.sqrt(2 / 3 * ((modes**2).sum(axis=1) + 2 * modes[:, 0] ** 2))


def contract(first: Sequence[Any], second: Sequence[Any]) -> Expr:
    """``A : B`` of two tensors given by their modes."""
    return ufl.as_ufl(sum(a * b for a, b in zip(first, second, strict=True)))
