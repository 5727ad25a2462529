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
from csmodels.parts.published import Use, Values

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

    A step that `models_true_values` comes last, and only a correction that uses those keeps it.
    """

    heading = "Measurement"
    argument: ClassVar[str] = "me_cov"
    expands_rows: ClassVar[bool] = False
    models_true_values: ClassVar[bool] = False
    advice: ClassVar[str] = ""

    @abstractmethod
    def applied(self, cohort: Cohort) -> Cohort: ...

    def equations(self, cohort: Cohort) -> Sequence[Equations]:
        """Return the equations that estimate this step, over `cohort` and the units outside it."""
        return ()

    def row_equations(self, cohort: Cohort) -> Sequence[RowEquations]:
        """Those that estimate it from the rows as the earlier steps left them."""
        return ()

    def row_parameters(self, cohort: Cohort) -> Iterable[Named]:
        """Name their estimates."""
        return ()

    def require_usable(self, cohort: Cohort) -> None:
        """Refuse to fit the outcome to `cohort`, which a correction has made of the rows."""

    def perturbations(self, cohort: Cohort) -> Iterable[Perturbation]:
        """Say how the parameters of `equations` move the rows."""
        return ()

    def parameters(self) -> Iterable[Named]:
        """Name any estimates that belong among the nuisance parameters."""
        return ()

    def resampled(self, counts: Array) -> Measurement:
        """Estimate this step again, counting each recorded row and outside unit `counts` times."""
        return self

    def uses(self) -> tuple[Use, ...]:
        """List where it holds a published value that is uncertain."""
        return ()

    def at(self, values: Values) -> Measurement:
        """Return this step with some published values set, and from then on taken as certain."""
        return self

    def varied(self, variation: Variation, spec: ModelSpec) -> Measurement:
        """Return this step of `spec` at one level of a sensitivity analysis."""
        return self

    def changed_variables(self) -> tuple[str, ...]:
        """List the variables whose recorded values it replaces, as a bias correction does."""
        return ()

    def error_names(self) -> tuple[str, ...]:
        """List the variables whose error variance it gives, even if that is 0."""
        return ()

    def stated_names(self) -> tuple[str, ...]:
        """List those of `error_names` whose variance the user gave as a number."""
        return ()

    def positive_names(self) -> tuple[str, ...]:
        """List the variables whose true values it takes as positive, whatever their readings."""
        return ()

    def stated_sizes(self) -> dict[str, float]:
        """Any other sizes of error that the user gave, by what a message calls several of them."""
        return {}

    def source_findings(self) -> tuple[Finding, ...]:
        """Return the findings that arose as this step was built from the data, before any fit."""
        return ()

    def last_unit(self) -> int:
        """The last row, or unit outside the rows, that its equations use."""
        return -1

    def explanation(self, error: TooMuchError) -> str | None:
        """Return the message for `error` if this step supplied the error variance, or else None."""
        return None


class RowEquations(Equations, Protocol):
    """Equations that can be evaluated again on perturbed rows."""

    def on(self, cohort: Cohort) -> RowEquations:
        """Return the same parameters on other values of the rows."""


class Chained:
    """Equations whose Jacobian is extended to the measurement's parameters, by the chain rule.

    A row's score depends on that row's features alone, so moving all the rows at once gives each
    one's derivative. No equation needs to know how the measurement was estimated.
    """

    def __init__(
        self, equations: RowEquations, cohort: Cohort, perturbations: Iterable[Perturbation]
    ) -> None:
        self._equations = equations
        self._cohort = cohort
        self._perturbations = list(perturbations)
        self.blocks = equations.blocks
        self.width = equations.width * (1 + len(self._perturbations))

    @cached_property
    def _moved(self) -> list[list[RowEquations]]:
        """The equations on the rows moved up and down, for each perturbation."""
        return [
            [self._equations.on(moved) for moved in perturbation.both_ways(self._cohort)]
            for perturbation in self._perturbations
        ]

    def evaluate(self, rows: slice, detail: Detail) -> Contribution:
        contribution = self._equations.evaluate(rows, detail)
        if detail not in EVERY_TERM:
            return contribution
        for perturbation, pair in zip(self._perturbations, self._moved, strict=True):
            above, below = (equations.evaluate(rows, "scores").scores for equations in pair)
            rates = perturbation.rates(rows)
            for key in above:
                left = (below[key] - above[key]) / (2 * perturbation.step)
                for parameters, right in rates.items():
                    contribution.terms.append(Term(key, left, parameters, right))
        return contribution
