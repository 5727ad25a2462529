"""`CSGFormula`, `CSIPW` and `CSDR`."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from types import SimpleNamespace
from typing import Any, ClassVar, TypeVar

import numpy as np
import pandas as pd

from csmodels import arguments
from csmodels.core.arrays import Array
from csmodels.corrections.choices import CORRECTIONS, compared
from csmodels.errors import CSModelsError, heard, warn
from csmodels.fitting.correction import Correction
from csmodels.fitting.fit import COV_TYPES, Options
from csmodels.fitting.spec import DOUBLY_ROBUST, G_FORMULA, IPW, Estimator, ModelSpec
from csmodels.frames.columns import as_frame
from csmodels.frames.selection import Sampling
from csmodels.measurement.misclassification import Misclassification, stated_confusions
from csmodels.measurement.stated import StatedError
from csmodels.measurement.stating import with_error_fraction, with_reliability
from csmodels.models import levels
from csmodels.models.latent import Latent
from csmodels.models.options import read_draws, read_replicates, read_start
from csmodels.models.roles import read_roles, with_latent
from csmodels.models.specification import specify
from csmodels.results.refits.levels import Levels
from csmodels.results.results import CSResults
from csmodels.weights.balance import Balance
from csmodels.weights.known import KnownWeights

Model = TypeVar("Model", bound="CSModel")

_PARAMETERS = """

    Parameters
    ----------
    formula : str
        {formula}
    data : DataFrame
        A pandas or polars frame, or a dict of columns. It is never changed.
    me_cov : mapping, DataFrame or ErrorCovariance
        The measurement error: ``{{column: error variance}}`` or a labelled covariance matrix. A
        variance may be 0, be `Published`, or differ by row (give a column name, a Series or an
        array). ``{{}}`` says that there is no error.
    misclassified : mapping, optional
        ``{{column: Misclassification}}`` for misrecorded categories: exposures, confounders or the
        outcome. With it, `me_cov` may be left out.
    exposures : str or list of str, optional
        The variables that a dose sets. By default, the left sides of `propensity` and the keys of
        `me_cov` and `misclassified`. If you name them, any other key is a
        confounder.{propensity}
    dropout : str, optional
        A right side, such as ``"~ A + L"``, for a logistic model of who has an outcome. Rows that
        lack only the outcome then stay in, and the others are weighted to stand for them.
    latent : Latent, optional
        For `CSGFormula`: correct through a model for the true values, which allows any term.
    family : statsmodels family, optional
        With an identity, log, logit or probit link. Gaussian by default.
    score : {{"auto", "likelihood", "exact"}}
        For the Binomial family with the logit link, and for Cox's model. ``"auto"`` uses the
        likelihood score where it is valid, and otherwise the exact one.
    ties : {{"efron", "breslow"}}, optional
        For Cox's model, whose left side is ``Surv(time, event)`` or ``Surv(start, stop, event)``,
        with any ``competing=``, and which may have ``strata(V)`` terms. Efron's by default.
    weights : column name, Series or array, optional
        Sampling weights. Their scale changes nothing. Rows of weight 0 may hold NaN.
    groups, strata : column name, Series or array, optional
        Clusters, nested in the strata of a survey design. A term ``cluster(id)`` in the formula
        is the same as ``groups="id"``.
    offset : column name, Series or array, optional
        Added to the linear predictor. The curve is at offset 0.
    subset : boolean mask or index labels, optional
        The rows to analyse. With `groups` or `strata`, the other rows still define the design.
    missing : {{"drop", "raise"}}
        What to do with rows that lack a value that the model needs.

    Examples
    --------
    >>> import csmodels as csm
    >>> data = csm.datasets.Study3().sample(2000, rng=0)
    >>> model = csm.{call}, me_cov={{"A": 0.02}})
    >>> model.fit().nobs
    2000
"""
_PROPENSITY = """
    propensity : str, list of str, Balance or KnownWeights
        ``"A ~ L"``; ``"A1 + A2 ~ L"`` for jointly normal exposures; or a list of formulas, whose
        densities multiply. A binary or categorical left side is logistic or multinomial.
    numerator : str, optional
        The right side of the weights' numerator, such as ``"~ V"`` for an effect modifier V."""


class CSModel:
    """What the three estimators share."""

    _estimator: ClassVar[Estimator]
    _spec: ModelSpec

    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        me_cov: Any = None,
        misclassified: Mapping[str, Misclassification] | None = None,
        exposures: str | Sequence[str] | None = None,
        propensity: str | Sequence[str] | Balance | KnownWeights | None = None,
        numerator: str | None = None,
        dropout: str | None = None,
        latent: Latent | None = None,
        family: Any = None,
        score: str = "auto",
        ties: str | None = None,
        weights: Any = None,
        groups: Any = None,
        strata: Any = None,
        offset: Any = None,
        subset: Any = None,
        missing: str = "drop",
        **unknown: Any,
    ) -> None:
        name = type(self).__name__
        if unknown:
            arguments.refuse_unknown(name, unknown, inspect.signature(CSModel).parameters)
        self._require_error(me_cov, misclassified)
        if self._estimator.is_weighted and propensity is None:
            raise arguments.KeywordError(f"{name} needs propensity, such as propensity='A ~ L'.")
        if not self._estimator.is_weighted and not (propensity is None and numerator is None):
            raise arguments.KeywordError(
                f"{name} takes no propensity or numerator. Use CSDR to add inverse probability "
                "weights to an outcome model."
            )
        if latent is not None and self._estimator.is_weighted:
            raise arguments.KeywordError(
                f"{name} takes no latent, as its weights have no sound method under it. Use "
                "CSGFormula with the confounders in the formula."
            )
        if latent is not None and misclassified:
            raise arguments.KeywordError(
                "latent cannot be combined with misclassified. Leave one of them out."
            )
        frame = as_frame(data)
        sampling = Sampling(weights, groups, strata, offset, subset, missing)
        me_cov = {} if me_cov is None else me_cov
        confusions = stated_confusions(misclassified)
        roles = read_roles(
            frame, sampling, formula, propensity, numerator, exposures, me_cov, confusions, dropout
        )
        if latent is not None:
            roles = with_latent(roles, latent, frame, sampling)
        if roles.cluster is not None:
            sampling = replace(sampling, groups=roles.cluster)
        make = partial(specify, self._estimator, frame, sampling, roles, family, score, ties)
        self._specified(make, roles.error)

    def _require_error(self, me_cov: Any, misclassified: Any) -> None:
        if me_cov is None and not misclassified:
            raise arguments.KeywordError(
                f"{type(self).__name__} needs me_cov, such as me_cov={{'A': 0.02}}. For no error, "
                f"give {{}}."
            )

    def _specified(self, make: Callable[[], ModelSpec], error: StatedError) -> None:
        with heard() as findings:
            spec = make()
        self._spec = replace(spec, data_findings=tuple(dict.fromkeys(findings)))
        for finding in spec.source_findings:
            # An estimated error gave its own warnings when it was made.
            if finding not in error.findings:
                warn(finding)

    @classmethod
    def from_formula(
        cls: type[Model], formula: str, data: Any, subset: Any = None, **options: Any
    ) -> Model:
        """Make the model. The arguments are those of the constructor."""
        return cls(formula, data, subset=subset, **options)

    def fit(
        self,
        *,
        cov_type: str | None = None,
        method: str = "quadrature",
        correction: str | None = None,
        n_draws: int | None = None,
        n_boot: int | None = None,
        start_params: Any = None,
        maxiter: int = 100,
        tol: float = 1e-9,
        rng: Any = None,
        n_jobs: int = 1,
        progress: bool = True,
        disp: Any = False,
        **unknown: Any,
    ) -> CSResults:
        """Solve the estimating equations.

        Parameters
        ----------
        cov_type : {"sandwich", "bias-corrected", "jackknife", "bootstrap"}
            By default the sandwich, or with `Balance` the jackknife. ``"bias-corrected"`` is Fay
            and Graubard's. ``"jackknife"`` comes with t intervals, and covers best in small samples
            and under uneven weights.
        method : {"quadrature", "monte-carlo"}
            How the corrected score is evaluated. Quadrature needs no seed. Monte Carlo is the
            paper's method.
        correction : {"corrected-score", "latent", "naive", "regression-calibration", "simex"}
            By default the corrected score, or ``"latent"`` if the model has that. The last three
            are the paper's comparators.
        n_draws : int, optional
            Draws per row for Monte Carlo, or per level of added error for SIMEX. 100 by default.
        n_boot : int, optional
            Bootstrap replicates. 1,000 by default.
        start_params : array or Series, optional
            Where the search starts. By default, at the uncorrected fit.
        maxiter : int
            The most Newton steps in any one search.
        tol : float
            The search ends when the next step would move the linear predictor by less than this, as
            a root mean square over rows.
        rng : int or numpy Generator, optional
            Seeds Monte Carlo, SIMEX and the bootstrap.
        n_jobs : int
            Workers for the bootstrap; -1 for one per core. It does not change the result.
        progress : bool
            Show a progress bar for anything slow, in this fit and in what is asked of it later.
        disp : bool
            statsmodels' switch for convergence messages, of which there are none here.

        Raises
        ------
        CSModelsError
            If the equations have no root. A result is never returned unconverged.
        """
        if unknown:
            arguments.refuse_unknown("fit", unknown, inspect.signature(self.fit).parameters)
        self._require_rows()
        seed = arguments.seed(rng)
        design = self._spec.problem.design
        if cov_type is None:
            needed = (model.cov_type for model in self._spec.problem.weight_models)
            cov_type = next((kind for kind in needed if kind != "sandwich"), "sandwich")
        correction = self._corrections[-1].name if correction is None else correction
        chosen = CORRECTIONS[arguments.choice("correction", correction, CORRECTIONS)]
        options = Options(
            cov_type=arguments.choice("cov_type", cov_type, COV_TYPES),
            method=arguments.choice("method", method, ("quadrature", "monte-carlo")),
            correction=chosen,
            n_draws=read_draws(n_draws, method, chosen),
            n_boot=read_replicates(n_boot, cov_type),
            seed=seed,
            resample_seed=seed,
            start=None if start_params is None else read_start(start_params, design),
            maxiter=arguments.count("maxiter", maxiter),
            tol=arguments.proportion("tol", tol),
            n_jobs=arguments.workers(n_jobs),
            progress=arguments.flag("progress", progress),
        )
        return CSResults._fitted(self, options)

    def _with(self: Model, spec: ModelSpec) -> Model:
        model = type(self).__new__(type(self))
        model._spec = spec
        return model

    @property
    def _corrections(self) -> list[Correction]:
        """Those that ``compare`` shows. The last is the model's own."""
        return compared(self._spec.problem)

    def _levels(self, **ways: Any) -> Levels:
        """Restate the error at each level that ``sensitivity`` lists. `ways` are its arguments."""
        return levels.read_levels(self._spec, **ways)

    @staticmethod
    def _at_level(
        spec: ModelSpec, column: str, variables: tuple[str, ...], value: float
    ) -> ModelSpec:
        """Restate the error at one `value` of the `column`: reliability or error fraction."""
        restate = with_reliability if column == "reliability" else with_error_fraction
        return restate(spec, variables, value)

    @property
    def formula(self) -> str:
        """The outcome model, or the marginal structural model."""
        return self._spec.problem.design.formula

    @property
    def exposures(self) -> list[str]:
        """The variables that a dose sets."""
        return list(self._spec.problem.exposures)

    @property
    def me_cov(self) -> pd.DataFrame:
        """The error covariance in use, averaged over rows if it differs between them."""
        return self._spec.error_covariance()

    @property
    def mismeasured_terms(self) -> list[str]:
        """The formula's terms that involve a variable with error."""
        problem = self._spec.problem
        return problem.design.terms_involving(problem.table, self._spec.inexact)

    @property
    def endog_names(self) -> str:
        """The outcome's name."""
        return self._spec.problem.outcome.name

    @property
    def exog_names(self) -> list[str]:
        """The coefficients' names."""
        return list(self._spec.problem.design.names)

    @property
    def endog(self) -> Array:
        """The outcome, or for ``Surv`` the event, in the analysed rows in the data's order."""
        self._spec.require_formula("endog")
        self._require_rows()
        seen = self._spec.problem.seen
        response = self._spec.problem.recorded.response
        return self._in_order(response if seen.all() else np.where(seen, response, np.nan))

    @property
    def exog(self) -> Array:
        """The design in those rows, at their measured values."""
        self._spec.require_formula("exog")
        problem = self._spec.problem
        rows = slice(0, len(self.endog))
        expansion = problem.design.expansion(problem.recorded.table, ())
        working = expansion.at(problem.recorded.measured(rows), rows)
        return self._in_order(
            (working + problem.outcome.origin()).T @ problem.design.basis.to_working
        )

    def _in_order(self, values: Array) -> Array:
        self._require_rows()
        return np.asarray(values[np.argsort(self._spec.row_index.positions)])

    def _require_rows(self) -> None:
        if not len(self._spec.row_index.positions):
            raise CSModelsError("remove_data() has removed this model's rows. Make it again.")

    @property
    def data(self) -> SimpleNamespace:
        """The names that statsmodels' tables look up here."""
        names = self.exog_names
        return SimpleNamespace(
            param_names=names, cov_names=names, xnames=names, ynames=self.endog_names
        )

    def __repr__(self) -> str:
        n_rows = self._spec.problem.recorded.n_rows
        return f"<{type(self).__name__} {self.formula!r}, {n_rows:,} rows>"


class CSGFormula(CSModel):
    _estimator = G_FORMULA
    __doc__ = """The corrected-score g-formula.

    It fits an outcome model given the exposures and confounders, and averages its mean over the
    confounders. It is consistent if that model is right.""" + _PARAMETERS.format(
        formula='The outcome model, such as ``"Y ~ A + L + A:L"``.',
        propensity="",
        call='CSGFormula("Y ~ A * (L1 + L2)", data',
    )


class CSIPW(CSModel):
    _estimator = IPW
    __doc__ = """Corrected-score inverse probability weighting.

    It fits a marginal structural model under stabilised weights. It is consistent if that model
    and the propensity model are right.""" + _PARAMETERS.format(
        formula='The marginal structural model, such as ``"Y ~ A"``.',
        propensity=_PROPENSITY,
        call='CSIPW("Y ~ A", data, propensity="A ~ L1 + L2"',
    )


class CSDR(CSModel):
    _estimator = DOUBLY_ROBUST
    __doc__ = """The corrected-score doubly robust estimator.

    It fits an outcome model under stabilised weights, and averages its mean over the confounders.
    It is consistent if either the outcome model or the propensity model is right, provided that
    the true curve is a line on the link's scale. That needs an outcome model that is linear in the
    exposure, with the identity link, or with the log link, Poisson's score and no
    exposure-by-covariate terms. Other models warn.""" + _PARAMETERS.format(
        formula='The outcome model, such as ``"Y ~ A + L"``.',
        propensity=_PROPENSITY,
        call='CSDR("Y ~ A * (L1 + L2)", data, propensity="A ~ L1 + L2"',
    )
