"""Design columns as polynomials in standardised *atoms*.

An atom is a column of numbers that is not taken apart any further: a variable, a dummy,
``log(age)``. Writing each design column as a polynomial in centred and scaled atoms shows how it
depends on a mismeasured variable, and removes units and origins exactly, before any rounding.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from csmodels.core.arrays import Array

# Atom numbers in rising order, repeated for powers: (0, 0, 2) is z0² z2, and () is 1.
Monomial: TypeAlias = tuple[int, ...]
Polynomial: TypeAlias = dict[Monomial, float]
AtomValues: TypeAlias = Mapping[int, Array]

# A sum this much smaller than its parts is rounding error.
CANCELLATION = 1e-13


def add(left: Polynomial, right: Polynomial, multiple: float = 1.0) -> Polynomial:
    total = dict(left)
    for monomial, coefficient in right.items():
        _accumulate(total, monomial, multiple * coefficient)
    return total


def multiply(left: Polynomial, right: Polynomial) -> Polynomial:
    product: Polynomial = {}
    for first, a in left.items():
        for second, b in right.items():
            _accumulate(product, tuple(sorted(first + second)), a * b)
    return product


def _accumulate(polynomial: Polynomial, monomial: Monomial, amount: float) -> None:
    total = polynomial.get(monomial, 0.0) + amount
    if np.isfinite(total) and abs(total) <= CANCELLATION * abs(amount):
        polynomial.pop(monomial, None)
    else:
        polynomial[monomial] = total


def monomial_value(monomial: Monomial, atoms: AtomValues) -> Array:
    if not monomial:
        return np.ones(1)
    value = atoms[monomial[0]]
    for atom in monomial[1:]:
        value = value * atoms[atom]
    return value


def polynomial_value(polynomial: Polynomial, atoms: AtomValues) -> Array:
    value = np.zeros(1)
    for monomial, coefficient in polynomial.items():
        value = value + coefficient * monomial_value(monomial, atoms)
    return value


def _order(monomial: Monomial) -> tuple[int, Monomial]:
    return len(monomial), monomial


class DependentColumnError(Exception):
    """A column is, by algebra alone, a combination of earlier ones."""

    def __init__(self, columns: list[int]) -> None:
        self.columns = columns


@dataclass(frozen=True, eq=False)
class Basis:
    """A well-conditioned *working* basis for the span of the user's design columns.

    The working columns are the monomials themselves whenever the formula includes its
    lower-order terms. Otherwise they are the combinations of monomials in `reduction`.
    """

    monomials: tuple[Monomial, ...]
    reduction: Array | None
    to_working: Array
    to_user: Array

    @classmethod
    def spanning(cls, columns: Sequence[Polynomial]) -> Basis:
        leading = _leading_monomials(columns)
        pivots = sorted(leading, key=_order)
        others = sorted({m for column in columns for m in column} - set(pivots), key=_order)
        row_of = {monomial: row for row, monomial in enumerate(pivots + others)}
        coefficients = np.zeros((len(row_of), len(columns)))
        for position, column in enumerate(columns):
            for monomial, coefficient in column.items():
                coefficients[row_of[monomial], position] = coefficient
        square = coefficients[: len(pivots)]
        rest = coefficients[len(pivots) :]
        # In this column order the matrix is triangular, so it inverts accurately at any scale.
        order = np.argsort([row_of[monomial] for monomial in leading])
        inverse = np.empty_like(square)
        inverse[order] = np.linalg.inv(square[:, order])
        if not others:
            return cls(tuple(row_of), None, square, inverse)
        reduction, triangle = np.linalg.qr(np.vstack([np.eye(len(pivots)), rest @ inverse]))
        return cls(tuple(row_of), reduction, triangle @ square, inverse @ np.linalg.inv(triangle))

    @property
    def size(self) -> int:
        return len(self.to_user)

    @property
    def atoms(self) -> list[int]:
        return sorted({atom for monomial in self.monomials for atom in monomial})

    def columns(self) -> list[Polynomial]:
        """Return the working columns."""
        by_column = self.expand(np.eye(self.size)).T.tolist()
        return [
            {
                monomial: value
                for monomial, value in zip(self.monomials, column, strict=True)
                if value
            }
            for column in by_column
        ]

    def reduce(self, by_monomial: Array) -> Array:
        """Turn values of the monomials into values of the working columns."""
        return by_monomial if self.reduction is None else self.reduction.T @ by_monomial

    def expand(self, coefficients: Array) -> Array:
        """Turn coefficients of the working columns into coefficients of the monomials."""
        return coefficients if self.reduction is None else self.reduction @ coefficients


def _leading_monomials(columns: Sequence[Polynomial]) -> list[Monomial]:
    """Give each column a highest monomial of its own, by Gaussian elimination."""
    owners: dict[Monomial, tuple[Polynomial, set[int]]] = {}
    for position, column in enumerate(columns):
        sources = {position}
        while column:
            top = max(column, key=_order)
            if top not in owners:
                break
            earlier, earlier_sources = owners[top]
            column = add(column, earlier, -column[top] / earlier[top])
            column.pop(top, None)
            sources |= earlier_sources
        if not column:
            raise DependentColumnError(sorted(sources))
        owners[top] = column, sources
    return list(owners)
