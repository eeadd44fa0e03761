"""The unstructured and the stationary correlation of a sample: which cells its units inform."""

import numpy as np

from macv_sm._core.rows import Rows
from macv_sm._engine.estimating.banded import Banded
from macv_sm._engine.estimating.correlations import Correlation
from macv_sm._engine.estimating.patterned import Dense
from macv_sm._support import Array

# Empirical: up to this many places, and up to this many times the lags, whole matrices are quicker than a band.
_FEW_PLACES, _PLACES_BY_LAG = 24, 3


def unstructured(rows: Rows, times: Array) -> Correlation:
    """Return the structure with a correlation for each pair of ``times`` that a unit has, and a scale for each time."""
    places = np.unique(times, return_inverse=True)[1]
    present = _present(rows, places)
    first, second = np.nonzero(np.triu(present.T.astype(float) @ present, 1))
    if not len(first):
        return Correlation()
    size, parts = present.shape[1], len(first)
    cells = np.full((size, size), -1)
    cells[first, second] = cells[second, first] = np.arange(parts)
    np.fill_diagonal(cells, parts + np.arange(size))
    terms = np.vstack([(present[:, first] & present[:, second]).T, present.T]).astype(float)
    return Dense(places, np.array([first, second]), np.ones_like(terms), terms, True, cells, *_patterns(present))


def stationary(rows: Rows, times: Array, max_lag: int, grid: bool) -> Correlation:
    """Return the structure with a correlation for each lag up to ``max_lag``, from the units' mean products at that
    lag.

    The scale is the mean square of all rows, or on a ``grid`` the mean of the units' mean squares.
    """
    # Only lags matter, so each unit starts at place 0 and a long gap is cut short.
    walked = np.cumsum(np.where(rows.visit > 0, np.minimum(np.diff(times, prepend=0), max_lag + 1), 0))
    places = walked - walked[rows.starts[rows.unit]]
    size, pairs = int(places.max()) + 1, {}
    along = places + rows.unit * (2 * size)
    for lag in range(1, min(max_lag + 1, size)):
        has_pair = along[np.searchsorted(along, along + lag).clip(max=len(along) - 1)] == along + lag
        if has_pair.any():
            pairs[lag] = rows.unit_sums(1.0 * has_pair)
    if not pairs:
        return Correlation()
    lags, ones = list(pairs), np.ones(rows.n_units)
    weights = np.array([*(1 / np.maximum(count, 1) for count in pairs.values()), 1 / rows.sizes if grid else ones])
    terms = np.array([*(count > 0 for count in pairs.values()), ones if grid else rows.sizes], dtype=float)
    shared = places, np.zeros((2, len(lags)), dtype=int), weights, terms, False
    if size > max(_FEW_PLACES, _PLACES_BY_LAG * lags[-1]):
        return Banded(*shared, lags, rows.unit)
    form_of_lag = np.full(size, -1)
    form_of_lag[[*lags, 0]] = np.arange(len(lags) + 1)
    cells = form_of_lag[np.abs(np.subtract.outer(np.arange(size), np.arange(size)))]
    return Dense(*shared, cells, *_patterns(_present(rows, places)))


def _present(rows: Rows, places: Array) -> Array:
    present = np.zeros((rows.n_units, places.max() + 1), dtype=bool)
    present[rows.unit, places] = True
    return present


def _patterns(present: Array) -> tuple[Array, Array]:
    """Return the distinct sets of places, and the number of each unit's."""
    packed = np.ascontiguousarray(np.packbits(present, axis=1))
    _, first, pattern_of = np.unique(packed.view(f"V{packed.shape[1]}")[:, 0], return_index=True, return_inverse=True)
    return present[first], pattern_of
