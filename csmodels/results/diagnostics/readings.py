"""The diagnostics of replicates or validation data, before any model."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import pandas as pd

from csmodels.results.diagnostics import plots
from csmodels.results.reports.plotting import plain
from csmodels.results.reports.summary import Report, Summarised, Summary

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class ErrorDiagnostics(Summarised):
    """What the readings say of their error. ``ErrorCovariance.diagnostics()`` makes it.

    Any bias or shift that was estimated is taken out first, so these are on the scale of the truth.

    Attributes
    ----------
    estimates : DataFrame
        For each variable, one reading's error variance and reliability, and any bias slope, with
        standard errors and intervals.
    checks : DataFrame
        For each variable, measures that are 0 under classical normal error, with p-values.
    pairs : dict of DataFrame
        For each variable, each person's measured and true values, or first two readings. With a
        noisy reference, it is the true value that this leads one to expect.
    """

    estimates: pd.DataFrame
    checks: pd.DataFrame
    pairs: dict[str, pd.DataFrame]
    _facts: dict[str, str]
    _notes: list[str]

    def summary(self) -> Summary:
        """Show both tables, and any warning that the readings gave."""
        tables = {"Estimates": self.estimates, "Checks, each 0 under classical error": self.checks}
        flat = {k: t.set_axis([": ".join(label) for label in t.index]) for k, t in tables.items()}
        return Summary(Report("Measurement error diagnostics", self._facts, flat, self._notes))

    def plot(self, ax: Any = None, *, which: str | list[str] | None = None) -> Figure:
        """Draw three panels for each variable, and return the figure.

        `which` picks from "bland-altman", "qq" and "agreement": one value against the other.
        """
        kinds = {
            "bland-altman": plots.bland_altman,
            "qq": plots.differences,
            "agreement": plots.agreement,
        }
        available: list[tuple[str, Callable[[Axes], None]]] = [
            (kind, partial(panel, plain(name), pair))
            for name, pair in self.pairs.items()
            for kind, panel in kinds.items()
        ]
        return plots.draw(available, ax, which, columns=3)
