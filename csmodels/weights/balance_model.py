"""Balancing weights as a part of a model: their fit, their checks and their refusal."""

import bisect
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from csmodels.checks.context import SolvedContext
from csmodels.core.tilt import Quadratic
from csmodels.errors import Finding, NoSolutionError, listing
from csmodels.fitting.problem import Problem
from csmodels.parts.cohort import Cohort
from csmodels.parts.weight import DensityModel, QuadraticWeight, Weight
from csmodels.weights.balance_checks import unbalanced_squares
from csmodels.weights.discrete import TOO_MUCH_MISCLASSIFICATION
from csmodels.weights.entropy import Balanced, Entropy, UnbalancedError


@dataclass(frozen=True, eq=False)
class BalanceModel(DensityModel):
    degree: int = 1
    terms: Balanced | None = None
    cov_type: ClassVar[str] = "jackknife"

    @property
    def form(self) -> str:
        return f"balancing weights, degree {self.degree}"

    def _lacking(self, problem: Problem) -> list[str]:
        """Return the outcome formula's covariates that the Balance formula leaves out.

        Balance does not survive conditioning on a covariate that it left out.
        """
        balanced = (*problem.table.variables(self.design.basis.atoms), *problem.exposures)
        return [name for name in problem.adjusted if name not in balanced]

    def deconfounded(self, problem: Problem) -> tuple[str, ...]:
        return () if self._lacking(problem) else self.responses

    def remedy_for_confounding(self, problem: Problem, exposure: str, confounder: str) -> str:
        absent = self._lacking(problem) if exposure in self.responses else [exposure]
        return f"Add {listing(absent)} to the Balance formula."

    def checks(self, context: SolvedContext) -> Iterator[Finding]:
        if self.degree == 1:
            yield from unbalanced_squares(self, context)
        if context.spec.estimator.is_doubly_robust:
            yield Finding(
                "balance-not-doubly-robust",
                "Balance is not a propensity model, so double robustness is not proved for it. "
                "The estimate is consistent if the outcome model is right.",
                severity="note",
            )

    def fit(self, cohort: Cohort) -> Weight:
        assert self.terms is not None
        try:
            return Entropy(cohort, self, self.degree, self.terms)
        except UnbalancedError as error:
            raise NoSolutionError(f"{error} {self._obstacle(cohort, self.terms)}") from None

    def _obstacle(self, cohort: Cohort, terms: Balanced) -> str:
        """Say whether weights would exist with less error, and with how much."""

        def balances(percent: int) -> bool:
            try:
                Entropy(
                    replace(cohort, noise=cohort.noise.times(percent / 100)),
                    self,
                    self.degree,
                    terms,
                )
            except NoSolutionError:
                return False
            return True

        lower_degree = " Weights may exist at degree=1." if self.degree == 2 else ""
        noisy = cohort.noisy_in(terms.products)
        if not noisy or not balances(0):
            even = ", even with no error" if noisy else ""
            also = TOO_MUCH_MISCLASSIFICATION if cohort.has_negative_shares else ""
            return (
                f"The covariates leave too little overlap in the exposure{even}.{also} Merge rare "
                "levels, leave out the rows that no others resemble, or use "
                f"CSGFormula.{lower_degree}"
            )
        reached = bisect.bisect(range(1, 100), False, key=lambda percent: not balances(percent))
        reliability = ""
        if len(noisy) == 1:
            values = cohort.table.standardised(noisy[0])
            noise = cohort.noise.among(noisy)
            variance = cohort.mean((values - cohort.mean(values)) ** 2)
            share = reached / 100 * noise.average(cohort.sampling_weights).item() / variance
            reliability = f", which is a reliability of {np.ceil(1000 * (1 - share)) / 1000:g}"
        return (
            f"The obstacle is the error, and not the overlap: weights exist up to {reached}% of "
            f"the stated error variance{reliability}. Use CSGFormula, which needs no weights, or "
            f"fit with less error and follow the estimate with sensitivity().{lower_degree}"
        )


class Given(DensityModel):
    """Balancing weights need no density in their numerator, so this only records its terms."""

    def fit(self, cohort: Cohort) -> Weight:
        return _Neutral(cohort)


class _Neutral(QuadraticWeight):
    def log_weight(self, rows: slice) -> Quadratic:
        return Quadratic.constant(np.zeros(1), len(self.cohort.noise.variables))
