"""Every kind of error, weight and outcome, under each covariance, pooled and saved."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from samples import MODELS, WEIGHTS, what_combines

import csmodels as csm

# Small samples, and logistic or Cox models under CSDR, give warnings that other tests cover.
pytestmark = pytest.mark.filterwarnings("ignore::csmodels.CSModelsWarning")


def cohort(n=500):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"L": rng.normal(size=n), "V": rng.integers(2, size=n)})
    data["T"], data["A"] = rng.integers(2, size=n), rng.normal(0.2 * data.L)
    eta = 0.3 * data.A + 0.3 * data["T"] + 0.3 * data.L - 0.7
    data["Y"], data["time"] = rng.binomial(1, 1 / (1 + np.exp(-eta))), rng.exponential(size=n)
    return data.assign(again=rng.normal(data.A, 0.3), true=rng.normal(data.A, 0.2))


DATA = cohort()


def flipped(name, share):
    accuracy = csm.Misclassification(sensitivity=1 - share, specificity=1 - share)
    return {"misclassified": {name: accuracy}}


def replicated(size):
    readings = DATA.assign(again=DATA.A + size * (DATA.again - DATA.A))
    return {"me_cov": csm.ErrorCovariance.from_replicates(readings, {"A": ["A", "again"]})}


def validated(size):
    pairs = DATA.assign(true=DATA.A + size * (DATA.true - DATA.A)).head(200)
    return {"me_cov": csm.ErrorCovariance.from_validation(pairs, {"A": ("A", "true")}, bias="~ L")}


# Each takes the size of the error, which may be 0.
ERRORS = {
    "Stated, in A": lambda size: {"me_cov": {"A": 0.05 * size}},
    "Estimated, in A": replicated,
    "Linear bias in A": validated,
    "In a continuous confounder": lambda size: {"me_cov": {"L": 0.05 * size}},
    "Misclassified exposure": lambda size: flipped("T", 0.03 * size),
    "Misclassified confounder": lambda size: flipped("V", 0.03 * size),
    "Misclassified outcome": lambda size: flipped("Y", 0.03 * size),
}
OUTCOMES = {
    "Identity link": ("Y ~ A", sm.families.Gaussian()),
    "Log link": ("Y ~ A", sm.families.Poisson()),
    "Logit link": ("Y ~ A", sm.families.Binomial()),
    "`Surv`": ("Surv(time, Y) ~ A", None),
    "`smooth(A)`, identity link": ("Y ~ smooth(A, df=2)", sm.families.Gaussian()),
    "`smooth(A)`, otherwise": ("Y ~ smooth(A, df=2)", sm.families.Binomial()),
}
COVARIANCES = [{"cov_type": kind} for kind in ("sandwich", "bias-corrected", "jackknife")]
COVARIANCES += [{"cov_type": "bootstrap", "n_boot": 3, "rng": 0, "progress": False}]


def independent(results):
    """statsmodels' coefficients, on the same design and weights."""
    model, weights = results.model, results.ip_weights
    weights = np.ones(len(DATA)) if weights is None else weights.to_numpy()
    if "Surv" not in model.formula:
        family = model._spec.problem.outcome.family.name
        family = getattr(sm.families, family)()
        return sm.GLM(model.endog, model.exog, family, var_weights=weights).fit(tol=1e-12).params
    # PHReg takes no weights, so take one Newton step on the weighted partial likelihood.
    x, order = model.exog, np.argsort(-DATA.time.to_numpy())
    x, weights, events = x[order], weights[order], model.endog[order]
    risk = weights * np.exp(x @ results.params.to_numpy())
    means = np.cumsum(risk[:, None] * x, axis=0) / np.cumsum(risk)[:, None]
    return results.params + results.cov_params() @ ((weights * events) @ (x - means))


@pytest.mark.parametrize(("kind", "weights"), MODELS, ids=lambda v: getattr(v, "__name__", v))
@pytest.mark.parametrize("outcome", OUTCOMES)
@pytest.mark.parametrize("error", ERRORS)
def test_a_cell_works_or_is_refused_by_name(error, outcome, kind, weights):
    start, family = OUTCOMES[outcome]
    formula = f"{start} + T" + " + L + V" * (kind is not csm.CSIPW)
    given = {"propensity": WEIGHTS[weights], "family": family, "exposures": ["A", "T"]}

    def model(options):
        return kind(formula, DATA, **given, **options)

    cell = what_combines().loc[error, outcome]
    names = None
    if cell == "Refused" or (cell, weights) == ("All but `KnownWeights`", "known"):
        names = "Surv.*misclassified|smooth.*(identity link|KnownWeights)"
    elif "confounder" in error and (kind, weights) == (csm.CSIPW, "known"):
        names = "'[LV]', which is .* no formula"
    if names is not None:
        with pytest.raises(csm.CSModelsError, match=names):
            model(ERRORS[error](1)).fit()
        return
    assert cell in ("All", "All but `KnownWeights`")
    noisy, exact, plain = map(model, (ERRORS[error](1), ERRORS[error](0), {"me_cov": {"A": 0}}))
    doses = {"A": 1, "T": 1}, {"A": 0, "T": 0}
    asked = {"measure": "hazard"} if family is None else {}
    for options in COVARIANCES:
        found, expected = exact.fit(**options), plain.fit(**options)
        assert_allclose(found.params, expected.params, atol=1e-7)
        assert_allclose(found.bse, expected.bse, rtol=1e-5)
        results = noisy.fit(**options)
        contrast = results.contrast(*doses, **asked)
        assert np.isfinite(contrast.to_numpy()).all()
        assert 0 < np.abs(results.params - expected.params).max() < 0.5
        # Identical imputations add no variance.
        pooled = pickle.loads(pickle.dumps(csm.pool([results, results])))
        assert_allclose(pooled.contrast(*doses, **asked).iloc[:, :2], contrast.iloc[:, :2], 1e-7)
    assert_allclose(found.params, independent(found), atol=1e-6)
    assert_allclose(pooled.results[0].model.fit().params, results.params, atol=1e-8)
