"""A problem, together with what is needed to describe it in the user's terms."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from csmodels.core.arrays import Array
from csmodels.errors import Finding, NotOfferedError
from csmodels.fitting.fit import Fit
from csmodels.fitting.problem import Problem
from csmodels.formula.syntax import Factor
from csmodels.formula.terms import left_side
from csmodels.frames.row_index import RowIndex
from csmodels.parts.cohort import Cohort, Workspace, observed_variance
from csmodels.parts.measurement import Measurement
from csmodels.parts.noise import Noise
from csmodels.parts.part import joined_descriptions, joined_identities


@dataclass(frozen=True)
class Estimator:
    """What one of the three estimators offers.

    Without an outcome model, the formula is a marginal structural model, which says nothing of any
    one person.
    """

    name: str
    has_outcome_model: bool
    is_weighted: bool

    @property
    def is_doubly_robust(self) -> bool:
        return self.has_outcome_model and self.is_weighted


G_FORMULA = Estimator("g-formula", has_outcome_model=True, is_weighted=False)
IPW = Estimator("IPW", has_outcome_model=False, is_weighted=True)
DOUBLY_ROBUST = Estimator("doubly robust", has_outcome_model=True, is_weighted=True)


@dataclass(frozen=True, eq=False)
class ModelSpec:
    """A model as the user specified it: its `problem`, and how that relates to the data.

    `variables` are those on the right side of any formula, and `levels` holds the values of each
    discrete exposure. `offsets` are the formula's own, and `offset_column` is the column that
    ``offset=`` names. `outcome_coding` says which value of a binary outcome is the event.
    `data_findings` arose as the data were read.
    """

    estimator: Estimator
    problem: Problem
    row_index: RowIndex
    variables: tuple[str, ...]
    levels: dict[str, tuple[Any, ...]]
    offsets: tuple[Factor, ...]
    outcome_coding: str
    offset_column: str | None = None
    data_findings: tuple[Finding, ...] = ()

    def require_formula(self, action: str) -> None:
        if not self.problem.outcome.from_formula:
            raise NotOfferedError(
                f"CSEquations has no {action}, as it has no formula. Add a parameter for what you "
                "want, with an equation of its own, or use CSGFormula."
            )

    @property
    def outcome_factor(self) -> Factor:
        if not self.problem.outcome.from_formula:
            return Factor(self.problem.outcome.name, "", ())
        return left_side(self.problem.design.formula, self.problem.table.columns)[0]

    @property
    def error_names(self) -> tuple[str, ...]:
        """The keys of ``me_cov``, also those whose error is 0."""
        return tuple(name for step in self.problem.measurement for name in step.error_names())

    @property
    def inexact(self) -> tuple[str, ...]:
        """Every variable whose true values differ from the recorded ones."""
        changed = (name for step in self.problem.measurement for name in step.changed_variables())
        return tuple(dict.fromkeys((*self.problem.noisy, *changed)))

    @property
    def rescaled(self) -> tuple[str, ...]:
        """The variables whose readings are on another scale than their true values."""
        steps = (step for step in self.problem.measurement if not step.expands_rows)
        return tuple(name for step in steps for name in step.changed_variables())

    @property
    def source_findings(self) -> list[Finding]:
        """The findings that arose as the measurement's steps were built from the data."""
        return [finding for step in self.problem.measurement for finding in step.source_findings()]

    @property
    def by_row(self) -> Cohort:
        """One row for each recorded one, with any bias taken out."""
        steps = tuple(step for step in self.problem.measurement if not step.expands_rows)
        if len(steps) == len(self.problem.measurement):
            return self.problem.cohort
        return replace(self.problem, measurement=steps).cohort

    def with_bandwidths(self, bandwidths: Mapping[int, float]) -> ModelSpec:
        """Return a copy with new bandwidths for some splines, keyed by their atoms' numbers."""
        recorded = self.problem.recorded
        if all(recorded.table.splines[n].bandwidth == value for n, value in bandwidths.items()):
            return self
        recorded = recorded.with_table(recorded.table.with_bandwidths(bandwidths))
        return replace(self, problem=replace(self.problem, recorded=recorded))

    def error_covariance(self) -> pd.DataFrame:
        """Return the error's covariance in the user's units, averaged over rows if it varies."""
        names = list(self.error_names)
        return pd.DataFrame(self._error_matrix(), index=names, columns=names)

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

    def without_rows(self, fit: Fit) -> ModelSpec:
        """Return a copy with no data by row. Curves and models that share this one keep working."""
        problem = self.problem
        nothing = np.zeros(0, dtype=int)
        offset = None if problem.recorded.offset is None else nothing
        workspace = Workspace(problem.recorded.table.without_rows())
        problem = Problem(
            Cohort(workspace, nothing, offset, np.ones(1), problem.recorded.units),
            (Recalled.of(self, fit),),
            tuple(model.without_rows() for model in problem.weight_models),
            problem.outcome.without_rows(),
            problem.exposures,
        )
        survey = self.row_index.survey
        if survey is not None:
            survey = replace(survey, cluster_of=nothing, stratum_of=nothing)
        row_index = replace(
            self.row_index, index=pd.RangeIndex(0), positions=nothing, survey=survey, frame=None
        )
        return replace(self, problem=problem, row_index=row_index)


@dataclass(frozen=True, eq=False)
class Recalled(Measurement):
    """A stand-in for all the measurement's steps, once the rows are removed.

    It keeps their average noise, their lines of the summary and the names of their variables.
    """

    noise: Noise | None
    description: dict[str, str]
    aspects: dict[str, list[Any]]
    changed: tuple[str, ...]
    names: tuple[str, ...] = ()
    stated: tuple[str, ...] = ()

    @classmethod
    def of(cls, spec: ModelSpec, fit: Fit) -> Recalled:
        steps = spec.problem.measurement
        cohort = spec.problem.cohort
        average = cohort.noise.average(cohort.sampling_weights)
        return cls(
            Noise(cohort.noise.variables, average, np.ones((*average.shape, 1))),
            joined_descriptions(steps, spec, fit),
            joined_identities(steps),
            tuple(name for step in steps for name in step.changed_variables()),
            spec.error_names,
            tuple(name for step in steps for name in step.stated_names()),
        )

    def applied(self, cohort: Cohort) -> Cohort:
        return cohort if self.noise is None else replace(cohort, noise=self.noise)

    def describe(self, spec: ModelSpec, fit: Fit) -> dict[str, str]:
        return self.description

    def identity(self) -> dict[str, list[Any]]:
        return self.aspects

    def changed_variables(self) -> tuple[str, ...]:
        return self.changed

    def error_names(self) -> tuple[str, ...]:
        return self.names

    def stated_names(self) -> tuple[str, ...]:
        return self.stated
