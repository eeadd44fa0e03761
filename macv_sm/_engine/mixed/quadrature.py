"""Binomial, Poisson and nb2 responses with a random intercept, by adaptive Gauss-Hermite quadrature.

The intercept is s z, with a standard normal z. A cluster's nodes are centred at the mode of z, and scaled by the
curvature there (Liu and Pierce, 1994). The score is the posterior mean of the score at given z, and the Hessian is the
mean of that Hessian plus the variance of that score (Louis, 1982). For nb2 the last parameter is the root of alpha.
"""

from dataclasses import dataclass
from functools import cache, cached_property
from typing import Protocol

import numpy as np

from macv_sm._engine.mixed.clusters import ByCluster, ClusterLikelihood
from macv_sm._support import Array

# Empirical: up to each s, so many nodes leave an error of about 1e-6 in a cluster whose responses are all alike.
_NODES = {0.6: 11, 1.0: 17, 1.6: 29, 2.5: 51, 4.0: 91, np.inf: 151}
# An s above this belongs to clusters that the responses separate.
_LARGEST_SPREAD = 30.0
_MOST_ITERATIONS, _LONGEST_STEP = 200, 1.5


class RowLaw(Protocol):
    has_alpha: bool

    def guess(self) -> Array:
        """A rough linear predictor for each row."""

    def derivatives(self, eta: Array, alpha: Array, order: int) -> list[Array]:
        """For (B, n, nodes) predictors: l and, up to that order, l_eta, l_alpha, l_eta,eta, l_eta,alpha, l_alpha,alpha.

        Those in alpha are absent if it has none.
        """


@cache
def _rule(count: int) -> tuple[Array, Array]:
    """The nodes, and the log weights of an integral over the line, less log sqrt(2 pi)."""
    from scipy.special import roots_hermitenorm

    nodes, weights = roots_hermitenorm(count)
    return nodes, np.log(weights / weights.sum()) + nodes**2 / 2


@dataclass(frozen=True)
class RandomIntercepts(ClusterLikelihood):
    law: RowLaw

    roughness, no_gain = 1e-4, 1e-7

    @cached_property
    def roots(self) -> Array:
        return np.ones(1 + self.law.has_alpha, dtype=bool)

    def numbers_per_parameter(self, parameters: int, rows: int) -> int:
        return 2 * len(self.rows)

    def design(self, z: Array) -> Array:
        return z

    def start(self, z: Array, weights: Array) -> Array:
        slopes = z @ (self.law.guess() - self.rows.offset_or_zero) / len(self.rows)
        return np.hstack([slopes, np.tile([0.7, 0.5][: self.count], (len(z), 1))])

    def largest_entries(self, design: Array) -> Array:
        return np.pad(np.abs(design).max(axis=2), [(0, 0), (0, self.count)], constant_values=1)

    def has_no_maximum(self, design: Array, rows: Array, hint: Array) -> bool:
        """A long step in the slopes that gains nothing shows that they separate the responses."""
        return bool(np.abs(hint[: -self.count] @ design).max() > 0.3)

    def as_reported(self, theta: Array) -> Array:
        """The slopes, the intercepts' variance, and any alpha."""
        return np.hstack([theta[:, : -self.count], theta[:, -self.count :] ** 2])

    def evaluated(self, slopes: Array, variances: Array) -> tuple[Array, Array]:
        return (self.rows.x @ slopes)[None, None], np.append(1.0, np.sqrt(np.maximum(variances, 0)))[None, :, None]

    def _by_row(self, values: Array) -> Array:
        return values if values.shape[1] == 1 else values.repeat(self.rows.sizes, axis=1)

    def _predictors(self, design: Array, theta: Array) -> tuple[Array, Array, Array]:
        """The rows' fixed predictors, the clusters' s and the rows' root of alpha, each with an axis for the nodes."""
        slopes = theta[:, : -self.count]
        eta = np.einsum("bpn,bpn->bn", design, slopes if slopes.shape[2] == 1 else slopes[:, :, self.rows.unit])
        return (
            (eta + self.rows.offset_or_zero)[:, :, None],
            theta[:, -self.count, :, None],
            self._by_row(theta[:, -1, :, None]),
        )

    def _modes(self, eta: Array, spread: Array, alpha: Array) -> tuple[Array, Array]:
        """Each cluster's mode of z, and the curvature of its log posterior there, by Newton's method."""
        modes = np.zeros((len(eta), self.rows.n_units, 1))
        for _ in range(_MOST_ITERATIONS):
            found = self.law.derivatives(eta + self._by_row(spread * modes), alpha, 2)
            curvature = 1 - spread**2 * self.summed(found[2 + self.law.has_alpha], 1)
            step = (spread * self.summed(found[1], 1) - modes) / curvature
            modes += step / np.maximum(np.abs(spread * step) / _LONGEST_STEP, 1)
            if not (step**2 * curvature > 1e-10).any():
                break
        return modes, curvature

    def by_cluster(self, design: Array, theta: Array, order: int) -> ByCluster:
        eta, spread, root = self._predictors(design, theta)
        modes, curvature = self._modes(eta, spread, root**2)
        largest = np.nan_to_num(np.abs(spread)).max()
        nodes, log_weights = _rule(next(count for limit, count in _NODES.items() if largest <= limit))
        z = modes + nodes / np.sqrt(curvature)
        found = self.law.derivatives(eta + self._by_row(spread * z), root**2, order)
        joint = self.summed(found[0], 1) + log_weights - (z * z + np.log(curvature)) / 2
        posterior = np.exp(joint - (highest := joint.max(axis=2, keepdims=True)))
        values = highest[:, :, 0] + np.log(total := posterior.sum(axis=2))
        if not order:
            return ByCluster(values)
        posterior /= np.where(np.abs(spread) < _LARGEST_SPREAD, total[:, :, None], np.nan)
        at_nodes = [z * self.summed(found[1], 1)]
        if self.law.has_alpha:
            at_nodes.append(self.summed(2 * root * found[2], 1))
        of_rows = self._by_row(posterior)

        def mean(values: Array) -> Array:
            return np.einsum("bnk,bnk->bn", values, of_rows)

        of_variances = np.einsum("qbgk,bgk->bqg", np.array(at_nodes), posterior)
        scores = np.concatenate([self.summed(design * mean(found[1])[:, None]), of_variances], axis=1)
        if order < 2:
            return ByCluster(values, scores)
        at_nodes[:0] = [self.summed(column[:, :, None] * found[1], 1) for column in design.swapaxes(0, 1)]
        centred = (np.stack(at_nodes, axis=2) - scores.swapaxes(1, 2)[..., None]) * np.sqrt(posterior)[:, :, None]
        hessians = np.ascontiguousarray((centred @ centred.swapaxes(2, 3)).transpose(0, 2, 3, 1))
        p, second, z = design.shape[1], found[2 + self.law.has_alpha], self._by_row(z)
        given = np.zeros(hessians.shape)  # the lower triangle of the mean Hessian at given z
        weighted = design * mean(second)[:, None]
        for k in range(p):
            given[:, k, : k + 1] = self.summed(weighted[:, k, None] * design[:, : k + 1])
        given[:, p, :p], given[:, p, p] = (
            self.summed(design * mean(second * z)[:, None]),
            self.summed(mean(second * z * z)),
        )
        if self.law.has_alpha:
            mixed = 2 * root * found[4]
            given[:, -1, :p], given[:, -1, p] = self.summed(design * mean(mixed)[:, None]), self.summed(mean(mixed * z))
            given[:, -1, -1] = self.summed(mean(2 * found[2] + 4 * root**2 * found[5]))
        hessians += given + given.swapaxes(1, 2) * (1 - np.eye(theta.shape[1]))[:, :, None]
        return ByCluster(values, scores, hessians)

    def effects(self, design: Array, theta: Array) -> list[tuple[Array, Array]]:
        eta, spread, root = self._predictors(design, theta)
        modes, curvature = self._modes(eta, spread, root**2)
        return [((spread * modes)[0], (spread**2 / curvature)[0, :, None])]
