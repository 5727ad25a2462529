"""Normal models for continuous exposures, corrected for error on either side.

With residuals e, design z, and J and z₁ their derivatives in the mismeasured variables, the
corrected equations are z ⊗ e − z₁ Σ J' for the mean, and e e' − J Σ J' − D for the covariance.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np

from csmodels.core.arrays import Array, dot, matmul, matvec, row_blocks, transpose
from csmodels.core.moments import Affine
from csmodels.core.solver import inverse_information
from csmodels.core.stack import ONE, Block, Contribution, Detail, Term
from csmodels.core.tilt import Quadratic
from csmodels.errors import CSModelsError, NoSolutionError, listing
from csmodels.estimation.densities import Density, LogDensitySlope
from csmodels.estimation.gram import NO_VARIANCE, Gram
from csmodels.estimation.problem import DensityModel, Problem, block_of


@dataclass(frozen=True)
class Residuals:
    """In a block of rows: z, z₁ by variable, e, and J indexed by (response, variable, row)."""

    design: Array
    design_slopes: dict[int, Array]
    values: Array
    slopes: Array


class NormalDensity(Density):
    def __init__(self, problem: Problem, model: DensityModel) -> None:
        super().__init__(problem, model)
        names, table = model.responses, problem.table
        if not self.design.is_linear:
            terms = model.design.terms_involving(table, problem.error.variables)
            raise CSModelsError(
                f"{model.design.formula!r} cannot be corrected, because it must be linear in the "
                f"mismeasured variables, and is not. Simplify its terms {listing(terms)}."
            )
        atoms = [table.atoms[table.variable(name)] for name in names]
        # Only an intercept can absorb the centring of a response.
        self._origins = np.array(
            [0.0 if model.design.has_intercept else atom.centre / atom.scale for atom in atoms]
        )
        self._selector = problem.error.selector(names)[:, :, None]
        self.mean_keys = [model.key(name) for name in names]
        self.pairs = {
            model.key(names[a], names[b]): (a, b)
            for a, b in combinations_with_replacement(range(len(names)), 2)
        }
        self.blocks = {
            **dict.fromkeys(self.mean_keys, block_of(model.design)),
            **dict.fromkeys(self.pairs, Block(1)),
        }
        self.width = (len(names) + len(self.design.shapes)) * self.design.width + len(self.pairs)
        self.coefficients, self.covariance = self._fit()
        self.precision = np.linalg.inv(self.covariance)
        self._latest: tuple[Problem, slice, Residuals] | None = None

    def _fit(self) -> tuple[Array, Array]:
        """Solve the equations from corrected second moments, as they are linear in those."""
        problem, model, origins = self.problem, self.model, self._origins
        noisy = tuple(problem.error.variables[variable] for variable in self.design.variables)
        gram = Gram.of(problem, model.design, model.responses + noisy)
        whitener, own = gram.whitener, slice(0, len(origins))
        means, selector = gram.variable_means[own], self._selector[:, :, 0]
        products = gram.design_products.copy()
        cross = gram.with_variables[:, own] + np.outer(gram.design_means, origins)
        squares = gram.variable_products[own, own] - np.outer(means, means)
        squares += np.outer(means + origins, means + origins)
        squares -= selector @ problem.error.average(problem.weights) @ selector.T
        for rows in row_blocks(problem.n_rows, self.width) if noisy else ():
            error, slopes = problem.error.in_rows(rows), self.design.slopes(rows)
            for variable, slope in slopes.items():
                weighted = slope * (problem.row_weights(rows) / problem.total_weight)
                products -= weighted @ _mixed(error[variable], slopes).T
                cross -= Term("", weighted, "", selector @ error[variable]).total()
        inverse = inverse_information(products, whitener)
        if inverse is not None:
            coefficients = whitener @ inverse @ cross
            covariance = squares - cross.T @ coefficients
            if np.linalg.eigvalsh(covariance)[0] > NO_VARIANCE:
                return coefficients.T, (covariance + covariance.T) / 2
        gram.require_room_for_error(problem)
        raise NoSolutionError(
            f"{model.design.formula!r} leaves no variation in {listing(model.responses)}, once "
            "any error is taken away. Remove the terms that determine it, or check me_cov."
        )

    def residuals(self, rows: slice) -> Residuals:
        """The weight, the equations and the Jacobian each need these, so the latest are kept."""
        latest = self._latest
        if latest is None or latest[0] is not self.problem or latest[1] != rows:
            latest = self._latest = self.problem, rows, self._residuals(rows)
        return latest[2]

    def _residuals(self, rows: slice) -> Residuals:
        problem = self.problem
        design = self.design.at(problem.measured(rows), rows)
        values = problem.standardised(self.model.responses, rows)
        values -= self.coefficients @ design - self._origins[:, None]
        design_slopes, slopes = self.design.slopes(rows), self._selector
        if design_slopes:
            slopes = np.repeat(slopes, design.shape[1], axis=2)
            for variable, slope in design_slopes.items():
                slopes[:, variable] -= self.coefficients @ slope
        return Residuals(design, design_slopes, values, slopes)

    def evaluate(self, rows: slice, detail: Detail) -> Contribution:
        residuals, error = self.residuals(rows), self.problem.error.in_rows(rows)
        weights, e, slopes = self.problem.row_weights(rows), residuals.values, residuals.slopes
        weighted, spread = residuals.design * weights, matmul(slopes, error)
        contribution = Contribution()
        scores, terms = contribution.scores, contribution.terms
        for a, key in enumerate(self.mean_keys):
            scores[key] = weighted * e[a]
            terms.append(Term(key, weighted, key, residuals.design))
            for variable, slope in residuals.design_slopes.items():
                scores[key] -= slope * (weights * spread[a, variable])
                mixed = _mixed(error[variable], residuals.design_slopes)
                terms.append(Term(key, slope * -weights, key, mixed))
        for key, (a, b) in self.pairs.items():
            expected = dot(spread[a], slopes[b]) + self.covariance[a, b]
            scores[key] = (weights * (e[a] * e[b] - expected))[None]
            terms.append(Term(key, ONE, key, weights[None]))
            for one, other in ((a, b), (b, a)):
                terms.append(Term(key, ONE, self.mean_keys[one], scores[self.mean_keys[other]]))
        if detail == "all":
            terms.extend(self._error_terms(residuals, weights, rows))
        return contribution

    def _error_terms(self, residuals: Residuals, weights: Array, rows: slice) -> Iterator[Term]:
        slopes = residuals.slopes
        for entry, first, second, multiplier in self.problem.error.estimated(rows):
            right = (weights * multiplier)[None]
            for i, j in {(first, second), (second, first)}:
                if i in residuals.design_slopes:
                    for a, key in enumerate(self.mean_keys):
                        yield Term(key, residuals.design_slopes[i] * slopes[a, j], entry, right)
                for key, (a, b) in self.pairs.items():
                    yield Term(key, ONE, entry, right * (slopes[a, i] * slopes[b, j]))

    def log_density(self, rows: slice) -> Quadratic:
        residuals, precision = self.residuals(rows), self.precision[:, :, None]
        scaled, downhill = matvec(precision, residuals.values), -transpose(residuals.slopes)
        return Quadratic(
            -0.5 * (dot(residuals.values, scaled) + np.linalg.slogdet(self.covariance)[1]),
            matvec(downhill, scaled),
            matmul(downhill, matmul(precision, residuals.slopes)),
        )

    def slopes(self, rows: slice, shift: Array) -> Iterator[LogDensitySlope]:
        residuals, precision = self.residuals(rows), self.precision[:, :, None]
        values = matvec(precision, residuals.values + matvec(residuals.slopes, shift))
        scaled = list(map(Affine, values, matmul(precision, residuals.slopes)))
        for key, residual in zip(self.mean_keys, scaled, strict=True):
            yield LogDensitySlope(key, residuals.design, residual)
            for variable, slope in residuals.design_slopes.items():
                step = Affine(shift[variable], np.eye(len(shift))[variable][:, None])
                yield LogDensitySlope(key, slope, residual, step)
        for key, (a, b) in self.pairs.items():
            right = ONE / 2 if a == b else ONE
            yield LogDensitySlope(key, right, scaled[a], scaled[b], -self.precision[a, b])

    def parameters(self) -> dict[str, float]:
        model, table = self.model, self.problem.table
        names, scales, named = model.responses, self.problem.scales(model.responses), {}
        for name, scale, working in zip(names, scales, self.coefficients, strict=True):
            values = scale * (model.design.basis.to_user @ working)
            if model.design.has_intercept:
                values[0] += table.atoms[table.variable(name)].centre
            for column, value in zip(model.design.names, values, strict=True):
                named[f"{model.role}: {name} ~ {column}"] = float(value)
        for a, b in self.pairs.values():
            label = f"var({names[a]})" if a == b else f"cov({names[a]}, {names[b]})"
            named[f"{model.role}: {label}"] = float(self.covariance[a, b] * scales[a] * scales[b])
        return named


def _mixed(error_row: Array, design_slopes: dict[int, Array]) -> Array:
    return np.asarray(sum(error_row[variable] * z1 for variable, z1 in design_slopes.items()))
