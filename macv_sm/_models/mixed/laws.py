"""The responses of a generalised mixed model, given its random intercept, and their means without it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from macv_sm._core.rows import Rows
from macv_sm._families.negative_binomial.likelihood import CountTerms, saturated_by_row
from macv_sm._support import Array


@dataclass
class Binomial:
    """The response is a share of the trials, which are the first of the ``further`` columns."""

    rows: Rows
    has_alpha: bool = False

    @cached_property
    def _data(self) -> tuple[Array, Array, Array]:
        from scipy.special import gammaln

        assert self.rows.further is not None
        trials = self.rows.further[:, :1]
        hits = self.rows.y[:, None] * trials
        return hits, trials, gammaln(trials + 1) - gammaln(hits + 1) - gammaln(trials - hits + 1)

    def guess(self) -> Array:
        hits, trials, _ = self._data
        return np.log((hits + 0.25) / (trials - hits + 0.25))[:, 0]

    def derivatives(self, eta: Array, alpha: Array, order: int) -> list[Array]:
        (hits, trials, constant), small = self._data, np.exp(-np.abs(eta))
        found = [constant + hits * eta - trials * (np.maximum(eta, 0) + np.log1p(small))]
        if order:
            larger = 1 / (1 + small)
            found += [hits - trials * np.where(eta > 0, larger, small * larger), -trials * small * larger * larger]
        return found


@dataclass
class Counts:
    rows: Rows
    has_alpha: bool

    @cached_property
    def _log_factorials(self) -> Array:
        from scipy.special import gammaln

        return gammaln(self.rows.y[:, None] + 1)

    def guess(self) -> Array:
        return np.log(self.rows.y + 0.5)

    def derivatives(self, eta: Array, alpha: Array, order: int) -> list[Array]:
        y, mean = self.rows.y[:, None], np.exp(eta)
        if not self.has_alpha:
            return [y * eta - mean - self._log_factorials, y - mean, -mean]
        row, of_counts = CountTerms(y, mean, alpha), saturated_by_row(y, alpha)
        found = [row.value + (of_counts[0] + y * np.log(np.maximum(y, 1)) - y - self._log_factorials)]
        found += [row.d10, row.d01 + of_counts[1]] if order else []
        return found + ([-row.rate * row.ratio, -row.d10 * row.rate, row.d02 + of_counts[2]] if order > 1 else [])


def logistic_normal_mean(eta: Array, variance: float) -> Array:
    """The mean of expit(eta + u) for a normal u. The trapezoidal rule converges geometrically for it."""
    from scipy.special import expit

    spread = np.sqrt(max(variance, 0.0))
    nodes = np.arange(-8 - spread, 8 + spread, 0.8 / max(spread, 1.3))
    weights = np.exp(-(nodes**2) / 2)
    return sum((weight * expit(eta + spread * node) for node, weight in zip(nodes, weights / weights.sum())), 0 * eta)
