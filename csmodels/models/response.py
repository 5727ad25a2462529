"""Reading the left side of a regression's formula."""

from csmodels.core.arrays import Array
from csmodels.errors import CSModelsError, listing
from csmodels.formula.evaluate import (
    Evaluator,
    blaming,
    categorical_column,
    is_categorical,
    single_column,
)
from csmodels.formula.syntax import Factor


def read_response(left: Factor, evaluator: Evaluator) -> tuple[Array, str]:
    """Return the values, and for a binary outcome a phrase that says how they are coded."""
    if left.is_column:
        column = evaluator.columns[left.variables[0]]
    else:
        with blaming(left.label):
            value = evaluator.evaluate(left.source)
            if not is_categorical(value):
                return single_column(left, evaluator), ""
            column = categorical_column(left.label, value, evaluator.n_rows)
    if column.is_coded and len(column.levels) == 2:
        name = left.variables[0]
        name = name if name.isidentifier() else f"`{name}`"
        raise CSModelsError(
            f"The outcome {left.label!r} has the levels {listing(column.levels)}, so it is unclear "
            f"which is the event. Say so, as in I({name} == {column.levels[1]!r}) ~ ..."
        )
    values = column.numbers("The outcome")
    if column.kind == "boolean":
        return values, "True is the event"
    is_binary = column.has_two_values_at_most() and (values.min(), values.max()) == (0, 1)
    return values, "1 is the event" if is_binary else ""
