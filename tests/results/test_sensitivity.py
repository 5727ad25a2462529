import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from matplotlib import pyplot as plt
from numpy.testing import assert_allclose
from samples import confounded

import csmodels as csm

DATA = confounded()
AT = {"A": [0, 1]}


def fit(me_cov, data=DATA):
    return csm.CSGFormula("Y ~ A + L", data, me_cov=me_cov, weights="w", subset=data.g != "a").fit()


@pytest.mark.parametrize("start", [0, 0.2])
def test_fractions_are_of_the_unweighted_variance_among_analysed_rows(start):
    table = fit({"A": start}).sensitivity(at=AT).summary_frame()
    assert table["error_fraction"].unique().tolist() == [0, 1 / 8, 3 / 16, 1 / 4]
    for fraction, rows in table.groupby("error_fraction"):
        variance = fraction * DATA.A[DATA.g != "a"].var()
        expected = fit({"A": variance}).dose_response(AT).summary_frame()
        assert_allclose(rows[list(expected)], expected)
        assert_allclose(rows["error_variance"], variance)


def test_a_list_of_covariances():
    found = fit({"A": 0}).sensitivity(
        me_cov=[{"A": 0.1}, csm.ErrorCovariance.from_sd({"A": 0.5})], at=AT
    )
    assert_allclose(found.contrast()["estimate"], [fit({"A": v}).params["A"] for v in (0.1, 0.25)])


def test_error_correlations_are_kept():
    cov = pd.DataFrame([[0.2, 0.05], [0.05, 0.1]], ["A", "L"], ["A", "L"])
    (refit,) = fit(cov).sensitivity([0.1]).results
    found = refit.model.me_cov.to_numpy()
    assert_allclose(np.diag(found), 0.1 * DATA.loc[DATA.g != "a", ["A", "L"]].var())
    assert found[0, 1] / np.sqrt(found[0, 0] * found[1, 1]) == pytest.approx(0.05 / np.sqrt(0.02))


def test_a_level_with_no_solution_is_shown():
    with pytest.warns(csm.CSModelsWarning, match="0.99: no solution"):
        found = fit({"A": 0.2}).sensitivity([0.1, 0.99], AT)
    table = found.summary_frame()
    assert table["status"].tolist() == ["ok", "ok", "no solution", "no solution"]
    assert table["mean"].isna().tolist() == [False, False, True, True]
    assert table["A"].tolist() == [0, 1, 0, 1]
    assert [text.get_text() for text in found.plot().axes[1].texts] == ["No solution"]
    assert "no solution" in str(found.summary())


def test_the_null_crossing_is_where_a_limit_touches_the_null():
    found = fit({"A": 0}).sensitivity([0, 0.4, 0.8], AT)
    crossing = found.null_crossing()
    assert 0.4 < crossing < 0.8
    at_crossing = fit({"A": crossing * DATA.A[DATA.g != "a"].var()})
    assert at_crossing.pvalues["A"] == pytest.approx(0.05, abs=1e-3)
    assert f"{crossing:.3g}" in str(found)
    assert found.plot_contrast().axes[0].get_xlabel() == "Error variance of A"
    assert fit({"A": 0}).sensitivity(at=AT).null_crossing() is None


def test_an_uncorrectable_term_is_refused():
    results = csm.CSGFormula("Y ~ bs(A, df=4)", DATA, me_cov={"A": 0}).fit()
    with pytest.raises(csm.CSModelsError, match="cannot be corrected"):
        results.sensitivity()


@pytest.mark.filterwarnings("ignore:.*weights are extreme")
def test_the_papers_application(reference):
    cohort = reference("hvtn505_vaccinees.csv")
    weights = csm.two_phase_weights(cohort, sampled="sampled", strata="hiv")
    figure, rows = plt.subplots(2, 4, figsize=(12, 6), layout="constrained")
    for marker, axes in zip(["IgG_V2", "IgG_V3"], rows, strict=True):
        model = csm.CSDR.from_formula(
            f"hiv ~ {marker} + age + bmi + bhvrisk",
            cohort,
            propensity=f"{marker} ~ age + bmi + bhvrisk",
            me_cov={marker: 0},
            family=sm.families.Poisson(),
            weights=weights,
        )
        assert model.fit(cov_type="bias-corrected").sensitivity().plot(axes) is figure
    assert all(len(ax.lines) == 1 for ax in rows.flat)


def test_a_bootstrap_interval_touches_the_null_at_its_crossing():
    model = csm.CSGFormula("Y ~ A + L", confounded(200), me_cov={"A": 0, "L": 0}, exposures="L")
    results = model.fit(cov_type="bootstrap", n_boot=50, rng=0, progress=False)
    pair = {"L": 1}, {"L": 0}
    crossing = results.sensitivity([0, 0.3, 0.6], variables="A").null_crossing(*pair)
    at_crossing = results.sensitivity([crossing], variables="A").contrast(*pair)
    assert abs(at_crossing["ci_lower"].iloc[0]) < 0.05 * at_crossing["std_err"].iloc[0]
