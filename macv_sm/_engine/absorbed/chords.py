"""Refits of a GLM with absorbed effects by the chord method, which keeps the whole sample's factorisation.

The shared parameters are whitened, so that their information is I. Without a unit it is I - G'G, where G has a row for
each of the unit's, and Woodbury's identity inverts that. Each iteration solves for the main effects, finds the score g
of the shared parameters, and adds (I - G'G)^-1 g to their step, which starts as Newton's.

An iteration that converges at the rate r has r / (1 - r) times its last change still to go. The rate is judged from the
ratio of the last two changes, with empirical margins that ``benchmarks/absorbed.py`` checks against exact refits.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from macv_sm._core.progress import with_progress
from macv_sm._engine.absorbed.approximation import Approximation, Deleted
from macv_sm._engine.absorbed.cells import Cells, EqualSizedUnits, inflated
from macv_sm._engine.absorbed.newton import Problem, Root, derivatives, is_poisson
from macv_sm._engine.estimating.compiled import widest_kernel
from macv_sm._support import Array

FAINT_TRACE = 1e-100
"""The weight that a unit keeps when it is left out. With it, it fits its own main effects and moves nothing else."""

_MOST_ITERATIONS = 40
# Numbers in an array of rows by units, in NumPy, and units in a call of the kernel.
_ELEMENTS, _UNITS_FOR_KERNEL, _LANES = 1 << 17, 256, 8
# The shares that may be left: of the tolerance, of a jackknife's step, of an exact one, and of eta's scale.
_OF_TOLERANCE, _OF_STEP, _OF_EXACT_STEP, _FULL_PRECISION = 0.5, 2e-3, 1e-8, 1e-9


class _Evaluated(NamedTuple):
    """The shared ``score``, (parameters, units), and the units' own ``eta``, (units, rows), once the main effects have
    moved. ``of_main`` is the squared length of that move, where it is only Newton's step."""

    score: Array
    eta: Array
    of_main: Array | float


class _ByNewtonSteps:
    """Any family. It keeps each unit's eta for all rows, and gives the main effects one Newton step at a time."""

    def __init__(self, problem: Problem, cells: Cells, root: Root, batch: EqualSizedUnits, shifts: Array) -> None:
        self.problem, self.projection, self.rows = problem, root.projection, batch.by_unit(batch.rows)
        main, layout = np.zeros((problem.layout.n_main, len(batch.units))), problem.layout
        main[layout.main[self.rows], np.arange(len(batch.units))[:, None]] = shifts
        self.eta, self.steps = root.eta[:, None] + main.take(layout.main, axis=0), np.zeros((1, len(batch.units)))
        self.weights = problem.weights[:, None] * np.where(cells.row_unit[:, None] == batch.units, FAINT_TRACE, 1.0)

    def keep(self, units: Array) -> None:
        self.eta, self.steps, self.weights = (
            np.compress(units, one, 1) for one in (self.eta, self.steps, self.weights)
        )
        self.rows = self.rows[units]

    def at(self, steps: Array) -> _Evaluated:
        problem, projection, layout = self.problem, self.projection, self.problem.layout
        self.eta += projection.change(projection.with_main(steps - self.steps))
        self.steps = steps
        score, information, _ = derivatives(problem.model, self.eta, problem.y[:, None], self.weights)
        shifts = (of_main := layout.to_main @ score) / (layout.to_main @ information)
        score -= information * shifts.take(layout.main, axis=0)
        self.eta += shifts.clip(-problem.scale, problem.scale).take(layout.main, axis=0)
        shared = np.vstack([(layout.to_others @ score)[layout.free], projection.x.T @ score])
        own = self.eta[self.rows, np.arange(len(self.rows))[:, None]]
        return _Evaluated(shared, own, np.einsum("lk,lk->k", shifts, of_main))


@dataclass(frozen=True)
class _PoissonRows:
    """The rows as the kernel takes them, in order of main level."""

    problem: Problem
    root: Root

    @cached_property
    def order(self) -> Array:
        return np.argsort(self.problem.layout.main, kind="stable")

    @cached_property
    def arrays(self) -> tuple[Array, ...]:
        problem, layout = self.problem, self.problem.layout
        by_row = layout.others.T, self.root.projection.x, problem.y * problem.weights, self.root.derivatives.information
        starts = np.append(0, np.cumsum(np.bincount(layout.main)))
        return starts, *(np.ascontiguousarray(values[self.order]) for values in by_row)


class _InClosedForm:
    """The Poisson, in the kernel. A main effect makes its level's means sum to its counts, so it needs no iteration."""

    def __init__(self, sample: _PoissonRows, batch: EqualSizedUnits) -> None:
        self.sample, self.rows = sample, batch.by_unit(batch.rows)

    def keep(self, units: Array) -> None:
        self.rows = self.rows[units]

    def at(self, steps: Array) -> _Evaluated:
        root, layout, module = self.sample.root, self.sample.problem.layout, widest_kernel()
        assert module is not None
        count, x, units = len(self.rows), root.projection.x, np.arange(len(self.rows))[:, None]
        # The kernel has a place for every other level, and then the slopes.
        places = np.append(layout.free, layout.n_others + np.arange(x.shape[1]))
        padded, scores = np.zeros((2, layout.n_others + x.shape[1], -(-count // _LANES) * _LANES))
        padded[places, :count], ratios = steps, np.empty((padded.shape[1] // _LANES, layout.n_main, _LANES))
        left_out = np.full(len(x), -1)
        left_out[self.rows] = units
        module.concentrated_scores(*self.sample.arrays, left_out[self.sample.order], padded, scores, ratios)
        eta = root.eta[self.rows] + np.log(ratios[units // _LANES, layout.main[self.rows], units % _LANES])
        eta += padded[layout.others[:, self.rows], units].sum(axis=0)
        eta += np.einsum("ump,pu->um", x[self.rows], steps[len(layout.free) :])
        return _Evaluated(scores[places, :count], eta, 0.0)


def refit_by_chords(
    problem: Problem,
    cells: Cells,
    root: Root,
    found: Approximation,
    is_chosen: Array,
    tolerance: float,
    for_steps: bool,
) -> list[int]:
    """Put the refits of the chosen units into ``found``, and return the units that did not settle."""
    of_step = _OF_EXACT_STEP if not tolerance else _OF_STEP if for_steps else np.inf
    is_compiled = is_poisson(problem.model) and widest_kernel() is not None
    at_once = _UNITS_FOR_KERNEL if is_compiled else max(1, _ELEMENTS // len(root.eta))
    sample, odds, unsettled = _PoissonRows(problem, root), cells.odds(root.projection.weights), []
    for batch in with_progress(
        list(cells.batches(len(root.projection.lower) // 16, of=is_chosen, most=at_once)), "Refits"
    ):
        deleted = Deleted.of(batch, root, odds, root.projection.whitened(batch.rows))
        start, eta = deleted.newton()[0], batch.by_unit(found.eta[batch.rows])
        moves = np.einsum("umq,uq->um", deleted.u, start)
        shifts = np.nan_to_num(eta - batch.by_unit(root.eta[batch.rows]) - moves).clip(
            -2 * problem.scale, 2 * problem.scale
        )
        start /= np.maximum(1, np.abs(moves).max(axis=1, keepdims=True) / (2 * problem.scale))
        passes = _InClosedForm(sample, batch) if is_compiled else _ByNewtonSteps(problem, cells, root, batch, shifts)
        unsettled += _iterate(problem, root, batch, deleted, passes, start, found, tolerance, of_step)
    return unsettled


def _iterate(
    problem: Problem,
    root: Root,
    batch: EqualSizedUnits,
    deleted: Deleted,
    passes: _ByNewtonSteps | _InClosedForm,
    steps: Array,
    found: Approximation,
    tolerance: float,
    of_step: float,
) -> list[int]:
    from scipy.linalg.blas import dtrmm

    whitening, split, scale = root.projection.whitening, len(problem.layout.free), problem.scale
    units, rows, unsettled = batch.units, batch.by_unit(batch.rows), []
    # The most that a change of length 1 in the shared parameters moves each row's eta, which the trace may overstate.
    leverage = np.einsum("umq,umq->u", deleted.grown, deleted.grown)[:, None]
    reach = np.sqrt(np.einsum("umq,umq->um", deleted.centred, deleted.centred) / np.maximum(1 - leverage, 1e-2))
    centred, grown, (count, size, width) = deleted.centred, deleted.grown, deleted.grown.shape
    # This is (I - GG')^-1 G. Small units take the inverse first.
    solved = inflated(grown, np.tile(np.eye(size), (count, 1, 1)) if size < width else grown, 1e-5)[0]
    solved = solved @ grown if size < width else solved
    last, eta = np.linalg.norm(steps, axis=1), found.eta[rows]
    for iteration in range(_MOST_ITERATIONS):
        here = passes.at(dtrmm(1.0, whitening.T, steps.T, lower=True, trans_a=True) if steps.size else steps.T)
        score = dtrmm(1.0, whitening.T, here.score, lower=True).T if steps.size else steps
        change = score + ((solved @ score[:, :, None]).swapaxes(1, 2) @ grown)[:, 0]
        length = np.sqrt(np.abs(np.einsum("uq,uq->u", change, score)) + here.of_main)
        moves = reach * length[:, None] + np.abs(here.eta - eta)
        steps, eta = steps + change, here.eta + (centred @ change[:, :, None])[:, :, 0]
        ratio = length / (last + 1e-300)
        rate = np.maximum(0.2, 1.2 * ratio) if iteration else 0.1 + 3 * ratio
        to_go = np.where(rate < 0.99, rate / (1 - rate), np.inf)
        allowed = _OF_TOLERANCE * tolerance / np.abs(problem.model.link.derivatives(eta, 1)[1])
        is_done = (moves * to_go[:, None] <= allowed.clip(_FULL_PRECISION * scale, 1e-2 * scale)).all(axis=1)
        is_done &= length * to_go <= of_step * np.linalg.norm(steps, axis=1)
        is_done |= (moves.max(axis=1) < 1e-2 * _FULL_PRECISION * scale) & np.isfinite(length)
        is_lost = ~is_done & ~(np.isfinite(moves).all(axis=1) & ((ratio < 1.5) | (iteration == 0)))
        found.eta[rows[is_done]], found.steps[units[is_done]] = eta[is_done], steps[is_done] @ whitening[split:].T
        unsettled += units[is_lost].tolist()
        going, last = ~(is_done | is_lost), length
        if not going.all():
            units, rows, reach, steps, eta, last = (values[going] for values in (units, rows, reach, steps, eta, last))
            if not len(units):
                break
            centred, grown, solved = centred[going], grown[going], solved[going]
            passes.keep(going)
    return unsettled + units.tolist()
