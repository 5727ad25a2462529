"""Evaluation rules for the operator C[f](a) = E Re f(a + iε): nodes with real weights."""

import math
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import ClassVar, TypeAlias

import numpy as np
from scipy import special

from csmodels.core.arrays import Array
from csmodels.errors import CSModelsError

MAX_NODES = 20_000
# In standard deviations. Its error is about exp(−2π² / step²).
TRAPEZOID_STEP = 0.8


@dataclass(frozen=True)
class Quadrature:
    """Gauss–Hermite, exact for polynomials of degree 2 × `points` − 1."""

    points: int
    is_random: ClassVar[bool] = False
    suits_splines: ClassVar[bool] = False

    @property
    def quadrature(self) -> "Quadrature":
        """The fast routes need a rule with fixed nodes, which this is."""
        return self

    def for_copies(self, copies: int) -> "Quadrature":
        return self

    def size(self, dimensions: int) -> int:
        """Count the nodes that are evaluated, which is one of each mirrored pair."""
        return (math.prod(max(line, 1 - 2 * line) for line in self._lines(dimensions)) + 1) // 2

    def cost(self, dimensions: int) -> int:
        """Count the nodes that a row holds at once."""
        return self.size(dimensions)

    def _lines(self, dimensions: int) -> tuple[int, ...]:
        """Give the one-dimensional rule of each dimension, coded as `_line` reads it."""
        return (self.points,) * dimensions

    def nodes(self, dimensions: int, rows: slice) -> tuple[Array, Array]:
        """Return standard normal nodes (dimension, node, row) and their weights (node, 1)."""
        if self.size(dimensions) > MAX_NODES:
            raise CSModelsError(
                f"Quadrature over {dimensions} mismeasured variables in a nonlinear design needs "
                f"{self.size(dimensions):,} nodes, and the limit is {MAX_NODES:,}. Make the "
                "formula linear in those variables, or use fit(method='monte-carlo'), with poly() "
                "in place of any smooth() of them."
            )
        return _half_grid(self._lines(dimensions))


@dataclass(frozen=True)
class Trapezoid(Quadrature):
    """A trapezoid rule for the variables at the positions `wide`, and Gauss–Hermite for the rest.

    Gauss–Hermite converges slowly for terms that grow as fast as splines. The trapezoid rule takes
    `reach` even steps on each side of 0, and its variables are the first dimensions of the nodes.
    If it `is_separable`, the variables are taken one at a time, and never as a grid.
    """

    wide: tuple[int, ...] = ()
    reach: int = 0
    is_separable: bool = False
    suits_splines: ClassVar[bool] = True

    @property
    def line(self) -> "Trapezoid":
        return Trapezoid(self.points, (0,), self.reach)

    def cost(self, dimensions: int) -> int:
        return self.size(1) if self.is_separable else self.size(dimensions)

    def _lines(self, dimensions: int) -> tuple[int, ...]:
        wide = min(len(self.wide), dimensions)
        return (-self.reach,) * wide + (self.points,) * (dimensions - wide)


def _line(points: int) -> tuple[Array, Array]:
    """Return the nodes and weights of a one-dimensional rule for the standard normal.

    Positive `points` means Gauss–Hermite. Otherwise it is the trapezoid rule, with −`points` steps
    on each side of 0.
    """
    if points > 0:
        line, weights = special.roots_hermitenorm(points)
    else:
        line = TRAPEZOID_STEP * np.arange(points, 1 - points)
        weights = np.exp(-(line**2) / 2)
    return line, weights / weights.sum()


@lru_cache(maxsize=64)
def _half_grid(lines: tuple[int, ...]) -> tuple[Array, Array]:
    """Return half of the product grid of some one-dimensional rules, and its weights.

    Mirrored nodes give conjugate values, so one of each pair takes the weight of both.
    """
    if not lines:
        return np.zeros((0, 1, 1)), np.ones((1, 1))
    line_nodes, line_weights = zip(*map(_line, lines), strict=True)
    nodes = np.reshape(np.meshgrid(*line_nodes, indexing="ij"), (len(lines), -1))
    weights = np.reshape(np.meshgrid(*line_weights, indexing="ij"), (len(lines), -1))
    total = nodes.shape[1]
    half = (total + 1) // 2
    weights = 2 * weights[:, :half].prod(axis=0)
    if total % 2:
        weights[-1] /= 2  # The central node is its own mirror image.
    return nodes[:, :half, None], weights[:, None]


@dataclass(frozen=True)
class MonteCarlo:
    """The paper's Monte Carlo rule: independent draws for each run of `copies` rows."""

    draws: int
    seed: int
    copies: int = 1
    is_random: ClassVar[bool] = True
    suits_splines: ClassVar[bool] = False
    quadrature: ClassVar[None] = None

    def for_copies(self, copies: int) -> "MonteCarlo":
        """The copies of one recorded row share their draws."""
        return replace(self, copies=copies)

    def size(self, dimensions: int) -> int:
        return self.draws

    cost = size

    def nodes(self, dimensions: int, rows: slice) -> tuple[Array, Array]:
        people = np.arange(rows.start, rows.stop) // self.copies
        per_row = self.draws * dimensions
        first = int(people[0])
        count = int(people[-1] - people[0]) + 1
        flat = special.ndtri(uniforms([self.seed], count * per_row, first * per_row))
        nodes = flat.reshape(count, self.draws, dimensions).T.take(people - first, axis=2)
        return nodes, np.full((self.draws, 1), 1 / self.draws)


Rule: TypeAlias = Quadrature | MonteCarlo


def uniforms(key: list[int], size: int, skip: int = 0) -> Array:
    """Return a stretch of the uniform stream named by `key`.

    One raw word makes one number, so a row's draws do not depend on how rows are blocked. numpy
    keeps the raw stream the same in every version, which lets saved results repeat their draws.
    """
    generator = np.random.PCG64(key)
    generator.advance(skip)
    # Signed integers turn into floats several times faster.
    values: Array = ((generator.random_raw(size) >> np.uint64(12)).view(np.int64) + 0.5) * 2.0**-52
    return values
