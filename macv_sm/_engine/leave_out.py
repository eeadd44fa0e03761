"""Leave-out predictions of a block of candidates: SEAL, then exact refits of the pairs that need one."""

import numpy as np

from macv_sm._core.fits import Fits
from macv_sm._core.seal import GUARD_TOLERANCE
from macv_sm._core.tiers import LeaveOut
from macv_sm._engine.equations import PANEL_ELEMENTS, Equations
from macv_sm._engine.expansion import PanelExpansion
from macv_sm._engine.panels import scatter
from macv_sm._engine.roots import REASONS, Roots
from macv_sm._engine.scoring import find_roots, fit_all
from macv_sm._engine.totals import expand, panel_terms
from macv_sm._support import Array

# Past this many columns the tensor of second derivatives costs more than refitting.
WIDEST_EXPANSION = 256
_FULL_PRECISION = 1e-9
_ROUGH_SHARE, _MILD_STEP = 0.2, 0.4


def fit_block(equations: Equations, leave_out: LeaveOut | None) -> Fits:
    """Fit the candidates of ``equations``, whatever their rank, and leave out each unit if asked."""
    rows, bases = equations.rows, equations.bases
    count = len(bases.widths)
    fits = Fits.blank(count, rows.x.shape[1], None if leave_out is None else len(rows))
    fits.failures = list(bases.failures)
    if not len(good := bases.good):
        return fits
    equations = equations.select(good)
    roots = fit_all(equations)
    fits.coef[good] = equations.bases.coef(roots.coordinates, rows.x.shape[1])
    if equations.correlation.estimated:
        fits.record("alpha", good, roots.alpha)
    for position, failure in zip(good.tolist(), roots.failure.tolist()):
        fits.failures[position] = REASONS[failure]
    solved = np.flatnonzero(roots.failure == 0)
    if leave_out is None or not len(solved):
        return fits

    equations, good = equations.select(solved), good[solved]
    roots = Roots(roots.coordinates[solved], roots.alpha[solved], roots.failure[solved])
    gaps = equations.bases.unpredictable(rows)
    predictions, pairs, starts = approximate(equations, roots, leave_out, gaps)
    gaps += _refit(
        equations, roots, pairs, starts, predictions, roughly=leave_out.is_guarded and equations.model.is_tame
    )
    if len(good) == count:
        fits.leave_out = predictions
    elif fits.leave_out is not None:
        fits.leave_out[good] = predictions
    fits.gaps = [(int(good[candidate]), int(unit), reason) for candidate, unit, reason in gaps]
    fits.note_refits(good[pairs[:, 0]], pairs[:, 1])
    return fits


def approximate(
    equations: Equations, roots: Roots, leave_out: LeaveOut, gaps: list[tuple[int, int, str]]
) -> tuple[Array, Array, Array]:
    """SEAL's predictions, the (candidate, unit) pairs to refit other than ``gaps``, and where each starts."""
    rows = equations.rows
    count, size = roots.coordinates.shape
    predictions = np.empty((count, len(rows)))
    spread = float(np.std(rows.y))
    # The totals need every panel first. With many, their terms are computed again and not held.
    point = equations, roots.coordinates, roots.alpha
    kept = list(panel_terms(*point)) if len(equations.panels) <= 2 else None
    totals = expand(*point, kept) if size <= WIDEST_EXPANSION else None
    possible = np.ones((count, rows.n_units), dtype=bool)
    for candidate, unit, _ in gaps:
        possible[candidate, unit] = False
    pairs, starts = [], []
    for part in kept or panel_terms(*point):
        panel = part.panel
        steps, doubtful = np.zeros((count, size, len(panel.units))), np.ones((count, len(panel.units)), bool)
        if totals is not None:
            expansion = PanelExpansion(totals, part)
            steps, doubtful = leave_out.steps(expansion, spread)
            scatter(panel, expansion.predictions(steps), predictions)
        candidates, position = np.nonzero(doubtful & possible[:, panel.units])
        pairs.append(np.column_stack([candidates, panel.units[position]]))
        starts.append(steps[candidates, :size, position])
    return predictions, np.concatenate(pairs), np.concatenate(starts)


def _refit(
    equations: Equations, roots: Roots, pairs: Array, moves: Array, predictions: Array, roughly: bool
) -> list[tuple[int, int, str]]:
    """Write the pairs' exact predictions, and return those that have none.

    ``roughly`` accepts a mild pair as soon as a step moves its predictions by little beside the guard's tolerance.
    """
    gaps = []
    batch = max(8, 2 * PANEL_ELEMENTS // len(equations.rows))
    allowed = _ROUGH_SHARE * GUARD_TOLERANCE * np.std(equations.rows.y)
    for first in range(0, len(pairs), batch):
        candidates, units = pairs[first : first + batch].T
        move, full = moves[first : first + batch], roots.coordinates[candidates]
        # A wild step could lead to another root than the one near the full fit.
        reach = equations.largest_change(move)
        start, mild = full + np.where(reach[:, None] < 1, move, 0.0), reach < _MILD_STEP
        at_once = np.zeros(len(candidates))
        if roughly:
            pair, _, eta = equations.own_rows(units, start)
            nudge, mean = 1e-6 * equations.eta_scale, equations.model.mean
            steepest = np.maximum.reduceat(np.abs(mean(eta + nudge) - mean(eta)), np.unique(pair, return_index=True)[1])
            at_once[mild] = np.minimum(np.nan_to_num(1e-6 * allowed / steepest), 1e-3)[mild]
        refits = find_roots(equations, candidates, units, start, full, _FULL_PRECISION, at_once)
        pair, unit_rows, eta = equations.own_rows(units, refits.coordinates)
        predictions[candidates[pair], unit_rows] = equations.model.mean(eta)
        gaps += [(candidates[k], units[k], REASONS[refits.failure[k]]) for k in np.flatnonzero(refits.failure)]
    return gaps
