"""Times that differ only by rounding error, and stretches of time with nobody at risk."""

import numpy as np

from csmodels.core.arrays import Array

# R's coxph ties times that are this close, as a share of their size.
ROUNDING = 1.5e-8


def _tolerance(times: Array) -> Array:
    """How far each of some sorted times may lie from one that is meant to equal it.

    The span caps it for clock times, which lie far from 0. The last part is for times near 0, whose
    rounding error is that of the larger numbers from which they were computed.
    """
    typical = abs(times[len(times) // 2])
    sizes = np.minimum(np.abs(times), times[-1] - times[0])
    return np.asarray(ROUNDING * sizes + 1e-10 * typical)


def tied(times: Array) -> Array:
    """Give each run of nearly equal times the value of its first, and those near 0 that of 0."""
    ordered = np.sort(times, axis=None)
    tolerance = _tolerance(ordered)
    gaps = np.diff(ordered)
    is_apart = gaps > tolerance[1:]
    if np.any(gaps[~is_apart]):
        firsts = ordered[np.append(True, is_apart)]
        times = firsts[np.searchsorted(firsts, times, "right") - 1]
    return np.where(np.abs(times) <= tolerance.min(), 0.0, times)


def snapped(times: Array, known: Array) -> Array:
    """Move each time to the nearest `known` one, if they differ only by rounding error."""
    known = np.unique(known)
    nearest = np.searchsorted((known[1:] + known[:-1]) / 2, times)
    is_close = np.abs(known[nearest] - times) <= _tolerance(known)[nearest]
    return np.where(is_close, known[nearest], times)


def unobserved_periods(start: Array, stop: Array, strata: Array) -> Array:
    """Return the stratum, start and end of each period in which none of its rows is at risk."""
    times = np.concatenate([start, stop])
    stratum = np.tile(strata, 2)
    order = np.lexsort((times, stratum))
    times = times[order]
    stratum = stratum[order]
    changes = np.where(order < len(start), 1, -1)
    at_risk_before = np.cumsum(changes) - changes
    previous = np.append(0.0, np.where(np.diff(stratum) == 0, times[:-1], 0.0))
    is_empty = (at_risk_before == 0) & (times > previous)
    return np.array([stratum, previous, times])[:, is_empty]
