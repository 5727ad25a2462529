import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from samples import confounded

import csmodels as csm

DATA = confounded(600).assign(psu=lambda d: d.cluster % 2, stratum=lambda d: d.cluster // 2)
BOOTSTRAP = {"cov_type": "bootstrap", "rng": 0, "progress": False}


def errors(results):
    return np.append(results.bse, results.dose_response([0, 1]).summary_frame()["mean_se"])


@pytest.mark.parametrize(
    "design", [{}, {"groups": "cluster"}, {"groups": "psu", "strata": "stratum"}]
)
def test_it_agrees_with_the_sandwich(design):
    data = DATA.assign(Y=DATA.Y + (2 * np.sin(DATA.cluster) if design else 0))
    model = csm.CSGFormula("Y ~ A + L", data, me_cov={"A": 0.2}, weights="w", **design)
    # 400 replicates give a standard error to about 3.5%.
    assert_allclose(errors(model.fit(n_boot=400, **BOOTSTRAP)), errors(model.fit()), rtol=0.14)


def test_it_resamples_the_pilot():
    pilot = pd.DataFrame({"a": np.linspace(-1, 1, 12), "b": 0.0})
    error = csm.ErrorCovariance.from_replicates(pilot, {"A": ["a", "b"]})
    data = DATA.assign(Y=DATA.Y + 4 * DATA.A_true)
    estimated, known = (csm.CSGFormula("Y ~ A + L", data, me_cov=e) for e in (error, error.cov))
    found = estimated.fit(n_boot=400, **BOOTSTRAP).bse["A"]
    assert found == pytest.approx(estimated.fit().bse["A"], rel=0.2)
    assert found > 2 * known.fit(n_boot=100, **BOOTSTRAP).bse["A"]


def test_the_number_of_workers_changes_nothing(capsys):
    model = csm.CSDR("Y ~ A + L", DATA, propensity="A ~ L", me_cov={"A": 0.2})
    one, two = (model.fit(cov_type="bootstrap", n_boot=50, rng=3, n_jobs=jobs) for jobs in (1, 2))
    assert np.array_equal(errors(one), errors(two))
    assert "Bootstrap" in capsys.readouterr().err


def test_failed_replicates_are_counted():
    data = DATA.assign(rare=DATA.index < 2)
    with pytest.warns(csm.CSModelsWarning, match=r"of 100 bootstrap replicates failed.*aliased"):
        results = csm.CSGFormula("Y ~ A + rare", data, me_cov={"A": 0.2}).fit(
            n_boot=100, **BOOTSTRAP
        )
    # Both rare rows are missed with probability exp(−2).
    assert 3 <= results.n_failed_replicates <= 27
    assert f"{results.n_failed_replicates} failed" in str(results.summary())


@pytest.mark.parametrize(
    "options", [{"correction": "regression-calibration"}, {"correction": "simex", "n_draws": 2}]
)
def test_it_serves_the_comparators(options):
    model = csm.CSIPW("Y ~ A", DATA, propensity="A ~ L", me_cov={"A": 0.2})
    results, plain = model.fit(n_boot=40, **options, **BOOTSTRAP), model.fit(rng=0, **options)
    assert_allclose(results.params, plain.params)
    assert_allclose(results.bse, model.fit().bse, rtol=0.5)


@pytest.mark.parametrize("backend", ["multiprocessing", "threading"])
def test_any_joblib_backend_gives_the_same_replicates(backend):
    weights = csm.KnownWeights(lambda rows: np.exp(0.1 * rows.A * rows.V))
    model = csm.CSIPW("Y ~ A + V", confounded(100), propensity=weights, me_cov={"A": 0.1})
    options = {"cov_type": "bootstrap", "n_boot": 45, "rng": 0, "progress": False}
    with joblib.parallel_config(backend=backend):
        assert_allclose(model.fit(n_jobs=2, **options).bse, model.fit(**options).bse, rtol=1e-12)
