"""A size of error that was taken from elsewhere, with its uncertainty."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from scipy import special

from csmodels import arguments
from csmodels.core.arrays import Array
from csmodels.errors import CSModelsError

_Z = float(special.ndtri(0.975))
_PROPORTIONS = ("reliability", "sensitivity", "specificity")
# Derivatives are taken over this share of a standard error, either way.
_STEP = 1e-3


class Published:
    """A value from another study, whose uncertainty is to enter every standard error.

    It stands in place of an error variance, a standard deviation, a reliability, a bias's slope or
    intercept, a reference's variance, a sensitivity or a specificity. One object that is used in
    several places is one value.

    Parameters
    ----------
    value : float
        The estimate.
    se : float, optional
        Its standard error.
    ci : pair of float, optional
        In place of `se`, its 95% interval, which is taken to span 3.92 standard errors.

    Examples
    --------
    >>> Published(0.7, ci=(0.6, 0.8))
    Published(0.7, ci=(0.6, 0.8))
    """

    def __init__(self, value: float, *, se: float | None = None, ci: Any = None) -> None:
        if not _is_finite(value):
            raise CSModelsError(f"A Published value must be a finite number, not {value!r}.")
        if (se is None) == (ci is None):
            raise CSModelsError(
                "Published needs either se or ci, and not both, as in Published(0.7, se=0.05)."
            )
        self._value = float(value)
        self._ci = None if ci is None else _interval(self._value, ci)
        spread: Any = se if self._ci is None else (self._ci[1] - self._ci[0]) / (2 * _Z)
        if not _is_finite(spread) or spread < 0:
            raise CSModelsError(f"se must be a finite number of 0 or more, not {se!r}.")
        self._se = float(spread)

    def __repr__(self) -> str:
        spread = f"se={self._se!r}" if self._ci is None else f"ci={self._ci!r}"
        return f"Published({self._value!r}, {spread})"


def _is_finite(value: Any) -> bool:
    return arguments.is_number(value) and bool(np.isfinite(value))


def _interval(value: float, ci: Any) -> tuple[float, float]:
    ends = list(ci) if isinstance(ci, list | tuple | np.ndarray) else []
    if len(ends) != 2 or not all(map(_is_finite, ends)) or not ends[0] <= value <= ends[1]:
        raise CSModelsError(
            f"ci must be a lower and an upper limit that hold the value {value:g}, not {ci!r}. "
            "Check their order and their units."
        )
    return float(ends[0]), float(ends[1])


# What each published value is taken to be, in a refit.
Values: TypeAlias = Mapping[Published, float]


@dataclass(frozen=True, eq=False)
class Use:
    """One place where a `published` value stands: for a `quantity` of some `variable`.

    `detail` is whatever else the step that holds it needs, to follow a change in the value.
    """

    published: Published
    quantity: str
    variable: str
    detail: Array | None = None

    def __post_init__(self) -> None:
        low, high = self._bounds
        ends = self.published._ci or (self.value, self.value)
        is_too_wide = self.quantity in _PROPORTIONS and self.se >= 0.5
        if min(ends) < low or max(ends) > high or is_too_wide:
            raise CSModelsError(
                f"{self.published!r} reaches outside the range of a {self.quantity}, which is "
                f"{low:g} to {high:g}. Check its units."
            )

    @property
    def value(self) -> float:
        return self.published._value

    @property
    def se(self) -> float:
        return self.published._se

    @property
    def label(self) -> str:
        return f"{self.quantity} of {self.variable}"

    @property
    def _bounds(self) -> tuple[float, float]:
        if self.quantity in _PROPORTIONS:
            return 0.0, 1.0
        if self.quantity == "bias intercept":
            return -np.inf, np.inf
        return (-np.inf, 0.0) if self.quantity == "bias slope" and self.value < 0 else (0.0, np.inf)

    def _around(self, errors: float) -> tuple[float, float]:
        low, high = self._bounds
        return max(self.value - errors * self.se, low), min(self.value + errors * self.se, high)

    @property
    def interval(self) -> tuple[float, float]:
        return self.published._ci or self._around(_Z)

    @property
    def nearby(self) -> tuple[float, float]:
        """Two values between which to take a derivative."""
        return self._around(_STEP)

    def drawn(self, uniform: float) -> float:
        """Draw from a beta or a gamma with this mean and standard error, so as to stay in range.

        A value too near its bound for that is moved in. A bootstrap uses only the draws' spread.
        """
        if self.quantity == "bias intercept":
            return float(self.value + self.se * special.ndtri(uniform))
        if self.quantity in _PROPORTIONS:
            mean = np.clip(self.value, self.se, 1 - self.se)
            size = mean * (1 - mean) / self.se**2 - 1
            return float(special.betaincinv(mean * size, (1 - mean) * size, uniform))
        mean = max(abs(self.value), self.se)
        size = special.gammaincinv((mean / self.se) ** 2, uniform) * self.se**2 / mean
        return float(np.copysign(size, self.value))


def split(given: Any, quantity: str, variable: str) -> tuple[Any, tuple[Use, ...]]:
    """Return the plain value, and its use if it is published and uncertain."""
    if not isinstance(given, Published):
        return given, ()
    return given._value, (Use(given, quantity, variable),) if given._se else ()


def left_after(uses: tuple[Use, ...], values: Values) -> tuple[Use, ...]:
    return tuple(use for use in uses if use.published not in values)
