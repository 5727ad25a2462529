"""Reading format 1, by restating it as format 2.

It wrote each container or record as a pair of its kind and its contents, kept numpy's arrays, and
named the public classes by the paths of their modules.
"""

import sys
from collections.abc import Iterable
from types import ModuleType
from typing import Any

import numpy as np

from csmodels.measurement.readings.tables import Readings
from csmodels.measurement.stated import StatedError
from csmodels.models.error_covariance import ErrorCovariance
from csmodels.results.refits.comparison import Comparison
from csmodels.results.refits.sensitivity import Sensitivity
from csmodels.storage.schema import RECORDS
from csmodels.weights.known import KnownWeights


def _old(current: type) -> type:
    """Format 1 left two records to pickle itself, which would not fill in their newer fields."""
    return type(current.__name__, (current,), {"__setstate__": _become})


def _become(self: Any, state: dict[str, Any]) -> None:
    object.__setattr__(self, "__class__", type(self).__base__)
    self.__init__(**state)


_MOVED: dict[str, list[type]] = {
    "csmodels.estimation": [],
    "csmodels.estimation.error_covariance": [ErrorCovariance, _old(StatedError)],
    "csmodels.estimation.known_weights": [KnownWeights],
    "csmodels.estimation.readings": [_old(Readings)],
    "csmodels.results.comparison": [Comparison],
    "csmodels.results.sensitivity": [Sensitivity],
}
for _path, _classes in _MOVED.items():
    sys.modules[_path] = ModuleType(_path)
    vars(sys.modules[_path]).update({moved.__name__: moved for moved in _classes})

# The records that format 2 keeps, at most under another name.
_RENAMED = {
    "AtomTable": "atoms",
    "DesignTerm": "term",
    "EntireAtom": "entire",
    "SurveyDesign": "survey",
    "WeightFunction": "known weights",
}
_SIMEX_NOTE = (
    "These SIMEX standard errors come from an extrapolated variance, which can be a fifth too "
    "small. get_robustcov_results() computes them afresh."
)


def migrated(name: str, state: dict[str, Any]) -> dict[str, Any]:
    """Restate what the public class with this record's `name` was saved as."""
    value = _restated(state["value"])
    if name == "results":
        options, fit = value[1:3]
        if options["correction"] == "simex" and options["cov_type"] != "bootstrap":
            fit["notes"] += (_SIMEX_NOTE,)
    elif name == "curve":
        value = value[0], _record("estimates", "values cov df", value[1]), value[2]
    elif name in ("sensitivity", "comparison"):
        fits = [_record("refit", "name labels results curve failure", fit) for fit in value[0]]
        value = fits, *value[1:]
    else:
        value = (value,)
    return _record(name, " ".join(RECORDS[name].attributes), value)


def _record(name: str, fields: str, values: Iterable[Any]) -> dict[str, Any]:
    return {"record": name, **dict(zip(fields.split(), values, strict=True))}


def _restated(value: Any) -> Any:
    if not isinstance(value, tuple):
        return value
    kind, contents = value
    match kind:
        case "dict":
            return _record("mapping", "items", [[tuple(map(_restated, pair)) for pair in contents]])
        case "list" | "tuple":
            return (list if kind == "list" else tuple)(map(_restated, contents))
        case "user":
            return _record("user object", "name pickled", contents)
        case "rows":
            return _restated(contents)
        case "series":
            return _record(kind, "data index", (contents[0], _restated(contents[1])))
        case "range":
            return _record(kind, "start stop step name", contents)
        case "index":
            return _record(kind, "levels", [contents])
    fields = {name: _restated(item) for name, item in contents.items()}
    if kind == "Problem":
        return _problem(fields)
    if kind == "Sample":
        fields["index"] = fields.pop("frame")
    elif kind == "Family":
        fields["link"] = fields.pop("link_name")
    elif kind == "Analysis" and (survey := fields["sample"]["survey"]):
        survey["has_strata"] = fields["problem"]["rows"]["units"]["is_stratified"]
    return {"record": _RENAMED.get(kind, kind.lower()), **fields}


def _problem(old: dict[str, Any]) -> dict[str, Any]:
    units, error = old["units"] | {"is_stratified": old["is_stratified"]}, old["error"]
    parts = old["table"], old["outcome"], old["offset"], old["weights"], units
    rows = _record("rows", "atoms outcome offset weights units", parts)
    noise = _record(
        "noise", "variables cov pattern", map(error.get, ("variables", "cov", "pattern"))
    )
    estimated = error["equations"] or dict.fromkeys(("entries", "products", "counts"), ())
    estimators = tuple(
        _record("estimator", "slots targets products", (np.arange(len(p)), p[None], c[None, None]))
        for p, c in zip(estimated["products"], estimated["counts"], strict=True)
    )
    step = _record(
        "normal error", "noise entries estimators", (noise, estimated["entries"], estimators)
    )
    for model in old["densities"]:
        model["record"] = "discrete density" if model["levels"] else "normal density"
        del model["codes"]
    weights = (*old["densities"], *filter(None, [old["known_weights"]]))
    outcome = _record(
        "regression", "name design family", map(old.get, ("outcome_name", "design", "family"))
    )
    parts = rows, (step,), weights, outcome, old["exposures"]
    return _record("problem", "rows measurement weights outcome exposures", parts)
