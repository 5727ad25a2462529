"""Jones and Pewsey's sinh-arcsinh distribution, with its derivatives.

A value is location + spread · sinh((asinh N + skew) / tail), for a standard normal N. With a skew
of 0 and a tail of 1 it is normal. The log of the spread rises with the location, at `spread_slope`.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from csmodels.core.arrays import Array

# The four directions in which the density is differentiated. A change in the location carries the
# spread along with it.
LOCATION, LOG_SPREAD, SKEW, LOG_TAIL = range(4)
# Past this, asinh N gives a density of 0 to rounding error, and its powers would overflow.
_FARTHEST = 20.0


@dataclass(frozen=True)
class SinhArcsinh:
    location: Array
    log_spread: float
    spread_slope: float = 0.0
    skew: float = 0.0
    log_tail: float = 0.0

    @property
    def spread(self) -> Array:
        return np.asarray(np.exp(self.log_spread + self.spread_slope * self.location))

    def from_normal(self, normal: Array) -> Array:
        shaped = np.sinh((np.arcsinh(normal) + self.skew) / np.exp(self.log_tail))
        return np.asarray(self.location + self.spread * shaped)


class Density:
    """The log density at some `values`, less a constant. Here z is a value in spreads from the
    location, and w is asinh N."""

    def __init__(self, family: SinhArcsinh, values: Array) -> None:
        self._family, self._spread = family, family.spread
        self._z = z = (values - family.location) / self._spread
        self._root = np.sqrt(1 + z * z)
        self._tail = np.exp(family.log_tail)
        self._stretched = self._tail * np.copysign(np.log(np.abs(z) + self._root), z)
        half = np.exp(np.clip(self._stretched - family.skew, -_FARTHEST, _FARTHEST)) / 2
        self._sinh, self._cosh = half - 0.25 / half, half + 0.25 / half
        self.log = np.log(self._cosh / self._root) - 0.5 * self._sinh**2
        self.log += family.log_tail - np.log(self._spread)

    @cached_property
    def _first(self) -> tuple[Array, Array, Array, Array]:
        """The log density's slopes in w and in z, w's slope in z, and z's in the location."""
        in_w = self._sinh * (1 / self._cosh - self._cosh)
        w_in_z = self._tail / self._root
        in_z = in_w * w_in_z - self._z / self._root**2
        return in_w, in_z, w_in_z, -1 / self._spread - self._family.spread_slope * self._z

    @cached_property
    def gradient(self) -> list[Array]:
        in_w, in_z, _, z_in_location = self._first
        in_location = in_z * z_in_location - self._family.spread_slope
        return [in_location, -in_z * self._z - 1, -in_w, in_w * self._stretched + 1]

    def hessian(self) -> dict[tuple[int, int], Array]:
        """The second derivatives, for each pair of directions in rising order."""
        in_w, in_z, w_in_z, z_in_location = self._first
        z, cosh_squared, shrink = self._z, self._cosh**2, 1 / self._root**2
        ww = 1 / cosh_squared - 2 * cosh_squared + 1
        zw = ww * w_in_z
        zz = zw * w_in_z - shrink * (in_w * w_in_z * z + 2 * shrink - 1)
        tail_w = ww * self._stretched + in_w
        tail_z = tail_w * w_in_z
        spread_z = zz * z + in_z
        bend = self._family.spread_slope * (1 / self._spread - z_in_location)
        return {
            (LOCATION, LOCATION): zz * z_in_location**2 + in_z * bend,
            (LOCATION, LOG_SPREAD): -z_in_location * spread_z,
            (LOCATION, SKEW): -z_in_location * zw,
            (LOCATION, LOG_TAIL): z_in_location * tail_z,
            (LOG_SPREAD, LOG_SPREAD): z * spread_z,
            (LOG_SPREAD, SKEW): z * zw,
            (LOG_SPREAD, LOG_TAIL): -z * tail_z,
            (SKEW, SKEW): ww,
            (SKEW, LOG_TAIL): -ww * self._stretched,
            (LOG_TAIL, LOG_TAIL): tail_w * self._stretched,
        }
