"""Misclassification as nodes: a row recorded as r has one for each level t, of weight M⁻¹[r, t]."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, ClassVar

import numpy as np

from csmodels.checks.context import QuickContext
from csmodels.core.arrays import Array, join, row_blocks
from csmodels.core.repeats import Repeats
from csmodels.core.stack import Equations, Named
from csmodels.errors import Finding, NoSolutionError
from csmodels.fitting.fit import Fit
from csmodels.fitting.spec import ModelSpec
from csmodels.formula.atoms import AtomTable
from csmodels.formula.evaluate import single_column
from csmodels.formula.syntax import Factor
from csmodels.frames.columns import Column
from csmodels.measurement.counts import negative_counts
from csmodels.measurement.linear_system import LinearSystem
from csmodels.measurement.misclassification import Confusion
from csmodels.parts.cohort import Cohort, Workspace
from csmodels.parts.measurement import Measurement, Perturbation
from csmodels.parts.published import Use, Values, left_after

# Up to this many numbers, the copies of the rows are written out, which is faster.
MOST_WRITTEN = 20_000_000


@dataclass(frozen=True, eq=False)
class Category:
    """The misclassification of one variable, in the analysed rows.

    `matrices` are P(recorded | true) by (group, true, recorded), in the order of the column's
    levels. `groups` and `records` give each row's group and recorded level. Rows known to hold
    their true level are in a last group, whose matrix is the identity. Each of the `systems`
    estimates one row of a matrix, but for its last entry. `labels` name the groups.
    """

    name: str
    matrices: Array
    groups: Array
    records: Array
    labels: tuple[str, ...]
    systems: tuple[LinearSystem, ...] = ()
    description: str = ""
    findings: tuple[Finding, ...] = ()
    published: tuple[Use, ...] = ()

    @property
    def size(self) -> int:
        return int(self.matrices.shape[1])

    @cached_property
    def inverses(self) -> Array:
        return np.linalg.inv(self.matrices)

    def rows_of_matrices(self) -> Iterator[tuple[str, int, int, LinearSystem]]:
        """Yield the block's key, the group, the true level and the system of each estimated row."""
        for position, system in enumerate(self.systems):
            yield (
                f"misclassification {self.name} {position}",
                *divmod(position, self.size),
                system,
            )

    def at(self, values: Values) -> Category:
        """The `detail` of a published chance is its group, and its level's place in the matrix."""
        uses = [use for use in self.published if use.published in values]
        if not uses:
            return self
        matrices = self.matrices.copy()
        for use in uses:
            assert use.detail is not None
            group, level = use.detail
            matrices[group, level] = 1 - values[use.published]
            matrices[group, level, level] = values[use.published]
        Confusion(matrices, groups=(None,) * len(matrices)).checked()
        return replace(self, matrices=matrices, published=left_after(self.published, values))

    def resampled(self, counts: Array) -> Category:
        matrices = self.matrices.copy()
        for _, group, true, system in self.rows_of_matrices():
            probabilities = system.solution(counts)
            matrices[group, true] = np.append(probabilities, 1 - probabilities.sum())
        Confusion(matrices, groups=(None,) * len(matrices)).checked()
        return replace(self, matrices=matrices)


@dataclass(frozen=True, eq=False)
class Misclassified(Measurement):
    """The step that copies each row once for every combination of true levels.

    It comes last in a measurement. `outcome` is the formula's left side, if that involves a
    misclassified variable.
    """

    categories: tuple[Category, ...]
    levels: tuple[tuple[Any, ...], ...]
    outcome: Factor | None

    argument: ClassVar[str] = "misclassified"
    expands_rows: ClassVar[bool] = True
    advice: ClassVar[str] = (
        "This misclassification may imply a risk or a count below 0. Check its probabilities, "
        "merge rare levels, or simplify the model."
    )

    def describe(self, spec: ModelSpec, fit: Fit) -> dict[str, str]:
        return {f"Misclassified {c.name}": c.description for c in self.categories}

    def identity(self) -> dict[str, list[Any]]:
        return {"misclassified variables": list(self.changed_variables())}

    def stated_sizes(self) -> dict[str, float]:
        return {
            f"{category.name!r} chances of being misrecorded": float(
                1 - np.einsum("gkk->gk", category.matrices).mean(axis=1).min()
            )
            for category in self.categories
            if not category.systems
        }

    def changed_variables(self) -> tuple[str, ...]:
        return tuple(category.name for category in self.categories)

    def source_findings(self) -> tuple[Finding, ...]:
        return tuple(finding for category in self.categories for finding in category.findings)

    def last_unit(self) -> int:
        return max((int(s.slots[-1]) for c in self.categories for s in c.systems), default=-1)

    def quick_checks(self, context: QuickContext) -> Iterator[Finding]:
        if context.correction.ignores_error:
            return
        for category, levels in zip(self.categories, self.levels, strict=True):
            shares = category.inverses[category.groups, category.records].T
            yield from negative_counts(context.spec, category.name, levels, shares)

    @property
    def _true(self) -> Array:
        """Each variable's true level in each copy of a row."""
        return np.indices([c.size for c in self.categories]).reshape(len(self.categories), -1)

    def _shares(self, people: Array | slice) -> list[Array]:
        """Each variable's factor of the shares, by (row, copy)."""
        return [
            c.inverses[c.groups[people], c.records[people]][:, true]
            for c, true in zip(self.categories, self._true, strict=True)
        ]

    def applied(self, cohort: Cohort) -> Cohort:
        n = cohort.n_rows
        copies = self._true.shape[1]
        columns = {}
        for category, true, levels in zip(self.categories, self._true, self.levels, strict=True):
            _require_prevalences(category, levels, np.broadcast_to(cohort.sampling_weights, n))
            examples = np.unique(category.records, return_index=True)[1]
            columns[category.name] = cohort.table.columns[category.name].take(examples[true])
        table = _copied(cohort.table, columns, copies)
        spread = replace(cohort, copies=copies).spread
        blocks = row_blocks(n, copies * len(self.categories))
        shares = join([np.prod(self._shares(people), axis=0).ravel() for people in blocks])
        outcome = spread(cohort.outcome)
        if self.outcome is not None:
            outcome = single_column(self.outcome, table.evaluator(table.columns))
        return Cohort(
            Workspace(table),
            outcome,
            None if cohort.offset is None else spread(cohort.offset),
            shares
            if len(cohort.sampling_weights) == 1
            else spread(cohort.sampling_weights) * shares,
            cohort.units.repeated(copies),
            replace(cohort.noise, pattern=spread(cohort.noise.pattern)),
            copies,
            shares,
        )

    def equations(self, cohort: Cohort) -> list[Equations]:
        return [
            system.equations(key, cohort)
            for category in self.categories
            for key, _, _, system in category.rows_of_matrices()
        ]

    def perturbations(self, cohort: Cohort) -> Iterator[Perturbation]:
        if any(category.systems for category in self.categories):
            sampling = cohort.sampling_weights.reshape(-1, cohort.copies).sum(axis=1)
            # Every equation is linear in the weights, so a long step loses nothing.
            yield Perturbation((), _reweighted, partial(self._rates, sampling), 1.0)

    def _rates(self, sampling: Array, rows: slice) -> dict[str, Array]:
        """Return the derivatives of the rows' weights in each estimated row of a matrix M.

        The derivative of M⁻¹ is −M⁻¹ dM M⁻¹. The last entry of a row of M is 1 less the others.
        """
        people, copy = np.divmod(np.arange(rows.start, rows.stop), self._true.shape[1])
        shares = [factor[np.arange(len(copy)), copy] for factor in self._shares(people)]
        rates = {}
        for j, (category, true) in enumerate(
            zip(self.categories, self._true[:, copy], strict=True)
        ):
            rest = sampling[people] * np.prod([*shares[:j], *shares[j + 1 :]], axis=0)
            for key, group, row, _ in category.rows_of_matrices():
                inverse = category.inverses[group]
                is_in = category.groups[people] == group
                left = inverse[category.records[people], row] * is_in * rest
                rates[key] = left * (inverse[-1] - inverse[:-1])[:, true]
        return rates

    def parameters(self) -> Iterator[Named]:
        for category, levels in zip(self.categories, self.levels, strict=True):
            to_user = np.vstack([np.eye(category.size - 1), -np.ones(category.size - 1)])
            for key, group, true, _ in category.rows_of_matrices():
                given = f"true {levels[true]}{category.labels[group]}"
                names = [
                    f"misclassification: P({category.name} = {level} | {given})" for level in levels
                ]
                yield Named(key, names, category.matrices[group, true], to_user)

    def uses(self) -> tuple[Use, ...]:
        return tuple(use for category in self.categories for use in category.published)

    def at(self, values: Values) -> Misclassified:
        return replace(self, categories=tuple(c.at(values) for c in self.categories))

    def resampled(self, counts: Array) -> Misclassified:
        return replace(self, categories=tuple(c.resampled(counts) for c in self.categories))


def _copied(table: AtomTable, true: dict[str, Column], copies: int) -> AtomTable:
    """Copy each row, with the `true` values of some variables in its copies."""
    n = len(table.columns[next(iter(true))].values)
    is_written = n * copies * (len(table.values) + len(table.columns)) <= MOST_WRITTEN
    columns = {
        name: replace(true[name], values=Repeats.of_copies(true[name].values, n, is_written))
        if name in true
        else replace(column, values=Repeats.of_rows(column.values, copies, is_written))
        for name, column in table.columns.items()
    }
    values = {
        number: Repeats.of_rows(by_row, copies, is_written)
        for number, by_row in table.values.items()
    }
    moving = table.depending_on(table.values, true)
    pure = [number for number in moving if set(table.atoms[number].variables) <= true.keys()]
    values |= {
        k: Repeats.of_copies(v, n, is_written) for k, v in table.evaluate(pure, true).items()
    }
    if mixed := [number for number in moving if number not in pure]:
        whole = {name: replace(c, values=np.asarray(c.values)) for name, c in columns.items()}
        values |= table.evaluate(mixed, whole)
    return replace(table, columns=columns, values=values)


def _reweighted(cohort: Cohort, step: Any) -> Cohort:
    return replace(cohort, sampling_weights=cohort.sampling_weights + step)


def _require_prevalences(category: Category, levels: tuple[Any, ...], weights: Array) -> None:
    counts = np.zeros(category.matrices.shape[:2])
    np.add.at(counts, (category.groups, category.records), weights)
    true = np.einsum("gr,grt->gt", counts, category.inverses)
    remedy = "Check the probabilities."
    if category.systems:
        remedy = "If people were validated because of their record, pass from_validation weights=."
    for group, level in np.argwhere(true < -1e-9 * counts.sum()):
        raise NoSolutionError(
            f"The misclassification of {category.name!r} implies a prevalence of "
            f"{true[group, level] / counts[group].sum():.3g} for the level {levels[level]!r}"
            f"{category.labels[group]}, outside 0 to 1: it is recorded less often than mistakes "
            f"alone would record it. {remedy}"
        )
