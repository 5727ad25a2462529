"""The facts about a model and its fit that head a summary."""

import numpy as np
import pandas as pd

from csmodels.checks.cautions import effective_size
from csmodels.errors import CSModelsError
from csmodels.fitting.fit import Fit, Options
from csmodels.fitting.spec import ModelSpec
from csmodels.outcomes.cox import Cox
from csmodels.parts.weight import density_models
from csmodels.weights.entropy import BalanceModel


def title(spec: ModelSpec, options: Options) -> str:
    kind = {"simex": "SIMEX"}.get(options.correction, options.correction.capitalize())
    return f"{kind} {spec.estimator} results"


def facts_of(spec: ModelSpec, options: Options, fit: Fit) -> dict[str, str]:
    problem = spec.problem
    coding = "" if spec.outcome_coding == "as given" else f" ({spec.outcome_coding})"
    facts = {
        "Structural model" if spec.estimator == "IPW" else "Outcome model": problem.design.formula,
        "Outcome": problem.outcome.name + coding,
        "Exposures": ", ".join(problem.exposures),
    }
    kinds = {0: "normal", 2: "logistic"}
    if models := density_models(problem.weight_models, "propensity"):
        facts["Propensity"] = "; ".join(
            f"{m.design.formula} ({kinds.get(len(m.levels), 'multinomial')})" for m in models
        )
    if models and isinstance(models[0], BalanceModel):
        facts["Propensity"] = (
            f"{models[0].design.formula} (balancing weights, degree {models[0].degree})"
        )
    for model in density_models(problem.weight_models, "numerator"):
        if model.design.names != ("Intercept",):
            facts["Numerator"] = model.design.formula
    if problem.weight_models and not density_models(problem.weight_models):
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
    terms = problem.design.terms_involving(problem.table, spec.inexact)
    facts["Corrected terms"] = ", ".join(terms if options.correction != "naive" else []) or "none"
    if spec.error_names or not spec.misclassified:
        facts["Error covariance"] = spec.error_source
    facts |= {f"Bias of {name}": text for name, text in spec.biases.items()}
    if spec.biases:
        scale = "as measured" if options.correction == "naive" else "that of the true values"
        facts["Scale"] = f"{scale}, for coefficients, doses and plots"
    facts |= {f"Misclassified {name}": text for name, text in spec.misclassified.items()}
    return facts | _sample_facts(spec, options, fit)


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


def _sample_facts(spec: ModelSpec, options: Options, fit: Fit) -> dict[str, str]:
    problem, row_index = spec.problem, spec.row_index
    rows = (
        f"{problem.recorded.n_rows:,} analysed; {row_index.n_missing:,} dropped for missing values"
    )
    if row_index.n_excluded:
        rows += f"; {row_index.n_excluded:,} outside the subset or of weight 0"
    facts = {"Rows": rows}
    if row_index.survey is not None:
        units = problem.recorded.units
        sizes = units.stratum_sizes
        kind = "clusters" if row_index.survey.has_groups else "rows"
        strata = f" in {len(sizes):,} strata" if row_index.survey.has_strata else ""
        used = f", {units.n_inside:,} analysed" * int(units.n_inside < sizes.sum())
        facts["Design"] = (
            f"{sizes.sum():,} {kind}{strata}{used}; {units.design_df:,.0f} degrees of freedom"
        )
    covariance = options.cov_type
    if fit.bootstrap_draws is not None:
        covariance += f", {options.n_boot:,} replicates, {fit.bootstrap_draws.n_failed} failed"
    facts["Covariance"] = covariance
    return facts


def effective_sample_size(spec: ModelSpec, fit: Fit) -> float:
    weights = spec.problem.recorded.sampling_weights * (
        1.0 if fit.ip_weights is None else fit.ip_weights
    )
    return effective_size(weights, spec.problem.recorded.n_rows)


def error_table(spec: ModelSpec) -> pd.DataFrame:
    cov, reliabilities = spec.error_covariance(), spec.reliabilities()
    variances = np.diag(cov)
    table = pd.DataFrame({"error variance": variances, "error SD": np.sqrt(variances)}, cov.index)
    table["reliability"] = [reliabilities.get(name, 1.0) for name in cov.index]
    if np.any(cov != np.diag(variances)):
        table = table.join(cov.add_prefix("cov with "))
    return table


def kind_of_mean(spec: ModelSpec) -> str:
    """What a mean of the outcome is: a "hazard", "rate", "risk" or plain "mean"."""
    problem = spec.problem
    if isinstance(problem.outcome, Cox):
        return "hazard"
    if problem.recorded.offset is not None and problem.outcome.family.link_name == "log":
        return "rate"
    is_risk = spec.outcome_coding != "as given" or problem.outcome.family.name == "Binomial"
    return "risk" if is_risk else "mean"


def ratio_name(spec: ModelSpec) -> str:
    """What the exponential of a coefficient is."""
    family, kind = spec.problem.outcome.family, kind_of_mean(spec)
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


def levels_among_ratios(spec: ModelSpec) -> list[str]:
    """Name the coefficients whose exponential is a level of the outcome, and not a ratio."""
    design, table = spec.problem.design, spec.problem.table
    if design.has_intercept:
        return ["The intercept is no ratio, but the level when every term is 0."]
    factors = (t for t in design.terms if all(table.atoms[n].coding is not None for n in t.atoms))
    if isinstance(spec.problem.outcome, Cox) or (first := next(factors, None)) is None:
        return []
    return [
        f"With no intercept, the rows of {first.name} are not ratios, but each group's level when "
        "every other term is 0."
    ]


def event_count(spec: ModelSpec) -> int | None:
    """For a binary outcome, as it was recorded."""
    is_binary = spec.outcome_coding != "as given"
    if not is_binary and spec.problem.outcome.family.name == "Binomial":
        is_binary = bool(np.isin(spec.problem.recorded.outcome, (0, 1)).all())
    return int(spec.problem.recorded.outcome.sum()) if is_binary else None
