"""A problem, together with what is needed to describe it in the user's terms."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from csmodels.core.arrays import Array
from csmodels.data.sample import Sample
from csmodels.fitting.problem import Problem
from csmodels.formula.syntax import Factor
from csmodels.measurement.binding import bind_error, observed_variance, require_in_formulas
from csmodels.measurement.classical import NormalError
from csmodels.measurement.cohort import Cohort, Workspace
from csmodels.measurement.error_covariance import StatedError
from csmodels.measurement.noise import Noise
from csmodels.measurement.readings.dependence import Departure
from csmodels.weights.known import WeightFunction


@dataclass(frozen=True, eq=False)
class Analysis:
    """`error_names` are the keys of ``me_cov``, also those whose error is 0.

    `levels` holds the values of each discrete exposure. `offsets` are the formula's own, and
    `offset_column` is the column that ``offset=`` names. `notes` and `error_notes` are warnings
    about the sampling design and about the error.
    """

    estimator: str
    problem: Problem
    sample: Sample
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

    def error_covariance(self) -> pd.DataFrame:
        """In the user's units, averaged over rows if it differs between them."""
        return pd.DataFrame(self._error_matrix(), *[list(self.error_names)] * 2)

    def error_variances(self) -> dict[str, float]:
        return dict(zip(self.error_names, np.diag(self._error_matrix()).tolist(), strict=True))

    def _error_matrix(self) -> Array:
        cohort = self.problem.cohort
        to_user = cohort.noise.selector(self.error_names) * cohort.table.scales(self.problem.noisy)
        return np.asarray(to_user @ cohort.noise.average(cohort.weights) @ to_user.T)

    def reliabilities(self) -> dict[str, float]:
        cohort = self.problem.cohort
        errors = np.diag(cohort.noise.average(cohort.weights))
        return {
            name: 1 - error / observed_variance(cohort.table, name, cohort.weights)
            for name, error in zip(cohort.noise.variables, errors, strict=True)
        }

    def with_error(self, stated: StatedError) -> Analysis:
        problem, recorded = self.problem, self.problem.recorded
        require_in_formulas(stated.names, self.variables)
        bound = bind_error(
            stated, recorded.table, self.sample, recorded.weights, problem.outcome.name
        )
        recorded = replace(recorded, units=bound.units)
        return replace(
            self,
            problem=replace(problem, recorded=recorded, measurement=(bound.error,)),
            error_names=stated.names,
            error_source=bound.source,
            error_notes=(*stated.notes, *bound.notes),
            departures=bound.departures,
        )._checked()

    def with_error_fraction(self, variables: tuple[str, ...], fraction: float) -> Analysis:
        """Rescale some errors to a share of the observed variance, keeping their correlations."""
        problem, old = self.problem, self.problem.cohort.noise
        names = tuple(dict.fromkeys((*old.variables, *variables)))
        own = slice(0, len(old.variables))
        cov, pattern = np.eye(len(names)), np.ones((len(names), len(names), old.pattern.shape[2]))
        cov[own, own], pattern[own, own] = old.cov, old.pattern
        # An atom has variance 1 with the divisor n.
        target = fraction * problem.recorded.n_rows / (problem.recorded.n_rows - 1)
        current: Array = np.diag(cov * pattern.mean(axis=2))
        factors = np.sqrt(np.where([name in variables for name in names], target / current, 1.0))
        noise = Noise.positive(names, cov * np.outer(factors, factors), pattern)
        return replace(
            self,
            problem=replace(problem, measurement=(NormalError(noise),)),
            error_names=tuple(dict.fromkeys((*self.error_names, *variables))),
            error_source=f"{fraction:.3g} of the observed variance",
        )._checked()

    def _checked(self) -> Analysis:
        """Refuse any term that cannot be corrected."""
        problem = self.problem
        for design in problem.designs:
            problem.cohort.expansion(design)
        for known in (model for model in problem.weights if isinstance(model, WeightFunction)):
            for name, variance in zip(
                problem.noisy, np.diag(problem.cohort.noise.cov), strict=True
            ):
                known.require_entire(name, 2 * np.sqrt(variance) * problem.table.scales([name])[0])
        return self

    def without_rows(self) -> Analysis:
        """Return a copy, so that curves and models that share the original keep working."""
        problem, cohort, nothing = self.problem, self.problem.cohort, np.zeros(0, dtype=int)
        average = cohort.noise.average(cohort.weights)
        noise = Noise(problem.noisy, average, np.ones((*average.shape, 1)))
        offset = None if cohort.offset is None else nothing
        workspace, units = Workspace(problem.recorded.table.without_rows()), problem.recorded.units
        weights = tuple(
            replace(model, columns={}, probe=None) if isinstance(model, WeightFunction) else model
            for model in problem.weights
        )
        recorded = Cohort(workspace, nothing, offset, np.ones(1), units)
        problem = replace(
            problem, recorded=recorded, measurement=(NormalError(noise),), weights=weights
        )
        survey = self.sample.survey
        survey = survey and replace(survey, cluster_of=nothing, stratum_of=nothing)
        sample = replace(
            self.sample, index=pd.RangeIndex(0), positions=nothing, survey=survey, frame=None
        )
        return replace(self, problem=problem, sample=sample, departures=())
