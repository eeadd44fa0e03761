"""The average's predictions for new rows, beside their responses, weights and clusters as the fit would read them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from macv_sm._fitted.predictions import target_of
from macv_sm._fitted.record import FittedAverage
from macv_sm._inference.bootstrap import times_in_blocks
from macv_sm._inputs.formula.factors import finite_numbers
from macv_sm._inputs.formula.learnt import learn
from macv_sm._inputs.formula.scope import Namespace, resolve_names
from macv_sm._inputs.sample.clusters import BLOCKS, cluster_columns
from macv_sm._inputs.sample.survey import ROWS
from macv_sm._inputs.sample.units import code_time
from macv_sm._inputs.tables import table
from macv_sm._inputs.tables.cells import column_or_cells, parts_of
from macv_sm._inputs.tables.columns import complete_column
from macv_sm._study.formula_study import FormulaStudy
from macv_sm._study.study import Study
from macv_sm._support import Array, listing
from macv_sm._types import Clusters, Column, Table
from macv_sm._validation.tested import Tested, prognostic_index
from macv_sm.exceptions import InputError


def on_new_rows(record: FittedAverage, newdata: Table, keywords: Mapping[str, Any]) -> Tested:
    """Among the ``keywords``, weights, freq_weights and cluster describe the rows. The others are for predicting."""
    study, frame, others = record.study, table.as_frame(newdata, "newdata"), dict(keywords)
    given = {name: others.pop(name, None) for name in ("weights", "freq_weights", "cluster")}
    outcome, (y, *further) = study.outcome, _responses(study, frame)
    weights, cases = (_weights(study, frame, name, given[name]) for name in ("weights", "freq_weights"))
    if further and outcome != "survival":
        if (np.minimum(y, further[0]) < 0).any():
            raise InputError(f"In the new data, both parts of {study.response_name} must be at least 0.")
        trials = y + further.pop()
        y, weights = y / np.where(trials == 0, 1, trials), weights * trials
    elif outcome in ("risk", "choice") and np.isin(study.observed.y, (0, 1)).all() and (y % 1 > 0).any():
        raise InputError(f"In the new data {study.response_name} has fractions, but the rows fitted had only 0 and 1.")
    _check_responses(study, y, further)
    estimator = target_of(record, frame, others).estimator
    predictions = np.atleast_2d(record.average.predict(estimator))
    index, rows = prognostic_index(predictions, outcome), np.arange(len(frame))
    sets = estimator.rows.unit if outcome == "choice" else rows
    ways = _clusters(record, frame, given["cluster"], sets)
    copies = cases if len(ways) == 1 and ways[0] is rows else np.ones(len(rows))
    tested = Tested(
        outcome, y, predictions, index, index, weights * cases, np.array(ways), copies, further[0] if further else sets
    )
    is_series = times_in_blocks(record) is not None
    if given["cluster"] is None and (is_series or record.recipe.scheme.timeline(study.observed) is not None):
        times = _times(study, frame)
        if is_series or times is not None:  # the forecasts of a panel's subjects share each period's shock
            tested = tested.in_blocks_of(rows if times is None else times, not is_series)
    return tested.complete("lack a value or a prediction")


def _responses(study: Study, frame: pd.DataFrame) -> list[Array]:
    """Return a column for each part of the response, with NaN where it is missing. Levels get the fit's numbers."""
    sample, codes, found = study.sample, study.response_codes, []
    if not isinstance(study, FormulaStudy):
        return [_plain_response(code, frame, sample.namespace) for code in codes]
    names = {name for code in codes for name in sample.learnt(code).columns}
    shifted = {} if (history := sample.history(codes)) is None else history.for_new_rows(frame, names)
    for code in codes:
        term, values = sample.learnt(code), np.full(len(frame), np.nan)
        columns = {k: shifted[k] if k in shifted else table.column(frame, k, "The response") for k in term.columns}
        present = np.flatnonzero(~(value := term.for_new_rows(columns)).missing)
        value, trained = value.take(present), sample.value(code)
        if trained.is_numeric and study.outcome not in ("nominal", "ordinal"):
            values[present] = finite_numbers(value, code, frame.index[present])[:, 0]
        else:
            own = study.observed.y if len(codes) == 1 else np.asarray(trained.data, dtype=float)[study.order]
            numbers = dict(zip(np.asarray(trained.data, dtype=object)[study.order], own))
            labels = np.asarray(value.data, dtype=object)
            if unseen := [label for label in pd.unique(labels) if label not in numbers]:
                raise InputError(f"In the new data {code} has the level {listing(unseen)}, which no row fitted had.")
            values[present] = [numbers[label] for label in labels]
        found.append(values)
    return found


def _plain_response(code: str, frame: pd.DataFrame, scope: Namespace) -> Array:
    """A statsmodels model keeps its response as numbers, without the levels or constants that made them."""
    columns, namespace = resolve_names(frame, [code], scope)
    term = learn(code, columns, frame.index, namespace)
    if (
        not term.value.is_numeric
        or not term.is_row_wise
        or (term.memory and (term.has_range or term.memory.reductions))
    ):
        raise InputError(
            f"{code} cannot be read from new rows. Build the models on a response that is a column of numbers."
        )
    values, present = np.full(len(frame), np.nan), np.flatnonzero(~term.value.missing)
    values[present] = finite_numbers(term.value.take(present), code, frame.index[present])[:, 0]
    return values


def _check_responses(study: Study, y: Array, further: list[Array]) -> None:
    ranges = {"risk": (0, 1), "choice": (0, 1), "count": (0, np.inf), "survival": (0, np.inf)}
    low, high = ranges.get(study.outcome, (-np.inf, np.inf))
    if len(outside := y[(y < low) | (y > high)]):
        raise InputError(f"In the new data the response has the value {outside[0]:g}, outside {low} to {high}.")
    if further and not np.isin(further[0][~np.isnan(further[0])], (0, 1)).all():
        raise InputError(f"In the new data the event {study.response_codes[1]} must be 0 and 1, or False and True.")
    if further[1:] and (further[1] > 0).any():
        raise InputError("Every new row must be followed from time 0, as the weights for censoring assume that.")


def _weights(study: Study, frame: pd.DataFrame, argument: str, given: Column | None) -> Array:
    if given is None and argument not in study.sample.extras:
        return np.ones(len(frame))
    if given is None and not table.has_column(frame, given := study.sample.extra_names.get(argument, "")):
        where = f"add the column {given!r} to the new data, or " if given else ""
        raise InputError(f"The average was fitted with {argument}: {where}pass {argument}=, with ones for equal rows.")
    weights = table.numbers_or_nan(table.column_or_array(frame, given, argument), argument)
    if (weights < 0).any() or (argument == "freq_weights" and (weights % 1 > 0).any()):
        raise InputError(f"`{argument}` must be {'whole numbers, and ' * (argument == 'freq_weights')}at least 0.")
    return weights


def _times(study: Study, frame: pd.DataFrame) -> Array | None:
    """Return the place of each row's time, with -1 where it is missing, or None if the rows have no column of times."""
    if not table.has_column(frame, name := study.sample.extra_names.get("time", "")):
        return None
    times, places = table.column(frame, name, "`time`"), np.full(len(frame), -1)
    known = np.flatnonzero(times.notna())
    places[known] = code_time(complete_column(times, known), name).codes
    return places


def _clusters(record: FittedAverage, frame: pd.DataFrame, cluster: Clusters | None, units: Array) -> list[Array]:
    """Return the rows' clusters, with -1 where one is missing. By default they are in the columns that the fit had."""
    sample = record.study.sample
    if cluster is not None:
        return [pd.factorize(column_or_cells(frame, way, "cluster"))[0] for way in cluster_columns(cluster).values()]
    names = [way.name for way in record.errors.clusters]
    if not names and sample.has_subjects and record.study.outcome != "choice":
        names = [sample.extra_names.get("groups", "")]
    if (strata := record.errors.strata) is not None and names[0] not in ("", ROWS) and strata.name:
        names = names if names[0].startswith(f"{strata.name}:") else [f"{strata.name}:{names[0]}"]
    for name in (names := [name for name in names if name != ROWS]):
        if name == BLOCKS or not all(table.has_column(frame, part) for part in parts_of(name, frame.columns)):
            where = f"add the column {name!r} to the new data, or " if name not in ("", BLOCKS) else ""
            raise InputError(
                f"The intervals need the new rows' clusters, as the average has some: {where}pass cluster=. If the "
                "rows are independent, pass cluster=range(len(newdata))."
            )
    return [pd.factorize(column_or_cells(frame, name, "cluster"))[0] for name in names] or [units]
