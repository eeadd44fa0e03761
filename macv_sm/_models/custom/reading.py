"""Read the user's models: all that each was built with, and the one sample that they share.

The sample has their rows and units, the rows dropped, and their formulas' columns. The user's statsmodels objects
themselves are never fitted.
"""

import contextlib
import copy
import inspect
import itertools
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, TypedDict

import numpy as np
import pandas as pd
import patsy.builtins

from macv_sm._core.rows import Rows
from macv_sm._core.schemes.predictable import unpredictable_rows
from macv_sm._families.structures import unfitted
from macv_sm._inputs.formula.parsing import parse
from macv_sm._inputs.formula.scope import Namespace, caller_scope, names_in, resolve_names
from macv_sm._inputs.options import Missing
from macv_sm._inputs.sample.clusters import cluster_columns, costs_many_clusters, name_of_column, read_clustering
from macv_sm._inputs.sample.sample import Sample, arrange, read_by_expressions
from macv_sm._inputs.tables import table
from macv_sm._inputs.tables.columns import complete_column, rows_of, rows_of_each
from macv_sm._inputs.tables.totals import refuse_totals
from macv_sm._models.custom.adapter import HELD_DEPENDENCE, TRIALS, ModelEquation, is_supported
from macv_sm._models.custom.joint_design import ZeroPart, formula_codes, quoted, read_zero_part
from macv_sm._process import quiet
from macv_sm._support import Array, listing
from macv_sm._types import Clusters, Column, Model, ModelOption
from macv_sm.exceptions import InputError, InputTypeError, MacvError

_NOT_FOR_REBUILDING = ("missing", "missing_idx", "formula", "design_info", "model_spec", "cholsigmainv")


class ModelDescription(TypedDict):
    """The fields of a ``ModelEquation``. Saved files hold these keys."""

    model_class: type[Model]
    endog: Array
    exog: Array
    keywords: dict[str, Any]
    fit_kwargs: dict[str, Any]
    exog_names: list[str]
    param_names: list[str]
    endog_name: str
    formula: str | None


def describe_model(model: Model, label: str, fit_kwargs: Mapping[str, Any]) -> ModelDescription:
    """Copies of all that is needed to build the model again, on any of its rows."""
    if getattr(model, "exog", None) is None or np.ndim(model.endog) != 1:
        raise InputError(f"{label!r} must be a regression of one response on `exog`, whose rows can be left out.")
    if not (np.isfinite(model.exog).all() and np.isfinite(np.asarray(model.endog, dtype=float)).all()):
        raise InputError(f"{label!r} has missing or infinite values. Build it with missing='drop', or drop those rows.")
    # Some models add their other parameters' names to exog_names, at either end.
    names = [str(name) for name in getattr(model.data.orig_exog, "columns", [])]
    description: ModelDescription = {
        "model_class": type(model),
        "endog": np.array(model.endog, dtype=float),
        "exog": np.array(model.exog, dtype=float),
        "keywords": _keywords(model, label),
        "fit_kwargs": copy.deepcopy(dict(fit_kwargs)),
        "exog_names": names if len(names) == model.exog.shape[1] else [],
        "param_names": [str(name) for name in getattr(model.data, "param_names", None) or model.exog_names],
        "endog_name": response_name(model),
        "formula": formula if isinstance(formula := getattr(model, "formula", None), str) else None,
    }
    _check_rebuilt(model, ModelEquation(**description), label)
    return description


def response_name(model: Model) -> str:
    """Successes and failures have two."""
    names = model.endog_names
    return " + ".join(map(str, names)) if isinstance(names, list) else str(names)


def _keywords(model: Model, label: str) -> dict[str, Any]:
    keywords = {name: value for name, value in model._get_init_kwds().items() if name not in _NOT_FOR_REBUILDING}
    # statsmodels does not list every argument, but most stay behind as attributes, such as RLM's norm.
    for name in inspect.signature(type(model)).parameters.keys() - {*keywords, *_NOT_FOR_REBUILDING, "endog", "exog"}:
        if name in vars(model):
            keywords[name] = vars(model)[name]
        elif name == "p" and hasattr(getattr(model, "model_main", None), "parameterization"):
            keywords[name] = model.model_main._get_init_kwds()["p"]
    unusable = {
        "variance components. Use random effects only": getattr(keywords.pop("exog_vc", None), "names", None),
        "a full matrix `sigma`, which ties its rows together. Use GEE": np.ndim(keywords.get("sigma", 1.0)) == 2,
        "a `constraint`, which its fit does not keep. Use an offset": keywords.get("constraint") is not None,
    }
    for what in (what for what, present in unusable.items() if present):
        raise InputError(f"{label!r}, a {type(model).__name__}, has {what}.")
    if (np.asarray(keywords.pop("n_trials", 1)) != 1).any():  # given as well, they would count twice
        keywords["var_weights"] = model.var_weights * model.n_trials
        keywords[TRIALS] = model.n_trials
    if keywords.get("freq_weights") is not None and np.any(np.asarray(keywords["freq_weights"]) % 1):
        # Fractions count no cases. They are sampling weights, which give the same fit.
        keywords["var_weights"] = model.var_weights * model.n_trials * keywords.pop("freq_weights")
    if hasattr(model, "time_li"):
        counted_off = np.concatenate([np.arange(len(times)) for times in model.time_li])[:, None]
        if model.time.dtype == float and np.array_equal(model.time, counted_off):
            keywords["time"] = None  # a GEE made these up, and holds them by group and not by row
    if keywords.get("update_dep") is False:
        keywords[HELD_DEPENDENCE] = model.cov_struct.dep_params
    for name, value in keywords.items():
        if name == "cov_struct":
            keywords[name] = unfitted(value)
        else:
            keywords[name] = np.array(value) if isinstance(value, pd.Series | pd.DataFrame) else copy.deepcopy(value)
    if hasattr(keywords.get("family"), "n"):
        keywords["family"].n = 1
    if type(model).__name__ == "OLS":
        keywords.pop("weights", None)
    return keywords


def _check_rebuilt(model: Model, equation: ModelEquation, label: str) -> None:
    """A class of the user's own may take arguments that it does not report. Its likelihood gives that away."""
    name = f"{label!r}, a {type(model).__name__},"
    try:
        rebuilt = equation.build()
    except Exception as error:
        raise InputError(f"{name} cannot be rebuilt from its arguments ({type(error).__name__}: {error}).") from error
    if is_supported(type(model)):
        return
    point = 0.1 / np.append(np.abs(equation.exog).max(axis=0) + 1, np.ones(len(equation.param_names)))
    try:
        with quiet():
            given, again = [
                copy.copy(version).loglike(point[: len(equation.param_names)]) for version in (model, rebuilt)
            ]
    except Exception:  # it has no likelihood to compare
        return
    if not np.allclose(given, again, rtol=1e-9, equal_nan=True):
        raise InputError(
            f"{name} has another likelihood when it is rebuilt. Keep each argument of its constructor as an "
            "attribute of the same name."
        )


def is_statsmodels(model: ModelOption) -> bool:
    return hasattr(model, "_get_init_kwds")


@dataclass(frozen=True)
class _Rows:
    """One model's rows. ``used`` marks them in its table, which is ``frame`` if it has a formula.

    The ``complete`` rows have no missing values. A truncated model uses only some of those.
    """

    y: Array
    labels: pd.Index | None
    complete: Array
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
        everything = np.ones(len(y), dtype=bool)
        return _Rows(y, model.endog.index if isinstance(model.endog, pd.Series) else None, everything, everything)
    data, labels, frame = model.data, model.data.row_labels, None
    dropped = list(getattr(data, "missing_row_idx", None) or [])
    complete = ~np.isin(np.arange(len(data.endog) + len(dropped)), dropped)
    with contextlib.suppress(MacvError):
        frame = None if getattr(data, "frame", None) is None else table.as_frame(data.frame)
    if frame is not None and len(frame) > len(complete):
        complete = _found_in(frame, model, complete, label)
    used = complete.copy()
    if len(y) < len(data.endog):  # a truncated model drops its small counts
        above = np.ravel(data.endog) > model.truncation
        used[used], labels = above, None if labels is None else labels[above]
    return _Rows(y, labels, complete, used, frame if frame is not None and len(frame) == len(used) else None)


def _found_in(frame: pd.DataFrame, model: Model, later: Array, label: str) -> Array:
    """A GEE does not record the rows that its formula dropped. ``later`` marks those that it kept of the others."""
    labels = model.data.row_labels
    if frame.index.is_unique:
        return frame.index.isin(labels)
    codes = [*formula_codes(model.formula), *formula_codes(f"y ~ {model.formula.partition('~')[0]}")]
    names = {name for code in codes for name in names_in(code)[0] if table.has_column(frame, name)}
    complete = frame[list(names)].notna().all(axis=1).to_numpy(copy=True)
    if complete.sum() == len(later):
        complete[complete] = later
    if not frame.index[complete].equals(labels):
        raise InputError(
            f"{label!r} dropped rows with missing values, and the table's labels repeat, so it is not known which. "
            "Build the models from data.reset_index(drop=True)."
        )
    return complete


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


def common_sample(
    models: dict[str, Any], groups: Column | None, missing: Missing
) -> tuple[Sample, dict[str, ZeroPart]]:
    """Return the models' common sample, and the zero parts of the zero-inflated models by label.

    The sample has the variables of those parts too.
    """
    rows = {label: _rows_of(model, label) for label, model in models.items()}
    labels = next((entry.labels for entry in rows.values() if entry.labels is not None), None)
    _check_alike(rows, labels)
    longest = max(rows.values(), key=lambda entry: (len(entry.used), entry.frame is not None))
    used, all_labels = longest.used, pd.RangeIndex(len(longest.used)) if longest.frame is None else longest.frame.index
    dropped = all_labels[~used]
    if missing == "raise" and not longest.complete.all():
        raise InputError(
            f"The models dropped rows with missing values: {listing(all_labels[~longest.complete])}. Fill them in, or "
            "use missing='drop'."
        )
    index = pd.RangeIndex(used.sum()) if labels is None else labels.copy(deep=True)

    columns: dict[str, pd.Series] = {}
    whole, namespace, given_codes = {}, Namespace(), set[str]()

    def read(formula: str, entry: _Rows, scope: dict[str, Any]) -> None:
        if entry.frame is not None:
            codes = [code for code in formula_codes(formula) if code not in given_codes]
            with contextlib.suppress(MacvError):  # such a model can still be averaged, but not predict new rows
                found, names = resolve_names(entry.frame, codes, scope)
                columns.update(rows_of_each(found, np.flatnonzero(entry.used)))
                whole.update(read_by_expressions(found, codes, namespace))
                namespace.update(names)

    for label, entry in rows.items():
        if entry.frame is not None:
            scope = {**caller_scope(), **_formula_scope(models[label])}
            refuse_misread(models[label].formula, entry.frame, scope, entry.used)
            read(models[label].formula, entry, scope)
    zero_parts, scope = {}, {"np": np, **caller_scope()}
    for label in (label for label, model in models.items() if hasattr(model, "model_infl")):
        model, entry = models[label], rows[label]
        if entry.frame is None:
            entry = replace(entry, frame=_named_columns(model), used=entry.used[entry.used])
        assert entry.frame is not None
        if part := read_zero_part(model, columns, entry.frame[entry.used], scope):
            zero_parts[label] = part
            columns.update(part.variables)
            given_codes.update(map(quoted, part.variables))
            read(part.formula, entry, scope)
    whole = {name: values for name, values in whole.items() if len(values) == len(used) > len(index)}

    own_groups = next((model.groups for model in models.values() if getattr(model, "groups", None) is not None), None)
    groups = own_groups if groups is None else groups
    extras = {} if groups is None else {"groups": _read_groups(groups, [longest, *rows.values()], index)}
    named = {"groups": groups} if isinstance(groups, str) else {}
    positions = np.flatnonzero(used)
    return arrange(
        columns, extras, named, namespace, index, positions, dropped, whole, source=longest.frame
    ), zero_parts


def _named_columns(model: Model) -> pd.DataFrame:
    """What stands for the table of a model without a formula."""
    given = model.data.orig_exog
    return (
        given.rename(columns=str).reset_index(drop=True)
        if isinstance(given, pd.DataFrame)
        else pd.DataFrame(index=range(len(given)))
    )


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
    """Return the groups of the rows in use.

    They are a column of a model's table, or have a value for each row of that table or for each row used.
    """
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


def refuse_misread(text: str, frame: pd.DataFrame, scope: Mapping[str, Any], is_used: Array) -> None:
    """Refuse a model whose rows hold totals, or that counted a comparison with a missing value as False."""
    rows = np.flatnonzero(is_used)
    try:
        formula = parse(text)
        codes = list(dict.fromkeys(itertools.chain(formula.response, *formula.terms)))
        whole, namespace = resolve_names(frame, codes, scope)
        columns = rows_of_each(whole, rows)
        sample = arrange(columns, {}, {}, namespace, frame.index[rows], rows, frame.index[~is_used], whole)
        hiding = [code for code in codes if sample.value(code).missing.any() and sample.depends_on_gaps(code)]
    except MacvError:  # the formulaic engine reads formulas that patsy does not
        return
    refuse_totals(whole, frame.index, is_used)
    for code in hiding:
        gappy = [name for name in sample.learnt(code).columns if columns[name].isna().any()]
        remedy = f"Build the models from data.dropna(subset={gappy})" if gappy else "Leave those rows out"
        raise InputError(
            f"In {text!r}, statsmodels gives {code} a value in rows where its input is missing: it counts a comparison "
            f"with a missing value as False. {remedy}, or fill the gaps in the formula with fillna()."
        )


def by_clusters_if_possible(sample: Sample, cluster: Clusters, models: Iterable[object]) -> Sample:
    first = cluster_columns(cluster)["cluster"]
    values = sample.cells_by_row(first, "cluster")
    if not can_predict_clusters(read_clustering(values, name_of_column(first)).codes, models):
        return sample
    return replace(sample, extras={**sample.extras, "cluster": complete_column(values)}).by_clusters()


def can_predict_clusters(clusters: Array, models: Iterable[object]) -> bool:
    """Whether the models predict most clusters from the others, as far as their columns show."""
    size, is_unpredictable = len(clusters), np.zeros(len(clusters), dtype=bool)
    for exog in (getattr(model, name, None) for model in models for name in ("exog", "exog_infl")):
        if isinstance(exog, np.ndarray) and exog.ndim == 2 and len(exog) == size and exog.dtype.kind in "biuf":
            rows = Rows(np.zeros(size), exog.astype(float), np.arange(size), np.ones(exog.shape[1]))
            is_unpredictable |= unpredictable_rows(clusters, rows, range(exog.shape[1]))
    return not costs_many_clusters(clusters, is_unpredictable)
