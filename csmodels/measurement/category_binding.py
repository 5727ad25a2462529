"""Applying a stated misclassification to the analysed rows."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from csmodels.core.arrays import Array
from csmodels.core.evidence import MATERIAL, is_clear, mean_gaps, mostly_agree
from csmodels.core.units import SamplingUnits
from csmodels.errors import CSModelsError, Finding, listing
from csmodels.frames.columns import level_positions
from csmodels.frames.row_index import RowIndex
from csmodels.measurement.categories import Category
from csmodels.measurement.linear_system import LinearSystem
from csmodels.measurement.misclassification import Confusion, Validated
from csmodels.measurement.readings.sampling import change_under, lacks_weights
from csmodels.measurement.source_checks import unsaved, weights_of
from csmodels.parts.cohort import Cohort
from csmodels.parts.published import Use


def bind_category(
    name: str, confusion: Confusion, recorded: Cohort, row_index: RowIndex, earlier: Category | None
) -> tuple[Category, SamplingUnits]:
    """Return the variable's `Category`, and the sampling units that its validated people join.

    Rows that an `earlier` misclassification found to hold true levels keep them.
    """
    columns = recorded.table.columns
    units = recorded.units
    validated = confusion.validated
    records, levels = columns[name].factorised()
    order = _order(name, levels, confusion.levels)
    groups = np.zeros(len(records), dtype=int)
    labels = [""]
    if confusion.by is not None:
        codes, by_levels = row_index.variable(confusion.by, columns, "by").factorised()
        if lacking := [level for level in by_levels if level not in confusion.groups]:
            raise CSModelsError(
                f"The misclassification of {name!r} has no matrix for {confusion.by} = "
                f"{listing(lacking)}. Give one for every level, or merge levels."
            )
        groups = level_positions(confusion.by, by_levels, confusion.groups)[codes]
        labels = [f", {confusion.by} = {group}" for group in confusion.groups]
    matrices = np.concatenate([confusion.matrices[:, order][:, :, order], [np.eye(len(levels))]])
    category = Category(name, matrices, groups, records, (*labels, ""))
    if earlier is not None:
        groups[earlier.groups == len(earlier.matrices) - 1] = len(matrices) - 1
    if validated is None:
        detail = ", but for the rows with true levels" if groups.max() == len(labels) else ""
        status = "as published" if confusion.published else "known"
        published = tuple(
            _placed(use, confusion, name, labels, order) for use in confusion.published
        )
        description = f"{confusion.described()}; {status}{detail}"
        return replace(category, description=description, published=published), units

    codes = np.vstack([validated.codes[0], np.argsort(order)[validated.codes[1:]]])
    people = _located(validated, codes, category, levels, row_index)
    rows = np.full(len(row_index.index) + 1, -1)
    rows[row_index.positions] = np.arange(len(records))
    is_analysed = rows[people] >= 0
    rows = rows[people][is_analysed]
    inside = codes[:, is_analysed]
    where = "in" if people.max() >= 0 else "outside"
    source = f"from validation of {len(people):,} people {where} the study"
    slips_from_true = np.sum(records[rows] != inside[1])
    slips_from_record = np.sum(records[rows] != inside[2])
    holds_true = slips_from_true < slips_from_record and mostly_agree(records[rows], inside[1])
    weights = np.ones(len(people)) if validated.weights is None else validated.weights
    systems = []
    identity = np.eye(len(levels))
    for group, true in np.ndindex(len(labels), len(levels)):
        members = np.flatnonzero((codes[0] == group) & (codes[1] == true))
        targets = identity[:-1, codes[2, members]]
        products = identity[1:, 1:, None]
        systems.append(
            LinearSystem(members, targets * weights[members], products * weights[members])
        )
    findings: list[Finding] = []
    if len(rows):
        inside_weights = None if validated.weights is None else weights[is_analysed]
        findings += _selection(category, rows, inside, inside_weights, holds_true, recorded)
        findings += _recall_bias(category, rows, inside, weights[is_analysed], recorded)
    if validated.weights is None and len(recorded.sampling_weights) > 1:
        sampling = weights_of(people, recorded, row_index)
        if max(np.abs(change_under(e, sampling)).max() for e in systems) > MATERIAL / 2:
            findings.append(lacks_weights(f"The misclassification of {name!r}", "from_validation"))
    if people.max() < 0 and validated.source == "auto":
        findings += unsaved([validated.true_column], recorded, row_index)
    if holds_true:
        groups[rows] = len(matrices) - 1
        source = f"{source}, whose true levels are used"
    if validated.propagate:
        units, slots = row_index.units(people, units.n_outside)
        category = replace(category, systems=tuple(system.placed(slots) for system in systems))
    source += "; uncertainty included" if validated.propagate else "; taken as known"
    description = f"{confusion.described()}; {source}"
    return replace(category, description=description, findings=tuple(findings)), units


def _placed(use: Use, confusion: Confusion, name: str, labels: list[str], order: Array) -> Use:
    """Locate a published chance among the column's own levels, and say whose it is."""
    group, level = np.asarray(use.detail)
    is_shared = sum(other.published is use.published for other in confusion.published) > 1
    variable = name if is_shared else name + labels[group]
    return replace(use, variable=variable, detail=np.array([group, order.argsort()[level]]))


def _order(name: str, found: tuple[Any, ...], stated: tuple[Any, ...]) -> Array:
    if set(found) == set(stated or (0, 1)):
        return level_positions(name, found, stated or (0, 1))
    if not stated:
        raise CSModelsError(
            f"A sensitivity and a specificity need {name!r} to be coded 0 and 1, or False and "
            f"True, but it has the levels {listing(found)}. Recode it, or give a labelled matrix."
        )
    raise CSModelsError(
        f"The misclassification of {name!r} has the levels {listing(stated, 12)}, but the analysed "
        f"rows have {listing(found, 12)}. Label both alike, and merge any level that either lacks."
    )


def _located(
    validated: Validated,
    codes: Array,
    category: Category,
    levels: tuple[Any, ...],
    row_index: RowIndex,
) -> Array:
    """Return each validated person's position in the study's data, or −1.

    Under source="auto", matching index labels count only if the levels agree too.
    """
    records = np.full((2, len(row_index.index) + 1), -1)
    records[:, row_index.positions] = category.groups, category.records
    people = row_index.located(validated.index, validated.source)
    in_study = records[1, people]
    agrees = (
        mostly_agree(in_study[in_study >= 0], validated_codes[in_study >= 0])
        for validated_codes in codes[1:]
    )
    if validated.source != "auto" or (in_study.max() >= 0 and any(agrees)):
        return people
    # A merge or a sort renumbers rows, but the study may still hold the true levels itself.
    people = np.full(codes.shape[1], -1)
    if list(row_index.data.columns).count(validated.true_column) == 1:
        true = (
            row_index.data[validated.true_column]
            .astype(object)
            .map(dict(zip(levels, range(len(levels)), strict=True)))
        )
        holders = np.flatnonzero(true.notna())
        theirs = np.array([records[0, holders], true.iloc[holders], records[1, holders]], dtype=int)
        ours_in_order = np.lexsort(codes)
        theirs_in_order = np.lexsort(theirs)
        if np.array_equal(codes[:, ours_in_order], theirs[:, theirs_in_order]):
            people[ours_in_order] = holders[theirs_in_order]
    return people


def _selection(
    category: Category,
    rows: Array,
    codes: Array,
    weights: Array | None,
    holds_true: bool,
    recorded: Cohort,
) -> Iterator[Finding]:
    """Warn if people seem to have been validated because of their recorded level.

    `codes` and `weights` are those of the validated people in the analysed `rows`.
    """
    name = category.name
    records = category.records.copy()
    records[rows] = codes[2]
    whole = np.broadcast_to(recorded.sampling_weights, len(records))
    part = np.zeros(len(records))
    part[rows] = whole[rows] if weights is None or holds_true else weights
    indicators = _within(np.eye(category.size)[1:, records], category.groups, whole)
    gaps, terms = mean_gaps(indicators, part, whole)
    if np.abs(gaps).max() > 2 * MATERIAL * (1 - len(rows) / len(records)) and is_clear(terms).any():
        remedy = "pass from_validation weights= the inverse of each one's chance of being chosen."
        if holds_true:
            remedy = f"analyse everyone's recorded level, and {remedy}"
        if len(rows) < len(records):
            yield Finding(
                "chosen-by-reading",
                f"The people who were validated differ from the rest in their recorded {name!r}.",
                f"If they were chosen by it, its sensitivity and specificity are biased: {remedy}",
            )


def _recall_bias(
    category: Category, rows: Array, codes: Array, weights: Array, recorded: Cohort
) -> Iterator[Finding]:
    """Warn if, within a group and a true level, the recorded level is related to the outcome."""
    cells = codes[0] * category.size + codes[1]
    outcome = _within(recorded.response[None, rows], cells, weights)
    terms = _within(np.eye(category.size)[1:, codes[2]], cells, weights) * outcome * weights
    is_the_outcome = np.array_equal(category.records, recorded.response)
    if (
        not is_the_outcome
        and np.abs(terms.sum(axis=1)).max() > MATERIAL / 4 * outcome.std() * weights.sum()
        and is_clear(terms).any()
    ):
        yield Finding(
            "recall-bias",
            f"The misclassification of {category.name!r} depends on the outcome, as under "
            "recall bias, so the correction is biased.",
            "Pass from_validation the outcome, or what it follows, as by=.",
        )


def _within(values: Array, cells: Array, weights: Array) -> Array:
    """Centre each row of `values` within cells."""
    sizes = np.maximum(np.bincount(cells, weights), 1e-300)
    return np.array([row - (np.bincount(cells, row * weights) / sizes)[cells] for row in values])
