"""The weight problem: minimise the summed loss of w'F over the simplex."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from macv_sm._support import Array
from macv_sm._types import NamedLoss
from macv_sm.losses import Loss

_CHUNK = 1 << 16


@dataclass(frozen=True)
class WeightProblem:
    """``predictions`` is (candidates, rows). Those with a NaN in ``candidate_criteria`` are barred.

    ``linear`` adds a cost per unit of weight, as in Mallows' criterion; ``candidate_criteria`` include it.
    If only the ``used`` columns of ``predictions`` count, ``y`` and ``row_weights`` are for those. That saves a copy.
    """

    y: Array
    predictions: Array
    loss: NamedLoss
    row_weights: Array | None
    candidate_criteria: Array
    linear: Array | None = None
    used: Array | None = None

    def of(self, candidates: Array | slice | int) -> Array:
        """Their predictions."""
        return (
            self.predictions[candidates] if self.used is None else self.predictions[candidates].take(self.used, axis=-1)
        )

    def parts(self) -> Iterator[Array]:
        """All the predictions, for a few candidates at a time if they must be copied."""
        step = len(self.predictions) if self.used is None else max(1, _CHUNK // len(self.y))
        return (self.of(slice(start, start + step)) for start in range(0, len(self.predictions), step))

    def weighted(self, per_row: Array) -> Array:
        return per_row if self.row_weights is None else per_row * self.row_weights

    def average(self, weights: Array) -> Array:
        # Only weighted rows are read, so that 0 times an excluded candidate's NaN never arises.
        total, held, step = np.zeros(len(self.y)), np.flatnonzero(weights), max(1, _CHUNK // len(self.y))
        for start in range(0, len(held), step):
            part = held[start : start + step]
            total += weights[part] @ self.of(part)
        return total

    def criterion(self, weights: Array) -> float:
        total = self.weighted(self.loss.value(self.y, self.average(weights))).sum()
        return float(total if self.linear is None else total + self.linear @ weights)

    def price(self, slope: Array) -> Array:
        """Each candidate's F'g for the per-row slope g; infinite for a barred one."""
        prices = np.concatenate([part @ slope for part in self.parts()])
        return np.where(
            np.isnan(self.candidate_criteria), np.inf, prices if self.linear is None else prices + self.linear
        )


def summed_losses(y: Array, predictions: Array, loss: Loss, row_weights: Array | None) -> Array:
    """Each candidate's criterion alone; NaN where it is not finite."""
    step = max(1, _CHUNK // max(1, len(y)))
    weights = np.ones(len(y)) if row_weights is None else row_weights
    with np.errstate(all="ignore"):
        parts = [
            loss.value(y, predictions[start : start + step]) @ weights for start in range(0, len(predictions), step)
        ]
    totals = np.concatenate(parts)
    return np.where(np.isfinite(totals), totals, np.nan)
