"""A brittle bar with a semicircular flaw in its surface is pulled apart, on a mesh that finds the crack by itself.

A quarter of the bar is modelled. Units: mm, N and MPa. All values are illustrative.
"""

import matplotlib.pyplot as plt
from netgen import occ

import dplast as dp

# The flaw and the ligament lie in the plane z = 0. The bar is symmetric about that, and about x = 0.
flaw = occ.WorkPlane().Circle(0, 0, 0.4).Face() * occ.WorkPlane().Rectangle(1, 1.2).Face()
bar = occ.Glue([occ.Box((0, 0, 0), (1, 1.2, 2)), flaw]).solids[0]
names = {
    "ligament": lambda x, y, z: (z < 1e-9) & (x**2 + y**2 > 0.4**2 - 1e-6),
    "middle": lambda x, y, z: x < 1e-9,
    "grip": lambda x, y, z: z > 2 - 1e-9,
}
coarse = dp.Domain(dp.generate_mesh(bar, size=0.4).mesh, names)


def parted(history):
    return history["reaction_z_grip"][-1] < 0.01 * history["reaction_z_grip"].max()


def strength(domain):
    global history
    held = [dp.Displacement("ligament", z=0), dp.Displacement("middle", x=0)]
    grip = dp.Displacement("grip", y=0, z=lambda t: t)
    mechanics = dp.Mechanics(domain, dp.Solid(dp.Elasticity(70e3, 0.2)), conditions=[*held, grip])
    simulation = dp.Simulation(mechanics, fracture=dp.Fracture(domain, toughness=0.01, length=0.08, model="AT1"))
    history = simulation.run([0, 0.005], every_step=True, until=parted)
    return simulation, history["reaction_z_grip"].max() / 1.2


result = dp.converge(strength, coarse, tolerance=0.1)
final = result.simulation.snapshot()
if coarse.comm.rank == 0:
    print(f"{result}\n{4 * len(final.points):,} unknowns; the last force is {history['reaction_z_grip'][-1]:.2g} N")

figure = plt.figure(figsize=(9, 4.2), layout="constrained")
solid, curve = figure.add_subplot(121, projection="3d"), figure.add_subplot(122)
dp.plot.field(solid, final, "damage", label="Damage", limits=(0, 1), cmap="YlOrRd")
solid.view_init(elev=-30, azim=-125)
solid.set(xticks=[0, 1], yticks=[0, 1], zticks=[0, 1, 2], xlabel="x", ylabel="y", zlabel="z (mm)")
curve.plot(1e3 * history["time"], history["reaction_z_grip"] / 1.2, ".-")
curve.set(xlabel="Displacement of the grip (µm)", ylabel="Gross stress (MPa)")
curve.set_title(f"Strength {result.value:.1f} ± {result.error * result.value:.1f} MPa")
dp.plot.save(figure, "results/surface_flaw.png")
