"""Where an interval crosses the null, when its limits are known functions of the error."""

from types import SimpleNamespace

import pandas as pd
import pytest
from samples import confounded

import csmodels as csm
from csmodels.errors import NoSolutionError
from csmodels.results.refits import sensitivity

DATA = confounded(100)
RESULTS = csm.CSGFormula("Y ~ A", DATA, me_cov={"A": 0.2}).fit()


def crossing(monkeypatch, estimate, levels, scale="difference", solvable=1.0):
    """The interval is `estimate` of the error fraction, plus or minus 0.1."""
    monkeypatch.undo()
    found = RESULTS.sensitivity([0], [0, 1])

    def table(fractions):
        middle = pd.Series(fractions).map(estimate) + (scale == "ratio")
        limits = {"ci_lower": middle - 0.1, "ci_upper": middle + 0.1}
        return pd.DataFrame(
            {"error_fraction": fractions, "std_err": 0.05, "status": "ok", **limits}
        )

    def refit(_, spec):
        fraction = spec.args[-1]
        if fraction > solvable:
            raise NoSolutionError("No root.")
        return SimpleNamespace(contrast=lambda *_, **__: table([fraction]))

    monkeypatch.setattr(found, "_last_contrast", lambda *_: table(levels))
    monkeypatch.setattr(sensitivity, "_corrected", refit)
    return found.null_crossing(scale=scale)


@pytest.mark.parametrize("scale", ["difference", "ratio"])
@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(
    ("start", "slope", "expected"), [(0.4, -1, 0.3), (0, 0.4, 0.25), (0.7, -2.5, 0.24)]
)
def test_the_first_limit_to_reach_the_null_gives_the_crossing(
    monkeypatch, scale, sign, start, slope, expected
):
    found = crossing(monkeypatch, lambda f: sign * (start + slope * f), [0.35, 0, 0.2, 0.45], scale)
    assert found == pytest.approx(expected, abs=2e-6)


def test_a_crossing_is_sought_only_between_the_levels_that_bracket_it(monkeypatch):
    def estimate(fraction):
        return 0.4 - fraction if fraction >= 0.2 or fraction in (0, 0.1) else -1

    levels = [0, 0.1, 0.2, 0.35]
    assert crossing(monkeypatch, estimate, levels) == pytest.approx(0.3, abs=2e-6)
    assert crossing(monkeypatch, estimate, levels, solvable=0) == 0.35


def test_a_level_that_is_nearly_the_fitted_one_is_not_called_so():
    found = RESULTS.sensitivity(me_cov=[{"A": 0.201}, {"A": 0.2}], at=[0, 1])
    assert ["fitted" in row[0] for row in found.summary().tables[1].data[1:]] == [False, True]


def test_a_fit_between_the_levels_is_placed_by_its_reliability():
    facts = dict(RESULTS.sensitivity(reliability=[1, 0.6], at=[0, 1]).summary().tables[0].data)
    assert facts["As fitted"].endswith(f"at reliability {1 - 0.2 / DATA.A.var():.3g}")


def test_a_summary_says_if_only_the_fitted_interval_includes_the_null():
    results = csm.CSGFormula("Y ~ A", DATA, me_cov={"A": 0.8 * DATA.A.var()}).fit()
    assert results.pvalues["A"] > 0.01
    summary = results.sensitivity([0, 0.1], [0, 1]).summary(alpha=0.01)
    verdict = (
        "The 99% interval excludes the null at every level with a solution, but not as fitted."
    )
    assert dict(summary.tables[0].data)["Null crossing"] == verdict


def test_no_refit_is_tried_outside_the_bracket(monkeypatch):
    tried = []

    def estimate(fraction):
        tried.append(fraction)
        return 0.11 + 9 * (fraction < 0.2) if fraction <= 0.2 else 0.11 - 50 * (fraction - 0.2) ** 2

    found = crossing(monkeypatch, estimate, [0, 0.1, 0.2, 0.25, 0.4])
    assert found == pytest.approx(0.2 + 0.0002**0.5, abs=2e-6)
    assert all(0.2 < fraction < 0.25 for fraction in tried[5:])


@pytest.mark.parametrize("sign", [1, -1])
def test_a_crossing_may_lie_before_the_second_level(monkeypatch, sign):
    found = crossing(monkeypatch, lambda f: sign * (0.4 - f), [0, 0.35, 0.45])
    assert found == pytest.approx(0.3, abs=2e-6)
