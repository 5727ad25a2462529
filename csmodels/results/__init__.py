"""What fits and their methods return. Import these classes for type hints and ``isinstance``."""

from csmodels.results.curves import DoseResponse
from csmodels.results.diagnostics.overview import Diagnostics
from csmodels.results.diagnostics.readings import ErrorDiagnostics
from csmodels.results.pooling import PooledResults
from csmodels.results.prediction import Prediction
from csmodels.results.refits.comparison import Comparison
from csmodels.results.refits.sensitivity import Sensitivity
from csmodels.results.reports.ratio_table import RatioTable
from csmodels.results.results import CSResults

__all__ = [
    "CSResults",
    "Comparison",
    "Diagnostics",
    "DoseResponse",
    "ErrorDiagnostics",
    "PooledResults",
    "Prediction",
    "RatioTable",
    "Sensitivity",
]
