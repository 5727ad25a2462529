"""The identities that the method rests on, and each fast path against the general one."""

import numpy as np
import pytest
import statsmodels.api as sm
from brute_force import corrected
from numpy.testing import assert_allclose
from samples import confounded

import csmodels as csm
from csmodels.core import arrays, moments
from csmodels.core.nodes import Quadrature
from csmodels.core.tilt import Quadratic, tilt
from csmodels.estimands.curve import Curve
from csmodels.fitting.solve import Controls, solve
from csmodels.outcomes.scores import SCORES
from csmodels.parts import weighting


@pytest.mark.parametrize("name", [name for name, score in SCORES.items() if not score.has_poles])
def test_corrected_scores_are_unbiased(name):
    """Averaging the corrected residual over real error gives back the ordinary one."""
    score, y, eta, variance = SCORES[name], np.array([0.7]), 0.3, 0.25
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    found = score.corrected(
        y, eta + np.sqrt(variance) * nodes, np.array([variance]), 1, Quadrature(40)
    )
    for ours, ordinary in zip(found, score.derivatives(y, np.array([eta]), 1), strict=True):
        assert_allclose((weights * ours).sum() / weights.sum(), ordinary[0], rtol=1e-9)


@pytest.mark.parametrize("name", SCORES)
def test_score_derivatives_against_finite_differences(name):
    score, y, eta, h = SCORES[name], np.array([0.7]), np.linspace(-2, 2, 7), 1e-5
    up, down = ([-score.loss(y, e), *score.derivatives(y, e, 2)] for e in (eta + h, eta - h))
    for above, below, slope in zip(up, down, score.derivatives(y, eta, 3), strict=True):
        assert np.abs((above - below) / (2 * h) - slope).max() < 1e-6


@pytest.mark.parametrize(
    "error", [[[0.3, 0.1], [0.1, 0.2]], [[0.2, 0.2], [0.2, 0.2]], [[0.3, 0], [0, 0]]]
)
def test_tilt_against_brute_force(error):
    error, point = np.array(error, dtype=float), np.array([[0.4], [-0.7]])
    gradient, hessian = np.array([[0.5], [-0.8]]), np.array([[0.6, 0.2], [0.2, -0.3]])

    def entire(a, b):
        return [np.exp(0.3 * a) * b**2 + a**3]

    def weighted(a, b):
        step = np.array([a, b]) - point
        log_weight = 0.2 + (gradient * step + 0.5 * step * (hessian @ step)).sum(axis=0)
        return [np.exp(log_weight) * entire(a, b)[0]]

    log_weight, shift, shrunk = tilt(
        Quadratic(np.array([0.2]), gradient, hessian[:, :, None]), error[:, :, None]
    )
    tilted = np.exp(log_weight) * corrected(entire, point + shift, shrunk[:, :, 0])
    assert_allclose(tilted, corrected(weighted, point, error, 30), rtol=1e-10)


def two_errors(**options):
    return csm.CSDR(
        "count ~ A + L + V",
        confounded(200),
        propensity="A ~ L + V",
        exposures="A",
        me_cov={"A": 0.2, "L": 0.1},
        family=sm.families.Poisson(),
        **options,
    )


def numbers(results):
    curve = results.dose_response({"A": [0, 1]}).summary_frame()
    return np.concatenate([results.params, results.bse, curve["mean"], curve["mean_se"]])


def test_monte_carlo_approaches_quadrature():
    model = two_errors()
    exact = numbers(model.fit())
    distances = [
        np.linalg.norm(
            [numbers(model.fit(method="monte-carlo", n_draws=b, rng=s)) - exact for s in range(6)]
        )
        for b in (4, 400)
    ]
    assert distances[1] < distances[0] / 4
    assert distances[1] < 0.02


def test_monte_carlo_is_seeded():
    first, again, other = (
        two_errors().fit(method="monte-carlo", n_draws=5, rng=s) for s in (1, 1, 2)
    )
    assert first.params.equals(again.params)
    assert not first.params.equals(other.params)


@pytest.mark.parametrize("groups", [None, "cluster"])
@pytest.mark.parametrize(
    "options",
    [
        {"cov_type": "jackknife"},
        {"cov_type": "bias-corrected", "method": "monte-carlo", "n_draws": 3, "rng": 1},
        {"correction": "regression-calibration"},
    ],
)
@pytest.mark.parametrize("rows", [1, 7])
def test_block_size_changes_nothing(monkeypatch, rows, options, groups):
    whole = numbers(two_errors(groups=groups, weights="w").fit(**options))
    monkeypatch.setattr(arrays, "MAX_BLOCK_ROWS", rows)
    assert_allclose(
        numbers(two_errors(groups=groups, weights="w").fit(**options)), whole, rtol=1e-7
    )


def test_steins_lemma_against_nodes(monkeypatch):
    fast = numbers(two_errors().fit(cov_type="jackknife"))

    def by_nodes(function, predictor, centre, covariance, rule):
        steps, weights = moments.imaginary_steps(covariance, Quadrature(12), predictor.rows)
        return moments.NodeMoments(function, predictor, centre, steps, weights)

    monkeypatch.setattr(moments, "LinearMoments", by_nodes)
    assert_allclose(numbers(two_errors().fit(cov_type="jackknife")), fast, rtol=1e-8)


@pytest.mark.parametrize("family", [None, sm.families.Poisson()])
@pytest.mark.parametrize("cov_type", ["sandwich", "bias-corrected", "jackknife"])
def test_all_doses_at_once_against_one_at_a_time(monkeypatch, family, cov_type):
    model = csm.CSGFormula(
        "count ~ A * V + A:L", confounded(), me_cov={"A": 0.2}, family=family, weights="w"
    )
    results = model.fit(cov_type=cov_type)
    fast = numbers(results)
    monkeypatch.setattr(Curve, "is_separable", lambda *_: False)
    assert_allclose(numbers(results), fast, rtol=1e-9)


def test_the_tilt_against_weights_at_nodes(monkeypatch):
    fast = numbers(two_errors().fit(cov_type="jackknife"))
    monkeypatch.setattr(weighting, "QuadraticWeight", type(None))
    assert_allclose(numbers(two_errors().fit(cov_type="jackknife")), fast, rtol=1e-7)


def test_closed_form_propensities_solve_their_row_equations():
    problem = two_errors(weights="w")._spec.problem
    solution, rows = solve(problem, Controls()), slice(0, 200)
    totals = solution.scores(solution.evaluate(rows, "scores"), rows).sum(axis=1)
    assert np.abs(totals).max() < 1e-8
