"""Everything that a fit needs, parsed and materialised once, so that refits are cheap."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from csmodels.core.arrays import Array, length, take
from csmodels.core.expansion import Expansion
from csmodels.core.stack import Block
from csmodels.core.units import Units
from csmodels.estimation.error_model import ErrorModel
from csmodels.estimation.families import Family
from csmodels.estimation.known_weights import WeightFunction
from csmodels.formula.atoms import AtomTable
from csmodels.formula.design import Design

_MEMOS: WeakKeyDictionary[AtomTable, dict[Any, Any]] = WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class DensityModel:
    """A model for some exposures. `role` is "propensity", "numerator" or "calibration".

    A discrete exposure has `codes` into its `levels`; the others are jointly normal.
    """

    role: str
    responses: tuple[str, ...]
    design: Design
    codes: Array | None = None
    levels: tuple[str, ...] = ()

    @property
    def sign(self) -> int:
        """The power of this density in the stabilised weight."""
        return 1 if self.role == "numerator" else -1

    def key(self, *parts: str) -> str:
        return repr((self.role, *parts))


@dataclass(frozen=True, eq=False)
class Problem:
    """`weights` are the sampling weights with mean 1; a single 1 stands for equal weights."""

    table: AtomTable
    design: Design
    family: Family
    outcome_name: str
    outcome: Array
    offset: Array | None
    weights: Array
    exposures: tuple[str, ...]
    densities: tuple[DensityModel, ...]
    known_weights: WeightFunction | None
    error: ErrorModel
    units: Units
    is_stratified: bool
    # The variables whose atoms no longer hold the values in the data.
    replaced: tuple[str, ...] = ()

    @property
    def n_rows(self) -> int:
        return self.units.n_rows

    @property
    def total_weight(self) -> float:
        return float(self.n_rows if len(self.weights) == 1 else self.weights.sum())

    @property
    def designs(self) -> list[Design]:
        return [self.design, *(model.design for model in self.densities)]

    @property
    def is_weighted(self) -> bool:
        """Whether the outcome score has a stabilised weight."""
        return bool(self.densities) or self.known_weights is not None

    @property
    def mismeasured_confounders(self) -> list[str]:
        """Those in the outcome model, over which the curve is standardised."""
        others = [name for name in self.error.variables if name not in self.exposures]
        return [name for name in others if name in self.table.variables(self.design.basis.atoms)]

    def row_weights(self, rows: slice) -> Array:
        return np.ones(length(rows)) if len(self.weights) == 1 else self.weights[rows]

    def standardised(self, variables: tuple[str, ...], rows: slice) -> Array:
        values = np.empty((len(variables), length(rows)))
        for position, name in enumerate(variables):
            values[position] = take(self.table.values[self.table.variable(name)], rows)
        return values

    def measured(self, rows: slice) -> Array:
        return self.standardised(self.error.variables, rows)

    def scales(self, variables: tuple[str, ...]) -> Array:
        return np.array([self.table.atoms[self.table.variable(name)].scale for name in variables])

    @property
    def memo(self) -> dict[Any, Any]:
        """A place for work that every problem with the same values of the atoms can share."""
        return _MEMOS.setdefault(self.table, {})

    def expansion(self, design: Design) -> Expansion:
        memo, key = self.memo, (design, self.error.variables)
        if key not in memo:
            memo[key] = design.expansion(self.table, self.error.variables)
        expansion: Expansion = memo[key]
        return expansion

    def without_error(self) -> Problem:
        return replace(self, error=ErrorModel.none())

    def with_error_known(self) -> Problem:
        return replace(self, error=replace(self.error, equations=None))

    def unweighted(self) -> Problem:
        return replace(self, densities=(), known_weights=None)

    def taking_as_true(self, points: Array) -> Problem:
        """Put `points` in place of the mismeasured variables, and ignore their error."""
        names = self.error.variables
        table = self._table_with(dict(zip(names, points, strict=True)))
        return replace(self, table=table, error=ErrorModel.none(), replaced=names)

    def shifted(self, name: str, step: float) -> Problem:
        """Raise a variable by `step` standard deviations."""
        values = self.table.values[self.table.variable(name)] + step
        replaced = self.replaced if name in self.error.variables else (*self.replaced, name)
        return replace(self, table=self._table_with({name: values}), replaced=replaced)

    def _table_with(self, points: dict[str, Array]) -> AtomTable:
        table, values = self.table, dict(self.table.values)
        values.update({table.variable(name): own for name, own in points.items()})
        for number in table.depending_on(range(len(table.atoms)), points):
            if (entire := table.atoms[number].entire) is not None:
                values[number] = entire.value(values)
        return replace(table, values=values)

    def resampled(self, counts: Array) -> Problem:
        weights = self.weights * counts[: self.n_rows]
        return replace(self, weights=weights, error=self.error.resampled(counts))


def block_of(design: Design) -> Block:
    return Block(design.basis.size, design.basis.to_working, design.basis.to_user)
