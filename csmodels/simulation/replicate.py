"""A worker's job: draw data sets and analyse them, the same way in any process."""

import copy
import hashlib
import inspect
import json
import threading
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from csmodels.progress import task
from csmodels.simulation.estimates import Estimate, Fit, UnreadableError, read

# The position of a scenario, and the number of a data set within it.
Key = tuple[int, int]

# Warning filters and BLAS limits belong to the whole process, so its threads must take turns.
_TURN = threading.RLock()


@dataclass(frozen=True)
class Design:
    generate: Callable[..., Any]
    analyses: Mapping[str, Callable[..., Any]]
    scenarios: Sequence[Mapping[str, Any]]
    seed: int

    def replicates(self, keys: Sequence[Key]) -> dict[Key, list[Fit]]:
        # One BLAS thread keeps workers from competing, and fixes the order of every sum.
        with _TURN, threadpool_limits(limits=1):
            return {key: self._replicate(key) for key in keys}

    def _replicate(self, key: Key) -> list[Fit]:
        settings = self.scenarios[key[0]]
        data = call(self.generate, **settings, rng=self._stream(key, None))
        return [
            _attempt(analysis, copy.deepcopy(data), {**settings, "rng": self._stream(key, method)})
            for method, analysis in self.analyses.items()
        ]

    def _stream(self, key: Key, method: str | None) -> np.random.Generator:
        """Seed by name, so that adding a scenario or a method changes no other's numbers."""
        name = json.dumps([self.seed, self.scenarios[key[0]], key[1], method], sort_keys=True)
        return np.random.default_rng(int.from_bytes(hashlib.sha256(name.encode()).digest(), "big"))


def accepted(function: Callable[..., Any], offered: Mapping[str, Any], n_args: int) -> list[str]:
    """Return the offered keywords that `function` takes after `n_args` positional arguments."""
    parameters = list(inspect.signature(function).parameters.values())
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters):
        return list(offered)
    return [parameter.name for parameter in parameters[n_args:] if parameter.name in offered]


def call(function: Callable[..., Any], /, *args: Any, **offered: Any) -> Any:
    names = accepted(function, offered, len(args))
    return function(*args, **{name: offered[name] for name in names})


def _attempt(analysis: Callable[..., Any], data: Any, offered: Mapping[str, Any]) -> Fit:
    estimates: list[Estimate] = []
    error = ""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        # The garbage collector gives these whenever it runs, so they say nothing about this fit.
        warnings.simplefilter("ignore", ResourceWarning)
        try:
            with task("", is_shown=False):  # The study has a bar of its own.
                estimates = read(call(analysis, data, **offered))
        except (UnreadableError, MemoryError):
            raise
        except Exception as failure:
            error = _describe(failure)
    return Fit(estimates, error, "\n".join(dict.fromkeys(_describe(w.message) for w in caught)))


def _describe(problem: object) -> str:
    return " ".join([f"{type(problem).__name__}:", *str(problem).split()])
