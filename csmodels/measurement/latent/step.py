"""The model for the true values as a step of the measurement."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, cast

import numpy as np
from scipy import linalg

from csmodels.checks.context import SolvedContext
from csmodels.core.arrays import Array
from csmodels.core.stack import Named
from csmodels.errors import CSModelsError, Finding, NoSolutionError, listing
from csmodels.fitting.fit import Fit
from csmodels.fitting.solve import Solution
from csmodels.fitting.spec import ModelSpec
from csmodels.formula.design import Design
from csmodels.measurement.latent.bands import graded_effects, require_occupied_bands
from csmodels.measurement.latent.checks import CheckedModel, distributions, misfit, uneven_spread
from csmodels.measurement.latent.likelihood import Likelihood
from csmodels.measurement.latent.posterior import KEY, FittedModel, Posterior, ReadingEquations
from csmodels.parts.cohort import Cohort
from csmodels.parts.covariates import exact_design, exact_monomials
from csmodels.parts.measurement import Measurement, Perturbation

MOST_VARIABLES = 2
# The nodes lie on a square grid, which cannot follow errors that are more closely tied than this.
_MOST_CORRELATION = 0.95


@dataclass(frozen=True, eq=False)
class LatentModel(Measurement):
    """A model for the true values of whichever variables have error.

    Their exact terms are those of the outcome's `design`, or of the design that was `stated` for a
    variable. `further` are columns that the outcome model uses outside its design, such as its
    strata. The variables in `logged` are modelled on the log scale.
    """

    argument: ClassVar[str] = "latent"
    models_true_values: ClassVar[bool] = True

    design: Design
    stated: dict[str, Design]
    further: dict[str, Array]
    logged: tuple[str, ...]
    is_normal: bool

    def applied(self, cohort: Cohort) -> Cohort:
        noise = cohort.noise
        if not noise.variables:
            return cohort
        if len(noise.variables) > MOST_VARIABLES:
            raise CSModelsError(
                f"latent takes at most {MOST_VARIABLES} variables with error, not "
                f"{listing(noise.variables)}. Give the others an error of 0, or leave latent out."
            )
        sds = np.sqrt(np.diag(noise.cov))
        if np.abs(np.triu(noise.cov / np.outer(sds, sds), 1)).max() > _MOST_CORRELATION:
            raise CSModelsError(
                f"latent cannot take errors in {listing(noise.variables)} whose correlation is "
                f"over {_MOST_CORRELATION}. Use one of them and their difference, or leave latent "
                "out."
            )
        make = partial(FittedModel, cohort, partial(self._likelihood, cohort))
        model = cohort.workspace.result(self, make, cohort.sampling_weights, noise)
        return replace(cohort, true_values=Posterior(model))

    def _likelihood(self, cohort: Cohort) -> Likelihood:
        names = cohort.noise.variables
        table, further = cohort.table, dict(self.further)
        # An exact variable may appear only inside a term such as pmax(A, L).
        for name in table.variables(table.depending_on(self.design.basis.atoms, names)):
            if name not in names and not table.columns[name].missing.any():
                further |= table.columns[name].as_numbers()
        table, added = table.with_values(further)
        cohort, designs = cohort.with_table(table), []
        by_default = exact_monomials(table, [self.design], names, added)
        for name in names:
            monomials = by_default
            if name in self.stated:
                monomials = exact_monomials(table, [self.stated[name]], names, added)
                # Such as a variable whose error a sensitivity analysis has set to 0.
                covered = set(table.variables(self.stated[name].basis.atoms))
                monomials |= {m for m in by_default if not covered.issuperset(table.variables(m))}
            designs.append(exact_design(cohort, monomials, f"the latent model of {name}"))
        return Likelihood(cohort, designs, self.logged, self.is_normal)

    def row_equations(self, cohort: Cohort) -> list[ReadingEquations]:
        return [ReadingEquations(posterior, cohort) for posterior in _posteriors(cohort)]

    def perturbations(self, cohort: Cohort) -> Iterator[Perturbation]:
        for posterior in _posteriors(cohort):
            yield from posterior.perturbations()

    def require_usable(self, cohort: Cohort) -> None:
        for posterior in _posteriors(cohort):
            require_occupied_bands(posterior.model, self.design)
        if cohort.true_values is None:
            table = cohort.table
            try:
                table.evaluate(
                    table.depending_on(self.design.basis.atoms, self.logged), table.columns
                )
            except CSModelsError:
                raise NoSolutionError(
                    f"Some readings of {listing(self.logged)} are not positive, so "
                    f"{self.design.formula!r} cannot be fitted with those taken as true. Only "
                    "latent can fit it."
                ) from None

    def row_parameters(self, cohort: Cohort) -> Iterator[Named]:
        """They are in standard deviations of the readings, or of their logs."""
        for model in (posterior.model for posterior in _posteriors(cohort)):
            names, maps, variables = [], [], cohort.noise.variables
            for feature in model.likelihood.features:
                design, labels = model.likelihood.designs[feature.variable], (feature.name,)
                if feature.name == "slope":
                    labels = (f"true {variables[0]}",)
                is_location = feature.name == "location"
                names += [
                    _name(variables[feature.variable], label)
                    for label in (design.names if is_location else labels)
                ]
                maps.append(design.basis.to_user if is_location else 1.0)
            to_user = linalg.block_diag(*maps)
            yield Named(KEY, names, to_user @ model.parameters, to_user)

    def describe(self, spec: ModelSpec, fit: Fit) -> dict[str, str]:
        lines = {}
        shape = "normal" if self.is_normal else "sinh-arcsinh (it may be skewed or heavy-tailed)"
        # A naive fit of this model has none of these parameters.
        for name in (n for n in spec.problem.noisy if _name(n, "log spread") in fit.nuisance):
            scale = " on the log scale" if name in self.logged else ""
            given = (
                self.stated[name].formula.partition("~")[2].strip()
                if name in self.stated
                else "the exact terms"
            )
            earlier = (
                "" if name == spec.problem.noisy[0] else f" and the true {spec.problem.noisy[0]}"
            )
            lines[f"True {name}"] = f"assumed {shape}{scale}, given {given}{earlier}"
        return lines

    def positive_names(self) -> tuple[str, ...]:
        return self.logged

    def identity(self) -> dict[str, list[Any]]:
        described = [f"log({name})" for name in self.logged]
        described += [
            f"{name} ~ {sorted(t.name for t in d.terms)}" for name, d in self.stated.items()
        ]
        return {"latent model": ["normal" if self.is_normal else "flexible", *described]}

    def checks(self, context: SolvedContext) -> Iterator[Finding]:
        if not context.correction.uses_true_values:
            return
        function, table = context.solution.of_predictor, context.spec.problem.table
        moving = table.depending_on(self.design.basis.atoms, context.spec.problem.noisy)
        is_line = function.expansion.is_linear and all(table.atoms[n].is_variable for n in moving)
        # That is regression calibration, which needs an even spread, but no shape.
        is_immune = self.is_normal and is_line and function.is_linear
        for posterior in _posteriors(context.solution.cohort):
            subject = CheckedModel(posterior.model, context.rows)
            yield from uneven_spread(subject, self.design)
            if not is_immune:
                yield from misfit(subject, self.is_normal)
                yield from graded_effects(context.solution)

    def diagnostic_tables(self, solution: Solution) -> dict[str, Any]:
        posteriors = _posteriors(solution.cohort)
        return {"true_values": distributions(posteriors[0].model)} if posteriors else {}


def _name(variable: str, parameter: str) -> str:
    return f"true {variable}: {parameter}"


def _posteriors(cohort: Cohort) -> list[Posterior]:
    """There is none if no variable has error, or if the correction does not use this step."""
    return [] if cohort.true_values is None else [cast(Posterior, cohort.true_values)]
