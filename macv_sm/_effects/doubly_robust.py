"""The average effect of a 0/1 treatment d, by the doubly robust score of Robins, Rotnitzky and Zhao (1994).

With e the propensity and m0, m1 the mean outcomes in the two arms, the terms of the last step are

    on everyone:     a = m1 - m0 + d (y - m1) / e - (1 - d) (y - m0) / (1 - e),   b = 1;
    on the treated:  a = d (y - m0) - (1 - d) (y - m0) e / (1 - e),               b = d.

A row's propensity, and its mean in its own arm, are leave-out predictions. The other arm never saw the row.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Self

import numpy as np

from macv_sm._core.estimator import Weighted
from macv_sm._core.fits import FitFailed
from macv_sm._effects.effect import NO_ESTIMATE, Estimate, FittedEffect
from macv_sm._fitted.predictions import leave_out_average
from macv_sm._fitted.record import FittedAverage
from macv_sm._inference.encompassing import fit_of, widest_of
from macv_sm._process import quiet
from macv_sm._study.study import Study
from macv_sm._support import Array, counted, listing, plain
from macv_sm.exceptions import InputError

ARMS = ("untreated", "treated")
MODELLED_ARMS = {"ate": (0, 1), "att": (0,)}
"""The arms whose outcome each estimand needs for the rows of the other arm."""

_LEAST_CHANCE = 0.01


def refuse_levels_without_overlap(study: Study, estimand: str) -> None:
    """Refuse a factor with a level that a modelled arm lacks. The ``study`` is that of the propensity."""
    d = study.in_callers_order(study.estimator.rows.y)
    for name, codes, labels in study.named_factors():
        for arm in MODELLED_ARMS[estimand]:
            if (lacking := ~np.isin(codes, codes[d == arm])).any():
                levels = listing(plain(labels[code]) for code in np.unique(codes[lacking]))
                cause = f"no row where {name} is {levels} is {ARMS[arm]}"
                raise _no_overlap(study, np.flatnonzero(lacking[study.order]), cause, estimand, arm)


def _no_overlap(study: Study, rows: Array, cause: str, estimand: str, arm: int) -> InputError:
    labels = study.labels_of_rows(rows)
    other = ", or ask for the effect on the treated with estimand='att'" * (estimand == "ate" and arm == 1)
    return InputError(
        f"The arms do not overlap in {counted(len(labels), 'row')} ({listing(labels, 10)}): {cause}. Nothing in the "
        f"data shows their outcome if {ARMS[arm]}. Restrict the sample by the controls to where both arms occur{other}."
    )


def rows_without_overlap(chance: Array, is_in_arm: Array, stands_for: Array) -> Array:
    """Return the rows whose ``chance`` of being in an arm is so small that it spoils the estimate, if any.

    The rows with the least chances are too many if not one of them is expected in the arm, and they outnumber the root
    of n: an error in extrapolating to them is then as large as the standard error. A row of the arm spoils it alone if
    it ``stands_for`` over half of the target population. Neither applies to a chance of 1% or more.
    """
    is_rare, order = chance < _LEAST_CHANCE, np.argsort(chance, kind="stable")
    unmatched = order[(np.cumsum(chance[order]) < 1) & is_rare[order]]
    return (
        unmatched if len(unmatched) > np.sqrt(len(chance)) else np.flatnonzero(is_in_arm & is_rare & (stands_for > 0.5))
    )


def _fitted_by_all_terms(record: FittedAverage) -> Weighted:
    model = fit_of(record, next(iter(widest_of(record).variants)))
    return Weighted([model.candidate], model.coef[None], np.ones(1))


class DoublyRobustEffect(FittedEffect):
    """The ``outcome_models`` are those of the modelled arms, the untreated first."""

    @property
    def equations(self) -> dict[str, FittedAverage]:
        outcomes = {f"outcome if {arm}": record for arm, record in zip(ARMS, self.outcome_models)}
        return {**outcomes, "treatment": self.treatment_model}

    def _predicted(self, record: FittedAverage, average: Weighted) -> Array:
        """Return the ordinary predictions for all the rows, by an ``average`` of that record's candidates."""
        study = self.study
        if record is self.treatment_model:
            return average.predict(study.estimator)
        with quiet():
            return average.predict(record.study.for_new_rows(study.sample.frame(), {})[0])[study.order]

    def _held_out(self, record: FittedAverage) -> Array:
        """A row that is alone in its level of a factor has no leave-out prediction, and keeps its ordinary one."""
        found, study, whole = self._predicted(record, record.average), record.study, self.study
        in_whole = np.searchsorted(whole.sample.positions, study.sample.positions[study.order])
        places, left_out = np.argsort(whole.order)[in_whole], leave_out_average(record)
        found[places] = np.where(np.isnan(left_out), found[places], left_out)
        return found

    @cached_property
    def propensity(self) -> Array:
        return self._held_out(self.treatment_model)

    def inverse_weights(self, e: Array) -> Array:
        """Return how many rows of the target population each row stands for, at the propensities ``e``."""
        with np.errstate(divide="ignore"):
            return np.where(self.rows.y == 1, 1 / e, 1 / (1 - e)) * (e if self.estimand == "att" else 1.0)

    def checked(self) -> Self:
        e, d, study = self.propensity, self.rows.y, self.study
        stands_for = self.inverse_weights(e) / (d.sum() if self.estimand == "att" else len(d))
        for arm in MODELLED_ARMS[self.estimand]:
            if len(rows := rows_without_overlap(e if arm else 1 - e, d == arm, stands_for)):
                cause = f"the controls give them a chance under {_LEAST_CHANCE:.0%} of being {ARMS[arm]}"
                raise _no_overlap(study, rows, cause, self.estimand, arm)
        return self

    def _scores(self, e: Array, means: Sequence[Array]) -> tuple[Array, Array]:
        d, y, weights = self.rows.y, self.y, self.inverse_weights(e)
        if self.estimand == "att":
            return (2 * d - 1) * weights * (y - means[0]), d
        return means[1] - means[0] + (2 * d - 1) * weights * (y - np.where(d == 1, *means[::-1])), np.ones(len(d))

    @property
    def terms(self) -> tuple[Array, Array]:
        return self._scores(self.propensity, list(map(self._held_out, self.outcome_models)))

    def _with_all_controls(self) -> Estimate:
        try:
            e, *means = (self._predicted(record, _fitted_by_all_terms(record)) for record in self.records)
        except FitFailed:
            return NO_ESTIMATE
        return self.solved(*self._scores(e, means))

    @cached_property
    def comparisons(self) -> dict[str, Estimate]:
        """Both use ordinary fits. Without controls the score gives the difference between the arms' means."""
        d, y, weights = self.rows.y, self.y, self.rows.weights_or_ones
        means = [np.full(len(d), np.average(y, weights=weights * (d == arm))) for arm in (0, 1)]
        return {
            "No controls": self.solved(*self._scores(np.full(len(d), np.average(d, weights=weights)), means)),
            "All controls": self._with_all_controls(),
        }
