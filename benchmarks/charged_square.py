"""python charged_square.py FILE [fixed]: a notched square is charged with hydrogen, and pulled slowly until it parts.

With "fixed", the rows are the steps. N, mm, s and ppm by weight.
"""

import sys

output, *fixed = sys.argv[1:]
del sys.argv[1:]

import numpy as np  # noqa: E402
from netgen import occ  # noqa: E402

import dplast as dp  # noqa: E402

slit = occ.WorkPlane().MoveTo(-0.5, -0.002).LineTo(0, 0).LineTo(-0.5, 0.002).Close().Face()
square = occ.WorkPlane().MoveTo(-0.5, -0.5).Rectangle(1, 1).Face() - slit
path = square * occ.WorkPlane().MoveTo(-0.05, -0.05).Rectangle(0.55, 0.1).Face()
path.faces.maxh = 0.01
sides = {"top": lambda x, y: y > 0.5 - 1e-9, "bottom": lambda x, y: y < -0.5 + 1e-9}
sides |= {"left": lambda x, y: x < -0.5 + 1e-9, "right": lambda x, y: x > 0.5 - 1e-9}
domain = dp.Domain(dp.generate_mesh(occ.Glue([path, square - path]), size=0.06).mesh, sides)

grips = [dp.Displacement("bottom", x=0, y=0), dp.Displacement("top", y=lambda t: 1e-9 * t)]
mechanics = dp.Mechanics(domain, dp.Solid(dp.Elasticity(210e3, 0.3)), "plane_strain", grips, degree=2)
wet, drift = [dp.Concentration(["bottom", "left", "right"], 0.5)], dp.StressDrift(2000, 300, 8314)
hydrogen = dp.Transport(domain, dp.Diffusivity(0.0127), wet, transient=True, initial=0.5, drift=drift)
fracture = dp.Fracture(domain, lambda c: 2.7 * (1 - 0.89 * c / (c + np.exp(-3e7 / 8314 / 300) / 5.5e-5)), 0.05)
stepping = dp.Stepping(tolerance=None) if fixed else None
history = dp.Simulation(mechanics, hydrogen, fracture=fracture, stepping=stepping).run(np.linspace(0, 3.7e6, 51))
np.savetxt(output, np.column_stack(list(history.values())), delimiter=",", header=",".join(history), comments="")
