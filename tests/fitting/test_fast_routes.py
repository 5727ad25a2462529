"""Each shortcut for speed or memory gives what the general route does."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from samples import confounded

import csmodels as csm
from csmodels import progress
from csmodels.core import covariance
from csmodels.corrections.simex_batches import Draws
from csmodels.fitting import solve

DATA = confounded(400).assign(
    again=lambda d: d.A_true + 0.63 * np.sin(d.index),
    B=lambda d: d.A_true / 3 + np.cos(3 * d.index) * 1.4,
    psu=lambda d: d.index % 40,
    time=lambda d: 1 + np.sin(d.index**2) ** 2,
)
ERROR = {"me_cov": {"A": 0.1}}
REPLICATES = csm.ErrorCovariance.from_replicates(DATA, {"A": ["A", "again"]})


def assert_same(first, second, **asked):
    assert_allclose(first.params, second.params, atol=1e-8)
    assert_allclose(first.cov_params(), second.cov_params(), rtol=1e-5, atol=1e-10)
    doses = [dict.fromkeys(first.model.exposures, dose) for dose in (1, 0)]
    assert_allclose(first.contrast(*doses, **asked), second.contrast(*doses, **asked), rtol=1e-5)


@pytest.mark.parametrize(
    ("kind", "formula", "options"),
    [
        (csm.CSGFormula, "Y ~ poly(A, 3) + sin(A):V + L", {"offset": "w"}),
        (csm.CSGFormula, "Y ~ A * L", {"me_cov": {"A": 0.1, "L": 0.1}, "exposures": "A"}),
        (csm.CSIPW, "Y ~ A * V", {"propensity": "A ~ L + V", "numerator": "~ V"}),
        (csm.CSIPW, "Y ~ A", {"propensity": "A ~ 0 + L + w", "me_cov": {"A": DATA.w / 20}}),
        (csm.CSIPW, "Y ~ A + B", {"propensity": ["A ~ L + V", "B ~ A + L"]}),
        (csm.CSIPW, "Y ~ A + B", {"propensity": "B + A ~ L + V", "weights": "w"}),
        (csm.CSIPW, "Y ~ B", {"propensity": "B ~ A + L", "exposures": "B"}),
        (csm.CSDR, "Y ~ A + L", {"propensity": "A ~ L", "me_cov": REPLICATES}),
        (
            csm.CSDR,
            "Y ~ A * L",
            {"propensity": "A ~ L", "weights": "w", "groups": "psu", "subset": DATA.psu > 3},
        ),
    ],
)
@pytest.mark.filterwarnings("ignore::csmodels.CSModelsWarning")
def test_simex_in_batches(kind, formula, options, monkeypatch):
    model, batches, influence = kind(formula, DATA, **ERROR | options), [], Draws.influence
    monkeypatch.setattr(Draws, "influence", lambda self: batches.append(1) or influence(self))
    fast = model.fit(correction="simex", n_draws=5, rng=0)
    assert len(batches) == 4
    monkeypatch.setattr(Draws, "batch_size", lambda naive: 0)
    assert_same(fast, model.fit(correction="simex", n_draws=5, rng=0))
    assert len(batches) == 4


@pytest.mark.parametrize("cov_type", ["sandwich", "bias-corrected", "jackknife"])
@pytest.mark.parametrize("groups", [None, "psu"])
@pytest.mark.parametrize("left", ["Y", "Surv(time, event)"])
def test_scores_that_are_not_kept(cov_type, groups, left, monkeypatch):
    model = csm.CSIPW(f"{left} ~ A", DATA, propensity="A ~ L + V", me_cov=REPLICATES, groups=groups)
    kept = model.fit(cov_type=cov_type)
    monkeypatch.setattr(covariance, "MOST_KEPT_SCORES", 0)
    assert_same(kept, model.fit(cov_type=cov_type), **({} if left == "Y" else {"time": 1.5}))


@pytest.mark.parametrize("left", ["event", "Surv(time, event)"])
def test_a_start_from_part_of_the_rows(left, monkeypatch):
    data = confounded(3000).assign(time=lambda d: 1 + np.sin(d.index**2) ** 2)
    # The part misses the first of these levels, and the second has no events.
    data["rare"] = data.index.isin([1, 13, 17, 19, 23, 29, 31, 37, 41, 43, 47, 53])
    data["spared"] = (data.event == 0) & (data.index < 90)
    options = {"family": sm.families.Binomial()} if left == "event" else {}
    asked = {} if left == "event" else {"measure": "hazard"}
    models = [
        csm.CSGFormula(f"{left} ~ A + L + {term}", data, weights="w", **ERROR, **options)
        for term in ("V", "rare", "spared")
    ]
    whole = [model.fit() for model in models[:2]]
    monkeypatch.setattr(solve, "START_ROWS", 100)
    for model, expected in zip(models, whole, strict=False):
        assert_same(model.fit(), expected, **asked)
    with pytest.raises(csm.CSModelsError, match="separation"):
        models[2].fit()


@pytest.mark.parametrize("is_shown", [True, False])
def test_slow_work_shows_a_bar_unless_it_is_hidden(is_shown, monkeypatch, capsys):
    model = csm.CSGFormula("Y ~ A + L", confounded(20_000), **ERROR)
    results = model.fit(progress=is_shown)
    monkeypatch.setattr(progress, "DELAY_SECONDS", 0)
    capsys.readouterr()
    for label, work in {
        "Fitting": lambda: model.fit(progress=is_shown),
        "Bootstrap": lambda: model.fit(cov_type="bootstrap", n_boot=3, progress=is_shown),
        "SIMEX": lambda: results.compare([0, 1], n_draws=2),
        "Sensitivity": lambda: results.sensitivity(at=[0, 1]),
        "Standard errors": lambda: results.dose_response().summary_frame(),
        "Diagnostics": results.diagnostics,
    }.items():
        work()
        shown = capsys.readouterr().err
        assert label in shown if is_shown else shown == ""
    results.sensitivity(at=[0, 1], progress=False)
    results.compare([0, 1], n_draws=2, progress=False)
    assert capsys.readouterr().err == ""


def test_quick_work_shows_no_bar(monkeypatch, capsys):
    monkeypatch.setattr(progress, "DELAY_SECONDS", np.inf)
    csm.CSGFormula("Y ~ A + L", confounded(20_000), **ERROR).fit().sensitivity().summary_frame()
    assert capsys.readouterr().err == ""
