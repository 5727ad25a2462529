import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from samples import confounded
from scipy import stats

import csmodels as csm

DATA = confounded()


def test_weights_and_propensity_residuals():
    results = csm.CSIPW("Y ~ A", DATA, propensity="A ~ L + V", me_cov={"A": 0.2}).fit()
    found, weights, theirs = (
        results.diagnostics(),
        results.ip_weights,
        smf.ols("A ~ L + V", DATA).fit(),
    )
    assert found.weights["effective sample size"] == pytest.approx(
        weights.sum() ** 2 / (weights**2).sum()
    )
    assert found.weights["median"] == pytest.approx(weights.median())
    expected = [
        theirs.fittedvalues,
        theirs.resid / theirs.resid.std(ddof=0),
        theirs.get_influence().hat_matrix_diag,
    ]
    assert_allclose(found.propensity_residuals["A"].T, expected)
    assert found.positivity.loc["A", "value"] == pytest.approx(
        (theirs.resid.var(ddof=0) - 0.2) / (DATA.A.var(ddof=0) - 0.2)
    )
    assert len(found.plot().axes) == 7
    assert found.plot(which="qq").axes[0].get_ylabel() == "Residual of A"
    assert "Positivity" in str(found.summary())


def test_balance_is_that_of_the_true_exposure():
    data = confounded(100_000, error=0.5)
    results = csm.CSIPW("Y ~ A", data, propensity="A ~ L + I(L^2) + V", me_cov={"A": 0.5}).fit()
    balance = results.diagnostics().balance.set_index("covariate")
    assert list(balance.index) == ["L", "V", "I(L ** 2)"]
    assert balance.loc["L", "before"] == pytest.approx(data.A_true.corr(data.L), abs=0.01)
    assert balance.loc["L", "before"] > data.A.corr(data.L) + 0.04
    assert balance["after"].abs().max() < 0.02


def test_influence_finds_an_outlier():
    data = DATA.assign(Y=DATA.Y + 30 * (DATA.index == 17)).set_axis(DATA.index + 1000)
    results = csm.CSGFormula("Y ~ A + L", data, me_cov={"A": 0.2}, groups="cluster").fit()
    influence = results.diagnostics().influence
    assert influence.index[0] == 1017
    assert influence["distance"].sum() == pytest.approx(3)


def test_goodness_of_fit_is_uniform_for_a_true_model():
    def pvalues(seed):
        data = confounded(500, seed, error=0.3)
        model = csm.CSGFormula(
            "count ~ A + L + V", data, me_cov={"A": 0.3}, family=sm.families.Poisson()
        )
        return model.fit().diagnostics().goodness_of_fit["pvalue"]

    for found in np.transpose([pvalues(seed) for seed in range(100)]):
        assert stats.kstest(found, "uniform").pvalue > 0.001


@pytest.mark.parametrize(
    ("column", "test"), [("L", "groups of predicted mean"), ("A_true", "next power of A")]
)
def test_goodness_of_fit_finds_curvature(column, test):
    data = confounded(2000)
    data["Y"] += 0.3 * data[column] ** 2
    results = csm.CSDR("Y ~ A * V + L", data, propensity="A ~ L + V", me_cov={"A": 0.2}).fit()
    assert results.diagnostics().goodness_of_fit.loc[test, "pvalue"] < 1e-4


def test_monte_carlo_error_is_the_spread_over_seeds():
    model = csm.CSDR("Y ~ A + L", DATA, propensity="A ~ L", me_cov={"A": 0.2})
    fits = [model.fit(method="monte-carlo", n_draws=20, rng=seed) for seed in range(150)]
    values = [[*r.params, r.dose_response(1).summary_frame()["mean"][0]] for r in fits]
    reported = [r.diagnostics(at=1).monte_carlo_error["mc_error"] ** 2 for r in fits[:15]]
    assert_allclose(np.sqrt(np.mean(reported, axis=0)), np.std(values, axis=0), rtol=0.25)
    assert model.fit().diagnostics().monte_carlo_error is None


@pytest.mark.parametrize("correction", ["corrected-score", "naive", "regression-calibration"])
def test_a_categorical_exposure(correction):
    model = csm.CSIPW("Y ~ g + A", DATA, propensity=["g ~ L", "A ~ L + g"], me_cov={"A": 0.2})
    found = model.fit(correction=correction).diagnostics()
    assert list(found.positivity.index) == ["g = a", "g = b", "g = c", "A"]
    assert found.balance["exposure"].tolist() == ["g[a]", "g[b]", "g[c]", "A"]
    assert ("take the" in str(found)) == (correction != "corrected-score")


def test_balance_is_judged_given_the_numerator():
    data = confounded(20_000).assign(V=lambda d: (d.L + d.V > 0.5) * 1)
    model = csm.CSIPW("Y ~ A + V", data, propensity="A ~ L * V", numerator="~ V", me_cov={"A": 0.2})
    balance = model.fit().diagnostics().balance.set_index("covariate")
    assert "V" not in balance.index
    assert balance.loc["L", "before"] > 0.15 and abs(balance.loc["L", "after"]) < 0.02


def test_balance_under_known_weights():
    def weights(rows):
        return np.exp((rows.A - 0.4 * rows.L - 0.2 * rows.V) ** 2 / 2 - rows.A**2 / 2)

    model = csm.CSIPW("Y ~ A", confounded(20_000), propensity=csm.KnownWeights(weights), me_cov=0.2)
    balance = model.fit().diagnostics().balance.set_index("covariate")
    assert_allclose(balance.loc["L", ["before", "after"]].tolist(), [0.4 / 1.17**0.5, 0], atol=0.03)
