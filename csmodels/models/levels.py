"""The levels of a sensitivity analysis, from the ways in which a user can list them."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from csmodels import arguments
from csmodels.errors import CSModelsError
from csmodels.fitting.spec import ModelSpec
from csmodels.measurement.misclassification import Misclassification, stated_confusions
from csmodels.measurement.readings.regression import slopes_of
from csmodels.measurement.stated import stated_bias, stated_error
from csmodels.measurement.stating import (
    biased_variables,
    categories_of,
    default_bandwidths,
    with_error,
    with_error_fraction,
    with_misclassification,
    with_published,
    with_reliability,
    with_slope,
)
from csmodels.results.refits.levels import Level, Levels

FRACTIONS = (0.0, 1 / 8, 3 / 16, 1 / 4)


def read_levels(
    base: ModelSpec,
    *,
    error_fraction: Any,
    reliability: Any,
    me_cov: Any,
    variables: Any,
    slope: Any,
    sensitivity: Any,
    specificity: Any,
    misclassified: Any,
) -> Levels:
    accuracy = specificity if sensitivity is None else sensitivity
    ways = [error_fraction, reliability, slope, accuracy, me_cov, misclassified]
    names_its_variables = me_cov is not None or misclassified is not None
    if sum(way is not None for way in ways) > 1 or (variables is not None and names_its_variables):
        raise CSModelsError(
            "Pass either me_cov or misclassified alone, or one of error_fraction, reliability, "
            "slope, and sensitivity with specificity, with any variables."
        )
    if me_cov is not None:
        return over_covariances(base, me_cov)
    if misclassified is not None:
        return over_matrices(base, misclassified)
    if accuracy is not None:
        return over_accuracies(base, sensitivity, specificity, variables)
    if reliability is not None:
        return over_reliabilities(base, reliability, variables)
    if slope is not None:
        return over_slopes(base, slope, variables)
    if error_fraction is None and base.problem.published:
        return over_published(base, variables)
    return over_fractions(base, FRACTIONS if error_fraction is None else error_fraction, variables)


def _listed(values: Any) -> list[Any]:
    return list(values) if pd.api.types.is_list_like(values) else [values]


def _with_variances(
    found: list[tuple[str, dict[str, Any], ModelSpec]], varied: tuple[str, ...] = ()
) -> Levels:
    """Make levels from (title, labels, model) triples, adding columns for the error variances."""
    names = varied or tuple(
        dict.fromkeys(name for *_, spec_at_level in found for name in spec_at_level.error_names)
    )
    columns = [f"error_variance_{n}" for n in names] if len(names) > 1 else ["error_variance"]
    # The levels share one spline basis, so its bandwidth must suit the largest error.
    levels = []
    needed = [default_bandwidths(spec) for *_, spec in found]
    splines = found[0][2].problem.table.splines
    bandwidths = {n: max(splines[n].bandwidth, *(level[n] for level in needed)) for n in needed[0]}
    for title, labels, spec in found:
        variances = spec.error_variances()
        labels |= {c: variances.get(n, 0.0) for c, n in zip(columns, names, strict=False)}
        levels.append(Level(title, labels, partial(spec.with_bandwidths, bandwidths)))
    return Levels(levels, varied)


def over_fractions(base: ModelSpec, fractions: Any, variables: Any) -> Levels:
    values = _listed(fractions)
    if not values or not all(
        arguments.is_number(fraction) and 0 <= fraction < 1 for fraction in values
    ):
        raise CSModelsError(
            f"error_fraction must list numbers from 0 up to but not including 1, not {fractions!r}."
        )
    varied = _varied_variables(base, variables)
    levels = [
        (
            f"Error fraction {fraction:.3g}",
            {"error_fraction": float(fraction)},
            with_error_fraction(base, varied, fraction),
        )
        for fraction in values
    ]
    return _with_variances(levels, varied)


def over_reliabilities(base: ModelSpec, reliabilities: Any, variables: Any) -> Levels:
    values = _listed(reliabilities)
    if not values or not all(
        arguments.is_number(reliability) and 0 < reliability <= 1 for reliability in values
    ):
        raise CSModelsError(
            f"reliability must list numbers above 0 and at most 1, not {reliabilities!r}."
        )
    varied = _varied_variables(base, variables)
    levels = [
        (
            f"Reliability {reliability:.3g}",
            {"reliability": float(reliability)},
            with_reliability(base, varied, reliability),
        )
        for reliability in values
    ]
    return _with_variances(levels, varied)


def over_published(base: ModelSpec, variables: Any) -> Levels:
    """Set each published value in turn to the ends of its interval, and to some points between."""
    uses = base.problem.published
    if variables is not None:
        uses = [use for use in uses if use.variable.partition(",")[0] in _listed(variables)]
        if not uses:
            return over_fractions(base, FRACTIONS, variables)
    is_plain = len(uses) == len(base.inexact) == 1
    levels: list[Level] = []
    for use in uses:
        low, high = use.interval
        between = [(low + use.value) / 2, (high + use.value) / 2] if len(uses) == 1 else []
        # The least error comes first.
        is_accuracy = not use.quantity.startswith(("error", "reference"))
        values = sorted({low, use.value, high, *between}, reverse=is_accuracy)
        if len(base.problem.published) == 1 and use.quantity == "reliability" and low > 0:
            return over_reliabilities(base, values, use.variable)
        for value in values:
            labels: dict[str, Any] = {"level": len(levels)}
            for other in uses:
                name = other.quantity if is_plain else other.label
                labels[name.replace(" ", "_")] = value if other is use else other.value
            title = f"{use.label[0].upper()}{use.label[1:]} {value:.3g}"
            levels.append(Level(title, labels, partial(with_published, base, use, value)))
    return Levels(levels)


def over_slopes(base: ModelSpec, slopes: Any, variables: Any) -> Levels:
    # An outcome has no error variance to vary, but may have a slope.
    outcomes = tuple(name for name in base.outcome_factor.variables if name in base.inexact)
    is_only_bias = variables is None and tuple(biased_variables(base)) == outcomes
    is_of_outcome = outcomes and (is_only_bias or variables in (outcomes[0], [*outcomes]))
    varied = outcomes if is_of_outcome else _varied_variables(base, variables)
    levels = []
    for position, slope in enumerate(_listed(slopes) or [slopes]):
        stated_bias(varied[:1], None, slope)
        labels = {"level": position, "slope": float(slope)}
        levels.append((f"Bias slope {slope:.3g}", labels, with_slope(base, varied, slope)))
    return _with_variances(levels)


def over_covariances(base: ModelSpec, covariances: Any) -> Levels:
    if not isinstance(covariances, list | tuple | np.ndarray) or not len(covariances):
        raise CSModelsError("me_cov must be a list of error covariances, one for each level.")
    stated = [stated_error(c, base.error_names or base.problem.exposures) for c in covariances]
    biased = list(dict.fromkeys(name for error in stated for name in error.biases))
    levels = []
    for position, error in enumerate(stated):
        spec = with_error(base, error)
        slopes = slopes_of(error.biases, biased).tolist()
        title = f"Error variance {', '.join(f'{v:.3g}' for v in spec.error_variances().values())}"
        title += "".join(f", slope {slope:.3g}" for slope in slopes)
        columns = [f"slope_{name}" for name in biased] if len(biased) > 1 else ["slope"]
        levels.append(
            (title, {"level": position, **dict(zip(columns, slopes, strict=False))}, spec)
        )
    return _with_variances(levels)


def over_accuracies(base: ModelSpec, sensitivity: Any, specificity: Any, variables: Any) -> Levels:
    names = (
        _listed(variables) if variables is not None else list(categories_of(base) or base.levels)
    )
    if len(names) != 1:
        raise CSModelsError("Name the one misclassified variable to vary, in variables=.")
    sensitivities, specificities = (
        _listed(_fitted_accuracy(base, names[0], level) if given is None else given)
        for level, given in ((1, sensitivity), (0, specificity))
    )
    if (
        not sensitivities
        or not specificities
        or len({len(sensitivities), len(specificities)} - {1}) > 1
    ):
        raise CSModelsError(
            "sensitivity and specificity must be equally long, as each position is one level, or "
            "one of them a single number."
        )
    n_levels = max(len(sensitivities), len(specificities))
    if len(sensitivities) == 1:
        sensitivities *= n_levels
    if len(specificities) == 1:
        specificities *= n_levels
    pairs = zip(sensitivities, specificities, strict=True)
    return over_matrices(
        base, [{names[0]: Misclassification(sensitivity=a, specificity=b)} for a, b in pairs]
    )


def _fitted_accuracy(base: ModelSpec, name: str, level: int) -> float:
    """The fit's own chance that this level of a binary variable is recorded rightly."""
    category = categories_of(base).get(name)
    if category is None:
        return 1.0
    # The last matrix is for rows whose true level is known.
    chances = category.matrices[:-1, level, level]
    if np.ptp(chances) > 0:
        raise CSModelsError(
            f"The fitted {'sensitivity' if level else 'specificity'} of {name!r} differs between "
            "groups, so there is no one value to keep. Give it too, or list each level's "
            "Misclassification in misclassified=."
        )
    return float(chances[0])


def over_matrices(base: ModelSpec, listed: Any) -> Levels:
    if not isinstance(listed, list | tuple) or not listed:
        raise CSModelsError(
            "misclassified must be a list of the model's argument, one for each level."
        )
    stated = [stated_confusions(value) for value in listed]
    levels = []
    is_binary = all(
        [(c.levels or (0, 1), c.by) for c in confusions.values()] == [((0, 1), None)]
        for confusions in stated
    )
    for position, confusions in enumerate(stated):
        if not confusions:
            raise CSModelsError(
                "A level of misclassified is empty. For none, give 1 as each probability."
            )
        title = f"Misclassification {position}"
        labels = {"level": position}
        if is_binary:
            (specificity, _), (_, sensitivity) = next(iter(confusions.values())).matrices[0]
            title = f"Sensitivity {sensitivity:.3g}, specificity {specificity:.3g}"
            labels = labels | {"sensitivity": sensitivity, "specificity": specificity}
        levels.append(Level(title, labels, partial(with_misclassification, base, confusions)))
    return Levels(levels)


def _varied_variables(spec: ModelSpec, variables: Any) -> tuple[str, ...]:
    problem = spec.problem
    named = dict.fromkeys((*problem.exposures, *spec.error_names))
    columns = problem.table.columns
    allowed = [n for n in named if n not in spec.levels and columns[n].is_numeric]
    if variables is not None and allowed:
        chosen = variables if isinstance(variables, list | tuple) and variables else [variables]
        return tuple(arguments.choice("variables", name, allowed) for name in chosen)
    exposures = [name for name in allowed if name in problem.exposures]
    for pool in (problem.noisy, spec.error_names, exposures):
        if in_pool := tuple(name for name in exposures if name in pool):
            return in_pool
    if problem.noisy:
        return problem.noisy
    raise CSModelsError(
        "No exposure is continuous, so there is no error variance to vary. For misclassification, "
        "pass sensitivity= and specificity=, and for a biased outcome, slope=."
    )
