"""What the names in a formula stand for: columns, the caller's objects, or built-ins."""

import ast
import builtins
import copy
import functools
import importlib
from collections import ChainMap
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
import patsy.builtins
from numpy.typing import ArrayLike

from macv_sm._inputs.formula.extent import syntax_of
from macv_sm._inputs.formula.polynomials import Polynomials
from macv_sm._inputs.formula.translations import function_hint, value_hint
from macv_sm._inputs.tables import table
from macv_sm._inputs.tables.hints import absent_column
from macv_sm._inputs.time.lags import SHIFTS
from macv_sm._support import Array, outside_frame
from macv_sm.exceptions import FormulaError


@dataclass(frozen=True)
class Categories:
    """What ``C(...)`` returns."""

    data: ArrayLike
    contrast: Any = None
    levels: Any = None


class PenalisedSpline:
    """``ps(x, df)``: the B-spline basis of statsmodels' ``GLMGam`` as a formula term."""

    def memorize_chunk(self, x: ArrayLike, df: int = 10, degree: int = 3) -> None:
        from statsmodels.gam.smooth_basis import BSplines

        self.x, self.df, self.degree = np.asarray(x, dtype=float), df, degree
        self.smoother = BSplines(self.x[:, None], df=[df], degree=[degree])

    def memorize_finish(self) -> None:
        self.penalty: Array = self.smoother.penalty_matrices[0]

    def transform(self, x: ArrayLike, df: int = 10, degree: int = 3) -> Array:
        return self.smoother.transform(np.asarray(x, dtype=float)[:, None])


BUILT_IN: dict[str, Any] = {
    **{name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__},
    "C": Categories,
    "ps": patsy.stateful_transform(PenalisedSpline),
    "poly": patsy.stateful_transform(Polynomials),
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


def quoted_name(node: ast.AST) -> str | None:
    if isinstance(node, ast.Call) and getattr(node.func, "id", None) == "Q" and len(node.args) == 1:
        value = getattr(node.args[0], "value", None)
        return value if isinstance(value, str) else None
    return None


def bound_names(tree: ast.AST) -> set[str]:
    """The arguments of its lambdas and the variables of its comprehensions."""
    nodes = list(ast.walk(tree))
    stored = {node.id for node in nodes if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)}
    return stored | {node.arg for node in nodes if isinstance(node, ast.arg)}


@functools.lru_cache(maxsize=4096)
def names_in(code: str) -> tuple[list[str], list[str]]:
    """The names that ``code`` reads as values, and those that it calls."""
    if code.isidentifier():
        return [code], []
    nodes = list(ast.walk(syntax_of(code)))
    callees = [node.func for node in nodes if isinstance(node, ast.Call)]
    bound = bound_names(nodes[0])
    values: list[str] = []
    called: list[str] = []
    for node in nodes:
        if (quoted := quoted_name(node)) is not None:
            values.append(quoted)
        elif isinstance(node, ast.Name) and node.id not in bound:
            (called if node in callees else values).append(node.id)
    return values, called


def is_built_in(name: str) -> bool:
    return name in BUILT_IN or hasattr(builtins, name)


def resolve_names(
    frame: pd.DataFrame, codes: Iterable[str], scope: Mapping[str, Any]
) -> tuple[dict[str, pd.Series], Namespace]:
    """A name is a column first, then one of the caller's objects, then a built-in."""
    columns, namespace = {}, Namespace()
    for code in codes:
        values, called = names_in(code)
        for name in called:
            if name in BUILT_IN and (name in ("C", "I", "Q") or not callable(scope.get(name))):
                continue
            if callable(scope.get(name)):
                namespace[name] = scope[name]
            elif not (is_built_in(name) or name in SHIFTS):
                hint = function_hint(code, name, [*BUILT_IN.keys() - {"np"}, *SHIFTS])
                raise FormulaError(f"The term {code} calls {name!r}, which is not defined. {hint}")
        for name in values:
            if name in columns:
                continue
            value = scope.get(name)
            if table.has_column(frame, name):
                columns[name] = table.column(frame, name, "The formula")
            elif _is_per_row(value, len(frame), alone=name == code):
                columns[name] = table.column_or_array(frame, value, name)
            elif name == code or (name not in scope and not is_built_in(name)):
                raise FormulaError(absent_column(frame, name, "The formula", value_hint(name) * (name != code)))
            elif name in scope:
                # A copy, so that later changes to the caller's knots or levels do not change predictions.
                is_data = isinstance(value, list | dict | set | np.ndarray | pd.Series | pd.DataFrame)
                namespace[name] = copy.deepcopy(value) if is_data else value
    return columns, namespace


def _is_per_row(value: Any, rows: int, alone: bool) -> bool:
    kinds = (pd.Series, np.ndarray, list) if alone else (pd.Series, np.ndarray)
    return isinstance(value, kinds) and np.shape(value) == (rows,)
