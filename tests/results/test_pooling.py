import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from samples import confounded
from scipy import stats

import csmodels as csm

DATA = confounded(80)


def fits(formula="count ~ A + L", m=5):
    rng = np.random.default_rng(0)
    imputed = [
        DATA.assign(L=DATA.L.where(DATA.index % 3 > 0, rng.normal(size=80))) for _ in range(m)
    ]
    return [
        csm.CSGFormula(formula, d, me_cov={"A": 0.2}, family=sm.families.Poisson()).fit()
        for d in imputed
    ]


def rubin(estimates, errors, complete=77):
    m, between = len(estimates), np.var(estimates, axis=0, ddof=1)
    total = np.mean(np.square(errors), axis=0) + (1 + 1 / m) * between
    share = (1 + 1 / m) * between / total
    old, observed = (m - 1) / share**2, (complete + 1) / (complete + 3) * complete * (1 - share)
    return np.mean(estimates, axis=0), np.sqrt(total), old * observed / (old + observed)


def test_coefficients():
    each = fits()
    pooled, (estimate, se, df) = (
        csm.pool(each),
        rubin([r.params for r in each], [r.bse for r in each]),
    )
    assert_allclose([pooled.params, pooled.bse, pooled.df_inference], [estimate, se, df])
    assert_allclose(pooled.conf_int()[0], estimate - stats.t.ppf(0.975, df) * se)
    assert pooled.wald_test("L").pvalue == pytest.approx(pooled.pvalues["L"])
    assert_allclose(np.diag(pooled.cov_params()), se**2)
    assert "Imputations" in str(pooled.summary())


def test_curves_and_ratios():
    each = fits()
    curves = [r.dose_response([0, 1]).summary_frame() for r in each]
    estimate, se, _ = rubin([c["mean"] for c in curves], [c["mean_se"] for c in curves])
    assert_allclose(
        csm.pool(each).dose_response([0, 1]).summary_frame()[["mean", "mean_se"]].T, [estimate, se]
    )
    estimate, se, df = rubin([r.params["A"] for r in each], [r.bse["A"] for r in each])
    ratio = csm.pool(each).contrast(1, 0, "ratio").iloc[0]
    assert_allclose(
        ratio[["estimate", "ci_upper"]], np.exp([estimate, estimate + stats.t.ppf(0.975, df) * se])
    )


def test_refusals_and_warnings():
    with pytest.raises(csm.CSModelsError, match="two or more"):
        csm.pool(fits(m=1))
    with pytest.raises(csm.CSModelsError, match="differ in their coefficients"):
        csm.pool(fits(m=1) + fits("count ~ A + V", m=1))
    with pytest.warns(csm.CSModelsWarning, match="not comparable"):
        csm.pool(fits("count ~ A + scale(L)"))
