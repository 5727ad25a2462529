"""Reading formula text: tokens, and the translation of one factor from R's habits to Python.

In a translated factor every column is written ``Q('name')``, so no column can be mistaken for a
function or a variable in scope, whatever it is called.
"""

from __future__ import annotations

import ast
import itertools
import keyword
import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import TypeAlias

from csmodels.errors import CSModelsError, suggestion
from csmodels.formula import with_patsy

_TOKEN = re.compile(
    r"""(?P<space>\s+)
      | (?P<string>"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')
      | (?P<quoted>`[^`]*`)
      | (?P<number>(?:[0-9][0-9_]*\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)
      | (?P<name>(?:[A-Za-z_]|[^\x00-\x7f\s])(?:[\w.]|[^\x00-\x7f\s])*)
      | (?P<symbol>%in%|%/%|%%|\*\*|//|&&|\|\||[<>=!]=|[-+*/^:~%&|!<>=,.()\[\]{}])""",
    re.VERBOSE,
)
_CLOSERS = {"(": ")", "[": "]", "{": "}"}
# The Python spellings also have R's precedence: & binds more loosely than a comparison.
_FROM_R = {
    "^": "**",
    "%%": "%",
    "%/%": "//",
    "%in%": "in",
    "&": "and",
    "&&": "and",
    "|": "or",
    "||": "or",
    "!": "not",
    "TRUE": "True",
    "FALSE": "False",
}
_R_OPERATORS = ("%%", "%/%", "%in%")
# What binds more loosely than those do in R, apart from a sign.
_LOOSER = {"*", "/", "%", "//", "<", ">", "<=", ">=", "==", "!=", "&", "&&", "|", "||", "!"}
_LOOSER |= {",", "=", ":", "and", "or", "not", "in"}
_SEES_MISSING = re.compile(
    r"(^|\.)(is\.nan|isnan?|isnull|notna|notnull|fillna|[bf]fill|nan_to_num|combine_first)$"
)
_ESCAPE = re.compile(r"""(\\[\\'"abfnrtvxuUN0-7])|\\""")
_STATA_PREFIX = re.compile(r"(c|i|i?b\d+)\.")
_FROM_STATA = "Stata's i.g is C(g) here, c.x is x, # is : and ## is *."


@dataclass(frozen=True)
class Token:
    kind: str
    text: str


@dataclass(frozen=True)
class Factor:
    """One variable or expression in a formula: its name in output, and its Python source."""

    label: str
    source: str
    variables: tuple[str, ...]

    @classmethod
    def of_column(cls, name: str) -> Factor:
        label = f'Q("{name}")' if name == "Intercept" else name
        return cls(label, column_source(name), (name,))

    @property
    def is_column(self) -> bool:
        return len(self.variables) == 1 and self.source == column_source(self.variables[0])


# The factors that a term multiplies. The intercept has none.
Product: TypeAlias = tuple[Factor, ...]


def term_name(term: Product) -> str:
    return ":".join(factor.label for factor in term) or "Intercept"


def is_offset(term: Product) -> bool:
    return any(factor.source.startswith("offset(") for factor in term)


def column_source(name: str) -> str:
    return f"Q({name!r})"


def column_of(node: ast.AST) -> str | None:
    match node:
        case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=str(name))]):
            return name
    return None


def columns_in(node: ast.AST) -> tuple[str, ...]:
    names = (column_of(child) for child in ast.walk(node))
    return tuple(dict.fromkeys(name for name in names if name is not None))


def function_name(node: ast.AST) -> str | None:
    """The last part of the name that a call uses, as "mean" in ``np.mean(x)`` and ``x.mean()``."""
    match node:
        case ast.Call(func=ast.Name(id=name) | ast.Attribute(attr=name)):
            return name
    return None


def parse(source: str) -> ast.expr:
    return ast.parse(source, mode="eval").body


def tokenise(text: str) -> list[Token]:
    tokens = []
    position = 0
    while position < len(text):
        match = _TOKEN.match(text, position)
        if match is None:
            remedy = "Close any quotes, and put unusual column names in backticks."
            raise CSModelsError(
                f"It cannot be read from {text[position : position + 15]!r}. "
                f"{_FROM_STATA if text[position] == '#' else remedy}"
            )
        if match.lastgroup != "space":
            tokens.append(Token(str(match.lastgroup), match.group()))
        position = match.end()
    expected: list[str] = []
    for token in tokens:
        if token.text in _CLOSERS:
            expected.append(_CLOSERS[token.text])
        elif token.text in _CLOSERS.values() and (not expected or expected.pop() != token.text):
            raise CSModelsError(f"It has an unmatched {token.text!r}. Check the brackets.")
    if expected:
        raise CSModelsError(f"It lacks a closing {expected[-1]!r}. Check the brackets.")
    return tokens


def closing(tokens: list[Token], start: int) -> int:
    """Return the position just past the bracket that closes the one at `start`."""
    depth = 0
    for position in range(start, len(tokens)):
        if tokens[position].text in _CLOSERS:
            depth += 1
        elif tokens[position].text in _CLOSERS.values():
            depth -= 1
        if depth == 0:
            break
    return position + 1


def split(tokens: list[Token], separator: str) -> list[list[Token]]:
    """Split at each `separator` that is outside all brackets."""
    pieces: list[list[Token]] = [[]]
    position = 0
    while position < len(tokens):
        stop = closing(tokens, position)
        if tokens[position].text == separator:
            pieces.append([])
        else:
            pieces[-1] += tokens[position:stop]
        position = stop
    return pieces


def read_factor(tokens: list[Token], columns: Collection[str]) -> Factor:
    if len(tokens) == 1 and tokens[0].kind in ("name", "quoted"):
        name = tokens[0].text.strip("`")
        _require_column(name, columns)
        return Factor.of_column(name)
    if tokens[0].text == "{" and closing(tokens, 0) == len(tokens):
        tokens = [Token("name", "I"), Token("symbol", "("), *tokens[1:-1], Token("symbol", ")")]
    label = _label(tokens)
    for token, following in itertools.pairwise(tokens):
        if following.text == "(" and _SEES_MISSING.search(token.text):
            raise CSModelsError(
                f"{label} would never see a missing value, because rows that have one are dropped "
                "before terms are computed. Use is.na(), or compute it as a column first."
            )
    try:
        tree = parse(" ".join(_translate(_grouped_as_in_r(tokens), columns)))
    except (SyntaxError, ValueError, MemoryError):
        raise CSModelsError(f"{label} is not a valid expression. Check its syntax.") from None
    variables = columns_in(tree)
    for name in variables:
        _require_column(name, columns)
    if not variables:
        called = {id(node.func) for node in ast.walk(tree) if isinstance(node, ast.Call)}
        called |= {id(node.value) for node in ast.walk(tree) if isinstance(node, ast.Attribute)}
        for node in ast.walk(tree):
            if isinstance(node, ast.Name) and id(node) not in called:
                _require_column(node.id, columns)
        raise CSModelsError(f"{label} uses no column of the data. Add its values as a column.")
    return Factor(label, ast.unparse(tree), variables)


def _require_column(name: str, columns: Collection[str]) -> None:
    if name not in columns:
        prefix = _STATA_PREFIX.match(name)
        is_stata = prefix is not None and name[prefix.end() :] in columns
        raise CSModelsError(
            f"{name!r} is not a column of the data. "
            f"{_FROM_STATA if is_stata else suggestion(name, columns)}"
        )


def _grouped_as_in_r(tokens: list[Token]) -> list[Token]:
    """Bracket %%, %/% and %in% with their operands: R applies them before * and +."""
    if not any(token.text in _R_OPERATORS for token in tokens):
        return tokens
    grouped: list[Token] = []
    run: list[Token] = []
    position = 0
    has_operator = False
    while True:
        at_end = position == len(tokens)
        text = "" if at_end else tokens[position].text
        follows_operand = bool(run) and (run[-1].kind != "symbol" or run[-1].text in ")]}")
        if at_end or text in _LOOSER or (text in ("+", "-") and follows_operand):
            grouped += [Token("symbol", "("), *run, Token("symbol", ")")] if has_operator else run
            if at_end:
                return grouped
            grouped.append(tokens[position])
            run = []
            has_operator = False
            position = position + 1
            continue
        stop = closing(tokens, position)
        run.append(tokens[position])
        if text in _CLOSERS:
            run += [*_grouped_as_in_r(tokens[position + 1 : stop - 1]), tokens[stop - 1]]
        position = stop
        has_operator = has_operator or text in _R_OPERATORS


def _translate(tokens: list[Token], columns: Collection[str]) -> Iterator[str]:
    texts = ["", *(token.text for token in tokens), ""]
    for before, token, after in zip(texts, tokens, texts[2:], strict=False):
        if token.kind == "quoted":
            yield column_source(token.text[1:-1])
        elif token.kind == "string":
            # Python keeps the backslash of an unknown escape, but warns of it.
            yield _ESCAPE.sub(lambda match: match[1] or r"\\", token.text)
        elif token.kind != "name":
            yield _FROM_R.get(token.text, token.text)
        elif before == "." or (keyword.iskeyword(token.text) and token.text not in columns):
            yield token.text
        elif after == "=":
            yield token.text.replace(".", "_")
        else:
            yield _translate_name(token.text, after == "(", columns)


def _translate_name(name: str, is_called: bool, columns: Collection[str]) -> str:
    if is_called and (name.startswith("as.") or name == "is.na"):
        return name.replace(".", "_")
    words = name.split(".")
    if is_called and words[0] in ("np", "pd"):
        return name
    # The longest dotted prefix that is a column wins: bmi.y is a column, and A.mean a method.
    longest = len(words) - 1 if is_called else len(words)
    for stop in range(longest, 0, -1):
        prefix = ".".join(words[:stop])
        if prefix in columns:
            return ".".join([column_source(prefix), *words[stop:]])
    return _FROM_R.get(name, name)


def _label(tokens: list[Token]) -> str:
    """Space the text as patsy does, so that coefficients have statsmodels' names."""
    texts = ["**" if token.text == "^" else token.text for token in tokens]
    hidden = []
    spaced = []
    for token, text in zip(tokens, texts, strict=True):
        if token.kind != "symbol" and text not in ("and", "or", "not", "in", "is", "if", "else"):
            hidden.append(text)
            spaced.append("x")
        elif text in ("%in%", "%/%", "%%", "&&", "||", "!"):
            hidden.append(text if text == "!" else f" {text} ")
            spaced.append("x")
        else:
            spaced.append(text)
    restored = iter(hidden)
    # Only symbols and a stand-in reach patsy, whose tokenizer knows no R.
    skeleton = with_patsy.spaced(" ".join(spaced))
    return re.sub(r"x ?(?=x)|x", lambda _: next(restored), skeleton)
