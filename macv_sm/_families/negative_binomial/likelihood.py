"""The likelihood of a count with mean mu = exp(eta) and variance mu + alpha mu^2, and its derivatives.

It is the Poisson's at mu = y, plus S(y, alpha), less half the deviance. S is the negative binomial's log likelihood at
mu = y less the Poisson's. In that form no digits cancel, however large the counts, and all is smooth down to alpha = 0.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from macv_sm._engine.estimating.compiled import kernel
from macv_sm._engine.likelihood.by_rows import Derivatives, RowLikelihood
from macv_sm._support import Array, horner

# B_2k / 2k, of Stirling's series. From this argument on, these terms leave only rounding.
_STIRLING, _LARGE = (1 / 12, -1 / 120, 1 / 252, -1 / 240, 1 / 132), 20.0
# Where z and alpha are both below this, P(z) and its two derivatives come from their power series.
_SMALL = 1e-2
_KEYS = [(), (0,), (1,), (0, 0), (0, 1), (1, 1), (0, 0, 0), (0, 0, 1), (0, 1, 1), (1, 1, 1)]
_P_SERIES = [[(-1) ** k * math.perm(k, order) / (k + 2) for k in range(order, order + 7)] for order in range(3)]


def saturated(y: Array, alpha: Array, order: int) -> Array:
    """S and its derivatives in alpha, (order + 1, alphas, counts). ``order`` is 2 or 3."""
    values, is_small = np.empty((order + 1, len(alpha), len(y))), alpha < 1 / _LARGE
    for chosen, method in ((is_small, _by_series), (~is_small, _by_gamma)):
        if chosen.any():
            values[:, chosen] = method(y, alpha[chosen, None], order)
    return values


def _by_gamma(y: Array, alpha: Array, order: int) -> list[Array]:
    """S = s(y + r) - s(r), with r = 1 / alpha and s(x) = log Gamma(x) - x log x + x."""
    r = 1 / alpha
    if y.max() <= min(6 * len(y), 500) and not (y % 1).any():
        d = _by_recurrence(y, r, order)
    else:
        d = [values[:, 1:] - values[:, :1] for values in _stirling(np.append(0.0, y) + r, order)]
    return _in_alpha(r, d, order)


def saturated_by_row(y: Array, alpha: Array) -> Array:
    """S and its first two derivatives, stacked, for counts and alphas that broadcast together."""
    y, alpha = np.broadcast_arrays(y, alpha)
    values, is_small = np.empty((3, *y.shape)), alpha < 1 / _LARGE
    if is_small.any():
        values[:, is_small] = _by_series(y[is_small], alpha[is_small], 2)
    r = 1 / alpha[~is_small]
    values[:, ~is_small] = _in_alpha(r, list(map(np.subtract, _stirling(y[~is_small] + r, 2), _stirling(r, 2))), 2)
    return values


def _in_alpha(r: Array, d: list[Array], order: int) -> list[Array]:
    """Turn derivatives in r = 1 / alpha into those in alpha."""
    found = [d[0], -(r**2) * d[1], r**3 * (2 * d[1] + r * d[2])]
    return found if order < 3 else [*found, -(r**4) * (6 * d[1] + r * (6 * d[2] + r * d[3]))]


def _stirling(x: Array, order: int) -> list[Array]:
    """s(x) and its derivatives."""
    from scipy.special import digamma, gammaln, zeta

    u, is_small = 1 / x, x < _LARGE
    square, small = u * u, x[is_small]
    series = [
        horner(square, [c * factor(2 * k) for k, c in enumerate(_STIRLING, 1)])
        for factor in (lambda p: 1 / (p - 1), lambda p: -1, lambda p: p, lambda p: -p * (p + 1))[: order + 1]
    ]
    values = [np.log(2 * np.pi * u) / 2 + u * series[0], u * (u * series[1] - 0.5), square * (u * series[2] + 0.5)]
    values[0][is_small] = gammaln(small) - small * np.log(small) + small
    values[1][is_small] = digamma(small) - np.log(small)
    values[2][is_small] = zeta(2, small) - 1 / small
    if order > 2:
        values.append(square * u * (u * series[3] - 1))
        values[3][is_small] = 1 / small**2 - 2 * zeta(3, small)
    return values


def _by_recurrence(y: Array, r: Array, order: int) -> list[Array]:
    """The same differences for a few whole counts, from Gamma(y + r) / Gamma(r) = r (r + 1) ... (r + y - 1)."""
    u, whole, growth = 1 / (r + np.arange(y.max())), y.astype(int), np.log1p(y / r)
    terms, sums = [-np.log(u * r), u, -u * u, 2 * u * u * u], np.zeros((order + 1, len(r), u.shape[1] + 1))
    np.cumsum(terms[: order + 1], axis=2, out=sums[:, :, 1:])
    rest = [y - (y + r) * growth, -growth, 1 / r - 1 / (y + r), 1 / (y + r) ** 2 - 1 / r**2]
    return list(map(np.add, sums.take(whole, axis=2), rest))


def _by_series(y: Array, alpha: Array, order: int) -> list[Array]:
    """Stirling's series for both terms, in t = 1 / (1 + alpha y), whose slope in alpha is -g t."""
    t = 1 / (1 + alpha * y)
    g, square, power = y * t, t * t, t
    found = [np.log(t) / 2, -g / 2, g * g / 2, -g * g * g]
    for k, c in enumerate(_STIRLING, 1):
        p, q = 2 * k, 2 * k - 2
        if k > 2 and alpha.max() ** (q - 2) < 1e-14:
            break
        found[0] += c / (p - 1) * alpha ** (p - 1) * (power - 1)
        even, power = power * t, power * square
        a, a1, a2 = c * alpha**q, c * q * alpha ** max(q - 1, 0), c * q * (q - 1) * alpha ** max(q - 2, 0)
        less, slope = even - 1, -p * g * even
        found[1] += a * less
        found[2] += a1 * less + a * slope
        if order > 2:
            found[3] += a2 * less + (2 * a1 - (p + 1) * a * g) * slope
    return found[: order + 1]


class CountTerms:
    """Minus half the deviance by row, and its derivatives. ``d10`` is the first in eta, and ``d02`` the second
    in alpha.

    With z = alpha d10 and P(z) = (z - log(1 + z)) / z^2, the slope in alpha is d10^2 P(z).
    """

    def __init__(self, y: Array, mean: Array, alpha: Array | float) -> None:
        self.y, self.mean, self.alpha = y, mean, alpha
        self.size = 1 / np.maximum(alpha, 1e-50)
        self.damping = 1 / (1 + alpha * mean)
        self.rate, self.d10 = mean * self.damping, (y - mean) * self.damping
        self.of_count = 1 + alpha * y
        self.ratio = self.of_count * self.damping  # which is 1 + z

    @cached_property
    def _near_zero(self) -> tuple[Array, Array]:
        """The places at which the closed forms lose their digits, and z there."""
        if np.min(self.alpha) >= _SMALL:
            return np.zeros(0, dtype=int), np.zeros(0)
        z = self.alpha * self.d10
        places = np.flatnonzero(np.abs(z) < np.where(self.alpha < _SMALL, _SMALL, 0.0))
        return places, z.take(places)

    def _mended(self, values: Array, order: int) -> Array:
        """``values`` has d10^2 (d10 damping)^order times that derivative of P, by its closed form."""
        places, z = self._near_zero
        if len(places):
            d10 = self.d10.take(places)
            series = d10 * d10 * horner(z, _P_SERIES[order])
            values.put(places, series * (d10 * self.damping.take(places)) ** order if order else series)
        return values

    @cached_property
    def d01(self) -> Array:
        return self._mended(self.size * (self.d10 - self.size * np.log(self.ratio)), 0)

    @cached_property
    def _through_z(self) -> Array:
        return self._mended(self.size * self.damping * (self.d10 * self.d10 / self.ratio - 2 * self.d01), 1)

    @cached_property
    def d02(self) -> Array:
        return self._through_z - 2 * self.rate * self.d01

    @property
    def d03(self) -> Array:
        cube = self.d10 * self.d10 * self.d10 / (self.of_count * self.ratio)
        through_z = self._mended(-self.size * self.damping * (cube + 3 * self._through_z), 2)
        return through_z - 6 * self.rate * (self.d02 + self.rate * self.d01)

    @property
    def value(self) -> Array:
        excess = (self.y - self.mean) * (self.y > 0) / (self.mean * self.of_count)
        return self.d10 - self.alpha * self.d01 - self.y * np.log1p(excess)


@dataclass(frozen=True)
class NegativeBinomial(RowLikelihood):
    """The predictors are the log mean, and tau = log(1 + alpha / ``alpha_unit``).

    Like alpha, tau is 0 for the Poisson. Like log alpha, it makes the profile likelihood nearly concave.
    """

    units, lower_bounds = (1.0, 1.0), (0.0,)
    looseness = 3.0  # empirical: ``benchmarks/guard.py`` checks it

    @cached_property
    def alpha_unit(self) -> float:
        """The alpha at which the two parts of the variance are alike."""
        y, weights = self.rows.y, self.rows.weights_or_ones
        return float(weights @ y / (weights @ y**2)) if y.any() else 1.0

    def alpha(self, tau: Array) -> Array:
        return self.alpha_unit * np.expm1(tau)

    def tau(self, alpha: Array | float) -> Array:
        return np.log1p(alpha / self.alpha_unit)

    @cached_property
    def _distinct(self) -> tuple[Array, Array]:
        return np.unique(self.rows.y, return_inverse=True)

    def guess(self) -> tuple[Array, float]:
        return np.log(self.rows.y + 0.5), 1.0

    def scored(self, eta: Sequence[Array]) -> Array:
        """The mean, as the loss is the deviance under one alpha for all candidates."""
        return np.exp(eta[0])

    def means(self, design: Array, theta: Array) -> Array:
        return self.scored(self.unscaled(self.predictors(design, theta)))

    def coefficients(self, theta: Array, to_full: Array) -> Array:
        return super().coefficients(theta, to_full)[:, :-1]

    def open_sides(self) -> Array:
        return -1.0 * (self.rows.y == 0)

    def derivatives(self, eta: Sequence[Array], order: int) -> Derivatives:
        """Every derivative of alpha in tau is s = alpha + unit, which gives the chain rule its simple form."""
        alpha, (counts, level) = self.alpha(eta[1]), self._distinct
        y, means = np.ascontiguousarray(self.rows.y), self.scored(eta)
        of_counts = saturated(counts, alpha[:, 0], max(order, 2)).take(level, axis=2)
        if (module := kernel()) is not None and len(y) >= 8 and alpha.min() >= _SMALL:
            filled = np.empty((10 if order > 2 else 6, *means.shape))
            module.count_derivatives(y, means, alpha[:, 0].copy(), self.alpha_unit, of_counts, filled)
            return dict(zip(_KEYS, filled))
        row, s = CountTerms(y, means, alpha), alpha + self.alpha_unit
        first, second = s * (row.d01 + of_counts[1]), s**2 * (row.d02 + of_counts[2])
        in_eta, mixed = -row.rate * row.ratio, -s * row.d10 * row.rate
        found = [row.value + of_counts[0], row.d10, first, in_eta, mixed, second + first]
        if order > 2:
            found += [in_eta * (2 * row.damping - 1), -s * row.rate * (y * row.damping + 2 * in_eta)]
            found += [mixed * (1 - 2 * s * row.rate), s**3 * (row.d03 + of_counts[3]) + 3 * second + first]
        return dict(zip(_KEYS, found))

    def fourth_bound(self, eta: Sequence[Array], found: Derivatives, scales: Sequence[Array]) -> Array:
        """A further derivative in the log mean multiplies a term by at most 1, and one in tau by about twice
        s m / (1 + alpha m), with m the larger of the count and its mean. That factor of 2 is empirical."""
        alpha, largest = self.alpha(eta[1][:, :1]), np.maximum(self.rows.y, self.scored(self.unscaled(eta)))
        rate = (alpha + self.alpha_unit) * largest / (1 + alpha * largest)
        return (
            -found[0, 0] / scales[0] ** 2 + 2 * rate * (np.abs(found[1, 1, 1]) + np.abs(found[1, 1])) / scales[1] ** 2
        )


def log_likelihood(y: Array, mean: Array, alpha: float) -> Array:
    """Each row's whole log likelihood, with its constants."""
    counts, level = np.unique(y, return_inverse=True)
    poisson = np.where(counts > 0, -_stirling(np.where(counts > 0, counts, 1.0), 2)[0], 0.0)
    poisson -= np.log(np.where(counts > 0, counts, 1.0))
    return (poisson + saturated(counts, np.array([alpha]), 2)[0, 0])[level] + CountTerms(y, mean, alpha).value


def ml_alpha(y: Array, mean: Array, weights: Array | None = None, leverage: Array | None = None) -> float:
    """The alpha of greatest likelihood at these means, and 0 if the counts are not overdispersed.

    ``weights`` multiply the rows' log-likelihoods. Some count must be above 0.

    With the rows' ``leverage`` in the fit of the means, the likelihood is that of Cox and Reid (1987). It is less by
    half the log determinant of the means' information, whose weights are mean / (1 + alpha mean).
    """
    from scipy.optimize import brentq

    counts, level = np.unique(y, return_inverse=True)
    weights = np.ones(len(y)) if weights is None else weights
    by_level = np.bincount(level, weights)

    def total(alpha: float, order: int) -> float:
        terms = CountTerms(y, mean, alpha)
        of_counts = saturated(counts, np.array([alpha]), 2)[order, 0]
        found = float(of_counts @ by_level + (terms.d01 if order else terms.value) @ weights)
        if leverage is None:
            return found
        adjustment = mean / (1 + alpha * mean) if order else np.log1p(alpha * mean)
        return found + float(leverage @ adjustment) / 2

    # There can be several peaks, so the slope is scanned from where the Poisson holds for every row.
    least = 0.1 / max(y.max(), mean.max(), 1.0)
    grid = [0.0, *np.geomspace(least, 100, 2 + int(np.log(100 / least)))]
    slopes = [total(alpha, 1) for alpha in grid]
    while slopes[-1] > 0 and grid[-1] < 1e12:
        grid.append(10 * grid[-1])
        slopes.append(total(grid[-1], 1))
    peaks = [0.0] if slopes[0] <= 0 else []
    for k in range(len(grid) - 1):
        if slopes[k] > 0 >= slopes[k + 1]:
            peaks.append(brentq(total, grid[k], grid[k + 1], args=(1,), xtol=1e-14 * least, rtol=1e-13))
    return float(max(peaks, key=lambda alpha: total(alpha, 0), default=np.nan))
