"""A variable of the formula as marginal effects change it, and the typical values at which the others are held."""

import itertools
from collections.abc import Hashable, Iterator, Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from macv_sm._checks import choose
from macv_sm._inference.margins.slopes import slopes, slopes_by_whole_steps
from macv_sm._inputs.formula.design import Design
from macv_sm._inputs.formula.evaluating import Value
from macv_sm._inputs.formula.factors import Factor, levels_of
from macv_sm._inputs.formula.learnt import Learnt
from macv_sm._inputs.sample.changes import AS_OBSERVED, Changed, Held, Move, hold
from macv_sm._inputs.tables.columns import are_whole, complete_column, holds_dates, rows_of
from macv_sm._inputs.tables.conforming import conformed
from macv_sm._support import Array, plain
from macv_sm.exceptions import InputError, InputTypeError

_STEP = 1e-4
_MOST_NUMERIC_LEVELS = 30
_TIME_STEPS = tuple(map(pd.Timedelta, ("1D", "1h", "1min", "1s")))


class Contrast(NamedTuple):
    """An effect is the difference between two changes, over the ``distance`` between them.

    A slope has such a distance for each row. ``values`` are its variable's, if they have a logarithm.
    """

    label: str
    upper: Changed
    lower: Changed
    distance: Array | None = None
    values: Array | None = None


class Variable:
    """One variable of the formula, with the kind and levels that were observed.

    Changes start from the rows as they are ``held``.
    """

    def __init__(self, design: Design, name: str, held: Held = AS_OBSERVED) -> None:
        design.require_row_wise()
        self.design, self.name, self.held = design, name, held
        values = design.columns[name]
        self.values = pd.to_datetime(values) if holds_dates(values) else values
        self.factors = {code: design.factor(code) for code in design.codes if name in design.factor(code).term.columns}

    @property
    def is_time(self) -> bool:
        return self.values.dtype.kind in "Mm" or isinstance(self.values.dtype, pd.PeriodDtype)

    @cached_property
    def _own_factors(self) -> list[Factor]:
        """The categorical factors that have a level for each of its values."""
        present, count = self.values.notna(), self.values.nunique()
        alone = [factor for factor in self.factors.values() if factor.levels and len(factor.term.columns) == 1]
        return [factor for factor in alone if len(np.unique(self.design.encoded(factor.term.code)[present])) == count]

    @cached_property
    def is_discrete(self) -> bool:
        """A number with many values that also feeds a factor, as in x + I(x > 3), still has a slope."""
        if not (self.is_time or self.values.dtype.kind in "iuf") or self._own_factors:
            return True
        if self.values.nunique() <= _MOST_NUMERIC_LEVELS and any(factor.levels for factor in self.factors.values()):
            return True
        whole = not self.is_time and are_whole(self._numbers[~np.isnan(self._numbers)])
        return whole and not all(factor.term.takes_fractions(self.name) for factor in self.factors.values())

    @cached_property
    def _numbers(self) -> Array:
        return self.values.to_numpy(dtype=float, na_value=np.nan)

    def levels(self) -> list[Hashable]:
        """Return the variable's distinct values, with the reference level first."""
        present = complete_column(self.values, np.flatnonzero(self.values.notna()))
        if (factor := next((factor for factor in self._own_factors if factor.is_declared), None)) is None:
            return list(levels_of(present))
        numbers, first = np.unique(self.design.encoded(factor.term.code)[self.values.notna()], return_index=True)
        return [plain(present.iloc[row]) for row in first[np.argsort(numbers != factor.reference, kind="stable")]]

    def ordered_levels(self) -> list[Hashable]:
        """Return its distinct values in their own order, wherever the reference level lies in that."""
        reference, *others = self.levels()
        place = next((factor.reference for factor in self._own_factors if factor.is_declared), 0)
        return [*others[:place], reference, *others[place:]]

    def grid(self, points: int) -> list[Hashable]:
        """Values across its range; for a time, ones that occur."""
        if not self.is_time:
            return np.linspace(np.nanmin(self._numbers), np.nanmax(self._numbers), points).tolist()
        levels = self.levels()
        return [levels[k] for k in np.unique(np.linspace(0, len(levels) - 1, points).round().astype(int))]

    def _evaluate(self, term: Learnt, values: pd.Series, rows: Array) -> Value:
        columns = {**self.design.columns, **self.held.columns}
        others = {name: rows_of(columns[name], rows) for name in term.columns if name != self.name}
        return term({**{name: conformed(v, term.columns[name], name) for name, v in others.items()}, self.name: values})

    def set_to(self, level: Hashable) -> Changed:
        return hold(self.design, {self.name: level}, self.held, self._row_with.get(level)).changed(self.design, {})

    @cached_property
    def _row_with(self) -> dict[Hashable, int]:
        """A row that has each of a discrete variable's values."""
        return dict(zip(self.values.tolist(), itertools.count())) if self.is_discrete else {}

    def level_contrasts(self) -> Iterator[Contrast]:
        first, *others = self.levels()
        base = self.set_to(first)
        for level in others:
            yield Contrast(f"{self.name}[T.{level}]" if self.is_discrete else self.name, self.set_to(level), base)

    @cached_property
    def slopes(self) -> dict[str, Array]:
        """Return each numeric factor's slope in this variable by row: per day for a date, and 0 where it is missing."""
        present, found = np.flatnonzero(self.values.notna()), {}
        rows, points = present, rows_of(self.values, present) if self.is_time else pd.Series(self._numbers[present])
        if (fixed := self.held.columns.get(self.name)) is not None:
            # The observed values come too, as they set the size of the steps.
            fixed = conformed(fixed, self.values, self.name) if self.is_time else fixed.astype(float)
            present = np.arange(len(fixed))
            rows, points = np.append(rows, present), pd.concat([points, fixed], ignore_index=True)
        for code, factor in self.factors.items():
            if factor.levels is None:
                found[code] = np.zeros_like(self.design.encoded(code))
                is_itself = factor.term.expression is None
                found[code][present] = 1.0 if is_itself else self._slope_of(factor.term, rows, points)[-len(present) :]
        return found

    def _slope_of(self, term: Learnt, present: Array, training: pd.Series) -> Array:

        def value_at(rows: Array, points: pd.Series) -> Array:
            typed = conformed(points, term.columns[self.name], self.name) if self.is_time else points
            try:
                return self._evaluate(term, typed, present[rows]).numbers()
            except InputError:  # a spline has no basis past the data
                inside = points.between(training.min(), training.max())
                if inside.all():
                    raise
                return np.where(
                    inside.to_numpy()[:, None], value_at(rows, points.where(inside, training.min())), np.nan
                )

        if not self.is_time:
            return slopes(lambda rows, points: value_at(rows, pd.Series(points)), training.to_numpy())
        if isinstance(training.dtype, pd.PeriodDtype):
            return slopes_by_whole_steps(lambda rows, steps: value_at(rows, training + int(steps[0])), len(present))
        clock = training.dt.tz_localize(None) if isinstance(training.dtype, pd.DatetimeTZDtype) else training
        spans = clock - clock.min()
        step = next((step for step in _TIME_STEPS if (spans % step == pd.Timedelta(0)).all()), _TIME_STEPS[-1])
        per_step = slopes_by_whole_steps(
            lambda rows, steps: value_at(rows, training + int(steps[0]) * step), len(present)
        )
        return per_step * (_TIME_STEPS[0] / step)

    def stepwise(self) -> list[str]:
        """The factors that jump as it moves, and have no slope."""
        return [code for code in self.factors if code not in self.slopes or not self.slopes[code].any()]

    def slope_contrast(self, in_offset: bool, evenly: bool) -> Contrast:
        """Each row moves along its tangent, by a step that suits the steepest of its columns or, ``evenly``, of all."""
        rates = [np.abs(slope) / _spread(self.design.encoded(code)) for code, slope in self.slopes.items()]
        per_log, numbers = np.zeros(len(self.values)), None
        if not self.is_time:
            numbers = self.held.columns.get(self.name, self.values).to_numpy(dtype=float, na_value=np.nan)
        if in_offset and numbers is not None:
            per_log = 1 / numbers if numbers.min() > 0 else per_log
            rates += [per_log[:, None], np.full((len(per_log), 1), 1 / (np.std(self._numbers) or 1.0))]
        steepest = np.hstack(rates).max(axis=1)
        steepest = np.full(len(steepest), steepest.max()) if evenly else steepest
        step = _STEP / np.where(steepest > 0, steepest, 1.0)
        start = {code: self.held.encoded.get(code, self.design.encoded(code)) for code in self.slopes}

        def moved(by: Array) -> Changed:
            encoded = {code: start[code] + by[:, None] * slope for code, slope in self.slopes.items()}
            return self.held.changed(self.design, encoded, Move(self.name, by, by * per_log))

        return Contrast(self.name, moved(step), moved(-step), 2 * step, numbers)


def _spread(columns: Array) -> Array:
    spread = np.std(columns, axis=0)
    return np.where(spread > 0, spread, 1.0)


def factor_contrasts(design: Design, code: str, dummy: bool, held: Held) -> Iterator[Contrast]:
    """The effects of a factor itself: between its levels, or per unit of each of its columns."""
    factor, encoded = design.factor(code), design.encoded(code)

    def changed(values: Array) -> Changed:
        return held.changed(design, {code: values})

    if factor.levels is not None:
        base = changed(np.full_like(encoded, factor.reference))
        for number, level in enumerate(factor.levels):
            if number != factor.reference:
                yield Contrast(f"{code}[T.{level}]", changed(np.full_like(encoded, number)), base)
    elif dummy and encoded.shape[1] == 1 and np.isin(encoded, (0, 1)).all():
        yield Contrast(code, changed(np.ones_like(encoded)), changed(np.zeros_like(encoded)))
    else:
        start = held.encoded.get(code, encoded)
        for label, values, step in zip(factor.labels(start, False), start.T, np.diag(_STEP * _spread(encoded))):
            distance = np.full(len(start), 2 * step.sum())
            yield Contrast(label.name, changed(start + step), changed(start - step), distance, values)


def given_values(design: Design, atexog: Mapping[str, Hashable] | None) -> dict[str, Hashable]:
    if not isinstance(atexog, Mapping | pd.Series | None):
        raise InputTypeError("`atexog` must be a dict of values by variable name, such as {'age': 40}.")
    given = {} if atexog is None else dict(atexog.items())
    for name, value in given.items():
        choose(name, design.columns, "variable in `atexog`")
        if not np.ndim(value) and pd.isna(value):
            raise InputError(f"`atexog` has a missing value for {name!r}.")
        if np.ndim(value):
            raise InputError(f"`atexog` takes one value for {name!r}, not {value!r}. Call it once for each.")
    return {name: plain(value) for name, value in given.items()}


def held_at(design: Design, at: str, given: Mapping[str, Hashable], weights: Array) -> Held:
    """Return the rows with the variables set as ``at`` and ``given`` ask.

    At a mean or median, factors are not held: ``typical_rows`` deals with their columns.
    """
    values: dict[str, Hashable] = {}
    for name in design.columns if at in ("mean", "median", "zero") else ():
        variable = Variable(design, name)
        if name in given:
            continue
        if at == "zero" and variable.is_time and not variable.is_discrete:
            raise InputError(f"The date {name!r} has no zero. Give it a value in `atexog`.")
        if at == "zero":
            values[name] = variable.levels()[0] if variable.is_discrete else 0.0
        elif not variable.is_discrete:
            values[name] = _typical_value(variable.values, at, weights)
    try:
        return hold(design, {**values, **given})
    except InputError as error:
        raise InputError(f"The terms cannot be evaluated at the values of `at` and `atexog`: {error}") from None


def _typical_value(values: pd.Series, at: str, weights: Array) -> Hashable:
    """Return the weighted mean or median of the values or, for a time, the nearest value that occurs."""
    present = np.flatnonzero(values.notna() & (weights > 0))
    if not len(present):
        return np.nan
    values, is_time = values.iloc[present], values.dtype.kind not in "iuf"
    numbers = (values.astype("int64") if is_time else values).to_numpy(dtype=float)
    centre = float(typical_rows(numbers[:, None], at, weights[present])[0, 0])
    return values.iloc[np.argmin(np.abs(numbers - centre))] if is_time else centre


def typical_rows(columns: Array, at: str, weights: Array) -> Array:
    """Return rows that all hold each column's weighted mean or median."""
    if at == "mean":
        return np.broadcast_to(weights @ columns / weights.sum(), columns.shape)
    order = np.argsort(columns, axis=0)
    shares = np.cumsum(weights[order], axis=0) / weights.sum()
    ends = np.array([np.argmax(shares >= 0.5 - 1e-12, axis=0), np.argmax(shares > 0.5 + 1e-12, axis=0)])
    middle = np.take_along_axis(columns, np.take_along_axis(order, ends, axis=0), axis=0).mean(axis=0)
    return np.broadcast_to(middle, columns.shape)
