"""The step of the central difference that gives a model's slope in an exposure."""

import numpy as np

from csmodels.core.arrays import Array
from csmodels.errors import CSModelsError
from csmodels.fitting.problem import Problem
from csmodels.formula.atoms import AtomTable
from csmodels.frames.columns import Column

# Of an exposure's standard deviation. For a polynomial, that keeps about eight digits.
FIRST_STEP = 3e-4
# Shorter steps than this many tenths of it would drown in rounding error.
_MOST_SHORTENINGS, _SETTLED = 8, 1e-5
# Jumps are sought between so many doses, in so many rows each, to 2 ** -halvings of their gap.
_INTERVALS, _ROWS, _HALVINGS = 200, 8, 44


def slope_step(problem: Problem, name: str) -> float:
    """Refuse a formula that jumps, and shorten the step for one that bends fast, as a log does."""
    table = problem.table
    atoms = table.depending_on(table.with_arguments(problem.design.basis.atoms), [name])
    # Powers and entire functions are smooth, but nothing is known of any other term.
    unknown = [n for n in atoms if not table.atoms[n].is_variable and table.atoms[n].entire is None]
    step = FIRST_STEP * float(table.scales([name])[0])
    if not unknown:
        return step
    if any(table.atoms[n].coding is not None for n in atoms) or _jumps(problem, name):
        raise CSModelsError(f"The formula jumps in {name!r}, so it has no slope. Use shift().")
    doses, previous = table.columns[name].values, None
    for _ in range(_MOST_SHORTENINGS + 1):
        try:
            above, below = (_at(table, unknown, name, doses + s) for s in (step, -step))
            slopes = np.array([above[n] - below[n] for n in unknown]) / (2 * step)
        except CSModelsError:
            slopes = None  # The step has left the term's domain.
        if slopes is not None and previous is not None:
            changes, sizes = np.abs(slopes - previous).sum(axis=1), np.abs(slopes).sum(axis=1)
            if np.all(changes <= _SETTLED * sizes):
                return 10 * step
        previous, step = slopes, step / 10
    raise CSModelsError(
        f"The formula's slope in {name!r} is infinite or undefined at some people's doses, as that "
        "of a square root is at 0. Use shift() with a positive amount, or contrast()."
    )


def _at(table: AtomTable, atoms: list[int], name: str, doses: Array) -> dict[int, Array]:
    return table.evaluate(atoms, table.columns | {name: Column(name, "number", doses)})


def _jumps(problem: Problem, name: str) -> bool:
    """Halve each interval towards its larger change, which shrinks away unless it holds a jump.

    The design's columns are tested, as a jump in one factor may be multiplied by 0, as in a hinge.
    """
    table, design = problem.table, problem.design
    doses = table.columns[name].values
    edges = np.unique(np.quantile(doses, np.linspace(0, 1, _INTERVALS + 1)))
    low, high = np.repeat(edges[:-1], _ROWS), np.repeat(edges[1:], _ROWS)
    rows = np.random.default_rng(0).integers(len(doses), size=len(low))
    columns = {other: column.take(rows) for other, column in table.columns.items()}

    def at(values: Array) -> Array:
        return design.matrix(table, columns | {name: Column(name, "number", values)}, len(rows))

    try:
        at_low, at_high = at(low), at(high)
        spread = np.maximum(np.ptp(np.hstack([at_low, at_high]), axis=1, keepdims=True), 1e-9)
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            at_middle = at(middle)
            left, right = (np.max(np.abs(end - at_middle) / spread, 0) for end in (at_low, at_high))
            is_left = left > right
            low, at_low = np.where(is_left, low, middle), np.where(is_left, at_low, at_middle)
            high, at_high = np.where(is_left, middle, high), np.where(is_left, at_middle, at_high)
    except CSModelsError:
        return False  # Some dose makes no sense in another person's row.
    return bool(np.max(np.abs(at_high - at_low) / spread) > 1e-4)
