"""Whether the people whose readings show the error stand for the study's population."""

from collections.abc import Iterable, Iterator

import numpy as np

from csmodels.core.arrays import Array
from csmodels.core.evidence import is_clear, mean_gaps
from csmodels.errors import Finding, NoSolutionError
from csmodels.frames.columns import Column
from csmodels.measurement.linear_system import LinearSystem
from csmodels.measurement.readings.refutation import VariableReadings

# A gap in the readings' mean, in standard deviations, or in their variance, as a share. At a
# reliability of 0.7, the second moves a bias slope by about 5%.
_LARGE_GAP = 0.2
_FEWEST_PEOPLE = 20
_MOST_ROWS = 20_000
_MOST_LEVELS = 20
_MOST_COLUMNS = 100


def chosen_by_reading(
    series: VariableReadings,
    first: Array,
    is_mixed: bool,
    own_weights: Array | None,
    sampling_weights: Array,
    exact: Iterable[Column],
) -> Iterator[Finding]:
    """Warn if people seem to have been given further readings because of their first.

    `series` is aligned with the analysed rows, and `first` is each one's first reading.

    `is_mixed` says that the analysed column holds better values for those who have them. People may
    be chosen by any of the `exact` variables, the outcome included, so those are allowed for.
    """
    shows_error = (~np.isnan(series.values)).sum(axis=0) > 1
    rows = np.flatnonzero(~np.isnan(first))
    rows = rows[:: len(rows) // _MOST_ROWS + 1] if shows_error.sum() > _MOST_ROWS else rows
    if min(shows_error[rows].sum(), (~shows_error[rows]).sum()) < _FEWEST_PEOPLE:
        return
    whole = np.broadcast_to(sampling_weights, len(first))[rows]
    part = shows_error[rows] * (whole if own_weights is None or is_mixed else own_weights[rows])
    usable = (column.take(rows) for column in exact if len(column.levels) <= _MOST_LEVELS)
    numbers = [values for column in usable for values in column.as_numbers().values()]
    given = np.array([np.ones(len(rows)), *(_standardised(v) for v in numbers[:_MOST_COLUMNS])])
    weighted = given * whole
    reading = _standardised(first[rows])
    residuals = reading - np.linalg.lstsq(weighted @ given.T, weighted @ reading, 1e-10)[0] @ given
    if not part.any():
        return
    variance = np.average(residuals**2, weights=whole)
    if variance < 1e-9:
        return
    gaps, terms = mean_gaps(
        np.array([residuals / variance**0.5, residuals**2 / variance]), part, whole
    )
    if not np.any((np.abs(gaps) > _LARGE_GAP) & is_clear(terms)):
        return
    who = "have further readings"
    method = "from_replicates"
    if series.is_validation:
        who = "were validated"
        method = "from_validation"
    remedy = f"pass {method} weights= the inverse of each one's chance of being chosen."
    if is_mixed:
        remedy = f"analyse everyone's {series.columns[0]!r} as it is, and {remedy}"
    yield Finding(
        "chosen-by-reading",
        f"The people who {who} differ from the rest in their reading of {series.name!r}. If "
        "they were chosen by it, their errors are not typical, and the correction is biased.",
        f"Then {remedy} That needs everyone to have had some chance.",
    )


def _standardised(values: Array) -> Array:
    return np.asarray((values - values.mean()) / (values.std() or 1.0))


def change_under(system: LinearSystem, weights: Array) -> Array:
    """How far sampling `weights`, by person, would move an estimate; 0 unless that is clear.

    People outside the analysed rows have a weight of 0.
    """
    slot_weights = weights[system.slots]
    is_member = slot_weights > 0
    nothing = np.zeros(len(system.targets))
    if is_member.sum() < _FEWEST_PEOPLE:
        return nothing
    try:
        unweighted = system.solution((weights > 0) * 1.0)
        weighted = system.solution(weights)
    except NoSolutionError:
        return nothing
    scores = system.targets - np.einsum("ijn,j->in", system.products, unweighted)
    terms = (scores * (slot_weights - slot_weights[is_member].mean()))[:, is_member]
    return weighted - unweighted if is_clear(terms).any() else nothing


def lacks_weights(what: str, method: str) -> Finding:
    return Finding(
        "unweighted-readings",
        f"{what} differs between people of high and of low sampling weight, but was estimated "
        "without the weights, so the correction is biased.",
        f"Pass {method} the model's weights= too.",
    )
