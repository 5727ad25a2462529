"""Removing everything that has a value per row from a fit."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from csmodels.estimation.analysis import Analysis
from csmodels.estimation.error_model import ErrorModel
from csmodels.estimation.fit import Fit


def without_rows(analysis: Analysis, fit: Fit, cov_type: str) -> tuple[Analysis, Fit]:
    """Return copies, so that curves and models that share the originals keep working."""
    problem, sample, nothing = analysis.problem, analysis.sample, np.zeros(0, dtype=int)
    error = problem.error
    average = error.average(problem.weights)
    stripped = replace(
        problem,
        table=problem.table.without_rows(),
        outcome=nothing,
        offset=None if problem.offset is None else nothing,
        weights=np.ones(1),
        densities=tuple(replace(model, codes=None) for model in problem.densities),
        known_weights=problem.known_weights
        and replace(problem.known_weights, columns={}, probe=None),
        error=ErrorModel(error.variables, average, np.ones((*average.shape, 1))),
    )
    survey = sample.survey and replace(sample.survey, cluster_of=nothing, stratum_of=nothing)
    sample = replace(sample, frame=pd.DataFrame(), positions=nothing, survey=survey)
    if fit.influence is not None and cov_type != "jackknife":
        cov = fit.estimates(problem, cov_type).cov()
        fit = replace(fit, influence=None, cov=cov)
    analysis = replace(analysis, problem=stripped, sample=sample, departures=())
    return analysis, replace(fit, ip_weights=None)
