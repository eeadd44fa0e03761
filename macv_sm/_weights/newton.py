"""Weights for a smooth loss: Newton steps on a small working set, priced against all candidates."""

import numpy as np

from macv_sm._support import Array
from macv_sm._types import SmoothLoss
from macv_sm._weights.problem import WeightProblem

_ENTERING = 4
_MAX_STEPS = 500
_ROWS_AT_ONCE = 1 << 15


def newton_weights(problem: WeightProblem, loss: SmoothLoss) -> Array:
    weights = np.zeros(len(problem.candidate_criteria))
    weights[np.nanargmin(problem.candidate_criteria)] = 1.0
    best_gap, stalls = np.inf, 0
    for _ in range(_MAX_STEPS):
        average = problem.average(weights)
        per_row = problem.weighted(loss.value(problem.y, average))
        slope = problem.weighted(loss.gradient(problem.y, average))
        prices = problem.price(slope)
        support = np.flatnonzero(weights)
        reduced = prices - weights[support] @ prices[support]
        gap, size = -reduced.min(), np.abs(per_row).sum()
        stalls = stalls + 1 if gap < 1e-7 * size and gap > best_gap / 2 else 0
        best_gap = min(best_gap, gap)
        if not gap > 1e-13 * size or stalls > 3:
            break
        entering = np.argsort(reduced, kind="stable")[: _ENTERING + len(support)]
        working = np.union1d(support, entering[reduced[entering] < 0])
        # Differences from the average are small and well scaled, where the columns are nearly collinear.
        moves = np.empty((len(working), len(average)))
        for move, position in zip(moves, working.tolist()):
            np.subtract(problem.of(position), average, out=move)
        linear = np.zeros(len(working)) if problem.linear is None else problem.linear[working]
        gradient = moves @ slope + linear
        curvature = problem.weighted(np.abs(loss.curvature(problem.y, average)))
        target = _simplex_quadratic(_weighted_products(moves, curvature), gradient, weights[working], gap)

        direction = target - weights[working]
        shift, descent = direction @ moves, direction @ gradient
        length = 1.0
        for _ in range(60):
            trial = problem.weighted(loss.value(problem.y, average + length * shift))
            change = (trial - per_row).sum() + length * direction @ linear
            if change <= 1e-4 * length * descent + 4e-16 * size:
                break
            length /= 2
        else:
            break
        weights[working] = (1 - length) * weights[working] + length * target
        weights[weights < 1e-15] = 0.0
        weights /= weights.sum()
        del moves  # before the next are made
    return weights


def _weighted_products(moves: Array, curvature: Array) -> Array:
    parts = (slice(start, start + _ROWS_AT_ONCE) for start in range(0, moves.shape[1], _ROWS_AT_ONCE))
    return np.sum([(moves[:, part] * curvature[part]) @ moves[:, part].T for part in parts], axis=0)


def _simplex_quadratic(hessian: Array, gradient: Array, start: Array, gap: float) -> Array:
    """Minimise g'(v - w) + (v - w)'H(v - w) / 2 over the simplex, from w = ``start``, by active sets."""
    # The ridge is centred on w, so it settles ties between twin columns and moves no optimum.
    hessian = hessian + np.diag(1e-12 * np.diag(hessian) + 1e-6 * gap)
    scale = 1 / np.sqrt(np.diag(hessian))
    scaled = hessian * np.outer(scale, scale)
    point, free = start.copy(), start > 0
    if free.sum() == 1:
        free[np.argmin(gradient)] = True
    for _ in range(20 * len(start)):
        moving = np.flatnonzero(free)
        slope = gradient + hessian @ (point - start)
        border = scale[moving] / scale[moving].max()
        system = np.zeros((len(moving) + 1, len(moving) + 1))
        system[:-1, :-1] = scaled[moving[:, None], moving]
        system[-1, :-1] = system[:-1, -1] = border
        centred = slope[moving] - point[moving] @ slope[moving]
        step = scale[moving] * np.linalg.solve(system, np.append(-scale[moving] * centred, 0.0))[:-1]
        room = np.where(step < 0, point[moving] / np.maximum(-step, 1e-300), np.inf)
        if room.min() < 1:
            point[moving] = np.maximum(point[moving] + room.min() * step, 0)
            point[moving[np.argmin(room)]] = 0.0
            free[moving[np.argmin(room)]] = False
            continue
        point[moving] += step
        slope = gradient + hessian @ (point - start)
        reduced = np.where(free, np.inf, slope - point @ slope)
        if reduced.min() > -1e-6 * gap:
            break
        free[np.argmin(reduced)] = True
    return point / point.sum()
