"""The likelihood engine's view of a mixed model, in which each cluster is one row.

A family gives every cluster's log likelihood, score and Hessian. The third and fourth derivatives of their sum are
differences of the Hessian. A variance enters through its square root, which may have either sign. So a variance of 0 is
an ordinary stationary point, and needs no bound.
"""

from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from macv_sm._core.rows import Rows
from macv_sm._engine.likelihood.ascent import Maxima, keep_higher, maximise
from macv_sm._engine.likelihood.expansion import SampleSums, ScoreExpansion
from macv_sm._engine.likelihood.leave_out import Batch, Deletions
from macv_sm._engine.likelihood.likelihood import Envelope, Likelihood, SampleTerms, UnitTerms
from macv_sm._engine.likelihood.products import half_square, pairs_of, squared_slices
from macv_sm._support import Array

# The step of the differences, in standard errors. A standard error counts as at most 1.
_NUDGE = 0.02
# It keeps a step from following rounding along a rotation of the effects that changes no covariance.
_RIDGE = 1e-9
# A search starts no nearer to a root of 0 than this, as it could not leave a stationary point.
_LEAST_ROOT = 0.1
# Empirical: with fewer clusters a variance may have a second peak, so the search has further starts.
_FEW_CLUSTERS = 30


class ByCluster(NamedTuple):
    """The log likelihoods (B, G), and if they were asked for the scores (B, q, G) and the Hessians (B, q, q, G)."""

    values: Array
    scores: Array = np.zeros(0)
    hessians: Array = np.zeros(0)


@dataclass(frozen=True)
class ClusterLikelihood(Likelihood):
    """The parameters are the slopes, and then ``count`` for the variances. The clusters are the units of ``rows``."""

    rows: Rows

    takes_padding, batch_elements = True, 1 << 18

    @property
    @abstractmethod
    def roots(self) -> Array:
        """A mask of the variance parameters whose sign does not matter."""

    @abstractmethod
    def by_cluster(self, design: Array, theta: Array, order: int) -> ByCluster:
        """``theta`` is (B, q, 1), or (B, q, G) if each cluster has parameters of its own."""

    @abstractmethod
    def evaluated(self, slopes: Array, variances: Array) -> tuple[Array, Array]:
        """The design and the (1, q, 1) parameters of one fit, from its coefficients."""

    @abstractmethod
    def effects(self, design: Array, theta: Array) -> list[tuple[Array, Array]]:
        """For each level of grouping, one fit's conditional modes (G, r) and their covariances (G, r, r)."""

    @property
    def count(self) -> int:
        return len(self.roots)

    def summed(self, values: Array, axis: int = -1) -> Array:
        return np.add.reduceat(values, self.rows.starts[:-1], axis=axis)

    def at(self, design: Array, theta: Array, weights: Array) -> "ClusterPoint":
        values, scores, hessians = self.by_cluster(design, theta[:, :, None], 2)
        return ClusterPoint(design, weights, values, self, theta, scores, hessians)

    def directions(self, columns: Array) -> Array:
        return np.pad(columns, [(0, 0), (0, self.count)])

    def coefficients(self, theta: Array, to_full: Array) -> Array:
        return np.hstack([(to_full @ theta[:, : -self.count, None])[:, :, 0], theta[:, -self.count :]])

    def off_zero(self, theta: Array) -> Array:
        moved, variances = theta.copy(), theta[:, -self.count :]
        is_near = self.roots & (np.abs(variances) < _LEAST_ROOT)
        moved[:, -self.count :] = np.where(is_near, np.copysign(_LEAST_ROOT, variances), variances)
        return moved


@dataclass(frozen=True)
class ClusterPoint(SampleTerms):
    likelihood: ClusterLikelihood
    theta: Array
    scores: Array
    hessians: Array

    def score(self) -> Array:
        return np.einsum("bqg,bg->bq", self.scores, self.weights)

    def information(self) -> Array:
        """A column of padding gets the information 1, and with no score it takes no step."""
        found = -(self.hessians @ self.weights[:, None, :, None])[..., 0]
        diagonal = np.einsum("bii->bi", found)
        diagonal += (diagonal == 0) + _RIDGE
        return found

    @cached_property
    def _differences(self) -> tuple[Array, Array, Array]:
        """Steps of length 1 as columns, and the first and second differences of H along each: (B, steps, q, q)."""
        sizes, axes = np.linalg.eigh(middle := self.information())
        steps = axes / np.sqrt(np.maximum(np.abs(sizes), 1e-12))[:, None]
        nudges = _NUDGE * np.minimum(np.sqrt(np.abs(sizes)), 1.0)
        moves = (steps * nudges[:, None]).transpose(2, 0, 1)
        above, below = (
            np.stack([self.likelihood.at(self.design, at, self.weights).information() for at in points], axis=1)
            for points in (self.theta + moves, self.theta - moves)
        )
        nudges = nudges[:, :, None, None]
        return steps, (above - below) / (2 * nudges), (above + below - 2 * middle[:, None]) / nudges**2

    def cubic(self) -> Array:
        steps, first, _ = self._differences
        rows, columns = pairs_of(steps.shape[1])
        return -np.linalg.solve(steps.swapaxes(1, 2), first[:, :, rows, columns])

    def half_square_by_rows(self, steps: Array) -> Array:
        return half_square(self.cubic()[0], steps.T).T

    def envelope(self, inverse: Array) -> Envelope:
        """The part of M for the fourth derivatives is the root of the summed squares of H's second differences."""
        (steps, _, second), cubic = self._differences, self.cubic()
        whitened = steps.swapaxes(1, 2)[:, None] @ second @ steps[:, None]
        sizes, axes = np.linalg.eigh(np.nan_to_num((whitened @ whitened).sum(axis=1)))
        half = np.linalg.solve(steps.swapaxes(1, 2), axes * np.abs(sizes[:, None]) ** 0.25)
        matrix = (of_fourth := half @ half.swapaxes(1, 2)) + squared_slices(cubic, inverse)
        share = (inverse * of_fourth).sum(axis=(1, 2)) / (inverse * matrix).sum(axis=(1, 2))
        shares = inverse[:, None] @ self.hessians.transpose(0, 3, 1, 2)
        curvature = np.sqrt(np.abs(np.einsum("bgij,bgji->bg", shares, shares)))
        return Envelope(self.weights * curvature, curvature, matrix, share[:, None], cubic=cubic)


@dataclass(frozen=True)
class ClusterUnits(UnitTerms):
    """``clusters``, (1, n), says which of the ``whole`` sample's these are."""

    whole: ClusterPoint
    clusters: Array

    def row_scores(self) -> Array:
        return self.whole.scores.take(self.clusters[0], axis=2)

    def information(self) -> Array:
        return -np.einsum("bijg,bg->bij", self.whole.hessians[..., self.clusters[0]], self.weights)

    def score_fall(self, steps: Array, is_quadratic: bool) -> Array:
        """A cluster's own score is cheap, so its exact fall stands in for that to second order."""
        whole, (clusters,) = self.whole, self.clusters
        if not is_quadratic:
            return -np.einsum("bijg,bjg->big", whole.hessians[..., clusters], steps) * self.weights[:, None]
        theta = np.repeat(whole.theta[:, :, None], whole.log_p.shape[1], axis=2)
        theta[:, :, clusters] += steps
        moved = whole.likelihood.by_cluster(whole.design, theta, 1).scores
        return (whole.scores - moved)[:, :, clusters] * self.weights[:, None]


@dataclass(frozen=True)
class ClusterBatch(Batch):
    """Its ``rows`` have one for each cluster, and its ``weights`` are their counts."""

    likelihood: ClusterLikelihood

    @classmethod
    def fitted(cls, rows: Rows, likelihood: Likelihood, z: Array, guesses: Array | None) -> tuple[Self, list[str]]:
        assert isinstance(likelihood, ClusterLikelihood)
        clusters, design = rows.take(rows.starts[:-1]), likelihood.design(z)
        weights, start = clusters.weights_or_ones[None], likelihood.start(design, clusters.weights_or_ones)
        found = maximise(likelihood, design, weights, start)
        for root in (_LEAST_ROOT, 2.0):
            chosen = np.arange(len(z)) if len(clusters) < _FEW_CLUSTERS else found.diverged
            start[:, -likelihood.count :][:, likelihood.roots] = root
            keep_higher(likelihood, design, weights, chosen, start[chosen], found)
        good = [not failure for failure in found.failures]
        return cls(clusters, likelihood, design[good], weights, found.theta[good], found.heights[good]), found.failures

    @cached_property
    def expansion(self) -> ScoreExpansion:
        whole = self.likelihood.at(self.design, self.theta, self.weights)
        units = ClusterUnits(whole.log_p, self.weights, whole.log_p, whole, np.arange(len(self.rows))[None])
        return ScoreExpansion(SampleSums(whole, np.full(self.theta.shape, np.inf)), units, self.rows.sizes)

    def scored(self, steps: Array) -> Array:
        return self.likelihood.by_cluster(self.design, self.theta[:, :, None] + steps, 0).values

    def predictions(self, found: Deletions) -> Array:
        return in_first_rows(self.likelihood.rows, self.scored(found.steps))

    def maxima(
        self,
        candidates: Array,
        samples: tuple[Array, Array],
        guesses: Array,
        precision: Array | float,
        idle: Array | None,
    ) -> Maxima:
        """The search starts at a guess that is near, and otherwise at the whole sample's maximum."""
        theta, is_near = self.theta[candidates], np.abs(guesses).max(axis=1, keepdims=True) < 0.5
        start = self.likelihood.off_zero(theta + np.where(is_near, guesses, 0.0))
        found = maximise(self.likelihood, *samples, start, precision, idle)
        if idle is None:  # whether there is a fit must not depend on the guess
            keep_higher(
                self.likelihood, *samples, found.diverged, self.likelihood.off_zero(theta[found.diverged]), found
            )
        return found


def in_first_rows(rows: Rows, values: Array) -> Array:
    """The mixture is of whole clusters. So a cluster's first row has its log likelihood, and the others have 0."""
    found = np.zeros((len(values), len(rows)))
    found[:, rows.starts[:-1]] = values
    return found
