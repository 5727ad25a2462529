"""A user's function or constant, saved apart so that a result opens even if it cannot."""

from __future__ import annotations

import dis
import io
import opcode
import pickle
import sys
from types import CodeType
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd

from csmodels.errors import CSModelsError

PYTHON = f"{sys.implementation.name} {sys.version_info.major}.{sys.version_info.minor}"


class UserObject:
    """A function or constant that a formula or a weight takes from the user's code.

    Numbers, text, arrays and series are held as `data`. Anything else is saved as `pickled` bytes,
    and `python` names the interpreter that wrote them.
    """

    def __init__(
        self, name: str, data: Any = None, pickled: bytes | None = None, python: str = ""
    ) -> None:
        self.name = name
        self.data = data
        self.python = python
        self._value = data
        self._pickled = pickled

    @classmethod
    def of(cls, name: str, value: Any) -> UserObject:
        is_data = isinstance(value, int | float | str | np.generic | np.ndarray | pd.Series)
        made = cls(name, value if is_data else None, python=PYTHON)
        made._value = value
        return made

    @property
    def pickled(self) -> bytes | None:
        if self._pickled is not None or self.data is not None:
            return self._pickled
        try:
            return bytes(cloudpickle.dumps(self._value))
        except Exception:
            return b""  # Most uses of a result never call it; `get` explains if one does.

    def get(self) -> Any:
        if self._pickled is not None and self._value is None:
            try:
                self._value = _Unpickler(self._pickled, self.python).load()
            except Exception as error:
                cause = "could not be saved or restored here"
                if isinstance(error, _ForeignCodeError):
                    cause = f"was saved by another Python ({self.python or 'of unknown version'})"
                raise CSModelsError(
                    f"This step needs your own {self.name!r}, which {cause}. Use the Python and "
                    "the modules that saved it, or fit the model again."
                ) from error
        return self._value

    def __deepcopy__(self, memo: dict[int, Any]) -> UserObject:
        """It never changes, and a function need not survive pickling to be shared."""
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return UserObject, (self.name, self.data, self.pickled, self.python)


class _ForeignCodeError(Exception):
    """Running another version's bytecode can crash the interpreter."""


class _Unpickler(pickle.Unpickler):
    def __init__(self, pickled: bytes, python: str) -> None:
        super().__init__(io.BytesIO(pickled))
        self._python = python

    def find_class(self, module: str, name: str) -> Any:
        loaded = super().find_class(module, name)
        if name != "_builtin_type":
            return loaded
        return lambda kind: self._code if kind == "CodeType" else loaded(kind)

    def _code(self, *fields: Any) -> CodeType:
        # Format 1 did not record the Python version, so there the bytecode itself is examined.
        if self._python != PYTHON and (self._python or not _is_native(fields)):
            raise _ForeignCodeError
        return CodeType(*fields)


def _is_native(fields: tuple[Any, ...]) -> bool:
    """Whether each instruction is one of this Python's, followed by its number of cache entries."""
    if (len(fields) > 16) != (sys.version_info >= (3, 11)):
        return False
    caches: Any = getattr(opcode, "_inline_cache_entries", {})
    operations = [dis.opname[code] for code in fields[6][::2]]
    position = 0
    while position < len(operations):
        name = operations[position]
        if name not in dis.opmap or name == "CACHE":
            return False
        size = caches.get(name, 0) if isinstance(caches, dict) else caches[dis.opmap[name]]
        if operations[position + 1 : position + 1 + size] != ["CACHE"] * size:
            return False
        position += 1 + size
    return "RESUME" in operations or "RESUME" not in dis.opmap
