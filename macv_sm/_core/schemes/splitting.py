"""Predictions from one fit for each training set. A level that a training set lacks costs only its own rows."""

import contextlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TypeAlias

import numpy as np

from macv_sm._core.candidates.candidate import Candidate, crossed
from macv_sm._core.candidates.terms import Subset, TermSpace
from macv_sm._core.capabilities import DependentUnits, UpdatesForecasts
from macv_sm._core.deletion.steps import identified
from macv_sm._core.estimator import Estimator
from macv_sm._core.fits import COLLINEAR, SEPARATED, FitFailed, Fits, HeldOut
from macv_sm._core.levels import two_sided
from macv_sm._core.parallel import Runner
from macv_sm._core.progress import with_progress
from macv_sm._core.schemes.timeline import Origins, Split
from macv_sm._process import quiet
from macv_sm._support import Array

MOST_SPLITS_HELD = 20
MOST_BLIND_SHARE = 0.25

StandIns: TypeAlias = Sequence[Mapping[Candidate, Candidate]]
"""For each split, the model that its training rows chose in each candidate's place."""
Selector: TypeAlias = Callable[[Estimator], list[Subset]]
"""Chooses a subset of the terms at each of its steps, from an estimator's rows."""


@dataclass
class SplitScorer:
    estimator: Estimator
    splits: Sequence[Split]
    is_forward: bool
    stand_ins: StandIns = ()
    held: list[tuple[Estimator, Estimator]] = field(default_factory=list)

    def _split(self, train: Array, test: Array) -> tuple[Estimator, Estimator]:
        return self.estimator.uncorrected.split_for(train, test, self.is_forward)

    def prepare(self, candidates: Sequence[Candidate]) -> None:
        """With few splits, all blocks of candidates share their estimators."""
        if len(self.splits) <= MOST_SPLITS_HELD:
            self.held = [self._split(*split) for split in self.splits]
        for trainer, _ in self.held:
            trainer.prepare(candidates)

    def __call__(self, candidates: Sequence[Candidate]) -> Fits:
        rows, fits = self.estimator.rows, self.estimator.fit(candidates, None)
        found = None
        if isinstance(self.splits, Origins) and isinstance(self.estimator, UpdatesForecasts) and not self.stand_ins:
            found = self.estimator.forecasts(candidates, self.splits)
        found = found or self._held_out(candidates, fits)
        fits.leave_out = found.predictions
        if not (self.is_forward or self.stand_ins or rows.are_counts or self.estimator.by_firth):
            redone = np.flatnonzero(found.by_firth & fits.good & ~fits.by_firth).tolist()
        else:  # a forecast or a training set's own choice must not depend on the other training sets
            redone = []
        failed = {position for position, _, _ in found.failures}
        for position in sorted(set(np.flatnonzero(found.blind.any(axis=1) & fits.good).tolist()) - failed):
            if found.blind[position].sum() <= self._most_blind:
                fits.leave_unscored(found.blind[position])
            else:
                found.failures.append((position, np.flatnonzero(found.blind[position]), COLLINEAR))
        for position, test, reason in found.failures:
            fits.leave_out[position, test] = np.nan
            fits.gaps += [(position, unit, reason) for unit in np.unique(rows.unit[test]).tolist()]
        if redone:  # a candidate that separates in one training set has Firth's fit in all, and in the whole sample
            scorer = SplitScorer(replace(self.estimator, by_firth=True), self.splits, self.is_forward)
            fits.overwrite(scorer([candidates[position] for position in redone]), redone)
        return fits

    @property
    def _most_blind(self) -> float:
        if isinstance(self.splits, Origins):
            return MOST_BLIND_SHARE * np.count_nonzero(self.splits.timeline.times >= self.splits.timeline.least - 1)
        return MOST_BLIND_SHARE * sum(len(test) for _, test in self.splits)

    def _held_out(self, candidates: Sequence[Candidate], whole: Fits) -> HeldOut:
        size, most_blind, are_counts = len(self.estimator.rows), self._most_blind, self.estimator.rows.are_counts
        found, can_mend = HeldOut.blank(len(candidates), size), whole.good & (self.estimator.rows.factors is not None)
        starts = np.where(whole.good[:, None], whole.coef, np.nan)
        for number, (train, test) in enumerate(with_progress(self.splits, "Splits")):
            trainer, tester = self.held[number] if self.held else self._split(train, test)
            models = [self.stand_ins[number][one] for one in candidates] if self.stand_ins else candidates
            # A forecast takes nothing from later responses, not even its rounding.
            part = (trainer if self.is_forward else trainer.starting_from(candidates, starts)).fit(models, None)
            found.predictions[:, test] = tester.score_rows(models, np.nan_to_num(part.coef))
            if not tester.scorable.all():
                whole.leave_unscored(np.isin(np.arange(size), test[~tester.scorable]))
            found.by_firth |= part.by_firth
            # A level that has no counts in this training set alone costs its own rows, as it does without a unit.
            for position in np.flatnonzero(part.by_firth & ~whole.by_firth & can_mend & are_counts).tolist():
                with contextlib.suppress(FitFailed):
                    predictions, blind = self._mended(models[position], train, test)
                    if found.blind[position].sum() + blind.sum() <= most_blind:
                        found.predictions[position, test], found.blind[position, test] = predictions, blind
            for position in np.flatnonzero(~part.good).tolist():
                try:
                    if not (can_mend[position] and part.failures[position] in (COLLINEAR, SEPARATED)):
                        raise FitFailed
                    found.predictions[position, test], blind = self._mended(models[position], train, test)
                    found.blind[position, test] = blind
                    if found.blind[position].sum() > most_blind:
                        raise FitFailed
                except FitFailed:
                    found.failures.append((position, test, part.failures[position]))
                    found.blind[position, test] = can_mend[position] = False
        return found

    def _mended(self, candidate: Candidate, train: Array, test: Array) -> tuple[Array, Array]:
        """Predictions from a fit without one-sided levels and idle columns, and the rows that those would move."""
        rows = self.estimator.rows
        assert rows.factors is not None
        if rows.are_counts or not self.estimator.takes_firth:
            train = train[two_sided(rows.factors.among(candidate.columns)[train], rows.sides[train])]
        if not len(train):
            raise FitFailed
        trainer, tester = self._split(train, test)
        reduced, directions = identified(trainer.varying, candidate)
        if not (idle := sorted(set(candidate.columns) - set(reduced.columns))):
            raise FitFailed
        trainer.prepare([reduced])
        fits = trainer.fit([reduced], None).checked()
        # A column that was 0 throughout has no direction listed.
        zeros = [column for column in idle if not directions[:, column].any()]
        width = directions.shape[1]
        moves = trainer.idle_moves(np.vstack([directions, np.eye(width)[zeros] / rows.magnitude[zeros, None]]))
        coef, unit = np.repeat(fits.coef, 2, axis=0), np.abs(fits.coef[0, :width]) @ rows.magnitude or 1.0
        coef[1] += 1e-3 * unit * np.sqrt(np.arange(len(moves)) + np.pi) @ moves
        still, moved = (tester.rows_apart if isinstance(tester, DependentUnits) else tester).score_rows(
            [candidate] * 2, coef
        )
        blind = np.abs(moved - still) > 1e-9 * (np.abs(still) + rows.spread)
        return np.where(blind, np.nan, tester.score_rows([candidate], fits.coef)[0]), blind


def with_stand_ins(
    select: Selector, estimator: Estimator, space: TermSpace, splits: Sequence[Split], runner: Runner, label: str
) -> tuple[list[Candidate], StandIns]:
    """Return the candidates that ``select`` gives on all rows, and what it gives each training set in their place.

    A subset that lasts for several steps is matched at the middle one.
    """
    whole = select(estimator)
    steps: dict[Subset, list[int]] = {}
    for step, subset in enumerate(whole):
        steps.setdefault(subset, []).append(step)
    candidates, stand_ins = crossed(space, steps, estimator.axes), []
    for selections in runner.map(_in_training, [(select, estimator, train) for train, _ in splits], label):
        chosen = {subset: selections[min(seen[len(seen) // 2], len(selections) - 1)] for subset, seen in steps.items()}
        # The model with all terms is matched with the last, however many steps a training set took to get there.
        if len(whole[-1]) == len(space.kept) + len(space.optional):
            chosen[whole[-1]] = selections[-1]
        columns = {subset: space.columns(terms) for subset, terms in chosen.items()}
        stand_ins.append(
            {one: one.with_terms(chosen[one.terms], columns[one.terms], estimator.axes) for one in candidates}
        )
    return candidates, stand_ins


def _in_training(select: Selector, estimator: Estimator, train: Array) -> list[Subset]:
    with quiet():
        return select(estimator.take(train))
