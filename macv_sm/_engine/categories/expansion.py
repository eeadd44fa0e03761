"""The score equations to second order, and the bounds by which each unit gets its tier.

Lengths are by the information H. For a step d, let mu^2 = d'Md, with M the ``fourth`` of ``Tails``. By Cauchy-Schwarz
the second-order term of the score is at most |d| mu / 2 long, the third-order one |d| mu^2 / 3, and the information
changes by at most the share mu. A unit's own part of H adds its leverage to that share.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np

from macv_sm._core.tiers import FirstSteps
from macv_sm._engine.categories.likelihood import HIGHEST_RATE, Local, Newton, Tails, half_square
from macv_sm._support import Array

# Parameters. The third derivatives of more would take over 100 MB.
_MOST_FOR_CUBIC = 300
_ELEMENTS = 1 << 17
# An error in a small probability costs its logarithm, so none counts as smaller than this.
_LEAST_PROBABILITY = 0.05
_HIGH_LEVERAGE = 0.2
# Newton's errors share a sign. Bounds that sum to this move a deviance by about 0.05. Large ones get another tier.
_MOST_SUMMED_ERROR, _LARGE_ERROR = 0.02, 0.01


def _inner(left: Array, right: Array) -> Array:
    return np.maximum(np.einsum("bqn,bqn->bn", left, right), 0.0)


@dataclass(frozen=True)
class Sums:
    """What all rows give together, found when it is first needed."""

    local: Local
    cubics: dict[int, Array] = field(default_factory=dict)

    @cached_property
    def information(self) -> Array:
        return self.local.information()

    @cached_property
    def inverse(self) -> Array:
        return np.linalg.inv(self.information)

    @cached_property
    def tails(self) -> Tails:
        return self.local.tails(self.inverse)

    def cubic(self, problem: int) -> Array:
        if problem not in self.cubics:
            self.cubics[problem] = self.local.of_problems(slice(problem, problem + 1)).cubic()[0]
        return self.cubics[problem]

    @property
    def has_cubic(self) -> bool:
        return self.information.shape[1] <= _MOST_FOR_CUBIC

    def half_square(self, problem: int, steps: Array) -> Array:
        """U''[d, d] / 2 for (q, k) steps."""
        if self.has_cubic:
            return half_square(self.cubic(problem), steps)
        local = self.local.of_problems(slice(problem, problem + 1))
        parts = np.array_split(steps.T, min(steps.shape[1], 1 + steps.shape[1] * local.eta.size // _ELEMENTS))
        return np.vstack([local.half_square_by_rows(part) for part in parts]).T


@dataclass(frozen=True)
class Expanded:
    """SEAL's ``Quadratic`` for units of these ``sizes``, whose rows ``local`` has. Steps are (B, q, units)."""

    sums: Sums
    local: Local
    sizes: Array

    @cached_property
    def starts(self) -> Array:
        return np.cumsum(self.sizes) - self.sizes

    @property
    def has_single_rows(self) -> bool:
        return len(self.sizes) == self.local.log_p.shape[1]

    def by_unit(self, values: Array, combine: np.ufunc = np.add) -> Array:
        return values if self.has_single_rows else combine.reduceat(values, self.starts, axis=-1)

    def by_row(self, values: Array) -> Array:
        return values if self.has_single_rows else np.repeat(values, self.sizes, axis=-1)

    @property
    def inverse_jacobian(self) -> Array:
        return self.sums.inverse

    @cached_property
    def scores(self) -> Array:
        scores, weights = self.local.row_scores(), self.local.weights
        return self.by_unit(scores if (weights == 1).all() else scores * weights[:, None])

    def own_pull(self, steps: Array, is_quadratic: bool) -> Array:
        return self.by_unit(self.local.pull(self.by_row(steps), is_quadratic))

    def newton(self) -> Newton:
        """The step is a series in the unit's leverage. A geometric one stands in for all but its first two terms."""
        inverse, fourth = self.sums.inverse, self.sums.tails.fourth
        if self.has_single_rows and (found := self.local.newton_by_row(inverse, fourth)) is not None:
            return found
        steps = -inverse @ self.scores
        pull = self.own_pull(steps, False)
        second = inverse @ pull
        first_size, second_size = -np.einsum("bqn,bqn->bn", steps, self.scores), _inner(second, pull)
        share = np.minimum(_inner(steps, pull) / (first_size + 1e-300), HIGHEST_RATE)
        second *= 1 / (1 - share)[:, None]
        steps += second
        bend = np.sqrt(_inner(fourth @ steps, steps))
        along = np.einsum("bqn,bqn->bn", steps, self.own_pull(steps, True) - self.scores)
        return Newton(np.ascontiguousarray(steps.swapaxes(1, 2)), first_size, second_size, share, bend, along)

    def remainder(self, steps: Array) -> Array:
        total, is_moved = self.own_pull(steps, True), np.count_nonzero(steps, axis=1)
        for problem in np.flatnonzero(is_moved.sum(axis=1)).tolist():
            units = np.flatnonzero(is_moved[problem])
            total[problem][:, units] += self.sums.half_square(problem, steps[problem].take(units, axis=1))
        return total

    def take(self, units: Array) -> Self:
        if len(units) == len(self.sizes):
            return self
        sizes = self.sizes[units]
        rows = np.repeat(self.starts[units] - (np.cumsum(sizes) - sizes), sizes) + np.arange(sizes.sum())
        return replace(self, local=self.local.take(lambda values: values.take(rows, axis=-1)), sizes=sizes)


class Rungs:
    """The ``Ladder`` of an expansion. Errors are in probability or, ``for_steps``, shares of the step's length."""

    def __init__(self, expansion: Expanded, for_steps: bool) -> None:
        self.expansion, self.sums, self.for_steps = expansion, expansion.sums, for_steps

    def first_steps(self, harmless: Array) -> FirstSteps:
        expansion, leverage = self.expansion, self._leverage()
        steps, first_size, second_size, share, bend, along = expansion.newton()
        self.length = np.sqrt(np.abs(first_size + (2 * share * first_size + second_size / (1 - share)) / (1 - share)))
        rate, sensitivity = leverage + bend, self._sensitivity(first_size)
        scale = np.where(rate < HIGHEST_RATE, sensitivity / (1 - rate), np.inf)
        unsolved = np.sqrt(np.abs(second_size)) * leverage / (1 - share)
        newton_error, seal_error = scale * (self.length * bend / 2 + unsolved), scale * self.length * bend**2 / 3
        if expansion.has_single_rows and self.sums.has_cubic and not self.for_steps:
            # A row's log probability moves along its own step. So solving SEAL's equation along that step alone makes
            # it right to second order, at a fraction of the cost.
            summed = np.where(newton_error < _LARGE_ERROR, newton_error, 0).sum(axis=1)
            for k in np.flatnonzero(summed > _MOST_SUMMED_ERROR).tolist():
                along[k] += expansion.local.half_cube(self.sums.cubic(k), steps[k])
            is_served = (summed > _MOST_SUMMED_ERROR)[:, None] & (rate < HIGHEST_RATE) & (self.length > 1e-100)
            if is_served.any():
                steps *= np.where(is_served, 1 + (along / self.length**2 - 1) / (1 - share), 1)[:, :, None]
                newton_error = np.where(is_served, newton_error * rate + seal_error, newton_error)
        self.growth = seal_error / (self.length**3 + 1e-300)
        return FirstSteps(steps, newton_error, seal_error, rate, sensitivity)

    def _leverage(self) -> Array:
        """A bound on each unit's largest share of the information in any direction."""
        expansion = self.expansion
        leverage = expansion.by_unit(self.sums.tails.leverage)
        for unit in np.flatnonzero((expansion.sizes > 1) & (leverage.max(axis=0) > _HIGH_LEVERAGE)).tolist():
            shares = self.sums.inverse @ expansion.take(np.array([unit])).local.information()
            squared = shares @ shares
            sharper = np.abs(np.einsum("bij,bji->b", squared, squared)) ** 0.25
            leverage[:, unit] = np.where(leverage[:, unit] > _HIGH_LEVERAGE, sharper, leverage[:, unit])
        return leverage

    def _sensitivity(self, first_size: Array) -> Array:
        expansion, local = self.expansion, self.expansion.local
        if self.for_steps:
            return 1 / (self.length + np.sqrt(np.mean(self.length**2, axis=1, keepdims=True)))
        if expansion.has_single_rows:  # a row's own absence only lowers its probability
            slope, rise = np.sqrt(np.abs(first_size)) / local.weights, np.zeros(1)
        else:
            scores = local.row_scores()
            slope = np.sqrt(_inner(self.sums.inverse @ scores, scores))
            rise = slope * expansion.by_row(self.length)
        probability = np.exp(local.log_p + rise).clip(_LEAST_PROBABILITY, 1.0)
        return expansion.by_unit(
            (slope + self.sums.tails.reach * expansion.by_row(self.length)) * probability, np.maximum
        )

    def _spread(self, pairs: Array, steps: Array) -> tuple[Array, Array, Array]:
        """The units among the ``pairs``, the pairs' places in (B, those units), and the steps as (B, q, units)."""
        count, total = self.length.shape
        candidate, unit = np.divmod(pairs, total)
        is_used = np.bincount(unit, minlength=total) > 0
        units = np.flatnonzero(is_used)
        places, dense = (
            candidate * len(units) + (np.cumsum(is_used) - 1)[unit],
            np.zeros((count * len(units), steps.shape[1])),
        )
        dense[places] = steps
        return units, places, np.ascontiguousarray(dense.reshape(count, len(units), -1).swapaxes(1, 2))

    def improve(self, pairs: Array, steps: Array) -> tuple[Array, Array, Array]:
        units, places, dense = self._spread(pairs, steps)
        part = self.expansion.take(units)
        target = part.remainder(dense) - part.scores
        better = self.sums.inverse @ target
        moved = np.sqrt(_inner(better - dense, target - self.sums.information @ dense))
        found = better.swapaxes(1, 2).reshape(-1, steps.shape[1]).take(places, axis=0)
        return found, moved.take(places), np.zeros(len(pairs))

    def seal_error(self, pairs: Array, steps: Array) -> Array:
        """The bound is nearly cubic in the step, whose direction hardly changes."""
        candidate, lengths = pairs // self.length.shape[1], np.empty(len(pairs))
        for k, information in enumerate(self.sums.information):
            own = steps[candidate == k]
            lengths[candidate == k] = np.einsum("nq,nq->n", own @ information, own)
        return self.growth.take(pairs) * np.abs(lengths) ** 1.5
