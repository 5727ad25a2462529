"""Terms that cut the true values into bands: whether people lie in each, and whether it is flat."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from csmodels.checks.score_tests import score_test
from csmodels.core.evidence import FALSE_ALARM
from csmodels.errors import CSModelsError, Finding, NoSolutionError
from csmodels.fitting.solve import Solution
from csmodels.formula.design import Design
from csmodels.measurement.latent.posterior import FittedModel
from csmodels.parts.cohort import Cohort

# In standard deviations: enough to move a reading off any round number.
_NUDGE = 1e-7


def _bands(cohort: Cohort, design: Design) -> dict[str, list[int]]:
    """List the atoms of each factor that a mismeasured variable makes."""
    table = cohort.table
    factors: dict[str, list[int]] = {}
    for number in table.depending_on(design.basis.atoms, cohort.noise.variables):
        if table.atoms[number].coding is not None:
            factors.setdefault(table.atoms[number].source, []).append(number)
    return factors


def require_occupied_bands(model: FittedModel, design: Design) -> None:
    """Readings scatter into bands that true values may never reach."""
    cohort = model.cohort
    table = cohort.table
    for source, numbers in _bands(cohort, design).items():
        _require_widths(cohort, numbers)
        counts = np.zeros(len(table.levels[source]))
        for rows in cohort.blocks(model.likelihood.width):
            codes = replace(table, values=model.atoms(numbers, rows)).level_codes(numbers)[0]
            counts += np.bincount(codes, model.probabilities(rows).ravel(), len(counts))
        if counts.min() < 1:
            raise NoSolutionError(
                f"In the term {table.atoms[numbers[0]].label}, the true values of only about "
                f"{counts.min():.1g} people are likely to be at the level "
                f"{table.levels[source][counts.argmin()]}, so its effect cannot be estimated. Move "
                "that cut, or merge the band with the next."
            )


def _require_widths(cohort: Cohort, numbers: list[int]) -> None:
    """Rounded readings can equal a number, but a continuous true value never does."""
    table = cohort.table
    columns = dict(table.columns)
    for name, scale in zip(
        cohort.noise.variables, table.scales(cohort.noise.variables), strict=True
    ):
        # Towards the middle, so that none leaves the outermost band.
        values = columns[name].values
        columns[name] = replace(
            columns[name], values=values + _NUDGE * scale * np.sign(values.mean() - values)
        )
    try:
        nudged = replace(table, values=table.evaluate(numbers, columns))
        counts = [len(np.unique(t.level_codes(numbers)[0])) for t in (table, nudged)]
    except CSModelsError:
        counts = [1, 0]
    if counts[1] < counts[0]:
        raise CSModelsError(
            f"The term {table.atoms[numbers[0]].label} picks out single values of a variable with "
            "continuous error, and no true value is exactly one of those. Use > or pd.cut for "
            "bands, or for a category, misclassified=."
        )


def graded_effects(solution: Solution) -> Iterator[Finding]:
    """Say that a band is taken as flat, and warn if the outcome plainly changes within one.

    On true values a step fitted to a slope is a fair summary. Through the error it is not: the
    readings far from the cut show the slope, and only a higher step can explain them.
    """
    cohort = solution.cohort
    table = cohort.table
    design = solution.problem.design
    banded = [number for numbers in _bands(cohort, design).values() for number in numbers]
    unbanded = table.variables(n for n in design.basis.atoms if n not in banded)
    for name in table.variables(banded):
        if name not in cohort.noise.variables or name in unbanded:
            continue
        remedy = f"Fit smooth({name}), and compare doses with contrast()."
        test = score_test(solution, [(table.variable(name),)])
        if test is not None and test.pvalue < FALSE_ALARM:
            yield Finding(
                "latent-graded-effect",
                f"The outcome changes with {name!r} within its bands, which latent takes as flat. "
                "The differences between bands are then overstated, often greatly.",
                remedy,
            )
        else:
            yield Finding(
                "latent-flat-bands",
                f"latent takes the outcome as flat within each band of the true {name!r}. If it "
                "changes gradually, the differences between bands are overstated.",
                remedy,
                "note",
            )
