"""Standardised risks and restricted mean survival times, from Cox's model."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, cast

import numpy as np
from scipy import linalg, sparse

from csmodels.core.arrays import Array, stacked
from csmodels.errors import CSModelsError, NoSolutionError
from csmodels.estimands.estimand import RowValues, Settings, Timing
from csmodels.estimands.narrowed import Narrowed, directions_of
from csmodels.fitting.problem import Problem
from csmodels.fitting.solve import Solution
from csmodels.outcomes.follow_up import (
    require_correctable,
    require_followed,
    require_large_strata,
    strata_under,
)
from csmodels.outcomes.periods import Periods
from csmodels.outcomes.times import snapped
from csmodels.parts.cohort import Cohort

if TYPE_CHECKING:
    from csmodels.outcomes.cox import Cox

# A restricted mean takes each stratum's mean cumulative hazard in at most this many periods.
MOST_PERIODS = 100
# The most hazards that the stack holds. With more strata it holds combinations of them, which are
# found from the derivative of each estimate in each hazard.
MAX_HAZARDS = 2_000
MAX_DERIVATIVES = 10_000_000
_MANY_INFLUENCES = 15_000_000
MAX_INFLUENCES = 100_000_000


@dataclass(frozen=True)
class Cause:
    """One event's model in a block of rows.

    `relative` is e^η by (dose, row), and `hazards` is Λ by (period, dose or one for all, row).
    """

    eta: RowValues
    relative: Array
    hazards: Array


@dataclass(frozen=True)
class Slope:
    """The derivative of each period's piece of a risk, in one `cause`'s Λ `lag` periods earlier.

    `values` is indexed by (period from `lag` on, dose, row).
    """

    cause: int
    lag: int
    values: Array


def mixed(mix: Array | None, pieces: Array, lag: int = 0) -> Array:
    """Combine the pieces of the periods from `lag` on. With no mix, each time has its own."""
    return pieces if mix is None else np.tensordot(mix[:, lag:], pieces, 1)


class Risks:
    """1 − exp(−Λ e^η) by (setting, time, dose), or the time lived up to each time.

    Each of those is a `constant` plus a `mix`, by (time, period), of one piece for each period.
    Only the rows in `members` are averaged over. For each event in turn, the coefficients are β
    and then each stratum's Λ in each period, which `problem` stacks.
    """

    def __init__(
        self, cox: Cox, problem: Problem, settings: Settings, members: Array, timing: Timing
    ) -> None:
        assert timing.times is not None
        predictor = settings[0][1]
        self.models = [cox, *(cast("Cox", other.model) for other in problem.further_outcomes)]
        known = np.concatenate([cox.ends, *(model.times for model in self.models)])
        self.times = snapped(timing.times, known)
        self.since = -np.inf
        if timing.start is not None:
            self.since = float(snapped(np.array([timing.start]), known)[0])
        self.origin = max(self.since, 0.0)
        self.is_mean = timing.measure == "rmst"
        self._predictors = [predictor for _, predictor in settings]
        self._strata = [strata_under(problem, scenarios, members) for scenarios, _ in settings]
        distinct = {id(strata): strata for each in self._strata for strata in each}.values()
        self.used = np.unique([strata[members] for strata in distinct])
        require_correctable(problem, cox, predictor.variables)
        self.findings = require_large_strata(problem, cox)
        self.findings += require_followed(problem, cox, self.used, self.times, self.origin)
        edges, self.mix = self._periods()
        self.periods = Periods(edges, self.since)
        self._constant = (self.times - self.origin) * self.is_mean
        self.problem = self._stacking(problem, [self.periods] * len(self.models))
        self.variables = predictor.variables
        self.size = len(settings) * predictor.size * len(self.times)
        self._require_few_hazards()
        per_dose = 4 * len(self.models) ** 2 * edges.shape[1]
        self.width = len(settings) * (predictor.width + predictor.size * per_dose)

    def event_times(self, most: int) -> Array:
        """Return at most so many of the event times that matter, evenly spaced among them."""
        times = np.unique(np.concatenate([model.times for model in self.models]))
        times = times[(times > self.since) & (times < self.times.max())]
        return np.asarray(times[:: -(-len(times) // most) or 1])

    def _periods(self) -> tuple[Array, Array | None]:
        """Return the periods, by (start or end, period), and any mix."""
        times = self.times
        if not self.is_mean:
            return np.array([times, times]), None
        edges = np.unique([self.origin, *self.event_times(MOST_PERIODS), *times])
        edges = np.resize(edges, max(len(edges), 2))
        return np.array([edges[:-1], edges[1:]]), -np.diff(edges) * (edges[1:] <= times[:, None])

    @property
    def _n_hazards(self) -> int:
        return self.periods.size(self.models[0].n_strata) * len(self.models)

    def _require_few_hazards(self) -> None:
        most_stacked = min(MAX_HAZARDS, MAX_INFLUENCES // self.problem.recorded.n_rows)
        if self._n_hazards <= most_stacked:
            return
        n_strata = self.models[0].n_strata
        limit = f"{most_stacked:,} in all, for this many rows. Ask for fewer times at once."
        if self.is_worth_narrowing:
            if self.size <= MAX_HAZARDS and self.size * self._n_hazards <= MAX_DERIVATIVES:
                return
            most = min(MAX_DERIVATIVES // self._n_hazards, MAX_HAZARDS)
            limit = (
                f"then {most:,} estimates in one call, not {self.size:,}. Ask for fewer doses or "
                "times at once, or merge strata."
            )
        raise CSModelsError(
            f"This needs the hazard at {self._n_hazards // n_strata:,} times in each of "
            f"{n_strata:,} strata, and the limit is {limit}"
        )

    def _stacking(self, problem: Problem, periods: Sequence[Periods]) -> Problem:
        first, *others = (replace(m, periods=p) for m, p in zip(self.models, periods, strict=True))
        further = (
            replace(outcome, model=model, is_kept=True)
            for outcome, model in zip(problem.further_outcomes, others, strict=True)
        )
        return replace(problem, outcome=first, further_outcomes=tuple(further))

    @property
    def is_worth_narrowing(self) -> bool:
        n_hazards = self.periods.size(self.models[0].n_strata)
        n_influences = n_hazards * self.problem.cohort.n_rows
        # Each time needs a few directions of its own. Finding them takes a second pass over the
        # rows, which pays sooner if they replace very many hazards.
        per_time = n_hazards / len(self.times)
        is_large = n_influences > _MANY_INFLUENCES / (10 if per_time > 200 else 1)
        return per_time > 10 and (is_large or self._n_hazards > MAX_HAZARDS)

    def parameters(self, solution: Solution) -> Array:
        parts = []
        for model, function in zip(
            self.models, (solution.function, *solution.further), strict=True
        ):
            hazards = self.periods.hazards(
                model.times, model.strata, model.n_strata, function.baseline()
            )
            parts += [function.coefficients, hazards.ravel()]
        return np.concatenate(parts)

    def narrowed(self, base: Array, gradient: Array) -> tuple[Problem, Narrowed]:
        size = self.models[0].design.basis.size
        dense = gradient.toarray() if hasattr(gradient, "toarray") else gradient
        each = [directions_of(own[:, size:]) for own in np.hsplit(dense, len(self.models))]
        periods = [replace(self.periods, directions=directions) for directions in each]
        whole = linalg.block_diag(*(block for own in each for block in (np.eye(size), own)))
        return self._stacking(self.problem, periods), Narrowed(self, base, whole)

    def _by_cause(self, coefficients: Array) -> list[tuple[Array, Array]]:
        """Split the coefficients into each event's β, and its Λ by (stratum, period)."""
        cox = self.models[0]
        size = cox.design.basis.size
        return [
            (own[:size], own[size:].reshape(len(cox.ends), -1))
            for own in np.split(coefficients, len(self.models))
        ]

    def settle(self, coefficients: Array, baselines: Sequence[Array]) -> None:
        is_asked = self.is_mean | np.isin(self.periods.edges[1], self.times)
        if self._by_cause(coefficients)[0][1][self.used][:, is_asked].min() < 0:
            raise NoSolutionError(
                "The corrected cumulative hazard is negative, as too few events offset the "
                "correction's negative weights. Choose a later time, or merge strata."
            )

    def values(
        self, causes: Sequence[Cause], strata: Array
    ) -> tuple[Array, Callable[[], list[Slope]]]:
        """Return the mixed pieces by (time, dose, row), and a function for the pieces' slopes."""
        (cause,) = causes
        survival = np.exp(-cause.hazards * cause.relative)
        return mixed(self.mix, 1 - survival), lambda: [Slope(0, 0, survival * cause.relative)]

    def in_rows(self, cohort: Cohort, coefficients: Array, rows: slice) -> RowValues:
        cox = self.models[0]
        recorded = cohort.recorded(rows)
        offset = 0.0 if cohort.offset is None else cohort.offset[rows]
        by_setting = []
        for predictor, by_dose in zip(self._predictors, self._strata, strict=True):
            strata = np.array([of_recorded[recorded] for of_recorded in by_dose])
            causes = []
            for beta, hazards in self._by_cause(coefficients):
                eta = predictor.in_rows(cohort, beta, rows)
                relative = np.exp(eta.values + (offset - cox.levels(beta)[strata]))
                causes.append(Cause(eta, relative, hazards.T[:, strata]))
            values, slopes = self.values(causes, strata)
            values += self._constant[:, None, None]
            by_setting.append(_RiskValues(values, slopes, causes, self.mix, strata, len(cox.ends)))
        return by_setting[0] if len(by_setting) == 1 else _Stacked(by_setting)


class _Stacked(RowValues):
    """Several sets of values, one after another."""

    def __init__(self, parts: Sequence[RowValues]) -> None:
        self.values = np.vstack([part.values for part in parts])
        self._parts = parts

    def total_gradient(self, weights: Array) -> Array:
        return cast(Array, stacked([part.total_gradient(weights) for part in self._parts]))

    def along(self, steps: Array) -> Array:
        return np.vstack([part.along(steps) for part in self._parts])


class _RiskValues(RowValues):
    """The risks in a block of rows, whose `strata` are by (dose or one for all, row)."""

    def __init__(
        self,
        values: Array,
        slopes: Callable[[], list[Slope]],
        causes: Sequence[Cause],
        mix: Array | None,
        strata: Array,
        n_strata: int,
    ) -> None:
        self.values = values.reshape(-1, values.shape[-1])
        self._find_slopes = slopes
        self._causes = causes
        self._mix = mix
        self._strata = strata
        self._n_strata = n_strata

    @cached_property
    def _slopes(self) -> list[Slope]:
        return self._find_slopes()

    def _changes(self, cause: int, steps: Array) -> Array:
        """The change in the values by (time, dose, row), for `steps` in one cause's Λ."""
        changes = (
            mixed(self._mix, s.values * steps[: len(s.values)], s.lag)
            for s in self._slopes
            if s.cause == cause
        )
        return np.asarray(sum(changes))

    def _by_stratum(self, values: Array, weights: Array) -> Array:
        """Sum over rows, from (period, dose, row) to (period, dose, stratum)."""
        if self._n_strata == 1:
            return np.asarray((values @ weights)[..., None])
        n_periods, n_doses, n_rows = values.shape
        places = (np.arange(n_doses)[:, None] * self._n_strata + self._strata).ravel()
        adder = sparse.csr_matrix(
            (np.tile(weights, n_doses), places, np.arange(n_doses * n_rows + 1)),
            (n_doses * n_rows, n_doses * self._n_strata),
        )
        sums = values.reshape(n_periods, n_doses * n_rows) @ adder
        return np.asarray(sums.reshape(n_periods, n_doses, self._n_strata))

    def _in_beta(self, number: int, weights: Array) -> Array:
        cause = self._causes[number]
        # A rise in η raises every Λ in proportion.
        in_eta = self._changes(number, cause.hazards) * weights
        first = cause.eta.total_gradient(in_eta[0])
        if len(in_eta) <= first.shape[1] or not first.size:
            return np.vstack([first, *map(cause.eta.total_gradient, in_eta[1:])])
        units = np.eye(first.shape[1])[:, :, None] * np.ones(len(weights))
        columns = (np.einsum("tdn,dn->td", in_eta, cause.eta.along(unit)) for unit in units)
        return np.column_stack([column.ravel() for column in columns])

    def _in_hazards(self, number: int, weights: Array) -> Array:
        assert self._mix is not None
        n_times, n_periods = self._mix.shape
        shape = n_times, len(self._causes[0].relative), self._n_strata, n_periods
        gradient = np.zeros(shape)
        for slope in (slope for slope in self._slopes if slope.cause == number):
            sums = self._by_stratum(slope.values, weights)
            gradient[..., : len(sums)] += np.einsum("tp,pds->tdsp", self._mix[:, slope.lag :], sums)
        return gradient.reshape(len(self.values), -1)

    def total_gradient(self, weights: Array) -> Array:
        if self._mix is not None:
            finders = self._in_beta, self._in_hazards
            return np.hstack([f(j, weights) for j in range(len(self._causes)) for f in finders])
        # Each risk depends on the hazards at its own time alone.
        in_beta = self._in_beta(0, weights)
        sums = self._by_stratum(self._slopes[0].values, weights)
        n_times, n_doses, n_strata = sums.shape
        size = in_beta.shape[1]
        entries = np.hstack([in_beta, sums.reshape(-1, n_strata)])
        columns = np.empty(entries.shape, dtype=int)
        columns[:, :size] = np.arange(size)
        times = np.arange(n_times).repeat(n_doses)[:, None]
        columns[:, size:] = size + n_times * np.arange(n_strata) + times
        starts = np.arange(0, entries.size + 1, entries.shape[1])
        shape = len(entries), size + n_times * n_strata
        return cast(Array, sparse.csr_matrix((entries.ravel(), columns.ravel(), starts), shape))

    def along(self, steps: Array) -> Array:
        n_hazards = self._n_strata * len(self._causes[0].hazards)
        rows = np.arange(steps.shape[1])
        changes = np.zeros(self.values.shape)
        for number, own in enumerate(np.split(steps, len(self._causes))):
            cause = self._causes[number]
            by_stratum = own[-n_hazards:].reshape(self._n_strata, -1, len(rows))
            in_hazards = by_stratum[self._strata, :, rows].transpose(2, 0, 1)
            in_hazards = in_hazards + cause.hazards * cause.eta.along(own[:-n_hazards])
            changes += self._changes(number, in_hazards).reshape(changes.shape)
        return changes
