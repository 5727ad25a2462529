"""Reading `by` and `among`: whom an estimate is averaged over."""

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from csmodels.core.arrays import Array
from csmodels.errors import CSModelsError, Finding, listing, warn
from csmodels.fitting.spec import ModelSpec
from csmodels.formula.absent import absent_values, named_values
from csmodels.formula.evaluate import Evaluator, blaming
from csmodels.formula.syntax import read_factor, tokenise
from csmodels.frames.columns import Column, require_complete, warn_of_variants
from csmodels.results.doses import dose_columns
from csmodels.results.reports.plotting import settings

MAX_SUBGROUPS = 50
# The tail of a normal error puts about two people this near its end, whatever their number.
_SHARP_EDGE = 15


@dataclass(frozen=True, eq=False)
class Subgroups:
    """The groups of people over whom an estimate is averaged.

    `labels` has a row for each subgroup, or for each value that `modifiers` give to everyone.

    `codes` gives each analysed row's subgroup, or −1 outside them all. It is None for everyone.
    """

    labels: pd.DataFrame | None
    codes: Array | None
    modifiers: dict[str, Column]

    @property
    def members(self) -> list[Array | None]:
        if self.codes is None:
            return [None]
        return [self.codes == group for group in range(self.codes.max() + 1)]

    def name(self, code: int) -> str:
        if self.labels is None or self.modifiers:
            return "The selection in among"
        return f"The subgroup {settings(self.labels.to_dict('records')[code], False)}"


def subgroups(spec: ModelSpec, by: Any, among: Any) -> Subgroups:
    kept = None if among is None else _selection(spec, among)
    if by is None or isinstance(by, Mapping):
        labels = None if by is None else _modifier_values(spec, by)
        modifiers = {} if labels is None else dose_columns(spec, labels)
        return Subgroups(labels, None if kept is None else kept - 1, modifiers)
    is_list = isinstance(by, list | tuple) and all(isinstance(name, str) for name in by)
    if is_list and not by:
        raise CSModelsError("by is empty. Name a column, or leave it out.")
    columns = [_column(spec, part, "by") for part in (by if is_list else [by])]
    rows = slice(None) if kept is None else kept
    codes, levels = zip(*(column.take(rows).factorised() for column in columns), strict=True)
    present, inverse = np.unique(np.array(codes), axis=1, return_inverse=True)
    if present.shape[1] > MAX_SUBGROUPS:
        raise CSModelsError(
            f"by gives {present.shape[1]:,} subgroups, and the limit is {MAX_SUBGROUPS}. Cut a "
            "continuous variable into bands first, or choose values, as in "
            f"by={{{columns[0].name!r}: [1, 2]}}."
        )
    group_of = np.full(len(columns[0].values), -1)
    group_of[rows] = inverse.ravel()
    named = zip(columns, levels, present, strict=True)
    labels = pd.DataFrame(
        {
            c.name: [column_levels[code] for code in level_codes]
            for c, column_levels, level_codes in named
        }
    )
    return Subgroups(labels, group_of, {})


def _modifier_values(spec: ModelSpec, by: Mapping[Any, Any]) -> pd.DataFrame:
    problem = spec.problem
    allowed = [name for name in dict.fromkeys(problem.adjusted) if name not in problem.exposures]
    if not by or not set(by) <= set(allowed):
        raise CSModelsError(
            f"by can give values only to the covariates in the formula ({listing(allowed)}), not "
            f"to {listing(by)}. Add the modifier there, with its interactions."
        )
    values = [list(given) if pd.api.types.is_list_like(given) else [given] for given in by.values()]
    if not 0 < math.prod(map(len, values)) <= MAX_SUBGROUPS:
        raise CSModelsError(f"by must give from 1 to {MAX_SUBGROUPS} combinations of values.")
    return pd.DataFrame(itertools.product(*values), columns=list(by))


def _selection(spec: ModelSpec, among: Any) -> Array:
    mask = np.ones(spec.problem.recorded.n_rows, dtype=bool)
    absent: list[Finding] = []
    if isinstance(among, Mapping):
        for name, wanted in among.items():
            column = _column(spec, name, "among")
            chosen = list(wanted) if pd.api.types.is_list_like(wanted) else [wanted]
            mask &= column.series().isin(chosen).to_numpy()
            absent += absent_values(column, chosen, only_if_alike=False)
    elif isinstance(among, str):
        mask, absent = _evaluated(spec, among)
    elif not spec.estimator.has_outcome_model:
        raise CSModelsError(
            "CSIPW can select only by its formula's covariates. Name them, as in among={'V': 1}."
        )
    else:
        mask = _truths(spec.row_index.column(among, "among"))
        _require_baseline(spec, mask, "among")
    if not mask.any():
        raise CSModelsError(f"among selects no analysed row. {[*absent, 'Check its values.'][0]}")
    for finding in absent:
        warn(finding.after("In among, "))
    return mask


def _require_baseline(spec: ModelSpec, mask: Array, argument: str) -> None:
    """Refuse a group that was cut out by the outcome, or by a value that has error."""
    recorded = spec.problem.recorded
    seen = spec.problem.seen
    variances = spec.error_variances()
    baseline = (*spec.problem.adjusted, *spec.problem.outcome.baseline_variables)
    outcomes = [name for name in spec.outcome_factor.variables if name not in baseline]
    suspects = {name: recorded.table.columns[name].values for name in (*spec.inexact, *outcomes)}
    for name, values in (suspects | {spec.problem.outcome.name: recorded.response}).items():
        inside = values[mask & seen]
        outside = values[~mask & seen]
        if min(len(inside), len(outside)) <= 5:
            return
        if inside.min() > outside.max() or inside.max() < outside.min():
            raise _not_exact(argument, name)
        # Error blurs the edges of any group that was picked without it.
        blur = np.sqrt(variances.get(name, 0.0)) / 4
        if blur:
            for sign in (1, -1):
                edge = np.min(sign * inside)
                at_edge = np.sum(sign * inside < edge + blur)
                if at_edge >= _SHARP_EDGE and np.sum(sign * outside < edge) > at_edge:
                    warn(
                        Finding(
                            "picked-by-reading",
                            f"The rows that {argument} picks stop sharply at {name} = "
                            f"{sign * edge:g}. If they were picked by the measured {name!r}, their "
                            "errors are not typical, and the result is biased.",
                            "Pick them by variables that are measured without error.",
                        )
                    )
                    return


def _evaluated(spec: ModelSpec, text: str) -> tuple[Array, list[Finding]]:
    """Text is read as a term of a formula is, so R's operators work. Warnings follow the mask."""
    table = spec.problem.recorded.table
    with blaming(text):
        tokens = tokenise(f"`{text}`" if text in table.scope.column_names else f"({text})")
        factor = read_factor(tokens, table.scope.column_names)
    columns = {name: _column(spec, name, "among") for name in factor.variables}
    with blaming(text):
        evaluator = Evaluator(columns, table.scope, {}, learning=True)
        mask = _truths(Column.read("among", pd.Series(evaluator.evaluate(factor.source))))
        named = named_values(factor, evaluator)
        return mask, [text for pair in named for text in absent_values(*pair, only_if_alike=False)]


def _truths(column: Column) -> Array:
    if column.is_coded or not np.isin(column.values, (0, 1)).all():
        raise CSModelsError(
            "among must be true or false in each row, as in among='T == 1' or among={'T': 1}."
        )
    return np.asarray(column.values == 1)


def _not_exact(argument: str, name: str) -> CSModelsError:
    return CSModelsError(
        f"{argument} cannot be {name!r}, because subgroups must be defined by a baseline covariate "
        "that is measured without error."
    )


def _column(spec: ModelSpec, value: Any, argument: str) -> Column:
    """An exact exposure may pick the people for `among`, as it does the treated."""
    problem = spec.problem
    columns = spec.problem.recorded.table.columns
    is_kept = isinstance(value, str) and value in columns
    column = columns[value] if is_kept else spec.row_index.column(value, argument)
    require_complete(column)
    if not is_kept:
        warn_of_variants(column.name, column.without_unused_levels().levels)
    name = column.name
    modelled = problem.adjusted
    is_outcome = name not in (*modelled, *problem.outcome.baseline_variables)
    is_outcome &= name in spec.outcome_factor.variables
    if is_outcome or name in spec.inexact or (name in problem.exposures and argument == "by"):
        raise _not_exact(argument, name)
    if name in problem.exposures and not spec.estimator.has_outcome_model:
        raise CSModelsError(
            f"CSIPW cannot estimate an effect among people picked by the exposure {name!r}, as its "
            "weights stand for everyone. Use CSGFormula or CSDR."
        )
    if name not in modelled:
        if not spec.estimator.has_outcome_model:
            raise CSModelsError(
                f"{name!r} is not in the marginal structural model, so every subgroup would get "
                "the same curve. Add it there with its interactions, and to any propensity formula."
            )
        _require_unlike_the_inexact(spec, column, argument)
        warn(
            Finding(
                "subgroup-outside-model",
                f"{name!r} is not in the outcome model, so these curves differ only through the "
                "covariates that are.",
                "If it predicts the outcome or modifies the effect, add it.",
            )
        )
    return column


def _require_unlike_the_inexact(spec: ModelSpec, column: Column, argument: str) -> None:
    """A column outside the model may be a copy, or bands, of the outcome or of a reading."""
    codes, levels = column.factorised()
    if len(levels) <= MAX_SUBGROUPS:
        groups = [codes == code for code in {0, len(levels) - 1}]
    else:
        groups = [codes > np.median(codes)]
    for group in groups:
        _require_baseline(spec, group, argument)
