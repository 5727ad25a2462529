"""Checking the arguments of ``fit``."""

from typing import Any

import numpy as np
import pandas as pd

from csmodels import arguments
from csmodels.core.arrays import Array
from csmodels.core.nodes import MAX_NODES
from csmodels.errors import CSModelsError, listing
from csmodels.fitting.correction import Correction
from csmodels.fitting.fit import Options
from csmodels.formula.design import Design


def read_draws(n_draws: Any, method: str, correction: Correction) -> int:
    if n_draws is None:
        return Options.n_draws
    if method != "monte-carlo" and not correction.least_draws:
        raise CSModelsError("n_draws needs method='monte-carlo' or correction='simex'.")
    draws = arguments.count("n_draws", n_draws, max(correction.least_draws, 1))
    if draws > MAX_NODES:
        raise CSModelsError(
            f"n_draws is {draws:,}, and the limit is {MAX_NODES:,}. Quadrature, the default, "
            "gives what infinitely many draws would."
        )
    return draws


def read_replicates(n_boot: Any, cov_type: str) -> int:
    if n_boot is not None and cov_type != "bootstrap":
        raise CSModelsError("n_boot needs cov_type='bootstrap'.")
    return Options.n_boot if n_boot is None else arguments.count("n_boot", n_boot, 2)


def read_start(start_params: Any, design: Design) -> Array:
    try:
        if isinstance(start_params, pd.Series | dict):
            start_params = pd.Series(start_params).reindex(design.names)
        values = np.asarray(start_params, dtype=float)
    except (TypeError, ValueError):
        values = np.zeros(0)
    if values.shape != (len(design.names),) or not np.isfinite(values).all():
        raise CSModelsError(
            f"start_params must give a finite number for each of the {len(design.names)} "
            f"coefficients: {listing(design.names, 12)}."
        )
    return np.asarray(design.basis.to_working @ values)
