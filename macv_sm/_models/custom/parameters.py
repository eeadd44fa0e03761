"""Which parameters of different models are one and the same, and whether they can be averaged.

Instrumental variables models can be averaged only if they have the same excluded instruments. Weights that predict the
response favour the fit that is nearest to least squares: the one with the most instruments, which is the most biased.
"""

import itertools
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from macv_sm._core.bases import added_span
from macv_sm._inputs.sample.sample import Sample
from macv_sm._models.custom.adapter import ModelEquation
from macv_sm._models.custom.reading import ModelDescription
from macv_sm._support import Array, same_columns
from macv_sm.exceptions import InputError
from macv_sm.protocols import EstimatingEquation

_WRAPPED_NAME = re.compile(r"^[CI]\((\w+)\)|^Q\(['\"](.*?)['\"]\)")


def own_names(equation: Any) -> list[str]:
    if hasattr(equation, "param_names"):
        return [str(name) for name in equation.param_names]
    start = equation.start_params if hasattr(equation, "start_params") else equation.fit(np.arange(len(equation.endog)))
    return [f"param_{k}" for k in range(len(start))]


def _spelling(name: str) -> list[str]:
    """Return a key that is the same for a:b and b:a, for C(g)[T.b] and g[T.b], and for both names of an intercept."""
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


class _Meaning(NamedTuple):
    """The part of the model to which a parameter outside the mean belongs, and the values that it multiplies."""

    part: str
    values: Array

    def is_like(self, other: "_Meaning") -> bool:
        return self.part == other.part and same_columns(self.values, other.values)


def _other_parameters(keywords: Mapping[str, Any], size: int) -> dict[int, _Meaning]:
    """Return the meanings of the parameters of a zero part, a beta model's precision or random effects, by place."""
    if "exog_infl" in keywords:
        return {k: _Meaning("inflate_", column) for k, column in enumerate(np.transpose(keywords["exog_infl"]))}
    meanings = []
    if "exog_precision" in keywords:
        link = type(keywords.get("link_precision")).__name__
        meanings = [_Meaning(f"precision-{link}", column) for column in np.array(keywords["exog_precision"], float).T]
    elif keywords.get("exog_re") is not None:
        effects, groups = np.transpose(keywords["exog_re"]), pd.factorize(keywords["groups"])[0]
        meanings = [
            _Meaning("Var" if i == j else "Cov", np.column_stack([groups, effects[i] * effects[j]]))
            for i, j in zip(*np.tril_indices(len(effects)))
        ]
    return dict(enumerate(meanings, size - len(meanings)))


def term_places(equation: EstimatingEquation) -> list[int]:
    """Return the places of the parameters that multiply a variable, unlike a variance, a cut point or a dispersion."""
    places = range(len(own_names(equation)))
    if not isinstance(equation, ModelEquation):
        return list(places)
    others = _other_parameters(equation.keywords, len(places)).items()
    slopes = [k for k, meaning in others if meaning.part not in ("Var", "Cov") and np.ptp(meaning.values) > 0]
    return sorted({*places[equation.exog_places], *slopes})


def ambiguous_names(models: Iterable[ModelDescription]) -> set[str]:
    """The names of such parameters that mean one thing in one model and another in another."""
    named = [
        (model["param_names"][k], meaning)
        for model in models
        for k, meaning in _other_parameters(model["keywords"], len(model["param_names"])).items()
    ]
    last = dict(named)
    return {name for name, meaning in named if not meaning.is_like(last[name])}


def name_other_parts(models: Mapping[str, ModelDescription], sample: Sample) -> None:
    """statsmodels numbers these parameters, as in 'precision-2'. Rename them so that one name has one meaning.

    A name that had several gets its variable's, or failing that the label of the first model with that meaning.
    """
    ambiguous, settled = ambiguous_names(models.values()), dict[str, _Meaning]()
    for label, model in models.items():
        for place, meaning in _other_parameters(model["keywords"], len(model["param_names"])).items():
            given = model["param_names"][place]
            if (name := next((known for known, other in settled.items() if meaning.is_like(other)), None)) is None:
                name = _by_variable(meaning, sample) if given in ambiguous else given
                settled[name := name if name and name not in settled else f"{given} ({label})"] = meaning
            model["param_names"][place] = name


def _by_variable(meaning: _Meaning, sample: Sample) -> str:
    """Return a name such as 'precision-x' if the values are those of a column x of the table, and otherwise ''."""
    prefix = re.match(r"inflate_|precision-", meaning.part)
    for name, values in () if sample.table is None or prefix is None else sample.table.items():
        numbers = values.to_numpy(float, na_value=np.nan)[sample.positions] if values.dtype.kind in "biuf" else None
        if prefix and numbers is not None and same_columns(numbers, meaning.values):
            return f"{prefix[0]}{name}"
    return ""


def incomparable(equations: Sequence[EstimatingEquation]) -> str:
    """Why coefficients of the same name do not mean the same in all candidates, or ''."""
    if len(equations) == 1:
        return ""
    if len({getattr(equation, "meaning", type(equation)) for equation in equations}) > 1:
        return "the candidates differ in kind or in link, so their parameters differ in meaning"
    return unmatched(equations)


def unmatched(equations: Sequence[EstimatingEquation]) -> str:
    """Why the candidates' columns cannot be matched by their names, or ''."""
    if len(equations) > 1 and not all(hasattr(equation, "param_names") for equation in equations):
        return "some candidates have no param_names to match their parameters by"
    seen: dict[str, Array] = {}
    for equation in equations:
        for name, values in _columns(equation):
            if not same_columns(values, seen.setdefault(name, values)):
                return f"the column {name!r} holds different values in different candidates"
    return ""


def _lie_in(columns: Array, others: Array) -> Array:
    """A mask of the ``columns`` that are linear combinations of the ``others``, up to single precision."""
    span = added_span(others) if others.shape[1] else others
    return np.linalg.norm(columns - span @ (span.T @ columns), axis=0) <= 1e-6 * np.linalg.norm(columns, axis=0)


def _controls_and_excluded(model: ModelEquation) -> tuple[Array, Array]:
    """The columns of a model without instruments are all controls."""
    instruments = np.asarray(model.keywords.get("instrument", model.exog), dtype=float).reshape(len(model.exog), -1)
    controls = model.exog[:, _lie_in(model.exog, instruments)]
    return controls, instruments[:, ~_lie_in(instruments, controls)]


def refuse_different_instruments(models: Mapping[str, ModelEquation]) -> None:
    if not any(model.is_a("IV2SLS") for model in models.values()):
        return
    parts = {label: _controls_and_excluded(model) for label, model in models.items()}
    for (label, (controls, excluded)), (other, (_, others)) in itertools.permutations(parts.items(), 2):
        if not _lie_in(excluded, np.hstack([controls, others])).all():
            raise InputError(
                f"{label!r} has an excluded instrument that {other!r} lacks. Weights that predict the response favour "
                "the instruments that come nearest to least squares, and so the most biased estimate. Give all the "
                "models the same excluded instruments; they may differ in their controls."
            )
