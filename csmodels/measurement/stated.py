"""The ways in which a user can state the measurement error."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from csmodels import arguments
from csmodels.core.arrays import Array
from csmodels.errors import CSModelsError, Finding, listing, suggestion
from csmodels.measurement.readings.regression import Bias
from csmodels.measurement.readings.tables import Readings
from csmodels.parts.published import Published, Use, split

LEAST_SLOPE = 0.02


@dataclass(frozen=True, eq=False)
class StatedError:
    """An error covariance before it meets the data.

    With `is_relative`, the diagonal is a share of each observed variance. A variable in
    `row_variances` has 1 there. `n_averaged` says how many readings each analysed value averages.
    `findings` say how the readings refute classical error.
    """

    names: tuple[str, ...]
    matrix: Array
    is_relative: bool = False
    row_variances: dict[str, Any] = field(default_factory=dict)
    n_averaged: dict[str, Any] | None = None
    readings: Readings | None = None
    source: str = "auto"
    propagate: bool = True
    findings: tuple[Finding, ...] = ()
    biases: dict[str, Bias] = field(default_factory=dict)
    use_true: bool = False
    published: tuple[Use, ...] = ()

    @property
    def covariates(self) -> list[str]:
        return [name for bias in self.biases.values() for name in bias.variables]

    @property
    def vectors(self) -> dict[str, Any]:
        """The parts that have a value in each row, by the name that messages give them."""
        counts = {n: v for n, v in (self.n_averaged or {}).items() if not arguments.is_number(v)}
        return {
            **{f"me_cov[{name!r}]": value for name, value in self.row_variances.items()},
            **{f"for_mean[{name!r}]": value for name, value in counts.items()},
        }

    @property
    def intercepts_by_row(self) -> dict[str, Any]:
        return {
            f"intercept[{n!r}]": b.by_row for n, b in self.biases.items() if b.by_row is not None
        }


class ErrorSource:
    """The base of the public `ErrorCovariance`, whose methods need the layers above this one."""

    _stated: StatedError


def stated_bias(names: Sequence[str], intercept: Any, slope: Any) -> dict[str, Bias]:
    given: dict[str, dict[str, Any]] = {}
    for argument, values in (("intercept", intercept), ("slope", slope)):
        if values is not None and not isinstance(values, Mapping):
            if len(names) != 1:
                raise CSModelsError(f"{argument} must map each biased variable to its {argument}.")
            values = {names[0]: values}
        for name, value in (values or {}).items():
            if name not in names:
                raise CSModelsError(
                    f"A key of {argument}, {name!r}, has no error variance. Give it one, which may "
                    f"be 0. {suggestion(name, names) if names else ''}"
                )
            line = given.setdefault(name, {})
            value, uses = split(value, f"bias {argument}", name)
            line["published"] = line.get("published", ()) + uses
            if argument == "intercept" and is_per_row(value):
                line["by_row"], value = snapshot(value), 1.0
            if not arguments.is_number(value) or not np.isfinite(value):
                raise CSModelsError(
                    f"The {argument} of {name!r} must be a finite number, not {value!r}."
                )
            line[argument] = value
    for name, line in given.items():
        if abs(line.get("slope", 1)) < LEAST_SLOPE:
            raise CSModelsError(
                f"The bias slope of {name!r} is {line['slope']:g}, so near 0 that its readings "
                "would say nothing of the truth. If the two differ in units, rescale the column "
                "first."
            )
    return {
        n: Bias(
            np.full(1, float(v.get("intercept", 0))),
            float(v.get("slope", 1)),
            by_row=v.get("by_row"),
            published=v["published"],
        )
        for n, v in given.items()
    }


def stated_error(me_cov: Any, candidates: Sequence[str] = ()) -> StatedError:
    """Read ``me_cov``. A bare number needs exactly one of the `candidates`."""
    if isinstance(me_cov, ErrorSource):
        return me_cov._stated
    if (arguments.is_number(me_cov) or isinstance(me_cov, Published)) and candidates:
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
    per_row = {str(name): snapshot(v) for name, v in me_cov.items() if is_per_row(v)}
    shared = {name: 1.0 if str(name) in per_row else value for name, value in me_cov.items()}
    if not shared:
        return StatedError((), np.zeros((0, 0)))
    names, values, published = sizes_by_name(shared, "error variance")
    return StatedError(names, np.diag(values), row_variances=per_row, published=published)


def sizes_by_name(values: Any, quantity: str) -> tuple[tuple[str, ...], Array, tuple[Use, ...]]:
    """Read sizes of error, any of which may be published."""
    uses: tuple[Use, ...] = ()
    if isinstance(values, Mapping | pd.Series):
        pairs = {name: split(value, quantity, str(name)) for name, value in values.items()}
        values = {name: value for name, (value, _) in pairs.items()}
        uses = tuple(use for _, own in pairs.values() for use in own)
    for use in uses:
        if use.value == (quantity == "reliability"):
            raise CSModelsError(
                f"A published {use.label} of {use.value:g} means no error, which cannot be "
                "uncertain both ways. Give a value inside its interval, or use sensitivity()."
            )
    return *numbers_by_name(values, quantity.replace("error SD", "standard deviation")), uses


def is_per_row(value: Any) -> bool:
    return isinstance(value, str | list) or getattr(value, "ndim", 0) > 0


def snapshot(value: Any) -> Any:
    return value.copy() if hasattr(value, "copy") else value


def numbers_by_name(values: Any, what: str) -> tuple[tuple[str, ...], Array]:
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
        raise CSModelsError(
            "A matrix in me_cov must hold numbers only. Fill in every entry, and for Published "
            "values use a mapping."
        ) from None
    names = tuple(map(str, frame.index))
    require_covariance(names, matrix, "Check that no error correlation exceeds 1 in size.")
    return StatedError(names, (matrix + matrix.T) / 2)


def require_covariance(names: tuple[str, ...], matrix: Array, remedy: str) -> None:
    if not np.isfinite(matrix).all():
        raise CSModelsError("me_cov has NaN or infinite entries. Give 0 for uncorrelated errors.")
    if not names:
        return
    numbers_by_name(dict(zip(names, np.diag(matrix).tolist(), strict=True)), "error variance")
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
