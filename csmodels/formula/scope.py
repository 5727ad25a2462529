"""The user's own functions and constants, captured when a model is made."""

from __future__ import annotations

import ast
import copy
import difflib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from csmodels.arguments import is_number
from csmodels.errors import CSModelsError, caller, suggestion
from csmodels.formula.functions import FUNCTIONS, OBJECTS
from csmodels.formula.syntax import Factor, parse
from csmodels.frames.user_object import UserObject

# These libraries reuse our functions' names for versions that forget their state, drop imaginary
# parts or refuse arrays. Importing one must not change what a formula means.
_NAMESAKES = ("builtins", "formulaic", "math", "matplotlib", "numpy", "patsy", "sklearn")


@dataclass(frozen=True, eq=False)
class Scope:
    functions: dict[str, UserObject]
    values: dict[str, UserObject]
    # All the frame's columns, for suggesting the one that was meant.
    column_names: tuple[str, ...]

    @classmethod
    def capture(cls, factors: Iterable[Factor], column_names: Iterable[str], n_rows: int) -> Scope:
        """Look up, where the user called us, each name that `factors` use.

        `n_rows` counts all the rows of the data, before any is dropped.
        """
        frame = caller()[0]
        namespaces: list[Mapping[str, Any]] = [frame.f_locals, frame.f_globals]
        scope = cls({}, {}, tuple(column_names))
        for factor in factors:
            nodes = [] if factor.is_column else list(ast.walk(parse(factor.source)))
            called = {id(node.func) for node in nodes if isinstance(node, ast.Call)}
            for node in nodes:
                if not isinstance(node, ast.Name):
                    continue
                name = node.id
                is_called = id(node) in called
                candidates = [names[name] for names in namespaces if name in names]
                if candidates and _overrides(name, candidates[0], is_called):
                    if not is_called:
                        scope._refuse_misspelt(node, candidates[0], factor, nodes, n_rows)
                    kept = scope.functions if is_called else scope.values
                    kept[name] = UserObject.of(name, _snapshot(candidates[0]))
        return scope

    def _refuse_misspelt(
        self, node: ast.Name, value: Any, factor: Factor, nodes: list[ast.AST], n_rows: int
    ) -> None:
        """A variable left over in scope must not stand in for the column that was meant."""
        name = node.id
        is_vector = isinstance(value, list | tuple) or getattr(value, "ndim", 0) == 1
        if is_vector and len(value) == n_rows:
            raise CSModelsError(
                f"In the term {factor.label}: {name!r} is not a column of the data. "
                f"{suggestion(name, self.column_names)} To use your variable, add it as a column."
            )
        is_option = any(isinstance(other, ast.keyword) and other.value is node for other in nodes)
        if not is_number(value) or is_option:
            return
        # Columns that the term already uses are not suggested, so that I(age - age0) is accepted.
        unused = {c.lower(): c for c in self.column_names if c not in factor.variables}
        for nearest in difflib.get_close_matches(name.lower(), unused, n=1, cutoff=0.75):
            raise CSModelsError(
                f"In the term {factor.label}: {name!r} is not a column of the data. Did you mean "
                f"{unused[nearest]!r}? If you mean your constant {value}, write its value."
            )

    def look_up(self, name: str, is_called: bool) -> Any:
        """Return the user's object of this name, or else ours. Raise KeyError if there is none."""
        captured = self.functions if is_called else self.values
        if name in captured:
            return captured[name].get()
        return FUNCTIONS[name] if is_called or name not in OBJECTS else OBJECTS[name]


def _overrides(name: str, value: Any, is_called: bool) -> bool:
    """Whether the user's `value` should be used for `name`, in place of any built-in meaning."""
    if not is_called:
        return value is not OBJECTS.get(name, FUNCTIONS.get(name, object()))
    if not callable(value) or name in ("C", "I", "Q", "offset"):
        return False
    module = getattr(value, "__module__", None) or type(value).__module__
    return name not in FUNCTIONS or str(module).partition(".")[0] not in _NAMESAKES


def _snapshot(value: Any) -> Any:
    is_mutable = isinstance(value, list | dict | np.ndarray | pd.Series | pd.DataFrame)
    return copy.copy(value) if is_mutable else value
