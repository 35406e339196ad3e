"""A notched bar oxidises in a slow tensile test. The scale swells, yields, creeps, and uses up its ductility.

Units: mm, hours, MPa. c is oxygen, as a share of what the finished scale binds. All values are illustrative.
"""

import matplotlib.pyplot as plt
import numpy as np
from netgen import occ

import dplast as dp


def bar(depth):
    """Half of a round bar with a semicircular groove, less this depth under its surface."""
    return occ.WorkPlane().Rectangle(2 - depth, 1.6).Face() - occ.WorkPlane().Circle(2, 0, 0.7 + depth).Face()


skin = bar(0) - bar(0.17)
skin.faces.maxh = 0.02
section = occ.Glue([skin, bar(0.17)])
sides = {"middle": lambda r, z: z < 1e-9, "end": lambda r, z: z > 1.6 - 1e-9}
sides["surface"] = lambda r, z: (r > 2 - 1e-9) | (np.hypot(r - 2, z) < 0.7 + 1e-9)
domain = dp.Domain(dp.generate_mesh(section, size=0.12, order=2).mesh, sides)

# `scale` goes from 0 in the metal to 1. It is stiffer, stronger and larger than the metal, and far less ductile.
# Only the scale creeps.
alloy = dp.Solid(
    dp.Elasticity(lambda scale: 90e3 + 60e3 * scale, 0.3),
    lambda kappa, scale: 250 + 150 * scale + 2000 * kappa,
    swelling=dp.Swelling(0.012, of="scale"),
    creep=lambda von_mises, scale: 3e-5 * scale * (von_mises / 400) ** 3,
)
supports = [dp.Displacement("middle", y=0), dp.Displacement("end", y=lambda t: 1.5e-4 * t)]
mechanics = dp.Mechanics(domain, alloy, "axisymmetric", supports, degree=2, solver="direct")
growth = dp.Arrhenius(1e7, 120, "kJ/mol")
transport = dp.Transport(
    domain,
    dp.Diffusivity(dp.Arrhenius(2e7, 200, "kJ/mol")),
    [dp.Sieverts("surface", pressure=0.021)],
    transient=True,
    solubility=0.7,
    reactions=[dp.Reaction(lambda c, T, scale: growth(T) * c * (1 - scale), name="scale")],
)


def ductility_used(fields):
    """Plastic strain over a fracture strain that falls from 30 % in the metal to 3 % in the scale."""
    return fields["kappa"] / (0.3 * 0.1 ** fields["scale"])


simulation = dp.Simulation(mechanics, transport, dp.OneWay(), temperature=1000)
history = simulation.run(np.linspace(0, 10, 21) ** 2, probes={"root": (1.3, 0), "shank": (2, 1.5)}, snapshots=[100])

figure, axes = plt.subplots(2, 2, figsize=(10, 6.5), height_ratios=(4, 3), layout="constrained")
final = history.snapshots[100]
dp.plot.field(axes[0, 0], final, "scale", label="Share of oxide", cmap="cividis")
dp.plot.field(axes[0, 1], final, "sigma_yy", label="Axial stress (MPa)", cmap="RdBu_r", limits=(-700, 700))
for ax in axes[0]:
    ax.set(xlabel="r (mm)", ylabel="z (mm)", title="After 100 h at 1,000 K")
for place, dashes in (("root", "-"), ("shank", "--")):
    here = {name: history[f"{name}_{place}"] for name in ("sigma_yy", "kappa", "scale")}
    axes[1, 0].plot(history["time"], here["sigma_yy"], dashes)
    axes[1, 1].plot(history["time"], ductility_used(here), dashes, label=f"Surface of the {place}")
axes[1, 0].set(xlabel="Time (h)", ylabel="Axial stress (MPa)")
axes[1, 1].legend(frameon=False, loc="lower right")
axes[1, 1].set(xlabel="Time (h)", ylabel="Plastic strain / fracture strain")
axes[1, 1].axhline(1, color="0.5", linewidth=0.8)
dp.plot.save(figure, "results/oxidation.png")
