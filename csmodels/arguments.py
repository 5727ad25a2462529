"""Checks of simple arguments, shared by every public function."""

import numbers
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from csmodels.errors import CSModelsError, listing, suggestion


def is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def choice(name: str, value: Any, options: Collection[str]) -> str:
    if not isinstance(value, str) or value not in options:
        raise CSModelsError(f"{name} must be one of {listing(options, 20)}, not {value!r}.")
    return value


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise CSModelsError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def count(name: str, value: Any, least: int = 1) -> int:
    if not is_number(value) or not np.isfinite(value) or value != int(value) or value < least:
        raise CSModelsError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def proportion(name: str, value: Any) -> float:
    if not is_number(value) or not 0 < value < 1:
        raise CSModelsError(f"{name} must be a number between 0 and 1, not {value!r}.")
    return float(value)


def workers(n_jobs: Any) -> int:
    if isinstance(n_jobs, bool) or not isinstance(n_jobs, numbers.Integral) or n_jobs == 0:
        raise CSModelsError(
            f"n_jobs must be a number of workers, or -1 for one per core, not {n_jobs!r}."
        )
    return int(n_jobs)


def seed(rng: Any) -> int:
    """Reduce any source of randomness to one integer, from which all draws can be repeated."""
    try:
        return int(np.random.default_rng(rng).bit_generator.random_raw())
    except (TypeError, ValueError):
        raise CSModelsError(
            f"rng must be a non-negative integer or a numpy Generator, not {rng!r}."
        ) from None


class KeywordError(CSModelsError, TypeError):
    """Also a TypeError, which is what Python raises for an unknown or missing keyword."""


def refuse_unknown(function: str, unknown: Mapping[str, Any], known: Collection[str]) -> None:
    for name in unknown:
        raise KeywordError(f"{function} has no argument {name!r}. {suggestion(name, known)}")
