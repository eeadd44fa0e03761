"""The highest peak of the negative binomial likelihood, with and without a unit, and the error of a predicted mean.

At one alpha the likelihood is concave, but its profile in alpha can have several peaks, above all where a few large
counts can be fitted closely. So wherever alpha is loosely fixed, the profile is scanned, and a unit whose absence may
favour another part of it is refitted from there too. The constants of the scan are empirical.
"""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Self

import numpy as np

from macv_sm._core.deletion.seal import GUARD_TOLERANCE
from macv_sm._core.deletion.tiers import FirstSteps
from macv_sm._core.rows import Rows
from macv_sm._engine.likelihood.ascent import Maxima, keep_higher, maximise
from macv_sm._engine.likelihood.error_bounds import LikelihoodBounds
from macv_sm._engine.likelihood.expansion import SampleSums, ScoreExpansion, inner
from macv_sm._engine.likelihood.leave_out import Batch
from macv_sm._engine.likelihood.likelihood import PRECISION, ROUGH_PRECISION, Likelihood, Local, some_problems
from macv_sm._families.negative_binomial.likelihood import NegativeBinomial
from macv_sm._support import Array

# A start from which a climb meets any peak that lies beyond one at alpha = 0.
_FAR_ALPHA = 0.5
# Where the scan looks, in tau from the peak, and the alpha at which it ends.
_OFFSETS, _LAST_ALPHA = (0.15, 0.4, 0.8, *np.arange(1.3, 40, 0.7)), 20.0
# In log-likelihood at mean weight 1: a valley that ends the scan, and a curvature that spares it.
_DEEP, _SHARP = 100.0, 10.0
# Effective rows, beyond the coefficients, that cannot all be fitted closely.
_MANY = 30
_PROBE_PRECISION, _FORESEEN = 1e-1, 1e-8
# Two climbs that end this close in tau are on one peak.
_SAME_PEAK = 0.02


@dataclass(frozen=True)
class CountBatch(Batch):
    """The last parameter is tau. ``probes``, (B, P, q), lie on its profile, and so many ``drops`` below each peak."""

    likelihood: NegativeBinomial
    probes: Array
    drops: Array

    @classmethod
    def fitted(cls, rows: Rows, likelihood: Likelihood, z: Array, guesses: Array | None) -> tuple[Self, list[str]]:
        """The ``guesses`` are the Poisson fits."""
        assert isinstance(likelihood, NegativeBinomial) and guesses is not None
        design, weights = likelihood.design(z), rows.weights_or_ones[None] / rows.weights_or_ones.mean()
        poisson = np.column_stack([guesses, np.zeros(len(z))])
        means = likelihood.means(design, poisson)
        # The excess sums to twice the slope in alpha at 0. With the damping, the largest counts do not rule the start.
        excess, damping = weights * ((rows.y - means) ** 2 - rows.y), 1 / (1 + means) ** 2
        moment = np.clip((excess * damping).sum(axis=1) / (weights * means**2 * damping).sum(axis=1), 0.0, 10.0)
        is_peak_at_0 = excess.sum(axis=1) <= 0
        start = np.column_stack([guesses, likelihood.tau(np.maximum(moment, _FAR_ALPHA * is_peak_at_0))])
        found = maximise(likelihood, design, weights, start, foreseen=_FORESEEN)
        has_two = is_peak_at_0 & (found.theta[:, -1] > 0)
        _seek_other_peak(likelihood, design, weights, has_two, poisson, found)
        good = np.isfinite(found.heights)
        is_loose = good & (has_two | _is_loose(likelihood, means, weights, found.theta))
        probes, drops, rising = _scan(likelihood, design, weights, is_loose, found)
        if _seek_other_peak(likelihood, design, weights, np.isfinite(rising[:, -1]), rising, found):
            probes, drops, _ = _scan(likelihood, design, weights, is_loose, found)
        design = design if good.all() else design[good]
        kept = (values[good] for values in (found.theta, found.heights, probes, drops))
        return cls(rows, likelihood, design, weights, *kept), found.failures

    @cached_property
    def means(self) -> Array:
        return self.likelihood.means(self.design, self.theta)

    def guarded_precision(self, for_steps: bool) -> float:
        """A prediction's error is that of its logarithm times the mean."""
        allowed = 0.1 * GUARD_TOLERANCE * self.rows.spread / max(self.rows.y.max(), self.means.max())
        return PRECISION if for_steps else float(np.clip(allowed**0.5, PRECISION, ROUGH_PRECISION))

    def bounds(self, for_steps: bool) -> LikelihoodBounds:
        return _MeanBounds(self, for_steps)

    @cached_property
    def rivals(self) -> Array:
        """For each candidate and unit, the probe that may be higher than the peak without that unit, or 0 for none."""
        found = np.zeros((len(self.theta), self.rows.n_units), dtype=int)
        at_peak, lead = np.zeros((2, *found.shape))
        if len(scanned := np.flatnonzero(np.isfinite(self.drops).any(axis=1))):
            at_peak[scanned] = self._relief(scanned, self.theta[scanned])
        for number in range(1, self.drops.shape[1]):
            if len(chosen := np.flatnonzero(np.isfinite(self.drops[:, number]))):
                # The unit's effect is only estimated, so it counts twice.
                gain = 2 * (self._relief(chosen, self.probes[chosen, number]) - at_peak[chosen])
                gain -= self.drops[chosen, number, None]
                found[chosen] = np.where(gain > lead[chosen], number, found[chosen])
                lead[chosen] = np.fmax(lead[chosen], gain)
        return found

    def _relief(self, candidates: Array, points: Array) -> Array:
        """How the profile changes without each unit: less its own term, and plus what one Newton step regains."""
        local = self.likelihood.at(self.design[candidates], points, self.weights)
        expansion = ScoreExpansion(_at_fixed_alpha(local), local, self.rows.sizes)
        inverse, scores = expansion.inverse_jacobian, expansion.scores
        leverage = np.minimum(-expansion.by_unit(local.weighted[0, 0] * local.forms(inverse)[0, 0]), 0.9)
        return inner(inverse @ scores, scores) / (2 - 2 * leverage) - expansion.by_unit(local.weighted[()])

    def _is_mild(self, design: Array, steps: Array) -> Array:
        """Whether each step moves no log mean by 1, and alpha + unit by less than half of itself."""
        moves = self.likelihood.predictors(design, steps)
        return (np.abs(moves[0]).max(axis=1) < 1) & (np.abs(np.expm1(steps[:, -1])) < 0.5)

    def refit(
        self, candidates: Array, units: Array, guesses: Array, precision: float, idle: Array | None = None
    ) -> tuple[Array, list[str]]:
        """A pair with no fit gets the first Newton step at the whole sample's alpha, which the jackknife then uses."""
        (design, weights), rival = self.samples_without(candidates, units), self.rivals[candidates, units]
        theta, is_mild = self.theta[candidates], self._is_mild(design, guesses)
        # After a long step the unit's mean may be far above any in the sample.
        precisions = np.where(is_mild, precision, PRECISION)
        found = self.maxima(candidates, (design, weights), np.where(is_mild[:, None], guesses, 0.0), precisions, idle)
        is_mild = self._is_mild(design, found.theta - theta)
        is_solved = np.isfinite(found.heights) & (idle is None)
        again = partial(_seek_other_peak, self.likelihood, design, weights, found=found)
        again(is_solved & (rival > 0), self.probes[candidates, rival])
        for tau in self.likelihood.tau(np.array([0.0, _FAR_ALPHA])):  # the scan says little of a unit that moves so far
            again(is_solved & ~is_mild & (found.theta[:, -1] != tau), np.where(_is_tau(theta), tau, found.theta))
        steps = found.theta - theta
        if (is_lost := np.isnan(found.heights)).any():
            local = self.likelihood.at(some_problems(design, is_lost), theta[is_lost], weights[is_lost])
            steps[is_lost] = (_at_fixed_alpha(local).inverse @ local.score()[:, :, None])[:, :, 0]
        return steps, found.failures


class _MeanBounds(LikelihoodBounds):
    """Errors are those of the predicted means. A unit with a rival peak has no bound, and so is refitted."""

    scores_likelihood = False

    def __init__(self, batch: CountBatch, for_steps: bool) -> None:
        super().__init__(batch.expansion, for_steps, batch.rows.cases_represented)
        self.batch = batch

    def first_steps(self, harmless: Array) -> FirstSteps:
        first, has_rival = super().first_steps(harmless), self.batch.rivals > 0
        first.newton_error[has_rival] = first.seal_error[has_rival] = np.inf
        return first

    def sensitivity(self, first_size: Array) -> Array:
        """A step of length 1 moves a row's log mean by at most sqrt(a'H^-1 a)."""
        slope = np.sqrt(self.sums.envelope.lengths[0, 0])
        largest = partial(self.expansion.by_unit, combine=np.maximum)
        return largest(slope * self.batch.means) * np.exp(largest(slope) * self.length)


def _is_tau(points: Array) -> Array:
    return np.arange(points.shape[1]) == points.shape[1] - 1


def _at_fixed_alpha(local: Local) -> SampleSums:
    count = local.design.shape[1]
    return SampleSums(local, np.tile([*[np.inf] * (count - 1), 0.0], (len(local.log_p), 1)))


def _is_loose(likelihood: NegativeBinomial, means: Array, weights: Array, theta: Array) -> Array:
    """Whether the expected information on tau is small, or comes from few rows."""
    alpha = likelihood.alpha(theta[:, -1:])
    information = weights * ((alpha + likelihood.alpha_unit) * means / (1 + alpha * means)) ** 2 / 2
    total, squares = information.sum(axis=1), np.einsum("bn,bn->b", information, information)
    widths = np.count_nonzero(theta[:, :-1], axis=1)
    return (total < _SHARP * np.mean(weights**2)) | (total**2 < squares * (_MANY + widths))


def _seek_other_peak(
    likelihood: Likelihood, design: Array, weights: Array, is_chosen: Array, starts: Array, found: Maxima
) -> bool:
    """``keep_higher`` for the chosen problems. Most climbs lead back to the same peak, which a rough one shows."""
    if not len(chosen := np.flatnonzero(is_chosen)):
        return False
    samples = some_problems(design, chosen), some_problems(weights, chosen)
    rough = maximise(likelihood, *samples, starts[chosen], _PROBE_PRECISION).theta
    is_other = np.abs(rough[:, -1] - found.theta[chosen, -1]) > _SAME_PEAK
    return keep_higher(likelihood, design, weights, chosen[is_other], rough[is_other], found)


def _scan(
    likelihood: NegativeBinomial, design: Array, weights: Array, is_chosen: Array, peaks: Maxima
) -> tuple[Array, Array, Array]:
    """Probes on both sides of the chosen peaks, their drops, and the highest at which the profile rose again."""
    points, count, deep = peaks.theta, len(peaks.theta), _DEEP * np.mean(weights**2)
    probes, drops = [points], [np.full(count, np.inf)]
    rising, least = np.full_like(points, np.nan), np.full(count, np.inf)
    for side in (-1, 1):
        alive, probe, drop = np.flatnonzero(is_chosen), points, np.zeros(count)
        for offset in _OFFSETS:
            has_room = probe[alive, -1] > 0 if side < 0 else probe[alive, -1] < likelihood.tau(_LAST_ALPHA)
            if not len(alive := alive[has_room & (drop[alive] < deep)]):
                break
            probe, last, drop = probe.copy(), drop, np.full(count, np.inf)
            probe[alive, -1] = np.maximum(points[alive, -1] + side * offset, 0.0)
            held = maximise(likelihood, design[alive], weights, probe[alive], _PROBE_PRECISION, fixed=_is_tau(points))
            probe[alive], drop[alive] = held.theta, peaks.heights[alive] - held.heights
            is_best = (drop < last) & (drop < least)
            rising[is_best], least[is_best] = probe[is_best], drop[is_best]
            probes.append(probe)
            drops.append(drop)
    return np.stack(probes, axis=1), np.stack(drops, axis=1), rising
