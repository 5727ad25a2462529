"""What the engine asks of a way to correct for the error."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, ClassVar

from csmodels.fitting.problem import Problem
from csmodels.fitting.solved import Solved

if TYPE_CHECKING:
    from csmodels.fitting.fit import Options


class Correction(ABC):
    """A way to deal with the error: the corrected score, or one of its comparators.

    `name` is the value of ``correction=``; `label` heads a column, and `title` a summary.

    A correction that `ignores_error` fits the recorded values. One that
    `solves_corrected_equations` ends at the root that the checks of assumptions need. For any
    other, `stand_ins` names the values that it uses in place of the true ones. One that simulates
    errors needs at least `least_draws` draws. One that `uses_true_values` keeps a model for those.
    """

    name: ClassVar[str]
    label: ClassVar[str]
    title: ClassVar[str]
    ignores_error: ClassVar[bool] = False
    solves_corrected_equations: ClassVar[bool] = False
    uses_true_values: ClassVar[bool] = False
    stand_ins: ClassVar[str] = "measured"
    least_draws: ClassVar[int] = 0

    @abstractmethod
    def describe(self, options: Options) -> str:
        """Return its line of the summary."""

    @abstractmethod
    def solved(self, problem: Problem, options: Options) -> Solved:
        """Solve a problem that `as_analysed` gave."""

    def as_analysed(self, problem: Problem) -> Problem:
        """Return the problem on the rows from which its curves and predictions are made."""
        if self.ignores_error:
            return problem.on(problem.recorded)
        return problem if self.uses_true_values else problem.without_true_values()

    def unsuited(self, problem: Problem) -> tuple[str, str] | None:
        """What in the model this correction has no sound method for, and the reason and remedy."""
        return None
