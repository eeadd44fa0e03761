"""The score equations without each unit, to second order: SEAL's ``Quadratic`` for a likelihood.

With u_i, H_i and T_i the unit's own parts of U, H and T, the step d from the whole sample's maximum solves

    -u_i - (H - H_i) d + (T - T_i)[d, d] / 2 = 0.

Newton's step drops the last term. It is the Neumann series -(I + H^-1 H_i + ...) H^-1 u_i, which needs no solve for any
unit. A parameter that lies on its lower limit stays there, and has no equation.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from typing import Self

import numpy as np

from macv_sm._core.bases import solve_each
from macv_sm._core.rows import rows_in_runs
from macv_sm._engine.likelihood.ascent import with_fixed
from macv_sm._engine.likelihood.likelihood import HIGHEST_RATE, Envelope, Newton, SampleTerms, UnitTerms
from macv_sm._engine.likelihood.products import half_square
from macv_sm._support import Array

# Parameters. The third derivatives of more would take over 100 MB.
MOST_FOR_CUBIC = 300
_ELEMENTS, _FEW_ROWS = 1 << 17, 16


def inner(left: Array, right: Array) -> Array:
    """The inner product of each unit's two vectors, where that is a squared length and so not negative."""
    return np.maximum(np.einsum("bqn,bqn->bn", left, right), 0.0)


@dataclass(frozen=True)
class SampleSums:
    """What all rows give together, found when it is first needed. ``room``, (B, q), is how far each parameter may fall.

    It is 0 for one on its limit, which has 0 in the ``inverse``. So have the directions on which ``idle`` projects.
    """

    local: SampleTerms
    room: Array
    idle: Array | float = 0.0
    cubics: dict[int, Array] = field(default_factory=dict)

    @cached_property
    def information(self) -> Array:
        return self.local.information()

    @cached_property
    def inverse(self) -> Array:
        is_free = self.room > 0
        free = np.eye(is_free.shape[1]) * is_free[:, None] - self.idle
        # The last term keeps rounding from making a variance negative.
        return solve_each(with_fixed(self.information, ~is_free) + self.idle, free) + 1e-12 * self.idle

    @cached_property
    def envelope(self) -> Envelope:
        if (found := self.local.envelope(self.inverse)).cubic is not None:
            self.cubics.update(enumerate(found.cubic))
        return found

    def off_limit(self, j: int) -> Array:
        """The step of length 1 in which parameter j leaves its limit and the free ones follow. It is 0 if j is free."""
        step = np.eye(self.room.shape[1])[j] - (self.inverse @ self.information[:, :, j, None])[:, :, 0]
        profile_information = np.einsum("bq,bq->b", self.information[:, j], step)[:, None]
        return step * (self.room[:, j, None] == 0) / np.sqrt(np.maximum(profile_information, 1e-200))

    @property
    def _together(self) -> int:
        return max(1, _ELEMENTS // (self.local.log_p.shape[1] * self.room.shape[1] ** 2 // 2 + 1))

    @property
    def are_small(self) -> bool:
        """Whether the problems are so small that a call for each would cost more than its arithmetic."""
        return self._together >= 4

    def cubic(self, problem: int) -> Array:
        """One problem's T. In a small sample its neighbours' are found with it, which costs little more."""
        if problem not in self.cubics:
            found = self.local.of_problems(slice(problem, problem + self._together)).cubic()
            self.cubics.update(enumerate(found, problem))
        return self.cubics[problem]

    @property
    def has_cubic(self) -> bool:
        return self.information.shape[1] <= MOST_FOR_CUBIC

    def half_square(self, problem: int, steps: Array) -> Array:
        """U''[d, d] / 2 for (q, k) steps."""
        is_few = steps.shape[1] <= len(steps) and not self.are_small and problem not in self.cubics
        if self.has_cubic and not is_few:
            return half_square(self.cubic(problem), steps)
        local = self.local.of_problems(slice(problem, problem + 1))
        parts = np.array_split(steps.T, min(steps.shape[1], 1 + steps.shape[1] * 2 * local.log_p.size // _ELEMENTS))
        return np.vstack([local.half_square_by_rows(part) for part in parts]).T


@dataclass(frozen=True)
class ScoreExpansion:
    """SEAL's ``Quadratic`` for units of these ``sizes``, whose rows ``local`` has. Steps are (B, q, units)."""

    sums: SampleSums
    local: UnitTerms
    sizes: Array

    @cached_property
    def starts(self) -> Array:
        return np.cumsum(self.sizes) - self.sizes

    @property
    def has_single_rows(self) -> bool:
        return len(self.sizes) == self.local.log_p.shape[1]

    def by_unit(self, values: Array, combine: np.ufunc = np.add) -> Array:
        if self.has_single_rows:
            return values
        if (size := self.sizes[0]) <= _FEW_ROWS and (self.sizes == size).all():  # this is several times quicker
            if combine is np.add:
                return (values.reshape(-1, size) @ np.ones(size)).reshape(*values.shape[:-1], -1)
            return reduce(combine, [values[..., visit::size] for visit in range(size)])
        return combine.reduceat(values, self.starts, axis=-1)

    def by_row(self, values: Array) -> Array:
        return values if self.has_single_rows else np.repeat(values, self.sizes, axis=-1)

    @property
    def inverse_jacobian(self) -> Array:
        return self.sums.inverse

    @cached_property
    def scores(self) -> Array:
        scores, weights = self.local.row_scores(), self.local.weights
        return self.by_unit(scores if (weights == 1).all() else scores * weights[:, None])

    def unit_fall(self, steps: Array, is_quadratic: bool) -> Array:
        return self.by_unit(self.local.score_fall(self.by_row(steps), is_quadratic))

    def newton(self) -> Newton:
        """A geometric series, at the unit's share of H, stands in for all but the first two terms of Neumann's."""
        inverse, envelope = self.sums.inverse, self.sums.envelope
        if self.has_single_rows and (found := self.local.newton_by_row(inverse, envelope)) is not None:
            return found
        steps = -inverse @ self.scores
        fall = self.unit_fall(steps, False)
        second = inverse @ fall
        first_size, second_size = -np.einsum("bqn,bqn->bn", steps, self.scores), inner(second, fall)
        share = np.minimum(inner(steps, fall) / (first_size + 1e-300), HIGHEST_RATE)
        second *= 1 / (1 - share)[:, None]
        steps += second
        nonlinearity = np.sqrt(inner(envelope.matrix @ steps, steps))
        along = None
        if self.has_single_rows:
            along = np.einsum("bqn,bqn->bn", steps, self.unit_fall(steps, True) - self.scores)
        return Newton(np.ascontiguousarray(steps.swapaxes(1, 2)), first_size, second_size, share, nonlinearity, along)

    def remainder(self, steps: Array) -> Array:
        total, is_moved = self.unit_fall(steps, True), np.count_nonzero(steps, axis=1)
        are_most_moved = 4 * np.count_nonzero(is_moved) > is_moved.size
        if self.sums.has_cubic and self.sums.are_small and are_most_moved and steps.size < _ELEMENTS:
            return total + half_square(np.array(list(map(self.sums.cubic, range(len(steps))))), steps)
        for problem in np.flatnonzero(is_moved.sum(axis=1)).tolist():
            units = np.flatnonzero(is_moved[problem])
            total[problem][:, units] += self.sums.half_square(problem, steps[problem].take(units, axis=1))
        return total

    def past_limits(self, steps: Array, rate: Array | float, length: Array | float) -> Array:
        """The length of the step that each unit still needs because of the parameters' limits, (B, units).

        A free parameter may have passed its limit. One on its limit should leave it if its slope without the unit is
        positive. That slope is found to first order. The terms dropped are at most ``rate`` times the step's
        ``length``.
        """
        sums, found = self.sums, np.zeros(steps.shape[::2])
        for j in np.flatnonzero(np.isfinite(sums.room).any(axis=0)).tolist():
            room, row = sums.room[:, j, None], sums.information[:, j, None]
            missed = np.maximum(-steps[:, j] * (1 + rate) - room, 0) / np.sqrt(sums.inverse[:, j, j, None])
            if not room.all():
                slope = sums.local.score()[:, j, None] - self.scores[:, j] - (row @ steps)[:, 0]
                slope += rate * length * np.sqrt(np.abs(row[:, :, j]))
                missed = np.where(room > 0, missed, np.maximum(slope, 0) * sums.off_limit(j)[:, j, None])
            found += missed
        return found

    def take(self, units: Array) -> Self:
        if len(units) == len(self.sizes):
            return self
        sizes = self.sizes[units]
        rows = rows_in_runs(self.starts[units], sizes)
        return replace(self, local=self.local.take(lambda values: values.take(rows, axis=-1)), sizes=sizes)
