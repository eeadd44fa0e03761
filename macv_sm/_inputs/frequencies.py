"""A table of counts, passed with the counts as weights. Leaving out a whole cell favours the emptiest model."""

import numpy as np

from macv_sm._checks import REPEAT_ROWS
from macv_sm._inputs.prepared import Prepared

# A cross-table has the same number of rows in every cell, except where those with a count of 0 were removed.
_FULL_CELLS = 0.6


def frequency_note(prepared: Prepared) -> str:
    """For a discrete response. It is '' unless the sample looks like such a table."""
    rows, sample = prepared.rows, prepared.sample
    if rows.weights is None or prepared.response.trials is not None or sample.grouped or np.ptp(rows.weights) == 0:
        return ""
    if (rows.weights % 1).any() or (rows.y % 1).any():
        return ""
    patterns = np.unique(rows.x, axis=0, return_inverse=True)[1].ravel()
    sizes = np.unique(np.column_stack([patterns, rows.y]), axis=0, return_counts=True)[1]
    is_crossed = len(sizes) >= max(1.5, _FULL_CELLS * len(np.unique(rows.y))) * (patterns.max() + 1)
    if not is_crossed or np.mean(sizes == sizes.max()) < _FULL_CELLS:
        return ""
    return (
        "The data look like a table of counts, but each row is one unit, whatever its weight. The fits are right, but "
        "leave-out and the errors drop a whole cell at a time, which favours small models and gives wide intervals. "
        + REPEAT_ROWS.format(sample.extra_names.get("weights", "count"))
    )
