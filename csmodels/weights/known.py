"""Stabilised weights that are known by design, and need no propensity model."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from csmodels.checks.context import QuickContext
from csmodels.core.arrays import Array, length
from csmodels.errors import CSModelsError, Finding
from csmodels.fitting.fit import Fit
from csmodels.fitting.problem import Problem
from csmodels.fitting.spec import ModelSpec
from csmodels.frames.columns import Column
from csmodels.frames.for_functions import columns_read, frame_at_nodes
from csmodels.frames.user_object import UserObject
from csmodels.parts.cohort import Cohort
from csmodels.parts.weight import Setting, Weight, WeightModel, WeightSource


class KnownWeights(WeightSource):
    """Stabilised weights that are known, as in a trial that randomises the dose.

    Pass it as ``propensity=``.

    Parameters
    ----------
    function : callable
        Takes a DataFrame and returns each row's weight, f(A) / f(A | L), from that row alone.
        Mismeasured columns arrive as *complex* numbers, so write the densities with arithmetic
        and ``np.exp``. A function that is not smooth over complex values is refused.

    Examples
    --------
    The dose is drawn from N(L / 2, 1), and the numerator is N(0, 1):

    >>> import numpy as np
    >>> weights = KnownWeights(lambda d: np.exp((d.A - d.L / 2) ** 2 / 2 - d.A**2 / 2))
    """

    def __init__(self, function: Callable[[pd.DataFrame], Any]) -> None:
        if not callable(function):
            raise CSModelsError(
                "KnownWeights needs a function of the data, because the weights are evaluated at "
                f"other exposures than the measured ones. It was given a {type(function).__name__}."
            )
        self.function = function

    def __repr__(self) -> str:
        return f"KnownWeights({getattr(self.function, '__name__', self.function)})"

    def _bind(self, setting: Setting) -> tuple[WeightFunction]:
        analysed = setting.row_index.data.iloc[setting.row_index.positions]
        columns = {}
        for name in columns_read(partial(_call, self.function), analysed):
            try:
                columns[name] = Column.read(name, analysed[name])
            except CSModelsError:
                continue  # If the function does need this column, calling it says so.
        bound = WeightFunction(UserObject.of("KnownWeights function", self.function), columns)
        everyone = np.arange(len(analysed))
        values = bound(everyone, {})[0]
        bad = ~(np.isfinite(values) & (values.real >= 0) & (values.imag == 0))
        if bad.any():
            raise CSModelsError(
                f"The KnownWeights function is negative, infinite or missing in {bad.sum():,} "
                "rows. It must give a real weight of 0 or more in each."
            )
        few = everyone[:: max(len(everyone) // 7, 2)]
        if not np.allclose(bound(few, {})[0], values[few], rtol=1e-9, atol=0):
            raise CSModelsError(
                "The KnownWeights function gives a row a weight that depends on the other rows. "
                "Use fixed constants in it, not means or standard deviations of its argument."
            )
        rows = np.r_[few, values.real.argmin(), values.real.argmax()]
        return (replace(bound, probe=(rows, values[rows].real)),)


@dataclass(frozen=True, eq=False)
class WeightFunction(WeightModel):
    """The user's function, with the columns that it reads in the analysed rows.

    `probe` holds a few rows, and the weights that they had when the model was made.
    """

    function: UserObject
    columns: dict[str, Column]
    probe: tuple[Array, Array] | None = None

    def fit(self, cohort: Cohort) -> Weight:
        self._require_unchanged()
        return _Known(cohort, self)

    def describe(self, spec: ModelSpec, fit: Fit) -> dict[str, str]:
        return {"Propensity": "known weights"}

    def identity(self) -> dict[str, list[Any]]:
        return {"weights": ["KnownWeights"]}

    def without_rows(self) -> WeightFunction:
        return replace(self, columns={}, probe=None)

    def outside_columns(self, cohort: Cohort) -> dict[str, Column]:
        return {n: replace(c, values=cohort.spread(c.values)) for n, c in self.columns.items()}

    def remedy_for_confounding(self, problem: Problem, exposure: str, confounder: str) -> str:
        return "Check that the KnownWeights function has its density, or fit a model."

    def quick_checks(self, context: QuickContext) -> Iterator[Finding]:
        problem = context.spec.problem
        weights = context.fit.ip_weights
        is_varying = weights is not None and np.ptp(weights[problem.seen]) >= 1e-9
        if is_varying and problem.noisy and self.columns.keys().isdisjoint(problem.exposures):
            yield Finding(
                "fixed-weights",
                "The KnownWeights function reads no exposure.",
                "Weights that were computed beforehand from a mismeasured exposure cannot be "
                "corrected, and bias the estimate: compute them inside the function. Sampling "
                "weights belong in weights=.",
            )

    def require_correctable(self, cohort: Cohort) -> None:
        noise = cohort.noise
        radii = 2 * np.sqrt(np.diag(noise.cov)) * cohort.table.scales(noise.variables)
        for name, radius in zip(noise.variables, radii, strict=True):
            self._require_entire(name, radius)

    def _require_unchanged(self) -> None:
        if self.probe is None or np.allclose(self(self.probe[0], {})[0], self.probe[1], 1e-9, 0):
            return
        raise CSModelsError(
            "The KnownWeights function no longer gives the weights that it gave when the model "
            "was made, so a variable that it reads has changed. Restore that variable, or make "
            "the model again."
        )

    def __call__(self, rows: Array | slice, replaced: Mapping[str, Array]) -> Array:
        """Return weights by (node, row), with some columns `replaced` by values at nodes."""
        kept = {name: column.take(rows) for name, column in self.columns.items()}
        n_rows = length(rows) if isinstance(rows, slice) else len(rows)
        frame = frame_at_nodes(kept, replaced, n_rows)
        return _call(self.function.get(), frame).reshape(-1, n_rows)

    def _require_entire(self, name: str, radius: float) -> None:
        """An entire function equals its own average round any circle; abs and clip do not."""
        if name not in self.columns:
            return
        values = self.columns[name].values
        rows = np.argsort(values)[np.linspace(0, len(values) - 1, 50).astype(int)]
        circle = values[rows] + radius * np.exp(2j * np.pi * np.arange(64) / 64)[:, None]
        around = self(rows, {name: circle})
        centre = self(rows, {})[0]
        if not np.all(np.abs(around.mean(axis=0) - centre) <= 1e-7 * np.abs(around).max(axis=0)):
            raise CSModelsError(
                f"The KnownWeights function cannot be corrected for the error in {name!r}, "
                "because it is not smooth over complex values. Write it with arithmetic and "
                "np.exp only: no abs, clipping, comparison or conversion to float."
            )


class _Known(Weight):
    def __init__(self, cohort: Cohort, function: WeightFunction) -> None:
        super().__init__(cohort)
        self._function = function

    def at(self, rows: slice, steps: Array) -> Array:
        """Evaluate the user's function at the nodes, by (node, row).

        Numeric columns come from the cohort, because calibration and SIMEX replace some there.
        """
        cohort = self.cohort
        table = self.cohort.table
        function_columns = self._function.columns
        columns = {n: c.values[None, rows] for n, c in table.columns.items() if c.is_numeric}
        for name, step in zip(cohort.noise.variables, steps, strict=True):
            columns[name] = columns[name] + table.scales([name]) * step
        kept = {
            name: column.take(cohort.recorded(rows)) for name, column in function_columns.items()
        }
        # A category's copies hold its true levels.
        for name in kept.keys() & table.columns.keys() - columns.keys():
            kept[name] = function_columns[name].conform(table.columns[name].take(rows))
        return replace(self._function, columns=kept)(slice(0, length(rows)), columns)


def _call(function: Callable[[pd.DataFrame], Any], frame: pd.DataFrame) -> Array:
    try:
        with np.errstate(all="ignore"):
            return np.broadcast_to(np.asarray(function(frame), dtype=complex), len(frame))
    except Exception as error:
        raise CSModelsError(
            f"The KnownWeights function failed ({type(error).__name__}: {error}). It must return "
            "one weight for each row of a DataFrame whose mismeasured columns are complex, so "
            "write it with arithmetic and np.exp."
        ) from error
