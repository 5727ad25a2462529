"""The saved form of models and results: builtins and numpy arrays, under a format version.

Field names of the classes in `_RECORDS` are part of the format. To change one, raise
`FORMAT_VERSION`, migrate older states in `restore`, and add a file to ``tests/saved``.
"""

from __future__ import annotations

import copyreg
import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from csmodels.core.expansion import EntireAtom
from csmodels.core.polynomial import Basis
from csmodels.core.units import Units
from csmodels.errors import CSModelsError
from csmodels.estimation.analysis import Analysis
from csmodels.estimation.bootstrap import Replicates
from csmodels.estimation.dependence import Departure
from csmodels.estimation.error_covariance import ErrorCovariance, StatedError
from csmodels.estimation.error_model import ErrorEquations, ErrorModel
from csmodels.estimation.families import Family
from csmodels.estimation.fit import Fit, Options
from csmodels.estimation.known_weights import WeightFunction
from csmodels.estimation.problem import DensityModel, Problem
from csmodels.estimation.readings import Readings
from csmodels.estimation.sample import Sample
from csmodels.formula.atoms import Atom, AtomTable
from csmodels.formula.columns import Column
from csmodels.formula.design import Design, DesignTerm
from csmodels.formula.rows import SurveyDesign
from csmodels.formula.scope import Scope, UserObject
from csmodels.formula.syntax import Factor

FORMAT_VERSION = 1

_RECORDS = {
    record.__name__: record
    for record in (
        *(Analysis, Atom, AtomTable, Basis, Column, DensityModel, Design, DesignTerm, EntireAtom),
        *(ErrorEquations, ErrorModel, Factor, Family, Fit, Options, Problem, Replicates, Sample),
        *(Scope, SurveyDesign, Units, WeightFunction, Departure, Readings, StatedError),
    )
}


def dump(value: Any) -> dict[str, Any]:
    return {"format": FORMAT_VERSION, "value": _encode(value)}


def restore(state: dict[str, Any]) -> Any:
    if state["format"] > FORMAT_VERSION:
        raise CSModelsError(
            f"This was saved in format {state['format']}, but this csmodels reads formats up to "
            f"{FORMAT_VERSION}. Upgrade csmodels."
        )
    return _decode(state["value"])


def _error_covariance(state: dict[str, Any]) -> ErrorCovariance:
    return ErrorCovariance._of(restore(state))


# Registered from here, as the class lies in a lower layer than the format.
copyreg.pickle(ErrorCovariance, lambda error: (_error_covariance, (dump(error._stated),)))


def _encode(value: Any) -> Any:
    """Containers and records become a pair: their kind, and their contents.

    Scalars and arrays stay as they are, and so do models and results, which save themselves.
    """
    kind = type(value).__name__
    if isinstance(value, Sample):
        value = dataclasses.replace(value, frame=pd.DataFrame(index=value.frame.index))
    if isinstance(value, Readings):
        value = dataclasses.replace(value, frame=None)
    if _RECORDS.get(kind) is type(value):
        return kind, {f.name: _encode(getattr(value, f.name)) for f in dataclasses.fields(value)}
    if isinstance(value, dict):
        return "dict", [(_encode(key), _encode(item)) for key, item in value.items()]
    if isinstance(value, list | tuple):
        return "list" if isinstance(value, list) else "tuple", [_encode(item) for item in value]
    if isinstance(value, UserObject):
        return "user", (value.name, value.saved())
    if isinstance(value, pd.DataFrame):
        columns = [(name, series.to_numpy()) for name, series in value.items()]
        return "frame", (columns, _encode(value.index))
    if isinstance(value, pd.Series):
        return "series", (value.to_numpy(), _encode(value.index))
    if isinstance(value, pd.RangeIndex):
        return "range", (value.start, value.stop, value.step, value.name)
    if isinstance(value, pd.Index):
        levels = [value.get_level_values(level) for level in range(value.nlevels)]
        return "index", [(_labels(level), str(level.dtype), level.name) for level in levels]
    return value.item() if isinstance(value, np.generic) else value


def _labels(index: pd.Index) -> Any:
    """pandas' own scalars would tie the file to one version of it."""
    if isinstance(index.dtype, pd.CategoricalDtype):
        index = index.astype(index.dtype.categories.dtype)
    if isinstance(index, pd.DatetimeIndex) and index.tz is not None:
        return index.tz_convert(None).to_numpy()
    return index.astype(str).to_numpy() if isinstance(index, pd.PeriodIndex) else index.to_numpy()


def _index(labels: Any, dtype: str, name: Any) -> pd.Index:
    index = pd.Index(labels, name=name, tupleize_cols=False)
    try:
        if dtype.startswith("datetime64") and "," in dtype:
            index = index.tz_localize("UTC")
        return index if dtype == "str" else index.astype(dtype)
    except (TypeError, ValueError, ImportError):
        return index  # This pandas lacks the dtype; the labels are still right.


def _decode(value: Any) -> Any:
    if not isinstance(value, tuple):
        return value
    kind, contents = value
    match kind:
        case "dict":
            return {_decode(key): _decode(item) for key, item in contents}
        case "list" | "tuple":
            return (list if kind == "list" else tuple)(map(_decode, contents))
        case "user":
            return UserObject(contents[0], saved=contents[1])
        case "rows":
            return pd.DataFrame(index=_decode(contents))
        case "frame":
            return pd.DataFrame(dict(contents[0]), _decode(contents[1]))
        case "series":
            return pd.Series(contents[0], _decode(contents[1]))
        case "range":
            return pd.RangeIndex(*contents[:3], name=contents[3])
        case "index":
            levels = [_index(*level) for level in contents]
            return levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)
    return _RECORDS[kind](**{name: _decode(item) for name, item in contents.items()})
