"""From a model's arguments to a `ModelSpec`: the one place where data are read."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from csmodels.core.arrays import Array
from csmodels.errors import CSModelsError, warn
from csmodels.fitting.problem import FurtherOutcome, Problem
from csmodels.fitting.spec import Estimator, ModelSpec
from csmodels.formula.absent import absent_values, named_values
from csmodels.formula.atoms import AtomTable, not_rowwise
from csmodels.formula.builder import AtomBuilder
from csmodels.formula.design import build_design, count_on_few_rows
from csmodels.formula.evaluate import (
    Evaluator,
    blaming,
    single_column,
)
from csmodels.formula.gaps import compared_columns, undefined_rows
from csmodels.formula.scope import Scope
from csmodels.formula.syntax import Factor
from csmodels.frames.columns import Column, series_named
from csmodels.frames.derived import warn_of_derived
from csmodels.frames.left_out import left_out
from csmodels.frames.selection import Sampling, select_rows
from csmodels.frames.two_phase import two_phase_strata
from csmodels.measurement.binding import on_the_true_scale
from csmodels.measurement.stating import default_bandwidths, with_error, with_misclassification
from csmodels.models.dropout import donors, filled, seen_rows
from csmodels.models.latent import bind_latent
from csmodels.models.response import read_response
from csmodels.models.roles import Roles
from csmodels.models.sets import in_sets, read_matched, require_matched
from csmodels.models.strata import strata_terms
from csmodels.models.survival import is_survival, read_survival
from csmodels.outcomes.families import read_family
from csmodels.outcomes.glm import Regression
from csmodels.parts.cohort import Cohort, Workspace
from csmodels.parts.outcome import Outcome
from csmodels.parts.weight import Setting
from csmodels.weights.densities import Densities
from csmodels.weights.dropout import DropoutModel


def specify(
    estimator: Estimator,
    frame: pd.DataFrame,
    sampling: Sampling,
    roles: Roles,
    family: Any,
    score: Any,
    ties: Any,
) -> ModelSpec:
    factors = [
        factor
        for f in roles.formulas
        for factor in (*f.left, *f.offsets, *(factor for term in f.terms for factor in term))
    ]
    scope = Scope.capture(factors, frame.columns.tolist(), len(frame))
    whole = {n: Column.read(n, series_named(frame, n, "The model"), True) for n in roles.variables}
    undefined = undefined_rows(factors, whole, scope, roles.required)
    for name in roles.only_in_outcome:
        undefined[name] = np.zeros(len(frame), dtype=bool)
    _warn_of_misspelt_levels(factors, Evaluator(whole, scope, {}, learning=False))
    select = partial(
        select_rows,
        frame,
        columns=whole,
        undefined=undefined,
        vectors=roles.error.vectors | roles.error.intercepts_by_row,
    )
    selection = complete = select(sampling)
    is_matched = bool(strata_terms(roles, scope)) and not is_survival(roles, scope)
    if is_matched:
        require_matched(roles, estimator, read_family(family, score))
    n_left_out = 0
    if strata_terms(roles, scope):
        selection, n_left_out = in_sets(roles, scope, selection, sampling, select, is_matched)
    row_index = selection.row_index
    columns = selection.columns
    vectors = selection.vectors
    seen = None
    if roles.dropout is not None:
        if is_survival(roles, scope):
            raise CSModelsError(
                "dropout cannot be combined with Surv(), where those who are lost are censored at "
                "their last visit. Give them that time, and put what predicts it in the formula."
            )
        seen = seen_rows(roles.outcome, roles.only_in_outcome, selection, scope)
        columns = columns | filled({name: columns[name] for name in roles.only_in_outcome}, seen)
    tracked = {*roles.exposures, *roles.error.names}
    true = on_the_true_scale(roles.error, columns, row_index)
    true = {name: true[name] for name in true if name not in roles.outcome.left_variables}
    stand_ins = roles.latent.stand_ins(columns | true) if roles.latent else {}
    builder = AtomBuilder(columns | true | stand_ins, scope, tracked)
    table = builder.table
    for read in roles.formulas:
        count_on_few_rows(read, table.columns, table.scope)

    _refuse_damaged_numbers(roles, table)
    for name in (*roles.exposures, *roles.error.names):
        if table.columns[name].is_numeric:
            builder.variable(name)
    (left,) = roles.outcome.left
    coding = ""
    model: Outcome
    further: tuple[FurtherOutcome, ...] = ()
    if is_survival(roles, table.scope):
        if family is not None:
            raise CSModelsError("Surv() fits Cox's model, which takes no family. Leave it out.")
        model, outcome, further = read_survival(roles, builder, row_index, ties, score)
    elif ties is not None:
        raise CSModelsError("ties applies only to a Surv() outcome. Leave it out.")
    elif is_matched:
        model, outcome = read_matched(roles, builder, score, n_left_out)
    else:
        chosen = read_family(family, score)
        outcome, coding = _outcome(left, builder, seen)
        builder.is_rowwise(left)  # A rank will do as an outcome; this refuses a lag.
        model = Regression(left.label, build_design(roles.outcome, builder), chosen)
        chosen.check_outcome(left.label, outcome)
    design = model.design
    design.require_rowwise(table, roles.exposures)
    levels = _discrete_levels(roles, model, table)
    setting = Setting(row_index, builder, roles.propensity, roles.numerator, levels)
    weights = (roles.weight_source or Densities())._bind(setting)
    if roles.dropout is not None and seen is not None:
        weights += (DropoutModel(build_design(roles.dropout, builder), seen, int(np.sum(~seen))),)

    offsets = [_offset(factor, builder) for factor in roles.outcome.offsets]
    if "offset" in vectors:
        offsets.append(vectors["offset"])
    offset = np.sum(offsets, axis=0) if offsets else None
    relative = normalised(vectors.get("weights"))
    steps = (
        ()
        if roles.latent is None
        else (bind_latent(roles.latent, roles.outcome, model, builder, outcome, offset),)
    )
    table = table.with_columns({name: columns[name] for name in true}) if true else table
    for name in stand_ins.keys() - true.keys():
        atom = table.atoms[table.variable(name)]
        table = table.with_points({name: (columns[name].values - atom.centre) / atom.scale})
    recorded = Cohort(Workspace(table), outcome, offset, relative, row_index.units()[0])
    spec = ModelSpec(
        estimator=estimator,
        problem=Problem(recorded, steps, weights, model, roles.exposures, further),
        row_index=row_index,
        # What predicts only dropping out may follow the exposure, so it is no confounder.
        variables=tuple(replace(roles, dropout=None).predictors),
        levels=levels,
        offsets=roles.outcome.offsets,
        outcome_coding=coding,
        offset_column=sampling.offset if isinstance(sampling.offset, str) else None,
    )
    if roles.confusions:
        spec = with_misclassification(spec, roles.confusions)
    spec = with_error(spec, roles.error)
    spec = spec.with_bandwidths(default_bandwidths(spec))
    for finding in (
        *left_out(complete, whole, left.variables, compared_columns(left), not model.has_baseline),
        *two_phase_strata(
            row_index, sampling.weights, sampling.strata, left.label, recorded.response
        ),
    ):
        warn(finding)
    warn_of_derived(table.columns, spec.inexact, roles.predictors, {*tracked, *roles.confusions})
    return spec


def _warn_of_misspelt_levels(factors: list[Factor], evaluator: Evaluator) -> None:
    for factor in dict.fromkeys(factor for factor in factors if not factor.is_column):
        with blaming(factor.label):
            named = list(named_values(factor, evaluator))
        for column, values in named:
            for finding in absent_values(column, values, only_if_alike=True):
                warn(finding.after(f"In the term {factor.label}, "))


def normalised(weights: Array | None) -> Array:
    if weights is None:
        return np.ones(1)
    relative = weights / weights.max()
    return np.asarray(relative / relative.mean())


def _offset(factor: Factor, builder: AtomBuilder) -> Array:
    values = single_column(factor, builder.evaluator)
    if not builder.is_rowwise(factor):
        with blaming(factor.label):
            raise not_rowwise()
    return values


def _outcome(left: Factor, builder: AtomBuilder, seen: Array | None) -> tuple[Array, str]:
    """Return the values, and for a binary outcome a phrase that says how they are coded."""
    if seen is None:
        return read_response(left, builder.evaluator)
    # A transform such as scale() must learn from real outcomes alone.
    table = builder.table
    columns = {name: column.take(seen) for name, column in table.columns.items()}
    values, coding = read_response(
        left, Evaluator(columns, table.scope, table.state, learning=True)
    )
    return values[donors(seen)], coding


def _refuse_damaged_numbers(roles: Roles, table: AtomTable) -> None:
    """Text that is mostly numbers would silently become a factor, unless C() asks for one."""
    bare = {f.variables[0] for term in roles.outcome.terms for f in term if f.is_column}
    for name in (*roles.exposures, *roles.error.names):
        if name in bare and table.columns[name].holds_numbers_as_text():
            table.columns[name].numbers("The variable")


def _discrete_levels(roles: Roles, model: Outcome, table: AtomTable) -> dict[str, tuple[Any, ...]]:
    """An exposure is discrete if it is no number, has two values, or makes a factor or strata."""
    levels = {}
    for name in roles.exposures:
        column = table.columns[name]
        atoms = (table.atoms[number] for number in model.design.basis.atoms)
        codings = [a.coding for a in atoms if a.coding is not None and a.variables == (name,)]
        is_categories = name in (*roles.confusions, *model.strata_variables)
        if not column.is_numeric or is_categories or column.has_two_values_at_most():
            levels[name] = column.factorised()[1]
        elif codings:
            observed = column.factorised()[1]
            if len(observed) == max(map(len, codings)):
                levels[name] = observed
    return levels
