"""Read whatever an analysis returns as rows of plain values, and pair them with the truth."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from csmodels.errors import CSModelsError, listing

QUANTITIES = ["estimate", "std_err", "ci_lower", "ci_upper"]
CURVE_COLUMNS = ["mean", "mean_se", "mean_ci_lower", "mean_ci_upper"]


class Estimate(NamedTuple):
    """One estimand from one fit. A quantity that the analysis does not offer is NaN."""

    variant: str
    estimand: str
    estimate: float = math.nan
    std_err: float = math.nan
    ci_lower: float = math.nan
    ci_upper: float = math.nan
    error: str = ""


class Fit(NamedTuple):
    """All that one analysis gave on one data set."""

    estimates: list[Estimate]
    error: str
    warning: str


class UnreadableError(CSModelsError):
    """A mistake in the study's code, which must stop the run and not count as a failed fit."""


def read(output: Any) -> list[Estimate]:
    variants = output if isinstance(output, Mapping) else {"": output}
    estimates = [
        estimate for name, value in variants.items() for estimate in _read_one(str(name), value)
    ]
    if not estimates or len({estimate[:2] for estimate in estimates}) < len(estimates):
        raise UnreadableError(
            "An analysis must return at least one estimate, and a different label for each. "
            f"It returned [{listing(estimate.estimand for estimate in estimates)}]."
        )
    return estimates


def _read_one(variant: str, output: Any) -> list[Estimate]:
    labels, columns = _table(output)
    try:
        numbers = {name: np.asarray(values, dtype=float) for name, values in columns.items()}
    except (TypeError, ValueError):
        raise UnreadableError(f"The columns {listing(columns)} must hold numbers.") from None
    if ("ci_lower" in numbers) != ("ci_upper" in numbers):
        raise UnreadableError("An analysis must return both ci_lower and ci_upper, or neither.")
    unconverged = "" if getattr(output, "converged", True) else "The fit did not converge."
    estimates = []
    for i, label in enumerate(labels):
        row = {name: float(values[i]) for name, values in numbers.items()}
        estimates.append(Estimate(variant, str(label), **row, error=unconverged or _defect(row)))
    return estimates


def _table(output: Any) -> tuple[Sequence[Any], dict[str, Any]]:
    """Return the labels of the estimands, and whichever of the quantities are on offer."""
    if not isinstance(output, pd.DataFrame):
        if hasattr(output, "params") and hasattr(output, "conf_int"):
            params = pd.Series(output.params)
            columns = [params, output.bse, *np.asarray(output.conf_int()).T]
            return list(params.index), dict(zip(QUANTITIES, columns, strict=True))
        if hasattr(output, "summary_frame"):
            output = output.summary_frame()
    if isinstance(output, pd.DataFrame) and "estimate" in output:
        return list(output.index), {name: output[name] for name in QUANTITIES if name in output}
    if isinstance(output, pd.DataFrame) and set(CURVE_COLUMNS) <= set(output):
        pairs = zip(QUANTITIES, CURVE_COLUMNS, strict=True)
        return _dose_labels(output), {name: output[column] for name, column in pairs}
    raise UnreadableError(
        "An analysis must return fitted results, a dose-response curve, a DataFrame with a column "
        "'estimate' (and optionally 'std_err', 'ci_lower' and 'ci_upper'), or a dict of these. "
        f"It returned a {type(output).__name__} that is none of them."
    )


def _dose_labels(curve: pd.DataFrame) -> Sequence[Any]:
    names = list(curve)[: list(curve).index("mean")]
    doses = [
        [f"{name}={dose:.10g}" if isinstance(dose, float) else f"{name}={dose}" for dose in values]
        for name, values in ((name, curve[name].tolist()) for name in names)
    ]
    return [", ".join(parts) for parts in zip(*doses, strict=True)] or list(curve.index)


def _defect(row: Mapping[str, float]) -> str:
    for name, value in row.items():
        # An unbounded interval is still an interval.
        if math.isnan(value) or (math.isinf(value) and not name.startswith("ci_")):
            return f"The analysis returned {name} = {value}."
    return ""


def true_values(truth: Any) -> dict[str, float] | list[float]:
    """Return true values by label, or by position."""
    try:
        if isinstance(truth, Mapping | pd.Series):
            labelled = {str(label): float(value) for label, value in truth.items()}
            if np.isfinite(list(labelled.values())).all():
                return labelled
        else:
            ordered = [float(value) for value in np.atleast_1d(truth).tolist()]
            if np.isfinite(ordered).all():
                return ordered
    except (TypeError, ValueError):
        pass
    raise CSModelsError(
        "truth must be a finite number, a sequence of them, a mapping from estimand to number, "
        f"or a function of the settings that returns one of these, not {truth!r}."
    )


def match(estimates: Sequence[Estimate], truth: dict[str, float] | list[float]) -> list[float]:
    """Return the true value for each estimate, or NaN where a labelled truth gives none."""
    labels = list(dict.fromkeys(estimate.estimand for estimate in estimates))
    if labels and isinstance(truth, list) and len(truth) != len(labels):
        raise CSModelsError(
            f"truth has {len(truth)} value(s), but an analysis returns {len(labels)} estimand(s): "
            f"{listing(labels)}. Give truth as a mapping from these labels to their true values."
        )
    by_label = truth if isinstance(truth, dict) else dict(zip(labels, truth, strict=False))
    if labels and by_label.keys().isdisjoint(labels):
        raise CSModelsError(
            f"truth is for {listing(by_label)}, but an analysis returns {listing(labels)}. "
            "Use the analysis's labels as the keys of truth."
        )
    return [by_label.get(estimate.estimand, math.nan) for estimate in estimates]
