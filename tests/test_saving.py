import io
import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from samples import confounded
from saved_examples import SAVED, make, numbers

import csmodels as csm
from csmodels.results import saving

DATA = confounded(100)


def test_a_round_trip_keeps_everything_and_uses_only_numpy():
    modules = set()

    class Recorder(pickle.Unpickler):
        def find_class(self, module, name):
            modules.add(module.partition(".")[0])
            return super().find_class(module, name)

    for name, saved in make().items():
        loaded = Recorder(io.BytesIO(pickle.dumps(saved))).load()
        assert_allclose(numbers(name, loaded), numbers(name, saved), rtol=1e-12)
        if hasattr(saved, "summary"):
            assert str(loaded.summary()) == str(saved.summary())
    assert modules == {"csmodels", "numpy"}


@pytest.mark.parametrize("version", range(1, saving.FORMAT_VERSION + 1))
def test_every_format_still_opens(version):
    contents = pickle.loads((SAVED / f"format_{version}.pickle").read_bytes())
    for name, (saved, expected) in contents.items():
        found = numbers(name, saved)
        # The last three come from a new fit, and format 1 has SIMEX's too small standard errors.
        kept = slice(-3 if (version, name) == (1, "simex") else None)
        assert_allclose(found[kept], expected[kept], rtol=1e-7, atol=1e-10, err_msg=name)
        assert not hasattr(saved, "summary") or str(saved.summary())


def test_a_fresh_process_gives_curves(tmp_path):
    def bend(values):
        return values**2 / 10

    results = csm.CSGFormula("Y ~ A + bend(A) + np.abs(L)", DATA, me_cov={"A": 0.1}).fit()
    results.save(tmp_path / "fit.pickle")
    code = (
        "import statsmodels.api as sm; "
        "print(sm.load('fit.pickle').dose_response(1).summary_frame()['mean_se'][0])"
    )
    found = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, text=True)
    assert float(found) == pytest.approx(results.dose_response(1).summary_frame()["mean_se"][0])


@pytest.mark.parametrize(
    "index",
    [
        pd.MultiIndex.from_product([list("ab"), range(50)], names=["site", "id"]),
        pd.date_range("2020-01-01", periods=100, tz="Europe/Paris", name="day"),
        pd.period_range("2020-01", periods=100, freq="M"),
        pd.CategoricalIndex(list("ab") * 50),
    ],
)
def test_the_index_survives(index):
    results = csm.CSIPW("Y ~ A", DATA.set_axis(index), propensity="A ~ L", me_cov=0.1).fit()
    pd.testing.assert_series_equal(
        pickle.loads(pickle.dumps(results)).ip_weights, results.ip_weights
    )


@pytest.mark.parametrize("cov_type", ["sandwich", "bias-corrected"])
def test_remove_data(cov_type):
    model = csm.CSDR("Y ~ A + L", confounded(20_000), propensity="A ~ L", me_cov=0.2, weights="w")
    results = model.fit(cov_type=cov_type)
    summary, curve, test = str(results.summary()), results.dose_response(), results.t_test("A + L")
    results.remove_data()
    assert len(pickle.dumps(results)) < 10_000
    assert str(results.summary()) == summary
    assert_allclose(results.t_test("A + L").sd, test.sd)
    assert np.isfinite(curve.cov()).all(axis=None)
    assert model.fit().nobs == results.nobs == 20_000
    for call in (results.dose_response, results.predict, results.diagnostics, results.model.fit):
        with pytest.raises(csm.CSModelsError, match="remove_data"):
            call()


def test_a_later_format_is_refused(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(saving, "FORMAT_VERSION", 99)
        saved = pickle.dumps(csm.CSGFormula("Y ~ A", DATA, me_cov=0.1).fit())
    with pytest.raises(csm.CSModelsError, match="Upgrade csmodels"):
        pickle.loads(saved)
