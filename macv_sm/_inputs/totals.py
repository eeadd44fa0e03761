"""Notice a spreadsheet's row of totals, which would be fitted as one wild observation."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from macv_sm._support import Array, listing, warn
from macv_sm.exceptions import DataWarning

_ROUNDING = 1e-3


def warn_of_totals(columns: Mapping[str, pd.Series], is_used: Array) -> None:
    """At either end of the whole table's ``columns``. One could match by chance, so two must."""
    ends = {0: ("first", "iloc[1:]"), -1: ("last", "iloc[:-1]")}
    matches: dict[int, list[str]] = {end: [] for end in ends if is_used[end]}
    for name, column in columns.items():
        if column.dtype.kind in "iuf":
            values = column.to_numpy(float, na_value=np.nan)
            for end, names in matches.items():
                names += [name] * _is_total(values[end], values[:-1] if end else values[1:])
    for end, names in matches.items():
        if len(names) > 1:
            word, remedy = ends[end]
            warn(
                f"The {word} row is the sum of the others in {listing(names)}. It is fitted like any other; if it "
                f"holds totals, pass data.{remedy}.",
                DataWarning,
            )


def _is_total(value: float, others: Array) -> bool:
    if len(others) < 4 or not np.fmax.reduce(np.abs(others)) < abs(value) < 1e150:
        return False
    return bool(abs(np.nansum(others) - value) <= _ROUNDING * abs(value) and (np.abs(others) > 0).sum() >= 4)
