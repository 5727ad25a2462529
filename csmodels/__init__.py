"""Causal dose-response curves for exposures that are confounded and measured with error."""

from csmodels.errors import CSModelsError, CSModelsWarning

__version__ = "0.1.0"

__all__ = ["CSModelsError", "CSModelsWarning"]
