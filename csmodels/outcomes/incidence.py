"""Cumulative incidences, from a Cox model for an event and another for its competitor.

With h₁ and h₂ a person's steps of hazard at a time, the incidence rises then by

    exp(−Σ earlier (h₁ + h₂)) · (1 − exp(−h₁ − h₂)) · h₁ / (h₁ + h₂)

Summing that for every row and time would take too long. So each row takes a few long steps, which
is nearly right, and gives the derivatives. What that misses depends on the row only through its two
linear predictors. It is summed over every time on a small grid of those, and interpolated.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
from scipy import ndimage

from csmodels.core.arrays import Array, row_blocks
from csmodels.outcomes.risks import MAX_HAZARDS, Cause, Risks, Slope

_MOST_STEPS, _FEWEST_STEPS = 50, 10
# The grid, in the log of each event's whole cumulative hazard. Past its ends, little changes.
_SPACING = 0.5
_GRID = np.arange(-10, 7 + _SPACING, _SPACING)


class _Steps:
    """The rises in the incidence, for each event's steps of hazard and the sum of earlier ones."""

    def __init__(self, first: Array, second: Array, earlier: Array) -> None:
        self._first = first
        # At this size, the ratio below is 1 to every digit.
        self._total = total = first + second + 1e-300
        self._survival = np.exp(-earlier)
        self._ratio = -np.expm1(-total) / total
        self.rises = self._survival * first * self._ratio

    def slopes(self) -> tuple[Array, Array]:
        """Differentiate the rises in each event's step."""
        total = self._total
        is_small = np.abs(total) < 1e-5
        in_total = np.where(is_small, -0.5, (1 - self._ratio) / total - self._ratio)
        in_second = self._survival * self._first * in_total
        return in_second + self._survival * self._ratio, in_second


class Incidences(Risks):
    """The periods are single times, at which the long steps end."""

    mix: Array
    _missed: dict[int, tuple[Array, Array]]

    def _periods(self) -> tuple[Array, Array]:
        room = MAX_HAZARDS // (2 * len(self.models[0].ends)) - len(self.times)
        inner = self.event_times(int(np.clip(room, _FEWEST_STEPS, _MOST_STEPS)))
        ends = np.unique([*inner, *self.times])
        # A long step's events are placed at their mean time.
        events = self._within(self.models[0].times)
        steps = np.searchsorted(ends, events)
        counts = np.bincount(steps, minlength=len(ends))
        middles = np.bincount(steps, events, len(ends)) / np.maximum(counts, 1)
        return np.array([ends, ends]), self._mix(ends, np.where(counts > 0, middles, ends))

    def _within(self, times: Array) -> Array:
        return np.asarray(times[(times > self.since) & (times <= self.times.max())])

    def _mix(self, ends: Array, places: Array) -> Array:
        """How much a rise at each of some `places` adds to the estimate at each time."""
        times = self.times[:, None]
        return np.asarray((ends <= times) * (places - times if self.is_mean else 1.0))

    def settle(self, coefficients: Array, baselines: Sequence[Array]) -> None:
        super().settle(coefficients, baselines)
        self._missed = {}
        for stratum in self.used:
            slots = [
                (model.times[model.strata == stratum], baseline[model.strata == stratum])
                for model, baseline in zip(self.models, baselines, strict=True)
            ]
            times = self._within(np.unique(np.concatenate([times for times, _ in slots])))
            steps = np.zeros((2, len(times)))
            for row, (own_times, own_steps) in zip(steps, slots, strict=True):
                row[np.isin(times, own_times)] = own_steps[np.isin(own_times, times)]
            if steps[0].any():
                self._missed[stratum] = self._tabulated(times, steps)

    def _tabulated(self, times: Array, steps: Array) -> tuple[Array, Array]:
        """Return each event's whole hazard, and what long steps miss, by (time, grid, grid)."""
        wholes = np.maximum(np.abs(steps).sum(axis=1), 1e-300)
        shares = steps / wholes[:, None]
        ends = self.periods.edges[1]
        periods = np.searchsorted(ends, times)
        long_shares = np.array([np.bincount(periods, row, len(ends)) for row in shares])
        missed = _on_grid(shares, self._mix(times, times)) - _on_grid(long_shares, self.mix)
        # As a share of the risk that there would be with no competitor, it levels off at the ends.
        missed /= -np.expm1(-np.exp(_GRID))[:, None]
        return wholes, np.array([ndimage.spline_filter(table, mode="nearest") for table in missed])

    def values(
        self, causes: Sequence[Cause], strata: Array
    ) -> tuple[Array, Callable[[], list[Slope]]]:
        own = [np.diff(cause.hazards, axis=0, prepend=0.0) for cause in causes]
        first, second = (step * cause.relative for step, cause in zip(own, causes, strict=True))
        earlier = sum((c.hazards - step) * c.relative for step, c in zip(own, causes, strict=True))
        steps = _Steps(first, second, np.asarray(earlier))

        def slopes() -> list[Slope]:
            found = []
            for number, (cause, slope) in enumerate(zip(causes, steps.slopes(), strict=True)):
                # The Λ before a step shortens that step, and leaves fewer people to take it.
                before = -(slope[1:] + steps.rises[1:]) * cause.relative
                found += [Slope(number, 0, slope * cause.relative), Slope(number, 1, before)]
            return found

        values = np.tensordot(self.mix, steps.rises, 1)
        relatives = np.array([cause.relative for cause in causes])
        for stratum in self._missed.keys() & set(np.unique(strata)):
            is_in = np.broadcast_to(strata == stratum, relatives.shape[1:])
            wholes, tables = self._missed[stratum]
            hazards = relatives[:, is_in] * wholes[:, None]
            places = (np.clip(np.log(hazards), _GRID[0], _GRID[-1]) - _GRID[0]) / _SPACING
            for at_time, table in zip(values, tables, strict=True):
                share = ndimage.map_coordinates(table, places, mode="nearest", prefilter=False)
                at_time[is_in] -= share * np.expm1(-hazards[0])
        return values, slopes


def _on_grid(shares: Array, mix: Array) -> Array:
    """Mix the rises for people whose hazards are these `shares` of each pair on the grid."""
    first_sizes = np.exp(_GRID)[:, None]
    second_sizes = np.exp(_GRID)
    earlier = (np.cumsum(shares, axis=1) - shares)[:, :, None, None]
    total = np.zeros((len(mix), len(_GRID), len(_GRID)))
    for times in row_blocks(shares.shape[1], 8 * len(_GRID) ** 2):
        first, second = shares[:, times, None, None]
        before = earlier[0, times] * first_sizes + earlier[1, times] * second_sizes
        # Misclassification can make a sum negative, which the grid's far end would blow up.
        steps = _Steps(first * first_sizes, second * second_sizes, np.maximum(before, -1.0))
        total += np.tensordot(mix[:, times], steps.rises, 1)
    return total
