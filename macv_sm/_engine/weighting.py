"""Observation weights that are only relative, and the summaries of a sample that has them."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from macv_sm._core.rows import Rows
from macv_sm._support import Array


def at_mean_weight_one(rows: Rows) -> Rows:
    """So that no tolerance or criterion depends on the weights' scale."""
    if rows.weights is None:
        return rows
    return replace(rows, weights=rows.weights / np.average(rows.weights, weights=rows.counts))


def effective_size(count: int, weights: Array | None) -> float:
    """Kish's: the number of equally weighted rows whose mean is as precise."""
    return count if weights is None else float(1 / np.sum((weights / weights.sum()) ** 2))


def weighted_std(values: Array, weights: Array | None) -> float:
    return float(np.sqrt(np.average((values - np.average(values, weights=weights)) ** 2, weights=weights)))


def weighted_quantile(values: Array, levels: ArrayLike, weights: Array | None) -> Array:
    """The mean of the quantile function over a window of one effective row.

    For equal weights that is ``np.quantile``, and the order of tied values does not matter.
    """
    if weights is None:
        return np.quantile(values, np.asarray(levels))
    order, window = np.argsort(values), 1 / effective_size(len(values), weights)
    edges, lower = (
        np.append(0.0, np.cumsum(weights[order])) / weights.sum(),
        np.asarray(levels)[..., None] * (1 - window),
    )
    shares = np.diff(np.clip(edges, lower, lower + window))
    return shares @ values[order] / shares.sum(axis=-1)
