"""Classical normal error, stated or estimated (Web Appendix D)."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from csmodels.core.arrays import Array
from csmodels.core.stack import ONE, Equations, Named
from csmodels.errors import NoSolutionError
from csmodels.measurement.linear_system import LinearSystem
from csmodels.parts.cohort import Cohort
from csmodels.parts.measurement import STEP, Perturbation
from csmodels.parts.noise import Noise


@dataclass(frozen=True, eq=False)
class NormalError:
    """`systems` has one for each of the `entries` of the covariance that is estimated.

    Its `origin` is "stated", "readings" or "reliability".
    """

    noise: Noise
    entries: tuple[tuple[int, int], ...] = ()
    systems: tuple[LinearSystem, ...] = ()
    origin: str = "stated"

    def applied(self, cohort: Cohort) -> Cohort:
        return replace(cohort, noise=self.noise)

    def equations(self, cohort: Cohort) -> list[Equations]:
        return [system.equations(f"error {entry}", cohort) for entry, system in self._pairs()]

    def perturbations(self, cohort: Cohort) -> Iterator[Perturbation]:
        # SIMEX's starting fit has the error taken away.
        for entry in self.entries if cohort.noise.variables else ():
            yield entry_perturbation(self.noise, entry, {f"error {entry}": ONE})

    def resampled(self, counts: Array) -> NormalError:
        cov = self.noise.cov.copy()
        for entry, system in self._pairs():
            cov[entry] = cov[entry[::-1]] = system.solution(counts)[0]
        if self.entries and np.linalg.eigvalsh(cov)[0] < -1e-12:
            raise NoSolutionError("The resampled replicates give no valid error covariance.")
        return NormalError(replace(self.noise, cov=cov), origin=self.origin)

    def parameters(self) -> list[Named]:
        return []

    def _pairs(self) -> Iterator[tuple[tuple[int, int], LinearSystem]]:
        return zip(self.entries, self.systems, strict=True)


def entry_perturbation(
    noise: Noise, entry: tuple[int, int], rates: dict[str, Array]
) -> Perturbation:
    def moved(cohort: Cohort, step: Any) -> Cohort:
        return replace(cohort, noise=cohort.noise.raised(*entry, step))

    variables = tuple(noise.variables[position] for position in entry)
    return Perturbation(
        variables, moved, lambda _: rates, STEP * np.diag(noise.cov)[list(entry)].min()
    )
