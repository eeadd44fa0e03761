"""The design of a statsmodels model for rows that it has not seen."""

import itertools
from collections.abc import Callable

import numpy as np

from macv_sm._core.terms import TermSpace
from macv_sm._inputs import table
from macv_sm._inputs.design import Design, bank_for
from macv_sm._inputs.formula import parse
from macv_sm._inputs.sample import Sample
from macv_sm._models.custom.adapter import ModelEquation
from macv_sm._support import Array, quiet, same_columns
from macv_sm._types import PerRow, Table
from macv_sm.exceptions import InputError, MacvError, UnavailableError
from macv_sm.protocols import EstimatingEquation


def formula_codes(formula: str | None) -> list[str]:
    """The code of each factor on the right; none for a formula that only another engine reads."""
    try:
        return [] if formula is None else list(itertools.chain(*parse(formula).terms))
    except MacvError:
        return []


def _formula_design(equation: ModelEquation, sample: Sample, label: str) -> tuple[Design, list[int]]:
    formula = parse(str(equation.formula))
    terms = ((), *formula.terms)
    try:
        with quiet():
            design = Design(itertools.chain(*terms), sample.columns, sample.namespace, sample.index)
        subset = tuple(range(0 if formula.intercept else 1, len(terms)))
        bank, space = bank_for(design, TermSpace(terms, terms, frozenset(subset)), [subset])
        columns = list(space.columns(subset))
        if same_columns((bank + design.shift)[:, columns], equation.exog):
            return design, columns
    except MacvError:
        pass
    raise UnavailableError(
        f"The design of {label!r} cannot be rebuilt from its formula, so it cannot predict new rows. Drop "
        "incomplete rows before building the models, and keep the formula's functions in scope."
    )


def new_exog(equation: ModelEquation, newdata: Table, sample: Sample, label: str) -> Array:
    if isinstance(newdata, np.ndarray) and newdata.dtype.names is None:
        if equation.formula is not None or newdata.shape[1:] != equation.exog.shape[1:]:
            raise InputError(
                f"{label!r} cannot use an array of shape {newdata.shape}. Pass a DataFrame with named columns."
            )
        return newdata.astype(float)
    frame = table.as_frame(newdata, "newdata")
    if equation.formula is not None:
        design, columns = _formula_design(equation, sample, label)
        return (design.new_rows(frame) + design.shift)[:, columns]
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
    equation: EstimatingEquation, newdata: Table, extras: PerRow, sample: Sample, label: str
) -> Callable[[Array], Array]:
    if not isinstance(equation, ModelEquation):
        if not hasattr(equation, "predict_new"):
            raise UnavailableError(f"{label!r} has no predict_new(params, newdata), so it cannot predict new rows.")
        return lambda params: np.asarray(equation.predict_new(params, newdata), dtype=float)
    exog, keywords = new_exog(equation, newdata, sample, label), {}
    for name, training in equation.prediction_keywords.items():
        if name in extras:
            given = extras[name]
            given = (
                table.numbers_or_nan(table.column(table.as_frame(newdata), given, f"`{name}`"), given)
                if isinstance(given, str)
                else given
            )
            keywords[name] = np.asarray(given, dtype=float)
            if keywords[name].shape != (len(exog), *training.shape[1:]):
                raise InputError(
                    f"`{name}` must have shape {(len(exog), *training.shape[1:])}, not {keywords[name].shape}."
                )
        elif training.ndim == 2 and (training == training[0]).all():
            keywords[name] = np.tile(training[0], (len(exog), 1))
        else:
            raise InputError(f"{label!r} was built with `{name}`, so pass {name}= to predict.")
    return lambda params: equation.predict_from(params, exog, keywords)
