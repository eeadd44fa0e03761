"""``lag``, ``lead`` and ``diff`` in a formula. Each call becomes a column, named by its own code."""

import ast
import functools
import numbers
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from macv_sm._inputs.formula.extent import syntax_of
from macv_sm.exceptions import FormulaError

SHIFTS = ("lag", "lead", "diff")


@dataclass(frozen=True)
class Shift:
    """``name`` is the whole call, and ``inner`` the code of its first argument.

    ``known`` is the user's word that a forecast knows those values in advance.
    """

    name: str
    kind: str
    inner: str
    steps: int
    known: bool = False

    @property
    def offset(self) -> int:
        """The signed number of steps from a row's time to that of the row that it reads."""
        return self.steps if self.kind == "lead" else -self.steps


def built_in_shifts(scope: Mapping[str, object]) -> frozenset[str]:
    """The user's own function of such a name wins."""
    return frozenset(name for name in SHIFTS if not callable(scope.get(name)))


class _AsColumns(ast.NodeTransformer):
    def __init__(self, ours: frozenset[str]) -> None:
        self.ours = ours
        self.calls: list[ast.Call] = []

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if getattr(node.func, "id", None) not in self.ours:
            return self.generic_visit(node)
        self.calls.append(node)
        return ast.Call(ast.Name("Q", ast.Load()), [ast.Constant(ast.unparse(node))], [])


@functools.lru_cache(maxsize=4096)
def _rewritten(code: str, ours: frozenset[str]) -> tuple[str, list[ast.Call]]:
    if code.isidentifier() or not any(name in code for name in ours):
        return code, []
    rewriter = _AsColumns(ours)
    tree = rewriter.visit(syntax_of(code))
    return ast.unparse(tree) if rewriter.calls else code, rewriter.calls


def as_columns(code: str, scope: Mapping[str, object]) -> str:
    """The code to run: ``np.log(lag(x))`` as ``np.log(Q('lag(x)'))``."""
    return _rewritten(code, built_in_shifts(scope))[0]


def outer_shifts(code: str, scope: Mapping[str, object]) -> list[Shift]:
    """Return the calls of ``lag``, ``lead`` and ``diff`` in the code that are not inside another."""
    return [_read(call, scope) for call in _rewritten(code, built_in_shifts(scope))[1]]


def shifts_in(codes: Iterable[str], scope: Mapping[str, object]) -> list[Shift]:
    """Return each call of ``lag``, ``lead`` and ``diff`` once, after the calls inside it."""
    outer = [shift for code in codes for shift in outer_shifts(code, scope)]
    return list(dict.fromkeys([*(shifts_in([shift.inner for shift in outer], scope) if outer else []), *outer]))


def _read(call: ast.Call, scope: Mapping[str, object]) -> Shift:
    name, kind = ast.unparse(call), ast.unparse(call.func)
    given = {**dict(zip("xk", call.args)), **{str(keyword.arg): keyword.value for keyword in call.keywords}}
    if "x" not in given or not given.keys() <= {"x", "k", "known"} or len(given) != len(call.args) + len(call.keywords):
        raise FormulaError(f"Cannot read {name}. Write {kind}(x), or {kind}(x, k) for k steps.")
    node, least = given.get("k", ast.Constant(1)), int(kind == "diff")
    steps = scope.get(node.id) if isinstance(node, ast.Name) else getattr(node, "value", None)
    if isinstance(steps, bool) or not isinstance(steps, numbers.Integral) or not least <= int(steps) < 2**31:
        raise FormulaError(
            f"In {name}, k must be one whole number, {least} or more. lag() looks back and lead() ahead; for several "
            "steps write a term for each."
        )
    if not isinstance(known := getattr(given.get("known", ast.Constant(False)), "value", None), bool):
        raise FormulaError(f"In {name}, known must be written as True or False.")
    return Shift(name, kind, ast.unparse(given["x"]), int(steps), known)


class Reading(NamedTuple):
    """Some code reads the values of ``code`` at this ``offset`` in time, through the call ``shift`` or ''."""

    code: str
    offset: int
    shift: str


def readings(code: str, scope: Mapping[str, object]) -> Iterator[Reading]:
    yield Reading(as_columns(code, scope), 0, "")
    for shift in outer_shifts(code, scope):
        for inner in readings(shift.inner, scope):
            for offset in (0, shift.offset) if shift.kind == "diff" else (shift.offset,):
                yield Reading(inner.code, inner.offset + offset, shift.name)
