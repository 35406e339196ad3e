"""python crack_tip.py FILE [fine]: hydrogen at Sofronis and McMeeking's crack tip, at small strain. N and mm.

Writes the profiles on the ligament at full load, with the time and the steps of a warm run.
"""

import sys
import warnings
from pathlib import Path
from time import perf_counter

output, *fine = sys.argv[1:]
del sys.argv[1:]

import firedrake as fd  # noqa: E402
import numpy as np  # noqa: E402

import dplast as dp  # noqa: E402

warnings.filterwarnings("ignore", "The plastic strain exceeds")
YOUNG, POISSON, YIELD, INTENSITY, DURATION = 207e3, 0.3, 250, 89.2 * np.sqrt(1000), 130
INITIAL, GAS, TEMPERATURE = 2.084e12, 8314.5, 300

domain = dp.read_mesh(Path(__file__).parents[1] / "demos" / "crack_tip.inp")
x, y = fd.SpatialCoordinate(domain.mesh)
angle = fd.atan2(y, x)
size = INTENSITY * (1 + POISSON) / YOUNG * fd.sqrt(fd.sqrt(x * x + y * y) / (2 * np.pi))
size *= 3 - 4 * POISSON - fd.cos(angle)
ux, uy = size * fd.cos(angle / 2), size * fd.sin(angle / 2)
iron = dp.Solid(dp.Elasticity(YOUNG, POISSON), dp.SwiftHardening(YIELD, YIELD / YOUNG, 0.2))
outer = dp.Displacement("outer", lambda t: t / DURATION * ux, lambda t: t / DURATION * uy)
mechanics = dp.Mechanics(domain, iron, "plane_strain", [dp.Displacement("ligament", y=0), outer], degree=2)
trap = dp.OrianiTrap(
    lambda kappa: 10 ** (14.26 - 2.33 * fd.exp(-5.5 * kappa)), np.exp(60e6 / GAS / TEMPERATURE), 5.1e20
)
transport = dp.Transport(
    domain, dp.Diffusivity(0.0127), [dp.Concentration(["crack", "outer"], INITIAL)],
    transient=True, initial=INITIAL, traps=[trap], drift=dp.StressDrift(2000, TEMPERATURE, GAS),
)  # fmt: skip

dp.Simulation(mechanics, transport, stepping=dp.Stepping(tolerance=None)).run([0.1, 0.3])  # loads the kernels
stepping = dp.Stepping(tolerance=1e-8, max_step=0.125) if fine else dp.Stepping()
simulation = dp.Simulation(mechanics, transport, stepping=stepping)
began = perf_counter()
history = simulation.run(np.linspace(13, DURATION, 10))
seconds = perf_counter() - began
ligament = simulation.profile([(distance, 0) for distance in np.geomspace(0.00501, 5, 200)])
table = np.broadcast_arrays(seconds, history["substeps"].sum(), ligament["c"], ligament["c_trapped"])
np.savetxt(output, np.transpose(table), delimiter=",", header="seconds,steps,c,c_trapped", comments="")
