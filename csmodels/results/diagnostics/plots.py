"""The panels of the diagnostic figure."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from csmodels import arguments
from csmodels.checks.confounding import BALANCED
from csmodels.core.arrays import Array
from csmodels.errors import CSModelsError
from csmodels.results.reports.legends import add_legend
from csmodels.results.reports.plotting import label_log_axis, panels, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_GUIDE: dict[str, Any] = {"color": "0.55", "linewidth": 0.8, "zorder": 0}
_MAX_POINTS = 20_000


def of_propensity(name: str, table: pd.DataFrame) -> list[tuple[str, Callable[[Axes], None]]]:
    kinds = {"residuals": _residuals, "qq": _qq, "scale": _scale, "leverage": _leverage}
    return [(kind, partial(panel, plain(name), table)) for kind, panel in kinds.items()]


def draw(
    available: list[tuple[str, Callable[[Axes], None]]], ax: Any, which: Any, columns: int = 4
) -> Figure:
    if not available:
        raise CSModelsError("This model has no weights and no terms, so there is nothing to plot.")
    if which is not None:
        names = dict(available)
        wanted = which if isinstance(which, list | tuple) and which else [which]
        wanted = [arguments.choice("which", kind, names) for kind in wanted]
        available = [pair for kind in wanted for pair in available if pair[0] == kind]
    figure, axes = panels(ax, len(available), columns, size=(3.7, 3.2))
    for panel_axes, (_, panel) in zip(axes, available, strict=True):
        panel(panel_axes)
        panel_axes.title.set_fontsize("medium")
    return figure


def _scatter(ax: Axes, x: Any, y: Any) -> None:
    """Very many points are thinned evenly, but the extremes in either direction are kept."""
    x = np.asarray(x)
    y = np.asarray(y)
    if len(x) > _MAX_POINTS:
        ends = [np.argsort(values)[np.r_[:500, -500:0]] for values in (x, y)]
        kept = np.unique(np.concatenate([np.arange(0, len(x), len(x) // _MAX_POINTS + 1), *ends]))
        x = x[kept]
        y = y[kept]
    ax.plot(x, y, "o", color="0.35", markersize=2.5, markeredgewidth=0, alpha=0.6)


def _trend(ax: Axes, x: pd.Series, y: pd.Series) -> list[Array]:
    """Join the means in equal bins of `x`, and return the positions in each bin."""
    bins = np.array_split(np.argsort(x.to_numpy()), int(np.clip(len(x) // 40, 2, 12)))
    ax.plot([x.iloc[b].mean() for b in bins], [y.iloc[b].mean() for b in bins], color="black")
    return bins


def weights(values: pd.Series, size: float, ax: Axes) -> None:
    positive = values[values > 0]
    edges = np.geomspace(positive.min() / 1.01, positive.max() * 1.01, 41)
    ax.hist(positive, bins=edges.tolist(), color="0.6", log=True)
    ax.set_xscale("log")
    label_log_axis(ax.xaxis)
    title = f"Weights: effective size {size:,.0f} of {len(values):,}"
    ax.set(title=title, xlabel="Stabilised weight", ylabel="Rows")


def love(table: pd.DataFrame, measure: str, ax: Axes, title: str = "Balance") -> None:
    table = table.iloc[::-1]
    places = range(len(table))
    if "after" in table:
        ax.hlines(places, table["before"], table["after"], color="0.8", linewidth=1, zorder=1)
    for when, colour, marker in zip(table, ("#D55E00", "#0072B2"), "^o", strict=False):
        ax.plot(
            table[when],
            places,
            marker,
            color=colour,
            label=f"{when} weighting".capitalize(),
            gid="labelled",
        )
    ax.set_yticks(places, [plain(label) for label in table.index], fontsize="small")
    ax.axvline(0, **_GUIDE)
    for threshold in (-BALANCED, BALANCED):
        ax.axvline(threshold, linestyle="--", **_GUIDE)
    ax.set(title=title, xlabel=measure)
    ax.set_ylim(-0.7, len(table) - 0.3, auto=True)
    if "after" in table:
        add_legend(ax, frameon=True)


def fit(groups: pd.DataFrame, outcome: str, ax: Axes) -> None:
    outcome = plain(outcome)
    ax.plot(groups["expected"], groups["observed"], "o", color="black")
    ax.axline((groups["expected"].mean(),) * 2, slope=1, **_GUIDE)
    ax.set(title="Fit in groups of predicted mean")
    ax.set(xlabel=f"Expected mean {outcome}", ylabel=f"Observed mean {outcome}")


def readings(table: pd.DataFrame, ax: Axes) -> None:
    values = table.index.to_numpy()
    ax.bar(values, table["observed"], values[1] - values[0], color="0.82", label="Readings")
    ax.plot(values, table["fitted"], color="black", label="Fitted readings")
    ax.plot(values, table["true"], "--", color="#0072B2", label="True values")
    # The space above the curves is for the legend.
    ax.set(
        title="Model for the true values",
        xlabel=plain(table.index.name),
        ylabel="Density",
        ylim=(0, 1.45 * table.to_numpy().max()),
    )
    ax.legend(frameon=False, fontsize="small", loc="upper right")


def influence(table: pd.DataFrame, ax: Axes) -> None:
    top = table["distance"].head(10).iloc[::-1]
    ax.barh(range(len(top)), top, color="0.6")
    ax.locator_params(axis="x", nbins=4)
    ax.set_yticks(range(len(top)), [plain(label) for label in top.index], fontsize="small")
    ax.set(
        title="Most influential rows", xlabel="Squared distance on the coefficients", ylabel="Row"
    )


def schoenfeld(residuals: pd.Series, coefficient: float, ax: Axes) -> None:
    """Time is spaced by its rank, as in the test."""
    times = residuals.index.to_numpy()
    ranks = pd.Series(np.arange(len(residuals)))
    _scatter(ax, ranks, residuals)
    bins = _trend(ax, ranks, residuals)
    middles, means = (
        np.array([values.iloc[b].mean() for b in bins]) for values in (ranks, residuals)
    )
    reach = 1.96 * np.nan_to_num([residuals.iloc[b].sem() for b in bins])
    ax.fill_between(middles, means - reach, means + reach, color="black", alpha=0.15, linewidth=0)
    # Single residuals scatter so widely that they would flatten any trend.
    height = 2 * np.max(np.abs(means - coefficient) + reach)
    if height > 0:
        ax.set_ylim(coefficient - height, coefficient + height)
    ax.axhline(coefficient, color="#D55E00", linestyle="--", linewidth=1)
    ticks = np.unique(np.linspace(0, len(times) - 1, 5).astype(int))
    ax.set_xticks(ticks, [f"{time:.3g}" if time < 100 else f"{time:.0f}" for time in times[ticks]])
    ax.set(
        title="Proportional hazards",
        xlabel="Time, by rank",
        ylabel=f"Log hazard ratio of {plain(residuals.name)}",
    )


def _residuals(name: str, table: pd.DataFrame, ax: Axes) -> None:
    _scatter(ax, table["fitted"], table["residual"])
    _trend(ax, table["fitted"], table["residual"])
    ax.axhline(0, **_GUIDE)
    ax.set(title="Propensity residuals", xlabel=f"Fitted {name}", ylabel="Standardised residual")


def _qq(name: str, table: pd.DataFrame, ax: Axes) -> None:
    _scatter(
        ax, special.ndtri((np.arange(len(table)) + 0.5) / len(table)), np.sort(table["residual"])
    )
    ax.axline((0, 0), slope=1, **_GUIDE)
    ax.set(title="Normal Q-Q", xlabel="Normal quantile", ylabel=f"Residual of {name}")


def _scale(name: str, table: pd.DataFrame, ax: Axes) -> None:
    size = np.sqrt(table["residual"].abs())
    _scatter(ax, table["fitted"], size)
    _trend(ax, table["fitted"], size)
    ax.set(title="Scale and location", xlabel=f"Fitted {name}", ylabel="Root of absolute residual")


def _leverage(name: str, table: pd.DataFrame, ax: Axes) -> None:
    _scatter(ax, table["leverage"], table["residual"])
    ax.axhline(0, **_GUIDE)
    ax.locator_params(axis="x", nbins=5)
    ax.set(title="Residuals and leverage", xlabel="Leverage", ylabel=f"Residual of {name}")


def bland_altman(name: str, pair: pd.DataFrame, ax: Axes) -> None:
    """Against a true value, the difference is plotted on that, and not on the mean."""
    reading, reference = (pair[column] for column in pair)
    is_true = "true" in pair.columns[1]
    level = reference if is_true else (reading + reference) / 2
    gaps = reading - reference
    _scatter(ax, level, gaps)
    ax.axhline(gaps.mean(), color="black", linewidth=1)
    for side in (-1.96, 1.96):
        ax.axhline(gaps.mean() + side * gaps.std(), color="black", linewidth=1, linestyle="--")
    ax.set(
        title="Bland-Altman", xlabel=f"{pair.columns[1].capitalize() if is_true else 'Mean'} {name}"
    )
    ax.set_ylabel(" − ".join(pair).capitalize())


def differences(name: str, pair: pd.DataFrame, ax: Axes) -> None:
    gaps = pair.iloc[:, 0] - pair.iloc[:, 1]
    _qq(name, pd.DataFrame({"residual": (gaps - gaps.mean()) / gaps.std()}), ax)
    ax.set_ylabel(f"Standardised difference in {name}")


def agreement(name: str, pair: pd.DataFrame, ax: Axes) -> None:
    reading, reference = pair
    _scatter(ax, pair[reference], pair[reading])
    _trend(ax, pair[reference], pair[reading])
    ax.axline((pair[reference].mean(),) * 2, slope=1, **_GUIDE)
    ax.set(
        title="Agreement",
        xlabel=f"{reference.capitalize()} {name}",
        ylabel=f"{reading.capitalize()} {name}",
    )
