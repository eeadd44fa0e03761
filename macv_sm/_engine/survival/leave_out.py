"""The tiers of leave-out for survival models, with the guard's bounds on the error of a whole curve.

Errors are those of a log cumulative hazard. A survival probability moves by at most 1 / e times as much.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import cast

import numpy as np

from macv_sm._core.fits import Tier
from macv_sm._core.rows import rows_in_runs
from macv_sm._engine.likelihood.by_rows import RowTerms
from macv_sm._engine.likelihood.error_bounds import LikelihoodBounds
from macv_sm._engine.likelihood.expansion import SampleSums, ScoreExpansion
from macv_sm._engine.likelihood.firth import FirthBatch, PenaltyBounds
from macv_sm._engine.likelihood.leave_out import Deletions, batch_size
from macv_sm._engine.likelihood.likelihood import ROUGH_PRECISION
from macv_sm._engine.survival.cox import Cox, CoxRows, CoxTerms, forms
from macv_sm._engine.survival.deletion import CoxDeletion, DeletionPlan
from macv_sm._engine.survival.parametric import FailureTimes
from macv_sm._engine.survival.risk_sets import FollowUp
from macv_sm._engine.survival.sample import PlannedCox
from macv_sm._support import Array, slices

# Empirical: a variance's largest eigenvalue is taken to be its trace over this power of the number of columns.
_OF_TRACE = 0.1
_MANY_EVENTS = 200


def _for_low_risks(sensitivity: Array, event: Array, final_hazard: Array) -> Array:
    """A censored row whose cumulative hazard H stays small has a curve and a score that move by H times as little."""
    return sensitivity * np.where(event, 1.0, np.minimum(np.exp(1) * final_hazard, 1.0))


class ParametricBounds(PenaltyBounds):
    def sensitivity(self, first_size: Array) -> Array:
        """Survival moves by the density at r times the move in r, and neither f(r) nor |r| f(r) passes 0.4."""
        local = cast(RowTerms, self.expansion.local)
        likelihood, lengths = cast(FailureTimes, local.likelihood), self.sums.envelope.lengths
        eta, (_, _, event, stratum) = likelihood.unscaled(local.eta), likelihood.follow_up
        of_curve = np.sqrt(lengths[0, 0]) * likelihood.units[0] / np.exp(eta[1]) + np.sqrt(lengths[1, 1])
        final = likelihood.cumulative_hazard(eta, likelihood.pieces.last_times[stratum])
        of_curve = _for_low_risks(1.1 * of_curve, event, 3 * final)
        return np.maximum(super().sensitivity(first_size), self.expansion.by_unit(of_curve, np.maximum))


class CoxBounds(PenaltyBounds):
    """The sizes of the terms that ``CoxTerms`` and ``CoxDeletion`` leave out. Their factors are empirical."""

    batch: "CoxBatch"

    @cached_property
    def _lengths(self) -> tuple[Array, Array]:
        """The squared lengths of the rows' columns, and of the risk sets' means."""
        terms = self.batch.terms
        return forms(terms.design, self.sums.inverse), forms(terms.times.mean, self.sums.inverse)

    def sensitivity(self, first_size: Array) -> Array:
        """A row's log hazard in a piece moves with its columns less their means there."""
        terms, plan, (of_rows, of_means) = self.batch.terms, self.batch.plan, self._lengths
        hazard, drift = plan.pieces.sums(np.array([terms.times.hazard, terms.times.hazard * of_means]), terms.sets.keys)
        furthest = np.sqrt((drift / np.where(hazard > 0, hazard, np.inf)).max(axis=1, keepdims=True))
        final = np.add.reduceat(hazard, plan.pieces.starts[:-1], axis=1)[:, terms.sets.follow_up.stratum]
        found = _for_low_risks(np.sqrt(of_rows) + furthest, terms.sets.event, final * np.exp(terms.log_p))
        return self.expansion.by_unit(found, np.maximum)

    def further_errors(self, scale: Array, m: Array, newton_error: Array) -> Array:
        terms, plan, by_unit = self.batch.terms, self.batch.plan, self.expansion.by_unit
        sets, times, (of_rows, of_means) = terms.sets, terms.times, self._lengths
        # The traces of each risk set's variance, and of a row's whole part in the information, in units of H.
        variance = np.maximum(sets.at_risk(terms.risk * of_rows) / times.total - of_means, 0.0)
        whole = terms.risk * sets.while_at_risk(times.hazard * (variance + of_means))
        drifted = np.maximum(whole - terms.expected * forms(terms.design - terms.centred, self.sums.inverse), 0.0)
        root = np.maximum(np.count_nonzero(terms.design.any(axis=2), axis=1), 1)[:, None] ** _OF_TRACE
        missed = (drifted + terms.weights * sets.at_own_event(variance)) / root
        found = super().further_errors(scale, m, newton_error) + scale * self.length * by_unit(missed)
        found += self.of_penalty(scale, missed * np.sqrt(of_rows))
        if times.tied is not None:  # T is Breslow's
            found += newton_error * np.average(times.tied[:, 0] / times.total, 1, times.weight[0])[:, None]
        shares = self.batch.deletion.shares_of_risk
        largest = by_unit(shares) if plan.has_overlaps else by_unit(shares, np.maximum)
        # The series lacks its third power, and in a cluster the products of its rows' risks.
        of_series = largest if plan.has_overlaps else 3 * largest**2
        found += scale * of_series * by_unit(terms.expected * np.sqrt(self.sums.envelope.lengths[0, 0]))
        if self.for_steps:
            return found
        hazard, spread = plan.pieces.sums(np.array([times.hazard, times.hazard * variance]), sets.keys)
        curvature = (spread / np.where(hazard > 0, hazard, np.inf)).max(axis=1, keepdims=True) / root
        if plan.has_overlaps:  # the series has a cluster's other rows at risk for its own events, which are gone
            of_piece = np.repeat(hazard, np.diff(plan.pieces.edges(sets.keys)), axis=1)
            found += largest * by_unit(terms.weights * sets.at_own_event(times.hazard / of_piece / times.weight))
        return found + of_series * largest + self.length**2 * curvature / 2


@dataclass(frozen=True)
class SurvivalBatch(FirthBatch):
    def bounds(self, for_steps: bool) -> LikelihoodBounds:
        return ParametricBounds(self, for_steps)

    def guarded_precision(self, for_steps: bool) -> float:
        """Newton's method converges quadratically. Under the penalty it is linear, and slow if events are few."""
        is_penalised = self.plain is not self.likelihood
        if for_steps or (is_penalised and FollowUp.of(self.rows).event.sum() < _MANY_EVENTS):
            return super().guarded_precision(for_steps)
        return ROUGH_PRECISION / 5 if is_penalised else ROUGH_PRECISION


@dataclass(frozen=True)
class CoxBatch(SurvivalBatch):
    @property
    def plan(self) -> DeletionPlan:
        return cast(PlannedCox, self.plain).sample.plan

    @cached_property
    def terms(self) -> CoxTerms:
        return cast(Cox, self.plain).at(self.design, self.theta, self.weights)

    @cached_property
    def deletion(self) -> CoxDeletion:
        return CoxDeletion(self.plan, self.terms)

    @cached_property
    def expansion(self) -> ScoreExpansion:
        terms, scores = self.terms, self.deletion.scores / self.weights[:, None]
        of_rows = CoxRows(terms.centred, self.weights, terms.log_p, scores, terms.expected)
        return ScoreExpansion(SampleSums(terms, np.full(self.theta.shape, np.inf)), of_rows, self.rows.sizes)

    def influence(self) -> Array:
        """The sandwich takes the score residuals, which are the scores' changes to first order."""
        return self.expansion.inverse_jacobian @ self.expansion.by_unit(self.terms.row_scores() * self.weights[:, None])

    def bounds(self, for_steps: bool) -> LikelihoodBounds:
        return CoxBounds(self, for_steps)

    def scored(self, steps: Array) -> Array:
        return self.deletion.log_likelihoods(steps)

    def predictions(self, found: Deletions) -> Array:
        """A refit has its baseline hazard found afresh too."""
        scores, rows, plan = self.scored(found.steps), self.rows, self.plan
        pairs = np.argwhere(found.tiers == Tier.EXACT)
        for part in slices(len(pairs), 4 * batch_size(self.likelihood, self.theta.shape[1], len(rows))):
            candidates, units = pairs[part].T
            design, weights = self.samples_without(candidates, units)
            eta = ((self.theta[candidates] + found.steps[candidates, :, units])[:, None] @ design)[:, 0]
            times, shift = cast(Cox, self.plain).baseline(eta, weights)
            hazard = times.hazard
            own = rows_in_runs(rows.starts[units], rows.sizes[units])
            problems = np.repeat(np.arange(len(units)), rows.sizes[units])
            hazards, log_risk = plan.pieces.sums(hazard, plan.sets.keys), eta[problems, own] - shift[problems, 0]
            scores[candidates[problems], own] = plan.exposure.take(own).under_baseline(hazards, problems, log_risk)
        return scores
