"""python validation.py FOLDER: three measurements beside dplast, and a fit of ten parameters to the first.

docs/validation.md says where to get the measurements, and credits them and their models.
SI units, with energies in eV. The table and the pictures go to results/validation.
"""

import sys
from pathlib import Path
from time import perf_counter

import matplotlib.pyplot as plt
import numpy as np

FOLDER = Path(*sys.argv[1:2])
del sys.argv[1:]  # or PETSc would read it

import firedrake as fd  # noqa: E402

import dplast as dp  # noqa: E402

OUT = Path("results/validation")
TRAPS = range(1, 6)
PUBLISHED = dict(zip([f"n{i}" for i in TRAPS], [4.8e25, 3.8e25, 2.6e25, 3.6e25, 1.1e25], strict=True))
PUBLISHED |= dict(zip([f"E{i}" for i in TRAPS], [1.15, 1.35, 1.65, 1.85, 2.05], strict=True))


def read(name):
    path = FOLDER / f"{name}.csv"
    if not path.is_file():
        sys.exit(f"There is no {path}. Run `make validation DATA=folder`; docs/validation.md says what goes in it.")
    table = np.loadtxt(path, delimiter=",")
    return table[np.argsort(table[:, 0])].T


def arrhenius(prefactor, energy):
    return dp.Arrhenius(prefactor, energy, "eV")


def graded(*marks, count):
    return dp.line_mesh(np.linspace(marks[:-1], marks[1:], count).ravel())


def gaussian(domain, depth, width):
    x = fd.SpatialCoordinate(domain.mesh)[0]
    return fd.exp(-(((x - depth) / width) ** 2) / 2) / (width * np.sqrt(2 * np.pi))


def tungsten(T, **values):
    """The history at these temperatures, after implantation for 72 h and a rest of 12 h."""
    domain, D = graded(0, 3e-9, 8e-6, 8e-5, 8e-4, count=100), arrhenius(1.6e-7, 0.28)
    capture, resting, heating = D / (6 * 1.1e-10**2 * 6.3222e28), 72 * 3600, 84 * 3600
    damaged = (1 - fd.tanh((fd.SpatialCoordinate(domain.mesh)[0] - 2.5e-6) / 1e-6)) / 2
    traps = [dp.KineticTrap(2.4e22, capture, arrhenius(1e13, 1.04), name="intrinsic")]
    for i in TRAPS:
        traps.append(dp.KineticTrap(values[f"n{i}"] * damaged, capture, arrhenius(1e13, values[f"E{i}"]), name=f"D{i}"))
    beam = 1.5e25 / resting * gaussian(domain, 0.7e-9, 0.5e-9)
    conditions = [dp.Concentration(["left", "right"], 0), dp.Source(lambda t: beam if t < resting else 0)]
    transport = dp.Transport(domain, dp.Diffusivity(D), conditions, transient=True, traps=traps)
    temperature = dp.Ramp([resting, resting, heating, heating, heating + 14000], [370, 295, 295, 300, 1000])
    simulation = dp.Simulation(transport=transport, temperature=temperature)
    return simulation.run(heating + (T - 300) / 0.05, progress=False)


def beryllium(times):
    sites, domain = 1.236e29, graded(0, 1e-6, count=101)
    traps = [
        dp.KineticTrap(share * sites, arrhenius(4e12 / sites, 0.364), arrhenius(4e12, energy), full)
        for share, energy, full in ((0.109, 0.75, 0.7), (0.034, 0.93, 0.3))
    ]
    face = [dp.Recombination("left", arrhenius(3.4e-29, 0.28))]
    transport = dp.Transport(domain, dp.Diffusivity(arrhenius(8e-9, 0.364)), face, transient=True, traps=traps)
    simulation = dp.Simulation(transport=transport, temperature=lambda t: 300 + 0.3 * max(t - 306, 0))
    return simulation.run(times, progress=False)["flux_left"]


def steel(times):
    domain = graded(0, 30e-9, 3e-6, 5e-4, count=100)
    on, beam = [(0, 5820), (9060, 12160), (14472, 17678)], 4.9e19 * gaussian(domain, 12e-9, 2.4e-9)
    conditions = [
        dp.Source(lambda t: beam if any(start <= t < end for start, end in on) else 0),
        dp.Recombination("left", lambda t: 1e-27 * (1 - 0.9999 * np.exp(-6e-5 * t))),
        dp.Recombination("right", 2e-31),
    ]
    transport = dp.Transport(domain, dp.Diffusivity(3e-10), conditions, transient=True)
    return dp.Simulation(transport=transport).run(times, progress=False)["flux_right"]


def misfit(computed, measured):
    return f"{100 * np.sqrt(np.mean((computed - measured) ** 2)) / measured.max():.2f} %"


def compare(name, model, at, measured, xlabel):
    """Draws the measurement and the published model. Gives the axes, and the misfit."""
    _, ax = plt.subplots(figsize=(6.5, 3.8), layout="constrained")
    ax.plot(at, measured, "o", color="0.35", markersize=3.5, label="Measured")
    ax.plot(fine := np.linspace(at[0], at[-1], 400), model(fine), label="dplast, published parameters")
    ax.set(xlabel=xlabel, ylabel="Deuterium flux (m⁻² s⁻¹)", title=name)
    return ax, misfit(model(at), measured)


def main():
    T, rate = read("damaged_tungsten")
    others = {"beryllium": read("beryllium_layer"), "steel": read("steel_permeation")}
    measured, axes, misfits = rate / 1.8e-4, {}, {}

    def spectrum(T=T, **values):
        return tungsten(T, **values)["flux_left+right"]

    for name, title, model, data, xlabel in (
        ("tungsten", "Damaged tungsten", lambda T: spectrum(T, **PUBLISHED), (T, measured), "Temperature (K)"),
        ("beryllium", "A beryllium layer", beryllium, others["beryllium"], "Time (s)"),
        ("steel", "Permeation through steel", steel, others["steel"], "Time (s)"),
    ):
        axes[name], misfits[name] = compare(title, model, *data, xlabel)

    began = perf_counter()
    fit = dp.fit(spectrum, measured, PUBLISHED, log=[f"n{i}" for i in TRAPS])
    seconds = perf_counter() - began
    history = tungsten(fine := np.linspace(T[0], T[-1], 200), **fit.values)
    axes["tungsten"].plot(fine, history["flux_left+right"], "C3", label="dplast, fitted")
    for i in TRAPS:
        released = -np.gradient(history[f"D{i}_content"], history["time"])
        label = "Net release from each fitted trap" * (i == 1)
        axes["tungsten"].plot(fine, released, ":", color="C3", linewidth=0.9, label=label)

    for name, ax in axes.items():
        ax.legend(frameon=False)
        dp.plot.save(ax.figure, OUT / f"validation_{name}.png", dpi=110)
    lines = [f"{name}: rms misfit of {value} of the peak" for name, value in misfits.items()]
    report = "\n".join([*lines, f"tungsten, fitted in {seconds:.0f} s:", repr(fit), ""])
    if fd.COMM_WORLD.rank == 0:
        (OUT / "report.txt").write_text(report)
        print(report)


if __name__ == "__main__":
    main()
