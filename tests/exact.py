"""Data whose moments are exact, so that a test can stand just either side of a threshold."""

import warnings

import numpy as np


def uncorrelated(count, n):
    """Rows of nearly normal values with mean 0, variance 1 and no correlation, to rounding."""
    draws = np.random.default_rng(0).normal(size=(count, n))
    return np.linalg.qr(np.vstack([np.ones(n), draws]).T)[0].T[1:] * np.sqrt(n)


def heard(function, *args, **options):
    """Call the function, and return the text of each of its warnings by code."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        function(*args, **options)
    return {getattr(w.message, "code", w.category.__name__): str(w.message) for w in caught}
