"""Data as they come from files, other libraries and other statistical packages."""

import decimal
import html
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from messy import (
    DOSES,
    ERROR,
    ESTIMATORS,
    analyse,
    assert_is_ols,
    assert_same,
    cohort,
    curve,
    refused,
)
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_index_equal, assert_series_equal

import csmodels as csm

each_estimator = pytest.mark.parametrize("estimator", ESTIMATORS)
BINOMIAL, POISSON = sm.families.Binomial(), sm.families.Poisson()


@pytest.fixture
def data():
    return cohort()


def spoilt(data, name, rows, value):
    column = data[name].astype(object if isinstance(value, str) or value is None else float)
    return data.assign(**{name: column.mask(data.index.isin(rows), value)})


@pytest.mark.parametrize("dtype", ["int8", "uint8", "int16", "Int8", "float16"])
def test_small_numbers_do_not_overflow(data, dtype):
    small = data.astype({"age": dtype, "site": dtype})
    formula = "Y ~ A + I(age**3) + age:site + I(site - age) + np.square(site) + np.log(age)"
    found = csm.CSGFormula(formula, small, me_cov={"A": 0}).fit()
    expected = assert_is_ols(found, formula, data.astype({"age": float, "site": float}))
    assert_allclose(found.predict(small), expected.fittedvalues)


@each_estimator
def test_float32_is_computed_in_float64(data, estimator):
    single = data.astype(dict.fromkeys(["Y", "A", "L", "w"], "float32"))
    double = single.astype(dict.fromkeys(["Y", "A", "L", "w"], "float64"))
    found, expected = (analyse(estimator, d, "L + log(L)", weights="w") for d in (single, double))
    assert_same(found, expected, rtol=1e-12)


def arrow(data):
    pytest.importorskip("pyarrow")
    return data.convert_dtypes(dtype_backend="pyarrow")


def polars(data):
    pytest.importorskip("pyarrow")
    return pytest.importorskip("polars").from_pandas(data)


CONTAINERS = {
    "nullable": lambda d: d.convert_dtypes(),
    "arrow": arrow,
    "polars": polars,
    "polars levels": lambda d: polars(d.astype({"g": pd.CategoricalDtype(["c", "b", "a"])})),
    "big-endian": lambda d: d.astype({"L": ">f8", "site": ">f8"}),
    "arrays": lambda d: {name: series.to_numpy() for name, series in d.items()},
    "lists": lambda d: d.to_dict("list"),
    "records": lambda d: d.to_records(index=False),
    "objects": lambda d: d.astype(object),
    "decimals": lambda d: d.assign(A=d.A.map(decimal.Decimal)),
    "categories": lambda d: d.astype({"g": "category"}),
    "bytes": lambda d: d.assign(g=d.g.map(str.encode, na_action="ignore")),
    "sparse": lambda d: d.astype({"L": "Sparse[float]"}),
}


@each_estimator
@pytest.mark.parametrize("container", CONTAINERS)
@pytest.mark.parametrize("has_gaps", [False, True])
def test_containers_and_dtypes_change_nothing(data, estimator, container, has_gaps):
    complete = data
    if has_gaps:
        complete = data[6:]
        for row, name in enumerate(["A", "age", "g", "flag", "w", "site"]):
            data = spoilt(data, name, [row], None if name in ("g", "flag") else np.nan)
    converted = CONTAINERS[container](data)
    covariates = "log(L) + I(age^2) + g + flag + C(k)"
    found, expected = (
        analyse(estimator, d, covariates, weights="w", groups="site") for d in (converted, complete)
    )
    assert_same(found, expected)
    assert found.model.exog_names == expected.model.exog_names
    assert_allclose(found.predict(converted)[6:], expected.predict(data)[6:])


@each_estimator
@pytest.mark.parametrize("name", ["A", "Y", "w", "L"])
@pytest.mark.parametrize("text", ["1,5", "<0.1", "."])
def test_numbers_held_as_text_are_shown(data, estimator, name, text):
    with refused(repr(name), repr(text), "to_numeric"):
        analyse(estimator, spoilt(data, name, [3, 9], text), weights="w")


@pytest.mark.parametrize("term", ["A", "I(A^2)", "log(A)", "center(A)", "poly(A, 2)", "bs(A)"])
def test_text_is_shown_in_any_term_even_without_error(data, term):
    with refused("'A'", "'<0.1'"):
        csm.CSGFormula(f"Y ~ {term}", spoilt(data, "A", [3], "<0.1"), me_cov={"A": 0})


def test_an_exposure_of_numerals_is_a_factor_only_on_request(data):
    data["k"] = data.k.astype(str)
    with refused("'k'", "to_numeric"):
        csm.CSGFormula("Y ~ k", data, me_cov={"k": 0})
    assert_is_ols(csm.CSGFormula("Y ~ C(k)", data, me_cov={"k": 0}).fit(), "Y ~ C(k)", data)


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        (pd.date_range("2020", periods=240), "days since"),
        (pd.date_range("2020", periods=240).date, "days since"),
        (np.ones(240) * 1j, "complex"),
        ([[1]] * 240, "containers"),
    ],
)
def test_a_column_that_is_neither_numbers_nor_labels_is_refused(data, values, cause):
    with refused("'L'", cause):
        analyse("g-formula", data.assign(L=values))


@pytest.mark.parametrize("blank", ["", "."])
def test_a_label_that_means_missing_elsewhere_is_warned_of(data, blank):
    with pytest.warns(csm.CSModelsWarning, match="'g' holds .* missing value"):
        found = analyse("dr", data.replace({"g": {"a": blank}}))
    assert_same(found, analyse("dr", data))
    with pytest.warns(csm.CSModelsWarning, match="'groups' holds .* missing value"):
        analyse("dr", data, groups=data.site.astype(str).replace("0", blank))


def test_long_integer_codes_are_never_merged(data):
    with refused("C(k)", "too long"):
        analyse("g-formula", data.assign(k=data.k + 2**53 - 1), "C(k)")
    found = analyse("g-formula", data.assign(site=data.site + 2**60), groups="site")
    assert_same(found, analyse("g-formula", data, groups="site"))


def test_a_repeated_column_name_matters_only_if_it_is_used(data):
    assert_same(analyse("dr", pd.concat([data, data.M], axis=1)), analyse("dr", data))
    with refused("several columns named 'L'"):
        analyse("dr", pd.concat([data, data.L], axis=1))


@pytest.mark.parametrize(
    ("outcome", "dtype"),
    [("event", bool), ("event", "boolean"), ("I(event == 1)", int), ("event > 0", int)],
)
def test_true_is_the_event(data, outcome, dtype):
    typed = data.astype({"event": dtype})
    found = analyse("g-formula", typed, "L", outcome, family=BINOMIAL, me_cov={"A": 0})
    expected = smf.glm("event ~ A + L", data, family=BINOMIAL).fit(tol=1e-12)
    assert_allclose(found.params, expected.params, rtol=1e-7)
    assert "True is the event" in str(found.summary())


@pytest.mark.parametrize("dtype", [object, "string", "category"])
def test_a_two_level_outcome_is_refused_with_a_coding_that_works(data, dtype):
    data["died"] = data.event.map({0: "no", 1: "yes"}).astype(dtype)
    with refused("'no', 'yes'", "I(died == 'yes')"):
        analyse("ipw", data, outcome="died", family=BINOMIAL)
    found, expected = (
        analyse("ipw", data, outcome=outcome, family=BINOMIAL)
        for outcome in ("I(died == 'yes')", "event")
    )
    assert_same(found, expected)


@each_estimator
@pytest.mark.parametrize("term", ["g", "C(g)", "C(g, levels=['z', 'a', 'b', 'c'])"])
@pytest.mark.parametrize("how", ["subset", "missing", "weight"])
@pytest.mark.filterwarnings("ignore:.* rows are dropped for missing values")
def test_unused_levels_are_dropped(data, estimator, term, how):
    kept = data.g != "a"
    expected = analyse(estimator, data[kept], "L + g", weights="w")
    data["g"] = pd.Categorical(data.g, ["z", "a", "b", "c", "d"])
    data["Y"] = data.Y.where(kept | (how == "subset"))
    data["w"] = data.w.where(kept | (how != "weight"), 0)
    subset = kept if how == "subset" else None
    assert_same(analyse(estimator, data, f"L + {term}", weights="w", subset=subset), expected)


INDEXES = {
    "duplicate": lambda n: pd.Index(np.arange(n) % 7),
    "string": lambda n: pd.Index([f"id{n - row}" for row in range(n)], name="id"),
    "shuffled": lambda n: pd.Index(np.random.default_rng(0).permutation(n)),
    "multi-level": lambda n: pd.MultiIndex.from_product(
        [range(n // 2), ["y", "x"]], names=["id", "eye"]
    ),
    "dates": lambda n: pd.date_range("2020", periods=n)[::-1],
}


@each_estimator
@pytest.mark.parametrize("index", INDEXES)
def test_row_outputs_carry_the_index(data, estimator, index):
    data = spoilt(data, "L", [2, 50], np.nan)
    labelled = data.set_axis(INDEXES[index](len(data)))
    # Clusters make the package sort its rows, which must not show.
    found = analyse(estimator, labelled, "log(L) + g", weights=labelled.w, groups=labelled.site)
    assert_same(found, analyse(estimator, data.dropna(), "log(L) + g", weights="w", groups="site"))
    plain, kept = analyse(estimator, data.dropna(), "log(L) + g", weights="w"), data.L.notna()
    for name in ["fittedvalues"] + ["ip_weights"] * (estimator != "g-formula"):
        assert_index_equal(getattr(found, name).index, labelled.index[kept])
        assert_allclose(getattr(found, name), getattr(plain, name))
    assert_index_equal(found.predict(labelled).index, labelled.index)
    assert_allclose(found.predict(labelled)[kept.to_numpy()], plain.fittedvalues)


@pytest.mark.parametrize("argument", ["weights", "offset", "groups", "subset"])
def test_a_series_is_matched_by_its_index(data, argument):
    values = {"groups": data.site, "subset": data.k > 1}.get(argument, data.w)
    expected = analyse("dr", data, **{argument: values.to_numpy()})
    assert_same(analyse("dr", data, **{argument: values[::-1]}), expected)
    assert_same(analyse("dr", data, **{argument: values.tolist()}), expected)
    with refused(argument, "index does not match"):
        analyse("dr", data, **{argument: values.set_axis(data.index + 1)})
    with refused(argument, "each of the 240 rows"):
        analyse("dr", data, **{argument: values.to_numpy()[1:]})


@pytest.mark.parametrize("index", ["string", "shuffled", "multi-level", "dates"])
def test_subset_takes_the_labels_of_any_index(data, index):
    labelled = data.set_axis(INDEXES[index](len(data)))
    for subset in (labelled.index[:150], list(labelled.index[:150])):
        assert_same(analyse("dr", labelled, subset=subset), analyse("dr", data[:150]))


def test_subset_takes_labels_and_masks_with_gaps(data):
    data.index += 1000
    expected = analyse("dr", data[:150])
    mask = pd.Series(True, data.index, "boolean").where(data.index < 1150)
    for subset in (data.index[:150], range(1000, 1150), slice(None, 1149), mask):
        assert_same(analyse("dr", data, subset=subset), expected)


@pytest.mark.parametrize("index", [np.arange(240), np.arange(240) // 60])
def test_a_subset_of_zeros_and_ones_is_not_taken_for_labels(data, index):
    data.index = index
    with refused("subset", "== 1"):
        analyse("g-formula", data, subset=data.event)
    with refused("subset", "== 1"):
        analyse("g-formula", data, subset="event")


@pytest.mark.parametrize(
    ("subset", "cause"),
    [
        ("age > 50", "data.eval"),
        (np.ones((240, 1), bool), "boolean mask"),
        (3, "boolean mask"),
        ((np.arange(9),), "boolean mask"),
        (slice(0, 9, 0), "no slice"),
    ],
)
def test_other_subsets_are_refused(data, subset, cause):
    with refused("subset", cause):
        analyse("g-formula", data, subset=subset)


@pytest.mark.parametrize("name", ["Y", "A", "L", "M", "t", "w", "site"])
def test_one_mask_serves_every_model_before_transforms_learn(data, name):
    def fit(frame, **options):
        return csm.CSDR(
            "Y ~ center(A) + bs(L, df=4) + offset(scale(t))",
            frame,
            propensity="A ~ poly(M, 2)",
            me_cov=ERROR,
            weights="w",
            groups="site",
            **options,
        ).fit()

    gappy = spoilt(data, name, range(17), np.nan)
    found, expected = fit(gappy), fit(data[17:])
    assert_same(found, expected)
    assert_series_equal(found.nuisance_params, expected.nuisance_params)
    assert "17 dropped" in str(found.summary())
    with refused(f"{name!r} in 17 rows"):
        fit(gappy, missing="raise")


@each_estimator
def test_gaps_in_unused_columns_drop_nothing(data, estimator):
    found = analyse(estimator, data.assign(M=np.nan, B=np.inf), missing="raise")
    assert_same(found, analyse(estimator, data))


@pytest.mark.parametrize("argument", ["groups", "weights"])
def test_gaps_count_in_a_column_named_after_an_argument(data, argument):
    data[argument] = data.M.where(data.index >= 5)
    options = {argument: data.site.to_numpy() + 1}
    assert_same(
        analyse("dr", data, argument, **options),
        analyse("dr", data, "M", subset=slice(5, None), **options),
    )


@each_estimator
@pytest.mark.parametrize("name", ["Y", "A", "L", "w"])
def test_infinity_is_refused_with_a_count(data, estimator, name):
    with refused(repr(name), "infinite in 3 rows"):
        analyse(estimator, spoilt(data, name, [1, 2, 3], np.inf), weights="w")


@pytest.mark.parametrize(
    ("covariates", "outcome", "term"),
    [
        ("log(t)", "Y", "log(t)"),
        ("I(L / t)", "Y", "I(L / t)"),
        ("sqrt(t - 0.1)", "Y", "sqrt(t - 0.1)"),
        ("offset(log(t))", "Y", "offset(log(t))"),
        ("pd.cut(t, [0, 1, 2])", "Y", "pd.cut(t"),
        ("L", "log(t)", "log(t)"),
    ],
)
def test_a_transform_that_is_undefined_is_refused_with_a_count(data, covariates, outcome, term):
    with refused(term, "in 4 rows"):
        analyse("g-formula", spoilt(data, "t", range(4), 0.0), covariates, outcome)


@pytest.mark.parametrize(("factor", "shift"), [(1e6, 0), (1e-6, 0), (1, 1e4)])
@pytest.mark.parametrize(
    ("model", "formula", "family"),
    [
        (csm.CSGFormula, "Y ~ A * L + I(A^2) + I(L^2) + I(L^3)", None),
        (csm.CSGFormula, "event ~ poly(A, 2) + bs(L, df=4)", BINOMIAL),
        (csm.CSGFormula, "Y ~ A + poly(L, 4, raw=TRUE)", None),
        (csm.CSIPW, "event ~ A + I(A^2)", BINOMIAL),
        (csm.CSDR, "count ~ A + L + I(L^2)", POISSON),
    ],
)
def test_units_and_origins_change_neither_curve_nor_tests(
    data, model, formula, family, factor, shift
):
    def fit(factor, shift):
        moved = data.assign(A=data.A * factor + shift, L=data.L * factor + shift)
        propensity = None if model is csm.CSGFormula else "A ~ L + I(L^2)"
        options = {"propensity": propensity, "family": family, "me_cov": {"A": 0.05 * factor**2}}
        results = model(formula, moved, **options).fit()
        doses = np.array(DOSES["A"]) * factor + shift
        slopes = np.eye(len(results.params))[1:]
        return [
            *curve(results, doses).ravel(),
            results.contrast(doses[2], doses[0]).pvalue.item(),
            results.pvalues.iloc[-1],
            float(results.wald_test(slopes).pvalue),
        ]

    assert_allclose(fit(factor, shift), fit(1, 0), rtol=1e-6)


@each_estimator
@pytest.mark.parametrize("factor", [1e-200, 1e-6, 1e6, 1e200])
def test_the_scale_of_weights_changes_nothing(data, estimator, factor):
    found, expected = (analyse(estimator, data, weights=data.w * c) for c in (factor, 1))
    assert_same(found, expected)
    assert_allclose(found.pvalues, expected.pvalues)


@each_estimator
@pytest.mark.parametrize(
    ("covariates", "phrases"),
    [
        ("L + double", ["aliased", "'L'", "'double'"]),
        ("L + I(2 * L)", ["aliased", "'L'", "'I(2 * L)'"]),
        ("L + one", ["constant", "'one'"]),
        ("L + same", ["constant", "same"]),
        ("g + copy", ["aliased", "copy[T."]),
        ("g * sparse", ["aliased", "sparse[T.True]"]),
    ],
)
def test_aliased_and_constant_columns_are_named(data, estimator, covariates, phrases):
    data = data.assign(double=2 * data.L + 1, one=0.1, same="x", copy=data.g)
    with refused(*phrases):
        analyse(estimator, data.assign(sparse=data.flag & (data.g != "c")), covariates)


@each_estimator
def test_too_few_rows_are_refused(data, estimator):
    with refused("parameters", "only 4 rows"):
        analyse(estimator, data[:4], "L + M + age + t")
    with refused("No rows are left", "'L' in 240 rows"):
        analyse(estimator, data.assign(L=np.nan))
    for frame, options in [(data[:0], {}), (data, {"subset": data.k > 5}), (data, {"subset": []})]:
        with refused("No rows are left"):
            analyse(estimator, frame, **options)
    with refused("No rows are left", "weights"):
        analyse(estimator, data, weights=0 * data.w)


@pytest.mark.parametrize("estimator", ["g-formula", "dr"])
@pytest.mark.parametrize("variance", [0, 0.1])
@pytest.mark.parametrize(
    ("events", "family", "culprit"),
    [
        (lambda d: d.L > 2, BINOMIAL, "'L'"),
        (lambda d: d.event * (d.g != "c"), BINOMIAL, "'g[T.c]'"),
        (lambda d: d["count"] * (d.g != "c"), POISSON, "'g[T.c]'"),
        (lambda d: d.event * (d.g != "c"), sm.families.Binomial(sm.families.links.Probit()), "c]"),
    ],
)
def test_separation_is_named(data, estimator, variance, events, family, culprit):
    with refused("separation", culprit):
        analyse(
            estimator, data.assign(Y=events(data)), "L + g", family=family, me_cov={"A": variance}
        )


@each_estimator
@pytest.mark.parametrize("family", [BINOMIAL, POISSON])
def test_no_events_is_named(data, estimator, family):
    with refused("'event' has no events"):
        analyse(estimator, data, outcome="event", family=family, subset=data.event == 0)


@pytest.mark.parametrize(
    ("name", "value"), [("g", "z"), ("g", 1), ("k", 4), ("k", "1"), ("flag", 2)]
)
def test_an_unseen_level_is_refused_in_predict_and_at(data, name, value):
    results = csm.CSGFormula("Y ~ g + C(k) + flag", data, me_cov={name: 0}).fit()
    with refused(name, repr(value)):
        results.predict(data[:3].assign(**{name: value}))
    with refused(name, repr(value)):
        results.dose_response({name: [value]})


def test_a_level_that_only_dropped_rows_had_is_unseen(data):
    results = analyse("g-formula", data.astype({"g": "category"}), subset=data.g != "c")
    with refused("no level 'c'"):
        results.predict(data)


def test_predict_codes_new_rows_as_the_fit_did(data):
    formula = "Y ~ A * g + C(k) + flag + center(L) + bs(M, df=4)"
    results = csm.CSGFormula(formula, data, me_cov={"A": 0}).fit()
    new = data[data.g != "a"][:6]
    expected = smf.ols(formula, data).fit().predict(new)
    recoded = new.assign(g=pd.Categorical(new.g, ["c", "q", "b"]), k=new.k * 1.0)
    assert_series_equal(results.predict(recoded), expected)
    assert_allclose(results.predict(new.iloc[0]), expected[:1])
    assert_allclose(results.predict(new.iloc[0].to_dict()), expected[:1])
    gappy = results.predict(new.assign(L=new.L.where(new.index != new.index[2])))
    assert_series_equal(gappy, expected.where(new.index != new.index[2]))
    with refused("'M'", "not a column"):
        results.predict(new.drop(columns="M"))
    with refused("'L'", "infinite"):
        results.predict(new.assign(L=np.inf))


def test_predict_takes_an_offset_for_the_new_rows(data):
    results = analyse("g-formula", data, "L", "count", family=POISSON, offset=np.log(data.t))
    assert_allclose(results.predict(data, offset=np.log(data.t)[::-1]), results.fittedvalues)
    assert_allclose(results.predict(data) * data.t, results.fittedvalues)
    with refused("offset", "infinite"):
        results.predict(data, offset=-np.inf)


@pytest.mark.parametrize(
    "at",
    [
        [2, 3, 4],
        range(2, 5),
        {"A": np.array([2, 3, 4], "int8")},
        pd.DataFrame({"A": [2, 3, 4]}).to_dict(),
        pd.Series([2, 3, 4], [9, 9, 1], "Int64"),
        pd.DataFrame({"A": [2, 3, 4]}, index=[7, 1, 4], dtype=object),
    ],
)
def test_doses_come_in_any_container(data, at):
    formula = "Y ~ I((100 * A)**2) + L"
    expected = smf.ols(formula, data).fit()
    means = [expected.predict(data.assign(A=float(a))).mean() for a in (2, 3, 4)]
    assert_allclose(curve(csm.CSGFormula(formula, data, me_cov={"A": 0}).fit(), at)[:, 0], means)


@pytest.mark.parametrize(
    ("at", "cause"),
    [
        ({"a": [3], "B": [5]}, "Did you mean 'A'?"),
        ({"A": [3], "B": [5], "L": [1]}, "use by="),
        ({"A": [3]}, "lacks 'B'"),
        ({"A": [2, 3], "B": [4, 5, 6]}, "equal lengths"),
        ({"A": [np.nan], "B": [5]}, "missing or infinite"),
        ({"A": ["3,5"], "B": [5]}, "'3,5'"),
        ({"A": [], "B": []}, "no doses"),
        ([3, 5], "must map each"),
        (pd.DataFrame([[3, 4, 5]], columns=["A", "A", "B"]), "several columns named 'A'"),
    ],
)
def test_bad_doses_are_refused(data, at, cause):
    with refused(cause):
        csm.CSGFormula("Y ~ A + B + L", data, me_cov={"A": 0.1, "B": 0}).fit().dose_response(at)


@each_estimator
def test_a_far_dose_gives_a_result_and_a_warning(data, estimator):
    results = analyse(estimator, data)
    with pytest.warns(csm.CSModelsWarning, match="A = 300 is far outside the observed range"):
        means = curve(results, [3, 300])[:, 0]
    assert means[1] - means[0] == pytest.approx(297 * results.params["A"])


@each_estimator
def test_the_callers_data_are_neither_changed_nor_followed(data, estimator):
    data = spoilt(data, "L", [4], np.nan).astype({"g": "category"})
    before, weights, me_cov = data.copy(deep=True), data.w.to_numpy(copy=True), dict(ERROR)
    expected = analyse(estimator, before, weights="w")
    results = analyse(estimator, data, weights=weights, me_cov=me_cov)
    results.predict(data)
    assert_frame_equal(data, before)
    assert_allclose(weights, before.w, rtol=0)

    data.loc[:, ["A", "L", "Y"]] = 0.0
    data.loc[:, "g"] = "a"
    data.index += 5
    weights[:], me_cov["A"] = 1, 0.3
    assert_same(results, expected)
    assert_same(results.model.fit(), expected)
    assert_series_equal(results.fittedvalues, expected.fittedvalues)


def test_an_array_behind_the_frame_is_not_followed(data):
    block = data[["Y", "A", "L", "k"]].to_numpy(copy=True)
    frame = pd.DataFrame(block, columns=["Y", "A", "L", "k"], copy=False)
    results = analyse("dr", frame, "L + k")
    block[:] = 1
    expected = analyse("dr", data, "L + k")
    assert_same(results.model.fit(), expected)
    assert_allclose(*(r.dose_response(DOSES, by="k").summary_frame() for r in (results, expected)))


def test_a_saved_result_keeps_what_its_terms_learnt(data):
    results = analyse("dr", data, "bs(L, df=4) + poly(age, 2) + I(M - M.median()) + C(g, Sum)")
    restored = pickle.loads(pickle.dumps(results))
    assert_allclose(restored.predict(data[:5]), results.fittedvalues[:5])


MARKUP = {
    "<b>x</b>": r"\textless{}b\textgreater{}x\textless{}/b\textgreater{}",
    "a_b%": r"a\_b\%",
    "$x": r"\$x",
    r"$\bad{$": r"\$\textbackslash{}bad\{\$",
}


def marked_up(data, text):
    """The text names the exposure, the outcome and a level."""
    renamed = data.rename(columns={"A": text, "Y": f"y {text}"})
    renamed["g"] = data.g.replace("c", f"g {text}")
    formula, propensity = f"`y {text}` ~ `{text}` + g", f"`{text}` ~ g"
    return csm.CSDR(formula, renamed, propensity=propensity, me_cov={text: 0.1}).fit()


@pytest.mark.parametrize("text", MARKUP)
def test_labels_stay_text_in_html_and_latex(data, text):
    results = marked_up(data, text)
    for summary in (results.summary(), results.summary2(), results.diagnostics().summary()):
        assert text in summary.as_text()
        assert html.escape(text) in summary._repr_html_()
        assert "<b>" not in summary._repr_html_()
        assert MARKUP[text] in summary.as_latex()
        assert text not in summary.as_latex().replace(MARKUP[text], "")
    page = results.dose_response([3], by="g")._repr_html_()
    assert f"g {html.escape(text)}" in page
    assert "<b>" not in page


@pytest.mark.parametrize("text", ["<b>x</b>", r"$\bad{$"])
def test_labels_stay_text_in_plots(data, text):
    results = marked_up(data, text)
    figure = results.dose_response([2, 4], by="g").plot()
    axes, shown = figure.axes[0], text.replace("$", r"\$")
    assert (axes.get_xlabel(), axes.get_ylabel().split("\n")[0]) == (shown, f"Mean y {shown}")
    assert axes.get_legend().get_texts()[-1].get_text() == f"g = g {shown}"
    # Drawing would raise if the label were read as mathematics.
    figure.canvas.draw()


def test_labels_stay_text_in_the_other_plots(data):
    results = marked_up(data, r"$\bad{$")
    plots = [
        results.diagnostics(),
        results.sensitivity([0, 0.1]),
        results.compare(n_draws=2, rng=0),
    ]
    for figure in (plot.plot() for plot in plots):
        figure.canvas.draw()
        labels = [item.get_text() for item in figure.findobj(lambda a: hasattr(a, "get_text"))]
        assert any(r"\$\bad{\$" in label for label in labels)


def test_names_and_levels_are_never_evaluated(data):
    data = data[["Y", "A", "L", "g"]]
    odd = data.rename(columns={"L": "1/0') + ('"}).replace({"g": {"c": "{1/0}"}})
    found, expected = (csm.CSGFormula("Y ~ .", d, me_cov=ERROR).fit() for d in (odd, data))
    assert_same(found, expected)
    assert {"1/0') + ('", "g[T.{1/0}]"} < set(found.params.index)
