"""The return map: closed-form curves, its invariants and its tangent."""

from functools import partial
from itertools import pairwise

import firedrake as fd
import numpy as np
import pytest
import ufl
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import brentq
from support import ELASTIC, HYPOTHESES, POISSON, YIELD, YOUNG, assert_close, bar, long, measured, rectangle, run

import dplast as dp
from dplast.fem.kernels import vector_assembler
from dplast.mechanics.element import Element
from dplast.mechanics.fields import Results
from dplast.mechanics.points import MaterialPoints
from dplast.mesh.parts import ByRegion

pytestmark = pytest.mark.filterwarnings("ignore::dplast.DplastWarning")

C = 0.4
TIGHT = {"snes_rtol": 1e-10}  # so that these tests measure the return map, and not Newton's tolerance
TABLE = ([0, 0.002, 0.005, 0.02], [250, 300, 310, 400])
LAWS = {
    "perfect": (dp.PerfectPlasticity(lambda c: YIELD * (1 - 0.3 * c)), lambda k: YIELD * (1 - 0.3 * C)),
    "linear": (dp.LinearHardening(YIELD, lambda c: 5e3 * (1 + c)), lambda k: YIELD + 5e3 * (1 + C) * k),
    "swift": (dp.SwiftHardening(lambda c: YIELD * (1 + c), 1e-2, 5), lambda k: YIELD * (1 + C) * (1 + k / 1e-2) ** 5),
    "voce": (dp.VoceHardening(YIELD, 400, 150), lambda k: 400 - 150 * np.exp(-150 * k)),
    "table": (dp.TabulatedHardening(*TABLE, lambda c: 1 - c / 2), lambda k: (1 - C / 2) * np.interp(k, *TABLE)),
    "ludwik": (lambda kappa, c: YIELD * ufl.exp(-c) + 600 * kappa**0.3, lambda k: YIELD * np.exp(-C) + 600 * k**0.3),
}


@pytest.mark.parametrize("hypothesis", ["plane_stress", long("axisymmetric"), "3d"])
@pytest.mark.parametrize("name", LAWS)
def test_uniaxial_curve(name, hypothesis):
    law, flow = LAWS[name]
    strains = [5e-4, 3e-3, 6e-3, 1e-2, 9e-3]
    pull = dp.Displacement("top", y=dp.Ramp(range(6), [0, *strains]))
    mechanics = bar(dp.Solid(ELASTIC, law), hypothesis, pull, concentration=C, solver=TIGHT)
    history = run(mechanics, times=range(1, 6), probes={"P": [0.3] * mechanics.domain.dimension})
    kappa, stresses = 0, []
    for strain in strains:
        if YOUNG * (strain - kappa) > flow(kappa):
            kappa = brentq(lambda k, e=strain: YOUNG * (e - k) - flow(k), 0, strain, xtol=1e-16)
        stresses.append(YOUNG * (strain - kappa))
    area = np.pi if hypothesis == "axisymmetric" else 1
    assert_close(history["sigma_yy_P"], stresses, rtol=1e-6)
    np.testing.assert_allclose(history["reaction_y_top"], area * np.array(stresses), rtol=1e-6)
    np.testing.assert_allclose(history["kappa_P"][-1], kappa, rtol=1e-6)
    lateral = -POISSON * stresses[-1] / YOUNG - kappa / 2
    np.testing.assert_allclose(mechanics.strain.dat.data_ro[:, 2, 2], lateral, rtol=1e-5)
    np.testing.assert_allclose(mechanics.plastic_strain.dat.data_ro[:, 2, 2], -kappa / 2, rtol=1e-5)


@pytest.mark.parametrize("name", LAWS)
def test_plane_strain_curve(name):
    """With both in-plane strains imposed the path is radial, and the 3D curve has a closed form."""
    law, flow = LAWS[name]
    mu, strains = YOUNG / (2 + 2 * POISSON), [5e-4, 4e-3, 1e-2, 9e-3]
    walls = [dp.Displacement(side, x=0) for side in ("left", "right")]
    pull = [dp.Displacement("bottom", y=0), dp.Displacement("top", y=dp.Ramp(range(5), [0, *strains]))]
    mechanics = dp.Mechanics(
        rectangle(), dp.Solid(ELASTIC, law), "plane_strain", walls + pull, concentration=C, solver=TIGHT
    )
    kappa, expected = 0, []
    for strain in strains:
        if 2 * mu * strain - 3 * mu * kappa > flow(kappa):
            kappa = brentq(lambda k, e=strain: 2 * mu * e - 3 * mu * k - flow(k), 0, strain, xtol=1e-16)
        expected.append(abs(2 * mu * strain - 3 * mu * kappa))
    assert_close(run(mechanics, times=range(1, 5))["von_mises_max"], expected, rtol=1e-6)


def test_model_one_has_the_slope_et():
    from dplast.plate import Plate

    history = run(bar(Plate().material(), "plane_stress", dp.Displacement("top", y=lambda t: t)), times=[0.01, 0.02])
    assert np.diff(history["reaction_y_top"])[0] / 0.01 == pytest.approx(2171, rel=1e-6)


@pytest.mark.parametrize("hypothesis", ["plane_stress", "axisymmetric", "3d"])
@pytest.mark.parametrize("isotropic", [0, 2e3])
def test_kinematic_loop(hypothesis, isotropic):
    kinematic, cycle = 8e3, dp.Ramp([0, 1, 3, 4], [0, 5e-3, -5e-3, 0]).repeat(2)
    solid = dp.Solid(ELASTIC, dp.LinearHardening(YIELD, isotropic), kinematic_modulus=kinematic)
    mechanics, times = bar(solid, hypothesis, dp.Displacement("top", y=cycle)), np.arange(1, 17) / 2
    plastic, kappa, expected = 0, 0, []
    for strain in map(cycle, times):
        relative = YOUNG * (strain - plastic) - kinematic * plastic
        growth = max(abs(relative) - YIELD - isotropic * kappa, 0) / (YOUNG + kinematic + isotropic)
        plastic, kappa = plastic + np.sign(relative) * growth, kappa + growth
        expected.append(YOUNG * (strain - plastic))
    history = run(mechanics, times=times, probes={"P": [0.3] * mechanics.domain.dimension})
    measured("error over the yield stress", error := np.abs(history["sigma_yy_P"] - expected).max() / YIELD)
    assert error < 1e-6


class Specimen:
    """A block whose displacement is set by hand, with a law whose parameters can be changed."""

    def __init__(self, hypothesis, domain=None, degree=1):
        self.young, self.poisson, self.kinematic, self.slope = (fd.Constant(v) for v in (YOUNG, POISSON, 0, 0))
        law = dp.SwiftHardening(lambda c: YIELD * (1 - c / 2), 1e-2, self.slope)
        solid = dp.Solid(dp.Elasticity(lambda c: self.young * (1 - c / 3), self.poisson), law, self.kinematic, 1e-3)
        if domain is None:
            self.mechanics = bar(solid, hypothesis, dp.Traction("top", y=0))
        else:
            held = dp.Displacement("bottom", **dict.fromkeys("xyz"[: domain.dimension], 0))
            self.mechanics = dp.Mechanics(domain, solid, hypothesis, [held], degree)
        domain = self.mechanics.domain
        element = Element(domain, hypothesis, degree, "auto")
        self.results = results = Results(element)
        self.points = MaterialPoints(
            element, ByRegion(domain, solid, dp.Solid), results.displacement, results.concentration, {}
        )
        results.follow(self.points, results.concentration, fed=False)

    def restart(self, random):
        self.points.reset()
        c = self.results.concentration.dat.data
        c[:] = random.uniform(0, 1, c.shape)

    def deform(self, random, size):
        u = self.results.displacement.dat.data
        u[:] = size * random.normal(size=u.shape)
        self.points.prepare()
        assert self.points.update()
        self.results.refresh()


@pytest.fixture(scope="module", params=HYPOTHESES)
def specimen(request):
    return Specimen(request.param)


# Kernels compiled with -ffast-math make the processor flush subnormal numbers to zero.
floats = partial(st.floats, allow_subnormal=False)


@settings(derandomize=True, max_examples=30, deadline=None, database=None)
@given(
    seed=st.integers(0, 2**31),
    young=floats(1e3, 1e6),
    poisson=floats(-0.9, 0.499),
    exponent=floats(0, 5),
    size=floats(1e-5, 0.1),
)
def test_invariants(specimen, seed, young, poisson, exponent, size):
    for constant, value in ((specimen.young, young), (specimen.poisson, poisson), (specimen.slope, exponent)):
        constant.assign(value)
    specimen.kinematic.assign(0)
    random, mechanics, before = np.random.default_rng(seed), specimen.mechanics, 0
    specimen.restart(random)
    for _ in range(3):
        specimen.deform(random, size)
        stress, strain, plastic, kappa = (
            specimen.results.function(name).dat.data_ro for name in ("stress", "strain", "plastic_strain", "kappa")
        )
        c = specimen.points.known.c
        deviator = stress - np.einsum("pii,jk->pjk", stress, np.eye(3)) / 3
        f = np.sqrt(1.5 * (deviator**2).sum(axis=(1, 2))) / (YIELD * (1 - c / 2) * (1 + kappa / 1e-2) ** exponent) - 1
        assert f.max() <= 1e-8
        assert np.abs(f[kappa > before]).max(initial=0) <= 1e-8
        assert (kappa >= before).all()
        assert np.abs(np.einsum("pii->p", plastic)).max() <= 1e-12 * size
        elastic = strain - plastic - 1e-3 * c[:, None, None] * np.eye(3)
        mu = (young * (1 - c / 3) / (2 + 2 * poisson))[:, None, None]
        hooke = 2 * mu * (elastic + poisson / (1 - 2 * poisson) * np.einsum("pii,jk->pjk", elastic, np.eye(3)))
        np.testing.assert_allclose(stress, hooke, atol=1e-8 * np.abs(stress).max())
        if mechanics.hypothesis == "plane_stress":
            assert np.abs(hooke[:, 2, 2]).max() <= 1e-8 * np.abs(stress).max()
        before = kappa.copy()
        specimen.points.accept()


def check_tangent(specimen):
    random, u = np.random.default_rng(1), specimen.results.displacement
    (matrix, assemble), force = (
        specimen.points.stiffness(),
        vector_assembler(specimen.points.internal_force()),
    )
    for constant, value in zip(vars(specimen).values(), (YOUNG, POISSON, 7e3, 0.4), strict=False):
        constant.assign(value)
    specimen.restart(random)
    specimen.deform(random, 2e-3)
    specimen.points.accept()
    specimen.deform(random, 1e-3)
    assert (specimen.points.local.x > 0).any()
    assemble()
    direction, product = matrix.createVecs()
    direction.array[:] = random.normal(size=direction.size)
    matrix.mult(direction, product)
    base, forces = u.dat.data_ro.copy(), []
    for step in (1e-9, -1e-9):
        u.dat.data[:] = base + step * direction.array.reshape(base.shape)
        assert specimen.points.update()
        forces.append(force())
    error = np.abs((forces[0] - forces[1]) / 2e-9 - product.array).max() / np.abs(product.array).max()
    measured("relative error", error)
    assert error < 1e-6


def test_tangent_equals_finite_differences(specimen):
    check_tangent(specimen)


@pytest.mark.long
def test_tangent_with_projected_dilatation():
    check_tangent(Specimen("axisymmetric", rectangle(quadrilateral=True)))


def test_newton_converges_quadratically(reference):
    from dplast.plate import Plate

    simulation = Plate(model="II", solver="direct", coupling="one-way").simulation(reference)
    simulation.step(0)
    norms = []
    simulation.mechanics.snes.setTolerances(rtol=1e-13)
    simulation.mechanics.snes.setMonitor(lambda snes, iteration, norm: norms.append(norm))
    simulation.step(1.1)
    errors = np.array(norms) / norms[0]
    near = [(a, b) for a, b in pairwise(errors) if a < 0.1 and b > 1e-11]
    assert near, errors
    assert all(b < 10 * a**2 for a, b in near)
