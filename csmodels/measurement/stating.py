"""Giving a model its measurement, or another one for a sensitivity analysis."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np

from csmodels.core.arrays import Array
from csmodels.core.splines import DEFAULT_BANDWIDTH
from csmodels.core.units import SamplingUnits
from csmodels.errors import CSModelsError, suggestion
from csmodels.fitting.problem import Problem
from csmodels.fitting.spec import ModelSpec
from csmodels.formula.terms import variables_of
from csmodels.measurement.bias import LinearBias, no_bias
from csmodels.measurement.binding import bind_error, require_in_formulas
from csmodels.measurement.categories import Category, Misclassified
from csmodels.measurement.category_binding import bind_category
from csmodels.measurement.classical import NormalError
from csmodels.measurement.misclassification import MAX_COPIES, Confusion
from csmodels.measurement.readings.tables import with_reference_variances
from csmodels.measurement.stated import StatedError
from csmodels.parts.measurement import Measurement, Variation
from csmodels.parts.published import Use

Step = TypeVar("Step", bound=Measurement)


def _place(step: Measurement) -> tuple[bool, bool]:
    return step.expands_rows, step.models_true_values


def with_steps(
    spec: ModelSpec, argument: str, steps: Sequence[Measurement], units: SamplingUnits
) -> ModelSpec:
    """Replace the steps that one of the model's arguments gave."""
    problem = spec.problem
    kept = [step for step in problem.measurement if step.argument != argument]
    ordered = tuple(sorted([*kept, *steps], key=_place))
    recorded = replace(problem.recorded, units=units)
    return _correctable(spec, replace(problem, recorded=recorded, measurement=ordered))


def with_error(spec: ModelSpec, stated: StatedError) -> ModelSpec:
    require_in_formulas(stated.names, [*spec.variables, *spec.outcome_factor.variables])
    others = [step for step in spec.problem.measurement if step.argument != "me_cov"]
    changed = [name for step in others for name in step.changed_variables()]
    for name in stated.covariates:
        _require_exact(name, "bias", (*stated.names, *changed))
    last_taken = max((step.last_unit() for step in others), default=-1)
    n_outside = max(last_taken + 1 - spec.problem.recorded.n_rows, 0)
    return with_steps(spec, "me_cov", *bind_error(stated, spec, n_outside, _true_rows(spec)))


def with_misclassification(spec: ModelSpec, stated: Mapping[str, Confusion]) -> ModelSpec:
    """Set the misclassification of the named variables, and keep that of any others."""
    recorded = spec.problem.recorded
    categories = categories_of(spec)
    left = spec.outcome_factor
    for name, confusion in stated.items():
        if name not in (*spec.variables, *left.variables):
            raise CSModelsError(
                f"misclassified names {name!r}, which is in no formula for the outcome or an "
                f"exposure. {suggestion(name, [*spec.variables, *left.variables])}"
            )
        if name in variables_of(spec.offsets) or name == spec.offset_column:
            raise CSModelsError(f"An offset cannot involve the misclassified {name!r}. Remove it.")
        _require_exact(confusion.by, "by", (*stated, *spec.inexact))
        earlier = categories.get(name)
        categories[name], units = bind_category(name, confusion, recorded, spec.row_index, earlier)
        recorded = replace(recorded, units=units)
    copies = math.prod(category.size for category in categories.values())
    if copies > MAX_COPIES:
        raise CSModelsError(
            f"The misclassified variables have {copies:,} combinations of levels, and the limit is "
            f"{MAX_COPIES}. Merge levels."
        )
    levels = tuple(recorded.table.columns[name].factorised()[1] for name in categories)
    outcome = None if set(left.variables).isdisjoint(categories) else left
    step = Misclassified(tuple(categories.values()), levels, outcome)
    return with_steps(spec, step.argument, [step], recorded.units)


def _varied(spec: ModelSpec, variation: Variation, added: Sequence[Measurement] = ()) -> ModelSpec:
    """Let each step vary itself. `added` are steps that change nothing until they are varied."""
    steps = sorted([*spec.problem.measurement, *added], key=_place)
    varied = tuple(step.varied(variation, spec) for step in steps)
    return _correctable(spec, replace(spec.problem, measurement=varied))


def with_published(spec: ModelSpec, use: Use, value: float) -> ModelSpec:
    """Take one published value as certain, at another `value`."""
    moved = replace(spec, problem=spec.problem.at(use, value))
    if use.quantity != "reference variance":
        return moved
    # The estimated error's own equations change too, so the validation data are read again.
    stated = _steps(spec, NormalError)[0].stated
    if stated is None or stated.readings is None or stated.readings.frame is None:
        return _varied(moved, Variation(use.quantity, (), value))
    readings = with_reference_variances(stated.readings, {use.variable: value})
    stated = replace(stated, readings=readings, matrix=readings.covariance())
    return with_error(spec, replace(stated, biases=readings.biases, published=readings.published()))


def with_error_fraction(spec: ModelSpec, variables: tuple[str, ...], fraction: float) -> ModelSpec:
    source = f"{fraction:.3g} of the observed variance"
    return _varied(spec, Variation("error fraction", variables, fraction, source=source))


def with_reliability(spec: ModelSpec, variables: tuple[str, ...], reliability: float) -> ModelSpec:
    """Set the error of some variables from a reliability.

    This is the same as ``from_reliability``, unless the model has a bias, another variable's error,
    or an error that is correlated or differs by row. Those are kept, and every error is then taken
    as known.
    """
    noise = spec.by_row.noise
    is_plain = noise.pattern.shape[2] == 1 and not np.triu(noise.cov, 1).any()
    if not is_plain or biased_variables(spec) or not set(noise.variables) <= set(variables):
        source = f"from a reliability of {reliability:.3g}; taken as known"
        return _varied(spec, Variation("error fraction", variables, 1 - reliability, True, source))
    names = tuple(dict.fromkeys((*spec.error_names, *variables)))
    shares = np.diag([1 - reliability if name in variables else 0.0 for name in names])
    return with_error(spec, StatedError(names, shares, is_relative=True))


def with_slope(spec: ModelSpec, variables: tuple[str, ...], slope: float) -> ModelSpec:
    """Set the bias slope, keeping the variable's mean and the readings' own error variance."""
    columns = spec.problem.recorded.table.columns
    true_rows = _true_rows(spec)
    added = []
    for name in variables:
        if name not in (step.name for step in _steps(spec, LinearBias)):
            step = no_bias(name)
            added.append(
                step.sparing(true_rows[name], columns[name]) if name in true_rows else step
            )
    return _varied(spec, Variation("bias slope", variables, slope), added)


def default_bandwidths(spec: ModelSpec) -> dict[int, float]:
    """Return, by atom, the bandwidth that the error calls for in each spline given none."""
    if spec.problem.models_true_values:
        return {}
    table = spec.problem.table
    noise = spec.problem.cohort.noise
    bandwidths = {}
    for number, spline in table.splines.items():
        entire = table.atoms[number].entire
        if spline.is_default and entire is not None:
            gradient = entire.gradient([table.variable(name) for name in noise.variables])
            variances = np.einsum("i,j,ij,ijn->n", gradient, gradient, noise.cov, noise.pattern)
            bandwidths[number] = DEFAULT_BANDWIDTH * float(np.sqrt(variances.max()))
    return bandwidths


def _steps(spec: ModelSpec, kind: type[Step]) -> list[Step]:
    """Return the model's measurement steps of one class."""
    return [step for step in spec.problem.measurement if isinstance(step, kind)]


def biased_variables(spec: ModelSpec) -> list[str]:
    return [name for step in _steps(spec, LinearBias) for name in step.changed_variables()]


def _true_rows(spec: ModelSpec) -> dict[str, Array]:
    return {n: rows for step in _steps(spec, NormalError) for n, rows in step.true_rows.items()}


def categories_of(spec: ModelSpec) -> dict[str, Category]:
    return {c.name: c for step in _steps(spec, Misclassified) for c in step.categories}


def _require_exact(name: str | None, argument: str, inexact: Collection[str]) -> None:
    if name in inexact:
        raise CSModelsError(
            f"{argument} cannot involve {name!r}, which is itself measured with error. Use exact "
            "variables only."
        )


def _correctable(spec: ModelSpec, problem: Problem) -> ModelSpec:
    """Give the model this problem, unless one of its terms or weights cannot be corrected."""
    spec = replace(spec, problem=problem)
    for name in categories_of(spec).keys() & {*problem.noisy, *biased_variables(spec)}:
        raise CSModelsError(f"{name!r} is in both me_cov and misclassified. Keep it in one.")
    for name in set(problem.outcome.strata_variables).intersection(spec.inexact):
        raise CSModelsError(
            f"strata() cannot hold {name!r}, which is measured with error. Make it an ordinary "
            "term."
        )
    for design in problem.designs:
        problem.cohort.expansion(design)
    for model in problem.weight_models:
        model.require_correctable(problem.cohort)
    return spec
