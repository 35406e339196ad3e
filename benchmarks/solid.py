"""python solid.py MESH FOLDER default|baseline: the plate as a 3D solid of quadratic tetrahedra."""

import sys

mesh_file, folder, settings = sys.argv[1:]
del sys.argv[1:]

import dplast as dp  # noqa: E402
from dplast.plate import Plate  # noqa: E402

# PETSc's own BoomerAMG defaults, spelt out because dplast lays options over its preset.
HYPRE = {"coarsen_type": "Falgout", "interp_type": "classical", "P_max": 0, "agg_nl": 0, "strong_threshold": 0.25}
HYPRE |= {"no_CF": False, "relax_type_down": "symmetric-SOR/Jacobi", "relax_type_up": "symmetric-SOR/Jacobi"}
BASELINE = {"ksp_rtol": 1e-6, "snes_rtol": 1e-9, "snes_lag_preconditioner": 1}
BASELINE |= {f"pc_hypre_boomeramg_{name}": value for name, value in HYPRE.items()}

conditions = [
    dp.Displacement("left", x=0),
    dp.Displacement("bottom", y=0),
    dp.Displacement("back", z=0),
    dp.Traction("right", x=dp.Ramp([0, 1, 2], [0, 100, 0])),
]
solver = BASELINE if settings == "baseline" else "amg"
mechanics = dp.Mechanics(dp.read_mesh(mesh_file), Plate().material(), "3d", conditions, degree=2, solver=solver)
options = {"output": folder, "overwrite": True, "paraview": False, "checkpoint_every": 0}
dp.Simulation(mechanics).run([0, 0.8, 1, 2], {"A": (18, 0, 0)}, **options)
