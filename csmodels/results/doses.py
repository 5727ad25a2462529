"""Reading doses, subgroups and new rows."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from csmodels import arguments
from csmodels.core.arrays import Array
from csmodels.core.links import IDENTITY
from csmodels.errors import CSModelsError, Finding, listing, suggestion, warn
from csmodels.estimands.curve import Curve, curve
from csmodels.estimands.estimand import Scenario, Timing
from csmodels.estimands.intervention import Intervention
from csmodels.fitting.problem import Problem
from csmodels.fitting.spec import ModelSpec
from csmodels.formula.functions import has_spline
from csmodels.frames.columns import (
    Column,
    as_frame,
    level_positions,
    one_by_one,
    series_named,
)
from csmodels.frames.derived import warn_of_derived
from csmodels.results.intervals import columns_of

GRID_POINTS = 50
MAX_DEFAULT_DOSES = 1_000
# How far outside the observed range a dose may lie without a warning, as a share of that range.
EXTRAPOLATION = 0.5


def dose_frame(
    spec: ModelSpec, at: Any, argument: str = "at", is_whole: bool = True
) -> pd.DataFrame:
    """Return a frame with one row per dose, and a column for each exposure or for some."""
    exposures = spec.problem.exposures
    if at is None:
        return _default_grid(spec)
    if isinstance(at, pd.Series) and not set(at.index).isdisjoint(exposures):
        at = at.to_dict()
    if not isinstance(at, Mapping) and not hasattr(at, "columns"):
        if len(exposures) > 1:
            raise CSModelsError(
                f"{argument} must map each of the exposures {listing(exposures)} to its values."
            )
        at = {exposures[0]: at}
    if isinstance(at, Mapping):
        at = _broadcast(at, argument)
    else:
        given = as_frame(at, argument)
        at = {name: series_named(given, name, argument).array for name in given.columns}
    for name in at:
        if name not in exposures:
            raise CSModelsError(
                f"{argument} sets {name!r}, which is not an exposure. "
                f"{suggestion(name, exposures)} For curves within levels of a covariate, use by=."
            )
    if unset := [name for name in exposures if name not in at and (is_whole or not at)]:
        raise CSModelsError(
            f"{argument} must set every exposure, but lacks {listing(unset)}. If that is a "
            "confounder, name the exposures in the model's exposures= argument."
        )
    frame = pd.DataFrame({name: at[name] for name in exposures if name in at}, copy=True)
    if frame.empty:
        raise CSModelsError(f"{argument} has no doses. Give at least one.")
    return frame


def _broadcast(at: Mapping[Any, Any], argument: str) -> dict[Any, Any]:
    # DataFrame.to_dict() maps row labels to the doses.
    at = {name: v.values() if isinstance(v, Mapping) else v for name, v in at.items()}
    lists = {
        name: value.tolist() if hasattr(value, "tolist") else value for name, value in at.items()
    }
    lists = {name: list(v) if pd.api.types.is_list_like(v) else [v] for name, v in lists.items()}
    sizes = {len(values) for values in lists.values()} - {1}
    if len(sizes) > 1:
        raise CSModelsError(
            f"The values in {argument} must have equal lengths, as each position is one dose, but "
            f"have lengths {sorted(sizes)}. For every combination, build the grid first."
        )
    size = sizes.pop() if sizes else 1
    return {name: values * size if len(values) == 1 else values for name, values in lists.items()}


def _default_grid(spec: ModelSpec) -> pd.DataFrame:
    """The first continuous exposure spans its range; the others take a few typical values."""
    problem = spec.problem
    axes = dict[str, Any]()
    continuous = [name for name in problem.exposures if name not in spec.levels]
    for name in problem.exposures:
        values = problem.table.columns[name].values
        if name in spec.levels:
            axes[name] = spec.levels[name]
        elif name == continuous[0]:
            low, high = _span(spec, name)
            axes[name] = np.linspace(low, high, GRID_POINTS)
        else:
            quantiles = [0.25, 0.5, 0.75] if len(continuous) == 2 else [0.5]
            axes[name] = np.unique(np.quantile(values, quantiles))
    if np.prod([float(len(values)) for values in axes.values()]) > MAX_DEFAULT_DOSES:
        raise CSModelsError(
            f"A default grid would pass the limit of {MAX_DEFAULT_DOSES:,} doses. Pass at=."
        )
    order = sorted(axes, key=lambda name: name in continuous[:1])
    grid = pd.MultiIndex.from_product([axes[name] for name in order], names=order)
    return grid.to_frame(index=False)[list(axes)]


def _span(spec: ModelSpec, name: str) -> Array:
    """Return the two ends of an exposure's default doses: its range, unless it has a spline.

    A spline follows the data, so its curve stays where the true exposure has support.

    Its ends are the mean true values of people at the 1st and 99th percentiles, by Tweedie's
    formula on a kernel density. Unlike a measured value, such a mean cannot lie outside the truth's
    range.
    """
    table = spec.problem.table
    values = table.columns[name].values
    variance = spec.error_variances().get(name, 0.0)
    if any(name in step.positive_names() for step in spec.problem.measurement):
        values = values[values > 0]
    if name not in table.variables(table.splines):
        return np.array([values.min(), values.max()])
    ends = np.quantile(values, [0.01, 0.99], method="nearest")
    if variance == 0:
        return np.asarray(ends)
    gaps = values - ends[:, None]
    kernel = variance / 2
    weights = np.exp(-(gaps**2) / (2 * kernel))
    return np.asarray(ends + (1 + variance / kernel) * np.average(gaps, 1, weights))


class When(NamedTuple):
    """The arguments ``time``, ``measure`` and ``start``, as the user gave them."""

    time: Any = None
    measure: Any = None
    start: Any = None


class Grid:
    """Doses, read and checked once for all the fits that use them.

    `when` are the user's arguments that say what to measure. `is_default` says that the user
    named no doses.
    """

    def __init__(
        self, spec: ModelSpec, doses: pd.DataFrame, when: When, is_default: bool = False
    ) -> None:
        self.is_default = is_default
        self.frame = doses
        self.labels = columns_of(doses)
        self.when = when
        self.timing = read_timing(spec, when)
        self._columns = dose_columns(spec, doses)
        self._curves: dict[Hashable, Curve] = {}

    @property
    def scenarios(self) -> list[Scenario]:
        return [Scenario(dose, {}) for dose in one_by_one(self._columns)]

    def estimand(
        self, problem: Problem, points: int, modifiers: Mapping[str, Column]
    ) -> Curve | Intervention:
        """The doses under each value of the `modifiers` in turn; for Cox, the linear predictor."""
        link = problem.outcome.link if self.timing.measure == "mean" else IDENTITY
        if modifiers:
            size = len(next(iter(modifiers.values())).values)
            outer, inner = np.divmod(np.arange(size * len(self.frame)), len(self.frame))
            columns = {n: c.take(inner) for n, c in self._columns.items()}
            return curve(
                problem, columns | {n: c.take(outer) for n, c in modifiers.items()}, points, link
            )
        key = problem.recorded.table, frozenset(problem.noisy) - {*self._columns}
        if key not in self._curves and Curve.is_separable(problem, self._columns):
            self._curves[key] = Curve(problem, self._columns, link)
        return self._curves.get(key) or curve(problem, self._columns, points, link)


def read_timing(spec: ModelSpec, when: When) -> Timing:
    time, measure, start = when
    outcome = spec.problem.outcome
    offered = outcome.measures
    if offered == (outcome.timeless_measure,):
        if any(value is not None for value in when):
            raise CSModelsError(
                outcome.refusal("time")
                or "time, measure and start apply only to a Surv() outcome. Leave them out."
            )
        return Timing(offered[0])
    measure = arguments.choice("measure", offered[0] if measure is None else measure, offered)
    if (time is None) != (measure == outcome.timeless_measure):
        raise CSModelsError(
            "A risk or a restricted mean needs a time, as in time=5. A hazard ratio takes none: "
            "pass measure='hazard' alone."
        )
    if time is None:
        if start is not None:
            raise CSModelsError("start needs a time, as in start=50, time=70. Add it.")
        return Timing(measure)
    listed = list(time) if pd.api.types.is_list_like(time) else [time]
    if not listed or not all(
        arguments.is_number(value) and 0 <= value < np.inf for value in listed
    ):
        raise CSModelsError(f"time must be a number of 0 or more, or a list of them, not {time!r}.")
    if start is not None and not (arguments.is_number(start) and 0 <= start <= min(listed)):
        raise CSModelsError(
            f"start must be one number from 0 to the earliest time, {min(listed):g}, not "
            f"{start!r}. Both are on the scale of Surv(), as in start=50, time=70."
        )
    return Timing(measure, np.array(listed, dtype=float), None if start is None else float(start))


def dose_columns(spec: ModelSpec, doses: pd.DataFrame) -> dict[str, Column]:
    problem = spec.problem
    columns = {}
    modelled = problem.table.variables(problem.design.basis.atoms)
    warn_of_derived(problem.recorded.table.columns, problem.exposures, modelled, problem.exposures)
    for name, series in doses.items():
        fitted = problem.table.columns[name]
        column = Column.read(name, series)
        if column.missing.any() or (column.is_numeric and np.isinf(column.values).any()):
            raise CSModelsError(f"A dose of {name!r} is missing or infinite. Give finite values.")
        columns[name] = column = fitted.conform(column)
        if name in spec.levels:
            if fitted.is_numeric:
                level_positions(name, column.factorised()[1], spec.levels[name])
            continue
        warn_of_extrapolation(spec, column, "The dose", EXTRAPOLATION)
    return columns


def warn_of_extrapolation(spec: ModelSpec, column: Column, role: str, share: float) -> None:
    """Warn of values outside the observed range by more than a `share` of that range.

    A spline has no data past its outer knots, so it is allowed no such margin.
    """
    problem = spec.problem
    name = column.name
    fitted = problem.table.columns[name].values
    table = problem.table
    atoms = (table.atoms[n] for n in table.depending_on(problem.design.basis.atoms, [name]))
    is_spline = any(has_spline(atom.source) for atom in atoms)
    if not len(fitted) or not column.is_numeric or not (is_spline or np.isfinite(share)):
        return
    low = fitted.min()
    high = fitted.max()
    margin = (1e-9 if is_spline else share) * (high - low)
    far = column.values[(column.values < low - margin) | (column.values > high + margin)]
    if len(far):
        place = "past the knots of its spline, and" if is_spline else "far"
        warn(
            Finding(
                "extrapolation",
                f"{role} {name} = {far[0]:g} is {place} outside the observed range, {low:g} to "
                f"{high:g}. The result there is an extrapolation of the model.",
                "Check the units, or keep within that range.",
            )
        )


def dose_rule(
    spec: ModelSpec, name: str, function: Callable[[Any], Any]
) -> Callable[[Column], Column]:
    """Turn the function that a policy gives for an exposure into one that is safe on any rows."""
    if name in spec.problem.noisy and not spec.problem.models_true_values:
        raise CSModelsError(
            f"A policy cannot be corrected for the error in {name!r} by the corrected score. Use "
            "CSGFormula with latent=Latent(), or for the same change in everyone, shift()."
        )

    def rule(doses: Column) -> Column:
        try:
            given = np.broadcast_to(function(doses.series().to_numpy(copy=True)), len(doses.values))
        except Exception as error:
            raise CSModelsError(
                f"The policy for {name!r} failed ({type(error).__name__}: {error}). It gets an "
                "array of doses alone, and must return one dose for each, as np.minimum does. For "
                "a rule that differs between groups, ask for each with among=."
            ) from error
        if given.dtype == bool and name not in spec.levels:
            raise CSModelsError(f"The policy for {name!r} gives True and False. Return the doses.")
        column = doses.conform(Column.read(name, pd.Series(given)))
        if column.missing.any() or np.isinf(column.values).any():
            raise CSModelsError(f"The policy for {name!r} gives a missing or infinite dose.")
        return column

    recorded = spec.problem.recorded.table.columns[name]
    order = np.argsort(recorded.values)
    with np.errstate(all="ignore"):
        whole = rule(recorded).values
        for rows in (order[:2], order[-2:], order[:: max(len(order) // 5, 1)]):
            if not np.allclose(rule(recorded.take(rows)).values, whole[rows], rtol=1e-9, atol=0):
                raise CSModelsError(
                    f"The policy for {name!r} gives a person a dose that depends on the others, or "
                    "on chance. Work out any mean or quantile first, and use that number."
                )
    if name not in spec.levels:
        # Those at the ends of the range may well be moved past them.
        typical = replace(recorded, values=np.quantile(whole, [0.05, 0.95]))
        warn_of_extrapolation(spec, typical, "Under this policy, the dose", EXTRAPOLATION)
    return rule
