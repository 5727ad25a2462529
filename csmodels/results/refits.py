"""Several fits of one model, some of which may have no solution."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import pandas as pd

from csmodels.errors import CSModelsError, NoSolutionError, warn
from csmodels.results.curves import DoseResponse

if TYPE_CHECKING:
    from csmodels.results.fitted import CSResults


@dataclass(frozen=True, eq=False)
class Refit:
    """`labels` are the columns that identify it in a table. Without `results`, see `failure`."""

    name: str
    labels: dict[str, Any]
    results: CSResults | None
    curve: DoseResponse | None
    failure: str = ""

    @classmethod
    def attempt(
        cls, name: str, labels: dict[str, Any], fit: Callable[[], CSResults], doses: pd.DataFrame
    ) -> Refit:
        try:
            results = fit()
            return cls(name, labels, results, results.dose_response(doses))
        except NoSolutionError as error:
            return cls(name, labels, None, None, str(error))


class Refits:
    def __init__(self, refits: Iterable[Refit], doses: pd.DataFrame, original: CSResults) -> None:
        self._refits, self._doses = list(refits), doses
        if all(refit.results is None for refit in self._refits):
            raise NoSolutionError(f"No fit has a solution. The first: {self._refits[0].failure}")
        known = original._cautions()
        self._notes = [
            f"{refit.name}: {message}"
            for refit in self._refits
            for message in (
                [f"no solution. {refit.failure}"]
                if refit.results is None
                else refit.results._cautions()
            )
            if message not in known
        ]
        for note in self._notes:
            warn(note)

    def _stacked(
        self, table: Callable[[Refit], pd.DataFrame | None], keys: Iterable[str]
    ) -> pd.DataFrame:
        """Stack one table per fit. A fit with no solution keeps only the columns `keys`."""
        tables = [table(refit) for refit in self._refits]
        blank = next(found for found in tables if found is not None)[list(keys)]
        parts = []
        for refit, found in zip(self._refits, tables, strict=True):
            if clash := set(refit.labels).union(["status"]).intersection(blank):
                raise CSModelsError(
                    f"The column {clash.pop()!r} has a name that this table needs. Rename it."
                )
            body = blank if found is None else found
            status = "no solution" if found is None else "ok"
            parts.append(pd.DataFrame(refit.labels, body.index).join(body).assign(status=status))
        stacked = pd.concat(parts, ignore_index=True)
        return stacked[[*stacked.columns.drop("status"), "status"]]

    def _curve_frame(self, alpha: float, simultaneous: bool) -> pd.DataFrame:
        return self._stacked(
            lambda refit: refit.curve and refit.curve.summary_frame(alpha, simultaneous),
            self._doses,
        )

    def contrast(
        self, a1: Any, a0: Any, scale: str = "difference", *, alpha: float = 0.05
    ) -> pd.DataFrame:
        """Return one contrast, as ``results.contrast`` defines it, under each fit."""
        return self._stacked(
            lambda refit: refit.results and refit.results.contrast(a1, a0, scale, alpha=alpha), []
        )
