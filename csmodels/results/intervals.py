"""Intervals and contrasts, as columns of a table."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from scipy import optimize, special

from csmodels import arguments
from csmodels.core.arrays import Array
from csmodels.core.estimates import Estimates
from csmodels.core.links import IDENTITY, LOG, LOGIT, Link
from csmodels.errors import CSModelsError, listing

# A DataFrame costs a tenth of a refit to make, so tables are plain columns until the last step.
Columns: TypeAlias = dict[str, Array]
# A contrast is a difference on the scale of this link.
SCALES = {"difference": IDENTITY, "ratio": LOG, "odds-ratio": LOGIT}
CONTRAST_COLUMNS = ("estimate", "std_err", "pvalue", "ci_lower", "ci_upper")
_SUP_DRAWS = 2**14
# A band's memory grows as the square of its rows, and its time as the cube.
_MOST_BAND_ROWS = 5000
# Two means, or their influences, that differ by no more than these shares differ only by rounding.
_SAME_MEAN, _SAME_INFLUENCE = 1e-13, 1e-9


def columns_of(frame: pd.DataFrame) -> Columns:
    return {name: series.to_numpy() for name, series in frame.items()}


def side_by_side(left: Columns, right: Columns) -> Columns:
    if clash := [name for name in left if name in right]:
        raise CSModelsError(
            f"The column {listing(clash)} has the name of a column of results. Rename it."
        )
    return {**left, **right}


def p_values(estimates: Estimates) -> Array:
    lower = -np.abs(t_statistics(estimates))
    df = estimates.df
    tails = np.where(np.isinf(df), special.ndtr(lower), special.stdtr(df, lower))
    return np.asarray(2 * tails)


def t_statistics(estimates: Estimates) -> Array:
    """An estimate that is exactly 0 with no variance, as a dose against itself is, gives 0."""
    values = estimates.values
    se = estimates.se
    with np.errstate(divide="ignore"):
        return np.asarray(values / np.where((se == 0) & (values == 0), 1.0, se))


def limits(estimates: Estimates, alpha: float, link: Link = IDENTITY) -> tuple[Array, Array]:
    """Build intervals on the link scale, so that they stay in range."""
    tail = arguments.proportion("alpha", alpha) / 2
    values = estimates.values
    df = estimates.df
    reach = -np.where(np.isinf(df), special.ndtri(tail), special.stdtrit(df, tail)) * estimates.se
    # A mean that has rounded to the edge of its range has no place on the link scale.
    inside = (values > link.lower) & (values < link.upper)
    with np.errstate(all="ignore"):
        eta = link.transform(np.where(inside, values, 0.5))
        step = reach / link.derivatives(eta, 1)[1]
        lower = np.where(inside, link.mean(eta - step), np.maximum(values - reach, link.lower))
        upper = np.where(inside, link.mean(eta + step), np.minimum(values + reach, link.upper))
    return np.minimum(lower, values), np.maximum(upper, values)


def simultaneous_alpha(estimates: Estimates, alpha: float) -> float:
    """Return the pointwise level at which all the intervals cover together (sup-t).

    Fixed Sobol points make it repeatable. Each draw's radius is integrated exactly, which leaves
    only its direction to be sampled.
    """
    from scipy.stats import qmc

    alpha = arguments.proportion("alpha", alpha)
    if len(estimates.values) > _MOST_BAND_ROWS:
        raise CSModelsError(
            f"A simultaneous band over {len(estimates.values):,} rows is past the limit of "
            f"{_MOST_BAND_ROWS:,}. Ask for fewer doses, times or subgroups, or leave out "
            "simultaneous."
        )
    varying = estimates.se > 0
    if varying.sum() < 2:
        return alpha
    se = estimates.se[varying]
    values, vectors = np.linalg.eigh(estimates.cov()[np.ix_(varying, varying)] / np.outer(se, se))
    kept = values > 1e-8 * values[-1]
    root = (vectors[:, kept] * np.sqrt(values[kept]))[:, ::-1]
    rank = int(kept.sum())
    # The offset keeps the points off 0, ½ and 1, where they would have no direction.
    draws = special.ndtri(qmc.Sobol(rank, scramble=False).random(_SUP_DRAWS) + 0.5 / _SUP_DRAWS)
    draws /= np.linalg.norm(draws, axis=1, keepdims=True)
    reach = np.concatenate([np.abs(part @ root.T).max(axis=1) for part in np.split(draws, 16)])

    def excess(critical: float) -> float:
        return float(special.chdtrc(rank, (critical / reach) ** 2).mean()) - alpha

    critical = optimize.brentq(excess, 0.0, 2 * np.sqrt(special.chdtri(rank, alpha)))
    return min(float(2 * special.ndtr(-critical)), alpha)


# These are known only against a reference dose. Each has its scales, with the default first.
RELATIVE_MEASURES = {"hazard": ["ratio"], "odds": ["odds-ratio", "ratio"]}


def read_scale(scale: Any, measure: str) -> str:
    allowed = (RELATIVE_MEASURES | {"rmst": ["difference", "ratio"]}).get(measure, list(SCALES))
    return allowed[0] if scale is None else arguments.choice("scale", scale, allowed)


def contrasted(estimates: Estimates, first: Array, second: Array, scale: str) -> Estimates:
    """Return differences on the `scale`'s link, between the means at two lists of positions.

    A dose against itself, or against another where the curve is flat, gives exactly 0. Otherwise
    its p-value would be that of one rounding error over another.
    """
    link = SCALES[scale]

    def difference(means: Array) -> tuple[Array, Callable[[Array], Array]]:
        if not link.covers(means):
            needed = "positive" if link is LOG else "between 0 and 1"
            raise CSModelsError(
                f"scale={scale!r} needs means that are {needed}, but they run from "
                f"{means.min():.4g} to {means.max():.4g}. Use scale='difference', a link that "
                "keeps the mean in that range, or for a risk a later time."
            )
        eta = link.transform(means)
        slopes = np.broadcast_to(1 / link.derivatives(eta, 1)[1], len(eta))[:, None]
        is_tied = np.isclose(means[first], means[second], rtol=_SAME_MEAN, atol=0)
        tied = np.flatnonzero(is_tied)

        def derivative(influence: Array) -> Array:
            gaps = slopes[first] * influence[first] - slopes[second] * influence[second]
            # Two groups may also have equal means by chance, and those keep their variance.
            sizes = np.abs(slopes[first[tied]] * influence[first[tied]]).sum(axis=1)
            gaps[tied[np.abs(gaps[tied]).sum(axis=1) <= _SAME_INFLUENCE * sizes]] = 0.0
            return np.asarray(gaps)

        return np.where(is_tied, 0.0, eta[first] - eta[second]), derivative

    return estimates.mapped(difference)


def mean_columns(estimates: Estimates, link: Link, alpha: float) -> Columns:
    columns = estimates.values, estimates.se, *limits(estimates, alpha, link)
    return dict(zip(("mean", "mean_se", "mean_ci_lower", "mean_ci_upper"), columns, strict=True))


def contrast_columns(estimates: Estimates, scale: str, alpha: float) -> Columns:
    """Ratios get their interval and p-value on the log scale, and `std_err` on their own."""
    back = IDENTITY if scale == "difference" else LOG
    with np.errstate(over="ignore"):
        value, slope = back.derivatives(estimates.values, 1)
        lower, upper = map(back.mean, limits(estimates, alpha))
    columns = value, slope * estimates.se, p_values(estimates), lower, upper
    return dict(zip(CONTRAST_COLUMNS, columns, strict=True))


def e_values(columns: Columns) -> Columns:
    """VanderWeele and Ding's, for each ratio and for its confidence limit nearer to 1."""

    def e_value(ratio: Array) -> Array:
        away = np.maximum(ratio, 1 / ratio)
        return np.asarray(away + np.sqrt(away * (away - 1)))

    nearest = np.clip(1.0, columns["ci_lower"], columns["ci_upper"])
    return {"e_value": e_value(columns["estimate"]), "e_value_ci": e_value(nearest)}
