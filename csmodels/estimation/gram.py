"""Second moments of a design: aliasing, a scale for the solver, and the room left for error."""

from __future__ import annotations

import numpy as np

from csmodels.core.arrays import Array, row_blocks
from csmodels.errors import NoSolutionError
from csmodels.estimation.problem import Problem
from csmodels.formula.design import Design, aliased

ALIASED = 1e-11
# A true variance this small, as a share of the measured one, is rounding error.
NO_VARIANCE = 1e-9


class Gram:
    """Weighted mean products of a design's monomials, a constant, and some variables."""

    def __init__(self, problem: Problem, design: Design, variables: tuple[str, ...] = ()) -> None:
        self._problem, self._design, self._variables = problem, design, variables
        self._expansion = expansion = problem.expansion(design)
        width = expansion.width
        size = width + 1 + len(variables)
        self._products = np.zeros((size, size))
        for rows in row_blocks(problem.n_rows, size):
            static = expansion.static(rows)
            columns = np.empty((size, static.shape[1]))
            columns[:width], columns[width] = static, 1.0
            columns[width + 1 :] = problem.standardised(variables, rows)
            shapes = expansion.shape_values(problem.measured(rows), rows)
            for shape, members in zip(shapes[1:], expansion.members[1:], strict=True):
                columns[members] *= shape
            if len(problem.weights) > 1:
                columns *= np.sqrt(problem.weights[rows])
            self._products += columns @ columns.T
        self._products /= problem.total_weight
        by_column = design.basis.reduce(self._products[:width])
        self.design_products = design.basis.reduce(by_column[:, :width].T)
        self.design_means, self.with_variables = by_column[:, width], by_column[:, width + 1 :]
        self.variable_products = self._products[width + 1 :, width + 1 :]
        self.variable_means = self._products[width, width + 1 :]

    def whitener(self) -> Array:
        """Return W with W'(X'X / n)W = I, or refuse aliased columns."""
        design = self._design
        if not np.isfinite(self.design_products).all():
            raise NoSolutionError(f"The terms of {design.formula!r} overflow. Use lower powers.")
        sizes = np.sqrt(np.diag(self.design_products))
        sizes = np.where(sizes > 0, sizes, 1.0)
        values, vectors = np.linalg.eigh(self.design_products / np.outer(sizes, sizes))
        vectors /= sizes[:, None]
        if values[0] < ALIASED:
            raise aliased(design.formula, design.columns_along(vectors[:, 0]))
        return np.asarray(vectors / np.sqrt(values))

    def independent_columns(self) -> list[int]:
        """List the working columns that are not combinations of earlier ones."""
        products, kept = self.design_products, []
        for position, size in enumerate(np.diag(products)):
            if products[position, position] > 1e-8 * size:
                kept.append(position)
                pivot = products[position]
                products = products - np.outer(pivot, pivot) / pivot[position]
        return kept

    def require_room_for_error(self) -> None:
        """The error cannot exceed the variance that the error-free terms leave unexplained."""
        problem, names, width = self._problem, self._variables, self._expansion.width
        noisy = [j for j, name in enumerate(names) if name in problem.error.variables]
        if not noisy:
            return
        error = np.zeros((len(names), len(names)))
        own = problem.error.among([names[j] for j in noisy])[1]
        error[np.ix_(noisy, noisy)] = own.average(problem.weights)
        given = [*self._expansion.members[0], width]
        cross = self._products[given, width + 1 :]
        fitted = np.linalg.lstsq(self._products[np.ix_(given, given)], cross, rcond=1e-13)[0]
        residual = self.variable_products - cross.T @ fitted
        if np.linalg.eigvalsh(residual - error)[0] > NO_VARIANCE:
            return
        raise self._too_much_error(residual, error)

    def _too_much_error(self, residual: Array, error: Array) -> NoSolutionError:
        names, formula = self._variables, self._design.formula
        worst = int(np.argmax(np.diag(error) / np.maximum(np.diag(residual), NO_VARIANCE)))
        others = [j for j in range(len(names)) if j != worst]
        true = residual - error
        rest, cross = true[np.ix_(others, others)], true[others, worst]
        if np.all(np.linalg.eigvalsh(rest) > NO_VARIANCE):
            limit = residual[worst, worst] - cross @ np.linalg.solve(rest, cross)
            if limit > 0 or not others:
                unit = self._problem.scales(names)[worst] ** 2
                stated, limit = error[worst, worst] * unit, max(limit, 0.0) * unit
                return NoSolutionError(
                    f"me_cov gives {names[worst]!r} an error variance of {stated:.6g}, but its "
                    f"variance given the covariates in {formula!r} is only {limit:.6g}. Did you "
                    f"pass a variance in other units? It must be below {limit:.6g}."
                )
        share = 1 / np.abs(np.linalg.eigvals(np.linalg.pinv(residual) @ error)).max()
        return NoSolutionError(
            f"The error covariance in me_cov exceeds the covariance of {', '.join(names)} given "
            f"the covariates in {formula!r}. Did you pass variances in other units? It must be "
            f"below {share:.4g} times its stated size."
        )
