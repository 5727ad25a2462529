"""Taking a linear bias out of a variable, which leaves it classical error on the true scale."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import linalg

from csmodels.core.arrays import Array
from csmodels.core.stack import Equations, Named
from csmodels.errors import CSModelsError, NoSolutionError
from csmodels.fitting.fit import Fit
from csmodels.fitting.spec import ModelSpec
from csmodels.frames.columns import Column
from csmodels.frames.row_index import RowIndex
from csmodels.measurement.classical import entry_perturbation
from csmodels.measurement.linear_system import LinearSystem
from csmodels.measurement.readings.matching import Match
from csmodels.measurement.readings.regression import Bias
from csmodels.measurement.stated import LEAST_SLOPE, StatedError
from csmodels.parts.cohort import Cohort
from csmodels.parts.measurement import Measurement, Perturbation, Variation
from csmodels.parts.published import Use, Values, left_after


@dataclass(frozen=True, eq=False)
class LinearBias(Measurement):
    """A measurement step that takes a linear bias out of one variable.

    The variable becomes ((value − `origin`) / `unit` − γ · `terms`) / θ, or `true` if known.

    `values` are γ and then θ. An earlier step gave the error its size at θ = `base_slope`. `system`
    may leave θ out; `to_user` takes what it estimates to the parameters in `names`. A step that
    only puts in true values has no `description`. If the variable `is_outcome`, no more is needed,
    as every score is linear in that.
    """

    name: str
    origin: float
    unit: float
    terms: Array
    values: Array
    base_slope: float
    true: Array | None = None
    system: LinearSystem | None = None
    names: tuple[str, ...] = ()
    to_user: Array | None = None
    description: str = ""
    published: tuple[Use, ...] = ()
    is_outcome: bool = False

    def describe(self, spec: ModelSpec, fit: Fit) -> dict[str, str]:
        return describe_bias(self.name, self.description) if self.description else {}

    def identity(self) -> dict[str, list[Any]]:
        return {"variables with a bias": list(self.changed_variables())}

    def changed_variables(self) -> tuple[str, ...]:
        return (self.name,) if self.description else ()

    def varied(self, variation: Variation, spec: ModelSpec) -> LinearBias:
        """Whatever is varied, the bias is taken as known from then on."""
        known = replace(self, system=None, published=())
        if variation.quantity == "error fraction":
            # The new error is on the true scale already.
            return replace(known, base_slope=self.values[-1])
        if self.name not in variation.variables:
            return known
        recorded = spec.problem.recorded
        return known._with_slope(
            variation.value, recorded.table.columns[self.name], recorded.sampling_weights
        )

    def uses(self) -> tuple[Use, ...]:
        return self.published

    def at(self, values: Values) -> LinearBias:
        line = self.values.copy()
        for use in (use for use in self.published if use.published in values):
            value = values[use.published]
            if use.detail is None:
                line[-1 if use.quantity == "bias slope" else 0] = value
            else:
                # A reference's variance changes one entry of the regression's normal equations.
                change = use.detail * (value - use.value)
                line += change * line[-1] / (1 - change[-1])
            if not line[-1] / self.base_slope > LEAST_SLOPE:
                raise NoSolutionError(f"A {use.label} of {value:.3g} leaves no usable bias slope.")
        return replace(self, values=line, published=left_after(self.published, values))

    def corrected(self, column: Column) -> Column:
        values = (column.values - self.origin) / self.unit - self.values[:-1] @ self.terms
        values /= self.values[-1]
        values = values if self.true is None else np.where(np.isnan(self.true), values, self.true)
        return Column(self.name, "number", values)

    def applied(self, cohort: Cohort) -> Cohort:
        noise = cohort.noise.rescaled(self.name, self.base_slope / self.values[-1])
        column = self.corrected(cohort.table.columns[self.name])
        return replace(self._holding(cohort, column), noise=noise)

    def _holding(self, cohort: Cohort, column: Column) -> Cohort:
        cohort = cohort.with_table(cohort.table.with_columns({self.name: column}))
        return replace(cohort, outcome=column.values) if self.is_outcome else cohort

    def _shifted(self, cohort: Cohort, step: Any) -> Cohort:
        """Move the variable by `step` standard units.

        The column itself is replaced, because a variable with a bias but no error may be in terms
        of any form.
        """
        column = cohort.table.columns[self.name]
        values = column.values + step * cohort.table.scales([self.name])
        return self._holding(cohort, replace(column, values=values))

    def equations(self, cohort: Cohort) -> list[Equations]:
        return [] if self.system is None else [self.system.equations(self._key, cohort)]

    def perturbations(self, cohort: Cohort) -> Iterator[Perturbation]:
        if self.system is None:
            return
        name = self.name
        noise = cohort.noise
        size = len(self.system.targets)
        slope = self.values[-1]
        values = cohort.table.columns[name].values
        scale = cohort.table.scales([name])[0]

        def rates(rows: slice) -> dict[str, Array]:
            people = cohort.recorded(rows)
            is_measured = 1.0 if self.true is None else np.isnan(self.true[people])
            both = np.vstack([self.terms[:, people], values[rows]])
            return {self._key: both[:size] * is_measured / -(slope * scale)}

        yield Perturbation((name,), self._shifted, rates)
        if size == len(self.values) and name in noise.variables:
            position = noise.variables.index(name)
            for other in np.flatnonzero(noise.cov[position]).tolist():
                rate = -(1 + (other == position)) * noise.cov[position, other] / slope
                yield entry_perturbation(
                    noise, (position, other), {self._key: rate * np.eye(size)[:, -1:]}
                )

    def parameters(self) -> list[Named]:
        if self.system is None or self.to_user is None:
            return []
        return [
            Named(
                self._key, self.names, self.to_user @ self.values[: len(self.names)], self.to_user
            )
        ]

    def resampled(self, counts: Array) -> LinearBias:
        if self.system is None:
            return self
        estimated = self.system.solution(counts)
        values = np.append(estimated, self.values[len(estimated) :])
        if not values[-1] / self.base_slope > 0.1:
            raise NoSolutionError(f"The resampled bias slope of {self.name!r} is near 0.")
        return replace(self, values=values)

    def sparing(self, rows: Array, column: Column) -> LinearBias:
        """Leave the column as it is in these rows, where it holds true values."""
        return replace(self, true=np.where(rows, column.values, np.nan))

    def _with_slope(self, slope: float, column: Column, weights: Array) -> LinearBias:
        """Take another θ as known, and keep the variable's mean where it was."""
        values = replace(self, true=None).corrected(column).values
        mean = np.average(values, weights=np.broadcast_to(weights, len(values)))
        origin = self.origin + self.unit * mean * (self.values[-1] - slope)
        return replace(
            self,
            origin=origin,
            values=np.append(self.values[:-1], slope),
            system=None,
            description=f"slope {slope:.4g}, known",
        )

    @property
    def _key(self) -> str:
        return f"bias {self.name}"


def describe_bias(name: str, description: str) -> dict[str, str]:
    scale = "that of the true values, for coefficients, doses and plots"
    return {f"Bias of {name}": description, "Scale": scale}


def no_bias(name: str) -> LinearBias:
    return LinearBias(name, 0.0, 1.0, np.zeros((0, 1)), np.ones(1), 1.0)


def bias_steps(
    stated: StatedError, matched: Match | None, columns: Mapping[str, Column], row_index: RowIndex
) -> Iterator[LinearBias]:
    """Yield a step for each variable that has a bias, or that takes validated true values.

    The slots of each step's `system` still number the people of the readings. The caller moves them
    to sampling units.
    """
    if stated.use_true and (matched is None or np.isnan(matched.aligned[:, 1]).all()):
        raise CSModelsError(
            "use_true=True needs validated people among the analysed rows, and none was found. "
            "Give them the study's index labels, or leave it out for a separate pilot."
        )
    for j, name in enumerate(stated.names):
        bias = stated.biases.get(name)
        step = no_bias(name)
        if matched is None:
            if bias is not None:
                values = np.append(bias.coefficients, bias.slope)
                terms = np.ones((1, 1))
                if bias.by_row is not None:
                    terms = row_index.column(bias.by_row, "intercept").numbers("The column")[None]
                yield replace(step, terms=terms, values=values, base_slope=bias.slope)
            continue
        origin = matched.origins[j]
        unit = matched.scales[j]
        true = matched.aligned[j, 1]
        if bias is not None and bias.design is not None:
            is_true = matched.shares[j, 0] == 0
            in_reading_units = (columns[name].values - origin) / unit
            true = np.where(is_true, in_reading_units, true if stated.use_true else np.nan)
            terms = _terms(bias, columns, row_index)
            to_user = linalg.block_diag(bias.design.basis.to_user, 1)
            values = np.append(bias.coefficients, bias.slope)
            yield LinearBias(
                name,
                origin,
                unit,
                terms,
                values,
                bias.slope,
                true,
                bias.system,
                bias.names,
                to_user,
            )
        elif bias is not None:
            terms = unit * matched.shares[j, 1 : len(bias.names) + 1]
            values = np.append(bias.coefficients, 1)
            yield replace(
                step,
                terms=terms,
                values=values,
                system=bias.system,
                names=bias.names,
                to_user=np.eye(len(terms)),
            )
        elif stated.use_true:
            yield replace(step, true=origin + unit * true)


def _terms(bias: Bias, columns: Mapping[str, Column], row_index: RowIndex) -> Array:
    """Return the bias model's design in the analysed rows, by (term, row)."""
    assert bias.design is not None and bias.table is not None
    try:
        conformed = {
            name: fitted.conform(row_index.variable(name, columns, "bias"))
            for name, fitted in bias.table.columns.items()
        }
        return bias.design.matrix(bias.table, conformed, len(row_index.positions))
    except CSModelsError as error:
        raise CSModelsError(
            f"The validation data do not cover the study for bias={bias.design.formula!r}, so "
            f"merge the levels that they lack, or drop that term. {error}"
        ) from None
