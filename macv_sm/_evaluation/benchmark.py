"""The benchmark of ``Evaluation.compare``: a method, a candidate, or the user's own forecasts."""

from collections.abc import Collection, Sized
from functools import partial
from typing import Literal, TypeAlias, cast, get_args

import numpy as np
import pandas as pd

from macv_sm._checks import choose, suggestion
from macv_sm._evaluation.rivals import Forecast, Rival, Training, by_one_model
from macv_sm._fitted.record import FittedAverage
from macv_sm._inputs.sample.sample import Sample
from macv_sm._inputs.tables import table
from macv_sm._inputs.tables.columns import plain_column
from macv_sm._inputs.time.lags import shifts_in
from macv_sm._study.formula_study import FormulaStudy
from macv_sm._support import Array, counted, listing
from macv_sm._types import Column
from macv_sm._weights.log_score import LogScore
from macv_sm.exceptions import InputError, InputTypeError, UnavailableError

Benchmark: TypeAlias = Column | pd.DataFrame
Kind: TypeAlias = Literal["method", "candidate", "column"]
_WORDS = {"method": "a method", "candidate": "a candidate", "column": "a column of the data"}


def read_benchmark(
    record: FittedAverage, methods: Collection[str], benchmark: Benchmark, kind: Kind | None, tested: Array
) -> tuple[str, Rival | None]:
    """Return its label, and how it predicts, unless it is one of the ``methods`` and so has been scored already.

    ``tested`` has the estimator's rows that some split tested, in the order of the table of forecasts.
    """
    if kind is not None:
        choose(kind, get_args(Kind), "kind")
    if not isinstance(benchmark, str):
        if kind not in (None, "column") or not hasattr(benchmark, "__len__") or getattr(benchmark, "ndim", 1) == 0:
            what = "a name, or a forecast for each row" if kind in (None, "column") else f"the name of {_WORDS[kind]}"
            raise InputTypeError(f"`benchmark` must be {what}, not {type(benchmark).__name__}.")
        name = getattr(benchmark, "name", None)
        return name if isinstance(name, str) and name else "benchmark", _own_forecasts(record, benchmark, tested)
    match _kind_of(record, methods, benchmark, kind):
        case "method":
            return benchmark, None
        case "candidate":
            return benchmark, partial(by_one_model, record.candidates[record.position_of(benchmark)])
    return benchmark, _own_forecasts(record, benchmark, tested)


def _kind_of(record: FittedAverage, methods: Collection[str], name: str, kind: Kind | None) -> str:
    sample = record.study.sample
    if (data := sample.table) is None:  # a saved sample has only the columns in use, and keeps its lags among them
        codes = record.study.prepared.design.codes if isinstance(record.study, FormulaStudy) else []
        lags = [shift.name for shift in shifts_in(codes, sample.namespace)]
        data = sample.frame().drop(columns=lags, errors="ignore")
    columns = [column for column in (*data.columns, *data.index.names) if isinstance(column, str)]
    known = {"method": methods, "candidate": record.labels, "column": columns}
    known = known if kind is None else {kind: known[kind]}
    if len(found := [one for one, names in known.items() if name in names]) > 1:
        raise InputError(
            f"The benchmark {name!r} is ambiguous: it names {' and '.join(_WORDS[one] for one in found)}. Say which, "
            f"with {' or '.join(f'kind={one!r}' for one in found)}."
        )
    if not found:
        hint = suggestion(name, [label for names in known.values() for label in names])
        if sample.table is None and "column" in known:
            hint += f" This average has only the columns that it used, so pass any other as data[{name!r}]."
        raise InputError(f"The benchmark {name!r} is not {', nor '.join(_WORDS[one] for one in known)}. {hint}")
    return found[0]


def _by_given(scored: Array, split: Training) -> Forecast:
    return Forecast(scored[split.places], None)


def _own_forecasts(record: FittedAverage, given: Benchmark, tested: Array) -> Rival:
    study, loss = record.study, record.recipe.loss
    if isinstance(loss, LogScore) or study.kind == "correlation":
        need = "a whole distribution" if isinstance(loss, LogScore) else "a correlation for each pair of visits"
        raise UnavailableError(
            f"The loss of this average scores {need}, which a column of forecasts does not give. Take a candidate or a "
            "method as the benchmark."
        )
    rows, estimator = study.order[tested], study.estimator
    if estimator.has_own_effects and record.recipe.scheme.timeline(estimator.rows) is None:
        raise UnavailableError(
            "The absorbed effect of a held-out unit is fitted to that unit's own responses, so a contest with your own "
            "forecasts would not be fair. Take a candidate as the benchmark, or forecast with cv=RollingOrigin(...)."
        )
    values = np.full(estimator.shape, np.nan)
    if study.levels is None:
        values[tested] = _in_rows(study.sample, given, rows)
    else:
        values[:, tested] = _probabilities(study.sample, given, rows, study.levels)
    scored = estimator.scored(values)
    with np.errstate(all="ignore"):
        is_outside = ~np.isfinite(loss.value(estimator.rows.y[tested], scored[tested]))
    lowest, highest = study.mean_range
    if loss == study.default_loss:  # a deviance can be finite for a mean that is impossible
        is_outside |= (scored[tested] < lowest) | (scored[tested] > highest)
    if is_outside.any():
        where, first = _named(study.sample, rows[is_outside]), scored[tested][is_outside][0]
        raise InputError(
            f"The benchmark's forecast is outside the range of the {loss.name} in {where}. The first is {first:g}. "
            f"Give forecasts on the scale of {study.response_name!r}."
        )
    return partial(_by_given, scored)


def _probabilities(sample: Sample, given: Benchmark, rows: Array, levels: pd.Index) -> Array:
    if not isinstance(given, pd.DataFrame) or not given.columns.is_unique or set(given.columns) != set(levels):
        raise InputError(
            "The loss scores the probabilities of categories, so your own benchmark must be a DataFrame with one "
            f"column for each of {listing(levels)}."
        )
    chances = np.array([_in_rows(sample, given[level], rows) for level in levels])
    if (is_wrong := (chances < 0).any(axis=0) | (np.abs(chances.sum(axis=0) - 1) > 1e-3)).any():
        raise InputError(
            f"The benchmark's probabilities are negative or do not sum to 1 in {_named(sample, rows[is_wrong])}."
        )
    return chances


def _in_rows(sample: Sample, given: Benchmark, rows: Array) -> Array:
    """Return the forecasts of these rows of the sample. Other rows need none."""
    labels, size = sample.index[rows], len(cast(Sized, given))
    # Only labels can place a part of the rows. By position, one row too few would shift every forecast in time.
    is_labelled = isinstance(given, pd.Series) and given.index.is_unique and sample.table_index.is_unique
    if isinstance(given, str) or size == len(sample.table_index):
        values = sample.per_row(given, "benchmark").iloc[rows]
    elif isinstance(given, pd.Series) and given.index.equals(labels):
        values = plain_column(given)
    elif isinstance(given, pd.Series) and is_labelled:
        if given.index.nlevels != labels.nlevels or not labels.isin(given.index).any():
            raise InputError(
                f"The benchmark's index does not match the data's: it has {listing(given.index, 2)}, and the tested "
                f"rows are {listing(labels, 2)}. Give it the data's index, or merge it into the data as a column."
            )
        values = plain_column(given.reindex(labels))
    else:
        raise InputError(
            f"The benchmark must have a forecast for each of the data's {len(sample.table_index)} rows, or be a Series "
            f"with the unique labels of the tested rows. It has {size}."
        )
    numbers = table.numbers_or_nan(values.reset_index(drop=True), given if isinstance(given, str) else "benchmark")
    if np.isnan(numbers).any():
        raise InputError(
            f"The benchmark has no forecast in {_named(sample, rows[np.isnan(numbers)])}. Every tested row needs one: "
            "fill them in, or evaluate on other rows."
        )
    return numbers


def _named(sample: Sample, rows: Array) -> str:
    return f"{counted(len(rows), 'tested row')} ({listing(sample.index[rows], 3)})"
