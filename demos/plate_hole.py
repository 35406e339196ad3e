"""A plate with a hole, weakened by a species that diffuses in from the hole. Units: mm and MPa.

Copy this file to start a problem of your own. `dplast plate` runs the same problem, with flags.
"""

from math import pi

import dplast as dp
from dplast.plate import TIMES, plate_mesh, save_figures

# A quarter of the plate, with boundaries left, bottom, right, top and hole.
# For a part of your own: domain = dp.read_mesh("part.msh")
domain = plate_mesh()

# The paper's model I: the concentration c lowers both Lame constants, and the solid hardens linearly.
# Any parameter can be a number, a field, or a function of c.
young, poisson, tangent_modulus = 70e3, 0.2, 2171
lam = young * poisson / ((1 + poisson) * (1 - 2 * poisson))
mu = young / (2 * (1 + poisson))
alloy = dp.Solid(
    dp.Elasticity.from_lame(lam=lambda c: lam - 850 * c / 0.05, mu=lambda c: mu - 850 * c / 0.05),
    dp.LinearHardening(yield_stress=243, modulus=tangent_modulus / (1 - tangent_modulus / young)),
)

# Symmetry on two edges. The right edge is pulled until the net section yields, then let go.
pull = dp.Ramp(times=[0, 1.1, 2.2], values=[0, 133.65, 0])
mechanics = dp.Mechanics(domain, alloy, hypothesis="plane_stress", conditions=[
    dp.Displacement("left", x=0),
    dp.Displacement("bottom", y=0),
    dp.Traction("right", x=pull),
])

# Diffusion is 50 times faster at 60 degrees to x than across that, and faster under tension.
# The bounds follow from the conditions: c stays in [0, 1].
diffusivity = dp.Diffusivity((50, 1), angle=pi / 3, strain=dp.StrainDependence(1.2, 1.2, reference_strain=1e-3))
transport = dp.Transport(domain, diffusivity, conditions=[dp.Concentration("hole", 1), dp.Concentration("top", 0)])

# One pass a step, as in the paper. Try dp.TwoWay() (to convergence), dp.OneWay() or dp.Uncoupled().
simulation = dp.Simulation(mechanics, transport, coupling=dp.TwoWay(passes=1))
folder = "results/plate"
history = simulation.run(
    TIMES,
    probes={"A": (18, 0), "B": (0, 10)},
    columns={"traction": lambda simulation: pull(simulation.time)},
    snapshots=[1.1, 2.2],  # fields to keep for the figures
    output=folder,
    overwrite=True,  # without this, a folder that holds a different run is refused
)
save_figures(history, folder)

if domain.comm.rank == 0:
    print(f"ux at A: {history['ux_A'].max():.5f} mm at peak, {history['ux_A'][-1]:.5f} mm after unloading")
    print(f"Plastic zone: {history['plastic_area_pct'][-1]:.1f} % of the area")
    print(f"Concentration: {history['c_min'].min():g} to {history['c_max'].max():g}")
    print(f"Wrote history.csv, fields.pvd (for ParaView) and figures/ to {folder}")
