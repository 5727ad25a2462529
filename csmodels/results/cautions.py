"""Reasons to distrust a fit that did converge."""

from __future__ import annotations

from csmodels.core.arrays import Array
from csmodels.estimation.analysis import Analysis
from csmodels.estimation.fit import Fit
from csmodels.estimation.problem import Problem

# Weights are extreme when they leave less than this share of the effective sample size. The
# paper's near-positivity study falls below it, and its other studies rarely do.
LEAST_EFFECTIVE_SHARE = 0.4


def effective_size(weights: Array, n_rows: int) -> float:
    """Kish's (Σw)² / Σw²."""
    return float(n_rows if len(weights) == 1 else weights.sum() ** 2 / (weights @ weights))


def cautions(analysis: Analysis, fit: Fit) -> list[str]:
    found = [_extreme_weights(analysis.problem, fit)]
    if analysis.estimator == "doubly robust":
        found.append(_not_doubly_robust(analysis.problem))
    return [*fit.notes, *filter(None, found)]


def _extreme_weights(problem: Problem, fit: Fit) -> str | None:
    if fit.ip_weights is None:
        return None
    weights = problem.weights * fit.ip_weights
    size = effective_size(weights, problem.n_rows)
    if size >= LEAST_EFFECTIVE_SHARE * effective_size(problem.weights, problem.n_rows):
        return None
    return (
        f"The inverse probability weights are extreme: the effective sample size is {size:.1f} "
        f"of {problem.n_rows:,} rows, and one row holds {weights.max() / weights.sum():.0%} of "
        "the weight. Positivity is in doubt, so estimates may be biased and intervals too narrow. "
        "See diagnostics(), or use CSGFormula."
    )


def _not_doubly_robust(problem: Problem) -> str | None:
    table, design, family = problem.table, problem.design, problem.family
    is_linear, has_interaction = True, False
    for monomial in design.basis.monomials:
        moving = [table.atoms[n] for n in table.depending_on(monomial, problem.exposures)]
        is_linear &= len(moving) <= 1 and all(a.is_variable or a.coding is not None for a in moving)
        has_interaction |= bool(moving) and len(moving) < len(monomial)
    if family.link_name not in ("identity", "log"):
        reason = f"it has the {family.link_name} link"
    elif not is_linear:
        reason = "it is not linear in the exposures"
    elif family.link_name == "log" and has_interaction:
        reason = "it has exposure-by-covariate terms under the log link"
    elif family.link_name == "log" and family.score != "poisson":
        reason = f"it has the {family.name} score under the log link, and not Poisson's"
    else:
        return None
    return (
        f"Double robustness is not established for this model, because {reason}. The estimate is "
        "consistent if the outcome model is right, but a right propensity model alone may not do."
    )
