"""Between objects and the saved format: builtins, with a dict for each record."""

import copy
from functools import partialmethod
from typing import Any

import numpy as np

from csmodels.errors import CSModelsError
from csmodels.parts.cohort import Workspace
from csmodels.storage import format_1, format_2
from csmodels.storage.schema import FORMAT_VERSION, RECORDS
from csmodels.storage.values import BUILDERS, taken_apart

_NAMES = {record.holder: name for name, record in RECORDS.items()}


def load(state: dict[str, Any]) -> Any:
    """Every pickle of format 2 or later calls this, as ``csmodels.storage.load``."""
    if state["format"] > FORMAT_VERSION:
        raise CSModelsError(
            f"This was saved in format {state['format']}, but this csmodels reads formats up to "
            f"{FORMAT_VERSION}. Upgrade csmodels."
        )
    value = state["value"]
    return _decode(format_2.migrated(value) if state["format"] == 2 else value, {})


def _encode(value: Any, done: dict[int, tuple[Any, Any]]) -> Any:
    """`done` lets the fits of one analysis share their rows, in the file and once it is opened."""
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)(_encode(item, done) for item in value)
    if isinstance(value, Workspace):
        value = value.table
    if id(value) not in done:
        name = next((_NAMES[kind] for kind in type(value).__mro__ if kind in _NAMES), None)
        if name is not None:
            fields = {k: getattr(value, a) for k, a in RECORDS[name].attributes.items()}
            if type(value) not in _NAMES:
                fields["subclass"] = type(value)
        elif (parts := taken_apart(value)) is not None:
            name, fields = parts
        else:
            return value.item() if isinstance(value, np.generic) else value
        done[id(value)] = (
            value,
            {"record": name, **{k: _encode(v, done) for k, v in fields.items()}},
        )
    return done[id(value)][1]


def _decode(value: Any, done: dict[int, Any]) -> Any:
    if isinstance(value, list | tuple):
        return type(value)(_decode(item, done) for item in value)
    if not isinstance(value, dict):
        return value
    if id(value) not in done:
        fields = {key: _decode(item, done) for key, item in value.items()}
        name = fields.pop("record")
        if name == "rows":
            fields["atoms"] = Workspace(fields["atoms"])
        if name in BUILDERS:
            done[id(value)] = BUILDERS[name](**fields)
        else:
            holder, attributes = (
                fields.pop("subclass", RECORDS[name].holder),
                RECORDS[name].attributes,
            )
            done[id(value)] = RECORDS[name].build(
                holder, {attributes[k]: v for k, v in fields.items()}
            )
    return done[id(value)]


def _reduce(self: Any) -> tuple[Any, ...]:
    return load, ({"format": FORMAT_VERSION, "value": _encode(self, {})},)


def _copy(self: Any) -> Any:
    """Without this and `_deep_copy`, copying would go through saving, which drops other columns."""
    made = object.__new__(type(self))
    vars(made).update(vars(self))
    return made


def _deep_copy(self: Any, memo: dict[int, Any]) -> Any:
    made = memo[id(self)] = object.__new__(type(self))
    vars(made).update(copy.deepcopy(vars(self), memo))
    return made


def _from_format_1(self: Any, state: dict[str, Any], name: str) -> None:
    if "format" in state:
        state = vars(_decode(format_2.migrated(format_1.migrated(name, state)), {}))
    vars(self).update(state)


load.__module__ = "csmodels.storage"
# Set from here, so that the classes know nothing of formats. Only format 1 calls __setstate__.
for _name, _record in RECORDS.items():
    if _record.is_public:
        _methods = {
            "__reduce__": _reduce,
            "__copy__": _copy,
            "__deepcopy__": _deep_copy,
            "__setstate__": partialmethod(_from_format_1, name=_name),
        }
        for _method in _methods.items():
            setattr(_record.holder, *_method)
