"""The facts about a model and its fit that head a summary."""

import numpy as np
import pandas as pd

from csmodels.checks.cautions import effective_size
from csmodels.errors import CSModelsError
from csmodels.fitting.fit import Fit, Options
from csmodels.fitting.spec import Analysis
from csmodels.outcomes.cox import Cox
from csmodels.parts.weight import density_models
from csmodels.weights.entropy import BalanceModel


def title(analysis: Analysis, options: Options) -> str:
    kind = {"simex": "SIMEX"}.get(options.correction, options.correction.capitalize())
    return f"{kind} {analysis.estimator} results"


def facts_of(analysis: Analysis, options: Options, fit: Fit) -> dict[str, str]:
    problem = analysis.problem
    coding = "" if analysis.outcome_coding == "as given" else f" ({analysis.outcome_coding})"
    facts = {
        "Structural model"
        if analysis.estimator == "IPW"
        else "Outcome model": problem.design.formula,
        "Outcome": problem.outcome.name + coding,
        "Exposures": ", ".join(problem.exposures),
    }
    kinds = {0: "normal", 2: "logistic"}
    if models := density_models(problem.weights, "propensity"):
        facts["Propensity"] = "; ".join(
            f"{m.design.formula} ({kinds.get(len(m.levels), 'multinomial')})" for m in models
        )
    if models and isinstance(models[0], BalanceModel):
        facts["Propensity"] = (
            f"{models[0].design.formula} (balancing weights, degree {models[0].degree})"
        )
    for model in density_models(problem.weights, "numerator"):
        if model.design.names != ("Intercept",):
            facts["Numerator"] = model.design.formula
    if problem.weights and not density_models(problem.weights):
        facts["Propensity"] = "known weights"
    facts |= problem.outcome.facts(fit.score)
    facts["Family"] += ", with an offset" * (problem.cohort.offset is not None)
    knots: dict[tuple[str, float], set[float]] = {}
    for number, spline in problem.table.splines.items():
        key = problem.table.atoms[number].label, spline.bandwidth
        knots.setdefault(key, set()).update([spline.knot, spline.penultimate, spline.last])
    if knots:
        facts["Splines"] = "; ".join(
            f"{label} has knots {', '.join(f'{k:.4g}' for k in sorted(own))} and bandwidth "
            f"{bandwidth:.4g}"
            for (label, bandwidth), own in knots.items()
        )
    facts["Correction"] = _correction(options)
    terms = problem.design.terms_involving(problem.table, analysis.inexact)
    facts["Corrected terms"] = ", ".join(terms if options.correction != "naive" else []) or "none"
    if analysis.error_names or not analysis.misclassified:
        facts["Error covariance"] = analysis.error_source
    facts |= {f"Bias of {name}": text for name, text in analysis.biases.items()}
    if analysis.biases:
        scale = "as measured" if options.correction == "naive" else "that of the true values"
        facts["Scale"] = f"{scale}, for coefficients, doses and plots"
    facts |= {f"Misclassified {name}": text for name, text in analysis.misclassified.items()}
    return facts | _sample_facts(analysis, options, fit)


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


def _sample_facts(analysis: Analysis, options: Options, fit: Fit) -> dict[str, str]:
    problem, sample = analysis.problem, analysis.sample
    rows = f"{problem.recorded.n_rows:,} analysed; {sample.n_missing:,} dropped for missing values"
    if sample.n_excluded:
        rows += f"; {sample.n_excluded:,} outside the subset or of weight 0"
    facts = {"Rows": rows}
    if sample.survey is not None:
        units = problem.recorded.units
        sizes = units.stratum_sizes
        kind = "clusters" if sample.survey.has_groups else "rows"
        strata = f" in {len(sizes):,} strata" if sample.survey.has_strata else ""
        used = f", {units.n_inside:,} analysed" * int(units.n_inside < sizes.sum())
        facts["Design"] = (
            f"{sizes.sum():,} {kind}{strata}{used}; {units.design_df:,.0f} degrees of freedom"
        )
    covariance = options.cov_type
    if fit.replicates is not None:
        covariance += f", {options.n_boot:,} replicates, {fit.replicates.n_failed} failed"
    facts["Covariance"] = covariance
    return facts


def effective_sample_size(analysis: Analysis, fit: Fit) -> float:
    weights = analysis.problem.recorded.weights * (
        1.0 if fit.ip_weights is None else fit.ip_weights
    )
    return effective_size(weights, analysis.problem.recorded.n_rows)


def error_table(analysis: Analysis) -> pd.DataFrame:
    cov, reliabilities = analysis.error_covariance(), analysis.reliabilities()
    variances = np.diag(cov)
    table = pd.DataFrame({"error variance": variances, "error SD": np.sqrt(variances)}, cov.index)
    table["reliability"] = [reliabilities.get(name, 1.0) for name in cov.index]
    if np.any(cov != np.diag(variances)):
        table = table.join(cov.add_prefix("cov with "))
    return table


def kind_of_mean(analysis: Analysis) -> str:
    """What a mean of the outcome is: a "hazard", "rate", "risk" or plain "mean"."""
    problem = analysis.problem
    if isinstance(problem.outcome, Cox):
        return "hazard"
    if problem.recorded.offset is not None and problem.outcome.family.link_name == "log":
        return "rate"
    is_risk = analysis.outcome_coding != "as given" or problem.outcome.family.name == "Binomial"
    return "risk" if is_risk else "mean"


def ratio_name(analysis: Analysis) -> str:
    """What the exponential of a coefficient is."""
    family, kind = analysis.problem.outcome.family, kind_of_mean(analysis)
    if family.link_name == "logit":
        return "odds ratio"
    if family.link_name != "log":
        raise CSModelsError(
            f"eform needs a log or logit link, as under the {family.link_name} link a coefficient "
            "is not the log of a ratio. For a ratio of means, use contrast(..., scale='ratio')."
        )
    if kind == "mean" and family.name in ("Poisson", "NegativeBinomial"):
        kind = "rate"
    return "ratio of means" if kind == "mean" else f"{kind} ratio"


def levels_among_ratios(analysis: Analysis) -> list[str]:
    """Name the coefficients whose exponential is a level of the outcome, and not a ratio."""
    design, table = analysis.problem.design, analysis.problem.table
    if design.has_intercept:
        return ["The intercept is no ratio, but the level when every term is 0."]
    factors = (t for t in design.terms if all(table.atoms[n].coding is not None for n in t.atoms))
    if isinstance(analysis.problem.outcome, Cox) or (first := next(factors, None)) is None:
        return []
    return [
        f"With no intercept, the rows of {first.name} are not ratios, but each group's level when "
        "every other term is 0."
    ]


def event_count(analysis: Analysis) -> int | None:
    """For a binary outcome, as it was recorded."""
    is_binary = analysis.outcome_coding != "as given"
    if not is_binary and analysis.problem.outcome.family.name == "Binomial":
        is_binary = bool(np.isin(analysis.problem.recorded.outcome, (0, 1)).all())
    return int(analysis.problem.recorded.outcome.sum()) if is_binary else None
