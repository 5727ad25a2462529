"""The bootstrap, as refits under resampling weights, so that nothing is parsed twice."""

import itertools
import os
from collections.abc import Callable, Collection, Iterator
from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

from csmodels.core.arrays import Array
from csmodels.core.nodes import uniforms
from csmodels.errors import CSModelsError, NoSolutionError
from csmodels.fitting.problem import Problem
from csmodels.parallel import each
from csmodels.parts.published import Values
from csmodels.progress import tracked

_REPLICATES_PER_TASK = 20


@dataclass(frozen=True, eq=False)
class BootstrapDraws:
    """The coefficients of each bootstrap replicate that had a solution, by (replicate, parameter).

    `seed` and a replicate's entry in `numbers` are enough to draw its resample again.
    """

    seed: int
    numbers: Array
    coefficients: Array
    n_failed: int
    first_failure: str

    def problems(self, problem: Problem) -> Iterator[Problem]:
        drawn = tracked(_draws(problem, self.seed, self.numbers), len(self.numbers), "Bootstrap")
        return itertools.starmap(problem.resampled, drawn)


def _draws(problem: Problem, seed: int, numbers: Collection[int]) -> Iterator[tuple[Array, Values]]:
    """Yield how much each row counts in each replicate, and what each published value is."""
    uses = problem.published
    resamples = problem.recorded.units.resamples([seed, 0, 0, int(number)] for number in numbers)
    for number, counts in zip(numbers, resamples, strict=True):
        chances = uniforms([seed, 0, 1, int(number)], len(uses)) if uses else ()
        yield counts, {use.published: use.drawn(u) for use, u in zip(uses, chances, strict=True)}


def _run(
    problem: Problem, fit: Callable[[Problem], Array], seed: int, parent: int, numbers: range
) -> list[Array | str]:
    """Fit some replicates. Each gives its coefficients, or the message of its failure."""
    outcomes: list[Array | str] = []
    # Workers must not compete for cores. The limit applies to a whole process, so it is not set
    # in the user's own.
    with nullcontext() if os.getpid() == parent else threadpool_limits(1):
        for drawn in _draws(problem, seed, numbers):
            try:
                outcomes.append(fit(problem.resampled(*drawn)))
            except CSModelsError as error:
                outcomes.append(str(error))
    return outcomes


def bootstrap(
    problem: Problem,
    fit: Callable[[Problem], Array],
    n_boot: int,
    seed: int,
    n_jobs: int,
) -> BootstrapDraws:
    size = _REPLICATES_PER_TASK
    tasks = [range(n_boot)[first : first + size] for first in range(0, n_boot, size)]
    done = itertools.chain.from_iterable(
        each(partial(_run, problem, fit, seed, os.getpid()), tasks, n_jobs)
    )
    outcomes = list(tracked(done, n_boot, "Bootstrap", is_immediate=n_jobs != 1))
    failures = [outcome for outcome in outcomes if isinstance(outcome, str)]
    if len(failures) > n_boot / 2 or n_boot - len(failures) < 2:
        raise NoSolutionError(
            f"{len(failures)} of {n_boot} bootstrap replicates failed, too many to estimate a "
            "variance. If a level or the subset lies in few rows or clusters, merge or widen it. "
            f"Otherwise use cov_type='jackknife'. The first failure: {failures[0]}"
        )
    numbers = [number for number, outcome in enumerate(outcomes) if not isinstance(outcome, str)]
    coefficients = np.array([outcomes[number] for number in numbers])
    first_failure = failures[0] if failures else ""
    return BootstrapDraws(seed, np.array(numbers), coefficients, len(failures), first_failure)
