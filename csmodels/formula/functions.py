"""The functions that every formula may call, under their statsmodels and R names."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial, reduce
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

from csmodels import arguments
from csmodels.core.arrays import Array
from csmodels.core.splines import Spline
from csmodels.errors import CSModelsError, listing
from csmodels.formula import limits
from csmodels.formula.symbols import Symbol
from csmodels.formula.with_formulaic import spline
from csmodels.formula.with_patsy import CONTRASTS

State = dict[str, Any]


@dataclass(frozen=True)
class AsFactor:
    """Values marked as categorical, with the coding asked for."""

    values: Any
    contrast: Any = None
    levels: Any = None
    first: Any = None


def stateful(function: Callable[..., Any]) -> Callable[..., Any]:
    """Mark a function that learns from the fitted rows, in `_state`, as formulaic marks its own."""
    function.__is_stateful_transform__ = True  # type: ignore[attr-defined]
    return function


def categorical(
    values: Any, contrast: Any = None, levels: Any = None, *, contrasts: Any = None
) -> AsFactor:
    marked = values if isinstance(values, AsFactor) else AsFactor(values)
    return replace(
        marked,
        contrast=contrasts if contrast is None else contrast,
        levels=marked.levels if levels is None else levels,
    )


def factor(values: Any, levels: Any = None) -> AsFactor:
    return categorical(values, levels=levels)


def relevel(values: Any, ref: Any) -> AsFactor:
    return replace(categorical(values), first=ref)


def identity(values: Any) -> Any:
    return values


def as_numeric(values: Any) -> Any:
    if np.asarray(values).dtype.kind not in "biuf" or hasattr(values, "cat"):
        raise CSModelsError(
            "as.numeric is ambiguous for text and factors, where R gives level numbers. Make a "
            "numeric column first."
        )
    return values * 1.0


def log(values: Any, base: float | None = None) -> Any:
    return np.log(values) if base is None else np.log(values) / np.log(base)


def _seen(values: Any) -> Any:
    """Drop missing values, which remain only in a term that tests for them with is.na()."""
    is_column = isinstance(values, pd.Series | np.ndarray) and values.ndim == 1
    return values[~pd.isna(values)] if is_column else values


def _summary(statistic: Callable[..., Any], remedy: str = "Give it one.") -> Callable[..., Any]:
    """Wrap a statistic of one whole column, so that it leaves out missing values.

    A second argument is refused, because numpy would take it for an axis.
    """

    def summary(values: Any, *others: Any, na_rm: bool = True) -> Any:
        if others:
            raise CSModelsError(f"This function summarises one whole column. {remedy}")
        return statistic(_seen(values))

    return summary


def _by_row(pairwise: np.ufunc) -> Callable[..., Any]:
    def by_row(*columns: Any, na_rm: bool = False) -> Any:
        if na_rm:
            raise CSModelsError(
                "na.rm is not supported here. Use ifelse() with is.na(), or a column."
            )
        return reduce(pairwise, columns)

    return by_row


@stateful
def scale(
    values: Any,
    center: Any = True,
    scale: Any = True,
    ddof: int = 0,
    *,
    rescale: Any = None,
    _state: State,
) -> Any:
    """The divisor is n, as in statsmodels; ``ddof=1`` gives R's."""
    if not _state:
        numbers = _seen(np.asarray(values, dtype=float))
        if numbers.ndim != 1:
            raise CSModelsError("center and scale take one column. Apply them to each in turn.")
        scale = scale if rescale is None else rescale
        origin = numbers.mean() if center is True else center
        spread = np.sqrt(numbers.var() * len(numbers) / (len(numbers) - ddof))
        _state["origin"] = float(origin)
        if scale is True:
            _state["unit"] = float(spread)
        elif scale is False:
            _state["unit"] = 1.0
        else:
            _state["unit"] = float(scale)
    return (values - _state["origin"]) / _state["unit"]


@stateful
def center(values: Any, *, _state: State) -> Any:
    return scale(values, scale=False, _state=_state)


@stateful
def poly(values: Any, degree: int = 1, raw: bool = False, *, _state: State) -> dict[str, Any]:
    """R's orthonormal polynomials, from arithmetic alone so that they can be corrected."""
    degree = arguments.count("The degree of poly", degree)
    limits.check_degree(degree)
    if raw:
        return {str(power): values**power for power in range(1, degree + 1)}
    learning = not _state
    if learning:
        if len(np.unique(values)) <= degree:
            raise CSModelsError("poly needs more distinct values than its degree. Lower it.")
        _state.update(shifts=[], norms=[float(np.sqrt(len(values)))])
    shifts = _state["shifts"]
    norms = _state["norms"]
    previous = 0.0
    current = 1 / norms[0]
    columns = {}
    for order in range(degree):
        if learning:
            shifts.append(float(np.sum(values * current**2)))
        following = (values - shifts[order]) * current - norms[order] * previous
        if learning:
            norms.append(float(np.linalg.norm(following)))
        previous = current
        current = following / norms[order + 1]
        columns[str(order + 1)] = current
    return columns


@stateful
def smooth(
    values: Any, df: Any = None, knots: Any = None, bandwidth: Any = None, *, _state: State
) -> dict[str, Any]:
    """A natural cubic spline, blurred so that it can be corrected. The first column is linear."""
    if not _state:
        _state["knots"] = _knots(np.asarray(values, dtype=float), df, knots)
        if bandwidth is not None and not (
            arguments.is_number(bandwidth) and 0 <= bandwidth < np.inf
        ):
            raise CSModelsError(
                f"bandwidth must be a number that is not negative, not {bandwidth!r}."
            )
    *inner, penultimate, last = _state["knots"]
    # A default bandwidth is set once the error is known.
    is_default = bandwidth is None
    splines = [
        Spline(knot, inner[0], penultimate, last, float(bandwidth or 0), is_default)
        for knot in inner
    ]
    bends = [values.bent(s) if isinstance(values, Symbol) else s.value(values, {}) for s in splines]
    return {str(position): column for position, column in enumerate([values, *bends])}


def _knots(values: Array, df: Any, knots: Any) -> list[float]:
    if knots is None:
        size = arguments.count("The df of smooth", 4 if df is None else df, 2) + 1
        limits.check_spline(size)
        edge = 0.1 if size == 3 else 0.05
        knots = np.quantile(values, np.linspace(edge, 1 - edge, size))
    elif df is not None and df != np.size(knots) - 1:
        raise CSModelsError("Give df or knots, not both: k knots have k − 1 degrees of freedom.")
    ordered = np.sort(np.ravel(np.asarray(knots, dtype=float)))
    limits.check_spline(len(ordered))
    if len(ordered) < 3 or not np.all(np.diff(ordered) > 0) or not np.isfinite(ordered).all():
        raise CSModelsError(
            "It needs three or more distinct knots, boundaries included, but has "
            f"{listing(ordered)}. If many values are tied, lower df or give knots=."
        )
    return list(map(float, ordered))


def has_spline(source: str) -> bool:
    return re.search(r"(?<![\w.])(bs|cr|cc)\(", source) is not None


FUNCTIONS: dict[str, Any] = {
    "I": identity,
    "offset": identity,
    "C": categorical,
    "factor": factor,
    "as_factor": factor,
    "relevel": relevel,
    "as_numeric": as_numeric,
    "c": lambda *values: list(values),
    "ifelse": np.where,
    "is_na": pd.isna,
    "pmax": _by_row(np.maximum),
    "pmin": _by_row(np.minimum),
    "max": _summary(np.max, "For the largest in each row, use pmax()."),
    "min": _summary(np.min, "For the smallest in each row, use pmin()."),
    "mean": _summary(np.mean),
    "median": _summary(np.median),
    "sd": _summary(lambda values: np.std(values, ddof=1)),
    "quantile": lambda values, probs, na_rm=True: np.quantile(_seen(values), probs),
    "ceiling": np.ceil,
    "log": log,
    "exp10": lambda values: 10.0**values,
    "center": center,
    "scale": scale,
    "standardize": scale,
    "poly": poly,
    "smooth": smooth,
    **{name: stateful(partial(spline, name)) for name in ("bs", "cr", "cc")},
    **{
        name: getattr(np, name)
        for name in (
            *("abs", "sqrt", "exp", "exp2", "expm1", "log2", "log10", "log1p", "sin", "cos"),
            *("floor", "round"),
        )
    },
    **{"float": float, "int": int, "str": str, "bool": bool, "list": list, "len": len},
    **CONTRASTS,
}

# Functions whose value in a row is made from that row alone, besides numpy's ufuncs.
ELEMENTWISE = (
    *("I", "C", "factor", "as_factor", "relevel", "as_numeric", "ifelse", "is_na", "pmax", "pmin"),
    *("log", "exp10", "round", "offset", "Surv", "strata"),
)
# Functions that give one value for all rows, and then all those that ignore missing values.
SUMMARIES = ("mean", "median", "sd", "std", "min", "max", "quantile")
SKIPS_MISSING = (*SUMMARIES, "center", "scale", "standardize")

# What to say to someone who calls another language's function.
HINTS = {
    **dict.fromkeys(("ns", "rcs"), "For a natural spline, use smooth() or cr()."),
    **dict.fromkeys(
        ("s", "te", "pspline"), "For an unpenalised spline, use smooth(), cr() or bs()."
    ),
    "cluster": "Write cluster(id) as a term of its own in the outcome's formula, or pass groups=.",
    "strata": "It is for a Surv() outcome. For a survey design, pass strata= to the model.",
    "cut": "Use pd.cut().",
    "ln": "Use log().",
    "Surv": "Surv() must be the whole left side of the outcome's formula.",
}

OBJECTS: dict[str, Any] = {
    "np": np,
    "pd": pd,
    "pi": np.pi,
    "T": True,
    "F": False,
    "contr": SimpleNamespace(
        treatment=lambda base=None: CONTRASTS["Treatment"](base),
        **{name.lower(): CONTRASTS[name] for name in ("Sum", "Helmert", "Poly")},
    ),
}
