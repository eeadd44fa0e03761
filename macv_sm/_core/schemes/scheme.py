"""Leave-out schemes: which rows each prediction is made without."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, ClassVar, TypeAlias

import numpy as np

from macv_sm._core.candidates.candidate import Candidate
from macv_sm._core.cases import by_single_cases
from macv_sm._core.deletion.tiers import LeaveOut
from macv_sm._core.estimator import Estimator
from macv_sm._core.fits import Fits
from macv_sm._core.rows import Rows
from macv_sm._core.schemes.splitting import MOST_SPLITS_HELD, SplitScorer, StandIns
from macv_sm._core.schemes.timeline import Origins, Timeline
from macv_sm._core.schemes.timeline import Split as Split
from macv_sm._support import Array, counted
from macv_sm.exceptions import FitError, InputError

Scorer: TypeAlias = Callable[[Sequence[Candidate]], Fits]
"""Fits a block of candidates, with their leave-out predictions. It travels to workers."""


class Scheme(ABC):
    part: ClassVar[str] = ""
    """What is held out at once, if that is more than a unit."""

    @property
    def is_exact(self) -> bool:
        return True

    @property
    def is_guarded(self) -> bool:
        return False

    @abstractmethod
    def scorer(self, estimator: Estimator, candidates: Sequence[Candidate], stand_ins: StandIns = ()) -> Scorer:
        """Do the work that all blocks of ``candidates`` share."""

    def copies_of_sample(self, rows: Rows) -> int:
        """Return how many training sets it holds at once."""
        return 0

    def tested(self, rows: Rows) -> Array:
        """Return a mask of the rows that get a prediction."""
        return np.ones(len(rows), dtype=bool)

    @abstractmethod
    def describe(self) -> str:
        """Return a few words for the top of the summary."""

    def circumstance(self, unit_word: str) -> str:
        """Return the words that follow the reason why a leave-out fit failed."""
        return f" when a {self.part or unit_word} is left out"

    def notes(self, rows: Rows) -> list[str]:
        return []

    def timeline(self, rows: Rows) -> Timeline | None:
        """Return the rows' order in time, if the scheme only ever predicts later rows from earlier ones."""
        return None

    def region(self, rows: Rows, count: int, rng: np.random.Generator) -> Split | None:
        """Return a test set of ``count`` units near one another, if the scheme holds out parts of a map or series."""
        return None

    def on_subsample(self, rows: Rows) -> "Scheme":
        """Return the scheme for a training set or a bootstrap sample."""
        return self

    def fixed_on(self, rows: Rows) -> "Scheme":
        """Return the scheme that holds out the same units as it does of these rows, whatever the response."""
        return self


@dataclass(frozen=True)
class LeaveUnitOut(LeaveOut, Scheme):
    """Each unit in turn, which the estimator does in its own way."""

    def scorer(self, estimator: Estimator, candidates: Sequence[Candidate], stand_ins: StandIns = ()) -> Scorer:
        return partial(self._score, estimator)

    def _score(self, estimator: Estimator, candidates: Sequence[Candidate]) -> Fits:
        fits = estimator.fit(candidates, self)
        if estimator.rows.units_are_cases:
            by_single_cases(fits, estimator.rows)
        assert fits.leave_out is not None
        for position, unit, _ in fits.gaps:
            fits.leave_out[position, estimator.rows.of_unit(unit)] = np.nan
        if self.is_exact:  # only the refits that SEAL asked for are news
            fits.refitted = np.zeros((0, 2), dtype=int)
        return fits

    def describe(self) -> str:
        return "exact" if self.is_exact else "SEAL, guarded" if self.guard else "SEAL, no guard"

    def notes(self, rows: Rows) -> list[str]:
        return _neighbour_notes(rows)


def _neighbour_notes(rows: Rows) -> list[str]:
    """Return the caution about a single series, for a scheme that takes no account of time."""
    if rows.wave is None or rows.n_units < len(rows) or len(np.unique(rows.wave)) < len(rows):
        return []
    return ["Neighbouring periods help to predict each other, which favours persistent terms if the errors persist."]


class SplitScheme(Scheme):
    """A scheme that fits once for each training set."""

    @abstractmethod
    def splits(self, rows: Rows) -> Sequence[Split]: ...

    def copies_of_sample(self, rows: Rows) -> int:
        return count if (count := len(self.splits(rows))) <= MOST_SPLITS_HELD else 2

    def scorer(self, estimator: Estimator, candidates: Sequence[Candidate], stand_ins: StandIns = ()) -> Scorer:
        is_forward = self.timeline(estimator.rows) is not None
        scorer = SplitScorer(estimator, self.splits(estimator.rows), is_forward, stand_ins)
        scorer.prepare(candidates)
        return scorer


@dataclass(frozen=True)
class _EachFold(Sequence[Split]):
    """A split is made when it is needed, as there may be one for every row."""

    of_row: Array
    folds: int

    def __len__(self) -> int:
        return self.folds

    def __getitem__(self, number: Any) -> Any:
        if isinstance(number, slice):
            return [self[fold] for fold in range(self.folds)[number]]
        is_tested = self.of_row == range(self.folds)[number]
        return np.flatnonzero(~is_tested), np.flatnonzero(is_tested)


@dataclass(frozen=True)
class Folds(SplitScheme):
    """``count`` random folds of whole units. With ``of_unit``, each unit's fold has been drawn already."""

    count: int
    seed: int | None
    of_unit: Array | None = field(default=None, compare=False)
    part = "fold"

    def __post_init__(self) -> None:
        if self.seed is None:  # drawn once, as every round of a search needs the same folds
            object.__setattr__(self, "seed", np.random.SeedSequence().entropy)

    def splits(self, rows: Rows) -> Sequence[Split]:
        return _EachFold((self._draw(rows) if self.of_unit is None else self.of_unit)[rows.unit], self.count)

    def fixed_on(self, rows: Rows) -> "Folds":
        return replace(self, of_unit=self._draw(rows))

    def _draw(self, rows: Rows) -> Array:
        if self.count > rows.n_units:
            raise InputError(f"cv={self.count} asks for more folds than there are units ({rows.n_units}).")
        of_unit = np.empty(rows.n_units, dtype=int)
        of_unit[rows.canonical_units()] = np.random.default_rng(self.seed).permutation(rows.n_units) % self.count
        return of_unit

    def describe(self) -> str:
        return f"{self.count} folds"

    def notes(self, rows: Rows) -> list[str]:
        return [f"The folds were drawn with seed={self.seed}.", *_neighbour_notes(rows)]

    def on_subsample(self, rows: Rows) -> "Folds":
        return replace(self, count=min(self.count, rows.n_units), of_unit=None)


@dataclass(frozen=True)
class GivenSplits(SplitScheme):
    """The user's own splits. If they run forward, ``times`` has the rows' order, and a subsample keeps them.

    Others cannot apply to a subsample, so there as many folds do, by ``seed``.
    """

    given: Sequence[Split]
    seed: int | None
    times: Array | None = None
    part = "split"

    def splits(self, rows: Rows) -> Sequence[Split]:
        return self.given

    def tested(self, rows: Rows) -> Array:
        tested = np.zeros(len(rows), dtype=bool)
        tested[np.concatenate([test for _, test in self.given])] = True
        return tested

    def timeline(self, rows: Rows) -> Timeline | None:
        if (times := self.times) is None:
            return None
        gap = min(int(times[test].min() - times[train].max()) for train, test in self.given)
        return Timeline(times, max(1, gap), max(1, gap) + 1, shares_times=not gap)

    def describe(self) -> str:
        return counted(len(self.given), "given split")

    def notes(self, rows: Rows) -> list[str]:
        notes = []
        if untested := int((~self.tested(rows)).sum()):
            notes.append(f"{counted(untested, 'row')} in no test set are not in the criterion.")
        if any(rows.share_a_unit(train, test) for train, test in self.given):
            notes.append("The given splits train on other rows of the subjects that they test.")
        if (timeline := self.timeline(rows)) is not None:
            notes.append("The given splits run forward, and so do evaluate(), bootstrap() and prediction_interval().")
            if timeline.shares_times:
                notes.append("Some also train on other rows of a time that they test. RollingOrigin does not.")
        return notes

    def on_subsample(self, rows: Rows) -> SplitScheme:
        if (whole := self.timeline(rows)) is None:
            return Folds(max(2, len(self.given)), self.seed).on_subsample(rows)
        place = np.full(len(whole.times), -1)
        place[rows.places] = np.arange(len(rows))
        parts = [tuple(part[part >= 0] for part in (place[train], place[test])) for train, test in self.given]
        splits = [(train, test) for train, test in parts if len(train) and len(test)]
        timeline = replace(whole, times=np.unique(whole.times[rows.places], return_inverse=True)[1])
        if not splits:  # every test comes later, so the same share of the times is tested, up to a half
            share = len(np.unique(np.concatenate([whole.times[test] for _, test in self.given]))) / whole.count
            if timeline.count <= timeline.horizon:
                raise FitError("The subsample has too few times for a forward split.")
            splits = timeline.later(
                min(max(1, int(min(share, 0.5) * timeline.count)), timeline.count - whole.horizon), 1
            )
        return replace(self, given=splits, times=timeline.times)


@dataclass(frozen=True)
class Rolling(SplitScheme):
    """Each time from those at least ``horizon`` before it, once there are ``min_train``; only the last ``window``."""

    min_train: int
    horizon: int
    window: int | None
    part = "origin"

    def timeline(self, rows: Rows) -> Timeline:
        assert rows.wave is not None
        return Timeline(np.unique(rows.wave, return_inverse=True)[1], self.horizon, self.min_train + self.horizon)

    def splits(self, rows: Rows) -> Origins:
        return Origins(self.timeline(rows), self.window)

    def tested(self, rows: Rows) -> Array:
        timeline = self.timeline(rows)
        return timeline.times >= timeline.least - 1

    def describe(self) -> str:
        return "rolling origin"

    def circumstance(self, unit_word: str) -> str:
        return " at some origin (a larger min_train or window may help)"

    def notes(self, rows: Rows) -> list[str]:
        earlier = "all times" if self.window is None else f"the last {counted(self.window, 'time')}"
        return [
            f"Each of the last {counted(len(self.splits(rows)), 'time')} is predicted from {earlier} at least "
            f"{self.horizon} before it. The {counted(int((~self.tested(rows)).sum()), 'earlier row')} are not in the "
            "criterion. The coefficients are fitted to all times."
        ]

    def on_subsample(self, rows: Rows) -> "Rolling":
        if not len(self.splits(rows)):
            raise FitError("The subsample has too few times for a rolling origin.")
        return self
