"""How one model's estimate moves without each unit: its influence values, and its jackknife's steps.

The steps are SEAL's or the tiers', and those of refits for the units that need one.
"""

from dataclasses import replace

import numpy as np

from macv_sm._core.bases import qr, restricted_inverse
from macv_sm._core.deletion.refits import pairs_of_one, refit_pairs
from macv_sm._core.deletion.seal import GUARD_TOLERANCE, seal
from macv_sm._core.deletion.steps import Steps, newton_steps
from macv_sm._core.deletion.tiers import Accuracy, assign_tiers
from macv_sm._core.fits import Tier, gap_mask
from macv_sm._engine.estimating.compiled import bounds_at
from macv_sm._engine.estimating.derivatives import Expanded
from macv_sm._engine.estimating.equations import Equations
from macv_sm._engine.estimating.expansion import expansions
from macv_sm._engine.estimating.patterned import Patterned
from macv_sm._engine.estimating.problems import REASONS
from macv_sm._engine.estimating.solve import find_roots
from macv_sm._support import Array

# The steps' errors average out in their sum of squares, so the guard may be looser than for one prediction. These
# constants are all empirical.
STEP_TOLERANCE, STEP_PRECISION = 4 * GUARD_TOLERANCE, 3e-3
# The last change in eta that a refit accepts. The error left is a small share of it.
_GUARDED_PRECISION, _EXACT_PRECISION = 3e-4, 1e-9
# Rows times columns cubed. Past the first, SEAL for every unit costs more than an average; past the second, seconds.
_MOST_FOR_SEAL, _MOST_WORK = 3e8, 1e10


def is_too_wide(rows: int, columns: int) -> bool:
    return rows * columns**3 > _MOST_WORK


def influence_values(equations: Equations, coordinates: Array, alpha: Array, *, observed: bool = False) -> Array:
    """H^-1 u for each unit's part u of the equations, as (units, coefficients).

    H is Fisher's information, as in statsmodels' GEE, or under independence the ``observed`` one, as in its GLM.
    """
    rows, size = equations.rows, coordinates.shape[1]
    information, scores = np.zeros((1, size, size)), np.empty((rows.n_units, size))
    for chunk in equations.chunks:
        if observed:
            terms = equations.terms(chunk, coordinates)
            a, r = terms.a[0], terms.r[0]
            information -= chunk.gram(terms.a[1] * r + a * terms.r[1])
        else:
            a, r, root = equations.scoring(chunk, coordinates)
            information += equations.correlation.information(alpha, chunk, root)
        scores[chunk.units] = chunk.unit_totals(a * equations.correlation.inverse(alpha, chunk)(r))[0].T
    if equations.penalty is not None:
        information += equations.penalty
    return equations.bases.coef(scores @ restricted_inverse(information, equations.bases.axes)[0], rows.x.shape[1])


def deletion_steps(equations: Equations, coordinates: Array, alpha: Array, exact: bool) -> Steps:
    """``coordinates`` (1, K) and ``alpha`` (1,) solve the equations."""
    rows, bases, size = equations.rows, equations.bases, coordinates.shape[1]
    is_wide = is_too_wide(len(rows), size)
    if is_wide and not exact and equations.are_independent and equations.penalty is None:
        return Steps.of_coordinates(_by_newton(equations, coordinates), bases, rows.x.shape[1])
    steps, doubtful = np.zeros((rows.n_units, size)), np.ones(rows.n_units, dtype=bool)
    point, tolerance = Expanded(equations, coordinates, alpha), STEP_TOLERANCE * rows.spread
    if len(rows) * size**3 > _MOST_FOR_SEAL or isinstance(equations.correlation, Patterned):
        assigned = assign_tiers(
            bounds_at(point), None if exact else Accuracy(tolerance, np.full(1, np.inf), rows.sizes)
        )
        steps, doubtful = assigned.steps[0, :, :size], assigned.tiers[0] == Tier.EXACT
    else:
        for expansion in expansions(point):
            found, flagged = seal(expansion, tolerance, STEP_PRECISION)
            steps[expansion.chunk.units], doubtful[expansion.chunk.units] = found[0, :size].T, flagged[0] | exact
    loses_rank = gap_mask(bases.unpredictable(rows), 1, rows.n_units)[0]
    steps[loses_rank], pairs = np.nan, pairs_of_one(np.flatnonzero(doubtful & ~loses_rank))
    precision = _GUARDED_PRECISION if equations.model.scoring_is_newton and not exact else _EXACT_PRECISION

    def refit(part: slice) -> list[str]:
        only, units = pairs[part].T
        full = coordinates[only]
        start = full + np.where(equations.largest_change(steps[units])[:, None] < 1, steps[units], 0.0)
        roots = find_roots(equations, only, units, start, full, precision)
        steps[units] = roots.coordinates - full
        if len(failed := np.flatnonzero(roots.failure)):  # with no root, the first scoring step stands in
            alike = bases.select(only[failed])
            at = equations.evaluate(full[failed], alike.widths, units[failed])
            steps[units[failed]] = np.einsum("bkl,bl->bk", restricted_inverse(at.information, alike.axes), at.score)
        return [REASONS[failure] for failure in roots.failure.tolist()]

    rough = len(refit_pairs(pairs, refit, equations.problems_at_once))
    return replace(Steps.of_coordinates(steps, bases, rows.x.shape[1]), to_refit=loses_rank, rough=rough)


def _by_newton(equations: Equations, coordinates: Array) -> Array:
    """For independent rows, one scoring step is a weighted least squares problem."""
    rows, q = equations.rows, equations.bases.q
    a, r, root = equations.model.scoring(q @ coordinates[0] + rows.offset_or_zero, rows.y)
    weight = rows.root_weights
    z, triangle = qr(q * (root * weight)[:, None])
    return np.linalg.solve(triangle, newton_steps(rows, z, weight * a * r / root).T).T
