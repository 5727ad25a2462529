"""A dose-response curve, as a table and as a plot."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import pandas as pd

from csmodels import arguments
from csmodels.core.estimates import Estimates
from csmodels.errors import CSModelsError
from csmodels.outcomes.links import LINKS
from csmodels.results.intervals import (
    Columns,
    contrast_columns,
    mean_columns,
    side_by_side,
    simultaneous_alpha,
)
from csmodels.results.reports import plotting

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MAX_LINES = 12


class DoseResponse:
    """The mean outcome if everyone had each dose, or its contrast with a reference dose.

    ``results.dose_response()`` makes it.
    """

    def __init__(self, labels: Columns, estimates: Estimates, description: dict[str, Any]) -> None:
        # `description` has the outcome, link, exposures, discrete ones, scale and reference dose.
        self._labels, self._estimates, self._description = labels, estimates, description

    def summary_frame(self, alpha: float = 0.05, simultaneous: bool = False) -> pd.DataFrame:
        """Return one row per dose, and per subgroup.

        After the dose columns come ``mean``, ``mean_se``, ``mean_ci_lower`` and
        ``mean_ci_upper``. Against a reference dose they are ``estimate``, ``std_err``,
        ``pvalue``, ``ci_lower`` and ``ci_upper``.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.
        simultaneous : bool
            Give a sup-t band, which covers all the rows together. P-values stay pointwise.
        """
        return pd.DataFrame(self._columns(alpha, simultaneous))

    def _columns(self, alpha: float, simultaneous: bool) -> Columns:
        return side_by_side(self._labels, self._values(alpha, simultaneous))

    def _values(self, alpha: float, simultaneous: bool) -> Columns:
        estimates, scale = self._estimates, self._description["scale"]
        if arguments.flag("simultaneous", simultaneous):
            alpha = simultaneous_alpha(estimates, alpha)
        if scale is not None:
            return contrast_columns(estimates, scale, alpha)
        return mean_columns(estimates, LINKS[self._description["link"]], alpha)

    def cov(self) -> pd.DataFrame:
        """Return the covariance of the estimates, in the order of `summary_frame`'s rows."""
        cov = self._estimates.cov()
        if self._description["scale"] not in (None, "difference"):
            ratios = self._values(0.05, False)["estimate"]
            cov = cov * ratios * ratios[:, None]
        return pd.DataFrame(cov)

    def plot(
        self,
        ax: Any = None,
        *,
        alpha: float = 0.05,
        simultaneous: bool = False,
        x: str | None = None,
    ) -> Figure:
        """Draw the curve with its confidence band, and return the figure.

        `x` is the exposure, or "time", on the horizontal axis: by default, the one with the most
        distinct values. Subgroups and the values of other exposures each get a line.
        """
        figure, (axes,) = plotting.panels(ax)
        self._draw(axes, alpha, simultaneous, x)
        kind = "simultaneous" if simultaneous else "pointwise"
        axes.set_title(f"{100 * (1 - alpha):g}% {kind} intervals", loc="right", fontsize="small")
        plotting.add_legend(axes)
        return figure

    def _draw(
        self,
        ax: Axes,
        alpha: float,
        simultaneous: bool = False,
        x: str | None = None,
        among: tuple[int, int] = (0, 1),
        name: str = "",
        has_band: bool = True,
    ) -> None:
        """`among` says which of how many curves on these axes this is."""
        labels, about = pd.DataFrame(self._labels), self._description
        times = about.get("times")
        axes = [*about["exposures"], *["time"] * (times is not None and len(times) > 1)]
        if x is None:
            x = max(axes, key=lambda column: labels[column].nunique())
        arguments.choice("x", x, axes)
        values = pd.DataFrame(self._values(alpha, simultaneous))
        values = values[[values.columns[0], *values.columns[-2:]]]
        others = [column for column in labels if column != x and labels[column].nunique() > 1]
        lines = list(labels.groupby(others, sort=False)) if others else [((), labels)]
        if len(labels) > 1 and (len(lines) > _MAX_LINES or len(lines) == len(labels)):
            # The doses follow a path on which several exposures change together.
            others = [column for column in others if column not in about["exposures"]]
            lines = list(labels.groupby(others, sort=False)) if others else [((), labels)]
        if any(rows[x].nunique() < len(rows.drop_duplicates()) for _, rows in lines):
            raise CSModelsError(
                f"These doses would need more lines than the limit of {_MAX_LINES}. Give the other "
                "exposures fewer values in at=, or plot summary_frame() yourself."
            )
        for number, (key, rows) in enumerate(lines):
            parts = [name, plotting.settings(dict(zip(others, key, strict=True)))]
            style = (among[0] * len(lines) + number, among[1] * len(lines))
            label, is_discrete = ", ".join(filter(None, parts)), x in about["discrete"]
            # Several estimates at one dose are set side by side.
            is_discrete |= labels[x].nunique() == 1 and style[1] > 1
            plotting.draw_estimates(
                ax, rows[x], values.loc[rows.index], label, style, is_discrete, has_band
            )
        rest = [column for column in about["exposures"] if column != x and column not in others]
        fixed = {column: labels[column].iloc[0] for column in rest if labels[column].nunique() == 1}
        notes = [plotting.settings(fixed)]
        notes += [f"{plotting.plain(column)} varying too" for column in rest if column not in fixed]
        note = ", ".join(filter(None, notes))
        ax.set_xlabel(plotting.plain(x) + (f" (with {note})" if note else ""))
        ax.set_ylabel(axis_label(about, about["scale"]))
        if about["scale"] is not None:
            mark_null(ax, about["scale"])
            ax.set_ylabel(f"{ax.get_ylabel()}\nagainst {plotting.settings(about['reference'])}")

    def __repr__(self) -> str:
        return str(self.summary_frame())

    def _repr_html_(self) -> str:
        return str(self.summary_frame()._repr_html_())


def axis_label(about: dict[str, Any], scale: str | None) -> str:
    """Say what a curve with this description, or its contrast on this `scale`, estimates."""
    measure, times, outcome = (
        about.get("measure", "mean"),
        about.get("times"),
        plotting.plain(about["outcome"]),
    )
    when = (
        f" {'by' if measure == 'risk' else 'up to'} time {times[0]:g}"
        if times is not None and len(times) == 1
        else ""
    )
    what = {
        "mean": f"mean {outcome}",
        "risk": f"risk{when}",
        "rmst": f"mean survival time{when}",
        "hazard": "hazard",
    }[measure]
    if scale is None:
        return what[0].upper() + what[1:]
    if scale == "odds-ratio":
        return f"Odds ratio of {outcome}" if measure == "mean" else f"Odds ratio{when}"
    if measure in ("risk", "hazard"):
        return f"{measure.capitalize()} {scale}{when}"
    return f"{'Difference in' if scale == 'difference' else 'Ratio of'} {what}"


def null_value(scale: str) -> float:
    return 0.0 if scale == "difference" else 1.0


def mark_null(ax: Axes, scale: str) -> None:
    ax.axhline(null_value(scale), color="0.55", linewidth=0.8, zorder=0)
    if scale != "difference":
        ax.set_yscale("log")
        plotting.label_log_axis(ax.yaxis)
