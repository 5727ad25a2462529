"""The table of ratios, against statsmodels and against contrasts."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from samples import followed

import csmodels as csm
from csmodels.results.reports.ratio_table import _rounded

DATA = followed(600).assign(age=lambda d: 50 + 12 * d.L, size=lambda d: d.positive)
LOGIT = sm.families.Binomial()
LIMITS = ["estimate", "ci_lower", "ci_upper"]


def fit(terms, data=DATA, me_cov=0.2, **options):
    model = csm.CSGFormula(f"event ~ {terms}", data, me_cov={"A": me_cov}, family=LOGIT, **options)
    return model.fit()


def test_both_columns_hold_the_right_ratio_in_each_row():
    terms = "age + A + C(g, Treatment('b')) + V + np.log(size)"
    results = fit(terms)
    table = results.ratio_table(alpha=0.1).summary_frame()
    factor = "C(g, Treatment('b'))"
    rows = {
        ("A", "per 1"): ("A", 1),
        ("age", "per 10"): ("age", 10),
        ("g", "a"): (f"{factor}[T.a]", 1),
        ("g", "c"): (f"{factor}[T.c]", 1),
        ("V", "1"): ("V", 1),
        ("size", "per doubling"): ("np.log(size)", np.log(2)),
    }
    plain = smf.glm(f"event ~ {terms}", DATA, family=LOGIT).fit(cov_type="HC0")
    for column, source in {"Naive": plain, "Corrected": results}.items():
        for row, (term, step) in rows.items():
            expected = np.exp(step * np.r_[source.params[term], source.conf_int(0.1).loc[term]])
            assert_allclose(table[column].loc[[row], LIMITS].iloc[0], expected, rtol=1e-6)
    assert table.index[0] == ("A", "per 1")
    references = table.index[table["Naive", "std_err"].isna()]
    assert list(references) == [("g", "b"), ("V", "0")]
    assert (table.loc[references].xs("estimate", axis=1, level=1) == 1).all(axis=None)


def test_a_value_far_from_anyones_is_told():
    with pytest.warns(csm.CSModelsWarning, match="In at, age = 500 is far outside"):
        fit("A + age").ratio_table("age", at={"age": [50, 500]})


def test_a_curve_in_an_interaction_has_a_block_for_each_level():
    formula = "Surv(time, event) ~ poly(A, 2) * V + L + strata(g)"
    results = csm.CSGFormula(formula, DATA, me_cov={"A": 0.1}, exposures=["A", "V"]).fit()
    table = results.ratio_table("A", at={"A": [0, 1, -1]})
    found = table.summary_frame()["Corrected"]
    for level in (0, 1):
        expected = results.contrast(
            {"A": [-1, 1], "V": level}, {"A": 0, "V": level}, measure="hazard"
        )
        block = found.xs(f"A, at V = {level}")
        assert list(block.index) == ["-1", "0", "1"]
        assert_allclose(block.loc[["-1", "1"], LIMITS], expected[LIMITS])
    assert "Hazard ratio (95% CI)" in table.as_text()
    assert f"with {DATA.event.sum()} events" in table.as_text()
    assert "Stratified by: g." in " ".join(table.as_text().split())


def test_a_curve_is_shown_at_round_quantiles_against_the_median():
    cells = fit("A + bs(age, df=4)").ratio_table("age").as_frame()["Corrected"]["age"]
    assert list(cells.index) == [
        f"{q:.0f}" for q in DATA.age.quantile([0.1, 0.25, 0.5, 0.75, 0.9], "nearest")
    ]
    assert list(cells == "1 (reference)") == [False, False, True, False, False]


def test_steps_bands_and_own_units():
    results = fit("A + I(age > 55) + pd.cut(size, [0, 1, 2, 99])")
    table = results.ratio_table(transform={"A": lambda a: 10**a}).summary_frame()["Corrected"]
    expected = {
        ("A, transformed", "per doubling"): results.params["A"] * np.log10(2),
        ("age > 55", "No"): 0,
        ("age > 55", "Yes"): results.params["I(age > 55)[T.True]"],
        ("size", "(0, 1]"): 0,
        **{
            ("size", band): results.params.filter(like=band).item()
            for band in ("(1, 2]", "(2, 99]")
        },
    }
    assert np.log(table["estimate"]).to_dict() == pytest.approx(expected)
    listed = results.ratio_table("A", at={"A": np.log([2, 1])}, transform={"A": np.exp})
    assert list(listed.as_frame().index) == [("exp(A)", "1"), ("exp(A)", "2")]


def test_a_pool_pools_both_columns_and_the_table_can_be_saved():
    fits = [fit("A + L", DATA.assign(L=DATA.L + 0.5 * np.sin(k * DATA.index))) for k in (1, 2, 3)]
    table = pickle.loads(pickle.dumps(csm.pool(fits).ratio_table("A", per={"A": 1})))
    naive = [results.model.fit(correction="naive") for results in fits]
    for column, each in {"Naive": naive, "Corrected": fits}.items():
        expected = csm.pool(each).summary_frame(eform=True).loc["A"]
        assert_allclose(table.summary_frame()[column].iloc[0], expected)


def test_one_column_without_a_correction():
    assert list(fit("A", me_cov=0).ratio_table().as_frame()) == ["Estimate"]
    assert list(fit("A").model.fit(correction="naive").ratio_table().as_frame()) == ["Naive"]


def test_each_form_has_the_same_cells_and_escapes_its_labels():
    labels = {"V": "R&D <5%", ("V", 0): "none", "A": "Dose"}
    table = fit("A + V").ratio_table(labels=labels, per={"A": 0.5}, digits=3)
    cell = table.as_frame()["Corrected"].iloc[0]
    assert cell == "{:.3f} ({:.3f}–{:.3f})".format(
        *table.summary_frame()["Corrected"][LIMITS].iloc[0]
    )
    assert table.as_text().splitlines()[4].startswith("Dose, per 0.5 ")
    assert table.as_text().splitlines()[4].endswith(cell)
    assert "Corrected for error in: Dose." in table.as_html()
    assert all(text in table.as_html() for text in ("R&amp;D &lt;5%", cell))
    latex = table.as_latex("t")
    assert all(text in latex for text in (r"R\&D \textless{}5\% &", cell.replace("–", "--")))
    assert r"\quad none & 1 (reference) & 1 (reference) \\" in latex


@pytest.mark.parametrize(
    ("values", "shown"),
    [
        ([1.234, 0.5, 12.34], "1.23 0.50 12.3"),
        ([1.0012, 1.0003, 1.0021], "1.001 1.000 1.002"),
        ([0.0456, 0.00123, 123.4], "0.046 0.0012 123"),
        ([2.0, 1e-9, 1e9], "2.00 <0.001 >9999"),
    ],
)
def test_digits_suit_the_size(values, shown):
    assert " ".join(_rounded(values, None)) == shown


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"variables": "agee"}, "not a variable.*'age'"),
        ({"per": {"age": 5}}, "not a straight line in 'age'.*at="),
        ({"per": {"A": 0}}, "other than 0"),
        ({"per": {"A": 1}, "at": {"A": [0, 1]}}, "both at and per"),
        ({"at": {"A": [1]}}, "only one value"),
        ({"at": {"A": [0, np.nan]}}, "missing or infinite"),
        ({"at": {"g": ["a", "z"]}}, "'z'"),
        ({"labels": ["Dose"]}, "must be a dict"),
        ({"transform": {"A": 3}}, "must be a function"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(csm.CSModelsError, match=message):
        fit("A + poly(age, 2) + g").ratio_table(**arguments)


def test_a_linear_model_has_no_ratios():
    with pytest.raises(csm.CSModelsError, match=r"ratio_table.. needs a log or logit link"):
        csm.CSGFormula("Y ~ A", DATA, me_cov=0.1).fit().ratio_table()


def test_a_change_of_units_keeps_a_line_a_line():
    results = fit("A + age")
    table = results.ratio_table("age", transform={"age": lambda age: 12 * age}, per={"age": 6})
    assert_allclose(
        table.summary_frame()["Corrected", "estimate"], np.exp(results.params["age"] / 2)
    )


def test_a_term_that_changes_only_in_a_tail_gets_a_row_there():
    results = fit("A + I(age > 50) + I(age > 68)")
    ratios = results.ratio_table("age").summary_frame()["Corrected", "estimate"]
    assert np.log(ratios.iloc[-1] / ratios.iloc[-2]) == pytest.approx(
        results.params["I(age > 68)[T.True]"]
    )


def test_no_naive_ratio_is_given_far_from_a_biased_instruments_readings():
    error = csm.ErrorCovariance({"A": 0.02}, intercept=20, slope=0.5)
    data = DATA.assign(A=20 + DATA.A / 2)
    results = csm.CSGFormula("event ~ poly(A, 2)", data, me_cov=error, family=LOGIT).fit()
    table = results.ratio_table(at={"A": [0, 1]})
    assert list(table.as_frame()["Naive"]) == ["1 (reference)", "not estimable"]
    assert table.summary_frame()["Corrected", "estimate"].iloc[1] > 1
    assert "on another scale, of: A." in " ".join(table.as_text().split())
    assert (
        "at readings" in results.compare(n_draws=2).plot().axes[0].get_legend().texts[-1].get_text()
    )
    plt.close("all")


def test_the_note_names_the_correction_and_any_change_of_score():
    notes = " ".join(fit("A", weights="w").ratio_table().as_text().split())
    assert f"600, with {DATA.event.sum()} events. With sampling weights." in notes
    assert "Correction: corrected score" in notes
    assert "exact score" not in notes
    steep = DATA.assign(event=(np.random.default_rng(1).logistic(2 * DATA.A_true) > 0) * 1)
    assert "uses the exact score" in " ".join(fit("A", steep).ratio_table().as_text().split())


def test_greek_letters_and_indices_become_latex():
    latex = fit("A").ratio_table(labels={"A": "β-carotene, B₁₂, λ"}).as_latex()
    assert r"$\beta$-carotene, B$_1$$_2$, $\lambda$" in latex
