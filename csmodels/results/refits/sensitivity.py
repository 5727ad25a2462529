"""Sensitivity to the size of the measurement error (Sections 3.7 and 5 of the paper)."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import optimize

from csmodels.errors import CSModelsError, NoSolutionError
from csmodels.fitting.spec import ModelSpec
from csmodels.progress import task, tracked
from csmodels.results.doses import Grid
from csmodels.results.intervals import read_scale
from csmodels.results.refits.levels import Levels
from csmodels.results.refits.sensitivity_plots import plot_contrast, plot_levels
from csmodels.results.refits.stacked import Refit, Refits
from csmodels.results.reports import plotting
from csmodels.results.reports.drawing import axis_label, null_value
from csmodels.results.reports.summary import Report, Summarised, Summary, number

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from csmodels.results.results import CSResults


class Sensitivity(Refits, Summarised):
    """One model under several amounts of error. ``results.sensitivity()`` makes it.

    A level with no solution keeps its rows, with NaN and the ``status`` "no solution". Where a
    method takes the doses `a1` and `a0`, they default to the last and the first dose of the curve.
    For `CSEquations`, which has no doses, the table, the summary and the plot show coefficients.
    """

    @classmethod
    def _over(cls, original: CSResults, levels: Levels, grid: Grid | None) -> Sensitivity:
        refits = [
            Refit.attempt(level.name, level.labels, partial(_corrected, original, level.spec), grid)
            for level in tracked(levels.each, len(levels.each), "Sensitivity")
        ]
        return cls(refits, grid, original, levels.varied)

    @property
    def results(self) -> list[CSResults | None]:
        """Each level's results; None where it has no solution."""
        return [refit.results for refit in self._refits]

    def summary_frame(self, alpha: float = 0.05, simultaneous: bool = False) -> pd.DataFrame:
        """Return the curves, with one row per level and dose."""
        return self._curve_frame(alpha, simultaneous)

    def _pair(self, a1: Any, a0: Any) -> tuple[dict[str, Any], dict[str, Any]]:
        self._original._spec.require_formula("contrast")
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

    @property
    def _is_over_reliability(self) -> bool:
        return next(iter(self._refits[0].labels)) == "reliability"

    def _by_rising_error(self, table: pd.DataFrame) -> pd.DataFrame:
        solved = table[table["status"] == "ok"]
        return solved.sort_values(table.columns[0], ascending=not self._is_over_reliability)

    def _fitted_position(self) -> int | None:
        """Which level, if any, repeats the fit that this analysis started from."""
        fitted_params = self._original.params
        matches = (
            r is not None and np.allclose(r.params, fitted_params, 1e-6, 0) for r in self.results
        )
        return next((position for position, is_same in enumerate(matches) if is_same), None)

    def _fitted_labels(self) -> dict[str, float]:
        """Where the original fit lies among the levels, as far as their columns can say."""
        position = self._fitted_position()
        if position is not None:
            return self._refits[position].labels
        spec = self._original._spec
        labels = self._refits[0].labels
        name = next(iter(self._varied or spec.error_names), "")
        if (
            "error_variance" not in labels
            or name not in spec.problem.noisy
            or self._original._options.correction.ignores_error
            or self._original._remembered is not None
        ):
            return {}
        cohort = spec.by_row
        variance = spec.error_variances()[name]
        labels_as_fitted = {
            "error_fraction": variance / cohort.table.columns[name].values.var(ddof=1),
            "reliability": spec.reliabilities()[name],
            "error_variance": variance,
        }
        return {key: float(value) for key, value in labels_as_fitted.items() if key in labels}

    def _fitted_name(self) -> str:
        labels = [(k, v) for k, v in self._fitted_labels().items() if k != "level"]
        return ", ".join(["As fitted", *(f"{k.replace('_', ' ')} {v:.3g}" for k, v in labels[:1])])

    def _fitted_contrast(self, pair: tuple[Any, Any], scale: str, alpha: float) -> pd.Series:
        return self._original.contrast(*pair, scale, alpha=alpha, **self._timing()).iloc[-1]

    def _basis(self) -> ModelSpec:
        """The original analysis, with the splines that the levels share."""
        table = next(r for r in self.results if r is not None)._spec.problem.table
        return self._original._spec.with_bandwidths(
            {n: s.bandwidth for n, s in table.splines.items()}
        )

    def _last_contrast(self, pair: tuple[Any, Any], scale: str, alpha: float) -> pd.DataFrame:
        """Of several times, the last one stands for the analysis."""
        times = self._description.get("times")
        return self.contrast(*pair, scale, alpha=alpha, time=None if times is None else times[-1])

    def _contrast_label(self, scale: str) -> str:
        description = self._description
        return axis_label(
            description
            | {"times": None if description.get("times") is None else description["times"][-1:]},
            scale,
        )

    def null_crossing(
        self, a1: Any = None, a0: Any = None, scale: str | None = None, *, alpha: float = 0.05
    ) -> float | None:
        """Return the least error at which a limit of the contrast's interval crosses the null.

        That is where the conclusion first differs from the one at the least error. It is an
        error fraction or a reliability, found by refitting between the two levels that bracket it,
        or for another list the first such ``level``. None means that no solved level differs.
        """
        pair = self._pair(a1, a0)
        scale = self._scale(scale)
        null = null_value(scale)

        def sides(table: pd.DataFrame) -> Any:
            return ((table["ci_lower"] > null) * 1 - (table["ci_upper"] < null)).to_numpy()

        table = self._by_rising_error(self._last_contrast(pair, scale, alpha))
        levels = table.iloc[:, 0].tolist()
        side_by_level = sides(table)
        if np.all(side_by_level == side_by_level[0]):
            return None
        position = int(np.argmax(side_by_level != side_by_level[0]))
        low = levels[position - 1]
        high = levels[position]
        if not self._varied:
            return float(high)
        # The limit that crosses is the lower one if either level has it above the null.
        limit = (
            "ci_lower"
            if 1 in (side_by_level[0], side_by_level[position]) and side_by_level[0] != -1
            else "ci_upper"
        )
        limit_less_null = dict(zip(levels, table[limit] - null, strict=True))

        def distance(fraction: float) -> float:
            if fraction not in limit_less_null:
                restate = self._original.model._at_level
                spec = partial(restate, self._basis(), table.columns[0], self._varied, fraction)
                refit = _corrected(self._original, spec)
                limit_less_null[fraction] = (
                    refit.contrast(*pair, scale, alpha=alpha, **self._timing())[limit].iloc[-1]
                    - null
                )
            return float(np.arctan(limit_less_null[fraction] / unit))

        # Refits keep the seed, so that a bootstrap or SIMEX moves smoothly with the error too.
        options = self._original._options
        unit = table["std_err"].iloc[position - 1] or 1.0
        is_slow = options.cov_type == "bootstrap" or options.correction.least_draws > 0
        key = repr((pair, scale, alpha))
        if key not in self._crossings:
            try:
                with task("Null crossing", options.progress):
                    crossing = optimize.brentq(distance, low, high, xtol=1e-3 if is_slow else 1e-6)
            except NoSolutionError:
                past = [
                    f
                    for f, d in limit_less_null.items()
                    if (f - low) * (high - low) > 0 >= d * limit_less_null[low]
                ]
                crossing = min(past, key=lambda level: abs(level - low))
            self._crossings[key] = float(crossing)
        return self._crossings[key]

    @cached_property
    def _crossings(self) -> dict[str, float]:
        return {}

    def summary(
        self, a1: Any = None, a0: Any = None, scale: str | None = None, *, alpha: float = 0.05
    ) -> Summary:
        """Show one contrast at each level, and where its interval first crosses the null."""
        pair = self._pair(a1, a0)
        scale = self._scale(scale)
        table = self._last_contrast(pair, scale, alpha)
        crossing = self.null_crossing(*pair, scale, alpha=alpha)
        lowest = self._by_rising_error(table).iloc[0]
        includes = lowest["ci_lower"] <= null_value(scale) <= lowest["ci_upper"]
        verdict = (
            f"The {100 * (1 - alpha):g}% interval {'includes' if includes else 'excludes'} the null"
        )
        as_fitted = self._fitted_contrast(pair, scale, alpha)
        if crossing is None:
            is_alike = includes == (
                as_fitted["ci_lower"] <= null_value(scale) <= as_fitted["ci_upper"]
            )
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
        name, _, fitted_level = self._fitted_name().partition(", ")
        estimate, lower, upper = map(number, as_fitted[["estimate", "ci_lower", "ci_upper"]])
        facts[name] = f"{estimate} ({lower} to {upper})"
        if fitted_level:
            facts[name] += f", at {fitted_level}"
        shown = [f"{level:.4g}" for level in table.iloc[:, 0]]
        fitted_position = self._fitted_position()
        if fitted_position is not None:
            shown[fitted_position] += " (fitted)"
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
        transform: Callable[[Any], Any] | None = None,
        xlabel: str | None = None,
    ) -> Figure:
        """Draw one panel per level, as in the paper's Figure 4, and return the figure.

        `ax` is a sequence of axes, such as a row from ``plt.subplots``. If no level is the one that
        was fitted, each panel also has the fitted curve. The rest is as in `DoseResponse.plot`.
        """
        return plot_levels(
            self, ax, lambda c: c._drawing(alpha, simultaneous, x, transform, xlabel)
        )

    def plot_contrast(
        self,
        a1: Any = None,
        a0: Any = None,
        scale: str | None = None,
        *,
        ax: Any = None,
        alpha: float = 0.05,
    ) -> Figure:
        """Draw one contrast against the level that was varied, and return the figure."""
        return plot_contrast(self, self._pair(a1, a0), self._scale(scale), ax, alpha)


def _corrected(original: CSResults, spec: Callable[[], ModelSpec]) -> CSResults:
    """Refit at one level, with the original's correction.

    A naive fit would be the same at every level, so it is replaced by the model's own correction.
    """
    correction = original._options.correction
    if correction.ignores_error:
        correction = original.model._corrections[-1]
    return original._refit(spec(), correction=correction)
