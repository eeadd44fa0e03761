"""The highest of a likelihood's peaks, with and without a unit, where some of them lie at infinity.

Zeros can come from a low mean, from overdispersion or from the zero part, and each account may have a peak. So the
search has several starts, and more where the zero part is loosely fixed. The lower peaks are kept, and a unit whose
absence may favour one is refitted from there too. The constants are empirical.

A direction is *open* if the likelihood only gains along it, as when there are no excess zeros. The search follows it
until nothing is left to gain, and the expansion holds it there. A unit that helps to keep it open is refitted from a
point well inside, so that its own row has no part in where the refit ends.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from macv_sm._core.deletion.tiers import Accuracy, FirstSteps
from macv_sm._core.rows import Rows
from macv_sm._engine.likelihood.ascent import Maxima, maximise, with_fixed
from macv_sm._engine.likelihood.by_rows import RowTerms
from macv_sm._engine.likelihood.error_bounds import LikelihoodBounds
from macv_sm._engine.likelihood.expansion import SampleSums, ScoreExpansion, inner
from macv_sm._engine.likelihood.leave_out import Batch, Deletions
from macv_sm._engine.likelihood.likelihood import PRECISION, Likelihood, some_problems
from macv_sm._models.zero_inflated.likelihood import TwoPartCounts
from macv_sm._support import Array

# An open direction has less information than the first. A unit with more than the second's share of that keeps it open.
_OPEN, _SHARE = 1e-5, 0.2
# A refit from inside starts at this share of the way along the open directions.
_INSIDE = 0.25
# A relative standard error above which other peaks are sought.
_LOOSE = 0.15
# In log likelihood: peaks that are one, and the drop beyond which no unit's absence favours a peak.
_SAME, _DEEP = 1e-6, 30.0
# A jackknife's step that moves a predictor this far has left the peak.
_LEAP = 3.0


def _openings(likelihood: Likelihood, information: Array, theta: Array) -> tuple[Array, Array]:
    """Return the projection on each problem's open directions, and the inverse information within them."""
    sizes, axes = np.linalg.eigh(with_fixed(information, theta <= likelihood.lower_limits(theta.shape[1])))
    is_open, turned = sizes[:, None] < _OPEN, axes.swapaxes(1, 2)
    return (axes * is_open) @ turned, (axes * is_open / np.maximum(np.abs(sizes[:, None]), 1e-12)) @ turned


def _is_loose(terms: RowTerms, theta: Array) -> Array:
    """Whether the data leave much doubt of alpha or, where zeros have two sources, of the number of excess ones."""
    from scipy.special import expit

    likelihood, weights = terms.likelihood, terms.weights
    assert isinstance(likelihood, TwoPartCounts)
    inverse = SampleSums(terms, np.full(theta.shape, np.inf)).inverse * np.mean(weights**2)
    if likelihood.is_hurdle:
        return ~(np.abs(inverse[:, -1, -1]) < (2 * _LOOSE) ** 2) | (theta[:, -1] == 0)
    chances, zero = expit(terms.eta[1]), terms.blocks[1]
    slopes = np.einsum("bqn,bn->bq", terms.columns[1], weights * chances * (1 - chances))
    variance = np.einsum("bi,bij,bj->b", slopes, inverse[:, zero, zero], slopes)
    is_open = _openings(likelihood, terms.information(), theta)[0].any(axis=(1, 2))
    return ~(np.abs(variance) < (_LOOSE * (weights * chances).sum(axis=1)) ** 2) | is_open


def _starts(likelihood: TwoPartCounts, design: Array, peaks: Array, is_loose: Array) -> Iterator[tuple[Array, Array]]:
    """Yield further starts, each with a mask of the problems that need it. ``peaks`` are those from the first start."""
    zero, y = likelihood.blocks(peaks.shape[1])[1], likelihood.rows.y

    def at(log_odds: Array | float, alpha: float | None = None) -> Array:
        start = np.nan_to_num(peaks)
        start[:, zero] = (design[:, zero] * np.expand_dims(log_odds + 0 * y, -2)).mean(axis=2)
        if alpha is not None and likelihood.is_nb2:
            start[:, -1] = likelihood.counts.tau(alpha)
        return start

    if likelihood.is_hurdle:  # only alpha can have several peaks
        for alpha in (0.0, 5.0) * likelihood.is_nb2:
            yield is_loose, np.column_stack([likelihood.start(design[:, :-1], y)[:, :-1], at(0.0, alpha)[:, -1]])
        return
    share = np.clip(np.mean(y == 0), 0.05, 0.95)
    as_logit = np.log(share / (1 - share)) + ((y == 0) - share) / (share * (1 - share))
    yield is_loose, at(as_logit, 0.02)
    yield is_loose, at(-3.0, 1.0)
    for column in design[:, zero].swapaxes(0, 1)[1:]:
        for sign in (1, -1):  # the zeros at one end of a column are the excess ones
            end = np.where(y > 0, sign * column, -np.inf).max(axis=1, keepdims=True)
            yield is_loose & column.any(axis=1), at(3 * (sign * column - end))
            yield is_loose & ((sign * column).max(axis=1) > end[:, 0] + 1e-9), at(30 * (sign * column - end))


def _climbed(likelihood: Likelihood, design: Array, weights: Array, chosen: Array, starts: Array) -> Maxima:
    """The maxima above the starts of the ``chosen`` problems, which are NaN for the others."""
    theta, heights = np.full(starts.shape, np.nan), np.full(len(starts), np.nan)
    if chosen.any():
        found = maximise(likelihood, some_problems(design, chosen), some_problems(weights, chosen), starts[chosen])
        theta[chosen], heights[chosen] = found.theta, found.heights
    return Maxima(theta, heights, [])


@dataclass(frozen=True)
class PeakBatch(Batch):
    """The lower ``peaks``, (B, P, q), lie so many ``drops`` below the highest. A place without one has infinity."""

    likelihood: TwoPartCounts
    peaks: Array
    drops: Array

    @classmethod
    def fitted(cls, rows: Rows, likelihood: Likelihood, z: Array, guesses: Array | None) -> tuple[Self, list[str]]:
        assert isinstance(likelihood, TwoPartCounts)
        weights, design = rows.weights_or_ones[None] / rows.weights_or_ones.mean(), likelihood.design(z)
        found = [first := maximise(likelihood, design, weights, likelihood.start(z, weights[0]))]
        theta = np.nan_to_num(first.theta)
        is_loose = _is_loose(likelihood.at(design, theta, weights), theta) | np.isnan(first.heights)
        found += [
            _climbed(likelihood, design, weights, *start) for start in _starts(likelihood, design, theta, is_loose)
        ]
        peaks, heights = (np.stack([one[k] for one in found], axis=1) for k in range(2))
        good, heights = np.isfinite(heights).any(axis=1), np.nan_to_num(heights, nan=-np.inf)
        peaks, heights, problems = peaks[good], heights[good], np.arange(good.sum())
        # Of starts that reach one peak the earliest counts, so that rounding does not choose among them.
        is_repeated = np.tril(np.isclose(heights[:, :, None], heights[:, None], rtol=0, atol=_SAME), -1).any(axis=2)
        heights[is_repeated] = -np.inf
        best = heights.argmax(axis=1)
        drops = heights[problems, best, None] - heights
        drops[(drops == 0) | (drops > _DEEP)] = np.inf
        kept = design[good], weights, peaks[problems, best], heights[problems, best], peaks, drops
        return cls(rows, likelihood, *kept), [
            why * (not has_fit) for why, has_fit in zip(first.failures, good.tolist())
        ]

    def _expansion(self, local: RowTerms, theta: Array) -> ScoreExpansion:
        room = theta - self.likelihood.lower_limits(theta.shape[1])
        idle = _openings(self.likelihood, local.information(), theta)[0]
        return ScoreExpansion(SampleSums(local, room, idle), local, self.rows.sizes)

    @cached_property
    def terms(self) -> RowTerms:
        return self.likelihood.expanded_at(self.design, self.theta, self.weights)

    @cached_property
    def expansion(self) -> ScoreExpansion:
        return self._expansion(self.terms, self.theta)

    @property
    def is_open(self) -> Array:
        """A mask of the candidates that have an open direction."""
        terms = self.likelihood.at(self.design, self.theta, self.weights)
        return np.einsum("bii->b", _openings(self.likelihood, terms.information(), self.theta)[0]) > 0.5

    def open_directions(self) -> Array:
        sizes, axes = np.linalg.eigh(np.asarray(self.expansion.sums.idle)[0])
        return np.where(np.abs(axes) > 1e-5, axes, 0.0).T[sizes > 0.5]

    def least_covariance(self) -> Array | None:
        """An alpha at 0 does not move without any unit, but the information shows how little is known of it.

        On that boundary the observed information may be near 0 or below it, so the scores' variance bounds it.
        """
        sums = self.expansion.sums
        step = sums.off_limit(-1)[0]
        return np.diag(step**2 * (sums.room[0] == 0)) / max(1.0, np.sum((step @ self.expansion.scores[0]) ** 2))

    @cached_property
    def holds_open(self) -> Array:
        """A mask of the pairs whose unit has a large share of the little information in the open directions.

        With G the inverse of that information, the unit takes away the share tr(G H_i), and its step d adds tr(G T[d]).
        """
        found = np.zeros((len(self.theta), self.rows.n_units), dtype=bool)
        if len(chosen := np.flatnonzero(np.asarray(self.expansion.sums.idle).any(axis=(1, 2)))):
            terms = self.terms.of_problems(chosen)
            inverse = _openings(self.likelihood, terms.information(), self.theta[chosen])[1]
            own = sum((1 + (j != k)) * terms.weighted[j, k] * form for (j, k), form in terms.forms(inverse).items())
            by_step = terms.contracted_cubic(inverse)[:, None] @ self.influence()[chosen]
            found[chosen] = self.expansion.by_unit(np.abs(own)) + np.abs(by_step[:, 0]) > _SHARE
        return found

    @cached_property
    def rivals(self) -> Array:
        """For each pair, the lower peak that may be the highest without that unit, or -1."""
        found, lead = np.full(self.holds_open.shape, -1), np.zeros(self.holds_open.shape)
        at_peak = _relief(self.expansion) if np.isfinite(self.drops).any() else lead
        for number, drops in enumerate(self.drops.T):
            if len(chosen := np.flatnonzero(np.isfinite(drops))):
                theta = self.peaks[chosen, number]
                there = self._expansion(self.likelihood.at(self.design[chosen], theta, self.weights), theta)
                # The unit's effect is only estimated, so it counts half as much again.
                gain = 1.5 * (_relief(there) - at_peak[chosen]) - drops[chosen, None]
                found[chosen] = np.where(gain > lead[chosen], number, found[chosen])
                lead[chosen] = np.fmax(lead[chosen], gain)
        return found

    def bounds(self, for_steps: bool) -> LikelihoodBounds:
        return _PeakBounds(self, for_steps)

    def signatures(self, pairs: Array) -> Array | None:
        """Counts are often alike, and so are their columns."""
        rows, (candidates, units) = self.rows, pairs.T
        if rows.n_units < len(rows):
            return None
        of_rows = np.column_stack([rows.y, self.weights[0], rows.y * 0 + rows.offset_or_zero])
        return np.column_stack([of_rows[units], self.design[candidates, :, units].round(10) + 0.0])

    def _inside(self, design: Array, theta: Array) -> Array:
        idle = _openings(self.likelihood, self.likelihood.at(design, theta, self.weights).information(), theta)[0]
        inside = theta - (1 - _INSIDE) * (idle @ theta[:, :, None])[:, :, 0]
        return np.maximum(inside, self.likelihood.lower_limits(theta.shape[1]))

    def refit(
        self, candidates: Array, units: Array, guesses: Array, precision: float, idle: Array | None = None
    ) -> tuple[Array, list[str]]:
        (design, weights), theta = self.samples_without(candidates, units), self.theta[candidates]
        from_inside, rival = self.holds_open[candidates, units] & (idle is None), self.rivals[candidates, units]
        is_near = (np.abs(guesses) * self.likelihood.largest_entries(design)).sum(axis=1, keepdims=True) < 2
        starts = theta + np.where(is_near, guesses, 0.0)
        if from_inside.any():
            starts[from_inside] = self._inside(some_problems(design, from_inside), theta[from_inside])
        starts = np.maximum(starts, self.likelihood.lower_limits(theta.shape[1]))
        found = maximise(self.likelihood, design, weights, starts, PRECISION, idle)
        if idle is None and (has_rival := rival >= 0).any():
            starts[has_rival] = self._inside(some_problems(design, has_rival), self.peaks[candidates, rival][has_rival])
            other = _climbed(self.likelihood, design, weights, has_rival, starts)
            is_higher = other.heights > np.nan_to_num(found.heights, nan=-np.inf) + _SAME
            found.theta[is_higher] = other.theta[is_higher]
        return found.theta - theta, [why * bool(np.isnan(row).any()) for why, row in zip(found.failures, found.theta)]

    def by_tiers(self, accuracy: Accuracy | None, skipped: Array, for_steps: bool = False) -> Deletions:
        """A leap to infinity or to another peak does not show this one's width, so a jackknife takes Newton's step."""
        found = super().by_tiers(accuracy, skipped, for_steps)
        if not for_steps:
            return found
        steps = found.steps - np.asarray(self.expansion.sums.idle) @ found.steps
        leaps = np.linalg.norm(steps, axis=1, keepdims=True) > _LEAP
        return found._replace(steps=np.where(leaps, -self.influence(), steps))


def _relief(expansion: ScoreExpansion) -> Array:
    """How a peak's height changes without each unit: less its own term, and plus what one Newton step regains."""
    regained = inner(expansion.inverse_jacobian @ expansion.scores, expansion.scores) / 2
    return regained - expansion.by_unit(expansion.local.log_p * expansion.local.weights)


class _PeakBounds(LikelihoodBounds):
    """A unit that holds a direction open, or has a rival peak, has no bound and so is refitted."""

    def __init__(self, batch: PeakBatch, for_steps: bool) -> None:
        super().__init__(batch.expansion, for_steps, batch.rows.cases_represented)
        self.is_unbounded = batch.holds_open | (batch.rivals >= 0)

    def first_steps(self, harmless: Array) -> FirstSteps:
        first = super().first_steps(harmless)
        first.newton_error[self.is_unbounded] = first.seal_error[self.is_unbounded] = np.inf
        return first
