"""One sum, Σ s · C[w ψ] = 0, parsed and materialised once so that refits are cheap."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import reduce

import numpy as np

from csmodels.core.arrays import Array
from csmodels.core.covariance import Linearisation
from csmodels.core.stack import Equations, Stack
from csmodels.errors import NoSolutionError
from csmodels.formula.atoms import AtomTable
from csmodels.formula.design import Design
from csmodels.parts.cohort import Cohort
from csmodels.parts.measurement import Chained, Measurement, Perturbation, RowEquations
from csmodels.parts.outcome import Outcome
from csmodels.parts.part import Part
from csmodels.parts.published import Published, Use, Values
from csmodels.parts.weight import WeightModel, density_models


@dataclass(frozen=True, eq=False)
class FurtherOutcome:
    """An outcome model with a `response` of its own, which has a value in each recorded row.

    If it `is_kept`, its parameters follow the outcome's in the fit, for an estimand to use.
    """

    model: Outcome
    response: Array
    is_kept: bool = False


@dataclass(frozen=True, eq=False)
class Problem:
    """The parts of the sum. The steps of `measurement` turn the `recorded` rows into `cohort`.

    `outcome` is the model whose coefficients are reported. Any `further_outcomes` are solved under
    the same measurement and weights, in one stack with it, and give nuisance parameters.
    """

    recorded: Cohort
    measurement: tuple[Measurement, ...]
    weight_models: tuple[WeightModel, ...]
    outcome: Outcome
    exposures: tuple[str, ...]
    further_outcomes: tuple[FurtherOutcome, ...] = ()
    cohort: Cohort = field(init=False)

    def __post_init__(self) -> None:
        cohort = reduce(lambda rows, step: step.applied(rows), self.measurement, self.recorded)
        object.__setattr__(self, "cohort", cohort)

    @property
    def design(self) -> Design:
        return self.outcome.design

    @property
    def parts(self) -> list[Part]:
        """The parts that describe and check the fit. Further outcomes are not among them."""
        return [*self.measurement, *self.weight_models, self.outcome]

    @property
    def designs(self) -> list[Design]:
        further = [outcome.model.design for outcome in self.further_outcomes]
        return [self.design, *further, *(m.design for m in density_models(self.weight_models))]

    @property
    def seen(self) -> Array:
        """Mark the recorded rows that have an outcome. The others hold a stand-in, of weight 0."""
        masks = (model.seen for model in self.weight_models if model.seen is not None)
        return next(masks, np.ones(self.recorded.n_rows, dtype=bool))

    @property
    def advice(self) -> str:
        """What the measurement suggests when the equations have no root."""
        return "".join(f" {step.advice}" for step in self.measurement if step.advice)

    @property
    def table(self) -> AtomTable:
        return self.cohort.table

    @property
    def adjusted(self) -> list[str]:
        """The variables of the outcome model."""
        return [*self.table.variables(self.design.basis.atoms), *self.outcome.strata_variables]

    @property
    def noisy(self) -> tuple[str, ...]:
        return self.cohort.noise.variables

    def on(self, cohort: Cohort) -> Problem:
        """Return the problem on `cohort` as it stands, with no measurement steps to estimate."""
        return replace(self, recorded=cohort, measurement=())

    @property
    def models_true_values(self) -> bool:
        return any(step.models_true_values for step in self.measurement)

    def without_true_values(self) -> Problem:
        if not self.models_true_values:
            return self
        steps = tuple(step for step in self.measurement if not step.models_true_values)
        return replace(self, measurement=steps)

    @property
    def other_correction(self) -> str:
        """What to try when the corrected score fails, if the model could take it."""
        is_simple = (
            self.outcome.from_formula
            and self.exposures
            and not self.weight_models
            and not self.further_outcomes
        )
        if not is_simple or self.cohort.copies > 1 or len(self.noisy) > 2:
            return ""
        return " A model for the true values needs no such root: pass latent=Latent()."

    def equations(self) -> list[Equations]:
        """Those that estimate the measurement."""
        by_row = (part for step in self.measurement for part in step.row_equations(self.cohort))
        return [*self._source_equations(), *by_row]

    def _source_equations(self) -> list[Equations]:
        return [part for step in self.measurement for part in step.equations(self.cohort)]

    def perturbations(self, cohort: Cohort | None = None) -> list[Perturbation]:
        return [
            perturbation
            for step in self.measurement
            for perturbation in step.perturbations(cohort or self.cohort)
        ]

    def linearisation(self, equations: RowEquations, cohort: Cohort) -> Linearisation:
        """Stack the measurement's equations and these, which are on `cohort`."""
        chained: list[Equations] = []
        earlier: list[Perturbation] = []
        for step in self.measurement:
            chained += [Chained(part, cohort, earlier) for part in step.row_equations(cohort)]
            earlier += step.perturbations(cohort)
        chained.append(Chained(equations, cohort, earlier))
        stack = Stack(chained, cohort.n_rows, self._source_equations())
        return Linearisation(stack, cohort.units)

    @property
    def published(self) -> list[Use]:
        """The first use of each published value."""
        firsts: dict[Published, Use] = {}
        for use in (use for step in self.measurement for use in step.uses()):
            firsts.setdefault(use.published, use)
        return list(firsts.values())

    def at(self, use: Use, value: float) -> Problem:
        steps = tuple(step.at({use.published: value}) for step in self.measurement)
        return replace(self, measurement=steps)

    def resampled(self, counts: Array, values: Values) -> Problem:
        """Return a bootstrap replicate, in which each row and outside unit counts so many times."""
        weights = self.recorded.sampling_weights * counts[: self.recorded.n_rows]
        if not weights.any():
            raise NoSolutionError("It drew no cluster that has an analysed row.")
        measurement = tuple(step.resampled(counts).at(values) for step in self.measurement)
        return replace(
            self, recorded=replace(self.recorded, sampling_weights=weights), measurement=measurement
        )
