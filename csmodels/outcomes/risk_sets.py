"""Sums over risk sets, from sorted event times and cumulative sums.

A *slot* is one distinct event time in one stratum. A survival outcome has four rows of integers:
a row is at risk in the slots from `FIRST` up to `LAST`, and any event is in the last of them.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from csmodels.core.arrays import Array

FIRST, LAST, STRATUM, EVENT = range(4)


def slots_of(
    start: Array | None, stop: Array, event: Array, strata: Array
) -> tuple[Array, Array, Array]:
    """Return the outcome, and each slot's time and stratum."""
    times = np.unique(stop[event])
    width = len(times) + 1
    last = strata * width + np.searchsorted(times, stop, "right")
    first = strata * width + (0 if start is None else np.searchsorted(times, start, "right"))
    slots = np.unique(last[event] - 1)
    outcome = np.array([*np.searchsorted(slots, [first, last]), strata, event])
    return outcome, times[slots % width], slots // width


class RiskSets:
    """The hazard at some coefficients, with Efron's treatment of ties or Breslow's.

    Efron's takes d steps through d tied events, and in the k-th takes k / d of them out of the
    risk set. `risk` is s · C[w e^η] in each row, and `events` the weight of each slot's events.
    """

    def __init__(self, outcome: Array, risk: Array, events: Array, steps: Array) -> None:
        self._outcome, self.size = outcome, len(events)
        self.has_ties, self._steps, self.events = bool(steps.max() > 1), steps, events
        self._slot = np.repeat(np.arange(self.size), steps)
        self._fraction = (
            np.arange(len(self._slot)) - (np.cumsum(steps) - steps)[self._slot]
        ) / steps[self._slot]
        everyone = slice(0, outcome.shape[1])
        self.totals, tied = (sums[0] for sums in self.finished(self.gathered(risk[None], everyone)))
        self.sizes = self.totals[self._slot] - self._fraction * tied[self._slot]

    def over_steps(self, power: int, fractions: int = 0) -> Array:
        """Average (k / d)^`fractions` / size^`power` over each slot's steps."""
        values = self._fraction**fractions / self.sizes**power
        return np.asarray(np.bincount(self._slot, values, self.size) / np.maximum(self._steps, 1))

    def log_sizes(self) -> float:
        return float((self.events / np.maximum(self._steps, 1))[self._slot] @ np.log(self.sizes))

    def gathered(self, values: Array, rows: slice, into: Array | None = None) -> Array:
        """Add rows' values where they enter and leave the risk sets, and where they are tied."""
        first, last, _, event = self._outcome[:, rows]
        if into is None:
            into = np.zeros((1 + self.has_ties, len(values), self.size + 1))
        leaves, fails = np.flatnonzero(first), np.flatnonzero(event)
        for j, own in enumerate(values):
            np.add.at(into[0, j], last, own)
            np.subtract.at(into[0, j], first[leaves], own[leaves])
            if self.has_ties:
                np.add.at(into[1, j], last[fails] - 1, own[fails])
        return into

    def finished(self, gathered: Array) -> tuple[Array, Array]:
        """Return the sums over each risk set, and over its tied events."""
        totals = np.cumsum(gathered[0, :, :0:-1], axis=1)[:, ::-1]
        return totals, gathered[1, :, :-1] if self.has_ties else np.zeros((len(totals), self.size))

    def exposed(self, whole: Array, tied: Array | None) -> Callable[[slice], Array]:
        """Return each row's sum of `whole` over its slots, less `tied` where it has its event."""
        before = np.zeros((len(whole), self.size + 1))
        np.cumsum(whole, axis=1, out=before[:, 1:])

        def in_rows(rows: slice) -> Array:
            first, last, _, event = self._outcome[:, rows]
            found = before.take(last, axis=1)
            if first.any():
                found -= before.take(first, axis=1)
            if tied is not None:
                found -= tied.take(last - 1, axis=1) * event
            return np.asarray(found)

        return in_rows
