"""Reasons to distrust a fit that did converge."""

import contextlib

import numpy as np

from csmodels.checks import confounding as coverage
from csmodels.checks.information import scarce_domain, scarce_levels
from csmodels.checks.rows import CheckedRows
from csmodels.core.arrays import Array
from csmodels.core.estimates import Estimates
from csmodels.errors import CSModelsError, NoSolutionError, listing
from csmodels.fitting.fit import Fit, Options
from csmodels.fitting.problem import Problem
from csmodels.fitting.solve import Controls, Solution, solve
from csmodels.fitting.spec import ModelSpec
from csmodels.measurement import error_shape
from csmodels.measurement.counts import negative_counts
from csmodels.outcomes import cox_checks as hazards
from csmodels.outcomes.cox import Cox
from csmodels.parts.weight import density_models
from csmodels.weights import rejections as propensity
from csmodels.weights.entropy import is_balanced
from csmodels.weights.known import known_columns

# Weights are extreme when they leave less than this share of the effective sample size. The
# paper's near-positivity study falls below it, and its other studies rarely do.
LEAST_EFFECTIVE_SHARE = 0.4
LEAST_MEAN = 0.8
# Uneven weights do no harm in so large a sample that no row holds this share of them.
LARGE_SHARE = 0.01


def effective_size(weights: Array, n_rows: int) -> float:
    """Kish's (Σw)² / Σw²."""
    return float(n_rows if len(weights) == 1 else weights.sum() ** 2 / (weights @ weights))


def refuted(
    spec: ModelSpec, options: Options, solution: Solution, se: Array
) -> tuple[list[str], list[str]]:
    """Return warnings, and notes that only the summary shows."""
    if options.correction != "corrected-score" and spec.inexact:
        # Left uncorrected, the error itself would look like a fault of the propensity model.
        with contextlib.suppress(CSModelsError):
            solution = solve(spec.problem, Controls())
    warnings, notes = list[str](), list[str]()
    is_cox = isinstance(spec.problem.outcome, Cox)
    with np.errstate(all="ignore"):
        if options.correction != "naive":
            try:
                warnings += error_shape.harmful(spec.departures, solution, se)
            except NoSolutionError:
                warnings += [f"{found.finding}. {found.remedy}" for found in spec.departures]
        if solution.problem.weight_models:
            rows, is_doubly_robust = (
                CheckedRows(solution.cohort),
                spec.estimator == "doubly robust",
            )
            found = propensity.rejections(solution, rows)
            rejected, notes = coverage.of_rejections(found, solution, is_doubly_robust, se)
            warnings += rejected
            warnings += coverage.unweighted_exposures(solution, rows)
            warnings += coverage.unbalanced_squares(solution, rows, spec)
            if is_doubly_robust and is_balanced(solution.problem.weight_models):
                notes.append(
                    "Balance is not a propensity model, so double robustness is not proved for it. "
                    "The estimate is consistent if the outcome model is right."
                )
            warnings += coverage.numerator_terms(solution.problem, is_doubly_robust)
            warnings += coverage.offset_weighting(solution, rows)
            if is_cox:
                warnings += hazards.informative_censoring(solution, rows)
        if is_cox:
            with contextlib.suppress(NoSolutionError):
                warnings += hazards.drifting_effects(solution)
            if spec.inexact and options.correction == "corrected-score":
                warnings += hazards.small_risk_sets(spec, solution, se)
    return [*warnings, *scarce_domain(solution.cohort.units)], notes


def cautions(spec: ModelSpec, options: Options, fit: Fit, coefficients: Estimates) -> list[str]:
    found = [_extreme_weights(spec.problem, fit), _fixed_weights(spec.problem, fit)]
    # The jackknife's degrees of freedom allow for scarce levels, and a bootstrap reports its own.
    if options.cov_type != "jackknife" and not (
        fit.bootstrap_draws and fit.bootstrap_draws.n_failed
    ):
        found += scarce_levels(spec.problem.design, spec.problem.recorded)
    if spec.outcome_coding != "as given" and spec.problem.outcome.family.link_name == "identity":
        found.append(_no_variation(spec.problem, coefficients))
    if spec.misclassified and options.correction != "naive":
        found += negative_counts(spec)
    if spec.estimator == "doubly robust":
        found.append(_not_doubly_robust(spec.problem))
    return [*fit.notes, *fit.doubts, *filter(None, found)]


def _extreme_weights(problem: Problem, fit: Fit) -> str | None:
    if fit.ip_weights is None:
        return None
    cohort = problem.recorded
    weights = cohort.sampling_weights * fit.ip_weights
    size = effective_size(weights, cohort.n_rows)
    # Stabilised weights average 1, unless the rare rows with large ones are missing altogether.
    mean = weights.sum() / cohort.total_weight if len(weights) > 1 else 1.0
    is_even = size >= LEAST_EFFECTIVE_SHARE * effective_size(cohort.sampling_weights, cohort.n_rows)
    is_even |= bool(weights.max() < LARGE_SHARE * weights.sum())
    if is_even and (mean > LEAST_MEAN or not density_models(problem.weight_models)):
        return None
    return (
        f"The inverse probability weights are extreme: the effective sample size is {size:.1f} "
        f"of {cohort.n_rows:,} rows, one row holds {weights.max() / weights.sum():.0%} of the "
        f"weight, and the mean weight is {mean:.2f}. Positivity is in doubt, so estimates may be "
        "biased and intervals too narrow. Check the propensity model with diagnostics(), or use "
        "CSGFormula."
    )


def _no_variation(problem: Problem, coefficients: Estimates) -> str | None:
    """Other links have no finite estimate for a group with no events, and refuse it."""
    sizes = np.linalg.norm(problem.design.basis.to_working, axis=0)
    names = np.array(problem.design.names)[coefficients.se * sizes < 1e-10]
    if not len(names):
        return None
    return (
        f"The standard error of {listing(names)} is 0 but for rounding, because a group has no "
        "events or only events. Its interval and p-value mean nothing. Merge that group with "
        "another."
    )


def _fixed_weights(problem: Problem, fit: Fit) -> str | None:
    known = known_columns(problem.weight_models, problem.cohort)
    if not known or fit.ip_weights is None or np.ptp(fit.ip_weights) < 1e-9:
        return None
    if not problem.noisy or any(name in known for name in problem.exposures):
        return None
    return (
        "The KnownWeights function reads no exposure. Weights that were computed beforehand from "
        "a mismeasured exposure cannot be corrected, and bias the estimate: compute them inside "
        "the function. Sampling weights belong in weights=."
    )


def _not_doubly_robust(problem: Problem) -> str | None:
    table, design, family = problem.table, problem.design, problem.outcome.family
    is_linear, has_interaction = True, False
    for monomial in design.basis.monomials:
        moving = [table.atoms[n] for n in table.depending_on(monomial, problem.exposures)]
        is_linear &= len(moving) <= 1 and all(a.is_variable or a.coding is not None for a in moving)
        has_interaction |= bool(moving) and len(moving) < len(monomial)
    if family.name == "Cox":
        reason, remedy = "it is a Cox model", "For a marginal hazard ratio, use CSIPW."
    elif family.link_name not in ("identity", "log"):
        reason = f"it has the {family.link_name} link"
        remedy = (
            "For a binary outcome, the Poisson family (risk ratios) and the Gaussian (risk "
            "differences) keep it, and contrast(scale='odds-ratio') still gives odds ratios."
        )
    elif not _has_main_effects(problem):
        reason, remedy = "it lacks an intercept, or the main effect of an exposure", "Add that."
    elif not is_linear:
        reason = "it is not linear in the exposures"
        remedy = "For a curve that bends, compare CSIPW, which needs no outcome model."
    elif family.link_name == "log" and has_interaction:
        reason = "it has exposure-by-covariate terms under the log link"
        remedy = "The identity link keeps it with those terms."
    elif family.link_name == "log" and family.score != "poisson":
        reason = f"it has the {family.name} score under the log link, and not Poisson's"
        remedy = "The Poisson family keeps it, for any outcome that is not negative."
    else:
        return None
    return (
        f"Double robustness is not established for this model, because {reason}. The estimate is "
        "consistent if the outcome model is right, but a right propensity model alone may not do. "
        f"{remedy}"
    )


def _has_main_effects(problem: Problem) -> bool:
    """Without an intercept, a factor's own term may stand in for one."""
    table, terms = problem.table, problem.design.terms
    alone = [table.variables(term.atoms) for term in terms]
    factors = (all(table.atoms[n].coding is not None for n in term.atoms) for term in terms)
    return any(factors) and all([name] in alone for name in problem.exposures)
