"""Logistic and multinomial models for binary and categorical exposures (Web Appendix A)."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import cast

import numpy as np
from scipy import special

from csmodels.checks.context import SolvedContext
from csmodels.checks.rows import CheckedRows
from csmodels.core.arrays import Array, join, length, summed
from csmodels.core.solver import DivergedError, minimise
from csmodels.core.stack import Block, Contribution, Detail, Named, Term
from csmodels.core.tilt import Quadratic
from csmodels.errors import CSModelsError, Finding, NoSolutionError, listing
from csmodels.parts.cohort import Cohort
from csmodels.parts.gram import Gram
from csmodels.parts.weight import DensityModel, LogSlope, QuadraticWeight
from csmodels.weights.logistic import InverseLogistic, require_linear
from csmodels.weights.rejections import Residual, propensity_findings

TOO_MUCH_MISCLASSIFICATION = " Too much stated misclassification has the same effect."


class DiscreteModel(DensityModel):
    def fit(self, cohort: Cohort) -> DiscreteDensity | MismeasuredLogistic:
        self.require_correctable(cohort)
        return (MismeasuredLogistic if cohort.noisy_in(self.design) else DiscreteDensity)(
            cohort, self
        )

    def require_correctable(self, cohort: Cohort) -> None:
        terms = self.design.terms_involving(cohort.table, cohort.noise.variables)
        if terms and (len(self.levels) > 2 or self.role != "propensity"):
            (name,) = self.responses
            remedy = "Take that out of the numerator."
            if self.role == "propensity":
                remedy = (
                    f"Only a model of two levels can. Condition the other way, with {name} on the "
                    "right side of the mismeasured exposure's model. For a mismeasured confounder, "
                    f"use propensity=Balance({self.design.formula!r}), or CSGFormula."
                )
            raise CSModelsError(
                f"The model for the discrete exposure {name!r} cannot be corrected for the error "
                f"in its terms {listing(terms)}. {remedy}"
            )
        require_linear(self.design, cohort)

    @property
    def form(self) -> str:
        return "logistic" if len(self.levels) == 2 else "multinomial"

    def checks(self, context: SolvedContext) -> Iterable[Finding]:
        if self.role != "propensity":
            return ()
        density = cast(DiscreteDensity | MismeasuredLogistic, context.factor_of(self))
        return propensity_findings(self, density.checked_residuals(context.rows), context)


class MismeasuredLogistic(InverseLogistic):
    """A fitted propensity model of a binary exposure, given variables that have error."""

    def __init__(self, cohort: Cohort, model: DensityModel) -> None:
        (self._name,) = model.responses
        self._levels = model.levels
        response = cohort.table.columns[self._name].factorised()[0] * 1.0
        label = f"{model.role}: {self._name}[{model.levels[1]}]"
        super().__init__(cohort, model.design, response, np.ones(1, dtype=bool), label)

    def checked_residuals(self, rows: CheckedRows) -> Iterator[Residual]:
        values, variances, with_errors = self.residuals(rows)
        yield Residual(self._name, values, variances, with_errors, variances @ rows.weights)

    def positivity(self) -> dict[str, tuple[str, float]]:
        eta = self.log_odds()
        least = zip(self._levels, special.expit([-eta.max(), eta.min()]), strict=True)
        return {f"{self._name} = {level}": ("least probability", p) for level, p in least}


class DiscreteDensity(QuadraticWeight):
    """A fitted logistic or multinomial model of an exposure.

    The first level is the reference; each other level has a row of coefficients.
    """

    def __init__(self, cohort: Cohort, model: DensityModel) -> None:
        (name,) = model.responses
        design = model.design
        super().__init__(cohort)
        self.model = model
        self.codes = cohort.table.columns[name].factorised()[0]
        self._key = model.key(name)
        repeat = np.eye(len(model.levels) - 1)
        size = len(repeat) * design.basis.size
        basis = design.basis
        self.blocks = {
            self._key: Block(
                size, np.kron(repeat, basis.to_working), np.kron(repeat, basis.to_user)
            )
        }
        self.width = size * len(model.levels)
        whitener = np.kron(repeat, Gram.of(cohort, design).whitener)
        try:
            self.coefficients = minimise(self._objective, np.zeros(size), whitener, 200, 1e-9)
        except DivergedError as error:
            also = TOO_MUCH_MISCLASSIFICATION if cohort.has_negative_shares else ""
            by_level = error.direction.reshape(len(repeat), -1)
            columns = design.columns_along(by_level[np.abs(by_level).sum(axis=1).argmax()])
            raise NoSolutionError(
                f"{design.formula!r} shows separation: {listing(columns)} predict a level of "
                f"{name!r} perfectly in some rows, so positivity fails. Merge rare levels, or "
                f"restrict the analysis to rows in which every level occurs.{also}"
            ) from None

    def _objective(self, coefficients: Array) -> tuple[float, Array, Array]:
        self.coefficients = coefficients

        def in_rows(rows: slice) -> tuple[float, Array, Array]:
            contribution = self.evaluate(rows, "own")
            logs = self.model.sign * self.log_weight(rows).value
            information = np.vstack([term.total() for term in contribution.terms])
            return (
                -self.cohort.row_weights(rows) @ logs,
                contribution.scores[self._key].sum(1),
                information,
            )

        return summed(map(in_rows, self.cohort.blocks(self.width)))

    def log_probabilities(self, rows: slice) -> tuple[Array, Array]:
        """Return the design, and the log probability of every level."""
        design = self.cohort.expansion(self.model.design).at(self.cohort.measured(rows), rows)
        eta = np.zeros((len(self.model.levels), length(rows)))
        eta[1:] = self.coefficients.reshape(len(eta) - 1, -1) @ design
        eta -= eta.max(axis=0)
        return design, eta - np.log(np.exp(eta).sum(axis=0))

    def checked_residuals(self, rows: CheckedRows) -> Iterator[Residual]:
        """Yield the residual of each level's indicator; with two levels, only the second's."""
        (logs,) = rows.computed(lambda block: self.log_probabilities(block)[1:], self.width)
        no_error = np.zeros((len(self.cohort.noise.variables), 1))
        for level in range(1 if len(logs) == 2 else 0, len(logs)):
            chance = np.exp(logs[level])
            values = (rows.of(self.codes) == level) - chance
            variance = chance * (1 - chance)
            yield Residual(
                self.model.responses[0], values, variance, no_error, variance @ rows.weights
            )

    def positivity(self) -> dict[str, tuple[str, float]]:
        if self.model.role != "propensity":
            return {}
        logs = join([self.log_probabilities(rows)[1] for rows in self.cohort.blocks(self.width)])
        least = zip(self.model.levels, np.exp(logs.min(axis=1)), strict=True)
        return {
            f"{self.model.responses[0]} = {level}": ("least probability", p) for level, p in least
        }

    def _indicators(self, rows: slice) -> Array:
        return np.asarray(self.codes[rows] == np.arange(len(self.model.levels))[:, None])

    def _scores(self, design: Array, probabilities: Array, rows: slice) -> Array:
        return _by_level(self._indicators(rows)[1:] - probabilities[1:], design)

    def evaluate(self, rows: slice, detail: Detail) -> Contribution:
        design, logs = self.log_probabilities(rows)
        weights = self.cohort.row_weights(rows)
        probabilities = np.exp(logs)
        key = self._key
        contribution = Contribution({key: weights * self._scores(design, probabilities, rows)})
        for level, unit in enumerate(np.eye(len(logs) - 1)):
            left = design * (weights * probabilities[level + 1])
            right = _by_level(unit[:, None] - probabilities[1:], design)
            part = slice(level * len(design), (level + 1) * len(design))
            contribution.terms.append(Term(key, left, key, right, part))
        return contribution

    def log_weight(self, rows: slice) -> Quadratic:
        observed = (self.log_probabilities(rows)[1] * self._indicators(rows)).sum(axis=0)
        return Quadratic.constant(self.model.sign * observed, len(self.cohort.noise.variables))

    def slopes(self, rows: slice, shift: Array) -> Iterator[LogSlope]:
        design, logs = self.log_probabilities(rows)
        scores = self._scores(design, np.exp(logs), rows)
        yield LogSlope(self._key, scores, constant=self.model.sign)

    def parameters(self) -> Iterator[Named]:
        model = self.model
        to_user = np.kron(np.eye(len(model.levels) - 1), model.design.basis.to_user)
        names = [
            f"{model.role}: {model.responses[0]}[{level}] ~ {column}"
            for level in model.levels[1:]
            for column in model.design.names
        ]
        yield Named(self._key, names, to_user @ self.coefficients, to_user)


def _by_level(multipliers: Array, design: Array) -> Array:
    return np.asarray((multipliers[:, None] * design).reshape(-1, design.shape[1]))
