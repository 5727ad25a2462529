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
    categories_of,
    default_bandwidths,
    with_error,
    with_error_fraction,
    with_misclassification,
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
    return over_fractions(base, FRACTIONS if error_fraction is None else error_fraction, variables)


def _listed(values: Any) -> list[Any]:
    return list(values) if pd.api.types.is_list_like(values) else [values]


def _with_variances(
    found: list[tuple[str, dict[str, Any], ModelSpec]], varied: tuple[str, ...] = ()
) -> Levels:
    names = varied or tuple(dict.fromkeys(name for *_, a in found for name in a.error_names))
    columns = [f"error_variance_{n}" for n in names] if len(names) > 1 else ["error_variance"]
    # Every level has one basis, which must bear the largest error.
    each, needed = [], [default_bandwidths(spec) for *_, spec in found]
    own = found[0][2].problem.table.splines
    bandwidths = {n: max(own[n].bandwidth, *(level[n] for level in needed)) for n in needed[0]}
    for title, labels, spec in found:
        variances = spec.error_variances()
        labels |= {c: variances.get(n, 0.0) for c, n in zip(columns, names, strict=False)}
        each.append(Level(title, labels, partial(spec.with_bandwidths, bandwidths)))
    return Levels(each, varied)


def over_fractions(base: ModelSpec, fractions: Any, variables: Any) -> Levels:
    values = _listed(fractions)
    if not values or not all(arguments.is_number(v) and 0 <= v < 1 for v in values):
        raise CSModelsError(
            f"error_fraction must list numbers from 0 up to but not including 1, not {fractions!r}."
        )
    varied = _varied_variables(base, variables)
    found = [
        (
            f"Error fraction {v:.3g}",
            {"error_fraction": float(v)},
            with_error_fraction(base, varied, v),
        )
        for v in values
    ]
    return _with_variances(found, varied)


def over_reliabilities(base: ModelSpec, reliabilities: Any, variables: Any) -> Levels:
    values = _listed(reliabilities)
    if not values or not all(arguments.is_number(v) and 0 < v <= 1 for v in values):
        raise CSModelsError(
            f"reliability must list numbers above 0 and at most 1, not {reliabilities!r}."
        )
    varied = _varied_variables(base, variables)
    found = [
        (f"Reliability {v:.3g}", {"reliability": float(v)}, with_reliability(base, varied, v))
        for v in values
    ]
    return _with_variances(found, varied)


def over_slopes(base: ModelSpec, slopes: Any, variables: Any) -> Levels:
    varied, found = _varied_variables(base, variables), []
    for position, slope in enumerate(_listed(slopes) or [slopes]):
        stated_bias(varied[:1], None, slope)
        labels = {"level": position, "slope": float(slope)}
        found.append((f"Bias slope {slope:.3g}", labels, with_slope(base, varied, slope)))
    return _with_variances(found)


def over_covariances(base: ModelSpec, covariances: Any) -> Levels:
    if not isinstance(covariances, list | tuple | np.ndarray) or not len(covariances):
        raise CSModelsError("me_cov must be a list of error covariances, one for each level.")
    stated = [stated_error(c, base.error_names or base.problem.exposures) for c in covariances]
    biased, found = list(dict.fromkeys(name for error in stated for name in error.biases)), []
    for position, error in enumerate(stated):
        spec, slopes = with_error(base, error), slopes_of(error.biases, biased).tolist()
        title = f"Error variance {', '.join(f'{v:.3g}' for v in spec.error_variances().values())}"
        title += "".join(f", slope {slope:.3g}" for slope in slopes)
        columns = [f"slope_{name}" for name in biased] if len(biased) > 1 else ["slope"]
        found.append((title, {"level": position, **dict(zip(columns, slopes, strict=False))}, spec))
    return _with_variances(found)


def over_accuracies(base: ModelSpec, sensitivity: Any, specificity: Any, variables: Any) -> Levels:
    names = (
        _listed(variables) if variables is not None else list(categories_of(base) or base.levels)
    )
    if len(names) != 1:
        raise CSModelsError("Name the one misclassified variable to vary, in variables=.")
    first, second = (
        _listed(_fitted_accuracy(base, names[0], level) if given is None else given)
        for level, given in ((1, sensitivity), (0, specificity))
    )
    if not first or not second or len({len(first), len(second)} - {1}) > 1:
        raise CSModelsError(
            "sensitivity and specificity must be equally long, as each position is one level, or "
            "one of them a single number."
        )
    pairs = zip(
        *(v * max(len(first), len(second)) if len(v) == 1 else v for v in (first, second)),
        strict=True,
    )
    return over_matrices(
        base, [{names[0]: Misclassification(sensitivity=a, specificity=b)} for a, b in pairs]
    )


def _fitted_accuracy(base: ModelSpec, name: str, level: int) -> float:
    """The fit's own chance that this level of a binary variable is recorded rightly."""
    if (category := categories_of(base).get(name)) is None:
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
    stated, each = [stated_confusions(value) for value in listed], []
    is_binary = all(
        [(c.levels or (0, 1), c.by) for c in own.values()] == [((0, 1), None)] for own in stated
    )
    for position, own in enumerate(stated):
        if not own:
            raise CSModelsError(
                "A level of misclassified is empty. For none, give 1 as each probability."
            )
        title, labels = f"Misclassification {position}", {"level": position}
        if is_binary:
            (b, _), (_, a) = next(iter(own.values())).matrices[0]
            title, labels = (
                f"Sensitivity {a:.3g}, specificity {b:.3g}",
                labels | {"sensitivity": a, "specificity": b},
            )
        each.append(Level(title, labels, partial(with_misclassification, base, own)))
    return Levels(each)


def _varied_variables(spec: ModelSpec, variables: Any) -> tuple[str, ...]:
    problem = spec.problem
    named = dict.fromkeys((*problem.exposures, *spec.error_names))
    columns = problem.table.columns
    allowed = [n for n in named if n not in spec.levels and columns[n].is_numeric]
    if variables is not None:
        chosen = variables if isinstance(variables, list | tuple) and variables else [variables]
        return tuple(arguments.choice("variables", name, allowed) for name in chosen)
    exposures = [name for name in allowed if name in problem.exposures]
    for pool in (problem.noisy, spec.error_names, exposures):
        if found := tuple(name for name in exposures if name in pool):
            return found
    if problem.noisy:
        return problem.noisy
    raise CSModelsError(
        "No exposure is continuous, so there is no error variance to vary. For misclassification, "
        "pass sensitivity= and specificity=."
    )
