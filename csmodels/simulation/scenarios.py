"""Check the description of a study before any time is spent on it."""

import inspect
import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from csmodels.errors import CSModelsError, listing
from csmodels.simulation.replicate import accepted
from csmodels.simulation.results import COLUMNS, PROBLEM_COLUMNS, STATISTICS

RESERVED = {"rng", *COLUMNS, *STATISTICS, *PROBLEM_COLUMNS}


def expand(scenarios: Any) -> list[dict[str, Any]]:
    """Return the settings of each scenario, as plain values under the same names."""
    if scenarios is None:
        return [{}]
    if isinstance(scenarios, Mapping):
        levels = [
            values if isinstance(values, Iterable) and not isinstance(values, str) else [values]
            for values in scenarios.values()
        ]
        scenarios = [dict(zip(scenarios, row, strict=True)) for row in itertools.product(*levels)]
    if not (
        isinstance(scenarios, Sequence)
        and scenarios
        and all(isinstance(s, Mapping) and s.keys() == scenarios[0].keys() for s in scenarios)
    ):
        raise CSModelsError(
            "scenarios must be a dict of non-empty lists to cross, such as {'n': [400, 800]}, or "
            "a non-empty list of dicts with the same keys."
        )
    for name in scenarios[0]:
        if not isinstance(name, str) or name in RESERVED:
            raise CSModelsError(
                f"A setting cannot be called {name!r}. Use a string that is not 'rng' or a column "
                "of the results."
            )
    expanded = [{name: _plain(name, s[name]) for name in scenarios[0]} for s in scenarios]
    if len({tuple(settings.values()) for settings in expanded}) < len(expanded):
        raise CSModelsError("scenarios lists the same settings twice. Raise n_datasets instead.")
    return expanded


def _plain(name: str, value: Any) -> Any:
    value = value.item() if isinstance(value, np.generic) else value
    if not isinstance(value, str | int | float | None) or (
        isinstance(value, float) and math.isnan(value)
    ):
        raise CSModelsError(
            f"The setting {name!r} must be a number, a string or None, not {value!r}. "
            "Pass a label, and look the object up inside your function."
        )
    return value


def check_functions(generate: Any, analyses: Any, truth: Any, settings: Mapping[str, Any]) -> None:
    """Refuse functions that cannot be called, and settings that would change nothing."""
    if not (isinstance(analyses, Mapping) and analyses and all(type(k) is str for k in analyses)):
        raise CSModelsError(
            "analyses must be a dict from each method's name to a function of the data, "
            "such as {'DR': analyse}."
        )
    offered = {**settings, "rng": None}
    taken = _taken("generate", generate, offered, 0)
    if "rng" not in taken:
        raise CSModelsError(
            "generate must have an argument named rng, and draw every random number from it."
        )
    for method, analysis in analyses.items():
        taken += _taken(f"The analysis {method!r}", analysis, offered, 1)
    if callable(truth):
        taken += _taken("truth", truth, settings, 0)
    if unused := [name for name in settings if name not in taken]:
        raise CSModelsError(
            f"No function has an argument for the setting {listing(unused)}. "
            "Add it to generate or to an analysis, or remove it from scenarios."
        )


def _taken(
    role: str, function: Callable[..., Any], offered: Mapping[str, Any], n_args: int
) -> list[str]:
    try:
        names = accepted(function, offered, n_args)
        inspect.signature(function).bind(*[None] * n_args, **dict.fromkeys(names))
    except (TypeError, ValueError) as error:
        arguments = ["the data"] * n_args + [f"{name}=" for name in offered]
        raise CSModelsError(
            f"{role} must be a function that needs no more than ({', '.join(arguments)}): "
            f"{error}. Give other arguments a default, or add them to scenarios."
        ) from None
    return names
