"""lme4's terms for random effects, such as (1 + t | g), and the refusal of those that are not fitted."""

import ast
import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from macv_sm._inputs.formula.extent import syntax_of
from macv_sm._inputs.formula.parsing import Term, parse, right_side_of
from macv_sm._inputs.formula.scope import quoted_name
from macv_sm._study.report_text import Description
from macv_sm.exceptions import FormulaError, InputTypeError

_GROUPING = re.compile(r"""\s*(Q\((?:'[^']*'|"[^"]*")\)|C\(\w+\)|[^\W\d][\w.]*)\s*(?:[/:]|$)""")


class Bar(NamedTuple):
    """A random intercept, with these ``slopes``, for each cell of the ``columns``."""

    slopes: tuple[Term, ...]
    columns: tuple[str, ...]


def _brackets(text: str) -> Iterator[tuple[int, int, int]]:
    """Yield where each outermost bracket with a bar of its own opens, has that bar, and closes."""
    depth = start = bar = 0
    for found in re.finditer(r"""'[^']*'|"[^"]*"|[()|]""", text):
        depth += {"(": 1, ")": -1}.get(found[0], 0)
        if found[0] == "(" and depth == 1:
            start, bar = found.start(), 0
        elif found[0] == "|" and depth == 1:
            bar = bar or found.start()
        elif found[0] == ")" and not depth and bar and text[:start].rstrip()[-1:] in "~+":
            yield start, bar, found.start()


def _column(code: str) -> str:
    node = syntax_of(code).body
    return quoted_name(node) or (ast.unparse(node.args[0]) if isinstance(node, ast.Call) else code)


def _bars(left: str, right: str) -> list[Bar]:
    written = f"({left}|{right})"
    if right.startswith("|") or not (side := parse(left, response=False)).intercept:
        raise FormulaError(
            f"{written} is not fitted: a random slope always comes with the intercept, and is correlated with it. "
            "Write one term such as (1 + t | g)."
        )
    if not (parts := list(_GROUPING.finditer(right))) or "".join(part[0] for part in parts) != right:
        raise FormulaError(f"In {written}, the bar must be followed by a column's name, or by two as in school/class.")
    columns = tuple(_column(part[1]) for part in parts)
    if "/" in right and not right.count(":"):
        return [Bar(side.terms, columns[: k + 1]) for k in range(len(columns))]
    return [Bar(side.terms, columns)]


def split_bars(text: str) -> tuple[str, list[Bar]]:
    """Return the text with a 1 for each random term, and those terms."""
    if not isinstance(text, str):
        raise InputTypeError(f"A formula must be text such as 'y ~ x + (1 | g)', not {type(text).__name__}.")
    bars: list[Bar] = []
    for start, bar, end in reversed(list(_brackets(text))):
        bars[:0] = _bars(text[start + 1 : bar], text[bar + 1 : end])
        before = text[:start].rstrip()
        text = f"{before.removesuffix('+')}{'' if before.endswith('+') else ' 1'}{text[end + 1 :]}"
    return text, bars


def two_levels(bars: list[Bar]) -> tuple[Bar, Bar | None]:
    """Return the outer term, and any for an intercept within it. Of two plain columns, only the data tell the order."""
    if not bars:
        raise FormulaError(
            "The formula has no random term. Add one such as (1 | g), or use ols_average or glm_average."
        )
    if len(bars) > 2:
        raise FormulaError(
            "At most two levels of grouping are fitted. Keep the outermost and one other, as in (1 | school/class)."
        )
    outer, *others = sorted(bars, key=lambda bar: (len(bar.columns), not bar.slopes))
    inner = others[0] if others else None
    if len(outer.columns) > 1 or (inner and len(inner.columns) > 2):
        raise FormulaError(f"Make a column of the cells {':'.join(bars[-1].columns)}, and name that after the bar.")
    if inner and inner.columns == outer.columns:
        raise FormulaError(f"Write one term for {outer.columns[0]}, such as (1 + t | g). Its effects are correlated.")
    if inner and inner.slopes:
        raise FormulaError(
            "Only the outer level has random slopes. Write (1 + t | school) + (1 | school:class), or leave out a level."
        )
    if inner and len(inner.columns) == 2 and outer.columns[0] not in inner.columns:
        raise crossed(outer.columns[0], ":".join(inner.columns))
    return outer, inner


def crossed(outer: str, inner: str) -> FormulaError:
    return FormulaError(
        f"{inner} is crossed with {outer}, and crossed random effects are not fitted. Give one of them fixed effects, "
        f"as C({outer}), or pass both as cluster= to ols_average or glm_average. If the labels of {inner} only repeat "
        f"within each {outer}, write (1 | {outer}/{inner})."
    )


def with_bars(columns: Description, slopes: Iterable[list[str]], groupings: list[tuple[str, ...]]) -> Description:
    """Put the random terms in the candidates' labels and formulas. The outer of the ``groupings`` has the slopes."""
    outer, *inner = (":".join(name if name.isidentifier() else f"Q({name!r})" for name in one) for one in groupings)
    bars = [
        f" + ({' + '.join(['1', *names])} | {outer})" + "".join(f" + (1 | {name})" for name in inner)
        for names in slopes
    ]
    formulas = [f"{formula}{random}" for formula, random in zip(columns["formula"], bars)]
    return columns | {"label": [right_side_of(formula).strip() for formula in formulas], "formula": formulas}
