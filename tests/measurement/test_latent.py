"""The model for the true values, against direct maximisation, refits and known truths."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from brute_force import errors_from_refits
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import csmodels as csm

LOGIT = sm.families.Binomial()
VARIANCE = 0.3
LATENT = {"me_cov": {"A": VARIANCE}, "latent": csm.Latent()}
pytestmark = pytest.mark.filterwarnings("ignore:.*(clusters|degrees of freedom)")


def cohort(n, effect=lambda true: 0.7 * (true > 0.5), seed=1):
    """A skewed exposure with two readings, a second one, and three kinds of outcome."""
    rng = np.random.default_rng(seed)
    covariate, group = rng.normal(size=n), rng.integers(2, size=n)
    true = 0.4 * covariate + (rng.gamma(4, size=n) - 4) / 2
    second = 0.5 * true + rng.normal(size=n)
    eta = effect(true) + 0.3 * covariate
    start = rng.uniform(0, 0.3, n)
    failure, leaving = start + rng.exponential(np.exp(-eta)), start + rng.exponential(2, n)
    first, again, b = [true, true, second] + rng.normal(size=(3, n)) * VARIANCE**0.5
    columns = {"A": first, "again": again, "A_true": true, "B": b, "B_true": second}
    columns |= {"L": covariate, "V": group, "Y": eta + rng.normal(size=n)}
    columns |= {
        "case": rng.binomial(1, special.expit(eta - 0.5)),
        "count": rng.poisson(np.exp(eta)),
    }
    columns |= {"start": start, "stop": np.minimum(failure, leaving), "event": failure < leaving}
    data = pd.DataFrame(columns).assign(w=rng.uniform(0.5, 2, n), id=np.arange(n) // 10)
    return data.assign(time=data.stop - data.start, rounded=np.ceil(data.stop * 10) / 10 + 0.3)


def direct_probabilities(data):
    """Step 1 as the manual states it, on one fine grid, by a general optimiser."""
    centre, scale = data.A.mean(), data.A.std(ddof=0)
    grid = np.linspace(-7, 9, 501)[:, None]
    error = np.sqrt(VARIANCE * (1 - 1 / len(data))) / scale
    kernel = stats.norm.pdf(((data.A - centre) / scale).to_numpy(), grid, error)

    def joint(theta):
        level, slope, spread, rise, skew, log_tail = theta
        mean = level + slope * data.L.to_numpy()
        z = (grid - mean) / np.exp(spread + rise * mean)
        w = np.clip(np.exp(log_tail) * np.arcsinh(z) - skew, -20, 20)
        jacobian = np.cosh(w) * np.exp(log_tail - spread - rise * mean) / np.sqrt(1 + z**2)
        return kernel * np.exp(-(np.sinh(w) ** 2) / 2) * jacobian

    def loss(theta):
        return theta[3:] ** 2 @ [0.5, 0.5, 2] - np.log(joint(theta).sum(axis=0) + 1e-300).sum()

    weights = joint(
        optimize.minimize(loss, np.zeros(6), method="SLSQP", bounds=[(-2, 2)] * 6, tol=1e-11).x
    )
    return centre + scale * grid, weights / weights.sum(axis=0)


def test_both_steps_agree_with_a_general_optimiser():
    data = cohort(200, lambda true: 0.5 * true)
    nodes, chances = direct_probabilities(data)
    covariate = data.L.to_numpy()

    def logistic(beta):
        eta = beta[0] + beta[1] * nodes + beta[2] * np.tanh(nodes) + beta[3] * covariate
        return -stats.bernoulli.logpmf(data.case, (chances * special.expit(eta)).sum(axis=0)).sum()

    results = csm.CSGFormula("case ~ A + np.tanh(A) + L", data, family=LOGIT, **LATENT).fit()
    best = optimize.minimize(
        logistic, np.zeros(4), method="SLSQP", bounds=[(-3, 3)] * 4, tol=1e-12
    ).x
    assert_allclose(results.params, best, atol=2e-4)

    # Cox's likelihood, by plain EM over the hazard at each value of the coefficients.
    order, event = np.argsort(-data.time.to_numpy()), data.event.to_numpy()

    def profile(beta):
        relative, hazard = np.exp(beta[0] * np.tanh(nodes) + beta[1] * covariate), np.zeros(200)
        for _ in range(25):
            joint = chances * relative**event * np.exp(-hazard * relative)
            steps = event[order] / np.cumsum(((joint * relative).sum(0) / joint.sum(0))[order])
            hazard[order] = np.cumsum(steps[::-1])[::-1]
        return -np.log(joint.sum(axis=0)).sum() - np.log(steps[steps > 0]).sum()

    results = csm.CSGFormula("Surv(time, event) ~ np.tanh(A) + L", data, **LATENT).fit()
    best = optimize.minimize(
        profile, np.zeros(2), method="SLSQP", bounds=[(-2, 2)] * 2, tol=1e-11
    ).x
    assert_allclose(results.params, best, atol=2e-4)


MODELS = {
    "linear": ("Y ~ smooth(A, knots=[-1, 0, 1]) + L", {}),
    "logistic": ("case ~ I(A > 0.5) * V + L", {"family": LOGIT}),
    "counts": ("count ~ pmax(A, 0) + L + offset(V / 4)", {"family": sm.families.Poisson()}),
    "gamma": ("time ~ pmax(A, 0) + L", {"family": sm.families.Gamma(sm.families.links.Log())}),
    "cox": ("Surv(time, event) ~ A + pmax(A, 0) + L", {}),
    "tied": ("Surv(start, rounded, event) ~ I(A > 0.5) + L + strata(V)", {}),
}


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("variance", [0, 1e-12])
def test_without_error_it_is_the_plain_fit(name, variance):
    data, (formula, options) = cohort(300), MODELS[name]
    plain = csm.CSGFormula(formula, data, me_cov={"A": 0}, **options).fit()
    results = csm.CSGFormula(
        formula, data, me_cov={"A": variance}, latent=csm.Latent(), **options
    ).fit()
    assert_allclose([results.params, results.bse], [plain.params, plain.bse], rtol=1e-5)


@pytest.mark.parametrize("me_cov", [{"A": VARIANCE}, {"A": VARIANCE, "B": VARIANCE}])
def test_a_normal_shape_and_a_line_give_regression_calibration(me_cov):
    data, options = cohort(300), {"me_cov": me_cov, "weights": "w"}
    results = csm.CSGFormula(
        "Y ~ A + B + L", data, latent=csm.Latent(shape="normal"), **options
    ).fit()
    calibrated = csm.CSGFormula("Y ~ A + B + L", data, **options).fit(
        correction="regression-calibration"
    )
    assert_allclose([results.params, results.bse], [calibrated.params, calibrated.bse], rtol=5e-4)


def questions(results):
    """The coefficients, a policy's effect and a dose's mean, with their standard errors."""
    time = {"time": 0.8} if "Surv" in results.model.formula else {}
    capped = results.policy({"A": lambda dose: dose / 2 + np.tanh(dose) / 4}, **time)
    curve = results.dose_response({"A": [1.0]}, **time).summary_frame()
    values = np.r_[results.params, capped["estimate"], curve.iloc[:, -4]]
    return values, np.r_[results.bse, capped["std_err"], curve.iloc[:, -3]]


@pytest.mark.parametrize(
    ("formula", "options", "source"),
    [
        ("case ~ A + np.tanh(A) + L", {"family": LOGIT}, "replicates"),
        ("Y ~ np.tanh(A) + L", {}, "validation"),
        ("Surv(start, rounded, event) ~ A + np.tanh(A) + L + strata(V)", {}, "replicates"),
        ("Surv(time, event) ~ np.tanh(A) + np.tanh(B)", {"exposures": "A"}, "two"),
        ("Y ~ log(A) + L", {"latent": csm.Latent("log(A) ~ L")}, "stated"),
    ],
)
def test_standard_errors_are_the_derivatives_in_each_clusters_weight(formula, options, source):
    """Every step is refitted, so this covers the error, the true values and the hazard."""
    data = cohort(150, lambda true: true).assign(id=np.arange(150) // 50)
    if source == "stated":
        data["A"] += 3

    def fit(weighted):
        error = {"A": VARIANCE, "B": VARIANCE} if source == "two" else {"A": VARIANCE}
        if source == "replicates":
            error = csm.ErrorCovariance.from_replicates(
                weighted, {"A": ["A", "again"]}, weights="w"
            )
        elif source == "validation":
            error = csm.ErrorCovariance.from_validation(
                weighted, {"A": ("A", "A_true")}, bias="~ 1", weights="w"
            )
        arguments = {"me_cov": error, "latent": csm.Latent(), **options}
        return questions(
            csm.CSGFormula(formula, weighted, weights="w", groups="id", **arguments).fit()
        )

    expected = errors_from_refits(lambda weighted: fit(weighted)[0], data, 1e-3)
    # The validation's error variance has a divisor of its own, which is not differentiated.
    tolerance = 2e-2 if source == "validation" else 1e-3
    assert_allclose(fit(data)[1], expected, rtol=tolerance)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("Y ~ pd.cut(A, [-np.inf, -0.5, 0.5, np.inf]) + L", {}),
        (
            "case ~ bs(A, knots=[0.5], degree=1, lower_bound=-9, upper_bound=12) + L",
            {"family": LOGIT},
        ),
        ("Surv(start, stop, event) ~ I(A > 0.5) * V + L", {}),
    ],
)
def test_it_recovers_the_fit_to_the_true_values(formula, options):
    is_hinge = "bs" in formula
    data = cohort(
        20_000, lambda true: np.maximum(true - 0.5, 0) if is_hinge else 1.0 * (true > 0.5)
    )
    model = csm.CSGFormula(formula, data, **LATENT, **options)
    results, naive = model.fit(), model.fit(correction="naive")
    true = csm.CSGFormula(formula, data.assign(A=data.A_true), me_cov={"A": 0}, **options).fit()
    assert np.abs((results.params - true.params) / results.bse).max() < 3
    assert np.abs((naive.params - true.params) / naive.bse).max() > 5
    assert "warning" not in results.findings["severity"].tolist()
    time = {"time": 0.8} if "Surv" in formula else {}
    cap = {"A": lambda dose: np.minimum(dose, 0.4)}
    ours, truth = (fit.policy(cap, **time).iloc[0] for fit in (results, true))
    assert abs(ours["estimate"] - truth["estimate"]) < 3 * ours["std_err"] < -truth["estimate"]


def test_a_positive_variable_may_have_readings_that_are_not():
    rng = np.random.default_rng(2)
    true = np.exp(rng.normal(size=5000) * 0.6)
    data = pd.DataFrame(
        {"A": true + rng.normal(size=5000) * 0.4, "Y": np.log(true) + rng.normal(size=5000) / 2}
    )
    assert data.A.min() < 0
    model = csm.CSGFormula("Y ~ log(A)", data, me_cov={"A": 0.16}, latent=csm.Latent("log(A) ~ 1"))
    results = model.fit()
    assert np.abs((results.params - [0, 1]) / results.bse).max() < 3
    with pytest.raises(csm.CSModelsError, match="readings of 'A' are not positive"):
        model.fit(correction="naive")
    with pytest.raises(csm.CSModelsError, match=r"Latent\('log\(A\) ~"):
        csm.CSGFormula(
            "Y ~ log(A)", data.query("A > 0"), me_cov={"A": 0.16}, latent=csm.Latent(shape="normal")
        ).fit()


@pytest.mark.parametrize("name", ["logistic", "cox"])
def test_every_covariance_is_near_the_sandwich(name):
    formula, options = MODELS[name]
    model = csm.CSGFormula(formula, cohort(500), **LATENT, **options)
    sandwich = questions(model.fit())[1]
    jackknife = model.fit(cov_type="jackknife")
    assert_allclose(questions(jackknife)[1], sandwich, rtol=0.1)
    to_user = model._spec.problem.design.basis.to_user
    changes = to_user @ jackknife._fit.influence[: len(to_user)]
    row = np.linalg.norm(changes, axis=0).argmax()
    without = csm.CSGFormula(formula, cohort(500).drop(row), **LATENT, **options).fit()
    assert_allclose(
        changes[:, row], jackknife.params - without.params, atol=0.05 * np.abs(changes).max()
    )
    # Fay and Graubard's factors only ever inflate a score, and overshoot for collinear columns.
    inflated = questions(model.fit(cov_type="bias-corrected"))[1] / sandwich
    assert inflated.min() > 0.95 and 1 < inflated.max() < 1.5
    drawn = model.fit(cov_type="bootstrap", n_boot=25, rng=0, progress=False)
    assert_allclose(questions(drawn)[1], sandwich, rtol=0.5)


def test_refits_pools_and_files():
    data = cohort(400)
    formula = "case ~ smooth(A, df=3) + L"
    results = csm.CSGFormula(formula, data, family=LOGIT, **LATENT).fit()
    summary = " ".join(str(results.summary()).split())
    assert "bandwidth 0" in summary and "True A: assumed sinh-arcsinh" in summary
    assert list(results.compare().results) == ["naive", "latent"]
    assert "True A" not in str(results.compare().results["naive"].summary())
    for refit, reliability in zip(
        results.sensitivity(reliability=[1, 0.8]).results, [1, 0.8], strict=True
    ):
        error = csm.ErrorCovariance.from_reliability({"A": reliability})
        direct = csm.CSGFormula(
            formula, data, me_cov=error, family=LOGIT, latent=csm.Latent()
        ).fit()
        assert_allclose([refit.params, refit.bse], [direct.params, direct.bse], rtol=1e-5)
    reopened = pickle.loads(pickle.dumps(results))
    assert_allclose(questions(reopened), questions(results))
    assert_allclose(questions(csm.pool([results, reopened]))[0], questions(results)[0])
    normal = csm.CSGFormula(
        formula, data, me_cov={"A": VARIANCE}, family=LOGIT, latent=csm.Latent(shape="normal")
    )
    with pytest.warns(csm.CSModelsWarning, match="Leave out shape='normal'"):
        misfitted = normal.fit()
    with pytest.raises(csm.CSModelsError, match="differ in their latent model"):
        csm.pool([results, misfitted])
    before = str(reopened.summary())
    reopened.remove_data()
    assert str(pickle.loads(pickle.dumps(reopened)).summary()) == before


def test_compare_has_the_corrected_score_where_the_terms_allow():
    data = cohort(400)
    compared = csm.CSGFormula("Y ~ A + I(A^2) + L", data, **LATENT).fit().compare().results
    assert list(compared) == ["naive", "corrected-score", "latent"]
    corrected = csm.CSGFormula("Y ~ A + I(A^2) + L", data, me_cov={"A": VARIANCE}).fit()
    assert_allclose(
        [compared["corrected-score"].params, compared["corrected-score"].bse],
        [corrected.params, corrected.bse],
    )


@pytest.mark.parametrize("name", ["logistic", "tied"])
def test_diagnostics_show_the_readings_and_the_true_values(name):
    data, (formula, options) = cohort(3000), MODELS[name]
    results = csm.CSGFormula(formula, data, **LATENT, **options).fit()
    diagnostics = results.diagnostics()
    table = diagnostics.true_values["A"]
    values, width = table.index.to_numpy(), np.diff(table.index)[0]
    for column, sample in {"observed": data.A, "fitted": data.A, "true": data.A_true}.items():
        below = [(sample <= value + width / 2).mean() for value in values]
        assert_allclose(table[column].cumsum() * width, below, atol=0.025)
    (axes,) = diagnostics.plot(which="readings").axes
    assert_allclose(axes.lines[1].get_ydata(), table["true"])
    assert diagnostics.goodness_of_fit["pvalue"].min() > 0.001
    assert results.nuisance_params["true A: skew"] > 3 * results.nuisance_bse["true A: skew"]


@pytest.mark.parametrize("kind", ["two modes", "pile"])
def test_a_clear_and_large_misfit_warns(kind):
    rng = np.random.default_rng(3)
    is_high = rng.random(4000) < 0.4
    true = (
        4 * is_high + rng.normal(size=4000) * 0.5
        if kind == "two modes"
        else is_high * rng.normal(4, 1.5, 4000)
    )
    data = {"A": true + rng.normal(size=4000) * VARIANCE**0.5, "Y": rng.normal(size=4000)}
    with pytest.warns(csm.CSModelsWarning, match="does not fit its readings"):
        csm.CSGFormula("Y ~ I(A > 1)", data, **LATENT).fit()


@pytest.mark.parametrize("seed", range(3))
def test_normal_readings_fit_whatever_seed_made_them(seed):
    rng = np.random.default_rng(seed)
    covariate, true, error, outcome = rng.normal(size=(4, 2000))
    data = {"L": covariate, "A": covariate + true + error * VARIANCE**0.5, "Y": outcome}
    assert (
        "warning"
        not in csm.CSGFormula("Y ~ I(A > 1) + L", data, **LATENT)
        .fit()
        .findings["severity"]
        .tolist()
    )


def test_small_strata_warn():
    data = cohort(300)
    with pytest.warns(csm.CSModelsWarning, match="only about 10 rows each"):
        csm.CSGFormula("Surv(time, event) ~ A + strata(id)", data, **LATENT).fit()


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("Y ~ A + L", {"me_cov": {"A": 1.5}}, "variance given the covariates"),
        ("Y ~ A + L + V", {"latent": csm.Latent("A ~ L")}, "omits 'V'"),
        ("Y ~ A + L", {"latent": csm.Latent("A ~ L + Y")}, "holds the outcome 'Y'"),
        ("Y ~ A + L", {"latent": csm.Latent("sqrt(A) ~ L")}, "one variable or its log"),
        ("Y ~ A + L", {"latent": csm.Latent("L ~ V")}, "no error in me_cov"),
        ("Y ~ A + L", {"latent": True}, "must be Latent"),
        ("Y ~ I(A < -2.9)", {}, "likely to be at the level True"),
        ("Y ~ pd.cut(A, [-9, 0, 5.5])", {"subset": cohort(2000).A < 5.5}, "end them at -np.inf"),
        ("Y ~ A + B + L", {"me_cov": {"A": 0.1, "B": 0.1, "L": 0.1}}, "at most 2"),
        ("case ~ A", {"family": LOGIT, "score": "exact"}, "score='exact'"),
        (
            "Y ~ A + V",
            {"misclassified": {"V": csm.Misclassification(sensitivity=0.9, specificity=0.9)}},
            "misclassified",
        ),
        ("Surv(time, event) ~ A + strata(id)", {}, "200 strata"),
    ],
)
def test_bad_input_is_refused(formula, options, message):
    with pytest.raises(csm.CSModelsError, match=message):
        csm.CSGFormula(formula, cohort(2000), **{**LATENT, **options}).fit()


def test_what_has_no_sound_method_is_refused_by_name():
    data = cohort(300)
    with pytest.raises(csm.CSModelsError, match="CSIPW takes no latent"):
        csm.CSIPW("Y ~ A", data, propensity="A ~ L", **LATENT)
    with pytest.raises(csm.CSModelsError, match=r"latent=Latent\(\)"):
        csm.CSGFormula("Y ~ I(A > 0)", data, me_cov={"A": VARIANCE})
    model = csm.CSGFormula("case ~ I(A > 0)", data, family=LOGIT, **LATENT)
    for options, message in [
        ({"method": "monte-carlo"}, "latent cannot use method"),
        ({"correction": "simex"}, "only latent can correct it"),
        ({"maxiter": 1}, "did not converge"),
    ]:
        with pytest.raises(csm.CSModelsError, match=message):
            model.fit(**options)


def test_a_policy_on_an_exact_dose_is_the_mean_of_predictions():
    data, cap = cohort(400), {"A": lambda dose: np.minimum(dose, 0)}
    results = csm.CSGFormula("case ~ A + L", data, me_cov={"A": 0}, family=LOGIT).fit()
    expected = (
        results.predict(data.assign(A=data.A.clip(upper=0))).mean() - results.predict().mean()
    )
    assert_allclose(results.policy(cap)["estimate"], expected)
    with pytest.raises(csm.CSModelsError, match="depends on the others"):
        results.policy({"A": lambda dose: np.minimum(dose, dose.mean())})
    with pytest.raises(csm.CSModelsError, match=r"latent=Latent\(\)"):
        csm.CSGFormula("Y ~ A + L", data, me_cov={"A": 0.1}).fit().policy(cap)


def test_cox_effects_on_own_doses_agree_with_its_risks():
    results = csm.CSGFormula("Surv(time, event) ~ A + L", cohort(400), me_cov={"A": 0}).fit()
    times = [0.5, 1.0]
    risks = results.dose_response([0.0], time=times).summary_frame()["mean"].to_numpy()
    change = results.policy({"A": lambda dose: 0 * dose}, time=times)
    fraction = results.attributable_fraction({"A": 0}, time=times)
    assert list(change["time"]) == times
    assert_allclose(fraction["estimate"], 1 - risks / (risks - change["estimate"]))
    shifted = results.shift({"A": [1, 2]}, time=times)
    assert shifted[["time", "A"]].to_numpy().tolist() == [[0.5, 1], [0.5, 2], [1, 1], [1, 2]]
    assert_allclose(
        shifted["estimate"].iloc[2], results.policy({"A": lambda d: d + 1}, time=1)["estimate"]
    )
    with pytest.raises(csm.CSModelsError, match="needs a time"):
        results.shift({"A": 1})


def test_a_step_fitted_to_a_slope_warns_and_a_true_step_gets_a_note():
    formula = "Y ~ I(A > 0.5) + L"
    with pytest.warns(csm.CSModelsWarning, match="changes with 'A' within its bands"):
        csm.CSGFormula(formula, cohort(1000, lambda true: true), **LATENT).fit()
    findings = csm.CSGFormula(formula, cohort(1000), **LATENT).fit().findings
    assert findings["code"].tolist() == ["latent-flat-bands"]


def test_an_offset_that_ends_at_the_event_warns():
    data, options = cohort(1000, lambda true: true), {"family": sm.families.Poisson(), **LATENT}
    with pytest.warns(csm.CSModelsWarning, match="follow-up ends at the event"):
        csm.CSGFormula("event ~ A + L + offset(log(time))", data, **options).fit()
    data["count"] = np.random.default_rng(0).poisson(data.w * np.exp(0.5 * data.A_true))
    assert (
        "warning"
        not in csm.CSGFormula("count ~ A + L + offset(log(w))", data, **options)
        .fit()
        .findings["severity"]
        .tolist()
    )


@pytest.mark.parametrize("term", ["I(A == 0.5)", "I(A %in% c(0, 0.5))"])
def test_no_true_value_equals_a_number(term):
    data = cohort(400).round({"A": 1})
    with pytest.raises(csm.CSModelsError, match="picks out single values"):
        csm.CSGFormula(f"Y ~ {term} + L", data, **LATENT).fit()


def test_the_remedy_for_a_log_of_negative_readings_gives_a_default_curve():
    rng = np.random.default_rng(0)
    true = rng.lognormal(0.5, 0.5, 500)
    data = {"A": rng.normal(true, VARIANCE**0.5), "Y": rng.normal(np.log(true))}
    with pytest.raises(csm.CSModelsError, match=r"Keep those rows.*Latent\('log\(A\)"):
        csm.CSGFormula("Y ~ log(A)", data, **LATENT)
    model = csm.CSGFormula("Y ~ log(A)", data, me_cov=VARIANCE, latent=csm.Latent("log(A) ~ 1"))
    assert model.fit().dose_response().summary_frame()["A"].min() > 0


def test_a_policy_must_give_doses_near_the_data():
    results = csm.CSGFormula("Y ~ A + L", cohort(200), me_cov={"A": 0}).fit()
    with pytest.warns(csm.CSModelsWarning, match="Under this policy, the dose A"):
        results.policy({"A": lambda dose: dose + 50})
    with pytest.raises(csm.CSModelsError, match="True and False"):
        results.policy({"A": lambda dose: dose > 0})
