"""What the engine asks of a kind of measurement, and the chain rule through its parameters."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Protocol

from csmodels.core.arrays import Array
from csmodels.core.stack import EVERY_TERM, Contribution, Detail, Equations, Named, Term
from csmodels.errors import Finding
from csmodels.parts.cohort import Cohort
from csmodels.parts.gram import TooMuchError
from csmodels.parts.part import Part

if TYPE_CHECKING:
    from csmodels.fitting.spec import ModelSpec

# In standard deviations. The scores are smooth, so central differences keep about ten digits.
STEP = 1e-5


@dataclass(frozen=True)
class Perturbation:
    """How estimated parameters move one feature of each row, such as a variable's value.

    `moved` raises the feature by a step. `rates` gives its derivative in each block of
    parameters, by (parameter, row). It concerns only `variables`, or everything if that is empty.
    """

    variables: tuple[str, ...]
    moved: Callable[[Cohort, Any], Cohort]
    rates: Callable[[slice], dict[str, Array]]
    step: float = STEP

    def both_ways(self, cohort: Cohort) -> tuple[Cohort, Cohort]:
        return self.moved(cohort, self.step), self.moved(cohort, -self.step)


@dataclass(frozen=True)
class Variation:
    """One level of a sensitivity analysis: a `value` of some `quantity`, for some `variables`.

    The quantity is "error fraction", a share of the measured variance, or "bias slope". A fraction
    that `is_weighted` is of the variance under the sampling weights. `source` words it for a
    summary.
    """

    quantity: str
    variables: tuple[str, ...]
    value: float
    is_weighted: bool = False
    source: str = ""


class Measurement(Part, ABC):
    """One step from the rows as recorded to the nodes that stand for their true values.

    `argument` is the model's argument that it comes from. A step that `expands_rows` turns each row
    into several copies, and comes after all that do not. `advice` is what else to say when the
    equations have no root.
    """

    heading = "Measurement"
    argument: ClassVar[str] = "me_cov"
    expands_rows: ClassVar[bool] = False
    advice: ClassVar[str] = ""

    @abstractmethod
    def applied(self, cohort: Cohort) -> Cohort: ...

    def equations(self, cohort: Cohort) -> Sequence[Equations]:
        """Those that estimate this step, over the rows of `cohort` and the units outside it."""
        return ()

    def perturbations(self, cohort: Cohort) -> Iterable[Perturbation]:
        """How the parameters of those equations move the rows."""
        return ()

    def parameters(self) -> Iterable[Named]:
        """Name any estimates that belong among the nuisance parameters."""
        return ()

    def resampled(self, counts: Array) -> Measurement:
        """Estimate again, with each recorded row and outside unit counted so often."""
        return self

    def varied(self, variation: Variation, spec: ModelSpec) -> Measurement:
        """Return this step of `spec` at one level of a sensitivity analysis."""
        return self

    def changed_variables(self) -> tuple[str, ...]:
        """Those whose recorded values it replaces, as a bias or a misclassification does."""
        return ()

    def error_names(self) -> tuple[str, ...]:
        """Those whose error variance it gives, even if that is 0."""
        return ()

    def stated_names(self) -> tuple[str, ...]:
        """Those of them whose variance the user gave as a number."""
        return ()

    def stated_sizes(self) -> dict[str, float]:
        """Any other sizes of error that the user gave, by what a message calls several of them."""
        return {}

    def source_findings(self) -> tuple[Finding, ...]:
        """What was found when it met the data, before any fit."""
        return ()

    def last_unit(self) -> int:
        """The last row, or unit outside the rows, that its equations use."""
        return -1

    def explanation(self, error: TooMuchError) -> str | None:
        """Word the refusal of an error that leaves no true variation, if this step gave it."""
        return None


class RowEquations(Equations, Protocol):
    def on(self, cohort: Cohort) -> RowEquations:
        """Return the same parameters on other values of the rows."""


class Chained:
    """Equations, with their Jacobian in the parameters that made their rows.

    A row's score depends on that row's features alone, so moving all the rows at once gives each
    one's derivative. No equation needs to know how the measurement was estimated.
    """

    def __init__(
        self, equations: RowEquations, cohort: Cohort, perturbations: Iterable[Perturbation]
    ) -> None:
        self._equations, self._cohort, self._perturbations = equations, cohort, list(perturbations)
        self.blocks, self.width = equations.blocks, equations.width * (1 + len(self._perturbations))

    @cached_property
    def _moved(self) -> list[list[RowEquations]]:
        return [
            list(map(self._equations.on, s.both_ways(self._cohort))) for s in self._perturbations
        ]

    def evaluate(self, rows: slice, detail: Detail) -> Contribution:
        contribution = self._equations.evaluate(rows, detail)
        for perturbation, pair in (
            zip(self._perturbations, self._moved, strict=True) if detail in EVERY_TERM else ()
        ):
            above, below = (equations.evaluate(rows, "scores").scores for equations in pair)
            rates = perturbation.rates(rows).items()
            for key in above:
                left = (below[key] - above[key]) / (2 * perturbation.step)
                contribution.terms += [Term(key, left, *rate) for rate in rates]
        return contribution
