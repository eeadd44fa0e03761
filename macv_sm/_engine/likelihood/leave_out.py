"""Fit candidates together, and find their steps without each unit: by tiers, and then by refits."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self, cast

import numpy as np

from macv_sm._core.deletion.refits import refit_pairs
from macv_sm._core.deletion.seal import roots
from macv_sm._core.deletion.tiers import Accuracy, assign_tiers
from macv_sm._core.fits import Gap, Tier
from macv_sm._core.rows import Rows
from macv_sm._engine.likelihood.ascent import Maxima, keep_higher, maximise
from macv_sm._engine.likelihood.error_bounds import LikelihoodBounds
from macv_sm._engine.likelihood.expansion import SampleSums, ScoreExpansion
from macv_sm._engine.likelihood.likelihood import PRECISION, Likelihood, Local
from macv_sm._support import Array


def batch_size(likelihood: Likelihood, parameters: int, rows: int) -> int:
    # The derivatives of a narrow problem take as much room as a design of about 8 columns.
    parameters = max(parameters, 8) if likelihood.takes_padding else parameters
    return max(1, likelihood.batch_elements // (parameters * likelihood.numbers_per_parameter(parameters, rows)))


class Deletions(NamedTuple):
    """``steps`` is (B, q, units) and ``tiers`` (B, units)."""

    steps: Array
    tiers: Array
    gaps: list[Gap]


@dataclass(frozen=True)
class Batch:
    """B fitted candidates, and the ``heights`` of their likelihoods. The ``weights``, (1, rows), have a mean of 1."""

    rows: Rows
    likelihood: Likelihood
    design: Array
    weights: Array
    theta: Array
    heights: Array

    @classmethod
    def fitted(cls, rows: Rows, likelihood: Likelihood, z: Array, guesses: Array | None) -> tuple[Self, list[str]]:
        """The batch of the candidates that have a fit, and every candidate's failure or ''.

        A subclass may use ``guesses``, (B, p), at the first predictor's parameters.
        """
        weights, design = rows.weights_or_ones / rows.weights_or_ones.mean(), likelihood.design(z)
        theta, heights, failures = found = maximise(likelihood, design, weights[None], likelihood.start(z, weights))
        if not likelihood.is_concave:  # a poor start may lie where the likelihood is flat, so all predictors go to 0
            origin = np.tile(np.maximum(likelihood.lower_limits(theta.shape[1]), 0), (len(found.diverged), 1))
            keep_higher(likelihood, design, weights[None], found.diverged, origin, found)
        good = [not failure for failure in failures]
        design = design if all(good) else design[good]
        return cls(rows, likelihood, design, weights[None], theta[good], heights[good]), failures

    @cached_property
    def expansion(self) -> ScoreExpansion:
        local = self.likelihood.expanded_at(self.design, self.theta, self.weights)
        room = self.theta - self.likelihood.lower_limits(self.theta.shape[1])
        return ScoreExpansion(SampleSums(local, room), local, self.rows.sizes)

    def guarded_precision(self, for_steps: bool) -> float:
        return self.likelihood.guarded_precision

    def highest_log_likelihood(self) -> Array:
        """Each candidate's, at the batch's weights."""
        return self.heights

    def least_covariance(self) -> Array | None:
        """A floor for the covariance of the first candidate's parameters, if it needs one."""
        return None

    def open_directions(self) -> Array:
        """Orthonormal rows along which the first candidate's likelihood has its supremum at infinity."""
        return np.zeros((0, self.theta.shape[1]))

    def scored(self, steps: Array) -> Array:
        """What the loss sees of each row after its unit's step, (B, rows)."""
        return cast(Local, self.expansion.local).scored_after(self.expansion.by_row(steps))

    def predictions(self, found: Deletions) -> Array:
        """The same, for a family whose refits give more than their steps."""
        return self.scored(found.steps)

    def influence(self) -> Array:
        """The units' influence values, (B, q, units)."""
        return self.expansion.inverse_jacobian @ self.expansion.scores

    def bounds(self, for_steps: bool) -> LikelihoodBounds:
        return LikelihoodBounds(self.expansion, for_steps, self.rows.cases_represented)

    def by_tiers(self, accuracy: Accuracy | None, skipped: Array, for_steps: bool = False) -> Deletions:
        """The guarded steps. Without an ``accuracy`` all but the ``skipped`` pairs are refitted. One with no fit keeps
        its start."""
        assigned = assign_tiers(self.bounds(for_steps), accuracy)
        precision = PRECISION if accuracy is None else self.guarded_precision(for_steps)
        return self._refitted(assigned.steps.swapaxes(1, 2), assigned.tiers, skipped, precision)

    def by_plain_seal(self, skipped: Array) -> Deletions:
        """The paper's SEAL, which refits only where its quadratic has no root within the parameters' range."""
        steps, is_rootless = roots(self.expansion)
        is_rootless |= self.expansion.by_unit(np.isnan(self.scored(steps)), np.maximum)  # as when cut points cross
        is_rootless |= self.expansion.past_limits(steps, 0.0, 0.0) > 0
        first = -self.expansion.inverse_jacobian @ self.expansion.scores
        steps, tiers = np.where(is_rootless[:, None], first, steps), np.where(is_rootless, Tier.EXACT, Tier.SEAL)
        return self._refitted(steps, tiers, skipped, PRECISION)

    def _refitted(self, steps: Array, tiers: Array, skipped: Array, precision: float) -> Deletions:
        tiers[skipped] = Tier.EXACT
        pairs = np.column_stack(np.divmod(np.flatnonzero((tiers == Tier.EXACT) & ~skipped), tiers.shape[1]))

        distinct, twins = self._distinct(pairs)

        def refit(part: slice) -> list[str]:
            candidates, units = distinct[part].T
            found, failures = self.refit(candidates, units, steps[candidates, :, units], precision)
            good = np.isfinite(found).all(axis=1)
            steps[candidates[good], :, units[good]] = found[good]
            return failures

        gaps = refit_pairs(distinct, refit, batch_size(self.likelihood, self.theta.shape[1], len(self.rows)))
        steps[pairs[:, 0], :, pairs[:, 1]] = steps[distinct[twins, 0], :, distinct[twins, 1]]
        reasons = {gap[:2]: gap[2] for gap in gaps}
        both = zip(pairs.tolist(), map(tuple, distinct[twins].tolist())) if gaps else ()
        return Deletions(steps, tiers, [(k, unit, reasons[twin]) for (k, unit), twin in both if twin in reasons])

    def signatures(self, pairs: Array) -> Array | None:
        """A row of numbers for each pair, which are equal only where the refits are, if the family can tell."""
        return None

    def _distinct(self, pairs: Array) -> tuple[Array, Array]:
        """The pairs that need a refit of their own, in order, and for each pair the place of its twin among them."""
        if not len(pairs) or (signatures := self.signatures(pairs)) is None:
            return pairs, np.arange(len(pairs))
        first, twins = np.unique(np.column_stack([pairs[:, 0], signatures]), True, True, axis=0)[1:]
        return pairs[first], twins.ravel()

    def samples_without(self, candidates: Array, units: Array) -> tuple[Array, Array]:
        """The designs and the weights of some pairs, in ascending order of candidate."""
        design = self.design[candidates[:1] if candidates[0] == candidates[-1] else candidates]
        return design, self.weights * (self.rows.unit != units[:, None])

    def maxima(
        self,
        candidates: Array,
        samples: tuple[Array, Array],
        guesses: Array,
        precision: Array | float,
        idle: Array | None,
    ) -> Maxima:
        """Climb from the whole sample's maximum, with the ``guesses`` at the steps as the first to try."""
        theta, before = self.theta[candidates], (self.expansion.local.log_p[candidates] * samples[1]).sum(axis=1)
        first = np.nan_to_num(guesses, posinf=0, neginf=0), before
        found = maximise(self.likelihood, *samples, theta, precision, idle, first)
        if idle is None and not self.likelihood.is_concave:  # whether there is a fit must not depend on the guess
            keep_higher(self.likelihood, *samples, found.diverged, theta[found.diverged], found)
        return found

    def refit(
        self, candidates: Array, units: Array, guesses: Array, precision: float, idle: Array | None = None
    ) -> tuple[Array, list[str]]:
        """The exact steps of some pairs, and their failures. No step is taken in the directions that are ``idle``."""
        theta, _, failures = self.maxima(candidates, self.samples_without(candidates, units), guesses, precision, idle)
        return theta - self.theta[candidates], failures
