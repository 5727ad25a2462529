"""Estimates together with their sampling variation, which passes through any smooth map."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import TypeAlias

import numpy as np

from csmodels.core.arrays import Array, row_blocks
from csmodels.core.covariance import satterthwaite_df
from csmodels.core.units import Stream
from csmodels.estimation.problem import Problem

# Takes estimates; returns new ones, and the map's derivative as a function on columns.
Map: TypeAlias = Callable[[Array], tuple[Array, Callable[[Array], Array]]]


class Estimates(ABC):
    values: Array

    @property
    @abstractmethod
    def variance(self) -> Array: ...

    @property
    @abstractmethod
    def df(self) -> Array:
        """The degrees of freedom of each estimate's t interval; infinite for a normal one."""

    @abstractmethod
    def cov(self) -> Array: ...

    @abstractmethod
    def mapped(self, function: Map) -> Estimates:
        """Apply the delta method."""

    @property
    def se(self) -> Array:
        return np.sqrt(self.variance)

    def joint_cov(self) -> Array:
        """The covariance for a test of all the estimates at once."""
        return self.cov()

    def linear(self, matrix: Array) -> Estimates:
        return self.mapped(lambda values: (matrix @ values, lambda columns: matrix @ columns))


class Influenced(Estimates):
    """Estimates with covariance Σ uu' over a stream of units, which is never held whole."""

    def __init__(
        self, values: Array, stream: Stream, max_df: float, satterthwaite_units: int | None = None
    ) -> None:
        self.values, self._stream = values, stream
        self._max_df, self._satterthwaite_units = max_df, satterthwaite_units

    @cached_property
    def variance(self) -> Array:
        return np.asarray(sum(np.einsum("kn,kn->k", u, u) for _, u in self._stream()))

    def effective_df(self, n_units: int) -> Array:
        # In units of the standard error, the fourth powers cannot overflow.
        se, total = np.where(self.variance > 0, self.se, 1.0)[:, None], np.zeros(len(self.values))
        for _, u in self._stream():
            squares = np.square(u / se)
            total += np.einsum("kn,kn->k", squares, squares)
        return satterthwaite_df((self.variance > 0) * 1.0, total, n_units)

    @cached_property
    def df(self) -> Array:
        if self._satterthwaite_units is None:
            return np.full(len(self.values), self._max_df)
        return np.minimum(self.effective_df(self._satterthwaite_units), self._max_df)

    def cov(self) -> Array:
        return np.asarray(sum(u @ u.T for _, u in self._stream()))

    def mapped(self, function: Map) -> Influenced:
        values, derivative = function(self.values)

        def stream() -> Iterator[tuple[slice, Array]]:
            return ((units, derivative(u)) for units, u in self._stream())

        return Influenced(values, stream, self._max_df, self._satterthwaite_units)


class Tabulated(Estimates):
    """Estimates that no longer have their units. A map of them gets their smallest df."""

    def __init__(self, values: Array, cov: Array, df: Array) -> None:
        self.values, self._cov, self._df = values, cov, df

    @property
    def variance(self) -> Array:
        return np.asarray(np.maximum(np.diag(self._cov), 0.0))

    @property
    def df(self) -> Array:
        return self._df

    def cov(self) -> Array:
        return self._cov

    def mapped(self, function: Map) -> Tabulated:
        values, derivative = function(self.values)
        cov = derivative(derivative(self._cov).T)
        return Tabulated(values, cov, np.full(len(values), self._df.min()))


class Pooled(Estimates):
    """Rubin's rules, with Barnard and Rubin's degrees of freedom.

    `complete_df` stands in for the degrees of freedom of a fit that uses normal intervals.
    """

    def __init__(self, parts: Sequence[Estimates], complete_df: float) -> None:
        self.parts, self._complete_df = parts, complete_df
        each = np.array([part.values for part in parts])
        self.values = each.mean(axis=0)
        self._deviations = (each - self.values) * np.sqrt((1 + 1 / len(parts)) / (len(parts) - 1))

    @cached_property
    def variance(self) -> Array:
        within = np.mean([part.variance for part in self.parts], axis=0)
        return np.asarray(within + (self._deviations**2).sum(axis=0))

    @property
    def missing_share(self) -> Array:
        """The share of each variance that is due to the missing data."""
        between = (self._deviations**2).sum(axis=0)
        return np.asarray(between / np.where(self.variance > 0, self.variance, 1.0))

    @cached_property
    def df(self) -> Array:
        # The harmonic mean, as the variance of a variance goes with 1 / df.
        complete = 1 / np.mean([1 / np.minimum(p.df, self._complete_df) for p in self.parts], 0)
        share = self.missing_share
        observed = np.maximum((complete + 1) / (complete + 3) * complete * (1 - share), 1e-3)
        return np.asarray(1 / (share**2 / (len(self.parts) - 1) + 1 / observed))

    def _within(self) -> Array:
        return np.asarray(np.mean([part.cov() for part in self.parts], axis=0))

    def cov(self) -> Array:
        return np.asarray(self._within() + self._deviations.T @ self._deviations)

    def joint_cov(self) -> Array:
        """That of the D₁ statistic, as a few imputations cannot estimate a whole matrix."""
        within, between = self._within(), self._deviations.T @ self._deviations
        return np.asarray(within * (1 + np.trace(np.linalg.pinv(within) @ between) / len(within)))

    def mapped(self, function: Map) -> Pooled:
        return Pooled([part.mapped(function) for part in self.parts], self._complete_df)


def array_stream(columns: Array) -> Stream:
    return lambda: ((u, columns[:, u]) for u in row_blocks(columns.shape[1], len(columns)))


def unit_stream(problem: Problem, cov_type: str, influence: Array | Stream) -> Stream:
    """Centre the influences if the survey design calls for it.

    Between clusters alone, the two small-sample covariances make their own adjustment.
    """
    stream = influence if callable(influence) else array_stream(influence)
    is_centred = cov_type == "sandwich" or problem.is_stratified
    return problem.units.centred(stream) if is_centred else stream


def from_influence(
    problem: Problem, cov_type: str, values: Array, influence: Array | Stream
) -> Influenced:
    units = problem.units
    stream = unit_stream(problem, cov_type, influence)
    return Influenced(
        values, stream, units.design_df, units.size if cov_type == "jackknife" else None
    )


def from_replicates(problem: Problem, values: Array, replicates: Array) -> Influenced:
    deviations = (replicates - replicates.mean(axis=0)) / np.sqrt(len(replicates) - 1)
    return Influenced(values, array_stream(deviations.T), problem.units.design_df)
