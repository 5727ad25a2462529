"""Properties that hold for generated data layouts and formulas.

HYPOTHESIS_EFFORT=50 multiplies the number of examples, for a longer search.
"""

import os
import warnings

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf
from hypothesis import HealthCheck, assume, event, given, settings
from hypothesis import strategies as st
from messy import DOSES, ESTIMATORS, analyse, cohort, curve
from numpy.testing import assert_allclose

import csmodels as csm

DATA = cohort(400)
FAMILIES = {
    "Y": sm.families.Gaussian(),
    "count": sm.families.Poisson(),
    "event": sm.families.Binomial(),
}


def examples(count):
    return settings(
        max_examples=count * int(os.environ.get("HYPOTHESIS_EFFORT", "1")),
        derandomize=True,
        deadline=None,
        database=None,
        suppress_health_check=[HealthCheck.too_slow],
    )


def pick(*options):
    return st.sampled_from(options)


units = st.tuples(pick(1, -1), st.integers(-6, 6), pick(0, 1, -100, 1e4)).map(
    lambda drawn: (drawn[0] * 10.0 ** drawn[1], drawn[2] * 10.0 ** drawn[1])
)


@examples(40)
@given(
    estimator=pick(*ESTIMATORS),
    outcome=pick(*FAMILIES),
    groups=pick(None, "site"),
    seed=st.integers(0, 99),
    index=pick("kept", "reset", "repeated", "text", "two levels"),
    exposure_units=units,
    covariate_units=units,
    dtypes=st.fixed_dictionaries(
        {
            "A": pick(float, "Float64", object),
            "age": pick("int8", "uint16", "Int64", "float32", object),
            "g": pick(object, "string", "category"),
            "flag": pick(bool, "boolean", object, "int8", "category"),
            "event": pick(bool, "boolean", "Int8", float),
            "site": pick(int, str, "category", "Float32"),
        }
    ),
    weight_scale=st.integers(-100, 100),
)
def test_the_layout_of_the_data_does_not_change_the_curve(
    estimator, outcome, groups, seed, index, exposure_units, covariate_units, dtypes, weight_scale
):
    def estimate(data, unit, origin):
        options = {"family": FAMILIES[outcome], "weights": "w", "groups": groups}
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Double robustness")
            covariates, me_cov = "L * flag + I(L^2) + I(age^2) + g", {"A": 0.1 * unit**2}
            results = analyse(estimator, data, covariates, outcome, me_cov=me_cov, **options)
        return curve(results, np.array(DOSES["A"]) * unit + origin)

    data = DATA.assign(
        A=DATA.A * exposure_units[0] + exposure_units[1],
        L=DATA.L * covariate_units[0] + covariate_units[1],
        w=DATA.w * 10.0**weight_scale,
    )
    data = data.astype(dtypes).sample(frac=1, random_state=seed)
    data.index = {
        "kept": data.index,
        "reset": range(len(data)),
        "repeated": data.index % 3,
        "text": data.index.astype(str),
        "two levels": pd.MultiIndex.from_arrays([data.index % 2, data.index // 4]),
    }[index]
    assert_allclose(estimate(data, *exposure_units), estimate(DATA, 1, 0), rtol=1e-7)


FACTORS = pick(
    *("A", "L", "M", "age", "g", "flag", "C(k)", "C(g, Sum)", "C(k, Treatment(reference=2))"),
    *("I(A ** 2)", "I(A * L - 1)", "I(age > 50)", "np.log(A)", "np.exp(M / 2)", "Q('t')"),
    *("center(A)", "scale(age)", "bs(L, df=3)", "cr(M, df=2, constraints='center')"),
)


def combined(parts):
    joined = st.tuples(parts, pick("+", "+", "+", ":", "*", "/", "-"), parts).map(" ".join)
    return joined | joined.map("({})".format) | joined.map("({}) ** 2".format)


@examples(120)
@given(
    outcome=pick(*FAMILIES),
    intercept=pick("", "", "0 + "),
    exposure=pick("A + ", "A * ", "A : "),
    terms=st.recursive(FACTORS, combined, max_leaves=5),
)
def test_without_error_fitted_values_are_those_of_statsmodels(outcome, intercept, exposure, terms):
    formula, family = f"{outcome} ~ {intercept}{exposure}{terms}", FAMILIES[outcome]
    try:
        model = csm.CSGFormula(formula, DATA, me_cov={"A": 0}, family=family)
    except csm.CSModelsError as error:
        # Of the formulas that patsy takes, only those that collapse or are aliased may be refused.
        causes = ("reduces a power", "is empty", "aliased", "no terms", "right side of no formula")
        assert any(cause in str(error) for cause in (*causes, "parameters, but"))
        assume(False)
    theirs = smf.glm(formula, DATA, family=family)
    assert sorted(model.exog_names) == sorted(theirs.exog_names)
    has_full_rank = (
        np.linalg.cond(theirs.exog / (np.linalg.norm(theirs.exog, axis=0) + 1e-300)) < 1e5
    )
    try:
        found = model.fit()
    except csm.CSModelsError as error:
        event("refused at the fit")
        assert not has_full_rank if "aliased" in str(error) else outcome != "Y"
        return
    expected = theirs.fit(tol=1e-12)
    if expected.converged:
        assert_allclose(found.fittedvalues, expected.fittedvalues, rtol=1e-6, atol=1e-7)
    else:  # statsmodels is then no reference, but the likelihood equations on its design are.
        sizes = np.linalg.norm(theirs.exog, axis=0)
        assert_allclose((theirs.endog - found.fittedvalues) @ theirs.exog / sizes, 0, atol=1e-7)
    assert_allclose(found.predict(DATA[:7]), found.fittedvalues[:7], rtol=1e-7, atol=1e-9)


def arithmetic(parts):
    entire = ("({})**2", "({})**3", "np.exp({} / 5)", "np.sin({})", "-{}", "2**({} / 4)")
    others = ("np.abs({} - 3)", "np.sqrt({}**2 + 1)", "({} > 3)", "np.maximum({}, 3)")
    others += ("np.tanh({})", "1 / (1 + {}**2)", "np.real({})", "np.log(1 + {}**2)")
    unary = st.builds(str.format, pick(*entire, *entire, *others), parts).map("({})".format)
    return unary | st.builds("({} {} {})".format, parts, pick("+", "-", "*", "*"), parts)


@examples(120)
@given(
    expression=st.recursive(pick("A", "A", "B", "L", "M", "0.5"), arithmetic, max_leaves=4),
    wrapper=pick("I({})", "center({})", "scale({})", "poly({}, 2)", "I({}):g", "A:I({})"),
    correlation=pick(0, 0.5, -1),
)
def test_every_accepted_design_is_corrected_without_bias(expression, wrapper, correlation):
    """The mean over the error of the corrected x x' is x x' at the true exposures.

    The corrected value is the design that the fit uses, at complex points. The true one is the
    real design that `predict` evaluates afresh.
    """
    formula, sd = f"Y ~ A + B + {wrapper.format(expression)}", np.array([0.1, 0.15])
    cov = np.array([[1, correlation], [correlation, 1]]) * np.outer(sd, sd)
    try:
        model = csm.CSGFormula(formula, DATA, me_cov=pd.DataFrame(cov, ["A", "B"], ["A", "B"]))
    except csm.CSModelsError:
        assume(False)
    problem, rows = model._spec.problem, slice(0, 3)
    table, design, cohort = problem.table, problem.design, problem.cohort
    true = design.matrix(table, {n: c.take(rows) for n, c in table.columns.items()}, 3)

    # E f(a + ε + iε') is the mean of f over a circle of each radius, which is f(a) if f is
    # analytic. Equally spaced angles converge much faster than Gauss–Hermite in four dimensions.
    squares, weights = np.polynomial.laguerre.laggauss(3)
    line = (np.sqrt(2 * squares)[:, None] * np.exp(2j * np.pi * np.arange(40) / 40)).ravel()
    weights = np.repeat(weights / 40, 40)
    root = np.array([[1, 0], [correlation, np.sqrt(1 - correlation**2)]]) * sd[:, None]
    steps = root / table.scales(("A", "B"))[:, None] @ np.reshape(np.meshgrid(line, line), (2, -1))
    expansion, weights = cohort.expansion(design), np.outer(weights, weights).ravel()
    shapes = expansion.shape_values(cohort.measured(rows)[:, None] + steps[:, :, None], rows)
    monomials = expansion.static(rows)[:, None] * shapes[expansion.shape_of]
    for row in range(3):
        x = design.basis.reduce(monomials[:, :, row])
        size = np.abs(x) * weights @ np.abs(x).T
        bias = (x * weights @ x.T).real - np.outer(true[:, row], true[:, row])
        assert np.all(np.abs(bias) <= 1e-8 * size.max())

    # The design is also the one that was asked for.
    if wrapper == "I({})":
        values = eval(expression, {"np": np}, DATA[rows].to_dict("series")) * 1.0
        found = (design.basis.to_working.T @ true)[model.exog_names.index(design.terms[-1].name)]
        assert_allclose(found, values, rtol=1e-7, atol=1e-7)


PIECES = pick(
    *(
        "A",
        "A",
        "L",
        "g",
        "Y",
        "flag",
        "k",
        "event",
        "nope",
        "A.x",
        "L.mean()",
        "g.str",
        "`L`",
        "`",
    ),
    *("+", "+", "+", "-", "*", "/", ":", "^", "**", "~", "|", "%in%", "%%", "&", "!", "==", "<"),
    *("(", ")", ")", ")", "[", "]", "{", "}", ",", ".", "=", "'", "'b'", '"L"', "\\", "#", "\n"),
    *("0", "1", "2", "0.5", "1e400", "00", "1_0", "500", "TRUE", "None", "T", "np", "é", "²"),
    *("I(", "C(", "Q(", "log(", "np.exp(", "poly(", "bs(", "cr(", "scale(", "offset(", "cbind("),
    *("factor(", "c(", "df=", "levels=", "Treatment(", "lambda", "if", "else", "for", "in", "not"),
)
CALLED = pick(
    *("I", "C", "Q", "log", "exp", "poly", "bs", "cr", "cc", "scale", "center", "offset", "c"),
    *("factor", "relevel", "ifelse", "pmax", "mean", "as.numeric", "Treatment", "str", "list", ""),
    *("np.array", "np.sort", "np.column_stack", "pd.cut", "pd.get_dummies", "L.clip", "g.map"),
)
VALUES = pick(
    *("A", "A", "L", "g", "k", "flag", "0", "1", "2", "-1", "0.5", "1e400", "'b'", "None", "TRUE"),
    *("[]", "[1, 2]", "['a', 'b', 'c']", "[[1], [0], [0]]", "{}", "Sum", "np", "np.nan", "..."),
)


def calls(parts):
    keyed = st.builds("{}={}".format, pick("df", "levels", "degree", "ref", "knots", "raw"), parts)
    arguments = st.lists(parts | keyed, max_size=3).map(", ".join)
    operators = pick("+", "*", "/", "^", ":", "-", ">", "&", "%in%", "%%")
    return st.builds("{}({})".format, CALLED, arguments) | st.builds(
        "{} {} {}".format, parts, operators, parts
    )


def mistyped(text, position, removed, piece):
    return text[:position] + piece + text[position + removed :]


VALID = st.recursive(FACTORS, combined, max_leaves=3)
TEXT = st.one_of(
    VALID,
    st.builds(mistyped, VALID, st.integers(0, 25), st.integers(0, 2), PIECES),
    st.lists(PIECES, max_size=8).map(" ".join),
    st.lists(PIECES, max_size=8).map("".join),
    st.text(max_size=8),
    calls(st.recursive(VALUES, calls, max_leaves=4)),
    st.builds("{}({}, {})".format, CALLED, pick("A", "L", "g", "k"), VALUES),
    st.builds("{}({})".format, CALLED, st.recursive(VALUES, calls, max_leaves=3)),
)


@examples(500)
@given(
    text=TEXT,
    place=pick("{}", "Y ~ {}", "Y ~ A + {}", "Y ~ A + {}", "Y ~ A * I({})", "{} ~ A", "A ~ {}"),
    variance=pick(0, 0.05),
)
def test_any_text_gives_a_fit_or_a_csmodels_error(text, place, variance):
    data, formula, me_cov = DATA[:80], place.format(text), {"A": variance}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            if place == "A ~ {}":
                results = csm.CSIPW("Y ~ A", data, propensity=formula, me_cov=me_cov).fit()
            else:
                results = csm.CSGFormula(formula, data, me_cov=me_cov).fit()
            numbers = [results.params, results.bse, results.predict(data[:3]), curve(results)]
        except csm.CSModelsError as error:
            assert len(str(error)) > 20
            return
    event("fitted")
    assert all(np.isfinite(part).all(axis=None) for part in numbers)
