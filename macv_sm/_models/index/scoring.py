"""Fisher scoring for many problems at once, with step control. A problem may leave out one unit."""

from dataclasses import dataclass

import numpy as np

from macv_sm._core.bases import restricted_inverse
from macv_sm._core.estimator import DIVERGED, NOT_POSITIVE_DEFINITE, SEPARATED
from macv_sm._models.index.equations import Equations
from macv_sm._support import Array

REASONS = ("", DIVERGED, SEPARATED, NOT_POSITIVE_DEFINITE)
_GOOD, _DIVERGED, _SEPARATED, _NOT_POSITIVE_DEFINITE = range(4)

_MAX_ITERATIONS = 150
_FIRST_RADIUS = 4.0
_LARGE_STEP, _SMALL_STEP = 0.5, 0.02


@dataclass(frozen=True)
class Roots:
    """``failure`` indexes ``REASONS``."""

    coordinates: Array
    alpha: Array
    failure: Array


def fit_all(equations: Equations) -> Roots:
    """Fit every candidate to all rows: under independence at first, as statsmodels starts."""
    projectors = equations.bases.projectors
    candidates = np.arange(len(projectors))
    start, fallback = projectors @ equations.guessed_start, projectors @ equations.constant_start
    return find_roots(equations, candidates, None, start, fallback, 1e-8, correlated=False)


def find_roots(
    equations: Equations,
    candidates: Array,
    left_out: Array | None,
    start: Array,
    fallback: Array,
    tolerance: float,
    at_once: Array | float = 0.0,
    correlated: bool = True,
) -> Roots:
    """Solve until a step moves no eta by more than ``tolerance``, or one of the first two by over ``at_once``.

    A bad ``start`` retreats to ``fallback``. No problem's path depends on the others in its batch.
    """
    count = len(candidates)
    roots = Roots(start.copy(), np.zeros(count), np.full(count, _DIVERGED))
    active = np.arange(count)
    axes, widths = equations.bases.axes[candidates], equations.bases.widths[candidates]
    point, base = start.copy(), fallback.copy()
    with_alpha = np.full(count, correlated or not equations.correlation.estimated)
    radius = np.full(count, _FIRST_RADIUS if equations.limits_steps else np.inf)
    last_step, last_size = np.zeros_like(start), np.full(count, np.inf)
    allowed_slope = np.full(count, -np.inf)
    # Rounding in eta itself sets a floor, as when y is 1e9 plus a little noise.
    floor = 1e-14 * float(np.abs(equations.guessed_start).max()) / equations.eta_scale
    tolerance = max(tolerance, floor)
    early_tolerance = np.maximum(np.broadcast_to(at_once, count), tolerance)
    inverse = np.empty((count, start.shape[1], start.shape[1]))

    for iteration in range(_MAX_ITERATIONS):
        # Near the root the information hardly changes, and it is half of the work.
        stale = last_size > _SMALL_STEP
        score, information, alpha, in_range = equations.evaluate(point, widths, left_out, with_alpha, bool(stale.any()))
        if stale.any():
            inverse[stale] = restricted_inverse(information[stale], axes[stale])
        step = (inverse @ score[:, :, None])[:, :, 0]
        size = equations.largest_change(step)
        moved = point - base
        # Retreat from a point out of range, or from a long step that overshot the root by too much.
        retreat = ~np.isfinite(size) | (np.einsum("bk,bk->b", moved, score) < allowed_slope)
        decrement = np.einsum("bk,bk->b", step, score)

        stalled = (size < 1e-7) & (size > 0.9 * last_size)
        converged = (
            ((size <= (early_tolerance[active] if iteration < 2 else tolerance)) | stalled) & with_alpha & ~retreat
        )
        # Separation leaves a direction along which eta keeps moving and the likelihood gains nothing.
        separated = (size > 0.05) & (decrement < 1e-11) & ~retreat & equations.model.can_separate
        lost = retreat & ~(np.abs(moved).max(axis=1) > 1e-12 * np.abs(base).max(axis=1))

        proposal = step * np.minimum(1, radius / size)[:, None]
        slow = (size < _LARGE_STEP) & (last_size < 2 * _LARGE_STEP) & (size > 0.03 * last_size)
        if slow.any():
            # Scoring converges linearly, or oscillates; a secant removes the slowest component.
            difference = step - last_step
            mix = np.einsum("bk,bk->b", difference, step) / np.einsum("bk,bk->b", difference, difference)
            usable = slow & (mix > -10) & (mix < 1)
            proposal -= np.where(usable, mix, 0.0)[:, None] * np.where(usable[:, None], moved + difference, 0.0)
        switching = ~with_alpha & (size < _LARGE_STEP / 2) & ~retreat
        with_alpha = with_alpha | switching
        radius = np.where(retreat, np.maximum(radius / 2, 1.0), np.where(size > radius, 2 * radius, radius))
        slope = np.where(size > _LARGE_STEP, -0.7 * np.einsum("bk,bk->b", proposal, score), -np.inf)
        allowed_slope = np.where(retreat, allowed_slope / 2, slope)
        last_step, last_size = step, np.where(retreat | switching, np.inf, size)
        point, base = (
            np.where(retreat[:, None], base + moved / 2, point + proposal),
            np.where(retreat[:, None], base, point),
        )

        finished = converged | separated | lost
        if finished.any():
            failure = np.where(separated, _SEPARATED, np.where(in_range, _GOOD, _NOT_POSITIVE_DEFINITE))
            failure[lost] = _DIVERGED
            done, rest = active[finished], ~finished
            roots.coordinates[done], roots.alpha[done], roots.failure[done] = (
                values[finished] for values in (point, alpha, failure)
            )
            if not rest.any():
                return roots
            (
                active,
                axes,
                widths,
                point,
                base,
                with_alpha,
                radius,
                last_step,
                last_size,
                allowed_slope,
                in_range,
            ) = (
                values[rest]
                for values in (
                    active,
                    axes,
                    widths,
                    point,
                    base,
                    with_alpha,
                    radius,
                    last_step,
                    last_size,
                    allowed_slope,
                    in_range,
                )
            )
            inverse = inverse[rest]
            left_out = None if left_out is None else left_out[rest]
    roots.failure[active[~in_range]] = _NOT_POSITIVE_DEFINITE
    return roots
