"""The README, the manual and the notebooks run as written."""

import re

import pytest

import macv_sm as macv
from tests.helpers import trial, unwarned
from tests.notebooks import NOTEBOOKS, ROOT, execute

pytestmark = pytest.mark.manual

BLOCK = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = [
    page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if BLOCK.search(page.read_text("utf-8"))
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scope = {"__name__": "example"}
    with unwarned():
        for code in BLOCK.findall(page.read_text("utf-8")):
            exec(compile(code, page.name, "exec"), scope)
    pytest.importorskip("matplotlib.pyplot").close("all")
    results = (macv.ModelAverage, macv.QuantileProcess)
    assert any(isinstance(value, results) for value in scope.values())


def test_the_readmes_output_is_true():
    excerpt = (ROOT / "README.md").read_text("utf-8").split("```text\n")[1].split("```")[0]
    assert excerpt.count("\n") > 3 and excerpt in str(trial("respiratory").summary())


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
