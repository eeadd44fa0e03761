"""Sphinx settings for the manual."""

import re

from sphinx.application import Sphinx

import macv_sm

project = "macv-sm"
author = "The macv-sm developers"
copyright = "2026, the macv-sm developers"
release = macv_sm.__version__

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_google_docstring = False
napoleon_use_ivar = True
exclude_patterns = ["_build"]
html_theme = "furo"
html_static_path = ["_static"]
html_css_files = ["manual.css"]

_TABLE_ROW = re.compile(r"^\|.*", re.MULTILINE)
# Before a unit, a standard error or a slash, and inside a list of decimals.
_SPACE_IN_FIGURE = re.compile(r"(?<=[\d)]) (?=(?:ms|s|MiB)\b|\([-+]?\d|/ )|(?<=\.\d{3},) (?=\d)")


def keep_figures_whole(app: Sphinx, page: str, source: list[str]) -> None:
    source[0] = _TABLE_ROW.sub(lambda row: _SPACE_IN_FIGURE.sub("\N{NO-BREAK SPACE}", row[0]), source[0])


def keep_sentence_whole(app: Sphinx, what: str, name: str, member: object, options: object, lines: list[str]) -> None:
    """Napoleon takes all before a property's first colon for its type, so give it an empty one."""
    if what in ("property", "attribute") and lines and lines[0]:
        lines[0] = f": {lines[0]}"


def setup(app: Sphinx) -> None:
    app.connect("source-read", keep_figures_whole)
    app.connect("autodoc-process-docstring", keep_sentence_whole, priority=400)  # Napoleon's is 500
