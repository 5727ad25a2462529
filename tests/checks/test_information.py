"""Designs that leave little information."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from samples import ESTIMATORS, confounded, fit
from scipy import stats

import csmodels as csm

ERROR = {"A": 0.2}
DATA = confounded(1200).assign(psu=np.arange(1200) % 24, stratum=np.arange(1200) % 24 // 3)
DESIGN = {"groups": "psu", "strata": "stratum"}


def told(pattern):
    return pytest.warns(csm.CSModelsWarning, match=pattern)


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_a_level_in_two_clusters(estimator):
    data = DATA.assign(site=np.where(DATA.psu < 2, "north", "south"))
    with told("site = 'north' occurs in only 2 of 24 clusters"):
        fit(estimator, data, ERROR, "A + site", groups="psu")
    remedied = fit(estimator, data, ERROR, "A + site", groups="psu", cov_type="jackknife")
    assert remedied.df_inference["site[T.south]"] < 23


def test_a_subgroup_in_two_clusters_in_a_pool():
    data = DATA.assign(site=DATA.psu < 2)
    options = {"terms": "A + A:site", "groups": "psu"}
    with told("clusters"):
        fits = [fit(csm.CSGFormula, data.assign(Y=data.Y + k), ERROR, **options) for k in (0, 1)]
    with told("subgroup site = True occurs in only 2"):
        csm.pool(fits).dose_response([0], by="site")


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_missing_values_make_a_domain(estimator):
    kept = ~DATA.psu.isin([0, 3, 4, 5])
    holed = fit(estimator, DATA.assign(Y=DATA.Y.where(kept)), ERROR, **DESIGN)
    domain = fit(estimator, DATA, ERROR, subset=kept, **DESIGN)
    assert_allclose(holed.bse, domain.bse)
    assert holed.df_resid == 20 - 7


def test_a_bootstrap_of_a_small_domain_says_why_replicates_failed():
    model = csm.CSGFormula("Y ~ A", DATA, me_cov=ERROR, groups="psu", subset=DATA.psu < 2)
    with told("drew no cluster that has an analysed row"):
        model.fit(cov_type="bootstrap", n_boot=60, rng=0, progress=False)


def test_a_joint_test_is_hotellings():
    results = fit(csm.CSGFormula, DATA, ERROR, "A + g", **DESIGN)
    names = ["g[T.b]", "g[T.c]", "V"]
    values, df = results.params[names], 24 - 8
    wald = values @ np.linalg.solve(results.cov_params().loc[names, names], values)
    test = results.wald_test(", ".join(f"{name} = 0" for name in names))
    assert_allclose(test.pvalue, stats.f.sf(wald * (df - 2) / (3 * df), 3, df - 2))


@pytest.mark.parametrize("strata", ["event", "cell"])
def test_two_phase_strata_are_not_survey_strata(strata):
    data = DATA.assign(cell=2 * DATA.event + DATA.V, chosen=(DATA.event == 1) | (DATA.psu < 8))
    weights = csm.two_phase_weights(data, sampled="chosen", strata=strata)
    with told("two-phase sample"):
        csm.CSGFormula("event ~ A", data, me_cov=ERROR, weights=weights, strata=strata)
