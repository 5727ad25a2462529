"""Biased instruments, validated rows, shifts between visits, and replicates in long form."""

import pickle

import brute_force
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from samples import ESTIMATORS, READINGS, fit, with_readings

import csmodels as csm

Error, COLUMNS = csm.ErrorCovariance, {"A": ("A", "gold")}


def flattened(n=1200, seed=0):
    data = with_readings(n, seed, sd=0.4)
    return data.assign(A=3 + 0.6 * data.r1 + 0.5 * data.V)


DATA = flattened()


@pytest.mark.parametrize("use_true", [False, True])
@pytest.mark.parametrize("cov_type", ["sandwich", "jackknife"])
def test_against_brute_force(cov_type, use_true):
    data = flattened(240)
    a, v, y, known = data.A.to_numpy(), data.V, data["count"], data.gold.notna()
    true, covariate = data.gold.fillna(0), data.L

    def equations(theta):
        g0, g1, slope, variance, b0, b1, b2, b3, mean = theta
        residual = known * (a - g0 - g1 * v - slope * true)
        centre = np.where(known & use_true, true, (a - g0 - g1 * v) / slope)
        error = (variance / slope**2 * ~(known & use_true)).to_numpy()[:, None, None]

        def score(at):
            r = y - np.exp(b0 + b1 * at + b2 * covariate + b3 * at * v)
            return r, r * at, r * covariate, r * at * v

        bias = residual, residual * v, residual * true, residual**2 - known * variance
        curve = np.exp(b0 + b1 + b2 * covariate + b3 * v) - mean
        return np.vstack([*bias, brute_force.corrected(score, centre[None], error), curve])

    theta, influences = brute_force.solve(equations, [3, 0.5, 0.6, 0.06, 0, 0.2, 0.2, 0, 1])
    error = Error.from_validation(data, COLUMNS, bias="~ V", use_true=use_true)
    model = csm.CSGFormula("count ~ A + L + A:V", data, me_cov=error, family=sm.families.Poisson())
    results = model.fit(cov_type=cov_type)
    curve, order = results.dose_response([1]).summary_frame(), ["Intercept", "A", "L", "A:V"]
    found = [*results.nuisance_params, *results.params[order], *curve["mean"]]
    assert_allclose(found, np.delete(theta, 3), rtol=1e-6)
    found = [*results.nuisance_bse, *results.bse[order], *curve["mean_se"]]
    # The jackknife leaves out the variance's terms in the regression, which sum to 0.
    expected = np.delete(np.linalg.norm(influences[cov_type], axis=1), 3)
    assert_allclose(found, expected, rtol=1e-6 if cov_type == "sandwich" else 5e-3)


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize("terms", ["A", "center(A)"])
def test_a_stated_bias_is_a_change_of_scale(estimator, terms):
    data = DATA.assign(A=DATA.r1)
    plain = fit(estimator, data, {"A": 0.16}, terms)
    same = fit(estimator, data, Error({"A": 0.16}, slope=1), terms)
    stated = Error({"A": 0.16 * 25}, intercept=100, slope=-5)
    moved = fit(estimator, data.assign(A=100 - 5 * data.A), stated, terms)
    for found in (same, moved):
        assert_allclose([found.params, found.bse], [plain.params, plain.bse], rtol=1e-9)
        assert_allclose(
            found.dose_response().summary_frame(), plain.dose_response().summary_frame()
        )
        assert_allclose(found.predict(), plain.predict())
    assert "that of the true values" in str(moved.summary())


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize("correction", ["corrected-score", "regression-calibration"])
def test_a_bootstrap_resamples_a_pilot(estimator, correction):
    error = Error.from_validation(flattened(240, seed=1), COLUMNS, bias="~ V")
    results = fit(estimator, DATA.drop(columns="gold"), error, correction=correction)
    drawn = results.get_robustcov_results("bootstrap", n_boot=200, rng=0, progress=False)
    assert_allclose(drawn.bse["A"], results.bse["A"], rtol=0.25)
    assert_allclose(drawn.nuisance_bse[:3], results.nuisance_bse[:3], rtol=0.25)


def test_true_values_need_no_bias():
    data = DATA.assign(A=DATA.r1)
    used = fit(csm.CSDR, data, Error.from_validation(data, COLUMNS, use_true=True))
    mixed = data.assign(A=data.gold.fillna(data.A))
    by_hand = fit(csm.CSDR, mixed, Error.from_validation(mixed, {"A": ("r1", "gold")}))
    assert_allclose([used.params, used.bse], [by_hand.params, by_hand.bse], rtol=1e-7)


def test_a_centred_column_has_the_same_bias():
    error = Error.from_validation(DATA, COLUMNS, bias="~ V")
    plain, moved = (fit(csm.CSIPW, data, error) for data in (DATA, DATA.assign(A=DATA.A * 10 - 7)))
    assert_allclose([moved.params, moved.bse], [plain.params, plain.bse], rtol=1e-7)


def test_sensitivity_to_the_slope():
    results = fit(csm.CSGFormula, DATA, {"A": 0.05})
    table = results.sensitivity(slope=[1, 0.5], at=[3, 4]).contrast()
    assert_allclose(table["estimate"], results.params["A"] * table["slope"])
    listed = results.sensitivity(me_cov=[Error({"A": 0.05}, slope=s) for s in (1, 0.5)], at=[4, 5])
    assert_allclose(listed.contrast()[["slope", "estimate"]], table[["slope", "estimate"]])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Error({"A": 1}, slope=0.001), "near 0"),
        (lambda: Error({"A": 1, "L": 1}, slope=0.5), "must map"),
        (lambda: Error.from_validation(DATA.assign(A=DATA.w), COLUMNS, bias="~ 1"), "told from 0"),
        (lambda: Error.from_validation(DATA, COLUMNS, bias="~ gold"), "exact covariates"),
        (
            lambda: Error.from_validation(DATA[DATA.g != "c"], COLUMNS, bias="~ V + g"),
            "no level 'c'",
        ),
        (
            lambda: Error.from_validation(flattened(99, 1), COLUMNS, bias="~ V", use_true=True),
            "pilot",
        ),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(csm.CSModelsError, match=message):
        csm.CSGFormula("Y ~ A", DATA, me_cov=make())


def ragged():
    data = with_readings(600, sd=0.5).assign(person=lambda d: [f"p{j}" for j in d.index])
    data[["r2", "r3"]] = data[["r2", "r3"]].mask(np.random.default_rng(0).random((600, 2)) < 0.3)
    return data


def test_long_data_give_what_wide_data_do():
    data = ragged().assign(A=lambda d: d[READINGS].mean(axis=1))
    long = data.melt("person", READINGS, "visit", "reading").dropna().sample(frac=1, random_state=0)
    wide = fit(csm.CSDR, data, Error.from_replicates(data, {"A": READINGS}))
    for options in ({}, {"visit": "visit"}):
        error = Error.from_replicates(long, {"A": "reading"}, id="person", **options)
        found = fit(csm.CSDR, data.drop(columns=READINGS), error)
        assert_allclose([found.params, found.bse], [wide.params, wide.bse], rtol=1e-8)


def test_shifts_are_those_of_a_two_way_analysis_of_variance():
    data = ragged()
    moved = data.assign(r2=data.r2 + 1, r3=data.r3 - 2)
    found = []
    for frame in (data, moved):
        error = Error.from_replicates(frame, {"A": READINGS}, shift=True)
        found.append(fit(csm.CSIPW, frame.assign(A=frame[READINGS].mean(axis=1)), error))
    two_way = smf.ols("value ~ variable + person", moved.melt("person", READINGS)).fit()
    assert_allclose(error.cov, two_way.scale)
    assert_allclose(found[1].nuisance_params[:2], two_way.params[1:3])
    assert_allclose([found[0].params, found[0].bse], [found[1].params, found[1].bse], rtol=1e-7)


def test_diagnostics_of_the_readings():
    data = with_readings(3000, sd=0.5)
    found = Error.from_replicates(data, {"A": READINGS}).diagnostics()
    variance, reliability = (row for _, row in found.estimates.iterrows())
    assert variance["std_err"] == pytest.approx(0.25 * np.sqrt(2 / 6000), rel=0.1)
    assert (
        reliability["ci_lower"]
        < data.A_true.var() / (data.A_true.var() + 0.25)
        < reliability["ci_upper"]
    )
    assert found.checks["pvalue"].min() > 0.001
    assert len(found.plot().axes) == 3
    biased = Error.from_validation(DATA, COLUMNS, bias="~ V").diagnostics()
    expected = smf.ols("A ~ gold + V", DATA).fit(cov_type="HC0")
    assert_allclose(biased.estimates.iloc[0, :2], [expected.params["gold"], expected.bse["gold"]])
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(biased)).checks, biased.checks)
