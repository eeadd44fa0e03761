"""GLM candidates with absorbed effects: their fits by ``newton``, and their fits without each unit.

Each unit first gets the ``approximation``. Where its error may be too large, the likelihood equations without the unit
are solved, by the chord method, which keeps the whole sample's information, and failing that by Newton's.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from macv_sm._core.bases import Bases
from macv_sm._core.candidates.candidate import Candidate
from macv_sm._core.deletion.seal import GUARD_TOLERANCE
from macv_sm._core.deletion.steps import Steps
from macv_sm._core.deletion.tiers import LeaveOut
from macv_sm._core.fits import UNPREDICTABLE, FitFailed, Fits
from macv_sm._core.levels import only_events
from macv_sm._core.progress import with_progress
from macv_sm._engine.absorbed.approximation import Approximation, approximate
from macv_sm._engine.absorbed.cells import Cells
from macv_sm._engine.absorbed.chords import FAINT_TRACE, refit_by_chords
from macv_sm._engine.absorbed.estimator import Absorbing, Partialled
from macv_sm._engine.absorbed.newton import Problem, Root, find_root, follow
from macv_sm._engine.absorbed.projection import Projection
from macv_sm._engine.estimating.deletion import STEP_TOLERANCE
from macv_sm._support import Array

_MOST_LONE_WORK = 1 << 21
# A unit that alone informs some other effect keeps this weight, which stands out from rounding in their information.
_TRACE = 1e-8


@dataclass(frozen=True)
class SharedUnits:
    """What all candidates share. ``levels`` is (rows, factors), and only the ``scored`` rows need a prediction."""

    problem: Problem
    cells: Cells
    levels: Array
    count: int
    scored: Array

    @cached_property
    def only_events(self) -> Array:
        """Return a mask, (factors, rows), of the rows without whose unit their level has no finite effect."""
        if not self.problem.sides.any():
            return np.zeros(self.levels.T.shape, dtype=bool)
        return np.array([only_events(factor, self.cells.row_unit, self.problem.sides) for factor in self.levels.T])

    @cached_property
    def hopeless_cells(self) -> Array:
        return self.cells.sums(self.only_events.sum(axis=0)) > 0

    @cached_property
    def starts(self) -> Array:
        return np.searchsorted(self.cells.row_unit, np.arange(self.count + 1))

    def having(self, rows: Array) -> Array:
        return np.bincount(self.cells.row_unit, rows, self.count) > 0


class LeftOut(NamedTuple):
    """``eta`` is by row and the slopes' ``steps`` by unit. ``failures`` has the reason for each unit without a fit."""

    eta: Array
    steps: Array
    refitted: Array
    failures: dict[int, str]
    is_fitted_exactly: Array
    may_lose_rank: bool


def leave_units_out(units: SharedUnits, x: Array, root: Root, tolerance: float, for_steps: bool = False) -> LeftOut:
    """Return fits within ``tolerance`` of exact. At 0 every unit is refitted, and at infinity only those that must be.

    ``for_steps`` also refits a unit that has no prediction, for the sake of its step.
    """
    found = approximate(units.problem, units.cells, root, units.count, units.hopeless_cells)
    sizes, is_lone = np.diff(units.starts), units.having(units.only_events.sum(axis=0))
    is_exact = found.loses_effects & (sizes == 1)
    is_flagged = ~(found.error < 0.9 * tolerance) | is_lone | found.loses_effects | found.loses_slopes
    # Without its only event a level drops out. In a large sample that one row's step is close to the same.
    is_close = is_lone & (sizes == 1) & (tolerance > 0 and is_lone.sum() * len(root.eta) > _MOST_LONE_WORK)
    is_wanted = ~is_close if for_steps else units.having(units.scored)
    is_flagged &= is_wanted & ~is_exact & (sizes > 0)
    failures = {} if for_steps else dict.fromkeys(np.flatnonzero(found.loses_slopes).tolist(), UNPREDICTABLE)
    is_flagged[list(failures)] = False
    needs_trace = is_lone | found.loses_effects | found.loses_slopes
    hard = refit_by_chords(units.problem, units.cells, root, found, is_flagged & ~needs_trace, tolerance, for_steps)
    for unit in with_progress([*np.flatnonzero(is_flagged & needs_trace).tolist(), *hard], "Refits"):
        try:
            _by_newton(units, x, root, found, unit, _TRACE if needs_trace[unit] else FAINT_TRACE)
        except FitFailed as failure:
            failures[unit] = str(failure)
    refitted, may_lose_rank = np.flatnonzero(is_flagged), bool((found.loses_slopes | found.loses_effects).any())
    return LeftOut(found.eta, found.steps, refitted, failures, is_exact[units.cells.row_unit], may_lose_rank)


def _by_newton(units: SharedUnits, x: Array, root: Root, found: Approximation, unit: int, trace: float) -> None:
    rows = slice(*units.starts[unit : unit + 2])
    is_absent = units.cells.row_unit == unit
    # A level that is one-sided without the unit drops out with it.
    for levels, is_lone in zip(units.levels.T, units.only_events):
        is_absent |= np.isin(levels, levels[rows][is_lone[rows]])
    problem = units.problem
    problem = replace(problem, weights=problem.weights * np.where(is_absent, trace, 1.0), radius=min(problem.radius, 2))
    refit = find_root(problem, x, root.eta)
    found.eta[rows], found.steps[unit] = refit.eta[rows], refit.slopes


@dataclass(frozen=True, kw_only=True)
class AbsorbedGlm(Absorbing):
    block_size = 8  # little is shared by a block, and its predictions take memory

    @property
    def _start(self) -> tuple[Problem, Array]:
        """Return the equations, and their root with the effects alone."""
        found = self.effects.informative
        assert found.problem is not None and found.eta is not None
        return found.problem, found.eta

    @cached_property
    def _units(self) -> SharedUnits:
        levels = self.levels[self.effects.informative.kept]
        return SharedUnits(self._start[0], self.cells, levels, self.rows.n_units, ~self.unscored)

    def _design(self, bases: Bases, position: int) -> Array:
        x = bases.design(position)
        x /= np.sqrt(self.effects.projection.weights)[:, None]
        return x

    def fit_block(self, bases: Bases, leave_out: LeaveOut | None) -> Fits:
        start, count, width = self._start[1], len(bases.widths), self.rows.x.shape[1]
        fits = Fits.blank(count, width, None if leave_out is None else len(start))
        fits.failures, coordinates = list(bases.failures), np.zeros((count, bases.q.shape[1]))
        fits.unscored = None if leave_out is None else np.zeros(len(start), dtype=bool)
        for position in with_progress(bases.good.tolist(), "Candidates"):
            try:
                slopes = self._fit_one(self._design(bases, position), leave_out, fits, position)
                coordinates[position] = bases.axes[position, :, : len(slopes)] @ slopes
            except FitFailed as failure:
                fits.failures[position] = str(failure)
        fits.coef = bases.coef(coordinates, width)
        return fits

    def _fit_one(self, x: Array, leave_out: LeaveOut | None, fits: Fits, position: int) -> Array:
        """Return the slopes on ``x``, and write its leave-out to that ``position`` in ``fits``."""
        problem, start = self._start
        root = find_root(problem, x, start)
        if leave_out is not None and fits.leave_out is not None:
            tolerance = GUARD_TOLERANCE * self.rows.spread if leave_out.guard else np.inf
            left = leave_units_out(self._units, x, root, 0.0 if leave_out.is_exact else tolerance)
            fits.leave_out[position] = problem.model.mean(left.eta)
            fits.gaps += [(position, unit, reason) for unit, reason in left.failures.items()]
            fits.leave_unscored(left.is_fitted_exactly)
            fits.note_refits(position, left.refitted)
            fits.by_newton[position] = self.rows.n_units - len({*left.refitted.tolist(), *left.failures})
        return root.slopes

    def _root(self, bases: Bases, coef: Array) -> Root:
        problem, start = self._start
        return find_root(problem, self._design(bases, 0), follow(problem, start, self.varying.x @ coef))

    def steps_of_fit(self, candidate: Candidate, coef: Array, exact: bool) -> Steps:
        bases, tolerance = self.bases_of([candidate]), 0.0 if exact else STEP_TOLERANCE * self.rows.spread
        left = leave_units_out(self._units, self._design(bases, 0), self._root(bases, coef), tolerance, for_steps=True)
        values = bases.coef(left.steps @ bases.axes[0, :, : bases.widths[0]].T, len(coef))
        lost = self.linear_steps(bases, coef).lost if left.may_lose_rank else None
        return Steps(values, np.zeros(len(values), dtype=bool), lost=lost, rough=len(left.failures))

    def partialled(self, candidate: Candidate, coef: Array) -> Partialled:
        score, information, _ = self._root(self.bases_of([candidate]), coef).derivatives
        x = Projection(self._start[0].layout, information).residuals(self.varying.x[:, list(candidate.columns)])
        return Partialled(x, information, score)
