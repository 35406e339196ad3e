"""The material state at the quadrature points, and the kernels that update it."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.classes import Expr

from dplast.errors import MaterialError
from dplast.fem import DrivenLaw, lookup, parallel
from dplast.fem.cells import worst_node
from dplast.fem.kernels import cellwise_assembler, matrix_assembler, pointwise
from dplast.fem.laws import parameter, reading
from dplast.fem.symbolic import RuntimeValue, reads
from dplast.materials import solid as laws
from dplast.materials.return_map import Iterate, Properties, Response, ReturnMap
from dplast.mechanics.creep import Creep
from dplast.mechanics.degradation import Degradation
from dplast.mechanics.dilatation import Projection
from dplast.mechanics.eigenstrain import Eigenstrain
from dplast.mechanics.element import Element, contract
from dplast.mechanics.follower import Followers
from dplast.mechanics.kinematics import FiniteStrain, SmallStrain
from dplast.mesh.parts import ByRegion

_LOCAL_ITERATIONS = 200


def _pack(groups: Sequence[Any]) -> Expr:
    return ufl.as_vector([entry for group in groups for entry in (group if isinstance(group, list) else [group])])


def _swollen(swelling: Expr, finite: bool) -> Expr:
    """Moduli and flow stresses refer to the swollen volume, and the return map's to the undeformed one."""
    return ufl.exp(3 * swelling) if finite else 1


def properties(solids: ByRegion, kappa: Expr, c: Expr, finite: bool) -> Properties:
    swelling = solids.select(lambda solid: laws.free_strain(solid, c, finite).mean)
    volume = _swollen(swelling, finite)
    return Properties(
        bulk=volume * solids.select(lambda solid: laws.moduli(solid, c)[0]),
        shear=volume * solids.select(lambda solid: laws.moduli(solid, c)[1]),
        kinematic=volume * solids.select(lambda solid: parameter("kinematic_modulus", solid.kinematic_modulus, c)),
        swelling=swelling,
        yield_stress=volume * solids.select(lambda solid: laws.flow_stress(solid, kappa, c)),
        c=c,
    )


class MaterialPoints:
    """Only the properties and the scalar iteration see the material, so all solids share the other kernels."""

    def __init__(
        self,
        element: Element,
        solids: ByRegion,
        u: fd.Function,
        c: Expr,
        inputs: Mapping[str, Expr],
        followers: Followers | None = None,
        degradation: Degradation | None = None,
    ) -> None:
        self.element, self.solids, self.u = element, solids, u
        self._inputs, self._followers, self.degradation = inputs, followers, degradation
        self.comm, self.finite = element.comm, element.finite
        creeps = any(solid.creep for solid in solids.materials)
        self._general = bool(self.finite or degradation or creeps)  # whether stress and tangent pass through NumPy
        self.plastic = any(solid.hardening is not None for solid in solids.materials)
        split = degradation and degradation.split
        self.linear = not (self.finite or split or creeps)  # while it is elastic
        flows = self.plastic or creeps
        self.symmetric = not (followers or (flows and split and (split == "spectral" or element.plane_stress)))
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
        self.kinematics = (FiniteStrain if self.finite else SmallStrain)(element, u, self.strain)
        self._projection = None if element.pressure_space is None else Projection(element, self.kinematics)

        self._known = Properties(*self.properties)
        self.eigenstrain = Eigenstrain(element, solids, c, inputs)
        self.free: np.ndarray | None = None  # its modes, if there is one
        self.creep = Creep(element, solids, self._known.c, inputs) if creeps else None
        seen, strain = self._known, list(self.strain)
        if self.creep:
            seen = seen._replace(shear=seen.shear / (1 + self.creep.relaxation))
        if self.creep or self.eigenstrain.exists:
            self._offset = element.at_points(n)  # what is known of the strain that is neither elastic nor plastic
            strain = list(self.strain - self._offset)
        self._map = ReturnMap(element.plane_stress, seen, strain, list(self.state)[:n], self.state[n])
        with reading(inputs):
            self._law = _pack(properties(solids, self._map.kappa, c, self.finite))
        self._c = c

    @property
    def flows(self) -> bool:
        """Whether any point yields in the trial step."""
        return self.plastic and parallel.anywhere(self.comm, self.local.x > 0)

    def reads(self, fields: Iterable[fd.Function]) -> bool:
        """Whether any law depends on one of these."""
        if any(solid.swelling or solid.expansion for solid in self.solids.materials):
            return True
        with reading(self._inputs):
            known = properties(self.solids, self._map.kappa, self._c, finite=False)
        return reads(_pack([known.bulk, known.shear, known.kinematic, known.yield_stress]), fields)

    @cached_property
    def laws(self) -> list[DrivenLaw]:
        """Those on which a lasting change can depend."""
        known, space = Properties(*self._law), self.element.at_points().function_space()
        found = {"the creep rate": ufl.replace(self.creep.rate, {self._known.c: self._c})} if self.creep else {}
        found |= {"the bulk modulus": known.bulk, "the shear modulus": known.shear, "the free strain": known.swelling}
        if self.plastic:
            found |= {"the flow stress": known.yield_stress, "the kinematic modulus": known.kinematic}
        return [DrivenLaw(name, value, space) for name, value in found.items()]

    def reads_c(self) -> bool:
        with reading(self._inputs):
            return any(laws.reads_c(solid, self._map.kappa, self._c) for solid in self.solids.materials)

    @cached_property
    def _update_properties(self) -> Callable[[], Any]:
        return lookup.pointwise(self._law, self.properties, "A law of the solid")

    @cached_property
    def _iterate_once(self) -> Callable[[], Any]:
        def flow_stress(kappa: Expr) -> Expr:
            with reading(self._inputs):
                law = self.solids.select(lambda solid: laws.flow_stress(solid, kappa, self._known.c))
            return _swollen(self._known.swelling, self.finite) * law

        step = self._map.iterate(Iterate(*self.iterate), self._first, flow_stress)
        return lookup.pointwise(_pack(step), self.iterate, "The hardening law")

    @cached_property
    def _update_swelling_slope(self) -> Callable[[], Any]:
        c = ufl.variable(self._known.c)
        with reading(self._inputs):
            strain = self.solids.select(lambda solid: laws.free_strain(solid, c, self.finite).mean)
        return lookup.pointwise(ufl.as_vector([strain, ufl.diff(strain, c)]), self.element.at_points(2), "Swelling")

    def swelling_slope(self) -> np.ndarray:
        """The derivative of the free strain by ``c``."""
        return self._update_swelling_slope().dat.data_ro[:, 1]

    @cached_property
    def _update_response(self) -> Callable[[], Any]:
        converged = Iterate(*self.iterate)
        return pointwise(_pack(self._map.response(converged.x, converged.slope)), self.response)

    def _symbol(self, name: str) -> list[Expr]:
        return [self.response[slot] for slot in self._slots[name]]

    def internal_force(self) -> Any:
        """The form of ``T : sym grad v``, or of its like at finite strain."""
        v = fd.TestFunction(self.element.vector_space)
        work = self.kinematics.work(v) if self._general else contract(self._symbol("stress"), self.element.strain(v))
        return work * self.element.weight * self.element.dx + (self._followers.force if self._followers else 0)

    def stiffness(self) -> tuple[Any, Callable[..., None]]:
        """The matrix of the consistent tangent, and a call that fills it.

        For ``predicting``, the geometric part has the accepted stress: the trial one is far beyond any real stress.
        """
        element, projection = self.element, self._projection
        u, v = fd.TrialFunction(element.vector_space), fd.TestFunction(element.vector_space)
        # On hexahedra, a kernel that reads the whole tensor compiles in half the time, and runs twice as fast.
        whole = self._general or (element.dimension == 3 and not element.simplex)
        if whole:
            density = self.kinematics.stiffness(u, v)
        else:
            e, virtual = element.strain(u), element.strain(v)
            (mean,), (shear,), (beta,), normal = map(self._symbol, ("mean", "shear", "beta", "normal"))
            density = shear * contract(e[1:], virtual[1:]) - beta * contract(normal, e) * contract(normal, virtual)
            density += 0 if projection else mean * e[0] * virtual[0]
        form = density * element.weight * element.dx
        if self._followers:
            form += self._followers.stiffness
        if element.degree == 2 and element.dimension == 2 and not self._followers:
            # On linear cells there is less to gain, and in 3D it would take three times the memory of the matrix.
            matrix, assemble = cellwise_assembler(form)
        elif whole and element.dimension == 3:
            matrix, assemble = matrix_assembler(form, unroll_indexsum=0)
        else:
            matrix, assemble = matrix_assembler(form)

        def fill(predicting: bool = False) -> None:
            stress = self.accepted_stress if predicting else self.stress
            acting = self._acting(stress) if self.finite else stress
            own: Any = projection and projection.own_modulus(acting[:, 0])
            edges = np.empty((2, *stress.shape)) if projection and self._general else None

            def moduli(chunk: slice) -> np.ndarray:
                found = self._moduli(chunk)
                if projection:  # which takes over all that has to do with the mean mode
                    if edges is not None:
                        edges[:, chunk] = found[0].T, found[:, 0].T
                    found[0] = found[:, 0] = 0
                    found[0, 0] = own[chunk]
                return found

            if whole:
                self.kinematics.take_moduli(moduli, acting)
            assemble()
            if projection and edges is not None:
                projection.add_stiffness(matrix, stress[:, 0], *edges)
            elif projection:
                projection.add_elastic_stiffness(matrix)

        return matrix, fill

    def _moduli(self, chunk: slice) -> np.ndarray:
        """(mode, mode, point)."""
        (mean,), (shear,), (beta,), normal = (
            self.values(x)[chunk].T.copy() for x in ("mean", "shear", "beta", "normal")
        )
        moduli = -beta * normal * normal[:, None]
        for mode in range(len(normal)):
            moduli[mode, mode] += shear if mode else mean
        if self.creep:
            moduli -= self.creep.softening(chunk, self.known)
        return self.degradation.moduli(moduli, chunk) if self.degradation else moduli

    @property
    def stress(self) -> np.ndarray:
        """Its modes. ``values`` has those of the intact material."""
        return self._degraded if self.degradation else self.values("stress")

    @property
    def intact(self) -> Any:
        """The share of the stiffness that damage has left."""
        return self.degradation.g if self.degradation else 1.0

    def piola(self) -> np.ndarray:
        """The stress that is in equilibrium, as (point, entry of the gradient)."""
        return self.kinematics.piola(self._acting(self.stress) if self._general else self.stress)

    def _acting(self, stress: np.ndarray) -> np.ndarray:
        return np.column_stack([self._projection.acting(stress[:, 0]), stress[:, 1:]]) if self._projection else stress

    def prepare(self) -> fd.Function:
        """Evaluate the material at the current concentration."""
        self._update_properties()
        self._take_free(self.eigenstrain.modes(self.known) if self.eigenstrain.exists else None)
        if self.degradation:
            self.degradation.prepare(self.known)
        if self._projection and self.finite:
            flowing = self.intact * np.minimum(100 * self.state.dat.data_ro[:, -1], 1)
            with np.errstate(all="ignore"):  # an impossible material is for check() to report
                self._projection.resist(2 * self.known.yield_stress * flowing, self.known.bulk)
        return self.properties

    def _take_free(self, free: np.ndarray | None) -> None:
        self.free = free
        parts = ([] if free is None else [free]) + ([self.creep.steps.explicit[:, :-1]] if self.creep else [])
        if parts:
            self._offset.dat.data[:] = sum(parts)

    def keep_initial_stress_alone(self) -> None:
        """Leave swelling and heat out, until the next ``prepare``."""
        self.properties.dat.data[:, Properties._fields.index("swelling")] = 0
        self._take_free(self.eigenstrain.of_stress(self.known))

    def check(self) -> None:
        """Refuse an impossible material."""
        known = self.known
        quantities = {
            "swollen volume" if self.finite else "swelling strain": (known.swelling, True),
            "shear modulus": (known.shear, known.shear > 0),
            "bulk modulus": (known.bulk, known.bulk > 0),
            "yield stress": (known.yield_stress, known.yield_stress > 0),
            "kinematic modulus": (known.kinematic, known.kinematic >= 0),
        }
        for name, (values, allowed) in quantities.items():
            good = np.isfinite(values) & allowed
            if worst := worst_node(self.state.function_space(), ~good, values, known.c):
                value, point, c = worst
                raise MaterialError(
                    f"The {name} is {value:.4g} at {point}, where c = {c:.4g}; it must be "
                    f"{'positive' if np.isfinite(value) or 'volume' in name else 'finite'}. Weaken its dependence "
                    "on c or, if c has left its physical range, bound it."
                )
        self.eigenstrain.check()

    def _measure(self) -> None:
        flowed = self.state.dat.data_ro[:, :-1]
        self.kinematics.update(flowed + self.creep.steps.accepted[:, :-1] if self.creep else flowed, self.free)

    def update(self, elastic: bool = False) -> bool:
        """Run the return map at the current displacement, from the accepted state. False if it fails."""
        self._measure()
        if self.kinematics.inverted is not None:
            return False
        if self._projection:
            self._projection.project(self.strain.dat.data[:, 0], self.known.bulk, np.sqrt(3) * self.known.swelling)
        if self.creep:
            converged = self.creep.solve(lambda: self._return(elastic), self.values, self.known, elastic)
        else:
            converged = self._return(elastic)
        if self.degradation:
            self._degraded = self.degradation.update(self.values("stress"))
        if self._general:
            self.kinematics.take_stress(self._acting(self.stress))
        if self._followers and self.element.plane_stress:
            self._followers.thin(self.thickness_strain(), self.state.function_space())
        return converged

    def _return(self, elastic: bool) -> bool:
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

    def thickness_strain(self) -> np.ndarray:
        """In plane stress."""
        known, mean = self.known, self.values("stress")[:, 0] * np.sqrt(2) / 3
        if self.eigenstrain.exists:
            mean -= self.eigenstrain.initial[:, 0] * np.sqrt(2) / 3
        elastic = np.divide(mean, known.bulk, out=np.zeros_like(mean), where=known.bulk > 0)
        return elastic + 3 * known.swelling - np.sqrt(2) * self.strain.dat.data_ro[:, 0]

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

    def stress_and_flow(self) -> tuple[np.ndarray, np.ndarray] | None:
        """The intact material's stress, and its plastic strain since the accepted state. None if it cannot yield."""
        if not self.plastic:
            return None
        return self.values("stress").copy(), self.values("plastic_strain") - self.state.dat.data_ro[:, :-1]

    def reset(self) -> None:
        for function in (self.u, self.state, self.response, self.strain, self.properties):
            function.dat.data[:] = 0
        if isinstance(self.kinematics, FiniteStrain):
            self.kinematics.undo[:] = 0
        if self.creep:
            self.creep.steps.reset()
        self.eigenstrain.reset()
        self.free = None
        self.restore(self.eigenstrain.initial, 0 * self.strain.dat.data_ro)

    def accept(self) -> None:
        """Before the steps of creep do."""
        if (self.plastic or self.creep) and isinstance(self.kinematics, FiniteStrain):
            crept = self.creep.steps.change[:, :-1] if self.creep else 0
            self.kinematics.flow(self.values("plastic_strain") - self.state.dat.data_ro[:, :-1] + crept)
        self.state.dat.data[:] = np.hstack([self.values("plastic_strain"), self.values("kappa")])
        self.accepted_stress = self.stress.copy()

    def restore(self, stress: np.ndarray, strain: np.ndarray) -> None:
        """Show the accepted state again, with the modes of its stress and strain."""
        if self.finite:
            self._measure()
        self.strain.dat.data[:] = strain
        self.response.dat.data[:, : self._slots["kappa"].stop] = np.hstack([stress, self.state.dat.data_ro])
        self._degraded = self.degradation.update(stress) if self.degradation else stress
        self.accepted_stress = self._degraded
