"""Each check of a fit starts where it should, and quotes the right numbers."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from exact import heard, uncorrelated
from numpy.testing import assert_allclose
from samples import confounded

import csmodels as csm
from csmodels.checks.cautions import _extreme_weights
from csmodels.checks.confounding import moves
from csmodels.checks.rows import CheckedRows, projection
from csmodels.checks.score_tests import second_order

DATA, ERROR = confounded(), {"A": 0.2}


def model(formula, data=DATA, **options):
    return csm.CSGFormula(formula, data, me_cov=ERROR, **options)


@pytest.mark.parametrize(("heavy", "is_told"), [(7, False), (8, True)])
def test_weights_are_extreme_below_two_fifths_of_the_sample_size(heavy, is_told):
    data = DATA.assign(k=np.where(DATA.index < 30, heavy, 1.0))
    weights = csm.KnownWeights(lambda d: d.k + 0 * d.A)
    found = heard(csm.CSIPW("Y ~ A", data, propensity=weights, me_cov={"A": 0}).fit)
    size = data.k.sum() ** 2 / (data.k**2).sum()
    assert ("extreme-weights" in found) == is_told == (size < 120)
    words = (
        f"is {size:.1f} of 300 rows, one row holds 2% of the weight, and the mean weight is 1.70"
    )
    assert not is_told or words in found["extreme-weights"]


@pytest.mark.parametrize(
    ("count", "code"), [(1, "single-unit-level"), (2, "scarce-level"), (3, None)]
)
def test_a_level_is_scarce_in_two_rows(count, code):
    found = heard(model("Y ~ A + rare", DATA.assign(rare=(DATA.index < count) * 1)).fit)
    assert list(found) == ([code] if code else [])
    assert not code or f"term rare, rare = 1 occurs in only {count} of 300 rows" in found[code]
    assert not code or "So do" not in found[code]


@pytest.mark.parametrize(
    ("count", "total", "is_told"), [(5, 30, True), (6, 30, False), (5, 10, False), (4, 10, True)]
)
def test_a_level_is_scarce_in_five_clusters_if_that_is_under_half(count, total, is_told):
    data = DATA.assign(psu=DATA.index % total, rare=DATA.index % total < count)
    found = heard(model("Y ~ A + rare", data, groups="psu").fit)
    assert (f"only {count} of {total} clusters" in found.get("scarce-level", "")) == is_told


def test_the_first_scarce_cell_is_named_and_the_others_counted():
    data = DATA.assign(s=np.where(DATA.index < 60, "x", "y"), g=np.array(list("abc") * 100))
    data.loc[6:59, "g"] = "a"
    found = heard(model("Y ~ A + s * g", data).fit)["scarce-level"]
    assert "In the term s:g, s = 'x', g = 'b' occurs in only 2 of 300 rows" in found
    assert "So do 1 more of its levels." in found


@pytest.mark.parametrize("n", [40, 100, 200, 400])
def test_few_degrees_of_freedom_are_noted_under_thirty(n):
    data = confounded(n)
    results = csm.CSGFormula("Y ~ A + L", data, me_cov={"A": 0}).fit()
    df = results._coefficients.effective_df(n)[1]
    notes = results.findings.set_index("code")["found"].get("few-degrees-of-freedom", "")
    assert (f"only about {df:.0f} effective" in notes) == (df < 30)


@pytest.mark.parametrize(("r", "is_told"), [(0.045, False), (0.055, True)])
def test_an_unweighted_exposure_may_have_a_correlation_of_a_twentieth(r, is_told):
    dose, confounder, other, outcome = uncorrelated(4, 10_000)
    data = {
        "A": dose,
        "L": confounder,
        "B": r * confounder + np.sqrt(1 - r**2) * other,
        "Y": outcome,
    }
    options = {"propensity": "A ~ L", "exposures": ["A", "B"], "me_cov": {"A": 0}}
    found = heard(csm.CSIPW("Y ~ A + B", data, **options).fit)
    assert list(found) == ["unweighted-exposure"] * is_told


@pytest.mark.parametrize(
    ("change", "least", "expected"),
    [
        ([0, 0.09, 0], 0.05, True),
        ([0, 0.07, 0], 0.05, False),
        ([0, -0.09, 0], 0.1, False),
        ([9, 0, 9], 0, False),
    ],
)
def test_only_a_clear_and_material_change_in_an_exposure_is_a_move(change, least, expected):
    problem = model("Y ~ A + L")._spec.problem
    to_working = problem.design.basis.to_working
    found = moves(problem, to_working @ [1, -2, 1], to_working @ change, np.full(3, least))
    assert found == expected


def test_second_order_terms_are_the_next_powers_and_the_missing_products():
    problem = model("Y ~ A + I(A ** 2) + L * w")._spec.problem
    a, b, c = map(problem.table.variable, ["A", "L", "w"])
    found = second_order(problem.table, list(problem.design.basis.monomials))
    assert sorted(map(sorted, found)) == sorted(
        map(sorted, [(a, a, a), (b, b), (c, c), (a, b), (a, c)])
    )


def test_a_large_cohort_is_checked_on_one_row_from_each_of_20_000_runs():
    data = pd.DataFrame(uncorrelated(2, 60_000).T, columns=["A", "Y"])
    data = data.assign(psu=data.index // 30, w=1 + data.index % 7)
    problem = model("Y ~ A", data, groups="psu", weights="w")._spec.problem
    rows, dose = CheckedRows(problem.cohort), problem.table.variable("A")
    assert (rows.positions // 3).tolist() == list(range(20_000))
    assert_allclose(np.bincount(rows.positions % 3) / 20_000, 1 / 3, atol=0.02)
    assert rows.starts.tolist() == list(range(0, 20_000, 10))
    assert_allclose(rows.weights, data.w[rows.positions] / data.w[rows.positions].sum())
    values = problem.table.values[dose][rows.positions]
    assert_allclose(rows.monomials([(), (dose, dose)]), [values**0, values**2])
    assert_allclose(rows.monomials([(dose, dose)], dose, 0.5)[0], (values + 0.5) ** 2)
    (gathered,) = rows.computed(lambda block: [np.arange(60_000)[block]], 1000)
    assert gathered.tolist() == rows.positions.tolist()


@pytest.mark.parametrize(
    ("z", "variance", "expected"),
    [(3.4, None, True), (3.2, None, False), (6.4, 4, False), (6.8, 4, True)],
)
def test_a_mean_is_clear_at_one_in_a_thousand(z, variance, expected):
    rows = CheckedRows(model("Y ~ A")._spec.problem.cohort)
    variances = variance and np.full((1, 300), variance)
    assert rows.are_clear(uncorrelated(1, 300) + z / np.sqrt(300), variances).item() == expected


def test_a_projection_is_weighted_least_squares():
    found = projection(DATA[["Y"]].to_numpy().T, np.array([DATA.A, DATA.A**0]), DATA.w.to_numpy())
    assert_allclose(found[0], np.polyfit(DATA.A, DATA.Y, 1, w=np.sqrt(DATA.w)))


@pytest.mark.parametrize(("terms", "is_told"), [("L", True), ("L + I(L ** 2)", False)])
def test_a_numerator_of_a_treatment_needs_the_products_of_its_terms(terms, is_told):
    options = {"propensity": "V ~ L", "numerator": "~ L", "me_cov": {"V": 0}}
    found = heard(csm.CSDR(f"Y ~ V + {terms}", DATA, **options).fit)
    assert ("not doubly robust" in found.get("numerator-terms", "")) == is_told


def test_a_numerator_that_a_structural_model_lacks_may_bias_it():
    weighted = csm.CSIPW(
        "Y ~ A + L", DATA, propensity="A ~ L", numerator="~ L + I(L ** 2)", me_cov=ERROR
    )
    assert "The estimate may then be biased." in heard(weighted.fit)["numerator-terms"]


@pytest.mark.parametrize(("levels", "is_told"), [(20, True), (21, False)])
def test_a_confounder_of_up_to_twenty_levels_is_examined(levels, is_told):
    dose, other, outcome = uncorrelated(3, 2000)
    codes = np.arange(2000) % levels
    data = {"A": dose, "G": [f"g{c}" for c in codes], "B": other + 2 * (codes == 0), "Y": outcome}
    options = {"propensity": "A ~ G", "exposures": ["A", "B"], "me_cov": {"A": 0}}
    assert ("unweighted-exposure" in heard(csm.CSIPW("Y ~ A + B", data, **options).fit)) == is_told


@pytest.mark.parametrize(("count", "products"), [(6, 15), (7, 0), (31, 0)])
def test_six_variables_are_crossed_and_thirty_squared(count, products):
    names = ["A", "Y", *(f"x{j}" for j in range(count - 1))]
    data = pd.DataFrame(uncorrelated(count + 1, 100).T, columns=names)
    problem = model(f"Y ~ A + {' + '.join(names[2:])}", data)._spec.problem
    found = second_order(problem.table, list(problem.design.basis.monomials))
    assert [a == b for a, b in found] == [True] * min(count, 30) + [False] * products


@pytest.mark.parametrize(("mean", "is_told"), [(0.78, True), (0.82, False)])
def test_even_weights_are_extreme_if_they_average_under_four_fifths(mean, is_told):
    results = csm.CSIPW("Y ~ A", DATA, propensity="A ~ V", me_cov=ERROR, weights="w").fit()
    found = _extreme_weights(
        results._spec.problem, replace(results._fit, ip_weights=np.full(300, mean))
    )
    assert (f"the mean weight is {mean}" in str(found)) == is_told


@pytest.mark.parametrize(("n", "is_told"), [(600, True), (800, False)])
def test_uneven_weights_matter_while_a_row_holds_a_hundredth(n, is_told):
    data = confounded(n).assign(k=np.where(np.arange(n) % 10, 1.0, 20.0))
    weights = csm.KnownWeights(lambda d: d.k + 0 * d.A)
    found = heard(csm.CSIPW("Y ~ A", data, propensity=weights, me_cov={"A": 0}).fit)
    assert ("extreme-weights" in found) == is_told
