"""Reading a model's formulas together, and checking the role that each variable plays."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from csmodels.errors import CSModelsError, listing, suggestion
from csmodels.formula.scope import Scope
from csmodels.formula.syntax import column_source
from csmodels.formula.terms import Formula, read_formula
from csmodels.frames.selection import Sampling
from csmodels.measurement.binding import require_in_formulas
from csmodels.measurement.misclassification import Confusion
from csmodels.measurement.stated import StatedError, stated_error
from csmodels.models.dropout import read_dropout
from csmodels.models.latent import StatedLatent, read_latent
from csmodels.parts.weight import WeightSource


@dataclass(frozen=True, eq=False)
class Roles:
    """A model's parsed formulas and stated errors, before any rows are read."""

    outcome: Formula
    propensity: tuple[Formula, ...]
    numerator: Formula | None
    exposures: tuple[str, ...]
    error: StatedError
    weight_source: WeightSource | None
    confusions: dict[str, Confusion]
    cluster: str | None = None
    latent: StatedLatent | None = None
    dropout: Formula | None = None

    @property
    def formulas(self) -> list[Formula]:
        numerators = [self.numerator] if self.numerator else []
        of_true_values = self.latent.formulas.values() if self.latent else ()
        dropouts = [self.dropout] if self.dropout else []
        return [self.outcome, *self.propensity, *numerators, *of_true_values, *dropouts]

    @property
    def only_in_outcome(self) -> set[str]:
        """The variables that a dropout may lack."""
        if self.dropout is None:
            return set()
        elsewhere = (name for formula in self.formulas for name in formula.right_variables)
        return set(self.outcome.left_variables).difference(elsewhere)

    @property
    def predictors(self) -> list[str]:
        return list(dict.fromkeys(name for f in self.formulas for name in f.term_variables))

    @property
    def modelled(self) -> list[str]:
        return [name for model in self.propensity for name in model.left_variables]

    @property
    def variables(self) -> list[str]:
        used = (name for f in self.formulas for name in (*f.left_variables, *f.right_variables))
        groups = (confusion.by for confusion in self.confusions.values() if confusion.by)
        return list(dict.fromkeys([*used, *self.error.covariates, *groups]))

    @property
    def required(self) -> set[str]:
        """The variables that every analysed row must have, whatever terms they are in."""
        groups = (confusion.by for confusion in self.confusions.values() if confusion.by)
        error = self.error
        return {*self.exposures, *error.names, *error.covariates, *self.confusions, *groups}


def read_roles(
    frame: pd.DataFrame,
    sampling: Sampling,
    formula: Any,
    propensity: Any,
    numerator: Any,
    exposures: Any,
    me_cov: Any,
    confusions: dict[str, Confusion],
    dropout: Any,
) -> Roles:
    column_names = dict.fromkeys(frame.columns.tolist())
    variances = me_cov.values() if isinstance(me_cov, dict) else ()
    # The columns that ``.`` does not stand for.
    reserved = {*sampling.column_names, *(value for value in variances if isinstance(value, str))}
    outcome = read_formula(formula, column_names, "formula", reserved)
    if len(outcome.left) != 1:
        raise CSModelsError(
            f"The formula {formula!r} must have one outcome on its left side. For counts of "
            "successes and failures, give each person a row."
        )
    outcome, cluster = _without_cluster(outcome, frame)
    if cluster is not None:
        if sampling.groups is not None and not (
            isinstance(sampling.groups, str) and sampling.groups == cluster
        ):
            raise CSModelsError(f"cluster({cluster}) and groups= both name clusters. Keep one.")
        reserved.add(cluster)
        outcome = _without_cluster(read_formula(formula, column_names, "formula", reserved), frame)[
            0
        ]
    reserved |= {*outcome.left_variables}
    models = _propensity_formulas(propensity, column_names, reserved)
    modelled = [name for model in models for name in model.left_variables]
    named = _exposure_names(exposures)
    error = stated_error(me_cov, named or modelled or outcome.term_variables)
    if numerator is not None and not models:
        raise CSModelsError("numerator needs a propensity formula. Put it in KnownWeights instead.")
    numerator_formula = None
    if models:
        text = "~ 1" if numerator is None else numerator
        numerator_formula = read_formula(text, column_names, "numerator", {*reserved, *modelled})
    of_dropout = None if dropout is None else read_dropout(dropout, outcome, frame, reserved)
    used = {name for read in (outcome, *models, of_dropout) if read for name in read.term_variables}
    with_error = [name for name in error.names if name not in outcome.left_variables]
    chosen = tuple(
        dict.fromkeys(named or [*modelled, *with_error, *(n for n in confusions if n in used)])
    )
    for name in confusions.keys() - {*used, *modelled, *outcome.left_variables}:
        raise CSModelsError(
            f"misclassified names {name!r}, which is in no formula. {suggestion(name, used)}"
        )
    source = propensity if isinstance(propensity, WeightSource) else None
    roles = Roles(outcome, models, numerator_formula, chosen, error, source, confusions, cluster)
    roles = replace(roles, dropout=of_dropout)
    _check_outcome(roles)
    require_in_formulas(error.names, [*roles.predictors, *modelled, *outcome.left_variables])
    _check_exposures(roles, modelled, is_default=not named)
    _check_order(models)
    if numerator_formula is not None:
        _check_numerator(roles, numerator_formula)
    offset = sampling.offset
    if isinstance(offset, str):
        _check_offset(roles, f"offset={offset!r}", [offset])
    elif getattr(offset, "name", None) in (*chosen, *error.names):
        _check_offset(roles, f"An offset computed from {offset.name!r}", [offset.name])
    return roles


def with_latent(roles: Roles, latent: Any, frame: pd.DataFrame, sampling: Sampling) -> Roles:
    reserved = {*sampling.column_names, *roles.outcome.left_variables, *roles.error.names}
    columns = dict.fromkeys(frame.columns.tolist())
    return replace(
        roles, latent=read_latent(latent, roles.outcome, roles.error.names, columns, reserved)
    )


def _without_cluster(formula: Formula, frame: pd.DataFrame) -> tuple[Formula, str | None]:
    """Take out R's ``cluster(id)``, unless the user has a function of that name."""
    cluster_terms = [t for t in formula.terms if any(f.source.startswith("cluster(") for f in t)]
    if (
        not cluster_terms
        or "cluster" in Scope.capture(cluster_terms[0], frame.columns, len(frame)).functions
    ):
        return formula, None
    factor = cluster_terms[0][0]
    is_plain = factor.source == f"cluster({column_source(factor.variables[0])})"
    if len(cluster_terms) > 1 or len(cluster_terms[0]) > 1 or not is_plain:
        raise CSModelsError(
            f"In {formula.text!r}, cluster() must be one term of its own that names one column, as "
            "in + cluster(id). Make a column that labels the clusters."
        )
    rest = tuple(term for term in formula.terms if term != cluster_terms[0])
    return replace(formula, terms=rest), factor.variables[0]


def _propensity_formulas(
    propensity: Any, columns: Collection[str], reserved: Collection[str]
) -> tuple[Formula, ...]:
    texts = propensity if isinstance(propensity, list | tuple) and propensity else [propensity]
    if propensity is None or isinstance(propensity, WeightSource):
        texts = () if propensity is None else propensity._formulas
    elif sources := [type(text).__name__ for text in texts if isinstance(text, WeightSource)]:
        raise CSModelsError(
            f"{sources[0]} cannot be one of a list of propensity models. Pass it alone, with every "
            "exposure in it. For exposures at several times, use a list of formulas."
        )
    models = tuple(read_formula(text, columns, "propensity", reserved) for text in texts)
    for model in models:
        if not model.left or not all(factor.is_column for factor in model.left):
            raise CSModelsError(
                f"The left side of the propensity formula {model.text!r} must name exposures, as "
                "in 'A ~ L'. To model a transformed exposure, add it as a column and use that "
                "in every formula. For a factor, write C() only in the outcome's formula."
            )
    return models


def _exposure_names(exposures: Any) -> list[str]:
    if exposures is None:
        return []
    names = list(exposures) if isinstance(exposures, Collection) else [exposures]
    names = [exposures] if isinstance(exposures, str) else names
    if not names or not all(isinstance(name, str) for name in names):
        raise CSModelsError(
            f"exposures must be a column name or a list of them, not {exposures!r}."
        )
    return names


def _check_outcome(roles: Roles) -> None:
    """A change score such as I(after - before) may be adjusted for `before`, but not for both."""
    outcome_variables = set(roles.outcome.left_variables)
    label = roles.outcome.left[0].label
    if outcome_variables <= {*roles.predictors, *roles.modelled} or outcome_variables.intersection(
        roles.exposures
    ):
        raise CSModelsError(
            f"The outcome {label} is also on the right side of a formula, or among the "
            "exposures. Remove it there."
        )
    for formula in roles.formulas:
        for offset in formula.offsets:
            if formula is not roles.outcome:
                raise CSModelsError(
                    f"{offset.label} in {formula.text!r} is not supported. An offset belongs in "
                    "the outcome formula."
                )
            _check_offset(roles, offset.label, offset.variables)


def _check_offset(roles: Roles, label: str, variables: Collection[str]) -> None:
    """An offset is neither corrected nor set by a dose."""
    has_outcome = set(roles.outcome.left_variables) <= set(variables)
    if has_outcome or not {*roles.exposures, *roles.error.names}.isdisjoint(variables):
        raise CSModelsError(
            f"{label} is not supported: an offset cannot involve the outcome, an exposure or a "
            "mismeasured variable. Remove it."
        )


def _check_exposures(roles: Roles, modelled: list[str], is_default: bool) -> None:
    terms = roles.outcome.term_variables
    if not roles.exposures:
        raise CSModelsError("The model has no exposure. Name one in exposures= or in me_cov.")
    for name in modelled:
        if modelled.count(name) > 1:
            raise CSModelsError(f"{name!r} has more than one propensity model. Keep one.")
        if name not in roles.exposures:
            raise CSModelsError(f"{name!r} has a propensity model, so add it to exposures.")
    for name in roles.exposures:
        if name not in terms:
            is_confounder = is_default and name not in modelled
            remedy = f"Add it there. {suggestion(name, terms) if terms else ''}"
            if is_confounder:
                remedy = "If it is a mismeasured confounder, name the exposures in exposures=."
            raise CSModelsError(
                f"The exposure {name!r} is missing from the formula {roles.outcome.text!r}. "
                f"{remedy}"
            )


def _check_order(models: tuple[Formula, ...]) -> None:
    """Conditional densities multiply to a joint one only if they can be put in order."""
    pending = list(models)
    while pending:
        waiting = {name for model in pending for name in model.left_variables}
        blocked = [model for model in pending if waiting.intersection(model.right_variables)]
        if len(blocked) == len(pending):
            raise CSModelsError(
                f"In the propensity formulas {listing(model.text for model in blocked)}, an "
                "exposure depends on itself, directly or through another. Condition each only on "
                "covariates and on exposures modelled before it."
            )
        pending = blocked


def _check_numerator(roles: Roles, numerator: Formula) -> None:
    if numerator.left:
        raise CSModelsError(f"numerator is a right side only, as in '~ V', not {numerator.text!r}.")
    for name in numerator.term_variables:
        if name in roles.modelled:
            raise CSModelsError(
                f"The numerator cannot condition on the exposure {name!r}. Remove it."
            )
        if name not in roles.outcome.term_variables:
            raise CSModelsError(
                f"{name!r} is in the numerator, so the weights do not remove its confounding. Add "
                f"it to the formula {roles.outcome.text!r}, or take it out of the numerator."
            )
