"""The left side of a formula as numbers, or as categories with or without an order."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd
import patsy

from macv_sm._inputs.formula.evaluating import Value
from macv_sm._inputs.formula.factors import Factor, declared_levels, finite_numbers
from macv_sm._inputs.sample.sample import Sample
from macv_sm._inputs.tables.columns import complete_column
from macv_sm._inputs.tables.hints import refuse_numbers_as_text, warn_of_lookalikes
from macv_sm._support import Array, listing, plain
from macv_sm.exceptions import FormulaError, InputError

Scale: TypeAlias = Literal["ordinal", "nominal"]

MOST_LEVELS = 101
"""Enough for a score from 0 to 100."""


@dataclass(frozen=True)
class Response:
    """``event`` names the level coded 1. ``trials`` comes from a left side 'successes + failures'.

    With ``levels``, the values are their numbers from 0. ``further``, (rows, columns), has any other columns.
    """

    name: str
    values: Array
    event: str | None = None
    trials: Array | None = None
    levels: tuple[Hashable, ...] = ()
    further: Array | None = None


def read_response(codes: tuple[str, ...], sample: Sample, *, allow_trials: bool = False, columns: int = 1) -> Response:
    """A response of several ``columns`` is written with a plus between them, as in 'time + event'."""
    name = " + ".join(codes)
    if columns > 1:
        if len(codes) != columns:
            raise FormulaError(f"The response must be {columns} columns with a plus between them, not {name}.")
        first, *others = (read_response((code,), sample) for code in codes)
        return Response(first.name, first.values, further=np.column_stack([other.values for other in others]))
    if len(codes) == 2 and allow_trials:
        hits, misses = (read_response((code,), sample).values for code in codes)
        if (hits < 0).any() or (misses < 0).any() or (hits + misses == 0).any():
            raise InputError(f"In {name}, successes and failures must be at least 0, and not both 0.")
        return Response(name, hits / (hits + misses), trials=hits + misses)
    if len(codes) != 1:
        raise FormulaError(
            f"The response must be one column, not {name}. For a sum write I({name}); for successes and "
            "failures use glm_average with family='binomial'."
        )
    value = sample.value(name)
    if value.data.ndim != 1:
        raise FormulaError(f"The response {name} must give one value per row, not shape {value.data.shape}.")
    if value.is_numeric:
        return Response(name, finite_numbers(value, name, sample.index)[:, 0])
    if value.declared is None:
        refuse_numbers_as_text(value.data, name)
    levels = declared_levels(value)
    if len(levels) > 2:
        raise InputError(
            f"The response {name!r} has {len(levels)} levels ({listing(levels)}), but must be numeric or "
            "have two. For categories use ordinal_average or multinomial_average. Otherwise recode it, and check for "
            "labels that differ by case or spaces."
        )
    if sample.is_fresh and Factor(sample.learnt(name), levels, value.declared and value.declared.contrast).reference:
        raise FormulaError(
            f"{name} is coded by the order of its levels, and not by a contrast. To make {plain(levels[-1])!r} the "
            f"reference, write C(..., levels={[plain(level) for level in levels[::-1]]})."
        )
    events = Factor(sample.learnt(name), levels).encode(value, sample.index).astype(float)
    return Response(name, events, repr(plain(levels[-1])))


def refuse_constant(values: Array, name: str) -> None:
    if values.min() == values.max():
        raise InputError(f"The response {name!r} is constant, so there is nothing to predict.")
    if not 1e-150 < np.abs(values).max() < 1e150:
        raise InputError(f"The response {name!r} is too large or too small to square. Rescale it.")


def read_categories(codes: tuple[str, ...], sample: Sample, scale: Scale) -> Response:
    """Levels that no row has are dropped. A nominal response's reference level comes first."""
    name = " + ".join(codes)
    if len(codes) != 1 or (value := sample.value(name)).data.ndim != 1:
        raise FormulaError(f"The response must be one column that holds each row's category, not {name}.")
    numbers, levels = _of_numbers(value, name, sample) if value.is_numeric else _of_labels(value, name, sample, scale)
    used, numbers = np.unique(numbers, return_inverse=True)
    if len(used) > MOST_LEVELS or 2 * (np.bincount(numbers) == 1).sum() > max(len(numbers), 4):
        raise InputError(
            f"The response {name!r} has {len(used):,} levels in {len(numbers):,} rows, too many for categories. Merge "
            "them, as with pd.cut, or use ols_average or quantreg_average."
        )
    levels = tuple(levels[k] for k in used)
    if len(set(map(str, levels))) < len(levels):
        raise InputError(f"The response {name!r} has levels that read alike: {listing(levels, 12)}. Give it one type.")
    return Response(name, numbers.astype(float), levels=levels)


def _of_numbers(value: Value, name: str, sample: Sample) -> tuple[Array, tuple[Hashable, ...]]:
    """Whole numbers are integers, also in a column that missing values have made one of floats."""
    values = finite_numbers(value, name, sample.index)[:, 0]
    if len(fractions := values[values % 1 != 0]):
        raise InputError(
            f"The response {name!r} has the value {fractions[0]:g}, but categories must be whole numbers or labels. If "
            f"its values are categories, write C({name})."
        )
    levels, numbers = np.unique(values if value.data.dtype.kind == "f" else np.asarray(value.data), return_inverse=True)
    return numbers, tuple(map(int, levels))


def _of_labels(value: Value, name: str, sample: Sample, scale: Scale) -> tuple[Array, tuple[Hashable, ...]]:
    values, declared = complete_column(value.data), value.declared
    if declared is None:
        refuse_numbers_as_text(values, name, f" If they are labels, write C({name}, levels=[...]).")
    levels, contrast = declared_levels(value), declared and declared.contrast
    warn_of_lookalikes(levels, name)
    if scale == "ordinal" and (declared is None or declared.levels is None):
        _require_order(values, levels, name)
    listed = set(levels)
    if unlisted := [level for level in values.unique() if level not in listed]:
        raise InputError(f"{name} does not list {listing(unlisted)}. Add to its levels, or remove those rows.")
    if contrast is not None:
        if scale == "ordinal" or not (contrast is patsy.Treatment or isinstance(contrast, patsy.Treatment)):
            allowed = "levels=" if scale == "ordinal" else "levels=, or Treatment(base level)"
            raise FormulaError(f"The response {name} has no contrasts. In it, C() takes only {allowed}.")
        base = Factor(sample.learnt(name), levels, contrast).reference
        if not (values == levels[base]).any():
            raise InputError(f"No row in use has the base level {plain(levels[base])!r} of {name}.")
        levels = (levels[base], *levels[:base], *levels[base + 1 :])
    return Factor(sample.learnt(name), levels).encode(value, sample.index), tuple(map(plain, levels))


def _require_order(values: pd.Series, levels: tuple[Hashable, ...], name: str) -> None:
    """Numbers have theirs, unless a categorical lists them in another and does not say that it is meant."""
    if isinstance(values.dtype, pd.CategoricalDtype) and values.cat.ordered:
        return
    if (index := pd.Index(list(levels))).dtype.kind in "biuf" and index.is_monotonic_increasing:
        return
    listed, column = repr([plain(level) for level in levels]), f"data[{name!r}]"
    line = f"{column} = pd.Categorical({column}, categories={listed}, ordered=True)"
    raise InputError(
        f"The response {name!r} has labels with no declared order. Declare it with this line, after rearranging its "
        "list to run from the lowest level to the highest:"
        f"\n\n    {line if name.isidentifier() else f'C(..., levels={listed})'}\n\n"
        "If they have no order, use multinomial_average."
    )
