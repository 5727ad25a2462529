"""A formula's right side as named columns, and which of its terms can be corrected."""

from __future__ import annotations

import itertools
import math
import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np

from csmodels.core.arrays import Array
from csmodels.core.expansion import Expansion
from csmodels.core.polynomial import AtomValues, Basis, DependentColumnError, Monomial, Polynomial
from csmodels.core.stack import Block
from csmodels.errors import CSModelsError, listing, silenced
from csmodels.formula import limits
from csmodels.formula.atoms import Atom, AtomTable, not_rowwise
from csmodels.formula.builder import AtomBuilder, CategoricalFactor, NumericFactor
from csmodels.formula.evaluate import blaming
from csmodels.formula.functions import has_spline
from csmodels.formula.scope import Scope
from csmodels.formula.symbols import bounded_product
from csmodels.formula.syntax import term_name
from csmodels.formula.terms import Formula
from csmodels.formula.with_patsy import arrange
from csmodels.frames.columns import Column

_TRIAL_ROWS = 1_000


@dataclass(frozen=True)
class DesignTerm:
    name: str
    start: int
    stop: int
    atoms: tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Design:
    formula: str
    names: tuple[str, ...]
    terms: tuple[DesignTerm, ...]
    basis: Basis

    @property
    def has_intercept(self) -> bool:
        return self.terms[0].name == "Intercept"

    @property
    def block(self) -> Block:
        return Block(self.basis.size, self.basis.to_working, self.basis.to_user)

    def terms_involving(self, table: AtomTable, variables: Collection[str]) -> list[str]:
        return [term.name for term in self.terms if table.depending_on(term.atoms, variables)]

    def without_intercept(self) -> tuple[Design, Array]:
        """Return the design without its intercept, and the constants taken out of its columns."""
        old = self.basis
        # The constant is the first monomial and the first working column, and is in no other.
        reduction = None if old.reduction is None else old.reduction[1:, 1:]
        rest = Basis(old.monomials[1:], reduction, old.to_working[1:, 1:], old.to_user[1:, 1:])
        constants = old.expand(old.to_working)[0, 1:]
        terms = tuple(replace(t, start=t.start - 1, stop=t.stop - 1) for t in self.terms[1:])
        return Design(self.formula, self.names[1:], terms, rest), rest.to_user.T @ constants

    def require_rowwise(self, table: AtomTable, variables: Collection[str]) -> None:
        for term in self.terms:
            atoms = table.depending_on(table.with_arguments(term.atoms), variables)
            if not all(table.atoms[number].rowwise for number in atoms):
                with blaming(term.name):
                    raise not_rowwise()

    def expansion(
        self, table: AtomTable, mismeasured: Sequence[str], values: AtomValues | None = None
    ) -> Expansion:
        """Return the design as a function of the `mismeasured` variables, if it is entire."""
        entire = {}
        if mismeasured:
            for term in self.terms:
                for number in table.depending_on(table.with_arguments(term.atoms), mismeasured):
                    atom = table.atoms[number]
                    if atom.entire is not None and _has_linear_argument(atom, table, mismeasured):
                        entire[number] = atom.entire
                    elif not atom.is_variable:
                        name = next(name for name in atom.variables if name in mismeasured)
                        raise _uncorrectable(term.name, atom, name)
        return Expansion(
            self.basis,
            table.values if values is None else values,
            [table.variable(name) for name in mismeasured],
            dict(sorted(entire.items())),
        )

    def matrix(self, table: AtomTable, columns: Mapping[str, Column], n_rows: int) -> Array:
        """Return the working design on new rows."""
        values = table.evaluate(self.basis.atoms, columns)
        return self.expansion(table, (), values).at(np.zeros((0, n_rows)), slice(0, n_rows))

    def columns_along(self, direction: Array) -> list[str]:
        """Name the columns that take part in a combination of the working columns."""
        sizes = np.linalg.norm(self.basis.to_working, axis=0)
        shares = np.abs(self.basis.to_user @ direction) * sizes
        return [
            name
            for name, share in zip(self.names, shares, strict=True)
            if share > 1e-3 * shares.max()
        ]


def design_of(
    formula: str, columns: list[Polynomial], leading: list[Monomial], table: AtomTable
) -> Design:
    """Make a design that no user wrote, with each column named after its `leading` monomial."""
    names = []
    seen = Counter[str]()
    for label in (table.label(monomial, " ** ") or "Intercept" for monomial in leading):
        seen[label] += 1
        names.append(f"{label} #{seen[label]}" if seen[label] > 1 else label)
    terms = tuple(DesignTerm(names[j], j, j + 1, m) for j, m in enumerate(leading))
    return Design(formula, tuple(names), terms, Basis.spanning(columns))


def aliased(formula: str, names: Sequence[str]) -> CSModelsError:
    if len([name for name in names if name != "Intercept"]) == 1:
        return CSModelsError(
            f"In {formula!r}, the column {names[-1]!r} is constant among the analysed rows, so it "
            "is aliased and has no coefficient. Remove it, or merge levels that never occur "
            "together."
        )
    is_one_spline = (
        len({name.rpartition("[")[0] for name in names} - {""}) == 1 and "smooth(" in names[-1]
    )
    return CSModelsError(
        f"In {formula!r}, the columns {listing(names, 10)} are aliased: one is a linear "
        "combination of the others, or too nearly so to compute with. "
        + ("Lower df: the bandwidth blurs close knots." if is_one_spline else "Remove one of them.")
    )


def _counted(formula: Formula, builder: AtomBuilder, is_trial: bool = False) -> tuple[Any, int]:
    """Arrange the terms, and count their columns. A trial skips factors that it cannot read."""
    read = {}
    least = 0
    for factor in dict.fromkeys(factor for term in formula.terms for factor in term):
        # Counted as they are read, so that many wide factors are not all computed first.
        try:
            read[factor] = builder.factor(factor)
        except CSModelsError:
            if not is_trial:
                raise
            read[factor] = NumericFactor({"": {}})
        least += read[factor].size - 1
        limits.check_columns(least, repr(formula.text[:200]))
    for term in formula.terms:
        limits.check_columns(math.prod(read[f].size for f in term), f"The term {term_name(term)}")
    arranged = arrange(
        formula.terms,
        {factor for factor in read if isinstance(read[factor], CategoricalFactor)},
        {factor for factor in read if read[factor].spans_intercept},
    )
    size = sum(
        math.prod(read[factor].size - reduced for factor, reduced in product)
        for _, products in arranged
        for product in products
    )
    limits.check_columns(size, repr(formula.text[:200]))
    return arranged, size


def count_on_few_rows(formula: Formula, columns: Mapping[str, Column], scope: Scope) -> None:
    """Refuse too many columns before a wide transform is computed on every row."""
    n_rows = len(next(iter(columns.values())).values)
    sources = (factor.source for term in formula.terms for factor in term)
    if n_rows > 10 * _TRIAL_ROWS and any(
        has_spline(s) or "poly(" in s or "smooth(" in s for s in sources
    ):
        rows = np.linspace(0, n_rows - 1, _TRIAL_ROWS).astype(int)
        few = {name: column.take(rows) for name, column in columns.items()}
        with silenced():
            _counted(formula, AtomBuilder(few, scope, ()), is_trial=True)


def build_design(formula: Formula, builder: AtomBuilder) -> Design:
    if not formula.terms:
        raise CSModelsError(f"{formula.text!r} has no terms. Add one, or keep the intercept.")
    arranged, size = _counted(formula, builder)
    if size >= builder.evaluator.n_rows:
        raise CSModelsError(
            f"{formula.text!r} has {size:,} parameters, but there are only "
            f"{builder.evaluator.n_rows:,} rows to analyse, and the limit is one fewer parameter "
            "than rows. Use fewer terms or levels, or more rows."
        )

    names: list[str] = []
    columns: list[Polynomial] = []
    terms = []
    monomials = set[tuple[int, ...]]()
    for term, products in arranged:
        start = len(columns)
        for product in products:
            coded = [
                [(f.label + suffix, part) for suffix, part in builder.columns(f, reduced).items()]
                for f, reduced in product
            ]
            # The first factor varies fastest, as in R and statsmodels.
            for backwards in itertools.product(*reversed(coded)):
                names.append(":".join(name for name, _ in reversed(backwards)) or "Intercept")
                columns.append(reduce(bounded_product, (p for _, p in backwards), {(): 1.0}))
                monomials.update(columns[-1])
                limits.check_columns(len(monomials), f"Multiplied out, {formula.text[:200]!r}")
        if len(columns) == start:
            raise aliased(formula.text, [term_name(term), "the other terms"])
        atoms = {atom for column in columns[start:] for monomial in column for atom in monomial}
        terms.append(DesignTerm(term_name(term), start, len(columns), tuple(sorted(atoms))))
    if len(set(names)) < len(names):
        raise CSModelsError(
            f"In {formula.text!r}, two coefficients would both be named "
            f"{Counter(names).most_common(1)[0][0]!r}. Rename the column that has that name."
        )
    return Design(formula.text, tuple(names), tuple(terms), _basis(formula, names, columns))


def _basis(formula: Formula, names: list[str], columns: list[Polynomial]) -> Basis:
    for name, column in zip(names, columns, strict=True):
        if not all(abs(coefficient) < 1e140 for coefficient in column.values()) or (
            column and max(map(abs, column.values())) < 1e-140
        ):
            raise CSModelsError(
                f"The column {name!r} is too large or too small for its variance to be a "
                "floating-point number. Rescale its variables."
            )
    try:
        return Basis.spanning(columns)
    except DependentColumnError as error:
        raise aliased(formula.text, [names[column] for column in error.columns]) from None
    except np.linalg.LinAlgError:
        raise aliased(formula.text, names) from None


def _has_linear_argument(atom: Atom, table: AtomTable, mismeasured: Collection[str]) -> bool:
    """Whether an entire atom's argument is linear in the mismeasured variables.

    exp(A²) is entire too, but grows too fast for its expectation to be sure to exist.
    """
    assert atom.entire is not None
    moving = [table.depending_on(monomial, mismeasured) for monomial in atom.entire.argument]
    pairs = zip(moving, atom.entire.argument, strict=True)
    if atom.entire.spline is not None and any(
        noisy and len(monomial) > 1 for noisy, monomial in pairs
    ):
        return False  # Its error would differ by row, and so would the bandwidth that it needs.
    return all(len(m) <= 1 and all(table.atoms[n].entire is None for n in m) for m in moving)


def _uncorrectable(term: str, atom: Atom, variable: str) -> CSModelsError:
    remedy = (
        f"Use powers of {variable}, as in poly({variable}, 3). Your own function can be "
        "corrected if it uses only arithmetic and np.exp."
    )
    if has_spline(atom.source):
        remedy = f"For a spline that can be corrected, use smooth({variable}, df=4)."
    if re.search(r"(?<![\w'])log(2|10|1p)?\(", atom.source):
        remedy = (
            f"If the error is multiplicative, model it on the log scale: add a column holding "
            f"log({variable}), use that as the exposure, and give its error variance in me_cov."
        )
    return CSModelsError(
        f"The term {term} cannot be corrected for the error in {variable!r}. The corrected score "
        f"needs a term that is smooth over all complex values: a polynomial in {variable}, or exp, "
        f"sin or cos of a multiple of it. {remedy} To keep the term, use CSGFormula with "
        "latent=Latent(), which adds a model for the true values."
    )
