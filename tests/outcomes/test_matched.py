"""Matched sets and the pairwise score, against sums over pairs, statsmodels and the truth."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from brute_force import errors_from_refits, solve
from numpy.testing import assert_allclose
from statsmodels.discrete.conditional_models import ConditionalLogit

import csmodels as csm

FORMULA = "case ~ A + L + strata(set)"
OPTIONS = {"family": sm.families.Binomial(), "me_cov": {"A": 0.3}}
pytestmark = pytest.mark.filterwarnings("ignore:.*(degrees of freedom)")


def in_sets(n_sets, size, seed=0):
    """Sets differ in their dose and their hazard. In each, the first to fail is the case."""
    rng = np.random.default_rng(seed)
    n = n_sets * size
    data = pd.DataFrame({"set": np.arange(n) // size, "L": rng.normal(size=n)})
    level = rng.normal(size=n_sets)[data.set]
    data["V"] = rng.integers(2, size=n)
    true = rng.normal(level + 0.3 * data.L)
    eta = 0.5 * true + 0.3 * data.L + 0.5 * data.V - level
    data["failure"] = rng.exponential(np.exp(-eta))
    data["time"], data["event"] = np.minimum(data.failure, 1), data.failure < 1
    data["case"] = data.failure == data.groupby("set").failure.transform("min")
    data["ill"] = rng.logistic(eta) > 1
    data["A"], data["again"] = rng.normal(true, 0.3**0.5, (2, n))
    data["flipped"] = data.V ^ (rng.random(n) < 0.1)
    return data.assign(w=rng.uniform(0.5, 2, n), id=data.set % 3)


DATA = in_sets(60, 4)


def test_without_error_it_is_conditional_logistic_regression():
    results = csm.CSGFormula(FORMULA, DATA, **OPTIONS | {"me_cov": {"A": 0}}).fit()
    model = ConditionalLogit(DATA.case, DATA[["A", "L"]], groups=DATA.set)
    assert_allclose(results.params, model.fit(method="newton", disp=False).params, rtol=1e-6)
    assert "59 degrees of freedom" in str(results.summary())


@pytest.mark.filterwarnings("ignore:.*tied with its event")
@pytest.mark.parametrize("cov_type", ["sandwich", "bias-corrected", "jackknife"])
def test_the_pairwise_score_is_a_sum_over_pairs(cov_type):
    data = DATA.assign(time=np.ceil(DATA.time * 4), entry=(DATA.index % 3 == 0) * 0.5)
    data["entry"] = np.minimum(data.entry * 3, data.time - 0.5)
    x, time, event, entry, sets = (
        data[names].to_numpy() for names in (["A", "L"], "time", "event", "entry", "set")
    )
    at_risk = (sets[:, None] == sets) & (time >= time[:, None]) & (entry < time[:, None])
    i, j = np.nonzero(event[:, None] & at_risk & ~(event & (time == time[:, None])))

    def equations(beta):
        # The difference of two rows has twice the error variance.
        gaps = x[i] - x[j]
        factor = np.exp(-gaps @ beta / 2 - 0.6 * beta[0] ** 2 / 8) / at_risk.sum(axis=1)[i]
        terms = (gaps + np.array([0.6 * beta[0] / 2, 0])) * factor[:, None]
        return np.array([np.bincount(sets[i], column, 60) for column in terms.T])

    beta, influences = solve(equations, np.zeros(2))
    formula = "Surv(entry, time, event) ~ A + L + strata(set)"
    results = csm.CSGFormula(formula, data, me_cov={"A": 0.3}, score="exact").fit(cov_type=cov_type)
    assert_allclose(results.params, beta, rtol=1e-7)
    factor = np.sqrt(60 / 59) if cov_type == "sandwich" else 1
    assert_allclose(results.bse, factor * np.linalg.norm(influences[cov_type], axis=1), rtol=1e-6)


@pytest.mark.filterwarnings("ignore::csmodels.CSModelsWarning")
@pytest.mark.parametrize(
    ("kind", "right", "options"),
    [(csm.CSGFormula, "A + I(A^2) + L", {}), (csm.CSIPW, "A", {"propensity": "A ~ L"})],
)
def test_standard_errors_hold_when_clusters_cut_across_large_strata(kind, right, options):
    data = in_sets(2, 150).assign(id=np.arange(300) % 3)

    def asked(data):
        error = csm.ErrorCovariance.from_replicates(data, {"A": ["A", "again"]}, weights="w")
        given = {"me_cov": error, "weights": "w", "groups": "id", "score": "exact", **options}
        results = kind(f"Surv(time, event) ~ {right} + strata(set)", data, **given).fit()
        curve = results.dose_response([1], time=0.5).summary_frame()
        return np.r_[results.params, curve["mean"]], np.r_[results.bse, curve["mean_se"]]

    assert_allclose(asked(data)[1], errors_from_refits(lambda d: asked(d)[0], data), rtol=1e-4)


@pytest.mark.parametrize(
    ("left", "size"), [("case", 2), ("ill", 6), ("Surv(time, event)", 2), ("Surv(time, event)", 5)]
)
def test_it_recovers_the_truth_with_error_and_misclassification(left, size):
    options = {"me_cov": {"A": 0.3}} if "Surv" in left else OPTIONS
    flipped = {"flipped": csm.Misclassification(sensitivity=0.9, specificity=0.9)}
    formula = f"{left} ~ A + L + flipped + strata(set)"
    data = in_sets(18_000 // size, size)
    results = csm.CSGFormula(formula, data, misclassified=flipped, **options).fit()
    assert np.all(np.abs(results.params - [0.5, 0.5, 0.3]) < 3 * results.bse)
    assert "compares rows in pairs" in str(results.summary()) and results.findings.empty


def test_large_strata_keep_the_usual_score():
    formula = "Surv(time, event) ~ A + L + strata(set)"
    for data, variance in ((in_sets(10, 150), 0.3), (DATA, 1e-4)):
        auto, usual = (
            csm.CSGFormula(formula, data, me_cov={"A": variance}, score=score).fit()
            for score in ("auto", "likelihood")
        )
        assert_allclose(auto.params, usual.params)
        assert "partial likelihood" in str(auto.summary())


def test_small_strata_are_the_sampling_units():
    formula, options = "Surv(time, event) ~ A + L + strata(set)", {"me_cov": {"A": 0}}
    named = csm.CSGFormula(formula, DATA, groups="set", **options).fit()
    assert_allclose(csm.CSGFormula(formula, DATA, **options).fit().bse, named.bse)
    with pytest.warns(csm.CSModelsWarning, match="puts them in different clusters"):
        csm.CSGFormula(formula, DATA, groups=DATA.index, **options)


def test_sets_with_no_case_or_no_control_are_counted_and_left_out():
    data = DATA.assign(case=(DATA.case & (DATA.set > 2)) | (DATA.set == 0))
    results = csm.CSGFormula(FORMULA, data, **OPTIONS).fit()
    expected = csm.CSGFormula(FORMULA, data[data.set > 2], **OPTIONS).fit()
    assert_allclose([results.params, results.bse], [expected.params, expected.bse])
    summary = " ".join(str(results.summary()).split())
    assert "57, with 57 cases; 3 more have no case or no control" in summary
    assert results.nobs == 228 and "outside the subset" not in summary


def test_matched_sets_give_odds_ratios_and_no_risks():
    results = csm.CSGFormula(FORMULA, DATA, **OPTIONS).fit()
    assert_allclose(results.contrast(2, 0)["estimate"], np.exp(2 * results.params["A"]))
    label = results.dose_response([0, 1, 2]).plot().axes[0].get_ylabel()
    assert label == "Odds ratio of case within sets\nagainst A = 1"
    exact = csm.CSGFormula(FORMULA, DATA, **OPTIONS | {"me_cov": {"A": 0}}).fit()
    found = results.sensitivity([0]).contrast(1, 0)["estimate"]
    assert_allclose(found, np.exp(exact.params["A"]))
    pooled = pickle.loads(pickle.dumps(csm.pool([results, results])))
    assert_allclose(pooled.results[0].model.fit().params, results.params)
    drawn = results.get_robustcov_results("bootstrap", n_boot=60, rng=0)
    assert_allclose(drawn.bse, results.bse, rtol=0.4)
    for ask in (lambda: results.contrast(1, 0, time=1), lambda: results.shift({"A": 1})):
        with pytest.raises(csm.CSModelsError, match="odds ratios, and no risks"):
            ask()


def test_risks_from_small_strata_are_refused_or_warn():
    formula, options = (
        "Surv(time, event) ~ A + strata(set)",
        {"me_cov": {"A": 0.3}, "score": "exact"},
    )
    with pytest.raises(csm.CSModelsError, match="only about 4 rows each"):
        csm.CSGFormula(formula, DATA, **options).fit().contrast(1, 0, time=0.01)
    with pytest.warns(csm.CSModelsWarning, match="only about 15 rows each"):
        csm.CSGFormula(formula, in_sets(20, 15), **options).fit().contrast(1, 0, time=0.1)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("case ~ A + id + strata(set)", {}, "no matched set has any variation in 'id'"),
        ("I(2 * case) ~ A + strata(set)", {}, "1 for a case and 0 for a control"),
        ("case ~ A + strata(set, case)", {}, "No matched set has both|also on the right"),
        ("ill ~ A + strata(set)", {"score": "likelihood"}, "one case in each"),
        (FORMULA, {"family": sm.families.Poisson()}, "matched sets with family"),
        (FORMULA, {"latent": csm.Latent()}, "latent cannot be used with matched sets"),
        (FORMULA, {"dropout": "~ L"}, "dropout cannot be combined with matched"),
        (FORMULA, {"propensity": "A ~ L"}, "cannot be used with CSIPW or CSDR"),
        ("Surv(time, event) ~ A", {"family": None, "score": "exact", "ties": "efron"}, "no rule"),
    ],
)
def test_bad_input_is_refused(formula, options, message):
    kind = csm.CSDR if "propensity" in options else csm.CSGFormula
    with pytest.raises(csm.CSModelsError, match=message):
        kind(formula, DATA, **OPTIONS | options).fit()


def test_heavy_ties_keep_the_usual_score_and_warn_of_the_other():
    data = in_sets(100, 30).assign(time=lambda d: np.ceil(3 * d.time))
    formula, options = "Surv(time, event) ~ A + L + V + strata(set)", {"me_cov": {"A": 0.1}}
    assert "partial likelihood" in str(csm.CSGFormula(formula, data, **options).fit().summary())
    with pytest.warns(csm.CSModelsWarning, match="odds ratio of an event at each time"):
        csm.CSGFormula(formula, data, score="exact", **options).fit()


@pytest.mark.filterwarnings("ignore:The hazards are far")
def test_calibration_is_within_large_strata_and_refused_in_small_ones():
    data, error = in_sets(5, 100), {"me_cov": {"A": 0.3}}
    found = csm.CSGFormula("Surv(time, event) ~ A + strata(set)", data, **error)
    residuals = data.A - data.groupby("set").A.transform("mean")
    by_hand = data.assign(A=data.A - 0.3 / residuals.var() * residuals)
    expected = csm.CSGFormula(found.formula, by_hand, me_cov={"A": 0}).fit().params
    assert_allclose(found.fit(correction="regression-calibration").params, expected, rtol=1e-6)
    summary = str(csm.CSGFormula(FORMULA, DATA, **OPTIONS).fit().compare(n_draws=2).summary())
    assert "with so many strata or sets" in summary and "use the exact score" in summary
