"""A weight and an estimand from outside the package. docs/contributing.md shows this file."""

from dataclasses import replace

import brute_force
import numpy as np
import pytest
from numpy.testing import assert_allclose
from samples import confounded

import csmodels as csm
from csmodels.core.moments import Affine
from csmodels.core.stack import ONE, Block, Contribution, Term
from csmodels.core.tilt import Quadratic
from csmodels.estimands.estimand import RowValues
from csmodels.fitting.problem import FurtherOutcome
from csmodels.parts.noise import Noise
from csmodels.parts.weight import LogSlope, QuadraticWeight, WeightModel, WeightSource
from csmodels.results.means import average


class Tilting(QuadraticWeight):
    """w = exp(λ a), where λ is the mean of V, and a the standardised exposure."""

    def __init__(self, cohort):
        super().__init__(cohort)
        self.blocks, self.width = {"rate": Block(1)}, 1
        self.v = cohort.table.columns["V"].values
        self.rate = np.mean(self.v * cohort.sampling_weights) / np.mean(cohort.sampling_weights)

    def evaluate(self, rows, detail):
        s = self.cohort.row_weights(rows)[None]
        return Contribution(
            {"rate": s * (self.v[rows] - self.rate)}, [Term("rate", ONE, "rate", s)]
        )

    def exposure(self, rows):
        """Its value in each row, and its derivative in each variable that has error."""
        return self.cohort.standardised(("A",), rows)[0], self.cohort.noise.selector(["A"]).T

    def log_weight(self, rows):
        a, slope = self.exposure(rows)
        return Quadratic(self.rate * a, self.rate * slope, 0 * slope * slope[:, None])

    def slopes(self, rows, shift):
        a, slope = self.exposure(rows)
        yield LogSlope("rate", ONE, Affine(a + (slope * shift).sum(axis=0), slope))


class Tilted(WeightSource, WeightModel):
    def fit(self, cohort):
        return Tilting(cohort)

    def _bind(self, setting):
        return (self,)


class SquaredBaseline:
    """The square of the linear predictor when A is at its mean."""

    size, width, variables = 1, 10, ()

    def __init__(self, design):
        self.design = design

    def in_rows(self, cohort, coefficients, rows):
        x = cohort.expansion(self.design).at(0 * cohort.measured(rows), rows)
        eta = coefficients @ x
        return RowValues(eta[None] ** 2, (2 * eta * x)[None])


# End of the example.


@pytest.mark.parametrize("cov_type", ["sandwich", "jackknife"])
def test_they_get_right_standard_errors(cov_type):
    data = confounded(150)
    a, y, v, again = data.A.to_numpy(), data.Y, data.V, data.A_true + np.sin(data.index) / 2
    error = csm.ErrorCovariance.from_replicates(data.assign(B=again), {"A": ["A", "B"]})

    def equations(theta):
        variance, rate, b0, b1, b2, mean = theta

        def score(at):
            weighted = np.exp(rate * (at - a.mean()) / a.std()) * (y - b0 - b1 * at - b2 * v)
            return weighted, weighted * at, weighted * v

        outcome = brute_force.corrected(score, a[None], np.array([[variance]]))
        baseline = (b0 + b1 * a.mean() + b2 * v) ** 2
        return np.vstack([(a - again) ** 2 / 2 - variance, v - rate, outcome, baseline - mean])

    theta, influences = brute_force.solve(equations, [0.1, 0.5, 1, 0.5, 0.3, 1])
    model = csm.CSIPW("Y ~ A + V", data, propensity=Tilted(), me_cov=error)
    results = model.fit(cov_type=cov_type)
    found = average(results, SquaredBaseline(model._spec.problem.design)).estimates(cov_type)
    assert_allclose([*results.params, *found.values], theta[2:], rtol=1e-7)
    assert_allclose(
        [*results.bse, *found.se], np.linalg.norm(influences[cov_type][2:], axis=1), 1e-6
    )


def test_the_weight_is_described_by_its_own_name_and_pools_only_with_its_like():
    data = confounded(150)
    own, known = (
        csm.CSIPW("Y ~ A + V", data, propensity=weights, me_cov={"A": 0.1}).fit()
        for weights in (Tilted(), csm.KnownWeights(lambda rows: np.exp(rows.A / 10)))
    )
    summary = " ".join(str(own.summary()).split())
    assert "Weights: Tilted" in summary and "known weights" not in summary.lower()
    assert (own.sensitivity([0, 0.1]).summary_frame().status == "ok").all()
    assert_allclose(csm.pool([own, own]).params, own.params)
    with pytest.raises(csm.CSModelsError, match="Tilted"):
        csm.pool([own, known])


def test_a_weight_that_overrides_its_values_is_not_bypassed():
    class Flat(Tilting):
        def at(self, rows, steps):
            return np.ones_like(super().at(rows, steps))

    class Flattened(Tilted):
        def fit(self, cohort):
            return Flat(cohort)

    data = confounded(150)
    weighted = csm.CSIPW("Y ~ A + V", data, propensity=Flattened(), me_cov={"A": 0.1}).fit()
    unweighted = csm.CSGFormula("Y ~ A + V", data, me_cov={"A": 0.1}).fit()
    assert_allclose(weighted.params, unweighted.params, rtol=1e-8)


@pytest.mark.parametrize("formula", ["Y ~ A + L", "Y ~ A + I(A**2) + L"])
def test_an_error_that_overrides_its_nodes_is_not_bypassed(formula):
    class Halved(Noise):
        def steps(self, *arguments):
            steps, weights = super().steps(*arguments)
            return steps / 2, weights

    data = confounded(150)
    results = csm.CSGFormula(formula, data, me_cov={"A": 0.2}).fit()
    spec = results._spec
    cohort, noise = spec.problem.cohort, spec.problem.cohort.noise
    halved = replace(cohort, noise=Halved(noise.variables, noise.cov, noise.pattern))
    refit = results._refit(replace(spec, problem=spec.problem.on(halved)))
    expected = csm.CSGFormula(formula, data, me_cov={"A": 0.05}).fit()
    assert_allclose([refit.params, refit.bse], [expected.params, expected.bse], rtol=1e-7)


@pytest.mark.parametrize("cov_type", ["sandwich", "jackknife"])
def test_a_further_outcome_is_solved_under_the_same_weights_and_error(cov_type):
    data = confounded(150)
    data = data.assign(B=data.A_true + np.sin(data.index) / 2, Z=data.Y**2 / 5)
    error = csm.ErrorCovariance.from_replicates(data, {"A": ["A", "B"]})
    first, second = (
        csm.CSDR(f"{y} ~ A + L", data, propensity="A ~ L", me_cov=error).fit(cov_type=cov_type)
        for y in "YZ"
    )
    problem = first._spec.problem
    further = FurtherOutcome(replace(problem.outcome, name="Z"), data.Z.to_numpy())
    both = first._refit(replace(first._spec, problem=replace(problem, further_outcomes=(further,))))
    assert_allclose([both.params, both.bse], [first.params, first.bse], rtol=1e-8)
    assert_allclose(both.nuisance_params.iloc[-3:], second.params, rtol=1e-8)
    assert_allclose(both.nuisance_bse.iloc[-3:], second.bse, rtol=1e-6)
