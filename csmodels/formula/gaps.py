"""The rows in which a missing value leaves a term undefined, by R's rules for conditions.

``x %in% codes`` and ``is.na(x)`` always have a value. So does ``a & b`` where either is false,
``a | b`` where either is true, and ``ifelse(test, a, b)`` where the branch that it takes has one.
"""

import ast
from collections.abc import Collection, Iterable, Mapping

import numpy as np

from csmodels.core.arrays import Array
from csmodels.errors import CSModelsError
from csmodels.formula.evaluate import Evaluator, blaming
from csmodels.formula.functions import SKIPS_MISSING
from csmodels.formula.scope import Scope
from csmodels.formula.syntax import Factor, column_of, columns_in, function_name, parse
from csmodels.frames.columns import Column


def undefined_rows(
    factors: Iterable[Factor],
    columns: Mapping[str, Column],
    scope: Scope,
    required: Collection[str] = (),
) -> dict[str, Array]:
    """Return, for each column, a mask of the rows that are lost to its missing values.

    A `required` column loses every row in which it is missing. Nor can it decide a condition,
    because a dose or a correction may change its values.
    """
    missing = {name: column.missing for name, column in columns.items()}
    lost = {
        name: mask if name in required else np.zeros_like(mask) for name, mask in missing.items()
    }
    used: set[str] = set()
    evaluator = Evaluator(columns, scope, {}, learning=False)
    evaluator.settable.update(required)
    for factor in factors:
        used.update(factor.variables)
        if not any(missing[name].any() for name in factor.variables):
            continue
        with blaming(factor.label):
            node = parse(factor.source)
            undefined = evaluator.undefined(node)
            undefined = undefined | _needed_everywhere(node, evaluator)
        for name in factor.variables:
            lost[name] = lost[name] | (missing[name] & undefined)
    return {name: lost[name] if name in used else missing[name] for name in columns}


def _needed_everywhere(node: ast.expr, evaluator: Evaluator) -> Array:
    """Mask the rows that lack an argument of a call that reads every row, as a spline does."""
    undefined = np.zeros(evaluator.n_rows, dtype=bool)
    calls = [child for child in ast.walk(node) if isinstance(child, ast.Call)]
    tested = {name for call in calls if function_name(call) == "is_na" for name in columns_in(call)}
    for call in calls:
        if evaluator.is_elementwise(call):
            continue
        if tested.isdisjoint(columns_in(call)):
            for argument in ast.iter_child_nodes(call):
                undefined = undefined | evaluator.undefined(argument)
        elif function_name(call) not in SKIPS_MISSING and evaluator.undefined(call).any():
            raise CSModelsError(
                f"{function_name(call)}() cannot take the missing values that is.na() looks for. "
                "Fill them in first, inside its brackets."
            )
    return undefined


def compared_columns(factor: Factor) -> list[str]:
    """List the columns tested with ``==`` or ``!=``, which a missing value leaves undefined."""
    return [
        name
        for node in ast.walk(parse(factor.source))
        if isinstance(node, ast.Compare) and isinstance(node.ops[0], ast.Eq | ast.NotEq)
        if (name := column_of(node.left)) is not None
    ]
