"""Doses, read and checked once for all the fits that use them."""

from __future__ import annotations

from collections.abc import Hashable

import pandas as pd

from csmodels.estimation.analysis import Analysis
from csmodels.estimation.problem import Problem
from csmodels.estimation.standardise import Doses
from csmodels.results.doses import dose_columns
from csmodels.results.tables import columns_of


class Grid:
    def __init__(self, analysis: Analysis, doses: pd.DataFrame) -> None:
        self.frame, self.labels = doses, columns_of(doses)
        self._columns = dose_columns(analysis, doses)
        self._designs: dict[Hashable, Doses] = {}

    def design(self, problem: Problem, points: int) -> Doses:
        key = problem.table, tuple(problem.mismeasured_confounders), points
        if key not in self._designs:
            self._designs[key] = Doses(problem, self._columns, points)
        return self._designs[key]
