"""The paper's figures, in black and grey."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from csmodels.datasets import Study2
from csmodels.simulation.paper import studies
from csmodels.simulation.paper.tables import HEADINGS

# The grey of a box, and the marker and dashes of a line.
STYLES = {
    studies.ORACLE: ("1.0", "x", ":"),
    studies.NAIVE: ("0.87", "^", "--"),
    studies.CALIBRATION: ("0.72", "s", "-."),
    studies.SIMEX: ("0.56", "D", (0, (5, 1, 1, 1, 1, 1))),
    studies.CORRECTED: ("0.38", "o", "-"),
    studies.PROPAGATED: ("0.87", "s", "--"),
}
NAMES = {studies.CALIBRATION: "Regression calibration", studies.CORRECTED: "Corrected score"}
NAMES[studies.PROPAGATED] = "Corrected score, with the pilot's uncertainty"

Draw = Callable[[pd.DataFrame, pd.DataFrame], Figure]


def _panels(rows: int, columns: int, **shared: bool | str) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(10, 1 + 2.8 * rows), layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False, **shared)  # type: ignore[call-overload]
    return figure, list(axes.flat)


def _reference(ax: Axes, level: float) -> None:
    ax.axhline(level, color="0.6", linewidth=0.8, zorder=0)


def _line(ax: Axes, x: object, y: pd.Series, method: str, label: str, filled: bool = True) -> None:
    grey, marker, dashes = STYLES[method]
    ax.plot(
        np.asarray(x),
        y.to_numpy(),
        label=label,
        color="black" if filled else "0.5",
        linestyle=dashes,
        linewidth=1,
        marker=marker,
        markersize=4.5,
        markerfacecolor=grey if filled else "none",
    )


def _boxes(ax: Axes, replicates: pd.DataFrame, by: str) -> list[Patch]:
    """Draw the estimates of each method at each level, and count those outside the frame."""
    used = replicates[(replicates["error"] == "") & (replicates["variant"] == studies.SANDWICH)]
    levels = list(replicates[by].unique())
    methods = [method for method in STYLES if (replicates["method"] == method).any()]
    boxes = {key: rows["estimate"].to_numpy() for key, rows in used.groupby([by, "method"])}
    quartiles = np.array([np.quantile(values, [0.25, 0.75]) for values in boxes.values()])
    reach = 2.5 * np.diff(quartiles)[:, 0]
    low, high = (quartiles[:, 0] - reach).min(), (quartiles[:, 1] + reach).max()
    width = 0.8 / len(methods)
    for (level, method), values in boxes.items():
        position = levels.index(level) + (methods.index(method) - (len(methods) - 1) / 2) * width
        drawn = ax.boxplot(
            values[:, None],
            positions=[position],
            widths=0.8 * width,
            patch_artist=True,
            boxprops={"facecolor": STYLES[method][0], "linewidth": 0.7},
            medianprops={"color": "black"},
            whiskerprops={"linewidth": 0.7},
            showcaps=False,
            flierprops={"marker": ".", "markersize": 2, "markeredgecolor": "0.4"},
        )
        (dots,) = drawn["fliers"]
        shown = [value for value in dots.get_ydata() if low <= value <= high]
        dots.set_data([position] * len(shown), shown)
        for outside, edge, side in ((values > high, high, "bottom"), (values < low, low, "top")):
            if outside.any():
                ax.text(position, edge, f"+{outside.sum()}", ha="center", va=side, size=7)
    margin = 0.05 * (high - low)
    estimand, truth = used.iloc[0][["estimand", "truth"]]
    _reference(ax, truth)
    ax.set_xticks(range(len(levels)), [str(level) for level in levels])
    ax.set(xlim=(-0.5, len(levels) - 0.5), ylim=(low - margin, high + margin))
    ax.set(xlabel=HEADINGS.get(by, by.capitalize()), ylabel=f"Estimate of {estimand}")
    return [
        Patch(facecolor=STYLES[method][0], edgecolor="black", label=NAMES.get(method, method))
        for method in methods
    ]


def _legend(figure: Figure, handles: list[Patch]) -> None:
    figure.legend(handles=handles, loc="outside upper center", ncols=5, frameon=False)


def curve_bias(replicates: pd.DataFrame, table: pd.DataFrame) -> Figure:
    figure, axes = _panels(1, table["n"].nunique(), sharey=True)
    doses = dict(zip(studies.CURVE, studies.DOSES, strict=True))
    for ax, (n, panel) in zip(axes, table.groupby("n"), strict=True):
        for method, rows in panel.groupby("method", sort=False):
            label = NAMES.get(method, method)
            _line(ax, rows["estimand"].map(doses), rows["bias"] / 100, method, label)
        _reference(ax, 0)
        # The paper's range: the naive bias leaves it at both ends.
        ax.set(title=f"n = {n}", xlabel="Dose a", ylim=(-0.18, 0.18))
    axes[0].set_ylabel("Bias of η(a)")
    handles, labels = axes[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside upper center", ncols=5, frameon=False)
    return figure


def coefficients(replicates: pd.DataFrame, table: pd.DataFrame) -> Figure:
    figure, axes = _panels(1, len(studies.MSM))
    for ax, estimand in zip(axes, studies.MSM, strict=True):
        handles = _boxes(ax, replicates[replicates["estimand"] == estimand], "n")
    _legend(figure, handles)
    return figure


def estimators(replicates: pd.DataFrame, table: pd.DataFrame) -> Figure:
    figure, axes = _panels(1, len(studies.ESTIMATORS))
    for ax, estimator in zip(axes, studies.ESTIMATORS, strict=True):
        names = {f"{m} {estimator}, {studies.BOTH_CORRECT}": m for m in studies.METHODS}
        rows = replicates.assign(method=replicates["method"].map(names)).dropna(subset="method")
        handles = _boxes(ax, rows, "n")
        ax.set_title(estimator)
    _legend(figure, handles)
    return figure


def slope_and_coverage(by: str, replicates: pd.DataFrame, table: pd.DataFrame) -> Figure:
    figure, (left, right) = _panels(1, 2)
    _legend(figure, _boxes(left, replicates[replicates["estimand"] == "γ1"], by))
    for method, rows in table[table["estimand"] == "γ1"].groupby("method", sort=False):
        _line(right, rows[by], rows["coverage_bc"], method, f"{method}, bias-corrected", False)
        _line(right, rows[by], rows["coverage"], method, f"{method}, sandwich")
    _reference(right, 95)
    right.set(xlabel=left.get_xlabel(), ylabel="Coverage of 95% intervals (%)")
    right.legend(fontsize=8)
    return figure


def exposures(replicates: pd.DataFrame, table: pd.DataFrame) -> Figure:
    """Show where positivity fails, in one data set from each design."""
    designs = {None: "Study 2: L²", "linear": "Linear: 4L", "quadratic": "Quadratic: 4L²"}
    figure, axes = _panels(len(designs), 4, sharex=True, sharey=True)
    figure.set_figheight(7.5)
    for row, (design, label) in enumerate(designs.items()):
        data = Study2(near_positivity=design).sample(8000, rng=0)
        for quartile, people in data.groupby(pd.qcut(data["L"], 4, labels=False)):
            ax = axes[4 * row + quartile]
            ax.plot(people["A1_true"], people["A2_true"], "k.", markersize=2, alpha=0.2)
            _reference(ax, 0)
            ax.axvline(0, color="0.6", linewidth=0.8, zorder=0)
            ax.set(title="" if row else f"Quartile {quartile + 1} of L")
            ax.set(xlabel="A1", ylabel=f"{label}\nA2")
            ax.label_outer()
    return figure


FIGURES: dict[str, Draw] = {
    "study1": curve_bias,
    "study2": coefficients,
    "study3": estimators,
    "reliability": partial(slope_and_coverage, "reliability"),
    "estimated-covariance": partial(slope_and_coverage, "pilot_size"),
    "near-positivity": exposures,
    "multiplicative": partial(slope_and_coverage, "reliability"),
    "two-phase": partial(slope_and_coverage, "subcohort"),
}
