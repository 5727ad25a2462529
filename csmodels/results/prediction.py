"""The outcome model's mean for given rows."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from csmodels import arguments
from csmodels.core.arrays import Array, join, row_blocks
from csmodels.estimation.analysis import Analysis
from csmodels.formula.columns import Column, as_frame, series_named
from csmodels.formula.evaluate import single_column
from csmodels.formula.rows import require_finite_column, row_vector
from csmodels.formula.terms import variables_of


def fitted_predictor(analysis: Analysis, coefficients: Array) -> pd.Series:
    problem = analysis.problem.without_error()
    design = problem.expansion(problem.design)
    blocks = row_blocks(problem.n_rows, design.width)
    eta = join([coefficients @ design.at(problem.measured(rows), rows) for rows in blocks])
    return analysis.sample.labelled(eta if problem.offset is None else eta + problem.offset)


def new_predictor(analysis: Analysis, coefficients: Array, exog: Any, offset: Any) -> pd.Series:
    """Rows with a missing value give NaN, as in statsmodels."""
    is_labelled = isinstance(exog, Mapping | pd.Series)
    if is_labelled and not any(pd.api.types.is_list_like(value) for _, value in exog.items()):
        exog = {name: [value] for name, value in exog.items()}
    frame, table, design = as_frame(exog, "exog"), analysis.problem.table, analysis.problem.design
    names = [*table.variables(design.basis.atoms), *variables_of(analysis.offsets)]
    read = {name: Column.read(name, series_named(frame, name, "The formula")) for name in names}
    complete = np.flatnonzero(~np.any([column.missing for column in read.values()], axis=0))
    eta = np.full(len(frame), np.nan)
    for block in row_blocks(len(complete), design.basis.size):
        rows = complete[block]
        columns = {
            name: table.columns[name].conform(require_finite_column(column.take(rows)))
            for name, column in read.items()
        }
        eta[rows] = coefficients @ design.matrix(table, columns, len(rows))
        for factor in analysis.offsets:
            eta[rows] += single_column(factor, table.evaluator(columns))
    if offset is not None:
        offset = np.full(len(frame), offset) if arguments.is_number(offset) else offset
        given = Column.read("offset", row_vector(frame, offset, "offset"))
        require_finite_column(given.take(~given.missing))
        eta += given.numbers("The column")
    return pd.Series(eta, frame.index)
