"""Pooled fractions, joint tests and predictions, against the published rules."""

import numpy as np
import pytest
from exact import heard
from numpy.testing import assert_allclose
from samples import confounded
from scipy import stats

import csmodels as csm

DATA = confounded(80)
COMPLETE_DF = 80 - 4


def imputed(number):
    return DATA.assign(L=DATA.L.where(DATA.index % 3 > 0, np.roll(DATA.L, number + 1)))


def fit(data, error=0.2, **options):
    return csm.CSGFormula("Y ~ A + L + V", data, me_cov={"A": error}, **options).fit()


@pytest.fixture(scope="module")
def fits():
    return [fit(imputed(number)) for number in range(6)]


def with_complete_df(large_sample_df, share):
    """Barnard and Rubin's adjustment."""
    observed = (COMPLETE_DF + 1) / (COMPLETE_DF + 3) * COMPLETE_DF * (1 - share)
    return large_sample_df * observed / (large_sample_df + observed)


def test_the_fraction_of_missing_information_is_rubins(fits):
    between = np.var([r.params for r in fits], axis=0, ddof=1)
    r = (1 + 1 / 6) * between / np.mean([r.bse**2 for r in fits], axis=0)
    df = with_complete_df(5 * (1 + 1 / r) ** 2, r / (1 + r))
    pooled, expected = csm.pool(fits), (r + 2 / (df + 3)) / (r + 1)
    assert_allclose(pooled.frac_miss_info, expected)
    assert_allclose(pooled.summary2().tables[1]["FMI"], expected)


@pytest.mark.parametrize(("m", "k"), [(2, 2), (3, 2), (4, 2), (3, 3), (6, 3)])
def test_a_joint_test_is_li_raghunathan_and_rubins(fits, m, k):
    names = ["A", "L", "V"][:k]
    each = np.array([r.params[names] for r in fits[:m]])
    within = np.mean([r.cov_params().loc[names, names] for r in fits[:m]], axis=0)
    r = (1 + 1 / m) * np.trace(np.cov(each.T) @ np.linalg.inv(within)) / k
    f, t = each.mean(0) @ np.linalg.solve(within, each.mean(0)) / (k * (1 + r)), k * (m - 1)
    df = t * (1 + 1 / k) * (1 + 1 / r) ** 2 / 2
    if t > 4:
        df = 4 + (t - 4) * (1 + (1 - 2 / t) / r) ** 2
    df = with_complete_df(df, r / (1 + r))
    test = csm.pool(fits[:m]).wald_test(", ".join(names))
    assert_allclose([test.statistic, test.df_num, test.df_denom], [f, k, df])
    assert_allclose(test.pvalue, stats.f.sf(f, k, df))


def test_predictions_and_residuals_follow_rubins_rules(fits):
    pooled, rows = csm.pool(fits), DATA.head(3)
    each = [r.get_prediction(rows) for r in fits]
    means, within = [p.predicted_mean for p in each], np.mean([p.se_mean**2 for p in each], axis=0)
    found = pooled.get_prediction(rows)
    assert_allclose(pooled.predict(rows), np.mean(means, axis=0))
    assert_allclose(found.se_mean**2, within + 7 / 6 * np.var(means, axis=0, ddof=1))
    assert_allclose(found.conf_int(), found.summary_frame(0.05).iloc[:, 2:])
    assert_allclose(pooled.resid, DATA.Y - np.mean([r.predict() for r in fits], axis=0))


def test_a_summary_gives_each_kind_of_note_once():
    small = fit(DATA.head(28), 0)
    assert small.findings["code"].tolist() == ["few-degrees-of-freedom"]
    text = " ".join(str(csm.pool([small] * 4).summary()).split())
    assert [f"Imputation {j}:" in text for j in range(4)] == [False, True, False, False]
    assert "Corrected-score g-formula results, pooled" in text


def test_the_first_fit_describes_the_pool(fits):
    pooled = csm.pool(fits[:2])
    assert pooled.model is fits[0].model
    assert (pooled.cov_type, pooled.nobs) == ("sandwich", 80)


def test_error_variances_may_differ_by_a_fifth(fits):
    assert not heard(csm.pool, [fits[0], fit(DATA, 0.165)])
    assert "from 0.155 to 0.2" in heard(csm.pool, [fits[0], fit(DATA, 0.155)])["pooled-errors"]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"weights": "w"}, "use of weights: False and True"),
        ({"offset": "w"}, "use of an offset: False and True"),
        ({"groups": "cluster"}, r"strata: \(False, False\) and \(True, False\)"),
    ],
)
def test_fits_of_different_designs_are_named_in_order(fits, options, words):
    with pytest.raises(csm.CSModelsError, match=words):
        csm.pool([fits[0], fit(DATA, **options)])
