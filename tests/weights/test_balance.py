import pickle
import re
import warnings

import brute_force
import numpy as np
import pytest
from numpy.testing import assert_allclose
from samples import confounded

import csmodels as csm
from csmodels import Balance

DATA = confounded(500).assign(T=lambda d: d.event, B=lambda d: 0.3 * d.L + np.sin(d.index))


def weighted_correlation(a, b, weights):
    cov = np.cov(a, b, aweights=weights)
    return cov[0, 1] / np.sqrt(cov[0, 0] * cov[1, 1])


@pytest.mark.parametrize("degree", [1, 2])
def test_without_error_the_moments_balance(degree):
    balance = (
        Balance("A + B + g ~ L + I(L^2) + V", degree) if degree == 1 else Balance("A ~ L + V", 2)
    )
    model = csm.CSIPW(
        "Y ~ A + B + g" if degree == 1 else "Y ~ A",
        DATA,
        propensity=balance,
        me_cov={"A": 0},
        weights="w",
    )
    weights = model.fit().ip_weights * DATA.w
    exposures = (
        [DATA.A, DATA.B, DATA.g == "b", DATA.g == "c"] if degree == 1 else [DATA.A, DATA.A**2]
    )
    covariates = [DATA.L, DATA.V, DATA.L**2][: 4 - degree]
    for values in (
        *exposures,
        *covariates,
        DATA.A**2,
        *[DATA.A * e for e in exposures[: 4 * (degree == 1)]],
    ):
        assert np.average(values, weights=weights) == pytest.approx(
            np.average(values, weights=DATA.w), abs=1e-8
        )
    assert (
        max(abs(weighted_correlation(a, z, weights)) for a in exposures for z in covariates) < 1e-8
    )


def test_a_binary_exposure_gives_each_arm_the_samples_means():
    weights = csm.CSIPW("Y ~ T", DATA, propensity=Balance("T ~ L + g"), me_cov={}).fit().ip_weights
    for _, arm in DATA.groupby("T"):
        assert np.average(arm.L, weights=weights[arm.index]) == pytest.approx(
            DATA.L.mean(), abs=1e-9
        )


def test_a_numerator_balances_within_its_levels():
    model = csm.CSIPW(
        "Y ~ A * V", DATA, propensity=Balance("A ~ L + V"), numerator="~ V", me_cov={"A": 0}
    )
    weights = model.fit().ip_weights
    for _, level in DATA.groupby("V"):
        assert abs(weighted_correlation(level.A, level.L, weights[level.index])) < 1e-8
        assert np.average(level.A, weights=weights[level.index]) == pytest.approx(level.A.mean())


@pytest.mark.parametrize("degree", [1, 2])
def test_against_brute_force_with_an_estimated_error(degree):
    data = confounded(250, error=0.1)
    data["again"] = data.A_true + 0.45 * np.sin(data.index)
    a, y, z, s = (data[name].to_numpy() for name in ("A", "Y", "L", "w"))

    def equations(theta):
        variance, mean, square, b0, b1, *rates = theta

        def scores(at):
            g = np.array([1 + 0 * at, at, at**2, z + 0 * at, at * z, at**2 * z][: len(rates)])
            w = np.exp(rates @ g)
            return *(w * g), w * (y - b0 - b1 * at), w * (y - b0 - b1 * at) * at

        found = brute_force.corrected(scores, a[None], np.array([[variance]]), 30)
        found[:-2] -= np.array(
            [f * own for own in (z**0, z) for f in (1, mean, square)][: len(rates)]
        )
        moments = np.array([a - mean, a**2 - variance - square])
        return np.vstack([(a - data.again) ** 2 / 2 - variance, s * moments, s * found])

    theta, influences = brute_force.solve(equations, [0.1, 0, 1, 1, 0.5, *np.zeros(4 + degree)])
    error = csm.ErrorCovariance.from_replicates(data, {"A": ["A", "again"]})
    model = csm.CSIPW("Y ~ A", data, propensity=Balance("A ~ L", degree), me_cov=error, weights="w")
    for cov_type in ("sandwich", "jackknife"):
        results = model.fit(cov_type=cov_type)
        assert_allclose(results.params, theta[3:5], rtol=1e-7)
        assert_allclose(results.bse, np.linalg.norm(influences[cov_type][3:5], axis=1), rtol=1e-6)


def test_units_change_nothing():
    def slope(data, unit):
        model = csm.CSIPW(
            "Y ~ A", data, propensity=Balance("A ~ L + I(L^2)", 2), me_cov={"A": 0.1 * unit**2}
        )
        return model.fit().conf_int().loc["A"] * unit

    assert_allclose(
        slope(DATA.assign(A=1e6 + 1e4 * DATA.A, L=2000 + DATA.L / 100), 1e4),
        slope(DATA, 1),
        rtol=1e-6,
    )


def test_errors_in_a_covariate_and_in_a_category():
    data, rng = confounded(30_000), np.random.default_rng(1)
    data = data.assign(L=rng.normal(data.L, 0.4), V=data.V ^ (rng.random(len(data)) < 0.1))
    errors = {
        "me_cov": {"A": 0.2, "L": 0.16},
        "misclassified": {"V": csm.Misclassification(sensitivity=0.9, specificity=0.9)},
    }
    model = csm.CSIPW("Y ~ A", data, propensity=Balance("A ~ L + V"), exposures="A", **errors)
    results = pickle.loads(pickle.dumps(model)).fit()
    assert abs(results.params["A"] - 0.5) < 3 * results.bse["A"] < 0.03
    assert results.diagnostics().balance["after"].abs().max() < 1e-8


def test_the_table_of_squares():
    results = csm.CSIPW("Y ~ A", DATA, propensity="A ~ L + V", me_cov={"A": 0}).fit()
    weights, table = results.ip_weights, results.diagnostics().square_balance.set_index("covariate")
    expected = [
        weighted_correlation((DATA.A - np.average(DATA.A, weights=w)) ** 2, DATA.L, w)
        for w in (None, weights)
    ]
    assert_allclose(table.loc["L", ["before", "after"]].tolist(), expected)


@pytest.mark.parametrize(
    ("formula", "balance", "changes", "message"),
    [
        ("Y ~ A + I(A^2)", "A ~ L", {}, "curved .*degree=2"),
        (
            "Y ~ A",
            "A ~ L",
            {"A": lambda d: d.A * np.exp(0.3 * d.L)},
            "square of 'A' related to 'L'.*degree=2",
        ),
        ("Y ~ A + W", "A ~ L", {"W": lambda d: d.L + d.A + d.w}, "Add 'W' to the Balance formula"),
    ],
)
@pytest.mark.filterwarnings("ignore:The inverse probability weights are extreme")
def test_warnings(formula, balance, changes, message):
    data = confounded(4000).assign(**changes)
    with pytest.warns(csm.CSModelsWarning, match=message):
        csm.CSIPW(formula, data, propensity=Balance(balance), me_cov={"A": 0.1}).fit()


@pytest.mark.parametrize(
    ("make", "changes", "message"),
    [
        (lambda: Balance("T ~ V + L"), {"T": DATA.L > 0}, "terms '.*L.*' resist"),
        (lambda: Balance("T ~ g + L"), {"T": DATA["T"] * (DATA.g != "c")}, "terms '.*g.*' resist"),
        (lambda: Balance("T ~ L + M"), {"M": 2 * DATA.L}, "aliased"),
        (lambda: Balance("T ~ L", degree=3), {}, "1 or 2"),
        (lambda: [Balance("T ~ L")], {}, "Balance cannot be one of a list"),
    ],
)
def test_refusals(make, changes, message):
    with pytest.raises(csm.CSModelsError, match=message):
        csm.CSIPW("Y ~ T", DATA.assign(**changes), propensity=make(), me_cov={}).fit()


def test_a_failure_says_how_much_error_the_weights_would_bear():
    rng, n = np.random.default_rng(0), 2000
    data = confounded(n).assign(A=lambda d: d.L + rng.gamma(1, 0.7, n))

    def fit(error, formula="A ~ L"):
        return csm.CSIPW("Y ~ A", data, propensity=csm.Balance(formula), me_cov=error).fit()

    with pytest.raises(csm.CSModelsError, match="obstacle is the error") as refusal:
        fit(0.4)
    percent, reliability = re.search(
        r"(\d+)% of .* reliability of (0.\d+)", str(refusal.value)
    ).groups()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", csm.CSModelsWarning)
        assert fit(0.4 * int(percent) / 100).nobs == n
        assert fit(csm.ErrorCovariance.from_reliability({"A": float(reliability)})).nobs == n
    with pytest.raises(csm.CSModelsError, match="obstacle is the error"):
        fit(0.4 * (int(percent) + 1) / 100)


def test_a_failure_without_error_blames_the_overlap():
    data = confounded(500).assign(A=lambda d: d.w + 3 * d.V)
    with pytest.raises(csm.CSModelsError, match=r"too little overlap.*even with no error"):
        csm.CSIPW("Y ~ A", data, propensity=csm.Balance("A ~ V"), me_cov=0.01).fit()
