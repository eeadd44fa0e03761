"""Find which cells of the table a factor reads, by changing them and evaluating it again.

Lags follow the change. Knots and single numbers such as ``y.mean()`` keep their values, as they do for new rows.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from itertools import chain

import numpy as np
import pandas as pd

from macv_sm._inputs.formula.evaluating import Columns, Value, evaluate
from macv_sm._inputs.formula.expressions import Expression
from macv_sm._inputs.formula.extent import syntax_of
from macv_sm._inputs.formula.learnt import Learnt, learn
from macv_sm._inputs.formula.scope import Namespace, names_in, quoted_name
from macv_sm._inputs.sample.sample import Sample
from macv_sm._inputs.tables import table
from macv_sm._inputs.tables.columns import rows_of
from macv_sm._inputs.time.lags import as_columns, shifts_in
from macv_sm._support import Array
from macv_sm.exceptions import InputError


class Probe:
    """One factor on the whole table. ``used`` are the positions of the sample's rows in that table.

    A change is given as sources: for each column that changes, the row from which each row takes its value.
    """

    def __init__(self, code: str, sample: Sample) -> None:
        is_whole = len(sample.dropped) > 0
        self.code, self.namespace, self.history = code, sample.namespace, sample.history([code])
        self.labels = sample.whole_index if is_whole else sample.index
        self.used = sample.positions if is_whole else np.arange(len(sample.index))
        self.shifts = shifts_in([code], self.namespace)
        self.tables = {
            name: other
            for name in names_in(code)[0]
            if isinstance(other := self.namespace.get(name), pd.DataFrame) and other.index.equals(self.labels)
        }
        # A table of the caller's that has the data's index is taken to be the data under another name.
        outside = {name for other in self.tables.values() for name in other.columns if name in sample.columns}
        self.names = (set(names_in(code)[0]) & sample.columns.keys()) | outside
        columns = {
            name: table.column(other, name, code) for other in self.tables.values() for name in outside & {*other}
        }
        for name in self.names - outside:
            columns[name] = _in_whole_table(name, sample) if is_whole else sample.columns[name]
        # In single precision, a sum less one of its own terms would still vary with that term.
        self.columns = {name: v.astype(float) if v.dtype == np.float32 else v for name, v in columns.items()}
        self.terms: dict[str, Learnt] = {}

    @cached_property
    def value(self) -> Value:
        return self._evaluate({})

    @property
    def reads_row_alone(self) -> bool:
        """Whether it reads other rows only through its lags."""
        parts = (as_columns(code, self.namespace) for code in [self.code, *(shift.inner for shift in self.shifts)])
        if all(code.isidentifier() or quoted_name(syntax_of(code).body) for code in parts):
            return True
        _ = self.value  # which learns the terms
        return not self.tables and all(term.reads_row_alone for term in self.terms.values())

    def _evaluate(self, changed: Columns) -> Value:
        columns = {**self.columns, **changed}
        for shift in self.shifts:
            assert self.history is not None
            columns[shift.name] = self.history.shifted(shift, self._part(shift.inner, columns, changed))
        return self._part(self.code, columns, changed)

    def _part(self, code: str, columns: Columns, changed: Columns) -> Value:
        if code not in self.terms:
            self.terms[code] = learn(code, columns, self.labels, self.namespace)
            return self.terms[code].value
        term = self.terms[code]
        if (expression := term.expression) is None or term.memory is None:
            return Value(columns[code])
        if self.tables:
            tables = {
                name: other.assign(**{column: changed[column].array for column in changed if column in other})
                for name, other in self.tables.items()
            }
            expression = Expression(code, term.columns, Namespace(self.namespace, **tables))
        read = {name: columns[name] for name in term.columns}
        return evaluate(expression, read, self.labels, term.memory.with_constants_only())[0]

    def after(self, sources: Mapping[str, Array]) -> Value | None:
        """Return the factor's value after that change, or None if it cannot be evaluated there."""
        changed = {name: rows_of(self.columns[name], rows) for name, rows in sources.items() if name in self.names}
        return self.with_columns(changed)

    def with_columns(self, changed: Columns) -> Value | None:
        _ = self.value  # the terms must have learnt from the table as it is
        try:
            return replace(self._evaluate(changed), undefined=None)
        except InputError:
            return None

    def moved(self, sources: Mapping[str, Array]) -> Array:
        """A mask of the table's rows in which that change is seen to alter its value."""
        return differing(self.value, self.after(sources), len(self.labels))

    def ranks(self, name: str) -> Array:
        """Each row's place among the distinct values of a column, or -1 where it is missing."""
        values = self.columns[name]
        return pd.factorize(values, sort=values.dtype != object)[0]

    def extremes(self, name: str) -> tuple[int, int]:
        """The rows with a column's least and greatest value."""
        ranks = self.ranks(name)
        return int(np.argmax(ranks == 0)), int(np.argmax(ranks))

    def moved_by(self, name: str, cells: Array) -> Array:
        """The rows that move when those ``cells`` of a column are set to its least value, or to its greatest."""
        present = cells[self.columns[name].notna().to_numpy()[cells]]
        return np.logical_or(*(self.moved({name: self.copying(row, present)}) for row in self.extremes(name)))

    def copying(self, sources: Array | int, rows: Array) -> Array:
        """The change in which those ``rows`` take the values of the ``sources``."""
        change = np.arange(len(self.labels))
        change[rows] = sources
        return change

    def cells_read(self, name: str, row: int) -> Iterator[int]:
        """The rows whose cell of a column alters the value in ``row``, found by bisection, and nearby ones first."""

        def search(among: Array) -> Iterator[int]:
            if len(among) and self.moved_by(name, among)[row]:
                yield from among.tolist() if len(among) == 1 else chain(*map(search, np.array_split(among, 2)))

        by_distance = np.argsort(np.abs(np.arange(len(self.labels)) - row), kind="stable")
        return chain(*map(search, np.split(by_distance, [1, 3, 9])))


def differing(first: Value | None, second: Value | None, count: int) -> Array:
    if first is None or second is None:
        return np.zeros(count, dtype=bool)
    return ~first.agrees(second)


def _in_whole_table(name: str, sample: Sample) -> pd.Series:
    """A column that no expression reads is kept for the sample's rows alone, so the others get its first value."""
    if name in sample.whole_columns:
        return sample.whole_columns[name]
    rows = np.zeros(len(sample.index) + len(sample.dropped), dtype=int)
    rows[sample.positions] = np.arange(len(sample.index))
    return rows_of(sample.columns[name], rows)
