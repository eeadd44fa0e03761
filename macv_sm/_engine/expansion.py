"""The equation without each unit, to second order, and the guard's estimate of what that leaves out.

A unit's own part is applied row by row, so no tensor is formed per unit.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from macv_sm._engine.correlations import MomentWeights
from macv_sm._engine.equations import Equations
from macv_sm._engine.panels import Panel
from macv_sm._engine.totals import PanelTerms, Totals, unit_inner
from macv_sm._support import Array


@dataclass(frozen=True)
class PanelExpansion:
    """The ``Expansion`` that SEAL takes, for the units of one panel."""

    totals: Totals
    part: PanelTerms

    @property
    def equations(self) -> Equations:
        return self.part.equations

    @property
    def panel(self) -> Panel:
        return self.part.panel

    def take(self, units: Array) -> "PanelExpansion":
        return replace(self, part=replace(self.part, panel=self.panel.take(units)))

    @property
    def inverse_jacobian(self) -> Array:
        return self.totals.inverse_jacobian

    @cached_property
    def _moment_weights(self) -> MomentWeights:
        return self.equations.moment_shares(self.panel.units)

    @cached_property
    def scores(self) -> Array:
        scores = self.panel.unit_totals(self.part.terms.a[0] * self.part.solved[0])
        if not self.equations.correlation.estimated:
            return scores
        squares, rows, pairs = self._moment_weights
        r, alpha, scale = self.part.terms.r[0], self.totals.alpha[:, None], self.totals.scale[:, None]
        moments = [
            unit_inner(r, self.part.paired) - alpha * scale * pairs,
            squares * self.part.squares - scale * rows,
        ]
        return np.concatenate([scores, np.stack(moments, axis=1)], axis=1)

    def remainder(self, steps: Array) -> Array:
        count, width, _ = steps.shape
        half_applied = self.totals.tensor.reshape(count, width * width, width) @ (0.5 * steps)
        result = np.einsum("bkln,bln->bkn", half_applied.reshape(count, width, width, -1), steps)
        size = len(self.panel.q)
        (a, a1, a2), (r, r1, r2) = self.part.terms.a, self.part.terms.r
        eta = self.panel.own_linear(steps[:, :size])
        half_square = 0.5 * eta * eta
        # The changes in r and a to first order, and in r to second.
        r_first, a_first = r1 * eta, a1 * eta
        r_second = r_first + r2 * half_square
        inverse = self.part.inverses[0]
        solved_first, solved_second = inverse(r_first), inverse(r_second)
        if self.equations.correlation.estimated:
            d_alpha = steps[:, -2, None]
            solved_first += d_alpha * self.part.solved[1]
            solved_second += d_alpha * (
                self.part.inverses[1](r_first) + self.part.solved[1] + 0.5 * d_alpha * self.part.solved[2]
            )
            squares, rows, pairs = self._moment_weights
            alpha, scale = self.totals.alpha[:, None], self.totals.scale[:, None]
            d_alpha, d_scale = steps[:, -2], steps[:, -1]
            paired_first = self.part.pair_sums(r_first)
            result[:, -2] -= 2 * unit_inner(self.part.paired, r_second) + unit_inner(paired_first, r_first)
            result[:, -2] += pairs * ((alpha + d_alpha) * d_scale + scale * d_alpha)
            result[:, -1] -= squares * (2 * unit_inner(r, r_second) + unit_inner(r_first, r_first))
            result[:, -1] += rows * d_scale
        change = (a_first + a2 * half_square) * self.part.solved[0]
        change += a_first * solved_first
        change += a * solved_second
        result[:, :size] -= self.panel.unit_totals(change)
        return result

    def predictions(self, steps: Array) -> Array:
        eta = self.panel.eta(self.part.coordinates) + self.panel.own_linear(steps[:, : len(self.panel.q)])
        return self.equations.model.mean(eta)

    @cached_property
    def _variances(self) -> Array:
        """x' H^-1 x for each row, with H the information."""
        return self.panel.quadratic(self.totals.inverse_information)

    @cached_property
    def _sensitivity(self) -> Array:
        """The most that a step of length 1 in the metric H moves one of the unit's predictions."""
        return np.sqrt((self._variances * self.part.terms.mean_slope**2).max(axis=1))

    def _length(self, steps: Array) -> Array:
        beta = steps[:, : len(self.panel.q)]
        return np.sqrt(np.abs(np.einsum("bkn,bkn->bn", self.totals.information @ beta, beta)))

    def influence(self, steps: Array) -> Array:
        return self._sensitivity * self._length(steps)

    def _leverage(self) -> Array:
        """The unit's share of the information, or of the sums that estimate alpha and phi if that is more."""
        root, (a, a1, _), (r, r1, _) = self.part.terms.root_information, self.part.terms.a, self.part.terms.r
        # Away from a canonical link a large residual adds observed information of its own.
        observed = unit_inner(self._variances, np.abs(a1 * r + a * r1 + root * root))
        if self.part.independent:
            return observed + unit_inner(self._variances, root * root)
        weighted = self.part.a_x
        solved = self.totals.inverse_information @ weighted.reshape(*weighted.shape[:2], -1)
        share = observed + np.einsum("bkmn,bkmn->bn", solved.reshape(weighted.shape), self.part.k_a_x)
        if not self.equations.correlation.estimated:
            return share
        squares, _, pairs = self._moment_weights
        row_divisor, pair_divisor = self.equations.divisors(self.equations.bases.widths)
        of_squares = squares * self.part.squares / (self.totals.scale * row_divisor)[:, None]
        return np.maximum(share, np.maximum(of_squares, pairs / np.maximum(pair_divisor, 1e-9)[:, None]))

    def error(self, steps: Array) -> Array:
        """The cubic term that SEAL drops, estimated from how far the step bends the equations.

        ``bend`` is the largest relative change that the step makes in a row's terms, and ``turn`` that in K.
        The cubic term is their square times the step where it multiplies the information, and their cube
        times the noise where it multiplies the residuals. The constants are Taylor's 1/6, and more where
        simulated heavy-tailed data needed it: ``benchmarks/guard.py`` checks them.
        """
        totals, length = self.totals, self._length(steps)
        bend, noise = totals.steepest[:, None] * length, np.sqrt(totals.dispersion)[:, None]
        turn = np.zeros_like(bend)
        if self.equations.correlation.estimated:
            low, high = self.equations.alpha_range
            room = np.minimum(totals.alpha - low, high - totals.alpha)
            turn = np.abs(steps[:, -2]) / room[:, None]
            pull = totals.jacobian[:, :-2, -2]
            reach = np.sqrt(np.abs(np.einsum("bk,bkl,bl->b", pull, totals.inverse_information, pull)))
            noise = noise + (room * reach)[:, None]
        of_step = bend * (bend / 6 + turn / 2) + 2 * turn * turn
        of_noise = bend * bend * (bend / 6 + turn / 2) + turn * turn * (bend + 1.5 * turn)
        leverage = self._leverage()
        growth = totals.amplification[:, None] ** 3 / (1 - leverage)
        error = self._sensitivity * (of_step * length + of_noise * noise) * growth
        return np.where((leverage < 0.5) & ((bend + turn) * growth < 0.8), error, np.inf)
