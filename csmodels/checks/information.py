"""Levels, subgroups and domains that lie in too few sampling units for a standard error."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from csmodels.core.arrays import Array
from csmodels.core.estimates import Estimates
from csmodels.core.units import SamplingUnits
from csmodels.errors import Finding
from csmodels.fitting.problem import Problem
from csmodels.formula.design import Design
from csmodels.parts.cohort import Cohort

# A sandwich interval from so few clusters, among many, covers under 90%.
FEW_CLUSTERS = 5
FEW_ROWS = 2
# Below this many effective degrees of freedom, normal intervals are noticeably too narrow.
FEW_DEGREES_OF_FREEDOM = 30


@dataclass(frozen=True)
class Scarcity:
    """A `level`, by its code, that lies in only `count` of the `total` sampling units."""

    level: int
    count: int
    total: int
    kind: str

    def finding(self, subject: str, more: str = "") -> Finding:
        message = (
            f"{subject} occurs in only {self.count} of {self.total:,} {self.kind}, so the standard "
            f"errors that concern it are too small.{more}"
        )
        if self.count == 1:
            return Finding("single-unit-level", message, "Merge it with another.")
        return Finding(
            "scarce-level", message, "Merge it with another, or use cov_type='jackknife'."
        )


def scarcities(units: SamplingUnits, codes: Array) -> list[Scarcity]:
    """Return the levels among the rows' `codes` that lie in too few sampling units."""
    size = int(codes.max()) + 1
    if units.starts is None:
        counts = np.bincount(codes)
        few = FEW_ROWS
        kind = "rows"
    else:
        clusters = units.spread(np.arange(units.n_inside))
        counts = np.bincount(np.unique(clusters * size + codes) % size)
        few = FEW_CLUSTERS
        kind = "clusters"
    scarce = np.flatnonzero((counts > 0) & (counts <= few) & (2 * counts < units.n_inside))
    return [Scarcity(int(code), int(counts[code]), units.n_inside, kind) for code in scarce]


def scarce_levels(design: Design, cohort: Cohort) -> Iterator[Finding]:
    table = cohort.table
    seen = set[tuple[str, ...]]()
    reported = set[str]()
    for term in design.terms:
        factors: dict[str, list[int]] = {}
        for number in term.atoms:
            atom = table.atoms[number]
            if atom.coding is not None or (
                atom.is_variable and table.columns[atom.variables[0]].has_two_values_at_most()
            ):
                factors.setdefault(atom.source, []).append(number)
        if not factors or tuple(factors) in seen or reported.intersection(factors):
            continue
        seen.add(tuple(factors))
        codes = np.zeros(cohort.n_rows, dtype=int)
        for numbers in factors.values():
            factor_codes, size = table.level_codes(numbers)
            codes = codes * size + factor_codes
        if scarce := scarcities(cohort.units, codes):
            reported.update(factors)
            row = int(np.argmax(codes == scarce[0].level))
            cell = ", ".join(table.level_name(numbers, row) for numbers in factors.values())
            more = f" So do {len(scarce) - 1:,} more of its levels." if len(scarce) > 1 else ""
            yield scarce[0].finding(f"In the term {term.name}, {cell}", more)


def scarce_domain(units: SamplingUnits) -> Iterator[Finding]:
    if units.strata is not None and units.n_inside == len(
        np.unique(units.strata[: units.n_inside])
    ):
        yield Finding(
            "no-degrees-of-freedom",
            f"The analysed rows lie in {units.n_inside} clusters, each in a stratum of its "
            "own, which leaves no degrees of freedom. Standard errors are unreliable.",
            "Widen subset.",
        )


def few_degrees_of_freedom(problem: Problem, coefficients: Estimates) -> Iterator[Finding]:
    design = problem.design
    df = coefficients.effective_df(problem.recorded.units.size)
    moving = design.terms_involving(problem.table, problem.exposures)
    terms = (term for term in design.terms if term.name in moving)
    least = min((df[term.start : term.stop].min() for term in terms), default=np.inf)
    if least < FEW_DEGREES_OF_FREEDOM:
        yield Finding(
            "few-degrees-of-freedom",
            f"An exposure coefficient has only about {least:.0f} effective degrees of freedom, so "
            "sandwich intervals may be too narrow.",
            "cov_type='jackknife' is recommended.",
            "note",
        )
