"""Covariances for errors that are correlated along a series, or across the borders of spatial blocks.

Both take Bell and McCaffrey's correction: a covariance is scaled so that it would be unbiased under a working model.

A series has the equal-weighted cosine estimator: the mean square of the series' projections on the slowest cosines. For
a fixed number of those, a studentised estimate is t on that number, which is its fixed-b critical value.

That estimator is too small for a persistent series, whose spectrum falls across the cosines. ``Persistence`` corrects
it under an AR(1) model of the errors. The correction grows steeply near a unit root, where the autocorrelation is hard
to estimate, so it is made at the upper limit of that estimate's 95% interval.

On a map, the jackknife over blocks misses the correlation across their borders. The working model gives errors at a
distance d the correlation exp(-d / range). Let R be that correlation matrix, Q the orthonormal design, and M = I - QQ'.
The estimates have the covariance Q'RQ. The step without block g is U_g'Me, where U_g has that block's rows, Q_g (I -
Q_g'Q_g)^-1. So the jackknife's expectation is (G - 1) / G times sum U_g'MRMU_g.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse

from macv_sm._core.bases import LEVERAGE_OF_ONE
from macv_sm._support import Array

_NEAR_A_RANDOM_WALK, _MOST_PERSISTENT = 0.97, 0.99
_ITERATIONS = 6
# The moments change slowly from one cosine to the next, so in a long series a few evenly spaced ones stand for all.
_MOST_COSINES, _FEWEST_COSINES = 32, 4
_ELEMENTS = 1 << 22
# A larger map is cut into about this many cells, whose rows count as one place.
_MOST_PLACES = 1000
_NEIGHBOURS, _BISECTIONS = 8, 12


@dataclass(frozen=True)
class Inflation:
    """It maps a covariance V, in the coordinates of an orthonormal design, to A V A', where A is the ``matrix``.

    ``to_coef`` takes coordinates to coefficients. Where the parameters are not the columns of one design it is None,
    and each is treated as the mean of the response would be.
    """

    matrix: Array
    to_coef: Array | None

    @classmethod
    def of(cls, true: Array, expected: Array, to_coef: Array | None, may_shrink: bool) -> Self:
        """The A with A ``expected`` A' = ``true`` that only rescales, along the axes that make both diagonal.

        The estimator sees nothing of a direction that one unit alone carries, and that is left as it is.
        """
        from scipy.linalg import eigh

        shares, axes = eigh(expected, true)
        shares = np.where(shares > 1e-8, shares if may_shrink else np.minimum(shares, 1.0), 1.0)
        return cls(true @ (axes / np.sqrt(shares)) @ axes.T, to_coef)

    def corrected(self, covariance: Array) -> Array:
        if self.to_coef is None:
            return covariance * self.matrix.item() ** 2
        # Columns may be in any units, so the left inverse is found from rows of unit length.
        lengths = np.linalg.norm(self.to_coef, axis=1)
        lengths[lengths == 0] = 1.0
        of_coef = self.to_coef @ self.matrix @ np.linalg.pinv(self.to_coef / lengths[:, None]) / lengths
        return of_coef @ covariance @ of_coef.T


def cosine_count(periods: int) -> int:
    """Lazarus, Lewis, Stock and Watson's rule, 0.4 T^(2/3)."""
    return max(1, int(0.4 * periods ** (2 / 3) + 1e-9))


def long_run_covariance(terms: Array, count: int | None = None) -> Array:
    """``terms`` is (periods, coefficients), in time order. A ``count`` of cosines replaces the usual one."""
    from scipy.fft import dct

    projections = dct(terms, axis=0, norm="ortho")[1 : (count or cosine_count(len(terms))) + 1]
    return len(terms) / len(projections) * projections.T @ projections


def time_blocks(times: Array) -> Array:
    """Each row's block for a bootstrap: runs of the ``times``, one more than there are cosines, or at least four."""
    periods = int(times.max()) + 1
    return times * min(max(cosine_count(periods) + 1, 4), periods) // periods


def autocorrelation(residuals: Array, lag: int = 1) -> float:
    """The one at that lag. Of several series, the largest."""
    centred = np.atleast_2d(residuals - residuals.mean(axis=-1, keepdims=True))
    squares = np.maximum((centred**2).sum(axis=1), 1e-300)
    return float(((centred[:, lag:] * centred[:, :-lag]).sum(axis=1) / squares).max())


def is_near_a_random_walk(r: float, periods: int) -> bool:
    """Whether residuals with the autocorrelation ``r``, plus Kendall's bias, allow no interval that holds its level."""
    return r + (1 + 3 * r) / periods > _NEAR_A_RANDOM_WALK


def _unbiased(r: float, q: Array) -> float:
    """The autocorrelation of errors whose residuals from the orthonormal design ``q`` would be expected to show ``r``.

    With L half the sum of the lag and the lead, that is tr(LMRM) / tr(MR), less 2 rho / T for the ratio's own bias.
    Persistent columns take much of the errors' slow movement with them, so this exceeds Kendall's correction.
    """
    periods, rho = len(q), r
    lq = (np.pad(q[1:], [(0, 1), (0, 0)]) + np.pad(q[:-1], [(1, 0), (0, 0)])) / 2
    for _ in range(_ITERATIONS):
        rq = _times_correlation(rho := float(np.clip(rho, -_MOST_PERSISTENT, _MOST_PERSISTENT)), q)
        lagged = (periods - 1) * rho - 2 * np.vdot(lq, rq) + np.vdot(q.T @ lq, q.T @ rq)
        rho += r - (lagged / max(periods - np.vdot(q, rq), 1e-12) - 2 * rho / periods)
    return float(np.clip(rho, -_MOST_PERSISTENT, _MOST_PERSISTENT))


class Persistence:
    """What AR(1) errors do to the cosine estimator, given the design.

    Their ``autocorrelation`` is estimated without bias, and the correction is for its ``upper_limit``.

    Let Q be the orthonormal design, M = I - QQ', and R the errors' correlation matrix. The estimates have the
    covariance Q'RQ. Their projection on cosine b is U_b'Me, where U_b has the rows of Q times that cosine and over one
    less their leverage. So two projections have the covariance K_bc = U_b'MRMU_c, and the estimator's expectation is
    the mean of T K_bb.

    ``inflation`` maps that expectation to the true covariance. ``moments`` holds K, after that map, for some of the
    ``count`` cosines: (b, c, coordinates, coordinates).
    """

    def __init__(self, r: float, periods: int, design: Array | None, to_coef: Array | None) -> None:
        """Build the correction from the autocorrelation ``r`` of the residuals."""
        mean = np.full((periods, 1), periods**-0.5)
        estimate = _unbiased(r, mean if design is None else design)
        r = min(estimate + 2 * ((1 - estimate**2) / periods) ** 0.5, _MOST_PERSISTENT)
        q = mean if design is None or to_coef is None else design
        count, width = cosine_count(periods), q.shape[1]
        used = min(count, _MOST_COSINES, max(_FEWEST_COSINES, _ELEMENTS // max(q.size, 2048 * width)))
        frequencies = np.floor((np.arange(used) + 0.5) * count / used) + 1
        cosines = np.sqrt(2) * np.cos(np.pi * np.outer(np.arange(periods) + 0.5, frequencies) / periods)
        leverage = (q**2).sum(axis=1)
        scaled = q * np.divide(1, 1 - leverage, out=np.zeros(periods), where=leverage < LEVERAGE_OF_ONE)[:, None]
        u = (cosines[:, :, None] * scaled[:, None, :]).reshape(periods, -1)
        u -= q @ (q.T @ u)
        moments = (u.T @ _times_correlation(r, u)).reshape(used, width, used, width).swapaxes(1, 2)
        true, expected = q.T @ _times_correlation(r, q), np.einsum("bbjk->jk", moments) / used
        self.autocorrelation, self.upper_limit, self.count = estimate, r, count
        self.inflation = Inflation.of(true, expected, to_coef, may_shrink=True)
        self.moments = self.inflation.matrix @ moments @ self.inflation.matrix.T

    @property
    def may_have_a_unit_root(self) -> bool:
        return self.autocorrelation >= _MOST_PERSISTENT

    def df(self, contrasts: Array) -> Array:
        """Satterthwaite's degrees of freedom for each set of ``contrasts``, (..., constraints, coefficients).

        For several constraints they are those of the Wishart law with the same total variance (Pustejovsky and Tipton).
        """
        if self.inflation.to_coef is None:
            return np.full(contrasts.shape[:-2], self._df(np.ones((1, 1, 1))).item())
        sets = np.nan_to_num(contrasts.reshape(-1, *contrasts.shape[-2:])) @ self.inflation.to_coef
        pieces = 1 + sets.size * len(self.moments) ** 2 // _ELEMENTS
        found = np.concatenate([self._df(part) for part in np.array_split(sets, pieces)])
        return found.reshape(contrasts.shape[:-2])

    def _df(self, sets: Array) -> Array:
        used, lengths = len(self.moments), np.linalg.norm(sets, axis=2, keepdims=True)
        sets = sets / np.where(lengths > 0, lengths, 1.0)
        moments = np.einsum("nsj,bcjk,ntk->nbcst", sets, self.moments, sets, optimize=True)
        sizes, axes = np.linalg.eigh(np.einsum("nbbst->nst", moments) / used)
        is_held = sizes > 1e-10 * sizes.max(axis=1, keepdims=True).clip(1e-100)
        whitening = (axes * (is_held / np.sqrt(np.where(is_held, sizes, 1.0)))[:, None, :])[:, None, None]
        moments, rank = whitening.swapaxes(3, 4) @ moments @ whitening, is_held.sum(axis=1)
        terms = np.einsum("nbcss->nbc", moments) ** 2 + np.einsum("nbcst,nbcts->nbc", moments, moments)
        alike = np.einsum("nbb->n", terms) / used
        apart = (terms.sum(axis=(1, 2)) - used * alike) / max(used * (used - 1), 1)
        total_variance = (alike + (self.count - 1) * apart) / self.count
        return np.divide(rank * (rank + 1), total_variance, out=np.full(len(sets), self.count * 1.0), where=rank > 0)


def _times_correlation(r: float, columns: Array) -> Array:
    """R times the ``columns``, where R_ts = r^|t - s|: a recursion forwards, and one backwards."""
    from scipy.signal import lfilter

    forwards, backwards = (lfilter([1.0], [1.0, -r], part, axis=0) for part in (columns, columns[::-1]))
    return forwards + backwards[::-1] - columns


def block_inflation(points: Array, blocks: Array, residuals: Array, design: Array, to_coef: Array | None) -> Inflation:
    """The correction, from each row's coordinates, block, residual and orthonormal ``design``. It only enlarges."""
    from scipy.spatial.distance import cdist

    sums = _sums_by_place(points, blocks)
    means = sparse.csr_array(sums.multiply(1 / sums.sum(axis=1)[:, None]))
    distances = cdist(*[means @ points] * 2)
    reach = _range(distances, means @ residuals, means @ design, sums @ design)
    correlation = np.exp(-distances / reach)
    q = np.full((len(design), 1), len(design) ** -0.5) if to_coef is None else design
    totals, count = sums @ q, int(blocks.max()) + 1
    expected = np.zeros((q.shape[1],) * 2)
    for block in range(count):
        rows = np.flatnonzero(blocks == block)
        shares = q[rows].T @ q[rows]
        u = (sums[:, rows] @ q[rows] - totals @ shares) @ np.linalg.pinv(np.eye(len(shares)) - shares, 1e-10, True)
        expected += (count - 1) / count * u.T @ correlation @ u
    # A column that varies only within places has no variance under this model, and needs no correction.
    floor = 1e-6 * np.eye(len(expected))
    return Inflation.of(totals.T @ correlation @ totals + floor, expected + floor, to_coef, may_shrink=False)


def _sums_by_place(points: Array, blocks: Array) -> sparse.csc_array:
    """The (places, rows) matrix that sums the rows of each place."""
    places = np.unique(points, axis=0, return_inverse=True)[1].ravel()
    if places.max() >= _MOST_PLACES:
        side = np.ptp(points, axis=0).max() / np.sqrt(_MOST_PLACES)
        cells = np.column_stack([blocks, (points - points.min(axis=0)) // side])
        places = np.unique(cells, axis=0, return_inverse=True)[1].ravel()
    return sparse.csc_array((np.ones(len(places)), (places, np.arange(len(places)))))


def _range(distances: Array, residuals: Array, means: Array, sums: Array) -> float:
    """The range at which the places' ``residuals`` would be as correlated with their nearest neighbours as they are.

    Those residuals are (I - means sums') times the errors, with the places' ``means`` and ``sums`` of the design.
    """
    nearest = np.sort(distances, axis=1)[:, min(_NEIGHBOURS, len(distances) - 1)]
    is_near = (distances <= nearest[:, None] * (1 + 1e-9)) & (distances > 0)
    observed = residuals @ is_near @ residuals / max(residuals @ residuals, 1e-300)
    low, high = np.log([distances[is_near].mean() / 20, distances.max() / 2])
    for _ in range(_BISECTIONS):
        covariance = np.exp(-distances / np.exp(middle := (low + high) / 2))
        covariance -= means @ (sums.T @ covariance)
        covariance -= covariance @ sums @ means.T
        low, high = (middle, high) if covariance[is_near].sum() < observed * np.trace(covariance) else (low, middle)
    return float(np.exp(low))
