"""What the two adapters rely on, so that a new version of either library fails here first."""

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose

from csmodels.formula import with_formulaic, with_patsy
from csmodels.formula.syntax import Factor, term_name

FACTORS = {name: Factor.of_column(name) for name in "abc"}


@pytest.mark.parametrize(
    ("text", "terms"),
    [
        ("a * b - a", "Intercept b a:b"),
        ("a / b + 0", "a a:b"),
        ("(a + b + c) ** 2 - 1", "a b c a:b a:c b:c"),
        ("(a + b) : c", "Intercept a:c b:c"),
    ],
)
def test_formulaic_does_the_algebra(text, terms):
    assert list(map(term_name, with_formulaic.expand(text, FACTORS))) == terms.split()


@pytest.mark.parametrize("name", ["bs", "cr", "cc"])
def test_formulaics_splines_are_patsys_and_keep_their_knots(name):
    x, state = np.linspace(0, 1, 30) ** 2, {}
    basis = with_formulaic.spline(name, x, df=5, _state=state)
    assert_allclose(basis, patsy.dmatrix(f"0 + {name}(x, df=5)"), atol=1e-12)
    assert_allclose(with_formulaic.spline(name, x[:3], df=5, _state=state), basis[:3], atol=1e-12)


def test_patsy_names_and_codes_as_in_its_own_designs():
    assert with_patsy.spaced("f( x ,y = - 1)**2") == "f(x, y=-1) ** 2"
    coding = with_patsy.coding(list("pqr"), with_patsy.CONTRASTS["Sum"], reduced=True)
    expected = patsy.dmatrix("C(g, Sum)", pd.DataFrame({"g": list("pqr")}), return_type="dataframe")
    assert [f"C(g, Sum){suffix}" for suffix in coding] == list(expected)[1:]
    assert_allclose(list(coding.values()), expected.iloc[:, 1:].T)


def test_patsy_leaves_no_redundant_column():
    arranged = with_patsy.arrange([(), ("g", "h"), ("x",)], {"g", "h"}, {"g", "h"})
    assert arranged[1] == (("g", "h"), [[("h", True)], [("g", True), ("h", False)]])


def test_patsy_reads_hypotheses():
    matrix, null = with_patsy.constraint("a - 2 * b = 3", ["a", "b"])
    assert (matrix.tolist(), null.tolist()) == ([[1, -2]], [3])
