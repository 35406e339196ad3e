"""The notched square of Miehe, Hofacker and Welschinger (2010), with the hydrogen of Martinez-Paneda et al. (2018)."""

import tempfile
from pathlib import Path

import firedrake as fd
import numpy as np

import dplast as dp

SIDES = {
    "left": lambda x, y: x < -0.5 + 1e-9,
    "right": lambda x, y: x > 0.5 - 1e-9,
    "bottom": lambda x, y: y < -0.5 + 1e-9,
    "top": lambda x, y: y > 0.5 - 1e-9,
}


def graded(size, low, high, coarsest=0.04):
    """Vertices on [-0.5, 0.5]: of this size between ``low`` and ``high``, one of them at 0, and growing outside."""

    def side(fine, end=0.5):
        x = [0.0]
        while x[-1] < end - 1e-12:
            x.append(x[-1] + (size if x[-1] < fine else min(1.3 * (x[-1] - x[-2]), max(coarsest, size))))
        return np.array(x) * end / x[-1]

    return np.concatenate([-side(-low)[:0:-1], side(high)])


def arrays(x, y):
    """The points and triangles of the square, whose nodes are doubled along the slit."""
    number = np.arange(len(x) * len(y)).reshape(len(x), len(y))
    points, row, slit = np.stack(np.meshgrid(x, y, indexing="ij"), -1).reshape(-1, 2), np.argmin(np.abs(y)), x < -1e-12
    above = number.copy()
    above[slit, row] = len(points) + np.arange(slit.sum())
    a, b, c, d = above[:-1, :-1], above[1:, :-1], number[1:, 1:], number[:-1, 1:]
    flip = (np.indices(a.shape).sum(axis=0) % 2 == 0)[..., None]
    halves = [np.where(flip, np.dstack(p), np.dstack(q)) for p, q in (((a, b, c), (a, b, d)), ((a, c, d), (b, c, d)))]
    return np.vstack([points, points[number[slit, row]]]), np.concatenate(halves).reshape(-1, 3)


def square(x, y):
    points, triangles = arrays(x, y)
    lines = ["*NODE", *(f"{n}, {a:.15g}, {b:.15g}" for n, (a, b) in enumerate(points, 1)), "*ELEMENT, TYPE=CPE3"]
    lines += [f"{n}, {a}, {b}, {c}" for n, (a, b, c) in enumerate(triangles + 1, 1)]
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "square.inp")).write_text("\n".join(lines) + "\n")
        return dp.read_mesh(path, boundaries=SIDES)


def band(length, cells):
    """With this many cells to the length, around the ligament."""
    return graded(length / cells, -length, 0.5), graded(length / cells, -1.5 * length, 1.5 * length)


def embrittled(c):
    return 2.7 * (1 - 0.89 * c / (c + fd.exp(-3e7 / (8314.5 * 300)) / 5.5e-5))


def pulled(domain, length, c0=0, **options):
    """The time is the displacement of the top."""
    steel = dp.Solid(dp.Elasticity(210e3, 0.3))
    conditions = [dp.Displacement("bottom", 0, 0), dp.Displacement("top", y=lambda t: t)]
    mechanics = dp.Mechanics(domain, steel, "plane_strain", conditions, **options)
    if not c0:
        return dp.Simulation(mechanics, fracture=dp.Fracture(domain, 2.7, length))

    held = [dp.Concentration(["left", "right", "bottom"], c0)]
    transport = dp.Transport(domain, dp.Diffusivity(0.0127), held, drift=dp.StressDrift(2000, 300, 8314.5))
    return dp.Simulation(mechanics, transport, fracture=dp.Fracture(domain, embrittled, length))
