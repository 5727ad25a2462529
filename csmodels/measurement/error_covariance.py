"""The ways in which a user can state the measurement error."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from csmodels import arguments
from csmodels.core.arrays import Array
from csmodels.errors import CSModelsError, listing, warn
from csmodels.measurement.readings.refutation import refutations
from csmodels.measurement.readings.tables import Readings, replicate_readings, validation_readings


@dataclass(frozen=True, eq=False)
class StatedError:
    """An error covariance before it meets the data.

    With `is_relative`, the diagonal is a share of each observed variance. A variable in
    `row_variances` has 1 there. `n_averaged` says how many readings each analysed value averages.
    `notes` say how the readings refute classical error.
    """

    names: tuple[str, ...]
    matrix: Array
    is_relative: bool = False
    row_variances: dict[str, Any] = field(default_factory=dict)
    n_averaged: dict[str, Any] | None = None
    readings: Readings | None = None
    source: str = "auto"
    propagate: bool = True
    notes: tuple[str, ...] = ()

    @property
    def vectors(self) -> dict[str, Any]:
        """The parts that have a value in each row, by the name that messages give them."""
        counts = {n: v for n, v in (self.n_averaged or {}).items() if not arguments.is_number(v)}
        return {
            **{f"me_cov[{name!r}]": value for name, value in self.row_variances.items()},
            **{f"for_mean[{name!r}]": value for name, value in counts.items()},
        }


class ErrorCovariance:
    """The covariance of the measurement errors, known or estimated. Pass it as ``me_cov=``.

    Parameters
    ----------
    cov : mapping or DataFrame
        ``{column: error variance}``, or a covariance matrix labelled on both axes.

    Examples
    --------
    >>> ErrorCovariance.from_sd({"sbp": 4}).cov
          sbp
    sbp  16.0
    """

    def __init__(self, cov: Any) -> None:
        self._stated = stated_error(cov)

    @classmethod
    def _of(cls, stated: StatedError) -> ErrorCovariance:
        made = cls.__new__(cls)
        made._stated = stated
        return made

    @classmethod
    def from_sd(cls, sd: Mapping[str, float]) -> ErrorCovariance:
        """Independent errors with these standard deviations."""
        names, values = _numbers(sd, "standard deviation")
        return cls._of(StatedError(names, np.diag(values**2)))

    @classmethod
    def from_reliability(cls, reliability: Mapping[str, float]) -> ErrorCovariance:
        """Independent errors, from the share of each measured variance that is true variance.

        The error variance is (1 − reliability) times the variance among the analysed rows, under
        the sampling weights. The reliability is taken as known, and that variance as estimated.
        """
        names, values = _numbers(reliability, "reliability")
        if values.min() <= 0 or values.max() > 1:
            raise CSModelsError(
                f"A reliability must be above 0 and at most 1, not {dict(reliability)!r}. Give a "
                "proportion, such as 0.8."
            )
        return cls._of(StatedError(names, np.diag(1 - values), is_relative=True))

    @classmethod
    def from_replicates(
        cls,
        data: Any,
        columns: Mapping[str, Sequence[str]],
        *,
        diagonal: bool = False,
        propagate: bool = True,
        source: str = "auto",
    ) -> ErrorCovariance:
        """Estimate the covariance from repeated readings of the same people (Web Appendix D).

        If a model's variable is the row mean of its replicate columns, each row's error variance
        is divided by its number of readings. See `for_mean` to say so yourself. If the variable
        was centred or rescaled, its error follows. Readings that refute classical error warn.

        Parameters
        ----------
        data : DataFrame
            One row per person. NaN marks a reading that was not taken.
        columns : mapping
            For each variable of the model, its replicate columns, in order of occasion.
        diagonal : bool
            Take the errors of different variables to be independent.
        propagate : bool
            Let the uncertainty of this estimate enter every standard error.
        source : {"auto", "study", "pilot"}
            Whether these people are rows of the study, matched by index, or other people.
            ``"auto"`` takes them for the study's own if their readings match its values.

        Examples
        --------
        >>> pilot = {"a1": [1.0, 4.0, 2.0], "a2": [3.0, 4.0, 1.0], "a3": [2.0, None, 3.0]}
        >>> ErrorCovariance.from_replicates(pilot, {"A": ["a1", "a2", "a3"]}).cov
             A
        A  0.8
        """
        readings = replicate_readings(data, columns, arguments.flag("diagonal", diagonal))
        return cls._estimated(readings, propagate, source)

    @classmethod
    def from_validation(
        cls,
        data: Any,
        columns: Mapping[str, tuple[str, str]],
        *,
        diagonal: bool = False,
        propagate: bool = True,
        source: str = "auto",
    ) -> ErrorCovariance:
        """Estimate the covariance from people whose true value is known too.

        `columns` maps each variable to its (measured, true) columns. The other arguments are
        those of `from_replicates`. Rows in which the variable holds the true value get no error.
        """
        readings = validation_readings(data, columns, arguments.flag("diagonal", diagonal))
        return cls._estimated(readings, propagate, source)

    @classmethod
    def _estimated(cls, readings: Readings, propagate: bool, source: str) -> ErrorCovariance:
        names, matrix = tuple(readings.columns), readings.covariance()
        _require_covariance(names, matrix, "Pass diagonal=True, or keep only complete rows.")
        stated = StatedError(
            names,
            matrix,
            readings=readings,
            source=arguments.choice("source", source, ("auto", "study", "pilot")),
            propagate=arguments.flag("propagate", propagate),
            notes=tuple(note for series in readings.series() for note in refutations(series)),
        )
        for note in stated.notes:
            warn(note)
        return cls._of(stated)

    def for_mean(self, n_readings: Any) -> ErrorCovariance:
        """Return the error covariance of a mean of several readings.

        Parameters
        ----------
        n_readings : int, column name, Series, array, or a mapping from variable to these
            How many readings each analysed value averages. It may differ by row. A variable that
            a mapping leaves out is treated as it would be without this call.

        Examples
        --------
        >>> ErrorCovariance({"A": 0.6}).for_mean(3).cov
             A
        A  0.2
        """
        stated = self._stated
        if stated.is_relative or stated.n_averaged is not None:
            raise CSModelsError(
                "for_mean needs the error variance of a single reading, not a reliability or an "
                "error that is already averaged. State that variance, and call for_mean once."
            )
        if not isinstance(n_readings, Mapping):
            n_readings = dict.fromkeys(stated.names, n_readings)
        for name, value in n_readings.items():
            arguments.choice("A key of n_readings", name, stated.names)
            if not _is_per_row(value):
                arguments.count("n_readings", value)
        counts = {name: _snapshot(value) for name, value in n_readings.items()}
        return self._of(replace(stated, n_averaged=counts))

    @property
    def cov(self) -> pd.DataFrame:
        """The labelled covariance matrix."""
        stated = self._stated
        if stated.is_relative or stated.vectors:
            raise CSModelsError(
                "This error covariance depends on the analysed rows. Make a model with it, and "
                "read model.me_cov."
            )
        counts = np.array([(stated.n_averaged or {}).get(name, 1) for name in stated.names])
        matrix = stated.matrix / np.maximum.outer(counts, counts)
        return pd.DataFrame(matrix, list(stated.names), list(stated.names))

    def __repr__(self) -> str:
        stated = self._stated
        if stated.is_relative or stated.vectors:
            return f"<ErrorCovariance of {listing(stated.names)}, depending on the analysed rows>"
        return f"ErrorCovariance\n{self.cov}"


def stated_error(me_cov: Any, candidates: Sequence[str] = ()) -> StatedError:
    """Read ``me_cov``. A bare number needs exactly one of the `candidates`."""
    if isinstance(me_cov, ErrorCovariance):
        return me_cov._stated
    if arguments.is_number(me_cov) and candidates:
        if len(candidates) > 1:
            raise CSModelsError(
                f"me_cov is a bare number, which could be the error variance of any of "
                f"{listing(candidates)}. Name the variable, as in me_cov={{{candidates[0]!r}: "
                f"{me_cov}}}."
            )
        me_cov = {candidates[0]: me_cov}
    if isinstance(me_cov, pd.Series) and me_cov.index.is_unique:
        me_cov = me_cov.to_dict()
    if isinstance(me_cov, Mapping) and any(isinstance(row, Mapping) for row in me_cov.values()):
        me_cov = pd.DataFrame(dict(me_cov))
    if isinstance(me_cov, pd.DataFrame):
        return _from_matrix(me_cov)
    if not isinstance(me_cov, Mapping):
        raise CSModelsError(
            "me_cov must name the variables: {column: error variance}, a covariance DataFrame "
            f"labelled on both axes, or an ErrorCovariance. It is {type(me_cov).__name__}."
        )
    per_row = {str(name): _snapshot(v) for name, v in me_cov.items() if _is_per_row(v)}
    shared = {name: 1.0 if str(name) in per_row else value for name, value in me_cov.items()}
    names, values = _numbers(shared, "error variance") if shared else ((), np.zeros(0))
    return StatedError(names, np.diag(values), row_variances=per_row)


def _is_per_row(value: Any) -> bool:
    return isinstance(value, str | list) or getattr(value, "ndim", 0) > 0


def _snapshot(value: Any) -> Any:
    return value.copy() if hasattr(value, "copy") else value


def _numbers(values: Any, what: str) -> tuple[tuple[str, ...], Array]:
    if not isinstance(values, Mapping | pd.Series) or len(values) == 0:
        raise CSModelsError(f"Give a mapping from each column name to its {what}, not {values!r}.")
    for name, value in values.items():
        if not arguments.is_number(value) or not 0 <= value < np.inf:
            raise CSModelsError(
                f"The {what} of {name!r} in me_cov must be a finite number that is not negative, "
                f"not {value!r}."
            )
    pairs = dict(values.items())
    return tuple(map(str, pairs)), np.array(list(pairs.values()), dtype=float)


def _from_matrix(frame: pd.DataFrame) -> StatedError:
    if not frame.index.is_unique or sorted(map(str, frame.index)) != sorted(
        map(str, frame.columns)
    ):
        raise CSModelsError(
            f"me_cov must have the same variables on both axes, once each, but has rows "
            f"{listing(frame.index)} and columns {listing(frame.columns)}."
        )
    try:
        matrix = frame.rename(index=str, columns=str)[list(map(str, frame.index))].to_numpy(float)
    except (TypeError, ValueError):
        raise CSModelsError("me_cov must hold numbers only. Fill in every entry.") from None
    names = tuple(map(str, frame.index))
    _require_covariance(names, matrix, "Check that no error correlation exceeds 1 in size.")
    return StatedError(names, (matrix + matrix.T) / 2)


def _require_covariance(names: tuple[str, ...], matrix: Array, remedy: str) -> None:
    if not np.isfinite(matrix).all():
        raise CSModelsError("me_cov has NaN or infinite entries. Give 0 for uncorrelated errors.")
    if not names:
        return
    _numbers(dict(zip(names, np.diag(matrix).tolist(), strict=True)), "error variance")
    sd = np.sqrt(np.diag(matrix))
    sizes = np.outer(sd, sd)
    correlation = matrix / np.where(sizes > 0, sizes, 1.0)
    if np.abs(correlation - correlation.T).max() > 1e-8:
        raise CSModelsError("me_cov is not symmetric. Give each covariance in both places.")
    if np.linalg.eigvalsh(correlation)[0] < -1e-10 or matrix[sizes == 0].any():
        raise CSModelsError(
            f"The error covariance of {listing(names)} is not positive semi-definite, so no "
            f"errors could have it. {remedy}"
        )
