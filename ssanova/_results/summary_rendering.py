"""Render the summary of a fit as statsmodels tables in text, HTML, LaTeX and CSV."""

import csv
import html
import io
import re
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

from ssanova._results.latex import escaped, with_definitions

_WIDTH = 78
_GAP = 2  # spaces between columns
# Notebooks would otherwise typeset whatever lies between two dollar signs.
_NO_MATH = "tex2jax_ignore mathjax_ignore"
# A spreadsheet computes a cell that starts with one of these signs, unless it is just a number.
_FORMULA = re.compile(r"(?!-(inf|\d[\d,]*(\.\d+)?(e[-+]\d+)?%?)$)[-+=@－＋＝＠]")


def _one_line(text: str) -> str:
    return " ".join(text.expandtabs(1).splitlines())


def _html(text: str) -> str:
    return html.escape(text).replace("\r", "&#13;")  # which a parser would read as a line feed


def _latex(text: str) -> str:
    return escaped(_one_line(text).strip())


def _csv_cell(text: str) -> str:
    """Put an apostrophe, which marks text, before what a spreadsheet would take for a formula."""
    return f"'{text}" if _FORMULA.match(text := text.strip()) else text


def _csv_row(cells: Sequence[str]) -> str:
    # The writer quotes only the line breaks that are in its terminator, so that must have both.
    csv.writer(text := io.StringIO(), lineterminator="\r\n").writerow(map(_csv_cell, cells))
    return text.getvalue().removesuffix("\r\n")


@dataclass(frozen=True)
class Panel:
    """A table of plain text.

    The first column labels the rows. A table without a header has two pairs of columns, each a
    label and a value.
    """

    header: Sequence[str] | None
    rows: Sequence[Sequence[str]]

    @classmethod
    def of(cls, title: str, frame: pd.DataFrame) -> "Panel":
        rows = [
            [str(name), *map(_cell, frame.columns, row)]
            for name, row in zip(frame.index, frame.to_numpy(), strict=True)
        ]
        return cls([title, *frame.columns], rows)

    @property
    def lines(self) -> list[Sequence[str]]:
        return [*([self.header] if self.header else []), *self.rows]

    @property
    def aligns(self) -> str:
        return "l" + "r" * (len(self.header) - 1) if self.header else "lrlr"

    @property
    def widths(self) -> list[int]:
        return [max(map(len, column)) for column in zip(*self.lines, strict=True)]

    @property
    def width(self) -> int:
        return sum(self.widths) + _GAP * (len(self.aligns) - 1)

    def html(self) -> str:
        def row(line: Sequence[str]) -> str:
            cells = []
            for text, align in zip(line, self.aligns, strict=True):
                tag = "th" if line is self.header or align == "l" else "td"
                side = "left" if align == "l" else "right"
                cells.append(f'<{tag} style="text-align: {side}">{_html(text.strip())}</{tag}>')
            return f"<tr>{''.join(cells)}</tr>"

        return "\n".join(
            [f'<table class="simpletable {_NO_MATH}">', *map(row, self.lines), "</table>"]
        )

    def latex(self) -> str:
        lines = [" & ".join(map(_latex, line)) + r" \\" for line in self.lines]
        if self.header:
            lines.insert(1, r"\midrule")
        start, end = rf"\begin{{tabular}}{{{self.aligns}}}", r"\end{tabular}"
        return "\n".join([start, r"\toprule", *lines, r"\bottomrule", end])

    def csv(self) -> str:
        return "".join(_csv_row(line) + "\n" for line in self.lines)


def number(value: float) -> str:
    """Format a value with four decimals, or with an exponent if it is very small or large."""
    return f"{value:.4f}" if 0.01 <= abs(value) < 1e5 or value == 0 else f"{value:.3e}"


def _cell(column: str, value: float | str) -> str:
    """Format a value to the precision that suits the column of this name."""
    if isinstance(value, str):
        return value
    if np.isnan(value):
        return ""
    if column == "rank":
        return f"{value:.0f}"
    if column.startswith("P>") or column == "p-value":
        return f"{value:.3f}" if value >= 0.001 else f"{value:.1e}" if value > 1e-99 else "<1e-99"
    if column == "share":
        return f"{value:.3f}"
    if column == "df":
        return f"{value:.1f}"
    if column in ("edf", "statistic", "gain", "t", "z") and abs(value) < 1e7:
        return f"{value:z.2f}"
    return number(value)


class _Table(SimpleTable):
    """A panel as a statsmodels table.

    Those tables escape nothing, so only their plain text is inherited.
    """

    panel: Panel

    @classmethod
    def of(cls, panel: Panel, width: int) -> "_Table":
        """Stretch the columns of values until the table is this wide."""
        widths, spare = np.array(panel.widths), width - panel.width
        stretched = np.flatnonzero(np.array(list(panel.aligns)) == "r")
        widths[stretched] += (spare + np.arange(len(stretched))) // len(stretched)
        style = {"colwidths": widths.tolist(), "data_aligns": panel.aligns, "colsep": " " * _GAP}
        style |= {"table_dec_above": "=", "table_dec_below": None, "header_align": "r"}
        header = panel.header and [panel.header[0].ljust(widths[0]), *panel.header[1:]]
        table = cls([list(map(_one_line, row)) for row in panel.rows], header, txt_fmt=style)
        table.panel = panel
        return table

    def as_html(self, **style: Any) -> str:
        return self.panel.html()

    def as_latex_tabular(self, center: bool = True, **style: Any) -> str:
        return with_definitions(_centred(self.panel.latex()) if center else self.panel.latex())

    def as_csv(self, **style: Any) -> str:
        return self.panel.csv()


def _centred(latex: str) -> str:
    return f"\\begin{{center}}\n{latex}\n\\end{{center}}"


class FitSummary(Summary):
    """The summary of a fit: a statsmodels ``Summary`` that escapes the user's names.

    Examples
    --------
    >>> import ssanova
    >>> data = ssanova.datasets.load_interaction()
    >>> summary = ssanova.SSANOVA("y ~ s(x3)", data).fit().summary()
    >>> overview = summary.tables[0].as_text()
    """

    def __init__(self, title: str, formula: str, panels: list[Panel], notes: list[str]) -> None:
        super().__init__()
        self._title, self._formula = title, " ".join(formula.split())
        self._width = max(_WIDTH, *(panel.width for panel in panels))
        self.tables = [_Table.of(panel, self._width) for panel in panels]
        self.extra_txt = "\n".join(map(_one_line, notes)) or None

    def __repr__(self) -> str:
        return self.as_text()

    @property
    def _notes(self) -> list[str]:
        return self.extra_txt.splitlines() if self.extra_txt else []

    def _formula_lines(self) -> list[str]:
        """Break the formula before a plus sign."""
        lines: list[str] = []
        for i, term in enumerate(self._formula.split(" + ")):
            if lines and len(lines[-1]) + len(term) + 3 <= self._width:
                lines[-1] += f" + {term}"
            else:
                lines += textwrap.wrap(f"+ {term}" if i else term, self._width)
        return lines

    def as_text(self) -> str:
        """Return the summary as plain text, which is also what printing it shows.

        Examples
        --------
        >>> import ssanova
        >>> data = ssanova.datasets.load_interaction()
        >>> summary = ssanova.SSANOVA("y ~ s(x3)", data).fit().summary()
        >>> summary.as_text().splitlines()[0].strip()
        'Smoothing Spline ANOVA Results'
        """
        head = [line.center(self._width).rstrip() for line in [self._title, *self._formula_lines()]]
        notes = [textwrap.fill(note, self._width) for note in self._notes]
        tables = [table.as_text() for table in self.tables]
        return "\n".join([*head, *tables, "=" * self._width, *notes])

    def as_html(self) -> str:
        """Return the summary as HTML, which is also what a notebook shows.

        Examples
        --------
        >>> import ssanova
        >>> data = ssanova.datasets.load_interaction()
        >>> summary = ssanova.SSANOVA("y ~ s(x3)", data).fit().summary()
        >>> "<code>y ~ s(x3)</code>" in summary.as_html()
        True
        """
        head = f"<strong>{self._title}</strong><br/><code>{_html(self._formula)}</code>"
        tables = [table.as_html() for table in self.tables]
        notes = [f"<p>{_html(note)}</p>" for note in self._notes]
        return "\n".join([f'<div class="{_NO_MATH}">', f"<p>{head}</p>", *tables, *notes, "</div>"])

    def as_latex(self) -> str:
        """Return the summary as LaTeX, which needs the booktabs package.

        Examples
        --------
        >>> import ssanova
        >>> data = ssanova.datasets.load_interaction()
        >>> summary = ssanova.SSANOVA("y ~ s(x3)", data).fit().summary()
        >>> "toprule" in summary.as_latex()
        True
        """
        formula = [rf"\texttt{{{_latex(line)}}}" for line in self._formula_lines()]
        head = "\\\\\n".join([rf"\textbf{{{self._title}}}", *formula])
        tables = [table.as_latex_tabular(center=False) for table in self.tables]
        parts = [head, *tables, *map(_latex, self._notes)]
        return with_definitions(_centred("\n\n\\medskip\n".join(parts)))

    def as_csv(self) -> str:
        """Return the summary as comma-separated tables, with an empty line between them.

        Examples
        --------
        >>> import ssanova
        >>> data = ssanova.datasets.load_interaction()
        >>> summary = ssanova.SSANOVA("y ~ s(x3)", data).fit().summary()
        >>> summary.as_csv().splitlines()[:2]
        ['Smoothing Spline ANOVA Results', 'y ~ s(x3)']
        """
        head = Panel(None, [[self._title], [self._formula]]).csv()
        notes = [Panel(None, [[note] for note in self._notes]).csv()] if self._notes else []
        return "\n".join([head, *(table.as_csv() for table in self.tables), *notes])
