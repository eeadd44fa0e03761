"""Firth's (1993) fit of any likelihood, which is finite where that is monotone (Heinze and Schemper, 2001).

It adds half the log determinant of the slopes' information H. With T the third derivatives, the penalty's gradient is
-T[H^-1] / 2. Its own curvature is of a lower order, and is 0 along a direction in which the likelihood is monotone, so
Newton's steps keep the likelihood's information. Where that fails, as with very few events, the penalised score is
differenced.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from macv_sm._core.bases import invert_each
from macv_sm._engine.likelihood.likelihood import Likelihood, Local, Point
from macv_sm._engine.likelihood.products import pairs_of
from macv_sm._support import Array

_NUDGE, _PART = 1e-5, 0.01


@dataclass(frozen=True)
class _Penalised(Point):
    height: Array
    slope: Array
    curvature: Array

    def value(self) -> Array:
        return self.height

    def score(self) -> Array:
        return self.slope

    def information(self) -> Array:
        return self.curvature


@dataclass(frozen=True)
class Jeffreys(Likelihood):
    """The ``plain`` likelihood with the penalty of the ``informing`` one, whose third derivatives must be exact.

    The last parameters may be so many log ``scales``. H is then measured in their units, so that the penalty does not
    shrink them.
    """

    plain: Likelihood
    informing: Likelihood
    scales: int = 0
    by_differences: bool = False

    takes_padding = True

    def design(self, z: Array) -> Array:
        return self.plain.design(z)

    def start(self, z: Array, weights: Array) -> Array:
        return self.plain.start(z, weights)

    @property
    def for_second_attempt(self) -> Self:
        return replace(self, by_differences=True)

    def at(self, design: Array, theta: Array, weights: Array) -> Point:
        here = self._at(design, theta, weights)
        if not self.by_differences:
            return here
        nudged = [self._at(design, theta + step, weights).slope for step in _NUDGE * np.eye(theta.shape[1])]
        falls = (here.slope[:, None] - np.stack(nudged, axis=1)) / _NUDGE
        is_padding = np.logical_not(design.any(axis=2))[:, None] & np.eye(theta.shape[1], dtype=bool)
        return replace(here, curvature=(falls + falls.swapaxes(1, 2)) / 2 + is_padding)

    def _at(self, design: Array, theta: Array, weights: Array) -> _Penalised:
        terms, size = self.informing.expanded_at(design, theta, weights), theta.shape[1] - self.scales
        plain = terms if self.informing is self.plain else self.plain.at(design, theta, weights)
        information = terms.information()[:, :size, :size]
        sign, logarithm = np.linalg.slogdet(information)
        first, second = pairs_of(theta.shape[1])
        inverse = np.pad(invert_each(information), [(0, 0), (0, self.scales), (0, self.scales)])
        gradient = -(terms.cubic() @ (inverse[:, first, second] * np.where(first == second, 0.5, 1.0))[:, :, None])[
            :, :, 0
        ]
        per_scale = np.sum(design[:, :size].any(axis=2), axis=1, keepdims=True) / max(self.scales, 1)
        gradient[:, size:] += per_scale
        penalty = np.where(sign > 0, logarithm / 2, np.nan) + (per_scale * theta[:, size:]).sum(axis=1)
        return _Penalised(
            design, weights, plain.log_p, plain.value() + penalty, plain.score() + gradient, plain.information()
        )

    def pseudo_events(self, design: Array, theta: Array, weights: Array) -> tuple[Array, Array]:
        """Return, for one fit, the plain likelihood's Newton step s and the covariance that pseudo-events account for.

        A cell with the information m x x' has the share x's of pseudo-events. The sum of m (x's)^2 x x' over the cells
        is the information's second derivative along s, which needs no list of them.
        """
        here = self.plain.at(design, theta, weights)
        inverse = invert_each(middle := here.information())[0]
        step = inverse @ here.score()[0]
        above, below = (self.plain.at(design, theta + by * step, weights).information() for by in (_PART, -_PART))
        sizes, axes = np.linalg.eigh(inverse @ (above + below - 2 * middle)[0] @ inverse / (2 * _PART**2))
        return step, (axes * np.maximum(sizes, 0)) @ axes.T

    def expanded_at(self, design: Array, theta: Array, weights: Array) -> Local:
        """The likelihood's own expansion. The guard allows for a unit's part in the penalty."""
        return self.plain.expanded_at(design, theta, weights)

    def largest_entries(self, design: Array) -> Array:
        return self.plain.largest_entries(design)

    def has_no_maximum(self, design: Array, rows: Array, hint: Array) -> bool:
        return False

    def directions(self, columns: Array) -> Array:
        return self.plain.directions(columns)

    def coefficients(self, theta: Array, to_full: Array) -> Array:
        return self.plain.coefficients(theta, to_full)
