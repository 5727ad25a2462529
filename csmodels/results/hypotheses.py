"""Reading linear hypotheses about the coefficients, and restating them for a joint test."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg, special
from statsmodels.stats.contrast import ContrastResults

from csmodels.core.arrays import Array
from csmodels.core.estimates import JointTest
from csmodels.errors import CSModelsError, Finding, listing, warn
from csmodels.formula.with_patsy import constraint

# A 5% test is warned of past the first of these true sizes, and the remedy reaches the second.
_MOST_SIZE, _GOOD_SIZE = 0.1, 0.06
_REPLICATES_STEP = 500


def read_hypothesis(r_matrix: Any, names: Sequence[str]) -> tuple[Array, Array]:
    """Return R and q, for the hypothesis Rβ = q."""
    try:
        coefs, null = constraint(_unlabelled(r_matrix, names), names)
    except CSModelsError:
        raise
    except (ValueError, TypeError) as error:
        raise CSModelsError(
            f"The hypothesis {r_matrix!r} cannot be read ({str(error).splitlines()[0]}). "
            f"Write it in the coefficients {listing(names, 12)}."
        ) from None
    if not (np.isfinite(coefs).all() and np.isfinite(null).all() and coefs.any(axis=1).all()):
        raise CSModelsError("Each hypothesis needs finite numbers that are not all 0.")
    return coefs, null


def _unlabelled(r_matrix: Any, names: Sequence[str]) -> Any:
    """patsy would read a Series or a DataFrame by position."""
    if isinstance(r_matrix, list) and r_matrix and all(isinstance(r, pd.Series) for r in r_matrix):
        return np.vstack([_unlabelled(row, names) for row in r_matrix])
    if isinstance(r_matrix, tuple) and len(r_matrix) == 2:
        coefs, null = r_matrix
        if isinstance(coefs, pd.DataFrame) and isinstance(null, pd.Series):
            null = null[coefs.index] if set(null.index) == set(coefs.index) else null
        return _unlabelled(coefs, names), np.asarray(null) if hasattr(null, "index") else null
    if isinstance(r_matrix, pd.Series):
        if pd.api.types.infer_dtype(r_matrix) == "string":
            return r_matrix.tolist()
        r_matrix = r_matrix.to_frame().T
    if not isinstance(r_matrix, pd.DataFrame):
        return r_matrix
    if pd.api.types.is_integer_dtype(r_matrix.columns):
        return r_matrix.to_numpy(float)
    return in_order(r_matrix, names, "The hypothesis").fillna(0).to_numpy(float)


def in_order(frame: pd.DataFrame, names: Sequence[str], role: str) -> pd.DataFrame:
    unknown = [label for label in frame.columns if label not in names]
    if unknown or not frame.columns.is_unique:
        raise CSModelsError(
            f"{role} has the labels {listing(unknown or frame.columns)}. Label it with the "
            f"coefficients {listing(names, 12)}, each at most once."
        )
    return frame.reindex(columns=list(names))


def orthonormal(coefs: Array, to_user: Array, null: Array) -> tuple[Array, Array]:
    """Restate a hypothesis in the working basis, with a well-conditioned covariance.

    Gram–Schmidt from the sparsest row up keeps the exact zeros of a triangular basis. An SVD would
    fill them, and lose every digit for a polynomial far from the origin.
    """
    sizes = np.linalg.norm(coefs, axis=1)
    scaled = coefs / sizes[:, None]
    targets = null / sizes
    kept = linalg.qr(scaled.T, mode="r", pivoting=True)[1][: np.linalg.matrix_rank(scaled)]
    combinations = np.linalg.lstsq(scaled[kept].T, scaled.T, rcond=None)[0].T
    if np.any(np.abs(combinations @ targets[kept] - targets) > 1e-8 * np.abs(targets).max()):
        raise CSModelsError(
            "These hypotheses contradict each other, so no coefficients could meet them all. "
            "Remove one, or test each by itself with t_test."
        )
    rows = np.column_stack([coefs @ to_user, null])[kept]
    rows = rows[np.argsort(np.count_nonzero(rows[:, :-1], axis=1), kind="stable")]
    for position, row in enumerate(rows):
        for earlier in (*rows[:position], *rows[:position]):
            row -= (row[:-1] @ earlier[:-1]) * earlier
        row /= np.linalg.norm(row[:-1])
    return rows[:, :-1], rows[:, -1]


def warn_of_few_replicates(rank: int, n_boot: int | None) -> None:
    """A covariance from few replicates is too small in some directions, and a test finds them."""
    if n_boot is None or _true_size(rank, n_boot) <= _MOST_SIZE:
        return
    enough = _REPLICATES_STEP
    while _true_size(rank, enough) > _GOOD_SIZE:
        enough += _REPLICATES_STEP
    warn(
        Finding(
            "few-replicates",
            f"{n_boot:,} bootstrap replicates are too few for a test on {rank} degrees of freedom, "
            "so its p-value is too small.",
            f"Fit with n_boot={enough} or more, or with cov_type='jackknife'.",
        )
    )


def _true_size(rank: int, n_boot: int) -> float:
    """How often a 5% chi-squared test rejects a true hypothesis, by Hotelling's distribution."""
    df = max(n_boot - rank, 1)
    critical = special.chdtri(rank, 0.05) * df / (rank * (n_boot - 1))
    return float(special.fdtrc(rank, df, critical))


def as_statsmodels(test: JointTest, df: float | None, shape: Any = 1.0) -> ContrastResults:
    """As an F test on `df`, or without that as a chi-squared one."""
    if df is not None:
        return ContrastResults(F=shape * test.f, df_denom=df, df_num=test.rank)
    chi2 = shape * test.chi2
    rank = test.rank
    return ContrastResults(
        chi2=chi2, df_denom=rank, statistic=chi2, distribution="chi2", dist_args=(rank,)
    )
