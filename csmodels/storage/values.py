"""Arrays and pandas objects as plain values, which open under any version of those libraries."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from csmodels.core.arrays import Array
from csmodels.core.estimates import Estimates, Tabulated


def taken_apart(value: Any) -> tuple[str, dict[str, Any]] | None:
    """Return a record's name and fields, which may need taking apart in turn."""
    if isinstance(value, np.ndarray):
        data = value.ravel().tolist() if value.dtype == object else value.tobytes()
        return "array", {"dtype": value.dtype.str, "shape": value.shape, "data": data}
    if isinstance(value, dict):
        return "mapping", {"items": list(value.items())}
    if isinstance(value, pd.DataFrame):
        columns = {name: series.to_numpy() for name, series in value.items()}
        return "frame", {"data": columns, "index": value.index}
    if isinstance(value, pd.Series):
        return "series", {"data": value.to_numpy(), "index": value.index, "name": value.name}
    if isinstance(value, pd.RangeIndex):
        return "range", {name: getattr(value, name) for name in ("start", "stop", "step", "name")}
    if isinstance(value, pd.Index):
        levels = [value.get_level_values(level) for level in range(value.nlevels)]
        return "index", {"levels": [(_labels(v), str(v.dtype), v.name) for v in levels]}
    if isinstance(value, pd.Categorical):
        return "categorical", {
            name: getattr(value, name) for name in ("codes", "categories", "ordered")
        }
    if isinstance(value, pd.Interval):
        return "interval", {"left": value.left, "right": value.right, "closed": value.closed}
    if isinstance(value, pd.Timestamp | np.datetime64):
        return "time", {"text": pd.Timestamp(value).isoformat()}
    if isinstance(value, Estimates):
        return "estimates", {"values": value.values, "cov": value.cov(), "df": value.df}
    return None


def _array(dtype: str, shape: tuple[int, ...], data: Any) -> Array:
    if isinstance(data, list):
        return np.fromiter(data, object, len(data)).reshape(shape)
    return np.frombuffer(data, dtype).reshape(shape).copy()


def _whole_index(levels: list[tuple[Any, str, Any]]) -> pd.Index:
    parts = [_index(*level) for level in levels]
    return parts[0] if len(parts) == 1 else pd.MultiIndex.from_arrays(parts)


def _labels(index: pd.Index) -> Any:
    """pandas' own scalars would tie the file to one version of it."""
    if isinstance(index.dtype, pd.CategoricalDtype):
        return index.array
    if index.dtype.kind in "iu" and index.hasnans:
        return index.to_numpy(object, na_value=None)  # Floats would merge long identifiers.
    if isinstance(index, pd.DatetimeIndex) and index.tz is not None:
        return index.tz_convert(None).to_numpy()
    return index.astype(str).to_numpy() if isinstance(index, pd.PeriodIndex) else index.to_numpy()


def _index(labels: Any, dtype: str, name: Any) -> pd.Index:
    index = pd.Index(labels, name=name, tupleize_cols=False)
    try:
        if dtype.startswith("datetime64") and "," in dtype:
            index = index.tz_localize("UTC")
        return index if dtype == "str" else index.astype(dtype)
    except (TypeError, ValueError, ImportError, NotImplementedError):
        return index  # This pandas lacks the dtype; the labels are still right.


BUILDERS: dict[str, Callable[..., Any]] = {
    "array": _array,
    "mapping": lambda items: dict(items),
    "frame": pd.DataFrame,
    "series": pd.Series,
    "range": pd.RangeIndex,
    "index": _whole_index,
    "categorical": pd.Categorical.from_codes,
    "interval": pd.Interval,
    "time": lambda text: pd.Timestamp(text),
    "estimates": Tabulated,
}
