"""Pick the solver for the loss, share weight among identical columns, and measure the gap."""

from dataclasses import dataclass
from typing import cast

import numpy as np

from macv_sm import losses
from macv_sm._support import Array
from macv_sm._types import SmoothLoss
from macv_sm._weights.linear import linear_weights
from macv_sm._weights.newton import newton_weights
from macv_sm._weights.problem import WeightProblem


@dataclass(frozen=True)
class Solution:
    """``slope`` is the loss's (sub)gradient in each row's prediction, which prices any new column."""

    weights: Array
    criterion: float
    gap: float
    slope: Array
    size: float
    converged: bool


def solve(problem: WeightProblem) -> Solution:
    loss = problem.loss
    with np.errstate(all="ignore"):
        if isinstance(loss, losses.Check | losses.Absolute):
            low, high = (loss.q - 1, loss.q) if isinstance(loss, losses.Check) else (-1.0, 1.0)
            weights, slope = linear_weights(problem, low, high)
            weights = _share_among_twins(problem, weights)
            criterion = problem.criterion(weights)
            gap = criterion - (problem.price(slope).min() - problem.y @ slope)
            average = problem.average(weights)
        else:
            loss = cast(SmoothLoss, loss)  # resolve_loss gives derivatives to all but those two
            weights = _share_among_twins(problem, newton_weights(problem, loss))
            average = problem.average(weights)
            slope = problem.weighted(loss.gradient(problem.y, average))
            prices, support = problem.price(slope), np.flatnonzero(weights)
            criterion = problem.criterion(weights)
            gap = weights[support] @ prices[support] - prices.min()
        size = np.abs(problem.weighted(loss.value(problem.y, average))).sum()
        # An exact fit has a criterion of about 0, so the gap is also judged against the rounding of y.
        rounding = (
            1e-13
            * np.abs(problem.y).max()
            / (np.std(problem.y) or np.inf)
            * np.nanmax(np.abs(problem.candidate_criteria))
        )
    return Solution(weights, criterion, max(float(gap), 0.0), slope, float(size), bool(gap <= 1e-6 * size + rounding))


def _share_among_twins(problem: WeightProblem, weights: Array) -> Array:
    tolerance = 1e-9 * np.std(problem.y)
    shared = weights.copy()
    done = np.zeros(len(weights), dtype=bool)
    for position in np.flatnonzero(weights).tolist():
        if done[position]:
            continue
        alike = np.flatnonzero(
            ~done
            & (
                np.abs(problem.candidate_criteria - problem.candidate_criteria[position])
                <= 1e-7 * abs(problem.candidate_criteria[position])
            )
        )
        twins = [k for k in alike.tolist() if np.abs(problem.of(k) - problem.of(position)).max() <= tolerance]
        shared[twins] = weights[twins].sum() / len(twins)
        done[twins] = True
    return shared
