"""Matched sets, and strata so small that each is one sampling unit."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from csmodels.core.arrays import Array
from csmodels.errors import CSModelsError, Finding, silenced, warn
from csmodels.fitting.spec import Estimator
from csmodels.formula.builder import AtomBuilder
from csmodels.formula.evaluate import Evaluator
from csmodels.formula.scope import Scope
from csmodels.frames.selection import Sampling, Selection
from csmodels.models.response import read_response
from csmodels.models.roles import Roles
from csmodels.models.strata import stratified, stratum_codes
from csmodels.outcomes.cox_score import PAIRWISE
from csmodels.outcomes.families import Family
from csmodels.outcomes.matched import MatchedSets

# Rows in a stratum are compared only with each other, so their scores are related. Taking them as
# independent understates a variance by half in pairs, and by a few percent at this size.
_LARGEST_SET = 30


def require_matched(roles: Roles, estimator: Estimator, family: Family) -> None:
    """``strata()`` with no ``Surv()`` asks for conditional logistic regression."""
    if (family.name, family.link_name) != ("Binomial", "logit"):
        raise CSModelsError(
            "strata() is for a Surv() outcome, or for matched sets with "
            "family=sm.families.Binomial(). For a survey design, pass strata= to the model."
        )
    if estimator.is_weighted:
        raise CSModelsError(
            "Matched sets cannot be used with CSIPW or CSDR, as they were sampled by their "
            "outcome, and show no one's propensity. Use CSGFormula."
        )
    if roles.dropout is not None:
        raise CSModelsError("dropout cannot be combined with matched sets. Leave it out.")
    if not set(roles.outcome.left_variables).isdisjoint(roles.confusions):
        raise CSModelsError(
            "Matched sets cannot be combined with a misclassified outcome, as they were sampled by "
            "the recorded one. Leave it out of misclassified."
        )


def in_sets(
    roles: Roles,
    scope: Scope,
    selection: Selection,
    sampling: Sampling,
    select: Callable[[Sampling], Selection],
    is_matched: bool,
) -> tuple[Selection, int]:
    """Select the rows again, with small strata as clusters, and count the sets left out."""
    evaluator = Evaluator(selection.columns, scope, {}, learning=True)
    codes = stratum_codes(roles, scope, evaluator)
    sizes = np.bincount(codes)
    is_kept = np.ones(len(sizes), dtype=bool)
    if is_matched:
        cases = np.bincount(codes, _cases(roles, evaluator))
        is_kept = (cases > 0) & (cases < sizes)
        if not is_kept.any():
            raise CSModelsError("No matched set has both a case and a control. Check strata().")
    is_small = sizes[is_kept].mean() <= min(_LARGEST_SET, is_kept.sum() / 2)
    row_index = selection.row_index
    labels = np.full(len(row_index.index), np.nan)
    labels[row_index.positions] = np.where(is_kept[codes], codes, np.nan)
    changes: dict[str, Any] = {} if is_kept.all() else {"subset": ~np.isnan(labels)}
    if is_small and sampling.groups is None:
        changes |= {"groups": labels, "subset": ~np.isnan(labels)}
    if changes:
        with silenced():
            selection = select(replace(sampling, **changes))
        recounted = replace(
            selection.row_index, n_missing=row_index.n_missing, n_excluded=row_index.n_excluded
        )
        selection = replace(selection, row_index=recounted)
    if is_small:
        _warn_if_split(selection, labels)
    return selection, int(np.sum(~is_kept))


def _warn_if_split(selection: Selection, labels: Array) -> None:
    survey = selection.row_index.survey
    assert survey is not None
    positions = selection.row_index.positions
    sets = labels[positions]
    n_pieces = len(np.unique(sets * len(labels) + survey.cluster_of[positions]))
    if n_pieces > 1.1 * len(np.unique(sets)):
        warn(
            Finding(
                "sets-split",
                "The rows of a small stratum are compared with each other, but groups= or strata= "
                "puts them in different clusters. The standard errors are then too small.",
                "Leave those out, which makes each stratum a cluster, or give clusters that hold "
                "whole strata.",
            )
        )


def _cases(roles: Roles, evaluator: Evaluator) -> Array:
    (left,) = roles.outcome.left
    values = read_response(left, evaluator)[0]
    if not np.isin(values, (0, 1)).all():
        raise CSModelsError(
            f"In matched sets, the outcome {left.label} must be 1 for a case and 0 for a control. "
            "Give each person a row, and recode it."
        )
    return values


def read_matched(
    roles: Roles, builder: AtomBuilder, score: str, n_left_out: int
) -> tuple[MatchedSets, Array]:
    is_case = _cases(roles, builder.evaluator) > 0
    stop = np.ones(len(is_case))
    model, response = stratified(
        MatchedSets, roles, builder, None, stop, is_case, score=score, n_left_out=n_left_out
    )
    for name in set(model.stratified_by).intersection(roles.exposures):
        raise CSModelsError(
            f"The sets are matched on the exposure {name!r}, so it has no odds ratio. Take it out "
            "of strata(), or out of exposures."
        )
    if model.n_events > len(model.ends):
        if score == "likelihood":
            raise CSModelsError(
                "score='likelihood' needs one case in each matched set, but some have several. "
                "Leave it out."
            )
        model = replace(model, score=PAIRWISE)
    return model, response
