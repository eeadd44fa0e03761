"""The README, the manual and the notebooks run as written.

What an example prints stands in a ``text`` block right after it. ``python -m tests.test_docs`` rewrites those blocks.
"""

import contextlib
import io
import os
import re
import tempfile

import pandas as pd
import pytest

import macv_sm as macv
from benchmarks import pages
from tests.helpers import unwarned
from tests.notebooks import NOTEBOOKS, ROOT, execute

pytestmark = pytest.mark.manual

EXAMPLE = re.compile(
    r"(?P<block>^```python\n(?P<code>.*?)^```\n)(?:\n```text\n(?P<shown>.*?)^```\n)?", re.DOTALL | re.MULTILINE
)
DECIMAL = re.compile(r"(-?\d+\.\d+(?:e[-+]\d+)?|-?\d+e[-+]\d+)")
PAGES = [
    page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if EXAMPLE.search(page.read_text("utf-8"))
]


def printed_by(code, name, scope):
    """Run an example in its page's scope, and return what it prints, without trailing spaces."""
    wide = pd.option_context("display.width", 120, "display.max_columns", None)
    with unwarned(), wide, contextlib.redirect_stdout(io.StringIO()) as output:
        exec(compile(code, name, "exec"), scope)
    return "".join(f"{line.rstrip()}\n" for line in output.getvalue().strip("\n").splitlines())


def agree(shown, printed):
    """Whether two outputs are the same apart from spacing, one unit in a decimal's last digit, and noise near 0."""
    old, new = DECIMAL.split(shown), DECIMAL.split(printed)
    if [words.split() for words in old[::2]] != [words.split() for words in new[::2]]:
        return False
    return all(
        abs(float(a) - float(b)) <= max(1.5 * min(last_place(a), last_place(b)), 1e-8)
        for a, b in zip(old[1::2], new[1::2])
    )


def last_place(decimal):
    digits, _, exponent = decimal.partition("e")
    return 10.0 ** (int(exponent or 0) - len(digits.partition(".")[2]))


def refresh(page):
    """Rewrite the outputs that no longer agree with their examples."""
    scope = {"__name__": "example"}

    def with_output(example):
        printed = printed_by(example["code"], page.name, scope)
        if agree(example["shown"] or "", printed):
            return example[0]
        return example["block"] + (f"\n```text\n{printed}```\n" if printed else "")

    page.write_text(EXAMPLE.sub(with_output, page.read_text("utf-8")), "utf-8")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_print_what_the_page_shows(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, scope = page.read_text("utf-8"), {"__name__": "example"}
    assert "```text" not in EXAMPLE.sub("", text), "An output must come right after its example."
    for example in EXAMPLE.finditer(text):
        shown, printed = example["shown"] or "", printed_by(example["code"], page.name, scope)
        assert agree(shown, printed), (
            f"The page shows\n{shown}but its example prints\n{printed}"
            "If that is right, run `python -m tests.test_docs`, and read the text around the output again."
        )
    pytest.importorskip("matplotlib.pyplot").close("all")
    results = (macv.ModelAverage, macv.PooledAverage, macv.QuantileProcess, macv.EffectAverage)
    assert any(isinstance(value, results) for value in scope.values())


@pytest.mark.parametrize(
    ("printed", "expected"),
    [
        ("age   0.124 -0.000 gap 2.0e-12 of 64", True),
        ("age 0.125 0.000 gap 6.9e-13 of 64", False),
        ("age -0.123 0.000 gap 6.9e-13 of 64", False),
        ("age 0.123 0.000 gap 6.9e-03 of 64", False),
        ("age 0.123 0.000 gap 6.9e-13 of 63", False),
        ("sex 0.123 0.000 gap 6.9e-13 of 64", False),
        ("age 0.123 NaN gap 6.9e-13 of 64", False),
        ("", False),
    ],
)
def test_outputs_may_differ_only_by_rounding(printed, expected):
    assert agree("age 0.123 0.000 gap 6.9e-13 of 64", printed) == expected


def test_a_study_prints_all_its_columns_and_publishes_the_chosen_ones(tmp_path, monkeypatch, capsys):
    page = tmp_path / "page.md"
    page.write_text("<!-- speed -->\nold\n<!-- end -->\n")
    monkeypatch.setattr(pages, "DOCS", tmp_path)
    monkeypatch.setattr("sys.argv", ["benchmarks"])
    table = pd.DataFrame({"Ratio": [12], "Target": [10]})
    pages.run_chosen({"speed": lambda: table}, {"other": lambda: table}, {"speed": {"Ratio": "Speed-up"}})
    assert capsys.readouterr().out.count("| Ratio | Target |") == 2
    assert page.read_text() == "<!-- speed -->\n\n| Speed-up |\n| --- |\n| 12 |\n\n<!-- end -->\n"


def test_every_public_name_is_in_the_reference():
    reference = (ROOT / "docs" / "api.md").read_text("utf-8")
    assert [name for name in macv.__all__ if not name.startswith("_") and name not in reference] == []


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.name)
def test_notebooks_run_and_draw(path):
    pytest.importorskip("nbclient")
    assert '"image/png"' in path.read_text("utf-8")
    assert "site-packages" not in path.read_text("utf-8")
    outputs = [output for cell in execute(path).cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)


if __name__ == "__main__":
    os.environ.setdefault("MPLBACKEND", "Agg")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for page in PAGES:
            refresh(page)
