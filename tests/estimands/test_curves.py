import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from matplotlib import pyplot as plt
from numpy.testing import assert_allclose
from samples import confounded
from scipy import stats

import csmodels as csm
from csmodels import CSModelsError

DATA = confounded()
AT = {"A": [-1, 0, 1]}


@pytest.fixture(scope="module")
def results():
    family = sm.families.Binomial()
    return csm.CSGFormula(
        "event ~ A * V + L", DATA, me_cov={"A": 0.2}, family=family, weights="w"
    ).fit()


def test_the_curve_averages_the_predictions(results):
    curve = results.dose_response(AT, by="V").summary_frame()
    assert list(curve) == ["A", "V", "mean", "mean_se", "mean_ci_lower", "mean_ci_upper"]
    for dose, level, mean in curve[["A", "V", "mean"]].to_numpy():
        rows = DATA[level == DATA.V]
        assert mean == pytest.approx(
            np.average(results.predict(rows.assign(A=dose)), weights=rows.w)
        )


def test_intervals_are_symmetric_on_the_link_scale(results):
    _, mean, se, lower, upper = results.dose_response(AT).summary_frame(alpha=0.1).to_numpy().T
    reach = stats.norm.ppf(0.95) * se / (mean * (1 - mean))
    logit = np.log(mean / (1 - mean))
    assert_allclose([lower, upper], stats.logistic.cdf([logit - reach, logit + reach]))


@pytest.mark.parametrize(
    ("scale", "link", "slope"),
    [
        ("difference", lambda m: m, np.ones_like),
        ("ratio", np.log, lambda m: 1 / m),
        ("odds-ratio", stats.logistic.ppf, lambda m: 1 / (m * (1 - m))),
    ],
)
def test_contrasts_follow_from_the_curve(results, scale, link, slope):
    curve = results.dose_response({"A": [1, 0]})
    means = curve.summary_frame()["mean"].to_numpy()
    value, gradient = link(means) @ [1, -1], slope(means) * [1, -1]
    se = np.sqrt(gradient @ curve.cov().to_numpy() @ gradient)
    back = (lambda x: x) if scale == "difference" else np.exp
    found = results.contrast({"A": 1}, {"A": 0}, scale=scale)
    assert_allclose(
        found.loc[0, ["estimate", "ci_lower", "ci_upper"]],
        back(value + 1.959964 * se * np.array([0, -1, 1])),
        rtol=1e-6,
    )
    assert found["pvalue"][0] == pytest.approx(2 * stats.norm.sf(abs(value) / se))
    against = results.dose_response(AT, reference={"A": 0}, scale=scale)
    table = against.summary_frame()
    assert_allclose(table.iloc[2, 1:], found.iloc[0])
    assert table.iloc[1, 1:].tolist() == [back(0), 0, 1, back(0), back(0)]
    assert_allclose(np.diag(against.cov()), table["std_err"] ** 2)


def test_simultaneous_bands_against_simulation():
    results = csm.CSGFormula("Y ~ poly(A, 3) + L", DATA, me_cov={"A": 0.1}).fit()
    curve = results.dose_response()
    band = curve.summary_frame(simultaneous=True)
    draws = np.random.default_rng(0).multivariate_normal(np.zeros(50), curve.cov(), 200_000)
    expected = np.quantile(np.abs(draws / band["mean_se"].to_numpy()).max(axis=1), 0.95)
    assert_allclose((band["mean_ci_upper"] - band["mean"]) / band["mean_se"], expected, rtol=0.005)
    assert (band["A"].min(), band["A"].max()) == (DATA.A.min(), DATA.A.max())


def test_the_curve_is_at_offset_zero():
    options = {"me_cov": {"A": 0.2}, "family": sm.families.Poisson()}
    plain = csm.CSGFormula("count ~ A + L", DATA, **options).fit()
    shifted = csm.CSGFormula("count ~ A + L", DATA, offset=np.full(300, np.log(2)), **options).fit()
    assert_allclose(
        *(k * r.dose_response(AT).summary_frame()["mean"] for k, r in ((1, plain), (2, shifted)))
    )


def test_plots_use_the_axes_given(results):
    figure, ax = plt.subplots()
    assert results.dose_response(by="V").plot(ax=ax) is figure
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("A", "Risk of event\nif everyone had the dose")
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["V = 0", "V = 1"]
    doses, means = ax.lines[1].get_data()
    assert_allclose(means, results.dose_response(doses, among="V == 1").summary_frame()["mean"])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda r: r.dose_response({"a": [1]}), "Did you mean 'A'"),
        (lambda r: r.dose_response({"A": [1], "L": [0]}), "not an exposure"),
        (lambda r: r.dose_response({"A": [np.nan]}), "missing"),
        (lambda r: r.dose_response(pd.DataFrame({"A": []})), "no doses"),
        (lambda r: r.dose_response(by="A"), "baseline covariate"),
        (lambda r: r.dose_response(by="L"), "limit is 50"),
        (lambda r: r.dose_response(scale="ratio"), "reference"),
        (lambda r: r.contrast(1, 0, scale="risk"), "scale must be one of"),
        (lambda r: r.contrast([1, 2], [0, 1, 2]), "equally many"),
        (lambda r: r.dose_response().summary_frame(alpha=5), "between 0 and 1"),
        (lambda r: r.wald_test(np.zeros((1, 5))), "not all 0"),
        (lambda r: r.t_test("B = 0"), "cannot be read"),
    ],
)
def test_refusals(results, call, message):
    with pytest.raises(CSModelsError, match=message):
        call(results)


def test_a_ratio_needs_positive_means():
    results = csm.CSGFormula("Y ~ A", DATA.assign(Y=DATA.Y - 5), me_cov=0.2).fit()
    with pytest.raises(CSModelsError, match="positive"):
        results.contrast(1, 0, "ratio")
