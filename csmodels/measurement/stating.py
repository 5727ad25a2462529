"""Giving an analysis its measurement, or another one for a sensitivity analysis."""

import math
from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np

from csmodels.core.splines import DEFAULT_BANDWIDTH
from csmodels.errors import CSModelsError, suggestion
from csmodels.fitting.spec import Analysis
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


def with_error(analysis: Analysis, stated: StatedError) -> Analysis:
    problem, last = analysis.problem, _categorical(analysis)
    require_in_formulas(stated.names, analysis.variables)
    for name in stated.covariates:
        _require_exact(name, "bias", (*stated.names, *analysis.misclassified))
    slots = [e.slots[-1] for step in last for c in step.categories for e in c.estimators]
    taken = max(max(slots, default=0) + 1 - problem.recorded.n_rows, 0)
    outcomes, sample = analysis.outcome_factor.variables, analysis.sample
    bound = bind_error(stated, problem.recorded, sample, outcomes, int(taken), analysis.true_rows)
    recorded = replace(problem.recorded, units=bound.units)
    return _checked(
        replace(
            analysis,
            problem=replace(problem, recorded=recorded, measurement=(*bound.steps, *last)),
            error_names=stated.names,
            error_source=bound.source,
            error_notes=(*stated.notes, *bound.notes),
            true_rows=analysis.true_rows | bound.true_rows,
            departures=bound.departures,
            biases={name: bias.described() for name, bias in stated.biases.items()},
        )
    )


def with_misclassification(analysis: Analysis, stated: Mapping[str, Confusion]) -> Analysis:
    """Set that of the named variables, and keep any other's."""
    problem, recorded, notes = analysis.problem, analysis.problem.recorded, list(analysis.notes)
    categories = categories_of(analysis)
    described, left = dict(analysis.misclassified), analysis.outcome_factor
    for name, confusion in stated.items():
        if name not in (*analysis.variables, *left.variables):
            raise CSModelsError(
                f"misclassified names {name!r}, which is in no formula. "
                f"{suggestion(name, [*analysis.variables, *left.variables])}"
            )
        if name in variables_of(analysis.offsets) or name == analysis.offset_column:
            raise CSModelsError(f"An offset cannot involve the misclassified {name!r}. Remove it.")
        _require_exact(confusion.by, "by", (*stated, *described, *analysis.inexact))
        categories[name], units, source, found = bind_category(
            name, confusion, recorded, analysis.sample, categories.get(name)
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
    problem = replace(problem, recorded=recorded, measurement=(*_continuous(analysis), step))
    return _checked(replace(analysis, problem=problem, misclassified=described, notes=tuple(notes)))


def with_error_fraction(
    analysis: Analysis, variables: tuple[str, ...], fraction: float, is_weighted: bool = False
) -> Analysis:
    """Rescale some errors to a share of the observed variance, keeping their correlations."""
    cohort = analysis.by_row
    names = tuple(dict.fromkeys((*cohort.noise.variables, *variables)))
    own, size = slice(0, len(cohort.noise.variables)), cohort.noise.pattern.shape[2]
    cov, pattern = np.eye(len(names)), np.ones((len(names), len(names), size))
    cov[own, own], pattern[own, own] = cohort.noise.cov, cohort.noise.pattern
    noise = Noise(names, cov, pattern)
    weights = cohort.weights if is_weighted else np.ones(1)
    current = np.diag(noise.average(weights))
    for name in variables:
        target = fraction * observed_variance(cohort.table, name, weights)
        noise = noise.rescaled(name, np.sqrt(target / current[names.index(name)]))
    biases = [
        replace(b, estimator=None, base_slope=b.values[-1])
        for b in bias_steps_of(analysis).values()
    ]
    steps: tuple[Measurement, ...] = (
        NormalError(Noise.positive(names, noise.cov, pattern)),
        *biases,
        *_categorical(analysis),
    )
    return _checked(
        replace(
            analysis,
            problem=replace(analysis.problem, measurement=steps),
            error_names=tuple(dict.fromkeys((*analysis.error_names, *variables))),
            error_source=f"{fraction:.3g} of the observed variance",
        )
    )


def with_reliability(
    analysis: Analysis, variables: tuple[str, ...], reliability: float
) -> Analysis:
    """As ``from_reliability`` does, if no other error must be kept; else with the errors known."""
    noise = analysis.by_row.noise
    is_plain = noise.pattern.shape[2] == 1 and not np.triu(noise.cov, 1).any()
    if not is_plain or analysis.biases or not set(noise.variables) <= set(variables):
        found = with_error_fraction(analysis, variables, 1 - reliability, is_weighted=True)
        return replace(
            found, error_source=f"from a reliability of {reliability:.3g}; taken as known"
        )
    names = tuple(dict.fromkeys((*analysis.error_names, *variables)))
    shares = np.diag([(1 - reliability) * (name in variables) for name in names])
    return with_error(analysis, StatedError(names, shares, is_relative=True))


def with_slope(analysis: Analysis, variables: tuple[str, ...], slope: float) -> Analysis:
    """Set the bias slope, keeping the variable's mean and the readings' own error variance."""
    error, columns = analysis.problem.measurement[0], analysis.problem.recorded.table.columns
    assert isinstance(error, NormalError)
    biases = {name: replace(step, estimator=None) for name, step in bias_steps_of(analysis).items()}
    for name in variables:
        bias = biases.get(name, no_bias(name))
        if name in analysis.true_rows and bias.true is None:
            bias = bias.sparing(analysis.true_rows[name], columns[name])
        biases[name] = bias.with_slope(slope, columns[name], analysis.problem.recorded.weights)
    steps: tuple[Measurement, ...] = (
        NormalError(error.noise),
        *biases.values(),
        *_categorical(analysis),
    )
    described = analysis.biases | dict.fromkeys(variables, f"slope {slope:.4g}, known")
    source = analysis.error_source.replace("uncertainty included", "taken as known")
    problem = replace(analysis.problem, measurement=steps)
    return replace(analysis, problem=problem, biases=described, error_source=source)


def default_bandwidths(analysis: Analysis) -> dict[int, float]:
    """Those that the error calls for, in the splines whose bandwidth was left to it."""
    table, noise, found = analysis.problem.table, analysis.problem.cohort.noise, {}
    for number, spline in table.splines.items():
        if spline.is_default and (entire := table.atoms[number].entire) is not None:
            gradient = entire.gradient([table.variable(name) for name in noise.variables])
            variance = np.einsum(
                "i,j,ij,ijn->n", gradient, gradient, noise.cov, noise.pattern
            ).max()
            found[number] = DEFAULT_BANDWIDTH * float(np.sqrt(variance))
    return found


def with_bandwidths(analysis: Analysis, bandwidths: Mapping[int, float]) -> Analysis:
    recorded = analysis.problem.recorded
    if all(recorded.table.splines[n].bandwidth == value for n, value in bandwidths.items()):
        return analysis
    recorded = recorded.with_table(recorded.table.with_bandwidths(bandwidths))
    return replace(analysis, problem=replace(analysis.problem, recorded=recorded))


def bias_steps_of(analysis: Analysis) -> dict[str, LinearBias]:
    return {s.name: s for s in analysis.problem.measurement if isinstance(s, LinearBias)}


def categories_of(analysis: Analysis) -> dict[str, Category]:
    return {c.name: c for step in _categorical(analysis) for c in step.categories}


def _continuous(analysis: Analysis) -> list[Measurement]:
    return [step for step in analysis.problem.measurement if not isinstance(step, Misclassified)]


def _categorical(analysis: Analysis) -> list[Misclassified]:
    return [step for step in analysis.problem.measurement if isinstance(step, Misclassified)]


def _require_exact(name: str | None, argument: str, inexact: Collection[str]) -> None:
    if name in inexact:
        raise CSModelsError(
            f"{argument} cannot involve {name!r}, which is itself measured with error. Use exact "
            "variables only."
        )


def _checked(analysis: Analysis) -> Analysis:
    """Refuse any term that cannot be corrected."""
    problem, noise = analysis.problem, analysis.problem.cohort.noise
    for name in set(analysis.misclassified).intersection([*problem.noisy, *analysis.biases]):
        raise CSModelsError(f"{name!r} is in both me_cov and misclassified. Keep it in one.")
    for design in problem.designs:
        problem.cohort.expansion(design)
    radii = 2 * np.sqrt(np.diag(noise.cov)) * problem.table.scales(noise.variables)
    for model in problem.weights:
        for name, radius in zip(noise.variables, radii, strict=True):
            if isinstance(model, WeightFunction):
                model.require_entire(name, radius)
    return analysis
