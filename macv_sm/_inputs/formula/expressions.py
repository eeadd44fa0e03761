"""Run one factor's Python code, remembering what it learns from the training rows."""

import ast
import itertools
import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from macv_sm._core.memory import spare_after
from macv_sm._inputs.formula.extent import MOST_BASIS_FUNCTIONS, syntax_of
from macv_sm._inputs.formula.gaps import WATCH, Marker, Watch
from macv_sm._inputs.formula.parsing import caret_error
from macv_sm._inputs.formula.scope import BUILT_IN, Namespace, bound_names, names_in, quoted_name
from macv_sm._inputs.time.lags import as_columns
from macv_sm._process import quiet
from macv_sm._support import Array
from macv_sm.exceptions import FormulaError, LimitError, MacvError


class OutsideBasis(FormulaError):
    """A spline was asked for a value past its last knot."""


class Transform:
    """One call site of a stateful transform such as ``bs``. It learns on first use, and never sees a missing value."""

    def __init__(self, transform: Any) -> None:
        self.state = transform.__patsy_stateful_transform__()
        self.trained = False

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        rows = np.shape(args[0])[:1] if args else ()
        by_row = [bool(rows) and np.shape(argument)[:1] == rows for argument in args]
        unusable = [_unusable(argument) for argument, chosen in zip(args, by_row) if chosen]
        if not np.any(unusable):
            return self._apply(*args, **kwargs)
        usable = ~np.any(unusable, axis=0)
        part = np.asarray(self._apply(*(a[usable] if chosen else a for a, chosen in zip(args, by_row)), **kwargs))
        whole = np.full((len(usable), *part.shape[1:]), np.nan)
        whole[usable], whole[~usable & ~pd.DataFrame(args[0]).isna().any(axis=1).to_numpy()] = part, np.inf
        return pd.Series(whole, args[0].index) if whole.ndim == 1 and isinstance(args[0], pd.Series) else whole

    def _apply(self, *args: Any, **kwargs: Any) -> Any:
        if not self.trained:
            _check_basis(args, kwargs)
            self.state.memorize_chunk(*args, **kwargs)
            self.state.memorize_finish()
            self.trained = True
        return self.state.transform(*args, **kwargs)


def _check_basis(args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
    """Refuse a spline by the size that it asks for. A tensor product has a column for each pick from its margins."""
    asked = dict(zip(("x", "df", "knots"), args)) | kwargs
    sizes = [size for name in ("df", "degree") if isinstance(size := asked.get(name), int | np.integer)]
    shapes = [np.shape(argument) for argument in args]
    width = max([*sizes, math.prod(shape[1] for shape in shapes if len(shape) == 2), *np.shape(kwargs.get("knots", 0))])
    rows = shapes[0][0] if shapes and shapes[0] else 0
    if width > max(rows, MOST_BASIS_FUNCTIONS):
        raise LimitError(f"A spline of {width:,} basis functions cannot be fitted to {rows:,} rows. Lower its df.")
    spare_after(5 * rows * width + 4 * width**2, f"A spline of {width:,} columns on {rows:,} rows", "Lower its df")


def _unusable(values: ArrayLike) -> Array:
    array = np.asarray(values)
    return (~np.isfinite(array) if array.dtype.kind == "f" else pd.isna(array)).reshape(len(array), -1).any(axis=1)


@dataclass
class Memory:
    """What one run on the training rows learnt: each transform's state, and each reduction such as ``x.mean()``."""

    transforms: list[Transform]
    reductions: dict[int, Any] = field(default_factory=dict)
    learning: bool = True
    made_text: bool = False
    needs_complete_rows: bool = False

    def recall(self, rows: int, site: int, compute: Callable[[], Any]) -> Any:
        if site in self.reductions and not self.learning:
            return self.reductions[site]
        value = compute()
        if self.learning and _is_reduction(value, rows):
            self.reductions[site] = value
        elif self.learning and isinstance(value, pd.Series | np.ndarray):
            self.made_text |= value.dtype.kind in "OU"
        return value

    def with_constants_only(self) -> "Memory":
        """Knots and single numbers such as ``x.mean()`` stay as they were learnt. Tables, such as the means of groups,
        are computed again.
        """
        constants = {site: value for site, value in self.reductions.items() if pd.api.types.is_scalar(value)}
        return replace(self, reductions=constants)

    @property
    def has_undefined_reduction(self) -> bool:
        """Whether some reduction is NaN, as when NumPy takes the median of a column with a gap."""
        numbers = [np.asarray(value) for value in self.reductions.values() if isinstance(value, np.generic | Array)]
        return any(array.dtype.kind == "f" and array.size and np.isnan(array).all() for array in numbers)


def _is_reduction(value: Any, rows: int) -> bool:
    """Whether it is data, but not one value for each row."""
    if isinstance(value, pd.Series | pd.Index | pd.DataFrame | np.ndarray):
        return rows not in value.shape
    if isinstance(value, list | tuple | set | dict):
        return len(value) != rows and all(map(pd.api.types.is_scalar, value))
    return pd.api.types.is_scalar(value)


def _exclusive_or(code: str, left: Any, right: Any) -> Any:
    if not all(np.ndim(side) and pd.Series(side).dropna().isin((0, 1)).all() for side in (left, right)):
        raise caret_error(code)
    return left ^ right


class _Binder(ast.NodeTransformer):
    """Point columns at the data and calls at functions, so that a column called C does not hide C().

    Every part that could be a reduction is passed through ``Memory.recall``.
    """

    def __init__(self, tree: ast.AST, columns: Collection[str], scope: Mapping[str, Any]) -> None:
        self.columns, self.scope = columns, scope
        self.transforms: list[Callable[..., Array]] = []
        self.sites = itertools.count()
        # A part of a lambda or a comprehension has many values.
        self.bound = bound_names(tree)

    def visit_Name(self, node: ast.Name) -> ast.AST:
        return _parsed(f"_columns[{node.id!r}]") if node.id in self.columns and node.id not in self.bound else node

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        self.generic_visit(node)
        return ast.Call(_parsed("_xor"), [node.left, node.right], []) if isinstance(node.op, ast.BitXor) else node

    def visit_Attribute(self, node: ast.expr) -> ast.AST:
        self.generic_visit(node)
        return self._recalled(node)

    visit_Subscript = visit_Attribute

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if (quoted := quoted_name(node)) is not None:
            return _parsed(f"_columns[{quoted!r}]")
        if getattr(node.func, "id", None) == WATCH:
            return self.generic_visit(node)
        callee, function = node.func, self._resolve(node.func)
        self.generic_visit(node)
        if isinstance(callee, ast.Name):
            node.func = callee
        if function is not None and hasattr(function, "__patsy_stateful_transform__"):
            self.transforms.append(function)
            node.func = _parsed(f"_transforms[{len(self.transforms) - 1}]")
        return self._recalled(node)

    def _recalled(self, node: ast.expr) -> ast.AST:
        if any(isinstance(part, ast.Name) and part.id in self.bound for part in ast.walk(node)):
            return node
        later = ast.Lambda(ast.arguments([], [], None, [], [], None, []), node)
        return ast.Call(_parsed("_recall"), [ast.Constant(next(self.sites)), later], [])

    def _resolve(self, node: ast.AST) -> Any:
        if isinstance(node, ast.Attribute):
            return getattr(self._resolve(node.value), node.attr, None)
        return self.scope.get(getattr(node, "id", ""))


def _parsed(code: str) -> ast.expr:
    return syntax_of(code).body


def _is_arithmetic(node: ast.expr, columns: Collection[str], scope: Mapping[str, Any]) -> bool:
    """Whether it reads each row alone, as it has only columns, numbers, operators and elementwise functions."""
    if isinstance(node, ast.Call) and not node.keywords:
        module = isinstance(node.func, ast.Attribute) and getattr(node.func.value, "id", None)
        is_numpy = module and module not in columns and scope.get(module) is np
        function = getattr(np, getattr(node.func, "attr", ""), None) if is_numpy else None
        is_elementwise = isinstance(function, np.ufunc) and function.signature is None
        parts = node.args if is_elementwise or getattr(node.func, "id", None) == "I" else None
    elif isinstance(node, ast.BinOp) and not isinstance(node.op, ast.MatMult):
        parts = [node.left, node.right]
    else:
        parts = [node.operand] if isinstance(node, ast.UnaryOp) else None
    if parts is None:
        return isinstance(node, ast.Constant) or (isinstance(node, ast.Name) and node.id in columns)
    return all(_is_arithmetic(part, columns, scope) for part in parts)


class Expression:
    """The compiled code of one factor. Unless it ``sees_gaps``, a comparison with a missing value is False."""

    def __init__(self, code: str, columns: Collection[str], namespace: Namespace, sees_gaps: bool = True) -> None:
        self.code, self.scope, code = code, {**BUILT_IN, **namespace}, as_columns(code, namespace)
        self.reads_other_tables = any(
            isinstance(namespace.get(name), pd.Series | pd.DataFrame)
            for name in names_in(code)[0]
            if name not in columns
        )
        tree = syntax_of(code)
        self.is_arithmetic = _is_arithmetic(tree.body, columns, self.scope)
        marker = Marker(tree, set(columns) - bound_names(tree) if sees_gaps else (), self.scope)
        self.sites = marker.sites
        binder = _Binder(tree, columns, self.scope)
        self._compiled = compile(ast.fix_missing_locations(binder.visit(marker.visit(tree))), "<formula>", "eval")
        self._transforms = binder.transforms

    def blank_memory(self) -> Memory:
        return Memory([Transform(transform) for transform in self._transforms])

    def run(self, columns: Mapping[str, pd.Series], labels: pd.Index, memory: Memory, watch: Watch) -> tuple[Any, bool]:
        """The value, and whether NumPy met an invalid operation, such as the root of a negative number."""
        invalid: list[str] = []
        names = {
            **self.scope,
            "_columns": {name: values.set_axis(labels).copy() for name, values in columns.items()},
            "_transforms": memory.transforms,
            "_recall": partial(memory.recall, len(labels)),
            WATCH: watch,
            "_xor": partial(_exclusive_or, self.code),
        }
        try:
            with quiet(), np.errstate(invalid="call", call=lambda kind, flag: invalid.append(kind)):
                return eval(self._compiled, names), bool(invalid)
        except MacvError:
            raise
        except Exception as error:
            if isinstance(error, NotImplementedError) and "outside" in str(error):
                raise OutsideBasis(
                    f"{self.code} has no basis outside the range of the training data. Give it wider "
                    "lower_bound= and upper_bound=, or use cr(), which extends linearly."
                ) from None
            raise FormulaError(f"Cannot evaluate the term {self.code}: {error}") from error
