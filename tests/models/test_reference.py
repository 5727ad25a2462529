"""Values from a separate implementation, from the paper's authors, and from R's survey package."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from conftest import reference_cases
from numpy.testing import assert_allclose

import csmodels as csm

SKIPPED = [pytest.param(None, marks=pytest.mark.skip("cases.json is not beside this checkout"))]


@pytest.mark.parametrize("cov_type", ["sandwich", "bias-corrected", "jackknife"])
@pytest.mark.parametrize("case", reference_cases() or SKIPPED, ids=lambda c: c and c["name"])
def test_case(case, cov_type, reference):
    options = {
        key: case[key] for key in ("me_cov", "propensity", "score", "weights") if key in case
    }
    if "family" in case:
        family, link = case["family"]
        options["family"] = getattr(sm.families, family)(getattr(sm.families.links, link)())
    model = getattr(csm, case["model"])(
        case["formula"], reference(f"{case['data']}.csv"), **options
    )
    results, expected = model.fit(cov_type=cov_type), case["expected"]
    curve = results.dose_response(case["at"]).summary_frame()
    assert results.nobs == expected["nobs"]
    assert results.params.to_dict() == pytest.approx(expected["params"], rel=1e-6)
    assert results.bse.to_dict() == pytest.approx(expected["bse"][cov_type], rel=1e-4)
    assert_allclose(curve["mean"], expected["mean"], rtol=1e-6)
    assert_allclose(curve["mean_se"], expected["mean_se"][cov_type], rtol=1e-4)


def study1(data, correction):
    model = csm.CSGFormula("Y ~ A + I(A^2) + I(A^3) + L", data, me_cov={"A": 0.05})
    curve = model.fit(correction=correction).dose_response({"A": 1}).summary_frame()
    return curve["mean"][0], curve["mean_se"][0]


def study2(data, correction):
    propensity = ["A1 ~ L + I(L^2)", "A2 ~ L + I(L^2)"]
    model = csm.CSIPW("Y ~ A1 + A2", data, propensity=propensity, me_cov={"A1": 0.2, "A2": 0.2})
    results = model.fit(correction=correction)
    return results.params["A1"], results.bse["A1"]


def study3(kind, formula, **options):
    def slope(data, correction):
        results = kind(formula, data, me_cov={"A": 0.02}, **options).fit(correction=correction)
        return tuple(results.contrast({"A": 1}, {"A": 0}).loc[0, ["estimate", "std_err"]])

    return slope


GFORMULA = study3(csm.CSGFormula, "Y ~ A*L1 + A*L2")
IPW = study3(csm.CSIPW, "Y ~ A", propensity="A ~ L1 + L2")
DR = study3(csm.CSDR, "Y ~ A*L1 + A*L2", propensity="A ~ L1 + L2")
# The authors' DR divides the propensity variance by n − 1, so it agrees less closely.
PUBLISHED = {
    "study 1": (
        1,
        study1,
        1e-6,
        (0.731794, 0.019660),
        (0.642813, 0.024897),
        0.640531,
        (0.636944, 0.026744),
    ),
    "study 2": (
        2,
        study2,
        1e-6,
        (0.991481, 0.054332),
        (0.824222, 0.057900),
        None,
        (0.995370, 0.071747),
    ),
    "g-formula": (
        3,
        GFORMULA,
        1e-6,
        (0.226570, 0.102150),
        (0.081504, 0.087915),
        0.118715,
        (0.113105, 0.127467),
    ),
    "IPW": (
        3,
        IPW,
        1e-6,
        (0.300212, 0.121109),
        (0.150598, 0.092471),
        0.248681,
        (0.259786, 0.141306),
    ),
    "DR": (3, DR, 1e-3, (0.294646, 0.105661), (0.153220, 0.089410), 0.265412, (0.274351, 0.137025)),
}


@pytest.mark.parametrize("name", PUBLISHED)
def test_authors_published_values(name, reference):
    study, estimate, tolerance, oracle, naive, calibrated, corrected = PUBLISHED[name]
    data = reference(f"study{study}_n400.csv")
    true = data.assign(**{c[:-5]: data[c] for c in data if c.endswith("_true")})
    assert estimate(true, "naive") == pytest.approx(oracle, abs=tolerance)
    assert estimate(data, "naive") == pytest.approx(naive, abs=tolerance)
    if calibrated is not None:
        assert estimate(data, "regression-calibration")[0] == pytest.approx(
            calibrated, abs=tolerance
        )
    # Theirs has the noise of 80 random draws.
    assert estimate(data, "corrected-score") == pytest.approx(corrected, abs=0.15 * corrected[1])


def test_pooled_nhanes_variance(reference):
    readings = {"sbp": ["sbp1", "sbp2", "sbp3"]}
    error = csm.ErrorCovariance.from_replicates(reference("nhanes_2011.csv"), readings)
    assert error.cov.loc["sbp", "sbp"] == pytest.approx(17.53859307, abs=1e-8)


def test_svyglm(reference):
    design = {"weights": "weight", "groups": "psu", "strata": "stratum"}
    data = reference("nhanes_2011.csv")
    results = csm.CSGFormula("chol ~ sbp1 + age + sex", data, me_cov={"sbp1": 0}, **design).fit()
    assert (results.nobs, results.df_resid) == (4520, 17)
    assert_allclose(results.params[["sbp1", "age"]], [0.005967548345, 0.006053932587], rtol=1e-8)
    assert_allclose(results.bse[["sbp1", "age"]], [0.001811624049, 0.001643340185], rtol=1e-8)


def test_two_phase_weights_of_hvtn(reference):
    cohort = reference("hvtn505_vaccinees.csv")
    weights = csm.two_phase_weights(cohort, sampled="sampled", strata="hiv")
    assert_allclose(weights, cohort["w"], rtol=1e-8)
    assert np.count_nonzero(weights) == 150


EXTENSIONS = reference_cases("extensions.json")


@pytest.mark.filterwarnings("ignore::csmodels.CSModelsWarning")
@pytest.mark.parametrize("case", EXTENSIONS, ids=lambda case: case["name"])
def test_extensions(case, reference):
    scope = {"data": reference(f"{case['data']}.csv"), "Poisson": sm.families.Poisson, **vars(csm)}
    results = eval(case["call"], scope)
    for key, (estimate, se) in case["expected"].items():
        if key in results.params:
            found = results.params[key], results.bse[key]
        else:
            table = eval(f"results.{key}", {"results": results})
            table = table if isinstance(table, pd.DataFrame) else table.summary_frame()
            found = table.filter(regex="^(estimate|std_err|mean|mean_se)$").iloc[0].tolist()
        assert found[0] == pytest.approx(estimate, rel=1e-5), key
        assert found[1] == pytest.approx(se, rel=1e-3), key
