"""Missing values: conditions that R still evaluates, and the rows that are dropped."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from samples import confounded, followed

import csmodels as csm

ERROR, NA = {"A": 0.2}, np.nan


def with_blanks(n=400):
    """`x` and `y` take each pair of 0, 1 and missing in turn, and `code` is x as text."""
    data = confounded(n)
    x, y = (np.array([0, 1, NA])[np.arange(n) // step % 3] for step in (1, 3))
    return data.assign(
        x=x, y=y, code=pd.Series(x).map({0: "no", 1: "yes"}), flag=pd.array(x, "boolean")
    )


def fit(formula, data, **options):
    return csm.CSGFormula(formula, data, me_cov=ERROR, **options).fit()


# R's values for x = 0, 1, NA within y = 0, then y = 1, then y = NA.
@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("I(x == 1 & y == 1)", [0, 0, 0, 0, 1, NA, 0, NA, NA]),
        ("I(x | y)", [0, 1, NA, 1, 1, 1, NA, 1, NA]),
        ("I(!(flag & y > 0))", [1, 1, 1, 1, 0, NA, 1, NA, NA]),
        ("I(code %in% c('yes'))", [0, 1, 0] * 3),
        ("I(code not in ['yes'])", [1, 0, 1] * 3),
        ("I(x.isin([1]))", [0, 1, 0] * 3),
        ("I((x != 0) %in% TRUE)", [0, 1, 0] * 3),
        ("I(code == 'yes')", [0, 1, NA] * 3),
        ("I(!is.na(code) & code == 'no')", [1, 0, 0] * 3),
        ("is.na(x + y)", [0, 0, 1, 0, 0, 1, 1, 1, 1]),
        ("ifelse(y == 1, x, 3)", [3, 3, 3, 0, 1, NA, NA, NA, NA]),
        ("np.where(is.na(x), 5, exp(x))", [1, np.e, 5] * 3),
        ("I(2 * ifelse(y == 0, 1, x + 1))", [2, 2, 2, 2, 4, NA, NA, NA, NA]),
        ("I(x > median(x) - 1 & y == 1)", [0, 0, NA, 1, 1, NA, NA, NA, NA]),
    ],
)
def test_conditions_are_evaluated_as_in_r(term, expected):
    data = with_blanks()
    data["expected"] = np.resize(expected, len(data))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* rows are dropped")
        found, right = fit(f"Y ~ A + {term}", data), fit("Y ~ A + expected", data)
    assert found.nobs == right.nobs == data.expected.count()
    assert_allclose(found.fittedvalues, right.fittedvalues)
    assert_allclose(pickle.loads(pickle.dumps(found)).predict(data), right.predict(data))
    assert_allclose(found.dose_response().summary_frame(), right.dose_response().summary_frame())
    assert np.isfinite(found.diagnostics().balance["before"]).all()


@pytest.mark.parametrize(
    ("term", "filled"),
    [
        ("ifelse(is.na(M), mean(M, na.rm=TRUE), M)", lambda m: m.fillna(m.mean())),
        ("ifelse(is.na(M), M.median(), M)", lambda m: m.fillna(m.median())),
        ("ifelse(is.na(M), 0, scale(M, ddof=1))", lambda m: ((m - m.mean()) / m.std()).fillna(0)),
        ("poly(ifelse(is.na(M), 0, M), 1, raw=TRUE)", lambda m: m.fillna(0)),
    ],
)
def test_a_missing_value_is_filled_from_the_others(term, filled):
    data = confounded().assign(M=lambda d: d.w.mask(d.index % 7 == 0))
    found, right = fit(f"Y ~ A + {term}", data), fit("Y ~ A + M", data.assign(M=filled(data.M)))
    assert_allclose(found.params, right.params)
    assert_allclose(found.predict(data), right.fittedvalues)
    with pytest.raises(csm.CSModelsError, match="cannot take the missing"):
        fit("Y ~ A + ifelse(is.na(M), 0, bs(M, df=4))", data)


def test_a_variable_that_stands_alone_too_costs_all_its_rows():
    data = with_blanks()
    assert fit("Y ~ A + x + I(x %in% c(1) & y %in% c(1))", data).nobs == data.x.count()
    with pytest.raises(csm.CSModelsError, match="'x' is missing in 133 analysed rows"):
        fit("Y ~ A + I(x %in% c(1))", data).dose_response(by="x")
    assert fit("Y ~ A + I(x %in% c(1))", data, missing="raise").nobs == len(data)


@pytest.mark.filterwarnings("ignore:.* rows are dropped")
def test_a_variable_that_is_given_other_values_decides_no_condition():
    data = with_blanks()
    assert fit("Y ~ A + I(V == 1 & x > 0)", data).nobs > data.x.count()
    with pytest.raises(csm.CSModelsError, match=r"missing in \d+ rows"):
        fit("Y ~ A + I(V == 1 & x > 0)", data).dose_response(by={"V": [1]})
    assert fit("Y ~ A + I(V == 1 & x > 0)", data, exposures=["A", "V"]).nobs == data.x.count()


def causes(n=1500):
    data = followed(n)
    cause = pd.Series(np.where(data.V, "heart", "other")).where(data.event == 1)
    return data.assign(cause=cause, heart=cause == "heart")


@pytest.mark.parametrize("event", ["cause %in% c('heart')", "event == 1 & cause == 'heart'"])
def test_survivors_have_no_cause(event):
    found, right = (fit(f"Surv(time, {own}) ~ A + L", causes()) for own in (event, "heart"))
    assert_allclose(found.summary_frame(), right.summary_frame())
    with pytest.warns(csm.CSModelsWarning, match="competing"):
        found.dose_response(time=1)


def test_a_comparison_that_drops_the_survivors_says_how_to_keep_them():
    with pytest.warns(csm.CSModelsWarning, match=r"of 'cause'.*cause %in% c\("):
        fit("Surv(time, cause == 'heart') ~ A + L", causes())
    data = confounded(600).assign(cause=np.resize(["a", "b", "c", None, None], 600))
    with pytest.warns(csm.CSModelsWarning, match="240 of 600.*people with no event"):
        fit("I(cause == 'a') ~ A", data)


def test_dropped_rows_of_one_outcome():
    data = confounded(4000)
    is_lost = (data.event == 0) & (np.arange(4000) % 8 == 0)
    share = f"{1 - data.event[~is_lost].mean():.0%}"
    with pytest.warns(
        csm.CSModelsWarning,
        match=f"{is_lost.sum()} of 4,000.*'event' is 0 in 100% of them, against {share}",
    ):
        fit("event ~ A + L", data.assign(L=data.L.mask(is_lost)), family=sm.families.Binomial())


def test_dropped_rows_that_differ_and_the_remedies():
    data, rng = confounded(8000), np.random.default_rng(1)
    chance = 1 / (1 + np.exp(-0.5 - data.L))
    is_seen = rng.random(8000) < chance
    data["Y"] = data.Y.where(is_seen)
    means = f"'L' is {data.L[~is_seen].mean():.4g}, against {data.L[is_seen].mean():.4g}"
    with pytest.warns(csm.CSModelsWarning, match=f"missing values of 'Y'.*{means}"):
        complete = fit("Y ~ A * V + L", data)
    weighted = fit("Y ~ A * V + L", data, weights=is_seen / chance)
    at_zero = [r.dose_response(0).summary_frame()["mean"].item() for r in (complete, weighted)]
    assert abs(at_zero[1] - 1.15) < 0.05 < abs(at_zero[0] - 1.15)
    assert_allclose(fit("Y ~ A * V + L", data, subset=is_seen).params, complete.params)


def test_rows_dropped_at_random_or_too_few_to_matter():
    data = confounded(20_000)
    assert fit("Y ~ A + L", data.assign(Y=data.Y.mask(data.index % 2 == 0))).nobs == 10_000
    assert fit("Y ~ A + L", data.assign(Y=data.Y.mask(data.L > 2.3))).nobs > 19_700


def test_whole_clusters_that_are_dropped_count_once():
    data = confounded(4000).assign(site=np.arange(4000) % 8)
    data = data.assign(L=data.L + data.site % 4, Y=data.Y.mask(data.site.isin([2, 3, 7])))
    assert fit("Y ~ A + L", data, groups="site").nobs == 2500


def test_cluster_in_the_formula():
    data = followed()[["time", "event", "A", "L", "cluster"]]
    right = fit("Surv(time, event) ~ A + L", data, groups="cluster")
    for terms in ("A + cluster(cluster) + L", ". + cluster(cluster)"):
        assert_allclose(
            fit(f"Surv(time, event) ~ {terms}", data).summary_frame(), right.summary_frame()
        )
    with pytest.raises(csm.CSModelsError, match="Keep one"):
        fit("Surv(time, event) ~ A + cluster(cluster)", data, groups=data.index.to_numpy())
    with pytest.raises(csm.CSModelsError, match="one term of its own"):
        fit("Surv(time, event) ~ A * cluster(cluster)", data)


def test_ones_own_function_named_cluster():
    def cluster(values):
        return values > 0

    assert (
        "cluster(L)[T.True]"
        in csm.CSGFormula("Y ~ A + cluster(L)", confounded(), me_cov=ERROR).exog_names
    )
