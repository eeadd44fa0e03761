"""Evaluate a factor on a whole table as statsmodels would, and still get it right where pandas would not.

The code sees the user's own values. It is run on other types only where those fail, as with ``np.where`` on
nullable integers, or are wrong, as when an integer power overflows. Whatever it gives becomes a ``Value``, which has
one of two forms: a plain column, or a matrix of numbers.
"""

import contextlib
import functools
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from macv_sm._inputs.formula.expressions import Expression, Memory
from macv_sm._inputs.formula.gaps import Watch, possible_answers
from macv_sm._inputs.formula.scope import Categories
from macv_sm._inputs.tables import table
from macv_sm._inputs.tables.columns import (
    are_whole,
    as_floats,
    holds_dates,
    is_nullable,
    plain_column,
    rows_of,
    rows_of_each,
)
from macv_sm._support import Array
from macv_sm.exceptions import FormulaError

Columns: TypeAlias = Mapping[str, pd.Series]


@dataclass(frozen=True)
class Value:
    """``declared`` is what ``C()`` said. A row that is ``undefined`` is NaN through bad arithmetic, not missing."""

    data: pd.Series | Array
    declared: Categories | None = None
    undefined: Array | None = None

    def __len__(self) -> int:
        return len(self.data)

    @property
    def is_numeric(self) -> bool:
        return self.declared is None and self.data.dtype.kind in "iuf"

    @cached_property
    def missing(self) -> Array:
        gaps = (
            np.asarray(pd.isna(self.data.array))
            if isinstance(self.data, pd.Series)
            else np.isnan(self.data).any(axis=1)
        )
        return gaps if self.undefined is None else gaps & ~self.undefined

    def numbers(self) -> Array:
        """Return the value as a matrix of floats, with the shape (rows, columns)."""
        if isinstance(self.data, pd.Series):
            return as_floats(self.data)[:, None]
        return self.data

    def take(self, rows: Array | None) -> "Value":
        if rows is None:
            return self
        data = rows_of(self.data, rows) if isinstance(self.data, pd.Series) else self.data[rows]
        return Value(data, self.declared, None if self.undefined is None else self.undefined[rows])

    def spread(self, present: Array) -> "Value":
        """Return a longer value that has these in its ``present`` rows, and is missing in the others."""
        source = np.where(present, np.cumsum(present) - 1, -1)
        if isinstance(self.data, pd.Series):
            exact = self.data.astype(object) if self.data.dtype.kind in "biu" else self.data
            data = plain_column(exact.reindex(source), blanks=False)
        else:
            data = np.vstack([self.data, np.full(self.data.shape[1], np.nan)])[source]
        return Value(data, self.declared, None if self.undefined is None else np.append(self.undefined, False)[source])

    def agrees(self, other: "Value") -> Array:
        """Return a mask of the rows in which the two values are equal, up to rounding."""
        if self.data.shape != other.data.shape:
            return np.zeros(len(self), dtype=bool)
        if self.data.dtype.kind in "biuf" and other.data.dtype.kind in "biuf":
            first, second = self.numbers(), other.numbers()
            share = 1e-5 if np.float32 in (self.data.dtype, other.data.dtype) else 1e-9
            floor = 1e-3 * share * np.abs(first).max(axis=0, initial=0, where=np.isfinite(first))
            with np.errstate(invalid="ignore"):  # NumPy 1 takes no array as atol beside a NaN
                is_close = np.isclose(first, second, rtol=share, atol=0, equal_nan=True)
                return (is_close | (np.abs(first - second) <= floor)).all(axis=1)
        return _objects(self.data) == _objects(other.data)


def _objects(data: pd.Series) -> Array:
    objects = np.array(data, dtype=object)
    objects[pd.isna(objects)] = None
    return objects


def as_value(result: Any, code: str, labels: pd.Index, *, by_label: bool) -> Value:
    """``by_label`` says that a result numbered from 0 may come from another table, and so must be aligned."""
    declared = result if isinstance(result, Categories) else None
    data = result if declared is None else declared.data
    if isinstance(data, pd.Series | pd.DataFrame) and (by_label or not data.index.equals(pd.RangeIndex(len(data)))):
        data = table.aligned(
            data, labels, f"the term {code}", "groupby().transform(), or .to_numpy() if the rows are in order,"
        )
    shape = np.shape(data) if hasattr(data, "shape") else np.shape(np.array(data, dtype=object))
    if len(shape) not in (1, 2) or shape[0] != len(labels) or (declared and len(shape) == 2):
        raise FormulaError(f"{code} must give one value per row ({len(labels)}), but has shape {shape}.")
    if len(shape) == 1:
        return Value(plain_column(pd.Series(data), blanks=False), declared and replace(declared, data=()))
    try:
        return Value(pd.DataFrame(data).to_numpy(dtype=float, na_value=np.nan))
    except (TypeError, ValueError):
        raise FormulaError(f"{code} gives several columns, so they must be numbers.") from None


Evaluated: TypeAlias = tuple[Value, Memory]


def incomplete_rows(columns: Columns, rows: int) -> Array:
    return np.any([np.zeros(rows, dtype=bool), *(pd.isna(values.array) for values in columns.values())], axis=0)


def evaluate(expression: Expression, columns: Columns, labels: pd.Index, memory: Memory | None = None) -> Evaluated:
    """Return the expression's value, and the memory of what it learnt from the training rows.

    Without a ``memory`` these are the training rows, and one is made.

    Code that cannot cope with gaps is given the complete rows alone.
    """
    complete = ~incomplete_rows(columns, len(labels))
    if complete.all():
        return _best_run(expression, columns, labels, memory, complete)
    if memory is None or not memory.needs_complete_rows:
        with contextlib.suppress(FormulaError):
            value, learnt = _best_run(expression, columns, labels, memory, complete)
            if not (value.missing.all() or (memory is None and learnt.has_undefined_reduction)):
                return value, learnt
    if not complete.any():
        return Value(pd.Series(np.full(len(labels), np.nan))), memory or expression.blank_memory()
    rows = np.flatnonzero(complete)
    value, learnt = evaluate(expression, rows_of_each(columns, rows), labels[rows], memory)
    return value.spread(complete), memory or replace(learnt, needs_complete_rows=True)


def _best_run(
    expression: Expression, columns: Columns, labels: pd.Index, memory: Memory | None, complete: Array
) -> Evaluated:
    errors: list[FormulaError] = []

    def run(convert: Callable[[pd.Series], pd.Series] | None) -> Evaluated | None:
        view = columns if convert is None else {name: convert(values) for name, values in columns.items()}
        if convert is not None and all(view[name] is columns[name] for name in columns):
            return None
        learnt = memory or expression.blank_memory()
        try:
            return _run(expression, view, labels, learnt, complete), learnt
        except FormulaError as error:
            errors.append(error)
            return None

    given, loose = run(None), run(_loosened)
    if given is None or loose is None:
        if (found := given or loose or run(_as_integers)) is None:
            raise errors[0]
        return found
    if given[0].agrees(loose[0])[complete].all():
        # Gaps must act alike in nullable and in plain columns.
        return given if np.array_equal(given[0].missing, loose[0].missing) else loose
    # Integers differ from floats as text, and when they overflow. Python's own integers cannot overflow.
    unbounded = run(lambda values: values.astype(object) if values.dtype.kind in "iu" else values)
    integers_hold = given[1].made_text if unbounded is None else given[0].agrees(unbounded[0])[complete].all()
    return given if integers_hold or not any(values.dtype.kind in "iu" for values in columns.values()) else loose


def _run(expression: Expression, columns: Columns, labels: pd.Index, memory: Memory, complete: Array) -> Value:
    """The value, made missing in the rows where it depends on what a missing value would have been."""
    elsewhere: dict[int, bool] = {}

    def reads_other_rows(site: int, hidden: Array) -> bool:
        """Such a call has no value for the rows with gaps when it is given those alone."""
        if site not in elsewhere:
            rows = np.flatnonzero(hidden)
            alone, watch = rows_of_each(columns, rows), Watch(sites, len(rows))
            with contextlib.suppress(FormulaError):
                expression.run(alone, labels[rows], expression.blank_memory(), watch)
            elsewhere[site] = site in watch.gaps and bool(watch.gaps[site].any())
        return elsewhere[site]

    def run(learnt: Memory, answers: Collection[int] | None) -> tuple[Value, Watch]:
        watch = Watch(sites, len(labels), reads_other_rows, answers)
        try:
            result, invalid = expression.run(columns, labels, learnt, watch)
        finally:
            learnt.learning = False
        value = as_value(result, expression.code, labels, by_label=expression.reads_other_tables)
        return replace(value, undefined=value.missing & complete) if invalid else value, watch

    sites, is_training = expression.sites, memory.learning
    value, watch = run(memory, None)
    if not (unknown := watch.hidden).any():
        return value

    def trial(answers: Collection[int]) -> tuple[Value, Watch]:
        """If a constant such as ``(x > 0).mean()`` depends on the answers, so does every row. ``evaluate`` then learns
        it from the complete rows.
        """
        if not is_training:
            return run(memory, answers)
        return run(memory.with_constants_only() if complete.all() else expression.blank_memory(), answers)

    with contextlib.suppress(FormulaError):  # code that cannot take another answer loses every row that had a gap
        first, watch = trial(())
        others = (~value.agrees(trial(answers)[0]) for answers in possible_answers(watch.truths))
        unknown = functools.reduce(np.logical_or, others, ~value.agrees(first))
    return value.take(np.flatnonzero(~unknown)).spread(~unknown) if unknown.any() else value


def _loosened(values: pd.Series) -> pd.Series:
    """The column as ``read_csv`` would give it if it had a gap, or Python's dates as pandas' own."""
    if values.dtype.kind in "iu":
        return pd.Series(values.to_numpy(dtype=float, na_value=np.nan))
    if is_nullable(values):
        return pd.Series(values.to_numpy(dtype=object, na_value=np.nan), dtype=object)
    if holds_dates(values):
        return pd.to_datetime(values)
    return pd.Series(values.tolist()) if values.dtype == object and values.isna().any() else values


def _as_integers(values: pd.Series) -> pd.Series:
    """Integers that a gap turned into floats."""
    return values.astype(np.int64) if values.dtype.kind == "f" and are_whole(values.to_numpy()) else values
