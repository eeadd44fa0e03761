"""Exact refits: the one loop over the pairs of candidate and unit that no approximation serves.

It also has the loops for a family that fits one model at a time.
"""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np

from macv_sm._core.candidates.candidate import Candidate
from macv_sm._core.deletion.tiers import LeaveOut
from macv_sm._core.estimator import Estimator
from macv_sm._core.fits import COLLINEAR, FitFailed, Fits, Gap
from macv_sm._core.progress import with_progress
from macv_sm._core.rows import Rows
from macv_sm._process import quiet
from macv_sm._support import Array, slices

FitOne: TypeAlias = Callable[[Candidate, LeaveOut | None], Fits]
"""Fits one candidate, or raises ``FitFailed``."""

Refit: TypeAlias = Callable[[int], Array]
"""Predicts a unit's rows from a fit without it, or raises ``FitFailed``."""

Approximation: TypeAlias = Callable[[LeaveOut], tuple[Array, Array]]
"""Every row's prediction by ``LeaveOut.steps``, and a mask of the units to refit."""


def refit_pairs(pairs: Array, refit: Callable[[slice], Sequence[str]], at_once: int) -> list[Gap]:
    """Refit the (candidate, unit) ``pairs``, so many ``at_once``, and return those that have no fit.

    ``refit`` takes a run of the pairs. It stores their results, and returns each one's failure or ''.
    """
    gaps = []
    for part in with_progress(slices(len(pairs), at_once), "Refits"):
        gaps += [(candidate, unit, why) for (candidate, unit), why in zip(pairs[part].tolist(), refit(part)) if why]
    return gaps


def pairs_of_one(units: Array) -> Array:
    """The pairs of these units with the only candidate."""
    return np.column_stack([np.zeros_like(units), units])


def fit_each(
    estimator: Estimator, candidates: Sequence[Candidate], fit_one: FitOne, leave_out: LeaveOut | None
) -> Fits:
    fits = estimator.blank_fits(len(candidates), leave_out)
    for position, candidate in enumerate(with_progress(candidates, "Candidates")):
        try:
            with quiet():
                fits.absorb(fit_one(candidate, leave_out), [position])
        except FitFailed as failure:
            fits.failures[position] = str(failure)
    return fits


def leave_units_out(
    fits: Fits, rows: Rows, leave_out: LeaveOut | None, refit: Refit, approximate: Approximation | None = None
) -> None:
    """Fill in the leave-out predictions of the one candidate in ``fits``, except for its known gaps."""
    if leave_out is None or fits.leave_out is None:
        return
    flagged = np.ones(rows.n_units, dtype=bool)
    if approximate is not None and not leave_out.is_exact:
        fits.leave_out[0], flagged = approximate(leave_out)
    refit_units(fits, rows, np.setdiff1d(np.flatnonzero(flagged), [unit for _, unit, _ in fits.gaps]), refit)


def refit_units(fits: Fits, rows: Rows, units: Array, refit: Refit) -> None:
    """Put the refits' predictions into ``fits``, and record the units whose refit fails."""

    def predict(part: slice) -> list[str]:
        assert fits.leave_out is not None
        try:
            unit = units[part].item()
            fits.leave_out[0, rows.of_unit(unit)] = refit(unit)
        except FitFailed as failure:
            return [str(failure)]
        return [""]

    fits.gaps += refit_pairs(pairs_of_one(units), predict, 1)
    fits.note_refits(0, units)


def fit_at_full_rank(estimator: Estimator, model: Candidate) -> tuple[Candidate, Fits]:
    """Fit one model, without any columns that repeat its others. It raises ``FitFailed`` if there is no fit."""
    if (fits := estimator.fit([model], None)).failures[0] == COLLINEAR:
        fits = estimator.fit([model := estimator.identified(model)[0]], None)
    return model, fits.checked()
