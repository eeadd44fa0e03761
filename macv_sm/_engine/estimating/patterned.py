"""Unstructured and stationary correlations, in which each cell of the matrix is a part of alpha, or 0.

A row sits at its time's place in the chunk, so all units share one matrix R. A unit's K is the inverse of the
cells that it has, with zeros for the rest; then K' = -K R' K holds for every unit alike.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from macv_sm._core.bases import invert_each
from macv_sm._core.rows import Rows
from macv_sm._engine.estimating.correlations import Correlation, Operator, Solved
from macv_sm._engine.estimating.unit_arrays import Chunk
from macv_sm._support import Array

# Empirical: a matrix counts as singular below the first eigenvalue. On the way to a root, it is then shrunk towards the
# identity until it has the second.
_SINGULAR, SHRUNKEN = 1e-6, 1e-2


@dataclass(frozen=True, eq=False)
class Patterned(Correlation, ABC):
    """Each cell of R has a form: a part of alpha, on the diagonal a scale, or none.

    A unit's ``form_weights`` (forms, units) multiply its products, and ``terms`` are its ``counts``.
    """

    places: Array
    scales: Array
    form_weights: Array
    terms: Array
    subtracts_coefficients: bool = field()  # the base class has a default, and here there is none
    estimated = True

    @property
    def slots(self) -> Array:
        return self.places

    @property
    def scales_of(self) -> Array:
        return self.scales

    def zeros(self, count: int) -> Array:
        return np.zeros((count, self.scales.shape[1]))

    def counts(self, rows: Rows) -> Array:
        return self.terms

    def solved(self, alpha: Array, chunk: Chunk, r: Array) -> "_Solved":
        return _Solved(self.inverse(alpha, chunk), r, self)

    @abstractmethod
    def cell_sums(self, values: Array) -> Array:
        """Return the indicator matrix of each form's cells times the values: (..., m, n) -> (..., forms, m, n)."""

    @abstractmethod
    def sums_of_products(self, values: Array) -> Array:
        """Return the sum of v_j v_k over each form's cells with j <= k: (..., m, n) -> (..., forms, n)."""

    @abstractmethod
    def change_times(self, d_alpha: Array, values: Array) -> Array:
        """Return R'[d_alpha] v, for (B, S, L, n or 1) changes and (B, S, m, n) values."""

    @abstractmethod
    def least_eigenvalue(self, alpha: Array, left_out: Array | None) -> Array:
        """Return the least eigenvalue among the matrices of the units that are fitted."""

    @abstractmethod
    def by_lag_or_pair(self, alpha: Array) -> Array:
        """Return one candidate's correlations in statsmodels' order, with 0 for those that no unit informs."""

    def forms(self, chunk: Chunk, values: Array) -> Array:
        return self.sums_of_products(values) * self.form_weights[:, chunk.units]

    def form_products(self, chunk: Chunk, values: Array) -> Array:
        halves = np.where(np.arange(len(self.terms)) < self.scales.shape[1], 0.5, 1.0)
        return self.cell_sums(values) * (halves[:, None] * self.form_weights[:, chunk.units])[:, None]

    def held_inside(self, alpha: Array, left_out: Array | None) -> Array:
        least = self.least_eigenvalue(alpha, left_out)
        return alpha * np.where(least < _SINGULAR, (1 - SHRUNKEN) / (1 - np.minimum(least, _SINGULAR)), 1.0)[:, None]

    def norm(self, d_alpha: Array) -> Array:
        """Bound the eigenvalues of R's change, (B, L, n) -> (B, n), by its Frobenius norm or its largest row sum."""
        if self.subtracts_coefficients:  # each part fills two cells
            return np.sqrt(2 * (d_alpha**2).sum(axis=1))
        return 2 * np.abs(d_alpha).sum(axis=1)


@dataclass(frozen=True, eq=False)
class Dense(Patterned):
    """``cells`` (places, places) has each cell's form, and -1 for none.

    ``patterns`` (patterns, places) mask the places that units have, and ``pattern_of`` numbers each unit's.
    """

    cells: Array
    patterns: Array
    pattern_of: Array

    def off_diagonal(self, alpha: Array, size: int) -> Array:
        """Return R - I on the first places: (..., L, n) -> (..., size, size, n)."""
        cells, parts = self.cells[:size, :size], alpha.shape[-2]
        padded = np.concatenate([alpha, np.zeros_like(alpha[..., :1, :])], axis=-2)
        return padded[..., np.where(cells < parts, cells, -1), :]

    def _matrices(self, alpha: Array, patterns: Array) -> Array:
        """Return R for each pattern, (B, patterns, m, m), with the identity in the places that it lacks."""
        size = patterns.shape[1]
        present = patterns[:, :, None] & patterns[:, None, :]
        return np.eye(size) + self.off_diagonal(alpha[:, :, None], size)[:, None, :, :, 0] * present

    def inverse(self, alpha: Array, chunk: Chunk, order: int = 0) -> Operator:
        kinds, which = np.unique(self.pattern_of[chunk.units], return_inverse=True)
        patterns = self.patterns[kinds, : len(chunk.y)]
        inverses = invert_each(self._matrices(alpha, patterns)) * patterns[:, None, :]
        if len(kinds) == 1:
            return lambda values: (inverses[:, 0] if values.ndim == 3 else inverses) @ values
        of_units = inverses[:, which]

        def apply(values: Array) -> Array:
            if values.ndim == 3:
                return np.einsum("bnjk,bkn->bjn", of_units, values)
            return (of_units @ values.transpose(0, 3, 2, 1)).transpose(0, 3, 2, 1)

        return apply

    def cell_sums(self, values: Array) -> Array:
        size = values.shape[-2]
        ones = self.cells[:size, :size] == np.arange(len(self.terms))[:, None, None]
        return (ones.reshape(-1, size).astype(float) @ values).reshape(*values.shape[:-2], *ones.shape[:2], -1)

    def sums_of_products(self, values: Array) -> Array:
        size = values.shape[-2]
        first, second = np.nonzero(np.triu(self.cells[:size, :size] >= 0))
        sums = (self.cells[first, second] == np.arange(len(self.terms))[:, None]).astype(float)
        return sums @ (values[..., first, :] * values[..., second, :])

    def change_times(self, d_alpha: Array, values: Array) -> Array:
        change = self.off_diagonal(d_alpha, values.shape[2])
        return change[..., 0] @ values if change.shape[-1] == 1 else np.einsum("bsjkn,bskn->bsjn", change, values)

    def by_lag_or_pair(self, alpha: Array) -> Array:
        matrix = self.off_diagonal(alpha[:, None], len(self.cells))[:, :, 0]
        return matrix[np.triu_indices(len(matrix), 1)] if self.subtracts_coefficients else matrix[0, 1:]

    def least_eigenvalue(self, alpha: Array, left_out: Array | None) -> Array:
        least = np.linalg.eigvalsh(self._matrices(np.nan_to_num(alpha), self.patterns[self._widest]))[:, :, 0]
        if left_out is None:
            return least.min(axis=1)
        lost, found = self.pattern_of[left_out], least.min(axis=1)
        for problem in np.flatnonzero((found < _SINGULAR) & (np.bincount(self.pattern_of)[lost] == 1)).tolist():
            others = self._matrices(np.nan_to_num(alpha[[problem]]), np.delete(self.patterns, lost[problem], axis=0))
            found[problem] = np.linalg.eigvalsh(others)[0, :, 0].min()
        return found

    @cached_property
    def _widest(self) -> Array:
        """Return the patterns that lie within no other. By Cauchy's interlacing, they have the least eigenvalue."""
        widest: list[int] = []
        for pattern in np.argsort(-self.patterns.sum(axis=1), kind="stable").tolist():
            if not (self.patterns[widest] >= self.patterns[pattern]).all(axis=1).any():
                widest.append(pattern)
        return np.array(widest)


@dataclass(frozen=True)
class _Solved(Solved):
    correlation: Patterned

    @cached_property
    def slopes(self) -> Array:
        return -self.inverse(self.correlation.cell_sums(self.value)[:, : self.correlation.scales.shape[1]])

    def through_alpha(self, d_r: Array, d_value: Array, d_alpha: Array) -> Array:
        return -self.inverse(self.correlation.change_times(d_alpha, d_value))
