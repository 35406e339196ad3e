"""The material state at the quadrature points, and the kernels that update it."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.classes import Expr

from dplast.errors import MaterialError, place
from dplast.fem import lookup, parallel
from dplast.fem.cells import node_coordinates
from dplast.fem.kernels import matrix_assembler, pointwise
from dplast.fem.laws import parameter, reading
from dplast.fem.symbolic import RuntimeValue
from dplast.materials import solid as laws
from dplast.materials.return_map import Iterate, Properties, Response, ReturnMap
from dplast.mechanics.dilatation import Projection
from dplast.mechanics.element import Element, contract
from dplast.mesh.parts import ByRegion

_LOCAL_ITERATIONS = 200


def _pack(groups: Sequence[Any]) -> Expr:
    return ufl.as_vector([entry for group in groups for entry in (group if isinstance(group, list) else [group])])


def properties(solids: ByRegion, kappa: Expr, c: Expr) -> Properties:
    return Properties(
        bulk=solids.select(lambda solid: laws.moduli(solid, c)[0]),
        shear=solids.select(lambda solid: laws.moduli(solid, c)[1]),
        kinematic=solids.select(lambda solid: parameter("kinematic_modulus", solid.kinematic_modulus, c)),
        swelling=solids.select(lambda solid: laws.swelling_strain(solid, c)),
        yield_stress=solids.select(lambda solid: laws.flow_stress(solid, kappa, c)),
        c=c,
    )


class MaterialPoints:
    """Only the properties and the scalar iteration see the material, so all solids share the other kernels."""

    def __init__(self, element: Element, solids: ByRegion, u: fd.Function, c: Expr, inputs: Mapping[str, Expr]):
        self.element, self.solids, self.u, self._inputs = element, solids, u, inputs
        self.comm = element.comm
        self.plastic = any(solid.hardening is not None for solid in solids.materials)
        n = len(element.basis)
        sizes = {name: n if name in ("stress", "plastic_strain", "normal") else 1 for name in Response._fields}
        ends = np.cumsum(list(sizes.values())).tolist()
        self._slots = {name: range(end - size, end) for (name, size), end in zip(sizes.items(), ends, strict=True)}

        self.properties = element.at_points(len(Properties._fields))
        self.strain = element.at_points(n)
        self.iterate = element.at_points(len(Iterate._fields))
        self.response = element.at_points(ends[-1])
        self.state = element.at_points(n + 1)  # accepted: the plastic strain's modes, then kappa
        self._first = RuntimeValue(1.0)
        self._projection = None if element.pressure_space is None else Projection(element)

        self._known = Properties(*self.properties)
        self._map = ReturnMap(element.plane_stress, self._known, list(self.strain), list(self.state)[:n], self.state[n])
        with reading(inputs):
            self._law = _pack(properties(solids, self._map.kappa, c))

    @cached_property
    def _update_properties(self) -> Callable[[], Any]:
        return lookup.pointwise(self._law, self.properties, "A law of the solid")

    @cached_property
    def _update_strain(self) -> Callable[[], Any]:
        return pointwise(ufl.as_vector(self.element.strain(self.u)), self.strain)

    @cached_property
    def _iterate_once(self) -> Callable[[], Any]:
        def flow_stress(kappa: Expr) -> Expr:
            with reading(self._inputs):
                return self.solids.select(lambda solid: laws.flow_stress(solid, kappa, self._known.c))

        step = self._map.iterate(Iterate(*self.iterate), self._first, flow_stress)
        return lookup.pointwise(_pack(step), self.iterate, "The hardening law")

    @cached_property
    def _update_response(self) -> Callable[[], Any]:
        converged = Iterate(*self.iterate)
        return pointwise(_pack(self._map.response(converged.x, converged.slope)), self.response)

    def _symbol(self, name: str) -> list[Expr]:
        return [self.response[slot] for slot in self._slots[name]]

    def internal_force(self) -> Any:
        """The form of ``T : sym grad v``."""
        virtual = self.element.strain(fd.TestFunction(self.element.vector_space))
        return contract(self._symbol("stress"), virtual) * self.element.weight * self.element.dx

    def stiffness(self) -> tuple[Any, Callable[[], None]]:
        """The matrix of the consistent tangent, and a call that fills it."""
        element, projection = self.element, self._projection
        u, v = fd.TrialFunction(element.vector_space), fd.TestFunction(element.vector_space)
        if element.dimension == 3 and not element.simplex:
            # On hexahedra, a kernel that reads the whole tensor compiles in half the time, and runs twice as fast.
            tensor, (i, j, k, m) = element.at_points(3, 3, 3, 3), ufl.indices(4)
            density = tensor[i, j, k, m] * u[k].dx(m) * v[i].dx(j)
            matrix, assemble = matrix_assembler(density * element.dx, unroll_indexsum=0)
        else:
            tensor, e, virtual = None, element.strain(u), element.strain(v)
            (mean,), (shear,), (beta,), normal = map(self._symbol, ("mean", "shear", "beta", "normal"))
            density = shear * contract(e[1:], virtual[1:]) - beta * contract(normal, e) * contract(normal, virtual)
            density += 0 if projection else mean * e[0] * virtual[0]
            matrix, assemble = matrix_assembler(density * element.weight * element.dx)

        def fill() -> None:
            if tensor is not None:
                self._fill_tangent(tensor.dat.data_wo.reshape(-1, 9, 9))
            assemble()
            if projection:
                projection.add_stiffness(matrix, self.known.bulk)

        return matrix, fill

    def _fill_tangent(self, tensor: np.ndarray) -> None:
        basis = self.element.basis.reshape(-1, 9)
        moduli = np.hstack([self.values("mean") * (self._projection is None), self.values("shear")])
        parts = np.array([basis[:1].T @ basis[:1], basis[1:].T @ basis[1:]]).reshape(2, 81)
        np.matmul(moduli, parts, out=tensor.reshape(-1, 81))
        flowing = np.flatnonzero(beta := self.values("beta"))
        normal = self.values("normal")[flowing] @ basis
        tensor[flowing] -= (beta[flowing] * normal)[:, :, None] * normal[:, None]

    def prepare(self) -> fd.Function:
        """Evaluate the material at the current concentration."""
        return self._update_properties()

    def check(self) -> None:
        """Refuse an impossible material."""
        known = self.known
        quantities = {
            "shear modulus": (known.shear, known.shear > 0),
            "bulk modulus": (known.bulk, known.bulk > 0),
            "yield stress": (known.yield_stress, known.yield_stress > 0),
            "kinematic modulus": (known.kinematic, known.kinematic >= 0),
            "swelling strain": (known.swelling, True),
        }
        for name, (values, allowed) in quantities.items():
            good = np.isfinite(values) & allowed
            if parallel.anywhere(self.comm, ~good):
                where = node_coordinates(self.state.function_space())
                value, c, point = parallel.at_minimum(self.comm, values[~good], known.c[~good], where[~good])
                raise MaterialError(
                    f"The {name} is {value:.4g} at {place(point)}, where c = {c:.4g}; it must be "
                    f"{'positive' if np.isfinite(value) else 'finite'}. Weaken its dependence on c or, "
                    "if c has left its physical range, bound it."
                )

    def update(self, elastic: bool = False) -> bool:
        """Run the return map at the current displacement, from the accepted state. False if it fails."""
        self._update_strain()
        if self._projection:
            self._projection.project(self.strain.dat.data[:, 0], self.known.bulk, np.sqrt(3) * self.known.swelling)
        converged = True
        if elastic:
            self.iterate.dat.data[:] = 0
        elif self.plastic:
            for count in range(_LOCAL_ITERATIONS):
                self._first.assign(float(count == 0))
                self._iterate_once()
                converged = not parallel.anywhere(self.comm, self.local.pending)
                if converged or parallel.anywhere(self.comm, ~np.isfinite(self.local.x)):
                    break
        self._update_response()
        return converged

    @property
    def known(self) -> Properties:
        return Properties(*self.properties.dat.data_ro.T)

    @property
    def local(self) -> Iterate:
        return Iterate(*self.iterate.dat.data_ro.T)

    def values(self, name: str) -> np.ndarray:
        """One field of the response, as (point, component)."""
        slots = self._slots[name]
        return self.response.dat.data_ro[:, slots.start : slots.stop]

    def reset(self) -> None:
        for function in (self.u, self.state, self.response, self.strain, self.properties):
            function.dat.data[:] = 0

    def accept(self) -> None:
        self.state.dat.data[:] = np.hstack([self.values("plastic_strain"), self.values("kappa")])

    def restore(self, stress: np.ndarray, strain: np.ndarray) -> None:
        """Show the accepted state again, with the modes of its stress and strain."""
        self.strain.dat.data[:] = strain
        self.response.dat.data[:, : self._slots["kappa"].stop] = np.hstack([stress, self.state.dat.data_ro])
