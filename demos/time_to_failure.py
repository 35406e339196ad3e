"""From a desorption spectrum and a tensile record to the time at which a notched bar breaks, with its error bar.

Both measurements are synthetic. The toughness, the bar and its load are illustrative; see docs/gallery.md.
Units: mm, s, MPa, kJ/mol, and c in ppm by weight.
"""

import numpy as np
from netgen import occ

import dplast as dp

diffusivity, T = dp.Diffusivity(dp.Arrhenius(0.0723, 5.69, "kJ/mol")), np.linspace(305, 550, 50)
sheet = dp.line_mesh(np.sin(np.linspace(0, np.pi / 2, 31)))  # half of one that is 2 mm thick


def traps(energy, density):
    return [dp.OrianiTrap(density, dp.Arrhenius(1, -energy, "kJ/mol"), lattice_sites=1.1e5)]


def spectrum(energy, density, charge):
    """The sheet's lattice has been charged in the bar's environment. It is then heated at 0.1 K/s."""
    face = [dp.Concentration("right", 0)]
    transport = dp.Transport(sheet, diffusivity, face, transient=True, initial=charge, traps=traps(energy, density))
    simulation = dp.Simulation(transport=transport, temperature=lambda t: 300 + 0.1 * t)
    return simulation.run((T - 300) / 0.1, progress=False)["flux_right"]


# Put your own measurements here: the outflow at each of T, and a file of the tensile test as the record.
truth, noise = {"energy": 30, "density": 500, "charge": 1.3e-3}, np.random.default_rng(1).normal
measured = spectrum(**truth)
measured += noise(0, 0.03 * measured.max(), len(T))
strain = np.linspace(0, 0.3, 600) ** 2
record = strain, np.minimum(210e3 * strain, 1200 * (strain * 175) ** 0.1) + noise(0, 2, len(strain))

steel = dp.Solid(dp.Elasticity(210e3, 0.3), dp.TabulatedHardening.from_tensile_test(record))
fit = dp.fit(spectrum, measured, {"energy": 25, "density": 2000, "charge": 2e-3}, log=["density", "charge"])
print(fit)

# Half of a round bar with a groove.
section = occ.WorkPlane().Rectangle(2.5, 3).Face() - occ.WorkPlane().MoveTo(2, -1).Rectangle(1, 1.5).Face()
section -= occ.WorkPlane().Circle(2, 0, 0.5).Face()
sides = {"middle": lambda r, z: z < 1e-9, "end": lambda r, z: z > 3 - 1e-9}
sides["surface"] = lambda r, z: (r > 2.5 - 1e-9) | (np.hypot(r - np.maximum(r, 2), z) < 0.5 + 1e-9)
coarse = dp.Domain(dp.generate_mesh(section, size=0.5, order=2).mesh, sides)


def hours_to_failure(bar, energy, density, charge):
    load = [dp.Displacement("middle", y=0), dp.Force("end", y=1500 * np.pi * 1.5**2)]
    mechanics = dp.Mechanics(bar, steel, "axisymmetric", load, degree=2, solver="direct")
    surface, drift = [dp.EquilibriumConcentration("surface", charge)], dp.StressDrift(2000, gas_constant=8314)
    transport = dp.Transport(bar, diffusivity, surface, transient=True, traps=traps(energy, density), drift=drift)
    fracture = dp.Fracture(bar, lambda c_total: 15 * (1 - 0.89 * c_total / (c_total + 0.11)), 0.12, model="AT1")
    simulation = dp.Simulation(mechanics, transport, temperature=300, fracture=fracture)
    assert simulation.run([0, 30 * 86400])["ruptured"][-1], "The bar is still whole after 30 days."
    return simulation, simulation.time / 3600


mesh = dp.converge(lambda bar: hours_to_failure(bar, **fit.values), coarse, tolerance=0.1)
hours, error = fit.predict(lambda **values: hours_to_failure(mesh.domain, **values)[1])
print(result := f"The bar breaks after {hours:.2f} h, ± {error:.2f} (spectrum) ± {mesh.error * hours:.2f} (mesh)")
figure = fit.plot(T, xlabel="Temperature (K)", ylabel="Desorption flux (ppm mm/s)")
figure.suptitle(result)
dp.plot.save(figure, "results/time_to_failure.png")
