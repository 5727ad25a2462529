"""Estimates together with their sampling variation, which passes through any smooth map."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np
from scipy import special

from csmodels.core.arrays import Array, row_blocks
from csmodels.core.covariance import satterthwaite_df
from csmodels.core.units import SamplingUnits, Stream
from csmodels.errors import CSModelsError

# Takes estimates; returns new ones, and the map's derivative as a function on columns.
Map: TypeAlias = Callable[[Array], tuple[Array, Callable[[Array], Array]]]


@dataclass(frozen=True)
class JointTest:
    """`chi2` is Wald's statistic on `rank` hypotheses, and `f` is referred to F(`rank`, `df`)."""

    chi2: float
    rank: int
    f: float
    df: float

    @property
    def pvalue(self) -> float:
        if np.isinf(self.df):
            return float(special.chdtrc(self.rank, self.chi2))
        return float(special.fdtrc(self.rank, self.df, self.f))


def _whitener(cov: Array) -> Array:
    """Return W with W cov W' = I. A singular covariance is refused."""
    sd = np.sqrt(np.maximum(np.diag(cov), 1e-300))
    values, vectors = np.linalg.eigh(cov / np.outer(sd, sd))
    if not values[0] > 1e-14 * len(cov):
        raise _too_many_hypotheses(len(cov))
    return np.asarray((vectors / np.sqrt(values)).T / sd)


def _too_many_hypotheses(rank: int) -> CSModelsError:
    return CSModelsError(
        f"These {rank} hypotheses have a singular covariance, or outnumber the design's degrees "
        "of freedom. Test fewer at once, or under the bootstrap raise n_boot."
    )


def _hotelling(chi2: float, rank: int, cov_df: float) -> JointTest:
    """Allow for a covariance that is estimated on only `cov_df` degrees of freedom."""
    if cov_df < rank:
        raise _too_many_hypotheses(rank)
    return JointTest(chi2, rank, chi2 / rank * (1 - (rank - 1) / cov_df), cov_df - rank + 1)


class Estimates(ABC):
    """A vector of estimates, with their covariance and degrees of freedom."""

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

    def effective_df(self, n_units: int) -> Array:
        """Satterthwaite's degrees of freedom of each variance, where its units are known."""
        return np.full(len(self.values), np.inf)

    def cov_df(self) -> float:
        """The degrees of freedom of the whole covariance, the same in any linear restatement."""
        return float(self.df.min())

    def joint_test(self, null: Array | float = 0.0) -> JointTest:
        distance = _whitener(self.cov()) @ (self.values - null)
        return _hotelling(float(distance @ distance), len(distance), self.cov_df())

    def linear(self, matrix: Array) -> Estimates:
        return self.mapped(lambda values: (matrix @ values, lambda columns: matrix @ columns))


class Influenced(Estimates):
    """Estimates whose covariance is Σ uu', where u is each sampling unit's influence on them.

    `stream` yields the influences a block of units at a time, so they are never all in memory.
    Degrees of freedom are `max_df`, or Satterthwaite's if those are fewer and the number of units
    is given as `satterthwaite_units`.
    """

    def __init__(
        self, values: Array, stream: Stream, max_df: float, satterthwaite_units: int | None = None
    ) -> None:
        self.values = values
        self._stream = stream
        self._max_df = max_df
        self._satterthwaite_units = satterthwaite_units

    @cached_property
    def variance(self) -> Array:
        return np.asarray(sum(np.einsum("kn,kn->k", u, u) for _, u in self._stream()))

    def effective_df(self, n_units: int) -> Array:
        # In units of the standard error, the fourth powers cannot overflow.
        se = np.where(self.variance > 0, self.se, 1.0)[:, None]
        total = np.zeros(len(self.values))
        for _, u in self._stream():
            squares = np.square(u / se)
            total += np.einsum("kn,kn->k", squares, squares)
        return satterthwaite_df((self.variance > 0).astype(float), total, n_units)

    @cached_property
    def df(self) -> Array:
        if self._satterthwaite_units is None:
            return np.full(len(self.values), self._max_df)
        return np.minimum(self.effective_df(self._satterthwaite_units), self._max_df)

    def cov(self) -> Array:
        return np.asarray(sum(u @ u.T for _, u in self._stream()))

    def cov_df(self) -> float:
        """Satterthwaite's rule on the total variance of the entries (Tipton and Pustejovsky)."""
        if self._satterthwaite_units is None:
            return self._max_df
        whitener = _whitener(self.cov())
        rank = len(self.values)
        n_units = self._satterthwaite_units
        fourth = sum(np.sum(np.sum((whitener @ u) ** 2, axis=0) ** 2) for _, u in self._stream())
        return float(
            min(rank * (rank + 1) / max(fourth - rank / n_units, 1e-300), n_units - 1, self._max_df)
        )

    def mapped(self, function: Map) -> Influenced:
        values, derivative = function(self.values)

        def stream() -> Iterator[tuple[slice, Array]]:
            return ((units, derivative(u)) for units, u in self._stream())

        return Influenced(values, stream, self._max_df, self._satterthwaite_units)


class Tabulated(Estimates):
    """Estimates with a stored covariance matrix, and no influences of units.

    Any function of them takes the smallest of their degrees of freedom.
    """

    def __init__(self, values: Array, cov: Array, df: Array | float) -> None:
        self.values = values
        self._cov = cov
        self._df = np.broadcast_to(df, len(values))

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
        cov = derivative(derivative(self.cov()).T)
        return Tabulated(values, cov, self._df.min(initial=np.inf))


class _Widened(Estimates):
    """Estimates with further variance from outside the study, which costs no degrees of freedom.

    `effects` are by (estimate, independent source).
    """

    def __init__(self, inner: Estimates, effects: Array) -> None:
        self.values = inner.values
        self._inner = inner
        self._effects = effects

    @property
    def variance(self) -> Array:
        return np.asarray(self._inner.variance + (self._effects**2).sum(axis=1))

    @property
    def df(self) -> Array:
        return self._inner.df

    def effective_df(self, n_units: int) -> Array:
        return self._inner.effective_df(n_units)

    def cov(self) -> Array:
        return np.asarray(self._inner.cov() + self._effects @ self._effects.T)

    def cov_df(self) -> float:
        return self._inner.cov_df()

    def mapped(self, function: Map) -> Estimates:
        return _Widened(self._inner.mapped(function), function(self.values)[1](self._effects))


def widened(estimates: Estimates, effects: Array | None) -> Estimates:
    return estimates if effects is None else _Widened(estimates, effects)


class Pooled(Estimates):
    """Rubin's rules, with Barnard and Rubin's degrees of freedom.

    `complete_df` stands in for the degrees of freedom of a fit that uses normal intervals.
    """

    def __init__(self, parts: Sequence[Estimates], complete_df: float) -> None:
        self.parts = parts
        self._complete_df = complete_df
        by_imputation = np.array([part.values for part in parts])
        self.values = by_imputation.mean(axis=0)
        self._deviations = (by_imputation - self.values) * np.sqrt(
            (1 + 1 / len(parts)) / (len(parts) - 1)
        )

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
        return np.asarray(1 / (share**2 / (len(self.parts) - 1) + 1 / _observed(complete, share)))

    def _within(self) -> Array:
        return np.asarray(np.mean([part.cov() for part in self.parts], axis=0))

    def cov(self) -> Array:
        return np.asarray(self._within() + self._deviations.T @ self._deviations)

    def joint_test(self, null: Array | float = 0.0) -> JointTest:
        """Li, Raghunathan and Rubin's D₁, as a few imputations cannot estimate a whole matrix."""
        whitener = _whitener(self._within())
        rank = len(self.values)
        increase = float(np.sum((self._deviations @ whitener.T) ** 2)) / rank
        distance = whitener @ (self.values - null)
        inverse_df = float(np.mean([1 / part.cov_df() for part in self.parts]))
        complete = _hotelling(
            float(distance @ distance) / (1 + increase), rank, 1 / max(inverse_df, 1e-300)
        )
        share = increase / (1 + increase)
        t = rank * (len(self.parts) - 1)
        if rank == 1 or t <= 4:
            inverse_df = 2 * share**2 / (t * (1 + 1 / rank))
        else:
            inverse_df = increase**2 / (4 * increase**2 + (t - 4) * (increase + 1 - 2 / t) ** 2)
        observed = _observed(min(complete.df, self._complete_df), share)
        return JointTest(complete.chi2, rank, complete.f, float(1 / (inverse_df + 1 / observed)))

    def mapped(self, function: Map) -> Pooled:
        return Pooled([part.mapped(function) for part in self.parts], self._complete_df)


def _observed(complete_df: Array | float, missing_share: Array | float) -> Array:
    """Barnard and Rubin's degrees of freedom for the observed data."""
    df = (complete_df + 1) / (complete_df + 3) * complete_df * (1 - missing_share)
    return np.asarray(np.maximum(df, 1e-3))


class Pointwise(Tabulated):
    """Estimates for so many rows that only their variances are formed. `cov` is that vector."""

    @property
    def variance(self) -> Array:
        return self._cov

    def cov(self) -> Array:
        raise TypeError("Pointwise estimates have no covariance.")


def array_stream(columns: Array) -> Stream:
    """Stream an array indexed by (estimate, unit), a block of units at a time."""
    return lambda: (
        (units, columns[:, units]) for units in row_blocks(columns.shape[1], len(columns))
    )


def from_influence(
    units: SamplingUnits, cov_type: str, values: Array, influence: Array | Stream
) -> Influenced:
    stream = influence if callable(influence) else array_stream(influence)
    # Between clusters alone, the two small-sample covariances make their own adjustment.
    if cov_type == "sandwich" or units.is_stratified:
        stream = units.centred(stream)
    n_units = units.size if cov_type == "jackknife" else None
    return Influenced(values, stream, units.design_df, n_units)


def from_replicates(units: SamplingUnits, values: Array, replicates: Array) -> Influenced:
    deviations = (replicates - replicates.mean(axis=0)) / np.sqrt(len(replicates) - 1)
    return Influenced(values, array_stream(deviations.T), units.design_df)
