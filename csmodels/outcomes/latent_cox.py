"""Cox's model over likely true values: the maximum of Σ s · log Σ p (dΛ e^η)^event exp(−Λ e^η).

Once a row's nodes are weighted by its follow-up too, these are the usual weighted equations. But
those weights depend on the row's cumulative hazard H, and the hazard in turn on every row's
weights. That feedback is all that this module adds.

With r = s · E e^η in each row, a small rise in the r's lowers the H's by W times it, where W sums
over risk sets and back. A rise in a row's H lowers its r by v = s · Var e^η times that. So an
equation that falls by e for each unit of H has, in all, the sensitivity c = e + v · W c to it.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from csmodels.core.arrays import Array, join, row_blocks
from csmodels.core.moments import Function, Moments
from csmodels.core.stack import Term
from csmodels.errors import NoSolutionError
from csmodels.outcomes.cox_score import HAZARDS, CoxScore, Profile
from csmodels.outcomes.risk_sets import EVENT, LAST, RiskSets
from csmodels.parts.on_true_values import OnTrueValues
from csmodels.parts.outcome import OUTCOME
from csmodels.parts.true_values import NodeSums
from csmodels.parts.weighting import Weighting

_MOST_ROUNDS, _SETTLED = 500, 1e-10
# The hazard is extrapolated only once a round changes the expected events by less than this share.
_NEAR = 0.2


@dataclass(frozen=True)
class _Nodes:
    """`weights` are the probabilities given the follow-up too, and `relative` is e^η."""

    shapes: Array
    relative: Array
    weights: Array
    log_likelihood: Array

    def mean(self, values: Array) -> Array:
        return np.asarray(np.einsum("kn,kn->n", self.weights, values))


class LatentCoxScore(OnTrueValues, CoxScore):
    # Each row's H, which stays fixed when the rows are moved to take derivatives.
    _hazards_of_rows: Array | None = None

    def _without_error(self, weighting: Weighting) -> CoxScore:
        return CoxScore(self._model, weighting, None)

    def _nodes(self, coefficients: Array, rows: slice) -> _Nodes:
        hazards = self._hazards_of_rows

        def follow_up() -> tuple[Array, Array, Array, Array]:
            shapes, eta = self.at_nodes(coefficients, rows)
            relative, logs = np.exp(eta), eta * self.cohort.outcome[EVENT, rows]
            if hazards is not None:
                logs -= hazards[rows] * relative
            largest = logs.max(axis=0)
            return shapes, relative, np.exp(logs - largest), largest

        shapes, relative, chances, largest = self.latest.get(
            rows, follow_up, coefficients, hazards, self.expansion
        )
        weights = self.probabilities(rows) * chances
        totals = weights.sum(axis=0)
        weights /= totals
        return _Nodes(shapes, relative, weights, np.log(totals) + largest)

    def _moments_under(
        self, weighting: Weighting, coefficients: Array, rows: slice, functions: Sequence[Function]
    ) -> tuple[list[Moments], Array, Array]:
        nodes = self._nodes(coefficients, rows)
        moments: list[Moments] = [
            NodeSums(
                nodes.shapes, nodes.weights * (1.0 if f is self.functions[0] else nodes.relative)
            )
            for f in functions or self.functions
        ]
        return moments, self.cohort.row_weights(rows), np.zeros((0, 1))

    def _settle_hazard(self, coefficients: Array) -> float:
        """Find the hazard that these coefficients imply. Return the loss, or NaN on failure."""
        cohort, everyone, steps = self.cohort, slice(0, self.cohort.n_rows), self._steps()
        weights, outcome = cohort.row_weights(everyone), cohort.outcome
        events = np.bincount(outcome[LAST], weights * outcome[EVENT], len(steps) + 1)[1:]
        before = self._hazards_of_rows

        def in_rows(rows: slice) -> Array:
            nodes = self._nodes(coefficients, rows)
            mean = nodes.mean(nodes.relative)
            return np.array([mean, nodes.mean((nodes.relative - mean) ** 2), nodes.log_likelihood])

        for _ in range(_MOST_ROUNDS):
            risks, self._variances, logs = (
                join(list(map(in_rows, cohort.blocks(self.width)))) * weights
            )
            self._sets = sets = RiskSets(outcome, self._model.strata, risks, events, steps)
            implied = Profile(sets, np.zeros(0), np.zeros(0), 1.0).exposure(everyone)[0]
            gap = implied - (0.0 if self._hazards_of_rows is None else self._hazards_of_rows)
            change = np.abs(gap) @ risks / events.sum()
            if not np.isfinite(change):
                break
            if change <= _SETTLED:
                return float(sets.log_sizes() - logs.sum() - risks @ (implied - gap))
            if change < _NEAR:
                further = self._feedback((self._variances * gap)[None], 1e-4).mean_exposure(
                    everyone
                )[0]
                implied = np.clip(implied + np.nan_to_num(further), implied / 2, 2 * implied)
            self._hazards_of_rows = implied
        self._hazards_of_rows = before
        return np.nan

    def _feedback(self, direct: Array, tolerance: float) -> Profile:
        """Solve c = `direct` + v · W c, in place. The result's mean exposure is W c."""
        everyone = slice(0, self.cohort.n_rows)
        # A few equations at a time, as each round makes several copies of them.
        for equations in row_blocks(len(direct), self.cohort.n_rows):
            total = direct[equations]
            for _ in range(_MOST_ROUNDS):
                profile = Profile(self._sets, *self._sets.summed(total), 1.0)
                previous = total
                total = direct[equations] + self._variances * profile.mean_exposure(everyone)
                if not np.abs(total - previous).sum() > tolerance * np.abs(total).sum():
                    break
            direct[equations] = total
        return Profile(self._sets, *self._sets.summed(direct), 1.0)

    def _residuals(self, nodes: _Nodes, profile: Profile, rows: slice) -> Array:
        """The event less its expectation at each node, times the profile's function of time."""
        _, last, _, event = self.cohort.outcome[:, rows]
        scale = np.broadcast_to(profile.scale, profile.sets.size)[last - 1]
        return np.asarray(event * scale - profile.exposure(rows)[0] * nodes.relative)

    def _lost(
        self, coefficients: Array, profile: Profile, plain: Profile
    ) -> tuple[Array, Array, Array]:
        """What is unknown about the true values does to the score under `profile`.

        Return the information that it costs, and by (coefficient, row) how that score falls with H
        through the nodes' weights, and how r rises with the coefficients.
        """
        expansion, lost = self.expansion, np.zeros((self.expansion.size,) * 2)
        falls, rises = (np.empty((expansion.size, self.cohort.n_rows)) for _ in range(2))
        for rows in self.cohort.blocks(self.width):
            nodes, weights = self._nodes(coefficients, rows), self.cohort.row_weights(rows)
            ours, plains = (self._residuals(nodes, p, rows) for p in (profile, plain))
            deviations = nodes.relative - nodes.mean(nodes.relative)

            def columns(values: Array, nodes: _Nodes = nodes, rows: slice = rows) -> Array:
                return expansion.columns(NodeSums(nodes.shapes, nodes.weights * values).value, rows)

            pairs = NodeSums(nodes.shapes, nodes.weights * ours * plains).curvature() * weights
            lost += (
                expansion.sums(pairs[0], pairs, rows)[1]
                - (columns(ours) * weights) @ columns(plains).T
            )
            falls[:, rows] = columns(ours * deviations) * weights
            rises[:, rows] = columns(nodes.relative + plains * deviations) * weights
        return lost, falls, rises

    def _corrected(
        self, gain: Array, falls: Array | float, rises: Array, tolerance: float
    ) -> tuple[Profile, Array]:
        """For equations that rise by `gain` with each r: the feedback, and their slope via r."""
        feedback = self._feedback(falls + self._variances * gain, tolerance)
        for rows in self.cohort.blocks(len(gain)):
            gain[:, rows] += feedback.mean_exposure(rows)
        return feedback, gain @ rises.T

    def _information(
        self, coefficients: Array, profile: Profile, plain: Profile, tolerance: float
    ) -> tuple[Profile, Array, Array]:
        """Return the feedback, what it takes from the usual information, and the rises of r."""
        lost, falls, rises = self._lost(coefficients, profile, plain)
        gain = profile.mean_exposure(slice(0, self.cohort.n_rows))
        feedback, through_risks = self._corrected(gain, falls, rises, tolerance)
        return feedback, lost + through_risks - profile.mean_products(), rises

    def _objective(self, coefficients: Array) -> tuple[float, Array, Array]:
        if np.isnan(loss := self._settle_hazard(coefficients)):
            return loss, coefficients * np.nan, np.outer(coefficients, coefficients) * np.nan
        _, score, information, profile = self._sweep(coefficients)
        return loss, score, information - self._information(coefficients, profile, profile, 1e-4)[1]

    def totals(self, coefficients: Array) -> tuple[Array, Array]:
        return self._objective(coefficients)[1:]

    def settle(self, coefficients: Array) -> None:
        if np.isnan(self._settle_hazard(coefficients)):
            raise NoSolutionError(
                f"Under latent, the baseline hazard of {self.design.formula!r} did not converge. "
                "Use fewer knots or wider bands, or check me_cov."
            )
        super().settle(coefficients)
        self._feedbacks = {}
        for key, profile in self._profiles.items():
            self._feedbacks[key], taken, rises = self._information(
                coefficients, profile, self.profile, _SETTLED
            )
            self._sums.append((key, OUTCOME, -taken))
        if len(self._hazards):
            gain = -self._falls(slice(0, self.cohort.n_rows))
            self._feedbacks[HAZARDS], through_risks = self._corrected(gain, 0.0, rises, _SETTLED)
            self._sums = [entry for entry in self._sums if entry[:2] != (HAZARDS, OUTCOME)]
            self._sums.append((HAZARDS, OUTCOME, -through_risks))

    def scores(self, rows: slice, by_shape: list[Array]) -> dict[str, Array]:
        _, last, _, event = self.cohort.outcome[:, rows]
        scores = super().scores(rows, by_shape)
        for key, feedback in self._feedbacks.items():
            scores[key] += by_shape[1][0] * feedback.mean_exposure(rows)
            scores[key] -= by_shape[0][0] * event * feedback.means.take(last - 1, axis=1)
        return scores

    def own_terms(self, rows: slice, moments: list[Moments], weights: Array) -> Iterator[Term]:
        """A row's leverage is the usual one, less the variance of its score over its nodes."""
        nodes = self._nodes(self.coefficients, rows)
        residuals = self._residuals(nodes, self.profile, rows)
        expected = self.profile.exposure(rows) * nodes.relative
        pairs = NodeSums(nodes.shapes, nodes.weights * (expected - residuals**2)).curvature()
        yield from self._centred_terms(rows, pairs * weights)
        by_shape = NodeSums(nodes.shapes, nodes.weights * residuals).value
        score = self.expansion.columns(by_shape, rows) - by_shape[0] * self._risk_set_means(rows)
        yield Term(OUTCOME, score * weights, OUTCOME, score)
