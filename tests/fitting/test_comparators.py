import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from samples import confounded

import csmodels as csm

DATA = confounded(1000)
MODEL = csm.CSGFormula("Y ~ A + L", DATA, me_cov={"A": 0.2})


def test_naive_ignores_the_error():
    results, theirs = MODEL.fit(correction="naive"), smf.ols("Y ~ A + L", DATA).fit(cov_type="HC0")
    assert_allclose([results.params, results.bse], [theirs.params, theirs.bse])


def test_calibration_against_the_textbook_formula():
    cov = DATA[["A", "L"]].cov().to_numpy()
    centred = DATA[["A", "L"]] - DATA[["A", "L"]].mean()
    calibrated = DATA.A.mean() + centred @ np.linalg.solve(cov, cov[0] - [0.2, 0])
    theirs = smf.ols("Y ~ A + L", DATA.assign(A=calibrated)).fit()
    assert_allclose(MODEL.fit(correction="regression-calibration").params, theirs.params)


def test_simex_against_a_plain_loop():
    rng, x, lambdas = (
        np.random.default_rng(0),
        np.c_[np.ones(1000), DATA.A, DATA.L],
        [0, 0.5, 1, 1.5, 2],
    )
    slopes, influences = [], []
    for multiple in lambdas:
        found = []
        for _ in range(400):
            noisy = x + np.outer(rng.normal(0, np.sqrt(0.2 * multiple), 1000), [0, 1, 0])
            inverse = np.linalg.solve(noisy.T @ noisy, noisy.T)
            beta = inverse @ DATA.Y.to_numpy()
            found.append([beta[1], *inverse[1] * (DATA.Y.to_numpy() - noisy @ beta)])
        slopes.append(np.mean(found, axis=0)[0])
        influences.append(np.mean(found, axis=0)[1:])
    slope, influence = (
        np.array([1, -1, 1]) @ np.polyfit(lambdas, values, 2) for values in (slopes, influences)
    )
    results, se = MODEL.fit(correction="simex", n_draws=400, rng=1), np.linalg.norm(influence)
    assert results.params["A"] == pytest.approx(slope, abs=0.2 * se)
    assert results.bse["A"] == pytest.approx(se, rel=0.02)
    assert results.contrast(1, 0)["std_err"][0] == pytest.approx(results.bse["A"])


def test_simex_carries_the_uncertainty_of_an_estimated_error():
    errors = np.random.default_rng(2).normal(0, 0.45, 10)
    estimated = csm.ErrorCovariance.from_validation(
        pd.DataFrame({"a": errors, "b": 0.0}), {"A": ("a", "b")}
    )
    variance = estimated.cov.iloc[0, 0]

    def fit(me_cov):
        return csm.CSGFormula("Y ~ A + L", DATA, me_cov=me_cov).fit(
            correction="simex", n_draws=20, rng=0
        )

    slope = (
        fit({"A": variance + 1e-3}).params["A"] - fit({"A": variance - 1e-3}).params["A"]
    ) / 2e-3
    expected = fit({"A": variance}).bse["A"] ** 2 + slope**2 * np.var(errors**2) / 10
    assert fit(estimated).bse["A"] ** 2 == pytest.approx(expected, rel=1e-3)


def test_compare_holds_the_four_fits():
    comparison = MODEL.fit().compare({"A": [0, 1]}, n_draws=5, rng=4)
    table = comparison.summary_frame().set_index(["correction", "term"])
    for correction in ("naive", "regression-calibration", "simex", "corrected-score"):
        alone = MODEL.fit(
            correction=correction, rng=4, n_draws=5 if correction == "simex" else None
        )
        assert_allclose(table.loc[correction, ["estimate", "std_err"]].T, [alone.params, alone.bse])
    assert_allclose(comparison.contrast(1, 0)["estimate"], table.xs("A", level="term")["estimate"])
    assert len(comparison.curve_frame()) == 8
    assert len(comparison.plot().axes[0].get_legend().get_texts()) == 4
    assert "Regression calibration" in str(comparison)
