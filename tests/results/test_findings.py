import ast
import importlib
import pickle
import re
import warnings
from pathlib import Path

import numpy as np
import pytest
from samples import confounded

import csmodels as csm

ROOT = Path(__file__).parents[2]
FIRST_PATHS = {
    "CSResults": "results.fitted",
    "PooledResults": "results.pooling",
    "Prediction": "results.prediction",
    "DoseResponse": "results.curves",
    "Sensitivity": "results.refits.sensitivity",
    "Comparison": "results.refits.comparison",
    "Diagnostics": "results.diagnostics",
    "ErrorDiagnostics": "results.diagnostics.readings",
}


def doubtful():
    """A fit with one finding about its data, and one from a test of its propensity model."""
    data = confounded(2000)
    data = data.assign(A=data.A + data.L**2 / 2, g=data.g.astype(str).replace({"c": "A"}))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        results = csm.CSIPW("Y ~ A", data, propensity="A ~ L + g", me_cov=0.05).fit()
    return results, [warning.message for warning in caught]


def test_findings_are_the_warnings_and_the_notes_of_the_summary():
    results, warned = doubtful()
    findings = results.findings
    assert list(findings.columns) == ["code", "severity", "found", "remedy"]
    assert {"similar-labels", "propensity-rejected"} <= set(findings.code)
    serious = findings[findings.severity == "warning"]
    assert list(serious.code) == [warning.code for warning in warned]
    assert list((serious.found + " " + serious.remedy).str.strip()) == list(map(str, warned))
    summary = "".join(str(results.summary()).split())
    assert all("".join(text.split()) in summary for text in findings.found)


def test_findings_outlast_the_rows():
    results, _ = doubtful()
    before = results.findings
    results.remove_data()
    assert pickle.loads(pickle.dumps(results)).findings.equals(before)


def test_a_sound_fit_has_an_empty_frame_with_the_same_columns():
    findings = csm.CSGFormula("Y ~ A + L", confounded(2000), me_cov={"A": 0.1}).fit().findings
    assert findings.shape == (0, 4)


def test_a_refit_checks_again_or_says_that_it_did_not():
    results, _ = doubtful()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        refit = results.sensitivity([0.02]).results[0]
        codes = set(refit.get_robustcov_results().findings.code)
    assert {"not-checked-again", "propensity-rejected"} <= set(refit.findings.code)
    assert "propensity-rejected" in codes and "not-checked-again" not in codes


def test_a_pool_has_the_findings_of_its_fits():
    results, _ = doubtful()
    pooled = csm.pool([results, results])
    assert set(pooled.findings.code) == set(results.findings.code)
    assert str(pooled.summary()).count("Imputation 1:") == len(results.findings)
    assert "Imputation 2:" not in str(pooled.summary())


def test_a_pool_keeps_what_it_found_about_its_fits():
    data = confounded(500)
    fits = [
        csm.CSGFormula("Y ~ V + L", data, misclassified={"V": error}).fit(cov_type=cov_type)
        for error, cov_type in [
            (csm.Misclassification(sensitivity=0.95, specificity=0.95), "sandwich"),
            (csm.Misclassification(sensitivity=0.8, specificity=0.9), "jackknife"),
        ]
    ]
    with pytest.warns(csm.CSModelsWarning) as caught:
        pooled = csm.pool(fits)
    assert "from 0.05 to 0.15" in str(caught[0].message)
    of_pool = pooled.findings.query("imputation == 0")
    assert list(of_pool.code) == ["pooled-errors", "pooled-covariances"]
    assert "'sandwich', 'jackknife'" in str(pooled.summary())


def test_the_summary_of_refits_repeats_the_warnings_of_the_original():
    results, _ = doubtful()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        assert "reject the propensity model" in str(results.sensitivity([0.02]).summary())


def test_the_manual_lists_every_code():
    calls = (
        node
        for path in (ROOT / "csmodels").rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.Call) and getattr(node.func, "id", "") == "Finding"
    )
    codes = {ast.literal_eval(call.args[0]) for call in calls} | {"from-earlier-release"}
    manual = (ROOT / "docs" / "findings.md").read_text(encoding="utf-8")
    assert set(re.findall(r"^\| `([a-z-]+)` \|", manual, re.MULTILINE)) == codes


def test_result_classes_are_exported_and_keep_their_first_paths():
    for name, path in FIRST_PATHS.items():
        module = importlib.import_module(f"csmodels.{path}")
        assert getattr(module, name) is getattr(csm.results, name)
    for base in csm.results.CSResults.__bases__:
        assert not any(parent.__module__.startswith("csmodels") for parent in base.__bases__)


def test_a_slow_search_shows_its_task_and_no_count_of_passes(monkeypatch, capsys):
    monkeypatch.setattr(csm.progress, "DELAY_SECONDS", 0)
    monkeypatch.setattr(csm.core.arrays, "MAX_BLOCK_ROWS", 100)
    data = confounded(400).assign(time=1 + np.sin(np.arange(400)) ** 2)
    csm.CSGFormula("Surv(time, event) ~ A + L", data, me_cov={"A": 0.1}).fit()
    shown = capsys.readouterr().err
    assert "Fitting" in shown and "pass" not in shown and "%" not in shown
