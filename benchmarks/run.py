"""python run.py [NAME ...]: time whole processes with warm kernels, check their answers, and print the table.

Keep the machine otherwise idle. Meshes, logs and results go to results/bench.
"""

import os
import sys

from suite import cracks, overheads, plate, solids, transport
from suite.timing import WORK

ALL = [plate.small, plate.memory, plate.baseline, plate.bounds, plate.conservative, plate.direct]
ALL += [transport.implantation, transport.desorption, transport.spectrum, transport.isotopes, transport.crack_tip]
ALL += [transport.heated_wall, transport.heated_block]
ALL += [solids.parts, solids.block, solids.necking, solids.finite, solids.creep]
ALL += [cracks.fracture, cracks.charged_square, cracks.shear, cracks.surface_flaw]
ALL += [overheads.first_run, overheads.reading, overheads.no_slower]
ALL += [plate.against_calculix, plate.solid, plate.scaling, plate.ranks]
BENCHMARKS = {benchmark.__name__: benchmark for benchmark in ALL}

if __name__ == "__main__":
    chosen = sys.argv[1:] or list(BENCHMARKS)
    if unknown := set(chosen) - set(BENCHMARKS):
        sys.exit(f"Unknown benchmark {', '.join(unknown)}. Choose from: {', '.join(BENCHMARKS)}")
    WORK.mkdir(parents=True, exist_ok=True)
    os.environ["OMP_NUM_THREADS"] = "1"
    rows = [("Work", "Measured", "Target", "Verdict", "Details"), ("---",) * 5]
    for name in chosen:
        print(name, file=sys.stderr, flush=True)
        rows += BENCHMARKS[name]()
        (WORK / "table.md").write_text("".join(f"| {' | '.join(cells)} |\n" for cells in rows))
    print((WORK / "table.md").read_text())
