"""A dose-response curve, as a table and as a plot."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from csmodels import arguments
from csmodels.core.estimates import Estimates
from csmodels.core.links import LINKS
from csmodels.errors import CSModelsError
from csmodels.results.intervals import (
    Columns,
    contrast_columns,
    mean_columns,
    side_by_side,
    simultaneous_alpha,
)
from csmodels.results.reports import plotting
from csmodels.results.reports.summary import Framed

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MAX_LINES = 12


class DoseResponse(Framed):
    """The mean outcome if everyone had each dose, or its contrast with a reference dose.

    ``results.dose_response()`` makes it.
    """

    def __init__(self, labels: Columns, estimates: Estimates, description: dict[str, Any]) -> None:
        # `description` has the outcome, link, exposures, discrete ones, scale and reference dose.
        self._labels = labels
        self._estimates = estimates
        self._description = description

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
        estimates = self._estimates
        scale = self._description["scale"]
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
        label: str | None = None,
        histogram: bool = True,
    ) -> Figure:
        """Draw the curve with its confidence band, and return the figure.

        `x` is the exposure, or "time", on the horizontal axis: by default, the one with the most
        distinct values. Subgroups and the values of other exposures each get a line. Three or more
        bands that overlap are drawn as bars instead.

        To overlay curves, pass each the same `ax`, and a `label` for the legend. `histogram` shows
        the measured exposure along the foot.
        """
        figure, (axes,) = plotting.panels(ax)
        name = "" if label is None else plotting.plain(label)
        x = self._draw(axes, alpha, simultaneous, x, (0, 1), name)
        if arguments.flag("histogram", histogram):
            self._draw_histogram(axes, x)
        kind = "simultaneous" if simultaneous else "pointwise"
        axes.set_title(f"{100 * (1 - alpha):g}% {kind} intervals", loc="right", fontsize="small")
        plotting.add_legend(axes)
        return figure

    def _draw_histogram(self, ax: Axes, x: str) -> None:
        counts, edges = self._description.get("histograms", {}).get(x, (np.zeros(1), None))
        if not counts.any():
            return
        plotting.draw_histogram(ax, counts, edges, f"Measured {plotting.plain(x)}")
        is_risk = self._description["scale"] is None and self._description["kind"] != "mean"
        if is_risk and ax.get_ylim()[0] < 0 <= ax.dataLim.y0:
            ax.yaxis.set_major_formatter(lambda value, _: f"{value:g}" if value > -1e-12 else "")

    def _draw(
        self,
        ax: Axes,
        alpha: float,
        simultaneous: bool = False,
        x: str | None = None,
        among: tuple[int, int] = (0, 1),
        name: str = "",
        has_band: bool = True,
    ) -> str:
        """`among` says which of how many curves on these axes this is. Return the `x` it used."""
        labels = pd.DataFrame(self._labels)
        description = self._description
        times = description.get("times")
        x_choices = list(description["exposures"])
        if times is not None and len(times) > 1:
            x_choices.append("time")
        if x is None:
            x = max(x_choices, key=lambda column: labels[column].nunique())
        arguments.choice("x", x, x_choices)
        values = pd.DataFrame(self._values(alpha, simultaneous))
        values = values[[values.columns[0], *values.columns[-2:]]]
        others, lines = self._lines(x)
        earlier = plotting.curves_on(ax) if among == (0, 1) else 0
        intervals = "band" if has_band else None
        if has_band and plotting.would_smear([values.loc[rows.index] for _, rows in lines]):
            intervals = "bars"
        for number, (key, rows) in enumerate(lines):
            label_pieces = [name, plotting.settings(dict(zip(others, key, strict=True)))]
            style = (earlier + among[0] * len(lines) + number, earlier + among[1] * len(lines))
            label = ", ".join(filter(None, label_pieces))
            is_discrete = x in description["discrete"]
            # Several estimates at one dose are set side by side.
            is_discrete |= labels[x].nunique() == 1 and style[1] > 1 + earlier
            plotting.draw_estimates(
                ax, rows[x], values.loc[rows.index], label, style, is_discrete, intervals
            )
        rest = [
            column for column in description["exposures"] if column != x and column not in others
        ]
        fixed = {column: labels[column].iloc[0] for column in rest if labels[column].nunique() == 1}
        notes = [plotting.settings(fixed)]
        notes += [f"{plotting.plain(column)} varying too" for column in rest if column not in fixed]
        note = ", ".join(filter(None, notes))
        ax.set_xlabel(plotting.plain(x) + (f" (with {note})" if note else ""))
        ax.set_ylabel(plotting.plain(self._estimand("\n")))
        if description["scale"] is not None:
            mark_null(ax, description["scale"])
        elif description.get("kind") == "risk":
            plotting.keep_to_risks(ax)
        return str(x)

    def _lines(self, x: str) -> tuple[list[str], list[tuple[Any, pd.DataFrame]]]:
        """Return the columns that tell the lines apart, and each line's values of them and rows."""
        labels = pd.DataFrame(self._labels)
        description = self._description
        others = [column for column in labels if column != x and labels[column].nunique() > 1]
        lines = list(labels.groupby(others, sort=False)) if others else [((), labels)]
        if len(labels) > 1 and (len(lines) > _MAX_LINES or len(lines) == len(labels)):
            # The doses follow a path on which several exposures change together.
            others = [column for column in others if column not in description["exposures"]]
            lines = list(labels.groupby(others, sort=False)) if others else [((), labels)]
        if any(rows[x].nunique() < len(rows.drop_duplicates()) for _, rows in lines):
            raise CSModelsError(
                f"These doses would need more lines than the limit of {_MAX_LINES}. Give the other "
                "exposures fewer values in at=, or plot summary_frame() yourself."
            )
        return others, lines

    def _draw_as_guide(self, ax: Axes, x: str, label: str) -> None:
        """Draw the estimates with no intervals, behind another curve at the same doses."""
        estimates = next(iter(self._values(0.05, False).values()))
        for number, (_, rows) in enumerate(self._lines(x)[1]):
            rows = rows.sort_values(x)
            style = plotting.FITTED | ({"gid": None} if number else {"label": label})
            if x in self._description["discrete"] or len(rows) == 1:
                style |= {"linestyle": "", "marker": "_", "markersize": 20}
            is_placed = x in self._description["discrete"] or len(rows) == 1 < len(estimates)
            places = plotting.level_places(ax, rows[x]) if is_placed else rows[x]
            ax.plot(places, estimates[rows.index], **style)

    def _estimand(self, gap: str) -> str:
        description = self._description
        which = "if everyone had the dose"
        if description["scale"] is not None:
            which = f"against {plotting.settings(description['reference'], escaped=False)}"
        if "modifiers" in description:
            which += f",{gap}{description['modifiers']}"
        return axis_label(description, description["scale"]) + gap + which

    def _heading(self) -> str:
        return f"{self._estimand(' ')}, with 95% intervals"


def axis_label(about: dict[str, Any], scale: str | None) -> str:
    """Say what a curve with this description, or its contrast on this `scale`, estimates."""
    measure = about.get("measure", "mean")
    times = about.get("times")
    outcome = about["outcome"]
    kind = measure
    detail = ""
    if measure == "mean":
        kind = about.get("kind", "mean")
        detail = f" {outcome}" if kind == "mean" else f" of {outcome}"
    elif times is not None and len(times) == 1:
        detail = f" {'by' if measure == 'risk' else 'up to'} time {times[0]:g}"
    if about.get("start") is not None:
        detail += f" (from {about['start']:g})"
    name = about.get("name")
    if measure == "odds":
        return f"Odds ratio of {outcome} within sets"
    if scale == "odds-ratio":
        subject = f" of {outcome}" if measure == "mean" else f" of {name}" if name else ""
        return f"Odds ratio{subject}{'' if measure == 'mean' else detail}"
    if kind in ("risk", "rate", "hazard"):
        return " ".join(filter(None, [(name or kind).capitalize(), scale])) + detail
    lead = {None: "Mean", "difference": "Difference in mean", "ratio": "Ratio of mean"}[scale]
    if kind == "rmst":
        lead += f" {name or 'survival time'}"
    return f"{lead}{detail}"


def null_value(scale: str) -> float:
    return 0.0 if scale == "difference" else 1.0


def mark_null(ax: Axes, scale: str) -> None:
    ax.axhline(null_value(scale), color="0.55", linewidth=0.8, zorder=0)
    if scale != "difference":
        ax.set_yscale("log")
        plotting.label_log_axis(ax.yaxis)
