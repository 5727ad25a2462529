"""Hypotheses, predictions, pools and plots read their input by its labels."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from samples import ESTIMATORS, confounded, fit

import csmodels as csm

DATA, ERROR = confounded(400), {"A": 0.2}
POISSON = sm.families.Poisson()


@pytest.fixture(params=[*ESTIMATORS, "pooled"])
def results(request):
    if request.param != "pooled":
        return fit(request.param, DATA, ERROR, "A + g")
    rng = np.random.default_rng(0)
    imputed = (DATA.assign(Y=rng.normal(DATA.Y, 0.3)) for _ in range(4))
    return csm.pool([fit(csm.CSDR, data, ERROR, "A + g") for data in imputed])


def test_labelled_hypotheses(results):
    expected = results.t_test("A - 2 * g[T.c] = 0")
    row = pd.Series({"g[T.c]": -2, "A": 1})
    for hypothesis in (row, row.to_frame().T, [row]):
        found = results.t_test(hypothesis)
        assert_allclose([found.effect, found.sd.ravel()], [expected.effect, expected.sd.ravel()])
    with pytest.raises(csm.CSModelsError, match="labels 'a'"):
        results.t_test(pd.Series({"a": 1}))


def test_redundant_and_contradictory_hypotheses(results):
    assert_allclose(results.wald_test("A = 1, 2 * A = 2").pvalue, results.t_test("A = 1").pvalue)
    with pytest.raises(csm.CSModelsError, match="contradict"):
        results.wald_test("A = 1, 2 * A = 1")


def test_a_joint_test_is_the_same_in_any_wording(results):
    wordings = ("A = 0.4, g[T.b] = 0", "A + g[T.b] = 0.4, A - 3 * g[T.b] = 0.4")
    assert_allclose(*(results.wald_test(hypothesis).pvalue for hypothesis in wordings))


def test_contrasts_name_their_doses(results):
    table = results.contrast({"A": [2, 1]}, {"A": [0, -1]})
    assert table[["A", "A (reference)"]].to_numpy().tolist() == [[2, 0], [1, -1]]


def test_edits_to_a_summary_show(results):
    first, second = results.summary(yname="weight"), results.summary2()
    first.add_extra_txt(["A footnote"])
    second.tables[1] = second.tables[1].rename(index={"A": "Dose"})
    assert "A footnote" in first.as_latex() and "weight" in first.as_html()
    assert "Dose" in second.as_text()


def test_predictions_and_pairwise_tests_are_statsmodels():
    formula, new = "count ~ A + g + L", DATA.iloc[::-40].astype({"g": "category"})
    ours = csm.CSGFormula(formula, DATA, me_cov={"A": 0}, family=POISSON, offset="w").fit()
    theirs = smf.glm(formula, DATA, family=POISSON, offset=DATA.w).fit(cov_type="HC0", tol=1e-12)
    expected = theirs.get_prediction(new, offset=new.w.to_numpy()).summary_frame()
    assert_allclose(ours.get_prediction(new).summary_frame(), expected, rtol=1e-6)
    assert_allclose(ours.resid, theirs.resid_response, atol=1e-7)
    assert_allclose(ours.model.exog, theirs.model.exog, atol=1e-12)
    found, expected = (r.t_test_pairwise("g").result_frame for r in (ours, theirs))
    pd.testing.assert_frame_equal(found, expected, rtol=1e-6)
    with pytest.warns(csm.CSModelsWarning, match="lacks the offset 'w'"):
        assert_allclose(ours.predict(new.drop(columns="w")), ours.predict(new, offset=0))


def test_mice_pools_as_pool_does():
    holed = DATA[["Y", "A", "L"]].assign(L=DATA.L.mask(DATA.index % 7 == 0))
    options = {"me_cov": ERROR, "propensity": "A ~ L"}
    mice = sm.MICE("Y ~ A + L", csm.CSDR, sm.MICEData(holed), init_kwds=options)
    theirs = mice.fit(1, 4)
    ours = csm.pool(mice.results_list)
    assert_allclose([theirs.params, theirs.bse], [ours.params, ours.bse])


def test_pooled_predictions_are_matched_by_label():
    fits = [fit(csm.CSGFormula, data, ERROR) for data in (DATA, DATA.iloc[::-1])]
    assert_allclose(csm.pool(fits).predict(), fits[0].predict())


@pytest.mark.parametrize(
    "change", [{"propensity": "A ~ L + V + g"}, {"weights": "w"}, {"offset": "w"}, {"groups": "g"}]
)
def test_different_models_are_not_pooled(change):
    with pytest.raises(csm.CSModelsError, match="differ in their"):
        csm.pool([fit(csm.CSIPW, DATA, ERROR), fit(csm.CSIPW, DATA, ERROR, **change)])


def test_each_estimate_is_drawn_over_its_level():
    results = fit(csm.CSGFormula, DATA, ERROR, "A + g", exposures=["g", "V"])
    curve = results.dose_response({"g": list("abccab"), "V": [0, 0, 0, 1, 1, 1]})
    ax = curve.plot().axes[0]
    ticks = [label.get_text() for label in ax.get_xticklabels()]
    points = (p for line in ax.lines if line.get_marker() != "None" for p in line.get_xydata())
    expected = curve.summary_frame()[["g", "mean"]].to_numpy().tolist()
    assert sorted([ticks[round(x)], y] for x, y in points) == sorted(expected)


def test_levels_that_differ_in_case():
    with pytest.warns(csm.CSModelsWarning, match="'g' holds both 'B ' and 'b'"):
        fit(csm.CSGFormula, DATA.replace({"g": {"c": "B "}}), ERROR, "A + g")
