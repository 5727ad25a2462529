"""What a Cox model's own data say against it: drifting effects, censoring, small risk sets."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, cast

import numpy as np
import pandas as pd

from csmodels.checks.confounding import exact_covariates, moves
from csmodels.checks.rows import CheckedRows, projection
from csmodels.checks.score_tests import newton_step
from csmodels.core.arrays import Array
from csmodels.core.estimates import JointTest
from csmodels.core.evidence import FALSE_ALARM, MATERIAL
from csmodels.core.polynomial import monomial_value
from csmodels.errors import CSModelsError, Finding
from csmodels.fitting.problem import Problem
from csmodels.fitting.solve import Controls, Solution, solve
from csmodels.fitting.spec import ModelSpec
from csmodels.outcomes.cox_score import PAIRWISE, TREND, CoxScore
from csmodels.outcomes.risk_sets import EVENT, LAST, RiskSets
from csmodels.parts.cohort import Cohort
from csmodels.parts.gram import Gram
from csmodels.parts.noise import NO_NOISE
from csmodels.parts.weight import density_models, outside_columns

if TYPE_CHECKING:
    from csmodels.outcomes.cox import Cox

# How far a term's log hazard ratio, per standard deviation, may drift over the whole follow-up.
# A covariate's drift reaches the exposure's effect only at second hand.
GROSS_FOR_EXPOSURE = 0.4
GROSS_FOR_COVARIATE = 1.0
# With risk sets of this effective size, even a correction that doubles an effect is off by 1%.
_LARGE_RISK_SET = 50
_MOST_LEVELS = 20


def _parts(solution: Solution) -> tuple[Cox, CoxScore]:
    """Return the model and its score with their Cox types. Only Cox's model runs these checks."""
    return cast("Cox", solution.problem.outcome), cast(CoxScore, solution.function)


def _ranks(solution: Solution) -> Array:
    """Each slot's place among the events, from −½ to ½."""
    cox, function = _parts(solution)
    codes = np.unique(cox.times, return_inverse=True)[1]
    counts = np.bincount(codes, np.abs(function.profile.sets.events))
    return np.asarray(((np.cumsum(counts) - counts / 2) / counts.sum() - 0.5)[codes])


def trend_tests(solution: Solution) -> dict[str, JointTest]:
    """Score tests that each term's effect, and that of all terms, follows the rank of time."""
    cox, function = _parts(solution)
    trending = replace(cox.with_score(function.score), trend=_ranks(solution))
    (wider,) = trending.functions(solution.weighting, function.rule)
    wider.settle(function.coefficients)
    scores = newton_step(solution.problem, wider, TREND)
    tests = {}
    spans = {term.name: slice(term.start, term.stop) for term in cox.design.terms}
    for name, span in (spans | {"all terms": slice(None)}).items():
        directions = np.linalg.qr(cox.design.basis.to_working[:, span])[0]
        with contextlib.suppress(CSModelsError):
            tests[name] = scores.linear(directions.T).joint_test()
    return tests


def proportional_hazards(solution: Solution) -> dict[str, pd.DataFrame]:
    """Return the table of those tests, and that of the scaled Schoenfeld residuals."""
    cox, function = _parts(solution)
    tests = {name: (t.chi2, t.rank, t.pvalue) for name, t in trend_tests(solution).items()}
    residuals = (cox.design.basis.to_user @ function.schoenfeld()).T
    return {
        "proportional_hazards": pd.DataFrame.from_dict(
            tests, "index", columns=["chi2", "terms", "pvalue"]
        ),
        "schoenfeld": pd.DataFrame(
            residuals, pd.Index(cox.times, name="time"), cox.design.names
        ).sort_index(),
    }


def drifting_effects(solution: Solution, is_competitor: bool = False) -> Iterator[Finding]:
    """Warn of a term whose hazards are far from proportional.

    The size of a drift is cheap to find and its test is not, so only a gross one is tested.
    """
    cox, function = _parts(solution)
    problem = solution.problem
    design = cox.design
    ranks = _ranks(solution)
    weights = np.abs(function.profile.sets.events) * ranks
    if not ranks.any():
        return
    drift = design.basis.to_user @ (function.schoenfeld() @ weights) / (ranks @ weights)
    gram = Gram.of(solution.cohort, design, solution.cohort.noisy_in(design))
    covariance = gram.design_products - np.outer(gram.design_means, gram.design_means)
    of_exposures = design.terms_involving(problem.table, problem.exposures)

    def size(columns: list[int]) -> float:
        change = design.basis.to_working[:, columns] @ drift[columns]
        return float(np.sqrt(max(change @ covariance @ change, 0.0)))

    # A variable's terms are taken together, as large drifts in A and A² may cancel.
    gross = {}
    for term in design.terms:
        related = design.terms_involving(problem.table, problem.table.variables(term.atoms))
        columns = [j for t in design.terms if t.name in related for j in range(t.start, t.stop)]
        limit = GROSS_FOR_EXPOSURE if term.name in of_exposures else GROSS_FOR_COVARIATE
        if min(size(columns), size(list(range(term.start, term.stop)))) > limit:
            gross[term.name] = term
    tests = trend_tests(solution) if gross else {}
    for name in sorted(gross.keys() & tests.keys(), key=lambda n: (n not in of_exposures, n)):
        if tests[name].pvalue < FALSE_ALARM / len(design.terms):
            remedy = "Stratify by it, or by bands of it, with strata()."
            if name in of_exposures:
                shorter = "Surv(pmin(time, t), event & time <= t)"
                if cox.entry_variables:
                    shorter = (
                        "Surv(start, pmin(stop, t), event & stop <= t) on the rows with start < t"
                    )
                remedy = (
                    f"Report shorter periods apart. To end the follow-up at time t, use {shorter}."
                )
                remedy += " End the competing event in the same way." * bool(cox.n_competing)
            subject, shown = "hazards", ", as diagnostics().plot(which='hazards') shows"
            if is_competitor:
                subject, shown = "competing event's hazards", ""
            yield Finding(
                "non-proportional-hazards",
                f"The {subject} are far from proportional in {name}: its effect changes over "
                f"time{shown}. Its hazard ratio is then "
                "an average over this follow-up, and risks from the model are biased.",
                remedy,
            )
            return


def drifting_competitors(solution: Solution) -> Iterator[Finding]:
    """A cumulative incidence rests on the competing event's model too."""
    problem = solution.problem
    for competing, function in zip(problem.further_outcomes, solution.further, strict=True):
        own = replace(problem, outcome=competing.model, further_outcomes=())
        yield from drifting_effects(Solution(own, function), is_competitor=True)


def small_risk_sets(spec: ModelSpec, solution: Solution, se: Array) -> Iterator[Finding]:
    """Warn if the risk sets are too small for the correction.

    The score divides two corrected sums, and a ratio of noisy sums is biased.

    To first order, in risk sets of size k the correction overshoots by 1 / (k − 1) of itself.
    """
    function = _parts(solution)[1]
    problem = solution.problem
    concentration = function.concentration()
    if function.score == PAIRWISE or not 1 / _LARGE_RISK_SET < concentration < 1:
        return
    try:
        naive = solve(problem.on(replace(spec.by_row, noise=NO_NOISE)), Controls())
    except CSModelsError:
        return
    correction = function.coefficients - naive.function.coefficients
    overshoot = correction * concentration / (1 - concentration)
    if moves(problem, function.coefficients, overshoot, se / 3):
        yield Finding(
            "small-risk-sets",
            f"The risk sets have an effective size of only about {1 / concentration:.0f}. The "
            "usual score needs large ones, and in these it overstates the effect.",
            "Use score='exact', which compares rows in pairs.",
        )


def small_latent_strata(solution: Solution) -> Iterator[Finding]:
    """Warn if strata are too small to each have their own true values and hazard estimated.

    In simulations, G strata in n rows weaken an effect by about 0.6 G / √n standard errors.
    """
    n_strata = len(_parts(solution)[0].ends)
    n_rows = solution.cohort.n_rows
    if n_strata > max(np.sqrt(n_rows) / 2, n_rows / _LARGE_RISK_SET):
        yield Finding(
            "small-risk-sets",
            f"The strata have only about {n_rows / n_strata:.0f} rows each. latent estimates the "
            "true values and the hazard in each, and in so few it understates the effect.",
            "Merge the strata, or leave latent out.",
        )


def informative_censoring(solution: Solution, rows: CheckedRows) -> Iterator[Finding]:
    """Warn if censoring depends on a confounder that only the weights adjust for.

    Weights balance the confounders at the start, and censoring by one of them undoes that.

    The log hazard is then off by how far censoring has moved the mean of the confounders' effect on
    it: their mean effect in those who are censored, times the cumulative hazard of censoring.
    """
    problem = solution.problem
    cohort = solution.cohort
    names, values = _confounders(problem, cohort, rows)
    if not names:
        return
    balancing = np.broadcast_to(solution.weighting.corrected, cohort.n_rows)
    weights = rows.weights * rows.of(balancing)
    first, last, strata, event = cohort.outcome
    censored = (1 - event) * (last > first)
    # A competing event ends the risk, and hides nothing.
    for competing in problem.further_outcomes:
        censored *= 1 - cohort.spread(competing.response[EVENT])
    # At any one time the events come first, so those rows cannot be censored then.
    leaving = np.array([first, last - event, strata, censored])
    of_events, of_censoring = (
        rows.of(_cumulative_hazard(solution, outcome, cohort.sampling_weights * balancing))
        for outcome in (cohort.outcome, leaving)
    )
    given = rows.monomials(exact_covariates(problem))
    values -= projection(values, given, weights) @ given
    information = values * (weights * of_events) @ values.T
    slopes = np.linalg.lstsq(
        information, values @ (weights * (rows.of(event) - of_events)), rcond=1e-10
    )[0]
    excess = rows.of(censored) - of_censoring
    by_confounder = slopes * (values @ (weights * excess))
    typical_hazard = np.average(of_censoring, weights=weights * rows.of(event))
    # After a stratum's last event everyone is censored, which tells nothing.
    is_last = np.append(np.diff(_parts(solution)[0].strata) != 0, True)
    n_censored = weights @ rows.of(censored * ~is_last[last - 1])
    bias = by_confounder.sum() / n_censored * typical_hazard
    terms = slopes @ values * excess * rows.of(balancing)
    if abs(bias) > MATERIAL and rows.are_clear(terms).any():
        name = names[int(np.argmax(by_confounder * np.sign(bias)))]
        yield Finding(
            "informative-censoring",
            f"Censoring depends on {name!r}, which predicts the event but is not in "
            f"{problem.design.formula!r}. The weights do not allow for that, so risks and "
            "hazard ratios are biased.",
            f"Use CSGFormula with {name!r} in its formula.",
        )


def _confounders(problem: Problem, cohort: Cohort, rows: CheckedRows) -> tuple[list[str], Array]:
    """The weights' variables that the formula lacks: a name for each column, and its values."""
    table = cohort.table
    skipped = {*problem.adjusted, *problem.exposures}
    models = density_models(problem.weight_models, "propensity")
    names = []
    values = []
    for monomial in dict.fromkeys(m for model in models for m in model.design.basis.monomials):
        variables = table.variables(monomial)
        if not skipped.issuperset(variables) and set(problem.exposures).isdisjoint(variables):
            names.append(next(name for name in variables if name not in skipped))
            values.append(rows.of(monomial_value(monomial, table.values)))
    for name, column in outside_columns(problem.weight_models, cohort).items():
        if name not in skipped and len(column.levels) <= _MOST_LEVELS and not column.missing.any():
            for numbers in column.as_numbers().values():
                names.append(name)
                values.append(rows.of(numbers / (numbers.std() or 1.0)))
    return names, np.array(values, dtype=float)


def _cumulative_hazard(solution: Solution, outcome: Array, weights: Array) -> Array:
    """Nelson and Aalen's, within strata, over each row's own time at risk."""
    cox = _parts(solution)[0]
    events = np.bincount(outcome[LAST], weights * outcome[EVENT], len(cox.times) + 1)[1:]
    sets = RiskSets(outcome, cox.strata, weights, events, (events != 0) * 1)
    steps = events * sets.over_steps(1)
    return np.asarray(sets.exposed(steps[None], None)(slice(None))[0])
