"""Whether an analysed column is one of its readings, their mean, or something else."""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy import special

from csmodels.core.arrays import Array
from csmodels.core.evidence import FALSE_ALARM, FEW_SLIPS, centred, is_clear
from csmodels.errors import Finding, listing
from csmodels.measurement.readings.refutation import VariableReadings

# Distances between a column and a reading, in error standard deviations. A rounded copy is
# within the first, and one within the second has the reading's error to about 4%.
SAME = 0.1
NEAR = 0.2
_IDENTICAL = 1e-4
# A pilot's standard deviation may differ from the study's by this factor without a warning.
OTHER_UNITS = 1.8
MEAN = -1
TRUE_WHERE_KNOWN = -2


@dataclass(frozen=True)
class Form:
    """How an analysed column was made from its readings.

    The column is `origin` + `scale` × a value. `reading` says which value: the position of one
    reading, `MEAN`, or `TRUE_WHERE_KNOWN`.
    """

    reading: int
    scale: float = 1.0
    origin: float = 0.0

    def shares(self, series: VariableReadings, values: Array, analysed: Array) -> Array:
        """Return the weight of each reading's error in each row."""
        shares = np.zeros_like(values)
        if series.is_validation:
            is_true = _nearer_true(values, (analysed - self.origin) / self.scale)
            shares[0] = 1.0 if self.reading == 0 else ~is_true
        elif self.reading == MEAN:
            shares[:] = ~np.isnan(values)
            shares[0, ~shares.any(axis=0)] = 1.0
            shares /= shares.sum(axis=0)
        else:
            shares[self.reading] = 1.0
        return shares


def means(values: Array) -> Array:
    counts = (~np.isnan(values)).sum(axis=0)
    return np.asarray(np.nansum(values, axis=0) / np.where(counts > 0, counts, np.nan))


def _nearer_true(values: Array, analysed: Array) -> Array:
    from_measured, from_true = np.abs(values[:2] - analysed)
    return np.asarray(from_true <= np.where(np.isnan(from_measured), np.inf, from_measured))


def form_of(series: VariableReadings, values: Array, analysed: Array) -> Form | None:
    """Return the form that reproduces the `analysed` column, or None if none does.

    `values` are the analysed rows' readings, by (reading, row). A column that was centred or
    rescaled is still recognised.
    """
    sd = np.sqrt(series.variance)
    candidates = dict(enumerate(values[: len(series.columns)]))
    if series.is_validation:
        candidates[TRUE_WHERE_KNOWN] = np.where(_nearer_true(values, analysed), *values[1::-1])
    else:
        candidates[MEAN] = means(values)
        # Rows with one reading cannot tell a mean from a single reading.
        several = (~np.isnan(values)).sum(axis=0) > 1
        analysed = np.where(several, analysed, np.nan) if several.any() else analysed
    # An exact match comes first, as readings with many ties all agree in most rows.
    for may_slip, may_move in itertools.product((False, True), repeat=2):
        fit = _fitted_to_most if may_slip else _fitted
        close = []
        for key, candidate in candidates.items():
            is_mixed = key == TRUE_WHERE_KNOWN
            if is_mixed and may_move:
                continue
            distance, form = fit(key, candidate, analysed, may_move)
            is_rounded = not (may_move or is_mixed) and _is_rounded(
                series, candidate, analysed, may_slip
            )
            if is_rounded or distance <= (_IDENTICAL if is_mixed else SAME) * sd:
                gaps = np.abs((analysed - form.origin) / form.scale - candidate)
                slips = np.sum(gaps > NEAR * sd) if may_slip else 0
                close.append(((slips, is_mixed, distance), form))
        if close:
            return min(close, key=lambda ranked: ranked[0])[1]
    return None


def _is_rounded(
    series: VariableReadings, candidate: Array, analysed: Array, may_slip: bool
) -> bool:
    """Whether the column is the candidate to its nearest unit, and that adds little error."""
    both = ~np.isnan(candidate + analysed)
    gaps = np.abs(candidate - analysed)[both]
    if len(gaps) < 20 or series.matters(np.median(gaps) ** 2):
        return False
    steps = np.diff(np.unique(analysed[both]))
    unit = float(np.median(steps)) if len(steps) > 4 else 0.0
    is_close = np.mean(gaps > unit / 2 * (1 + 1e-6)) <= (FEW_SLIPS if may_slip else 0)
    return bool(is_close and 0 < unit < 3 * np.sqrt(series.variance)) and not series.matters(
        unit**2 / 12
    )


def _fitted_to_most(
    reading: int, candidate: Array, analysed: Array, may_move: bool
) -> tuple[float, Form]:
    """As `_fitted`, without the few rows that fit worst, which may have been edited or mistyped."""
    both = ~np.isnan(candidate + analysed)
    x = candidate[both]
    y = analysed[both]
    n_kept = len(x) - int(FEW_SLIPS * len(x))
    if n_kept == len(x):
        return np.inf, Form(reading)
    # A gross slip would sway the first line, so that leaves out the extreme values.
    spreads = [np.abs(v - np.median(v)) / (v.std() or 1.0) for v in (x, y)]
    gaps = np.maximum(*spreads) if may_move else np.abs(y - x)
    for _ in range(3 if may_move else 1):
        kept = np.argpartition(gaps, n_kept)[:n_kept]
        distance, form = _fitted(reading, x[kept], y[kept], may_move)
        gaps = np.abs((y - form.origin) / form.scale - x)
    # Agreement on one value that nearly everyone has, such as 0, shows nothing.
    return (distance if np.ptp(x[kept]) > 0 else np.inf), form


def _fitted(reading: int, candidate: Array, analysed: Array, may_move: bool) -> tuple[float, Form]:
    """Return a form's root mean square distance from the column, and the form.

    The distance is in the readings' units. With `may_move`, the origin and scale are fitted.
    """
    both = ~np.isnan(candidate + analysed)
    x = candidate[both]
    y = analysed[both]
    scale = 1.0
    origin = 0.0
    if may_move and len(x) >= 8 and np.ptp(x) > 0 and np.ptp(y) > 0:
        scale = float(centred(x) @ y / (centred(x) @ centred(x))) or 1.0
        # Rounding must not pass for a change of units.
        misfit = np.std(y - scale * x) / y.std()
        if misfit > 1e-9 and misfit > abs(scale - 1) / 4:
            scale = 1.0
        origin = float(np.mean(y - scale * x))
    elif may_move or not len(x):
        return np.inf, Form(reading)
    return float(np.sqrt(np.mean(((y - origin) / scale - x) ** 2))), Form(reading, scale, origin)


def disagreement(
    series: VariableReadings, values: Array, analysed: Array, count: Array | None
) -> list[Finding] | None:
    """Return findings about a column that matches no `Form` of its readings.

    An empty list means that it could be one more reading. None means that the readings are not
    those of the same people, so nothing can be said.
    """
    name = series.name
    columns = series.columns
    values = values[: len(series.columns)]
    level = values[1] if series.is_validation else means(values)
    rows = ~np.isnan(level)
    if rows.sum() < 8 or not _is_related(level[rows], analysed[rows]):
        return None
    sd = np.sqrt(series.variance)
    column = analysed[rows]
    singles = values[:1] if series.is_validation else values
    is_near = min(_fitted(0, one, analysed, may_move=True)[0] for one in singles) < NEAR * sd
    if is_near and abs(np.log(column.std() / level[rows].std())) < np.log(1.25):
        return []
    with np.errstate(all="ignore"):
        logs = means(np.log(singles))
    is_mean_of_logs = np.isfinite(logs[rows]).all() and _fitted(0, logs, analysed, True)[0] < 1e-6
    if is_mean_of_logs or any(_is_monotone(one, analysed) for one in (level, *singles)):
        return [
            Finding(
                "transformed-column",
                f"{name!r} is a transform of its readings {listing(columns)}, such as their log or "
                "a coarse rounding, so their error variance is not its own.",
                "Transform each reading in the same way, and estimate the error from those.",
            )
        ]
    of_level = 0.0 if series.is_validation else 1 / (~np.isnan(values[:, rows])).sum(axis=0)
    of_column = 1.0 if count is None else np.broadcast_to(1 / count, len(rows))[rows]
    expected = series.variance * (of_level + of_column)
    gaps = centred(column - level[rows]) ** 2 - expected
    # The error variance is itself an estimate, from about as many people.
    least = 4 * np.sum(np.broadcast_to(expected, len(gaps)) ** 2)
    if not (series.matters(gaps.mean()) and is_clear(gaps, least_variance=least).any()):
        return []
    if gaps.mean() > 0:
        return [
            Finding(
                "column-unlike-readings",
                f"{name!r} lies further from its readings {listing(columns)} than their error "
                "explains, so their error variance is not its own.",
                "Give the readings its units and its adjustments, and estimate the error from "
                "those.",
            )
        ]
    if count is not None and not series.is_validation:
        return []
    return [
        Finding(
            "unmatched-average",
            f"{name!r} looks like an average of readings, or partly like true values, but is not "
            f"{'' if series.is_validation else 'the mean of '}{listing(singles_of(series))}, so it "
            "is given the error of a single reading.",
            "If it is an average, say of how many with ErrorCovariance.for_mean. Otherwise give "
            "each row's error variance in me_cov.",
        )
    ]


def singles_of(series: VariableReadings) -> tuple[str, ...]:
    return series.columns[:1] if series.is_validation else series.columns


def _is_related(level: Array, analysed: Array) -> bool:
    if np.ptp(level) == 0 or np.ptp(analysed) == 0:
        return False
    r = min(abs(np.corrcoef(level, analysed)[0, 1]), 1 - 1e-12)
    return bool(r > 0.3 and np.arctanh(r) * np.sqrt(len(level) - 3) > 5)


def _is_monotone(candidate: Array, analysed: Array) -> bool:
    both = ~np.isnan(candidate)
    steps = np.diff(analysed[both][np.lexsort((analysed[both], candidate[both]))])
    is_monotone = len(steps) > 20 and (steps.min() >= 0 or steps.max() <= 0)
    # Capping a few extreme values leaves the rest as they were.
    return bool(is_monotone and np.mean(analysed[both] == candidate[both]) < 0.5)


def other_spread(series: VariableReadings, analysed: Array, may_be_mean: bool) -> Finding | None:
    """Compare a column with other people's readings, by their variances alone."""
    name = series.name
    columns = singles_of(series)
    values = series.values[: len(columns)]
    level = means(values)
    n = np.count_nonzero(~np.isnan(level))
    reading_variance = np.nanvar(values)
    column_variance = analysed.var()
    if n < 5 or not column_variance > 0 or reading_variance < 1.5 * series.variance:
        return None  # Repeats of a few specimens say nothing of a population's spread.
    kurtosis = np.nanmean(centred(level[~np.isnan(level)]) ** 4) / np.nanvar(level) ** 2
    kurtosis = max(kurtosis, np.mean(centred(analysed) ** 4) / column_variance**2, 3.0)
    se = np.sqrt((kurtosis - 1) * (1 / (n - 2) + 1 / len(analysed)))
    ratio = np.log(column_variance / reading_variance)
    if abs(ratio) < -special.ndtri(FALSE_ALARM / 2) * se:
        return None
    if abs(ratio) > 2 * np.log(OTHER_UNITS):
        return Finding(
            "transformed-column",
            f"{name!r} has a standard deviation of {np.sqrt(column_variance):.3g}, but its "
            f"readings {listing(columns)} have {np.sqrt(reading_variance):.3g}.",
            "If it was rescaled or logged, their error variance is not its own: transform each "
            "reading in the same way first.",
        )
    is_like_mean = abs(np.log(column_variance / np.nanvar(level))) < max(3 * se, abs(ratio) / 5)
    if may_be_mean and is_like_mean and series.matters(reading_variance - column_variance):
        return Finding(
            "unmatched-average",
            f"{name!r} varies as a mean of {listing(columns)} does, but its rows cannot be matched "
            "to those readings, so it is given the error of a single reading.",
            "Keep the readings as columns of the data, or say how many it averages with "
            "ErrorCovariance.for_mean, which may be 1.",
        )
    return None
