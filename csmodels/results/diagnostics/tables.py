"""Each diagnostic as a labelled table."""

import numpy as np
import pandas as pd

from csmodels.checks.cautions import effective_size
from csmodels.checks.score_tests import score_test
from csmodels.core.arrays import Array, join
from csmodels.fitting.solve import Solution
from csmodels.fitting.spec import ModelSpec

_QUANTILES = {"min": 0, "1%": 0.01, "25%": 0.25, "median": 0.5, "75%": 0.75, "99%": 0.99, "max": 1}


def weight_summary(solution: Solution) -> pd.Series:
    cohort = solution.cohort
    weights = cohort.collapsed(np.broadcast_to(solution.weighting.corrected, cohort.n_rows))
    total = weights * solution.problem.recorded.sampling_weights
    quantiles = np.quantile(weights[solution.problem.seen], list(_QUANTILES.values()))
    summary = dict(zip(_QUANTILES, quantiles, strict=True))
    summary["mean"] = total.sum() / cohort.total_weight
    summary["effective sample size"] = effective_size(total, len(total))
    summary["largest share"] = total.max() / total.sum()
    return pd.Series(summary)


def positivity(solution: Solution) -> pd.DataFrame:
    rows = {
        n: row for factor in solution.weighting.factors for n, row in factor.positivity().items()
    }
    return pd.DataFrame.from_dict(rows, orient="index", columns=["measure", "value"])


def propensity_residuals(spec: ModelSpec, solution: Solution) -> dict[str, pd.DataFrame]:
    return {
        name: spec.row_index.labelled_frame(columns)
        for factor in solution.weighting.factors
        for name, columns in factor.residual_columns().items()
    }


def goodness_of_fit(spec: ModelSpec, solution: Solution) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the tests, and the means within the groups."""
    cohort = solution.cohort
    groups = _risk_groups(solution)
    members = {f"group {group}": (groups == group) * 1.0 for group in range(groups.max() + 1)}
    table, added = cohort.table.with_values(members)
    grouped = score_test(solution, [(number,) for number in added], cohort.with_table(table))
    tests = {"groups of predicted mean": grouped}
    for name in spec.problem.exposures:
        if name not in spec.levels:
            # A further power stands in for groups of the exposure's true value.
            atom = table.variable(name)
            highest = max(m.count(atom) for m in spec.problem.design.basis.monomials)
            tests[f"next power of {name}"] = score_test(solution, [(atom,) * (highest + 1)])
    rows = {name: (test.chi2, test.rank, test.pvalue) for name, test in tests.items() if test}
    weights = np.broadcast_to(cohort.sampling_weights * solution.weighting.corrected, len(groups))
    sums = dict(zip(("observed", "expected"), solution.of_predictor.outcomes(), strict=True))
    means = {k: np.bincount(groups, v) / np.bincount(groups, weights) for k, v in sums.items()}
    test_table = pd.DataFrame.from_dict(rows, orient="index", columns=["chi2", "terms", "pvalue"])
    return test_table, pd.DataFrame(
        {"rows": np.bincount(groups, cohort.shares).round().astype(int), **means}
    )


def _risk_groups(solution: Solution, most: int = 10) -> Array:
    """Group rows by the part of the linear predictor that is free of error.

    Groups that depended on a mismeasured value would show a lack of fit even for a true model.
    """
    function = solution.of_predictor
    cohort = solution.cohort
    blocks = cohort.blocks(function.width)
    risk = join(
        [function.expansion.shape_coefficients(function.coefficients, r)[0] for r in blocks]
    )
    outcome = solution.problem.recorded.response
    nonzero = int(np.count_nonzero(outcome))
    rarer = nonzero if outcome.max() != 1 else min(nonzero, len(outcome) - nonzero)
    count = int(max(2, min(most, len(outcome) / 50, rarer / 15, cohort.units.design_df / 3)))
    edges = np.quantile(risk, np.arange(1, count) / count, method="lower")
    return np.asarray(np.unique(np.searchsorted(edges, risk), return_inverse=True)[1])


def influence(spec: ModelSpec, solution: Solution, working: Array) -> pd.DataFrame:
    design = spec.problem.design
    changes = design.basis.to_user @ working
    names = design.names
    if not names:
        # Strata alone make the model, so no row moves a coefficient.
        names = ("",)
        changes = np.zeros((1, working.shape[1]))
    changes /= np.maximum(np.linalg.norm(changes, axis=1, keepdims=True), 1e-300)
    most = np.abs(changes).argmax(axis=0)
    columns = {
        "distance": np.einsum("in,in->n", np.linalg.pinv(working @ working.T) @ working, working),
        "coefficient": np.array(names, dtype=object)[most],
        "change in SEs": np.take_along_axis(changes, most[None], axis=0)[0],
    }
    if spec.problem.weight_models:
        columns["ip_weight"] = solution.cohort.collapsed(solution.weighting.corrected)
    return spec.row_index.labelled_frame(columns).sort_values("distance", ascending=False)
