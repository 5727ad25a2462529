"""C for products of splines, one mismeasured variable at a time.

If the errors are independent and each spline reads one variable, C of a product of shapes is a
product over the variables. Each factor is a smooth function of that variable's value alone, so when
the rows share an error variance it is tabulated once, and interpolated to about nine digits.

For two added splines whose errors have a correlation ρ, Mehler's formula gives a series of such
products: the k-th has the weight ρᵏ, and a Hermite polynomial of degree k in each factor.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, lru_cache
from typing import Any, cast

import numpy as np
from scipy import interpolate, special

from csmodels.core.arrays import Array
from csmodels.core.expansion import EntireAtom, Expansion
from csmodels.core.nodes import Quadrature, Trapezoid

# The table's points lie at most this share of a spline's bandwidth apart.
_SPACING = 1 / 16
# Tables reach to a multiple of this many standard deviations, so that blocks of rows share them.
_REACH = 5
# With more points than the first, or fewer rows than the second, a table saves nothing.
_MOST_POINTS = 8_000
_FEWEST_ROWS = 100
_MOST_TERMS = 40

# A product of a variable, for which None stands, and of entire functions of it.
Factor = tuple[EntireAtom | None, ...]
Products = Callable[[int, int], Array]


def is_separable(expansion: Expansion, covariance: Array) -> bool:
    """Whether each entire atom reads only one variable, and a short series serves."""
    reads_one = all(_read(a) in expansion.mismeasured for a in expansion.entire.values())
    return reads_one and _series_length(expansion, covariance) <= _MOST_TERMS


def _series_length(expansion: Expansion, covariance: Array) -> float:
    """Count the terms that Mehler's series needs for ten digits. It is infinite if none will do."""
    if not covariance[~np.eye(len(covariance), dtype=bool)].any():
        return 1
    atoms = expansion.entire.values()
    is_additive = all(len(shape) <= 1 for shape in expansion.shapes)
    has_splines = {_read(a) for a in atoms} == set(expansion.mismeasured)
    if len(covariance) != 2 or not is_additive or not has_splines:
        return np.inf
    growth = 0.0
    for atom in atoms:
        if not (bandwidth := _bandwidth(atom)):
            return np.inf
        position = list(expansion.mismeasured).index(cast(int, _read(atom)))
        growth = max(growth, covariance[position, position].max() / bandwidth**2)
    if growth >= 0.5 or np.einsum("iin->in", covariance).min() <= 0:
        return np.inf
    ratio = np.abs(_correlation(covariance)).max() * growth / (1 - growth)
    # Steps in both variables bring terms up to the second degree, however small the ratio.
    return float(3 + np.ceil(np.log(1e-10) / np.log(ratio)))


def _correlation(covariance: Array) -> Array:
    return np.asarray(covariance[0, 1] / np.sqrt(covariance[0, 0] * covariance[1, 1]))


def _bandwidth(atom: EntireAtom) -> float:
    """That of a spline, in the standard units of its one variable. Otherwise 0."""
    if atom.spline is None:
        return 0.0
    return atom.spline.bandwidth / abs(atom.argument[cast(int, _read(atom)),])


def _read(atom: EntireAtom) -> int | None:
    numbers = {number for monomial in atom.argument for number in monomial}
    return numbers.pop() if len(numbers) == 1 else None


def _products(
    number: int, factors: tuple[Factor, ...], rule: Quadrature, centres: Array, variances: Array
) -> Products:
    """Return C[uᵐ fₖ fₗ] by (k, l, row), for the variable of atom `number`.

    It is a function of m, and of the degree of Mehler's term. At an odd degree the result is
    imaginary, and its factor i is left out.
    """
    nodes, weights = rule.nodes(1, slice(0, 1))
    steps = 1j * nodes[0] * np.sqrt(variances)
    points = centres + steps
    shared: dict[Any, dict[float, Array]] = {}
    values = np.ones((len(factors), *points.shape), dtype=complex)
    for row, factor in zip(values, factors, strict=True):
        for atom in factor:
            row *= points if atom is None else atom.value({number: points}, shared)

    def products(m: int, degree: int) -> Array:
        hermite = special.eval_hermitenorm(degree, nodes[0]) / special.factorial(degree) ** 0.5
        total = np.einsum("kqn,lqn->kln", values * (weights * hermite * steps**m), values)
        return np.asarray(total.imag if degree % 2 else total.real)

    return products


@lru_cache(maxsize=32)
def _table(
    number: int,
    factors: tuple[Factor, ...],
    rule: Quadrature,
    reach: float,
    spacing: float,
    variance: float,
) -> Callable[[int, int], Any]:
    centres = np.arange(-reach, reach + spacing / 2, spacing)
    products = _products(number, factors, rule, centres, np.full(1, variance))
    return lru_cache(
        lambda m, degree: interpolate.make_interp_spline(centres, products(m, degree).T, k=5)
    )


class SeparateProducts:
    """C[u… φₜ φₛ] by (t, s, row), given the variable of each step u, by its position."""

    def __init__(
        self, expansion: Expansion, centre: Array, covariance: Array, rule: Trapezoid
    ) -> None:
        self._expansion = expansion
        self._centre = centre
        self._variances = np.einsum("iin->in", covariance)
        self._rule = rule
        self._length = int(_series_length(expansion, covariance))
        self._correlation = _correlation(covariance) if self._length > 1 else np.zeros(1)

    def __call__(self, positions: tuple[int, ...] = ()) -> Array:
        total = np.zeros((1, 1, 1))
        for degree in range(self._length):
            # Both factors of an odd term lack their i.
            term = (-self._correlation[None, None]) ** degree
            for position, (places, products) in enumerate(self._by_variable):
                term = term * products(positions.count(position), degree)[places[:, None], places]
            total = total + term
        return total

    @cached_property
    def _by_variable(self) -> list[tuple[Array, Products]]:
        """For each variable: which of its factors each shape has, and their products."""
        entire = self._expansion.entire
        found: list[tuple[Array, Products]] = []
        for position, number in enumerate(self._expansion.mismeasured):
            own = {number, *(n for n, atom in entire.items() if _read(atom) == number)}
            by_shape = [tuple(entire.get(n) for n in s if n in own) for s in self._expansion.shapes]
            factors = tuple(dict.fromkeys(by_shape))
            places = np.array([factors.index(factor) for factor in by_shape])
            found.append((places, lru_cache(self._of_variable(position, number, factors))))
        return found

    def _of_variable(self, position: int, number: int, factors: tuple[Factor, ...]) -> Products:
        centres = self._centre[position]
        variances = self._variances[position]
        bandwidths = [
            _bandwidth(atom)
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
                return lambda m, degree: np.asarray(table(m, degree)(centres).T)
        return _products(number, factors, rule, centres, variances)
