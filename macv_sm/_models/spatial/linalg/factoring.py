"""Determinants of I - rho W, and solutions with it, by LU factorisation."""

from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse

from macv_sm._support import Array

# Empirical: the most units for which dense LU is quicker, the most for which all eigenvalues are found, and below them
# SuperLU's settings and the width of a dense matrix's band.
SMALL = 150
_DENSE_EIGENVALUES = 2000
_LU_SETTINGS = {"diag_pivot_thresh": 0.01, "panel_size": 4, "relax": 2, "options": {"SymmetricMode": True}}
_BAND = 96


class Solve(Protocol):
    def __call__(self, values: Array, transposed: bool = False) -> Array: ...


def is_dense(matrix: sparse.csr_array) -> bool:
    return matrix.nnz > matrix.shape[0] * matrix.shape[1] / 20


def numbers_to_factorise(matrix: sparse.csr_array) -> float:
    """The memory that the systems in this matrix take. The factors are empirical.

    Sparse factors fill in a dense block as wide as the cut that halves the graph. The mean width of the band in the
    order of Cuthill and McKee stands for that: it is about sqrt(n) for a map, and a share of n for a random network.
    """
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    size = matrix.shape[0]
    if size <= _DENSE_EIGENVALUES or is_dense(matrix):
        return 4 * size**2 + 6 * matrix.nnz
    place, links = np.argsort(reverse_cuthill_mckee(sparse.csr_matrix(matrix))), matrix.tocoo()
    width = np.abs(place[links.row] - place[links.col]).mean() if matrix.nnz else 0.0
    return 3 * matrix.nnz * np.log2(size) + 12 * width**2


def factorised(matrix: sparse.sparray | Array, ordering: str = "MMD_AT_PLUS_A") -> tuple[float, Solve]:
    """Return log|matrix|, and a function that solves with it."""
    from scipy.linalg import lu_factor, lu_solve
    from scipy.sparse.linalg import splu

    if sparse.issparse(matrix) and matrix.shape[0] > SMALL and not is_dense(matrix):
        lu = splu(_for_superlu(matrix), permc_spec=ordering, **_LU_SETTINGS)
        return log_product(lu.U.diagonal()), lambda values, transposed=False: lu.solve(values, "NT"[transposed])
    dense = lu_factor(matrix if isinstance(matrix, np.ndarray) else matrix.toarray(), check_finite=False)
    return log_product(np.diag(dense[0])), lambda values, transposed=False: lu_solve(
        dense, values, int(transposed), check_finite=False
    )


def log_product(diagonal: Array) -> float:
    return float(np.log(np.abs(diagonal)).sum())


def _for_superlu(matrix: sparse.sparray) -> sparse.csc_array:
    """Return the matrix with 32-bit indices, as SuperLU takes no others."""
    matrix = sparse.csc_array(matrix)
    matrix.indices, matrix.indptr = matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)
    return matrix


class System:
    """I - rho W for any rho, with one factorisation for each."""

    def __init__(self, matrix: sparse.csr_array) -> None:
        self.matrix, self.size = matrix, matrix.shape[0]

    @property
    def has_cheap_eigenvalues(self) -> bool:
        return self.size <= 300

    @cached_property
    def _eigenvalues(self) -> Array:
        return np.linalg.eigvals(self.matrix.toarray()).real

    def extreme(self, which: str) -> float:
        """Return the least ('SR') or greatest ('LR') real part of an eigenvalue."""
        from scipy.sparse.linalg import ArpackNoConvergence, eigs

        if self.has_cheap_eigenvalues or (which == "SR" and self.size <= _DENSE_EIGENVALUES):
            return float(self._eigenvalues.min() if which == "SR" else self._eigenvalues.max())
        start = 1 + np.random.default_rng(0).random(self.size)
        try:
            return float(eigs(self.matrix, 1, which=which, v0=start, ncv=40, tol=1e-9, maxiter=2000)[0][0].real)
        except ArpackNoConvergence:
            radius = float(self.matrix.sum(axis=1).max())  # bounds every eigenvalue
            return -radius if which == "SR" else radius

    @cached_property
    def _ordered(self) -> tuple[Array, sparse.csc_array]:
        """The pattern is the same for every rho, so one fill-reducing order serves all."""
        from scipy.sparse.linalg import splu

        pattern = sparse.identity(self.size) - 0.5 / self.matrix.sum(axis=1).max() * self.matrix
        order = np.argsort(splu(_for_superlu(pattern), permc_spec="MMD_AT_PLUS_A", **_LU_SETTINGS).perm_c)
        return order, sparse.csc_array(self.matrix[order][:, order])

    def factor(self, rho: float) -> tuple[float, Solve]:
        if self.size <= SMALL:
            return factorised(np.eye(self.size) - rho * self.matrix.toarray())
        order, matrix = self._ordered
        value, solve = factorised(sparse.identity(self.size, format="csc") - rho * matrix, "NATURAL")
        return value, lambda values, transposed=False: solve(values[order], transposed)[np.argsort(order)]


class _Reflection(NamedTuple):
    """The product I - V T V' of several Householder reflections, which acts on the last rows."""

    vectors: Array
    triangle: Array


def _reflection(columns: Array) -> tuple[_Reflection, Array]:
    """Return the QR factors of the ``columns``."""
    from scipy.linalg import lapack

    count = min(columns.shape)
    packed, triangle, _ = lapack.dgeqrt(count, columns)
    vectors = np.asfortranarray(np.tril(packed[:, :count], -1) + np.eye(len(columns), count))
    return _Reflection(vectors, np.triu(triangle[:, :count])), np.triu(packed)


def _reduce_symmetric(matrix: Array) -> list[_Reflection]:
    """Reduce the lower triangle to a band in place, and return the reflections."""
    from scipy.linalg import blas

    reflections, rest = [], matrix
    for start in range(0, len(matrix) - _BAND, _BAND):
        end = start + _BAND
        block, matrix[end:, start:end] = _reflection(rest[_BAND:, :_BAND])
        rest = np.array(rest[_BAND:, _BAND:], order="F")
        moved = blas.dsymm(1.0, rest, block.vectors, lower=1) @ block.triangle
        moved -= block.vectors @ (block.triangle.T @ (block.vectors.T @ moved) / 2)
        rest = blas.dsyr2k(-1.0, block.vectors, moved, 1.0, rest, lower=1, overwrite_c=1)
        matrix[end : end + _BAND, end : end + _BAND] = rest[:_BAND, :_BAND]
        reflections.append(block)
    return reflections


def _reduce(matrix: Array) -> list[_Reflection]:
    """Reduce the matrix in place to a band below its diagonal, and return the reflections."""
    reflections = []
    for start in range(0, len(matrix) - _BAND, _BAND):
        end = start + _BAND
        block, matrix[end:, start:end] = _reflection(matrix[end:, start:end])
        matrix[end:, end:] -= block.vectors @ (block.triangle.T @ (block.vectors.T @ matrix[end:, end:]))
        matrix[:, end:] -= matrix[:, end:] @ block.vectors @ block.triangle @ block.vectors.T
        reflections.append(block)
    return reflections


def _symmetrising_scale(matrix: Array) -> Array:
    """Return d with d_i^2 W_ij = d_j^2 W_ji along a spanning forest. If any d makes W symmetric, this does."""
    squares = np.full(len(matrix), np.nan)
    while (is_left := np.isnan(squares)).any():
        queue = [int(np.argmax(is_left))]
        squares[queue[0]] = 1.0
        for unit in queue:
            new = np.flatnonzero(np.isnan(squares) & (matrix[unit] > 0))
            if not matrix[new, unit].all():
                return np.ones(len(squares))
            squares[new] = squares[unit] * matrix[unit, new] / matrix[new, unit]
            queue += new.tolist()
    return np.sqrt(squares) if np.ptp(np.log(squares)) < 25 else np.ones(len(squares))


class DenseSystem(System):
    """A dense W, reduced once by blocked Householder reflections so that I - rho W is a band matrix for every rho.

    W = D^-1 H B H' D, with H orthogonal and D diagonal. If some D makes W symmetric, as for standardised inverse
    distances, B is a narrow band; otherwise it is narrow below the diagonal only. This is the first stage of successive
    band reduction, which runs at the speed of matrix products. ``band`` holds B as LAPACK takes it, with the diagonal
    in row ``middle``.
    """

    def __init__(self, matrix: sparse.csr_array) -> None:
        super().__init__(matrix)
        reduced, size = matrix.toarray(), self.size
        self.scale = _symmetrising_scale(reduced)
        reduced *= self.scale[:, None]
        reduced /= self.scale
        # A matrix is symmetric if it does to a random vector what its transpose does.
        probe = np.random.default_rng(0).uniform(1, 2, size)
        self.is_symmetric = bool(np.allclose(reduced @ probe, probe @ reduced, rtol=1e-12, atol=0))
        if self.is_symmetric:
            self.reflections, self.above = _reduce_symmetric(reduced := reduced.T), _BAND
        else:
            self.scale = np.ones(size)
            self.reflections, self.above = _reduce(reduced := matrix.toarray()), size - 1
        self.middle = _BAND + self.above
        self.band = np.zeros((self.middle + _BAND + 1, size), order="F")
        for offset in range(-_BAND, self.above + 1):
            values = np.diagonal(reduced, -abs(offset) if self.is_symmetric else offset)
            self.band[self.middle - offset, max(offset, 0) :][: len(values)] = values

    def extreme(self, which: str) -> float:
        """Bisect for a symmetric B, as B - t I has a Cholesky factor just while t is below its eigenvalues."""
        from scipy.linalg import lapack

        if not self.is_symmetric:
            return super().extreme(which)
        sign, high = 1 if which == "SR" else -1, 0.0
        low = -1.001 * float(self.matrix.sum(axis=1).max())
        while high - low > 1e-12 * -low:
            lower, middle = sign * self.band[self.middle :], (low + high) / 2
            lower[0] -= middle
            low, high = (low, middle) if lapack.dpbtrf(lower, lower=1, overwrite_ab=1)[1] else (middle, high)
        return sign * low

    def factor(self, rho: float) -> tuple[float, Solve]:
        from scipy.linalg import lapack

        band = -rho * self.band
        band[self.middle] += 1
        lu, pivots, _ = lapack.dgbtrf(band, _BAND, self.above, overwrite_ab=1)

        def solve(values: Array, transposed: bool = False) -> Array:
            scale = (1 / self.scale if transposed else self.scale)[:, None]
            found = values.reshape(self.size, -1) * scale
            for vectors, triangle in self.reflections:
                found[-len(vectors) :] -= vectors @ (triangle.T @ (vectors.T @ found[-len(vectors) :]))
            found = lapack.dgbtrs(lu, _BAND, self.above, found, pivots, trans=int(transposed))[0]
            for vectors, triangle in reversed(self.reflections):
                found[-len(vectors) :] -= vectors @ (triangle @ (vectors.T @ found[-len(vectors) :]))
            return (found / scale).reshape(values.shape)

        return log_product(lu[self.middle]), solve


def system_of(matrix: sparse.csr_array) -> System:
    return DenseSystem(matrix) if matrix.shape[0] > SMALL and is_dense(matrix) else System(matrix)
