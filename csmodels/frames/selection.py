"""The one step that chooses the analysed rows, before any transform sees the data."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from csmodels import arguments
from csmodels.core.arrays import Array
from csmodels.errors import CSModelsError, listing
from csmodels.frames.columns import (
    Column,
    row_vector,
    warn_of_blanks,
    warn_of_variants,
)
from csmodels.frames.row_index import RowIndex, SurveyDesign


@dataclass(frozen=True, eq=False)
class Sampling:
    """The arguments of a model that choose its rows, or have a value in each."""

    weights: Any
    groups: Any
    strata: Any
    offset: Any
    subset: Any
    missing: str

    @property
    def column_names(self) -> list[str]:
        given = self.weights, self.groups, self.strata, self.offset, self.subset
        return [value for value in given if isinstance(value, str)]


@dataclass(frozen=True, eq=False)
class Selection:
    """The rows chosen for analysis, with their values.

    `columns` and `vectors` hold only the analysed rows. `weights` and `gaps` cover every row of the
    frame. `weights` is 0 outside the subset, and `gaps` pairs each variable's name with a mask of
    the rows that are lost to its missing values.
    """

    row_index: RowIndex
    columns: dict[str, Column]
    vectors: dict[str, Array]
    weights: Array
    gaps: list[tuple[str, Array]]


def select_rows(
    frame: pd.DataFrame,
    sampling: Sampling,
    columns: Mapping[str, Column],
    undefined: Mapping[str, Array],
    vectors: Mapping[str, Any],
) -> Selection:
    """Apply one mask to the formulas' `columns` and to the numeric arguments in `vectors`.

    `undefined` gives, for each column, a mask of the rows that are lost to its missing values.
    """
    missing = arguments.choice("missing", sampling.missing, ("drop", "raise"))
    vectors = {"weights": sampling.weights, "offset": sampling.offset, **vectors}
    groups = sampling.groups
    strata = sampling.strata
    numeric = {
        argument: Column.read(
            value if isinstance(value, str) else argument, row_vector(frame, value, argument)
        )
        for argument, value in vectors.items()
        if value is not None
    }
    labels = {
        argument: _codes(row_vector(frame, value, argument), argument)
        for argument, value in (("groups", groups), ("strata", strata))
        if value is not None
    }
    wanted = _subset_mask(frame, sampling.subset)
    if "weights" in numeric:
        wanted = wanted & (numeric["weights"].numbers("The weights column") != 0)

    # A list, because a column may share its name with an argument.
    gaps = [*undefined.items(), *((column.name, column.missing) for column in numeric.values())]
    for argument, (codes, _) in labels.items():
        given = groups if argument == "groups" else strata
        gaps.append((given if isinstance(given, str) else argument, codes < 0))
    analysed = wanted.copy()
    for _, gap in gaps:
        analysed &= ~gap
    n_wanted = int(wanted.sum())
    n_analysed = int(analysed.sum())
    if n_analysed == 0 or (missing == "raise" and n_analysed < n_wanted):
        raise _missing_error(gaps, wanted, n_analysed)

    positions = np.flatnonzero(analysed)
    survey = None
    rows: Array | slice = slice(None) if n_analysed == len(frame) else positions
    if labels:
        # As in a domain analysis, incomplete rows and those outside the subset stay in the design.
        in_design = np.ones(len(frame), dtype=bool)
        if "weights" in numeric:
            in_design = numeric["weights"].values > 0
        survey = _survey_design(labels, in_design, analysed)
        rows = positions = positions[np.argsort(survey.cluster_of[positions], kind="stable")]
    kept = {
        name: require_finite_column(column.take(rows).without_unused_levels())
        for name, column in columns.items()
    }
    for name, column in kept.items():
        warn_of_variants(name, column.levels)
    n_missing = n_wanted - n_analysed
    n_excluded = len(frame) - n_wanted
    values = {
        argument: _vector(column.take(rows), argument) for argument, column in numeric.items()
    }
    weights = numeric["weights"].values if "weights" in numeric else np.ones(1)
    return Selection(
        RowIndex(frame.index, positions, survey, n_missing, n_excluded, frame),
        kept,
        values,
        np.nan_to_num(weights) * wanted,
        gaps,
    )


def _missing_error(gaps: list[tuple[str, Array]], wanted: Array, n_analysed: int) -> CSModelsError:
    counts = dict.fromkeys((name, int((gap & wanted).sum())) for name, gap in gaps)
    listed = ", ".join(f"{name!r} in {count:,} rows" for name, count in counts if count)
    if n_analysed:
        return CSModelsError(
            f"Values are missing: {listed}. Fill them in, or use missing='drop' to leave those "
            "rows out."
        )
    if listed:
        return CSModelsError(
            f"No rows are left, because values are missing: {listed}. Fill them in, or leave "
            "those variables out."
        )
    return CSModelsError(
        "No rows are left to analyse. Check that the data have rows, that subset selects some, "
        "and that their weights are not all 0."
    )


def require_finite_column(column: Column) -> Column:
    if column.is_numeric and np.isinf(column.values).any():
        raise CSModelsError(
            f"{column.name!r} is infinite in {np.isinf(column.values).sum():,} rows. Correct "
            "those values, or set them to NaN to drop the rows."
        )
    return column


def _vector(column: Column, argument: str) -> Array:
    values = require_finite_column(column).without_unused_levels().numbers(f"The {argument} column")
    if not argument.startswith(("offset", "intercept")) and values.min() < 0:
        raise CSModelsError(
            f"{argument} must not be negative, but {column.name!r} is negative in "
            f"{(values < 0).sum():,} rows, down to {values.min():g}. Correct those values."
        )
    return values


def read_weights(frame: pd.DataFrame, weights: Any, is_needed: Array) -> Array:
    """Read the weights of people with readings, scaled to a mean of 1 among those `is_needed`."""
    name = weights if isinstance(weights, str) else "weights"
    column = Column.read(name, row_vector(frame, weights, "weights"))
    n_missing = int(np.sum(column.missing & is_needed))
    if n_missing:
        raise CSModelsError(
            f"{name!r} is missing for {n_missing:,} people whose readings show the error. Fill it "
            "in, or give them a weight of 0."
        )
    values = np.zeros(len(frame))
    if (~column.missing).any():
        values[~column.missing] = _vector(column.take(~column.missing), "weights")
    if is_needed.any() and not values[is_needed].any():
        raise CSModelsError(f"{name!r} is 0 for everyone whose readings show the error. Check it.")
    return values / values[is_needed].mean() if is_needed.any() else values


def _codes(series: pd.Series, argument: str) -> tuple[Array, Any]:
    # Identifiers are not read as floats, which would merge large ones.
    if isinstance(series.dtype, np.dtype) and not series.dtype.isnative:
        series = series.astype(series.dtype.newbyteorder())
    try:
        codes, distinct = pd.factorize(series, sort=True)
    except TypeError:
        raise CSModelsError(f"{argument} must hold one label in each row.") from None
    if distinct.dtype.kind not in "biufmM":
        warn_of_blanks(argument, distinct)
        warn_of_variants(argument, distinct.tolist())
    return codes.astype(np.int64), distinct


def _subset_mask(frame: pd.DataFrame, subset: Any) -> Array:
    if subset is None:
        return np.ones(len(frame), dtype=bool)
    if isinstance(subset, slice):
        return _slice_mask(frame, subset)
    is_flat = pd.api.types.is_list_like(subset) and getattr(subset, "ndim", 1) == 1
    if not isinstance(subset, str) and (not is_flat or isinstance(subset, Mapping)):
        raise CSModelsError(
            f"subset must be a boolean mask or index labels, not a {type(subset).__name__}."
        )
    if isinstance(subset, str) and subset not in frame.columns and set(subset) & set("<>="):
        raise CSModelsError(
            f"subset does not evaluate text. Pass the mask, as in subset=data.eval({subset!r})."
        )
    is_array = isinstance(subset, str | pd.Series | pd.Index | np.ndarray)
    values = subset if is_array else list(subset)
    if isinstance(values, str) or pd.api.types.infer_dtype(values, skipna=True) == "boolean":
        column = Column.read("subset", row_vector(frame, values, "subset"))
        if column.kind != "boolean":
            raise CSModelsError(
                f"subset names {subset!r}, which is not True or False. Pass a comparison, such "
                f"as data[{subset!r}] == 1."
            )
        return np.asarray(column.values == 1)
    try:
        return _label_mask(frame, values)
    except (TypeError, ValueError):
        raise CSModelsError(
            "subset must be a boolean mask, or distinct labels from the data's index. For a "
            "column of 0 and 1, pass column == 1."
        ) from None


def _label_mask(frame: pd.DataFrame, values: Any) -> Array:
    labels = values if isinstance(values, pd.Index) else pd.Index(values)
    # Repeats are natural in a repeated index, but not a 0 or 1 for every row.
    is_indicator = len(labels) == len(frame) and labels.nlevels == 1 and labels.isin([0, 1]).all()
    is_repeated = not labels.is_unique and (frame.index.is_unique or is_indicator)
    if is_repeated or not labels.isin(frame.index).all():
        raise ValueError
    return np.asarray(frame.index.isin(labels))


def _slice_mask(frame: pd.DataFrame, subset: slice) -> Array:
    mask = np.zeros(len(frame), dtype=bool)
    try:
        mask[pd.Series(np.arange(len(frame)), frame.index).loc[subset]] = True
    except (KeyError, TypeError, ValueError):
        raise CSModelsError(
            f"subset is {subset!r}, which is no slice of the data's index. Pass a boolean mask."
        ) from None
    return mask


def _survey_design(
    labels: dict[str, tuple[Array, Any]], in_design: Array, analysed: Array
) -> SurveyDesign:
    n = len(analysed)
    strata, stratum_names = labels.get("strata", (np.zeros(n, dtype=np.int64), None))
    groups, _ = labels.get("groups", (np.arange(n), None))
    # A stratum with no analysed row adds nothing to any variance.
    in_design = in_design & (groups >= 0) & np.isin(strata, strata[analysed])
    cluster_of = np.full(n, -1)
    keys, cluster_of[in_design] = np.unique(
        strata[in_design] * n + groups[in_design], return_inverse=True
    )
    present, stratum_of, sizes = np.unique(keys // n, return_inverse=True, return_counts=True)
    if stratum_names is not None and sizes.min() < 2:
        raise CSModelsError(
            f"Stratum {listing(stratum_names[present[sizes < 2]])} has only one cluster, so its "
            "variance cannot be estimated. Merge it with a similar stratum. To analyse part of "
            "a survey, pass all rows and use subset=."
        )
    if len(np.unique(cluster_of[analysed])) < 2:
        raise CSModelsError(
            "All analysed rows are in one cluster, so no variance can be estimated. Check groups."
        )
    return SurveyDesign(cluster_of, stratum_of, "groups" in labels, "strata" in labels)
