"""Mean cumulative hazards over periods of time, as linear functions of the hazard's steps."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from csmodels.core.arrays import Array, row_blocks


@dataclass(frozen=True, eq=False)
class Periods:
    """Each stratum's mean cumulative hazard between `edges`, by (start or end, period).

    It counts only the steps after the time `since`. With `directions`, by (direction, stratum and
    period), only those combinations of the hazards are parameters of the stack.
    """

    edges: Array
    since: float = -np.inf
    directions: Array | None = None

    def size(self, n_strata: int) -> int:
        return n_strata * self.edges.shape[1] if self.directions is None else len(self.directions)

    def _reach(self, times: Array) -> Array:
        """The share of each period that comes after a step at each time, by (period, time)."""
        start, end = self.edges[:, :, None]
        with np.errstate(all="ignore"):
            shares = np.where(times <= start, 1.0, np.maximum((end - times) / (end - start), 0))
        return np.asarray(np.nan_to_num(shares) * (times > self.since))

    def hazards(self, times: Array, strata: Array, n_strata: int, steps: Array) -> Array:
        """Sum the slots' `steps`, by (stratum, period)."""
        sums = np.zeros((n_strata, self.edges.shape[1]))
        for slots in row_blocks(len(times), 4 * self.edges.shape[1]):
            np.add.at(sums, strata[slots], (self._reach(times[slots]) * steps[slots]).T)
        return sums

    def shares(self, times: Array, strata: Array, n_strata: int) -> Array:
        """How much of each slot's step is in each parameter, by (parameter, slot)."""
        n_periods = self.edges.shape[1]
        shares = np.empty((self.size(n_strata), len(times)))
        per_slot = len(shares) * (1 if self.directions is None else n_periods)
        for slots in row_blocks(len(times), 4 * n_periods + per_slot):
            reach = self._reach(times[slots])
            if self.directions is None:
                is_in = np.arange(n_strata)[:, None, None] == strata[slots]
                shares[:, slots] = (reach * is_in).reshape(len(shares), -1)
            else:
                own = self.directions.reshape(-1, n_strata, n_periods)[:, strata[slots]]
                shares[:, slots] = np.einsum("dnp,pn->dn", own, reach)
        return shares
