"""A statsmodels ``Summary`` that prints the same tables as text, HTML and booktabs LaTeX."""

import html
import textwrap
from dataclasses import dataclass

from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

_WIDTH = 78
_LATEX = str.maketrans(
    {
        **{symbol: "\\" + symbol for symbol in "&%$#_{}"},
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "[": "{[}",
        "]": "{]}",
        "*": "{*}",
    }
)
_LATEX_COLUMNS = 72


@dataclass(frozen=True)
class Cells:
    """``align`` has an 'l' or an 'r' for each column."""

    header: list[str] | None
    rows: list[list[str]]
    align: str


class Report(Summary):
    def __init__(self, title: str, tables: list[Cells], notes: list[str]) -> None:
        super().__init__()
        self._title, self._tables, self._notes = title, tables, notes
        self.tables = [SimpleTable(table.rows, table.header) for table in tables]
        self.extra_txt = "\n".join(notes) or None

    def add_extra_txt(self, etext: list[str]) -> None:
        self._notes = [*self._notes, *etext]
        self.extra_txt = "\n".join(self._notes)

    def __repr__(self) -> str:
        return self.as_text()

    def as_text(self) -> str:
        width = max(_WIDTH, *(min(sum(_widths(table)) + 2 * len(table.align) - 2, 100) for table in self._tables))
        lines = [self._title.center(width).rstrip()]
        for table in self._tables:
            lines.append("=" * width)
            if table.header:
                lines += [*_text_row(table, table.header, width), "-" * width]
            for row in table.rows:
                lines += _text_row(table, row, width)
        lines.append("=" * width)
        for number, note in enumerate(self._notes, 1):
            lines += textwrap.wrap(f"[{number}] {note}", width, subsequent_indent="    ", break_on_hyphens=False)
        return "\n".join(lines)

    def as_html(self) -> str:
        def cells(row: list[str], align: str, tag: str) -> str:
            sides = ("left" if side == "l" else "right" for side in align)
            return "".join(f'<{tag} style="text-align:{side}">{_html(cell)}</{tag}>' for cell, side in zip(row, sides))

        parts = []
        for number, table in enumerate(self._tables):
            caption = "" if number else f"<caption>{_html(self._title)}</caption>"
            head = f"<thead><tr>{cells(table.header, table.align, 'th')}</tr></thead>" if table.header else ""
            body = "\n".join(f"<tr>{cells(row, table.align, 'td')}</tr>" for row in table.rows)
            parts.append(f'<table class="simpletable">{caption}{head}<tbody>\n{body}\n</tbody></table>')
        notes = "".join(f"<li>{_html(note)}</li>" for note in self._notes)
        return "\n".join([*parts, f"<ol>{notes}</ol>"] if notes else parts)

    def as_latex(self) -> str:
        """Needs ``\\usepackage{booktabs}``."""
        lines = [
            r"\begin{center}",
            r"\small\setlength{\tabcolsep}{3pt}",
            rf"\textbf{{{self._title.translate(_LATEX)}}}\par\medskip",
        ]
        for table in self._tables:
            wraps = table.header is not None and sum(_widths(table)) > _LATEX_COLUMNS
            first = rf"p{{{max(1.02 - 0.1 * len(table.align), 0.2):.2f}\linewidth}}" if wraps else table.align[0]
            lines += [
                rf"\begin{{tabular*}}{{\linewidth}}{{@{{\extracolsep{{\fill}}}}{first}{table.align[1:]}}}",
                r"\toprule",
            ]
            if table.header:
                lines += [_latex_row(table.header, table.align), r"\midrule"]
            lines += [_latex_row(row, table.align) for row in table.rows]
            lines += [r"\bottomrule", r"\end{tabular*}\par\medskip"]
        if self._notes:
            notes = [f"[{number}] {note}".translate(_LATEX) + r"\par" for number, note in enumerate(self._notes, 1)]
            lines += [r"\begin{minipage}{\linewidth}\footnotesize", *notes, r"\end{minipage}"]
        return "\n".join([*lines, r"\end{center}"])

    def _repr_html_(self) -> str:
        return self.as_html()

    def _repr_latex_(self) -> str:
        return self.as_latex()


def _html(text: str) -> str:
    # Notebooks would read text between two dollar signs as mathematics.
    return html.escape(text).replace("$", "<span>$</span>")


def _latex_row(row: list[str], align: str) -> str:
    cells = [cell.translate(_LATEX) for cell in row]
    cells = [f"$-${cell[1:]}" if side == "r" and cell[:1] == "-" else cell for cell, side in zip(cells, align)]
    return " & ".join(cells) + r" \\"


def _widths(table: Cells) -> list[int]:
    return [max(map(len, column)) for column in zip(*table.rows, *([table.header] if table.header else []))]


def _text_row(table: Cells, row: list[str], width: int) -> list[str]:
    """One row across ``width``. A long first cell wraps, and the numbers stand beside its last line."""
    widths = _widths(table)
    spare = width - sum(widths) - 2 * (len(widths) - 1)
    flexible = [column for column, side in enumerate(table.align) if side == "r"] if spare > 0 else []
    for column in flexible:
        widths[column] += min(spare // len(flexible), 4 if table.header else spare)
    widths[0] = max(width - sum(widths[1:]) - 2 * (len(widths) - 1), 16)
    *above, last = textwrap.wrap(row[0], widths[0], subsequent_indent="  ") or [""]
    cells = [
        cell.ljust(size) if side == "l" else cell.rjust(size)
        for cell, size, side in zip([last, *row[1:]], widths, table.align)
    ]
    return [*above, "  ".join(cells).rstrip()]


def number(value: float, digits: int = 4) -> str:
    """Fixed decimals where they show the value, else scientific notation."""
    if value != value:
        return ""
    if value == 0:
        return "0"
    return f"{value:.{digits}f}" if 10.0 ** (1 - digits) <= abs(value) < 1e7 else f"{value:.2e}"
