"""What a model family gives the pipeline. Estimators hold arrays only, so they travel to workers."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple, Self, TypeAlias

import numpy as np

from macv_sm._core.rows import Rows
from macv_sm._support import Array

LeaveOut: TypeAlias = Literal["seal", "plain", "exact"]
"""Guarded SEAL, SEAL without the guard, or exact refits."""

COLLINEAR = "its columns are collinear or constant"
TOO_WIDE = "it has more coefficients than the rows allow"
SEPARATED = "it separates the responses"
DIVERGED = "its fit does not converge"
NOT_POSITIVE_DEFINITE = "its correlation matrix is not positive definite"
UNPREDICTABLE = "it loses rank"
OUT_OF_RANGE = "a leave-out prediction is outside the range of the loss"


class FitFailed(Exception):
    """One fit failed. It carries the reason, in the words of a candidate's status."""


class Candidate(NamedTuple):
    """Terms, their columns in the bank, and a working correlation, weight matrix or penalty by number."""

    terms: tuple[int, ...]
    columns: tuple[int, ...]
    variant: int = 0


class Weighted(NamedTuple):
    """An average, reduced to the candidates that have weight."""

    candidates: list[Candidate]
    coef: Array
    weights: Array

    def predict(self, estimator: "Estimator") -> Array:
        total = np.zeros(len(estimator.rows))
        for start in range(0, len(self.weights), 16):
            part = slice(start, start + 16)
            with np.errstate(all="ignore"):
                total += self.weights[part] @ estimator.predict(self.candidates[part], self.coef[part])
        return total


@dataclass
class Fits:
    """A block of candidates fitted to the whole sample and, if asked, without each unit.

    ``coef`` has the bank's columns and then the estimator's ``extra_names``. ``failures`` is '' for a
    good fit. ``leave_out`` is (candidates, rows), NaN for the ``gaps`` (candidate, unit, reason).
    ``refitted`` lists the (candidate, unit) pairs that the guard solved exactly.
    """

    coef: Array
    failures: list[str]
    stats: dict[str, Array] = field(default_factory=dict)
    leave_out: Array | None = None
    gaps: list[tuple[int, int, str]] = field(default_factory=list)
    refitted: Array = field(default_factory=lambda: np.zeros((0, 2), dtype=int))
    doubts: dict[int, str] = field(default_factory=dict)

    @classmethod
    def blank(cls, count: int, width: int, rows: int | None) -> "Fits":
        """``rows`` is None where no leave-out is asked for."""
        leave_out = None if rows is None else np.full((count, rows), np.nan)
        return cls(np.zeros((count, width)), [""] * count, leave_out=leave_out)

    def record(self, name: str, at: Array | int, values: Array | float) -> None:
        self.stats.setdefault(name, np.full(len(self.coef), np.nan))[at] = values

    def absorb(self, part: "Fits", positions: Sequence[int] | Array) -> None:
        """Take in the fits of some of the candidates."""
        at = np.asarray(positions)
        self.coef[at, : part.coef.shape[1]] = part.coef
        if self.leave_out is not None:
            self.leave_out[at] = part.leave_out
        for position, failure in zip(at.tolist(), part.failures):
            self.failures[position] = failure
        for name, values in part.stats.items():
            self.record(name, at, values)
        self.gaps += [(int(at[k]), int(unit), reason) for k, unit, reason in part.gaps]
        self.doubts.update({int(at[k]): doubt for k, doubt in part.doubts.items()})
        if len(part.refitted):
            self.note_refits(at[part.refitted[:, 0]], part.refitted[:, 1])

    def note_refits(self, candidates: Array | int, units: Array) -> None:
        self.refitted = np.vstack([self.refitted, np.column_stack(np.broadcast_arrays(candidates, units))])

    @property
    def good(self) -> Array:
        return np.array([not failure for failure in self.failures], dtype=bool)


@dataclass(frozen=True)
class Estimator(ABC):
    rows: Rows

    @property
    def extra_names(self) -> list[str]:
        """Parameters beyond the bank's coefficients that predictions need."""
        return []

    @property
    def n_variants(self) -> int:
        return 1

    def variants_of(self, columns: tuple[int, ...]) -> Sequence[int]:
        return range(self.n_variants)

    def may_coincide(self, first: int, second: int) -> bool:
        """Whether two variants, where they give one fit, also give one fit without any unit."""
        return False

    @property
    def block_size(self) -> int:
        """Candidates per task. It must not depend on the number of workers, or results would."""
        return 64 if len(self.rows) <= 1024 else 16

    def blank_fits(self, count: int, leave_out: LeaveOut | None) -> Fits:
        width = self.rows.x.shape[1] + len(self.extra_names)
        return Fits.blank(count, width, None if leave_out is None else len(self.rows))

    def prepare(self, candidates: Sequence[Candidate]) -> None:  # noqa: B027
        """Do, once, any work that all blocks share."""

    @abstractmethod
    def fit(self, candidates: Sequence[Candidate], leave_out: LeaveOut | None) -> Fits:
        """Fit a block of candidates that share one variant."""

    def predict(self, candidates: Sequence[Candidate], coef: Array) -> Array:
        """(candidates, rows) predictions on the response scale."""
        return coef @ self.rows.x.T

    @abstractmethod
    def covariance(self, candidate: Candidate, coef: Array) -> Array:
        """The robust covariance of one row of ``coef``, 0 for absent columns."""

    def criteria(self, candidates: Sequence[Candidate], coef: Array, stats: dict[str, Array]) -> dict[str, Array]:
        """Information criteria of good candidates."""
        return {}

    def take(self, rows: Array, counts: Array | None = None) -> Self:
        return replace(self, rows=self.rows.take(rows, counts))

    def split(self, train: Array, test: Array) -> tuple[Self, Self]:
        """An estimator to fit and one to predict with."""
        return self.take(train), self.take(test)

    def renewed(self, rows: Array, counts: Array | None = None) -> Self:
        """This estimator with any pseudo-response rebuilt from a first stage fitted to ``rows`` alone."""
        return self

    def resample(self, rng: np.random.Generator, fitted: "Weighted") -> Self:
        """A bootstrap sample of units. Copies of a unit become a count, so they are left out together."""
        units = self.rows.canonical_units()
        drawn = np.bincount(units[rng.integers(len(units), size=len(units))], minlength=len(units))
        rows = self.rows.of_units(np.flatnonzero(drawn))
        counts = drawn[self.rows.unit[rows]]
        return self.renewed(rows, counts).take(rows, counts)


def blocks_of(candidates: Sequence[Candidate], size: int) -> list[list[int]]:
    """Positions of candidates that share a variant and whose columns together stay few."""
    blocks: list[list[int]] = []
    open_blocks: dict[int, tuple[list[int], set[int], int]] = {}
    for at, candidate in enumerate(candidates):
        members, union, widest = open_blocks.get(candidate.variant, ([], set(), 0))
        union, widest = union.union(candidate.columns), max(widest, len(candidate.columns))
        # Products of columns grow as the cube of the union, for every member.
        crowded = len(union) > max(16, 2 * widest) or len(members) * len(union) ** 3 > 1 << 23
        if not members or len(members) >= size or crowded:
            members, union, widest = [], set(candidate.columns), len(candidate.columns)
            blocks.append(members)
        members.append(at)
        open_blocks[candidate.variant] = members, union, widest
    return blocks


def largest_model_scale(rows: Rows, candidates: Sequence[Candidate], squares: Array) -> float:
    """The residual variance of the candidate with the most columns, from each one's sum of ``squares``."""
    widths = np.array([len(candidate.columns) for candidate in candidates])
    return float(squares[widths == widths.max()].min() / (rows.total - widths.max()))
