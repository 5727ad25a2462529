"""A stand-in for a column that records the arithmetic done to it.

Running a term, or the user's own function, on a `Symbol` either yields a polynomial in atoms or
raises. A term is corrected only if that succeeds, which proves it entire. Trying it on complex
numbers would prove nothing: ``log`` and splines accept them, and their corrections are wrong.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from csmodels.core.expansion import ENTIRE_FUNCTIONS
from csmodels.core.polynomial import Polynomial, add, multiply
from csmodels.core.splines import Spline
from csmodels.formula import limits


class NotEntireError(Exception):
    """The operation is not one that keeps a function entire."""


class Symbol(NDArrayOperatorsMixin):
    """A polynomial in atoms that behaves like a column under arithmetic.

    `make_atom(function, argument)` gives the polynomial for, say, exp(argument).
    """

    def __init__(self, polynomial: Polynomial, make_atom: Callable[..., Polynomial]) -> None:
        limits.check_columns(len(polynomial), "Multiplied out, it")
        limits.check_degree(max(map(len, polynomial), default=0))
        self.polynomial = polynomial
        self._make_atom = make_atom

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **kwargs: Any) -> Any:
        """Every operator arrives here. One that works in place names its left side as `out`."""
        if method != "__call__" or set(kwargs) - {"out"}:
            raise NotEntireError
        return Symbol(self._apply(ufunc.__name__, *inputs), self._make_atom)

    def _apply(self, name: str, first: Any, second: Any = None) -> Polynomial:
        match name:
            case "add" | "subtract":
                sign = 1.0 if name == "add" else -1.0
                return add(polynomial_of(first), polynomial_of(second), sign)
            case "multiply":
                return bounded_product(polynomial_of(first), polynomial_of(second))
            case "power" | "float_power" if first is self:
                power = _constant(second)
                limits.check_degree(power)
                if power >= 0 and power == int(power):
                    return polynomial_of(math.prod([self] * int(power)))
            case "power" | "float_power" if _constant(first) > 0:
                return polynomial_of(np.exp(self * np.log(first)))
            case _ if name in ENTIRE_FUNCTIONS:
                return self._make_atom(name, self.polynomial)
            case _ if name in _RESTATED:
                return polynomial_of(_RESTATED[name](first, second))
        raise NotEntireError

    def bent(self, spline: Spline) -> Symbol:
        return Symbol(self._make_atom("smooth", self.polynomial, spline), self._make_atom)

    def _refuse(self, *args: Any, **kwargs: Any) -> Any:
        raise NotEntireError

    # Python and numpy would otherwise answer these about the object, not about its values.
    __array__ = __array_function__ = __bool__ = __str__ = _refuse


_RESTATED: dict[str, Callable[[Any, Any], Any]] = {
    "divide": lambda x, y: x * (1 / _constant(y)),
    "negative": lambda x, _: x * -1.0,
    "positive": lambda x, _: x,
    "square": lambda x, _: x * x,
    "exp2": lambda x, _: 2.0**x,
    "expm1": lambda x, _: np.exp(x) - 1.0,
}


def polynomial_of(value: Any) -> Polynomial:
    return value.polynomial if isinstance(value, Symbol) else {(): _constant(value)}


def bounded_product(left: Polynomial, right: Polynomial) -> Polynomial:
    if len(left) * len(right) > 100 * limits.MAX_COLUMNS:
        limits.check_columns(len(left) * len(right), "Multiplied out, it")
    return multiply(left, right)


def _constant(value: Any) -> float:
    if isinstance(value, Symbol) or np.ndim(value) or np.asarray(value).dtype.kind not in "biuf":
        raise NotEntireError
    return float(value)
