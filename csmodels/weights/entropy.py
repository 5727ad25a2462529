"""Solving for balancing weights: entropy balancing (Tübbicke 2022), under C.

With f̂ = B'v the projection of the exposures' terms on the numerator's, the equations are
v (C[f] − f̂) for B, and C[w f z] − f̂ C[z] for λ. The second are minus the gradient of
C[w] − λ'(f̂ C[z]), which is minimised.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from csmodels.core.arrays import Array, dot, independent, length, matvec, summed
from csmodels.core.expansion import Expansion
from csmodels.core.moments import Affine, Powers
from csmodels.core.solver import DivergedError, IterationLimitError, minimise
from csmodels.core.stack import EVERY_TERM, Block, Contribution, Detail, Named, Term
from csmodels.core.tilt import Quadratic, tilt
from csmodels.errors import CSModelsError, NoSolutionError, listing
from csmodels.formula.design import Design
from csmodels.parts.cohort import Cohort
from csmodels.parts.gram import Gram
from csmodels.parts.weight import DensityModel, LogSlope, QuadraticWeight

MEANS = "balance means"
MULTIPLIERS = "balance"


@dataclass(frozen=True, eq=False)
class Balanced:
    """The designs of a balancing problem.

    `given` is that of the numerator. Column k of `products` is column `pairs`[0, k] of `exposures`
    times column `pairs`[1, k] of `covariates`.
    """

    exposures: Design
    covariates: Design
    products: Design
    given: Design
    pairs: Array


class UnbalancedError(NoSolutionError):
    """The search for the weights ran away."""


class Entropy(QuadraticWeight):
    def __init__(self, cohort: Cohort, model: DensityModel, degree: int, terms: Balanced) -> None:
        super().__init__(cohort)
        self._model = model
        self._terms = terms
        design = terms.products
        self._require_quadratic(degree)
        size = design.basis.size
        given = terms.given.basis.size
        self.blocks = {MEANS: Block(terms.exposures.basis.size * given), MULTIPLIERS: Block(size)}
        self.width = 2 * self._design.width + len(self._design.shapes) ** 2
        for written in (model.design, terms.given):
            gram = Gram.of(
                cohort, written, tuple(n for n in cohort.noise.variables if n in model.responses)
            )
            _ = gram.whitener  # This refuses aliased terms.
            gram.require_room_for_error(cohort)

        def sums(rows: slice) -> tuple[Array, Array, Array]:
            f, z, v = self._unweighted(rows)
            weighted = (v * cohort.row_weights(rows)).T
            return v @ weighted, f @ weighted, z @ weighted

        numerator_products, of_exposures, of_covariates = summed(
            map(sums, cohort.blocks(self.width))
        )
        self._means = np.linalg.solve(numerator_products, of_exposures.T).T
        # For each of the exposures' terms, the map from z to the working products that hold it.
        which, covariate = terms.pairs
        to_user = design.basis.to_user
        by_term = terms.covariates.basis.to_working.T[covariate]
        self._maps = np.array(
            [to_user[which == j].T @ by_term[which == j] for j in range(which.max() + 1)]
        )
        self._targets = np.einsum("jk,jpz,zk->p", self._means, self._maps, of_covariates)
        self._multipliers = self._solve()

    @property
    def _design(self) -> Expansion:
        return self.cohort.expansion(self._terms.products)

    def _require_quadratic(self, asked: int) -> None:
        cohort = self.cohort
        model = self._model
        degree = self._design.degree
        if noisy := cohort.noisy_in(self._terms.given):
            raise CSModelsError(
                f"Balance cannot take the mismeasured {listing(noisy)} in its numerator. Leave the "
                "numerator out."
            )
        if degree is None or degree > 2:
            raise CSModelsError(
                f"Balance({model.design.formula!r}, degree={asked}) cannot be corrected for "
                f"the error in {listing(cohort.noisy_in(model.design))}. With a mismeasured "
                "exposure, a mismeasured covariate must enter linearly, and degree must be 1."
            )

    def _solve(self) -> Array:
        design = self._terms.products
        start = np.zeros(design.basis.size)
        first = self._objective(start)
        products = first[2] / self.cohort.total_weight
        resisting = sorted(set(range(len(start))) - set(independent(products)))
        direction = np.eye(len(start))[resisting].sum(axis=0)
        if not resisting:
            whitener = np.linalg.inv(np.linalg.cholesky(products)).T
            try:
                return minimise(
                    lambda at: first if at is start else self._objective(at),
                    start,
                    whitener,
                    60,
                    1e-5,
                    1.0,
                )
            except DivergedError as error:
                direction = error.direction
            except IterationLimitError:
                direction = self._multipliers
        sizes = np.abs(design.basis.to_user @ direction) * (
            (self._terms.pairs > 0).all(axis=0) + 1e-6
        )
        names = [
            design.names[j].partition(" #")[0]
            for j in np.argsort(-sizes)
            if sizes[j] > sizes.max() / 3
        ]
        raise UnbalancedError(
            f"No weights balance {self._model.design.formula!r}: the terms "
            f"{listing(dict.fromkeys(names))} resist."
        )

    def _objective(self, multipliers: Array) -> tuple[float, Array, Array]:
        self._multipliers = multipliers

        def in_rows(rows: slice) -> tuple[float, Array, Array]:
            by_shape, by_pair = self._moments(rows)
            return by_shape[0].sum(), *self._design.sums(by_shape, by_pair, rows)

        try:
            total, sums, information = summed(map(in_rows, self.cohort.blocks(self.width)))
        except NoSolutionError:
            return np.inf, multipliers, np.full((1, 1), np.nan)
        return total - multipliers @ self._targets, self._targets - sums, information

    def _moments(self, rows: slice) -> tuple[Array, Array]:
        """Return s · C[w φₜ] and s · C[w φₜ φₛ]."""
        cohort = self.cohort
        shapes = self._design.powers
        logs, shift, covariance = tilt(self.log_weight(rows), cohort.noise.in_rows(rows))
        powers = Powers(
            cohort.measured(rows) + shift, covariance, np.exp(logs) * cohort.row_weights(rows)
        )
        by_pair = np.array([[powers(first + second) for second in shapes] for first in shapes])
        return by_pair[0], by_pair

    def _unweighted(self, rows: slice) -> tuple[Array, Array, Array]:
        """Return C[f], C[z] and v."""
        cohort = self.cohort
        terms = self._terms
        corrected = []
        powers = Powers(cohort.measured(rows), cohort.noise.in_rows(rows), np.ones(length(rows)))
        for design in (terms.exposures, terms.covariates, terms.given):
            expansion = cohort.expansion(design)
            corrected.append(expansion.columns(np.array(list(map(powers, expansion.powers))), rows))
        return terms.exposures.basis.to_working.T @ corrected[0], corrected[1], corrected[2]

    def log_weight(self, rows: slice) -> Quadratic:
        measured = self.cohort.measured(rows)
        by_shape = self._design.shape_coefficients(self._multipliers, rows)
        slope = np.zeros(measured.shape)
        hessian = np.zeros((len(measured), *measured.shape))
        for shape, coefficient in zip(self._design.powers[1:], by_shape[1:], strict=True):
            if len(shape) == 1:
                slope[shape[0]] = coefficient
            else:
                hessian[shape] += coefficient
                hessian[shape[::-1]] += coefficient
        if np.all(hessian == hessian[:, :, :1]):
            hessian = hessian[:, :, :1]
        bend = matvec(hessian, measured)
        return Quadratic(by_shape[0] + dot(slope + bend / 2, measured), slope + bend, hessian)

    def evaluate(self, rows: slice, detail: Detail) -> Contribution:
        f, z, v = self._unweighted(rows)
        by_shape, by_pair = self._moments(rows)
        design = self._design
        weighted = v * self.cohort.row_weights(rows)
        scores = {
            MEANS: ((f - self._means @ v)[:, None] * weighted).reshape(-1, length(rows)),
            MULTIPLIERS: design.columns(-by_shape, rows),
        }
        for matrix, numerator_term in zip(
            np.tensordot(self._means.T, self._maps, 1), weighted, strict=True
        ):
            scores[MULTIPLIERS] += matrix @ (z * numerator_term)
        terms = []
        if detail != "scores":
            for j, matrix in enumerate(self._maps):
                right = np.zeros_like(scores[MEANS])
                part = slice(j * len(v), (j + 1) * len(v))
                right[part] = weighted
                used = np.flatnonzero(matrix.any(axis=1))
                terms.append(Term(MEANS, v, MEANS, right, part))
                if detail in EVERY_TERM and j:
                    terms.append(Term(MULTIPLIERS, -matrix[used] @ z, MEANS, right, used))
        if detail == "summed":
            total = design.sums(by_shape, by_pair, rows)[1]
            return Contribution(scores, terms, [(MULTIPLIERS, MULTIPLIERS, total)])
        if detail != "scores":
            for shape, columns, left in design.static_by_shape(rows):
                terms.append(
                    Term(
                        MULTIPLIERS,
                        left,
                        MULTIPLIERS,
                        design.columns(by_pair[shape], rows),
                        columns,
                    )
                )
        return Contribution(scores, terms)

    def slopes(self, rows: slice, shift: Array) -> Iterator[LogSlope]:
        centre = self.cohort.measured(rows) + shift
        variables = [
            Affine(value, unit[:, None])
            for value, unit in zip(centre, np.eye(len(centre)), strict=True)
        ]
        for shape, columns, multipliers in self._design.static_by_shape(rows):
            right = np.zeros((self._design.size, length(rows)))
            right[columns] = multipliers
            factors = [variables[j] for j in self._design.powers[shape]]
            first, second = [*factors, None, None][:2]
            yield LogSlope(MULTIPLIERS, right, first, second, float(not factors))

    def parameters(self) -> Iterator[Named]:
        design = self._terms.products
        names = [f"balance: {name}" for name in design.names]
        yield Named(
            MULTIPLIERS, names, design.basis.to_user @ self._multipliers, design.basis.to_user
        )
