"""A GLM with absorbed effects without each unit, approximately, and an estimate of the error.

A level of ten rows moves far when one is left out, too far for any expansion. So each main effect that a unit touches
takes the shift delta that solves its own equation. The shared parameters move little, and take one Newton step d.

A row has the information w, and c is the derivative of log w in eta. Its whitened shared columns u have sum w u u' = I,
and a weighted mean of 0 in each main level. Its eta moves by e = delta + u'd, which by Taylor's theorem changes its
score by -w (e + c e^2 / 2 + ...). The step d ignores all of the term in e^2, and delta all but its part in delta^2.

Let k bound |c|, so that along the shift w grows by at most the factor G = exp(k |delta|). Within a level, let W be the
sum of w, L the leverage sum w |u|^2, and s the weighted standard deviation of c. For any f, Cauchy-Schwarz bounds the
length of sum w f u by sqrt(sum w f^2) over all rows, and by sqrt(L sum w f^2) over one level. Four terms are dropped:

1. All rows add sum w c (u'd)^2 u / 2 to the equations of d. If no |u'd| passes M, its length is at most k M |d| / 2.
2. A shifted level adds delta^2 sum w c u / 2 to them. As u has the mean 0 there, c may be centred, and the length is
   at most G delta^2 s sqrt(W L) / 2.
3. The shift changes that level's information by a share of up to G - 1, which adds at most (G - 1) L |d|.
4. The level's own equation drops the mean of c delta u'd + c (u'd)^2 / 2 over the rest of the level, whose weight is
   W_r. There u'd has a root mean square of at most m = |d| sqrt(L / W_r). Taking its mean there to be 0, delta is off
   by at most G |delta| s m + k m^2 / 2.

The error in a row's eta is term 4, plus terms 1 to 3 times the length of its u about the mean of the rest of its level.
Removing a unit of leverage h multiplies that by up to 1 / (1 - h), and the mean's slope makes it a prediction's error.

The code departs from those bounds in five ways, all empirical, which ``benchmarks/absorbed.py`` checks against refits.
Its k is a weighted root mean square, which bounds |c| for logistic and Poisson rows but not for all. The effects' part
of M is taken over the unit's rows alone. Term 3 is halved, k m^2 / 2 is doubled, and 1 / (1 - h) is squared.
"""

import itertools
from typing import NamedTuple, Self

import numpy as np

from macv_sm._core.rows import rows_in_runs
from macv_sm._engine.absorbed.cells import LEVERAGE_OF_ONE, Cells, EqualSizedUnits, inflated, spectrum
from macv_sm._engine.absorbed.newton import Problem, Root, is_poisson, level_shifts
from macv_sm._support import Array

_ROWS_AT_ONCE = 1 << 16
_STEP_PRECISION = 1e-5
# Empirical: a unit with more leverage is always refitted.
_MOST_LEVERAGE = 0.5
# Above this, all digits are needed to tell a leverage from 1.
_NEAR_ONE = 0.99
# Empirical: where k |delta| is this small, two terms of its series give a shift well enough.
_SMALL_SHIFT = 0.04


class Approximation(NamedTuple):
    """``eta`` is by row, ``shifts`` of the main effects by cell, and the rest by unit.

    ``error`` is in the unit's own predictions. A unit may alone carry a direction of the effects, or of the slopes.
    """

    eta: Array
    shifts: Array
    steps: Array
    error: Array
    loses_effects: Array
    loses_slopes: Array


class _Shared(NamedTuple):
    """The Newton step d in the whitened shared parameters, whose rows are u.

    By row: its ``change`` in the row's eta, the length of u about the rest of its level, and u'u in all and for the
    slopes. By unit: its ``length`` in all and in the slopes, and the most that its effects move the unit's rows.
    """

    change: Array
    row_length: Array
    variance: Array
    slope_variance: Array
    steps: Array
    length: Array
    slope_length: Array
    effects_move: Array
    leverage: Array
    loses_effects: Array
    loses_slopes: Array


class Deleted(NamedTuple):
    """A batch of units, as (units, rows, ...): their whitened rows ``u``, the same ``centred`` on the rest of their
    levels, and the ``grown`` rows G and residuals with which they take G'G from the information."""

    u: Array
    centred: Array
    grown: Array
    residuals: Array

    @classmethod
    def of(cls, batch: EqualSizedUnits, root: Root, odds: Array, u: Array) -> Self:
        weights, odds = root.projection.weights[batch.rows], odds[batch.cells]
        residuals = (root.derivatives.score[batch.rows] / weights)[:, None]
        grown = (
            batch.plus_means(part, weights, np.sqrt(1 + odds) - 1) * np.sqrt(weights)[:, None]
            for part in (u, residuals)
        )
        # A row is predicted from the rest of its level, whose mean lies opposite its cell's.
        return cls._make(map(batch.by_unit, (u, batch.plus_means(u, weights, odds), *grown)))

    def newton(self) -> tuple[Array, Array, dict[int, Array]]:
        """Return each unit's Newton step and its leverage, and the directions that only it informs."""
        solved, leverage, lost = inflated(self.grown, self.residuals, _STEP_PRECISION)
        return -np.einsum("umq,um->uq", self.grown, solved[:, :, 0]), leverage, lost


def approximate(problem: Problem, cells: Cells, root: Root, units: int, hopeless: Array) -> Approximation:
    """Return the approximation for all ``units``. The level of a ``hopeless`` cell has no finite effect without it."""
    weights = root.projection.weights
    odds, log_slope, rate = cells.odds(weights), *_information_slopes(problem, root.eta)
    shared = _shared_step(cells, root, odds, units)
    linear = -odds * cells.sums(root.derivatives.score) / cells.sums(weights)
    shifts = np.where(hopeless, 0.0, linear)
    if not cells.is_whole_level.all():
        shifts = _crossed_shifts(problem, cells, root, shifts, log_slope, rate)
    eta = shared.change  # its memory is reused
    eta += root.eta
    eta += shifts[cells.of_row]
    _fit_whole_levels(problem, cells, eta)
    error = _error(cells, shared, weights, shifts, log_slope, rate)
    error *= np.abs(problem.model.link.derivatives(eta, 1)[1])
    of_units = np.zeros(units)
    of_units[cells.row_unit[cells.unit_starts]] = np.maximum.reduceat(error, cells.unit_starts)
    of_units[np.isnan(of_units) | (shared.leverage > _MOST_LEVERAGE) | (not root.derivatives.is_observed)] = np.inf
    return Approximation(eta, np.nan_to_num(shifts), shared.steps, of_units, shared.loses_effects, shared.loses_slopes)


def _fit_whole_levels(problem: Problem, cells: Cells, eta: Array) -> None:
    """Fit the effect of each level that lies within one unit, by shifting ``eta``, for some units at a time."""
    edges = np.searchsorted(cells.row_unit, cells.row_unit[::_ROWS_AT_ONCE])
    for first, last in itertools.pairwise([*edges, len(eta)]):
        if len(rows := first + np.flatnonzero(cells.is_whole_level[cells.of_row[first:last]])):
            levels = cells.of_row[rows] - cells.of_row[rows].min()
            eta[rows] += level_shifts(problem, rows, eta[rows], levels, np.zeros(levels.max() + 1))[levels]


def _information_slopes(problem: Problem, eta: Array) -> tuple[Array, float]:
    """Return c for each row, and k."""
    if is_poisson(problem.model):
        return np.broadcast_to(1.0, len(eta)), 1.0
    terms = problem.model.terms(eta, problem.y)
    (a, a1, a2), (r, r1, r2) = terms.a, terms.r
    log_slope = np.nan_to_num((a2 * r + 2 * a1 * r1 + a * r2) / (a1 * r + a * r1))
    return log_slope, float(np.sqrt(np.average(np.maximum(np.abs(log_slope), terms.rate) ** 2, weights=a * a)))


def _shared_step(cells: Cells, root: Root, odds: Array, units: int) -> _Shared:
    projection = root.projection
    by_row, by_unit, masks = np.empty((4, len(root.eta))), np.zeros((4, units)), np.zeros((2, units), dtype=bool)
    found, is_left = _Shared._make([*by_row, np.zeros((units, projection.x.shape[1])), *by_unit, *masks]), None
    if np.bincount(cells.unit).max() == 1 and projection.has_small_levels:  # no unit has rows in two main levels
        short = projection.by_level()
        for batch in cells.batches(short.shape[1]):
            _step_of_batch(found, batch, root, odds, short[batch.rows])
        is_left = ~(found.leverage < _NEAR_ONE)
        found.loses_effects[is_left] = found.loses_slopes[is_left] = False
    for batch in cells.batches(len(projection.lower), of=is_left):
        _step_of_batch(found, batch, root, odds, projection.whitened(batch.rows))
    return found


def _step_of_batch(found: _Shared, batch: EqualSizedUnits, root: Root, odds: Array, u: Array) -> None:
    """Fill in ``found`` from the batch's whitened rows, which end with the slopes' columns."""
    projection, rows, units = root.projection, batch.rows, batch.units
    split, first_slope = u.shape[1] - projection.x.shape[1], len(projection.layout.free)
    to_slopes = projection.whitening[first_slope:, first_slope:].T
    found.variance[rows] = variance = np.einsum("nq,nq->n", u, u)
    found.slope_variance[rows] = np.einsum("nq,nq->n", u[:, split:], u[:, split:])
    if len(rows) == len(units):
        weights = projection.weights[rows]
        multiple = _single_rows(found, batch, 1 + odds[batch.cells], weights, root.derivatives.score[rows] / weights)
        found.steps[units] = u[:, split:] @ to_slopes * multiple[:, None]
        return
    deleted = Deleted.of(batch, root, odds, u)
    (step, found.leverage[units], lost), centred = deleted.newton(), deleted.centred
    by_effects = np.einsum("gmq,gq->gm", centred[:, :, :split], step[:, :split])
    found.change[rows] = (by_effects + np.einsum("gmq,gq->gm", centred[:, :, split:], step[:, split:])).ravel()
    is_shifted = odds[batch.cells].any()
    found.row_length[rows] = np.sqrt(np.einsum("gmq,gmq->gm", centred, centred).ravel() if is_shifted else variance)
    found.steps[units] = step[:, split:] @ to_slopes
    found.length[units] = np.sqrt(np.einsum("gq,gq->g", step, step))
    found.slope_length[units] = np.sqrt(np.einsum("gq,gq->g", step[:, split:], step[:, split:]))
    found.effects_move[units] = np.abs(by_effects).max(axis=1)
    for place, directions in lost.items():
        count = np.count_nonzero(spectrum(deleted.grown[place, :, :split])[0] > LEVERAGE_OF_ONE) if split else 0
        found.loses_effects[units[place]] = count > 0
        found.loses_slopes[units[place]] = directions.shape[1] > count


def _single_rows(found: _Shared, batch: EqualSizedUnits, gain: Array, weights: Array, residual: Array) -> Array:
    """Fill in ``found`` for units of one row, and return the multiple of that row which is its step.

    ``gain`` is 1 + W_c / W_r.
    """
    rows, units = batch.rows, batch.units
    variance, slope_variance = found.variance[rows], found.slope_variance[rows]
    found.leverage[units] = leverage = gain * weights * variance
    found.loses_effects[units] = loses_effects = gain * weights * (variance - slope_variance) > LEVERAGE_OF_ONE
    found.loses_slopes[units] = (leverage > LEVERAGE_OF_ONE) & ~loses_effects
    multiple = np.where(leverage > LEVERAGE_OF_ONE, 0.0, -gain * weights * residual / (1 - leverage))
    size, root = np.abs(multiple), np.sqrt(variance)
    found.change[rows], found.row_length[rows] = gain * multiple * variance, gain * root
    found.length[units], found.slope_length[units] = size * root, size * np.sqrt(slope_variance)
    found.effects_move[units] = gain * size * (variance - slope_variance)
    return multiple


def _crossed_shifts(problem: Problem, cells: Cells, root: Root, linear: Array, log_slope: Array, rate: float) -> Array:
    """Return delta for each cell, with the shared parameters held. ``linear`` is Newton's first step to it."""
    if is_poisson(problem.model):
        return np.log1p(linear)
    weights, main = root.projection.weights, problem.layout.main
    mean_slope = np.nan_to_num(cells.rest(cells.sums(weights * log_slope)) / cells.rest(cells.sums(weights)))
    is_far = np.abs(linear) * rate > _SMALL_SHIFT
    shifts = np.where(is_far, linear.clip(-problem.scale, problem.scale), linear - mean_slope * linear**2 / 2)
    far, sizes, by_level = np.flatnonzero(is_far), np.bincount(main), np.argsort(main, kind="stable")
    firsts, ends = np.cumsum(sizes) - sizes, np.cumsum(sizes[cells.level[far]])
    for chosen in np.split(far, np.flatnonzero(np.diff(ends // _ROWS_AT_ONCE)) + 1) if len(far) else ():
        counts = sizes[cells.level[chosen]]
        owner = np.repeat(np.arange(len(chosen)), counts)
        rows = by_level[rows_in_runs(firsts[cells.level[chosen]], counts)]
        rest = cells.of_row[rows] != chosen[owner]
        shifts[chosen] = level_shifts(problem, rows[rest], root.eta[rows[rest]], owner[rest], shifts[chosen])
    return shifts


def _error(cells: Cells, shared: _Shared, weights: Array, shifts: Array, log_slope: Array, rate: float) -> Array:
    """Return the estimated error in each row's eta, by the module's derivation. ``log_slope`` is c, and ``rate`` k."""
    # This is M, whose part from the slopes is a bound by Cauchy-Schwarz.
    largest_move = shared.effects_move + np.sqrt(shared.slope_variance.max()) * shared.slope_length
    step_error, shift_error = rate * largest_move * shared.length / 2, np.zeros(len(shifts))  # term 1
    if not cells.is_whole_level.all():
        main = cells.level[cells.of_row]
        level_weights, leverage, mean, square = (
            np.bincount(main, weights * values) for values in (1.0, shared.variance, log_slope, log_slope * log_slope)
        )
        deviation = np.sqrt(np.abs(square / level_weights - (mean / level_weights) ** 2))[cells.level]
        size, length, leverage = np.abs(shifts), shared.length[cells.unit], leverage[cells.level]
        level_weights, growth = level_weights[cells.level], np.exp(rate * size)
        in_level = growth * size**2 * deviation * np.sqrt(level_weights * leverage) + (growth - 1) * leverage * length
        step_error = step_error + np.bincount(cells.unit, in_level, len(step_error)) / 2  # terms 2 and 3
        move = np.where(cells.is_whole_level, 0.0, length * np.sqrt(leverage / (level_weights - cells.sums(weights))))
        shift_error = move * (growth * size * deviation + rate * move)  # term 4
    gain = np.maximum(1 - shared.leverage, 1e-3) ** -2
    return shared.row_length * (step_error * gain)[cells.row_unit] + (shift_error * gain[cells.unit])[cells.of_row]
