"""Each unit's influence uᵢ under the three analytic covariances, all of which are Σ uᵢuᵢ'.

===============  =====================================================
sandwich         A⁻¹ψᵢ
bias-corrected   A⁻¹ diag{(1 − min(0.75, [AᵢA⁻¹]ⱼⱼ))^(−1/2)} ψᵢ
jackknife        (A − Aᵢ)⁻¹ψᵢ
===============  =====================================================
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from csmodels.core.arrays import Array, dot, length
from csmodels.core.stack import Stack, Term
from csmodels.core.units import Batch, SamplingUnits
from csmodels.errors import CSModelsError, NoSolutionError

LEVERAGE_BOUND = 0.75
# A unit whose leverage is this close to 1 determines some parameter alone.
FULL_LEVERAGE = 1e-7
# Past this many numbers, the scores are worked out a second time instead of being held.
MOST_KEPT_SCORES = 2**25
MAX_JACKKNIFE_WORK = 1e11


class Linearisation:
    """The stacked scores of every unit, and their total Jacobian."""

    def __init__(self, stack: Stack, units: SamplingUnits) -> None:
        self.stack = stack
        self.units = units
        self.jacobian = np.zeros((stack.size, stack.size))
        is_small = stack.size * units.size <= MOST_KEPT_SCORES
        self._kept = np.empty((stack.size, units.size)) if is_small else None
        for batch in units.batches(stack.width):
            scores = batch.sum(self._accumulate)
            if self._kept is not None:
                self._kept[:, batch.units] = scores
        self.inverse = self._invert()

    def _accumulate(self, rows: slice) -> Array:
        contribution = self.stack.evaluate(rows, "summed")
        self.stack.add(self.jacobian, contribution)
        return self.stack.scores(contribution, rows)

    def _scores(self, batch: Batch) -> Array:
        if self._kept is not None:
            return self._kept[:, batch.units]
        return batch.sum(lambda rows: self.stack.scores(self.stack.evaluate(rows, "scores"), rows))

    def _invert(self) -> Array:
        """Invert block by block, so that the blocks' very different scales never mix."""
        inverse = np.zeros_like(self.jacobian)
        for span in self.stack.slices.values():
            earlier = slice(0, span.start)
            corner = self.jacobian[span, span]
            inverse[span, span] = 1 / corner if len(corner) == 1 else np.linalg.inv(corner)
            coupling = self.jacobian[span, earlier] @ inverse[earlier, earlier]
            inverse[span, earlier] = -inverse[span, span] @ coupling
        return inverse

    def influence(self, cov_type: str, keys: Sequence[str], is_last_use: bool = False) -> Array:
        """Return the influence on the blocks `keys`, indexed by (parameter, unit).

        With `is_last_use`, the result may overwrite the stored scores, which saves allocating a
        second large array. This object must not be used after that.
        """
        positions = self.stack.positions(keys)
        if is_last_use and self._kept is not None and 3 * len(positions) > self.stack.size:
            influence = self._kept[: len(positions)]
        else:
            influence = np.empty((len(positions), self.units.size))
        if cov_type == "sandwich":
            for batch in self.units.batches(self.stack.width):
                influence[:, batch.units] = self.inverse[positions] @ self._scores(batch)
        elif cov_type == "bias-corrected":
            for batch in self.units.batches(self.stack.width):
                influence[:, batch.units] = self.inverse[positions] @ self._inflated_scores(batch)
        elif self.units.starts is None:
            # The terms of a row's Jacobian take several times the room of its scores.
            for batch in self.units.batches(3 * self.stack.width):
                influence[:, batch.units] = self._jackknife_rows(batch)[positions]
        else:
            _require_affordable(self.stack.size, self.units.n_rows)
            for batch in self.units.batches(self.stack.width + self.stack.size**2):
                influence[:, batch.units] = self._jackknife_units(batch)[positions]
        return influence

    def _inflated_scores(self, batch: Batch) -> Array:
        """Apply Fay and Graubard's factors, which are defined in the user's design columns."""
        factors = inflation(batch.sum(self._leverages))
        scores = self._scores(batch)
        inflated: Array = factors * scores
        for key, block in self.stack.blocks.items():
            if block.to_working is not None and block.to_user is not None:
                span = self.stack.slices[key]
                inflated[span] = block.to_user.T @ (
                    factors[span] * (block.to_working.T @ scores[span])
                )
        return inflated

    def _leverages(self, rows: slice) -> Array:
        """The diagonal of AᵢA⁻¹. As A is block triangular, only each block's own terms count."""
        leverages = np.zeros((self.stack.size, length(rows)))
        for key, terms, _ in self.stack.by_block(self.stack.evaluate(rows, "own").terms):
            span = self.stack.slices[key]
            block = self.stack.blocks[key]
            inverse = self.inverse[span, span]
            for term in terms:
                if block.to_working is None or block.to_user is None:
                    leverages[span][term.part] += term.left * (inverse.T @ term.right)[term.part]
                else:
                    left = block.to_working[term.part].T @ term.left
                    leverages[span] += left * (block.to_user @ inverse.T @ term.right)
        return leverages

    def _jackknife_rows(self, batch: Batch) -> Array:
        """Substitute forward through the blocks, using the low rank of a single row's Jacobian."""
        (rows,) = batch.blocks
        slices = self.stack.slices
        influence = self._scores(batch).copy()
        terms = self.stack.evaluate(rows, "all").terms
        for key, diagonal_terms, earlier_terms in self.stack.by_block(terms):
            span = slices[key]
            earlier = slice(0, span.start)
            target = influence[span] - self.jacobian[span, earlier] @ influence[earlier]
            for term in earlier_terms:
                target[term.part] += term.left * dot(term.right, influence[slices[term.parameters]])
            influence[span] = _woodbury(self.inverse[span, span], diagonal_terms, target)
        return influence

    def _jackknife_units(self, batch: Batch) -> Array:
        """Solve each unit's whole system."""
        hat = self.inverse @ batch.sum(partial(row_jacobians, self.stack)).transpose(2, 0, 1)
        suspects = hat[np.einsum("nij,nij->n", hat, hat) > 0.9]
        _require_leverage_below_one(1 - np.linalg.eigvals(suspects))
        sandwich = (self.inverse @ self._scores(batch)).T[:, :, None]
        return np.asarray(np.linalg.solve(np.eye(self.stack.size) - hat, sandwich)[:, :, 0].T)


def _require_affordable(size: int, n_rows: int) -> None:
    if size**2 * n_rows > MAX_JACKKNIFE_WORK:
        raise CSModelsError(
            f"A jackknife of {size:,} parameters over {n_rows:,} clustered or copied rows passes "
            f"the limit of {MAX_JACKKNIFE_WORK:.0e} for the rows times the square of the "
            "parameters. Use cov_type='bias-corrected'."
        )


def inflation(leverage: Array) -> Array:
    """Return Fay and Graubard's factor, (1 − min(0.75, leverage))^(−1/2)."""
    return np.asarray(1 / np.sqrt(1 - np.minimum(leverage, LEVERAGE_BOUND)))


def row_jacobians(stack: Stack, rows: slice) -> Array:
    """Return Aᵢ in full for a block of rows."""
    jacobians = np.zeros((stack.size, stack.size, length(rows)))
    for term in stack.evaluate(rows, "all").terms:
        corner = jacobians[stack.slices[term.equations], stack.slices[term.parameters]]
        corner[term.part] += term.left[:, None] * term.right
    return jacobians


def _woodbury(inverse: Array, terms: list[Term], target: Array) -> Array:
    """Solve (A − Σ left ⊗ right) u = target in each row, given A⁻¹."""
    solution: Array = inverse @ target
    if not terms:
        return solution
    lefts = [inverse[:, term.part] @ term.left for term in terms]
    rank = len(terms)
    system = np.empty((rank, rank, target.shape[1]))
    for i, term in enumerate(terms):
        for j, left in enumerate(lefts):
            system[i, j] = (i == j) - dot(term.right, left)
    amounts = _solve_rows(system, np.array([dot(term.right, solution) for term in terms]))
    for left, amount in zip(lefts, amounts, strict=True):
        solution += left * amount
    return solution


def _solve_rows(system: Array, target: Array) -> Array:
    """Solve a small linear system in each row, by Gauss–Jordan elimination in place.

    All rows are eliminated at once, as LAPACK's cost per call would dominate the whole fit.
    Each system is the identity less leverages, so it needs no pivoting.
    """
    for k in range(len(system)):
        _require_leverage_below_one(system[k, k])
        target[k] /= system[k, k]
        system[k, k:] /= system[k, k].copy()
        for other in (*range(k), *range(k + 1, len(system))):
            target[other] -= system[other, k] * target[k]
            system[other, k + 1 :] -= system[other, k] * system[k, k + 1 :]
    return target


def _require_leverage_below_one(remainders: Array) -> None:
    if np.any(np.abs(remainders) < FULL_LEVERAGE):
        raise NoSolutionError(
            "The jackknife is undefined, because one row or cluster determines a coefficient on "
            "its own, as the only member of a factor level does. Merge rare levels, or remove "
            "that term. cov_type='sandwich' runs, but understates that coefficient's error."
        )


def satterthwaite_df(squares: Array, fourth_powers: Array, n_units: int) -> Array:
    """Return the effective degrees of freedom of each variance Σu², given Σu⁴ too."""
    spread = fourth_powers - squares**2 / n_units
    df = np.divide(2 * squares**2, spread, out=np.full(len(spread), np.inf), where=spread > 0)
    return np.asarray(np.clip(df, 1, max(n_units - 1, 1)))
