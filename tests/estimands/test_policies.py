import brute_force
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from samples import confounded

import csmodels as csm

DATA = confounded(200).assign(
    T=lambda d: d.event, again=lambda d: d.A_true + 0.63 * np.sin(d.index)
)


def fit(formula="Y ~ A * V + T * L", data=DATA, **options):
    return csm.CSGFormula(
        formula, data, me_cov={"A": 0.2}, **{"exposures": ["A", "T"], **options}
    ).fit()


@pytest.mark.parametrize("cov_type", ["sandwich", "bias-corrected", "jackknife"])
def test_against_brute_force_with_an_estimated_error(cov_type):
    a, y, z, s = (DATA[name].to_numpy() for name in ("A", "count", "L", "w"))
    own = s * DATA.V.to_numpy()

    def equations(theta):
        variance, b0, b1, b2, usual, moved, fixed, slope = theta

        def parts(at):
            mean = np.exp(b0 + b1 * at + b2 * z)
            return y - mean, (y - mean) * at, (y - mean) * z, mean

        *scores, mean = brute_force.corrected(parts, a[None], np.array([[variance]]))
        means = (
            mean - usual,
            mean * np.exp(b1 / 2) - moved,
            np.exp(b0 - b1 + b2 * z) - fixed,
            b1 * mean - slope,
        )
        return np.vstack([(a - DATA.again) ** 2 / 2 - variance, s * scores, own * means])

    theta, influences = brute_force.solve(equations, [0.2, 0, 0.2, 0.2, 1, 1, 1, 0.2])
    (usual, moved, fixed, slope), u = theta[4:], influences[cov_type][4:]
    error = csm.ErrorCovariance.from_replicates(DATA, {"A": ["A", "again"]})
    options = {"me_cov": error, "family": sm.families.Poisson(), "weights": "w"}
    results, among = (
        csm.CSGFormula("count ~ A + L", DATA, **options).fit(cov_type=cov_type),
        DATA.V == 1,
    )
    for found, value, influence in [
        (results.shift(0.5, among=among), moved - usual, u[1] - u[0]),
        (results.slope(among=among), slope, u[3]),
        (
            results.attributable_fraction(-1, among=among),
            1 - fixed / usual,
            (u[2] - fixed / usual * u[0]) / usual,
        ),
    ]:
        assert_allclose(found.iloc[0, :2], [value, np.linalg.norm(influence)], rtol=1e-6)


def test_a_line_has_one_slope_under_a_bootstrap_and_in_a_pool():
    model = csm.CSDR("Y ~ A + L", DATA, propensity="A ~ L", me_cov={"A": 0.2})
    drawn = model.fit(cov_type="bootstrap", n_boot=20, rng=0, progress=False)
    for results in (drawn, csm.pool([drawn, drawn])):
        assert_allclose(
            results.slope("A").iloc[0, :2], [results.params["A"], results.bse["A"]], rtol=1e-7
        )
        assert_allclose(
            results.shift({"A": [1, -2]})["estimate"], results.params["A"] * np.array([1, -2])
        )


def test_an_exact_exposure_may_be_in_a_spline():
    results = csm.CSGFormula(
        "Y ~ A + bs(L, df=4)", DATA, me_cov={"A": 0.2}, exposures=["A", "L"]
    ).fit()
    with pytest.warns(csm.CSModelsWarning, match="past the knots"):
        expected = results.predict(DATA.assign(L=DATA.L + 0.1)).mean() - results.predict().mean()
    assert_allclose(results.shift({"L": 0.1})["estimate"], expected)


@pytest.mark.parametrize("among", ["T == 1", "T", {"T": 1}, DATA["T"] == 1, "T %in% c(1) & V < 2"])
def test_the_effect_among_the_treated(among):
    results = fit()
    found = results.contrast({"A": 0, "T": 1}, {"A": 0, "T": 0}, among=among, by="V")
    expected = (
        results.params["T"] + results.params["T:L"] * DATA[DATA["T"] == 1].groupby("V").L.mean()
    )
    assert_allclose(found["estimate"], expected)


def test_curves_at_values_of_a_modifier():
    results, doses = fit(), ({"A": 0, "T": 1}, {"A": 0, "T": 0})
    found = results.contrast(*doses, by={"L": [-1, 2]})
    expected = results.t_test("T - T:L, T + 2 * T:L")
    assert found.index.tolist() == [-1, 2]
    assert_allclose(found[["estimate", "std_err"]].T, [expected.effect, expected.sd])
    assert_allclose(results.slope("A", by={"V": [0, 1]}), results.slope("A", by="V"), rtol=1e-6)


def test_heterogeneity_is_the_interaction():
    results, doses = fit(), ({"A": [1, 2], "T": 0}, {"A": 0, "T": 0})
    assert_allclose(results.heterogeneity_test(*doses, by="V").pvalue, results.pvalues["A:V"])
    with pytest.raises(csm.CSModelsError, match="nothing to test"):
        results.heterogeneity_test(*doses, by={"L": [0, 1]})


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda r: r.shift({"T": 1}), "continuous exposure"),
        (lambda r: r.shift({"L": 1}), "not an exposure"),
        (lambda r: r.slope(), "exposure must be one of"),
        (lambda r: r.slope("A", among="A > 0"), "without error"),
        (lambda r: r.slope("A", among=DATA.A > 0), "without error"),
        (lambda r: r.slope("A", among=DATA.Y > 1), "among cannot be 'Y'"),
        (lambda r: r.slope("A", among={"V": 7}), "no analysed row"),
        (lambda r: r.slope("A", among="L"), "true or false"),
        (lambda r: r.attributable_fraction({"A": -4}), "positive means"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(csm.CSModelsError, match=message):
        call(fit())


def test_ipw_refuses_them():
    results = csm.CSIPW("Y ~ T", DATA, propensity="T ~ L", me_cov={}).fit()
    for call in (
        results.slope,
        lambda: results.shift(1),
        lambda: results.attributable_fraction(0),
        lambda: results.contrast(1, 0, among="T == 1"),
    ):
        with pytest.raises(csm.CSModelsError, match="CSIPW"):
            call()


def zero_inflated():
    rng = np.random.default_rng(4)
    dose = np.where(rng.random(600) < 0.5, 0, rng.gamma(2, 5, 600))
    return confounded(600).assign(A=dose, Y=rng.normal(2 * (dose > 0) + 0.1 * dose))


@pytest.mark.parametrize(
    "term",
    ["ifelse(A > 0, 1, 0)", "floor(A / 7)", "I(V * (A > 9.9))", "np.sign(A - 3)", "I(A > 3)"],
)
def test_a_step_has_no_slope(term):
    results = csm.CSGFormula(f"Y ~ A + {term}", zero_inflated(), me_cov={"A": 0}).fit()
    with pytest.raises(csm.CSModelsError, match="jumps"):
        results.slope()
    assert np.isfinite(results.shift(1)["estimate"]).all()


@pytest.mark.parametrize(
    "hinge", ["pmax(A - 8, 0)", "I((A > 8) * (A - 8))", "ifelse(A > 8, A - 8, 0)"]
)
def test_a_hinge_has_a_slope(hinge):
    data = zero_inflated()
    results = csm.CSGFormula(f"Y ~ A + {hinge}", data, me_cov={"A": 0}).fit()
    expected = results.params.iloc[1] + results.params.iloc[2] * np.mean(data.A > 8)
    assert results.slope()["estimate"].item() == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(
    ("term", "derivative"), [("log(A)", "1 / A"), ("sqrt(A)", "0.5 / A ** 0.5")]
)
def test_the_slope_of_a_skewed_dose(term, derivative):
    data = confounded(1500).assign(A=lambda d: np.exp(2 * d.A))
    results = csm.CSGFormula(f"Y ~ {term}", data, me_cov={"A": 0}).fit()
    expected = results.params[term] * data.eval(derivative).mean()
    assert results.slope()["estimate"].item() == pytest.approx(expected, rel=1e-4)


def test_an_infinite_slope_is_refused():
    with pytest.raises(csm.CSModelsError, match="infinite or undefined"):
        csm.CSGFormula("Y ~ sqrt(A)", zero_inflated(), me_cov={"A": 0}).fit().slope()


def test_an_attributable_fraction_under_an_offset_is_a_share_of_the_mean_rate():
    data, family = confounded(), sm.families.Poisson()
    results = csm.CSGFormula("count ~ V + offset(L)", data, me_cov={"V": 0}, family=family).fit()
    table = results.attributable_fraction(0)
    expected = 1 - 1 / np.exp(results.params["V"] * data.V).mean()
    assert table["estimate"].item() == pytest.approx(expected)
    assert table.columns.name == "share of the mean count at an offset of 0"


@pytest.mark.parametrize(
    "among", [{"g": ["a", "B"]}, "g %in% c('a', 'B')", "g == 'a' | 'B' == g", "g.isin(['a', 'B'])"]
)
def test_among_names_a_level_that_is_not_there(among):
    results = csm.CSGFormula("Y ~ A * g + V", confounded(), me_cov={"A": 0.2}).fit()
    with pytest.warns(csm.CSModelsWarning, match=r"'g' is never 'B'.*Did you mean 'b'"):
        found = results.shift(1, among=among)
    assert_allclose(found, results.shift(1, among={"g": "a"}))
    with pytest.warns(csm.CSModelsWarning, match=r"'V' is never 2.*It holds 0, 1"):
        results.shift(1, among="V != 2")
    with pytest.raises(csm.CSModelsError, match=r"no analysed row.*Did you mean 'b'"):
        results.shift(1, among={"g": "B"})


def test_a_formula_names_a_misspelt_level_but_not_an_unused_code():
    data = confounded().assign(g=lambda d: d.g.map({"a": "stroke", "b": "I21", "c": "none"}))
    with pytest.warns(csm.CSModelsWarning, match=r"never 'Strok'.*'stroke'"):
        csm.CSGFormula("Y ~ A + I(g %in% c('I21', 'Strok'))", data, me_cov={"A": 0.2})
    unused = csm.CSGFormula("Y ~ A + I(g %in% c('I21', 'I210', 'flu'))", data, me_cov={"A": 0.2})
    assert unused.exog[:, 1].sum() == (data.g == "I21").sum()


def test_a_modifier_is_set_by_the_g_formula_and_conditioned_on_by_weighting():
    rng, n = np.random.default_rng(0), 20_000
    data = pd.DataFrame({"V": rng.normal(size=n)}).assign(L=lambda d: rng.normal(d.V))
    data = data.assign(A=rng.normal(0.2 * data.L), Y=lambda d: rng.normal(d.A + d.L))
    asked = {"at": 0, "by": {"V": [1]}}
    by_setting = csm.CSGFormula("Y ~ A + V + L", data, me_cov={"A": 0}).fit().dose_response(**asked)
    weighted = csm.CSIPW("Y ~ A + V", data, propensity="A ~ V + L", me_cov=0).fit()
    for curve, truth, words in (
        (by_setting, 0, "with V set for everyone"),
        (weighted.dose_response(**asked), 1, "among people with each V"),
    ):
        assert curve.summary_frame()["mean"].item() == pytest.approx(truth, abs=0.05)
        assert words in repr(curve)


def test_no_spelling_of_among_picks_people_by_their_reading():
    data = confounded(4000).assign(high=lambda d: d.A > 0.5, copy=lambda d: 10 * d.A)
    results = csm.CSGFormula("Y ~ A + V", data, me_cov={"A": 0.2}).fit()
    for who in ({"among": data.high}, {"among": "high"}, {"among": "copy > 5"}, {"by": "high"}):
        with pytest.raises(csm.CSModelsError, match="cannot be 'A'"):
            results.shift(1, **who)
    with pytest.warns(csm.CSModelsWarning, match=r"stop sharply at A = 0\.50"):
        results.shift(1, among=data.high & (data.V == 1))
    assert len(results.shift(1, among=data.L > 1)) == 1


def test_a_scale_of_none_is_the_difference():
    results = csm.CSGFormula("Y ~ A + L", confounded(300), me_cov={"A": 0.1}).fit()
    assert_allclose(results.shift({"A": 2}, None)["estimate"], 2 * results.params["A"])
