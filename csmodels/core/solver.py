"""Newton's method: minimising an ordinary loss, and finding the root of a corrected score.

Steps are measured by how far they move the linear predictor, through a `whitener` W with
W'(X'X / n)W = I. Tolerances therefore mean the same in any units.
"""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from csmodels.core.arrays import Array
from csmodels.errors import NoSolutionError

PathPoint = TypeVar("PathPoint")

# Information this much smaller in one direction than in another counts as singular.
SINGULAR = 1e-12
LONGEST_STEP = 5.0
RUNAWAY = 50.0
PATIENCE = 50
NEAR = 0.01
SHORTEST_PATH_STEP = 1 / 256


class DivergedError(Exception):
    """The loss keeps falling along `direction`, as it does under separation."""

    def __init__(self, direction: Array) -> None:
        self.direction = direction


class IterationLimitError(NoSolutionError):
    def __init__(self, maxiter: int) -> None:
        super().__init__(
            f"The fit did not converge in maxiter={maxiter} iterations. Raise maxiter, loosen "
            "tol, or simplify the model."
        )


def minimise(
    objective: Callable[[Array], tuple[float, Array, Array]],
    start: Array,
    whitener: Array,
    maxiter: int,
    tol: float,
    longest: float = LONGEST_STEP,
) -> Array:
    """Minimise a loss, given its value, minus its gradient, and its Hessian."""
    point = start
    loss, score, information = objective(point)
    largest = 0.0
    for _ in range(maxiter):
        if not np.isfinite(information).all():
            raise DivergedError(point)
        values, vectors = np.linalg.eigh(whitener.T @ information @ whitener)
        sizes = np.abs(values)
        largest = max(largest, sizes.max())
        if sizes.min() <= SINGULAR * largest:
            raise DivergedError(whitener @ vectors[:, sizes.argmin()])
        # Absolute eigenvalues keep the step downhill where the loss is not convex.
        step = vectors @ (vectors.T @ (whitener.T @ score) / sizes)
        distance = float(np.linalg.norm(step))
        if distance <= tol and values[0] > 0:
            return np.asarray(point + whitener @ step)
        step = whitener @ step * (longest / max(distance, longest))
        for _ in range(40):
            trial = objective(point + step)
            if trial[0] <= loss + 1e-12 * abs(loss):
                break
            step /= 2
        point = point + step
        loss, score, information = trial
    # Under complete separation with a narrow gap, the information is slow to become singular.
    if np.linalg.norm(np.linalg.solve(whitener, point - start)) > RUNAWAY:
        raise DivergedError(point - start)
    raise IterationLimitError(maxiter)


def inverse_information(information: Array, whitener: Array) -> Array | None:
    """Return the map from a score to a whitened Newton step; None unless positive definite."""
    if not np.isfinite(information).all():
        return None
    values, vectors = np.linalg.eigh(whitener.T @ information @ whitener)
    if not values[0] > SINGULAR * values[-1]:
        return None
    return np.asarray((vectors / values) @ vectors.T @ whitener.T)


def solve_linear(
    equations: Callable[[Array], tuple[Array, Array]], whitener: Array
) -> Array | None:
    """Return the root of linear equations; None unless their information is positive definite."""
    score, information = equations(np.zeros(len(whitener)))
    inverse = inverse_information(information, whitener)
    if inverse is None:
        return None
    root: Array = whitener @ (inverse @ score)
    # Normal equations lose digits to near aliasing; a second step wins them back.
    if np.abs(whitener).max() > 100:
        root = root + whitener @ (inverse @ equations(root)[0])
    return root


def find_root(
    equations: Callable[[Array], tuple[Array, Array]],
    start: Array,
    whitener: Array,
    maxiter: int,
    tol: float,
) -> Array | None:
    """Return a root, reached without leaving the region of positive definite information.

    A corrected loss is often unbounded below, so progress is judged by the length of the Newton
    step instead. Returns None when the search stalls.
    """
    point = start
    previous = 0.0
    score, information = equations(point)
    inverse = inverse_information(information, whitener)
    if inverse is None:
        return None
    for _ in range(maxiter):
        step = inverse @ score
        distance = float(np.linalg.norm(step))
        # Near a root the steps shrink ever faster, so the next would be under distance² / previous.
        if distance <= tol or distance**2 <= tol * min(previous, NEAR):
            return np.asarray(point + whitener @ step)
        for damping in (1, 1 / 2, 1 / 4, 1 / 8, 1 / 16, 1 / 64):
            trial = point + damping * (whitener @ step)
            score, information = equations(trial)
            if np.linalg.norm(inverse @ score) < distance:
                trial_inverse = inverse_information(information, whitener)
                if trial_inverse is not None:
                    break
        else:
            return None
        point = trial
        inverse = trial_inverse
        # Only a full Newton step says how fast the steps are shrinking.
        previous = distance if damping == 1 else 0.0
    # Newton's method nears a root in a few steps, so a search that has used many is running away.
    if maxiter >= PATIENCE:
        return None
    raise IterationLimitError(maxiter)


def follow_path(
    solve_at: Callable[[float, PathPoint], PathPoint | None], start: PathPoint
) -> tuple[float, PathPoint]:
    """Follow a solution from t = 0 towards t = 1; return how far it goes, and the last one."""
    reached = 0.0
    solution = start
    step = 0.25
    while reached < 1 and step >= SHORTEST_PATH_STEP:
        target = min(reached + step, 1.0)
        attempt = solve_at(target, solution)
        if attempt is None:
            step /= 2
        else:
            reached = target
            solution = attempt
    return reached, solution
