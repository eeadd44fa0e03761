"""Loading evaluates the saved formula. Without ``trust=True`` it may only do arithmetic."""

import ast
from collections.abc import Iterable
from types import ModuleType

import numpy as np

from macv_sm._inputs.sample import Sample
from macv_sm._inputs.scope import BUILT_IN
from macv_sm.exceptions import StorageError

_SYNTAX = (
    *(
        ast.Expression,
        ast.Constant,
        ast.BinOp,
        ast.UnaryOp,
        ast.BoolOp,
        ast.Compare,
        ast.IfExp,
        ast.Call,
        ast.keyword,
    ),
    *(
        ast.List,
        ast.Tuple,
        ast.Dict,
        ast.Subscript,
        ast.Slice,
        ast.Load,
        ast.operator,
        ast.unaryop,
        ast.boolop,
        ast.cmpop,
    ),
)
_BUILTINS = frozenset(
    {"abs", "bool", "float", "int", "len", "list", "max", "min", "pow", "range", "round", "str", "sum"}
)
_ATTRIBUTES = frozenset(
    {"abs", "array", "astype", "between", "clip", "column_stack", "cut", "digitize", "isin", "qcut", "round", "where"}
    | {"max", "mean", "median", "min", "percentile", "quantile", "std", "sum", "var", "e", "inf", "pi", "linspace"}
    | {"dt", "day", "days", "month", "quarter", "year", "str", "lower", "strip", "upper", "to_numpy", "values"}
)


def vet(codes: Iterable[str], sample: Sample) -> None:
    for code in codes:
        tree = ast.parse(code, mode="eval")
        callees = [node.func for node in ast.walk(tree) if isinstance(node, ast.Call)]
        for node in ast.walk(tree):
            if not _is_harmless(node, node in callees, sample):
                raise StorageError(
                    f"The saved formula has the term {code}, which is more than arithmetic. Loading would run it: "
                    "if you trust the file, call load(path, trust=True)."
                )


def _is_harmless(node: ast.AST, called: bool, sample: Sample) -> bool:
    if isinstance(node, ast.Name):
        known = node.id in sample.namespace or node.id in BUILT_IN or node.id in _BUILTINS
        return known or (node.id in sample.columns and not called)
    if isinstance(node, ast.Attribute):
        owner = getattr(node.value, "id", "")
        is_module = isinstance({**BUILT_IN, **sample.namespace}.get(owner), ModuleType)
        return node.attr in _ATTRIBUTES or (
            is_module and (isinstance(vars(np).get(node.attr), np.ufunc) or node.attr in BUILT_IN.keys() - {"np", "Q"})
        )
    if isinstance(node, ast.Call) and getattr(node.func, "id", "") == "Q":
        return len(node.args) == 1 and isinstance(node.args[0], ast.Constant)
    return isinstance(node, _SYNTAX)
