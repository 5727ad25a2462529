"""What a pool matches across its fits: rows, subgroups, findings and designs."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from samples import confounded
from scipy import stats

import csmodels as csm
from csmodels.results.pooling import _average

DATA = confounded(200)


def fit(data=DATA, error=0.2, **options):
    return csm.CSGFormula("Y ~ A + V", data, me_cov={"A": error}, **options).fit()


def test_rows_are_averaged_by_label():
    first = pd.Series([1.0, 2, 3], list("abc"))
    assert _average([first, first, 4 * first[::-1]]).to_dict() == {"a": 2, "b": 4, "c": 6}
    assert _average([first.set_axis(list("aab"))] * 2).tolist() == [1, 2, 3]


@pytest.mark.parametrize("labels", ["abcd", "abd", "aab", "ab"])
def test_rows_with_other_labels_cannot_be_averaged(labels):
    first, other = pd.Series(1.0, list("abc")), pd.Series(1.0, list(labels))
    with pytest.raises(csm.CSModelsError, match="different index labels"):
        _average([first, first, other])


def test_weights_count_as_used_with_any_number_of_rows():
    def tiny(**options):
        model = csm.CSGFormula("Y ~ 0 + A", {"Y": [1.0, 3], "A": [1.0, 2.5]}, me_cov=0, **options)
        return model.fit()

    with pytest.raises(csm.CSModelsError, match="use of weights: False and True"):
        csm.pool([tiny(), tiny(weights=[1.0, 2])])


def test_findings_are_numbered_by_imputation_and_those_of_the_pool_by_0():
    with pytest.warns(csm.CSModelsWarning, match="error variances"):
        pooled = csm.pool([fit(DATA.head(28), error) for error in (0.01, 0.02)])
    assert pooled.findings["imputation"].tolist() == [0, 1, 2]
    assert pooled.findings["code"][0] == "pooled-errors"


def test_the_first_fit_gives_the_facts_and_the_labels():
    first, second = fit(), fit(DATA.iloc[::-1]).get_robustcov_results("jackknife")
    with pytest.warns(csm.CSModelsWarning, match="covariances 'sandwich', 'jackknife'"):
        pooled = csm.pool([first, second])
    assert pooled.cov_type == dict(pooled.summary().tables[0].data)["Covariance"] == "sandwich"
    prediction = pooled.get_prediction()
    assert list(prediction.row_labels) == list(pooled.predict().index) == list(DATA.index)
    assert_allclose(prediction.predicted_mean, first.predict())
    with pytest.warns(csm.CSModelsWarning, match="150 to 200 rows"):
        shorter = csm.pool([first, fit(DATA.head(150).assign(A=lambda d: d.A / 1.2))])
    assert shorter.nobs == 200
    assert shorter.dose_response().summary_frame()["A"].max() == DATA.A.max()


def test_every_fit_must_have_the_same_subgroups():
    first, other = fit(), fit(DATA.assign(V=2 * DATA.V))
    for fits in ([first, other], [first, first, other]):
        with pytest.raises(csm.CSModelsError, match="different subgroups"):
            csm.pool(fits).contrast(1, 0, by="V")


def test_a_pooled_prediction_has_the_fewest_degrees_of_freedom_of_its_fits():
    results = fit(DATA.head(30)).get_robustcov_results("jackknife")
    found = csm.pool([results, results]).get_prediction(DATA.head(1))
    multiple = np.ptp(np.asarray(found.conf_int())) / 2 / found.se_mean.item()
    assert multiple >= stats.t.isf(0.025, results.df_inference.min()) - 1e-9


def test_only_results_are_pooled():
    with pytest.raises(csm.CSModelsError, match="two or more results"):
        csm.pool([fit(), "fit"])


def test_two_different_centres_are_enough_to_warn():
    fits = [
        csm.CSGFormula("Y ~ A + center(L)", DATA.assign(L=DATA.L + k), me_cov={"A": 0.2}).fit()
        for k in (0, 1)
    ]
    with pytest.warns(csm.CSModelsWarning, match="learnt different constants"):
        csm.pool(fits)


def test_the_summary_gives_the_range_of_the_event_counts():
    def events(*counts):
        imputed = [DATA.assign(Y=np.arange(200) < count) for count in counts]
        lines = str(csm.pool(map(fit, imputed)).summary()).splitlines()
        return [" ".join(line.split()) for line in lines if line.startswith("Events")]

    assert events(52, 50, 57) == ["Events: 50 to 57"]
    assert events(50, 50) == ["Events: 50"]
    assert "Events" not in str(csm.pool([fit(), fit()]).summary())


def test_a_published_error_does_not_pool_with_a_certain_one():
    with pytest.raises(csm.CSModelsError, match="differ in their published values"):
        csm.pool([fit(), fit(error=csm.Published(0.2, se=0.02))])


def test_fits_to_very_different_rows_are_told():
    with pytest.warns(csm.CSModelsWarning, match="from 150 to 200 rows"):
        csm.pool([fit(), fit(subset=DATA.index < 150)])
    assert "pooled-rows" not in set(csm.pool([fit(), fit(DATA[:170])]).findings["code"])
