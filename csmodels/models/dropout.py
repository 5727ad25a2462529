"""Reading ``dropout=``, and keeping the rows that lack only the outcome."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from csmodels.core.arrays import Array
from csmodels.errors import CSModelsError, listing
from csmodels.formula.gaps import undefined_rows
from csmodels.formula.scope import Scope
from csmodels.formula.terms import Formula, read_formula
from csmodels.frames.columns import Column
from csmodels.frames.selection import Selection


def read_dropout(text: Any, outcome: Formula, frame: pd.DataFrame, reserved: set[str]) -> Formula:
    if not isinstance(text, str):
        raise CSModelsError(f"dropout must be a right side such as '~ A + L', not {text!r}.")
    formula = read_formula(text, dict.fromkeys(frame.columns.tolist()), "dropout", reserved)
    if formula.left:
        raise CSModelsError(
            f"dropout is a right side only, as in '~ A + L', not {text!r}. The dropouts are the "
            "rows whose outcome is missing."
        )
    if set(outcome.left_variables) <= set(formula.term_variables):
        raise CSModelsError(
            f"The dropout formula {text!r} holds the outcome, which the dropouts lack. Use only "
            "variables that are known for everyone."
        )
    return replace(formula, terms=formula.with_intercept().terms)


def seen_rows(
    outcome: Formula, only_in_outcome: set[str], selection: Selection, scope: Scope
) -> Array:
    """Mark the analysed rows that have an outcome."""
    columns = {name: selection.columns[name] for name in outcome.left_variables}
    seen = ~np.any(list(undefined_rows(outcome.left, columns, scope).values()), axis=0)
    label = outcome.left[0].label
    if not seen.any():
        raise CSModelsError(f"The outcome {label} is missing in every analysed row. Check it.")
    if seen.all():
        causes = [name for name, gap in selection.gaps if gap.any() and name not in only_in_outcome]
        remedy = "Leave dropout out, or keep the dropouts in the data with a missing outcome."
        if causes:
            remedy = (
                f"Rows that also lack {listing(dict.fromkeys(causes))} were dropped. If those are "
                "the dropouts, leave that out of the model. For an offset, any value will do."
            )
        raise CSModelsError(f"There are no dropouts: every analysed row has {label}. {remedy}")
    return np.asarray(seen)


def donors(seen: Array) -> Array:
    """Give each row a place among the `seen` ones: its own, or for a dropout each in turn.

    A dropout's outcome has a weight of 0, but must still be a value that the family allows. Values
    that are borrowed evenly keep the outcome's distribution for any checks.
    """
    places = np.cumsum(seen) - 1
    places[~seen] = np.linspace(0, seen.sum() - 1, np.sum(~seen)).round()
    return np.asarray(places)


def filled(columns: Mapping[str, Column], seen: Array) -> dict[str, Column]:
    rows = np.flatnonzero(seen)[donors(seen)]
    return {name: column.take(rows) for name, column in columns.items()}
