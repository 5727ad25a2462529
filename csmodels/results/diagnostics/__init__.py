"""Checks of a fit that the user asks for."""

from csmodels.results.diagnostics.overview import Diagnostics

__all__ = ["Diagnostics"]
