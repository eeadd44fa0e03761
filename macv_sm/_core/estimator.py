"""What a model family gives the pipeline. Estimators hold arrays only, so they travel to workers."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from macv_sm._core.candidates import Axis, Candidate
from macv_sm._core.fits import Fits
from macv_sm._core.rows import Rows
from macv_sm._core.tiers import LeaveOut
from macv_sm._support import Array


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


@dataclass(frozen=True)
class Estimator(ABC):
    rows: Rows

    @property
    def extra_names(self) -> list[str]:
        """Parameters beyond the bank's coefficients that predictions need."""
        return []

    @property
    def axes(self) -> tuple[Axis, ...]:
        """The ways in which candidates differ beside their terms."""
        return ()

    def may_coincide(self, first: Candidate, second: Candidate) -> bool:
        """Whether two candidates with the same columns, where they have one fit, also do without any unit."""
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
        """Fit a block of candidates that share their levels."""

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


def largest_model_scale(rows: Rows, candidates: Sequence[Candidate], squares: Array) -> float:
    """The residual variance of the candidate with the most columns, from each one's sum of ``squares``."""
    widths = np.array([len(candidate.columns) for candidate in candidates])
    return float(squares[widths == widths.max()].min() / (rows.total - widths.max()))
