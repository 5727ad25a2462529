"""A dose-response curve, as a table and as a plot."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import pandas as pd

from csmodels import arguments
from csmodels.core.estimates import Estimates
from csmodels.core.links import LINKS
from csmodels.results.intervals import (
    Columns,
    contrast_columns,
    mean_columns,
    side_by_side,
    simultaneous_alpha,
)
from csmodels.results.reports import plotting
from csmodels.results.reports.drawing import Drawing, estimand_label
from csmodels.results.reports.summary import Framed

if TYPE_CHECKING:
    from matplotlib.figure import Figure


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
        transform: Callable[[Any], Any] | None = None,
        xlabel: str | None = None,
    ) -> Figure:
        """Draw the curve with its confidence band, and return the figure.

        Subgroups and the values of other exposures each get a line, and four or more subgroups a
        panel each. Three or more bands that overlap are drawn as bars instead. Without ``at=``, the
        view leaves out the 1% of people in each tail.

        Parameters
        ----------
        ax : Axes or sequence of Axes, optional
            To overlay curves or subgroups, pass one. For panels, pass one for each subgroup.
        alpha, simultaneous : optional
            As in `summary_frame`.
        x : str, optional
            The exposure, or "time", on the horizontal axis: by default, the one with the most
            distinct values.
        label : str, optional
            The curve's name in the legend.
        histogram : bool
            Show the measured exposure along the foot, or over time the numbers at risk.
        transform : function, optional
            Turns doses into the units to show, as ``np.exp`` does for a logged exposure.
        xlabel : str, optional
            What to call the variable on the horizontal axis.
        """
        has_people = arguments.flag("histogram", histogram)
        name = "" if label is None else plotting.plain(label)
        drawing = self._drawing(alpha, simultaneous, x, transform, xlabel)
        kind = "simultaneous" if simultaneous else "pointwise"
        return drawing.plot(ax, name, has_people, f"{100 * (1 - alpha):g}% {kind} intervals")

    def _with(self, description: dict[str, Any]) -> DoseResponse:
        return DoseResponse(self._labels, self._estimates, self._description | description)

    def _drawing(
        self, alpha: float, simultaneous: bool, x: str | None, transform: Any, xlabel: Any
    ) -> Drawing:
        curve: DoseResponse = self._description.get("close-up", self)
        values = pd.DataFrame(curve._values(alpha, simultaneous))
        values = values[[values.columns[0], *values.columns[-2:]]]
        drawing = Drawing.of(pd.DataFrame(curve._labels), values, curve._description, x)
        return drawing.in_units(transform, xlabel)

    def _heading(self) -> str:
        return f"{estimand_label(self._description, ' ')}, with 95% intervals"
