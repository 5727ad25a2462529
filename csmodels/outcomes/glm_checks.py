"""What a generalised linear model's own data and form say against it."""

from collections.abc import Iterator

import numpy as np

from csmodels.checks.confounding import exact_covariates
from csmodels.checks.rows import CheckedRows, projection
from csmodels.core.arrays import Array
from csmodels.core.evidence import MATERIAL
from csmodels.errors import Finding, listing
from csmodels.fitting.problem import Problem
from csmodels.fitting.solve import Solution
from csmodels.outcomes.families import Family


def no_variation(problem: Problem, se: Array) -> Finding | None:
    """Warn of a standard error of 0, which a group with no events gives under the identity link.

    Other links have no finite estimate for such a group, and refuse it.
    """
    sizes = np.linalg.norm(problem.design.basis.to_working, axis=0)
    names = np.array(problem.design.names)[se * sizes < 1e-10]
    if not len(names):
        return None
    return Finding(
        "no-variation",
        f"The standard error of {listing(names)} is 0 but for rounding, because a group has no "
        "events or only events. Its interval and p-value mean nothing.",
        "Merge that group with another.",
    )


def _rate_follows_offset(solution: Solution, rows: CheckedRows) -> bool:
    cohort = solution.cohort
    if cohort.offset is None:
        return False
    observed, expected = (
        rows.of(v / np.where(cohort.sampling_weights, cohort.sampling_weights, 1))
        for v in solution.of_predictor.outcomes()
    )
    residuals = observed - expected
    weights = rows.weights * expected
    times = rows.of(cohort.offset)
    given = rows.monomials(exact_covariates(solution.problem))
    terms = residuals * (times - projection(times[None], given, weights) @ given)[0]
    is_large = abs(terms @ rows.weights) > MATERIAL * weights.sum()
    return bool(is_large and rows.are_clear(terms).any())


def offset_under_latent(solution: Solution, rows: CheckedRows) -> Iterator[Finding]:
    """Warn if the offset is part of the outcome, as a follow-up that ends at the event is.

    The true values are modelled given the offset, so the mean given it must be the model's.
    """
    if _rate_follows_offset(solution, rows):
        yield Finding(
            "rate-follows-offset",
            "The outcome's rate is related to the offset, as when follow-up ends at the event. "
            "latent takes the offset as fixed beforehand, so its estimates are then badly biased.",
            "Write the outcome as Surv(time, event) with no offset, or leave latent out.",
        )


def offset_weighting(solution: Solution, rows: CheckedRows) -> Iterator[Finding]:
    """Warn if the outcome's rate is related to the offset.

    A weighted model pools the time at risk, whereas the g-formula averages people's rates.
    """
    if _rate_follows_offset(solution, rows):
        yield Finding(
            "rate-follows-offset",
            "The outcome's rate is related to the offset, through something that the formula "
            "leaves out. The curve is then total events over total time, which differs from "
            "CSGFormula's average of each person's rate.",
            "For that average, divide the outcome by the time and drop the offset, or use CSDR "
            "with the confounders in the formula.",
        )


def double_robustness_fault(family: Family, problem: Problem) -> tuple[str, str] | None:
    """Return why double robustness is not established, and a remedy; or None if it is.

    docs/method.md has the argument.
    """
    table = problem.table
    is_linear = True
    has_interaction = False
    for monomial in problem.design.basis.monomials:
        moving = [table.atoms[n] for n in table.depending_on(monomial, problem.exposures)]
        is_linear &= len(moving) <= 1 and all(a.is_variable or a.coding is not None for a in moving)
        has_interaction |= bool(moving) and len(moving) < len(monomial)
    if family.link_name not in ("identity", "log"):
        return (
            f"it has the {family.link_name} link",
            "For a binary outcome, the Poisson family (risk ratios) and the Gaussian (risk "
            "differences) keep it, and contrast(scale='odds-ratio') still gives odds ratios.",
        )
    if not _has_main_effects(problem):
        return "it lacks an intercept, or the main effect of an exposure", "Add that."
    if not is_linear:
        return (
            "it is not linear in the exposures",
            "For a curve that bends, compare CSIPW, which needs no outcome model.",
        )
    if family.link_name == "log" and has_interaction:
        return (
            "it has exposure-by-covariate terms under the log link",
            "The identity link keeps it with those terms.",
        )
    if family.link_name == "log" and family.score != "poisson":
        return (
            f"it has the {family.name} score under the log link, and not Poisson's",
            "The Poisson family keeps it, for any outcome that is not negative.",
        )
    return None


def _has_main_effects(problem: Problem) -> bool:
    """Without an intercept, a factor's own term may stand in for one."""
    table = problem.table
    terms = problem.design.terms
    alone = [table.variables(term.atoms) for term in terms]
    factors = (all(table.atoms[n].coding is not None for n in term.atoms) for term in terms)
    return any(factors) and all([name] in alone for name in problem.exposures)
