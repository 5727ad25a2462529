"""Correlations of true exposures with covariates, before and after weighting (Web Appendix F)."""

import itertools
import re
from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd

from csmodels.checks.association import (
    Feature,
    centre_squares,
    correlations,
    design_features,
    features_of,
    mean_products,
    residual_maps,
)
from csmodels.core.polynomial import polynomial_value
from csmodels.fitting.problem import Problem
from csmodels.fitting.solve import Solution
from csmodels.fitting.spec import ModelSpec
from csmodels.frames.columns import Column
from csmodels.parts.weight import density_models, outside_columns
from csmodels.parts.weighting import Weighting


def _derived(problem: Problem, moving: set[str]) -> Iterator[Feature]:
    """The propensity models' error-free transforms and interactions, such as I(L ** 2)."""
    table = problem.table
    seen = set[str]()
    for design in (model.design for model in density_models(problem.weight_models, "propensity")):
        skipped = design.terms_involving(table, moving)
        for term in design.terms:
            is_numeric = any(table.atoms[number].coding is None for number in term.atoms)
            is_new = term.name not in (*table.columns, *skipped, *seen)
            is_new &= not re.fullmatch(r"Q\([^()]*\)|`[^`]*`", term.name)
            if is_numeric and is_new and term.stop - term.start == 1:
                seen.add(term.name)
                weights = design.basis.expand(design.basis.to_working[:, term.start])
                polynomial = dict(zip(design.basis.monomials, weights, strict=True))
                values = polynomial_value(polynomial, table.values)
                yield from features_of(problem.cohort, Column(term.name, "number", values))


def balance(spec: ModelSpec, solution: Solution) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame]:
    """Return the table for the exposures, and that for the squares of the continuous ones.

    The third has the standard deviation of each exposure that is an indicator.
    """
    problem = solution.problem
    cohort = solution.cohort
    outside = outside_columns(problem.weight_models, cohort)
    usable = {n: c for n, c in outside.items() if len(c.levels) <= 50 and not c.missing.any()}
    sources = {**usable, **cohort.table.columns}
    # The labels of many strata, such as matched sets, are no covariate.
    labels = problem.outcome.strata_variables if problem.outcome.n_strata > 50 else ()
    names = [*problem.exposures, *(name for name in spec.variables if name not in labels), *usable]
    # The weights leave the exposures related to the numerator's terms, so balance is given those.
    numerators = density_models(problem.weight_models, "numerator")
    features = design_features(
        cohort, [(), *(m for n in numerators for m in n.design.basis.monomials)]
    )
    given = range(len(features))
    complete = (sources[name] for name in dict.fromkeys(names) if not sources[name].missing.any())
    features += [feature for column in complete for feature in features_of(cohort, column)]
    features += _derived(problem, {*problem.exposures, *spec.problem.noisy})
    exposures = [j for j, feature in enumerate(features) if feature.variable in problem.exposures]
    covariates = [j for j in range(len(given), len(features)) if j not in exposures]
    continuous = [j for j in exposures if features[j].variable not in spec.levels]
    squares = dict(enumerate(continuous, start=len(features)))
    features += [features[j].squared() for j in continuous]
    weightings = {"before": Weighting(cohort)}
    if problem.weight_models:
        weightings["after"] = solution.weighting
    matrices = {}
    sds = {}
    indicators = [
        j for j in exposures if j not in continuous and len(np.unique(features[j].exact)) == 2
    ]
    for when, weighting in weightings.items():
        products = mean_products(weighting, features)
        maps = centre_squares(residual_maps(products, given), products, squares)
        matrices[when] = correlations(products, maps)
        variances = np.diag(maps @ products @ maps.T)
        sds[when] = {
            features[j].label: np.sqrt(variances[j]) / np.ptp(features[j].exact) for j in indicators
        }
    # A term of the numerator has no variation left, and is not meant to be balanced.
    covariates = [
        j for j in covariates if len(given) == 1 or not np.isnan(matrices["before"][j, j])
    ]

    def table(own: Iterable[int]) -> pd.DataFrame:
        pairs = list(itertools.product(own, covariates))
        labels = [(features[i].label, features[j].label) for i, j in pairs]
        values = {when: np.array([m[p] for p in pairs], float) for when, m in matrices.items()}
        return pd.DataFrame(labels, columns=["exposure", "covariate"]).assign(**values)

    return table(exposures), table(squares), pd.DataFrame(sds, dtype=float)
