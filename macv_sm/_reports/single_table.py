"""One of ``summary.tables``: a statsmodels ``SimpleTable`` that holds raw text and escapes it on the way out."""

from collections.abc import Callable

from statsmodels.iolib.table import Cell, SimpleTable, get_output_format

from macv_sm._reports.escaping import as_csv, for_html, for_latex, visible

_ESCAPES: dict[str, Callable[[str], str]] = {"html": for_html, "latex": for_latex}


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
