"""One normal form for a column, whatever library and dtype it arrives in."""

from __future__ import annotations

import datetime
import decimal
import numbers
import re
import unicodedata
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from csmodels.core.arrays import Array
from csmodels.errors import CSModelsError, Finding, listing, suggestion, warn

_COPY_ON_WRITE = int(pd.__version__.partition(".")[0]) >= 3
_LOOKS_NUMERIC = re.compile(r"\s*[<>≤≥=~]*\s*[-+−]?[\d.,\s]*\d[\d.,]*([eE][-+]?\d+)?\s*%?\s*")


def as_frame(data: Any, argument: str = "data") -> pd.DataFrame:
    """Return a pandas frame with text column names, which later changes to `data` leave alone."""
    if isinstance(data, pd.DataFrame):
        frame = data.copy(deep=not _COPY_ON_WRITE)
    elif isinstance(data, Mapping) or (isinstance(data, np.ndarray) and data.dtype.names):
        try:
            frame = pd.DataFrame(dict(data) if isinstance(data, Mapping) else data, copy=True)
        except (TypeError, ValueError) as error:
            raise CSModelsError(
                f"{argument} must hold one-dimensional columns of equal length ({error})."
            ) from error
    elif hasattr(data, "to_pandas"):
        try:
            frame = _with_sorted_levels(data.to_pandas().copy())
        except ImportError as error:
            raise CSModelsError(
                f"Converting {argument} to pandas needs pyarrow. Install it with pip."
            ) from error
    else:
        frame = None
    if not isinstance(frame, pd.DataFrame):
        raise CSModelsError(
            f"{argument} must be a pandas or polars DataFrame, or a dict of columns, "
            f"not {type(data).__name__}."
        )
    if not all(isinstance(name, str) for name in frame.columns.tolist()):
        frame.columns = [str(name) for name in frame.columns]
    return frame


def _with_sorted_levels(frame: Any) -> Any:
    """Sort the levels of unordered categories.

    polars lists them as they turn up, so the first row would otherwise set the reference level.
    """
    if not isinstance(frame, pd.DataFrame):
        return frame
    for name, series in frame.items():
        if isinstance(series.dtype, pd.CategoricalDtype) and not series.cat.ordered:
            frame[name] = series.cat.reorder_categories(series.cat.categories.sort_values())
    return frame


def warn_of_blanks(name: str, labels: Collection[Any]) -> None:
    for blank in ("", " ", "."):
        if blank in labels:
            warn(
                Finding(
                    "blank-label",
                    f"{name!r} holds {blank!r}, as Stata and SAS write a missing value, and it is "
                    "taken as a label like any other.",
                    "Set it to NaN, or rename it if it is meant.",
                )
            )


def warn_of_variants(name: str, labels: Collection[Any]) -> None:
    """Warn of labels that differ only in case or spaces."""
    first: dict[str, str] = {}
    for label in labels:
        if not isinstance(label, str):
            continue
        key = " ".join(unicodedata.normalize("NFKC", label).split())
        # Genotypes such as "Aa" and "AA" are meant to differ in case.
        if not re.fullmatch(r"(?i)(?:([a-z])/?\1)+", key):
            key = key.casefold()
        if first.setdefault(key, label) != label:
            warn(
                Finding(
                    "similar-labels",
                    f"{name!r} holds both {first[key]!r} and {label!r}, which differ only in case "
                    "or spaces, and are taken as different.",
                    "If they are one, clean the column with .str.strip().str.lower().",
                )
            )
            return


def series_named(frame: pd.DataFrame, name: Any, role: str) -> pd.Series:
    if not isinstance(name, str) or name not in frame.columns:
        raise CSModelsError(
            f"{role} names {name!r}, which is not a column of the data. "
            f"{suggestion(name, frame.columns)}"
        )
    series = frame[name]
    if series.ndim > 1:
        raise CSModelsError(f"The data have several columns named {name!r}. Rename or drop one.")
    return series


def row_vector(frame: pd.DataFrame, value: Any, argument: str) -> pd.Series:
    """Read an argument that has a value per row: a column name, a Series or an array."""
    if isinstance(value, str):
        return series_named(frame, value, argument)
    if isinstance(value, pd.Series):
        if value.index.equals(frame.index):
            return value
        if value.index.is_unique and frame.index.is_unique:
            positions = value.index.get_indexer(frame.index)
            if (positions >= 0).all():
                return value.iloc[positions]
        raise CSModelsError(
            f"{argument} is a Series whose index does not match the data's row for row. Give it "
            "the same index, or pass .to_numpy() to match by position."
        )
    try:
        shape = np.shape(value)
    except ValueError:
        shape = None
    if shape != (len(frame),):
        raise CSModelsError(
            f"{argument} must be a column name or have one value for each of the {len(frame):,} "
            f"rows, but its shape is {shape}."
        )
    return pd.Series(value if isinstance(value, list | tuple) else np.asanyarray(value))


@dataclass(frozen=True, eq=False)
class Column:
    """One variable's values in each row.

    Numbers and truth values are held as float64, with NaN where missing. Anything else is held as
    positions in `levels`, with −1 where missing.

    `kind` is "number", "integer", "boolean", "text", "category" or "ordered".
    """

    name: str
    kind: str
    values: Array
    levels: tuple[Any, ...] = ()

    @classmethod
    def read(cls, name: str, series: pd.Series, is_from_frame: bool = False) -> Column:
        """Read a pandas series.

        `is_from_frame` says that it comes from `as_frame`. Before pandas 3 that has copied it
        already, so it need not be copied again.
        """
        dtype = series.dtype
        if isinstance(dtype, pd.CategoricalDtype):
            levels = tuple(_plain(level) for level in dtype.categories)
            kind = "ordered" if dtype.ordered else "category"
            return cls(name, kind, series.cat.codes.to_numpy(np.int64, copy=True), levels)
        if dtype.kind in "biuf":
            kind = {"b": "boolean", "f": "number"}.get(dtype.kind, "integer")
            if isinstance(dtype, np.dtype):
                convert = np.ascontiguousarray if is_from_frame and not _COPY_ON_WRITE else np.array
                return cls(name, kind, convert(series.to_numpy(), dtype=float))
            return cls(name, kind, series.to_numpy(float, na_value=np.nan, copy=True))
        if dtype.kind in "cmM":
            raise _unusable(name, f"has dtype {dtype}")
        return cls._read_objects(name, series)

    @classmethod
    def _read_objects(cls, name: str, series: pd.Series) -> Column:
        try:
            codes, distinct = pd.factorize(series)
        except TypeError:
            raise CSModelsError(
                f"{name!r} holds lists or other containers. Give it one value in each row."
            ) from None
        if len(distinct) and isinstance(distinct[0], datetime.date | datetime.timedelta):
            raise _unusable(name, "holds dates or durations")
        plain = [_plain(value) for value in distinct.tolist()]
        if all(isinstance(value, numbers.Real) for value in plain):
            kinds = {type(value) for value in plain}
            if kinds == {bool}:
                kind = "boolean"
            elif kinds == {int}:
                kind = "integer"
            else:
                kind = "number"
            return cls(name, kind, np.array([*plain, np.nan], dtype=float)[codes])
        levels, recoded = np.unique(np.array(list(map(str, plain)), object), return_inverse=True)
        return cls(name, "text", np.append(recoded, -1)[codes], tuple(levels))

    @property
    def is_numeric(self) -> bool:
        return self.kind in ("number", "integer")

    @property
    def is_coded(self) -> bool:
        return not self.is_numeric and self.kind != "boolean"

    @property
    def missing(self) -> Array:
        return self.values < 0 if self.is_coded else np.isnan(self.values)

    def take(self, rows: Array | slice) -> Column:
        return replace(self, values=self.values[rows])

    def without_unused_levels(self) -> Column:
        if not self.is_coded:
            return self
        used = np.bincount(self.values + 1, minlength=len(self.levels) + 1)[1:] > 0
        levels = tuple(level for level, kept in zip(self.levels, used, strict=True) if kept)
        return replace(self, values=np.append(np.cumsum(used) - 1, -1)[self.values], levels=levels)

    def factorised(self) -> tuple[Array, tuple[Any, ...]]:
        """Return codes and the levels present, taking each distinct number as a level."""
        if self.is_coded:
            column = self.without_unused_levels()
            return column.values, column.levels
        codes, distinct = pd.factorize(np.asarray(self.values), sort=True)
        convert = {"boolean": bool, "integer": int}.get(self.kind, float)
        return codes, tuple(map(convert, distinct))

    def has_two_values_at_most(self) -> bool:
        return self._has_two_values_at_most

    @cached_property
    def _has_two_values_at_most(self) -> bool:
        values = self.values
        # The first few rows settle it for most continuous columns.
        first = set(values[:64].tolist())
        if len(first) > 2:
            return False
        if len(first) < 2:
            return len(pd.unique(values)) <= 2
        return bool(((values == first.pop()) | (values == first.pop())).all())

    def series(self) -> pd.Series:
        """Return a copy, in the form that a function in a formula would expect."""
        if not self.is_coded:
            truth = self.kind == "boolean" and not self.missing.any()
            return pd.Series(self.values.astype(bool if truth else float), copy=False)
        coded = pd.Categorical.from_codes(self.values, list(self.levels), self.kind == "ordered")
        return pd.Series(coded, dtype=object if self.kind == "text" else None)

    def numbers(self, role: str) -> Array:
        """Return the values of a column that has to be numeric."""
        if not self.is_coded:
            return self.values
        words = [level for level in self.levels if not _parses(level)]
        held = "text" if self.kind == "text" else "categories"
        raise CSModelsError(
            f"{role} {self.name!r} must hold numbers, but holds {held} such as "
            f"{listing(words or self.levels)}. Decide what those values stand for, then convert "
            "the column with pandas.to_numeric."
        )

    def as_numbers(self) -> dict[str, Array]:
        """Return the column itself, or an indicator of each level. Of two levels, only the last."""
        if not self.is_coded:
            return {self.name: self.values}
        levels = list(enumerate(self.levels))
        if len(levels) == 2:
            levels = levels[1:]
        return {
            f"{self.name}[{level}]": (self.values == code).astype(float) for code, level in levels
        }

    def holds_numbers_as_text(self) -> bool:
        if self.kind != "text":
            return False
        looks_numeric = sum(bool(_LOOKS_NUMERIC.fullmatch(level)) for level in self.levels)
        return 2 * looks_numeric >= len(self.levels)

    def conform(self, new: Column) -> Column:
        """Put new values of this variable into the form that the fit saw."""
        if self.is_numeric:
            if new.is_coded and not any(isinstance(level, str) for level in new.levels):
                return replace(self, values=np.array([*new.levels, np.nan], float)[new.values])
            return replace(self, values=new.numbers("The variable"))
        codes, present = new.factorised()
        levels = self.levels if self.is_coded else (False, True)
        blank = -1 if self.is_coded else np.nan
        return replace(
            self, values=np.append(level_positions(self.name, present, levels), blank)[codes]
        )


def require_complete(column: Column) -> Column:
    if column.missing.any():
        raise CSModelsError(
            f"{column.name!r} is missing in {column.missing.sum():,} analysed rows. Fill it in, or "
            "fit again without those rows."
        )
    return column


def one_by_one(columns: Mapping[str, Column]) -> list[dict[str, Column]]:
    """Split columns into their rows. No columns give one empty row."""
    size = len(next(iter(columns.values())).values) if columns else 1
    return [
        {name: column.take(slice(row, row + 1)) for name, column in columns.items()}
        for row in range(size)
    ]


def _unusable(name: str, fault: str) -> CSModelsError:
    return CSModelsError(
        f"{name!r} {fault}, which a model cannot use. Convert it to real numbers, such as days "
        "since a fixed date."
    )


def level_positions(name: str, found: Sequence[Any], levels: Sequence[Any]) -> Array:
    """Return the position in `levels` of each label in `found`. An unknown label is refused."""
    position = {level: number for number, level in enumerate(levels)}
    unseen = [level for level in found if level not in position]
    if unseen:
        raise CSModelsError(
            f"{name!r} is a factor with levels {listing(levels, 12)}; it has no level "
            f"{listing(unseen)}. Use one of those levels."
        )
    return np.array([position[level] for level in found], dtype=int)


def _plain(value: Any) -> Any:
    if isinstance(value, decimal.Decimal):
        return float(value)
    if isinstance(value, bytes):  # As pandas.read_sas gives text.
        return value.decode(errors="backslashreplace")
    if isinstance(value, np.bool_ | np.number | np.str_):
        value = value.item()
    return value if type(value) in (bool, int, float, str) else str(value)


def _parses(level: Any) -> bool:
    try:
        float(level)
    except ValueError:
        return False
    return True
