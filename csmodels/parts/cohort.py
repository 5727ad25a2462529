"""The analysed rows as every equation sees them."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast

import numpy as np

from csmodels.core.arrays import Array, length, row_blocks, take
from csmodels.core.expansion import Expansion
from csmodels.core.units import SamplingUnits
from csmodels.formula.atoms import AtomTable
from csmodels.formula.design import Design
from csmodels.parts.noise import NO_NOISE, Noise
from csmodels.parts.true_values import TrueValues


class Workspace:
    """A table of atoms, with a cache of the results that fits under different errors can share."""

    def __init__(self, table: AtomTable) -> None:
        self.table = table
        self._cache: dict[Hashable, tuple[Any, Any]] = {}

    def result(self, key: Hashable, compute: Callable[[], Any], *given: Any) -> Any:
        """Compute once for each `key`, and again whenever any of `given` is another object."""
        # Read once, as another thread may replace it.
        entry = self._cache.get(key)
        if entry is None or any(a is not b for a, b in zip(entry[0], given, strict=True)):
            entry = (given, compute())
            self._cache[key] = entry
        return entry[1]

    def __reduce__(self) -> tuple[type[Workspace], tuple[AtomTable]]:
        return Workspace, (self.table,)


@dataclass(frozen=True, eq=False)
class Cohort:
    """The analysed rows: their variables, outcome, sampling weights and measurement error.

    The nodes of a row are its values in the table, plus imaginary steps drawn from `noise`.

    `sampling_weights` have mean 1; a single 1 stands for equal weights. Under
    misclassification each recorded row is a run of `copies`, one for each true level. Their
    `shares` sum to 1, may be negative, and are part of those weights.

    Under a model for the `true_values`, a row has real nodes in place of the imaginary ones. Rows
    that were made from such nodes have the `positions` of the recorded rows that they came from.
    """

    workspace: Workspace
    outcome: Array
    offset: Array | None
    sampling_weights: Array
    units: SamplingUnits
    noise: Noise = NO_NOISE
    copies: int = 1
    shares: Array | None = None
    true_values: TrueValues | None = None
    positions: Array | None = None

    def __post_init__(self) -> None:
        if not self.noise.variables:
            object.__setattr__(self, "true_values", None)

    @property
    def complex_noise(self) -> Noise:
        """The error that is corrected by imaginary steps."""
        return self.noise if self.true_values is None else NO_NOISE

    @property
    def table(self) -> AtomTable:
        return self.workspace.table

    @property
    def n_rows(self) -> int:
        return self.units.n_rows

    @property
    def total_weight(self) -> float:
        return float(
            self.n_rows if len(self.sampling_weights) == 1 else self.sampling_weights.sum()
        )

    @property
    def has_negative_shares(self) -> bool:
        """If so, a sum over rows of something positive need not be positive."""
        return self.shares is not None and bool(self.shares.min() < 0)

    @property
    def response(self) -> Array:
        """The outcome; for a time to an event, whether there was one."""
        return self.outcome if self.outcome.ndim == 1 else np.asarray(self.outcome[-1])

    @property
    def row_units(self) -> SamplingUnits:
        """Each recorded row as a unit of its own."""
        return SamplingUnits(self.n_rows // self.copies).repeated(self.copies)

    def recorded(self, rows: slice) -> Array | slice:
        """Locate these rows among the recorded ones."""
        if self.positions is not None:
            return self.positions[rows]
        return rows if self.copies == 1 else np.arange(rows.start, rows.stop) // self.copies

    def spread(self, values: Array) -> Array:
        """Give each copy its recorded row's value."""
        is_shared = self.copies == 1 or values.shape[-1] == 1
        return values if is_shared else np.repeat(values, self.copies, axis=-1)

    def collapsed(self, values: Array) -> Array:
        """Sum each recorded row's copies, weighted by their shares."""
        if self.shares is None:
            return values
        return np.asarray((values * self.shares).reshape(-1, self.copies).sum(axis=1))

    def mean(self, values: Array) -> float:
        return float(np.sum(values * self.sampling_weights) / self.total_weight)

    def blocks(self, width: int) -> Iterator[slice]:
        return row_blocks(self.n_rows, width)

    def row_weights(self, rows: slice) -> Array:
        return (
            np.ones(length(rows))
            if len(self.sampling_weights) == 1
            else self.sampling_weights[rows]
        )

    def standardised(self, variables: tuple[str, ...], rows: slice) -> Array:
        values = np.empty((len(variables), length(rows)))
        for position, name in enumerate(variables):
            values[position] = take(self.table.standardised(name), rows)
        return values

    def measured(self, rows: slice) -> Array:
        """Return the mismeasured variables' standardised values, by (variable, row)."""
        return self.standardised(self.noise.variables, rows)

    def noisy_in(self, design: Design) -> tuple[str, ...]:
        """List the mismeasured variables that `design` uses."""
        used = self.table.variables(design.basis.atoms)
        return tuple(name for name in self.noise.variables if name in used)

    def expansion(self, design: Design) -> Expansion:
        names = self.noise.variables
        if self.true_values is not None:
            # At real nodes any atom can be evaluated, so each one that moves is a shape of its own.
            moving = self.table.depending_on(design.basis.atoms, names)
            expand = partial(Expansion, design.basis, self.table.values, moving, {})
            return cast(Expansion, self.workspace.result((design, *moving), expand))
        expand = partial(design.expansion, self.table, names)
        expansion: Expansion = self.workspace.result((design, names), expand)
        return expansion

    def with_table(self, table: AtomTable) -> Cohort:
        return replace(self, workspace=Workspace(table))

    def thinned(self, step: int) -> Cohort:
        """Keep every `step`-th row. The cohort must have no noise, and no copies."""
        if step == 1:
            return self
        rows = np.arange(0, self.n_rows, step)
        offset = None if self.offset is None else self.offset[rows]
        weights = np.broadcast_to(self.sampling_weights, self.n_rows)[rows]
        workspace = Workspace(self.table.take(rows))
        return Cohort(workspace, self.outcome[..., rows], offset, weights, SamplingUnits(len(rows)))

    def taking_as_true(self, points: Array) -> Cohort:
        """Put `points` in place of the mismeasured variables, and ignore their error."""
        table = self.table.with_points(dict(zip(self.noise.variables, points, strict=True)))
        return replace(self, workspace=Workspace(table), noise=NO_NOISE)

    def shifted(self, step: Array | float, name: str) -> Cohort:
        """Raise a variable by `step` standard deviations."""
        return self.with_table(self.table.with_points({name: self.table.standardised(name) + step}))


def squared_deviations(table: AtomTable, name: str, weights: Array) -> Array:
    values = table.standardised(name)
    deviations = values - np.average(values, weights=weights)
    return np.asarray(deviations**2 * len(values) / (len(values) - 1))


def observed_variance(table: AtomTable, name: str, weights: Array) -> float:
    """Return a variable's weighted variance, in standardised units, with the divisor n − 1."""
    by_row = np.broadcast_to(weights, len(table.standardised(name)))
    return float(np.average(squared_deviations(table, name, by_row), weights=by_row))
