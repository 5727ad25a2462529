"""A table of ratios, laid out as a journal prints one."""

from __future__ import annotations

import html
import textwrap
from collections.abc import Iterator

import numpy as np
import pandas as pd

from csmodels.core.arrays import Array
from csmodels.results.reports.summary import as_literal_html, escaped_latex

_MOST_DECIMALS = 6


class RatioTable:
    """Ratios by variable, with and without the correction. ``results.ratio_table()`` makes it."""

    def __init__(
        self,
        rows: pd.DataFrame,
        ratios: dict[str, pd.DataFrame],
        title: str,
        notes: list[str],
        alpha: float,
        digits: int | None,
    ) -> None:
        self._rows = rows
        self._ratios = ratios
        self._title = title
        self._notes = notes
        self._alpha = alpha
        self._digits = digits

    def summary_frame(self) -> pd.DataFrame:
        """Return the numbers: the columns of ``contrast``, under the name of each fit.

        A reference row has a ratio of 1, and nothing else.
        """
        return pd.concat(self._ratios, axis=1).set_axis(self._index)

    def as_frame(self) -> pd.DataFrame:
        """Return the cells as text, with a column for each fit."""
        cells = {name: self._cells(ratios) for name, ratios in self._ratios.items()}
        return pd.DataFrame(cells, self._index).rename_axis(columns=self._heading)

    @property
    def _index(self) -> pd.MultiIndex:
        return pd.MultiIndex.from_frame(self._rows[["variable", "level"]])

    @property
    def _heading(self) -> str:
        return f"{self._title} ({100 * (1 - self._alpha):g}% CI)"

    def _cells(self, ratios: pd.DataFrame) -> list[str]:
        cells = []
        limits = ratios[["estimate", "ci_lower", "ci_upper"]].to_numpy()
        for is_reference, values in zip(self._rows["is_reference"], limits, strict=True):
            if is_reference:
                cells.append("1 (reference)")
            elif np.isnan(values[0]):
                cells.append("not estimable")
            elif np.isnan(values[1]):
                cells.append("1 (as the reference)")
            else:
                cells.append("{} ({}–{})".format(*_rounded(values, self._digits)))
        return cells

    def _lines(self) -> Iterator[tuple[bool, list[str]]]:
        """Yield whether each line is indented, and its cells. Levels stand under their variable."""
        for variable, rows in self.as_frame().groupby(level=0, sort=False):
            levels = rows.index.get_level_values(1)
            if len(rows) == 1:
                yield False, [f"{variable}, {levels[0]}", *rows.iloc[0]]
                continue
            yield False, [variable, *[""] * rows.shape[1]]
            for level, cells in zip(levels, rows.to_numpy(), strict=True):
                yield True, [level, *cells]

    def as_text(self) -> str:
        """Return the table as plain text."""
        lines = [["", *self._ratios]]
        lines += [["  " * indent + first, *rest] for indent, (first, *rest) in self._lines()]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        header, *body = ("   ".join(map(str.ljust, line, widths)).rstrip() for line in lines)
        rule = "-" * (sum(widths) + 3 * len(self._ratios))
        notes = [textwrap.fill(note, max(len(rule), 60)) for note in self._notes]
        return "\n".join([self._heading, rule, header, rule, *body, rule, *notes])

    def as_html(self) -> str:
        """Return the table as HTML, which word processors can paste."""

        def cell(tag: str, text: str, indent: bool = False) -> str:
            style = f"text-align:left;padding:0.15em 0.8em 0.15em {2 if indent else 0.5}em"
            return f'<{tag} style="{style}">{html.escape(text)}</{tag}>'

        header = "".join(cell("th", name) for name in ["", *self._ratios])
        rule = "border-top:1px solid;border-bottom:1px solid"
        caption = "text-align:left;font-weight:bold;caption-side:top"
        parts = [
            '<table style="border-collapse:collapse">',
            f'<caption style="{caption}">{html.escape(self._heading)}</caption>',
            f'<thead style="{rule}"><tr>{header}</tr></thead>',
            f'<tbody style="{rule}">',
        ]
        for indent, (first, *rest) in self._lines():
            parts.append(
                f"<tr>{cell('td', first, indent)}{''.join(cell('td', c) for c in rest)}</tr>"
            )
        parts.append("</tbody></table>")
        parts += [f"<p><small>{html.escape(note)}</small></p>" for note in self._notes]
        return as_literal_html(parts)

    def as_latex(self, label: str = "") -> str:
        """Return a ``table`` environment, which needs the package booktabs."""

        def line(cells: list[str]) -> str:
            return " & ".join(map(escaped_latex, cells)) + r" \\"

        lines = [
            r"% Needs \usepackage{booktabs}",
            r"\begin{table}[htbp]\centering\small",
            rf"\caption{{{escaped_latex(self._heading)}}}"
            + (rf"\label{{{label}}}" if label else ""),
            rf"\begin{{tabular}}{{l{'l' * len(self._ratios)}}}",
            r"\toprule",
            line(["", *self._ratios]),
            r"\midrule",
            *((r"\quad " if indent else "") + line(cells) for indent, cells in self._lines()),
            r"\bottomrule",
            r"\end{tabular}\par\smallskip",
            rf"\parbox{{0.85\linewidth}}{{\footnotesize {escaped_latex(' '.join(self._notes))}}}",
            r"\end{table}",
        ]
        return "\n".join(lines)

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()


def _rounded(values: Array, digits: int | None) -> list[str]:
    """Show an estimate and its limits: to two decimals, or to as many as tell them apart."""
    if digits is not None:
        return [f"{value:.{digits}f}" for value in values]

    def shown(value: float, decimals: int) -> str:
        if value >= 1e4:
            return ">9999"
        if value < 1e-3:
            return "<0.001"
        # Three significant digits are enough for a large ratio, and a small one needs two.
        magnitude = int(np.floor(np.log10(value)))
        shift = -magnitude - 1 if magnitude < 0 else -min(magnitude, 2)
        return f"{value:.{decimals + shift}f}"

    for decimals in range(2, _MOST_DECIMALS + 1):
        texts = [shown(value, decimals) for value in values]
        if len(set(texts)) == len(texts):
            return texts
    return [shown(value, 2) for value in values]
