"""A statsmodels ``Summary`` that prints the same tables as text, HTML, booktabs LaTeX and CSV."""

import textwrap
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import pandas as pd
from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import Cell, SimpleTable, get_output_format

from macv_sm._inference.wald import Estimates
from macv_sm._reports.escaping import as_csv, for_html, for_latex, visible
from macv_sm._support import Array, bound_headings, decimals

_ESCAPES: dict[str, Callable[[str], str]] = {"html": for_html, "latex": for_latex}
_WIDTH, _WIDEST = 78, 80
_NARROWEST_WRAP = 30
_LATEX_COLUMNS = 72


class _TextCell(Cell):
    def format(self, width: int, output_format: str = "txt", **fmt_dict: object) -> str:
        shown = Cell(self, row=self.row)
        if isinstance(self.data, str):
            shown.data = _ESCAPES.get(get_output_format(output_format), visible)(self.data)
        # statsmodels would escape a few LaTeX symbols a second time.
        return shown.format(width, output_format, **{**fmt_dict, "replacements": {}})


class SingleTable(SimpleTable):
    def __init__(self, rows: list[list[str]], header: list[str] | None) -> None:
        super().__init__(rows, celltype=_TextCell)
        if header:  # given to the constructor, it would be split into rows at each newline
            self.insert(0, header, datatype="header")
            self[0].dec_below = "header_dec_below"

    def as_csv(self, **fmt_dict: object) -> str:
        title = [[self.title]] if self.title else []
        return as_csv([*title, *self.data], str(fmt_dict.get("colsep", ",")))


@dataclass(frozen=True)
class TableCells:
    """``align`` has an 'l' or an 'r' for each column."""

    header: list[str] | None
    rows: list[list[str]]
    align: str

    def printable(self) -> "TableCells":
        header = self.header and [visible(cell) for cell in self.header]
        return TableCells(header, [[visible(cell) for cell in row] for row in self.rows], self.align)


class Report(Summary):
    def __init__(self, title: str, tables: list[TableCells], notes: list[str]) -> None:
        super().__init__()
        self._title, self._tables, self._notes = title, tables, notes
        self.extra_txt = "\n".join(notes) or None
        del self.tables

    @cached_property
    def tables(self) -> list[SingleTable]:
        return [SingleTable(table.rows, table.header) for table in self._tables]

    def add_extra_txt(self, etext: list[str]) -> None:
        self._notes = [*self._notes, *etext]
        self.extra_txt = "\n".join(self._notes)

    def __repr__(self) -> str:
        return self.as_text()

    def as_text(self) -> str:
        tables = [_unbroken(table.printable()) for table in self._tables]
        width = max(_WIDTH, *(min(sum(_widths(table)) + 2 * len(table.align) - 2, _WIDEST) for table in tables))
        lines = [line.center(width).rstrip() for line in _wrapped(visible(self._title), width, "")]
        for table in tables:
            lines.append("=" * width)
            widths = _fitted_widths(table, width)
            if table.header:
                lines += [*_text_row(table.header, widths, table.align), "-" * width]
            for row in table.rows:
                lines += _text_row(row, widths, table.align)
        lines.append("=" * width)
        for note in self._numbered_notes():
            lines += textwrap.wrap(visible(note), width, subsequent_indent="    ", break_on_hyphens=False)
        return "\n".join(lines)

    def _numbered_notes(self) -> list[str]:
        """Notes are running text, so a newline in one is a space."""
        return [f"[{number}] {note}".replace("\n", " ") for number, note in enumerate(self._notes, 1)]

    def as_csv(self) -> str:
        """The title, each table and the notes, with an empty line between them."""
        parts = [[[self._title]], *(table.data for table in self.tables), [[note] for note in self._notes]]
        return "\n\n".join(as_csv(rows) for rows in parts if rows)

    def as_html(self) -> str:
        def cells(row: list[str], align: str, tag: str) -> str:
            sides = ("left" if side == "l" else "right" for side in align)
            texts = map(for_html, row)
            return "".join(f'<{tag} style="text-align:{side}">{text}</{tag}>' for text, side in zip(texts, sides))

        parts = []
        for number, table in enumerate(self._tables):
            caption = "" if number else f"<caption>{for_html(self._title)}</caption>"
            head = f"<thead><tr>{cells(table.header, table.align, 'th')}</tr></thead>" if table.header else ""
            body = "\n".join(f"<tr>{cells(row, table.align, 'td')}</tr>" for row in table.rows)
            parts.append(f'<table class="simpletable">{caption}{head}<tbody>\n{body}\n</tbody></table>')
        notes = "".join(f"<li>{for_html(note)}</li>" for note in self._notes)
        return "\n".join([*parts, f"<ol>{notes}</ol>"] if notes else parts)

    def as_latex(self) -> str:
        """Needs ``\\usepackage{booktabs}``."""
        lines = [
            r"\begin{center}",
            r"\small\setlength{\tabcolsep}{3pt}",
            rf"\textbf{{{for_latex(self._title)}}}\par\medskip",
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
            notes = [for_latex(note) + r"\par" for note in self._numbered_notes()]
            lines += [r"\begin{minipage}{\linewidth}\footnotesize", *notes, r"\end{minipage}"]
        return "\n".join([*lines, r"\end{center}"])

    def _repr_html_(self) -> str:
        return self.as_html()

    def _repr_latex_(self) -> str:
        return self.as_latex()


def _latex_row(row: list[str], align: str) -> str:
    cells = [for_latex(cell) for cell in row]
    cells = [f"$-${cell[1:]}" if side == "r" and cell[:1] == "-" else cell for cell, side in zip(cells, align)]
    return " & ".join(cells) + r" \\"


def _widths(table: TableCells) -> list[int]:
    return [max(map(len, column)) for column in zip(*table.rows, *([table.header] if table.header else []))]


def _longest_words(table: TableCells) -> list[int]:
    """Return the width at which each column can wrap between words. Its later lines are indented by 2."""
    return [
        max((len(word) + 2 * bool(k) for cell in column for k, word in enumerate(cell.split())), default=0)
        for column in zip(*table.rows)
    ]


def _unbroken(table: TableCells) -> TableCells:
    """Put two lists that stand side by side under each other, if a name would otherwise be broken."""
    if table.header or table.align != "lrlr" or sum(_longest_words(table)) + 6 <= _WIDEST:
        return table
    pairs = [row[start : start + 2] for start in (0, 2) for row in table.rows]
    return TableCells(None, [pair for pair in pairs if any(pair)], "lr")


def _fitted_widths(table: TableCells, width: int) -> list[int]:
    """The columns across ``width``. Names give way: the first column or, in a table without a header, the widest."""
    widths = _widths(table)
    spare = width - sum(widths) - 2 * (len(widths) - 1)
    flexible = [column for column, side in enumerate(table.align) if side == "r"] if spare > 0 else []
    for column in flexible:
        widths[column] += min(spare // len(flexible), 4 if table.header else spare)
    words = _longest_words(table)
    for _ in range(0 if table.header else -spare):
        # A word is broken only when no column has a space left to wrap at.
        widths[max(range(len(widths)), key=lambda column: (widths[column] > words[column], widths[column]))] -= 1
    widths[0] = max(width - sum(widths[1:]) - 2 * (len(widths) - 1), 1)
    return widths


def _wrapped(text: str, width: int, indent: str) -> list[str]:
    if len(text) <= width:
        return [text]
    return textwrap.wrap(text, width, subsequent_indent=indent, break_on_hyphens=False) or [""]


def _text_row(row: list[str], widths: list[int], align: str) -> list[str]:
    """A long cell wraps, and the others stand beside its last line. A cramped name gets a line of its own."""
    is_cramped = widths[0] < max([_NARROWEST_WRAP, *(len(word) + 2 for word in row[0].split())])
    if len(row[0]) > widths[0] and is_cramped and align.count("l") == 1:
        return [*_wrapped(row[0], sum(widths) + 2 * len(widths) - 2, "  "), *_text_row(["", *row[1:]], widths, align)]
    cells = [_wrapped(cell, size, "  ") for cell, size in zip(row, widths)]
    height = max(map(len, cells))
    return [
        "  ".join(
            part.ljust(size) if side == "l" else part.rjust(size) for part, size, side in zip(line, widths, align)
        ).rstrip()
        for line in zip(*([""] * (height - len(cell)) + cell for cell in cells))
    ]


def number(value: float) -> str:
    """Fixed decimals with at least three significant figures or, for an extreme value, scientific notation."""
    if value != value:
        return ""
    if value == 0:
        return "0"
    return decimals(value, 4) if 1e-3 <= abs(value) < 1e7 else f"{value:.4e}"


def precise(value: float) -> str:
    """Format a criterion or a loss with more figures, as its rivals share the leading ones in any units."""
    return f"{value:#.7g}" if 0 < abs(value) < 1 or abs(value) >= 1e7 else number(value)


def criterion_text(value: float) -> str:
    """Format a criterion to more figures if it is small, so that it can be told from its rivals."""
    return f"{value:#.5g}" if 1e-3 <= abs(value) < 0.1 else number(value)


def frame_table(frame: pd.DataFrame) -> TableCells:
    # Four decimals would leave two figures or fewer of a column that is small throughout.
    columns = [map(precise if values.abs().max() < 0.01 else number, values) for _, values in frame.items()]
    rows = [[str(label), *cells] for label, *cells in zip(frame.index, *columns)]
    return TableCells([str(frame.index.name or ""), *map(str, frame.columns)], rows, "l" + "r" * frame.shape[1])


def estimates_tables(
    table: Estimates, alpha: float, heading: str, weights: Array | None = None, is_one_model: bool = False
) -> list[TableCells]:
    """The average's estimates and errors and then, in a table of their own, the full model's with their tests.

    There is one table, with a z, only if that is the estimate over its error: under the unconditional variance, or for
    the full model itself, which ``is_one_model``.
    """
    is_split, bounds = table.has_full and not is_one_model, bound_headings(alpha)
    rows, full_rows = [], []
    for name, (estimate, error, z, p_value, lower, upper, *full) in zip(table.labels, table.columns.tolist()):
        test = [f"{p_value:.3f}", number(lower), number(upper)]
        cells = [number(error)] if is_split else [number(error), decimals(z, 2), *test]
        rows.append([str(name), number(estimate), *(cells if error > 0 else [""] * len(cells))])
        if is_split and p_value == p_value:
            full_rows.append([str(name), *map(number, full), *test])
    header = [heading, table.name, "std err", *([] if is_split else ["z", "P>|z|", *bounds])]
    if weights is not None:
        header, rows = [*header, "weight"], _with_weights(rows, weights)
    full_header = ["Full model tests", table.name, "std err", "p-value", *bounds]
    tests = [TableCells(full_header, full_rows, "lrrrrr")] if full_rows else []
    return [TableCells(header, rows, "l" + "r" * (len(header) - 1)), *tests]


def _with_weights(rows: list[list[str]], weights: Array) -> list[list[str]]:
    rows = [[*row, f"{weight:.2f}"] for row, weight in zip(rows, weights)]
    # With many terms, those that no weighted candidate holds would fill the page with zeros.
    if (absent := int((weights == 0).sum())) <= 10:
        return rows
    common = next(row for row, weight in zip(rows, weights) if weight == 0)
    others = [f"{absent} others", common[1], *[""] * (len(common) - 3), "0.00"]
    return [*(row for row, weight in zip(rows, weights) if weight > 0), others]
