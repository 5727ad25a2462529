"""What every interchangeable part of a model says about itself.

The engine, the checks and the results never ask which part they have. They call these methods,
whose defaults are true of any part, so a new one overrides only what it has to add.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, ClassVar, TypeVar

from csmodels.errors import Finding

if TYPE_CHECKING:
    from csmodels.checks.context import QuickContext, SolvedContext
    from csmodels.fitting.fit import Fit
    from csmodels.fitting.solve import Solution
    from csmodels.fitting.spec import ModelSpec

Self = TypeVar("Self", bound="Part")


class Part:
    """A measurement step, a weight model or an outcome model. `heading` names which of those."""

    heading: ClassVar[str]

    def describe(self, spec: ModelSpec, fit: Fit) -> dict[str, str]:
        """Return its lines of the summary. Those of several parts under one label are joined."""
        return {self.heading: type(self).__name__}

    def identity(self) -> dict[str, list[Any]]:
        """Return what must be the same in fits that are pooled, by the name that a refusal uses."""
        return {self.heading.lower(): [type(self).__name__]}

    def quick_checks(self, context: QuickContext) -> Iterable[Finding]:
        """Checks that cost little, and so run for every refit too."""
        return ()

    def checks(self, context: SolvedContext) -> Iterable[Finding]:
        """Tests of its assumptions against the data, at the corrected estimates."""
        return ()

    def diagnostic_tables(self, solution: Solution) -> dict[str, Any]:
        """Any attributes of `Diagnostics` that only this kind of part fills."""
        return {}

    def without_rows(self: Self) -> Self:
        """Return it with nothing that has a value for each row, for ``remove_data``."""
        return self


def joined_descriptions(parts: Iterable[Part], spec: ModelSpec, fit: Fit) -> dict[str, str]:
    lines: dict[str, list[str]] = {}
    for part in parts:
        for label, text in part.describe(spec, fit).items():
            lines.setdefault(label, []).append(text)
    return {label: "; ".join(dict.fromkeys(texts)) for label, texts in lines.items()}


def joined_identities(parts: Iterable[Part]) -> dict[str, list[Any]]:
    """Merge the parts' identities, sorted so that the order of the parts does not matter."""
    joined: dict[str, list[Any]] = {}
    for part in parts:
        for aspect, values in part.identity().items():
            joined[aspect] = sorted([*joined.get(aspect, []), *values])
    return joined


def is_inherited(instance: object, owner: type, *methods: str) -> bool:
    """Whether `instance` still has `owner`'s own methods.

    A class that declares a fast route vouches only for its own code. So the declaration lapses in a
    subclass that overrides it, and the general route runs.
    """
    return all(getattr(type(instance), name) is getattr(owner, name) for name in methods)
