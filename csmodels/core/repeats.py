"""A long array that only repeats a short one, and is written out a block of rows at a time."""

from __future__ import annotations

from typing import Any, cast

import numpy as np

from csmodels.core.arrays import Array


class Repeats(np.lib.mixins.NDArrayOperatorsMixin):
    """Entry i is `values`[i // `run`], going round again at their end.

    Indexing works out only the entries asked for. Anything else sees the whole array, for a moment.
    """

    def __init__(self, values: Array, run: int, size: int) -> None:
        self._values = values
        self._run = run
        self.shape = (size,)
        self.dtype = values.dtype

    @classmethod
    def of_rows(cls, values: Array, copies: int, is_written: bool) -> Array:
        """Give each of a row's copies that row's value."""
        return cls(values, copies, len(values) * copies)._as_array(is_written)

    @classmethod
    def of_copies(cls, values: Array, n_rows: int, is_written: bool) -> Array:
        """Give every row's copies the same `values`."""
        return cls(values, 1, len(values) * n_rows)._as_array(is_written)

    def _as_array(self, is_written: bool) -> Array:
        return self.__array__() if is_written else cast(Array, self)

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, key: Any) -> Any:
        rows = key[1] if isinstance(key, tuple) and len(key) == 2 and key[0] is Ellipsis else key
        if isinstance(rows, slice):
            rows = np.arange(*rows.indices(len(self)))
        if not isinstance(rows, np.ndarray) or rows.dtype.kind != "i":
            return self.__array__()[key]
        return self._values[rows // self._run % len(self._values)]

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        once = np.repeat(self._values, self._run)
        return np.asarray(
            np.tile(once, len(self) // len(once)) if len(once) < len(self) else once, dtype
        )

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        return getattr(ufunc, method)(*map(_written, inputs), **options)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self.__array__(), name)


def _written(value: Any) -> Any:
    return value.__array__() if isinstance(value, Repeats) else value
