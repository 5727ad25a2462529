"""What a part is given when it checks a fit."""

from dataclasses import dataclass, replace
from functools import cached_property

from csmodels.checks.confounding import moves
from csmodels.checks.rows import CheckedRows
from csmodels.checks.score_tests import score_test, second_order
from csmodels.core.arrays import Array
from csmodels.errors import CSModelsError
from csmodels.fitting.correction import Correction
from csmodels.fitting.fit import Fit
from csmodels.fitting.solve import Controls, Solution, solve
from csmodels.fitting.spec import ModelSpec
from csmodels.parts.weight import Weight, WeightModel, density_models

# The outcome model is examined only once the propensity model has failed, so less will do.
_OUTCOME_REJECTED = 0.01


@dataclass(frozen=True, eq=False)
class QuickContext:
    """A finished fit. `se` are its standard errors, in the user's units."""

    spec: ModelSpec
    correction: Correction
    fit: Fit
    se: Array


@dataclass(frozen=True, eq=False)
class SolvedContext(QuickContext):
    """A finished fit, with the solved equations on which the costly checks run.

    `solution` is the root of the corrected equations if they have one, whatever correction the fit
    itself used.
    """

    solution: Solution

    @cached_property
    def rows(self) -> CheckedRows:
        return CheckedRows(self.solution.cohort)

    def factor_of(self, model: WeightModel) -> Weight:
        return self.solution.weighting.factors[self.solution.problem.weight_models.index(model)]

    @cached_property
    def is_outcome_doubtful(self) -> bool:
        """Whether the data speak against the outcome model.

        They do if a score test finds a missing term, or if dropping the weights moves an exposure's
        coefficient, which under a right model it would hardly do.
        """
        weighted = self.solution.problem
        coefficients = self.solution.function.coefficients
        for_dropout = tuple(model for model in weighted.weight_models if model.seen is not None)
        problem = replace(weighted, weight_models=for_dropout)
        terms = list(weighted.design.basis.monomials)
        densities = density_models(weighted.weight_models)
        candidates = [m for model in densities for m in model.design.basis.monomials]
        candidates += second_order(problem.table, terms)
        try:
            unweighted = solve(problem, Controls(start=coefficients))
            test = score_test(unweighted, [m for m in dict.fromkeys(candidates) if m not in terms])
        except CSModelsError:
            return True
        if test is not None and test.pvalue < _OUTCOME_REJECTED:
            return True
        change = unweighted.function.coefficients - coefficients
        return moves(problem, coefficients, change, 2.5 * self.se)
