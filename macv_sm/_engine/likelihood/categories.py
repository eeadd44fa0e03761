"""What the ordinal and multinomial likelihoods share: they are concave, score a probability, and have Firth's fit.

For that fit a family gives Fisher's information and the slope of Jeffreys' penalty, and ``_engine/firth`` does the
rest.
"""

from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from macv_sm._core.deletion.tiers import Accuracy, assign_tiers
from macv_sm._core.fits import DIVERGED, Tier
from macv_sm._core.rows import Rows
from macv_sm._engine.firth.solve import (
    HELD_SHARE,
    Adjusted,
    HeldSteps,
    PenaltySlopes,
    corrected_steps,
    jeffreys_penalty,
    solve,
    towards_supremum,
    weights_in_cases,
)
from macv_sm._engine.likelihood.error_bounds import LikelihoodBounds
from macv_sm._engine.likelihood.leave_out import Batch, Deletions, batch_size
from macv_sm._engine.likelihood.likelihood import ROUGH_PRECISION, Likelihood, Local
from macv_sm._support import Array

# An error in a small probability costs its logarithm, so none counts as smaller than this.
_LEAST_PROBABILITY = 0.05
# In standard errors, for the differences that give the penalty's second derivatives.
_NUDGE = 1e-6


class Jeffreys(NamedTuple):
    """The likelihood's ``score`` and the ``slope`` of Jeffreys' penalty, (B, q); Fisher's ``information``, (B, q, q);
    and each row's ``leverage``, (B, n), which is the trace of its share of that information."""

    score: Array
    slope: Array
    information: Array
    leverage: Array


@dataclass(frozen=True)
class CategoryLocal(Local):
    """The rows have the linear predictors ``eta``, and the loss sees the probability of the observed level."""

    eta: Array

    def scored_slope(self, rise: Array) -> Array:
        return np.exp(self.log_p + rise).clip(_LEAST_PROBABILITY, 1.0)


class CategoryLikelihood(Likelihood):
    # A probability changes by less than its predictors do, so a guarded refit may end early.
    is_concave, guarded_precision = True, ROUGH_PRECISION

    @abstractmethod
    def largest_change(self, design: Array, steps: Array) -> Array:
        """For one problem and (k, q) steps, the most that each moves a predictor."""

    @abstractmethod
    def jeffreys(self, design: Array, theta: Array, weights: Array, idle: Array | float) -> Jeffreys:
        """Jeffreys' penalty for one problem's ``design`` at B points. ``idle`` is added to the information."""


def floor_of_weight(margin: Array) -> Array:
    """A row that is predicted by a wide ``margin`` has no curvature, yet a step that undoes the margin matters.

    So this empirical amount is added to its weight in the matrix M.
    """
    return 0.1 / np.square(np.square(1 + np.abs(margin)))


@dataclass(frozen=True)
class CategoryFirth:
    """The adjusted equation of one candidate. ``idle`` projects on directions that the rows leave open, which stay."""

    rows: Rows
    likelihood: CategoryLikelihood
    design: Array
    idle: Array | float = 0.0

    @property
    def cases(self) -> Array:
        return np.ones(len(self.rows)) if self.rows.counts is None else self.rows.counts

    def _penalty(self, points: Array, left_out: Array | None) -> Jeffreys:
        return self.likelihood.jeffreys(
            self.design, points, weights_in_cases(self.rows, self.cases, left_out), self.idle
        )

    def evaluate(self, points: Array, left_out: Array | None) -> Adjusted:
        found = self._penalty(points, left_out)
        return Adjusted(found.score, found.slope, jeffreys_penalty(found.information), found.information)

    def score(self, points: Array, left_out: Array) -> Array:
        return self.likelihood.at(self.design, points, weights_in_cases(self.rows, self.cases, left_out)).score()

    def largest_change(self, steps: Array) -> Array:
        return self.likelihood.largest_change(self.design, steps)

    def slopes(self, point: Array) -> PenaltySlopes:
        """The penalty's derivatives, by a forward difference along q directions that are a standard error long."""
        here = self._penalty(point[None], None)
        root = np.linalg.cholesky(here.information[0])
        nudged = point + _NUDGE * np.linalg.inv(root)
        batches = np.array_split(nudged, -(-len(point) // batch_size(self.likelihood, len(point), len(self.rows))))
        there = [self._penalty(batch, None) for batch in batches]
        curvature = root @ (np.vstack([part.slope for part in there]) - here.slope) / _NUDGE
        leverage_slopes = root @ (np.vstack([part.leverage for part in there]) - here.leverage) / _NUDGE
        return PenaltySlopes(here.slope[0], curvature, here.leverage[0], leverage_slopes.T)


@dataclass(frozen=True)
class FirthBatch(Batch):
    """Its candidates have Firth's fit, and so have their samples without each unit."""

    likelihood: CategoryLikelihood

    @classmethod
    def fitted(cls, rows: Rows, likelihood: Likelihood, z: Array, guesses: Array | None) -> tuple[Self, list[str]]:
        assert isinstance(likelihood, CategoryLikelihood)
        weights, design = rows.weights_or_ones / rows.weights_or_ones.mean(), likelihood.design(z)
        starts = likelihood.start(z, weights)
        theta = np.vstack([solve(CategoryFirth(rows, likelihood, design[[k]]), starts[[k]]) for k in range(len(z))])
        good = np.isfinite(theta).all(axis=1)
        failures = ["" if is_good else DIVERGED for is_good in good]
        return cls(rows, likelihood, design[good], weights[None], theta[good], np.full(good.sum(), np.nan)), failures

    @cached_property
    def equations(self) -> list[CategoryFirth]:
        return [CategoryFirth(self.rows, self.likelihood, self.design[[k]]) for k in range(len(self.theta))]

    def highest_log_likelihood(self) -> Array:
        """Firth's fit is no maximum of the likelihood, so this is its supremum."""
        points = np.array(list(map(towards_supremum, self.equations, self.theta)))
        return self.likelihood.at(self.design, points, self.weights).value()

    def least_covariance(self) -> Array:
        """No deletion fills an empty cell, so the inverse information bounds a covariance from below."""
        return np.linalg.inv(self.equations[0].evaluate(self.theta[:1], None).information[0])

    def by_tiers(self, accuracy: Accuracy | None, skipped: Array, for_steps: bool = False) -> Deletions:
        expansion, tolerance = self.expansion, 0.0 if accuracy is None else (1 - HELD_SHARE) * accuracy.largest
        bounds = LikelihoodBounds(expansion, for_steps, self.rows.cases_represented)
        steps, tiers, _ = assign_tiers(bounds, accuracy and accuracy._replace(largest=HELD_SHARE * accuracy.largest))
        scores, gaps = expansion.local.row_scores(), []
        for k, equation in enumerate(self.equations):
            scale = self.weights.sum() / equation.cases.sum()
            inverse, information = scale * expansion.inverse_jacobian[k], expansion.sums.information[k] / scale
            if for_steps:
                allowed = tolerance * (bounds.length[k] + bounds.typical_length[k]) / np.sqrt(scale)
            else:  # a step of one standard error moves a row's log probability by at most the length of its score
                probability = expansion.local.of_problems(slice(k, k + 1)).scored_slope(np.zeros(1))
                moves = np.ravel(probability) * np.sqrt(np.abs(np.einsum("qn,qn->n", inverse @ scores[k], scores[k])))
                allowed = tolerance / np.maximum.reduceat(moves, self.rows.starts[:-1])
            held = HeldSteps(steps[k], tiers[k] == Tier.EXACT, inverse, information, allowed)
            found = corrected_steps(equation, self.theta[k], held, ~skipped[k])
            steps[k], tiers[k] = found.steps, found.tiers(tiers[k])
            gaps += [(k, unit, DIVERGED) for unit in found.failed.tolist()]
        tiers[skipped] = Tier.EXACT
        return Deletions(steps.swapaxes(1, 2), tiers, gaps)

    def refit(
        self, candidates: Array, units: Array, guesses: Array, precision: float, idle: Array | None = None
    ) -> tuple[Array, list[str]]:
        """Firth's steps without some units, all for one candidate, and their failures."""
        equation = replace(self.equations[candidates[0]], idle=0.0 if idle is None else idle)
        theta = self.theta[candidates]
        steps = solve(equation, theta + guesses, units, fallback=theta) - theta
        return steps, ["" if is_found else DIVERGED for is_found in np.isfinite(steps).all(axis=1)]
