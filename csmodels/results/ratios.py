"""The rows of a table of ratios: which values of each variable to compare."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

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


@dataclass(frozen=True, eq=False)
class Values:
    """The values of one variable that a table compares, each with its name.

    `reference` is a position among them. If `is_step`, there are two, and only their ratio is
    shown.
    """

    heading: str
    column: Column
    names: list[str]
    reference: int = 0
    is_step: bool = False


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
                for position in [1] if values.is_step else range(len(values.names)):
                    is_reference = position == values.reference
                    labels.append((values.heading + where, values.names[position], is_reference))
                    multipliers.append(design[position] - design[values.reference])
        frame = pd.DataFrame(labels, columns=["variable", "level", "is_reference"])
        return frame, np.array(multipliers)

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
        values = levels or step or self._points(name, _QUANTILES)
        if len(values.names) < 2:
            raise CSModelsError(
                f"{name!r} has only one value to compare. List two or more in at=, or leave it out "
                "of variables."
            )
        return values

    def _heading(self, name: str) -> str:
        return str(self._labels.get(name, name))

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

    def _step(self, name: str) -> Values | None:
        """Return two values a step apart, if the model is a line in the variable or in its log."""
        values = self._columns[name].values
        probe = np.unique(np.quantile(values, np.linspace(0, 1, 201), method="nearest"))
        # Its partners take many values too, so that no term vanishes by chance.
        others = {other: self._columns[other] for other in self._partners(name)}
        rows = np.linspace(0, len(values) - 1, 50).astype(int) if others else [0]
        column = self._given(name, probe.tolist())
        designs = np.hstack(
            [
                self._rows({name: column} | {n: c.take(np.array([row])) for n, c in others.items()})
                for row in rows
            ]
        )
        median = float(np.median(values))
        if name in self._transforms:
            return self._doubling(name, probe) if _is_line(probe, designs) else None
        if _is_line(probe, designs):
            step = self._per.get(name, 10 ** np.floor(np.log10(2 * values.std())))
            if not arguments.is_number(step) or not 0 < abs(step) < np.inf:
                raise CSModelsError(f"per must give {name!r} a number other than 0, not {step!r}.")
            pair, words = [median, median + step], f"per {as_typed(float(step))}"
        elif name not in self._per and probe[0] > 0 and _is_line(np.log(probe), designs):
            pair, words = [median, 2 * median], "per doubling"
        else:
            return None
        return Values(self._heading(name), self._given(name, pair), ["", words], is_step=True)

    def _doubling(self, name: str, probe: Array) -> Values | None:
        """Return a step that doubles the variable in its own units, if it is a log."""
        if name in self._per:
            raise CSModelsError(f"{name!r} is in both per and transform. List its values in at=.")
        own = transformed(self._transforms[name], probe)
        if own.min() <= 0 or own[-1] == own[0] or not _is_line(probe, np.log(own)[:, None]):
            return None
        step = (probe[-1] - probe[0]) / np.log2(own[-1] / own[0])
        pair = self._given(name, [probe[0], probe[0] + step])
        return Values(self._heading(name), pair, ["", "per doubling"], is_step=True)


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


def ratio_notes(spec: ModelSpec, labels: Mapping[Any, str], is_corrected: bool) -> list[str]:
    """Say what a reader needs to interpret the table."""
    problem = spec.problem
    modelled = problem.table.variables(problem.design.basis.atoms)

    def named(names: Iterable[str]) -> str:
        return "; ".join(str(labels.get(name, name)) for name in names)

    notes = [f"Rows analysed: {problem.recorded.n_rows:,}."]
    if len(modelled) > 1:
        notes.append(f"Mutually adjusted: {named(modelled)}.")
    if strata := problem.outcome.strata_variables:
        notes.append(f"Stratified by: {named(strata)}.")
    if spec.estimator.is_weighted:
        notes.append("Weighted by inverse probabilities.")
    if is_corrected:
        notes.append(f"Corrected for error in: {named(spec.inexact)}.")
    return [" ".join(notes)]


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
