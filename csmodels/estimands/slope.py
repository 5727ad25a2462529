"""The step of the central difference that gives a model's slope in an exposure."""

import numpy as np

from csmodels.core.arrays import Array
from csmodels.errors import CSModelsError
from csmodels.fitting.problem import Problem
from csmodels.formula.atoms import AtomTable
from csmodels.frames.columns import Column

# Of an exposure's standard deviation. For a polynomial, that keeps about eight digits.
FIRST_STEP = 3e-4
# The step is cut to a tenth at most this often, as a shorter one would drown in rounding error.
_MOST_SHORTENINGS = 8
# A slope has settled when a shorter step changes it by no more than this share.
_SETTLED = 1e-5
# To look for jumps, the doses are cut into intervals. Each is tried in a few rows, and is halved
# many times.
_INTERVALS = 200
_ROWS = 8
_HALVINGS = 44


def slope_step(problem: Problem, name: str) -> float:
    """Return the step for a central difference in the exposure `name`.

    The step is shortened for a formula that bends fast, as a log does. One that jumps is refused.
    """
    table = problem.table
    atoms = table.depending_on(table.with_arguments(problem.design.basis.atoms), [name])
    # Powers and entire functions are smooth, but nothing is known of any other term.
    unknown = [n for n in atoms if not table.atoms[n].is_variable and table.atoms[n].entire is None]
    step = FIRST_STEP * float(table.scales([name])[0])
    if not unknown:
        return step
    if any(table.atoms[n].coding is not None for n in atoms) or _jumps(problem, name):
        raise CSModelsError(f"The formula jumps in {name!r}, so it has no slope. Use shift().")
    doses = table.columns[name].values
    previous = None
    for _ in range(_MOST_SHORTENINGS + 1):
        try:
            above, below = (_at(table, unknown, name, doses + s) for s in (step, -step))
            slopes = np.array([above[n] - below[n] for n in unknown]) / (2 * step)
        except CSModelsError:
            slopes = None  # The step has left the term's domain.
        if slopes is not None and previous is not None:
            changes = np.abs(slopes - previous).sum(axis=1)
            sizes = np.abs(slopes).sum(axis=1)
            if np.all(changes <= _SETTLED * sizes):
                return 10 * step
        previous = slopes
        step = step / 10
    raise CSModelsError(
        f"The formula's slope in {name!r} is infinite or undefined at some people's doses, as that "
        "of a square root is at 0. Use shift() with a positive amount, or contrast()."
    )


def _at(table: AtomTable, atoms: list[int], name: str, doses: Array) -> dict[int, Array]:
    return table.evaluate(atoms, table.columns | {name: Column(name, "number", doses)})


def _jumps(problem: Problem, name: str) -> bool:
    """Whether any column of the design is discontinuous in the exposure `name`.

    Each interval of doses is halved repeatedly, keeping the half with the larger change. That
    change shrinks to nothing unless the interval holds a jump.

    The design's columns are tested, as a jump in one factor may be multiplied by 0, as in a hinge.
    """
    table = problem.table
    design = problem.design
    doses = table.columns[name].values
    edges = np.unique(np.quantile(doses, np.linspace(0, 1, _INTERVALS + 1)))
    low = np.repeat(edges[:-1], _ROWS)
    high = np.repeat(edges[1:], _ROWS)
    rows = np.random.default_rng(0).integers(len(doses), size=len(low))
    columns = {other: column.take(rows) for other, column in table.columns.items()}

    def at(values: Array) -> Array:
        return design.matrix(table, columns | {name: Column(name, "number", values)}, len(rows))

    try:
        at_low = at(low)
        at_high = at(high)
        spread = np.maximum(np.ptp(np.hstack([at_low, at_high]), axis=1, keepdims=True), 1e-9)
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            at_middle = at(middle)
            left, right = (np.max(np.abs(end - at_middle) / spread, 0) for end in (at_low, at_high))
            is_left = left > right
            low = np.where(is_left, low, middle)
            at_low = np.where(is_left, at_low, at_middle)
            high = np.where(is_left, middle, high)
            at_high = np.where(is_left, at_middle, at_high)
    except CSModelsError:
        return False  # Some dose makes no sense in another person's row.
    return bool(np.max(np.abs(at_high - at_low) / spread) > 1e-4)
