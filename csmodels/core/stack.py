"""Stacked estimating equations, with each row's Jacobian kept as a short sum of outer products.

Throughout, A stands for *minus* the derivative of the score ψ, so that the influence of a unit
is A⁻¹ψ. Blocks are listed so that each depends only on itself and on earlier ones.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal, Protocol, TypeAlias

import numpy as np

from csmodels.core.arrays import Array, inner_products, length

# Which Jacobian terms to work out: none, those of each block in its own parameters, or all.
# With "summed" only their total is wanted, so equations may give `sums` in place of some terms.
Detail: TypeAlias = Literal["scores", "own", "all", "summed"]
EVERY_TERM = ("all", "summed")

ONE = np.ones((1, 1))


@dataclass(frozen=True)
class Block:
    """A group of `size` equations in the stack, and as many parameters.

    For a design's coefficients, `to_working` maps the user's basis to the working one, and
    `to_user` maps it back.
    """

    size: int
    to_working: Array | None = None
    to_user: Array | None = None


@dataclass(frozen=True)
class Named:
    """A block's estimates, with the names and units that the user sees.

    `to_user` is the derivative of `values` in the parameters of the block `key`.
    """

    key: str
    names: Sequence[str]
    values: Array
    to_user: Array


@dataclass(slots=True)
class Term:
    """One outer product in each row's Jacobian.

    `left` ⊗ `right` is added to A[`equations`, `parameters`], which name two blocks. `left` is
    indexed by (equation, row), and covers only the equations in `part`. `right` is indexed by
    (parameter, row).
    """

    equations: str
    left: Array
    parameters: str
    right: Array
    part: Array | slice = field(default_factory=lambda: slice(None))

    def total(self) -> Array:
        left = self.left
        right = self.right
        if left.shape[1] != right.shape[1]:
            return np.asarray(left.sum(axis=1)[:, None] * right.sum(axis=1))
        return inner_products(left, right)


@dataclass
class Contribution:
    """Scores and Jacobian terms in a block of rows. Blocks that are absent are zero."""

    scores: dict[str, Array] = field(default_factory=dict)
    terms: list[Term] = field(default_factory=list)
    sums: list[tuple[str, str, Array]] = field(default_factory=list)

    def extend(self, other: Contribution) -> None:
        self.scores.update(other.scores)
        self.terms.extend(other.terms)
        self.sums.extend(other.sums)


class Equations(Protocol):
    """Some blocks of estimating equations, which can be evaluated a block of rows at a time.

    `width` is about how many numbers each row needs while it is evaluated.
    """

    blocks: dict[str, Block]
    width: int

    def evaluate(self, rows: slice, detail: Detail) -> Contribution: ...


class Stack:
    """Several sets of equations as one.

    `parts` cover the `n_rows` analysed rows. Those in `everywhere` come first in the stack, and
    also cover the units that follow those rows, such as the members of a pilot study.
    """

    def __init__(
        self, parts: Sequence[Equations], n_rows: int, everywhere: Sequence[Equations] = ()
    ) -> None:
        self._everywhere = everywhere
        self._parts = [*everywhere, *parts]
        self._n_rows = n_rows
        self.blocks = {key: block for part in self._parts for key, block in part.blocks.items()}
        self.slices: dict[str, slice] = {}
        self.size = 0
        for key, block in self.blocks.items():
            self.slices[key] = slice(self.size, self.size + block.size)
            self.size += block.size
        self.width = sum(part.width for part in self._parts)

    def evaluate(self, rows: slice, detail: Detail) -> Contribution:
        contribution = Contribution()
        parts = self._parts if rows.start < self._n_rows else self._everywhere
        for part in parts:
            contribution.extend(part.evaluate(rows, detail))
        return contribution

    def scores(self, contribution: Contribution, rows: slice) -> Array:
        stacked = np.zeros((self.size, length(rows)))
        for key, values in contribution.scores.items():
            stacked[self.slices[key]] = values
        return stacked

    def positions(self, keys: Iterable[str]) -> Array:
        return np.concatenate([np.arange(self.size)[self.slices[key]] for key in keys])

    def add(self, jacobian: Array, contribution: Contribution) -> None:
        for term in contribution.terms:
            corner = jacobian[self.slices[term.equations], self.slices[term.parameters]]
            corner[term.part] += term.total()
        for equations, parameters, total in contribution.sums:
            jacobian[self.slices[equations], self.slices[parameters]] += total

    def by_block(self, terms: Iterable[Term]) -> Iterator[tuple[str, list[Term], list[Term]]]:
        """Yield each block in order, with its terms in its own and in earlier parameters."""
        diagonal: dict[str, list[Term]] = {key: [] for key in self.blocks}
        earlier: dict[str, list[Term]] = {key: [] for key in self.blocks}
        for term in terms:
            if term.equations == term.parameters:
                diagonal[term.equations].append(term)
            else:
                earlier[term.equations].append(term)
        for key in self.blocks:
            yield key, diagonal[key], earlier[key]


class Relabelled:
    """Equations whose own blocks get a `prefix`, so that two of one kind can share a stack."""

    def __init__(self, equations: Equations, prefix: str) -> None:
        self._equations = equations
        self.width = equations.width
        self._keys = {key: f"{prefix} {key}" for key in equations.blocks}
        self.blocks = {self._keys[key]: block for key, block in equations.blocks.items()}

    def key(self, key: str) -> str:
        """Return a block's key in the stack. Blocks of other equations get no prefix."""
        return self._keys.get(key, key)

    def evaluate(self, rows: slice, detail: Detail) -> Contribution:
        contribution = self._equations.evaluate(rows, detail)
        key = self.key
        return Contribution(
            {key(block): scores for block, scores in contribution.scores.items()},
            [
                replace(term, equations=key(term.equations), parameters=key(term.parameters))
                for term in contribution.terms
            ],
            [(key(block), key(other), total) for block, other, total in contribution.sums],
        )
