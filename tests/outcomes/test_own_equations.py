"""A user's own equations, against the built-in estimators and known identities."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from samples import confounded, with_readings

import csmodels as csm
from csmodels import ErrorCovariance as Error

DATA, ERROR = confounded(400), {"A": 0.2}
LINE = {"Intercept": 0, "A": 0, "L": 0}
pytestmark = pytest.mark.filterwarnings("ignore:.*(degrees of freedom)")


def regression(residual, outcome="Y"):
    def equations(params, rows):
        left = residual(rows[outcome], params[0] + params[1] * rows.A + params[2] * rows.L)
        return [left, left * rows.A, left * rows.L]

    return equations


linear = regression(lambda y, eta: y - eta)
poisson = regression(lambda y, eta: y - np.exp(eta), "count")
logistic = regression(lambda y, eta: y - 1 / (1 + np.exp(-eta)), "event")


def own(function, data=DATA, start=LINE, me_cov=ERROR, **options):
    return csm.CSEquations(function, data, start=start, me_cov=me_cov, **options)


def assert_same(found, expected, rtol=1e-6):
    assert_allclose([found.params, found.bse], [expected.params, expected.bse], rtol=rtol)


def test_the_g_formula_by_hand():
    def g_formula(params, rows):
        return [
            *poisson(params, rows),
            np.exp(params[0] + params[1] + params[2] * rows.L) - params[3],
        ]

    found = own(g_formula, start=LINE | {"mean at 1": 1}).fit()
    model = csm.CSGFormula("count ~ A + L", DATA, me_cov=ERROR, family=sm.families.Poisson())
    expected = model.fit()
    mean = expected.dose_response([1]).summary_frame()
    assert_allclose(found.params, [*expected.params, *mean["mean"]], rtol=1e-7)
    assert_allclose(found.bse, [*expected.bse, *mean["mean_se"]], rtol=1e-6)


def test_inverse_probability_weighting_by_hand():
    def ipw(params, rows):
        level, slope, variance, mean, total, intercept, effect = params
        given, alone = rows.A - level - slope * rows.L, rows.A - mean
        weight = np.exp(given**2 / (2 * variance) - alone**2 / (2 * total))
        left = weight * np.sqrt(variance / total) * (rows.Y - intercept - effect * rows.A)
        densities = [given, given * rows.L, given**2 - variance, alone, alone**2 - total]
        return [*densities, left, left * rows.A]

    start = {"level": 0, "slope": 0, "variance": 1, "mean": 0, "total": 1, "Intercept": 0, "A": 0}
    found = own(ipw, start=start).fit()
    expected = csm.CSIPW("Y ~ A", DATA, propensity="A ~ L", me_cov=ERROR).fit()
    assert_allclose([found.params[-2:], found.bse[-2:]], [expected.params, expected.bse], 1e-6)


READ = with_readings(400)
ERRORS = {
    "none": {"me_cov": {}},
    "by row": {"me_cov": {"A": READ.w / 10}},
    "two": {"me_cov": pd.DataFrame([[0.2, 0.05], [0.05, 0.1]], ["A", "L"], ["A", "L"])},
    "reliability": {"me_cov": Error.from_reliability({"A": csm.Published(0.8, se=0.03)})},
    "replicates": {"me_cov": Error.from_replicates(READ, {"A": ["r1", "r2"]})},
    "bias": {"me_cov": Error.from_validation(READ, {"A": ("A", "gold")}, bias="~ V")},
    "survey": {
        "weights": "w",
        "groups": "cluster",
        "strata": READ.cluster % 3,
        "subset": READ.V > 0,
    },
}


@pytest.mark.parametrize("cov_type", ["sandwich", "bias-corrected", "jackknife", "bootstrap"])
@pytest.mark.parametrize("kind", ERRORS)
def test_every_error_and_covariance_agrees_with_the_formula(kind, cov_type):
    options = {"me_cov": ERROR} | ERRORS[kind]
    fitting = {"cov_type": cov_type} | ({"n_boot": 3, "rng": 0} if cov_type == "bootstrap" else {})
    expected = csm.CSGFormula("Y ~ A + L", READ, exposures="A", **options).fit(**fitting)
    found = own(linear, READ, **options).fit(**fitting)
    assert_same(found, expected)
    assert_allclose(found.df_inference, expected.df_inference, rtol=1e-5)


def test_misclassification_and_monte_carlo():
    data = DATA.assign(L=DATA.V)
    flipped = {"misclassified": {"L": csm.Misclassification(sensitivity=0.9, specificity=0.95)}}
    model = csm.CSGFormula("Y ~ A + L", data, me_cov=ERROR, **flipped)
    for fitting in ({}, {"method": "monte-carlo", "n_draws": 6, "rng": 0}):
        assert_same(own(linear, data, **flipped).fit(**fitting), model.fit(**fitting))


@pytest.mark.parametrize(("of_dose", "of_outcome"), [(1e6, 1e-5), (1e-7, 1e8)])
def test_units_do_not_matter(of_dose, of_outcome):
    data = DATA.assign(A=DATA.A * of_dose, Y=DATA.Y * of_outcome, L=DATA.L + 50)
    error = {"A": 0.2 * of_dose**2}
    assert_same(
        own(linear, data, me_cov=error).fit(), csm.CSGFormula("Y ~ A + L", data, me_cov=error).fit()
    )
    data["count"] *= 1000
    expected = csm.CSGFormula("count ~ A + L", data, me_cov=error, family=sm.families.Poisson())
    assert_same(own(poisson, data, me_cov=error).fit(), expected.fit())


def test_a_parameter_may_be_defined_by_others():
    def doubled(params, rows):
        return [*linear(params, rows), params[3] - 2 * params[1]]

    found = own(doubled, start=LINE | {"twice": 0}).fit(cov_type="jackknife")
    assert_allclose(
        [found.params["twice"], found.bse["twice"]], [2 * found.params.A, 2 * found.bse.A]
    )


def test_too_much_error_has_no_root_of_the_wrong_sign():
    with pytest.raises(csm.CSModelsError, match=r"only up to about \d+%"):
        own(linear, me_cov={"A": 2.0}).fit()


def test_a_logistic_score_is_accepted_only_within_its_limit():
    rng = np.random.default_rng(0)
    true, covariate, error, chance = *rng.normal(size=(3, 2000)), rng.logistic(size=2000)
    data = {"L": covariate, "event": 1.0 * (1.5 * true > chance)}
    options = {"me_cov": {"A": 0.16}, "family": sm.families.Binomial(), "score": "likelihood"}
    near = data | {"A": true + 0.4 * error}
    expected = csm.CSGFormula("event ~ A + L", near, **options).fit()
    assert 0.55 < 0.4 * expected.params["A"] < 0.7
    assert_same(own(logistic, near, me_cov={"A": 0.16}).fit(), expected, 1e-3)
    far = data | {"A": true + 0.56 * error}
    with pytest.raises(csm.CSModelsError, match="poles"):
        own(logistic, far, me_cov={"A": 0.56**2}).fit()
    remedy = regression(lambda y, z: y * np.exp(-z / 2) - (1 - y) * np.exp(z / 2), "event")
    results = own(remedy, far, me_cov={"A": 0.56**2}).fit()
    assert abs(results.params["A"] - 1.5) < 3 * results.bse["A"]


def test_two_errors_may_reach_a_pole_that_neither_reaches_alone():
    def mean_risk(params, rows):
        return [1 / (1 + np.exp(-rows.A - rows.L)) - params[0]]

    errors = {"A": 0.65**2, "L": 0.65**2}
    for name in errors:
        own(mean_risk, start={"risk": 0.5}, me_cov={name: errors[name]}).fit()
    with pytest.raises(csm.CSModelsError, match=r"error in 'A'.* 'L'.* a pole"):
        own(mean_risk, start={"risk": 0.5}, me_cov=errors).fit()


@pytest.mark.parametrize(
    ("term", "cause"),
    [
        (lambda a: np.real(a) ** 2, "ignores the imaginary part"),
        (lambda a: 1.0 * (a.to_numpy() > 0), "ignores the imaginary part"),
        (lambda a: np.abs(a), "not analytic"),
        (lambda a: a * np.conj(a), "not analytic"),
        (lambda a: np.maximum(a, 1), "a jump, a kink or a pole"),
        (lambda a: np.log(a + 4.5), "a jump, a kink or a pole"),
        (lambda a: 1 / (1 + a**2), "a jump, a kink or a pole"),
    ],
)
def test_a_function_that_cannot_be_corrected_is_refused(term, cause):
    def equations(params, rows):
        return [rows.A - params[0], term(rows.A) - params[1]]

    model = own(equations, start={"mean": 0, "other": 0})
    with pytest.raises(csm.CSModelsError, match=f"Equation 2 .*'other'.* error in 'A'.*{cause}"):
        model.fit()
    assert_allclose(model.fit(correction="naive").params["other"], term(DATA.A).mean())


def test_a_fault_that_a_start_of_zeros_hides_is_found():
    def centred(params, rows):
        left = rows.Y - params[0] - params[1] * (rows.A - rows.A.mean())
        return [left, left * rows.A]

    with pytest.raises(csm.CSModelsError, match=r"equation 1 .* depends on the other rows"):
        own(centred, start={"level": 0, "A": 0}).fit()


def changing(params, rows):
    rows["left"] = rows.A - params[0]
    return [rows["left"]]


@pytest.mark.parametrize(
    ("function", "start", "message"),
    [
        (linear, LINE | {"more": 0}, "must return 4 equations.*returned 3"),
        (lambda p, rows: np.array(linear(p, rows)).T, LINE, r"returned the shape \(200, 3\)"),
        (lambda p, rows: [rows.A[:5] - p[0]], {"mean": 0}, "Equation 1 .* number for each"),
        (lambda p, rows: [rows.A / p[0]], {"mean": 0}, "At start, equation 1.* NaN or infinite"),
        (lambda p, rows: [rows.A - p[0] - p[1]] * 2, {"a": 0, "b": 0}, "do not identify 'a', 'b'"),
        (lambda p, rows: [rows.A - p[0], 0 * rows.A], {"a": 0, "b": 0}, "do not identify 'b':"),
        (lambda p, rows: [rows.A**2 + np.exp(p[0])], {"a": 0}, "no root|do not identify"),
        (lambda p, rows: [rows.A.cumsum() - p[0]], {"mean": 0}, "depends on the other rows"),
        (changing, {"mean": 0}, "changes its rows"),
        (lambda p, rows: [rows.Y - p[0]], {"mean": 0}, "'A' is given an error, but"),
        (lambda p, rows: [rows.A - p[0] * DATA.L.to_numpy()], {"a": 0}, "second argument"),
        (lambda p, rows: [np.logaddexp(0, rows.A) - p[0]], {"a": 0}, "takes complex values"),
        (linear, [0, 0, 0], "start must map"),
        ("Y ~ A", LINE, "needs a function"),
    ],
)
def test_bad_input_is_refused(function, start, message):
    with pytest.raises(csm.CSModelsError, match=message):
        own(function, start=start).fit()


def test_only_the_columns_that_it_reads_need_values():
    def by_group(params, rows):
        slope = params[2]  # noqa: F841
        left = rows.loc[:, "Y"] - params[:2][rows.V] - rows.eval("@slope * A")
        return [left * (rows.V == 0), left * (rows.V == 1), left * rows.A]

    data = DATA.assign(Y=DATA.Y.where(DATA.index % 40 > 0), L=np.nan)
    before = data.copy()
    results = own(by_group, data, {"V0": 0, "V1": 0, "A": 0}, {}).fit()
    assert_same(results, smf.ols("Y ~ 0 + C(V) + A", data).fit(cov_type="HC0"))
    assert "390 analysed; 10 dropped" in str(results.summary()) and data.equals(before)


@pytest.mark.filterwarnings("ignore:Reliability 0.1")
def test_refits_show_the_coefficients_and_files_keep_them():
    results = own(linear).fit()
    expected = csm.CSGFormula("Y ~ A + L", DATA, me_cov=ERROR).fit()
    analysis = pickle.loads(pickle.dumps(results.sensitivity(reliability=[1, 0.8, 0.1])))
    frame = analysis.summary_frame().set_index(["reliability", "term"])
    at_level = expected.sensitivity(reliability=[0.8]).results[0]
    assert_allclose(frame.loc[0.8, "estimate"], at_level.params)
    assert f"{at_level.params['A']:.4f} (" in str(analysis.summary())
    panel = analysis.plot().axes[1]
    assert_allclose(panel.lines[0].get_xdata()[1], at_level.params["A"])
    comparison = results.compare(n_draws=2, rng=0)
    assert list(comparison.results) == ["naive", "simex", "corrected-score"]
    assert_same(comparison.results["simex"], expected.compare(n_draws=2, rng=0).results["simex"])
    assert "your own equations" in str(comparison.summary()) and len(comparison.plot().axes) == 3
    pooled = pickle.loads(pickle.dumps(csm.pool([results, results])))
    assert_allclose(pooled.t_test("A = L").effect, expected.t_test("A = L").effect)
    assert_same(pooled.results[0].model.fit(), results)
    results.remove_data()
    assert "Columns read" in str(pickle.loads(pickle.dumps(results)).summary())


@pytest.mark.parametrize(
    "ask",
    [
        lambda r: r.dose_response(),
        lambda r: r.contrast(1, 0),
        lambda r: r.shift({"A": 1}),
        lambda r: r.slope(),
        lambda r: r.predict(),
        lambda r: r.resid,
        lambda r: r.diagnostics(),
        lambda r: r.summary_frame(eform=True),
        lambda r: r.nonlinearity_test(),
        lambda r: r.model.exog,
        lambda r: r.sensitivity(at=[0, 1]),
        lambda r: r.sensitivity([0]).null_crossing(),
        lambda r: r.compare(n_draws=2).contrast(1, 0),
        lambda r: r.compare(n_draws=2).curve_frame(),
    ],
)
def test_what_needs_a_formula_is_refused_by_name(ask):
    with pytest.raises(csm.CSModelsError, match="CSEquations has no"):
        ask(own(linear).fit())


@pytest.mark.parametrize("start", [10, 50])
def test_a_jump_in_a_parameter_is_not_taken_for_a_root(start):
    data = DATA.assign(age=np.arange(400) % 100)
    model = own(lambda params, rows: [(rows.age <= params[0]) - 0.5], data, {"median": start}, {})
    with pytest.raises(csm.CSModelsError, match=r"Equation 1 .* jumps .* np.tanh"):
        model.fit()
    smoothed = own(
        lambda params, rows: [np.tanh((rows.age - params[0]) / 5)], data, {"m": start}, {}
    )
    assert_allclose(smoothed.fit().params, 49.5)


def test_functions_of_one_name_pool_only_if_they_are_the_same():
    def fit(power):
        return own(lambda params, rows: [rows.A**power - params[0]], start={"moment": 0}).fit()

    assert_allclose(csm.pool([fit(1), fit(1)]).params, DATA.A.mean())
    with pytest.raises(csm.CSModelsError, match="function's code"):
        csm.pool([fit(1), fit(2)])


def test_a_kink_in_a_thin_tail_is_refused():
    data = confounded(4000)
    data.loc[:5, "A"] = [7, 8, 9, 10, 11, 16]
    model = own(lambda params, rows: [np.maximum(rows.A, 9) - params[0]], data, {"mean": 0})
    with pytest.raises(csm.CSModelsError, match="cannot be corrected"):
        model.fit()


@pytest.mark.parametrize(
    ("function", "remedy"),
    [
        (lambda params, rows: [rows["a"] - params[0]], "no such column.*'A'"),
        (lambda params, rows: [rows["A"] - params["mean"]], "read by position"),
        (lambda params, rows: [(rows["A"] - params[0]).sum()], "not their sum"),
        (lambda params, rows: [rows["A"].to_numpy()[0] * DATA["Y"]], "your own frame"),
    ],
)
def test_each_slip_has_its_own_remedy(function, remedy):
    with pytest.raises(csm.CSModelsError, match=remedy):
        own(function, start={"mean": 0}).fit()


def test_a_plot_of_coefficients_draws_each_fits_interval():
    comparison = own(linear).fit().compare(n_draws=2, rng=0)
    figure = comparison.plot(alpha=0.1)
    table = comparison.summary_frame(0.1).query("term == 'A'")
    ends = [segment[:, 0] for segment in figure.axes[1].collections[0].get_segments()]
    assert_allclose(ends, table[["ci_lower", "ci_upper"]])
    assert_allclose(figure.axes[1].lines[0].get_xdata(), table["estimate"])
    plt.close(figure)


@pytest.mark.parametrize("first", range(0, 2000, 400))
@pytest.mark.parametrize("me_cov", [ERROR, {"L": 0.1, "A": 0.2}], ids=len)
def test_an_equation_for_a_few_people_is_checked_too(first, me_cov):
    data = confounded(2000).assign(few=lambda d: 1.0 * d.index.isin(range(first, first + 10)))

    def fit(term):
        def equations(params, rows):
            return [rows.L - params[0], rows.few * (term(rows.A) - params[1])]

        return own(equations, data, {"L": 0, "mean": 0}, me_cov).fit()

    for term in (lambda a: np.abs(a) ** 2, lambda a: 1.0 * (a.to_numpy() > 0)):
        with pytest.raises(csm.CSModelsError, match=r"Equation 2 .* cannot be corrected"):
            fit(term)
    assert_allclose(fit(np.square).params["mean"], np.mean(data.A[data.few == 1] ** 2) - 0.2)
