"""Where the analysed rows lie in the user's data, and the sampling units that they form."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from csmodels.core.arrays import Array
from csmodels.core.units import NO_STRATUM, Units
from csmodels.data.columns import Column, row_vector
from csmodels.errors import CSModelsError


@dataclass(frozen=True, eq=False)
class SurveyDesign:
    """The cluster of every row of the frame (−1 outside the design), and each one's stratum."""

    cluster_of: Array
    stratum_of: Array
    has_groups: bool
    has_strata: bool


@dataclass(frozen=True, eq=False)
class Sample:
    """`positions` locates the analysed rows, sorted by cluster. `frame` is not saved."""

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
        column = Column.read(name, series).take(self.positions)
        if column.missing.any():
            raise CSModelsError(
                f"{name!r} is missing in {column.missing.sum():,} analysed rows. Fill it in, or "
                "fit again without those rows."
            )
        return column

    def labelled_frame(self, columns: dict[Any, Array]) -> pd.DataFrame:
        """Return values of the analysed rows, in the data's order and on its index."""
        order = np.argsort(self.positions, kind="stable")
        ordered = {name: np.broadcast_to(v, len(order))[order] for name, v in columns.items()}
        return pd.DataFrame(ordered, self.index[self.positions[order]])

    def labelled(self, values: Array, name: str | None = None) -> pd.Series:
        return self.labelled_frame({0: values})[0].rename(name)

    def units(self, people: Array | None = None) -> tuple[Units, Array]:
        """Return the units, and the row or outside unit that stands for each of some `people`.

        `people` are positions in the frame, or −1 for someone who is not in it. One who is not
        analysed joins their cluster if they have one, and is otherwise a unit of their own.
        """
        n_rows, survey = len(self.positions), self.survey
        starts, strata, n_outside = None, None, 0
        slot_of = np.full(0 if people is None else len(self.index) + 1, -1)
        if survey is not None:
            inside, first = np.unique(survey.cluster_of[self.positions], return_index=True)
            outside = np.setdiff1d(np.arange(len(survey.stratum_of)), inside)
            starts, n_outside = first if len(first) < n_rows else None, len(outside)
            strata = survey.stratum_of[np.concatenate([inside, outside])]
            if people is not None:
                cluster_slot = np.full(len(survey.stratum_of) + 1, -1)
                cluster_slot[inside], cluster_slot[outside] = first, n_rows + np.arange(n_outside)
                slot_of[:-1] = cluster_slot[survey.cluster_of]
        is_stratified = survey is not None and survey.has_strata
        if people is None:
            return Units(n_rows, starts, n_outside, strata, is_stratified), slot_of
        slot_of[self.positions] = np.arange(n_rows)
        slots = slot_of[people]
        alone = np.flatnonzero(slots < 0)
        slots[alone] = n_rows + n_outside + np.arange(len(alone))
        if strata is not None:
            strata = np.append(strata, np.full(len(alone), NO_STRATUM))
        return Units(n_rows, starts, n_outside + len(alone), strata, is_stratified), slots
