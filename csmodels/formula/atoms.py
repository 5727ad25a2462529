"""The table of atoms that all of a model's formulas share, and their values on new rows."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from itertools import groupby
from typing import Any

import numpy as np

from csmodels.core.arrays import Array
from csmodels.core.expansion import EntireAtom
from csmodels.core.polynomial import Monomial, Polynomial
from csmodels.core.splines import Spline
from csmodels.errors import CSModelsError
from csmodels.formula.evaluate import (
    Evaluator,
    blaming,
    categorical_column,
    numeric_columns,
    require_finite,
)
from csmodels.formula.scope import Scope
from csmodels.formula.syntax import column_source, parse
from csmodels.frames.columns import Column, level_positions


@dataclass(frozen=True, eq=False)
class Atom:
    """A column of numbers that is not taken apart any further, and how to compute it.

    Usually it is (x − `centre`) / `scale`, where x is column number `column` of the expression
    `source`. For a factor, `coding` gives its value at each level instead. For an entire function
    of other atoms, `entire` computes it.

    `label` is the factor in which the atom first appeared. It is `rowwise` if a row's value does
    not depend on the other rows.
    """

    label: str
    variables: tuple[str, ...]
    source: str = ""
    column: int = 0
    centre: float = 0.0
    scale: float = 1.0
    coding: Array | None = None
    entire: EntireAtom | None = None
    rowwise: bool = True

    @property
    def is_variable(self) -> bool:
        return self.coding is None and self.source == column_source(self.variables[0])

    @property
    def arguments(self) -> set[int]:
        return set() if self.entire is None else {a for m in self.entire.argument for a in m}


@dataclass(frozen=True, eq=False)
class AtomTable:
    """A model's atoms, numbered by their position in `atoms`.

    `values` holds each atom's standardised values in the rows, and `columns` the variables they
    come from. `levels` holds each factor's levels, keyed by its source. `state` is what transforms
    learnt from the fitted rows, and `scope` holds the user's own functions and constants.
    """

    atoms: list[Atom]
    values: dict[int, Array]
    columns: dict[str, Column]
    levels: dict[str, tuple[Any, ...]]
    state: dict[str, Any]
    scope: Scope

    def variable(self, name: str) -> int:
        source = column_source(name)
        return next(n for n, a in enumerate(self.atoms) if a.source == source and a.coding is None)

    def standardised(self, name: str) -> Array:
        return self.values[self.variable(name)]

    def scales(self, names: Iterable[str]) -> Array:
        return np.array([self.atoms[self.variable(name)].scale for name in names])

    def in_own_units(self, number: int) -> Polynomial:
        """Return the polynomial that undoes an atom's centring and scaling."""
        return {(number,): self.atoms[number].scale, (): self.atoms[number].centre}

    def with_arguments(self, numbers: Iterable[int]) -> list[int]:
        """Add the atoms from which these are computed. Arguments always come first."""
        needed = set(numbers)
        for number in range(max(needed, default=-1), -1, -1):
            if number in needed:
                needed |= self.atoms[number].arguments
        return sorted(needed)

    def depending_on(self, numbers: Iterable[int], variables: Collection[str]) -> list[int]:
        return [n for n in numbers if any(name in variables for name in self.atoms[n].variables)]

    def variables(self, numbers: Iterable[int]) -> list[str]:
        return list(dict.fromkeys(name for n in numbers for name in self.atoms[n].variables))

    def evaluator(self, columns: Mapping[str, Column]) -> Evaluator:
        return Evaluator(columns, self.scope, self.state, learning=False)

    def evaluate(self, numbers: Iterable[int], columns: Mapping[str, Column]) -> dict[int, Array]:
        """Return the atoms' values on new rows, whose columns are already conformed."""
        evaluator = self.evaluator(columns)
        values = dict[int, Array]()
        for number in self.with_arguments(numbers):
            atom = self.atoms[number]
            if atom.is_variable:
                values[number] = (columns[atom.variables[0]].values - atom.centre) / atom.scale
                continue
            with blaming(atom.label):
                if atom.entire is not None:
                    values[number] = atom.entire.value(values)
                else:
                    values[number] = self._evaluate(atom, evaluator)
                    self._require_unchanged(number)
                require_finite([values[number]])
        return values

    def _evaluate(self, atom: Atom, evaluator: Evaluator) -> Array:
        if not atom.rowwise:
            raise not_rowwise()
        value = evaluator.evaluate(atom.source)
        n_undefined = int(evaluator.undefined(parse(atom.source)).sum())
        if n_undefined:
            raise CSModelsError(
                f"At these values it needs a variable that is missing in {n_undefined:,} rows. "
                "Fill that in, or compare subgroups instead."
            )
        if atom.coding is None:
            column = numeric_columns(value, evaluator.n_rows)[1][atom.column]
            return (column - atom.centre) / atom.scale
        codes, present = categorical_column(atom.label, value, evaluator.n_rows).factorised()
        positions = level_positions(atom.label, present, self.levels[atom.source])
        return np.asarray(atom.coding[positions[codes]])

    def _require_unchanged(self, number: int) -> None:
        """Refuse an atom that no longer gives its fitted values.

        The user's function may read a global variable, which may have changed since the fit.
        """
        atom = self.atoms[number]
        user_names = (*self.scope.functions, *self.scope.values)
        if number not in self.values or not any(name in atom.source for name in user_names):
            return
        fitted = self.values[number]
        rows = np.r_[0 : len(fitted) : len(fitted) // 16 + 1, fitted.argmin(), fitted.argmax()]
        columns = {name: self.columns[name].take(rows) for name in atom.variables}
        if not np.allclose(self._evaluate(atom, self.evaluator(columns)), fitted[rows], atol=1e-6):
            raise CSModelsError(
                "It no longer gives the values that were fitted, so something that your function "
                "reads has changed. Pass that as an argument in the formula, and fit again."
            )

    def level_codes(self, numbers: list[int]) -> tuple[Array, int]:
        """Number the levels of the factor, or the two-valued variable, that these atoms code."""
        first = self.atoms[numbers[0]]
        if first.coding is None:
            values = self.values[numbers[0]]
            return (values > values.min()).astype(int), 2
        # Any generic mixture of the coding's columns tells the levels apart.
        mixture = np.sqrt(np.arange(len(numbers)) + np.pi)
        by_level = sum(
            m * np.asarray(self.atoms[n].coding) for m, n in zip(mixture, numbers, strict=True)
        )
        by_row = sum(m * self.values[n] for m, n in zip(mixture, numbers, strict=True))
        order = np.argsort(by_level)
        return order[np.searchsorted(np.asarray(by_level)[order], by_row)], len(order)

    def level_name(self, numbers: list[int], row: int) -> str:
        first = self.atoms[numbers[0]]
        if first.coding is None:
            return f"{first.label} = {self.columns[first.variables[0]].values[row]:g}"
        return f"{first.label} = {self.levels[first.source][self.level_codes(numbers)[0][row]]!r}"

    def with_values(self, values: Mapping[str, Array]) -> tuple[AtomTable, list[int]]:
        """Return a copy with error-free atoms that are in no formula, and their numbers."""
        atoms = list(self.atoms)
        standardised = dict(self.values)
        for label, raw in values.items():
            centre = float(raw.mean())
            scale = float(raw.std()) or 1.0
            standardised[len(atoms)] = (raw - centre) / scale
            atoms.append(Atom(label, ("",), label, centre=centre, scale=scale))
        numbers = list(range(len(self.atoms), len(atoms)))
        return replace(self, atoms=atoms, values=standardised), numbers

    def with_points(self, points: Mapping[str, Array]) -> AtomTable:
        """Return a copy with other standardised values of some variables."""
        values = dict(self.values)
        columns = dict(self.columns)
        for name, standardised in points.items():
            number = self.variable(name)
            atom = self.atoms[number]
            values[number] = standardised
            columns[name] = Column(name, "number", atom.centre + atom.scale * standardised)
        for number in self.depending_on(range(len(self.atoms)), points):
            entire = self.atoms[number].entire
            if entire is not None:
                values[number] = entire.value(values)
        return replace(self, values=values, columns=columns)

    def with_columns(self, changed: Mapping[str, Column], needed: Iterable[int] = ()) -> AtomTable:
        """Return a copy with other values of some variables, in all the atoms or those `needed`."""
        numbers: Iterable[int] = self.values
        if needed:
            numbers = [n for n in self.values if self.atoms[n].is_variable] + list(needed)
        columns = {**self.columns, **changed}
        moving = self.depending_on(numbers, changed)
        return replace(self, columns=columns, values=self.values | self.evaluate(moving, columns))

    @property
    def splines(self) -> dict[int, Spline]:
        return {
            number: atom.entire.spline
            for number, atom in enumerate(self.atoms)
            if atom.entire is not None and atom.entire.spline is not None
        }

    def with_bandwidths(self, bandwidths: Mapping[int, float]) -> AtomTable:
        atoms = list(self.atoms)
        values = dict(self.values)
        for number, atom in enumerate(atoms):
            entire = atom.entire
            if entire is not None:
                if entire.spline is not None and number in bandwidths:
                    entire = replace(
                        entire, spline=replace(entire.spline, bandwidth=bandwidths[number])
                    )
                atoms[number] = replace(atom, entire=entire)
                values[number] = entire.value(values)
        return replace(self, atoms=atoms, values=values)

    def take(self, rows: Array | slice) -> AtomTable:
        values = {number: by_row[rows] for number, by_row in self.values.items()}
        columns = {name: column.take(rows) for name, column in self.columns.items()}
        return replace(self, values=values, columns=columns)

    def label(self, monomial: Monomial, power: str = "^") -> str:
        runs = [(self.atoms[n].label, len(list(run))) for n, run in groupby(monomial)]
        return ":".join(f"I({name}{power}{size})" if size > 1 else name for name, size in runs)

    def without_rows(self) -> AtomTable:
        return replace(self.take(np.zeros(0, dtype=int)), values={})


def not_rowwise() -> CSModelsError:
    return CSModelsError(
        "Its value in one row depends on the other rows, so it has no value at a dose or on new "
        "data. Use center(), scale() or fixed constants instead, or compute it as a column."
    )
