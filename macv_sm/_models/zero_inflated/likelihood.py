"""Lambert's (1992) zero-inflated model and Mullahy's (1986) hurdle model, for Poisson and nb2 counts.

The predictors are the log mean of the count, the log odds gamma of the zero part and, for nb2, the tau of
``NegativeBinomial``. With f the count's probabilities and p = expit(gamma):

    zero-inflated:  P(0) = p + (1 - p) f(0),    P(y) = (1 - p) f(y);
    hurdle:         P(0) = 1 - p,               P(y) = p f(y) / (1 - f(0)).
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from macv_sm._engine.likelihood.by_rows import Derivatives
from macv_sm._families.likelihood.two_parts import TwoPartLikelihood
from macv_sm._families.negative_binomial.likelihood import NegativeBinomial
from macv_sm._support import Array, horner

# Below this, log(1 + x) / x and its two derivatives come from their power series.
_SMALL = 3e-3
_SERIES = [[(-1) ** k * math.perm(k, order) / (k + 1) for k in range(order, order + 6)] for order in range(3)]


def log_ratios(x: Array, order: int) -> list[Array]:
    """Return L(x) = log(1 + x) / x, and that many derivatives. The log of nb2's f(0) is -mean L(alpha mean)."""
    is_small = np.abs(x) < _SMALL
    safe, small = np.where(is_small, 1.0, x), x[is_small]
    found, damping = [np.log1p(safe) / safe], 1 / (1 + x)
    if order:
        found.append((damping - found[0]) / safe)
        found.append((-damping * damping - 2 * found[1]) / safe)
    for values, series in zip(found, _SERIES):
        values[is_small] = horner(small, series)
    return found


def log_zero(eta: Sequence[Array]) -> Array:
    """Return log f(0). Here and in the next two functions, any third predictor is alpha itself."""
    mean = np.exp(eta[0])
    return -mean * log_ratios(eta[2] * mean, 0)[0] if eta[2:] else -mean


def log_share(eta: Sequence[Array], is_hurdle: bool) -> Array:
    """Return the logarithm of what multiplies f(y) above 0."""
    if is_hurdle:
        return -_softplus(-eta[1]) - np.log(-np.expm1(log_zero(eta)))
    return -_softplus(eta[1])


def log_chances(eta: Sequence[Array], y: Array, is_hurdle: bool) -> Array:
    """Return log P(y). Alpha may lie just below 0, where the delta method differences it."""
    from scipy.special import gammaln

    of_zero, share = log_zero(eta), log_share(eta, is_hurdle)
    found = share + of_zero + y * eta[0] - gammaln(y + 1)
    if eta[2:]:
        found += _log_rising(eta[2], y) - y * np.log1p(eta[2] * np.exp(eta[0]))
    return np.where(y == 0, -_softplus(eta[1]) if is_hurdle else share + np.logaddexp(eta[1], of_zero), found)


def _softplus(x: Array) -> Array:
    return np.maximum(x, 0) + np.log1p(np.exp(-np.abs(x)))


def _log_rising(alpha: Array, y: Array) -> Array:
    """The sum of log(1 + alpha j) over j from 0 to y - 1, which is smooth through alpha = 0."""
    from scipy.special import gammaln

    size = 1 / np.maximum(np.abs(alpha), 1e-100)
    # Where the size is large the gamma functions cancel, and Stirling's series gives what is left.
    by_series = (size + y - 0.5) * np.log1p(y / size) - y - y / (12 * size * (size + y))
    return np.sign(alpha) * np.where(size > 1e3, by_series, gammaln(size + y) - gammaln(size) - y * np.log(size))


@dataclass(frozen=True)
class TwoPartCounts(TwoPartLikelihood):
    """A likelihood with no excess zeros, or none in some rows, has its supremum at infinity, and that is its fit."""

    is_nb2: bool = field(kw_only=True)
    is_hurdle: bool = field(kw_only=True)

    least_gain, first_radius, ridge = 1e-9, 4.0, 1e-10
    looseness = 1.5  # empirical: ``benchmarks/distributions.py`` checks it

    @property
    def units(self) -> Sequence[float]:
        return (1.0,) * (2 + self.is_nb2)

    @property
    def lower_bounds(self) -> Sequence[float]:
        return (0.0,) * self.is_nb2

    @cached_property
    def _split(self) -> tuple[Array, Array, Array]:
        """The rows with zeros, the others, and where each row lies when they are put in that order."""
        order, zeros = np.argsort(self.rows.y > 0, kind="stable"), np.count_nonzero(self.rows.y == 0)
        return order[:zeros], order[zeros:], np.argsort(order)

    @cached_property
    def counts(self) -> NegativeBinomial:
        """The count's likelihood for the rows above 0."""
        return NegativeBinomial(self.rows.take(self._split[1]))

    @cached_property
    def _saturated(self) -> Array:
        """The Poisson's log likelihood at a mean of y, which ``NegativeBinomial`` leaves out."""
        from scipy.special import gammaln

        y = self.counts.rows.y
        return y * np.log(y) - y - gammaln(y + 1)

    def guess(self) -> Sequence[Array | float]:
        """A hurdle's count predictor has columns only in the rows above 0."""
        y, tau = self.rows.y, self.counts.tau(0.3)
        share = np.clip(np.mean(y == 0), 0.01, 0.99) / (1 if self.is_hurdle else 1.5)
        logs = np.log(self.counts.rows.y) - np.broadcast_to(self.rows.offset_or_zero, len(y))[self._split[1]]
        typical = self.rows.offset_or_zero + np.log(np.exp(logs).mean())
        log_mean = np.where(y > 0, (np.log(np.maximum(y, 1)) + typical) / 2, typical) - 0.2
        return [log_mean, np.log(share / (1 - share)) * (-1 if self.is_hurdle else 1), *[tau] * self.is_nb2]

    def as_reported(self, theta: Array) -> Array:
        return np.column_stack([theta[:, :-1], self.counts.alpha(theta[:, -1])]) if self.is_nb2 else theta

    def scored(self, eta: Sequence[Array]) -> Array:
        return log_chances([*eta[:2], *map(self.counts.alpha, eta[2:])], self.rows.y, self.is_hurdle)

    def _of_zero(self, log_mean: Array, tau: Array | None) -> Derivatives:
        """log f(0), in the first and the last predictor."""
        mean = np.exp(log_mean)
        if tau is None:
            return dict.fromkeys([(), (0,), (0, 0)], -mean)
        alpha = self.counts.alpha(tau)
        ratios = log_ratios(x := alpha * mean, 2)
        rate, moved = mean / (1 + x), (alpha + self.counts.alpha_unit) * mean
        found = {(): -mean * ratios[0], (0,): -rate, (2,): -mean * moved * ratios[1], (0, 0): -rate / (1 + x)}
        return found | {(0, 2): rate * moved / (1 + x), (2, 2): found[2,] - mean * moved * moved * ratios[2]}

    def _of_count(self, log_mean: Array, tau: Array | None) -> Derivatives:
        """log f(y) for the rows above 0, in the same predictors."""
        y = self.counts.rows.y
        if tau is None:
            mean = np.exp(log_mean)
            return {(): self._saturated + y * (log_mean - np.log(y) + 1) - mean, (0,): y - mean, (0, 0): -mean}
        found = self.counts.derivatives([log_mean, tau], 2)
        return {tuple(2 * k for k in key): values for key, values in found.items()} | {(): found[()] + self._saturated}

    def derivatives(self, eta: Sequence[Array], order: int) -> Derivatives:
        """The zeros and the other rows are worked out apart. All then have the term -log(1 + exp(log odds))."""
        (zeros, others, places), tau = self._split, eta[2][:, :1] if self.is_nb2 else None
        log_odds = -eta[1] if self.is_hurdle else eta[1]  # of a zero that does not come from the count
        above = self._of_count(log_mean := eta[0].take(others, axis=1), tau)
        if self.is_hurdle:
            above = _truncated(above, self._of_zero(log_mean, tau))
            at_zero = {(): log_odds.take(zeros, axis=1), (1,): np.full(1, -1.0)}
        else:
            at_zero = _mixed(self._of_zero(eta[0].take(zeros, axis=1), tau), log_odds.take(zeros, axis=1))
        found, both = {}, np.empty(eta[0].shape)
        for key in (key for k in range(3) for key in itertools.combinations_with_replacement(range(len(eta)), k)):
            both[:, : len(zeros)], both[:, len(zeros) :] = at_zero.get(key, 0.0), above.get(key, 0.0)
            found[key] = both.take(places, axis=1)
        small = np.exp(-np.abs(log_odds))
        chance = np.where(log_odds > 0, 1.0, small) / (1 + small)
        found[()] -= np.maximum(log_odds, 0) + np.log1p(small)
        found[1,] += chance if self.is_hurdle else -chance
        found[1, 1] -= small / (1 + small) ** 2
        return found


def _truncated(count: Derivatives, zero: Derivatives) -> Derivatives:
    """log f(y) - log(1 - f(0))."""
    positive = -np.expm1(zero[()])
    odds = (1 - positive) / positive
    found: Derivatives = {(): count[()] - np.log(positive)}
    for key in filter(None, count):
        found[key] = count[key] + odds * (zero[key] + (zero[key[:1]] * zero[key[1:]] / positive if key[1:] else 0))
    return found


def _mixed(zero: Derivatives, log_odds: Array) -> Derivatives:
    """log(exp(gamma) + f(0)), whose derivatives follow from the chances that a zero is an excess one, and is not."""
    found: Derivatives = {(): np.logaddexp(log_odds, zero[()])}
    excess, counted = np.exp(log_odds - found[()]), np.exp(zero[()] - found[()])
    found[1,], found[1, 1] = excess, excess * counted
    for key in filter(None, zero):
        found[key] = counted * (zero[key] + (excess * zero[key[:1]] * zero[key[1:]] if key[1:] else 0))
        if not key[1:]:
            found[tuple(sorted((1, *key)))] = -found[1, 1] * zero[key]
    return found
