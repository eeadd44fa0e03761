"""The first two derivatives of the whole sample's equations, in the coefficients, alpha and the scale together.

Parameters are the K coordinates, then alpha and phi if the correlation is estimated.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from macv_sm._core.bases import restricted_inverse
from macv_sm._engine.correlations import Correlation, Operator, cross, for_reuse
from macv_sm._engine.equations import Equations
from macv_sm._engine.panels import Panel
from macv_sm._engine.row_models import RowTerms
from macv_sm._support import Array


def unit_inner(left: Array, right: Array) -> Array:
    return np.einsum("bmn,bmn->bn", left, right)


@dataclass(frozen=True)
class PanelTerms:
    """One panel's rows at the estimates: what both the totals and each unit's own part are made of."""

    equations: Equations
    coordinates: Array
    alpha: Array
    panel: Panel

    @property
    def independent(self) -> bool:
        return type(self.equations.correlation) is Correlation

    @cached_property
    def terms(self) -> RowTerms:
        return self.equations.terms(self.panel, self.coordinates)

    @cached_property
    def inverses(self) -> list[Operator]:
        """K, and two derivatives in alpha if that is estimated."""
        correlation, alpha, panel = self.equations.correlation, self.alpha, self.panel
        if not correlation.estimated:
            return [correlation.inverse(alpha, panel)]
        return [for_reuse(correlation.inverse(alpha, panel, order), len(alpha), panel) for order in range(3)]

    @cached_property
    def solved(self) -> list[Array]:
        """Each of ``inverses`` times r."""
        return [inverse(self.terms.r[0]) for inverse in self.inverses]

    @cached_property
    def pair_sums(self) -> Operator:
        correlation, panel = self.equations.correlation, self.panel
        return for_reuse(lambda values: correlation.pair_sums(panel, values), 1, panel)

    @cached_property
    def paired(self) -> Array:
        """M r."""
        return self.pair_sums(self.terms.r[0])

    @cached_property
    def squares(self) -> Array:
        return unit_inner(self.terms.r[0], self.terms.r[0])

    @cached_property
    def a_x(self) -> Array:
        return self.terms.a[0][:, None] * self.panel.q

    @cached_property
    def k_a_x(self) -> Array:
        return self.inverses[0](self.a_x)

    @cached_property
    def r1_x(self) -> Array:
        return self.terms.r[1][:, None] * self.panel.q

    @property
    def information(self) -> Array:
        return self.panel.gram(self.terms.root_information**2) if self.independent else cross(self.k_a_x, self.a_x)


def panel_terms(equations: Equations, coordinates: Array, alpha: Array) -> Iterator[PanelTerms]:
    return (PanelTerms(equations, coordinates, alpha, panel) for panel in equations.panels)


@dataclass(frozen=True)
class Totals:
    """U' is -``jacobian`` and U''[d, d] is ``tensor`` applied to d and d.

    ``steepest`` bounds the rows' rate of change times their change in eta, per unit length of a step.
    ``amplification`` bounds how much further the observed Jacobian carries a residual than Fisher's would.
    """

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


def expand(equations: Equations, coordinates: Array, alpha: Array, kept: list[PanelTerms] | None = None) -> Totals:
    """``kept`` holds the panels' terms, where the caller has room to keep them."""
    correlation, bases = equations.correlation, equations.bases
    count, size = coordinates.shape
    width = size + 2 * correlation.estimated
    slope, tensor = np.zeros((count, width, width)), np.zeros((count, width, width, width))
    information, squares, dispersion = np.zeros((count, size, size)), np.zeros(count), np.zeros(count)
    rates = []
    for part in kept or panel_terms(equations, coordinates, alpha):
        information += part.information
        _add_coefficient_rows(slope, tensor, part)
        dispersion += part.squares.sum(axis=1) / len(equations.rows)
        if correlation.estimated:
            weights = equations.moment_weights.squares[part.panel.units]
            squares += part.squares @ weights
            _add_moment_rows(slope, tensor, weights, part)
        rates.append(part.terms.rate)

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


def _add_coefficient_rows(slope: Array, tensor: Array, part: PanelTerms) -> None:
    """Differentiate sum X' (a * K r) twice."""
    panel, (a, a1, a2), (r, r1, r2) = part.panel, part.terms.a, part.terms.r
    beta = slice(len(panel.q))
    if part.independent:
        slope += panel.gram(a1 * r + a * r1)
        tensor += panel.gram((a2 * r + 2 * a1 * r1 + a * r2)[:, None] * panel.q)
        return
    slope[:, beta, beta] += panel.gram(a1 * part.solved[0]) + cross(part.k_a_x, part.r1_x)
    bent = part.inverses[0](part.r1_x)
    bent *= 2 * a1[:, None]
    bent += (a2 * part.solved[0])[:, None] * panel.q
    # The tensor is applied to one step twice, so its last two axes need not be symmetric.
    tensor[:, beta, beta, beta] += panel.gram(bent).transpose(0, 2, 3, 1) + panel.gram(part.k_a_x * r2[:, None])
    if part.equations.correlation.estimated:
        slope[:, beta, -2] += panel.total(a * part.solved[1])
        tensor[:, beta, beta, -2] += 2 * (
            panel.gram(a1 * part.solved[1]) + cross(part.inverses[1](part.a_x), part.r1_x)
        )
        tensor[:, beta, -2, -2] += panel.total(a * part.solved[2])


def _add_moment_rows(slope: Array, tensor: Array, weights: Array, part: PanelTerms) -> None:
    """Differentiate r'Mr and d r'r twice."""
    panel, (r, r1, r2) = part.panel, part.terms.r
    beta = slice(len(panel.q))
    slope[:, -2, beta] += 2 * panel.total(part.paired * r1)
    tensor[:, -2, beta, beta] += 2 * (panel.gram(part.paired * r2) + cross(part.pair_sums(part.r1_x), part.r1_x))
    slope[:, -1, beta] += 2 * panel.total(weights * r * r1)
    tensor[:, -1, beta, beta] += 2 * panel.gram(weights * (r * r2 + r1 * r1))
