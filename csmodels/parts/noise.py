"""The covariance of the imaginary steps that make each row's nodes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from csmodels.core.arrays import Array, pseudo_inverse, take
from csmodels.core.moments import imaginary_steps
from csmodels.core.nodes import Rule
from csmodels.parts.part import is_inherited


@dataclass(frozen=True, eq=False)
class Noise:
    """The covariance of the measurement error in each row, in the variables' standardised units.

    That of row i is the elementwise product of `cov` and `pattern`[:, :, i]. When `raised` makes a
    slightly larger noise for a numerical derivative, `before` is the original.
    """

    variables: tuple[str, ...]
    cov: Array
    pattern: Array
    before: Noise | None = None

    @classmethod
    def positive(cls, variables: Sequence[str], cov: Array, pattern: Array) -> Noise:
        """Leave out the variables with no error, whose terms may then be of any form."""
        noisy = np.diag(cov * pattern.max(axis=2, initial=0.0)) > 0
        kept = [name for name, is_noisy in zip(variables, noisy, strict=True) if is_noisy]
        return cls(tuple(variables), cov, pattern).among(kept)

    def among(self, variables: Sequence[str]) -> Noise:
        if tuple(variables) == self.variables:
            return self
        kept = np.array([self.variables.index(name) for name in variables], dtype=int)
        corner = np.ix_(kept, kept)
        return Noise(tuple(variables), self.cov[corner], self.pattern[corner])

    @property
    def is_normal(self) -> bool:
        """Whether the fast routes apply, which use the covariance alone and never call `steps`."""
        return is_inherited(self, Noise, "steps")

    def in_rows(self, rows: slice) -> Array:
        return self.cov[:, :, None] * take(self.pattern, rows)

    def average(self, weights: Array) -> Array:
        if self.pattern.shape[2] == 1 or len(weights) == 1:
            return np.asarray(self.cov * self.pattern.mean(axis=2))
        return np.asarray(self.cov * (self.pattern @ weights) / weights.sum())

    def selector(self, names: Sequence[str]) -> Array:
        """Return the derivative of each named variable in each mismeasured one."""
        matches = [name == variable for name in names for variable in self.variables]
        return np.array(matches, dtype=float).reshape(len(names), len(self.variables))

    def times(self, multiple: float) -> Noise:
        return replace(self, cov=self.cov * multiple)

    def rescaled(self, name: str, factor: float) -> Noise:
        factors = np.where([name == variable for variable in self.variables], factor, 1.0)
        return replace(self, cov=self.cov * np.outer(factors, factors))

    def raised(self, first: int, second: int, step: Array | float) -> Noise:
        """Add `step` to one entry of `cov`, and to its mirror image."""
        cov = self.cov.copy()
        cov[first, second] = cov[second, first] = cov[first, second] + np.ravel(step)[0]
        return replace(self, cov=cov, before=self)

    def steps(self, rule: Rule, rows: slice) -> tuple[Array, Array]:
        """Return the steps iε, by (variable, node, row), and their weights.

        A raised noise keeps the random draws of the original, and reweights them by the
        first-order change in their density.
        """
        if self.before is None or not rule.is_random:
            return imaginary_steps(self.in_rows(rows), rule, rows)
        steps, weights = self.before.steps(rule, rows)
        base = self.before.in_rows(rows)
        precision = pseudo_inverse(base)
        scaled = np.einsum("ijn,jkn->ikn", precision, steps.imag)
        scores = scaled[:, None] * scaled - precision[:, :, None]
        change = np.einsum("ijn,ijkn->kn", self.in_rows(rows) - base, scores) / 2
        return steps, weights * (1 + change)


NO_NOISE = Noise((), np.zeros((0, 0)), np.ones((0, 0, 1)))
