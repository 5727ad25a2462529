"""A score for Cox's model that compares rows in pairs, and so suits risk sets of any size.

    Σ events i   (1 / N)  Σ j at risk, with no event then   C[ (xᵢ − xⱼ) · exp((ηⱼ − ηᵢ) / 2) ]

N is the size of the risk set. No corrected sum is divided by, so there is no bias to shrink. Each
term is a product of i's C[e^(−η/2)] and j's C[e^(η/2)], one of them with x, so running sums serve.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, cast

import numpy as np

from csmodels.core.arrays import Array
from csmodels.core.evidence import MATERIAL
from csmodels.core.links import LOG
from csmodels.core.moments import Moments
from csmodels.core.nodes import Rule
from csmodels.core.stack import Contribution, Detail, Term
from csmodels.errors import Finding
from csmodels.outcomes.cox_score import HAZARDS, PAIRWISE, TREND, CoxScore
from csmodels.outcomes.risk_sets import EVENT, LAST, RiskSets
from csmodels.outcomes.scores import ExponentialScore
from csmodels.parts.outcome import OUTCOME, EstimatingFunction
from csmodels.parts.weighting import Weighting

if TYPE_CHECKING:
    from csmodels.outcomes.cox import Cox

_HALVES = tuple(ExponentialScore(LOG, "", (rate, 1, 0)) for rate in (-0.5, 0.5))
# The usual score is more precise, and is used if its likely bias is below this many standard
# errors.
_HARMLESS_BIAS = 0.15
# Under the model, the two scores seldom differ by more standard errors than this.
_GAP_BY_CHANCE = 1.2


class _Pairs:
    """The sums in each slot, by (1 and then each column, slot).

    `cases` sums s · C[w e^(−η/2) (1, x)] over its events, and `controls` sums s · C[w e^(η/2) (1,
    x)] over the others at risk. Each slot counts `scale` times.
    """

    def __init__(self, sets: RiskSets, cases: Array, controls: Array, scale: Array | float) -> None:
        has_rows = np.abs(sets.totals) > 1e-9
        per_row = np.divide(scale, sets.totals, out=np.zeros(sets.size), where=has_rows)
        self.by_slot = (cases[1:] * controls[0] - cases[0] * controls[1:]) * per_row
        self.crossed = (cases[1:] * per_row) @ controls[1:].T
        self._controls = controls * per_row
        # A row is no control in the slot of its own event.
        self.cases_met = sets.exposed(cases * per_row, cases * per_row)
        # Each row also adds to N.
        self.dilution = sets.exposed(self.by_slot / np.where(has_rows, sets.totals, 1), None)

    def controls_met(self, outcome: Array) -> Array:
        return np.asarray(self._controls.take(outcome[LAST] - 1, axis=1) * outcome[EVENT])


class PairwiseScore(CoxScore):
    """It keeps Cox's usual baseline hazard, for risks and diagnostics."""

    functions = (*CoxScore.functions, *_HALVES)

    def __init__(self, model: Cox, weighting: Weighting, rule: Rule | None) -> None:
        super().__init__(model, weighting, rule)
        self.score = PAIRWISE
        self.advice = ""

    def _paired(self, coefficients: Array, scale: Array | float = 1.0) -> tuple[_Pairs, Array]:
        """Return the slots' sums, and the information."""
        cohort = self.cohort
        expansion = self.expansion
        outcome = cohort.outcome
        blocks = list(cohort.blocks(self.width))
        by_row = np.empty((2, 1 + expansion.size, cohort.n_rows))
        curvatures = []
        for rows in blocks:
            halves, weights = self.moments(coefficients, rows, _HALVES)
            curvatures.append([half.curvature() * weights for half in halves])
            for side, half in zip(by_row, halves, strict=True):
                side[0, rows] = half.value[0] * weights
                side[1:, rows] = expansion.columns(half.value * weights, rows)
        size = len(self._model.times)
        everyone = cohort.row_weights(slice(0, cohort.n_rows))
        sets = RiskSets(outcome, self._model.strata, everyone, np.zeros(size), np.ones(size, int))
        controls = sets.summed(by_row[1])[0] - sets.of_events(by_row[1])
        pairs = _Pairs(sets, sets.of_events(by_row[0]), controls, scale)
        information = -(pairs.crossed + pairs.crossed.T) / 2
        for rows, of_halves in zip(blocks, curvatures, strict=True):
            products = self._products(pairs, rows, *of_halves)
            information += expansion.sums(products[0], products, rows)[1]
        return pairs, information

    def _products(self, pairs: _Pairs, rows: slice, as_case: Array, as_control: Array) -> Array:
        """The part of the information that has a row's own x twice, by pair of shapes."""
        controls = pairs.controls_met(self.cohort.outcome[:, rows])
        return np.asarray(as_control * pairs.cases_met(rows)[0] - as_case * controls[0])

    def totals(self, coefficients: Array) -> tuple[Array, Array]:
        pairs, information = self._paired(coefficients)
        return pairs.by_slot.sum(axis=1), information

    def settle(self, coefficients: Array) -> None:
        super().settle(coefficients)
        scales = {key: profile.scale for key, profile in self._profiles.items()}
        self._profiles = {}
        self._pairs = {}
        self._sums = [entry for entry in self._sums if entry[0] == HAZARDS or entry[1] == TREND]
        for key, scale in scales.items():
            self._pairs[key], information = self._paired(coefficients, scale)
            self._sums.insert(0 if key == OUTCOME else 1, (key, OUTCOME, information))

    def scores(self, rows: slice, by_shape: list[Array]) -> dict[str, Array]:
        scores = super().scores(rows, by_shape)
        as_case, as_control = by_shape[2:]
        for key, pairs in self._pairs.items():
            controls = pairs.controls_met(self.cohort.outcome[:, rows])
            cases = pairs.cases_met(rows)
            own = self.expansion.columns(as_case * controls[0] - as_control * cases[0], rows)
            scores[key] = own - as_case[0] * controls[1:] + as_control[0] * cases[1:]
        return scores

    def evaluate(self, rows: slice, detail: Detail) -> Contribution:
        contribution = super().evaluate(rows, detail)
        # N has the sampling weights alone, so this part is not linear in C[w ·] as `scores` is.
        for key, pairs in self._pairs.items():
            contribution.scores[key] -= self.cohort.row_weights(rows) * pairs.dilution(rows)
        return contribution

    def own_terms(self, rows: slice, moments: list[Moments], weights: Array) -> Iterator[Term]:
        """Over a stratum's rows, these add up to its information."""
        expansion = self.expansion
        pairs = self._pairs[OUTCOME]
        halves = moments[2:]
        products = self._products(pairs, rows, *(half.curvature() * weights for half in halves))
        for shape, part, left in expansion.static_by_shape(rows):
            yield Term(OUTCOME, left, OUTCOME, expansion.columns(products[shape], rows), part)
        others = pairs.controls_met(self.cohort.outcome[:, rows]), pairs.cases_met(rows)
        for half, other in zip(halves, others, strict=True):
            own = expansion.columns(half.value * weights, rows)
            yield Term(OUTCOME, own, OUTCOME, -other[1:] / 2)

    def _residuals_per_event(self) -> Array:
        return np.asarray(self._pairs[OUTCOME].by_slot / self.profile.sets.events)

    def _tied_share(self) -> float:
        """The share of an event's risk set that is tied with it, on average."""
        outcome = self.cohort.outcome[:, :: self.cohort.copies]
        size = len(self._model.times)
        events = np.bincount(outcome[LAST], outcome[EVENT], size + 1)[1:]
        ones = np.ones(outcome.shape[1])
        sets = RiskSets(outcome, self._model.strata, ones, events, np.ones(size, int))
        return float(np.average((events - 1) / sets.totals, weights=events))

    def allows(self, other: EstimatingFunction) -> bool:
        """Whether the usual score is harmless, or at least the less biased of the two.

        In risk sets of effective size k, its correction overshoots by 1 / (k − 1). But this score
        aims at something else if times are tied, or if the hazards are not proportional.
        """
        concentration = self.concentration()
        if not concentration < 1:
            return False
        information = self._sums[0][2]

        def newton_step(function: EstimatingFunction, start: Array) -> Array:
            score, own_information = cast(CoxScore, function).totals(start)
            return np.asarray(np.linalg.lstsq(own_information, score, rcond=None)[0])

        def in_errors(change: Array) -> float:
            return float(np.sqrt(np.abs(change @ information @ change)))

        plain = self._plain(1)
        correction = newton_step(plain, self.coefficients)
        overshoot = in_errors(correction) * concentration / (1 - concentration)
        gap = newton_step(other.on(plain.weighting, plain.rule), self.coefficients + correction)
        beyond_chance = in_errors(gap) - _GAP_BY_CHANCE * np.sqrt(len(gap))
        from_ties = in_errors(self.coefficients) * self._tied_share() / 2
        return bool(overshoot < max(_HARMLESS_BIAS, beyond_chance, from_ties))

    def findings(self) -> list[Finding]:
        share = self._tied_share() if self._model.has_times else 0.0
        if share / 2 < MATERIAL:
            return []
        return [
            Finding(
                "tied-pairs",
                f"About {share:.0%} of each risk set is tied with its event. The exact score then "
                "estimates the odds ratio of an event at each time, which lies further from 1 than "
                "the hazard ratio does.",
                "Use finer times, or compare score='likelihood'.",
            )
        ]
