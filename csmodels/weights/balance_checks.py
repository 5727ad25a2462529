"""Whether balancing weights of degree 1 are enough for the model that they weight."""

from collections.abc import Iterator

from csmodels.checks.association import design_features, features_of
from csmodels.checks.confounding import BALANCED, related_features
from csmodels.checks.context import SolvedContext
from csmodels.errors import Finding, listing
from csmodels.parts.weight import DensityModel, density_models


def unbalanced_squares(model: DensityModel, context: SolvedContext) -> Iterator[Finding]:
    """Warn if the model needs the exposure's square to be balanced too.

    At degree 1, balance removes confounding only from a straight line with a constant slope.
    """
    solution = context.solution
    rows = context.rows
    spec = context.spec
    problem = solution.problem
    cohort = solution.cohort
    table = solution.cohort.table
    (numerator,) = density_models(problem.weight_models, "numerator")
    names = [name for name in model.responses if name not in spec.levels]
    terms = [m for m in model.design.basis.monomials if m]
    remedy = "Use Balance(..., degree=2)."
    if not names or not terms or spec.estimator.has_outcome_model:
        return
    if cohort.noisy_in(model.design):
        remedy = "degree=2 would mend that, but not with a mismeasured covariate: use CSDR."
    moving = (table.depending_on(monomial, names) for monomial in problem.design.basis.monomials)
    if any(len(atoms) > 1 or (atoms and not table.atoms[atoms[0]].is_variable) for atoms in moving):
        yield Finding(
            "unbalanced-square",
            f"{problem.design.formula!r} is curved in the exposure, but Balance at degree 1 "
            "removes confounding only from a straight line.",
            remedy,
        )
        return
    exposures = [f for name in names for f in features_of(cohort, table.columns[name])]
    given = list(numerator.design.basis.monomials)
    others = design_features(cohort, terms)
    for name, features in related_features(
        solution, rows, exposures, others, given, BALANCED, True
    ).items():
        yield Finding(
            "unbalanced-square",
            f"The weights leave the square of {name!r} related to "
            f"{listing(dict.fromkeys(f.label for f in features))}. If its effect varies with "
            "those, or bends, the estimate is biased.",
            remedy,
        )
