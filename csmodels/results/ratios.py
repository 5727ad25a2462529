"""The rows of a table of ratios: which values of each variable to compare."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from csmodels import arguments
from csmodels.core.arrays import Array
from csmodels.core.estimates import Estimates
from csmodels.errors import CSModelsError, listing, suggestion
from csmodels.fitting.spec import ModelSpec
from csmodels.formula.evaluate import categorical_column
from csmodels.frames.columns import Column
from csmodels.results.doses import EXTRAPOLATION, warn_of_extrapolation
from csmodels.results.intervals import CONTRAST_COLUMNS, contrast_columns
from csmodels.results.reports.plotting import as_typed, transformed

_MOST_BLOCKS = 20
_QUANTILES = (0.1, 0.25, 0.5, 0.75, 0.9)
_TAIL_QUANTILES = (0.95, 0.05, 0.99, 0.01, 0.999, 0.001, 1.0, 0.0)
NAIVE = "Naive"
CORRECTED = "Corrected"


class Fits(NamedTuple):
    """Each column's coefficients, or None where there is no solution, and sentences about them."""

    coefficients: dict[str, Estimates | None]
    notes: list[str]


@dataclass(frozen=True, eq=False)
class Values:
    """The values of one variable that a table compares, each with its name.

    `reference` is a position among them. For a straight line there are two, and the one row shown
    is a `share` of the way between them.
    """

    heading: str
    column: Column
    names: list[str]
    reference: int = 0
    share: float | None = None


class RatioRows:
    """Each row compares two values of one variable, with the others held equal.

    A variable in an interaction gets a block of rows at each value of those that it interacts with.
    """

    def __init__(
        self, spec: ModelSpec, variables: Any, at: Any, per: Any, labels: Any, transform: Any
    ) -> None:
        self._spec = spec
        self._design = spec.problem.design
        self._table = spec.problem.table
        self._columns = spec.by_row.table.columns
        self._modelled = self._table.variables(self._design.basis.atoms)
        offered = [
            name for name in self._modelled if name not in spec.problem.outcome.strata_variables
        ]
        if variables is None:
            written = re.findall(r"[\w.]+", self._design.formula.partition("~")[2])
            places = {
                name: written.index(name) if name in written else len(written) for name in offered
            }
            variables = sorted(offered, key=lambda n: (n not in spec.problem.exposures, places[n]))
        self._variables = [variables] if isinstance(variables, str) else list(variables)
        if not self._variables:
            raise CSModelsError("There is no variable to give a ratio for. Name or add one.")
        _require_known("variables", self._variables, offered)
        self._at = _mapping("at", at, self._modelled)
        self._per = _mapping("per", per, self._modelled)
        self._labels = _mapping("labels", labels, self._modelled)
        self._transforms = _mapping("transform", transform, self._modelled)
        if both := self._at.keys() & self._per.keys():
            raise CSModelsError(f"{listing(both)} is in both at and per. Give it in one of them.")

    def contrasts(self) -> tuple[pd.DataFrame, Array]:
        """Return the rows' labels, and each one's multipliers of the coefficients."""
        labels = []
        multipliers = []
        for name in self._variables:
            for where, held in self._blocks(name):
                values = self._values(name)
                design = self._rows({**held, name: values.column})
                is_read = self._are_readings(name, values)
                for position in range(len(values.names)) if values.share is None else [1]:
                    is_reference = position == values.reference
                    has_naive = is_read[position] and is_read[values.reference]
                    labels.append(
                        (values.heading + where, values.names[position], is_reference, has_naive)
                    )
                    multipliers.append(
                        (design[position] - design[values.reference]) * (values.share or 1)
                    )
        frame = pd.DataFrame(labels, columns=["variable", "level", "is_reference", "has_naive"])
        return frame, np.array(multipliers)

    def _are_readings(self, name: str, values: Values) -> Array:
        """A naive fit knows only a biased instrument's readings, which may lie far from these."""
        if name not in self._spec.rescaled or values.share is not None:
            return np.ones(len(values.names), dtype=bool)
        readings = self._spec.problem.recorded.table.columns[name].values
        given = values.column.values
        return np.asarray((readings.min() <= given) & (given <= readings.max()))

    def _rows(self, given: dict[str, Column]) -> Array:
        """Return the user's design, by (row, column). Other variables are as in the first row."""
        size = max(len(column.values) for column in given.values())
        columns = {
            name: self._columns[name].take(np.zeros(1, dtype=int)) for name in self._modelled
        }
        columns = {n: c.take(np.arange(size) % len(c.values)) for n, c in (columns | given).items()}
        working = self._design.matrix(self._table, columns, size)
        return np.asarray(working.T @ self._design.basis.to_working)

    def _partners(self, name: str) -> list[str]:
        of_terms = [self._table.variables(term.atoms) for term in self._design.terms]
        shared = {other for names in of_terms if name in names for other in names}
        return [other for other in self._modelled if other in shared - {name}]

    def _blocks(self, name: str) -> list[tuple[str, dict[str, Column]]]:
        """Return each setting of the variables that `name` interacts with, and words for it."""
        choices = []
        for other in self._partners(name):
            values = self._levels(other) or self._points(other, (0.5,))
            choices.append(
                [
                    (f"{values.heading} = {level}", other, values.column.take(np.array([position])))
                    for position, level in enumerate(values.names)
                ]
            )
        if np.prod([float(len(choice)) for choice in choices]) > _MOST_BLOCKS:
            raise CSModelsError(
                f"{name!r} interacts with {listing(self._partners(name))}, so its rows would pass "
                f"the limit of {_MOST_BLOCKS} blocks. Give those fewer values in at=, or leave "
                f"{name!r} out of variables."
            )
        return [
            ("".join(f", at {words}" for words, _, _ in setting), {n: c for _, n, c in setting})
            for setting in itertools.product(*choices)
        ]

    def _values(self, name: str) -> Values:
        levels = self._levels(name)
        step = None if levels or name in self._at else self._step(name)
        if name in self._per and step is None:
            raise CSModelsError(
                f"The model is not a straight line in {name!r}, so it has no one ratio per unit. "
                f"List its values instead, as in at={{{name!r}: [reference, ...]}}."
            )
        values = levels or step or self._points(name, self._telling_quantiles(name))
        if len(values.names) < 2:
            raise CSModelsError(
                f"{name!r} has only one value to compare. List two or more in at=, or leave it out "
                "of variables."
            )
        return values

    def _heading(self, name: str) -> str:
        shown = name
        if name in self._transforms:
            shown = f"exp({name})" if self._transforms[name] is np.exp else f"{name}, transformed"
        return str(self._labels.get(name, shown))

    def _named(self, name: str, levels: Any) -> list[str]:
        words = {True: "Yes", False: "No"}
        plain = [words[bool(v)] if isinstance(v, bool | np.bool_) else as_typed(v) for v in levels]
        if name in self._transforms:
            if not all(map(arguments.is_number, levels)):
                raise CSModelsError(
                    f"transform needs numbers, and {name!r} has levels. Use labels."
                )
            shown = transformed(self._transforms[name], np.array(levels, dtype=float))
            plain = [as_typed(float(f"{value:.12g}")) for value in shown]
        return [
            str(self._labels.get((name, v), word)) for v, word in zip(levels, plain, strict=True)
        ]

    def _given(self, name: str, values: list[Any]) -> Column:
        column = Column.read(name, pd.Series(values))
        if column.missing.any() or (column.is_numeric and np.isinf(column.values).any()):
            raise CSModelsError(f"A value of {name!r} in at is missing or infinite. Remove it.")
        return self._columns[name].conform(column)

    def _levels(self, name: str) -> Values | None:
        """Return the values that the user listed, or else the levels of a factor or a flag."""
        column = self._columns[name]
        if name in self._at:
            given = self._at[name]
            listed = list(dict.fromkeys(given)) if pd.api.types.is_list_like(given) else [given]
            if not listed:
                raise CSModelsError(f"at has no values for {name!r}. Give its reference first.")
            order = sorted(listed) if self._given(name, listed).is_numeric else listed
            chosen = self._given(name, order)
            warn_of_extrapolation(self._spec, chosen, "In at,", EXTRAPOLATION)
            return Values(
                self._heading(name), chosen, self._named(name, order), order.index(listed[0])
            )
        atoms = [
            self._table.atoms[n] for n in self._table.depending_on(self._design.basis.atoms, [name])
        ]
        heading = self._heading(name)
        if column.is_coded or column.has_two_values_at_most():
            codes, levels = column.factorised()
        elif all(
            a.coding is not None and (a.source, a.variables) == (atoms[0].source, (name,))
            for a in atoms
        ):
            value = self._table.evaluator(self._columns).evaluate(atoms[0].source)
            codes, levels = categorical_column(name, value, len(column.values)).factorised()
            if name not in self._labels and isinstance(levels[0], bool):
                heading = re.sub(r"^I\((.*)\)$", r"\1", atoms[0].label)
        else:
            return None
        examples = column.take(np.unique(codes, return_index=True)[1])
        # The formula's own reference is the level that no coefficient is named after.
        is_named = [f"{atoms[0].label}[T.{level}]" in self._design.names for level in levels]
        reference = is_named.index(False) if is_named.count(False) == 1 else 0
        return Values(heading, examples, self._named(name, levels), reference)

    def _points(self, name: str, quantiles: tuple[float, ...]) -> Values:
        """Return round values near some quantiles, with the median as the reference."""
        values = self._columns[name].values
        exact = np.quantile(values, [0.5, *quantiles], method="nearest")
        spread = np.subtract(*np.quantile(values, [0.75, 0.25])) or values.std()
        rounded = np.round(exact, 1 - int(np.floor(np.log10(spread))))
        # Rounding must not reach a value, such as 0 under a log, that nobody has.
        points = (
            np.where((values.min() <= rounded) & (rounded <= values.max()), rounded, exact) + 0.0
        )
        if name in self._transforms:
            points = exact
        order = sorted(set(points.tolist()))
        column = self._given(name, order)
        return Values(self._heading(name), column, self._named(name, order), order.index(points[0]))

    def _designs(self, name: str, values: Array) -> Array:
        """Return the design at some values, side by side for many values of any partners."""
        others = {other: self._columns[other] for other in self._partners(name)}
        rows = (
            np.linspace(0, len(self._columns[name].values) - 1, 50).astype(int) if others else [0]
        )
        column = self._given(name, values.tolist())
        held = ({n: c.take(np.array([row])) for n, c in others.items()} for row in rows)
        return np.hstack([self._rows({name: column} | own) for own in held])

    def _telling_quantiles(self, name: str) -> tuple[float, ...]:
        """Add quantiles in the tails, if some term changes only there."""
        shares = (*_QUANTILES, *_TAIL_QUANTILES)
        designs = self._designs(
            name, np.quantile(self._columns[name].values, shares, method="nearest")
        )
        is_changed = np.abs(designs - designs[0]) > 1e-9 * np.abs(designs).max(axis=0)
        is_shown = is_changed[: len(_QUANTILES)].any(axis=0)
        chosen = list(_QUANTILES)
        for share, changed in zip(_TAIL_QUANTILES, is_changed[len(_QUANTILES) :], strict=True):
            if (changed & ~is_shown).any():
                chosen.append(share)
                is_shown |= changed
        return tuple(chosen)

    def _step(self, name: str) -> Values | None:
        """Return two values a step apart, if the model is a line in the variable or in its log."""
        values = self._columns[name].values
        probe = np.unique(np.quantile(values, np.linspace(0, 1, 201), method="nearest"))
        designs = self._designs(name, probe)
        own = transformed(self._transforms[name], probe) if name in self._transforms else probe
        if _is_line(own, designs):
            everyone = np.interp(values, probe, own)
            step = self._per.get(name, 10 ** np.floor(np.log10(2 * everyone.std())))
            if not arguments.is_number(step) or not 0 < abs(step) < np.inf:
                raise CSModelsError(f"per must give {name!r} a number other than 0, not {step!r}.")
            share, words = step / (own[-1] - own[0]), f"per {as_typed(float(step))}"
        elif name not in self._per and own.min() > 0 and _is_line(np.log(own), designs):
            share, words = 1 / np.log2(own[-1] / own[0]), "per doubling"
        else:
            return None
        return Values(
            self._heading(name),
            self._given(name, probe[[0, -1]].tolist()),
            ["", words],
            share=share,
        )


def ratios_of(
    coefficients: Estimates | None, multipliers: Array, rows: pd.DataFrame, alpha: float
) -> pd.DataFrame:
    """Return one fit's ratios. Values that the model does not tell apart have a ratio of 1."""
    table = pd.DataFrame(np.nan, rows.index, list(CONTRAST_COLUMNS))
    differs = np.abs(multipliers).max(axis=1) > 0
    if coefficients is not None and differs.any():
        columns = contrast_columns(coefficients.linear(multipliers[differs]), "ratio", alpha)
        table.loc[differs] = np.column_stack(list(columns.values()))
    table.loc[~differs, "estimate"] = 1.0
    return table


def ratio_notes(spec: ModelSpec, labels: Mapping[Any, str], fits: Fits) -> list[str]:
    """Say what a reader needs to interpret the table."""
    problem = spec.problem
    modelled = problem.table.variables(problem.design.basis.atoms)

    def named(names: Iterable[str]) -> str:
        return "; ".join(str(labels.get(name, name)) for name in names)

    events = problem.outcome.events_analysed(spec)
    notes = [
        f"Rows analysed: {problem.recorded.n_rows:,}"
        + (f", with {events:,} events." if events else ".")
    ]
    if len(modelled) > 1:
        notes.append(f"Mutually adjusted: {named(modelled)}.")
    if strata := problem.outcome.strata_variables:
        notes.append(f"Stratified by: {named(strata)}.")
    if len(problem.recorded.sampling_weights) > 1:
        notes.append("With sampling weights.")
    if problem.weight_models:
        notes.append("Weighted by inverse probabilities.")
    if CORRECTED in fits.coefficients:
        notes.append(f"Corrected for error in: {named(spec.inexact)}.")
    if rescaled := [name for name in spec.rescaled if name in modelled]:
        notes.append(
            f"Naive ratios compare readings as recorded, on another scale, of: {named(rescaled)}."
        )
    return [" ".join([*notes, *fits.notes])]


def _is_line(x: Array, columns: Array) -> bool:
    line = columns[0] + np.outer((x - x[0]) / (x[-1] - x[0]), columns[-1] - columns[0])
    sizes = np.abs(columns).max(axis=0)
    return bool(
        (np.abs(columns - line) <= 1e-7 * np.ptp(columns, axis=0) + 1e-11 * sizes.max()).all()
    )


def _mapping(argument: str, given: Any, known: list[str]) -> dict[Any, Any]:
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise CSModelsError(f"{argument} must be a dict with variables as its keys, not {given!r}.")
    _require_known(argument, [key[0] if isinstance(key, tuple) else key for key in given], known)
    return dict(given)


def _require_known(argument: str, names: list[Any], known: list[str]) -> None:
    for name in names:
        if name not in known:
            raise CSModelsError(
                f"{argument} names {name!r}, which is not a variable with a coefficient. "
                f"{suggestion(name, known)}"
            )
