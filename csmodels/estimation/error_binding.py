"""Applying a stated error covariance to the analysed rows."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from csmodels.core.arrays import Array
from csmodels.core.units import Units
from csmodels.errors import CSModelsError, suggestion
from csmodels.estimation.error_covariance import StatedError
from csmodels.estimation.error_model import ErrorEquations, ErrorModel
from csmodels.estimation.readings import Readings, read_values
from csmodels.estimation.sample import Sample
from csmodels.formula.atoms import AtomTable


def require_in_formulas(names: Collection[str], variables: Collection[str]) -> None:
    for name in names:
        if name not in variables:
            raise CSModelsError(
                f"me_cov names {name!r}, which is on the right side of no formula. Only exposures "
                f"and confounders are corrected. {suggestion(name, variables)}"
            )


def bind_error(
    stated: StatedError, table: AtomTable, sample: Sample, weights: Array
) -> tuple[ErrorModel, Units, str]:
    """Return the error model, the sampling units, and a phrase that says where it came from."""
    names, readings = stated.names, stated.readings
    people = None if readings is None else _positions_in_study(stated, table, sample)
    pattern, source = _pattern(stated, table, sample, people)
    error = ErrorModel.positive(names, stated.matrix, pattern)
    for name in error.variables:
        _require_continuous(name, table)
    scales = np.array([table.atoms[table.variable(name)].scale for name in error.variables])
    sizes = np.outer(scales, scales)
    if stated.is_relative:
        variances = [observed_variance(table, name, weights) for name in error.variables]
        return replace(error, cov=error.cov * variances), sample.units()[0], "from reliability"
    error = replace(error, cov=error.cov / sizes)
    if readings is None or people is None:
        return error, sample.units()[0], f"known{source}"

    where = "in the study" if (people >= 0).any() else "outside the study"
    source = f"from {readings.kind} of {readings.n_people:,} people {where}{source}"
    if not stated.propagate or not error.variables:
        return error, sample.units()[0], f"{source}; taken as known"
    informative = np.flatnonzero(readings.counts.any(axis=(0, 1)))
    units, slots = sample.units(people[informative])
    kept = [names.index(name) for name in error.variables]
    entries = [(i, j) for i in range(len(kept)) for j in range(i, len(kept))]
    entries = [(i, j) for i, j in entries if i == j or not readings.is_diagonal]

    def by_slot(values: Array, i: int, j: int) -> Array:
        own = values[kept[i], kept[j], informative]
        return np.bincount(slots, own, units.n_rows + units.n_outside)

    equations = ErrorEquations(
        tuple(entries),
        np.array([by_slot(readings.products, i, j) / sizes[i, j] for i, j in entries]),
        np.array([by_slot(readings.counts, i, j) for i, j in entries]),
    )
    return replace(error, equations=equations), units, f"{source}; uncertainty included"


def observed_variance(table: AtomTable, name: str, weights: Array) -> float:
    """In standardised units, with the divisor n − 1."""
    values = table.values[table.variable(name)]
    every = np.broadcast_to(weights, len(values))
    deviations = values - np.average(values, weights=every)
    return float(np.average(deviations**2, weights=every)) * len(values) / (len(values) - 1)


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


def _pattern(
    stated: StatedError, table: AtomTable, sample: Sample, people: Array | None
) -> tuple[Array, str]:
    """Return each row's multiplier of the covariance, and a phrase that describes it."""
    names, pattern = stated.names, np.ones((len(stated.names),) * 2 + (1,))
    vectors = {}
    for argument, value in stated.vectors.items():
        vectors[argument] = values = sample.column(value, argument).numbers("The column")
        is_count = argument.startswith("for_mean")
        if not np.isfinite(values).all() or values.min() < is_count:
            raise CSModelsError(
                f"{argument} must be finite and at least {int(is_count)} in every analysed row, "
                f"but runs from {values.min():g} to {values.max():g}. Correct those values."
            )
    if stated.row_variances:
        sd = _rows([np.sqrt(vectors.get(f"me_cov[{name!r}]", 1.0)) for name in names])
        pattern = sd[:, None] * sd
    if stated.n_averaged is not None:
        given = stated.n_averaged
        counts = _rows([vectors.get(f"for_mean[{n!r}]", given.get(n, 1.0)) for n in names])
        pattern = pattern / np.maximum(counts[:, None], counts)
    elif stated.readings is not None and stated.readings.kind == "replicates":
        assert people is not None
        pattern = _pattern_of_means(stated.readings, table, sample, people)
    if pattern.shape[2] > 1 and np.all(pattern == pattern[:, :, :1]):
        pattern = pattern[:, :, :1].copy()
    phrase = ", for a mean of readings" if not stated.row_variances and np.any(pattern < 1) else ""
    return pattern, phrase + (", differing by row" if pattern.shape[2] > 1 else "")


def _rows(values: list[Array | float]) -> Array:
    return np.array(np.broadcast_arrays(*map(np.atleast_1d, values)), dtype=float)


def _pattern_of_means(readings: Readings, table: AtomTable, sample: Sample, people: Array) -> Array:
    """Means of nⱼ and nₖ readings, of which nⱼₖ share an occasion, covary by σⱼₖ nⱼₖ / (nⱼ nₖ)."""
    if _has_columns(readings, sample):
        values = read_values(sample.frame, readings.columns)[:, :, sample.positions]
    else:
        values = np.full((*readings.values.shape[:2], len(sample.frame) + 1), np.nan)
        values[:, :, people] = readings.values
        values = values[:, :, sample.positions]
    used = np.zeros(values.shape, dtype=bool)
    for variable, name in enumerate(readings.columns):
        own, analysed = values[variable], table.columns[name].values
        present = ~np.isnan(own)
        single = [_agree(reading, analysed) for reading in own]
        if not any(single) and _agree(_means(own), analysed):
            used[variable] = present
            used[variable, 0] |= ~present.any(axis=0)
        else:
            used[variable, single.index(True) if any(single) else 0] = True
    counts = used.sum(axis=1)
    shared = np.einsum("jrn,krn->jkn", used * 1.0, used * 1.0)
    return np.asarray(shared / (counts[:, None] * counts))


def _means(readings: Array) -> Array:
    counts = (~np.isnan(readings)).sum(axis=0)
    return np.asarray(np.nansum(readings, axis=0) / np.where(counts > 0, counts, np.nan))


def _agree(readings: Array, analysed: Array) -> bool:
    """Loose enough for a mean that was kept in float32."""
    seen = ~np.isnan(readings) & ~np.isnan(analysed)
    return bool(seen.any() and np.allclose(readings[seen], analysed[seen], rtol=1e-6, atol=1e-12))


def _has_columns(readings: Readings, sample: Sample) -> bool:
    return all(
        name in sample.frame.columns for names in readings.columns.values() for name in names
    )


def _positions_in_study(stated: StatedError, table: AtomTable, sample: Sample) -> Array:
    """Return where each person with readings is in the study's data, or −1."""
    readings, index = stated.readings, sample.frame.index
    assert readings is not None
    nobody = np.full(len(readings.index), -1)
    if stated.source == "pilot":
        return nobody
    if readings.index.equals(index):
        positions = np.arange(len(index))
    elif index.is_unique and readings.index.is_unique and index.nlevels == readings.index.nlevels:
        positions = np.asarray(index.get_indexer(readings.index))
    else:
        positions = nobody
    found = positions >= 0
    if stated.source == "study":
        if not found.any():
            raise CSModelsError(
                "source='study' matches readings to the study's rows by index, but the two "
                "indexes do not match. Give each person the same unique label in both."
            )
        return positions
    if not found.any():
        return nobody
    own = readings.values[:, :, found]
    if _has_columns(readings, sample):
        theirs = read_values(sample.frame, readings.columns)[:, :, positions[found]]
        return positions if np.array_equal(own, theirs, equal_nan=True) else nobody
    for name, values in zip(readings.columns, own, strict=True):
        analysed = np.full(len(index), np.nan)
        analysed[sample.positions] = table.columns[name].values
        if not any(
            _agree(reading, analysed[positions[found]]) for reading in (*values, _means(values))
        ):
            return nobody
    return positions
