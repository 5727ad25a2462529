"""The facts about a model and its fit that head a summary."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from csmodels.checks.cautions import effective_size
from csmodels.core.arrays import Array
from csmodels.errors import CSModelsError, Finding
from csmodels.fitting.fit import Fit, Options
from csmodels.fitting.spec import ModelSpec
from csmodels.parts.part import joined_descriptions


def title(spec: ModelSpec, options: Options) -> str:
    return f"{options.correction.title} {spec.estimator.name} results"


def findings_frame(findings: Iterable[Finding]) -> pd.DataFrame:
    columns = ["code", "severity", "found", "remedy"]
    return pd.DataFrame([[getattr(f, name) for name in columns] for f in findings], columns=columns)


def facts_of(spec: ModelSpec, options: Options, fit: Fit) -> dict[str, str]:
    problem = spec.problem
    correction = options.correction
    kind = "Outcome model" if spec.estimator.has_outcome_model else "Structural model"
    coding = f" ({spec.outcome_coding})" if spec.outcome_coding else ""
    facts = {}
    if problem.outcome.from_formula:
        facts[kind] = problem.design.formula
        facts["Outcome"] = problem.outcome.name + coding
        facts["Exposures"] = ", ".join(problem.exposures)
    facts |= joined_descriptions([*problem.weight_models, problem.outcome], spec, fit)
    if problem.cohort.offset is not None:
        facts[problem.outcome.heading] += ", with an offset"
    knots: dict[tuple[str, float], set[float]] = {}
    for number, spline in problem.table.splines.items():
        key = problem.table.atoms[number].label, spline.bandwidth
        knots.setdefault(key, set()).update([spline.knot, spline.penultimate, spline.last])
    if knots:
        facts["Splines"] = "; ".join(
            f"{label} has knots {', '.join(f'{k:.4g}' for k in sorted(places))} and bandwidth "
            f"{bandwidth:.4g}"
            for (label, bandwidth), places in knots.items()
        )
    facts["Correction"] = correction.describe(options)
    terms = problem.design.terms_involving(problem.table, spec.inexact)
    terms = terms if problem.outcome.from_formula else list(spec.inexact)
    facts["Corrected terms"] = ", ".join([] if correction.ignores_error else terms) or "none"
    facts |= joined_descriptions(problem.measurement, spec, fit)
    if "Scale" in facts and correction.ignores_error:
        facts["Scale"] = "as measured, for coefficients, doses and plots"
    return facts | _sample_facts(spec, options, fit)


def _sample_facts(spec: ModelSpec, options: Options, fit: Fit) -> dict[str, str]:
    problem = spec.problem
    row_index = spec.row_index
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
        used = f", {units.n_inside:,} analysed" if units.n_inside < sizes.sum() else ""
        facts["Design"] = (
            f"{sizes.sum():,} {kind}{strata}{used}; {units.design_df:,.0f} degrees of freedom"
        )
    covariance = options.cov_type
    if fit.bootstrap_draws is not None:
        covariance += f", {options.n_boot:,} replicates, {fit.bootstrap_draws.n_failed} failed"
    facts["Covariance"] = covariance
    return facts


def published_facts(spec: ModelSpec, fit: Fit, variances: Array) -> dict[str, str]:
    """Give each published value's interval, and its share of an exposure's standard error."""
    problem = spec.problem
    design = problem.design
    moving = design.terms_involving(problem.table, problem.exposures)
    columns = [j for t in design.terms if t.name in moving for j in range(t.start, t.stop)]
    columns = columns or list(range(len(design.names)))
    facts = {}
    for position, use in enumerate(problem.published):
        low, high = use.interval
        text = f"{use.value:.4g} (95% interval {low:.3g} to {high:.3g})"
        if columns and fit.published is not None:
            effects = (design.basis.to_user @ fit.published[:, position])[columns]
            shares = 1 - np.sqrt(np.maximum(1 - effects**2 / variances[columns], 0))
            name = design.names[columns[int(shares.argmax())]]
            text += f"; it supplies {shares.max():.0%} of the standard error of {name}"
        facts[f"Published {use.label}"] = text
    return facts


def effective_sample_size(spec: ModelSpec, fit: Fit) -> float:
    weights = spec.problem.recorded.sampling_weights * (
        1.0 if fit.ip_weights is None else fit.ip_weights
    )
    return effective_size(weights, spec.problem.recorded.n_rows)


def error_table(spec: ModelSpec) -> pd.DataFrame:
    cov = spec.error_covariance()
    reliabilities = spec.reliabilities()
    variances = np.diag(cov)
    table = pd.DataFrame({"error variance": variances, "error SD": np.sqrt(variances)}, cov.index)
    table["reliability"] = [reliabilities.get(name, 1.0) for name in cov.index]
    if np.any(cov != np.diag(variances)):
        table = table.join(cov.add_prefix("cov with "))
    return table


def ratio_name(spec: ModelSpec, asker: str = "eform") -> str:
    """What the exponential of a coefficient is."""
    spec.require_formula(asker)
    name = spec.problem.outcome.ratio_name(spec)
    if name is None:
        raise CSModelsError(
            f"{asker} needs a log or logit link, as under the {spec.problem.outcome.link.name} "
            "link a coefficient is not the log of a ratio. For a ratio of means, use contrast(..., "
            "scale='ratio')."
        )
    return name


def levels_among_ratios(spec: ModelSpec) -> list[str]:
    """Name the coefficients whose exponential is a level of the outcome, and not a ratio."""
    design = spec.problem.design
    table = spec.problem.table
    if design.has_intercept:
        return ["The intercept is no ratio, but the level when every term is 0."]
    factors = (t for t in design.terms if all(table.atoms[n].coding is not None for n in t.atoms))
    first = next(factors, None)
    if spec.problem.outcome.has_baseline or first is None:
        return []
    return [
        f"With no intercept, the rows of {first.name} are not ratios, but each group's level when "
        "every other term is 0."
    ]
