"""One fit: a correction, then a covariance."""

from __future__ import annotations

import contextlib
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import linalg

from csmodels.core.arrays import Array
from csmodels.core.estimates import Estimates, Tabulated, from_influence, from_replicates, widened
from csmodels.core.units import SamplingUnits
from csmodels.errors import CSModelsError, Finding, NoSolutionError
from csmodels.fitting.bootstrap import BootstrapDraws, bootstrap
from csmodels.fitting.correction import Correction
from csmodels.fitting.problem import Problem
from csmodels.fitting.published import effects
from csmodels.fitting.solve import Controls, Solution
from csmodels.fitting.solved import Solved
from csmodels.parts.gram import TooMuchError

COV_TYPES = ("sandwich", "bias-corrected", "jackknife", "bootstrap")


@dataclass(frozen=True, eq=False)
class Options:
    """The arguments of ``fit``. `start` is in working units; `seed` names the draws of error."""

    correction: Correction
    cov_type: str = "sandwich"
    method: str = "quadrature"
    n_draws: int = 100
    n_boot: int = 1000
    seed: int = 0
    resample_seed: int = 0
    start: Array | None = None
    maxiter: int = 100
    tol: float = 1e-9
    n_jobs: int = 1
    progress: bool = True

    @property
    def controls(self) -> Controls:
        return Controls(None, self.start, self.maxiter, self.tol)


@dataclass(frozen=True, eq=False)
class Fit:
    """The numbers that a fit produces. Coefficients are in working units.

    `influence` has a row for each coefficient, then for each estimated parameter of the
    measurement, and a column for each unit. A bootstrap has `bootstrap_draws` instead, and a fit
    whose rows were removed has only `cov`. `findings` arose in solving, and `checked` in
    testing the model's assumptions. `baselines` are the steps of each baseline hazard, if there are
    several. `published` has the effect on the coefficients of one standard error of each published
    value.
    """

    coefficients: Array
    score: str
    points: int
    ip_weights: Array | None
    nuisance: dict[str, float]
    influence: Array | None
    bootstrap_draws: BootstrapDraws | None
    findings: tuple[Finding, ...]
    cov: Array | None = None
    checked: tuple[Finding, ...] = ()
    baselines: tuple[Array, ...] = ()
    published: Array | None = None

    def estimates(self, units: SamplingUnits, cov_type: str) -> Estimates:
        if self.bootstrap_draws is not None:
            return from_replicates(units, self.coefficients, self.bootstrap_draws.coefficients)
        return widened(self._from_sampling(units, cov_type), self.published)

    def _from_sampling(self, units: SamplingUnits, cov_type: str) -> Estimates:
        if self.cov is not None:
            return Tabulated(self.coefficients, self.cov, units.design_df)
        assert self.influence is not None
        on_coefficients = self.influence[: len(self.coefficients)]
        return from_influence(units, cov_type, self.coefficients, on_coefficients)

    def without_rows(self, units: SamplingUnits, cov_type: str) -> Fit:
        if self.influence is None or cov_type == "jackknife":
            return replace(self, ip_weights=None)
        cov = self._from_sampling(units, cov_type).cov()
        return replace(self, ip_weights=None, influence=None, cov=cov)


def correct(problem: Problem, options: Options) -> Solved:
    correction = options.correction
    if unsuited := correction.unsuited(problem):
        raise CSModelsError(
            f"correction={correction.name!r} is not available with {unsuited[0]}, {unsuited[1]}"
        )
    try:
        analysed = correction.as_analysed(problem)
        for step in problem.measurement:
            step.require_usable(analysed.cohort)
        return correction.solved(analysed, options)
    except TooMuchError as error:
        explanations = (step.explanation(error) for step in problem.measurement)
        raise NoSolutionError(next(filter(None, explanations), str(error))) from None


def _coefficients(problem: Problem, options: Options) -> Array:
    return correct(problem, options).coefficients()


def fit(problem: Problem, options: Options) -> tuple[Fit, Solution]:
    solved = correct(problem, options)
    solution = solved.solution
    function = solution.function
    findings = list(solution.findings)
    influence = None
    bootstrap_draws = None
    refit = partial(_coefficients, options=replace(options, start=function.coefficients))
    published = None
    if solved.problem.published:
        fixed = solution.with_scores_fixed(solved.problem)
        published = effects(fixed, lambda moved, _: refit(moved))
    if options.cov_type == "bootstrap":
        bootstrap_draws = bootstrap(
            solution.with_scores_fixed(solved.problem),
            refit,
            options.n_boot,
            options.resample_seed,
            options.n_jobs,
        )
        coefficients = solved.coefficients()
        if bootstrap_draws.n_failed:
            findings.append(
                Finding(
                    "bootstrap-failures",
                    f"{bootstrap_draws.n_failed} of {options.n_boot} bootstrap replicates failed "
                    "and are left out, so the standard errors may be too small.",
                    f"The first failure: {bootstrap_draws.first_failure}",
                )
            )
    else:
        with np.errstate(all="ignore"):
            coefficients, influence = solved.linearised(options.cov_type, findings)
        if not np.isfinite(influence.sum()):
            raise NoSolutionError(
                "The standard errors overflow. Rescale the outcome, and look for outlying values."
            )
    quadrature = function.rule.quadrature
    points = 0 if quadrature is None or function.is_exact else quadrature.points
    ip_weights = None
    if problem.weight_models:
        ip_weights = solution.cohort.collapsed(solution.weighting.corrected)
    nuisance = {
        name: float(value)
        for block in solved.nuisance()
        for name, value in zip(block.names, block.values, strict=True)
    }
    fitted = Fit(
        coefficients,
        function.score,
        points,
        ip_weights,
        nuisance,
        influence,
        bootstrap_draws,
        tuple(findings),
        baselines=solution.baselines if solution.further else (),
        published=published,
    )
    return fitted, solution


def nuisance_errors(problem: Problem, options: Options, fitted: Fit) -> Array:
    """Return the standard errors of `fitted.nuisance`, from the same kind of covariance."""
    options = replace(options, start=fitted.coefficients)
    solved = correct(problem, options)
    problem = solved.problem
    named = solved.nuisance()
    if not named:
        return np.zeros(0)
    values = np.array(list(fitted.nuisance.values()))
    units = problem.recorded.units

    def refitted(other: Problem) -> Array:
        return np.concatenate([block.values for block in correct(other, options).nuisance()])

    if fitted.bootstrap_draws is not None:
        drawn = []
        for resampled in fitted.bootstrap_draws.problems(problem):
            with contextlib.suppress(NoSolutionError):
                drawn.append(refitted(resampled))
        return from_replicates(units, values, np.array(drawn)).se
    linearisation = problem.linearisation(solved.equations, solved.base)
    influence = linearisation.influence(options.cov_type, [block.key for block in named])
    influence = linalg.block_diag(*(block.to_user for block in named)) @ influence
    estimates = from_influence(units, options.cov_type, values, influence)
    return widened(estimates, effects(problem, lambda moved, _: refitted(moved))).se
