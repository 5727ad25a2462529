"""Applying a stated error covariance to the analysed rows."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from itertools import combinations_with_replacement

import numpy as np

from csmodels.core.arrays import Array
from csmodels.core.evidence import is_clear
from csmodels.core.units import SamplingUnits
from csmodels.errors import CSModelsError, Finding, suggestion
from csmodels.fitting.spec import ModelSpec
from csmodels.frames.columns import Column
from csmodels.frames.row_index import RowIndex
from csmodels.measurement.bias import bias_steps
from csmodels.measurement.classical import NormalError
from csmodels.measurement.linear_system import LinearSystem
from csmodels.measurement.readings.matching import Match, match
from csmodels.measurement.readings.tables import Readings
from csmodels.measurement.source_checks import check_source
from csmodels.measurement.stated import StatedError
from csmodels.parts.cohort import Cohort, squared_deviations
from csmodels.parts.measurement import Measurement
from csmodels.parts.noise import Noise


def require_in_formulas(names: Collection[str], variables: Collection[str]) -> None:
    for name in names:
        if name not in variables:
            raise CSModelsError(
                f"me_cov names {name!r}, which is on the right side of no formula for the outcome "
                f"or an exposure, and is not the outcome. {suggestion(name, variables)}"
            )


def _matched(
    stated: StatedError, columns: Mapping[str, Column], row_index: RowIndex
) -> Match | None:
    """Match any readings to the analysed rows, after checking that the variables are continuous."""
    if stated.readings or stated.biases:
        for name in stated.names:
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
    stated: StatedError, spec: ModelSpec, n_outside: int, true_rows: dict[str, Array]
) -> tuple[list[Measurement], SamplingUnits]:
    """Return the error and any biases, and the sampling units that people with readings join.

    `n_outside` units are already taken by people outside the analysed rows. `true_rows` marks the
    rows in which an earlier error found a column to hold true values.
    """
    recorded = spec.problem.recorded
    row_index = spec.row_index
    names = stated.names
    table = recorded.table
    variances, counts = _by_row(stated, row_index)
    matched = _matched(stated, table.columns, row_index)
    biases = {step.name: step for step in bias_steps(stated, matched, table.columns, row_index)}
    for name, bias in stated.biases.items():
        biases[name] = replace(biases[name], description=bias.described(), published=bias.published)
        if name in true_rows and matched is None:
            biases[name] = biases[name].sparing(true_rows[name], table.columns[name])

    outcome = _mismeasured_outcome(stated, spec)
    if outcome in biases:
        biases[outcome] = replace(biases[outcome], is_outcome=True)

    # `factors` take each error from the units in which it was given to those of the true values.
    pattern = _pattern(names, variances, counts)
    factors = np.ones(len(names))
    if matched is not None:
        pattern = _pattern_of_readings(names, matched.shares, counts)
        factors = matched.scales.copy()
    for name in true_rows.keys() & names:
        pattern = _without_error(pattern, names.index(name), true_rows[name])
    for name, step in biases.items():
        factors[names.index(name)] /= step.unit * step.base_slope
        if step.true is not None:
            pattern = _without_error(pattern, names.index(name), ~np.isnan(step.true))
    if pattern.shape[2] > 1 and np.all(pattern == pattern[:, :, :1]):
        pattern = pattern[:, :, :1].copy()
    whole_noise = Noise.positive(names, stated.matrix * np.outer(factors, factors), pattern)
    for name in whole_noise.variables:
        _require_continuous(table.columns[name])
    noise = whole_noise.among([name for name in whole_noise.variables if name != outcome])

    units = row_index.units(None, n_outside)[0]
    error = NormalError(
        noise,
        names=tuple(name for name in names if name != outcome),
        findings=(*stated.findings, *_outcome_note(outcome, outcome in stated.biases)),
        true_rows=true_rows,
        published=tuple(use for use in stated.published if use.variable in noise.variables),
    )
    if stated.is_relative:
        return [_from_reliability(error, recorded)], units
    scales = table.scales(noise.variables)
    error = replace(error, noise=replace(noise, cov=noise.cov / np.outer(scales, scales)))
    detail = _described_pattern(pattern, is_stated_by_row=bool(variances))
    if stated.readings is None or matched is None:
        return [replace(error, source=f"known{detail}"), *biases.values()], units

    readings = stated.readings
    error = _with_readings(error, stated, readings, matched, spec, whole_noise, detail)
    if not stated.propagate or not (noise.variables or biases):
        return [error, *(replace(step, system=None) for step in biases.values())], units
    people = readings.people
    slots = np.zeros(len(readings.index), int)
    units, slots[people] = row_index.units(matched.people[people], n_outside)
    kept = [names.index(name) for name in noise.variables]
    factors = factors[kept] / scales
    pairs = combinations_with_replacement(range(len(kept)), 2)
    entries = tuple((i, j) for i, j in pairs if i == j or not readings.is_diagonal)
    systems = tuple(
        LinearSystem(
            people,
            readings.products[None, kept[i], kept[j], people] * factors[i] * factors[j],
            readings.counts[None, None, kept[i], kept[j], people],
        ).placed(slots)
        for i, j in entries
    )
    placed = [replace(b, system=b.system and b.system.placed(slots)) for b in biases.values()]
    return [replace(error, entries=entries, systems=systems, is_propagated=True), *placed], units


def _mismeasured_outcome(stated: StatedError, spec: ModelSpec) -> str | None:
    """Return the outcome's name if ``me_cov`` has it, unless its error cannot be corrected."""
    left = spec.outcome_factor
    for name in (name for name in stated.names if name in left.variables):
        if not left.is_column or spec.problem.outcome.has_baseline:
            raise CSModelsError(
                f"me_cov names {name!r}, which is part of the outcome {left.label}. Only a "
                "continuous outcome that is a plain column is corrected. Make such a column, or "
                "for a binary outcome use misclassified."
            )
        _require_continuous(spec.problem.recorded.table.columns[name])
        if _is_correlated(stated, stated.names.index(name)):
            raise CSModelsError(
                f"The error in the outcome {name!r} is correlated with another variable's, which "
                "these models cannot correct. Write the regression for CSEquations, which can."
            )
        return name
    return None


def _is_correlated(stated: StatedError, position: int) -> bool:
    """An estimated covariance is never exactly 0, so the readings must show it clearly."""
    readings = stated.readings
    if readings is None:
        return bool(np.delete(stated.matrix[position], position).any())
    values = readings.values if readings.adjusted is None else readings.adjusted
    errors = values[:, 0] - values[:, 1]
    products = np.delete(errors * errors[position], position, axis=0)
    return any(
        is_clear(row[~np.isnan(row)]).any() for row in products if np.sum(~np.isnan(row)) > 4
    )


def _outcome_note(outcome: str | None, has_bias: bool) -> list[Finding]:
    if outcome is None or has_bias:
        return []
    found = (
        f"Classical error in the outcome {outcome!r} needs no correction: it biases no mean, and "
        "the standard errors already include it."
    )
    return [Finding("outcome-error", found, severity="note")]


def _without_error(pattern: Array, variable: int, rows: Array) -> Array:
    """Take one variable's error, and its covariances, out of some rows."""
    is_noisy = ~rows | (np.arange(len(pattern)) != variable)[:, None]
    return np.asarray(pattern * is_noisy * is_noisy[:, None])


def _described_pattern(pattern: Array, is_stated_by_row: bool) -> str:
    detail = ""
    if not is_stated_by_row and np.any((pattern > 0) & (pattern < 1)):
        detail += ", for a mean of readings"
    if not is_stated_by_row and np.any(pattern.diagonal() == 0):
        detail += ", none where the true value is used"
    if pattern.shape[2] > 1:
        detail += ", differing by row"
    return detail


def _with_readings(
    error: NormalError,
    stated: StatedError,
    readings: Readings,
    matched: Match,
    spec: ModelSpec,
    whole_noise: Noise,
    detail: str,
) -> NormalError:
    """Say where an estimated error came from, and what the study's rows say against it."""
    where = "in the study" if matched.people.max() >= 0 else "outside the study"
    for name, scale in zip(stated.names, matched.scales, strict=True):
        if abs(scale - 1) > 1e-9:
            detail += f", in units of {name} ({scale:.4g} times the readings)"
    true_rows = dict(error.true_rows)
    if readings.kind == "validation":
        is_true = zip(stated.names, matched.shares[:, 0] == 0, strict=True)
        true_rows |= {name: rows for name, rows in is_true if rows.any()}
    for name in true_rows.keys() & readings.references.keys():
        raise CSModelsError(
            f"In some rows, {name!r} holds the reference's readings, whose error is another. "
            "Analyse the measured column in every row, or the reference with from_replicates."
        )
    for name, reference in readings.references.items():
        detail += f"; the reference for {name} is {reference.described()}"
    findings, departures = check_source(readings, matched, whole_noise, stated.use_true, spec)
    departures = tuple(d for d in departures if d.variable in error.noise.variables)
    return replace(
        error,
        origin="readings",
        stated=stated if stated.published else None,
        source=f"from {readings.kind} of {readings.n_people:,} people {where}{detail}",
        findings=(*error.findings, *findings),
        departures=departures,
        true_rows=true_rows,
    )


def _from_reliability(error: NormalError, recorded: Cohort) -> NormalError:
    """Turn shares of the observed variance into error variances, with equations for them.

    The observed variance is an estimate, so its sampling error enters the standard errors.
    """
    table = recorded.table
    noise = error.noise
    slots = np.arange(recorded.n_rows)
    weights = np.broadcast_to(recorded.sampling_weights, (1, recorded.n_rows))
    systems = tuple(
        LinearSystem(
            slots, share * squared_deviations(table, name, weights[0]) * weights, weights[None]
        )
        for name, share in zip(noise.variables, np.diag(noise.cov), strict=True)
    )
    return replace(
        error,
        noise=replace(noise, cov=np.diag([system.solution()[0] for system in systems])),
        entries=tuple((j, j) for j in range(len(systems))),
        systems=systems,
        origin="reliability",
        source="from reliability",
    )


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
        values = row_index.column(value, argument).numbers("The column")
        vectors[argument] = values
        least = 1 if argument.startswith("for_mean") else 0
        if not np.isfinite(values).all() or values.min() < least:
            raise CSModelsError(
                f"{argument} must be finite and at least {least} in every analysed row, "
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
    """Return each row's multiplier of the covariance, by (variable, variable, row)."""
    if not names:
        return np.ones((0, 0, 1))
    sd = _rows([np.sqrt(variances.get(name, 1.0)) for name in names])
    averaged = _rows([counts.get(name, 1.0) for name in names])
    return np.asarray(sd[:, None] * sd / np.maximum(averaged[:, None], averaged))


def _pattern_of_readings(
    names: tuple[str, ...], shares: Array, counts: Mapping[str, Array]
) -> Array:
    """As `_pattern`, from the `shares` of each reading in each analysed value.

    Means of nⱼ and nₖ readings, of which nⱼₖ share an occasion, covary by σⱼₖ nⱼₖ / (nⱼ nₖ).

    Where the user gives a number of readings, the shorter list is taken to be part of the longer.
    """
    multipliers = np.einsum("jrn,krn->jkn", shares, shares)
    diagonal = _rows([multipliers[j, j] for j in range(len(names))])
    for j, name in enumerate(names):
        if name in counts:
            diagonal[j] = (diagonal[j] > 0) / counts[name]
    is_stated = np.array([name in counts for name in names])[:, None]
    return np.where(
        is_stated[:, None] | is_stated, np.minimum(diagonal[:, None], diagonal), multipliers
    )


def _rows(values: list[Array | float]) -> Array:
    return np.array(np.broadcast_arrays(*map(np.atleast_1d, values)), dtype=float)
