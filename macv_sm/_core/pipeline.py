"""The one pipeline: candidates, fits, leave-out matrix, weights."""

import os
from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from macv_sm._core import growing
from macv_sm._core.candidates import Candidate
from macv_sm._core.estimator import Estimator, LeaveOut, Weighted
from macv_sm._core.fits import OUT_OF_RANGE
from macv_sm._core.leave_out import Scored, Splits, folds, joined, score_candidates
from macv_sm._core.parallel import Runner, one_blas_thread
from macv_sm._core.terms import Subset, TermSpace
from macv_sm._support import Array, counted
from macv_sm._weights.problem import WeightProblem, own_criteria
from macv_sm._weights.solve import Solution, solve
from macv_sm.exceptions import FitError, LimitError


@dataclass(frozen=True)
class Recipe:
    """All that is needed to repeat an average on other rows. ``candidates`` is None if the data choose."""

    candidates: list[Candidate] | None
    space: TermSpace | None
    strategy: str
    scheme: LeaveOut | int | Splits
    loss: Any
    seed: int | None
    max_candidates: int
    max_memory: float | None


@dataclass(frozen=True)
class Outcome:
    """``used`` marks the rows in the criterion. ``own`` is NaN for the ``excluded`` candidates.

    ``excluded`` gives each one's reason, and the unit whose absence caused it, if one did.
    """

    estimator: Estimator
    scored: Scored
    loss: Any
    used: Array
    own: Array
    excluded: dict[int, tuple[str, int | None]]
    unscored_units: list[int]

    @cached_property
    def problem(self) -> WeightProblem:
        rows, predictions = self.estimator.rows, self.scored.fits.leave_out
        assert predictions is not None
        weights = rows.total_weights
        if self.used.all():
            return WeightProblem(rows.y, predictions, self.loss, weights, self.own)
        weights = None if weights is None else weights[self.used]
        return WeightProblem(rows.y[self.used], predictions[:, self.used], self.loss, weights, self.own)

    def predict(self, estimator: Estimator, chosen: Array) -> Array:
        """The ``chosen`` candidates' predictions for the rows of ``estimator``."""
        with np.errstate(all="ignore"):
            return estimator.predict([self.scored.candidates[at] for at in chosen], self.scored.fits.coef[chosen])

    def weighted(self, weights: Array) -> Weighted:
        chosen = np.flatnonzero(weights)
        return Weighted([self.scored.candidates[at] for at in chosen], self.scored.fits.coef[chosen], weights[chosen])


def crossed(space: TermSpace, subsets: list[Subset], estimator: Estimator) -> list[Candidate]:
    """Every subset with each variant that applies to it; the variant changes slowest."""
    columns = [space.columns(subset) for subset in subsets]
    candidates = [
        Candidate(subset, own, variant)
        for subset, own in zip(subsets, columns)
        for variant in estimator.variants_of(own)
    ]
    return sorted(candidates, key=lambda candidate: candidate.variant)


def run(estimator: Estimator, recipe: Recipe, runner: Runner) -> tuple[Outcome, Solution]:
    scheme = folds(estimator.rows, recipe.scheme, recipe.seed) if isinstance(recipe.scheme, int) else recipe.scheme
    scored: Scored | None = None
    with one_blas_thread():
        fresh = recipe.candidates
        if fresh is None:
            assert recipe.space is not None
            screening = recipe.strategy == "screen"
            subsets = growing.screened(recipe.space, estimator.rows) if screening else growing.seeds(recipe.space)
            fresh = crossed(recipe.space, subsets, estimator)
        search = growing.Search(recipe.space, estimator) if recipe.strategy == "search" else None
        while fresh:
            count = len(fresh) + (0 if scored is None else len(scored.candidates))
            check_limits(count, len(estimator.rows), recipe.max_candidates, recipe.max_memory)
            more = score_candidates(estimator, fresh, scheme, recipe.loss, runner)
            scored = more if scored is None else joined(scored, more)
            outcome = _admit(estimator, scored, scheme, recipe.loss)
            solution = solve(outcome.problem)
            fresh = [] if search is None else search.next(scored.candidates, outcome.problem, solution)
    return outcome, solution


def check_limits(count: int, rows: int, max_candidates: int, max_memory: float | None) -> None:
    if count > max_candidates:
        raise LimitError(
            f"This needs {count:,} candidates, above max_candidates={max_candidates:,}. Narrow the set with "
            "keep= or max_terms=, or raise max_candidates."
        )
    needed, allowed = count * rows * 8 / 2**30, max_memory if max_memory is not None else _half_of_memory()
    if needed > allowed:
        raise LimitError(
            f"The leave-out matrix of {rows:,} rows by {count:,} candidates needs {needed:.3g} GiB, above "
            f"max_memory={allowed:.3g}. Use candidates='nested' or 'search', keep= or max_terms=, or raise "
            "max_memory (in GiB)."
        )


def _half_of_memory() -> float:
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2**31
    except (AttributeError, ValueError, OSError):
        return 8.0


def _admit(estimator: Estimator, scored: Scored, scheme: LeaveOut | Splits, loss: Any) -> Outcome:
    """Decide which candidates and which rows enter the criterion."""
    rows, fits = estimator.rows, scored.fits
    excluded: dict[int, tuple[str, int | None]] = {
        at: (failure, None) for at, failure in enumerate(fits.failures) if failure
    }
    used = np.full(len(rows), isinstance(scheme, str))
    if not isinstance(scheme, str):
        used[np.concatenate([test for _, test in scheme])] = True
    # A unit that no candidate can predict says nothing about which of them is better.
    failing = Counter(unit for _, unit in {gap[:2] for gap in fits.gaps})
    hopeless = sorted(unit for unit, count in failing.items() if count == len(fits.failures) - len(excluded))
    if len(hopeless) > min(max(5, rows.n_units // 20), rows.n_units // 4):
        hopeless = []
    used[rows.of_units(np.array(hopeless, dtype=int))] = False
    for at, unit, reason in fits.gaps:
        if unit not in hopeless:
            excluded.setdefault(at, (reason, unit))

    outcome = Outcome(estimator, scored, loss, used, scored.own.copy(), excluded, hopeless)
    if not used.all():
        problem = outcome.problem
        outcome.own[:] = own_criteria(problem.y, problem.predictions, loss, problem.row_weights)
    for at in np.flatnonzero(np.isnan(outcome.own)).tolist():
        excluded.setdefault(at, (OUT_OF_RANGE, None))
    outcome.own[list(excluded)] = np.nan
    if len(excluded) == len(scored.candidates) or not used.any():
        reasons = Counter(
            reason + ("" if unit is None else " when a unit is left out") for reason, unit in excluded.values()
        )
        told = "; ".join(f"for {counted(count, 'candidate')}, {reason}" for reason, count in reasons.items())
        raise FitError(
            f"No candidate is left to average: {told or 'no row can be tested'}. Use fewer kept terms, merge "
            "rare levels, or choose a simpler model."
        )
    return outcome
