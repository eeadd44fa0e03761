"""The estimating equations of a block of candidates, in their orthonormal coordinates."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from macv_sm._core.bases import Bases
from macv_sm._core.rows import Rows
from macv_sm._engine.correlations import Correlation, MomentWeights
from macv_sm._engine.panels import Panel, make_panels
from macv_sm._engine.row_models import RowModel, RowTerms
from macv_sm._support import Array

# Candidates x rows in one panel: a few dozen such arrays then stay in the second-level cache.
PANEL_ELEMENTS = 1 << 15


Piece = tuple[Panel, Array, Array, Array]
"""A panel with its rows' a, r and root information."""


class Evaluation(NamedTuple):
    score: Array
    information: Array
    alpha: Array
    in_range: Array


@dataclass(frozen=True)
class Equations:
    """``penalty`` (K, K) subtracts penalty @ coordinates from the score."""

    rows: Rows
    bases: Bases
    model: RowModel
    correlation: Correlation
    panels: list[Panel]
    penalty: Array | None
    constant_start: Array
    guessed_start: Array
    eta_scale: float
    limits_steps: bool

    def select(self, candidates: Array) -> "Equations":
        return replace(self, bases=self.bases.select(candidates))

    @cached_property
    def places(self) -> tuple[Array, Array]:
        """Each unit's panel, and its position there."""
        panel_of, position = np.empty((2, self.rows.n_units), dtype=int)
        for number, panel in enumerate(self.panels):
            panel_of[panel.units], position[panel.units] = number, np.arange(len(panel.units))
        return panel_of, position

    def rows_of(self, units: Array) -> tuple[Array, Array]:
        """For every row of every unit: which of ``units`` it belongs to, and its number."""
        sizes = self.rows.sizes[units]
        owner = np.repeat(np.arange(len(units)), sizes)
        return owner, np.arange(len(owner)) + np.repeat(self.rows.starts[units] - np.cumsum(sizes) + sizes, sizes)

    def own_rows(self, units: Array, coordinates: Array) -> tuple[Array, Array, Array]:
        """``rows_of``, and each row's eta at its unit's own coordinates."""
        owner, unit_rows = self.rows_of(units)
        eta = np.einsum("nk,nk->n", self.bases.q[unit_rows], coordinates[owner])
        return owner, unit_rows, eta if self.rows.offset is None else eta + self.rows.offset[unit_rows]

    @cached_property
    def moment_weights(self) -> MomentWeights:
        squares, rows, pairs = self.correlation.moment_weights(self.rows.sizes)
        counts = 1 if self.rows.counts is None else self.rows.counts[self.rows.starts[:-1]]
        return MomentWeights(squares, rows * counts, pairs * counts)

    @cached_property
    def unit_weights(self) -> Array:
        """The mean weight of each unit's rows."""
        rows = self.rows
        return np.ones(rows.n_units) if rows.weights is None else rows.unit_sums(rows.weights) / rows.sizes

    def divisors(self, widths: Array, left_out: Array | None = None) -> tuple[Array, Array]:
        """sum c_i - p and sum e_i - p, the divisors of the scale and of alpha, each times its terms' mean weight."""
        spent = widths * self.correlation.subtracts_coefficients

        def divisor(terms: Array) -> Array:
            plain = _sum_without(terms, left_out)
            if self.rows.weights is None:
                return plain - spent
            weighted = _sum_without(terms * self.unit_weights, left_out)
            return (plain - spent) * np.where(plain > 0, weighted / np.maximum(plain, 1e-300), 1.0)

        return divisor(self.moment_weights.rows), divisor(self.moment_weights.pairs)

    def moment_shares(self, units: Array) -> MomentWeights:
        """d_i, and what each divisor loses with the unit. Under weights those differ by candidate: (B, units)."""
        own = MomentWeights(*(values[units] for values in self.moment_weights))
        if self.rows.weights is None:
            return own
        widths = self.bases.widths[:, None]
        (rows, pairs), (other_rows, other_pairs) = self.divisors(widths), self.divisors(widths, units)
        return MomentWeights(own.squares, rows - other_rows, pairs - other_pairs)

    def _has_pairs(self, left_out: Array | None) -> Array:
        return _sum_without(self.moment_weights.pairs, left_out) > 0

    @cached_property
    def alpha_range(self) -> tuple[float, float]:
        return self.correlation.lowest(int(self.rows.sizes.max())), 1.0

    def alpha_limits(self, left_out: Array | None) -> tuple[Array | float, float]:
        """Just inside the positive definite range, which may widen when the longest unit is left out."""
        (low, high), inside = self.alpha_range, 1 - 1e-6
        if left_out is None:
            return low * inside, high * inside
        longest, low_without = self._without_longest
        return np.where(left_out == longest, low_without, low) * inside, high * inside

    @cached_property
    def _without_longest(self) -> tuple[int, float]:
        longest = int(self.rows.sizes.argmax())
        return longest, self.correlation.lowest(int(np.delete(self.rows.sizes, longest).max(initial=1)))

    def lacks_pairs(self, widths: Array, left_out: Array | None) -> Array:
        """Whether there are pairs of visits, but no more than the coefficients use up."""
        return (self.divisors(widths, left_out)[1] <= 0) & self._has_pairs(left_out)

    def scoring(self, panel: Panel, coordinates: Array) -> tuple[Array, Array, Array]:
        a, r, root = self.model.scoring(panel.eta(coordinates), panel.y)
        if panel.root_weight is None:
            return a, r, root
        weighted = a * panel.root_weight
        return weighted, r * panel.root_weight, weighted if root is a else root * panel.root_weight

    def terms(self, panel: Panel, coordinates: Array) -> RowTerms:
        terms = self.model.terms(panel.eta(coordinates), panel.y)
        if (weight := panel.root_weight) is None:
            return terms
        (a, a1, a2), (r, r1, r2) = terms.a, terms.r
        return terms._replace(
            a=(a * weight, a1 * weight, a2 * weight),
            r=(r * weight, r1 * weight, r2 * weight),
            root_information=terms.root_information * weight,
        )

    def evaluate(
        self, coordinates: Array, widths: Array, left_out: Array | None, correlated: Array, informed: bool = True
    ) -> Evaluation:
        """The score, and if ``informed`` Fisher's information, with alpha estimated where ``correlated``."""
        count, size = coordinates.shape
        pieces: Iterable[Piece] = self._pieces(coordinates, left_out)
        correlation, alpha, in_range = self.correlation, np.zeros(count), np.ones(count, dtype=bool)
        if correlation.estimated and correlated.any():
            pieces = list(pieces)
            alpha, in_range = self._estimate_alpha(pieces, widths, left_out, correlated)
        elif correlation.estimated:
            correlation = Correlation()
        score, information = np.zeros((count, size)), np.zeros((count, size, size))
        for panel, a, r, root in pieces:
            score += panel.total(a * correlation.inverse(alpha, panel)(r))
            if informed:
                information += correlation.information(alpha, panel, root)
        if self.penalty is not None:
            score -= coordinates @ self.penalty
            information += self.penalty
        return Evaluation(score, information, alpha, in_range)

    def _pieces(self, coordinates: Array, left_out: Array | None) -> Iterator[Piece]:
        for number, panel in enumerate(self.panels):
            terms = self.scoring(panel, coordinates)
            if left_out is not None:
                inside = np.flatnonzero(self.places[0][left_out] == number)
                for values in terms:
                    values[inside, :, self.places[1][left_out[inside]]] = 0.0
            yield panel, *terms

    def _estimate_alpha(
        self, pieces: list[Piece], widths: Array, left_out: Array | None, correlated: Array
    ) -> tuple[Array, Array]:
        """The moment estimate, held inside the positive definite range, and whether it lay there."""
        squares, pairs = np.zeros((2, len(widths)))
        for panel, _, r, _ in pieces:
            squares += np.einsum("bmn,bmn->bn", r, r) @ self.moment_weights.squares[panel.units]
            pairs += self.correlation.pair_total(panel, r)
        row_divisor, pair_divisor = self.divisors(widths, left_out)
        no_pairs = ~self._has_pairs(left_out)
        estimate = pairs * row_divisor / (squares * pair_divisor)
        estimate[~correlated | no_pairs | (squares == 0)] = 0.0
        alpha = estimate.clip(*self.alpha_limits(left_out))
        return alpha, (alpha == estimate) & (no_pairs | (pair_divisor > 0))

    def largest_change(self, steps: Array) -> Array:
        """How far each of ``steps`` moves any row's eta, in its natural unit."""
        changes = [np.abs(steps @ panel.flat).max(axis=1) for panel in self.panels]
        return np.max(changes, axis=0) / self.eta_scale


def _sum_without(terms: Array, left_out: Array | None) -> Array:
    return terms.sum() if left_out is None else terms.sum() - terms[left_out]


def build_equations(
    rows: Rows, bases: Bases, model: RowModel, correlation: Correlation, penalty: Array | None = None
) -> Equations:
    """``penalty`` is on the bank's coefficients."""
    typical, centre, guess = model.start(rows.y)
    scale, limits_steps = model.eta_scale(guess)
    constant = np.full(len(rows), centre)
    if rows.offset is not None:
        guess, constant = guess - rows.offset, constant - rows.offset.mean()
    if correlation.estimated and rows.sizes.max() == 1:
        correlation = Correlation()
    most_rows = max(512, PANEL_ELEMENTS // max(len(bases.widths), 8))
    panels = make_panels(rows, bases.q, most_rows, (typical, centre))
    if penalty is not None:
        # Penalised candidates come one to a block, so its map to coefficients is the block's.
        penalty = bases.to_coef[0].T @ penalty[np.ix_(bases.union, bases.union)] @ bases.to_coef[0]
    return Equations(
        rows,
        bases,
        model,
        correlation,
        panels,
        penalty,
        constant @ bases.q,
        guess @ bases.q,
        scale,
        limits_steps,
    )
