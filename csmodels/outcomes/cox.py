"""Cox's model as a part: what it offers, how it describes itself, and what it checks."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from csmodels.checks.context import SolvedContext
from csmodels.core.arrays import Array
from csmodels.core.links import LOG, Link
from csmodels.core.nodes import Rule
from csmodels.errors import Finding, NoSolutionError
from csmodels.estimands.estimand import Settings, Timing
from csmodels.fitting.fit import Fit
from csmodels.fitting.problem import Problem
from csmodels.fitting.solve import Solution
from csmodels.fitting.spec import ModelSpec
from csmodels.formula.atoms import AtomTable
from csmodels.outcomes.cox_checks import (
    drifting_competitors,
    drifting_effects,
    informative_censoring,
    proportional_hazards,
    small_latent_strata,
    small_risk_sets,
)
from csmodels.outcomes.cox_score import FEWER_STRATA, PAIRWISE, CoxScore
from csmodels.outcomes.incidence import Incidences
from csmodels.outcomes.latent_cox import LatentCoxScore
from csmodels.outcomes.pairwise import PairwiseScore
from csmodels.outcomes.periods import Periods
from csmodels.outcomes.risk_sets import STRATUM
from csmodels.outcomes.risks import Risks
from csmodels.parts.cohort import Cohort
from csmodels.parts.outcome import Outcome
from csmodels.parts.weighting import Weighting

_MOST_LATENT_STRATA = 100
_MANY_STRATA = 10
_LARGE_STRATUM = 200
_WITH_COMPETING = {
    "risk": "cumulative incidence",
    "rmst": "time not lost to the event",
    "hazard": "cause-specific hazard",
}


@dataclass(frozen=True, eq=False)
class Cox(Outcome):
    """Cox's proportional hazards model for a ``Surv()`` outcome.

    A slot is one distinct event time in one stratum. `times` and `strata` give each slot's, and
    `ends` gives the end of each stratum's follow-up. `is_split` says that some people have several
    rows. `anchors` holds one row of the design from each stratum. `unobserved` lists the periods
    with nobody at risk, as `unobserved_periods` does. `other_codes` describes any codes of the
    event's variable that may be competing events. `entry_variables` are those of any start time.
    `score` is the user's argument. Any `n_competing` events have a further model like this one.
    `starts` and `stops` are the recorded rows' times.

    Two fields add equations to the stack. `periods` adds cumulative hazards. `trend`, by slot, adds
    the scores of coefficients that change over time as it does.
    """

    measures: ClassVar[tuple[str, ...]] = ("risk", "rmst", "hazard")
    timeless_measure: ClassVar[str] = "hazard"
    has_baseline: ClassVar[bool] = True
    has_times: ClassVar[bool] = True
    set_name: ClassVar[str] = "risk set"

    ties: str
    times: Array
    strata: Array
    ends: Array
    constants: Array
    n_events: int
    stratified_by: tuple[str, ...] = ()
    is_split: bool = False
    anchors: Array | None = None
    unobserved: Array | None = None
    other_codes: str = ""
    entry_variables: tuple[str, ...] = ()
    score: str = "auto"
    n_competing: int = 0
    starts: Array | None = None
    stops: Array | None = None
    periods: Periods | None = None
    trend: Array | None = None

    def functions(self, weighting: Weighting, rule: Rule | None) -> list[CoxScore]:
        cohort = weighting.cohort
        kinds: list[type[CoxScore]] = [CoxScore]
        if cohort.true_values is not None:
            kinds = [LatentCoxScore]
        elif self.score == PAIRWISE:
            kinds = [PairwiseScore]
        elif self.score == "auto" and self._may_be_biased(cohort):
            kinds = [PairwiseScore, CoxScore]
        return [kind(self, weighting, rule) for kind in kinds]

    def _may_be_biased(self, cohort: Cohort) -> bool:
        """The usual score is biased only by error, and materially only over many small strata."""
        n_strata = len(self.ends)
        is_inexact = bool(cohort.noise.variables) or cohort.copies > 1
        is_small = cohort.n_rows // cohort.copies < _LARGE_STRATUM * n_strata
        return is_inexact and is_small and n_strata >= _MANY_STRATA

    def with_score(self, score: str) -> Cox:
        return replace(self, score=PAIRWISE if score == PAIRWISE else "likelihood")

    @property
    def link(self) -> Link:
        return LOG

    def identity(self) -> dict[str, list[Any]]:
        family = "Cox, with a competing event" if self.n_competing else "Cox"
        return {"family": [family], "ties": [self.ties], "strata": list(self.stratified_by)}

    def without_rows(self) -> Cox:
        nothing = np.zeros(0, dtype=int)
        blank: dict[str, Any] = dict.fromkeys(["anchors", "unobserved", "starts", "stops"])
        return replace(self, times=nothing, strata=nothing, **blank)

    def events_analysed(self, spec: ModelSpec) -> int:
        return self.n_events

    def at_risk(self, times: Array) -> Array | None:
        if self.stops is None:
            return None
        has_entered: Any = True
        if self.starts is not None:
            # Those who enter first are counted from that moment, and the rest from just after it.
            first = self.starts.min()
            has_entered = (
                self.starts < np.where(times == first, np.nextafter(first, np.inf), times)[:, None]
            )
        return np.asarray(has_entered & (times[:, None] <= self.stops))

    def kind_of_mean(self, spec: ModelSpec) -> str:
        return "hazard"

    def ratio_name(self, spec: ModelSpec) -> str:
        return "cause-specific hazard ratio" if self.n_competing else "hazard ratio"

    def measure_name(self, measure: str) -> str | None:
        return _WITH_COMPETING[measure] if self.n_competing else None

    def refusal(self, action: str) -> str | None:
        if action == "resid":
            return "A Cox fit has no resid. See diagnostics().schoenfeld."
        if action == "latent" and self.n_competing:
            return (
                "latent cannot be combined with competing=, as each event's model would ignore "
                "what the other says of the true values. Use the corrected score."
            )
        if action == "latent" and self.score == PAIRWISE:
            return "latent cannot be combined with score='exact'. Leave one of them out."
        if action == "latent" and self.is_split:
            return (
                "latent cannot be used when people have several rows, as it takes each row for a "
                "person. Merge each person's rows, or leave latent out."
            )
        if action == "latent" and len(self.ends) > _MOST_LATENT_STRATA:
            return (
                f"latent cannot be used with {len(self.ends):,} strata, as it estimates each one's "
                f"true values and hazard. The limit is {_MOST_LATENT_STRATA}. {FEWER_STRATA}"
            )
        return None

    @property
    def n_strata(self) -> int:
        return len(self.ends)

    def strata_columns(self, response: Array) -> dict[str, Array]:
        return {f"stratum {k}": (response[STRATUM] == k) * 1.0 for k in range(1, self.n_strata)}

    def baseline_columns(self, response: Array, table: AtomTable) -> dict[str, Array]:
        columns = self.strata_columns(response)
        for name in self.entry_variables:
            columns |= table.columns[name].as_numbers()
        return columns

    def double_robustness_fault(self, problem: Problem) -> tuple[str, str]:
        return "it is a Cox model", "For a marginal hazard ratio, use CSIPW."

    def checks(self, context: SolvedContext) -> Iterator[Finding]:
        solution = context.solution
        spec = context.spec
        if spec.estimator.is_weighted:
            yield from informative_censoring(solution, context.rows)
        with contextlib.suppress(NoSolutionError):
            yield from drifting_effects(solution)
            yield from drifting_competitors(solution)
        if context.correction.uses_true_values and solution.cohort.true_values is not None:
            yield from small_latent_strata(solution)
        elif spec.inexact and context.correction.solves_corrected_equations:
            yield from small_risk_sets(spec, solution, context.se)

    def diagnostic_tables(self, solution: Solution) -> dict[str, pd.DataFrame]:
        return proportional_hazards(solution) if self.design.names else {}

    def over_time(
        self, problem: Problem, settings: Settings, members: Array, timing: Timing
    ) -> Risks:
        kind = Incidences if self.n_competing else Risks
        return kind(self, problem, settings, members, timing)

    def describe(self, spec: ModelSpec, fit: Fit) -> dict[str, str]:
        strata = f", in {len(self.ends):,} strata" if len(self.ends) > 1 else ""
        kind = "cause-specific" if self.n_competing else "proportional"
        competing = f", and {self.n_competing:,} competing" if self.n_competing else ""
        score = f"partial likelihood, with {self.ties.capitalize()}'s ties"
        if fit.score == PAIRWISE:
            score = "exact, which compares rows in pairs, but not tied events"
        return {
            "Family": f"Cox {kind} hazards{strata}",
            "Score": score,
            "Events": f"{self.n_events:,}{competing}; censoring must be independent given this "
            "model's terms",
        }

    @property
    def strata_variables(self) -> tuple[str, ...]:
        return self.stratified_by

    @property
    def baseline_variables(self) -> tuple[str, ...]:
        return self.entry_variables

    def origin(self) -> Array:
        return self.constants[:, None]

    def levels(self, coefficients: Array) -> Array:
        """The part of η that each stratum's baseline absorbs, so that e^η cannot overflow.

        It cancels from every score and risk, so derivatives take it as fixed.
        """
        if self.anchors is None:
            return np.zeros(len(self.ends))
        return np.asarray(coefficients[: len(self.anchors)] @ self.anchors)
