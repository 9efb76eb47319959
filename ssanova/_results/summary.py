"""The summary of a fit, as statsmodels tables in text, HTML and LaTeX."""

import html
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

_WIDTH = 78
_LATEX = str.maketrans(
    {character: "\\" + character for character in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "`": r"\textasciigrave{}"}
    | {"[": "{[}", "*": "{*}", "\n": " "}  # either would join the \\ that ends the row before
)


@dataclass(frozen=True)
class Panel:
    """A table of plain text, whose first column labels the rows."""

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

    def table(self, width: int = 0, escape: Callable[[str], str] = str) -> SimpleTable:
        widths = np.array(self.widths)
        spare = max(width - widths.sum() - 2 * (len(widths) - 1), 0)
        stretched = np.arange(len(widths))[1 :: 1 if self.header else 2]
        widths[stretched] += spare // len(stretched) + (
            np.arange(len(stretched)) < spare % len(stretched)
        )
        style = {"colwidths": widths.tolist(), "data_aligns": self.aligns, "colsep": "  "}
        style |= {"table_dec_above": "=", "table_dec_below": None, "header_align": "r"}
        header = self.header and [self.header[0].ljust(widths[0]), *self.header[1:]]
        rows = [[escape(cell) for cell in row] for row in self.rows]
        return SimpleTable(rows, header and [escape(cell) for cell in header], txt_fmt=style)

    def latex(self) -> str:
        lines = [
            " & ".join(cell.translate(_LATEX) for cell in line) + r" \\" for line in self.lines
        ]
        if self.header:
            lines.insert(1, r"\midrule")
        start, end = rf"\begin{{tabular}}{{{self.aligns}}}", r"\end{tabular}"
        return "\n".join([start, r"\toprule", *lines, r"\bottomrule", end])


def number(value: float) -> str:
    return f"{value:.4f}" if 0.01 <= abs(value) < 1e5 or value == 0 else f"{value:.3e}"


def _cell(column: str, value: float) -> str:
    if np.isnan(value):
        return ""
    if column == "rank":
        return f"{value:.0f}"
    if column.startswith("P>") or column == "p-value":
        return f"{value:.3f}"
    return f"{value:.2f}" if column == "edf" else number(value)


class FitSummary(Summary):
    """A statsmodels summary in which the user's names stay text."""

    def __init__(self, title: str, formula: str, panels: list[Panel], notes: list[str]) -> None:
        super().__init__()
        self._title, self._formula, self._panels, self._notes = title, formula, panels, notes
        self._width = max(_WIDTH, *(sum(p.widths) + 2 * (len(p.widths) - 1) for p in panels))
        self.tables = [panel.table(self._width) for panel in panels]
        self.extra_txt = "\n".join(notes) or None

    def as_text(self) -> str:
        head = [
            self._title.center(self._width).rstrip(),
            self._formula.center(self._width).rstrip(),
        ]
        return "\n".join(
            [*head, *(table.as_text() for table in self.tables), "=" * self._width, *self._notes]
        )

    def as_html(self) -> str:
        head = (
            f"<p><strong>{self._title}</strong><br/><code>{html.escape(self._formula)}</code></p>"
        )
        tables = [panel.table(escape=html.escape).as_html() for panel in self._panels]
        return "\n".join([head, *tables, *(f"<p>{html.escape(note)}</p>" for note in self._notes)])

    def as_latex(self) -> str:
        """Return LaTeX that needs the booktabs package."""
        head = rf"\textbf{{{self._title}}}\\ \texttt{{{self._formula.translate(_LATEX)}}}"
        notes = [note.translate(_LATEX) for note in self._notes]
        body = "\n\n\\medskip\n".join([head, *(panel.latex() for panel in self._panels), *notes])
        return f"\\begin{{center}}\n{body}\n\\end{{center}}"
