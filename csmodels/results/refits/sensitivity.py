"""Sensitivity to the size of the measurement error (Sections 3.7 and 5 of the paper)."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import optimize

from csmodels.errors import CSModelsError, NoSolutionError
from csmodels.fitting.analysis import Analysis
from csmodels.fitting.restating import with_bandwidths, with_error_fraction
from csmodels.progress import task, tracked
from csmodels.results.curves import axis_label, mark_null, null_value
from csmodels.results.doses import Grid
from csmodels.results.intervals import read_scale
from csmodels.results.refits.levels import Levels
from csmodels.results.refits.stacked import Refit, Refits
from csmodels.results.reports import plotting
from csmodels.results.reports.summary import Report, Summary
from csmodels.results.single import SingleFit

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Sensitivity(Refits):
    """One model under several amounts of error. ``results.sensitivity()`` makes it.

    A level with no solution keeps its rows, with NaN and the ``status`` "no solution". Where a
    method takes the doses `a1` and `a0`, they default to the last and the first dose of the curve.
    """

    @classmethod
    def _over(cls, original: SingleFit, levels: Levels, grid: Grid) -> Sensitivity:
        refits = [
            Refit.attempt(
                level.name, level.labels, partial(_corrected, original, level.analysis), grid
            )
            for level in tracked(levels.each, len(levels.each))
        ]
        return cls(refits, grid, original, levels.varied)

    @property
    def results(self) -> list[SingleFit | None]:
        """Each level's results; None where it has no solution."""
        return [refit.results for refit in self._refits]

    def summary_frame(self, alpha: float = 0.05, simultaneous: bool = False) -> pd.DataFrame:
        """Return the curves, with one row per level and dose."""
        return self._curve_frame(alpha, simultaneous)

    def _pair(self, a1: Any, a0: Any) -> tuple[dict[str, Any], dict[str, Any]]:
        if (a1 is None) != (a0 is None):
            raise CSModelsError("Give both a1 and a0, or neither.")
        if a1 is None:
            a1, a0 = ({name: v[[end]] for name, v in self._doses.items()} for end in (-1, 0))
        first, second = (self._original._doses(a, name) for a, name in ((a1, "a1"), (a0, "a0")))
        if len(first) > 1 or len(second) > 1:
            raise CSModelsError("a1 and a0 must each be one dose here.")
        return first.to_dict("records")[0], second.to_dict("records")[0]

    def _scale(self, scale: Any) -> str:
        return read_scale(scale, self._description.get("measure", "mean"))

    def contrast(
        self,
        a1: Any = None,
        a0: Any = None,
        scale: str | None = None,
        *,
        alpha: float = 0.05,
        time: Any = None,
    ) -> pd.DataFrame:
        """Return one contrast at each level."""
        return super().contrast(*self._pair(a1, a0), scale, alpha=alpha, time=time)

    def _basis(self) -> Analysis:
        """The original analysis, with the splines that the levels share."""
        table = next(r for r in self.results if r is not None)._analysis.problem.table
        return with_bandwidths(
            self._original._analysis, {n: s.bandwidth for n, s in table.splines.items()}
        )

    def _last_contrast(self, pair: tuple[Any, Any], scale: str, alpha: float) -> pd.DataFrame:
        """Of several times, the last one stands for the analysis."""
        times = self._description.get("times")
        return self.contrast(*pair, scale, alpha=alpha, time=None if times is None else times[-1])

    def _contrast_label(self, scale: str) -> str:
        about = self._description
        return axis_label(
            about | {"times": None if about.get("times") is None else about["times"][-1:]}, scale
        )

    def null_crossing(
        self, a1: Any = None, a0: Any = None, scale: str | None = None, *, alpha: float = 0.05
    ) -> float | None:
        """Return the least error at which a limit of the contrast's interval crosses the null.

        That is where the conclusion first differs from the one at the lowest level. It is an
        error fraction, found by refitting between the two levels that bracket it, or for a list
        of covariances the first such ``level``. None means that no level with a solution differs.
        """
        pair, scale = self._pair(a1, a0), self._scale(scale)
        null = null_value(scale)

        def sides(table: pd.DataFrame) -> Any:
            return ((table["ci_lower"] > null) * 1 - (table["ci_upper"] < null)).to_numpy()

        table = self._last_contrast(pair, scale, alpha)
        table = table[table["status"] == "ok"].sort_values(table.columns[0])
        levels, found = table.iloc[:, 0].tolist(), sides(table)
        if np.all(found == found[0]):
            return None
        position = int(np.argmax(found != found[0]))
        low, high = levels[position - 1], levels[position]
        if not self._varied:
            return float(high)
        # The limit that crosses is the lower one if either level has it above the null.
        limit = "ci_lower" if 1 in (found[0], found[position]) and found[0] != -1 else "ci_upper"
        known = dict(zip(levels, table[limit] - null, strict=True))

        def distance(fraction: float) -> float:
            if fraction not in known:
                analysis = partial(with_error_fraction, self._basis(), self._varied, fraction)
                refit = _corrected(self._original, analysis)
                known[fraction] = (
                    refit.contrast(*pair, scale, alpha=alpha, **self._timing())[limit].iloc[-1]
                    - null
                )
            return float(np.arctan(known[fraction] / unit))

        # Refits keep the seed, so that a bootstrap or SIMEX moves smoothly with the error too.
        options, unit = self._original._options, table["std_err"].iloc[position - 1] or 1.0
        is_slow = options.cov_type == "bootstrap" or options.correction == "simex"
        key = repr((pair, scale, alpha))
        if key not in self._crossings:
            try:
                with task("Null crossing", options.progress):
                    crossing = optimize.brentq(distance, low, high, xtol=1e-3 if is_slow else 1e-6)
            except NoSolutionError:
                crossing = min(f for f, d in known.items() if f > low and d * known[low] <= 0)
            self._crossings[key] = float(crossing)
        return self._crossings[key]

    @cached_property
    def _crossings(self) -> dict[str, float]:
        return {}

    def summary(
        self, a1: Any = None, a0: Any = None, scale: str | None = None, *, alpha: float = 0.05
    ) -> Summary:
        """Show one contrast at each level, and where its interval first crosses the null."""
        pair, scale = self._pair(a1, a0), self._scale(scale)
        table = self._last_contrast(pair, scale, alpha)
        crossing = self.null_crossing(*pair, scale, alpha=alpha)
        lowest = table[table["status"] == "ok"].sort_values(table.columns[0]).iloc[0]
        includes = lowest["ci_lower"] <= null_value(scale) <= lowest["ci_upper"]
        verdict = (
            f"The {100 * (1 - alpha):g}% interval {'includes' if includes else 'excludes'} the null"
        )
        if crossing is None:
            verdict += " at every level with a solution."
        else:
            unit = "an error fraction of" if self._varied else "level"
            verdict += f" at the lowest level, and first crosses it at {unit} {crossing:.3g}."
        first, second = (plotting.settings(dose, escaped=False) for dose in pair)
        kind = self._contrast_label(scale).lower() if self._timing()["measure"] else scale
        facts = {
            "Model": self._original.model.formula,
            "Contrast": f"{kind}, {first} against {second}",
            "Null crossing": verdict,
        }
        table = table.set_index(table.columns[0]).rename(index=lambda level: f"{level:.4g}")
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

        `ax` is a sequence of axes, such as a row from ``plt.subplots``.
        """
        figure, axes = plotting.panels(ax, len(self._refits), sharex=True, sharey=True)
        drawn = []
        for panel, refit in zip(axes, self._refits, strict=True):
            panel.set_title(plotting.plain(refit.name), fontsize="medium")
            if refit.curve is None:
                panel.text(0.5, 0.5, "No solution", ha="center", transform=panel.transAxes)
            else:
                refit.curve._draw(panel, alpha, simultaneous, x)
                drawn.append(panel)
        plotting.add_legend(drawn[0])
        x_label, y_label = drawn[0].get_xlabel(), drawn[0].get_ylabel()
        limits = np.array([panel.get_ylim() for panel in drawn])
        for panel in axes:
            place = panel.get_subplotspec()
            is_first = panel is axes[0] or place is None or place.is_first_col()
            panel.set(xlabel=x_label, ylabel=y_label if is_first else "")
            panel.set(xlim=drawn[0].get_xlim(), ylim=(limits.min(), limits.max()))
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
            for n in ("slope", "sensitivity", "specificity")
            if n in table and table[n].nunique() > 1
        ]
        if len(varying) == 1:
            places = table[varying[0]]
            axes.set_xlabel(varying[0].replace("slope", "bias slope").capitalize())
        elif "error_variance" in table and not varying:
            places = table["error_variance"]
            name = (self._varied or self._original._analysis.error_names)[0]
            axes.set_xlabel(f"Error variance of {plotting.plain(name)}")
        elif self._varied:
            places = levels
            axes.set_xlabel("Error variance, as a fraction of the observed")
        else:
            places = levels
            names = [plotting.plain(refit.name).replace(", ", "\n") for refit in self._refits]
            axes.set_xticks(places, names, fontsize="small")
        axes.vlines(places, table["ci_lower"], table["ci_upper"], color="black")
        axes.plot(places, table["estimate"], "o", color="black")
        mark_null(axes, scale)
        marks = [(place, "no solution") for place in places[table["status"] != "ok"]]
        if (crossing := self.null_crossing(*pair, scale, alpha=alpha)) is not None:
            order = np.argsort(levels.to_numpy())
            place = np.interp(crossing, levels.iloc[order], places.iloc[order])
            marks.append((place, "interval crosses the null"))
        for place, text in marks:
            axes.axvline(place, color="0.4", linestyle=":", linewidth=1)
            axes.annotate(
                text,
                (place, 0.98),
                xycoords=axes.get_xaxis_transform(),
                xytext=(-3, 0),
                textcoords="offset points",
                rotation=90,
                ha="right",
                va="top",
                fontsize="small",
            )
        first, second = map(plotting.settings, pair)
        axes.set_ylabel(self._contrast_label(scale))
        axes.set_title(f"{first} against {second}", fontsize="medium")
        return figure


def _corrected(original: SingleFit, analysis: Callable[[], Analysis]) -> SingleFit:
    """A naive fit would be the same at every level, so it is replaced by the corrected score."""
    correction = original._options.correction
    return original._refit(
        analysis(), correction="corrected-score" if correction == "naive" else correction
    )
