"""What the outcome score needs from each density in the stabilised weight."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TypeVar

from csmodels.core.arrays import Array
from csmodels.core.moments import Affine
from csmodels.core.stack import Block, Contribution, Detail
from csmodels.core.tilt import Quadratic
from csmodels.estimation.problem import DensityModel, Problem

Self = TypeVar("Self", bound="Density")


@dataclass(frozen=True)
class LogDensitySlope:
    """(first(u) · second(u) + constant) · `right`: part of a derivative of the log density.

    Without `first` the product is left out; without `second` it is `first` alone.
    """

    parameters: str
    right: Array
    first: Affine | None = None
    second: Affine | None = None
    constant: float = 0.0


class Density(ABC):
    """A fitted exposure model, which is also a set of equations in the stack."""

    blocks: dict[str, Block]
    width: int

    def __init__(self, problem: Problem, model: DensityModel) -> None:
        self.problem, self.model = problem, model
        self.design = problem.expansion(model.design)

    def on(self: Self, problem: Problem) -> Self:
        """Return the same parameters on other values of the data."""
        moved = copy.copy(self)
        Density.__init__(moved, problem, self.model)
        return moved

    @abstractmethod
    def evaluate(self, rows: slice, detail: Detail) -> Contribution: ...

    @abstractmethod
    def log_density(self, rows: slice) -> Quadratic:
        """As a function of the mismeasured variables, up to a constant that cancels."""

    @abstractmethod
    def slopes(self, rows: slice, shift: Array) -> Iterator[LogDensitySlope]:
        """Differentiate the log density in its parameters, at the measured values + shift + u."""

    @abstractmethod
    def parameters(self) -> dict[str, float]:
        """Name the estimates, in the user's units."""
