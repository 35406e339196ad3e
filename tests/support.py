"""Meshes, problems and processes that several test files use."""

import os
import re
import subprocess
import sys
from contextlib import nullcontext
from pathlib import Path

import firedrake as fd
import numpy as np
import pytest

import dplast as dp
from dplast.fem import cells, parallel
from dplast.fem.kernels import vector_assembler
from dplast.mesh.parts import Boundary, Region

DATA = Path(__file__).parent / "data"
ROOT = Path(__file__).parents[1]
PLATE_MESH = ROOT / "dplast" / "plate" / "plate.msh"
SIDES = {"left": 1, "right": 2, "bottom": 3, "top": 4}
YOUNG, POISSON, YIELD = 200e3, 0.3, 250.0
ELASTIC = dp.Elasticity(YOUNG, POISSON)
HYPOTHESES = ["plane_stress", "plane_strain", "axisymmetric", "3d"]


def rectangle(nx=2, ny=2, width=1.0, height=1.0, **options):
    return dp.Domain(fd.RectangleMesh(nx, ny, width, height, **options), SIDES)


def box(nx=2, ny=2, nz=2, size=(1.0, 1.0, 1.0), **options):
    return dp.Domain(fd.BoxMesh(nx, ny, nz, *size, **options), SIDES | {"back": 5, "front": 6})


def interval(count, length=1.0):
    return dp.Domain(fd.IntervalMesh(count, length), {"left": 1, "right": 2})


def line(vertices):
    """An interval with these vertices."""
    domain = interval(len(vertices) - 1, len(vertices) - 1)
    domain.mesh.coordinates.dat.data[:] = vertices[np.rint(domain.mesh.coordinates.dat.data_ro).astype(int)]
    return domain


def length(domain, where):
    return fd.assemble(1 * Boundary(domain, where).measure(6))


def area(domain, where=None):
    return fd.assemble(1 * Region(domain, where).measure(6))


def saved(folder, name, data):
    if fd.COMM_WORLD.rank == 0:
        (folder / name).write_bytes(data if isinstance(data, bytes) else data.encode())
    fd.COMM_WORLD.barrier()
    return folder / name


def centre(domain, where):
    """Of a boundary."""
    measure = Boundary(domain, where).measure(6)
    x = fd.SpatialCoordinate(domain.mesh)
    forms = [(fd.dot(fd.Constant(row[1:]), x) + fd.Constant(row[0])) * measure for row in np.eye(1 + len(x))]
    size, *moments = map(fd.assemble, forms)
    return np.array(moments) / size


def held_nodes(domain, where, degree=2):
    """The positions of the nodes that a prescribed value on ``where`` would hold, sorted."""
    space = fd.FunctionSpace(domain.mesh, "CG", degree)
    x = cells.node_coordinates(space)[Boundary(domain, where).nodes(space)]
    return sorted(map(tuple, parallel.joined(domain.comm, x).round(9).tolist()))


def check_stretched_bar(domain, names=("left", "right", "bottom", "back"), degree=1):
    """A bar 2 by 1 (by 1) on rollers, stretched by a thousandth: the patch test."""
    left, right, bottom, back = names
    conditions = [dp.Displacement(left, x=0), dp.Displacement(right, x=0.002), dp.Displacement(bottom, y=0)]
    conditions += [dp.Displacement(back, z=0)] * (domain.dimension == 3)
    hypothesis = "plane_stress" if domain.dimension == 2 else "3d"
    solid = dp.Solid(dp.Elasticity(1000, 0.25))
    simulation = dp.Simulation(dp.Mechanics(domain, solid, hypothesis, conditions, degree, "direct"))
    assert simulation.step(1)[f"reaction_x_{right}"] == pytest.approx(1, rel=1e-11)
    np.testing.assert_allclose(simulation.quadrature_values()["sigma_xx"], 1, rtol=1e-11)


def paraview_grid(folder, step):
    """As VTK reads it, from one file or from each rank's piece."""
    from vtkmodules.vtkIOXML import vtkXMLGenericDataObjectReader

    reader = vtkXMLGenericDataObjectReader()
    reader.SetFileName(str(folder / re.findall('file="(.*?)"', (folder / "fields.pvd").read_text())[step - 1]))
    reader.Update()
    return reader.GetOutput()


def imbalance(history):
    return np.abs(history["stored"] - history["supplied"] - history["added_by_bounds"]).max()


def mapped(domain, mapping, degree=1):
    """The domain with its points moved by a function of the coordinate columns."""
    coordinates = fd.Function(fd.VectorFunctionSpace(domain.mesh, "CG", degree)).interpolate(domain.mesh.coordinates)
    coordinates.dat.data[:] = np.column_stack(mapping(*coordinates.dat.data_ro.T))
    return dp.Domain(fd.Mesh(coordinates), domain.boundaries)


def sector(domain, inner, outer, angle=np.pi / 2, degree=2):
    """A unit square or cube bent into part of a ring: left is the inside, and bottom is y = 0."""

    def bend(s, t, *z):
        radius = inner + (outer - inner) * s
        return radius * np.cos(angle * t), radius * np.sin(angle * t), *z

    return mapped(domain, bend, degree)


def two_layers(cells=4):
    """The unit square, cut at x = 0.5 into the regions "soft" and "hard"."""
    mesh = fd.UnitSquareMesh(cells, cells)
    x, space = fd.SpatialCoordinate(mesh)[0], fd.FunctionSpace(mesh, "DG", 0)
    halves = [fd.Function(space).interpolate(fd.conditional(side, 1, 0)) for side in (x < 0.5, x > 0.5)]
    return dp.Domain(fd.RelabeledMesh(mesh, halves, [1, 2]), SIDES, {"soft": 1, "hard": 2})


def bar(solid, hypothesis, top, degree=1, **options):
    """A unit block on rollers, loaded along y by the condition ``top``."""
    domain = box() if hypothesis == "3d" else rectangle()
    rollers = [dp.Displacement("left", x=0), dp.Displacement("bottom", y=0)]
    rollers += [dp.Displacement("back", z=0)] if hypothesis == "3d" else []
    return dp.Mechanics(domain, solid, hypothesis, [*rollers, top], degree, **options)


def run(mechanics=None, transport=None, times=(1.0,), probes=None, **options):
    return dp.Simulation(mechanics, transport, **options).run(times, probes, progress=False)


def long(*parameters):
    """A case of a parametrised test that `make test-long` runs."""
    return pytest.param(*parameters, marks=pytest.mark.long)


def long_on_two_ranks(test):
    return pytest.mark.long(test) if fd.COMM_WORLD.size > 1 else test


def measured(what, value):
    """`make verification` collects these lines."""
    print(f"\nmeasured: {os.environ['PYTEST_CURRENT_TEST'].split('::')[1].split()[0]}: {what} {value:.3g}")


def assert_close(found, expected, rtol):
    error = np.abs(np.divide(found, expected) - 1).max()
    measured("relative error", error)
    assert error <= rtol, f"{found} is not {expected}"


def assert_order(errors, order, margin):
    """The errors are at a step or cell size and at half of it."""
    measured("order", found := np.log2(errors[0] / errors[1]))
    assert found == pytest.approx(order, abs=margin)


def warns(message):
    """Expect a warning where it is given: on rank 0."""
    return pytest.warns(dp.DplastWarning, match=message) if fd.COMM_WORLD.rank == 0 else nullcontext()


def assert_histories_agree(found, expected, tolerance, percent=0.5):
    """Within ``tolerance`` of each column's largest magnitude (of 1 for c_min), and ``percent`` points for shares."""
    assert len(expected["time"]) > 1
    if "ux_A" in expected:
        measured("error in ux_A", np.abs(found["ux_A"] - expected["ux_A"]).max() / np.abs(expected["ux_A"]).max())
    for name in expected:
        if not name.endswith(("seconds", "iterations")):
            # A reaction that equilibrium makes zero is measured against the others.
            alike = [other for other in expected if other.startswith("reaction")] if "reaction" in name else [name]
            allowed = tolerance * (1 if name == "c_min" else np.nanmax(np.abs([expected[other] for other in alike])))
            allowed = percent if name.endswith("_pct") else allowed + 1e-12
            np.testing.assert_allclose(found[name], expected[name], rtol=0, atol=allowed, err_msg=name)


def start_python(*arguments, ranks=1, cwd=None, **environment):
    """Start another Python. It must not inherit the identity that Open MPI has given this process."""
    launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
    ours = ("OMPI_ALLOW", "OMPI_MCA_rmaps", "OMPI_MCA_hwloc", "OMPI_MCA_mpi_yield")
    inherited = {
        k: v for k, v in os.environ.items() if k.startswith(ours) or not k.startswith(("OMPI_", "PMIX_", "ORTE_"))
    }
    return subprocess.Popen(
        [*launcher, sys.executable, *map(str, arguments)],
        cwd=cwd,
        env=inherited | {name: str(value) for name, value in environment.items()},
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        start_new_session=True,
    )


def python(*arguments, **options):
    """The exit code and the output of another Python. The time limit only turns a hang into a failure."""
    with start_python(*arguments, **options) as process:
        try:
            output, _ = process.communicate(timeout=400)
        except subprocess.TimeoutExpired:
            process.terminate()
            raise
    return process.returncode, output


def tangent_checker(points):
    """The matrix of ``points``, and a call for its relative error at a displacement, against central differences."""
    (matrix, assemble), force = points.stiffness(), vector_assembler(points.internal_force())
    along, product = matrix.createVecs()

    def error(base, random, step):
        along.array[:], forces = random.normal(size=along.size), []
        for offset in (step, -step, 0):
            points.u.dat.data[:] = base + offset * along.array.reshape(base.shape)
            points.prepare()
            assert points.update()
            forces.append(force())
        assemble()
        matrix.mult(along, product)
        return np.abs((forces[0] - forces[1]) / (2 * step) - product.array).max() / np.abs(product.array).max()

    return matrix, error
