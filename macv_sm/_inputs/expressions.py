"""Evaluate one factor's Python code, remembering what transforms learn from the training data."""

import ast
import builtins
import importlib
from collections import ChainMap
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
import patsy.builtins
from numpy.typing import ArrayLike

from macv_sm._inputs.penalised import ps
from macv_sm._inputs.table import refuse_numbers_as_text
from macv_sm._support import outside_frame, quiet
from macv_sm.exceptions import FormulaError, MacvError


@dataclass(frozen=True)
class Categories:
    """What ``C(...)`` returns."""

    data: ArrayLike
    contrast: Any = None
    levels: Any = None


BUILT_IN: dict[str, Any] = {
    **{name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__},
    "C": Categories,
    "ps": ps,
    "np": np,
}


class Namespace(dict[str, Any]):
    """The caller's objects that a formula uses. Modules pickle by name."""

    def __reduce__(self) -> tuple[Any, ...]:
        modules = {name: value.__name__ for name, value in self.items() if isinstance(value, ModuleType)}
        return _with_modules, ({name: self[name] for name in self if name not in modules}, modules)


def _with_modules(values: dict[str, Any], modules: dict[str, str]) -> Namespace:
    return Namespace(values, **{name: importlib.import_module(path) for name, path in modules.items()})


def caller_scope() -> Mapping[str, Any]:
    frame, _ = outside_frame()
    return ChainMap(frame.f_locals, frame.f_globals)


def _quoted_name(node: ast.AST) -> str | None:
    if isinstance(node, ast.Call) and getattr(node.func, "id", None) == "Q" and len(node.args) == 1:
        value = getattr(node.args[0], "value", None)
        return value if isinstance(value, str) else None
    return None


def names_in(code: str) -> tuple[list[str], list[str]]:
    """The names that ``code`` reads as values, and those that it calls."""
    if code.isidentifier():
        return [code], []
    nodes = list(ast.walk(ast.parse(code, mode="eval")))
    callees = [node.func for node in nodes if isinstance(node, ast.Call)]
    bound = {node.arg for node in nodes if isinstance(node, ast.arg)}
    bound |= {node.id for node in nodes if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)}
    values: list[str] = []
    called: list[str] = []
    for node in nodes:
        if (quoted := _quoted_name(node)) is not None:
            values.append(quoted)
        elif isinstance(node, ast.Name) and node.id not in bound:
            (called if node in callees else values).append(node.id)
    return values, called


def is_built_in(name: str) -> bool:
    return name in BUILT_IN or hasattr(builtins, name)


class _Remembering:
    """One call site of a stateful transform such as ``bs``: it learns on first use only."""

    def __init__(self, transform: Any) -> None:
        self.state = transform.__patsy_stateful_transform__()
        self.trained = False

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        if not self.trained:
            self.state.memorize_chunk(*args, **kwargs)
            self.state.memorize_finish()
            self.trained = True
        return self.state.transform(*args, **kwargs)


class _Binder(ast.NodeTransformer):
    """Point columns at the data and calls at functions, so that a column called C does not hide C()."""

    def __init__(self, columns: Collection[str], scope: dict[str, Any]) -> None:
        self.columns, self.scope = columns, scope
        self.transforms: list[_Remembering] = []

    def _lookup(self, name: str) -> ast.AST:
        return ast.parse(f"_columns[{name!r}]", mode="eval").body

    def visit_Name(self, node: ast.Name) -> ast.AST:
        return self._lookup(node.id) if node.id in self.columns and isinstance(node.ctx, ast.Load) else node

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if (quoted := _quoted_name(node)) is not None:
            return self._lookup(quoted)
        callee = node.func
        self.generic_visit(node)
        if isinstance(callee, ast.Name):
            node.func = callee
        function = self._resolve(callee)
        if function is not None and hasattr(function, "__patsy_stateful_transform__"):
            self.transforms.append(_Remembering(function))
            node.func = ast.parse(f"_transforms[{len(self.transforms) - 1}]", mode="eval").body
        return node

    def _resolve(self, node: ast.AST) -> Any:
        if isinstance(node, ast.Attribute):
            return getattr(self._resolve(node.value), node.attr, None)
        return self.scope.get(getattr(node, "id", ""))


class _Arithmetic(dict[str, pd.Series]):
    """Columns for use inside an expression. Integers become floats, as x ** 6 would overflow silently."""

    def __init__(self, columns: Mapping[str, pd.Series], keep_integers: bool) -> None:
        self._columns, self._keep_integers = columns, keep_integers

    def __missing__(self, name: str) -> pd.Series:
        values = self._columns[name]
        return values.astype(float) if values.dtype.kind in "iu" and not self._keep_integers else values.copy()


class Expression:
    """The code of one factor. Its first evaluation must be on the training data."""

    def __init__(self, code: str, columns: Collection[str], namespace: Namespace) -> None:
        self.code = code
        self.transforms: list[_Remembering] = []
        self._compiled = None
        if not (code.isidentifier() and code in columns):
            self._scope = {**BUILT_IN, **namespace}
            binder = _Binder(columns, self._scope)
            tree = ast.fix_missing_locations(binder.visit(ast.parse(code, mode="eval")))
            self._compiled = compile(tree, "<formula>", "eval")
            self.transforms = binder.transforms

    def __call__(self, columns: Mapping[str, pd.Series]) -> Any:
        if self._compiled is None:
            return columns[self.code]
        try:
            with quiet():
                return eval(
                    self._compiled,
                    {
                        **self._scope,
                        "_columns": _Arithmetic(columns, keep_integers="C(" in self.code),
                        "_transforms": self.transforms,
                    },
                )
        except MacvError:
            raise
        except Exception as error:
            for name in names_in(self.code)[0]:
                if name in columns:
                    refuse_numbers_as_text(columns[name], name)
            if isinstance(error, NotImplementedError) and "outside" in str(error):
                raise FormulaError(
                    f"{self.code} has no basis outside the range of the training data. Give it wider "
                    "lower_bound= and upper_bound=, or use cr(), which extends linearly."
                ) from None
            raise FormulaError(f"Cannot evaluate the term {self.code}: {error}") from error
