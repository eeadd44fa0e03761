"""The likelihood of which rows of a set have its events, given their number (Breslow and Day, 1980; McFadden, 1974).

A set contributes the sum of eta over its events, less the logarithm of the sum of exp(sum eta) over all choices of so
many rows. The slope of that logarithm in eta is the rows' conditional probability p. So the score is sum (y - p) x, and
all higher derivatives are those of p. With one event p is the softmax, and they have closed forms. With more, p comes
from a recursion, and they are its differences.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from macv_sm._engine.conditioning import Conditioning
from macv_sm._engine.likelihood.likelihood import ConstantFree, Envelope, Local
from macv_sm._engine.likelihood.products import cubic_by_polarisation
from macv_sm._support import Array

# The most that a difference moves a row's predictor. It is central, as a forward one is too rough for Firth's fit.
_NUDGE = 1e-3


class Sets:
    """Runs of rows with one ``unit``. A set's totals stand in the row of its first event, which ``is_first`` masks."""

    def __init__(self, unit: Array, y: Array) -> None:
        self.y, self.starts = y, np.flatnonzero(np.diff(unit, prepend=-1))
        self.sizes = np.diff(self.starts, append=len(y))
        events, sizes = self.totals(y), self.sizes.repeat(self.sizes)
        self.is_certain = (events == 0) | (events == sizes)
        self.has_several = (events > 1) & ~self.is_certain
        self.is_first = y * (np.cumsum(y) - (np.cumsum(y) - y)[self.starts].repeat(self.sizes) == 1)
        self.conditioning = Conditioning(unit, y, np.ones(len(y)), self.has_several) if self.has_several.any() else None

    def totals(self, values: Array, combine: np.ufunc = np.add) -> Array:
        """Return, for each row along the last axis, the sum over its set."""
        if np.ptp(self.sizes) or (size := self.sizes[0]) > 16 or combine is not np.add:
            return combine.reduceat(values, self.starts, axis=-1).repeat(self.sizes, axis=-1)
        return (values.reshape(-1, size) @ np.ones((size, size))).reshape(values.shape)  # several times quicker

    def chances(self, eta: Array) -> tuple[Array, Array]:
        """Return the rows' probabilities and the sets' log likelihoods, for (problems, rows) predictors."""
        eta = eta - self.totals(eta, np.maximum)
        totals = self.totals(odds := np.exp(eta))
        chances, log_totals = odds / totals, np.log(totals)
        if self.conditioning is not None:
            self.conditioning.fill(eta, chances, log_totals)
        log_p = (self.totals(self.y * eta) - log_totals) * (self.is_first * ~self.is_certain)
        return np.where(self.is_certain, self.y, chances), log_p

    def changes(self, eta: Array, chances: Array, moves: Array, order: int) -> list[Array]:
        """Return the first derivatives of the ``chances`` along (problems, directions, rows) moves, and any second."""
        p = chances[:, None]
        centred = moves - self.totals(p * moves)
        found = [first := p * centred]
        if order > 1:
            found.append((squares := first * centred) - p * self.totals(squares))
        if self.conditioning is not None:
            step = _NUDGE / np.maximum(self.totals(np.abs(moves), np.maximum), 1e-100)
            nudged = eta[:, None] + np.multiply.outer([1, -1], step * moves)
            above, below = there = np.zeros(nudged.shape)
            self.conditioning.fill(nudged.reshape(-1, len(self.y)), there.reshape(-1, len(self.y)))
            for values, of_several in zip(found, [(above - below) / (2 * step), (above + below - 2 * p) / step**2]):
                np.copyto(values, of_several, where=self.has_several)
        return [values * ~self.is_certain for values in found] if self.is_certain.any() else found


@dataclass(frozen=True)
class SetTerms(Local):
    """``unit`` and ``y`` are (1, n), so that they are taken with the rows."""

    sets: Sets
    unit: Array
    y: Array
    eta: Array
    chances: Array

    def take(self, pick: Callable[[Array], Array]) -> Self:
        part = super().take(pick)
        return part if part.unit is self.unit else replace(part, sets=Sets(part.unit[0], part.y[0]))

    def score(self) -> Array:
        return (self.design @ (self.weights * (self.y - self.chances))[:, :, None])[:, :, 0]

    def information(self) -> Array:
        """A column of padding gets the information 1, and with no score it takes no step."""
        (slopes,) = self.sets.changes(self.eta, self.chances, self.design, 1)
        found = slopes * self.weights[:, None] @ self.design.swapaxes(1, 2)
        diagonal = np.einsum("bii->bi", found)
        diagonal += diagonal == 0
        return (found + found.swapaxes(1, 2)) / 2

    def _half_squares(self, steps: Array) -> Array:
        curvature = self.sets.changes(self.eta, self.chances, steps @ self.design, 2)[1]
        return curvature @ (self.design * self.weights[:, None]).swapaxes(1, 2) / -2

    def half_square_by_rows(self, steps: Array) -> Array:
        return self._half_squares(steps[None])[0]

    def cubic(self) -> Array:
        return cubic_by_polarisation(self._half_squares, self.design.shape[1], self.eta.size)

    def row_scores(self) -> Array:
        return self.sets.totals(self.design * (self.y - self.chances)[:, None]) * self.sets.is_first

    def _moves(self, steps: Array) -> Array:
        return np.einsum("bqn,bqn->bn", self.design, steps)

    def score_fall(self, steps: Array, is_quadratic: bool) -> Array:
        first, *second = self.sets.changes(self.eta, self.chances, self._moves(steps)[:, None], 1 + is_quadratic)
        return self.design * (self.weights[:, None] * (first + second[0] / 2 if second else first))

    def scored_after(self, steps: Array) -> Array:
        return self.sets.chances(self.eta + self._moves(steps))[1]

    def envelope(self, inverse: Array) -> Envelope:
        """M is the multinomial's. With several events, Hajek's approximation gives a row about the weight p (1 - p)."""
        p, sets = self.chances, self.sets
        spread = np.where(sets.has_several, 1.25 * p * (1 - p), p) + 1e-300
        centred = self.design - sets.totals(self.design * spread[:, None]) / sets.totals(spread)[:, None]
        lengths = np.einsum("bqn,bqn->bn", centred, inverse @ centred)
        leverage = self.weights * spread * lengths
        matrix = (centred * leverage[:, None]) @ centred.swapaxes(1, 2)
        return Envelope(leverage, sets.totals(spread * lengths) * sets.is_first, matrix, 1.0, {(0, 0): lengths})


@dataclass(frozen=True)
class ConditionalLogit(ConstantFree):
    unit: Array
    y: Array
    offset: Array | float

    batch_elements = 1 << 18

    @cached_property
    def sets(self) -> Sets:
        return Sets(self.unit, self.y)

    def at(self, design: Array, theta: Array, weights: Array) -> SetTerms:
        chances, log_p = self.sets.chances(eta := (theta[:, None] @ design)[:, 0] + self.offset)
        return SetTerms(design, weights, log_p, self.sets, self.unit[None], self.y[None], eta, chances)
