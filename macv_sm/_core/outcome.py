"""Which candidates and which rows enter the criterion."""

from collections import Counter
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from macv_sm._core.candidates import Candidate
from macv_sm._core.estimator import Estimator, Weighted
from macv_sm._core.fits import OUT_OF_RANGE
from macv_sm._core.leave_out import Scored
from macv_sm._core.schemes import Scheme
from macv_sm._support import Array, counted
from macv_sm._types import NamedLoss
from macv_sm._weights.problem import WeightProblem, summed_losses
from macv_sm.exceptions import FitError


@dataclass(frozen=True)
class Outcome:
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
        weights = rows.total_weights
        if self.used.all():
            return WeightProblem(rows.y, predictions, self.loss, weights, self.candidate_criteria)
        weights = None if weights is None else weights[self.used]
        return WeightProblem(rows.y[self.used], predictions[:, self.used], self.loss, weights, self.candidate_criteria)

    @cached_property
    def information_criteria(self) -> dict[str, Array]:
        """Each criterion for every candidate, NaN for the excluded."""
        admitted, fits = self.admitted, self.scored.fits
        stats = {name: values[admitted] for name, values in fits.stats.items()}
        with np.errstate(all="ignore"):
            found = self.estimator.criteria(self.candidates(admitted), fits.coef[admitted], stats)
        criteria = {name: np.full(len(self.candidate_criteria), np.nan) for name in found}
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
        return Weighted(self.candidates(chosen), self.scored.fits.coef[chosen], weights[chosen])


def admit(estimator: Estimator, scored: Scored, scheme: Scheme, loss: NamedLoss) -> Outcome:
    rows, fits = estimator.rows, scored.fits
    excluded: dict[int, tuple[str, int | None]] = {
        position: (failure, None) for position, failure in enumerate(fits.failures) if failure
    }
    used = scheme.tested(rows)
    # A unit that no candidate can predict says nothing about which of them is better.
    failing = Counter(unit for _, unit in {gap[:2] for gap in fits.gaps})
    hopeless = sorted(unit for unit, count in failing.items() if count == len(fits.failures) - len(excluded))
    if len(hopeless) > min(max(5, rows.n_units // 20), rows.n_units // 4):
        hopeless = []
    used[rows.of_units(np.array(hopeless, dtype=int))] = False
    for position, unit, reason in fits.gaps:
        if unit not in hopeless:
            excluded.setdefault(position, (reason, unit))

    criteria = scored.candidate_criteria.copy()
    outcome = Outcome(estimator, scored, loss, used, criteria, excluded, hopeless)
    if not used.all():
        problem = outcome.problem
        criteria[:] = summed_losses(problem.y, problem.predictions, loss, problem.row_weights)
    for position in np.flatnonzero(np.isnan(criteria)).tolist():
        excluded.setdefault(position, (OUT_OF_RANGE, None))
    criteria[list(excluded)] = np.nan
    if len(excluded) == len(scored.candidates) or not used.any():
        reasons = Counter(
            reason + ("" if unit is None else f" when a {scheme.part or 'unit'} is left out")
            for reason, unit in excluded.values()
        )
        told = "; ".join(f"for {counted(count, 'candidate')}, {reason}" for reason, count in reasons.items())
        raise FitError(
            f"No candidate is left to average: {told or 'no row can be tested'}. Use fewer kept terms, merge "
            "rare levels, or choose a simpler model."
        )
    return outcome
