"""Weights for loss to follow-up: each row with an outcome also stands for those like it without."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
from scipy import special

from csmodels.checks.confounding import MATERIAL_OMISSION
from csmodels.checks.context import SolvedContext
from csmodels.checks.rows import projection
from csmodels.core.arrays import Array
from csmodels.errors import CSModelsError, Finding, NoSolutionError, listing
from csmodels.fitting.fit import Fit
from csmodels.fitting.spec import ModelSpec
from csmodels.formula.design import Design
from csmodels.parts.cohort import Cohort
from csmodels.parts.gram import TooMuchError
from csmodels.parts.weight import WeightModel
from csmodels.weights.logistic import InverseLogistic, require_linear


@dataclass(frozen=True, eq=False)
class DropoutModel(WeightModel):
    """A logistic model for whether a row `has_outcome`. `n_lost` rows have none."""

    design: Design
    has_outcome: Array
    n_lost: int

    @property
    def seen(self) -> Array:
        return self.has_outcome

    def fit(self, cohort: Cohort) -> InverseLogistic:
        seen = cohort.spread(self.has_outcome)
        try:
            return _InverseChance(cohort, self.design, seen * 1.0, seen, "dropout: seen")
        except TooMuchError:
            raise
        except NoSolutionError as error:
            raise NoSolutionError(
                f"The dropout model, whose outcome is whether a row was seen, failed. {error}"
            ) from None

    def require_correctable(self, cohort: Cohort) -> None:
        noisy = cohort.noisy_in(self.design)
        if noisy and cohort.true_values is not None:
            raise CSModelsError(
                f"latent cannot be combined with a dropout formula that holds {listing(noisy)}, "
                "which is measured with error. Use the corrected score, or only exact variables."
            )
        require_linear(self.design, cohort)

    def remedy_for_extremes(self) -> str:
        return "Look in diagnostics() for people who were almost sure to drop out."

    def describe(self, spec: ModelSpec, fit: Fit) -> dict[str, str]:
        n_rows = spec.problem.recorded.n_rows
        return {
            "Dropout": f"{self.n_lost:,} of {n_rows:,} rows lack the outcome; the other "
            f"{n_rows - self.n_lost:,} are weighted by {self.design.formula} (logistic)"
        }

    def identity(self) -> dict[str, list[Any]]:
        return {"dropout formula": sorted(term.name for term in self.design.terms)}

    def without_rows(self) -> DropoutModel:
        return replace(self, has_outcome=np.zeros(0, dtype=bool))

    def checks(self, context: SolvedContext) -> Iterator[Finding]:
        """Warn if dropping out follows a confounder that neither it nor the outcome's model has."""
        problem = context.solution.problem
        table = problem.table
        rows = context.rows
        skipped = {*table.variables(self.design.basis.atoms), *problem.adjusted, *problem.noisy}
        atoms = dict.fromkeys(atom for design in problem.designs for atom in design.basis.atoms)
        omitted = [(n,) for n in atoms if skipped.isdisjoint(table.atoms[n].variables)]
        if not omitted:
            return
        weight = cast(InverseLogistic, context.factor_of(self))
        values, variances, _ = weight.residuals(rows)
        exact = [m for m in self.design.basis.monomials if not table.depending_on(m, problem.noisy)]
        given = rows.monomials(exact)
        others = rows.monomials(omitted)
        others -= projection(others, given, rows.weights * variances) @ given
        spreads = np.sqrt(np.maximum(others**2 @ rows.weights, 1e-12) * (variances @ rows.weights))
        is_large = np.abs(others * values @ rows.weights) > MATERIAL_OMISSION * spreads
        related = np.array(omitted)[is_large & rows.are_clear(others * values), 0]
        if len(related):
            yield Finding(
                "dropout-rejected",
                f"Dropping out also depends on {listing(table.variables(related))}, which the "
                f"dropout formula {self.design.formula!r} lacks, so the estimate may be biased.",
                "Add that to it.",
            )


class _InverseChance(InverseLogistic):
    def positivity(self) -> dict[str, tuple[str, float]]:
        return {"outcome seen": ("least probability", special.expit(self.log_odds().min()))}
