"""Hydrogen gathers ahead of a blunt notch in iron. SI units; concentrations in atoms per cubic metre.

docs/gallery.md gives the source of each parameter, and the limits of the model.
"""

import matplotlib.pyplot as plt
import numpy as np
import ufl
from netgen import occ

import dplast as dp

# A quarter of a bar with two notches, 2 mm deep with a root radius of 0.25 mm. The ligament lies on y = 0.
mm = 1e-3
depth, radius = 2 * mm, 0.25 * mm
root = occ.WorkPlane().Circle(depth - radius, 0, radius).Face()
slot = occ.WorkPlane().Rectangle(depth - radius, radius).Face() + root
section = occ.WorkPlane().Rectangle(6 * mm, 8 * mm).Face() - slot
section.edges.name = "wet"
section.edges.Max(occ.X).name, section.edges.Max(occ.Y).name = "middle", "end"
section.edges.Nearest((4 * mm, 0, 0)).name = "ligament"
section.edges.Nearest((depth - 0.1 * radius, 0.4 * radius, 0)).maxh = radius / 7
mesh = occ.OCCGeometry(section, dim=2).GenerateMesh(maxh=1 * mm, grading=0.15)
mesh.SecondOrder()
domain = dp.Domain(mesh)

# Hydrogen, trapped and mobile together, lowers the flow stress by up to 30 %.
c0, temperature, gas_constant = 2e21, 300, 8.314
iron = dp.Solid(
    dp.Elasticity(young=207e9, poisson=0.3),
    dp.SwiftHardening(lambda c: 250e6 * (0.7 + 0.3 * ufl.exp(-c / (10 * c0))), 250e6 / 207e9, exponent=0.2),
)
# Quadratic elements do not lock in plane strain, and resolve the stress gradient that drives the hydrogen.
mechanics = dp.Mechanics(domain, iron, "plane_strain", degree=2, solver="direct", conditions=[
    dp.Displacement("ligament", y=0),
    dp.Displacement("middle", x=0),
    dp.Traction("end", y=dp.Ramp([0, 100], [0, 230e6])),  # then held
])

# Plastic strain makes new dislocation traps, which fill from the lattice.
dislocations = dp.OrianiTrap(
    density=lambda kappa: 10 ** (23.26 - 2.33 * ufl.exp(-5.5 * kappa)),
    equilibrium_constant=np.exp(60e3 / (gas_constant * temperature)),
    lattice_sites=5.1e29,
)
transport = dp.Transport(
    domain,
    dp.Diffusivity(7.23e-8 * np.exp(-5690 / (gas_constant * temperature))),
    conditions=[dp.EquilibriumConcentration("wet", c0)],  # the surface takes up more under tension
    transient=True,
    initial=c0,
    traps=[dislocations],
    drift=dp.StressDrift(molar_volume=2e-6, temperature=temperature),
)
simulation = dp.Simulation(mechanics, transport, degrading="total")

# Step by hand, to read the ligament at each time.
figure, axes = plt.subplot_mosaic([["map", "mobile"], ["map", "trapped"]], figsize=(10, 5), layout="constrained")
for time, dashes in ((50, ":"), (100, "--"), (3000, "-")):
    row = simulation.step(time)
    ligament = simulation.profile([(depth, 0), (depth + 2 * mm, 0)])
    for name, column in (("mobile", "c"), ("trapped", "c_trapped")):
        axes[name].plot(ligament["distance"] / mm, ligament[column] / c0, dashes, label=f"t = {time} s")
        axes[name].set(xlabel="Distance ahead of the notch (mm)", ylabel=f"{name.capitalize()} hydrogen / $c_0$")
    if domain.comm.rank == 0:
        print(f"t = {time:4} s: mobile hydrogen up to {row['c_max'] / c0:.2f} c0, kappa up to {row['kappa_max']:.3f}")
axes["trapped"].legend()

snapshot = simulation.snapshot()
dp.plot.field(axes["map"], snapshot, snapshot["c"] / c0, label="Mobile hydrogen / $c_0$", mirror="y", scale=1 / mm)
axes["map"].set(xlim=(1, 4), ylim=(-1.6, 1.6), xlabel="x (mm)", ylabel="y (mm)", title="Around the notch at t = 3000 s")
dp.plot.save(figure, "results/hydrogen_notch.png")
