"""The exact terms of some designs, as the design of a model for the mismeasured variables."""

from collections.abc import Collection, Iterable
from functools import reduce

from csmodels.core.arrays import independent
from csmodels.core.polynomial import Monomial, Polynomial, multiply
from csmodels.formula.atoms import AtomTable
from csmodels.formula.design import Design, design_of
from csmodels.parts.cohort import Cohort
from csmodels.parts.gram import Gram


def exact_monomials(
    table: AtomTable, designs: Iterable[Design], noisy: Collection[str], added: Iterable[int]
) -> set[Monomial]:
    """Return the error-free part of every term, each of its atoms alone, and the `added` atoms."""
    moving = set(table.depending_on(range(len(table.atoms)), noisy))
    monomials = {m for design in designs for m in design.basis.monomials}
    atoms = {*table.with_arguments(atom for m in monomials for atom in m), *added}
    exact = {tuple(atom for atom in m if atom not in moving) for m in monomials}
    return exact | {(), *((atom,) for atom in atoms - moving)}


def modifying_atoms(table: AtomTable, design: Design, name: str) -> list[int]:
    """Return the atoms of other variables that share a term with the variable `name`."""
    own = set(table.depending_on(design.basis.atoms, [name]))
    return sorted({atom for m in design.basis.monomials if own & set(m) for atom in m} - own)


def exact_design(cohort: Cohort, monomials: Iterable[Monomial], label: str) -> Design:
    """Leave out any that are aliased, as two formulas may code one factor differently."""
    candidates = sorted(monomials, key=lambda monomial: (len(monomial), monomial))
    kept = independent(Gram(cohort, _design(cohort.table, candidates, label)).design_products)
    return _design(cohort.table, [candidates[j] for j in kept], label)


def _design(table: AtomTable, monomials: list[Monomial], label: str) -> Design:
    products = (
        reduce(multiply, map(table.in_own_units, m), Polynomial({(): 1.0})) for m in monomials
    )
    columns = [{m: value for m, value in p.items() if m in monomials} for p in products]
    return design_of(label, columns, monomials, table)
