"""The regularised rule's own prior: each term is in by an independent coin, whose odds the data set."""

import numpy as np

from macv_sm._support import Array

_TILT = 1.2


def default_prior(holds: Array, criteria: Array, optimal: Array, noise: float) -> Array:
    """Masses in proportion. ``holds`` says which candidates (rows) have each term; a NaN criterion bars one."""
    is_live = np.isfinite(criteria)
    live = holds[is_live]
    optional = live[:, live.any(axis=0) & ~live.all(axis=0)]
    sizes = optional.sum(axis=1)
    logs = _size_slope(sizes, optimal[is_live]) * sizes + optional @ _leads(optional, criteria[is_live], noise)
    masses = np.zeros(len(criteria))
    masses[is_live] = np.exp(logs - logs.max())
    return masses


def _size_slope(sizes: Array, optimal: Array) -> float:
    """Lean to large candidates as far as the optimal weights use the terms."""
    if not (span := np.ptp(sizes)):
        return 0.0
    # The last factor is 1 for all subsets. It keeps a chain of nested models from piling up at its end.
    return float(_TILT * (optimal @ sizes - sizes.min()) / span * min(1.0, span / (4 * np.var(sizes))))


def _leads(optional: Array, criteria: Array, noise: float) -> Array:
    """How far each term alone lowers the criterion, from 0 to 1, less the mean. It is 0 for one never seen alone."""
    sizes, leads = optional.sum(axis=1), np.zeros(optional.shape[1])
    alone = np.full(len(leads), np.inf)
    np.minimum.at(alone, optional[sizes == 1].nonzero()[1], criteria[sizes == 1])
    if noise > 0 and not sizes.all() and (is_seen := np.isfinite(alone)).any():
        gains = np.maximum(criteria[sizes == 0].min() - alone[is_seen], 0.0)
        leads[is_seen] = gains / (gains + noise) - np.mean(gains / (gains + noise))
    return leads
