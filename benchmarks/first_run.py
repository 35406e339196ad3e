"""python first_run.py: a plastic block of eight quadratic hexahedra, whose time is all compilation."""

import firedrake as fd

import dplast as dp

domain = dp.Domain(fd.UnitCubeMesh(2, 2, 2, hexahedral=True), {"left": 1, "right": 2})
steel = dp.Solid(dp.Elasticity(200e3, 0.3), dp.LinearHardening(250, 1e3))
conditions = [dp.Displacement("left", 0, 0, 0), dp.Traction("right", x=300)]
dp.Simulation(dp.Mechanics(domain, steel, "3d", conditions, degree=2)).run([1], {"A": (1, 1, 1)})
