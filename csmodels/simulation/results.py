"""The replicates of a simulation, and their summary."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from csmodels.core.arrays import Array
from csmodels.simulation.estimates import QUANTITIES, Estimate, Fit, match
from csmodels.simulation.replicate import Design, Key

LABELS = ["method", "variant", "estimand"]
COLUMNS = ["replicate", *LABELS, *QUANTITIES, "error", "warning", "truth"]
STATISTICS = [
    *["truth", "used", "failed", "warned"],
    *["bias", "bias_mcse", "median_bias"],
    *["ese", "ese_mcse"],
    *["ase", "ase_mcse", "median_se"],
    *["coverage", "coverage_mcse"],
]
PROBLEM_COLUMNS = ["kind", "message", "count"]


@dataclass(frozen=True, eq=False, repr=False)
class SimulationResults:
    """What :func:`run` returns.

    Attributes
    ----------
    replicates : DataFrame
        One row for each scenario, data set, method and estimand. The columns are the settings,
        ``replicate``, ``method``, ``variant`` (only if an analysis returns a dict), ``estimand``,
        ``estimate``, ``std_err``, ``ci_lower``, ``ci_upper``, ``error``, ``warning`` and
        ``truth``. A failed fit keeps its rows, with the reason in ``error``; elsewhere ``error``
        is an empty string.
    """

    replicates: pd.DataFrame

    def summary(self) -> pd.DataFrame:
        """Return the performance of each method, for each scenario and estimand.

        Returns
        -------
        DataFrame
            ``used`` and ``failed`` count the data sets, and ``warned`` those on which the analysis
            gave a warning. The statistics are over the used ones: ``bias``; ``ese``, the standard
            deviation of the estimates; ``ase``, the average standard error; and ``coverage``, the
            proportion of the analysis's own intervals that hold the truth. Each has a Monte Carlo
            standard error, with the suffix ``_mcse``. ``median_bias`` and ``median_se`` stay
            stable when a few estimates are wild.
        """
        keys = self._settings() + [name for name in LABELS if name in self.replicates]
        groups = self.replicates.groupby(keys, sort=False, dropna=False)
        rows = [(*key, *_performance(group)) for key, group in groups]
        return pd.DataFrame(rows, columns=keys + STATISTICS)

    def problems(self) -> pd.DataFrame:
        """Return every distinct error and warning, and the number of data sets that gave it.

        Returns
        -------
        DataFrame
            The settings, ``method``, ``kind`` ("error" or "warning"), ``message`` and ``count``.
        """
        keys = [*self._settings(), "method"]
        tables = []
        for kind in ("error", "warning"):
            rows = self.replicates.loc[self.replicates[kind] != "", [*keys, "replicate", kind]]
            messages = [text.split("\n") for text in rows[kind]]
            tables.append(rows.drop(columns=kind).assign(kind=kind, message=messages))
        found = pd.concat(tables).explode("message").drop_duplicates()
        counts = found.groupby([*keys, "kind", "message"], sort=False, dropna=False).size()
        return counts.reset_index(name="count")

    def __repr__(self) -> str:
        summary = self.summary()
        brief = [name for name in summary if not name.endswith("_mcse")]
        return str(summary[brief].to_string(index=False, float_format="{:.4g}".format))

    def _settings(self) -> list[str]:
        return [name for name in self.replicates if name not in COLUMNS]


def tidy(
    design: Design,
    fits: Mapping[Key, list[Fit]],
    truths: Sequence[dict[str, float] | list[float]],
    n_datasets: int,
) -> pd.DataFrame:
    """Lay the fits out in a fixed order, giving a failed fit the rows that it should have had."""
    rows = []
    for scenario, (settings, truth) in enumerate(zip(design.scenarios, truths, strict=True)):
        for position, method in enumerate(design.analyses):
            own = [fits[scenario, replicate][position] for replicate in range(n_datasets)]
            labels = dict.fromkeys((e.variant, e.estimand) for fit in own for e in fit.estimates)
            values = match([Estimate(*label) for label in labels], truth) or [math.nan]
            for replicate, fit in enumerate(own):
                given = {(e.variant, e.estimand): e for e in fit.estimates}
                error = fit.error or "The analysis did not return this estimand."
                for label, value in zip(labels or [("", "")], values, strict=True):
                    estimate = given.get(label) or Estimate(*label, error=error)
                    rows.append(
                        (*settings.values(), replicate, method, *estimate, fit.warning, value)
                    )
    frame = pd.DataFrame(rows, columns=[*design.scenarios[0], *COLUMNS])
    return frame if (frame["variant"] != "").any() else frame.drop(columns="variant")


def _performance(group: pd.DataFrame) -> tuple[float, ...]:
    """Return the STATISTICS of one method and estimand in one scenario."""
    truth = group["truth"].iloc[0]
    used = (group["error"] == "").to_numpy()
    counts = (truth, used.sum(), (~used).sum(), (group["warning"] != "").sum())
    if not used.any():
        return (*counts, *[math.nan] * (len(STATISTICS) - len(counts)))
    estimate, std_err, lower, upper = group[QUANTITIES].to_numpy()[used].T
    unknown = np.isnan(lower) | np.isnan(truth)
    coverage = np.where(unknown, np.nan, (lower <= truth) & (truth <= upper)).mean()
    ese = _sd(estimate)
    # The delta method, without the usual assumption of normal estimates: weights give heavy tails.
    ese_mcse = _mean((estimate - estimate.mean()) ** 2)[1] / (2 * ese) if ese else 0.0
    return (
        *counts,
        *(*_mean(estimate - truth), np.median(estimate) - truth),
        *(ese, ese_mcse),
        *(*_mean(std_err), np.median(std_err)),
        *(coverage, math.sqrt(coverage * (1 - coverage) / len(estimate))),
    )


def _sd(values: Array) -> float:
    return float(values.std(ddof=1)) if len(values) > 1 else math.nan


def _mean(values: Array) -> tuple[float, float]:
    """Return a mean and its standard error."""
    return float(values.mean()), _sd(values) / math.sqrt(len(values))
