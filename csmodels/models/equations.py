"""`CSEquations`."""

import inspect
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from csmodels import arguments
from csmodels.core.arrays import Array
from csmodels.core.polynomial import Basis
from csmodels.errors import CSModelsError, NotOfferedError, listing, suggestion, warn
from csmodels.fitting.problem import Problem
from csmodels.fitting.spec import Estimator, ModelSpec
from csmodels.formula.builder import AtomBuilder
from csmodels.formula.design import Design, DesignTerm
from csmodels.formula.scope import Scope
from csmodels.frames.columns import Column, as_frame, series_named
from csmodels.frames.derived import warn_of_derived
from csmodels.frames.for_functions import columns_read
from csmodels.frames.left_out import left_out
from csmodels.frames.selection import Sampling, select_rows
from csmodels.frames.user_object import UserObject
from csmodels.measurement.misclassification import Confusion, Misclassification, stated_confusions
from csmodels.measurement.stated import StatedError, stated_error
from csmodels.measurement.stating import with_error, with_misclassification
from csmodels.models.estimators import CSModel
from csmodels.models.specification import normalised
from csmodels.outcomes.own.equations import SAMPLED_ROWS, OwnModel
from csmodels.outcomes.own.function import UserFunction, call, require_unchanged
from csmodels.parts.cohort import Cohort, Workspace

Function = Callable[[Array, pd.DataFrame], Any]


class CSEquations(CSModel):
    """Your own estimating equations, corrected for measurement error.

    The results have coefficients, tests, every covariance, ``sensitivity``, ``compare`` and
    ``pool``. They have no curves or predictions, which need a formula.

    Parameters
    ----------
    function : callable
        ``function(params, rows)`` returns an array for each equation, with a value for each row.
        `params` is an array in the order of `start`. `rows` is a DataFrame, whose mismeasured
        columns are *complex*. A row's values must depend on that row alone. A function that cannot
        be corrected is refused.
    data : DataFrame
        Rows that lack a value in a column that the function reads are dropped.
    start : mapping
        Each parameter's name, and its value where the search begins.
    me_cov, misclassified, weights, groups, strata, subset, missing
        As for the other models.

    Examples
    --------
    The variance of the true values is that of the readings, less the error's:

    >>> def moments(params, rows):
    ...     deviation = rows["A"] - params[0]
    ...     return [deviation, deviation**2 - params[1]]
    >>> start = {"mean": 0, "variance": 1}
    >>> model = CSEquations(moments, {"A": [1, 2, 4, 5]}, start=start, me_cov={"A": 0.5})
    >>> model.fit().params.round(3).tolist()
    [3.0, 2.0]
    """

    _estimator = Estimator("estimating equations", has_outcome_model=False, is_weighted=False)

    def __init__(
        self,
        function: Function,
        data: Any,
        *,
        start: Mapping[str, float],
        me_cov: Any = None,
        misclassified: Mapping[str, Misclassification] | None = None,
        weights: Any = None,
        groups: Any = None,
        strata: Any = None,
        subset: Any = None,
        missing: str = "drop",
        **unknown: Any,
    ) -> None:
        if unknown:
            arguments.refuse_unknown(
                "CSEquations", unknown, inspect.signature(CSEquations).parameters
            )
        if not callable(function):
            raise CSModelsError(
                f"CSEquations needs a function(params, rows), not {function!r}. For a formula, use "
                "CSGFormula."
            )
        self._require_error(me_cov, misclassified)
        error = stated_error({} if me_cov is None else me_cov)
        sampling = Sampling(weights, groups, strata, None, subset, missing)
        confusions = stated_confusions(misclassified)
        given = function, as_frame(data), _read_start(start), sampling, error, confusions
        self._specified(partial(_specify, *given), error)

    @classmethod
    def from_formula(cls, *args: Any, **options: Any) -> NoReturn:
        """:meta private:"""
        raise NotOfferedError("CSEquations has no from_formula. For a formula, use CSGFormula.")


def _read_start(start: Any) -> dict[str, float]:
    values = dict(start.items()) if isinstance(start, Mapping | pd.Series) else {}
    if not values or not all(arguments.is_number(v) and np.isfinite(v) for v in values.values()):
        raise CSModelsError(
            "start must map each parameter's name to a finite number, as in {'level': 0, 'shape': "
            f"1}}, not {start!r}."
        )
    return {str(name): float(value) for name, value in values.items()}


def _call_unchanged(function: Function, start: Array, rows: pd.DataFrame) -> Array:
    before = rows.copy()
    scores = call(function, start, rows)
    require_unchanged(before, rows)
    return scores


def _read_function(
    function: Function, frame: pd.DataFrame, start: Array, inexact: list[str]
) -> UserFunction:
    """Find the columns that it reads, from the most complete rows."""
    step = max(len(frame) // (10 * SAMPLED_ROWS), 1)
    gaps = frame.iloc[::step].isna().to_numpy().sum(axis=1)
    sample = frame.iloc[step * np.argsort(gaps, kind="stable")[:SAMPLED_ROWS]]
    read = columns_read(partial(_call_unchanged, function, start), sample.reset_index(drop=True))
    for name in (name for name in inexact if name not in read):
        raise CSModelsError(
            f"{name!r} is given an error, but your function does not read it. "
            f"{suggestion(name, read) if read else ''}"
        )
    if not read:
        raise CSModelsError("Your function reads no column. It must use its second argument.")
    integers = [
        name for name in read if series_named(frame, name, "Your function").dtype.kind in "iu"
    ]
    name = getattr(function, "__name__", "your function")
    return UserFunction(UserObject.of(name, function), tuple(read), tuple(integers))


def _specify(
    given: Function,
    frame: pd.DataFrame,
    start: dict[str, float],
    sampling: Sampling,
    error: StatedError,
    confusions: dict[str, Confusion],
) -> ModelSpec:
    point = np.array(list(start.values()))
    inexact = [*error.names, *confusions]
    function = _read_function(given, frame, point, inexact)
    groups = [confusion.by for confusion in confusions.values() if confusion.by]
    names = dict.fromkeys([*function.columns, *error.covariates, *groups])
    whole = {
        name: Column.read(name, series_named(frame, name, "The model"), True) for name in names
    }
    gaps = {name: column.missing for name, column in whole.items()}
    selection = select_rows(frame, sampling, whole, gaps, error.vectors | error.intercepts_by_row)
    builder = AtomBuilder(selection.columns, Scope({}, {}, tuple(frame.columns)), error.names)
    for name in error.names:
        builder.variable(name)
    row_index = selection.row_index
    weights = normalised(selection.vectors.get("weights"))
    no_outcome = np.zeros(len(row_index.positions))
    recorded = Cohort(Workspace(builder.table), no_outcome, None, weights, row_index.units()[0])
    _require_finite(function, point, selection.columns, list(start))
    name = function.function.name
    same = np.eye(len(start))
    terms = tuple(DesignTerm(label, j, j + 1, ()) for j, label in enumerate(start))
    design = Design(name, tuple(start), terms, Basis(((),) * len(start), None, same, same))
    problem = Problem(recorded, (), (), OwnModel(name, design, function, point), tuple(inexact))
    levels = {name: selection.columns[name].factorised()[1] for name in confusions}
    spec = ModelSpec(CSEquations._estimator, problem, row_index, function.columns, levels, (), "")
    if confusions:
        spec = with_misclassification(spec, confusions)
    spec = with_error(spec, error)
    for finding in left_out(selection, whole, (), (), takes_dropout=False):
        warn(finding)
    warn_of_derived(selection.columns, spec.inexact, function.columns, inexact)
    return spec


def _require_finite(
    function: UserFunction, start: Array, columns: Mapping[str, Column], names: list[str]
) -> None:
    rows = function.frame(columns, {})
    counts = np.sum(~np.isfinite(function(start, rows)), axis=1)
    if counts.any():
        number = int(counts.argmax())
        raise CSModelsError(
            f"At start, equation {number + 1} of your function, for {listing([names[number]])}, is "
            f"NaN or infinite in {counts[number]:,} rows. Look for a division by 0 or a log of 0, "
            "and start a variance or a shape above 0."
        )
