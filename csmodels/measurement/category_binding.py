"""Applying a stated misclassification to the analysed rows."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from csmodels.core.arrays import Array
from csmodels.core.evidence import MATERIAL, is_clear
from csmodels.core.units import Units
from csmodels.errors import CSModelsError, listing
from csmodels.frames.columns import level_positions
from csmodels.frames.sample import Sample
from csmodels.measurement.categories import Category
from csmodels.measurement.cohort import Cohort
from csmodels.measurement.estimator import Estimator
from csmodels.measurement.misclassification import Confusion, Validated


def bind_category(
    name: str, confusion: Confusion, recorded: Cohort, sample: Sample
) -> tuple[Category, Units, str, list[str]]:
    """Return it with the units that its validated people join, its source, and any warnings."""
    columns, units, validated = recorded.table.columns, recorded.units, confusion.validated
    records, levels = columns[name].factorised()
    order = _order(name, levels, confusion.levels)
    groups, labels = np.zeros(len(records), dtype=int), [""]
    if confusion.by is not None:
        codes, found = sample.variable(confusion.by, columns, "by").factorised()
        if lacking := [level for level in found if level not in confusion.groups]:
            raise CSModelsError(
                f"The misclassification of {name!r} has no matrix for {confusion.by} = "
                f"{listing(lacking)}. Give one for every level, or merge levels."
            )
        groups = level_positions(confusion.by, found, confusion.groups)[codes]
        labels = [f", {confusion.by} = {group}" for group in confusion.groups]
    matrices = np.concatenate([confusion.matrices[:, order][:, :, order], [np.eye(len(levels))]])
    category = Category(name, matrices, groups, records, (*labels, ""))
    if validated is None:
        return category, units, "known", []

    codes = np.vstack([validated.codes[0], np.argsort(order)[validated.codes[1:]]])
    people, codes = _located(validated, codes, category, levels, sample)
    rows = np.full(len(sample.index) + 1, -1)
    rows[sample.positions] = np.arange(len(records))
    rows, inside = rows[people][rows[people] >= 0], codes[:, rows[people] >= 0]
    notes = list(_doubts(category, rows, inside, recorded)) if len(rows) else []
    where = "in" if people.max() >= 0 else "outside"
    source = f"from validation of {len(people):,} people {where} the study"
    if np.any(records[rows] != inside[2]) and np.all(records[rows] == inside[1]):
        groups[rows], source, notes = len(matrices) - 1, f"{source}, whose true levels are used", []
    if not validated.propagate:
        return category, units, f"{source}; taken as known", notes
    units, slots = sample.units(people, units.n_outside)
    estimators, identity = [], np.eye(len(levels))
    for group, true in np.ndindex(len(labels), len(levels)):
        own = np.flatnonzero((codes[0] == group) & (codes[1] == true))
        products = np.repeat(identity[1:, 1:, None], len(own), axis=2)
        estimators.append(Estimator(own, identity[:-1, codes[2, own]], products).placed(slots))
    return (
        replace(category, estimators=tuple(estimators)),
        units,
        f"{source}; uncertainty included",
        notes,
    )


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
    validated: Validated, codes: Array, category: Category, levels: tuple[Any, ...], sample: Sample
) -> tuple[Array, Array]:
    """Return each person's position in the data, or −1. Members are those whose records agree."""
    records = np.full((2, len(sample.index) + 1), -1)
    records[:, sample.positions] = category.groups, category.records
    people = sample.located(validated.index, validated.source)
    found = records[1, people]
    agrees = (np.array_equal(found[found >= 0], own[found >= 0]) for own in codes[1:])
    if validated.source != "auto" or (found.max() >= 0 and any(agrees)):
        return people, codes
    # A merge or a sort renumbers rows, but the study may still hold the true levels itself.
    if list(sample.data.columns).count(validated.true_column) == 1:
        true = (
            sample.data[validated.true_column]
            .astype(object)
            .map(dict(zip(levels, range(len(levels)), strict=True)))
        )
        people = np.flatnonzero(true.notna())
        theirs = np.array([records[0, people], true.iloc[people], records[1, people]], dtype=int)
        if sorted(theirs.T.tolist()) == sorted(codes.T.tolist()):
            return people, theirs
    return np.full(codes.shape[1], -1), codes


def _doubts(category: Category, rows: Array, codes: Array, recorded: Cohort) -> Iterator[str]:
    """`codes` are those of the validated people in the analysed `rows`."""
    name, is_validated = category.name, np.isin(np.arange(recorded.n_rows), rows)
    indicators = np.eye(category.size)[1:]
    terms = _within(indicators[:, category.records], category.groups) * _within(
        is_validated[None], category.groups
    )
    gap = np.abs(terms.mean(axis=1)).max() / max(is_validated.var(), 1e-9)
    if gap > 2 * MATERIAL and is_clear(terms).any():
        yield (
            f"The people who were validated differ from the rest in their recorded {name!r}. If "
            "they were chosen by it, its sensitivity and specificity are biased: estimate the "
            "matrix with sampling weights, and state it."
        )
    cells = codes[0] * category.size + codes[1]
    outcome = _within(recorded.response[None, rows], cells)
    terms = _within(indicators[:, codes[2]], cells) * outcome
    is_own = np.array_equal(category.records, recorded.response)
    if (
        not is_own
        and np.abs(terms.mean(axis=1)).max() > MATERIAL / 4 * outcome.std()
        and is_clear(terms).any()
    ):
        yield (
            f"The misclassification of {name!r} depends on the outcome, as under recall bias, so "
            "the correction is biased. Pass from_validation the outcome, or what it follows, as "
            "by=."
        )


def _within(values: Array, cells: Array) -> Array:
    sizes = np.maximum(np.bincount(cells), 1)
    return np.array([own - (np.bincount(cells, own) / sizes)[cells] for own in values * 1.0])
