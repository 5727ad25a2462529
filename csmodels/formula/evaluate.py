"""Evaluating a factor on rows, and remembering what it learnt from the fitted ones."""

import ast
import copy
import operator
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial, reduce
from typing import Any

import numpy as np
import pandas as pd

from csmodels.arguments import is_number
from csmodels.core.arrays import Array
from csmodels.errors import CSModelsError, suggestion
from csmodels.formula import limits
from csmodels.formula.functions import ELEMENTWISE, FUNCTIONS, HINTS, SUMMARIES, AsFactor
from csmodels.formula.scope import Scope
from csmodels.formula.syntax import Factor, column_of, columns_in, function_name, parse
from csmodels.frames.columns import Column

ARITHMETIC: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
_COMPARISONS: dict[type, Callable[..., Any]] = {
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.In: lambda left, right: pd.Series(left).isin(np.atleast_1d(right)),
    ast.NotIn: lambda left, right: ~pd.Series(left).isin(np.atleast_1d(right)),
}


@contextmanager
def blaming(label: str) -> Iterator[None]:
    """Report any failure inside as a fault of this term, which may call the user's own code."""
    try:
        with np.errstate(all="ignore"):
            yield
    except CSModelsError as error:
        raise CSModelsError(f"In the term {label}: {error}") from error.__cause__
    except Exception as error:
        raise CSModelsError(
            f"The term {label} could not be evaluated ({type(error).__name__}: {error}). Check "
            "its arguments, or compute it as a column first."
        ) from error


class Evaluator:
    """Interprets factors on one set of columns.

    While `learning`, stateful transforms fill `state`, and so does any part that summarises a
    column, such as ``A.mean()``. Later evaluations reuse those values and never recompute them.
    `settable` names any variables that a dose or a correction will give other values.
    """

    def __init__(
        self, columns: Mapping[str, Column], scope: Scope, state: dict[str, Any], learning: bool
    ) -> None:
        self.columns = columns
        self.scope = scope
        self.state = state
        self.learning = learning
        self.n_rows = len(next(iter(columns.values())).values) if columns else 0
        self.settable: set[str] = set()
        self._values: dict[str, Any] = {}

    def evaluate(self, source: str) -> Any:
        return self.value(parse(source))

    def value(self, node: ast.expr) -> Any:
        if isinstance(node, ast.Constant):
            return node.value
        name = column_of(node)
        if name is not None:
            return self.columns[name].series()
        key = ast.unparse(node)
        if f"value of {key}" in self.state:
            return self.state[f"value of {key}"]
        if key not in self._values:
            value = self._values[key] = self._compute(node)
            if self.learning and not self._is_per_row(value, node):
                self._freeze(key, value)
        return self._values[key]

    def undefined(self, node: ast.AST) -> Array:
        """The rows in which missing values leave `node` with no value; see `formula.gaps`.

        In the other rows, its value is the same whatever the missing ones are taken to be.
        """
        nowhere = np.zeros(self.n_rows, dtype=bool)
        name = column_of(node)
        if name is not None:
            return self.columns[name].missing
        if not any(self.columns[name].missing.any() for name in columns_in(node)):
            return nowhere
        by_child = [self.undefined(child) for child in ast.iter_child_nodes(node)]
        anywhere: Array = reduce(np.logical_or, by_child, nowhere)
        match node:
            case ast.Compare(ops=[ast.In() | ast.NotIn()], comparators=[codes]):
                return self.undefined(codes)
            case ast.Call() if function_name(node) in ("is_na", "isin", *SUMMARIES):
                return nowhere
            case ast.BoolOp(op=op, values=operands):
                deciding = isinstance(op, ast.Or)
                is_decided = np.any([self._is(operand, deciding) for operand in operands], axis=0)
                return np.asarray(anywhere & ~is_decided)
            case ast.Call(args=[test, first, second]) if self._called(node) is np.where:
                has_first = self._is(test, True) & ~self.undefined(first)
                return anywhere & ~(has_first | self._is(test, False) & ~self.undefined(second))
        return anywhere

    def _is(self, node: ast.expr, truth: bool) -> Array:
        """The rows in which a condition is known to be true, or false, before any is dropped."""
        calls = (child for child in ast.walk(node) if isinstance(child, ast.Call))
        if not all(map(self.is_elementwise, calls)) or self.settable.intersection(columns_in(node)):
            return np.zeros(self.n_rows, dtype=bool)
        agrees = (np.asarray(self._number(node)) != 0) == truth
        return np.asarray(agrees & ~self.undefined(node))

    def is_elementwise(self, node: ast.Call) -> bool:
        """Whether a call is known to read each row by itself."""
        if column_of(node) is not None or not columns_in(node):
            return True
        if isinstance(node.func, ast.Name) and node.func.id not in self.scope.functions:
            return node.func.id in ELEMENTWISE or isinstance(self._called(node), np.ufunc)
        called = self._called(node)
        return function_name(node) == "isin" or called is np.where or isinstance(called, np.ufunc)

    def _called(self, node: ast.Call) -> Any:
        """The function, unless it is a column's method or has no meaning outside its place."""
        is_unknown = isinstance(node.func, ast.Name) and not (
            node.func.id in FUNCTIONS or node.func.id in self.scope.functions
        )
        return None if is_unknown or columns_in(node.func) else self.function(node.func)

    def function(self, node: ast.expr) -> Any:
        if isinstance(node, ast.Name):
            return self._look_up(node.id, is_called=True)
        if isinstance(node, ast.Attribute):
            return getattr(self.value(node.value), node.attr)
        return self.value(node)

    def call(self, node: ast.Call, argument: Callable[[ast.expr], Any]) -> Any:
        function = self.function(node.func)
        args = [argument(child) for child in node.args]
        kwargs = {str(keyword.arg): argument(keyword.value) for keyword in node.keywords}
        if getattr(function, "__is_stateful_transform__", False):
            kwargs["_state"] = self.state.setdefault(f"state of {ast.unparse(node)}", {})
        elif hasattr(function, "__patsy_stateful_transform__"):
            raise CSModelsError(
                "patsy's stateful transforms are not supported. Compute it as a column first."
            )
        elif isinstance(function, np.ufunc):
            args = _ufunc_arguments(function, args)
        return function(*args, **kwargs)

    def _is_per_row(self, value: Any, node: ast.expr) -> bool:
        if not self._has_rows(value):
            return False
        if not columns_in(node) and not isinstance(node, ast.List | ast.Tuple):
            raise self._not_a_column(ast.unparse(node))
        return True

    def _has_rows(self, value: Any) -> bool:
        """A list of columns, as np.select takes, has rows too."""
        if isinstance(value, list | tuple):
            return len(value) == self.n_rows or any(map(self._has_rows, value))
        return isinstance(value, np.ndarray | pd.Series) and self.n_rows in value.shape

    def _freeze(self, key: str, value: Any) -> None:
        if isinstance(value, np.generic):
            value = value.item()
        if isinstance(value, int | float | str | list | tuple | np.ndarray | pd.Series):
            self.state[f"value of {key}"] = copy.copy(value)

    def _look_up(self, name: str, is_called: bool) -> Any:
        try:
            return self.scope.look_up(name, is_called)
        except KeyError:
            if not is_called:
                raise self._not_a_column(name) from None
            hint = HINTS.get(name) or suggestion(name, FUNCTIONS)
            raise CSModelsError(f"There is no function {name!r} here. {hint}") from None

    def _not_a_column(self, name: str) -> CSModelsError:
        if name == "NA":
            return CSModelsError("NA is not supported. Test with is.na(), or set NaN in the data.")
        return CSModelsError(
            f"{name!r} is not a column of the data. {suggestion(name, self.scope.column_names)}"
        )

    def _compute(self, node: ast.expr) -> Any:
        match node:
            case ast.Name(id=name):
                return self._look_up(name, is_called=False)
            case ast.Attribute(value=owner, attr=attribute):
                value = self.value(owner)
                column = column_of(owner)
                if column is not None and not hasattr(value, attribute):
                    raise self._not_a_column(f"{column}.{attribute}")
                return getattr(value, attribute)
            case ast.Call(func=ast.Name(id="is_na"), args=[argument]):
                return self.undefined(argument)
            case ast.Call():
                return self._call_on_values(node)
            case ast.UnaryOp(op=ast.Not() | ast.Invert(), operand=operand):
                return np.logical_not(self._number(operand))
            case ast.UnaryOp(op=op, operand=operand):
                value = self.value(operand)
                return ARITHMETIC[type(op)](value if is_number(value) else self._number(operand))
            case ast.BinOp(left=left, op=op, right=right) if type(op) in ARITHMETIC:
                first = self._number(left)
                second = self._number(right)
                if isinstance(op, ast.Pow) and np.ndim(first) and not np.ndim(second):
                    limits.check_degree(abs(second))
                return ARITHMETIC[type(op)](first, second)
            case ast.BoolOp(op=op, values=operands):
                combine = np.logical_and if isinstance(op, ast.And) else np.logical_or
                return reduce(combine, map(self._number, operands))
            case ast.Compare(left=left, ops=ops, comparators=others):
                sides = [self.value(side) for side in (left, *others)]
                is_missing = reduce(np.logical_or, map(self.undefined, (left, *others)))
                compare = partial(_compare, is_missing)
                return reduce(np.logical_and, map(compare, ops, sides, sides[1:]))
            case ast.List(elts=items) | ast.Tuple(elts=items):
                return (list if isinstance(node, ast.List) else tuple)(map(self.value, items))
            case ast.Dict(keys=keys, values=items):
                return {self.value(k): self.value(v) for k, v in zip(keys, items, strict=True) if k}
            case ast.Subscript(value=owner, slice=index):
                return self.value(owner)[self.value(index)]
            case ast.Slice(lower=lower, upper=upper, step=step):
                return slice(*(part and self.value(part) for part in (lower, upper, step)))
        raise CSModelsError("That syntax is not supported in a formula. Compute it as a column.")

    def _call_on_values(self, node: ast.Call) -> Any:
        try:
            return self.call(node, lambda child: _protected(self.value(child)))
        except CSModelsError:
            raise
        except (TypeError, ValueError):
            # Showing the damaged values says more than the function's own complaint.
            for name in columns_in(node):
                if self.columns[name].holds_numbers_as_text():
                    self.columns[name].numbers("The variable")
            raise

    def _number(self, node: ast.expr) -> Any:
        """Arithmetic is done in float64: integers would overflow, and True + True be True."""
        name = column_of(node)
        if name is not None:
            return pd.Series(self.columns[name].numbers("The variable"), copy=True)
        value = self.value(node)
        # R's T and F are no numbers, and a vector from outside the data has rows of its own.
        is_flag = isinstance(node, ast.Name) and node.id in ("T", "F") and isinstance(value, bool)
        if is_flag or (np.ndim(value) and not columns_in(node)):
            raise self._not_a_column(ast.unparse(node))
        if np.ndim(value) == 0 and np.asarray(value).dtype.kind in "biuf":
            return float(value)
        if isinstance(value, AsFactor) or np.asarray(value).dtype.kind not in "biuf":
            raise CSModelsError("Arithmetic needs numbers, not text or a factor. Convert them.")
        return value.astype(float) if isinstance(value, pd.Series) else np.asarray(value, float)


def _ufunc_arguments(function: np.ufunc, args: list[Any]) -> list[Any]:
    """Refuse extra arguments, and turn integers and truth values into float64.

    numpy would write its result into an extra argument, and would take exp(True) in float16.
    """
    if len(args) > function.nin:
        plural = "s" if function.nin > 1 else ""
        raise CSModelsError(
            f"{function.__name__} takes {function.nin} argument{plural}, not "
            f"{len(args)}. Nest the calls, or remove the rest."
        )
    if "d" * function.nin not in (types.partition("-")[0] for types in function.types):
        return args
    is_narrow = (isinstance(a, np.ndarray | pd.Series) and a.dtype.kind in "biu" for a in args)
    return [a.astype(float) if narrow else a for a, narrow in zip(args, is_narrow, strict=True)]


def _protected(value: Any) -> Any:
    """Copy an array, as values are cached and the user's function might change it in place."""
    return value.copy() if isinstance(value, np.ndarray | pd.Series) else value


def _compare(is_missing: Array, op: ast.cmpop, left: Any, right: Any) -> Any:
    if {_holds_text(left), _holds_text(right)} >= {True, False}:
        raise CSModelsError(
            "It compares text with a number, which is never equal. Quote the value, or convert "
            "the column."
        )
    for side in map(np.asarray, (left, right)):
        seen = side[~is_missing] if side.shape == is_missing.shape else side
        if side.dtype.kind == "f" and np.isnan(seen).any():
            raise CSModelsError("It compares values that are not numbers (NaN). Check its parts.")
    result = _COMPARISONS[type(op)](left, right)
    if isinstance(op, ast.In | ast.NotIn) and is_missing.any():
        return result.mask(is_missing, isinstance(op, ast.NotIn))
    return result


def _holds_text(value: Any) -> bool | None:
    """Whether `value` holds text; None if it has nothing but missing values."""
    first = next((item for item in np.ravel(value) if not pd.isna(item)), None)
    return None if first is None else isinstance(first, str)


def numeric_columns(value: Any, n_rows: int) -> tuple[list[str] | None, list[Array]]:
    """Return a numeric value's columns, and their labels if it is a table."""
    labels: list[str] | None
    if isinstance(value, Mapping | pd.DataFrame):
        labels = [str(label) for label in value]
        raw_columns = [value[label] for label in value]
    elif np.ndim(value) == 2:
        raw_columns = list(np.asarray(value).T)
        labels = (
            [str(number) for number in range(len(raw_columns))] if len(raw_columns) != 1 else None
        )
    else:
        labels = None
        raw_columns = [value]
    limits.check_columns(len(raw_columns), "It")
    columns = [np.asarray(column) for column in raw_columns]
    if not columns or any(c.shape != (n_rows,) or c.dtype.kind not in "biuf" for c in columns):
        description = "a single value" if is_number(value) else f"a {type(value).__name__}"
        raise CSModelsError(f"It must give one real number for each row, but gives {description}.")
    return labels, [column.astype(float) for column in columns]


def single_column(factor: Factor, evaluator: Evaluator) -> Array:
    """Evaluate an outcome or an offset."""
    with blaming(factor.label):
        columns = numeric_columns(evaluator.evaluate(factor.source), evaluator.n_rows)[1]
        if len(columns) > 1:
            raise CSModelsError(f"It must give one column, but gives {len(columns)}.")
        require_finite(columns)
    return columns[0]


def require_finite(columns: list[Array]) -> None:
    bad = np.logical_or.reduce([~np.isfinite(column) for column in columns])
    if bad.any():
        raise CSModelsError(
            f"It is infinite or undefined in {bad.sum():,} rows, as log(0) is. Change the "
            "transform, or leave those rows out."
        )


def is_categorical(value: Any) -> bool:
    if isinstance(value, AsFactor | pd.Categorical):
        return True
    return isinstance(value, pd.Series | np.ndarray) and (
        value.ndim == 1 and value.dtype.kind in "bOUS"
    )


def categorical_column(label: str, value: Any, n_rows: int) -> Column:
    values = value.values if isinstance(value, AsFactor) else value
    if np.shape(values) != (n_rows,):
        raise CSModelsError("A factor must have one value in each row.")
    column = Column.read(label, pd.Series(values))
    require_finite([np.where(column.missing, np.nan, column.values)])
    return column
