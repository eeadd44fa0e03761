"""The values of ``lag``, ``lead`` and ``diff``: from the whole table, and for new rows from that and themselves."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from macv_sm._inputs import table
from macv_sm._inputs.columns import complete_column, joined, rows_of
from macv_sm._inputs.conforming import conformed
from macv_sm._inputs.evaluating import Columns
from macv_sm._inputs.learnt import Learnt, learn
from macv_sm._inputs.scope import Namespace, names_in
from macv_sm._inputs.shifts import Shift
from macv_sm._inputs.spacing import even_steps, odd_steps, step_sizes
from macv_sm._inputs.units import code_time
from macv_sm._inputs.values import Value
from macv_sm._support import Array, plain, warn
from macv_sm.exceptions import DataWarning, FormulaError, InputError

KEYS = ("groups", "time")


@dataclass(frozen=True)
class _Places:
    """``key`` is a row's group times the number of ``times``, plus its time; -1 if either is missing."""

    key: Array
    times: pd.Index
    step_sizes: Array

    @classmethod
    def of(cls, keys: Columns, name: str) -> "_Places":
        time = keys["time"]
        if not len(dated := np.flatnonzero(time.notna())):
            raise InputError(f"The time {name!r} is missing in every row.")
        coded, key = code_time(complete_column(time, dated), name), np.full(len(time), -1)
        group = pd.factorize(keys["groups"])[0][dated] if "groups" in keys else np.zeros(len(dated), dtype=int)
        key[dated] = np.where(group < 0, -1, group * len(coded.labels) + coded.codes)
        return cls(key, coded.labels, step_sizes(coded.labels, time))

    def moved(self, offset: int, is_broken: Array | None = None) -> Array:
        """The keys that many times later, or -1 where that is off the table or across a broken step."""
        time, stretch = self.key % len(self.times), np.cumsum([0, *(() if is_broken is None else is_broken)])
        is_there = (self.key >= 0) & (time + offset >= 0) & (time + offset < len(self.times))
        if is_broken is not None:
            is_there &= stretch[time] == stretch[np.where(is_there, time + offset, time)]
        return np.where(is_there, self.key + offset, -1)


@dataclass(frozen=True)
class History:
    """``columns`` and ``keys`` have all the table's rows. ``names`` are the columns that the keys came from."""

    shifts: list[Shift]
    columns: Columns
    keys: Columns
    names: Mapping[str, str]
    namespace: Namespace
    labels: pd.Index

    @cached_property
    def _places(self) -> _Places:
        if "time" not in self.keys:
            raise FormulaError(
                f"{self.shifts[0].name} needs time=, and groups= for a panel. ols_average, glm_average, gee_average "
                "and the quantile functions take those; for the others, compute it as a column."
            )
        places = _Places.of(self.keys, name := self.names.get("time", "time"))
        if (repeats := pd.Series(places.key).duplicated().to_numpy() & (places.key >= 0)).any():
            row = int(np.argmax(repeats))
            where = f" for subject {plain(self.keys['groups'].iloc[row])!r}" if "groups" in self.keys else ""
            raise InputError(
                f"The time {name!r} = {plain(self.keys['time'].iloc[row])!r} occurs more than once{where}, so "
                f"{self.shifts[0].name} has no one value. {'Remove the duplicate row' if where else 'Pass groups='}."
            )
        return places

    @cached_property
    def _learnt(self) -> tuple[dict[str, pd.Series], dict[str, Learnt]]:
        places, columns, inner = self._places, dict(self.columns), {}
        for shift in self.shifts:
            inner[shift.name] = term = learn(shift.inner, columns, self.labels, self.namespace)
            own = _as_column(shift, term.value, term.lacks_shifts(columns))
            columns[shift.name] = _shifted(shift, own, _rows_at(places.key, own, places.moved(shift.offset)))
        return columns, inner

    def training_columns(self) -> dict[str, pd.Series]:
        return {shift.name: self._learnt[0][shift.name] for shift in self.shifts}

    def uneven_times(self) -> str:
        """A warning, or ''."""
        sizes, times = self._places.step_sizes, self._places.times
        if len(times) < 3 or np.isfinite(even_steps(sizes)).any():
            return ""
        longest = int(np.argmax(sizes[0]))
        return (
            f"The times in {self.names.get('time', 'time')!r} are unevenly spaced: {self.shifts[0].name} takes "
            f"{plain(times[longest])} to {plain(times[longest + 1])} as one step, like any other. If a period is "
            "missing for everyone, add a row for it with missing values. If the gaps are holidays, number the times."
        )

    def for_new_rows(self, frame: pd.DataFrame, outer: Collection[str]) -> dict[str, pd.Series]:
        """Where a new row and a training row share a group and a time, the new one's value counts, if it has one."""
        (training, inner), size = self._learnt, len(frame)
        for key in self.keys.keys() - self.names.keys():
            raise InputError(f"{self.shifts[0].name} needs `{key}` for new rows, so it must be given as a column name.")
        keys = {key: self._with_new(frame, self.names[key], values, f"`{key}`") for key, values in self.keys.items()}
        places, usual = _Places.of(keys, self.names["time"]), even_steps(self._places.step_sizes)
        is_broken, columns = self._broken_steps(places, usual), {}
        for shift in self.shifts:
            term, is_needed = inner[shift.name], shift.kind == "diff" and shift.name in outer
            for name in term.columns.keys() & self.columns.keys() - {own.name for own in self.shifts}:
                columns[name] = self._with_new(frame, name, training[name], shift.name if is_needed else "")
            own = _as_column(shift, term(term.typed(columns)), term.lacks_shifts(columns))
            wanted = places.moved(shift.offset, is_broken)
            sources = _rows_at(places.key, own, wanted)
            self._refuse_two_values(shift, places.key[:size], rows_of(own, np.arange(size)), wanted[:size])
            if len(lost := np.flatnonzero((_rows_at(places.key, own, places.moved(shift.offset)) != sources)[:size])):
                warn(
                    f"{shift.name} is missing in row {plain(frame.index[lost[0]])!r}: its time, "
                    f"{plain(keys['time'].iloc[lost[0]])}, is not evenly spaced with those known. Add rows for any "
                    "times between.",
                    DataWarning,
                )
            columns[shift.name] = _shifted(shift, own, sources)
        return {shift.name: rows_of(columns[shift.name], np.arange(size)) for shift in self.shifts}

    def _broken_steps(self, places: _Places, usual: Array) -> Array:
        """Those of an odd size or, if the training times were uneven, longer than any there."""
        if np.isfinite(usual).any():
            return odd_steps(places.step_sizes, usual)
        return places.step_sizes[0] > 1.5 * self._places.step_sizes[0].max(initial=0)

    @staticmethod
    def _with_new(frame: pd.DataFrame, name: str, training: pd.Series, needed_by: str) -> pd.Series:
        """The new rows, then the training rows. A column that nothing needs, as the response, may be absent."""
        is_there = needed_by or table.has_column(frame, name)
        values = table.column(frame, name, needed_by) if is_there else pd.Series(np.full(len(frame), np.nan))
        return joined(conformed(values, training, name), training)

    @staticmethod
    def _refuse_two_values(shift: Shift, keys: Array, values: pd.Series, wanted: Array) -> None:
        is_read = np.isin(keys, wanted[wanted >= 0])
        if (values[is_read].groupby(keys[is_read], observed=True).nunique() > 1).any():
            raise InputError(
                f"Two new rows have one group and time but differ in {shift.inner}, so {shift.name} has no one value. "
                "Predict each scenario by itself."
            )


def columns_read(shifts: list[Shift]) -> set[str]:
    return {name for shift in shifts for name in names_in(shift.inner)[0]}


def _as_column(shift: Shift, value: Value, is_missing: Array) -> pd.Series:
    if value.declared is not None or not isinstance(value.data, pd.Series):
        raise FormulaError(f"{shift.name} must hold one plain column. Put {shift.kind}() inside C() or the spline.")
    if shift.kind == "diff" and value.data.dtype.kind not in "biuf":
        raise FormulaError(f"{shift.name} needs numbers.")
    if value.undefined is not None and value.undefined.any():
        raise InputError(
            f"In {shift.name}, {shift.inner} is undefined (NaN) in some rows. Set those values to missing or change "
            "the term (the logarithm of a negative number is the usual cause)."
        )
    return _picked(value.data, np.where(is_missing, -1, np.arange(len(value)))) if is_missing.any() else value.data


def _rows_at(keys: Array, values: pd.Series, wanted: Array) -> Array:
    """The first row with a value at each of the ``wanted`` keys, or -1."""
    rows = np.flatnonzero((keys >= 0) & values.notna().to_numpy())
    known, first = np.unique(keys[rows], return_index=True)
    found = np.searchsorted(known, wanted)
    return np.where(np.append(known, -2)[found] == wanted, np.append(rows[first], -1)[found], -1)


def _picked(values: pd.Series, rows: Array) -> pd.Series:
    """Missing for -1, in a type that has room for that."""
    gappy = values.astype({"b": "boolean", "i": "Int64", "u": "UInt64"}.get(values.dtype.kind, values.dtype))
    return rows_of(pd.Series(gappy.array.take(rows, allow_fill=True), dtype=gappy.dtype), None)


def _shifted(shift: Shift, own: pd.Series, sources: Array) -> pd.Series:
    if shift.kind != "diff":
        return _picked(own, sources)
    now = own.to_numpy(dtype=float, na_value=np.nan)
    with np.errstate(invalid="ignore"):
        change = now - np.append(now, np.nan)[sources]
    return pd.Series(np.where(np.isinf(now) & (sources >= 0), np.inf, change))
