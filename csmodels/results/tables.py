"""Tables as plain columns. A DataFrame costs a tenth of a refit to make, so it is made last."""

from __future__ import annotations

from typing import TypeAlias

import pandas as pd

from csmodels.core.arrays import Array
from csmodels.errors import CSModelsError, listing

Columns: TypeAlias = dict[str, Array]


def columns_of(frame: pd.DataFrame) -> Columns:
    return {name: series.to_numpy() for name, series in frame.items()}


def side_by_side(left: Columns, right: Columns) -> Columns:
    if clash := [name for name in left if name in right]:
        raise CSModelsError(
            f"The column {listing(clash)} has the name of a column of results. Rename it."
        )
    return {**left, **right}
