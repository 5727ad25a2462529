"""Classical normal error, stated or estimated (Web Appendix D)."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from csmodels.checks.context import SolvedContext
from csmodels.core.arrays import Array
from csmodels.core.stack import ONE, Equations
from csmodels.errors import Finding, NoSolutionError
from csmodels.fitting.fit import Fit
from csmodels.fitting.spec import ModelSpec
from csmodels.measurement.error_shape import harmful
from csmodels.measurement.linear_system import LinearSystem
from csmodels.measurement.readings.dependence import Departure
from csmodels.measurement.stated import StatedError
from csmodels.parts.cohort import Cohort, observed_variance
from csmodels.parts.gram import TooMuchError
from csmodels.parts.measurement import STEP, Measurement, Perturbation, Variation
from csmodels.parts.noise import Noise
from csmodels.parts.published import Use, Values, left_after


@dataclass(frozen=True, eq=False)
class NormalError(Measurement):
    """Additive normal error. `systems` estimate the `entries` of its covariance, if any are.

    `names` are the keys of ``me_cov``. The `origin` is "stated", "readings", "reliability" or
    "fraction", and `source` words that for a summary. `departures` are ways in which the readings'
    error is not normal or even, whose harm depends on the model. `true_rows` marks, for some
    variables, the rows in which the column holds true values. `stated` is the user's argument, if
    it has a published reference variance, and is not saved.
    """

    noise: Noise
    entries: tuple[tuple[int, int], ...] = ()
    systems: tuple[LinearSystem, ...] = ()
    origin: str = "stated"
    names: tuple[str, ...] = ()
    source: str = ""
    is_propagated: bool = False
    findings: tuple[Finding, ...] = ()
    departures: tuple[Departure, ...] = ()
    true_rows: dict[str, Array] = field(default_factory=dict)
    published: tuple[Use, ...] = ()
    stated: StatedError | None = None

    def describe(self, spec: ModelSpec, fit: Fit) -> dict[str, str]:
        text = self.source
        if self.published and self.origin == "stated":
            text = text.replace("known", "as published", 1)
        if self.origin == "readings":
            text += "; uncertainty included" if self.is_propagated else "; taken as known"
        return {"Error covariance": text} if self.names or self.origin == "readings" else {}

    def identity(self) -> dict[str, list[Any]]:
        return {"variables in me_cov": list(self.names)}

    def error_names(self) -> tuple[str, ...]:
        return self.names

    def stated_names(self) -> tuple[str, ...]:
        return self.names if self.origin == "stated" else ()

    def source_findings(self) -> tuple[Finding, ...]:
        return self.findings

    def explanation(self, error: TooMuchError) -> str:
        return error.by_origin.get(self.origin, error.by_origin["stated"])

    def checks(self, context: SolvedContext) -> Iterator[Finding]:
        if context.correction.ignores_error:
            return
        try:
            yield from list(harmful(self.departures, context.solution, context.se))
        except NoSolutionError:
            yield from (Finding("error-shape", f"{d.finding}.", d.remedy) for d in self.departures)

    def varied(self, variation: Variation, spec: ModelSpec) -> NormalError:
        """Whatever is varied, the error is taken as known from then on."""
        fixed = replace(self, entries=(), systems=(), is_propagated=False, published=())
        if variation.quantity != "error fraction":
            return fixed
        return replace(
            fixed,
            noise=_at_fraction(spec.by_row, variation),
            origin="fraction",
            names=tuple(dict.fromkeys((*self.names, *variation.variables))),
            source=variation.source,
        )

    def uses(self) -> tuple[Use, ...]:
        return self.published

    def at(self, values: Values) -> NormalError:
        uses = [use for use in self.published if use.published in values]
        if not uses:
            return self
        noise = self.noise
        multiples = np.ones(len(noise.variables))
        for use in uses:
            multiples[noise.variables.index(use.variable)] = _multiple(use, values[use.published])
        cov = noise.cov + np.diag(np.diag(noise.cov) * (multiples - 1))
        noise = Noise.positive(noise.variables, cov, noise.pattern)
        rest = left_after(self.published, values)
        if noise.variables != self.noise.variables:
            return replace(self, noise=noise, entries=(), systems=(), published=rest)
        systems = tuple(
            replace(system, targets=system.targets * (multiples[i] if i == j else 1))
            for (i, j), system in self._pairs()
        )
        return replace(self, noise=noise, systems=systems, published=rest)

    def applied(self, cohort: Cohort) -> Cohort:
        return replace(cohort, noise=self.noise)

    def equations(self, cohort: Cohort) -> list[Equations]:
        return [system.equations(f"error {entry}", cohort) for entry, system in self._pairs()]

    def perturbations(self, cohort: Cohort) -> Iterator[Perturbation]:
        # SIMEX's starting fit has the error taken away.
        if cohort.noise.variables:
            for entry in self.entries:
                yield entry_perturbation(self.noise, entry, {f"error {entry}": ONE})

    def resampled(self, counts: Array) -> NormalError:
        cov = self.noise.cov.copy()
        for entry, system in self._pairs():
            cov[entry] = cov[entry[::-1]] = system.solution(counts)[0]
        if self.entries and np.linalg.eigvalsh(cov)[0] < -1e-12:
            raise NoSolutionError("The resampled replicates give no valid error covariance.")
        return replace(self, noise=replace(self.noise, cov=cov), entries=(), systems=())

    def _pairs(self) -> Iterator[tuple[tuple[int, int], LinearSystem]]:
        return zip(self.entries, self.systems, strict=True)


def _multiple(use: Use, value: float) -> float:
    """What another value of a published quantity multiplies the error variance by."""
    if use.quantity == "reliability":
        return (1 - value) / (1 - use.value)
    if use.detail is None:
        return float((value / use.value) ** (2 if use.quantity == "error SD" else 1))
    # More error in a reference leaves less to the instrument, and also steepens any bias slope.
    rate, steepening = use.detail * (value - use.value)
    if not 0 <= 1 - steepening >= rate:
        raise NoSolutionError(f"A {use.label} of {value:.3g} leaves a negative error variance.")
    return float(1 - rate / (1 - steepening))


def _at_fraction(cohort: Cohort, variation: Variation) -> Noise:
    """Rescale some errors to a share of the measured variance, keeping their correlations."""
    names = tuple(dict.fromkeys((*cohort.noise.variables, *variation.variables)))
    earlier = slice(0, len(cohort.noise.variables))
    cov = np.eye(len(names))
    cov[earlier, earlier] = cohort.noise.cov
    pattern = np.ones((len(names), len(names), cohort.noise.pattern.shape[2]))
    pattern[earlier, earlier] = cohort.noise.pattern
    noise = Noise(names, cov, pattern)
    weights = cohort.sampling_weights if variation.is_weighted else np.ones(1)
    current = np.diag(noise.average(weights))
    for name in variation.variables:
        target = variation.value * observed_variance(cohort.table, name, weights)
        noise = noise.rescaled(name, np.sqrt(target / current[names.index(name)]))
    return Noise.positive(names, noise.cov, pattern)


def entry_perturbation(
    noise: Noise, entry: tuple[int, int], rates: dict[str, Array]
) -> Perturbation:
    """Return the perturbation that raises one `entry` of the error covariance."""

    def moved(cohort: Cohort, step: Any) -> Cohort:
        return replace(cohort, noise=cohort.noise.raised(*entry, step))

    variables = tuple(noise.variables[position] for position in entry)
    return Perturbation(
        variables, moved, lambda _: rates, STEP * np.diag(noise.cov)[list(entry)].min()
    )
