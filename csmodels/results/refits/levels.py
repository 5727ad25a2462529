"""The levels of a sensitivity analysis, as a model restates them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from csmodels.fitting.spec import ModelSpec


@dataclass(frozen=True)
class Level:
    """`labels` are its columns in a table. Making its `spec` may find no solution."""

    name: str
    labels: dict[str, Any]
    spec: Callable[[], ModelSpec]


@dataclass(frozen=True)
class Levels:
    """`varied` names the variables whose error they set as a fraction."""

    each: list[Level]
    varied: tuple[str, ...] = ()
