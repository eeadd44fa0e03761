"""A stationary correlation of long units. Its matrix is a band of L lags, so a Cholesky factor costs L^2 for each row.

Units are laid end to end, with L empty places after each. One band then holds all their matrices, and no entry joins
two of them. An empty place has a row of the identity.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from macv_sm._engine.estimating.correlations import Operator
from macv_sm._engine.estimating.patterned import SHRUNKEN, Patterned
from macv_sm._engine.estimating.unit_arrays import Chunk, unit_inner
from macv_sm._support import Array

_FREQUENCIES_BY_LAG, _BISECTIONS = 256, 45


@dataclass(frozen=True, eq=False)
class Banded(Patterned):
    """Alpha has a part for each of the ascending ``lags``. ``unit`` is each row's."""

    lags: list[int]
    unit: Array

    def _factor(self, alpha: Array, present: Array, shift: float = 0.0) -> Array | None:
        """The Cholesky factor of R - shift I on a line of places, or None if that is not positive definite."""
        from scipy.linalg.lapack import dpbtrf

        band = np.zeros((self.lags[-1] + 1, len(present)), order="F")
        band[0] = np.where(present, 1 - shift, 1.0)
        for lag, part in zip(self.lags, alpha):
            band[lag, :-lag] = part * (present[lag:] & present[:-lag])
        factor, failed = dpbtrf(band, lower=True, overwrite_ab=True)
        return None if failed else factor

    def inverse(self, alpha: Array, chunk: Chunk, order: int = 0) -> Operator:
        from scipy.linalg.lapack import dpbtrs

        size, present = len(chunk.y), np.pad(chunk.real.T, [(0, 0), (0, self.lags[-1])])
        factors = [self._factor(parts, present.ravel()) for parts in alpha]

        def apply(values: Array) -> Array:
            lines = np.zeros((len(factors), *values.shape[1:-2], *present.shape))
            lines[..., :size] = (values * chunk.real).swapaxes(-1, -2)
            for factor, line in zip(factors, lines.reshape(len(factors), -1, present.size)):
                line[:] = np.nan if factor is None else dpbtrs(factor, line.T, lower=True)[0].T
            return lines[..., :size].swapaxes(-1, -2)

        return apply

    def cell_sums(self, values: Array) -> Array:
        sums = np.zeros((*values.shape[:-2], len(self.terms), *values.shape[-2:]))
        for form, lag in enumerate(self.lags):
            sums[..., form, lag:, :] = values[..., :-lag, :]
            sums[..., form, :-lag, :] += values[..., lag:, :]
        sums[..., -1, :, :] = values
        return sums

    def sums_of_products(self, values: Array) -> Array:
        products = [unit_inner(values[..., lag:, :], values[..., :-lag, :]) for lag in self.lags]
        return np.stack([*products, unit_inner(values, values)], axis=-2)

    def change_times(self, d_alpha: Array, values: Array) -> Array:
        product = np.zeros(values.shape)
        for form, lag in enumerate(self.lags):
            product[..., lag:, :] += d_alpha[..., form, None, :] * values[..., :-lag, :]
            product[..., :-lag, :] += d_alpha[..., form, None, :] * values[..., lag:, :]
        return product

    def by_lag_or_pair(self, alpha: Array) -> Array:
        return np.bincount(self.lags, alpha)[1:]

    @cached_property
    def _line(self) -> Array:
        """Each row's place when all the units lie end to end."""
        spans = np.maximum.reduceat(self.places, np.flatnonzero(np.diff(self.unit, prepend=-1))) + 1 + self.lags[-1]
        return self.places + (np.cumsum(spans) - spans)[self.unit]

    def least_eigenvalue(self, alpha: Array, left_out: Array | None) -> Array:
        """No eigenvalue is below the least of the spectral density, 1 + 2 sum alpha_l cos(l w), and a long unit's is
        close to it. So that stands in, unless it is near 0, where bisection finds the eigenvalue itself."""
        alpha, lags, count = np.nan_to_num(alpha), np.array(self.lags), _FREQUENCIES_BY_LAG * self.lags[-1]
        density = 1 + 2 * alpha @ np.cos(np.outer(lags, np.linspace(0, np.pi, count + 1)))
        # Between frequencies h apart, the density is lower by at most h^2 / 8 times its largest second derivative.
        least = density.min(axis=1) - (np.pi / count) ** 2 / 4 * (np.abs(alpha) @ lags**2)
        for problem in np.flatnonzero(least < SHRUNKEN).tolist():
            places = self._line if left_out is None else self._line[self.unit != left_out[problem]]
            present, low, high = np.bincount(places) > 0, least[problem], 1.0
            for _ in range(_BISECTIONS):
                middle = (low + high) / 2
                low, high = (low, middle) if self._factor(alpha[problem], present, middle) is None else (middle, high)
            least[problem] = low
        return least
