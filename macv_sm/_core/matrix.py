"""Which candidates and which rows enter the criterion.

A candidate that separates the responses gets Firth's fit. A few units that some candidates cannot predict stay in the
fits and leave the criterion. Any other unit without which a candidate has no fit excludes that candidate.
"""

import itertools
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from macv_sm._core.candidates.candidate import Candidate
from macv_sm._core.deletion.tiers import LeaveOut
from macv_sm._core.estimator import Estimator, Weighted
from macv_sm._core.fits import NOT_POSITIVE_DEFINITE, OUT_OF_RANGE, SEPARATED, UNPREDICTABLE, Fits
from macv_sm._core.leave_out import Scored
from macv_sm._core.levels import within_one_unit
from macv_sm._core.rows import Rows
from macv_sm._core.schemes.scheme import Scheme
from macv_sm._process import one_blas_thread
from macv_sm._support import Array, counted
from macv_sm._types import NamedLoss
from macv_sm._weights.log_score import LogScore, LogScoreProblem
from macv_sm._weights.problem import WeightProblem
from macv_sm._weights.solve import Solution, solve
from macv_sm.exceptions import FitError

_LARGEST_COPIED = 1 << 22


@dataclass(frozen=True)
class LeaveOutMatrix:
    """``used`` marks the rows in the criterion. ``candidate_criteria`` is NaN for the ``excluded`` candidates.

    ``excluded`` gives each one's reason, and the unit whose absence caused it, if one did.
    """

    estimator: Estimator
    scored: Scored
    loss: NamedLoss
    used: Array
    candidate_criteria: Array
    excluded: dict[int, tuple[str, int | None]]
    unscored_units: list[int]

    @property
    def admitted(self) -> Array:
        """The positions of the candidates that may have weight."""
        return np.flatnonzero(np.isfinite(self.candidate_criteria))

    @cached_property
    def problem(self) -> WeightProblem:
        rows, predictions = self.estimator.rows, self.scored.fits.leave_out
        assert predictions is not None
        if (weights := rows.total_weights) is not None:
            weights = weights[self.used]
        if isinstance(self.loss, LogScore):
            return LogScoreProblem.from_logs(predictions[:, self.used], weights, self.candidate_criteria)
        if self.used.all():
            return WeightProblem(rows.y, predictions, self.loss, weights, self.candidate_criteria)
        used, criteria = np.flatnonzero(self.used), self.candidate_criteria
        if predictions.size > _LARGEST_COPIED:
            return WeightProblem(rows.y[used], predictions, self.loss, weights, criteria, used=used)
        return WeightProblem(rows.y[used], predictions[:, used], self.loss, weights, criteria)

    @cached_property
    def optimal(self) -> Solution:
        with one_blas_thread():
            return solve(self.problem)

    @cached_property
    def information_criteria(self) -> dict[str, Array]:
        """Each criterion for every candidate, NaN for the excluded."""
        admitted, fits = self.admitted, self.scored.fits
        stats = {name: values[admitted] for name, values in fits.stats.items()}
        with np.errstate(all="ignore"):
            found = self.estimator.criteria(self.candidates(admitted), fits.coef[admitted], stats)
        # AICc and QAICc come last, so that the others keep their places among the candidates' columns.
        names = sorted(found, key=lambda name: name.endswith("aicc"))
        criteria = {name: np.full(len(self.candidate_criteria), np.nan) for name in names}
        for name, values in found.items():
            criteria[name][admitted] = values
        return criteria

    def candidates(self, positions: Array) -> list[Candidate]:
        return [self.scored.candidates[position] for position in positions]

    def predict(self, estimator: Estimator, chosen: Array) -> Array:
        """The ``chosen`` candidates' predictions for the rows of ``estimator``."""
        with np.errstate(all="ignore"):
            return estimator.predict(self.candidates(chosen), self.scored.fits.coef[chosen])

    def weighted(self, weights: Array) -> Weighted:
        chosen = np.flatnonzero(weights)
        coef = self.scored.fits.coef[chosen]
        return Weighted(self.candidates(chosen), coef, weights[chosen], self.estimator.defined(coef))


def admit(estimator: Estimator, scored: Scored, scheme: Scheme, loss: NamedLoss) -> LeaveOutMatrix:
    rows, fits = estimator.rows, scored.fits
    excluded: dict[int, tuple[str, int | None]] = {
        position: (failure, None) for position, failure in enumerate(fits.failures) if failure
    }
    used = scheme.tested(rows)
    hopeless = unscored_units(rows, fits, by_unit=not scheme.part)
    used[rows.of_units(np.array(sorted(hopeless), dtype=int))] = False
    if fits.unscored is not None:
        is_tested = np.bincount(rows.unit, used) > 0
        used &= ~fits.unscored
        hopeless.update(np.flatnonzero(is_tested & (np.bincount(rows.unit, used) == 0)).tolist())
        if not used.any() and fits.good.any():
            remedy = "Merge rare levels." if rows.absorbed is None else "Pass the absorbed factor as groups= too."
            raise FitError(f"No row can be tested: each has a level that its training rows lack. {remedy}")
    for position, unit, reason in fits.gaps:
        if unit not in hopeless:
            excluded.setdefault(position, (reason, unit))

    criteria = scored.candidate_criteria.copy()
    matrix = LeaveOutMatrix(estimator, scored, loss, used, criteria, excluded, sorted(hopeless))
    if not used.all() and used.any():
        criteria[:] = matrix.problem.single_criteria()
    for position in np.flatnonzero(np.isnan(criteria)).tolist():
        excluded.setdefault(position, (OUT_OF_RANGE, None))
    criteria[list(excluded)] = np.nan
    if len(excluded) == len(scored.candidates) or not used.any():
        reasons = Counter(
            reason + ("" if unit is None else scheme.circumstance("unit")) for reason, unit in excluded.values()
        )
        told = "; ".join(f"for {counted(count, 'candidate')}, {reason}" for reason, count in reasons.items())
        remedy = "Use fewer kept terms, merge rare levels, or choose a simpler model."
        if {reason for reason, _ in excluded.values()} == {NOT_POSITIVE_DEFINITE}:
            remedy = "Choose another cov_struct, such as 'ar1', 'exchangeable' or 'independence'."
        raise FitError(f"No candidate is left to average: {told or 'no row can be tested'}. {remedy}")
    return matrix


def _limits(rows: Rows) -> tuple[int, int]:
    """How many units may leave the criterion for any reason, and how many with those that have rare levels."""
    quarter = rows.total_units // 4
    return min(max(5, rows.total_units // 20), quarter), quarter


def can_leave_criterion(rows: Rows, units: set[int]) -> bool:
    few, quarter = _limits(rows)
    return len(units) <= quarter and (len(units) <= few or len(units - _lone_units(rows)) <= few)


def unscored_units(rows: Rows, fits: Fits, by_unit: bool) -> set[int]:
    """The units that leave the criterion, so as not to cost candidates their place.

    One that no candidate can predict says nothing about which is better. One that alone has a level, or a
    term's only counts above 0, says nothing about that term. Other failures count against the candidate.
    """
    (few, quarter), live = _limits(rows), int(fits.good.sum())
    gaps: dict[int, dict[int, str]] = defaultdict(dict)
    for position, unit, reason in fits.gaps:
        gaps[position][unit] = reason
    hopeless = {unit for unit, count in Counter(itertools.chain(*gaps.values())).items() if count == live}
    hopeless = hopeless if len(hopeless) <= few else set()
    lone = _lone_units(rows) if gaps and by_unit else set()
    excused: set[int] = set()
    excusable = {UNPREDICTABLE, SEPARATED} if rows.are_counts else {UNPREDICTABLE}
    for reasons in gaps.values() if by_unit else ():
        others = [reason for unit, reason in reasons.items() if unit not in lone and unit not in hopeless]
        if len(others) <= few and set(others) <= excusable and len(reasons) <= quarter:
            excused.update(reasons)
    return hopeless | (excused if len(excused) <= quarter else set())


def _lone_units(rows: Rows) -> set[int]:
    factors = () if rows.factors is None else rows.factors.levels.T
    masks = (within_one_unit(levels, rows.unit) | rows.lone_events(levels) for levels in factors)
    return {unit for mask in masks for unit in rows.unit[mask].tolist()}


def with_firth_where_separated(
    estimator: Estimator, candidates: Sequence[Candidate], leave_out: LeaveOut | None, fits: Fits
) -> Fits:
    """Amend the maximum likelihood ``fits``. The other candidates keep theirs."""
    separated = {position for position, failure in enumerate(fits.failures) if failure == SEPARATED}
    gaps: dict[int, set[int]] = defaultdict(set)
    for position, unit, reason in fits.gaps:
        if reason == SEPARATED:
            gaps[position].add(unit)
    # A unit with a term's only counts above 0 leaves the criterion instead, unless there are too many such units.
    rows = estimator.rows
    separated |= {k for k, units in gaps.items() if not (rows.are_counts and can_leave_criterion(rows, units))}
    positions = sorted(separated)
    if positions and estimator.takes_firth:
        fits.overwrite(replace(estimator, by_firth=True).fit([candidates[k] for k in positions], leave_out), positions)
    return fits
