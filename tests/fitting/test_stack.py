"""Estimates and all three analytic covariances, against equations written out by hand."""

import brute_force
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from brute_force import corrected, normal_density
from numpy.testing import assert_allclose
from samples import confounded
from scipy.special import ndtr

import csmodels as csm

N = 150
DATA = confounded(N, seed=1)
A, L, V, Y, W = (DATA[name].to_numpy(float) for name in ("A", "L", "V", "Y", "w"))
COV_TYPES = ("sandwich", "bias-corrected", "jackknife")
# The algebra holds on any data, and some validation sets here have Berkson error.
pytestmark = pytest.mark.filterwarnings("ignore:Double robustness", "ignore:The measured .* rises")


def check(model, equations, nuisance, at, by=None, cov_types=COV_TYPES, scale=1.0, **options):
    """`equations` takes the nuisance parameters, then the coefficients, then the curve."""
    first = model.fit(**options)
    curve = first.dose_response(at, by).summary_frame()
    theta, influences = brute_force.solve(equations, [*nuisance, *first.params, *curve["mean"]])
    assert_allclose([*first.params, *curve["mean"]], theta[len(nuisance) :], rtol=1e-7)
    for cov_type in cov_types:
        results = model.fit(cov_type=cov_type, **options)
        u, size = influences[cov_type][len(nuisance) :], len(first.params)
        cov = u @ u.T * (scale if cov_type == "sandwich" else 1)
        assert_allclose(results.cov_params(), cov[:size, :size], rtol=2e-6, atol=1e-9)
        assert_allclose(
            results.dose_response(at, by).cov(), cov[size:, size:], rtol=2e-6, atol=1e-9
        )


def variance(value):
    return np.reshape(value, (-1, 1, 1))


def weighted_scores(nuisance, residual_and_design, error):
    """A ~ L for the denominator, and A ~ 1 for the numerator."""
    g0, g1, d, m, t = nuisance

    def ordinary(a):
        e, (residual, design) = a - g0 - g1 * L, residual_and_design(a)
        weight = normal_density(a - m, t) / normal_density(e, d)
        return [
            e,
            e * L,
            e * e - d,
            a - m,
            (a - m) ** 2 - t,
            *(weight * residual * x for x in design),
        ]

    return corrected(ordinary, A[None], variance(error), 30)


@pytest.mark.parametrize("grouped", [False, True])
def test_weighted_nonlinear_design_by_subgroup(grouped):
    counts = DATA["count"].to_numpy()

    def equations(theta):
        b = theta[5:9]

        def mean(a):
            return np.exp(b[0] + b[1] * a + b[2] * np.exp(a / 4) + b[3] * V)

        scores = weighted_scores(
            theta[:5], lambda a: (counts - mean(a), [1, a, np.exp(a / 4), V]), 0.1
        )
        curves = [(v == V) * (mean(1.0) - theta[9 + v]) for v in (0, 1)]
        stacked = np.vstack([scores, curves]) * W
        return (
            pd.DataFrame(stacked.T).groupby(DATA.cluster).sum().to_numpy().T if grouped else stacked
        )

    model = csm.CSDR(
        "count ~ A + exp(A / 4) + V",
        DATA,
        propensity="A ~ L",
        me_cov={"A": 0.1},
        family=sm.families.Poisson(),
        weights="w",
        groups="cluster" if grouped else None,
    )
    clusters = DATA.cluster.nunique()
    scale = clusters / (clusters - 1) if grouped else 1
    check(model, equations, [0, 0.4, 1, 0, 1], {"A": 1}, "V", ("sandwich", "jackknife"), scale)


@pytest.mark.parametrize("source", ["pilot", "study"])
def test_estimated_error_of_a_ragged_mean(source):
    rng = np.random.default_rng(2)
    readings = rng.normal(0, 0.4, (N if source == "study" else 12, 3))
    readings[::3, 2] = readings[1::4, 1] = np.nan
    if source == "study":
        readings += (A - np.nanmean(readings, axis=1))[:, None]
    frame = pd.DataFrame(readings, columns=["a1", "a2", "a3"])
    counts = frame.count(axis=1).to_numpy()
    squares = (frame.var(axis=1).fillna(0) * (counts - 1)).to_numpy()

    def equations(theta):
        b = theta[6:9]
        error = theta[0] / (counts if source == "study" else 1)
        scores = weighted_scores(
            theta[1:6], lambda a: (Y - b[0] - b[1] * a - b[2] * L, [1, a, L]), error
        )
        own = squares - (counts - 1) * theta[0]
        rest = np.vstack([scores, b[0] + b[1] + b[2] * L - theta[9]])
        if source == "study":
            return np.vstack([own, rest])
        return np.block([[np.zeros(N), own], [rest, np.zeros((len(rest), len(own)))]])

    me_cov = csm.ErrorCovariance.from_replicates(frame, {"A": list(frame)})
    model = csm.CSDR("Y ~ A + L", DATA, propensity="A ~ L", me_cov=me_cov)
    check(model, equations, [0.16, 0, 0.4, 1, 0, 1], {"A": 1})


@pytest.mark.parametrize("is_linear", [True, False])
def test_mismeasured_confounder_with_estimated_correlated_errors(is_linear):
    errors = np.random.default_rng(3).multivariate_normal([0, 0], [[0.15, 0.04], [0.04, 0.1]], N).T
    counts, power = DATA["count"].to_numpy(), 1 if is_linear else 2
    data = DATA.assign(A0=A - errors[0], L0=L - errors[1])

    def equations(theta):
        saa, sal, sll, g0, g1, d, m, t, *b, curve = theta

        def mean(a, c):
            return (
                np.exp(b[0] + b[1] * a + b[2] * c)
                if is_linear
                else b[0] + b[1] * a + b[2] * a * c**2
            )

        def ordinary(a, c):
            e = a - g0 - g1 * c
            r = normal_density(a - m, t) / normal_density(e, d) * (counts - mean(a, c))
            third = c * (a * c) ** (power - 1)
            return [
                e,
                e * c,
                e * e - d,
                a - m,
                (a - m) ** 2 - t,
                r,
                r * a,
                r * third,
                mean(1, c) - curve,
            ]

        own = [errors[0] ** 2 - saa, errors[0] * errors[1] - sal, errors[1] ** 2 - sll]
        return np.vstack(
            [own, corrected(ordinary, np.array([A, L]), np.array([[saa, sal], [sal, sll]]), 10)]
        )

    model = csm.CSDR(
        "count ~ A + L" if is_linear else "count ~ A + A:I(L^2)",
        data,
        propensity="A ~ L",
        exposures="A",
        me_cov=csm.ErrorCovariance.from_validation(data, {"A": ("A", "A0"), "L": ("L", "L0")}),
        family=sm.families.Poisson() if is_linear else None,
    )
    check(model, equations, [0.15, 0.04, 0.1, 0, 0.4, 1, 0, 1], {"A": 1})


def test_binary_exposure_beside_a_mismeasured_one():
    def equations(theta):
        b, (p, q) = (
            theta[8:11],
            1 / (1 + np.exp(-np.array([theta[5] + theta[6] * L, theta[7] + 0 * L]))),
        )
        weight = np.where(V == 1, q / p, (1 - q) / (1 - p))
        scores = weighted_scores(
            theta[:5], lambda a: (weight * (Y - b[0] - b[1] * a - b[2] * V), [1, a, V]), 0.2
        )
        return np.vstack(
            [scores[:5], [V - p, (V - p) * L, V - q], scores[5:], b.sum() - theta[11] + 0 * L]
        )

    model = csm.CSIPW("Y ~ A + V", DATA, propensity=["A ~ L", "V ~ L"], me_cov={"A": 0.2})
    check(model, equations, [0, 0.4, 1, 0, 1, 0, 0, 0], {"A": 1, "V": 1})


def test_known_weights_with_row_variances():
    def weight(a, c):
        return normal_density(a, 1.2) / normal_density(a - 0.4 * c, 1.0)

    def equations(theta):
        def ordinary(a):
            r = weight(a, L) * (Y - theta[0] - theta[1] * a)
            return [r, r * a, theta[0] + theta[1] - theta[2]]

        return corrected(ordinary, A[None], variance(W / 8), 30)

    known = csm.KnownWeights(lambda d: weight(d.A, d["L"]))
    check(
        csm.CSIPW("Y ~ A", DATA, propensity=known, me_cov={"A": DATA.w / 8}),
        equations,
        [],
        {"A": 1},
    )


def test_a_term_that_mixes_dose_and_covariate():
    def equations(theta):
        def mean(a):
            return theta[0] + theta[1] * a + theta[2] * np.maximum(a, L)

        return np.array(
            [Y - mean(A), (Y - mean(A)) * A, (Y - mean(A)) * np.maximum(A, L), mean(1) - theta[3]]
        )

    check(csm.CSGFormula("Y ~ A + pmax(A, L)", DATA, me_cov={"A": 0}), equations, [], {"A": 1})


@pytest.mark.parametrize("link", ["Probit", "Logit"])
def test_least_squares_scores(link):
    events = DATA.event.to_numpy()

    def mean_and_slope(eta):
        if link == "Probit":
            return ndtr(eta), np.exp(-(eta**2) / 2)
        return 1 / (1 + np.exp(-eta)), np.exp(-eta) / (1 + np.exp(-eta)) ** 2

    def equations(theta):
        def ordinary(a):
            mean, slope = mean_and_slope(theta[0] + theta[1] * a + theta[2] * L)
            curve = mean_and_slope(theta[0] + theta[1] + theta[2] * L)[0] - theta[3]
            return [*((events - mean) * slope * x for x in (1, a, L)), curve]

        return corrected(ordinary, A[None], variance(0.2), 24)

    family = sm.families.Gaussian(getattr(sm.families.links, link)(), check_link=False)
    check(
        csm.CSGFormula("event ~ A + L", DATA, me_cov={"A": 0.2}, family=family),
        equations,
        [],
        {"A": 1},
    )


def test_regression_calibration_is_stacked():
    errors = np.random.default_rng(4).normal(0, 0.4, N)

    def equations(theta):
        s, c0, c1, c, g0, g1, d, m, t, b0, b1, curve = theta
        e, shrunk = A - c0 - c1 * L, s * (N - 1) / N
        a = A - shrunk / (c + shrunk) * e
        f = a - g0 - g1 * L
        r = normal_density(a - m, t) / normal_density(f, d) * (Y - b0 - b1 * a)
        nuisance = [
            errors**2 - s,
            e,
            e * L,
            e * e - shrunk - c,
            f,
            f * L,
            f * f - d,
            a - m,
            (a - m) ** 2 - t,
        ]
        return np.array([*nuisance, r, r * a, b0 + b1 - curve + 0 * a])

    data = DATA.assign(A0=A - errors)
    me_cov = csm.ErrorCovariance.from_validation(data, {"A": ("A", "A0")})
    model = csm.CSIPW("Y ~ A", data, propensity="A ~ L", me_cov=me_cov)
    start = [0.16, 0, 0.4, 1, 0, 0.4, 1, 0, 1]
    check(model, equations, start, {"A": 1}, correction="regression-calibration")
