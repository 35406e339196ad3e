"""Bad input gets a message that names the cause, on every rank."""

import math

import firedrake as fd
import numpy as np
import pytest
from support import DATA, ELASTIC, box, mapped, rectangle, run, two_layers

import dplast as dp

STEEL, UNIT = dp.Solid(ELASTIC), dp.Diffusivity(1)
HELD, WET = dp.Displacement("left", x=0, y=0), dp.Concentration("left", 1)


def solid(*conditions, material=STEEL, domain=None, hypothesis="plane_stress", **options):
    return dp.Mechanics(domain or rectangle(), material, hypothesis, conditions, **options)


def species(*conditions, law=UNIT, domain=None, **options):
    return dp.Transport(domain or rectangle(), law, conditions, **options)


def ring():
    return dp.read_mesh(DATA / "meshes" / "ring1-4.1-text.msh")


def two_pieces():
    from dplast.mesh.conforming import conforming
    from dplast.mesh.raw import Part, RawMesh

    points = np.array([(x + shift, y) for shift in (0, 3) for x, y in ((0, 0), (1, 0), (1, 1), (0, 1))], dtype=float)
    cells = np.array([(0, 1, 2), (0, 2, 3), (4, 5, 6), (4, 6, 7)])
    return dp.Domain(conforming(RawMesh(points, [("triangle", cells)], [Part("left", 1, "line", np.array([(0, 3)]))])))


def nan_field():
    domain = rectangle()
    field = fd.Function(fd.FunctionSpace(domain.mesh, "CG", 1)).assign(1)
    field.dat.data[: int(domain.comm.rank == 0)] = np.nan
    return domain, field


def nan_modulus():
    domain, field = nan_field()
    run(solid(HELD, domain=domain, material=dp.Solid(dp.Elasticity(field, 0.3))))


def nan_load():
    domain, field = nan_field()
    run(solid(HELD, dp.BodyForce(x=field), domain=domain))


CASES = {
    "young.* greater than 0": lambda: dp.Elasticity(-1, 0.3),
    "poisson.* less than 0.5": lambda: dp.Elasticity(1, 0.5),
    "bulk modulus": lambda: dp.Elasticity.from_lame(-1, 1),
    "yield_stress must be a finite number, not nan": lambda: dp.PerfectPlasticity(math.nan),
    "hardening must be a law": lambda: dp.Solid(ELASTIC, 250),
    "needs a yield stress": lambda: dp.Solid(ELASTIC, kinematic_modulus=5),
    "strain or its coefficient": lambda: dp.Solid(ELASTIC, swelling=lambda c: c),
    "from a plastic strain of 0": lambda: dp.TabulatedHardening([0.002, 0.1], [250, 300]),
    "principal diffusivity must be greater": lambda: dp.Diffusivity((1, 0)),
    "symmetric and positive definite": lambda: dp.Diffusivity([[1, 2], [2, 1]]),
    "but the mesh is 2D. Give one value": lambda: run(transport=species(WET, law=dp.Diffusivity((1, 2, 3)))),
    "diffusivity at .* positive definite": lambda: run(transport=species(WET, law=dp.Diffusivity(lambda c: c - 2))),
    "asks for stress": lambda: run(transport=species(WET, law=dp.Diffusivity(lambda c, stress: 1))),
    "UFL's functions": lambda: solid(HELD, material=dp.Solid(ELASTIC, lambda kappa, c: 1 if c > 0.5 else 2)),
    "could not be evaluated symbolically": lambda: solid(HELD, material=dp.Solid(dp.Elasticity(math.exp, 0.3))),
    r"shear modulus is -\S+ at \(.*\), where c = 2": lambda: run(
        solid(HELD, material=dp.Solid(dp.Elasticity(lambda c: 1 - c, 0.3)), concentration=2)
    ),
    "modulus is nan": nan_modulus,
    "BodyForce is NaN": nan_load,
    "at t = 1 must be a finite number": lambda: run(solid(HELD, dp.Traction("top", x=lambda t: math.nan if t else 0))),
    "Unknown boundary 'lft'. Known names: 'left', 'right', 'bottom', 'top'": lambda: solid(dp.Displacement("lft", x=0)),
    "Unknown boundary 9.*Known numbers: 1, 2, 3, 4": lambda: species(WET, dp.Flux(9, 1)),
    "Unknown boundary 7": lambda: dp.Domain(fd.UnitSquareMesh(2, 2), {"far": 7}),
    "Unknown region 'glue'. Known names: 'soft', 'hard'": lambda: solid(
        HELD, material={"glue": STEEL}, domain=two_layers()
    ),
    "has no Solid": lambda: solid(HELD, material={"soft": STEEL}, domain=two_layers()),
    "'core' and 'all' overlap": lambda: species(law={"core": UNIT, "all": UNIT}, domain=ring()),
    "lies inside the body": lambda: solid(HELD, dp.Pressure("interface", 1), domain=ring()),
    "set of nodes with no area": lambda: solid(HELD, dp.Traction("tip", x=1), domain=ring()),
    "count twice": lambda: solid(dp.Pressure(["left", "symmetry"], 1), domain=ring()),
    "free to move rigidly: it can translate along y\\.": lambda: solid(dp.Displacement("left", x=0)),
    "it can rotate about z\\.": lambda: solid(dp.Displacement("left", y=0), dp.Displacement("bottom", x=0)),
    "it can translate along z\\.": lambda: solid(HELD, domain=box(), hypothesis="3d"),
    r"2 pieces, and the one around \(3.5, 0.5\) is free": lambda: solid(HELD, domain=two_pieces()),
    "nothing to fix the level": lambda: species(dp.Flux("left", 1), dp.Flux("right", -1)),
    "level of c in the separate piece": lambda: species(WET, domain=two_pieces()),
    r"Conflicting.*differ at \(0, 1\) at t = 1": lambda: run(solid(HELD, dp.Displacement("top", x=lambda t: t))),
    "Conflicting.*Displacement on 'left' and Traction on 1": lambda: solid(HELD, dp.Traction(1, x=5)),
    "Conflicting.*and Pressure": lambda: solid(dp.Displacement("left", x=0), dp.Pressure("left", 5)),
    "Conflicting.*Concentration on 'left' and Flux": lambda: species(WET, dp.Flux("left", 1)),
    "Conflicting.*and Concentration": lambda: species(WET, dp.Concentration("left", 0)),
    "sets nothing": lambda: dp.Displacement("left"),
    "sets z": lambda: solid(HELD, dp.Traction("top", z=1)),
    "Mechanics cannot take a Concentration": lambda: solid(HELD, WET),
    "2D mesh needs hypothesis": lambda: solid(HELD, hypothesis=None),
    "needs a 3D mesh": lambda: solid(HELD, hypothesis="3d"),
    "x is the radius": lambda: solid(
        HELD, domain=mapped(rectangle(), lambda x, y: (x - 1, y)), hypothesis="axisymmetric"
    ),
    "solver must be": lambda: solid(HELD, solver="fast"),
    "PETSc refused.*nonesuch": lambda: run(solid(HELD, solver={"pc_type": "nonesuch"})),
    "different meshes": lambda: dp.Simulation(solid(HELD), species(WET)),
    "coupling must be": lambda: dp.Simulation(solid(HELD), coupling="two-way"),
    r"probe 'A' at \(1.2, 0.5\) is outside the mesh": lambda: run(solid(HELD), probes={"A": (1.2, 0.5)}),
    "needs 2 finite coordinates": lambda: run(solid(HELD), probes={"A": (0, 0, 0)}),
    "'c_max'. Rename": lambda: run(transport=species(WET), probes={"max": (0, 0)}),
    "times must increase, but 1 follows 1": lambda: run(solid(HELD), times=[0, 1, 1]),
    "no NaN.*entry 2": lambda: run(solid(HELD), times=[0, math.nan]),
    r"prescribed concentration is 1 .* outside the bounds \[0, 0.5\]": lambda: run(
        transport=species(WET, bounds=(0, 0.5))
    ),
    "initial concentration is 2": lambda: run(transport=species(transient=True, initial=2, bounds=(0, 1))),
    "lower bound, 1, is above": lambda: species(WET, bounds=(1, 0)),
    "Steady diffusion has no initial value": lambda: species(WET, initial=1),
    "Add drift": lambda: species(dp.EquilibriumConcentration("left", 1)),
    "Extruded": lambda: dp.Domain(fd.ExtrudedMesh(fd.UnitSquareMesh(2, 2), 2)),
}


@pytest.mark.parametrize("message", CASES, ids=range(len(CASES)))
@pytest.mark.parallel([1, 2])
def test_bad_input(message):
    with pytest.raises(dp.InputError, match=message):
        CASES[message]()


@pytest.mark.parallel([1, 2])
def test_an_error_on_one_rank_reaches_all():
    def load(time):
        return 1 / (fd.COMM_WORLD.size - 1 - fd.COMM_WORLD.rank)

    with pytest.raises((ZeroDivisionError, dp.DplastError), match="division by zero"):
        run(solid(HELD, dp.Traction("top", x=load)))
