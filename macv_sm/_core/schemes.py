"""Leave-out schemes: which rows each prediction is made without."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar, TypeAlias

import numpy as np

from macv_sm._core.candidates import Candidate
from macv_sm._core.estimator import Estimator
from macv_sm._core.fits import Fits
from macv_sm._core.rows import Rows
from macv_sm._core.tiers import LeaveOut
from macv_sm._support import Array, counted
from macv_sm.exceptions import InputError

Split: TypeAlias = tuple[Array, Array]
"""The rows to train on and the rows to test."""

Scorer: TypeAlias = Callable[[Sequence[Candidate]], Fits]
"""Fits a block of candidates, with their leave-out predictions. It travels to workers."""

_MOST_SPLITS_HELD = 20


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
    def scorer(self, estimator: Estimator, candidates: Sequence[Candidate]) -> Scorer:
        """Do the work that all blocks of ``candidates`` share."""

    def tested(self, rows: Rows) -> Array:
        """A mask of the rows that get a prediction."""
        return np.ones(len(rows), dtype=bool)

    @abstractmethod
    def describe(self) -> str:
        """A few words for the top of the summary."""

    def notes(self, rows: Rows) -> list[str]:
        return []

    def on_subsample(self, rows: Rows) -> "Scheme":
        """The scheme for a training set or a bootstrap sample."""
        return self


@dataclass(frozen=True)
class LeaveUnitOut(LeaveOut, Scheme):
    """Each unit in turn, which the estimator does in its own way."""

    def scorer(self, estimator: Estimator, candidates: Sequence[Candidate]) -> Scorer:
        return partial(self._score, estimator)

    def _score(self, estimator: Estimator, candidates: Sequence[Candidate]) -> Fits:
        fits = estimator.fit(candidates, self)
        assert fits.leave_out is not None
        for position, unit, _ in fits.gaps:
            fits.leave_out[position, estimator.rows.of_unit(unit)] = np.nan
        if self.is_exact:  # only the refits that SEAL asked for are news
            fits.refitted = np.zeros((0, 2), dtype=int)
        return fits

    def describe(self) -> str:
        return "exact" if self.is_exact else "SEAL, guarded" if self.guard else "SEAL, no guard"


class SplitScheme(Scheme):
    """A scheme that fits once for each training set."""

    @abstractmethod
    def splits(self, rows: Rows) -> Sequence[Split]: ...

    def scorer(self, estimator: Estimator, candidates: Sequence[Candidate]) -> Scorer:
        splits = self.splits(estimator.rows)
        held = [estimator.split(*split) for split in splits] if len(splits) <= _MOST_SPLITS_HELD else []
        for trainer, _ in held:
            trainer.prepare(candidates)
        return partial(_score_splits, estimator, splits, held)


def _score_splits(
    estimator: Estimator,
    splits: Sequence[Split],
    held: Sequence[tuple[Estimator, Estimator]],
    candidates: Sequence[Candidate],
) -> Fits:
    rows, fits = estimator.rows, estimator.fit(candidates, None)
    fits.leave_out = np.full((len(candidates), len(rows)), np.nan)
    for (trainer, tester), (_, test) in zip(held or (estimator.split(*split) for split in splits), splits):
        part = trainer.fit(candidates, None)
        fits.leave_out[:, test] = tester.predict(candidates, np.nan_to_num(part.coef))
        for position in np.flatnonzero(~part.good).tolist():
            fits.leave_out[position, test] = np.nan
            fits.gaps += [(position, unit, part.failures[position]) for unit in np.unique(rows.unit[test]).tolist()]
    return fits


@dataclass(frozen=True)
class Folds(SplitScheme):
    """``count`` random folds of whole units."""

    count: int
    seed: int | None
    part = "fold"

    def __post_init__(self) -> None:
        if self.seed is None:  # drawn once, as every round of a search needs the same folds
            object.__setattr__(self, "seed", np.random.SeedSequence().entropy)

    def splits(self, rows: Rows) -> list[Split]:
        if self.count > rows.n_units:
            raise InputError(f"cv={self.count} asks for more folds than there are units ({rows.n_units}).")
        of_unit = np.empty(rows.n_units, dtype=int)
        of_unit[rows.canonical_units()] = np.random.default_rng(self.seed).permutation(rows.n_units) % self.count
        of_row = of_unit[rows.unit]
        return [(np.flatnonzero(of_row != fold), np.flatnonzero(of_row == fold)) for fold in range(self.count)]

    def describe(self) -> str:
        return f"{self.count} folds"

    def notes(self, rows: Rows) -> list[str]:
        return [f"The folds were drawn with seed={self.seed}."]

    def on_subsample(self, rows: Rows) -> "Folds":
        return replace(self, count=min(self.count, rows.n_units))


@dataclass(frozen=True)
class GivenSplits(SplitScheme):
    """The user's own splits. They cannot apply to a subsample, so there as many folds do, by ``seed``."""

    given: Sequence[Split]
    seed: int | None
    part = "split"

    def splits(self, rows: Rows) -> Sequence[Split]:
        return self.given

    def tested(self, rows: Rows) -> Array:
        tested = np.zeros(len(rows), dtype=bool)
        tested[np.concatenate([test for _, test in self.given])] = True
        return tested

    def describe(self) -> str:
        return counted(len(self.given), "given split")

    def notes(self, rows: Rows) -> list[str]:
        notes = []
        if untested := int((~self.tested(rows)).sum()):
            notes.append(f"{counted(untested, 'row')} in no test set are not in the criterion.")
        if any(np.isin(rows.unit[test], rows.unit[train]).any() for train, test in self.given):
            notes.append("The given splits train on other rows of the subjects that they test.")
        return notes

    def on_subsample(self, rows: Rows) -> Folds:
        return Folds(max(2, len(self.given)), self.seed).on_subsample(rows)
