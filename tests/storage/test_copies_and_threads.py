"""Copies and reopened results behave as the original, and threads can share one."""

import copy
import decimal
import pickle
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import threadpoolctl
from numpy.testing import assert_allclose
from samples import confounded, followed, with_readings
from saved_examples import make, numbers

import csmodels as csm

DATA, ERROR = confounded(100), {"A": 0.2}


def reopened(value):
    return pickle.loads(pickle.dumps(value))


@pytest.mark.parametrize("copied", [copy.copy, copy.deepcopy])
def test_a_copy_is_the_original(copied):
    for name, saved in make().items():
        assert_allclose(numbers(name, copied(saved)), numbers(name, saved), rtol=1e-12)


@pytest.mark.parametrize("copied", [copy.copy, copy.deepcopy])
def test_a_copy_keeps_other_columns_and_functions_that_cannot_be_saved(copied):
    lock = threading.Lock()

    def bend(values):
        with lock:
            return np.abs(values)

    results = csm.CSGFormula("Y ~ A * bend(L)", DATA, me_cov=ERROR).fit()
    other = copied(results)
    with pytest.warns(csm.CSModelsWarning, match="not in the outcome model"):
        assert_allclose(*(own.shift(1, by="g") for own in (other, results)))
    assert_allclose(other.predict(DATA), results.fittedvalues)
    other.remove_data()
    assert len(results.fittedvalues) == 100


def arrow(kind):
    pa = pytest.importorskip("pyarrow")
    return pd.Index(pd.arrays.ArrowExtensionArray(pa.array(range(100)).cast(kind(pa))))


INDEXES = {
    "bands with gaps": lambda: pd.CategoricalIndex(pd.cut(DATA.L, [-1, 0, 1])),
    "ordered": lambda: pd.CategoricalIndex(DATA.g, list("cdab"), ordered=True),
    "categories in a level": lambda: pd.MultiIndex.from_arrays(
        [pd.Categorical(DATA.g, list("cb"), ordered=True), range(100)]
    ),
    "dated categories": lambda: pd.CategoricalIndex(pd.date_range("2020", periods=100, tz="UTC")),
    "durations": lambda: pd.timedelta_range(0, periods=100),
    "dates with a gap": lambda: pd.DatetimeIndex([None, *pd.date_range("2020", periods=99)]),
    "periods with a gap": lambda: pd.PeriodIndex(
        [None, *pd.period_range("2020", periods=99)], freq="D"
    ),
    "intervals of dates": lambda: pd.interval_range(
        pd.Timestamp("2020", tz="Asia/Tokyo"), periods=100
    ),
    "nullable": lambda: pd.Index([None, *range(2**60, 2**60 + 99)], "Int64"),
    "text with a gap": lambda: pd.Index([None, *map(str, range(99))], "string"),
    "mixed": lambda: pd.Index([(1, 2), "a", decimal.Decimal(1), *range(3, 100)], name=("a", 1)),
    "arrow decimals": lambda: arrow(lambda pa: pa.decimal128(20, 0)),
    "arrow times": lambda: arrow(lambda pa: pa.timestamp("s", "Europe/Paris")),
    "arrow text": lambda: arrow(lambda pa: pa.string()),
}


@pytest.mark.parametrize("name", INDEXES)
def test_any_index_survives(name):
    data = DATA.set_axis(INDEXES[name]())
    results = csm.CSGFormula("Y ~ A * V + L", data, me_cov=ERROR).fit()
    opened = reopened(results)
    assert list(map(str, opened.fittedvalues.index)) == list(map(str, data.index))
    if "arrow" not in name:
        pd.testing.assert_series_equal(opened.fittedvalues, results.fittedvalues, check_freq=False)
    assert_allclose(opened.shift(1, by=data.V), results.shift(1, by="V"))


def test_a_reopened_refit_is_the_same_or_says_why_not():
    data = with_readings(400).assign(A=lambda d: (d.r1 + d.r2) / 2, id=lambda d: d.index[::-1])
    results = csm.CSGFormula("Y ~ A + L", data, me_cov=ERROR).fit()

    def refit(source, rows, **options):
        columns = {"A": "value" if options else ["r1", "r2"]}
        error = csm.ErrorCovariance.from_replicates(rows, columns, **options)
        return source.sensitivity(me_cov=[error]).results[0].summary_frame()

    assert_allclose(refit(reopened(results), data), refit(results, data))
    with pytest.warns(csm.CSModelsWarning, match="no longer has the data's columns 'r1', 'r2'"):
        refit(reopened(results), data.head(100))
    with pytest.warns(csm.CSModelsWarning, match="no longer has the data's columns 'id'"):
        refit(reopened(results), data.melt("id", ["r1", "r2"]), id="id")


def test_nothing_that_the_process_shares_is_touched():
    seen = []

    def spy(values):
        limits = [pool["num_threads"] for pool in threadpoolctl.threadpool_info()]
        seen.append((list(warnings.filters), limits))
        return values

    with threadpoolctl.threadpool_limits(2):
        spy(None)
        csm.CSGFormula("Y ~ poly(A, 2) + spy(L)", confounded(11_000), me_cov=ERROR)
        weights = csm.KnownWeights(lambda d: np.exp(spy(d.A) / 50))
        model = csm.CSIPW("Y ~ A", DATA, propensity=weights, me_cov=ERROR)
        model.fit(cov_type="bootstrap", n_boot=2, rng=0)
    assert len(seen) > 5
    assert all(state == seen[0] for state in seen)


def test_threads_share_a_result():
    data = followed(200)
    results = csm.CSGFormula("Surv(time, event) ~ A + L", data, me_cov=ERROR).fit()

    def ask(number):
        if number % 4 == 3:
            return results.get_robustcov_results("bootstrap", n_boot=4, rng=number).bse.to_numpy()
        return results.dose_response([0], time=0.1 + number % 4).summary_frame().to_numpy()

    expected, interval = list(map(ask, range(24))), sys.getswitchinterval()
    sys.setswitchinterval(1e-6)
    try:
        with ThreadPoolExecutor(4) as pool:
            found = list(pool.map(ask, range(24)))
    finally:
        sys.setswitchinterval(interval)
    for first, second in zip(found, expected, strict=True):
        assert_allclose(first, second)
