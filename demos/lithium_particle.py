"""Two electrode particles: graphite through a fast cycle, and silicon swelling fourfold. Units: micrometres, s, MPa.

c is the filled share of the lithium sites. docs/gallery.md gives the sources and the limits.
"""

import matplotlib.pyplot as plt
import numpy as np
import ufl

import dplast as dp


def cycle(radius, solid, diffusivity, surface, times, kinematics="small", **options):
    sphere = dp.line_mesh(np.linspace(0, radius, 81), hypothesis="spherical")
    mechanics = dp.Mechanics(sphere, solid, kinematics=kinematics)
    transport = dp.Transport(sphere, dp.Diffusivity(diffusivity), [surface], (0, 1), transient=True, **options)
    return dp.Simulation(mechanics, transport).run(times, probes={"centre": 0, "surface": radius})


# Lithium's partial molar volume (m3/mol) both swells the graphite and drives lithium towards tension.
molar_volume, c_max = 3.1e-6, 28700  # c_max in mol/m3
faraday, thermal_voltage = 96485, 0.025693
voltage = dp.Ramp([0, 30, 900, 930], [0.25, 0, 0, 0.35])  # against lithium


def butler_volmer(c, hydrostatic_stress, t):
    """The outward flux. Tension raises the potential at which graphite is in equilibrium."""
    stages = ((0.0909, 29.8538, 0.1234), (0.04478, 14.9159, 0.2769), (0.0205, 30.4444, 0.6103))
    equilibrium = 1.9793 * ufl.exp(-39.3631 * c) + 0.2482 - sum(a * ufl.tanh(b * (c - at)) for a, b, at in stages)
    overpotential = voltage(t) - equilibrium - molar_volume * 1e6 * hydrostatic_stress / faraday
    exchange = 6.48e-7 * 1000**0.5 * ufl.sqrt(c * (1 - c)) / faraday * 1e6  # in 1,000 mol/m3 of electrolyte
    return 2 * exchange * ufl.sinh(overpotential / (2 * thermal_voltage))


graphite = cycle(
    5,
    dp.Solid(dp.Elasticity(15e3, 0.3), dp.PerfectPlasticity(30), 1500, dp.Swelling(molar_volume * c_max / 3)),
    0.039,
    dp.Flux("right", butler_volmer),
    np.unique([start + 900 * np.linspace(0, 1, 21) ** 2 for start in (0, 900)]),
    initial=0.1,
    drift=dp.StressDrift(molar_volume * 1e6, temperature=298.15),  # J/(mol MPa), as stress is in MPa
)

# Full silicon has 1 + 3 x 1 times its volume. Lithium moves far faster where it is, so it advances as a front.
silicon = cycle(
    0.05,
    dp.Solid(dp.Elasticity(lambda c: 90e3 - 50e3 * c, 0.25), dp.PerfectPlasticity(1000), swelling=dp.Swelling(1)),
    lambda c: 1e-7 * ufl.exp(6 * c),
    dp.SurfaceExchange("right", coefficient=2e-3, ambient=1),
    400 * np.linspace(0, 1, 61) ** 3,
    kinematics="finite",
)
volume = (1 + silicon["ux_surface"] / 0.05) ** 3

figure, axes = plt.subplots(2, 2, figsize=(10, 5.5), sharex="col", layout="constrained")
for (top, bottom), history, x in zip(axes.T, (graphite, silicon), (graphite["time"], volume), strict=True):
    for place, dashes in (("surface", "-"), ("centre", "--")):
        top.plot(x, history[f"c_{place}"], dashes, label=place)
        bottom.plot(x, history[f"sigma_zz_{place}"], dashes)
    top.set(ylabel="$c / c_{max}$")
    bottom.set(ylabel="Hoop stress (MPa)")
    bottom.axhline(0, color="0.6", linewidth=0.6)
axes[0, 0].legend(frameon=False)
axes[0, 0].set_title("Graphite: charge and discharge")
axes[0, 1].set_title("Silicon: first charge, at finite strain")
axes[1, 0].set_xlabel("Time (s)")
axes[1, 1].set(xlabel="Volume / first volume", ylim=(-3000, 1500))
dp.plot.save(figure, "results/lithium_particle.png")
