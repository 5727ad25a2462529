"""Running every check of a fit: each part's own, and those that concern the whole."""

import contextlib
from collections.abc import Iterator

import numpy as np

from csmodels.checks.confounding import numerator_terms, unweighted_exposures
from csmodels.checks.context import QuickContext, SolvedContext
from csmodels.checks.information import scarce_domain, scarce_levels
from csmodels.checks.published import unsolvable_ends
from csmodels.core.arrays import Array
from csmodels.errors import CSModelsError, Finding
from csmodels.fitting.fit import Fit
from csmodels.fitting.problem import Problem
from csmodels.fitting.solve import Controls, Solution, solve
from csmodels.parts.weight import density_models

# Weights are extreme when they leave less than this share of the effective sample size. The
# paper's near-positivity study falls below it, and its other studies rarely do.
LEAST_EFFECTIVE_SHARE = 0.4
LEAST_MEAN = 0.8
# Uneven weights do no harm in so large a sample that no row holds this share of them.
LARGE_SHARE = 0.01


def effective_size(weights: Array, n_rows: int) -> float:
    """Kish's (Σw)² / Σw²."""
    return float(n_rows if len(weights) == 1 else weights.sum() ** 2 / (weights @ weights))


def checked(context: QuickContext, solution: Solution) -> tuple[Finding, ...]:
    """Test the model's assumptions against the data. A refit keeps these, and says so."""
    spec = context.spec
    if spec.inexact and not context.correction.solves_corrected_equations:
        # Left uncorrected, the error itself would look like a fault of the propensity model.
        with contextlib.suppress(CSModelsError):
            solution = solve(spec.problem, Controls())
    solved = SolvedContext(spec, context.correction, context.fit, context.se, solution)
    with np.errstate(all="ignore"):
        findings = [finding for part in spec.problem.parts for finding in part.checks(solved)]
        findings += unsolvable_ends(solved)
        if spec.estimator.is_weighted:
            findings += unweighted_exposures(solution, solved.rows)
            findings += numerator_terms(solution.problem, spec.estimator.is_doubly_robust)
    return (*findings, *scarce_domain(solution.cohort.units))


def quickly_checked(context: QuickContext, cov_type: str) -> Iterator[Finding]:
    """Run the cheap checks. Their findings are not stored, so a refit gets its own."""
    problem = context.spec.problem
    draws = context.fit.bootstrap_draws
    if extreme := _extreme_weights(problem, context.fit):
        yield extreme
    # The jackknife's degrees of freedom allow for scarce levels, and a bootstrap reports its own.
    if cov_type != "jackknife" and not (draws and draws.n_failed):
        yield from scarce_levels(problem.design, problem.recorded)
    for part in problem.parts:
        yield from part.quick_checks(context)
    if not context.spec.estimator.is_doubly_robust:
        return
    if fault := problem.outcome.double_robustness_fault(problem):
        reason, remedy = fault
        yield Finding(
            "not-doubly-robust",
            f"Double robustness is not established for this model, because {reason}. The "
            "estimate is consistent if the outcome model is right, but a right propensity model "
            "alone may not do.",
            remedy,
        )


def _extreme_weights(problem: Problem, fit: Fit) -> Finding | None:
    if fit.ip_weights is None:
        return None
    cohort = problem.recorded
    weights = cohort.sampling_weights * fit.ip_weights
    size = effective_size(weights, cohort.n_rows)
    # Stabilised weights average 1, unless the rare rows with large ones are missing altogether.
    mean = weights.sum() / cohort.total_weight if len(weights) > 1 else 1.0
    unweighted_size = effective_size(cohort.sampling_weights * problem.seen, cohort.n_rows)
    is_even = size >= LEAST_EFFECTIVE_SHARE * unweighted_size
    is_even |= bool(weights.max() < LARGE_SHARE * weights.sum())
    if is_even and (mean > LEAST_MEAN or not density_models(problem.weight_models)):
        return None
    return Finding(
        "extreme-weights",
        f"The inverse probability weights are extreme: the effective sample size is {size:.1f} of "
        f"{cohort.n_rows:,} rows, one row holds {weights.max() / weights.sum():.0%} of the weight, "
        f"and the mean weight is {mean:.2f}. Positivity is in doubt, so estimates may be biased "
        "and intervals too narrow.",
        " ".join(dict.fromkeys(model.remedy_for_extremes() for model in problem.weight_models)),
    )
