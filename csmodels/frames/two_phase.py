"""Sampling weights for two-phase designs (Web Appendix H)."""

from typing import Any

import numpy as np
import pandas as pd

from csmodels.core.arrays import Array
from csmodels.errors import CSModelsError, Finding, listing
from csmodels.frames.columns import Column, as_frame, row_vector
from csmodels.frames.row_index import RowIndex


def two_phase_weights(data: Any, *, sampled: Any, strata: Any = None) -> pd.Series:
    """Return inverse sampling fractions, and 0 for people outside phase two.

    Pass them as ``weights=`` with the whole cohort: rows of weight 0 may hold NaN. Do not pass
    these strata to the model, whose ``strata=`` are those of a survey.

    Parameters
    ----------
    data : DataFrame
        The whole cohort.
    sampled : column name, Series or array
        True or 1 for the people in phase two.
    strata : column name, list of column names, Series or array, optional
        The groups within which they were drawn, such as case status.

    Examples
    --------
    >>> cohort = {"case": [1, 0, 0, 0, 0], "assayed": [1, 1, 0, 0, 1]}
    >>> two_phase_weights(cohort, sampled="assayed", strata="case").tolist()
    [1.0, 2.0, 0.0, 0.0, 2.0]
    """
    frame = as_frame(data)
    chosen = Column.read("sampled", row_vector(frame, sampled, "sampled"))
    if chosen.is_coded or not np.isin(chosen.values, (0, 1)).all():
        raise CSModelsError(
            "sampled must be True or 1 in phase two and False or 0 outside it, with nothing "
            "missing. To mark the rows that have a marker, pass data['marker'].notna()."
        )
    is_list_of_names = (
        isinstance(strata, list | tuple)
        and all(isinstance(name, str) for name in strata)
        and (len(strata) != len(frame) or all(name in frame.columns for name in strata))
    )
    if is_list_of_names:
        stratifiers = strata
    elif strata is None:
        stratifiers = []
    else:
        stratifiers = [strata]
    keys = [row_vector(frame, value, "strata").reset_index(drop=True) for value in stratifiers]
    if any(key.isna().any() for key in keys):
        raise CSModelsError("strata has missing values. Everyone in the cohort needs a stratum.")
    groups = pd.Series(chosen.values).groupby(keys or np.zeros(len(frame)), observed=True)
    fractions = groups.mean()
    if (fractions == 0).any():
        raise CSModelsError(
            f"No one was sampled in stratum {listing(fractions.index[fractions == 0])}, so no "
            "weight can represent it. Merge it with a similar stratum."
        )
    weights = chosen.values / groups.transform("mean").to_numpy()
    return pd.Series(weights, frame.index, name="two_phase_weight")


def two_phase_strata(
    row_index: RowIndex, weights: Any, strata: Any, name: str, outcome: Array
) -> tuple[Finding, ...]:
    """Return a finding if ``strata=`` seems to hold the strata of a two-phase sample.

    A survey's strata have known sizes. Those of phase two were counted in a random cohort, so
    treating them as a survey's leaves out some of the variance.
    """
    survey = row_index.survey
    if strata is None or survey is None:
        return ()
    stratum = survey.stratum_of[survey.cluster_of[row_index.positions]]
    first = np.unique(stratum, return_index=True)[1]
    if len(first) < 2:
        return ()
    if np.array_equal(outcome, outcome[first][stratum]) and len(outcome) > 5 * len(first):
        sign = f"the outcome {name!r} is constant within each"
    elif weights is not None and _restore_strata(row_index.data, weights, strata):
        sign = "the weights are each one's inverse sampling fraction"
    else:
        return ()
    label = f"strata={strata!r}" if isinstance(strata, str) else "strata"
    return (
        Finding(
            "two-phase-strata",
            f"The groups in {label} look like those of a two-phase sample: {sign}. Survey strata "
            "have known sizes, so the standard errors leave out the sampling of phase one, and are "
            "too small.",
            "Keep weights, and leave strata out.",
        ),
    )


def _restore_strata(frame: pd.DataFrame, weights: Any, strata: Any) -> bool:
    """Whether the weights are each stratum's inverse sampling fraction, up to a constant."""
    values = Column.read("weights", row_vector(frame, weights, "weights")).values
    labels = row_vector(frame, strata, "strata").to_numpy()
    if not np.any(values == 0):
        return False
    by_stratum = pd.Series(np.where(values > 0, values, np.nan)).groupby(labels)
    is_even = np.allclose(by_stratum.min(), by_stratum.max(), equal_nan=True)
    # Weights may have been scaled by any constant.
    shares = by_stratum.sum() / by_stratum.size()
    return bool(is_even and np.allclose(shares, shares.max()))
