"""Normal models for continuous exposures, corrected for error on either side.

With residuals e, design z, and J and z₁ their derivatives in the mismeasured variables, the
corrected equations are z ⊗ e − z₁ Σ J' for the mean, and e e' − J Σ J' − D for the covariance.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import cast

import numpy as np

from csmodels.checks.context import SolvedContext
from csmodels.checks.rows import CheckedRows
from csmodels.core.arrays import Array, dot, join, matmul, matvec, transpose
from csmodels.core.expansion import Expansion
from csmodels.core.moments import Affine
from csmodels.core.solver import inverse_information
from csmodels.core.stack import ONE, Block, Contribution, Detail, Named, Term
from csmodels.core.tilt import Quadratic
from csmodels.errors import CSModelsError, Finding, NoSolutionError, listing
from csmodels.formula.atoms import AtomTable
from csmodels.parts.cohort import Cohort
from csmodels.parts.gram import NO_VARIANCE, Gram
from csmodels.parts.part import is_inherited
from csmodels.parts.weight import DensityModel, LogSlope, QuadraticWeight
from csmodels.weights.rejections import Residual, propensity_findings


@dataclass(frozen=True)
class Residuals:
    """In a block of rows: z, z₁ by variable, e, and J indexed by (response, variable, row)."""

    design: Array
    design_slopes: dict[int, Array]
    values: Array
    slopes: Array


class NormalModel(DensityModel):
    def fit(self, cohort: Cohort) -> NormalDensity:
        return NormalDensity(cohort, self)

    @property
    def form(self) -> str:
        return "normal"

    @property
    def is_least_squares(self) -> bool:
        return is_inherited(self, NormalModel, "fit")

    def checks(self, context: SolvedContext) -> Iterable[Finding]:
        if self.role != "propensity":
            return ()
        density = cast(NormalDensity, context.factor_of(self))
        return propensity_findings(self, density.checked_residuals(context.rows), context)


def origins(model: DensityModel, table: AtomTable) -> Array:
    """What to add to each standardised response, as only an intercept absorbs its centring."""
    atoms = [table.atoms[table.variable(name)] for name in model.responses]
    return np.array([0.0 if model.design.has_intercept else a.centre / a.scale for a in atoms])


class NormalDensity(QuadraticWeight):
    def __init__(self, cohort: Cohort, model: NormalModel) -> None:
        super().__init__(cohort)
        self.model = model
        names = model.responses
        table = cohort.table
        if not self.design.is_linear:
            terms = model.design.terms_involving(table, cohort.noise.variables)
            raise CSModelsError(
                f"{model.design.formula!r} cannot be corrected, because it must be linear in the "
                f"mismeasured variables, and is not. Simplify its terms {listing(terms)}."
            )
        self._origins = origins(model, table)
        self._selector = cohort.noise.selector(names)[:, :, None]
        self.mean_keys = [model.key(name) for name in names]
        self.pairs = {
            model.key(names[a], names[b]): (a, b)
            for a, b in combinations_with_replacement(range(len(names)), 2)
        }
        self.blocks = {
            **dict.fromkeys(self.mean_keys, model.design.block),
            **dict.fromkeys(self.pairs, Block(1)),
        }
        self.width = (len(names) + len(self.design.shapes)) * self.design.width + len(self.pairs)
        self.coefficients, self.covariance = self._fit()
        self.precision = np.linalg.inv(self.covariance)
        self._latest: tuple[Cohort, slice, Residuals] | None = None

    @property
    def design(self) -> Expansion:
        return self.cohort.expansion(self.model.design)

    def _fit(self) -> tuple[Array, Array]:
        """Solve the equations from corrected second moments, as they are linear in those."""
        cohort = self.cohort
        model = self.model
        origins = self._origins
        noisy = tuple(cohort.noise.variables[variable] for variable in self.design.variables)
        gram = Gram.of(cohort, model.design, model.responses + noisy)
        whitener = gram.whitener
        responses = slice(0, len(origins))
        means = gram.variable_means[responses]
        selector = self._selector[:, :, 0]
        products = gram.design_products.copy()
        cross = gram.with_variables[:, responses] + np.outer(gram.design_means, origins)
        squares = gram.variable_products[responses, responses] - np.outer(means, means)
        squares += np.outer(means + origins, means + origins)
        squares -= selector @ cohort.noise.average(cohort.sampling_weights) @ selector.T
        if noisy:
            for rows in cohort.blocks(self.width):
                error = cohort.noise.in_rows(rows)
                slopes = self.design.slopes(rows)
                for variable, slope in slopes.items():
                    weighted = slope * (cohort.row_weights(rows) / cohort.total_weight)
                    products -= weighted @ _mixed(error[variable], slopes).T
                    cross -= Term("", weighted, "", selector @ error[variable]).total()
        inverse = inverse_information(products, whitener)
        if inverse is not None:
            coefficients = whitener @ inverse @ cross
            covariance = squares - cross.T @ coefficients
            if np.linalg.eigvalsh(covariance)[0] > NO_VARIANCE:
                return coefficients.T, (covariance + covariance.T) / 2
        gram.require_room_for_error(cohort)
        raise NoSolutionError(
            f"{model.design.formula!r} leaves no variation in {listing(model.responses)}, once "
            "any error is taken away. Remove the terms that determine it, or check me_cov."
        )

    def residuals(self, rows: slice) -> Residuals:
        """Return the residuals in a block of rows.

        The weight, the equations and the Jacobian each need these, so the latest are kept.
        """
        latest = self._latest
        if latest is None or latest[0] is not self.cohort or latest[1] != rows:
            latest = self._latest = self.cohort, rows, self._residuals(rows)
        return latest[2]

    def _residuals(self, rows: slice) -> Residuals:
        cohort = self.cohort
        design = self.design.at(cohort.measured(rows), rows)
        values = cohort.standardised(self.model.responses, rows)
        values -= self.coefficients @ design - self._origins[:, None]
        design_slopes = self.design.slopes(rows)
        slopes = self._selector
        if design_slopes:
            slopes = np.repeat(slopes, design.shape[1], axis=2)
            for variable, slope in design_slopes.items():
                slopes[:, variable] -= self.coefficients @ slope
        return Residuals(design, design_slopes, values, slopes)

    def residual_noise(self, rows: slice) -> tuple[Array, Array, Array]:
        """Return e, the variance that the error adds to it, and its covariance with that error."""
        residuals = self.residuals(rows)
        with_errors = matmul(residuals.slopes, self.cohort.noise.in_rows(rows))
        return residuals.values, (with_errors * residuals.slopes).sum(axis=1), with_errors

    def checked_residuals(self, rows: CheckedRows) -> Iterator[Residual]:
        values, added, with_errors = rows.computed(self.residual_noise, self.width)
        for j, name in enumerate(self.model.responses):
            true = self.covariance[j, j]
            yield Residual(name, values[j], true + added[j], with_errors[j], true)

    def positivity(self) -> dict[str, tuple[str, float]]:
        cohort = self.cohort
        names = self.model.responses
        shares = {}
        errors = cohort.noise.selector(names) @ np.diag(
            cohort.noise.average(cohort.sampling_weights)
        )
        for name, left, error in zip(names, np.diag(self.covariance), errors, strict=True):
            values = cohort.table.standardised(name)
            variance = cohort.mean((values - cohort.mean(values)) ** 2) - error
            shares[name] = "share of true variance unexplained", left / variance
        return shares if self.model.role == "propensity" else {}

    def residual_columns(self) -> dict[str, dict[str, Array]]:
        if self.model.role != "propensity":
            return {}
        cohort = self.cohort
        blocks = []
        whitener = Gram(cohort, self.model.design).whitener
        for rows in cohort.blocks(self.width):
            values, added, _ = self.residual_noise(rows)
            whitened = whitener.T @ self.residuals(rows).design
            leverages = dot(whitened, whitened) * cohort.row_weights(rows) / cohort.total_weight
            sd = np.sqrt(np.diag(self.covariance)[:, None] + added)
            blocks.append((values, values / sd, leverages))
        raw, standardised, leverages = (join(list(pieces)) for pieces in zip(*blocks, strict=True))
        tables = {}
        for j, name in enumerate(self.model.responses):
            fitted = cohort.table.columns[name].values - cohort.table.scales([name]) * raw[j]
            tables[name] = {
                "fitted": cohort.collapsed(fitted),
                "residual": cohort.collapsed(standardised[j]),
                "leverage": leverages.reshape(-1, cohort.copies).sum(axis=1),
            }
        return tables

    def evaluate(self, rows: slice, detail: Detail) -> Contribution:
        residuals = self.residuals(rows)
        error = self.cohort.noise.in_rows(rows)
        weights = self.cohort.row_weights(rows)
        e = residuals.values
        slopes = residuals.slopes
        weighted = residuals.design * weights
        spread = matmul(slopes, error)
        contribution = Contribution()
        scores = contribution.scores
        terms = contribution.terms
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
        return contribution

    def log_weight(self, rows: slice) -> Quadratic:
        residuals = self.residuals(rows)
        sign = self.model.sign
        precision = sign * self.precision[:, :, None]
        downhill = -transpose(residuals.slopes)
        scaled = matvec(precision, residuals.values)
        return Quadratic(
            -0.5 * (dot(residuals.values, scaled) + sign * np.linalg.slogdet(self.covariance)[1]),
            matvec(downhill, scaled),
            matmul(downhill, matmul(precision, residuals.slopes)),
        )

    def slopes(self, rows: slice, shift: Array) -> Iterator[LogSlope]:
        residuals = self.residuals(rows)
        sign = self.model.sign
        precision = sign * self.precision[:, :, None]
        values = matvec(precision, residuals.values + matvec(residuals.slopes, shift))
        scaled = list(map(Affine, values, matmul(precision, residuals.slopes)))
        for key, residual in zip(self.mean_keys, scaled, strict=True):
            yield LogSlope(key, residuals.design, residual)
            for variable, slope in residuals.design_slopes.items():
                step = Affine(shift[variable], np.eye(len(shift))[variable][:, None])
                yield LogSlope(key, slope, residual, step)
        for key, (a, b) in self.pairs.items():
            right = sign * (ONE / 2 if a == b else ONE)
            yield LogSlope(key, right, scaled[a], scaled[b], -self.precision[a, b])

    def parameters(self) -> Iterator[Named]:
        model = self.model
        table = self.cohort.table
        names = self.model.responses
        scales = table.scales(names)
        to_user = model.design.basis.to_user
        for j, (key, name) in enumerate(zip(self.mean_keys, names, strict=True)):
            values = scales[j] * (to_user @ self.coefficients[j])
            values[0] += model.design.has_intercept * table.atoms[table.variable(name)].centre
            labels = [f"{model.role}: {name} ~ {column}" for column in model.design.names]
            yield Named(key, labels, values, scales[j] * to_user)
        for key, (a, b) in self.pairs.items():
            label = f"var({names[a]})" if a == b else f"cov({names[a]}, {names[b]})"
            unit = ONE * scales[a] * scales[b]
            yield Named(key, [f"{model.role}: {label}"], unit[0] * self.covariance[a, b], unit)


def _mixed(error_row: Array, design_slopes: dict[int, Array]) -> Array:
    return np.asarray(sum(error_row[variable] * z1 for variable, z1 in design_slopes.items()))
