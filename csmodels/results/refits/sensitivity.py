"""Sensitivity to the size of the measurement error (Sections 3.7 and 5 of the paper)."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from csmodels.results.curves import mark_null, null_value
from csmodels.results.refits.over_levels import OverLevels
from csmodels.results.reports import plotting
from csmodels.results.reports.summary import Report, Summary, number

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Sensitivity(OverLevels):
    """One model under several amounts of error. ``results.sensitivity()`` makes it.

    A level with no solution keeps its rows, with NaN and the ``status`` "no solution". Where a
    method takes the doses `a1` and `a0`, they default to the last and the first dose of the curve.
    """

    def summary(
        self, a1: Any = None, a0: Any = None, scale: str | None = None, *, alpha: float = 0.05
    ) -> Summary:
        """Show one contrast at each level, and where its interval first crosses the null."""
        pair, scale = self._pair(a1, a0), self._scale(scale)
        table = self._last_contrast(pair, scale, alpha)
        crossing = self.null_crossing(*pair, scale, alpha=alpha)
        lowest = self._by_rising_error(table).iloc[0]
        includes = lowest["ci_lower"] <= null_value(scale) <= lowest["ci_upper"]
        verdict = (
            f"The {100 * (1 - alpha):g}% interval {'includes' if includes else 'excludes'} the null"
        )
        own = self._fitted_contrast(pair, scale, alpha)
        if crossing is None:
            is_alike = includes == (own["ci_lower"] <= null_value(scale) <= own["ci_upper"])
            verdict += (
                f" at every level with a solution{'' if is_alike else ', but not as fitted'}."
            )
        else:
            unit = "an error fraction of" if self._varied else "level"
            unit = "a reliability of" if self._is_over_reliability else unit
            verdict += f" at the least error, and first crosses it at {unit} {crossing:.3g}."
        first, second = (plotting.settings(dose, escaped=False) for dose in pair)
        kind = self._contrast_label(scale).lower() if self._timing()["measure"] else scale
        facts = {
            "Model": self._original.model.formula,
            "Contrast": f"{kind}, {first} against {second}",
            "Null crossing": verdict,
        }
        name, _, level = self._fitted_name().partition(", ")
        facts[name] = "{} ({} to {})".format(
            *map(number, own[["estimate", "ci_lower", "ci_upper"]])
        ) + f", at {level}" * bool(level)
        shown = [
            f"{level:.4g}" + " (fitted)" * (j == self._fitted_position())
            for j, level in enumerate(table.iloc[:, 0])
        ]
        table = table.iloc[:, 1:].set_axis(pd.Index(shown, name=table.columns[0]))
        if (table["status"] == "ok").all():
            table = table.drop(columns="status")
        tables = {"Contrast at each level": table}
        return Summary(Report("Sensitivity to measurement error", facts, tables, list(self._notes)))

    def plot(
        self,
        ax: Any = None,
        *,
        alpha: float = 0.05,
        simultaneous: bool = False,
        x: str | None = None,
    ) -> Figure:
        """Draw one panel per level, as in the paper's Figure 4, and return the figure.

        `ax` is a sequence of axes, such as a row from ``plt.subplots``. If no level is the one that
        was fitted, each panel also has the fitted curve.
        """
        figure, axes = plotting.panels(ax, len(self._refits), sharex=True, sharey=True)
        drawn, fitted, original = [], self._fitted_position(), None
        if fitted is None and self._original._remembered is None:
            original = self._original.dose_response(pd.DataFrame(self._doses), **self._timing())
        for position, (panel, refit) in enumerate(zip(axes, self._refits, strict=True)):
            title = refit.name + " (fitted)" * (position == fitted)
            panel.set_title(plotting.plain(title), fontsize="medium")
            if refit.curve is None:
                panel.text(0.5, 0.5, "No solution", ha="center", transform=panel.transAxes)
                continue
            x = refit.curve._draw(panel, alpha, simultaneous, x)
            if original is not None:
                original._draw_as_guide(panel, x, self._fitted_name())
            drawn.append((panel, refit.curve))
        for panel, curve in drawn:
            curve._draw_histogram(panel, str(x))
        shown = [panel for panel, _ in drawn]
        plotting.add_legend(shown[0])
        x_label, y_label = shown[0].get_xlabel(), shown[0].get_ylabel()
        limits = np.array([panel.get_ylim() for panel in shown])
        for panel in axes:
            place = panel.get_subplotspec()
            is_first = panel is axes[0] or place is None or place.is_first_col()
            panel.set(xlabel=x_label, ylabel=y_label if is_first else "")
            panel.xaxis.set_tick_params(labelbottom=True)
            panel.set(xlim=shown[0].get_xlim(), ylim=(limits.min(), limits.max()))
        return figure

    def plot_contrast(
        self,
        a1: Any = None,
        a0: Any = None,
        scale: str | None = None,
        *,
        ax: Any = None,
        alpha: float = 0.05,
    ) -> Figure:
        """Draw one contrast against the error variance, and return the figure."""
        figure, (axes,) = plotting.panels(ax)
        pair, scale = self._pair(a1, a0), self._scale(scale)
        table = self._last_contrast(pair, scale, alpha)
        levels = table.iloc[:, 0]
        varying = [
            n
            for n in ("reliability", "slope", "sensitivity", "specificity")
            if n in table and table[n].nunique() > 1
        ]
        if len(varying) == 1:
            places = table[varying[0]]
            axes.set_xlabel(varying[0].replace("slope", "bias slope").capitalize())
        elif "error_variance" in table and not varying:
            places = table["error_variance"]
            name = (self._varied or self._original._spec.error_names)[0]
            axes.set_xlabel(f"Error variance of {plotting.plain(name)}")
        elif self._varied:
            places = levels
            axes.set_xlabel("Error variance, as a fraction of the observed")
        else:
            places = levels
            names = [plotting.plain(refit.name).replace(", ", "\n") for refit in self._refits]
            axes.set_xticks(places, names, fontsize="small")
        # As lines, not a collection, so that the legend keeps clear of them.
        axes.plot([places, places], table[["ci_lower", "ci_upper"]].T.to_numpy(), color="black")
        axes.plot(places, table["estimate"], "o", color="black")
        own, fitted = (
            self._fitted_contrast(pair, scale, alpha),
            self._fitted_labels().get(places.name),
        )
        if fitted is None or ("slope" in table and self._fitted_position() is None):
            axes.axhline(own["estimate"], label="As fitted", **plotting.FITTED)
        else:
            marked: dict[str, Any] = plotting.FITTED | {"linestyle": ""}
            axes.plot([fitted] * 2, own[["ci_lower", "ci_upper"]].tolist(), color=marked["color"])
            axes.plot(
                fitted,
                own["estimate"],
                "D",
                label="As fitted",
                **marked,
            )
        axes.margins(y=0.12)
        plotting.add_legend(axes, frameon=True)
        mark_null(axes, scale)
        marks = [(place, "no solution") for place in places[table["status"] != "ok"]]
        if (crossing := self.null_crossing(*pair, scale, alpha=alpha)) is not None:
            order = np.argsort(levels.to_numpy())
            place = np.interp(crossing, levels.iloc[order], places.iloc[order])
            marks.append((place, "interval crosses the null"))
        for place, text in marks:
            is_right = fitted is not None and fitted <= place < places.max()
            axes.axvline(place, color="0.4", linestyle=":", linewidth=1)
            axes.annotate(
                text,
                (place, 0.98),
                xycoords=axes.get_xaxis_transform(),
                xytext=(3 if is_right else -3, 0),
                textcoords="offset points",
                rotation=90,
                ha="left" if is_right else "right",
                va="top",
                fontsize="small",
            )
        first, second = map(plotting.settings, pair)
        axes.set_ylabel(plotting.plain(self._contrast_label(scale)))
        axes.set_title(f"{first} against {second}", fontsize="medium")
        return figure
