"""A problem, together with what is needed to describe it in the user's terms."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from csmodels.core.arrays import Array
from csmodels.fitting.problem import Problem
from csmodels.formula.syntax import Factor
from csmodels.formula.terms import left_side
from csmodels.frames.row_index import RowIndex
from csmodels.measurement.binding import observed_variance
from csmodels.measurement.classical import NormalError
from csmodels.measurement.readings.dependence import Departure
from csmodels.outcomes.cox import Cox
from csmodels.parts.cohort import Cohort, Workspace
from csmodels.parts.noise import Noise
from csmodels.weights.known import WeightFunction


@dataclass(frozen=True, eq=False)
class ModelSpec:
    """`error_names` are the keys of ``me_cov``, also those whose error is 0.

    `levels` holds the values of each discrete exposure. `offsets` are the formula's own, and
    `offset_column` is the column that ``offset=`` names. `notes` and `error_notes` are warnings
    about the sampling design and about the error. `biases` and `misclassified` describe each
    variable that has those. `true_rows` marks where a mismeasured column holds true values.
    """

    estimator: str
    problem: Problem
    row_index: RowIndex
    variables: tuple[str, ...]
    levels: dict[str, tuple[Any, ...]]
    offsets: tuple[Factor, ...]
    outcome_coding: str
    error_names: tuple[str, ...] = ()
    error_source: str = ""
    offset_column: str | None = None
    notes: tuple[str, ...] = ()
    error_notes: tuple[str, ...] = ()
    departures: tuple[Departure, ...] = ()
    biases: dict[str, str] = field(default_factory=dict)
    misclassified: dict[str, str] = field(default_factory=dict)
    true_rows: dict[str, Array] = field(default_factory=dict)

    @property
    def outcome_factor(self) -> Factor:
        return left_side(self.problem.design.formula, self.problem.table.columns)[0]

    @property
    def inexact(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys((*self.problem.noisy, *self.biases, *self.misclassified)))

    @property
    def by_row(self) -> Cohort:
        """One row for each recorded one, with any bias taken out."""
        if self.problem.cohort.copies == 1:
            return self.problem.cohort
        return replace(self.problem, measurement=self.problem.measurement[:-1]).cohort

    def error_covariance(self) -> pd.DataFrame:
        """In the user's units, averaged over rows if it differs between them."""
        return pd.DataFrame(self._error_matrix(), *[list(self.error_names)] * 2)

    def error_variances(self) -> dict[str, float]:
        return dict(zip(self.error_names, np.diag(self._error_matrix()).tolist(), strict=True))

    def _error_matrix(self) -> Array:
        cohort = self.problem.cohort
        to_user = cohort.noise.selector(self.error_names) * cohort.table.scales(self.problem.noisy)
        return np.asarray(to_user @ cohort.noise.average(cohort.sampling_weights) @ to_user.T)

    def reliabilities(self) -> dict[str, float]:
        cohort = self.by_row
        errors = np.diag(cohort.noise.average(cohort.sampling_weights))
        return {
            name: 1 - error / observed_variance(cohort.table, name, cohort.sampling_weights)
            for name, error in zip(cohort.noise.variables, errors, strict=True)
        }

    def without_rows(self) -> ModelSpec:
        """Return a copy, so that curves and models that share the original keep working."""
        problem, cohort, nothing = self.problem, self.problem.cohort, np.zeros(0, dtype=int)
        average = cohort.noise.average(cohort.sampling_weights)
        noise = Noise(problem.noisy, average, np.ones((*average.shape, 1)))
        offset = None if cohort.offset is None else nothing
        workspace, units = Workspace(problem.recorded.table.without_rows()), problem.recorded.units
        weights = tuple(
            replace(model, columns={}, probe=None) if isinstance(model, WeightFunction) else model
            for model in problem.weight_models
        )
        recorded = Cohort(workspace, nothing, offset, np.ones(1), units)
        problem = replace(
            problem, recorded=recorded, measurement=(NormalError(noise),), weight_models=weights
        )
        if isinstance(cox := problem.outcome, Cox):
            problem = replace(
                problem,
                outcome=replace(cox, times=nothing, strata=nothing, anchors=None, unobserved=None),
            )
        survey = self.row_index.survey
        survey = survey and replace(survey, cluster_of=nothing, stratum_of=nothing)
        row_index = replace(
            self.row_index, index=pd.RangeIndex(0), positions=nothing, survey=survey, frame=None
        )
        return replace(self, problem=problem, row_index=row_index, departures=(), true_rows={})
