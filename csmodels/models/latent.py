"""`Latent`, and its way from the user's formulas to a step of the measurement."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from csmodels import arguments
from csmodels.core.arrays import Array
from csmodels.errors import CSModelsError, Finding, listing, suggestion, warn
from csmodels.formula.builder import AtomBuilder
from csmodels.formula.design import build_design
from csmodels.formula.syntax import column_source
from csmodels.formula.terms import Formula, read_formula
from csmodels.frames.columns import Column
from csmodels.measurement.latent.step import LatentModel
from csmodels.parts.outcome import Outcome


class Latent:
    """A model for the true values, with which any term in a mismeasured variable is corrected.

    Pass it to `CSGFormula` as ``latent=``. It adds one assumption: given the exact terms, the true
    values follow a distribution with one mode, which may be skewed or heavy-tailed. That is fitted
    to the readings, and checked against them.

    Parameters
    ----------
    formula : str or list of str, optional
        Such as ``"sbp ~ age + I(age^2)"``, with one for each variable that needs it. It must hold
        every covariate of the outcome model, whose exact terms are the default. With ``log(sbp)``
        on the left, true values are positive; the error stays additive.
    shape : {"flexible", "normal"}
        The sinh-arcsinh family, with a spread that follows the mean, or the normal.

    Examples
    --------
    >>> import csmodels as csm
    >>> data = csm.datasets.Study3().sample(2000, rng=0)
    >>> formula = "Y ~ pmax(A, 0) + L1 + L2"
    >>> csm.CSGFormula(formula, data, me_cov={"A": 0.02}, latent=csm.Latent()).fit().nobs
    2000
    """

    def __init__(
        self, formula: str | Sequence[str] | None = None, *, shape: str = "flexible"
    ) -> None:
        texts = (
            formula if isinstance(formula, list | tuple) else [] if formula is None else [formula]
        )
        if not all(isinstance(text, str) for text in texts):
            raise CSModelsError(
                f"Latent takes a formula such as 'A ~ L', or a list, not {formula!r}."
            )
        self._formulas = tuple(texts)
        self._shape = arguments.choice("shape", shape, ("flexible", "normal"))

    def __repr__(self) -> str:
        return f"Latent({list(self._formulas) or None!r}, shape={self._shape!r})"


@dataclass(frozen=True, eq=False)
class StatedLatent:
    """`formulas` are right sides, by the variable that each is for.

    The outcome's formula takes the log or the root of each of `needing_positive`.
    """

    formulas: dict[str, Formula]
    logged: tuple[str, ...]
    is_normal: bool
    needing_positive: tuple[str, ...]

    def stand_ins(self, columns: Mapping[str, Column]) -> dict[str, Column]:
        """A positive value can have a reading that is not, where a log could not be read."""
        for name in set(self.needing_positive) - set(self.logged):
            if columns[name].numbers("The variable").min() <= 0:
                raise CSModelsError(
                    f"The formula needs {name!r} to be positive, but some of its readings are not. "
                    f"Keep those rows, and model positive true values with Latent('log({name}) ~ "
                    "...'), followed by the covariates."
                )
        raised = {}
        for name in self.logged:
            values = columns[name].numbers("The variable")
            if not np.median(values) > 0:
                raise CSModelsError(
                    f"Latent takes the true values of {name!r} as positive, but half of its "
                    "readings are not. Leave out log()."
                )
            if values.min() <= 0:
                least = values[values > 0].min()
                raised[name] = Column(name, "number", np.maximum(values, least))
        return raised


def read_latent(
    latent: Any,
    outcome: Formula,
    keys: Sequence[str],
    columns: Collection[str],
    reserved: Collection[str],
) -> StatedLatent:
    """`keys` are those of ``me_cov``."""
    if not isinstance(latent, Latent):
        raise CSModelsError(f"latent must be Latent(), with any formula inside, not {latent!r}.")
    formulas, logged = {}, []
    for text in latent._formulas:
        formula = read_formula(text, columns, "Latent's formula", reserved)
        name = (*formula.left_variables, "")[0]
        plain, sources = column_source(name), [factor.source for factor in formula.left]
        if sources not in ([plain], [f"log({plain})"], [f"np.log({plain})"]) or formula.offsets:
            raise CSModelsError(
                f"Latent's formula {text!r} must have one variable or its log on the left, as in "
                "'A ~ L' or 'log(A) ~ L', and no offset. For two variables, give a list."
            )
        if name not in keys or name in formulas:
            remedy = (
                "Keep one."
                if name in formulas
                else f"It has no error in me_cov. {suggestion(name, keys)}"
            )
            raise CSModelsError(f"Latent cannot take this formula for {name!r}. {remedy}")
        formulas[name] = replace(formula, left=())
        logged += [] if sources == [plain] else [name]
        _check_terms(formulas[name], name, outcome, keys)
    sources = [factor.source for term in outcome.terms for factor in term]
    needing_positive = tuple(
        name
        for name in keys
        if re.search(rf"(log\d*|sqrt)\({re.escape(column_source(name))}\)", " ".join(sources))
    )
    return StatedLatent(formulas, tuple(logged), latent._shape == "normal", needing_positive)


def _check_terms(formula: Formula, name: str, outcome: Formula, keys: Sequence[str]) -> None:
    given, text = formula.term_variables, formula.text
    if name in given:
        raise CSModelsError(
            f"Latent's formula {text!r} has {name!r} on both sides. Keep it on the left."
        )
    for factor in (factor for term in formula.terms for factor in term):
        if not set(factor.variables).isdisjoint(keys) and not (
            factor.is_column and (factor,) in formula.terms
        ):
            raise CSModelsError(
                f"Latent's formula {text!r} cannot hold {factor.label}, which is measured with "
                "error. Remove it: the true values of two variables are always taken as related."
            )
    if lacking := [n for n in outcome.term_variables if n not in (*given, *keys)]:
        raise CSModelsError(
            f"Latent's formula {text!r} omits {listing(lacking)}, which the outcome model has. The "
            "correction would be biased, so add every covariate."
        )


def bind_latent(
    stated: StatedLatent,
    formula: Formula,
    outcome: Outcome,
    builder: AtomBuilder,
    response: Array,
    offset: Array | None,
) -> LatentModel:
    if reason := outcome.refusal("latent"):
        raise CSModelsError(reason)
    known = {*formula.right_variables, *outcome.baseline_variables}
    for text, extra in (
        (f.text, [n for n in f.term_variables if n not in known]) for f in stated.formulas.values()
    ):
        if held := [name for name in extra if name in formula.left_variables]:
            raise CSModelsError(
                f"Latent's formula {text!r} holds the outcome {listing(held)}. The true values are "
                "modelled before it is seen, so remove it."
            )
        if extra:
            warn(
                Finding(
                    "latent-extra-covariate",
                    f"Latent's formula holds {listing(extra)}, which the outcome model lacks. That "
                    "is valid only if it says nothing more about the outcome, given the true "
                    "values.",
                    "Otherwise put it in both formulas, or in neither.",
                    "note",
                )
            )
    designs = {
        name: build_design(f.with_intercept(), builder) for name, f in stated.formulas.items()
    }
    further = outcome.baseline_columns(response, builder.table)
    if offset is not None:
        further["offset"] = offset
    return LatentModel(outcome.design, designs, further, stated.logged, stated.is_normal)
