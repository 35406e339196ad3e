"""A 3D part from a Gmsh file: a bracket that a species weakens at its fillet. Units: mm, N and MPa.

The material values are illustrative. It also runs in parallel: .venv/bin/mpiexec -n 2 python demos/bracket_3d.py
"""

from pathlib import Path

import matplotlib.pyplot as plt

import dplast as dp

# Second-order tetrahedra. The names are the file's physical groups; domain.describe() lists them.
domain = dp.read_mesh(Path(__file__).with_name("bracket.msh"))

# A measured curve would come from dp.TabulatedHardening.from_csv("curve.csv", factor=...).
curve = dp.TabulatedHardening([0, 0.01, 0.05, 0.15], [300, 340, 420, 500], factor=lambda c: 1 - 0.3 * c)
steel = dp.Solid(dp.Elasticity(young=210e3, poisson=0.3), curve)

# degree=2, because linear tetrahedra lock under plastic flow. The bolt presses the arm down by 0.5 mm.
mechanics = dp.Mechanics(domain, steel, hypothesis="3d", degree=2, conditions=[
    dp.Displacement("wall", x=0, y=0, z=0),
    dp.Displacement("bolt hole", z=lambda t: -0.5 * t),
])
transport = dp.Transport(domain, dp.Diffusivity(1), [dp.Concentration("fillet", 1), dp.Concentration("underside", 0)])

simulation = dp.Simulation(mechanics, transport, coupling=dp.OneWay())
times = [0, 0.2, 0.4, 0.6, 0.8, 1]
history = simulation.run(times, probes={"bolt": (51, 10, 4)}, output="results/bracket", overwrite=True)
force = -history["reaction_z_bolt hole"] / 1000

figure = plt.figure(figsize=(12, 3.8), layout="constrained")
for position, (name, label) in enumerate({"c": "Concentration", "kappa": "Plastic strain"}.items(), 1):
    ax = figure.add_subplot(1, 3, position, projection="3d")
    dp.plot.field(ax, simulation.snapshot(), name, label=label, cmap="YlGnBu")
    ax.view_init(elev=50)
    ax.set(xlabel="x (mm)", ylabel="y (mm)", zlabel="z (mm)", xticks=[0, 60], yticks=[0, 20], zticks=[0, 30])
ax = figure.add_subplot(1, 3, 3, xlabel="Deflection at the bolt (mm)", ylabel="Force (kN)")
ax.plot(-history["uz_bolt"], force, "o-")
dp.plot.save(figure, "results/bracket/bracket.png")

if domain.comm.rank == 0:
    print(f"The bracket carries {force[-1]:.2f} kN at 0.5 mm. Open results/bracket/fields.pvd in ParaView.")
