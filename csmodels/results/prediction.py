"""The outcome model's mean for given rows."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from csmodels import arguments
from csmodels.core.arrays import Array, row_blocks
from csmodels.core.estimates import Estimates, Pointwise
from csmodels.core.links import IDENTITY, Link
from csmodels.errors import CSModelsError, Finding, NotOfferedError, warn
from csmodels.fitting.fit import Fit
from csmodels.fitting.spec import ModelSpec
from csmodels.formula.evaluate import single_column
from csmodels.formula.gaps import undefined_rows
from csmodels.formula.syntax import Factor
from csmodels.formula.terms import variables_of
from csmodels.frames.columns import Column, as_frame, row_vector, series_named
from csmodels.frames.selection import require_finite_column
from csmodels.parts.noise import NO_NOISE
from csmodels.results.doses import warn_of_extrapolation
from csmodels.results.intervals import limits, mean_columns
from csmodels.results.reports.summary import Framed


class Prediction(Framed):
    """The model's mean in each row, with its uncertainty. ``results.get_prediction()`` makes it."""

    def __init__(self, estimates: Estimates, row_labels: pd.Index, link: Link) -> None:
        self._estimates = estimates
        self.row_labels = row_labels
        self._link = link

    @property
    def predicted_mean(self) -> Array:
        """The mean in each row."""
        return self._estimates.values

    @property
    def se_mean(self) -> Array:
        """Its standard error."""
        return self._estimates.se

    predicted = predicted_mean
    se = se_mean

    def conf_int(self, alpha: float = 0.05) -> Array:
        """Return each row's lower and upper limit."""
        return np.column_stack(limits(self._estimates, alpha, self._link))

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return ``mean``, ``mean_se``, ``mean_ci_lower`` and ``mean_ci_upper`` for each row."""
        return pd.DataFrame(mean_columns(self._estimates, self._link, alpha), self.row_labels)

    def _heading(self) -> str:
        return "Predictions, with 95% intervals"


class Predictions(ABC):
    """The methods of `CSResults` that concern single rows."""

    _fit: Fit

    @cached_property
    @abstractmethod
    def _estimates(self) -> Estimates: ...

    @cached_property
    @abstractmethod
    def _coefficients(self) -> Estimates: ...

    @property
    @abstractmethod
    def _spec(self) -> ModelSpec: ...

    @property
    @abstractmethod
    def _analysed_spec(self) -> ModelSpec: ...

    @abstractmethod
    def _require_data(self, action: str) -> None: ...

    @property
    def resid(self) -> pd.Series:
        """The outcome less `fittedvalues`. These residuals include the effect of the error."""
        if reason := self._spec.problem.outcome.refusal("resid"):
            raise NotOfferedError(reason)
        fitted = self.predict()
        spec = self._analysed_spec
        outcome = np.where(spec.problem.seen, spec.by_row.outcome, np.nan)
        return spec.row_index.labelled(outcome) - fitted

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
        link, predicted = self._predicted(exog, transform, offset, which, None)
        return pd.Series(link.mean(predicted["eta"].to_numpy()), predicted.index)

    def get_prediction(
        self, exog: Any = None, transform: bool = True, *, offset: Any = None, which: str = "mean"
    ) -> Prediction:
        """As `predict`, with standard errors and intervals."""
        link, predicted = self._predicted(exog, transform, offset, which, self._estimates.cov())
        mean, slope = link.derivatives(predicted["eta"].to_numpy(), 1)
        variance = np.maximum(predicted["variance"].to_numpy(), 0) * slope**2
        return Prediction(
            Pointwise(mean, variance, self._coefficients.df.min()), predicted.index, link
        )

    def _predicted(
        self, exog: Any, transform: Any, offset: Any, which: Any, cov: Array | None
    ) -> tuple[Link, pd.DataFrame]:
        self._spec.require_formula("predict, fittedvalues or resid")
        arguments.choice("which", which, ("mean", "linear"))
        if not arguments.flag("transform", transform):
            raise CSModelsError("transform=False is not supported. Pass the variables themselves.")
        if exog is None:
            self._require_data("Predicting without exog")
        link = self._spec.problem.outcome.link if which == "mean" else IDENTITY
        return link, linear_predictor(
            self._analysed_spec, self._fit.coefficients, cov, exog, offset
        )


def linear_predictor(
    spec: ModelSpec, coefficients: Array, cov: Array | None, exog: Any, offset: Any
) -> pd.DataFrame:
    """Return ``eta`` for each row and, given the coefficients' covariance, its ``variance``.

    Rows with a missing value give NaN, as in statsmodels.
    """
    if exog is None:
        if offset is not None:
            raise CSModelsError("offset applies to the rows of exog. Pass those too.")
        size = spec.problem.recorded.n_rows
        blocks = _fitted_rows(spec)
    else:
        is_labelled = isinstance(exog, Mapping | pd.Series)
        if is_labelled and not any(pd.api.types.is_list_like(value) for _, value in exog.items()):
            exog = {name: [value] for name, value in exog.items()}
        frame = as_frame(exog, "exog")
        size = len(frame)
        blocks = _new_rows(spec, frame, _offset(spec, frame, offset))
    columns = {"eta": np.full(size, np.nan)}
    if cov is not None:
        columns["variance"] = np.full(size, np.nan)
    origin = spec.problem.outcome.origin()
    for rows, design, shift in blocks:
        design = design + origin if origin.any() else design
        columns["eta"][rows] = coefficients @ design + shift
        if cov is not None:
            columns["variance"][rows] = np.einsum("in,in->n", cov @ design, design) + 0 * shift
    return (
        spec.row_index.labelled_frame(columns)
        if exog is None
        else pd.DataFrame(columns, frame.index)
    )


def _fitted_rows(spec: ModelSpec) -> Iterator[tuple[Array | slice, Array, Array]]:
    cohort = replace(spec.by_row, noise=NO_NOISE)
    design = cohort.expansion(spec.problem.design)
    for rows in cohort.blocks(design.width):
        offset = np.zeros(1) if cohort.offset is None else cohort.offset[rows]
        yield rows, design.at(cohort.measured(rows), rows), offset


def _new_rows(
    spec: ModelSpec, frame: pd.DataFrame, offset: Array
) -> Iterator[tuple[Array | slice, Array, Array]]:
    table = spec.problem.table
    design = spec.problem.design
    names = [*table.variables(design.basis.atoms), *variables_of(spec.offsets)]
    read = {name: Column.read(name, series_named(frame, name, "The formula")) for name in names}
    atoms = (table.atoms[number] for number in table.with_arguments(design.basis.atoms))
    factors = [Factor(atom.label, atom.source, atom.variables) for atom in atoms if atom.source]
    undefined = undefined_rows([*factors, *spec.offsets], read, table.scope)
    complete = np.flatnonzero(~np.any(list(undefined.values()), axis=0))
    for name, column in read.items():
        read[name] = table.columns[name].conform(require_finite_column(column.take(complete)))
        warn_of_extrapolation(spec, read[name], "In exog,", np.inf)
    for block in row_blocks(len(complete), design.basis.size):
        rows = complete[block]
        columns = {name: c.take(block) for name, c in read.items()}
        formula_offsets = (
            single_column(factor, table.evaluator(columns)) for factor in spec.offsets
        )
        yield rows, design.matrix(table, columns, len(rows)), sum(formula_offsets, offset[rows])


def _offset(spec: ModelSpec, frame: pd.DataFrame, offset: Any) -> Array:
    if offset is None and spec.offset_column is not None:
        offset = spec.offset_column
        if offset not in frame.columns:
            offset = 0
            warn(
                Finding(
                    "offset-absent",
                    f"exog lacks the offset {spec.offset_column!r}, so these predictions are at an "
                    "offset of 0.",
                    "Add that column, or pass offset=, which may be 0.",
                )
            )
    if offset is None or arguments.is_number(offset):
        offset = np.full(len(frame), offset or 0.0)
    given = Column.read("offset", row_vector(frame, offset, "offset"))
    require_finite_column(given.take(~given.missing))
    return given.numbers("The column")
