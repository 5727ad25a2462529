"""The likelihood of the readings given the exact terms, and its maximum.

Each variable's true values follow the sinh-arcsinh family, about a location that is linear in the
exact terms, and for a second variable in the first one too. A row's likelihood depends on the
parameters through a few *features*, such as its location and the skew.
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import combinations_with_replacement

import numpy as np

from csmodels.core.arrays import Array, length, summed
from csmodels.core.solver import DivergedError, IterationLimitError, minimise
from csmodels.errors import NoSolutionError, listing
from csmodels.formula.design import Design
from csmodels.measurement.latent.family import (
    LOCATION,
    LOG_SPREAD,
    LOG_TAIL,
    SKEW,
    Density,
    SinhArcsinh,
)
from csmodels.measurement.latent.grid import Grid, log_error_density, read_scales
from csmodels.parts.cohort import Cohort
from csmodels.parts.gram import Gram

# Each feature's direction in the family, and the weight of its square in the penalty, which
# steadies small samples. A normal shape has only the first three.
_FEATURES = {
    "location": (LOCATION, 0.0),
    "slope": (LOCATION, 0.0),
    "log spread": (LOG_SPREAD, 0.0),
    "spread slope": (LOG_SPREAD, 1.0),
    "skew": (SKEW, 1.0),
    "log tail": (LOG_TAIL, 4.0),
}
_MOST_STEPS, _TOLERANCE, _LONGEST_STEP = 200, 1e-4, 0.5
# A large sample's search starts from a fit to so many runs of so many rows.
_RUNS, _RUN_LENGTH = 40, 128


@dataclass(frozen=True)
class Feature:
    """`span` locates its parameters. A "slope" is that of the second variable on the first."""

    variable: int
    name: str
    span: slice

    @property
    def direction(self) -> int:
        return _FEATURES[self.name][0]


class Likelihood:
    """`designs` hold each mismeasured variable's exact terms, among the atoms of `cohort`."""

    def __init__(
        self, cohort: Cohort, designs: Sequence[Design], logged: Sequence[str], is_normal: bool
    ) -> None:
        self.cohort, self.designs = cohort, designs
        self.features: list[Feature] = []
        self.size = 0
        for j, design in enumerate(designs):
            for name in list(_FEATURES)[: 3 if is_normal else None]:
                if name != "slope" or j > 0:
                    count = design.basis.size if name == "location" else 1
                    self.features.append(Feature(j, name, slice(self.size, self.size + count)))
                    self.size += count
        counts = [length(feature.span) for feature in self.features]
        self.feature_of = np.repeat(np.arange(len(counts)), counts)
        self._penalties = np.array([_FEATURES[feature.name][1] for feature in self.features])
        self._find_start(logged)
        # Blocks this short keep the many arrays of nodes within the processor's cache.
        self.width = 96 * self.grid.size + 2 * self.size

    def _find_start(self, logged: Sequence[str]) -> None:
        """Start from least squares, with the variance that is left once the error is taken out."""
        cohort, names = self.cohort, self.cohort.noise.variables
        scales, readings = read_scales(cohort, logged)
        errors = np.diag(cohort.noise.average(cohort.sampling_weights))
        self._start, self._whitener = np.zeros(self.size), np.eye(self.size)
        true_sds = np.empty(len(names))
        for j, design in enumerate(self.designs):
            gram = Gram(cohort, design, names)
            whitener = gram.whitener
            gram.require_room_for_error(cohort)
            explained = whitener.T @ gram.with_variables[:, j]
            left = gram.variable_products[j, j] - explained @ explained
            true_sds[j] = np.sqrt(left - errors[j])
            weighted = readings[j] * cohort.sampling_weights / cohort.total_weight
            blocks = cohort.blocks(design.basis.size)
            explained = whitener.T @ sum(self._terms(j, rows) @ weighted[rows] for rows in blocks)
            variance = (weighted @ readings[j] - explained @ explained) * true_sds[j] ** 2 / left
            location, spread = self.span(j, "location"), self.span(j, "log spread")
            self._start[location], self._whitener[location, location] = (
                whitener @ explained,
                whitener,
            )
            self._start[spread] = np.log(variance) / 2
        self.grid = Grid(cohort, scales, true_sds)
        self._rough_grid = Grid(cohort, scales, true_sds, is_rough=True)

    def span(self, variable: int, name: str) -> slice:
        """A feature that the model lacks has an empty span."""
        spans = (f.span for f in self.features if (f.variable, f.name) == (variable, name))
        return next(spans, slice(0, 0))

    def _terms(self, variable: int, rows: slice) -> Array:
        return self.cohort.expansion(self.designs[variable]).at(np.zeros((0, length(rows))), rows)

    def rates(self, rows: slice) -> Array:
        """The derivative of each parameter's feature in that parameter, by (parameter, row)."""
        rates = np.ones((self.size, length(rows)))
        for j in range(len(self.designs)):
            rates[self.span(j, "location")] = self._terms(j, rows)
        return rates

    def family(self, parameters: Array, variable: int, rows: slice, first: Array) -> SinhArcsinh:
        """`first` holds values of the first variable, on which a second one depends."""
        location = parameters[self.span(variable, "location")] @ self._terms(variable, rows)
        if variable > 0:
            location = location + parameters[self.span(variable, "slope")] * first
        shape = (parameters[self.span(variable, name)].sum() for name in list(_FEATURES)[2:])
        return SinhArcsinh(location, *shape)

    def derivatives(
        self, parameters: Array, block: Block, probabilities: Array, with_hessian: bool
    ) -> tuple[Array, Array]:
        """Return each row's weighted score in the features, and minus its Hessian in them.

        Each row bears its share of the penalty.
        """
        shares = self._penalties / self.cohort.total_weight
        values = parameters[[feature.span.start for feature in self.features]]
        means = np.einsum("fkn,kn->fn", block.gradient, probabilities)
        weights = self.cohort.row_weights(block.rows)
        scores = (means - (shares * values)[:, None]) * weights
        if not with_hessian:
            return scores, np.zeros(0)
        information = means[:, None] * means - block.second_moments(probabilities)
        return scores, (information + np.diag(shares)[:, :, None]) * weights

    def _objective(
        self, grid: Grid, blocks: Iterable[slice], parameters: Array
    ) -> tuple[float, Array, Array]:
        penalty = self._penalties[self.feature_of] @ parameters**2 / (2 * self.cohort.total_weight)

        def in_rows(rows: slice) -> tuple[float, Array, Array]:
            block, rates = Block(self, grid, parameters, rows), self.rates(rows)
            probabilities, logs = block.posterior
            scores, information = self.derivatives(parameters, block, probabilities, True)
            total = [
                rates[feature.span] @ (rates * information[f, self.feature_of]).T
                for f, feature in enumerate(self.features)
            ]
            loss = float(self.cohort.row_weights(rows) @ (penalty - logs))
            return loss, np.einsum("pn,pn->p", rates, scores[self.feature_of]), np.vstack(total)

        return summed(map(in_rows, blocks))

    def maximum(self) -> Array:
        start, n_rows = self._start, self.cohort.n_rows

        def search(grid: Grid, blocks: list[slice], start: Array, tolerance: float) -> Array:
            objective = partial(self._objective, grid, blocks)
            return minimise(objective, start, self._whitener, _MOST_STEPS, tolerance, _LONGEST_STEP)

        with np.errstate(all="ignore"):
            rough_blocks = list(self.cohort.blocks(self.width // 3))
            searches = [rough_blocks]
            if n_rows > 3 * _RUNS * _RUN_LENGTH:
                firsts = np.linspace(0, n_rows - _RUN_LENGTH, _RUNS).astype(int).tolist()
                searches.insert(0, [slice(first, first + _RUN_LENGTH) for first in firsts])
            for blocks in searches:
                with contextlib.suppress(DivergedError, IterationLimitError):
                    start = search(self._rough_grid, blocks, start, 1e-2)
            try:
                return search(self.grid, list(self.cohort.blocks(self.width)), start, _TOLERANCE)
            except (DivergedError, IterationLimitError):
                raise NoSolutionError(
                    f"The model for the true values of {listing(self.cohort.noise.variables)} did "
                    "not converge. The error may leave too little true variation to show its "
                    "shape. Check me_cov, or use Latent(shape='normal')."
                ) from None


class Block:
    """The model at the nodes of some rows. Arrays are by (node, row)."""

    def __init__(self, likelihood: Likelihood, grid: Grid, parameters: Array, rows: slice) -> None:
        self._likelihood, self.rows = likelihood, rows
        self._nodes, self._log_widths = grid.nodes(rows)
        modelled = [scale.modelled(v) for scale, v in zip(grid.scales, self._nodes, strict=True)]
        families = [
            likelihood.family(parameters, j, rows, modelled[0]) for j in range(len(modelled))
        ]
        self._densities = list(map(Density, families, modelled))
        # A feature moves the family in its direction, at this rate.
        self._rates = [
            {"slope": modelled[0], "spread slope": families[f.variable].location}.get(f.name)
            for f in likelihood.features
        ]

    @cached_property
    def posterior(self) -> tuple[Array, Array]:
        """The nodes' probabilities, and each row's log likelihood."""
        logs = log_error_density(self._likelihood.cohort, self.rows, self._nodes) + self._log_widths
        for density in self._densities:
            logs += density.log
        largest = logs.max(axis=0)
        weights = np.exp(logs - largest)
        totals = weights.sum(axis=0)
        return weights / totals, np.log(totals) + largest

    def _scaled(self, values: Array, *features: int) -> Array:
        for rate in (self._rates[f] for f in features):
            values = values if rate is None else values * rate
        return values

    @cached_property
    def gradient(self) -> Array:
        """That of the log density of the true values, by (feature, node, row)."""
        return np.array(
            [
                self._scaled(self._densities[feature.variable].gradient[feature.direction], f)
                for f, feature in enumerate(self._likelihood.features)
            ]
        )

    def second_moments(self, probabilities: Array) -> Array:
        """The mean of its Hessian plus the gradient's outer product, by (feature, feature, row)."""
        features, hessians = self._likelihood.features, [d.hessian() for d in self._densities]
        weighted = self.gradient * probabilities
        moments = np.empty((len(features), len(features), probabilities.shape[1]))
        for f, g in combinations_with_replacement(range(len(features)), 2):
            first, second = features[f], features[g]
            total = np.einsum("kn,kn->n", weighted[f], self.gradient[g])
            if first.variable == second.variable:
                terms = self._scaled(
                    hessians[first.variable][first.direction, second.direction], f, g
                )
                if first.direction == LOCATION and second.name == "spread slope":
                    # That feature's own rate is the location.
                    terms = terms + self._scaled(
                        self._densities[first.variable].gradient[LOG_SPREAD], f
                    )
                total += np.einsum("kn,kn->n", terms, probabilities)
            moments[f, g] = moments[g, f] = total
        return moments
