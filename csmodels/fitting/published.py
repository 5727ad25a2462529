"""How far one standard error of each published value moves some estimates."""

from collections.abc import Callable

import numpy as np

from csmodels.core.arrays import Array
from csmodels.fitting.problem import Problem


def effects(problem: Problem, estimates: Callable[[Problem, Array], Array]) -> Array | None:
    """Return the effects by (estimate, published value), or None if there is no such value.

    `estimates` gets the problem at a nearby value, and how many standard errors each has moved.
    Refits serve any correction, and cost little, as they start next to their roots.
    """
    uses = problem.published
    columns = []
    for use, unit in zip(uses, np.eye(len(uses)), strict=True):
        low, high = use.nearby
        below, above = (
            estimates(problem.at(use, value), unit * (value - use.value) / use.se)
            for value in (low, high)
        )
        columns.append((above - below) * use.se / (high - low))
    return np.column_stack(columns) if columns else None
