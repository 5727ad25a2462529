"""Every check of a fit against its data."""

from __future__ import annotations

import contextlib

import numpy as np

from csmodels.checks import coverage, error_shape, information, propensity
from csmodels.checks.rows import CheckedRows
from csmodels.core.arrays import Array
from csmodels.errors import CSModelsError, NoSolutionError
from csmodels.estimation.analysis import Analysis
from csmodels.estimation.fit import Options
from csmodels.estimation.solve import Controls, Solution, solve


def refuted(
    analysis: Analysis, options: Options, solution: Solution, se: Array
) -> tuple[list[str], list[str]]:
    """Return warnings, and notes that only the summary shows."""
    if options.correction != "corrected-score" and analysis.problem.error.variables:
        # Left uncorrected, the error itself would look like a fault of the propensity model.
        with contextlib.suppress(CSModelsError):
            solution = solve(analysis.problem, Controls())
    problem, warnings, notes = solution.outcome.problem, list[str](), list[str]()
    with np.errstate(all="ignore"):
        if options.correction != "naive":
            try:
                warnings += error_shape.harmful(analysis.departures, solution, se)
            except NoSolutionError:
                warnings += [f"{found.finding}. {found.remedy}" for found in analysis.departures]
        if problem.is_weighted:
            rows, is_doubly_robust = CheckedRows(problem), analysis.estimator == "doubly robust"
            found = propensity.rejections(problem, list(solution.outcome.weighting.densities), rows)
            rejected, notes = coverage.of_rejections(found, solution, is_doubly_robust, se)
            warnings += rejected
            warnings += coverage.unweighted_exposures(solution, rows)
            warnings += coverage.numerator_terms(problem, is_doubly_robust)
            warnings += coverage.offset_weighting(solution, rows)
    return [*warnings, *information.scarce_domain(problem.units)], notes
