"""The dose-response curve: the model's mean at each dose, to be averaged over the covariates."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np

from csmodels.core.arrays import Array
from csmodels.core.expansion import Expansion
from csmodels.core.links import Link
from csmodels.estimands.estimand import RowValues, Scenario
from csmodels.estimands.intervention import Intervention
from csmodels.fitting.problem import Problem
from csmodels.frames.columns import Column, one_by_one
from csmodels.parts.cohort import Cohort


def curve(
    problem: Problem, doses: Mapping[str, Column], points: int, link: Link
) -> Curve | Intervention:
    if Curve.is_separable(problem, doses):
        return Curve(problem, doses, link)
    scenarios = [Scenario(dose, {}) for dose in one_by_one(doses)]
    return Intervention(problem, scenarios, points, link)


class Curve:
    """The mean at all doses at once, which is the fast route for a separable design.

    In such a design each column is a function of the dose times a function of error-free variables.
    """

    predictor_sd = 0.0

    def __init__(self, problem: Problem, doses: Mapping[str, Column], link: Link) -> None:
        table = problem.table
        self._design = problem.design
        self._link = link
        self.size = len(next(iter(doses.values())).values)
        atoms = problem.design.basis.atoms
        self.variables = tuple(name for name in table.variables(atoms) if name not in doses)
        self._dose_atoms = table.depending_on(atoms, doses)
        values = table.evaluate(self._dose_atoms, doses)
        design = self._by_dose(problem.cohort)
        at_doses = np.array([values[n] for n in self._dose_atoms])
        at_doses = at_doses.reshape(len(self._dose_atoms), self.size)
        self._shapes = design.shape_values(at_doses, slice(0, self.size)).T
        self.width = design.width + 2 * self.size

    @staticmethod
    def is_separable(problem: Problem, doses: Collection[str]) -> bool:
        table = problem.table
        design = problem.design
        moving = table.variables(table.depending_on(design.basis.atoms, doses))
        noisy = problem.cohort.noisy_in(design) if problem.cohort.true_values is None else ()
        return {*moving, *noisy} <= {*doses}

    def _by_dose(self, cohort: Cohort) -> Expansion:
        """Expand the design so that its shapes are the functions of the dose."""
        expand = partial(Expansion, self._design.basis, cohort.table.values, self._dose_atoms, {})
        expansion: Expansion = cohort.workspace.result((self._design, *self._dose_atoms), expand)
        return expansion

    def in_rows(self, cohort: Cohort, coefficients: Array, rows: slice) -> RowValues:
        design = self._by_dose(cohort)
        values, slope = self._link.derivatives(
            self._shapes @ design.shape_coefficients(coefficients, rows), 1
        )
        return _Separable(values, slope, design, self._shapes[:, design.shape_of], rows)


@dataclass
class _Separable(RowValues):
    """A `Curve`'s values, whose gradient in β is kept as factors and never formed.

    `gradient` holds only the slope in the linear predictor, by (dose, row). `by_dose` holds each
    monomial's function of the dose, by (dose, monomial).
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
