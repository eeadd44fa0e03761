"""Fisher scoring for many problems at once, with step control. A problem may leave out one unit."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from macv_sm._core.bases import restricted_inverse
from macv_sm._engine.equations import Equations
from macv_sm._engine.problems import Problems
from macv_sm._engine.roots import Failure, Roots
from macv_sm._engine.second_attempt import reconsider
from macv_sm._support import Array

_MAX_ITERATIONS = 150
_FIRST_RADIUS = 4.0
_LARGE_STEP, _SMALL_STEP = 0.5, 0.02


def fit_all(equations: Equations) -> Roots:
    """Fit every candidate to all rows: under independence at first, as statsmodels starts."""
    projectors = equations.bases.projectors
    candidates = np.arange(len(projectors))
    start, fallback = projectors @ equations.guessed_start, projectors @ equations.constant_start
    return find_roots(equations, candidates, None, start, fallback, 1e-8, correlated=False)


@dataclass
class _Active:
    """The problems still being solved. ``base`` is the last point accepted, and ``point`` the one on trial."""

    number: Array
    axes: Array
    widths: Array
    left_out: Array | None
    point: Array
    base: Array
    inverse: Array
    with_alpha: Array
    radius: Array
    last_step: Array
    last_size: Array
    allowed_slope: Array

    def keep(self, chosen: Array) -> "_Active":
        parts: dict[str, Any] = {name: value if value is None else value[chosen] for name, value in vars(self).items()}
        return _Active(**parts)

    def advance(self, step: Array, size: Array, score: Array, retreat: Array) -> None:
        """Take each scoring ``step``, limited and accelerated, or go halfway back to ``base``."""
        moved = self.point - self.base
        proposal = step * np.minimum(1, self.radius / size)[:, None]
        slow = (size < _LARGE_STEP) & (self.last_size < 2 * _LARGE_STEP) & (size > 0.03 * self.last_size)
        if slow.any():
            # Scoring converges linearly, or oscillates; a secant removes the slowest component.
            difference = step - self.last_step
            mix = _dot(difference, step) / _dot(difference, difference)
            usable = slow & (mix > -10) & (mix < 1)
            proposal[usable] -= (mix[:, None] * (moved + difference))[usable]
        switching = ~self.with_alpha & (size < _LARGE_STEP / 2) & ~retreat
        self.with_alpha |= switching
        self.radius = np.where(retreat, np.maximum(self.radius / 2, 1.0), self.radius * (1 + (size > self.radius)))
        slope = np.where(size > _LARGE_STEP, -0.7 * _dot(proposal, score), -np.inf)
        self.allowed_slope = np.where(retreat, self.allowed_slope / 2, slope)
        self.last_step, self.last_size = step, np.where(retreat | switching, np.inf, size)
        self.base = np.where(retreat[:, None], self.base, self.point)
        self.point = self.base + np.where(retreat[:, None], moved / 2, proposal)


def _dot(left: Array, right: Array) -> Array:
    return np.einsum("bk,bk->b", left, right)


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
    Scoring's failure proves nothing, so what it leaves gets a second attempt, which alone gives reasons.
    """
    count, width = start.shape
    roots = Roots(start.copy(), np.zeros(count), np.full(count, Failure.DIVERGED))
    last_steps, rough = np.zeros_like(start), np.zeros(count, dtype=bool)
    active = _Active(
        number=np.arange(count),
        axes=equations.bases.axes[candidates],
        widths=equations.bases.widths[candidates],
        left_out=left_out,
        point=start,
        base=fallback,
        inverse=np.empty((count, width, width)),
        with_alpha=np.full(count, correlated or not equations.correlation.estimated),
        radius=np.full(count, _FIRST_RADIUS if equations.limits_steps else np.inf),
        last_step=np.zeros_like(start),
        last_size=np.full(count, np.inf),
        allowed_slope=np.full(count, -np.inf),
    )
    # Rounding in eta itself sets a floor, as when y is 1e9 plus a little noise.
    tolerance = max(tolerance, 1e-14 * float(np.abs(equations.guessed_start).max()) / equations.eta_scale)
    early_tolerance = np.maximum(np.broadcast_to(at_once, count), tolerance)

    for iteration in range(_MAX_ITERATIONS):
        # Near the root the information hardly changes, and it is half of the work.
        stale = active.last_size > _SMALL_STEP
        score, information, alpha, in_range = equations.evaluate(
            active.point, active.widths, active.left_out, active.with_alpha, bool(stale.any())
        )
        if stale.any():
            active.inverse[stale] = restricted_inverse(information[stale], active.axes[stale])
        step = (active.inverse @ score[:, :, None])[:, :, 0]
        size, moved = equations.largest_change(step), active.point - active.base
        # Retreat from a point out of range, or from a long step that overshot the root by too much.
        retreat = ~np.isfinite(size) | (_dot(moved, score) < active.allowed_slope)
        small = size <= (early_tolerance[active.number] if iteration < 2 else tolerance)
        stalled = (size < 1e-7) & (size > 0.9 * active.last_size)
        converged = (small | stalled) & active.with_alpha & ~retreat
        # Eta keeps moving and the likelihood gains nothing, as under separation.
        drifting = (size > 0.05) & (_dot(step, score) < 1e-11) & ~retreat & equations.model.can_separate
        lost = retreat & ~(np.abs(moved).max(axis=1) > 1e-12 * np.abs(active.base).max(axis=1))
        active.advance(step, size, score, retreat)

        finished = converged | drifting | lost | (iteration == _MAX_ITERATIONS - 1)
        if finished.any():
            done = active.number[finished]
            roots.coordinates[done], roots.alpha[done] = active.point[finished], alpha[finished]
            roots.failure[active.number[converged & in_range]] = Failure.NONE
            last_steps[done], rough[done] = step[finished], (converged & ~small)[finished]
            if finished.all():
                break
            active = active.keep(~finished)
    with np.errstate(all="ignore"):
        reconsider(Problems(equations, candidates, left_out), roots, fallback, last_steps, rough)
    return roots
