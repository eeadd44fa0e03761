"""Newton's method with step halving, for many likelihoods at once. No problem's path depends on the others.

Each step solves H d = U. Where H is not positive definite its eigenvalues are replaced by their sizes, which is
Greenstadt's modification, so that the step still leads uphill. Lower limits are kept by an active set: a parameter that
the step would carry past its limit is put on it, and the others are solved for again.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from macv_sm._core.bases import solve_each
from macv_sm._core.fits import DIVERGED, SEPARATED
from macv_sm._engine.likelihood.likelihood import PRECISION, Likelihood, Point, some_problems
from macv_sm._support import Array

_MOST_ITERATIONS, _MOST_HALVINGS = 200, 50
# Under separation the predictors keep moving while the likelihood gains next to nothing.
_DRIFT = 1e-3


class Maxima(NamedTuple):
    """Each problem's parameters and log likelihood, which are NaN where ``failures`` has a reason and not ''."""

    theta: Array
    heights: Array
    failures: list[str]

    @property
    def diverged(self) -> Array:
        return np.flatnonzero([failure == DIVERGED for failure in self.failures])


def maximise(
    likelihood: Likelihood,
    design: Array,
    weights: Array,
    start: Array,
    precision: Array | float = PRECISION,
    idle: Array | None = None,
    first: tuple[Array, Array] | None = None,
    fixed: Array | bool = False,
    foreseen: float = 0.0,
) -> Maxima:
    """Find the local maximum above each ``start``. The parameters that ``fixed`` masks keep their values.

    ``idle`` projects on any directions that the rows leave open, in which no step is taken. ``first`` has a step to try
    from the start, and the log likelihood that it must beat. A search also ends if quadratic convergence from its last
    two moves says that the next would be below ``foreseen``.
    """
    found = Maxima(np.full(start.shape, np.nan), np.full(len(start), np.nan), [DIVERGED] * len(start))
    number, theta, entries = np.arange(len(start)), start, likelihood.largest_entries(design)
    step, value = first or (np.zeros(start.shape), np.full(len(start), -np.inf))
    limits, may_separate = likelihood.lower_limits(start.shape[1]), np.ones(len(start), dtype=bool)
    step, last_move = np.maximum(step, limits - start), np.zeros(len(start))
    precisions = np.broadcast_to(precision, len(start))
    for iteration in range(_MOST_ITERATIONS):
        theta, local, value = _uphill(
            partial(likelihood.at, design, weights=weights), theta, step, value - likelihood.roughness
        )
        score, information = local.score(), local.information() + (0.0 if idle is None else idle)
        step = _step_within(theta - limits, information, score, fixed, likelihood.is_concave)
        move, gain = (np.abs(step) * entries).sum(axis=1), np.einsum("bq,bq->b", step, score)
        done = move <= precisions[number] * np.where(move**3 < foreseen * last_move[number] ** 2, 100, 1)
        if likelihood.least_gain:
            # A plane in a narrow gap between two rows steepens very slowly, so a long search asks for less.
            is_level = ~done & (gain < likelihood.least_gain * 1.1 ** max(iteration - 70, 0))
            done, step = done | is_level, np.where((is_level & (move > _DRIFT))[:, None], 0.0, step)
        last_move[number], is_stuck = move, ~np.isfinite(move) | (iteration == _MOST_ITERATIONS - 1)
        found.theta[number[done]], found.heights[number[done]] = (theta + step)[done], (value + gain / 2)[done]
        for k in number[done].tolist():
            found.failures[k] = ""
        for k in np.flatnonzero(
            ~done & may_separate[number] & (is_stuck | ((gain < likelihood.no_gain) & (move > _DRIFT)))
        ):
            problem, may_separate[number[k]] = local.of_problems(slice(k, k + 1)), False
            if likelihood.has_no_maximum(
                problem.design[0], problem.weights[0] > 0, theta[k] if is_stuck[k] else step[k]
            ):
                found.failures[number[k]], done[k] = SEPARATED, True
        if not (going := ~done & ~is_stuck).any():
            break
        step *= np.minimum(1, (likelihood.first_radius + 2 * (np.abs(theta) * entries).sum(axis=1)) / move)[:, None]
        if not going.all():
            number, theta, step, value = number[going], theta[going], step[going], value[going]
            design, weights, entries = (some_problems(values, going) for values in (design, weights, entries))
    return found


def keep_higher(
    likelihood: Likelihood, design: Array, weights: Array, chosen: Array, starts: Array, found: Maxima
) -> bool:
    """Climb again from a start for each ``chosen`` problem, and amend what was ``found``. It says whether any rose."""
    if not len(chosen):
        return False
    again = maximise(
        likelihood.for_second_attempt, some_problems(design, chosen), some_problems(weights, chosen), starts
    )
    risen = chosen[is_higher := again.heights > np.nan_to_num(found.heights[chosen], nan=-np.inf)]
    found.theta[risen], found.heights[risen] = again.theta[is_higher], again.heights[is_higher]
    for k in risen.tolist():
        found.failures[k] = ""
    return bool(len(risen))


def with_fixed(information: Array, is_fixed: Array) -> Array:
    """The information with the identity's rows and columns in place of those of the fixed parameters."""
    if not is_fixed.any():
        return information
    return np.where(is_fixed[:, :, None] | is_fixed[:, None], np.eye(is_fixed.shape[1]), information)


def _step_within(room: Array, information: Array, score: Array, fixed: Array | bool, is_concave: bool) -> Array:
    """Newton's step, in which no parameter falls by more than its ``room``."""
    is_fixed, to_limits, rest = fixed | ((room == 0) & (score <= 0)), np.zeros(score.shape), score
    information = with_fixed(information, is_fixed)
    information = information if is_concave else _positive(information)
    while True:
        step = to_limits + _newton_step(with_fixed(information, is_fixed), np.where(is_fixed, 0.0, rest))
        if not (is_past := step < -room).any():
            return step
        is_fixed, to_limits = is_fixed | is_past, np.where(is_past, -room, to_limits)
        rest = score - np.einsum("bij,bj->bi", information, to_limits)


def _is_positive_definite(information: Array) -> Array:
    try:
        return np.isfinite(np.linalg.cholesky(information)[:, -1, -1])
    except np.linalg.LinAlgError:  # it does not say which matrix failed
        return np.linalg.eigvalsh(np.nan_to_num(information, posinf=0, neginf=0))[:, 0] > 0


def _positive(information: Array) -> Array:
    if not (is_indefinite := ~_is_positive_definite(information) & np.isfinite(information).all(axis=(1, 2))).any():
        return information
    # With a diagonal of 1, a parameter with little information does not borrow the curvature of the others.
    scales = np.sqrt(np.abs(np.einsum("bii->bi", information[is_indefinite])) + 1e-100)
    scales = scales[:, :, None] * scales[:, None]
    sizes, axes = np.linalg.eigh(information[is_indefinite] / scales)
    modified = information.copy()
    modified[is_indefinite] = (axes * np.maximum(np.abs(sizes), 1e-10)[:, None]) @ axes.swapaxes(1, 2) * scales
    return modified


def _newton_step(information: Array, score: Array) -> Array:
    """H^-1 U, which is damped where some rows' probabilities have rounded to 0 or 1, and their curvature with them."""
    step = solve_each(information, score[:, :, None])[:, :, 0]
    if (is_flat := ~(np.einsum("bq,bq->b", step, score) >= 0)).any():
        ridge = 1e-10 * (1 + np.abs(information[is_flat]).max(axis=(1, 2), keepdims=True)) * np.eye(score.shape[1])
        step[is_flat] = solve_each(information[is_flat] + ridge, score[is_flat, :, None])[:, :, 0]
    return step


def _uphill(at: Callable[[Array], Point], theta: Array, step: Array, before: Array) -> tuple[Array, Point, Array]:
    """Halve each step until the log likelihood is no lower than ``before``, to within its rounding."""
    for _ in range(_MOST_HALVINGS):
        value = (local := at(trial := theta + step)).value()
        if not (is_worse := ~(value >= before - 1e-12 * np.abs(before))).any():
            break
        step = step / (1 + is_worse[:, None])
    return trial, local, value
