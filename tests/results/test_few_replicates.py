"""A joint test needs many more bootstrap replicates than it has hypotheses."""

import numpy as np
import pytest
from samples import confounded
from scipy import stats

import csmodels as csm
from csmodels.results.hypotheses import _true_size

DATA = confounded(600).assign(site=lambda d: d.index % 9)
TESTS = [
    lambda results: results.heterogeneity_test(1, 0, by="site"),
    lambda results: results.wald_test(np.eye(18)[-8:]),
]


def fit(**options):
    return csm.CSGFormula("Y ~ A * C(site)", DATA, me_cov={"A": 0.1}).fit(**options)


@pytest.mark.parametrize("test", TESTS)
def test_too_few_are_told_and_both_remedies_work(test):
    few, enough = (fit(cov_type="bootstrap", n_boot=n, rng=0) for n in (20, 500))
    for results in (few, csm.pool([enough, few])):
        with pytest.warns(csm.CSModelsWarning, match=r"20 bootstrap .* on 8 degrees .*n_boot=500"):
            test(results)
    for results in (enough, fit(cov_type="jackknife")):
        assert test(results).pvalue > 0.01


@pytest.mark.parametrize(("rank", "n_boot"), [(1, 5), (8, 20), (8, 100)])
def test_the_true_size_is_that_of_simulated_tests(rank, n_boot):
    draws = np.random.default_rng(0).normal(size=(10_000, n_boot + 1, rank))
    covariances = np.array([np.atleast_2d(np.cov(draw[1:].T)) for draw in draws])
    wald = np.einsum("ni,nij,nj->n", draws[:, 0], np.linalg.inv(covariances), draws[:, 0])
    rejected = np.mean(wald > stats.chi2.isf(0.05, rank))
    assert _true_size(rank, n_boot) == pytest.approx(rejected, abs=0.015)
