"""Factors learnt from the training data: numeric columns, or levels with their contrasts."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy
from patsy.contrasts import code_contrast_matrix

from macv_sm._inputs.formula.evaluating import Value
from macv_sm._inputs.formula.learnt import Learnt
from macv_sm._inputs.tables.columns import complete_column
from macv_sm._inputs.tables.conforming import unseen_level
from macv_sm._inputs.tables.hints import are_padded_codes, refuse_identifier, refuse_numbers_as_text, warn_of_lookalikes
from macv_sm._support import Array, counted, plain
from macv_sm.exceptions import FormulaError, InputError

_CONTRASTS = (type(None), patsy.Treatment, patsy.Sum, patsy.Poly, patsy.Helmert, patsy.Diff)


class Label(NamedTuple):
    """A column's name. ``coding`` tells apart the contrasts that have one name."""

    name: str
    coding: bytes = b""


@dataclass(frozen=True)
class Factor:
    term: Learnt
    levels: tuple[Hashable, ...] | None
    contrast: Any = None

    def encode(self, value: Value, labels: pd.Index) -> Array:
        """Level numbers (n,) for a categorical factor, else its columns (n, k)."""
        code = self.term.code
        if self.levels is None:
            return finite_numbers(value, code, labels)
        position = {level: number for number, level in enumerate(self.levels)}
        codes, seen = pd.factorize(complete_column(value.data))
        if (codes < 0).any():
            raise InputError(f"{code} gives no level in row {plain(labels[np.argmin(codes)])!r}.")
        if unseen := [level for level in seen if level not in position]:
            raise unseen_level(code, unseen, self.levels)
        return np.array([position[level] for level in seen], dtype=np.intp)[codes]

    def labels(self, encoded: Array, full_rank: bool) -> list[Label]:
        """The names of this factor's columns, as patsy would make them."""
        code = self.term.code
        if self.levels is None:
            return [Label(code)] if encoded.shape[1] == 1 else [Label(f"{code}[{k}]") for k in range(encoded.shape[1])]
        coding = self._coding(full_rank)
        return [Label(code + suffix, row.tobytes()) for suffix, row in zip(coding.column_suffixes, coding.matrix.T)]

    def columns(self, encoded: Array, full_rank: bool) -> Array:
        """This factor's columns. If all the rows have one level, a single row stands for them."""
        if self.levels is None:
            return encoded
        is_constant = len(encoded) and encoded.min() == encoded.max()
        return self._coding(full_rank).matrix[encoded[:1] if is_constant else encoded]

    def width(self, encoded: Array, full_rank: bool) -> int:
        """Its number of ``columns``, found without the square matrix of a standard coding."""
        if self.levels is None:
            return encoded.shape[1]
        kind = self.contrast if isinstance(self.contrast, type) else type(self.contrast)
        if issubclass(kind, _CONTRASTS):
            return max(1, len(self.levels) - (not full_rank))
        return max(1, self._coding(full_rank).matrix.shape[1])

    def _coding(self, full_rank: bool) -> patsy.ContrastMatrix:
        return self._full_coding if full_rank else self._reduced_coding

    @cached_property
    def _full_coding(self) -> patsy.ContrastMatrix:
        return self._coded(True)

    @cached_property
    def _reduced_coding(self) -> patsy.ContrastMatrix:
        if self.levels is not None and len(self.levels) == 1:
            # patsy gives no column, and the term would share weight unseen. A constant one is reported.
            return patsy.ContrastMatrix(np.zeros((1, 1)), [f"[T.{self.levels[0]}]"])
        return self._coded(False)

    def _coded(self, full_rank: bool) -> patsy.ContrastMatrix:
        try:
            return code_contrast_matrix(full_rank, list(self.levels or ()), self.contrast, default=patsy.Treatment)
        except patsy.PatsyError as error:
            raise FormulaError(f"Cannot code the levels of {self.term.code}: {error.message}.") from None

    @property
    def is_declared(self) -> bool:
        """Whether ``C()`` gave its levels or its contrasts."""
        declared = self.term.value.declared
        return declared is not None and (declared.levels is not None or declared.contrast is not None)

    @property
    def reference(self) -> int:
        """The number of the level that has no column, as under Treatment('b'), or else of the first."""
        if self.contrast is None or len(self.levels or ()) < 2:
            return 0
        matrix = self._coding(False).matrix
        return int(np.argmax(~matrix.any(axis=1))) if np.isin(matrix, (0, 1)).all() else 0


def learn_factor(term: Learnt, value: Value, labels: pd.Index) -> tuple[Factor, Array]:
    """The factor that ``term`` defines on the rows used, where it has this ``value``, and its encoding of them."""
    code, declared = term.code, value.declared
    if value.is_numeric:
        return Factor(term, None), finite_numbers(value, code, labels)
    values = complete_column(value.data)
    if declared is None:
        if values.dtype.kind in "Mm" or isinstance(values.dtype, pd.PeriodDtype):
            raise InputError(
                f"{code!r} holds dates. Convert it to a number, such as days since the start, "
                f"or write C({code}) for one level per date."
            )
        if not are_padded_codes(values):
            refuse_numbers_as_text(values, code, f" If categories are meant, write C({code}).")
    refuse_identifier(values, code)
    levels = declared_levels(value)
    warn_of_lookalikes(levels, code)
    factor = Factor(term, levels, declared and declared.contrast)
    return factor, factor.encode(value, labels)


def declared_levels(value: Value) -> tuple[Hashable, ...]:
    """Return the levels that ``C()`` lists, or else those in use."""
    values = complete_column(value.data)
    if value.declared is None or value.declared.levels is None:
        return levels_of(values)
    narrow = value.data.dtype == np.float32  # its 0.1 is the level 0.1
    return tuple(float(np.float32(level)) if narrow else level for level in value.declared.levels)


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


def finite_numbers(value: Value, code: str, labels: pd.Index) -> Array:
    if value.data.dtype.kind not in "biuf":
        refuse_numbers_as_text(value.data, code)
        raise InputError(f"{code} was numeric in the training data, but is not here.")
    array = value.numbers()
    if not np.isfinite(array).all():
        bad = np.flatnonzero(~np.isfinite(array).all(axis=1))
        what = "infinite" if np.isinf(array[bad[0]]).any() else "undefined (NaN)"
        raise InputError(
            f"{code} is {what} in {counted(len(bad), 'row')}, first in row {plain(labels[bad[0]])!r}. "
            "Remove those rows or change the term (the logarithm of 0 or less is the usual cause)."
        )
    return array
