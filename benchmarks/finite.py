"""python finite.py MESH small|finite FILE: the plate's solid in plane stress, loaded to its peak in ten steps.

With "quads" as MESH, it is a clamped block of 100,000 unknowns in plane strain, sheared until half of it yields.
"""

import sys

source, kinematics, output = sys.argv[1:]
del sys.argv[1:]

import firedrake as fd  # noqa: E402
import numpy as np  # noqa: E402

import dplast as dp  # noqa: E402
from dplast.plate import Plate  # noqa: E402

if source.startswith("quads"):
    count = int(source.removeprefix("quads") or 223)
    domain, hypothesis = dp.Domain(fd.UnitSquareMesh(count, count, quadrilateral=True)), "plane_strain"
    conditions, probe = [dp.Displacement(3, 0, 0), dp.Displacement(4, lambda t: 0.008 * t, 0)], (0, 0.5)
else:
    domain, hypothesis, probe = dp.read_mesh(source), "plane_stress", (18, 0)
    conditions = [dp.Displacement("left", x=0), dp.Displacement("bottom", y=0), dp.Traction("right", lambda t: 125 * t)]
mechanics = dp.Mechanics(domain, Plate().material(), hypothesis, conditions, kinematics=kinematics)
history = dp.Simulation(mechanics).run(np.linspace(0, 1, 11), {"A": probe})
np.savetxt(output, np.column_stack(list(history.values())), delimiter=",", header=",".join(history), comments="")
