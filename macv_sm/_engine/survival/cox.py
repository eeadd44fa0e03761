"""Cox's (1972) partial likelihood, with strata, weights and late entry.

Each row has an expected number of events m, which is its risk times the baseline hazard while it is at risk. The score
is sum (w event - m) x. The information is sum m x x', less the squares of the risk sets' means. Both take one pass.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from macv_sm._engine.likelihood.likelihood import (
    HIGHEST_RATE,
    ConstantFree,
    Envelope,
    Newton,
    SampleTerms,
    UnitTerms,
)
from macv_sm._engine.likelihood.products import cubic_by_polarisation
from macv_sm._engine.survival.risk_sets import RiskSets
from macv_sm._engine.survival.ties import EventTimes
from macv_sm._support import Array


def forms(vectors: Array, matrix: Array) -> Array:
    """Return v' ``matrix`` v for each of the (B, q, n) ``vectors``."""
    return np.einsum("bqn,bqn->bn", vectors, matrix @ vectors)


@dataclass(frozen=True)
class Cox(ConstantFree):
    risk_sets: RiskSets
    is_efron: bool

    batch_elements = 1 << 18
    # Sums over strata and late entries lose digits once the risks differ by a factor of 1e10.
    no_gain = 1e-7

    def design(self, z: Array) -> Array:
        """The baseline takes the place of the first column, a constant, and of each stratum's means."""
        columns, stratum = super().design(z), self.risk_sets.follow_up.stratum
        return columns - stratum_means(columns, stratum) if np.ptp(stratum) else columns

    def at(self, design: Array, theta: Array, weights: Array) -> "CoxTerms":
        return self._terms(design, (theta[:, None] @ design)[:, 0], weights)[0]

    def _terms(self, design: Array, eta: Array, weights: Array) -> tuple["CoxTerms", Array]:
        is_in = weights > 0
        shift = eta.max(axis=1, keepdims=True, where=is_in, initial=-np.inf)
        log_risk = (eta - shift) * is_in
        return CoxTerms(design, weights, log_risk, self, np.exp(log_risk) * weights), shift

    def baseline(self, eta: Array, weights: Array) -> tuple[EventTimes, Array]:
        """Return the event times with their hazards, and the (B, 1) value of ``eta`` that has those hazards."""
        terms, shift = self._terms(np.zeros((1, 0, eta.shape[1])), eta, weights)
        return terms.times, shift


def stratum_means(values: Array, stratum: Array) -> Array:
    """Return, for each row along the last axis, the mean of its stratum."""
    codes = np.unique(stratum, return_inverse=True)[1]
    sizes = np.bincount(codes)
    sums = np.add.reduceat(values.take(np.argsort(codes, kind="stable"), axis=-1), np.cumsum(sizes) - sizes, axis=-1)
    return (sums / sizes).take(codes, axis=-1)


@dataclass(frozen=True)
class CoxTerms(SampleTerms):
    """``log_p`` has the rows' log risks less the largest, and ``risk`` their exponentials times the weights.

    A row's part in the information is taken to be m a a', with a its columns less their mean in its risk sets. That
    leaves out its part in the risk sets' own variances, which the guard allows for.
    """

    likelihood: Cox
    risk: Array

    @property
    def sets(self) -> RiskSets:
        return self.likelihood.risk_sets

    @cached_property
    def risks_and_columns(self) -> Array:
        """The risks, and the risks times each column: (B, 1 + q, n)."""
        found = np.empty((len(self.risk), 1 + self.design.shape[1], self.risk.shape[1]))
        found[:, 0] = self.risk
        np.multiply(self.design, self.risk[:, None], out=found[:, 1:])
        return found

    @cached_property
    def times(self) -> EventTimes:
        sets, values = self.sets, self.risks_and_columns
        tied = sets.of_events(values) if self.likelihood.is_efron and sets.has_ties else None
        return EventTimes(
            sets.at_risk(values), tied, sets.of_events(self.weights), sets.of_events(1.0 * (self.weights > 0))
        )

    @cached_property
    def lived(self) -> Array:
        return self.times.lived(self.sets)

    @cached_property
    def expected(self) -> Array:
        return self.risk * self.lived

    def value(self) -> Array:
        return (self.log_p * (self.weights * self.sets.event)).sum(axis=1) - self.times.log_size()

    def score(self) -> Array:
        return (self.design @ (self.weights * self.sets.event - self.expected)[:, :, None])[:, :, 0]

    def information(self) -> Array:
        """A column of padding gets the information 1, and with no score it takes no step."""
        found = (self.design * self.expected[:, None]) @ self.design.swapaxes(1, 2) - self.times.squared_means()
        diagonal = np.einsum("bii->bi", found)
        diagonal += diagonal == 0
        return found

    def _half_squares(self, steps: Array) -> Array:
        """T[d, d] / 2 for (B, k, q) steps, under Breslow's ties. T is minus the risk sets' summed third cumulants."""
        sets, times, z = self.sets, self.times, self.design
        moves, mean_moves = steps @ z, steps @ times.mean
        risk, hazard, z_rows = self.risk[:, None], times.breslow[:, None], z.swapaxes(1, 2)
        squares = risk * moves**2
        by_rows = squares * sets.while_at_risk(hazard) - 2 * risk * moves * sets.while_at_risk(hazard * mean_moves)
        by_times = 2 * times.weight[:, None] * mean_moves**2
        means_lived = sets.while_at_risk(hazard * times.mean).swapaxes(1, 2)
        return (squares @ means_lived - by_rows @ z_rows - by_times @ times.mean.swapaxes(1, 2)) / 2

    def half_square_by_rows(self, steps: Array) -> Array:
        return self._half_squares(steps[None])[0]

    def cubic(self) -> Array:
        return cubic_by_polarisation(self._half_squares, self.design.shape[1], self.risk.size)

    @cached_property
    def centred(self) -> Array:
        """Each row's columns, less their means in its risk sets as its hazard weights those."""
        means = self.sets.while_at_risk(self.times.fall)
        if self.times.tied is not None:
            means -= self.sets.at_own_event(self.times.spared_fall())
        means /= np.where(self.lived > 0, self.lived, np.inf)[:, None]
        return self.design - means

    def row_scores(self) -> Array:
        """The score residuals, of which the robust covariance is made (Lin and Wei, 1989)."""
        at_event = self.design * self.sets.event - self.sets.at_own_event(self.times.expected)
        return at_event - self.centred * (self.expected / self.weights)[:, None]

    def envelope(self, inverse: Array) -> Envelope:
        """M is that of a Poisson regression on the centred columns, and a part for the drift of the means in time."""
        lengths = forms(self.centred, inverse)
        leverage, size = self.expected * lengths, self.design.shape[1]
        matrix = (self.centred * leverage[:, None]) @ self.centred.swapaxes(1, 2)
        matrix += size / (2 * self.times.weight.sum()) * self.information()
        return Envelope(leverage, leverage / self.weights, matrix, 1.0, {(0, 0): lengths})


@dataclass(frozen=True)
class CoxRows(UnitTerms):
    """The rows' own parts in the equation without their unit: ``scores``, and m and a as in ``CoxTerms``.

    ``design`` is a. It serves only the units' side of a ``ScoreExpansion``.
    """

    scores: Array
    expected: Array

    def row_scores(self) -> Array:
        return self.scores

    def score_fall(self, steps: Array, is_quadratic: bool) -> Array:
        moves = np.einsum("bqn,bqn->bn", self.design, steps)
        return self.design * (self.expected * moves * (1 + is_quadratic * moves / 2))[:, None]

    def information(self) -> Array:
        return (self.design * self.expected[:, None]) @ self.design.swapaxes(1, 2)

    def newton_by_row(self, inverse: Array, envelope: Envelope) -> Newton:
        """By Sherman and Morrison's formula, as a row's information has rank one."""
        scores, share = self.scores * self.weights[:, None], np.minimum(envelope.leverage, HIGHEST_RATE)
        first = inverse @ scores
        fall = self.expected * np.einsum("bqn,bqn->bn", self.design, first)
        steps = -first - (inverse @ self.design) * (fall / (1 - share))[:, None]
        sizes = np.einsum("bqn,bqn->bn", first, scores), fall**2 * envelope.lengths[0, 0]
        nonlinearity = np.sqrt(np.abs(forms(steps, envelope.matrix)))
        return Newton(np.ascontiguousarray(steps.swapaxes(1, 2)), *sizes, share, nonlinearity)
