"""The fitted model as each row's nodes and probabilities, and as equations in the stack."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from csmodels.core import stack
from csmodels.core.arrays import Array, length
from csmodels.core.expansion import Expansion
from csmodels.core.polynomial import monomial_value
from csmodels.core.stack import Contribution, Detail, Term
from csmodels.core.units import SamplingUnits
from csmodels.errors import CSModelsError
from csmodels.frames.columns import Column
from csmodels.measurement.latent.grid import log_error_density
from csmodels.measurement.latent.likelihood import Block, Likelihood
from csmodels.parts.cohort import Cohort, Workspace
from csmodels.parts.measurement import Perturbation
from csmodels.parts.true_values import Latest, TrueValues

KEY = "true values"
# Terms are not evaluated at nodes less likely than this, which may be outside their domain.
_NEGLIGIBLE = 1e-7
# Probabilities, and then shapes, are kept for all rows if they need no more numbers than this.
_MOST_KEPT = 2**26


class FittedModel:
    """The model for the true values of `cohort`. It is fitted when it is first needed."""

    def __init__(self, cohort: Cohort, likelihood: Callable[[], Likelihood]) -> None:
        self.cohort, self._make_likelihood = cohort, likelihood
        self._latest: Latest[Block] = Latest()
        self._shapes: dict[Any, Array] = {}

    def __reduce__(self) -> tuple[type[FittedModel], tuple[Any, ...]]:
        return FittedModel, (self.cohort, self._make_likelihood)

    @cached_property
    def likelihood(self) -> Likelihood:
        return self._make_likelihood()

    @cached_property
    def parameters(self) -> Array:
        return self.likelihood.maximum()

    def block(self, rows: slice) -> Block:
        return self._latest.get(
            rows, partial(Block, self.likelihood, self.likelihood.grid, self.parameters, rows)
        )

    def _for_all_rows(self, compute: Callable[[slice], Array], *shape: int) -> Array:
        values = np.empty((*shape, self.likelihood.grid.size, self.cohort.n_rows))
        for rows in self.cohort.blocks(self.likelihood.width):
            values[..., rows] = compute(rows)
        return values

    @cached_property
    def _probabilities(self) -> Array:
        return self._for_all_rows(lambda rows: self.block(rows).posterior[0])

    def probabilities(self, rows: slice) -> Array:
        if self.likelihood.grid.size * self.cohort.n_rows > _MOST_KEPT:
            return self.block(rows).posterior[0]
        return self._probabilities[:, rows]

    def columns(self, rows: slice) -> dict[str, Column]:
        """The mismeasured variables at the nodes, in their own units and in one long column."""
        nodes, probabilities = self.likelihood.grid.nodes(rows)[0], self.probabilities(rows)
        likeliest = np.take_along_axis(nodes, probabilities.argmax(axis=0)[None, None], axis=1)
        nodes = np.where(probabilities < _NEGLIGIBLE, likeliest, nodes)
        table, columns = self.cohort.table, {}
        for name, values in zip(self.cohort.noise.variables, nodes, strict=True):
            atom = table.atoms[table.variable(name)]
            columns[name] = Column(name, "number", atom.centre + atom.scale * values.ravel())
        return columns

    def positions(self, rows: slice) -> Array:
        return np.tile(np.arange(rows.start, rows.stop), self.likelihood.grid.size)

    def atoms(self, numbers: Sequence[int], rows: slice) -> dict[int, Array]:
        """Their values at the nodes, in one long column."""
        table, columns, positions = self.cohort.table, self.columns(rows), self.positions(rows)
        for name in table.variables(table.with_arguments(numbers)) - columns.keys():
            columns[name] = table.columns[name].take(positions)
        try:
            return table.evaluate(numbers, columns)
        except CSModelsError as error:
            name = next(n for n in table.variables(numbers) if n in self.cohort.noise.variables)
            low, high = columns[name].values.min(), columns[name].values.max()
            raise CSModelsError(
                "Under latent, a term needs a value at every true value that is likely, and those "
                f"of {name!r} may be {low:.3g} or {high:.3g}. If they are positive, use "
                f"Latent('log({name}) ~ ...'). For bands, merge any that hold no reading, and end "
                f"them at -np.inf and np.inf. {error}"
            ) from None

    def _computed_shapes(self, expansion: Expansion, rows: slice) -> Array:
        atoms = self.atoms(expansion.mismeasured, rows)
        shapes = np.empty((len(expansion.shapes), self.likelihood.grid.size * length(rows)))
        for position, shape in enumerate(expansion.shapes):
            shapes[position] = monomial_value(shape, atoms)
        return shapes.reshape(len(shapes), -1, length(rows))

    def shapes(self, expansion: Expansion, rows: slice) -> Array:
        key, compute = tuple(expansion.shapes), partial(self._computed_shapes, expansion)
        if key not in self._shapes:
            count = len(key) + sum(map(len, list(self._shapes))) + 1
            if count * self.likelihood.grid.size * self.cohort.n_rows > _MOST_KEPT:
                return compute(rows)
            self._shapes[key] = self._for_all_rows(compute, len(key))
        return self._shapes[key][..., rows]


@dataclass(frozen=True, eq=False)
class Posterior(TrueValues):
    """The model as fitted, or with one `feature` raised by a small `step`."""

    model: FittedModel
    feature: int = 0
    step: float = 0.0

    @property
    def size(self) -> int:
        return self.model.likelihood.grid.size

    def probabilities(self, cohort: Cohort, rows: slice) -> Array:
        model = self.model
        fitted = weights = model.probabilities(rows)
        if cohort.noise is not model.cohort.noise or cohort.table is not model.cohort.table:
            nodes = model.likelihood.grid.nodes(rows)[0]
            now, then = (log_error_density(c, rows, nodes) for c in (cohort, model.cohort))
            weights = weights * np.exp(now - then)
        if self.step:
            weights = weights * (1 + self.step * model.block(rows).gradient[self.feature])
        return fitted if weights is fitted else np.asarray(weights / weights.sum(axis=0))

    def shapes(self, expansion: Expansion, rows: slice) -> Array:
        return self.model.shapes(expansion, rows)

    def as_rows(self, cohort: Cohort, rows: slice) -> Cohort:
        positions = self.model.positions(rows)
        table = cohort.table.take(positions).with_columns(self.model.columns(rows))
        offset = None if cohort.offset is None else cohort.offset[positions]
        outcome, units = cohort.outcome[..., positions], SamplingUnits(len(positions))
        return Cohort(Workspace(table), outcome, offset, np.ones(1), units, positions=positions)

    def perturbations(self) -> Iterator[Perturbation]:
        likelihood = self.model.likelihood

        def moved(feature: int, cohort: Cohort, step: float) -> Cohort:
            return replace(cohort, true_values=replace(self, feature=feature, step=step))

        def rates(feature: int, rows: slice) -> dict[str, Array]:
            return {KEY: likelihood.rates(rows) * (likelihood.feature_of == feature)[:, None]}

        for f in range(len(likelihood.features)):
            yield Perturbation(
                self.model.cohort.noise.variables, partial(moved, f), partial(rates, f)
            )


class ReadingEquations:
    """The score of the readings' likelihood."""

    def __init__(self, posterior: Posterior, cohort: Cohort) -> None:
        self._posterior, self._cohort, likelihood = posterior, cohort, posterior.model.likelihood
        self.blocks, self.width = {KEY: stack.Block(likelihood.size)}, likelihood.width // 16

    def on(self, cohort: Cohort) -> ReadingEquations:
        return ReadingEquations(self._posterior, cohort)

    def evaluate(self, rows: slice, detail: Detail) -> Contribution:
        model, with_terms = self._posterior.model, detail != "scores"
        likelihood, probabilities = (
            model.likelihood,
            self._posterior.probabilities(self._cohort, rows),
        )
        scores, information = likelihood.derivatives(
            model.parameters, model.block(rows), probabilities, with_terms
        )
        rates = likelihood.rates(rows)
        contribution = Contribution({KEY: rates * scores[likelihood.feature_of]})
        if with_terms:
            for f, feature in enumerate(likelihood.features):
                right = rates * information[f, likelihood.feature_of]
                contribution.terms.append(Term(KEY, rates[feature.span], KEY, right, feature.span))
        return contribution
