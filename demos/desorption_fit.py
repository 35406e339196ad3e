"""python desorption_fit.py [SPECTRUM.csv]: fit trap energies and densities to a thermal desorption spectrum.

The file's first two columns are the temperature (K) and the hydrogen that leaves one face (atoms per m2 and s).
Without a file, the spectrum is a noisy synthetic one. Units: SI, with energies in kJ/mol.
"""

import sys

import numpy as np

import dplast as dp

diffusivity, capture = dp.Arrhenius(7.23e-8, 5.69, "kJ/mol"), dp.Arrhenius(1e13 / 5.1e29, 5.69, "kJ/mol")


def spectrum(E1, N1, E2, N2):
    """Half of a steel sheet, 1 mm thick and with full traps, is heated from 293 K at 0.2 K/s."""
    sheet = dp.line_mesh(0.5e-3 * np.sin(np.linspace(0, np.pi / 2, 41)))  # finer towards the face
    traps = [dp.KineticTrap(N, capture, dp.Arrhenius(1e13, E, "kJ/mol"), 1) for E, N in ((E1, N1), (E2, N2))]
    face = [dp.Concentration("right", 0)]
    transport = dp.Transport(sheet, dp.Diffusivity(diffusivity), face, transient=True, traps=traps)
    simulation = dp.Simulation(transport=transport, temperature=lambda t: 293 + 0.2 * t)
    return simulation.run((T - 293) / 0.2, progress=False)["flux_right"]


if len(sys.argv) > 1:
    table = dp.Ramp.from_csv(sys.argv[1], columns=(0, 1))
    T, measured = np.array([table.times, table.values])[:, np.array(table.times) > 293]
else:
    truth, T = {"E1": 66, "N1": 1e24, "E2": 86, "N2": 4e23}, np.linspace(300, 700, 81)
    measured = spectrum(**truth)
    measured += np.random.default_rng(1).normal(0, 0.02 * measured.max(), len(T))

fit = dp.fit(spectrum, measured, guess={"E1": 62, "N1": 2e24, "E2": 90, "N2": 2e23}, log=["N1", "N2"])
print(fit)

figure = fit.plot(T, xlabel="Temperature (K)", ylabel="Desorption flux (H m⁻² s⁻¹)")
each_trap = [spectrum(**fit.values | {other: 0}) for other in ("N2", "N1")]
for E, alone in zip(("E1", "E2"), each_trap, strict=True):
    figure.axes[0].fill_between(T, alone, alpha=0.3, label=f"{fit.values[E]:.2f} ± {fit.errors[E]:.2f} kJ/mol alone")
figure.axes[0].legend(frameon=False, title=sys.argv[1] if len(sys.argv) > 1 else "Synthetic data")
dp.plot.save(figure, "results/desorption_fit.png")
