"""Whether the weights remove the confounding that a fit's label says they do."""

import itertools
from collections.abc import Iterator
from dataclasses import replace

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
from csmodels.checks.rows import CheckedRows, projection
from csmodels.checks.score_tests import new_terms, score_test
from csmodels.core.arrays import Array
from csmodels.core.evidence import MATERIAL
from csmodels.core.polynomial import Monomial
from csmodels.errors import CSModelsError, listing
from csmodels.fitting.problem import Problem
from csmodels.fitting.solve import Controls, Solution, solve
from csmodels.fitting.spec import ModelSpec
from csmodels.parts.weight import density_models
from csmodels.weights.entropy import BalanceModel
from csmodels.weights.known import known_columns
from csmodels.weights.rejections import MATERIAL_OMISSION, Rejection, second_order

# The outcome model is examined only once the propensity model has failed, so less will do.
_OUTCOME_REJECTED = 0.01
_MOST_LEVELS = 20
# The usual threshold for a correlation after weighting.
BALANCED = 0.1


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
    others = (
        m for m in density_models(problem.weight_models, "propensity") if m is not rejection.model
    )
    used = problem.table.variables(atom for model in others for atom in model.design.basis.atoms)
    return [name for name in rejection.omitted if name in used and name not in problem.exposures]


def _outcome_is_doubtful(solution: Solution, se: Array) -> bool:
    """Test for further terms. If the model is right, dropping the weights also changes little."""
    problem, coefficients = (
        replace(solution.problem, weight_models=()),
        solution.function.coefficients,
    )
    own, models = (
        list(problem.design.basis.monomials),
        density_models(solution.problem.weight_models),
    )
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


def _related(
    solution: Solution,
    rows: CheckedRows,
    exposures: list[Feature],
    others: list[Feature],
    given: list[Monomial],
    least: float,
    is_squared: bool = False,
) -> dict[str, list[Feature]]:
    """For each exposure, or its square, the `others` with a clear and large partial correlation."""
    fixed, squares = (
        design_features(solution.cohort, [(), *given]),
        [f.squared() for f in exposures if is_squared],
    )
    features = [*fixed, *others, *exposures, *squares]
    products, end = mean_products(solution.weighting, features), len(features)
    own = range(end - len(exposures), end)
    # What a square shares with its variable is balanced already, and would only add noise.
    linear = range(end - 2 * len(squares), end - len(squares))
    maps = residual_maps(products, [*range(len(fixed)), *linear])
    sizes = np.abs(correlations(products, maps))
    pairs = [
        (i, j)
        for i in own
        for j in range(len(fixed), len(fixed) + len(others))
        if sizes[i, j] > least
    ]
    found: dict[str, list[Feature]] = {}
    clear = imbalances(solution.weighting, rows, features, maps, pairs) if pairs else ()
    for i, j in itertools.compress(pairs, clear):
        found.setdefault(features[i].variable, []).append(features[j])
    return found


def unweighted_exposures(solution: Solution, rows: CheckedRows) -> Iterator[str]:
    """An exposure with no fitted density must be unrelated to the confounders, once weighted."""
    problem, cohort, table = solution.problem, solution.cohort, solution.cohort.table
    known, models = (
        known_columns(problem.weight_models, cohort),
        density_models(problem.weight_models, "propensity"),
    )
    used = table.variables(atom for model in models for atom in model.design.basis.atoms)
    adjusted, columns = problem.adjusted, {**known, **table.columns}
    # Balance does not survive conditioning on a covariate that it left out.
    lacking = [name for name in adjusted if name not in (*used, *problem.exposures)]
    safe = (m for m in models if not (isinstance(m, BalanceModel) and lacking))
    modelled = [name for model in safe for name in model.responses]
    exposures = [
        f for n in problem.exposures if n not in modelled for f in features_of(cohort, columns[n])
    ]
    confounders = [
        name
        for name in dict.fromkeys([*used, *known])
        if name not in adjusted
        and len(columns[name].levels) <= _MOST_LEVELS
        and not columns[name].missing.any()
    ]
    if not exposures or not confounders:
        return
    others = [feature for name in confounders for feature in features_of(cohort, columns[name])]
    found = _related(
        solution, rows, exposures, others, exact_covariates(problem), MATERIAL_OMISSION
    )
    for exposure, features in found.items():
        related = list(dict.fromkeys(feature.variable for feature in features))
        remedy = f"Give it a propensity model too, such as '{exposure} ~ {related[0]}'."
        if known:
            remedy = "Check that the KnownWeights function has its density, or fit a model."
        elif isinstance(models[0], BalanceModel):
            absent = lacking if exposure in models[0].responses else [exposure]
            remedy = f"Add {listing(absent)} to the Balance formula."
        yield (
            f"The weights leave the exposure {exposure!r} related to {listing(related)}, which "
            f"the formula does not adjust for, so its effect is confounded. {remedy}"
        )


def unbalanced_squares(solution: Solution, rows: CheckedRows, spec: ModelSpec) -> Iterator[str]:
    """At degree 1, balance removes confounding only from a straight line with a constant slope."""
    problem, cohort, table = solution.problem, solution.cohort, solution.cohort.table
    models = density_models(problem.weight_models)
    if not models or not isinstance(model := models[0], BalanceModel) or model.degree == 2:
        return
    names = [name for name in model.responses if name not in spec.levels]
    terms, remedy = [m for m in model.design.basis.monomials if m], "Use Balance(..., degree=2)."
    if not names or not terms or spec.estimator != "IPW":
        return
    if cohort.noisy_in(model.design):
        remedy = "degree=2 would mend that, but not with a mismeasured covariate: use CSDR."
    moving = (table.depending_on(monomial, names) for monomial in problem.design.basis.monomials)
    if any(len(own) > 1 or (own and not table.atoms[own[0]].is_variable) for own in moving):
        yield (
            f"{problem.design.formula!r} is curved in the exposure, but Balance at degree 1 "
            f"removes confounding only from a straight line. {remedy}"
        )
        return
    exposures = [f for name in names for f in features_of(cohort, table.columns[name])]
    given, others = list(models[1].design.basis.monomials), design_features(cohort, terms)
    for name, features in _related(
        solution, rows, exposures, others, given, BALANCED, True
    ).items():
        yield (
            f"The weights leave the square of {name!r} related to "
            f"{listing(dict.fromkeys(f.label for f in features))}. If its effect varies with "
            f"those, or bends, the estimate is biased. {remedy}"
        )


def exact_covariates(problem: Problem) -> list[Monomial]:
    """A constant, and the formula's terms that are free of exposures and of error."""
    fixed, monomials = {*problem.exposures, *problem.noisy}, problem.design.basis.monomials
    return list(
        dict.fromkeys([(), *(m for m in monomials if not problem.table.depending_on(m, fixed))])
    )


def numerator_terms(problem: Problem, is_doubly_robust: bool) -> Iterator[str]:
    """The weights leave the exposure's dependence on the numerator's terms for the formula."""
    table, design = problem.table, problem.design
    for model in density_models(problem.weight_models, "numerator"):
        strata = set(problem.outcome.strata_variables)
        own = [m for m in model.design.basis.monomials if not strata.issuperset(table.variables(m))]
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
        if new_terms(problem.outcome, problem.cohort, sorted(needed - set(design.basis.monomials))):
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
    if (
        cohort.offset is None
        or family.link_name == "identity"
        or family.score == "gamma"
        or family.name == "Cox"
    ):
        return
    observed, expected = (
        rows.of(v / np.where(cohort.sampling_weights, cohort.sampling_weights, 1))
        for v in solution.function.outcomes()
    )
    residuals = observed - expected
    weights, times, given = (
        rows.weights * expected,
        rows.of(cohort.offset),
        rows.monomials(exact_covariates(problem)),
    )
    terms = residuals * (times - projection(times[None], given, weights) @ given)[0]
    if abs(terms @ rows.weights) > MATERIAL * weights.sum() and rows.are_clear(terms).any():
        yield (
            "The outcome's rate is related to the offset, through something that the formula "
            "leaves out. The curve is then total events over total time, which differs from "
            "CSGFormula's average of each person's rate. For that average, divide the outcome by "
            "the time and drop the offset, or use CSDR with the confounders in the formula."
        )
