"""Calling a user's estimating function, and refusing one that does not treat rows one by one."""

from __future__ import annotations

import functools
import zlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from types import CodeType
from typing import Any

import numpy as np
import pandas as pd

from csmodels.core.arrays import Array
from csmodels.errors import CSModelsError, suggestion
from csmodels.frames.columns import Column
from csmodels.frames.for_functions import frame_at_nodes
from csmodels.frames.user_object import UserObject

# A function may refer to itself.
_DEEPEST = 4


def call(
    function: Callable[[Array, pd.DataFrame], Any], params: Array, rows: pd.DataFrame
) -> Array:
    """Return the scores by (equation, row)."""
    try:
        with np.errstate(all="ignore"):
            returned = function(params.copy(), rows)
    except Exception as error:
        cause = _likely_cause(error, len(params), rows)
        raise CSModelsError(
            f"Your estimating function failed ({type(error).__name__}: {error}). {cause}"
        ) from error
    return _as_scores(returned, len(params), len(rows))


def _likely_cause(error: Exception, n_params: int, rows: pd.DataFrame) -> str:
    if isinstance(error, KeyError):
        return (
            "Its second argument is a DataFrame, which has no such column. "
            f"{suggestion(error.args[0] if error.args else '', rows.columns)}"
        )
    if isinstance(error, IndexError) or "to unpack" in str(error):
        return (
            f"It is called as function(params, rows), where params is an array of {n_params} "
            "numbers in the order of start, read by position. Check that start has one for each."
        )
    if any(dtype.kind == "c" for dtype in rows.dtypes):
        return (
            "It cannot be corrected unless it takes complex values in the mismeasured columns, "
            "so write it with arithmetic and np.exp: no comparison, cast or special.expit."
        )
    return (
        "It gets any number of rows, so it must read every column from its second argument. For "
        "pd.get_dummies, make the column categorical, so that a few rows still have every level."
    )


def _as_scores(returned: Any, n_equations: int, n_rows: int) -> Array:
    is_single = getattr(returned, "shape", None) == (n_rows,)
    is_listed = isinstance(returned, list | tuple) or getattr(returned, "ndim", 0) == 2
    equations = [returned] if is_single else []
    if is_listed:
        equations = list(np.asarray(returned) if hasattr(returned, "ndim") else returned)
    if len(equations) != n_equations:
        found = getattr(returned, "shape", None)
        found = f"the shape {found}" if found else len(equations) or type(returned).__name__
        raise CSModelsError(
            f"Your estimating function must return {n_equations} equations, one for each entry of "
            f"start, but returned {found}. Give a list with an array for each, or an array with a "
            "row for each."
        )
    arrays = [np.asarray(equation) for equation in equations]
    for number, array in enumerate(arrays, start=1):
        if (
            array.shape not in ((), (n_rows,), (1, n_rows), (n_rows, 1))
            or array.dtype.kind not in "biufc"
        ):
            raise CSModelsError(
                f"Equation {number} of your function must have a number for each of the {n_rows:,} "
                f"rows that it was given, but has the shape {array.shape} and the type "
                f"{array.dtype}. Read every column from the function's second argument, and not "
                "from your own frame."
            )
    scores = np.empty((n_equations, n_rows), np.result_type(float, *arrays))
    for row, array in zip(scores, arrays, strict=True):
        row[:] = array.ravel()
    return scores


def require_unchanged(before: pd.DataFrame, after: pd.DataFrame) -> None:
    if not before.equals(after):
        raise CSModelsError(
            "Your estimating function changes its rows, which are used again in every call. Keep "
            "what it works out in variables of its own."
        )


def _code_of(value: Any, depth: int = 0) -> Any:
    """Return a function's instructions, and the plain constants that it was made with."""
    if isinstance(value, functools.partial):
        parts = [value.func, *value.args, *value.keywords.values()]
    elif isinstance(value, CodeType):
        parts = [value.co_code, *value.co_names, *value.co_consts]
    elif hasattr(value, "__code__"):
        captured = [cell.cell_contents for cell in value.__closure__ or ()]
        parts = [value.__code__, *captured, *(value.__defaults__ or ())]
    else:
        is_plain = isinstance(value, str | bytes | int | float | np.ufunc)
        return value if is_plain else type(value).__name__
    return [_code_of(part, depth + 1) for part in parts] if depth < _DEEPEST else None


@dataclass(frozen=True, eq=False)
class UserFunction:
    """The function, the `columns` that it reads, and those of them that hold `integers`."""

    function: UserObject
    columns: tuple[str, ...]
    integers: tuple[str, ...]

    def frame(self, columns: Mapping[str, Column], replaced: Mapping[str, Array]) -> pd.DataFrame:
        read = {name: columns[name] for name in self.columns}
        # A correction may have made a column of integers fractional.
        whole = {
            n: read[n].values.astype(int)[None]
            for n in self.integers
            if not np.any(read[n].values % 1)
        }
        return frame_at_nodes(read, whole | dict(replaced), len(read[self.columns[0]].values))

    @property
    def fingerprint(self) -> str:
        """Tells apart functions of one name, such as two lambdas."""
        try:
            return f"{zlib.crc32(repr(_code_of(self.function.get())).encode()):08x}"
        except CSModelsError:
            return "not restored"

    def __call__(self, params: Array, rows: pd.DataFrame) -> Array:
        return call(self.function.get(), params, rows)

    def require_rowwise(self, params: Array, rows: pd.DataFrame) -> None:
        """A row's scores must be the same among fewer rows, in another order."""
        given = rows.copy()
        whole = self(params, given)
        require_unchanged(rows, given)
        fewer = np.arange(len(rows))[::-3]
        part = self(params, rows.iloc[fewer].reset_index(drop=True))
        sizes = np.abs(whole).max(axis=1, keepdims=True)
        is_mixed = np.any(np.abs(part - whole[:, fewer]) > 1e-9 * sizes, axis=1)
        if is_mixed.any():
            raise CSModelsError(
                f"In equation {is_mixed.argmax() + 1} of your function, a row's value depends on "
                "the other rows, or on chance. Standard errors and the correction need each row by "
                "itself. Return each row's term and not their sum, and do not use the rows' index "
                "or number. For a mean or a variance, add a parameter with an equation of its own."
            )
