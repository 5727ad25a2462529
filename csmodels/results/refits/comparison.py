"""The four corrections side by side."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any

import pandas as pd

from csmodels.fitting.fit import unsound
from csmodels.results.doses import Grid
from csmodels.results.intervals import Columns, columns_of
from csmodels.results.refits.stacked import Refit, Refits
from csmodels.results.reports import plotting
from csmodels.results.reports.summary import Report, Summary, number
from csmodels.results.results import SingleFit

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_NAMES = {
    "naive": "Naive",
    "regression-calibration": "Regression calibration",
    "simex": "SIMEX",
    "corrected-score": "Corrected score",
}


class Comparison(Refits):
    """One model under each of the four corrections. ``results.compare()`` makes it.

    A correction with no solution keeps its rows, with NaN and the ``status`` "no solution". With
    misclassified variables there is no regression calibration or SIMEX.
    """

    @classmethod
    def _of(cls, original: SingleFit, grid: Grid, n_draws: int, seed: int) -> Comparison:
        def fit(correction: str) -> SingleFit:
            if correction == original._options.correction:
                return original
            draws: dict[str, Any] = (
                {"n_draws": n_draws, "seed": seed} if correction == "simex" else {}
            )
            return original._refit(correction=correction, **draws)

        refits = (
            Refit.attempt(name, {"correction": correction}, partial(fit, correction), grid)
            for correction, name in _NAMES.items()
            if not unsound(original._spec.problem, correction)
        )
        return cls(refits, grid, original)

    @property
    def results(self) -> dict[str, SingleFit | None]:
        """Each correction's results; None where it has no solution."""
        return {refit.labels["correction"]: refit.results for refit in self._refits}

    def summary_frame(self, alpha: float = 0.05, eform: bool = False) -> pd.DataFrame:
        """Return the coefficients, or with `eform` their ratios: a row per correction and term."""

        def coefficients(refit: Refit) -> Columns | None:
            if refit.results is None:
                return None
            table = refit.results.summary_frame(alpha, eform)
            return {"term": table.index.to_numpy(object), **columns_of(table)}

        return self._stacked(coefficients, lambda name: name == "term")

    def curve_frame(self, alpha: float = 0.05, simultaneous: bool = False) -> pd.DataFrame:
        """Return the curves, with one row per correction and dose."""
        return self._curve_frame(alpha, simultaneous)

    def summary(self) -> Summary:
        """Show each coefficient and its standard error under the four corrections."""
        frame = self.summary_frame()
        frame["shown"] = [
            f"{number(estimate)} ({number(se)})" if status == "ok" else status
            for estimate, se, status in frame[["estimate", "std_err", "status"]].to_numpy().tolist()
        ]
        table = frame.pivot(index="term", columns="correction", values="shown")
        table = table.loc[frame["term"].unique(), list(self.results)].rename(columns=_NAMES)
        fitted = next(refit.results for refit in self._refits if refit.results is not None)
        facts = {"Model": fitted.model.formula, "Covariance": fitted.cov_type}
        if absent := [name for key, name in _NAMES.items() if key not in self.results]:
            facts["Not available"] = f"{' and '.join(absent)}, with misclassified variables"
        tables = {"Coefficient (standard error)": table.rename_axis(None)}
        return Summary(Report("Corrections compared", facts, tables, list(self._notes)))

    def plot(self, ax: Any = None, *, alpha: float = 0.05, x: str | None = None) -> Figure:
        """Draw the four curves, with the corrected score's band, and return the figure."""
        figure, (axes,) = plotting.panels(ax)
        solved = [(r.name, r.curve) for r in reversed(self._refits) if r.curve is not None]
        for position, (name, curve) in enumerate(solved):
            label = name if position else f"{name} ({100 * (1 - alpha):g}% interval)"
            x = curve._draw(axes, alpha, False, x, (position, len(solved)), label, position == 0)
        solved[0][1]._draw_histogram(axes, str(x))
        plotting.add_legend(axes)
        return figure
