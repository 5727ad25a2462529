"""Whether the errors that readings show depend on a model's other variables."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from csmodels.core.arrays import Array
from csmodels.core.evidence import MATERIAL, centred, is_clear, reach
from csmodels.errors import Finding
from csmodels.frames.columns import Column
from csmodels.measurement.readings.refutation import VariableReadings, cumulants

_MOST_LEVELS = 20
_FEWEST_PEOPLE = 20


@dataclass(frozen=True, eq=False)
class Departure:
    """A way in which the error is not normal, or has not the same variance for everyone.

    Its cumulant of some `order` exceeds the assumed one by `amounts` in each row. Whether that
    matters depends on the model, so it is judged after the fit.
    """

    variable: str
    order: int
    amounts: Array
    finding: str
    remedy: str


def shape_departures(
    series: VariableReadings, scale: float, multipliers: Array
) -> Iterator[Departure]:
    """Yield any clear skewness or kurtosis of the error.

    `multipliers` turn one reading's error variance into each row's.
    """
    remedy = (
        "The correction assumes normal error, except in a linear CSGFormula. Use a scale on which "
        "the error is normal, such as the log, or analyse a mean of more readings."
    )
    if not np.nanmin(series.values) > 0:
        remedy = (
            "The correction assumes normal error, except for a straight line in CSGFormula with "
            "the identity link. Fit that, or analyse a mean of more readings."
        )
    for order, value in cumulants(series).items():
        shape = "skewed, with skewness" if order == 3 else "not normal, with excess kurtosis"
        size = value / series.variance ** (order / 2)
        finding = f"The error in {series.name!r} is {shape} {size:.2g}"
        amounts = value * scale**order * multipliers ** (order - 1)
        yield Departure(series.name, order, amounts, finding, remedy)


def covariate_departures(
    series: VariableReadings,
    beside: Mapping[str, Column],
    analysed: Mapping[str, Column],
    outcomes: Collection[str],
    modifiers: Collection[str],
    multipliers: Array,
) -> Iterator[Finding | Departure]:
    """Yield a finding if the error's bias follows a variable, or a departure if its variance does.

    `beside` holds the variables for the people of `series`, and `analysed` for the study.
    `modifiers` are those whose interactions are estimated.
    """
    people, errors, level = series.errors()
    candidates = [
        (name, theirs, in_study)
        for name, column in beside.items()
        if not column.missing[people].any()
        for theirs, in_study in _features(column.take(people), analysed[name])
    ]
    if len(people) < _FEWEST_PEOPLE or not candidates or not errors.any():
        return
    names = [name for name, *_ in candidates]
    features = np.array([theirs for _, theirs, _ in candidates])
    variance = np.mean(errors**2)
    true = centred(level)

    given = features
    if series.is_validation and true.any() and not series.blur:
        # Flattening has a check of its own.
        given = features - np.outer(features @ true / (true @ true), true)
    spread = np.maximum(np.mean(given**2, axis=1), 1e-12)
    explained = np.mean(given * errors, axis=1) ** 2 / spread
    # Error that follows the outcome acts at first order; a covariate's only inflates the variance.
    is_first_order = np.isin(names, list(outcomes)) | (series.name in outcomes)
    limits = np.where(is_first_order, MATERIAL**2, MATERIAL) * series.true_variance
    clear = is_clear(given * errors, least_variance=variance * spread * len(errors))
    for worst in _largest(explained, clear & (explained > limits)):
        remedy = f"Add it to from_validation's bias, as in bias='~ {names[worst]}'."
        if names[worst] in outcomes and not series.blur:
            remedy = (
                f"If the reference {series.columns[1]!r} has error of its own, that alone gives "
                "this sign: then list its repeats or pass reference_variance=, and keep the "
                "outcome out of bias=, where it would make the estimate wrong. Only if the "
                f"reference is exact, use bias='~ {names[worst]}'."
            )
        if not series.is_validation:
            remedy = "Replicates cannot say which visit is right. Use validation data, with bias=."
        yield Finding(
            "error-follows-variable",
            f"The error in {series.name!r} depends on {names[worst]!r}, which explains "
            f"{explained[worst] / variance:.0%} of its variance, so the correction is biased.",
            remedy,
        )
        return
    if series.is_validation and (found := _uneven_slope(series, names, features, modifiers)):
        yield found
        return

    slopes = _clear_variance_changes(series, features)
    for worst in _largest(np.abs(slopes), slopes != 0):
        yield Departure(
            series.name,
            2,
            slopes[worst] * candidates[worst][2] * multipliers,
            f"The error variance of {series.name!r} depends on {names[worst]!r}",
            f"Estimate it within levels of {names[worst]!r}, and give each row's in me_cov.",
        )


def _uneven_slope(
    series: VariableReadings, names: list[str], features: Array, modifiers: Collection[str]
) -> Finding | None:
    """Test whether the readings rise with the truth more steeply at some values of a modifier.

    One slope is taken out for everyone, so the rest passes for an interaction. It averages out of
    any other coefficient.
    """
    chosen = np.flatnonzero(np.isin(names, list(modifiers)))
    if not len(chosen):
        return None
    changes = _clear_slope_changes(series, features[chosen]) * reach(features[chosen])
    for worst in _largest(changes, changes > MATERIAL):
        name = names[chosen[worst]]
        return Finding(
            "bias-slope-differs",
            f"The slope of the measured {series.name!r} on the true one changes with {name!r}. The "
            f"correction takes one slope for everyone, so interactions with {name!r} are biased.",
            f"Estimate the error and fit the model within each level or range of {name!r}.",
        )
    return None


def unlike_the_rest(
    series: VariableReadings, is_analysed: Array, multiplier: float
) -> Iterator[Finding]:
    """Warn if the error was estimated on more people than are analysed, and differs in the others.

    `is_analysed` marks the people of `series`. `multiplier` turns one reading's error variance into
    that of the analysed column, or is 0 if that variance does not matter.
    """
    people, errors, _ = series.errors()
    inside = is_analysed[people]
    if min(inside.sum(), (~inside).sum()) < _FEWEST_PEOPLE or not errors.any():
        return
    feature = centred(inside * 1.0)[None] / inside.std()
    differs = ""
    if series.is_validation and _clear_slope_changes(series, feature)[0] * feature.max() > MATERIAL:
        differs = "slope on the true values"
    elif series.matters(_clear_variance_changes(series, feature)[0] * feature.max() * multiplier):
        differs = "error variance"
    if differs:
        yield Finding(
            "error-unlike-analysed",
            f"The readings of {series.name!r} have another {differs} in the analysed rows than in "
            "the other people from whom the error was estimated, so the correction is biased.",
            "Estimate the error from the analysed rows alone.",
        )


def _clear_slope_changes(series: VariableReadings, features: Array) -> Array:
    """How much the readings' slope on the truth changes with each feature, or 0 if not clearly."""
    people, errors, level = series.errors()
    blurs = 0.0 if series.blurs is None else series.blurs[people]
    terms = np.empty(features.shape)
    spread = np.empty(len(features))
    for j, feature in enumerate(features):
        given = np.array([centred(level), feature, np.ones(len(people))])
        fitted = np.linalg.lstsq(given.T, feature * given[0], rcond=None)[0]
        product = feature * given[0] - fitted @ given
        # A noisy reference's own error is in both factors, and this takes it out.
        terms[j] = product * errors + blurs * (feature - fitted[0])
        spread[j] = max(np.mean(product**2), 1e-12)
    clear = is_clear(terms, least_variance=spread * (errors @ errors))
    return np.asarray(np.abs(terms.mean(axis=1)) / spread * clear)


def _clear_variance_changes(series: VariableReadings, features: Array) -> Array:
    """The error variance's slope in each standardised feature, or 0 if it is not clear."""
    people, errors, _ = series.errors()
    blurs = 0.0 if series.blurs is None else series.blurs[people]
    products = features * centred(errors**2 - blurs)
    clear = is_clear(products, least_variance=2 * np.mean(errors**2) ** 2 * len(errors))
    return np.asarray(products.mean(axis=1) * clear)


def _largest(sizes: Array, allowed: Array) -> list[int]:
    return [int(np.argmax(np.where(allowed, sizes, -1.0)))] if allowed.any() else []


def _features(theirs: Column, own: Column) -> Iterator[tuple[Array, Array]]:
    """Yield a number, or each level's indicator, standardised among the people with readings."""
    pairs = []
    if not (theirs.is_coded or own.is_coded):
        pairs = [(theirs.values, own.values)]
    if theirs.is_coded and own.is_coded and len(own.levels) <= _MOST_LEVELS:
        shared = [level for level in own.levels if level in theirs.levels]
        if len(shared) == 2:
            shared = shared[1:]  # One indicator is enough for two levels.
        pairs = [
            (theirs.values == theirs.levels.index(level), own.values == own.levels.index(level))
            for level in shared
        ]
    for first, second in pairs:
        if not np.isfinite(first).all():
            continue
        sd = first.std()
        if sd > 0:
            yield (first - first.mean()) / sd, (second - first.mean()) / sd
