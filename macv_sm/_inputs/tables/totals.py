"""Refuse a spreadsheet's row of totals, which would be fitted as one wild observation."""

from collections import defaultdict
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from macv_sm._inputs.tables.columns import are_whole, as_floats
from macv_sm._support import Array, listing, plain
from macv_sm.exceptions import InputError

# A printed total may be rounded, or may be the sum of values that were.
_ROUNDING = 1e-3
_FEWEST_ADDENDS = 4
# Both are empirical. Away from the ends of a table, or in one column alone, a match must be this unlikely. At an end,
# two columns suffice if they are this share of the numeric ones, as among hundreds of sparse counts some will match.
_BEYOND_CHANCE = 1e-8
_LEAST_SHARE = 0.1


class _Match(NamedTuple):
    """The column ``name`` has the sum of its other values in this ``row``. ``shares`` are its values over that sum."""

    name: str
    row: int
    shares: Array
    chance: float


def refuse_totals(columns: Mapping[str, pd.Series], labels: pd.Index, is_used: Array) -> None:
    """``columns`` and ``labels`` are those of the whole table. A row that is dropped anyway does no harm."""
    numeric = {name: values for name, values in columns.items() if values.dtype.kind in "iuf"}
    by_row: dict[int, list[_Match]] = defaultdict(list)
    for name, values in numeric.items():
        if (match := _total_in(name, as_floats(values))) and is_used[match.row]:
            by_row[match.row].append(match)
    ends = {0: ("first row", "data.iloc[1:]"), len(labels) - 1: ("last row", "data.iloc[:-1]")}
    for row, matches in by_row.items():
        distinct = _without_multiples(matches)
        is_usual = row in ends and len(distinct) >= max(2, _LEAST_SHARE * len(numeric))
        if is_usual or np.prod([match.chance for match in distinct]) < _BEYOND_CHANCE:
            label = plain(labels[row])
            where, remedy = ends.get(row, (f"row at position {row}", f"data[np.arange(len(data)) != {row}]"))
            raise InputError(
                f"The {where} is the sum of the others in {listing(match.name for match in matches)}. Row {label!r} "
                f"thus holds totals, which would be fitted as one huge observation. To leave it out, pass {remedy}."
            )


def _total_in(name: str, values: Array) -> _Match | None:
    values = np.where(np.isnan(values), 0.0, values)
    sizes = np.abs(values)
    row = int(sizes.argmax())
    if np.count_nonzero(sizes) <= _FEWEST_ADDENDS or not sizes[row] < 1e150:
        return None
    if abs((shares := values / values[row]).sum() - 2) > 2 * _ROUNDING:  # which settles nearly every column at once
        return None
    others = np.delete(shares, row)
    miss, runner_up = abs(others.sum() - 1), np.abs(others).max()
    # In a series that doubles, as dilutions do, every value is nearly the sum of the smaller ones.
    is_doubling = np.allclose(np.sort(others)[-3:], [1 / 8, 1 / 4, 1 / 2], rtol=_ROUNDING)
    if miss > _ROUNDING or runner_up == 1 or is_doubling:
        return None
    # A rough probability of such a match in ordinary data: an outlier this far out, times a hit this close. Whole
    # numbers hit exactly whenever they come within 1.
    closeness = max(miss, 1 / sizes[row] if are_whole(values[sizes > 0]) else 1e-7)
    return _Match(name, row, shares, closeness * runner_up**2)


def _without_multiples(matches: list[_Match]) -> list[_Match]:
    """A column that is a multiple of another, as a cost is of a count, adds no evidence."""
    distinct: list[_Match] = []
    for match in matches:
        if not any(np.allclose(match.shares, other.shares, rtol=1e-6, atol=0) for other in distinct):
            distinct.append(match)
    return distinct
