"""A crack in a strong steel meets a growing resistance in air, and less of it in hydrogen gas.

The region around the tip is loaded by a K field, so slowly that the hydrogen is in equilibrium with the stress.
Units: mm, MPa, and c in ppm by weight. docs/gallery.md says where each value comes from.
"""

import matplotlib.pyplot as plt
import numpy as np
from netgen import occ

import dplast as dp

length, root_metre = 0.04, 1000**0.5  # K is in MPa sqrt(mm), and is drawn in MPa sqrt(m)
half = occ.WorkPlane().MoveTo(-50, 0).LineTo(0, 0).LineTo(50, 0).Rotate(90).Arc(50, 180).Close().Face()
sides = {"rim": lambda x, y: np.hypot(x, y) > 50 - 1e-6}
sides |= {"flank": lambda x, y: (y < 1e-9) & (x < 1e-9), "ligament": lambda x, y: (y < 1e-9) & (x > -1e-9)}
domain = dp.Domain(dp.generate_mesh(half, size=15, order=2).mesh, sides)
domain = domain.refine(lambda x, y: np.hypot(x - 0.4, y) < 1, size=0.2)
domain = domain.refine(lambda x, y: (abs(x - 0.45) < 0.5) & (y < length), size=length / 2)
steel = dp.Solid(dp.Elasticity(210e3, 0.3), dp.SwiftHardening(1200, 1200 / 210e3, 0.2))
ahead = np.linspace(0, 1, 1001)


def toughness(c):
    """It falls with the share of the grain boundaries that hydrogen covers."""
    return 6 * (1 - 0.89 * c / (c + np.exp(-30e3 / (8.314 * 300)) / 5.5e-5))


def growth(simulation):
    damage = simulation.profile(np.column_stack([ahead, 0 * ahead]))["damage"]
    return ahead[damage > 0.9].max(initial=0)


def resistance(pressure):
    """The time stands for K. The run ends once the crack has grown by 0.7 mm."""
    loads = [dp.KField("rim", lambda t: root_metre * t), dp.Displacement("ligament", y=0)]
    mechanics = dp.Mechanics(domain, steel, "plane_strain", loads, degree=2, solver="direct")
    gas, drift = [dp.Sieverts(["flank", "rim"], pressure)], dp.StressDrift(2000, 300, gas_constant=8314)
    hydrogen = dp.Transport(domain, dp.Diffusivity(1), gas, drift=drift, solubility=0.005)
    simulation = dp.Simulation(mechanics, hydrogen, fracture=dp.Fracture(domain, toughness, length))
    enough = lambda history: history["growth"][-1] > 0.7  # noqa: E731
    return simulation.run([0, 100], columns={"growth": growth}, every_step=True, until=enough)


pressures = [0, 1, 5, 20, 100]  # MPa
curves = {pressure: resistance(pressure) for pressure in pressures}
thresholds = [curve["time"][curve["growth"] > length / 2][0] for curve in curves.values()]

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.8), sharey=True, layout="constrained")
for pressure, curve in curves.items():
    left.plot(curve["growth"], curve["time"], ".-", label=f"{pressure} MPa of hydrogen" if pressure else "Air")
left.set(xlabel="Growth of the crack (mm)", ylabel="K (MPa √m)", xlim=(-0.02, 0.7), ylim=(0, None))
left.legend(loc="lower right")
right.semilogx(pressures[1:], thresholds[1:], "ko-", label="Threshold in hydrogen")
right.axhline(thresholds[0], color="0.4", linestyle="--", label="In air")
right.set(xlabel="Pressure of hydrogen (MPa)")
right.legend(loc="lower right")
dp.plot.save(figure, "results/resistance_curves.png")
