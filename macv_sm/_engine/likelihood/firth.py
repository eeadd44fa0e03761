"""Leave-out for a likelihood that may have the penalty of ``jeffreys.py``, which its expansion lacks."""

from dataclasses import dataclass

import numpy as np

from macv_sm._engine.likelihood.ascent import Maxima, keep_higher, maximise
from macv_sm._engine.likelihood.error_bounds import LikelihoodBounds
from macv_sm._engine.likelihood.jeffreys import Jeffreys
from macv_sm._engine.likelihood.leave_out import Batch
from macv_sm._engine.likelihood.likelihood import Likelihood
from macv_sm._support import Array

# Below this leverage, a unit's part in Firth's penalty changes no jackknife that the inverse information bounds.
_SLIGHT_LEVERAGE = 0.02


class PenaltyBounds(LikelihoodBounds):
    def __init__(self, batch: "FirthBatch", for_steps: bool) -> None:
        super().__init__(batch.expansion, for_steps, batch.rows.cases_represented)
        self.batch = batch

    def further_errors(self, scale: Array, m: Array, newton_error: Array) -> Array | float:
        """Without a row of leverage h and length |a|, the gradient of Firth's penalty changes by about h |a| / 2."""
        envelope, nonlinearity = self.sums.envelope, self.expansion.by_row(m / (self.length + 1e-300))
        return self.of_penalty(scale, envelope.leverage * (np.sqrt(envelope.lengths[0, 0]) + nonlinearity) / 2)

    def of_penalty(self, scale: Array, changes: Array) -> Array | float:
        """The errors from the rows' ``changes`` in that gradient, if there is a penalty."""
        if not isinstance(self.batch.likelihood, Jeffreys):
            return 0.0
        by_unit = self.expansion.by_unit
        matters = by_unit(self.sums.envelope.leverage) > _SLIGHT_LEVERAGE if self.for_steps else 1.0
        return scale * by_unit(changes) * matters


@dataclass(frozen=True)
class FirthBatch(Batch):
    @property
    def plain(self) -> Likelihood:
        """The likelihood without any penalty."""
        return self.likelihood.plain if isinstance(self.likelihood, Jeffreys) else self.likelihood

    def bounds(self, for_steps: bool) -> LikelihoodBounds:
        return PenaltyBounds(self, for_steps)

    def highest_log_likelihood(self) -> Array:
        return (
            self.heights
            if self.plain is self.likelihood
            else self.plain.at(self.design, self.theta, self.weights).value()
        )

    def least_covariance(self) -> Array | None:
        """No unit's absence shows how little a monotone direction is known, but the inverse information does."""
        return None if self.plain is self.likelihood else self.expansion.sums.inverse[0]

    def maxima(
        self,
        candidates: Array,
        samples: tuple[Array, Array],
        guesses: Array,
        precision: Array | float,
        idle: Array | None,
    ) -> Maxima:
        """The search starts at a guess that is near, and otherwise at the whole sample's maximum."""
        is_near = (np.abs(guesses) * self.likelihood.largest_entries(samples[0])).sum(axis=1, keepdims=True) < 2
        theta = self.theta[candidates]
        found = maximise(self.likelihood, *samples, theta + np.where(is_near, guesses, 0.0), precision, idle)
        if idle is None:  # whether there is a fit must not depend on the guess
            keep_higher(self.likelihood, *samples, found.diverged, theta[found.diverged], found)
        return found
