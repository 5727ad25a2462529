"""A titled report of facts, tables and notes, as text, HTML and LaTeX.

statsmodels' own tables pass labels through unescaped, so the rendering is done here.
"""

from __future__ import annotations

import html
import re
import textwrap
import unicodedata
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd
from statsmodels.iolib import summary, summary2
from statsmodels.iolib.table import SimpleTable

_WIDTH = 78
# Numbers outside this range are shown with an exponent.
_SMALLEST = 1e-4
_LARGEST = 1e7
_P_VALUES = ("P>|z|", "P>|t|", "pvalue")
_STATISTICS = ("z", "t", "df")
_LATEX = {
    **{character: f"\\{character}" for character in "&%$#_{}"},
    **{"\\": r"\textbackslash{}", "~": r"$\sim$", "^": r"\textasciicircum{}", '"': "''"},
    **{"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"},
    **{"–": "--", "≥": r"$\geq$", "≤": r"$\leq$", "−": "$-$"},
    **{digit: f"$^{value}$" for value, digit in enumerate("⁰¹²³⁴⁵⁶⁷⁸⁹")},
    **{digit: f"$_{value}$" for value, digit in enumerate("₀₁₂₃₄₅₆₇₈₉")},
    **{
        letter: "$\\"
        + unicodedata.name(letter).split()[-1].lower().replace("lamda", "lambda")
        + "$"
        for letter in "αβγδεζηθικλμνξπρστυφχψω"
    },
    "Δ": r"$\Delta$",
    # After a line break, a bracket or a star would be read as its argument.
    **{"[": "{[}", "]": "{]}", "*": "{*}"},
}


def number(value: Any) -> str:
    """Show four significant digits at any size."""
    if not isinstance(value, float):
        return f"{value:,}" if type(value) is int else str(value)
    if value != value:
        return ""
    if value == 0 or 0.1 <= abs(value) < 100:
        return f"{value:.4f}"
    return f"{value:.0f}" if 1e3 <= abs(value) < 1e7 else f"{value:#.4g}".rstrip(".")


def _column(name: str, values: list[Any], decimals: int) -> list[str]:
    if all(abs(value) >= 100 for value in values if isinstance(value, float)):
        decimals = 1

    def cell(value: Any) -> str:
        if not isinstance(value, float) or value != value:
            return number(value)
        if name in _P_VALUES:
            return "<0.001" if value < 0.001 else f"{value:.3f}"
        if name in _STATISTICS:
            return f"{value:.{1 if name == 'df' else 2}f}"
        is_plain = value == 0 or _SMALLEST <= abs(value) < _LARGEST
        return f"{value:.{decimals}f}" if is_plain else f"{value:.2e}"

    return list(map(cell, values))


def _cells(table: pd.DataFrame, float_format: str | None = None) -> list[list[str]]:
    """All columns share one number of decimals, so that the points line up."""
    if float_format is not None:
        table = table.map(lambda value: float_format % value if isinstance(value, float) else value)
    sizes = (
        table.drop(columns=[*_P_VALUES, *_STATISTICS], errors="ignore").select_dtypes(float).abs()
    )
    decimals = 5 if ((sizes >= _SMALLEST) & (sizes < 0.01)).to_numpy().any() else 4
    columns = [_column(str(name), series.tolist(), decimals) for name, series in table.items()]
    header = [str(table.index.name or ""), *map(str, table.columns)]
    return [
        header,
        *([str(label), *row] for label, *row in zip(table.index, *columns, strict=True)),
    ]


@dataclass(frozen=True, eq=False)
class Report:
    title: str
    facts: Mapping[str, str]
    tables: Mapping[str, pd.DataFrame]
    notes: list[str]


@dataclass(frozen=True)
class _Page:
    """Cells of text. Each of `tables` has a title, and rows of which the first is its header."""

    title: str
    facts: list[list[str]]
    tables: list[tuple[str, list[list[str]]]]
    notes: list[str]

    def text(self) -> str:
        blocks = [(title, _aligned(rows)) for title, rows in self.tables]
        width = max([_WIDTH, *(len(lines[0]) for _, lines in blocks)])
        indent = max((len(label) for label, _ in self.facts), default=0) + 3
        lines = [self.title.center(width).rstrip(), "=" * width]
        for label, value in self.facts:
            lines += _wrap(value, width, f"{label}:".ljust(indent))
        for title, rows in blocks:
            lines += ["", title, "-" * width, *rows] if len(lines) > 2 else [title, *rows]
        lines.append("=" * width)
        for position, note in enumerate(self.notes, start=1):
            lines += _wrap(note, width, f"[{position}] ")
        return "\n".join(lines)

    def html(self) -> str:
        def row(cells: list[str], tag: str, side: str) -> str:
            first = f'<th style="text-align:left">{html.escape(cells[0])}</th>'
            rest = (f'<{tag} style="text-align:{side}">{html.escape(c)}</{tag}>' for c in cells[1:])
            return f"<tr>{first}{''.join(rest)}</tr>"

        def table(title: str, rows: list[str]) -> str:
            heading = "text-align:left;font-weight:bold;caption-side:top"
            caption = f'<caption style="{heading}">{html.escape(title)}</caption>'
            style = "border-collapse:separate;border-spacing:0.9em 0.1em;margin:0 0 1em"
            return f'<table style="{style}">{caption}{"".join(rows)}</table>'

        elements = [table(self.title, [row(fact, "td", "left") for fact in self.facts])]
        for title, (header, *body) in self.tables:
            elements.append(
                table(title, [row(header, "th", "right"), *(row(r, "td", "right") for r in body)])
            )
        elements += [f"<p><small>{html.escape(note)}</small></p>" for note in self.notes]
        return as_literal_html(elements)

    def latex(self, label: str) -> str:
        def row(cells: list[str]) -> str:
            return " & ".join(map(escaped_latex, cells)) + r" \\"

        def tabular(title: str, columns: str, rows: list[str]) -> list[str]:
            head = [
                rf"\textbf{{{escaped_latex(title)}}}\par\nopagebreak\smallskip",
                rf"\begin{{tabular}}{{{columns}}}",
            ]
            return [*head, r"\toprule", *rows, r"\bottomrule", r"\end{tabular}\par\bigskip"]

        lines = [
            r"% Needs \usepackage{booktabs}",
            r"\begin{center}\small\setlength{\tabcolsep}{4pt}",
        ]
        if label:
            lines.append(rf"\refstepcounter{{table}}\label{{{label}}}\textbf{{Table~\thetable:}}")
        lines += tabular(self.title, r"lp{0.62\linewidth}", list(map(row, self.facts)))
        for title, (header, *body) in self.tables:
            lines += tabular(
                title, "l" + "r" * (len(header) - 1), [row(header), r"\midrule", *map(row, body)]
            )
        lines.append(r"\end{center}")
        lines += [rf"\noindent{{\footnotesize {escaped_latex(note)}}}\par" for note in self.notes]
        return "\n".join(lines)


def escaped_latex(text: str) -> str:
    if re.fullmatch(r"-[\d.]+(e[-+]\d+)?", text):
        return f"$-${text[1:]}"
    return "".join(_LATEX.get(character, character) for character in text)


def _wrap(text: str, width: int, lead: str) -> list[str]:
    return textwrap.wrap(
        text, width, initial_indent=lead, subsequent_indent=" " * len(lead), break_on_hyphens=False
    )


def _aligned(rows: list[list[str]]) -> list[str]:
    widths = [max(map(len, column)) + 2 for column in zip(*rows, strict=True)]
    spare = max(_WIDTH - sum(widths), 0) // len(widths)
    return [
        row[0].ljust(widths[0] - 2)
        + "".join(
            cell.rjust(w + min(spare, 4)) for cell, w in zip(row[1:], widths[1:], strict=True)
        )
        for row in rows
    ]


def as_text(table: pd.DataFrame) -> str:
    return "\n".join(_aligned(_cells(table)))


class Framed(ABC):
    """Something that shows as a heading and its `summary_frame`, cut short as pandas would."""

    @abstractmethod
    def summary_frame(self) -> pd.DataFrame: ...

    @abstractmethod
    def _heading(self) -> str: ...

    def __repr__(self) -> str:
        return f"{self._heading()}\n{self.summary_frame()}"

    def _repr_html_(self) -> str:
        table = self.summary_frame().to_html(max_rows=12, border=0, float_format=number)
        return as_literal_html(
            [f'<p style="font-weight:bold">{html.escape(self._heading())}</p>', table]
        )


def as_literal_html(parts: list[str]) -> str:
    # These classes stop notebooks and Sphinx from reading dollar signs as mathematics.
    return '<div class="tex2jax_ignore mathjax_ignore">\n' + "\n".join(parts) + "\n</div>"


class Summarised(ABC):
    """Something that shows as its summary."""

    @abstractmethod
    def summary(self) -> Summary: ...

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()


class _Rendered(ABC):
    """Pages are made from `tables` and `extra_txt` when asked for, so that edits to those show."""

    def _keep(self, report: Report, tables: list[Any]) -> None:
        self.tables = tables
        self._notes = list(report.notes)
        self._own = list(zip(tables, [None, *report.tables], strict=True))

    @abstractmethod
    def _read(self, position: int) -> tuple[str | None, list[list[str]]]:
        """Return a table's own title and its cells."""

    def _page(self) -> _Page:
        title = getattr(self, "title", None)
        facts = []
        tables = []
        for position, table in enumerate(self.tables):
            given, rows = self._read(position)
            usual = next((name for original, name in self._own if original is table), "")
            if usual is None and all(len(row) == 2 for row in rows):
                title = given or title
                facts = rows
            elif rows:
                size = max(map(len, rows))
                tables.append((given or usual or "", [r + [""] * (size - len(r)) for r in rows]))
        extra = getattr(self, "extra_txt", None) or []
        extra = extra.splitlines() if isinstance(extra, str) else extra
        return _Page(title or "", facts, tables, [*self._notes, *extra])

    def as_text(self) -> str:
        return self._page().text()

    def as_html(self) -> str:
        return self._page().html()

    def as_latex(self, label: str = "") -> str:
        return self._page().latex(label)

    def add_extra_txt(self, etext: str | list[str]) -> None:
        self._notes += [etext] if isinstance(etext, str) else etext

    def __repr__(self) -> str:
        return self.as_text()


class Summary(_Rendered, summary.Summary):  # type: ignore[misc]
    """`tables` holds the facts and then each table, as statsmodels' SimpleTables."""

    def __init__(self, report: Report) -> None:
        super().__init__()
        tables = [SimpleTable([list(fact) for fact in report.facts.items()], title=report.title)]
        for table in report.tables.values():
            header, *body = _cells(table)
            tables.append(SimpleTable([r[1:] for r in body], header[1:], [r[0] for r in body]))
            tables[-1][0][0].data = header[0]
        self._keep(report, tables)

    def _read(self, position: int) -> tuple[str | None, list[list[str]]]:
        table = self.tables[position]
        return table.title, [[number(cell.data) for cell in row] for row in table]


class Summary2(_Rendered, summary2.Summary):  # type: ignore[misc]
    """`tables` holds the facts and then each table, as DataFrames of numbers."""

    def __init__(self, report: Report, float_format: str | None = None) -> None:
        super().__init__()
        self.title = report.title
        self._float_format = float_format
        self._keep(report, [pd.DataFrame(list(report.facts.items())), *report.tables.values()])
        self._titles = list(report.tables)

    def _read(self, position: int) -> tuple[str | None, list[list[str]]]:
        table = self.tables[position]
        header, *body = _cells(table, self._float_format)
        if isinstance(table.columns, pd.RangeIndex) and isinstance(table.index, pd.RangeIndex):
            return None, [row[1:] for row in body]
        # pandas' methods return copies, so an edited table is known by its place.
        title = (
            self._titles[position - 1 : position] if len(self.tables) > len(self._titles) else []
        )
        return "".join(title), [header, *body]
