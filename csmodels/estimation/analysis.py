"""A problem, together with what is needed to describe it in the user's terms."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from csmodels.core.arrays import Array
from csmodels.estimation.dependence import Departure
from csmodels.estimation.error_binding import bind_error, observed_variance, require_in_formulas
from csmodels.estimation.error_covariance import stated_error
from csmodels.estimation.error_model import ErrorModel
from csmodels.estimation.problem import Problem
from csmodels.estimation.sample import Sample
from csmodels.formula.syntax import Factor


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
    error_names: tuple[str, ...]
    error_source: str
    offset_column: str | None = None
    notes: tuple[str, ...] = ()
    error_notes: tuple[str, ...] = ()
    departures: tuple[Departure, ...] = ()

    def error_covariance(self) -> pd.DataFrame:
        """In the user's units, averaged over rows if it differs between them."""
        error, names = self.problem.error, list(self.error_names)
        scales, kept = (
            self.problem.scales(error.variables),
            [names.index(v) for v in error.variables],
        )
        matrix = np.zeros((len(names), len(names)))
        matrix[np.ix_(kept, kept)] = error.average(self.problem.weights) * np.outer(scales, scales)
        return pd.DataFrame(matrix, names, names)

    def error_variances(self) -> dict[str, float]:
        problem, names = self.problem, self.problem.error.variables
        variances = np.diag(problem.error.average(problem.weights)) * problem.scales(names) ** 2
        return dict(zip(names, variances.tolist(), strict=True))

    def reliabilities(self) -> dict[str, float]:
        problem = self.problem
        errors = np.diag(problem.error.average(problem.weights))
        return {
            name: 1 - error / observed_variance(problem.table, name, problem.weights)
            for name, error in zip(problem.error.variables, errors, strict=True)
        }

    def with_error(self, me_cov: Any) -> Analysis:
        problem = self.problem
        stated = stated_error(me_cov, self.error_names or problem.exposures)
        require_in_formulas(stated.names, self.variables)
        bound = bind_error(
            stated, problem.table, self.sample, problem.weights, problem.outcome_name
        )
        return replace(
            self,
            problem=replace(problem, error=bound.error, units=bound.units),
            error_names=stated.names,
            error_source=bound.source,
            error_notes=(*stated.notes, *bound.notes),
            departures=bound.departures,
        ).checked()

    def with_error_fraction(self, variables: tuple[str, ...], fraction: float) -> Analysis:
        """Rescale some errors to a share of the observed variance, keeping their correlations."""
        problem, old = self.problem, self.problem.error
        names = tuple(dict.fromkeys((*old.variables, *variables)))
        own = slice(0, len(old.variables))
        cov, pattern = np.eye(len(names)), np.ones((len(names), len(names), old.pattern.shape[2]))
        cov[own, own], pattern[own, own] = old.cov, old.pattern
        # An atom has variance 1 with the divisor n.
        target = fraction * problem.n_rows / (problem.n_rows - 1)
        current: Array = np.diag(cov * pattern.mean(axis=2))
        factors = np.sqrt(np.where([name in variables for name in names], target / current, 1.0))
        error = ErrorModel.positive(names, cov * np.outer(factors, factors), pattern)
        return replace(
            self,
            problem=replace(problem, error=error),
            error_names=tuple(dict.fromkeys((*self.error_names, *variables))),
            error_source=f"{fraction:.3g} of the observed variance",
        ).checked()

    def checked(self) -> Analysis:
        """Refuse any term that cannot be corrected."""
        problem = self.problem
        for design in problem.designs:
            problem.expansion(design)
        for name, variance in zip(problem.error.variables, np.diag(problem.error.cov), strict=True):
            if problem.known_weights is not None:
                sd = float(np.sqrt(variance) * problem.scales((name,))[0])
                problem.known_weights.require_entire(name, 2 * sd)
        return self
