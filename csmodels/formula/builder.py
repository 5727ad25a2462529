"""Turning each factor into polynomials in atoms."""

import ast
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from csmodels.core.arrays import Array
from csmodels.core.expansion import EntireAtom
from csmodels.core.polynomial import Polynomial, polynomial_value
from csmodels.core.splines import Spline
from csmodels.errors import CSModelsError
from csmodels.formula import limits, with_patsy
from csmodels.formula.atoms import Atom, AtomTable
from csmodels.formula.evaluate import (
    ARITHMETIC,
    Evaluator,
    blaming,
    categorical_column,
    is_categorical,
    numeric_columns,
    require_finite,
)
from csmodels.formula.functions import FUNCTIONS, AsFactor
from csmodels.formula.scope import Scope
from csmodels.formula.symbols import NotEntireError, Symbol, polynomial_of
from csmodels.formula.syntax import Factor, column_of, column_source, columns_in, parse
from csmodels.frames.columns import Column, level_positions, warn_of_blanks

# Text with this many distinct values, most of them numeric, is taken for a damaged number.
_MANY_LEVELS = 10
# These are traced for any variable, so that a far origin cannot make their powers collinear.
_ARITHMETIC_CALLS = ("I", "center", "scale", "poly", "smooth")


@dataclass(frozen=True)
class NumericFactor:
    columns: dict[str, Polynomial]
    spans_intercept: bool = False

    @property
    def size(self) -> int:
        return len(self.columns)


@dataclass(frozen=True)
class CategoricalFactor:
    codes: Array
    levels: tuple[Any, ...]
    contrast: Any
    rowwise: bool
    spans_intercept = True

    @property
    def size(self) -> int:
        return len(self.levels)


class AtomBuilder:
    """Fills an `AtomTable` from the factors of formulas.

    A function of the `tracked` variables is *traced*: it is run on a `Symbol`, to write it as a
    polynomial in atoms. Most other functions are only called, and their values become atoms.
    """

    def __init__(self, columns: dict[str, Column], scope: Scope, tracked: Collection[str]) -> None:
        self.table = AtomTable([], {}, columns, {}, {}, scope)
        self.evaluator = Evaluator(columns, scope, self.table.state, learning=True)
        self._tracked = set(tracked)
        self._numbers: dict[Any, int] = {}
        self._factors: dict[str, NumericFactor | CategoricalFactor] = {}
        self._label = ""

    def factor(self, factor: Factor) -> NumericFactor | CategoricalFactor:
        if factor.source not in self._factors:
            self._label = factor.label
            with blaming(factor.label):
                self._factors[factor.source] = self._read(factor)
        return self._factors[factor.source]

    def is_rowwise(self, factor: Factor) -> bool:
        """Whether an outcome or an offset, which makes no atoms, reads each row by itself."""
        if factor.is_column:
            return True
        with blaming(factor.label):
            return self._is_rowwise(parse(factor.source))

    def columns(self, factor: Factor, reduced: bool) -> dict[str, Polynomial]:
        """Return the factor's design columns, keyed by the suffix of their names."""
        read = self.factor(factor)
        if isinstance(read, NumericFactor):
            items = list(read.columns.items())
            return dict(items[1:] if reduced else items)
        with blaming(factor.label):
            coding = with_patsy.coding(read.levels, read.contrast, reduced)
        columns: dict[str, Polynomial] = {}
        for suffix, values in coding.items():
            key = (factor.source, values.tobytes())
            if key not in self._numbers:
                atom = Atom(factor.label, factor.variables, factor.source, rowwise=read.rowwise)
                self._add(key, replace(atom, coding=values), values[read.codes])
            columns[suffix] = {(self._numbers[key],): 1.0}
        return columns

    def variable(self, name: str) -> Polynomial:
        key = (column_source(name), 0)
        if key not in self._numbers:
            values = self.table.columns[name].numbers("The variable")
            self._add_standardised(key, Atom(name, (name,), key[0]), values)
        return self.table.in_own_units(self._numbers[key])

    def _read(self, factor: Factor) -> NumericFactor | CategoricalFactor:
        if factor.is_column:
            column = self.table.columns[factor.variables[0]]
            if column.is_numeric:
                return NumericFactor({"": self.variable(column.name)})
            if len(column.levels) >= _MANY_LEVELS and column.holds_numbers_as_text():
                column.numbers(f"Unless written as C({factor.label}), the variable")
            warn_of_blanks(column.name, column.levels)
            return self._categorical(factor, column, AsFactor(None), rowwise=True)
        node = parse(factor.source)
        value = self.evaluator.value(node)
        if is_categorical(value):
            column = categorical_column(factor.label, value, self.evaluator.n_rows)
            marked = value if isinstance(value, AsFactor) else AsFactor(value)
            return self._categorical(factor, column, marked, self._is_rowwise(node))
        labels, values = numeric_columns(value, self.evaluator.n_rows)
        require_finite(values)
        suffixes = [""] if labels is None else [f"[{label}]" for label in labels]
        spans = len(values) > 1 and np.allclose(sum(values), 1, rtol=0, atol=1e-9)
        return NumericFactor(dict(zip(suffixes, self._polynomials(node), strict=True)), spans)

    def _categorical(
        self, factor: Factor, column: Column, marked: AsFactor, rowwise: bool
    ) -> CategoricalFactor:
        from_integers = all(self.table.columns[v].kind == "integer" for v in factor.variables)
        if from_integers and column.is_numeric and not np.any(column.values % 1):
            column = replace(column, kind="integer")
        codes, present = column.factorised()
        if column.kind == "integer" and max(-present[0], present[-1]) >= 2**53:
            raise CSModelsError("Its codes are too long to tell apart as numbers. Make them text.")
        limits.check_columns(len(present), f"With {len(present):,} levels, it")
        if len(present) < 2:
            raise CSModelsError(
                f"It is constant: {present[0]!r} in every analysed row. Remove it from the formula."
            )
        levels = present
        if marked.levels is not None:
            level_positions(factor.label, present, list(marked.levels))
            levels = tuple(
                present[present.index(level)] for level in marked.levels if level in present
            )
        if marked.first is not None:
            first = levels[level_positions(factor.label, [marked.first], levels)[0]]
            levels = (first, *(level for level in levels if level != first))
        self.table.levels[factor.source] = levels
        codes = level_positions(factor.label, present, levels)[codes]
        return CategoricalFactor(codes, levels, marked.contrast, rowwise)

    def _polynomials(self, node: ast.expr) -> list[Polynomial]:
        """Trace `node` if its every step is entire; otherwise make its columns atoms."""
        values = numeric_columns(self.evaluator.value(node), self.evaluator.n_rows)[1]
        try:
            traced = self._trace(node)
            symbols = traced.values() if isinstance(traced, Mapping) else [traced]
            polynomials = [polynomial_of(symbol) for symbol in symbols]
        except CSModelsError:
            raise
        except Exception:  # The user's function may fail on a Symbol in any way.
            return self._opaque(node, values)
        if self._is_unknown_call(node) and not self._reproduces(polynomials, values):
            return self._opaque(node, values)
        return polynomials

    def _trace(self, node: ast.expr) -> Any:
        """Evaluate `node` on Symbols. Raise `NotEntireError` at any step that is not entire."""
        name = column_of(node)
        if name is not None:
            if self.table.columns[name].missing.any():
                raise NotEntireError
            return Symbol(self.variable(name), self._entire)
        match node:
            case ast.BinOp(left=left, op=ast.Div(), right=right) if self._varies(right):
                reciprocal = ast.BinOp(ast.Constant(1), ast.Div(), right)
                (atom,) = self._opaque(reciprocal, [self.evaluator.value(reciprocal)])
                return self._operand(left) * Symbol(atom, self._entire)
            case ast.BinOp(left=left, op=op, right=right):
                return ARITHMETIC[type(op)](self._operand(left), self._operand(right))
            case ast.UnaryOp(op=op, operand=operand):
                return ARITHMETIC[type(op)](self._operand(operand))
            case ast.Call(func=function) if not columns_in(function):
                called = self.evaluator.function(function)
                is_arithmetic = any(called is FUNCTIONS[name] for name in _ARITHMETIC_CALLS)
                if is_arithmetic or self._tracked.intersection(columns_in(node)):
                    return self.evaluator.call(node, self._operand)
        raise NotEntireError

    def _varies(self, node: ast.expr) -> bool:
        """Whether `node` differs between rows, unlike a constant or a summary such as A.mean()."""
        return bool(columns_in(node)) and f"value of {ast.unparse(node)}" not in self.table.state

    def _operand(self, node: ast.expr) -> Any:
        if not self._varies(node):
            return self.evaluator.value(node)
        try:
            numeric_columns(self.evaluator.value(node), self.evaluator.n_rows)
        except CSModelsError:
            raise NotEntireError from None
        (polynomial,) = self._polynomials(node)
        return Symbol(polynomial, self._entire)

    def _is_unknown_call(self, node: ast.expr) -> bool:
        """Whether this calls something other than a built-in function or a numpy ufunc."""
        if not isinstance(node, ast.Call) or column_of(node) is not None:
            return isinstance(node, ast.Subscript)
        function = self.evaluator.function(node.func)
        return not (
            isinstance(function, np.ufunc) or any(function is f for f in FUNCTIONS.values())
        )

    def _reproduces(self, polynomials: list[Polynomial], values: list[Array]) -> bool:
        """Check the traced polynomials, as a function may treat a Symbol unlike a column."""
        return len(polynomials) == len(values) and all(
            _close(polynomial_value(polynomial, self.table.values), column)
            for polynomial, column in zip(polynomials, values, strict=True)
        )

    def _opaque(self, node: ast.expr, values: list[Any]) -> list[Polynomial]:
        """Make each column of `node` an atom, without regard to how it was computed."""
        source = ast.unparse(node)
        if (source, 0) not in self._numbers:
            columns = numeric_columns(dict(enumerate(values)), self.evaluator.n_rows)[1]
            if not all(np.isfinite(column).all() for column in columns):
                raise NotEntireError
            atom = Atom(self._label, columns_in(node), source, rowwise=self._is_rowwise(node))
            for position, column in enumerate(columns):
                self._add_standardised((source, position), replace(atom, column=position), column)
        return [self.table.in_own_units(self._numbers[source, j]) for j in range(len(values))]

    def _entire(
        self, function: str, argument: Polynomial, spline: Spline | None = None
    ) -> Polynomial:
        key = (function, spline, tuple(sorted(argument.items())))
        if key not in self._numbers:
            raw = EntireAtom(function, argument, 0.0, 1.0, spline)
            variables = self.table.variables(a for monomial in argument for a in monomial)
            values = raw.value(self.table.values)
            if not variables or not np.isfinite(values).all():
                raise NotEntireError
            self._add_standardised(key, Atom(self._label, tuple(variables), entire=raw), values)
        return self.table.in_own_units(self._numbers[key])

    def _is_rowwise(self, node: ast.expr) -> bool:
        """Whether each row's value depends on that row alone.

        Unknown functions are run again on a few rows, where a mean or a rank would change.
        """
        calls = (child for child in ast.walk(node) if isinstance(child, ast.expr))
        if not any(self._varies(child) and self._is_unknown_call(child) for child in calls):
            return True
        columns = {name: self.table.columns[name] for name in columns_in(node)}
        n_rows = self.evaluator.n_rows
        whole = comparable(self.evaluator.value(node), n_rows)
        samples = [np.arange(n_rows - 1, -1, -max(n_rows // 7, 2))]
        for column in columns.values():
            samples += [np.full(2, column.values.argmin()), np.full(2, column.values.argmax())]

        def repeats_on(rows: Array) -> bool:
            evaluator = self.table.evaluator({n: c.take(rows) for n, c in columns.items()})
            try:
                part = comparable(evaluator.value(node), len(rows))
                return all(_close(p, w[rows]) for p, w in zip(part, whole, strict=True))
            except Exception:
                return False

        if all(map(repeats_on, samples)):
            return True
        if not repeats_on(np.random.default_rng(0).permutation(n_rows)):
            raise CSModelsError(
                "Its values depend on the order of the rows, which are dropped and sorted before "
                "terms are computed. Compute it as a column first."
            )
        return False

    def _add_standardised(self, key: Any, atom: Atom, values: Array) -> None:
        size = max(float(values.max()), -float(values.min())) or 1.0
        # Working in units of the largest value keeps the squares from overflowing.
        scaled = values / size
        centre = float(scaled.sum()) / len(scaled)
        scaled -= centre
        spread = float(np.sqrt(scaled @ scaled / len(scaled)))
        if spread < 1e-13:
            scaled[:] = 0.0
            spread = 1.0
        scaled /= spread
        atom = replace(atom, centre=centre * size, scale=spread * size)
        if atom.entire is not None:
            atom = replace(atom, entire=replace(atom.entire, centre=atom.centre, scale=atom.scale))
        self._add(key, atom, scaled)

    def _add(self, key: Any, atom: Atom, values: Array) -> None:
        number = self._numbers[key] = len(self.table.atoms)
        self.table.atoms.append(atom)
        self.table.values[number] = values


def comparable(value: Any, n_rows: int) -> list[Array]:
    if is_categorical(value):
        return [categorical_column("", value, n_rows).series().to_numpy(object)]
    return numeric_columns(value, n_rows)[1]


def _close(actual: Array, expected: Array) -> bool:
    if expected.dtype == object:
        return bool(np.all(actual == expected))
    return bool(np.all(np.abs(actual - expected) <= 1e-9 * np.abs(expected).max()))
