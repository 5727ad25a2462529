"""Known weights, two-phase weights and survey designs."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from samples import confounded

import csmodels as csm
from csmodels import CSModelsError

DATA = confounded().assign(stratum=lambda d: d.cluster % 5)


def fit(data=DATA, **options):
    return csm.CSDR("Y ~ A + L", data, propensity="A ~ L", me_cov={"A": 0.2}, **options).fit()


def test_known_weights_at_the_fitted_parameters_give_the_fitted_estimate():
    results = fit()
    g0, g1, d, m, t = results.nuisance_params

    def weights(x):
        return np.sqrt(d / t) * np.exp(
            (x.A - g0 - g1 * x.L) ** 2 / (2 * d) - (x.A - m) ** 2 / (2 * t)
        )

    model = csm.CSDR("Y ~ A + L", DATA, propensity=csm.KnownWeights(weights), me_cov={"A": 0.2})
    known = model.fit()
    assert_allclose(known.params, results.params)
    assert_allclose(known.ip_weights, results.ip_weights)
    assert_allclose(known.diagnostics().balance["after"], results.diagnostics().balance["after"])
    simex = model.fit(correction="simex", n_draws=20, rng=0)
    assert abs(simex.params["A"] - known.params["A"]) < known.bse["A"]


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda d: np.exp(-np.abs(d.A)), "not smooth"),
        (lambda d: np.exp(-(d.A.astype(float) ** 2) / 8), "not smooth"),
        (lambda d: np.exp((d.A - d.A.mean()) / 5), "other rows"),
        (lambda d: d.A, "negative"),
        (lambda d: d.nothing, "failed"),
    ],
)
@pytest.mark.filterwarnings("ignore:Casting complex values")
def test_known_weights_that_cannot_be_corrected(function, message):
    with pytest.raises(CSModelsError, match=message):
        csm.CSIPW("Y ~ A", DATA, propensity=csm.KnownWeights(function), me_cov={"A": 0.2})


def test_integer_weights_are_repeated_rows():
    counts = np.arange(300) % 3 + 1
    weighted, repeated = fit(weights=counts), fit(DATA.loc[DATA.index.repeat(counts)])
    assert_allclose(weighted.params, repeated.params)
    assert_allclose(
        *(r.dose_response([0, 1]).summary_frame()["mean"] for r in (weighted, repeated))
    )


def test_two_phase_weights_restore_the_cohort():
    cohort = DATA.assign(sampled=(DATA.event == 1) | (DATA.w < 1)).set_axis(DATA.index[::-1])
    weights = csm.two_phase_weights(cohort, sampled="sampled", strata=["event", "V"])
    cells = [cohort.event, cohort.V]
    assert_allclose(weights.groupby(cells).sum(), weights.groupby(cells).size())
    whole = fit(cohort.assign(A=cohort.A.where(cohort.sampled)), weights=weights, missing="raise")
    assert_allclose(whole.bse, fit(cohort[cohort.sampled], weights=weights).bse)
    with pytest.raises(CSModelsError, match="No one was sampled"):
        csm.two_phase_weights(cohort, sampled="event", strata="event")
    with pytest.raises(CSModelsError, match="True or 1"):
        csm.two_phase_weights(cohort, sampled="count")


def test_a_domain_keeps_the_whole_design():
    domain = (DATA.cluster > 12) & (DATA.V == 1)
    design = {"weights": "w", "groups": "cluster", "strata": "stratum"}
    ours = csm.CSGFormula("Y ~ A", DATA, me_cov=0, subset=domain, **design).fit()
    theirs = smf.wls("Y ~ A", DATA, weights=DATA.w * domain).fit()
    x = theirs.model.exog
    rows = pd.DataFrame(
        (x * (DATA.w * domain * theirs.resid).to_numpy()[:, None])
        @ theirs.normalized_cov_params.to_numpy()
    )
    totals = rows.groupby([DATA.stratum, DATA.cluster]).sum()
    expected = sum(len(part) * part.cov() for _, part in totals.groupby("stratum"))
    assert_allclose(ours.cov_params(), expected)
    assert ours.df_resid == DATA.cluster[domain].nunique() - DATA.stratum[domain].nunique()


def test_a_stratum_with_one_cluster_is_refused():
    with pytest.raises(CSModelsError, match="Stratum True has only one cluster"):
        fit(groups="cluster", strata=DATA.cluster == 3)


def test_weights_of_one_give_the_g_formula():
    known = csm.CSDR("Y ~ A + L", DATA, propensity=csm.KnownWeights(lambda d: 1), me_cov={"A": 0.2})
    assert_allclose(known.fit().bse, csm.CSGFormula("Y ~ A + L", DATA, me_cov={"A": 0.2}).fit().bse)


def test_precomputed_weights_warn():
    with pytest.warns(csm.CSModelsWarning, match="reads no exposure"):
        csm.CSIPW("Y ~ A", DATA, propensity=csm.KnownWeights(lambda d: d.w), me_cov=0.2).fit()
