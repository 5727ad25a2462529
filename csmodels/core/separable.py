"""C for products of splines, one mismeasured variable at a time.

If the errors are independent and each spline reads one variable, C of a product of shapes is a
product over the variables. Each factor is a smooth function of that variable's value alone, so when
the rows share an error variance it is tabulated once, and interpolated to about nine digits.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from scipy import interpolate

from csmodels.core.arrays import Array
from csmodels.core.expansion import EntireAtom, Expansion
from csmodels.core.nodes import Quadrature, Trapezoid

# The table's points lie at most this share of a spline's bandwidth apart.
_SPACING = 1 / 16
# Tables reach to a multiple of this many standard deviations, so that blocks of rows share them.
_REACH = 5
# With more points than the first, or fewer rows than the second, a table saves nothing.
_MOST_POINTS, _FEWEST_ROWS = 8_000, 100

# A product of a variable, for which None stands, and of entire functions of it.
Factor = tuple[EntireAtom | None, ...]


def is_separable(expansion: Expansion, covariance: Array) -> bool:
    """Whether the errors are independent, and each entire atom reads only one variable."""
    is_diagonal = not covariance[~np.eye(len(covariance), dtype=bool)].any()
    return is_diagonal and all(_read(a) in expansion.mismeasured for a in expansion.entire.values())


def _read(atom: EntireAtom) -> int | None:
    numbers = {number for monomial in atom.argument for number in monomial}
    return numbers.pop() if len(numbers) == 1 else None


def _products(
    number: int, factors: tuple[Factor, ...], rule: Quadrature, centres: Array, variances: Array
) -> Callable[[int], Array]:
    """Return C[uᵐ fₖ fₗ] by (k, l, row) as a function of m, for the variable of atom `number`."""
    nodes, weights = rule.nodes(1, slice(0, 1))
    steps = 1j * nodes[0] * np.sqrt(variances)
    points = centres + steps
    shared: dict[Any, dict[float, Array]] = {}
    values = np.ones((len(factors), *points.shape), dtype=complex)
    for row, factor in zip(values, factors, strict=True):
        for atom in factor:
            row *= points if atom is None else atom.value({number: points}, shared)
    return lambda m: np.einsum("kqn,lqn->kln", values * (weights * steps**m), values).real


@lru_cache(maxsize=32)
def _table(
    number: int,
    factors: tuple[Factor, ...],
    rule: Quadrature,
    reach: float,
    spacing: float,
    variance: float,
) -> Callable[[int], Any]:
    centres = np.arange(-reach, reach + spacing / 2, spacing)
    products = _products(number, factors, rule, centres, np.full(1, variance))
    return lru_cache(lambda m: interpolate.make_interp_spline(centres, products(m).T, k=5))


class SeparateProducts:
    """C[u… φₜ φₛ] by (t, s, row), given the variable of each step u, by its position."""

    def __init__(
        self, expansion: Expansion, centre: Array, covariance: Array, rule: Trapezoid
    ) -> None:
        self._expansion = expansion
        self._centre = centre
        self._variances = np.einsum("iin->in", covariance)
        self._rule = rule

    def __call__(self, positions: tuple[int, ...] = ()) -> Array:
        total = np.ones((1, 1, 1))
        for position, (places, products) in enumerate(self._by_variable):
            total = total * products(positions.count(position))[places[:, None], places]
        return total

    @cached_property
    def _by_variable(self) -> list[tuple[Array, Callable[[int], Array]]]:
        """For each variable: which of its factors each shape has, and their products."""
        entire = self._expansion.entire
        found: list[tuple[Array, Callable[[int], Array]]] = []
        for position, number in enumerate(self._expansion.mismeasured):
            own = {number, *(n for n, atom in entire.items() if _read(atom) == number)}
            by_shape = [tuple(entire.get(n) for n in s if n in own) for s in self._expansion.shapes]
            factors = tuple(dict.fromkeys(by_shape))
            places = np.array([factors.index(factor) for factor in by_shape])
            found.append((places, lru_cache(self._of_variable(position, number, factors))))
        return found

    def _of_variable(
        self, position: int, number: int, factors: tuple[Factor, ...]
    ) -> Callable[[int], Array]:
        centres = self._centre[position]
        variances = self._variances[position]
        bandwidths = [
            atom.spline.bandwidth / abs(atom.argument[number,])
            for factor in factors
            for atom in factor
            if atom is not None and atom.spline is not None
        ]
        rule = Quadrature(self._rule.points) if not bandwidths else self._rule.line
        if bandwidths and min(bandwidths) > 0 and len(variances) == 1:
            # Near its limit, the correction sharpens a product. A power of 2 keeps the points in
            # place while derivatives are taken.
            width = np.sqrt(max(min(bandwidths) ** 2 - 2 * variances[0], 0.01 * variances[0]))
            spacing = 2 ** np.floor(np.log2(min(_SPACING * width, 1 / 16)))
            reach = _REACH * (np.abs(centres).max() // _REACH + 1)
            if 2 * reach / spacing < _MOST_POINTS and len(centres) >= _FEWEST_ROWS:
                table = _table(number, factors, rule, reach, spacing, variances[0])
                return lambda m: np.asarray(table(m)(centres).T)
        return _products(number, factors, rule, centres, variances)
