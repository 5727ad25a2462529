"""The model's mean if exposures were set or shifted, with every other true value left as it is."""

from collections.abc import Sequence

import numpy as np

from csmodels.core.arrays import Array, length
from csmodels.core.links import LOGIT, Link, Mean
from csmodels.core.moments import Predictor, corrected_moments
from csmodels.core.nodes import MAX_NODES, Quadrature
from csmodels.errors import CSModelsError
from csmodels.estimands.estimand import RowValues, Scenario
from csmodels.fitting.problem import Problem
from csmodels.frames.columns import Column
from csmodels.parts.cohort import Cohort
from csmodels.parts.spline_nodes import spline_rule, splines_in


class Intervention:
    """The mean under each scenario in turn, corrected for the error in the variables not set.

    For a logit link, `predictor_sd` is the largest standard deviation that the error has given the
    linear predictor in the rows evaluated so far.
    """

    def __init__(
        self, problem: Problem, scenarios: Sequence[Scenario], points: int, link: Link
    ) -> None:
        self._design = problem.design
        self._scenarios = scenarios
        self._link = link
        self.size = len(scenarios)
        self.predictor_sd = 0.0
        table = problem.table
        used = table.variables(self._design.basis.atoms)
        self.variables = tuple(
            name for name in used if any(name not in scenario.settings for scenario in scenarios)
        )
        noise = problem.cohort.complex_noise
        noise = noise.among([name for name in noise.variables if name in self.variables])
        design = self._design.expansion(table, noise.variables)
        dimensions = min(len(noise.variables), 1) if design.is_linear else len(noise.variables)
        # A logit's poles call for few nodes; every other link only gains from more.
        least = 6 if link is LOGIT or dimensions > 2 else 24
        self._rule = Quadrature(max(points, least, (design.degree or 0) + 2))
        if splines_in(design):
            self._rule = spline_rule(design, [noise.in_rows(slice(None))], self._design.formula)
        if self._rule.cost(dimensions) > MAX_NODES:
            raise CSModelsError(
                f"Averaging over {dimensions} mismeasured variables in a nonlinear design passes "
                f"the limit of {MAX_NODES:,} nodes, under either method. Make the formula linear "
                "in them."
            )
        self._noisy = noise.variables
        self.width = design.width + self.size * (design.size + 2) + self._rule.cost(dimensions)

    def in_rows(self, cohort: Cohort, coefficients: Array, rows: slice) -> RowValues:
        local = slice(0, length(rows))
        table = cohort.table.take(rows)
        n_rows = length(rows)
        row_values = RowValues(
            np.empty((self.size, n_rows)), np.empty((self.size, len(coefficients), n_rows))
        )
        for position, scenario in enumerate(self._scenarios):
            columns = {
                name: column.take(np.zeros(n_rows, dtype=int))
                for name, column in scenario.settings.items()
            }
            for name, step in scenario.shifts.items():
                columns[name] = Column(name, "number", table.columns[name].values + step)
            for name, rule in scenario.rules.items():
                columns[name] = rule(table.columns[name])
            moved = table.with_columns(columns, self._design.basis.atoms)
            # A variable that is set has no error, but keeps its place among the rule's dimensions.
            keeps_error = np.array([name not in scenario.settings for name in self._noisy])[:, None]
            noise = cohort.noise.among(self._noisy).in_rows(rows)
            noise = noise * keeps_error * keeps_error[:, None]
            design = self._design.expansion(moved, self._noisy)
            centre = np.reshape([moved.standardised(name) for name in self._noisy], (-1, n_rows))
            predictor = Predictor(
                design, local, design.shape_coefficients(coefficients, local), None, np.zeros(1)
            )
            moments = corrected_moments(Mean(self._link), predictor, centre, noise, self._rule)
            row_values.values[position] = moments.value[0]
            row_values.gradient[position] = design.columns(moments.slope(), local)
            if self._link is LOGIT:
                self.predictor_sd = max(
                    self.predictor_sd, moments.predictor_variance().max() ** 0.5
                )
        return row_values
