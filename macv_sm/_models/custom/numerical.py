"""Solve and expand an equation of which only the scores are known, by finite differences."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np

from macv_sm._core.bases import invert_each, solve_each
from macv_sm._core.deletion.seal import GUARD_TOLERANCE, seal
from macv_sm._support import Array

Scores: TypeAlias = Callable[[Array], Array]
"""Parameters -> (rows, parameters). Sums by unit would not do for scale: a nested dummy's are all 0."""

_STEP = 0.05  # in standard errors
_PROBES = 400
_MOST_ROTATIONS = 3
LARGEST_TENSOR = 1 << 25
_PRECISION = 1e-3


def natural_steps(scores: Scores, params: Array) -> Array:
    """Columns that each move the scores by about 1e-4 of their size, in any units, and that do not move them alike."""
    base = scores(params)
    sizes = np.linalg.norm(base, axis=0)
    # The score of a dummy for one row is 0 at the root, so it is judged by how much it can move.
    moved = np.nan_to_num(np.linalg.norm(scores(params * (1 + 1e-3)) - base, axis=0), posinf=0)
    sizes = np.where(sizes > 1e-9 * moved, sizes, np.where(moved > 0, moved, 1.0))
    steps, mixture = np.diag(1e-5 * np.where(params == 0, 1.0, np.abs(params))), np.sqrt(np.arange(len(params)) + 2.0)
    for rotations_left in reversed(range(_MOST_ROTATIONS + 1)):
        effects = np.empty(base.shape)
        for k, step in enumerate(steps.T):
            for _ in range(12):
                changes = (scores(params + step) - base) / sizes
                if 2e-5 < (change := np.linalg.norm(changes, axis=0).max()) < 5e-4:
                    break
                step *= np.clip(1e-4 / change, 1e-3, 1e3) if np.isfinite(change) else 1e-3
            effects[:, k] = changes @ mixture
        lengths = np.linalg.norm(effects, axis=0)
        if not (rotations_left and len(base) > len(params) and np.isfinite(lengths).all() and lengths.all()):
            break
        # Nearly collinear columns, such as a year and its square, need steps along their differences.
        _, spreads, axes = np.linalg.svd(effects / lengths, full_matrices=False)
        if spreads[-1] > 1e-2:
            break
        steps = (steps / lengths) @ axes.T / np.maximum(spreads, 1e-4) * lengths.min()
    return steps


def _slopes(function: Callable[[Array], Array], params: Array, directions: Array) -> Array:
    """Central differences along the columns of ``directions``, stacked on the last axis."""
    return np.stack([(function(params + step) - function(params - step)) / 2 for step in directions.T], axis=-1)


def _inverse_jacobian(scores: Scores, params: Array) -> tuple[Array, Array]:
    """Return the natural steps, and the inverse of the summed scores' derivatives along them."""
    steps = natural_steps(scores, params)
    jacobian = _slopes(lambda point: scores(point).sum(axis=0), params, steps)
    lengths = np.linalg.norm(jacobian, axis=1, keepdims=True)
    return steps, solve_each((jacobian / lengths)[None], np.diag(1 / lengths[:, 0])[None])[0]


def newton(scores: Scores, start: Array, iterations: int = 60) -> Array | None:
    """A root of the summed scores near ``start``, or None. Steps are halved until they help."""
    params = start
    for _ in range(iterations):
        steps, inverse = _inverse_jacobian(scores, params)
        full_move = -inverse @ scores(params).sum(axis=0)
        move = full_move.copy()
        if not np.isfinite(move).all():
            return None
        # One unit of ``move`` changes the scores by 1e-4 of their size.
        if np.abs(move).max() < 1e-3:
            return params + steps @ move
        for _ in range(40):
            if np.linalg.norm(inverse @ scores(params + steps @ move).sum(axis=0)) < np.linalg.norm(full_move):
                break
            move /= 2
        else:  # no better point: a root if that is down to noise in numerical scores
            return params if np.abs(full_move).max() < 0.1 else None
        params = params + steps @ move
    return None


def influence_values(scores: Scores, params: Array) -> tuple[Array, Array]:
    """J^-1, and J^-1 u_i for each row, whose cross-products are the sandwich covariance."""
    steps, along_steps = _inverse_jacobian(scores, params)
    inverse = -steps @ along_steps
    return inverse, scores(params) @ inverse.T


@dataclass(frozen=True)
class NumericalExpansion:
    """The ``Expansion`` that SEAL takes, in coordinates where the estimate has unit covariance.

    ``predict(params, unit)`` predicts a unit's rows, or with None all rows; ``starts`` are the units' first rows.
    ``shares`` says how much of each unit is left out: all of it, or one case. The ``unit_`` terms are that much.
    ``jacobian`` and ``curvature`` are the first and second derivatives of the summed equation.
    """

    equation: Callable[[Array], Array]
    predict: Callable[[Array, int | None], Array]
    starts: Array
    params: Array
    to_params: Array
    unit_scores: Array
    unit_jacobians: Array
    unit_curvatures: Array | None
    jacobian: Array
    curvature: Array
    shares: Array

    @classmethod
    def around(
        cls, scores: Scores, predict: Callable[[Array, int | None], Array], starts: Array, params: Array, shares: Array
    ) -> "NumericalExpansion":
        inverse, influence = influence_values(scores, params)
        if (shares != 1).any():  # each row is a unit, and its cases vary independently
            influence = influence * np.sqrt(shares)[:, None]
        by_unit, least = np.add.reduceat(influence, starts), 1e-3 * np.abs(natural_steps(scores, params)).max(axis=1)
        # Few units, or dummies nested in them, leave some directions without spread. The rows' then serves.
        scaled = by_unit / np.maximum(np.linalg.norm(influence, axis=0), least)
        spans = np.linalg.matrix_rank(scaled, tol=1e-5) == len(params)
        influence = by_unit if spans else np.vstack([by_unit, influence])
        spread = np.maximum(np.linalg.norm(influence, axis=0), least)
        sizes, axes = np.linalg.eigh((influence / spread).T @ (influence / spread))
        to_params = spread[:, None] * axes * np.sqrt(np.maximum(sizes, 1e-12))
        mixing = np.linalg.solve(to_params, inverse)

        def equation(point: Array) -> Array:
            return np.add.reduceat(scores(params + to_params @ point), starts) @ mixing.T

        size = len(params)
        steps, base = _STEP * np.eye(size), equation(np.zeros(size))
        forward, backward = ([equation(sign * step) for step in steps] for sign in (1, -1))
        slopes = np.stack([(up - down) / (2 * _STEP) for up, down in zip(forward, backward)], axis=-1)
        curves = [up + down - 2 * base for up, down in zip(forward, backward)]
        # Among very many units each one's own second derivative is of third order, and is dropped.
        curvatures = np.empty((len(base), size, size, size)) if len(base) * size**3 <= LARGEST_TENSOR else None
        curvature = np.empty((size, size, size))
        for j in range(size):
            for k in range(j + 1):
                both = (
                    4 * curves[j]
                    if j == k
                    else equation(steps[j] + steps[k]) + equation(-steps[j] - steps[k]) - 2 * base
                )
                value = (both - curves[j] - curves[k]) / (2 * _STEP**2)
                curvature[:, j, k] = curvature[:, k, j] = value.sum(axis=0)
                if curvatures is not None:
                    curvatures[:, :, j, k] = curvatures[:, :, k, j] = value * shares[:, None]
        by_case = base * shares[:, None], slopes * shares[:, None, None], curvatures
        return cls(equation, predict, starts, params, to_params, *by_case, slopes.sum(axis=0), curvature, shares)

    def take(self, units: Array) -> "NumericalExpansion":
        curvatures = None if self.unit_curvatures is None else self.unit_curvatures[units]
        return replace(
            self,
            unit_scores=self.unit_scores[units],
            unit_jacobians=self.unit_jacobians[units],
            unit_curvatures=curvatures,
        )

    @cached_property
    def inverse_jacobian(self) -> Array:
        return invert_each(-self.jacobian[None])

    @property
    def scores(self) -> Array:
        return self.unit_scores.T[None]

    def remainder(self, steps: Array) -> Array:
        step = steps[0].T
        squares = (step[:, :, None] * step[:, None, :]).reshape(len(step), -1) / 2
        result = squares @ self.curvature.reshape(len(self.curvature), -1).T - np.einsum(
            "nkl,nl->nk", self.unit_jacobians, step
        )
        if self.unit_curvatures is not None:
            result -= np.einsum("nkl,nl->nk", self.unit_curvatures.reshape(*step.shape, -1), squares)
        return result.T[None]

    def estimates(self, steps: Array) -> Array:
        """Return the parameters without each unit, with the shape (units, parameters)."""
        return self.params + steps[0].T @ self.to_params.T

    @cached_property
    def _sensitivity(self) -> Array:
        slopes = _slopes(lambda point: self.predict(point, None), self.params, _STEP * self.to_params) / _STEP
        return np.maximum.reduceat(np.linalg.norm(slopes, axis=1), self.starts)

    def influence(self, steps: Array) -> Array:
        return self._sensitivity * np.linalg.norm(steps, axis=1)

    def error(self, steps: Array) -> Array:
        """Return the guard's estimate of the error in each unit's worst prediction.

        For the longest steps it comes from one Newton step on the true equation. For the rest it is cubic in the length
        of the step, at the highest rate seen among the longest. The factors of safety are empirical. It is infinite for
        a unit whose removal takes the determinant of the Jacobian below 5% of the whole sample's.
        """
        step = steps[0].T
        lengths = np.linalg.norm(step, axis=1)
        without_unit = self.jacobian - self.unit_jacobians
        trusted = np.isfinite(lengths) & (np.linalg.det(-self.inverse_jacobian[0] @ np.nan_to_num(without_unit)) > 0.05)
        probes = [unit for unit in np.argsort(-lengths, kind="stable").tolist() if trusted[unit]][:_PROBES]
        estimates, errors, rate = self.estimates(steps), {}, 0.0
        for unit in probes:
            parts = self.equation(step[unit])
            correction = np.linalg.solve(without_unit[unit], self.shares[unit] * parts[unit] - parts.sum(axis=0))
            size = np.linalg.norm(correction)
            moved = self.predict(estimates[unit] + self.to_params @ correction, unit) - self.predict(
                estimates[unit], unit
            )
            errors[unit] = 2 * np.abs(moved).max() + 0.3 * size * self._sensitivity[unit]
            rate = max(rate, size / max(lengths[unit], 1e-3) ** 3)
        error = 3 * rate * self._sensitivity * np.maximum(lengths, 1e-3) ** 3
        error[list(errors)] = list(errors.values())
        return np.where(trusted, error, np.inf)[None]


def newton_steps(expansion: NumericalExpansion, lost: Array) -> Array:
    """Return Newton's step without each unit, as (units, parameters), with no move in its ``lost`` many directions."""
    rest = expansion.unit_jacobians - expansion.jacobian
    left, sizes, right = np.linalg.svd(rest)
    is_held = np.arange(sizes.shape[1]) < sizes.shape[1] - lost[:, None]
    inverse = np.divide(1, sizes, out=np.zeros_like(sizes), where=is_held & (sizes > 0))
    rotated = np.einsum("nkl,nk->nl", left, -expansion.unit_scores) * inverse
    return np.einsum("nlk,nl->nk", right, rotated) @ expansion.to_params.T


def seal_steps(expansion: NumericalExpansion, spread: float, rough: Callable[[], Array]) -> tuple[Array, Array]:
    """The steps, and a mask of the units to refit, which get the ``rough`` ones."""
    steps, doubtful = seal(expansion, GUARD_TOLERANCE * spread, _PRECISION)
    values = expansion.estimates(steps) - expansion.params
    return np.where(doubtful.T, rough(), values) if doubtful.any() else values, doubtful[0]
