"""The left side of a formula as numbers."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from macv_sm._inputs.expressions import Categories, Expression, Namespace
from macv_sm._inputs.factors import Factor, levels_of
from macv_sm._inputs.table import plain_column, refuse_numbers_as_text
from macv_sm._support import Array, listing, plain
from macv_sm.exceptions import FormulaError, InputError


@dataclass(frozen=True)
class Response:
    """``event`` names the level coded 1. ``trials`` comes from a left side 'successes + failures'."""

    name: str
    values: Array
    event: str | None = None
    trials: Array | None = None
    levels: tuple[Hashable, ...] | None = None


def read_response(
    codes: tuple[str, ...],
    columns: dict[str, pd.Series],
    namespace: Namespace,
    labels: pd.Index,
    *,
    allow_trials: bool = False,
    levels: tuple[Hashable, ...] | None = None,
) -> Response:
    """``levels`` are the training data's, when the rows are new."""
    name = " + ".join(codes)
    if len(codes) == 2 and allow_trials:
        hits, misses = (read_response((code,), columns, namespace, labels).values for code in codes)
        if (hits < 0).any() or (misses < 0).any() or (hits + misses == 0).any():
            raise InputError(f"In {name}, successes and failures must be at least 0, and not both 0.")
        return Response(name, hits / (hits + misses), trials=hits + misses)
    if len(codes) != 1:
        raise FormulaError(
            f"The response must be one column, not {name}. For a sum write I({name}); for successes and "
            "failures use glm_average with family='binomial'."
        )
    expression = Expression(name, columns, namespace)
    value = expression(columns)
    declared = isinstance(value, Categories)
    data = value.data if declared else value
    if np.shape(data) != (len(labels),):
        raise FormulaError(f"The response {name} must give one value per row, not shape {np.shape(data)}.")
    values = pd.Series(data)
    values = values if values.dtype == object else plain_column(values)
    if values.dtype.kind in "iuf" and not declared:
        return Response(name, Factor(expression, None).encode(values, labels)[:, 0])
    if not declared:
        refuse_numbers_as_text(values, name)
    levels = levels or (tuple(value.levels) if declared and value.levels is not None else levels_of(values))
    if len(levels) > 2:
        raise InputError(
            f"The response {name!r} has {len(levels)} levels ({listing(levels)}), but must be numeric or "
            "have two. Recode it, and check for labels that differ by case or spaces."
        )
    events = Factor(expression, levels).encode(values, labels).astype(float)
    return Response(name, events, repr(plain(levels[-1])), levels=levels)


def refuse_constant(values: Array, name: str) -> None:
    if values.min() == values.max():
        raise InputError(f"The response {name!r} is constant, so there is nothing to predict.")
    if not 1e-150 < np.abs(values).max() < 1e150:
        raise InputError(f"The response {name!r} is too large or too small to square. Rescale it.")
