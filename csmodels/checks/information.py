"""Levels, subgroups and domains that lie in too few sampling units for a standard error."""

from collections.abc import Iterator

import numpy as np

from csmodels.core.arrays import Array
from csmodels.core.units import SamplingUnits
from csmodels.formula.design import Design
from csmodels.parts.cohort import Cohort

# A sandwich interval from so few clusters, among many, covers under 90%.
FEW_CLUSTERS, FEW_ROWS = 5, 2


def scarcity(units: SamplingUnits, codes: Array) -> Iterator[tuple[int, int, str]]:
    """Yield each code that occurs in too few units, in how many, and a sentence that says so."""
    size = int(codes.max()) + 1
    if units.starts is None:
        counts, few, kind = np.bincount(codes), FEW_ROWS, "rows"
    else:
        clusters = units.spread(np.arange(units.n_inside))
        counts = np.bincount(np.unique(clusters * size + codes) % size)
        few, kind = FEW_CLUSTERS, "clusters"
    for code in np.flatnonzero((counts > 0) & (counts <= few) & (2 * counts < units.n_inside)):
        remedy = "Merge it with another" + (", or use cov_type='jackknife'" * int(counts[code] > 1))
        yield (
            int(code),
            int(counts[code]),
            f"occurs in only {counts[code]} of {units.n_inside:,} {kind}, so the standard errors "
            f"that concern it are too small. {remedy}.",
        )


def scarce_levels(design: Design, cohort: Cohort) -> Iterator[str]:
    table, seen, told = cohort.table, set[tuple[str, ...]](), set[str]()
    for term in design.terms:
        factors: dict[str, list[int]] = {}
        for number in term.atoms:
            atom = table.atoms[number]
            if atom.coding is not None or (
                atom.is_variable and table.columns[atom.variables[0]].has_two_values_at_most()
            ):
                factors.setdefault(atom.source, []).append(number)
        if not factors or tuple(factors) in seen or told.intersection(factors):
            continue
        seen.add(tuple(factors))
        codes = np.zeros(cohort.n_rows, dtype=int)
        for numbers in factors.values():
            own, size = table.level_codes(numbers)
            codes = codes * size + own
        if found := list(scarcity(cohort.units, codes)):
            told.update(factors)
            row = int(np.argmax(codes == found[0][0]))
            cell = ", ".join(table.level_name(numbers, row) for numbers in factors.values())
            more = f" So do {len(found) - 1:,} more of its levels." * (len(found) > 1)
            yield f"In the term {term.name}, {cell} {found[0][2]}{more}"


def scarce_domain(units: SamplingUnits) -> Iterator[str]:
    if units.strata is not None and units.n_inside == len(
        np.unique(units.strata[: units.n_inside])
    ):
        yield (
            f"The analysed rows lie in {units.n_inside} clusters, each in a stratum of its own, "
            "which leaves no degrees of freedom. Standard errors are unreliable. Widen subset."
        )
