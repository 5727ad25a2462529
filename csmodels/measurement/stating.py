"""Giving an analysis its measurement, or another one for a sensitivity analysis."""

import math
from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np

from csmodels.core.splines import DEFAULT_BANDWIDTH
from csmodels.errors import CSModelsError, suggestion
from csmodels.fitting.spec import ModelSpec
from csmodels.formula.terms import variables_of
from csmodels.measurement.bias import LinearBias, no_bias
from csmodels.measurement.binding import bind_error, observed_variance, require_in_formulas
from csmodels.measurement.categories import Category, Misclassified
from csmodels.measurement.category_binding import bind_category
from csmodels.measurement.classical import NormalError
from csmodels.measurement.misclassification import MAX_COPIES, Confusion
from csmodels.measurement.stated import StatedError
from csmodels.parts.measurement import Measurement
from csmodels.parts.noise import Noise
from csmodels.weights.known import WeightFunction


def with_error(spec: ModelSpec, stated: StatedError) -> ModelSpec:
    problem, last = spec.problem, _categorical(spec)
    require_in_formulas(stated.names, spec.variables)
    for name in stated.covariates:
        _require_exact(name, "bias", (*stated.names, *spec.misclassified))
    slots = [e.slots[-1] for step in last for c in step.categories for e in c.systems]
    taken = max(max(slots, default=0) + 1 - problem.recorded.n_rows, 0)
    outcomes, row_index = spec.outcome_factor.variables, spec.row_index
    bound = bind_error(stated, problem.recorded, row_index, outcomes, int(taken), spec.true_rows)
    recorded = replace(problem.recorded, units=bound.units)
    return _checked(
        replace(
            spec,
            problem=replace(problem, recorded=recorded, measurement=(*bound.steps, *last)),
            error_names=stated.names,
            error_source=bound.source,
            error_notes=(*stated.notes, *bound.notes),
            true_rows=spec.true_rows | bound.true_rows,
            departures=bound.departures,
            biases={name: bias.described() for name, bias in stated.biases.items()},
        )
    )


def with_misclassification(spec: ModelSpec, stated: Mapping[str, Confusion]) -> ModelSpec:
    """Set that of the named variables, and keep any other's."""
    problem, recorded, notes = spec.problem, spec.problem.recorded, list(spec.notes)
    categories = categories_of(spec)
    described, left = dict(spec.misclassified), spec.outcome_factor
    for name, confusion in stated.items():
        if name not in (*spec.variables, *left.variables):
            raise CSModelsError(
                f"misclassified names {name!r}, which is in no formula. "
                f"{suggestion(name, [*spec.variables, *left.variables])}"
            )
        if name in variables_of(spec.offsets) or name == spec.offset_column:
            raise CSModelsError(f"An offset cannot involve the misclassified {name!r}. Remove it.")
        _require_exact(confusion.by, "by", (*stated, *described, *spec.inexact))
        categories[name], units, source, found = bind_category(
            name, confusion, recorded, spec.row_index, categories.get(name)
        )
        recorded, described[name] = (
            replace(recorded, units=units),
            f"{confusion.described()}; {source}",
        )
        notes += found
    if (copies := math.prod(category.size for category in categories.values())) > MAX_COPIES:
        raise CSModelsError(
            f"The misclassified variables have {copies:,} combinations of levels, and the limit is "
            f"{MAX_COPIES}. Merge levels."
        )
    levels = tuple(recorded.table.columns[name].factorised()[1] for name in categories)
    step = Misclassified(
        tuple(categories.values()),
        levels,
        None if set(left.variables).isdisjoint(categories) else left,
    )
    problem = replace(problem, recorded=recorded, measurement=(*_continuous(spec), step))
    return _checked(replace(spec, problem=problem, misclassified=described, notes=tuple(notes)))


def with_error_fraction(
    spec: ModelSpec, variables: tuple[str, ...], fraction: float, is_weighted: bool = False
) -> ModelSpec:
    """Rescale some errors to a share of the observed variance, keeping their correlations."""
    cohort = spec.by_row
    names = tuple(dict.fromkeys((*cohort.noise.variables, *variables)))
    own, size = slice(0, len(cohort.noise.variables)), cohort.noise.pattern.shape[2]
    cov, pattern = np.eye(len(names)), np.ones((len(names), len(names), size))
    cov[own, own], pattern[own, own] = cohort.noise.cov, cohort.noise.pattern
    noise = Noise(names, cov, pattern)
    weights = cohort.sampling_weights if is_weighted else np.ones(1)
    current = np.diag(noise.average(weights))
    for name in variables:
        target = fraction * observed_variance(cohort.table, name, weights)
        noise = noise.rescaled(name, np.sqrt(target / current[names.index(name)]))
    biases = [
        replace(b, system=None, base_slope=b.values[-1]) for b in bias_steps_of(spec).values()
    ]
    steps: tuple[Measurement, ...] = (
        NormalError(Noise.positive(names, noise.cov, pattern)),
        *biases,
        *_categorical(spec),
    )
    return _checked(
        replace(
            spec,
            problem=replace(spec.problem, measurement=steps),
            error_names=tuple(dict.fromkeys((*spec.error_names, *variables))),
            error_source=f"{fraction:.3g} of the observed variance",
        )
    )


def with_reliability(spec: ModelSpec, variables: tuple[str, ...], reliability: float) -> ModelSpec:
    """As ``from_reliability`` does, if no other error must be kept; else with the errors known."""
    noise = spec.by_row.noise
    is_plain = noise.pattern.shape[2] == 1 and not np.triu(noise.cov, 1).any()
    if not is_plain or spec.biases or not set(noise.variables) <= set(variables):
        found = with_error_fraction(spec, variables, 1 - reliability, is_weighted=True)
        return replace(
            found, error_source=f"from a reliability of {reliability:.3g}; taken as known"
        )
    names = tuple(dict.fromkeys((*spec.error_names, *variables)))
    shares = np.diag([(1 - reliability) * (name in variables) for name in names])
    return with_error(spec, StatedError(names, shares, is_relative=True))


def with_slope(spec: ModelSpec, variables: tuple[str, ...], slope: float) -> ModelSpec:
    """Set the bias slope, keeping the variable's mean and the readings' own error variance."""
    error, columns = spec.problem.measurement[0], spec.problem.recorded.table.columns
    assert isinstance(error, NormalError)
    biases = {name: replace(step, system=None) for name, step in bias_steps_of(spec).items()}
    for name in variables:
        bias = biases.get(name, no_bias(name))
        if name in spec.true_rows and bias.true is None:
            bias = bias.sparing(spec.true_rows[name], columns[name])
        biases[name] = bias.with_slope(slope, columns[name], spec.problem.recorded.sampling_weights)
    steps: tuple[Measurement, ...] = (
        NormalError(error.noise),
        *biases.values(),
        *_categorical(spec),
    )
    described = spec.biases | dict.fromkeys(variables, f"slope {slope:.4g}, known")
    source = spec.error_source.replace("uncertainty included", "taken as known")
    problem = replace(spec.problem, measurement=steps)
    return replace(spec, problem=problem, biases=described, error_source=source)


def default_bandwidths(spec: ModelSpec) -> dict[int, float]:
    """Those that the error calls for, in the splines whose bandwidth was left to it."""
    table, noise, found = spec.problem.table, spec.problem.cohort.noise, {}
    for number, spline in table.splines.items():
        if spline.is_default and (entire := table.atoms[number].entire) is not None:
            gradient = entire.gradient([table.variable(name) for name in noise.variables])
            variance = np.einsum(
                "i,j,ij,ijn->n", gradient, gradient, noise.cov, noise.pattern
            ).max()
            found[number] = DEFAULT_BANDWIDTH * float(np.sqrt(variance))
    return found


def with_bandwidths(spec: ModelSpec, bandwidths: Mapping[int, float]) -> ModelSpec:
    recorded = spec.problem.recorded
    if all(recorded.table.splines[n].bandwidth == value for n, value in bandwidths.items()):
        return spec
    recorded = recorded.with_table(recorded.table.with_bandwidths(bandwidths))
    return replace(spec, problem=replace(spec.problem, recorded=recorded))


def bias_steps_of(spec: ModelSpec) -> dict[str, LinearBias]:
    return {s.name: s for s in spec.problem.measurement if isinstance(s, LinearBias)}


def categories_of(spec: ModelSpec) -> dict[str, Category]:
    return {c.name: c for step in _categorical(spec) for c in step.categories}


def _continuous(spec: ModelSpec) -> list[Measurement]:
    return [step for step in spec.problem.measurement if not isinstance(step, Misclassified)]


def _categorical(spec: ModelSpec) -> list[Misclassified]:
    return [step for step in spec.problem.measurement if isinstance(step, Misclassified)]


def _require_exact(name: str | None, argument: str, inexact: Collection[str]) -> None:
    if name in inexact:
        raise CSModelsError(
            f"{argument} cannot involve {name!r}, which is itself measured with error. Use exact "
            "variables only."
        )


def _checked(spec: ModelSpec) -> ModelSpec:
    """Refuse any term that cannot be corrected."""
    problem, noise = spec.problem, spec.problem.cohort.noise
    for name in set(spec.misclassified).intersection([*problem.noisy, *spec.biases]):
        raise CSModelsError(f"{name!r} is in both me_cov and misclassified. Keep it in one.")
    for design in problem.designs:
        problem.cohort.expansion(design)
    radii = 2 * np.sqrt(np.diag(noise.cov)) * problem.table.scales(noise.variables)
    for model in problem.weight_models:
        for name, radius in zip(noise.variables, radii, strict=True):
            if isinstance(model, WeightFunction):
                model.require_entire(name, radius)
    return spec
