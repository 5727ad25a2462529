"""A design matrix as a function of the mismeasured variables.

Each monomial is a *static* part, free of error, times one of a few *shapes* φₜ(a) such as 1, a
or a². Only the shapes are ever evaluated at complex nodes, so that work does not grow with the
number of covariates.
"""

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from csmodels.core.arrays import Array, inner_products, length, take
from csmodels.core.polynomial import (
    AtomValues,
    Basis,
    Polynomial,
    monomial_value,
    polynomial_value,
)
from csmodels.core.splines import Spline

ENTIRE_FUNCTIONS: dict[str, Callable[[Array], Array]] = {
    "exp": np.exp,
    "sin": np.sin,
    "cos": np.cos,
    "sinh": np.sinh,
    "cosh": np.cosh,
}


@dataclass(frozen=True, eq=False)
class EntireAtom:
    """An atom that is an entire function of other atoms, and so has complex values too."""

    function: str
    argument: Polynomial
    centre: float
    scale: float
    spline: Spline | None = None

    def value(
        self, atoms: AtomValues, shared: dict[Any, dict[float, Array]] | None = None
    ) -> Array:
        """Return the standardised value. `shared` caches the hinges that spline columns share."""
        points = polynomial_value(self.argument, atoms)
        if self.spline is None:
            return (ENTIRE_FUNCTIONS[self.function](points) - self.centre) / self.scale
        key = *self.argument.items(), self.spline.bandwidth
        hinges = {} if shared is None else shared.setdefault(key, {})
        return (self.spline.value(points, hinges) - self.centre) / self.scale

    def gradient(self, numbers: Sequence[int]) -> Array:
        """Return the argument's gradient in the atoms `numbers`, in which it must be linear."""
        return np.array([self.argument.get((number,), 0.0) for number in numbers])


class Expansion:
    """The working design at any values, real or complex, of the mismeasured atoms.

    `entire` holds the atoms that are functions of mismeasured ones.
    """

    def __init__(
        self,
        basis: Basis,
        atoms: AtomValues,
        mismeasured: Sequence[int],
        entire: Mapping[int, EntireAtom],
    ) -> None:
        self.basis = basis
        self.atoms = atoms
        self.mismeasured = tuple(mismeasured)
        self.entire = entire
        moving = {*mismeasured, *entire}
        shapes = [tuple(a for a in monomial if a in moving) for monomial in basis.monomials]
        self._static_parts = [
            tuple(a for a in monomial if a not in moving) for monomial in basis.monomials
        ]
        self.shapes = list(dict.fromkeys([(), *shapes]))
        self.shape_of = np.array([self.shapes.index(shape) for shape in shapes], dtype=int)
        self._membership = np.arange(len(self.shapes))[:, None] == self.shape_of
        self.members = [np.flatnonzero(row) for row in self._membership]
        edges = [0, *(np.flatnonzero(np.diff(self.shape_of)) + 1).tolist(), len(shapes)]
        self._runs = [
            (self.shape_of[a], slice(a, b)) for a, b in itertools.pairwise(edges) if a < b
        ]
        self.degree = None if entire else max(map(len, self.shapes))
        self.is_linear = self.degree is not None and self.degree <= 1
        # For a linear design, the mismeasured variable that each shape after the first is.
        self.variables = (
            [self.mismeasured.index(shape[0]) for shape in self.shapes[1:]]
            if self.is_linear
            else []
        )
        self.width = len(basis.monomials)
        self._latest: tuple[slice, Array] | None = None

    @property
    def size(self) -> int:
        return self.basis.size

    @property
    def powers(self) -> list[tuple[int, ...]]:
        """For a polynomial design, the positions of each shape's mismeasured variables."""
        return [tuple(map(self.mismeasured.index, shape)) for shape in self.shapes]

    def static(self, rows: slice) -> Array:
        """Return the error-free part of each monomial."""
        latest = self._latest
        if latest is None or latest[0] != rows:
            atoms = _Rows(self.atoms, rows)
            values = np.empty((self.width, length(rows)))
            for position, part in enumerate(self._static_parts):
                values[position] = monomial_value(part, atoms)
            latest = (rows, values)
            self._latest = latest
        return latest[1]

    def shape_values(self, points: Array, rows: slice) -> Array:
        """Return φₜ at `points`, whose first axis is the variable and last axis the row."""
        atoms = _Rows(self.atoms, rows)
        atoms.update(zip(self.mismeasured, points, strict=True))
        shared: dict[Any, dict[float, Array]] = {}
        for number, atom in self.entire.items():
            atoms[number] = atom.value(atoms, shared)
        values = np.empty((len(self.shapes), *points.shape[1:]), dtype=points.dtype)
        for position, shape in enumerate(self.shapes):
            values[position] = monomial_value(shape, atoms)
        return values

    def recorded_shapes(self, rows: slice) -> Array:
        """Return φₜ at the atoms' own values."""
        return self.shape_values(np.array([self.atoms[n][rows] for n in self.mismeasured]), rows)

    def shape_coefficients(self, coefficients: Array, rows: slice) -> Array:
        """Return sₜ, such that the linear predictor is Σ sₜ φₜ."""
        by_shape: Array = (self._membership * self.basis.expand(coefficients)) @ self.static(rows)
        return by_shape

    def columns(self, by_shape: Array, rows: slice) -> Array:
        """Return the working columns with `by_shape` standing in for each shape."""
        static = self.static(rows)
        values = np.empty(static.shape, by_shape.dtype)
        for shape, run in self._runs:
            np.multiply(static[run], by_shape[shape], out=values[run])
        return self.basis.reduce(values)

    def sums(self, by_shape: Array, by_pair: Array, rows: slice) -> tuple[Array, Array]:
        """Return the sums over rows that make a total score and a total information matrix.

        The first is the sum of ``columns(by_shape, rows)``. The second sums the products of two
        columns' static parts, times `by_pair`, which is indexed by (shape, shape, row).
        """
        static = self.static(rows)
        reduce = self.basis.reduce
        total = np.zeros(self.width)
        products = np.zeros((self.width, self.width))
        # Allocating an array costs as much as the arithmetic, so every product reuses this one.
        scaled = np.empty((max((length(run) for _, run in self._runs), default=0), length(rows)))
        for position, (t, run) in enumerate(self._runs):
            total[run] = static[run] @ by_shape[t]
            for s, other in self._runs[: position + 1]:
                short, long = sorted((run, other), key=length)
                np.multiply(static[short], by_pair[t, s], out=scaled[: length(short)])
                products[short, long] = inner_products(scaled[: length(short)], static[long])
                products[long, short] = products[short, long].T
        return reduce(total), reduce(reduce(products).T)

    def at(self, points: Array, rows: slice) -> Array:
        """Return the working columns, by (column, row), with the mismeasured atoms at `points`."""
        if len(self.shapes) == 1:
            return self.basis.reduce(self.static(rows))
        return self.columns(self.shape_values(points, rows), rows)

    def slopes(self, rows: slice) -> dict[int, Array]:
        """For a linear design, return its derivative in each mismeasured variable it has."""
        return {
            variable: self.basis.reduce(self.static(rows) * self._membership[shape][:, None])
            for shape, variable in enumerate(self.variables, start=1)
        }

    def static_by_shape(self, rows: slice) -> Iterator[tuple[int, Array | slice, Array]]:
        """Yield each shape, the working columns in which it appears, and its multiplier there."""
        static = self.static(rows)
        reduction = self.basis.reduction
        for shape, members in enumerate(self.members):
            if len(members) == 0:
                continue
            if reduction is None:
                yield shape, members, static[members]
            else:
                yield shape, slice(None), reduction[members].T @ static[members]


class _Rows(dict[int, Array]):
    """The atoms' values in a block of rows, cut out only when asked for."""

    def __init__(self, atoms: AtomValues, rows: slice) -> None:
        self._atoms = atoms
        self._rows = rows

    def __missing__(self, atom: int) -> Array:
        return take(self._atoms[atom], self._rows)
