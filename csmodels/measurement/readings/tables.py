"""Replicate and validation readings, reduced to each person's share of the error covariance."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from csmodels.core.arrays import Array
from csmodels.data.columns import Column, as_frame, series_named
from csmodels.errors import CSModelsError, listing
from csmodels.measurement.readings.refutation import Series


@dataclass(frozen=True, eq=False)
class Readings:
    """`values` is indexed by (variable, reading, person), with NaN where there is none.

    The covariance is Σ `products` / Σ `counts`, summed over people, the last axis of both. `frame`
    holds those people's other variables, and is not saved.
    """

    kind: str
    index: pd.Index
    columns: dict[str, tuple[str, ...]]
    values: Array
    products: Array
    counts: Array
    is_diagonal: bool
    frame: pd.DataFrame | None = None

    def series(self) -> list[Series]:
        variances = np.diag(self.products.sum(axis=2)) / np.diag(self.counts.sum(axis=2))
        return [
            Series(name, columns, values[: len(columns)], self.kind == "validation", variance)
            for (name, columns), values, variance in zip(
                self.columns.items(), self.values, variances, strict=True
            )
        ]

    @property
    def n_people(self) -> int:
        return int(self.counts.any(axis=(0, 1)).sum())

    def covariance(self) -> Array:
        names, informative = list(self.columns), (self.counts > 0).sum(axis=2)
        needed = "two readings" if self.kind == "replicates" else "both values"
        for name, people in zip(names, np.diag(informative), strict=True):
            if people < 2:
                raise CSModelsError(
                    f"Only {people} rows have {needed} of {name!r}. Its error variance needs at "
                    "least 2. Check the columns, or state the variance directly."
                )
        if self.is_diagonal:
            return np.diag(np.diag(self.products.sum(axis=2)) / np.diag(self.counts.sum(axis=2)))
        if informative.min() < 2:
            raise CSModelsError(
                f"Too few rows have {needed} of each of {listing(names)} on the same occasions to "
                "estimate how their errors covary. Pass diagonal=True if they are independent."
            )
        return np.asarray(self.products.sum(axis=2) / self.counts.sum(axis=2))


def read_values(frame: pd.DataFrame, columns: Mapping[str, Sequence[str]]) -> Array:
    values = np.full((len(columns), max(map(len, columns.values())), len(frame)), np.nan)
    for variable, names in enumerate(columns.values()):
        for reading, name in enumerate(names):
            column = Column.read(name, series_named(frame, name, "The list of readings"))
            values[variable, reading] = column.numbers("The reading")
            if np.isinf(column.values).any():
                raise CSModelsError(f"{name!r} has infinite values. Set them to NaN.")
    return values


def _column_lists(columns: Any, example: str, is_pair: bool) -> dict[str, tuple[str, ...]]:
    def is_valid(names: Any) -> bool:
        if not isinstance(names, list | tuple | pd.Index):
            return False
        size_fits = len(names) == 2 if is_pair else len(names) >= 2
        return size_fits and len(set(map(str, names))) == len(names)

    if not isinstance(columns, Mapping) or not columns or not all(map(is_valid, columns.values())):
        raise CSModelsError(
            f"columns must map each variable to {'two' if is_pair else 'two or more'} distinct "
            f"column names, as in {example}, not {columns!r}."
        )
    return {str(variable): tuple(names) for variable, names in columns.items()}


def replicate_readings(data: Any, columns: Any, diagonal: bool) -> Readings:
    """Pool the within-person covariances (Web Appendix D), pair by pair when they are ragged."""
    frame, lists = as_frame(data), _column_lists(columns, "{'A': ['a1', 'a2']}", False)
    if not diagonal and len(set(map(len, lists.values()))) > 1:
        raise CSModelsError(
            "The variables have different numbers of replicate columns, so their readings cannot "
            "be paired by occasion. List the same occasions for each, or pass diagonal=True."
        )
    values = read_values(frame, lists)
    products, counts = np.zeros((2, len(lists), len(lists), len(frame)))
    for i in range(len(lists)):
        for j in [i] if diagonal else range(i + 1):
            both = ~np.isnan(values[i] + values[j])
            shared = both.sum(axis=0)
            first, second = (np.where(both, values[k], 0.0) for k in (i, j))
            first, second = (v - v.sum(axis=0) / np.maximum(shared, 1) for v in (first, second))
            products[i, j] = products[j, i] = (first * second * both).sum(axis=0)
            counts[i, j] = counts[j, i] = np.maximum(shared - 1, 0)
    return Readings("replicates", frame.index, lists, values, products, counts, diagonal, frame)


def validation_readings(data: Any, columns: Any, diagonal: bool) -> Readings:
    """The errors themselves are seen, and classical error has mean 0."""
    frame, lists = as_frame(data), _column_lists(columns, "{'A': ('measured', 'true')}", True)
    values = read_values(frame, lists)
    errors = values[:, 0] - values[:, 1]
    products = errors[:, None] * errors
    counts = ~np.isnan(products) * (np.eye(len(lists))[:, :, None] if diagonal else 1.0)
    products = np.nan_to_num(products) * counts
    return Readings("validation", frame.index, lists, values, products, counts, diagonal, frame)
