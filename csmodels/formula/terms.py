"""Reading a formula into terms. Factors get stand-in names, on which formulaic does the algebra."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from csmodels.errors import CSModelsError
from csmodels.formula import limits
from csmodels.formula.syntax import (
    Factor,
    Product,
    Token,
    closing,
    is_offset,
    read_factor,
    split,
    tokenise,
)
from csmodels.formula.with_formulaic import expand

_OPERATORS = ("+", "-", "*", "/", ":", "**", "^", "%in%")


@dataclass(frozen=True)
class Formula:
    text: str
    left: tuple[Factor, ...]
    terms: tuple[Product, ...]
    offsets: tuple[Factor, ...]

    def with_intercept(self) -> Formula:
        return self if () in self.terms else replace(self, terms=((), *self.terms))

    @property
    def left_variables(self) -> list[str]:
        return variables_of(self.left)

    @property
    def term_variables(self) -> list[str]:
        return variables_of(factor for term in self.terms for factor in term)

    @property
    def right_variables(self) -> list[str]:
        return list(dict.fromkeys(self.term_variables + variables_of(self.offsets)))


def variables_of(factors: Iterable[Factor]) -> list[str]:
    return list(dict.fromkeys(name for factor in factors for name in factor.variables))


def read_formula(
    text: Any, columns: Collection[str], role: str, not_in_dot: Collection[str] = ()
) -> Formula:
    """Read a formula. ``.`` stands for the columns on neither its left side nor `not_in_dot`."""
    if not isinstance(text, str):
        raise CSModelsError(f"{role} must be a string such as 'Y ~ A + L', not {text!r}.")
    shown = f"{role} {text if len(text) < 200 else text[:200] + '...'!r}"
    try:
        if len(text) > limits.MAX_CHARACTERS:
            raise CSModelsError(f"The limit is {limits.MAX_CHARACTERS:,} characters. Shorten it.")
        *left_sides, right_side = split(tokenise(text), "~")
        if len(left_sides) > 1:
            raise CSModelsError("It has more than one '~'. Keep one.")
        left = _left_factors(left_sides[0] if left_sides else [], columns)
        taken = {*variables_of(left), *not_in_dot}
        terms = _RightSide(columns, [name for name in columns if name not in taken]).read(
            right_side
        )
        offsets = [term for term in terms if is_offset(term)]
        if any(len(term) > 1 for term in offsets):
            raise CSModelsError("An offset cannot be in an interaction. Add it on its own.")
    except CSModelsError as error:
        raise CSModelsError(f"In {shown}: {error}") from None
    except RecursionError:
        raise CSModelsError(
            f"In {shown}: it nests brackets past Python's recursion limit. Simplify it."
        ) from None
    kept = tuple(term for term in terms if term not in offsets)
    return Formula(text, left, kept, tuple(term[0] for term in offsets))


def left_side(text: str, columns: Collection[str]) -> tuple[Factor, ...]:
    return _left_factors(split(tokenise(text), "~")[0], columns)


def _left_factors(tokens: list[Token], columns: Collection[str]) -> tuple[Factor, ...]:
    if not tokens:
        return ()
    if tokens[0].text == "cbind" and len(tokens) > 1 and closing(tokens, 1) == len(tokens):
        pieces = split(tokens[2:-1], ",")
    else:
        pieces = split(tokens, "+")
    if not all(pieces):
        raise CSModelsError("Its left side is incomplete. Name the variables, joined by '+'.")
    return tuple(read_factor(piece, columns) for piece in pieces)


class _RightSide:
    def __init__(self, columns: Collection[str], dot: Sequence[str]) -> None:
        self._columns = columns
        self._dot = dot
        self._names: dict[str, str] = {}
        self._factors: dict[str, Factor] = {}

    def read(self, tokens: list[Token]) -> list[Product]:
        if not tokens:
            raise CSModelsError("Its right side is empty. Name some terms, or write 1 for none.")
        return expand(" ".join(self._with_stand_ins(tokens)), self._factors)

    def _stand_in(self, factor: Factor) -> str:
        name = self._names.setdefault(factor.source, f"f{len(self._names)}")
        self._factors.setdefault(name, factor)
        limits.check_columns(len(self._names), "It")
        return name

    def _with_stand_ins(self, tokens: list[Token]) -> list[str]:
        texts = ["+", *(token.text for token in tokens), "+"]
        pieces = []
        position = 0
        depth = 0
        while position < len(tokens):
            token = tokens[position]
            stop = position + 1
            before = texts[position]
            after = texts[position + 2]
            if token.kind in ("name", "quoted") or token.text == "{":
                stop = _end_of_factor(tokens, position)
                pieces.append(self._stand_in(read_factor(tokens[position:stop], self._columns)))
            elif token.text == ".":
                if not self._dot:
                    raise CSModelsError("No columns are left for '.' to stand for. Name them.")
                names = [self._stand_in(Factor.of_column(name)) for name in self._dot]
                pieces.append(f"({' + '.join(names)})")
            elif token.kind == "number":
                is_power = before in ("^", "**") and token.text.isdigit()
                is_intercept = token.text in ("0", "1") and {before, after} <= {"+", "-"}
                if not (is_power and int(token.text[:9]) > 0) and not (is_intercept and not depth):
                    raise CSModelsError(
                        f"The number {token.text} is not a term. Put arithmetic inside I(), as "
                        "in I(1 / A) or I(A^0.5)."
                    )
                pieces.append(token.text[:9])
            elif token.text in _OPERATORS:
                is_sign = token.text in "+-" and (position == 0 or after in ("0", "1"))
                if before in (*_OPERATORS, "(") and not (is_sign and before in "+-"):
                    raise CSModelsError(f"A term is missing before {token.text!r}. Add one.")
                if token.text == "%in%" and after in ("(", "."):
                    raise CSModelsError("Put one term after %in%, or write the nesting with ':'.")
                # formulaic would add the right side's own term, which R does not.
                pieces.append(":" if token.text == "%in%" else token.text)
            elif token.text in ("(", ")"):
                depth += 1 if token.text == "(" else -1
                pieces.append(token.text)
            elif token.text == "|":
                raise CSModelsError("'|' is not supported. For clusters, pass groups=.")
            elif token.text == "=":
                raise CSModelsError("'=' is not part of a formula. Write it as 'Y ~ A + L'.")
            else:
                raise CSModelsError(
                    f"{token.text} has no meaning between terms. Put arithmetic and comparisons "
                    "inside I(), and unusual column names in backticks."
                )
            position = stop
        return pieces


def _end_of_factor(tokens: list[Token], start: int) -> int:
    """A factor is a name followed by any calls, subscripts and attributes."""
    stop = closing(tokens, start)
    while stop < len(tokens):
        if tokens[stop].text in ("(", "["):
            stop = closing(tokens, stop)
        elif tokens[stop].text == "." and stop + 1 < len(tokens):
            if tokens[stop + 1].kind != "name":
                break
            stop += 2
        else:
            break
    return stop
