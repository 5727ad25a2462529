"""What the study's own rows say against an error that was estimated from readings."""

import contextlib
from collections.abc import Collection, Iterator
from dataclasses import replace

import numpy as np

from csmodels.core.arrays import Array
from csmodels.core.evidence import MATERIAL
from csmodels.errors import CSModelsError, Finding, listing
from csmodels.fitting.spec import ModelSpec
from csmodels.frames.columns import Column
from csmodels.frames.row_index import RowIndex
from csmodels.measurement.linear_system import LinearSystem
from csmodels.measurement.readings.dependence import (
    Departure,
    covariate_departures,
    shape_departures,
    unlike_the_rest,
)
from csmodels.measurement.readings.matching import Match, aligned_values
from csmodels.measurement.readings.sampling import change_under, chosen_by_reading, lacks_weights
from csmodels.measurement.readings.tables import Readings
from csmodels.parts.cohort import Cohort
from csmodels.parts.covariates import modifying_atoms
from csmodels.parts.noise import Noise


def check_source(
    readings: Readings, matched: Match, noise: Noise, use_true: bool, spec: ModelSpec
) -> tuple[list[Finding], tuple[Departure, ...]]:
    """Return findings, and departures from normal and even error that may or may not matter."""
    recorded = spec.problem.recorded
    row_index = spec.row_index
    departures = list[Departure]()
    findings = list(_selection(readings, matched, use_true, recorded, row_index))
    # Choosing people by their reading would set off the other checks too, with the wrong remedy.
    if not findings:
        for result in _departures(readings, matched, noise, spec):
            if isinstance(result, Departure):
                departures.append(result)
            else:
                findings.append(result)
    findings += _unweighted(readings, matched, recorded, row_index)
    if row_index.frame is None and readings.key:
        findings += unsaved([readings.key], recorded, row_index)
    elif row_index.frame is None and not np.isin(row_index.positions, matched.people).all():
        listed = [column for columns in readings.columns.values() for column in columns]
        findings += unsaved(listed, recorded, row_index)
    return [*matched.findings, *findings], tuple(departures)


def _exact(readings: Readings, recorded: Cohort) -> dict[str, Column]:
    columns = recorded.table.columns.items()
    return {n: c for n, c in columns if n not in readings.columns and not c.missing.any()}


def _departures(
    readings: Readings, matched: Match, noise: Noise, spec: ModelSpec
) -> Iterator[Finding | Departure]:
    row_index = spec.row_index
    outcomes = spec.outcome_factor.variables
    exact = _exact(readings, spec.problem.recorded)
    readings = readings.representative()
    adjusted = aligned_values(
        readings.values if readings.adjusted is None else readings.adjusted,
        matched.people,
        row_index,
    )
    for series, aligned, scale in zip(
        readings.by_variable(adjusted=True), adjusted, matched.scales, strict=True
    ):
        scale = 1.0 if series.is_validation and series.name in readings.biases else scale
        if series.name not in noise.variables:
            continue
        position = noise.variables.index(series.name)
        multipliers = noise.pattern[position, position]
        yield from shape_departures(series, scale, multipliers)
        if matched.people.max() >= 0:
            is_analysed = np.isin(matched.people, row_index.positions)
            multiplier = 0.0 if series.name in outcomes else float(multipliers.mean())
            yield from unlike_the_rest(series, is_analysed, multiplier)
            series = replace(series, values=aligned[: len(series.columns)])
            if series.blurs is not None:
                blurs = aligned_values(series.blurs[None, None], matched.people, row_index)
                series = replace(series, blurs=blurs[0, 0])
            beside = exact
        else:
            beside = _readable(readings, exact)
        if beside and np.sum((~np.isnan(series.values)).sum(axis=0) > 1) > 1:
            modifiers = _modifiers(series.name, spec)
            yield from covariate_departures(
                series, beside, exact, outcomes, modifiers, scale**2 * multipliers
            )


def _modifiers(name: str, spec: ModelSpec) -> list[str]:
    """The variables that interact with this one or, if it is the outcome, with an exposure."""
    problem = spec.problem
    names = problem.exposures if name in spec.outcome_factor.variables else [name]
    table = problem.recorded.table
    return table.variables(a for n in names for a in modifying_atoms(table, problem.design, n))


def _readable(readings: Readings, names: Collection[str]) -> dict[str, Column]:
    """A pilot's covariates are optional, so one that cannot be read is passed over."""
    columns = {}
    frame = readings.frame
    for name in names:
        if frame is not None and list(frame.columns).count(name) == 1:
            with contextlib.suppress(CSModelsError):
                columns[name] = Column.read(name, frame[name])
    return columns


def _selection(
    readings: Readings, matched: Match, use_true: bool, recorded: Cohort, row_index: RowIndex
) -> Iterator[Finding]:
    """Warn if members of the study were given further readings because of their first."""
    if matched.people.max() < 0:
        return
    weights = readings.weights
    if weights is not None:
        weights = np.nan_to_num(
            aligned_values(weights[None, None], matched.people, row_index)[0, 0]
        )
    for j, series in enumerate(readings.by_variable()):
        aligned = matched.aligned[j, : len(series.columns)]
        is_single = matched.shares[j].max(0) == 1
        analysed = (
            recorded.table.columns[series.name].values - matched.origins[j]
        ) / matched.scales[j]
        yield from chosen_by_reading(
            replace(series, values=aligned),
            np.where(is_single, analysed, aligned[0]),
            use_true or not is_single.all(),
            weights,
            recorded.sampling_weights,
            _exact(readings, recorded).values(),
        )


def _unweighted(
    readings: Readings, matched: Match, recorded: Cohort, row_index: RowIndex
) -> Iterator[Finding]:
    """Warn if the model's sampling weights would have changed the estimate of the error."""
    if readings.weights is not None or len(recorded.sampling_weights) == 1:
        return
    weights = weights_of(matched.people, recorded, row_index)
    method = f"from_{readings.kind}"
    for j, series in enumerate(readings.by_variable()):
        people = np.flatnonzero(readings.counts[j, j])
        sums = readings.products[None, j, j, people], readings.counts[None, None, j, j, people]
        in_rows = np.mean(np.sum(matched.shares[j] ** 2, axis=0))
        bias = readings.biases.get(series.name)
        slope_change = 0.0
        if bias is not None and bias.design is not None and bias.system is not None:
            slope_change = change_under(bias.system, weights)[-1] / bias.slope
        if series.matters(in_rows * change_under(LinearSystem(people, *sums), weights)[0]):
            yield lacks_weights(f"The error variance of {series.name!r}", method)
        elif abs(slope_change) > MATERIAL:
            yield lacks_weights(f"The bias slope of {series.name!r}", method)


def weights_of(people: Array, recorded: Cohort, row_index: RowIndex) -> Array:
    """The sampling weight of each position in the data, or 0 for one that is not analysed."""
    weights = np.zeros(len(row_index.index) + 1)
    weights[row_index.positions] = recorded.sampling_weights
    return np.asarray(weights[people])


def unsaved(names: Collection[str], recorded: Cohort, row_index: RowIndex) -> Iterator[Finding]:
    """Warn if a reopened result lacks these columns, which its data had."""
    if row_index.frame is None and set(names) <= set(recorded.table.scope.column_names):
        yield Finding(
            "unsaved-columns",
            f"A saved result no longer has the data's columns {listing(names)}, by which these "
            "people are matched to its rows, so this refit may differ from the original's.",
            "Fit the model again from the data, and refit that.",
        )
