"""Whether a misclassification implies fewer than no people in some part of the study."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from csmodels.core.arrays import Array
from csmodels.core.evidence import MATERIAL, is_clear
from csmodels.errors import Finding
from csmodels.fitting.spec import ModelSpec
from csmodels.frames.columns import Column

_MOST_LEVELS = 10
_BANDS = 4


def negative_counts(
    spec: ModelSpec, name: str, levels: tuple[Any, ...], shares: Array
) -> Iterator[Finding]:
    """Warn if the misclassification implies a negative count within some exact variable's level.

    `shares`, by (true level, row), says how much each recorded row counts towards each of the
    `levels`. In the table of a binary outcome by an exposure, any negative count puts a risk
    outside 0 to 1. Elsewhere a level may truly be absent, and be estimated a little below 0, so the
    count must be significantly negative.
    """
    problem = spec.problem
    recorded = spec.problem.recorded
    weights = np.broadcast_to(recorded.sampling_weights, recorded.n_rows)
    outcomes = spec.outcome_factor.variables
    columns = recorded.table.columns
    exact = [c for n, c in columns.items() if n not in spec.inexact and not c.missing.any()]
    counts = shares * weights
    for column in exact:
        pair = {name, column.name}
        is_effect = not pair.isdisjoint(outcomes) and not pair.isdisjoint(problem.exposures)
        is_key = is_effect and column.has_two_values_at_most()
        for where, rows in _cells(column):
            prevalences = counts[:, rows].sum(axis=1) / weights[rows].sum()
            level = int(prevalences.argmin())
            is_large = prevalences[level] < (-1e-9 if is_key else -MATERIAL / 2)
            if is_large and (is_key or is_clear(counts[level, rows], tests=len(exact)).any()):
                yield Finding(
                    "negative-count",
                    f"The misclassification of {name!r} implies a negative count: a prevalence of "
                    f"{prevalences[level]:.2g} for the level {levels[level]!r} where {where}. It "
                    "is recorded there less often than mistakes alone would record it, so the "
                    "estimates cannot be right.",
                    "Check the probabilities, or let them differ with by=.",
                )
                return


def _cells(column: Column) -> Iterator[tuple[str, Array]]:
    if column.is_coded or len(pd.unique(column.values)) <= _MOST_LEVELS:
        codes, levels = column.factorised()
        if len(levels) <= _MOST_LEVELS:
            for code, level in enumerate(levels):
                yield f"{column.name} = {level!r}", codes == code
        return
    edges = np.unique(np.quantile(column.values, np.linspace(0, 1, _BANDS + 1)))
    bands = np.searchsorted(edges[1:-1], column.values)
    for band in np.unique(bands):
        yield f"{column.name} is from {edges[band]:.3g} to {edges[band + 1]:.3g}", bands == band
