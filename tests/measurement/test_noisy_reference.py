"""A noisy reference and a biased outcome, against stacked equations and the truth."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from brute_force import errors_from_refits, solve
from numpy.testing import assert_allclose

import csmodels as csm
from csmodels import ErrorCovariance as Error

MARKERS = {"Q": ("Q", ["m1", "m2"])}
pytestmark = pytest.mark.filterwarnings("ignore:.*(clusters|degrees of freedom)")


def diet(n=600, seed=0):
    """Q flattens the true intake, R does not, and half have biomarkers. Y rises by 1 with it."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"V": rng.integers(2, size=n), "T": rng.integers(2, size=n)})
    true = rng.normal(0.5 * data.V)
    data["Q"], data["R"] = rng.normal([1 + 0.6 * true + 0.4 * data.V, true], 0.5)
    markers = rng.normal(true, 0.7, (2, n))
    data["m1"], data["m2"] = np.where(rng.random(n) < [[0.5], [0.35]], markers, np.nan)
    data["Y"] = rng.normal(5 + true + data.V + data["T"])
    data["asked"] = rng.normal(2 + 0.7 * data.Y + 0.5 * data["T"], 0.5)
    data["checked"] = data.Y.where(data.index % 3 == 0)
    return data.assign(true=true, w=rng.uniform(0.5, 2, n), id=np.arange(n) // (n // 3))


DATA = diet()


def test_it_is_the_three_steps_stacked():
    # Those who lack the questionnaire still show the reference's error.
    data = DATA.assign(Q=DATA.Q.where(DATA.index >= 60))
    markers = data[["m1", "m2"]]
    k, mean = markers.count(axis=1).to_numpy(), markers.mean(axis=1).fillna(0).to_numpy()
    squares = ((data.m1 - data.m2) ** 2 / 2).fillna(0).to_numpy()
    asked, q, y = data.Q.notna().to_numpy(), data.Q.fillna(0).to_numpy(), data.Y.to_numpy()
    used = asked * (k > 0)

    def equations(theta):
        variance, level, slope, error, intercept, effect = theta
        noise = variance / np.maximum(k, 1)
        residual, dose = q - level - slope * mean, (q - level) / slope
        left = y - intercept - effect * dose
        return np.array(
            [
                (k == 2) * (squares - variance),
                used * residual,
                used * (residual * mean + slope * noise),
                used * (residual**2 - slope**2 * noise - error),
                asked * left,
                asked * (left * dose + effect * error / slope**2),
            ]
        )

    theta, influences = solve(equations, np.array([0.5, 1, 0.6, 0.3, 5, 1]))
    errors = np.linalg.norm(influences["sandwich"], axis=1)
    error = Error.from_validation(data, MARKERS, bias="~ 1")
    results = csm.CSGFormula("Y ~ Q", data, me_cov=error).fit()
    assert_allclose([results.params, results.bse], [theta[4:], errors[4:]], rtol=1e-6)
    table = error.diagnostics().estimates.loc["Q"].loc[["reference variance", "bias slope"]]
    assert_allclose(table[["estimate", "std_err"]].T, [theta[[0, 2]], errors[[0, 2]]], rtol=1e-6)


@pytest.mark.parametrize(("name", "bias"), [("Q", "~ V"), ("R", None)])
def test_it_recovers_the_truth_and_raises_no_alarm(name, bias):
    data = diet(30_000)
    for columns, stated in ((["m1", "m2"], None), ("m1", 0.49)):
        error = Error.from_validation(
            data, {name: (name, columns)}, bias=bias, reference_variance=stated
        )
        results = csm.CSGFormula(f"Y ~ {name} + V + T", data, me_cov=error).fit()
        assert abs(results.params[name] - 1) < 3 * results.bse[name] < 0.08
        assert results.findings.empty
        diagnostics = error.diagnostics()
        assert diagnostics.checks["pvalue"].min() > 0.001
        assert_allclose(np.polyfit(*diagnostics.pairs[name].to_numpy().T[::-1], 1)[0], 1, atol=0.04)
    assert diagnostics.plot().axes[0].get_xlabel() == f"Expected true {name}"


def test_real_flattening_still_warns_and_one_noisy_reading_points_here():
    data = diet(5000)
    with pytest.warns(csm.CSModelsWarning) as heard:
        Error.from_validation(data, {"Q": ("Q", ["m1", "m2"])})
    assert any("rises by 0.6" in str(w.message) for w in heard)
    with pytest.warns(csm.CSModelsWarning, match="list its repeats"):
        Error.from_validation(data, {"R": ("R", "m1")})
    with pytest.warns(csm.CSModelsWarning, match="'m2' and 'm1'.*identical"):
        Error.from_validation(data.assign(m2=data.m1), MARKERS, bias="~ V")


def test_the_errors_of_two_references_may_be_correlated():
    rng = np.random.default_rng(0)
    true, own = rng.normal(size=(2, 2, 20_000))
    first, second = true + rng.normal(size=(2, 1, 20_000)) + rng.normal(0, 0.3, (2, 2, 20_000))
    names = ["A", "B", "a1", "b1", "a2", "b2"]
    data = dict(zip(names, [*(true + 0.7 * own), *first, *second], strict=True))
    error = Error.from_validation(data, {"A": ("A", ["a1", "a2"]), "B": ("B", ["b1", "b2"])})
    assert_allclose(error.cov, 0.49 * np.eye(2), atol=0.04)


def outcome_error(data, **options):
    return Error.from_validation(data, {"asked": ("asked", "checked")}, bias="~ T", **options)


def test_a_stated_bias_is_the_analysis_of_the_corrected_outcome():
    stated = Error(
        {"asked": 0.25, "R": 0.25}, intercept={"asked": 2 + 0.5 * DATA["T"]}, slope={"asked": 0.7}
    )
    options = {"family": sm.families.Poisson(), "propensity": "R ~ V"}
    results = csm.CSDR("asked ~ R + T + V", DATA, me_cov=stated, **options).fit()
    by_hand = DATA.assign(asked=(DATA.asked - 2 - 0.5 * DATA["T"]) / 0.7)
    expected = csm.CSDR("asked ~ R + T + V", by_hand, me_cov={"R": 0.25}, **options).fit()
    assert_allclose([results.params, results.bse], [expected.params, expected.bse], atol=1e-9)
    assert_allclose(results.resid, expected.resid, atol=1e-7)
    assert results.model.exposures == ["R"]
    naive = csm.CSDR("asked ~ R + T + V", DATA, me_cov={"R": 0}, **options).fit()
    assert_allclose(results.model.fit(correction="naive").params, naive.params)


def test_an_estimated_bias_that_differs_by_arm():
    data = diet(30_000)
    for use_true in (False, True):
        error = outcome_error(data, use_true=use_true)
        results = csm.CSGFormula("asked ~ T + V", data, exposures="T", me_cov=error).fit()
        assert abs(results.params["T"] - 1) < 3 * results.bse["T"] < 0.08
    alike = Error.from_validation(data, {"asked": ("asked", "checked")}, bias="~ 1")
    with pytest.warns(csm.CSModelsWarning, match="error in 'asked' depends on 'T'.*bias='~ T'"):
        csm.CSGFormula("asked ~ T + V", data, exposures="T", me_cov=alike)


FLIPPED = {"V": csm.Misclassification(sensitivity=0.95, specificity=0.95)}


@pytest.mark.filterwarnings("ignore::csmodels.CSModelsWarning")
@pytest.mark.parametrize("options", [{}, {"misclassified": FLIPPED}, {"latent": csm.Latent()}])
def test_standard_errors_count_an_outcomes_bias_and_a_reference(options):
    def fit(data):
        columns = {"asked": ("asked", "checked"), **MARKERS}
        error = Error.from_validation(data, columns, bias="~ T", weights="w", diagonal=True)
        given = {"me_cov": error, "exposures": "Q", "weights": "w", "groups": "id", **options}
        return csm.CSGFormula("asked ~ Q + T + V", data, **given).fit()

    expected = errors_from_refits(lambda data: fit(data).params.to_numpy(), DATA, 1e-3)
    assert_allclose(fit(DATA).bse, expected, rtol=1e-3)


def test_refits_and_files():
    model = csm.CSGFormula("asked ~ T + V", DATA, exposures="T", me_cov=outcome_error(DATA))
    noisy = csm.CSGFormula(
        "Y ~ Q + V", DATA, me_cov=Error.from_validation(DATA, MARKERS, bias="~ V")
    )
    for each in (model, noisy):
        results = pickle.loads(pickle.dumps(each)).fit()
        drawn = results.get_robustcov_results("bootstrap", n_boot=200, rng=0)
        assert_allclose(drawn.bse, results.bse, rtol=0.25)
    results = model.fit()
    halved, whole = (r.params["T"] for r in results.sensitivity(slope=[0.5, 1]).results)
    assert_allclose(halved, 2 * whole)


def test_classical_error_in_an_outcome_is_accepted_with_a_note():
    results = csm.CSGFormula("Y ~ R + V", DATA, me_cov={"R": 0.25, "Y": 0.5}).fit()
    plain = csm.CSGFormula("Y ~ R + V", DATA, me_cov={"R": 0.25}).fit()
    assert_allclose([results.params, results.bse], [plain.params, plain.bse])
    assert results.findings["code"].tolist() == ["outcome-error"]


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        (("Q", ["m1"]), {}, "Fewer than 2 people have repeats"),
        (("Q", ["m1", "m1"]), {}, "distinct column names"),
        (("w", ["m1", "m2"]), {"bias": "~ 1"}, "cannot be told from 0"),
        (("R", "m1"), {"reference_variance": 1.2}, "implied error variance of 'Q' is negative"),
        (("Q", "m1"), {"reference_variance": 3, "bias": "~ 1"}, "leaves no variance"),
        (("Q", "m1"), {"reference_variance": -1}, "0 or more"),
        (("Q", ["m1", "m2"]), {"use_true": True}, "use_true cannot be combined"),
    ],
)
def test_a_bad_reference_is_refused(columns, options, message):
    with pytest.raises(csm.CSModelsError, match=message):
        Error.from_validation(DATA, {"Q": columns}, **options)


@pytest.mark.parametrize(
    ("formula", "me_cov", "message"),
    [
        ("np.abs(Y) ~ R", {"R": 0.2, "Y": 0.2}, "plain column"),
        ("Surv(w, V) ~ R", {"R": 0.2, "w": 0.2}, "plain column"),
        ("V ~ R", {"R": 0.2, "V": 0.2}, "misclassified"),
        ("Y ~ R", pd.DataFrame([[0.2, 0.1], [0.1, 0.2]], ["R", "Y"], ["R", "Y"]), "correlated"),
    ],
)
def test_an_outcome_that_cannot_be_corrected_is_refused(formula, me_cov, message):
    with pytest.raises(csm.CSModelsError, match=message):
        csm.CSGFormula(formula, DATA, me_cov=me_cov)


@pytest.mark.parametrize(
    ("change", "stated", "message"),
    [
        (lambda d: d.m2 + 0.8, None, "Subtract the shift"),
        (lambda d: d.m2.where(d.m1.abs() > 1), None, "repeats of the reference differ"),
        (lambda d: d.m2, 0.1, "and not 0.1 as stated"),
    ],
)
def test_repeats_that_refute_their_variance_warn(change, stated, message):
    with pytest.warns(csm.CSModelsWarning, match=message):
        data = diet(3000).assign(m2=change)
        Error.from_validation(data, MARKERS, bias="~ V", reference_variance=stated)


def test_an_outcome_and_an_exposure_validated_together():
    columns = {"asked": ("asked", "checked"), "R": ("R", "true")}
    error = Error.from_validation(DATA, columns, bias={"asked": "~ T"})
    results = csm.CSGFormula("asked ~ R + T + V", DATA, me_cov=error).fit()
    halved, whole = (r.params["T"] for r in results.sensitivity(slope=[0.5, 1]).results)
    assert_allclose(halved, 2 * whole)
    data = DATA.assign(asked=DATA.asked + DATA.R - DATA.true)
    error = Error.from_validation(data, columns, bias={"asked": "~ T"}, diagonal=True)
    with pytest.raises(csm.CSModelsError, match="is correlated with another"):
        csm.CSGFormula("asked ~ R + T + V", data, me_cov=error)
