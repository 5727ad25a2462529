"""With no error, fits equal R's. from_r/make.R simulated the data and wrote the values."""

from pathlib import Path

import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import csmodels as csm

FOLDER = Path(__file__).parents[1] / "from_r"
DATA = pd.read_csv(FOLDER / "cohort.csv")
VALUES = pd.read_csv(FOLDER / "values.csv", index_col=["case", "name"]).rename(
    index={"(Intercept)": "Intercept"}
)
SURVEY = {"weights": "w", "groups": "psu", "strata": "stratum"}
MODELS = {
    "efron": ("Surv(time, event) ~ A * L", {}),
    "breslow": ("Surv(time, event) ~ A * L", {"ties": "breslow"}),
    "strata": ("Surv(time, event) ~ A + L + strata(site)", {}),
    "entry": ("Surv(entry, time, event) ~ A + L", {}),
    "offset": ("Surv(time, event) ~ A + offset(L / 2)", {}),
    "weights": ("Surv(time, event) ~ A + L", {"weights": "w"}),
    "blank cause": ("Surv(time, cause %in% 'heart') ~ A + L", {}),
    "rounding": ("Surv((time + 7 * w) - 7 * w, event) ~ A + L", {}),
    "survey": ("Y ~ A * V + L", SURVEY),
    "survey logit": ("case ~ A + L", SURVEY | {"family": sm.families.Binomial()}),
    "survey log": ("count ~ A + L", SURVEY | {"family": sm.families.Poisson()}),
    "survey domain": ("Y ~ A + L", SURVEY | {"subset": DATA.site == 1}),
    "survey gaps": ("Y ~ A + patchy", SURVEY),
    "survey cox": ("Surv(time, event) ~ A + L", SURVEY),
    "clusters": ("Y ~ A + L + cluster(psu)", {}),
}


def fit(case):
    formula, options = MODELS[case]
    return csm.CSGFormula(formula, DATA, me_cov={"A": 0}, **options).fit()


@pytest.mark.parametrize("case", MODELS)
def test_coefficients_and_standard_errors(case):
    results = fit(case)
    expected = VALUES.loc[case].loc[results.params.index]
    assert_allclose(results.params, expected["estimate"], rtol=1e-6)
    assert_allclose(results.bse, expected["se"], rtol=1e-6)


@pytest.mark.parametrize("case", ["efron", "breslow", "strata"])
def test_standardised_risks(case):
    risks = fit(case).dose_response([0, 1], time=1).summary_frame()["mean"]
    assert_allclose(risks, VALUES.loc[f"{case} risks", "estimate"], rtol=1e-6)
