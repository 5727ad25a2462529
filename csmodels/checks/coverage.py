"""Whether the weights remove the confounding that a fit's label says they do."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from csmodels.checks.propensity import MATERIAL_OMISSION, Rejection, second_order
from csmodels.checks.rows import CheckedRows, projection
from csmodels.checks.score_tests import expected_outcomes, new_terms, score_test
from csmodels.core.arrays import Array
from csmodels.core.evidence import MATERIAL
from csmodels.errors import CSModelsError, listing
from csmodels.fitting.problem import Problem
from csmodels.fitting.solve import Controls, Solution, solve
from csmodels.weights.known import known_columns
from csmodels.weights.weight import density_models

# The outcome model is examined only once the propensity model has failed, so less will do.
_OUTCOME_REJECTED = 0.01
_MOST_LEVELS = 20


def of_rejections(
    found: list[Rejection], solution: Solution, is_doubly_robust: bool, se: Array
) -> tuple[list[str], list[str]]:
    """Return warnings, and notes on a doubly robust fit whose outcome model still stands."""
    problem, warnings, faults = solution.problem, [], []
    for rejection in found:
        formula = rejection.model.design.formula
        if later := _later_covariates(problem, rejection):
            warnings.append(
                f"{listing(later)} is in the formula, but is related to the earlier exposure "
                f"{rejection.exposure!r}, whose propensity model leaves it out. If that exposure "
                "changes it, holding it fixed hides part of the effect: use CSIPW, with it only in "
                f"the later propensity model. If it comes first, add it to {formula!r}."
            )
        else:
            faults.append(
                f"The data reject the propensity model {formula!r}: {rejection.finding}. {{}} "
                f"{rejection.remedy}"
            )
    if not is_doubly_robust:
        effect = "The weights then leave confounding, and the estimate is biased."
    elif faults and _outcome_is_doubtful(solution, se):
        effect = "The outcome model looks wrong too, so the estimate may be biased."
    else:
        effect = "The estimate rests on the outcome model alone."
        return warnings, [fault.replace("{}", effect) for fault in faults]
    return warnings + [fault.replace("{}", effect) for fault in faults], []


def _later_covariates(problem: Problem, rejection: Rejection) -> list[str]:
    others = (m for m in density_models(problem.weights, "propensity") if m is not rejection.model)
    used = problem.table.variables(atom for model in others for atom in model.design.basis.atoms)
    return [name for name in rejection.omitted if name in used and name not in problem.exposures]


def _outcome_is_doubtful(solution: Solution, se: Array) -> bool:
    """Test for further terms. If the model is right, dropping the weights also changes little."""
    problem, coefficients = replace(solution.problem, weights=()), solution.function.coefficients
    own, models = list(problem.design.basis.monomials), density_models(solution.problem.weights)
    theirs = [m for model in models for m in model.design.basis.monomials]
    added = [m for m in dict.fromkeys([*theirs, *second_order(problem.table, own)]) if m not in own]
    try:
        plain = solve(problem, Controls(start=coefficients))
        test = score_test(plain, added)
    except CSModelsError:
        return True
    return (test is not None and test.pvalue < _OUTCOME_REJECTED) or moves(
        problem, coefficients, plain.function.coefficients - coefficients, 2.5 * se
    )


def moves(problem: Problem, coefficients: Array, change: Array, least: Array) -> bool:
    """Whether an exposure's coefficient moves by over `least`, and by a share that matters."""
    design = problem.design
    before, moved = (np.abs(design.basis.to_user @ values) for values in (coefficients, change))
    is_large = (moved > least) & (moved > MATERIAL * before)
    terms = (t for t in design.terms if problem.table.depending_on(t.atoms, problem.exposures))
    return any(is_large[term.start : term.stop].any() for term in terms)


def unweighted_exposures(solution: Solution, rows: CheckedRows) -> Iterator[str]:
    """An exposure with no fitted propensity must be unrelated to the confounders, once weighted."""
    weighting, problem = solution.weighting, solution.problem
    table, known, noisy = (
        problem.table,
        known_columns(problem.weights, problem.cohort),
        problem.noisy,
    )
    models, columns = density_models(problem.weights), {**known, **problem.table.columns}
    modelled = [name for model in models for name in model.responses]
    exposures = [name for name in problem.exposures if name not in modelled]
    used = table.variables(atom for model in models for atom in model.design.basis.atoms)
    adjusted = table.variables(problem.design.basis.atoms)
    confounders = [
        name
        for name in dict.fromkeys([*used, *known])
        if name not in adjusted and len(columns[name].levels) <= _MOST_LEVELS
    ]
    if not exposures or not confounders:
        return
    width = 64 * (1 + len(noisy)) ** 2
    weights, first, second = rows.computed(weighting.step_moments, width)
    total = rows.weights * weights
    given = _covariates(problem, rows)

    def left_of(name: str) -> Iterator[tuple[Array, Array]]:
        """Yield the variable's columns given the formula's covariates, and their selectors."""
        found = [table.standardised(name)] if name in noisy else columns[name].as_numbers().values()
        selector = problem.cohort.noise.selector([name])[0]
        for values in (rows.of(column)[None] for column in found):
            values = values - values.mean()
            yield (values - projection(values, given, total) @ given)[0], selector

    def product(a: tuple[Array, Array], b: tuple[Array, Array]) -> Array:
        cross = a[0] * (b[1] @ first) + b[0] * (a[1] @ first)
        return np.asarray(
            weights * a[0] * b[0] + cross + np.einsum("i,ijn,j->n", a[1], second, b[1])
        )

    others = [(name, column) for name in confounders for column in left_of(name)]
    for exposure in exposures:
        pairs = [(name, a, b) for a in left_of(exposure) for name, b in others]
        terms = np.array([product(a, b) for _, a, b in pairs])
        sizes = np.array([(a[0] ** 2 @ total) * (b[0] ** 2 @ total) for _, a, b in pairs])
        large = (terms @ rows.weights) ** 2 > MATERIAL_OMISSION**2 * np.maximum(sizes, 1e-20)
        large &= rows.are_clear(terms)
        related = list(
            dict.fromkeys(pair[0] for pair, one in zip(pairs, large, strict=True) if one)
        )
        if related:
            remedy = f"Give it a propensity model too, such as '{exposure} ~ {related[0]}'."
            if known:
                remedy = "Check that the KnownWeights function has its density, or fit a model."
            yield (
                f"The weights leave the exposure {exposure!r} related to {listing(related)}, which "
                f"the formula does not adjust for, so its effect is confounded. {remedy}"
            )


def _covariates(problem: Problem, rows: CheckedRows) -> Array:
    """A constant, and the formula's terms that are free of exposures and of error."""
    fixed, monomials = {*problem.exposures, *problem.noisy}, problem.design.basis.monomials
    return rows.monomials({(), *(m for m in monomials if not problem.table.depending_on(m, fixed))})


def numerator_terms(problem: Problem, is_doubly_robust: bool) -> Iterator[str]:
    """The weights leave the exposure's dependence on the numerator's terms for the formula."""
    table, design = problem.table, problem.design
    for model in density_models(problem.weights, "numerator"):
        own = [monomial for monomial in model.design.basis.monomials if monomial]
        if not own:
            continue
        needed = set(own)
        if is_doubly_robust:
            for monomial in design.basis.monomials:
                if moving := table.depending_on(monomial, problem.exposures):
                    rest = tuple(atom for atom in monomial if atom not in moving)
                    needed |= {tuple(sorted(rest + other)) for other in own}
            if model.levels:
                # A probability is linear in the terms only if they are saturated.
                needed |= {tuple(sorted(one + other)) for one in own for other in own}
        if new_terms(design, problem.cohort, sorted(needed - set(design.basis.monomials))):
            loss = "The fit is then not doubly robust." if is_doubly_robust else ""
            yield (
                f"The numerator {model.design.formula!r} leaves confounding that the terms of "
                f"{design.formula!r} do not cover. {loss or 'The estimate may then be biased.'} "
                "Leave the numerator out, or keep in it only factors that are in the formula."
            )
            return


def offset_weighting(solution: Solution, rows: CheckedRows) -> Iterator[str]:
    """A weighted model pools the time at risk, whereas the g-formula averages people's rates."""
    problem, cohort, family = solution.problem, solution.cohort, solution.problem.outcome.family
    if cohort.offset is None or family.link_name == "identity" or family.score == "gamma":
        return
    expected = rows.of(expected_outcomes(solution) / np.where(cohort.weights, cohort.weights, 1))
    residuals = rows.of(cohort.outcome * solution.weighting.corrected) - expected
    weights, times, given = (
        rows.weights * expected,
        rows.of(cohort.offset),
        _covariates(problem, rows),
    )
    terms = residuals * (times - projection(times[None], given, weights) @ given)[0]
    if abs(terms @ rows.weights) > MATERIAL * weights.sum() and rows.are_clear(terms).any():
        yield (
            "The outcome's rate is related to the offset, through something that the formula "
            "leaves out. The curve is then total events over total time, which differs from "
            "CSGFormula's average of each person's rate. For that average, divide the outcome by "
            "the time and drop the offset, or use CSDR with the confounders in the formula."
        )
