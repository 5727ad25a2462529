"""Conditional logistic regression, which is Cox's model with one time in each matched set."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, ClassVar

from csmodels.checks.context import SolvedContext
from csmodels.errors import Finding
from csmodels.fitting.fit import Fit
from csmodels.fitting.solve import Solution
from csmodels.fitting.spec import ModelSpec
from csmodels.outcomes.cox import Cox
from csmodels.outcomes.cox_checks import small_risk_sets
from csmodels.outcomes.cox_score import PAIRWISE
from csmodels.parts.cohort import Cohort


@dataclass(frozen=True, eq=False)
class MatchedSets(Cox):
    """`n_left_out` further sets had no case or no control."""

    measures: ClassVar[tuple[str, ...]] = ("odds",)
    timeless_measure: ClassVar[str] = "odds"
    has_times: ClassVar[bool] = False
    set_name: ClassVar[str] = "matched set"

    n_left_out: int = 0

    def _may_be_biased(self, cohort: Cohort) -> bool:
        return bool(cohort.noise.variables) or cohort.copies > 1

    def identity(self) -> dict[str, list[Any]]:
        return {"family": ["conditional logistic"], "strata": list(self.stratified_by)}

    def kind_of_mean(self, spec: ModelSpec) -> str:
        return "odds"

    def ratio_name(self, spec: ModelSpec) -> str:
        return "odds ratio"

    def refusal(self, action: str) -> str | None:
        return {
            "resid": "Matched sets have no fitted risks, and so no resid. See diagnostics().",
            "time": "Matched sets give odds ratios, and no risks or times. Use contrast() or "
            "dose_response() with the doses alone.",
            "latent": "latent cannot be used with matched sets, as the true values are distributed "
            "differently in each. Use the corrected score, with poly() for a curve.",
        }.get(action)

    def checks(self, context: SolvedContext) -> Iterator[Finding]:
        if context.spec.inexact and context.correction.solves_corrected_equations:
            yield from small_risk_sets(context.spec, context.solution, context.se)

    def diagnostic_tables(self, solution: Solution) -> dict[str, Any]:
        return {}

    def describe(self, spec: ModelSpec, fit: Fit) -> dict[str, str]:
        sets = f"{len(self.ends):,}, with {self.n_events:,} cases"
        if self.n_left_out:
            sets += f"; {self.n_left_out:,} more have no case or no control, and are left out"
        is_pairwise = fit.score == PAIRWISE
        return {
            "Family": "conditional logistic",
            "Score": "exact, which compares rows in pairs" if is_pairwise else "likelihood",
            "Matched sets": sets,
        }
