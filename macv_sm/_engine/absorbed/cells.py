"""Exact leave-out for weighted least squares with absorbed effects, by the identity e_(i) = (I - H_ii)^-1 e_i.

H_ii is unit i's block of the hat matrix. A cell is a unit's rows in one main level. Let it have the weight W_c, and the
rest of its level W_r. The main effects put the share W_c / (W_c + W_r) of a cell's mean on H_ii, and the inverse root C
of I less that part adds sqrt(1 + W_c / W_r) - 1 times the cell's mean to each row. For the whitened rows U of the
shared parameters, the residuals without the unit are then B e, where B = C (I - CUU'C)^+ C.

With U the other effects alone, B is the same for every candidate. For the within design Q and response y, a unit then
has the information T = Q'BQ and the score Q'B(y - Qb), and without it the slopes are b - (I - T)^-1 score.

A cell is a whole level when no other unit has rows in that level. Its mean is then 0, as the unit fits that effect
itself.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from macv_sm._core.bases import Bases
from macv_sm._core.fits import UNPREDICTABLE
from macv_sm._core.levels import cells_of
from macv_sm._engine.absorbed.projection import LevelLayout, Projection
from macv_sm._engine.least_squares import deleted_residuals, leverages
from macv_sm._support import Array

# Empirical: a leverage above this is 1 but for rounding.
LEVERAGE_OF_ONE = 1 - 1e-8
# Empirical: about how many numbers the arrays of one batch hold.
_ELEMENTS = 1 << 17
# Empirical: up to this leverage, a few terms of the Neumann series I + A + A^2 + ... are quicker than a solve.
_SLIGHT_LEVERAGE = 0.01
_PRECISION = 1e-14


@dataclass(frozen=True)
class EqualSizedUnits:
    """Some ``units`` of one size, with their ``rows`` in order of ``cells``. ``starts`` is where each cell begins."""

    units: Array
    rows: Array
    cells: Array
    starts: Array

    def by_unit(self, values: Array) -> Array:
        """Reshape (rows, ...) to (units, size, ...)."""
        return values.reshape(len(self.units), len(self.rows) // len(self.units), *values.shape[1:])

    def plus_means(self, values: Array, weights: Array, multiples: Array) -> Array:
        """Return the (rows, columns) values plus those ``multiples``, by row, of their weighted means in each cell."""
        if not multiples.any():
            return values
        if len(self.starts) == len(values):
            return values * (1 + multiples[:, None])
        means = np.add.reduceat(values * weights[:, None], self.starts) / np.add.reduceat(weights, self.starts)[:, None]
        return values + multiples[:, None] * np.repeat(means, np.diff(self.starts, append=len(values)), axis=0)


class Cells:
    """``unit`` ascends. ``of_row`` numbers the cells; ``level``, ``unit`` and ``is_whole_level`` describe each."""

    def __init__(self, layout: LevelLayout, unit: Array) -> None:
        self.of_row, self.row_unit = cells_of(layout.main, unit), unit
        self.level, self.unit = np.empty((2, self.of_row.max() + 1), dtype=int)
        self.level[self.of_row], self.unit[self.of_row] = layout.main, unit
        self.is_whole_level = np.bincount(self.of_row) == np.bincount(layout.main)[self.level]
        self._are_rows = bool((np.diff(self.of_row) == 1).all())
        self.unit_starts, sizes = np.flatnonzero(np.diff(unit, prepend=-1)), np.bincount(unit)[unit]
        self._order = np.argsort(sizes * len(self.level) + self.of_row, kind="stable")
        self._sizes, counts = np.unique(sizes, return_counts=True)
        self._edges = [0, *np.cumsum(counts).tolist()]

    def sums(self, values: Array) -> Array:
        return values if self._are_rows else np.bincount(self.of_row, values)

    def rest(self, of_cells: Array) -> Array:
        """Return the sum over the other cells of each one's level."""
        return np.bincount(self.level, of_cells)[self.level] - of_cells

    def odds(self, weights: Array) -> Array:
        """Return W_c / W_r, and 0 for a cell that is a whole level."""
        of_cell = self.sums(weights)
        return np.where(self.is_whole_level, 0.0, of_cell / np.maximum(self.rest(of_cell), 1e-14 * of_cell))

    def batches(
        self, width: int, per_unit: int = 1, of: Array | None = None, most: int = _ELEMENTS
    ) -> Iterator[EqualSizedUnits]:
        """Yield batches that are small enough for ``width`` numbers by row and ``per_unit`` by unit.

        They have at ``most`` so many units, and only those ``of`` a mask, if one is given.
        """
        for size, (first, last) in zip(self._sizes.tolist(), itertools.pairwise(self._edges)):
            count = max(1, min(most, _ELEMENTS // (size * max(width, 1)), 8 * _ELEMENTS // max(per_unit, 1)))
            alike = self._order[first:last]
            alike = alike if of is None else alike[of[self.row_unit[alike]]]
            for start in range(0, len(alike), size * count):
                rows = alike[start : start + size * count]
                cells = self.of_row[rows]
                yield EqualSizedUnits(
                    self.row_unit[rows[::size]], rows, cells, np.flatnonzero(np.diff(cells, prepend=-1))
                )


def inflated(u: Array, values: Array, precision: float) -> tuple[Array, Array, dict[int, Array]]:
    """Return (I - uu')^+ values for (units, size, columns) arrays, each unit's leverage, and the lost directions.

    Those are the directions that no other unit informs, as orthonormal columns over its rows, by its place in the
    batch.
    """
    leverage = np.einsum("gmq,gmq->g", u, u)
    if u.shape[1] == 1:
        is_lost = leverage > LEVERAGE_OF_ONE
        factor = np.divide(1, 1 - leverage, out=np.zeros(len(u)), where=~is_lost)
        return (
            values * factor[:, None, None],
            leverage,
            dict.fromkeys(np.flatnonzero(is_lost).tolist(), np.ones((1, 1))),
        )
    is_slight = leverage <= _SLIGHT_LEVERAGE
    if is_slight.all():
        return _by_series(u, values, leverage, precision), leverage, {}
    result, is_at_risk, lost = np.empty_like(values), leverage > LEVERAGE_OF_ONE, {}
    result[is_slight] = _by_series(u[is_slight], values[is_slight], leverage[is_slight], precision)
    if (rest := ~is_slight & ~is_at_risk).any():
        result[rest] = deleted_residuals(u[rest], values[rest])
    for place in np.flatnonzero(is_at_risk).tolist():
        sizes, axes = spectrum(u[place])
        is_lost = sizes > LEVERAGE_OF_ONE
        gain = np.divide(sizes, 1 - sizes, out=np.full(len(sizes), -1.0), where=~is_lost)
        result[place] = values[place] + axes @ (gain[:, None] * (axes.T @ values[place]))
        if is_lost.any():
            lost[place] = axes[:, is_lost]
    return result, leverage, lost


def spectrum(u: Array) -> tuple[Array, Array]:
    """Return the eigenvalues and vectors of uu', found in the smaller of u's rows and columns."""
    if len(u) <= u.shape[1]:
        return np.linalg.eigh(u @ u.T)
    sizes, axes = np.linalg.eigh(u.T @ u)
    return sizes[sizes > 1e-14], u @ axes[:, sizes > 1e-14] / np.sqrt(sizes[sizes > 1e-14])


def series_length(leverage: Array, precision: float) -> int:
    """Return how many terms past the first in 1 + h + h^2 + ... leave out less than ``precision``."""
    return max(0, int(np.log(precision) / np.log(max(leverage.max(initial=0), 1e-300))))


def _by_series(u: Array, values: Array, leverage: Array, precision: float) -> Array:
    result = values
    for _ in range(series_length(leverage, precision)):
        result = values + u @ (u.swapaxes(1, 2) @ result)
    return result


class _Inflated(NamedTuple):
    """Q, BQ and By for a batch, as (units, size, ...), and the units whose one row the effects fit exactly."""

    batch: EqualSizedUnits
    q: Array
    b_q: Array
    b_y: Array
    is_fitted_exactly: Array


def _inflated_batches(projection: Projection, cells: Cells, q: Array, y: Array) -> Iterator[_Inflated]:
    """``q`` and ``y`` are within the effects, and multiplied by the root of the weights."""
    of_cells, width = np.sqrt(1 + cells.odds(projection.weights)) - 1, q.shape[1]
    for batch in cells.batches(max(len(projection.lower), width + 1) // 4, width * width):
        weights, multiples = projection.weights[batch.rows], of_cells[batch.cells]
        root, design = np.sqrt(weights)[:, None], q.take(batch.rows, axis=0)
        u = batch.plus_means(projection.whitened(batch.rows), weights, multiples) * root
        values = batch.plus_means(np.column_stack([design, y[batch.rows]]) / root, weights, multiples) * root
        solved, _, lost = inflated(batch.by_unit(u), batch.by_unit(values), _PRECISION)
        solved = batch.by_unit(batch.plus_means(solved.reshape(values.shape) / root, weights, multiples) * root)
        is_single = solved.shape[1] == 1
        if lost and multiples.any() and not is_single:
            _fit_lost_directions(batch, solved, lost, weights, multiples)
        is_fitted_exactly = np.isin(np.arange(len(solved)), list(lost) if is_single else [])
        yield _Inflated(batch, batch.by_unit(design), solved[:, :, :-1], solved[:, :, -1], is_fitted_exactly)


def _fit_lost_directions(
    batch: EqualSizedUnits, solved: Array, lost: dict[int, Array], weights: Array, multiples: Array
) -> None:
    """Project out the directions that a unit alone informs under its weights. The pseudo-inverse used C's metric."""
    directions, root = (
        np.zeros((*solved.shape[:2], max(columns.shape[1] for columns in lost.values()))),
        np.sqrt(weights),
    )
    for place, columns in lost.items():
        directions[place, :, : columns.shape[1]] = columns
    flat = directions.reshape(len(root), -1) / root[:, None]
    directions = batch.by_unit(batch.plus_means(flat, weights, multiples) * root[:, None])
    for place, columns in lost.items():
        axes = np.linalg.qr(directions[place, :, : columns.shape[1]])[0]
        solved[place] -= axes @ (axes.T @ solved[place])


class _Slopes:
    """The information (K, K, units) and the scores at b = 0 (K, units) of one batch."""

    def __init__(self, part: _Inflated) -> None:
        self.information = np.ascontiguousarray((part.q.swapaxes(1, 2) @ part.b_q).transpose(1, 2, 0))
        self.scores, leverage = np.einsum("gmk,gm->kg", part.q, part.b_y), np.einsum("kkg->g", self.information)
        self.heavy = np.flatnonzero(leverage > _SLIGHT_LEVERAGE)
        self.may_lose = bool((leverage > LEVERAGE_OF_ONE).any())
        self.terms = series_length(np.delete(leverage, self.heavy), _PRECISION)

    def steps(self, axes: Array, coordinates: Array) -> tuple[Array, dict[int, Array]]:
        """Return the (K, units) steps of the candidate with those ``axes``, and the lost directions."""
        projector, scores = axes @ axes.T, np.einsum("klg,l->kg", self.information, coordinates) - self.scores
        steps = projector @ scores
        for _ in range(self.terms if len(self.heavy) < scores.shape[1] else 0):
            steps = projector @ (scores + np.einsum("klg,lg->kg", self.information, steps))
        if not (len(self.heavy) and axes.shape[1]):
            return steps, {}
        shares = axes.T @ self.information[:, :, self.heavy].transpose(2, 0, 1) @ axes
        right = (axes.T @ scores[:, self.heavy]).T[:, :, None]
        if self.may_lose:
            sizes, vectors = np.linalg.eigh(shares)
            is_lost = sizes > LEVERAGE_OF_ONE
            inverse = np.divide(1, 1 - sizes, out=np.zeros_like(sizes), where=~is_lost)
            solved = vectors @ (inverse[:, :, None] * (vectors.swapaxes(1, 2) @ right))
            lost = {
                int(self.heavy[k]): (axes @ vectors[k][:, is_lost[k]]).T for k in np.flatnonzero(is_lost.any(axis=1))
            }
        else:
            solved, lost = np.linalg.solve(np.eye(axes.shape[1]) - shares, right), {}
        steps[:, self.heavy] = axes @ solved[:, :, 0].T
        return steps, lost


def _row_leverages(bases: Bases, part: _Inflated) -> Array:
    """Return q'Bq, (candidates, rows). For one row B is a number."""
    q, b_q = part.q[:, 0], part.b_q[:, 0]
    if not q.shape[1]:
        return np.zeros((len(bases.widths), len(q)))
    multiple = np.einsum("nk,nk->n", q, b_q) / np.maximum(np.einsum("nk,nk->n", q, q), 1e-300)
    return leverages(replace(bases, q=q)) * multiple * (bases.widths[:, None] > 0)


def leave_out_errors(
    projection: Projection, cells: Cells, bases: Bases, y: Array, coordinates: Array
) -> tuple[Array, list[tuple[int, int, str]], Array]:
    """Return the (candidates, rows) leave-out residuals, the gaps, and a mask of rows that the effects fit exactly."""
    errors, is_fitted_exactly = np.empty((len(coordinates), len(y))), np.zeros(len(y), dtype=bool)
    gaps: list[tuple[int, int, str]] = []
    for part in _inflated_batches(projection, cells, bases.q, y):
        rows, units = part.batch.rows, part.batch.units
        if len(rows) == len(units):
            is_fitted_exactly[rows], rest = part.is_fitted_exactly, 1 - _row_leverages(bases, part)
            errors[:, rows] = (part.b_y[:, 0] - coordinates @ part.b_q[:, 0].T) / rest
            gaps += [(int(k), int(units[g]), UNPREDICTABLE) for k, g in np.argwhere(1 - rest > LEVERAGE_OF_ONE)]
            continue
        slopes, b_q = _Slopes(part), np.ascontiguousarray(part.b_q.transpose(2, 1, 0))
        for position, (point, width) in enumerate(zip(coordinates, bases.widths)):
            steps, lost = slopes.steps(bases.axes[position, :, :width], point)
            errors[position, rows] = (part.b_y - np.einsum("kmg,kg->mg", b_q, point[:, None] + steps).T).ravel()
            gaps += [(position, int(units[place]), UNPREDICTABLE) for place in lost]
    return errors, gaps, is_fitted_exactly


def deletion_steps(
    projection: Projection, cells: Cells, bases: Bases, residual: Array, units: int
) -> tuple[Array, Array]:
    """Return one candidate's (units, K) steps, and the directions that some unit alone informs."""
    size, axes = bases.q.shape[1], bases.axes[0, :, : bases.widths[0]]
    steps, directions = np.zeros((units, size)), [np.zeros((0, size))]
    for part in _inflated_batches(projection, cells, bases.q, residual):
        found, lost = _Slopes(part).steps(axes, np.zeros(size))
        steps[part.batch.units] = found.T
        directions += lost.values()
    return steps, np.vstack(directions)
