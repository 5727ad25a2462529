"""Doses, read and checked once for all the fits that use them."""

from __future__ import annotations

import pandas as pd

from csmodels.estimation.analysis import Analysis
from csmodels.results.doses import dose_columns
from csmodels.results.tables import columns_of


class Grid:
    def __init__(self, analysis: Analysis, doses: pd.DataFrame) -> None:
        self.frame, self.labels = doses, columns_of(doses)
        self.columns = dose_columns(analysis, doses)
