"""Causal dose-response curves for exposures that are confounded and measured with error."""

__version__ = "0.1.0"

from csmodels import datasets, simulation
from csmodels.errors import CSModelsError, CSModelsWarning
from csmodels.estimation.error_covariance import ErrorCovariance
from csmodels.estimation.known_weights import KnownWeights
from csmodels.estimation.two_phase import two_phase_weights
from csmodels.models.estimators import CSDR, CSIPW, CSGFormula
from csmodels.results.pooling import pool

__all__ = [
    "CSDR",
    "CSIPW",
    "CSGFormula",
    "CSModelsError",
    "CSModelsWarning",
    "ErrorCovariance",
    "KnownWeights",
    "datasets",
    "pool",
    "simulation",
    "two_phase_weights",
]
