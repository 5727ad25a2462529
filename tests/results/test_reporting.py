import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from samples import confounded
from statsmodels.iolib.summary2 import summary_col

import csmodels as csm

DATA = confounded(600).assign(time=lambda d: 1 + np.sin(d.index**2) ** 2)
LOG = sm.families.links.Log()


def fit(formula="event ~ A + L", family=None, me_cov=0.2, data=DATA, **options):
    error = {"A": me_cov} if np.isscalar(me_cov) else me_cov
    return csm.CSGFormula(formula, data, me_cov=error, family=family, **options).fit()


def test_ratios_against_statsmodels():
    family = sm.families.Binomial()
    expected = smf.glm("event ~ A + L", DATA, family=family).fit(cov_type="HC0")
    results = fit(family=family, me_cov=0)
    plain, ratios = results.summary_frame(0.1), results.summary_frame(0.1, eform=True)
    assert list(plain) == list(ratios) == list(results.contrast(1, 0))
    columns = [expected.params, expected.bse, expected.pvalues, expected.conf_int(0.1)]
    assert_allclose(plain, pd.concat(columns, axis=1), rtol=1e-5)
    assert_allclose(ratios.iloc[:, [0, 3, 4]], np.exp(plain.iloc[:, [0, 3, 4]]))
    assert_allclose(ratios["std_err"], np.exp(expected.params) * expected.bse, rtol=1e-5)
    shown = results.summary2(alpha=0.1, eform=True).tables[1]
    assert_allclose(shown[["odds ratio", "std err", "P>|z|", "[0.05", "0.95]"]], ratios)


@pytest.mark.parametrize(
    ("formula", "family", "name"),
    [
        ("event ~ A", sm.families.Binomial(), "odds ratio"),
        ("event ~ A", sm.families.Poisson(), "risk ratio"),
        ("I(Y > 1) ~ A", sm.families.Binomial(LOG), "risk ratio"),
        ("event ~ A + offset(log(w))", sm.families.Poisson(), "rate ratio"),
        ("count ~ A", sm.families.Poisson(), "rate ratio"),
        ("w ~ A", sm.families.Gamma(LOG), "ratio of means"),
        ("Surv(time, event) ~ A", None, "hazard ratio"),
    ],
)
def test_a_ratio_is_named_for_what_it_is(formula, family, name):
    single, pooled = fit(formula, family), csm.pool([fit(formula, family)] * 2)
    single.remove_data()
    for results in (single, pooled):
        assert results.summary_frame(eform=True).columns.name == name
        names = [f"x{j}" for j in range(len(results.params))]
        text = results.summary(xname=names, eform=True).as_text()
        assert name in text and "coef " not in text and "x0" in text


@pytest.mark.parametrize("family", [None, sm.families.Binomial(sm.families.links.Probit())])
def test_other_links_have_no_ratio(family):
    with pytest.raises(csm.CSModelsError, match="eform needs a log or logit link"):
        fit(family=family).summary(eform=True)


def test_tables_of_several_models():
    from stargazer.stargazer import Stargazer

    fits = [fit(), fit("Surv(time, event) ~ A"), csm.pool([fit(), fit()])]
    tables = [summary_col(fits, float_format="%.3f").as_text(), Stargazer(fits).render_html()]
    for results in fits:
        assert all(f"({results.bse['A']:.3f})" in table for table in tables)


def test_e_values_solve_the_bounding_factor():
    results = fit(family=sm.families.Poisson())
    table = results.contrast([1, -1, 0.0], 0, "ratio", e_value=True, alpha=0.1)
    strength = table[["e_value", "e_value_ci"]].to_numpy()
    # A confounder of this strength on both sides can multiply a ratio by at most this.
    bias = strength**2 / (2 * strength - 1)
    assert_allclose(bias[0], table.loc[0, ["estimate", "ci_lower"]].astype(float))
    assert_allclose(1 / bias[1], table.loc[1, ["estimate", "ci_upper"]].astype(float))
    assert_allclose(strength[2], 1)
    unsure = results.contrast(1, 0, "ratio", e_value=True, alpha=1e-15).iloc[0]
    assert unsure["ci_lower"] < 1 == unsure["e_value_ci"] < unsure["e_value"]


def test_e_values_need_a_ratio_of_means_that_cannot_be_negative():
    cox = fit("Surv(time, event) ~ A")
    assert cox.contrast(1, 0, "ratio", time=1.5, e_value=True)["e_value"].item() >= 1
    for results, asked in [
        (cox, {"measure": "hazard"}),
        (fit(), {}),
        (fit(), {"scale": "odds-ratio"}),
    ]:
        with pytest.raises(csm.CSModelsError, match=r"e_value.*scale='ratio'"):
            results.contrast(1, 0, e_value=True, **asked)
    with pytest.warns(csm.CSModelsWarning, match="cannot be negative"):
        fit("I(Y + 2) ~ A + L").contrast(1, 0, "ratio", e_value=True)


def reliable(value, formula="Y ~ A + L"):
    return fit(formula, me_cov=csm.ErrorCovariance.from_reliability({"A": value}), weights="w")


def test_sensitivity_over_reliabilities_repeats_those_fits():
    analysis = reliable(0.8).sensitivity(reliability=[0.7, 1, 0.8], at=[0, 1])
    for value, results in zip([0.7, 1, 0.8], analysis.results, strict=True):
        assert_allclose(results.summary_frame(), reliable(value).summary_frame(), rtol=1e-7)
    assert analysis.contrast()["reliability"].tolist() == [0.7, 1, 0.8]
    assert "0.8 (fitted)" in analysis.summary().as_text()
    assert [ax.get_title() for ax in analysis.plot().axes][1:] == [
        "Reliability 1",
        "Reliability 0.8 (fitted)",
    ]
    for wrong in ([0], [80], [], ["high"]):
        with pytest.raises(csm.CSModelsError, match="reliability must list"):
            analysis.results[0].sensitivity(reliability=wrong)


def test_a_reliability_keeps_other_errors():
    results = fit("Y ~ A + L", me_cov={"A": 0.1, "L": 0.1}, exposures="A", weights="w")
    (level,) = results.sensitivity(reliability=[0.75]).results
    assert_allclose(np.diag(level.model.me_cov), [reliable(0.75).model.me_cov.iloc[0, 0], 0.1])


def test_the_null_crossing_is_a_reliability():
    """The more error in a confounder, the less of the association is left for the exposure."""

    def confounded_by(value):
        error = csm.ErrorCovariance.from_reliability({"L": value})
        return fit("Y ~ A_true + L", me_cov=error, exposures="A_true")

    analysis = confounded_by(0.9).sensitivity(
        reliability=[0.25, 1, 0.95, 0.7], at=[0, 1], variables="L"
    )
    crossing = analysis.null_crossing()
    assert 0.25 < crossing < 0.7 and f"reliability of {crossing:.3g}" in " ".join(
        str(analysis).split()
    )
    assert_allclose(confounded_by(crossing).conf_int().loc["A_true", 0], 0, atol=1e-5)


def test_the_default_sensitivity_marks_the_fit():
    results = fit("Y ~ A + L")
    analysis, own = results.sensitivity(at=[0, 1]), results.contrast(1, 0).iloc[0]
    fraction = f"error fraction {0.2 / DATA.A.var():.3g}"
    assert f"{own['estimate']:.4f}" in str(analysis) and fraction in " ".join(str(analysis).split())
    for figure, expected in [
        (analysis.plot(), results.dose_response([0, 1]).summary_frame()[["A", "mean"]]),
        (analysis.plot_contrast(), [[0.2, own["estimate"]]]),
    ]:
        (line,) = (v for v in figure.axes[0].lines if v.get_label().startswith("As fitted"))
        assert_allclose(line.get_xydata(), expected)


def test_the_histogram_counts_the_rows_and_leaves_the_curve_clear():
    data = DATA.assign(A=(10 * DATA.A).round())
    curve = fit("Y ~ A + L", data=data).dose_response(np.arange(-20, 21))
    (ax,) = curve.plot().axes
    (heights, edges, _) = ax.patches[0].get_data()
    counts = np.histogram(data.A, edges)[0]
    assert_allclose(heights / heights.max(), counts / counts.max())
    assert_allclose(np.diff(edges), 1)
    low, high = ax.get_ylim()
    assert curve.summary_frame()["mean_ci_lower"].min() > low + heights.max() * (high - low)
    assert not curve.plot(histogram=False).axes[0].patches


def test_overlays_stay_apart():
    _, ax = plt.subplots()
    for error in (0, 0.2):
        fit("Y ~ A + L", me_cov=error).dose_response().plot(ax, label=f"${error}")
    first, second = ax.lines
    assert first.get_color() != second.get_color() and first.get_ls() != second.get_ls()
    assert [text.get_text() for text in ax.get_legend().get_texts()] == [r"\$0", r"\$0.2"]
    assert len(ax.patches) == 1
    for formula, bands in [("Y ~ A + g", 0), ("I(Y + 9 * (g == 'a') - 9 * (g == 'b')) ~ A + g", 3)]:
        (ax,) = fit(formula).dose_response(by="g").plot().axes
        assert sum(drawn.get_gid() == "band" for drawn in ax.collections) == bands


@pytest.mark.parametrize("term", ["`a b`", "Q('a b')"])
def test_a_quoted_column_is_balanced_once(term):
    data = DATA.rename(columns={"L": "a b"})
    results = csm.CSIPW("Y ~ A", data, propensity=f"A ~ {term}", me_cov={"A": 0.2}).fit()
    assert results.diagnostics().balance["covariate"].tolist() == ["a b"]


def test_everything_shows_its_content():
    data = DATA.rename(columns={"L": "<i>L$"})
    results = fit("Y ~ A + `<i>L$`", data=data)
    tables = [
        results,
        csm.pool([results, results]),
        results.compare([0, 1], n_draws=2),
        results.sensitivity(),
        results.diagnostics(),
        results.dose_response([0], by={"<i>L$": [0, 1]}),
    ]
    for shown in tables:
        page = shown._repr_html_()
        assert "<table" in page and "&lt;i&gt;L$" in page and "<i>" not in page
        assert "<i>L$" in repr(shown) and len(repr(shown).splitlines()) > 3
    assert "mean_ci_lower" in repr(results.get_prediction())
    assert repr(csm.KnownWeights(np.exp)) == "KnownWeights(exp)"
    assert "'A': 0.8" in repr(csm.ErrorCovariance.from_reliability({"A": 0.8}))
