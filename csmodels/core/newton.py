"""Newton's method for equations of any form, whose derivatives must be found by differences.

Nothing here depends on units. Each parameter is measured by how far it must move to change the
rows' scores by about their own spread, and progress by the length of the next Newton step.
"""

from collections.abc import Callable

import numpy as np

from csmodels.core.arrays import Array

# Differences are taken over this share of a parameter's natural size.
STEP = 1e-5
_MOST_HALVINGS = 40
# Differences keep about ten digits, so anything smaller than this may be 0.
_SINGULAR = 1e-9


def natural_sizes(scores: Callable[[Array], Array], point: Array) -> Array:
    """Measure each parameter, given the `scores` of some rows, by (equation, row)."""
    base = scores(point)
    spreads = base.std(axis=1)
    # An equation that only defines one parameter by others is the same in every row.
    varies = spreads > 1e-10 * np.abs(base).max(axis=1)
    guesses = np.maximum(np.abs(point), 1e-3 * np.abs(point).max() or 1.0)
    sizes = guesses.copy()
    for j, unit in enumerate(np.eye(len(point))):
        step = STEP * guesses[j]
        for _ in range(6):
            changes = (scores(point + step * unit) - base)[varies] / spreads[varies, None]
            change = np.sqrt((changes**2).mean(axis=1)).max(initial=0)
            if 1e-11 < change < 1e-2:
                sizes[j] = step / change
                break
            step *= 1e4 if change <= 1e-11 else 1e-4
    return sizes


def information(
    totals: Callable[[Array], Array], point: Array, sizes: Array, base: Array | None = None
) -> Array:
    """Minus the Jacobian. Given the totals at `point` as `base`, it is rougher but faster."""
    steps = np.diag(sizes * STEP / (1 if base is None else 100))
    falls = [
        (totals(point - step) - totals(point + step)) / 2
        if base is None
        else base - totals(point + step)
        for step in steps
    ]
    return np.asarray(np.column_stack(falls) / np.diag(steps))


def _balanced(matrix: Array, sizes: Array) -> tuple[Array, Array]:
    """Return it in natural units, with each equation divided by its length, and those lengths."""
    lengths = np.linalg.norm(matrix * sizes, axis=1)
    lengths = np.where(lengths > 0, lengths, 1.0)
    return matrix * sizes / lengths[:, None], lengths


def unidentified(matrix: Array, sizes: Array) -> Array:
    """Mark the parameters that can move together and change no equation."""
    _, values, directions = np.linalg.svd(_balanced(matrix, sizes)[0])
    return np.asarray(np.abs(directions[values <= _SINGULAR * values[0]]).max(0, initial=0) > 0.01)


def has_flipped(matrix: Array, earlier: Array, sizes: Array) -> bool:
    """Whether the information passes through a singular one on the way from the `earlier`."""
    balanced, lengths = _balanced(earlier, sizes)
    ratio = np.linalg.lstsq(balanced, matrix * sizes / lengths[:, None], rcond=None)[0]
    values = np.linalg.eigvals(ratio)
    return bool(np.any(values.real < -np.abs(values.imag)))


def damped_root(
    totals: Callable[[Array], Array], start: Array, sizes: Array, maxiter: int, tol: float
) -> Array | None:
    """Return a root, or None. While the steps shrink fast, Broyden's rule updates the Jacobian."""
    point = start
    values = totals(point)
    matrix = information(totals, point, sizes, values)
    is_fresh = False
    for _ in range(maxiter):
        if not np.isfinite(matrix).all() or not np.isfinite(values).all():
            return None
        balanced, lengths = _balanced(matrix, sizes)
        inverse = np.linalg.pinv(balanced, _SINGULAR / 10) / lengths
        step = inverse @ values
        distance = np.linalg.norm(step)
        if distance <= tol:
            return np.asarray(point + sizes * step)
        for halvings in range(_MOST_HALVINGS if is_fresh else 1):
            taken = step / 2**halvings
            trial = totals(point + sizes * taken)
            shrinkage = np.linalg.norm(inverse @ trial) / distance
            if shrinkage < 1:
                break
        if not shrinkage < 1 and is_fresh:
            # Rounding in the equations may stop the search just short of `tol`.
            return point if distance <= 1e3 * tol else None
        if shrinkage < 1:
            point = point + sizes * taken
            missed = values - trial - matrix @ (sizes * taken)
            matrix = matrix + np.outer(missed, taken / sizes) / (taken @ taken)
            values = trial
        is_fresh = not shrinkage < 0.5
        if is_fresh:
            matrix = information(totals, point, sizes)
    return None
