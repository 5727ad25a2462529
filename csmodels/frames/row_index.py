"""Where the analysed rows lie in the user's data, and the sampling units that they form."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from csmodels.core.arrays import Array
from csmodels.core.units import NO_STRATUM, SamplingUnits
from csmodels.errors import CSModelsError
from csmodels.frames.columns import Column, require_complete, row_vector


@dataclass(frozen=True, eq=False)
class SurveyDesign:
    """The cluster of every row of the frame (−1 outside the design), and each one's stratum."""

    cluster_of: Array
    stratum_of: Array
    has_groups: bool
    has_strata: bool


@dataclass(frozen=True, eq=False)
class RowIndex:
    """Where the analysed rows lie in the user's frame, and how many were left out.

    `index` labels every row of the frame. `positions` locates the analysed ones, sorted by cluster.
    `frame` is not saved.
    """

    index: pd.Index
    positions: Array
    survey: SurveyDesign | None
    n_missing: int
    n_excluded: int
    frame: pd.DataFrame | None = None

    @property
    def data(self) -> pd.DataFrame:
        return pd.DataFrame(index=self.index) if self.frame is None else self.frame

    def column(self, value: Any, argument: str) -> Column:
        """Read a per-row argument, which must be complete in the analysed rows."""
        if isinstance(value, str) and self.frame is None:
            raise CSModelsError(
                f"{argument} names {value!r}, but a saved result keeps only the columns in its "
                "formulas. Pass the column itself, as a Series."
            )
        series = row_vector(self.data, value, argument)
        name = value if isinstance(value, str) else str(getattr(value, "name", None) or argument)
        return require_complete(Column.read(name, series).take(self.positions))

    def variable(self, name: str, read: Mapping[str, Column], argument: str) -> Column:
        return read[name] if name in read else self.column(name, argument).without_unused_levels()

    def labelled_frame(self, columns: dict[Any, Array]) -> pd.DataFrame:
        """Return values of the analysed rows, in the data's order and on its index."""
        order = np.argsort(self.positions, kind="stable")
        ordered = {name: np.broadcast_to(v, len(order))[order] for name, v in columns.items()}
        return pd.DataFrame(ordered, self.index[self.positions[order]])

    def labelled(self, values: Array, name: str | None = None) -> pd.Series:
        return self.labelled_frame({0: values})[0].rename(name)

    def located(self, index: pd.Index, source: str, key: str | None = None) -> Array:
        """Return the position in the data of each person in `index`, or −1 if they are not there.

        People are matched by the data's column `key`, or else by its index.
        """
        labels = pd.Index(self.data[key]) if key and key in self.data else self.index
        people = np.full(len(index), -1)
        if source == "pilot":
            return people
        if index.equals(labels):
            people = np.arange(len(labels))
        elif labels.is_unique and index.is_unique and labels.nlevels == index.nlevels:
            people = np.asarray(labels.get_indexer(index))
        if source == "study" and people.max() < 0:
            raise CSModelsError(
                "source='study' matches readings to the study's rows by index, but the two indexes "
                "do not match. Give each person the same unique label in both."
            )
        return people

    def units(self, people: Array | None = None, n_outside: int = 0) -> tuple[SamplingUnits, Array]:
        """Return the units, and the row or outside unit that stands for each of some `people`.

        `people` are positions in the frame, or −1 for someone who is not in it. One who is not
        analysed joins their cluster if they have one, and is otherwise a unit of their own, after
        the `n_outside` that are already taken.
        """
        n_rows = len(self.positions)
        survey = self.survey
        starts = None
        strata = None
        slot_of = np.full(0 if people is None else len(self.index) + 1, -1)
        if survey is not None:
            inside, first = np.unique(survey.cluster_of[self.positions], return_index=True)
            outside = np.setdiff1d(np.arange(len(survey.stratum_of)), inside)
            starts = first if len(first) < n_rows else None
            n_outside = max(len(outside), n_outside)
            strata = survey.stratum_of[np.concatenate([inside, outside])]
            if people is not None:
                cluster_slot = np.full(len(survey.stratum_of) + 1, -1)
                cluster_slot[inside] = first
                cluster_slot[outside] = n_rows + np.arange(len(outside))
                slot_of[:-1] = cluster_slot[survey.cluster_of]
        if people is not None:
            slot_of[self.positions] = np.arange(n_rows)
            slot_of = slot_of[people]
            alone = np.flatnonzero(slot_of < 0)
            slot_of[alone] = n_rows + n_outside + np.arange(len(alone))
            n_outside += len(alone)
        units = SamplingUnits(
            n_rows, starts, n_outside, None, survey is not None and survey.has_strata
        )
        if strata is not None:
            strata = np.append(strata, np.full(units.size - len(strata), NO_STRATUM))
        return replace(units, strata=strata), slot_of
