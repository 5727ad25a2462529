"""Large samples from a known truth. Each estimate must be within four standard errors of it."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import csmodels as csm

N = 100_000


def distance(results, truth, a1, a0, scale="difference"):
    row = results.contrast(a1, a0, scale).iloc[0]
    return abs(row["estimate"] - truth) / row["std_err"]


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    c1, c2 = rng.uniform(-1, 1, (2, N))
    true = 0.4 * c1 + 0.4 * c2 + rng.normal(size=N)
    eta = 0.3 * true + 0.5 * c1 + 0.8 * c2
    columns = {"A": true + rng.normal(0, 0.5, N), "L1": c1, "L2": c2, "Y": eta + rng.normal(size=N)}
    return pd.DataFrame({**columns, "count": rng.poisson(np.exp(eta))})


@pytest.mark.parametrize("link", ["identity", "log"])
@pytest.mark.parametrize("wrong", ["outcome", "propensity", "both"])
def test_double_robustness(data, link, wrong):
    outcome = "A + L1" + (" + L2" if wrong == "propensity" else "")
    propensity = "A ~ L1" + (" + L2" if wrong == "outcome" else "")
    left, family = ("Y", None) if link == "identity" else ("count", sm.families.Poisson())
    model = csm.CSDR(
        f"{left} ~ {outcome}", data, propensity=propensity, me_cov={"A": 0.25}, family=family
    )
    truth, scale = (0.3, "difference") if link == "identity" else (np.exp(0.3), "ratio")
    found = distance(model.fit(), truth, 1, 0, scale)
    assert found > 10 if wrong == "both" else found < 4


def test_least_squares_with_the_log_link_is_not_doubly_robust(data):
    """The slope survives a wrong outcome model, but only Poisson's score keeps the level."""
    data = data.assign(positive=data["count"] * np.exp(data.L1 * data.L2 + data.L1**2) + 0.0)
    grid = np.polynomial.legendre.leggauss(30)
    c1, c2 = np.meshgrid(grid[0], grid[0])
    truth = grid[1] @ np.exp(0.5 * c1 + 0.8 * c2 + c1 * c2 + c1**2) @ grid[1] / 4

    def level_error(family):
        model = csm.CSDR(
            "positive ~ A + L1", data, propensity="A ~ L1 + L2", me_cov=0.25, family=family
        )
        row = model.fit().dose_response(0).summary_frame().iloc[0]
        return abs(row["mean"] - truth) / row["mean_se"]

    assert level_error(sm.families.Poisson()) < 4
    with pytest.warns(csm.CSModelsWarning, match="not Poisson's"):
        assert level_error(sm.families.Gaussian(sm.families.links.Log())) > 10


@pytest.mark.parametrize("kind", [csm.CSGFormula, csm.CSIPW, csm.CSDR])
def test_the_four_kinds_of_exposure(kind):
    rng = np.random.default_rng(1)
    confounder, *true = rng.normal(size=(5, N))
    true[0], true[1] = true[0] + 0.3 * confounder, true[1] - 0.2 * confounder
    slopes, shared_error = np.array([0.5, -0.4, 0.3, 0.2]), rng.normal(0, 0.5, N)
    frame = pd.DataFrame(np.transpose(true), columns=["A1", "A2", "A3", "A4"])
    frame = frame.assign(Y=frame @ slopes + confounder + rng.normal(size=N), L=confounder)
    frame[["A1", "A3"]] += shared_error[:, None]
    options = {
        "me_cov": pd.DataFrame(0.25, ["A1", "A3"], ["A1", "A3"]),
        "exposures": ["A1", "A2", "A3", "A4"],
        "propensity": None if kind is csm.CSGFormula else "A1 + A2 ~ L",
    }
    model = kind("Y ~ A1 + A2 + A3 + A4" + ("" if kind is csm.CSIPW else " + L"), frame, **options)
    results, naive = model.fit(), model.fit(correction="naive")
    assert model.mismeasured_terms == ["A1", "A3"]
    assert np.all(np.abs(results.params[1:5] - slopes) < 4 * results.bse[1:5])
    assert abs(naive.params["A1"] - 0.5) > 10 * naive.bse["A1"]


def logistic(slope, n=N, **options):
    rng = np.random.default_rng(2)
    true = rng.normal(0, 1.5, n)
    frame = {
        "A": true + rng.normal(0, 0.7, n),
        "Y": rng.random(n) < 1 / (1 + np.exp(-slope * true)),
    }
    return csm.CSGFormula(
        "Y ~ A", frame, me_cov=0.49, **{"family": sm.families.Binomial(), **options}
    )


@pytest.mark.parametrize(
    ("slope", "score"), [(0.7, "logistic likelihood"), (2.0, "exact logistic")]
)
def test_logit_chooses_a_valid_score(slope, score):
    results = logistic(slope).fit()
    assert abs(results.params["A"] - slope) < 4 * results.bse["A"]
    assert score in str(results.summary())


def test_a_forced_likelihood_score_warns_past_its_limit():
    with pytest.warns(csm.CSModelsWarning, match="Past 0.7"):
        logistic(1.2, 20_000, score="likelihood").fit()


def test_least_squares_with_the_logit_link_warns_sooner():
    family = sm.families.Gaussian(sm.families.links.Logit(), check_link=False)
    with pytest.warns(csm.CSModelsWarning, match=r"of 0\.6\d\. Past 0\.55"):
        logistic(0.9, family=family).fit()


@pytest.mark.parametrize("correction", ["corrected-score", "regression-calibration"])
def test_mismeasured_confounder(data, correction):
    noisy = data.assign(L2=data.L2 + np.random.default_rng(3).normal(0, 0.4, N))

    def fit(me_cov):
        model = csm.CSDR(
            "Y ~ A + L1 + L2", noisy, propensity="A ~ L1 + L2", me_cov=me_cov, exposures="A"
        )
        return model.fit(correction=correction)

    assert distance(fit({"A": 0.25, "L2": 0.16}), 0.3, 1, 0) < 4
    assert distance(fit({"A": 0.25}), 0.3, 1, 0) > 6
