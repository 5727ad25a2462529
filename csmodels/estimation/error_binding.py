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
from csmodels.estimation.matching import pattern_of_means, positions_in_study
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
    people = (
        None if readings is None else positions_in_study(readings, stated.source, table, sample)
    )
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
        pattern = pattern_of_means(stated.readings, table, sample, people)
    if pattern.shape[2] > 1 and np.all(pattern == pattern[:, :, :1]):
        pattern = pattern[:, :, :1].copy()
    phrase = ", for a mean of readings" if not stated.row_variances and np.any(pattern < 1) else ""
    return pattern, phrase + (", differing by row" if pattern.shape[2] > 1 else "")


def _rows(values: list[Array | float]) -> Array:
    return np.array(np.broadcast_arrays(*map(np.atleast_1d, values)), dtype=float)
