"""The picture of the README's example."""

import contextlib
import io
from typing import Any

from benchmarks.pages import DOCS


def first_example(page: str) -> dict[str, Any]:
    """The names that a page's first example defines."""
    scope: dict[str, Any] = {}
    with contextlib.redirect_stdout(io.StringIO()):
        exec((DOCS / page).read_text("utf-8").split("```python\n")[1].split("```")[0], scope)
    return scope


def picture() -> str:
    figure = first_example("../README.md")["res"].plot_candidates()
    figure.set_size_inches(7, 3)
    figure.savefig(DOCS / "candidates.png", dpi=80)
    return "![`plot_candidates()` for the respiratory trial](candidates.png)"
