"""With no error, the estimators are statsmodels' own, and the results act like its results."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal
from samples import confounded
from scipy import stats
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.iolib.summary2 import summary_col

import csmodels as csm

families, links = sm.families, sm.families.links
DATA = confounded()
FORMULA = "Y ~ A * g + I(A**2) + L"


@pytest.fixture(scope="module")
def pair():
    ours = csm.CSGFormula.from_formula(FORMULA, DATA, me_cov={"A": 0}).fit()
    return ours, smf.ols(FORMULA, DATA).fit(cov_type="HC0")


def test_ols(pair):
    ours, theirs = pair
    assert isinstance(ours, LikelihoodModelResults)
    for name in ("params", "bse", "tvalues", "pvalues", "fittedvalues"):
        assert_series_equal(getattr(ours, name), getattr(theirs, name), rtol=1e-8)
    assert_frame_equal(ours.conf_int(0.1), theirs.conf_int(0.1), rtol=1e-8)
    assert_frame_equal(ours.cov_params(), theirs.cov_params(), rtol=1e-8)
    assert (ours.nobs, ours.df_model, ours.df_resid) == (300, theirs.df_model, theirs.df_resid)


@pytest.mark.parametrize(
    ("outcome", "family", "same_score"),
    [
        ("count", families.Poisson(), None),
        ("positive", families.Gamma(links.Log()), None),
        ("positive", families.Gaussian(links.Log()), None),
        ("event", families.Binomial(), None),
        ("event", families.Binomial(links.Log()), families.Poisson()),
        ("count", families.NegativeBinomial(alpha=1), families.Poisson()),
        ("event", families.Binomial(links.Identity()), families.Gaussian()),
        ("event", families.Binomial(links.Probit()), families.Gaussian(links.Probit(), False)),
        ("event", families.Gaussian(links.Logit(), False), None),
    ],
)
@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.DomainWarning")
def test_glm(outcome, family, same_score):
    formula, offset = f"{outcome} ~ A * V + L", DATA.w / 10
    ours = csm.CSGFormula(formula, DATA, me_cov={"A": 0}, family=family, offset=offset).fit()
    model = smf.glm(formula, DATA, family=same_score or family, offset=offset)
    theirs = model.fit(cov_type="HC0", start_params=np.zeros(5), tol=1e-14, tol_criterion="params")
    assert_series_equal(ours.params, theirs.params, rtol=1e-7)
    assert_series_equal(ours.bse, theirs.bse, rtol=1e-6)
    assert ("working score" in str(ours.summary())) == (same_score is not None)


def test_jackknife_is_hc3_with_satterthwaite_intervals():
    ours = csm.CSGFormula(FORMULA, DATA, me_cov={"A": 0}).fit(cov_type="jackknife")
    theirs = smf.ols(FORMULA, DATA).fit(cov_type="HC3")
    assert_frame_equal(ours.cov_params(), theirs.cov_params(), rtol=1e-8)
    leverage = theirs.get_influence().hat_matrix_diag
    u = np.linalg.pinv(theirs.model.exog) * (theirs.resid / (1 - leverage)).to_numpy()
    v = (u**2).sum(axis=1)
    df = 2 * v**2 / ((u**4).sum(axis=1) - v**2 / 300)
    assert_allclose(ours.df_inference, df)
    assert_allclose(ours.conf_int()[1], ours.params + stats.t.ppf(0.975, df) * ours.bse)
    assert_allclose(ours.pvalues, 2 * stats.t.sf(abs(ours.tvalues), df))
    assert_allclose(ours.t_test("A, L").pvalue, ours.pvalues[["A", "L"]])
    assert_allclose(ours.wald_test("A").pvalue, ours.pvalues["A"])


def test_ipw_is_weighted_least_squares():
    ours = csm.CSIPW(
        "Y ~ A + V", DATA, propensity="A ~ L + V", numerator="~ V", me_cov={"A": 0}, weights="w"
    ).fit()
    models = [smf.wls(formula, DATA, weights=DATA.w).fit() for formula in ("A ~ V", "A ~ L + V")]
    variances = [np.average(model.resid**2, weights=DATA.w) for model in models]
    top, bottom = (
        stats.norm.pdf(m.resid, 0, np.sqrt(v)) for m, v in zip(models, variances, strict=True)
    )
    assert_allclose(ours.ip_weights, top / bottom)
    assert_series_equal(
        ours.params, smf.wls("Y ~ A + V", DATA, weights=DATA.w * top / bottom).fit().params
    )
    assert ours.nuisance_params["propensity: A ~ L"] == pytest.approx(models[1].params["L"])
    assert ours.nuisance_params["propensity: A ~ Intercept"] == pytest.approx(
        models[1].params["Intercept"]
    )
    assert ours.nuisance_params["propensity: var(A)"] == pytest.approx(variances[1])


def test_multinomial_weights():
    ours = csm.CSIPW("Y ~ g", DATA, propensity="g ~ L + V", me_cov={}).fit()
    codes = pd.factorize(DATA.g, sort=True)[0]
    theirs = sm.MNLogit(codes, sm.add_constant(DATA[["L", "V"]])).fit(disp=0, tol=1e-12)
    expected = (np.bincount(codes) / 300)[codes] / theirs.predict()[np.arange(300), codes]
    assert_allclose(ours.ip_weights, expected, rtol=1e-7)
    assert ours.nuisance_params["propensity: g[c] ~ L"] == pytest.approx(theirs.params.loc["L", 1])
    assert ours.dose_response().summary_frame()["g"].tolist() == ["a", "b", "c"]


def test_clusters():
    ours = csm.CSGFormula(FORMULA, DATA, me_cov={"A": 0}, groups="cluster").fit()
    options = {"groups": DATA.cluster, "use_correction": False}
    theirs, count = (
        smf.ols(FORMULA, DATA).fit(cov_type="cluster", cov_kwds=options),
        DATA.cluster.nunique(),
    )
    assert_frame_equal(ours.cov_params(), theirs.cov_params() * count / (count - 1), rtol=1e-8)
    assert ours.use_t
    assert ours.df_resid == count - 1
    assert_series_equal(ours.fittedvalues, theirs.fittedvalues)


@pytest.mark.parametrize("hypothesis", ["A + L = 1", "A = 0, A:g[T.b] = L", np.eye(8)[3:6]])
def test_hypotheses(pair, hypothesis):
    ours, theirs = pair
    assert_allclose(
        ours.t_test(hypothesis).summary_frame(), theirs.t_test(hypothesis).summary_frame()
    )
    assert_allclose(
        ours.wald_test(hypothesis).pvalue, theirs.wald_test(hypothesis, scalar=True).pvalue
    )
    assert_allclose(ours.f_test(hypothesis).pvalue, theirs.f_test(hypothesis).pvalue)
    assert "Test for Constraints" in str(ours.t_test(hypothesis))


def test_terms(pair):
    ours, theirs = (r.wald_test_terms(combine_terms=["g"], scalar=True).table for r in pair)
    assert list(ours.index) == list(theirs.index)
    assert_allclose(ours, theirs.astype(float))


def test_predict(pair):
    new = DATA.iloc[[5, 2, 9]].assign(A=[0.0, np.nan, 2.0])
    assert_series_equal(*(results.predict(new) for results in pair))


def test_summary_col(pair):
    table = summary_col(list(pair), include_r2=False)
    assert table.tables[0].iloc[:16, 0].tolist() == table.tables[0].iloc[:16, 1].tolist()


def test_there_is_no_likelihood(pair):
    assert not hasattr(pair[0], "llf")
    with pytest.raises(AttributeError, match="no likelihood"):
        _ = pair[0].aic


def test_get_robustcov_results():
    model = csm.CSDR("Y ~ A + L", DATA, propensity="A ~ L", me_cov={"A": 0.2})
    first = model.fit(method="monte-carlo", n_draws=5)
    second = first.get_robustcov_results("jackknife")
    assert_series_equal(first.params, second.params)
    assert (first.cov_type, second.cov_type) == ("sandwich", "jackknife")
    assert_series_equal(
        model.fit().get_robustcov_results("jackknife").bse, model.fit(cov_type="jackknife").bse
    )


def test_a_joint_test_far_from_the_origin():
    def statistic(data):
        results = csm.CSGFormula(
            "Y ~ A + L + I(L^2) + I(L^3) + I(L^4)", data, me_cov={"A": 0.2}
        ).fit()
        return results.wald_test(np.eye(6)[[1, 2, 3, 4, 5, 5]]).statistic

    assert statistic(DATA.assign(L=DATA.L + 1e4)) == pytest.approx(statistic(DATA), rel=1e-8)
