"""Rubin's rules over the fits to multiply imputed data sets."""

from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from csmodels.core.arrays import Array
from csmodels.core.estimates import Estimates, Pointwise, Pooled
from csmodels.errors import CSModelsError, Finding, listing, warn
from csmodels.fitting.spec import ModelSpec
from csmodels.parts.part import joined_identities
from csmodels.results.effects import Effects, Question
from csmodels.results.inference import Inference
from csmodels.results.policies import Policies
from csmodels.results.prediction import Prediction
from csmodels.results.ratios import Fits
from csmodels.results.reports import description
from csmodels.results.reports.description import findings_frame
from csmodels.results.reports.summary import Report
from csmodels.results.results import CSResults


class PooledResults(Inference, Effects, Policies):
    """What `pool` returns: the coefficients, tests, curves and contrasts of `CSResults`, pooled.

    Attributes
    ----------
    results : list of CSResults
        The fit to each imputed data set.
    """

    def __init__(self, results: list[CSResults]) -> None:
        self.results = results

    @property
    def model(self) -> Any:
        return self.results[0].model

    @property
    def _spec(self) -> ModelSpec:
        return self.results[0]._spec

    @property
    def findings(self) -> pd.DataFrame:
        """As in `CSResults.findings`, with each one's ``imputation``, or 0 if it concerns all."""
        frames = [fit.findings.assign(imputation=j) for j, fit in enumerate(self.results, start=1)]
        of_pool = findings_frame(list(_differences(self.results))).assign(imputation=0)
        return pd.concat([of_pool, *frames], ignore_index=True)

    def _pool(self, parts: list[Estimates]) -> Pooled:
        return Pooled(parts, np.mean([result.df_resid for result in self.results]).item())

    @cached_property
    def _pooled(self) -> Pooled:
        return self._pool([result._coefficients for result in self.results])

    @property
    def _working(self) -> tuple[Estimates, Array]:
        return self._pooled, np.eye(len(self._pooled.values))

    def _doses(self, at: Any, argument: str = "at", is_whole: bool = True) -> pd.DataFrame:
        for result in self.results:
            result._require_data("A curve or a contrast")
        return self.results[0]._doses(at, argument, is_whole)

    def _means(
        self, question: Question, by: Any, among: Any = None
    ) -> tuple[pd.DataFrame | None, Estimates]:
        labels, estimates = zip(
            *(result._means(question, by, among) for result in self.results), strict=True
        )
        if by is not None and not all(labels[0].equals(other) for other in labels):
            raise CSModelsError("The imputed data sets have different subgroups. Merge rare ones.")
        return labels[0], self._pool(list(estimates))

    @property
    def cov_type(self) -> str:
        """The kind of covariance within each fit."""
        return self.results[0].cov_type

    @property
    def frac_miss_info(self) -> pd.Series:
        """Each coefficient's fraction of missing information."""
        share = self._pooled.missing_share
        df = self._pooled.df
        return self._named(share + (1 - share) * 2 / (df + 3))

    def predict(self, exog: Any = None, transform: bool = True, **options: Any) -> pd.Series:
        """Average the fits' predictions. The arguments are those of `CSResults.predict`."""
        return _average([result.predict(exog, transform, **options) for result in self.results])

    def get_prediction(
        self, exog: Any = None, transform: bool = True, **options: Any
    ) -> Prediction:
        """As `predict`, with standard errors and intervals."""
        predictions = [result.get_prediction(exog, transform, **options) for result in self.results]
        orders = _same_rows([prediction.row_labels for prediction in predictions])
        estimates: list[Estimates] = [
            Pointwise(
                prediction.predicted_mean[rows],
                prediction.se_mean[rows] ** 2,
                fit.df_inference.min(),
            )
            for prediction, rows, fit in zip(predictions, orders, self.results, strict=True)
        ]
        return Prediction(self._pool(estimates), predictions[0].row_labels, predictions[0]._link)

    @property
    def resid(self) -> pd.Series:
        """The average of the fits' residuals."""
        return _average([result.resid for result in self.results])

    resid_response = resid

    def remove_data(self) -> None:
        """Drop the rows of every fit."""
        self.results = [CSResults(r.model, r._options, r._fit, r._remembered) for r in self.results]
        for result in self.results:
            result.remove_data()
        for cached in ("_pooled", "_coefficients"):
            self.__dict__.pop(cached, None)

    @property
    def _n_boot(self) -> int | None:
        # Not their sum: fits with one seed draw the same rows.
        return min((fit._n_boot for fit in self.results if fit._n_boot), default=None)

    def _with_sandwich(self) -> "PooledResults":
        fits = [result._with_sandwich() for result in self.results]
        is_same = all(fit is result for fit, result in zip(fits, self.results, strict=True))
        return self if is_same else PooledResults(fits)

    def _beside_naive(self) -> Fits:
        each = [result._beside_naive() for result in self.results]
        pooled: dict[str, Estimates | None] = {}
        for label in each[0].coefficients:
            solved = [fit for fits in each if (fit := fits.coefficients[label]) is not None]
            pooled[label] = self._pool(solved) if len(solved) == len(each) else None
        notes = dict.fromkeys(note for fits in each for note in fits.notes)
        return Fits(pooled, [*notes, f"Pooled over {len(each)} imputations."])

    def _report(self, alpha: float) -> Report:
        first = self.results[0]
        facts = description.facts_of(first._spec, first._options, first._fit)
        facts |= {
            label: text.partition(";")[0] + "; its uncertainty is counted once"
            for label, text in first._row_facts().get("published", {}).items()
        }
        counts: list[Any] = [fit._row_facts().get("events") for fit in self.results]
        if None not in counts:
            facts["Events"] = " to ".join(f"{n:,}" for n in sorted({min(counts), max(counts)}))
        facts["Imputations"] = f"{len(self.results)}, by Rubin's rules with Barnard-Rubin df"
        table = self._coefficient_table(alpha).assign(FMI=self.frac_miss_info)
        notes = [*map(str, _differences(self.results)), *_distinct_notes(self.results)]
        title = f"{description.title(first._spec, first._options)}, pooled"
        return Report(title, facts, {"Coefficients": table, **self._further_tables(alpha)}, notes)

    def __repr__(self) -> str:
        return self._with_coefficients(
            f"<PooledResults of {len(self.results)} fits of {self.model!r}>"
        )


def _same_rows(indexes: list[pd.Index]) -> list[Array]:
    """Return where each imputation has the first one's rows."""
    first = indexes[0]
    if all(index.equals(first) for index in indexes):
        return [np.arange(len(first))] * len(indexes)
    if all(index.is_unique and len(index) == len(first) for index in indexes):
        orders = [index.get_indexer(first) for index in indexes]
        if all(order.min() >= 0 for order in orders):
            return orders
    raise CSModelsError(
        "The imputed data sets analyse rows with different index labels, so their predictions "
        "cannot be matched. Pass exog, or give each person the same label in every data set."
    )


def _average(each: list[pd.Series]) -> pd.Series:
    orders = _same_rows([values.index for values in each])
    aligned = [values.to_numpy()[rows] for values, rows in zip(each, orders, strict=True)]
    return pd.Series(np.mean(aligned, axis=0), each[0].index)


def pool(results: Iterable[CSResults]) -> PooledResults:
    """Combine the fits of one model to multiply imputed data sets, by Rubin's rules.

    Intervals use Barnard and Rubin's degrees of freedom, and ratios are pooled on the log scale.

    Examples
    --------
    >>> import csmodels as csm
    >>> import numpy as np
    >>> rng = np.random.default_rng(1)
    >>> a, y = rng.normal(size=(2, 200))
    >>> imputed = [{"Y": y, "A": a, "L": rng.normal(size=200)} for _ in range(5)]
    >>> fits = [csm.CSGFormula("Y ~ A + L", d, me_cov={"A": 0.1}).fit() for d in imputed]
    >>> csm.pool(fits).contrast({"A": 1}, {"A": 0}).shape
    (1, 5)
    """
    fits = list(results) if isinstance(results, Iterable) else []
    if len(fits) < 2 or not all(isinstance(fit, CSResults) for fit in fits):
        raise CSModelsError(
            "pool needs a list of two or more results of fit(), one per imputation."
        )
    first = _identity(fits[0])
    for fit in fits[1:]:
        other = _identity(fit)
        for what in {**first, **other}:
            pair = first.get(what, []), other.get(what, [])
            if None not in pair and pair[0] != pair[1]:
                raise CSModelsError(
                    f"The results to pool differ in their {what}: {pair[0]} and {pair[1]}. Fit "
                    "the same model, with the same factor levels, to each imputed data set."
                )
    for finding in _differences(fits):
        warn(finding)
    return PooledResults(fits)


def _distinct_notes(fits: list[CSResults]) -> list[str]:
    """Each kind of finding once, in the words of the first imputation that has it."""
    notes: list[str] = []
    codes: set[str] = set()
    for number, fit in enumerate(fits, start=1):
        findings = [
            finding for finding in fit._row_facts()["findings"] if finding.code not in codes
        ]
        notes += [f"Imputation {number}: {finding}" for finding in findings]
        codes.update(finding.code for finding in findings)
    return notes


def _differences(fits: list[CSResults]) -> Iterator[Finding]:
    """Ways in which fits of one model differ that may not be meant."""
    stated: dict[str, list[float]] = {}
    for spec in (fit._spec for fit in fits):
        for step in spec.problem.measurement:
            sizes = {
                f"{name!r} error variances": spec.error_variances()[name]
                for name in step.stated_names()
            }
            for label, size in (sizes | step.stated_sizes()).items():
                stated.setdefault(label, []).append(size)
    for label, values in stated.items():
        # An error that is computed from each imputed data set differs a little.
        if np.ptp(values) > 0.2 * max(values):
            yield Finding(
                "pooled-errors",
                f"The results to pool give {label} from {min(values):.3g} to {max(values):.3g}.",
                "Unless that is meant, give each the same me_cov and misclassified.",
            )
    n_rows = [int(fit.nobs) for fit in fits]
    # So do the rows, if a subset is chosen by an imputed variable.
    if np.ptp(n_rows) > 0.2 * max(n_rows):
        yield Finding(
            "pooled-rows",
            f"The results to pool analyse from {min(n_rows):,} to {max(n_rows):,} rows, so they "
            "do not look like imputations of one study.",
            "Give each the same people and the same subset.",
        )
    if len(kinds := dict.fromkeys(fit.cov_type for fit in fits)) > 1:
        yield Finding(
            "pooled-covariances",
            f"The results to pool have the covariances {listing(kinds)}.",
            "Give each the same cov_type.",
        )
    if len({repr(_listed(fit._spec.problem.table.state)) for fit in fits}) > 1:
        yield Finding(
            "pooled-transforms",
            "A transform such as center(), scale(), poly() or bs() learnt different constants in "
            "each imputed data set, so its coefficients are not comparable. Pooled curves and "
            "contrasts are right.",
            "For coefficients, use fixed constants or knots.",
        )


def _listed(value: Any) -> Any:
    """In a form whose repr has every digit."""
    if isinstance(value, dict):
        return {key: _listed(item) for key, item in value.items()}
    return np.asarray(value, object).tolist()


def _identity(fit: CSResults) -> dict[str, Any]:
    problem = fit._spec.problem
    return {
        "estimator": fit._spec.estimator.name,
        "outcome": problem.outcome.name,
        "coefficients": problem.design.names,
        "exposures": sorted(problem.exposures),
        "exposure levels": fit._spec.levels,
        **joined_identities(problem.parts),
        "published values": [use.label for use in problem.published],
        "correction": fit._options.correction.name,
        "use of an offset": problem.cohort.offset is not None,
        "use of weights": None if fit._remembered else len(problem.recorded.sampling_weights) > 1,
        "use of groups or strata": (
            fit._spec.row_index.survey is not None,
            problem.recorded.units.is_stratified,
        ),
    }
