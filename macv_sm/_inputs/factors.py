"""Factors learnt from the training data: numeric columns, or levels with their contrasts."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import patsy
from patsy.contrasts import code_contrast_matrix

from macv_sm._inputs.expressions import Categories, Expression
from macv_sm._inputs.table import plain_column, refuse_numbers_as_text, warn_of_lookalikes
from macv_sm._support import Array, counted, listing, plain
from macv_sm.exceptions import FormulaError, InputError


@dataclass(frozen=True)
class Factor:
    expression: Expression
    levels: tuple[Hashable, ...] | None
    contrast: Any = None

    def encode(self, value: Any, labels: pd.Index) -> Array:
        """Level numbers (n,) for a categorical factor, else its columns (n, k)."""
        code = self.expression.code
        if self.levels is None:
            return _numeric(value, code, labels)
        values = _as_series(value.data if isinstance(value, Categories) else value, code, len(labels))
        position = {level: number for number, level in enumerate(self.levels)}
        codes, seen = pd.factorize(values)
        if (codes < 0).any():
            raise InputError(f"{code} gives no level in row {plain(labels[np.argmin(codes)])!r}.")
        if unseen := [level for level in seen if level not in position]:
            raise InputError(
                f"{code} has the level {listing(unseen)}, which was not in the training data. "
                f"Its levels are {listing(self.levels, 10)}."
            )
        return np.array([position[level] for level in seen], dtype=np.intp)[codes]

    def columns(self, encoded: Array, full_rank: bool) -> tuple[list[str], Array]:
        """The names and values of this factor's columns, as patsy would make them."""
        code = self.expression.code
        if self.levels is None:
            width = encoded.shape[1]
            return [code] if width == 1 else [f"{code}[{k}]" for k in range(width)], encoded
        if len(self.levels) == 1 and not full_rank:
            # patsy gives no column, and the term would share weight unseen. A constant one is reported.
            return [f"{code}[T.{self.levels[0]}]"], np.zeros((len(encoded), 1))
        try:
            coding = code_contrast_matrix(full_rank, list(self.levels), self.contrast, default=patsy.Treatment)
        except patsy.PatsyError as error:
            raise FormulaError(f"Cannot code the levels of {code}: {error.message}.") from None
        return [code + suffix for suffix in coding.column_suffixes], coding.matrix[encoded]


def learn_factor(expression: Expression, columns: Mapping[str, pd.Series], labels: pd.Index) -> tuple[Factor, Array]:
    """The factor that ``expression`` defines on the training data, and its encoding of them."""
    value = expression(columns)
    code = expression.code
    declared = isinstance(value, Categories)
    if not declared and _kind(value) in "iuf":
        factor = Factor(expression, None)
        return factor, factor.encode(value, labels)
    values = _as_series(value.data if declared else value, code, len(labels))
    if not declared:
        if values.dtype.kind in "Mm" or isinstance(values.dtype, pd.PeriodDtype):
            raise InputError(
                f"{code!r} holds dates. Convert it to a number, such as days since the start, "
                f"or write C({code}) for one level per date."
            )
        refuse_numbers_as_text(values, code, f" If categories are meant, write C({code}).")
    levels = tuple(value.levels) if declared and value.levels is not None else levels_of(values)
    warn_of_lookalikes(levels, code)
    factor = Factor(expression, levels, value.contrast if declared else None)
    return factor, factor.encode(value, labels)


def levels_of(values: pd.Series) -> tuple[Hashable, ...]:
    """The levels in use, in patsy's order."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        return tuple(values.cat.remove_unused_categories().cat.categories)
    if values.dtype == bool:
        return (False, True)
    levels = [plain(level) for level in values.dropna().unique()]
    try:
        return tuple(sorted(levels))
    except TypeError:
        return tuple(sorted(levels, key=lambda level: (type(level).__name__, str(level))))


def _kind(value: Any) -> str:
    dtype = getattr(value, "dtype", None)
    return np.asarray(value).dtype.kind if dtype is None else dtype.kind


def _as_series(value: Any, code: str, rows: int) -> pd.Series:
    if np.shape(value) != (rows,):
        raise FormulaError(f"{code} must give one value per row ({rows}), but has shape {np.shape(value)}.")
    series = pd.Series(value)
    return series if series.dtype == object else plain_column(series)


def _numeric(value: Any, code: str, labels: pd.Index) -> Array:
    if _kind(value) not in "biuf":
        refuse_numbers_as_text(_as_series(value, code, len(labels)), code)
        raise InputError(f"{code} was numeric in the training data, but is not here.")
    array = np.asarray(value, dtype=float)
    if array.ndim not in (1, 2) or len(array) != len(labels):
        raise FormulaError(f"{code} must give one value per row ({len(labels)}), but has shape {array.shape}.")
    array = array.reshape(len(labels), -1)
    if not np.isfinite(array).all():
        bad = np.flatnonzero(~np.isfinite(array).all(axis=1))
        what = "infinite" if np.isinf(array[bad[0]]).any() else "undefined (NaN)"
        raise InputError(
            f"{code} is {what} in {counted(len(bad), 'row')}, first in row {plain(labels[bad[0]])!r}. "
            "Remove those rows or change the term (the logarithm of 0 or less is the usual cause)."
        )
    return array
