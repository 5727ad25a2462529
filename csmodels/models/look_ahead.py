"""Refusing a Cox model's term that knows when its row's follow-up ends."""

import ast
from dataclasses import replace

import numpy as np

from csmodels.core.arrays import Array
from csmodels.errors import CSModelsError
from csmodels.formula.atoms import AtomTable
from csmodels.formula.builder import AtomBuilder, comparable
from csmodels.formula.syntax import Factor, columns_in, parse
from csmodels.models.roles import Roles
from csmodels.outcomes.risk_sets import FIRST, LAST

# A column that follows the time this closely is that time in other units.
_SAME_TIME = 0.9999
_FEWEST_ROWS = 20
_MOST_ROWS = 2_000


def refuse_look_ahead(
    roles: Roles,
    builder: AtomBuilder,
    parts: dict[str, Factor],
    start: Array | None,
    stop: Array,
    outcome: Array,
    event_times: Array,
) -> None:
    """Raise if a term uses the time at which its row's follow-up ends.

    `parts` are the arguments of ``Surv()``, and `outcome` locates rows among `event_times`.
    """
    table = builder.table
    end = parts.get("stop") or parts["time"]
    known_at_entry = set(_subtracted(end))
    if "start" in parts:
        known_at_entry.update(parts["start"].variables)
    ending = set(end.variables) - known_at_entry
    suspects = ending if ending <= set(roles.predictors) else set()
    copies = (name for name in roles.predictors if name not in known_at_entry)
    suspects |= {name for name in copies if _is_copy(table, name, start, stop)}
    is_at_risk = outcome[LAST] > outcome[FIRST]
    first_event = event_times[np.minimum(outcome[FIRST], len(event_times) - 1)]
    factors = (factor for formula in roles.formulas for term in formula.terms for factor in term)
    for factor in factors:
        for name in suspects.intersection(factor.variables):
            is_end = end.is_column and name in end.variables
            if is_end and _is_same_at(factor, table, name, np.where(is_at_risk, first_event, stop)):
                continue
            raise CSModelsError(
                f"The term {factor.label} uses {name!r}, the time at which each row's follow-up "
                "ends. That looks ahead to the outcome, and is no effect that changes over time. "
                "Remove it. To let an effect change, split each person's follow-up into rows of "
                "Surv(start, stop, event), and use start in the term."
            )


def _subtracted(time: Factor) -> list[str]:
    """In ``exit - entry``, the entry is known from the start."""
    return [
        name
        for node in ast.walk(parse(time.source))
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Sub)
        for name in columns_in(node.right)
    ]


def _is_copy(table: AtomTable, name: str, start: Array | None, stop: Array) -> bool:
    column = table.columns[name]
    rows = slice(None, None, len(stop) // _MOST_ROWS + 1)
    values = column.values[rows]
    if not column.is_numeric or len(np.unique(values)) < _FEWEST_ROWS:
        return False
    duration = stop[rows] if start is None else stop[rows] - start[rows]
    with np.errstate(all="ignore"):
        return bool(abs(np.corrcoef(values, duration)[0, 1]) > _SAME_TIME)


def _is_same_at(factor: Factor, table: AtomTable, name: str, times: Array) -> bool:
    """Whether the factor keeps its value in every row when the column `name` is set to `times`.

    It does if the rows were split wherever the term changes, and then it looks ahead to nothing.
    """
    column = table.columns[name]
    try:
        with np.errstate(all="ignore"):
            at_end, earlier = (
                comparable(
                    table.evaluator(table.columns | {name: version}).evaluate(factor.source),
                    len(times),
                )
                for version in (column, replace(column, values=times))
            )
    except CSModelsError:
        return False
    return all(
        np.array_equal(a, b) if a.dtype == object else np.allclose(a, b, rtol=1e-6)
        for a, b in zip(at_end, earlier, strict=True)
    )
