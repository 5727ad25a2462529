"""The levels of a sensitivity analysis, as a model restates them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from csmodels.fitting.spec import ModelSpec


@dataclass(frozen=True)
class Level:
    """One amount of error in a sensitivity analysis.

    `labels` are its columns in a table. `spec` makes its model, and may raise `NoSolutionError`.
    """

    name: str
    labels: dict[str, Any]
    spec: Callable[[], ModelSpec]


@dataclass(frozen=True)
class Levels:
    """The levels of a sensitivity analysis.

    `varied` names the variables whose error they set as a fraction.
    """

    each: list[Level]
    varied: tuple[str, ...] = ()
