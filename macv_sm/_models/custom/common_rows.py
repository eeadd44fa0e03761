"""The one sample that the user's models share: its rows, the rows that they dropped, and their formulas' columns."""

import contextlib
import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import patsy.builtins

from macv_sm._inputs import table
from macv_sm._inputs.columns import complete_column, rows_of
from macv_sm._inputs.options import Missing
from macv_sm._inputs.sample import Sample, arrange, read_by_expressions
from macv_sm._inputs.scope import Namespace, caller_scope, names_in, resolve_names
from macv_sm._inputs.totals import warn_of_totals
from macv_sm._models.custom.joint_design import formula_codes
from macv_sm._support import Array, listing
from macv_sm._types import Column, Model, ModelOption
from macv_sm.exceptions import InputError, InputTypeError, MacvError


def is_statsmodels(model: ModelOption) -> bool:
    return hasattr(model, "_get_init_kwds")


@dataclass(frozen=True)
class _Rows:
    """One model's rows. ``used`` marks them in its table, which is ``frame`` if it has a formula."""

    y: Array
    labels: pd.Index | None
    used: Array
    frame: pd.DataFrame | None = None


def _rows_of(model: Any, label: str) -> _Rows:
    try:
        y = np.array(model.endog, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputTypeError(f"The `endog` of {label!r} must be numbers: {error}.") from None
    if y.ndim != 1 or not np.isfinite(y).all():
        raise InputError(f"{label!r} must have one response column with no missing or infinite values.")
    if not is_statsmodels(model):
        return _Rows(y, model.endog.index if isinstance(model.endog, pd.Series) else None, np.ones(len(y), dtype=bool))
    data, labels = model.data, model.data.row_labels
    dropped = list(getattr(data, "missing_row_idx", None) or [])
    used = ~np.isin(np.arange(len(data.endog) + len(dropped)), dropped)
    if len(y) < len(data.endog):  # a truncated model drops its small counts
        above = np.ravel(data.endog) > model.truncation
        used[used], labels = above, None if labels is None else labels[above]
    frame = getattr(data, "frame", None)
    with contextlib.suppress(MacvError):
        if frame is not None and len(frame := table.as_frame(frame)) == len(used):
            return _Rows(y, labels, used, frame)
    return _Rows(y, labels, used)


def _check_alike(rows: dict[str, _Rows], labels: pd.Index | None) -> None:
    (first_label, first), *_ = rows.items()
    in_table: dict[int, Array] = {}
    for label, other in rows.items():
        same_labels = other.labels is None or other.labels.equals(labels)
        # Labels that repeat cannot tell rows apart, but their places in the table can.
        same_places = np.array_equal(in_table.setdefault(len(other.used), other.used), other.used)
        if len(other.y) != len(first.y) or not same_labels or not same_places:
            raise InputError(
                f"{label!r} ({len(other.y)} rows) and {first_label!r} ({len(first.y)} rows) do not have the same rows. "
                "Models drop missing values one by one: drop them from the table first, and keep one order."
            )
        if not np.array_equal(other.y, first.y):
            raise InputError(
                f"{label!r} and {first_label!r} have different responses. All must predict the same one, on one scale."
            )


def common_sample(models: dict[str, Any], groups: Column | None, missing: Missing) -> Sample:
    rows = {label: _rows_of(model, label) for label, model in models.items()}
    labels = next((entry.labels for entry in rows.values() if entry.labels is not None), None)
    _check_alike(rows, labels)
    longest = max(rows.values(), key=lambda entry: (len(entry.used), entry.frame is not None))
    used, places = longest.used, pd.RangeIndex(len(longest.used))
    dropped = (places if longest.frame is None else longest.frame.index)[~used]
    if len(dropped) and missing == "raise":
        raise InputError(
            f"The models dropped rows with missing values: {listing(dropped)}. Fill them in, or use missing='drop'."
        )
    index = pd.RangeIndex(used.sum()) if labels is None else labels.copy(deep=True)

    columns, whole, as_given, namespace = {}, {}, {}, Namespace()
    for label, entry in rows.items():
        if entry.frame is not None:
            codes = formula_codes(models[label].formula)
            with contextlib.suppress(MacvError):  # such a model can still be averaged, but not predict new rows
                found, names = resolve_names(entry.frame, codes, {**caller_scope(), **_formula_scope(models[label])})
                columns.update({name: rows_of(values, np.flatnonzero(entry.used)) for name, values in found.items()})
                whole.update(read_by_expressions(found, codes, namespace))
                as_given.update(found if len(entry.used) == len(used) else {})
                namespace.update(names)
    warn_of_totals(as_given, used)
    whole = {name: values for name, values in whole.items() if len(values) == len(used) > len(index)}

    own_groups = next((model.groups for model in models.values() if getattr(model, "groups", None) is not None), None)
    groups = own_groups if groups is None else groups
    extras = {} if groups is None else {"groups": _read_groups(groups, [longest, *rows.values()], index)}
    named = {"groups": groups} if isinstance(groups, str) else {}
    return arrange(columns, extras, named, namespace, index, np.flatnonzero(used), dropped, whole, source=longest.frame)


def _formula_scope(model: Model) -> dict[str, Any]:
    """The user's objects that patsy saw when the model was built, which may no longer be in scope."""
    spec = getattr(model.data, "model_spec", None) or getattr(model.data, "design_info", None)
    scope = {}
    for factor, info in getattr(spec, "factor_infos", {}).items():
        seen = info.state["eval_env"].namespace
        for name in itertools.chain(*names_in(factor.code)):
            if name in seen and seen[name] is not getattr(patsy.builtins, name, None):
                scope[name] = seen[name]
    return scope


def _read_groups(groups: Column, rows: list[_Rows], index: pd.Index) -> pd.Series:
    """From a column of a model's table, or with a value for each row of that table or for each row used."""
    entry = next((entry for entry in rows if entry.frame is not None), rows[0])
    if isinstance(groups, str):
        entry = next((e for e in rows if e.frame is not None and table.has_column(e.frame, groups)), entry)
    whole_table = isinstance(groups, str) or np.asarray(groups).shape[:1] == entry.used.shape != (len(index),)
    if whole_table and (entry.frame is not None or not isinstance(groups, pd.Series)):
        frame = pd.DataFrame(index=range(len(entry.used))) if entry.frame is None else entry.frame
        values = rows_of(table.column_or_array(frame, groups, "groups"), np.flatnonzero(entry.used))
    else:
        values = table.column_or_array(pd.DataFrame(index=index), groups, "groups")
    if values.isna().any():
        raise InputError("`groups` has missing values. Drop those rows before building the models.")
    return complete_column(values)
