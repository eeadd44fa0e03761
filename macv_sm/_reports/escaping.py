"""A name as text in each export: never markup, a command or a spreadsheet's formula."""

import csv
import html
import io
import re
from collections.abc import Iterable

# Control characters, line separators, lone surrogates and the marks that reverse the direction of writing.
_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")
_WHITE_SPACE = "\t\n\r"
_LATEX = str.maketrans(
    {
        **{symbol: "\\" + symbol for symbol in "&%$#_{}"},
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "`": r"\textasciigrave{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "[": "{[}",
        "]": "{]}",
        "*": "{*}",
    }
)
# Some spreadsheets skip leading space, and read the full-width signs as the plain ones.
_EVALUATED = re.compile(r"[\t\r]|\s*[-=+@\uff0d\uff1d\uff0b\uff20]")
_NEGATIVE_NUMBER = re.compile(r"-([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?|-inf")


def visible(text: str, keep: str = "") -> str:
    """Unprintable characters as Python spells them, so that a name stays on its line and differs from others."""
    return _UNPRINTABLE.sub(lambda found: found[0] if found[0] in keep else ascii(found[0])[1:-1], text)


def for_html(text: str) -> str:
    # Notebooks would read text between two dollar signs as mathematics.
    return html.escape(visible(text, _WHITE_SPACE)).replace("$", "<span>$</span>")


def for_latex(text: str) -> str:
    # Two hyphens would join into a dash.
    return re.sub("-(?=-)", "-{}", visible(text).translate(_LATEX))


def as_csv(rows: Iterable[Iterable[object]], separator: str = ",") -> str:
    lines = []
    for row in rows:
        # The writer quotes the characters of its line ending, so it keeps the one that has both.
        csv.writer(line := io.StringIO(), delimiter=separator).writerow(_inert(str(cell)) for cell in row)
        lines.append(line.getvalue().removesuffix("\r\n"))
    return "\n".join(lines)


def _inert(text: str) -> str:
    text = visible(text, _WHITE_SPACE)
    return f"'{text}" if _EVALUATED.match(text) and not _NEGATIVE_NUMBER.fullmatch(text) else text
