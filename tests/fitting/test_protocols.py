"""A weight and an estimand from outside the package. docs/contributing.md shows this file."""

import brute_force
import numpy as np
import pytest
from numpy.testing import assert_allclose
from samples import confounded

import csmodels as csm
from csmodels.core.moments import Affine
from csmodels.core.stack import ONE, Block, Contribution, Term
from csmodels.core.tilt import Quadratic
from csmodels.estimands.average import RowValues
from csmodels.parts.weight import LogSlope, QuadraticWeight, WeightSource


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

    def log_weight(self, rows):
        return Quadratic(self.rate * self.cohort.measured(rows)[0], self.rate * ONE, 0 * ONE[None])

    def slopes(self, rows, shift):
        yield LogSlope("rate", ONE, Affine((self.cohort.measured(rows) + shift)[0], ONE))


class Tilted(WeightSource):
    fit = Tilting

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
    found = results._average(SquaredBaseline(model._spec.problem.design)).estimates(cov_type)
    assert_allclose([*results.params, *found.values], theta[2:], rtol=1e-7)
    assert_allclose(
        [*results.bse, *found.se], np.linalg.norm(influences[cov_type][2:], axis=1), 1e-6
    )
