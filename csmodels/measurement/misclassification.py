"""The ways in which a user can state how categories are misrecorded."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from csmodels import arguments
from csmodels.core.arrays import Array
from csmodels.errors import CSModelsError, NoSolutionError, listing
from csmodels.frames.columns import Column, as_frame, level_positions, series_named
from csmodels.frames.selection import read_weights
from csmodels.parts.published import Use, split

# Inverting a matrix whose smallest singular value is below this multiplies variances by over 400.
NEAR_SINGULAR = 0.05
MAX_COPIES = 200


@dataclass(frozen=True, eq=False)
class Validated:
    """The people of a validation study.

    `codes` is by (3, person): their group, their true level and their recorded level.
    """

    index: pd.Index
    true_column: str
    codes: Array
    source: str
    propagate: bool
    weights: Array | None = None


@dataclass(frozen=True, eq=False)
class Confusion:
    """A stated or estimated misclassification, before it meets the data.

    `matrices` are P(recorded | true) by (group, true, recorded), for the `groups` of `by`.

    Without `levels`, a sensitivity and a specificity describe the levels 0 and 1. The `detail` of
    one that is `published` is its group and its level.
    """

    matrices: Array
    levels: tuple[Any, ...] = ()
    by: str | None = None
    groups: tuple[Any, ...] = (None,)
    validated: Validated | None = None
    published: tuple[Use, ...] = ()

    def checked(self) -> Confusion:
        for group, matrix in zip(self.groups, self.matrices, strict=True):
            where = "" if self.by is None else f" for {self.by} = {group!r}"
            if np.linalg.svd(matrix)[1][-1] < NEAR_SINGULAR or np.linalg.det(matrix) < 0:
                raise NoSolutionError(
                    f"The misclassification matrix{where} is near singular, or worse than chance: "
                    f"{matrix.round(3).tolist()}. The record then cannot tell the true levels "
                    "apart. Check the probabilities and the coding, or merge confused levels."
                )
        return self

    def described(self) -> str:
        descriptions = []
        for group, matrix in zip(self.groups, self.matrices, strict=True):
            right = (
                f"{level!r} {p:.3g}" for level, p in zip(self.levels, np.diag(matrix), strict=False)
            )
            text = f"rightly recorded {', '.join(right)}"
            if self.levels in ((), (0, 1)):
                text = f"sensitivity {matrix[1, 1]:.3g}, specificity {matrix[0, 0]:.3g}"
            if self.by is not None:
                text += f" if {self.by} = {group!r}"
            descriptions.append(text)
        return "; ".join(descriptions)


class Misclassification:
    """How a binary or categorical variable is misrecorded. Pass it in ``misclassified=``.

    Parameters
    ----------
    matrix : DataFrame, optional
        P(recorded | true), with a row for each true level and a column for each recorded one.
    sensitivity, specificity : float or Published, optional
        In place of `matrix`, for a variable coded 0 and 1, or False and True.
    by : str, optional
        An exact variable, which may be the outcome. Each of the other arguments may then be a
        mapping from its levels.

    Examples
    --------
    >>> Misclassification(sensitivity=0.75, specificity=1).matrix.loc[1].tolist()
    [0.25, 0.75]
    """

    def __init__(
        self,
        matrix: Any = None,
        *,
        sensitivity: Any = None,
        specificity: Any = None,
        by: str | None = None,
    ) -> None:
        if (sensitivity is None) != (specificity is None) or (matrix is None) == (
            sensitivity is None
        ):
            raise CSModelsError(
                "Misclassification needs a matrix, or both sensitivity and specificity."
            )
        given = [matrix] if sensitivity is None else [specificity, sensitivity]
        if isinstance(matrix, pd.DataFrame) and matrix.index.nlevels == 2 and by is not None:
            given = [{group: rows.droplevel(0) for group, rows in matrix.groupby(level=0)}]
        keys = [set(value) for value in given if isinstance(value, Mapping)]
        if (
            (by is None) == bool(keys)
            or any(key_set != keys[0] for key_set in keys)
            or not isinstance(by, str | None)
        ):
            raise CSModelsError(
                "A matrix is a DataFrame, and a sensitivity or specificity a number. To let them "
                "differ, name a column in by=, and give mappings from the same levels of it."
            )
        groups = next((tuple(value) for value in given if isinstance(value, Mapping)), (None,))
        by_group = [[v[group] if isinstance(v, Mapping) else v for v in given] for group in groups]
        published = []
        if sensitivity is None:
            first = by_group[0][0]
            levels = tuple(first.index.tolist()) if isinstance(first, pd.DataFrame) else ()
            matrices = [_read_matrix(frame, levels) for (frame,) in by_group]
        else:
            levels = ()
            for group, pair in enumerate(by_group):
                for level, quantity in enumerate(("specificity", "sensitivity")):
                    pair[level], uses = split(pair[level], quantity, "")
                    published += [replace(use, detail=np.array([group, level])) for use in uses]
            matrices = [_two_by_two(*pair) for pair in by_group]
        self._confusion = Confusion(
            np.array(matrices), levels, by, groups, None, tuple(published)
        ).checked()

    @classmethod
    def from_validation(
        cls,
        data: Any,
        *,
        measured: str,
        true: str,
        by: str | None = None,
        weights: Any = None,
        propagate: bool = True,
        source: str = "auto",
    ) -> Misclassification:
        """Estimate the matrix from people whose true level is known too.

        Who was validated may depend on the true level and on `by`, but on the recorded level
        only with `weights`. That argument, `propagate` and
        `source` are those of `ErrorCovariance.from_replicates`.

        Parameters
        ----------
        data : DataFrame
            One row per person. Rows that lack either level are passed over.
        measured, true : str
            The columns of recorded and of true levels.
        by : str, optional
            An exact variable within whose levels it is estimated. The outcome gives recall bias.
        """
        frame = as_frame(data)
        roles = {"true": true, "measured": measured, "by": by}
        read = [
            Column.read(str(name), series_named(frame, name, role))
            for role, name in roles.items()
            if role != "by" or name
        ]
        is_complete = ~np.any([column.missing for column in read], axis=0)
        if weights is not None:
            weights = read_weights(frame, weights, is_complete)
            is_complete &= weights > 0
            weights = weights[is_complete]
        people = np.flatnonzero(is_complete)
        (truths, true_levels), (records, recorded_levels), *rest = (
            c.take(people).factorised() for c in read
        )
        codes, groups = rest[0] if rest else (np.zeros(len(people), dtype=int), (None,))
        levels = tuple(dict.fromkeys((*recorded_levels, *true_levels)))
        if len(levels) < 2 or len(levels) * len(groups) > MAX_COPIES or measured == true:
            raise CSModelsError(
                f"{measured!r} and {true!r} have {len(levels):,} levels in {len(groups):,} groups, "
                f"in {len(people):,} complete rows. They must be two columns of the same few "
                "categories."
            )
        levels = true_levels if len(true_levels) == len(levels) else levels
        codes = np.array(
            [
                codes,
                level_positions(true, true_levels, levels)[truths],
                level_positions(measured, recorded_levels, levels)[records],
            ]
        )
        counts = np.zeros((len(groups), len(levels), len(levels)))
        np.add.at(counts, tuple(codes), 1)
        for group, level in np.argwhere(counts.sum(axis=2) < 2):
            where = "" if by is None else f" where {by} = {groups[group]!r}"
            raise CSModelsError(
                f"The validation data lack the true level {levels[level]!r} of {true!r}{where}: "
                "it needs at least 2 people. Code both columns alike, or merge rare levels."
            )
        if weights is not None:
            counts = np.zeros(counts.shape)
            np.add.at(counts, tuple(codes), weights)
        source = arguments.choice("source", source, ("auto", "study", "pilot"))
        validated = Validated(
            frame.index[people],
            true,
            codes,
            source,
            arguments.flag("propagate", propagate),
            weights,
        )
        made = cls.__new__(cls)
        matrices = counts / counts.sum(axis=2, keepdims=True)
        made._confusion = Confusion(matrices, levels, by, groups, validated).checked()
        return made

    @property
    def matrix(self) -> pd.DataFrame:
        """P(recorded | true). With ``by``, its levels are the outer level of the rows."""
        confusion = self._confusion
        axes = [pd.Index(confusion.levels or (0, 1), name=name) for name in ("true", "recorded")]
        frames = [pd.DataFrame(matrix, *axes, copy=True) for matrix in confusion.matrices]
        return (
            frames[0]
            if confusion.by is None
            else pd.concat(frames, keys=confusion.groups, names=[confusion.by])
        )

    def __repr__(self) -> str:
        return f"Misclassification\n{self.matrix}"

    def _repr_html_(self) -> str:
        # The classes stop notebooks from reading dollar signs as mathematics.
        return f'<div class="tex2jax_ignore mathjax_ignore">{self.matrix._repr_html_()}</div>'


def stated_confusions(misclassified: Any) -> dict[str, Confusion]:
    given = {} if misclassified is None else misclassified
    if not isinstance(given, Mapping) or not all(
        isinstance(v, Misclassification) for v in given.values()
    ):
        raise CSModelsError(
            "misclassified must map each column name to a Misclassification, as in "
            "{'T': Misclassification(sensitivity=0.9, specificity=0.95)}."
        )
    return {str(name): value._confusion for name, value in given.items()}


def _two_by_two(specificity: Any, sensitivity: Any) -> Array:
    for name, value in (("sensitivity", sensitivity), ("specificity", specificity)):
        if not arguments.is_number(value) or not 0 <= value <= 1:
            raise CSModelsError(
                f"{name} must be a proportion from 0 to 1, such as 0.9, not {value!r}."
            )
    return np.array([[specificity, 1 - specificity], [1 - sensitivity, sensitivity]], dtype=float)


def _read_matrix(frame: Any, levels: tuple[Any, ...]) -> Array:
    is_square = isinstance(frame, pd.DataFrame) and frame.shape == (len(set(levels)),) * 2
    if (
        not is_square
        or len(levels) < 2
        or not set(frame.index) == set(frame.columns) == set(levels)
    ):
        raise CSModelsError(
            "A misclassification matrix must be a DataFrame with the same two or more levels on "
            "both axes, once each: true levels as rows, and recorded ones as columns."
        )
    rows, columns = ([axis.tolist().index(level) for level in levels] for axis in frame.axes)
    matrix = frame.iloc[rows, columns].apply(pd.to_numeric, errors="coerce").to_numpy(float)
    sums = matrix.sum(axis=1)
    # Published probabilities are rounded.
    if not (matrix.min() >= 0 and np.abs(sums - 1).max() < 0.005):
        remedy = "Give probabilities; divide counts by their row's total."
        if np.allclose(matrix.sum(axis=0), 1, atol=0.005):
            remedy = "Its columns do, so it may be transposed: rows are the true levels."
        raise CSModelsError(
            "Each row of a misclassification matrix must sum to 1, with no negative entry, but "
            f"they sum to {listing(sums.round(3))}. {remedy}"
        )
    return np.asarray(matrix / sums[:, None])
