"""What the engine asks of an estimand."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol, TypeAlias

import numpy as np

from csmodels.core.arrays import Array
from csmodels.errors import Finding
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


# Pairs of the values that some modifiers give to everyone, and the linear predictor under those.
Settings: TypeAlias = Sequence[tuple[Mapping[str, Column], Estimand]]


class TimedEstimand(Estimand, Protocol):
    """An estimand that needs more parameters than β, such as a baseline hazard.

    `problem` stacks those after β. `findings` are any warnings about the question itself.
    """

    problem: Problem
    findings: list[Finding]

    def require_usable(self, coefficients: Array) -> None:
        """Refuse estimates of those parameters that give it no meaning."""
