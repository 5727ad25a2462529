"""What the engine asks of an estimating function ψ, whose equations are Σ s · C[w ψ] = 0."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, ClassVar, TypeVar

import numpy as np

from csmodels.core.arrays import Array
from csmodels.core.links import Link
from csmodels.core.nodes import Quadrature, Rule
from csmodels.core.stack import Contribution, Detail
from csmodels.errors import Finding
from csmodels.formula.atoms import AtomTable
from csmodels.formula.design import Design
from csmodels.parts.cohort import Cohort
from csmodels.parts.gram import Gram
from csmodels.parts.noise import NO_NOISE
from csmodels.parts.part import Part
from csmodels.parts.weighting import Weighting

if TYPE_CHECKING:
    from csmodels.estimands.estimand import Settings, TimedEstimand, Timing
    from csmodels.fitting.problem import Problem
    from csmodels.fitting.spec import ModelSpec

OUTCOME = "outcome"
POINTS = (6, 8, 12, 16, 24, 32, 48, 64, 96)

Self = TypeVar("Self", bound="EstimatingFunction")


@dataclass(frozen=True, eq=False)
class Outcome(Part, ABC):
    """An outcome model as specified, from which `functions` makes the equations on some rows.

    `measures` are what a curve can show, with the default first. Any but "mean" need `over_time`,
    except for the `timeless_measure`. A model that `has_baseline` has that in place of an
    intercept. One that is not `from_formula` has parameters alone, and no doses or predictions.
    """

    heading = "Family"
    measures: ClassVar[tuple[str, ...]] = ("mean",)
    timeless_measure: ClassVar[str] = "mean"
    has_baseline: ClassVar[bool] = False
    from_formula: ClassVar[bool] = True

    name: str
    design: Design

    @property
    @abstractmethod
    def link(self) -> Link:
        """From the linear predictor to a prediction."""

    @abstractmethod
    def functions(self, weighting: Weighting, rule: Rule | None) -> Sequence[EstimatingFunction]:
        """List the estimating functions to try.

        The first is always valid. Any others are more precise, but valid only if it `allows` them.
        """

    def whitener(self, gram: Gram) -> Array:
        """The map from steps of a natural size to the coefficients, for the search."""
        return gram.whitener

    def with_score(self, score: str) -> Outcome:
        """Return this model, restricted to the estimating function whose name is `score`."""
        return self

    @property
    def strata_variables(self) -> tuple[str, ...]:
        """The variables that it adjusts for outside its design."""
        return ()

    @property
    def baseline_variables(self) -> tuple[str, ...]:
        """The variables on the formula's left side that are known before the outcome is."""
        return ()

    @property
    def n_strata(self) -> int:
        return 1

    def strata_columns(self, response: Array) -> dict[str, Array]:
        """An indicator of each stratum but the first, by its label."""
        return {}

    def baseline_columns(self, response: Array, table: AtomTable) -> dict[str, Array]:
        """Its strata and its baseline variables as numbers, by their labels."""
        return {}

    def origin(self) -> Array:
        """The constants that a baseline absorbs, which the user's own columns would have."""
        return np.zeros((self.design.basis.size, 1))

    def kind_of_mean(self, spec: ModelSpec) -> str:
        """What a prediction is: a "hazard", "rate", "risk" or plain "mean"."""
        return "mean"

    def measure_name(self, measure: str) -> str | None:
        """What to call one of its `measures`, if the usual name would mislead."""
        return None

    def ratio_name(self, spec: ModelSpec) -> str | None:
        """What the exponential of a coefficient is, if it is anything."""
        return None

    def count_events(self, spec: ModelSpec) -> int | None:
        """For a binary outcome, how many rows are recorded with it."""
        return None

    def events_analysed(self, spec: ModelSpec) -> int | None:
        """The number of events of any outcome that has them."""
        return self.count_events(spec)

    def at_risk(self, times: Array) -> Array | None:
        """Say who is at risk, by (time, recorded row). None if that is not known."""
        return None

    def refusal(self, action: str) -> str | None:
        """Say why `action`, a method of results or a model's argument, is refused. None if not."""
        return None

    def double_robustness_fault(self, problem: Problem) -> tuple[str, str] | None:
        """Why weighting this model is not doubly robust, and a remedy; None if it is."""
        return f"it is not proved for {type(self).__name__}", "Compare CSIPW."

    def over_time(
        self, problem: Problem, settings: Settings, members: Array, timing: Timing
    ) -> TimedEstimand:
        """Turn linear predictors into one of `measures`, at some times, among some rows."""
        raise NotImplementedError


class EstimatingFunction(ABC):
    """The score ψ of an outcome model, on weighted rows, as the solver and the stack see it.

    `rule` is None for the coarsest quadrature that is worth trying. It can be trusted while the
    error gives its linear predictor a standard deviation of at most `limit`. `is_linear` says that
    one Newton step solves the equations. `advice` is what else to say when there is no root.

    `_place` sets the last attributes. The equations are `is_exact` if more nodes, in each of their
    `dimensions`, would change nothing.
    """

    score: str
    limit = np.inf
    is_linear = False
    advice = ""
    if_unsettled = "Use lower powers of the mismeasured variables, or the identity or log link."
    weighting: Weighting
    cohort: Cohort
    rule: Rule
    is_exact: bool
    dimensions: int
    width: int

    def __init__(self, design: Design, weighting: Weighting, rule: Rule | None) -> None:
        self.design = design
        self.blocks = {OUTCOME: design.block}
        self.coefficients = np.zeros(design.basis.size)
        self._place(weighting, rule)

    @abstractmethod
    def _place(self, weighting: Weighting, rule: Rule | None) -> None:
        """Attach the equations to these weighted rows, and choose their nodes."""

    @abstractmethod
    def evaluate(self, rows: slice, detail: Detail) -> Contribution: ...

    @abstractmethod
    def search(self, start: Array, whitener: Array, maxiter: int, tol: float) -> Array | None:
        """Return the root that Newton's method reaches from `start`, if it reaches one."""

    @abstractmethod
    def distance(self, change: Array, gram: Gram) -> float:
        """How far a change in the coefficients moves the fit, in natural units."""

    def predictor_sd(self) -> float:
        """The largest standard deviation that the error gives any linear predictor."""
        return 0.0

    def on(self: Self, weighting: Weighting, rule: Rule | None = None) -> Self:
        """Return the same parameters under other weights, rows or nodes."""
        moved = copy.copy(self)
        moved._place(weighting, rule or self.rule)
        return moved

    @abstractmethod
    def uncorrected(self, gram: Gram, maxiter: int, step: int = 1) -> Array:
        """Return the uncorrected root in every `step`-th row, or say why there is none."""

    def _plain(self: Self, step: int) -> Self:
        """Return these equations on every `step`-th row, with no error and with C[w] held fixed."""
        weights = np.maximum(self.cohort.sampling_weights * self.weighting.corrected, 0)
        cohort = replace(self.cohort, sampling_weights=weights, noise=NO_NOISE)
        return self.on(Weighting(cohort.thinned(step)), Quadrature(1))

    @property
    def values(self) -> Array:
        """The parameters of all its blocks."""
        return self.coefficients

    @property
    def is_least_squares(self) -> bool:
        """Whether without error it is least squares, which SIMEX can refit in batches."""
        return False

    def moved_by(self, distance: float) -> str:
        return f"moved the linear predictor by {distance:.1g}"

    def baseline(self) -> Array:
        """The steps of any baseline hazard, at the root."""
        return np.zeros(0)

    def allows(self, other: EstimatingFunction) -> bool:
        """Whether, judged from this root, a more precise function can be trusted too."""
        return self.predictor_sd() <= other.limit

    def findings(self) -> list[Finding]:
        """Give any reason to distrust this root."""
        return []

    def settle(self, coefficients: Array) -> None:
        """Store `coefficients` as the root."""
        self.coefficients = coefficients
