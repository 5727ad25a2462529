"""The facts about a model and its fit that head a summary."""

from __future__ import annotations

import numpy as np
import pandas as pd

from csmodels.core.scores import SCORES
from csmodels.estimation.analysis import Analysis
from csmodels.estimation.fit import Fit, Options
from csmodels.results.cautions import effective_size


def title(analysis: Analysis, options: Options) -> str:
    kind = {"simex": "SIMEX"}.get(options.correction, options.correction.capitalize())
    return f"{kind} {analysis.estimator} results"


def model_facts(analysis: Analysis, options: Options, fit: Fit) -> dict[str, str]:
    problem, family = analysis.problem, analysis.problem.family
    coding = "" if analysis.outcome_coding == "as given" else f" ({analysis.outcome_coding})"
    facts = {
        "Structural model"
        if analysis.estimator == "IPW"
        else "Outcome model": problem.design.formula,
        "Outcome": problem.outcome_name + coding,
        "Exposures": ", ".join(problem.exposures),
    }
    for role in ("propensity", "numerator"):
        models = [model for model in problem.densities if model.role == role]
        if role == "numerator" and models and models[0].design.names != ("Intercept",):
            facts["Numerator"] = models[0].design.formula
        elif role == "propensity" and models:
            kinds = {0: "normal", 2: "logistic"}
            facts["Propensity"] = "; ".join(
                f"{m.design.formula} ({kinds.get(len(m.levels), 'multinomial')})" for m in models
            )
    if problem.known_weights is not None:
        facts["Propensity"] = "known weights"
    facts["Family"] = f"{family.name}, {family.link_name} link"
    if problem.offset is not None:
        facts["Family"] += ", with an offset"
    facts["Score"] = SCORES[fit.score].description
    if family.has_working_score:
        facts["Score"] += f" (a working score, as {family.name}'s own cannot be corrected)"
    facts["Correction"] = _correction(options)
    terms = problem.design.terms_involving(problem.table, problem.error.variables)
    facts["Corrected terms"] = ", ".join(terms if options.correction != "naive" else []) or "none"
    facts["Error covariance"] = analysis.error_source
    return facts


def _correction(options: Options) -> str:
    if options.correction == "naive":
        return "none; the error is ignored"
    if options.correction == "simex":
        return f"SIMEX, quadratic, {options.n_draws:,} draws at each level"
    if options.correction == "regression-calibration":
        return "regression calibration"
    if options.method == "monte-carlo":
        return f"corrected score, by Monte Carlo with {options.n_draws:,} draws"
    return "corrected score, by quadrature"


def sample_facts(analysis: Analysis, options: Options, fit: Fit) -> dict[str, str]:
    problem, sample = analysis.problem, analysis.sample
    rows = f"{problem.n_rows:,} analysed; {sample.n_missing:,} dropped for missing values"
    if sample.n_excluded:
        rows += f"; {sample.n_excluded:,} outside the subset or of weight 0"
    facts = {"Rows": rows}
    if sample.survey is not None:
        sizes = problem.units.stratum_sizes
        kind = "clusters" if sample.survey.has_groups else "rows"
        strata = f" in {len(sizes):,} strata" if problem.is_stratified else ""
        used = f", {problem.units.n_inside:,} analysed" * int(problem.units.n_inside < sizes.sum())
        facts["Design"] = (
            f"{sizes.sum():,} {kind}{strata}{used}; "
            f"{problem.units.design_df:,.0f} degrees of freedom"
        )
    covariance = options.cov_type
    if fit.replicates is not None:
        covariance += f", {options.n_boot:,} replicates, {fit.replicates.n_failed} failed"
    facts["Covariance"] = covariance
    return facts


def effective_sample_size(analysis: Analysis, fit: Fit) -> float:
    weights = analysis.problem.weights * (1.0 if fit.ip_weights is None else fit.ip_weights)
    return effective_size(weights, analysis.problem.n_rows)


def error_table(analysis: Analysis) -> pd.DataFrame:
    cov, reliabilities = analysis.error_covariance(), analysis.reliabilities()
    variances = np.diag(cov)
    table = pd.DataFrame({"error variance": variances, "error SD": np.sqrt(variances)}, cov.index)
    table["reliability"] = [reliabilities.get(name, 1.0) for name in cov.index]
    if np.any(cov != np.diag(variances)):
        table = table.join(cov.add_prefix("cov with "))
    return table
