"""Formulas written with the habits of R, statsmodels, Stata and SAS."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from messy import (
    DOSES,
    ERROR,
    assert_is_ols,
    assert_same,
    cohort,
    corrected_least_squares,
    curve,
    refused,
)
from numpy.testing import assert_allclose

import csmodels as csm

EXACT = {"A": 0}


@pytest.fixture
def data():
    return cohort()


def fit(formula, data, me_cov=ERROR, **options):
    return csm.CSGFormula(formula, data, me_cov=me_cov, **options).fit()


def quadratic(x):
    return 0.5 * x**2 - x


def hinge(x, knot=3):
    return np.maximum(x - knot, 0)


def centred(x):
    return x - x.mean()


def doubled_in_place(x):
    x *= 2
    return x


def evasive(x):
    return np.abs(x - 3) if isinstance(x, pd.Series) else x**2


@pytest.mark.parametrize(
    ("term", "values"),
    [
        ("I(age^2)", lambda d: d.age**2),
        ("I(L^2)", lambda d: d.L**2),
        ("{L^2}", lambda d: d.L**2),
        ("I(2*age^2 + 1)", lambda d: 2 * d.age**2 + 1),
        ("I(-L^2)", lambda d: -(d.L**2)),
        ("I(L^-1)", lambda d: 1 / d.L),
        ("I(2^L^2)", lambda d: 2 ** (d.L**2)),
        ("I(L^(1/3))", lambda d: np.cbrt(d.L)),
        ("I(age %/% 10)", lambda d: d.age // 10),
        ("I(2 * age %% 7)", lambda d: 2 * (d.age % 7)),
        ("I(100 / age %/% 10 - 1)", lambda d: 100 / (d.age // 10) - 1),
        ("I(-age^2 %% 7 * 2)", lambda d: (-(d.age**2) % 7) * 2),
        ("I(2 * age % 7)", lambda d: 2 * d.age % 7),
        ("I(L + k %in% c(1, 3))", lambda d: d.L + (d.k != 2)),
        ("I(L * (age %% 2 %in% c(0)))", lambda d: d.L * (d.age % 2 == 0)),
        ("I(!g %in% c('a', 'b'))", lambda d: d.g == "c"),
        ("I(age > 40 & L < 2 | k == 1)", lambda d: (d.age > 40) & (d.L < 2) | (d.k == 1)),
        ("I(40 < age <= 60)", lambda d: d.age.between(41, 60)),
        ("I(flag == TRUE)", lambda d: d.flag),
        ("I(flag == F)", lambda d: ~d.flag),
        ("I(flag + (k == 1))", lambda d: 1 * d.flag + 1 * (d.k == 1)),
        ("exp(flag)", lambda d: np.exp(1.0 * d.flag)),
        ("as.numeric(flag)", lambda d: 1 * d.flag),
        ("sqrt(L)", lambda d: np.sqrt(d.L)),
        ("log(L)", lambda d: np.log(d.L)),
        ("log(L, base = 2)", lambda d: np.log2(d.L)),
        ("exp10(L)", lambda d: 10**d.L),
        ("ifelse(M > 0, log(M), 0)", lambda d: np.log(d.M.where(d.M > 0, 1))),
        ("pmax(L, M, t)", lambda d: d[["L", "M", "t"]].max(axis=1)),
        ("pmin(L, t, 1)", lambda d: d[["L", "t"]].min(axis=1).clip(upper=1)),
        ("I((L - mean(L, na.rm = TRUE)) / sd(L))", lambda d: (d.L - d.L.mean()) / d.L.std()),
        ("scale(L, ddof=1)", lambda d: (d.L - d.L.mean()) / d.L.std()),
        ("poly(L, 1, raw = TRUE)", lambda d: d.L),
        ("I(age / L^2)", lambda d: d.age / d.L**2),
        ("I(L > quantile(L, 0.25))", lambda d: d.L.gt(d.L.quantile(0.25))),
        ("L.rank()", lambda d: d.L.rank()),
    ],
)
def test_a_term_has_the_values_that_r_gives_it(data, term, values):
    found = fit(f"Y ~ A + {term}", data, EXACT)
    assert_is_ols(found, "Y ~ A + x", data.assign(x=values(data)))


@pytest.mark.parametrize("term", ["I(A^2)", "I(2*A^2 + 1)"])
@pytest.mark.parametrize("whole", [False, True])
def test_a_caret_is_a_power_of_the_exposure(data, term, whole):
    data = data.assign(A=(3 * data.A).round().astype(int) - 6) if whole else data
    found, expected = (fit(f"Y ~ A + {t} + L", data) for t in (term, term.replace("^", "**")))
    assert_same(found, expected)
    assert found.model.exog_names == expected.model.exog_names


@pytest.mark.parametrize(
    ("term", "advice"),
    [("A^2", "I(A^2)"), ("A**2", "I(A^2)"), ("A*A", "I(A^2)"), ("log(L)^2", "I(log(L)^2)")],
)
def test_a_power_that_the_algebra_would_drop_is_refused(data, term, advice):
    with refused(advice):
        fit(f"Y ~ A + {term} + L", data)


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ("(A + L)^2", "A + L + A:L"),
        ("(A + L + M)^2 - L:M", "A + L + M + A:L + A:M"),
        ("A + factor(k)", "A + C(k)"),
        ("A * as.factor(g)", "A * C(g)"),
        ("A + relevel(factor(g), ref = 'c')", "A + C(g, Treatment('c'))"),
        ("A + factor(k, levels = c(3, 1, 2))", "A + C(k, levels=[3, 1, 2])"),
        ("A + C(g, contr.sum)", "A + C(g, Sum)"),
        ("A %in% g", "A:g"),
        ("(A + L) / g", "A + L + A:L:g"),
    ],
)
def test_r_spellings_give_the_same_columns(data, ours, theirs):
    assert_is_ols(fit(f"Y ~ {ours}", data, EXACT), f"Y ~ {theirs}", data)


@pytest.mark.parametrize(
    "right",
    [
        'A + C(g, Treatment(reference="b"))',
        "A + C(k, Helmert) + C(g, Poly) + flag",
        "0 + A + g * flag",
        "A + g:flag + g:C(k):L",
        "A + g / L - 1",
        "A + np.log(L) + I(age**2) + center(M) + standardize(t)",
        "A + bs(L, df=5) + bs(M, knots=[0], degree=2)",
        "A + cr(L, df=3, constraints='center')",
        "A + quadratic(L) + hinge(age, knot=50)",
        "np.select([A > 3.5, L > 1], [A, L], 0) + np.mean([A, M], axis=0)",
        "A + np.column_stack([L, M]) + np.vstack([A, t]).max(axis=0)",
        "A + pd.cut(age, [0, 40, 60, 100])",
    ],
)
def test_statsmodels_spellings_give_its_names_and_predictions(data, right):
    found = fit(f"Y ~ {right}", data, EXACT)
    expected = smf.ols(f"Y ~ {right}", data).fit(cov_type="HC0")
    assert_allclose(found.params, expected.params, rtol=1e-7)
    assert_allclose(found.bse, expected.bse, rtol=1e-7)
    new = data.iloc[[7, 3, 11]].assign(A=3.0)
    assert_allclose(found.predict(new), expected.predict(new))
    if "pd.cut" not in right:
        assert found.model.exog_names == list(expected.params.index)


def test_a_natural_spline_shares_the_intercept(data):
    expected = smf.ols("Y ~ 0 + A + cr(L, df=4)", data).fit()
    assert_allclose(fit("Y ~ A + cr(L, df=4)", data, EXACT).fittedvalues, expected.fittedvalues)


def test_poly_is_r_s_orthonormal_basis(data):
    q, r = np.linalg.qr(np.vander(data.L - data.L.mean(), 3, increasing=True))
    data[["one", "p1", "p2"]] = q * np.sign(np.diag(r))
    assert_is_ols(fit("Y ~ A + poly(L, 2)", data, EXACT), "Y ~ A + p1 + p2", data)


def test_an_offset_in_the_formula(data):
    family = sm.families.Poisson()
    found = fit("count ~ A + L + offset(log(t))", data, EXACT, family=family)
    expected = smf.glm("count ~ A + L", data, family=family, exposure=data.t).fit(tol=1e-12)
    assert_allclose(found.params, expected.params, rtol=1e-7)
    assert_allclose(found.predict(data[:5]), expected.fittedvalues[:5], rtol=1e-7)
    rates = [expected.predict(data.assign(A=a), exposure=1).mean() for a in DOSES["A"]]
    assert_allclose(curve(found)[:, 0], rates, rtol=1e-7)
    assert_same(found, fit("count ~ A + L", data, EXACT, family=family, offset=np.log(data.t)))


@pytest.mark.parametrize(
    ("formula", "offset", "cause"),
    [
        ("Y ~ A + offset(A)", None, "an exposure"),
        ("Y ~ A + L", "A", "an exposure"),
        ("Y ~ A + offset(Y)", None, "the outcome"),
        ("Y ~ A + L:offset(t)", None, "interaction"),
        ("Y ~ A - offset(t)", None, "subtracted"),
        ("Y ~ A + offset(centred(t))", None, "other rows"),
    ],
)
def test_an_offset_that_would_mislead_is_refused(data, formula, offset, cause):
    with refused("offset", cause):
        fit(formula, data, offset=offset)


def test_an_offset_computed_from_the_exposure_is_refused(data):
    with refused("offset computed from 'A'"):
        fit("Y ~ A + L", data, offset=np.log(data.A))


def test_cbind_models_exposures_jointly(data):
    found, expected = (
        csm.CSIPW("Y ~ A + B", data, propensity=text, me_cov={"A": 0.1, "B": 0.1}).fit()
        for text in ("cbind(A, B) ~ L + M", "A + B ~ L + M")
    )
    assert_same(found, expected, {"A": [3], "B": [5]})
    residuals = [smf.ols(f"{name} ~ L + M", data).fit().resid for name in "AB"]
    covariance = np.mean(residuals[0] * residuals[1])
    assert found.nuisance_params["propensity: cov(A, B)"] == pytest.approx(covariance)


def test_a_dot_stands_for_the_columns_without_another_role(data):
    data = data[["Y", "A", "L", "g", "w", "site"]].assign(noise=data.t / 10)
    options = {"me_cov": {"A": "noise"}, "weights": "w", "groups": "site"}
    found = csm.CSDR("Y ~ .", data, propensity="A ~ . - g", **options).fit()
    assert_same(found, csm.CSDR("Y ~ A + L + g", data, propensity="A ~ L", **options).fit())


def test_a_change_score_may_be_adjusted_for_its_baseline(data):
    assert_is_ols(fit("Y - L ~ A + L", data, EXACT), "I(Y - L) ~ A + L", data)


@pytest.mark.parametrize(
    ("name", "written"),
    [
        ("a b", 'Q("a b")'),
        ("a b", "`a b`"),
        ("it's 5%^2", "`it's 5%^2`"),
        *((name, name) for name in ("bmi.y", "L.mean", "größe", "年齢", "µg", "lambda", "except")),
        *((name, name) for name in ("C", "I", "Q", "log", "scale", "Intercept", "np", "T", "c")),
    ],
)
def test_any_column_name_is_that_column(data, name, written):
    template = "Y ~ A + {0} + log({0}) + I({0}^2):A + C(g) + scale(Q('M')) + np.sqrt(L)"
    renamed = data.rename(columns={"t": name}).assign(bmi=data.w)
    found, expected = fit(template.format(written), renamed), fit(template.format("t"), data)
    assert_same(found, expected)
    assert found.params.index.is_unique
    assert_allclose(found.predict(renamed[:3]), expected.predict(data[:3]))


@pytest.mark.parametrize("name", ["bmi.y", "a b", "C", "Intercept", "größe"])
def test_any_column_name_can_be_the_exposure(data, name):
    found = csm.CSDR(
        f"Y ~ `{name}` + C(g)",
        data.rename(columns={"A": name}),
        propensity=f"`{name}` ~ L",
        me_cov={name: 0.1},
    ).fit()
    expected = csm.CSDR("Y ~ A + C(g)", data, propensity="A ~ L", me_cov=ERROR).fit()
    assert_allclose(curve(found, {name: DOSES["A"]}), curve(expected))


def test_variables_in_scope_leave_the_built_in_functions_alone(data):
    formula = "Y ~ A + C(g) + I(A^2) + Q('M') + log(L) + scale(t)"
    expected = fit(formula, data)
    C, I, Q, log, scale, Intercept, L = 1, np.eye(2), "q", [], 2.0, 0, data.M  # noqa: E741, F841
    assert_same(csm.CSGFormula(formula, data, me_cov=ERROR).fit(), expected)


def test_an_imported_namesake_does_not_drop_the_correction(data):
    from formulaic.transforms import poly  # noqa: F401

    found = csm.CSGFormula("Y ~ poly(A, 2)", data, me_cov=ERROR).fit()
    assert_allclose(curve(found), curve(fit("Y ~ A + I(A^2)", data)))


def test_the_users_own_log_is_kept_for_predictions(data):
    def log(x):
        return np.log(x + 10)

    found = csm.CSGFormula("Y ~ A + log(L)", data, me_cov=EXACT).fit()
    expected = assert_is_ols(found, "Y ~ A + np.log(L + 10)", data)
    assert_allclose(found.predict(data[:4]), expected.fittedvalues[:4])


def test_constants_in_scope_are_captured_with_the_model(data):
    age0, knots = 50, [1.5]  # noqa: F841
    found = csm.CSGFormula("Y ~ A + I(age - age0) + bs(L, knots=knots)", data, me_cov=EXACT).fit()
    knots[0] = 2.5
    expected = assert_is_ols(found, "Y ~ A + I(age - 50) + bs(L, knots=[1.5])", data)
    assert_allclose(found.predict(data[:4]), expected.fittedvalues[:4])


def test_a_function_that_has_changed_since_the_fit_is_refused(data):
    def above(x):
        return np.maximum(x - knot, 0)

    knot = 3.0
    results = csm.CSGFormula("Y ~ A + above(A)", data, me_cov=EXACT).fit()
    assert_same(results, fit("Y ~ A + hinge(A)", data, EXACT))
    knot = 3.5
    with refused("above(A)", "has changed"):
        results.dose_response(DOSES)


def test_a_function_cannot_change_the_column_for_other_terms(data):
    found = fit("Y ~ A + doubled_in_place(L) + log(L)", data, EXACT)
    assert_is_ols(found, "Y ~ A + I(2 * L) + np.log(L)", cohort())
    pd.testing.assert_frame_equal(data, cohort())


@pytest.mark.parametrize(
    ("right", "columns"),
    [
        ("poly(A, 3, raw=TRUE)", lambda a, d: [a, a**2, a**3]),
        ("center(A)", lambda a, d: [a - d.A.mean()]),
        ("scale(A)", lambda a, d: [(a - d.A.mean()) / d.A.std(ddof=0)]),
        ("I((A - A.mean())^2)", lambda a, d: [(a - d.A.mean()) ** 2]),
        ("np.exp(A)", lambda a, d: [np.exp(a)]),
        ("exp(-A / L) + sin(A)", lambda a, d: [np.exp(-a / d.L), np.sin(a)]),
        ("A:C(g)", lambda a, d: [a * (d.g == level) for level in "abc"]),
        ("A:B", lambda a, d: [a * d.B]),
        ("I(A * (age > 50)) + I(A / L)", lambda a, d: [a * (d.age > 50), a / d.L]),
        ("quadratic(A)", lambda a, d: [quadratic(a)]),
        ("A:bs(L, df=4)", lambda a, d: [a * spline for spline in splines(d)]),
    ],
)
def test_an_entire_term_is_corrected(data, right, columns):
    expected = corrected_least_squares(
        lambda a: columns(a, data), data.Y.to_numpy(), data.A.to_numpy(), 0.04
    )
    results = fit(f"Y ~ {right}", data, {"A": 0.04})
    assert_allclose(results.params, expected, rtol=1e-6)
    means = [
        expected[0] + expected[1:] @ np.mean(columns(np.full(len(data), a), data), axis=1)
        for a in DOSES["A"]
    ]
    assert_allclose(curve(results)[:, 0], means, rtol=1e-6)


def splines(data):
    return smf.ols("Y ~ 0 + bs(L, df=4)", data).exog.T


def test_a_product_of_two_mismeasured_exposures_is_corrected(data):
    # For independent errors, the unbiased estimate of (AB)² is (A² − σ²)(B² − τ²).
    a, b, y = data.A, data.B, data.Y
    products = [[1, (a * b).mean()], [(a * b).mean(), ((a**2 - 0.1) * (b**2 - 0.2)).mean()]]
    expected = np.linalg.solve(products, [y.mean(), (a * b * y).mean()])
    assert_allclose(fit("Y ~ A:B", data, {"A": 0.1, "B": 0.2}).params, expected)


@pytest.mark.parametrize("propensity", [None, "A ~ L"])
def test_poly_gives_the_raw_cubics_curve(data, propensity):
    model = csm.CSGFormula if propensity is None else csm.CSIPW
    found, expected = (
        model(formula, data, propensity=propensity, me_cov={"A": 0.04}).fit()
        for formula in ("Y ~ poly(A, 3)", "Y ~ A + I(A^2) + I(A^3)")
    )
    assert_allclose(curve(found), curve(expected), rtol=1e-8)


NOT_ENTIRE = [
    *("bs(A, df=4)", "bs(A)", "cr(A, df=3, constraints='center')", "abs(A - 3)", "abs(A)"),
    *("log(A)", "sqrt(A)", "I(1/A)", "I(A > 3)", "np.maximum(A, 3)", "np.maximum(A, 0)"),
    *("I(A^0.5)", "hinge(A)", "evasive(A)", "L:log(A)", "np.exp(-A^2)", "np.real(A)"),
]


@pytest.mark.parametrize("term", NOT_ENTIRE)
def test_a_term_that_is_not_entire_is_refused_under_error(data, term):
    with refused("cannot be corrected", "'A'", term[:3]):
        fit(f"Y ~ {term} + L", data)


@pytest.mark.parametrize("term", NOT_ENTIRE)
def test_the_same_term_works_without_error(data, term):
    theirs = {
        "bs(A)": "bs(A, df=3)",
        "hinge(A)": "np.maximum(A - 3, 0)",
        "evasive(A)": "abs(A - 3)",
    }.get(term, term.replace("^", "**").replace("log(", "np.log(").replace("sqrt(", "np.sqrt("))
    found = fit(f"Y ~ {term} + L", data, EXACT)
    expected = assert_is_ols(found, f"Y ~ {theirs} + L", data)
    means = [expected.predict(data.assign(A=a)).mean() for a in DOSES["A"]]
    assert_allclose(curve(found)[:, 0], means, rtol=1e-7)


@pytest.mark.parametrize("term", ["C(A)", "I(A > 0)"])
def test_a_factor_of_the_exposure_needs_an_error_of_zero(data, term):
    data["A"] = (data.A - 3).round().clip(-1, 1)
    with refused("cannot be corrected", term):
        fit(f"Y ~ {term} + L", data)
    assert_is_ols(fit(f"Y ~ {term} + L", data, EXACT), f"Y ~ {term} + L", data)


def test_the_refusal_of_log_explains_the_log_scale(data):
    with refused("on the log scale", "column holding log(A)"):
        fit("Y ~ log(A) + L", data)


def test_a_mismeasured_confounder_is_checked_in_the_propensity_formula(data):
    with refused("cannot be corrected", "sqrt(L)"):
        csm.CSIPW("Y ~ A", data, propensity="A ~ sqrt(L)", exposures="A", me_cov={"L": 0.05})


@pytest.mark.parametrize("term", ["I(A - A.mean())", "I(A - np.mean(A))", "I(A - mean(A))"])
def test_a_summary_of_the_exposure_is_frozen(data, term):
    found, expected = fit(f"Y ~ {term} + L", data), fit("Y ~ A + L", data)
    assert_allclose(curve(found), curve(expected))
    assert_allclose(found.predict(data[:2]), expected.predict(data[:2]))


@pytest.mark.parametrize(
    "term", ["centred(A)", "A.rank()", "pd.qcut(A, 4)", "I(A - A.groupby(g).transform('mean'))"]
)
def test_a_summary_that_cannot_be_frozen_is_refused(data, term):
    with refused("depends on the other rows"):
        fit(f"Y ~ {term} + L", data, EXACT)


def test_such_a_covariate_can_be_fitted_but_not_predicted(data):
    results = fit("Y ~ A + centred(L)", data)
    assert_same(results, fit("Y ~ A + center(L)", data))
    with refused("centred(L)", "depends on the other rows"):
        results.predict(data[:5])


@pytest.mark.parametrize(
    "formula", ["Y ~ A + L.cumsum()", "Y ~ A + np.roll(L, 1)", "Y.cumsum() ~ A + L"]
)
def test_a_term_that_depends_on_row_order_is_refused(data, formula):
    with refused("order of the rows"):
        fit(formula, data, groups="site")


@pytest.mark.parametrize("term", ["L.fillna(0)", "L.isna()", "np.isnan(L)"])
def test_a_term_meant_for_missing_values_is_refused(data, term):
    with refused("never see a missing value"):
        fit(f"Y ~ A + {term}", data.assign(L=data.L.where(data.k > 1)))


@pytest.mark.parametrize("term", ["agee", "log(agee)", "I(A * agee)", "hinge(L, agee)"])
@pytest.mark.parametrize("held", ["nothing", "a number", "a series", "an array", "a list"])
@pytest.mark.parametrize("drops_rows", [False, True])
def test_a_misspelt_column_is_refused_whatever_is_in_scope(data, term, held, drops_rows):
    if held != "nothing":
        agee = {  # noqa: F841
            "a number": 50,
            "a series": data.age,
            "an array": data.age.to_numpy(),
            "a list": data.age.tolist(),
        }[held]
    with refused("'agee' is not a column", "Did you mean 'age'?"):
        csm.CSGFormula(f"Y ~ A + {term}", data, me_cov=ERROR, subset=data.k > drops_rows)


@pytest.mark.parametrize(
    ("formula", "phrases"),
    [
        ("y ~ A", ["'y' is not a column", "'Y'"]),
        ("Y ~ A + I(L / T)", ["'T' is not a column", "'t'"]),
        ("Y ~ A + log(L.y)", ["'L.y' is not a column"]),
        ("Y ~ A + I(L * data.M)", ["data.M", "not a column"]),
        ("Y ~ A + i.k", ["Stata", "C(g)"]),
        ("Y ~ c.A##c.L", ["Stata", "## is *"]),
        ("Y = A L", ["'Y ~ A + L'"]),
        ("Y ~ A L", ["Join terms with +"]),
        ("Y ~ A + (1 | site)", ["not a term"]),
        ("Y ~ A | site", ["groups="]),
        ("Y ~ A + ns(L, 3)", ["cr()"]),
        ("cbind(event, k) ~ A", ["one outcome"]),
        ("Y ~ A + 1/L", ["I(1 / A)"]),
        ("Y ~ A + age > 50", ["inside I()"]),
        ("Y ~ A + I(L * max(M, 0))", ["pmax()"]),
        ("Y ~ A + np.maximum(L, M, t)", ["takes 2 arguments"]),
        ("Y ~ A + as.numeric(g)", ["ambiguous"]),
        ("Y ~ A + I(g == 1)", ["text with a number"]),
        ("Y ~ A + I(g == 'z')", ["constant"]),
        ("Y ~ A + log(L", ["closing ')'"]),
        ("Y ~ A +", ["do not alternate"]),
        ("~ A", ["one outcome"]),
        ("Y ~ A + Y", ["outcome Y", "right side"]),
        ("log(t) ~ A + L:t", ["outcome log(t)", "right side"]),
    ],
)
def test_a_slip_is_refused_with_its_cause(data, formula, phrases):
    with refused(*phrases):
        fit(formula, data)


def test_two_coefficients_cannot_share_a_name(data):
    with refused("both be named 'A:L'"):
        fit("Y ~ A * L + `A:L`", data.assign(**{"A:L": data.M}))


@pytest.mark.parametrize("name", ["B", "a"])
def test_me_cov_must_name_a_predictor(data, name):
    with refused("me_cov names", repr(name)):
        fit("Y ~ A + L", data, {"A": 0.1, name: 0.1})


@pytest.mark.parametrize("model", [csm.CSIPW, csm.CSDR])
@pytest.mark.parametrize(
    ("propensity", "phrases"),
    [
        ("A + B ~ L", ["'B' is missing from the formula"]),
        (["A ~ L", "B ~ L"], ["'B' is missing from the formula"]),
        ("A ~ L + Y", ["outcome Y", "right side"]),
        ("A ~ A + L", ["depends on itself"]),
        ("log(A) ~ L", ["must name exposures"]),
        ("~ L", ["must name exposures"]),
        ("A ~ LL", ["propensity", "Did you mean 'L'?"]),
    ],
)
def test_a_propensity_formula_must_suit_the_model(data, model, propensity, phrases):
    with refused(*phrases):
        model("Y ~ A", data, propensity=propensity, me_cov=ERROR)


@pytest.mark.parametrize(
    "values",
    [
        lambda d: d.A**2,
        lambda d: ((d.A - 3) ** 2).astype("float32"),
        lambda d: np.log(d.A),
        lambda d: d.A * d.L,
        lambda d: (d.A - 3) * (d.g == "b"),
        lambda d: d.A > 3,
        lambda d: pd.qcut(d.A, 4),
    ],
)
def test_a_column_computed_from_the_exposure_is_warned_of(data, values):
    data["A_x"] = values(data)
    with pytest.warns(csm.CSModelsWarning, match="'A_x' seems to be computed from 'A'"):
        csm.CSGFormula("Y ~ A + A_x + L + g", data, me_cov=ERROR)
    exact = fit("Y ~ A + A_x + L + g", data, EXACT)
    with pytest.warns(csm.CSModelsWarning, match="neither follows a dose"):
        exact.dose_response(DOSES)


def test_a_column_that_only_resembles_the_exposure_is_not(data):
    data["A_before"] = data.A + 0.01 * data.M
    assert_same(
        fit("Y ~ A + A_before + L", data, EXACT),
        fit("Y ~ A + x + L", data.assign(x=data.A_before), EXACT),
    )
