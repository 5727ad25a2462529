"""Arguments, failed solves, warnings and the summary."""

import subprocess
import sys

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from samples import confounded

import csmodels as csm
from csmodels import CSModelsError, CSModelsWarning

DATA = confounded()
POISSON = sm.families.Poisson()


@pytest.mark.parametrize(
    ("kind", "options", "message"),
    [
        (csm.CSGFormula, {"me_cov": None}, "needs me_cov"),
        (csm.CSGFormula, {"weight": "w"}, "Did you mean 'weights'"),
        (csm.CSGFormula, {"propensity": "A ~ L"}, "Use CSDR"),
        (csm.CSGFormula, {"family": "poisson"}, "statsmodels family"),
        (csm.CSGFormula, {"family": sm.families.Gamma()}, "InversePower link"),
        (csm.CSGFormula, {"family": sm.families.Binomial(sm.families.links.CLogLog())}, "CLogLog"),
        (csm.CSGFormula, {"score": "exact"}, "only to the Binomial"),
        (csm.CSGFormula, {"missing": "none"}, "missing must be one of"),
        (csm.CSDR, {}, "needs propensity"),
        (csm.CSDR, {"propensity": ["A ~ V", "V ~ A"]}, "depends on itself"),
        (csm.CSDR, {"propensity": "A + V ~ L"}, "jointly normal"),
        (csm.CSDR, {"propensity": "A ~ L", "numerator": "~ g"}, "is in the numerator"),
        (
            csm.CSDR,
            {"propensity": "A ~ I(L^2)", "me_cov": {"L": 0.1}, "exposures": "A"},
            "linear in",
        ),
    ],
)
def test_bad_model_arguments(kind, options, message):
    with pytest.raises(CSModelsError, match=message):
        kind.from_formula("Y ~ A + L + V", DATA, **{"me_cov": {"A": 0.2}, **options}).fit()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cov_type": "HC0"}, "cov_type must be one of"),
        ({"covtype": "jackknife"}, "Did you mean 'cov_type'"),
        ({"method": "newton"}, "method must be one of"),
        ({"n_draws": 10}, "needs method='monte-carlo'"),
        ({"method": "monte-carlo", "n_draws": 0}, "at least 1"),
        ({"n_boot": 10}, "needs cov_type='bootstrap'"),
        ({"start_params": [1, 2]}, "each of the 3"),
        ({"tol": -1}, "tol must be"),
        ({"rng": "x"}, "rng must be"),
        ({"n_jobs": 0}, "n_jobs must be"),
        ({"maxiter": 1}, "did not converge in maxiter=1"),
    ],
)
def test_bad_fit_arguments(options, message):
    with pytest.raises(CSModelsError, match=message):
        csm.CSGFormula("count ~ A + L", DATA, me_cov={"A": 0.2}, family=POISSON).fit(**options)


def test_a_path_that_ends_early_says_where():
    def fit(variance):
        return csm.CSGFormula("Y ~ poly(A, 3) + L", DATA, me_cov={"A": variance}).fit()

    with pytest.raises(CSModelsError, match=r"up to about \d+%") as caught:
        fit(0.9)
    reached = int(str(caught.value).split("about ")[1].split("%")[0]) / 100
    assert np.isfinite(fit(0.9 * (reached - 0.01)).bse).all()
    with pytest.raises(CSModelsError, match="no root"):
        fit(0.9 * (reached + 0.01))


@pytest.mark.parametrize("start", [[0, 0, 0], [30, -40, 9], {"A": 0.2, "L": 0.2, "Intercept": 0}])
def test_the_start_does_not_change_the_root(start):
    model = csm.CSGFormula("count ~ A + L", DATA, me_cov={"A": 0.2}, family=POISSON)
    assert_allclose(model.fit(start_params=start).params, model.fit().params)


@pytest.mark.parametrize(
    ("formula", "family", "reason"),
    [
        ("Y ~ A + I(A^2) + L", None, "not linear"),
        ("Y ~ A:V + L", None, "main effect"),
        ("Y ~ 0 + A + L", None, "intercept"),
        ("count ~ A * L", POISSON, "exposure-by-covariate"),
        ("event ~ A + L", sm.families.Binomial(), "logit link"),
    ],
)
def test_dr_warns_outside_its_theory(formula, family, reason):
    with pytest.warns(CSModelsWarning, match=reason) as caught:
        csm.CSDR(formula, DATA, propensity="A ~ L", me_cov={"A": 0.1}, family=family).fit()
    assert caught[0].filename == __file__


def test_the_summary_states_the_analysis():
    data = DATA.assign(L=DATA.L.where(DATA.index > 3), event=DATA.event == 1)
    model = csm.CSDR("event ~ A * V + L", data, propensity="A ~ L", me_cov={"A": 0.2})
    results = model.fit()
    reliability = f"{1 - 0.2 / data.A[4:].var():.4f}"
    for summary in (results.summary(), results.summary2()):
        for text in (summary.as_text(), summary.as_html(), summary.as_latex()):
            for fact in ("A, A:V", "4 dropped", "True is the event", "least squares", reliability):
                assert fact in text
    assert_allclose(results.summary2().tables[1]["coef"], results.params)
    assert model.mismeasured_terms == ["A", "A:V"]


@pytest.mark.parametrize(("n", "is_recommended"), [(40, True), (3000, False)])
def test_small_samples_are_told_to_use_the_jackknife(n, is_recommended):
    model = csm.CSGFormula("Y ~ A + L", confounded(n), me_cov={"A": 0.2})
    assert ("'jackknife'" in str(model.fit().summary())) == is_recommended


def test_slow_imports_wait_until_they_are_used():
    code = """
import sys, csmodels
assert not {"matplotlib", "joblib", "tqdm", "csmodels.simulation"} & set(sys.modules)
csmodels.simulation.run
"""
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_the_bias_correction_warns_when_it_overshoots():
    model = csm.CSGFormula("Y ~ A + L + I(L^2)", DATA.assign(L=DATA.L + 2000), me_cov={"A": 0.2})
    with pytest.warns(csm.CSModelsWarning, match="over five times"):
        assert (model.fit(cov_type="bias-corrected").bse > 5 * model.fit().bse).any()


def test_a_group_with_no_events_warns_under_the_identity_link():
    data = DATA.assign(event=DATA.event * DATA.V)
    with pytest.warns(CSModelsWarning, match="'Intercept', 'A' is 0 but for rounding"):
        csm.CSGFormula("event ~ A * V", data, me_cov={"A": 0.2}).fit()
