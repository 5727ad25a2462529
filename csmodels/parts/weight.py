"""What the engine asks of a factor of the stabilised weight."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

import numpy as np

from csmodels.core.arrays import Array
from csmodels.core.moments import Affine, Moments
from csmodels.core.stack import Block, Contribution, Detail, Named
from csmodels.core.tilt import Quadratic
from csmodels.formula.builder import AtomBuilder
from csmodels.formula.design import Design
from csmodels.formula.terms import Formula
from csmodels.frames.row_index import RowIndex
from csmodels.parts.cohort import Cohort

Self = TypeVar("Self", bound="Weight")


@dataclass(frozen=True)
class LogSlope:
    """(first(u) · second(u) + constant) · `right`: part of a derivative of log w.

    Without `first` the product is left out; without `second` it is `first` alone.
    """

    parameters: str
    right: Array
    first: Affine | None = None
    second: Affine | None = None
    constant: float = 0.0

    def times(self, moments: Moments) -> Array:
        by_shape = self.constant * moments.value
        return by_shape if self.first is None else by_shape + moments.times(self.first, self.second)


class Weight(ABC):
    """A fitted factor, which is also a set of equations in the stack. By default it has none."""

    def __init__(self, cohort: Cohort) -> None:
        self.cohort, self.blocks, self.width = cohort, dict[str, Block](), 0

    def on(self: Self, cohort: Cohort) -> Self:
        """Return the same parameters on other values of the rows."""
        moved = copy.copy(self)
        moved.cohort = cohort
        return moved

    @abstractmethod
    def at(self, rows: slice, steps: Array) -> Array:
        """Return w by (node, row), at the measured values plus complex `steps`."""

    def evaluate(self, rows: slice, detail: Detail) -> Contribution:
        return Contribution()

    def slopes(self, rows: slice, shift: Array) -> Iterable[LogSlope]:
        """Differentiate log w in its parameters, at the measured values + `shift` + u."""
        return ()

    def parameters(self) -> Iterable[Named]:
        """Name the estimates, in the user's units."""
        return ()


class QuadraticWeight(Weight):
    """The fast route: a quadratic log w folds into C exactly, and needs no nodes of its own."""

    @abstractmethod
    def log_weight(self, rows: slice) -> Quadratic: ...

    def at(self, rows: slice, steps: Array) -> Array:
        return np.asarray(np.exp(self.log_weight(rows).at(steps)))


class WeightModel(Protocol):
    """A factor before it is fitted. Every refit and bootstrap replicate fits it again."""

    def fit(self, cohort: Cohort) -> Weight: ...


@dataclass(frozen=True, eq=False)
class Setting:
    """What weights are made from. `levels` holds the values of each discrete exposure."""

    row_index: RowIndex
    builder: AtomBuilder
    formulas: tuple[Formula, ...]
    numerator: Formula | None
    levels: Mapping[str, tuple[Any, ...]]


class WeightSource(ABC):
    """An object that the user passes as ``propensity=``, with any formulas that it needs read."""

    _formulas: tuple[str, ...] = ()

    @abstractmethod
    def _bind(self, setting: Setting) -> tuple[WeightModel, ...]: ...


@dataclass(frozen=True, eq=False)
class DensityModel(ABC):
    """A model for some exposures. `role` is "propensity", "numerator" or "calibration".

    A discrete exposure has `levels`.
    """

    role: str
    responses: tuple[str, ...]
    design: Design
    levels: tuple[str, ...] = ()

    @abstractmethod
    def fit(self, cohort: Cohort) -> Weight: ...

    @property
    def sign(self) -> int:
        """The power of this density in the stabilised weight."""
        return 1 if self.role == "numerator" else -1

    def key(self, *parts: str) -> str:
        return repr((self.role, *parts))


def density_models(models: Iterable[WeightModel], role: str = "") -> list[DensityModel]:
    return [m for m in models if isinstance(m, DensityModel) and role in ("", m.role)]
