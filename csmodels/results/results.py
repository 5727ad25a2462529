"""One fit: its estimates, curves, predictions and refits."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from csmodels import arguments
from csmodels.checks.cautions import cautions, refuted
from csmodels.checks.information import scarcity
from csmodels.core.arrays import Array
from csmodels.core.estimates import Estimates, Influenced, Pointwise
from csmodels.core.links import IDENTITY, Link
from csmodels.errors import CSModelsError, NoSolutionError, NotOfferedError, warn
from csmodels.estimands.average import Average, Estimand
from csmodels.estimands.curve import Curve
from csmodels.estimands.intervention import Intervention
from csmodels.fitting.fit import COV_TYPES, Fit, Options, as_analysed, fit, nuisance_errors
from csmodels.fitting.spec import ModelSpec
from csmodels.formula.terms import variables_of
from csmodels.frames.columns import Column, one_by_one
from csmodels.outcomes.cox import Cox
from csmodels.outcomes.risks import Risks
from csmodels.outcomes.scores import LOGIT_LIMIT
from csmodels.progress import task
from csmodels.results.doses import Grid, dose_frame
from csmodels.results.effects import Question
from csmodels.results.inference import Inference
from csmodels.results.prediction import Prediction, linear_predictor
from csmodels.results.reports import description
from csmodels.results.reports.summary import Report
from csmodels.results.subgroups import Subgroups, subgroups

# Below this many effective degrees of freedom, normal intervals are noticeably too narrow.
FEW_DEGREES_OF_FREEDOM = 30


Self = TypeVar("Self", bound="SingleFit")


class SingleFit(Inference):
    # The latest times that were asked for, and the fit with their cumulative hazards.
    _with_hazards: tuple[Any, Any] = None, None

    def __init__(
        self, model: Any, options: Options, fitted: Fit, remembered: dict[str, Any] | None = None
    ) -> None:
        # `remembered` holds what the summary needs once the rows have been removed.
        self._model, self._options, self._fit, self._remembered = model, options, fitted, remembered

    @property
    def model(self) -> Any:
        """The `CSGFormula`, `CSIPW` or `CSDR` that was fitted."""
        return self._model

    @classmethod
    def _fitted(cls: type[Self], model: Any, options: Options) -> Self:
        spec = model._spec
        with task("Fitting", options.progress):
            fitted, solution = fit(spec.problem, options)
            results = cls(model, options, fitted)
            doubts, remarks = refuted(spec, options, solution, results._coefficients.se)
        results._fit = replace(fitted, doubts=tuple(doubts), remarks=tuple(remarks))
        # The analysis gave its own warnings when it was made.
        for message in cautions(spec, options, results._fit, results._coefficients):
            warn(message)
        return results

    def _refit(self: Self, spec: ModelSpec | None = None, **changes: Any) -> Self:
        """Fit again, leaving any warnings to the caller. The same data raise the same doubts."""
        self._require_data("Refitting")
        model = self.model if spec is None else self.model._with(spec)
        options, own = replace(self._options, **changes), self._fit
        with task("Refitting", options.progress):
            fitted = fit(model._spec.problem, options)[0]
        return type(self)(model, options, replace(fitted, doubts=own.doubts, remarks=own.remarks))

    def _cautions(self) -> list[str]:
        spec = self._spec
        found = cautions(spec, self._options, self._fit, self._coefficients)
        return [*spec.notes, *spec.error_notes, *found, *self._fit.remarks]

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

    def _average(self, estimand: Estimand, members: Sequence[Array | None] = (None,)) -> Average:
        problem = as_analysed(self._spec.problem, self._options)
        return Average(problem, self._fit, estimand, members, self._options.progress)

    def _estimand(
        self, question: Question, modifiers: Mapping[str, Column]
    ) -> Curve | Intervention:
        problem = as_analysed(self._spec.problem, self._options)
        return question.estimand(problem, self._fit.points, modifiers)

    def _means(
        self, question: Question, by: Any, among: Any = None
    ) -> tuple[pd.DataFrame | None, Estimates]:
        groups = subgroups(self._spec, by, among)
        self._check_subgroups(groups)
        if isinstance(question, Grid) and question.times is not None:
            return groups.labels, self._over_time(question, groups).estimates(self.cov_type)
        estimand = self._estimand(question, groups.modifiers)
        estimates = self._average(estimand, groups.members).estimates(self.cov_type)
        if (spread := estimand.predictor_sd) > LOGIT_LIMIT:
            warn(
                "The error in the variables averaged over gives the linear predictor a standard "
                f"deviation of {spread:.2f}. Past {LOGIT_LIMIT}, averaging a logit model over them "
                "is biased. The coefficients are not affected. For the curve, use the probit or "
                "log link."
            )
        return groups.labels, estimates

    def _over_time(self, grid: Grid, groups: Subgroups) -> Average:
        """The baseline hazard joins the stack only now that its times are known."""
        assert grid.times is not None
        problem = as_analysed(self._spec.problem, self._options)
        in_offset = [*variables_of(self._spec.offsets), self._spec.offset_column]
        for name in groups.modifiers.keys() & in_offset:
            raise CSModelsError(
                f"by cannot set {name!r}, because the offset holds it too. Pick the people near "
                "each value with among= instead."
            )
        settings = [(given, self._estimand(grid, given)) for given in one_by_one(groups.modifiers)]
        members = np.ones(self.nobs, dtype=bool) if groups.codes is None else groups.codes >= 0
        risks = Risks(problem, settings, members, grid.times, grid.measure == "rmst")
        # Read once, as another thread may replace it.
        key, extended = self._with_hazards
        if key != (grid.measure, *grid.times):
            with task("Baseline hazard", self._options.progress):
                options = replace(self._options, start=self._fit.coefficients)
                extended = fit(risks.problem, options)[0]
            self._with_hazards = (grid.measure, *grid.times), extended
        if risks.has_negative_hazard(extended.coefficients):
            raise NoSolutionError(
                "The corrected cumulative hazard is negative, as too few events offset the "
                "correction's negative weights. Choose a later time, or merge strata."
            )
        for message in risks.warnings:
            warn(message)
        return Average(problem, extended, risks, groups.members, self._options.progress)

    def _check_subgroups(self, groups: Subgroups) -> None:
        units, is_jackknife = self._spec.problem.recorded.units, self.cov_type == "jackknife"
        for code, count, sentence in (
            () if groups.codes is None else scarcity(units, groups.codes + 1)
        ):
            if code == 0:
                continue
            name = groups.name(code - 1)
            if is_jackknife and count == 1:
                raise NoSolutionError(
                    f"{name} is a single row or cluster, so it has no jackknife standard error. "
                    "Merge it with another."
                )
            if not is_jackknife:
                warn(f"{name} {sentence}")

    def _doses(self, at: Any, argument: str = "at", is_whole: bool = True) -> pd.DataFrame:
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

        It leaves out the sampling weights, and is None for the g-formula.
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

    @property
    def resid(self) -> pd.Series:
        """The outcome less `fittedvalues`. These residuals include the effect of the error."""
        if isinstance(self._spec.problem.outcome, Cox):
            raise NotOfferedError("A Cox fit has no resid. See diagnostics().schoenfeld.")
        fitted = self.predict()
        return self._spec.row_index.labelled(self._spec.problem.recorded.outcome) - fitted

    resid_response = resid

    def predict(
        self, exog: Any = None, transform: bool = True, *, offset: Any = None, which: str = "mean"
    ) -> pd.Series:
        """Return the model's mean for each row of `exog`, whose values are taken as true.

        This is a conditional mean. For causal means, use `dose_response`. For a Cox model it is the
        hazard ratio against a row whose columns are all 0.

        Parameters
        ----------
        exog : DataFrame or mapping, optional
            By default, the analysed rows with their offset.
        transform : bool
            statsmodels' argument. It must stay True: `exog` holds variables, not design columns.
        offset : number, column name, Series or array, optional
            Added to the linear predictor of `exog`, beside any ``offset()`` in the formula. By
            default, the column that the model's ``offset`` names.
        which : {"mean", "linear"}
            ``"linear"`` gives the linear predictor.
        """
        link, found = self._predicted(exog, transform, offset, which, None)
        return pd.Series(link.mean(found["eta"].to_numpy()), found.index)

    def get_prediction(
        self, exog: Any = None, transform: bool = True, *, offset: Any = None, which: str = "mean"
    ) -> Prediction:
        """As `predict`, with standard errors and intervals."""
        link, found = self._predicted(exog, transform, offset, which, self._estimates.cov())
        mean, slope = link.derivatives(found["eta"].to_numpy(), 1)
        variance = np.maximum(found["variance"].to_numpy(), 0) * slope**2
        return Prediction(Pointwise(mean, variance, self._coefficients.df.min()), found.index, link)

    def _predicted(
        self, exog: Any, transform: Any, offset: Any, which: Any, cov: Array | None
    ) -> tuple[Link, pd.DataFrame]:
        arguments.choice("which", which, ("mean", "linear"))
        if not arguments.flag("transform", transform):
            raise CSModelsError("transform=False is not supported. Pass the variables themselves.")
        if exog is None:
            self._require_data("Predicting without exog")
        link = self._spec.problem.outcome.family.link if which == "mean" else IDENTITY
        spec = self._spec
        if self._options.correction == "naive":
            spec = replace(spec, problem=as_analysed(spec.problem, self._options))
        return link, linear_predictor(spec, self._fit.coefficients, cov, exog, offset)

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
        options = self._options
        refit = self._refit(
            cov_type=arguments.choice("cov_type", cov_type, COV_TYPES),
            n_boot=options.n_boot if n_boot is None else arguments.count("n_boot", n_boot, 2),
            resample_seed=options.resample_seed if rng is None else arguments.seed(rng),
            n_jobs=arguments.workers(n_jobs),
            progress=arguments.flag("progress", progress),
        )
        known = self._cautions()
        for message in refit._cautions():
            if message not in known:
                warn(message)
        return refit

    def _row_facts(self) -> dict[str, Any]:
        if self._remembered is not None:
            return self._remembered
        spec, estimates = self._spec, self._coefficients
        notes, problem = self._cautions(), spec.problem
        if self.cov_type == "sandwich" and isinstance(estimates, Influenced):
            moving = problem.design.terms_involving(problem.table, problem.exposures)
            df = estimates.effective_df(problem.recorded.units.size)
            least = min(
                df[t.start : t.stop].min() for t in problem.design.terms if t.name in moving
            )
            # The jackknife is undefined if a level is in a single unit, which has its own note.
            if least < FEW_DEGREES_OF_FREEDOM and not any("in only 1 of" in n for n in notes):
                notes.append(
                    f"An exposure coefficient has only about {least:.0f} effective degrees of "
                    "freedom, so sandwich intervals may be too narrow. cov_type='jackknife' is "
                    "recommended."
                )
        return {
            "notes": notes,
            "events": description.event_count(spec),
            "effective size": description.effective_sample_size(spec, self._fit),
            "error": description.error_table(spec).to_dict(),
        }

    def _report(self, alpha: float) -> Report:
        about, row_facts = (self._spec, self._options, self._fit), self._row_facts()
        facts = description.facts_of(*about)
        if (events := row_facts.get("events")) is not None:
            facts["Events"] = f"{events:,} of {self.nobs:,} rows"
        facts["Effective sample size"] = f"{row_facts['effective size']:,.1f}"
        tables = {"Coefficients": self._coefficient_table(alpha)}
        tables |= self._further_tables(alpha)
        if self._spec.error_names:
            tables["Measurement error"] = pd.DataFrame(row_facts["error"])
        return Report(description.title(*about[:2]), facts, tables, list(row_facts["notes"]))

    def remove_data(self) -> None:
        """Drop the rows, to save a small file.

        Summaries, tests and ``predict(exog)`` still work; curves and refits need the rows. A
        jackknife keeps each unit's influence on the coefficients, which its tests need.
        """
        if self._remembered is None:
            self._remembered, units = self._row_facts(), self._spec.problem.recorded.units
            self._fit = self._fit.without_rows(units, self.cov_type)
            self._model = self.model._with(self._spec.without_rows())
            for cached in ("_estimates", "_coefficients", "_with_hazards"):
                self.__dict__.pop(cached, None)

    def __repr__(self) -> str:
        about = f"{self.model!r}, {self._options.correction}, {self.cov_type}"
        return self._with_coefficients(f"<CSResults of {about}>")
