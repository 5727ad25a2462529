"""The dose-response curve: the model's mean at each dose, to be averaged over the covariates."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np

from csmodels.core.arrays import Array, length, take
from csmodels.core.expansion import Expansion
from csmodels.core.moments import Predictor, corrected_moments
from csmodels.core.nodes import MAX_NODES, Quadrature
from csmodels.errors import CSModelsError
from csmodels.estimands.average import RowValues
from csmodels.fitting.problem import Problem
from csmodels.formula.atoms import AtomTable
from csmodels.frames.columns import Column
from csmodels.measurement.cohort import Cohort
from csmodels.outcomes.links import LOGIT, Link
from csmodels.outcomes.scores import Mean


class Curve:
    """One dose at a time, corrected for any error in the confounders.

    `predictor_sd` is the largest standard deviation that their error has given the predictor.
    """

    def __init__(
        self, problem: Problem, columns: Mapping[str, Column], points: int, link: Link
    ) -> None:
        table, self._design = problem.table, problem.design
        self._link, self._columns = link, columns
        self.size, self.predictor_sd = len(next(iter(columns.values())).values), 0.0
        self.variables = tuple(
            n for n in table.variables(self._design.basis.atoms) if n not in columns
        )
        self._noisy = tuple(name for name in problem.noisy if name in self.variables)
        used = table.with_arguments(self._design.basis.atoms)
        moving = table.depending_on(used, columns)
        self._own = [n for n in moving if set(table.atoms[n].variables) <= set(columns)]
        self._mixed = [n for n in moving if n not in self._own]
        self._fixed = [n for n in used if n not in moving]
        self._values = table.evaluate(self._own, columns)
        at = np.array([self._values[n] for n in self._own]).reshape(len(self._own), self.size)
        self._shapes = self._by_dose(problem.cohort).shape_values(at, slice(0, self.size)).T
        design = (
            self._design.expansion(table, self._noisy)
            if self._noisy
            else self._by_dose(problem.cohort)
        )
        # A logit's poles call for few nodes; every other link only gains from more.
        dimensions = min(len(self._noisy), 1) if design.is_linear else len(self._noisy)
        least = 6 if self._link is LOGIT or dimensions > 2 else 24
        self._rule = Quadrature(max(points, least, (design.degree or 0) + 2))
        if self._rule.size(dimensions) > MAX_NODES:
            raise CSModelsError(
                f"Averaging over {dimensions} mismeasured confounders in a nonlinear design passes "
                f"the limit of {MAX_NODES:,} nodes, under either method. Make the formula linear "
                "in those confounders."
            )
        self.width = design.width + 2 * self.size
        if not self.is_separable:
            self.width += self.size * design.size + self._rule.size(dimensions)

    @property
    def is_separable(self) -> bool:
        return not self._mixed and not self._noisy

    def _by_dose(self, cohort: Cohort) -> Expansion:
        """The design with the exposures' own atoms as its shapes."""
        expand = partial(Expansion, self._design.basis, cohort.table.values, self._own, {})
        expansion: Expansion = cohort.workspace.result((self._design, *self._own), expand)
        return expansion

    def in_rows(self, cohort: Cohort, coefficients: Array, rows: slice) -> RowValues:
        if self.is_separable:
            design = self._by_dose(cohort)
            eta = self._shapes @ design.shape_coefficients(coefficients, rows)
            values, slope = self._link.derivatives(eta, 1)
            return _Separable(values, slope, design, self._shapes[:, design.shape_of], rows)
        local, noise = slice(0, length(rows)), cohort.noise.among(self._noisy).in_rows(rows)
        centre = cohort.standardised(self._noisy, rows)
        shape = self.size, len(coefficients), length(rows)
        found = RowValues(np.empty(shape[::2]), np.empty(shape))
        for dose in range(self.size):
            atoms = self._atoms(cohort.table, dose, rows)
            design = self._design.expansion(cohort.table, self._noisy, atoms)
            by_shape = design.shape_coefficients(coefficients, local)
            predictor = Predictor(design, local, by_shape, None, np.zeros(1))
            moments = corrected_moments(Mean(self._link), predictor, centre, noise, self._rule)
            found.values[dose] = moments.value[0]
            found.gradient[dose] = design.columns(moments.slope(), local)
            self.predictor_sd = max(self.predictor_sd, moments.predictor_variance().max() ** 0.5)
        return found

    def _atoms(self, table: AtomTable, dose: int, rows: slice) -> dict[int, Array]:
        values = {n: take(table.values[n], rows) for n in self._fixed}
        values.update({n: self._values[n][dose : dose + 1] for n in self._own})
        if self._mixed:
            repeated = np.full(length(rows), dose)
            columns = {name: column.take(rows) for name, column in table.columns.items()}
            columns.update({name: column.take(repeated) for name, column in self._columns.items()})
            values.update(table.evaluate(self._mixed, columns))
        return values


@dataclass
class _Separable(RowValues):
    """All doses at once, when each column is a function of the dose times one of the row.

    `gradient` then holds only the slope in the linear predictor.
    """

    design: Expansion
    by_dose: Array
    rows: slice

    def total_gradient(self, weights: Array) -> Array:
        totals = (self.gradient * weights) @ self.design.static(self.rows).T
        return self.design.basis.reduce((totals * self.by_dose).T).T

    def along(self, steps: Array) -> Array:
        by_monomial = self.design.static(self.rows) * self.design.basis.expand(steps)
        return np.asarray(self.gradient * (self.by_dose @ by_monomial))
