"""Water ponds on a layered concrete section. Plain Galerkin (CG) goes negative; the bounded solver (NN) does not.

Units: mm and days. c is the moisture taken up: 0 at the initial 60 % humidity, and 1 at saturation.
docs/gallery.md gives the sources and the limits.
"""

import matplotlib.pyplot as plt
import numpy as np
from netgen import occ

import dplast as dp

# Three lifts, 40 mm each, with a puddle 60 mm wide on the top one.
lifts = []
for name, bottom in (("base", 0), ("middle", 40), ("cover", 80)):
    lift = occ.WorkPlane().MoveTo(0, bottom).LineTo(240, bottom).LineTo(240, bottom + 40)
    if name == "cover":
        lift = lift.LineTo(180, 120).LineTo(120, 120, "puddle")
    lifts.append(lift.LineTo(0, bottom + 40).Close().Face())
    lifts[-1].name = name
domain = dp.generate_mesh(occ.Glue(lifts), size=4)


def concrete(c):
    """Bazant and Najjar's diffusivity in mm2/day: twenty times higher when saturated than when dry."""
    humidity = 0.6 + 0.4 * c
    return 30 * (0.05 + 0.95 / (1 + ((1 - humidity) / (1 - 0.8)) ** 12))


def layered(ratio, degrees):
    """Concrete that conducts `ratio` times better along inclined planes of weakness than across them."""
    return dp.Diffusivity(lambda c: (ratio * concrete(c), concrete(c)), angle=np.radians(degrees))


diffusivities = {"cover": layered(20, 40), "middle": layered(50, -25), "base": dp.Diffusivity(concrete)}

formulations = {"CG": {"bounds": None}, "NN": {}, "Conservative": {"conservative": True}}
figure, axes = plt.subplots(1, 3, figsize=(13, 3), sharey=True, layout="compressed")
for ax, (name, options) in zip(axes, formulations.items(), strict=True):
    transport = dp.Transport(domain, diffusivities, [dp.Concentration("puddle", 1)], transient=True, **options)
    simulation = dp.Simulation(transport=transport, stepping=dp.Stepping(tolerance=1e-3))
    history = simulation.run([1, 7, 28])
    image = dp.plot.field(ax, simulation.snapshot(), "c", limits=(0, 1), colorbar=False)
    if marks := dp.plot.mark_out_of_bounds(ax, simulation.snapshot(), (0, 1)):
        figure.legend(handles=marks, loc="outside lower center", ncols=2, frameon=False, markerscale=2)
    ax.hlines([40, 80], 0, 240, color="white", linewidth=0.6, linestyle="--")
    ax.set(xlabel="x (mm)", title=f"{name}, day 28: least c = {history['c_min'][-1]:.3f}")
    if domain.comm.rank == 0:
        share = 100 * abs(history["added_by_bounds"][-1]) / history["stored"][-1]
        print(f"{name}: least c = {history['c_min'].min():.3g}; the bounds added {share:.1f} % of the water taken up")
axes[0].set_ylabel("y (mm)")
figure.colorbar(image, ax=axes, label="Moisture taken up, c")
dp.plot.save(figure, "results/concrete_moisture.png")
