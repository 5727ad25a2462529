"""The error covariance of each analysed row, and the equations that estimated it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from csmodels.core.arrays import Array, take
from csmodels.core.stack import ONE, Block, Contribution, Detail, Term


@dataclass(frozen=True, eq=False)
class ErrorEquations:
    """ψ = products − counts · σ, for each estimated entry of the covariance (Web Appendix D).

    The arrays run over the analysed rows and then over the units outside them.
    """

    entries: tuple[tuple[int, int], ...]
    products: Array
    counts: Array

    @property
    def keys(self) -> list[str]:
        return [f"error {first} {second}" for first, second in self.entries]

    @property
    def blocks(self) -> dict[str, Block]:
        return dict.fromkeys(self.keys, Block(1))

    @property
    def width(self) -> int:
        return 2 * len(self.entries)

    @cached_property
    def solution(self) -> Array:
        return np.asarray(self.products.sum(axis=1) / self.counts.sum(axis=1))

    def evaluate(self, rows: slice, detail: Detail) -> Contribution:
        contribution = Contribution()
        counts = self.counts[:, None, rows]
        scores = self.products[:, None, rows] - counts * self.solution[:, None, None]
        for key, score, count in zip(self.keys, scores, counts, strict=True):
            contribution.scores[key] = score
            contribution.terms.append(Term(key, ONE, key, count))
        return contribution


@dataclass(frozen=True, eq=False)
class ErrorModel:
    """Row i has covariance `cov` ∘ `pattern`[:, :, i], in the variables' standardised units."""

    variables: tuple[str, ...]
    cov: Array
    pattern: Array
    equations: ErrorEquations | None = None

    @classmethod
    def none(cls) -> ErrorModel:
        return cls((), np.zeros((0, 0)), np.ones((0, 0, 1)))

    @classmethod
    def positive(cls, variables: Sequence[str], cov: Array, pattern: Array) -> ErrorModel:
        """Leave out the variables with no error, whose terms may then be of any form."""
        noisy = np.diag(cov * pattern.max(axis=2, initial=0.0)) > 0
        whole = cls(tuple(variables), cov, pattern)
        if noisy.all():
            return whole
        return whole.among([name for name, kept in zip(variables, noisy, strict=True) if kept])[1]

    def in_rows(self, rows: slice) -> Array:
        return self.cov[:, :, None] * take(self.pattern, rows)

    def average(self, weights: Array) -> Array:
        if self.pattern.shape[2] == 1:
            return np.asarray(self.cov * self.pattern[:, :, 0])
        if len(weights) == 1:
            return np.asarray(self.cov * self.pattern.mean(axis=2))
        return np.asarray(self.cov * (self.pattern @ weights) / weights.sum())

    @property
    def keys(self) -> list[str]:
        return [] if self.equations is None else self.equations.keys

    def estimated(self, rows: slice) -> Iterator[tuple[str, int, int, Array]]:
        """Yield each estimated entry: its key, its position, and its multiplier in each row."""
        entries = () if self.equations is None else self.equations.entries
        for key, (first, second) in zip(self.keys, entries, strict=True):
            yield key, first, second, take(self.pattern[first, second], rows)

    def selector(self, names: Sequence[str]) -> Array:
        """Return the derivative of each named variable in each mismeasured one."""
        matches = [name == variable for name in names for variable in self.variables]
        return np.array(matches, dtype=float).reshape(len(names), len(self.variables))

    def times(self, multiple: float) -> ErrorModel:
        return replace(self, pattern=self.pattern * multiple)

    def among(self, variables: Sequence[str]) -> tuple[list[int], ErrorModel]:
        """Return the positions of some of the variables, and their error taken as known."""
        kept = [self.variables.index(name) for name in variables]
        corner = np.ix_(kept, kept)
        return kept, ErrorModel(tuple(variables), self.cov[corner], self.pattern[corner])

    def with_entries(self, values: Array) -> ErrorModel:
        """Replace the estimated entries, which are then taken as known."""
        cov = self.cov.copy()
        for (_, first, second, _), value in zip(self.estimated(slice(0, 1)), values, strict=True):
            cov[first, second] = cov[second, first] = value
        return replace(self, cov=cov, equations=None)

    def resampled(self, counts: Array) -> ErrorModel:
        """Estimate the covariance again, with each row counted as often as it was drawn."""
        if self.equations is None:
            return self
        with np.errstate(invalid="ignore"):
            values = (self.equations.products @ counts) / (self.equations.counts @ counts)
        return self.with_entries(values)
