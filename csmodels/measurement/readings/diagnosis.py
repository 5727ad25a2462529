"""Estimates and checks of an error from its readings alone, as tables."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from csmodels.core.arrays import Array
from csmodels.core.estimates import from_influence
from csmodels.core.evidence import centred
from csmodels.core.links import IDENTITY, LOG, Link
from csmodels.core.units import SamplingUnits
from csmodels.errors import Finding
from csmodels.measurement.readings.refutation import VariableReadings
from csmodels.measurement.readings.tables import Readings
from csmodels.results.diagnostics.readings import ErrorDiagnostics
from csmodels.results.intervals import limits


def diagnose(readings: Readings, findings: Sequence[Finding], alpha: float) -> ErrorDiagnostics:
    estimates = dict[Any, Array]()
    checks = dict[Any, Any]()
    pairs = {}
    checked = readings.representative().by_variable(adjusted=True)
    for j, series in enumerate(readings.by_variable(adjusted=True)):
        name = series.name
        estimates |= {(name, what): row for what, row in _estimates(readings, j, series, alpha)}
        with np.errstate(all="ignore"):
            checks |= {
                (name, what): row for what, *row in _checks(checked[j], name in readings.biases)
            }
        if series.is_validation:
            people = series.errors()[0]
            columns = {"measured": series.values[0, people], "true": series.values[1, people]}
            if name in readings.references:
                columns["expected true"] = _expected(readings, series, people, columns.pop("true"))
        else:
            people = np.flatnonzero((~np.isnan(series.values)).sum(axis=0) > 1)
            order = np.argsort(np.isnan(series.values[:, people]), axis=0, kind="stable")
            first, second = np.take_along_axis(series.values[:, people], order[:2], axis=0)
            columns = {"second": second, "first": first}
        pairs[name] = pd.DataFrame(columns, readings.index[people])
    facts = {"Source": f"{readings.kind} of {readings.n_people:,} people"}
    facts |= {f"Bias of {n}": f"{b.described()}; taken out" for n, b in readings.biases.items()}
    facts |= {f"Reference for {n}": r.described() for n, r in readings.references.items()}
    return ErrorDiagnostics(
        _table(estimates, "quantity", ["estimate", "std_err", "ci_lower", "ci_upper"]),
        _table(checks, "check", ["estimate", "pvalue"]),
        pairs,
        facts,
        list(map(str, findings)),
    )


def _expected(readings: Readings, series: VariableReadings, people: Array, means: Array) -> Array:
    """Shrink a noisy reference towards its mean, so that plots against it show no false trend."""
    reference = readings.references[series.name]
    noise = reference.variance / reference.counts[people]
    shares = series.true_variance / (series.true_variance + noise)
    return np.asarray(means.mean() + shares * centred(means))


def _table(rows: Mapping[tuple[str, str], Any], level: str, columns: list[str]) -> pd.DataFrame:
    index = pd.MultiIndex.from_tuples(list(rows), names=["variable", level])
    return pd.DataFrame(list(rows.values()), index, columns)


def _estimates(
    readings: Readings, j: int, series: VariableReadings, alpha: float
) -> Iterator[tuple[str, Array]]:
    """Yield the name, and the estimate, standard error and limits, of each quantity.

    Standard errors come from each person's influence. The interval for a reliability is built on
    the log of the error's share of the variance.
    """

    def row(value: float, influence: Array, link: Link = LOG) -> Array:
        units = SamplingUnits(len(influence))
        estimates = from_influence(units, "jackknife", np.full(1, value), influence[None])
        return np.ravel([estimates.values, estimates.se, *limits(estimates, alpha, link)])

    def relative(totals: Array, counts: Array) -> Array:
        """Each person's influence on the log of a ratio of sums."""
        return np.asarray(totals / (totals.sum() or 1.0) - counts / counts.sum())

    on_error = relative(readings.products[j, j], readings.counts[j, j])
    bias = readings.biases.get(series.name)
    if bias is not None and bias.design is not None and bias.system is not None:
        system = bias.system
        scores = system.targets - np.einsum("ijn,j->in", system.products, system.solution())
        on_slope = np.zeros(len(on_error))
        on_slope[system.slots] = np.linalg.solve(system.products.sum(axis=2), scores)[-1]
        on_error -= 2 * on_slope / bias.slope
        yield "bias slope", row(bias.slope, on_slope, IDENTITY)
    yield "error variance", row(series.variance, series.variance * on_error)
    blur: Array | float = 0.0
    if reference := readings.references.get(series.name):
        person_weights = np.ones(len(on_error)) if readings.weights is None else readings.weights
        blur = reference.noise(readings.counts[j, j] > 0, person_weights)
        if not reference.is_stated:
            squares, freedom, _ = reference.within(reference)
            on_variance = relative(squares * person_weights, freedom * person_weights)
            yield "reference variance", row(reference.variance, reference.variance * on_variance)
    single = series.values[:1] if series.is_validation else series.values
    if series.is_validation:
        single = np.where(np.isnan(series.values[1]), np.nan, single)
    weights = ~np.isnan(single) * (1.0 if readings.weights is None else readings.weights)
    deviations = np.nan_to_num(single - np.nansum(weights * single) / weights.sum())
    squares = (weights * deviations**2).sum(axis=0)
    n = np.count_nonzero(weights)
    share = series.variance / (squares.sum() / weights.sum() * n / (n - 1))
    on_total = relative(squares, weights.sum(axis=0))
    if bias is not None and bias.design is not None:
        # Each person moves the fitted bias, and so everyone's corrected reading.
        errors = np.nan_to_num(single - series.values[1])[0]
        through_slope = on_slope / bias.slope * np.sum(weights * deviations * errors)
        through_line = weights[0] * errors * (deviations[0] - errors) + blur
        on_total -= 2 * (through_slope + through_line) / squares.sum()
    value, se, lower, upper = row(share, share * (on_error - on_total))
    yield "reliability", np.array([1 - value, se, max(1 - upper, 0), 1 - lower])


def _checks(series: VariableReadings, is_unbiased: bool) -> Iterator[tuple[str, float, float]]:
    def mean(name: str, terms: Array) -> tuple[str, float, float]:
        t = terms.mean() / terms.std(ddof=1) * np.sqrt(len(terms)) if terms.any() else 0.0
        return name, terms.mean(), 2 * special.stdtr(len(terms) - 1, -abs(t))

    for column, reference, reading, base in series.pairs():
        if not is_unbiased:
            yield mean(f"mean of {column} - {reference}", reading - base)
        if series.is_validation and not is_unbiased:
            yield mean(
                "slope on the truth - 1",
                (centred(reading - base) * centred(base) + series.blur)
                / (base.var() - series.blur),
            )
        if not series.is_validation:
            yield mean(
                f"variance of {column} - {reference}",
                centred(reading - base) * centred(reading + base),
            )
    _, errors, level = series.errors()
    z = errors / errors.std()
    yield mean(
        "size of error against level",
        centred(np.abs(z)) * centred(level) / (level.std() * np.abs(z).std()),
    )
    shapes = {"skewness": (np.mean(z**3), 6), "excess kurtosis": (np.mean(z**4) - 3, 24)}
    for name, (value, variance) in shapes.items():
        if (series.is_validation or name != "skewness") and not series.blur:
            yield (
                f"{name} of differences",
                value,
                2 * special.ndtr(-abs(value) / np.sqrt(variance / len(z))),
            )
