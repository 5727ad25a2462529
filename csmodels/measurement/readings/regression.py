"""The systematic part of an error: a linear bias, or shifts between visits."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from csmodels.core.arrays import Array
from csmodels.errors import CSModelsError, listing
from csmodels.formula.atoms import AtomTable
from csmodels.formula.builder import AtomBuilder
from csmodels.formula.design import Design, aliased, build_design
from csmodels.formula.scope import Scope
from csmodels.formula.terms import read_formula
from csmodels.frames.columns import Column, series_named
from csmodels.frames.selection import require_finite_column
from csmodels.measurement.linear_system import LinearSystem
from csmodels.measurement.readings.reference import Reference
from csmodels.parts.published import Use

# A slope under this many standard errors from 0 cannot be divided by.
LEAST_T = 3.0


@dataclass(frozen=True, eq=False)
class Bias:
    """A reading is `coefficients` · V + `slope` × the truth + classical error.

    V is `design` on the atoms of `table`. Without those it is 1 or `by_row` for a stated bias, and
    otherwise marks the visits after the first. `system`, whose slots are people, gives the
    coefficients and then, with a `design`, the slope. `names` label them.
    """

    coefficients: Array
    slope: float = 1.0
    names: tuple[str, ...] = ()
    system: LinearSystem | None = None
    design: Design | None = None
    table: AtomTable | None = None
    by_row: Any = None
    published: tuple[Use, ...] = ()

    @property
    def variables(self) -> list[str]:
        return [] if self.table is None else list(self.table.columns)

    def described(self) -> str:
        if self.design is not None:
            return f"slope {self.slope:.4g}, given {self.design.formula.strip()}"
        if self.system is not None:
            return f"later visits shifted by {', '.join(f'{v:.3g}' for v in self.coefficients)}"
        intercept = "by row" if self.by_row is not None else f"{self.coefficients[0]:.4g}"
        status = "as published" if self.published else "known"
        return f"intercept {intercept}, slope {self.slope:.4g}, {status}"


def slopes_of(biases: Mapping[str, Bias], names: Iterable[str]) -> Array:
    return np.array([biases[name].slope if name in biases else 1.0 for name in names])


def visit_shifts(name: str, columns: Sequence[str], values: Array, weights: Array) -> Bias:
    """Least squares within people, with the first visit as the reference."""
    people = np.flatnonzero(((~np.isnan(values)).sum(axis=0) > 1) & (weights > 0))
    taken = ~np.isnan(values[:, people])
    within = np.eye(len(values))[:, :, None] * taken - taken[:, None] * (taken / taken.sum(axis=0))
    targets = np.einsum("ijn,jn->in", within, np.nan_to_num(values[:, people]))
    system = LinearSystem(people, targets[1:] * weights[people], within[1:, 1:] * weights[people])
    if np.linalg.matrix_rank(system.products.sum(axis=2)) < len(values) - 1:
        raise CSModelsError(
            f"The shifts of {name!r} cannot be estimated, because some of the visits "
            f"{listing(columns)} share no person with the first. Leave those visits out."
        )
    names = tuple(f"shift: {name} ~ {column}" for column in columns[1:])
    return Bias(system.solution(), 1.0, names, system)


def linear_bias(
    name: str,
    text: Any,
    frame: pd.DataFrame,
    values: Array,
    weights: Array,
    mismeasured: Collection[str],
    reference: Reference | None,
) -> tuple[Bias, Array]:
    """Regress the measured value on the formula's terms and the true one; return residuals too.

    If a noisy `reference` stands for the true value, the regression is corrected for its error.
    """
    formula = read_formula(text, dict.fromkeys(frame.columns), "bias", mismeasured)
    if formula.left or formula.offsets or set(formula.term_variables) & set(mismeasured):
        raise CSModelsError(
            f"bias must be a right side of exact covariates, such as '~ sex + age' or '~ 1', not "
            f"{text!r}. The true value is always among its terms, so leave it out."
        )
    read = [Column.read(n, series_named(frame, n, "bias")) for n in formula.term_variables]
    people = np.flatnonzero(
        ~np.any([weights == 0, *np.isnan(values), *(c.missing for c in read)], axis=0)
    )
    columns = {c.name: require_finite_column(c.take(people)).without_unused_levels() for c in read}
    if len(people) < 4:
        raise CSModelsError(
            f"Only {len(people)} rows have both values of {name!r} and the terms of bias. Check "
            "the columns."
        )
    factors = (factor for term in formula.terms for factor in term)
    builder = AtomBuilder(columns, Scope.capture(factors, frame.columns, len(frame)), ())
    builder.evaluator.n_rows = len(people)
    design = build_design(formula, builder)
    measured, true = values[:, people]
    terms = design.matrix(builder.table, columns, len(people))
    if np.linalg.matrix_rank(terms) < len(terms):
        raise aliased(text, design.columns_along(np.linalg.eigh(terms @ terms.T)[1][:, 0]))
    partialled = np.array([measured, true])
    partialled -= np.linalg.lstsq(terms.T, partialled.T, rcond=None)[0].T @ terms
    residual_df = len(people) - len(terms) - 1
    sizes = np.linalg.norm(partialled, axis=1)
    correlation = (
        partialled[0] @ partialled[1] / sizes.prod()
        if np.all(sizes > 1e-9 * np.abs(values[:, people]).max(1))
        else 0.0
    )
    if not correlation**2 * residual_df > LEAST_T**2 * (1 - correlation**2) or residual_df < 2:
        raise CSModelsError(
            f"The bias slope of {name!r} cannot be told from 0: given {text!r}, its measured and "
            f"true values have a correlation of {correlation:.2f} in {len(people):,} rows. "
            "Dividing by it would give no usable exposure. Check the columns, or validate more "
            "people."
        )
    regressors = np.vstack([terms, true])
    weighted = regressors * weights[people]
    system = LinearSystem(people, weighted * measured, weighted[:, None] * regressors)
    published: tuple[Use, ...] = ()
    if reference is not None:
        system, published = reference.taken_from(system, weights)
    solution = system.solution()
    residuals = np.full(len(frame), np.nan)
    residuals[people] = measured - solution @ regressors
    if np.abs(residuals[people]).max() < 1e-11 * np.abs(measured).max():
        residuals[people] = 0.0  # Rounding must not make an exact variable a mismeasured one.
    names = tuple(f"bias: {name} ~ {column}" for column in (*design.names, "true value"))
    table = builder.table.without_rows()
    slope = float(solution[-1])
    return Bias(solution[:-1], slope, names, system, design, table, None, published), residuals
