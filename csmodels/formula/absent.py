"""Values that a condition names, but that its column does not hold, as after a misspelling."""

import ast
import difflib
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from csmodels.errors import Finding, listing
from csmodels.formula.evaluate import Evaluator
from csmodels.formula.syntax import Factor, column_of, columns_in, parse
from csmodels.frames.columns import Column

_MATCHING = (ast.Eq, ast.NotEq, ast.In, ast.NotIn)


def named_values(factor: Factor, evaluator: Evaluator) -> Iterator[tuple[Column, list[Any]]]:
    """Yield each column that is matched against constants, and those constants."""
    for node in ast.walk(parse(factor.source)):
        match node:
            case ast.Compare(left=left, ops=[op], comparators=[right]) if isinstance(op, _MATCHING):
                sides = [(left, right), (right, left)]
            case ast.Call(func=ast.Attribute(value=owner, attr="isin"), args=[codes]):
                sides = [(owner, codes)]
            case _:
                continue
        for side, other in sides:
            name = column_of(side)
            if name is not None and not columns_in(other):
                yield evaluator.columns[name], np.ravel(evaluator.value(other)).tolist()


def absent_values(column: Column, values: Iterable[Any], only_if_alike: bool) -> Iterator[Finding]:
    """Yield a finding for each of `values` that the column never takes.

    With `only_if_alike`, only likely misspellings of a level are reported. A formula asks for that,
    since a list of codes may well name some that never occur.
    """
    if only_if_alike and not column.is_coded:
        return
    levels = column.factorised()[1]
    by_spelling = {level.strip().casefold(): level for level in levels if isinstance(level, str)}
    for value in values:
        if value in levels:
            continue
        spelling = str(value).strip().casefold()
        # Codes such as I21 and I210 are meant to be alike.
        cutoff = 1.0 if any(character.isdigit() for character in spelling) else 0.8
        alike = difflib.get_close_matches(spelling, by_spelling, n=1, cutoff=cutoff)
        if alike or not only_if_alike:
            remedy = f"It holds {listing(levels, 12)}."
            if alike:
                remedy = f"Did you mean {by_spelling[alike[0]]!r}?"
            yield Finding(
                "absent-level",
                f"{column.name!r} is never {value!r}, so that value matches no row.",
                remedy,
            )
