"""A stand-in for a column that records the arithmetic done to it.

Running a term, or the user's own function, on a `Symbol` either yields a polynomial in atoms or
raises. A term is corrected only if that succeeds, which proves it entire. Trying it on complex
numbers would prove nothing: ``log`` and splines accept them, and their corrections are wrong.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from csmodels.core import polynomial as algebra
from csmodels.core.expansion import ENTIRE_FUNCTIONS
from csmodels.core.polynomial import Polynomial
from csmodels.formula import limits


class NotEntireError(Exception):
    """The operation is not one that keeps a function entire."""


class Symbol:
    """`make_atom(function, argument)` gives the polynomial for, say, exp(argument)."""

    def __init__(
        self, polynomial: Polynomial, make_atom: Callable[[str, Polynomial], Polynomial]
    ) -> None:
        limits.check_columns(len(polynomial), "Multiplied out, it")
        limits.check_degree(max(map(len, polynomial), default=0))
        self.polynomial, self._make_atom = polynomial, make_atom

    def _with(self, polynomial: Polynomial) -> Symbol:
        return Symbol(polynomial, self._make_atom)

    def __add__(self, other: Any) -> Symbol:
        return self._with(algebra.add(self.polynomial, polynomial_of(other)))

    def __sub__(self, other: Any) -> Symbol:
        return self._with(algebra.add(self.polynomial, polynomial_of(other), -1.0))

    def __mul__(self, other: Any) -> Symbol:
        return self._with(bounded_product(self.polynomial, polynomial_of(other)))

    __radd__ = __add__
    __rmul__ = __mul__

    def __rsub__(self, other: Any) -> Symbol:
        return (-self).__add__(other)

    def __neg__(self) -> Symbol:
        return self * -1.0

    def __pos__(self) -> Symbol:
        return self

    def __truediv__(self, other: Any) -> Symbol:
        return self * (1 / _constant(other))

    def __pow__(self, other: Any) -> Symbol:
        power = _constant(other)
        if power < 0 or power != int(power):
            raise NotEntireError
        limits.check_degree(power)
        product = self._with({(): 1.0})
        for _ in range(int(power)):
            product = product * self
        return product

    def __rpow__(self, other: Any) -> Symbol:
        base = _constant(other)
        if base <= 0:
            raise NotEntireError
        return (self * float(np.log(base))).apply("exp")

    def apply(self, function: str) -> Symbol:
        return self._with(self._make_atom(function, self.polynomial))

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **kwargs: Any) -> Any:
        name = ufunc.__name__
        if method != "__call__" or kwargs:
            raise NotEntireError
        if name in ENTIRE_FUNCTIONS:
            return self.apply(name)
        if name not in _UFUNCS:
            raise NotEntireError
        return _UFUNCS[name](*(x if isinstance(x, Symbol) else _constant(x) for x in inputs))

    def _refuse(self, *args: Any, **kwargs: Any) -> Any:
        raise NotEntireError

    # Python and numpy would otherwise answer these about the object, not about its values.
    __array__ = __array_function__ = __bool__ = __eq__ = __ne__ = __str__ = _refuse


_UFUNCS: dict[str, Callable[..., Any]] = {
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "power": operator.pow,
    "float_power": operator.pow,
    "negative": operator.neg,
    "positive": operator.pos,
    "square": lambda x: x * x,
    "exp2": lambda x: 2.0**x,
    "expm1": lambda x: x.apply("exp") - 1.0,
}


def polynomial_of(value: Any) -> Polynomial:
    return value.polynomial if isinstance(value, Symbol) else {(): _constant(value)}


def bounded_product(left: Polynomial, right: Polynomial) -> Polynomial:
    if len(left) * len(right) > 100 * limits.MAX_COLUMNS:
        limits.check_columns(len(left) * len(right), "Multiplied out, it")
    return algebra.multiply(left, right)


def _constant(value: Any) -> float:
    if isinstance(value, Symbol) or np.ndim(value) or np.asarray(value).dtype.kind not in "biuf":
        raise NotEntireError
    return float(value)
