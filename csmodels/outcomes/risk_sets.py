"""Sums over risk sets, from sorted event times and cumulative sums.

A *slot* is one distinct event time in one stratum. A survival outcome has four rows of integers:
a row is at risk in the slots from `FIRST` up to `LAST`, and any event is in the last of them.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pandas as pd

from csmodels.core.arrays import Array

FIRST, LAST, STRATUM, EVENT = range(4)
_SHORT_STRATUM = 32


def slots_of(
    start: Array | None, stop: Array, event: Array, strata: Array
) -> tuple[Array, Array, Array]:
    """Return the outcome, and each slot's time and stratum."""
    order = np.argsort(stop)
    times = np.unique(stop[order][event[order]])
    width = len(times) + 1
    last = strata * width
    first = strata * width
    last[order] += np.searchsorted(times, stop[order], "right")
    if start is not None:
        first += np.searchsorted(times, start, "right")
    slots = np.sort(pd.unique(last[event] - 1))
    outcome = np.array([np.searchsorted(slots, first), last, strata, event])
    outcome[LAST, order] = np.searchsorted(slots, last[order])
    return outcome, times[slots % width], slots // width


class RiskSets:
    """The hazard at some coefficients, with Efron's treatment of ties or Breslow's.

    Efron's takes d steps through d tied events, and in the k-th takes k / d of them out of the
    risk set. `risk` is s · C[w e^η] in each row, and `events` the weight of each slot's events.
    `strata` gives each slot's stratum. No sum runs from one into the next, as their sizes may
    differ by more digits than a float has.
    """

    def __init__(
        self, outcome: Array, strata: Array, risk: Array, events: Array, steps: Array
    ) -> None:
        self._outcome = outcome
        self.size = len(events)
        opens_stratum = np.append(True, np.diff(strata) != 0)
        self._edges = np.append(np.flatnonzero(opens_stratum), self.size)
        # Each row's last slot, and the last before it enters, counted from 1. 0 stands for none.
        first = outcome[FIRST]
        last = outcome[LAST]
        self._exits = last * (last > first)
        self._entries = first * ((last > first) & ~np.append(opens_stratum, True)[first])
        self.has_ties = bool(steps.max() > 1)
        self._steps = steps
        self.events = events
        self._slot = np.repeat(np.arange(self.size), steps)
        self._fraction = (
            np.arange(len(self._slot)) - (np.cumsum(steps) - steps)[self._slot]
        ) / steps[self._slot]
        self.totals, tied = (sums[0] for sums in self.summed(risk[None]))
        self.sizes = self.totals[self._slot] - self._fraction * tied[self._slot]

    def over_steps(self, power: int, fractions: int = 0) -> Array:
        """Average (k / d)^`fractions` / size^`power` over each slot's steps."""
        values = self._fraction**fractions / self.sizes**power
        return np.asarray(np.bincount(self._slot, values, self.size) / np.maximum(self._steps, 1))

    def log_sizes(self) -> float:
        return float((self.events / np.maximum(self._steps, 1))[self._slot] @ np.log(self.sizes))

    def summed(self, values: Array) -> tuple[Array, Array]:
        """Sum each column over each risk set, and over its tied events.

        A whole column at a time, as the rows visit the slots in no order.
        """
        net = np.empty((len(values), self.size))
        has_entries = self._entries.any()
        for j, column in enumerate(values):
            net[j] = np.bincount(self._exits, column, self.size + 1)[1:]
            if has_entries:
                net[j] -= np.bincount(self._entries, column, self.size + 1)[1:]
        _accumulate(net[:, ::-1], self.size - self._edges[::-1])
        return net, self.of_events(values) if self.has_ties else np.broadcast_to(0.0, net.shape)

    def of_events(self, values: Array) -> Array:
        """Sum each column over each slot's events."""
        fails = np.flatnonzero(self._outcome[EVENT])
        slots = self._outcome[LAST, fails] - 1
        sums = np.empty((len(values), self.size))
        for j, column in enumerate(values):
            sums[j] = np.bincount(slots, column[fails], self.size)
        return sums

    def exposed(self, whole: Array, tied: Array | None) -> Callable[[slice], Array]:
        """Return each row's sum of `whole` over its slots, less `tied` where it has its event."""
        so_far = np.zeros((len(whole), self.size + 1))
        so_far[:, 1:] = whole
        _accumulate(so_far[:, 1:], self._edges)

        def in_rows(rows: slice) -> Array:
            _, last, _, event = self._outcome[:, rows]
            sums = so_far.take(self._exits[rows], axis=1)
            if self._entries[rows].any():
                sums -= so_far.take(self._entries[rows], axis=1)
            if tied is not None:
                sums -= tied.take(last - 1, axis=1) * event
            return np.asarray(sums)

        return in_rows


def _accumulate(values: Array, edges: Array) -> None:
    """Replace `values` by their running sums, which start afresh at each edge."""
    starts = edges[:-1]
    lengths = np.diff(edges)
    is_long = lengths > _SHORT_STRATUM
    for start, size in zip(starts[is_long], lengths[is_long], strict=True):
        run = values[:, start : start + size]
        np.cumsum(run, axis=1, out=run)
    # Short strata may be very many, so they advance together, a slot at a time.
    for step in range(1, lengths[~is_long].max(initial=0)):
        slots = starts[~is_long & (lengths > step)] + step
        values[:, slots] += values[:, slots - 1]
