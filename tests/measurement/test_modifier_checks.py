"""Faults of the measurement that pass for an interaction, and the remedies that are printed."""

import numpy as np
import pandas as pd
import pytest

import csmodels as csm
from csmodels.core.evidence import MATERIAL


def spread_by_group(ratio, n=6000, share=0.5, error_sd=0.7):
    """The slope is 1 in both groups."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"g": (rng.random(n) < share) * 1, "L": rng.normal(size=n)})
    true = rng.normal(data["L"], ratio ** data["g"])
    return data.assign(A=rng.normal(true, error_sd), Y=rng.normal(true + data["L"], 0.5))


def latent_fit(formula, data, shape="flexible", variance=0.49, **options):
    latent = csm.Latent() if shape == "flexible" else csm.Latent(shape=shape)
    options |= {"me_cov": {"A": variance}, "exposures": "A", "latent": latent}
    return csm.CSGFormula(formula, data, **options).fit()


@pytest.mark.parametrize("shape", ["flexible", "normal"])
@pytest.mark.parametrize("ratio", [1.5, 1 / 1.5])
def test_a_spread_that_makes_a_false_interaction_is_told(shape, ratio):
    with pytest.warns(csm.CSModelsWarning, match="true 'A' changes with 'g'"):
        results = latent_fit("Y ~ (A + L) * g + A:L", spread_by_group(ratio), shape)
    assert list(results.findings["code"]) == ["latent-uneven-spread"]
    assert abs(results.tvalues["A:g"]) > 4


def test_so_it_is_in_a_small_group_under_sampling_weights():
    data = spread_by_group(1.3, 20_000, share=0.08)
    with pytest.warns(csm.CSModelsWarning, match="changes with 'g'"):
        latent_fit("Y ~ A * g + L", data, weights=np.tile([100, 300], 10_000))


def test_both_remedies_for_an_uneven_spread_work():
    data = spread_by_group(1.5)
    for level in (0, 1):
        results = latent_fit("Y ~ A + L", data, subset=data["g"] == level)
        assert abs(results.params["A"] - 1) < 3 * results.bse["A"]
    results = csm.CSGFormula("Y ~ (A + L) * g", data, me_cov={"A": 0.49}).fit()
    assert abs(results.tvalues["A:g"]) < 3


@pytest.mark.parametrize(
    ("formula", "ratio", "error_sd"),
    [("Y ~ A * g + L", 1, 0.7), ("Y ~ A + g * L", 1.5, 0.7), ("Y ~ A * g + L", 1.5, 0.2)],
    ids=["even", "no interaction", "little error"],
)
def test_a_harmless_spread_is_not(formula, ratio, error_sd):
    data = spread_by_group(ratio, error_sd=error_sd)
    results = latent_fit(formula, data, variance=error_sd**2)
    assert results.findings.empty
    score = csm.CSGFormula(formula, data, me_cov={"A": error_sd**2}).fit()
    assert np.abs(results.params - score.params).max() < MATERIAL


@pytest.mark.parametrize("n", range(150, 155))
def test_nor_is_a_spread_that_differs_by_chance(n):
    findings = latent_fit("Y ~ A * g + L", spread_by_group(1, n)).findings
    assert "latent-uneven-spread" not in set(findings["code"])


def test_nor_one_that_the_sampling_weights_undo():
    data = spread_by_group(1, 12_000)
    is_thinned = (data["g"] == 1) & ((data["A"] - data["L"]).abs() > 1)
    data = data.assign(weight=1 + 3 * is_thinned)[~is_thinned | (data.index % 4 == 0)]
    assert latent_fit("Y ~ A * g + L", data, weights="weight").findings.empty


def slope_by_group(name, extra, n=6000, spread=1.0):
    """The readings of `name` have the slope 0.7, plus `extra` in one group. No effect differs."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"g": rng.integers(2, size=n), "L": rng.normal(size=n)})
    data["A"] = rng.normal(0, spread ** data["g"])
    data["Y"] = rng.normal(data["A"] + data["g"])
    data["true"] = data[name]
    data["r1"], data["r2"] = rng.normal(data["true"], 1, (2, n))
    data["r2"] = data["r2"].where(data["g"] == 1)
    return data.assign(**{name: rng.normal((0.7 + extra * data["g"]) * data["true"], 0.4)})


def validated_fit(formula, data, name, reference="true", bias="~ g", validated=None):
    rows = data.iloc[::-2] if validated is None else validated
    error = csm.ErrorCovariance.from_validation(rows, {name: (name, reference)}, bias=bias)
    return csm.CSGFormula(formula, data, me_cov=error, exposures="A").fit()


@pytest.mark.parametrize(
    ("name", "reference"), [("A", "true"), ("Y", "true"), ("A", ["r1", "r2"])], ids=str
)
@pytest.mark.parametrize("extra", [0.3, -0.3])
def test_a_bias_slope_that_makes_a_false_interaction_is_told(name, reference, extra):
    with pytest.warns(csm.CSModelsWarning, match=f"{name}' on the true one changes with 'g'"):
        results = validated_fit("Y ~ A * (L + g)", slope_by_group(name, extra), name, reference)
    assert list(results.findings["code"]) == ["bias-slope-differs"]
    assert abs(results.tvalues["A:g"]) > 4


@pytest.mark.parametrize("name", ["A", "Y"])
def test_fitting_within_each_level_mends_it(name):
    for _, group in slope_by_group(name, 0.3).groupby("g"):
        results = validated_fit("Y ~ A", group, name, bias="~ 1")
        assert abs(results.params["A"] - 1) < 3 * results.bse["A"]


def test_it_is_not_told_where_it_averages_out():
    results = validated_fit("Y ~ A + g", slope_by_group("Y", 0.3), "Y")
    assert "bias-slope-differs" not in set(results.findings["code"])
    assert np.all(np.abs(results.params - [0, 1, 1]) < 3 * results.bse)


def test_nor_where_it_is_slight():
    results = validated_fit("Y ~ A * g", slope_by_group("A", 0.03, n=100_000), "A")
    assert results.findings.empty


@pytest.mark.parametrize("is_pilot", [False, True])
def test_a_reference_with_more_repeats_in_one_group_is_valid(is_pilot):
    data = slope_by_group("A", 0, n=40_000)
    pilot = data[:20_000].set_axis(range(-20_000, 0)) if is_pilot else None
    study = data[20_000:] if is_pilot else data
    assert validated_fit("Y ~ A * g", study, "A", ["r1", "r2"], validated=pilot).findings.empty


def test_so_is_a_noisy_reference_whose_true_values_vary_more_in_one_group():
    data = slope_by_group("A", 0, n=40_000, spread=2)
    data["r2"] = np.random.default_rng(1).normal(data["true"])
    assert validated_fit("Y ~ A * g", data, "A", ["r1", "r2"]).findings.empty


def uneven_noise(instrument, reference, n=8000):
    """Each argument has an error's standard deviations in the two groups."""
    data = slope_by_group("A", 0, n)
    rng = np.random.default_rng(1)
    data["A"] = rng.normal(0.7 * data["true"], np.take(instrument, data["g"]))
    data["r1"], data["r2"] = rng.normal(data["true"], np.take(reference, data["g"]), (2, n))
    return data


def test_an_uneven_reference_is_no_fault_of_the_instrument():
    results = validated_fit("Y ~ A * g", uneven_noise([0.4, 0.4], [0.5, 1.2]), "A", ["r1", "r2"])
    assert results.findings.empty
    assert abs(results.tvalues["A:g"]) < 3


def test_an_uneven_instrument_shows_through_a_noisy_reference():
    with pytest.warns(csm.CSModelsWarning, match="error variance of 'A' depends on 'g'"):
        results = validated_fit("Y ~ A * g", uneven_noise([0.3, 0.6], [1, 1]), "A", ["r1", "r2"])
    assert abs(results.tvalues["A:g"]) > 4


def replicated(rows):
    return csm.ErrorCovariance.from_replicates(rows, {"r1": ["r1", "r2"]})


def validated(rows):
    return csm.ErrorCovariance.from_validation(rows, {"A": ("A", "true")}, bias="~ 1")


@pytest.mark.parametrize("is_subset", [True, False])
@pytest.mark.parametrize(
    ("data", "error", "name", "differs"),
    [
        (slope_by_group("A", 0.3), validated, "A", "slope on the true values"),
        (uneven_noise([0.3, 0.6], [1, 1]), validated, "A", "error variance"),
        (uneven_noise([1, 1], [0.4, 0.8]), replicated, "r1", "error variance"),
    ],
    ids=["slope", "validated variance", "replicated variance"],
)
def test_one_group_needs_an_error_of_its_own(data, error, name, differs, is_subset):
    group = data[data["g"] == 0]
    rows = {"data": data, "subset": data["g"] == 0} if is_subset else {"data": group}
    with pytest.warns(csm.CSModelsWarning, match=f"another {differs} in the analysed rows"):
        biased = csm.CSGFormula(f"Y ~ {name}", **rows, me_cov=error(data)).fit()
    assert abs(biased.params[name] - 1) > 4 * biased.bse[name]
    mended = csm.CSGFormula(f"Y ~ {name}", **rows, me_cov=error(group)).fit()
    assert abs(mended.params[name] - 1) < 3 * mended.bse[name]


@pytest.mark.parametrize(("error", "name"), [(validated, "A"), (replicated, "r1")])
def test_unless_the_others_are_much_like_it(error, name):
    data = uneven_noise([0.4, 0.41], [0.5, 0.52], 100_000)
    model = csm.CSGFormula(f"Y ~ {name}", data, subset=data["g"] == 0, me_cov=error(data))
    assert model.fit().findings.empty


def test_an_outcome_may_be_noisier_in_the_others_as_that_biases_nothing():
    data = slope_by_group("Y", 0)
    noise = np.take([0.3, 0.9], data["g"])
    data["Y"] = np.random.default_rng(1).normal(0.7 * data["true"], noise)
    error = csm.ErrorCovariance.from_validation(data, {"Y": ("Y", "true")}, bias="~ 1")
    model = csm.CSGFormula("Y ~ A", data, subset=data["g"] == 0, me_cov=error, exposures="A")
    results = model.fit()
    assert results.findings.empty
    assert abs(results.params["A"] - 1) < 3 * results.bse["A"]
