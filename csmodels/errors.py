"""Exceptions and warnings, and the helpers that word them."""

import difflib
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType
from typing import Any

_is_silenced = ContextVar("is_silenced", default=False)


class CSModelsError(ValueError):
    """The root of every error that csmodels raises."""


class CSModelsWarning(UserWarning):
    """The root of every warning that csmodels gives."""


class NotOfferedError(CSModelsError, AttributeError):
    """Also an AttributeError, so that ``hasattr`` says no."""


class NoSolutionError(CSModelsError):
    """The input is well formed, but the estimating equations have no usable root."""


def caller() -> tuple[FrameType, int]:
    """Return the nearest frame outside this package, and how many frames up it is."""
    frame, depth = sys._getframe(1), 1
    while frame.f_back and str(frame.f_globals.get("__name__")).partition(".")[0] == "csmodels":
        frame, depth = frame.f_back, depth + 1
    return frame, depth


def warn(message: str) -> None:
    """Give a warning that points at the user's own line."""
    if not _is_silenced.get():
        warnings.warn(message, CSModelsWarning, stacklevel=caller()[1])


@contextmanager
def silenced() -> Iterator[None]:
    """Give no warnings in this thread. The filters of `warnings` belong to the whole process."""
    token = _is_silenced.set(True)
    try:
        yield
    finally:
        _is_silenced.reset(token)


def listing(values: Iterable[Any], most: int = 6) -> str:
    """Quote the first few values for a message."""
    shown = [repr(value.item() if hasattr(value, "item") else value) for value in values]
    more = f" and {len(shown) - most} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + more


def suggestion(name: Any, known: Iterable[str]) -> str:
    """Return a sentence naming the known name nearest to a misspelt one."""
    by_lower = {candidate.lower(): candidate for candidate in known}
    nearest = difflib.get_close_matches(str(name).lower(), by_lower, n=1, cutoff=0.5)
    if nearest:
        return f"Did you mean {by_lower[nearest[0]]!r}?"
    return f"Choose from {listing(by_lower.values(), 12)}."
