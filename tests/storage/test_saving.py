import io
import json
import pickle
import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from samples import confounded
from saved_examples import SAVED, make, numbers

import csmodels as csm
from csmodels.frames import user_object
from csmodels.frames.user_object import PYTHON, UserObject
from csmodels.storage import codec, schema, values

DATA = confounded(100)


class Recorder(pickle.Unpickler):
    def find_class(self, module, name):
        self.found = {*getattr(self, "found", ()), f"{module}.{name}"}
        return super().find_class(module, name)


def test_a_round_trip_keeps_everything_and_names_only_the_loader():
    for name, saved in make().items():
        recorder = Recorder(io.BytesIO(pickle.dumps(saved)))
        loaded = recorder.load()
        assert_allclose(numbers(name, loaded), numbers(name, saved), rtol=1e-12)
        if hasattr(saved, "summary"):
            assert str(loaded.summary()) == str(saved.summary())
        assert recorder.found == {"csmodels.storage.load"}


@pytest.mark.parametrize("path", sorted(SAVED.glob("format_*.pickle")), ids=lambda path: path.stem)
def test_every_saved_file_still_opens(path):
    if path.stem == "format_1_pandas" and int(pd.__version__.split(".")[0]) < 3:
        pytest.skip("format 1 left these to pandas' own pickles, which version 3 wrote")
    for name, (saved, expected) in pickle.loads(path.read_bytes()).items():
        found, is_too_small = numbers(name, saved), (path.stem, name) == ("format_1", "simex")
        # The last three come from a new fit, which mends SIMEX's too small standard errors.
        kept = slice(-3 if is_too_small else None)
        assert_allclose(found[kept], expected[kept], rtol=1e-7, atol=1e-10, err_msg=name)
        summary = str(saved.summary()) if hasattr(saved, "summary") else ""
        assert ("extrapolated variance" in summary) == is_too_small or name == "comparison"


def test_the_manual_documents_every_record():
    text = (SAVED.parents[1] / "docs" / "saving.md").read_text(encoding="utf-8")
    rows = re.findall(r"^\| `([^`]+)` \| ([^|]*) \|", text, re.MULTILINE)
    documented = {name: set(re.findall(r"`(\w+)`", fields)) for name, fields in rows}
    assert set(documented) == {*schema.RECORDS, *values.BUILDERS}
    assert all(documented[name] == set(r.attributes) for name, r in schema.RECORDS.items())


@pytest.mark.parametrize("is_labelled", [True, False])
def test_another_pythons_function_is_never_run(is_labelled):
    """The file holds ``lambda x: abs(x.real) * 2``, as each version of Python pickled it."""
    for python, text in json.loads((SAVED / "functions.json").read_text()).items():
        saved = UserObject("f", pickled=bytes.fromhex(text), python=python * is_labelled)
        if python == PYTHON:
            assert saved.get()(-2) == 4
        else:
            with pytest.raises(csm.CSModelsError, match=r"your own 'f'.* another Python"):
                saved.get()


def test_only_what_needs_such_a_function_is_refused(monkeypatch):
    def bend(values):
        return np.abs(values)

    with monkeypatch.context() as patch:
        patch.setattr(user_object, "PYTHON", "cpython 3.0")
        results = csm.CSGFormula("Y ~ A + bend(L)", DATA, me_cov={"A": 0.1}).fit()
    loaded = pickle.loads(pickle.dumps(results))
    assert str(loaded.summary()) == str(results.summary())
    assert str(loaded.sensitivity()) == str(results.sensitivity())
    with pytest.raises(csm.CSModelsError, match=r"'bend'.*cpython 3\.0"):
        loaded.predict(DATA)


def test_refits_share_their_rows_in_the_file():
    results = csm.CSGFormula("Y ~ A + L + V + w", confounded(5000), me_cov={"A": 0.1}).fit()
    sizes = [len(pickle.dumps(value)) for value in (results, results.sensitivity())]
    assert sizes[1] < 3 * sizes[0]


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
        pd.interval_range(0, 100),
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
        patch.setattr(codec, "FORMAT_VERSION", 99)
        saved = pickle.dumps(csm.CSGFormula("Y ~ A", DATA, me_cov=0.1).fit())
    with pytest.raises(csm.CSModelsError, match="Upgrade csmodels"):
        pickle.loads(saved)
