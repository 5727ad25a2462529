"""Where each row's nodes lie, and how well each explains the row's readings."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from csmodels.core.arrays import Array, pseudo_inverse
from csmodels.parts.cohort import Cohort

# In standard deviations of the error, by the number of variables: how far the nodes reach from a
# reading, and their widest and narrowest spacing. Even spacing serves terms that jump.
_REACH = {1: 6.0, 2: 5.5}
_SPACING = {1: (0.075, 0.25), 2: (0.25, 0.5)}
# A rough grid, which only starts a search, reaches this far with nodes twice as far apart.
_ROUGH_REACH = 4.0
# Nodes lie at most this share of the true values' standard deviation apart.
_RESOLUTION = 0.4
# Positive nodes reach down to e to this power, in the same units, and need more points for it.
_LEAST_LOG, _MORE_FOR_LOGS = -6.0, 1.3


@dataclass(frozen=True)
class Scale:
    """From a variable's standardised values to those that the family describes.

    `zero` is where the variable is 0. On a log scale, the logs are standardised in their turn.
    """

    is_log: bool
    zero: float
    centre: float = 0.0
    spread: float = 1.0

    def modelled(self, values: Array) -> Array:
        return (np.log(values - self.zero) - self.centre) / self.spread if self.is_log else values

    def standardised(self, modelled: Array) -> Array:
        return self.zero + np.exp(self.centre + self.spread * modelled) if self.is_log else modelled


def error_covariance(cohort: Cohort, rows: slice) -> Array:
    """Shrinking it by (n − 1) / n amounts to the usual divisor n − 1 in the readings' variance."""
    return cohort.noise.in_rows(rows) * (1 - 1 / cohort.n_rows)


def read_scales(cohort: Cohort, logged: Collection[str]) -> tuple[list[Scale], Array]:
    """Return each variable's scale, and the readings on it, raised to be positive if need be."""
    everyone = slice(0, cohort.n_rows)
    readings, scales = cohort.measured(everyone), []
    for j, name in enumerate(cohort.noise.variables):
        atom = cohort.table.atoms[cohort.table.variable(name)]
        scale = Scale(False, -atom.centre / atom.scale)
        if name in logged:
            floor = np.sqrt(error_covariance(cohort, everyone)[j, j]) / 2
            logs = np.log(np.maximum(readings[j] - scale.zero, floor))
            scale = Scale(True, scale.zero, float(logs.mean()), float(logs.std()))
            readings[j] = (logs - scale.centre) / scale.spread
        scales.append(scale)
    return scales, readings


class Grid:
    """Nodes around the readings of `cohort`. `true_sds` roughly give the spread to be resolved."""

    def __init__(
        self, cohort: Cohort, scales: list[Scale], true_sds: Array, is_rough: bool = False
    ) -> None:
        self._cohort, self.scales, count = cohort, scales, len(scales)
        error_sds = np.sqrt(np.diag(cohort.noise.average(cohort.sampling_weights)))
        spacings = np.clip(_RESOLUTION * true_sds / error_sds, *_SPACING[count])
        spacings /= [_MORE_FOR_LOGS if scale.is_log else 1 for scale in scales]
        self._reach = _REACH[count]
        if is_rough:
            self._reach, spacings = _ROUGH_REACH, 2 * spacings
        axes = (np.linspace(-1, 1, 2 * int(np.ceil(self._reach / gap)) + 1) for gap in spacings)
        self._places = np.reshape(np.meshgrid(*axes, indexing="ij"), (count, -1))
        if not any(scale.is_log for scale in scales):
            self._places = self._places[:, np.linalg.norm(self._places, axis=0) <= 1]
        self.size = self._places.shape[1]

    def nodes(self, rows: slice) -> tuple[Array, Array | float]:
        """Return standardised values by (variable, node, row), and the log of each one's width.

        A width is on the modelled scale, and leaves out any factor that a row's nodes share.
        """
        readings = self._cohort.measured(rows)
        sds = np.sqrt(np.einsum("iin->in", error_covariance(self._cohort, rows)))
        values = readings[:, None] + sds[:, None] * (self._reach * self._places[:, :, None])
        log_widths: Array | float = 0.0
        for j, scale in enumerate(self.scales):
            if scale.is_log:
                above_zero, widths = self._positive(
                    readings[j] - scale.zero, sds[j], self._places[j]
                )
                values[j] = scale.zero + above_zero
                log_widths = log_widths + np.log(widths / above_zero)
        return values, log_widths

    def _positive(self, readings: Array, sds: Array, places: Array) -> tuple[Array, Array]:
        """Space log(1 + eᵗ) evenly in t, which is even far from 0, and even in the log near it."""
        has_error = sds > 0
        in_sds = readings / np.where(has_error, sds, 1.0)
        lowest = np.maximum(in_sds - self._reach, np.exp(_LEAST_LOG))
        first = lowest + np.log(-np.expm1(-lowest))
        last = np.maximum(in_sds, 0) + self._reach
        t = first + (last - first) * (places[:, None] + 1) / 2
        heights = np.logaddexp(0, t)
        return np.where(has_error, heights * sds, readings), -np.expm1(-heights)


def log_error_density(cohort: Cohort, rows: slice, nodes: Array) -> Array:
    """That of the cohort's readings at each node, less a constant in each row."""
    errors = cohort.measured(rows)[:, None] - nodes
    precision = pseudo_inverse(error_covariance(cohort, rows))
    pairs = np.ndindex(len(nodes), len(nodes))
    return np.asarray(sum(-0.5 * precision[i, j] * errors[i] * errors[j] for i, j in pairs))
