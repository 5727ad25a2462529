"""Who gave the readings, how they are weighted, and records that are not quite clean."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from samples import confounded, with_readings

import csmodels as csm

Error, Warned = csm.ErrorCovariance, csm.CSModelsWarning
PAIR, GOLD = {"A": ["r1", "r2"]}, {"A": ("r1", "gold")}


def fit(data, error, formula="Y ~ A + L", **options):
    return csm.CSGFormula(formula, data, me_cov=error, **options).fit()


def is_near(results, name, truth):
    return abs(results.params[name] - truth) < 3 * results.bse[name]


@pytest.mark.parametrize("slip", [3, 999])
@pytest.mark.parametrize(
    ("column", "multiple"),
    [("r1", 1), ("(r1 + r2) / 2", 1 / 2), ("10 * (r1 + r2) + 5", 200), ("gold.fillna(r1)", 0.75)],
)
def test_a_few_edited_records_change_neither_the_error_nor_the_people(column, multiple, slip):
    data = with_readings(400).round(1)
    error = (
        Error.from_validation(data, GOLD) if "gold" in column else Error.from_replicates(data, PAIR)
    )
    data["A"] = data.eval(column, engine="python")
    data.loc[[7, 150], ["A", "r1"]] += slip * max(multiple, 1) ** 0.5
    model = csm.CSGFormula("Y ~ A + L", data, me_cov=error)
    assert model.me_cov.iloc[0, 0] == pytest.approx(multiple * error.cov.iloc[0, 0], rel=0.03)
    assert "people in the study" in str(model.fit().summary())


def test_other_people_with_the_same_labels_are_still_a_pilot():
    error = Error.from_replicates(with_readings(400, seed=1).round(), PAIR)
    assert "outside the study" in str(fit(with_readings(400).round(), error).summary())


def misrecorded(n=6000, by_outcome=0.0, seed=0):
    rng = np.random.default_rng(seed)
    true = rng.binomial(1, 0.4, n)
    y = rng.binomial(1, 0.3 + 0.2 * true)
    chance = np.where(true, 0.8, 0.1) + by_outcome * y
    return pd.DataFrame({"Y": y, "gold": true, "record": (rng.random(n) < chance) * 1}), rng


def by_category(data, how, **options):
    return csm.CSGFormula("Y ~ T", data, misclassified={"T": how}, **options).fit()


def validated(data, **options):
    return csm.Misclassification.from_validation(data, measured="record", true="gold", **options)


@pytest.mark.parametrize("holds_true", [False, True])
def test_one_edited_category(holds_true):
    data = misrecorded()[0]
    data["T"] = data.gold.where(holds_true & (data.index < 3000), data.record)
    data.loc[3, "T"] = 1 - data.loc[3, "T"]
    summary = " ".join(str(by_category(data, validated(data.head(3000))).summary()).split())
    assert "in the study" in summary
    assert ("true levels are used" in summary) == holds_true


@pytest.mark.parametrize(
    "make",
    [
        lambda d, **w: Error.from_replicates(d, PAIR, **w),
        lambda d, **w: Error.from_replicates(d, {"A": ["r1", "r2", "r3"]}, shift=True, **w),
        lambda d, **w: Error.from_validation(d, GOLD, **w),
        lambda d, **w: Error.from_validation(d, GOLD, bias="~ L", **w),
    ],
)
def test_a_weight_of_three_is_three_people(make):
    data = with_readings(600).assign(k=lambda d: 1 + 2 * d.V)
    repeated = data.loc[data.index.repeat(data.k)].assign(person=lambda d: d.index).reset_index()
    error, plain = make(data, weights="k"), make(repeated)
    assert_allclose(error.cov, plain.cov, rtol=2e-3)
    found, expected = fit(data, error, weights="k"), fit(repeated, plain, groups="person")
    assert_allclose(found.params, expected.params, rtol=2e-3)
    assert_allclose(found.bse, expected.bse, rtol=5e-3)
    estimates = [own.diagnostics().estimates["estimate"] for own in (error, plain)]
    assert_allclose(*estimates, rtol=5e-3)
    assert_allclose(
        pickle.loads(pickle.dumps(error)).diagnostics().estimates["estimate"], estimates[0]
    )


def test_weights_in_long_form():
    data = with_readings(200).assign(id=range(200))
    long = data.melt(["id", "w"], ["r1", "r2"])
    found = Error.from_replicates(long, {"A": "value"}, id="id", weights="w")
    assert_allclose(found.cov, np.average((data.r1 - data.r2) ** 2 / 2, weights=data.w))
    with pytest.raises(csm.CSModelsError, match="one weight"):
        Error.from_replicates(long, {"A": "value"}, id="id", weights=np.arange(400))


@pytest.mark.parametrize(
    ("value", "words"), [(np.nan, "missing for 50"), (-1, "negative"), (0, "0 for everyone")]
)
def test_bad_weights(value, words):
    data = with_readings(200)
    with pytest.raises(csm.CSModelsError, match=words):
        Error.from_validation(data, GOLD, weights=data.w.mask(data.gold.notna(), value))
    assert Error.from_validation(data, GOLD, weights=data.w.where(data.gold.notna())).cov.size == 1


def test_a_weighted_matrix_is_that_of_repeated_people():
    data = misrecorded(1500)[0].assign(k=1 + np.arange(1500) % 3, T=lambda d: d.record)
    data["gold"] = data.gold.where(data.index < 600)
    repeated = data.loc[data.index.repeat(data.k)].assign(person=lambda d: d.index).reset_index()
    found = by_category(data, validated(data, weights="k"), weights="k")
    expected = by_category(repeated, validated(repeated), groups="person")
    assert_allclose([found.params, found.bse], [expected.params, expected.bse], rtol=1e-3)


def test_leaving_out_survey_weights_warns_where_it_matters():
    data, rng = confounded(8000), np.random.default_rng(1)
    data = data.assign(k=np.where(data.index % 2, 8, 1), Y=rng.normal(data.A_true + data.L, 0.5))
    data["r1"], data["r2"] = rng.normal(data.A_true, np.where(data.k == 8, 0.5, 1), (2, 8000))
    data["A"] = data.r1
    with pytest.warns(Warned, match="error variance of 'A'.*from_replicates the model's weights="):
        assert not is_near(fit(data, Error.from_replicates(data, PAIR), weights="k"), "A", 1)
    assert is_near(fit(data, Error.from_replicates(data, PAIR, weights="k"), weights="k"), "A", 1)
    assert is_near(fit(data, Error.from_replicates(data, PAIR), weights="w"), "A", 1)


def test_so_does_a_bias_slope_or_a_matrix():
    data, rng = with_readings(8000), np.random.default_rng(1)
    data["k"] = np.where(data.index % 2, 8, 1)
    data["A"] = data["r1"] = rng.normal(np.where(data.k == 8, 0.8, 1) * data.A_true, 0.5)
    with pytest.warns(Warned, match="bias slope of 'A'.*weights="):
        fit(data, Error.from_validation(data, GOLD, bias="~ 1"), weights="k")
    data = misrecorded()[0].assign(k=np.where(np.arange(6000) % 2, 8, 1))
    data["T"] = data["record"] = data.record.where(data.k == 8, data.gold)
    with pytest.warns(Warned, match="misclassification of 'T'.*weights="):
        by_category(data, validated(data.head(3000)), weights="k")
    assert is_near(
        by_category(data, validated(data.head(3000), weights="k"), weights="k"), "T", 0.2
    )


@pytest.mark.parametrize("chance", ["0.05 + 0.8 * (abs(r1) > 1.5)", "0.05 + 0.8 * (r1 > 1)"])
@pytest.mark.parametrize("kind", ["validation", "replicates"])
def test_people_chosen_by_their_reading(kind, chance):
    data, rng = with_readings(20_000), np.random.default_rng(1)
    data = data.assign(chance=data.eval(chance), Y=rng.normal(data.A_true + data.L, 0.5))
    chosen = data[rng.random(len(data)) < data.chance].assign(gold=lambda d: d.A_true)

    def error(**weights):
        if kind == "replicates":
            return Error.from_replicates(chosen, PAIR, **weights)
        return Error.from_validation(chosen, GOLD, bias="~ 1", **weights)

    study = data[["Y", "A", "L"]]
    with pytest.warns(Warned) as caught:
        assert not is_near(fit(study, error()), "A", 1)
    assert any("chosen by it" in str(warning.message) for warning in caught)
    assert is_near(fit(study, error(weights=1 / chosen.chance)), "A", 1)


@pytest.mark.parametrize("chosen", ["L > 0.5", "Y > 2", "V == 1"])
def test_people_may_be_chosen_by_the_models_other_variables(chosen):
    data = with_readings(20_000)
    data["gold"] = data.A_true.where(data.eval(chosen))
    assert is_near(fit(data, Error.from_validation(data, GOLD), "Y ~ A * V + L"), "A", 0.4)


def test_weights_cannot_mend_true_values_that_were_chosen_by_the_reading():
    data = with_readings(20_000).assign(chance=lambda d: 0.1 + 0.8 * (d.r1 > 1))
    data["gold"] = data.A_true.where(np.random.default_rng(1).random(20_000) < data.chance)
    with pytest.warns(Warned, match="analyse everyone's 'r1' as it is"):
        fit(data, Error.from_validation(data, GOLD, use_true=True, weights=1 / data.chance))


def test_categories_chosen_by_their_record():
    data, rng = misrecorded(20_000)
    data = data.assign(T=data.record, chance=0.2 + 0.3 * data.record)
    chosen = data[rng.random(20_000) < data.chance]
    with pytest.warns(Warned, match="chosen by it.*weights="):
        assert not is_near(by_category(data, validated(chosen)), "T", 0.2)
    weighted = validated(chosen, weights=1 / chosen.chance)
    assert is_near(by_category(data, weighted), "T", 0.2)
    data.loc[chosen.index, "T"] = chosen.gold
    with pytest.warns(Warned, match="analyse everyone's recorded level"):
        by_category(data, weighted)


def test_recall_bias_beside_true_levels():
    data = misrecorded(10_000, by_outcome=0.15)[0]
    data["T"] = data.gold.where(data.index < 2000, data.record)
    with pytest.warns(Warned, match="recall bias"):
        by_category(data, validated(data.head(2000)))
    assert is_near(by_category(data, validated(data.head(2000), by="Y")), "T", 0.2)


def test_true_levels_stay_true_in_a_sensitivity_analysis():
    data = misrecorded()[0]
    data["T"] = data.gold.where(data.index < 3000, data.record)
    how = validated(data.head(3000))
    results, (specificity, sensitivity) = by_category(data, how), np.diag(how.matrix)
    for level in (
        {"sensitivity": sensitivity},
        {"specificity": specificity},
        {"misclassified": [{"T": csm.Misclassification(how.matrix)}]},
    ):
        assert_allclose(results.sensitivity(**level).results[0].params, results.params)


def test_true_values_stay_true_in_a_sensitivity_analysis():
    data = with_readings(2000).assign(A=lambda d: d.gold.fillna(d.r1))
    error = Error.from_validation(data, GOLD)
    results, variance = fit(data, error), error.cov.iloc[0, 0]
    assert_allclose(results.sensitivity(me_cov=[variance]).results[0].params, results.params)
    by_hand = data.assign(A=data.gold.fillna(data.A.mean() + (data.A - data.A.mean()) / 0.8))
    expected = fit(by_hand, {"A": data.gold.isna() * variance / 0.8**2}).params
    stated = Error({"A": variance}, intercept=0.2 * data.A.mean(), slope=0.8)
    for level in ({"slope": [0.8]}, {"me_cov": [stated]}):
        assert_allclose(results.sensitivity(**level).results[0].params, expected)


def test_a_bias_slope_keeps_the_weighted_mean():
    data = confounded().assign(k=lambda d: 1 + 3 * (d.Y < 1))
    weighted, repeated = (
        fit(data, {"A": 0.2}, weights="k"),
        fit(data.loc[data.index.repeat(data.k)], {"A": 0.2}),
    )
    assert_allclose(*(r.sensitivity(slope=[0.5]).results[0].params for r in (weighted, repeated)))


def test_a_noisy_reference_is_named_before_the_outcome_is_put_in_the_bias():
    data = with_readings(8000).assign(Y=lambda d: d.Y + d.A_true)
    with pytest.warns(Warned, match="reference 'r2' has error of its own.*keep the outcome out"):
        fit(data, Error.from_validation(data, {"A": ("r1", "r2")}, bias="~ L"))


def episodic(eaten, n=3000):
    rng = np.random.default_rng(0)
    amounts = rng.lognormal(rng.normal(0, 0.7, n), 0.6, (2, n)) * (rng.random((2, n)) < eaten)
    return pd.DataFrame(np.log1p(amounts).T.round(2), columns=["r1", "r2"])


@pytest.mark.parametrize("eaten", [0.15, 0.6])
def test_readings_on_a_floor(eaten):
    days = episodic(eaten)
    share = f"{(days == 0).to_numpy().mean():.0%}"
    with pytest.warns(
        Warned, match=f"^{share} of the readings of 'A' lie on a floor at 0"
    ) as caught:
        Error.from_replicates(days, PAIR)
    assert len(caught) == 1


def test_a_straight_line_is_right_on_a_floor():
    rng, n = np.random.default_rng(0), 20_000
    usual = rng.gamma(2, 0.5, n)
    data = pd.DataFrame(rng.poisson(usual, (2, n)).T * 1.0, columns=["r1", "r2"])
    data = data.assign(A=data.mean(axis=1), Y=rng.normal(usual))
    with pytest.warns(Warned, match="floor"):
        assert is_near(fit(data, Error.from_replicates(data, PAIR), "Y ~ A"), "A", 1)


def test_a_ceiling_is_no_copy():
    with pytest.warns(Warned, match="ceiling at 0.5"):
        Error.from_replicates(with_readings()[["r1", "r2"]].clip(upper=0.5), PAIR)


@pytest.mark.parametrize("shift", [False, True])
@pytest.mark.parametrize(("code", "columns"), [(0, ["r2"]), (0, ["r1", "r2"]), (-9, ["r1", "r2"])])
def test_a_code_is_no_floor_and_is_quoted_as_recorded(code, columns, shift):
    data = (120 + 15 * with_readings(1000)[["r1", "r2"]]).round()
    for position, column in enumerate(columns):
        data.loc[data.index % 50 == position, column] = code
    with pytest.warns(Warned, match=f"of 'A' is {code} in 20 rows"):
        Error.from_replicates(data, PAIR, shift=shift)


def test_copies_are_seen_under_a_shift():
    data = with_readings(1000).assign(r2=lambda d: (d.r2 + 1).where(d.V == 1, d.r1))
    with pytest.warns(Warned, match="identical in"):
        Error.from_replicates(data, PAIR, shift=True)


def test_too_much_error_is_explained_by_its_source():
    data = with_readings(500).assign(
        r2=lambda d: -d.r1[::-1].to_numpy() * 1.1, M=lambda d: d.A + d.w
    )
    with pytest.raises(csm.CSModelsError, match="other units"):
        fit(data, {"A": 9})
    with pytest.raises(csm.CSModelsError, match="agree no better"):
        fit(
            data,
            Error.from_replicates(
                data[["r1", "r2"]] - data[["r1", "r2"]].mean(), PAIR, source="pilot"
            ),
        )
    explained = sm.OLS(data.A, sm.add_constant(data.M)).fit().rsquared
    with pytest.raises(csm.CSModelsError, match=f"reliability must be above {explained:.3g}"):
        fit(data, Error.from_reliability({"A": 0.8}), "Y ~ A + M")


def table(cells):
    return pd.DataFrame(np.repeat(list(cells), list(cells.values()), axis=0), columns=["Y", "T"])


def test_a_negative_count_among_the_controls():
    data = table({(0, 0): 240, (0, 1): 76, (1, 0): 42, (1, 1): 40})
    implied = (76 / 316 - 0.27) / (0.95 + 0.73 - 1)
    with pytest.warns(Warned, match=f"prevalence of {implied:.2g} for the level 1 where Y = 0"):
        by_category(data, csm.Misclassification(sensitivity=0.95, specificity=0.73))
    results = by_category(data, csm.Misclassification(sensitivity=0.95, specificity=0.9))
    with pytest.warns(Warned, match="specificity 0.73: .*negative count"):
        results.sensitivity(specificity=[0.8, 0.73])


def test_a_level_that_is_absent_from_a_group_is_no_negative_count():
    data, rng = misrecorded()
    data["L"] = rng.normal(size=6000)
    how = {"T": csm.Misclassification(sensitivity=0.8, specificity=0.9)}
    for false_positives in (0.095, 0.05):
        data["T"] = data.record.where(data.L > -0.7, (rng.random(6000) < false_positives) * 1)
        model = csm.CSGFormula("Y ~ T + L", data, misclassified=how)
        if false_positives > 0.09:
            assert model.fit().nobs == 6000
    with pytest.warns(Warned, match="negative count.*where L is from"):
        model.fit()


@pytest.mark.parametrize(("column", "unit", "share"), [("(r1 + r2) / 2", 5, 0.5), ("r1", 10, 1)])
def test_a_rounded_column_keeps_its_error(column, unit, share):
    data = with_readings(1000).assign(r1=lambda d: 120 + 15 * d.r1, r2=lambda d: 120 + 15 * d.r2)
    data["A"] = unit * (data.eval(column) / unit).round()
    error = Error.from_replicates(data, PAIR)
    assert_allclose(csm.CSGFormula("Y ~ A", data, me_cov=error).me_cov, share * error.cov)


def test_regression_to_the_mean_is_not_simply_called_a_shift():
    data = with_readings().assign(r2=lambda d: d.r2.where(d.r1 > 0.5))
    with pytest.warns(Warned, match="shift=True.*chosen by their first reading.*weights="):
        Error.from_replicates(data, PAIR)


def test_a_long_tail_of_amounts_is_no_slip():
    days = np.expm1(episodic(0.1))
    with pytest.warns(Warned, match="floor"):
        Error.from_replicates(days, PAIR)
    days.loc[0, "r1"] = 999
    with pytest.warns(Warned, match="is 999 in 1 row,"):
        Error.from_replicates(days, PAIR)
