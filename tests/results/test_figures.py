"""Labels and figures that could hide or misstate something."""

import itertools

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from samples import confounded

import csmodels as csm

DATA, ERROR, LOGIT = confounded(600), {"A": 0.2}, sm.families.Binomial()


def text_of(summary):
    return " ".join(str(summary).split())


@pytest.mark.parametrize("codes", [(10001.0, 10002.0), (2020.25, 2020.5), (1e10 + 1, 1e10 + 2)])
def test_a_legend_keeps_every_digit_of_a_code(codes):
    data = DATA.assign(site=np.array(codes)[DATA.V])
    figure = (
        csm.CSGFormula("Y ~ A * C(site)", data, me_cov=ERROR).fit().dose_response(by="site").plot()
    )
    labels = [text.get_text() for text in figure.axes[0].get_legend().get_texts()]
    assert tuple(float(label.removeprefix("site = ")) for label in labels) == codes


def test_a_latex_label_numbers_the_table():
    results = csm.CSGFormula("Y ~ A", DATA, me_cov=ERROR).fit()
    for summary in (results.summary(), results.summary2()):
        assert r"\refstepcounter{table}\label{tab:a_b}" in summary.as_latex(label="tab:a_b")
        assert "label" not in summary.as_latex()


def test_a_logistic_summary_counts_the_events():
    results = csm.CSGFormula("event ~ A", DATA, me_cov=ERROR, family=LOGIT).fit()
    results.remove_data()
    assert f"Events: {DATA.event.sum()} of 600 rows" in text_of(results.summary())
    assert "Events" not in text_of(csm.CSGFormula("count ~ A", DATA, me_cov=ERROR).fit().summary())


@pytest.mark.parametrize(("terms", "is_level"), [("0 + A + g + C(V)", True), ("0 + A", False)])
def test_levels_are_not_called_ratios(terms, is_level):
    results = csm.CSGFormula(f"event ~ {terms}", DATA, me_cov=ERROR, family=LOGIT).fit()
    assert ("rows of g are not ratios" in text_of(results.summary(eform=True))) == is_level


@pytest.mark.filterwarnings("ignore:The dose")
@pytest.mark.parametrize("histogram", [True, False])
def test_a_risk_axis_stays_near_0_to_1(histogram):
    results = csm.CSGFormula("event ~ A", DATA, me_cov=ERROR, family=sm.families.Poisson()).fit()
    curve = results.dose_response(np.linspace(-3, 9))
    assert curve.summary_frame()["mean_ci_upper"].max() > 3
    assert 1 < curve.plot(histogram=histogram).axes[0].get_ylim()[1] < 1.2


def test_the_love_plot_holds_what_stays_out_of_balance():
    rng, names = np.random.default_rng(0), [f"x{j}" for j in range(14)]
    common, z = rng.normal(size=(2, 2000))
    data = pd.DataFrame({name: rng.normal(common) for name in names}).assign(z=z)
    data = data.assign(A=rng.normal(0.4 * common + 0.2 * z), Y=rng.normal(z))
    terms = " + ".join(names)
    model = csm.CSDR(f"Y ~ A + z + {terms}", data, propensity=f"A ~ {terms}", me_cov={"A": 0})
    labels = model.fit().diagnostics().plot(which="balance").axes[0].get_yticklabels()
    assert len(labels) == 12
    assert "A with z" in [label.get_text() for label in labels]


def test_the_love_plot_shows_a_treatments_standardised_difference():
    data = confounded(8000).assign(T=lambda d: (d.L + 3 * d.w > 6.8) * 1)
    with pytest.warns(csm.CSModelsWarning, match="T also depends on 'L'"):
        results = csm.CSIPW("Y ~ T + L", data, propensity="T ~ V", me_cov={"T": 0}).fit()
    axes = results.diagnostics().plot(which="balance").axes[0]
    (before,) = (line for line in axes.lines if line.get_label() == "Before weighting")
    difference = data.groupby("T").L.mean().diff()[1] / data.L.std(ddof=0)
    assert before.get_xdata().max() == pytest.approx(difference)
    assert axes.get_xlabel() == "Standardised difference"


@pytest.mark.parametrize("decades", [1, 2, 4, 12])
def test_the_ticks_of_the_weights_stay_apart(decades):
    weights = csm.KnownWeights(lambda d: 10.0 ** (-decades * (d.w - 0.5) / 1.5) + 0 * d.A)
    results = csm.CSIPW("Y ~ A", confounded(5000), propensity=weights, me_cov={"A": 0}).fit()
    figure = results.diagnostics().plot()
    figure.canvas.draw()
    low, high = figure.axes[0].get_xlim()
    ticks = [t for t in figure.axes[0].get_xticklabels() if low <= t.get_position()[0] <= high]
    boxes = [tick.get_window_extent() for tick in ticks]
    assert len(boxes) >= 2
    assert not any(a.overlaps(b) for a, b in itertools.pairwise(boxes))


def test_every_sensitivity_panel_shows_its_doses():
    results = csm.CSGFormula("Y ~ A", DATA, me_cov=ERROR).fit()
    figure = results.sensitivity(reliability=[1, 0.9, 0.8, 0.7, 0.6]).plot()
    assert all(axes.get_xticklabels() for axes in figure.axes)


def test_uneven_weights_are_extreme_only_if_a_row_matters():
    def fit(n):
        weights = csm.KnownWeights(lambda d: np.where(d.w > 1.8, 20.0, 1.0) + 0 * d.A)
        return csm.CSIPW("Y ~ A", confounded(n), propensity=weights, me_cov={"A": 0}).fit()

    assert fit(3000).diagnostics().weights["effective sample size"] < 0.3 * 3000
    with pytest.warns(csm.CSModelsWarning, match="weights are extreme"):
        fit(200)
