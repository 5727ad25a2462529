"""Exceptions and warnings, and the helpers that word them."""

import difflib
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from types import FrameType
from typing import Any


@dataclass(frozen=True)
class Finding:
    """Something about the data or the fit that the user should know.

    `code` is stable, and docs/checks.md lists them all. A `severity` of "warning" is given as a
    `CSModelsWarning`; a "note" only appears in the summary and in ``results.findings``.
    """

    code: str
    found: str
    remedy: str = ""
    severity: str = "warning"

    def __str__(self) -> str:
        return f"{self.found} {self.remedy}".strip()

    def after(self, opening: str) -> "Finding":
        """The same finding, with some words before it that say where it arose."""
        return replace(self, found=opening + self.found)


_is_silenced = ContextVar("is_silenced", default=False)
_heard: ContextVar[list[Finding] | None] = ContextVar("heard", default=None)


class CSModelsError(ValueError):
    """The root of every error that csmodels raises."""


class CSModelsWarning(UserWarning):
    """The root of every warning that csmodels gives.

    Attributes
    ----------
    code : str
        A stable name for what was found, as in ``results.findings``.
    """

    code = ""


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


def warn(finding: Finding) -> None:
    """Give a warning that points at the user's own line, unless the finding is only a note."""
    if _is_silenced.get():
        return
    if (findings := _heard.get()) is not None:
        findings.append(finding)
    if finding.severity == "warning":
        warning = CSModelsWarning(str(finding))
        warning.code = finding.code
        warnings.warn(warning, stacklevel=caller()[1])


@contextmanager
def heard() -> Iterator[list[Finding]]:
    """Keep a list of the findings that this thread warns of."""
    findings: list[Finding] = []
    token = _heard.set(findings)
    try:
        yield findings
    finally:
        _heard.reset(token)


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
