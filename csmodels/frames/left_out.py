"""Whether the rows dropped for missing values plainly differ from those that are analysed."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from csmodels.core.arrays import Array
from csmodels.core.evidence import MATERIAL, is_clear
from csmodels.errors import Finding, listing
from csmodels.frames.columns import Column
from csmodels.frames.selection import Selection

# How far dropping rows may move a mean, in standard deviations, or an outcome's rate, as a share.
_LARGE_SHIFT = 0.1
_NEARLY_ALL = 0.95
_MOST_LEVELS = 20
_MOST_OUTCOMES = 5
# A list of causes that is missing this often is more likely blank for those with no event.
_MOSTLY_BLANK = 1 / 3


@dataclass(frozen=True)
class _Difference:
    """How the dropped rows differ from the rest in one variable or level.

    It matters if `size` exceeds 1. `terms` has a value for each row, and has mean 0 if rows are
    dropped at random.
    """

    size: float
    description: str
    terms: Array


def left_out(
    selection: Selection,
    columns: Mapping[str, Column],
    outcomes: Collection[str],
    compared: Collection[str],
    takes_dropout: bool,
) -> Iterator[Finding]:
    """Yield a finding if the dropped rows differ clearly, and by enough to matter.

    `columns` hold every row of the frame. `compared` are outcomes that the formula tests with ==.
    """
    row_index = selection.row_index
    weights = selection.weights
    is_dropped = weights > 0
    is_dropped[row_index.positions] = False
    if not is_dropped.any():
        return
    costs = {name: int(np.sum(gap & is_dropped)) for name, gap in selection.gaps}
    causes = sorted((name for name in costs if costs[name]), key=lambda name: -costs[name])
    blank = [name for name in causes[:1] if name in compared]
    differences = [
        difference
        for name, column in columns.items()
        for difference in _differences(column, name in outcomes, is_dropped, weights)
    ]
    large = sorted((d for d in differences if d.size > 1), key=lambda d: -d.size)
    clear = (d for d in large if _is_clear(selection, d.terms, len(differences)))
    finding = next((f"they differ from the rest: {d.description}" for d in clear), None)
    if finding is None:
        for name in blank:
            is_yes_or_no = len(columns[name].factorised()[1]) == 2
            if not is_yes_or_no and costs[name] > _MOSTLY_BLANK * np.count_nonzero(weights):
                finding = "they may be the people with no event"
    if finding is None:
        return
    remedy = (
        "Impute the values and pool() the fits, or pass weights= the inverse of each row's chance "
        "of being complete. If only the complete rows are meant, select them with subset=."
    )
    if takes_dropout and causes[0] in outcomes:
        remedy = (
            "To weight for those who lack only the outcome, pass dropout= a formula for what "
            f"predicts that, as in '~ A + L'. Or {remedy[0].lower()}{remedy[1:]}"
        )
    if blank:
        remedy = (
            f"If a blank {blank[0]!r} means no event, write {blank[0]} %in% c(...) in place of ==. "
            f"Otherwise, {remedy[0].lower()}{remedy[1:]}"
        )
    yield (
        Finding(
            "dropped-rows",
            f"{is_dropped.sum():,} of {np.count_nonzero(weights):,} rows are dropped for missing "
            f"values of {listing(causes, 3)}, and {finding}. The results describe the complete "
            "rows, and may be biased for the whole study.",
            remedy,
        )
    )


def _differences(
    column: Column, is_outcome: bool, is_dropped: Array, weights: Array
) -> Iterator[_Difference]:
    weights = weights * (~column.missing & np.isfinite(column.values))
    dropped = weights * is_dropped
    kept = weights * ~is_dropped
    if not dropped.any() or not kept.any():
        return
    share = dropped.sum() / weights.sum()
    for level, values in _features(column, is_outcome, weights > 0):
        theirs, rest, mean = (values @ group / group.sum() for group in (dropped, kept, weights))
        limit = _LARGE_SHIFT * np.sqrt((values - mean) ** 2 @ weights / weights.sum())
        if level is None:
            text = f"their mean {column.name!r} is {theirs:.4g}, against {rest:.4g}"
        else:
            text = f"{column.name!r} is {level!r} in {theirs:.0%} of them, against {rest:.0%}"
            if is_outcome:
                is_one_outcome = theirs > _NEARLY_ALL
                limit = (MATERIAL if is_one_outcome else _LARGE_SHIFT) * min(mean, 1 - mean)
        if limit > 0:
            terms = weights * (is_dropped - share) * (values - mean)
            yield _Difference(abs(rest - mean) / limit, text, terms)


def _features(column: Column, is_outcome: bool, is_seen: Array) -> Iterator[tuple[object, Array]]:
    """Yield the values themselves, or each level and its indicator."""
    if column.is_coded or is_outcome or column.kind == "boolean":
        codes, levels = column.factorised()
        if len(levels) <= (_MOST_LEVELS if column.is_coded else _MOST_OUTCOMES):
            for code, level in enumerate(levels):
                yield level, (codes == code).astype(float)
            return
    if not column.is_coded:
        yield None, np.where(is_seen, column.values, 0.0)


def _is_clear(selection: Selection, terms: Array, tests: int) -> bool:
    survey = selection.row_index.survey
    if survey is not None:
        in_design = survey.cluster_of >= 0
        terms = np.bincount(survey.cluster_of[in_design], terms[in_design])
    return bool(is_clear(terms, tests=tests).any())
