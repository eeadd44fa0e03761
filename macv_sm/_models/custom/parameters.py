"""Which parameters of different models are one and the same, and whether they can be averaged."""

import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from macv_sm._models.custom.adapter import ModelEquation
from macv_sm._support import Array, same_columns
from macv_sm.protocols import EstimatingEquation

_WRAPPED_NAME = re.compile(r"^[CI]\((\w+)\)|^Q\(['\"](.*?)['\"]\)")


def own_names(equation: Any) -> list[str]:
    if hasattr(equation, "param_names"):
        return [str(name) for name in equation.param_names]
    start = equation.start_params if hasattr(equation, "start_params") else equation.fit(np.arange(len(equation.endog)))
    return [f"param_{k}" for k in range(len(start))]


def _spelling(name: str) -> list[str]:
    """Alike for a:b and b:a, for C(g)[T.b] and g[T.b], and for the two names of an intercept."""
    parts = (_WRAPPED_NAME.sub(lambda match: match[1] or match[2], part) for part in name.split(":"))
    return sorted("Intercept" if part == "const" else part for part in parts)


def _columns(equation: EstimatingEquation) -> Iterable[tuple[str, Array]]:
    return (
        zip(equation.exog_names or equation.param_names, equation.exog.T) if isinstance(equation, ModelEquation) else ()
    )


def shared_names(equations: Sequence[EstimatingEquation]) -> list[list[str]]:
    """Each model's parameter names. A column that an earlier model spelt otherwise takes that model's name."""
    seen: dict[tuple[str, ...], tuple[str, Array]] = {}
    result = []
    for equation in equations:
        names = own_names(equation)
        renamed: dict[str, str] = {}
        for name, values in _columns(equation):
            first, first_values = seen.setdefault(tuple(_spelling(name)), (name, values))
            if first not in names and first not in renamed.values() and same_columns(values, first_values):
                renamed[name] = first
        result.append([renamed.get(name, name) for name in names])
    return result


def incomparable(equations: Sequence[EstimatingEquation]) -> str:
    """Why coefficients of the same name do not mean the same in all candidates, or ''."""
    if len(equations) == 1:
        return ""
    if len({getattr(equation, "meaning", type(equation)) for equation in equations}) > 1:
        return "the candidates differ in kind or in link, so their parameters differ in meaning"
    if not all(hasattr(equation, "param_names") for equation in equations):
        return "some candidates have no param_names to match their parameters by"
    seen: dict[str, Array] = {}
    for equation in equations:
        for name, values in _columns(equation):
            if not same_columns(values, seen.setdefault(name, values)):
                return f"the column {name!r} holds different values in different candidates"
    return ""
