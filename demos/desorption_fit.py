"""python desorption_fit.py [SPECTRUM.csv]: fit trap energies and densities to a thermal desorption spectrum.

The file's first two columns are the temperature (K) and the hydrogen that leaves one face (atoms per m2 and s).
Without a file, the spectrum is a noisy synthetic one. Units: SI, with energies in kJ/mol.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import least_squares

import dplast as dp

# The experiment: half of a steel sheet whose traps are full, heated at a steady rate.
half_thickness, heating_rate, first_temperature = 0.5e-3, 0.2, 293
sheet = dp.line_mesh(half_thickness * np.sin(np.linspace(0, np.pi / 2, 41)))  # finer towards the face
diffusivity, capture = dp.Arrhenius(7.23e-8, 5.69, "kJ/mol"), dp.Arrhenius(1e13 / 5.1e29, 5.69, "kJ/mol")
guess = np.array([[62, 24.3], [90, 23.3]])  # a row for each trap: release energy, and log10 of its density


def spectrum(parameters, T):
    traps = [dp.KineticTrap(10**n, capture, dp.Arrhenius(1e13, E, "kJ/mol"), 1) for E, n in parameters.reshape(-1, 2)]
    face = [dp.Concentration("right", 0)]
    transport = dp.Transport(sheet, dp.Diffusivity(diffusivity), face, transient=True, traps=traps)
    times = (T - first_temperature) / heating_rate
    simulation = dp.Simulation(transport=transport, temperature=dp.Ramp([0, times[-1]], [first_temperature, T[-1]]))
    return simulation.run(times, progress=False)["flux_right"]


if len(sys.argv) > 1:
    table = dp.Ramp.from_csv(sys.argv[1], columns=(0, 1))
    T, measured = np.array([table.times, table.values])[:, np.array(table.times) > first_temperature]
    label = "Measured"
else:
    truth, T = np.array([[66, 24.0], [86, 23.6]]), np.linspace(300, 700, 81)
    measured = spectrum(truth, T)
    measured += np.random.default_rng(1).normal(0, 0.02 * measured.max(), len(T))
    label = "Synthetic, with noise of 2 % of the peak"

# The differences must be well above the error of the steps in time, which changes with the parameters.
fit = least_squares(lambda x: (spectrum(x, T) - measured) / measured.max(), guess.ravel(), diff_step=2e-4, ftol=1e-3)
if not fit.success:
    sys.exit(f"The fit has not converged ({fit.message}) Change the guess.")
variance = 2 * fit.cost / (len(T) - len(fit.x))
fitted, errors = fit.x.reshape(-1, 2), np.sqrt(variance * np.diag(np.linalg.inv(fit.jac.T @ fit.jac))).reshape(-1, 2)

figure, (top, bottom) = plt.subplots(2, sharex=True, height_ratios=(3, 1), figsize=(7, 5.5), layout="constrained")
top.plot(T, measured, "o", color="0.3", markersize=3.5, label=label)
top.plot(T, measured + fit.fun * measured.max(), "k", label="Fit")
for number, ((E, n), (dE, dn)) in enumerate(zip(fitted, errors, strict=True), 1):
    text = f"Trap {number}: {E:.2f} ± {dE:.2f} kJ/mol, {10**n:.2e} /m³ ± {100 * np.log(10) * dn:.1f} %"
    top.fill_between(T, spectrum(fitted[number - 1], T), alpha=0.3, label=text)  # this trap alone
    if sheet.comm.rank == 0:
        print(f"{text} (one standard error)")
top.set(ylabel="Desorption flux (H m⁻² s⁻¹)", ylim=(None, 1.5 * measured.max()))
top.legend(frameon=False, loc="upper right")
bottom.plot(T, -100 * fit.fun, "o", [T[0], T[-1]], [0, 0], "-", color="0.3", markersize=3.5, linewidth=0.6)
bottom.set(xlabel="Temperature (K)", ylabel="Residual\n(% of peak)")
dp.plot.save(figure, "results/desorption_fit.png")
