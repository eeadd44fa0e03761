"""One model's covariance, from how its estimate moves without each of G clusters.

The delete-a-cluster jackknife is (G - 1) / G times the sum of the outer products of the steps. Huber and White's
sandwich is that sum for the influence values J^-1 u, with u a cluster's part of the estimating equation and J minus
that equation's slope. They are the steps to first order. Two ways of clustering combine as in Cameron, Gelbach and
Miller (2011). In a survey both are taken within strata, as ``strata.py`` describes.
"""

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from macv_sm._core.bases import Bases
from macv_sm._core.candidates.candidate import Candidate
from macv_sm._core.capabilities import DependentUnits
from macv_sm._core.deletion.dependence import cosine_count, long_run_covariance
from macv_sm._core.deletion.steps import Steps, cleaned, lost_axes
from macv_sm._core.estimator import Estimator
from macv_sm._core.fits import FitFailed
from macv_sm._core.levels import cells_of
from macv_sm._core.progress import with_progress
from macv_sm._core.rows import Rows
from macv_sm._core.strata import Strata
from macv_sm._support import Array

# Below this leverage a cluster's step is the sum of its units' steps, to within that share.
_SLIGHT_LEVERAGE = 0.005
# With more replicates than this, a survey's jackknife is found from the steps without each cluster, to first order.
_MOST_REPLICATES_REFITTED = 500


def sandwich(rows: Rows, influence: Array, spent: int | None = None, observations: float | None = None) -> Array:
    """The covariance from the (units, parameters) ``influence`` values.

    Given the number of parameters ``spent``, it has statsmodels' and Stata's factor G (N - 1) / ((G - 1) (N - k)) for G
    clusters and N ``observations``, which by default are the rows. For single rows that is the factor of HC1.
    """
    by_cluster = rows.cluster_sums(rows.case_scaled(influence))
    if rows.strata is not None:
        return rows.strata.covariance(rows.strata.changes(by_cluster))
    if spent is None:
        return by_cluster.T @ by_cluster
    clusters, total = rows.total_units if rows.cluster is None else len(by_cluster), observations or rows.total
    return clusters / (clusters - 1) * (total - 1) / (total - spent) * by_cluster.T @ by_cluster


@dataclass(frozen=True)
class Spread:
    """A covariance with ``count`` - 1 degrees of freedom, as that many clusters give. It says nothing of the
    ``lost`` directions, which some cluster alone carries. ``rough`` counts the clusters without which there is no fit.
    A series keeps the ``bases`` of its design."""

    covariance: Array
    count: float
    lost: Array
    rough: int = 0
    bases: Bases | None = None


def spread_of(
    estimator: Estimator,
    candidate: Candidate,
    coef: Array,
    ways: Sequence[Array],
    exact: bool,
    is_series: bool = False,
    strata: Strata | None = None,
) -> Spread:
    """``ways`` has each row's cluster, in one way or two. With none they are the units, unless of one series."""
    if isinstance(estimator, DependentUnits):
        return Spread(estimator.likelihood_covariance(candidate, coef), len(estimator.rows), np.zeros((0, len(coef))))
    parts = [_jackknife(by, candidate, coef, exact, is_series) for by in by_clusters(estimator, ways, strata)]
    lost = np.vstack([part.lost for part in parts[:2]])
    return Spread(
        combined([part.covariance for part in parts], lost),
        min(part.count for part in parts),
        lost,
        sum(part.rough for part in parts[:2]),
        parts[0].bases,
    )


def by_clusters(estimator: Estimator, ways: Sequence[Array], strata: Strata | None) -> list[Estimator]:
    """One for each way and, if there are two, for their cells."""
    return [estimator.clustered(way, strata) for way in with_cells(ways)] or [estimator]


def with_cells(ways: Sequence[Array]) -> Sequence[Array]:
    """The ways of clustering and, if there are two, the cells in which they cross."""
    return ways if len(ways) < 2 else [*ways, cells_of(ways[1], ways[0])]


def combined(covariances: Sequence[Array], lost: Array | None = None) -> Array:
    """V_a + V_b - V_ab without its negative part. That is judged against their sum, so units do not matter.

    Only the contrasts that no ``lost`` direction moves are judged, as the others' variances mean nothing.
    """
    if len(covariances) == 1:
        return covariances[0]
    if not np.isfinite(covariances).all():
        return np.sum(covariances, axis=0)
    first, second, cells = covariances
    spread = np.sqrt(np.abs(np.diag(first + second + cells)))
    spread[spread == 0] = 1.0
    total, signed = ((first + second + sign * cells) / np.outer(spread, spread) for sign in (1, -1))
    known = np.eye(len(spread))
    if lost is not None and len(lost):
        _, sizes, axes = np.linalg.svd((moves := lost / spread) / np.linalg.norm(moves, axis=1, keepdims=True))
        known = axes[np.count_nonzero(sizes > 1e-7) :].T
    sizes, axes = np.linalg.eigh(known.T @ total @ known)
    whitening = known @ axes[:, sizes > 1e-13] / np.sqrt(sizes[sizes > 1e-13])
    shares, rotation = np.linalg.eigh(whitening.T @ signed @ whitening)
    half = spread[:, None] * (total @ whitening @ rotation) * np.sqrt(np.clip(shares, 0, 1))
    return half @ half.T


def _jackknife(estimator: Estimator, candidate: Candidate, coef: Array, exact: bool, is_series: bool) -> Spread:
    rows, steps = estimator.rows, estimator.deletion_steps(candidate, coef, exact)
    clusters, bases = rows.unit if rows.cluster is None else rows.cluster, steps.bases
    values, to_refit = rows.cluster_sums(steps.values), rows.cluster_sums(steps.to_refit * 1.0) > 0
    copies = np.ones(len(values)) if steps.copies is None else steps.copies
    if rows.units_are_cases:
        copies = rows.cases_represented
        values, to_refit = np.where(copies[:, None] > 0, values, 0.0), to_refit & (copies > 0)
    if len(values) < rows.n_units:
        leverage = np.full(len(rows), 1 / len(rows)) if bases is None else (bases.q**2).sum(axis=1)
        to_refit |= exact | (np.bincount(clusters, leverage) > _SLIGHT_LEVERAGE)
    lost, rough = {} if bases is None else lost_axes(bases, clusters), steps.rough
    for cluster in with_progress(np.flatnonzero(to_refit).tolist(), "Jackknife"):
        try:
            others = estimator.take(np.flatnonzero(clusters != cluster))
            values[cluster] = _refitted_step(others, candidate, coef, steps, lost.get(cluster))
        except FitFailed as failure:
            if not np.isfinite(values[cluster]).all():
                raise FitFailed(f"{failure} without some cluster") from None
            rough += 1
    if not np.isfinite(values).all():
        raise FitFailed("its information is singular")
    directions, count = np.zeros((0, len(coef))) if steps.lost is None else steps.lost, float(copies.sum())
    if bases is not None and (axes := [axes for cluster, axes in lost.items() if copies[cluster] == 1]):
        directions = cleaned(bases.coef(np.vstack(axes), len(coef)), bases)
    if is_series:
        covariance, count = long_run_covariance(values), cosine_count(len(values)) + 1
    elif rows.strata is not None:
        replicates = rows.strata.changes(-values)
        if estimator.refits_replicates and len(replicates) <= _MOST_REPLICATES_REFITTED:
            for number in with_progress(range(len(replicates)), "Jackknife"):
                counts = rows.strata.multipliers(number)[clusters]
                with contextlib.suppress(FitFailed):  # the first order stands in
                    others = estimator.take(np.flatnonzero(counts), counts[counts > 0])
                    replicates[number] = _refitted_step(others, candidate, coef, steps, lost.get(number))
        covariance, count = rows.strata.covariance(replicates), rows.strata.df + 1
    else:
        covariance = values.T * ((count - 1) / count * copies) @ values
    covariance = at_least(covariance, steps.floor)
    covariance += steps.shortfall
    return Spread(covariance, count, directions, min(rough, len(values)), bases if is_series else None)


def at_least(covariance: Array, floor: Array | None) -> Array:
    """The larger of two covariances along each of the axes that make both diagonal. Both are 0 for absent columns."""
    if floor is None:
        return covariance
    spread = np.sqrt(np.diag(floor))
    present = np.ix_(*[np.flatnonzero(spread > 0)] * 2)
    scales = np.outer(spread, spread)[present]
    sizes, axes = np.linalg.eigh(floor[present] / scales)
    root, whitening = (axes * np.maximum(sizes, 1e-15) ** power for power in (0.5, -0.5))
    ratios, rotation = np.linalg.eigh(whitening.T @ (covariance[present] / scales) @ whitening)
    half, larger = root @ rotation * np.sqrt(np.maximum(1 - ratios, 0)), covariance.copy()
    larger[present] += half @ half.T * scales
    return larger


def _refitted_step(others: Estimator, candidate: Candidate, coef: Array, steps: Steps, lost: Array | None) -> Array:
    if (bases := steps.bases) is None or lost is None:
        return others.refit(candidate, coef, None) - coef
    step = others.refit(candidate, coef, bases.coef(lost, len(coef)))[None] - coef
    return (step - bases.coef(bases.coordinates(step) @ lost.T @ lost, len(coef)))[0]
