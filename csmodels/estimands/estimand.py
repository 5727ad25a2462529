"""What the engine asks of an estimand."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Protocol, TypeAlias

import numpy as np

from csmodels.core.arrays import Array
from csmodels.errors import Finding
from csmodels.fitting.problem import Problem
from csmodels.fitting.solve import Solution
from csmodels.frames.columns import Column
from csmodels.parts.cohort import Cohort

if TYPE_CHECKING:
    from csmodels.estimands.narrowed import Narrowed


@dataclass
class RowValues:
    """An estimand's values m in a block of rows, and their gradient in the coefficients β.

    `values` is indexed by (estimate, row), and `gradient` by (estimate, coefficient, row).
    """

    values: Array
    gradient: Array

    def total_gradient(self, weights: Array) -> Array:
        """Sum over rows, with `weights` by row or by (estimate, row). It may be sparse."""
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

    @property
    def is_worth_narrowing(self) -> bool:
        """Whether those parameters are so many that `narrowed` should be used."""

    def parameters(self, solution: Solution) -> Array:
        """Work them all out, from a solution of the problem without them."""

    def narrowed(self, base: Array, gradient: Array) -> tuple[Problem, "Narrowed"]:
        """Return a problem that stacks only the combinations that matter, and this in those."""

    def settle(self, coefficients: Array, baselines: Sequence[Array]) -> None:
        """Take in their estimates, and refuse any that give it no meaning."""
