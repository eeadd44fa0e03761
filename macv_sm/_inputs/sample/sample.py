"""The one common sample: the rows that every candidate uses, in subject order."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from macv_sm._inputs.formula.evaluating import Columns, Value
from macv_sm._inputs.formula.learnt import Conventions, Learnt, learn
from macv_sm._inputs.formula.scope import Namespace, names_in
from macv_sm._inputs.sample.units import Coded, code_groups, code_time, sort_rows
from macv_sm._inputs.sample.zeros import ZeroCells
from macv_sm._inputs.tables import table
from macv_sm._inputs.tables.cells import cells, parts_of
from macv_sm._inputs.tables.columns import complete_column, rows_of, rows_of_each
from macv_sm._inputs.tables.frequencies import Frequencies
from macv_sm._inputs.time.history import History, columns_read
from macv_sm._inputs.time.lags import as_columns, shifts_in
from macv_sm._process import quiet
from macv_sm._support import Array, plain
from macv_sm._types import Column
from macv_sm.exceptions import InputError


class Uninformative(NamedTuple):
    """The table's rows at these ``positions`` were dropped. The ``reason`` follows their number in a sentence.

    Where the model fits a row's response with certainty, ``responses`` has it, and otherwise NaN. Such rows still count
    in the means of effects and of predictions, with their ``weights``.
    """

    reason: str
    positions: Array
    responses: Array
    weights: Array

    @classmethod
    def unknown(cls, reason: str, positions: Array) -> "Uninformative":
        """Return the record of dropped rows that count in no mean."""
        return cls(reason, positions, np.full(len(positions), np.nan), np.ones(len(positions)))


@dataclass(frozen=True)
class Sample:
    """The rows used, in the caller's order. ``order`` sorts them by unit, which is how models see them.

    ``extras`` holds the arguments given per row (groups, time, offset, ...), and ``extra_names`` the
    column that each came from, where it was named. Terms are evaluated before rows are dropped, so if any
    were, ``whole_columns`` has every row of the columns that expressions read. With a lag, which is among the
    columns, ``whole_keys`` has every row's group and time.

    The ``units`` are the subjects that ``groups`` names, or the first way of ``cluster`` if ``clusters_are_units``, or
    else the rows.

    ``dropped`` has the rows with missing values and the ``uninformative`` ones, which took the ``lost_levels`` of some
    factors with them. Some may have lain in ``zero_cells``.

    ``table`` is the caller's table as it was, for columns that are named only later. It is never saved or pickled.

    With ``frequencies``, the whole table of which these are rows is the expanded one, in which labels repeat. Only
    ``table`` and the members whose names mention it are about the caller's.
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
    whole_columns: dict[str, pd.Series] = field(default_factory=dict)
    table: pd.DataFrame | None = None
    terms: dict[str, Learnt] = field(default_factory=dict)
    whole_keys: dict[str, pd.Series] = field(default_factory=dict)
    uninformative: tuple[Uninformative, ...] = ()
    lost_levels: dict[str, pd.Index] = field(default_factory=dict)
    zero_cells: tuple[ZeroCells, ...] = ()
    conventions: Conventions = field(default_factory=Conventions)
    frequencies: Frequencies | None = None
    clusters_are_units: bool = False

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self.for_sharing()), "table": None, "terms": {}}  # compiled code does not pickle

    def for_sharing(self) -> "Sample":
        """Return the sample without the dropped rows of the columns whose terms learn nothing from those rows."""
        terms = [term for term in self.terms.values() if term.columns.keys() & self.whole_columns.keys()]
        needed = {name for term in terms if self._learns_from_dropped_rows(term) for name in term.columns}
        shifts = shifts_in(self.terms, self.namespace)
        needed |= columns_read(shifts) | {shift.name for shift in shifts}
        idle = {name for term in terms for name in term.columns} - needed
        return replace(self, whole_columns={k: values for k, values in self.whole_columns.items() if k not in idle})

    def _learns_from_dropped_rows(self, term: Learnt) -> bool:
        if term.memory is None or len(term.value) == len(self.index):
            return False
        if term.memory.transforms or term.memory.reductions or not term.is_row_wise:
            return True
        try:
            with quiet():
                alone = learn(term.code, self.columns, self.index, self.namespace)
        except InputError:
            return True
        return not alone.value.agrees(self.value(term.code)).all()

    @property
    def has_subjects(self) -> bool:
        return "groups" in self.extras

    @property
    def grouped(self) -> bool:
        """Whether the units are groups of rows: subjects or clusters."""
        return self.has_subjects or self.clusters_are_units

    @property
    def is_fresh(self) -> bool:
        """Whether it comes from the caller's table. The rows of a saved one were settled when it was fitted."""
        return self.table is not None

    @property
    def is_series(self) -> bool:
        return self.time is not None and not self.has_subjects and len(self.time.labels) == len(self.index)

    def by_clusters(self) -> "Sample":
        """Return the sample with the first way of ``cluster`` as its units, if that has two clusters or more.

        Times may repeat within a cluster.
        """
        with quiet():  # any warning about their labels comes when they are read for the errors
            units = code_groups(self.extras["cluster"], self.name_of("cluster"))
        if len(units.labels) < 2:
            return self
        order = np.lexsort([units.codes] if self.time is None else [self.time.codes, units.codes])
        return replace(self, units=units, order=order, clusters_are_units=True)

    def _of_rows(self, rows: Array, positions: Array, dropped: pd.Index, whole: dict[str, pd.Series]) -> "Sample":
        """Return a sample of those ``rows``, with the same kind of unit. The other arguments are its fields."""
        columns, index = rows_of_each(self.columns, rows), self.index[rows]
        extras = {name: complete_column(values, rows) for name, values in self.extras.items()}
        with quiet():  # the user has had the warnings about labels
            part = arrange(columns, extras, self.extra_names, self.namespace, index, positions, dropped, whole)
        return part.by_clusters() if self.clusters_are_units else part

    def only(self, kept: Array) -> "Sample":
        """Return the sample of the rows that the mask keeps. Terms keep what they learnt from the whole table."""
        rows, total = np.flatnonzero(kept), len(self.index) + len(self.dropped)
        whole = (
            self.whole_columns if len(self.dropped) else read_by_expressions(self.columns, self.terms, self.namespace)
        )
        part = self._of_rows(rows, self.positions[rows], self.whole_index.delete(self.positions[rows]), whole)
        terms = {
            code: term for code, term in self.terms.items() if term.expression is not None and len(term.value) == total
        }
        return replace(part, table=self.table, terms=terms, whole_keys=self.whole_keys, frequencies=self.frequencies)

    def for_factors(self, codes: Collection[str]) -> "Sample":
        """Return the same rows, with only the columns that these factors read."""
        names = {name for code in codes for name in names_in(as_columns(code, self.namespace))[0]}
        shifts = shifts_in(codes, self.namespace)
        names |= columns_read(shifts) | {shift.name for shift in shifts}
        return replace(
            self,
            columns={name: values for name, values in self.columns.items() if name in names},
            whole_columns={name: values for name, values in self.whole_columns.items() if name in names},
            terms={code: term for code, term in self.terms.items() if code in codes},
        )

    def with_a_row_for_each_case(self) -> "Sample":
        """Return the sample with each row repeated for its cases.

        Like a saved sample, it has only the rows that were settled. Its terms must read one row at a time.
        """
        assert self.cases is not None
        rows = np.repeat(np.arange(len(self.index)), self.cases.astype(int))
        repeated = self._of_rows(rows, np.arange(len(rows)), self.index[:0], {})
        return replace(repeated, lost_levels=self.lost_levels, zero_cells=self.zero_cells)

    def history(self, codes: Iterable[str]) -> History | None:
        """Return the history from which the lags in ``codes`` are read, or None if they have no lags."""
        if not (shifts := shifts_in(codes, self.namespace)):
            return None
        whole = self.whole_columns if len(self.dropped) else self.columns
        columns = {
            name: whole[name] for name in columns_read(shifts) | {shift.name for shift in shifts} if name in whole
        }
        return History(
            shifts, columns, self.whole_keys, self.extra_names, self.namespace, self.whole_index, self.conventions
        )

    def name_of(self, extra: str) -> str:
        return self.extra_names.get(extra, extra)

    def numbers(self, extra: str) -> Array | None:
        """An extra that must be numeric, or None if it was not given."""
        if extra not in self.extras:
            return None
        return table.numeric_values(self.extras[extra], self.name_of(extra))

    def frame(self) -> pd.DataFrame:
        """A copy of the columns in use, by position, with only the levels in use."""
        named = {name: self.extras[extra] for extra, name in self.extra_names.items()}
        columns = {
            name: values.cat.remove_unused_categories() if values.dtype == "category" else values
            for name, values in {**named, **self.columns}.items()
        }
        return pd.DataFrame(columns, index=pd.RangeIndex(len(self.index))).copy()

    @property
    def whole_index(self) -> pd.Index:
        """The labels of all the table's rows, dropped ones too."""
        others = np.delete(np.arange(len(self.index) + len(self.dropped)), self.positions)
        return self.index.append(self.dropped)[np.argsort(np.concatenate([self.positions, others]))]

    @property
    def cases(self) -> Array | None:
        """The number of cases in each row, or None if that is always 1."""
        cases = None if self.frequencies is None else self.frequencies.cases
        return None if cases is None else cases[self.positions]

    @property
    def table_index(self) -> pd.Index:
        """The labels of all the rows of the caller's table."""
        return self.whole_index if self.frequencies is None else self.frequencies.labels

    def in_table(self, positions: Array) -> Array:
        """Return where the rows at these ``positions`` of the whole table lie in the caller's table."""
        return positions if self.frequencies is None else self.frequencies.source[positions]

    @property
    def table_rows(self) -> Array:
        """One row for each row of the caller's table that is in use: its first. Results by row are given for these."""
        return np.flatnonzero(np.diff(self.in_table(self.positions), prepend=-1))

    def table_means(self, values: Array) -> Array:
        """Return the mean over the cases of each of ``table_rows``, along the last axis.

        The values of one row's cases may differ, as they do under folds.

        Cases that have no value are left out of the mean.
        """
        if self.frequencies is None:
            return values
        is_known, starts = ~np.isnan(values), self.table_rows
        sums, sizes = (np.add.reduceat(part, starts, axis=-1) for part in (np.where(is_known, values, 0), is_known))
        return np.divide(sums, sizes, out=np.full(sums.shape, np.nan), where=sizes > 0)

    def per_row(self, given: Column, argument: str) -> pd.Series:
        """Return an argument's values for the rows in use.

        It is a column's name, or has a value for each of the caller's rows in use, or for each row of the whole table.
        """
        places = self.in_table(self.positions)
        if not isinstance(given, str):
            labels, used = self.table_index, np.unique(places)
            if np.shape(given)[:1] != (len(labels),):  # type: ignore[arg-type]
                labels, places = labels[used], np.searchsorted(used, places)
            return rows_of(table.column_or_array(pd.DataFrame(index=labels), given, argument), places)
        if self.table is not None and (given not in self.columns or table.has_column(self.table, given)):
            return rows_of(table.column(self.table, given, f"`{argument}`"), places)
        if not table.has_column(kept := self.frame().set_axis(self.index), given):
            raise InputError(
                f"`{argument}` names {given!r}, but this average has only the columns that it used. Pass the values, "
                f"as {argument}=data[{given!r}]."
            )
        return table.column(kept, given, f"`{argument}`")

    def cells_by_row(self, given: Column, argument: str) -> pd.Series:
        """Return what ``per_row`` does, where a name such as 'state:year' may also stand for the cells of columns."""
        if not isinstance(given, str):
            return self.per_row(given, argument)
        kept = [*self.columns, *self.extra_names.values()]
        names = parts_of(given, kept if self.table is None else [*self.table.columns, *self.table.index.names])
        return cells([self.per_row(name, argument) for name in names])

    def learnt(self, code: str) -> Learnt:
        """Return the factor as evaluated on the training table, with what it learnt there, such as its knots."""
        if code not in self.terms:
            self.terms[code] = self._learn(code, code not in self.conventions.gaps_as_false)
        if self.terms[code].spline is not None and len(self.terms[code].value) > len(self.index):
            # As in GLMGam, whose smoother has the model's own rows.
            self.terms[code] = learn(code, self.columns, self.index, self.namespace)
        return self.terms[code]

    def _learn(self, code: str, sees_gaps: bool) -> Learnt:
        columns, labels = self.columns, self.index
        read = columns.keys() & set(names_in(as_columns(code, self.namespace))[0])
        if self.conventions.plain_table and not code.isidentifier():
            integers = [name for name in read if columns[name].dtype.kind in "iu" and "C(" not in code]
            columns, labels = columns | {k: columns[k].astype(float) for k in integers}, pd.RangeIndex(len(labels))
        elif len(self.dropped) and not code.isidentifier() and read <= self.whole_columns.keys():
            columns, labels = self.whole_columns, self.whole_index
        return learn(code, columns, labels, self.namespace, sees_gaps)

    def rows_in(self, term: Learnt) -> Array | None:
        """Return where these rows lie among those that ``term`` was evaluated on, or None if it had no others."""
        return self.positions if len(term.value) > len(self.index) else None

    def value(self, code: str) -> Value:
        term = self.learnt(code)
        return term.value.take(self.rows_in(term))

    def depends_on_gaps(self, code: str) -> bool:
        """Whether the factor's values in these rows change if a comparison with a missing value counts as False."""
        if code.isidentifier():
            return False
        terms = [self._learn(code, sees_gaps) for sees_gaps in (True, False)]
        with_gaps, as_false = (term.value.take(self.rows_in(term)) for term in terms)
        return not as_false.agrees(with_gaps).all()


def read_by_expressions(columns: Columns, codes: Iterable[str], namespace: Namespace) -> dict[str, pd.Series]:
    names = {name for code in codes if not code.isidentifier() for name in names_in(code)[0]}
    names |= {shift.name for shift in shifts_in(codes, namespace)}
    return {name: values for name, values in columns.items() if name in names}


def arrange(
    columns: dict[str, pd.Series],
    extras: dict[str, pd.Series],
    extra_names: dict[str, str],
    namespace: Namespace,
    index: pd.Index,
    positions: Array,
    dropped: pd.Index,
    whole_columns: dict[str, pd.Series] | None = None,
    source: pd.DataFrame | None = None,
) -> Sample:
    """Find the units and their order among complete rows."""
    time = code_time(extras["time"], extra_names.get("time", "time")) if "time" in extras else None
    if "groups" in extras:
        units = code_groups(extras["groups"], extra_names.get("groups", "groups"))
        order = sort_rows(units, time, extra_names.get("time", "time"))
    else:
        order = np.arange(len(index)) if time is None else np.argsort(time.codes, kind="stable")
        units = Coded(np.argsort(order), index if time is None else index[order])
    if len(units.labels) < 2:
        raise InputError(
            f"The sample has a single {'subject' if 'groups' in extras else 'row'} "
            f"({plain(units.labels[0])!r}), so nothing is left when it is left out. At least two are needed."
        )
    rows = columns, extras, extra_names, namespace, index, positions, dropped
    return Sample(*rows, units, time, order, whole_columns or {}, None if source is None else table.snapshot(source))
