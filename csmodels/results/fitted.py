"""The path by which 0.1 named `CSResults`."""

from csmodels.results.results import CSResults

__all__ = ["CSResults"]
