"""What the engine asks of an estimand."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Protocol, TypeAlias

import numpy as np

from csmodels.core.arrays import Array
from csmodels.errors import Finding
from csmodels.fitting.fit import Fit
from csmodels.fitting.problem import Problem
from csmodels.frames.columns import Column
from csmodels.parts.cohort import Cohort


@dataclass
class RowValues:
    """An estimand's values m in a block of rows, and their gradient in the coefficients β.

    `values` is indexed by (estimate, row), and `gradient` by (estimate, coefficient, row).
    """

    values: Array
    gradient: Array

    def total_gradient(self, weights: Array) -> Array:
        """Sum over rows, with `weights` by row or by (estimate, row)."""
        return np.asarray(np.einsum("kpn,kn->kp", self.gradient, np.atleast_2d(weights)))

    def along(self, steps: Array) -> Array:
        """Each row's gradient times that row's column of `steps`."""
        return np.asarray(np.einsum("kpn,pn->kn", self.gradient, steps))


class Estimand(Protocol):
    """`size` functions of a row and of β, to be averaged over the rows.

    `variables` are those that the functions read, and `width` is about how many numbers each row
    needs while they are evaluated.
    """

    size: int
    width: int
    variables: tuple[str, ...]

    def in_rows(self, cohort: Cohort, coefficients: Array, rows: slice) -> RowValues: ...


@dataclass(frozen=True, eq=False)
class Timing:
    """What a curve shows: one of the outcome model's measures, and any times that this needs.

    With a `start`, it concerns those who are free of the event then.
    """

    measure: str = "mean"
    times: Array | None = None
    start: float | None = None


@dataclass(frozen=True)
class Scenario:
    """One intervention on everyone.

    Each variable in `settings` is set to the single value in its column, and each in `shifts` is
    raised by that amount.

    Each of `rules` turns the values that people have into those that they get.
    """

    settings: Mapping[str, Column]
    shifts: Mapping[str, float]
    rules: Mapping[str, Callable[[Column], Column]] = field(default_factory=dict)

    def given(self, values: Mapping[str, Column]) -> "Scenario":
        return replace(self, settings={**self.settings, **values})


# For each value of some modifiers: the scenarios, and the linear predictor under each of those.
Settings: TypeAlias = Sequence[tuple[Sequence[Scenario], Estimand]]


class TimedEstimand(Estimand, Protocol):
    """An estimand that needs more parameters than β, such as a baseline hazard.

    `problem` stacks those after β. `findings` are any warnings about the question itself.
    """

    problem: Problem
    findings: list[Finding]

    def settle(self, fit: Fit) -> None:
        """Take in the fit of that problem, and refuse estimates that give it no meaning."""
