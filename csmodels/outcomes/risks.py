"""Standardised risks and restricted mean survival times, from Cox's model."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from csmodels.core.arrays import Array
from csmodels.errors import CSModelsError, NoSolutionError
from csmodels.estimands.estimand import RowValues, Settings
from csmodels.fitting.problem import Problem
from csmodels.outcomes.follow_up import require_correctable, require_followed, strata_under
from csmodels.outcomes.times import snapped
from csmodels.parts.cohort import Cohort

if TYPE_CHECKING:
    from csmodels.outcomes.cox import Cox

# A restricted mean takes each stratum's mean cumulative hazard in at most this many periods.
MOST_PERIODS = 100
MAX_HAZARDS = 2_000


class Risks:
    """1 − exp(−Λ e^η) by (setting, time, dose), or minus its integral up to each time.

    Each of `settings` pairs the values that it gives to everyone with the linear predictor under
    those. Only the rows in `members` are averaged over. The coefficients are β and then each
    stratum's Λ in each period, which `problem` stacks.
    """

    def __init__(
        self,
        cox: Cox,
        problem: Problem,
        settings: Settings,
        members: Array,
        times: Array,
        is_mean: bool,
    ) -> None:
        predictor = settings[0][1]
        times = snapped(times, np.concatenate([cox.times, cox.ends]))
        self._cox = cox
        self._predictors = [predictor for _, predictor in settings]
        strata = [strata_under(problem, given, members) for given, _ in settings]
        self._strata = strata
        self._used = np.unique([setting_strata[members] for setting_strata in strata])
        require_correctable(problem, cox, predictor.variables)
        self.findings = require_followed(problem, cox, self._used, times)
        periods = np.array([times, times])
        self._mix = np.eye(len(times))
        self._constant = 0 * times
        if is_mean:
            events = np.unique(cox.times[cox.times < times.max()])
            inner = events[:: -(-len(events) // MOST_PERIODS) or 1]
            edges = np.unique([0, *inner, *times]) if times.any() else np.zeros(2)
            periods = np.array([edges[:-1], edges[1:]])
            self._mix = -np.diff(edges) * (edges[1:] <= times[:, None])
            self._constant = times
        if periods.shape[1] * len(cox.ends) > MAX_HAZARDS:
            raise CSModelsError(
                f"This needs the hazard at {periods.shape[1]:,} times in each of {len(cox.ends):,} "
                f"strata, and the limit is {MAX_HAZARDS:,} in all. Use fewer times or strata."
            )
        self.problem = replace(problem, outcome=replace(cox, periods=periods))
        self.variables = predictor.variables
        self.size = len(settings) * predictor.size * len(times)
        self.width = len(settings) * (predictor.width + 4 * predictor.size * periods.shape[1])

    def _hazards(self, coefficients: Array) -> Array:
        return coefficients[self._cox.design.basis.size :].reshape(len(self._cox.ends), -1)

    def require_usable(self, coefficients: Array) -> None:
        if self._hazards(coefficients)[self._used].min() < 0:
            raise NoSolutionError(
                "The corrected cumulative hazard is negative, as too few events offset the "
                "correction's negative weights. Choose a later time, or merge strata."
            )

    def in_rows(self, cohort: Cohort, coefficients: Array, rows: slice) -> RowValues:
        hazards = self._hazards(coefficients)
        beta = coefficients[: self._cox.design.basis.size]
        by_setting = []
        for predictor, of_recorded in zip(self._predictors, self._strata, strict=True):
            eta = predictor.in_rows(cohort, beta, rows)
            strata = of_recorded[cohort.recorded(rows)]
            shift = -self._cox.levels(beta)[strata]
            if cohort.offset is not None:
                shift = shift + cohort.offset[rows]
            row_hazards = hazards[strata].T[:, None]
            relative = np.exp(eta.values + shift)
            survival = np.exp(-row_hazards * relative)
            values = np.tensordot(self._mix, 1 - survival, 1) + self._constant[:, None, None]
            values = values.reshape(-1, values.shape[-1])
            by_setting.append(
                _RiskValues(
                    values,
                    survival * relative,
                    eta,
                    row_hazards,
                    self._mix,
                    strata,
                    len(hazards),
                )
            )
        return by_setting[0] if len(by_setting) == 1 else _Stacked(by_setting)


class _Stacked(RowValues):
    """Several sets of values, one after another."""

    def __init__(self, parts: Sequence[RowValues]) -> None:
        self.values = np.vstack([part.values for part in parts])
        self._parts = parts

    def total_gradient(self, weights: Array) -> Array:
        return np.vstack([part.total_gradient(weights) for part in self._parts])

    def along(self, steps: Array) -> Array:
        return np.vstack([part.along(steps) for part in self._parts])


@dataclass
class _RiskValues(RowValues):
    """The risks in a block of rows, with what their derivatives need.

    `gradient` is the derivative of the risk in Λ, by (period, dose, row). `mix`, by (time, period),
    combines the periods' risks into the value at each time.
    """

    eta: RowValues
    hazards: Array
    mix: Array
    strata: Array
    n_strata: int

    def _in_eta(self) -> Array:
        return np.tensordot(self.mix, self.gradient * self.hazards, 1)

    def total_gradient(self, weights: Array) -> Array:
        in_beta = np.vstack(
            [self.eta.total_gradient(slopes * weights) for slopes in self._in_eta()]
        )
        by_stratum = (
            self.gradient @ (weights * (np.arange(self.n_strata)[:, None] == self.strata)).T
        )
        return np.hstack(
            [in_beta, np.einsum("qg,gds->qdsg", self.mix, by_stratum).reshape(len(in_beta), -1)]
        )

    def along(self, steps: Array) -> Array:
        size = len(steps) - self.n_strata * self.mix.shape[1]
        n = len(self.strata)
        hazard_steps = steps[size:].reshape(self.n_strata, -1, n)[self.strata, :, np.arange(n)].T
        changes = self._in_eta() * self.eta.along(steps[:size]) + np.tensordot(
            self.mix, self.gradient * hazard_steps[:, None], 1
        )
        return np.asarray(changes.reshape(-1, n))
