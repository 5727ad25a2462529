"""Products of true values under the weights, from which balance is judged."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from csmodels.checks.rows import CheckedRows
from csmodels.core.arrays import Array, length, take
from csmodels.core.polynomial import Monomial, monomial_value
from csmodels.frames.columns import Column
from csmodels.parts.cohort import Cohort
from csmodels.parts.weighting import Weighting


@dataclass(frozen=True, eq=False)
class Feature:
    """One variable or term whose balance is judged.

    Its value in each row is `exact`, the error-free factor, times the true values of the
    mismeasured variables at the positions in `powers`. A repeated position is a higher power.
    """

    variable: str
    label: str
    exact: Array
    powers: tuple[int, ...] = ()

    def squared(self) -> Feature:
        return Feature(self.variable, f"{self.label}²", self.exact**2, self.powers * 2)


def features_of(cohort: Cohort, column: Column) -> list[Feature]:
    """A variable as numbers: itself, or an indicator of each level."""
    name = column.name
    noisy = cohort.noise.variables
    if name in noisy:
        return [Feature(name, name, np.ones(1), (noisy.index(name),))]
    numbers = column.as_numbers().items()
    return [Feature(name, label, (v - v.mean()) / (v.std() or 1.0)) for label, v in numbers]


def monomial_feature(cohort: Cohort, monomial: Monomial) -> Feature:
    noisy = [cohort.table.variable(name) for name in cohort.noise.variables]
    exact = monomial_value(tuple(n for n in monomial if n not in noisy), cohort.table.values)
    powers = tuple(noisy.index(n) for n in monomial if n in noisy)
    return Feature("", cohort.table.label(monomial), exact, powers)


def design_features(cohort: Cohort, monomials: Iterable[Monomial]) -> list[Feature]:
    """Return a feature for each distinct monomial that is a polynomial in the noisy variables."""
    table = cohort.table
    noisy = cohort.noise.variables
    kept = (
        m
        for m in dict.fromkeys(monomials)
        if all(table.atoms[n].is_variable for n in table.depending_on(m, noisy))
    )
    return [monomial_feature(cohort, monomial) for monomial in kept]


def _groups(features: Sequence[Feature]) -> dict[tuple[int, ...], list[int]]:
    """Map each distinct `powers` to the positions of the features that have it."""
    return {f.powers: [j for j, g in enumerate(features) if g.powers == f.powers] for f in features}


def mean_products(weighting: Weighting, features: Sequence[Feature]) -> Array:
    """Return the weighted mean of C[w a b] for each pair. The first feature must be a constant."""
    cohort = weighting.cohort
    groups = _groups(features)
    size = len(features)
    products = np.zeros((size, size))
    for rows in cohort.blocks(size + 16 * len(cohort.noise.variables) ** 2):
        values = np.array([np.broadcast_to(take(f.exact, rows), length(rows)) for f in features])
        powers = weighting.powers(rows)
        weights = cohort.row_weights(rows)
        for (first, a), (second, b) in itertools.product(groups.items(), repeat=2):
            products[np.ix_(a, b)] += values[a] * (powers(first + second) * weights) @ values[b].T
    return np.asarray(products / products[0, 0])


def residual_maps(products: Array, given: Sequence[int]) -> Array:
    """Each feature less its projection on those `given`, as a combination of the features."""
    maps = np.eye(len(products))
    given = list(given)
    maps[:, given] -= products[:, given] @ np.linalg.pinv(
        products[np.ix_(given, given)], 1e-10, True
    )
    return maps


def centre_squares(maps: Array, products: Array, squares: Mapping[int, int]) -> Array:
    """Square each variable about its weighted mean. `squares` maps a square to its variable."""
    maps = maps.copy()
    for square, variable in squares.items():
        maps[square] -= 2 * products[0, variable] * maps[variable]
    return maps


def correlations(products: Array, maps: Array) -> Array:
    """NaN where a feature has no variance left."""
    cov = maps @ products @ maps.T
    sd = np.sqrt(np.where(np.diag(cov) > 1e-9 * np.abs(np.diag(products)), np.diag(cov), np.nan))
    return np.asarray(cov / np.outer(sd, sd))


def imbalances(
    weighting: Weighting,
    rows: CheckedRows,
    features: Sequence[Feature],
    maps: Array,
    pairs: Sequence[tuple[int, int]],
) -> Array:
    """Test, for pairs of combinations of features, that their product has a weighted mean of 0."""
    groups = _groups(features)
    keys = list(itertools.product(groups, repeat=2))

    def powers(block: slice) -> list[Array]:
        return list(map(weighting.powers(block), (first + second for first, second in keys)))

    corrected_powers = rows.computed(powers, 64 * (1 + len(weighting.cohort.noise.variables)) ** 2)
    values = np.array([rows.of(feature.exact) for feature in features])
    exact_factors = {key: maps[:, members] @ values[members] for key, members in groups.items()}
    left, right = np.array(pairs).T
    terms = sum(
        exact_factors[a][left] * exact_factors[b][right] * power
        for (a, b), power in zip(keys, corrected_powers, strict=True)
    )
    return rows.are_clear(np.asarray(terms))
