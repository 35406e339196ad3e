"""python square.py dplast|plain FILE [coarse]: the notched square with l = 0.015, pulled until it parts.

The plain script is alternate minimisation as Firedrake's users write it, with the same mesh, steps and tolerance.
"""

import runpy
import sys
from pathlib import Path

program, output, *coarse = sys.argv[1:]
del sys.argv[1:]

import firedrake as fd  # noqa: E402
import numpy as np  # noqa: E402

shared = runpy.run_path(str(Path(__file__).parents[1] / "tests" / "notched.py"))
LENGTH, TOUGHNESS = 0.15 if coarse else 0.015, 2.7
PULLS = np.append(1e-4 * np.arange(50), 5e-3 + 1e-5 * np.arange(101))[: 3 if coarse else None]  # as PhaseFieldX's
domain = shared["square"](*shared["band"](LENGTH, 5))


def parted(forces):
    return forces[-1] < 0.01 * max(forces)


def with_dplast():
    history = shared["pulled"](domain, LENGTH).run(PULLS, until=lambda history: parted(history["reaction_y_top"]))
    return history["reaction_y_top"], history["passes"]


def plain():
    V, W = fd.VectorFunctionSpace(domain.mesh, "CG", 1), fd.FunctionSpace(domain.mesh, "CG", 1)
    u, d, before, last, pull = fd.Function(V), fd.Function(W), fd.Function(W), fd.Function(W), fd.Constant(0)
    strain, (lam, mu), top = fd.sym(fd.grad(u)), (210e3 * 0.3 / (1.3 * 0.4), 210e3 / 2.6), domain.boundaries["top"]
    elastic = ((1 - d) ** 2 + 1e-7) * (lam / 2 * fd.tr(strain) ** 2 + mu * fd.inner(strain, strain))
    energy = (elastic + TOUGHNESS / 2 * (d**2 / LENGTH + LENGTH * fd.grad(d) ** 2)) * fd.dx(degree=1)
    held = [fd.DirichletBC(V, 0, domain.boundaries["bottom"]), fd.DirichletBC(V.sub(1), pull, top)]
    direct = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
    deform, crack = (
        fd.NonlinearVariationalSolver(
            fd.NonlinearVariationalProblem(fd.derivative(energy, field), field, bcs), solver_parameters=direct | options
        )
        for field, bcs, options in (
            (u, held, {"snes_type": "ksponly"}),
            (d, [], {"snes_type": "vinewtonrsls", "snes_linesearch_type": "basic", "snes_atol": 1e-9}),
        )
    )
    one, forces, passes = fd.Function(W).assign(1), [], []
    for value in PULLS:
        pull.assign(value), before.assign(d), passes.append(0)
        while not passes[-1] or np.abs(d.dat.data_ro - last.dat.data_ro).max() > 1e-3:
            last.assign(d), deform.solve(), crack.solve(bounds=(before, one))
            passes[-1] += 1
        deform.solve()
        forces.append(fd.assemble(fd.derivative(energy, u)).dat.data_ro[held[1].nodes, 1].sum())
        if parted(forces):
            break
    return forces, passes


np.savetxt(
    output,
    np.transpose({"dplast": with_dplast, "plain": plain}[program]()),
    delimiter=",",
    header="force,passes",
    comments="",
)
