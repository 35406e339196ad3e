"""A notched steel bar carries a constant load, takes up hydrogen, and cracks after a delay.

Units: mm, s, MPa, and c in ppm by weight. docs/gallery.md says where each value comes from.
"""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.animation import PillowWriter
from netgen import occ

import dplast as dp

# Half of a round bar with a groove.
section = occ.WorkPlane().Rectangle(2.5, 3).Face() - occ.WorkPlane().MoveTo(2, -1).Rectangle(1, 1.5).Face()
section -= occ.WorkPlane().Circle(2, 0, 0.5).Face()
sides = {"middle": lambda r, z: z < 1e-9, "end": lambda r, z: z > 3 - 1e-9}
sides["surface"] = lambda r, z: (r > 2.5 - 1e-9) | (np.hypot(r - np.maximum(r, 2), z) < 0.5 + 1e-9)
coarse = dp.Domain(dp.generate_mesh(section, size=0.5, order=2).mesh, sides)
steel = dp.Solid(dp.Elasticity(210e3, 0.3), dp.SwiftHardening(1200, 1200 / 210e3, 0.1))


def toughness(c):
    """It falls with the share of the grain boundaries that hydrogen covers."""
    return 15 * (1 - 0.89 * c / (c + np.exp(-30e3 / (8.314 * 300)) / 5.5e-5))


def pull(domain, net_stress, times, ppm=1, **options):
    load = [dp.Displacement("middle", y=0), dp.Force("end", y=lambda t: net_stress(t) * np.pi * 1.5**2)]
    mechanics = dp.Mechanics(domain, steel, "axisymmetric", load, degree=2, solver="direct")
    drift, charging = dp.StressDrift(2000, 300, gas_constant=8314), [dp.EquilibriumConcentration("surface", ppm)]
    transport = dp.Transport(domain, dp.Diffusivity(1e-5), charging, transient=True, drift=drift)
    fracture = dp.Fracture(domain, toughness, length=0.12, model="AT1", ingress=True)
    simulation = dp.Simulation(mechanics, transport, fracture=fracture)
    return simulation, simulation.run(times, **options)


def hours_to_failure(domain):
    simulation, history = pull(domain, lambda t: 1500, [0, month])
    return simulation, history["time"][-1] / 3600


# A run ends by itself when the bar parts. The mesh is found for one load, and then serves the others.
month, stresses = 30 * 86400, np.array([2000, 1250, 1175, 1100, 950])
print(result := dp.converge(hours_to_failure, coarse, tolerance=0.1))
domain = result.domain
strength = pull(domain, lambda t: t, [0, 4000], ppm=0)[0].time  # in air, where nothing depends on time
runs = [pull(domain, lambda t, stress=stress: stress, [0, month])[1] for stress in stresses]
hours, broken = np.array([run["time"][-1] / 3600 for run in runs]), np.array([run["ruptured"][-1] == 1 for run in runs])
figure, ax = plt.subplots(figsize=(6, 4), layout="constrained")
ax.axhline(strength, color="0.4", linestyle="--", label="Strength in air")
ax.semilogx(hours[broken], stresses[broken], "o", label="Broken in hydrogen")
ax.semilogx(result.value, 1500, "s", label=f"Broken after {result.value:.2f} ± {result.error * result.value:.2f} h")
ax.semilogx(hours[~broken], stresses[~broken], "k>", label="Whole after 30 days")
ax.set(xlabel="Time to failure (h)", ylabel="Load / area at the notch (MPa)")
ax.legend(loc="center right")
dp.plot.save(figure, "results/delayed_fracture.png")

times = 3600 * hours[1] * np.linspace(0, 1.1, 40)
film = pull(domain, lambda t: stresses[1], times, snapshots=times)[1].snapshots
if domain.comm.rank == 0:
    figure, writer = plt.figure(figsize=(8, 3.6), layout="constrained"), PillowWriter(fps=6)
    with writer.saving(figure, "results/delayed_fracture.gif", dpi=90):
        for time, frame in [*film.items(), *[[*film.items()][-1]] * 8]:
            figure.clear()
            style = {"mirror": "y", "deform": 1, "hide": 0.7}
            left, right = figure.subplots(1, 2, sharey=True, subplot_kw={"xlabel": "r (mm)"})
            dp.plot.field(left, frame, "c", label="Hydrogen (ppm)", limits=(0, 1.6), **style)
            dp.plot.field(right, frame, "damage", label="Damage", limits=(0, 1), cmap="YlOrRd", **style)
            left.set(ylabel="z (mm)", ylim=(-1.4, 1.4))
            figure.suptitle(f"{stresses[1]} MPa, after {time / 3600:.2f} h")
            writer.grab_frame()
