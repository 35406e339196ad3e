"""Hydrogen ahead of a blunting crack in iron: the problem of Sofronis and McMeeking, at two rates of loading.

Units: mm, s, MPa, and atoms per mm3. docs/gallery.md gives the sources.
"""

from pathlib import Path

import firedrake as fd
import matplotlib.pyplot as plt
import numpy as np

import dplast as dp

# The upper half of a disc around a notch that is 0.01 wide. Its rim follows the elastic field of a crack in mode I.
domain = dp.read_mesh(Path(__file__).with_name("crack_tip.inp"))
young, poisson, intensity, c0 = 207e3, 0.3, 89.2 * np.sqrt(1000), 2.084e12
x, y = fd.SpatialCoordinate(domain.mesh)
angle = fd.atan2(y, x)
size = intensity * (1 + poisson) / young * (x * x + y * y) ** 0.25 / np.sqrt(2 * np.pi)
size *= 3 - 4 * poisson - fd.cos(angle)
ux, uy = size * fd.cos(angle / 2), size * fd.sin(angle / 2)
iron = dp.Solid(dp.Elasticity(young, poisson), dp.SwiftHardening(250, 250 / young, 0.2))
trap = dp.OrianiTrap(lambda kappa: 10 ** (14.26 - 2.33 * fd.exp(-5.5 * kappa)), dp.Arrhenius(1, -60e3), 5.1e20)


def load_in(seconds):
    rim = dp.Displacement("outer", lambda t: t / seconds * ux, lambda t: t / seconds * uy)
    supports = [dp.Displacement("ligament", y=0), rim]
    mechanics = dp.Mechanics(domain, iron, "plane_strain", supports, degree=2, kinematics="finite")
    transport = dp.Transport(
        domain, dp.Diffusivity(0.0127), [dp.Concentration(["crack", "outer"], c0)],
        transient=True, initial=c0, traps=[trap], drift=dp.StressDrift(2000, gas_constant=8314.5),
    )  # fmt: skip
    simulation = dp.Simulation(mechanics, transport, temperature=300)
    simulation.run(np.linspace(0.2, 1, 5) * seconds)
    return simulation


runs = {seconds: load_in(seconds) for seconds in (130, 1.3)}

# The opening is measured where a line at 45 degrees from the tip meets the flank.
notch = [(0.005 * np.cos(turn), 0.005 * np.sin(turn)) for turn in np.linspace(0, np.pi / 2, 25)]
face = runs[130].profile([*notch, *((-behind, 0.005) for behind in np.linspace(1e-3, 0.05, 200))])
behind, height = face["x"][0] + face["ux"][0] - face["x"] - face["ux"], face["y"] + face["uy"]
opening = 2 * np.interp(0, (behind - height)[10:], height[10:])

figure, axes = plt.subplot_mosaic([["map", "c"], ["map", "c_trapped"]], figsize=(11, 5), layout="constrained")
for (seconds, simulation), dashes in zip(runs.items(), ("-", "--"), strict=True):
    ligament = simulation.profile([(distance, 0) for distance in np.geomspace(0.005, 1, 400)])
    ahead = ligament["x"] + ligament["ux"] - (ligament["x"] + ligament["ux"])[0]
    for name, label in (("c", "Mobile"), ("c_trapped", "Trapped")):
        axes[name].plot(ahead / opening, ligament[name] / c0, dashes, label=f"Loaded in {seconds:g} s")
        axes[name].set(xlim=(0, 8), ylabel=f"{label} hydrogen / $c_0$")
axes["c"].legend(frameon=False)
axes["c_trapped"].set(xlabel="Distance from the tip / opening")
final = runs[130].snapshot()
dp.plot.field(axes["map"], final, final["c"] / c0, label="Mobile hydrogen / $c_0$", deform=1, mirror="y", scale=1e3)
tip = 1e3 * (face["x"][0] + face["ux"][0])
axes["map"].set(xlim=(tip - 80, tip + 200), ylim=(-140, 140), xlabel="x (µm)", ylabel="y (µm)")
axes["map"].set_title(f"After 130 s, opened to {1e3 * opening:.1f} µm")
dp.plot.save(figure, "results/crack_blunting.png")
