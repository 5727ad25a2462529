"""Whether a Cox model's follow-up can give the risk that is asked for, and in which strata."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd

from csmodels.core.arrays import Array
from csmodels.core.evidence import MATERIAL
from csmodels.errors import CSModelsError, Finding, listing
from csmodels.estimands.estimand import Scenario
from csmodels.fitting.problem import Problem
from csmodels.outcomes.cox_score import FEWER_STRATA, PAIRWISE, SMALL_STRATUM
from csmodels.outcomes.risk_sets import STRATUM, RiskSets

if TYPE_CHECKING:
    from csmodels.outcomes.cox import Cox

_TINY_STRATUM = 10
_FEW_AT_RISK = 10
_INSTEAD = "Hazard ratios are still right: see the coefficients, or pass measure='hazard'."


def strata_under(problem: Problem, scenarios: Sequence[Scenario], members: Array) -> list[Array]:
    """Return each recorded row's stratum under each scenario, or once if it is the same in all."""
    names = problem.outcome.strata_variables
    found: dict[tuple[Any, ...], Array] = {}
    by_scenario = []
    for scenario in scenarios:
        settings = scenario.settings
        key = tuple(
            settings[n].values[0] if n in settings else scenario.rules.get(n) for n in names
        )
        if key not in found:
            found[key] = _strata_under(problem, scenario, members)
        by_scenario.append(found[key])
    return by_scenario[:1] if len(found) == 1 else by_scenario


def _strata_under(problem: Problem, scenario: Scenario, members: Array) -> Array:
    names = problem.outcome.strata_variables
    recorded = problem.recorded
    columns = recorded.table.columns
    strata = recorded.outcome[STRATUM]
    given = {name: scenario.settings[name].values[0] for name in names if name in scenario.settings}
    given |= {n: scenario.rules[n](columns[n]).values for n in names if n in scenario.rules}
    if not given:
        return np.asarray(strata)
    recorded_values = pd.DataFrame({name: columns[name].values for name in names}).fillna(np.inf)
    moved = recorded_values.assign(**given)
    seen = recorded_values.drop_duplicates()
    places = pd.MultiIndex.from_frame(seen).get_indexer(pd.MultiIndex.from_frame(moved))
    if places[members].min() < 0:
        raise CSModelsError(
            f"A dose or by gives {listing(given)} a value that puts some people in a stratum that "
            "no analysed row has, so its baseline hazard is unknown. Choose values that occur, "
            "merge strata, or compare the subgroups that there are, with by= a list of names."
        )
    return np.asarray(np.where(members, strata[seen.index[places]], strata))


def require_correctable(problem: Problem, cox: Cox, averaged: Collection[str]) -> None:
    if cox.is_split:
        raise CSModelsError(
            "Risks are not available when people have several rows, as their covariates may "
            f"change over time. {_INSTEAD}"
        )
    if noisy := [name for name in problem.cohort.complex_noise.variables if name in averaged]:
        raise CSModelsError(
            f"A risk cannot be standardised over the mismeasured {listing(noisy)}, because it "
            f"grows too fast for the corrected score. {_INSTEAD} For risks, use CSGFormula with "
            "latent=Latent(), or for a confounder CSIPW with the confounders in "
            f"propensity=Balance('{' + '.join(problem.exposures)} ~ ...') and out of the formula."
        )


def require_large_strata(problem: Problem, cox: Cox) -> list[Finding]:
    """Strata that need the pairwise score say little about their own baseline hazards."""
    size = problem.recorded.n_rows / len(cox.ends)
    if cox.score != PAIRWISE or size >= SMALL_STRATUM:
        return []
    found = f"The strata have only about {size:.0f} rows each, too few to show their own risks."
    if size < _TINY_STRATUM:
        raise CSModelsError(f"{found} {_INSTEAD} {FEWER_STRATA}")
    return [Finding("small-risk-sets", f"{found} These may be off by a few percent.", FEWER_STRATA)]


def require_followed(
    problem: Problem, cox: Cox, strata: Array, times: Array, origin: float
) -> list[Finding]:
    """Refuse times at which these `strata` were not followed, and return any warnings.

    The risks run from `origin`.
    """
    shortest = int(strata[cox.ends[strata].argmin()])
    if times.max() > cox.ends[shortest]:
        remedy = "Choose an earlier time"
        if times.max() <= cox.ends.max():
            remedy += ", or leave out the strata that end sooner with among="
        raise CSModelsError(
            f"time={times.max():g} is past the end of follow-up{_where(problem, shortest)}, which "
            f"is {cox.ends[shortest]:g}. {remedy}."
        )
    warnings = []
    if cox.unobserved is not None and times.max() > origin:
        is_relevant = np.isin(cox.unobserved[0], strata) & (cox.unobserved[2] > origin)
        periods = cox.unobserved[:, is_relevant]
        warnings += _unobserved(problem, strata, periods, times[times > origin], origin)
    warnings = warnings or list(_thin_evidence(problem, cox, strata, times.max(), origin))
    if cox.other_codes:
        warnings.append(
            Finding(
                "competing-events",
                f"{cox.name} censors {cox.other_codes} alike. If some are competing events, such "
                "as other causes of death, this takes those people as still at risk, so risks are "
                "above the cumulative incidence.",
                "Name them all, as in Surv(time, cause == 1, competing=cause > 1). "
                "If none competes, give Surv() a column of 0 and 1.",
            )
        )
    return warnings


def _thin_evidence(
    problem: Problem, cox: Cox, used: Array, end: float, origin: float
) -> Iterator[Finding]:
    """Warn of an arm with no events, and of an early event among the first few who entered."""
    if not set(cox.stratified_by).isdisjoint(problem.exposures):
        with_events = cox.strata[(cox.times >= origin) & (cox.times <= end)]
        for stratum in np.setdiff1d(used, with_events)[:1]:
            yield Finding(
                "no-variation",
                f"There is no event{_where(problem, stratum)} by time {end:g}, so its risk is 0 "
                "with a standard error of 0. Intervals and p-values that involve it are wrong.",
                "Choose a later time, or merge strata.",
            )
    if not cox.entry_variables:
        return
    causes = [(cox, problem.recorded.outcome)]
    causes += [(cast("Cox", other.model), other.response) for other in problem.further_outcomes]
    for model, response in causes:
        ones = np.ones(len(model.times), dtype=int)
        sizes = RiskSets(response, model.strata, np.ones(response.shape[1]), ones, ones).totals
        is_counted = np.isin(model.strata, used) & (model.times > origin) & (model.times <= end)
        backwards = pd.Series((sizes * is_counted)[::-1]).groupby(model.strata[::-1])
        largest_later = backwards.cummax().to_numpy()[::-1]
        is_thin = is_counted & (sizes < _FEW_AT_RISK) & (largest_later > 10 * sizes)
        if is_thin.any():
            slot = np.flatnonzero(is_thin)[model.times[is_thin].argmax()]
            yield Finding(
                "delayed-entry",
                f"Only {sizes[slot]:.0f} people had entered and were at risk"
                f"{_where(problem, model.strata[slot])} when one had an event, at time "
                f"{model.times[slot]:g}. That one event sways every later risk.",
                "Pass a later start=, by which many have entered.",
            )
            return


def _unobserved(
    problem: Problem, used: Array, periods: Array, times: Array, origin: float
) -> list[Finding]:
    """Warn of, or refuse, a risk over `periods` in which nobody is at risk.

    A risk adds up the hazard from the `origin`, and there is none to add while nobody is at risk.
    """
    strata, starts, ends = periods
    if not len(strata):
        return []
    entries = np.where(starts == 0, ends, origin)
    span = times.max() - origin
    latest = int(entries.argmax())
    # A grid of times may well begin before the first entry, if that is early in the grid.
    if entries[latest] >= times.min() and entries[latest] - origin > MATERIAL * span:
        raise CSModelsError(
            f"Nobody enters{_where(problem, int(strata[latest]))} until time {entries[latest]:g}, "
            f"so the risk by time={times.min():g} is unknown. Choose a later time, on the scale of "
            "start and stop."
        )
    lengths = np.maximum(np.minimum(ends, times.max()) - np.maximum(starts, origin), 0)
    totals = np.bincount(strata.astype(int), lengths)
    if totals.max() <= MATERIAL * span:
        return []
    worst = int(np.argmax(lengths * (strata == totals.argmax())))
    where = _where(problem, int(strata[worst]))
    if starts[worst] == 0:
        meaning = (
            "So this is the risk among those who are free of the event then, and a restricted mean "
            "counts the time before as lived. Report it so."
        )
        firsts = origin + np.bincount(strata.astype(int), entries - origin, used.max() + 1)[used]
        if np.ptp(firsts) > MATERIAL * (times.max() - firsts.min()):
            meaning = (
                f"Another starts at {firsts.min():g}, so this mixes risks over unlike periods."
            )
        return [
            Finding(
                "delayed-entry",
                f"Nobody enters{where} until time {ends[worst]:g}. {meaning}",
                "Count from a time by which many have entered, with start=.",
            )
        ]
    return [
        Finding(
            "follow-up-gap",
            f"Nobody is at risk{where} from time {starts[worst]:g} to {ends[worst]:g}, so the risk "
            "leaves out the events of that period, and is too low.",
            "Choose an earlier time, or a later start.",
        )
    ]


def _where(problem: Problem, stratum: int) -> str:
    columns = problem.recorded.table.columns
    names = problem.outcome.strata_variables
    row = np.argmax(problem.recorded.outcome[STRATUM] == stratum, keepdims=True)
    values = (f"{name} = {listing(columns[name].take(row).factorised()[1])}" for name in names)
    return f" in the stratum with {', '.join(values)}" if names else ""
