"""Weighted least squares on the absorbed effects and some columns x, by the Frisch-Waugh-Lovell theorem.

The main factor's effects are partialled out by subtracting weighted means within its levels. That leaves the shared
parameters, which are the other effects and the slopes. With z their demeaned rows, they solve z'Wz b = z'Wy, by the
Cholesky factor of their information H = z'Wz = LL'. The main effects are then the levels' means of what is left.

The layout says which effects the rows can tell apart. With M the dummies of the main factor, the information of the
others' dummies D is D'WD - D'WM (M'WM)^-1 M'WD, a Schur complement. A pivoted Cholesky factorisation gives its rank,
and a vector in its null space.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from macv_sm._core.fits import DIVERGED, FitFailed
from macv_sm._core.memory import spare_after
from macv_sm._support import Array
from macv_sm.exceptions import LimitError

MOST_OTHER_LEVELS = 12_000
"""Beside the main factor's. Their information is a dense matrix, here of 1.1 GiB."""

MATRICES_HELD = 6
"""How many matrices of that size a fit may hold at once."""

# Empirical: a factor that is nested in the units becomes the main one if the others have no more levels than this.
_FEW_LEVELS = 1000
# Empirical: on the scale of a level's count, a smaller pivot is 0 but for rounding.
_RANK_TOLERANCE = 1e-10
# The most whitened means that are kept, which then take 64 MiB.
_KEPT_MEANS = 1 << 23


class LevelLayout:
    """The effects of the ``main`` factor are eliminated in closed form, and the ``others`` are solved for.

    ``levels`` (rows, factors) numbers the levels of all factors in one sequence. ``main`` (rows,) and ``others``
    (factors, rows) number them afresh, and ``present`` leads back from those, the main ones first.
    """

    def __init__(self, levels: Array, nested: tuple[bool, ...]) -> None:
        present = [np.flatnonzero(np.bincount(factor)) for factor in levels.T]
        codes = [_renumbered(factor, seen) for factor, seen in zip(levels.T, present)]
        sizes = np.array([len(seen) for seen in present])
        # Leaving out a unit is simplest where its own effects are the main ones.
        first = int(
            np.argmax(sizes * np.where(np.array(nested) & (sizes.sum() - sizes <= _FEW_LEVELS), sizes.sum(), 1))
        )
        self.main, self.n_main = codes[first], int(sizes[first])
        rest = [k for k in range(len(codes)) if k != first and not _follows(codes[k], self.main)]
        starts = np.cumsum([0, *sizes[rest]])
        self.others = np.array([codes[k] + start for k, start in zip(rest, starts)], int).reshape(-1, len(levels))
        self.n_others = int(starts[-1])
        self.present = np.concatenate([present[k] for k in (first, *rest)])
        self._following = [(codes[k], present[k]) for k in range(len(codes)) if k not in (first, *rest)]
        if self.n_others > MOST_OTHER_LEVELS:
            raise LimitError(
                f"Beside the largest, the absorbed factors have {self.n_others:,} levels, and can have "
                f"{MOST_OTHER_LEVELS:,}. Absorb coarser factors."
            )
        what = f"The information of {self.n_others:,} absorbed effects, beside those of the largest factor,"
        spare_after(MATRICES_HELD * self.n_others**2, what, "Absorb coarser factors")
        self.to_main, self.to_others = _summing(self.main[None], self.n_main), _summing(self.others, self.n_others)

    def shares(self, weights: Array, main_weights: Array) -> Array | sparse.csr_array:
        """Return each main level's weighted mean of the others' dummies, (main, other levels)."""
        shape, values = (self.n_main, self.n_others), np.tile(weights / main_weights[self.main], len(self.others))
        if self.n_main * self.n_others <= max(4 * len(self.main), 1 << 14):
            return np.bincount(self._pairs, values, self.n_main * self.n_others).reshape(shape)
        return sparse.csr_array((values, np.divmod(self._pairs, self.n_others)), shape=shape)

    @cached_property
    def _pairs(self) -> Array:
        return (self.main * self.n_others + self.others).ravel()

    def information(self, weights: Array, main_weights: Array, shares: Array | sparse.csr_array) -> Array:
        """Return the Schur complement."""
        size = self.n_others
        if isinstance(shares, np.ndarray):
            matrix = -(shares.T * main_weights) @ shares
        else:
            matrix = (shares.T @ shares.multiply(-main_weights[:, None])).toarray("C")
        matrix[np.diag_indices(size)] += self.to_others @ weights
        for k, first in enumerate(self.others):
            for second in self.others[:k]:
                np.add.at(matrix.ravel(), np.append(first * size + second, second * size + first), np.tile(weights, 2))
        return matrix

    @cached_property
    def _rank(self) -> tuple[Array, Array]:
        """Return the free levels and a null vector. They depend only on which levels meet, so equal weights serve."""
        from scipy.linalg import cho_solve
        from scipy.linalg.lapack import dpstrf

        if not self.n_others:
            return np.zeros(0, dtype=int), np.zeros(self.n_main)
        ones = np.ones(len(self.main))
        counts, scale = self.to_main @ ones, np.sqrt(self.to_others @ ones)
        shares = self.shares(ones, counts)
        matrix = self.information(ones, counts, shares) / np.outer(scale, scale)
        triangle, pivots, rank, _ = dpstrf(matrix, tol=_RANK_TOLERANCE)
        free, idle = pivots[:rank] - 1, np.zeros(self.n_others)
        idle[pivots[rank:] - 1] = _irregular(self.n_others - rank) * scale[pivots[rank:] - 1]
        if rank:
            idle[free] = -cho_solve((triangle[:rank, :rank], False), matrix[free] @ idle)
        return np.sort(free), np.concatenate([-(shares @ (idle / scale)), idle / scale])

    @property
    def free(self) -> Array:
        """Return the other levels that get an effect. The rest are 0."""
        return self._rank[0]

    @property
    def rank(self) -> int:
        return self.n_main + len(self.free)

    def spread(self, effects: Array, count: int) -> Array:
        """Return the effects of all ``count`` levels, with NaN for those that no row has."""
        values = np.full(count, np.nan)
        values[self.present] = effects
        for _, present in self._following:
            values[present] = 0.0
        return values

    def idle_change(self, count: int) -> Array:
        """Return a generic change in the effects that moves no row. It moves every sum that is not identified."""
        change = self.spread(self._rank[1], count)
        for codes, present in self._following:
            of_main = np.empty(self.n_main, dtype=int)
            of_main[self.main], change[present] = codes, _irregular(len(present))
            change[self.present[: self.n_main]] -= change[present][of_main]
        return change


def _renumbered(levels: Array, present: Array) -> Array:
    number = np.zeros(present[-1] + 1, dtype=int)
    number[present] = np.arange(len(present))
    return number[levels]


def _follows(coarse: Array, fine: Array) -> bool:
    """Return whether each fine level lies within one coarse level, so that the coarse effects add nothing."""
    of_fine = np.empty(fine.max() + 1, dtype=int)
    of_fine[fine] = coarse
    return bool((of_fine[fine] == coarse).all())


def _summing(codes: Array, count: int) -> sparse.csc_array:
    """Return the matrix that sums rows by their (factors, rows) levels."""
    starts = np.arange(codes.shape[1] + 1) * len(codes)
    return sparse.csc_array((np.ones(codes.size), codes.T.ravel(), starts), shape=(count, codes.shape[1]))


def _irregular(count: int) -> Array:
    return np.random.default_rng(count).uniform(1, 2, count)


class Step(NamedTuple):
    """Changes in the effects and the slopes, with one column for each problem."""

    main: Array
    others: Array
    slopes: Array


class Projection:
    """``x`` should be close to within the effects already, or its information would lose digits."""

    def __init__(self, layout: LevelLayout, weights: Array, x: Array | None = None) -> None:
        from scipy.linalg.lapack import dpotrf

        x = np.zeros((len(weights), 0)) if x is None else x
        self.layout, self.weights, self.main_weights = layout, weights, layout.to_main @ weights
        self.shares = layout.shares(weights, self.main_weights)
        weighted, free, size = x * weights[:, None], layout.free, len(layout.free)
        self.x, self.means = x, (totals := layout.to_main @ weighted) / self.main_weights[:, None]
        information = np.zeros((size + x.shape[1],) * 2)
        information[size:, size:] = weighted.T @ x - totals.T @ self.means
        if size:
            information[:size, :size] = (
                layout.information(weights, self.main_weights, self.shares).take(free, 0).take(free, 1)
            )
            information[size:, :size] = (layout.to_others @ weighted - self.shares.T @ totals)[free].T
        lower, failed = dpotrf(information, lower=True) if len(information) else (information, 0)
        self.lower: Array = lower
        if failed or not np.isfinite(np.diag(self.lower)).all():
            raise FitFailed(DIVERGED)

    def solve(self, scores: Array) -> Step:
        """Return the fit to the (rows, problems) responses ``scores`` / weights."""
        from scipy.linalg.lapack import dpotrs

        layout = self.layout
        of_main = layout.to_main @ scores
        of_others = (layout.to_others @ scores - self.shares.T @ of_main)[layout.free]
        shared = np.vstack([of_others, self.x.T @ scores - self.means.T @ of_main])
        shared = dpotrs(self.lower, shared, lower=True)[0] if len(shared) else shared
        step = self.with_main(shared)
        return step._replace(main=step.main + of_main / self.main_weights[:, None])

    def with_main(self, shared: Array) -> Step:
        """Return a step of the ``shared`` parameters, with the main effects' that keeps each level's mean as it was."""
        others, slopes = np.zeros((self.layout.n_others, shared.shape[1])), shared[len(self.layout.free) :]
        others[self.layout.free] = shared[: len(self.layout.free)]
        return Step(-(self.shares @ others) - self.means @ slopes, others, slopes)

    def change(self, step: Step) -> Array:
        """Return the change that a step makes in each row's linear predictor."""
        total = step.main.take(self.layout.main, axis=0)
        for levels in self.layout.others:
            total += step.others.take(levels, axis=0)
        if len(step.slopes):
            total += self.x @ step.slopes
        return total

    def residuals(self, values: Array) -> Array:
        """Return each column's residuals. A second pass removes the first's rounding, so that rank can be judged."""
        for _ in range(2):
            values = values - self.change(self.solve(values * self.weights[:, None]))
        return values

    @cached_property
    def whitening(self) -> Array:
        """Return L'^-1. It is upper triangular, so the first columns of z times it involve the effects alone."""
        from scipy.linalg.lapack import dtrtri

        return dtrtri(self.lower, lower=True)[0].T if len(self.lower) else self.lower

    @cached_property
    def _whitened_levels(self) -> tuple[Array, Array | None]:
        """Return a whitened row for each other level and, if memory allows, the mean row of each main level."""
        of_others = np.zeros((self.layout.n_others, len(self.lower)))
        of_others[self.layout.free] = self.whitening[: len(self.layout.free)]
        is_small = isinstance(self.shares, np.ndarray) or self.layout.n_main * len(self.lower) <= _KEPT_MEANS
        is_kept = is_small and not self.has_small_levels  # or few rows would ask for them
        return of_others, self._whitened_means(of_others, slice(None)) if is_kept else None

    def _whitened_means(self, of_others: Array, main: Array | slice) -> Array:
        return self.shares[main] @ of_others + self.means[main] @ self.whitening[len(self.layout.free) :]

    def leverages(self) -> Array:
        """Return the diagonal of the hat matrix, of the effects and the columns together."""
        rows = np.arange(len(self.weights))
        parts = np.array_split(rows, 1 + len(rows) * len(self.lower) // _KEPT_MEANS)
        shared = np.concatenate([(self.whitened(part) ** 2).sum(axis=1) for part in parts])
        return self.weights * (1 / self.main_weights[self.layout.main] + shared)

    def whitened(self, rows: Array) -> Array:
        """Return those rows of z L'^-1, whose weighted columns are orthonormal."""
        layout, (of_others, of_main) = self.layout, self._whitened_levels
        values = self.x.take(rows, axis=0) @ self.whitening[len(layout.free) :]
        main = layout.main[rows]
        if of_main is None:
            seen, main = np.unique(main, return_inverse=True)
            of_main = self._whitened_means(of_others, seen)
        values -= of_main.take(main, axis=0)
        for levels in layout.others:
            values += of_others.take(levels[rows], axis=0)
        return values

    @cached_property
    def has_small_levels(self) -> bool:
        """Whether the main levels have so few rows, beside the other effects, that ``by_level`` saves work."""
        layout, size = self.layout, int(np.bincount(self.layout.main).max())
        return 4 * layout.n_main * size**2 * (size + len(layout.others) ** 2) < len(layout.main) * len(layout.free) * 3

    def by_level(self) -> Array:
        """Return short rows with the same inner products as the ``whitened`` ones, within each main level.

        A row has few dummies, so those of the effects' part are sums of a few entries of their inverse information. Any
        square root of a level's matrix of them serves. The slopes' columns follow as they are. Digits are lost where a
        row's leverage is near 1.
        """
        from scipy.linalg.lapack import dlauum

        layout, split, sizes = self.layout, len(self.layout.free), np.bincount(self.layout.main)
        is_real = np.arange(sizes.max()) < sizes[:, None]
        rows = np.zeros(is_real.shape, dtype=int)
        rows[is_real] = np.argsort(layout.main, kind="stable")
        # Only the lower triangle is filled. The levels that have no effect share its last row, which is 0.
        inverse = dlauum(np.pad(self.whitening[:split, :split], (0, 1)).T, lower=True, overwrite_c=True)[0]
        place = np.full(layout.n_others, split)
        place[layout.free] = np.arange(split)
        levels = place[layout.others[:, rows]]
        pairs = ((first[:, :, None], second[:, None]) for first in levels for second in levels)
        products = sum(inverse[np.maximum(*pair), np.minimum(*pair)] for pair in pairs)
        np.einsum("lmm->lm", products)[:] += 1e-13 * np.diag(inverse)[levels].sum(axis=0) + 1e-300  # above its rounding
        roots, shares = np.linalg.cholesky(products), self.weights[rows] * is_real / self.main_weights[:, None]
        roots = (roots - shares[:, None] @ roots)[is_real][np.argsort(rows[is_real])]
        return np.hstack([roots, self.change(self.with_main(self.whitening[:, split:]))])
