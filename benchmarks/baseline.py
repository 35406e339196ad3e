"""python baseline.py MESH OUT.csv: the two-way plate (model I, Case I) as a plain Firedrake script.

It has dplast's return map, in kernels that are built once. The rest is what one writes first: CG under
PETSc's default BoomerAMG to 1e-6, set up at every iteration, and full Newton steps to 1e-9.
"""

import sys

mesh_file, output = sys.argv[1:]
del sys.argv[1:]

import firedrake as fd  # noqa: E402
import numpy as np  # noqa: E402

from dplast.fem.kernels import pointwise  # noqa: E402
from dplast.materials.return_map import Iterate, Properties, ReturnMap  # noqa: E402
from dplast.plate import TIMES  # noqa: E402

LEFT, BOTTOM, RIGHT, TOP, HOLE = range(1, 6)
LINEAR = {"ksp_type": "cg", "ksp_rtol": 1e-6, "pc_type": "hypre", "pc_hypre_type": "boomeramg"}
mesh = fd.Mesh(mesh_file)
V, S, dx = fd.VectorFunctionSpace(mesh, "CG", 1), fd.FunctionSpace(mesh, "CG", 1), fd.dx(degree=1)
u, c, traction, first = fd.Function(V), fd.Function(S), fd.Constant(0), fd.Constant(1)
old, local, new = (fd.Function(fd.VectorFunctionSpace(mesh, "Quadrature", 1, dim=n)) for n in (4, 5, 13))


def modes(w):
    return [(w[0].dx(0) + w[1].dx(1)) / 2**0.5, (w[0].dx(0) - w[1].dx(1)) / 2**0.5, (w[0].dx(1) + w[1].dx(0)) / 2**0.5]


def dot(a, b):
    return sum(x * y for x, y in zip(a, b, strict=True))


def flow_stress(kappa):
    return 243 + 2171 / (1 - 2171 / 70e3) * kappa


lam, mu = 70e3 * 0.2 / (1.2 * 0.6) - 850 * c / 0.05, 70e3 / 2.4 - 850 * c / 0.05
law = ReturnMap(True, Properties(lam + 2 * mu / 3, mu, 0, 0, flow_stress(old[3]), c), modes(u), [*old][:3], old[3])
iterate = pointwise(fd.as_vector(law.iterate(Iterate(*local), first, flow_stress)), local)
r = law.response(local[0], local[3])
respond = pointwise(fd.as_vector([*r.stress, *r.plastic_strain, r.kappa, r.mean, r.shear, r.beta, *r.normal]), new)


def update(x):
    with u.dat.vec_wo as vector:
        x.copy(vector)
    for count in range(50):
        first.assign(count == 0)
        if not iterate().dat.data_ro[:, 4].any():
            return respond()
    raise RuntimeError("the return map did not converge")


def elastic_first_tangent(x):
    """Without this, Newton's method cycles at the first step of unloading."""
    if deformation.snes.its == 0:
        local.assign(0)
        respond()


v = fd.TestFunction(V)
e, virtual, normal = modes(fd.TrialFunction(V)), modes(v), [*new][10:]
residual = dot([*new][:3], virtual) * dx - traction * v[0] * fd.ds(RIGHT)
tangent = new[7] * e[0] * virtual[0] + new[8] * dot(e[1:], virtual[1:]) - new[9] * dot(normal, e) * dot(normal, virtual)
supports = [fd.DirichletBC(V.sub(0), 0, LEFT), fd.DirichletBC(V.sub(1), 0, BOTTOM)]
deformation = fd.NonlinearVariationalSolver(
    fd.NonlinearVariationalProblem(residual, u, supports, tangent * dx),
    solver_parameters=LINEAR | {"snes_linesearch_type": "none", "snes_rtol": 1e-9, "snes_stol": 0},
    pre_function_callback=update,
    pre_jacobian_callback=elastic_first_tangent,
)

turn = np.array([[0.5, -(0.75**0.5)], [0.75**0.5, 0.5]])
factor = fd.max_value(1 + 0.4 * (fd.exp(fd.div(u)) - 1) / np.expm1(1e-3), 0.01)
flux = factor * fd.Constant(turn @ np.diag([50, 1]) @ turn.T) * fd.grad(c)
surfaces = [fd.DirichletBC(S, 1, HOLE), fd.DirichletBC(S, 0, TOP)]
bounded = {"snes_type": "vinewtonrsls", "snes_linesearch_type": "none", "snes_vi_zero_tolerance": 1e-14}
transport = fd.NonlinearVariationalSolver(
    fd.NonlinearVariationalProblem(fd.dot(flux, fd.grad(fd.TestFunction(S))) * dx, c, surfaces),
    solver_parameters=LINEAR | bounded | {"snes_rtol": 1e-9, "snes_atol": 1e-10, "snes_max_it": 200},
)
bounds = fd.Function(S), fd.Function(S).assign(1)
corner = np.argmin(np.linalg.norm(mesh.coordinates.dat.data_ro - (18, 0), axis=1))

transport.solve(bounds=bounds)
with open(output, "w") as file:
    print("time,ux_A,newton_iterations,linear_iterations,transport_iterations\n0,0,0,0,0", file=file)
    for time in TIMES[1:]:
        traction.assign(np.interp(time, [0, 1.1, 2.2], [0, 133.65, 0]))
        deformation.solve()
        old.dat.data[:] = new.dat.data_ro[:, 3:7]
        transport.solve(bounds=bounds)
        counts = deformation.snes.its, deformation.snes.getLinearSolveIterations(), transport.snes.its
        print(time, u.dat.data_ro[corner, 0], *counts, sep=",", file=file)
