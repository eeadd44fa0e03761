"""The cumulative model: a row's probability is P = G(cut_y - z'b) - G(cut_(y-1) - z'b), with its derivatives.

The two predictors are the upper and the lower bound. P has no mixed derivatives in them, so those of log P follow from
the ratios r_k = (k-th derivative of P in one bound) / P, as cumulants do from moments.
The parameters are b, then the cuts.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from macv_sm._engine.categories.likelihood import (
    Likelihood,
    Local,
    Tails,
    floor_of_weight,
    pair_places,
    pair_products,
    pairs_of,
    stretches,
)
from macv_sm._models.ordinal.links import Link
from macv_sm._support import Array

_SIGNS = np.array([1.0, -1.0])[:, None]


def _along(values: Array, design: Array) -> Array:
    """(B, 2, n) -> (B, q, n)."""
    return values[:, :1] * design[:, 0] + values[:, 1:] * design[:, 1]


def _outer(design: Array, weights: Array) -> Array:
    """The sum of weight times a a', over the second axis and the rows."""
    return ((design * weights[:, :, None]) @ design.swapaxes(2, 3)).sum(axis=1)


@dataclass(frozen=True)
class Bounds(Local):
    """``design`` is (B, 2, q, n), and the ratios (B, 2, n). An infinite bound has 0 in both."""

    link: Link
    r1: Array
    r2: Array
    r3: Array
    r4: Array

    def score(self) -> Array:
        return (self.design @ (self.r1 * self.weights[:, None])[..., None]).sum(axis=1)[:, :, 0]

    @cached_property
    def _scores(self) -> Array:
        return _along(self.r1, self.design)

    def row_scores(self) -> Array:
        return self._scores

    def information(self) -> Array:
        weights = self.weights[:, None]
        return _outer(self._scores[:, None], weights) - _outer(self.design, self.r2 * weights)

    def cubic(self) -> Array:
        count, size, rows = self._scores.shape
        total = np.zeros((count, size, size * (size + 1) // 2))
        for part in stretches(rows, total.shape[2]):
            scores, weights = self._scores[..., part], self.weights[:, None, part]
            total += 2 * (scores * weights) @ pair_products(scores).swapaxes(1, 2)
            for side in range(2):
                own, r2, r3 = self.design[:, side, :, part], self.r2[:, side, None, part], self.r3[:, side, None, part]
                total += ((r3 * own - 3 * r2 * scores) * weights) @ pair_products(own).swapaxes(1, 2)
        places, (first, second) = pair_places(size), pairs_of(size)
        turned = total[:, first, places[:, second]] + total[:, second, places[:, first]]
        return (total + turned) / 3

    def _moves(self, steps: Array) -> Array:
        return np.einsum("bsqn,bqn->bsn", self.design, steps)

    def pull(self, steps: Array, is_quadratic: bool) -> Array:
        moves = self._moves(steps)
        pull = self.r1 * (self.r1 * moves).sum(axis=1, keepdims=True) - self.r2 * moves
        return _along((pull - self._bend(moves) if is_quadratic else pull) * self.weights[:, None], self.design)

    def _bend(self, moves: Array) -> Array:
        """Half the second derivative of a row's score in its bounds, along its ``moves``."""
        first, bent = (self.r1 * moves).sum(axis=1, keepdims=True), self.r2 * moves
        second = (bent * moves).sum(axis=1, keepdims=True)
        return self.r3 * moves**2 / 2 - bent * first - self.r1 * (second / 2 - first**2)

    def half_square_by_rows(self, steps: Array) -> Array:
        bend = self._bend((steps @ self.design[0]).swapaxes(0, 1)) * self.weights
        return (bend.swapaxes(0, 1) @ self.design[0].swapaxes(1, 2)).sum(axis=0)

    def probability_after(self, steps: Array) -> Array:
        eta = self.eta + self._moves(steps)
        return np.exp(self.link.log_between(eta[:, 0], eta[:, 1]))

    def _largest_derivative(self, upper: float, lower: float) -> Array:
        """Of log P along that move of the bounds: the second, the third, or half the fourth."""
        move = np.array([upper, lower])[:, None]
        m1, m2, m3, m4 = ((r * move**k).sum(axis=1) for k, r in enumerate((self.r1, self.r2, self.r3, self.r4), 1))
        second = m2 - m1 * m1
        third = m3 - m1 * (3 * second + m1 * m1)
        fourth = m4 - m1 * (4 * third + m1 * (6 * second + m1 * m1)) - 3 * second * second
        return np.maximum(np.maximum(np.abs(second), np.abs(third)), np.abs(fourth) / 2)

    def tails(self, inverse: Array) -> Tails:
        """The a_r are the two bounds, which share the derivatives of a common move, and the gap between them."""
        design, is_finite = self.design, np.isfinite(self.eta)
        solved, is_inner = inverse[:, None] @ design, is_finite.all(axis=1)
        lengths, across = (
            np.einsum("bsqn,bsqn->bsn", solved, design),
            np.einsum("bqn,bqn->bn", solved[:, 0], design[:, 1]),
        )
        leverage = ((self.r1**2 - self.r2) * lengths).sum(axis=1) + 2 * self.r1.prod(axis=1) * across
        common = (self._largest_derivative(1, 1) / (1 + is_inner))[:, None] + floor_of_weight(self.eta)
        of_gap = is_inner * self._largest_derivative(0.5, -0.5) * (lengths.sum(axis=1) - 2 * across)
        weights = self.weights[:, None]
        fourth = _outer(design, common * lengths * weights) + _outer(
            design[:, :1] - design[:, 1:], of_gap[:, None] * weights
        )
        return Tails(self.weights * leverage, lengths.max(axis=1), fourth)


@dataclass(frozen=True)
class Cumulative(Likelihood):
    """``y`` numbers each row's level, of ``count``. The first column of z is the constant, for which the cuts stand."""

    y: Array
    count: int
    link: Link

    @cached_property
    def _cuts(self) -> Array:
        """(2, cuts, n): which one each bound has."""
        return 1.0 * (np.array([self.y, self.y - 1])[:, None] == np.arange(self.count - 1)[:, None])

    @cached_property
    def _is_finite(self) -> Array:
        return self._cuts.sum(axis=1) > 0

    def design(self, z: Array) -> Array:
        slopes = -z[:, None, 1:] * self._is_finite[:, None]
        return np.concatenate([slopes, np.broadcast_to(self._cuts, (len(z), *self._cuts.shape))], axis=2)

    def start(self, z: Array, weights: Array) -> Array:
        cuts = self.link.quantile(np.cumsum(np.bincount(self.y, weights))[:-1] / weights.sum())
        return np.tile(np.append(np.zeros(z.shape[1] - 1), cuts), (len(z), 1))

    def at(self, design: Array, theta: Array, weights: Array) -> Bounds:
        finite = (theta[:, None, None] @ design)[:, :, 0]
        if not weights.all():  # a row that is left out may have no probability at all
            finite = np.where(weights[:, None] > 0, finite, _SIGNS)
        eta = np.where(self._is_finite, finite, np.inf * _SIGNS)
        log_p, (log_density, *shape) = self.link.log_between(eta[:, 0], eta[:, 1]), self.link.shape(finite)
        ratio = _SIGNS * np.exp(np.where(self._is_finite, log_density - log_p[:, None], -np.inf))
        return Bounds(design, weights, eta, log_p, self.link, ratio, *(ratio * part for part in shape))

    def reach(self, design: Array) -> Array:
        return np.abs(design).max(axis=(1, 3))

    def gains(self, design: Array, rows: Array) -> Array:
        return (design * _SIGNS[:, None]).swapaxes(1, 2)[self._is_finite & rows]

    def directions(self, columns: Array) -> Array:
        return np.hstack([columns[:, 1:], np.tile(-columns[:, :1], self.count - 1)])

    def coefficients(self, theta: Array, to_bank: Array) -> Array:
        slopes, cuts = np.split(theta, [1 - self.count], axis=1)
        with_constant = (to_bank[:, :, 1:] @ slopes[:, :, None])[:, :, 0]
        return np.hstack([with_constant[:, 1:], cuts - with_constant[:, :1]])
