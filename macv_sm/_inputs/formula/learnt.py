"""A factor's code once it has seen the training table: its values there, and for rows that it has not seen."""

import ast
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from macv_sm._inputs.formula.evaluating import Columns, Value, evaluate
from macv_sm._inputs.formula.expressions import Expression, Memory
from macv_sm._inputs.formula.extent import syntax_of
from macv_sm._inputs.formula.parsing import INSTRUMENTAL_FORM
from macv_sm._inputs.formula.scope import Namespace, PenalisedSpline, names_in
from macv_sm._inputs.tables.columns import joined, rows_of, rows_of_each
from macv_sm._inputs.tables.conforming import conformed
from macv_sm._inputs.tables.hints import refuse_numbers_as_text
from macv_sm._inputs.time.lags import as_columns, outer_shifts
from macv_sm._support import Array, listing
from macv_sm.exceptions import FormulaError, InputError

_COMPANY = 50
# Each probe runs the whole term, so of very many columns only so many get probes of their own.
_MOST_PROBED = 12


@dataclass(frozen=True)
class Conventions:
    """How a table becomes the columns of a design. A new sample always has the defaults.

    The coefficients in an earlier release's file hold only for columns that are built as they then were. Storing those
    columns would not do, as new rows must be built in the same way.

    Attributes
    ----------
    plain_table
        Expressions see the complete rows alone, numbered from 0, and integers as floats unless they call ``C()``.
    exact_float32
        A column in single precision is not taken to be collinear up to its rounding.
    consecutive_times
        Lags run along the distinct times, however far apart those are.
    gaps_as_false
        The expressions in which a comparison with a missing value is False, and not missing.
    """

    plain_table: bool = False
    exact_float32: bool = False
    consecutive_times: bool = False
    gaps_as_false: Sequence[str] = field(default_factory=list)


@dataclass(frozen=True)
class Learnt:
    """``value`` is for the rows of ``columns``. A bare column has no ``expression``. ``shifts`` are its lags."""

    code: str
    columns: Columns
    value: Value
    expression: Expression | None = None
    memory: Memory | None = None
    shifts: tuple[str, ...] = ()

    @property
    def has_range(self) -> bool:
        """Whether it has a transform, which may refuse values that it did not see."""
        return bool(self.memory and self.memory.transforms)

    @cached_property
    def spline(self) -> PenalisedSpline | None:
        states = [transform.state for transform in self.memory.transforms] if self.memory else []
        return next((state for state in states if isinstance(state, PenalisedSpline)), None)

    @cached_property
    def _row_wise_memory(self) -> Memory | None:
        """The memory under which a row's value depends on that row alone, if there is one."""
        if self.memory is None or not self.columns:
            return None
        if self.expression is not None and self.expression.is_arithmetic:
            return self.memory
        # In np.ones(len(x)) the reduction must not be frozen.
        options = [self.memory, *([replace(self.memory, reductions={})] if self.memory.reductions else [])]
        return next((memory for memory in options if self._is_row_wise(self.columns, self.value, memory)), None)

    def _evaluate(self, columns: Columns, memory: Memory | None) -> Value:
        assert self.expression is not None
        return evaluate(self.expression, columns, pd.RangeIndex(len(next(iter(columns.values())))), memory)[0]

    def _is_row_wise(self, columns: Columns, value: Value, memory: Memory | None) -> bool:
        try:
            for rows in _probes(columns, len(value)):
                found = self._evaluate(rows_of_each(columns, rows), memory)
                expected = value.take(rows)
                if not ((found.missing & expected.missing) | expected.agrees(found)).all():
                    return False
        except InputError:
            return False
        return True

    @property
    def is_row_wise(self) -> bool:
        return self.expression is None or self._row_wise_memory is not None

    @property
    def reads_row_alone(self) -> bool:
        """Whether other rows enter only through constants, such as knots or ``x.mean()``, and not through a table."""
        memory = self._row_wise_memory
        return self.is_row_wise and (
            memory is None or len(memory.reductions) == len(memory.with_constants_only().reductions)
        )

    def require_row_wise(self) -> None:
        if not self.is_row_wise:
            raise self._refusal()

    def _refusal(self) -> FormulaError:
        assert self.expression is not None
        outside = [name for name in names_in(self.code)[0] if name not in self.columns]
        if self.expression.reads_other_tables or not self.columns:
            return FormulaError(
                f"The term {self.code} reads rows from outside the data{f' ({listing(outside)})' if outside else ''}, "
                "so it has no value for other rows. Put it in the table as a column, name that column, and fit again."
            )
        return FormulaError(
            f"The value of {self.code} in one row depends on the other rows, or on the index, so it has none for a "
            "new or changed row. Compute it as a column of the table and fit again, or write it with center(), "
            "standardize() or a reduction such as x.mean(), which keep their training values. "
            "fittedvalues has the predictions for the rows used."
        )

    def __call__(self, columns: Columns) -> Value:
        """Return the factor's value for other rows, whose columns have the training types."""
        if self.expression is None:
            return Value(columns[self.code])
        self.require_row_wise()
        return self._evaluate({name: columns[name] for name in self.columns}, self._row_wise_memory)

    def takes_fractions(self, name: str) -> bool:
        """Whether a column of whole numbers may move between them, as it may not under & or astype(str)."""
        x = self.columns[name].to_numpy(dtype=float, na_value=np.nan)
        try:
            self({**self.columns, name: pd.Series(np.where(x < np.nanmax(x), x + 0.25, x))})
            return bool(self({**self.columns, name: pd.Series(x)}).agrees(self.value).all())
        except FormulaError:
            return False

    def typed(self, columns: Columns) -> Columns:
        """The columns of new rows that it reads, in the training types."""
        typed = {name: conformed(columns[name], training, name) for name, training in self.columns.items()}
        if self.expression is None and self.value.is_numeric and columns[self.code].dtype.kind in "iuf":
            return columns  # no precision is lost to a column that is only multiplied
        for name, values in typed.items():
            if values.dtype.kind == "f" and self.columns[name].dtype.kind in "iu" and not self.takes_fractions(name):
                raise InputError(
                    f"{name!r} held whole numbers in the training data, which {self.code} needs. Round it."
                )
        return typed

    def for_new_rows(self, columns: Columns) -> Value:
        self.require_row_wise()
        typed = self.typed(columns)
        value = self(typed)
        if self.expression is None:
            return value
        # The training rows may not have shown it: a function may clip only far outliers, or fill only gaps.
        company = np.unique(np.linspace(0, len(self.value) - 1, _COMPANY).astype(int))
        together = {name: joined(values, rows_of(self.columns[name], company)) for name, values in typed.items()}
        found = self(together).take(np.arange(len(value)))
        if not (found.agrees(value) | (found.missing & value.missing)).all():
            raise self._refusal()
        return value


def _probes(columns: Columns, count: int) -> Iterator[Array]:
    """Sets of rows that change the order, the number and the range of each column, and rows that stand alone."""
    yield np.arange(count)[::-1]
    yield np.arange(1, count, 2)
    for values in list(columns.values())[:: 1 + (len(columns) - 1) // _MOST_PROBED]:
        codes = pd.factorize(values, sort=values.dtype != object)[0]
        order = np.argsort(codes, kind="stable")
        yield order[: count // 3 + 1]
        yield order[2 * count // 3 :]
        for row in {order[0], order[np.argmax(codes[order] >= 0)], order[count // 2], order[-1]}:
            yield np.array([row, row])


def learn(code: str, columns: Columns, labels: pd.Index, namespace: Namespace, sees_gaps: bool = True) -> Learnt:
    if code in columns and code.isidentifier():
        return Learnt(code, {code: columns[code]}, Value(columns[code]))
    read = {name: columns[name] for name in names_in(as_columns(code, namespace))[0] if name in columns}
    expression = Expression(code, read, namespace, sees_gaps)
    try:
        value, memory = evaluate(expression, read, labels)
    except FormulaError:
        for name, values in read.items():
            refuse_numbers_as_text(values, name)
        raise
    return Learnt(code, read, value, expression, memory, tuple(shift.name for shift in outer_shifts(code, namespace)))


def refuse_bar(code: str, columns: Columns, labels: pd.Index, namespace: Namespace) -> None:
    """Refuse a term with a bar, unless both sides are conditions. Inside I() a bar may also join bits.

    A bar in a formula is Python's "or", and not the fixed or random effects that it stands for elsewhere.
    """
    node = syntax_of(code).body if "|" in code else None
    if not (isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitOr)):
        return
    sides = [ast.unparse(side) for side in (node.left, node.right)]
    if not all(_is_condition(side, columns, labels, namespace) for side in sides):
        raise FormulaError(
            f"In {code!r}, | is a logical or, which needs True or False on both sides. For random effects use "
            "mixed_average. For fixed effects, take the bar and all that follows it out of the formula, and pass "
            f"those columns to ols_average or glm_average, as absorb={sides[1].replace(' ^ ', ':')!r} or a list. "
            f"{INSTRUMENTAL_FORM}"
        )


def _is_condition(code: str, columns: Columns, labels: pd.Index, namespace: Namespace) -> bool:
    try:
        values = learn(code, columns, labels, namespace).value.data
    except InputError:
        return False
    return np.ndim(values) == 1 and bool(pd.Series(values).dropna().isin((0, 1)).all())
