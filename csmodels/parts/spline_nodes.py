"""When C exists for products of blurred splines, and the nodes that it then needs."""

import math
from collections.abc import Iterable
from itertools import combinations_with_replacement

import numpy as np

from csmodels.core.arrays import Array, eigh, matmul, root, transpose
from csmodels.core.expansion import Expansion
from csmodels.core.nodes import TRAPEZOID_STEP, Trapezoid
from csmodels.core.separable import is_separable
from csmodels.errors import NoSolutionError

# Along the imaginary axis a product grows at this share of the rate at which the error's density
# falls. It must be below 1, and nearer than this the sum overflows before it converges.
MOST_GROWTH = 0.96


def splines_in(expansion: Expansion) -> dict[int, Array]:
    """Each spline's gradient in the mismeasured variables, in units of its bandwidth."""
    return {
        number: atom.gradient(expansion.mismeasured) / max(atom.spline.bandwidth, 1e-100)
        for number, atom in expansion.entire.items()
        if atom.spline is not None
    }


def spline_rule(expansion: Expansion, covariances: Iterable[Array], formula: str) -> Trapezoid:
    """Choose nodes that reach far enough for these splines, or refuse too narrow a bandwidth.

    `covariances` are those of the imaginary steps, in each block of rows.
    """
    covariances = list(covariances)
    splines = splines_in(expansion)
    size = len(expansion.mismeasured)
    growth_by_shape = (
        sum(
            (np.outer(splines[n], splines[n]) for n in shape if n in splines),
            np.zeros((size, size)),
        )
        for shape in expansion.shapes
    )
    distinct = np.unique(list(growth_by_shape), axis=0)
    factors = [
        root((a + b)[:, :, None])
        for a, b in combinations_with_replacement(distinct, 2)
        if (a + b).any()
    ]
    growth = max(
        float(eigh(matmul(transpose(factor), matmul(covariance, factor)))[0].max())
        for covariance in covariances
        for factor in factors
    )
    if not growth < MOST_GROWTH:
        widest = max(a.spline.bandwidth for a in expansion.entire.values() if a.spline is not None)
        least = f", here about {max(widest, 1e-100) * np.sqrt(growth / MOST_GROWTH):.3g}"
        raise NoSolutionError(
            f"In {formula!r}, the bandwidth of smooth() is too narrow for the correction to exist. "
            "It must exceed √2 times the error's standard deviation, as any weights change "
            f"it{least}. Raise bandwidth=, and do not multiply one variable's splines together."
        )
    reach = min(np.sqrt(64 / (1 - growth)), 34) / TRAPEZOID_STEP
    wide = np.flatnonzero(np.any(list(splines.values()), axis=0)).tolist()
    points = max(map(len, expansion.shapes)) + 2 if len(splines) == len(expansion.entire) else 12
    separable = all(is_separable(expansion, covariance) for covariance in covariances)
    return Trapezoid(points, tuple(wide), math.ceil(reach), separable)
