"""All that is taken from formulaic: formula algebra, with its silent cases guarded, and splines.

Some of it is internal to formulaic. ``tests/formula/test_libraries.py`` holds what is relied on.
"""

from collections.abc import Callable, Mapping
from functools import lru_cache, partial
from typing import Any

import numpy as np
from formulaic import transforms
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.types import ASTNode

from csmodels.core.arrays import Array
from csmodels.errors import CSModelsError
from csmodels.formula import limits
from csmodels.formula.syntax import Factor, Product, is_offset, term_name

_PARSER = DefaultFormulaParser()
_MAX_PRODUCTS = 50_000
_SPLINES = {
    "bs": partial(transforms.basis_spline, extrapolation="extend"),
    "cr": transforms.natural_cubic_spline,
    "cc": transforms.cyclic_cubic_spline,
}


def spline(name: str, values: Any, df: Any = None, *args: Any, **options: Any) -> Array:
    knots: Any = options.get("knots", args[0] if args else None)
    limits.check_spline(max(df or 0, np.size(knots)))
    limits.check_degree(options.get("degree", args[1] if len(args) > 1 else 0))
    columns = _SPLINES[name](np.asarray(values, dtype=float), df, *args, **options)
    # patsy numbers the columns from 0.
    return np.column_stack(list(columns.values()))


def expand(text: str, factors: Mapping[str, Factor]) -> list[Product]:
    """Multiply out a right side whose names are keys of `factors`."""

    def products(terms: Any) -> list[Product]:
        return [tuple(factors[f.expr] for f in term.factors if f.expr != "1") for term in terms]

    try:
        return products(_walk(_tree(text), products))
    except FormulaicError:
        raise CSModelsError(
            "Its terms and operators do not alternate. Join terms with +, * or :, and put "
            "column names that have spaces in backticks."
        ) from None


@lru_cache(maxsize=64)
def _tree(text: str) -> Any:
    """The names are stand-ins, so formulas of one shape share a tree."""
    return _PARSER.get_ast(text)


def _walk(node: Any, products: Callable[[Any], list[Product]]) -> Any:
    # A long sum leans left, and would overflow the stack if it were walked by recursion.
    pending = []
    while isinstance(node, ASTNode):
        operands = list(node.args)
        if len(operands) != 2:
            raise CSModelsError("An operator lacks a term on one side. Add one.")
        pending.append((node.operator, operands[1]))
        node = operands[0]
    terms = node.to_terms()
    for operation, operand in reversed(pending):
        if operation.symbol in ("^", "**"):
            if isinstance(operand, ASTNode) or not operand.token.isdigit():
                raise CSModelsError("A power of terms needs a whole number, as in (A + L)^2.")
            operation = _PARSER.operator_resolver.operator_table["*"][0]
            right = terms
            repeats = min(int(operand.token), len(terms)) - 1 if len(terms) > 1 else 1
        else:
            right = _walk(operand, products)
            repeats = 1
        if operation.symbol == "-" and any(map(is_offset, products(right))):
            raise CSModelsError("An offset cannot be subtracted. Write + offset(-x) instead.")
        for _ in range(repeats):
            if operation.symbol not in "+-":
                _check_product(products(terms), products(right))
            terms = operation.to_terms(terms, right)
            limits.check_columns(len(terms), "It")
    return terms


def _check_product(left: list[Product], right: list[Product]) -> None:
    if not left or not right:
        raise CSModelsError("One side of an interaction is empty. Remove it.")
    if len(left) == len(right) == 1 and set(left[0]) == set(right[0]):
        name = term_name(left[0])
        base = f"({name.replace(':', ' * ')})" if ":" in name else name
        raise CSModelsError(
            f"Formula algebra reduces a power of {name} to {name} itself. For its square, write "
            f"I({base}^2)."
        )
    if len(left) * len(right) > _MAX_PRODUCTS:
        limits.check_columns(len(left) * len(right), "It")
    if max(len({*first, *second}) for first in left for second in right) > limits.MAX_INTERACTION:
        raise CSModelsError(
            f"The limit on an interaction is {limits.MAX_INTERACTION} variables. Use fewer."
        )
