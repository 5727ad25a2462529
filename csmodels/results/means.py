"""Putting a question to one fit: the means of its estimand, within any subgroups."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from csmodels.checks.information import scarcities
from csmodels.core.arrays import Array
from csmodels.core.estimates import Estimates
from csmodels.core.links import LOGIT_LIMIT
from csmodels.errors import CSModelsError, Finding, NoSolutionError, warn
from csmodels.estimands.average import Average
from csmodels.estimands.estimand import Estimand, TimedEstimand, Timing
from csmodels.fitting.fit import Fit, correct
from csmodels.formula.terms import variables_of
from csmodels.frames.columns import one_by_one
from csmodels.results.effects import Question
from csmodels.results.subgroups import Subgroups, subgroups

if TYPE_CHECKING:
    from csmodels.results.results import CSResults


def means(
    results: CSResults, question: Question, by: Any, among: Any
) -> tuple[pd.DataFrame | None, Estimates]:
    """Return any subgroups' labels, and each one's means at the doses in turn."""
    groups = subgroups(results._spec, by, among)
    fit = results._fit
    _check_sizes(results, groups)
    timing = question.timing
    if timing.times is not None:
        timed = _over_time(results, question, groups)
        in_parameters, extended = _with_baseline(results, timed, timing, groups)
        for finding in timed.findings:
            warn(finding)
        averaged = average(results, in_parameters, groups.members, extended)
        return groups.labels, averaged.estimates(results.cov_type)
    estimand = question.estimand(results._analysed_spec.problem, fit.points, groups.modifiers)
    estimates = average(results, estimand, groups.members).estimates(results.cov_type)
    spread = estimand.predictor_sd
    if spread > LOGIT_LIMIT:
        warn(
            Finding(
                "logit-limit",
                "The error in the variables averaged over gives the linear predictor a standard "
                f"deviation of {spread:.2f}. Past {LOGIT_LIMIT}, averaging a logit model over them "
                "is biased. The coefficients are not affected.",
                "For the curve, use the probit or log link.",
            )
        )
    return groups.labels, estimates


def average(
    results: CSResults,
    estimand: Estimand,
    members: Sequence[Array | None] = (None,),
    fit: Fit | None = None,
) -> Average:
    """`fit` stands in for the results' own, if the estimand needs further parameters."""
    problem = results._analysed_spec.problem
    progress = results._options.progress
    return Average(problem, fit or results._fit, estimand, members, progress)


def _with_baseline(
    results: CSResults, timed: TimedEstimand, timing: Timing, groups: Subgroups
) -> tuple[Estimand, Fit]:
    """Fit again with the baseline hazard in the stack, and restate the estimand to suit."""
    assert timing.times is not None
    if not timed.is_worth_narrowing:
        extended = results._with_parameters(
            timed.problem, (timing.measure, timing.start, *timing.times)
        )
        timed.settle(extended.coefficients, extended.baselines)
        return timed, extended
    problem = results._spec.problem
    problem = replace(problem, outcome=problem.outcome.with_score(results._fit.score))
    solution = correct(problem, replace(results._options, start=results._fit.coefficients)).solution
    base = timed.parameters(solution)
    timed.settle(base, solution.baselines)
    cohort = results._analysed_spec.problem.cohort
    gradient = average(results, timed, groups.members).means(cohort, base, True)[2]
    problem, narrowed = timed.narrowed(base, gradient)
    return narrowed, results._with_parameters(problem, None)


def _over_time(results: CSResults, question: Question, groups: Subgroups) -> TimedEstimand:
    spec = results._analysed_spec
    for name in groups.modifiers.keys() & [*variables_of(spec.offsets), spec.offset_column]:
        raise CSModelsError(
            f"by cannot set {name!r}, because the offset holds it too. Pick the people near each "
            "value with among= instead."
        )
    settings = [
        (
            [scenario.given(given) for scenario in question.scenarios],
            question.estimand(spec.problem, results._fit.points, given),
        )
        for given in one_by_one(groups.modifiers)
    ]
    members = np.ones(results.nobs, dtype=bool) if groups.codes is None else groups.codes >= 0
    outcome = spec.problem.outcome.with_score(results._fit.score)
    return outcome.over_time(spec.problem, settings, members, question.timing)


def _check_sizes(results: CSResults, groups: Subgroups) -> None:
    if groups.codes is None:
        return
    # Level 0 is everyone outside the subgroups.
    for scarce in scarcities(results._spec.problem.recorded.units, groups.codes + 1):
        if scarce.level == 0:
            continue
        name = groups.name(scarce.level - 1)
        if results.cov_type != "jackknife":
            warn(scarce.finding(name))
        elif scarce.count == 1:
            raise NoSolutionError(
                f"{name} is a single row or cluster, so it has no jackknife standard error. Merge "
                "it with another."
            )
