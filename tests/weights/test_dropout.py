"""Weights for dropouts and mismeasured logistic propensities, against brute force and the truth."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from brute_force import corrected, errors_from_refits, solve
from numpy.testing import assert_allclose
from scipy.special import expit

import csmodels as csm

ERROR = {"A": 0.2}
pytestmark = pytest.mark.filterwarnings("ignore:.*(clusters|degrees of freedom|Double robust)")


def study(n=400, seed=0):
    """The dose changes M, which changes Y and who drops out. In all, Y rises by 1 with A or T."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"L": rng.normal(size=n), "V": rng.integers(2, size=n)})
    true = rng.normal(0.3 * data.L)
    data["T"] = rng.binomial(1, expit(0.6 * true))
    data["M"] = rng.normal(0.5 * true)
    data["whole"] = rng.normal(0.5 * true + data.M + data["T"] + 0.5 * data.L + data.V)
    data["seen"] = rng.random(n) < expit(1.2 - 0.4 * true + 0.7 * data.M + 0.5 * data.V)
    data["A"], data["again"] = rng.normal(true, 0.2**0.5, (2, n))
    data["flipped"] = data.V ^ (rng.random(n) < 0.1)
    data = data.assign(true=true, w=rng.uniform(0.5, 2, n), id=np.arange(n) % 3)
    return data.assign(Y=data.whole.where(data.seen), high=(data.whole > 1).where(data.seen) * 1.0)


DATA = study()
DROPOUT = "~ A + M + V"


def test_without_error_it_is_weighted_least_squares():
    chance = smf.logit("I(1 * seen) ~ A + M + V", DATA).fit(disp=False)
    expected = smf.wls("Y ~ A + L", DATA, weights=1 / chance.predict()).fit()
    results = csm.CSGFormula("Y ~ A + L", DATA, dropout=DROPOUT, me_cov={"A": 0}).fit()
    assert_allclose(results.params, expected.params)
    assert_allclose(results.nuisance_params, chance.params)
    assert_allclose(results.ip_weights, DATA.seen / chance.predict())
    mean = results.dose_response([1]).summary_frame()["mean"]
    assert_allclose(mean, expected.predict(DATA.assign(A=1)).mean())
    assert (results.resid.isna() == ~DATA.seen).all() and results.nobs == len(DATA)
    assert_allclose(results.model.endog, DATA.Y)
    diagnostics = results.diagnostics()
    assert_allclose(diagnostics.weights["min"], 1 / chance.predict()[DATA.seen].max())
    assert_allclose(diagnostics.positivity["value"], chance.predict().min())
    assert "M" not in diagnostics.balance["covariate"].tolist()


@pytest.mark.parametrize("cov_type", ["sandwich", "bias-corrected", "jackknife"])
def test_both_weights_against_brute_force(cov_type):
    m, t, y, seen = (DATA[name].fillna(0).to_numpy(float) for name in ("M", "T", "Y", "seen"))

    def equations(theta):
        def at(a):
            staying, treated = theta[0] + theta[1] * a + theta[2] * m, theta[3] + theta[4] * a
            share = expit(theta[5])
            weight = np.where(t, share, 1 - share) * (1 + np.exp((1 - 2 * t) * treated))
            residual = weight * seen * (1 + np.exp(-staying)) * (y - theta[6] - theta[7] * t)
            first, second = seen - 1 / (1 + np.exp(-staying)), t - 1 / (1 + np.exp(-treated))
            return (
                first,
                first * a,
                first * m,
                second,
                second * a,
                t - share,
                residual,
                residual * t,
            )

        return corrected(at, DATA.A.to_numpy()[None], np.array([[0.2]]))

    theta, influences = solve(equations, np.zeros(8))
    options = {"propensity": "T ~ A", "dropout": "~ A + M", "exposures": "T", "me_cov": ERROR}
    results = csm.CSIPW("Y ~ T", DATA, **options).fit(cov_type=cov_type)
    assert_allclose(results.params, theta[6:], rtol=1e-6)
    assert_allclose(results.bse, np.linalg.norm(influences[cov_type][6:], axis=1), rtol=1e-5)


FLIPPED = {"flipped": csm.Misclassification(sensitivity=0.9, specificity=0.9)}
KNOWN = csm.KnownWeights(lambda d: np.exp(-0.2 * d.A * d.L))
MODELS = {
    "logit": (csm.CSGFormula, "high ~ A + L", {"family": sm.families.Binomial()}),
    "smooth": (csm.CSGFormula, "Y ~ smooth(A, knots=[-1, 0, 1], bandwidth=1) + L", {}),
    "normal weights": (csm.CSDR, "Y ~ A + L", {"propensity": "A ~ L"}),
    "balance": (csm.CSIPW, "Y ~ A", {"propensity": csm.Balance("A ~ L")}),
    "known weights": (csm.CSIPW, "Y ~ A", {"propensity": KNOWN}),
    "misclassified": (csm.CSGFormula, "Y ~ A + flipped", {"misclassified": FLIPPED}),
    "latent": (csm.CSGFormula, "Y ~ np.tanh(A) + L", {"latent": csm.Latent(), "dropout": "~ M"}),
}


@pytest.mark.filterwarnings("ignore::csmodels.CSModelsWarning")
@pytest.mark.parametrize("name", MODELS)
def test_standard_errors_count_every_step(name):
    kind, formula, options = MODELS[name]

    def asked(data):
        error = csm.ErrorCovariance.from_replicates(data, {"A": ["A", "again"]}, weights="w")
        given = {"dropout": DROPOUT, "me_cov": error, "exposures": "A", **options}
        results = kind(formula, data, weights="w", groups="id", **given).fit(cov_type="sandwich")
        curve = results.dose_response([1]).summary_frame()
        return np.r_[results.params, curve["mean"]], np.r_[results.bse, curve["mean_se"]]

    expected = errors_from_refits(lambda data: asked(data)[0], DATA, 1e-3)
    assert_allclose(asked(DATA)[1], expected, rtol=1e-3)


@pytest.mark.parametrize(
    ("kind", "formula", "options", "term"),
    [
        (csm.CSGFormula, "Y ~ A + L + T", {"exposures": "A"}, "A"),
        (csm.CSIPW, "Y ~ T", {"exposures": "T", "propensity": "T ~ A"}, "T"),
        (csm.CSDR, "Y ~ T + L", {"exposures": "T", "propensity": "T ~ A + L"}, "T"),
    ],
)
def test_it_recovers_the_true_effect(kind, formula, options, term):
    data = study(20_000)
    results = kind(formula, data, dropout=DROPOUT, me_cov=ERROR, **options).fit()
    assert abs(results.params[term] - 1) < 3 * results.bse[term] < 0.12


def test_a_misclassified_outcome_may_be_missing():
    data = study(20_000)
    wrong = np.random.default_rng(1).random(len(data)) < 0.1
    accuracy = {"asked": csm.Misclassification(sensitivity=0.9, specificity=0.9)}
    data["asked"] = (data.high - wrong).abs()
    options = {"dropout": DROPOUT, "me_cov": ERROR, "misclassified": accuracy}
    results = csm.CSGFormula("asked ~ A", data, **options).fit()
    truth = smf.ols("I(1 * (whole > 1)) ~ true", data).fit().params.to_numpy()
    assert np.all(np.abs(results.params - truth) < 3 * results.bse)


def test_a_transform_of_the_outcome_learns_from_those_who_have_one():
    options = {"dropout": DROPOUT, "me_cov": ERROR}
    found = csm.CSGFormula("scale(Y) ~ A", DATA, **options).fit().params["A"]
    plain = csm.CSGFormula("Y ~ A", DATA, **options).fit().params["A"]
    assert_allclose(found, plain / DATA.Y.std(ddof=0))


def test_summaries_refits_pools_and_files():
    model = csm.CSGFormula("high ~ A + L", DATA, dropout=DROPOUT, me_cov=ERROR)
    results, n_seen = model.fit(), DATA.seen.sum()
    summary = " ".join(str(results.summary()).split())
    assert f"{400 - n_seen} of 400 rows lack the outcome; the other {n_seen} are" in summary
    assert f"Events: {DATA.high.sum():.0f} of {n_seen} rows" in summary
    exact = csm.CSGFormula("high ~ A + L", DATA, dropout=DROPOUT, me_cov={"A": 0}).fit()
    assert_allclose(results.sensitivity([0]).results[0].params, exact.params)
    assert_allclose(results.compare(n_draws=2, rng=0).results["naive"].params, exact.params)
    drawn = model.fit(method="monte-carlo", n_draws=400, rng=0)
    assert_allclose([drawn.params, drawn.bse], [results.params, results.bse], rtol=0.03)
    assert_allclose(model.fit(cov_type="bootstrap", n_boot=100, rng=0).bse, results.bse, rtol=0.25)
    reopened = pickle.loads(pickle.dumps(results))
    assert_allclose(csm.pool([reopened, results]).params, results.params)
    other = csm.CSGFormula("high ~ A + L", DATA, dropout="~ M", me_cov=ERROR).fit()
    with pytest.raises(csm.CSModelsError, match="dropout formula"):
        csm.pool([results, other])
    reopened.remove_data()
    assert str(pickle.loads(pickle.dumps(reopened)).summary()) == str(results.summary())


def test_a_confounder_that_predicts_dropping_out_must_be_in_that_model():
    data = study(4000)
    options = {"propensity": "T ~ A + V", "exposures": "T", "me_cov": ERROR}
    with pytest.warns(csm.CSModelsWarning, match="Dropping out also depends on 'V'"):
        csm.CSIPW("Y ~ T", data, dropout="~ A + M", **options).fit()
    assert csm.CSIPW("Y ~ T", data, dropout=DROPOUT, **options).fit().findings.empty


def test_a_mismeasured_propensity_model_is_checked():
    data = study(4000).assign(T=lambda d: (d["T"] + (d.L > 0.5)).clip(0, 1))
    with pytest.warns(csm.CSModelsWarning, match="T also depends on 'L'"):
        csm.CSIPW("whole ~ T + L", data, propensity="T ~ A", exposures="T", me_cov=ERROR).fit()


def test_only_a_binary_exposure_takes_a_mismeasured_confounder():
    with pytest.raises(csm.CSModelsError, match=r"Only a model of two levels.*Balance"):
        csm.CSIPW("whole ~ C(id)", DATA, propensity="id ~ A", exposures="id", me_cov=ERROR)


def test_many_dropouts_are_not_extreme_weights_and_dropping_them_points_here():
    data = study(2000)
    few = data.assign(Y=data.whole.where(data.index % 4 == 0))
    assert csm.CSGFormula("Y ~ A", few, dropout="~ A", me_cov=ERROR).fit().findings.empty
    with pytest.warns(csm.CSModelsWarning, match="pass dropout="):
        csm.CSGFormula("Y ~ A + M", data, me_cov=ERROR)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("whole ~ A", {}, "no dropouts"),
        ("Y ~ A", {"dropout": "~ high"}, "no dropouts.*also lack 'high'"),
        ("Y ~ A", {"dropout": "~ A + Y"}, "holds the outcome"),
        ("Y ~ A", {"dropout": "seen ~ A"}, "right side only"),
        ("Y ~ A", {"dropout": "~ A + seen"}, "dropout model.*separation"),
        ("Y ~ A", {"dropout": "~ A + I(A^2)"}, "must be linear"),
        ("Y ~ A", {"dropout": "~ A + offset(L)"}, "offset belongs"),
        ("Y ~ A", {"latent": csm.Latent()}, "latent cannot be combined with a dropout"),
        ("Surv(w, high) ~ A", {}, "dropout cannot be combined with Surv"),
    ],
)
def test_bad_input_is_refused(formula, options, message):
    with pytest.raises(csm.CSModelsError, match=message):
        csm.CSGFormula(formula, DATA, me_cov=ERROR, **{"dropout": DROPOUT, **options}).fit()
