"""What to write in place of a name that formulas lack, which is most often one of R's.

A hint is either code that runs, with the user's own arguments in it, or advice in words. NumPy's function of the same
name is offered only where it means the same: ``np.poly`` and ``np.sort`` would give wrong columns without an error.
"""

import ast
import difflib
import re
from collections.abc import Iterable

import numpy as np

from macv_sm._inputs.formula.extent import syntax_of

# The code for each function of R, by its name and its number of arguments.
_CODE = {
    **{(name, 1): "C({0})" for name in ("factor", "as.factor", "as.character", "i")},
    **{(name, 1): "C({0}, Poly)" for name in ("ordered", "as.ordered")},
    **{(name, 2): "C({0}, Treatment({1}))" for name in ("relevel", "i")},
    **{(name, 1): "I(1.0 * {0})" for name in ("as.numeric", "as.double")},
    **{(name, 1): "lag({0})" for name in ("L", "l")},
    **{(name, 2): "lag({0}, {1})" for name in ("L", "l")},
    **{(name, 1): "cr({0}, df=4, constraints='center')" for name in ("s", "lo", "pspline", "rcs")},
    ("ns", 2): "cr({0}, df={1}, constraints='center')",
    ("rcs", 2): "cr({0}, df={1} - 1, constraints='center')",
    ("log", 2): "I(np.log({0}) / np.log({1}))",
    ("logit", 1): "np.log({0} / (1 - {0}))",
    ("qlogis", 1): "np.log({0} / (1 - {0}))",
    ("plogis", 1): "I(1 / (1 + np.exp(-{0})))",
    ("ceiling", 1): "np.ceil({0})",
    ("ifelse", 3): "np.where({0}, {1}, {2})",
    ("pmax", 2): "np.maximum({0}, {1})",
    ("pmin", 2): "np.minimum({0}, {1})",
    ("is.na", 1): "{0}.isna()",
    ("mean", 1): "{0}.mean()",
    ("median", 1): "{0}.median()",
    ("sd", 1): "{0}.std()",
    ("var", 1): "{0}.var()",
    ("quantile", 2): "{0}.quantile({1})",
    ("rank", 1): "{0}.rank()",
    ("cumsum", 1): "{0}.cumsum()",
    ("interaction", 2): "C({0}):C({1})",
}
# The keywords of those functions that stand for the next argument in order.
_IN_ORDER = {"df", "ref", "base", "probs"}
_ADVICE = {
    **dict.fromkeys(("Surv", "strata"), "For a time to an event use survival_average."),
    **dict.fromkeys(("cluster", "Error"), "Take it out of the formula, and pass the column as groups=."),
    **dict.fromkeys(("factor", "as.factor", "ordered"), "A factor is written C(x), or C(x, levels=[...])."),
    **dict.fromkeys(("ns", "rcs", "s"), "A natural spline is written cr(x, df=4, constraints='center')."),
    "cbind": "Write 'successes + failures ~ x', with I() around a difference.",
    "c": "A vector is written as a list, such as [1, 2].",
    "cut": "Make the bands a column of the table, with pd.cut.",
    "fe": "Take it out of the formula, and pass the column to ols_average or glm_average as absorb=.",
    "polym": "For two variables, write poly(x, 2) * poly(z, 2).",
}
_VALUES = {"TRUE": "True", "FALSE": "False", "NULL": "None", "NA": "np.nan", "Inf": "np.inf", "pi": "np.pi"}
_DOTTED_CALL = re.compile(r"\b((?:as|is)\.\w+)\(")


def _translated(name: str, call: ast.Call) -> str:
    """Return a sentence with the code for this call of R's function ``name``, or '' if none is known."""
    arguments = [*call.args, *(keyword.value for keyword in call.keywords)]
    template = _CODE.get((name, len(arguments)))
    if template is None or any(keyword.arg not in _IN_ORDER for keyword in call.keywords):
        return _ADVICE.get(name, "")
    is_whole = [isinstance(part, ast.Name | ast.Constant | ast.Call | ast.Attribute) for part in arguments]
    texts = [ast.unparse(part) if whole else f"({ast.unparse(part)})" for part, whole in zip(arguments, is_whole)]
    return f"Write {template.format(*texts)} in its place."


def function_hint(code: str, name: str, known: Iterable[str]) -> str:
    """Return the hint for a term that calls the undefined ``name``. ``known`` are the functions that formulas have."""
    calls = (node for node in ast.walk(syntax_of(code)) if isinstance(node, ast.Call))
    call = next(node for node in calls if getattr(node.func, "id", None) == name)
    if hint := _translated(name, call):
        return hint
    function = vars(np).get(name)
    is_elementwise = isinstance(function, np.ufunc) and function.signature is None and function.nout == 1
    if (is_elementwise and len(call.args) == getattr(function, "nin", 0) and not call.keywords) or (
        name in ("where", "clip") and len(call.args) == 3
    ):
        return f"Did you mean 'np.{name}'?"
    # Poly and Diff are codings for C(), and a misspelt call is more likely meant for poly or diff.
    spellings = {other.casefold(): other for other in sorted(known)}
    if close := difflib.get_close_matches(name.casefold(), spellings, n=1, cutoff=0.8):
        return f"Did you mean {spellings[close[0]]!r}?"
    return "Define or import it before the call, or compute the term as a column of the table."


def value_hint(name: str) -> str:
    """Return the hint for one of R's constants, or ''."""
    return f"If it is R's constant, write {_VALUES[name]}." if name in _VALUES else ""


def syntax_hint(written: str) -> str:
    """Return the hint for a term in R's syntax, which Python cannot read, or ''."""
    if "%in%" in written:
        return "For R's %in%, write x.isin([1, 2])."
    if (found := _DOTTED_CALL.search(written)) is None:
        return ""
    general = "R's functions are not available: compute the term as a column of the table."
    try:
        tree = syntax_of(written.replace(found[0], "_dotted("))
    except SyntaxError:
        return general
    calls = (node for node in ast.walk(tree) if getattr(getattr(node, "func", None), "id", None) == "_dotted")
    call = next(calls, None)
    return (isinstance(call, ast.Call) and _translated(found[1], call)) or general
