"""Whether the weights remove the confounding that a fit's label says they do."""

import itertools
from collections.abc import Iterator

import numpy as np

from csmodels.checks.association import (
    Feature,
    correlations,
    design_features,
    features_of,
    imbalances,
    mean_products,
    residual_maps,
)
from csmodels.checks.rows import CheckedRows
from csmodels.checks.score_tests import new_terms
from csmodels.core.arrays import Array
from csmodels.core.evidence import MATERIAL
from csmodels.core.polynomial import Monomial
from csmodels.errors import Finding, listing
from csmodels.fitting.problem import Problem
from csmodels.fitting.solve import Solution
from csmodels.parts.weight import density_models, outside_columns

# A confounder that is left out altogether acts at first order, so this much correlation matters.
MATERIAL_OMISSION = 0.05
_MOST_LEVELS = 20
# The usual threshold for a correlation after weighting.
BALANCED = 0.1


def moves(problem: Problem, coefficients: Array, change: Array, least: Array) -> bool:
    """Whether `change` moves an exposure's coefficient by over `least`, and by a material share.

    `coefficients` and `change` are in the working basis, and `least` is in the user's units.
    """
    design = problem.design
    before, moved = (np.abs(design.basis.to_user @ values) for values in (coefficients, change))
    is_large = (moved > least) & (moved > MATERIAL * before)
    if not problem.outcome.from_formula:
        return bool(is_large.any())
    terms = (t for t in design.terms if problem.table.depending_on(t.atoms, problem.exposures))
    return any(is_large[term.start : term.stop].any() for term in terms)


def related_features(
    solution: Solution,
    rows: CheckedRows,
    exposures: list[Feature],
    others: list[Feature],
    given: list[Monomial],
    least: float,
    is_squared: bool = False,
) -> dict[str, list[Feature]]:
    """For each exposure, or its square, the `others` with a clear and large partial correlation."""
    fixed = design_features(solution.cohort, [(), *given])
    squares = [exposure.squared() for exposure in exposures] if is_squared else []
    features = [*fixed, *others, *exposures, *squares]
    products = mean_products(solution.weighting, features)
    end = len(features)
    tested = range(end - len(exposures), end)
    # What a square shares with its variable is balanced already, and would only add noise.
    linear = range(end - 2 * len(squares), end - len(squares))
    maps = residual_maps(products, [*range(len(fixed)), *linear])
    sizes = np.abs(correlations(products, maps))
    pairs = [
        (i, j)
        for i in tested
        for j in range(len(fixed), len(fixed) + len(others))
        if sizes[i, j] > least
    ]
    related: dict[str, list[Feature]] = {}
    clear = imbalances(solution.weighting, rows, features, maps, pairs) if pairs else ()
    for i, j in itertools.compress(pairs, clear):
        related.setdefault(features[i].variable, []).append(features[j])
    return related


def unweighted_exposures(solution: Solution, rows: CheckedRows) -> Iterator[Finding]:
    """Warn of an exposure with no weight model that is still related to a confounder."""
    problem = solution.problem
    cohort = solution.cohort
    table = solution.cohort.table
    outside = outside_columns(problem.weight_models, cohort)
    models = density_models(problem.weight_models, "propensity")
    used = table.variables(atom for model in models for atom in model.design.basis.atoms)
    adjusted = problem.adjusted
    columns = {**outside, **table.columns}
    modelled = [name for model in problem.weight_models for name in model.deconfounded(problem)]
    exposures = [
        f for n in problem.exposures if n not in modelled for f in features_of(cohort, columns[n])
    ]
    confounders = [
        name
        for name in dict.fromkeys([*used, *outside])
        if name not in adjusted
        and len(columns[name].levels) <= _MOST_LEVELS
        and not columns[name].missing.any()
    ]
    if not exposures or not confounders:
        return
    others = [feature for name in confounders for feature in features_of(cohort, columns[name])]
    related_by_exposure = related_features(
        solution, rows, exposures, others, exact_covariates(problem), MATERIAL_OMISSION
    )
    for exposure, features in related_by_exposure.items():
        related = list(dict.fromkeys(feature.variable for feature in features))
        remedy = problem.weight_models[0].remedy_for_confounding(problem, exposure, related[0])
        yield Finding(
            "unweighted-exposure",
            f"The weights leave the exposure {exposure!r} related to {listing(related)}, which "
            "the formula does not adjust for, so its effect is confounded.",
            remedy,
        )


def exact_covariates(problem: Problem) -> list[Monomial]:
    """A constant, and the formula's terms that are free of exposures and of error."""
    fixed = {*problem.exposures, *problem.noisy}
    monomials = problem.design.basis.monomials
    return list(
        dict.fromkeys([(), *(m for m in monomials if not problem.table.depending_on(m, fixed))])
    )


def numerator_terms(problem: Problem, is_doubly_robust: bool) -> Iterator[Finding]:
    """Warn if the formula does not adjust for the terms of the weights' numerator.

    The weights leave the exposure dependent on those terms, so only the formula can remove their
    confounding.
    """
    table = problem.table
    design = problem.design
    for model in density_models(problem.weight_models, "numerator"):
        strata = set(problem.outcome.strata_variables)
        numerator_monomials = [
            m for m in model.design.basis.monomials if not strata.issuperset(table.variables(m))
        ]
        if not numerator_monomials:
            continue
        needed = set(numerator_monomials)
        if is_doubly_robust:
            for monomial in design.basis.monomials:
                if moving := table.depending_on(monomial, problem.exposures):
                    rest = tuple(atom for atom in monomial if atom not in moving)
                    needed |= {tuple(sorted(rest + other)) for other in numerator_monomials}
            if model.levels:
                # A probability is linear in the terms only if they are saturated.
                needed |= {
                    tuple(sorted(one + other))
                    for one in numerator_monomials
                    for other in numerator_monomials
                }
        if new_terms(problem.outcome, problem.cohort, sorted(needed - set(design.basis.monomials))):
            loss = "The fit is then not doubly robust." if is_doubly_robust else ""
            yield Finding(
                "numerator-terms",
                f"The numerator {model.design.formula!r} leaves confounding that the terms of "
                f"{design.formula!r} do not cover. "
                f"{loss or 'The estimate may then be biased.'}",
                "Leave the numerator out, or keep in it only factors that are in the formula.",
            )
            return
