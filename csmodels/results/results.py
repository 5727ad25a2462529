"""The results of one fit, and the further analyses that start from it."""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import cached_property
from typing import Any, TypeVar

import pandas as pd

from csmodels import arguments
from csmodels.checks.cautions import checked, quickly_checked
from csmodels.checks.context import QuickContext
from csmodels.checks.information import few_degrees_of_freedom
from csmodels.core.arrays import Array
from csmodels.core.estimates import Estimates
from csmodels.errors import CSModelsError, Finding, NoSolutionError, warn
from csmodels.fitting.fit import COV_TYPES, Fit, Options, fit, nuisance_errors
from csmodels.fitting.problem import Problem
from csmodels.fitting.spec import ModelSpec
from csmodels.progress import task
from csmodels.results.diagnostics.overview import Diagnostics
from csmodels.results.doses import Grid, When, dose_frame
from csmodels.results.effects import Effects, Question
from csmodels.results.inference import Inference
from csmodels.results.means import means
from csmodels.results.policies import Policies
from csmodels.results.prediction import Predictions
from csmodels.results.ratios import CORRECTED, NAIVE, Fits
from csmodels.results.refits.coefficients import CoefficientSensitivity
from csmodels.results.refits.comparison import Comparison
from csmodels.results.refits.sensitivity import Sensitivity
from csmodels.results.reports import description
from csmodels.results.reports.description import findings_frame
from csmodels.results.reports.summary import Report

Self = TypeVar("Self", bound="CSResults")


class CSResults(Inference, Effects, Policies, Predictions):
    """What ``fit`` returns. It is a statsmodels ``LikelihoodModelResults``.

    Attributes
    ----------
    converged : bool
        Always True, because a fit that fails raises an error instead.
    """

    # The latest times that were asked for, and the fit with their cumulative hazards.
    _with_hazards: tuple[Any, Fit | None] = None, None

    def __init__(
        self, model: Any, options: Options, fitted: Fit, remembered: dict[str, Any] | None = None
    ) -> None:
        # `remembered` holds what the summary needs once the rows have been removed.
        self._model = model
        self._options = options
        self._fit = fitted
        self._remembered = remembered

    @property
    def model(self) -> Any:
        """The `CSGFormula`, `CSIPW` or `CSDR` that was fitted."""
        return self._model

    @property
    def _spec(self) -> ModelSpec:
        spec: ModelSpec = self._model._spec
        return spec

    @property
    def _analysed_spec(self) -> ModelSpec:
        """The model on the values that this fit's correction takes as the exposure's."""
        problem = self._options.correction.as_analysed(self._spec.problem)
        return self._spec if problem is self._spec.problem else replace(self._spec, problem=problem)

    @classmethod
    def _checked(cls: type[Self], model: Any, options: Options) -> Self:
        """Fit, and test the assumptions, leaving any warnings to the caller."""
        with task("Fitting", options.progress):
            fitted, solution = fit(model._spec.problem, options)
            results = cls(model, options, fitted)
            results._fit = replace(fitted, checked=checked(results._context, solution))
        return results

    @classmethod
    def _fitted(cls: type[Self], model: Any, options: Options) -> Self:
        results = cls._checked(model, options)
        # The model gave its own warnings when it was made.
        for finding in results._fit_findings():
            warn(finding)
        return results

    def _refit(self: Self, spec: ModelSpec | None = None, **changes: Any) -> Self:
        """Fit again without the costly checks, leaving any warnings to the caller."""
        self._require_data("Refitting")
        model = self.model if spec is None else self.model._with(spec)
        options = replace(self._options, **changes)
        with task("Refitting", options.progress):
            fitted = fit(model._spec.problem, options)[0]
        unchecked = Finding(
            "not-checked-again",
            "The tests of the model's assumptions were not run again for this refit, which repeats "
            "the findings of the original.",
            f"To run them, call get_robustcov_results({options.cov_type!r}) on it.",
            "note",
        )
        carried = tuple(dict.fromkeys((*self._fit.checked, unchecked)))
        return type(self)(model, options, replace(fitted, checked=carried))

    @property
    def _context(self) -> QuickContext:
        return QuickContext(self._spec, self._options.correction, self._fit, self._coefficients.se)

    def _fit_findings(self) -> list[Finding]:
        quick = quickly_checked(self._context, self.cov_type)
        return [*self._fit.findings, *self._fit.checked, *quick]

    def _findings(self) -> list[Finding]:
        """Return every finding but that on few degrees of freedom.

        That one takes a further pass over the units, so `_row_facts` adds it.
        """
        return [*self._spec.data_findings, *self._spec.source_findings, *self._fit_findings()]

    @property
    def findings(self) -> pd.DataFrame:
        """What was found about the data and the fit, with a row for each of the summary's notes.

        ``code`` is stable between releases, so a program can act on it. ``severity`` is "warning"
        if it was given as one, and otherwise "note". ``found`` and ``remedy`` are the message.
        """
        return findings_frame(self._row_facts()["findings"])

    def _require_data(self, action: str) -> None:
        if self._remembered is not None:
            raise CSModelsError(
                f"{action} needs the rows, which remove_data() has removed. Do it first, or save "
                "the result with its data."
            )

    @cached_property
    def _estimates(self) -> Estimates:
        return self._fit.estimates(self._spec.problem.recorded.units, self.cov_type)

    @property
    def _working(self) -> tuple[Estimates, Array]:
        return self._estimates, self._spec.problem.design.basis.to_user

    def _means(
        self, question: Question, by: Any, among: Any = None
    ) -> tuple[pd.DataFrame | None, Estimates]:
        return means(self, question, by, among)

    def _with_parameters(self, problem: Problem, key: tuple[Any, ...] | None) -> Fit:
        """Fit a problem that stacks the baseline hazard too. It is kept under any `key`."""
        # Read once, as another thread may replace it.
        latest_key, extended = self._with_hazards
        if extended is None or key is None or latest_key != key:
            with task("Baseline hazard", self._options.progress):
                options = replace(self._options, start=self._fit.coefficients)
                extended = fit(problem, options)[0]
            self._with_hazards = key, extended
        return extended

    def _doses(self, at: Any, argument: str = "at", is_whole: bool = True) -> pd.DataFrame:
        self._spec.require_formula("dose_response or contrast")
        self._require_data("A curve or a contrast")
        return dose_frame(self._spec, at, argument, is_whole)

    @property
    def cov_type(self) -> str:
        """The kind of covariance."""
        return self._options.cov_type

    @property
    def nuisance_params(self) -> pd.Series:
        """The estimates of the weights, and of any calibration, bias or misclassification."""
        return pd.Series(self._fit.nuisance, dtype=float)

    @property
    def nuisance_bse(self) -> pd.Series:
        """Their standard errors, under this fit's kind of covariance."""
        return pd.Series(self._nuisance_errors, self.nuisance_params.index, dtype=float, copy=True)

    @cached_property
    def _nuisance_errors(self) -> Array:
        self._require_data("nuisance_bse")
        with task("Standard errors", self._options.progress):
            return nuisance_errors(self._spec.problem, self._options, self._fit)

    @property
    def ip_weights(self) -> pd.Series | None:
        """Each analysed row's corrected stabilised weight, on the data's index.

        It leaves out the sampling weights, and includes any weight for ``dropout``, which is 0 for
        a row with no outcome. For the g-formula without that, it is None.
        """
        if not self._spec.problem.weight_models:
            return None
        self._require_data("ip_weights")
        assert self._fit.ip_weights is not None
        return self._spec.row_index.labelled(self._fit.ip_weights, "ip_weight")

    @property
    def n_failed_replicates(self) -> int:
        """How many bootstrap replicates had no solution."""
        return 0 if self._fit.bootstrap_draws is None else self._fit.bootstrap_draws.n_failed

    def get_robustcov_results(
        self: Self,
        cov_type: str = "sandwich",
        *,
        n_boot: int | None = None,
        rng: Any = None,
        n_jobs: int = 1,
        progress: bool = True,
    ) -> Self:
        """Return the same estimates with another covariance. The arguments are those of ``fit``.

        Without `rng`, a bootstrap takes its seed from the fit.
        """
        self._require_data("Refitting")
        options = self._options
        options = replace(
            options,
            cov_type=arguments.choice("cov_type", cov_type, COV_TYPES),
            n_boot=options.n_boot if n_boot is None else arguments.count("n_boot", n_boot, 2),
            resample_seed=options.resample_seed if rng is None else arguments.seed(rng),
            n_jobs=arguments.workers(n_jobs),
            progress=arguments.flag("progress", progress),
        )
        refit = self._checked(self.model, options)
        already_reported = self._findings()
        for finding in refit._findings():
            if finding not in already_reported:
                warn(finding)
        return refit

    def _row_facts(self) -> dict[str, Any]:
        """Return what the summary needs from the rows, which `remove_data` keeps in their place."""
        if self._remembered is not None:
            return self._remembered
        spec = self._spec
        findings = self._findings()
        # The jackknife is undefined if a level is in a single unit, which has its own finding.
        if self.cov_type == "sandwich" and all(f.code != "single-unit-level" for f in findings):
            findings += few_degrees_of_freedom(spec.problem, self._coefficients)
        return {
            "findings": findings,
            "events": spec.problem.outcome.count_events(spec),
            "published": description.published_facts(
                self._analysed_spec, self._fit, self._coefficients.variance
            ),
            "seen": int(spec.problem.seen.sum()),
            "effective size": description.effective_sample_size(spec, self._fit),
            "error": description.error_table(spec).to_dict(),
        }

    @property
    def _n_boot(self) -> int | None:
        return self._options.n_boot if self.cov_type == "bootstrap" else None

    def _with_sandwich(self: Self) -> Self:
        return self if self.cov_type == "sandwich" else self._refit(cov_type="sandwich")

    def _beside_naive(self) -> Fits:
        self._require_data("ratio_table()")
        correction = self._options.correction
        if not self._spec.inexact:
            return Fits({"Estimate": self._coefficients}, [])
        if correction.ignores_error:
            return Fits({NAIVE: self._coefficients}, [])
        notes = [f"Correction: {correction.describe(self._options)}."]
        try:
            naive = self._refit(correction=self.model._corrections[0])
        except NoSolutionError:
            return Fits({NAIVE: None, CORRECTED: self._coefficients}, notes)
        if naive._fit.score != self._fit.score:
            notes.append(
                "The corrected fit uses the exact score and the naive fit the usual one, which can "
                "differ even with no error."
            )
        return Fits({NAIVE: naive._coefficients, CORRECTED: self._coefficients}, notes)

    def _report(self, alpha: float) -> Report:
        row_facts = self._row_facts()
        facts = description.facts_of(self._spec, self._options, self._fit)
        facts |= row_facts.get("published", {})
        events = row_facts.get("events")
        if events is not None:
            facts["Events"] = f"{events:,} of {row_facts.get('seen', self.nobs):,} rows"
        facts["Effective sample size"] = f"{row_facts['effective size']:,.1f}"
        tables = {"Coefficients": self._coefficient_table(alpha)} if len(self.params) else {}
        tables |= self._further_tables(alpha)
        if self._spec.error_names:
            tables["Measurement error"] = pd.DataFrame(row_facts["error"])
        return Report(
            description.title(self._spec, self._options),
            facts,
            tables,
            list(map(str, row_facts["findings"])),
        )

    def remove_data(self) -> None:
        """Drop the rows, to save a small file.

        Summaries, tests and ``predict(exog)`` still work; curves and refits need the rows. A
        jackknife keeps each unit's influence on the coefficients, which its tests need.
        """
        if self._remembered is None:
            self._remembered = self._row_facts()
            units = self._spec.problem.recorded.units
            self._model = self.model._with(self._spec.without_rows(self._fit))
            self._fit = self._fit.without_rows(units, self.cov_type)
            for cached in ("_estimates", "_coefficients", "_with_hazards"):
                self.__dict__.pop(cached, None)

    def sensitivity(
        self,
        error_fraction: Sequence[float] | None = None,
        at: Any = None,
        *,
        reliability: Sequence[float] | None = None,
        me_cov: Sequence[Any] | None = None,
        variables: str | Sequence[str] | None = None,
        slope: Sequence[float] | None = None,
        sensitivity: Any = None,
        specificity: Any = None,
        misclassified: Sequence[Any] | None = None,
        time: Any = None,
        measure: str | None = None,
        start: float | None = None,
        progress: bool | None = None,
    ) -> Sensitivity:
        """Fit again under other amounts of error, listed in one of several ways.

        Parameters
        ----------
        error_fraction : sequence of float, optional
            Error variances, as fractions of the unweighted variance among the analysed rows.
            By default 0, 1/8, 3/16 and 1/4, unless the model has `Published` values: then the
            levels span the interval of each in turn. Error correlations are kept, and every error
            is taken as known.
        at : mapping or DataFrame, optional
            The doses, as in `dose_response`.
        reliability : sequence of float, optional
            In place of `error_fraction`, reliabilities as ``ErrorCovariance.from_reliability``
            reads them.
        me_cov : sequence, optional
            In place of `error_fraction`, a list of values of the model's ``me_cov`` argument.
        variables : str or list of str, optional
            Whose error is set. By default the exposures that have error, or if none has, the
            continuous ones in ``me_cov``; for `sensitivity`, the one misclassified variable.
        slope : sequence of float, optional
            Bias slopes: how far the measured value rises for each unit of the true one. The
            variable keeps its mean, and its readings their error variance.
        sensitivity, specificity : number or sequence of float, optional
            Those of a binary variable. Each position is one level, and one that is left out stays
            as it was fitted.
        misclassified : sequence, optional
            A list of values of the model's ``misclassified`` argument.
        time, measure, start : optional
            For a Cox model, as in `dose_response`. Without either, the curves are hazard ratios.
        progress : bool, optional
            Show a progress bar if this is slow. By default, as in ``fit``.
        """
        self._require_data("sensitivity()")
        levels = self.model._levels(
            error_fraction=error_fraction,
            reliability=reliability,
            me_cov=me_cov,
            variables=variables,
            slope=slope,
            sensitivity=sensitivity,
            specificity=specificity,
            misclassified=misclassified,
        )
        with self._task("Sensitivity", progress):
            grid = self._refit_grid(at, When(time, measure, start))
            return (Sensitivity if grid else CoefficientSensitivity)._over(self, levels, grid)

    def compare(
        self,
        at: Any = None,
        *,
        n_draws: int = 100,
        rng: Any = None,
        time: Any = None,
        measure: str | None = None,
        start: float | None = None,
        progress: bool | None = None,
    ) -> Comparison:
        """Fit the same model under each of the four corrections.

        `at` gives the doses of the curves. `n_draws` and `rng` are for SIMEX, which without `rng`
        takes its seed from the fit. The other arguments are those of `sensitivity`.
        """
        self._require_data("compare()")
        seed = self._options.seed if rng is None else arguments.seed(rng)
        grid = self._refit_grid(at, When(time, measure, start))
        with self._task("Comparing", progress):
            return Comparison._of(self, grid, arguments.count("n_draws", n_draws, 2), seed)

    def _task(self, label: str, progress: Any = None) -> AbstractContextManager[None]:
        shown = self._options.progress if progress is None else arguments.flag("progress", progress)
        return task(label, shown)

    def _refit_grid(self, at: Any, when: When) -> Grid | None:
        """With neither a time nor a measure, refits show the measure that needs no time."""
        outcome = self._spec.problem.outcome
        if not outcome.from_formula and at is None and all(value is None for value in when):
            return None
        if when.time is None and when.measure is None and len(outcome.measures) > 1:
            when = when._replace(measure=outcome.timeless_measure)
        return self._grid(at, when)

    def diagnostics(self, at: Any = None) -> Diagnostics:
        """Check the weights, the balance, both models and the influence of single rows.

        For a Monte Carlo fit, `at` adds the Monte Carlo error of the curve at those doses.
        """
        self._spec.require_formula("diagnostics()")
        self._require_data("diagnostics()")
        with self._task("Diagnostics"):
            return Diagnostics._of(self, at)

    def __repr__(self) -> str:
        heading = f"{self.model!r}, {self._options.correction.name}, {self.cov_type}"
        return self._with_coefficients(f"<CSResults of {heading}>")
