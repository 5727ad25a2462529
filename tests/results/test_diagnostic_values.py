"""The numbers in the diagnostic tables and panels, against hand computations."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from matplotlib import pyplot
from numpy.testing import assert_allclose
from samples import confounded
from scipy import stats

import csmodels as csm
from csmodels.results.diagnostics import plots

DATA = confounded(400)


@pytest.fixture(scope="module")
def weighted():
    model = csm.CSIPW("Y ~ A", DATA, propensity="A ~ L + V", me_cov={"A": 0}, weights="w")
    results = model.fit()
    return results, results.diagnostics()


@pytest.fixture(scope="module")
def plain():
    return csm.CSGFormula("Y ~ A + L", DATA, me_cov={"A": 0}).fit().diagnostics()


@pytest.fixture(scope="module")
def panels(weighted):
    figure = weighted[1].plot()
    pyplot.close(figure)
    return {axes.get_title().partition(":")[0]: axes for axes in figure.axes}


def correlation(x, y, weights):
    cov = np.cov(x, y, aweights=weights)
    return cov[0, 1] / np.sqrt(cov[0, 0] * cov[1, 1])


def binned(x, y, count):
    return [[x[rows].mean(), y[rows].mean()] for rows in np.array_split(np.argsort(x), count)]


def test_positivity_is_each_levels_least_probability():
    found = (
        csm.CSIPW("Y ~ g", DATA, propensity="g ~ L", me_cov={"L": 0}, exposures="g")
        .fit()
        .diagnostics()
    )
    theirs = sm.MNLogit(DATA.g, sm.add_constant(DATA.L)).fit(disp=0).predict()
    assert_allclose(found.positivity["value"], theirs.min(axis=0), rtol=1e-6)
    assert set(found.positivity["measure"]) == {"least probability"}


def test_the_summary_of_the_weights(weighted):
    results, found = weighted
    own, total = results.ip_weights, results.ip_weights * DATA.w
    size, share = total.sum() ** 2 / (total**2).sum(), total.max() / total.sum()
    quantiles = np.percentile(own, [0, 1, 25, 50, 75, 99, 100])
    assert_allclose(found.weights, [*quantiles, np.average(own, weights=DATA.w), size, share])
    facts, shown, *_, influential = found.summary().tables
    assert [row[1] for row in facts.data[1:]] == ["400", f"{size:.1f}", f"{share:.2%}"]
    assert shown.data[0][1:] == ["min", "1%", "25%", "median", "75%", "99%", "max", "mean"]
    assert [row[0] for row in influential.data[1:]] == list(map(str, found.influence.index[:5]))
    assert "Exposure-covariate correlations" in str(found)
    assert "blank correlation" not in str(found)
    assert f"Effective sample size: {size:.1f}" in " ".join(str(results.summary()).split())


def test_balance_is_a_weighted_correlation_of_the_dose_and_its_square(weighted):
    results, found = weighted
    for when, weights in (("before", DATA.w), ("after", DATA.w * results.ip_weights)):
        square = (DATA.A - np.average(DATA.A, weights=weights)) ** 2
        for table, values in ((found.balance, DATA.A), (found.square_balance, square)):
            assert_allclose(table[when], [correlation(values, DATA[c], weights) for c in "LV"])
    assert found.square_balance["exposure"].tolist() == ["A²", "A²"]


def test_balance_covers_products_and_powers_once_and_leaves_out_factor_terms():
    propensity = "A ~ L * V + I(L ** 2) + g + L:g"
    found = csm.CSIPW("Y ~ A", DATA, propensity=propensity, me_cov={"A": 0}).fit().diagnostics()
    columns = {"L": DATA.L, "V": DATA.V, "L:V": DATA.L * DATA.V, "I(L ** 2)": DATA.L**2}
    columns |= {f"g[{level}]": (DATA.g == level) * 1 for level in "abc"}
    assert dict(zip(found.balance.covariate, found.balance.before, strict=True)) == pytest.approx(
        {name: DATA.A.corr(values) for name, values in columns.items()}
    )


def test_influence_is_the_change_in_the_least_squares_coefficients(plain):
    ols = smf.ols("Y ~ A + L", DATA).fit(cov_type="HC0")
    changes = ols.model.exog @ ols.normalized_cov_params.to_numpy() * ols.resid.to_numpy()[:, None]
    distances = np.sum(changes @ np.linalg.inv(ols.cov_params()) * changes, axis=1)
    scaled, found = changes / ols.bse.to_numpy(), plain.influence.sort_index()
    most = np.abs(scaled).argmax(axis=1)
    assert plain.influence["distance"].is_monotonic_decreasing
    assert_allclose(found["distance"], distances)
    assert found["coefficient"].tolist() == ols.params.index[most].tolist()
    assert_allclose(found["change in SEs"], scaled[np.arange(400), most])


def test_groups_hold_the_observed_and_fitted_means(plain):
    fitted = smf.ols("Y ~ A + L", DATA).fit().fittedvalues
    means = DATA.assign(fitted=fitted).groupby(pd.qcut(fitted, 8, labels=False))[["Y", "fitted"]]
    assert plain.groups["rows"].tolist() == [50] * 8
    assert_allclose(plain.groups[["observed", "expected"]], means.mean())
    tests = plain.goodness_of_fit
    assert tests["terms"].tolist() == [7, 1]


@pytest.mark.parametrize(
    ("n", "outcome", "clusters", "count"),
    [
        (700, "Y", None, 10),
        (60, "Y", None, 2),
        (400, "I(row < 76)", None, 5),
        (400, "I(row >= 61)", None, 4),
        (400, "I(3 * (row >= 61))", None, 8),
        (400, "Y", 16, 5),
    ],
)
def test_groups_are_as_many_as_the_rows_events_and_clusters_allow(n, outcome, clusters, count):
    data = confounded(n).assign(row=np.arange(n))
    groups = None if clusters is None else data.row % clusters
    model = csm.CSGFormula(f"{outcome} ~ A + L", data, me_cov={"A": 0}, groups=groups)
    assert len(model.fit().diagnostics().groups) == count


def test_the_next_power_is_tested_with_the_jackknife_of_least_squares(plain):
    wider = smf.ols("Y ~ A + L + I(A ** 2)", DATA).fit()
    null, x = smf.ols("Y ~ A + L", DATA).fit(), wider.model.exog
    scores = x * null.resid.to_numpy()[:, None]
    left_out = np.linalg.solve(x.T @ x - x[:, :, None] * x[:, None], scores[:, :, None])[:, -1, 0]
    found = plain.goodness_of_fit.loc["next power of A", "chi2"]
    assert found == pytest.approx(wider.params.iloc[-1] ** 2 / np.sum(left_out**2))


def test_the_draws_needed_bring_the_monte_carlo_error_to_two_percent():
    model = csm.CSDR("Y ~ A + L", DATA, propensity="A ~ L", me_cov={"A": 0.2})
    results = model.fit(method="monte-carlo", n_draws=20, rng=0)
    found = results.diagnostics(at=1)
    se, error, needed = found.monte_carlo_error.to_numpy().T
    assert_allclose(se, [*results.bse, *results.dose_response(1).summary_frame()["mean_se"]])
    assert_allclose(needed, np.ceil(20 * (error / se / 0.02) ** 2))
    assert "mean at A = 1" in str(found)


def test_the_propensity_panels_plot_the_residuals(weighted, panels):
    table = weighted[1].propensity_residuals["A"]
    fitted, residual, leverage = table[["fitted", "residual", "leverage"]].to_numpy().T
    for title, y in (
        ("Propensity residuals", residual),
        ("Scale and location", abs(residual) ** 0.5),
    ):
        assert_allclose(panels[title].lines[0].get_xydata().T, [fitted, y])
        assert_allclose(panels[title].lines[1].get_xydata(), binned(fitted, y, 10))
    assert_allclose(panels["Residuals and leverage"].lines[0].get_xydata().T, [leverage, residual])
    for title in ("Propensity residuals", "Residuals and leverage"):
        assert_allclose(panels[title].lines[-1].get_ydata(), 0)
    points, guide = panels["Normal Q-Q"].lines
    quantiles = stats.norm.ppf(np.arange(1, 800, 2) / 800)
    assert_allclose(points.get_xydata().T, [quantiles, np.sort(residual)])
    assert (guide.get_xy1(), guide.get_slope()) == ((0, 0), 1)


def test_the_weights_and_influence_panels_plot_their_tables(weighted, panels):
    results, found = weighted
    bars, weights = panels["Weights"].patches, results.ip_weights
    edges = np.geomspace(weights.min() / 1.01, weights.max() * 1.01, 41)
    assert_allclose([bar.get_x() for bar in bars], edges[:-1])
    assert_allclose([bar.get_height() for bar in bars], np.histogram(weights, edges)[0])
    assert panels["Weights"].get_title().endswith(f"{found.weights.iloc[-2]:.0f} of 400")
    axes, top = panels["Most influential rows"], found.influence["distance"].iloc[9::-1]
    assert_allclose([bar.get_width() for bar in axes.patches], top)
    assert [label.get_text() for label in axes.get_yticklabels()] == list(map(str, top.index))


def test_the_balance_panel_rises_to_the_largest_imbalance(weighted, panels):
    table, axes = pd.concat([weighted[1].balance, weighted[1].square_balance]), panels["Balance"]
    table = table.iloc[np.argsort(table[["before", "after"]].abs().max(axis=1).to_numpy())]
    before, after, *guides = axes.lines
    assert_allclose([before.get_xdata(), after.get_xdata()], [table.before, table.after])
    labels = [label.get_text() for label in axes.get_yticklabels()]
    assert labels == (table.exposure + " with " + table.covariate).tolist()
    assert [guide.get_xdata()[0] for guide in guides] == [0, -0.1, 0.1]
    assert axes.get_xlabel() == "Correlation, corrected for error"
    assert len(axes.get_legend().get_texts()) == 2
    assert len(axes.collections[0].get_segments()) == 4


def test_the_fit_panel_sets_observed_against_expected(plain):
    balance, fit, _ = plain.plot().axes
    points, guide = fit.lines
    assert_allclose(points.get_xydata(), plain.groups[["expected", "observed"]])
    assert_allclose([*guide.get_xy1(), guide.get_slope()], [DATA.Y.mean(), DATA.Y.mean(), 1])
    assert fit.get_xlabel() == "Expected mean Y"
    assert balance.get_legend() is None


@pytest.mark.parametrize(("n", "bins", "step"), [(50, 2, 1), (20_000, 12, 1), (45_000, 12, 3)])
def test_many_points_are_thinned_but_keep_their_extremes(n, bins, step):
    x, y = np.random.default_rng(0).normal(size=(2, n))
    axes = pyplot.subplots()[1]
    dict(plots.of_propensity("A", pd.DataFrame({"fitted": x, "residual": y})))["residuals"](axes)
    ranks = stats.rankdata([x, y], axis=1)
    kept = (np.arange(n) % step == 0) | ((ranks <= 500) | (ranks > n - 500)).any(axis=0)
    assert_allclose(axes.lines[0].get_xydata().T, [x[kept], y[kept]])
    assert_allclose(axes.lines[1].get_xydata(), binned(x, y, bins))


def test_group_means_take_both_kinds_of_weight(weighted):
    results, found = weighted
    weights, fitted = DATA.w * results.ip_weights, results.predict()
    groups = pd.qcut(fitted, 8, labels=False)
    for column, values in (("observed", DATA.Y), ("expected", fitted)):
        means = (weights * values).groupby(groups).sum() / weights.groupby(groups).sum()
        assert_allclose(found.groups[column], means)


def test_the_balance_table_keeps_the_six_worst_left_among_the_twelve_largest(weighted):
    names = [f"x{j}" for j in range(20)]
    before, after = np.linspace(0.9, 0.52, 20), np.linspace(0, -0.19, 20)
    table = pd.DataFrame({"exposure": "A", "covariate": names, "before": before, "after": after})
    found = replace(weighted[1], balance=table, square_balance=None)
    labels = found.plot(which="balance").axes[0].get_yticklabels()
    assert [label.get_text() for label in labels[::-1]] == [
        f"A with {n}" for n in names[:6] + names[-6:]
    ]
    table.loc[0, "after"] = np.nan
    assert "A blank correlation" in str(found)


def test_panels_come_in_the_order_asked_for(plain):
    titles = [axes.get_title() for axes in plain.plot(which=["influence", "balance"]).axes]
    assert titles == ["Most influential rows", "Balance"]
    with pytest.raises(csm.CSModelsError, match="which"):
        plain.plot(which=[])
