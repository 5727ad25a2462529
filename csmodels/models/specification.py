"""From a model's arguments to an `Analysis`: the one place where data are read."""

from __future__ import annotations

from typing import Any

import numpy as np

from csmodels.core.arrays import Array
from csmodels.errors import CSModelsError, listing, warn
from csmodels.estimation.analysis import Analysis
from csmodels.estimation.error_binding import bind_error
from csmodels.estimation.families import read_family
from csmodels.estimation.known_weights import KnownWeights, WeightFunction
from csmodels.estimation.problem import DensityModel, Problem
from csmodels.estimation.sample import Sample
from csmodels.estimation.two_phase import two_phase_strata
from csmodels.formula.atoms import AtomTable, not_rowwise
from csmodels.formula.builder import AtomBuilder
from csmodels.formula.columns import as_frame
from csmodels.formula.derived import warn_of_derived
from csmodels.formula.design import Design, build_design, count_on_few_rows
from csmodels.formula.evaluate import (
    Evaluator,
    blaming,
    categorical_column,
    is_categorical,
    single_column,
)
from csmodels.formula.rows import select_rows
from csmodels.formula.scope import Scope
from csmodels.formula.syntax import Factor
from csmodels.models.roles import Roles, check_offset, read_roles

MAX_EXPOSURE_LEVELS = 20


def specify(
    estimator: str,
    formula: Any,
    data: Any,
    *,
    me_cov: Any,
    exposures: Any,
    propensity: Any,
    numerator: Any,
    family: Any,
    score: Any,
    weights: Any,
    groups: Any,
    strata: Any,
    offset: Any,
    subset: Any,
    missing: Any,
) -> Analysis:
    frame, chosen_family = as_frame(data), read_family(family, score)
    names = frame.columns.tolist()
    variances = me_cov.values() if isinstance(me_cov, dict) else ()
    per_row = (weights, groups, strata, offset, subset, *variances)
    reserved = [value for value in per_row if isinstance(value, str)]
    roles = read_roles(names, reserved, formula, propensity, numerator, exposures, me_cov)
    if isinstance(offset, str):
        check_offset(roles, f"offset={offset!r}", [offset])
    elif getattr(offset, "name", None) in (*roles.exposures, *roles.error.names):
        check_offset(roles, f"An offset computed from {offset.name!r}", [offset.name])
    selection = select_rows(
        frame,
        roles.variables,
        {"weights": weights, "offset": offset, **roles.error.vectors},
        groups=groups,
        strata=strata,
        subset=subset,
        missing=missing,
    )
    sample = Sample(
        frame, selection.positions, selection.survey, selection.n_missing, selection.n_excluded
    )
    factors = [
        factor
        for f in roles.formulas
        for factor in (*f.left, *f.offsets, *(factor for term in f.terms for factor in term))
    ]
    tracked = {*roles.exposures, *roles.error.names}
    builder = AtomBuilder(selection.columns, Scope.capture(factors, names, len(frame)), tracked)
    table = builder.table
    for read in roles.formulas:
        count_on_few_rows(read, table.columns, table.scope)

    (left,) = roles.outcome.left
    outcome, coding = _outcome(left, builder.evaluator)
    builder.is_rowwise(left)  # A rank will do as an outcome; this refuses a lag.
    _refuse_damaged_numbers(roles, table)
    for name in (*roles.exposures, *roles.error.names):
        if table.columns[name].is_numeric:
            builder.variable(name)
    design = build_design(roles.outcome, builder)
    chosen_family.check_outcome(left.label, outcome)
    design.require_rowwise(table, roles.exposures)
    levels = _discrete_levels(roles.exposures, design, table)
    densities = _densities(roles, builder, levels)
    known = None
    if isinstance(propensity, KnownWeights):
        known = WeightFunction.bind(propensity, frame.iloc[selection.positions])

    offsets = [_offset(factor, builder) for factor in roles.outcome.offsets]
    offsets += [selection.vectors["offset"]] if offset is not None else []
    sampling = _normalised(selection.vectors.get("weights"))
    bound = bind_error(roles.error, table, sample, sampling, left.label)
    notes = two_phase_strata(frame, selection, weights, strata, left.label, outcome)
    for note in (*bound.notes, *notes):
        warn(note)
    warn_of_derived(table.columns, bound.error.variables, roles.predictors, tracked)
    problem = Problem(
        table=table,
        design=design,
        family=chosen_family,
        outcome_name=left.label,
        outcome=outcome,
        offset=np.sum(offsets, axis=0) if offsets else None,
        weights=sampling,
        exposures=roles.exposures,
        densities=densities,
        known_weights=known,
        error=bound.error,
        units=bound.units,
        is_stratified=strata is not None,
    )
    return Analysis(
        estimator=estimator,
        problem=problem,
        sample=sample,
        variables=tuple(roles.predictors),
        levels=levels,
        offsets=roles.outcome.offsets,
        outcome_coding=coding,
        error_names=roles.error.names,
        error_source=bound.source,
        offset_column=offset if isinstance(offset, str) else None,
        notes=notes,
        error_notes=(*roles.error.notes, *bound.notes),
        departures=bound.departures,
    ).checked()


def _normalised(weights: Array | None) -> Array:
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


def _outcome(left: Factor, evaluator: Evaluator) -> tuple[Array, str]:
    """Return the values, and a phrase that says how they are coded."""
    if left.is_column:
        column = evaluator.columns[left.variables[0]]
    else:
        with blaming(left.label):
            value = evaluator.evaluate(left.source)
            if not is_categorical(value):
                return single_column(left, evaluator), "as given"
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
    return values, "1 is the event" if is_binary else "as given"


def _refuse_damaged_numbers(roles: Roles, table: AtomTable) -> None:
    """Text that is mostly numbers would silently become a factor, unless C() asks for one."""
    bare = {f.variables[0] for term in roles.outcome.terms for f in term if f.is_column}
    for name in (*roles.exposures, *roles.error.names):
        if name in bare and table.columns[name].holds_numbers_as_text():
            table.columns[name].numbers("The variable")


def _discrete_levels(
    exposures: tuple[str, ...], design: Design, table: AtomTable
) -> dict[str, tuple[Any, ...]]:
    """An exposure is discrete if it is not a number, has two values, or enters as a factor."""
    levels = {}
    for name in exposures:
        column = table.columns[name]
        atoms = (table.atoms[number] for number in design.basis.atoms)
        codings = [a.coding for a in atoms if a.coding is not None and a.variables == (name,)]
        if not column.is_numeric or column.has_two_values_at_most():
            levels[name] = column.factorised()[1]
        elif codings and len(found := column.factorised()[1]) == max(map(len, codings)):
            levels[name] = found
    return levels


def _densities(
    roles: Roles, builder: AtomBuilder, levels: dict[str, tuple[Any, ...]]
) -> tuple[DensityModel, ...]:
    def model(role: str, names: tuple[str, ...], design: Design) -> DensityModel:
        if names[0] not in levels:
            return DensityModel(role, names, design)
        codes, found = builder.table.columns[names[0]].factorised()
        if len(found) > MAX_EXPOSURE_LEVELS:
            raise CSModelsError(
                f"The exposure {names[0]!r} has {len(found):,} levels, and the limit for a "
                f"propensity model is {MAX_EXPOSURE_LEVELS}. Merge levels, or use it as a number."
            )
        return DensityModel(role, names, design, codes, tuple(map(str, found)))

    if roles.numerator is None:
        return ()
    models = []
    for formula in roles.propensity:
        names = tuple(formula.left_variables)
        if len(names) > 1 and (discrete := [name for name in names if name in levels]):
            raise CSModelsError(
                f"{formula.text!r} models its exposures as jointly normal, but {listing(discrete)} "
                "is binary or categorical. Give a list of formulas, one for each such exposure."
            )
        models.append(model("propensity", names, build_design(formula, builder)))
    modelled = [name for found in models for name in found.responses]
    groups = [tuple(name for name in modelled if name not in levels)]
    groups += [(name,) for name in modelled if name in levels]
    top = build_design(roles.numerator, builder)
    return (*models, *(model("numerator", names, top) for names in groups if names))
