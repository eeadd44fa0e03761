"""Whether times are evenly spaced, by any measure in which calendars are."""

import numpy as np
import pandas as pd

from macv_sm._support import Array

# Months written as fractions of a year are rounded.
_ROUNDING = 0.02


def step_sizes(times: pd.Index, column: pd.Series) -> Array:
    """(measures, steps) between the sorted distinct ``times`` of the ``column``."""
    if isinstance(column.dtype, pd.CategoricalDtype) and column.dtype.ordered:
        places = [column.dtype.categories.get_indexer(times)]
    elif isinstance(times, pd.DatetimeIndex):
        clock = times.tz_localize(None)
        days = clock.to_numpy().astype("datetime64[D]")
        elapsed = [(own - own[0]).total_seconds() for own in (times, clock)]
        places = [*elapsed, 12 * clock.year + clock.month, np.busday_count(days[0], days)]
    elif isinstance(times, pd.PeriodIndex):
        places = [times.astype("int64")]
    else:
        places = [times.total_seconds() if isinstance(times, pd.TimedeltaIndex) else times]
    return np.diff(np.array(places, dtype=float), axis=1)


def even_steps(sizes: Array) -> Array:
    """The one size of step by each measure, or NaN where it has none."""
    least, most = sizes.min(axis=1, initial=np.inf), sizes.max(axis=1, initial=0)
    return np.where((least > 0) & (least <= most) & (most <= (1 + _ROUNDING) * least), least, np.nan)


def odd_steps(sizes: Array, usual: Array) -> Array:
    """A mask of the steps that have the ``usual`` size by no measure."""
    return ~(np.abs(sizes - usual[:, None]) <= _ROUNDING * usual[:, None]).any(axis=0)
