"""Cox's model: C applied to the equations of the profile likelihood (Nakamura 1992).

The total is a function of each row's C[w], C[w x], C[w e^η] and C[w e^η x]. A row's score is its
derivative in those, times them: the score residual. So, with the hazard held fixed, it also gives
the effect of anything that moves one row, and the engine treats it as it does any other score.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from csmodels.core.arrays import Array, join
from csmodels.core.links import LOG
from csmodels.core.moments import Function, Moments, Predictor
from csmodels.core.nodes import Rule
from csmodels.core.solver import DivergedError, minimise
from csmodels.core.stack import Block, Term
from csmodels.errors import Finding, NoSolutionError, listing
from csmodels.outcomes.risk_sets import EVENT, LAST, STRATUM, RiskSets
from csmodels.outcomes.scores import ExponentialScore
from csmodels.parts.gram import Gram
from csmodels.parts.outcome import OUTCOME
from csmodels.parts.score import PredictorScore
from csmodels.parts.weighting import Weighting
from csmodels.progress import tracked

if TYPE_CHECKING:
    from csmodels.outcomes.cox import Cox

HAZARDS = "cumulative hazards"
TREND = "trend"
# The value of ``score=`` that compares rows in pairs.
PAIRWISE = "exact"
# A corrected risk set is unreliable if its terms cancel to less than this share of their sizes.
LEAST_NET_SHARE = 0.1
SMALL_STRATUM = 25
FEWER_STRATA = (
    "Merge the strata, or put the variables that define them in the formula in place of strata()."
)
_ONE, _EXP = (ExponentialScore(LOG, "", (rate, 1, 0)) for rate in (0, 1))


class Profile:
    """The baseline hazard and the risk set's mean of x in each slot, at fixed coefficients.

    `totals` and `tied`, by (column, slot), sum s · C[w e^η x] over each risk set and over its tied
    events. `scale` is a function of time that multiplies each slot's events.
    """

    def __init__(self, sets: RiskSets, totals: Array, tied: Array, scale: Array | float) -> None:
        events = sets.events * scale
        over = sets.over_steps
        self.sets = sets
        self.totals = totals
        self.tied = tied
        self._events = events
        self.scale = scale
        self.hazard = events * over(1)
        self.exposure = sets.exposed(
            self.hazard[None], (events * over(1, 1))[None] if sets.has_ties else None
        )

    def _mixed(self, power: int, fractions: int = 0, times: Array | float = 1.0) -> Array:
        """Average (totals − f · tied) · f^`fractions` / size^`power` over each slot's steps.

        f is the fraction of the tied events that Efron's method has removed at that step. The
        result is multiplied by `times`.
        """
        averages = self.totals * (times * self.sets.over_steps(power, fractions))
        if self.sets.has_ties:
            averages -= self.tied * (times * self.sets.over_steps(power, fractions + 1))
        return averages

    @cached_property
    def means(self) -> Array:
        return self._mixed(1)

    def slopes(self) -> Array:
        """Minus the derivative of each slot's hazard in the coefficients."""
        return self._mixed(2, 0, self._events)

    @cached_property
    def mean_exposure(self) -> Callable[[slice], Array]:
        return self.sets.exposed(
            self.slopes(), self._mixed(2, 1, self._events) if self.sets.has_ties else None
        )

    def mean_products(self) -> Array:
        products = self.slopes() @ self.totals.T
        return (
            products - self._mixed(2, 1, self._events) @ self.tied.T
            if self.sets.has_ties
            else products
        )


class CoxScore(PredictorScore):
    functions: Sequence[Function] = _ONE, _EXP

    def __init__(self, model: Cox, weighting: Weighting, rule: Rule | None) -> None:
        self._model = model
        self.score = model.ties
        super().__init__(model.design, weighting, rule)
        self.advice = (
            " A corrected risk set can also sum to 0 or less when few people remain: try ending "
            "follow-up earlier, by censoring the longest times."
        )
        if self.cohort.n_rows // self.cohort.copies < SMALL_STRATUM * len(model.ends):
            self.advice = " This score also needs large risk sets: use score='exact'."
        if model.periods is not None:
            self.blocks[HAZARDS] = Block(model.periods.size(model.n_strata))
            self.width += 2 * self.blocks[HAZARDS].size
        if model.trend is not None:
            self.blocks[TREND] = Block(model.design.basis.size)

    def _place(self, weighting: Weighting, rule: Rule | None) -> None:
        super()._place(weighting, rule)
        self.width += 2 * self.expansion.size + 2 * sum(b.size for b in self.blocks.values())

    def predictor(self, coefficients: Array, rows: slice) -> Predictor:
        predictor = super().predictor(coefficients, rows)
        if self._model.anchors is not None:
            levels = self._model.levels(coefficients)
            predictor.by_shape[0] -= levels[self.cohort.outcome[STRATUM, rows]]
        return predictor

    def _sweep(
        self, coefficients: Array, scale: Array | float = 1.0
    ) -> tuple[float, Array, Array, Profile]:
        """Return the loss, the score and the information, with the hazard that they profile out."""
        cohort = self.cohort
        expansion = self.expansion
        size = len(self._model.times)
        outcome = cohort.outcome
        blocks = list(cohort.blocks(self.width))
        weights = []
        event_terms = []
        pairs = []
        for rows in tracked(blocks, len(blocks)):
            (one, risk), factor = self.moments(coefficients, rows, (_ONE, _EXP))
            event_terms.append(one.value * (factor * outcome[EVENT, rows]))
            pairs.append(
                np.broadcast_to(
                    risk.curvature() * factor, (len(event_terms[-1]), *event_terms[-1].shape)
                )
            )
            weights.append(event_terms[-1][0])
        events = np.bincount(outcome[LAST], join(weights), size + 1)[1:]
        risks = join([pair[0, 0] for pair in pairs])
        sets = RiskSets(outcome, self._model.strata, risks, events, self._steps())
        columns = np.empty((expansion.size, cohort.n_rows))
        partial_profile = Profile(sets, np.zeros(0), np.zeros(0), scale)
        by_slot = np.broadcast_to(scale, size)
        information = np.zeros((expansion.size,) * 2)
        score, observed = np.zeros((2, expansion.size))
        for rows, events_here, pair in zip(blocks, event_terms, pairs, strict=True):
            columns[:, rows] = expansion.columns(pair[0], rows)
            exposure = partial_profile.exposure(rows)[0]
            events_here = events_here * by_slot[outcome[LAST, rows] - 1]
            total, products = expansion.sums(
                events_here - pair[0] * exposure, pair * exposure, rows
            )
            score = score + total
            information = information + products
            if not cohort.noise.variables:
                observed += expansion.columns(events_here, rows).sum(axis=1)
        profile = Profile(sets, *sets.summed(columns), scale)
        del columns
        # Without error, the equations are minus the gradient of this loss.
        loss = sets.log_sizes() - float(coefficients @ observed) if sets.sizes.min() > 0 else np.nan
        loss += float(events @ self._model.levels(coefficients)[self._model.strata])
        information = information - profile.mean_products()
        return loss, score, information * (np.nan if np.isnan(loss) else 1.0), profile

    def _steps(self) -> Array:
        """Count each slot's events, without those that a bootstrap did not draw."""
        cohort = self.cohort
        size = len(self._model.times)
        _, last, _, event = cohort.outcome[:, :: cohort.copies]
        if len(cohort.sampling_weights) > 1:
            event = event * (
                np.abs(cohort.sampling_weights.reshape(-1, cohort.copies).sum(axis=1)) > 1e-12
            )
        counts = np.bincount(last[event > 0] - 1, minlength=size)
        return counts if self._model.ties == "efron" else np.minimum(counts, 1)

    def totals(self, coefficients: Array) -> tuple[Array, Array]:
        return self._sweep(coefficients)[1:3]

    def uncorrected(self, gram: Gram, maxiter: int, step: int = 1) -> Array:
        cohort = self.cohort
        design = self.design
        start = np.zeros(self.design.basis.size)
        plain = self._plain(step)
        first = plain._sweep(start)[:3]
        values, vectors = np.linalg.eigh(gram.whitener.T @ first[2] @ gram.whitener)
        if not values[0] > 1e-11 * plain.cohort.total_weight * self._model.n_events / cohort.n_rows:
            raise NoSolutionError(
                f"In {design.formula!r}, no {self._model.set_name} has any variation in "
                f"{listing(design.columns_along(gram.whitener @ vectors[:, 0]))}, so there is no "
                "coefficient. Remove that term, or the strata that it follows. It may still "
                "modify an effect, as in A + A:V."
            )
        # Steps are measured within risk sets, as the strata may differ by any amount.
        per_event = values / plain.cohort.mean(plain.cohort.response) / plain.cohort.total_weight
        whitener = gram.whitener @ vectors / np.sqrt(per_event)
        try:
            return minimise(
                lambda at: first if at is start else plain._sweep(at)[:3],
                start,
                whitener,
                maxiter,
                1e-3,
            )
        except DivergedError as error:
            raise NoSolutionError(
                f"{design.formula!r} has no finite estimate even without correction. This is "
                f"separation: {listing(design.columns_along(error.direction))} order the events "
                "perfectly, or a group has none. Merge rare levels, or remove those terms."
            ) from None

    def settle(self, coefficients: Array) -> None:
        """Fix the hazard here. It stays fixed when the rows are moved to take derivatives."""
        model = self._model
        self.coefficients = coefficients
        *_, information, self.profile = self._sweep(coefficients)
        self._sums = [(OUTCOME, OUTCOME, information)]
        self._profiles = {OUTCOME: self.profile}
        self._hazards = np.zeros(0)
        if model.trend is not None:
            *_, information, self._profiles[TREND] = self._sweep(coefficients, model.trend)
            self._sums += [(TREND, OUTCOME, information), (TREND, TREND, np.eye(len(information)))]
        if model.periods is not None:
            sets = self.profile.sets
            shares = model.periods.shares(model.times, model.strata, model.n_strata)
            self._hazards = shares @ self.profile.hazard
            self._per_event = shares * sets.over_steps(1)
            self._sums += [
                (HAZARDS, OUTCOME, shares @ self.profile.slopes().T),
                (HAZARDS, HAZARDS, np.eye(len(shares))),
            ]
            tied = shares * (sets.events * sets.over_steps(2, 1)) if sets.has_ties else None
            # In place, as these are the largest arrays of the fit.
            shares *= sets.events * sets.over_steps(2)
            self._falls = sets.exposed(shares, tied)

    @property
    def values(self) -> Array:
        return np.append(self.coefficients, self._hazards)

    def baseline(self) -> Array:
        return np.asarray(self.profile.hazard)

    def scores(self, rows: slice, by_shape: list[Array]) -> dict[str, Array]:
        _, last, _, event = self.cohort.outcome[:, rows]
        events = by_shape[0] * event
        risk = by_shape[1]
        scores = {}
        for key, profile in self._profiles.items():
            scaled_events = events * np.broadcast_to(profile.scale, profile.sets.size)[last - 1]
            scores[key] = self.expansion.columns(
                scaled_events - risk * profile.exposure(rows), rows
            )
            means_at_exit = profile.means.take(last - 1, axis=1)
            scores[key] += risk[0] * profile.mean_exposure(rows) - scaled_events[0] * means_at_exit
        if len(self._hazards):
            per_event = self._per_event.take(last - 1, axis=1)
            scores[HAZARDS] = events[0] * per_event - risk[0] * self._falls(rows)
        return scores

    def own_sums(
        self, rows: slice, moments: list[Moments], weights: Array
    ) -> list[tuple[str, str, Array]]:
        return self._sums if rows.start == 0 else []

    def own_terms(self, rows: slice, moments: list[Moments], weights: Array) -> Iterator[Term]:
        """A row's leverage: its hazard times (x − m)(x − m)', about its risk sets' mean m."""
        exposure = self.profile.exposure(rows)[0]
        return self._centred_terms(rows, moments[1].curvature() * (weights * exposure))

    def _risk_set_means(self, rows: slice) -> Array:
        exposure = self.profile.exposure(rows)[0]
        return np.asarray(self.profile.mean_exposure(rows) / np.where(exposure == 0, 1.0, exposure))

    def _centred_terms(self, rows: slice, pairs: Array) -> Iterator[Term]:
        """(x − m)(x − m)', with `pairs` standing in for the products of the design's shapes."""
        expansion = self.expansion
        means = self._risk_set_means(rows)
        for shape, part, left in expansion.static_by_shape(rows):
            yield Term(
                OUTCOME,
                left,
                OUTCOME,
                expansion.columns(pairs[shape], rows) - pairs[shape, 0] * means,
                part,
            )
        yield Term(OUTCOME, means, OUTCOME, pairs[0, 0] * means - expansion.columns(pairs[0], rows))

    def risks(self) -> Array:
        """Each row's s · C[w e^η]."""
        by_block = (
            self.moments(self.coefficients, rows, [_EXP]) for rows in self.cohort.blocks(self.width)
        )
        return join([moments[0].value[0] * weights for moments, weights in by_block])

    def concentration(self) -> float:
        """One over the risk sets' effective size, averaged over the events."""
        cohort = self.cohort
        sets = self.profile.sets
        risks = np.abs(self.risks().reshape(-1, cohort.copies).sum(axis=1))
        totals, squares = sets.summed(cohort.spread(np.array([risks, risks**2])) / cohort.copies)[0]
        is_used = sets.events != 0
        return float(
            np.average(squares[is_used] / totals[is_used] ** 2, 0, np.abs(sets.events[is_used]))
        )

    def outcomes(self) -> tuple[Array, Array]:
        cohort = self.cohort
        observed = cohort.sampling_weights * self.weighting.corrected * cohort.outcome[EVENT]
        return observed, self.risks() * self.profile.exposure(slice(0, cohort.n_rows))[0]

    def _residuals_per_event(self) -> Array:
        totals = np.zeros((self.expansion.size, self.profile.sets.size + 1))
        for rows in self.cohort.blocks(self.width):
            (one,), weights = self.moments(self.coefficients, rows, [_ONE])
            _, last, _, event = self.cohort.outcome[:, rows]
            np.add.at(totals.T, last, self.expansion.columns(one.value * (weights * event), rows).T)
        return np.asarray(totals[:, 1:] / self.profile.sets.events - self.profile.means)

    def schoenfeld(self) -> Array:
        """Each slot's corrected residual per event, scaled to estimate the coefficients then."""
        steps = np.linalg.solve(self._sums[0][2], self._residuals_per_event())
        # In place, as a fit's memory peaks here.
        steps *= self.profile.sets.events.sum()
        steps += self.coefficients[:, None]
        return np.asarray(steps)

    def findings(self) -> list[Finding]:
        is_positive = (
            self.is_exact and not self.cohort.has_negative_shares and not self.rule.is_random
        )
        if is_positive:
            return []
        sets = self.profile.sets
        sizes = sets.summed(np.abs(self.risks())[None])[0][0]
        weak = (sets.totals < LEAST_NET_SHARE * sizes) & (sets.events != 0)
        if not weak.any():
            return []
        return [
            Finding(
                "risk-set-near-zero",
                f"The corrected risk set at time {self._model.times[weak].min():.4g} sums to "
                "nearly 0, so a few late events may sway the fit.",
                "Censor follow-up before then, and compare.",
            )
        ]
