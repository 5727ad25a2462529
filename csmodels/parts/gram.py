"""Second moments of a design: aliasing, a scale for the solver, and the room left for error."""

from __future__ import annotations

from functools import cached_property, partial

import numpy as np

from csmodels.core.arrays import Array, inner_products
from csmodels.errors import NoSolutionError, listing
from csmodels.formula.design import Design, aliased
from csmodels.parts.cohort import Cohort

ALIASED = 1e-11
# A true variance this small, as a share of the measured one, is rounding error.
NO_VARIANCE = 1e-9


class TooMuchError(NoSolutionError):
    """The error leaves no true variation.

    `by_origin` holds the message, with its remedy, for each way that the error can be given.
    """

    def __init__(self, finding: str, if_stated: str = "", if_reliability: str = "") -> None:
        if_readings = (
            "So a person's readings agree no better than those of different people with the same "
            "covariates, and they show no true differences to correct towards. More readings of "
            "each person may. Check too that they are in the variable's units."
        )
        remedies = {"stated": if_stated, "reliability": if_reliability, "readings": if_readings}
        self.by_origin = {origin: f"{finding} {remedy}" for origin, remedy in remedies.items()}
        super().__init__(finding)


class Gram:
    """Weighted mean products of a design's monomials, a constant, and some variables."""

    @classmethod
    def of(cls, cohort: Cohort, design: Design, variables: tuple[str, ...] = ()) -> Gram:
        """Return a cached one if possible, as it does not depend on the size of the error."""
        key = (design, variables, cohort.noise.variables)
        compute = partial(cls, cohort, design, variables)
        gram: Gram = cohort.workspace.result(key, compute, cohort.sampling_weights)
        return gram

    def __init__(self, cohort: Cohort, design: Design, variables: tuple[str, ...] = ()) -> None:
        self._design = design
        self._variables = variables
        self._expansion = expansion = cohort.expansion(design)
        width = expansion.width
        size = width + 1 + len(variables)
        self._products = np.zeros((size, size))
        for rows in cohort.blocks(size):
            static = expansion.static(rows)
            columns = np.empty((size, static.shape[1]))
            columns[:width] = static
            columns[width] = 1.0
            columns[width + 1 :] = cohort.standardised(variables, rows)
            if len(expansion.shapes) > 1:
                shapes = expansion.recorded_shapes(rows)
                columns[:width] *= shapes[expansion.shape_of]
            weighted = columns
            if len(cohort.sampling_weights) > 1:
                weighted = columns * cohort.sampling_weights[rows]
            self._products += inner_products(weighted, columns)
        self._products /= cohort.total_weight
        by_column = design.basis.reduce(self._products[:width])
        self.design_products = design.basis.reduce(by_column[:, :width].T)
        self.design_means = by_column[:, width]
        self.with_variables = by_column[:, width + 1 :]
        self.variable_products = self._products[width + 1 :, width + 1 :]
        self.variable_means = self._products[width, width + 1 :]

    @cached_property
    def whitener(self) -> Array:
        """W with W'(X'X / n)W = I. Aliased columns are refused."""
        design = self._design
        if not np.isfinite(self.design_products).all():
            raise NoSolutionError(f"The terms of {design.formula!r} overflow. Use lower powers.")
        sizes = np.sqrt(np.abs(np.diag(self.design_products)))
        sizes = np.where(sizes > 0, sizes, 1.0)
        values, vectors = np.linalg.eigh(self.design_products / np.outer(sizes, sizes))
        vectors /= sizes[:, None]
        if values.min(initial=0) < -100 * ALIASED:
            raise NoSolutionError(
                f"In {design.formula!r}, the misclassification implies fewer than no people at "
                f"some values of {listing(design.columns_along(vectors[:, 0]))}. Check its "
                "probabilities, let them differ with by=, or merge rare levels."
            )
        if values.min(initial=1) < ALIASED:
            raise aliased(design.formula, design.columns_along(vectors[:, 0]))
        return np.asarray(vectors / np.sqrt(values))

    @cached_property
    def _residual_products(self) -> Array:
        """The variables' covariance given the design's error-free terms."""
        width = self._expansion.width
        given = [*self._expansion.members[0], width]
        cross = self._products[given, width + 1 :]
        fitted = np.linalg.lstsq(self._products[np.ix_(given, given)], cross, rcond=1e-13)[0]
        return np.asarray(self.variable_products - cross.T @ fitted)

    def require_room_for_error(self, cohort: Cohort) -> None:
        """The error cannot exceed the variance that the error-free terms leave unexplained."""
        selector = cohort.noise.selector(self._variables)
        if selector.any():
            error = selector @ cohort.noise.average(cohort.sampling_weights) @ selector.T
            if not np.linalg.eigvalsh(self._residual_products - error)[0] > NO_VARIANCE:
                raise self._too_much_error(error, cohort.table.scales(self._variables))

    def _too_much_error(self, error: Array, scales: Array) -> NoSolutionError:
        residual = self._residual_products
        names = self._variables
        formula = self._design.formula
        worst = int(np.argmax(np.diag(error) / np.maximum(np.diag(residual), NO_VARIANCE)))
        others = [j for j in range(len(names)) if j != worst]
        true_cov = residual - error
        rest = true_cov[np.ix_(others, others)]
        cross = true_cov[others, worst]
        if np.all(np.linalg.eigvalsh(rest) > NO_VARIANCE):
            limit = residual[worst, worst] - cross @ np.linalg.solve(rest, cross)
            if limit > 0 or not others:
                unit = scales[worst] ** 2
                stated = error[worst, worst] * unit
                limit = max(limit, 0.0) * unit
                variance = self.variable_products[worst, worst] - self.variable_means[worst] ** 2
                return TooMuchError(
                    f"me_cov gives {names[worst]!r} an error variance of {stated:.6g}, but its "
                    f"variance given the covariates in {formula!r} is only {limit:.6g}.",
                    f"Did you pass a variance in other units? It must be below {limit:.6g}.",
                    f"Its reliability must be above {1 - limit / (unit * variance):.3g}, the share "
                    "of its variance that they explain. Raise it, or drop a covariate that nearly "
                    "repeats it.",
                )
        share = 1 / np.abs(np.linalg.eigvals(np.linalg.pinv(residual) @ error)).max()
        return TooMuchError(
            f"The error covariance in me_cov exceeds the covariance of {', '.join(names)} given "
            f"the covariates in {formula!r}.",
            f"Did you pass variances in other units? It must be below {share:.4g} times its stated "
            "size.",
            f"One minus each reliability must be below {share:.4g} times its stated size.",
        )
