"""The plate in plain NumPy, sharing no code and few algorithms with dplast.

Plane stress comes from a 3D radial return inside a secant iteration on Ezz, the tangent from
finite differences, and the bounded diffusion from SciPy's bounded least squares.
"""

import numpy as np
from scipy.optimize import lsq_linear


def radial_return(strain, plastic, kappa, lam, mu, flow):
    """Rows are (xx, yy, zz, xy) tensor components."""
    identity = np.array([1, 1, 1, 0])
    elastic = strain - plastic
    trace = elastic @ identity
    deviator = 2 * mu[:, None] * (elastic - trace[:, None] * identity / 3)
    q = np.sqrt(1.5 * deviator**2 @ [1, 1, 1, 2])
    growth = np.zeros_like(q)
    for _ in range(12):
        slope = flow(kappa + growth + 1e-30j).imag / 1e-30
        growth = np.maximum(growth + (q - 3 * mu * growth - flow(kappa + growth)) / (3 * mu + slope), 0)
    change = (1.5 * growth / np.maximum(q, 1e-300))[:, None] * deviator
    stress = deviator - 2 * mu[:, None] * change + ((lam + 2 * mu / 3) * trace)[:, None] * identity
    return stress, plastic + change, kappa + growth, q - 3 * mu * growth


def plane_stress(engineering, *state):
    def at(zz):
        return radial_return(np.column_stack([engineering[:, :2], zz, engineering[:, 2] / 2]), *state)

    zz = np.zeros(len(engineering))
    for _ in range(10):
        stress = at(zz)[0][:, 2]
        zz = zz - 1e-8 * stress / (at(zz + 1e-8)[0][:, 2] - stress)
    return at(zz)


def gradients(points, triangles):
    """Each triangle's area, and the gradients of its shape functions as (triangle, axis, node)."""
    matrices = np.concatenate([np.ones((len(triangles), 3, 1)), points[triangles]], axis=2)
    return np.abs(np.linalg.det(matrices)) / 2, np.linalg.inv(matrices)[:, 1:]


def scatter(blocks, rows):
    matrix = np.zeros((rows.max() + 1,) * 2)
    np.add.at(matrix, (rows[:, :, None], rows[:, None, :]), blocks)
    return matrix


def diffusion_matrix(points, triangles, principal, angle, factor=1):
    area, G = gradients(points, triangles)
    R = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    return scatter((factor * area)[:, None, None] * G.mT @ R @ np.diag(principal) @ R.T @ G, triangles)


def minimiser(K, fixed, values, bounds, load=0):
    """The least of c.Kc/2 - c.load within the bounds."""
    c = np.where(fixed, values, 0.0)
    factor = np.linalg.cholesky(K[~fixed][:, ~fixed])
    target = np.linalg.solve(factor, (load - K @ c)[~fixed])
    c[~fixed] = lsq_linear(factor.T, target, bounds, method="bvls", tol=1e-15).x
    return c


def plate(points, triangles, tractions, lame, flow, principal, angle, phi):
    """One pass of two-way coupling at each traction; ``lame(c)`` and ``flow(kappa, c)`` are the material."""
    x, y = points.T
    area, G = gradients(points, triangles)
    B = np.zeros((len(triangles), 3, 6))
    B[:, 0, 0::2] = B[:, 2, 1::2] = G[:, 0]
    B[:, 1, 1::2] = B[:, 2, 0::2] = G[:, 1]
    unknowns = (2 * triangles[:, :, None] + [0, 1]).reshape(-1, 6)
    free = np.column_stack([x > 1e-9, y > 1e-9]).ravel()
    edge = np.flatnonzero(x > 18 - 1e-9)
    edge = edge[np.argsort(y[edge])]
    unit_load = np.zeros(points.size)
    unit_load[2 * edge] = np.convolve(np.diff(y[edge]), [0.5, 0.5])
    hole = np.hypot(x, y) < 5 + 1e-6

    def diffuse(dilatation):
        s = np.maximum(1 + 2 * (phi - 1) * np.expm1(dilatation) / np.expm1(1e-3), 0.01)
        return minimiser(diffusion_matrix(points, triangles, principal, angle, s), hole | (y > 10 - 1e-9), hole, (0, 1))

    u, plastic, kappa, c = np.zeros(points.size), np.zeros((len(area), 4)), np.zeros(len(area)), diffuse(0)
    rows, last = [], 0
    for traction in tractions:
        centre = c[triangles].mean(axis=1)
        state = (plastic, kappa, *(value + 0 * centre for value in lame(centre)), lambda k, c=centre: flow(k, c))
        for iteration in range(60):
            strain = np.einsum("cij,cj->ci", B, u[unknowns])
            stress, *updated, q = plane_stress(strain, *state)
            residual = -traction * unit_load
            np.add.at(residual, unknowns, area[:, None] * np.einsum("cij,ci->cj", B, stress[:, [0, 1, 3]]))
            if np.abs(residual[free]).max() < 1e-7:
                break
            about = (*state[:-1], lambda k: 1e9 + 0 * k) if iteration == 0 and traction < last else state
            base = plane_stress(strain, *about)[0]
            D = np.stack([(plane_stress(strain + 1e-9 * e, *about)[0] - base)[:, [0, 1, 3]] for e in np.eye(3)], 2)
            K = scatter(area[:, None, None] * B.mT @ D @ B / 1e-9, unknowns)
            u[free] -= np.linalg.solve(K[free][:, free], residual[free])
        else:
            raise AssertionError("the oracle did not converge")
        (plastic, kappa), c, last = updated, diffuse(strain[:, 0] + strain[:, 1]), traction
        mean = area @ c[triangles].mean(axis=1) / area.sum()
        rows.append([u[2 * edge[0]], q.max(), kappa.max(), 100 * np.mean(kappa > 0), mean])
    return dict(
        zip(["ux_A", "von_mises_max", "kappa_max", "plastic_zone_pct", "c_mean"], np.array(rows).T, strict=True)
    )
