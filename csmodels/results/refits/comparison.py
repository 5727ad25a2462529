"""The four corrections side by side."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import pandas as pd

from csmodels.fitting.correction import Correction
from csmodels.results.doses import Grid
from csmodels.results.refits.stacked import Refit, Refits
from csmodels.results.reports import plotting
from csmodels.results.reports.legends import add_legend
from csmodels.results.reports.summary import Report, Summarised, Summary

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from csmodels.results.results import CSResults


class Comparison(Refits, Summarised):
    """One model under each of the four corrections. ``results.compare()`` makes it.

    A correction with no solution keeps its rows, with NaN and the ``status`` "no solution". With
    misclassified variables there is no regression calibration or SIMEX, and with small strata no
    regression calibration. A model with ``latent`` is
    set beside the naive fit, and beside the corrected score if its terms allow.
    """

    @classmethod
    def _of(cls, original: CSResults, grid: Grid | None, n_draws: int, seed: int) -> Comparison:
        def fit(correction: Correction) -> CSResults:
            if correction.name == original._options.correction.name:
                return original
            draws: dict[str, Any] = (
                {"n_draws": n_draws, "seed": seed} if correction.least_draws else {}
            )
            return original._refit(correction=correction, **draws)

        refits = (
            Refit.attempt(
                correction.label, {"correction": correction.name}, partial(fit, correction), grid
            )
            for correction in original.model._corrections
            if not correction.unsuited(original._spec.problem)
        )
        return cls(refits, grid, original)

    @property
    def results(self) -> dict[str, CSResults | None]:
        """Each correction's results; None where it has no solution."""
        return {refit.labels["correction"]: refit.results for refit in self._refits}

    def summary_frame(self, alpha: float = 0.05, eform: bool = False) -> pd.DataFrame:
        """Return the coefficients, or with `eform` their ratios: a row per correction and term."""
        return self._coefficient_frame(alpha, eform)

    def curve_frame(self, alpha: float = 0.05, simultaneous: bool = False) -> pd.DataFrame:
        """Return the curves, with one row per correction and dose."""
        return self._curve_frame(alpha, simultaneous)

    def summary(self) -> Summary:
        """Show each coefficient and its standard error under each correction."""
        corrections = self._original.model._corrections
        fitted = next(refit.results for refit in self._refits if refit.results is not None)
        facts = {"Model": fitted.model.formula, "Covariance": fitted.cov_type}
        if absent := [c for c in corrections if c.name not in self.results]:
            labels = (c.label for c in absent)
            causes = absent[0].unsuited(fitted._spec.problem) or ()
            facts["Not available"] = ", with ".join([" and ".join(labels), *causes[:1]])
        tables = {"Coefficient (standard error)": self._coefficient_table()}
        return Summary(Report("Corrections compared", facts, tables, list(self._notes)))

    def _legend_name(self, refit: Refit) -> str:
        is_naive = refit.results is not None and refit.results._options.correction.ignores_error
        is_rescaled = set(self._original._spec.rescaled).intersection(self._doses)
        return (
            f"{refit.name}, at readings of these values" if is_naive and is_rescaled else refit.name
        )

    def plot(
        self,
        ax: Any = None,
        *,
        alpha: float = 0.05,
        x: str | None = None,
        transform: Callable[[Any], Any] | None = None,
        xlabel: str | None = None,
    ) -> Figure:
        """Draw the curves, with the band of the model's own correction, and return the figure.

        The arguments are as in `DoseResponse.plot`. For `CSEquations`, it draws the coefficients.
        """
        if not self._doses:
            if (x, transform, xlabel) != (None, None, None):
                self._original._spec.require_formula("curves")
            return self._plot_coefficients(ax, alpha)
        figure, (axes,) = plotting.panels(ax)
        solved = [
            (self._legend_name(refit), refit.curve._drawing(alpha, False, x, transform, xlabel))
            for refit in reversed(self._refits)
            if refit.curve is not None
        ]
        for position, (name, drawing) in enumerate(solved):
            label = name if position else f"{name} ({100 * (1 - alpha):g}% interval)"
            drawing.draw(axes, (position, len(solved)), label, position == 0)
        solved[0][1].draw_people(axes)
        add_legend(axes)
        return figure
