"""Replicate and validation readings, reduced to each person's share of the error covariance."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from csmodels import arguments
from csmodels.core.arrays import Array
from csmodels.core.nodes import uniforms
from csmodels.errors import CSModelsError, Finding, listing
from csmodels.frames.columns import Column, as_frame, row_vector, series_named
from csmodels.frames.selection import read_weights
from csmodels.measurement.readings.reference import Reference, read_reference
from csmodels.measurement.readings.refutation import VariableReadings, damage, refutations
from csmodels.measurement.readings.regression import Bias, linear_bias, slopes_of, visit_shifts
from csmodels.parts.published import Use

MAX_VISITS = 200
_FEWEST_CHECKED = 50


@dataclass(frozen=True, eq=False)
class Readings:
    """Replicate or validation readings, with each person's contribution to the error covariance.

    `values` is indexed by (variable, reading, person), with NaN where there is none.

    The covariance is Σ `products` / Σ `counts`, summed over people, the last axis of both. `frame`
    holds those people's other variables, and is not saved. `key` is the column that identified them
    in long form. `adjusted` are the values less any `biases`, on the scale of the truth. Any
    sampling `weights` are already in the products and the counts. For a variable with one of
    `references`, the true value is that reference's mean, and the products allow for its error.
    """

    kind: str
    index: pd.Index
    columns: dict[str, tuple[str, ...]]
    values: Array
    products: Array
    counts: Array
    is_diagonal: bool
    frame: pd.DataFrame | None = None
    key: str | None = None
    biases: dict[str, Bias] = field(default_factory=dict)
    adjusted: Array | None = None
    weights: Array | None = None
    references: dict[str, Reference] = field(default_factory=dict)

    def representative(self) -> "Readings":
        """Keep each person with a chance that follows their weight, so that checks need none."""
        if self.weights is None:
            return self
        shown = self.weights[self.counts.any(axis=(0, 1))]
        # A few huge weights must not leave too few people.
        certain = min(shown.max(), shown.sum() / _FEWEST_CHECKED)
        kept = np.where(uniforms([0], len(self.weights)) * certain < self.weights, 1.0, np.nan)
        adjusted = None if self.adjusted is None else self.adjusted * kept
        return replace(self, values=self.values * kept, adjusted=adjusted)

    def refutations(self) -> list[Finding]:
        """Codes and copies come first, as they would set off the other checks too."""
        findings = [f for reference in self.references.values() for f in reference.refutations()]
        for recorded, adjusted, checked in zip(
            self.by_variable(),
            self.by_variable(True),
            self.representative().by_variable(True),
            strict=True,
        ):
            findings += damage(recorded, adjusted) or refutations(checked, recorded)
        return findings

    def by_variable(self, adjusted: bool = False) -> list[VariableReadings]:
        variances = np.diag(self.products.sum(axis=2)) / np.diag(self.counts.sum(axis=2))
        values = self.values
        if adjusted and self.adjusted is not None:
            values = self.adjusted
            variances = variances / slopes_of(self.biases, self.columns) ** 2
        return [
            VariableReadings(
                name,
                columns,
                own[: len(columns)],
                self.kind == "validation",
                variance,
                *self._blurs(name),
            )
            for (name, columns), own, variance in zip(
                self.columns.items(), values, variances, strict=True
            )
        ]

    def _blurs(self, name: str) -> tuple[float, Array | None]:
        """The error variance of the stand-ins for true values, on average and by person."""
        if name not in self.references:
            return 0.0, None
        reference = self.references[name]
        position = list(self.columns).index(name)
        counts = np.maximum(reference.counts, 1)
        squares, freedom, _ = reference.within(reference)
        # A person's own repeats keep an uneven reference from passing for an uneven instrument.
        own = np.where(freedom > 0, squares / np.maximum(freedom, 1), reference.variance)
        mean = np.average(reference.variance / counts, 0, self.counts[position, position])
        return float(mean), own / counts

    @property
    def people(self) -> Array:
        """Those who bear on the estimate, if only through the repeats of a reference."""
        return np.flatnonzero(self.counts.any(axis=(0, 1)) | self.products.any(axis=(0, 1)))

    def published(self) -> tuple[Use, ...]:
        """Say how each published reference variance moves the error variance and any bias slope."""
        uses = []
        for j, (name, variance) in enumerate(
            zip(self.columns, np.diag(self.covariance()), strict=True)
        ):
            bias = self.biases.get(name)
            for use in self.references[name].published if name in self.references else ():
                counts = np.maximum(self.references[name].counts, 1)
                rate = np.average(1 / counts, weights=self.counts[j, j]) / variance
                detail = [rate, 0.0]
                if bias is not None:
                    detail = [rate * bias.slope**2, np.asarray(bias.published[0].detail)[-1]]
                uses.append(replace(use, detail=np.array(detail)))
        return tuple(uses)

    @property
    def n_people(self) -> int:
        return int(self.counts.any(axis=(0, 1)).sum())

    def covariance(self) -> Array:
        names = list(self.columns)
        informative = (self.counts > 0).sum(axis=2)
        needed = "two readings" if self.kind == "replicates" else "both values"
        for name, people in zip(names, np.diag(informative), strict=True):
            if people < 2:
                raise CSModelsError(
                    f"Only {people} rows have {needed} of {name!r}. Its error variance needs at "
                    "least 2. Check the columns, or state the variance directly."
                )
        if self.is_diagonal:
            return np.diag(np.diag(self.products.sum(axis=2)) / np.diag(self.counts.sum(axis=2)))
        if informative.min() < 2:
            raise CSModelsError(
                f"Too few rows have {needed} of each of {listing(names)} on the same occasions to "
                "estimate how their errors covary. Pass diagonal=True if they are independent."
            )
        return np.asarray(self.products.sum(axis=2) / self.counts.sum(axis=2))


def read_values(frame: pd.DataFrame, columns: Mapping[str, Sequence[str]]) -> Array:
    values = np.full((len(columns), max(map(len, columns.values())), len(frame)), np.nan)
    for variable, names in enumerate(columns.values()):
        for reading, name in enumerate(names):
            column = Column.read(name, series_named(frame, name, "The list of readings"))
            values[variable, reading] = column.numbers("The reading")
            if np.isinf(column.values).any():
                raise CSModelsError(f"{name!r} has infinite values. Set them to NaN.")
    return values


def _column_lists(columns: Any, example: str, is_pair: bool) -> dict[str, tuple[str, ...]]:
    def is_valid(names: Any) -> bool:
        if not isinstance(names, list | tuple | pd.Index):
            return False
        size_fits = len(names) == 2 if is_pair else len(names) >= 2
        return size_fits and len(set(map(str, names))) == len(names)

    if not isinstance(columns, Mapping) or not columns or not all(map(is_valid, columns.values())):
        raise CSModelsError(
            f"columns must map each variable to {'two' if is_pair else 'two or more'} distinct "
            f"column names, as in {example}, not {columns!r}."
        )
    return {str(variable): tuple(names) for variable, names in columns.items()}


def _widened(frame: pd.DataFrame, columns: Any, key: Any, visit: Any) -> tuple[pd.DataFrame, Any]:
    """Give each person one row. Without `visit`, their rows are taken to be in order."""
    if not isinstance(columns, Mapping) or not all(isinstance(c, str) for c in columns.values()):
        raise CSModelsError(
            "With id=, columns must map each variable to the one column that holds its readings, "
            f"as in {{'A': 'reading'}}, not {columns!r}."
        )
    people = series_named(frame, key, "id")
    visits = people.groupby(pd.factorize(people)[0]).cumcount() + 1
    visits = visits if visit is None else series_named(frame, visit, "visit")
    if people.isna().any() or visits.isna().any():
        raise CSModelsError("id or visit has missing values. Fill them in, or drop those rows.")
    rows, index = pd.factorize(people)
    occasions, labels = pd.factorize(visits, sort=True)
    if len(np.unique(rows * len(labels) + occasions)) < len(rows):
        raise CSModelsError(f"Some people have several rows for one {visit!r}. Keep one of each.")
    if not 2 <= len(labels) <= MAX_VISITS:
        raise CSModelsError(
            f"The readings fall on {len(labels):,} visits, and need from 2 to {MAX_VISITS}. Check "
            "that id names the person, and that any visit numbers their occasions."
        )
    lists = {name: [f"{c}[{label}]" for label in labels] for name, c in columns.items()}
    values = np.full((len(index), len(columns), len(labels)), np.nan)
    values[rows, :, occasions] = read_values(frame, {n: [c] for n, c in columns.items()})[:, 0].T
    wide = pd.DataFrame(values.reshape(len(index), -1), index, np.ravel(list(lists.values())))
    others = frame.iloc[np.unique(rows, return_index=True)[1]].drop(columns=[*columns.values()])
    return pd.concat([wide, others.set_axis(index)], axis=1), lists


def _by_person(long: pd.DataFrame, key: str, weights: Any) -> Array:
    values = Column.read("weights", row_vector(long, weights, "weights")).numbers("The column")
    people = pd.Series(values).groupby(pd.factorize(long[key])[0])
    if people.nunique().max() > 1:
        raise CSModelsError("weights differs between a person's rows. Give each person one weight.")
    return np.asarray(people.first())


def replicate_readings(
    data: Any, columns: Any, diagonal: bool, shift: bool, key: Any, visit: Any, weights: Any
) -> Readings:
    """Pool the within-person covariances (Web Appendix D), pair by pair when they are ragged."""
    frame = as_frame(data)
    if key is not None:
        long = frame
        frame, columns = _widened(long, columns, key, visit)
        weights = None if weights is None else _by_person(long, key, weights)
    elif visit is not None:
        raise CSModelsError("visit= is for data with a row per reading. Pass id= too.")
    lists = _column_lists(columns, "{'A': ['a1', 'a2']} (for a row per reading, pass id=)", False)
    if not diagonal and len(set(map(len, lists.values()))) > 1:
        raise CSModelsError(
            "The variables have different numbers of replicate columns, so their readings cannot "
            "be paired by occasion. List the same occasions for each, or pass diagonal=True."
        )
    raw = read_values(frame, lists)
    values = raw.copy()
    biases = {}
    if weights is not None:
        weights = read_weights(frame, weights, ((~np.isnan(raw)).sum(axis=1) > 1).any(axis=0))
    person_weights = np.ones(len(frame)) if weights is None else weights
    if shift:
        for variable_values, (name, names) in zip(values, lists.items(), strict=True):
            biases[name] = visit_shifts(name, names, variable_values[: len(names)], person_weights)
            variable_values[1 : len(names)] -= biases[name].coefficients[:, None]
    products, counts = np.zeros((2, len(lists), len(lists), len(frame)))
    for i in range(len(lists)):
        for j in [i] if diagonal else range(i + 1):
            both = ~np.isnan(values[i] + values[j])
            shared = both.sum(axis=0)
            first, second = (np.where(both, values[k], 0.0) for k in (i, j))
            first, second = (v - v.sum(axis=0) / np.maximum(shared, 1) for v in (first, second))
            products[i, j] = products[j, i] = (first * second * both).sum(axis=0)
            counts[i, j] = counts[j, i] = np.maximum(shared - 1, 0)
            total = counts[i, j].sum()
            if shift and total:
                # Each shift takes a degree of freedom.
                used = np.count_nonzero(both[:, shared > 1].any(axis=1)) - 1
                counts[i, j] = counts[j, i] = counts[i, j] * (1 - used / total)
    return Readings(
        "replicates",
        frame.index,
        lists,
        raw,
        products * person_weights,
        counts * person_weights,
        diagonal,
        frame=frame,
        key=key,
        biases=biases,
        adjusted=values if shift else None,
        weights=weights,
    )


def _with_references(
    columns: Any, stated: Any
) -> tuple[Any, dict[str, tuple[tuple[str, ...], Any]]]:
    """Take out each noisy reference's columns and variance, and leave a label in their place."""
    if not isinstance(columns, Mapping):
        return columns, {}
    variances = stated if isinstance(stated, Mapping) else {}
    if stated is not None and not isinstance(stated, Mapping):
        if len(columns) != 1:
            raise CSModelsError("reference_variance must map each variable to its reference's.")
        variances = dict.fromkeys(columns, stated)
    for name in variances:
        arguments.choice("A key of reference_variance", name, columns)
    pairs = dict(columns)
    noisy = {}
    for name, pair in columns.items():
        if not isinstance(pair, list | tuple) or len(pair) != 2:
            continue
        is_list = isinstance(pair[1], list | tuple | pd.Index)
        repeats = tuple(pair[1]) if is_list else (pair[1],)
        names = [pair[0], *repeats]
        if (
            not repeats
            or not all(isinstance(n, str) for n in names)
            or len(set(names)) < len(names)
        ):
            raise CSModelsError(
                f"columns must give {name!r} distinct column names, one measured and then any of "
                f"the reference, as in ('measured', 'true') or ('measured', ['r1', 'r2']), not "
                f"{pair!r}. For several measured readings, make a column of their mean."
            )
        if is_list or name in variances:
            noisy[str(name)] = repeats, variances.get(name)
            pairs[name] = pair[0], f"mean({', '.join(map(str, repeats))})"
    return pairs, noisy


def validation_readings(
    data: Any, columns: Any, diagonal: bool, bias: Any, weights: Any, reference_variance: Any = None
) -> Readings:
    """Read measured and true values. Their differences have mean 0 once any bias is taken out."""
    frame = as_frame(data)
    columns, noisy = _with_references(columns, reference_variance)
    lists = _column_lists(
        columns, "{'A': ('measured', 'true')} or ('measured', ['r1', 'r2'])", True
    )
    sources = {
        name: (pair[0], *noisy[name][0]) if name in noisy else pair for name, pair in lists.items()
    }
    read = read_values(frame, sources)
    is_needed = (~np.isnan(read)).sum(axis=1).max(axis=0) > 1
    weights = None if weights is None else read_weights(frame, weights, is_needed)
    person_weights = np.ones(len(frame)) if weights is None else weights
    values = read[:, :2].copy()
    references = {}
    for j, name in enumerate(lists):
        if name in noisy:
            repeats, stated = noisy[name]
            own = read[j, 1 : 1 + len(repeats)]
            references[name] = read_reference(name, repeats, own, stated, person_weights)
            values[j, 1] = references[name].means
    biases = {}
    errors = values[:, 0] - values[:, 1]
    adjusted = values.copy()
    formulas: Mapping[str, Any] = {}
    if isinstance(bias, Mapping):
        formulas = bias
    elif bias is not None:
        formulas = dict.fromkeys(lists, bias)
    for name, formula in formulas.items():
        j = list(lists).index(arguments.choice("A key of bias", name, lists))
        mismeasured = {*lists, *(column for names in sources.values() for column in names)}
        biases[name], errors[j] = linear_bias(
            name, formula, frame, values[j], person_weights, mismeasured, references.get(name)
        )
        adjusted[j, 0] = values[j, 1] + errors[j] / biases[name].slope
    products = errors[:, None] * errors
    counts = (
        ~np.isnan(products) * (np.eye(len(lists))[:, :, None] if diagonal else 1.0) * person_weights
    )
    readings = Readings(
        "validation",
        frame.index,
        lists,
        values,
        np.nan_to_num(products) * counts,
        counts,
        diagonal,
        frame=frame,
        biases=biases,
        adjusted=adjusted if biases else None,
        weights=weights,
        references=references,
    )
    return _less_references(readings, person_weights) if references else readings


def with_reference_variances(readings: Readings, variances: Mapping[str, Any]) -> Readings:
    """Read validation data again, with other stated variances for some references."""
    references = readings.references
    columns = {
        name: (pair[0], references[name].columns) if name in references else pair
        for name, pair in readings.columns.items()
    }
    stated = {
        n: r.published[0].published if r.published else r.variance
        for n, r in references.items()
        if r.is_stated
    }
    formulas = {name: bias.design.formula for name, bias in readings.biases.items() if bias.design}
    return validation_readings(
        readings.frame,
        columns,
        readings.is_diagonal,
        formulas,
        readings.weights,
        stated | dict(variances),
    )


def _less_references(readings: Readings, weights: Array) -> Readings:
    """Take out of the products what the references' own errors put there."""
    names = list(readings.columns)
    slopes = slopes_of(readings.biases, names)
    products = readings.products.copy()
    for first, second in itertools.product(readings.references.values(), repeat=2):
        i, j = names.index(first.name), names.index(second.name)
        used = readings.counts[i, j] > 0
        products[i, j] -= slopes[i] * slopes[j] * first.noise(used, weights, second)
        if i == j and used.any() and not products[i, i].sum() > 0:
            raise CSModelsError(
                f"The implied error variance of {first.name!r} is negative: it differs from the "
                f"reference by less than the reference's own error variance, {first.variance:.3g}, "
                "would explain. Check that, and that the two instruments' errors are independent."
            )
    return replace(readings, products=products)
