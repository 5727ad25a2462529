"""Each limit is stated when it is passed, and lies above real use."""

import numpy as np
import pandas as pd
import pytest
from messy import ERROR, assert_is_ols, cohort, refused

import csmodels as csm


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    wide = pd.DataFrame(rng.normal(size=(3000, 70))).add_prefix("x")
    return cohort(3000).join(wide).assign(id=range(3000), name=[f"p{i}" for i in range(3000)])


def joined(operator, count, template="x{}"):
    return operator.join(map(template.format, range(count)))


@pytest.mark.parametrize(
    ("terms", "limit"),
    [
        ("C(id)", "2,000"),
        ("name", "2,000"),
        ("C(age):C(site)", "2,000"),
        ("bs(L, df=5000)", "is 100"),
        ("bs(L, knots=np.linspace(1, 2, 5000))", "is 100"),
        ("pd.get_dummies(id)", "2,000"),
        (f"({joined(' + ', 70)})^2", "2,000"),
        (f"I(({joined(' + ', 30)})^6)", "2,000"),
        (joined(" + ", 20, "C(k):C(age):x{}"), "2,000"),
        ("I(A**500)", "20"),
        ("I(L^21)", "20"),
        ("I((A^5)^5)", "20"),
        ("poly(A, 500)", "20"),
        ("bs(L, degree=500)", "20"),
        (joined(" * ", 40), "8 variables"),
        ("L + " * 30_000 + "L", "100,000 characters"),
        (f"I({' + '.join(['L'] * 5000)})", "recursion"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_a_formula_past_a_limit_states_it(data, terms, limit):
    with refused("limit", limit):
        csm.CSGFormula(f"Y ~ A + {terms}", data, me_cov=ERROR)


def test_an_id_in_a_small_sample_is_refused_by_the_number_of_rows(data):
    with refused("301 parameters", "300 rows", "limit"):
        csm.CSGFormula("Y ~ A + C(id)", data[:300], me_cov=ERROR)


def test_a_quadrature_grid_past_the_limit_points_to_monte_carlo(data):
    me_cov = {f"x{j}": 0.01 for j in range(12)}
    model = csm.CSGFormula(f"Y ~ {joined(' + ', 12, 'I(x{}^2)')}", data[:200], me_cov=me_cov)
    with refused("limit is 20,000", "monte-carlo"):
        model.fit()
    assert np.isfinite(model.fit(method="monte-carlo", n_draws=10, rng=0).bse).all()
    with refused("n_draws", "limit is 20,000"):
        model.fit(method="monte-carlo", n_draws=20_001)


def test_a_propensity_model_takes_a_limited_number_of_levels(data):
    with refused("30 levels", "limit", "20"):
        csm.CSIPW("Y ~ C(site)", data, propensity="site ~ L", me_cov={"site": 0})


def test_curves_have_limits_on_subgroups_and_the_default_grid(data):
    results = csm.CSGFormula("Y ~ A + C(site) + L", data, me_cov={"A": 0.1, "site": 0}).fit()
    with refused("limit of 1,000 doses", "at="):
        results.dose_response()
    with refused("3,000 subgroups", "limit is 50"):
        results.dose_response({"A": 3, "site": 0}, by="L")


def test_a_plot_has_a_limit_on_lines(data):
    results = csm.CSGFormula("Y ~ A + B", data, me_cov={"A": 0.1, "B": 0}).fit()
    doses = pd.MultiIndex.from_product([np.linspace(3, 4, 13)] * 2, names=["A", "B"]).to_frame()
    with refused("more lines than the limit of 12"):
        results.dose_response(doses).plot()


def test_a_wide_design_within_the_limits_is_fitted(data):
    formula = f"Y ~ A + C(age) + C(site) + ({joined(' + ', 15)})**2 + {joined(':', 8)}"
    results = csm.CSGFormula(formula, data, me_cov={"A": 0}).fit()
    assert len(assert_is_ols(results, formula, data).params) == 221


def test_a_jackknife_that_would_take_hours_is_refused_and_its_remedy_works(data, monkeypatch):
    monkeypatch.setattr("csmodels.core.covariance.MAX_JACKKNIFE_WORK", 3**2 * 3000 - 1)
    model = csm.CSGFormula("x0 ~ x1 + x2", data, me_cov={"x1": 0.1}, groups=data.id // 10)
    with pytest.raises(csm.CSModelsError, match=r"3 parameters over 3,000 .* limit.*bias-corr"):
        model.fit(cov_type="jackknife")
    assert (model.fit(cov_type="bias-corrected").bse > 0).all()
    monkeypatch.setattr("csmodels.core.covariance.MAX_JACKKNIFE_WORK", 3**2 * 3000)
    assert (model.fit(cov_type="jackknife").bse > 0).all()
