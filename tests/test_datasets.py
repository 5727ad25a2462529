"""The generators against the paper's formulas, their own true values and the authors' data."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import integrate, stats

from csmodels import CSModelsError
from csmodels.datasets import Study1, Study2, Study3

N = 100_000
OUTCOME_MODELS = [
    (Study1(), "Y ~ A + I(A**2) + I(A**3) + L"),
    (Study2(), "Y ~ A1 + A2 + L"),
    (Study3(), "Y ~ A*L1 + A*L2"),
]


def error_free(study, data):
    return data.assign(**{name: data[f"{name}_true"] for name in study.me_cov})


def assert_recovers(formula, data, expected):
    fit = smf.ols(formula, data).fit(cov_type="HC0")
    assert np.all(np.abs(fit.params - expected) < 4 * fit.bse)
    return fit


@pytest.mark.parametrize(("study", "formula"), OUTCOME_MODELS)
def test_regression_on_true_exposures_recovers_the_outcome_model(study, formula):
    data = error_free(study, study.sample(N, rng=1))
    fit = assert_recovers(formula, data, study.outcome_params)
    assert list(fit.params.index) == list(study.outcome_params.index)


@pytest.mark.parametrize(
    ("study", "formula", "coefficients", "sd"),
    [
        (Study1(), "L ~ 1", [0.5], 12**-0.5),
        (Study1(), "A_true ~ L", [0, 1], 0.5),
        (Study1(), "I(Y - L) ~ A_true + I(A_true**2) + I(A_true**3)", [0, 0.25, 0.5, -0.5], 0.16),
        (Study1(), "I(A - A_true) ~ A_true + L + Y", [0, 0, 0, 0], 0.05**0.5),
        (Study2(), "L ~ 1", [0], 0.36),
        (Study2(), "A1_true ~ L + I(L**2) + A2_true", [0, 0, 1, 0], 1),
        (Study2(), "A2_true ~ L + I(L**2)", [0, 0, -1], 1),
        (Study2(), "Y ~ A1_true + A2_true + L", [0, 1, 1, 1], 1),
        (Study2(), "I(A1 - A1_true) ~ A1_true + I(A2 - A2_true)", [0, 0, 0], 0.2**0.5),
        (Study2(near_positivity="linear"), "A2_true ~ L + I(L**2)", [0, -4, 0], 1),
        (Study2(near_positivity="quadratic"), "A1_true ~ L + I(L**2)", [0, 0, 4], 1),
        (Study3(), "L1 ~ 1", [0.5], 0.5),
        (Study3(), "L2 ~ L1", [0, 0], 0.16),
        (Study3(), "A_true ~ L1 + L2", [0.1, -0.1, 0.3], 0.2),
        (Study3(), "I(A - A_true) ~ A_true + Y", [0, 0, 0], 0.02**0.5),
    ],
)
def test_each_variable_follows_the_paper(study, formula, coefficients, sd):
    fit = assert_recovers(formula, study.sample(N, rng=2), coefficients)
    assert fit.resid.std() == pytest.approx(sd, rel=0.01)


@pytest.mark.parametrize("number", [1, 2, 3])
def test_distributions_match_the_authors_data(reference, number):
    study, formula = OUTCOME_MODELS[number - 1]
    theirs, ours = reference(f"study{number}_n400.csv"), study.sample(N, rng=3)
    assert list(ours) == list(theirs)
    fit = smf.ols(formula, error_free(study, ours)).fit()
    for data in (theirs, ours):
        data["residual"] = data["Y"] - fit.predict(error_free(study, data))
        for name in study.me_cov:
            data[f"{name}_error"] = data[name] - data[f"{name}_true"]
    for column in ours:
        assert stats.ks_2samp(theirs[column], ours[column]).pvalue > 0.001, column


def test_curves_of_studies_1_and_2_average_the_outcome_model():
    for a in [-1, 0.3, 2]:
        mean, _ = integrate.quad(lambda u, a=a: 0.25 * a + 0.5 * a**2 - 0.5 * a**3 + u, 0, 1)
        assert Study1().dose_response({"A": a}) == pytest.approx([mean])
        assert np.polyval(Study1().msm_params.to_numpy()[::-1], a) == pytest.approx(mean)
    doses = pd.DataFrame({"A2": [0, -1, 3], "A1": [0, 2, 1]})
    assert Study2().dose_response(doses) == pytest.approx([0, 1, 4])


@pytest.mark.parametrize("a", [-4, -2, -1, 0, 1, 2, 5])
def test_curve_of_study_3_allows_for_clipping(a):
    l1, l2 = np.array([[0], [1]]), np.linspace(-1.5, 1.5, 60_001)
    risk = 0.35 + 0.15 * a + 0.25 * l1 + 0.2 * l2 + 0.05 * a * l1 + 0.1 * a * l2
    mean = integrate.trapezoid(risk.clip(0, 1).mean(axis=0) * stats.norm.pdf(l2, 0, 0.16), l2)
    assert Study3().dose_response({"A": [a]}) == pytest.approx([mean], abs=1e-8)
    if abs(a) <= 1:
        assert Study3().msm_params @ np.array([1, a]) == pytest.approx(mean, abs=1e-6)


@pytest.mark.parametrize(
    "study",
    [
        Study1(reliability=0.6),
        Study2(reliability=0.5),
        Study2(reliability=0.7, near_positivity="linear"),
        Study2(reliability=0.5, multiplicative=True),
        Study2(reliability=0.8, multiplicative=True, near_positivity="quadratic"),
        Study3(reliability=0.9),
        Study3(reliability=1),
    ],
)
def test_reliability_and_error_variance_are_as_stated(study):
    data, pilot = study.sample(10 * N, rng=4), study.pilot(2 * N, replicates=3, rng=4)
    for name, variance in study.me_cov.items():
        true = data[f"{name}_true"]
        assert true.var() / data[name].var() == pytest.approx(study.reliability, rel=0.01)
        assert (data[name] - true).var() == pytest.approx(variance, rel=0.02)
        within = pilot[[f"{name}_{j}" for j in (1, 2, 3)]].var(axis=1).mean()
        assert within == pytest.approx(variance, rel=0.03)


def test_multiplicative_error_is_a_factor_independent_of_the_exposure():
    data = Study2(multiplicative=True).sample(N, rng=5)
    factor, small = data["A1"] / data["A1_true"], data["A1_true"].abs() < 0.5
    assert factor.mean() == pytest.approx(1, abs=0.01)
    assert factor[small].std() == pytest.approx(factor[~small].std(), rel=0.02)


def test_two_phase_keeps_every_case_and_a_fraction_of_the_rest():
    whole, data = Study3().sample(N, rng=6), Study3(subcohort=0.25).sample(N, rng=6)
    assert data.groupby("Y")["sampled"].mean().tolist() == [pytest.approx(0.25, abs=0.01), 1]
    assert data.loc[~data["sampled"], ["A", "A_true"]].isna().all(axis=None)
    pd.testing.assert_frame_equal(data[data["sampled"]][list(whole)], whole[data["sampled"]])
    assert Study3(subcohort=1).sample(100, rng=6)["sampled"].all()


def test_seeds_repeat_and_generators_move_on():
    study, generator = Study1(), np.random.default_rng(7)
    assert study.sample(20, rng=7).equals(study.sample(20, rng=7))
    assert not study.sample(20, rng=7).equals(study.sample(20, rng=8))
    assert not study.sample(20, rng=generator).equals(study.sample(20, rng=generator))
    assert abs(study.sample(N, rng=7)["A_true"].corr(study.pilot(N, rng=7)["A_true"])) < 0.02


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Study1(reliability=0), "reliability must be a fraction"),
        (lambda: Study2(reliability=80), "reliability must be a fraction"),
        (lambda: Study3(subcohort=5), "subcohort must be a fraction"),
        (lambda: Study2(near_positivity=True), "'linear', 'quadratic'"),
        (lambda: Study2(multiplicative=0.1), "True or False"),
        (lambda: Study1().sample(0), "n must be a whole number"),
        (lambda: Study1().sample(10, rng="x"), "rng must be"),
        (lambda: Study1().pilot(10, replicates=1), "at least 2"),
        (lambda: Study1().dose_response([0, 1]), "doses for 'A'"),
        (lambda: Study2().dose_response({"A1": [0]}), "doses for 'A1', 'A2'"),
        (lambda: Study2().dose_response({"A1": [0], "A2": [0, 1]}), "equally many"),
        (lambda: Study3().dose_response({"A": [np.nan]}), "finite"),
    ],
)
def test_bad_arguments_are_refused(call, message):
    with pytest.raises(CSModelsError, match=message):
        call()
