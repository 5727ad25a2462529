"""The equations Σ s · C[ψ] = 0 for a function ψ of the user's own."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from csmodels.core import newton
from csmodels.core.arrays import Array, length
from csmodels.core.links import IDENTITY, Link
from csmodels.core.nodes import Quadrature, Rule
from csmodels.core.stack import Block, Contribution, Detail, Term
from csmodels.errors import Finding, NoSolutionError, listing
from csmodels.fitting.fit import Fit
from csmodels.fitting.spec import ModelSpec
from csmodels.outcomes.own.correctable import require_correctable
from csmodels.outcomes.own.function import UserFunction
from csmodels.parts.gram import Gram
from csmodels.parts.outcome import OUTCOME, POINTS, EstimatingFunction, Outcome
from csmodels.parts.weighting import Weighting

SAMPLED_ROWS = 200
# Past this many numbers, the frames of nodes are made again for each call.
_MOST_KEPT = 2**24


@dataclass(frozen=True, eq=False)
class OwnModel(Outcome):
    """Its design has the parameters' names, and no columns. The first search begins at `start`."""

    from_formula: ClassVar[bool] = False

    function: UserFunction
    start: Array

    @property
    def link(self) -> Link:
        return IDENTITY

    def functions(self, weighting: Weighting, rule: Rule | None) -> list[OwnScore]:
        return [OwnScore(self, weighting, rule)]

    def whitener(self, gram: Gram) -> Array:
        return np.eye(len(self.start))

    def describe(self, spec: ModelSpec, fit: Fit) -> dict[str, str]:
        return {"Function": self.name, "Columns read": ", ".join(self.function.columns)}

    def identity(self) -> dict[str, list[Any]]:
        return {
            "columns read": list(self.function.columns),
            "function's code": [self.function.fingerprint],
        }


class OwnScore(EstimatingFunction):
    score = "own"
    advice = " If the function has a logistic score, its poles may be within the error's reach."
    if_unsettled = "Use terms that grow more slowly, or a score that has no poles."

    def __init__(self, model: OwnModel, weighting: Weighting, rule: Rule | None) -> None:
        self._model = model
        super().__init__(model.design, weighting, rule)
        self.blocks = {OUTCOME: Block(len(model.start))}
        self._sizes = np.ones(len(model.start))

    def _place(self, weighting: Weighting, rule: Rule | None) -> None:
        self.weighting = weighting
        self.cohort = weighting.cohort
        self.dimensions = len(self.cohort.noise.variables)
        self.rule = rule or Quadrature(POINTS[0])
        self.is_exact = not self.dimensions or self.rule.is_random
        n_nodes = self.rule.size(self.dimensions) if self.dimensions else 1
        size = len(self._model.start)
        self._per_row = 2 * n_nodes * len(self._model.function.columns)
        self.width = max(self._per_row, n_nodes * size, size**2)
        self._nodes: dict[tuple[int, int], tuple[pd.DataFrame, Array]] = {}
        self._root: tuple[Array, Array] | None = None

    def _frame(self, rows: slice | Array, steps: Array) -> pd.DataFrame:
        """`steps` are in standard units, by (variable, node, row)."""
        table = self.cohort.table
        columns = {name: table.columns[name].take(rows) for name in self._model.function.columns}
        noisy = zip(self.cohort.noise.variables, steps, strict=True)
        moved = {name: columns[name].values + table.scales([name]) * step for name, step in noisy}
        return self._model.function.frame(columns, moved)

    def _corrected(self, coefficients: Array, rows: slice) -> Array:
        """Return s · C[ψ], by (equation, row)."""
        nodes = self._nodes.get((rows.start, rows.stop))
        if nodes is None:
            steps, weights = np.zeros(0), np.ones((1, 1))
            if self.dimensions:
                steps, weights = self.weighting.at_nodes(self.rule, rows)
            nodes = self._frame(rows, steps), weights * self.cohort.row_weights(rows)
            if self._per_row * self.cohort.n_rows <= _MOST_KEPT:
                self._nodes[rows.start, rows.stop] = nodes
        scores = self._model.function(coefficients, nodes[0]).real
        by_node = scores.reshape(len(scores), -1, length(rows))
        return np.asarray(np.einsum("ekn,kn->en", by_node, nodes[1]))

    def _total(self, coefficients: Array) -> Array:
        blocks = self.cohort.blocks(self.width)
        return np.asarray(sum(self._corrected(coefficients, rows).sum(axis=1) for rows in blocks))

    def _sample(self) -> pd.DataFrame:
        n_rows = self.cohort.n_rows
        rows = np.linspace(0, n_rows - 1, min(n_rows, SAMPLED_ROWS)).astype(int)
        return self._frame(rows, np.zeros((self.dimensions, 1, 1)))

    def _measure(self, point: Array) -> None:
        sample = self._sample()
        self._sizes = newton.natural_sizes(lambda at: self._model.function(at, sample).real, point)

    def _information(self, point: Array) -> Array:
        if self._root is None or not np.array_equal(self._root[0], point):
            self._root = point, newton.information(self._total, point, self._sizes)
        return self._root[1]

    def uncorrected(self, gram: Gram, maxiter: int, step: int = 1) -> Array:
        is_plain = not self.dimensions and self.cohort.copies == 1 and step == 1
        plain = self if is_plain else self._plain(step)
        point = self._model.start
        plain._measure(point)
        root = newton.damped_root(plain._total, point, plain._sizes, maxiter, 1e-9)
        if root is None:
            raise NoSolutionError(
                f"The equations of {self._model.name} have no root that could be found from start, "
                "even without correction. Start nearer, as at the estimates of an ordinary fit, or "
                "raise maxiter."
            )
        plain._measure(root)
        free = newton.unidentified(plain._information(root), plain._sizes)
        if free.any():
            raise NoSolutionError(
                f"The equations of {self._model.name} do not identify "
                f"{listing(np.array(self.design.names)[free])}: the equations stay the same when "
                "it changes. Look for a parameter that is unused, an equation that repeats others "
                "or is not smooth in the parameters, or a start that is far off."
            )
        plain._require_smooth(root)
        self._require_sound(root)
        return root

    def _require_smooth(self, root: Array) -> None:
        """At a jump, a difference looks like a steep slope, and any point like a root."""
        step = newton.STEP * self._sizes * np.linspace(0.2, 0.3, len(root))
        information = self._information(root)
        missed = self._total(root + step) - self._total(root) + information @ step
        jumps = np.abs(missed) > 0.3 * (np.abs(information) @ step)
        if jumps.any():
            raise NoSolutionError(
                f"Equation {jumps.argmax() + 1} of {self._model.name} jumps as the parameters "
                "change, as that of a median does, so it has no standard error here. Replace any "
                "comparison with a parameter by a smooth function, such as np.tanh."
            )

    def search(self, start: Array, whitener: Array, maxiter: int, tol: float) -> Array | None:
        if self._root is not None and np.array_equal(self._root[0], start):
            return start
        self._measure(start)
        root = newton.damped_root(self._total, start, self._sizes, maxiter, tol)
        if root is None or not np.isfinite(self._information(root)).all():
            return None
        if newton.unidentified(self._information(root), self._sizes).any():
            return None
        if self.dimensions or self.cohort.copies > 1:
            # Past a singular point lies a root of the wrong sign, as if a variance were negative.
            earlier = newton.information(self._plain(1)._total, start, self._sizes)
            if not np.isfinite(earlier).all() or newton.has_flipped(
                self._information(root), earlier, self._sizes
            ):
                return None
        return root

    def _require_sound(self, point: Array) -> None:
        """A start of zeros can hide a fault, so this runs at the roots."""
        function = self._model.function

        def scores(rows: Array, steps: Array) -> Array:
            return function(point, self._frame(rows, steps)).reshape(len(point), -1, len(rows))

        function.require_rowwise(point, self._sample())
        if self.dimensions:
            require_correctable(scores, self.cohort, self.design.names)

    def findings(self) -> list[Finding]:
        if self.dimensions:
            self._require_sound(self.coefficients)
        return []

    def distance(self, change: Array, gram: Gram) -> float:
        """In thousands of standard errors, roughly, so that the solver's limits suit it."""
        return float(np.linalg.norm(change / self._sizes) * np.sqrt(self.cohort.n_rows) / 1000)

    def moved_by(self, distance: float) -> str:
        return f"moved an estimate by about {1000 * distance:.1g} standard errors"

    def evaluate(self, rows: slice, detail: Detail) -> Contribution:
        corrected = partial(self._corrected, rows=rows)
        contribution = Contribution({OUTCOME: corrected(self.coefficients)})
        if detail == "summed" and rows.start == 0:
            contribution.sums.append((OUTCOME, OUTCOME, self._information(self.coefficients)))
        if detail in ("own", "all"):
            for step, unit in zip(newton.STEP * self._sizes, np.eye(len(self._sizes)), strict=True):
                below, above = (corrected(self.coefficients + h * unit) for h in (-step, step))
                fall = (below - above) / (2 * step)
                contribution.terms.append(Term(OUTCOME, fall, OUTCOME, unit[:, None]))
        return contribution
