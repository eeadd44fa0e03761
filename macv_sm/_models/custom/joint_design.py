"""The columns of the user's statsmodels models for other rows: new ones, or those with a variable changed.

They come from one design of ours, which holds the columns of all the models.

statsmodels takes a zero-inflated model's ``exog_infl`` as bare columns. So that marginal effects can move those too,
each is traced to the variables by the name that patsy gave it, or by its values.
"""

import contextlib
import itertools
import numbers
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from macv_sm._core.candidates.candidate import Candidate
from macv_sm._core.candidates.terms import TermSpace
from macv_sm._core.deletion.tiers import LeaveOut
from macv_sm._core.estimator import Estimator
from macv_sm._core.fits import Fits
from macv_sm._inputs.formula.design import Design
from macv_sm._inputs.formula.parsing import Term, parse
from macv_sm._inputs.formula.scope import resolve_names
from macv_sm._inputs.sample.sample import Sample
from macv_sm._inputs.tables import table
from macv_sm._inputs.tables.hints import needs_quoting_in_formula
from macv_sm._models.custom.adapter import ZERO_PART, ModelEquation
from macv_sm._models.custom.estimator import predict_each
from macv_sm._process import quiet
from macv_sm._support import Array, same_columns
from macv_sm._types import Column, Model, PerRow, Table
from macv_sm.exceptions import InputError, MacvError, UnavailableError
from macv_sm.protocols import EstimatingEquation

_LEVEL = re.compile(r"\[[^\[\]]*\](?=:|$)")


def formula_codes(formula: str | None) -> list[str]:
    """The code of each factor on the right; none for a formula that only another engine reads."""
    try:
        return [] if formula is None else list(itertools.chain(*parse(formula).terms))
    except MacvError:
        return []


def has_zero_part(equation: ModelEquation) -> bool:
    """Whether its chance of an extra zero varies from row to row."""
    return "exog_infl" in equation.keywords and bool(np.ptp(equation.keywords["exog_infl"], axis=0).any())


class JointDesign:
    """``equations`` are by label. Each must come out of the design exactly as statsmodels built it.

    With ``zero_parts`` it gives the columns of ``exog_infl`` too.
    """

    def __init__(self, equations: Mapping[str, ModelEquation], sample: Sample, zero_parts: bool = False) -> None:
        self.equations = equations
        named = {
            name: pd.Series(values)
            for equation in equations.values()
            for name, values in zip(equation.exog_names, equation.exog.T)
            if equation.formula is None and np.ptp(values)
        }
        sample = replace(sample, columns={**named, **sample.columns}) if named else sample
        terms = {(label, "exog"): self._terms(label, sample) for label in equations}
        for label in (label for label, equation in equations.items() if zero_parts and has_zero_part(equation)):
            if ZERO_PART not in equations[label].keywords:
                raise self._refusal(label, "exog_infl")
            terms[label, "exog_infl"] = [(), *parse(equations[label].keywords[ZERO_PART]["formula"]).terms]
        with quiet():  # the models were built without these warnings
            self.design = Design((code for listed in terms.values() for term in listed for code in term), sample)
        blocks, categorical = {}, self.design.categorical
        for (label, part), listed in terms.items():
            everything, subset = ((), *filter(None, listed)), tuple(range(() not in listed, len(set(listed) | {()})))
            space = TermSpace(everything, everything, frozenset(subset), categorical=categorical)
            blocks[label, part] = list(space.blocks(subset))
            if part == "exog_infl":  # it may hold the dummy of any level
                blocks[label, part] += [tuple((code, code in categorical) for code in term) for term in listed]
        full_design, places = self.design.build(itertools.chain(*blocks.values()), centre=False)
        self._sources = {
            key: self._match(*key, full_design, [column for block in listed for column in places[block]])
            for key, listed in blocks.items()
        }

    def _terms(self, label: str, sample: Sample) -> list[Term]:
        """Return the terms of that model, with () for an intercept."""
        equation = self.equations[label]
        if equation.formula is None:
            varying = [name for name, values in zip(equation.exog_names, equation.exog.T) if np.ptp(values)]
            return [(), *((quoted(name),) for name in varying)]
        try:
            formula = parse(equation.formula)
            for code in itertools.chain(*formula.terms):
                sample.learnt(code)
        except MacvError as error:
            raise self._refusal(label, "exog", f" ({error})") from None
        return [*([()] if formula.intercept else []), *formula.terms]

    def _given(self, label: str, part: str) -> Array:
        return self.equations[label].exog if part == "exog" else self.equations[label].keywords[part]

    def _match(self, label: str, part: str, full_design: Array, columns: list[int]) -> list[int | None]:
        """The full design's column for each of the model's, or None for a constant."""
        sources: list[int | None] = []
        for values in self._given(label, part).T:
            column = next((k for k in columns if k not in sources and same_columns(full_design[:, k], values)), None)
            if column is None and np.ptp(values):
                raise self._refusal(label, part)
            sources.append(column)
        return sources

    def _refusal(self, label: str, part: str, cause: str = "") -> UnavailableError:
        if part == "exog_infl":
            return UnavailableError(
                f"It is not known how the `exog_infl` of {label!r} depends on the variables. Build it from the model's "
                "table with patsy.dmatrix(..., return_type='dataframe'), and call average() again."
            )
        return UnavailableError(
            f"The columns of {label!r} cannot be built for other rows{cause}. Build all the models from one table, "
            "with formulas that patsy reads; the formulaic engine's own functions, such as scale(), are not known."
        )

    def exog(self, label: str, full_design: Array, part: str = "exog") -> Array:
        training = self._given(label, part)
        return np.column_stack(
            [
                np.full(len(full_design), training[0, k]) if source is None else full_design[:, source]
                for k, source in enumerate(self._sources[label, part])
            ]
        )


class ZeroPart(NamedTuple):
    """The terms of the ``formula`` give every column. ``variables`` are the named ones that follow from no other."""

    formula: str
    variables: dict[str, pd.Series]


def quoted(name: str) -> str:
    return f"Q({name!r})" if needs_quoting_in_formula(name) else name


def _term_by_values(values: Array, variables: Mapping[str, pd.Series]) -> str:
    """Return the term that gives these values, or ''.

    It finds a dummy of one of the ``variables``, or a linear function of one or of its logarithm.
    """
    for name, variable in variables.items():
        if variable.dtype.kind in "iuf" and np.isfinite(x := variable.to_numpy(float, na_value=np.nan)).all():
            forms = {quoted(name): x} | ({f"np.log({quoted(name)})": np.log(x)} if x.min() > 0 else {})
            for code, form in forms.items():
                if same_columns(form, values):
                    return code
                slope = float(np.ptp(values) / (np.ptp(form) or 1) * np.sign(values[form.argmax()] - values.mean()))
                if same_columns(slope * form + (shift := float(values[0] - slope * form[0])), values):
                    return f"I({slope!r} * {code} + {shift!r})"
        codes = pd.factorize(variable)[0]
        if variable.dtype.kind != "f" and np.array_equal(codes == codes[values.argmax()], values):
            return f"C({quoted(name)})" if variable.dtype.kind in "iu" else quoted(name)
    return ""


def _term_by_name(name: str, table: pd.DataFrame, scope: Mapping[str, Any]) -> str:
    """Return the term of a column, as 'C(g):x' for 'C(g)[T.b]:x', or '' if the table lacks its variables."""
    with contextlib.suppress(MacvError):
        terms = parse(f"y ~ {_LEVEL.sub('', name)}").terms
        return ":".join(terms[0]) if len(terms) == 1 and resolve_names(table, terms[0], scope)[0] else ""
    return ""


def read_zero_part(
    model: Model, variables: Mapping[str, pd.Series], table: pd.DataFrame, scope: Mapping[str, Any]
) -> ZeroPart | None:
    """``variables`` are those of the models' means, and ``table`` has the same rows. None if a column is a mystery."""
    given = model.model_infl.data.orig_exog
    names = getattr(getattr(given, "design_info", None), "column_names", getattr(given, "columns", ()))
    is_named = len(names) > 0
    others = {name: values for name, values in table.items() if isinstance(name, str)}
    terms, unexplained = [], {}
    for place, values in enumerate(np.asarray(model.exog_infl, dtype=float).T):
        if not np.ptp(values):
            continue
        name = str(names[place]) if is_named else ""
        by_name = _term_by_name(name, table, scope) if is_named else ""
        is_expression = by_name not in ("", name) or not name.isidentifier()
        by_values = _term_by_values(values, {**variables, **others})
        term = by_name if by_name and is_expression else by_values or by_name
        if not term and is_named:
            term, unexplained[name] = quoted(name), pd.Series(values)
        if not term or unexplained.keys() & variables.keys():
            return None
        terms.append(term)
    return ZeroPart(f"y ~ {' + '.join(dict.fromkeys(terms)) or 1}", unexplained)


def new_exog(equation: ModelEquation, newdata: Table, sample: Sample, label: str) -> Array:
    if isinstance(newdata, np.ndarray) and newdata.dtype.names is None:
        if equation.formula is not None or newdata.shape[1:] != equation.exog.shape[1:]:
            raise InputError(
                f"{label!r} cannot use an array of shape {newdata.shape}. Pass a DataFrame with named columns."
            )
        return newdata.astype(float)
    frame = table.as_frame(newdata, "newdata")
    if equation.formula is not None:
        joint = JointDesign({label: equation}, sample)
        return joint.exog(label, joint.design.new_rows_and_zeros(frame)[0])
    if not equation.exog_names:
        raise InputError(
            f"{label!r} was built from unnamed arrays, so new rows must be an array with the same columns."
        )
    frame = frame.rename(columns=str)
    values = [
        np.full(len(frame), training[0])
        if np.ptp(training) == 0 and name not in frame
        else table.numbers_or_nan(table.column(frame, name, repr(label)), name)
        for name, training in zip(equation.exog_names, equation.exog.T)
    ]
    return np.column_stack(values)


def predictor(
    equation: EstimatingEquation, newdata: Table, extras: PerRow, label: str, exog_of: Callable[[], Array]
) -> Callable[[Array], Array]:
    if not isinstance(equation, ModelEquation):
        if not hasattr(equation, "predict_new"):
            raise UnavailableError(f"{label!r} has no predict_new(params, newdata), so it cannot predict new rows.")
        return lambda params: np.asarray(equation.predict_new(params, newdata), dtype=float)
    exog, keywords = exog_of(), {}
    for name, training in equation.prediction_keywords.items():
        if name in extras:
            keywords[name] = _per_row(extras[name], name, newdata, (len(exog), *training.shape[1:]))
        elif training.ndim == 2 and (training == training[0]).all():
            keywords[name] = np.tile(training[0], (len(exog), 1))
        else:
            raise InputError(f"{label!r} was built with `{name}`, so pass {name}= to predict.")
    return lambda params: equation.predict_from(params, exog, keywords)


def _per_row(given: Column, name: str, newdata: Table, shape: tuple[int, ...]) -> Array:
    if isinstance(given, numbers.Real):
        return np.full(shape, given, dtype=float)
    if len(shape) == 1:
        frame = pd.DataFrame(index=range(shape[0])) if isinstance(newdata, np.ndarray) else table.as_frame(newdata)
        given = np.asarray(given) if isinstance(newdata, np.ndarray) else given
        return table.numbers_or_nan(table.column_or_array(frame, given, name), name)
    if isinstance(given, pd.DataFrame) and isinstance(newdata, pd.DataFrame):
        given = table.aligned(given, newdata.index, f"`{name}`", f"{name}.to_numpy()")
    if (values := np.array(given, dtype=float)).shape != shape:
        raise InputError(f"`{name}` must have shape {shape}, not {values.shape}.")
    return values


@dataclass(frozen=True)
class NewRows(Estimator):
    """``predictors(level)`` maps that model's parameters to its predictions for new rows."""

    predictors: Callable[[int], Callable[[Array], Array]]

    def fit(self, candidates: Sequence[Candidate], leave_out: LeaveOut | None) -> Fits:
        raise UnavailableError("New rows have no response to fit.")

    def covariance(self, candidate: Candidate, coef: Array) -> Array:
        raise UnavailableError("New rows have no response to fit.")

    def predict(self, candidates: Sequence[Candidate], coef: Array) -> Array:
        return predict_each(lambda one, params: self.predictors(one.levels[0])(params), candidates, coef)
