"""Leave-out predictions of a block of candidates: the tiers, then exact refits of the pairs that need one."""

from typing import NamedTuple

import numpy as np

from macv_sm._core.deletion.refits import refit_pairs
from macv_sm._core.deletion.seal import GUARD_TOLERANCE
from macv_sm._core.deletion.tiers import LeaveOut, assign_tiers
from macv_sm._core.fits import SEPARATED, Fits, Gap, Tier, gap_mask
from macv_sm._engine.estimating.compiled import bounds_at
from macv_sm._engine.estimating.derivatives import LARGEST_TENSOR, Expanded
from macv_sm._engine.estimating.equations import CHUNK_ELEMENTS, Equations
from macv_sm._engine.estimating.expansion import expansions
from macv_sm._engine.estimating.fisher import Borrowed
from macv_sm._engine.estimating.problems import REASONS, Roots
from macv_sm._engine.estimating.solve import find_roots, fit_all
from macv_sm._engine.estimating.unit_arrays import scatter
from macv_sm._engine.separation import separated_by_a_level
from macv_sm._support import Array

# All these constants are empirical.
_FULL_PRECISION = 1e-9
# A guarded refit may end at this share of the tolerance, if its step moves no predictor by more than the second.
_ROUGH_SHARE, _MILD_STEP = 0.2, 0.4
# Where an iteration on the whole sample's Jacobian converges this fast, a refit needs no information of its own.
# With this many columns its own costs so much that every refit first tries without.
_BORROWING_RATE, _WIDE = 0.5, 32
# Past this the bound says nothing, and a short step may be only a lull.
_UNBOUNDED_RATE = 1.0
# The most numbers in the steps of the candidates that are taken together.
_MOST_STEPS = 1 << 20
# With fewer rows, a fit finds a separation as quickly as a look at the levels does.
_LEAST_TO_LOOK_FIRST = 2000


class Approximated(NamedTuple):
    """``tiers`` is (B, units). The (candidate, unit) ``pairs`` are left to refits, which start with these ``moves``.

    Their ``rates`` are as in ``FirstSteps``, for steps by their candidates' ``inverses``.
    """

    predictions: Array
    tiers: Array
    pairs: Array
    moves: Array
    rates: Array
    inverses: Array


def fit_block(equations: Equations, leave_out: LeaveOut | None, guesses: Array | None = None) -> Fits:
    """Fit the candidates of ``equations``, whatever their rank, and leave out each unit if asked.

    ``guesses`` are coefficients near each one's, or NaN.
    """
    rows, bases = equations.rows, equations.bases
    count = len(bases.widths)
    fits = Fits.blank(count, rows.x.shape[1], None)
    fits.failures, good = list(bases.failures), bases.good
    if len(rows) >= _LEAST_TO_LOOK_FIRST:
        is_separated = separated_by_a_level(equations, leave_out is not None and not rows.are_counts)[good]
        for position in good[is_separated].tolist():
            fits.failures[position] = SEPARATED
        good = good[~is_separated]
    if len(good):
        equations = equations.select(good)
        roots = fit_all(equations, None if guesses is None else bases.coordinates(guesses[good]))
        fits.coef[good] = equations.bases.coef(roots.coordinates, rows.x.shape[1])
        if equations.correlation.estimated and roots.alpha.ndim == 1:
            fits.record("alpha", good, roots.alpha)
        for position, failure in zip(good.tolist(), roots.failure.tolist()):
            fits.failures[position] = REASONS[failure]
        solved = np.flatnonzero(roots.failure == 0)
        equations, roots, good = equations.select(solved), roots.take(solved), good[solved]
    if leave_out is not None and len(good) < count:
        fits.leave_out = np.full((count, len(rows)), np.nan)
    if leave_out is None or not len(good):
        return fits

    gaps = equations.bases.unpredictable(rows)
    skipped = gap_mask(gaps, len(good), rows.n_units)
    found = approximate(equations, roots, leave_out, ~skipped)
    gaps += _refit(equations, roots, found, roughly=leave_out.is_guarded and equations.model.scoring_is_newton)
    if fits.leave_out is None:
        fits.leave_out = found.predictions
    else:
        fits.leave_out[good] = found.predictions
    fits.note_tiers(good, found.tiers, skipped, gaps)
    return fits


def approximate(equations: Equations, roots: Roots, leave_out: LeaveOut, possible: Array) -> Approximated:
    """Do all but the refits, which only the ``possible`` pairs may be left to."""
    (count, size), units = roots.coordinates.shape, equations.rows.n_units
    forms = len(equations.moments.counts)
    width = size + forms
    together = LARGEST_TENSOR // width**3 if leave_out.is_plain else _MOST_STEPS // (width * max(units, width))
    together = max(1, together // max(1, forms // 2))
    parts, predictions = [], np.empty((count if together < count else 0, len(equations.rows)))
    for first in range(0, count, together):
        chosen = np.arange(first, min(first + together, count))
        point = Expanded(equations.select(chosen), roots.coordinates[chosen], roots.alpha[chosen])
        part = (_by_seal if leave_out.is_plain else _in_tiers)(point, leave_out, possible[chosen])
        if together >= count:
            return part
        part.pairs[:, 0] += first
        predictions[chosen] = part.predictions  # at once, so that the next part reuses its memory
        parts.append(part[1:])
    return Approximated(predictions, *map(np.concatenate, zip(*parts)))


def _in_tiers(point: Expanded, leave_out: LeaveOut, possible: Array) -> Approximated:
    equations, bounds, size = point.equations, bounds_at(point), point.coordinates.shape[1]
    rows, predictions = equations.rows, bounds.measured.predictions
    residuals = np.sqrt(np.einsum("bn,bn->b", errors := predictions - rows.y, errors) / len(rows))
    sizes = rows.criterion_weights
    steps, tiers, rate = assign_tiers(bounds, leave_out.accuracy(rows.spread, residuals, equations.bases.widths, sizes))
    tiers[~possible] = Tier.EXACT
    steps = steps.reshape(tiers.size, -1)
    candidates, units = np.divmod(pairs := np.flatnonzero(tiers == Tier.SEAL), rows.n_units)
    moved = point.coordinates.take(candidates, axis=0) + steps.take(pairs, axis=0)[:, :size]
    _predict(equations, candidates, units, moved, predictions)
    rate = rate.take(pairs := np.flatnonzero((tiers == Tier.EXACT) & possible))
    return Approximated(
        predictions,
        tiers,
        np.column_stack(np.divmod(pairs, rows.n_units)),
        steps[pairs, :size],
        np.where(rate > 0, rate, np.inf),
        bounds.totals.inverse_jacobian[:, :size, :size],
    )


def _by_seal(point: Expanded, leave_out: LeaveOut, possible: Array) -> Approximated:
    rows, (count, size) = point.equations.rows, point.coordinates.shape
    predictions, tiers = np.empty((count, len(rows))), np.full(possible.shape, Tier.SEAL, dtype=np.int8)
    pairs, moves = [], []
    for expansion in expansions(point):
        chunk, (steps, doubtful) = expansion.chunk, leave_out.steps(expansion, rows.spread)
        scatter(chunk, expansion.predictions(steps), predictions)
        candidates, position = np.nonzero(doubtful & possible[:, chunk.units])
        tiers[candidates, chunk.units[position]] = Tier.EXACT
        pairs.append(np.column_stack([candidates, chunk.units[position]]))
        moves.append(steps[candidates, :size, position])
    rates, inverses = np.full(sum(map(len, pairs)), np.inf), expansion.inverse_jacobian[:, :size, :size]
    return Approximated(predictions, tiers, np.concatenate(pairs), np.concatenate(moves), rates, inverses)


def _predict(equations: Equations, candidates: Array, units: Array, coordinates: Array, predictions: Array) -> None:
    pair, unit_rows, eta = equations.left_out_eta(units, coordinates)
    predictions.put((candidates * predictions.shape[1]).take(pair) + unit_rows, equations.model.mean(eta))


def _refit(equations: Equations, roots: Roots, found: Approximated, roughly: bool) -> list[Gap]:
    """Write the pairs' exact predictions, and return those that have none.

    ``roughly`` accepts a mild pair as soon as a step moves its predictions by little beside the guard's tolerance.
    """
    size = roots.coordinates.shape[1]
    batch = max(8, min(equations.problems_at_once, 32 * CHUNK_ELEMENTS // size**2))
    allowed = _ROUGH_SHARE * GUARD_TOLERANCE * equations.rows.spread

    def refit(part: slice) -> list[str]:
        candidates, units = found.pairs[part].T
        move, full = found.moves[part], roots.coordinates[candidates]
        # A wild step could lead to another root than the one near the full fit.
        largest = equations.largest_change_above(move, _MILD_STEP)
        start, is_short = full + np.where(largest[:, None] < 1, move, 0.0), largest < _MILD_STEP
        at_once, rates = np.zeros(len(candidates)), found.rates[part]
        borrows = ((rates < _BORROWING_RATE) & is_short) | ((size >= _WIDE) & (largest < 1))
        if roughly:
            eta, sizes = equations.left_out_eta(units, start)[2], equations.rows.sizes[units]
            nudge, mean = 1e-6 * equations.eta_scale, equations.model.mean
            steepest = np.maximum.reduceat(np.abs(mean(eta + nudge) - mean(eta)), np.cumsum(sizes) - sizes)
            at_once[is_short] = np.minimum(np.fmax(1e-6 * allowed / steepest, 0.0), 1e-3)[is_short]
            at_once[borrows] *= np.clip(1 / rates[borrows] - 1, 0, 1)
            at_once[rates >= _UNBOUNDED_RATE] = 0.0
        borrowed = Borrowed(found.inverses, borrows)
        refits = find_roots(equations, candidates, units, start, full, _FULL_PRECISION, at_once, borrowed=borrowed)
        _predict(equations, candidates, units, refits.coordinates, found.predictions)
        return [REASONS[failure] for failure in refits.failure.tolist()]

    return refit_pairs(found.pairs, refit, batch)
