"""python long_run.py FOLDER: 1,000 steps of load cycles on the plate, with the resident memory as a column."""

import resource
import sys
from pathlib import Path

folder = sys.argv.pop()

import numpy as np  # noqa: E402

import dplast as dp  # noqa: E402
from dplast.plate import PROBES, Plate, plate_mesh  # noqa: E402


def resident_mb(simulation):
    return int(Path("/proc/self/statm").read_text().split()[1]) * resource.getpagesize() / 2**20


plate = Plate().simulation(plate_mesh())
cycles = dp.Traction("right", x=dp.Ramp([0, 1, 3, 4], [0, 125, -125, 0]).repeat(25))
conditions = [*plate.mechanics.conditions[:2], cycles]
mechanics = dp.Mechanics(plate.domain, plate.mechanics.solid, "plane_stress", conditions)
dp.Simulation(mechanics, plate.transport, plate.coupling).run(
    np.linspace(0, 100, 1001), PROBES, folder, overwrite=True, columns={"resident_mb": resident_mb}
)
