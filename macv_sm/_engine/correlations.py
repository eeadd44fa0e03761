"""Working correlations: the inverse K(alpha) with its derivatives, and statsmodels' moment equations.

Both estimated structures solve, with p the degrees of freedom that statsmodels subtracts,

    sum_i (d_i r_i'r_i - phi c_i) + phi p = 0,      sum_i (r_i' M r_i - alpha phi e_i) + alpha phi p = 0.

Under weights r holds their roots, c_i and e_i are multiplied by the unit's mean weight, and p by the mean of those.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from macv_sm._engine.panels import Panel
from macv_sm._support import Array

Operator = Callable[[Array], Array]
"""Multiplies within each unit: (B, m, n) or (B, K, m, n) to the same shape."""


class MomentWeights(NamedTuple):
    """d_i, c_i and e_i above, for each unit."""

    squares: Array
    rows: Array
    pairs: Array


def _pole(alpha: Array, slope: Array | float, order: int) -> Array:
    """The derivative of that order of 1 / (1 + slope alpha)."""
    return math.factorial(order) * (-slope) ** order / (1 + slope * alpha) ** (order + 1)


def _like(coefficient: Array, values: Array) -> Array:
    return coefficient if values.ndim == 3 else coefficient[:, None]


def _neighbour_sums(values: Array) -> Array:
    sums = np.empty_like(values)
    sums[..., :-1, :] = values[..., 1:, :]
    sums[..., -1, :] = 0
    sums[..., 1:, :] += values[..., :-1, :]
    return sums


class Correlation:
    """Independence, and the base of the others."""

    estimated = False
    subtracts_coefficients = False

    def inverse(self, alpha: Array, panel: Panel, order: int = 0) -> Operator:
        return lambda values: values

    def information(self, alpha: Array, panel: Panel, a: Array) -> Array:
        """sum X' a K a X, (B, K, K)."""
        return panel.gram(a * a)

    def lowest(self, longest: int) -> float:
        """The matrix is positive definite for alpha between this and 1."""
        return -1.0

    def moment_weights(self, sizes: Array) -> MomentWeights:
        raise NotImplementedError

    def pair_sums(self, panel: Panel, values: Array) -> Array:
        """M times ``values``."""
        raise NotImplementedError

    def pair_total(self, panel: Panel, r: Array) -> Array:
        """The sum of r'Mr over the panel, without forming M r."""
        raise NotImplementedError


class Exchangeable(Correlation):
    """K = (I - 11'/n) / (1 - alpha) + (11'/n) / (1 + (n - 1) alpha)."""

    estimated = True
    subtracts_coefficients = True

    def _coefficients(self, alpha: Array, panel: Panel, order: int) -> tuple[Array, Array]:
        alpha, sizes = alpha[:, None, None], panel.common_sizes
        diagonal = _pole(alpha, -1.0, order)
        return diagonal, (_pole(alpha, sizes - 1.0, order) - diagonal) / sizes

    def inverse(self, alpha: Array, panel: Panel, order: int = 0) -> Operator:
        diagonal, shared = self._coefficients(alpha, panel, order)

        def apply(values: Array) -> Array:
            result = _like(diagonal, values) * values
            result += _like(shared, values) * values.sum(axis=-2, keepdims=True)
            return result

        return apply

    def information(self, alpha: Array, panel: Panel, a: Array) -> Array:
        diagonal, shared = self._coefficients(alpha, panel, 0)
        totals = panel.unit_totals(a)
        return diagonal * panel.gram(a * a) + (totals * shared) @ totals.swapaxes(1, 2)

    def lowest(self, longest: int) -> float:
        return -1 / max(longest - 1, 1)

    def moment_weights(self, sizes: Array) -> MomentWeights:
        return MomentWeights(np.ones(len(sizes)), sizes, sizes * (sizes - 1) / 2)

    def pair_sums(self, panel: Panel, values: Array) -> Array:
        return 0.5 * (values.sum(axis=-2, keepdims=True) - values)

    def pair_total(self, panel: Panel, r: Array) -> Array:
        sums = r.sum(axis=1)
        return (np.einsum("bn,bn->b", sums, sums) - np.einsum("bmn,bmn->b", r, r)) / 2


class Autoregressive(Correlation):
    """AR(1) with lags counted in rows. K is tridiagonal."""

    estimated = True

    def _coefficients(self, alpha: Array, panel: Panel, order: int) -> tuple[Array, Array]:
        alpha = alpha[:, None, None]
        up, down = _pole(alpha, -1.0, order), _pole(alpha, 1.0, order)
        at_end = (up + down) / 2
        return at_end + (at_end - (order == 0)) * (1 - panel.ends), (down - up) / 2

    def inverse(self, alpha: Array, panel: Panel, order: int = 0) -> Operator:
        diagonal, beside = self._coefficients(alpha, panel, order)

        def apply(values: Array) -> Array:
            result = _neighbour_sums(values)
            result *= _like(beside, values)
            result += _like(diagonal, values) * values
            return result

        return apply

    def information(self, alpha: Array, panel: Panel, a: Array) -> Array:
        diagonal, beside = self._coefficients(alpha, panel, 0)
        information = panel.gram(diagonal * a * a)
        if a.shape[1] > 1:
            lagged = beside * panel.gram(a[:, :-1] * a[:, 1:], lag=1)
            information += lagged + lagged.swapaxes(1, 2)
        return information

    def moment_weights(self, sizes: Array) -> MomentWeights:
        repeated = (sizes > 1).astype(float)
        return MomentWeights(repeated / sizes, repeated, repeated)

    def pair_sums(self, panel: Panel, values: Array) -> Array:
        return _neighbour_sums(values) * (0.5 / np.maximum(panel.common_sizes - 1, 1))

    def pair_total(self, panel: Panel, r: Array) -> Array:
        return np.einsum("bmn,bmn->bn", r[:, 1:], r[:, :-1]) @ (1 / np.maximum(panel.sizes - 1, 1))


@dataclass(frozen=True)
class Held(Correlation):
    """A correlation that is not re-estimated: ``inverses[kind[i]]`` is unit i's K, for all candidates."""

    inverses: list[Array]
    kind: Array

    def inverse(self, alpha: Array, panel: Panel, order: int = 0) -> Operator:
        kinds, which = np.unique(self.kind[panel.units], return_inverse=True)
        padded = np.zeros((len(panel.y), len(panel.y), len(kinds)))
        for layer, kind in enumerate(kinds):
            size = len(self.inverses[kind])
            padded[:size, :size, layer] = self.inverses[kind]
        if len(kinds) == 1:
            return lambda values: padded[:, :, 0] @ values
        matrices = padded[:, :, which]
        return lambda values: np.einsum("jkn,...kn->...jn", matrices, values)

    def information(self, alpha: Array, panel: Panel, a: Array) -> Array:
        weighted = a[:, None] * panel.q
        return cross(self.inverse(alpha, panel)(weighted), weighted)


def for_reuse(operator: Operator, count: int, panel: Panel) -> Operator:
    """The same operator as ``count`` small matrices where all units share them: one product, not several passes."""
    visits = len(panel.y)
    if visits > 16 or len(panel.common_sizes) > 1:
        return operator
    matrices = operator(np.broadcast_to(np.eye(visits), (count, visits, visits)))
    return lambda values: _like(matrices, values) @ values


def cross(left: Array, right: Array) -> Array:
    """The sum over rows of left right': two (B, K, m, n) arrays -> (B, K, K)."""
    return left.reshape(*left.shape[:2], -1) @ right.reshape(*right.shape[:2], -1).swapaxes(1, 2)
