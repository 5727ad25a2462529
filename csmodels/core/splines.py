"""Natural cubic splines, blurred by a normal kernel so that they are entire."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from csmodels.core.arrays import Array

# The default bandwidth, in standard deviations of the error.
DEFAULT_BANDWIDTH = 1.6


@dataclass(frozen=True)
class Spline:
    """The column that bends at `knot` and is linear outside `first` to `last`.

    `is_default` says that the bandwidth follows the error.
    """

    knot: float
    first: float
    penultimate: float
    last: float
    bandwidth: float
    is_default: bool = False

    def value(self, points: Array, hinges: dict[float, Array]) -> Array:
        """Evaluate the column at `points`.

        `hinges` caches each knot's blurred cubic at these points, because the columns of one term
        have two of their three knots in common.
        """
        for knot in {self.knot, self.penultimate, self.last} - hinges.keys():
            hinges[knot] = _hinge(points - knot, self.bandwidth)
        share = (self.last - self.knot) / (self.last - self.penultimate)
        total = (
            hinges[self.knot] - share * hinges[self.penultimate] + (share - 1) * hinges[self.last]
        )
        return total / (self.last - self.first) ** 2


def _hinge(distance: Array, bandwidth: float) -> Array:
    """The mean of max(distance + bandwidth · Z, 0)³, for a standard normal Z."""
    if bandwidth == 0:
        beyond = np.maximum(distance, 0)
        return np.asarray(beyond * beyond * beyond)
    v = distance / bandwidth
    squares = v * v
    density = np.exp(-squares / 2) / np.sqrt(2 * np.pi)
    return np.asarray(
        bandwidth**3 * (v * (squares + 3) * special.ndtr(v) + (squares + 2) * density)
    )
