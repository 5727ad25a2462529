"""One fit: a correction, then a covariance."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from csmodels.core.arrays import Array
from csmodels.core.covariance import Linearisation
from csmodels.core.nodes import MonteCarlo, Quadrature
from csmodels.core.stack import Equations, Stack
from csmodels.errors import NoSolutionError
from csmodels.estimation.bootstrap import Replicates, bootstrap
from csmodels.estimation.calibration import Calibration
from csmodels.estimation.outcome import OUTCOME
from csmodels.estimation.problem import Problem
from csmodels.estimation.simex import Simex
from csmodels.estimation.solve import Controls, Solution, solve
from csmodels.estimation.uncertainty import Estimates, Tabulated, from_influence, from_replicates

COV_TYPES = ("sandwich", "bias-corrected", "jackknife", "bootstrap")
CORRECTIONS = ("corrected-score", "naive", "regression-calibration", "simex")


@dataclass(frozen=True, eq=False)
class Options:
    """The arguments of ``fit``. `start` is in working units; `seed` names the draws of error."""

    cov_type: str = "sandwich"
    method: str = "quadrature"
    correction: str = "corrected-score"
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
        is_random = self.method == "monte-carlo" and self.correction == "corrected-score"
        rule = MonteCarlo(self.n_draws, self.seed) if is_random else None
        return Controls(rule, self.start, self.maxiter, self.tol)


@dataclass(frozen=True, eq=False)
class Fit:
    """Coefficients are in working units.

    `influence` has a row for each coefficient, then for each estimated entry of the error
    covariance, and a column for each unit. A bootstrap has `replicates` instead, and a fit
    whose rows were removed has only `cov`. `doubts` are warnings that the data refute an
    assumption, and `remarks` are such findings that do no harm.
    """

    coefficients: Array
    score: str
    points: int
    ip_weights: Array | None
    nuisance: dict[str, float]
    influence: Array | None
    replicates: Replicates | None
    notes: tuple[str, ...]
    cov: Array | None = None
    doubts: tuple[str, ...] = ()
    remarks: tuple[str, ...] = ()

    def estimates(self, problem: Problem, cov_type: str) -> Estimates:
        if self.cov is not None:
            df = np.full(len(self.cov), problem.units.design_df)
            return Tabulated(self.coefficients, self.cov, df)
        if self.replicates is not None:
            return from_replicates(problem, self.coefficients, self.replicates.coefficients)
        assert self.influence is not None
        own = self.influence[: len(self.coefficients)]
        return from_influence(problem, cov_type, self.coefficients, own)


def as_analysed(problem: Problem, options: Options) -> Problem:
    return problem.without_error() if options.correction == "naive" else problem


def solve_with(problem: Problem, options: Options) -> tuple[Solution, Calibration | None]:
    """Solve the equations. For SIMEX these are the uncorrected ones that it starts from."""
    if problem.known_weights is not None:
        problem.known_weights.require_unchanged()
    if options.correction == "regression-calibration" and problem.error.variables:
        calibration = Calibration(problem, options.controls)
        return calibration.solution, calibration
    is_corrected = options.correction == "corrected-score"
    return solve(problem if is_corrected else problem.without_error(), options.controls), None


def _simex(problem: Problem, options: Options) -> Simex | None:
    if options.correction != "simex" or not problem.error.variables:
        return None
    return Simex(problem, options.controls, options.n_draws, options.seed)


def coefficients_only(problem: Problem, options: Options) -> Array:
    solution, simex = solve_with(problem, options)[0], _simex(problem, options)
    return solution.outcome.coefficients if simex is None else simex.coefficients(solution)


def fit(problem: Problem, options: Options) -> tuple[Fit, Solution]:
    problem = as_analysed(problem, options)
    (solution, calibration), simex = solve_with(problem, options), _simex(problem, options)
    outcome, notes = solution.outcome, list(solution.notes)
    coefficients, influence, replicates = outcome.coefficients, None, None
    if options.cov_type == "bootstrap":
        # Every replicate must estimate with the score that the fit itself chose.
        fixed = replace(problem, family=replace(problem.family, score=solution.score))
        refit = partial(coefficients_only, options=replace(options, start=coefficients))
        replicates = bootstrap(
            fixed, refit, options.n_boot, options.resample_seed, options.n_jobs, options.progress
        )
        coefficients = coefficients if simex is None else simex.coefficients(solution)
        if replicates.n_failed:
            notes.append(
                f"{replicates.n_failed} of {options.n_boot} bootstrap replicates failed and are "
                "left out, so the standard errors may be too small. The first failure: "
                f"{replicates.first_failure}"
            )
    elif simex is not None:
        coefficients, influence = simex.linearise(solution, options.cov_type)
    else:
        parts: list[Equations] = solution.parts if calibration is None else [calibration]
        influence = _influence(problem, parts, options.cov_type, notes)
    if influence is not None and not np.isfinite(influence.sum()):
        raise NoSolutionError(
            "The standard errors overflow. Rescale the outcome, and look for outlying values."
        )
    densities = [
        *([] if calibration is None else [calibration.model]),
        *outcome.weighting.densities,
    ]
    fitted = Fit(
        coefficients,
        solution.score,
        outcome.rule.points if isinstance(outcome.rule, Quadrature) and not outcome.is_exact else 0,
        outcome.weighting.corrected if problem.is_weighted else None,
        {name: value for density in densities for name, value in density.parameters().items()},
        influence,
        replicates,
        tuple(notes),
    )
    return fitted, solution


def _influence(problem: Problem, parts: list[Equations], cov_type: str, notes: list[str]) -> Array:
    keys = [OUTCOME, *problem.error.keys]
    with np.errstate(all="ignore"):
        stack = Stack(parts, problem.n_rows, problem.error.equations)
        linearisation = Linearisation(stack, problem.units)
        influence = linearisation.influence(cov_type, keys)
        if cov_type == "bias-corrected":
            to_user = problem.design.basis.to_user
            maps = to_user, to_user @ linearisation.inverse[stack.slices[OUTCOME]]
            inflated, plain = (
                np.diag(matrix @ (columns @ columns.T) @ matrix.T)
                for matrix, columns in zip(
                    maps, (influence[: len(to_user)], linearisation.scores), strict=True
                )
            )
            if np.any(inflated > 25 * plain):
                notes.append(
                    "Some bias-corrected standard errors are over five times the sandwich ones. "
                    "This correction depends on the origin of each design column, and overshoots "
                    "when columns are far from 0. Centre them, or use cov_type='jackknife'."
                )
    return influence
