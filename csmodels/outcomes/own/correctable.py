"""Whether the correction undoes the error in a user's function: E C[ψ](a + ε) = ψ(a).

The error and the imaginary step together are a complex normal step. So the left side is a mean of ψ
round circles about a, which is ψ(a) just if ψ is analytic inside them.
"""

from collections.abc import Callable, Sequence

import numpy as np

from csmodels.core.arrays import Array, symmetric_root, transpose
from csmodels.errors import CSModelsError, NoSolutionError, listing
from csmodels.parts.cohort import Cohort

# Radii in the error's standard deviations, each with its share of a complex normal's mass.
_RADII = np.arange(0.25, 7, 0.5)
_SHARES = _RADII * np.exp(-(_RADII**2) / 2) / np.sum(_RADII * np.exp(-(_RADII**2) / 2))
# Half of each circle serves, as the other half mirrors it.
_TURNS = np.exp(1j * np.pi * (np.arange(24) + 0.5) / 24)
# As a share of an equation's size. A logistic score passes this near the limit for its poles.
_MOST_BIAS = 2e-5
_ROWS_PER_VARIABLE = 32
# Every row is screened on one coarse circle, and each equation's worst few are tested in full.
_COARSE_CIRCLE = 3 * np.exp(1j * np.pi * (np.arange(4) + 0.5) / 4)
_WORST_ROWS = 3

# From the positions of some rows, and complex steps by (variable, node, row), to their scores by
# (equation, node, row).
Scores = Callable[[Array, Array], Array]


def require_correctable(scores: Scores, cohort: Cohort, names: Sequence[str]) -> None:
    variables = cohort.noise.variables
    everyone = slice(0, cohort.n_rows)
    spread = [_spread_over(values) for values in cohort.measured(everyone)]
    rows = np.union1d(spread, _worst_rows(scores, cohort, len(names)))
    roots = symmetric_root(cohort.noise.in_rows(everyone))
    roots = np.broadcast_to(roots, (*roots.shape[:2], cohort.n_rows))[..., rows]
    at_centres = scores(rows, np.zeros((len(variables), 1, len(rows))))[:, 0].real
    sizes = np.sqrt((at_centres**2).mean(axis=1))
    circles = np.outer(_RADII, _TURNS).reshape(-1, 1)
    for direction in _directions(len(variables)):
        steps = np.einsum("ijn,j->in", roots, direction)[:, None] * circles
        values = scores(rows, steps)
        by_radius = values.real.reshape(len(names), len(_RADII), len(_TURNS), -1).mean(axis=2)
        gaps = by_radius - at_centres[:, None]
        biases = np.sqrt((np.einsum("r,ern->en", _SHARES, gaps) ** 2).mean(axis=1))
        for number in np.flatnonzero(~(biases <= _MOST_BIAS * sizes + 1e-14)).tolist():
            moved = [name for name, share in zip(variables, direction, strict=True) if share]
            opening = (
                f"Equation {number + 1} of your function, for {names[number]!r}, cannot be "
                f"corrected for the error in {listing(moved)}."
            )
            drops_imaginary = np.allclose(values[number], scores(rows, steps.real + 0j)[number])
            is_nowhere_smooth = np.median(np.abs(gaps[number, 0])) > 1e-9 * sizes[number]
            raise _refusal(opening, drops_imaginary, bool(is_nowhere_smooth))


def _spread_over(values: Array) -> Array:
    """Pick rows evenly by rank, and evenly by value, which reaches a fault in a thin tail."""
    order = np.argsort(values)
    by_rank = np.linspace(0, len(values) - 1, _ROWS_PER_VARIABLE).astype(int)
    evenly = np.linspace(values.min(), values.max(), _ROWS_PER_VARIABLE)
    return order[np.append(by_rank, np.searchsorted(values[order], evenly[:-1]))]


def _worst_rows(scores: Scores, cohort: Cohort, n_equations: int) -> Array:
    """Screen every row, as an equation may apply to only a few people."""
    circle = np.append(0, _COARSE_CIRCLE)[:, None]
    gaps = np.zeros((n_equations, cohort.n_rows))
    for block in cohort.blocks(2 * len(circle) * n_equations):
        rows = np.arange(block.start, block.stop)
        for root in transpose(symmetric_root(cohort.noise.in_rows(block))):
            values = scores(rows, root[:, None] * circle).real
            gaps[:, block] += np.abs(values[:, 1:].mean(axis=1) - values[:, 0])
    return np.argsort(gaps, axis=1)[:, -_WORST_ROWS:]


def _directions(size: int) -> Array:
    """Each variable alone, and then some mixtures, as errors add up in a linear predictor."""
    mixtures = np.random.default_rng(0).standard_normal((6 * (size > 1), size))
    return np.vstack([np.eye(size), mixtures / np.linalg.norm(mixtures, axis=1, keepdims=True)])


def _refusal(opening: str, drops_imaginary: bool, is_nowhere_smooth: bool) -> CSModelsError:
    if drops_imaginary:
        return CSModelsError(
            f"{opening} It ignores the imaginary part, so it would give the uncorrected fit. Look "
            "for a cast to float, as in astype(float), .real, or an array of floats that it fills, "
            "or for a comparison."
        )
    if is_nowhere_smooth:
        return CSModelsError(
            f"{opening} It is not analytic. Look for np.abs, conj, .real or a cast to float, and "
            "use only arithmetic, whole powers and np.exp."
        )
    # Less error might keep clear of it, so a sensitivity analysis may go on.
    return NoSolutionError(
        f"{opening} It has a jump, a kink or a pole within the error's reach. Look for a "
        "comparison, np.abs, np.maximum, a log, a root or a division. If it is a logistic score, "
        "its poles allow it only while the error gives its linear predictor z a standard "
        "deviation of at most 0.7. Past that, use the residual y * exp(-z / 2) - (1 - y) * exp(z "
        "/ 2)."
    )
