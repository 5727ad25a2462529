"""The operator C, applied to r · φₜ and to the multiples of it that Jacobians need.

Write u = iε for the step from the centre to a node. A weight's parameters enter the outcome score
through a log weight that is quadratic in u, so each derivative is C[a(u) b(u) r φₜ] for affine a
and b. `NodeMoments` is the general way; `LinearMoments` is its closed form for designs
that are linear in the mismeasured variables.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import cast

import numpy as np

from csmodels.core.arrays import Array, dot, matvec, root, symmetric_root, triangular_root
from csmodels.core.expansion import Expansion
from csmodels.core.nodes import MonteCarlo, Quadrature, Rule, Trapezoid
from csmodels.core.separable import SeparateProducts, is_separable


class Function(ABC):
    """A function of the outcome and the linear predictor, to which the operator C applies."""

    # Whether `corrected` is a closed form, which ignores its rule.
    closed_form = False
    # Whether it is a straight line in η.
    is_affine = False

    @abstractmethod
    def derivatives(self, y: Array, eta: Array, order: int) -> list[Array]:
        """List the function and its first `order` derivatives in η, which may be complex."""

    def corrected(
        self, y: Array, eta: Array, variance: Array, order: int, rule: Quadrature
    ) -> list[Array]:
        """Apply C to each of `derivatives`, for an error in η with this variance."""
        if self.closed_form or not variance.any():
            return self.derivatives(y, eta, order)
        nodes, weights = rule.nodes(1, slice(0, 1))
        points = eta + 1j * (nodes[0] * np.sqrt(variance))
        return [weights[:, 0] @ value.real for value in self.derivatives(y, points, order)]


@dataclass(frozen=True)
class Affine:
    """The function value + slope'u, in each row."""

    value: Array
    slope: Array


@dataclass(frozen=True)
class Predictor:
    """The linear predictor Σ sₜ φₜ(a) + offset, and the outcome, in a block of rows."""

    design: Expansion
    rows: slice
    by_shape: Array
    offset: Array | None
    outcome: Array

    def at(self, shapes: Array) -> Array:
        eta: Array = np.einsum("t...n,tn->...n", shapes, self.by_shape)
        return eta if self.offset is None else eta + self.offset


class Moments(ABC):
    """Corrected moments of a residual r in a block of rows, indexed by shape and row.

    Every kind gives `value` and `curvature`. Only weights and complex nodes need the rest.
    """

    @property
    @abstractmethod
    def value(self) -> Array:
        """C[r φₜ]."""

    def slope(self) -> Array:
        """C[(∂r/∂η) φₜ]."""
        raise NotImplementedError

    @abstractmethod
    def curvature(self) -> Array:
        """C[(∂r/∂η) φₜ φₛ]."""

    def times(self, a: Affine, b: Affine | None = None) -> Array:
        """C[a b r φₜ]."""
        raise NotImplementedError

    def predictor_variance(self) -> Array:
        """The variance that the error gives the linear predictor."""
        raise NotImplementedError


class SummedMoments(Moments):
    """Several moments of one function, added with `weights` for each row."""

    def __init__(self, parts: Sequence[Moments], weights: Sequence[Array]) -> None:
        self._pairs = list(zip(parts, weights, strict=True))

    @cached_property
    def value(self) -> Array:
        return np.asarray(sum(part.value * weights for part, weights in self._pairs))

    def curvature(self) -> Array:
        return np.asarray(sum(part.curvature() * weights for part, weights in self._pairs))


def imaginary_steps(covariance: Array, rule: Rule, rows: slice) -> tuple[Array, Array]:
    """Return the steps iε, indexed by (variable, node, row), and the nodes' weights."""
    # Random draws keep one dimension per variable, so that a seed means the same at any error.
    if isinstance(rule, MonteCarlo):
        factor = symmetric_root(covariance)
    elif isinstance(rule, Trapezoid):
        factor = triangular_root(covariance, dict.fromkeys([*rule.wide, *range(len(covariance))]))
    else:
        factor = root(covariance)
    nodes, weights = rule.nodes(factor.shape[1], rows)
    return 1j * np.einsum("ijn,jkn->ikn", factor, nodes), weights


class NodeMoments(Moments):
    """Sums over complex nodes, whose `weights` may include a complex stabilised weight."""

    def __init__(
        self, function: Function, predictor: Predictor, centre: Array, steps: Array, weights: Array
    ) -> None:
        self._steps = steps
        self._weights = weights
        self._shapes = predictor.design.shape_values(centre[:, None] + steps, predictor.rows)
        self._eta = predictor.at(self._shapes)
        residual, slope = function.derivatives(predictor.outcome, self._eta, 1)
        self._residual = weights * residual
        self._slope = weights * slope

    def _sum(self, at_nodes: Array) -> Array:
        total: Array = (self._shapes * at_nodes).real.sum(axis=1)
        return total

    @cached_property
    def value(self) -> Array:
        return self._sum(self._residual)

    def slope(self) -> Array:
        return self._sum(self._slope)

    def curvature(self) -> Array:
        return np.array([self._sum(self._slope * shape) for shape in self._shapes])

    def times(self, a: Affine, b: Affine | None = None) -> Array:
        factors = [a] if b is None else [a, b]
        product = self._residual
        for factor in factors:
            product = product * (factor.value + (factor.slope[:, None] * self._steps).sum(axis=0))
        return self._sum(product)

    def predictor_variance(self) -> Array:
        variance: Array = (self._weights.real * self._eta.imag**2).sum(axis=0)
        return variance


class ProductMoments(Moments):
    """The moments of a function that is a line in η, from the `products` of the shapes."""

    def __init__(
        self, function: Function, predictor: Predictor, products: SeparateProducts
    ) -> None:
        offset = np.zeros(1) if predictor.offset is None else predictor.offset
        self._level, self._slope = function.derivatives(predictor.outcome, offset, 1)
        self._by_shape = predictor.by_shape
        self._products = products

    @cached_property
    def _plain(self) -> Array:
        return self._products()

    def _with_steps(self, *positions: int) -> Array:
        products = self._products(positions) if positions else self._plain
        return np.asarray(
            self._level * products[0] + self._slope * matvec(products, self._by_shape)
        )

    @cached_property
    def value(self) -> Array:
        return self._with_steps()

    def slope(self) -> Array:
        return np.asarray(self._slope * self._plain[0])

    def curvature(self) -> Array:
        return np.asarray(self._slope * self._plain)

    def times(self, a: Affine, b: Affine | None = None) -> Array:
        b = b or Affine(np.ones(1), np.zeros((len(a.slope), 1)))
        total = a.value * b.value * self.value
        for j, first in enumerate(a.slope):
            total = total + (first * b.value + a.value * b.slope[j]) * self._with_steps(j)
            for k, second in enumerate(b.slope):
                if first.any() and second.any():
                    total = total + first * second * self._with_steps(j, k)
        return np.asarray(total)


class LinearMoments(Moments):
    """The moments of a design that is linear in the mismeasured variables.

    Stein's lemma, E[u h(u)] = −S E[∇h], reduces each to an integral over η alone, however many
    variables have error.
    """

    def __init__(
        self,
        function: Function,
        predictor: Predictor,
        centre: Array,
        covariance: Array,
        rule: Quadrature,
    ) -> None:
        design = predictor.design
        self._covariance = covariance
        self._shapes = design.shape_values(centre, predictor.rows)
        # E[u φₜ], E[φₜ φₛ] about the centre, E[u η] and E[φₜ η]; the first shape is constant.
        self._step_shape = np.zeros((len(centre), len(design.shapes), covariance.shape[2]))
        self._step_shape[:, 1:] = -covariance[:, design.variables]
        self._shape_shape = np.zeros((len(design.shapes), *self._step_shape.shape[1:]))
        self._shape_shape[1:] = self._step_shape[design.variables]
        self._by_shape = predictor.by_shape
        self._shape_eta = matvec(self._shape_shape, predictor.by_shape)
        self._variance = np.maximum(-dot(self._shape_eta, predictor.by_shape), 0.0)
        self._r = function.corrected(
            predictor.outcome, predictor.at(self._shapes), self._variance, 3, rule
        )

    @cached_property
    def _step_eta(self) -> Array:
        return matvec(self._step_shape, self._by_shape)

    def _with_shape(self, level: Array, next_level: Array) -> Array:
        """C[h(η) φₜ], given C[h] and C[h']."""
        return _products((level, self._shapes), (next_level, self._shape_eta))

    @cached_property
    def value(self) -> Array:
        return self._with_shape(self._r[0], self._r[1])

    def slope(self) -> Array:
        return self._with_shape(self._r[1], self._r[2])

    def curvature(self) -> Array:
        r = self._r
        total: Array = self.slope()[:, None] * self._shapes + r[1] * self._shape_shape
        if r[2].any() or r[3].any():
            total += self._with_shape(r[2], r[3])[:, None] * self._shape_eta
        return total

    def times(self, a: Affine, b: Affine | None = None) -> Array:
        r = self._r
        a_eta, a_shape = self._covariances(a)
        # C[a r⁽ᵏ⁾], for each order k that is needed.
        with_a = [
            _products((r[k], a.value), (r[k + 1], a_eta)) for k in range(2 if b is None else 3)
        ]
        if b is None:
            return np.asarray(self._with_shape(*with_a) + r[0] * a_shape)
        b_eta, b_shape = self._covariances(b)
        a_b = -dot(a.slope, matvec(self._covariance, b.slope))
        with_both = [
            _products((with_a[k], b.value), (with_a[k + 1], b_eta), (r[k], a_b)) for k in range(2)
        ]
        with_b = b.value * r[0] + b_eta * r[1]
        return np.asarray(self._with_shape(*with_both) + with_b * a_shape + with_a[0] * b_shape)

    def _covariances(self, a: Affine) -> tuple[Array, Array]:
        """Return E[a η] and E[a φₜ], about the centre."""
        return dot(a.slope, self._step_eta), matvec(self._step_shape.swapaxes(0, 1), a.slope)

    def predictor_variance(self) -> Array:
        return np.asarray(self._variance)


def _products(first: tuple[Array, Array], *others: tuple[Array, Array]) -> Array:
    """Sum the products of pairs, skipping any after the first whose left factor is a single 0.

    A linear score's second derivative is such a factor.
    """
    total: Array = first[0] * first[1]
    for left, right in others:
        if left.size > 1 or left.item():
            total = total + left * right
    return total


class Powers:
    """C of a product of the variables at given positions, by Stein's lemma one factor at a time."""

    def __init__(self, centre: Array, covariance: Array, weights: Array) -> None:
        self._centre = centre
        self._covariance = covariance
        self._cache: dict[tuple[int, ...], Array] = {(): weights}

    def __call__(self, positions: tuple[int, ...]) -> Array:
        key = tuple(sorted(positions))
        if key not in self._cache:
            first = key[0]
            rest = key[1:]
            total = self._centre[first] * self(rest)
            for j in set(rest):
                others = rest[: rest.index(j)] + rest[rest.index(j) + 1 :]
                total -= rest.count(j) * self._covariance[first, j] * self(others)
            self._cache[key] = total
        return self._cache[key]


def corrected_moments(
    function: Function, predictor: Predictor, centre: Array, covariance: Array, rule: Quadrature
) -> Moments:
    """Return the moments under quadrature, in closed form where the design allows."""
    if predictor.design.is_linear:
        return LinearMoments(function, predictor, centre, covariance, rule)
    is_split = isinstance(rule, Trapezoid) and rule.is_separable and function.is_affine
    if is_split and is_separable(predictor.design, covariance):
        products = SeparateProducts(predictor.design, centre, covariance, cast(Trapezoid, rule))
        return ProductMoments(function, predictor, products)
    steps, weights = imaginary_steps(covariance, rule, predictor.rows)
    return NodeMoments(function, predictor, centre, steps, weights)
