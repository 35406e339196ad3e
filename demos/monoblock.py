"""A tungsten block on a cooled copper pipe takes pulses of heat and tritium. It keeps some tritium, and yields.

Half of its section is modelled. SI units, with energies in eV. docs/gallery.md says where the values come from.
"""

import matplotlib.pyplot as plt
import numpy as np
from netgen import occ

import dplast as dp

half = occ.WorkPlane().MoveTo(0, -0.0125).Rectangle(0.014, 0.026).Face()
pipe, bore = (occ.WorkPlane().Circle(0, 0, radius).Face() for radius in (0.0085, 0.006))
armour, copper = half - pipe, half * pipe - bore
armour.faces.name, copper.faces.name, armour.edges.Max(occ.Y).maxh = "tungsten", "copper", 4e-4
meshed = dp.generate_mesh(occ.Glue([armour, copper]), size=1.2e-3, order=2)
sides = {"top": lambda x, y: y > 0.0135 - 1e-9, "base": lambda x, y: y < -0.0125 + 1e-9}
sides |= {"middle": lambda x, y: x < 1e-9, "water": lambda x, y: np.hypot(x, y) < 0.006 + 1e-7}
block = dp.Domain(meshed.mesh, sides, meshed.regions)
pulses = dp.Ramp([0, 30, 430, 460, 1800], [0, 1, 1, 0, 0]).repeat(3)

heat = dp.Heat(
    block,
    {"tungsten": lambda T: 175 - 0.107 * T + 5.03e-5 * T**2 - 7.84e-9 * T**3, "copper": 370},
    [dp.Flux("top", lambda t: -1e7 * pulses(t)), dp.SurfaceExchange("water", 7e4, 373)],
    capacity={"tungsten": lambda T: 2.48e6 + 600 * T - 0.083 * T**2, "copper": 3.7e6},
    initial=373,
)
D = {"tungsten": dp.Arrhenius(4.1e-7 / 3**0.5, 0.39, "eV"), "copper": dp.Arrhenius(6.6e-7 / 3**0.5, 0.387, "eV")}
# Ions that stop 3 nm deep hold the surface at flux times depth over diffusivity.
implanted = dp.Concentration("top", lambda t, T: 1e22 * pulses(t) * 3e-9 / D["tungsten"](T))
tritium = dp.Transport(
    block,
    {region: dp.Diffusivity(law) for region, law in D.items()},
    [implanted, dp.Concentration("water", 0)],
    transient=True,
    solubility={"tungsten": dp.Arrhenius(1.87e24, 1.04, "eV"), "copper": dp.Arrhenius(3.14e24, 0.572, "eV")},
    traps={"tungsten": [dp.KineticTrap(2.5e25, dp.Arrhenius(9e-17, 0.39, "eV"), dp.Arrhenius(1e13, 1.0, "eV"))]},
    decay=np.log(2) / (12.32 * 3.156e7),
)
solids = {
    "tungsten": dp.Solid(
        dp.Elasticity(390e9, 0.28),
        dp.LinearHardening(lambda T: 1.4e9 - 6e5 * T, 1e9),
        expansion=dp.ThermalExpansion(4.6e-6, 373),
    ),
    "copper": dp.Solid(
        dp.Elasticity(115e9, 0.34), dp.PerfectPlasticity(60e6), 2e9, expansion=dp.ThermalExpansion(17e-6, 373)
    ),
}
held = [dp.Displacement("middle", x=0), dp.Displacement("base", y=0)]
simulation = dp.Simulation(dp.Mechanics(block, solids, "plane_stress", held, degree=2), tritium, temperature=heat)
times = [0, *(1800 * pulse + time for pulse in range(3) for time in (100, 430, 600, 1800))]
history = simulation.run(times, snapshots=[430, 5400])
inventory, final = 2 * history["content"] * 0.012 * 5.01e-15, history.snapshots[5400]  # ng in a block 12 mm thick
if block.comm.rank == 0:
    print(f"The block keeps {inventory[-1]:.3g} ng, and a plastic strain of up to {history['kappa_max'][-1]:.3f}.")

figure, axes = plt.subplot_mosaic("ABC;DDD", figsize=(10, 6), height_ratios=(3, 2), layout="constrained")
dp.plot.field(axes["A"], history.snapshots[430], "T", label="Temperature (K)", cmap="inferno", scale=1e3, mirror="x")
dp.plot.field(axes["B"], final, "c_trapped", label="Trapped tritium (1/m³)", scale=1e3, mirror="x")
dp.plot.field(axes["C"], final, "kappa", label="Plastic strain", cmap="YlOrRd", scale=1e3, mirror="x")
for key, title in zip("ABC", ["In a pulse", "After three pulses", "After three pulses"], strict=True):
    axes[key].set(title=title, xlabel="mm")
axes["D"].plot(history["time"] / 60, inventory, ".-")
axes["D"].set(xlabel="Time (min)", ylabel="Tritium in the block (ng)")
dp.plot.save(figure, "results/monoblock.png")
