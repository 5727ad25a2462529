"""Curves and contrasts, for one fit or a pool."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Protocol

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import ContrastResults

from csmodels import arguments
from csmodels.core.estimates import Estimates
from csmodels.errors import CSModelsError, Finding, silenced, warn
from csmodels.estimands.curve import Curve
from csmodels.estimands.estimand import Scenario, Timing
from csmodels.estimands.intervention import Intervention
from csmodels.fitting.problem import Problem
from csmodels.fitting.spec import ModelSpec
from csmodels.frames.columns import Column
from csmodels.results.curves import DoseResponse
from csmodels.results.doses import Grid, When
from csmodels.results.hypotheses import as_statsmodels, warn_of_few_replicates
from csmodels.results.intervals import (
    RELATIVE_MEASURES,
    Columns,
    columns_of,
    contrast_columns,
    contrasted,
    e_values,
    read_scale,
    side_by_side,
)
from csmodels.results.people import TAIL, dose_quantiles, histograms, numbers_at_risk

# With fewer of the default doses in view, a plot gets doses of its own.
_FEWEST_IN_VIEW = 15


class Question(Protocol):
    """What is asked of each fit in a pool. Its estimand repeats for each value of the modifiers."""

    @property
    def timing(self) -> Timing: ...

    @property
    def scenarios(self) -> Sequence[Scenario]: ...

    def estimand(
        self, problem: Problem, points: int, modifiers: Mapping[str, Column]
    ) -> Curve | Intervention: ...


class Effects(ABC):
    """The methods of a result that compare doses given to everyone."""

    @property
    @abstractmethod
    def _spec(self) -> ModelSpec: ...

    @abstractmethod
    def _doses(self, at: Any, argument: str = "at", is_whole: bool = True) -> pd.DataFrame: ...

    @abstractmethod
    def _means(
        self, question: Question, by: Any, among: Any = None
    ) -> tuple[pd.DataFrame | None, Estimates]:
        """Return any subgroups' labels, and each one's means at the doses in turn."""

    @property
    @abstractmethod
    def _n_boot(self) -> int | None:
        """The number of bootstrap replicates behind the covariance, if it has any."""

    @abstractmethod
    def _with_sandwich(self) -> "Effects":
        """Return the same estimates under the sandwich covariance."""

    def dose_response(
        self,
        at: Any = None,
        by: Any = None,
        *,
        reference: Any = None,
        scale: str | None = None,
        time: Any = None,
        measure: str | None = None,
        start: float | None = None,
        among: Any = None,
    ) -> DoseResponse:
        """Estimate the mean outcome if everyone had each dose.

        Parameters
        ----------
        at : mapping or DataFrame, optional
            The doses: a sequence of equal length for each exposure, or a frame with a row per
            dose. By default the first continuous exposure spans its observed range, or under
            ``smooth`` the range of its true values. A discrete one takes each level, and the others
            take their quartiles or median.
        by : column name, list of names, Series or mapping, optional
            Give a curve within each subgroup, averaged over that subgroup's covariates. A mapping
            such as ``{"age": [40, 60]}`` fixes a modifier instead. `CSGFormula` and `CSDR` *set*
            it: everyone gets that age, and keeps their other covariates. `CSIPW` *conditions* on
            it: the curve is that of people who have that age.
        among : str, mapping or boolean mask, optional
            Average over only these rows, picked by exact variables: ``"T == 1"`` or ``{"T": 1}``
            gives the effect among the treated.
        reference : mapping, optional
            One dose. The curve is then the contrast of each dose with this one.
        scale : {"difference", "ratio", "odds-ratio"}, optional
            The contrast with `reference`; the difference by default.
        time : float or sequence of float, optional
            For a Cox model, the time by which the risk is taken. Several add a ``time`` column.
        measure : {"risk", "rmst", "hazard"}, optional
            For a Cox model: the risk, by default; the mean survival time, restricted to `time`; or
            the hazard ratio, given the covariates, against `reference`. Without one, the table is
            against the dose in its middle row; if few people have that, a default plot is against
            the median.
            With competing events, the risk is the cumulative incidence, and the restricted mean is
            the time not lost to the event.
        start : float, optional
            For a Cox model: count each person's risk from this time on, given no event by then.
        """
        if reference is None:
            if scale is not None:
                raise CSModelsError("scale needs a dose to compare with. Pass reference= too.")
            return self._curve(self._grid(at, When(time, measure, start)), by, among)
        doses = self._doses(at)
        base = self._doses(reference, "reference")
        if len(base) > 1:
            raise CSModelsError(f"reference must be one dose, but has {len(base)}.")
        when = When(time, measure, start)

        def against(given: pd.DataFrame) -> DoseResponse:
            return self._against(given, base, (by, among), scale, when)

        return self._with_view(against, doses) if at is None else against(doses)

    def _grid(self, at: Any, when: When | None = None) -> Grid:
        return Grid(self._spec, self._doses(at), when or When(), at is None)

    def _curve(self, grid: Grid, by: Any = None, among: Any = None) -> DoseResponse:
        def estimate(doses: pd.DataFrame) -> DoseResponse:
            if grid.timing.measure in RELATIVE_MEASURES:
                middle = grid.frame.iloc[[(len(grid.frame) - 1) // 2]]
                return self._against(doses, middle, (by, among), None, grid.when)
            asked = grid if doses is grid.frame else Grid(self._spec, doses, grid.when)
            groups, estimates = self._means(asked, by, among)
            groups = _with_times(groups, asked)
            labels = asked.labels if groups is None else columns_of(_crossed(doses, groups))
            return self._described(labels, estimates, asked, (by, among))

        def against_median(doses: pd.DataFrame) -> DoseResponse:
            middle = grid.frame.iloc[[(len(grid.frame) - 1) // 2]].copy()
            middle[name] = median
            return self._against(doses, middle, (by, among), None, grid.when)

        name = _first_continuous(self._spec)
        if not grid.is_default or name is None:
            return estimate(grid.frame)
        low, median, high = dose_quantiles(self._spec, name, [0.1, 0.5, 0.9])
        is_odd = not low <= grid.frame[name].iloc[(len(grid.frame) - 1) // 2] <= high
        # Against a dose that few people have, a ratio is imprecise everywhere.
        needs_reference = is_odd and grid.timing.measure in RELATIVE_MEASURES
        return self._with_view(estimate, grid.frame, against_median if needs_reference else None)

    def _with_view(
        self,
        estimate: Callable[[pd.DataFrame], DoseResponse],
        doses: pd.DataFrame,
        for_plot: Callable[[pd.DataFrame], DoseResponse] | None = None,
    ) -> DoseResponse:
        """Estimate the curve at the default `doses`, and keep its plot to where the people are.

        `for_plot` estimates the curve to draw, if that differs.
        """
        curve = estimate(doses)
        name = _first_continuous(self._spec)
        if name is None:
            return curve
        low, high = dose_quantiles(self._spec, name, [TAIL, 1 - TAIL])
        low = max(low, doses[name].min())
        high = min(high, doses[name].max())
        is_shown = (low <= curve._labels[name]) & (curve._labels[name] <= high)
        if (is_shown.all() and for_plot is None) or not low < high:
            return curve
        if for_plot or len(np.unique(curve._labels[name][is_shown])) < _FEWEST_IN_VIEW:
            closer = np.interp(doses[name], [doses[name].min(), doses[name].max()], [low, high])
            with silenced():
                close_up = (for_plot or estimate)(doses.assign(**{name: closer}))
            return curve._with({"close-up": close_up._with({"is cropped": True})})
        in_view = {column: values[is_shown] for column, values in curve._labels.items()}
        counts = histograms(self._spec, in_view)
        return curve._with({"shown": is_shown, "histograms": counts, "is cropped": True})

    def _against(
        self,
        doses: pd.DataFrame,
        base: pd.DataFrame,
        who: tuple[Any, Any],
        scale: Any,
        when: When,
    ) -> DoseResponse:
        groups, estimates, grid, scale = self._contrasts(doses, base, who, scale, when)
        labels = columns_of(_crossed(doses, _with_times(groups, grid)))
        return self._described(labels, estimates, grid, who, scale, base.to_dict("records")[0])

    def _described(
        self,
        labels: Columns,
        estimates: Estimates,
        grid: Grid,
        who: tuple[Any, Any],
        scale: Any = None,
        reference: Any = None,
    ) -> DoseResponse:
        problem = self._spec.problem
        timing = grid.timing
        description = {
            "outcome": problem.outcome.name,
            "link": {"risk": "cloglog", "rmst": "log"}.get(
                timing.measure, problem.outcome.link.name
            ),
            "exposures": problem.exposures,
            "discrete": tuple(self._spec.levels),
            "scale": scale,
            "reference": reference,
            "measure": timing.measure,
            "name": problem.outcome.measure_name(timing.measure),
            "times": timing.times,
            "start": timing.start,
            "kind": problem.outcome.kind_of_mean(self._spec),
            "rescaled": self._spec.rescaled,
            "histograms": histograms(self._spec, labels),
        }
        by = who[0]
        if timing.times is not None and np.ptp(timing.times) > 0:
            description["at risk"] = numbers_at_risk(self._spec, timing.times, *who)
        if isinstance(by, Mapping):
            names = " and ".join(by)
            is_conditional = not self._spec.estimator.has_outcome_model
            description["modifiers"] = (
                f"among people with each {names}"
                if is_conditional
                else f"with {names} set for everyone"
            )
        return DoseResponse(labels, estimates, description)

    def contrast(
        self,
        a1: Any,
        a0: Any,
        scale: str | None = None,
        *,
        by: Any = None,
        alpha: float = 0.05,
        time: Any = None,
        measure: str | None = None,
        start: float | None = None,
        among: Any = None,
        e_value: bool = False,
    ) -> pd.DataFrame:
        """Compare the mean outcome at the dose `a1` with that at `a0`.

        Parameters
        ----------
        a1, a0 : mapping or DataFrame
            A value for each exposure. Sequences give one contrast per position.
        scale : {"difference", "ratio", "odds-ratio"}, optional
            The difference by default. Ratios get their interval and p-value on the log scale.
        by, among : optional
            As in `dose_response`. Subgroups label the rows.
        alpha : float
            One minus the confidence level.
        time, measure, start : optional
            For a Cox model, as in `dose_response`.
        e_value : bool
            On the ratio scale, add ``e_value``: how strongly, as a risk ratio, an unmeasured
            confounder must be tied to both dose and outcome to explain the estimate away.
            ``e_value_ci`` is the same for the confidence limit nearer to 1.

        Returns
        -------
        DataFrame
            ``estimate``, ``std_err``, ``pvalue``, ``ci_lower`` and ``ci_upper``. Any exposure
            whose dose differs between rows follows: as ``A`` for `a1`, ``A (reference)`` for `a0`.
        """
        if a1 is None or a0 is None:
            raise CSModelsError("contrast needs two doses, as in contrast({'A': 1}, {'A': 0}).")
        first = self._doses(a1, "a1")
        second = self._doses(a0, "a0")
        groups, estimates, grid, scale = self._contrasts(
            first, second, (by, among), scale, When(time, measure, start)
        )
        columns = contrast_columns(estimates, scale, alpha)
        if arguments.flag("e_value", e_value):
            self._check_e_value(scale, grid.timing.measure)
            columns |= e_values(columns)
        table = pd.DataFrame(columns)
        times = _with_times(groups, grid)
        if times is not groups and times is not None:
            table["time"] = times["time"].repeat(len(table) // len(times)).to_numpy()
        return labelled(table, groups, {"": first, " (reference)": second})

    def _check_e_value(self, scale: str, measure: str) -> None:
        if measure == "odds":
            raise CSModelsError("e_value needs a ratio of risks, which matched sets do not give.")
        if scale != "ratio" or measure == "hazard":
            remedy = "time= and scale='ratio'" if measure == "hazard" else "scale='ratio'"
            raise CSModelsError(
                f"e_value is exact only for a ratio of risks or means, so pass {remedy}."
            )
        if measure == "mean" and self._spec.problem.recorded.outcome.min() < 0:
            warn(
                Finding(
                    "e-value-outcome",
                    "An E-value bounds the bias only for an outcome that cannot be negative, and "
                    "this one can be.",
                    "Use it for a binary outcome, such as I(Y > 0).",
                )
            )

    def heterogeneity_test(
        self,
        a1: Any,
        a0: Any,
        scale: str | None = None,
        *,
        by: Any,
        among: Any = None,
        time: Any = None,
        measure: str | None = None,
        start: float | None = None,
    ) -> ContrastResults:
        """Test that a `contrast` is the same in every subgroup of `by`, on its `scale`."""
        first = self._doses(a1, "a1")
        second = self._doses(a0, "a0")
        asked = first, second, (by, among), scale, When(time, measure, start)
        groups, estimates, *_ = self._contrasts(*asked)
        if groups is None or len(groups) < 2:
            raise CSModelsError("heterogeneity_test needs two or more subgroups. Check by.")
        identity = np.eye(len(estimates.values) // len(groups))
        differences = np.kron(np.diff(np.eye(len(groups)), axis=0), identity)
        # The model may tie some differences together, or fix them at 0. Only the sandwich shows
        # that, as resampling gives even those a little variance of second order.
        with silenced():
            sandwich = self._with_sandwich()
            linear = estimates if sandwich is self else sandwich._contrasts(*asked)[1]
        values, vectors = np.linalg.eigh(linear.linear(differences).cov())
        kept = values > 1e-9 * linear.variance.max()
        if not kept.any():
            raise CSModelsError(
                "The model makes this contrast the same in every subgroup, so there is nothing to "
                "test. Add the interaction to the formula."
            )
        test = estimates.linear(vectors[:, kept].T @ differences).joint_test()
        warn_of_few_replicates(test.rank, self._n_boot)
        return as_statsmodels(test, None if np.isinf(test.df) else test.df)

    def _contrasts(
        self,
        first: pd.DataFrame,
        second: pd.DataFrame,
        who: tuple[Any, Any],
        scale: Any,
        when: When,
    ) -> tuple[pd.DataFrame | None, Estimates, Grid, str]:
        if len(first) != len(second) and 1 not in (len(first), len(second)):
            raise CSModelsError(
                f"a1 has {len(first)} doses and a0 has {len(second)}. Give equally many, or one."
            )
        both = pd.DataFrame({n: [*first[n].tolist(), *second[n].tolist()] for n in first})
        grid = Grid(self._spec, both, when)
        _require_a_coefficient(self._spec, first, second, grid.timing)
        scale = read_scale(scale, grid.timing.measure)
        groups, means = self._means(grid, *who)
        pairs = np.broadcast_arrays(np.arange(len(first)), len(first) + np.arange(len(second)))
        ones, others = (
            (np.arange(0, len(means.values), len(both))[:, None] + positions).ravel()
            for positions in pairs
        )
        # Means of the log hazard, or the log odds, already lie on the scale of their ratio.
        is_relative = grid.timing.measure in RELATIVE_MEASURES
        return (
            groups,
            contrasted(means, ones, others, "difference" if is_relative else scale),
            grid,
            scale,
        )


def _first_continuous(spec: ModelSpec) -> str | None:
    return next((name for name in spec.problem.exposures if name not in spec.levels), None)


def labelled(
    table: pd.DataFrame, groups: pd.DataFrame | None, doses: Mapping[str, pd.DataFrame]
) -> pd.DataFrame:
    """Add the `doses` that differ between rows, by the suffix of their names, and any subgroups."""
    for suffix, frame in doses.items():
        for name in frame.columns[frame.nunique() > 1]:
            label = name + suffix
            if not suffix and name in table:
                label += " (dose)"
            table[label] = np.tile(frame[name].to_numpy(), len(table) // len(frame))
    if groups is not None:
        repeated = groups.loc[groups.index.repeat(len(table) // len(groups))]
        table.index = repeated.set_index(list(groups.columns)).index
    return table


def _with_times(groups: pd.DataFrame | None, grid: Grid) -> pd.DataFrame | None:
    times = grid.timing.times
    if times is None or len(times) == 1:
        return groups
    side_by_side({"time": times}, grid.labels | ({} if groups is None else columns_of(groups)))
    return _crossed(pd.DataFrame({"time": times}), groups)


def _crossed(doses: pd.DataFrame, groups: pd.DataFrame | None) -> pd.DataFrame:
    return doses if groups is None else groups.merge(doses, how="cross")[[*doses, *groups]]


def _require_a_coefficient(
    spec: ModelSpec, first: pd.DataFrame, second: pd.DataFrame, timing: Timing
) -> None:
    """Strata have baselines of their own, whose ratio changes over time."""
    for name in set(spec.problem.outcome.strata_variables).intersection(first):
        if timing.times is None and np.any(first[name].to_numpy() != second[name].to_numpy()):
            raise CSModelsError(
                f"{name!r} is in strata(), so its levels have no hazard ratio. Compare their "
                "risks, by passing time= here or to sensitivity(), or give both doses the same "
                f"{name!r}."
            )
