"""Independent sampling units: rows, or clusters of rows, within strata."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from csmodels.core.arrays import Array, block_length, length, row_blocks
from csmodels.core.nodes import uniforms
from csmodels.progress import tracked

# Yields blocks of units, each with an array indexed by (estimate, unit). It can be run again.
Stream: TypeAlias = Callable[[], Iterator[tuple[slice, Array]]]

NO_STRATUM = -1


@dataclass(frozen=True)
class Batch:
    """Whole units, and their rows. Only a single large cluster has several blocks of rows."""

    units: slice
    blocks: list[slice]
    starts: Array | None = None

    def total(self, by_row: Array) -> Array:
        """Sum one block's values within units."""
        return by_row if self.starts is None else np.add.reduceat(by_row, self.starts, axis=-1)

    def sum(self, function: Callable[[slice], Array]) -> Array:
        total = self.total(function(self.blocks[0]))
        for rows in self.blocks[1:]:
            total = total + self.total(function(rows))
        return total

    def spread(self, by_unit: Array, rows: slice) -> Array:
        """Give each row its unit's value."""
        if self.starts is None:
            return by_unit
        return np.repeat(by_unit, np.diff(self.starts, append=length(rows)), axis=-1)


@dataclass(frozen=True, eq=False)
class SamplingUnits:
    """The units behind a fit.

    The analysed rows come first, sorted by cluster; `starts` gives each cluster's first row, or
    is None when every row is a unit. Then come `n_outside` units with no analysed row, numbered
    as if each were one more row: members of a pilot study, or clusters outside a survey domain.
    `strata` codes the units of a survey design, and is None without one. Clusters alone lie in a
    single stratum, and are not `is_stratified`.
    """

    n_rows: int
    starts: Array | None = None
    n_outside: int = 0
    strata: Array | None = None
    is_stratified: bool = False

    @property
    def n_inside(self) -> int:
        return self.n_rows if self.starts is None else len(self.starts)

    @property
    def size(self) -> int:
        return self.n_inside + self.n_outside

    @property
    def stratum_sizes(self) -> Array:
        if self.strata is None:
            return np.zeros(0, dtype=int)
        return np.bincount(self.strata[self.strata != NO_STRATUM])

    @property
    def design_df(self) -> float:
        """Clusters minus strata, counting those with an analysed row; infinite without a design."""
        if self.strata is None:
            return np.inf
        n_strata = np.count_nonzero(np.bincount(self.strata[: self.n_inside]))
        return float(max(self.n_inside - int(n_strata), 1))

    def spread(self, by_unit: Array) -> Array:
        """Give each analysed row its unit's value."""
        if self.starts is None:
            return by_unit[: self.n_rows]
        return np.repeat(by_unit[: self.n_inside], np.diff(self.starts, append=self.n_rows))

    def totals(self, by_row: Array) -> Array:
        """Sum the analysed rows' values within units. Those outside get 0."""
        inside = by_row if self.starts is None else np.add.reduceat(by_row, self.starts, axis=1)
        return np.pad(inside, [(0, 0), (0, self.n_outside)]) if self.n_outside else inside

    def repeated(self, copies: int) -> SamplingUnits:
        """The same units, when each row stands as a run of `copies`."""
        if copies == 1:
            return self
        starts = np.arange(self.n_rows) if self.starts is None else self.starts
        return replace(self, n_rows=self.n_rows * copies, starts=starts * copies)

    def batches(self, width: int) -> Iterator[Batch]:
        """Yield all the units in batches, for work that needs `width` numbers in each row."""
        if self.starts is None:
            for rows in row_blocks(self.n_rows, width):
                yield Batch(rows, [rows])
        else:
            edges = np.append(self.starts, self.n_rows)
            cuts = [0]
            while cuts[-1] < self.n_inside:
                first = cuts[-1]
                reach = np.searchsorted(edges, edges[first] + block_length(width), side="right")
                cuts.append(max(int(reach) - 1, first + 1))
            for first, stop in tracked(itertools.pairwise(cuts), len(cuts) - 1):
                blocks = list(row_blocks(int(edges[stop]), width, int(edges[first])))
                yield Batch(slice(first, stop), blocks, edges[first:stop] - edges[first])
        shift = self.n_inside - self.n_rows
        for rows in row_blocks(self.n_rows + self.n_outside, width, self.n_rows):
            yield Batch(slice(rows.start + shift, rows.stop + shift), [rows])

    def centred(self, stream: Stream) -> Stream:
        """Centre within strata and scale by √(nₕ / (nₕ − 1)), as the survey estimator does."""
        strata = self.strata
        if strata is None:
            return stream
        sizes = self.stratum_sizes
        # NO_STRATUM picks the last entry, which leaves a unit as it is.
        shares = np.append(1 / sizes, 0.0)
        inflation = np.append(np.sqrt(sizes / (sizes - 1)), 1.0)
        means = None
        for units, values in stream():
            if means is None:
                means = np.zeros((len(sizes) + 1, len(values)))
            np.add.at(means, strata[units], (values * shares[strata[units]]).T)

        def centred_stream() -> Iterator[tuple[slice, Array]]:
            assert means is not None
            for units, values in stream():
                yield units, (values - means[strata[units]].T) * inflation[strata[units]]

        return centred_stream

    def resamples(self, keys: Iterable[list[int]]) -> Iterator[Array]:
        """Yield how much each row, outside ones last, counts in each bootstrap replicate.

        A stratum of nₕ clusters gives nₕ − 1 draws, rescaled (Rao and Wu), because nₕ draws would
        halve the variance when nₕ = 2. Units outside the study are drawn among themselves.
        """
        # Pools 0 and 1 are drawn in full, and hold the units in no stratum. Stratum h is h + 2.
        if self.strata is None:
            pools = (np.arange(self.size) >= self.n_inside).astype(int)
        else:
            pools = self.strata + 2
        order = np.argsort(pools, kind="stable")
        sizes = np.bincount(pools)
        draws = np.where(np.arange(len(sizes)) >= 2, sizes - 1, sizes)
        first = np.repeat(np.cumsum(sizes) - sizes, draws)
        size = np.repeat(sizes, draws)
        rescaling = (sizes / np.maximum(draws, 1))[pools]
        for key in keys:
            drawn = order[first + (uniforms(key, len(first)) * size).astype(int)]
            counts = np.bincount(drawn, minlength=self.size) * rescaling
            yield np.concatenate([self.spread(counts), counts[self.n_inside :]])
