"""Standardised risks and restricted mean survival times, from Cox's model."""

from dataclasses import dataclass, replace

import numpy as np

from csmodels.core.arrays import Array
from csmodels.errors import CSModelsError, listing
from csmodels.estimands.average import Estimand, RowValues
from csmodels.fitting.problem import Problem
from csmodels.measurement.cohort import Cohort
from csmodels.outcomes.cox import Cox
from csmodels.outcomes.risk_sets import STRATUM

# A restricted mean takes each stratum's mean cumulative hazard in at most this many periods.
MOST_PERIODS = 100
MAX_HAZARDS = 2_000


class Risks:
    """1 − exp(−Λ e^η) at each dose, for each time in turn, or minus its integral up to then.

    Its coefficients are β and then each stratum's Λ in each of `periods`, which `problem` stacks.
    """

    def __init__(self, problem: Problem, predictor: Estimand, times: Array, is_mean: bool) -> None:
        cox = problem.outcome
        assert isinstance(cox, Cox)
        _require_defined(problem, cox, predictor, times)
        periods, self._mix, self._constant = np.array([times, times]), np.eye(len(times)), 0 * times
        if is_mean:
            events = np.unique(cox.times[cox.times < times.max()])
            inner = events[:: -(-len(events) // MOST_PERIODS) or 1]
            edges = np.unique([0, *inner, *times])
            periods = np.array([edges[:-1], edges[1:]])
            self._mix, self._constant = -np.diff(edges) * (edges[1:] <= times[:, None]), times
        if periods.shape[1] * len(cox.ends) > MAX_HAZARDS:
            raise CSModelsError(
                f"This needs the hazard at {periods.shape[1]:,} times in each of {len(cox.ends):,} "
                f"strata, and the limit is {MAX_HAZARDS:,} in all. Use fewer times or strata."
            )
        self.problem = replace(problem, outcome=replace(cox, periods=periods))
        self._predictor, self.variables, self.size = (
            predictor,
            predictor.variables,
            predictor.size * len(times),
        )
        self.width = predictor.width + 4 * predictor.size * periods.shape[1]

    def in_rows(self, cohort: Cohort, coefficients: Array, rows: slice) -> RowValues:
        size, strata = self.problem.design.basis.size, cohort.outcome[STRATUM, rows]
        eta = self._predictor.in_rows(cohort, coefficients[:size], rows)
        hazards = coefficients[size:].reshape(-1, self._mix.shape[1])
        own, relative = hazards[strata].T[:, None], np.exp(eta.values)
        survival = np.exp(-own * relative)
        values = np.tensordot(self._mix, 1 - survival, 1) + self._constant[:, None, None]
        return _RiskValues(
            values.reshape(self.size, -1),
            survival * relative,
            eta,
            own,
            self._mix,
            strata,
            len(hazards),
        )


@dataclass
class _RiskValues(RowValues):
    """`gradient` is that of the risk in Λ, by (period, dose, row)."""

    eta: RowValues
    hazards: Array
    mix: Array
    strata: Array
    n_strata: int

    def _in_eta(self) -> Array:
        return np.tensordot(self.mix, self.gradient * self.hazards, 1)

    def total_gradient(self, weights: Array) -> Array:
        in_beta = np.vstack([self.eta.total_gradient(own * weights) for own in self._in_eta()])
        by_stratum = (
            self.gradient @ (weights * (np.arange(self.n_strata)[:, None] == self.strata)).T
        )
        return np.hstack(
            [in_beta, np.einsum("qg,gds->qdsg", self.mix, by_stratum).reshape(len(in_beta), -1)]
        )

    def along(self, steps: Array) -> Array:
        size, n = len(steps) - self.n_strata * self.mix.shape[1], len(self.strata)
        own = steps[size:].reshape(self.n_strata, -1, n)[self.strata, :, np.arange(n)].T
        found = self._in_eta() * self.eta.along(steps[:size]) + np.tensordot(
            self.mix, self.gradient * own[:, None], 1
        )
        return np.asarray(found.reshape(-1, n))


def _require_defined(problem: Problem, cox: Cox, predictor: Estimand, times: Array) -> None:
    instead = "Hazard ratios are still right: see the coefficients, or pass measure='hazard'."
    if cox.is_split:
        raise CSModelsError(
            "Risks are not available when people have several rows, as their covariates may "
            f"change over time. {instead}"
        )
    if noisy := [name for name in problem.noisy if name in predictor.variables]:
        raise CSModelsError(
            f"A risk cannot be standardised over the mismeasured confounder {listing(noisy)}, "
            f"because it grows too fast to be corrected. {instead} For risks, use CSIPW."
        )
    if times.max() > cox.ends.min():
        raise CSModelsError(
            f"time={times.max():g} is past the end of "
            f"follow-up{' in some stratum' * (len(cox.ends) > 1)}, which is {cox.ends.min():g}. "
            "Choose an earlier time."
        )
