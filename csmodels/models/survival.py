"""Reading ``Surv()`` and ``strata()``."""

import ast
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from csmodels import arguments
from csmodels.core.arrays import Array
from csmodels.errors import CSModelsError, listing
from csmodels.formula.atoms import AtomTable
from csmodels.formula.builder import AtomBuilder
from csmodels.formula.design import Design, build_design
from csmodels.formula.evaluate import blaming, categorical_column, single_column
from csmodels.formula.scope import Scope
from csmodels.formula.syntax import Factor, Product, columns_in, parse
from csmodels.formula.terms import variables_of
from csmodels.frames.row_index import RowIndex
from csmodels.models.look_ahead import refuse_look_ahead
from csmodels.models.roles import Roles
from csmodels.outcomes.cox import Cox
from csmodels.outcomes.risk_sets import slots_of
from csmodels.outcomes.times import tied, unobserved_periods

_SIGNATURES = {2: ("time", "event"), 3: ("start", "stop", "event")}
# Competing events in a smaller share of rows move a risk by about 1% of itself.
_RARE_CODES = 0.02


def _call(factor: Factor, name: str, scope: Scope) -> ast.Call | None:
    """Return the factor as a call of `name`, unless it is none or the user defines that name."""
    if not factor.source.startswith(f"{name}(") or name in scope.functions:
        return None
    node = parse(factor.source)
    return node if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) else None


def is_survival(roles: Roles, scope: Scope) -> bool:
    return _call(roles.outcome.left[0], "Surv", scope) is not None


def read_survival(
    roles: Roles, builder: AtomBuilder, row_index: RowIndex, ties: Any
) -> tuple[Cox, Array]:
    formula = roles.outcome
    (left,) = roles.outcome.left
    ties = arguments.choice("ties", "efron" if ties is None else ties, ("efron", "breslow"))
    if misrecorded := [name for name in left.variables if name in roles.confusions]:
        raise CSModelsError(
            f"Surv() cannot be combined with a misclassified {misrecorded[0]!r}: a missed or false "
            "event also changes the time at risk. Leave it out of misclassified."
        )
    with blaming(left.label):
        surv_arguments = _parts(left, builder.table.scope)
        start, stop, event = _read_times(surv_arguments, builder)
    strata = [t for t in formula.terms if any(_call(f, "strata", builder.table.scope) for f in t)]
    codes, names = _read_strata(strata, roles, builder)
    rest = replace(formula, terms=tuple(t for t in formula.terms if t not in strata))
    design, constants = build_design(rest.with_intercept(), builder).without_intercept()
    outcome, times, slot_strata = slots_of(start, stop, event, codes)
    ends = np.zeros(codes.max() + 1)
    np.maximum.at(ends, codes, stop)
    is_split = start is not None and _is_split(start, stop, event, row_index)
    if is_split and (roles.propensity or roles.error.is_relative):
        raise CSModelsError(
            "Some people have several rows, and a propensity model, Balance or a reliability would "
            "count each row as a person. Merge each person's rows, or use CSGFormula or "
            "KnownWeights with a stated error variance."
        )
    refuse_look_ahead(roles, builder, surv_arguments, start, stop, outcome, times)
    cox = Cox(
        left.label,
        design,
        ties=ties,
        times=times,
        strata=slot_strata,
        ends=ends,
        constants=constants,
        n_events=int(event.sum()),
        stratified_by=names,
        is_split=is_split,
        anchors=_anchors(design, builder.table, codes) if len(ends) > 1 else None,
        unobserved=None if start is None or is_split else unobserved_periods(start, stop, codes),
        other_codes=_other_codes(surv_arguments, builder.table, event),
        entry_variables=surv_arguments["start"].variables if "start" in surv_arguments else (),
    )
    return cox, outcome


def _anchors(design: Design, table: AtomTable, strata: Array) -> Array:
    """Return the design in the first row of each stratum, by (column, stratum)."""
    firsts = np.unique(strata, return_index=True)[1]
    expansion = design.expansion(table.take(firsts), ())
    return expansion.at(np.zeros((0, len(firsts))), slice(0, len(firsts)))


def _other_codes(parts: dict[str, Factor], table: AtomTable, event: Array) -> str:
    """List the codes that are never an event, if there are several: only one can mean "alive"."""
    timing = variables_of(factor for name, factor in parts.items() if name != "event")
    columns = [table.columns[name] for name in parts["event"].variables if name not in timing]
    is_measurement = any(c.is_numeric and np.any(c.values % 1 > 0) for c in columns)
    if not columns or parts["event"].is_column or is_measurement:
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
    return int(value) if arguments.is_number(value) else value


def _parts(left: Factor, scope: Scope) -> dict[str, Factor]:
    """Name the arguments of ``Surv()``."""
    call = _call(left, "Surv", scope)
    assert call is not None
    names = _SIGNATURES.get(len(call.args) + len(call.keywords), ())
    from_r = {"time": "start", "time2": "stop"} if len(names) == 3 else {}
    given = dict(zip(names, call.args, strict=False))
    given |= {from_r.get(str(k.arg), str(k.arg)): k.value for k in call.keywords}
    if not names or set(given) != set(names):
        raise CSModelsError("Write Surv(time, event), or Surv(start, stop, event).")
    return {name: Factor(name, ast.unparse(node), columns_in(node)) for name, node in given.items()}


def _read_times(
    parts: dict[str, Factor], builder: AtomBuilder
) -> tuple[Array | None, Array, Array]:
    values = {}
    for name, factor in parts.items():
        if (
            name == "event"
            and factor.is_column
            and builder.table.columns[factor.variables[0]].is_coded
        ):
            raise _event_codes(factor, builder.table.columns[factor.variables[0]].levels)
        if factor.is_column:
            values[name] = builder.table.columns[factor.variables[0]].numbers(f"The {name}")
        else:
            values[name] = single_column(factor, builder.evaluator)
            builder.is_rowwise(factor)
        if name == "event" and not np.isin(values[name], (0, 1)).all():
            raise _event_codes(factor, np.unique(values[name]))
    timing = [name for name in parts if name != "event"]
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
    if not values["event"].any():
        raise CSModelsError(
            "There are no events in the analysed rows. Check their coding, and subset."
        )
    return start, stop, values["event"] > 0


def _event_codes(factor: Factor, found: Any) -> CSModelsError:
    name = (*factor.variables, "status")[0]
    value = listing(list(found)[-1:])
    return CSModelsError(
        f"The event must be 0 or 1, or False or True, but holds {listing(found)}. Say which value "
        f"is the event, as in Surv(time, {name} == {value}); in R's 1/2 coding that is 2. This "
        "censors any competing event, which gives cause-specific hazard ratios, but risks that "
        "are too high."
    )


def _read_strata(
    terms: list[Product], roles: Roles, builder: AtomBuilder
) -> tuple[Array, tuple[str, ...]]:
    n_rows = builder.evaluator.n_rows
    names = tuple(variables_of(f for term in terms for f in term))
    if any(len(term) > 1 for term in terms):
        raise CSModelsError(
            "strata() cannot be in an interaction. For an effect that differs between strata, "
            "write A + A:C(V) + strata(V)."
        )
    for name in {*roles.exposures, *roles.error.names, *roles.confusions}.intersection(names):
        raise CSModelsError(
            f"strata() cannot hold {name!r}, which is an exposure or is measured with error. Make "
            "it an ordinary term."
        )
    codes = np.zeros(n_rows, dtype=int)
    for (factor,) in terms:
        call = _call(factor, "strata", builder.table.scope)
        with blaming(factor.label):
            if call is None or call.keywords:
                raise CSModelsError("It takes only variables, as in strata(V, W).")
            for node in call.args:
                variable_codes = categorical_column(
                    factor.label, builder.evaluator.value(node), n_rows
                ).factorised()[0]
                codes = np.unique(
                    codes * (variable_codes.max() + 1) + variable_codes, return_inverse=True
                )[1]
    return codes, names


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
