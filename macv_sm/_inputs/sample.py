"""The one common sample: the rows that every candidate uses, in subject order."""

import copy
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from macv_sm._checks import suggestion
from macv_sm._inputs import table
from macv_sm._inputs.expressions import BUILT_IN, Namespace, is_built_in, names_in
from macv_sm._inputs.units import Coded, code_groups, code_time, sort_rows
from macv_sm._support import Array, counted, listing, plain
from macv_sm._types import PerRow, Table
from macv_sm.exceptions import FormulaError, InputError


@dataclass(frozen=True)
class Sample:
    """Complete rows in the caller's order. ``order`` sorts them by unit, which is how models see them.

    ``extras`` holds the arguments given per row (groups, time, offset, ...), and ``extra_names`` the
    column that each came from, where it was named.
    """

    columns: dict[str, pd.Series]
    extras: dict[str, pd.Series]
    extra_names: dict[str, str]
    namespace: Namespace
    index: pd.Index
    positions: Array
    dropped: pd.Index
    units: Coded
    time: Coded | None
    order: Array

    @property
    def grouped(self) -> bool:
        return "groups" in self.extras

    @property
    def starts(self) -> Array:
        return np.concatenate([[0], np.cumsum(np.bincount(self.units.codes))])

    def name_of(self, extra: str) -> str:
        return self.extra_names.get(extra, extra)

    def numbers(self, extra: str) -> Array | None:
        """An extra that must be numeric, or None if it was not given."""
        if extra not in self.extras:
            return None
        return table.numeric_values(self.extras[extra], self.name_of(extra))

    def frame(self) -> pd.DataFrame:
        """A copy of the columns in use, by position."""
        named = {name: self.extras[extra] for extra, name in self.extra_names.items()}
        return pd.DataFrame({**named, **self.columns}, index=pd.RangeIndex(len(self.index))).copy()


def read_sample(data: Table, codes: Iterable[str], scope: Mapping[str, Any], extras: PerRow, missing: str) -> Sample:
    """Gather what the factors ``codes`` and the ``extras`` use, and drop the incomplete rows."""
    frame = table.as_frame(data)
    if len(frame) == 0:
        raise InputError("The data have no rows.")
    columns, namespace = resolve_names(frame, codes, scope)
    given = {name: value for name, value in extras.items() if value is not None}
    per_row = {name: table.column_or_array(frame, value, name) for name, value in given.items()}
    names = {name: value for name, value in given.items() if isinstance(value, str)}

    used = [*columns.items(), *((names.get(name, name), values) for name, values in per_row.items())]
    absent = {name: gaps for name, values in used if (gaps := _gaps(values)) is not None}
    incomplete = np.any([*absent.values()], axis=0) if absent else np.zeros(len(frame), dtype=bool)
    if absent and missing == "raise":
        name, gaps = next(iter(absent.items()))
        raise InputError(
            f"{name!r} is missing in {counted(int(gaps.sum()), 'row')}, first in row "
            f"{plain(frame.index[np.argmax(gaps)])!r}. Fill them in, or use missing='drop'."
        )
    if incomplete.all():
        worst = sorted(absent, key=lambda name: -absent[name].sum())
        raise InputError(f"No row is complete: values are missing in {listing(worst)}. Leave out a term.")
    positions = np.flatnonzero(~incomplete)
    rows = positions if absent else None
    return arrange(
        {name: table.complete_column(values, rows) for name, values in columns.items()},
        {name: table.complete_column(values, rows) for name, values in per_row.items()},
        names,
        namespace,
        frame.index[positions] if absent else frame.index.copy(),
        positions,
        frame.index[incomplete],
    )


def _gaps(values: pd.Series) -> Array | None:
    gaps = pd.isna(values.array)
    return gaps if gaps.any() else None


def arrange(
    columns: dict[str, pd.Series],
    extras: dict[str, pd.Series],
    extra_names: dict[str, str],
    namespace: Namespace,
    index: pd.Index,
    positions: Array,
    dropped: pd.Index,
) -> Sample:
    """Find the units and their order among complete rows."""
    time = code_time(extras["time"], extra_names.get("time", "time")) if "time" in extras else None
    if "groups" in extras:
        units = code_groups(extras["groups"], extra_names.get("groups", "groups"))
        order = sort_rows(units, time, extra_names.get("time", "time"))
    else:
        units = Coded(np.arange(len(index)), index)
        order = units.codes
    if len(units.labels) < 2:
        raise InputError(
            f"The sample has a single {'subject' if 'groups' in extras else 'row'} "
            f"({plain(units.labels[0])!r}), so nothing is left when it is left out. At least two are needed."
        )
    return Sample(columns, extras, extra_names, namespace, index, positions, dropped, units, time, order)


def resolve_names(
    frame: pd.DataFrame, codes: Iterable[str], scope: Mapping[str, Any]
) -> tuple[dict[str, pd.Series], Namespace]:
    """A name is a column first, then one of the caller's objects, then a built-in."""
    columns, namespace = {}, Namespace()
    for code in codes:
        values, called = names_in(code)
        for name in called:
            if name in BUILT_IN and (name in "CIQ" or not callable(scope.get(name))):
                continue
            if callable(scope.get(name)):
                namespace[name] = scope[name]
            elif not is_built_in(name):
                hint = f"Did you mean 'np.{name}'?" if hasattr(np, name) else suggestion(name, BUILT_IN)
                raise FormulaError(f"The term {code} calls {name!r}, which is not defined. {hint}")
        for name in values:
            if name in columns:
                continue
            value = scope.get(name)
            if table.has_column(frame, name):
                columns[name] = table.column(frame, name, "The formula")
            elif _is_per_row(value, len(frame), alone=name == code):
                columns[name] = table.column_or_array(frame, value, name)
            elif name == code or (name not in scope and not is_built_in(name)):
                raise FormulaError(table.absent_column(frame, name, "The formula"))
            elif name in scope:
                # A copy, so that later changes to the caller's knots or levels do not change predictions.
                namespace[name] = copy.copy(value) if isinstance(value, list | dict | np.ndarray) else value
    return columns, namespace


def _is_per_row(value: Any, rows: int, alone: bool) -> bool:
    kinds = (pd.Series, np.ndarray, list) if alone else (pd.Series, np.ndarray)
    return isinstance(value, kinds) and np.shape(value) == (rows,)
