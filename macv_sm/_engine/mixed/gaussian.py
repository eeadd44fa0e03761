"""The linear mixed model, from each cluster's sums of products of its columns U = [Z, X, residual].

A cluster's covariance is sigma^2 W, with W = I + t^2 sum_c 1_c 1_c' + Z L L' Z'. L is lower triangular, as in lme4
(Bates and others, 2015), and c runs over any classes within the cluster. Without L, the inverse of W takes
t^2 / (1 + n_c t^2) times the product of a class's sums from each sum of products. With K those of Z, Woodbury's
identity then needs only M = L (I + L'KL)^-1 L'. With e = Z'W^-1 r for the residuals r,

    l = -n log sigma - log det W / 2 - r'W^-1 r / (2 sigma^2),    dl / dL = (e e' / sigma^2 - Z'W^-1 Z) L.

The second derivatives in L and t come from the score by the complex step, which loses no digits.
"""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from macv_sm._engine.mixed.clusters import ByCluster, ClusterLikelihood
from macv_sm._support import Array

# A log sigma below this, in standard deviations of the response, belongs to rows that are fitted exactly.
_EXACT_FIT = -16.0

_product = partial(np.einsum, "bijg,bjkg->bikg")
_applied = partial(np.einsum, "bijg,bjg->big")
_inner = partial(np.einsum, "big,big->bg")


def _inverse(matrices: Array) -> tuple[Array, Array]:
    """The inverses and log determinants of small positive definite (B, r, r, G) matrices, by the sweep operator."""
    found, logarithm = matrices.copy(), np.zeros(1)
    for k in range(found.shape[1]):
        pivot = found[:, k, k].copy()
        column, logarithm = found[:, :, k] / pivot[:, None], logarithm + np.log(pivot.real)
        found -= column[:, :, None] * found[:, k, None]
        found[:, :, k] = found[:, k] = column
        found[:, k, k] = -1 / pivot
    return -found, logarithm


class _Solved(NamedTuple):
    """``crossed`` is U'Z and ``shrinkage`` the classes' factors, both without L. The rest is for the effects."""

    values: Array
    scores: Array
    crossed: Array
    middle: Array
    modes: Array
    shrinkage: Array
    inner_modes: Array
    inner_variances: Array


@dataclass(frozen=True)
class GaussianClusters(ClusterLikelihood):
    """Z is a constant and the full design's ``slopes``. The variance parameters are L by rows, any t, and log sigma.

    The design, (B, m, m G + classes + 1), has the clusters' sums of products, the classes' sums, and the slopes from
    which the residuals are taken.
    """

    slopes: tuple[int, ...]
    is_nested: bool

    least_gain = 1e-11

    @cached_property
    def _lower(self) -> tuple[Array, ...]:
        return np.tril_indices(1 + len(self.slopes))

    @cached_property
    def roots(self) -> Array:
        return np.array([*np.equal(*self._lower), *[True] * self.is_nested, False])

    @cached_property
    def _units(self) -> tuple[float, Array]:
        """Those of the response and of Z's columns."""
        spreads = self.rows.x[:, list(self.slopes)].std(axis=0)
        return float(np.std(self.rows.y - self.rows.offset_or_zero)) or 1.0, np.append(
            1, np.where(spreads > 0, spreads, 1)
        )

    @cached_property
    def _classes(self) -> tuple[Array, Array, Array]:
        """The rows in order of class, and each class's size and cluster."""
        if not self.is_nested or self.rows.further is None:
            return np.zeros((3, 0), dtype=int)  # type: ignore[return-value]
        first, sizes = np.unique(self.rows.further[:, 0], return_index=True, return_counts=True)[1:]
        return np.argsort(self.rows.further[:, 0], kind="stable"), sizes, self.rows.unit[first]

    def numbers_per_parameter(self, parameters: int, rows: int) -> int:
        return max(len(self.rows), parameters * self.rows.n_units // 4)

    def _sums(self, x: Array, slopes: Array) -> Array:
        rows, (unit, spreads), (order, sizes, _) = self.rows, self._units, self._classes
        z = np.vstack([np.ones(len(rows)), rows.x[:, list(self.slopes)].T]) / spreads[:, None]
        residuals = (rows.y - rows.offset_or_zero) / unit - slopes[:, None] @ x
        columns = np.concatenate([np.broadcast_to(z, (len(x), *z.shape)), x, residuals], axis=1)
        products = np.empty((*columns.shape[:2], columns.shape[1], rows.n_units))
        for k in range(columns.shape[1]):
            products[:, k, k:] = products[:, k:, k] = self.summed(columns[:, k, None] * columns[:, k:])
        of_classes = np.add.reduceat(columns[:, :, order], np.cumsum(sizes) - sizes, axis=2)
        centres = np.pad(slopes, [(0, 0), (len(z), 1)])[:, :, None]
        return np.concatenate([products.reshape(*columns.shape[:2], -1), of_classes, centres], axis=2)

    def design(self, z: Array) -> Array:
        """The residuals are those of least squares, so that a close fit loses no digits."""
        return self._sums(z, z @ (self.rows.y - self.rows.offset_or_zero) / (self._units[0] * len(self.rows)))

    def _unpacked(self, design: Array) -> tuple[Array, Array, Array]:
        end, width = design.shape[1] * self.rows.n_units, design.shape[1]
        return (
            design[:, :, :end].reshape(-1, width, width, self.rows.n_units),
            design[:, :, end:-1],
            design[:, 1 + len(self.slopes) : -1, -1:],
        )

    def start(self, z: Array, weights: Array) -> Array:
        """By the analysis of variance of the residuals. It takes the design in place of z."""
        (products, _, centres), sizes = self._unpacked(z), self.rows.sizes
        total, between = products[:, -1, -1].sum(axis=1), (products[:, 0, -1] ** 2 / sizes).sum(axis=1)
        within = np.maximum((total - between) / max(len(self.rows) - len(sizes), 1), 1e-6 * total / len(self.rows))
        variances = np.tile(0.3 * self.roots, (len(z), 1))
        variances[:, 0] = np.sqrt(np.maximum(total / len(self.rows) / within - 1, 0.1))
        variances[:, -1] = np.log(within) / 2
        return np.hstack([centres[:, :, 0], variances])

    def largest_entries(self, design: Array) -> Array:
        return np.ones((1, design.shape[1] - 2 - len(self.slopes) + self.count))

    def has_no_maximum(self, design: Array, rows: Array, hint: Array) -> bool:
        return False

    def _factor(self, variances: Array) -> Array:
        size = 1 + len(self.slopes)
        factor = np.zeros((len(variances), size, size, *variances.shape[2:]), variances.dtype)
        factor[:, self._lower[0], self._lower[1]] = variances[:, : len(self._lower[0])]
        return factor

    @cached_property
    def _members(self) -> sparse.csr_array:
        clusters = self._classes[2]
        return sparse.csr_array((np.ones(len(clusters)), (clusters, np.arange(len(clusters)))))

    def _over_classes(self, values: Array) -> Array:
        return (self._members @ values.reshape(-1, values.shape[-1]).T).T.reshape(*values.shape[:-1], -1)

    def _by_class(self, values: Array) -> Array:
        return values if values.shape[-1] == 1 else values[..., self._classes[2]]

    def _solved(self, design: Array, contrast: Array, with_residuals: Array, variances: Array) -> _Solved:
        """``contrast`` turns [X, residual] into r, and ``with_residuals`` is U'r."""
        (products, of_classes, _), size, factor = self._unpacked(design), 1 + len(self.slopes), self._factor(variances)
        crossed, squares = products[:, :, :size], _inner(with_residuals[:, size:], contrast)
        precision, log_det, shrinkage = np.exp(-2 * variances[:, -1].real), np.zeros(1), np.zeros(0)
        if self.is_nested:
            sizes, ratio = self._classes[1], self._by_class(variances[:, -2]) ** 2
            damping, totals = 1 / (1 + sizes * ratio), _inner(of_classes[:, size:], self._by_class(contrast))
            shrunk = of_classes * (shrinkage := ratio * damping)[:, None]
            with_residuals = with_residuals - self._over_classes(shrunk * totals[:, None])
            crossed = crossed - self._over_classes(shrunk[:, :, None] * of_classes[:, None, :size])
            squares, log_det = (
                squares - self._over_classes(shrinkage * totals**2),
                -self._over_classes(np.log(damping.real)),
            )
        turned, of_z = factor.swapaxes(1, 2), crossed[:, :size]
        inverse, logarithm = _inverse(_product(turned, half := _product(of_z, factor)) + np.eye(size)[:, :, None])
        middle = _product(factor, _product(inverse, turned))
        modes = _applied(middle, with_residuals[:, :size])
        left = with_residuals - _applied(crossed, modes)
        squares, e = (squares - _inner(with_residuals[:, :size], modes)) * precision, left[:, :size]
        of_factor = e[:, :, None] * (_applied(turned, e) * precision[:, None])[:, None] - _product(half, inverse)
        scores = [left[:, size:-1] * precision[:, None], of_factor[:, self._lower[0], self._lower[1]]]
        inner_modes = inner_variances = np.zeros(0)
        if self.is_nested:
            z = of_classes[:, :size] * damping[:, None]
            e = totals * damping - _inner(z, self._by_class(modes))
            information = sizes * damping - _inner(z, _applied(self._by_class(middle), z))
            scores.append(
                variances[:, -2:-1] * self._over_classes(e * e * self._by_class(precision) - information)[:, None]
            )
            inner_modes, inner_variances = ratio * e, ratio * (1 - ratio * information)
        rows, log_sigma = self.rows.sizes, variances[:, -1].real
        scores.append(np.where(log_sigma > _EXACT_FIT, squares - rows, np.nan)[:, None])
        values = (
            -rows * (log_sigma + np.log(2 * np.pi * self._units[0] ** 2) / 2) - (log_det + logarithm + squares.real) / 2
        )
        return _Solved(
            values, np.concatenate(scores, axis=1), crossed, middle, modes, shrinkage, inner_modes, inner_variances
        )

    def _solver(self, design: Array, theta: Array) -> partial[_Solved]:
        products, _, centres = self._unpacked(design)
        contrast = np.pad(centres - theta[:, : -self.count], [(0, 0), (0, 1), (0, 0)], constant_values=1)
        return partial(self._solved, design, contrast, _applied(products[:, :, 1 + len(self.slopes) :], contrast))

    def by_cluster(self, design: Array, theta: Array, order: int) -> ByCluster:
        solve, variances = self._solver(design, theta), theta[:, -self.count :]
        here = solve(variances)
        if order < 2:
            return ByCluster(here.values, here.scores)
        (products, of_classes, _), x, p = (
            self._unpacked(design),
            slice(1 + len(self.slopes), -1),
            theta.shape[1] - self.count,
        )
        of_x = products[:, x, x] - _product(
            _product(here.crossed[:, x], here.middle), here.crossed[:, x].swapaxes(1, 2)
        )
        if self.is_nested:
            of_x -= self._over_classes((of_classes[:, x] * here.shrinkage[:, None])[:, None] * of_classes[:, x, None])
        hessians = np.empty((*here.scores.shape[:2], *here.scores.shape[1:]))
        hessians[:, :p, :p] = -of_x * np.exp(-2 * variances[:, -1, None, None])
        hessians[:, -1, :p] = hessians[:, :p, -1] = -2 * here.scores[:, :p]
        hessians[:, -1, -1] = -2 * (here.scores[:, -1] + self.rows.sizes)
        for k, step in enumerate(1e-30j * np.eye(self.count)[:-1, :, None], p):
            hessians[:, k] = hessians[:, :, k] = solve(variances + step).scores.imag * 1e30
        return ByCluster(here.values, here.scores, hessians)

    def as_reported(self, theta: Array) -> Array:
        """The slopes, the effects' covariance matrix by rows, any classes' variance, and the residual variance."""
        (unit, spreads), variances = self._units, theta[:, -self.count :]
        factor, scale = self._factor(variances) / spreads[:, None], np.exp(2 * variances[:, -1:]) * unit**2
        covariances = (factor @ factor.swapaxes(1, 2))[:, self._lower[0], self._lower[1]]
        inner = variances[:, -2:-1] ** 2 if self.is_nested else variances[:, :0]
        return np.hstack([theta[:, : -self.count] * unit, covariances * scale, inner * scale, scale])

    def evaluated(self, slopes: Array, variances: Array) -> tuple[Array, Array]:
        (unit, spreads), relative = self._units, variances / variances[-1]
        lower = self._factor(relative[None])[0] * np.outer(spreads, spreads)
        sizes, axes = np.linalg.eigh(lower)  # the covariance may be singular, which Cholesky's method does not take
        factor = np.linalg.qr((axes * np.sqrt(np.maximum(sizes, 0))).T)[1].T
        inner = np.sqrt(np.maximum(relative[len(self._lower[0]) : -1], 0))
        theta = np.concatenate([[1.0], factor[self._lower], inner, np.log(variances[-1:] / unit**2) / 2])
        return self._sums((self.rows.x @ slopes / unit)[None, None], np.ones((1, 1))), theta[None, :, None]

    def effects(self, design: Array, theta: Array) -> list[tuple[Array, Array]]:
        found, (unit, spreads) = self._solver(design, theta)(theta[:, -self.count :]), self._units
        variance = np.exp(2 * theta[0, -1, 0]) * unit**2
        outer = found.modes[0].T * unit / spreads, found.middle[0].T * variance / np.outer(spreads, spreads)
        if not self.is_nested:
            return [outer]
        return [outer, (found.inner_modes.T * unit, found.inner_variances.T[:, None] * variance)]
