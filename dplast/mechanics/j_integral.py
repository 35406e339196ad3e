"""J and K, from the domain integral. It is linear in the weight, so one vector at the vertices serves both rings."""

import math
from collections.abc import Callable, Mapping
from functools import cached_property, partial
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.classes import Expr, Zero

from dplast.fem import cells, parallel
from dplast.fem.graph import Patches
from dplast.fem.kernels import pointwise, vector_assembler
from dplast.fem.symbolic import CompiledByForm, RuntimeValue
from dplast.mechanics.follower import Followers
from dplast.mechanics.inhomogeneity import Inhomogeneity
from dplast.mechanics.loading import Loading
from dplast.mechanics.mode_mix import opened_area, signed_intensities, support_slope
from dplast.mechanics.points import MaterialPoints
from dplast.mechanics.rings import Rings
from dplast.mechanics.williams import tip_field

_AGREEMENT = 0.02  # of J, which is 1 % of K
_MISSED = 0.002  # of J: what the jumps of the laws that are not told from the tip may add up to
_ALIKE = 1.2  # the ratio of the moduli at a tip, beyond which it lies on an interface
_NOISE = 1e-6  # of the radius times the energy around the tip: a J that is zero but for the solver's tolerance
_CLOSED = 0.1  # of K radius^1.5 / E': the faces overlap by this area. One face of an open crack has about 0.4


class JIntegral:
    def __init__(
        self,
        rings: Mapping[str, Rings],
        points: MaterialPoints,
        loading: Loading,
        followers: Followers | None,
        laws: Inhomogeneity,
        warned: parallel.Warned,
    ) -> None:
        self._rings, self._points, self._loading, self._followers = rings, points, loading, followers
        self._laws, self._warned, self._comm = laws, warned, points.comm
        self._element = element = points.element
        self.reset()
        self._along, self._weight = RuntimeValue(np.zeros(2)), fd.TestFunction(element.space)
        self._densities = element.at_points(3)  # what multiplies the weight's gradient, and the weight
        self._where = cells.node_coordinates(self._densities.function_space())
        self._virtual = self._weight * ufl.dot(ufl.grad(points.u), self._along)
        self._works = [(load, CompiledByForm(partial(self._work, form))) for load, form in loading.distributed]

    def reset(self) -> None:
        self._noises: dict[str, float] = {}  # the greatest so far, since unloading leaves the errors of the load

    def _work(self, form: Callable[[Expr, Expr], Any], value: Expr) -> Callable[[], np.ndarray]:
        return vector_assembler(form(value, self._virtual))

    @cached_property
    def _gradient(self) -> Callable[[], fd.Function]:
        entries = list(self._element.gradient(self._points.u).values())
        return pointwise(ufl.as_vector(entries), self._element.at_points(len(entries)))

    @cached_property
    def _of_body(self) -> Callable[[], np.ndarray]:
        element, q, (*flux, source) = self._element, self._weight, self._densities
        return vector_assembler((ufl.dot(ufl.as_vector(flux), ufl.grad(q)) + source * q) * element.weight * element.dx)

    @cached_property
    def _of_followers(self) -> Callable[[], np.ndarray]:
        assert self._followers
        [test] = self._followers.force.arguments()
        return vector_assembler(ufl.replace(self._followers.force, {test: self._virtual}))

    def _integral(self, flux: Any, source: Any) -> np.ndarray:
        """Of ``flux . grad q + source q``, with each vertex's own weight ``q``."""
        self._densities.dat.data[:, :2], self._densities.dat.data[:, 2] = flux, source
        return self._of_body()

    def _forces(self, rings: Rings, time: float, energy: np.ndarray) -> np.ndarray:
        """What moving each vertex along the crack would release."""
        e, gradient, piola = rings.along, self._gradient().dat.data_ro, self._points.piola()
        slope = gradient[:, :4].reshape(-1, 2, 2) @ e
        flux = np.einsum("pij,pi->pj", piola[:, :4].reshape(-1, 2, 2), slope) - energy[:, None] * e
        source = self._laws.source(e, rings.tip.radius)
        if self._element.hoops:
            source += (piola[:, 4] * gradient[:, 4] - energy) * e[0] / self._where[:, 0]
        self._along.dat.data[:] = e
        forces = self._integral(flux, source) + (self._of_followers() if self._followers else 0)
        for load, work in self._works:
            if not isinstance(value := load.load.at(time, self._comm), Zero):
                forces -= work(value)()  # type: ignore[arg-type]
        return forces

    def _missed(self, rings: Rings) -> np.ndarray:
        """At each vertex, about how large a force the jumps of the laws make, which their slopes leave out.

        It is the difference between a law's weak derivative and its pointwise one, times what the law costs there.
        """
        e, comm, laws = rings.along, self._comm, self._laws
        within = rings.distances(self._where) < 2
        factors, missed = laws.factors(np.zeros(2)), np.zeros(len(rings.outer))
        varying = [
            number for number, law in enumerate(factors.T) if not math.isclose(*parallel.extremes(comm, law[within]))
        ]
        if not varying:
            return missed
        volumes, of_one = self._integral(0, 1), self._integral(e, 0)
        slopes, sensitivities = laws.slopes(e, rings.tip.radius), laws.sensitivities()
        for number in varying:
            law, slope, sensitivity = factors[:, number], slopes[:, number], sensitivities[:, number]
            jump = self._integral(law[:, None] * e, slope) - of_one * self._integral(0, law) / volumes
            missed += np.abs(jump) * self._integral(0, sensitivity) / volumes
        return missed

    def _at_jumps(self, rings: Rings, forces: np.ndarray) -> np.ndarray:
        """The vertices whose force is an interface's and not the tip's: all but those that together miss little.

        Their neighbours count too, since the force at a corner of an interface is spread over them.
        """
        missed = self._missed(rings) * rings.outer
        at_tip = parallel.total(self._comm, forces[rings.vertex_distances <= rings.cell_reach])
        ranked = np.sort(parallel.joined(self._comm, missed[missed > 0]))
        least = ranked[np.cumsum(ranked) > _MISSED * abs(at_tip)].min(initial=np.inf)
        return self._with_neighbours(missed >= least) if least < np.inf else missed < 0

    def _with_neighbours(self, chosen: np.ndarray) -> np.ndarray:
        space = self._element.space
        flags, corners = fd.Function(space), cells.cell_nodes(space)
        flags.dat.data[:] = chosen
        patches = Patches(cells.global_nodes(space)[corners], len(chosen), self._comm)
        return patches.largest(flags.dat.data_ro_with_halos[corners].max(axis=1))[0] > 0

    def report(self, time: float) -> dict[str, float]:
        row: dict[str, float] = {}
        energy = self._laws.energy()
        for name, rings in self._rings.items():
            forces = self._forces(rings, time, energy)
            at_jumps = self._at_jumps(rings, forces)
            forces[at_jumps] = 0
            clear = parallel.smallest(self._comm, rings.vertex_distances[at_jumps])
            outer, inner = (rings.factor * parallel.dot(self._comm, forces, q) for q in (rings.outer, rings.inner))
            modulus = self._modulus(rings)
            K = math.sqrt(max(modulus * outer, 0))
            self._noises[name] = max(self._noises.get(name, 0), self._noise(rings, energy))
            loaded = max(abs(outer), abs(inner)) > self._noises[name]
            opening, sliding = self._signed(rings, time, K, modulus, clear)
            if math.isnan(opening) and not loaded:
                opening = sliding = 0.0
            row |= {f"J_{name}": outer, f"K_{name}": K, f"KI_{name}": opening, f"KII_{name}": sliding}
            if loaded:
                self._caution(rings, time, outer, inner, K / modulus, clear)
                self._check_short_of_jumps(rings, forces, outer, clear)
        return row

    def _is_elastic(self, rings: Rings) -> bool:
        points = self._points
        inelastic = (points.values("kappa")[:, 0] > 0) | (points.intact < 0.99)
        return not parallel.anywhere(self._comm, inelastic & (rings.distances(self._where) < 1))

    def _check_short_of_jumps(self, rings: Rings, forces: np.ndarray, J: float, clear: float) -> None:
        """Both rings leave out the same jumps, so a third one, which holds none, shows the error that they leave."""
        if not (2 * rings.cell_reach < clear < 1 and self._is_elastic(rings)):
            return
        near = rings.factor * parallel.dot(self._comm, forces, np.clip(2 - 2 * rings.vertex_distances / clear, 0, 1))
        if abs(near - J) > _AGREEMENT * abs(J):
            self._warned.once(
                rings.name + "short of jumps",
                f"{rings.name} has J = {J:.4g}, but {near:.4g} on a ring that ends short of the nearest jump of a law, "
                f"so J is rough. Refine at that jump, or shorten the radius to {clear * rings.tip.radius:.2g}.",
            )

    def _signed(self, rings: Rings, time: float, K: float, modulus: float, clear: float) -> tuple[float, float]:
        """They have a meaning in one elastic material, which an interface along the crack is not."""
        points, distances = self._points, rings.distances(self._where)
        least, most = parallel.extremes(self._comm, points.known.shear[distances < rings.cell_reach])
        interface = most > _ALIKE * least or (rings.one_sided and not rings.mirrored)
        if not self._is_elastic(rings) or interface or not rings.sharp:
            return math.nan, math.nan
        parts = self._by_interaction(rings, time, modulus, clear)
        if abs(abs(parts) - K) < _AGREEMENT * K:
            return K * parts.real / abs(parts), K * parts.imag / abs(parts)
        return signed_intensities(rings, points.u, K, modulus, min(clear, 1 / 3), self._element.finite)

    def _by_interaction(self, rings: Rings, time: float, modulus: float, clear: float) -> complex:
        """``KI + i KII``, from the part of J that is linear in an added field of each mode. It is as accurate as J.

        It is NaN unless that field is in equilibrium around the tip, and no load acts there.
        """
        element, points, comm = self._element, self._points, self._comm
        reach = min(clear, rings.straight_reach())
        inside = rings.distances(self._where) < reach
        bulk, shear = (parallel.extremes(comm, each[inside]) for each in (points.known.bulk, points.known.shear))
        forces = self._loading.at(time)[0].reshape(-1, 2)[rings.distances(self._loading.coordinates) < reach]
        uniform = math.isclose(*bulk) and math.isclose(*shear) and reach > 2 * rings.cell_reach
        if element.hoops or element.finite or rings.one_sided or not uniform or parallel.anywhere(comm, forces):
            return complex(math.nan)
        e, axes = rings.along, np.eye(3)
        axes[:2, :2] = e, rings.across
        poisson = (3 * bulk[0] - 2 * shear[0]) / (6 * bulk[0] + 2 * shear[0])
        slope = self._gradient().dat.data_ro[:, :4].reshape(-1, 2, 2) @ e
        stress = points.piola()[:, :4].reshape(-1, 2, 2)
        free_slope = self._laws.free_strain_slope(e, rings.tip.radius)
        weight, parts = np.clip(2 - 2 * rings.vertex_distances / reach, 0, 1), []
        places = (self._where - rings.origin) @ axes[:2, :2].T
        for mode in (0, 1):
            added = tip_field(places, mode, shear[0], poisson, element.plane_stress)
            added_gradient, added_stress = (axes.T @ each @ axes for each in added)
            flux = np.einsum("pij,pi->pj", stress, added_gradient[:, :2, :2] @ e)
            flux += np.einsum("pij,pi->pj", added_stress[:, :2, :2], slope)
            flux -= np.einsum("pij,pij->p", stress, added_gradient[:, :2, :2])[:, None] * e
            source = np.einsum("pi,pi->p", element.modes(added_stress.reshape(-1, 9)), free_slope)
            parts.append(rings.factor * modulus / 2 * parallel.dot(comm, self._integral(flux, source), weight))
        return complex(*parts)

    def _modulus(self, rings: Rings) -> float:
        """``E'`` at the tip."""
        known = self._points.known
        _, bulk, shear = parallel.at_minimum(self._comm, rings.distances(self._where), known.bulk, known.shear)
        young, poisson = 9 * bulk * shear / (3 * bulk + shear), (3 * bulk - 2 * shear) / (6 * bulk + 2 * shear)
        return float(young if self._element.plane_stress else young / (1 - poisson**2))

    def _noise(self, rings: Rings, energy: np.ndarray) -> float:
        volumes = self._element.volumes_at_points * (rings.distances(self._where) < 1)
        strained = self._points.known.shear * (self._gradient().dat.data_ro ** 2).sum(axis=1)
        mean = parallel.dot(self._comm, volumes, energy + strained) / (parallel.total(self._comm, volumes) or 1)
        return _NOISE * rings.tip.radius * mean

    def _caution(self, rings: Rings, time: float, outer: float, inner: float, strain: float, clear: float) -> None:
        """``strain`` is ``K / E'``, and ``clear`` is the distance to the nearest jump of a law."""
        if rings.coarse:
            text = "has cells that are larger than a third of its radius, so J is rough. Refine there, or use converge."
        elif clear <= 1.5 * rings.cell_reach:
            text = (
                "lies within two cells of a jump in a modulus, a flow stress, a free strain or the initial stress, so "
                "J is rough. Refine there, or use converge. If the jump is at the tip itself, K has no meaning."
            )
        elif support_slope(rings, self._points.u) * rings.tip.radius**0.5 > _AGREEMENT / 2 * strain:
            text = (
                "has a prescribed displacement that varies along a boundary within its radius. J leaves out the work "
                "of the reactions there, and may be far off. Model the whole body, or keep that boundary straight."
            )
        elif opened_area(rings, self._points.u) < -_CLOSED * strain * rings.tip.radius**1.5:
            text = f"is closed at t = {time:g}. Its faces pass through each other, and J and K do not drive it."
        elif abs(outer - inner) > _AGREEMENT * abs(outer):
            text = (
                f"has J = {outer:.4g} on its outer ring and {inner:.4g} on its inner one at t = {time:g}, so J means "
                "little. Refine the mesh, or widen the radius until the plastic zone and the damage lie in its first "
                "third."
            )
        else:
            return
        self._warned.once(rings.name + text[:9], f"{rings.name} {text}")
