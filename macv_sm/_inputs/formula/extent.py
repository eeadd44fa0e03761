"""The limits on a formula's size. They are checked on its syntax, before any term is expanded or evaluated."""

import ast
import math

from patsy.parse_formula import ParseNode

from macv_sm.exceptions import LimitError

MOST_TERMS, MOST_INTERACTIONS, MOST_FACTORS_IN_TERM = 100_000, 25_000, 12
MOST_NESTED, MOST_OPERANDS = 150, 2_000
MOST_BASIS_FUNCTIONS = 2_000
"""Of a spline that has more of them than there are rows, and so can only be excluded."""

_ASSOCIATIVE = (ast.Add, ast.Mult, ast.BitOr, ast.BitAnd)
_LONGEST_CHAIN = 50


def check_terms(right_side: ParseNode) -> None:
    """Count the terms from above, from the leaves up. A term that is written twice counts twice."""
    nodes = [right_side]
    for node in nodes:
        nodes += node.args
    counts: dict[int, int] = {}
    most = min(MOST_TERMS, sum(not node.args for node in nodes) + MOST_INTERACTIONS)
    for node in reversed(nodes):
        left, right = (counts[id(node.args[k])] if node.args else 1 for k in (0, -1))
        if node.type == "**" and node.args[1].token is not None and str(node.args[1].token.extra).isdigit():
            count = sum(math.comb(left, k + 1) for k in range(min(int(node.args[1].token.extra), left, 20)))
        else:
            by_operator = {"+": left + right, "/": left + right, ":": left * right, "*": left * right + left + right}
            count = by_operator.get(node.type, left) if len(node.args) == 2 else left
        counts[id(node)] = count
        if count > most:
            raise LimitError(
                f"The formula has too many terms: it can have {MOST_TERMS:,}, and *, : and ** can make "
                f"{MOST_INTERACTIONS:,} of them. Cross fewer variables, or use a lower power."
            )


def check_order(term: tuple[str, ...]) -> None:
    if len(term) > MOST_FACTORS_IN_TERM:
        raise LimitError(
            f"The term {':'.join(term)[:200]} crosses {len(term)} variables, and one can cross {MOST_FACTORS_IN_TERM}. "
            "Compute the product, or the cells, as a column of the table."
        )


def syntax_of(code: str) -> ast.Expression:
    """One factor's syntax tree. A long sum is regrouped, as each operand would take a level of Python's stack."""
    try:
        tree = ast.parse(code, mode="eval")
    except (RecursionError, MemoryError):
        raise _too_deep(code) from None
    parts: list[tuple[ast.AST, int]] = [(tree, 0)]
    for node, depth in parts if len(code) > MOST_NESTED else ():
        if isinstance(node, ast.BinOp) and isinstance(node.op, _ASSOCIATIVE):
            _regroup(node, code)
        if depth > MOST_NESTED:
            raise _too_deep(code)
        parts += [(child, depth + 1) for child in ast.iter_child_nodes(node)]
    return tree


def _regroup(node: ast.BinOp, code: str) -> None:
    operands: list[ast.expr] = []
    spine: ast.expr = node
    while isinstance(spine, ast.BinOp) and type(spine.op) is type(node.op):
        operands.append(spine.right)
        spine = spine.left
    if len(operands) >= MOST_OPERANDS:
        raise _too_deep(code)

    def joined(parts: list[ast.expr]) -> ast.expr:
        half = len(parts) // 2
        return (
            ast.copy_location(ast.BinOp(joined(parts[:half]), node.op, joined(parts[half:])), node)
            if half
            else parts[0]
        )

    if len(operands) > _LONGEST_CHAIN:
        node.left = joined([spine, *operands[:0:-1]])


def _too_deep(code: str) -> LimitError:
    return LimitError(
        f"The term {code[:60]}... is too long: it can add up {MOST_OPERANDS:,} values, and nest other operations "
        f"{MOST_NESTED} deep. Compute it as a column of the table, as with data[names].sum(axis=1)."
    )
