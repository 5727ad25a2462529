"""Reading ``strata()``, for Cox's model and for matched sets."""

import ast
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from csmodels.core.arrays import Array
from csmodels.errors import CSModelsError
from csmodels.formula.atoms import AtomTable
from csmodels.formula.builder import AtomBuilder
from csmodels.formula.design import Design, build_design
from csmodels.formula.evaluate import Evaluator, blaming, categorical_column
from csmodels.formula.scope import Scope
from csmodels.formula.syntax import Factor, Product, column_of, columns_in, parse
from csmodels.formula.terms import variables_of
from csmodels.models.roles import Roles
from csmodels.outcomes.cox import Cox
from csmodels.outcomes.risk_sets import slots_of

SCORES = ("auto", "likelihood", "exact")
_MOST_ARMS = 20

Model = TypeVar("Model", bound=Cox)


def call_of(factor: Factor, name: str, scope: Scope) -> ast.Call | None:
    """Return the factor as a call of `name`, unless it is none or the user defines that name."""
    if not factor.source.startswith(f"{name}(") or name in scope.functions:
        return None
    node = parse(factor.source)
    return node if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) else None


def strata_terms(roles: Roles, scope: Scope) -> list[Product]:
    return [term for term in roles.outcome.terms if any(call_of(f, "strata", scope) for f in term)]


def stratum_codes(roles: Roles, scope: Scope, evaluator: Evaluator) -> Array:
    codes = np.zeros(evaluator.n_rows, dtype=int)
    for term in strata_terms(roles, scope):
        if len(term) > 1:
            raise CSModelsError(
                "strata() cannot be in an interaction. For an effect that differs between strata, "
                "write A + A:C(V) + strata(V)."
            )
        (factor,) = term
        call = call_of(factor, "strata", scope)
        with blaming(factor.label):
            if call is None or call.keywords:
                raise CSModelsError("It takes only variables, as in strata(V, W).")
            for node in call.args:
                column = categorical_column(factor.label, evaluator.value(node), len(codes))
                own, levels = column.factorised()
                _require_arms(roles, node, len(levels))
                codes = np.unique(codes * (own.max() + 1) + own, return_inverse=True)[1]
    return codes


def _require_arms(roles: Roles, node: ast.expr, n_levels: int) -> None:
    for name in columns_in(node):
        if name in roles.exposures and (column_of(node) is None or n_levels > _MOST_ARMS):
            raise CSModelsError(
                f"strata() can hold the exposure {name!r} only as it stands, and with at most "
                f"{_MOST_ARMS} levels. Make it an ordinary term, or make a column of its bands."
            )


def stratified(
    kind: type[Model],
    roles: Roles,
    builder: AtomBuilder,
    start: Array | None,
    stop: Array,
    event: Array,
    **fields: Any,
) -> tuple[Model, Array]:
    """Return a model with a baseline in each stratum, and its response."""
    formula = roles.outcome
    terms = strata_terms(roles, builder.table.scope)
    codes = stratum_codes(roles, builder.table.scope, builder.evaluator)
    rest = replace(formula, terms=tuple(term for term in formula.terms if term not in terms))
    design, constants = build_design(rest.with_intercept(), builder).without_intercept()
    response, times, slot_strata = slots_of(start, stop, event, codes)
    ends = np.zeros(codes.max() + 1)
    np.maximum.at(ends, codes, stop)
    model = kind(
        formula.left[0].label,
        design,
        ties="breslow",
        times=times,
        strata=slot_strata,
        ends=ends,
        constants=constants,
        n_events=int(event.sum()),
        stratified_by=tuple(variables_of(factor for term in terms for factor in term)),
        anchors=_anchors(design, builder.table, codes) if len(ends) > 1 else None,
        **fields,
    )
    return model, response


def _anchors(design: Design, table: AtomTable, strata: Array) -> Array:
    """Return the design in the first row of each stratum, by (column, stratum)."""
    firsts = np.unique(strata, return_index=True)[1]
    expansion = design.expansion(table.take(firsts), ())
    return expansion.at(np.zeros((0, len(firsts))), slice(0, len(firsts)))
