"""Causal dose-response curves for exposures that are confounded and measured with error."""

import importlib
from types import ModuleType

from csmodels import datasets, storage  # noqa: F401
from csmodels.errors import CSModelsError, CSModelsWarning
from csmodels.frames.two_phase import two_phase_weights
from csmodels.measurement.misclassification import Misclassification
from csmodels.models.equations import CSEquations
from csmodels.models.error_covariance import ErrorCovariance
from csmodels.models.estimators import CSDR, CSIPW, CSGFormula
from csmodels.models.latent import Latent
from csmodels.parts.published import Published
from csmodels.results.pooling import pool
from csmodels.weights.balance import Balance
from csmodels.weights.known import KnownWeights

__version__ = "0.2.0"

__all__ = [
    "CSDR",
    "CSIPW",
    "Balance",
    "CSEquations",
    "CSGFormula",
    "CSModelsError",
    "CSModelsWarning",
    "ErrorCovariance",
    "KnownWeights",
    "Latent",
    "Misclassification",
    "Published",
    "datasets",
    "pool",
    "simulation",
    "two_phase_weights",
]


def __getattr__(name: str) -> ModuleType:
    """The simulation runner is loaded when it is first used."""
    if name != "simulation":
        raise AttributeError(f"module 'csmodels' has no attribute {name!r}")
    return importlib.import_module("csmodels.simulation")
