"""Recognising, in the study's data, the people and the readings behind an estimated error."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from csmodels.core.arrays import Array
from csmodels.core.evidence import mostly_agree
from csmodels.errors import Finding
from csmodels.frames.columns import Column
from csmodels.frames.row_index import RowIndex
from csmodels.measurement.readings.agreement import Form, disagreement, form_of, means, other_spread
from csmodels.measurement.readings.tables import Readings, read_values

# With fewer values than this, two lists could coincide by chance.
_FEWEST_VALUES = 10


@dataclass(frozen=True, eq=False)
class Match:
    """How the analysed columns relate to the readings.

    `people` gives each person's position in the study's data, or −1. A column is `origins` plus
    `scales` times its readings, and `shares`, by (variable, reading, row), is the weight of each
    reading's error in it. `aligned` holds the readings of the analysed rows, where the two are of
    the same people.
    """

    people: Array
    origins: Array
    scales: Array
    shares: Array
    aligned: Array
    findings: list[Finding]


def match(
    readings: Readings,
    source: str,
    columns: Mapping[str, Column],
    row_index: RowIndex,
    counts: Mapping[str, Array],
) -> Match:
    """Work out who the readings' people are, and how each analysed column was made from them.

    `counts` are the numbers of readings that the user says each analysed value averages.
    """
    analysed = [columns[name].values for name in readings.columns]

    def forms(values: Array) -> list[Form | None]:
        return list(map(form_of, readings.by_variable(), values, analysed))

    people = row_index.located(readings.index, source, readings.key)
    aligned = aligned_values(readings.values, people, row_index)
    aligned_forms = forms(aligned)
    if source == "auto" and not any(aligned_forms):
        by_value = _by_value(readings, analysed[0], row_index)
        if by_value is not None:
            people = by_value
            aligned = aligned_values(readings.values, by_value, row_index)
            aligned_forms = forms(aligned)
    is_member = all(aligned_forms)
    in_data = aligned
    forms_in_data = aligned_forms
    if all(name in row_index.data.columns for names in readings.columns.values() for name in names):
        theirs = read_values(row_index.data, readings.columns)
        inside = people >= 0
        is_member = all(
            # A reading that is also the model's variable may have been rescaled since.
            (name == variable and aligned_forms[j] is not None)
            or mostly_agree(readings.values[j, k, inside], theirs[j, k, people[inside]])
            for j, (variable, names) in enumerate(readings.columns.items())
            for k, name in enumerate(names)
        )
        in_data = theirs[:, :, row_index.positions]
        forms_in_data = forms(in_data)

    origins, scales = np.ones((2, len(analysed)))
    shares = np.zeros_like(aligned)
    findings = []
    for j, series in enumerate(readings.by_variable()):
        count = counts.get(series.name)
        form, values = (
            (forms_in_data[j], in_data[j]) if forms_in_data[j] else (aligned_forms[j], aligned[j])
        )
        units = aligned_forms[j] or form or Form(0)
        origins[j] = units.origin
        scales[j] = units.scale
        if (
            form is None
            and count is not None
            and series.name in readings.biases
            and not series.is_validation
        ):
            # A mean of k readings is taken to be that of the first k visits, whose shifts it has.
            shares[j] = np.arange(len(aligned[j]))[:, None] < count
            shares[j] /= shares[j].sum(axis=0)
        elif form is None:
            shares[j, 0] = 1.0
        else:
            shares[j] = form.shares(series, values, analysed[j])
        # None until some comparison is possible.
        verdict = None if aligned_forms[j] else disagreement(series, aligned[j], analysed[j], count)
        if verdict is None and form is None:
            verdict = disagreement(series, in_data[j], analysed[j], count)
        if verdict is None and not aligned_forms[j]:
            is_open = form is None and count is None
            spread = other_spread(series, analysed[j] / scales[j], may_be_mean=is_open)
            verdict = None if spread is None else [spread]
        if verdict is None and form is not None and count is not None:
            wrong = _wrong_count(series.name, shares[j], count, values)
            verdict = None if wrong is None else [wrong]
        findings += verdict or []
    if source == "auto" and not is_member:
        people = np.full(len(people), -1)
    return Match(
        people,
        origins,
        scales,
        shares,
        aligned if (people >= 0).any() else aligned * np.nan,
        findings,
    )


def _wrong_count(name: str, shares: Array, count: Array, values: Array) -> Finding | None:
    rows = ~np.isnan(values).all(axis=0) & shares.any(axis=0)
    if not rows.any():
        return None
    seen = (shares**2).sum(axis=0)[rows].mean()
    stated = (1 / count * rows)[rows].mean()
    if abs(stated / seen - 1) < 0.1:
        return None
    return Finding(
        "wrong-count",
        f"for_mean says that {name!r} averages {1 / stated:.2g} readings, but its values are those "
        f"of {1 / seen:.2g}.",
        "Leave for_mean out, and the readings are counted for you.",
    )


def aligned_values(readings: Array, people: Array, row_index: RowIndex) -> Array:
    values = np.full((*readings.shape[:2], len(row_index.index) + 1), np.nan)
    values[:, :, people] = readings
    return values[:, :, row_index.positions]


def _by_value(readings: Readings, analysed: Array, row_index: RowIndex) -> Array | None:
    """Find people by their value of the first variable, as a merge or a sort renumbers rows."""
    series = readings.by_variable()[0]
    column = np.full(len(row_index.index), np.nan)
    column[row_index.positions] = analysed
    if series.name in row_index.data.columns:
        column = Column.read(series.name, row_index.data[series.name]).values
    rows = _in_order(column)
    candidates = [*series.values, *([] if series.is_validation else [means(series.values)])]
    best = None
    most = _FEWEST_VALUES - 1
    for candidate in candidates:
        ordered = _in_order(candidate)
        if min(len(ordered), len(rows)) > most:
            places = _places(candidate[ordered], column[rows])
            if np.sum(places >= 0) > most:
                best = np.full(len(candidate), -1)
                most = int(np.sum(places >= 0))
                best[ordered] = np.where(places >= 0, rows[places], -1)
    return best


def _in_order(values: Array) -> Array:
    """Return the positions of the finite values, from the least to the greatest."""
    return np.argsort(values, kind="stable")[: np.count_nonzero(np.isfinite(values))]


def _places(wanted: Array, among: Array) -> Array:
    """Locate one sorted list in another, or give −1 throughout unless that is beyond chance."""
    nowhere = np.full(len(wanted), -1)
    if not (wanted.std() > 0 and among.std() > 0):
        return nowhere
    if len(wanted) == len(among):
        first, second = ((values - values.mean()) / values.std() for values in (wanted, among))
        if np.abs(first - second).max() < 1e-5:
            return np.arange(len(wanted))
    tolerance = 1e-10 * np.abs(among).max()
    if any(np.mean(np.diff(values) <= tolerance) > 0.1 for values in (wanted, among)):
        return nowhere
    places = np.minimum(np.searchsorted(among, wanted - tolerance), len(among) - 1)
    is_found = np.abs(among[places] - wanted) <= tolerance
    is_enough = is_found.sum() > 0.6 * min(len(wanted), len(among))
    return np.where(is_found, places, -1) if is_enough else nowhere
