"""Curves and contrasts, for one fit or a pool."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import pandas as pd

from csmodels.core.estimates import Estimates
from csmodels.errors import CSModelsError
from csmodels.fitting.analysis import Analysis
from csmodels.results.curves import DoseResponse
from csmodels.results.doses import Grid
from csmodels.results.intervals import (
    Columns,
    columns_of,
    contrast_columns,
    contrasted,
)


class Effects(ABC):
    @property
    @abstractmethod
    def model(self) -> Any: ...

    @property
    def _analysis(self) -> Analysis:
        analysis: Analysis = self.model._analysis
        return analysis

    @abstractmethod
    def _doses(self, at: Any, argument: str = "at") -> pd.DataFrame: ...

    @abstractmethod
    def _means(self, grid: Grid, by: Any) -> tuple[pd.DataFrame | None, Estimates]:
        """Return any subgroups' labels, and each one's means at the doses in turn."""

    def dose_response(
        self, at: Any = None, by: Any = None, *, reference: Any = None, scale: str | None = None
    ) -> DoseResponse:
        """Estimate the mean outcome if everyone had each dose.

        Parameters
        ----------
        at : mapping or DataFrame, optional
            The doses: a sequence of equal length for each exposure, or a frame with a row per
            dose. By default the first continuous exposure spans its observed range, a discrete
            one takes each level, and the others take their quartiles or median.
        by : column name, list of names, or Series, optional
            Give a curve within each subgroup, averaged over that subgroup's covariates.
        reference : mapping, optional
            One dose. The curve is then the contrast of each dose with this one.
        scale : {"difference", "ratio", "odds-ratio"}, optional
            The contrast with `reference`; the difference by default.
        """
        if reference is None:
            if scale is not None:
                raise CSModelsError("scale needs a dose to compare with. Pass reference= too.")
            return self._curve(self._grid(at), by)
        doses, base = self._doses(at), self._doses(reference, "reference")
        if len(base) > 1:
            raise CSModelsError(f"reference must be one dose, but has {len(base)}.")
        scale = scale or "difference"
        groups, estimates = self._contrasts(doses, base, by, scale)
        labels = columns_of(_crossed(doses, groups))
        return self._described(labels, estimates, scale, base.to_dict("records")[0])

    def _grid(self, at: Any) -> Grid:
        return Grid(self._analysis, self._doses(at))

    def _curve(self, grid: Grid, by: Any = None) -> DoseResponse:
        groups, estimates = self._means(grid, by)
        labels = grid.labels if groups is None else columns_of(_crossed(grid.frame, groups))
        return self._described(labels, estimates)

    def _described(
        self, labels: Columns, estimates: Estimates, scale: str | None = None, reference: Any = None
    ) -> DoseResponse:
        analysis = self._analysis
        description = {
            "outcome": analysis.problem.outcome.name,
            "link": analysis.problem.outcome.family.link_name,
            "exposures": analysis.problem.exposures,
            "discrete": tuple(analysis.levels),
            "scale": scale,
            "reference": reference,
        }
        return DoseResponse(labels, estimates, description)

    def contrast(
        self, a1: Any, a0: Any, scale: str = "difference", *, by: Any = None, alpha: float = 0.05
    ) -> pd.DataFrame:
        """Compare the mean outcome at the dose `a1` with that at `a0`.

        Parameters
        ----------
        a1, a0 : mapping or DataFrame
            A value for each exposure. Sequences give one contrast per position.
        scale : {"difference", "ratio", "odds-ratio"}
            Ratios get their interval and p-value on the log scale.
        by : column name, list of names, or Series, optional
            Give the contrast within each subgroup, which then label the rows.
        alpha : float
            One minus the confidence level.

        Returns
        -------
        DataFrame
            ``estimate``, ``std_err``, ``pvalue``, ``ci_lower`` and ``ci_upper``. Any exposure
            whose dose differs between rows follows: as ``A`` for `a1`, ``A (reference)`` for `a0`.
        """
        if a1 is None or a0 is None:
            raise CSModelsError("contrast needs two doses, as in contrast({'A': 1}, {'A': 0}).")
        first, second = self._doses(a1, "a1"), self._doses(a0, "a0")
        groups, estimates = self._contrasts(first, second, by, scale)
        table = pd.DataFrame(contrast_columns(estimates, scale, alpha))
        for doses, suffix in ((first, ""), (second, " (reference)")):
            for name in doses.columns[doses.nunique() > 1]:
                label = name + (suffix or " (dose)" * (name in table))
                table[label] = np.tile(doses[name].to_numpy(), len(table) // len(doses))
        if groups is not None:
            repeated = groups.loc[groups.index.repeat(len(table) // len(groups))]
            table.index = repeated.set_index(list(groups.columns)).index
        return table

    def _contrasts(
        self, first: pd.DataFrame, second: pd.DataFrame, by: Any, scale: str
    ) -> tuple[pd.DataFrame | None, Estimates]:
        if len(first) != len(second) and 1 not in (len(first), len(second)):
            raise CSModelsError(
                f"a1 has {len(first)} doses and a0 has {len(second)}. Give equally many, or one."
            )
        both = pd.DataFrame({n: [*first[n].tolist(), *second[n].tolist()] for n in first})
        groups, means = self._means(Grid(self._analysis, both), by)
        pairs = np.broadcast_arrays(np.arange(len(first)), len(first) + np.arange(len(second)))
        starts = np.arange(0, len(means.values), len(both))[:, None]
        return groups, contrasted(
            means, (starts + pairs[0]).ravel(), (starts + pairs[1]).ravel(), scale
        )


def _crossed(doses: pd.DataFrame, groups: pd.DataFrame | None) -> pd.DataFrame:
    return doses if groups is None else groups.merge(doses, how="cross")[[*doses, *groups]]
