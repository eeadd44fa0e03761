"""The entry function ``average``."""

from __future__ import annotations

import contextlib
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from macv_sm._checks import checks_keywords
from macv_sm._inputs import table
from macv_sm._inputs.candidates import unique_labels
from macv_sm._inputs.expressions import Namespace, caller_scope
from macv_sm._inputs.options import MAX_CANDIDATES, CrossValidation, Engine, Missing, read_options
from macv_sm._inputs.sample import Sample, arrange, resolve_names
from macv_sm._models.custom.adapter import describe_model
from macv_sm._models.custom.average import GenericAverage
from macv_sm._models.custom.new_rows import formula_codes
from macv_sm._models.custom.study import CustomSettings, CustomStudy
from macv_sm._results.fitting import fit_as
from macv_sm._support import listing
from macv_sm._types import Column, LossOption, ModelOption
from macv_sm.exceptions import InputError, InputTypeError, MacvError
from macv_sm.protocols import EstimatingEquation


@checks_keywords
def average(
    models: Iterable[ModelOption] | Mapping[Any, ModelOption],
    *,
    groups: Column | None = None,
    fit_kwargs: Mapping[str, Any] | None = None,
    cv: CrossValidation = "seal",
    guard: bool = True,
    loss: LossOption = None,
    engine: Engine = "auto",
    missing: Missing = "drop",
    n_jobs: int | None = None,
    progress: bool | None = None,
    seed: int | None = 0,
    max_candidates: int = MAX_CANDIDATES,
    max_memory: float | None = None,
) -> GenericAverage:
    """Average any models of one response on the same rows.

    Models with per-row scores get guarded SEAL by numerical derivatives; the rest are refitted exactly.
    The keywords not listed here are those of :func:`gee_average`.

    Parameters
    ----------
    models : list or dict
        Unfitted statsmodels models, or your own :class:`~macv_sm.protocols.EstimatingEquation` objects.
        A dict's keys are the labels.
    groups : str or array, optional
        Leave out whole groups. A name refers to the table of a formula model. Models that have groups of
        their own, such as ``GEE`` and ``MixedLM``, use those by default.
    fit_kwargs : dict, optional
        Passed to every statsmodels model's ``fit``, such as ``{'q': 0.9}`` for ``QuantReg``.
    loss : str, loss object or function, optional
        By default the deviance for binary and count models, the check loss for ``QuantReg``, and squared
        error otherwise or where the models disagree.
    engine : 'auto' or 'statsmodels'
        Has no effect here: every model is fitted by its own ``fit``.
    """
    options = read_options(locals())
    labelled = _labelled(models)
    described = {
        label: describe_model(model, label, dict(fit_kwargs or {}))
        if _is_statsmodels(model)
        else _checked(model, label)
        for label, model in labelled.items()
    }
    sample, name = _common_sample(labelled, groups, missing)
    settings = CustomSettings(described, name)
    return fit_as(GenericAverage, CustomStudy(lambda codes: sample, options, settings))


def _is_statsmodels(model: ModelOption) -> bool:
    return hasattr(model, "_get_init_kwds")


def _labelled(models: Any) -> dict[str, Any]:
    if not isinstance(models, Iterable) or isinstance(models, str):
        raise InputTypeError("`models` must be a list or dict of unfitted statsmodels models or estimating equations.")
    items = list(models.values() if isinstance(models, Mapping) else models)
    if not items:
        raise InputError("`models` is empty. Give at least one.")
    if isinstance(models, Mapping):
        return dict(zip(unique_labels([str(key) for key in models]), items))
    several_kinds = len({type(model) for model in items}) > 1
    labels = []
    for model in items:
        side = formula.partition("~")[2].strip() if isinstance(formula := getattr(model, "formula", None), str) else ""
        labels.append(f"{side} | {type(model).__name__}" if side and several_kinds else side or type(model).__name__)
    return dict(zip(unique_labels(labels), items))


def _checked(equation: EstimatingEquation, label: str) -> EstimatingEquation:
    if hasattr(equation, "model") and hasattr(equation, "params"):
        raise InputTypeError(
            f"{label!r} is already fitted. Pass the model itself: leave off .fit(), or use its .model."
        )
    solvable = hasattr(equation, "fit") or (hasattr(equation, "scores") and hasattr(equation, "start_params"))
    if not (solvable and hasattr(equation, "endog") and hasattr(equation, "predict")):
        raise InputTypeError(
            f"{label!r} is neither a statsmodels model nor an estimating equation, which needs endog, "
            "predict(params, rows), and either fit(rows) or both scores(params) and start_params."
        )
    return equation


def _row_labels(model: Any) -> pd.Index | None:
    labels = (
        model.data.row_labels
        if _is_statsmodels(model)
        else model.endog.index
        if isinstance(model.endog, pd.Series)
        else None
    )
    return None if labels is None else labels.copy()


def _common_sample(models: dict[str, Any], groups: Column | None, missing: Missing) -> tuple[Sample, str]:
    (first_label, first), y = next(iter(models.items())), None
    index = next((labels for model in models.values() if (labels := _row_labels(model)) is not None), None)
    for label, model in models.items():
        response, labels = np.asarray(model.endog, dtype=float), _row_labels(model)
        if (
            response.ndim != 1
            or not np.isfinite(response).all()
            or (_is_statsmodels(model) and not np.isfinite(model.exog).all())
        ):
            raise InputError(
                f"{label!r} must have one response column and no missing or infinite values. Drop such rows first."
            )
        y = response if y is None else y
        if len(response) != len(y) or (labels is not None and not labels.equals(index)):
            raise InputError(
                f"{label!r} ({len(response)} rows) and {first_label!r} ({len(y)} rows) do not have the same rows. "
                "Models drop missing values one by one: drop them from the table first, and keep one order."
            )
        if not np.array_equal(response, y):
            raise InputError(
                f"{label!r} and {first_label!r} have different responses. All must predict the same one, on one scale."
            )
    assert y is not None
    index = pd.RangeIndex(len(y)) if index is None else index

    frame, dropped, columns, namespace = pd.DataFrame(index=index), index[:0], {}, Namespace()
    for model in models.values():
        whole = getattr(getattr(model, "data", None), "frame", None)
        if not isinstance(whole, pd.DataFrame) or not (len(whole) == len(index) or whole.index.is_unique):
            continue
        frame = whole if len(whole) == len(index) else whole.loc[index]
        dropped = whole.index[:0] if frame is whole else whole.index[~whole.index.isin(index)]
        with contextlib.suppress(MacvError):  # such a model can still be averaged, but not predict new rows
            found, names = resolve_names(frame, formula_codes(model.formula), caller_scope())
            columns.update({name: table.complete_column(values) for name, values in found.items()})
            namespace.update(names)
    if len(dropped) and missing == "raise":
        raise InputError(
            f"The models dropped rows with missing values: {listing(dropped)}. Fill them in, or use missing='drop'."
        )

    own_groups = next((model.groups for model in models.values() if getattr(model, "groups", None) is not None), None)
    extras, groups = {}, own_groups if groups is None else groups
    if groups is not None:
        if (values := table.column_or_array(frame, groups, "groups")).isna().any():
            raise InputError("`groups` has missing values. Drop those rows before building the models.")
        extras["groups"] = table.complete_column(values)
    named = {"groups": groups} if isinstance(groups, str) else {}
    sample = arrange(columns, extras, named, namespace, index, np.arange(len(index)), index[:0])
    name = first.endog_names if _is_statsmodels(first) else getattr(first.endog, "name", None) or "y"
    return replace(sample, dropped=dropped), str(name)
