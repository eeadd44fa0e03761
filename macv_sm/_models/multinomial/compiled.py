"""The multinomial likelihood with its passes over the rows in the compiled kernel. Results agree to rounding."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from macv_sm._core.progress import interruptible
from macv_sm._engine.estimating.compiled import widest_kernel
from macv_sm._engine.likelihood.likelihood import HIGHEST_RATE, Envelope, Newton
from macv_sm._engine.likelihood.products import pairs_of
from macv_sm._models.multinomial.likelihood import Multinomial, Shares, folded, triples_of
from macv_sm._support import Array

# With more sums than this, the work is all in matrix products, at which BLAS is better.
_MOST_SUMS = 1 << 17


def multinomial(y: Array, count: int) -> Multinomial:
    return Multinomial(y, count) if widest_kernel() is None else _Multinomial(y, count)


def _passes(design: Array, weights: Array, levels: int) -> Any:
    module = widest_kernel()
    assert module is not None
    return module.Logits(np.ascontiguousarray(design), np.ascontiguousarray(weights[:, None]), levels)


@dataclass(frozen=True)
class _Shares(Shares):
    @cached_property
    def _passes(self) -> Any:
        return _passes(self.design, self.weights, self.p.shape[1])

    def _by_pairs(self) -> Array:
        return np.empty((len(self.p), len(pairs_of(self.p.shape[1])[0]) * len(pairs_of(self.design.shape[1])[0])))

    @cached_property
    def _sums(self) -> tuple[Array, Array]:
        sums = np.empty((len(self.p), self.p.shape[1] * self.design.shape[1])), self._by_pairs()
        self._passes.sums(self.p, self.observed, *sums)
        return sums

    def score(self) -> Array:
        return self._sums[0]

    def information(self) -> Array:
        return self.unpacked(self._sums[1])

    def by_triples(self) -> Array:
        if (size := len(triples_of(self.p.shape[1]).first) * len(triples_of(self.design.shape[1]).first)) > _MOST_SUMS:
            return super().by_triples()
        self._passes.cubic(self.p, total := np.empty((len(self.p), size)))
        return total

    def half_cube(self, cubic: Array, steps: Array) -> Array:
        found = np.empty((1, 1, len(steps)))
        interruptible(lambda: self._passes.half_cube(cubic, steps, found), cubic.size * len(steps))
        return found[0, 0]

    def newton_by_row(self, inverse: Array, envelope: Envelope) -> Newton:
        count, levels, rows = self.p.shape
        steps, by_row = np.empty((count, rows, inverse.shape[1])), np.empty((count, 5, rows))
        blocks = np.concatenate([folded(inverse, levels), folded(inverse @ envelope.matrix @ inverse, levels)], axis=1)
        self._passes.newton(self.p, self.observed, inverse, blocks, HIGHEST_RATE, steps, by_row)
        return Newton(steps, *by_row.swapaxes(0, 1))

    def score_fall(self, steps: Array, is_quadratic: bool) -> Array:
        self._passes.pull(self.p, np.ascontiguousarray(steps), is_quadratic, found := np.empty(steps.shape))
        return found

    def eta_after(self, steps: Array) -> Array:
        self._passes.move(np.ascontiguousarray(steps.swapaxes(1, 2)), eta := self.eta.copy())
        return eta

    def envelope(self, inverse: Array) -> Envelope:
        by_row, fourth = np.empty((len(self.p), 2, self.p.shape[2])), self._by_pairs()
        self._passes.tails(self.p, self.eta, self.log_total[:, None], folded(inverse, self.p.shape[1]), by_row, fourth)
        return Envelope(by_row[:, 0], by_row[:, 1], self.unpacked(fourth))


@dataclass(frozen=True)
class _Multinomial(Multinomial):
    batch_elements = 1 << 20  # the kernel keeps to the cache by itself

    def at(self, design: Array, theta: Array, weights: Array) -> Shares:
        if theta.shape[1] ** 2 > 4 * _MOST_SUMS:
            return super().at(design, theta, weights)
        (eta, p), totals = np.empty((2, len(theta), *self.observed.shape[1:])), np.empty((len(theta), 2, len(self.y)))
        _passes(design, weights, self.count - 1).shares(np.ascontiguousarray(theta), eta, p, totals)
        log_total = totals[:, 0] + np.log(totals[:, 1])
        log_p = np.einsum("bmn,mn->bn", eta, self.observed[0]) - log_total
        return _Shares(design, weights, log_p, eta, self.observed, p, log_total)
