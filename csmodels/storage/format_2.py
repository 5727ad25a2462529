"""Reading format 2, by restating its records as those of format 3.

Format 2 kept warnings as bare text, named estimators and corrections by text, and described the
measurement in the analysis and not in its steps.
"""

from collections.abc import Callable, Iterable
from typing import Any

from csmodels.fitting.spec import DOUBLY_ROBUST, G_FORMULA, IPW
from csmodels.measurement.bias import describe_bias

Record = dict[str, Any]

_ESTIMATORS = {estimator.name: estimator for estimator in (G_FORMULA, IPW, DOUBLY_ROBUST)}
_PROPAGATED, _KNOWN = "; uncertainty included", "; taken as known"


def migrated(value: Any, done: dict[int, Any] | None = None) -> Any:
    """`done` keeps records that are one object in the file as one."""
    done = {} if done is None else done
    if isinstance(value, list | tuple):
        return type(value)(migrated(item, done) for item in value)
    if not isinstance(value, dict) or value["record"] == "array":
        return value
    if id(value) not in done:
        record = {name: migrated(field, done) for name, field in value.items()}
        if change := _CHANGES.get(record["record"]):
            change(record)
        done[id(value)] = record
    return done[id(value)]


def _findings(texts: Iterable[str], severity: str = "warning") -> tuple[Record, ...]:
    about = {"record": "finding", "code": "from-earlier-release", "severity": severity}
    return tuple(about | {"found": text} for text in texts)


def _mapping(items: dict[str, Any]) -> Record:
    return {"record": "mapping", "items": list(items.items())}


def _items(mapping: Record | None) -> dict[str, Any]:
    return {} if mapping is None else dict(mapping["items"])


def _fit(fit: Record) -> None:
    fit["findings"] = _findings(fit.pop("notes"))
    fit["checked"] = _findings(fit.pop("doubts", ())) + _findings(fit.pop("remarks", ()), "note")


def _options(options: Record) -> None:
    options["correction"] = {"record": options["correction"].replace("-", " ")}


def _stated_error(stated: Record) -> None:
    stated["findings"] = _findings(stated.pop("notes", ()))


def _cox(cox: Record) -> None:
    cox["ties"] = cox.pop("family")["score"]


def _results(results: Record) -> None:
    if results["remembered"] is not None:
        remembered = _items(results["remembered"])
        remembered["findings"] = list(_findings(remembered.pop("notes")))
        results["remembered"] = _mapping(remembered)


def _analysis(analysis: Record) -> None:
    kind = vars(_ESTIMATORS[analysis["estimator"]])
    analysis["estimator"] = {"record": "kind of estimator", **kind}
    if analysis["outcome_coding"] == "as given":
        analysis["outcome_coding"] = ""
    analysis["data_findings"] = _findings(analysis.pop("notes", ()))
    biases, misclassified = (_items(analysis.pop(n, None)) for n in ("biases", "misclassified"))
    error, *steps = analysis["problem"]["measurement"]
    steps = [_described_step(step, biases, misclassified) for step in steps]
    if not steps and (biases or misclassified):
        steps = [_recalled(biases, misclassified)]
    measurement = _described_error(error, analysis), *steps
    analysis["problem"] = analysis["problem"] | {"measurement": measurement}


def _described_error(error: Record, analysis: Record) -> Record:
    source = analysis.pop("error_source")
    origins = {
        "known": "stated",
        "from reliability": "reliability",
        "from rep": "readings",
        "from val": "readings",
    }
    origin = next((name for text, name in origins.items() if source.startswith(text)), "fraction")
    return error | {
        "origin": origin,
        "names": analysis.pop("error_names"),
        "source": source.removesuffix(_PROPAGATED).removesuffix(_KNOWN)
        if origin == "readings"
        else source,
        "is_propagated": source.endswith(_PROPAGATED),
        "findings": _findings(analysis.pop("error_notes", ())),
        "departures": analysis.pop("departures", ()),
    }


def _described_step(step: Record, biases: dict[str, str], misclassified: dict[str, str]) -> Record:
    if step["record"] == "linear bias":
        return step | {"description": biases.get(step["name"], "")}
    categories = (c | {"description": misclassified[c["name"]]} for c in step["categories"])
    return step | {"categories": tuple(categories)}


def _recalled(biases: dict[str, str], misclassified: dict[str, str]) -> Record:
    """``remove_data`` had dropped these steps, and kept only their descriptions."""
    lines = {k: v for name, text in biases.items() for k, v in describe_bias(name, text).items()}
    lines |= {f"Misclassified {name}": text for name, text in misclassified.items()}
    aspects = {
        "variables with a bias": list(biases),
        "misclassified variables": list(misclassified),
    }
    return {
        "record": "recalled",
        "noise": None,
        "description": _mapping(lines),
        "aspects": _mapping(aspects),
        "changed": (*biases, *misclassified),
    }


_CHANGES: dict[str, Callable[[Record], None]] = {
    "fit": _fit,
    "options": _options,
    "stated error": _stated_error,
    "cox": _cox,
    "results": _results,
    "analysis": _analysis,
}
