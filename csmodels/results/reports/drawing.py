"""Drawing a curve: its lines, bands and labels, and the people behind it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from csmodels import arguments
from csmodels.errors import CSModelsError
from csmodels.results.reports import plotting
from csmodels.results.reports.legends import add_legend

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MAX_LINES = 12
_FEWEST_PANELS = 4


@dataclass(frozen=True, eq=False)
class Drawing:
    """The rows of a curve that a plot shows, along the column `x` of their `labels`.

    `values` has each row's estimate and limits, and `about` is the curve's description. `x_name` is
    what the reader sees for `x`.
    """

    labels: pd.DataFrame
    values: pd.DataFrame
    about: dict[str, Any]
    x: str
    x_name: str
    has_log_axis: bool = False

    @classmethod
    def of(
        cls, labels: pd.DataFrame, values: pd.DataFrame, about: dict[str, Any], x: str | None
    ) -> Drawing:
        choices = list(about["exposures"])
        if about.get("times") is not None and len(about["times"]) > 1:
            choices.append("time")
        if x is None:
            x = max(choices, key=lambda column: labels[column].nunique())
        x = arguments.choice("x", x, choices)
        return cls(labels[about.get("shown", slice(None))], values, about, x, x)

    def in_units(self, transform: Any, name: Any) -> Drawing:
        """Show the doses as `transform` turns them. An exponential one keeps their spacing."""
        x = self.x
        if transform is None:
            return self if name is None else replace(self, x_name=str(name))
        if x in self.about["discrete"] or x not in self.about["exposures"]:
            raise CSModelsError(
                f"transform needs a continuous exposure on the horizontal axis, not {x!r}. Leave "
                "it out, or choose one with x=."
            )
        doses = self.labels[x].to_numpy(float)
        probe = np.linspace(doses.min(), doses.max(), 9)
        shown = plotting.transformed(transform, probe)
        steps = np.diff(shown)
        if np.ptp(probe) > 0 and not ((steps > 0).all() or (steps < 0).all()):
            raise CSModelsError(
                "transform must rise or fall steadily over the doses, as np.exp does."
            )
        is_log = bool(shown.min() > 0 and np.allclose(np.diff(np.log(shown), 2), 0, atol=1e-9))
        about = dict(self.about)
        if about["reference"] is not None:
            reference = plotting.transformed(
                transform, np.array([about["reference"][x]], dtype=float)
            )
            about["reference"] = about["reference"] | {x: float(f"{reference[0]:.12g}")}
        if x in about.get("histograms", {}):
            counts, edges = about["histograms"][x]
            edges = plotting.transformed(transform, edges)
            # Bins that are no longer equally wide show counts per unit.
            about["histograms"] = {
                x: (counts if is_log else counts / np.abs(np.diff(edges)), edges)
            }
        labels = self.labels.copy()
        labels[x] = plotting.transformed(transform, doses)
        if name is None:
            name = f"exp({x})" if transform is np.exp else f"{x}, transformed"
        return replace(self, labels=labels, about=about, x_name=str(name), has_log_axis=is_log)

    def plot(self, ax: Any, name: str, has_people: bool, intervals: str) -> Figure:
        """Draw on one axes, or a panel for each subgroup."""
        subgroups = self._subgroups()
        is_split = len(subgroups) >= _FEWEST_PANELS and ax is None
        is_split |= len(subgroups) > 1 and np.size(np.asarray(ax, dtype=object)) >= len(subgroups)
        parts = subgroups if is_split else [({}, self)]
        columns = {4: 2, 5: 3, 6: 3, 9: 3}.get(len(parts), 4)
        size = (4.0, 3.2) if self._is_over_time or columns == 2 else (3.1, 3.0)
        figure, panels = plotting.panels(ax, len(parts), columns, size, sharex=True, sharey=True)
        for panel, (subgroup, part) in zip(panels, parts, strict=True):
            part.draw(panel, name=name)
            if subgroup:
                panel.set_title(plotting.settings(subgroup), fontsize="medium")
        if has_people:
            for panel, (subgroup, part) in zip(panels, parts, strict=True):
                part.draw_people(panel, subgroup, name)
        if is_split:
            plotting.share_view(panels)
        if is_split and ax is None:
            figure.suptitle(intervals, x=0.99, ha="right", fontsize="small")
        elif not is_split:
            panels[0].set_title(intervals, loc="right", fontsize="small")
        add_legend(panels[0])
        if is_split:
            # The legend may have raised its panel's axis.
            plotting.share_view(panels)
        return figure

    def _subgroups(self) -> list[tuple[dict[str, Any], Drawing]]:
        """Single estimates are better compared side by side, so they have no subgroups here."""
        columns = [name for name in self.labels if name not in (*self.about["exposures"], "time")]
        if not columns or self.labels[self.x].nunique() == 1:
            return []
        return [
            (dict(zip(columns, key, strict=True)), replace(self, labels=rows))
            for key, rows in self.labels.groupby(columns, sort=False)
        ]

    @property
    def _is_over_time(self) -> bool:
        return self.x not in self.about["exposures"]

    def draw(
        self, ax: Axes, among: tuple[int, int] = (0, 1), name: str = "", has_band: bool = True
    ) -> None:
        """`among` says which of how many curves on these axes this is."""
        x = self.x
        others, lines = self._lines()
        earlier = plotting.curves_on(ax) if among == (0, 1) else 0
        intervals = "band" if has_band else None
        if has_band and plotting.would_smear([self.values.loc[rows.index] for _, rows in lines]):
            intervals = "bars"
        in_steps = self._is_over_time and self.about["measure"] == "risk"
        for number, (key, rows) in enumerate(lines):
            label_pieces = [name, plotting.settings(dict(zip(others, key, strict=True)))]
            style = (earlier + among[0] * len(lines) + number, earlier + among[1] * len(lines))
            label = ", ".join(filter(None, label_pieces))
            is_discrete = x in self.about["discrete"]
            # Several estimates at one dose are set side by side.
            is_discrete |= self.labels[x].nunique() == 1 and style[1] > 1 + earlier
            values = self.values.loc[rows.index]
            plotting.draw_estimates(
                ax, rows[x], values, label, style, is_discrete, intervals, in_steps
            )
        self._label_axes(ax, others, earlier > 0)

    def _label_axes(self, ax: Axes, in_legend: list[str], is_overlaid: bool) -> None:
        about = self.about
        rest = [name for name in about["exposures"] if name != self.x and name not in in_legend]
        fixed = {
            name: self.labels[name].iloc[0] for name in rest if self.labels[name].nunique() == 1
        }
        notes = [plotting.settings(fixed)]
        notes += [f"{plotting.plain(name)} varying too" for name in rest if name not in fixed]
        note = ", ".join(filter(None, notes))
        x_label = plotting.plain(self.x_name) + (f" (with {note})" if note else "")
        if is_overlaid and x_label != ax.get_xlabel():
            # The note would not be true of the earlier curves.
            x_label = plotting.plain(self.x_name)
        ax.set_xlabel(x_label)
        ax.set_ylabel(plotting.plain(estimand_label(about, "\n", {self.x: self.x_name})))
        if self.has_log_axis and self.labels[self.x].nunique() > 1:
            ax.set_xscale("log")
            plotting.label_log_axis(ax.xaxis)
        if about["scale"] is not None:
            mark_null(ax, about["scale"])
        elif about.get("kind") == "risk":
            plotting.keep_to_risks(ax)

    def _lines(self) -> tuple[list[str], list[tuple[Any, pd.DataFrame]]]:
        """Return the columns that tell the lines apart, and each line's values of them and rows."""
        labels = self.labels
        x = self.x
        others = [column for column in labels if column != x and labels[column].nunique() > 1]
        lines = list(labels.groupby(others, sort=False)) if others else [((), labels)]
        if len(labels) > 1 and (len(lines) > _MAX_LINES or len(lines) == len(labels)):
            # The doses follow a path on which several exposures change together.
            others = [column for column in others if column not in self.about["exposures"]]
            lines = list(labels.groupby(others, sort=False)) if others else [((), labels)]
        if any(rows[x].nunique() < len(rows.drop_duplicates()) for _, rows in lines):
            raise CSModelsError(
                f"These doses would need more lines than the limit of {_MAX_LINES}. Give the other "
                "exposures fewer values in at=, or plot summary_frame() yourself."
            )
        return others, lines

    def draw_as_guide(self, ax: Axes, label: str) -> None:
        """Draw the estimates with no intervals, behind another curve at the same doses."""
        x = self.x
        is_discrete = x in self.about["discrete"]
        for number, (_, rows) in enumerate(self._lines()[1]):
            rows = rows.sort_values(x)
            style = plotting.FITTED | ({"gid": None} if number else {"label": label})
            if is_discrete or len(rows) == 1:
                style |= {"linestyle": "", "marker": "_", "markersize": 20}
            elif self._is_over_time and self.about["measure"] == "risk":
                style |= {"drawstyle": "steps-post"}
            is_placed = is_discrete or len(rows) == 1 < len(self.labels)
            places = plotting.level_places(ax, rows[x]) if is_placed else rows[x]
            ax.plot(places, self.values.loc[rows.index].iloc[:, 0].to_numpy(), **style)

    def draw_people(self, ax: Axes, subgroup: dict[str, Any] | None = None, name: str = "") -> None:
        """Draw the exposure's histogram, or the numbers at risk in any panel's `subgroup`."""
        about = self.about
        if self._is_over_time and (at_risk := about.get("at risk")):
            groups = pd.DataFrame(at_risk["groups"]).to_dict("records") or [{}]
            rows = dict(zip(map(plotting.settings, groups), at_risk["counts"], strict=True))
            if subgroup in groups:
                rows = {"": at_risk["counts"][groups.index(subgroup)]}
            plotting.draw_numbers_at_risk(ax, at_risk["times"], rows, name)
        counts, edges = about.get("histograms", {}).get(self.x, (np.zeros(1), None))
        if not counts.any():
            return
        label = f"Measured {plotting.plain(self.x_name)}"
        if self.x in about.get("rescaled", ()):
            label = "Readings, less their bias"
        if subgroup:
            label = "Measured, in everyone"
        elif about.get("is cropped"):
            label += ", central 98%"
        plotting.draw_histogram(ax, counts, edges, label)
        is_risk = about["scale"] is None and about["kind"] != "mean"
        if is_risk and ax.get_ylim()[0] < 0 <= ax.dataLim.y0:
            ax.yaxis.set_major_formatter(lambda value, _: f"{value:g}" if value > -1e-12 else "")


def estimand_label(about: dict[str, Any], gap: str, names: dict[str, str] | None = None) -> str:
    """Say in full what a curve estimates. `names` renames exposures."""
    which = "if everyone had the dose"
    if about["scale"] is not None:
        reference = {
            (names or {}).get(name, name): dose for name, dose in about["reference"].items()
        }
        which = f"against {plotting.settings(reference, escaped=False)}"
    if "modifiers" in about:
        which += f",{gap}{about['modifiers']}"
    return axis_label(about, about["scale"]) + gap + which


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
