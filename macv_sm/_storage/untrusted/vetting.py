"""Loading evaluates the saved formula. Without ``trust=True`` it may only do modest arithmetic."""

import ast
import builtins
import contextlib
from collections.abc import Iterable
from dataclasses import replace
from types import ModuleType

import numpy as np
import pandas as pd

from macv_sm._inputs.formula.extent import syntax_of
from macv_sm._inputs.formula.scope import BUILT_IN
from macv_sm._inputs.sample.sample import Sample
from macv_sm._inputs.time.lags import as_columns, shifts_in
from macv_sm._storage.container import needs_trust
from macv_sm._storage.untrusted import allowed, bounds
from macv_sm._storage.untrusted.bounds import UNKNOWN, Bound, Refused, bound_of, insist
from macv_sm._storage.untrusted.objects import OwnCode

_BEYOND = "is more than arithmetic"
_OPERATIONS = {np.multiply: ast.Mult, np.power: ast.Pow, np.remainder: ast.Mod, np.left_shift: ast.LShift}
_ORDERINGS = (ast.Eq, ast.NotEq, ast.Lt, ast.LtE, ast.Gt, ast.GtE)
# The parameters that take a class, with the classes that they take.
_CLASSES = {"dtype": allowed.NUMBER_TYPES + allowed.TEXT_TYPES, "contrast": allowed.CONTRASTS}


def vet(codes: Iterable[str], sample: Sample, own_code: OwnCode) -> dict[str, int]:
    """The most columns that each factor can give."""
    vetter, widths = _Vetter(sample, own_code), {}
    codes = list(dict.fromkeys(codes))
    # What a lag holds is run only for new rows.
    for code in [*codes, *(shift.inner for shift in shifts_in(codes, sample.namespace))]:
        try:
            widths[code] = vetter.width(as_columns(code, sample.namespace))
        except Refused as reason:
            raise needs_trust(f"The saved formula has the term {code[:200]}, which {reason}") from None
    return {code: widths[code] for code in codes}


class _Vetter:
    """Names are judged by the objects that they stand for, as the file chooses the names."""

    def __init__(self, sample: Sample, own_code: OwnCode) -> None:
        self.columns, self.own_code = {**sample.columns, **sample.whole_columns}, own_code
        self.rows = max([len(sample.index), *map(len, sample.whole_columns.values())])
        if any(name.startswith("__") for name in sample.namespace):
            raise needs_trust("The saved formula redefines Python's own names")
        self.scope = {**vars(builtins), **BUILT_IN, **sample.namespace}
        self._bounds: dict[int, Bound] = {}

    def width(self, code: str) -> int:
        is_column = code.isidentifier() and code in self.columns
        node = ast.Name(code, ast.Load()) if is_column else syntax_of(code).body
        found = self.value(node)
        if isinstance(node, ast.Call) and self._callee(node.func) is BUILT_IN["C"]:
            given = self._arguments(node, allowed.FUNCTIONS[id(BUILT_IN["C"])], [])
            coding = [self._argument(name, given[name]).size for name in given.keys() - {"data"}]
            return max([self._count_levels(given["data"]), *coding])
        return found.size if found.dims == 2 else 1 if found.is_numeric else self._count_levels(node)

    def _count_levels(self, node: ast.expr) -> int:
        """The expression has passed, so it may run."""
        if (column := self._column(node)) is not None:
            return column.nunique()
        scope = {**self.scope, **self.columns, "Q": self.columns.__getitem__}
        with contextlib.suppress(Exception):
            return pd.Series(eval(ast.unparse(node), scope)).nunique()
        return self.rows

    def _column(self, node: ast.AST) -> pd.Series | None:
        match node:
            case ast.Name(id=name) | ast.Call(ast.Name(id="Q"), [ast.Constant(str(name))], []):
                return self.columns.get(name)
        return None

    def _object(self, node: ast.expr) -> object:
        """What a constant, a name, a module's member or an item of one of those stands for, if that is sure."""
        if self._column(node) is not None:
            return UNKNOWN
        match node:
            case ast.Constant(value):
                return value
            case ast.Name(id=name):
                return UNKNOWN if name.startswith("__") else self.scope.get(name, UNKNOWN)
            case ast.Attribute(owner, name) if not name.startswith("_"):
                found = self._object(owner)
                if isinstance(found, pd.DataFrame) and name in found and not hasattr(pd.DataFrame, name):
                    return found[name]
                member = vars(found).get(name, UNKNOWN) if isinstance(found, ModuleType) else UNKNOWN
                is_constant = isinstance(member, float) or member is pd.NA or member is pd.NaT
                return member if is_constant or callable(member) else UNKNOWN
            case ast.Subscript(owner, ast.Constant(int(key) | str(key))):
                if type(found := self._object(owner)) in (dict, list, tuple, pd.DataFrame):
                    with contextlib.suppress(LookupError, TypeError):
                        return found[key]  # type: ignore[index]
        return UNKNOWN

    def _callee(self, node: ast.expr) -> object:
        if isinstance(node, ast.Name):  # a column does not hide a function
            return UNKNOWN if node.id.startswith("__") else self.scope.get(node.id, UNKNOWN)
        return self._object(node) if isinstance(node, ast.Attribute) else UNKNOWN

    def _data(self, value: object) -> Bound:
        if id(value) not in self._bounds:  # each bound holds its value, which keeps the id in use
            insist(self._is_data(value), _BEYOND)
            self._bounds[id(value)] = bound_of(value)
        return self._bounds[id(value)]

    def _is_data(self, value: object) -> bool:
        """A function is only ever called by name: one that is passed on could be called with anything."""
        if callable(value) or isinstance(value, ModuleType) or value in self.own_code or value is Ellipsis:
            return False
        if isinstance(value, list | tuple | set):
            return all(map(self._is_data, value))
        if isinstance(value, np.ndarray | pd.Series | pd.Index | pd.DataFrame):
            items = np.asarray(value)
            # A list in a column would repeat like one outside it.
            return items.dtype != object or all(map(pd.api.types.is_scalar, items.flat))
        return pd.api.types.is_scalar(value)

    def value(self, node: ast.expr) -> Bound:
        if (column := self._column(node)) is not None:
            return replace(self._data(column), value=UNKNOWN)
        if (known := self._object(node)) is not UNKNOWN:
            return self._data(known)
        match node:
            case ast.BinOp(left, operation, right):
                return bounds.combined(type(operation), self.value(left), self.value(right))
            case ast.UnaryOp(ast.USub(), operand):
                return bounds.combined(ast.Sub, bound_of(0), self.value(operand))
            case ast.UnaryOp(sign, operand):
                found = self.value(operand)
                return Bound() if isinstance(sign, ast.Not) else replace(found, value=UNKNOWN)
            case ast.Compare(left, tests, others):
                found = bounds.numbers(bounds.elementwise([self.value(part) for part in [left, *others]]))
                return replace(found, is_array=found.is_array and len(tests) == 1 and isinstance(tests[0], _ORDERINGS))
            case ast.BoolOp(_, options):
                return bounds.either([self.value(option) for option in options])
            case ast.IfExp(test, first, second):
                self.value(test)
                return bounds.either([self.value(first), self.value(second)])
            case ast.List(items) | ast.Tuple(items) | ast.Set(items):
                parts = [self.value(item) for item in items]
                values = [part.value for part in parts]
                is_known = all(value is not UNKNOWN and np.ndim(value) < 2 for value in values)
                return replace(bounds.listed(parts), value=values if is_known else UNKNOWN)
            case ast.Subscript(owner, index):
                return self._item(self.value(owner), index)
            case ast.Attribute(owner, name) if name in allowed.ATTRIBUTES:
                return self._attribute(owner, allowed.ATTRIBUTES[name].effect)
            case ast.Call():
                return self._call(node)
        raise Refused(_BEYOND)

    def _attribute(self, owner: ast.expr, effect: str) -> Bound:
        found = self.value(owner)
        if effect != "number" or getattr(owner, "attr", "") in ("dt", "cat"):
            return bounds.called(effect, {"x": found})
        # pandas also reads a label as an attribute, and what it finds there may be text.
        is_categorical = isinstance(owner, ast.Call) and self._callee(owner.func) is pd.Categorical
        insist(found.is_numeric or is_categorical)
        return replace(bounds.numbers(found), is_array=False)

    def _table(self, node: ast.expr) -> Bound:
        """The values of the dict that ``map`` or ``replace`` looks in. Both would also take a function or a name."""
        if isinstance(node, ast.Dict):
            for key in node.keys:
                insist(key is not None and self.value(key).dims == 0, _BEYOND)
            return bounds.listed([self.value(item) for item in node.values])
        table = self._object(node)
        if not isinstance(table, dict | pd.Series) or table in self.own_code:
            raise Refused(_BEYOND)
        return self._data(list(table.values()) if isinstance(table, dict) else table)

    def _item(self, owner: Bound, index: ast.expr) -> Bound:
        dims, size = owner.dims, owner.size
        for part in index.elts if isinstance(index, ast.Tuple) else [index]:
            if isinstance(part, ast.Slice):
                for end in filter(None, (part.lower, part.upper, part.step)):
                    self.value(end)
                continue
            key = self.value(part)
            # None adds an axis, and so does a bool. A vector may pick only from a vector.
            is_label = isinstance(key.value, int | str) and not isinstance(key.value, bool)
            insist(is_label or key.dims == owner.dims == 1)
            size = max(size, key.size, self.rows)
            if is_label and (dims == 2 or (dims and owner.is_numeric)):  # but x.str[0] has a letter for each row
                dims -= 1
        return replace(owner, dims=dims, size=size, is_array=False, value=UNKNOWN)

    def _arguments(self, node: ast.Call, use: allowed.Use, leading: list[ast.expr]) -> dict[str, ast.expr]:
        positional = [*leading, *node.args]
        given = dict(zip(use.positional, positional))
        insist(len(given) == len(positional), "passes an argument that is not known to be harmless")
        for keyword in node.keywords:
            is_listed = keyword.arg in use.keywords and keyword.arg not in given
            insist(is_listed, f"passes {keyword.arg}=, which is not known to be harmless")
            given[str(keyword.arg)] = keyword.value
        return given

    def _argument(self, name: str, node: ast.expr) -> Bound:
        if name == "table":
            return self._table(node)
        found = self._object(node)
        is_listed = isinstance(found, type) and found in _CLASSES.get(name, ())
        if is_listed or (name == "contrast" and found in self.own_code):
            return Bound(value=found)
        return self.value(node)

    def _call(self, node: ast.Call) -> Bound:
        function, leading = self._callee(node.func), []
        if isinstance(function, np.ufunc):
            return self._ufunc(function, node)
        if function in self.own_code:
            return self._own_call(node)
        use = allowed.FUNCTIONS.get(id(function))
        if function is UNKNOWN and isinstance(node.func, ast.Attribute):
            use, leading = allowed.METHODS.get(node.func.attr), [node.func.value]
        if use is None:
            raise Refused(_BEYOND)
        given = {name: self._argument(name, part) for name, part in self._arguments(node, use, leading).items()}
        return bounds.called(use.effect, given)

    def _ufunc(self, function: np.ufunc, node: ast.Call) -> Bound:
        # A further argument is `out`, and a signature marks a product of matrices.
        insist(len(node.args) == function.nin and not node.keywords, "passes a ufunc more than its inputs")
        insist(function.signature is None and function.nout == 1)
        parts = [self.value(argument) for argument in node.args]
        if function is np.square:
            return bounds.combined(ast.Pow, parts[0], bound_of(2))
        if function in _OPERATIONS:
            return bounds.combined(_OPERATIONS[function], *parts)
        return replace(bounds.elementwise(parts), may_be_list=False)

    def _own_call(self, node: ast.Call) -> Bound:
        nodes = [*node.args, *(keyword.value for keyword in node.keywords)]
        for part in nodes:
            if isinstance(part, ast.Dict) or type(self._object(part)) is dict:
                self._table(part)
            elif self._object(part) not in self.own_code:
                self.value(part)
        # Any function in globals() can be named, but one meant for a formula takes a column.
        takes_column = any(self._column(inner) is not None for part in nodes for inner in ast.walk(part))
        insist(takes_column or not self.own_code.is_whole_scope, "calls a function from globals() on no column")
        return Bound(1, is_array=True)  # what the user's own code gives is the user's affair
