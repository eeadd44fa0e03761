"""Weights for the check loss: a linear programme, with columns brought in as their prices ask."""

import numpy as np

from macv_sm._support import Array
from macv_sm._weights.problem import WeightProblem
from macv_sm.exceptions import FitError

_ENTERING = 16
_SOLVE_WHOLE = 2000


def linear_weights(problem: WeightProblem, low: float, high: float) -> tuple[Array, Array]:
    """Minimise sum max(low r, high r). Returns the weights and the loss's slope in each prediction.

    The dual, max t subject to u'(y - F_s) >= t for every s and low <= u <= high, has a row per
    candidate and none per observation. Its multipliers are the weights.
    """
    order = np.argsort(problem.candidate_criteria, kind="stable")
    working = np.sort(order[: min(_ENTERING, int(np.isfinite(problem.candidate_criteria).sum()))])
    row_weights = problem.weighted(np.ones(len(problem.y)))
    while True:
        residuals = (problem.y - problem.of(working)) * row_weights
        # Rescaled so that the solver's absolute tolerances mean the same in any units.
        unit = float(np.median(np.abs(residuals[0])) or np.abs(residuals).mean() or 1.0)
        shares, dual = _restricted(residuals / unit, low, high)
        slope = -dual * row_weights
        prices = problem.price(slope)
        reduced = prices - prices[working].min()
        entering = np.argsort(reduced, kind="stable")[:_ENTERING]
        entering = entering[reduced[entering] < -1e-11 * np.nanmin(problem.candidate_criteria)]
        if not len(entering):
            weights = np.zeros(len(problem.candidate_criteria))
            weights[working] = np.where(shares > 1e-12, shares, 0.0)
            return weights / weights.sum(), slope
        working = np.union1d(working, entering)


def _restricted(residuals: Array, low: float, high: float) -> tuple[Array, Array]:
    """Solve on all rows, of which only those near the kink enter the programme."""
    count, rows = residuals.shape
    if rows <= _SOLVE_WHOLE:
        return _highs(residuals, np.zeros(count), low, high)
    shares, _ = _restricted(residuals[:, ::4], low, high)
    guess = shares @ residuals
    nearness = np.abs(guess) / np.maximum(np.abs(residuals - guess).max(axis=0), 1e-300)
    near = nearness <= np.partition(nearness, rows // 10)[rows // 10]
    dual = np.where(guess > 0, high, low)
    while True:
        shares, dual[near] = _highs(residuals[:, near], residuals[:, ~near] @ dual[~near], low, high)
        crossed = ~near & ((shares @ residuals > 0) != (guess > 0))
        if not crossed.any():
            return shares, dual
        near |= crossed


def _highs(residuals: Array, settled: Array, low: float, high: float) -> tuple[Array, Array]:
    from scipy.optimize import linprog

    count, rows = residuals.shape
    bounds = np.tile([low, high], (rows + 1, 1))
    bounds[-1] = -np.inf, np.inf
    tight = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10, "presolve": False}
    for method, options in (("highs-ds", tight), ("highs-ds", {}), ("highs-ipm", {})):
        result = linprog(
            np.append(np.zeros(rows), -1.0),
            A_ub=np.column_stack([-residuals, np.ones(count)]),
            b_ub=settled,
            bounds=bounds,
            method=method,
            options=options,
        )
        if result.status == 0:
            return np.maximum(-result.ineqlin.marginals, 0), np.clip(result.x[:-1], low, high)
    raise FitError(f"HiGHS could not solve for the weights: {result.message}")
