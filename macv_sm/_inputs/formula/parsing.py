"""A formula as terms and factors, before any data are seen."""

import ast
import functools
import itertools
import keyword
import re
from dataclasses import dataclass, replace

import patsy
from patsy.parse_formula import ParseNode, parse_formula

from macv_sm._inputs.formula.extent import check_order, check_terms, syntax_of
from macv_sm._inputs.formula.translations import syntax_hint
from macv_sm.exceptions import FormulaError, InputTypeError

Term = tuple[str, ...]
"""The Python code of each factor in a product."""

INSTRUMENTAL_FORM = "For instruments use iv_average, and write 'y ~ controls + [endogenous ~ instruments]'."

_SPLINES = ("bs", "cr", "cc", "ps")


@dataclass(frozen=True)
class Formula:
    """``TermSpace`` says how the terms of a second ``part`` are written."""

    response: tuple[str, ...]
    terms: tuple[Term, ...]
    intercept: bool
    part: str = ""

    @property
    def left(self) -> str:
        return " + ".join(self.response)


def term_name(term: Term) -> str:
    return ":".join(term)


def right_side(names: list[str], intercept: bool) -> str:
    return " + ".join(names if intercept else ["0", *names]) or "1"


def right_side_of(text: str) -> str:
    """The right-hand side as it was written. A tilde may also stand inside a term."""
    return text[parse_formula(text).token.origin.end :]


def bracketed_equations(text: str) -> list[slice]:
    """Return where each part such as '[d ~ z]' lies. Brackets that index something, as in 'x[~mask]', are none."""
    spans, opened = [], []
    # Quoted text is matched too, so that its brackets are passed over.
    for found in re.finditer(r"""'[^']*'|"[^"]*"|[][()]""", text):
        if found[0] in "[(":
            opened.append(found.start())
        elif found[0] in "])" and opened:
            start = opened.pop()
            if not opened and re.match(r"\[.+~", text[start : found.end()]) and text[:start].rstrip()[-1:] in "~+*:-":
                spans.append(slice(start, found.end()))
    return spans


def parse(text: str, *, response: bool | None = True) -> Formula:
    """Parse ``text``. ``response`` says if a left side is needed, forbidden or (None) optional."""
    if not isinstance(text, str):
        raise InputTypeError(f"A formula must be text such as 'y ~ a + b', not {type(text).__name__}.")
    if "[" in text and bracketed_equations(text):
        raise FormulaError(f"The formula {text[:200]!r} has an endogenous variable. {INSTRUMENTAL_FORM}")
    try:
        tree = parse_formula(text)
        check_terms(tree.args[-1])
        tree.args = [*tree.args[:-1], _shallow(tree.args[-1])]
        description = patsy.ModelDesc.from_formula(tree)
    except patsy.PatsyError as error:
        hint = f" {INSTRUMENTAL_FORM}" * error.message.startswith("~ can only be used once")
        hint += " For all interactions of two terms, write (a + b + c) ** 2." * ("not '^" in error.message)
        raise FormulaError(f"Cannot read the formula {text!r}: {error.message}.{hint}") from None
    except (SyntaxError, RecursionError, AssertionError) as error:
        raise FormulaError(f"Cannot read the formula {text[:200]!r}: {error}.") from None
    left = [tuple(factor.code for factor in term.factors) for term in description.lhs_termlist]
    if response and not left:
        raise FormulaError(f"The formula {text!r} has no response. Write it as 'y ~ a + b'.")
    if response is False and left:
        raise FormulaError(f"Give only a right-hand side here, such as 'a + b', not {text!r}.")
    if any(len(term) != 1 for term in left):
        raise FormulaError(f"The response in {text!r} must be one expression. Wrap arithmetic in I(...).")
    right = [tuple(factor.code for factor in term.factors) for term in description.rhs_termlist]
    check_order(max(right, key=len, default=()))
    every_term = (*description.lhs_termlist, *description.rhs_termlist)
    for factor in dict.fromkeys(factor for term in every_term for factor in term.factors):
        _check_factor(factor.code, factor.origin.relevant_code())
    return Formula(tuple(term[0] for term in left), tuple(term for term in right if term), () in right)


def with_second_part(formula: Formula, part: str, text: str) -> Formula:
    """Add the terms of ``text``, a right-hand side that was given as the keyword ``part``."""
    if not isinstance(text, str):
        raise InputTypeError(f"`{part}` must be a right-hand side such as 'a + b', not {text!r}.")
    side = parse(text, response=False)
    for code in itertools.chain(*formula.terms, *side.terms):
        if code == part:
            raise FormulaError(
                f"{part!r} is the name of the model's second part, whose terms go in {part}=. If you have a column of "
                f"that name, write Q({part!r})."
            )
        node = syntax_of(code).body if "|" in code else None
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitOr) and not isinstance(node.left, ast.Compare):
            raise FormulaError(f"Pass the terms after the bar in {code!r} as {part}='...'. A logical or needs I().")
    if not (formula.intercept and side.intercept):
        raise FormulaError(f"The formula and `{part}` each need their intercept. Take out the 0 or the -1.")
    return replace(formula, terms=(*formula.terms, (part,), *((part, *term) for term in side.terms)), part=part)


def _shallow(node: ParseNode) -> ParseNode:
    """Regroup a sum by halves. Term by term, patsy would overflow the stack, and take time as the length squared."""
    operands, spine = [], node
    while spine.type == "+" and len(spine.args) == 2:
        operands.append(spine.args[1])
        spine = spine.args[0]
    if spine.type == "-" and len(spine.args) == 2:
        spine = ParseNode("-", spine.token, [_shallow(spine.args[0]), spine.args[1]], spine.origin)

    def add(left: ParseNode, right: ParseNode) -> ParseNode:
        return ParseNode("+", node.token, [left, right], node.origin)

    def by_halves(parts: list[ParseNode]) -> ParseNode:
        half = len(parts) // 2
        return add(by_halves(parts[:half]), by_halves(parts[half:])) if half else parts[0]

    grouped = [spine]
    # Only plain terms regroup: 0 and 1 act on everything to their left.
    for is_plain, run in itertools.groupby(reversed(operands), lambda part: part.type in ("PYTHON_EXPR", ":")):
        parts = list(run)
        grouped += [by_halves(parts)] if is_plain else parts
    return functools.reduce(add, grouped)


def _check_factor(code: str, written: str) -> None:
    """patsy respaces what was ``written``, so a hint must quote that."""
    if code.isidentifier() and not keyword.iskeyword(code):
        return
    if code == ".":
        raise FormulaError("'.' does not stand for all columns here. Use ' + '.join(columns).")
    try:
        tree = syntax_of(code)
    except SyntaxError:
        if "||" in written:
            raise FormulaError(
                f"Cannot read {written!r}. For random effects use mixed_average, with one bar."
            ) from None
        hint = syntax_hint(written) or f"If it is a column's name, write Q({written!r})."
        raise FormulaError(f"Cannot read the term {written!r}. {hint}") from None
    for node in ast.walk(tree):
        if isinstance(node, ast.Call) and getattr(node.func, "id", None) == "offset":
            raise FormulaError(
                f"{code} does not belong in the formula. Use the keyword offset= (or exposure=, "
                "which takes the logarithm for you)."
            )
        if (
            isinstance(node, ast.BinOp)
            and isinstance(node.op, ast.BitXor)
            and not all(map(_has_name, (node.left, node.right)))
        ):
            raise caret_error(code)


def _has_name(node: ast.AST) -> bool:
    return any(isinstance(part, ast.Name) for part in ast.walk(node))


def caret_error(code: str) -> FormulaError:
    return FormulaError(f"In {code!r}, ^ is not a power. Write I(x ** 2).")


def basis_choices(code: str) -> list[str]:
    """``bs(x, df=[4, 6])`` as ``bs(x, df=4)`` and ``bs(x, df=6)``; any other factor as itself."""
    if "df" not in code:
        return [code]
    call = syntax_of(code).body
    if isinstance(call, ast.Call) and getattr(call.func, "id", None) in _SPLINES:
        for argument in call.keywords:
            if argument.arg == "df" and isinstance(argument.value, ast.List | ast.Tuple):
                if not argument.value.elts:
                    raise FormulaError(f"{code} lists no basis size.")
                choices = []
                for size in argument.value.elts:
                    argument.value = size
                    choices.append(ast.unparse(call))
                return list(dict.fromkeys(choices))
    return [code]
