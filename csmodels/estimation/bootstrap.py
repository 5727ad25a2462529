"""The bootstrap, as refits under resampling weights, so that nothing is parsed twice."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from joblib import Parallel, delayed
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from csmodels.core.arrays import Array
from csmodels.errors import CSModelsError, NoSolutionError
from csmodels.estimation.problem import Problem

_REPLICATES_PER_TASK = 20


@dataclass(frozen=True, eq=False)
class Replicates:
    """The coefficients of each replicate that had a solution. Its number names its resample."""

    seed: int
    numbers: Array
    coefficients: Array
    n_failed: int
    first_failure: str

    def problem(self, problem: Problem, number: int) -> Problem:
        return _resampled(problem, self.seed, number)


def _resampled(problem: Problem, seed: int, number: int) -> Problem:
    resampled = problem.resampled(problem.units.resample([seed, 0, 0, int(number)]))
    if not resampled.weights.any():
        raise NoSolutionError("It drew no cluster that has an analysed row.")
    cov = resampled.error.cov
    if not np.isfinite(cov).all() or np.any(np.linalg.eigvalsh(cov) < -1e-12):
        raise NoSolutionError("The resampled replicates give no valid error covariance.")
    return resampled


def _run(
    problem: Problem, fit: Callable[[Problem], Array], seed: int, numbers: range
) -> list[Array | str]:
    outcomes: list[Array | str] = []
    # Threads change the order of sums, and the result must not depend on the number of workers.
    with threadpool_limits(1):
        for number in numbers:
            try:
                outcomes.append(fit(_resampled(problem, seed, number)))
            except CSModelsError as error:
                outcomes.append(str(error))
    return outcomes


def bootstrap(
    problem: Problem,
    fit: Callable[[Problem], Array],
    n_boot: int,
    seed: int,
    n_jobs: int,
    progress: bool,
) -> Replicates:
    tasks = (
        delayed(_run)(problem, fit, seed, range(first, min(first + _REPLICATES_PER_TASK, n_boot)))
        for first in range(0, n_boot, _REPLICATES_PER_TASK)
    )
    outcomes: list[Array | str] = []
    with tqdm(total=n_boot, desc="Bootstrap", disable=not progress, leave=False) as bar:
        for done in Parallel(n_jobs=n_jobs, return_as="generator")(tasks):
            outcomes += done
            bar.update(len(done))
    failures = [outcome for outcome in outcomes if isinstance(outcome, str)]
    if len(failures) > n_boot / 2 or n_boot - len(failures) < 2:
        raise NoSolutionError(
            f"{len(failures)} of {n_boot} bootstrap replicates failed, too many to estimate a "
            "variance. If a level or the subset lies in few rows or clusters, merge or widen it. "
            f"Otherwise use cov_type='jackknife'. The first failure: {failures[0]}"
        )
    numbers = [number for number, outcome in enumerate(outcomes) if not isinstance(outcome, str)]
    coefficients = np.array([outcomes[number] for number in numbers])
    return Replicates(seed, np.array(numbers), coefficients, len(failures), "".join(failures[:1]))
