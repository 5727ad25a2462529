"""A study's summary in the paper's layout, and its distance from the paper's own figures."""

from collections.abc import Mapping, Sequence
from importlib import resources
from typing import Any

import numpy as np
import pandas as pd

from csmodels.simulation.paper.studies import BIAS_CORRECTED, SANDWICH, Study
from csmodels.simulation.results import STATISTICS

# The paper's number of data sets, and half of the last digit that it prints.
N_DATASETS, ROUNDING = 1000, 0.05
PUBLISHED = ["bias", "ese", "ase", "coverage", "ase_bc", "coverage_bc"]
LIMIT = 3
COUNTS = ["used", "failed", "warned"]
COMPARED = ["bias", "coverage", "coverage_bc"]
HEADINGS = {
    "subcohort": "Sub-cohort",
    "pilot_size": "Pilot size",
    "n": "n",
    "ese": "ESE",
    "ase": "ASE",
    "median_se": "Median SE",
    "coverage": "Cov",
    "ase_bc": "BC ASE",
    "coverage_bc": "BC Cov",
}


def published(name: str) -> pd.DataFrame:
    """Read a table of Richardson, Blette, Gilbert and Hudgens, whose figures are times 100."""
    path = resources.files(__package__) / "published" / f"{name.lower().replace(' ', '_')}.csv"
    with path.open(encoding="utf-8") as file:
        return pd.read_csv(file)


def performance(study: Study, summary: pd.DataFrame) -> pd.DataFrame:
    """Put the two covariances side by side, and multiply by 100, as the paper does."""
    keys = [*study.scenarios, "method", "estimand"]
    scaled = summary.assign(
        **{name: 100 * summary[name] for name in STATISTICS if name not in [*COUNTS, "truth"]}
    )
    # A method that failed on every data set has no variant, and must still be shown.
    variant = scaled.pop("variant") if "variant" in scaled else pd.Series(SANDWICH, scaled.index)
    corrected = scaled.loc[variant == BIAS_CORRECTED, [*keys, "used", "ase", "coverage"]]
    table = scaled[variant != BIAS_CORRECTED].merge(corrected, "left", keys, suffixes=("", "_bc"))
    methods = pd.DataFrame(study.layout or [{"method": m, "analysis": m} for m in study.analyses])
    table = methods.merge(table.rename(columns={"method": "analysis"}), on="analysis")
    table = table.sort_values(list(study.scenarios), kind="stable", ignore_index=True)
    labels = [*study.scenarios, *methods.columns.drop("analysis"), "estimand"]
    return table[labels + [name for name in table if name not in [*labels, "analysis"]]]


def comparison(study: Study, table: pd.DataFrame) -> pd.DataFrame:
    """Add the paper's figures, and each difference in units of its Monte Carlo standard error."""
    assert study.published is not None
    paper = published(study.published)
    keys = [name for name in paper if name not in PUBLISHED]
    both = table.merge(paper, on=keys, suffixes=("", "_paper"))
    for name in COMPARED:
        ours, theirs = both[name], both[f"{name}_paper"]
        if name == "bias":
            variance = both["bias_mcse"] ** 2 + both["ese_paper"] ** 2 / N_DATASETS
        else:
            n = both["used_bc" if name == "coverage_bc" else "used"]
            pooled = (n * ours + N_DATASETS * theirs) / (n + N_DATASETS)
            variance = pooled * (100 - pooled) * (1 / n + 1 / N_DATASETS)
        both[f"{name}_se"] = np.sqrt(variance)
        both[f"{name}_z"] = ((ours - theirs) / both[f"{name}_se"]).mask(ours == theirs, 0.0)
    return both


def differences(both: pd.DataFrame) -> pd.DataFrame:
    """List the comparisons beyond the limit, and any that a lack of fits made impossible."""
    labels = _labels(both)
    rows = []
    for _, row in both.iterrows():
        for name in COMPARED:
            if not abs(row[f"{name}_z"]) <= LIMIT:
                ours, theirs = row[name], row[f"{name}_paper"]
                least = max(abs(ours - theirs) - ROUNDING, 0) / row[f"{name}_se"]
                numbers = [f"{ours:.2f}", f"{theirs:.1f}", _number(row[f"{name}_z"])]
                rows.append([*row[labels], _heading(name), *numbers, _number(least)])
    columns = [*labels, "statistic", "ours", "paper", "z", "size of z, less rounding"]
    return pd.DataFrame(rows, columns=columns)


def agreement(both: pd.DataFrame) -> list[str]:
    """Count the comparisons within the limit, separately for each reading of a design."""
    parts = both.groupby("confounding") if "confounding" in both else [("", both)]
    return [
        f"{(part[[f'{name}_z' for name in COMPARED]].abs() <= LIMIT).to_numpy().sum()} of "
        f"{len(part) * len(COMPARED)} biases and coverages are within {LIMIT} Monte Carlo standard "
        f"errors of the paper's{f', with {reading} confounding' if reading else ''}."
        for reading, part in parts
    ]


def report(
    study: Study, table: pd.DataFrame, both: pd.DataFrame | None, problems: pd.DataFrame
) -> str:
    """Return one study's tables as Markdown."""
    parts = [f"## {study.title}", "All statistics are multiplied by 100."]
    if both is not None:
        parts += [f"### Beside {study.published}", "The paper's figures are in parentheses."]
        parts += [_beside(both), *agreement(both)]
        if len(beyond := differences(both)):
            parts += ["### Differences beyond the limit", markdown(beyond)]
    shown = [*_labels(table), *COUNTS, "bias", "bias_mcse", "median_bias", "ese", "ase"]
    shown += ["median_se", "coverage", "ase_bc", "coverage_bc"]
    parts += ["### All methods", markdown(table[shown], {"bias_mcse": "Bias MCSE"})]
    parts += ["### Failures and warnings", _problems(problems)]
    return "\n\n".join(parts) + "\n"


def _beside(both: pd.DataFrame) -> str:
    shown = both[_labels(both)].copy()
    if both["failed"].any():
        shown["failed"] = both["failed"]
    for name in PUBLISHED:
        pairs = zip(both[name], both[f"{name}_paper"], strict=True)
        shown[name] = [f"{_number(ours)} ({_number(theirs)})" for ours, theirs in pairs]
        if name in COMPARED:
            shown[name] += np.where(both[f"{name}_z"].abs() <= LIMIT, "", " †")
        # Near a violation of positivity, a few wild estimates decide the means.
        median = {"bias": "median_bias", "ase": "median_se"}.get(name)
        if median and "confounding" in both:
            shown[median] = both[median]
    return markdown(shown)


def _problems(problems: pd.DataFrame) -> str:
    if problems.empty:
        return "None."
    # Messages quote each data set's own numbers; without them, few distinct ones remain.
    general = problems["message"].str.replace(
        r"(?<![\w'])-?\d[\d,]*(\.\d+)?(e[-+]?\d+)?", "…", regex=True
    )
    keys = list(problems.columns.drop("count"))
    counts = problems.assign(message=general).groupby(keys, sort=False)["count"].sum()
    return markdown(counts.reset_index())


def markdown(table: pd.DataFrame, headings: Mapping[str, str] | None = None) -> str:
    columns = [
        [f"{value:g}" for value in table[name]]
        if name in ("reliability", "subcohort")
        else [_number(value, 2 if name.endswith("_mcse") else 1) for value in table[name]]
        for name in table
    ]
    text = {"confounding", "correct", "method", "estimand", "statistic", "kind", "message"}
    lines = [
        [(headings or {}).get(name) or _heading(name) for name in table],
        [":--" if name in text else "--:" for name in table],
        *map(list, zip(*columns, strict=True)),
    ]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def _labels(table: pd.DataFrame) -> Sequence[str]:
    names = list(table)[: list(table).index("estimand")]
    return [*names, "estimand"] if table["estimand"].nunique() > 1 else names


def _heading(name: str) -> str:
    return HEADINGS.get(name, name if name == "z" else name.replace("_", " ").capitalize())


def _number(value: Any, digits: int = 1) -> str:
    if not isinstance(value, float):
        return str(value).replace("|", r"\|")
    return "" if np.isnan(value) else f"{round(value, digits) + 0.0:.{digits}f}"
