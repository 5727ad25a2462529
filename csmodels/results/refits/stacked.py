"""Several fits of one model, some of which may have no solution."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from csmodels.errors import Finding, NoSolutionError, warn
from csmodels.results.curves import DoseResponse
from csmodels.results.doses import Grid
from csmodels.results.intervals import CONTRAST_COLUMNS, Columns, columns_of, side_by_side
from csmodels.results.reports import plotting
from csmodels.results.reports.summary import number

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from csmodels.results.results import CSResults


@dataclass(frozen=True, eq=False)
class Refit:
    """One of several fits of a model.

    `labels` are the columns that identify it in a table. If it has no solution, `results` and
    `curve` are None, and `failure` says why.
    """

    name: str
    labels: dict[str, Any]
    results: CSResults | None
    curve: DoseResponse | None
    failure: str = ""

    @classmethod
    def attempt(
        cls, name: str, labels: dict[str, Any], fit: Callable[[], CSResults], grid: Grid | None
    ) -> Refit:
        try:
            results = fit()
            return cls(name, labels, results, None if grid is None else results._curve(grid))
        except NoSolutionError as error:
            return cls(name, labels, None, None, str(error))

    def findings(self) -> list[Finding]:
        if self.results is None:
            return [Finding("no-solution", f"no solution. {self.failure}")]
        return self.results._findings()


class Refits:
    """Fits of one model that differ in their error or their correction.

    `varied` names the variables whose error a sensitivity analysis sets as a fraction.
    """

    def __init__(
        self,
        refits: Iterable[Refit],
        grid: Grid | None,
        original: CSResults,
        varied: tuple[str, ...] = (),
    ) -> None:
        self._varied = varied
        self._refits = list(refits)
        self._doses = grid.labels if grid else {}
        self._original = original
        if all(refit.results is None for refit in self._refits):
            raise NoSolutionError(f"No fit has a solution. The first: {self._refits[0].failure}")
        already_reported = original._findings()
        findings = [
            finding.after(f"{refit.name}: ")
            for refit in self._refits
            for finding in refit.findings()
            if finding not in already_reported and finding.severity == "warning"
        ]
        self._notes = [str(f) for f in (*already_reported, *findings) if f.severity == "warning"]
        solved = [refit.results for refit in self._refits if refit.results is not None]
        if original._spec.problem.outcome.n_strata > 1 and len({r._fit.score for r in solved}) > 1:
            self._notes.append(
                "Some of these fits use the exact score and some the usual one, which adds a "
                "little to their differences. To use one for all, give the model score='exact'."
            )
        for finding in findings:
            warn(finding)

    def _stacked(
        self, table: Callable[[Refit], Columns | None], is_label: Callable[[str], bool]
    ) -> pd.DataFrame:
        """Stack one table per fit. A fit with no solution keeps only its labels."""
        tables = [table(refit) for refit in self._refits]
        example = next(columns for columns in tables if columns is not None)
        size = len(next(iter(example.values())))
        blank = {
            n: values if is_label(n) else np.full(size, np.nan) for n, values in example.items()
        }
        body = {name: np.concatenate([(t or blank)[name] for t in tables]) for name in example}
        labels = {
            name: np.repeat([refit.labels[name] for refit in self._refits], size)
            for name in self._refits[0].labels
        }
        status = np.repeat(["no solution" if columns is None else "ok" for columns in tables], size)
        return pd.DataFrame(side_by_side(side_by_side(labels, body), {"status": status}))

    def _coefficient_frame(self, alpha: float, eform: bool) -> pd.DataFrame:
        def coefficients(refit: Refit) -> Columns | None:
            if refit.results is None:
                return None
            table = refit.results.summary_frame(alpha, eform)
            return {"term": table.index.to_numpy(object), **columns_of(table)}

        return self._stacked(coefficients, lambda name: name == "term")

    def _coefficient_table(self) -> pd.DataFrame:
        """Each coefficient with its standard error, in a column for each fit."""
        frame = self._coefficient_frame(0.05, False)
        cells = [
            f"{number(estimate)} ({number(se)})" if status == "ok" else status
            for estimate, se, status in frame[["estimate", "std_err", "status"]].to_numpy().tolist()
        ]
        names = [refit.name for refit in self._refits]
        by_fit = np.array(cells, dtype=object).reshape(len(names), len(cells) // len(names))
        return pd.DataFrame(by_fit.T, frame["term"].unique(), names)

    def _plot_coefficients(self, ax: Any, alpha: float) -> Figure:
        terms = self._coefficient_frame(alpha, False).groupby("term", sort=False)
        figure, panels = plotting.panels(ax, len(terms), size=(2.6, 2.6), sharey=True)
        places = -np.arange(len(self._refits))
        for axes, (term, rows) in zip(panels, terms, strict=True):
            axes.hlines(places, rows["ci_lower"], rows["ci_upper"], color="black")
            axes.plot(rows["estimate"], places, "o", color="black")
            labels = [f"{r.name}{'' if r.results else ' (no solution)'}" for r in self._refits]
            axes.set_yticks(places, [plotting.plain(label) for label in labels])
            axes.set_xlabel(f"{plotting.plain(term)} ({100 * (1 - alpha):g}% interval)")
        return figure

    def _curve_frame(self, alpha: float, simultaneous: bool) -> pd.DataFrame:
        self._original._spec.require_formula("curves")

        def curve(refit: Refit) -> Columns | None:
            return None if refit.curve is None else refit.curve._columns(alpha, simultaneous)

        return self._stacked(curve, lambda name: name in (*self._doses, "time"))

    @property
    def _description(self) -> dict[str, Any]:
        self._original._spec.require_formula("contrast")
        return next(refit.curve for refit in self._refits if refit.curve is not None)._description

    def _timing(self, time: Any = None) -> dict[str, Any]:
        """Return the arguments about time that repeat those of the curves."""
        description = self._description
        measure = description.get("measure")
        if len(self._original._spec.problem.outcome.measures) == 1:
            measure = None
        if time is not None and measure == "hazard":
            measure = "risk"
        return {
            "time": description.get("times") if time is None else time,
            "measure": measure,
            "start": description.get("start"),
        }

    def contrast(
        self, a1: Any, a0: Any, scale: str | None = None, *, alpha: float = 0.05, time: Any = None
    ) -> pd.DataFrame:
        """Return one contrast, as ``results.contrast`` defines it, under each fit.

        For a Cox model, the measure and by default the `time` are those of the curves.
        """

        def contrast(refit: Refit) -> Columns | None:
            if refit.results is None:
                return None
            return columns_of(
                refit.results.contrast(a1, a0, scale, alpha=alpha, **self._timing(time))
            )

        return self._stacked(contrast, lambda name: name not in CONTRAST_COLUMNS)
