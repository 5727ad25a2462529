"""Real nodes with probabilities, which stand for a row under a model for its true values."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any, Generic, TypeVar

import numpy as np

from csmodels.core.arrays import Array
from csmodels.core.expansion import Expansion
from csmodels.core.moments import Moments

if TYPE_CHECKING:
    from csmodels.parts.cohort import Cohort

Value = TypeVar("Value")


class TrueValues(ABC):
    """Each row has `size` nodes: values that its mismeasured variables may truly have.

    The nodes stay where they are when a cohort is perturbed, and only their probabilities move. So
    a term that jumps still has a derivative in the size of the error.
    """

    @property
    @abstractmethod
    def size(self) -> int: ...

    @abstractmethod
    def probabilities(self, cohort: Cohort, rows: slice) -> Array:
        """By (node, row), given each row's readings and exact terms."""

    @abstractmethod
    def shapes(self, expansion: Expansion, rows: slice) -> Array:
        """The parts of a design that hold a mismeasured variable, by (shape, node, row)."""

    @abstractmethod
    def as_rows(self, cohort: Cohort, rows: slice) -> Cohort:
        """Make each node of these rows a row without error: all the first nodes, and so on."""


class NodeSums(Moments):
    """Sums of shapes over real nodes, each of which has a weight in `weights`, by (node, row)."""

    def __init__(self, shapes: Array, weights: Array) -> None:
        self._shapes, self._weights = shapes, weights

    @cached_property
    def value(self) -> Array:
        return np.asarray(np.einsum("tkn,kn->tn", self._shapes, self._weights))

    def curvature(self) -> Array:
        products = np.empty((len(self._shapes), *self.value.shape))
        products[0] = products[:, 0] = self.value
        for t in range(1, len(self._shapes)):
            weighted = self._shapes[t] * self._weights
            products[t, t:] = products[t:, t] = np.einsum("tkn,kn->tn", self._shapes[t:], weighted)
        return products


class Latest(Generic[Value]):
    """Keeps one block's work, as every perturbation of a cohort asks for the same block in turn."""

    def __init__(self) -> None:
        self._kept: tuple[slice, tuple[Any, ...], Value] | None = None

    def get(self, rows: slice, compute: Callable[[], Value], *given: Any) -> Value:
        """Compute again unless these are the same rows, and `given` the same objects."""
        # Read once, as another thread may replace it.
        kept = self._kept
        is_same = (
            kept and kept[0] == rows and all(a is b for a, b in zip(kept[1], given, strict=True))
        )
        if kept is None or not is_same:
            kept = self._kept = rows, given, compute()
        return kept[2]

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Latest, ()
