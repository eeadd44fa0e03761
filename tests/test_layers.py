"""Imports point one way. Those inside functions and under TYPE_CHECKING count too."""

import ast
import functools
import graphlib
import re
from pathlib import Path

import pytest

import macv_sm

BASE = {"exceptions", "losses", "protocols", "datasets", "_support", "_process", "_checks", "_types", "_version"}
TOP = {
    "__init__",
    "_causal",
    "_loading",
    "_corrections",
    "_evaluation",
    "_listing",
    "_versions",
    "simulate",
    "sklearn",
    "stargazer",
}
_OF_STUDY = {"_study", "_inputs", "_core", "_weights"}
_OF_FAMILIES = {*_OF_STUDY, "_engine", "_families"}
_OF_RESULTS = {*_OF_FAMILIES, "_fitted", "_inference", "_validation", "_effects", "_reports", "_storage", "_results"}
# What each folder may import, beside itself and the base.
LAYERS = {
    "base": set(),
    "_weights": set(),
    "_core": {"_weights"},
    "_inputs": {"_core"},
    "_engine": {"_core"},
    "_study": _OF_STUDY,
    "_families": _OF_FAMILIES,
    "_fitted": _OF_STUDY,
    "_inference": {*_OF_STUDY, "_fitted"},
    "_effects": {*_OF_STUDY, "_engine", "_fitted", "_inference"},
    "_validation": {*_OF_STUDY, "_fitted", "_inference"},
    "_reports": {*_OF_STUDY, "_fitted", "_inference", "_validation", "_effects"},
    "_storage": {*_OF_FAMILIES, "_fitted", "_effects"},
    "_results": _OF_RESULTS,
    "_models": _OF_RESULTS,
}
# Members of other libraries and of named tuples that start with an underscore.
FOREIGN = {
    "_replace",
    "_make",
    "_asdict",
    "_cache",
    "_results",
    "_getframe",
    "_get_init_kwds",
    "_init_keys",
    "_transparams",
}

PACKAGE = Path(macv_sm.__file__).parent
SOURCES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts): (
        path.read_text("utf-8") if path.suffix == ".py" else '"""Compiled."""'
    )
    for path in [*PACKAGE.rglob("*.py"), *PACKAGE.rglob("*.pyx")]
}


def layer_of(module):
    first, second, *_ = [*module.split("."), ""]
    return "base" if first in BASE else "top" if first in TOP else f"{first}.{second}" if first == "_models" else first


@functools.cache
def imports_and_calls(source):
    return [node for node in ast.walk(ast.parse(source)) if isinstance(node, ast.Import | ast.ImportFrom | ast.Call)]


def imports_of(module, sources):
    """Each of our modules that it imports, with the name that it takes, if any."""
    for node in imports_and_calls(sources[module]):
        if isinstance(node, ast.Import):
            found = [(alias.name, "") for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            parent = ["macv_sm", *module.split(".")][: -node.level] if node.level else []
            found = [(".".join([*parent, *filter(None, [node.module])]), alias.name) for alias in node.names]
        elif getattr(node.func, "attr", getattr(node.func, "id", "")) in ("import_module", "__import__"):
            found = [(str(getattr(node.args[0], "value", "")), "")]
        else:
            continue
        for path, name in found:
            package, *parts = path.split(".")
            options = [
                ([*parts, name], ""),
                ([*parts, name, "__init__"], ""),
                (parts, name),
                ([*parts, "__init__"], name),
            ]
            if package == "macv_sm":
                yield next((".".join(parts), name) for parts, name in options if ".".join(parts) in sources)


def breaches(sources):
    found, graph = [], {}
    for module in sources:
        layer, imports = layer_of(module), list(imports_of(module, sources))
        graph[module] = {other for other, _ in imports}
        for other, name in imports:
            if layer != "top" and layer_of(other) not in {layer, "base", *LAYERS[layer.partition(".")[0]]}:
                found.append(f"{module} may not import {other}")
            if name.startswith("_") and not name.endswith("__"):
                found.append(f"{module} imports the private {name}")
    try:
        graphlib.TopologicalSorter(graph).prepare()
    except graphlib.CycleError as error:
        found.append(f"a circle: {' <- '.join(error.args[1])}")
    return found


def private_reads(source):
    """Attributes with a leading underscore that the module uses but does not define."""
    nodes = list(ast.walk(ast.parse(source)))
    attributes = [node for node in nodes if isinstance(node, ast.Attribute)]
    defined = {node.name for node in nodes if isinstance(node, ast.FunctionDef)}
    defined |= {
        node.attr for node in attributes if isinstance(node.ctx, ast.Store) and ast.unparse(node.value) == "self"
    }
    private = {node.attr for node in attributes if node.attr.startswith("_") and not node.attr.endswith("__")}
    return private - defined - FOREIGN


def test_imports_point_one_way():
    assert breaches(SOURCES) == []


@pytest.mark.parametrize(
    ("module", "line", "complaint"),
    [
        ("_core.rows", "from macv_sm._inputs import options", "_core.rows may not import _inputs.options"),
        ("losses", "import macv_sm._weights.solve", "losses may not import _weights.solve"),
        ("_storage.values", "from macv_sm._models.gee.study import GeeStudy", "may not import _models.gee.study"),
        ("_models.glm.study", "from ..gee import study", "may not import _models.gee.study"),
        ("_reports.report", "importlib.import_module('macv_sm._results')", "may not import _results.__init__"),
        ("_inference.conformal", "from macv_sm import evaluate", "may not import __init__"),
        ("_core.rows", "from macv_sm._core.pipeline import run", "a circle"),
        ("_core.pipeline", "from macv_sm._core.deletion.seal import _inner", "imports the private _inner"),
    ],
)
def test_a_planted_breach_is_found_inside_a_function(module, line, complaint):
    planted = {**SOURCES, module: f"{SOURCES[module]}\ndef planted():\n    {line}\n"}
    assert any(complaint in breach for breach in breaches(planted))


def test_no_module_reads_anothers_private_attributes():
    assert private_reads("def peek(result):\n    return result._record") == {"_record"}
    assert {module: names for module, source in SOURCES.items() if (names := private_reads(source))} == {}


def test_no_private_method_overrides_a_name_that_is_gone():
    """Python gives no sign if a base class renames a method that a subclass overrides."""

    def unused(sources):
        text = "\n".join(sources)
        return set(re.findall(r"    def (_[a-z]\w*[a-z])\(self", text)) - set(re.findall(r"\.(_\w+)", text))

    assert unused(["class Bounds:\n    def _slope(self): ..."]) == {"_slope"}
    assert unused(SOURCES.values()) == set()


def test_every_file_opens_with_its_job():
    assert [module for module, source in SOURCES.items() if not ast.get_docstring(ast.parse(source))] == []


def test_the_manual_lists_every_layer():
    page = (Path(__file__).parent.parent / "docs" / "development.md").read_text("utf-8")
    assert [name for name in [*LAYERS, *BASE, *TOP] if name != "base" and f"`{name}" not in page] == []


def test_no_test_imports_another_and_no_benchmark_imports_a_study():
    root = Path(__file__).parent.parent
    for folder, banned in (("tests", r"tests[\w.]*(\.| import )test_"), ("benchmarks", "replication")):
        pattern = re.compile(rf"^ *(from|import) {banned}", re.MULTILINE)
        assert [path.name for path in (root / folder).rglob("*.py") if pattern.search(path.read_text("utf-8"))] == []
