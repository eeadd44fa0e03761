"""The second-order expansion of the equations, in the coefficients, alpha and the scale together.

Parameters are the K coordinates, then alpha and phi if the correlation is estimated. Sums over all rows
give one Jacobian and one tensor per candidate; each unit's own part is applied row by row, with no tensor.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from macv_sm._core.bases import restricted_inverse
from macv_sm._models.index.correlations import Correlation, Operator, cross, for_reuse
from macv_sm._models.index.equations import Equations
from macv_sm._models.index.panels import Panel
from macv_sm._models.index.row_models import RowTerms
from macv_sm._support import Array


@dataclass(frozen=True)
class Totals:
    """U' is -``jacobian`` and U''[d, d] is ``tensor`` applied to d and d.

    ``steepest`` bounds the rows' rate of change times their change in eta, per unit length of a step.
    ``amplification`` bounds how much further the observed Jacobian carries a residual than Fisher's would.
    """

    coordinates: Array
    alpha: Array
    scale: Array
    jacobian: Array
    inverse_jacobian: Array
    tensor: Array
    information: Array
    inverse_information: Array
    steepest: Array
    amplification: Array
    dispersion: Array


def expand(equations: Equations, coordinates: Array, alpha: Array) -> Totals:
    correlation, bases = equations.correlation, equations.bases
    count, size = coordinates.shape
    width = size + 2 * correlation.estimated
    slope, tensor = np.zeros((count, width, width)), np.zeros((count, width, width, width))
    information, squares, dispersion = np.zeros((count, size, size)), np.zeros(count), np.zeros(count)
    rates = []
    for panel in equations.panels:
        terms = equations.terms(panel, coordinates)
        information += correlation.information(alpha, panel, terms.root_information)
        _add_coefficient_rows(slope, tensor, correlation, alpha, panel, terms)
        unit_squares = np.einsum("bmn,bmn->bn", terms.r[0], terms.r[0])
        dispersion += unit_squares.sum(axis=1) / len(equations.rows)
        if correlation.estimated:
            weights = equations.moment_weights.squares[panel.units]
            squares += unit_squares @ weights
            _add_moment_rows(slope, tensor, correlation, weights, panel, terms)
        rates.append(terms.rate)

    axes, scale = bases.axes, np.ones(count)
    if correlation.estimated:
        row_divisor, pair_divisor = equations.divisors(bases.widths)
        scale = squares / row_divisor
        slope[:, -2, -2], slope[:, -2, -1] = -scale * pair_divisor, -alpha * pair_divisor
        slope[:, -1, -1], tensor[:, -2, -2, -1] = -row_divisor, -2 * pair_divisor
        axes = np.zeros((count, width, axes.shape[2] + 2))
        axes[:, :size, :-2], axes[:, size:, -2:] = bases.axes, np.eye(2)
    if equations.penalty is not None:
        slope[:, :size, :size] -= equations.penalty
        information += equations.penalty
    inverse = restricted_inverse(information, bases.axes)
    steepness = [
        (panel.quadratic(inverse) * rate * rate).max(axis=(1, 2)) for panel, rate in zip(equations.panels, rates)
    ]
    steepest = np.sqrt(np.max(steepness, axis=0))
    inverse_jacobian = restricted_inverse(-slope, axes)
    excess = (inverse_jacobian[:, :size, :size] - inverse) @ information
    amplification = 1 + np.sqrt(np.abs(np.einsum("bkl,bkl->b", excess @ inverse, information @ excess)))
    return Totals(
        coordinates,
        alpha,
        scale,
        -slope,
        inverse_jacobian,
        tensor,
        information,
        inverse,
        steepest,
        amplification,
        dispersion,
    )


def _inverses(correlation: Correlation, alpha: Array, panel: Panel) -> list[Operator]:
    """K, and two derivatives in alpha if that is estimated."""
    if not correlation.estimated:
        return [correlation.inverse(alpha, panel)]
    return [for_reuse(correlation.inverse(alpha, panel, order), len(alpha), panel) for order in range(3)]


def _pair_sums(correlation: Correlation, panel: Panel) -> Operator:
    return for_reuse(lambda values: correlation.pair_sums(panel, values), 1, panel)


def _add_coefficient_rows(
    slope: Array, tensor: Array, correlation: Correlation, alpha: Array, panel: Panel, terms: RowTerms
) -> None:
    """Differentiate sum X' (a * K r) twice."""
    (a, a1, a2), (r, r1, r2) = terms.a, terms.r
    beta = slice(len(panel.q))
    if type(correlation) is Correlation:
        slope += panel.gram(a1 * r + a * r1)
        tensor += panel.gram((a2 * r + 2 * a1 * r1 + a * r2)[:, None] * panel.q)
        return
    inverse, *derivatives = _inverses(correlation, alpha, panel)
    a_x, r1_x = a[:, None] * panel.q, r1[:, None] * panel.q
    k_r, k_a_x = inverse(r), inverse(a_x)
    slope[:, beta, beta] += panel.gram(a1 * k_r) + cross(k_a_x, r1_x)
    bent = inverse(r1_x)
    bent *= 2 * a1[:, None]
    bent += (a2 * k_r)[:, None] * panel.q
    k_a_x *= r2[:, None]
    tensor[:, beta, beta, beta] += panel.gram(bent).transpose(0, 2, 3, 1) + panel.gram(k_a_x)
    if correlation.estimated:
        first, second = derivatives
        k1_r = first(r)
        slope[:, beta, -2] += panel.total(a * k1_r)
        tensor[:, beta, beta, -2] += 2 * (panel.gram(a1 * k1_r) + cross(first(a_x), r1_x))
        tensor[:, beta, -2, -2] += panel.total(a * second(r))


def _add_moment_rows(
    slope: Array, tensor: Array, correlation: Correlation, weights: Array, panel: Panel, terms: RowTerms
) -> None:
    """Differentiate r'Mr and d r'r twice."""
    r, r1, r2 = terms.r
    beta = slice(len(panel.q))
    pair_sums = _pair_sums(correlation, panel)
    m_r, r1_x = pair_sums(r), r1[:, None] * panel.q
    slope[:, -2, beta] += 2 * panel.total(m_r * r1)
    tensor[:, -2, beta, beta] += 2 * (panel.gram(m_r * r2) + cross(pair_sums(r1_x), r1_x))
    slope[:, -1, beta] += 2 * panel.total(weights * r * r1)
    tensor[:, -1, beta, beta] += 2 * panel.gram(weights * (r * r2 + r1 * r1))


def _unit_inner(left: Array, right: Array) -> Array:
    return np.einsum("bmn,bmn->bn", left, right)


@dataclass(frozen=True)
class PanelExpansion:
    """The ``Expansion`` that SEAL takes, for the units of one panel."""

    equations: Equations
    totals: Totals
    panel: Panel

    def take(self, units: Array) -> "PanelExpansion":
        return replace(self, panel=self.panel.take(units))

    @property
    def inverse_jacobian(self) -> Array:
        return self.totals.inverse_jacobian

    @cached_property
    def terms(self) -> RowTerms:
        return self.equations.terms(self.panel, self.totals.coordinates)

    @cached_property
    def _inverses(self) -> list[Operator]:
        return _inverses(self.equations.correlation, self.totals.alpha, self.panel)

    @cached_property
    def _pair_sums(self) -> Operator:
        return _pair_sums(self.equations.correlation, self.panel)

    @cached_property
    def _solved(self) -> list[Array]:
        """K r and its derivatives in alpha."""
        return [inverse(self.terms.r[0]) for inverse in self._inverses]

    @cached_property
    def _paired(self) -> Array:
        return self._pair_sums(self.terms.r[0])

    @cached_property
    def _moment_weights(self) -> list[Array]:
        return [values[self.panel.units] for values in self.equations.moment_weights]

    @cached_property
    def scores(self) -> Array:
        scores = self.panel.unit_totals(self.terms.a[0] * self._solved[0])
        if not self.equations.correlation.estimated:
            return scores
        squares, rows, pairs = self._moment_weights
        r, alpha, scale = self.terms.r[0], self.totals.alpha[:, None], self.totals.scale[:, None]
        moments = [
            _unit_inner(r, self._paired) - alpha * scale * pairs,
            squares * _unit_inner(r, r) - scale * rows,
        ]
        return np.concatenate([scores, np.stack(moments, axis=1)], axis=1)

    def remainder(self, steps: Array) -> Array:
        count, width, _ = steps.shape
        half_applied = self.totals.tensor.reshape(count, width * width, width) @ (0.5 * steps)
        result = np.einsum("bkln,bln->bkn", half_applied.reshape(count, width, width, -1), steps)
        size = len(self.panel.q)
        (a, a1, a2), (r, r1, r2) = self.terms.a, self.terms.r
        eta = self.panel.own_linear(steps[:, :size])
        half_square = 0.5 * eta * eta
        # The changes in r and a to first order, and in r to second.
        r_first, a_first = r1 * eta, a1 * eta
        r_second = r_first + r2 * half_square
        inverse = self._inverses[0]
        solved_first, solved_second = inverse(r_first), inverse(r_second)
        if self.equations.correlation.estimated:
            d_alpha = steps[:, -2, None]
            solved_first += d_alpha * self._solved[1]
            solved_second += d_alpha * (self._inverses[1](r_first) + self._solved[1] + 0.5 * d_alpha * self._solved[2])
            squares, rows, pairs = self._moment_weights
            alpha, scale = self.totals.alpha[:, None], self.totals.scale[:, None]
            d_alpha, d_scale = steps[:, -2], steps[:, -1]
            paired_first = self._pair_sums(r_first)
            result[:, -2] -= 2 * _unit_inner(self._paired, r_second) + _unit_inner(paired_first, r_first)
            result[:, -2] += pairs * ((alpha + d_alpha) * d_scale + scale * d_alpha)
            result[:, -1] -= squares * (2 * _unit_inner(r, r_second) + _unit_inner(r_first, r_first))
            result[:, -1] += rows * d_scale
        change = (a_first + a2 * half_square) * self._solved[0]
        change += a_first * solved_first
        change += a * solved_second
        result[:, :size] -= self.panel.unit_totals(change)
        return result

    def predictions(self, steps: Array) -> Array:
        eta = self.panel.eta(self.totals.coordinates) + self.panel.own_linear(steps[:, : len(self.panel.q)])
        return self.equations.model.mean(eta)

    @cached_property
    def _variances(self) -> Array:
        """x' H^-1 x for each row, with H the information."""
        return self.panel.quadratic(self.totals.inverse_information)

    @cached_property
    def _sensitivity(self) -> Array:
        """The most that a step of length 1 in the metric H moves one of the unit's predictions."""
        return np.sqrt((self._variances * self.terms.mean_slope**2).max(axis=1))

    def _length(self, steps: Array) -> Array:
        beta = steps[:, : len(self.panel.q)]
        return np.sqrt(np.abs(np.einsum("bkn,bkn->bn", self.totals.information @ beta, beta)))

    def influence(self, steps: Array) -> Array:
        return self._sensitivity * self._length(steps)

    def _leverage(self) -> Array:
        """The unit's share of the information, or of the sums that estimate alpha and phi if that is more."""
        root, (a, a1, _), (r, r1, _) = self.terms.root_information, self.terms.a, self.terms.r
        # Away from a canonical link a large residual adds observed information of its own.
        observed = _unit_inner(self._variances, np.abs(a1 * r + a * r1 + root * root))
        if type(self.equations.correlation) is Correlation:
            return observed + _unit_inner(self._variances, root * root)
        weighted = root[:, None] * self.panel.q
        solved = self.totals.inverse_information @ weighted.reshape(*weighted.shape[:2], -1)
        share = observed + np.einsum("bkmn,bkmn->bn", solved.reshape(weighted.shape), self._inverses[0](weighted))
        if not self.equations.correlation.estimated:
            return share
        squares, _, pairs = self._moment_weights
        row_divisor, pair_divisor = self.equations.divisors(self.equations.bases.widths)
        of_squares = (
            squares * _unit_inner(self.terms.r[0], self.terms.r[0]) / (self.totals.scale * row_divisor)[:, None]
        )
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
