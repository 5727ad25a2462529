"""A generalised linear model as a part: what it offers, and what it checks."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from csmodels.checks.context import QuickContext, SolvedContext
from csmodels.core.links import IDENTITY, LOG, LOGIT, Link
from csmodels.core.nodes import Rule
from csmodels.errors import Finding
from csmodels.fitting.fit import Fit
from csmodels.fitting.problem import Problem
from csmodels.fitting.spec import ModelSpec
from csmodels.outcomes.families import Family
from csmodels.outcomes.glm_checks import (
    double_robustness_fault,
    no_variation,
    offset_under_latent,
    offset_weighting,
)
from csmodels.outcomes.glm_score import GLMScore
from csmodels.outcomes.latent_glm import LatentGLMScore
from csmodels.outcomes.scores import SCORES
from csmodels.parts.outcome import Outcome
from csmodels.parts.weighting import Weighting


@dataclass(frozen=True, eq=False)
class Regression(Outcome):
    """A generalised linear model for the outcome's mean."""

    family: Family

    @property
    def link(self) -> Link:
        return self.family.link

    def with_score(self, score: str) -> Regression:
        return replace(self, family=replace(self.family, score=score))

    def functions(self, weighting: Weighting, rule: Rule | None) -> list[GLMScore]:
        keys = [self.family.score]
        if weighting.cohort.true_values is not None:
            key = "likelihood" if keys == ["auto"] else keys[0]
            return [LatentGLMScore(self, key, weighting, rule)]
        if keys == ["auto"]:
            keys = ["exact", "likelihood"] if weighting.cohort.noise.variables else ["likelihood"]
        return [GLMScore(self, key, weighting, rule) for key in keys]

    def describe(self, spec: ModelSpec, fit: Fit) -> dict[str, str]:
        family = self.family
        text = SCORES[fit.score].description
        if family.has_working_score:
            text += f" (a working score, as {family.name}'s own cannot be corrected)"
        return {"Family": f"{family.name}, {family.link_name} link", "Score": text}

    def identity(self) -> dict[str, list[Any]]:
        return {"link": [self.family.link_name], "family": [self.family.name]}

    def kind_of_mean(self, spec: ModelSpec) -> str:
        if spec.problem.recorded.offset is not None and self.link is LOG:
            return "rate"
        return "risk" if spec.outcome_coding or self.family.name == "Binomial" else "mean"

    def ratio_name(self, spec: ModelSpec) -> str | None:
        if self.link is not LOG:
            return "odds ratio" if self.link is LOGIT else None
        kind = self.kind_of_mean(spec)
        if kind == "mean" and self.family.name in ("Poisson", "NegativeBinomial"):
            kind = "rate"
        return "ratio of means" if kind == "mean" else f"{kind} ratio"

    def count_events(self, spec: ModelSpec) -> int | None:
        outcome = spec.problem.recorded.outcome[spec.problem.seen]
        may_be_binary = spec.outcome_coding or self.family.name == "Binomial"
        return int(outcome.sum()) if may_be_binary and np.isin(outcome, (0, 1)).all() else None

    def refusal(self, action: str) -> str | None:
        if action == "latent" and self.family.score == "exact":
            return (
                "latent cannot be combined with score='exact', which it never needs. Leave it out."
            )
        return None

    def double_robustness_fault(self, problem: Problem) -> tuple[str, str] | None:
        return double_robustness_fault(self.family, problem)

    def quick_checks(self, context: QuickContext) -> Iterator[Finding]:
        is_linear_risk = context.spec.outcome_coding and self.link is IDENTITY
        if not is_linear_risk:
            return
        if finding := no_variation(context.spec.problem, context.se):
            yield finding

    def checks(self, context: SolvedContext) -> Iterator[Finding]:
        # The identity link and the gamma score count each person's rate alike, whatever their time.
        pools_time = self.link is not IDENTITY and self.family.score != "gamma"
        if pools_time and context.spec.estimator.is_weighted:
            yield from offset_weighting(context.solution, context.rows)
        has_nodes = context.correction.uses_true_values and context.solution.cohort.true_values
        if has_nodes and self.link is not IDENTITY:
            yield from offset_under_latent(context.solution, context.rows)
