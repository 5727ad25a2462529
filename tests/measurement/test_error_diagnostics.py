"""What the readings say of their error, against textbook tests and numerical influences."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from samples import with_readings
from scipy import stats

import csmodels as csm

Error = csm.ErrorCovariance
DATA = with_readings(120).assign(gold=lambda d: d.A_true)
FIRST, SECOND, TRUE = DATA[["r1", "r2", "gold"]].to_numpy().T
PAIR, GOLD = {"A": ["r1", "r2"]}, {"A": ("r1", "gold")}


def delta_method(statistic):
    """The value, and the root sum of squares of its derivative in each person's weight."""
    ones = np.ones(len(DATA))
    slopes = [(statistic(ones + h) - statistic(ones - h)) / 2e-5 for h in 1e-5 * np.eye(len(DATA))]
    return statistic(ones), np.linalg.norm(slopes)


def variance(values, weights):
    return np.average((values - np.average(values, weights=weights)) ** 2, weights=weights)


def t_test(terms):
    return [np.mean(terms), stats.ttest_1samp(terms, 0).pvalue]


def products(x, y):
    return (x - x.mean()) * (y - y.mean())


def size_against_level(errors, level):
    return t_test(stats.zscore(np.abs(errors - errors.mean())) * stats.zscore(level))


def shape(value, null_variance):
    return [value, stats.chi2.sf(len(DATA) * value**2 / null_variance, 1)]


@pytest.mark.parametrize("weights", [None, "w"])
def test_the_error_variance_and_reliability_of_replicates(weights):
    given = 1 if weights is None else DATA.w.to_numpy()

    def error(w):
        return np.average((FIRST - SECOND) ** 2 / 2, weights=w * given)

    def reliability(w):
        return 1 - error(w) / (variance(np.r_[FIRST, SECOND], np.tile(w * given, 2)) * 240 / 239)

    found = Error.from_replicates(DATA, PAIR, weights=weights).diagnostics().estimates.loc["A"]
    assert found.index.tolist() == ["error variance", "reliability"]
    assert_allclose(found.iloc[:, :2], [delta_method(error), delta_method(reliability)], rtol=1e-6)


def validated(bias):
    """The estimates, and the slope, error variance and reliability by the delta method."""

    def line(w):
        return np.polyfit(TRUE, FIRST, 1, w=np.sqrt(w)) if bias else (1, 0)

    def errors(w):
        slope, intercept = line(w)
        return (FIRST - intercept) / slope - TRUE

    def error(w):
        return np.average(errors(w) ** 2, weights=w)

    def reliability(w):
        return 1 - error(w) / (variance(TRUE + errors(w), w) * 120 / 119)

    found = Error.from_validation(DATA, GOLD, bias=bias).diagnostics().estimates.loc["A"]
    expected = [delta_method(f) for f in (lambda w: line(w)[0], error, reliability)]
    return found.to_numpy()[:, :2], np.array(expected)


def test_the_error_variance_and_reliability_of_validation_data():
    found, expected = validated(None)
    assert_allclose(found, expected[1:], rtol=1e-6)


def test_an_estimated_slope_enters_the_error_variance_and_the_reliability():
    found, expected = validated("~ 1")
    assert_allclose(found, expected, rtol=1e-6)


def test_intervals_are_t_intervals_on_the_log_of_the_errors_share():
    error = Error.from_validation(DATA, GOLD, bias="~ 1")
    for alpha, found in ((0.05, error.diagnostics()), (0.2, error.diagnostics(alpha=0.2))):
        (slope, slope_se, *of_slope), (value, se, *limits), reliability = found.estimates.to_numpy()
        share, share_se = 1 - reliability[0], reliability[1]
        multiples = np.array(
            [
                (np.array(of_slope) - slope) / slope_se,
                np.log(np.array(limits) / value) * value / se,
                np.log((1 - reliability[:1:-1]) / share) * share / share_se,
            ]
        )
        assert_allclose(multiples[:, 0], -multiples[:, 1])
        assert np.all(multiples[:, 1] > stats.t.isf(alpha / 2, 120))
        assert np.all(multiples[:, 1] < stats.t.isf(alpha / 2, 10))


def test_the_checks_of_replicates():
    found, gaps = Error.from_replicates(DATA, PAIR).diagnostics().checks.loc["A"], SECOND - FIRST
    expected = {
        "mean of r2 - r1": [gaps.mean(), stats.ttest_rel(SECOND, FIRST).pvalue],
        "variance of r2 - r1": t_test(products(SECOND, SECOND) - products(FIRST, FIRST)),
        "size of error against level": size_against_level(gaps, FIRST + SECOND),
        "excess kurtosis of differences": shape(stats.kurtosis(gaps), 24),
    }
    assert found.index.tolist() == list(expected)
    assert_allclose(found, list(expected.values()))


def test_the_checks_of_validation_data():
    found, gaps = Error.from_validation(DATA, GOLD).diagnostics().checks.loc["A"], FIRST - TRUE
    expected = {
        "mean of r1 - gold": [gaps.mean(), stats.ttest_rel(FIRST, TRUE).pvalue],
        "slope on the truth - 1": t_test(products(gaps, TRUE) / TRUE.var()),
        "size of error against level": size_against_level(gaps, TRUE),
        "skewness of differences": shape(stats.skew(gaps), 6),
        "excess kurtosis of differences": shape(stats.kurtosis(gaps), 24),
    }
    assert found.index.tolist() == list(expected)
    assert_allclose(found, list(expected.values()))
    assert found.iloc[1, 0] == pytest.approx(stats.linregress(TRUE, FIRST).slope - 1)
    unbiased = Error.from_validation(DATA, GOLD, bias="~ 1").diagnostics()
    assert unbiased.checks.loc["A"].index.tolist() == list(expected)[2:]
    assert f"slope {stats.linregress(TRUE, FIRST).slope:.4g}, given ~ 1; taken out" in str(unbiased)


def test_pairs_are_each_persons_first_two_readings():
    data = DATA.set_axis(DATA.index + 500)
    data.loc[:509, "r1"] = data.loc[505:514, "r2"] = np.nan
    found = Error.from_replicates(data, {"A": ["r1", "r2", "r3"]}).diagnostics()
    taken = {label: row.dropna().tolist() for label, row in data[["r1", "r2", "r3"]].iterrows()}
    expected = {label: values[:2] for label, values in taken.items() if len(values) > 1}
    assert found.pairs["A"].index.tolist() == list(expected)
    assert_allclose(found.pairs["A"][["first", "second"]], list(expected.values()))
    assert "replicates of 115 people" in str(found)


@pytest.mark.parametrize("is_validation", [False, True])
def test_the_panels_plot_the_pairs(is_validation):
    error = (
        Error.from_validation(DATA, GOLD) if is_validation else Error.from_replicates(DATA, PAIR)
    )
    own, reference = (FIRST, TRUE) if is_validation else (SECOND, FIRST)
    level, gaps = TRUE if is_validation else (FIRST + SECOND) / 2, own - reference
    bland_altman, qq, agreement = error.diagnostics().plot().axes
    points, *limits = bland_altman.lines
    assert_allclose(points.get_xydata().T, [level, gaps])
    expected = gaps.mean() + np.array([0, -1.96, 1.96]) * gaps.std(ddof=1)
    assert_allclose([line.get_ydata()[0] for line in limits], expected)
    labels = ("True A", "Measured − true") if is_validation else ("Mean A", "Second − first")
    assert (bland_altman.get_xlabel(), bland_altman.get_ylabel()) == labels
    assert_allclose(qq.lines[0].get_ydata(), np.sort(stats.zscore(gaps, ddof=1)))
    points, _, guide = agreement.lines
    assert_allclose(points.get_xydata().T, [reference, own])
    assert_allclose([*guide.get_xy1(), guide.get_slope()], [reference.mean()] * 2 + [1])
