"""Frames for a user's own function of the rows."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from csmodels.core.arrays import Array
from csmodels.errors import CSModelsError
from csmodels.frames.columns import Column


def frame_at_nodes(
    columns: Mapping[str, Column], replaced: Mapping[str, Array], n_rows: int
) -> pd.DataFrame:
    """Repeat the rows once for each node. `replaced` has some columns' values by (node, row)."""
    n_nodes = max((len(values) for values in replaced.values()), default=1)
    series = {
        name: np.broadcast_to(replaced[name], (n_nodes, n_rows)).flatten()
        if name in replaced
        else replace(column, values=np.tile(column.values, n_nodes)).series()
        for name, column in columns.items()
    }
    return pd.DataFrame(series, index=pd.RangeIndex(n_nodes * n_rows))


def columns_read(call: Callable[[pd.DataFrame], Array], frame: pd.DataFrame) -> list[str]:
    """Find the columns that matter, so that the others are neither copied nor saved."""
    read: list[str] = []

    class Watched(pd.DataFrame):  # type: ignore[misc]
        def __getitem__(self, key: Any) -> Any:
            if isinstance(key, list):
                read.extend(key)
            elif isinstance(key, str):
                read.append(key)
            return super().__getitem__(key)

        def eval(self, expr: str, **options: Any) -> Any:
            # Newer pandas looks up every column here, whatever the expression needs.
            return pd.DataFrame(self).eval(expr, level=options.pop("level", 0) + 1, **options)

    expected = call(Watched(frame.copy()))

    def suffices(names: list[str]) -> bool:
        try:
            return np.array_equal(call(frame[names].copy()), expected, equal_nan=True)
        except CSModelsError:
            return False

    needed = [name for name in frame.columns if name in read]
    if not suffices(needed):
        # It reads them in another way, as with eval or loc, so try doing without each.
        needed = list(frame.columns)
        for name in reversed(frame.columns):
            rest = [other for other in needed if other != name]
            if suffices(rest):
                needed = rest
    return needed
