"""A sensitivity analysis of a model that has no doses."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import pandas as pd

from csmodels.results.refits.sensitivity import Sensitivity
from csmodels.results.reports.summary import Report, Summary

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class CoefficientSensitivity(Sensitivity):
    """It shows the coefficients at each level, in place of curves and contrasts."""

    def summary_frame(self, alpha: float = 0.05, simultaneous: bool = False) -> pd.DataFrame:
        if simultaneous:
            self._original._spec.require_formula("simultaneous band")
        return self._coefficient_frame(alpha, False)

    def summary(
        self, a1: Any = None, a0: Any = None, scale: str | None = None, *, alpha: float = 0.05
    ) -> Summary:
        if not (a1 is None and a0 is None and scale is None):
            self._original._spec.require_formula("contrast")
        facts = {"Function": self._original.model.formula, "Covariance": self._original.cov_type}
        tables = {"Coefficient (standard error)": self._coefficient_table().T}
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
        if simultaneous or (x, transform, xlabel) != (None, None, None):
            self._original._spec.require_formula("curves")
        return self._plot_coefficients(ax, alpha)
