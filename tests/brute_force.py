"""The estimators the slow way: dense complex quadrature, and numerical Jacobians."""

import itertools

import numpy as np
from scipy import optimize


def corrected(function, measured, error, points=14):
    """E Re f(a + iε): `measured` by (variable, row), `error` by (row, variable, variable)."""
    line, weights = np.polynomial.hermite_e.hermegauss(points)
    values, vectors = np.linalg.eigh(np.broadcast_to(error, (measured.shape[1], *error.shape[-2:])))
    roots, total = vectors * np.sqrt(np.maximum(values, 0))[:, None], 0.0
    for node in map(list, itertools.product(range(points), repeat=len(measured))):
        at_node = np.array(
            np.broadcast_arrays(*function(*(measured + 1j * (roots @ line[node]).T)))
        )
        total = total + np.prod(weights[node] / weights.sum()) * at_node.real
    return total


def normal_density(residual, variance):
    return np.exp(-(residual**2) / (2 * variance)) / np.sqrt(variance)


def solve(equations, start):
    """Return the root of `equations`, which gives scores by (equation, unit), and its errors."""
    found = optimize.root(lambda theta: equations(theta).mean(axis=1), start, tol=1e-13)
    theta, scores = found.x, equations(found.x)
    assert np.abs(scores.mean(axis=1)).max() < 1e-10
    steps = 1e-5 * np.eye(len(theta))
    each = np.array([(equations(theta - h) - equations(theta + h)) / 2e-5 for h in steps]).T
    total, inverse = each.sum(axis=0), np.linalg.inv(each.sum(axis=0))
    leverage = np.einsum("nij,ji->in", each, inverse)
    influences = {
        "sandwich": inverse @ scores,
        "bias-corrected": inverse @ (scores / np.sqrt(1 - np.minimum(leverage, 0.75))),
        "jackknife": np.linalg.solve(total - each, scores.T[:, :, None])[:, :, 0].T,
    }
    return theta, influences


def errors_from_refits(estimates, data, step=1e-4):
    """Standard errors from the derivatives of `estimates` in each of three clusters' weights.

    `data` has the weights `w` and the clusters `id`. Every step is fitted again, so this covers
    whatever was estimated on the way.
    """
    slopes = []
    for cluster in range(2):
        up, down = (data.w * (1 + h * (data.id == cluster)) for h in (step, -step))
        slopes.append((estimates(data.assign(w=up)) - estimates(data.assign(w=down))) / (2 * step))
    return np.linalg.norm([*slopes, -sum(slopes)], axis=0) * 1.5**0.5
