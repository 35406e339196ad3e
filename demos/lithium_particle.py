"""A graphite particle swells and yields through a fast charge and discharge. Units: micrometres, s, MPa.

c is the filled share of the lithium sites. docs/applications.md gives the sources and the limits.
"""

import matplotlib.pyplot as plt
import numpy as np
from netgen import occ

import dplast as dp

# A quarter disc, turned about the y axis: half of a sphere.
radius = 5
section = occ.WorkPlane().Circle(0, 0, radius).Face() * occ.WorkPlane().Rectangle(2 * radius, 2 * radius).Face()
section.edges.name = "surface"
section.edges.Min(occ.X).name, section.edges.Min(occ.Y).name = "axis", "equator"
domain = dp.generate_mesh(section, size=radius / 12, order=2)

# Lithium's partial molar volume (m3/mol) both swells the solid and drives lithium towards tension.
molar_volume, c_max = 3.1e-6, 28700  # c_max in mol/m3
graphite = dp.Solid(
    dp.Elasticity(young=15e3, poisson=0.3),
    dp.PerfectPlasticity(yield_stress=30),
    kinematic_modulus=1500,
    swelling=dp.Swelling(molar_volume * c_max / 3),
)
mechanics = dp.Mechanics(domain, graphite, "axisymmetric", [dp.Displacement("equator", y=0)], degree=2, solver="direct")

# The surface exchanges lithium with surroundings that are full for 15 minutes, then empty.
surroundings = dp.Ramp([0, 30, 900, 930], [0, 1, 1, 0])
transport = dp.Transport(
    domain,
    dp.Diffusivity(0.039),
    conditions=[dp.SurfaceExchange("surface", coefficient=0.01, ambient=surroundings)],
    bounds=(0, 1),  # 0 <= c <= c_max
    transient=True,
    drift=dp.StressDrift(molar_volume * 1e6, temperature=298.15),  # J/(mol MPa), as stress is in MPa
)

simulation = dp.Simulation(mechanics, transport)
half = np.array([0, 15, 30, 50, 75, 110, 150, 200, 275, 350, 450, 600, 750])
history = simulation.run(
    [*half, *(900 + half), 1800], probes={"centre": (0, 0), "surface": (radius, 0)}, snapshots=[900]
)

figure, axes = plt.subplot_mosaic([["c", "map"], ["stress", "map"]], figsize=(10, 5), layout="constrained")
axes["c"].set(xlabel="Time (s)", ylabel="$c / c_{max}$")
axes["stress"].set(xlabel="Time (s)", ylabel="Hoop stress (MPa)")
for place, dashes in (("surface", "-"), ("centre", "--")):
    dp.plot.curve(axes["c"], history, "time", f"c_{place}", linestyle=dashes, label=place)
    dp.plot.curve(axes["stress"], history, "time", f"sigma_zz_{place}", linestyle=dashes)
axes["c"].legend()
dp.plot.field(axes["map"], history.snapshots[900], "kappa", label=r"Plastic strain $\kappa$", mirror="xy")
axes["map"].set(xlabel="r (µm)", ylabel="z (µm)", title="At the end of the charge")
dp.plot.save(figure, "results/lithium_particle.png")

if domain.comm.rank == 0:
    hoop = history["sigma_zz_surface"]
    print(f"Hoop stress at the surface: {hoop.min():.1f} to {hoop.max():.1f} MPa")
    print(f"c / c_max: {history['c_min'].min():.3f} to {history['c_max'].max():.3f}")
