"""Reading ``Surv()``."""

import ast
import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from csmodels import arguments
from csmodels.core.arrays import Array
from csmodels.errors import CSModelsError, listing
from csmodels.fitting.problem import FurtherOutcome
from csmodels.formula.atoms import AtomTable
from csmodels.formula.builder import AtomBuilder
from csmodels.formula.evaluate import blaming, single_column
from csmodels.formula.scope import Scope
from csmodels.formula.syntax import Factor, columns_in
from csmodels.formula.terms import variables_of
from csmodels.frames.row_index import RowIndex
from csmodels.models.look_ahead import refuse_look_ahead
from csmodels.models.roles import Roles
from csmodels.models.strata import SCORES, call_of, stratified
from csmodels.outcomes.cox import Cox
from csmodels.outcomes.cox_score import PAIRWISE
from csmodels.outcomes.risk_sets import STRATUM, slots_of
from csmodels.outcomes.times import tied, unobserved_periods

_SIGNATURES = {2: ("time", "event"), 3: ("start", "stop", "event")}
# Competing events in a smaller share of rows move a risk by about 1% of itself.
_RARE_CODES = 0.02


def is_survival(roles: Roles, scope: Scope) -> bool:
    return call_of(roles.outcome.left[0], "Surv", scope) is not None


def read_survival(
    roles: Roles, builder: AtomBuilder, row_index: RowIndex, ties: Any, score: Any
) -> tuple[Cox, Array, tuple[FurtherOutcome, ...]]:
    """Return the model, its response, and the model for any competing event."""
    (left,) = roles.outcome.left
    if arguments.choice("score", score, SCORES) == PAIRWISE and ties is not None:
        raise CSModelsError("score='exact' needs no rule for ties. Leave ties out.")
    ties = arguments.choice("ties", "efron" if ties is None else ties, ("efron", "breslow"))
    if misrecorded := [name for name in left.variables if name in roles.confusions]:
        raise CSModelsError(
            f"Surv() cannot be combined with a misclassified {misrecorded[0]!r}: a missed or false "
            "event also changes the time at risk. Leave it out of misclassified."
        )
    with blaming(left.label):
        parts = _parts(left, builder.table.scope)
        competitor = parts.pop("competing", None)
        start, stop, event = _read_times(parts, builder)
        competing = _read_competing(competitor, builder, event)
    cox, outcome = stratified(Cox, roles, builder, start, stop, event)
    is_split = start is not None and _is_split(start, stop, event | competing, row_index)
    if is_split and (roles.propensity or roles.error.is_relative):
        raise CSModelsError(
            "Some people have several rows, and a propensity model, Balance or a reliability would "
            "count each row as a person. Merge each person's rows, or use CSGFormula or "
            "KnownWeights with a stated error variance."
        )
    refuse_look_ahead(roles, builder, parts, start, stop, outcome, cox.times)
    codes = outcome[STRATUM]
    cox = replace(
        cox,
        ties=ties,
        score=score,
        is_split=is_split,
        unobserved=None if start is None or is_split else unobserved_periods(start, stop, codes),
        other_codes=_other_codes(parts, competitor, builder.table, event | competing),
        entry_variables=parts["start"].variables if "start" in parts else (),
        n_competing=int(competing.sum()),
    )
    timed = replace(cox, starts=start, stops=stop)
    if competitor is None:
        return timed, outcome, ()
    response, times, strata = slots_of(start, stop, competing, codes)
    other = replace(
        cox, name="the competing event", times=times, strata=strata, n_events=cox.n_competing
    )
    return timed, outcome, (FurtherOutcome(other, response),)


def _read_competing(factor: Factor | None, builder: AtomBuilder, event: Array) -> Array:
    if factor is None:
        return np.zeros(len(event), dtype=bool)
    competing = _read_event(factor, builder)
    if n_both := int(np.sum(event & competing)):
        raise CSModelsError(
            f"{n_both:,} rows have both the event and the competing event. Only the first can end "
            "the follow-up, as in Surv(time, cause == 1, competing=cause == 2). Mark just that one."
        )
    if not competing.any():
        raise CSModelsError(
            "There are no competing events in the analysed rows. Check their coding, or leave "
            "competing out."
        )
    return competing


def _other_codes(
    parts: dict[str, Factor], competitor: Factor | None, table: AtomTable, event: Array
) -> str:
    """List the codes that are never an event, if there are several: only one can mean "alive"."""
    timing = variables_of(factor for name, factor in parts.items() if name != "event")
    events = [parts["event"], competitor] if competitor else [parts["event"]]
    columns = [table.columns[name] for name in variables_of(events) if name not in timing]
    is_measurement = any(c.is_numeric and np.any(c.values % 1 > 0) for c in columns)
    if not columns or all(factor.is_column for factor in events) or is_measurement:
        return ""
    codes = pd.DataFrame({column.name: column.series() for column in columns})
    groups = pd.Series(event).groupby([codes[name] for name in codes], dropna=False, observed=True)
    counts = groups.size()[~groups.any()].sort_values(ascending=False)
    if counts.iloc[1:].sum() < _RARE_CODES * len(event):
        return ""
    shown = [tuple(map(_code, code)) if len(columns) > 1 else _code(code) for code in counts.index]
    return f"the codes {listing(shown)} of {listing(codes.columns)}"


def _code(value: Any) -> Any:
    if pd.isna(value):
        return "blank"
    return int(value) if arguments.is_number(value) and value % 1 == 0 else value


def _parts(left: Factor, scope: Scope) -> dict[str, Factor]:
    """Name the arguments of ``Surv()``."""
    call = call_of(left, "Surv", scope)
    assert call is not None
    optional = {"competing"}.intersection(keyword.arg for keyword in call.keywords)
    names = _SIGNATURES.get(len(call.args) + len(call.keywords) - len(optional), ())
    from_r = {"time": "start", "time2": "stop"} if len(names) == 3 else {}
    given = dict(zip(names, call.args, strict=False))
    given |= {from_r.get(str(k.arg), str(k.arg)): k.value for k in call.keywords}
    if not names or set(given) != {*names, *optional}:
        raise CSModelsError(
            "Write Surv(time, event), or Surv(start, stop, event). Either may end in competing=."
        )
    return {name: Factor(name, ast.unparse(node), columns_in(node)) for name, node in given.items()}


def _read_times(
    parts: dict[str, Factor], builder: AtomBuilder
) -> tuple[Array | None, Array, Array]:
    event = _read_event(parts["event"], builder)
    timing = [name for name in parts if name != "event"]
    values = {name: _numbers(parts[name], builder) for name in timing}
    values.update(zip(timing, tied(np.array([values[name] for name in timing])), strict=True))
    for name in timing:
        if values[name].min() < 0:
            raise CSModelsError(
                f"The {name} is negative in {(values[name] < 0).sum():,} rows, down to "
                f"{values[name].min():g}. Measure it from the start of follow-up."
            )
    start = values.get("start")
    stop = values["stop" if "stop" in values else "time"]
    backwards = 0 if start is None else int(np.sum(stop <= start))
    if backwards:
        raise CSModelsError(
            f"The stop is at or before its start in {backwards:,} rows. Correct those, or leave "
            "out rows with no time at risk."
        )
    if not event.any():
        raise CSModelsError(
            "There are no events in the analysed rows. Check their coding, and subset."
        )
    return start, stop, event


def _numbers(factor: Factor, builder: AtomBuilder) -> Array:
    if factor.is_column:
        return builder.table.columns[factor.variables[0]].numbers(f"The {factor.label}")
    values = single_column(factor, builder.evaluator)
    builder.is_rowwise(factor)
    return values


def _read_event(factor: Factor, builder: AtomBuilder) -> Array:
    # R's factor(status) has a level for each kind of event.
    is_factor = re.match(r"(factor|as_factor|C)\(", factor.source) and factor.variables
    if factor.is_column or is_factor:
        column = builder.table.columns[factor.variables[0]]
        if column.is_coded or is_factor:
            raise _event_codes(factor, column.factorised()[1])
    values = _numbers(factor, builder)
    if not np.isin(values, (0, 1)).all():
        raise _event_codes(factor, np.unique(values))
    return np.asarray(values > 0)


def _event_codes(factor: Factor, found: Any) -> CSModelsError:
    name = (*factor.variables, "status")[0]
    codes = [_code(code) for code in found]
    example = f"Surv(time, {name} == {codes[-1]!r}); in R's 1/2 coding that is 2."
    if len(codes) > 2:
        example = f"Surv(time, {name} == {codes[1]!r}, competing={name} == {codes[2]!r})."
    return CSModelsError(
        f"The event must be 0 or 1, or False or True, but holds {listing(codes)}. Say which value "
        f"is the event, and which if any competes with it, as in {example}"
    )


def _is_split(start: Array, stop: Array, event: Array, row_index: RowIndex) -> bool:
    """Whether some people have several rows. Delayed entry alone gives each person one."""
    has_groups = row_index.survey is not None and row_index.survey.has_groups
    if row_index.survey is not None and has_groups:
        cluster = row_index.survey.cluster_of[row_index.positions]
        order = np.lexsort((start, cluster))
        is_same = np.diff(cluster[order]) == 0
        if np.all((start[order][1:] >= stop[order][:-1])[is_same]):
            return bool(is_same.any())
    # A continuation starts just where a row without an event stopped.
    order = np.argsort(row_index.positions)
    late = start > start.min()
    follows = (start[order][1:] == stop[order][:-1]) & ~event[order][:-1]
    spare = (
        pd.Series(stop[~event])
        .value_counts()
        .sub(pd.Series(start[late]).value_counts(), fill_value=0)
    )
    is_split = late.sum() >= 5 and (follows.sum() > 0.4 * late.sum() or spare.min() >= 0)
    if is_split and not has_groups:
        raise CSModelsError(
            "Rows seem to continue one another, so some people have several. Pass groups= the "
            "column that identifies them. If each row is a person, pass a different label for each."
        )
    return bool(is_split)
