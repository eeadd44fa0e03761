"""The strata of a survey, in each of which clusters were sampled with replacement, and the replicates that follow.

A replicate of the stratified jackknife leaves out one of the n clusters of a stratum, and multiplies the weights of
the others by n / (n - 1). The covariance is the sum over replicates of (n - 1) / n times the outer product of the step
(Krewski and Rao, 1981).

A sampled cluster whose rows are all out of use, as when their response is missing, still counts in n and has its
replicate. That makes the rows in use a domain of the whole design.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from macv_sm._support import Array


@dataclass(frozen=True)
class Strata:
    """``of_cluster`` numbers the stratum of each cluster in use, and ``sizes`` counts each one's sampled clusters.

    The replicates are those of the clusters in use, followed by one for each stratum that has any others.
    """

    name: str
    of_cluster: Array
    sizes: Array

    @property
    def df(self) -> int:
        """The design's degrees of freedom: the clusters in use, less the strata."""
        return max(len(self.of_cluster) - len(self.sizes), 1)

    @cached_property
    def _unused(self) -> Array:
        return self.sizes - np.bincount(self.of_cluster, minlength=len(self.sizes))

    @cached_property
    def of_replicate(self) -> Array:
        return np.append(self.of_cluster, np.flatnonzero(self._unused))

    def multipliers(self, replicate: int) -> Array:
        """Return what multiplies the weights of each cluster in use."""
        stratum = self.of_replicate[replicate]
        factors = np.where(self.of_cluster == stratum, self.sizes[stratum] / (self.sizes[stratum] - 1), 1.0)
        return np.where(np.arange(len(factors)) == replicate, 0.0, factors)

    def changes(self, parts: Array) -> Array:
        """Return how each replicate changes the total of the (clusters, values) ``parts``."""
        own, n = np.pad(parts, [(0, len(self.of_replicate) - len(parts)), (0, 0)]), self.sizes[self.of_replicate, None]
        totals = np.zeros((len(self.sizes), parts.shape[1]))
        np.add.at(totals, self.of_replicate, own)
        return (totals[self.of_replicate] - n * own) / (n - 1)

    def covariance(self, steps: Array) -> Array:
        """Return the jackknife's covariance, from the (replicates, values) ``steps``."""
        copies = np.append(np.ones(len(self.of_cluster)), self._unused[self._unused > 0])
        return steps.T * (copies * (1 - 1 / self.sizes[self.of_replicate])) @ steps

    def half_sample(self, rng: np.random.Generator, in_order: Array) -> Array:
        """Return how often a bootstrap draws each cluster in use. ``in_order`` lists them, whatever their labels.

        Each stratum's clusters are paired at random, and one of each pair is taken twice. Where n is odd, the last
        three are taken 2, 1 and 0 times or, with probability 1/4, 3, 0 and 0 times. So every count is whole, with
        mean 1 and variance 1, and a total has the same variance as under the jackknife, however small n is.
        """
        strata = np.append(self.of_cluster[in_order], np.repeat(np.arange(len(self.sizes)), self._unused))
        keys, chances = rng.random((2, len(strata)))
        shuffled, ends = np.lexsort([keys, strata]), np.cumsum(self.sizes)
        counts = 2.0 * ((np.arange(len(strata)) - np.repeat(ends - self.sizes, self.sizes)) % 2 == 0)
        last = ends[self.sizes % 2 == 1] - 1
        is_triple = chances[shuffled[last]] < 0.25
        counts[last - 2], counts[last] = 2 + is_triple, 1 - is_triple
        drawn = np.empty(len(in_order))
        drawn[in_order] = counts[np.argsort(shuffled)][: len(in_order)]
        return drawn
