"""The design of each simulation in the paper, in the form that the runner takes."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import csmodels as csm
from csmodels.datasets import Study1, Study2, Study3
from csmodels.simulation.estimates import CURVE_COLUMNS, QUANTITIES

ORACLE, NAIVE, CALIBRATION, SIMEX, CORRECTED = "Oracle", "Naive", "RC", "SIMEX", "CS"
PROPAGATED = "CS, propagated"
METHODS = (ORACLE, NAIVE, CALIBRATION, SIMEX, CORRECTED)
CORRECTIONS = {NAIVE: "naive", CALIBRATION: "regression-calibration", SIMEX: "simex"}
SANDWICH, BIAS_CORRECTED = "sandwich", "bias-corrected"

DOSES = np.linspace(-1, 2, 13)
CURVE = [f"η({dose:g})" for dose in DOSES]
MSM = ["γ0", "γ1", "γ2"]
RELIABILITIES = [0.5, 0.6, 0.7, 0.8, 0.9, 1.0]
REPLICATES = 5

ESTIMATORS = ("DR", "g-formula", "IPW")
BOTH_CORRECT = "PS and OR"
# For each choice of correct models in study 3, the propensity and outcome formulas.
SPECIFICATIONS = {
    BOTH_CORRECT: ("A ~ L1 + L2", "Y ~ A*L1 + A*L2"),
    "PS only": ("A ~ L1 + L2", "Y ~ A*L2"),
    "OR only": ("A ~ L2", "Y ~ A*L1 + A*L2"),
    "Neither": ("A ~ L2", "Y ~ A*L2"),
}


@dataclass(frozen=True)
class Sample:
    """A data set, its true error variances, and a pilot study if they are to be estimated."""

    data: pd.DataFrame
    me_cov: dict[str, float]
    pilot: pd.DataFrame | None = None


@dataclass(frozen=True)
class Analysis:
    """One of the five methods, applied to one model."""

    method: str
    model: Callable[..., Any]
    report: Callable[[Any], pd.DataFrame]

    def __call__(self, sample: Sample, rng: np.random.Generator) -> dict[str, pd.DataFrame]:
        data = sample.data
        me_cov: Any = sample.me_cov
        if self.method == ORACLE:
            data = data.assign(**{name: data[f"{name}_true"] for name in me_cov})
            me_cov = dict.fromkeys(me_cov, 0.0)
        elif sample.pilot is not None and self.method != NAIVE:
            columns = {name: [f"{name}_{j + 1}" for j in range(REPLICATES)] for name in me_cov}
            me_cov = csm.ErrorCovariance.from_replicates(
                sample.pilot, columns, propagate=self.method == PROPAGATED
            )
        options: dict[str, Any] = {"rng": rng} if self.method == SIMEX else {}
        correction = CORRECTIONS.get(self.method, "corrected-score")
        results = self.model(data, me_cov).fit(correction=correction, **options)
        tables = {SANDWICH: self.report(results)}
        # The paper reports no standard errors for its two comparators.
        if self.method not in (CALIBRATION, SIMEX):
            tables[BIAS_CORRECTED] = self.report(results.get_robustcov_results(BIAS_CORRECTED))
        return tables


@dataclass(frozen=True)
class Study:
    """The arguments of one run, and where the paper reports it."""

    title: str
    generate: Callable[..., Sample]
    analyses: Mapping[str, Analysis]
    scenarios: Mapping[str, list[Any]]
    truth: Mapping[str, float]
    published: str | None = None
    # For study 3, whose analyses are shared between rows: the labels of each row, and its analysis.
    layout: list[dict[str, str]] = field(default_factory=list)


def _study1_sample(n: int, rng: np.random.Generator) -> Sample:
    study = Study1()
    return Sample(study.sample(n, rng=rng), study.me_cov)


def _study2_sample(
    rng: np.random.Generator,
    n: int = 800,
    reliability: float | None = None,
    confounding: str | None = None,
    pilot_size: int | None = None,
    multiplicative: bool = False,
) -> Sample:
    study = Study2(
        reliability=reliability, near_positivity=confounding, multiplicative=multiplicative
    )
    pilot = study.pilot(pilot_size, replicates=REPLICATES, rng=rng) if pilot_size else None
    return Sample(study.sample(n, rng=rng), study.me_cov, pilot)


def _study3_sample(
    rng: np.random.Generator, n: int = 2000, subcohort: float | None = None
) -> Sample:
    study = Study3(subcohort=subcohort)
    return Sample(study.sample(n, rng=rng), study.me_cov)


def _study1_model(data: pd.DataFrame, me_cov: Any) -> Any:
    return csm.CSGFormula.from_formula("Y ~ A + I(A**2) + I(A**3) + L", data, me_cov=me_cov)


def _study2_model(data: pd.DataFrame, me_cov: Any) -> Any:
    propensity = ["A1 ~ L + I(L**2)", "A2 ~ L + I(L**2)"]
    return csm.CSIPW.from_formula("Y ~ A1 + A2", data, propensity=propensity, me_cov=me_cov)


def _study3_model(estimator: str, correct: str, data: pd.DataFrame, me_cov: Any) -> Any:
    propensity, outcome = SPECIFICATIONS[correct]
    options = {"me_cov": me_cov}
    if "sampled" in data:
        options["weights"] = csm.two_phase_weights(data, sampled="sampled", strata="Y")
    if estimator == "g-formula":
        return csm.CSGFormula.from_formula(outcome, data, **options)
    if estimator == "IPW":
        return csm.CSIPW.from_formula("Y ~ A", data, propensity=propensity, **options)
    return csm.CSDR.from_formula(outcome, data, propensity=propensity, **options)


def _labelled(columns: Any, estimands: list[str]) -> pd.DataFrame:
    return pd.DataFrame(columns, estimands, QUANTITIES)


def _curve(results: Any) -> pd.DataFrame:
    curve = results.dose_response(at={"A": DOSES}).summary_frame()
    return _labelled(curve[CURVE_COLUMNS].to_numpy(), CURVE)


def _coefficients(results: Any) -> pd.DataFrame:
    return _labelled(np.column_stack([results.params, results.bse, results.conf_int()]), MSM)


def _slope(results: Any) -> pd.DataFrame:
    # Every model here is linear in A, so this equals the paper's η(1) − η(0). A dose of 1 is far
    # outside the data, and the warning for that would hide the count of all others.
    step = results.contrast({"A": 0.25}, {"A": 0})
    return _labelled(step[QUANTITIES].to_numpy() / 0.25, ["γ1"])


def _study1() -> Study:
    return Study(
        "Study 1: the g-formula",
        _study1_sample,
        {method: Analysis(method, _study1_model, _curve) for method in METHODS},
        {"n": [400, 800, 8000]},
        dict(zip(CURVE, Study1().dose_response({"A": DOSES}), strict=True)),
        "Web Table 1",
    )


def _like_study2(
    title: str,
    methods: tuple[str, ...],
    scenarios: Mapping[str, list[Any]],
    published: str | None = None,
    **fixed: Any,
) -> Study:
    return Study(
        title,
        partial(_study2_sample, **fixed),
        {method: Analysis(method, _study2_model, _coefficients) for method in methods},
        scenarios,
        dict(zip(MSM, Study2().msm_params, strict=True)),
        published,
    )


def _study3() -> Study:
    analyses: dict[str, Analysis] = {}
    names: dict[tuple[str, ...], str] = {}
    layout = []
    rows = [(correct, CORRECTED) for correct in SPECIFICATIONS]
    rows += [(BOTH_CORRECT, method) for method in METHODS if method != CORRECTED]
    for correct, method in rows:
        propensity, outcome = SPECIFICATIONS[correct]
        for estimator in ESTIMATORS:
            # The g-formula and IPW each use one of the two models, so their fits recur.
            used = {"DR": (propensity, outcome), "g-formula": (outcome,), "IPW": (propensity,)}
            label = f"{method} {estimator}"
            name = names.setdefault((label, *used[estimator]), f"{label}, {correct}")
            model = partial(_study3_model, estimator, correct)
            analyses.setdefault(name, Analysis(method, model, _slope))
            layout.append({"correct": correct, "method": label, "analysis": name})
    return Study(
        "Study 3: double robustness",
        _study3_sample,
        analyses,
        {"n": [400, 2000]},
        {"γ1": Study3().msm_params["A"]},
        "Table 1",
        layout,
    )


def _two_phase() -> Study:
    model = partial(_study3_model, "DR", BOTH_CORRECT)
    return Study(
        "Two-phase sampling",
        _study3_sample,
        {method: Analysis(method, model, _slope) for method in (ORACLE, NAIVE, CORRECTED)},
        {"subcohort": [0.05, 0.1, 0.25, 0.5, 1.0]},
        {"γ1": Study3().msm_params["A"]},
        "Web Table 4",
    )


STUDIES = {
    "study1": _study1(),
    "study2": _like_study2("Study 2: IPW", METHODS, {"n": [400, 800, 8000]}, "Web Table 2"),
    "study3": _study3(),
    "reliability": _like_study2(
        "Varying reliability", (NAIVE, CORRECTED), {"reliability": RELIABILITIES}
    ),
    "estimated-covariance": _like_study2(
        "Estimated error covariance", (CORRECTED, PROPAGATED), {"pilot_size": [10, 20, 30, 50, 100]}
    ),
    "near-positivity": _like_study2(
        "Near-violation of positivity",
        (ORACLE, NAIVE, CORRECTED),
        {"confounding": ["linear", "quadratic"], "n": [800, 8000]},
        "Web Table 3",
    ),
    "multiplicative": _like_study2(
        "Multiplicative error",
        (NAIVE, CORRECTED),
        {"reliability": RELIABILITIES},
        multiplicative=True,
        pilot_size=100,
    ),
    "two-phase": _two_phase(),
}
