"""Spotting a covariate that was computed from an exposure, as Stata and SAS users make squares.

Such a column neither follows a dose nor shares in the correction, and nothing else would say so.
"""

from collections.abc import Collection, Iterator, Mapping

import numpy as np

from csmodels.core.arrays import Array
from csmodels.errors import Finding, warn
from csmodels.frames.columns import Column

# With fewer rows a relation could hold by chance. More than `_MOST_ROWS` add nothing.
_FEWEST_ROWS = 20
_MOST_ROWS = 500
# These bound the search in a wide design, whose columns may all be x1, x10, x11 and so on.
_MOST_NAMESAKES = 10
_MOST_PARTNERS = 50
_MOST_LEVELS = 10


def warn_of_derived(
    columns: Mapping[str, Column],
    sources: Collection[str],
    predictors: Collection[str],
    exempt: Collection[str],
) -> None:
    """Warn of `predictors`, other than those `exempt`, that are functions of one of `sources`.

    Only columns named after the source are examined, so that other models pay nothing.
    """
    for source in sources:
        namesakes = [n for n in predictors if n not in exempt and _is_named_after(n, source)]
        if namesakes:
            predictors = [name for name in predictors if not columns[name].missing.any()]
            namesakes = [name for name in namesakes if name in predictors]
        for name in namesakes[:_MOST_NAMESAKES]:
            others = [columns[other] for other in predictors if other not in (name, source)]
            if _is_derived(columns[name], columns[source], others[:_MOST_PARTNERS]):
                warn(
                    Finding(
                        "derived-column",
                        f"The column {name!r} seems to be computed from {source!r}, but is taken "
                        f"as a separate covariate: it neither follows a dose of {source!r} nor is "
                        "corrected for its error.",
                        f"Write it in the formula instead, as in I({source}^2) or {source}:L. If "
                        "the formula refuses it, drop it, or make it the exposure in place of "
                        f"{source!r}, with an error of its own.",
                    )
                )


def _is_named_after(name: str, source: str) -> bool:
    return source in name or (len(source) >= 3 and source[:3].lower() in name.lower())


def _is_derived(column: Column, source: Column, others: list[Column]) -> bool:
    """Whether `column` is a band, monotone function or polynomial of `source`, or an interaction.

    The interactions tried are those of `source` with each of `others`.
    """
    rows = slice(None, None, len(column.values) // _MOST_ROWS + 1)
    values = column.values[rows]
    exposure = source.values[rows]
    if len(values) < _FEWEST_ROWS or np.ptp(values) == 0 or np.ptp(exposure) == 0:
        return False
    if _is_stepwise(values, exposure, column.is_coded or column.has_two_values_at_most()):
        return True
    if column.is_coded:
        return False
    of_source = _columns(source.take(rows))
    if not source.is_coded and _is_spanned(
        values, [of_source[0] ** power for power in (1, 2, 3, 4)]
    ):
        return True
    return any(
        _is_spanned(values, [*of_source, *other, *(a * b for a in of_source for b in other)])
        and not _is_spanned(values, other)
        for other in _partners(others, rows)
    )


def _is_stepwise(values: Array, exposure: Array, is_band: bool) -> bool:
    """Whether `values` are monotone in the exposure or, if `is_band`, mark intervals of it."""
    order = np.argsort(exposure)
    steps = np.diff(values[order])
    if steps[np.diff(exposure[order]) == 0].any():
        return False
    if not is_band:
        return bool(steps.min() >= 0 or steps.max() <= 0)
    counts = np.unique(values, return_counts=True)[1]
    return bool(counts.min() >= 5 and np.count_nonzero(steps) <= len(counts))


def _partners(others: list[Column], rows: slice) -> Iterator[list[Array]]:
    return (_columns(other.take(rows)) for other in others if len(other.levels) <= _MOST_LEVELS)


def _columns(column: Column) -> list[Array]:
    if column.is_coded:
        codes = range(min(len(column.levels), _MOST_LEVELS))
        return [(column.values == code).astype(float) for code in codes]
    return [_standardised(column.values)]


def _standardised(values: Array) -> Array:
    return np.asarray((values - values.mean()) / (np.ptp(values) or 1.0))


def _is_spanned(values: Array, columns: list[Array]) -> bool:
    """Whether `values` are a linear combination of `columns` and a constant.

    The tolerance is loose enough for a column that was kept in float32.
    """
    basis = np.column_stack([np.ones(len(values)), *columns])
    target = _standardised(values)
    if 2 * basis.shape[1] > len(values):
        return False
    residual = target - basis @ np.linalg.lstsq(basis, target, rcond=None)[0]
    return bool(np.abs(residual).max() < 1e-5)
