"""Checking the arguments of ``fit``."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from csmodels import arguments
from csmodels.core.arrays import Array
from csmodels.core.nodes import MAX_NODES
from csmodels.errors import CSModelsError, listing
from csmodels.estimation.fit import CORRECTIONS, COV_TYPES, Options
from csmodels.formula.design import Design


def read_options(
    design: Design,
    *,
    cov_type: Any,
    method: Any,
    correction: Any,
    n_draws: Any,
    n_boot: Any,
    start_params: Any,
    maxiter: Any,
    tol: Any,
    rng: Any,
    n_jobs: Any,
    progress: Any,
) -> Options:
    arguments.choice("cov_type", cov_type, COV_TYPES)
    arguments.choice("method", method, ("quadrature", "monte-carlo"))
    arguments.choice("correction", correction, CORRECTIONS)
    if n_draws is not None and method != "monte-carlo" and correction != "simex":
        raise CSModelsError("n_draws needs method='monte-carlo' or correction='simex'.")
    if n_boot is not None and cov_type != "bootstrap":
        raise CSModelsError("n_boot needs cov_type='bootstrap'.")
    least = 2 if correction == "simex" else 1
    draws = Options.n_draws if n_draws is None else arguments.count("n_draws", n_draws, least)
    if draws > MAX_NODES:
        raise CSModelsError(
            f"n_draws is {draws:,}, and the limit is {MAX_NODES:,}. Quadrature, the default, "
            "gives what infinitely many draws would."
        )
    seed = arguments.seed(rng)
    return Options(
        cov_type=cov_type,
        method=method,
        correction=correction,
        n_draws=draws,
        n_boot=Options.n_boot if n_boot is None else arguments.count("n_boot", n_boot, 2),
        seed=seed,
        resample_seed=seed,
        start=None if start_params is None else _start(start_params, design),
        maxiter=arguments.count("maxiter", maxiter),
        tol=arguments.proportion("tol", tol),
        n_jobs=arguments.workers(n_jobs),
        progress=arguments.flag("progress", progress),
    )


def _start(start_params: Any, design: Design) -> Array:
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
