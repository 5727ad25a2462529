"""A fit that would answer another question than its label says so."""

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from samples import confounded, fit

import csmodels as csm

DATA, ERROR, N = confounded(4000), {"A": 0.2}, 4000
NOISE = np.random.default_rng(7).normal(size=(3, N))


def told(pattern):
    return pytest.warns(csm.CSModelsWarning, match=pattern)


def with_exposure(true):
    return DATA.assign(A=true + 0.2**0.5 * NOISE[0], Y=0.5 * true + DATA.L + DATA.L**2 + NOISE[1])


@pytest.mark.parametrize("second", [0.5 * DATA.L + NOISE[2], DATA.L + NOISE[2] > 0])
def test_a_confounded_exposure_without_a_propensity_model(second):
    with told("exposure 'B' related to 'L'"):
        fit(csm.CSIPW, DATA.assign(B=second), ERROR, "A + B", exposures=["A", "B"])


def test_a_randomised_exposure_needs_none():
    results = fit(csm.CSIPW, DATA.assign(B=NOISE[2]), ERROR, "A + B", exposures=["A", "B"])
    assert abs(results.tvalues["B"]) < 3


@pytest.mark.filterwarnings("ignore:The inverse probability weights are extreme")
@pytest.mark.parametrize(
    ("true", "finding"),
    [
        (0.25 * DATA.L**2 + NOISE[2], r"depends on I\(L\^2\)"),
        (0.2 * DATA.L + np.exp(0.2 * DATA.L) * NOISE[2], "spread of A changes with L"),
        (0.4 * DATA.L + np.exp(NOISE[2] / 3) * 2.5, "not normal .* skewness"),
    ],
)
def test_a_rejected_propensity_model(true, finding):
    with told(finding):
        fit(csm.CSIPW, with_exposure(true), ERROR)


def test_a_doubly_robust_fit_warns_only_if_both_models_fail():
    data = with_exposure(0.25 * DATA.L**2 + NOISE[2])
    right = fit(csm.CSDR, data, ERROR, "A + I(L^2)")
    assert right.params["A"] == pytest.approx(0.5, abs=3 * right.bse["A"])
    assert "rests on the outcome model alone" in " ".join(str(right.summary()).split())
    with told("outcome model looks wrong too"):
        fit(csm.CSDR, data, ERROR)


def test_a_covariate_of_the_structural_model_that_the_propensity_lacks():
    with told("A also depends on 'L'"):
        fit(csm.CSIPW, DATA, ERROR, "A + L", propensity="A ~ V")


def test_a_numerator_that_the_outcome_model_does_not_cover():
    with told("not doubly robust"):
        fit(csm.CSDR, DATA, ERROR, "A * L", numerator="~ L")
    assert fit(csm.CSDR, DATA, ERROR, "A * V", numerator="~ V").converged


def test_a_confounder_that_an_earlier_exposure_changes():
    data = DATA.assign(M=0.5 * DATA.A_true + NOISE[0])
    data["B"] = 0.3 * data.M + NOISE[1]
    propensity = ["A ~ L + V", "B ~ A + M + L + V"]
    with told("'M' is in the formula, but is related to the earlier exposure 'A'"):
        fit(csm.CSDR, data, ERROR, "A + B + M", propensity=propensity)
    assert fit(csm.CSIPW, data, ERROR, "A + B", propensity=propensity).converged


def test_a_rate_that_is_related_to_its_offset():
    data = DATA.assign(t=0.6 * DATA.L)
    data["Y"] = np.random.default_rng(0).poisson(np.exp(0.5 * data.L + data.t))
    with told("related to the offset"):
        fit(csm.CSIPW, data, ERROR, family=sm.families.Poisson(), offset="t")


def test_calibration_conditions_on_every_exact_term():
    terms = "L + I(L**2) + L:V + V"
    first = smf.ols(f"A ~ {terms}", DATA).fit()
    calibrated = DATA.A - 0.2 / first.resid.var() * first.resid
    expected = smf.ols(f"Y ~ A + {terms}", DATA.assign(A=calibrated)).fit().params
    found = csm.CSGFormula(f"Y ~ A + {terms}", DATA, me_cov=ERROR)
    assert_allclose(found.fit(correction="regression-calibration").params, expected, rtol=1e-8)


def test_the_logistic_warning_names_models_that_are_doubly_robust():
    data = DATA.assign(Y=DATA.event)
    with told("Poisson family .* Gaussian"):
        fit(csm.CSDR, data, ERROR, family=sm.families.Binomial())
    assert fit(csm.CSDR, data, ERROR, family=sm.families.Poisson()).converged
