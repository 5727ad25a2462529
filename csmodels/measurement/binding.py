"""Applying a stated error covariance to the analysed rows."""

import contextlib
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import combinations_with_replacement

import numpy as np

from csmodels.core.arrays import Array
from csmodels.core.units import Units
from csmodels.data.columns import Column
from csmodels.data.sample import Sample
from csmodels.errors import CSModelsError, suggestion
from csmodels.formula.atoms import AtomTable
from csmodels.measurement.classical import NormalError
from csmodels.measurement.error_covariance import StatedError
from csmodels.measurement.estimator import Estimator
from csmodels.measurement.noise import Noise
from csmodels.measurement.readings.dependence import (
    Departure,
    covariate_departures,
    shape_departures,
)
from csmodels.measurement.readings.matching import Match, match
from csmodels.measurement.readings.tables import Readings


@dataclass(frozen=True, eq=False)
class BoundError:
    """`source` says where the error came from, and `notes` why it may not describe the data."""

    error: NormalError
    units: Units
    source: str
    notes: tuple[str, ...] = ()
    departures: tuple[Departure, ...] = ()


def require_in_formulas(names: Collection[str], variables: Collection[str]) -> None:
    for name in names:
        if name not in variables:
            raise CSModelsError(
                f"me_cov names {name!r}, which is on the right side of no formula. Only exposures "
                f"and confounders are corrected. {suggestion(name, variables)}"
            )


def bind_error(
    stated: StatedError, table: AtomTable, sample: Sample, weights: Array, outcome: str
) -> BoundError:
    names, readings = stated.names, stated.readings
    variances, counts = _by_row(stated, sample)
    pattern, matrix, matched = _pattern(names, variances, counts), stated.matrix, None
    if readings is not None:
        for name in names:
            _require_continuous(name, table)
        matched = match(readings, stated.source, table.columns, sample, counts)
        pattern = _pattern_of_readings(names, matched.shares, counts)
        matrix = matrix * np.outer(matched.scales, matched.scales)
    if pattern.shape[2] > 1 and np.all(pattern == pattern[:, :, :1]):
        pattern = pattern[:, :, :1].copy()
    noise = Noise.positive(names, matrix, pattern)
    for name in noise.variables:
        _require_continuous(name, table)
    if stated.is_relative:
        return _from_reliability(noise, table, sample.units()[0], weights)

    scales = table.scales(noise.variables)
    error = NormalError(noise := replace(noise, cov=noise.cov / np.outer(scales, scales)))
    detail = ""
    if not variances:
        detail += ", for a mean of readings" * bool(np.any((pattern > 0) & (pattern < 1)))
        detail += ", none where the true value is used" * bool(np.any(pattern.diagonal() == 0))
    detail += ", differing by row" * (pattern.shape[2] > 1)
    if readings is None or matched is None:
        return BoundError(error, sample.units()[0], f"known{detail}")

    where = "in the study" if matched.people.max() >= 0 else "outside the study"
    detail += "".join(
        f", in units of {name} ({scale:.4g} times the readings)"
        for name, scale in zip(names, matched.scales, strict=True)
        if abs(scale - 1) > 1e-9
    )
    source = f"from {readings.kind} of {readings.n_people:,} people {where}{detail}"
    found = list(_departures(readings, matched, noise, table.columns, outcome))
    notes = (*matched.notes, *(note for note in found if isinstance(note, str)))
    departures = tuple(departure for departure in found if isinstance(departure, Departure))
    if not stated.propagate or not noise.variables:
        return BoundError(error, sample.units()[0], f"{source}; taken as known", notes, departures)
    kept = [names.index(name) for name in noise.variables]
    people = np.flatnonzero(readings.counts.any(axis=(0, 1)))
    units, slots = sample.units(matched.people[people])
    factors = matched.scales[kept] / scales
    entries = list(combinations_with_replacement(range(len(kept)), 2))
    entries = [(i, j) for i, j in entries if i == j or not readings.is_diagonal]
    estimators = tuple(
        Estimator.of_people(
            slots,
            readings.products[None, kept[i], kept[j], people] * factors[i] * factors[j],
            readings.counts[None, None, kept[i], kept[j], people],
        )
        for i, j in entries
    )
    error = NormalError(noise, tuple(entries), estimators)
    return BoundError(error, units, f"{source}; uncertainty included", notes, departures)


def _from_reliability(noise: Noise, table: AtomTable, units: Units, weights: Array) -> BoundError:
    """The error is a share of the sample's variance, so it varies between samples as that does."""
    every, slots = np.broadcast_to(weights, (1, units.n_rows)), np.arange(units.n_rows)
    estimators = tuple(
        Estimator(slots, share * _squared_deviations(table, name, every[0]) * every, every[None])
        for name, share in zip(noise.variables, np.diag(noise.cov), strict=True)
    )
    noise = replace(noise, cov=np.diag([estimator.solution()[0] for estimator in estimators]))
    entries = tuple((j, j) for j in range(len(estimators)))
    return BoundError(NormalError(noise, entries, estimators), units, "from reliability")


def _departures(
    readings: Readings,
    matched: Match,
    noise: Noise,
    columns: Mapping[str, Column],
    outcome: str,
) -> Iterator[str | Departure]:
    exact = {name: column for name, column in columns.items() if name not in readings.columns}
    for series, aligned, scale in zip(
        readings.series(), matched.aligned, matched.scales, strict=True
    ):
        if series.name not in noise.variables:
            continue
        position = noise.variables.index(series.name)
        multipliers = noise.pattern[position, position]
        yield from shape_departures(series, scale, multipliers)
        if matched.people.max() >= 0:
            series, beside = replace(series, values=aligned[: len(series.columns)]), exact
        else:
            beside = _readable(readings, exact)
        if beside and np.sum((~np.isnan(series.values)).sum(axis=0) > 1) > 1:
            yield from covariate_departures(series, beside, exact, outcome, scale**2 * multipliers)


def _readable(readings: Readings, names: Collection[str]) -> dict[str, Column]:
    """A pilot's covariates are optional, so one that cannot be read is passed over."""
    found, frame = {}, readings.frame
    for name in names:
        if frame is not None and list(frame.columns).count(name) == 1:
            with contextlib.suppress(CSModelsError):
                found[name] = Column.read(name, frame[name])
    return found


def _squared_deviations(table: AtomTable, name: str, weights: Array) -> Array:
    values = table.standardised(name)
    deviations = values - np.average(values, weights=weights)
    return np.asarray(deviations**2 * len(values) / (len(values) - 1))


def observed_variance(table: AtomTable, name: str, weights: Array) -> float:
    """In standardised units, with the divisor n − 1."""
    every = np.broadcast_to(weights, len(table.standardised(name)))
    return float(np.average(_squared_deviations(table, name, every), weights=every))


def _require_continuous(name: str, table: AtomTable) -> None:
    column = table.columns[name]
    if column.is_numeric and column.values.min() == column.values.max():
        raise CSModelsError(f"{name!r} is constant among the analysed rows. Check subset.")
    if not column.is_numeric or column.has_two_values_at_most():
        raise CSModelsError(
            f"me_cov gives {name!r} an error, but it is binary or categorical. That is "
            "misclassification, which the corrected score does not handle. Give it an error "
            "variance of 0, or convert it to numbers if it is a measurement."
        )


def _by_row(stated: StatedError, sample: Sample) -> tuple[dict[str, Array], dict[str, Array]]:
    """Return the variances that differ by row, and the stated numbers of readings."""
    vectors = {}
    for argument, value in stated.vectors.items():
        vectors[argument] = values = sample.column(value, argument).numbers("The column")
        is_count = argument.startswith("for_mean")
        if not np.isfinite(values).all() or values.min() < is_count:
            raise CSModelsError(
                f"{argument} must be finite and at least {int(is_count)} in every analysed row, "
                f"but runs from {values.min():g} to {values.max():g}. Correct those values."
            )
    counts = {
        name: np.atleast_1d(vectors.get(f"for_mean[{name!r}]", count))
        for name, count in (stated.n_averaged or {}).items()
    }
    return {name: vectors[f"me_cov[{name!r}]"] for name in stated.row_variances}, counts


def _pattern(
    names: tuple[str, ...], variances: Mapping[str, Array], counts: Mapping[str, Array]
) -> Array:
    """Return each row's multiplier of the covariance."""
    if not names:
        return np.ones((0, 0, 1))
    sd = _rows([np.sqrt(variances.get(name, 1.0)) for name in names])
    averaged = _rows([counts.get(name, 1.0) for name in names])
    return np.asarray(sd[:, None] * sd / np.maximum(averaged[:, None], averaged))


def _pattern_of_readings(
    names: tuple[str, ...], shares: Array, counts: Mapping[str, Array]
) -> Array:
    """Means of nⱼ and nₖ readings, of which nⱼₖ share an occasion, covary by σⱼₖ nⱼₖ / (nⱼ nₖ).

    Where the user gives a number of readings, the shorter list is taken to be part of the longer.
    """
    found = np.einsum("jrn,krn->jkn", shares, shares)
    own = _rows([found[j, j] for j in range(len(names))])
    for j, name in enumerate(names):
        own[j] = (own[j] > 0) / counts[name] if name in counts else own[j]
    is_stated = np.array([name in counts for name in names])[:, None]
    return np.where(is_stated[:, None] | is_stated, np.minimum(own[:, None], own), found)


def _rows(values: list[Array | float]) -> Array:
    return np.array(np.broadcast_arrays(*map(np.atleast_1d, values)), dtype=float)
