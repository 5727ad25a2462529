"""Saving. Importing this gives the public classes their pickled form; see docs/saving.md."""

from csmodels.storage.codec import load

__all__ = ["load"]
