"""Published values, against refits at nearby values."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from samples import followed

import csmodels as csm
from csmodels import ErrorCovariance as Error
from csmodels import Misclassification, Published
from csmodels.parts.published import Use

DATA = followed(400).assign(
    cause=lambda d: d.event * (1 + d.index % 2),
    marker=lambda d: d.A_true + 0.3 * np.random.default_rng(5).normal(size=400),
)
pytestmark = pytest.mark.filterwarnings("ignore:.*(degrees of freedom|Double robust)")


def reference(value, bias="~ 1"):
    columns = {"A": ("A", "marker")}
    return {"me_cov": Error.from_validation(DATA, columns, bias=bias, reference_variance=value)}


def flipped(**chances):
    accuracy = Misclassification(**{"sensitivity": 0.9, "specificity": 0.9} | chances)
    return {"me_cov": {"A": 0.1}, "misclassified": {"V": accuracy}}


WAYS = {
    "variance": (0.2, lambda v: {"me_cov": {"A": v}}),
    "sd": (0.4, lambda v: {"me_cov": Error.from_sd({"A": v})}),
    "reliability": (0.8, lambda v: {"me_cov": Error.from_reliability({"A": v})}),
    "slope": (0.8, lambda v: {"me_cov": Error({"A": 0.1}, intercept=0.3, slope=v)}),
    "intercept": (0.3, lambda v: {"me_cov": Error({"A": 0.1}, intercept=v, slope=0.8)}),
    "shared": (0.15, lambda v: {"me_cov": {"A": v, "L": v}}),
    "sensitivity": (0.85, lambda v: flipped(sensitivity=v)),
    "in a group": (0.85, lambda v: flipped(specificity={"a": 0.9, "b": v, "c": 0.8}, by="g")),
    "reference": (0.09, reference),
    "unbiased reference": (0.09, lambda v: reference(v, None)),
    "outcome": (0.8, lambda v: {"me_cov": Error({"A": 0.1, "Y": 0}, slope={"Y": v})}),
}
MODELS = {
    "doubly robust": (csm.CSDR, "Y ~ A + L + V", {"propensity": "A ~ L + V"}),
    "logit": (csm.CSGFormula, "event ~ A + L + V", {"family": sm.families.Binomial()}),
    "competing": (csm.CSGFormula, "Surv(time, cause == 1, competing=cause == 2) ~ A + L + V", {}),
    "latent": (csm.CSGFormula, "Y ~ np.tanh(A) + L + V", {"latent": csm.Latent()}),
}


def asked(model, options, **fitting):
    kind, formula, given = MODELS[model]
    results = kind(formula, DATA, exposures="A", **given, **options).fit(**fitting)
    time = {"time": 1} if "Surv" in formula else {}
    curve = results.dose_response([1], **time).summary_frame()
    ratio = results.contrast(1, 0, "ratio", **time)
    values = np.r_[results.params, results.nuisance_params, curve["mean"], ratio["estimate"]]
    return values, np.r_[results.bse, results.nuisance_bse, curve["mean_se"], ratio["std_err"]]


@pytest.mark.parametrize(
    ("way", "model", "fitting"),
    [
        *((way, "doubly robust", {}) for way in WAYS),
        ("reliability", "logit", {"cov_type": "jackknife"}),
        ("sensitivity", "logit", {"cov_type": "bias-corrected"}),
        ("variance", "logit", {"correction": "regression-calibration"}),
        ("variance", "logit", {"correction": "simex", "n_draws": 2, "rng": 0}),
        ("variance", "logit", {"correction": "naive"}),
        ("slope", "competing", {}),
        ("sd", "latent", {}),
    ],
)
def test_every_variance_gains_the_square_of_the_values_effect(way, model, fitting):
    value, options = WAYS[way]
    values, plain = asked(model, options(value), **fitting)
    above, below = (asked(model, options(value + h), **fitting)[0] for h in (1e-3, -1e-3))
    found = asked(model, options(Published(value, se=0.03)), **fitting)
    assert_allclose(found[0], values, atol=1e-12)
    assert_allclose(found[1], np.hypot(plain, 15 * (above - below)), rtol=2e-4)


def fit(me_cov, formula="Y ~ A + L", **fitting):
    return csm.CSGFormula(formula, DATA, me_cov=me_cov, groups="cluster").fit(**fitting)


@pytest.mark.parametrize("cov_type", ["sandwich", "jackknife", "bootstrap"])
def test_a_certain_value_is_the_plain_fit_and_none_costs_degrees_of_freedom(cov_type):
    options = {"cov_type": cov_type} | ({"n_boot": 5, "rng": 0} if cov_type == "bootstrap" else {})
    plain = fit({"A": 0.2}, **options)
    assert str(fit({"A": Published(0.2, se=0)}, **options).summary()) == str(plain.summary())
    assert_allclose(
        fit(Published(0.2, se=0.1), "Y ~ A", **options).df_inference,
        fit(0.2, "Y ~ A", **options).df_inference,
    )


@pytest.mark.parametrize("way", ["reliability", "sensitivity", "reference"])
def test_the_bootstrap_draws_it(way):
    value, options = WAYS[way]
    given = options(Published(value, se=0.04))
    rows = pd.concat([DATA] * 8, ignore_index=True)
    model = csm.CSGFormula("Y ~ A + L + V", rows, exposures="A", **given)
    drawn, sandwich = model.fit(cov_type="bootstrap", n_boot=200, rng=0), model.fit()
    assert_allclose(drawn.bse, sandwich.bse, rtol=0.2)
    assert_allclose(*(r.contrast(2, 0)["std_err"] for r in (drawn, sandwich)), rtol=0.2)


@pytest.mark.parametrize(
    ("quantity", "value", "se", "low", "high"),
    [
        ("specificity", 0.97, 0.02, 0, 1),
        ("specificity", 1, 0.02, 0, 1),
        ("error variance", 0.1, 0.06, 0, np.inf),
        ("bias slope", -0.5, 0.2, -np.inf, 0),
        ("bias intercept", 0, 2, -np.inf, np.inf),
    ],
)
def test_draws_keep_in_range_with_the_right_spread(quantity, value, se, low, high):
    use = Use(Published(value, se=se), quantity, "A")
    draws = np.array([use.drawn(u) for u in (np.arange(2000) + 0.5) / 2000])
    assert low <= draws.min() < draws.max() <= high
    assert_allclose([draws.mean(), draws.std()], [min(value, high - se), se], atol=0.02 * se)


def test_the_summary_pools_and_files():
    results = fit(Error.from_reliability({"A": Published(0.8, ci=(0.7, 0.896))}))
    plain = fit(Error.from_reliability({"A": 0.8}))
    same = fit(Error.from_reliability({"A": Published(0.8, se=0.05)}))
    assert_allclose(results.bse, same.bse, rtol=1e-4)
    share = 1 - plain.bse["A"] / results.bse["A"]
    assert (
        f"Published reliability of A: 0.8 (95% interval 0.7 to 0.896); it supplies {share:.0%} of "
        "the standard error of A"
    ) in " ".join(str(results.summary()).split())
    pooled = pickle.loads(pickle.dumps(csm.pool([results] * 3)))
    assert_allclose(pooled.bse, results.bse)
    assert_allclose(pooled.contrast(1, 0)["std_err"], results.bse["A"])
    assert "counted once" in " ".join(str(pooled.summary()).split())
    reopened = pooled.results[0]
    reopened.remove_data()
    assert str(pickle.loads(pickle.dumps(reopened)).summary()) == str(results.summary())


@pytest.mark.parametrize("way", [way for way in WAYS if way != "shared"])
def test_sensitivity_spans_the_interval(way):
    value, options = WAYS[way]

    def fitted(given):
        return csm.CSGFormula("Y ~ A + L + V", DATA, exposures="A", **options(given)).fit()

    analysis = fitted(Published(value, ci=(value - 0.04, value + 0.02))).sensitivity(at=[0, 1])
    levels = value + np.array([-0.04, -0.02, 0, 0.01, 0.02])
    expected = sorted(fitted(level).params.sum() for level in levels)
    assert_allclose(sorted(results.params.sum() for results in analysis.results), expected)
    assert "(fitted)" in str(analysis.summary()) and analysis.plot_contrast().axes


def test_an_interval_that_reaches_no_solution_warns():
    with pytest.warns(csm.CSModelsWarning, match="reaches 1.4, where this fit has no solution"):
        results = fit({"A": Published(0.6, ci=(0.2, 1.4))})
    with pytest.warns(csm.CSModelsWarning, match="no solution"):
        assert results.sensitivity().results[-1] is None
    assert (
        fit({"A": Published(0.1, se=0.1)}).sensitivity().results[0].model.me_cov.sum().item() == 0
    )


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Published(0.7), "either se or ci"),
        (lambda: Published(0.7, se=0.1, ci=(0.6, 0.8)), "not both"),
        (lambda: Published(0.7, ci=(0.75, 0.8)), "hold the value"),
        (lambda: Published(0.7, se=-1), "0 or more"),
        (lambda: Published("high", se=1), "finite number"),
        (lambda: Error.from_reliability({"A": Published(0.9, ci=(0.7, 1.1))}), "outside the range"),
        (lambda: Error({"A": Published(0, se=0.1)}), "means no error"),
        (lambda: flipped(sensitivity=Published(85, se=3)), "outside the range"),
    ],
)
def test_bad_input_is_refused(make, message):
    with pytest.raises(csm.CSModelsError, match=message):
        make()


def test_levels_of_a_reference_variance_keep_the_validations_uncertainty():
    analysis = fit(reference(Published(0.09, ci=(0.03, 0.15)))["me_cov"]).sensitivity(at=[0, 1])
    assert_allclose(analysis.results[0].bse, fit(reference(0.03)["me_cov"]).bse)
    assert analysis.plot_contrast().axes[0].get_xlabel() == "Reference variance"
