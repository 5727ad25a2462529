"""Applying a stated error covariance to the analysed rows."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from itertools import combinations_with_replacement

import numpy as np

from csmodels.core.arrays import Array
from csmodels.core.units import SamplingUnits
from csmodels.errors import CSModelsError, suggestion
from csmodels.formula.atoms import AtomTable
from csmodels.frames.columns import Column
from csmodels.frames.row_index import RowIndex
from csmodels.measurement import source_checks
from csmodels.measurement.bias import bias_steps
from csmodels.measurement.classical import NormalError
from csmodels.measurement.linear_system import LinearSystem
from csmodels.measurement.readings.dependence import (
    Departure,
)
from csmodels.measurement.readings.matching import Match, match
from csmodels.measurement.stated import StatedError
from csmodels.parts.cohort import Cohort
from csmodels.parts.measurement import Measurement
from csmodels.parts.noise import Noise


@dataclass(frozen=True, eq=False)
class BoundError:
    """`source` says where the error came from, and `notes` why it may not describe the data."""

    steps: tuple[Measurement, ...]
    units: SamplingUnits
    source: str
    notes: tuple[str, ...] = ()
    departures: tuple[Departure, ...] = ()
    true_rows: dict[str, Array] = field(default_factory=dict)


def require_in_formulas(names: Collection[str], variables: Collection[str]) -> None:
    for name in names:
        if name not in variables:
            raise CSModelsError(
                f"me_cov names {name!r}, which is on the right side of no formula. Only exposures "
                f"and confounders are corrected. {suggestion(name, variables)}"
            )


def _matched(
    stated: StatedError, columns: Mapping[str, Column], row_index: RowIndex
) -> Match | None:
    for name in stated.names if stated.readings or stated.biases else ():
        _require_continuous(columns[name])
    if stated.readings is None:
        return None
    return match(stated.readings, stated.source, columns, row_index, _by_row(stated, row_index)[1])


def on_the_true_scale(
    stated: StatedError, columns: Mapping[str, Column], row_index: RowIndex
) -> dict[str, Column]:
    """Return the columns that the error's bias changes, from which transforms must learn."""
    if not stated.biases and not stated.use_true:
        return {}
    steps = bias_steps(stated, _matched(stated, columns, row_index), columns, row_index)
    return {step.name: step.corrected(columns[step.name]) for step in steps}


def bind_error(
    stated: StatedError,
    recorded: Cohort,
    row_index: RowIndex,
    outcomes: Collection[str],
    n_outside: int,
    true_rows: dict[str, Array],
) -> BoundError:
    """`n_outside` units are already taken by people outside the analysed rows.

    `true_rows` marks the rows in which an earlier error found a column to hold true values.
    """
    names, readings, table = stated.names, stated.readings, recorded.table
    (variances, counts), matched = (
        _by_row(stated, row_index),
        _matched(stated, table.columns, row_index),
    )
    biases = {step.name: step for step in bias_steps(stated, matched, table.columns, row_index)}
    pattern, factors = _pattern(names, variances, counts), np.ones(len(names))
    if matched is not None:
        pattern, factors = (
            _pattern_of_readings(names, matched.shares, counts),
            matched.scales.copy(),
        )
    for name in true_rows.keys() & names:
        is_noisy = ~true_rows[name] | (np.array(names) != name)[:, None]
        pattern = pattern * is_noisy * is_noisy[:, None]
        if name in biases and matched is None:
            biases[name] = biases[name].sparing(true_rows[name], table.columns[name])
    for name, step in biases.items():
        factors[names.index(name)] /= step.unit * step.base_slope
        if step.true is not None:
            is_noisy = np.isnan(step.true) | (np.array(names) != name)[:, None]
            pattern = pattern * is_noisy * is_noisy[:, None]
    if pattern.shape[2] > 1 and np.all(pattern == pattern[:, :, :1]):
        pattern = pattern[:, :, :1].copy()
    noise = Noise.positive(names, stated.matrix * np.outer(factors, factors), pattern)
    for name in noise.variables:
        _require_continuous(table.columns[name])
    units = row_index.units(None, n_outside)[0]
    if stated.is_relative:
        return _from_reliability(noise, table, units, recorded.sampling_weights)

    scales = table.scales(noise.variables)
    error = NormalError(replace(noise, cov=noise.cov / np.outer(scales, scales)))
    detail = ""
    if not variances:
        detail += ", for a mean of readings" * bool(np.any((pattern > 0) & (pattern < 1)))
        detail += ", none where the true value is used" * bool(np.any(pattern.diagonal() == 0))
    detail += ", differing by row" * (pattern.shape[2] > 1)
    if readings is None or matched is None:
        return BoundError((error, *biases.values()), units, f"known{detail}")

    where = "in the study" if matched.people.max() >= 0 else "outside the study"
    detail += "".join(
        f", in units of {name} ({scale:.4g} times the readings)"
        for name, scale in zip(names, matched.scales, strict=True)
        if abs(scale - 1) > 1e-9
    )
    source = f"from {readings.kind} of {readings.n_people:,} people {where}{detail}"
    found = list(source_checks.departures(readings, matched, noise, recorded, row_index, outcomes))
    # Choosing people by their reading would set off the other checks too, with the wrong remedy.
    notes = tuple(source_checks.selection(readings, matched, stated.use_true, recorded, row_index))
    departures = () if notes else tuple(d for d in found if isinstance(d, Departure))
    notes = notes or tuple(note for note in found if isinstance(note, str))
    notes = (
        *matched.notes,
        *notes,
        *source_checks.unweighted(readings, matched, recorded, row_index),
    )
    if row_index.frame is None and (
        readings.key or not np.isin(row_index.positions, matched.people).all()
    ):
        listed = [column for columns in readings.columns.values() for column in columns]
        notes += tuple(
            source_checks.unsaved([readings.key] if readings.key else listed, recorded, row_index)
        )
    error = replace(error, origin="readings")
    if readings.kind == "validation":
        own = zip(names, matched.shares[:, 0] == 0, strict=True)
        true_rows = {name: rows for name, rows in own if rows.any()}
    if not stated.propagate or not (noise.variables or biases):
        known = (replace(step, system=None) for step in biases.values())
        return BoundError(
            (error, *known), units, f"{source}; taken as known", notes, departures, true_rows
        )
    people, slots = (
        np.flatnonzero(readings.counts.any(axis=(0, 1))),
        np.zeros(len(readings.index), int),
    )
    units, slots[people] = row_index.units(matched.people[people], n_outside)
    kept = [names.index(name) for name in noise.variables]
    factors = factors[kept] / scales
    entries = list(combinations_with_replacement(range(len(kept)), 2))
    entries = [(i, j) for i, j in entries if i == j or not readings.is_diagonal]
    systems = tuple(
        LinearSystem(
            people,
            readings.products[None, kept[i], kept[j], people] * factors[i] * factors[j],
            readings.counts[None, None, kept[i], kept[j], people],
        ).placed(slots)
        for i, j in entries
    )
    steps = [replace(b, system=b.system and b.system.placed(slots)) for b in biases.values()]
    error, source = (
        replace(error, entries=tuple(entries), systems=systems),
        f"{source}; uncertainty included",
    )
    return BoundError((error, *steps), units, source, notes, departures, true_rows)


def _from_reliability(
    noise: Noise, table: AtomTable, units: SamplingUnits, weights: Array
) -> BoundError:
    """The error is a share of the sample's variance, so it varies between samples as that does."""
    every, slots = np.broadcast_to(weights, (1, units.n_rows)), np.arange(units.n_rows)
    systems = tuple(
        LinearSystem(slots, share * _squared_deviations(table, name, every[0]) * every, every[None])
        for name, share in zip(noise.variables, np.diag(noise.cov), strict=True)
    )
    noise = replace(noise, cov=np.diag([system.solution()[0] for system in systems]))
    entries = tuple((j, j) for j in range(len(systems)))
    return BoundError(
        (NormalError(noise, entries, systems, "reliability"),), units, "from reliability"
    )


def _squared_deviations(table: AtomTable, name: str, weights: Array) -> Array:
    values = table.standardised(name)
    deviations = values - np.average(values, weights=weights)
    return np.asarray(deviations**2 * len(values) / (len(values) - 1))


def observed_variance(table: AtomTable, name: str, weights: Array) -> float:
    """In standardised units, with the divisor n − 1."""
    every = np.broadcast_to(weights, len(table.standardised(name)))
    return float(np.average(_squared_deviations(table, name, every), weights=every))


def _require_continuous(column: Column) -> None:
    name = column.name
    if column.is_numeric and column.values.min() == column.values.max():
        raise CSModelsError(f"{name!r} is constant among the analysed rows. Check subset.")
    if not column.is_numeric or column.has_two_values_at_most():
        raise CSModelsError(
            f"me_cov gives {name!r} an error, but it is binary or categorical. That is "
            f"misclassification: pass misclassified={{{name!r}: Misclassification(...)}} instead. "
            "If it is a measurement, convert it to numbers."
        )


def _by_row(stated: StatedError, row_index: RowIndex) -> tuple[dict[str, Array], dict[str, Array]]:
    """Return the variances that differ by row, and the stated numbers of readings."""
    vectors = {}
    for argument, value in stated.vectors.items():
        vectors[argument] = values = row_index.column(value, argument).numbers("The column")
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
