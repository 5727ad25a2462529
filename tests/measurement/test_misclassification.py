import brute_force
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from samples import ESTIMATORS, confounded

import csmodels as csm
from csmodels import Misclassification

KNOWN = Misclassification(sensitivity=0.9, specificity=0.95)
LETTERS = pd.DataFrame(0.7 * np.eye(3) + [0.05, 0.1, 0.15], list("abc"), list("abc"))


def misrecorded(n=600, seed=0):
    data, rng = confounded(n, seed), np.random.default_rng([seed, 2])
    data["true"] = (rng.random(n) < 1 / (1 + np.exp(-0.6 * data.L))) * 1
    data["T"] = (rng.random(n) < np.where(data["true"], 0.9, 0.05)) * 1
    return data.assign(Y=data.Y + data["true"], gold=data["true"].where(data.index < n / 3))


DATA = misrecorded()


def test_a_two_by_two_table_gives_the_matrix_methods_counts():
    counts = {(1, 1): 45, (1, 0): 94, (0, 1): 257, (0, 0): 945}
    data = pd.DataFrame([cell for cell, n in counts.items() for _ in range(n)], columns=["D", "T"])
    recall = Misclassification(sensitivity={1: 0.9, 0: 0.8}, specificity=0.9, by="D")
    model = csm.CSGFormula(
        "D ~ T", data, misclassified={"T": recall}, family=sm.families.Binomial()
    )
    cases, controls = (45 - 0.1 * 139) / 0.8, (257 - 0.1 * 1202) / 0.7
    expected = [(139 - cases) / (1202 - controls), cases / controls]
    assert_allclose(np.exp(model.fit().params.cumsum()), expected)


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize(
    "options",
    [
        {"cov_type": "jackknife"},
        {"cov_type": "bias-corrected", "method": "monte-carlo", "n_draws": 5, "rng": 0},
        {"cov_type": "bootstrap", "n_boot": 5, "rng": 0, "progress": False},
    ],
)
def test_perfect_classification_gives_the_plain_fit(estimator, options):
    perfect = {
        "T": Misclassification(sensitivity=1, specificity=1),
        "g": Misclassification(LETTERS * 0 + np.eye(3)),
    }
    shared = {"me_cov": {"A": 0.2}, "exposures": ["A", "T"], "weights": "w", "groups": "cluster"}
    if estimator is not csm.CSGFormula:
        shared["propensity"] = ["T ~ L + V + g", "A ~ T + poly(L, 2) + V + g"]
    plain, found = (
        estimator("Y ~ A + T + g + L", DATA, **shared, **more).fit(**options)
        for more in ({}, {"misclassified": perfect})
    )
    for read in (
        lambda r: [r.params, r.bse, r.df_inference],
        lambda r: r.dose_response({"A": 1, "T": [0, 1]}).summary_frame(),
        lambda r: r.predict(),
        lambda r: r.diagnostics().influence["distance"],
        lambda r: r.diagnostics().balance.iloc[:, 2:],
    ):
        assert_allclose(read(found), read(plain), rtol=1e-7, atol=1e-10)


@pytest.mark.parametrize("cov_type", ["sandwich", "jackknife"])
def test_an_estimated_matrix_in_a_weighted_fit_against_brute_force(cov_type):
    data = misrecorded(300)
    y, record, covariate = (data[name].to_numpy() for name in ("Y", "T", "L"))

    def equations(theta):
        specificity, missed, g0, g1, share, b0, b1, b2, mean = theta
        inverse = np.linalg.inv([[specificity, 1 - specificity], [missed, 1 - missed]])
        total, chance = 0, 1 / (1 + np.exp(-g0 - g1 * covariate))
        for t in (0, 1):
            w = share / chance if t else (1 - share) / (1 - chance)
            r = w * (y - b0 - b1 * t - b2 * covariate)
            scores = (
                t - chance,
                (t - chance) * covariate,
                t - share + 0 * r,
                r,
                r * t,
                r * covariate,
            )
            total = total + inverse[record, t] * np.array(scores)
        matrix = [
            (data.gold == t) * ((record == 0) - p) for t, p in enumerate([specificity, missed])
        ]
        return np.vstack([*matrix, total, b0 + b1 + b2 * covariate - mean])

    theta, influences = brute_force.solve(equations, [0.9, 0.1, 0, 0.5, 0.5, 1, 1, 0.5, 2])
    estimated = {"T": Misclassification.from_validation(data, measured="T", true="gold")}
    model = csm.CSDR("Y ~ T + L", data, propensity="T ~ L", misclassified=estimated)
    results = model.fit(cov_type=cov_type)
    curve, se = (
        results.dose_response([1]).summary_frame(),
        np.linalg.norm(influences[cov_type], axis=1),
    )
    assert_allclose([*results.params, *curve["mean"]], theta[5:], rtol=1e-7)
    # The numerator is parametrised by its logit, which the jackknife's one step can tell.
    rtol = 1e-6 if cov_type == "sandwich" else 1e-3
    assert_allclose([*results.bse, *curve["mean_se"]], se[5:], rtol=rtol)
    assert_allclose(results.nuisance_bse.iloc[[0, 2, 4, 5]], se[:4], rtol=rtol)


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_a_confounder_with_three_levels(estimator):
    rng, n = np.random.default_rng(0), 40_000
    true = rng.integers(3, size=n)
    records = (rng.random(n)[:, None] > LETTERS.to_numpy().cumsum(axis=1)[true]).sum(axis=1)
    dose = rng.normal(0.4 * true)
    data = {
        "g": np.array(list("abc"))[records],
        "A": rng.normal(dose, 0.4),
        "Y": rng.normal(dose + true),
    }
    options = {} if estimator is csm.CSGFormula else {"propensity": "A ~ g"}
    shuffled = Misclassification(LETTERS.loc[list("cab"), list("bca")])
    formula = "Y ~ A" + " + g" * (estimator is not csm.CSIPW)
    model = estimator(
        formula, data, me_cov={"A": 0.16}, misclassified={"g": shuffled}, exposures="A", **options
    )
    results = model.fit()
    assert abs(results.params["A"] - 1) < 3 * results.bse["A"] < 0.06


def test_a_misclassified_outcome_is_rogan_and_gladens_correction():
    data = DATA.assign(D=np.where(DATA["T"], "ill", "well"), corrected=(DATA["T"] - 0.05) / 0.85)
    matrix = Misclassification(
        KNOWN.matrix.rename({0: "well", 1: "ill"}).rename(columns={0: "well", 1: "ill"})
    )
    found = csm.CSGFormula(
        "I(D == 'ill') ~ A + L", data, me_cov={"A": 0.2}, misclassified={"D": matrix}
    ).fit()
    expected = csm.CSGFormula("corrected ~ A + L", data, me_cov={"A": 0.2}).fit()
    assert_allclose([found.params, found.bse], [expected.params, expected.bse])
    assert found.model.exposures == ["A"]


def test_validated_members_are_found_after_rows_are_renumbered():
    estimated = {"T": Misclassification.from_validation(DATA, measured="T", true="gold")}
    frames = DATA, DATA.sort_values("Y", ignore_index=True)
    first, second = (csm.CSGFormula("Y ~ T + L", d, misclassified=estimated).fit() for d in frames)
    assert_allclose(first.bse, second.bse)


def test_a_bootstrap_resamples_the_validation_data():
    pilot = Misclassification.from_validation(misrecorded(450, 1), measured="T", true="gold")
    results = csm.CSGFormula("Y ~ T + L", misrecorded(6000), misclassified={"T": pilot}).fit()
    drawn = results.get_robustcov_results("bootstrap", n_boot=150, rng=0, progress=False)
    assert drawn.bse["T"] == pytest.approx(results.bse["T"], rel=0.2)
    assert (
        results.bse["T"]
        > 1.3
        * results.sensitivity(misclassified=[{"T": Misclassification(pilot.matrix)}])
        .results[0]
        .bse["T"]
    )


def test_sensitivity_from_a_plain_fit():
    plain = csm.CSGFormula("Y ~ T + L", DATA, me_cov={"T": 0}).fit()
    with pytest.warns(csm.CSModelsWarning, match="prevalence"):
        found = plain.sensitivity(sensitivity=[1, 0.9, 0.4], specificity=[1, 0.95, 1])
    stated = csm.CSGFormula("Y ~ T + L", DATA, misclassified={"T": KNOWN}).fit()
    assert_allclose(found.contrast()["estimate"], [plain.params["T"], stated.params["T"], np.nan])
    assert found.contrast()["specificity"].tolist() == [1, 0.95, 1]


def test_comparators_are_refused_by_name():
    model = csm.CSGFormula("Y ~ T + A", DATA, me_cov={"A": 0.2}, misclassified={"T": KNOWN})
    for correction in ("simex", "regression-calibration"):
        with pytest.raises(csm.CSModelsError, match=f"{correction}.* misclassified"):
            model.fit(correction=correction)
    comparison = model.fit().compare()
    assert list(comparison.results) == ["naive", "corrected-score"]
    assert_allclose(
        comparison.results["naive"].params, sm.formula.ols("Y ~ T + A", DATA).fit().params
    )


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: {"g": Misclassification(LETTERS.T)}, "transposed"),
        (lambda: {"g": Misclassification(LETTERS * 10)}, "sum to 1"),
        (lambda: {"g": Misclassification(LETTERS.to_numpy())}, "DataFrame"),
        (lambda: {"T": Misclassification(sensitivity=0.5, specificity=0.52)}, "near singular"),
        (lambda: {"T": Misclassification(sensitivity=90, specificity=95)}, "proportion"),
        (lambda: {"T": Misclassification(sensitivity=0.9)}, "both"),
        (lambda: {"T": Misclassification(sensitivity=1, specificity=0.3)}, "prevalence"),
        (lambda: {"T": Misclassification(LETTERS)}, "analysed rows have 0, 1"),
        (lambda: {"g": KNOWN}, "coded 0 and 1"),
        (lambda: {"t": KNOWN}, "Did you mean 'T'"),
        (lambda: {"T": 0.9}, "must map"),
        (lambda: {"T": Misclassification(sensitivity={0: 0.9}, specificity=1, by="V")}, "V = 1"),
        (
            lambda: {
                "T": Misclassification.from_validation(
                    DATA[DATA.gold == 1], measured="T", true="gold"
                )
            },
            "lack the true level 0",
        ),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(csm.CSModelsError, match=message):
        csm.CSGFormula("Y ~ T + g", DATA, misclassified=make())


def test_validation_data_that_refute_the_model():
    data = misrecorded(6000)
    recalled = data.assign(T=data["T"].mask((data.Y > 2) & (data.index % 2 == 0), 1))
    chosen = data.assign(gold=data["true"].where((data["T"] == 1) | (data.index < 1000)))
    for frame, message in ((recalled, "recall bias"), (chosen, "chosen by it")):
        estimated = Misclassification.from_validation(frame, measured="T", true="gold")
        with pytest.warns(csm.CSModelsWarning, match=message):
            csm.CSGFormula("Y ~ T", frame, misclassified={"T": estimated})


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize("cov_type", ["sandwich", "jackknife"])
def test_copies_that_are_not_written_out_give_the_same_fit(estimator, cov_type, monkeypatch):
    wrong = {"T": Misclassification.from_validation(DATA, measured="T", true="gold")}
    wrong["g"] = Misclassification(LETTERS)
    options = {"me_cov": {"A": DATA.w / 10}, "weights": "w", "exposures": ["A", "T"]}
    if estimator is not csm.CSGFormula:
        options["propensity"] = ["A ~ L + g", "T ~ L"]
    formula = "Y ~ A + T" + " + C(g) + I(T * L)" * (estimator is not csm.CSIPW)

    def numbers():
        results = estimator(formula, DATA, misclassified=wrong, **options).fit(cov_type=cov_type)
        curve = results.dose_response({"A": [0, 1], "T": [0, 1]}).summary_frame()
        return np.r_[results.params, results.bse, curve.to_numpy(float).ravel()]

    written = numbers()
    monkeypatch.setattr("csmodels.measurement.categories.MOST_WRITTEN", 0)
    assert_allclose(numbers(), written, rtol=1e-10)
