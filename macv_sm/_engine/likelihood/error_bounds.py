"""The guard's bounds for a likelihood, by which each unit gets its tier.

Lengths are |d| = sqrt(d'Hd), and a change g in the score moves the root by the length of H^-1 g. Each family's
``Envelope`` gives a matrix M. Call m = sqrt(d'Md) the *nonlinearity* of a step d. With T and F the third and fourth
derivatives of the log likelihood, M must ensure for any e of length 1 that

    |T[d, d, e]| <= |d| m,    |T[d, e, e]| <= m,    |F[d, d, d, e]| <= 2 |d| m^2.

``by_rows.py`` derives such an M for any likelihood. The categories take M = sum v |a|^2 a a', with |a|^2 = a'H^-1 a and
vectors a and weights v for which a row's third derivative along d is at most sum v |a'd|^3, and its fourth twice
sum v (a'd)^4. Since |a'e| <= |a|, Cauchy and Schwarz give sum v (a'd)^2 |a'e| <= sqrt(sum v (a'd)^2) m, and the other
two follow alike. They take sum v (a'd)^2 to be d'Hd, which holds for the multinomial and roughly for the ordinal.

Let h be the unit's leverage, its largest share of H in any direction. By Taylor's theorem:

1. Newton's step drops T[d, d] / 2, of length at most |d| m / 2. It also drops the rest of its Neumann series, in which
   each term is at most h times the last, and so at most h times the second term's geometric sum.
2. SEAL drops F[d, d, d] / 6, of length at most |d| m^2 / 3. Where M also has a part for the third derivatives, m^2 is
   multiplied by the fourth derivatives' average share of it, which is an approximation.
3. Without the unit, and along its step, the information differs from H by at most the share h + m. So a dropped term
   moves the root by at most its length over 1 - h - m.

That distance, times the most that a step of length 1 changes what the loss sees of the unit, is the error. The
derivatives are taken at the estimate and not along the step, so this is an estimate and no proof.
"""

import numpy as np

from macv_sm._core.deletion.tiers import FirstSteps
from macv_sm._engine.likelihood.expansion import ScoreExpansion, inner
from macv_sm._engine.likelihood.likelihood import HIGHEST_RATE
from macv_sm._support import Array

# Above this, a unit of several rows gets a sharper bound than the sum of their leverages.
_HIGH_LEVERAGE = 0.2
# Newton's errors share a sign. Empirically, bounds that sum to the first move a deviance by about 0.05. Those above the
# second get another tier anyway.
_MOST_SUMMED_ERROR, _LARGE_ERROR = 0.02, 0.01


class LikelihoodBounds:
    """The ``ErrorBounds`` of an expansion. Each unit's step stands for that many ``copies``.

    Errors are in the units of what the loss sees or, ``for_steps``, shares of the step's length.
    """

    scores_likelihood = True

    def __init__(self, expansion: ScoreExpansion, for_steps: bool, copies: Array) -> None:
        self.expansion, self.sums, self.for_steps, self.copies = expansion, expansion.sums, for_steps, copies

    @property
    def typical_length(self) -> Array:
        """The root mean square of each candidate's steps, (B, 1)."""
        return np.sqrt(np.average(self.length**2, axis=1, weights=self.copies, keepdims=True))

    def first_steps(self, harmless: Array) -> FirstSteps:
        expansion, leverage = self.expansion, self._leverage()
        steps, first_size, second_size, share, m, along = expansion.newton()
        self.length = np.sqrt(np.abs(first_size + (2 * share * first_size + second_size / (1 - share)) / (1 - share)))
        rate = leverage + m
        sensitivity = 1 / (self.length + self.typical_length) if self.for_steps else self.sensitivity(first_size)
        scale = np.where(rate < HIGHEST_RATE, sensitivity / (1 - rate), np.inf)
        unsolved = np.sqrt(np.abs(second_size)) * leverage / (1 - share)
        newton_error = scale * (self.length * m / 2 + unsolved)
        seal_error = scale * self.length * m**2 / 3 * self.sums.envelope.fourth_share
        if along is not None and self.sums.has_cubic and not self.for_steps:
            # A row's log likelihood moves along its own step. So solving SEAL's equation along that step alone makes
            # it right to second order, at a fraction of the cost. What is left is taken to be smaller than Newton's
            # error by the rate of convergence, which is empirical.
            summed = np.where(newton_error < _LARGE_ERROR, newton_error, 0).sum(axis=1)
            for k in np.flatnonzero(summed > _MOST_SUMMED_ERROR).tolist():
                along[k] += expansion.local.half_cube(self.sums.cubic(k), steps[k])
            is_served = (summed > _MOST_SUMMED_ERROR)[:, None] & (rate < HIGHEST_RATE) & (self.length > 1e-100)
            if is_served.any():
                steps *= np.where(is_served, 1 + (along / self.length**2 - 1) / (1 - share), 1)[:, :, None]
                newton_error = np.where(is_served, newton_error * rate + seal_error, newton_error)
        self.growth, self.seal_length = seal_error / (self.length**3 + 1e-300), np.empty(rate.shape)
        # A step of length 1 moves a parameter by at most its standard error, so a distant limit needs no look.
        errors = np.sqrt(np.einsum("bjj->bj", self.sums.inverse))
        is_distant = np.isinf(room := self.sums.room) | (room > 2 * self.length.max(axis=1, keepdims=True) * errors)
        if not is_distant.all():
            missed = expansion.past_limits(steps.swapaxes(1, 2), rate, self.length)
            missed *= scale + (0.0 if self.for_steps else self._sensitivity_to_limits())
            newton_error, seal_error = newton_error + missed, seal_error + missed
        further = self.further_errors(scale, m, newton_error)
        return FirstSteps(steps, newton_error + further, seal_error + further, rate, sensitivity)

    def further_errors(self, scale: Array, m: Array, newton_error: Array) -> Array | float:
        """The errors of any terms that a family's expansion lacks. ``scale`` turns a length into an error."""
        return 0.0

    def _leverage(self) -> Array:
        """A bound on each unit's largest share of the information in any direction."""
        expansion = self.expansion
        leverage = expansion.by_unit(self.sums.envelope.leverage)
        for unit in np.flatnonzero((expansion.sizes > 1) & (leverage.max(axis=0) > _HIGH_LEVERAGE)).tolist():
            shares = self.sums.inverse @ expansion.take(np.array([unit])).local.information()
            squared = shares @ shares
            sharper = np.abs(np.einsum("bij,bji->b", squared, squared)) ** 0.25
            leverage[:, unit] = np.where(leverage[:, unit] > _HIGH_LEVERAGE, sharper, leverage[:, unit])
        return leverage

    def sensitivity(self, first_size: Array) -> Array:
        """The most that a step of length 1 changes what the loss sees of any of the unit's rows."""
        expansion, local = self.expansion, self.expansion.local
        if expansion.has_single_rows:  # a row's own absence only lowers its likelihood
            slope, rise = np.sqrt(np.abs(first_size)) / local.weights, np.zeros(1)
        else:
            scores = local.row_scores()
            slope = np.sqrt(inner(self.sums.inverse @ scores, scores))
            rise = slope * expansion.by_row(self.length)
        of_log = slope + self.sums.envelope.curvature * expansion.by_row(self.length)
        return expansion.by_unit(of_log * local.scored_slope(rise), np.maximum)

    def _sensitivity_to_limits(self) -> Array | float:
        """How far a unit's log likelihoods move with the parameters on their limits, which H^-1 leaves out."""
        held = np.flatnonzero((self.sums.room == 0).any(axis=0)).tolist() if self.scores_likelihood else []
        slopes = (np.abs(self.sums.off_limit(j)[:, None] @ self.expansion.local.row_scores())[:, 0] for j in held)
        return sum((self.expansion.by_unit(slope, np.maximum) for slope in slopes), 0.0)

    def _spread(self, pairs: Array, steps: Array) -> tuple[Array, Array, Array]:
        """The units among the ``pairs``, the pairs' places in (B, those units), and the steps as (B, q, units)."""
        count, total = self.length.shape
        candidate, unit = np.divmod(pairs, total)
        is_used = np.bincount(unit, minlength=total) > 0
        units = np.flatnonzero(is_used)
        places = candidate * len(units) + (np.cumsum(is_used) - 1)[unit]
        dense = np.zeros((count * len(units), steps.shape[1]))
        dense[places] = steps
        return units, places, np.ascontiguousarray(dense.reshape(count, len(units), -1).swapaxes(1, 2))

    def improve(self, pairs: Array, steps: Array) -> tuple[Array, Array, Array]:
        units, places, dense = self._spread(pairs, steps)
        part = self.expansion.take(units)
        target = part.remainder(dense) - part.scores
        better = self.sums.inverse @ target
        moved = np.sqrt(inner(better - dense, target - self.sums.information @ dense))
        self.seal_length.put(pairs, np.sqrt(inner(better, target).take(places)))
        found = better.swapaxes(1, 2).reshape(-1, steps.shape[1]).take(places, axis=0)
        return found, moved.take(places), np.zeros(len(pairs))

    def seal_error(self, pairs: Array, steps: Array) -> Array:
        """The bound is nearly cubic in the step, whose direction hardly changes."""
        return self.growth.take(pairs) * self.seal_length.take(pairs) ** 3
